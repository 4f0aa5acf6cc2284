"""What a surrogate's runs say of the distribution by themselves, when they are a sample of the input laws.

A *plain* figure is the statistic of those runs, with no surrogate. The surrogate's figures are combined with them, so
that a poor surrogate does no harm. The *design* is the runs that follow the laws. An *aimed run* was placed by an
adaptive step, and is no part of that sample. The weights used here were chosen by trial, and benchmarks/answers.py
would show a change.
"""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from ...core.numeric import Z95, Array, spread, varies
from ...core.results import Estimate, quantile_label
from ...surrogates.common.response import Response
from ...surrogates.common.runs import Runs
from ...surrogates.common.trained import NOTABLE_SHARE, Trained
from ..posterior.draws import ROUGH
from ..posterior.number import Model
from ..posterior.protocol import Posterior
from ..posterior.residuals import STD_CAP_LEVEL

_LEAST_RUNS = 20
_SHUFFLES = 200  # of the residuals, over which the surrogate's expected quantiles are averaged
_NEARLY_EXACT = 1e-5  # 1 − Q² under which the held-out errors say nothing of the tails
_BY_CHANCE = 0.01  # the probability that a true sample is taken for something else
_REFERENCE_POINTS = 4096  # from the laws, with which the design is compared


def design_follows_laws(posterior: Posterior) -> bool:
    """Return whether a surrogate's design passes for a sample of the input laws.

    Each input has a Kolmogorov-Smirnov test, and each pair a test of Spearman's correlation, with Bonferroni's
    correction.
    """
    X = posterior.design_points
    if X is None:
        return False
    n, d = X.shape
    reference = posterior.inputs.sample(_REFERENCE_POINTS, 0)
    for ours, theirs in zip(X.T, reference.T):
        if stats.ks_2samp(ours, theirs, method="asymp").pvalue < _BY_CHANCE / d:
            return False
    differences = np.nan_to_num(np.abs(_rank_correlations(X) - _rank_correlations(reference)))
    return bool(differences.max() <= stats.norm.isf(_BY_CHANCE / d**2) / np.sqrt(n))


def _rank_correlations(X: Array) -> Array:
    """Return Spearman's correlations (d, d) between the columns. A constant column's are NaN."""
    with np.errstate(all="ignore"):
        return np.atleast_2d(np.corrcoef(stats.rankdata(X, axis=0).T))


