"""Correlation kernels, on coordinates already divided by their length scales.

A new radial kernel is a subclass of ``Radial`` with its formula and its slope, and a line in ``KERNELS``.
"""

from dataclasses import dataclass

import numpy as np

from ...core.numeric import Array
from . import loops

_BLOCK = 40_000  # correlations held at once in a prediction, so that they stay in the processor's cache
_POINTS_PER_NODE, _LARGEST_TABLE = 8, 4_000_000  # with fewer points or more entries, a table does not repay its making


class Kernel:
    words: str
    rate: float  # a length scale ℓ, in the usual convention, divides a coordinate by ℓ / rate
    smooth = False  # it wants shorter lengths than a Matérn kernel
    has_share = False

    def matrix(self, A: Array, B: Array, share: float) -> Array:
        """The correlations between the rows of ``A`` and of ``B``."""
        raise NotImplementedError

    def lower(self, Z: Array, share: float) -> Array:
        """``matrix(Z, Z)``, of which only the lower triangle need be filled."""
        return self.matrix(Z, Z, share)

    def pullback(self, Z: Array, share: float, K: Array, W: Array) -> tuple[Array, float]:
        """The gradient of Σ_{j<i} W_ij K_ij in ``Z`` and in ``share``. ``W`` may be overwritten."""
        raise NotImplementedError

    def sums(self, A: Array, B: Array, share: float, weights: Array) -> Array:
        step = max(_BLOCK // len(B), 16)
        return np.concatenate([self.matrix(A[k : k + step], B, share) @ weights for k in range(0, len(A) or 1, step)])


class Radial(Kernel):
    """A function of the distance h alone."""

    def value(self, squares: Array) -> Array:
        """k from h², which it may overwrite."""
        raise NotImplementedError

    def slope(self, squares: Array, K: Array) -> Array:
        """−k′(h) / h."""
        raise NotImplementedError

    def matrix(self, A: Array, B: Array, share: float) -> Array:
        return self.value(_squared_distances(A, B))

    def sums(self, A: Array, B: Array, share: float, weights: Array) -> Array:
        left, right, step = (
            loops.lifted(A, True),
            np.ascontiguousarray(loops.lifted(B, False).T),
            max(_BLOCK // len(B), 64),
        )
        return np.concatenate([self.value(left[k : k + step] @ right) @ weights for k in range(0, len(A) or 1, step)])

    def pullback(self, Z: Array, share: float, K: Array, W: Array) -> tuple[Array, float]:
        loops.mirror_product(W, self.slope(_squared_distances(Z, Z), K))
        return W @ Z - W.sum(axis=1)[:, None] * Z, 0.0


def _squared_distances(A: Array, B: Array) -> Array:
    """As one matrix product. Rounding can leave them just below 0."""
    return loops.lifted(A, True) @ loops.lifted(B, False).T


class Gaussian(Radial):
    words, rate, smooth = "Gaussian", 0.5**0.5, True

    def value(self, squares: Array) -> Array:
        return loops.decay(squares)

    def slope(self, squares: Array, K: Array) -> Array:
        return 2 * K


@dataclass(frozen=True)
class Matern(Radial):
    """(1 + h + square · h²) e⁻ʰ."""

    words: str
    rate: float
    square: float

    def value(self, squares: Array) -> Array:
        return loops.matern(squares, self.square)

    def slope(self, squares: Array, K: Array) -> Array:
        return loops.matern_slope(squares, K, self.square)


class Product(Kernel):
    """Π k(gap) over the inputs."""

    def __init__(self, factor: Matern) -> None:
        self.words, self.rate, self.square = f"product {factor.words}", factor.rate, factor.square

    def matrix(self, A: Array, B: Array, share: float) -> Array:
        return loops.product(A, np.ascontiguousarray(B.T), self.square, False)

    def lower(self, Z: Array, share: float) -> Array:
        return loops.product(Z, np.ascontiguousarray(Z.T), self.square, True)

    def pullback(self, Z: Array, share: float, K: Array, W: Array) -> tuple[Array, float]:
        return loops.product_pullback(np.ascontiguousarray(Z.T), K, W, self.square).T, 0.0


class NearAdditive(Kernel):
    """Π (1 − w + w k(gap)): a sum of one-input functions as the share w → 0, and the plain product at w = 1."""

    smooth = has_share = True

    def __init__(self, factor: Matern | Gaussian) -> None:
        self.words, self.rate = f"near-additive {factor.words}", factor.rate
        self.profile = (False, factor.square) if isinstance(factor, Matern) else (True, 0.0)

    def matrix(self, A: Array, B: Array, share: float) -> Array:
        return loops.additive(A, np.ascontiguousarray(B.T), share, *self.profile, False)

    def lower(self, Z: Array, share: float) -> Array:
        return loops.additive(Z, np.ascontiguousarray(Z.T), share, *self.profile, True)

    def pullback(self, Z: Array, share: float, K: Array, W: Array) -> tuple[Array, float]:
        gradient, in_share = loops.additive_pullback(np.ascontiguousarray(Z.T), K, W, share, *self.profile)
        return gradient.T, in_share


class NearAdditiveGaussian(NearAdditive):
    def sums(self, A: Array, B: Array, share: float, weights: Array) -> Array:
        if len(A) < _POINTS_PER_NODE:
            return super().sums(A, B, share, weights)
        first, last = (np.rint(ends * loops.NODES) for ends in (A.min(axis=0), A.max(axis=0)))
        if (
            not np.abs([first, last]).max() * _POINTS_PER_NODE < len(A)
            or np.sum(last - first) * len(B) > _LARGEST_TABLE
        ):
            return super().sums(A, B, share, weights)
        columns, nodes = np.ascontiguousarray(B.T), [np.arange(low, high + 1) for low, high in zip(first, last)]
        table = loops.decay(np.vstack([(own[:, None] / loops.NODES - c) ** 2 for own, c in zip(nodes, columns)]))
        zeros = np.cumsum(last + 1 - first) - 1 - last
        return loops.tabulated_sums(A, columns, share, weights, table, zeros.astype(int))


_MATERN32, _MATERN52 = Matern("Matérn 3/2", 3**0.5, 0.0), Matern("Matérn 5/2", 5**0.5, 1 / 3)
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
