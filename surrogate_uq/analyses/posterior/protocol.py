"""How every analysis sees a model: its outputs, its noise, and draws of what the true simulator may be.

A number is one output, and a curve is one for each position. Outputs travel as *coefficients*, of which a number is its
own and a curve has a few, and are expanded a block of positions at a time, so that a large field fits in memory.
"""

from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np

from ...core.notes import Note
from ...core.numeric import Array
from ...inputs.joint import Inputs

# From points (n, d) to coefficients (n, 1 + draws, k): the prediction's, then each plausible simulator's.
Draws = Callable[[Array], Array]


class Posterior(Protocol):
    inputs: Inputs  # the random ones

    @property
    def weights(self) -> Array:
        """Of each output, in a figure that pools them."""

    @property
    def uncertain(self) -> bool:
        """Whether it knows of an error of its own, and so has draws."""

    @property
    def relative_error(self) -> float:
        """That error, over the outputs' deviation."""

    def coefficients(self, X: Array) -> Array:
        """Of the prediction, shape (n, k)."""

    def realised(self, X: Array, rng: np.random.Generator) -> Array:
        """Those, with a draw of what the prediction leaves unexplained."""

    def noise(self, X: Array, rng: np.random.Generator) -> Array:
        """What a stochastic simulator would add to them in one run."""

    def draws(self, rng: np.random.Generator) -> Draws: ...

    def expanded(self, coefficients: Array, ended: float | None = None) -> Iterator[Array]:
        """From (..., k), the outputs as blocks (..., positions).

        Beyond its end a curve is ``ended``, or its last value.
        """

    def warnings(self) -> list[Note]: ...


def half_widths(figures: Array) -> Array:
    """95 % half-widths from a figure of the prediction and of each draw, along the last axis. Bias counts too."""
    errors = np.abs(figures[..., 1:] - figures[..., :1])
    # For normal errors the two agree. The second is not carried away by one draw that explodes in a tail.
    return 2.1 * np.minimum(np.sqrt(np.mean(errors**2, axis=-1)), np.quantile(errors, 0.9, axis=-1) / 1.645)


def reaches(figures: Array) -> Array:
    """From one figure of the prediction and of each draw: how far a 95 % interval goes below it, and above.

    Each side is a quantile of the draws, so an error that can only be one way widens only that side. With so few draws
    the outer ones are erratic, so the 8 % and 92 % quantiles are stretched as a normal law's would be.
    """
    errors = figures[1:] - figures[0]
    low, middle, high = np.quantile(errors, [0.08, 0.5, 0.92])
    sides = middle + 1.96 / 1.405 * (np.array([low, high]) - middle)
    least = np.ptp(sides) / 4  # the draws' own bias is not sure enough to move the interval off the estimate
    return np.array([min(sides[0], -least), max(sides[1], least)])
