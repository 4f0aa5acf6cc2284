"""The instrumental density q ∝ (g + ε) π over a population: drawing from it, and the draws' weights."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ....core.errors import require
from ....core.numeric import Array
from .population import Population, systematic_resample

SHARES = np.array([0.1, 0.15, 0.2, 0.3, 0.4, 0.5])  # the defensive shares that may be chosen


@dataclass(frozen=True)
class Instrumental:
    """``control`` is subtracted from h at each draw and its population sum added back; zeros give the plain form."""

    population: Population
    g: Array
    control: Array
    share: float  # c = ε / (Z + ε)

    @cached_property
    def constant(self) -> float:
        """Z = E[g]."""
        return float(self.population.weights @ self.g / self.population.weights.sum())

    @property
    def epsilon(self) -> float:
        return self.constant * self.share / (1 - self.share) if self.share < 1 else np.inf

    def with_epsilon(self, epsilon: float) -> "Instrumental":
        return replace(self, share=epsilon / (self.constant + epsilon) if self.constant > 0 else 1.0)

    @cached_property
    def ratios(self) -> Array:
        """The weight π / q that each point would carry if it were drawn."""
        relative = self.g / self.constant if self.constant > 1e-290 else np.ones(len(self.g))
        return self.population.weights.sum() / np.maximum((1 - self.share) * relative + self.share, 1e-290)

    def expected_variance(self, mean: Array, second_moment: Array) -> float:
        """One draw's variance, if h had this posterior mean and second moment."""
        weights, control = self.population.weights, self.control
        squares = np.maximum(second_moment - 2 * control * mean + control**2, 0)
        return max(float((weights * self.ratios) @ squares - (weights @ (mean - control)) ** 2), 0.0)

    def draw(self, n: int, order: Array, rng: np.random.Generator) -> Array:
        """One draw from each of ``n`` strata of equal probability along ``order``, shuffled."""
        return rng.permutation(systematic_resample(self.population.weights / self.ratios, n, rng, order))

    def terms(self, rows: Array, h: Array) -> Array:
        """Each draw's own unbiased estimate."""
        return self.population.weights @ self.control + self.ratios[rows] * (h - self.control[rows])


def check_epsilon(epsilon: float | None) -> None:
    require(epsilon is None or 0 <= epsilon < np.inf, f"epsilon must be finite and not negative; got {epsilon}.")


def effective_size(weights: Array) -> float:
    return float(weights.sum() ** 2 / (weights @ weights)) if weights.any() else 0.0
