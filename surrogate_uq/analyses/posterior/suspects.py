"""A surrogate's suspect runs may be glitches or true. An analysis is made under both readings, and spans the two.

A fit that has to take in a lone spike is unsure of everything. But whatever a suspect stands for is confined to the
region around it, since the other runs are sound. That limits how far the second reading may move a figure.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar, cast

import numpy as np
from sklearn.pipeline import Pipeline

from ...core.numeric import Array
from ...core.results import Band, Estimate, Result
from ...core.streams import normal_stream
from ...inputs.joint import Inputs
from ...surrogates.common.screened import Screened
from .curve import FieldModel, naming, posterior_of
from .gaps import distribution_figures
from .number import Model, ModelLike

R = TypeVar("R", bound=Result)
# In its region, the output may depart from the others' trend by up to this many times what the suspect does. A runaway
# that grows as a square does so at three times the suspect's depth.
GROWTH = 10.0
_POINTS = 4096


def if_suspects_are_true(model: Any) -> Any:
    """The same model, fitted with the suspects that may yet be true. None if it has none."""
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
    """As ``if_suspects_are_true``; but None if these laws do not reach the suspects' region."""
    posterior = posterior_of(model, inputs)
    if posterior.unsettled is None:
        return None
    if not posterior.unsettled.region.holds(naming(posterior).features(_sample(posterior))).any():
        return None
    return if_suspects_are_true(model)


def shares_under_both_readings(
    analyse: Callable[[ModelLike], R], model: ModelLike, inputs: Inputs, shares: Sequence[str]
) -> R:
    """The result without the suspects, with the intervals of its fields ``shares`` spanning both readings."""
    result = analyse(model)
    other_model = other_reading(model, inputs)
    if other_model is None:
        return result
    other = analyse(other_model)
    return replace(result, **{name: spanning(getattr(result, name), getattr(other, name), 0, 1) for name in shares})


def farthest_reaches(posterior: Model | FieldModel, levels: list[float]) -> tuple[Array, Array]:
    """How far down and up the suspects could move each figure, shape (rows, outputs).

    The rows are the mean, the standard deviation and each quantile.
    """
    assert posterior.unsettled is not None
    X = _sample(posterior)
    features = naming(posterior).features(X)
    inside = posterior.unsettled.region.holds(features)[:, None]
    nearest = posterior.unsettled.region.nearest_odd(features)
    departures = posterior.unsettled.departures.reshape(len(posterior.unsettled.rows), -1)
    changes = []
    done = 0
    for Y in posterior.expanded(posterior.coefficients(X)):
        moves = inside * departures[nearest, done : done + Y.shape[1]]
        cases = [Y + moves, Y + GROWTH * np.minimum(moves, 0), Y + GROWTH * np.maximum(moves, 0), Y + GROWTH * moves]
        changes.append([distribution_figures(case, levels) - distribution_figures(Y, levels) for case in cases])
        done += Y.shape[1]
    every = np.concatenate(changes, axis=-1)
    return -every.min(axis=0, initial=0), every.max(axis=0, initial=0)


def _sample(posterior: Model | FieldModel) -> Array:
    return posterior.inputs.at_normal(normal_stream(len(posterior.inputs), 0)(_POINTS))


def spanning(ours: Any, other: Any, least: Any = -np.inf, most: Any = np.inf) -> Any:
    """``ours``, with intervals that also hold the ``other``'s, as far as ``least`` and ``most``.

    Each is a figure, or a dict or a record of figures. One that the other reading leaves undefined may be anything.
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
        return replace(
            ours, **{name: spanning(getattr(ours, name), getattr(other, name), least, most) for name in names}
        )
    return ours
