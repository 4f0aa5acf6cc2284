"""Fitted functions: plain data that predicts, with no knowledge of how it was chosen.

Points ``X`` have shape (n, d), in physical units, with a column of 0 or 1 for each level of a category.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from ...core.codec import stored_as
from ...core.numeric import Array
from .polynomials import Basis
from .runs import Runs
from .scales import InputScale, OutputScale


class Fit(Protocol):
    """What every fitted function offers."""

    def mean(self, X: Array) -> Array:
        """Return the prediction, shape (n,)."""

    def mean_std(self, X: Array) -> tuple[Array, Array]:
        """Return the prediction and the fit's own standard deviation, which cross-validation then calibrates."""

    def describe(self) -> str:
        """Return a few words that say what kind of function this is."""


@dataclass(frozen=True)
class Member:
    """A fit that a family offers for blending, and how to make it again on a fold's runs."""

    fit: Fit
    refit: Callable[[Runs], Fit]


@runtime_checkable
class Correlated(Protocol):
    """A fit that knows how its errors at different points go together."""

    def correlation(self, X: Array) -> Array:
        """Return the correlation matrix of the errors at these points, shape (n, n)."""


def error_correlation(fit: Fit, X: Array) -> Array:
    """Return the correlation matrix of any fit's errors at ``X``. If the fit gives none, they are independent."""
    if isinstance(fit, Correlated):
        return fit.correlation(X)
    return np.eye(len(X))


# A standard deviation cannot say where a jump lies, so a fit with a jump draws several plausible versions of itself.
# This maps points to the mean and the standard deviation under each, with shape (n, count), or (n, 1) if all agree.
Plausible = Callable[[Array], tuple[Array, Array]]


@runtime_checkable
class Wrapper(Protocol):
    """A fit made of other fits, any of which may be a wrapper too."""

    @property
    def inner(self) -> Sequence[Fit]:
        """The fits that this one is made of."""

    def plausible(self, count: int, rng: np.random.Generator) -> Plausible:
        """Draw ``count`` plausible versions of this fit, by asking the inner fits for theirs."""


def has_jump(fit: Fit) -> bool:
    """Return whether the fit, or any fit inside it, is discontinuous."""
    if getattr(fit, "jumps", False):
        return True
    return isinstance(fit, Wrapper) and any(has_jump(inner) for inner in fit.inner)


def plausible(fit: Fit, count: int, rng: np.random.Generator) -> Plausible:
    """Draw ``count`` plausible versions of any fit. One with no jump inside it has a single version: itself."""
    if isinstance(fit, Wrapper) and has_jump(fit):
        return fit.plausible(count, rng)

    def at(X: Array) -> tuple[Array, Array]:
        mean, std = fit.mean_std(X)
        return mean[:, None], std[:, None]

    return at


def as_correlation(covariance: Array) -> Array:
    """Return the correlation matrix of a covariance matrix, in which some variances may be 0."""
    std = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    correlation = np.clip(covariance / std / std[:, None], -1, 1)
    np.fill_diagonal(correlation, 1.0)
    return correlation


class OnScales:
    """The base of fits that are made between an input scale and an output scale, either of which may hold logarithms.

    A subclass predicts the *latent* value, which is the output on its scale. Below an input's *floor*, some way under
    its runs, its logarithm says nothing, so the prediction goes on straight in physical units. A product then changes
    sign with its factor, as it should.
    """

    output: OutputScale

    @property
    def input_scale(self) -> InputScale:
        raise NotImplementedError

    def latent_mean(self, X: Array) -> Array:
        """Return the prediction on the output's scale, at points that lie below no floor."""
        raise NotImplementedError

    def latent_mean_std(self, X: Array) -> tuple[Array, Array]:
        """Return the prediction and its standard deviation on the output's scale, at points below no floor."""
        raise NotImplementedError

    def mean(self, X: Array) -> Array:
        floored = self.floored(X)
        mean = self.output.inverse(self.latent_mean(floored))
        if floored is X:
            return mean
        change, _ = self._continuation(X, floored, mean)
        return mean + change

    def mean_std(self, X: Array) -> tuple[Array, Array]:
        floored = self.floored(X)
        latent, latent_std = self.latent_mean_std(floored)
        mean = self.output.inverse(latent)
        std = self.output.inverse_std(latent, latent_std)
        if floored is X:
            return mean, std
        change, change_std = self._continuation(X, floored, mean)
        return mean + change, std + change_std

    def floored(self, X: Array) -> Array:
        """Return the points with each input raised to its floor. If none lies below one, this is ``X`` itself."""
        floors = self.input_scale.floors
        if np.isfinite(floors).any() and (floors > X).any():
            return np.maximum(X, floors)
        return X

    def _continuation(self, X: Array, floored: Array, at_floor: Array) -> tuple[Array, Array]:
        """Return the output's change from the points ``floored`` down to ``X``, and that change's standard deviation.

        ``at_floor`` is the prediction at ``floored``. In each input the change follows the secant just above the floor.
        """
        change = np.zeros(len(X))
        change_std = np.zeros(len(X))
        scale = self.input_scale
        output_spread = self.output.inverse_std(np.zeros(1), np.ones(1))
        for k in np.flatnonzero((floored > X).any(axis=0)):
            rows = floored[:, k] > X[:, k]
            step = scale.width[k]
            above = floored[rows]
            above[:, k] += step
            steps_below = (floored[rows, k] - X[rows, k]) / step
            rise = steps_below * (self.output.inverse(self.latent_mean(above)) - at_floor[rows])
            change[rows] -= rise
            # The slope may be anything there, so a typical one is allowed for too: the output's spread over the
            # input's, which in physical units is about exp(centre) / factor.
            typical_rise = steps_below * step * output_spread * scale.factor[k] / np.exp(scale.centre[k])
            change_std[rows] += np.maximum(np.abs(rise), typical_rise) / 2
        return change, change_std


