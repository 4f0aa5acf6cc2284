"""Validating candidate fits fold by fold, and giving up on those that cannot catch up (a *race*)."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...core.numeric import Array, varies
from ..common.fits import Constant, Fit, Member, has_jump
from ..common.runs import Runs
from ..common.validation import LEAST_RUNS_TO_VALIDATE, Validation, assign_all_folds
from .comparison import require_finite

# All these constants are heuristics. benchmarks/accuracy.py would show a change in the error, and speed.py in the time.

# Once this many runs have been predicted, a candidate is given up if its squared error on them is this many times the
# best one's. Fewer runs are weaker evidence, and need a larger ratio.
_HOPELESS_RATIOS = {8: 300.0, 15: 30.0, 30: 10.0, 40: 6.0}
_LEAST_ERROR = 1e-24  # a mean square, relative to the output's range; anything smaller is rounding

# In a qualifying trial a costly family and the leader are fitted to this many runs, and tested on as many others.
_TRIAL_RUNS = 250
_LEAST_TEST_RUNS = 50
_QUALIFYING_RATIO = 1.25  # of the family's mean absolute error to the leader's

# See ``Race._gain``. "credit for more runs" in benchmarks/ablation.py measures what it adds.
_FRESH_POINTS = 200
_GOOD_ERROR = 0.01  # 1 − Q², under which a fit's own standard deviation is believed
_STD_RATIO_LIMITS = (0.03, 3)
_GAIN_DAMPING = 0.8  # a power under 1, since a fit's own standard deviation is only a rough guide to its error


@dataclass(eq=False)
class Entrant:
    """A candidate fit, with its predictions for the folds that it has been through. The arrays have shape (n,)."""

    family: str
    member: Member
    seconds: float  # that its family took to fit all the runs
    predicted: Array
    std: Array
    done: Array  # whether each run has been predicted
    penalty: float = 1.0  # multiplies its validation error when the blend is chosen
    gain: float = 1.0  # does so too: the expected error of the fit on all the runs, over that of a fold's fit


class Race:
    """The candidates for one output, all validated on the same folds.

    ``bounds`` are the output's floor and cap. A prediction beyond one counts as a prediction of the bound itself.
    """

    def __init__(self, runs: Runs, seed: int, bounds: tuple[float, float] = (-np.inf, np.inf)) -> None:
        self.runs = runs
        self.bounds = bounds
        self.entrants: list[Entrant] = []
        if len(runs) >= LEAST_RUNS_TO_VALIDATE:
            self.folds = assign_all_folds(runs, seed)
        else:
            self.folds = np.full(len(runs), -1)  # nothing is held out
        # Every entrant gets the same objects, so that the families share the work that is cached in their memos.
        self._training_runs = {fold: runs[self.folds != fold] for fold in np.unique(self.folds[self.folds >= 0])}
        self._unit = np.ptp(runs.y) or 1.0  # of the errors, so that their squares cannot overflow
        self._fresh_points = _points_like(runs, np.random.default_rng(seed))

    @property
    def finishers(self) -> list[Entrant]:
        """The entrants that have been through every fold."""
        return [entrant for entrant in self.entrants if entrant.done[self.folds >= 0].all()]

    @property
    def least_error(self) -> float:
        """1 − Q² of the best finisher so far, and at most 1."""
        errors = [1 - self.validation(entrant).q2 for entrant in self.finishers]
        return float(np.nanmin([1.0, *errors]))

    def enter(self, family: str, member: Member, seconds: float, *, to_the_end: bool) -> None:
        """Validate a candidate fold by fold. Unless ``to_the_end``, stop as soon as it is far behind the best."""
        n = len(self.runs)
        entrant = Entrant(family, member, seconds, predicted=np.zeros(n), std=np.zeros(n), done=np.zeros(n, bool))
        fresh_std = float(np.median(member.fit.mean_std(self._fresh_points)[1]))
        for fold, training in self._training_runs.items():
            held = self.folds == fold
            if varies(training.X).any() and varies(training.y):
                fit = member.refit(training)
            else:
                fit = Constant(float(training.y.mean()))
            mean, std = fit.mean_std(self.runs.X[held])
            entrant.predicted[held] = np.clip(mean, *self.bounds)
            entrant.std[held] = std
            entrant.done |= held
            entrant.gain = self._gain(entrant, fresh_std)
            if not to_the_end and self._is_hopeless(entrant):
                break
        require_finite(self.validation(entrant))
        self.entrants.append(entrant)

    def validation(self, entrant: Entrant, tempering: float = 1.0) -> Validation:
        """Return the entrant's predictions for the runs that it has been tested on."""
        rows = np.flatnonzero(entrant.done)
        validation = Validation.of(self.runs, rows, self.folds, entrant.predicted, entrant.std)
        return replace(validation, tempering=tempering, rare_errors=has_jump(entrant.member.fit))

    def is_outrun(self, build: Callable[[Runs], Fit]) -> bool:
        """Return whether a costly family, which ``build`` fits, loses a qualifying trial against the leader.

        The trial is held only among many runs, where it costs far less than fitting them all.
        """
        if len(self.runs) < 2 * _TRIAL_RUNS or not self.finishers:
            return False
        rows = np.random.default_rng(0).permutation(np.flatnonzero(self.runs.scored))
        training = self.runs[rows[:_TRIAL_RUNS]]
        test = self.runs[rows[_TRIAL_RUNS : 2 * _TRIAL_RUNS]]
        if not varies(training.y) or len(test) < _LEAST_TEST_RUNS:
            return False

        def test_error(fit: Fit) -> float:
            return np.mean(np.abs(fit.mean(test.X) - test.y))

        memo = self.runs.memo
        if "leader's trial error" not in memo:
            leader = min(self.finishers, key=lambda entrant: self._error(entrant, entrant.done))
            memo["leader's trial error"] = test_error(leader.member.refit(training))
        return bool(test_error(build(training)) > _QUALIFYING_RATIO * memo["leader's trial error"])

    def _gain(self, entrant: Entrant, fresh_std: float) -> float:
        """Return the factor by which the entrant's error should change from a fold's runs to all of them.

        Some families improve by orders of magnitude over that last fifth of the runs, and the folds alone misrank them.
        The factor follows the fit's own standard deviation: ``fresh_std`` is the median one of the fit on all the runs,
        at new points, and it is set against the median one of the folds' fits, at their held-out runs.
        """
        held_out_std = np.median(entrant.std[entrant.done & self.runs.scored])
        if not held_out_std > 0:
            return 1.0
        is_good = self._error(entrant, entrant.done) < _GOOD_ERROR * np.var(self.runs.y / self._unit)
        if not is_good:
            return 1.0
        return float(np.clip(fresh_std / held_out_std, *_STD_RATIO_LIMITS) ** _GAIN_DAMPING)

    def _error(self, entrant: Entrant, rows: Array) -> float:
        """Return the entrant's mean squared error on the runs that ``rows`` marks, in units of the output's range."""
        errors = (self.runs.y - entrant.predicted)[rows] / self._unit
        with np.errstate(over="ignore"):
            return float(np.average(errors**2, weights=self.runs.weights[rows]))

    def _is_hopeless(self, entrant: Entrant) -> bool:
        """Return whether the entrant is too far behind the best finisher, on the runs that it has predicted so far."""
        rows = entrant.done
        tested = np.sum(rows & self.runs.scored)
        ratios = [ratio for count, ratio in _HOPELESS_RATIOS.items() if tested >= count]
        limit = min(ratios, default=np.inf)

        def expected_error(candidate: Entrant) -> float:
            return self._error(candidate, rows) * candidate.gain**2

        best = min(map(expected_error, self.finishers), default=np.inf)
        return expected_error(entrant) > limit * max(best, _LEAST_ERROR)


def _points_like(runs: Runs, rng: np.random.Generator) -> Array:
    """Draw new points that are spread like the runs which sample the input laws, one input at a time."""
    X = runs.X[runs.scored]
    columns = [np.quantile(np.unique(column), rng.random(_FRESH_POINTS)) for column in X.T]
    points = np.column_stack(columns)
    for block in runs.blocks:  # a category's columns must mark exactly one level
        points[:, block] = rng.choice(X[:, block], _FRESH_POINTS)
    return points
