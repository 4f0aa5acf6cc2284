"""Folds, out-of-fold residuals, and the intervals and scores that follow from them.

The runs of the *design* are a sample of the inputs' *laws* (their distributions). An *aimed* run was placed by an
adaptive step, so it is no such sample. Q² is 1 − mean squared error / variance, on held-out runs.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import cycle

import numpy as np
from scipy import stats

from ...core.codec import stored_as
from ...core.numeric import Array, spread, varies
from .neighbours import are_near
from .runs import Runs

POOR_Q2 = 0.9  # a convention: a surrogate that is worse gets a warning
LEAST_RUNS_TO_VALIDATE = 3
HOLD_OUT_ABOVE = 1000  # with more runs than this, one held-out fifth says enough

# Few points get more folds, since each fit can then spare fewer of them.
_FOLDS = 5
_FOLDS_FOR_FEW_POINTS = 8
_FEW_POINTS = 50
_SAME_POINT_DECIMALS = 3  # points that agree to a thousandth of a standard deviation count as one

# Rules of thumb for saying that a few runs carry most of the error.
_MOST_OF_THE_ERROR = 0.6
_FEW_OF_THE_RUNS = 0.04  # a share; two runs always count as few
_LEAST_RUNS_FOR_DOMINANCE = 20

# Residuals are taken to follow Student's law with this many degrees of freedom. It is a heuristic, heavy enough in the
# tails that one kink does not choose a fit's form. benchmarks/accuracy.py would show a change.
TAIL_FREEDOM = 5

_PER_RUN_FIELDS = ("rows", "folds", "observed", "predicted", "std", "aimed", "masses")


def assign_folds(runs: Runs, seed: int, count: int | None = None) -> Array:
    """Return each run's fold, shape (n,), or −1 for a run that is never held out, as aimed runs are not.

    Repeated points share a fold, or else each would be predicted from its twin. ``count`` is the number of folds.
    """
    X = runs.X[runs.scored]
    rounded = np.round((X - X.min(axis=0)) / spread(X), _SAME_POINT_DECIMALS)
    point_of_run = np.unique(rounded, axis=0, return_inverse=True)[1].ravel()
    if point_of_run.max() < 2:  # one or two points are too few to keep their replicates together
        point_of_run = np.arange(len(X))
    points = point_of_run.max() + 1

    usual_count = _FOLDS if points >= _FEW_POINTS else _FOLDS_FOR_FEW_POINTS
    fold_of_point = np.random.default_rng(seed).permutation(points) % (count or usual_count)
    design_folds = fold_of_point[point_of_run]
    if count is None and len(X) > HOLD_OUT_ABOVE:
        design_folds = np.where(design_folds == 0, 0, -1)

    folds = np.full(len(runs), -1)
    folds[runs.scored] = design_folds
    if runs.aimed is not None:  # an aimed replicate of a held-out run is held out with it
        first, group, _ = runs.replicates()
        folds = np.where(runs.aimed, folds[first[group]], folds)
    return folds


def assign_all_folds(runs: Runs, seed: int) -> Array:
    """Return each run's fold as ``assign_folds`` does, but with the aimed runs held out too.

    An aimed run next to an earlier run joins that run's fold. The others are dealt to the folds in turn.
    """
    folds = assign_folds(runs, seed)
    in_turn = cycle(np.unique(folds[runs.scored]))
    for row in np.flatnonzero(~runs.scored & (folds < 0)):
        earlier = np.flatnonzero(runs.scored | (np.arange(len(runs)) < row))
        near = earlier[are_near(runs, runs.X[row], runs.X[earlier])]
        if len(near):
            folds[row] = folds[near[0]]
        else:
            folds[row] = next(in_turn)
    return folds


@stored_as("validation")
@dataclass(frozen=True)
class Validation:
    """Predictions for runs that the predicting model, and every choice behind it, never saw.

    Each array has one entry for each held-out run.
    """

    rows: Array  # among the runs that were fitted
    folds: Array
    observed: Array
    predicted: Array
    std: Array  # the fit's own standard deviation, before any calibration
    tempering: float = 1.0  # see ``interval_factor``
    rare_errors: bool = False  # whether large errors may exist, as near a jump, even if no held-out run met one
    aimed: Array | None = None  # marks the runs that are no sample of the input laws
    masses: Array | None = None  # how much of the input laws each run stands for, if some are aimed

    @classmethod
    def of(cls, runs: Runs, rows: Array, folds: Array, predicted: Array, std: Array) -> "Validation":
        """Return the validation of the held-out ``rows``, from arrays that have an entry for every run."""
        validation = cls(rows, folds[rows], runs.y[rows], predicted[rows], std[rows])
        if runs.aimed is None:
            return validation
        return replace(validation, aimed=runs.aimed[rows], masses=runs.weights[rows])

    def __getitem__(self, kept: Array) -> "Validation":
        """Return the validation of only those held-out runs that ``kept`` picks."""
        picked = {}
        for name in _PER_RUN_FIELDS:
            values = getattr(self, name)
            if values is not None:
                picked[name] = values[kept]
        return replace(self, **picked)

    @cached_property
    def of_design(self) -> "Validation":
        """The validation of the design's runs alone, without the aimed ones."""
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
        """The residuals, scaled so that their mean square is the mean squared error over the input laws."""
        return self.residuals * np.sqrt(self.weights)

    @property
    def rmse(self) -> float:
        """The root mean squared error over the input laws."""
        largest = np.abs(self.weighted_residuals).max(initial=0)
        if largest == 0:
            return 0.0
        return float(largest * np.sqrt(np.mean(self._relative_squares)))

    @property
    def _relative_squares(self) -> Array:
        """The squares of the weighted residuals over the largest of them, which cannot overflow."""
        residuals = self.weighted_residuals
        return (residuals / np.abs(residuals).max()) ** 2

    @property
    def spread(self) -> float:
        """The output's standard deviation over the input laws. It is never 0, so it can be divided by."""
        unit = spread(self.observed)
        scaled = (self.observed - self.observed[0]) / unit
        variance = np.cov(scaled, aweights=self.weights, ddof=0)
        return float(unit * np.sqrt(variance) or unit)

    @property
    def q2(self) -> float:
        """Q² over the input laws. It is NaN if too few runs were held out, or if they do not vary."""
        if len(self.rows) < LEAST_RUNS_TO_VALIDATE or not varies(self.observed):
            return np.nan
        ratio = min(self.rmse / self.spread, 1e100)  # so that its square is finite
        return float(1 - ratio**2)

    @property
    def q2_interval(self) -> tuple[float, float]:
        """A 95 % interval on Q².

        The sum of the squared residuals is taken as χ², with Satterthwaite's degrees of freedom, which are few when a
        few runs carry the error. With ``rare_errors``, the lower end allows for twice the error that the fit expects.
        """
        expected_error = 0.0
        if self.rare_errors and len(self.rows):
            expected_error = float(np.mean(self.weights * (self.std / self.spread) ** 2))
        if not self.q2 < 1:  # exact, or undefined
            return self.q2 - 2 * expected_error, self.q2
        squares = self._relative_squares
        freedom = min(2 * squares.sum() ** 2 / (squares @ squares), len(squares))
        low, high = 1 - (1 - self.q2) * freedom / stats.chi2.ppf([0.025, 0.975], freedom)
        return float(min(low, 1 - 2 * expected_error)), float(high)

    @property
    def dominant_runs(self) -> int:
        """The number of runs that carry most of the error, if they are only a few; else 0."""
        if not self.q2 < 1 or len(self.rows) < _LEAST_RUNS_FOR_DOMINANCE:
            return 0
        squares = np.sort(self._relative_squares)[::-1]
        count = int(np.searchsorted(np.cumsum(squares), _MOST_OF_THE_ERROR * squares.sum())) + 1
        if count > max(2, _FEW_OF_THE_RUNS * len(squares)):
            return 0
        return count

    @cached_property
    def scores(self) -> Array:
        """The design's residuals in units of the fit's own standard deviation, wherever that is not 0."""
        if self.aimed is not None:
            return self.of_design.scores
        has_std = self.std > 0  # it is 0 in a fold whose other runs did not vary
        scores = self.residuals[has_std] / self.std[has_std]
        if not len(scores):
            return scores
        if self.rare_errors and np.mean(scores**2) < 1:
            # Small residuals may only have missed the rare errors, so the fit's own standard deviation stands: the
            # scores become standard normal quantiles, in the same order.
            ranks = stats.rankdata(scores, "ordinal")
            return stats.norm.ppf((ranks - 0.5) / len(scores))
        # A fold can fit exactly for lack of the one odd run, whose score is then boundless. The model on all runs has
        # seen that run and widened its deviation, so scores are held to a few times the √n that a lone outlier earns.
        upper_quartile = np.quantile(np.abs(scores), 0.75)
        limit = 2 * np.sqrt(len(scores)) * max(upper_quartile, 1)
        return np.clip(scores, -limit, limit)

    @property
    def std_factor(self) -> float:
        """The RMS of the scores, which is the factor that calibrates the fit's own standard deviation."""
        if not len(self.scores):
            return 1.0
        return float(np.sqrt(np.mean(self.scores**2)))

    def interval_factor(self, level: float) -> float:
        """Return the half-width of a prediction interval at ``level``, in units of the fit's own standard deviation.

        The scores show by what factor the folds' fits needed more or less than the normal law's half-width. That
        factor carries over to the fit on all the runs after it is raised to the power ``tempering``.
        """
        if len(self.rows) < LEAST_RUNS_TO_VALIDATE:
            return np.inf
        needed = conformal_quantile(np.abs(self.scores), level)
        nominal = stats.norm.ppf((1 + level) / 2)
        return nominal * (needed / nominal) ** self.tempering

    @property
    def coverage(self) -> float:
        """The share of each fold's runs that lie within 95 % intervals calibrated on the other folds."""
        sizes = np.abs(self.scores)
        design = self.of_design
        folds = design.folds[design.std > 0]
        if len(np.unique(folds)) < 2:  # a single held-out set is split in two
            folds = np.arange(len(sizes)) % 2
        covered = []
        for fold in np.unique(folds):
            limit = conformal_quantile(sizes[folds != fold], 0.95)
            covered.append(sizes[folds == fold] <= limit)
        if not covered:
            return np.nan
        return float(np.concatenate(covered).mean())


