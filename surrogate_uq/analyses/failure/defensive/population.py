"""A large, exactly weighted sample of the inputs' distribution, concentrated where it matters.

Subset simulation on the surrogate finds the regions; a Gaussian mixture is fitted to them; the population is drawn
from that mixture, whose density is known. Sums over it are therefore unbiased however rare the event, and
independent replicates measure their error. Everything here is in standard normal space.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.cluster.vq import kmeans2

from ....core.numeric import Array
from ....core.streams import uniform_stream
from ..problem import MANY_INPUTS

_BLOCK = 8192  # points whose densities are found at once
_LARGEST_EXPONENT = 600  # exp overflows at about 710

# The mixture's shape is empirical. It changes a population's variance, but never its mean. benchmarks/reliability.py
# shows what a change does.
_BROAD_SHARES = (0.4, 0.3, 0.3)
_BROAD_EXCESS = (0, 5, 16)  # what each broad component adds to the mean of |u|², which is d for the inputs themselves
_POINTS_PER_INPUT = 6  # distinct ones, that a cluster needs
_KMEANS_ITERATIONS = 6
_FITTED_SHARE = 0.6  # of a cluster's points, for the component that fits it
_WIDE_SHARE = 0.4  # and for the one that is at least as wide as the inputs' distribution
_SIZE_EXPONENT = 0.75  # under 1, so that a small cluster gets more than its share
_BAND_WIDENING = 1.3  # of the band of variances that sampling noise could give
_VARIANCE_INFLATION = 1.4  # for a variance outside that band
_ADDED_VARIANCE = 0.01
_LEAST_COMMON_VARIANCE = 0.05


@dataclass(frozen=True)
class Mixture:
    """This is a mixture of k Gaussian components. A point of one is mean + z @ root, where z is standard normal."""

    shares: Array  # shape (k,), summing to 1
    means: Array  # shape (k, d)
    roots: Array  # shape (k, d, d)

    @classmethod
    def broad(cls, d: int) -> "Mixture":
        """Return the standard normal itself, with wider copies that reach regions which nothing else has found."""
        widths = np.sqrt(1 + np.array(_BROAD_EXCESS) / d)
        return cls(np.array(_BROAD_SHARES), np.zeros((len(widths), d)), widths[:, None, None] * np.eye(d))

    @classmethod
    def around(cls, points: Array, rng: np.random.Generator) -> "Mixture":
        """Return a mixture that covers ``points``, shape (n, d), among which there may be many copies.

        Each cluster gets two components: one that fits it, and one at least as wide as the standard normal, which
        bounds the weights.
        """
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # an empty cluster is simply left out
            _, labels = kmeans2(points, _cluster_count(points), iter=_KMEANS_ITERATIONS, minit="++", rng=rng)

        shares = []
        means = []
        roots = []
        for label in np.unique(labels):
            members = points[labels == label]
            mean = members.mean(axis=0)
            centred = members - mean
            variances, axes = np.linalg.eigh(centred.T @ centred / len(members))
            fitted = _denoised(variances, _independent_count(members))
            wide = np.maximum(fitted, 1)
            for share, component_variances in ((_FITTED_SHARE, fitted), (_WIDE_SHARE, wide)):
                shares.append(share * len(members) ** _SIZE_EXPONENT)
                means.append(mean)
                roots.append((axes * np.sqrt(component_variances)).T)
        return cls(np.array(shares) / np.sum(shares), np.array(means), np.array(roots))

    @classmethod
    def joined(cls, *parts: tuple[float, "Mixture"]) -> "Mixture":
        """Return one mixture from pairs (share, mixture). The shares need not sum to 1."""
        shares = np.concatenate([share * mixture.shares for share, mixture in parts])
        means = np.concatenate([mixture.means for _, mixture in parts])
        roots = np.concatenate([mixture.roots for _, mixture in parts])
        return cls(shares / shares.sum(), means, roots)

    def population(self, size: int, rng: np.random.Generator, replicates: int = 1) -> "Population":
        """Draw ``replicates`` independently scrambled Sobol' sequences of ``size`` points, and weight them."""
        d = self.means.shape[1]
        cube = np.vstack([uniform_stream(d + 1, rng)(size) for _ in range(replicates)])
        # The first coordinate picks the component.
        labels = np.minimum(np.searchsorted(np.cumsum(self.shares), cube[:, 0]), len(self.shares) - 1)
        U = special.ndtri(cube[:, 1:])
        for k, (mean, root) in enumerate(zip(self.means, self.roots)):
            rows = np.flatnonzero(labels == k)
            U[rows] = mean + U[rows] @ root
        weights = 1 / (len(U) * self._density_ratio(U))
        return Population(U, weights, replicates)

    def _density_ratio(self, U: Array) -> Array:
        """Return the mixture's density over the standard normal's: Σ share · exp((|u|² − |z|²) / 2) / |det root|."""
        _, log_determinants = np.linalg.slogdet(self.roots)
        factors = self.shares * np.exp(-log_determinants)
        inverses = np.linalg.inv(self.roots)
        total = np.zeros(len(U))
        for start in range(0, len(U), _BLOCK):
            block = np.ascontiguousarray(U[start : start + _BLOCK].T)  # NumPy is slow along a short last axis
            squares = np.einsum("ji,ji->i", block, block)
            for factor, mean, inverse in zip(factors, self.means, inverses):
                Z = inverse.T @ (block - mean[:, None])
                exponents = (squares - np.einsum("ji,ji->i", Z, Z)) / 2
                total[start : start + _BLOCK] += factor * np.exp(exponents.clip(-_LARGEST_EXPONENT, _LARGEST_EXPONENT))
        return total


