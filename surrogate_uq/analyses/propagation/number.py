"""The distribution of an output that is one number.

The figures are first estimated from a large sample. Their intervals are then widened by the *draws*, which are
plausible simulators around a surrogate. Last, they are combined with what the surrogate's runs say by themselves.
"""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from ...core import catalogue
from ...core.notes import has_code
from ...core.numeric import Array
from ...core.results import UNDEFINED, Estimate, around
from ...core.streams import normal_stream
from ...core.threads import one_blas_thread
from ..posterior.draws import ROUGH
from ..posterior.intervals import half_widths, percentile_offsets
from ..posterior.number import Model
from ..posterior.protocol import Posterior
from ..posterior.replicates import jackknife, sample_size
from .bounds import clipped
from .figures import drawn_figures
from .plain import PlainSample, shrunk_towards
from .result import CDF_LEVELS, Propagation
from .running_summary import RunningSummary
from .sampling import sample_output, sampled_quantile
from .tails import HEAVY_INDEX, far_quantile_notes, lacks_moments, reaching_limits, tail_notes

# The default sample's size. benchmarks/scaling.py shows what it costs, and benchmarks/intervals.py what it gives.
_FEWEST_POINTS = 2**14
_USUAL_POINTS = 2**18
_MOST_POINTS = 2**24
_POINTS_BEYOND = 200  # the rarest quantile
_POINTS_TIMES_ERROR = 400  # points times the relative error: more would only sharpen the surrogate's own error

_ERROR_POINTS = 4096  # on which each draw is evaluated
_LEAST_ERROR_POINTS_BEYOND = 20  # a quantile, for those points to show its error
_NEAREST_POINTS = 20  # to a quantile that is farther out, at which the draws are evaluated instead
_EXACT_ENOUGH = 0.003  # the unexplained share of the variance under which an expansion's own moments are the output's
_ORTHONORMAL_TO = 1e-9  # the precision of a chaos basis, and so of those moments
_CENTRAL_LEVELS = (0.025, 0.5, 0.975)  # the quantiles that stand in for moments that do not exist
_MOST_WHOLE_BARS = 80  # in a histogram with a bar for each whole number


@dataclass
class _Estimates:
    """The figures that the steps of ``number_propagation`` refine in turn."""

    mean: Estimate
    std: Estimate
    skewness: Estimate
    quantiles: list[Estimate]  # one for each level


def number_propagation(
    model: Model, levels: list[float], n: int | None, method: str, precision: float | None, rng: np.random.Generator
) -> Propagation:
    """Return the distribution of a number, with the quantiles of these ``levels``. The options are ``propagate``'s."""
    default_size = _MOST_POINTS if precision else _default_size(model, levels)
    n = sample_size(model, n, default_size)
    with one_blas_thread():
        summary, checkpoints = sample_output(model, n, method, precision, rng)
    tail = summary.tail()
    if lacks_moments(tail):
        levels = levels + [level for level in _CENTRAL_LEVELS if level not in levels]
    levels = sorted(levels)

    found = _sampled_estimates(model, summary, levels, method)
    sample = PlainSample.of(model, levels)
    with one_blas_thread(), np.errstate(all="ignore"):
        if model.uncertain:
            found = _with_surrogate_error(model, summary, found, levels, rng)
        at_bounds = _probabilities_at_bounds(model, summary, sample, rng)
    if sample:
        found.mean = sample.combined_mean(found.mean)
        found.std = sample.combined_std(found.std)
        found.quantiles = sample.combined_quantiles(found.quantiles, rng)
    found = _made_consistent(found, model.response.low, model.response.high)
    quantiles, limit_notes = reaching_limits(model.limits, summary, dict(zip(levels, found.quantiles)))

    notes = [
        *model.warnings(),
        *limit_notes,
        *far_quantile_notes(model, summary, quantiles),
        *tail_notes(model, summary),
    ]
    if lacks_moments(tail):
        found.mean = found.std = found.skewness = UNDEFINED
    elif has_code(notes, "heavy_tails") and model.is_surrogate and model.relative_error**2 > ROUGH:
        # The variance then lies in a tail that only a few runs have met, and that the surrogate cannot follow.
        found.std = Estimate(found.std.estimate, (found.std.interval[0], np.inf))
    last = checkpoints[-1]
    if precision and not last.half_width <= precision * abs(last.mean):
        notes.append(catalogue.PRECISION_NOT_REACHED(precision=precision, n=summary.n))

    return Propagation(
        mean=found.mean,
        std=found.std,
        skewness=found.skewness,
        quantiles=quantiles,
        at_bounds=at_bounds,
        n=summary.n,
        plain=sample.by_label() if sample else {},
        _plain_runs=len(sample.y) if sample else 0,
        histogram=_histogram(summary, heavy=tail.hill_index > HEAVY_INDEX),
        _values=summary.quantile(CDF_LEVELS),
        _convergence=np.array(checkpoints),
        beyond_runs=model.beyond_runs,
        warnings=notes,
    )


