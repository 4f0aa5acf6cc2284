"""The second stage: running draws on the true simulator, and turning them into a result.

The surrogate classifies a large weighted *population* of points. A *draw* is a run of the simulator at one of them,
taken from the density ``q``. Its *margin* is negative if it fails, and NaN if it crashed. A draw on the other side of
the limit state than the surrogate said is a *contradiction*.
"""

from dataclasses import dataclass, replace

import numpy as np

from ....core.numeric import Array
from ..classical.sampling import binomial_interval
from ..limit_state.state import State
from ..limit_state.system import SystemState
from ..problem import Problem
from ..result import FailureResult, TracePoint, crash_warning
from .allocation import (
    NEGLIGIBLE_MASS,
    Settings,
    control_variate,
    defended,
    draws_for,
    epsilon_curve,
    relative_variance,
)
from .by_products import component_shares, with_by_products
from .classification import AdaptiveSampler, Classification
from .crashes import crash_readings, may_crash
from .diagnostics import agrees_roughly, warnings_about
from .estimator import Conclusion, conclude, unseen_contradictions
from .instrumental import Instrumental, effective_size

# A contradiction by this share of the outputs' standard deviation has met a jump. The value is empirical, and
# test_a_hidden_cliff_is_covered_or_flagged depends on it.
_JUMP = 0.3


@dataclass(frozen=True)
class _Plan:
    """The plan is fixed before the first draw, which keeps the estimate unbiased. All its parts share a population."""

    by_outputs: Classification  # by the surrogate of the outputs, which knows nothing of crashes
    classified: Classification  # with the likely crashes as failures
    crashes_as_safe: Classification
    crash_prone: Array  # whether each point may crash, though its output would be safe
    q: Instrumental


@dataclass(frozen=True)
class _Draws:
    """These are the draws so far, and what they show."""

    rows: Array  # of the population
    margins: Array
    contradictions: int
    jumps: int  # contradictions that are too large for a misplaced limit state to explain
    largest_miss: float  # the surrogate's worst error at the draws, in its own deviations
    conclusion: Conclusion  # with the crashes counted as failures

    def reach(self, target_cv: float | None) -> bool:
        """Return whether the draws give a proper estimate that is as precise as the target."""
        if target_cv is None:
            return False
        return self.conclusion.cv <= target_cv and 0 < self.conclusion.estimate < 1


def second_stage(
    problem: Problem,
    settings: Settings,
    state: State,
    sampler: AdaptiveSampler,
    trace: list[TracePoint],
    rng: np.random.Generator,
) -> FailureResult:
    """Spend what is needed of the remaining budget on draws, and return the result.

    ``state`` is the fitted surrogate of the margin, and ``trace`` has its estimates during any first stage.
    """
    learning_runs = problem.n_runs
    plan = _plan(problem, settings, sampler)
    draws = _draw_until_precise(problem, settings, state, plan, rng)

    result = _result(problem, settings, plan, draws)
    result = replace(result, _convergence=_convergence(trace, learning_runs, plan, draws))
    if result.n_crashed or plan.crash_prone.any():
        result = _with_crash_bracket(result, problem, settings, plan, draws)

    classified = plan.classified
    if 0 < result.estimate < 1 and classified.rarer_mass > NEGLIGIBLE_MASS:
        result = replace(result, _epsilon_curve=epsilon_curve(classified, plan.q, len(draws.rows)))
        is_confirmed = 0 < classified.estimate < 1 and agrees_roughly(classified.estimate, result.estimate)
        if is_confirmed and not result.n_crashed and not problem.noisy:
            result = with_by_products(result, problem, state, classified, draws.largest_miss, rng)
    if isinstance(state, SystemState):
        result = replace(result, components=component_shares(state, plan.by_outputs))
    return result.warned(*warnings_about(result, problem, settings, state, draws.jumps))


def _plan(problem: Problem, settings: Settings, sampler: AdaptiveSampler) -> _Plan:
    """Classify a large population, and choose the density of the draws."""
    by_outputs = sampler.thorough()
    near_crashes = may_crash(problem, by_outputs.population.U)
    readings = crash_readings(problem, by_outputs, near_crashes)
    crash_prone = near_crashes & (by_outputs.z >= 0)
    q = defended(problem, readings.as_failures, settings, crash_prone)
    return _Plan(by_outputs, readings.as_failures, readings.as_safe, crash_prone, q)