@stored_as("constant")
@dataclass(frozen=True)
class Constant:
    """The fit of an output that does not vary."""

    value: float

    def mean(self, X: Array) -> Array:
        return np.full(len(X), self.value)

    def mean_std(self, X: Array) -> tuple[Array, Array]:
        return self.mean(X), np.zeros(len(X))

    def describe(self) -> str:
        return f"the constant {self.value:g}, which every run gave"


@stored_as("expansion")
@dataclass(frozen=True)
class Expansion(OnScales):
    """A sum of polynomial terms. As in least squares, its error at x is ``sigma`` · √(1 + leverage(x))."""

    basis: Basis
    coefficients: Array  # (terms,)
    output: OutputScale
    sigma: float
    leverage_root: Array  # the leverage is |basis(x) · leverage_root|²
    words: str  # its description

    @property
    def input_scale(self) -> InputScale:
        return self.basis.scale

    def latent_mean(self, X: Array) -> Array:
        return self.basis.combine(X, self.coefficients)

    def latent_mean_std(self, X: Array) -> tuple[Array, Array]:
        terms = self.basis.matrix(X)
        leverage = np.sum((terms @ self.leverage_root) ** 2, axis=1)
        return terms @ self.coefficients, self.sigma * np.sqrt(1 + leverage)

    def correlation(self, X: Array) -> Array:
        """Return the errors' correlation: the points share the coefficients' error, and each has its own residual."""
        root = self.basis.matrix(self.floored(X)) @ self.leverage_root
        return as_correlation(root @ root.T + np.eye(len(X)))

    def describe(self) -> str:
        return self.words


@stored_as("blend")
@dataclass(frozen=True)
class Blend:
    """A weighted average of fits.

    Its standard deviation joins the average of theirs to their mean disagreement, since where the parts disagree at
    least one of them is wrong.
    """

    parts: list[Fit]
    weights: Array  # (parts,), summing to 1
    std_factors: Array  # (parts,): these bring the parts' own standard deviations to one calibration
    words: str  # its description

    def mean(self, X: Array) -> Array:
        return self._average(np.array([part.mean(X) for part in self.parts]))

    def mean_std(self, X: Array) -> tuple[Array, Array]:
        predictions = [part.mean_std(X) for part in self.parts]
        means = np.array([mean for mean, _ in predictions])
        stds = np.array([std for _, std in predictions])
        mean = self._average(means)
        average_std = (self.weights * self.std_factors) @ stds
        disagreement = self.weights @ np.abs(means - mean)
        return mean, np.hypot(average_std, disagreement)

    def _average(self, means: Array) -> Array:
        """Average the parts' predictions, shape (parts, n), by their differences, so a large offset costs no digits."""
        return means[0] + self.weights @ (means - means[0])

    def correlation(self, X: Array) -> Array:
        return np.tensordot(self.weights, [error_correlation(part, X) for part in self.parts], 1)

    @property
    def inner(self) -> Sequence[Fit]:
        return self.parts

    def plausible(self, count: int, rng: np.random.Generator) -> Plausible:
        """Draw ``count`` versions of the blend, each of which blends one version of every part."""
        drawn_parts = [plausible(part, count, rng) for part in self.parts]

        def at(X: Array) -> tuple[Array, Array]:
            part_means, part_stds = zip(*[part(X) for part in drawn_parts])
            means = np.array(np.broadcast_arrays(*part_means))  # (parts, n, count)
            stds = np.array(np.broadcast_arrays(*part_stds))
            mean = np.tensordot(self.weights, means, 1)
            average_std = np.tensordot(self.weights * self.std_factors, stds, 1)
            disagreement = np.tensordot(self.weights, np.abs(means - mean), 1)
            return mean, np.hypot(average_std, disagreement)

        return at

    def describe(self) -> str:
        return self.words
