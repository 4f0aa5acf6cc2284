"""What to make of a number's tails: whether its moments exist, and which of its quantiles are too far out to trust."""

import numpy as np

from ...core import catalogue
from ...core.notes import Note
from ...core.results import Estimate, percent
from ..posterior.protocol import Posterior
from .running_summary import RunningSummary, Tail

# The variance is infinite from a Hill index of 0.5. The estimate is rough, so there is a threshold on either side.
# These were chosen by trial; benchmarks/pairs.py would show a change.
HEAVY_INDEX = 0.45
_INFINITE_INDEX = 0.7
_INFINITE_INDEX_IF_DOMINATED = 0.3  # when one point holds most of the sum of squares
_HEAVY_DOMINANCE = 0.1  # of the sum of squares in one point, which must also be this many times its fair share:
_FAIR_SHARES = 100

_LEAST_POINTS_BEYOND = 10  # that a sample is expected to have beyond a quantile
_LEAST_RUNS_BEYOND = 0.02  # that a surrogate's runs are expected to have beyond it
_SAME_VALUE = 1e-6  # of the interquartile range


def lacks_moments(tail: Tail) -> bool:
    """Return whether the tail is so heavy that the sample's mean and variance would never settle."""
    if tail.hill_index > _INFINITE_INDEX:
        return True
    return tail.dominance > 0.5 and tail.hill_index > _INFINITE_INDEX_IF_DOMINATED


def tail_notes(posterior: Posterior, summary: RunningSummary) -> list[Note]:
    """Return the warnings about a heavy tail, or about a sample with no spread at all."""
    notes = []
    tail = summary.tail()
    if lacks_moments(tail):
        notes.append(catalogue.MOMENTS_UNDEFINED())
        if posterior.is_surrogate:
            notes.append(catalogue.EXTRAPOLATED_TAILS())
    elif tail.hill_index > HEAVY_INDEX or tail.dominance > max(_HEAVY_DOMINANCE, _FAIR_SHARES / summary.n):
        notes.append(catalogue.HEAVY_TAILS())
    if not posterior.is_surrogate and np.ptp(summary.extreme_values) == 0:
        # By the rule of three, what n points all miss has a probability under 3 / n, at 95 %.
        notes.append(catalogue.CONSTANT_SAMPLE(n=summary.n, rarity=3 / summary.n))
    return notes


def reaching_limits(
    limits: tuple[float, float], summary: RunningSummary, quantiles: dict[float, Estimate]
) -> tuple[dict[float, Estimate], list[Note]]:
    """Return the quantiles, and warnings, for a surrogate whose runs suggest a floor or a cap, the ``limits``.

    The limit may be real. So the interval of a quantile that lies past it is stretched back to reach it.
    """
    widened = dict(quantiles)
    levels_past: dict[float, list[float]] = {}
    for level, figure in quantiles.items():
        limit = float(np.clip(figure.estimate, *limits))
        if abs(limit - figure.estimate) > _SAME_VALUE * summary.size:
            low, high = figure.interval
            widened[level] = Estimate(figure.estimate, (min(low, limit), max(high, limit)))
            levels_past.setdefault(limit, []).append(level)
    notes = [catalogue.OUTPUT_LIMIT(limit=limit, level=_listed(levels)) for limit, levels in levels_past.items()]
    return widened, notes


def far_quantile_notes(posterior: Posterior, summary: RunningSummary, quantiles: dict[float, Estimate]) -> list[Note]:
    """Return the warnings about quantiles that are too rare for the sample, or for the surrogate's runs."""
    runs = posterior.fitted_runs
    undersampled = []
    extrapolated = []
    for level, figure in quantiles.items():
        rarity = min(level, 1 - level)
        if rarity * summary.n < _LEAST_POINTS_BEYOND:
            undersampled.append(level)
        elif runs is not None and rarity * len(runs) < _LEAST_RUNS_BEYOND:
            is_among_runs = runs.y.min() <= figure.estimate <= runs.y.max()  # an adaptive step may have gone that far
            if not is_among_runs:
                extrapolated.append(level)
    notes = []
    if undersampled:
        notes.append(catalogue.FEW_POINTS_FOR_QUANTILE(n=summary.n, level=_listed(undersampled)))
    if extrapolated:
        notes.append(catalogue.QUANTILE_BEYOND_RUNS(level=_listed(extrapolated)))
    return notes


def _listed(levels: list[float]) -> str:
    return " and ".join(map(percent, levels))
