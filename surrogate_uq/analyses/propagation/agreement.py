"""Making an output's quantiles agree with its failure probabilities, which know the tail better."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...core import catalogue
from ...core.numeric import Array
from ...core.results import Estimate, percent
from ..failure.result import FailureResult
from .result import Propagation


def agreeing(distribution: Propagation, failures: Sequence[FailureResult]) -> Propagation:
    """Return the distribution with each quantile kept on the side of each threshold that its probability requires.

    The probability of being below a threshold has an interval. A quantile whose level is under that interval lies below
    the threshold, and one whose level is over it lies above. There is a warning if its whole interval was on the wrong
    side.
    """
    quantiles = dict(distribution.quantiles)
    notes = []
    for failure in filter(_bounds_quantiles, failures):
        threshold = failure.threshold
        least, most = _probability_below(failure)
        for level, quantile in quantiles.items():
            if level < least:
                allowed = (-np.inf, threshold)
            elif level > most:
                allowed = (threshold, np.inf)
            else:
                continue
            estimate, low, high = np.clip([quantile.estimate, *quantile.interval], *allowed)
            if low == high == threshold and quantile.estimate != threshold:
                notes.append(
                    catalogue.QUANTILE_CONTRADICTED(
                        level=percent(level), estimate=quantile.estimate, threshold=threshold
                    )
                )
            # An estimate that has to move takes the far end of its interval along.
            move = estimate - quantile.estimate
            quantiles[level] = Estimate(estimate, (low + min(move, 0), high + max(move, 0)))
    return replace(distribution, quantiles=quantiles).warned(*notes)


def _bounds_quantiles(failure: FailureResult) -> bool:
    """Return whether a failure probability can bound the quantiles.

    FORM and SORM have no interval that holds, and a system has no threshold of this output alone.
    """
    return not failure.system and failure.method not in ("form", "sorm") and bool(np.isfinite(failure.interval).all())


def _probability_below(failure: FailureResult) -> Array:
    """Return the two ends of the interval on the probability that the output is below the threshold."""
    ends = np.array(failure.interval)
    if failure.side == "above":
        ends = 1 - ends
    return np.sort(ends)
