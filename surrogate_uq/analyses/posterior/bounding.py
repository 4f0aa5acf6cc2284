"""What the worst-case bounds for gaps and for suspects share: a fixed sample, and the figures that are bounded."""

from typing import NamedTuple

import numpy as np

from ...core.numeric import Array
from ...core.streams import normal_stream
from ...inputs.joint import Inputs

_POINTS = 4096

# The rows of a table of figures, which has a column for each position.
MEAN = 0
STD = 1
QUANTILES = slice(2, None)


class Widening(NamedTuple):
    """How far the ends of some intervals move outwards. Both arrays have one entry for each interval."""

    below: Array
    above: Array


def fixed_sample(inputs: Inputs) -> Array:
    """Return quasi-random points (n, d) of these laws, which are the same at every call."""
    return inputs.at_normal(normal_stream(len(inputs), 0)(_POINTS))


def figure_table(Y: Array, levels: list[float]) -> Array:
    """Return the mean, the standard deviation and each quantile of outputs (n, positions), as rows of a table."""
    return np.vstack([Y.mean(axis=0), Y.std(axis=0), order_statistics(Y, levels)])


def order_statistics(Y: Array, levels: list[float]) -> Array:
    """Return each column's quantiles, shape (levels, positions), with no interpolation for an infinity to spoil."""
    ranks = (np.array(levels) * len(Y)).astype(int)
    return np.sort(Y, axis=0)[ranks]
