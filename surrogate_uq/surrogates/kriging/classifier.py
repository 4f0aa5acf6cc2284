"""Gaussian-process classification: a latent margin whose sign is a run's class.

The runs give the margin's sign alone. Expectation propagation replaces each sign by a Gaussian pseudo-observation.
The prior is a plane plus a smooth departure from it, whose size and range the evidence chooses.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import special
from scipy.linalg import lapack
from scipy.spatial.distance import cdist

from ...core.codec import stored_as
from ...core.numeric import Array, square_root

_BLUR = 1e-4  # the variance left in a sign, which keeps the pseudo-observations finite
_WAVES = 256


@stored_as("classifier-kernel")
@dataclass(frozen=True)
class _Kernel:
    bend: float  # the departure's standard deviation, in those of the inputs
    length: float

    def __call__(self, A: Array, B: Array) -> Array:
        return 9 + A @ B.T / A.shape[1] + self.bend**2 * np.exp(-cdist(A, B, "sqeuclidean") / (2 * self.length**2))

    def draws(self, d: int, count: int, rng: np.random.Generator) -> Callable[[Array], Array]:
        """The departure is a sum of random waves."""
        waves, phases = rng.standard_normal((d, _WAVES)) / self.length, rng.uniform(0, 2 * np.pi, _WAVES)
        level, plane, sizes = (rng.standard_normal((rows, count)) for rows in (1, d, _WAVES))
        sizes *= self.bend * np.sqrt(2 / _WAVES)
        return lambda U: 3 * level + U @ plane / np.sqrt(d) + np.cos(U @ waves + phases) @ sizes

    def diagonal(self, A: Array) -> Array:
        return 9 + np.mean(A**2, axis=1) + self.bend**2


@stored_as("classifier")
@dataclass(frozen=True)
class Classifier:
    kernel: _Kernel
    sites: Array
    weights: Array  # the mean is k · weights
    root: Array  # and the variance falls by |k · root|²
    loss: float  # −Σ log of each sign's probability given the others
    contradicted: int  # failing runs that the others would call safe with confidence

    @classmethod
    def best(cls, U: Array, signs: Array) -> "Classifier":
        kernels = product((0.1, 0.5, 2.5), np.sqrt(U.shape[1]) * np.array([1.0, 2.5]))
        return min((cls.fitted(_Kernel(*pair), U, signs) for pair in kernels), key=lambda fit: fit.loss)

    @classmethod
    def fitted(cls, kernel: _Kernel, U: Array, signs: Array) -> "Classifier":
        K, (precision, shift) = kernel(U, U), np.zeros((2, len(U)))
        for _ in range(40):
            scale = np.sqrt(precision)
            lower = np.linalg.cholesky(np.eye(len(U)) + scale[:, None] * K * scale)
            root = (lapack.dtrtri(lower, lower=1)[0] * scale).T
            V = K @ root
            weights = shift - root @ (V.T @ shift)
            variance = np.maximum(K.diagonal() - np.sum(V**2, axis=1), 1e-12)
            # Each site's margin without its own pseudo-observation, then matched to the moments given its sign.
            others = 1 / np.maximum(1 / variance - precision, 1e-6)
            centre = others * (K @ weights / variance - shift)
            z = signs * centre / np.sqrt(others + _BLUR)
            hazard = np.exp(-(z**2) / 2 - special.log_ndtr(z)) / np.sqrt(2 * np.pi)
            narrowing = np.clip(hazard * (z + hazard), 0, 1) / (others + _BLUR)
            wanted = narrowing / (1 - others * narrowing)
            wanted_shift = wanted * centre + (1 + wanted * others) * signs * hazard / np.sqrt(others + _BLUR)
            precision, shift = precision + 0.4 * (wanted - precision), shift + 0.4 * (wanted_shift - shift)
        return cls(kernel, U, weights, root, float(-special.log_ndtr(z).sum()), int(np.sum((signs < 0) & (z < -2.5))))

    def latent_mean(self, U: Array) -> Array:
        return np.concatenate([self.kernel(U[k : k + 4096], self.sites) @ self.weights for k in range(0, len(U), 4096)])

    def latent_mean_std(self, U: Array) -> tuple[Array, Array]:
        K = self.kernel(U, self.sites)
        return K @ self.weights, np.sqrt(np.maximum(self.kernel.diagonal(U) - np.sum((K @ self.root) ** 2, 1), 1e-12))

    def latent_draws(self, count: int, rng: np.random.Generator) -> Callable[[Array], Array]:
        """Functions from the posterior, as one that gives shape (n, count): the prior's, corrected at the sites."""
        prior, K = self.kernel.draws(self.sites.shape[1], count, rng), self.kernel(self.sites, self.sites)
        noise = square_root(np.eye(len(K)) - self.root.T @ K @ self.root) @ rng.standard_normal((len(K), count))
        weights = self.weights[:, None] - self.root @ (self.root.T @ prior(self.sites) + noise)
        return lambda U: prior(U) + self.kernel(U, self.sites) @ weights

    def latent_mean_covariance(self, U: Array) -> tuple[Array, Array]:
        K = self.kernel(U, self.sites)
        V = K @ self.root
        return K @ self.weights, self.kernel(U, U) - V @ V.T