def log_losses(residuals: Array, stds: Array) -> Array:
    """Return −log of each residual's density under Student's law with the scale ``stds``, up to a constant."""
    return np.log(stds) + (TAIL_FREEDOM + 1) / 2 * np.log1p((residuals / stds) ** 2 / TAIL_FREEDOM)


def relative_error(residuals: Array, y: Array, weights: Array | None = None) -> float:
    """Return the residuals' mean square over the variance of ``y``."""
    unit = np.ptp(y)  # so that neither overflows
    return float(np.average((residuals / unit) ** 2, weights=weights) / np.var(y / unit))


def conformal_quantile(sizes: Array, level: float) -> float:
    """Return the value that a new absolute score stays under with probability ``level``, given the n in ``sizes``.

    A new score is under the k-th smallest with probability k / (n + 1), as in conformal prediction. For a level above
    n / (n + 1), the largest score is extrapolated along a Student tail.
    """
    n = len(sizes)
    if n == 0:
        return 0.0
    highest_level = n / (n + 1)
    if level <= highest_level:
        return float(np.quantile(sizes, level, method="weibull"))
    wanted, reached = stats.t.ppf([(1 + level) / 2, (1 + highest_level) / 2], df=TAIL_FREEDOM)
    return float(sizes.max() * wanted / reached)
