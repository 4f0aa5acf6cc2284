"""A large, exactly weighted sample of the input law, concentrated where it matters.

Subset simulation on the surrogate finds the regions; a Gaussian mixture is fitted to them; the population is drawn
from that mixture, whose density is known. Sums over it are therefore unbiased however rare the event, and
independent replicates measure their error.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.cluster.vq import kmeans2

from ....core.numeric import Array
from ....core.streams import uniform_stream
from ..problem import MANY_INPUTS

_BLOCK = 8192  # points


@dataclass(frozen=True)
class Mixture:
    """Gaussian components in standard normal space: u = mean + z · root."""

    shares: Array
    means: Array
    roots: Array

    @classmethod
    def broad(cls, d: int) -> "Mixture":
        """The input law itself, and wider copies that reach regions which nothing else has found."""
        widths = np.sqrt(1 + np.array([0, 5, 16]) / d)
        return cls(np.array([0.4, 0.3, 0.3]), np.zeros((3, d)), widths[:, None, None] * np.eye(d))

    @classmethod
    def around(cls, points: Array, rng: np.random.Generator) -> "Mixture":
        """Two components per cluster: one that fits it, and one as wide as the input law, which bounds the weights."""
        d = points.shape[1]
        distinct = len(np.unique(points[:, 0]))
        count = int(np.clip(distinct // (6 * d), 1, 10 if d <= 4 else 6 if d <= MANY_INPUTS else 2))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # an empty cluster is simply left out
            labels = kmeans2(points, count, iter=6, minit="++", rng=rng)[1]
        shares, means, roots = [], [], []
        for label in np.unique(labels):
            members = points[labels == label]
            centred, size = members - members.mean(axis=0), len(np.unique(members[:, 0]))
            if d > MANY_INPUTS:  # a point that was drawn many times counts for little more than one
                size = 1 + int(len(members) ** 2 / np.sum(np.unique(members[:, 0], return_counts=True)[1] ** 2) / 2)
            variances, axes = np.linalg.eigh(centred.T @ centred / len(members))
            # Variances that sampling noise alone could give (the Marchenko-Pastur band) are taken to be equal: to 1
            # or, with many inputs, to their mean, since a small change in each then adds up.
            noise, level = min(1.3 * np.sqrt(d / size), 1), variances.mean() if d > MANY_INPUTS else 1.0
            plain = (variances >= level * (1 - noise) ** 2 - 1e-9) & (variances <= level * (1 + noise) ** 2)
            level = max(variances[plain].mean(), 0.05) if d > MANY_INPUTS and plain.any() else 1.0
            variances = np.where(plain, level, 1.4 * variances + 0.01)
            for share, widths in ((0.6, variances), (0.4, np.maximum(variances, 1))):
                shares.append(share * len(members) ** 0.75)
                means.append(members.mean(axis=0))
                roots.append((axes * np.sqrt(widths)).T)
        return cls(np.array(shares) / np.sum(shares), np.array(means), np.array(roots))

    @classmethod
    def joined(cls, *parts: tuple[float, "Mixture"]) -> "Mixture":
        shares = np.concatenate([share * part.shares for share, part in parts])
        means, roots = (np.concatenate([getattr(part, name) for _, part in parts]) for name in ("means", "roots"))
        return cls(shares / shares.sum(), means, roots)

    def population(self, size: int, rng: np.random.Generator, replicates: int = 1) -> "Population":
        """``replicates`` independently scrambled Sobol' sequences of ``size`` points."""
        d = self.means.shape[1]
        cube = np.vstack([uniform_stream(d + 1, rng)(size) for _ in range(replicates)])
        labels = np.minimum(np.searchsorted(np.cumsum(self.shares), cube[:, 0]), len(self.shares) - 1)
        U = special.ndtri(cube[:, 1:])
        for k, (mean, root) in enumerate(zip(self.means, self.roots)):
            rows = np.flatnonzero(labels == k)
            U[rows] = mean + U[rows] @ root
        ratios = self._density_ratio(U)
        return Population(U, 1 / (len(U) * ratios), replicates)

    def _density_ratio(self, U: Array) -> Array:
        """The mixture's density over the standard normal's."""
        factors, inverses = self.shares * np.exp(-np.linalg.slogdet(self.roots)[1]), np.linalg.inv(self.roots)
        total = np.zeros(len(U))
        for start in range(0, len(U), _BLOCK):
            block = np.ascontiguousarray(U[start : start + _BLOCK].T)  # NumPy is slow along a short last axis
            squares = np.einsum("ji,ji->i", block, block)
            for factor, mean, inverse in zip(factors, self.means, inverses):
                Z = inverse.T @ (block - mean[:, None])
                exponents = (squares - np.einsum("ji,ji->i", Z, Z)) / 2
                total[start : start + _BLOCK] += factor * np.exp(exponents.clip(-600, 600))
        return total


@dataclass(frozen=True)
class Population:
    """``weights @ f(U)`` is an unbiased estimate of E[f]."""

    U: Array
    weights: Array
    replicates: int

    def variance_of_sum(self, values: Array) -> float:
        sums = (self.weights * values).reshape(self.replicates, -1).sum(axis=1)
        return float(self.replicates * sums.var(ddof=1))

    def shares(self, log_g: Array) -> Array:
        """Probabilities proportional to weight · g."""
        return special.softmax(np.log(self.weights) + log_g)


def systematic_resample(shares: Array, n: int, rng: np.random.Generator, order: Array | None = None) -> Array:
    """``n`` indices, each drawn n · share times on average, evenly spread along ``order``."""
    order = np.arange(len(shares)) if order is None else order
    cumulative = np.cumsum(shares[order])
    places = np.searchsorted(cumulative, (np.arange(n) + rng.random(n)) / n * cumulative[-1], side="right")
    return order[np.minimum(places, len(order) - 1)]
