"""Sampling an output that is one number, in rounds, and the sampling error of its quantiles.

The points come from several *replicates*, which are independent streams. Their disagreement gives the sampling error,
which quasi-random points would not show otherwise.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import stats

from ...core.numeric import Array
from ...core.progress import tracked
from ...core.results import Estimate
from ...core.streams import normal_stream
from ..posterior.protocol import Posterior
from ..posterior.replicates import REPLICATES, jackknife, student_factor
from .running_summary import RunningSummary

# The points that each replicate adds in a round.
_FIRST_ROUND = 64
_FIRST_COSTLY_ROUND = 4
_LARGEST_ROUND = 65_536


class Checkpoint(NamedTuple):
    """The estimate of the mean after a round of sampling."""

    points: int
    mean: float
    half_width: float


def sample_output(
    posterior: Posterior, n: int, method: str, precision: float | None, rng: np.random.Generator
) -> tuple[RunningSummary, list[Checkpoint]]:
    """Return a summary of ``n`` outputs, with their residuals and noise, and a checkpoint for each round.

    With a ``precision``, the sample stops once the mean's half-width is that share of the mean.
    """
    inputs = posterior.inputs
    streams = [normal_stream(len(inputs), child, method) for child in rng.spawn(REPLICATES)]

    def output(X: Array) -> Array:
        coefficients = posterior.realised(X, rng) + posterior.noise(X, rng)
        return next(posterior.expanded(coefficients))[:, 0]

    summary = None
    checkpoints = []
    first_round = _FIRST_COSTLY_ROUND if posterior.costly else _FIRST_ROUND
    for sizes in tracked("propagation sample", list(_rounds(n, first_round))):
        batches = (inputs.at_normal(stream(size)) for stream, size in zip(streams, sizes) if size)
        evaluated: Iterable[tuple[Array, Array]]
        if summary is None or posterior.costly:
            # One call keeps a simulator's workers busy. The first round's outputs also place the histogram.
            points = list(batches)
            y = output(np.vstack(points))
            if summary is None:
                summary = RunningSummary(y, REPLICATES, len(inputs))
            evaluated = zip(points, np.split(y, np.cumsum(sizes)))
        else:
            evaluated = ((X, output(X)) for X in batches)  # one replicate at a time, to save memory
        for replicate, (X, values) in enumerate(evaluated):
            summary.add(replicate, X, values)

        moments, half_widths = jackknife(summary.sums, summary.moments)
        checkpoints.append(Checkpoint(summary.n, mean=moments[0], half_width=half_widths[0]))
        if precision and _is_precise(checkpoints, precision):
            break
    assert summary is not None
    return summary, checkpoints


def _rounds(n: int, first: int) -> Iterator[list[int]]:
    """Yield how many points each replicate adds in each round. The total doubles until a round has its largest size."""
    done = 0
    while done < n:
        each = int(np.clip(done // REPLICATES, first, _LARGEST_ROUND))
        size = min(REPLICATES * each, n - done)
        yield [len(part) for part in np.array_split(np.arange(size), REPLICATES)]
        done += size


def _is_precise(checkpoints: list[Checkpoint], precision: float) -> bool:
    """Return whether the mean is known to this share of itself.

    A half-width can be small by chance, so it counts as at least half of the one before it.
    """
    if len(checkpoints) < 2:
        return False
    before, last = checkpoints[-2:]
    half_width = max(last.half_width, before.half_width / 2)
    return 0 < half_width <= precision * abs(last.mean)


def sampled_quantile(summary: RunningSummary, level: float, method: str) -> Estimate:
    """Return a quantile with its sampling interval, by Woodruff's method.

    The interval is found on the probability, and then mapped through the quantile function. It is open on a side where
    it passes the last point.
    """
    n = summary.n
    value = float(summary.quantile(np.array([level]))[0])
    # For independent points, the count below the quantile is binomial. The halves correct for continuity.
    low_level, high_level = (stats.binom.ppf([0.025, 0.975], n, level) + [-0.5, 0.5]) / n
    if method == "qmc":  # quasi-random points do better, as the replicates show, but no better than two points' worth
        half = max(student_factor(REPLICATES) * stats.sem(summary.shares_below(value)), 2 / n)
        low_level = max(low_level, level - half)
        high_level = min(high_level, level + half)
    low, high = summary.quantile(np.array([low_level, high_level]))
    if low_level <= 0:
        low = -np.inf
    if high_level >= 1:
        high = np.inf
    return Estimate(value, (min(low, value), max(high, value)))
