"""Subset simulation on the simulator itself: sharing the budget among the levels, and the estimate's interval.

A run fails if its *margin* is negative, and a crashed run counts as a failure.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

from ....core import catalogue
from ....core.notes import Note
from ....core.numeric import Z95, Array
from ..defensive.instrumental import effective_size
from ..problem import Problem
from ..result import FailureResult, crash_warning
from .sampling import binomial_interval
from .subset_levels import SubsetLevels, subset_simulation

# These constants are empirical. No benchmark covers them; test_classical_methods_are_unbiased_and_cover counts how
# often the interval holds.
_BUDGET_PER_PILOT_POINT = 50
_SMALLEST_PILOT = 20  # points on a level
_LARGEST_PILOT = 300
_MOST_PILOT_LEVELS = 16
_LARGEST_LEVEL = 500_000  # points, for the sake of memory
_CHAIN_INFLATION = 2  # the least factor by which correlation within the chains is taken to raise the variance
_UNSEEN_FAILURES = 100  # if no point of the last level fails, the upper end is the estimate had so many failed
_IMPRECISE = 0.7  # the relative half-width of the interval that earns a warning


class _Precision(NamedTuple):
    """An estimate has this coefficient of variation and this 95 % interval, which call for these warnings."""

    cv: float
    interval: tuple[float, float]
    notes: list[Note]


def subset(problem: Problem, rng: np.random.Generator) -> FailureResult:
    """Return the estimate by subset simulation (Au and Beck, 2001), within the problem's budget."""
    crashed = 0

    def margins(U: Array) -> Array:
        nonlocal crashed
        values = problem.margin(problem.evaluate(problem.inputs.at_normal(U), "sampling"))
        crashed += int(np.isnan(values).sum())
        return np.where(np.isnan(values), -np.inf, values)

    size = _level_size(problem, margins, rng)
    levels = subset_simulation(margins, problem.d, size, rng, levels=problem.left // size)
    estimate = levels.probability
    failing = levels.values < 0
    cv, (low, high), notes = _precision(levels, size)

    bracket = None
    if crashed:
        if_safe = 0.0  # the estimate with the crashes counted as safe
        if estimate:
            if_safe = estimate * float(np.isfinite(levels.values[failing]).mean())
            low = low * if_safe / estimate
        bracket = (if_safe, estimate)
        notes.append(crash_warning(crashed, problem.n_runs, *bracket))

    if levels.reached:
        stopped = f"level {len(levels.fractions)} reached the threshold"
    else:
        stopped = "the levels ran out"
    return problem.result(
        "subset",
        estimate,
        (low, high),
        cv,
        stopped,
        importance=problem.importance(levels.points, failing.astype(float)),
        n_crashed=crashed,
        bracket=bracket,
        warnings=notes,
    )


def _level_size(problem: Problem, margins: Callable[[Array], Array], rng: np.random.Generator) -> int:
    """Return the number of points on each level.

    A small pilot counts the levels. The rest of the budget is shared equally among them and one spare level.
    """
    pilot_size = int(np.clip(problem.budget // _BUDGET_PER_PILOT_POINT, _SMALLEST_PILOT, _LARGEST_PILOT))
    most_levels = min(problem.budget // (2 * pilot_size), _MOST_PILOT_LEVELS)  # within half the budget
    pilot = subset_simulation(margins, problem.d, pilot_size, rng, levels=most_levels)
    planned_levels = len(pilot.fractions) + 1
    return min(problem.left // planned_levels, _LARGEST_LEVEL)


def _precision(levels: SubsetLevels, size: int) -> _Precision:
    """Return how precise the estimate is, when each level has ``size`` points."""
    estimate = levels.probability
    if estimate == 0:
        last_level = float(np.prod(levels.fractions[:-1]))
        high = min(last_level * _UNSEEN_FAILURES / size, 1.0)
        return _Precision(np.nan, (0.0, high), [catalogue.NO_SUBSET_FAILED()])

    # Points with different first-level ancestors are nearly independent, so the relative variance follows from each
    # family's share of the failing points (Lee and Whiteley's estimator).
    failing = levels.values < 0
    families = np.bincount(levels.ancestors[failing]) / failing.sum()
    by_families = families @ families - 1 / size
    # It is kept above the sum of the levels' relative variances, (1 − p) / (p n), for independent points.
    by_levels = np.sum([(1 - fraction) / (fraction * size) for fraction in levels.fractions])

    notes = []
    if len(levels.fractions) == 1:  # this is crude Monte Carlo
        cv = float(np.sqrt(max(by_families, by_levels)))
        interval = binomial_interval(int(failing.sum()), size)
    else:
        cv = float(np.sqrt(max(by_families, by_levels * _CHAIN_INFLATION)))
        factor = np.exp(stats.t.ppf(0.975, max(effective_size(families), 2)) * cv)  # Student's, on the logarithm
        interval = (estimate / factor, float(min(estimate * factor, 1)))
        notes.append(catalogue.SUBSET_FOLLOWS_SLOPE())
    if cv * Z95 > _IMPRECISE:
        notes.append(catalogue.IMPRECISE_SUBSET(percent=100 * cv))
    return _Precision(cv, interval, notes)