def _cluster_count(points: Array) -> int:
    """Return how many clusters these points can determine. With more inputs, fewer are allowed."""
    d = points.shape[1]
    if d <= 4:
        most = 10
    elif d <= MANY_INPUTS:
        most = 6
    else:
        most = 2
    distinct = len(np.unique(points[:, 0]))
    return int(np.clip(distinct // (_POINTS_PER_INPUT * d), 1, most))


def _independent_count(points: Array) -> int:
    """Return how many independent points these are worth, given that some are copies of others."""
    _, copies = np.unique(points[:, 0], return_counts=True)
    if points.shape[1] <= MANY_INPUTS:
        return len(copies)
    effective_size = len(points) ** 2 / np.sum(copies**2)  # Kish's; half of it is taken, to be safe
    return 1 + int(effective_size / 2)


def _denoised(variances: Array, n: int) -> Array:
    """Return the variances to use along a cluster's principal axes, from those of a sample of ``n`` points.

    If the true variances were all v, the sample's would still spread over v (1 ± √(d / n))², the Marchenko-Pastur band.
    Those in that band are taken to be equal: to 1 or, with many inputs, to their mean, since a small change in each
    then adds up. The others are kept, and widened.
    """
    d = len(variances)
    has_many_inputs = d > MANY_INPUTS
    centre = variances.mean() if has_many_inputs else 1.0
    reach = min(_BAND_WIDENING * np.sqrt(d / n), 1)
    in_band = (variances >= centre * (1 - reach) ** 2 - 1e-9) & (variances <= centre * (1 + reach) ** 2)

    common = 1.0
    if has_many_inputs and in_band.any():
        common = max(variances[in_band].mean(), _LEAST_COMMON_VARIANCE)
    return np.where(in_band, common, _VARIANCE_INFLATION * variances + _ADDED_VARIANCE)


@dataclass(frozen=True)
class Population:
    """A population is a weighted sample, for which ``weights @ f(U)`` is an unbiased estimate of E[f]."""

    U: Array  # shape (n, d), one replicate after another
    weights: Array  # shape (n,)
    replicates: int

    def variance_of_sum(self, values: Array) -> float:
        """Return the variance of ``weights @ values``, from the scatter among the replicates."""
        sums = (self.weights * values).reshape(self.replicates, -1).sum(axis=1)
        return float(self.replicates * sums.var(ddof=1))

    def shares(self, log_g: Array) -> Array:
        """Return a probability for each point, in proportion to weight · g."""
        return special.softmax(np.log(self.weights) + log_g)


def stratified_resample(shares: Array, n: int, rng: np.random.Generator, order: Array | None = None) -> Array:
    """Return ``n`` indices, each drawn in proportion to its share on average, and evenly spread along ``order``.

    The cumulative shares are cut into n equal strata, with one independent draw in each.
    """
    if order is None:
        order = np.arange(len(shares))
    cumulative = np.cumsum(shares[order])
    targets = (np.arange(n) + rng.random(n)) / n * cumulative[-1]
    places = np.searchsorted(cumulative, targets, side="right")
    return order[np.minimum(places, len(order) - 1)]