def _default_size(posterior: Posterior, levels: list[float]) -> int:
    """Return a power of 2 of points that reaches the rarest quantile, and is as precise as the model deserves."""
    for_quantiles = max((_POINTS_BEYOND / min(level, 1 - level) for level in levels), default=1)
    for_moments = min(_POINTS_TIMES_ERROR / posterior.relative_error, _USUAL_POINTS / posterior.slowness)
    rounded_up = 2 ** np.ceil(np.log2(max(for_quantiles, for_moments)))
    return int(np.clip(rounded_up, _FEWEST_POINTS, _MOST_POINTS))


def _sampled_estimates(posterior: Posterior, summary: RunningSummary, levels: list[float], method: str) -> _Estimates:
    """Return the figures with their sampling error alone. A good chaos expansion has two of them in closed form."""
    values, halves = jackknife(summary.sums, summary.moments)
    mean, std, skewness = map(around, values.tolist(), halves.tolist())
    exact = posterior.chaos_variance()
    if exact and posterior.relative_error**2 < _EXACT_ENOUGH:
        mean = around(exact.mean, _ORTHONORMAL_TO * exact.std)
        std = around(exact.std, _ORTHONORMAL_TO * exact.std)
    return _Estimates(mean, std, skewness, [sampled_quantile(summary, level, method) for level in levels])


def _with_surrogate_error(
    model: Model, summary: RunningSummary, sampled: _Estimates, levels: list[float], rng: np.random.Generator
) -> _Estimates:
    """Return the figures with intervals that also span the draws.

    A standard deviation errs by a factor. So do the mean and the quantiles of an output that is learnt as a logarithm.
    """
    n = _ERROR_POINTS if model.slowness < 2 else _ERROR_POINTS // 2
    drawn = drawn_figures(model, levels, n, rng).at_position(0)
    logarithmic = model.response.power == 0
    quantiles = []
    for level, figure, cases in zip(levels, sampled.quantiles, drawn.quantiles):
        if min(level, 1 - level) * n < _LEAST_ERROR_POINTS_BEYOND:
            pointwise = _draws_near(model, summary, figure.estimate, rng)
            cases = max(cases, pointwise, key=half_widths)
        quantiles.append(_widened_by_draws(figure, cases, by_factor=logarithmic))
    return _Estimates(
        mean=_widened_by_draws(sampled.mean, drawn.mean, by_factor=logarithmic),
        std=_widened_by_draws(sampled.std, drawn.std, by_factor=True),
        skewness=_widened_by_draws(sampled.skewness, drawn.skewness, by_factor=False),
        quantiles=quantiles,
    )


