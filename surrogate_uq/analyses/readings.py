"""A surrogate's suspect runs may be glitches or true. An analysis is made under both readings, and spans the two."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar, cast

import numpy as np
from sklearn.pipeline import Pipeline

from ..core.results import Band, Estimate, Result
from ..surrogates.common.screened import Screened
from .model import ModelLike

R = TypeVar("R", bound=Result)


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


def under_both_readings(
    analyse: Callable[[ModelLike], R], model: ModelLike, figures: Sequence[str]
) -> tuple[R, R | None]:
    """The result without the suspects, whose ``figures`` span both readings; and the result with them, if any."""
    result = analyse(model)
    other_model = if_suspects_are_true(model)
    if other_model is None:
        return result, None
    other = analyse(other_model)
    widened = {name: spanning(getattr(result, name), getattr(other, name)) for name in figures}
    return replace(result, **widened), other


def spanning(ours: Any, other: Any) -> Any:
    """``ours``, with intervals that also hold the ``other``'s. Each is a figure, or a dict or a record of figures."""
    if other is None:
        return ours
    if isinstance(ours, Estimate) and np.isnan(other.estimate) and not np.isnan(ours.estimate):
        return Estimate(ours.estimate, (-np.inf, np.inf))  # under the other reading it does not even exist
    if isinstance(ours, Estimate | Band):
        undefined = np.isnan(ours.estimate)
        low = np.where(undefined, np.nan, np.fmin(ours.interval[0], other.interval[0]))
        high = np.where(undefined, np.nan, np.fmax(ours.interval[1], other.interval[1]))
        return replace(cast(Any, ours), interval=(low, high))
    if isinstance(ours, dict):
        return {key: spanning(figure, other.get(key)) for key, figure in ours.items()}
    if is_dataclass(ours) and not isinstance(ours, type):
        parts = {part.name: spanning(getattr(ours, part.name), getattr(other, part.name)) for part in fields(ours)}
        return replace(ours, **parts)
    return ours
