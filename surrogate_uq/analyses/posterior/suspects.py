"""Intervals that hold whether a surrogate's suspect runs are glitches or true.

A *suspect* is a run so far from the others' trend that the fit leaves it out. An analysis is made under both
*readings*, without the suspects and with them, and each interval is the union of the two.

A fit that has to take in a lone spike is unsure of everything. But whatever a suspect stands for is confined to the
region around it, since the other runs are sound. That limits how far the second reading may move a figure.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar, cast

import numpy as np
from sklearn.pipeline import Pipeline

from ...core.results import Band, Estimate, Result
from ...inputs.joint import Inputs
from ...surrogates.common.screened import Screened
from .adapter import ModelLike
from .bounding import Widening, figure_table, fixed_sample
from .curve import posterior_of
from .protocol import Posterior

R = TypeVar("R", bound=Result)

# In its region, the output may depart from the others' trend by up to this many times what the suspect does. A runaway
# that grows as a square does so at three times the suspect's depth. benchmarks/pairs.py would show a change.
GROWTH = 10.0


def if_suspects_are_true(model: Any) -> Any:
    """Return the same model, fitted with the suspects that may yet be true; or None if it has none."""
    if isinstance(model, Screened):
        return model.if_suspects_are_true()
    if not isinstance(model, Pipeline):
        return None
    name, last = model.steps[-1]
    other_last = if_suspects_are_true(last)
    if other_last is None:
        return None
    other = copy(model)
    other.steps = [*model.steps[:-1], (name, other_last)]
    return other


def other_reading(model: ModelLike, inputs: Inputs) -> ModelLike | None:
    """Return the model fitted with its suspects; or None if it has none, or these laws do not reach their region."""
    posterior = posterior_of(model, inputs)
    if posterior.unsettled is None:
        return None
    features = posterior.features(fixed_sample(posterior.inputs))
    if not posterior.unsettled.region.holds(features).any():
        return None
    return if_suspects_are_true(model)


def shares_under_both_readings(
    analyse: Callable[[ModelLike], R], model: ModelLike, inputs: Inputs, shares: Sequence[str]
) -> R:
    """Return ``analyse(model)``, with the intervals in the fields named by ``shares`` spanning both readings."""
    result = analyse(model)
    other_model = other_reading(model, inputs)
    if other_model is None:
        return result
    other = analyse(other_model)
    widened: dict[str, Any] = {name: spanning(getattr(result, name), getattr(other, name), 0, 1) for name in shares}
    return replace(result, **widened)


def worst_case_shifts(posterior: Posterior, levels: list[float]) -> Widening:
    """Return how far down and up the suspects could move each figure, each of shape (figures, positions).

    The figures are the mean, the standard deviation and the quantiles of these ``levels``. Each point in the suspects'
    region is moved by the nearest suspect's departure from the trend, or by up to ``GROWTH`` times that.
    """
    unsettled = posterior.unsettled
    assert unsettled is not None
    X = fixed_sample(posterior.inputs)
    features = posterior.features(X)
    inside = unsettled.region.holds(features)[:, None]
    nearest = unsettled.region.nearest_odd(features)
    departures = unsettled.departures.reshape(len(unsettled.rows), -1)

    shifts_by_block = []
    start = 0
    for Y in posterior.expanded(posterior.coefficients(X)):
        stop = start + Y.shape[1]
        moves = inside * departures[nearest, start:stop]
        cases = [
            Y + moves,
            Y + GROWTH * np.minimum(moves, 0),
            Y + GROWTH * np.maximum(moves, 0),
            Y + GROWTH * moves,
        ]
        unmoved = figure_table(Y, levels)
        shifts_by_block.append([figure_table(case, levels) - unmoved for case in cases])
        start = stop
    shifts = np.concatenate(shifts_by_block, axis=-1)  # (cases, figures, positions)
    return Widening(below=-shifts.min(axis=0, initial=0), above=shifts.max(axis=0, initial=0))


def spanning(ours: Any, other: Any, least: Any = -np.inf, most: Any = np.inf) -> Any:
    """Return ``ours`` with intervals that also hold those of ``other``, but only as far as ``least`` and ``most``.

    Each is a figure, or a dict or a record of figures. A figure that ``other`` leaves undefined may be anything between
    those limits.
    """
    if other is None:
        return ours
    if isinstance(ours, Estimate | Band):
        low = np.minimum(ours.interval[0], np.fmax(other.interval[0], least))
        high = np.maximum(ours.interval[1], np.fmin(other.interval[1], most))
        return replace(cast(Any, ours), interval=(low, high))
    if isinstance(ours, dict):
        return {key: spanning(figure, other.get(key), least, most) for key, figure in ours.items()}
    if is_dataclass(ours) and not isinstance(ours, type):
        names = [part.name for part in fields(ours)]
        widened = {name: spanning(getattr(ours, name), getattr(other, name), least, most) for name in names}
        return replace(ours, **widened)
    return ours
