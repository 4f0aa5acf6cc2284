"""Correlation kernels, on coordinates that are already divided by their length scales.

Points are the rows of an array: ``A`` has shape (m, d), and ``B`` and ``Z`` have shape (n, d). Every method takes
``share``, the w of the near-additive kernels, which the other kernels ignore.

A new radial kernel is a subclass of ``Radial`` with its formula and its slope, and a line in ``KERNELS``.
"""

from dataclasses import dataclass

import numpy as np

from ...core.numeric import Array
from . import loops

# These affect only the speed, and rounding. benchmarks/speed.py would show a change.
_BLOCK_ENTRIES = 40_000  # correlations held at once in a prediction, so that they stay in the processor's cache
_LEAST_BLOCK_ROWS = 16
_LEAST_RADIAL_BLOCK_ROWS = 64
_LEAST_POINTS_PER_NODE = 8  # with fewer points, a table of Gaussians does not repay its making
_MOST_TABLE_ENTRIES = 4_000_000  # nor does it with more entries


class Kernel:
    """The prior correlation between a process's values at two points."""

    words: str  # its name in a description
    rate: float  # a coordinate is an input times rate / ℓ, where ℓ is the length scale in the usual convention
    wants_short_lengths = False  # whether its best length scales are shorter than those of a radial Matérn kernel
    has_share = False  # whether it depends on ``share``

    def matrix(self, A: Array, B: Array, share: float) -> Array:
        """Return the correlations between the rows of ``A`` and those of ``B``, shape (m, n)."""
        raise NotImplementedError

    def lower(self, Z: Array, share: float) -> Array:
        """Return ``matrix(Z, Z)``, of which only the lower triangle need be filled."""
        return self.matrix(Z, Z, share)

    def pullback(self, Z: Array, share: float, K: Array, W: Array) -> tuple[Array, float]:
        """Return the gradient of Σ_{j<i} W_ij K_ij in ``Z``, shape (n, d), and its derivative in ``share``.

        This is the kernel's step of reverse-mode differentiation. ``K`` is ``lower(Z)``, and ``W`` holds a cost's
        derivatives in the entries of ``K``. ``W`` may be overwritten.
        """
        raise NotImplementedError

    def sums(self, A: Array, B: Array, share: float, weights: Array) -> Array:
        """Return ``matrix(A, B) @ weights``, shape (m,), without ever holding the whole matrix."""
        blocks = _row_blocks(len(A), len(B), _LEAST_BLOCK_ROWS)
        return np.concatenate([self.matrix(A[rows], B, share) @ weights for rows in blocks])


