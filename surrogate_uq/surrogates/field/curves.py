"""Curves as a user gives them: checking them, and handling those that end before the last position.

An array ``Y`` of curves has shape (n, m), with a row for each run and a column for each position. A curve that has its
*own end* is NaN beyond it.
"""

from typing import Any

import numpy as np

from ...core.errors import require
from ...core.numeric import Array, as_floats
from .landmarks import Trace

_END_TOLERANCE = 1e-6  # of the range of the positions: a curve that stops so little short of one still reaches it


def as_traces(y: Any, along: Any) -> list[Trace]:
    """Return each curve on its own steps, if ``y`` is a list of pairs (positions, values); else an empty list."""
    if not _holds_pairs(y):
        return []
    require(along is not None, "curves on their own steps need along, the positions at which to predict.")
    traces = []
    for k, pair in enumerate(y):
        require(pair is not None, f"curve {k} is missing. Leave out the runs that failed.")
        positions = as_floats(pair[0], f"curve {k}'s positions")
        values = as_floats(pair[1], f"curve {k}")
        valid = positions.shape == values.shape and np.all(np.diff(positions) >= 0)
        require(valid, f"curve {k} needs increasing positions, as many as its values.")
        traces.append(Trace(positions, values))
    return traces


def _holds_pairs(y: Any) -> bool:
    """Return whether ``y`` begins with a pair of sequences, and not with a row of numbers."""
    if not isinstance(y, list | tuple) or not len(y):
        return False
    first = y[0]
    return isinstance(first, list | tuple) and len(first) == 2 and np.ndim(first[0]) > 0


def interpolated(trace: Trace, along: Array) -> Array:
    """Return the curve's values at the positions ``along``, with NaN beyond its end."""
    reached = along <= trace.positions[-1] + _END_TOLERANCE * np.ptp(along)
    return np.where(reached, np.interp(along, trace.positions, trace.values), np.nan)


def require_own_ends(missing: Array, has_positions: bool) -> None:
    """Raise ``InputError`` unless the values that are ``missing``, shape (n, m), lie beyond the curves' own ends.

    One short curve among full ones has more likely failed, so it is refused too.
    """
    incomplete = np.flatnonzero(missing.any(axis=1))
    if not len(incomplete):
        return
    only_at_the_end = np.all(np.diff(missing.astype(int), axis=1) >= 0)
    have_two_values = not missing[:, :2].any()
    require(
        only_at_the_end and have_two_values and has_positions and len(incomplete) > 1,
        f"y holds NaN in row(s) {incomplete[:8].tolist()}. Leave out the runs that failed or stopped early. Curves "
        "that end on their own are NaN beyond their ends, and need along.",
    )


def held_beyond_ends(Y: Array) -> Array:
    """Return the curves with each one's last value repeated beyond its end."""
    ended = np.isnan(Y)
    if not ended.any():
        return Y
    last_columns = (~ended).sum(axis=1) - 1
    last_values = Y[np.arange(len(Y)), last_columns]
    return np.where(ended, last_values[:, None], Y)


def extremes(Y: Array) -> Array:
    """Return each curve's lowest and highest value, shape (n, 2)."""
    return np.column_stack([np.fmin.reduce(Y, axis=1), np.fmax.reduce(Y, axis=1)])
