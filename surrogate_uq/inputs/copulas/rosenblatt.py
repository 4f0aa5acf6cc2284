"""Rosenblatt transforms of the copula families, between independent normals and dependent normal scores.

An input's *normal score* is Φ⁻¹ of its cumulative probability u. Working on scores, and not on u, keeps both tails
accurate. Each transform has the same three methods, on arrays of shape (n, d):

- ``from_normal(Z)`` returns scores. It takes each column in turn as the quantile Φ(Z) of its law given those before.
- ``to_normal(scores)`` is its inverse.
- ``reordered(order)`` returns the transform of the same copula with its columns in that order.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.polynomial import Polynomial
from scipy import linalg, special

from ...core.numeric import Array, solve_increasing
from ..laws.nonparametric import KernelDensity, silverman_factor

# Each family clips its normals at a size up to which its formulas neither overflow nor underflow.
_LARGEST_FOR_STUDENT = 20
_LARGEST_FOR_ARCHIMEDEAN = 30
_LARGEST_FOR_KERNELS = 10
_LARGEST_EXPONENT = 700
_TINY = 1e-300

_BLOCK = 500_000  # pairs of a point and a kernel that are held at once
_NEWTON_STEPS = 20  # after which only bisection is used
_MOST_STEPS = 80
_SCORE_TOLERANCE = 1e-8


def _student_from_normal(z: Array, df: float) -> Array:
    """Return Student's quantile at the probability Φ(z). It goes through the lower tail, which keeps its digits."""
    tail = special.ndtr(-np.minimum(np.abs(z), _LARGEST_FOR_STUDENT))
    return -np.sign(z) * special.stdtrit(df, tail)


def _normal_from_student(t: Array, df: float) -> Array:
    """Return the normal score of a value of Student's law."""
    tail = np.maximum(special.stdtr(df, -np.abs(t)), _TINY)
    return -np.sign(t) * special.ndtri(tail)


@dataclass(frozen=True)
class Elliptical:
    """The transform of a Student copula, or of a Gaussian one if ``df`` is None.

    The copula is that of L w, where L is the Cholesky factor of ``correlation`` and w is spherical. In a Student w,
    given the first k coordinates, the next is Student with df + k degrees of freedom and scale² (df + Σw²) / (df + k).
    """

    correlation: Array  # (d, d)
    df: float | None = None

    def reordered(self, order: Array) -> "Elliptical":
        return Elliptical(self.correlation[np.ix_(order, order)], self.df)

    def from_normal(self, Z: Array) -> Array:
        factor = np.linalg.cholesky(self.correlation)
        if self.df is None:
            return Z @ factor.T
        W = np.empty_like(Z)
        squares = np.full(len(Z), float(self.df))  # df + Σw²
        for k in range(Z.shape[1]):
            scale = np.sqrt(squares / (self.df + k))
            W[:, k] = _student_from_normal(Z[:, k], self.df + k) * scale
            squares += W[:, k] ** 2
        return _normal_from_student(W @ factor.T, self.df)

    def to_normal(self, scores: Array) -> Array:
        factor = np.linalg.cholesky(self.correlation)
        if self.df is None:
            return linalg.solve_triangular(factor, scores.T, lower=True).T
        W = linalg.solve_triangular(factor, _student_from_normal(scores, self.df).T, lower=True).T
        Z = np.empty_like(W)
        squares = np.full(len(W), float(self.df))  # df + Σw²
        for k in range(W.shape[1]):
            scale = np.sqrt(squares / (self.df + k))
            Z[:, k] = _normal_from_student(W[:, k] / scale, self.df + k)
            squares += W[:, k] ** 2
        return Z


