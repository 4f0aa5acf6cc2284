"""Checking the optional arguments of a surrogate's ``fit``: noise, gradients, coarse runs and trusted rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...core.errors import InputError, require, require_choice
from ...core.numeric import Array, as_floats, column_names
from ...inputs.columns import Columns
from .runs import Runs


def checked_noise(noise: Any, y: Array) -> Array | None:
    """Return the standard deviation of each value of ``y``, in ``y``'s shape, or None if all of them are 0.

    ``noise`` is one number, one for each run, or one for each value.
    """
    noise = as_floats(noise, "noise")
    require(
        noise.shape in ((), y.shape[:1], y.shape),
        f"noise must be one number or have y's shape {y.shape}; got {noise.shape}.",
    )
    require(np.all(noise >= 0), "noise is a standard deviation, and cannot be negative.")
    if not noise.any():
        return None
    # The transposes make one number for each run apply to all of that run's outputs.
    return np.broadcast_to(noise.T, y.T.shape).T.copy()


def checked_gradients(gradients: Any, columns: Columns, X: Array, y: Array) -> Array:
    """Return ∂y/∂X as floats of shape (n, d) or (n, d, outputs), with NaN where it is unknown.

    A DataFrame is matched to the inputs by name, and may leave some of them out.
    """
    given = column_names(gradients)
    if given and columns.names:
        for name in given:
            require_choice("input", name, columns.names)
        gradients = gradients.reindex(columns=columns.names)
    try:
        gradients = np.array(gradients, float)
    except (TypeError, ValueError):
        raise InputError("gradients must hold numbers, with NaN where one is unknown.") from None
    shape = X.shape + y.shape[1:]
    require(gradients.shape == shape, f"gradients must have shape {shape}; got {gradients.shape}.")
    require(not np.isinf(gradients).any(), "gradients holds an infinite value. Write NaN for one that is unknown.")
    return gradients


def gradients_in_order(gradients: Any, X: Any, names: Sequence[str]) -> Any:
    """Return the gradients with their columns in the order of ``names``.

    An array of gradients that comes with a DataFrame ``X`` follows that frame's columns, so it is reordered as the
    frame will be. Anything else is returned as it is, and ``checked_gradients`` refuses what is malformed.
    """
    given = column_names(X)
    if not given or column_names(gradients) is not None:
        return gradients
    try:
        array = np.array(gradients, float)
    except (TypeError, ValueError):
        return gradients
    if array.ndim < 2 or array.shape[1] != len(given):
        return gradients
    ordered = []
    for name in names:
        if name in given:
            ordered.append(array[:, given.index(name)])
        else:  # a constant input, which a frame may leave out
            ordered.append(array[:, 0] * np.nan)
    return np.stack(ordered, axis=1)


def checked_levels(cheaper: Any, columns: Columns, X: Array, y: Array) -> tuple[Runs, ...]:
    """Return the runs of each coarser code, from a list of pairs whose columns must match those of ``X`` and ``y``."""
    levels = []
    for k, pair in enumerate(cheaper):
        require(
            isinstance(pair, tuple | list) and len(pair) == 2,
            "cheaper must be a list of pairs (X, y), the cheapest last.",
        )
        points = as_floats(columns.indexed(pair[0], "cheaper"), f"cheaper[{k}]'s X")
        values = as_floats(pair[1], f"cheaper[{k}]'s y")
        shapes_match = points.shape[1:] == X.shape[1:] and values.shape == points.shape[:1] + y.shape[1:]
        require(
            shapes_match and len(points) > 2,
            f"cheaper[{k}] needs 3 or more runs with the columns of X and y; got shapes {points.shape} and "
            f"{values.shape}.",
        )
        levels.append(Runs(points, values))
    return tuple(levels)


def checked_trust(rows: Any, count: int) -> Array | None:
    """Return a mask of shape (count,) that marks the listed rows, or None if none is listed."""
    rows = np.asarray(rows)
    if not rows.size:
        return None
    valid = rows.ndim == 1 and rows.dtype.kind in "iu" and rows.min() >= 0 and rows.max() < count
    require(valid, f"trusted must list rows of X, from 0 to {count - 1}; got {rows.tolist()!r:.60}.")
    return np.isin(np.arange(count), rows)
