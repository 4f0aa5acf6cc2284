"""Finding an output's floor or cap, and the scale on which its whole distribution is best predicted.

A ``Response`` holds both. A run that lies on a bound is *censored*: it says only that the latent value, which has no
bounds, lies beyond.

Squared error in the output's units looks only at the large values. Scales are therefore compared by the log score of
the predictive law, which is proper and counts a factor of two alike in every decade.
"""

from dataclasses import replace

import numpy as np
from scipy import stats

from ...core.numeric import Array, first_occurrences
from ..common.response import Response
from ..common.runs import Runs
from ..common.validation import TAIL_FREEDOM
from ..kriging.censored import censored_process, log_score
from ..kriging.search import plain_process

Bounds = tuple[float, float]  # a floor and a cap
UNBOUNDED: Bounds = (-np.inf, np.inf)

# These are heuristics. benchmarks/answers.py and intervals.py would show a change.
_LEAST_TIES = 3  # runs at an end, for it to be a bound: two may be chance
_LEAST_TIES_AT_ZERO = 2
_TIES_OVER_ROUNDING = 3  # an end needs about this many times the most ties at any value between the ends
_LEAST_FREE = 4  # runs off the bound, for a latent value to be learnt
_WIDE_RATIO = 20.0  # the largest value over the least, from which the small ones are lost in a squared error
_LEAST_RUNS_FOR_LOG = 10
_POWERS = (1.0, 1 / 2, 1 / 3)  # of the distance from a bound
_MOST_RUNS = 300  # on which the scales are compared


def chosen_response(runs: Runs, stated: Bounds, may_rescale: bool) -> Response | None:
    """Return the output's bounds and the scale on which to learn it, or None if it is best learnt as it is.

    ``stated`` are the user's bounds. Unless ``may_rescale``, the output keeps its own units.
    """
    bounds = found_bounds(runs, stated)
    if may_rescale:
        if is_censored(runs[:_MOST_RUNS], bounds):
            return _best_power(runs, bounds)
        logarithm = _logarithm_if_better(runs, bounds)
        if logarithm is not None:
            return logarithm
    if bounds == UNBOUNDED:
        return None
    return Response(*bounds)


def found_bounds(runs: Runs, stated: Bounds) -> Bounds:
    """Return the stated bounds, with any that is missing filled in from the runs.

    The least or the largest output is a bound if far more runs tie there than rounding makes tie at any value between.
    """
    y = runs.y[first_occurrences(runs.X)]
    values, counts = np.unique(y, return_counts=True)
    low, high = stated
    if len(values) <= _LEAST_FREE or _lie_on_a_grid(runs):
        return low, high
    beyond_rounding = _TIES_OVER_ROUNDING * counts[1:-1].max() - 1

    def is_bound(end: int) -> bool:
        beyond_chance = _LEAST_TIES_AT_ZERO if values[end] == 0 else _LEAST_TIES
        return counts[end] >= max(beyond_chance, beyond_rounding)

    if not np.isfinite(low) and is_bound(0):
        low = float(values[0])
    if not np.isfinite(high) and is_bound(-1):
        high = float(values[-1])
    return low, high


def _lie_on_a_grid(runs: Runs) -> bool:
    """Return whether every input repeats its values. Runs then tie wherever an input they differ in has no effect."""
    numeric = runs.X[:, runs.real]
    if not numeric.size:
        return True
    most_values = max(len(np.unique(column)) for column in numeric.T)
    return most_values <= len(first_occurrences(runs.X)) / 2


def is_censored(runs: Runs, bounds: Bounds) -> bool:
    """Return whether some runs lie on a bound, while enough lie off it for a latent value to be learnt."""
    low, high = bounds
    free = np.sum((low < runs.y) & (runs.y < high))
    return bool(_LEAST_FREE <= free < len(runs))


def _best_power(runs: Runs, bounds: Bounds) -> Response:
    """Return the response of a censored output: the power of its distance from the bound that scores best."""
    low, high = bounds
    on_floor = runs.y.min() <= low
    on_cap = runs.y.max() >= high
    if on_floor and on_cap:
        return Response(low, high)
    if on_floor:
        origin = low
        sign = 1
    else:
        origin = high
        sign = -1
    size = float(np.abs(runs.y - origin).max())
    candidates = [Response(low, high, power, origin, sign, size) for power in _POWERS]
    compared_on = runs[:_MOST_RUNS]
    return max(candidates, key=lambda response: _censored_score(compared_on, response))


def _logarithm_if_better(runs: Runs, bounds: Bounds) -> Response | None:
    """Return a logarithmic response if the output has one sign, spans a wide range, and scores better on it."""
    sizes = np.abs(runs.y)
    has_one_sign = abs(np.sign(runs.y).sum()) == len(runs)
    if len(runs) < _LEAST_RUNS_FOR_LOG or not has_one_sign:
        return None
    if not (sizes.max() > _WIDE_RATIO * sizes.min() and _is_skewed(sizes)):
        return None
    low, high = bounds
    sign = int(np.sign(runs.y[0]))
    if sign > 0:
        low = max(low, 0)
    else:
        high = min(high, 0)
    logarithm = Response(low, high, power=0, origin=0, sign=sign, size=sizes.max())
    compared_on = runs[:_MOST_RUNS]
    if _score(compared_on, logarithm) > _score(compared_on, Response(*bounds)):
        return logarithm
    return None


def _is_skewed(sizes: Array) -> bool:
    """Return whether these positive values have a long upper tail, and are more symmetric in logarithm.

    An output that merely comes close to 0 may go on through it, and its logarithm has a long lower tail.
    """
    return bool(abs(stats.skew(np.log(sizes))) < stats.skew(sizes))


def _score(runs: Runs, response: Response) -> float:
    """Return the leave-one-out log score, in the output's units, of plain kriging on this scale. Higher is better."""
    latent = runs
    if response.power != 1:
        latent = replace(runs, y=response.latent(runs.y))
    process = plain_process(latent)
    residuals, stds = process.solution.leave_one_out()
    log_densities = stats.t.logpdf(residuals / stds, TAIL_FREEDOM) - np.log(stds * process.output.size)
    return float(np.sum((log_densities + response.log_slope(runs.y))[runs.scored]))


def _censored_score(runs: Runs, response: Response) -> float:
    """Return the log score, in the output's units, of censored kriging on this scale. Higher is better."""
    latent = replace(runs, y=response.latent(runs.y))
    bounds = response.latent_bounds
    process = censored_process(latent, bounds, "matern52", "constant")
    # A censored run is scored by a probability, which needs no Jacobian.
    free = (response.low < runs.y) & (runs.y < response.high)
    return log_score(process, latent, bounds) + float(response.log_slope(runs.y[free]).sum())
