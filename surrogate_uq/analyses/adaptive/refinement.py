"""Buying batches of runs until the answers are precise, for a Python call and for a study alike."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Protocol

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
from .choice import best_batch
from .exploration import TAIL
from .precision import PRECISE, SPENT, Answer, Round, answers_of, runs_for, verdict
from .result import Refinement

_GROWTH = 0.3  # of the runs so far, in each batch: a larger one overshoots, and a smaller one is mostly refitting
_PLAIN_SHARE = 0.25  # of a batch follows the input laws, so that the runs which test the surrogate grow too
_REPEATED_SHARE = 0.25  # of a noisy simulator's aimed runs
_MOST_COARSE = 150  # in a batch
_RAREST_TAIL = 1e-4  # that is explored for a far quantile's sake; rarer events need a failure analysis
_GAP_SHRINKS = 1.5  # runs go into a gap for as long as each batch changes its probability by this factor
_GAP_RUNS = 4

Surrogates = Mapping[str, AutoSurrogate | FieldSurrogate]
Results = Mapping[str, Mapping[str, Result]]  # of each output: its distribution and its indices


def first_runs(inputs: Inputs, budget: int) -> int:
    """Enough to fit a length scale to each input, and to hold some runs out."""
    d = len(inputs.random)
    return min(max(min(3 * d + 2, 2 * d + 20), 12), max(2 * budget // 3, min(budget, 8)))


@dataclass(frozen=True)
class Standing:
    """What the runs so far say."""

    surrogates: Surrogates
    results: Results
    X: Array
    succeeded: Array
    repeatable: bool  # whether running a point twice may give two values
    coarse_cost: float | None = None


@dataclass(frozen=True)
class Batch:
    plain: int  # further runs of the space-filling design
    aimed: Array
    coarse: Array
    cost: int

    def __len__(self) -> int:
        return self.cost


class Experimenter(Protocol):
    inputs: Inputs

    @property
    def spent(self) -> float:
        """In full runs."""

    def look(self) -> Standing: ...

    def analysed(self, surrogates: Surrogates) -> Results: ...

    def record(self, history: list[Round]) -> None: ...

    def run(self, batch: Batch) -> None: ...


class Refiner:
    """``history`` is that of an earlier attempt. A batch is a multiple of ``workers``."""

    def __init__(
        self, experimenter: Experimenter, precision: float, workers: int, seed: int, history: list[Round]
    ) -> None:
        self.experimenter, self.precision, self.workers, self.seed = experimenter, precision, workers, seed
        self.history = history
        self._standing: Standing | None = None

    def refined(self, budget: int) -> Refinement:
        buy_runs(self, budget - self._runs)
        self.refit(0)
        last = self.history[-1]
        stopped = verdict(self.history, self.precision) or (PRECISE if last.reached <= self.precision else SPENT)
        aim = last.worst.error / 2 if stopped == PRECISE else self.precision
        result = Refinement(
            stopped=stopped,
            n_runs=self._runs,
            precision=self.precision,
            reached=last.reached,
            further={"precision": aim, "runs": runs_for(self.history, max(aim, 1e-12))},
            history=[one.stored() for one in self.history],
        )
        return result if stopped == PRECISE else result.warned(Note("precision_not_reached", result.sentence()))

    @property
    def _runs(self) -> int:
        return int(np.ceil(self.experimenter.spent - 1e-9))

    def standing(self) -> Standing:
        self._standing = self._standing or self.experimenter.look()
        return self._standing

    def refit(self, left: int) -> None:
        spent = self.experimenter.spent
        if self.history and self.history[-1].runs == spent:
            return
        self.history = [one for one in self.history if one.runs < spent]
        latest = self._round(spent)
        self.history.append(latest)
        self.history[-1] = replace(latest, unexplored=any(map(len, self._due())))
        self.experimenter.record(self.history)

    def _round(self, spent: float) -> Round:
        standing = self.standing()
        answers = _answers(standing.results, spent)
        if not any(surrogate.gaps_ for surrogate in standing.surrogates.values()):
            return Round(spent, answers)
        filled = {name: surrogate.without_gaps() for name, surrogate in standing.surrogates.items()}
        return Round(
            spent,
            _answers(self.experimenter.analysed(filled), spent),
            error_with_gaps=max(answer.error for answer in answers),
            crashing=self._checks().in_crash_gaps(self._rng())[1],
        )

    def _checks(self) -> Checks:
        standing = self.standing()
        return Checks(standing.surrogates.values(), self.experimenter.inputs, standing.X, standing.succeeded)

    def _rng(self) -> np.random.Generator:
        return np.random.default_rng([self.seed, len(self.standing().X)])

    def _due(self) -> tuple[Array, Array]:
        """The runs to make before stopping: those that test the evidence so far, and those that look for more."""
        checks = self._checks()
        last = self.history[-1]
        rarities = [min(answer.level, 1 - answer.level) for answer in last.answers if answer.level is not None]
        tail = max(min([TAIL, *rarities]), _RAREST_TAIL)
        with one_blas_thread():
            testing = checks.at_suspects(self._rng())
            if self._gap_is_unsettled():
                testing = np.vstack([testing, checks.in_crash_gaps(self._rng())[0][:_GAP_RUNS]])
            return testing, checks.in_unmet_regions(tail, self.seed)

    def _gap_is_unsettled(self) -> bool:
        """A gap is drawn generously around a few crashes, so runs in it may show that most of it is sound."""
        last = self.history[-1]
        if not last.crashing or last.error_with_gaps <= self.precision:
            return False
        earlier = [one.crashing for one in self.history[:-1] if one.crashing]
        return not earlier or last.crashing * _GAP_SHRINKS < min(earlier)

    def is_done(self) -> bool:
        return verdict(self.history, self.precision) is not None

    def choose(self, left: int) -> Batch:
        standing, last = self.standing(), self.history[-1]
        size = max(int(_GROWTH * self._runs), 4)
        testing, exploring = self._due()
        if last.worst.error <= self.precision:  # only the checks are left, and they also test the answers
            size = max(size, len(testing) + len(exploring))
        else:
            exploring = exploring[: size // 2]
            size = max(size, len(testing) + len(exploring))
        size = min(-(-size // self.workers) * self.workers, left)
        due = np.vstack([testing, exploring])[:size]
        free = size - len(due)
        leading = standing.surrogates[last.worst.output]
        # A poor surrogate knows too little to aim, and its answers lean on the runs being a sample of the laws.
        poor = not leading.q2_ >= POOR_Q2 * (1 - leading.noise_share_) and not standing.coarse_cost
        plain = free if poor else min(int(_PLAIN_SHARE * size), free)
        repeated = 0
        if standing.repeatable and size - plain > 1:
            repeated = min(int(_REPEATED_SHARE * (size - plain) + 0.5), free - plain)
        aimed = coarse = standing.X[:0]
        if plain + repeated < free:
            with one_blas_thread():
                aimed, coarse = best_batch(
                    standing.surrogates,
                    last.answers,
                    self.experimenter.inputs,
                    (standing.X, standing.succeeded),
                    due,
                    free - plain - repeated,
                    (standing.coarse_cost, _MOST_COARSE) if standing.coarse_cost else None,
                    self._rng(),
                )
        aimed = np.vstack([aimed, due])
        return Batch(plain, np.vstack([aimed, aimed[:repeated]]), coarse, size)

    def run(self, batch: Batch) -> None:
        self.experimenter.run(batch)
        self._standing = None


def _answers(results: Results, runs: float) -> list[Answer]:
    answers = [answer for name, found in results.items() for answer in answers_of(name, found, runs)]
    if not answers:
        raise StudyError("no figure could be computed, so none can be made precise. Give runs in place of budget.")
    return answers
