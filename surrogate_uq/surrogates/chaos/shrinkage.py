"""Bayesian regression on many polynomial terms, under a prior that learns how fast each input's coefficients decay.

Each coefficient has a normal prior. The logarithm of its variance is linear in these *features* of its term: the degree
αₖ in each input, the number of inputs involved, and Σ log αₖ!. The slopes, and the noise, are chosen by empirical
Bayes: they maximise the marginal likelihood, under a weak prior of their own.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special
from scipy.linalg import lapack

from ...core.numeric import Array


class _Range(NamedTuple):
    """A hyperparameter's start, which is also the mean of its prior, and its bounds."""

    start: float
    low: float
    high: float


# These were chosen by trial. benchmarks/accuracy.py would show a change.
_SLOPE_IN_DEGREE = _Range(-2.5, -25, 1)
_SLOPE_IN_INPUT_COUNT = _Range(0, -5, 5)
_SLOPE_IN_LOG_FACTORIAL = _Range(0, -4, 2)
_LOG_NOISE = _Range(-8, -30, 3)
_HYPERPRIOR_VARIANCE = 25
_LARGEST_LOG_VARIANCE = 5
_OPTIONS = {"maxfun": 40, "ftol": 3e-4}


class _Solution(NamedTuple):
    """The model at one set of hyperparameters. Up to a scale, the outputs have the covariance K = L Lᵀ."""

    prior_variances: Array  # (terms,)
    inverse: Array  # (n, n): L⁻¹
    half_log_determinant: float  # ½ log |K|


def shrunk_coefficients(A: Array, t: Array, terms: Array) -> tuple[Array, float]:
    """Return the posterior mean of the coefficients, shape (terms,), and its leave-one-out mean squared error.

    ``A``, shape (n, terms), holds the terms' values at the runs, and ``t``, shape (n,), the standardised outputs.
    ``terms``, shape (terms, d), holds each term's degree in each input.
    """
    n = len(t)
    d = terms.shape[1]
    features = np.column_stack([terms, np.count_nonzero(terms, axis=1), special.gammaln(terms + 1).sum(axis=1)])
    # The hyperparameters θ are a slope for each feature, and then the logarithm of the noise's variance.
    ranges = [_SLOPE_IN_DEGREE] * d + [_SLOPE_IN_INPUT_COUNT, _SLOPE_IN_LOG_FACTORIAL, _LOG_NOISE]
    start = np.array([each.start for each in ranges])
    bounds = [(each.low, each.high) for each in ranges]

    def solve(theta: Array) -> _Solution:
        prior_variances = np.exp(np.minimum(features @ theta[:-1], _LARGEST_LOG_VARIANCE))
        scaled = A * np.sqrt(prior_variances)
        K = scaled @ scaled.T
        jitter = 1e-13 * K.diagonal().max()
        K[np.diag_indices(n)] += np.exp(theta[-1]) + jitter
        lower = np.linalg.cholesky(K)
        inverse, _ = lapack.dtrtri(lower, lower=1)
        return _Solution(prior_variances, inverse, np.log(lower.diagonal()).sum())

    def cost(theta: Array) -> tuple[float, Array]:
        """Return −log of the marginal likelihood times the prior of θ, per run, and its gradient."""
        prior_variances, inverse, half_log_determinant = solve(theta)
        whitened_A = inverse @ A
        whitened_t = inverse @ t
        scale = whitened_t @ whitened_t / n  # the likeliest factor on K
        prior_gradient = (theta - start) / _HYPERPRIOR_VARIANCE
        value = n / 2 * np.log(scale) + half_log_determinant + prior_gradient @ (theta - start) / 2

        # A change dK changes the cost by ½ (tr(K⁻¹ dK) − tᵀK⁻¹ dK K⁻¹t / scale).
        traces = np.einsum("ij,ij->j", whitened_A, whitened_A)
        by_log_variances = prior_variances * (traces - (whitened_t @ whitened_A) ** 2 / scale)
        by_log_noise = np.exp(theta[-1]) * (np.sum(inverse**2) - np.sum((whitened_t @ inverse) ** 2) / scale)
        gradient = np.append(by_log_variances @ features, by_log_noise) / 2 + prior_gradient
        return value / n, gradient / n

    best = optimize.minimize(cost, start, jac=True, method="L-BFGS-B", bounds=bounds, options=_OPTIONS)
    prior_variances, inverse, _ = solve(best.x)
    weights = (inverse @ t) @ inverse  # K⁻¹t
    left_out_residuals = weights / np.sum(inverse**2, axis=0)
    return prior_variances * (weights @ A), float(np.mean(left_out_residuals**2))
