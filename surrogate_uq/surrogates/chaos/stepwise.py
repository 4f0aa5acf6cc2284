"""Least squares, and the stepwise choice of its columns.

``A``, shape (n, p), holds the values of p terms at n runs, with the constant in column 0. ``t``, shape (n,), holds the
standardised outputs. ``prior_costs``, shape (p,), is −log of each term's prior probability.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from ...core.numeric import Array

_ROUNDING = 1e-27  # a mean squared error that is only rounding
_LEAST_NEW_SHARE = 1e-7  # of a column's squared norm that must lie outside the span of the chosen ones

# These were chosen by trial. benchmarks/accuracy.py would show a change.
_PRIOR_WEIGHT_IN_COST = 0.8
_PRIOR_WEIGHT_IN_PICKING = 2
_PATIENCE = 20  # forward selection goes on for so many terms beyond its best size


@dataclass(frozen=True)
class LeastSquares:
    """A least-squares fit, with what is needed to estimate its error."""

    coefficients: Array  # (p,)
    root: Array  # R⁻¹, so that (AᵀA)⁻¹ = root rootᵀ
    squares: float  # the residual sum of squares
    error: float  # the leave-one-out mean squared error, with a small-sample correction


def least_squares(A: Array, t: Array) -> LeastSquares:
    """Return the least-squares fit of ``t`` on the columns of ``A``, by a QR factorisation."""
    n, p = A.shape
    Q, R = np.linalg.qr(A)
    root = linalg.solve_triangular(R, np.eye(p))
    projection = Q.T @ t
    residuals = t - Q @ projection
    leverages = np.sum(Q**2, axis=1)
    left_out_residuals = residuals / np.maximum(1 - leverages, 1e-8)
    # Chapelle, Vapnik and Bengio (2002), "Model selection for small sample regression".
    correction = n / max(n - p, 0.5) * (1 + np.sum(root**2))
    error = np.mean(left_out_residuals**2) * correction + _ROUNDING
    return LeastSquares(root @ projection, root, residuals @ residuals, error)


def select_columns(A: Array, t: Array, prior_costs: Array, most: int) -> tuple[Array, float]:
    """Return at most ``most`` columns, chosen by forward selection and then backward elimination, and their cost."""
    added = np.array(_forward(A, t, prior_costs, most))
    kept, cost = _backward(A[:, added], t, prior_costs[added])
    return added[kept], cost


def _cost(squares: Any, n: int, size: int, prior_cost: Any) -> Any:
    """Return the cost of a model of ``size`` terms, with this residual sum of squares and this total prior cost.

    It is generalised cross-validation on the scale of a log likelihood, plus the price of having searched.
    """
    return n / 2 * np.log(squares / max(n - size, 0.5) ** 2) + _PRIOR_WEIGHT_IN_COST * prior_cost


def _forward(A: Array, t: Array, prior_costs: Array, most: int) -> list[int]:
    """Return the columns that orthogonal least squares adds, from the constant up to where the cost is least."""
    n = len(t)
    squared_norms = np.einsum("ij,ij->j", A, A)
    new_parts = squared_norms.copy()  # the squared norm of each column outside the span of the chosen ones
    Q = np.empty((most, n))  # its rows are an orthonormal basis of that span
    residual = t.copy()
    chosen = []
    prior_cost = 0.0
    best_cost = np.inf
    best_size = 1
    pick = 0
    for k in range(most):
        # Gram-Schmidt, twice, since once loses orthogonality to rounding.
        q = A[:, pick] - (Q[:k] @ A[:, pick]) @ Q[:k]
        q -= (Q[:k] @ q) @ Q[:k]
        Q[k] = q / np.linalg.norm(q)
        residual -= (Q[k] @ residual) * Q[k]
        chosen.append(pick)

        prior_cost += prior_costs[pick]
        squares = residual @ residual + _ROUNDING * n
        cost = _cost(squares, n, len(chosen), prior_cost)
        if cost < best_cost:
            best_cost = cost
            best_size = len(chosen)

        with_newest, with_residual = np.stack([Q[k], residual]) @ A  # both inner products, in one pass over A
        new_parts -= with_newest**2
        usable = new_parts > _LEAST_NEW_SHARE * squared_norms
        exact = squares < 2 * _ROUNDING * n
        if not usable.any() or exact or k > best_size + _PATIENCE:
            break

        # The next column is the one that gains most in log likelihood, net of its prior cost.
        explained_shares = np.minimum(with_residual**2 / np.where(usable, new_parts, np.inf) / squares, 1 - 1e-15)
        gains = -(n - k) / 2 * np.log1p(-explained_shares) - _PRIOR_WEIGHT_IN_PICKING * prior_costs
        pick = int(np.argmax(np.where(usable, gains, -np.inf)))
    return chosen[:best_size]


def _backward(A: Array, t: Array, prior_costs: Array) -> tuple[Array, float]:
    """Drop the columns that later ones made useless, but never the constant. Return those kept, and their cost."""
    n = len(t)
    kept = np.arange(A.shape[1])
    while True:
        fit = least_squares(A[:, kept], t)
        squares = fit.squares + _ROUNDING * n
        prior_cost = prior_costs[kept].sum()
        cost = _cost(squares, n, len(kept), prior_cost)
        # Dropping column j raises the sum of squares by βⱼ² / (AᵀA)⁻¹ⱼⱼ.
        increases = fit.coefficients**2 / np.sum(fit.root**2, axis=1)
        costs_without = _cost(squares + increases, n, len(kept) - 1, prior_cost - prior_costs[kept])[1:]
        if len(kept) == 1 or costs_without.min() >= cost:
            return kept, cost
        kept = np.delete(kept, 1 + costs_without.argmin())
