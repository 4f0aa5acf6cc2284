"""Weights for blending, from out-of-fold residuals. On few runs a soft average beats any choice of one."""

import numpy as np
from scipy.optimize import nnls

from ...core.numeric import Array

_LEAST_WEIGHT = 0.04  # a member below it costs more time than it gives accuracy
_PRIOR_RUNS = 300  # the pull towards weights by inverse error, as if from this many runs
_SHARPNESS = 1.5  # the power of that inverse


def blend_weights(residuals: Array) -> Array:
    """Not negative and summing to 1, for the columns: least squares, held near weights by inverse squared error."""
    n, size = len(residuals), np.abs(residuals).max(axis=0, initial=0)
    if size.min() == 0:
        return np.eye(len(size))[size.argmin()]
    norms = size * np.linalg.norm(residuals / size, axis=0)
    prior = (norms.min() / norms) ** (2 * _SHARPNESS)
    weights, members = np.zeros(len(size)), np.flatnonzero(prior > _LEAST_WEIGHT / 4)
    while True:
        centre = prior[members] / prior[members].sum()
        pull = np.sqrt(_PRIOR_RUNS / n / len(members) / centre)
        A = np.vstack([residuals[:, members] / norms.min(), np.diag(pull), np.full(len(members), 1e3)])
        found = nnls(A, np.concatenate([np.zeros(n), pull * centre, [1e3]]))[0]
        if found.min() >= _LEAST_WEIGHT * found.sum():
            weights[members] = found / found.sum()
            return weights
        members = np.delete(members, found.argmin())
