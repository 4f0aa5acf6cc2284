"""Fitted functions: plain data that predicts, with no knowledge of how it was chosen."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .._codec import stored_as
from .._numeric import Array
from .polynomials import Basis
from .scales import OutputScale


class Fit(Protocol):
    def mean(self, X: Array) -> Array: ...

    def mean_std(self, X: Array) -> tuple[Array, Array]:
        """The prediction and the fit's own idea of its error, which cross-validation then calibrates."""

    def describe(self) -> str: ...


@stored_as("constant")
@dataclass(frozen=True)
class Constant:
    value: float

    def mean(self, X: Array) -> Array:
        return np.full(len(X), self.value)

    def mean_std(self, X: Array) -> tuple[Array, Array]:
        return self.mean(X), np.zeros(len(X))

    def describe(self) -> str:
        return f"the constant {self.value:g}, which every run gave"


@stored_as("expansion")
@dataclass(frozen=True)
class Expansion:
    """A sum of polynomial terms, whose error at x is ``sigma`` · √(1 + leverage(x))."""

    basis: Basis
    coefficients: Array
    output: OutputScale
    sigma: float
    leverage_root: Array  # the leverage is |basis(x) · leverage_root|²
    words: str

    def mean(self, X: Array) -> Array:
        return self.output.inverse(self.basis.combine(X, self.coefficients))

    def mean_std(self, X: Array) -> tuple[Array, Array]:
        A = self.basis.matrix(X)
        mean, std = A @ self.coefficients, self.sigma * np.sqrt(1 + np.sum((A @ self.leverage_root) ** 2, axis=1))
        unknown = self.basis.scale.off_scale(X) * self.output.inverse_std(np.zeros(1), np.ones(1))
        return self.output.inverse(mean), self.output.inverse_std(mean, std) + unknown

    def describe(self) -> str:
        return self.words


@stored_as("blend")
@dataclass(frozen=True)
class Blend:
    parts: list[Fit]
    weights: Array
    std_factors: Array
    words: str

    def mean(self, X: Array) -> Array:
        return self._mix(np.array([part.mean(X) for part in self.parts]))

    def _mix(self, means: Array) -> Array:
        return means[0] + self.weights @ (means - means[0])  # exact under a large offset

    def mean_std(self, X: Array) -> tuple[Array, Array]:
        means, stds = map(np.array, zip(*(part.mean_std(X) for part in self.parts)))
        mean = self._mix(means)
        # Where the parts disagree, at least one is wrong.
        return mean, np.hypot((self.weights * self.std_factors) @ stds, self.weights @ np.abs(means - mean))

    def describe(self) -> str:
        return self.words
