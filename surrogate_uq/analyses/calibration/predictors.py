"""A fitted model in the simulator's place: its own error, and what must be said of it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...core.notes import Note
from ...core.numeric import Z95, Array
from ...inputs.joint import Inputs
from ...surrogates.base import Surrogate
from ...surrogates.field.estimator import FieldSurrogate
from ..posterior.adapter import ModelLike, Predictor
from ..posterior.number import Model


def own_error(model: ModelLike | None, inputs: Inputs) -> tuple[Callable[[Any], Array] | None, list[Note]]:
    """What gives the independent parts of the error at some points, shape (n, parts, outputs); and the warnings."""
    if isinstance(model, FieldSurrogate):
        return model.error_parts, model.warnings
    if isinstance(model, Surrogate):
        notes = [note for part in model.parts for note in part.warnings]
        return lambda X: _apart(np.subtract(*model.predict_interval(X)) / (2 * Z95)), notes
    if not isinstance(model, Predictor):
        return None, []
    wrapped = Model(model, inputs)
    errors = (lambda X: _apart(model.predict(X, return_std=True)[1])) if wrapped.uncertain else None
    return errors, wrapped.warnings()


def _apart(stds: Array) -> Array:
    stds = np.reshape(stds, (len(stds), -1))
    return stds[:, None] * np.eye(stds.shape[1])
