"""Distributions given by a table or a sample instead of parameters. Each has a frozen SciPy law's main methods."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import interpolate, optimize, special

from ...core.errors import require
from ...core.numeric import Array

_BLOCK = 2_000_000  # points times kernels held at once
_DIFFERENCE = 1e-4  # of a tabulated law's central width, as the step from which its density is taken
_KERNEL_REACH = 12  # bandwidths beyond the sample, where a kernel's tail is 1e-33
_MAX_ENTROPY_REACH = 60  # scales from the mean, beyond which even an exponential tail is 1e-26
_MAX_ENTROPY_EDGES = 4001
_GAUSS_POINTS = 6  # in each cell between those edges


class Empirical:
    """The law that gives each measurement an equal mass."""

    def __init__(self, sample: Array) -> None:
        self.sample = np.sort(sample)
        self.atoms = np.unique(sample)

    def support(self) -> tuple[float, float]:
        return self.sample[0], self.sample[-1]

    def pdf(self, x: Any) -> Any:
        return self.cdf(x) - np.searchsorted(self.sample, x, side="left") / len(self.sample)

    def cdf(self, x: Any) -> Any:
        return np.searchsorted(self.sample, x, side="right") / len(self.sample)

    def sf(self, x: Any) -> Any:
        return 1 - self.cdf(x)

    def ppf(self, q: Any) -> Any:
        rank = np.ceil(np.asarray(q) * len(self.sample) - 1e-9).astype(int)  # k / n gives rank k, despite rounding
        return self.sample[np.clip(rank - 1, 0, len(self.sample) - 1)]

    def isf(self, q: Any) -> Any:
        return self.ppf(1 - np.asarray(q))


class Levels:
    """The law of a category's index, which has the given masses on 0, 1, 2 and so on."""

    def __init__(self, masses: Array) -> None:
        self.masses = masses
        self.cumulative = np.concatenate([[0], np.cumsum(masses)[:-1], [1]])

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
        self.x = x
        self.scores = scores
        self.discrete = discrete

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
        step = _DIFFERENCE * (self._value(1.0) - self._value(-1.0))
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
    """Silverman's rule: a Gaussian kernel's bandwidth over the deviation, for n points in d dimensions."""
    return float((n * (d + 2) / 4) ** (-1 / (d + 4)))


