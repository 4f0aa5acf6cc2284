"""A partition of the input space, on which a random error function can be constant piece by piece."""

from dataclasses import dataclass

import numpy as np

from ...core.numeric import Array, spread

MOST_CELLS = 400
_CHUNK = 2048  # points whose distances to the sites are held at once


@dataclass(frozen=True)
class Cells:
    """The Voronoi cells of some ``sites`` (cells, d). Distances are taken on (x − ``centre``) / ``size``."""

    centre: Array
    size: Array
    sites: Array

    @classmethod
    def around(cls, X: Array, rng: np.random.Generator) -> "Cells":
        """Return the cells of the distinct points of ``X``, or of a random subset if they are many."""
        distinct = np.unique(X, axis=0)
        return cls(distinct.mean(axis=0), spread(distinct), rng.permutation(distinct)[:MOST_CELLS])

    def __len__(self) -> int:
        return len(self.sites)

    def of(self, X: Array) -> Array:
        """Return the number of each point's cell, shape (n,)."""
        points = self._standardised(X)
        sites = self._standardised(self.sites)
        # The site c that is nearest to t has the largest t·c − |c|²/2, which takes one matrix product.
        half_squares = np.sum(sites**2, axis=1) / 2
        nearest = []
        for start in range(0, len(points), _CHUNK):
            closeness = points[start : start + _CHUNK] @ sites.T - half_squares
            nearest.append(closeness.argmax(axis=1))
        return np.concatenate(nearest)

    def _standardised(self, X: Array) -> Array:
        return ((X - self.centre) / self.size).astype(np.float32)
