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

# These were chosen by trial; benchmarks/adaptive.py would show a change.
_DEPTH = 0.8  # in normal scores beyond a tail's edge, so that a change which starts gently shows
_RAREST_POINT = 1e-3  # no run is farther from the centre than all but this share of the distribution,
_RAREST_PART_OF_TAIL = 10  # or than all but one part in this many of ε
_MIXTURES = 400  # half-spaces that mix several inputs
_MIXTURE_SIZES = [2, 2, 3, 4]  # half of those have two inputs
_UNMET_MIXTURES = 0.02  # of them may stay unmet, since the last few would take a run each

_CANDIDATES = 1024
_LEAST_POINTS = 4096  # in the sample that places the half-spaces' edges,
_POINTS_BEYOND = 40  # which is large enough to have about so many beyond each edge


def unmet_regions(
    inputs: Inputs,
    runs: Array,
    outputs: Sequence[Callable[[Array], Array]],
    allowed: Callable[[Array], Array],
    tail: float,
    seed: int,
) -> Array:
    """Return points (m, d) for the half-spaces of probability ``tail`` that hold none of the ``runs``, the best first.

    ``outputs`` are predictions, and ``allowed`` marks the points that are worth trying. The half-spaces and the
    candidates follow from ``seed`` alone, so the search comes to an end.
    """
    rng = np.random.default_rng(seed)
    count = max(_LEAST_POINTS, 2 ** int(np.log2(_POINTS_BEYOND / tail)))
    sample = inputs.at_normal(normal_stream(len(inputs), rng)(count))
    candidates = inputs.at_normal(_far_points(len(inputs), tail, rng))
    candidates = candidates[allowed(candidates)]
    if not len(candidates):
        return candidates
    encoded = inputs.columns.one_hot(sample)
    mixtures = _sparse_directions(encoded.shape[1], rng) / spread(encoded)[:, None]

    def heights(X: Array) -> Array:
        """Return each point's height along each direction: the inputs and the outputs both ways, then the mixtures."""
        columns = inputs.columns.one_hot(X)
        single = np.column_stack([columns, *(output(X) for output in outputs)])
        return np.hstack([single, -single, columns @ mixtures])

    edges = np.quantile(heights(sample), 1 - tail, axis=0, method="lower")
    meets = heights(candidates) >= edges
    met_by_runs = np.any(heights(runs) >= edges, axis=0)
    unmet = meets.any(axis=0) & ~met_by_runs  # one that no candidate meets is given up
    return candidates[_greedy_cover(meets, unmet)]


def _far_points(d: int, tail: float, rng: np.random.Generator) -> Array:
    """Return normal scores (candidates, d). Half go far in some of the inputs, half in any direction."""
    radius = stats.chi.isf(min(_RAREST_POINT, tail / _RAREST_PART_OF_TAIL), d)
    depth = stats.norm.isf(tail) + _DEPTH
    in_some, in_any = np.split(rng.standard_normal((_CANDIDATES, d)), 2)

    far_counts = rng.integers(1, d + 1, (len(in_some), 1))
    is_far = rng.random(in_some.shape).argsort(axis=1) < far_counts  # a random set of that many inputs
    in_some = np.where(is_far, depth * np.sign(in_some), in_some / 2)
    in_some *= np.minimum(radius / np.linalg.norm(in_some, axis=1, keepdims=True), 1)

    in_any *= radius / np.linalg.norm(in_any, axis=1, keepdims=True)
    return np.clip(np.vstack([in_some, in_any]), -depth, depth)


def _sparse_directions(d: int, rng: np.random.Generator) -> Array:
    """Return random directions (d, mixtures), each of which involves only a few of the d columns."""
    sizes = rng.choice(_MIXTURE_SIZES, _MIXTURES)
    directions = rng.standard_normal((d, _MIXTURES))
    involved = rng.random((d, _MIXTURES)).argsort(axis=0) < sizes
    directions[~involved] = 0
    return directions


def _greedy_cover(meets: Array, unmet: Array) -> list[int]:
    """Return rows of ``meets`` (candidates, half-spaces) that cover the ``unmet`` ones, by the greedy set cover.

    The half-spaces of a single input or output come first, and are all covered. A few of the mixtures may be left.
    """
    singles = len(unmet) - _MIXTURES
    weights = np.append(np.full(singles, _MIXTURES / singles), np.ones(_MIXTURES))  # the two kinds count alike
    picks = []
    while unmet[:singles].any() or unmet[singles:].mean() > _UNMET_MIXTURES:
        pick = int(np.argmax(meets @ (weights * unmet)))
        picks.append(pick)
        unmet = unmet & ~meets[pick]
    return picks
