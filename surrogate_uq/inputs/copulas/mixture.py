"""A Gaussian mixture: fitting it to weighted points, and the copula that it implies. Posteriors take this form."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from ...core.numeric import Array
from ..laws.law import Law
from .copula import Copula

_BLOCK = 200_000  # pairs of a point and a component that are held at once
_NEGLIGIBLE = 1e-18  # a component's weight, given the coordinates before


def _score(x: Array, weights: Array, means: Array, stds: Array) -> tuple[Array, Array]:
    """Φ⁻¹ of the cdf of mixtures on the line, with components along the first axis; and its slope."""
    z = (x - means) / stds
    tails = special.ndtr(-np.abs(z))
    below, above = (np.sum(weights * np.where(side, tails, 1 - tails), axis=0) for side in (z < 0, z >= 0))
    score = np.sign(above - below) * special.ndtri(np.maximum(np.minimum(below, above), 1e-300))
    return score, np.sum(weights / stds * np.exp(np.minimum(score**2 - z**2, 600) / 2), axis=0)


def _quantile(score: Array, weights: Array, means: Array, stds: Array) -> Array:
    """By Newton's steps, kept within a bracket."""
    each = means + stds * score
    low, high, x, open_ = each.min(axis=0), each.max(axis=0), np.sum(weights * each, axis=0), np.arange(len(score))
    for _ in range(60):
        found, slope = _score(x[open_], weights[:, open_], means[:, open_], stds[:, open_])
        miss = found - score[open_]
        open_, miss, slope = (values[np.abs(miss) > 1e-9] for values in (open_, miss, slope))
        if not len(open_):
            break
        low[open_], high[open_] = np.where(miss < 0, x[open_], low[open_]), np.where(miss > 0, x[open_], high[open_])
        step = x[open_] - miss / (slope + 1e-300)
        x[open_] = np.where((low[open_] < step) & (step < high[open_]), step, (low[open_] + high[open_]) / 2)
    return x


def _weighty(weights: Array, means: Array, stds: Array) -> tuple[Array, Array, Array]:
    """Only the components that count at each point: along a ridge, a few of many."""
    count = max(int(np.sum(weights > _NEGLIGIBLE, axis=0).max(initial=0)), 1)
    rows = np.argpartition(-weights, count - 1, axis=0)[:count]
    return np.take_along_axis(weights, rows, 0), np.take_along_axis(means, rows, 0), stds[rows, 0]


