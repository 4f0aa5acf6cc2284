"""Deriving one number from a curve: a summary such as its peak, its value at a position, or where it meets a level."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core.numeric import Array
from .curve import Curve

# Each takes a curve's positions t and its values v.
REDUCTIONS: dict[str, Callable[[Array, Array], Any]] = {
    "max": lambda t, v: v.max(),
    "min": lambda t, v: v.min(),
    "max_abs": lambda t, v: np.abs(v).max(),
    "first": lambda t, v: v[0],
    "last": lambda t, v: v[-1],
    "mean": lambda t, v: np.trapezoid(v, t) / np.ptp(t),
    "integral": lambda t, v: np.trapezoid(v, t),
    "end": lambda t, v: t[-1],
    "argmax": lambda t, v: _peak_position(t, v),
    "argmin": lambda t, v: _peak_position(t, -v),
}


@dataclass(frozen=True)
class Crossing:
    """The event of a curve's first reaching ``level``.

    With a ``direction``, a curve that begins beyond the level has reached it at its start.
    """

    level: float
    direction: int = 0  # 1 from below, −1 from above, 0 from the side on which it starts

    def of(self, curve: Curve) -> float | None:
        """Return the position of the event, by linear interpolation, or None if the curve ends before it."""
        t = curve.positions
        offsets = curve.values - self.level
        direction = self.direction or -np.sign(offsets[0])
        reached = np.flatnonzero(offsets * direction >= 0)
        if not len(reached):
            return None
        k = reached[0]
        if k == 0:
            return float(t[0])
        return float(t[k] - (t[k] - t[k - 1]) * offsets[k] / (offsets[k] - offsets[k - 1]))


Derivation = str | float | Crossing  # a reduction's name, a position, or a crossing


def reduced(curve: Curve, how: Derivation) -> float | str:
    """Return the number that ``how`` derives from a curve, or a text that says why there is none.

    A crossing that never comes is censored: the curve's end is returned, and the true position is later still.
    """
    t = curve.positions
    if isinstance(how, Crossing):
        position = how.of(curve)
        if position is None:
            return float(t[-1])
        return position
    if how == "mean" and curve.mesh:
        return float(np.average(curve.values, weights=curve.unpacked_mesh.volumes))
    if how == "mean" and curve.along is None:
        return float(curve.values.mean())
    if isinstance(how, str):
        return float(REDUCTIONS[how](t, curve.values))
    if t[0] <= how <= t[-1]:
        return float(np.interp(how, t, curve.values))
    return f"{how:g} is outside the curve, which runs from {t[0]:g} to {t[-1]:g}"


def _peak_position(t: Array, v: Array) -> float:
    """Return where the values ``v`` at the positions ``t`` peak, by parabolic interpolation.

    The vertex of the parabola through the highest point and its two neighbours moves smoothly with the inputs, where
    the highest point itself would jump from step to step.
    """
    k = int(v.argmax())
    if k in (0, len(v) - 1):
        return float(t[k])
    repeats_a_position = not t[k - 1] < t[k] < t[k + 1]
    if repeats_a_position or v[k] == v[k + 1]:  # a jump, or a plateau
        return float(t[k])
    # A parabola's slope is linear, and equals a chord's at the chord's middle. The vertex is where it is zero.
    rise, fall = np.diff(v[k - 1 : k + 2]) / np.diff(t[k - 1 : k + 2])
    first_middle = (t[k - 1] + t[k]) / 2
    between_middles = (t[k + 1] - t[k - 1]) / 2
    return float(first_middle + between_middles * rise / (rise - fall))
