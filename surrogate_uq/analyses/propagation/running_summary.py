"""A running summary of output values whose memory does not grow with their number."""

import numpy as np

from ...core.numeric import Array, spread

_EXTREMES = 200


class RunningSummary:
    """Power sums and a fine histogram for each replicate, and the most extreme points.

    The histogram's edges are the first values seen, which catches atoms, and an asinh grid with a relative
    step of 5e-4, within which a quantile is interpolated.
    """

    def __init__(self, first: Array, replicates: int, d: int) -> None:
        self.centre = float(np.median(first))
        self.size = float(np.subtract(*np.quantile(first, [0.75, 0.25]))) or float(spread(first))
        grid = self.centre + self.size * np.sinh(np.linspace(-25, 25, 100_001))
        self.edges = np.unique(np.concatenate([grid, first, np.nextafter(first, -np.inf)]))
        self.counts = np.zeros((replicates, len(self.edges) + 1), np.int64)
        self.totals = np.zeros(len(self.edges) + 1, np.int64)  # over the replicates
        self.sums = np.zeros((replicates, 4))
        self.whole = True
        self.extreme_values, self.extreme_points = np.empty(0), np.empty((0, d))

    @property
    def n(self) -> int:
        return int(self.sums[:, 0].sum())

    def add(self, replicate: int, X: Array, y: Array) -> None:
        t, ordered = (y - self.centre) / self.size, np.sort(y)
        self.sums[replicate] += len(t), t.sum(), t @ t, (t * t) @ t
        cells = np.searchsorted(self.edges, ordered)
        np.add.at(self.counts[replicate], cells, 1)
        np.add.at(self.totals, cells, 1)
        self.whole = self.whole and bool(np.all(y == np.round(y)))
        reach = min(_EXTREMES, len(y))
        low = np.flatnonzero(y <= ordered[reach - 1])[: 2 * reach]
        high = np.flatnonzero(y >= ordered[-reach])[: 2 * reach]
        rows = np.unique(np.concatenate([low, high, [y.argmin(), y.argmax()]]))
        values, points = np.concatenate([self.extreme_values, y[rows]]), np.vstack([self.extreme_points, X[rows]])
        order = np.argsort(values, kind="stable")
        kept = np.delete(order, slice(_EXTREMES, max(len(order) - _EXTREMES, _EXTREMES)))
        self.extreme_values, self.extreme_points = values[kept], points[kept]

    def moments(self, sums: Array) -> Array:
        """Mean, standard deviation and skewness from columns of power sums."""
        n, (m1, m2, m3) = sums[0], sums[1:] / sums[0]
        variance = np.maximum(m2 - m1**2, 0)
        skewness = (m3 - 3 * m1 * m2 + 2 * m1**3) / variance**1.5
        return np.array([self.centre + self.size * m1, self.size * np.sqrt(variance * n / (n - 1)), skewness])

    def quantile(self, p: Array) -> Array:
        cumulative, least, most = np.cumsum(self.totals), self.extreme_values[0], self.extreme_values[-1]
        rank = np.clip(p * self.n, 1e-9, self.n)
        cell = np.searchsorted(cumulative, rank)
        bounds = np.clip(np.concatenate([[least], self.edges, [most]]), least, most)
        before = np.append(0, cumulative)[cell]
        values = bounds[cell] + (bounds[cell + 1] - bounds[cell]) * (rank - before) / (cumulative[cell] - before)
        values = np.where(np.nextafter(bounds[cell], np.inf) >= bounds[cell + 1], bounds[cell + 1], values)
        return np.round(values) if self.whole else values

    def shares_below(self, value: float) -> Array:
        """The share of each replicate's values that are at most ``value``."""
        return self.counts[:, : np.searchsorted(self.edges, value) + 1].sum(axis=1) / self.sums[:, 0]

    def tail(self) -> tuple[float, float]:
        """Hill's index of the heavier tail (the variance is infinite from 1/2), and the largest point's share of it."""
        sizes = np.sort(np.abs(self.extreme_values - self.centre))[::-1][: min(_EXTREMES, self.n // 50)] / self.size
        if len(sizes) < 20 or sizes[0] == 0:
            return 0.0, 0.0
        # At two depths: a lone gap, as below a rare jump, inflates only the one that spans it.
        deep, shallow = (
            np.mean(np.log(top[:-1] / top[-1])) if top[-1] > 0 else 0.0 for top in (sizes, sizes[: len(sizes) // 5])
        )
        index = float(min(deep, 1.6 * shallow))
        return index, float(sizes[0] ** 2 / self.sums[:, 2].sum())