def _draws_near(posterior: Posterior, summary: RunningSummary, value: float, rng: np.random.Generator) -> Array:
    """Return the prediction and the draws (1 + draws,) at a typical extreme point whose output is near ``value``.

    Of the nearest points, it is the one at which the draws' spread is the median.
    """
    nearest = np.argsort(np.abs(summary.extreme_values - value))[:_NEAREST_POINTS]
    outputs = posterior.draws(rng)(summary.extreme_points[nearest])[..., 0]
    by_spread = np.argsort(half_widths(outputs))
    return outputs[by_spread[len(outputs) // 2]]


def _widened_by_draws(figure: Estimate, cases: Array, by_factor: bool) -> Estimate:
    """Return the figure with the draws' percentile interval added in quadrature, on each side, to its own.

    ``cases`` holds the figure of the prediction, then that of each draw. With ``by_factor`` they are compared as
    logarithms, provided that they all have the estimate's sign.
    """
    estimate = figure.estimate
    if by_factor and np.all(cases * estimate > 0):
        factors = np.exp(percentile_offsets(np.log(np.abs(cases))))
        ends = np.sort(estimate * factors)
    else:
        ends = estimate + percentile_offsets(cases)
    below, above = np.hypot(ends - estimate, np.subtract(figure.interval, estimate))
    return Estimate(estimate, (estimate - below, estimate + above))


def _made_consistent(found: _Estimates, low: float, high: float) -> _Estimates:
    """Return the figures within the output's bounds, ``low`` and ``high``, and with the quantiles in order.

    Each quantile has moved towards the runs' own by its own weight, which may have put them out of order.
    """
    in_order = np.sort([figure.estimate for figure in found.quantiles])
    quantiles = []
    for value, figure in zip(in_order, found.quantiles):
        interval = (min(figure.interval[0], value), max(figure.interval[1], value))
        quantiles.append(clipped(Estimate(value, interval), low, high))
    return _Estimates(clipped(found.mean, low, high), clipped(found.std, 0, np.inf), found.skewness, quantiles)


def _probabilities_at_bounds(
    model: Model, summary: RunningSummary, sample: PlainSample | None, rng: np.random.Generator
) -> dict[float, Estimate]:
    """Return the probability of resting on each bound of the output that the distribution reaches."""
    floor = model.response.low
    cap = model.response.high
    shares = {}
    if summary.extreme_values[0] == floor:
        shares[floor] = summary.shares_below(floor).mean()
    if summary.extreme_values[-1] == cap and cap != floor:
        shares[cap] = 1 - summary.shares_below(np.nextafter(cap, -np.inf)).mean()
    if not shares:
        return {}

    X = model.inputs.at_normal(normal_stream(len(model.inputs), rng)(_ERROR_POINTS))
    drawn = model.draws(rng)(X)[..., 0]
    drawn[:, 0] = model.realised(X, rng)[:, 0]
    resolution = 2 / _ERROR_POINTS  # those points cannot show a smaller error
    probabilities = {}
    for bound, share in shares.items():
        of_draws = half_widths(np.mean(drawn == bound, axis=0))
        probability = around(share, float(np.hypot(of_draws, resolution)), 0, 1)
        if sample:
            probability = shrunk_towards(probability, _wilson_proportion(sample.y == bound), unexplained=0.0)
        probabilities[bound] = probability
    return probabilities


def _wilson_proportion(events: Array) -> Estimate:
    """Return the share of the ``events`` that are true, with Wilson's score interval."""
    low, high = stats.binomtest(int(np.sum(events)), len(events)).proportion_ci(method="wilson")
    return Estimate(float(np.mean(events)), (low, high))


def _histogram(summary: RunningSummary, heavy: bool) -> dict[str, Array]:
    """Return the edges and the density of the bars to draw. They leave out more of a ``heavy`` tail."""
    shown = [0.02, 0.98] if heavy else [0.001, 0.999]
    low, high = summary.quantile(np.array(shown))
    if summary.whole and high - low <= _MOST_WHOLE_BARS:
        edges = np.arange(low - 0.5, high + 1)
    else:
        padding = 0.0
        if not high - low > 1e-13 * abs(high):  # a constant needs some width to be drawn in
            padding = 1e-3 * abs(high) or 0.5
        bars = int(np.clip(np.sqrt(summary.n), 8, 70))
        edges = np.linspace(low - padding, high + padding, bars + 1)
    below = np.interp(edges, summary.edges, np.cumsum(summary.totals)[:-1]) / summary.n
    if edges[0] <= summary.extreme_values[0]:  # the mass that rests on a floor belongs to the first bar
        below[0] = 0
    return {"edges": edges, "density": np.diff(below) / np.diff(edges)}
