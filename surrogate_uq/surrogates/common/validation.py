"""Folds, out-of-fold residuals, and the intervals and scores that follow from them."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import cycle

import numpy as np
from scipy import stats

from ...core.codec import stored_as
from ...core.numeric import Array, spread, varies
from .neighbours import are_near
from .runs import Runs

HOLD_OUT_ABOVE = 1000  # with more runs than this, one held-out fifth says enough
POOR_Q2 = 0.9
_BY_RUN = ("rows", "folds", "observed", "predicted", "std", "aimed", "masses")
_MOST_OF_IT = 0.6
_TAIL_FREEDOM = 5  # of the Student law that scores a residual, so that one kink does not choose a fit's form


def assign_folds(runs: Runs, seed: int, count: int | None = None) -> Array:
    """Each run's fold, or −1 for a run that is never held out. Repeated points share a fold, or they would flatter."""
    X, assigned = runs.X[runs.scored], np.full(len(runs), -1)
    groups = np.unique(np.round((X - X.min(axis=0)) / spread(X), 3), axis=0, return_inverse=True)[1].ravel()
    if groups.max() < 2:
        groups = np.arange(len(X))
    distinct = groups.max() + 1
    folds = (np.random.default_rng(seed).permutation(distinct) % (count or (5 if distinct >= 50 else 8)))[groups]
    assigned[runs.scored] = np.where(folds == 0, 0, -1) if count is None and len(X) > HOLD_OUT_ABOVE else folds
    if runs.aimed is not None:  # a replicate of a held-out run is held out with it
        first, group, _ = runs.replicates()
        assigned = np.where(runs.aimed, assigned[first[group]], assigned)
    return assigned


def assign_all_folds(runs: Runs, seed: int) -> Array:
    """As ``assign_folds``, with the aimed runs held out too. One next to an earlier run joins that run's fold."""
    folds = assign_folds(runs, seed)
    dealt = cycle(np.unique(folds[runs.scored]))
    for row in np.flatnonzero(~runs.scored & (folds < 0)):
        earlier = np.flatnonzero(runs.scored | (np.arange(len(runs)) < row))
        near = earlier[are_near(runs, runs.X[row], runs.X[earlier])]
        folds[row] = folds[near[0]] if len(near) else next(dealt)
    return folds


