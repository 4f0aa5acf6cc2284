"""Buying batches of runs until the answers are precise, for a Python call and for a study alike.

A batch has up to four kinds of run:

- *due* runs, which test a suspect run or a region of crashes, or explore where no run has been;
- *plain* runs, which extend the space-filling design, and so remain a sample of the input laws;
- runs where they most narrow the answers, some of which may be of a cheaper, *coarse* code;
- repeats, which show a stochastic simulator's noise.

All but the plain ones are *aimed*: they are no sample of the laws.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from ...core.errors import StudyError
from ...core.notes import Note
from ...core.numeric import Array
from ...core.results import Result
from ...core.threads import one_blas_thread
from ...inputs.joint import Inputs
from ...surrogates.common.validation import POOR_Q2
from ...surrogates.field.estimator import FieldSurrogate
from ...surrogates.selection.auto import AutoSurrogate
from ..buying import buy_runs
from .checks import Checks
from .choice import CoarseOffer, best_batch
from .exploration import TAIL
from .precision import PRECISE, SPENT, Answer, Round, answers_of
from .result import Refinement
from .stopping import SMALLEST_ERROR, reason_to_stop, runs_for

# These, and the sizes in ``first_runs``, were chosen by trial; benchmarks/adaptive.py would show a change.
_GROWTH = 0.3  # of the runs so far, in each batch: a larger one overshoots, and a smaller one is mostly refitting
_LEAST_BATCH = 4
_PLAIN_SHARE = 0.25  # of a batch follows the input laws, so that the runs which test the surrogate grow too
_REPEATED_SHARE = 0.25  # of a noisy simulator's aimed runs
_MOST_COARSE = 150  # runs in a batch
_RAREST_TAIL = 1e-4  # that is explored for a far quantile's sake; rarer events need a failure analysis
_GAP_SHRINKS = 1.5  # runs go into a region of crashes for as long as each batch divides its probability by this
_GAP_RUNS = 4  # in each of those batches

Surrogates = Mapping[str, AutoSurrogate | FieldSurrogate]  # by output
Results = Mapping[str, Mapping[str, Result]]  # by output, then by analysis: its distribution and its indices


def first_runs(inputs: Inputs, budget: int) -> int:
    """Return the size of the first design: enough to fit a length scale to each input, and to hold some runs out."""
    d = len(inputs.random)
    wanted = max(min(3 * d + 2, 2 * d + 20), 12)
    # A third of the budget is kept for later batches, unless that leaves too few to fit.
    affordable = max(2 * budget // 3, min(budget, 8))
    return min(wanted, affordable)


def whole_runs(cost: float) -> int:
    """Return a cost rounded up to whole runs. Coarse runs' costs may pass a whole number by rounding alone."""
    return int(np.ceil(cost - 1e-9))


@dataclass(frozen=True)
class Standing:
    """What the runs so far say."""

    surrogates: Surrogates
    results: Results
    X: Array  # (n, d): every point that was run, with the constants
    succeeded: Array  # (n,): whether each gave a value
    repeatable: bool  # whether running a point twice may give two values
    coarse_cost: float | None = None  # of a run of the cheaper code, if there is one


@dataclass(frozen=True)
class Batch:
    """The runs to make next."""

    plain: int  # further runs of the space-filling design
    aimed: Array  # points for the simulator
    coarse: Array  # points for the cheaper code
    cost: int  # of them all, in full runs

    def __len__(self) -> int:
        return self.cost


class Experimenter(Protocol):
    """Whatever makes and keeps the runs, and fits and analyses the surrogates."""

    inputs: Inputs

    @property
    def spent(self) -> float:
        """The cost of all the runs so far, in full runs."""

    def look(self) -> Standing:
        """Fit a surrogate of each output to the runs so far, and analyse it."""

    def analysed(self, surrogates: Surrogates) -> Results:
        """Return the results that these surrogates give."""

    def record(self, history: list[Round]) -> None:
        """Take note of the rounds so far, so that an interrupted design can go on from them."""

    def run(self, batch: Batch) -> None:
        """Make the batch's runs, and keep them."""


