"""Simulated annealing of a Latin hypercube towards the maximin design, with O(n) work for each move.

The *energy* to lower is Σ distance⁻ᵖ over the pairs of points (Morris and Mitchell 1995). With p as high as 32, the
closest pairs decide it. A *move* swaps one coordinate between two points, which keeps the design a Latin hypercube.
"""

import numpy as np

from ..core.compiling import compiled
from ..core.numeric import Array

_FAST = {"reassoc", "contract", "arcp", "nsz"}  # LLVM's flags that let the sums be vectorised
_SELF_DISTANCE = 1e6  # the squared distance that a point is given from itself, which adds no energy

# These are tuning choices, with no derivation. benchmarks/speed.py shows the time, and the smallest distance reached.
_MOVES_PER_COORDINATE = 300  # of each free point
_FEWEST_MOVES = 20_000
_MOST_WORK = 3e8  # moves times points, which bounds the time
_MOVES_PER_POINT = 20  # that are allowed whatever the work
_FIRST_TEMPERATURE = 0.3  # in units of the energy for each point
_LAST_TEMPERATURE = 0.003
_REACH_DIVISOR = 6  # a point swaps with one whose rank in the column is within a sixth of the free points
_LEAST_REACH = 3  # in ranks


@compiled(inner=True, fastmath=_FAST, forceinline=True)
def _repulsion(squared: float, unit: float) -> float:
    """Return one pair's energy, (unit / squared distance)¹⁶, by squaring four times. It stays finite at distance 0."""
    r = unit / (squared + 1e-6 * unit)
    r *= r
    r *= r
    r *= r
    return r * r


@compiled(inner=True, fastmath=_FAST)
def _energy(row: Array, unit: float) -> float:
    """Return one point's energy, from its squared distances to all the points."""
    total = 0.0
    for j in range(len(row)):
        total += _repulsion(row[j], unit)
    return total


@compiled(fastmath=_FAST)
def _anneal(
    columns: Array, squared: Array, order: Array, ranks: Array, unit: float, draws: Array, temperatures: Array
) -> None:
    """Try one move for each row of ``draws``. The first four arrays are changed in place.

    Parameters
    ----------
    columns : array (d, n)
        The design, transposed. The points that are free to move come last.
    squared : array (n, n)
        The squared distances between the points.
    order : array (d, free points)
        For each column, the free points in the order of their values.
    ranks : array (d, n)
        Each free point's place in that order.
    unit : float
        A typical squared distance between neighbours, which keeps the energies near 1.
    draws : array (moves, 4)
        Uniform numbers, to pick a point, a column and a partner, and to accept the move.
    temperatures : array (moves,)
    """
    d, n = columns.shape
    free = order.shape[1]
    fixed = n - free
    energy = np.empty(n)
    new_a = np.empty(n)  # the squared distances from the two points of a move, if it is made
    new_b = np.empty(n)
    pool = np.empty(n, np.int64)  # the points from which a move's first one is picked
    reach = max(free // _REACH_DIVISOR, _LEAST_REACH)
    total = 0.0
    for move in range(len(draws)):
        # Every n moves, compute the energies anew and refill the pool.
        if move % n == 0:
            total = 0.0
            movable = 0.0
            for i in range(n):
                energy[i] = _energy(squared[i], unit)
                total += energy[i] / 2
                movable += energy[i] * (i >= fixed)
                pool[i] = n - 1
            # Points enter the pool in proportion to their energy, so that most moves try to part a close pair.
            step = movable / n
            running = 0.0
            filled = 0
            for i in range(fixed, n):
                running += energy[i]
                while filled < n and (filled + 0.5) * step < running:
                    pool[filled] = i
                    filled += 1

        # Pick a point a, a column k, and a partner b whose value in that column is not far from a's.
        a = pool[int(draws[move, 0] * n)]
        k = int(draws[move, 1] * d)
        low = max(ranks[k, a] - reach, 0)
        high = min(ranks[k, a] + reach + 1, free)
        b = order[k, low + int(draws[move, 2] * (high - low))]
        if a == b:
            continue

        # The swap adds (xb − x)² − (xa − x)² to a's squared distance from a point at x, and takes as much from b's.
        column = columns[k]
        old_a = squared[a]
        old_b = squared[b]
        xa = column[a]
        xb = column[b]
        for j in range(n):
            shift = (xb - xa) * (xa + xb - 2 * column[j])
            new_a[j] = old_a[j] + shift
            new_b[j] = old_b[j] - shift
        # Their distances from each other, and from themselves, do not change.
        new_a[a] = old_a[a]
        new_a[b] = old_a[b]
        new_b[a] = old_b[a]
        new_b[b] = old_b[b]

        # Metropolis's rule accepts a rise in energy with the probability exp(−rise / temperature).
        change = _energy(new_a, unit) + _energy(new_b, unit) - _energy(old_a, unit) - _energy(old_b, unit)
        if change < -temperatures[move] * total / n * np.log(draws[move, 3] + 1e-300):
            total = max(total + change, 0.0)
            column[a] = xb
            column[b] = xa
            order[k, ranks[k, a]] = b
            order[k, ranks[k, b]] = a
            ranks[k, a], ranks[k, b] = ranks[k, b], ranks[k, a]
            for j in range(n):
                squared[a, j] = squared[j, a] = new_a[j]
                squared[b, j] = squared[j, b] = new_b[j]


def spread_out(points: Array, fixed: int, rng: np.random.Generator) -> Array:
    """Return ``points`` (n, d) with the closest pushed apart. The first ``fixed`` rows do not move."""
    from scipy.spatial.distance import cdist

    n, d = points.shape
    free = n - fixed
    if free < 2 or d == 1 or n < 3:  # no swap can then change the distances
        return points
    squared = cdist(points, points, "sqeuclidean")
    np.fill_diagonal(squared, _SELF_DISTANCE)
    unit = float(np.median(squared.min(axis=1))) + 1e-12

    columns = np.ascontiguousarray(points.T)
    order = np.argsort(columns[:, fixed:], kind="stable") + fixed
    ranks = np.pad(np.argsort(order), [(0, 0), (fixed, 0)])

    most_moves = max(_MOST_WORK / n, _MOVES_PER_POINT * n)
    moves = int(np.clip(_MOVES_PER_COORDINATE * free * d, _FEWEST_MOVES, most_moves))
    temperatures = np.geomspace(_FIRST_TEMPERATURE, _LAST_TEMPERATURE, moves)
    _anneal(columns, squared, order, ranks, unit, rng.random((moves, 4)), temperatures)
    return np.ascontiguousarray(columns.T)
