"""First and second derivatives by finite differences, from one batch of runs.

Each derivative is measured with a narrow and a wide step. With full digits, the two extrapolate away the
truncation error; when the solver prints few, the wide one is used alone.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ...core.numeric import Array, rounding_step
from ...inputs.joint import Inputs

_WIDE, _RATIO = 0.4, 4  # the wide step, in standard uncertainties, and its ratio to the narrow one


@dataclass(frozen=True)
class Stencil:
    centre: Array
    steps: Array  # (2 widths, 2 sides, d); a side with no room has a step of 0
    pairs: list[tuple[int, int]]

    @classmethod
    def around(cls, inputs: Inputs, means: Array, stds: Array, order: int) -> "Stencil":
        centre, steps = means.copy(), np.zeros((2, 2, len(means)))
        for k, law in enumerate(inputs.laws.values()):
            low, high = law.support()
            if law.integer:
                centre[k], step = np.round(means[k]), max(np.round(_WIDE * stds[k]), 1)
                steps[:, :, k] = -min(step, centre[k] - low), min(step, high - centre[k])
            else:
                wide = min(_WIDE * stds[k], 0.5 * (centre[k] - low), 0.5 * (high - centre[k]))
                steps[:, :, k] = np.outer([1 / _RATIO, 1], [-wide, wide])
        return cls(centre, steps, list(combinations(range(len(means)), 2)) if order == 2 else [])

    @property
    def _moves(self) -> Array:
        unit = np.eye(len(self.centre))
        return np.array([*unit, *(unit[i] + unit[j] for i, j in self.pairs)])

    @property
    def points(self) -> Array:
        shifted = self.centre + self.steps[:, :, None, :] * self._moves
        return np.vstack([self.centre, shifted.reshape(-1, len(self.centre))])

    def derivatives(self, y: Array, elsewhere: Array) -> tuple[Array, Array, Array]:
        """The gradient, the Hessian (diagonal only without pairs), and the gradient's error from rounding.

        Outputs at random points, ``elsewhere``, tell a solver that rounds from one that was given round inputs.
        """
        elsewhere = elsewhere[np.isfinite(elsewhere)][:8]
        d, quantum = len(self.centre), rounding_step(y) if rounding_step(np.append(y, elsewhere)) else 0.0
        rises = (y[1:] - y[0]).reshape(2, 2, -1)
        down, up = -self.steps[:, 0], self.steps[:, 1]
        with np.errstate(all="ignore"):
            left, right = -rises[:, 0, :d] / down, rises[:, 1, :d] / up
            both = (down > 0) & (up > 0)
            slopes = np.where(
                both, (left * up + right * down) / (up + down), np.nan_to_num(left) + np.nan_to_num(right)
            )
            hessians = np.where(both, 2 * (right - left) / (up + down), 0)[:, :, None] * np.eye(d)
        noise = quantum / (up + down)
        for k, (i, j) in enumerate(self.pairs, d):
            area = np.sum(self.steps[:, :, i] * self.steps[:, :, j], axis=1)
            mixed = np.sum(rises[:, :, k] - rises[:, :, i] - rises[:, :, j], axis=1)
            hessians[:, i, j] = hessians[:, j, i] = mixed / np.where(area > 0, area, np.inf)

        def best(pair: Array, narrow_noise: Array) -> Array:
            gap = pair[0] - pair[1]
            return np.where(np.abs(gap) > 2 * narrow_noise, pair[0] + gap / (_RATIO**2 - 1), pair[1])

        width = (up + down)[0] / 2
        return best(slopes, noise[0]), best(hessians, 2 * quantum / np.outer(width, width)), noise[1]
