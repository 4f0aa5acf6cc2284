"""The axis of a curve: even, or logarithmic where its steps or its features crowd towards the start."""

import numpy as np

from .numeric import Array

# Offsets are crowded if their median is within this share of the axis's length. Offsets whose logarithms are spread
# evenly over three decades have their median at 0.03. The other two are rules of thumb.
_CROWDED = 0.04
_LEAST_OFFSETS = 5  # fewer cannot show crowding
_NEAR_THE_START = 0.02  # the quantile of the offsets that stands for the smallest of them


def log_unit(offsets: Array, length: float) -> float:
    """Return the offset below which a logarithmic axis should turn even, or 0 if the whole axis should be even.

    ``offsets``, of shape (n,), are where things happen, measured from the start of an axis of this ``length``.
    """
    offsets = offsets[offsets > 0]
    if len(offsets) < _LEAST_OFFSETS or np.median(offsets) > _CROWDED * length:
        return 0.0
    return float(np.quantile(offsets, _NEAR_THE_START))


def coordinates(along: Array) -> Array:
    """Return rising positions, of shape (m,), on a logarithmic scale if they crowd towards the start.

    Otherwise the same array is returned, and not a copy.
    """
    offsets = along - along[0]
    unit = log_unit(offsets, float(np.ptp(along)))
    if not unit:
        return along
    if along[0] >= unit:
        return np.log(along)
    return np.log1p(offsets / unit)  # the start is too near 0, or below it, for a plain logarithm


def is_logarithmic(along: Array) -> bool:
    """Whether rising positions crowd towards the start, and so call for a logarithmic axis."""
    return coordinates(along) is not along


def variation_quantiles(positions: Array, values: Array, shares: Array) -> Array:
    """Return the positions by which a curve has made these ``shares`` of its total variation, the sum of |Δ values|."""
    travelled = np.append(0, np.cumsum(np.abs(np.diff(values))))
    travelled += 1e-9 * (travelled[-1] or 1) * np.linspace(0, 1, len(values))  # so that it rises even where flat
    return np.interp(np.multiply(shares, travelled[-1]), travelled, positions)
