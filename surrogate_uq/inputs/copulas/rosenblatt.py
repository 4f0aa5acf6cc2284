"""Rosenblatt transforms of the copula families, between independent normals and dependent normal scores.

Working on normal scores instead of uniforms keeps both tails accurate.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.polynomial import Polynomial
from scipy import linalg, special

from ...core.numeric import Array, solve_increasing
from ..laws.nonparametric import KernelDensity, silverman_factor


def _student_from_normal(z: Array, df: float) -> Array:
    return -np.sign(z) * special.stdtrit(df, special.ndtr(-np.minimum(np.abs(z), 20)))


def _normal_from_student(t: Array, df: float) -> Array:
    return -np.sign(t) * special.ndtri(np.maximum(special.stdtr(df, -np.abs(t)), 1e-300))


@dataclass(frozen=True)
class Elliptical:
    """Gaussian (``df`` is None) or Student."""

    correlation: Array
    df: float | None = None

    def reordered(self, order: Array) -> "Elliptical":
        return Elliptical(self.correlation[np.ix_(order, order)], self.df)

    def from_normal(self, Z: Array) -> Array:
        factor = np.linalg.cholesky(self.correlation)
        if self.df is None:
            return Z @ factor.T
        # Given the first k coordinates, the next is Student with df + k and scale² (df + Σw²) / (df + k).
        W, squares = np.empty_like(Z), np.full(len(Z), float(self.df))
        for k in range(Z.shape[1]):
            W[:, k] = _student_from_normal(Z[:, k], self.df + k) * np.sqrt(squares / (self.df + k))
            squares += W[:, k] ** 2
        return _normal_from_student(W @ factor.T, self.df)

    def to_normal(self, scores: Array) -> Array:
        values = scores if self.df is None else _student_from_normal(scores, self.df)
        W = linalg.solve_triangular(np.linalg.cholesky(self.correlation), values.T, lower=True).T
        if self.df is None:
            return W
        Z, squares = np.empty_like(W), np.full(len(W), float(self.df))
        for k in range(W.shape[1]):
            Z[:, k] = _normal_from_student(W[:, k] / np.sqrt(squares / (self.df + k)), self.df + k)
            squares += W[:, k] ** 2
        return Z


@dataclass(frozen=True)
class Archimedean:
    """C(u) = ψ(Σ ψ⁻¹(uᵢ)). Given k inputs whose generators sum to s, the next has cdf ψ⁽ᵏ⁾(s + t) / ψ⁽ᵏ⁾(s)."""

    theta: float

    def reordered(self, order: Array) -> Self:
        return self  # exchangeable

    def log_generator(self, log_u: Array) -> Array:
        """log t, with t = ψ⁻¹(u)."""
        raise NotImplementedError

    def log_inverse(self, log_t: Array) -> Array:
        """log u, with u = ψ(t)."""
        raise NotImplementedError

    def log_conditional(self, k: int, log_s: Array, log_t: Array) -> Array:
        raise NotImplementedError

    def solve_conditional(self, k: int, log_s: Array, log_p: Array) -> Array:
        low, high = np.minimum(log_s, 0) - 60, np.maximum(log_s, 0) + 60
        return solve_increasing(lambda log_t: -self.log_conditional(k, log_s, log_t), -log_p, low, high, 44)

    def from_normal(self, Z: Array) -> Array:
        log_p, scores = special.log_ndtr(np.clip(Z, -30, 30)), Z.copy()
        log_s = self.log_generator(log_p[:, 0])
        for k in range(1, Z.shape[1]):
            log_t = self.solve_conditional(k, log_s, log_p[:, k])
            scores[:, k] = special.ndtri_exp(np.minimum(self.log_inverse(log_t), -1e-300))
            log_s = np.logaddexp(log_s, log_t)
        return scores

    def to_normal(self, scores: Array) -> Array:
        log_t, Z = self.log_generator(special.log_ndtr(np.clip(scores, -30, 30))), scores.copy()
        log_s = np.logaddexp.accumulate(log_t, axis=1)
        for k in range(1, Z.shape[1]):
            Z[:, k] = special.ndtri_exp(np.clip(self.log_conditional(k, log_s[:, k - 1], log_t[:, k]), -700, -1e-300))
        return Z


def _log_expm1(x: Array) -> Array:
    return x + np.log(-np.expm1(-x))


class Clayton(Archimedean):
    """ψ(t) = (1 + t)^(−1/θ)."""

    def log_generator(self, log_u: Array) -> Array:
        return _log_expm1(-self.theta * log_u)

    def log_inverse(self, log_t: Array) -> Array:
        return -np.logaddexp(0, log_t) / self.theta

    def log_conditional(self, k: int, log_s: Array, log_t: Array) -> Array:
        return -(1 / self.theta + k) * np.logaddexp(0, log_t - np.logaddexp(0, log_s))

    def solve_conditional(self, k: int, log_s: Array, log_p: Array) -> Array:
        return np.logaddexp(0, log_s) + _log_expm1(-log_p / (1 / self.theta + k))


class Gumbel(Archimedean):
    """ψ(t) = exp(−x) with x = t^(1/θ); |ψ⁽ᵏ⁾| = ψ t⁻ᵏ x Qₖ(x) for a polynomial Qₖ."""

    def log_generator(self, log_u: Array) -> Array:
        return self.theta * np.log(-log_u)

    def log_inverse(self, log_t: Array) -> Array:
        return -np.exp(log_t / self.theta)

    def log_conditional(self, k: int, log_s: Array, log_t: Array) -> Array:
        power, x = 1 / self.theta, Polynomial([0, 1])
        P = power * x
        for j in range(1, k):
            P = (j + power * x) * P - power * x * P.deriv()
        Q = Polynomial(P.coef[1:])
        growth, start = np.logaddexp(0, log_t - log_s), np.exp(power * log_s)
        step = start * np.expm1(power * growth)
        return -step + (power - k) * growth + np.log(Q(start + step) / Q(start))


class Frank(Archimedean):
    """ψ(t) = −log(1 − w) / θ with w = (1 − e^−θ) e^−t; |ψ⁽ᵏ⁾| ∝ w Aₖ(w) / (1 − w)ᵏ for an Eulerian polynomial Aₖ."""

    def _one_minus_w(self, t: Array) -> Array:
        return -np.expm1(-t) + np.exp(-self.theta - t)

    def log_generator(self, log_u: Array) -> Array:
        u, total = np.exp(log_u), np.expm1(-self.theta)
        ratio = np.expm1(-self.theta * u) / total
        deficit = np.exp(-self.theta * u) * np.expm1(self.theta * np.expm1(log_u)) / total  # 1 − ratio
        return np.log(np.where(ratio < 0.5, -np.log(ratio), -np.log1p(-np.minimum(deficit, 0.6))))

    def log_inverse(self, log_t: Array) -> Array:
        t = np.minimum(np.exp(log_t), 700)
        w = -np.expm1(-self.theta) * np.exp(-t)
        u = -np.where(w < 0.5, np.log1p(-np.minimum(w, 0.5)), np.log(self._one_minus_w(t))) / self.theta
        complement = np.log1p(-np.expm1(self.theta) * np.expm1(-t)) / self.theta
        return np.where(u < 0.5, np.log(u), np.log1p(-np.minimum(complement, 0.6)))

    def log_conditional(self, k: int, log_s: Array, log_t: Array) -> Array:
        x, A = Polynomial([0, 1]), Polynomial([1])
        for j in range(1, k):
            A = (1 + (j - 1) * x) * A + x * (1 - x) * A.deriv()
        s, t = np.exp(log_s), np.exp(log_t)
        w = -np.expm1(-self.theta) * np.exp(-s)
        return -t - k * np.log1p(-w * np.expm1(-t) / self._one_minus_w(s)) + np.log(A(w * np.exp(-t)) / A(w))


@dataclass(frozen=True)
class SmoothedEmpirical:
    """The copula of a Gaussian kernel density on the data's normal scores, shape (n, d)."""

    centres: Array

    def reordered(self, order: Array) -> "SmoothedEmpirical":
        return self if np.all(np.diff(order) > 0) else SmoothedEmpirical(self.centres[:, order])

    @cached_property
    def _parts(self) -> tuple[Array, Array, list[Any]]:
        """The kernel's Cholesky factor, the centres in its units, and each margin as a table."""
        factor = silverman_factor(*self.centres.shape) * np.linalg.cholesky(np.cov(self.centres.T))
        margins = [KernelDensity(c, width) for c, width in zip(self.centres.T, np.linalg.norm(factor, axis=1))]
        tables = [(margin.inverse.x, margin.inverse(margin.inverse.x)) for margin in margins]
        return factor, linalg.solve_triangular(factor, self.centres.T, lower=True).T, tables

    def _sweep(self, values: Array, invert: bool) -> Array:
        """In the kernel's units each conditional law is a mixture of unit normals with updated weights."""
        centres, result = self._parts[1], np.empty_like(values)
        step = max(500_000 // len(centres), 1)
        for start in range(0, len(values), step):
            block = values[start : start + step]
            log_weights = np.zeros((len(block), len(centres)))
            for k, column in enumerate(centres.T):
                weights = special.softmax(log_weights, axis=1)
                if invert:
                    position = result[start : start + step, k] = _mixture_quantile(block[:, k], weights, column)
                else:
                    position = block[:, k]
                    result[start : start + step, k] = _mixture_score(position, weights, column)[0]
                log_weights -= (position[:, None] - column) ** 2 / 2
        return result

    def from_normal(self, Z: Array) -> Array:
        factor, _, tables = self._parts
        values = self._sweep(np.clip(Z, -10, 10), invert=True) @ factor.T
        return np.column_stack([np.interp(v, x, scores) for v, (scores, x) in zip(values.T, tables)])

    def to_normal(self, scores: Array) -> Array:
        factor, _, tables = self._parts
        values = np.column_stack([np.interp(z, *table) for z, table in zip(scores.T, tables)])
        return self._sweep(linalg.solve_triangular(factor, values.T, lower=True).T, invert=False)


def _mixture_score(x: Array, weights: Array, centres: Array) -> tuple[Array, Array]:
    """Φ⁻¹ of the mixture's cdf at x, and its slope."""
    gaps = x[:, None] - centres
    side = np.where(x > weights @ centres, -1.0, 1.0)
    tail = np.clip(np.sum(weights * special.ndtr(side[:, None] * gaps), axis=1), 1e-300, 1 - 1e-16)
    score = side * special.ndtri(tail)
    return score, np.sum(weights * np.exp(-(gaps**2) / 2), axis=1) * np.exp(score**2 / 2)


def _mixture_quantile(z: Array, weights: Array, centres: Array) -> Array:
    """Newton's method on the normal score, falling back on bisection when a step leaves the bracket."""
    mean = weights @ centres
    low, high = centres.min() + z, centres.max() + z
    x = np.clip(mean + z * np.sqrt(1 + weights @ centres**2 - mean**2), low, high)
    active = np.arange(len(z))
    for iteration in range(80):
        score, slope = _mixture_score(x[active], weights[active], centres)
        error = score - z[active]
        unsettled = np.abs(error) > 1e-8
        active, error, slope = active[unsettled], error[unsettled], slope[unsettled]
        if not len(active):
            break
        low[active] = np.where(error < 0, x[active], low[active])
        high[active] = np.where(error > 0, x[active], high[active])
        step = x[active] - error / np.maximum(slope, 1e-300)
        newton = (step > low[active]) & (step < high[active]) & (iteration < 20)
        x[active] = np.where(newton, step, (low[active] + high[active]) / 2)
    return x


def log_copula_density(transform: Any, scores: Array) -> Array:
    """From the Jacobian of the Rosenblatt transform, which is triangular."""
    step, Z = 1e-5, transform.to_normal(scores)
    total = np.sum(scores**2 - Z**2, axis=1) / 2
    for k, unit in enumerate(np.eye(scores.shape[1])):
        total += np.log(np.maximum((transform.to_normal(scores + step * unit)[:, k] - Z[:, k]) / step, 1e-300))
    return total
