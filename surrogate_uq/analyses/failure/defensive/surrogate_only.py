"""The failure probability from a table of runs, when no further run can be made."""

import numpy as np

from ....core.errors import require
from ....core.notes import Note
from ....core.numeric import square_root
from ...model import unvaried_notes
from ..limit_state.system import SystemState
from ..problem import Problem
from ..result import FailureResult, crash_warning
from .classification import STD_INFLATION
from .crashes import may_crash
from .first_stage import posterior_of
from .population import systematic_resample
from .second_stage import component_shares

_POINTS, _PATHS = 1200, 2000


def surrogate_only(problem: Problem, rng: np.random.Generator) -> FailureResult:
    """The interval spans the probabilities of posterior sample paths, with Student tails for the unknown variance."""
    require(
        np.isfinite(problem.y).sum() >= 5,
        "an estimate without a simulator needs at least 5 earlier runs that the laws allow. An input that is now a "
        "constant rules out the runs made at other values: give it a narrow law instead.",
    )
    state, sampler = posterior_of(problem, None, rng)
    state.update()
    state.update(search=True)
    classified = sampler.thorough()
    population, estimate = classified.population, classified.estimate
    shares = (
        population.shares(classified.log_misclassified())
        + population.shares(classified.log_misclassified(STD_INFLATION))
    ) / 2
    rows = systematic_resample(shares, _POINTS, rng)
    U, weights = population.U[rows], population.weights[rows] / (_POINTS * shares[rows])
    scales = 1.3 * state.overconfidence * np.sqrt(4 / rng.chisquare(4, _PATHS))
    noise = square_root(state.covariance(U)) @ rng.standard_normal((_POINTS, _PATHS)) * scales
    mean = state.mean(U)[:, None]
    paths = estimate + weights @ (1.0 * (mean + noise < 0) - (mean < 0))
    rarer_side = 1.0 * ((classified.z < 0) == (estimate < 0.5))
    paths += np.sqrt(population.variance_of_sum(rarer_side)) * rng.standard_normal(_PATHS)
    low, high = np.clip(np.quantile(paths, [0.025, 0.975]), 0, 1)
    notes = [
        Note(
            "unchecked_probability",
            "This is the surrogate's estimate with its posterior interval. No run of the simulator has checked it.",
        )
    ]
    good = np.isfinite(problem.y)
    notes += unvaried_notes(problem.inputs.names, problem.X[good])
    failing, unseen = problem.margin(problem.y[good]) < 0, 1 - 0.05 ** (1 / good.sum())
    if not failing.any():
        notes.append(
            Note(
                "no_failing_run",
                "No run fails, so the estimate is an extrapolation. Make runs near the threshold.",
            )
        )
    if estimate == 0:
        high = max(high, unseen)
        notes.append(
            Note(
                "upper_bound_only",
                "The surrogate sees no failure; the bound assumes that the runs were drawn from the input laws.",
            )
        )
    elif estimate == 1:
        low = min(low, 1 - unseen)
    if state.q2 < 0.9:
        notes.append(
            Note(
                "poor_limit_state",
                f"The surrogate is poor (Q² = {state.q2:.2f}), so do not rely on this figure. Add runs.",
            )
        )
    crashed, bracket = int((~good).sum()), None
    if crashed:
        near = may_crash(problem, population.U)
        gained, lost = (float(population.weights @ (near & side)) for side in (classified.z >= 0, classified.z < 0))
        bracket = (max(estimate - lost, 0.0), min(estimate + gained, 1.0))
        low, high, estimate = max(low - lost, 0), min(high + gained, 1), bracket[1]
        notes.append(crash_warning(crashed, len(good), *bracket))
    importance = problem.importance(population.U, population.weights * classified.p) if 0 < estimate < 1 else {}
    return problem.result(
        "surrogate",
        estimate,
        (float(min(low, estimate)), float(max(high, estimate))),
        float(paths.std() / estimate) if estimate else np.nan,
        "no further run could be made",
        importance=importance,
        surrogate_estimate=classified.estimate,
        components=component_shares(state, classified) if isinstance(state, SystemState) else None,
        n_crashed=crashed,
        bracket=bracket,
        _runs=problem.runs_for_plot(importance),
        warnings=notes,
    )
