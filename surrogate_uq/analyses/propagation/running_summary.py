"""A running summary of output values whose memory does not grow with their number."""

from typing import NamedTuple

import numpy as np

from ...core.numeric import Array, spread

_EXTREMES = 200  # points that are kept at each end
_GRID_REACH = 25  # in asinh units, on either side of the centre
_GRID_EDGES = 100_001  # which makes a relative step of 5e-4
_TAIL_PART = 50  # Hill's estimator takes at most one point in this many
_LEAST_TAIL = 20  # points, for that estimator to say anything
_SHALLOW_PART = 5  # the shallow estimate takes one in this many of those points
_SHALLOW_SLACK = 1.6  # on that noisier estimate. Chosen by trial; benchmarks/pairs.py would show a change


class Tail(NamedTuple):
    """How heavy a sample's tail is."""

    hill_index: float  # the reciprocal of the tail's exponent; the variance is infinite from 1/2
    dominance: float  # the farthest point's share of the sum of squares


class RunningSummary:
    """Power sums and a fine histogram for each replicate (an independent stream of points), and the extreme points.

    The histogram's edges are an asinh grid, within which a quantile is interpolated. Each of the ``first`` values also
    gets a cell to itself, so that a value which has a probability of its own is found exactly.

    Attributes
    ----------
    centre, size : float
        The median and the interquartile range of the first values, which standardise the others.
    sums : array (replicates, 4)
        The sums of the standardised values to the powers 0, 1, 2 and 3.
    counts, totals : arrays (replicates, cells) and (cells,)
        The histogram of each replicate, and that of all.
    whole : bool
        Whether every value was a whole number.
    extreme_values, extreme_points : arrays (m,) and (m, d)
        The lowest and the highest values, in increasing order, and where they occurred.
    """

    def __init__(self, first: Array, replicates: int, d: int) -> None:
        self.centre = float(np.median(first))
        lower_quartile, upper_quartile = np.quantile(first, [0.25, 0.75])
        self.size = float(upper_quartile - lower_quartile) or float(spread(first))
        grid = self.centre + self.size * np.sinh(np.linspace(-_GRID_REACH, _GRID_REACH, _GRID_EDGES))
        self.edges = np.unique(np.concatenate([grid, first, np.nextafter(first, -np.inf)]))
        self.counts = np.zeros((replicates, len(self.edges) + 1), np.int64)
        self.totals = np.zeros(len(self.edges) + 1, np.int64)
        self.sums = np.zeros((replicates, 4))
        self.whole = True
        self.extreme_values = np.empty(0)
        self.extreme_points = np.empty((0, d))

    @property
    def n(self) -> int:
        """The number of values so far."""
        return int(self.sums[:, 0].sum())

    def add(self, replicate: int, X: Array, y: Array) -> None:
        """Take in one replicate's outputs ``y`` (n,) at the points ``X`` (n, d)."""
        t = (y - self.centre) / self.size
        self.sums[replicate] += [len(t), t.sum(), t @ t, (t * t) @ t]
        ordered = np.sort(y)
        cells = np.searchsorted(self.edges, ordered)
        np.add.at(self.counts[replicate], cells, 1)
        np.add.at(self.totals, cells, 1)
        self.whole = self.whole and bool(np.all(y == np.round(y)))
        self._keep_extremes(X, y, ordered)

    def _keep_extremes(self, X: Array, y: Array, ordered: Array) -> None:
        """Merge the lowest and highest of ``y``, which is ``ordered`` when sorted, with those kept so far."""
        count = min(_EXTREMES, len(y))
        # Ties could put every point at an end, so only so many are looked at.
        low = np.flatnonzero(y <= ordered[count - 1])[: 2 * count]
        high = np.flatnonzero(y >= ordered[-count])[: 2 * count]
        rows = np.unique(np.concatenate([low, high, [y.argmin(), y.argmax()]]))
        values = np.concatenate([self.extreme_values, y[rows]])
        points = np.vstack([self.extreme_points, X[rows]])
        kept = np.argsort(values, kind="stable")
        if len(kept) > 2 * _EXTREMES:
            kept = np.concatenate([kept[:_EXTREMES], kept[-_EXTREMES:]])
        self.extreme_values = values[kept]
        self.extreme_points = points[kept]

    def moments(self, sums: Array) -> Array:
        """Return the mean, the standard deviation and the skewness (3, cases), from power sums (4, cases)."""
        n = sums[0]
        m1, m2, m3 = sums[1:] / n
        variance = np.maximum(m2 - m1**2, 0)
        mean = self.centre + self.size * m1
        std = self.size * np.sqrt(variance * n / (n - 1))
        skewness = (m3 - 3 * m1 * m2 + 2 * m1**3) / variance**1.5
        return np.array([mean, std, skewness])

    def quantile(self, p: Array) -> Array:
        """Return the quantiles of the levels ``p``, by linear interpolation within the histogram's cells."""
        cumulative = np.cumsum(self.totals)
        rank = np.clip(p * self.n, 1e-9, self.n)
        cell = np.searchsorted(cumulative, rank)
        least = self.extreme_values[0]
        most = self.extreme_values[-1]
        edges = np.clip(np.concatenate([[least], self.edges, [most]]), least, most)
        left = edges[cell]
        right = edges[cell + 1]
        before = np.append(0, cumulative)[cell]
        values = left + (right - left) * (rank - before) / (cumulative[cell] - before)
        holds_one_value = np.nextafter(left, np.inf) >= right
        values = np.where(holds_one_value, right, values)
        if self.whole:
            return np.round(values)
        return values

    def shares_below(self, value: float) -> Array:
        """Return the share of each replicate's values that are at most ``value``, shape (replicates,)."""
        cell = np.searchsorted(self.edges, value)
        return self.counts[:, : cell + 1].sum(axis=1) / self.sums[:, 0]

    def tail(self) -> Tail:
        """Return how heavy the heavier tail is. Both measures are 0 if the sample is too small to tell."""
        count = min(_EXTREMES, self.n // _TAIL_PART)
        farthest_first = np.sort(np.abs(self.extreme_values - self.centre))[::-1]
        distances = farthest_first[:count] / self.size
        if len(distances) < _LEAST_TAIL or distances[0] == 0:
            return Tail(0.0, 0.0)
        # The index is taken at two depths: a lone step, as below a rare jump, inflates only the one that spans it.
        deep = _hill_index(distances)
        shallow = _hill_index(distances[: len(distances) // _SHALLOW_PART])
        sum_of_squares = self.sums[:, 2].sum()
        return Tail(float(min(deep, _SHALLOW_SLACK * shallow)), float(distances[0] ** 2 / sum_of_squares))


def _hill_index(largest: Array) -> float:
    """Return Hill's (1975) estimate of the tail index, from the largest values in decreasing order."""
    threshold = largest[-1]
    if threshold > 0:
        return np.mean(np.log(largest[:-1] / threshold))
    return 0.0
