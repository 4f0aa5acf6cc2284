"""Gaussian-process classification: a latent margin whose sign is a run's class. A negative margin means failure.

The runs give the margin's sign alone. Expectation propagation replaces each sign by a Gaussian pseudo-observation, as
in Rasmussen and Williams (2006), section 3.6, but with all of them updated at once. The prior is a plane plus a smooth
departure from it, whose size and range are chosen by leave-one-out.

Points ``U`` are standardised inputs, with shape (m, d). The *sites* are the n points at which the sign is known.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.linalg import lapack
from scipy.spatial.distance import cdist

from ...core.codec import stored_as
from ...core.numeric import Array, square_root

# These were chosen by trial. The solver with a jump in benchmarks/accuracy.py would show a change.
_CONSTANT_STD = 3  # of the plane's constant term. The sum of its other terms has about 1
_DEPARTURE_STDS = (0.1, 0.5, 2.5)  # those that are tried
_LENGTHS = np.array([1.0, 2.5])  # times √d: those that are tried
_SIGN_NOISE = 1e-4  # the variance of a noise on the margin, which keeps the pseudo-observations finite
_SWEEPS = 40  # updates of all the pseudo-observations
_DAMPING = 0.4  # the share of an update that is taken
_CONFIDENT = 2.5  # standard deviations between a predicted margin and 0
_FOURIER_FEATURES = 256  # in a draw from the prior

_BLOCK_POINTS = 4096  # predicted at once, for memory
_LEAST_VARIANCE = 1e-12  # against rounding


@stored_as("classifier-kernel")
@dataclass(frozen=True)
class _Kernel:
    """The margin's prior covariance: that of a random plane, plus a Gaussian kernel for the departure from it."""

    bend: float  # the departure's standard deviation, in those of the inputs
    length: float  # its length scale

    def __call__(self, A: Array, B: Array) -> Array:
        """Return the covariances between the rows of ``A`` and those of ``B``."""
        plane = _CONSTANT_STD**2 + A @ B.T / A.shape[1]
        return plane + self.bend**2 * np.exp(-cdist(A, B, "sqeuclidean") / (2 * self.length**2))

    def diagonal(self, A: Array) -> Array:
        """Return the variance at each row of ``A``."""
        return _CONSTANT_STD**2 + np.mean(A**2, axis=1) + self.bend**2

    def draws(self, d: int, count: int, rng: np.random.Generator) -> Callable[[Array], Array]:
        """Return ``count`` draws from the prior, as one function from points to shape (m, count).

        The departure is a sum of random Fourier features (Rahimi and Recht, 2007).
        """
        frequencies = rng.standard_normal((d, _FOURIER_FEATURES)) / self.length
        phases = rng.uniform(0, 2 * np.pi, _FOURIER_FEATURES)
        constants = _CONSTANT_STD * rng.standard_normal((1, count))
        slopes = rng.standard_normal((d, count))
        amplitudes = rng.standard_normal((_FOURIER_FEATURES, count))
        amplitudes *= self.bend * np.sqrt(2 / _FOURIER_FEATURES)

        def at(U: Array) -> Array:
            return constants + U @ slopes / np.sqrt(d) + np.cos(U @ frequencies + phases) @ amplitudes

        return at