def _draw_until_precise(
    problem: Problem, settings: Settings, state: State, plan: _Plan, rng: np.random.Generator
) -> _Draws:
    """Make the draws that the target should need, and double them until it is reached or the budget is spent."""
    most = problem.left
    size = most
    if settings.target_cv:
        size = min(most, draws_for(relative_variance(plan.classified, plan.q), settings.target_cv))

    order = np.argsort(plan.classified.z, kind="stable")  # the draws are stratified from failing to safe
    rows = np.empty(0, int)
    y = np.empty(0)
    while True:
        new_rows = plan.q.draw(size, order, rng)
        new_y = problem.run(plan.classified.population.U[new_rows], "sampling")
        rows = np.concatenate([rows, new_rows])
        y = np.concatenate([y, new_y])
        draws = _assess(problem, settings, state, plan, rows, y)
        size = min(most - len(rows), len(rows))
        if size == 0 or draws.reach(settings.target_cv):
            return draws


def _assess(problem: Problem, settings: Settings, state: State, plan: _Plan, rows: Array, y: Array) -> _Draws:
    """Compare the outputs ``y`` at these rows of the population with the surrogate, and conclude from them."""
    margins = problem.margin(y)
    contradicts = np.isfinite(margins) & ((margins < 0) != (plan.by_outputs.z[rows] < 0))

    largest_miss = np.inf
    jumps = 0
    if not problem.noisy:  # with noise, a run on the other side is no surprise
        largest_miss = state.largest_miss(plan.classified.population.U[rows], y)
        if len(np.unique(problem.y)) > 2:  # an output that only says pass or fail always jumps
            jumps = int(np.sum(np.abs(margins[contradicts]) > _JUMP * np.nanstd(problem.y)))

    unseen = 1.0
    if settings.density == "auto":
        unseen = unseen_contradictions(plan.classified, largest_miss, len(rows)) + jumps
    failed_or_crashed = (margins < 0) | np.isnan(margins)
    conclusion = conclude(plan.classified, plan.q, rows, failed_or_crashed, unseen)
    return _Draws(rows, margins, int(contradicts.sum()), jumps, largest_miss, conclusion)


def _result(problem: Problem, settings: Settings, plan: _Plan, draws: _Draws) -> FailureResult:
    """Return the result of the draws, with any crashes counted as failures."""
    if draws.reach(settings.target_cv):
        stopped = "target_cv was reached"
    elif problem.left:
        stopped = "the draws were all made; repeated points cost no run"
    else:
        stopped = "the budget was spent"

    conclusion = draws.conclusion
    population = plan.classified.population
    importance = {}
    if 0 < conclusion.estimate < 1:
        importance = problem.importance(population.U, population.weights * plan.classified.p)
    failing_weights = np.where(draws.margins < 0, plan.q.ratios[draws.rows], 0.0)
    return problem.result(
        "defensive",
        conclusion.estimate,
        conclusion.interval,
        conclusion.cv,
        stopped,
        importance=importance,
        surrogate_estimate=plan.by_outputs.estimate,
        effective_sample_size=effective_size(failing_weights),
        contradictions=draws.contradictions,
        epsilon=plan.q.epsilon,
        defensive_share=float(plan.q.share),
        n_crashed=int(np.isnan(problem.y).sum()),
        _runs=problem.runs_for_plot(importance),
        warnings=conclusion.notes,
    )


def _with_crash_bracket(
    result: FailureResult, problem: Problem, settings: Settings, plan: _Plan, draws: _Draws
) -> FailureResult:
    """Return the result with an interval that spans both readings of the crashes: as safe, and as failures."""
    q = replace(plan.q, control=control_variate(plan.crashes_as_safe, settings))
    if_safe = conclude(plan.crashes_as_safe, q, draws.rows, draws.margins < 0)
    low = min(if_safe.interval[0], if_safe.estimate, result.estimate)

    # The draws may have missed the crashes met while learning: they only bound the share of that region that crashes.
    crashed_in_region = np.isnan(draws.margins[plan.crash_prone[draws.rows]])
    largest_share = 1.0
    if len(crashed_in_region):
        _, largest_share = binomial_interval(int(crashed_in_region.sum()), len(crashed_in_region))
    region_mass = float(plan.classified.population.weights @ plan.crash_prone)
    high = min(max(result.interval[1], if_safe.estimate + largest_share * region_mass), 1.0)

    bracket = (if_safe.estimate, result.estimate)
    result = replace(result, interval=(low, high), bracket=bracket)
    if result.n_crashed:
        return result.warned(crash_warning(result.n_crashed, len(problem.y), *bracket, high))
    return result


def _convergence(trace: list[TracePoint], learning_runs: int, plan: _Plan, draws: _Draws) -> Array:
    """Return the rows of the convergence plot: the surrogate's estimates, and then the draws' running mean."""
    points = [*trace, TracePoint(learning_runs, plan.classified.estimate, from_surrogate=True)]
    terms = draws.conclusion.terms
    running_means = np.cumsum(terms) / np.arange(1, len(terms) + 1)
    last = len(terms) - 1
    for k in np.unique(np.linspace(min(4, last), last, 200).astype(int)):  # the first few are too erratic to show
        points.append(TracePoint(learning_runs + k + 1, running_means[k], from_surrogate=False))
    return np.array(points, dtype=float)
