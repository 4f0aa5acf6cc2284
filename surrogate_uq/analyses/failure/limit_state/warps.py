"""Monotone images of the margin that keep its sign, for kriging to choose among.

The *margin* is the distance from an output to the threshold, and is negative where the simulator fails. Only its sign
decides failure, so kriging may be fitted to whichever such image is smoothest.
"""

from dataclasses import dataclass

import numpy as np

from ....core.numeric import Array, rounding_step
from ..problem import Problem

Warp = float | str  # "plain", "log", or the width of an asinh as a share of the typical margin

_ASINH_WIDTHS = (1.0, 0.1, 0.01)
_NEAREST_VALUES = 8  # so many outputs near the threshold show how they were rounded
_NEGLIGIBLE_STEP = 1e-5  # of the typical margin


@dataclass(frozen=True)
class Warps:
    """These are the warps of one problem's margin.

    A rounded output crosses the threshold half way between two printed values. ``offset`` puts the margin's 0 there.
    """

    problem: Problem
    typical: float  # the size of a typical margin
    step: float = 0.0  # between two printed values, or 0 if the output is not rounded
    offset: float = 0.0

    @classmethod
    def of(cls, problem: Problem, y: Array, typical: float) -> "Warps":
        """Return the warps that suit the outputs ``y``, allowing for any rounding that they show."""
        values = np.unique(y)
        margins = problem.margin(values)
        nearest = np.argsort(np.abs(margins))[:_NEAREST_VALUES]
        step = rounding_step(values[nearest])
        if step < _NEGLIGIBLE_STEP * typical or margins.max() <= 0:
            return cls(problem, typical)

        # The least safe margin that could be printed is any safe one, less a whole number of steps.
        safe = margins[margins >= 0].min()
        least_safe = safe - step * np.floor(safe / step + 1e-6)
        offset = float(step / 2 - least_safe)
        keeps_every_sign = np.all((margins + offset < 0) == (margins < 0))
        if keeps_every_sign:
            return cls(problem, typical, step, offset)
        return cls(problem, typical)

    @property
    def _threshold(self) -> float:
        """This is the output at which the margin, with its offset, is 0."""
        if self.problem.side == "above":
            return self.problem.threshold + self.offset
        return self.problem.threshold - self.offset

    def possible(self, y: Array) -> list[Warp]:
        """Return the warps that these outputs allow. The logarithm needs them all to have the threshold's sign."""
        warps: list[Warp] = ["plain", *_ASINH_WIDTHS]
        if abs(self._threshold) > self.step and np.all(y / self._threshold > 0):
            warps.append("log")
        return warps

    def apply(self, warp: Warp, y: Array) -> tuple[Array, Array]:
        """Return the image of each output's margin, and the logarithm of the warp's slope there."""
        margin = self.problem.margin(y) + self.offset
        if warp == "plain":
            image = margin
            log_slope = np.zeros(len(y))
        elif warp == "log":
            image = np.sign(margin) * np.abs(np.log(y / self._threshold))
            log_slope = -np.log(np.abs(y))
        else:
            width = float(warp) * self.typical
            image = np.arcsinh(margin / width)
            log_slope = -np.log(np.hypot(margin, width))
        if np.sum(margin == 0) > 2:  # a plateau at the threshold is safe, and must not look like a limit state
            image = np.where(margin == 0, np.median(np.abs(image[margin != 0])), image)
        return image, log_slope

    def output(self, warp: Warp, image: Array) -> Array:
        """Return the outputs that have this image: it is the inverse of ``apply``."""
        sign = 1 if self.problem.side == "below" else -1
        if warp == "plain":
            return self._threshold + sign * image
        if warp == "log":
            return self._threshold * np.exp(sign * np.sign(self._threshold) * image)
        width = float(warp) * self.typical
        return self._threshold + sign * (width * np.sinh(image))

    def rounding_cell(self, warp: Warp) -> float:
        """Return the image's step between the two printed values around the threshold."""
        image, _ = self.apply(warp, self._threshold + self.step * np.array([-0.5, 0.5]))
        return float(np.ptp(image))