def _row_blocks(m: int, n: int, least_rows: int) -> list[slice]:
    """Cut the rows of an (m, n) matrix into blocks that fit in the cache. A matrix with no rows has one empty block."""
    step = max(_BLOCK_ENTRIES // n, least_rows)
    return [slice(start, start + step) for start in range(0, max(m, 1), step)]


class Radial(Kernel):
    """A kernel k(h) that depends only on the distance h between the two points."""

    def value(self, squares: Array) -> Array:
        """Return k(h) from the squared distances, which may be overwritten."""
        raise NotImplementedError

    def slope(self, squares: Array, K: Array) -> Array:
        """Return −k′(h) / h, below the diagonal at least, from the squared distances and the values ``K`` of k."""
        raise NotImplementedError

    def matrix(self, A: Array, B: Array, share: float) -> Array:
        return self.value(_squared_distances(A, B))

    def sums(self, A: Array, B: Array, share: float, weights: Array) -> Array:
        # The two factors of the squared distances are made once, for all the blocks.
        left = loops.distance_factor(A, left=True)
        right = np.ascontiguousarray(loops.distance_factor(B, left=False).T)
        blocks = _row_blocks(len(A), len(B), _LEAST_RADIAL_BLOCK_ROWS)
        return np.concatenate([self.value(left[rows] @ right) @ weights for rows in blocks])

    def pullback(self, Z: Array, share: float, K: Array, W: Array) -> tuple[Array, float]:
        # ∂K_ij / ∂z_i = slope_ij (z_j − z_i), so the gradient in z_i is Σ_j W_ij slope_ij (z_j − z_i).
        loops.mirror_product(W, self.slope(_squared_distances(Z, Z), K))
        return W @ Z - W.sum(axis=1)[:, None] * Z, 0.0


def _squared_distances(A: Array, B: Array) -> Array:
    """Return the squared distances, shape (m, n), as one matrix product. Rounding can leave them just below 0."""
    return loops.distance_factor(A, left=True) @ loops.distance_factor(B, left=False).T


class Gaussian(Radial):
    """The Gaussian, or squared exponential, kernel: k(h) = exp(−h²)."""

    words = "Gaussian"
    rate = 0.5**0.5
    wants_short_lengths = True

    def value(self, squares: Array) -> Array:
        return loops.decay(squares)

    def slope(self, squares: Array, K: Array) -> Array:
        return 2 * K


@dataclass(frozen=True)
class Matern(Radial):
    """A Matérn kernel: k(h) = (1 + h + quadratic · h²) e⁻ʰ."""

    words: str
    rate: float
    quadratic: float  # 0 for a smoothness of 3/2, and 1/3 for 5/2

    def value(self, squares: Array) -> Array:
        return loops.matern(squares, self.quadratic)

    def slope(self, squares: Array, K: Array) -> Array:
        return loops.matern_slope(squares, K, self.quadratic)


def _by_column(Z: Array) -> Array:
    """Return the points as the compiled loops take them: shape (d, n), with each input contiguous."""
    return np.ascontiguousarray(Z.T)


class Product(Kernel):
    """The product Π k(hᵢ) of a Matérn kernel k over the inputs, where hᵢ is the distance in input i."""

    def __init__(self, factor: Matern) -> None:
        self.words = f"product {factor.words}"
        self.rate = factor.rate
        self.quadratic = factor.quadratic

    def matrix(self, A: Array, B: Array, share: float) -> Array:
        return loops.product(A, _by_column(B), self.quadratic, lower=False)

    def lower(self, Z: Array, share: float) -> Array:
        return loops.product(Z, _by_column(Z), self.quadratic, lower=True)

    def pullback(self, Z: Array, share: float, K: Array, W: Array) -> tuple[Array, float]:
        return loops.product_pullback(_by_column(Z), K, W, self.quadratic).T, 0.0


class NearAdditive(Kernel):
    """The kernel Π (1 − w + w k(hᵢ)), where hᵢ is the distance in input i and w is the share.

    As w → 0 the process becomes a sum of functions of one input each. At w = 1 this is the plain product kernel.
    """

    wants_short_lengths = True
    has_share = True

    def __init__(self, factor: Matern | Gaussian) -> None:
        self.words = f"near-additive {factor.words}"
        self.rate = factor.rate
        self.gaussian = isinstance(factor, Gaussian)
        self.quadratic = 0.0
        if isinstance(factor, Matern):
            self.quadratic = factor.quadratic

    def matrix(self, A: Array, B: Array, share: float) -> Array:
        return loops.additive(A, _by_column(B), share, self.gaussian, self.quadratic, lower=False)

    def lower(self, Z: Array, share: float) -> Array:
        return loops.additive(Z, _by_column(Z), share, self.gaussian, self.quadratic, lower=True)

    def pullback(self, Z: Array, share: float, K: Array, W: Array) -> tuple[Array, float]:
        gradient, by_share = loops.additive_pullback(_by_column(Z), K, W, share, self.gaussian, self.quadratic)
        return gradient.T, by_share


class NearAdditiveGaussian(NearAdditive):
    """The near-additive Gaussian kernel, which predicts many points faster from a table of its exponentials.

    The table has a row for each node of a fine grid along each input, and a column for each run.
    """

    def sums(self, A: Array, B: Array, share: float, weights: Array) -> Array:
        if len(A) < _LEAST_POINTS_PER_NODE:
            return super().sums(A, B, share, weights)
        # Node k lies at k / NODES_PER_UNIT. These are the numbers of each input's first and last.
        first = np.rint(A.min(axis=0) * loops.NODES_PER_UNIT)
        last = np.rint(A.max(axis=0) * loops.NODES_PER_UNIT)
        enough_points = np.abs([first, last]).max() * _LEAST_POINTS_PER_NODE < len(A)
        if not enough_points or np.sum(last - first) * len(B) > _MOST_TABLE_ENTRIES:
            return super().sums(A, B, share, weights)

        columns = _by_column(B)
        squares = []
        for low, high, column in zip(first, last, columns):
            nodes = np.arange(low, high + 1) / loops.NODES_PER_UNIT
            squares.append((nodes[:, None] - column) ** 2)
        table = loops.decay(np.vstack(squares))
        last_rows = np.cumsum(last + 1 - first) - 1
        zero_rows = (last_rows - last).astype(int)
        return loops.tabulated_sums(A, columns, share, weights, table, zero_rows)


_MATERN32 = Matern("Matérn 3/2", rate=3**0.5, quadratic=0.0)
_MATERN52 = Matern("Matérn 5/2", rate=5**0.5, quadratic=1 / 3)

# ``Kriging`` tries them in this order, and screens its scales with the first two.
KERNELS: dict[str, Kernel] = {
    "matern52": _MATERN52,
    "gaussian": Gaussian(),
    "matern32": _MATERN32,
    "matern32_product": Product(_MATERN32),
    "matern52_product": Product(_MATERN52),
    "matern32_additive": NearAdditive(_MATERN32),
    "matern52_additive": NearAdditive(_MATERN52),
    "gaussian_additive": NearAdditiveGaussian(Gaussian()),
}
