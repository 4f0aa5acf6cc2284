"""Monte Carlo estimates of shares of the variance, from blocks of related points.

A *scheme* says which points to run and how to add up their outputs. Its *sums* have these rows: the number of points n,
Σy, Σy², and then n times each share's part of the variance. A *case* is the prediction, or one variant of it.

Shares are given at several *places*. The first place pools all the positions, as Σ w Vᵢ / Σ w V for weights w
(Lamboni, Monod and Makowski 2011). A curve has a further place for each position.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ...core.numeric import Array, spread, varies
from ...core.streams import normal_stream
from ..posterior.protocol import Posterior

# The rows of a scheme's sums.
COUNT = 0
SUM = 1
SUM_OF_SQUARES = 2
NUMERATORS = slice(3, None)

_SCALE_POINTS = 512  # from which the outputs' centre and size are taken
_NO_VARIANCE = 1e-10  # of the largest variance: a position with less has no shares

Stream = Callable[[int], Array]  # gives the next n standard normal points, shape (n, 2 d)
Cases = Callable[[Array], Array]  # from points (n, d) to the coefficients of each case, shape (n, cases, k)


class Scheme(Protocol):
    """An estimator of shares of the variance."""

    blocks: int  # the calls that each base point takes

    def points(self, first: Array, second: Array, rng: np.random.Generator) -> Array:
        """Return the points to run, shape (blocks, n, d), from two independent sets of n standard normal points."""

    def sums(self, Y: Array) -> Array:
        """Return the sums (rows, columns) of centred outputs (blocks, n, columns) at the latest ``points``."""

    def of_the_unexplained(self, shares: Array) -> Array:
        """Return the fraction of the variance that a surrogate misses which is credited to each index.

        ``shares`` are the indices of the prediction alone, and the result has their shape. The missed part is taken to
        depend on every input that matters.
        """


def variance_sums(Y: Array) -> list[Array]:
    """Return the rows n, Σy and Σy² of outputs (blocks, n, columns), averaged over the blocks."""
    _, n, columns = Y.shape
    return [np.full(columns, n), Y.mean(axis=0).sum(axis=0), (Y**2).mean(axis=0).sum(axis=0)]


def shares_of(sums: Array, weights: Array) -> Array:
    """Return the shares (shares, places, cases), from sums (rows, positions, cases) and each position's weight."""
    variances = sums[SUM_OF_SQUARES] - sums[SUM] ** 2 / sums[COUNT]
    numerators = sums[NUMERATORS]
    pooled = (weights @ numerators / (weights @ variances))[:, None]
    if len(weights) == 1:
        return pooled
    variances = np.where(variances > _NO_VARIANCE * variances.max(), variances, np.nan)
    return np.concatenate([pooled, numerators / variances], axis=1)


class Sampler:
    """Adds up a scheme's sums over streams of points, at most ``chunk`` base points at a time.

    The outputs are standardised by the first ones that are seen, so that the sums of all the calls can be added.
    """

    def __init__(self, posterior: Posterior, scheme: Scheme, chunk: int, rng: np.random.Generator) -> None:
        self.posterior = posterior
        self.scheme = scheme
        self.chunk = chunk
        self.rng = rng
        self._centre = np.empty(0)  # of each position
        self._size = 1.0  # one for all the positions, so that they keep their weights
        self._extremes: list[Array] = []  # the lowest and the highest predicted coefficients of each chunk

    def new_stream(self) -> Stream:
        """Return an independent stream of quasi-random points."""
        return normal_stream(2 * len(self.posterior.inputs), self.rng)

    def has_seen_variation(self) -> bool:
        """Return whether the predictions so far differ by more than rounding."""
        return bool(varies(np.array(self._extremes)).any())

    def prediction_sums(self, stream: Stream, n: int) -> Array:
        """Return the prediction's sums (rows, positions) over the stream's next ``n`` base points."""

        def only_case(X: Array) -> Array:
            return self.posterior.coefficients(X)[:, None]

        return self.sums(only_case, stream, n, self.chunk)[..., 0]

    def sums(self, cases: Cases, stream: Stream, n: int, chunk: int) -> Array:
        """Return each case's sums (rows, positions, cases) over the stream's next ``n`` base points."""
        total = np.zeros(())
        for start in range(0, n, chunk):
            count = min(chunk, n - start)
            first, second = np.hsplit(stream(count), 2)
            points = self.scheme.points(first, second, self.rng)
            coefficients = cases(points.reshape(-1, first.shape[1]))
            predicted = coefficients[:, 0]
            self._extremes += [predicted.min(axis=0), predicted.max(axis=0)]
            if not len(self._centre):
                self._set_scale(predicted[:_SCALE_POINTS])
            total = total + self._sums_of_chunk(coefficients, count)
        return np.asarray(total)

    def _set_scale(self, coefficients: Array) -> None:
        """Centre each position on its median, and take the largest standard deviation as the unit."""
        Y = np.hstack(list(self.posterior.expanded(coefficients)))
        self._centre = np.median(Y, axis=0)
        self._size = float(spread(Y)[varies(Y)].max(initial=0)) or 1.0

    def _sums_of_chunk(self, coefficients: Array, n: int) -> Array:
        """Return the sums (rows, positions, cases) of coefficients (blocks × n, cases, k)."""
        parts = []
        start = 0
        for Y in self.posterior.expanded(coefficients):
            _, cases, positions = Y.shape
            standardised = (Y - self._centre[start : start + positions]) / self._size
            sums = self.scheme.sums(standardised.reshape(self.scheme.blocks, n, -1))
            parts.append(sums.reshape(-1, cases, positions).transpose(0, 2, 1))
            start += positions
        return np.concatenate(parts, axis=1)
