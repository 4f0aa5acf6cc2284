"""Bayesian regression on many polynomial terms, under a prior that learns how fast each input's coefficients decay."""

import numpy as np
from scipy import optimize, special
from scipy.linalg import lapack

from ...core.numeric import Array


def shrunk_coefficients(A: Array, t: Array, terms: Array) -> tuple[Array, float]:
    """The posterior mean of the coefficients of ``A`` (n, terms), and its leave-one-out mean squared error.

    A term's log prior variance is linear in its degree in each input, in its number of inputs and in Σ log αₖ!.
    These slopes and the noise maximise the marginal likelihood.
    """
    n, d = len(t), terms.shape[1]
    features = np.column_stack([terms, np.count_nonzero(terms, axis=1), special.gammaln(terms + 1).sum(axis=1)])
    start = np.concatenate([np.full(d, -2.5), [0, 0, -8]])

    def solved(theta: Array) -> tuple[Array, Array, float]:
        variances = np.exp(np.minimum(features @ theta[:-1], 5))
        scaled = A * np.sqrt(variances)
        K = scaled @ scaled.T
        K[np.diag_indices(n)] += np.exp(theta[-1]) + 1e-13 * K.diagonal().max()
        lower = np.linalg.cholesky(K)
        return variances, lapack.dtrtri(lower, lower=1)[0], np.log(lower.diagonal()).sum()

    def cost(theta: Array) -> tuple[float, Array]:
        variances, inverse, half_log_determinant = solved(theta)
        B, u = inverse @ A, inverse @ t
        size = u @ u / n
        per_term = variances * (np.einsum("ij,ij->j", B, B) - (u @ B) ** 2 / size)
        noise = np.exp(theta[-1]) * (np.sum(inverse**2) - np.sum((u @ inverse) ** 2) / size)
        pull = (theta - start) / 25
        value = n / 2 * np.log(size) + half_log_determinant + pull @ (theta - start) / 2
        return value / n, (np.append(per_term @ features, noise) / 2 + pull) / n

    bounds = [(-25, 1)] * d + [(-5, 5), (-4, 2), (-30, 3)]
    best = optimize.minimize(
        cost, start, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxfun": 40, "ftol": 3e-4}
    )
    variances, inverse, _ = solved(best.x)
    weights = (inverse @ t) @ inverse
    return variances * (weights @ A), float(np.mean((weights / np.sum(inverse**2, axis=0)) ** 2))
