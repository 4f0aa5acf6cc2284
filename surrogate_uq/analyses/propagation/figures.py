"""The figures of a distribution, at every output: of the prediction, and of each plausible simulator.

Rows are the mean, the standard deviation, the skewness, each quantile, then the share of the points that have a value.
A curve that has ended has none, and the other figures are of those still going.
"""

import numpy as np
from scipy import stats

from ...core.numeric import Array
from ...core.streams import normal_stream
from ..posterior.curve import FieldModel, naming
from ..posterior.number import Model

_REPLICATES = 8


def figures_of(Y: Array, levels: list[float]) -> Array:
    """From outputs (points, cases, positions) to figures (rows, positions, cases)."""
    ordered = np.sort(np.ascontiguousarray(Y.transpose(2, 1, 0)))  # NaN comes last
    counts = (
        len(Y) - np.isnan(ordered).sum(axis=2)
        if np.isnan(ordered[..., -1]).any()
        else np.full(ordered.shape[:2], len(Y))
    )
    last = np.maximum(counts - 1, 0)[..., None]
    places = np.clip(np.multiply.outer(counts, levels) - 0.5, 0, last)
    lower = places.astype(int)
    below, above = (np.take_along_axis(ordered, rank, 2) for rank in (lower, np.minimum(lower + 1, last)))
    quantiles = np.moveaxis(below + places % 1 * (above - below), 2, 0)
    lowest = ordered[..., :1]
    size = np.maximum(np.take_along_axis(ordered, last, 2) - lowest, 1e-300)
    scaled = (ordered - lowest) / size  # so that its powers cannot overflow
    ended = np.isnan(scaled) if counts.min() < len(Y) else np.zeros((), bool)
    with np.errstate(all="ignore"):
        np.copyto(scaled, 0, where=ended)
        mean = scaled.sum(axis=2) / counts
        scaled -= mean[..., None]
        np.copyto(scaled, 0, where=ended)
        squares = scaled * scaled
        variance = squares.sum(axis=2) / counts
        skewness = np.einsum("pcn,pcn->pc", squares, scaled) / counts / variance**1.5
    size = size[..., 0]
    return np.array([lowest[..., 0] + size * mean, size * np.sqrt(variance), skewness, *quantiles, counts / len(Y)])


def sampled_figures(
    posterior: Model | FieldModel, levels: list[float], n: int, method: str, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The prediction's figures, noise included, and their sampling half-widths; each (rows, outputs)."""
    inputs = posterior.inputs
    Z = np.vstack([normal_stream(len(inputs), rng, method)(n // _REPLICATES) for _ in range(_REPLICATES)])
    X = inputs.at_normal(Z)
    values, errors = [], []
    for Y in posterior.expanded(posterior.realised(X, rng) + posterior.noise(X, rng), np.nan):
        values.append(figures_of(Y[:, None], levels)[..., 0])
        by_replicate = Y.reshape(_REPLICATES, -1, Y.shape[1]).transpose(1, 0, 2)
        errors.append(figures_of(by_replicate, levels).std(axis=2, ddof=1) / np.sqrt(_REPLICATES))
    return np.hstack(values), stats.t.ppf(0.975, _REPLICATES - 1) * np.hstack(errors)


def drawn_figures(posterior: Model | FieldModel, levels: list[float], n: int, rng: np.random.Generator) -> Array:
    """Shape (rows, outputs, 1 + draws), all on the same ``n`` points."""
    draws = posterior.draws(rng)
    X = posterior.inputs.at_normal(normal_stream(len(posterior.inputs), rng)(n))
    coefficients, noise = draws(X), posterior.noise(X, rng)
    coefficients[:, 0] = posterior.realised(X, rng)
    if noise.any():
        coefficients += noise[:, None] * naming(posterior).noise_sizes(coefficients.shape[1], rng)[:, None]
    return np.concatenate([figures_of(Y, levels) for Y in posterior.expanded(coefficients, np.nan)], axis=1)
