"""Curves as a few numbers: their principal modes, on a scale and after an alignment.

Curves have shape (n, m), with a column for each position. A curve's *code* is the *moves* that align it, if there is
an alignment, followed by the coefficients of its modes. Codes have shape (n, moves + modes).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...core.axes import coordinates
from ...core.codec import stored_as
from ...core.numeric import Array
from .alignment import Alignment
from .landmarks import Registration

MOST_MODES = 40
EVERYWHERE = slice(None)
_ROUNDING = 1e-13  # a mode with less than this share of the first one's variance is only rounding
_LEAST_IMPORTANCE = 1e-3  # of the largest: this is added at every position, so that none is ignored
_FARTHEST = 10.0  # beyond the highest logarithm: values near 0 span so many that an uncertain mode would swamp all else
_BLOCK = 500_000  # values decoded at once
_MOST_VALUES_FOR_SVD = 2e6


def spacing_weights(along: Array) -> Array:
    """Return the length that each position stands for on its axis, which may be logarithmic, with a mean of 1."""
    if len(along) < 2:
        return np.ones(len(along))
    along = coordinates(along)
    lengths = np.diff(along, prepend=along[0]) + np.diff(along, append=along[-1])  # the trapezoidal rule
    return lengths / lengths.mean()


class Encoding(NamedTuple):
    """Modes, and the codes of the curves that they were found from."""

    modes: "Modes"
    codes: Array


@stored_as("modes")
@dataclass(frozen=True)
class Modes:
    """The map from codes to curves: mean + coefficients · shapes, moved back into place and taken off the scale."""

    scale: str  # "plain", "root" or "log"
    mean: Array  # (positions,), on the scale; with an alignment, the positions are those of its grid
    shapes: Array  # (modes, positions)
    alignment: Alignment | Registration | None
    highest: float  # on a logarithmic scale, the exponential goes on along its tangent beyond this

    @classmethod
    def of(
        cls,
        Y: Array,
        weights: Array,
        scale: str,
        alignment: Alignment | Registration | None = None,
        moves: Array | None = None,
    ) -> Encoding:
        """Find the principal components of the curves ``Y``, whose positions have these ``weights``.

        With an ``alignment``, ``Y`` is already aligned by its ``moves``. Each mode's coefficients have a variance of 1.
        """
        Z = _on_scale(Y, scale)
        mean = Z.mean(axis=0)
        highest = float(Z.max() + min(Z.std(axis=0).max(), 1))
        importance = _squared_slopes(mean, scale)  # an error on the scale counts by what it becomes in the output
        weights = weights * (importance + _LEAST_IMPORTANCE * np.max(importance))

        Z = Z - mean
        unit = np.abs(Z).max() or 1.0
        vectors, singular_values = _left_singular(Z * (np.sqrt(weights) / unit))
        rank = np.sum(singular_values**2 > _ROUNDING * singular_values[0] ** 2)
        count = int(np.clip(rank, 1, MOST_MODES))
        codes = vectors[:, :count] * np.sqrt(len(Z))
        shapes = codes.T @ Z / len(Z)  # by least squares, since the columns of the codes are orthogonal
        if moves is not None:
            codes = np.hstack([moves, codes])
        return Encoding(cls(scale, mean, shapes, alignment, highest), codes)

    @property
    def offset(self) -> int:
        """The number of moves in a code, which is where its coefficients begin."""
        if self.alignment is None:
            return 0
        return self.alignment.size

    @property
    def own_end(self) -> bool:
        """Whether each curve has its own end, which the first number of its code then gives."""
        return self.alignment is not None and self.alignment.own_end

    def ends(self, codes: Array) -> Array:
        """Return the position at which each curve ends, which is infinite if the curves have no ends of their own."""
        if isinstance(self.alignment, Registration) and self.own_end:
            return self.alignment.ends(codes)
        return np.full(len(codes), np.inf)

    def cut_at_ends(self, Y: Array, codes: Array, along: Array) -> Array:
        """Return ``Y``, whose positions are ``along``, with NaN beyond the end of the curve that each code gives."""
        if not self.own_end:
            return Y
        return np.where(along > self.ends(codes)[:, None], np.nan, Y)

    def truncated(self, length: int) -> "Modes":
        """Return only the modes that a code of this ``length`` uses."""
        return replace(self, shapes=self.shapes[: length - self.offset].copy())

    def decoded(self, codes: Array, columns: slice = EVERYWHERE) -> Array:
        """Return the curves of these codes, at the positions ``columns``. The codes may leave out the last modes."""
        moves = codes[:, : self.offset]
        coefficients = codes[:, self.offset :]
        if self.alignment is None:
            Z = self._combined(coefficients, columns)
        else:
            Z = self.alignment.restored(self._combined(coefficients, EVERYWHERE), moves, columns)
        if self.scale == "log":
            return np.exp(np.minimum(Z, self.highest)) * (1 + np.clip(Z - self.highest, 0, _FARTHEST))
        if self.scale == "root":
            return np.maximum(Z, 0) ** 2
        return Z

    def _combined(self, coefficients: Array, columns: slice) -> Array:
        """Return mean + coefficients · shapes, which is still aligned and on the scale."""
        Z = coefficients @ self.shapes[: coefficients.shape[1], columns]
        Z += self.mean[columns]
        return Z

    def deviation(self, codes: Array, stds: Array) -> Array:
        """Return the curves' standard deviation, shape (n, m), when their codes have these independent ones."""
        if self.scale == "plain" and self.alignment is None:  # the curves are linear in their codes
            return np.sqrt(stds**2 @ self.shapes**2)
        m = len(self.mean)
        if self.alignment is not None:
            m = len(self.alignment.along)
        deviations = np.empty((len(codes), m))
        step = _BLOCK // len(self.mean) + 1
        for start in range(0, len(codes), step):
            rows = slice(start, start + step)
            deviations[rows] = np.sqrt(sum(change**2 for change in self.changes(codes[rows], stds[rows])))
        return deviations

    def changes(self, codes: Array, stds: Array) -> Iterator[Array]:
        """Yield, for each number of the code, the curves' change when it moves by its standard deviation.

        Each is a central difference, with shape (n, m).
        """
        for direction in np.eye(codes.shape[1]):
            step = direction * stds
            yield (self.decoded(codes + step) - self.decoded(codes - step)) / 2

    def describe(self) -> str:
        """Return a few words that give the number of modes, their scale and their alignment."""
        words = f"{len(self.shapes)} mode(s)"
        words += {"plain": "", "root": " of its square root", "log": " of its logarithm"}[self.scale]
        if self.alignment is not None:
            words += ", after aligning the curves"
        if self.own_end:
            words += " and their ends"
        return words


def _on_scale(Y: Array, scale: str) -> Array:
    if scale == "log":
        return np.log(Y)
    if scale == "root":
        return np.sqrt(Y)
    return Y


def _squared_slopes(mean: Array, scale: str) -> Array | float:
    """Return (dy / dz)², up to a constant, where the output y has the value z = ``mean`` on the scale."""
    if scale == "log":
        return np.exp(2 * (mean - mean.max()))
    if scale == "root":
        return mean**2
    return 1.0


def _left_singular(Z: Array) -> tuple[Array, Array]:
    """Return the left singular vectors of ``Z``, as columns, and its singular values, from the largest."""
    if Z.size < _MOST_VALUES_FOR_SVD:
        vectors, values, _ = np.linalg.svd(Z, full_matrices=False)
        return vectors, values
    # The Gram matrix gives them without the memory that the right vectors would take.
    eigenvalues, vectors = np.linalg.eigh(Z @ Z.T)
    return vectors[:, ::-1], np.sqrt(np.maximum(eigenvalues[::-1], 0))
