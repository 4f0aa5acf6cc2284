"""Subset simulation on the simulator itself."""

import numpy as np
from scipy import stats

from ....core.notes import Note
from ....core.numeric import Z95, Array
from ..defensive.instrumental import effective_size
from ..problem import Problem
from ..result import FailureResult, crash_warning
from .sampling import binomial_interval
from .subset_levels import subset_simulation


def subset(problem: Problem, rng: np.random.Generator) -> FailureResult:
    """A small pilot counts the levels; the rest of the budget is shared equally among them."""
    crashes = 0

    def margins(U: Array) -> Array:
        nonlocal crashes
        values = problem.margin(problem.evaluate(problem.inputs.at_normal(U), "sampling"))
        crashes += int(np.isnan(values).sum())
        return np.where(np.isnan(values), -np.inf, values)

    pilot_size = int(np.clip(problem.budget // 50, 20, 300))
    pilot = subset_simulation(margins, problem.d, pilot_size, rng, levels=min(problem.budget // (2 * pilot_size), 16))
    planned = len(pilot.fractions) + 1
    size = min(problem.left // planned, 500_000)
    levels_run = subset_simulation(margins, problem.d, size, rng, levels=1 + (problem.left - size) // size)
    estimate, failing = levels_run.probability, levels_run.values < 0
    notes, bracket = [], None
    if estimate == 0:
        cv, interval = np.nan, (0.0, min(float(np.prod(levels_run.fractions[:-1])) * 100 / size, 1.0))
        notes.append(
            Note(
                "upper_bound_only",
                "No run failed, so the result is only a rough upper bound. Raise the budget to go deeper.",
            )
        )
    else:
        # Points with different first-level ancestors are nearly independent (Lee and Whiteley's estimator).
        families = np.bincount(levels_run.ancestors[failing]) / failing.sum()
        independent = np.sum([(1 - f) / (f * size) for f in levels_run.fractions])
        cv = float(
            np.sqrt(max(families @ families - 1 / size, independent * (2 if len(levels_run.fractions) > 1 else 1)))
        )
        factor = np.exp(stats.t.ppf(0.975, max(effective_size(families), 2)) * cv)
        interval = (estimate / factor, float(min(estimate * factor, 1)))
        if len(levels_run.fractions) == 1:
            interval = binomial_interval(int(failing.sum()), size)
        else:
            notes.append(
                Note(
                    "subset_follows_slope",
                    "Subset simulation follows the output's slope. A failure mode that no slope leads to, as behind a "
                    "jump, can be missed, and the interval does not allow for that.",
                )
            )
        if cv * Z95 > 0.7:
            notes.append(
                Note(
                    "imprecise_probability",
                    f"The coefficient of variation is {100 * cv:.0f} %, so even the interval is rough. Raise the "
                    "budget.",
                )
            )
    if crashes:
        safe = estimate * float(np.isfinite(levels_run.values[failing]).mean()) if estimate else 0.0
        bracket, interval = (safe, estimate), (interval[0] * safe / estimate if estimate else 0.0, interval[1])
        notes.append(crash_warning(crashes, problem.n_runs, *bracket))
    return problem.result(
        "subset", estimate, interval, cv,
        f"level {len(levels_run.fractions)} reached the threshold" if levels_run.reached else "the levels ran out",
        importance=problem.importance(levels_run.points, 1.0 * failing), n_crashed=crashes, bracket=bracket,
        warnings=notes,
    )  # fmt: skip