@dataclass(frozen=True)
class Archimedean:
    """The transform of a copula C(u) = ψ(Σ tᵢ), where tᵢ = ψ⁻¹(uᵢ). A family supplies ψ, in logarithms.

    Given k inputs whose t sum to s, the next has the cdf p = ψ⁽ᵏ⁾(s + t) / ψ⁽ᵏ⁾(s), with ψ⁽ᵏ⁾ the k-th derivative.
    """

    theta: float

    def reordered(self, order: Array) -> Self:
        return self  # the copula is the same in any order

    def log_generator(self, log_u: Array) -> Array:
        """Return log t, with t = ψ⁻¹(u)."""
        raise NotImplementedError

    def log_inverse(self, log_t: Array) -> Array:
        """Return log u, with u = ψ(t)."""
        raise NotImplementedError

    def log_conditional(self, k: int, log_s: Array, log_t: Array) -> Array:
        """Return log p, the conditional cdf of an input at t, given k earlier ones whose t sum to s."""
        raise NotImplementedError

    def solve_conditional(self, k: int, log_s: Array, log_p: Array) -> Array:
        """Return the log t at which ``log_conditional`` is ``log_p``, by bisection in a bracket far wider than s."""
        low = np.minimum(log_s, 0) - 60
        high = np.maximum(log_s, 0) + 60
        return solve_increasing(lambda log_t: -self.log_conditional(k, log_s, log_t), -log_p, low, high, steps=44)

    def from_normal(self, Z: Array) -> Array:
        log_p = _log_probabilities(Z)
        scores = Z.copy()  # the first column stays as it is
        log_s = self.log_generator(log_p[:, 0])
        for k in range(1, Z.shape[1]):
            log_t = self.solve_conditional(k, log_s, log_p[:, k])
            log_u = np.minimum(self.log_inverse(log_t), -_TINY)
            scores[:, k] = special.ndtri_exp(log_u)
            log_s = np.logaddexp(log_s, log_t)
        return scores

    def to_normal(self, scores: Array) -> Array:
        log_t = self.log_generator(_log_probabilities(scores))
        log_s = np.logaddexp.accumulate(log_t, axis=1)
        Z = scores.copy()  # the first column stays as it is
        for k in range(1, Z.shape[1]):
            log_p = self.log_conditional(k, log_s[:, k - 1], log_t[:, k])
            Z[:, k] = special.ndtri_exp(np.clip(log_p, -_LARGEST_EXPONENT, -_TINY))
        return Z


def _log_probabilities(normals: Array) -> Array:
    """Return log Φ of each value."""
    return special.log_ndtr(np.clip(normals, -_LARGEST_FOR_ARCHIMEDEAN, _LARGEST_FOR_ARCHIMEDEAN))


def _log_expm1(x: Array) -> Array:
    """Return log(eˣ − 1), without overflow."""
    return x + np.log(-np.expm1(-x))


class Clayton(Archimedean):
    """Clayton's family: ψ(t) = (1 + t)^(−1/θ), so that p = (1 + t / (1 + s))^−(1/θ + k)."""

    def log_generator(self, log_u: Array) -> Array:
        return _log_expm1(-self.theta * log_u)

    def log_inverse(self, log_t: Array) -> Array:
        return -np.logaddexp(0, log_t) / self.theta

    def log_conditional(self, k: int, log_s: Array, log_t: Array) -> Array:
        return -(1 / self.theta + k) * np.logaddexp(0, log_t - np.logaddexp(0, log_s))

    def solve_conditional(self, k: int, log_s: Array, log_p: Array) -> Array:
        return np.logaddexp(0, log_s) + _log_expm1(-log_p / (1 / self.theta + k))


class Gumbel(Archimedean):
    """Gumbel's family: ψ(t) = exp(−x) with x = t^(1/θ), so that |ψ⁽ᵏ⁾| = ψ t⁻ᵏ x Qₖ(x) for a polynomial Qₖ."""

    def log_generator(self, log_u: Array) -> Array:
        return self.theta * np.log(-log_u)

    def log_inverse(self, log_t: Array) -> Array:
        return -np.exp(log_t / self.theta)

    def log_conditional(self, k: int, log_s: Array, log_t: Array) -> Array:
        power = 1 / self.theta
        Q = self._polynomial(k)
        log_growth = np.logaddexp(0, log_t - log_s)  # log((s + t) / s)
        x = np.exp(power * log_s)  # at s
        rise = x * np.expm1(power * log_growth)  # of x, from s to s + t
        return -rise + (power - k) * log_growth + np.log(Q(x + rise) / Q(x))

    def _polynomial(self, k: int) -> Polynomial:
        """Return Qₖ. Differentiating gives Pₖ = x Qₖ by P₁ = x / θ and Pⱼ₊₁ = (j + x / θ) Pⱼ − x Pⱼ′ / θ."""
        power = 1 / self.theta
        x = Polynomial([0, 1])
        P = power * x
        for j in range(1, k):
            P = (j + power * x) * P - power * x * P.deriv()
        return Polynomial(P.coef[1:])


