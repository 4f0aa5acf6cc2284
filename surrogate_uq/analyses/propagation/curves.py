"""The distribution of a curve or a field at each position.

The figures are estimated from a sample of predicted curves. Their intervals add the sampling error and the spread of
the *draws*, which are plausible simulators around the surrogate. A *plain* figure is the statistic of the surrogate's
runs by themselves; where it is the surer, the estimate moves towards it.
"""

import numpy as np

from ...core.numeric import Z95, Array
from ...core.results import Band
from ...core.streams import normal_stream
from ...surrogates.field.design_summary import DesignSummary
from ..posterior.curve import CurvePosterior
from ..posterior.intervals import half_widths
from ..posterior.protocol import Posterior
from ..posterior.replicates import sample_size
from .curve_result import CurvePropagation
from .figures import Figures, drawn_figures, figures_of, sampled_figures
from .plain import design_follows_laws

_USUAL_CURVES = 2**14
_ERROR_PART = 8  # each draw is evaluated on one in this many of the sample's points, but within these limits:
_ERROR_POINTS = (128, 1024)
_LEAST_GOING = 0.01  # of the curves; where fewer have not ended, there are no figures
_FINEST_OF_STD = 1e-9  # no half-width is less than this share of the largest standard deviation
_FINEST_OF_VALUE = 1e-14  # nor less than this share of its figure, which is rounding
_ENVELOPE_LEVEL = 0.95
_ENVELOPE_CURVES = 2048
_ENVELOPE_COST = 8  # of ranking a curve, in expansions of one
_ALL_RANKED = 10_000  # positions; a larger field is thinned
_LONGEST_STRIDE = 4  # of that thinning, so as not to miss a local peak


