"""Features that move defeat linear modes, so curves are first shifted and stretched on to one another."""

from dataclasses import dataclass

import numpy as np

from ...core.codec import stored_as
from ...core.numeric import Array

_MOST_POSITIONS = 6000


@stored_as("alignment")
@dataclass(frozen=True)
class Alignment:
    """A curve at t is its aligned form at (t − shift) / e^stretch. ``moves`` holds each curve's shift and stretch."""

    along: Array
    grid: Array  # evenly spaced

    @classmethod
    def covering(cls, along: Array, moves: Array) -> "Alignment":
        ends = (along[[0, -1]] - moves[:, :1]) / np.exp(moves[:, 1:])
        step = np.quantile(np.diff(along), 0.2) / np.exp(moves[:, 1].max()) / 2
        return cls(along, np.linspace(ends.min(), ends.max(), int(min(np.ptp(ends) / step + 2, _MOST_POSITIONS))))

    def aligned(self, Y: Array, moves: Array) -> Array:
        """Beyond its own ends a curve stays level."""
        return np.array(
            [np.interp(shift + np.exp(size) * self.grid, self.along, y) for y, (shift, size) in zip(Y, moves)]
        )

    def restored(self, Z: Array, moves: Array, columns: slice) -> Array:
        places = ((self.along[columns] - moves[:, :1]) * np.exp(-moves[:, 1:]) - self.grid[0]) / np.diff(self.grid[:2])
        places = np.clip(places, 0, len(self.grid) - 1.000001)
        left = places.astype(int)
        below = np.take_along_axis(Z, left, axis=1)
        return below + (places - left) * (np.take_along_axis(Z, left + 1, axis=1) - below)


def likely_moves(along: Array, Y: Array) -> list[Array]:
    """From the centre and the width of where each curve is steep, or far from its usual level."""
    steps, middles, found = np.diff(along), (along[1:] + along[:-1]) / 2, []
    heights = (Y[:, 1:] + Y[:, :-1]) / 2 - np.median(Y, axis=1, keepdims=True)
    for activity in (np.diff(Y, axis=1) ** 2 / steps, heights**2 * steps):
        if np.all(activity.any(axis=1)):
            weights = activity / activity.sum(axis=1, keepdims=True)
            centres = weights @ middles
            widths = np.log(np.sum(weights * (middles - centres[:, None]) ** 2, axis=1) + steps.min() ** 2) / 2
            found += [np.column_stack([centres, size * (widths - widths.mean())]) for size in (0, 1)]
    return found