class Frank(Archimedean):
    """Frank's family: ψ(t) = −log(1 − w) / θ with w = (1 − e^−θ) e^−t.

    Then |ψ⁽ᵏ⁾| ∝ w Aₖ(w) / (1 − w)ᵏ for an Eulerian polynomial Aₖ. A number between 0 and 1 is computed directly where
    it is under a half, and through its complement elsewhere. ``np.where`` evaluates both, so the other one is capped.
    """

    def _w(self, t: Array) -> Array:
        return -np.expm1(-self.theta) * np.exp(-t)

    def _one_minus_w(self, t: Array) -> Array:
        return -np.expm1(-t) + np.exp(-self.theta - t)

    def log_generator(self, log_u: Array) -> Array:
        # t = −log(ratio), with ratio = (e^−θu − 1) / (e^−θ − 1).
        u = np.exp(log_u)
        denominator = np.expm1(-self.theta)
        ratio = np.expm1(-self.theta * u) / denominator
        complement = np.exp(-self.theta * u) * np.expm1(self.theta * np.expm1(log_u)) / denominator
        t = np.where(ratio < 0.5, -np.log(ratio), -np.log1p(-np.minimum(complement, 0.6)))
        return np.log(t)

    def log_inverse(self, log_t: Array) -> Array:
        t = np.minimum(np.exp(log_t), _LARGEST_EXPONENT)
        w = self._w(t)
        log_one_minus_w = np.where(w < 0.5, np.log1p(-np.minimum(w, 0.5)), np.log(self._one_minus_w(t)))
        u = -log_one_minus_w / self.theta
        complement = np.log1p(-np.expm1(self.theta) * np.expm1(-t)) / self.theta
        return np.where(u < 0.5, np.log(u), np.log1p(-np.minimum(complement, 0.6)))

    def log_conditional(self, k: int, log_s: Array, log_t: Array) -> Array:
        A = _eulerian_polynomial(k)
        s = np.exp(log_s)
        t = np.exp(log_t)
        w = self._w(s)  # at s + t it is w e^−t
        log_growth = np.log1p(-w * np.expm1(-t) / self._one_minus_w(s))  # of 1 − w, from s to s + t
        return -t - k * log_growth + np.log(A(w * np.exp(-t)) / A(w))


def _eulerian_polynomial(k: int) -> Polynomial:
    """Return Aₖ, by A₁ = 1 and Aⱼ₊₁ = (1 + (j − 1) x) Aⱼ + x (1 − x) Aⱼ′."""
    x = Polynomial([0, 1])
    A = Polynomial([1])
    for j in range(1, k):
        A = (1 + (j - 1) * x) * A + x * (1 - x) * A.deriv()
    return A


class _MarginTable(NamedTuple):
    """Some rising values of one coordinate of a kernel density, and their normal scores under its margin."""

    scores: Array
    values: Array


