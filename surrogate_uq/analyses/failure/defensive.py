"""Bayesian defensive importance sampling: learn the limit state, then let the true simulator correct the surrogate."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...design.plans import maximin_lhs
from . import learning
from .allocation import Settings, draws_for, instrumental, relative_variance
from .limit_state import Form, GivenLimitState, LimitState
from .problem import Problem
from .result import FailureResult
from .second_stage import second_stage
from .survey import Surveyor

_MOST_LEARNING = 600


def defensive(problem: Problem, settings: Settings, surrogate: Any, rng: np.random.Generator) -> FailureResult:
    if surrogate is not None:
        given = GivenLimitState(problem, surrogate)
        return second_stage(problem, settings, given, Surveyor(given, problem.d, rng), [], rng)
    state = LimitState(problem)
    surveyor = Surveyor(state, problem.d, rng)
    trace = _learn(problem, settings, state, surveyor, rng)
    return second_stage(problem, settings, state, surveyor, trace, rng)


def two_stage(problem: Problem, settings: Settings, surrogate: Any, rng: np.random.Generator) -> FailureResult:
    """The published form: a maximin design on a box, one Matérn 5/2 kriging, then the draws."""
    if surrogate is None:
        X = maximin_lhs(problem.inputs, min(problem.budget // 2, _MOST_LEARNING), space="box", rng=rng)
        problem.remember(problem.inputs.to_normal(X), X, problem.evaluate(X, "design"))
        state = LimitState(problem, Form("physical", "plain", "matern52", 0))
        state.update()
        result = second_stage(problem, settings, state, Surveyor(state, problem.d, rng), [], rng)
    else:
        result = defensive(problem, settings, surrogate, rng)
    return replace(result, method="two_stage")


def _learn(
    problem: Problem, settings: Settings, state: LimitState, surveyor: Surveyor, rng: np.random.Generator
) -> list[tuple[int, float, int]]:
    """Add batches until the runs left are better spent on draws. Returns the surrogate's estimate at each step."""
    d, most = problem.d, min(int(0.75 * problem.budget), _MOST_LEARNING)
    known = int(np.isfinite(problem.y).sum())
    first = min(max(max(16, 3 * d + 8) - known, settings.batch), max(most // 2, 4))
    problem.run(learning.opening(d, first, rng), "learning")
    # However sure the surrogate is, it has to look for separate regions first.
    least = min(most, 30 + 20 * d - known // 2) if settings.target_cv else int(2 / 3 * most)
    trace, asked = [], first
    while asked < most:
        state.update()
        survey = surveyor.quick()
        trace.append((problem.n_runs, survey.estimate, 1))
        variance = relative_variance(survey, instrumental(survey, settings, 0.1))
        settled = len(trace) > 2 and np.ptp([row[1] for row in trace[-3:]]) <= 0.25 * survey.estimate
        if settings.target_cv:
            enough = draws_for(variance, settings.target_cv) <= draws_for(0, settings.target_cv) + settings.batch
        else:  # the variance left to learn away is below the floor, which only draws lower
            enough = variance < 1 / problem.left
        if asked >= least and settled and enough and np.any(problem.margin(problem.y) < 0):
            break
        size = min(max(settings.batch, asked // 15), most - asked)
        explorers = int(size * (0.7 if enough else 0.25) + rng.random())
        near = learning.refining(state, survey, size - explorers, rng)
        problem.run(np.vstack([near, learning.exploring(state, survey, size - len(near), near, rng)]), "learning")
        asked += size
    state.update(search=True)
    return trace