@stored_as("validation")
@dataclass(frozen=True)
class Validation:
    """Predictions for runs that the predicting model, and every choice behind it, never saw."""

    rows: Array
    folds: Array
    observed: Array
    predicted: Array
    std: Array
    tempering: float = 1.0  # the power of the folds' miscalibration that carries over to the model on all runs
    rare_errors: bool = False  # large ones, as by a jump: that no held-out run met one does not show there are none
    aimed: Array | None = None  # marks the runs that are no sample of the input laws
    masses: Array | None = None  # as in ``Runs``

    @classmethod
    def of(cls, runs: Runs, rows: Array, folds: Array, predicted: Array, std: Array) -> "Validation":
        """From arrays with an entry for each of the runs, of which ``rows`` were held out."""
        checked = cls(rows, folds[rows], runs.y[rows], predicted[rows], std[rows])
        if runs.aimed is None:
            return checked
        return replace(checked, aimed=runs.aimed[rows], masses=runs.weights[rows])

    def __getitem__(self, kept: Array) -> "Validation":
        arrays = {name: getattr(self, name) for name in _BY_RUN}
        return replace(self, **{name: array[kept] for name, array in arrays.items() if array is not None})

    @cached_property
    def of_design(self) -> "Validation":
        """That of the runs which are a sample of the input laws."""
        if self.aimed is None:
            return self
        return replace(self[~self.aimed], aimed=None, masses=None)

    @property
    def residuals(self) -> Array:
        return self.observed - self.predicted

    @property
    def weights(self) -> Array:
        """Each run's weight in an average over the input laws. Their mean is 1."""
        if self.masses is None or not self.masses.any():
            return np.ones(len(self.rows))
        return self.masses / self.masses.mean()

    @property
    def weighted_residuals(self) -> Array:
        """Their mean square is the error over the input laws."""
        return self.residuals * np.sqrt(self.weights)

    @property
    def rmse(self) -> float:
        size = np.abs(self.weighted_residuals).max(initial=0)
        return float(size * np.sqrt(np.mean((self.weighted_residuals / size) ** 2))) if size else 0.0

    @property
    def spread(self) -> float:
        """The output's standard deviation over the input laws."""
        unit = spread(self.observed)
        scaled = (self.observed - self.observed[0]) / unit
        variance = np.cov(scaled, aweights=self.weights, ddof=0)
        return float(unit * np.sqrt(variance) or unit)

    @property
    def q2(self) -> float:
        if len(self.rows) < 3 or not varies(self.observed):
            return np.nan
        return float(1 - min(self.rmse / self.spread, 1e100) ** 2)

    @property
    def q2_interval(self) -> tuple[float, float]:
        """The squared error is taken as χ², with as many degrees of freedom as its spread over the runs leaves."""
        claimed = 0.0
        if self.rare_errors and len(self.rows):
            claimed = float(np.mean(self.weights * (self.std / self.spread) ** 2))
        if not self.q2 < 1:
            return self.q2 - 2 * claimed, self.q2
        squares = (self.weighted_residuals / np.abs(self.weighted_residuals).max()) ** 2
        freedom = min(2 * squares.sum() ** 2 / (squares @ squares), len(squares))
        low, high = 1 - (1 - self.q2) * freedom / stats.chi2.ppf([0.025, 0.975], freedom)
        return float(min(low, 1 - 2 * claimed)), float(high)

    @property
    def dominant_runs(self) -> int:
        """How many runs carry most of the error, if they are only a few; else 0."""
        if not self.q2 < 1 or len(self.rows) < 20:
            return 0
        squares = np.sort((self.weighted_residuals / np.abs(self.weighted_residuals).max()) ** 2)[::-1]
        count = int(np.searchsorted(np.cumsum(squares), _MOST_OF_IT * squares.sum())) + 1
        return count if count <= max(2, 0.04 * len(squares)) else 0

    @cached_property
    def scores(self) -> Array:
        """The design's residuals in units of the predicted standard deviation, without folds that saw no variation.

        A fold can fit exactly for lack of the one odd run, whose score is then boundless. The model on all runs has
        seen that run and widened its deviation, so scores are held to a few times the √n that a lone outlier earns.
        """
        if self.aimed is not None:
            return self.of_design.scores
        scores = self.residuals[self.std > 0] / self.std[self.std > 0]
        limit = 2 * np.sqrt(len(scores)) * max(np.quantile(np.abs(scores), 0.75), 1) if len(scores) else 0
        if self.rare_errors and len(scores) and np.mean(scores**2) < 1:  # the fit's own deviation then stands
            return stats.norm.ppf((stats.rankdata(scores, "ordinal") - 0.5) / len(scores))
        return np.clip(scores, -limit, limit)

    @property
    def std_factor(self) -> float:
        return float(np.sqrt(np.mean(self.scores**2))) if len(self.scores) else 1.0

    def interval_factor(self, level: float) -> float:
        if len(self.rows) < 3:
            return np.inf
        factor, nominal = conformal_quantile(np.abs(self.scores), level), stats.norm.ppf((1 + level) / 2)
        return nominal * (factor / nominal) ** self.tempering

    @property
    def coverage(self) -> float:
        """How often 95 % intervals, calibrated on the other folds, hold in each fold."""
        sizes = np.abs(self.scores)
        folds = self.of_design.folds[self.of_design.std > 0]
        if len(np.unique(folds)) < 2:
            folds = np.arange(len(sizes)) % 2
        held = [sizes[folds == k] <= conformal_quantile(sizes[folds != k], 0.95) for k in np.unique(folds)]
        return float(np.concatenate(held).mean()) if held else np.nan


def log_losses(residuals: Array, stds: Array) -> Array:
    """−log of each residual's density under Student's law with that scale, up to a constant."""
    return np.log(stds) + (_TAIL_FREEDOM + 1) / 2 * np.log1p((residuals / stds) ** 2 / _TAIL_FREEDOM)


def relative_error(residuals: Array, y: Array, weights: Array | None = None) -> float:
    """Their mean square over the variance of ``y``. Both are scaled first, so that neither overflows."""
    return float(np.average((residuals / np.ptp(y)) ** 2, weights=weights) / np.var(y / np.ptp(y)))


def conformal_quantile(sizes: Array, level: float) -> float:
    """The value that a new score stays under with probability ``level``; a Student tail continues past the largest."""
    n = len(sizes)
    if n == 0:
        return 0.0
    if level <= n / (n + 1):
        return float(np.quantile(sizes, level, method="weibull"))
    wanted, reached = stats.t.ppf([(1 + level) / 2, (1 + n / (n + 1)) / 2], df=5)
    return float(sizes.max() * wanted / reached)