@dataclass(frozen=True)
class SmoothedEmpirical:
    """The transform of the copula of a Gaussian kernel density, with Silverman's bandwidth.

    The work is done on *whitened* values, in which every kernel is a standard normal. The law of a coordinate, given
    those before it, is then a mixture of unit normals, weighted by how near each kernel is to those earlier ones.
    """

    centres: Array  # (kernels, d): the normal scores of the measurements

    def reordered(self, order: Array) -> "SmoothedEmpirical":
        if np.all(np.diff(order) > 0):
            return self  # with its tables, which are slow to make
        return SmoothedEmpirical(self.centres[:, order])

    @cached_property
    def _factor(self) -> Array:
        """The Cholesky factor of a kernel's covariance."""
        return silverman_factor(*self.centres.shape) * np.linalg.cholesky(np.cov(self.centres.T))

    def _whitened(self, values: Array) -> Array:
        return linalg.solve_triangular(self._factor, values.T, lower=True).T

    @cached_property
    def _white_centres(self) -> Array:
        return self._whitened(self.centres)

    @cached_property
    def _margins(self) -> list[_MarginTable]:
        """The margins of the kernel density, which is wider than a standard normal."""
        tables = []
        for centres, bandwidth in zip(self.centres.T, np.linalg.norm(self._factor, axis=1)):
            value_at_score = KernelDensity(centres, bandwidth).inverse
            tables.append(_MarginTable(value_at_score.x, value_at_score(value_at_score.x)))
        return tables

    def from_normal(self, Z: Array) -> Array:
        white = self._sweep(np.clip(Z, -_LARGEST_FOR_KERNELS, _LARGEST_FOR_KERNELS), from_normal=True)
        values = white @ self._factor.T
        scores = [np.interp(x, margin.values, margin.scores) for x, margin in zip(values.T, self._margins)]
        return np.column_stack(scores)

    def to_normal(self, scores: Array) -> Array:
        values = [np.interp(z, margin.scores, margin.values) for z, margin in zip(scores.T, self._margins)]
        return self._sweep(self._whitened(np.column_stack(values)), from_normal=False)

    def _sweep(self, given: Array, from_normal: bool) -> Array:
        """Map independent normals to whitened values, or the other way, one coordinate after another."""
        kernels = len(self.centres)
        result = np.empty_like(given)
        step = max(_BLOCK // kernels, 1)
        for start in range(0, len(given), step):
            rows = slice(start, start + step)
            log_weights = np.zeros((len(given[rows]), kernels))
            for k, centres in enumerate(self._white_centres.T):
                weights = special.softmax(log_weights, axis=1)
                if from_normal:
                    white = _mixture_quantile(given[rows, k], weights, centres)
                    result[rows, k] = white
                else:
                    white = given[rows, k]
                    result[rows, k] = _mixture_score(white, weights, centres)[0]
                log_weights -= (white[:, None] - centres) ** 2 / 2
        return result


def _mixture_score(x: Array, weights: Array, centres: Array) -> tuple[Array, Array]:
    """Return the normal score of each x under its own mixture of unit normals, and the slope of that score in x.

    The mixtures share their ``centres``, shape (kernels,). Their ``weights`` have shape (n, kernels).
    """
    offsets = x[:, None] - centres
    side = np.where(x > weights @ centres, -1.0, 1.0)  # above the mean, the upper tail keeps the digits
    tail = np.sum(weights * special.ndtr(side[:, None] * offsets), axis=1)
    score = side * special.ndtri(np.clip(tail, _TINY, 1 - 1e-16))
    slope = np.sum(weights * np.exp(-(offsets**2) / 2), axis=1) * np.exp(score**2 / 2)  # the density over φ(score)
    return score, slope


def _mixture_quantile(z: Array, weights: Array, centres: Array) -> Array:
    """Return the x at which ``_mixture_score`` is ``z``, by Newton's method, with bisection where that overshoots."""
    low = centres.min() + z
    high = centres.max() + z
    mean = weights @ centres
    std = np.sqrt(1 + weights @ centres**2 - mean**2)
    x = np.clip(mean + z * std, low, high)
    active = np.arange(len(z))  # the points that have not converged
    for iteration in range(_MOST_STEPS):
        score, slope = _mixture_score(x[active], weights[active], centres)
        error = score - z[active]
        unconverged = np.abs(error) > _SCORE_TOLERANCE
        active = active[unconverged]
        if not len(active):
            break
        error = error[unconverged]
        low[active] = np.where(error < 0, x[active], low[active])
        high[active] = np.where(error > 0, x[active], high[active])
        newton = x[active] - error / np.maximum(slope[unconverged], _TINY)
        take_newton = (newton > low[active]) & (newton < high[active]) & (iteration < _NEWTON_STEPS)
        x[active] = np.where(take_newton, newton, (low[active] + high[active]) / 2)
    return x


def log_copula_density(transform: Any, scores: Array) -> Array:
    """Return the logarithm of the copula's density at these normal scores, shape (n,).

    With Z = to_normal(scores), the density is Π φ(Zₖ) / φ(scoreₖ) times the Jacobian. That is triangular, so only its
    diagonal is needed, which is found by forward differences.
    """
    step = 1e-5
    Z = transform.to_normal(scores)
    total = np.sum(scores**2 - Z**2, axis=1) / 2
    for k, direction in enumerate(np.eye(scores.shape[1])):
        slope = (transform.to_normal(scores + step * direction)[:, k] - Z[:, k]) / step
        total += np.log(np.maximum(slope, _TINY))
    return total