def curve_propagation(
    posterior: CurvePosterior, levels: list[float], n: int | None, method: str, rng: np.random.Generator
) -> CurvePropagation:
    """Return the distribution of a curve, with the quantiles of these ``levels``. The options are ``propagate``'s."""
    n = sample_size(posterior, n, _USUAL_CURVES, calls=2)
    levels = sorted(levels)
    sampled, sampling_halves = sampled_figures(posterior, levels, n, method, rng)
    error_points = int(np.clip(n // _ERROR_PART, *_ERROR_POINTS))
    figures, surrogate_halves = _with_surrogate_error(posterior, sampled, levels, error_points, rng)
    in_quadrature = np.hypot(np.nan_to_num(sampling_halves.table), surrogate_halves.table)
    halves = Figures(in_quadrature + _FINEST_OF_STD * np.nanmax(figures.std) + _FINEST_OF_VALUE * np.abs(figures.table))
    figures.blank(figures.going < _LEAST_GOING)

    envelope = _rank_envelope(posterior, posterior.affordable(_ENVELOPE_CURVES, _ENVELOPE_COST), rng)
    low, high = np.where(np.isnan(figures.mean), np.nan, envelope)
    quantiles = {}
    for level, values, half in zip(levels, figures.quantiles, halves.quantiles):
        quantiles[level] = Band.around(values, half, *posterior.stated_bounds)
    still_going = None
    if posterior.field.modes_.own_end:
        still_going = Band.around(figures.going, halves.going, 0, 1)
    return CurvePropagation(
        mean=Band.around(figures.mean, halves.mean, *posterior.stated_bounds),
        std=Band.around(figures.std, halves.std, 0),
        quantiles=quantiles,
        envelope={"low": low, "high": high},
        still_going=still_going,
        n=n,
        along=posterior.field.along_,
        _runs=posterior.field.validation_.shown,
        beyond_runs=posterior.beyond_runs,
        warnings=posterior.warnings(),
    )


def _with_surrogate_error(
    posterior: CurvePosterior, figures: Figures, levels: list[float], n: int, rng: np.random.Generator
) -> tuple[Figures, Figures]:
    """Return the figures, and the half-widths that the draws give them on ``n`` points.

    If the runs are a sample of the input laws, no half-width is more than the plain one, and a figure that takes that
    width also moves towards the plain figure.
    """
    validation = posterior.field.validation_
    design = validation.design
    runs = design.count if design else len(validation.extremes)
    # So many runs alone would place each quantile between two other levels, by the normal limit of the binomial law.
    level_halves = Z95 * np.sqrt(np.multiply(levels, np.subtract(1, levels)) / runs)
    lower_levels = np.clip(levels - level_halves, 0, 1)
    upper_levels = np.clip(levels + level_halves, 0, 1)
    every = drawn_figures(posterior, [*levels, *lower_levels, *upper_levels], n, rng)

    with np.errstate(all="ignore"):
        every = _with_ends_filled(every)
        quantiles, lower_quantiles, upper_quantiles = np.split(every.quantiles, 3)
        drawn = Figures.stacking(every.mean, every.std, every.skewness, quantiles, every.going)
        halves = Figures(half_widths(drawn.table))
        if not design_follows_laws(posterior):
            return figures, halves
        plain_halves = _plain_half_widths(drawn, lower_quantiles, upper_quantiles, runs)
        if not design:  # a surrogate that was saved before 1.3 does not have the plain figures
            return figures, Figures(np.fmin(halves.table, plain_halves.table))
        return _shrunk_towards(figures, halves, _plain_figures(design, levels), plain_halves)


def _with_ends_filled(drawn: Figures) -> Figures:
    """Return the draws' figures with none missing. A draw whose curves have all ended takes the others' mean."""
    known = np.isfinite(drawn.table)
    means = np.where(known, drawn.table, 0).sum(axis=-1, keepdims=True) / known.sum(axis=-1, keepdims=True)
    return Figures(np.where(known, drawn.table, means))


def _plain_figures(design: DesignSummary, levels: list[float]) -> Figures:
    """Return the figures of the runs by themselves, with NaN for those that are not kept."""
    unknown = np.full(len(design.mean), np.nan)
    return Figures.stacking(design.mean, design.std, unknown, map(design.quantile, levels), unknown)


def _plain_half_widths(drawn: Figures, lower_quantiles: Array, upper_quantiles: Array, runs: int) -> Figures:
    """Return the half-widths that so many ``runs`` would give with no surrogate, by large-sample formulas.

    The distribution in those formulas is the average of the draws'. The lower and upper quantiles, of shape
    (levels, positions, cases), are the ends of the interval that the runs would give on each quantile.
    """
    std = np.sqrt(np.mean(drawn.std**2, axis=-1))
    skewness = drawn.skewness.mean(axis=-1)
    going = drawn.going.mean(axis=-1)
    of_mean = Z95 * std / np.sqrt(runs * going)
    kurtosis = 3 + 1.5 * skewness**2  # as for a gamma law
    of_std = of_mean * np.sqrt(kurtosis - 1) / 2

    centre = drawn.quantiles.mean(axis=-1)
    longer_side = np.maximum(upper_quantiles.mean(axis=-1) - centre, centre - lower_quantiles.mean(axis=-1))
    # A quantile that rests on a plateau in the prediction may not in truth, so the draws' own scatter stays.
    of_quantiles = longer_side / np.sqrt(going) + drawn.quantiles.std(axis=-1)
    no_limit = np.inf + of_mean  # which is NaN where there are no figures
    return Figures.stacking(of_mean, of_std, skewness=no_limit, quantiles=of_quantiles, going=no_limit)


def _shrunk_towards(
    figures: Figures, halves: Figures, plain: Figures, plain_halves: Figures
) -> tuple[Figures, Figures]:
    """Return a weighted mean of the surrogate's figures and the ``plain`` ones, and the lesser of their half-widths.

    Where the plain interval is the narrower, by a ratio r, the plain figure gets the weight 1 − r².
    """
    narrower = np.where(np.isfinite(plain.table), np.fmin(halves.table, plain_halves.table), halves.table)
    weights = np.nan_to_num(1 - (narrower / halves.table) ** 2)
    moved = figures.table + weights * np.nan_to_num(plain.table - figures.table)
    return Figures(moved), Figures(narrower)


def _rank_envelope(posterior: Posterior, n: int, rng: np.random.Generator) -> Array:
    """Return the lower and the upper curve (2, positions) between which most curves stay at every position.

    This is the global rank envelope (Myllymäki et al. 2017, "Global envelope tests for spatial processes"). Each of the
    ``n`` curves comes from one of the draws, so it allows for the surrogate's error.
    """
    X = posterior.inputs.at_normal(normal_stream(len(posterior.inputs), rng)(n))
    drawn = posterior.draws(rng)(X)
    draw_of_each_point = rng.integers(1, drawn.shape[1], n)
    coefficients = drawn[np.arange(n), draw_of_each_point] + posterior.noise(X, rng)
    ranks = _extreme_ranks(posterior, coefficients)
    tail = float(np.quantile(ranks, 1 - _ENVELOPE_LEVEL, method="lower")) - 1 / n
    blocks = []
    for Y in posterior.expanded(coefficients, np.nan):
        blocks.append(figures_of(Y[:, None], [tail, 1 - tail]).quantiles[..., 0])
    return np.hstack(blocks)


def _extreme_ranks(posterior: Posterior, coefficients: Array) -> Array:
    """Return each curve's least share, at any position, of the curves that are at least as far out. Shape (n,)."""
    stride = min(len(posterior.weights) // _ALL_RANKED + 1, _LONGEST_STRIDE)
    ranks = np.full(len(coefficients), 0.5)
    for Y in posterior.expanded(coefficients, np.nan):
        by_position = Y.T[::stride]
        for y, ordered in zip(by_position, np.sort(by_position)):
            going = np.isfinite(y)
            count = max(int(going.sum()), 1)
            from_below = np.searchsorted(ordered, y, "right")
            from_above = count - np.searchsorted(ordered, y, "left")
            shares = np.minimum(from_below, from_above) / count
            ranks = np.where(going, np.minimum(ranks, shares), ranks)
    return ranks
