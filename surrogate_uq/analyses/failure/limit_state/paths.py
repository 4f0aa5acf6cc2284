"""Plausible simulators: sample paths of a margin's posterior, from which an interval follows without further runs."""

from typing import NamedTuple

import numpy as np

from ....core.numeric import Array, square_root

_PATHS = 2000
# The paths have Student's tails, since the process's variance is itself estimated. They are widened by trial, so that
# intervals from tables of runs hold 95 % of the time. test_a_table_alone_gives_a_labelled_posterior_interval counts
# that.
_DEGREES_OF_FREEDOM = 4
_WIDENING = 1.3


class PlausibleMargins(NamedTuple):
    """These are the margins at n points: first as predicted, and then under each plausible simulator."""

    margins: Array  # shape (n, 1 + simulators)
    noise_stds: Array | float = 0.0  # of one run about those margins; it broadcasts to the same shape


def sample_paths(mean: Array, covariance: Array, overconfidence: float, rng: np.random.Generator) -> Array:
    """Return the mean and then paths about it, shape (n, 1 + paths), with errors scaled by ``overconfidence``."""
    student_factors = np.sqrt(_DEGREES_OF_FREEDOM / rng.chisquare(_DEGREES_OF_FREEDOM, _PATHS))
    scales = _WIDENING * overconfidence * student_factors
    errors = square_root(covariance) @ rng.standard_normal((len(mean), _PATHS)) * scales
    return np.column_stack([mean, mean[:, None] + errors])