class _Due(NamedTuple):
    """The points to run before a design may stop."""

    testing: Array  # next to suspect runs, and where runs may crash
    exploring: Array  # where no run has been

    @property
    def total(self) -> int:
        return len(self.testing) + len(self.exploring)


class Refiner:
    """The ``Buyer`` of an adaptive design.

    ``history`` holds the rounds of any earlier attempt. Each batch is a multiple of ``workers``, budget permitting.
    """

    def __init__(
        self, experimenter: Experimenter, precision: float, workers: int, seed: int, history: list[Round]
    ) -> None:
        self.experimenter = experimenter
        self.precision = precision
        self.workers = workers
        self.seed = seed
        self.history = history
        self._standing: Standing | None = None

    def refined(self, budget: int) -> Refinement:
        """Buy runs until there is a reason to stop, or ``budget`` have been made in all; and return how it went."""
        buy_runs(self, budget - self._runs)
        self.refit(0)
        last = self.history[-1]
        stopped = reason_to_stop(self.history, self.precision)
        if stopped is None:
            stopped = PRECISE if last.reached <= self.precision else SPENT
        next_precision = self.precision
        if stopped == PRECISE:
            next_precision = last.worst.error / 2
        result = Refinement(
            stopped=stopped,
            n_runs=self._runs,
            precision=self.precision,
            reached=last.reached,
            further={"precision": next_precision, "runs": runs_for(self.history, max(next_precision, SMALLEST_ERROR))},
            history=[one.stored() for one in self.history],
        )
        if stopped == PRECISE:
            return result
        return result.warned(Note("precision_not_reached", result.sentence()))

    @property
    def _runs(self) -> int:
        return whole_runs(self.experimenter.spent)

    def standing(self) -> Standing:
        """Return what the runs so far say. It is worked out once for each batch."""
        if self._standing is None:
            self._standing = self.experimenter.look()
        return self._standing

    def _rng(self) -> np.random.Generator:
        """Return a fresh generator that depends only on the seed and the number of runs, so a restart repeats it."""
        return np.random.default_rng([self.seed, len(self.standing().X)])

    # Measuring a round

    def refit(self, left: int) -> None:
        """Add a round for the runs so far to the history, unless it has one."""
        spent = self.experimenter.spent
        if self.history and self.history[-1].runs == spent:
            return
        self.history = [one for one in self.history if one.runs < spent]
        self.history.append(self._round(spent))
        # Which runs are due depends on the history, this round included.
        self.history[-1] = replace(self.history[-1], unexplored=self._due().total > 0)
        self.experimenter.record(self.history)

    def _round(self, spent: float) -> Round:
        """Return the answers now. If runs crash or are censored in some region, they are those without that gap."""
        standing = self.standing()
        answers = _answers(standing.results, spent)
        if not any(surrogate.gaps_ for surrogate in standing.surrogates.values()):
            return Round(spent, answers)
        without_gaps = {name: surrogate.without_gaps() for name, surrogate in standing.surrogates.items()}
        return Round(
            spent,
            _answers(self.experimenter.analysed(without_gaps), spent),
            error_with_gaps=max(answer.error for answer in answers),
            crashing=self._checks().crash_region(self._rng()).probability,
        )

    def is_done(self) -> bool:
        return reason_to_stop(self.history, self.precision) is not None

    # The runs that are due

    def _checks(self) -> Checks:
        standing = self.standing()
        return Checks(standing.surrogates.values(), self.experimenter.inputs, standing.X, standing.succeeded)

    def _due(self) -> _Due:
        """Return the runs to make before stopping. The exploration goes as far out as the rarest quantile."""
        checks = self._checks()
        answers = self.history[-1].answers
        rarities = [min(answer.level, 1 - answer.level) for answer in answers if answer.level is not None]
        tail = max(min([TAIL, *rarities]), _RAREST_TAIL)
        with one_blas_thread():
            testing = checks.at_suspects(self._rng())
            if self._gap_may_shrink():
                in_gap = checks.crash_region(self._rng()).points[:_GAP_RUNS]
                testing = np.vstack([testing, in_gap])
            return _Due(testing, exploring=checks.in_unmet_regions(tail, self.seed))

    def _gap_may_shrink(self) -> bool:
        """Return whether a region of crashes spoils the precision, and runs in it have not yet failed to shrink it.

        Such a region is drawn generously around a few crashes, so runs in it may show that most of it is sound.
        """
        last = self.history[-1]
        if not last.crashing or last.error_with_gaps <= self.precision:
            return False
        earlier = [one.crashing for one in self.history[:-1] if one.crashing]
        return not earlier or last.crashing * _GAP_SHRINKS < min(earlier)

    # Choosing a batch

    def choose(self, left: int) -> Batch:
        """Return the next batch. The due runs come first, then plain runs and repeats, and the rest is aimed."""
        size, due = self._size_and_due(left)
        free = size - len(due)
        plain = min(int(_PLAIN_SHARE * size), free)
        if self._is_too_poor_to_aim():
            plain = free
        repeats = 0
        if self.standing().repeatable and size - plain > 1:
            wanted = int(_REPEATED_SHARE * (size - plain) + 0.5)
            repeats = min(wanted, free - plain)
        best, coarse = self._best_points(free - plain - repeats, due)
        aimed = np.vstack([best, due])
        return Batch(plain, np.vstack([aimed, aimed[:repeats]]), coarse, size)

    def _size_and_due(self, left: int) -> tuple[int, Array]:
        """Return the size of the next batch, which is at most ``left``, and the due points that go into it."""
        size = max(int(_GROWTH * self._runs), _LEAST_BATCH)
        due = self._due()
        # Once the answers are precise only the due runs are left, and they all go at once. Until then, exploring gets
        # half of a batch at most.
        if not self.history[-1].worst.error <= self.precision:
            due = _Due(due.testing, due.exploring[: size // 2])
        size = max(size, due.total)
        size = min(math.ceil(size / self.workers) * self.workers, left)
        return size, np.vstack([due.testing, due.exploring])[:size]

    def _is_too_poor_to_aim(self) -> bool:
        """Return whether the least precise output's surrogate is poor, and has no cheaper code to learn from.

        It then knows too little to aim, and its answers lean on the runs being a sample of the laws.
        """
        standing = self.standing()
        surrogate = standing.surrogates[self.history[-1].worst.output]
        is_adequate = surrogate.q2_ >= POOR_Q2 * (1 - surrogate.noise_share_)
        return not is_adequate and not standing.coarse_cost

    def _best_points(self, cost: int, planned: Array) -> tuple[Array, Array]:
        """Return the fine and the coarse points that most narrow the answers for this ``cost``, beside ``planned``."""
        standing = self.standing()
        if cost <= 0:
            return standing.X[:0], standing.X[:0]
        offer = None
        if standing.coarse_cost:
            offer = CoarseOffer(standing.coarse_cost, _MOST_COARSE)
        with one_blas_thread():
            return best_batch(
                standing.surrogates,
                self.history[-1].answers,
                self.experimenter.inputs,
                tried=standing.X,
                succeeded=standing.succeeded,
                planned=planned,
                size=cost,
                offer=offer,
                rng=self._rng(),
            )

    def run(self, batch: Batch) -> None:
        self.experimenter.run(batch)
        self._standing = None


def _answers(results: Results, runs: float) -> list[Answer]:
    """Return the answers of every output, of which there must be at least one."""
    answers: list[Answer] = []
    for output, found in results.items():
        answers += answers_of(output, found, runs)
    if not answers:
        raise StudyError("no figure could be computed, so none can be made precise. Give runs in place of budget.")
    return answers
