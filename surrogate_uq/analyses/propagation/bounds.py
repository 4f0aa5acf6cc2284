"""Widening a distribution's intervals for the runs that its surrogate leaves out: suspect, crashed or censored.

The error of a calibrated law widens them too. Each function takes the result for a number or for a curve.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ...core.numeric import Z95, Array
from ...core.results import UNDEFINED, Estimate, quantile_label
from ..posterior.curve import FieldModel
from ..posterior.gaps import Unknown
from ..posterior.law_error import level_range, output_error, score_reach
from ..posterior.number import Model
from ..posterior.suspects import farthest_reaches, spanning


def with_other_reading(result: Any, other: Any, posterior: Model | FieldModel) -> Any:
    """``other`` is the result if the suspects are true."""
    levels = list(result.quantiles)
    theirs = [other.mean, other.std, *(other.quantiles.get(level, UNDEFINED) for level in levels)]
    limits = _moved_ends(result, *farthest_reaches(posterior, levels), posterior)
    widened = [spanning(ours, own, *ends) for ours, own, ends in zip(_figures(result), theirs, limits)]
    labels = ["mean", "std", *map(quantile_label, levels)]
    if_true = {label: _within(own, *figure.interval) for label, own, figure in zip(labels, theirs, widened)}
    result = replace(_with_figures(result, widened), if_suspects_are_true=if_true)
    if isinstance(posterior, Model):
        at_bounds = spanning(result.at_bounds, other.at_bounds, 0, 1)
        return replace(
            result, skewness=spanning(result.skewness, other.skewness), at_bounds=at_bounds, plain=other.plain
        )
    assert posterior.unsettled is not None
    departures = posterior.unsettled.departures
    envelope = {
        "low": result.envelope["low"] + departures.min(axis=0, initial=0),
        "high": result.envelope["high"] + departures.max(axis=0, initial=0),
    }
    return replace(result, envelope=envelope, still_going=spanning(result.still_going, other.still_going, 0, 1))


def with_gaps(result: Any, posterior: Model | FieldModel) -> Any:
    unknown = Unknown.of(posterior)
    if unknown is None:
        return result
    result = _with_intervals(result, _moved_ends(result, *unknown.reaches(list(result.quantiles)), posterior))
    if isinstance(posterior, Model):
        skewness = Estimate(result.skewness.estimate, (-np.inf, np.inf))
        at_bounds = {} if unknown.censored.any() else result.at_bounds  # a curve's end is no bound of its event
        # The runs that are left are no sample of the laws, so they have no plain figures.
        result = replace(result, plain={}, skewness=skewness, at_bounds=at_bounds)
    return result.warned(*unknown.notes)


def with_law_error(result: Any, posterior: Model | FieldModel) -> Any:
    error = output_error(posterior)
    if not error.any():
        return result
    std = np.nan_to_num(result.std.estimate)
    reaches = [(Z95 * error * std,) * 2, (Z95 * error * std / np.sqrt(2),) * 2]
    for level in result.quantiles:
        if isinstance(posterior, Model):
            reaches.append(np.abs(result.value_at(level_range(error, level)) - result.value_at(level)))
        else:
            reaches.append((score_reach(error, level) * std,) * 2)
    # The two errors are independent, so each end moves only as far as their root sum of squares takes it.
    down = []
    up = []
    for figure, (below, above) in zip(_figures(result), reaches):
        down.append(_beyond(figure.estimate - figure.interval[0], below))
        up.append(_beyond(figure.interval[1] - figure.estimate, above))
    return _with_intervals(result, _moved_ends(result, down, up, posterior))


def _beyond(reach: Any, more: Any) -> Array:
    finite = np.nan_to_num(reach, posinf=0.0)
    return np.asarray(np.hypot(finite, more) - finite)


def _with_intervals(result: Any, intervals: list[tuple[Any, Any]]) -> Any:
    return _with_figures(result, [replace(figure, interval=ends) for figure, ends in zip(_figures(result), intervals)])


def _figures(result: Any) -> list[Any]:
    return [result.mean, result.std, *result.quantiles.values()]


def _with_figures(result: Any, figures: list[Any]) -> Any:
    mean, std, *quantiles = figures
    return replace(result, mean=mean, std=std, quantiles=dict(zip(result.quantiles, quantiles)))


def _moved_ends(result: Any, down: Any, up: Any, posterior: Model | FieldModel) -> list[tuple[Any, Any]]:
    """Each figure's interval with its ends moved outwards, but not past the bounds that the user has stated."""
    bounds = [posterior.stated_bounds, (0, np.inf), *[posterior.stated_bounds] * len(result.quantiles)]
    intervals = []
    for figure, below, above, (least, most) in zip(_figures(result), down, up, bounds):
        shape = np.shape(figure.estimate)
        low = np.maximum(figure.interval[0] - below.reshape(shape), least)
        high = np.minimum(figure.interval[1] + above.reshape(shape), most)
        intervals.append((low, high))
    return intervals


def _within(figure: Any, low: Any, high: Any) -> Any:
    estimate, *ends = np.clip([figure.estimate, *figure.interval], low, high)
    return replace(figure, estimate=estimate, interval=tuple(ends))
