"""Distributions given by a table or a sample instead of parameters."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import interpolate, optimize, special

from ...core.errors import require
from ...core.numeric import Array

_BLOCK = 2_000_000  # points times kernels held at once


class Empirical:
    """Equal mass on each measurement."""

    def __init__(self, sample: Array) -> None:
        self.sample, self.atoms = np.sort(sample), np.unique(sample)

    def support(self) -> tuple[float, float]:
        return self.sample[0], self.sample[-1]

    def pdf(self, x: Any) -> Any:
        return self.cdf(x) - np.searchsorted(self.sample, x, side="left") / len(self.sample)

    def cdf(self, x: Any) -> Any:
        return np.searchsorted(self.sample, x, side="right") / len(self.sample)

    def sf(self, x: Any) -> Any:
        return 1 - self.cdf(x)

    def ppf(self, q: Any) -> Any:
        rank = np.ceil(np.asarray(q) * len(self.sample) - 1e-9).astype(int)
        return self.sample[np.clip(rank - 1, 0, len(self.sample) - 1)]

    def isf(self, q: Any) -> Any:
        return self.ppf(1 - np.asarray(q))


class Levels:
    """The given masses on 0, 1, 2..."""

    def __init__(self, masses: Array) -> None:
        self.masses, self.cumulative = masses, np.concatenate([[0], np.cumsum(masses)[:-1], [1]])

    def support(self) -> tuple[float, float]:
        return 0.0, len(self.masses) - 1.0

    def pmf(self, x: Any) -> Any:
        return self.cdf(x) - self.cdf(np.nextafter(x, -np.inf))

    def cdf(self, x: Any) -> Any:
        return self.cumulative[np.clip(np.floor(x) + 1, 0, len(self.masses)).astype(int)]

    def sf(self, x: Any) -> Any:
        return 1 - self.cdf(x)

    def ppf(self, q: Any) -> Any:
        return np.searchsorted(self.cumulative[1:-1], q).astype(float)

    def isf(self, q: Any) -> Any:
        return self.ppf(1 - np.asarray(q))


class Tabulated:
    """A law through points (x, Φ⁻¹(F(x))), joined linearly."""

    def __init__(self, x: Array, scores: Array, discrete: bool = False) -> None:
        self.x, self.scores, self.discrete = x, scores, discrete

    def support(self) -> tuple[float, float]:
        return self.x[0], self.x[-1]

    def _score(self, x: Any) -> Any:
        return np.interp(x, self.x, self.scores, left=-np.inf, right=np.inf)

    def _value(self, score: Any) -> Any:
        if self.discrete:
            return self.x[np.minimum(np.searchsorted(self.scores, score), len(self.x) - 1)]
        return np.interp(score, self.scores, self.x)

    def pdf(self, x: Any) -> Any:
        if self.discrete:
            return self.cdf(x) - self.cdf(np.nextafter(x, -np.inf))
        step = 1e-4 * (self._value(1.0) - self._value(-1.0))
        return (self.cdf(np.asarray(x) + step) - self.cdf(np.asarray(x) - step)) / (2 * step)

    def cdf(self, x: Any) -> Any:
        return special.ndtr(self._score(x))

    def sf(self, x: Any) -> Any:
        return special.ndtr(-self._score(x))

    def ppf(self, q: Any) -> Any:
        return self._value(special.ndtri(q))

    def isf(self, q: Any) -> Any:
        return self._value(-special.ndtri(q))


def silverman_factor(n: int, d: int) -> float:
    return float((n * (d + 2) / 4) ** (-1 / (d + 4)))


class KernelDensity:
    """Gaussian kernels; mass that would fall beyond a bound is reflected back inside."""

    def __init__(self, sample: Array, bandwidth: float, low: float = -np.inf, high: float = np.inf) -> None:
        self.bandwidth, self.low, self.high, self.sample = bandwidth, low, high, sample
        mirrored = [2 * bound - sample for bound in (low, high) if np.isfinite(bound)]
        self.centres = np.concatenate([sample, *mirrored])
        self.total = self._mass(low, high)

    def support(self) -> tuple[float, float]:
        return self.low, self.high

    def _summed(self, term: Any, *points: Any) -> Any:
        arrays = np.broadcast_arrays(*(np.asarray(x, dtype=float) for x in points))
        flat, step = [a.ravel() for a in arrays], max(_BLOCK // len(self.centres), 1)
        parts = [
            term(*((x[i : i + step, None] - self.centres) / self.bandwidth for x in flat)).sum(axis=1)
            for i in range(0, max(len(flat[0]), 1), step)
        ]
        return np.concatenate(parts).reshape(arrays[0].shape)[()]

    def _mass(self, start: Any, end: Any) -> Any:
        def between(a: Array, b: Array) -> Array:
            side = np.where(a > 0, -1.0, 1.0)  # mirror the upper tail, where Φ has no digits left
            return side * (special.ndtr(side * b) - special.ndtr(side * a))

        return self._summed(between, start, end)

    def pdf(self, x: Any) -> Any:
        x = np.asarray(x, dtype=float)
        density = self._summed(lambda t: np.exp(-(t**2) / 2), x) / (np.sqrt(2 * np.pi) * self.bandwidth * self.total)
        return np.where((x >= self.low) & (x <= self.high), density, 0.0)[()]

    def cdf(self, x: Any) -> Any:
        return self._mass(self.low, np.clip(x, self.low, self.high)) / self.total

    def sf(self, x: Any) -> Any:
        return self._mass(np.clip(x, self.low, self.high), self.high) / self.total

    @cached_property
    def inverse(self) -> Any:
        reach = 12 * self.bandwidth
        start, end = max(self.low, self.sample.min() - reach), min(self.high, self.sample.max() + reach)
        near_ends = (end - start) * np.geomspace(1e-13, 1e-3, 60)
        near_data = np.quantile(self.sample, np.linspace(0, 1, 500))
        x = np.unique(np.concatenate([np.linspace(start, end, 2000), start + near_ends, end - near_ends, near_data]))
        below, above = self.cdf(x), self.sf(x)
        scores = np.where(below < above, special.ndtri(below), -special.ndtri(above))
        x, scores = x[np.isfinite(scores)], scores[np.isfinite(scores)]
        rising = np.concatenate([[True], scores[1:] > np.maximum.accumulate(scores)[:-1] + 1e-9])
        return interpolate.PchipInterpolator(scores[rising], x[rising])

    def _value(self, score: Any) -> Any:
        x = self.inverse(np.clip(score, self.inverse.x[0], self.inverse.x[-1]))
        return np.where(np.isinf(score), np.where(score < 0, self.low, self.high), x)[()]

    def ppf(self, q: Any) -> Any:
        return self._value(special.ndtri(q))

    def isf(self, q: Any) -> Any:
        return self._value(-special.ndtri(q))


class BoundedMaxEntropy:
    """The density ∝ exp(a t + b t²) on [low, high], t = (x − mean) / scale, that has the given moments."""

    def __init__(self, low: float, high: float, mean: float, std: float | None) -> None:
        self.low, self.high, self.centre = low, high, mean
        self.scale = std or min(mean - low, high - mean)
        start, end = max((low - mean) / self.scale, -60), min((high - mean) / self.scale, 60)
        self.edges = start + (end - start) * (1 - np.cos(np.linspace(0, np.pi, 4001))) / 2
        self.rule = special.roots_legendre(6)
        half = np.diff(self.edges)[:, None] / 2
        t, weights = (self.edges[:-1, None] + half * (1 + self.rule[0])).ravel(), (half * self.rule[1]).ravel()
        features = np.stack([t, t**2 - 1]) if std else t[None]

        def tilted(multipliers: Array) -> tuple[float, Array, Array]:
            """log Z, the convex dual of the entropy, with its gradient and Hessian."""
            log_terms = multipliers @ features + np.log(weights)
            log_total = special.logsumexp(log_terms)
            mass = np.exp(log_terms - log_total)
            first = features @ mass
            return log_total, first, (features * mass) @ features.T - np.outer(first, first)

        best = optimize.minimize(
            lambda m: tilted(m)[:2], [0.0, -0.5][: len(features)], jac=True, hess=lambda m: tilted(m)[2],
            method="trust-exact", options={"gtol": 1e-10, "maxiter": 500},
        )  # fmt: skip
        require(np.abs(best.jac).max() < 1e-6, "no maximum-entropy law was found: std is too near its largest value.")
        self.a, self.b = best.x[0], best.x[1] if std else 0.0
        self.log_total = best.fun + self.b
        cells = self._integral(self.edges[:-1], self.edges[1:])
        self.below = np.concatenate([[0], np.cumsum(cells)])
        self.above = np.concatenate([np.cumsum(cells[::-1])[::-1], [0]])

    def support(self) -> tuple[float, float]:
        return self.low, self.high

    def _density(self, t: Any) -> Any:
        return np.exp(self.a * t + self.b * t**2 - self.log_total)

    def _integral(self, start: Array, end: Array) -> Array:
        half = np.asarray((end - start) / 2)
        return self._density(np.asarray(start)[..., None] + half[..., None] * (1 + self.rule[0])) @ self.rule[1] * half

    def _locate(self, x: Any) -> tuple[Array, Array]:
        t = np.clip((np.asarray(x, dtype=float) - self.centre) / self.scale, self.edges[0], self.edges[-1])
        return t, np.clip(np.searchsorted(self.edges, t) - 1, 0, len(self.edges) - 2)

    def pdf(self, x: Any) -> Any:
        x = np.asarray(x, dtype=float)
        return np.where((x >= self.low) & (x <= self.high), self._density(self._locate(x)[0]) / self.scale, 0.0)[()]

    def cdf(self, x: Any) -> Any:
        t, cell = self._locate(x)
        return np.minimum(self.below[cell] + self._integral(self.edges[cell], t), 1)

    def sf(self, x: Any) -> Any:
        t, cell = self._locate(x)
        return np.minimum(self.above[cell + 1] + self._integral(t, self.edges[cell + 1]), 1)

    def ppf(self, q: Any) -> Any:
        return np.clip(self.centre + self.scale * np.interp(q, self.below, self.edges), self.low, self.high)

    def isf(self, q: Any) -> Any:
        return np.clip(self.centre + self.scale * np.interp(q, self.above[::-1], self.edges[::-1]), self.low, self.high)
