"""Validating candidates fold by fold, and giving up on those that cannot catch up."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...core.numeric import Array, varies
from ..common.fits import Constant, Fit, Member, has_jump
from ..common.runs import Runs
from ..common.validation import Validation, assign_all_folds
from .comparison import require_finite

# Runs scored -> the ratio to the best squared error on them, beyond which a candidate is given up.
_HOPELESS = {8: 300.0, 15: 30.0, 30: 10.0, 40: 6.0}
_HEAT, _OUTRUN = 250, 1.25  # runs, and the ratio of mean errors on as many others
_FRESH_POINTS = 200
_LARGEST_GAIN = 0.03


@dataclass(eq=False)
class Entrant:
    family: str
    member: Member
    seconds: float
    predicted: Array
    std: Array
    done: Array  # whether each run has been predicted
    penalty: float = 1.0  # on its validation error, in choosing
    gain: float = 1.0  # the same, for what all the runs add to a fold's


class Race:
    def __init__(self, runs: Runs, seed: int, bounds: tuple[float, float] = (-np.inf, np.inf)) -> None:
        """A prediction beyond ``bounds`` is one of the bound itself."""
        self.bounds = bounds
        self.runs, self.entrants = runs, list[Entrant]()
        self.folds = assign_all_folds(runs, seed) if len(runs) >= 3 else np.full(len(runs), -1)
        self._parts = {fold: runs[self.folds != fold] for fold in np.unique(self.folds[self.folds >= 0])}
        self._size = np.ptp(runs.y) or 1.0
        rng, X = np.random.default_rng(seed), runs.X[runs.scored]
        self._fresh = np.column_stack([np.quantile(np.unique(x), rng.random(_FRESH_POINTS)) for x in X.T])
        for block in runs.blocks:
            self._fresh[:, block] = rng.choice(X[:, block], _FRESH_POINTS)

    @property
    def finishers(self) -> list[Entrant]:
        return [entrant for entrant in self.entrants if entrant.done[self.folds >= 0].all()]

    def enter(self, family: str, member: Member, seconds: float, *, to_the_end: bool) -> None:
        n = len(self.runs)
        entrant = Entrant(family, member, seconds, np.zeros(n), np.zeros(n), np.zeros(n, bool))
        fresh_std = float(np.median(member.fit.mean_std(self._fresh)[1]))
        for fold, kept in self._parts.items():
            held = self.folds == fold
            fit = member.refit(kept) if varies(kept.X).any() and varies(kept.y) else Constant(float(kept.y.mean()))
            entrant.predicted[held], entrant.std[held] = fit.mean_std(self.runs.X[held])
            entrant.predicted[held] = np.clip(entrant.predicted[held], *self.bounds)
            entrant.done |= held
            entrant.gain = self._gain(entrant, fresh_std)
            if not to_the_end and self._is_hopeless(entrant):
                break
        require_finite(self.validation(entrant))
        self.entrants.append(entrant)

    def is_outrun(self, build: Callable[[Runs], Fit]) -> bool:
        """Among many runs, a costly family first meets the leader on a few of them."""
        if len(self.runs) < 2 * _HEAT or not self.finishers:
            return False
        rows = np.random.default_rng(0).permutation(np.flatnonzero(self.runs.scored))
        some, held = self.runs[rows[:_HEAT]], self.runs[rows[_HEAT : 2 * _HEAT]]
        if not varies(some.y) or len(held) < 50:
            return False
        if "heat" not in self.runs.memo:
            leader = min(self.finishers, key=lambda entrant: self._error(entrant, entrant.done))
            self.runs.memo["heat"] = np.mean(np.abs(leader.member.refit(some).mean(held.X) - held.y))
        return bool(np.mean(np.abs(build(some).mean(held.X) - held.y)) > _OUTRUN * self.runs.memo["heat"])

    def _gain(self, entrant: Entrant, fresh_std: float) -> float:
        """How much its error should shrink from a fold's runs to all of them, going by its own deviation.

        Some families improve by orders of magnitude over that last fifth of the runs, and the folds alone misrank them.
        """
        held_std = np.median(entrant.std[entrant.done & self.runs.scored])
        good = held_std > 0 and self._error(entrant, entrant.done) < 0.01 * np.var(self.runs.y / self._size)
        return float(np.clip(fresh_std / held_std, _LARGEST_GAIN, 3) ** 0.8) if good else 1.0

    def _error(self, entrant: Entrant, rows: Array) -> float:
        errors = (self.runs.y - entrant.predicted)[rows] / self._size
        with np.errstate(over="ignore"):
            return float(np.average(errors**2, weights=self.runs.weights[rows]))

    def _is_hopeless(self, entrant: Entrant) -> bool:
        rows = entrant.done
        scored = np.sum(rows & self.runs.scored)
        limit = min((ratio for count, ratio in _HOPELESS.items() if scored >= count), default=np.inf)
        best = min((self._error(other, rows) * other.gain**2 for other in self.finishers), default=np.inf)
        return self._error(entrant, rows) * entrant.gain**2 > limit * max(best, 1e-24)

    def validation(self, entrant: Entrant, tempering: float = 1.0) -> Validation:
        checked = Validation.of(self.runs, np.flatnonzero(entrant.done), self.folds, entrant.predicted, entrant.std)
        return replace(checked, tempering=tempering, rare_errors=has_jump(entrant.member.fit))

    @property
    def least_error(self) -> float:
        """1 − Q² of the best so far."""
        return float(np.nanmin([1.0, *(1 - self.validation(entrant).q2 for entrant in self.finishers)]))
