"""The figures of a distribution at every position: of the prediction, and of each draw (plausible simulator).

A number has one position. A curve that has ended is NaN, and the figures are of the curves that are still going.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ...core.numeric import Array
from ...core.streams import normal_stream
from ..posterior.protocol import Posterior
from ..posterior.replicates import student_factor

_REPLICATES = 8  # independent streams of points, whose disagreement gives the sampling error


@dataclass(frozen=True)
class Figures:
    """Figures, or their half-widths, stacked in one ``table`` so that they can be worked on together.

    Each figure has the shape (positions,) or (positions, cases). The properties are views of the table.
    """

    table: Array

    @classmethod
    def stacking(cls, mean: Array, std: Array, skewness: Array, quantiles: Iterable[Array], going: Array) -> "Figures":
        return cls(np.array([mean, std, skewness, *quantiles, going]))

    @property
    def mean(self) -> Array:
        return self.table[0]

    @property
    def std(self) -> Array:
        return self.table[1]

    @property
    def skewness(self) -> Array:
        return self.table[2]

    @property
    def quantiles(self) -> Array:
        """The quantiles, with a first axis over their levels."""
        return self.table[3:-1]

    @property
    def going(self) -> Array:
        """The share of the points whose curve has not ended."""
        return self.table[-1]

    def at_position(self, k: int) -> "Figures":
        """Return the figures at one position, without that axis."""
        return Figures(self.table[:, k])

    def blank(self, positions: Array) -> None:
        """Set every figure but ``going`` to NaN at the marked ``positions``."""
        self.table[:-1, positions] = np.nan


def figures_of(Y: Array, levels: list[float]) -> Figures:
    """Return the figures (positions, cases) of outputs of shape (points, cases, positions), leaving out any NaN."""
    points = len(Y)
    ordered = np.sort(np.ascontiguousarray(Y.transpose(2, 1, 0)))  # along the points, with NaN last
    counts = np.full(ordered.shape[:2], points)
    if np.isnan(ordered[..., -1]).any():
        counts -= np.isnan(ordered).sum(axis=2)
    quantiles = _quantiles(ordered, counts, levels)
    mean, std, skewness = _moments(ordered, counts)
    return Figures.stacking(mean, std, skewness, quantiles, going=counts / points)


def _quantiles(ordered: Array, counts: Array, levels: list[float]) -> Array:
    """Return Hazen's quantiles (levels, positions, cases) of the first ``counts`` values along a sorted last axis."""
    last = np.maximum(counts - 1, 0)[..., None]
    places = np.clip(np.multiply.outer(counts, levels) - 0.5, 0, last)
    lower = places.astype(int)
    below = np.take_along_axis(ordered, lower, 2)
    above = np.take_along_axis(ordered, np.minimum(lower + 1, last), 2)
    return np.moveaxis(below + (places % 1) * (above - below), 2, 0)


def _moments(ordered: Array, counts: Array) -> tuple[Array, Array, Array]:
    """Return the mean, the standard deviation and the skewness of the first ``counts`` values along a sorted axis."""
    last = np.maximum(counts - 1, 0)[..., None]
    lowest = ordered[..., :1]
    span = np.maximum(np.take_along_axis(ordered, last, 2) - lowest, 1e-300)
    scaled = (ordered - lowest) / span  # so that its powers cannot overflow
    ended = np.zeros((), bool)
    if counts.min() < ordered.shape[2]:
        ended = np.isnan(scaled)
    with np.errstate(all="ignore"):
        np.copyto(scaled, 0, where=ended)
        mean = scaled.sum(axis=2) / counts
        scaled -= mean[..., None]
        np.copyto(scaled, 0, where=ended)
        squares = scaled * scaled
        variance = squares.sum(axis=2) / counts
        skewness = np.einsum("pcn,pcn->pc", squares, scaled) / counts / variance**1.5
    return lowest[..., 0] + span[..., 0] * mean, span[..., 0] * np.sqrt(variance), skewness


def sampled_figures(
    posterior: Posterior, levels: list[float], n: int, method: str, rng: np.random.Generator
) -> tuple[Figures, Figures]:
    """Return the figures (positions,) of ``n`` outputs with residuals and noise, and their sampling half-widths."""
    inputs = posterior.inputs
    Z = np.vstack([normal_stream(len(inputs), rng, method)(n // _REPLICATES) for _ in range(_REPLICATES)])
    X = inputs.at_normal(Z)
    coefficients = posterior.realised(X, rng) + posterior.noise(X, rng)
    values = []
    standard_errors = []
    for Y in posterior.expanded(coefficients, np.nan):
        values.append(figures_of(Y[:, None], levels).table[..., 0])
        by_replicate = Y.reshape(_REPLICATES, -1, Y.shape[1]).transpose(1, 0, 2)
        of_replicates = figures_of(by_replicate, levels).table
        standard_errors.append(of_replicates.std(axis=2, ddof=1) / np.sqrt(_REPLICATES))
    return Figures(np.hstack(values)), Figures(student_factor(_REPLICATES) * np.hstack(standard_errors))


def drawn_figures(posterior: Posterior, levels: list[float], n: int, rng: np.random.Generator) -> Figures:
    """Return the figures (positions, 1 + draws) of the prediction and of each draw, all on the same ``n`` points."""
    draws = posterior.draws(rng)
    X = posterior.inputs.at_normal(normal_stream(len(posterior.inputs), rng)(n))
    coefficients = draws(X)
    noise = posterior.noise(X, rng)
    coefficients[:, 0] = posterior.realised(X, rng)  # the estimate has residuals, so the draws are compared with those
    if noise.any():
        sizes = posterior.noise_sizes(coefficients.shape[1], rng)
        coefficients += noise[:, None] * sizes[:, None]
    blocks = [figures_of(Y, levels).table for Y in posterior.expanded(coefficients, np.nan)]
    return Figures(np.concatenate(blocks, axis=1))