class KernelDensity:
    """A Gaussian kernel density estimate. Mass that would fall beyond a bound is reflected back inside."""

    def __init__(self, sample: Array, bandwidth: float, low: float = -np.inf, high: float = np.inf) -> None:
        self.bandwidth = bandwidth
        self.low = low
        self.high = high
        self.sample = sample
        mirrored = [2 * bound - sample for bound in (low, high) if np.isfinite(bound)]
        self.centres = np.concatenate([sample, *mirrored])
        self.total = self._mass(low, high)

    def support(self) -> tuple[float, float]:
        return self.low, self.high

    def _summed(self, term: Any, *points: Any) -> Any:
        """The sum over the kernels of ``term``, which takes the ``points`` in bandwidths from a kernel's centre."""
        arrays = np.broadcast_arrays(*(np.asarray(x, dtype=float) for x in points))
        flat = [array.ravel() for array in arrays]
        step = max(_BLOCK // len(self.centres), 1)
        sums = []
        for start in range(0, max(len(flat[0]), 1), step):
            offsets = [(x[start : start + step, None] - self.centres) / self.bandwidth for x in flat]
            sums.append(term(*offsets).sum(axis=1))
        return np.concatenate(sums).reshape(arrays[0].shape)[()]

    def _mass(self, start: Any, end: Any) -> Any:
        """The kernels' summed mass from ``start`` to ``end``, where each kernel has 1 in all."""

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
        """The quantile function, as a monotone interpolant from normal scores to values."""
        reach = _KERNEL_REACH * self.bandwidth
        start = max(self.low, self.sample.min() - reach)
        end = min(self.high, self.sample.max() + reach)
        # The nodes are even, and closer where the score changes fast: at the bounds and among the data.
        even = np.linspace(start, end, 2000)
        from_an_end = (end - start) * np.geomspace(1e-13, 1e-3, 60)
        among_data = np.quantile(self.sample, np.linspace(0, 1, 500))
        x = np.unique(np.concatenate([even, start + from_an_end, end - from_an_end, among_data]))
        below = self.cdf(x)
        above = self.sf(x)
        scores = np.where(below < above, special.ndtri(below), -special.ndtri(above))
        finite = np.isfinite(scores)
        x = x[finite]
        scores = scores[finite]
        # Between distant kernels the score stands still, and the interpolant needs it to rise.
        rising = np.concatenate([[True], scores[1:] > np.maximum.accumulate(scores)[:-1] + 1e-9])
        return interpolate.PchipInterpolator(scores[rising], x[rising])

    def _value(self, score: Any) -> Any:
        x = self.inverse(np.clip(score, self.inverse.x[0], self.inverse.x[-1]))
        bound = np.where(score < 0, self.low, self.high)
        return np.where(np.isinf(score), bound, x)[()]

    def ppf(self, q: Any) -> Any:
        return self._value(special.ndtri(q))

    def isf(self, q: Any) -> Any:
        return self._value(-special.ndtri(q))


class BoundedMaxEntropy:
    """The density ∝ exp(a t + b t²) on [low, high], t = (x − mean) / scale, that has the given moments.

    Without ``std``, b is 0. Its probabilities are integrated cell by cell, with a Gauss-Legendre rule.
    """

    def __init__(self, low: float, high: float, mean: float, std: float | None) -> None:
        self.low = low
        self.high = high
        self.centre = mean
        self.scale = std or min(mean - low, high - mean)
        start = max((low - mean) / self.scale, -_MAX_ENTROPY_REACH)
        end = min((high - mean) / self.scale, _MAX_ENTROPY_REACH)
        # Chebyshev spacing makes the cells small at the bounds, where the density can be steep.
        self.edges = start + (end - start) * (1 - np.cos(np.linspace(0, np.pi, _MAX_ENTROPY_EDGES))) / 2
        self.gauss_nodes, self.gauss_weights = special.roots_legendre(_GAUSS_POINTS)
        multipliers, dual = self._multipliers(with_variance=bool(std))
        self.a = multipliers[0]
        self.b = 0.0
        if std:
            self.b = multipliers[1]
        self.log_total = dual + self.b  # the dual was of t² − 1, and the density has t²
        cells = self._integral(self.edges[:-1], self.edges[1:])
        self.below = np.concatenate([[0], np.cumsum(cells)])  # the probability under each edge
        self.above = np.concatenate([np.cumsum(cells[::-1])[::-1], [0]])

    def _multipliers(self, with_variance: bool) -> tuple[Array, float]:
        """The Lagrange multipliers for E[t] = 0 and E[t² − 1] = 0, and the least value of the entropy's dual, log Z."""
        half_widths = np.diff(self.edges)[:, None] / 2
        t = (self.edges[:-1, None] + half_widths * (1 + self.gauss_nodes)).ravel()
        weights = (half_widths * self.gauss_weights).ravel()
        if with_variance:
            features = np.stack([t, t**2 - 1])
            start = [0.0, -0.5]  # the normal law's
        else:
            features = t[None]
            start = [0.0]

        def dual(multipliers: Array) -> tuple[float, Array, Array]:
            """log Z, with its gradient and Hessian: the features' mean and covariance under the tilted law."""
            log_terms = multipliers @ features + np.log(weights)
            log_total = special.logsumexp(log_terms)
            mass = np.exp(log_terms - log_total)
            means = features @ mass
            return log_total, means, (features * mass) @ features.T - np.outer(means, means)

        best = optimize.minimize(
            lambda multipliers: dual(multipliers)[:2],
            start,
            jac=True,
            hess=lambda multipliers: dual(multipliers)[2],
            method="trust-exact",
            options={"gtol": 1e-10, "maxiter": 500},
        )
        require(np.abs(best.jac).max() < 1e-6, "no maximum-entropy law was found: std is too near its largest value.")
        return best.x, best.fun

    def support(self) -> tuple[float, float]:
        return self.low, self.high

    def _density(self, t: Any) -> Any:
        return np.exp(self.a * t + self.b * t**2 - self.log_total)

    def _integral(self, start: Array, end: Array) -> Array:
        """The probability between these values of t, which lie in one cell."""
        half_width = np.asarray((end - start) / 2)
        nodes = np.asarray(start)[..., None] + half_width[..., None] * (1 + self.gauss_nodes)
        return self._density(nodes) @ self.gauss_weights * half_width

    def _locate(self, x: Any) -> tuple[Array, Array]:
        """The standardised value t of each x, and the number of its cell."""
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