@dataclass(frozen=True)
class PlainSample:
    """The outputs ``y`` of a surrogate's design, as a random sample, for the quantiles of some ``levels``."""

    model: Model
    trained: Trained  # the model's fit
    y: Array
    levels: list[float]

    @classmethod
    def of(cls, model: Model, levels: list[float]) -> "PlainSample | None":
        """Return the sample; or None if the runs are few, or their points are not spread as the inputs are."""
        trained = model.surrogate
        # A direct model is one of this package's surrogates, standing in the simulator's place.
        if trained is None or not model.direct:
            return None
        if trained.numerical_share > NOTABLE_SHARE:  # the runs then scatter more than the output does
            return None
        y = trained.runs.y[model.design_rows]
        if len(y) < _LEAST_RUNS or not varies(y) or not design_follows_laws(model):
            return None
        return cls(model, trained, y, levels)

    @property
    def _unexplained(self) -> float:
        return self.model.relative_error**2

    def by_label(self) -> dict[str, Estimate]:
        """Return the plain figures that the sample can estimate, by their labels in a result's table."""
        mean, std = _plain_moments(self.y, self.trained.runs)
        figures = {"mean": mean, "std": std}
        for level in self.levels:
            figures[quantile_label(level)] = _plain_quantile(self.y, level)
        return {label: figure for label, figure in figures.items() if np.isfinite(figure.estimate)}

    def combined_mean(self, mean: Estimate) -> Estimate:
        """Return the surrogate's mean combined with the plain one."""
        plain, _ = _plain_moments(self.y, self.trained.runs)
        mean = shrunk_towards(mean, plain, self._unexplained)
        return _as_control_variate(mean, plain, 1 - self.trained.validation.q2)

    def combined_std(self, std: Estimate) -> Estimate:
        """Return the surrogate's standard deviation combined with the plain one."""
        _, plain = _plain_moments(self.y, self.trained.runs)
        return shrunk_towards(std, plain, self._unexplained)

    def combined_quantiles(self, quantiles: list[Estimate], rng: np.random.Generator) -> list[Estimate]:
        """Return the surrogate's quantiles, one for each level, corrected by the runs and combined with theirs."""
        shifts = np.zeros(len(self.levels))
        if self.model.adds_residuals:
            shifts = _quantile_corrections(self.trained, self.levels, rng)
        combined = []
        for level, figure, shift in zip(self.levels, quantiles, shifts):
            corrected = Estimate(figure.estimate + shift, tuple(np.add(figure.interval, shift)))
            plain = _plain_quantile(self.y, level)
            if np.isfinite(plain.estimate) and np.isnan(plain.interval[0]):
                combined.append(self._at_the_edge(corrected, level))
            else:
                combined.append(shrunk_towards(corrected, plain, self._unexplained))
        return combined

    def _at_the_edge(self, figure: Estimate, level: float) -> Estimate:
        """Combine a quantile that lies among the last few runs, where the plain interval is open on the outer side.

        The estimate moves towards those runs if the surrogate is rough, or so unsure that it must be extrapolating.
        The plain interval's inner end still cuts the surrogate's.
        """
        outwards = np.sign(level - 0.5)
        inner_end = _inner_order_statistic(self.y, level)
        centre = figure.estimate
        # If aimed runs go farther out than the sample, it is no longer the best evidence there.
        if np.max(outwards * self.trained.runs.y) <= np.max(outwards * self.y):
            plain = np.quantile(self.y, level, method="weibull")  # the largest run stands for the level n / (n + 1)
            width_ratio = _width_ratio(2 * abs(plain - inner_end), figure)
            centre += max(self._unexplained, 1 - width_ratio**2) * (plain - figure.estimate)
        low, high = figure.interval
        if outwards * (centre - inner_end) > 0:
            allowed = np.sort([inner_end, outwards * np.inf])
            low, high = np.clip(figure.interval, *allowed)
        return Estimate(centre, (min(low, centre), max(high, centre)))


def shrunk_towards(figure: Estimate, plain: Estimate, unexplained: float) -> Estimate:
    """Return a weighted mean of a surrogate's figure and the ``plain`` one, with an interval blended from theirs.

    If the plain interval is the narrower, by a ratio r, the plain figure gets the weight 1 − r². It gets at least the
    share of the variance that is ``unexplained``. That further move comes last, and may lengthen the interval.
    """
    if not np.isfinite([plain.estimate, *plain.interval, figure.estimate]).all():
        return figure
    width_ratio = _width_ratio(np.ptp(plain.interval), figure)
    weight = 1 - width_ratio**2
    our_offsets = width_ratio * np.subtract(figure.interval, figure.estimate)
    plain_offsets = np.subtract(plain.interval, plain.estimate)
    offsets = our_offsets + weight * (plain_offsets - our_offsets)
    difference = plain.estimate - figure.estimate
    centre = figure.estimate + weight * difference
    blended = Estimate(centre, tuple(centre + offsets))
    return _moved(blended, max(unexplained - weight, 0) * difference)


def _width_ratio(width: float, figure: Estimate) -> float:
    """Return a ``width`` over that of the figure's interval, or 1 if it is the wider."""
    return min(width / max(np.ptp(figure.interval), 1e-300), 1)


def _moved(figure: Estimate, move: float) -> Estimate:
    """Return the figure moved towards the plain one, with its trailing side lengthened, at most back to where it was.

    The move may be the runs' error, so it counts as one more standard error on that side. This matters where the
    sample's quantile falls between two modes, far from any value that occurs.
    """
    centre = figure.estimate + move
    below, above = np.abs(np.subtract(figure.interval, figure.estimate))
    if move > 0:
        below = min(np.hypot(below, Z95 * move), below + move)
    else:
        above = min(np.hypot(above, Z95 * move), above - move)
    return Estimate(centre, (centre - below, centre + above))


def _as_control_variate(mean: Estimate, plain: Estimate, error_share: float) -> Estimate:
    """Return the mean with an interval no wider than a control variate would give. ``error_share`` is 1 − Q².

    A control variate narrows the plain interval by √(1 − Q²), whatever the surrogate's error is said to be far out.
    Held-out runs seldom meet the errors in the tails, so only the square root of that factor is taken.
    """
    width = np.ptp(mean.interval)
    if not error_share > _NEARLY_EXACT or not width > 0:
        return mean
    narrowing = min(np.ptp(plain.interval) * error_share**0.25 / width, 1)
    offsets = narrowing * np.subtract(mean.interval, mean.estimate)
    return Estimate(mean.estimate, tuple(mean.estimate + offsets))


