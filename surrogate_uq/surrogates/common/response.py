"""Floors, caps and decades: the scale on which an output is learnt, and the wrapper that brings a fit back from it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...core.codec import stored_as
from ...core.numeric import Array
from .fits import Fit, Plausible, error_correlation, plausible

# From e³, or 20 times the largest run, an exponential goes on along its tangent, so an extrapolation cannot explode.
_LOG_REACH = 3.0


@stored_as("response")
@dataclass(frozen=True)
class Response:
    """The map between an output and a *latent* value, which has no bounds and is what a surrogate learns.

    The output rests on its floor or its cap wherever the latent value passes them (Tobin's censored model). With d
    the output's distance from ``origin``, on the side ``sign``, the latent value is sign · (d / size)^power. A power of
    0 stands for the logarithm. With a power of 1 the latent value is in the output's own units.
    """

    low: float = -np.inf  # the floor
    high: float = np.inf  # the cap
    power: float = 1.0
    origin: float = 0.0
    sign: int = 1
    size: float = 1.0  # the largest distance among the runs

    def _distance(self, y: Array) -> Array:
        return self.sign * (y - self.origin) / self.size

    def latent(self, y: Array) -> Array:
        """Return the latent values of outputs that lie within the bounds."""
        if self.power == 1:
            return y
        if self.power == 0:
            return self.sign * np.log(self._distance(y))
        return self.sign * self._distance(y) ** self.power

    def output(self, latent: Array) -> Array:
        """Return the outputs that these latent values give, held within the bounds."""
        if self.power == 1:
            return np.clip(latent, self.low, self.high)
        t = self.sign * latent
        if self.power == 0:
            distance = np.exp(np.minimum(t, _LOG_REACH)) * (1 + np.maximum(t - _LOG_REACH, 0))
        else:
            distance = np.maximum(t, 0) ** (1 / self.power)
        return np.clip(self.origin + self.sign * self.size * distance, self.low, self.high)

    def log_slope(self, y: Array) -> Array:
        """Return log |d latent / dy|, the Jacobian that makes likelihoods on different scales comparable."""
        if self.power == 1:
            return np.zeros(len(y))
        coefficient = self.power or 1  # the slope of log d is 1 · d⁻¹
        return np.log(coefficient / self.size) + (self.power - 1) * np.log(self._distance(y))

    def output_and_std(self, latent: Array, std: Array) -> tuple[Array, Array]:
        """Return the output, and as its standard deviation half its change from latent − std to latent + std."""
        return self.output(latent), (self.output(latent + std) - self.output(latent - std)) / 2

    @property
    def latent_bounds(self) -> tuple[float, float]:
        """The floor and the cap as latent values. One that has no latent value is infinite."""
        with np.errstate(divide="ignore", invalid="ignore"):
            low, high = self.latent(np.array([self.low, self.high]))
        low = np.nan_to_num(low, nan=-np.inf, neginf=-np.inf)
        high = np.nan_to_num(high, nan=np.inf, posinf=np.inf)
        return float(low), float(high)

    def describe(self) -> str:
        """Return the words that follow a fit's description to give its scale and its bounds."""
        if self.power == 1:
            words = ""
        elif self.power == 0:
            words = ", on the logarithm of the output"
        else:
            words = ", on a root of the output"
        for bound, side in ((self.low, "floor"), (self.high, "cap")):
            implied_by_logarithm = self.power == 0 and bound == self.origin
            if np.isfinite(bound) and not implied_by_logarithm:
                words += f", with a {side} at {bound:g}"
        return words


@stored_as("responding")
@dataclass(frozen=True)
class Responding:
    """A fit of the latent value, seen as the output. Its prediction is the median. See ``Fit`` and ``Wrapper``."""

    fit: Fit
    response: Response

    def mean(self, X: Array) -> Array:
        return self.response.output(self.fit.mean(X))

    def mean_std(self, X: Array) -> tuple[Array, Array]:
        return self.response.output_and_std(*self.fit.mean_std(X))

    def correlation(self, X: Array) -> Array:
        return error_correlation(self.fit, X)

    @property
    def inner(self) -> Sequence[Fit]:
        return [self.fit]

    def plausible(self, count: int, rng: np.random.Generator) -> Plausible:
        latent_draws = plausible(self.fit, count, rng)
        return lambda X: self.response.output_and_std(*latent_draws(X))

    def describe(self) -> str:
        return self.fit.describe() + self.response.describe()
