"""Runs that look for what no run has met, whatever the surrogate's confidence.

Yielding, contact and buckling mostly begin where one input, a mix of a few, or the output itself passes a limit. Such a
region is a half-space. The runs are made an ε-net (Haussler and Welzl 1987): every half-space that holds a share ε of
the distribution gets one. The net is built greedily, from points that are far out in several inputs at once.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import stats

from ...core.numeric import Array, spread
from ...core.streams import normal_stream
from ...inputs.joint import Inputs

TAIL = 0.01  # ε. The runs then miss under 1 % of the half-spaces that hold 3 %, as measured for 2 to 20 inputs
_DEPTH = 0.8  # in normal scores beyond a tail's edge, so that a change which starts gently shows
_RAREST_POINT = 1e-3  # no run is farther from the centre than all but this share of the distribution
_MIXTURES = 400  # half-spaces in two to four inputs
_UNMET_MIXTURES = 0.02  # the last few would take a run each
_CANDIDATES = 1024
_LEAST_POINTS = 4096  # that place the half-spaces


def unmet_regions(
    inputs: Inputs,
    runs: Array,
    outputs: Sequence[Callable[[Array], Array]],
    allowed: Callable[[Array], Array],
    tail: float,
    seed: int,
) -> Array:
    """Points for the half-spaces that hold none of the ``runs``, the most telling first.

    ``outputs`` are predictions, and ``allowed`` marks the points that are worth trying. The half-spaces and the
    candidates follow from ``seed`` alone, so the search comes to an end.
    """
    rng = np.random.default_rng(seed)
    count = max(_LEAST_POINTS, 2 ** int(np.log2(40 / tail)))
    sample = inputs.at_normal(normal_stream(len(inputs), rng)(count))
    candidates = inputs.at_normal(_far_points(len(inputs), tail, rng))
    candidates = candidates[allowed(candidates)]
    encoded = inputs.columns.one_hot(sample)
    mixtures = _sparse_directions(encoded.shape[1], rng) / spread(encoded)[:, None]

    def heights(X: Array) -> Array:
        """Along each direction: the inputs and the outputs both ways, then the mixtures."""
        columns = inputs.columns.one_hot(X)
        single = np.column_stack([columns, *(output(X) for output in outputs)])
        return np.hstack([single, -single, columns @ mixtures])

    if not len(candidates):
        return candidates
    edges = np.quantile(heights(sample), 1 - tail, axis=0, method="lower")
    meets = heights(candidates) >= edges
    unmet = meets.any(axis=0) & ~np.any(heights(runs) >= edges, axis=0)
    return candidates[_greedy_cover(meets, unmet)]


def _far_points(d: int, tail: float, rng: np.random.Generator) -> Array:
    """Normal scores: half go far in some of the inputs, and half in any direction."""
    radius = stats.chi.isf(min(_RAREST_POINT, tail / 10), d)
    depth = stats.norm.isf(tail) + _DEPTH
    Z = rng.standard_normal((_CANDIDATES, d))
    half = _CANDIDATES // 2
    far_counts = rng.integers(1, d + 1, (half, 1))
    is_far = rng.random((half, d)).argsort(axis=1) < far_counts
    Z[:half] = np.where(is_far, depth * np.sign(Z[:half]), Z[:half] / 2)
    lengths = np.linalg.norm(Z, axis=1, keepdims=True)
    Z[:half] *= np.minimum(radius / lengths[:half], 1)
    Z[half:] *= radius / lengths[half:]
    return np.clip(Z, -depth, depth)


def _sparse_directions(d: int, rng: np.random.Generator) -> Array:
    """Shape (d, mixtures). Half have two inputs, and the others three or four."""
    sizes = rng.choice([2, 2, 3, 4], _MIXTURES)
    return rng.standard_normal((d, _MIXTURES)) * (rng.random((d, _MIXTURES)).argsort(axis=0) < sizes)


def _greedy_cover(meets: Array, unmet: Array) -> list[int]:
    """Rows of ``meets`` (candidates, half-spaces) that cover all the single half-spaces and nearly all the mixtures."""
    singles = len(unmet) - _MIXTURES
    weights = np.append(np.full(singles, _MIXTURES / singles), np.ones(_MIXTURES))  # the two kinds count alike
    picks = []
    while unmet[:singles].any() or unmet[singles:].mean() > _UNMET_MIXTURES:
        pick = int(np.argmax(meets @ (weights * unmet)))
        picks.append(pick)
        unmet = unmet & ~meets[pick]
    return picks
