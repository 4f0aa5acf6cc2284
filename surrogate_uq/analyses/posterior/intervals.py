"""Intervals of 95 % on a figure, from its value on the prediction and on each draw (plausible simulator).

There are only a few dozen draws, so their outer quantiles are erratic. Both functions therefore measure the central
part of the draws, and stretch it as a normal law would be stretched.
"""

import numpy as np

from ...core.numeric import Array

# Standard errors in a half-width. It is a little over the normal law's 1.96, and was chosen by trial:
# benchmarks/intervals.py would show a change.
_COVERAGE_FACTOR = 2.1
_Z_OF_90_PERCENT = 1.645  # 90 % of normal errors are within this many standard deviations
_CENTRAL_LEVELS = [0.08, 0.5, 0.92]
_STRETCH_TO_95_PERCENT = 1.96 / 1.405  # the normal law's 97.5 % point over its 92 % point
_SHORTEST_SIDE = 0.25  # of the interval's width; chosen by trial, with the same benchmark


def half_widths(figures: Array) -> Array:
    """Return the half-widths (...) of symmetric intervals, from figures of shape (..., 1 + draws).

    The errors are measured from the prediction's figure, which comes first, so a bias counts as well as a spread.
    """
    errors = np.abs(figures[..., 1:] - figures[..., :1])
    rms = np.sqrt(np.mean(errors**2, axis=-1))
    # For normal errors this equals the RMS, but it is not carried away by one draw that explodes in a tail.
    robust_rms = np.quantile(errors, 0.9, axis=-1) / _Z_OF_90_PERCENT
    return _COVERAGE_FACTOR * np.minimum(rms, robust_rms)


def percentile_offsets(figures: Array) -> Array:
    """Return the ends of a percentile interval less the prediction's figure, from figures of shape (1 + draws,).

    The first offset is negative and the second positive. An error that can only go one way widens mostly that side.
    """
    errors = figures[1:] - figures[0]
    low, median, high = np.quantile(errors, _CENTRAL_LEVELS)
    ends = median + _STRETCH_TO_95_PERCENT * (np.array([low, high]) - median)
    # The draws' own bias is not sure enough to move the interval off the estimate.
    shortest = _SHORTEST_SIDE * np.ptp(ends)
    return np.array([min(ends[0], -shortest), max(ends[1], shortest)])
