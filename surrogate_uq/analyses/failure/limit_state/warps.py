"""Monotone images of the margin that keep its sign, for kriging to choose among."""

from dataclasses import dataclass

import numpy as np

from ....core.numeric import Array, rounding_step
from ..problem import Problem

Warp = float | str  # "plain", "log", or the width of an asinh as a share of the typical margin


@dataclass(frozen=True)
class Warps:
    """A rounded output crosses the threshold half way between two printed values. ``offset`` puts the 0 there."""

    problem: Problem
    typical: float
    step: float = 0.0
    offset: float = 0.0

    @classmethod
    def of(cls, problem: Problem, y: Array, typical: float) -> "Warps":
        values = np.unique(y)
        margins = problem.margin(values)
        step = rounding_step(values[np.argsort(np.abs(margins))[:8]])
        if step < 1e-5 * typical or margins.max() <= 0:
            return cls(problem, typical)
        last_safe = margins[margins >= 0].min()
        offset = float(step / 2 - (last_safe - step * np.floor(last_safe / step + 1e-6)))
        consistent = np.all((margins + offset < 0) == (margins < 0))
        return cls(problem, typical, step, offset) if consistent else cls(problem, typical)

    @property
    def _threshold(self) -> float:
        return self.problem.threshold + (self.offset if self.problem.side == "above" else -self.offset)

    def possible(self, y: Array) -> list[Warp]:
        same_sign = abs(self._threshold) > self.step and np.all(y / self._threshold > 0)
        return ["plain", 1.0, 0.1, 0.01, "log"] if same_sign else ["plain", 1.0, 0.1, 0.01]

    def apply(self, warp: Warp, y: Array) -> tuple[Array, Array]:
        """The image of the margin, and the logarithm of its slope."""
        margin = self.problem.margin(y) + self.offset
        if warp == "log":
            image, log_slope = np.sign(margin) * np.abs(np.log(y / self._threshold)), -np.log(np.abs(y))
        elif warp == "plain":
            image, log_slope = margin, np.zeros(len(y))
        else:
            width = float(warp) * self.typical
            image, log_slope = np.arcsinh(margin / width), -np.log(np.hypot(margin, width))
        if np.sum(margin == 0) > 2:  # a plateau at the threshold is safe, and must not look like a limit state
            image = np.where(margin == 0, np.median(np.abs(image[margin != 0])), image)
        return image, log_slope

    def output(self, warp: Warp, image: Array) -> Array:
        """The inverse of ``apply``."""
        sign = 1 if self.problem.side == "below" else -1
        if warp == "log":
            return self._threshold * np.exp(sign * np.sign(self._threshold) * image)
        width = 0.0 if warp == "plain" else float(warp) * self.typical
        return self._threshold + sign * (width * np.sinh(image) if width else image)

    def cell(self, warp: Warp) -> float:
        """The image's step between the two printed values around the threshold."""
        return float(np.ptp(self.apply(warp, self._threshold + self.step * np.array([-0.5, 0.5]))[0]))
