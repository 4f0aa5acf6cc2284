"""Bayesian defensive importance sampling: learn the limit state, then let the true simulator correct the surrogate."""

from dataclasses import replace
from typing import Any

import numpy as np

from ....core.errors import StudyError
from ....design.plans import maximin_lhs
from ...model import Model
from ..limit_state.posterior import Form, GivenLimitState, LimitState
from ..limit_state.system import SystemState
from ..problem import MANY_INPUTS, Problem, System
from ..result import FailureResult
from . import learning
from .allocation import LOW_FLOOR, Settings, draws_for, instrumental, relative_variance
from .classification import AdaptiveSampler, SeriesSampler
from .second_stage import second_stage

_MOST_LEARNING = 600
_LEARNING_SHARE = 0.75  # of the budget, at most: the second stage needs the rest to check the surrogate
_SETTLED = 0.25  # the surrogate's estimate moves by less than this share over three batches
_EXPLORING, _EXPLORING_WHEN_SURE = 0.25, 0.7  # shares of a batch that look for separate regions


def defensive(
    problem: Problem,
    settings: Settings,
    surrogate: Model | None,
    rng: np.random.Generator,
    coarse: Problem | None = None,
) -> FailureResult:
    """``coarse`` is the same problem on a cheaper code, which only teaches the surrogate."""
    if surrogate is not None:
        given = GivenLimitState(problem, surrogate)
        return second_stage(problem, settings, given, AdaptiveSampler(given, problem.d, rng), [], rng)
    taught = None
    if coarse is not None:
        taught, sampler = posterior_of(coarse, None, rng)
        try:
            _learn(coarse, replace(settings, target_cv=0.01), taught, sampler, rng, share=1.0)
        except StudyError as error:
            raise StudyError(f"the coarse code: {error} Mend it, or leave it out.") from None
        known = max(problem.d + 4 - len(problem.y), 0)
        near = learning.reducing_uncertainty(taught, sampler.quick(), problem.d + 4, rng)
        problem.run(
            np.vstack([near, learning.initial_design(problem.d, known + 2, rng)])[: problem.budget // 3], "learning"
        )
    state, sampler = posterior_of(problem, taught, rng)
    trace = _learn(problem, settings, state, sampler, rng)
    return second_stage(problem, settings, state, sampler, trace, rng)


def posterior_of(
    problem: Problem, coarse: Any, rng: np.random.Generator
) -> tuple[LimitState | SystemState, AdaptiveSampler]:
    state = SystemState(problem, coarse) if isinstance(problem, System) else LimitState(problem, coarse=coarse)
    if isinstance(state, SystemState) and state.problem.kind == "any":
        return state, SeriesSampler(state, state.parts, problem.d, rng)
    return state, AdaptiveSampler(state, problem.d, rng)


def two_stage(problem: Problem, settings: Settings, surrogate: Model | None, rng: np.random.Generator) -> FailureResult:
    """The published form: a maximin design on a box, one Matérn 5/2 kriging, then the draws."""
    if surrogate is None:
        X = maximin_lhs(problem.inputs, min(problem.budget // 2, _MOST_LEARNING), space="box", rng=rng)
        problem.remember(problem.inputs.to_normal(X), X, problem.evaluate(X, "design"))
        state = LimitState(problem, Form("physical", "plain", "matern52", "constant"))
        state.update()
        result = second_stage(problem, settings, state, AdaptiveSampler(state, problem.d, rng), [], rng)
    else:
        result = defensive(problem, settings, surrogate, rng)
    return replace(result, method="two_stage")


def _learn(
    problem: Problem,
    settings: Settings,
    state: LimitState | SystemState,
    sampler: AdaptiveSampler,
    rng: np.random.Generator,
    share: float = _LEARNING_SHARE,
) -> list[tuple[int, float, int]]:
    """Add batches until the runs left are better spent on draws. Returns the surrogate's estimate at each step."""
    d, most = problem.d, min(int(share * (problem.budget - problem.coarse_cost())), _MOST_LEARNING)
    known = int(np.isfinite(problem.y).sum())
    helped = problem.n_runs > 0  # a coarse code has chosen the first runs, and explored
    if not helped:
        first = min(
            max(max(16, min(3 * d + 8, 2 * d + 30)) - known, settings.batch),
            max(most // 2 if d <= MANY_INPUTS else 3 * most // 4, 4),
        )
        problem.run(learning.initial_design(d, first, rng), "learning")
    # However sure the surrogate is, it has to look for separate regions first.
    least = min(most, (30 + min(20 * d, 2 * d + 180)) // (1 + 2 * helped) - known // 2)
    trace, asked = [], problem.n_runs if helped else first
    while asked < most:
        state.update()
        classified = sampler.quick()
        trace.append((problem.n_runs, classified.estimate, 1))
        variance = relative_variance(classified, instrumental(classified, settings, 0.1))
        settled = len(trace) > 2 and np.ptp([row[1] for row in trace[-3:]]) <= _SETTLED * classified.estimate
        # Either the target is within a few draws, or the variance left to learn away is less than draws will remove.
        in_reach = bool(settings.target_cv) and draws_for(variance, settings.target_cv or 1, LOW_FLOOR) <= min(
            draws_for(0, settings.target_cv or 1, LOW_FLOOR) + settings.batch, problem.left
        )
        spent_out = variance < 1 / problem.left
        enough = in_reach or spent_out
        done = (in_reach and asked >= least and not state.q2 < 0.9) or (
            spent_out and asked >= 2 / 3 * most and not state.q2 < 0.8
        )
        if done and settled and np.any(problem.margin(problem.y) < 0):
            break
        size = min(max(settings.batch, asked // (15 if d <= MANY_INPUTS else 8)), most - asked)
        explorers = int(size * (_EXPLORING_WHEN_SURE if enough else _EXPLORING) + rng.random())
        near = learning.reducing_uncertainty(state, classified, size - explorers, rng)
        problem.run(
            np.vstack([near, learning.filling_space(state, classified, size - len(near), near, rng)]), "learning"
        )
        asked += size
    state.update(search=True)
    return trace
