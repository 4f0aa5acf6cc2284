"""First and second derivatives by finite differences, from one batch of runs.

Each derivative is measured with a narrow and a wide step. With full digits, Richardson's extrapolation of the two
removes the truncation error. When the solver prints few digits, the wide step is used alone.
"""

from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ...core.numeric import Array, rounding_step
from ...inputs.joint import Inputs

_WIDE_STEP = 0.4  # in standard uncertainties
_RATIO = 4  # of the wide step to the narrow one
_ROUNDING_PROBES = 8  # random points that are looked at for the digits that a solver prints


class Derivatives(NamedTuple):
    """One output's derivatives at the centre of a stencil."""

    gradient: Array  # (d,)
    hessian: Array  # (d, d), which is diagonal if the stencil has no pairs
    rounding_error: Array  # (d,): the gradient's, from the digits that the solver prints


@dataclass(frozen=True)
class Stencil:
    """The points around a ``centre`` (d,) at which a model is run, stepping in each input and in each of the ``pairs``.

    ``steps`` has the shape (2, 2, d): narrow then wide, and down then up. A side with no room has a step of 0.
    """

    centre: Array
    steps: Array
    pairs: list[tuple[int, int]]

    @classmethod
    def around(cls, inputs: Inputs, means: Array, stds: Array, order: int) -> "Stencil":
        """Return a stencil at the ``means`` that stays in each law's support, and on whole numbers for an integer."""
        d = len(means)
        centre = means.copy()
        steps = np.zeros((2, 2, d))
        for k, law in enumerate(inputs.laws.values()):
            low, high = law.support()
            if law.integer:
                centre[k] = np.round(means[k])
                step = max(np.round(_WIDE_STEP * stds[k]), 1)
                steps[:, :, k] = [-min(step, centre[k] - low), min(step, high - centre[k])]
            else:
                wide = min(_WIDE_STEP * stds[k], 0.5 * (centre[k] - low), 0.5 * (high - centre[k]))
                steps[:, :, k] = np.outer([1 / _RATIO, 1], [-wide, wide])
        pairs = list(combinations(range(d), 2)) if order == 2 else []
        return cls(centre, steps, pairs)

    @property
    def points(self) -> Array:
        """The centre, then for each width and each side a step in each input and in each pair. Shape (points, d)."""
        d = len(self.centre)
        unit = np.eye(d)
        directions = np.array([*unit, *(unit[i] + unit[j] for i, j in self.pairs)])
        shifted = self.centre + self.steps[:, :, None, :] * directions
        return np.vstack([self.centre, shifted.reshape(-1, d)])

    def derivatives(self, y: Array, elsewhere: Array) -> Derivatives:
        """Return the derivatives, from the outputs ``y`` at the stencil's points and some outputs at random points."""
        rises = (y[1:] - y[0]).reshape(2, 2, -1)  # (widths, sides, inputs and pairs)
        slopes, hessians = self._along_each_input(rises)
        self._fill_mixed(hessians, rises)

        last_digit = _last_digit(y, elsewhere)
        narrow_span, wide_span = self.steps[:, 1] - self.steps[:, 0]
        narrow_step = narrow_span / 2
        return Derivatives(
            gradient=_extrapolated(slopes, last_digit / narrow_span),
            hessian=_extrapolated(hessians, 2 * last_digit / np.outer(narrow_step, narrow_step)),
            rounding_error=last_digit / wide_span,
        )

    def _along_each_input(self, rises: Array) -> tuple[Array, Array]:
        """Return the slopes (widths, d) and the diagonal Hessians (widths, d, d), by the three-point formulas.

        An input with room on one side only has a one-sided slope, and no curvature.
        """
        d = len(self.centre)
        down = -self.steps[:, 0]
        up = self.steps[:, 1]
        two_sided = (down > 0) & (up > 0)
        with np.errstate(all="ignore"):
            left = -rises[:, 0, :d] / down
            right = rises[:, 1, :d] / up
            central = (left * up + right * down) / (up + down)
            one_sided = np.nan_to_num(left) + np.nan_to_num(right)
            curvatures = np.where(two_sided, 2 * (right - left) / (up + down), 0)
            return np.where(two_sided, central, one_sided), curvatures[:, :, None] * np.eye(d)

    def _fill_mixed(self, hessians: Array, rises: Array) -> None:
        """Put each pair's mixed derivative in the ``hessians``: the rise of a joint step, less those of its parts."""
        for k, (i, j) in enumerate(self.pairs, len(self.centre)):
            area = np.sum(self.steps[:, :, i] * self.steps[:, :, j], axis=1)
            interaction = np.sum(rises[:, :, k] - rises[:, :, i] - rises[:, :, j], axis=1)
            hessians[:, i, j] = hessians[:, j, i] = interaction / np.where(area > 0, area, np.inf)


def _last_digit(y: Array, elsewhere: Array) -> float:
    """Return the value of the last digit that the solver printed in ``y``, or 0 if it gives all its digits.

    The outputs at random points, ``elsewhere``, tell a solver that rounds from one that was given round inputs.
    """
    probes = elsewhere[np.isfinite(elsewhere)][:_ROUNDING_PROBES]
    if rounding_step(np.append(y, probes)):
        return rounding_step(y)
    return 0.0


def _extrapolated(by_width: Array, narrow_rounding: Array) -> Array:
    """Return Richardson's extrapolation of a narrow and a wide difference, or the wide one where rounding hides it."""
    narrow, wide = by_width
    change = narrow - wide
    return np.where(np.abs(change) > 2 * narrow_rounding, narrow + change / (_RATIO**2 - 1), wide)
