"""Simulated annealing of a Latin hypercube on φ = Σ distance⁻ᵖ, with O(n) work per move."""

import numpy as np

from ..core.compiling import compiled
from ..core.numeric import Array

_FAST = {"reassoc", "contract", "arcp", "nsz"}


@compiled(inner=True, fastmath=_FAST, forceinline=True)
def _repulsion(squared: float, unit: float) -> float:
    """(unit / distance²)^16, by squaring: p = 32."""
    r = unit / (squared + 1e-6 * unit)
    r *= r
    r *= r
    r *= r
    return r * r


@compiled(inner=True, fastmath=_FAST)
def _energy(row: Array, unit: float) -> float:
    total = 0.0
    for j in range(len(row)):
        total += _repulsion(row[j], unit)
    return total


@compiled(fastmath=_FAST)
def _anneal(columns: Array, squared: Array, order: Array, ranks: Array, unit: float, draws: Array, heat: Array) -> None:
    """Swap one coordinate of two free points per row of ``draws``; ``columns`` is (d, n) and changes in place.

    ``order`` sorts each column's free points, which come last; ``ranks`` gives each one's place in it.
    """
    (d, n), free = columns.shape, order.shape[1]
    fixed = n - free
    energy = np.empty(n)
    first, second = np.empty(n), np.empty(n)
    crowded = np.empty(n, np.int64)
    reach = max(free // 6, 3)
    total = 0.0
    for move in range(len(draws)):
        if move % n == 0:
            total = movable = 0.0
            for i in range(n):
                energy[i] = _energy(squared[i], unit)
                total += energy[i] / 2
                movable += energy[i] * (i >= fixed)
                crowded[i] = n - 1
            # Points enter the pool in proportion to their energy, so that most moves try to part a close pair.
            step, running, filled = movable / n, 0.0, 0
            for i in range(fixed, n):
                running += energy[i]
                while filled < n and (filled + 0.5) * step < running:
                    crowded[filled] = i
                    filled += 1
        a = crowded[int(draws[move, 0] * n)]
        k = int(draws[move, 1] * d)
        low, high = max(ranks[k, a] - reach, 0), min(ranks[k, a] + reach + 1, free)
        b = order[k, low + int(draws[move, 2] * (high - low))]
        if a == b:
            continue
        column, row_a, row_b = columns[k], squared[a], squared[b]
        xa, xb = column[a], column[b]
        for j in range(n):
            shift = (xb - xa) * (xa + xb - 2 * column[j])
            first[j], second[j] = row_a[j] + shift, row_b[j] - shift
        first[a], first[b], second[a], second[b] = row_a[a], row_a[b], row_b[a], row_b[b]
        change = _energy(first, unit) + _energy(second, unit) - _energy(row_a, unit) - _energy(row_b, unit)
        if change < -heat[move] * total / n * np.log(draws[move, 3] + 1e-300):
            total = max(total + change, 0.0)
            column[a], column[b] = xb, xa
            order[k, ranks[k, a]], order[k, ranks[k, b]] = b, a
            ranks[k, a], ranks[k, b] = ranks[k, b], ranks[k, a]
            for j in range(n):
                squared[a, j] = squared[j, a] = first[j]
                squared[b, j] = squared[j, b] = second[j]


def spread_out(points: Array, fixed: int, rng: np.random.Generator) -> Array:
    """Permute each column among the rows after the first ``fixed``, to push the closest points apart."""
    from scipy.spatial.distance import cdist

    n, d = points.shape
    if n - fixed < 2 or d == 1 or n < 3:
        return points
    squared = cdist(points, points, "sqeuclidean")
    np.fill_diagonal(squared, 1e6)
    moves = int(np.clip(300 * (n - fixed) * d, 20_000, max(3e8 / n, 20 * n)))
    columns = np.ascontiguousarray(points.T)
    unit = float(np.median(squared.min(axis=1))) + 1e-12
    order = np.argsort(columns[:, fixed:], kind="stable") + fixed
    ranks = np.pad(np.argsort(order), [(0, 0), (fixed, 0)])
    _anneal(columns, squared, order, ranks, unit, rng.random((moves, 4)), np.geomspace(0.3, 0.003, moves))
    return np.ascontiguousarray(columns.T)