@stored_as("classifier")
@dataclass(frozen=True)
class Classifier:
    """The posterior of the latent margin. Below, k holds a point's prior covariances with the sites."""

    kernel: _Kernel
    sites: Array  # (n, d)
    weights: Array  # (n,): the mean is k · weights
    root: Array  # (n, n): the variance is the prior's, less |k · root|²
    loss: float  # −Σ log of each sign's probability, given the others
    contradicted: int  # the number of failing runs that the others would call safe with confidence

    @classmethod
    def best(cls, U: Array, signs: Array) -> "Classifier":
        """Return the classifier of these ``signs``, each 1 or −1, whose kernel has the least leave-one-out loss."""
        lengths = np.sqrt(U.shape[1]) * _LENGTHS
        kernels = [_Kernel(std, length) for std in _DEPARTURE_STDS for length in lengths]
        classifiers = (cls.fitted(kernel, U, signs) for kernel in kernels)
        return min(classifiers, key=lambda classifier: classifier.loss)

    @classmethod
    def fitted(cls, kernel: _Kernel, U: Array, signs: Array) -> "Classifier":
        """Return the classifier of these ``signs``, each 1 or −1, under a given kernel."""
        K = kernel(U, U)
        # The pseudo-observations' natural parameters: a precision, and a *shift*, the precision times the value.
        precisions = np.zeros(len(U))
        shifts = np.zeros(len(U))
        for _ in range(_SWEEPS):
            # The posterior at the sites, through B = I + S^½ K S^½, where S holds the precisions.
            sqrt_precisions = np.sqrt(precisions)
            lower = np.linalg.cholesky(np.eye(len(U)) + sqrt_precisions[:, None] * K * sqrt_precisions)
            inverse, _ = lapack.dtrtri(lower, lower=1)
            root = (inverse * sqrt_precisions).T
            V = K @ root
            weights = shifts - root @ (V.T @ shifts)
            mean = K @ weights
            variance = np.maximum(K.diagonal() - np.sum(V**2, axis=1), _LEAST_VARIANCE)

            # The cavity distributions: each site's margin without its own pseudo-observation.
            cavity_variance = 1 / np.maximum(1 / variance - precisions, 1e-6)
            cavity_mean = cavity_variance * (mean / variance - shifts)
            z = signs * cavity_mean / np.sqrt(cavity_variance + _SIGN_NOISE)  # a sign's probability is Φ(z)

            new_precisions, new_shifts = _match_moments(cavity_mean, cavity_variance, z, signs)
            precisions = precisions + _DAMPING * (new_precisions - precisions)
            shifts = shifts + _DAMPING * (new_shifts - shifts)
        loss = float(-special.log_ndtr(z).sum())
        contradicted = int(np.sum((signs < 0) & (z < -_CONFIDENT)))
        return cls(kernel, U, weights, root, loss, contradicted)

    def latent_mean(self, U: Array) -> Array:
        """Return the margin's posterior mean, shape (m,)."""
        blocks = (U[start : start + _BLOCK_POINTS] for start in range(0, len(U), _BLOCK_POINTS))
        return np.concatenate([self.kernel(block, self.sites) @ self.weights for block in blocks])

    def latent_mean_std(self, U: Array) -> tuple[Array, Array]:
        """Return the margin's posterior mean and standard deviation, each of shape (m,)."""
        K = self.kernel(U, self.sites)
        variance = self.kernel.diagonal(U) - np.sum((K @ self.root) ** 2, axis=1)
        return K @ self.weights, np.sqrt(np.maximum(variance, _LEAST_VARIANCE))

    def latent_mean_covariance(self, U: Array) -> tuple[Array, Array]:
        """Return the margin's posterior mean, shape (m,), and covariance, shape (m, m)."""
        K = self.kernel(U, self.sites)
        V = K @ self.root
        return K @ self.weights, self.kernel(U, U) - V @ V.T

    def latent_draws(self, count: int, rng: np.random.Generator) -> Callable[[Array], Array]:
        """Return ``count`` draws of the margin from the posterior, as one function from points to shape (m, count).

        By Matheron's rule, each is a draw from the prior, corrected by kriging its misfit at the sites.
        """
        n, d = self.sites.shape
        prior = self.kernel.draws(d, count, rng)
        K = self.kernel(self.sites, self.sites)
        # The pseudo-observations' noise, already multiplied by rootᵀ.
        noise = square_root(np.eye(n) - self.root.T @ K @ self.root) @ rng.standard_normal((n, count))
        weights = self.weights[:, None] - self.root @ (self.root.T @ prior(self.sites) + noise)

        def at(U: Array) -> Array:
            return prior(U) + self.kernel(U, self.sites) @ weights

        return at


def _match_moments(mean: Array, variance: Array, z: Array, signs: Array) -> tuple[Array, Array]:
    """Return the precisions and shifts of the pseudo-observations that move these normal laws as their signs would."""
    noisy_variance = variance + _SIGN_NOISE
    mills = np.exp(-(z**2) / 2 - special.log_ndtr(z)) / np.sqrt(2 * np.pi)  # the inverse Mills ratio, φ(z) / Φ(z)
    narrowing = np.clip(mills * (z + mills), 0, 1) / noisy_variance  # the variance falls by this times its square
    precisions = narrowing / (1 - variance * narrowing)
    shifts = precisions * mean + (1 + precisions * variance) * signs * mills / np.sqrt(noisy_variance)
    return precisions, shifts
