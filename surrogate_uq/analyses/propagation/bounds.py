"""Widening a distribution's intervals for three errors that a surrogate's held-out runs cannot show.

- An input law that came from a calibration is itself uncertain.
- In a *gap*, runs crashed or were censored, so the output is unknown.
- A *suspect* is a run that the fit left out as a likely glitch, but that may be true.

The functions here take the result for a number or for a curve. A *figure* is an ``Estimate`` for the one and a ``Band``
for the other. Lists of figures hold the mean, the standard deviation and then each quantile.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from ...core.numeric import Z95, Array
from ...core.results import UNDEFINED, Estimate, quantile_label
from ..posterior.gaps import GapSample
from ..posterior.law_error import level_range, output_error, score_half_width
from ..posterior.protocol import Posterior
from ..posterior.suspects import spanning, worst_case_shifts
from .curve_result import CurvePropagation
from .result import Propagation

Distribution = Propagation | CurvePropagation
Interval = tuple[Any, Any]  # two numbers, or two arrays over the positions


def with_law_error(result: Distribution, posterior: Posterior) -> Distribution:
    """Return the result with the error of any calibrated law added in quadrature to each side of its intervals.

    For an error of δ standard deviations σ, the mean has the standard error δσ, and σ itself δσ / √2.
    """
    error = output_error(posterior)
    if not error.any():
        return result
    std = np.nan_to_num(result.std.estimate)
    of_mean = Z95 * error * std
    of_std = of_mean / np.sqrt(2)
    law_sides = [(of_mean, of_mean), (of_std, of_std)]
    law_sides += [_law_sides_of_quantile(result, level, error) for level in result.quantiles]

    down = []
    up = []
    for figure, (below, above) in zip(_figures(result), law_sides):
        low, high = figure.interval
        down.append(_growth_in_quadrature(figure.estimate - low, below))
        up.append(_growth_in_quadrature(high - figure.estimate, above))
    return _with_intervals(result, _moved_ends(result, down, up, posterior))


def _law_sides_of_quantile(result: Distribution, level: float, error: Array) -> tuple[Array, Array]:
    """Return how far below and above a quantile a law with this ``error`` may put it."""
    if isinstance(result, Propagation):
        below, above = np.abs(result.value_at(level_range(error, level)) - result.value_at(level))
        return below, above
    # A curve's result has no quantile function, so the output is taken as normal.
    half = score_half_width(error, level) * np.nan_to_num(result.std.estimate)
    return half, half


def _growth_in_quadrature(side: Any, more: Any) -> Array:
    """Return how much one ``side`` of an interval grows when an independent error is added: √(side² + more²) − side."""
    finite = np.nan_to_num(side, posinf=0.0)
    return np.asarray(np.hypot(finite, more) - finite)


def with_manski_bounds(result: Distribution, posterior: Posterior) -> Distribution:
    """Return the result with intervals that hold whatever the output is in the gaps, and a warning of those."""
    sample = GapSample.of(posterior)
    if sample is None:
        return result
    bounds = sample.manski_bounds(list(result.quantiles))
    result = _with_intervals(result, _moved_ends(result, bounds.below, bounds.above, posterior))
    if isinstance(result, Propagation):
        skewness = Estimate(result.skewness.estimate, (-np.inf, np.inf))
        # The runs that are left are no sample of the laws, so they have no plain figures.
        result = replace(result, plain={}, skewness=skewness)
        if sample.censored.any():  # the value at which runs are censored is no bound of the output
            result = replace(result, at_bounds={})
    return result.warned(*sample.notes)


def with_other_reading(result: Distribution, other: Any, posterior: Posterior) -> Distribution:
    """Return the result with intervals that also span ``other``, which is the result if the suspects are true.

    No interval grows by more than the suspects could move its figure from within their own region.
    """
    levels = list(result.quantiles)
    labels = ["mean", "std", *map(quantile_label, levels)]
    other_figures = [other.mean, other.std, *(other.quantiles.get(level, UNDEFINED) for level in levels)]
    shifts = worst_case_shifts(posterior, levels)
    limits = _moved_ends(result, shifts.below, shifts.above, posterior)
    widened = []
    if_true = {}
    for label, ours, theirs, (least, most) in zip(labels, _figures(result), other_figures, limits):
        figure = spanning(ours, theirs, least, most)
        widened.append(figure)
        if_true[label] = clipped(theirs, *figure.interval)
    result = replace(_with_figures(result, widened), if_suspects_are_true=if_true)

    if isinstance(result, Propagation):
        skewness = spanning(result.skewness, other.skewness)
        at_bounds = spanning(result.at_bounds, other.at_bounds, 0, 1)
        return replace(result, skewness=skewness, at_bounds=at_bounds, plain=other.plain)
    assert posterior.unsettled is not None
    departures = posterior.unsettled.departures  # of each suspect's curve from the prediction
    envelope = {
        "low": result.envelope["low"] + departures.min(axis=0, initial=0),
        "high": result.envelope["high"] + departures.max(axis=0, initial=0),
    }
    return replace(result, envelope=envelope, still_going=spanning(result.still_going, other.still_going, 0, 1))


def clipped(figure: Any, low: Any, high: Any) -> Any:
    """Return the figure with its estimate and its interval kept between ``low`` and ``high``."""
    estimate, *ends = np.clip([figure.estimate, *figure.interval], low, high)
    return replace(figure, estimate=estimate, interval=tuple(ends))


def _moved_ends(
    result: Distribution, down: Iterable[Array], up: Iterable[Array], posterior: Posterior
) -> list[Interval]:
    """Return each figure's interval with its ends moved outwards, but not past the bounds that the user has stated."""
    ranges = [posterior.stated_bounds, (0, np.inf)]
    ranges += [posterior.stated_bounds for _ in result.quantiles]
    intervals = []
    for figure, below, above, (least, most) in zip(_figures(result), down, up, ranges):
        shape = np.shape(figure.estimate)
        low = np.maximum(figure.interval[0] - below.reshape(shape), least)
        high = np.minimum(figure.interval[1] + above.reshape(shape), most)
        intervals.append((low, high))
    return intervals


def _figures(result: Distribution) -> list[Any]:
    return [result.mean, result.std, *result.quantiles.values()]


def _with_figures(result: Any, figures: list[Any]) -> Any:
    mean, std, *quantiles = figures
    return replace(result, mean=mean, std=std, quantiles=dict(zip(result.quantiles, quantiles)))


def _with_intervals(result: Distribution, intervals: list[Interval]) -> Distribution:
    figures = [replace(figure, interval=ends) for figure, ends in zip(_figures(result), intervals)]
    return _with_figures(result, figures)