@dataclass(frozen=True)
class GaussianMixture:
    weights: Array
    means: Array  # (components, d)
    covariances: Array

    @classmethod
    def fitted(
        cls, points: Array, masses: Array, count: int, rng: np.random.Generator, steps: int = 25
    ) -> "GaussianMixture":
        """By expectation-maximisation. ``masses`` add up to 1."""
        rows = masses > 1e-6 * masses.mean()
        points, masses = points[rows], masses[rows] / masses[rows].sum()
        d, centre = points.shape[1], masses @ points
        whole = (points - centre).T * masses @ (points - centre) + 1e-18 * np.eye(d)
        root, effective = np.linalg.cholesky(whole), 1 / (masses @ masses)
        white = np.linalg.solve(root, (points - centre).T).T
        gaps, labels = np.full(len(points), np.inf), np.zeros(len(points), int)
        for k in range(count):  # k-means++
            odds = masses * (gaps if k else 1) + 1e-300
            squares = np.sum((white - white[rng.choice(len(points), p=odds / odds.sum())]) ** 2, axis=1)
            labels[squares < gaps], gaps = k, np.minimum(gaps, squares)
        # With the monomials of degree 2 at most, each half of a step is one matrix product.
        lifted, (i, j) = np.column_stack([np.ones(len(white)), white]), np.triu_indices(d + 1)
        monomials, shares = lifted[:, i] * lifted[:, j], np.eye(count)[:, labels] * masses
        for _ in range(steps if count > 1 else 1):
            moments = np.empty((len(shares), d + 1, d + 1))
            moments[:, i, j] = moments[:, j, i] = shares @ monomials
            moments = moments[moments[:, 0, 0] >= min(moments[:, 0, 0].max(), (d + 2) / effective)]
            sizes, means = moments[:, 0, 0], moments[:, 0, 1:] / moments[:, 0, :1]
            covariances = moments[:, 1:, 1:] / sizes[:, None, None] - means[:, :, None] * means[:, None]
            covariances += (1e-9 + 1e-7 * covariances) * np.eye(d)
            offsets = np.concatenate([-means[:, :, None], np.tile(np.eye(d), (len(means), 1, 1))], axis=2)
            forms = offsets.transpose(0, 2, 1) @ np.linalg.solve(covariances, offsets)
            forms[:, 0, 0] += np.linalg.slogdet(covariances)[1] - 2 * np.log(sizes)
            shares = (forms[:, i, j] * np.where(i == j, -0.5, -1)) @ monomials.T
            shares -= shares.max(axis=0)
            np.exp(np.maximum(shares, -60, out=shares), out=shares)
            shares *= masses / shares.sum(axis=0)
        return cls(sizes / sizes.sum(), centre + means @ root.T, root @ covariances @ root.T)

    @cached_property
    def roots(self) -> Array:
        return np.linalg.cholesky(self.covariances)

    def log_parts(self, points: Array) -> Array:
        """Each component's weighted log density, less the constant that a standard normal's has too."""
        Z = (points - self.means[:, None]) @ np.linalg.inv(self.roots).transpose(0, 2, 1)
        return (np.log(self.weights) - np.linalg.slogdet(self.roots)[1])[:, None] - np.einsum("cnd,cnd->cn", Z, Z) / 2

    def log_density(self, points: Array) -> Array:
        return np.concatenate([special.logsumexp(self.log_parts(part), axis=0) for part in self._blocks(points)])

    def _blocks(self, points: Array) -> list[Array]:
        return np.array_split(points, len(points) * len(self.weights) // _BLOCK + 1)

    def widened(self, factor: float, share: float) -> "GaussianMixture":
        """With a wider copy of each component."""
        weights, covariances = (
            np.outer([1 - share, share], self.weights),
            [self.covariances, factor**2 * self.covariances],
        )
        return GaussianMixture(weights.ravel(), np.tile(self.means, (2, 1)), np.concatenate(covariances))

    def drawn(self, picks: Array, Z: Array) -> Array:
        """From uniform ``picks`` and standard normal ``Z``."""
        labels = np.searchsorted(np.cumsum(self.weights)[:-1], picks)
        return self.means[labels] + np.einsum("nij,nj->ni", self.roots[labels], Z)

    def reordered(self, order: Array) -> "GaussianMixture":
        """It may leave coordinates out."""
        return GaussianMixture(self.weights, self.means[:, order], self.covariances[:, order][:, :, order])

    @cached_property
    def margins(self) -> list[tuple[Array, Array]]:
        """Each coordinate's values and their normal scores, as a table."""
        tables, nodes = [], np.linspace(-8.5, 8.5, 1 + 400 // int(np.sqrt(len(self.weights))))
        for means, variances in zip(self.means.T[:, :, None], np.diagonal(self.covariances, 0, 1, 2).T[:, :, None]):
            values = np.unique(means + np.sqrt(variances) * nodes)
            scores = np.maximum.accumulate(_score(values, self.weights[:, None], means, np.sqrt(variances))[0])
            rising = np.diff(scores, prepend=-np.inf) > 0
            tables.append((values[rising], scores[rising]))
        return tables

    def _walk(self, given: Array, forward: bool) -> Array:
        """Through the coordinates, each conditioned on those before."""
        found, (n, d) = np.empty_like(given), given.shape
        logs, W = np.repeat(np.log(self.weights)[:, None], n, axis=1), np.zeros((len(self.weights), d, n))
        for k, (values, scores) in enumerate(self.margins):
            weights, stds = special.softmax(logs, axis=0), self.roots[:, k, [k]]
            means = self.means[:, [k]] + (self.roots[:, [k], :k] @ W[:, :k])[:, 0]
            if forward:
                x = (
                    _quantile(given[:, k], *_weighty(weights, means, stds))
                    if k
                    else np.interp(given[:, k], scores, values)
                )
                found[:, k] = np.interp(x, values, scores)
            else:
                x = np.interp(given[:, k], scores, values)
                found[:, k] = _score(x, *_weighty(weights, means, stds))[0] if k else given[:, k]
            W[:, k] = (x - means) / stds
            logs = logs - W[:, k] ** 2 / 2 - np.log(stds)
        return found

    def from_normal(self, Z: Array) -> Array:
        return np.vstack([self._walk(part, True) for part in self._blocks(Z)])

    def to_normal(self, scores: Array) -> Array:
        return np.vstack([self._walk(part, False) for part in self._blocks(scores)])


class MixtureCopula(Copula):
    def __init__(self, weights: Any, means: Any, covariances: Any, inputs: Sequence[str]) -> None:
        self.family, self.measure, self.inputs = "mixture", "components", list(inputs)
        self.mixture = GaussianMixture(*(np.array(part, float) for part in (weights, means, covariances)))

    def to_dict(self) -> dict[str, Any]:
        parts = {name: getattr(self.mixture, name).tolist() for name in ("weights", "means", "covariances")}
        return {"family": self.family, **parts, "inputs": self.inputs}

    def __repr__(self) -> str:
        return f"mixture(<{len(self.mixture.weights)} Gaussian component(s)>, inputs={self.inputs})"

    def among(self, members: Sequence[str], kept: Sequence[str]) -> Copula:
        part = self.mixture.reordered(np.array([members.index(name) for name in kept]))
        return MixtureCopula(part.weights, part.means, part.covariances, kept)

    def bind(self, laws: Mapping[str, Law]) -> Any:
        return self.mixture
