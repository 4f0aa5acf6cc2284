"""The instrumental density q ∝ (g + ε) π over a population: drawing from it, and the draws' weights.

The aim is E[h] for a costly h, where π is the density of the inputs and g is large where draws are most useful. With
Z = E[g], q is a mixture that gives π itself the *defensive share* c = ε / (Z + ε). No weight π / q can then exceed
1 / c, however wrong g is (Bect et al., 2015; the defensive mixture is Hesterberg's, 1995).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ....core.errors import require
from ....core.numeric import Array
from .population import Population, stratified_resample

# The shares that may be chosen. Hesterberg advises 0.1 to 0.5.
DEFENSIVE_SHARES = np.array([0.1, 0.15, 0.2, 0.3, 0.4, 0.5])
_TINY = 1e-290  # a divisor that is still safe from overflow


@dataclass(frozen=True)
class Instrumental:
    """This is the density q on the points of a population. Its arrays have one entry for each point.

    ``control`` is a control variate: it is subtracted from h at each draw, and its sum over the population is added
    back. Zeros give plain importance sampling.
    """

    population: Population
    g: Array
    control: Array
    share: float  # c = ε / (Z + ε)

    @cached_property
    def constant(self) -> float:
        """The normalising constant is Z = E[g]."""
        return float(self.population.weights @ self.g / self.population.weights.sum())

    @property
    def epsilon(self) -> float:
        """The defence is ε = Z c / (1 − c)."""
        if self.share < 1:
            return self.constant * self.share / (1 - self.share)
        return np.inf

    def with_epsilon(self, epsilon: float) -> "Instrumental":
        """Return the density with this defence. If g is 0 everywhere, that is π itself."""
        if self.constant > 0:
            return replace(self, share=epsilon / (self.constant + epsilon))
        return replace(self, share=1.0)

    @cached_property
    def ratios(self) -> Array:
        """Each point would carry this weight π / q if it were drawn."""
        if self.constant > _TINY:
            relative_g = self.g / self.constant
        else:
            relative_g = np.ones(len(self.g))
        q_over_pi = (1 - self.share) * relative_g + self.share
        return self.population.weights.sum() / np.maximum(q_over_pi, _TINY)

    def expected_variance(self, mean: Array, second_moment: Array) -> float:
        """Return one draw's variance, if h had this posterior mean and second moment at each point.

        With r = h − control, that is E[r² π / q] − E[r]², where E is over the inputs and the posterior.
        """
        weights = self.population.weights
        squared_residuals = np.maximum(second_moment - 2 * self.control * mean + self.control**2, 0)
        mean_square = (weights * self.ratios) @ squared_residuals
        mean_residual = weights @ (mean - self.control)
        return max(float(mean_square - mean_residual**2), 0.0)

    def draw(self, n: int, order: Array, rng: np.random.Generator) -> Array:
        """Return ``n`` rows of the population, shuffled: one from each stratum of equal probability along ``order``."""
        rows = stratified_resample(self.population.weights / self.ratios, n, rng, order)
        return rng.permutation(rows)

    def terms(self, rows: Array, h: Array) -> Array:
        """Return each draw's own unbiased estimate, E[control] + (h − control) π / q, from h at the drawn ``rows``."""
        return self.population.weights @ self.control + self.ratios[rows] * (h - self.control[rows])


def check_epsilon(epsilon: float | None) -> None:
    require(epsilon is None or 0 <= epsilon < np.inf, f"epsilon must be finite and not negative; got {epsilon}.")


def effective_size(weights: Array) -> float:
    """Return Kish's effective sample size, (Σw)² / Σw²."""
    if not weights.any():
        return 0.0
    return float(weights.sum() ** 2 / (weights @ weights))