def _plain_moments(y: Array, runs: Runs) -> tuple[Estimate, Estimate]:
    """Return the sample's mean and standard deviation, with their large-sample intervals.

    Their errors follow from higher moments, which a small sample understates. So those are also worked out from all the
    ``runs``, in case the aimed ones have found a heavier tail.
    """
    n = len(y)
    errors = np.maximum(_moment_errors(y, np.ones(n)), _moment_errors(runs.y, runs.weights))
    mean_half, std_half = errors * Z95 / np.sqrt(n)
    mean = y.mean()
    std = y.std(ddof=1)
    return Estimate(mean, (mean - mean_half, mean + mean_half)), Estimate(std, (std - std_half, std + std_half))


def _moment_errors(y: Array, weights: Array) -> Array:
    """Return √n times the standard errors of a sample's mean and deviation: σ, and σ √((kurtosis − 1) / 4)."""
    unit = spread(y)
    offsets = (y - np.average(y, weights=weights)) / unit
    variance = np.average(offsets**2, weights=weights)
    kurtosis = np.average(offsets**4, weights=weights) / variance**2
    std = unit * np.sqrt(variance * len(y) / (len(y) - 1))
    return std * np.array([1, np.sqrt(max(kurtosis - 1, 0) / 4)])


def _plain_quantile(y: Array, level: float) -> Estimate:
    """Return the sample's quantile, with the distribution-free interval between two order statistics.

    The interval is NaN if it would pass the last run. So is the estimate, if it lies beyond that run.
    """
    n = len(y)
    estimate = np.nan
    if min(level, 1 - level) * n >= 0.5:
        estimate = float(np.quantile(y, level))
    low_rank, high_rank = stats.binom.ppf([0.025, 0.975], n, level).astype(int)
    if low_rank > 0 and high_rank < n:
        ordered = np.sort(y)
        return Estimate(estimate, (ordered[low_rank - 1], ordered[high_rank]))
    return Estimate(estimate, (np.nan, np.nan))


def _inner_order_statistic(y: Array, level: float) -> float:
    """Return the run's value that the quantile of this ``level`` lies farther out than, with probability 97.5 %.

    The number of runs that lie beyond the quantile is binomial, so the bound is the next run after the most that may.
    """
    n = len(y)
    most_beyond = int(stats.binom.ppf(0.975, n, min(level, 1 - level)))
    outermost_first = np.sort(y)
    if level > 0.5:
        outermost_first = outermost_first[::-1]
    return outermost_first[min(most_beyond, n - 1)]


def _quantile_corrections(trained: Trained, levels: list[float], rng: np.random.Generator) -> Array:
    """Return what to add to each quantile: the runs' own quantile, less the one that the surrogate expects of them.

    This is the rectifier of prediction-powered inference (Angelopoulos et al. 2023). The surrogate expects its held-out
    predictions plus shuffled residuals. Where the true output has a sharp edge that such residuals blur, the difference
    puts the edge back. A smooth fit's held-out errors overstate its own, so the correction fades with the share of the
    variance that is unexplained.
    """
    response, learnt = trained.latent or (Response(), trained)  # the fit, on the scale on which it was made
    held_out = learnt.validation.of_design
    observed = trained.validation.of_design.observed
    if len(held_out.scores) < _LEAST_RUNS or len(held_out.rows) < len(observed):
        return np.zeros(len(levels))
    scores = rng.choice(held_out.scores - held_out.scores.mean(), (_SHUFFLES, len(held_out.rows)))
    residuals = scores * np.minimum(held_out.std, np.quantile(held_out.std, STD_CAP_LEVEL))
    residuals *= min(held_out.rmse / (residuals.std() or 1), 1)
    shuffled_runs = response.output(held_out.predicted + residuals)
    expected = np.quantile(shuffled_runs, levels, axis=1).mean(axis=1)
    roughness = min(learnt.unexplained / ROUGH, 1)
    return roughness * (np.quantile(observed, levels) - expected)
