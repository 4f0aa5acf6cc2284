"""Bayesian defensive importance sampling: learn the limit state, then let the true simulator correct the surrogate."""

from dataclasses import replace

import numpy as np

from ....design.plans import maximin_lhs
from ...model import Model
from ..limit_state.posterior import Form, GivenLimitState, LimitState
from ..problem import Problem
from ..result import FailureResult
from . import learning
from .allocation import Settings, draws_for, instrumental, relative_variance
from .classification import AdaptiveSampler
from .second_stage import second_stage

_MOST_LEARNING = 600
_LEARNING_SHARE = 0.75  # of the budget, at most: the second stage needs the rest to check the surrogate
_SETTLED = 0.25  # the surrogate's estimate moves by less than this share over three batches
_EXPLORING, _EXPLORING_WHEN_SURE = 0.25, 0.7  # shares of a batch that look for separate regions


def defensive(problem: Problem, settings: Settings, surrogate: Model | None, rng: np.random.Generator) -> FailureResult:
    if surrogate is not None:
        given = GivenLimitState(problem, surrogate)
        return second_stage(problem, settings, given, AdaptiveSampler(given, problem.d, rng), [], rng)
    state = LimitState(problem)
    sampler = AdaptiveSampler(state, problem.d, rng)
    trace = _learn(problem, settings, state, sampler, rng)
    return second_stage(problem, settings, state, sampler, trace, rng)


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
    problem: Problem, settings: Settings, state: LimitState, sampler: AdaptiveSampler, rng: np.random.Generator
) -> list[tuple[int, float, int]]:
    """Add batches until the runs left are better spent on draws. Returns the surrogate's estimate at each step."""
    d, most = problem.d, min(int(_LEARNING_SHARE * problem.budget), _MOST_LEARNING)
    known = int(np.isfinite(problem.y).sum())
    first = min(max(max(16, 3 * d + 8) - known, settings.batch), max(most // 2, 4))
    problem.run(learning.initial_design(d, first, rng), "learning")
    # However sure the surrogate is, it has to look for separate regions first.
    least = min(most, 30 + 20 * d - known // 2) if settings.target_cv else int(2 / 3 * most)
    trace, asked = [], first
    while asked < most:
        state.update()
        classified = sampler.quick()
        trace.append((problem.n_runs, classified.estimate, 1))
        variance = relative_variance(classified, instrumental(classified, settings, 0.1))
        settled = len(trace) > 2 and np.ptp([row[1] for row in trace[-3:]]) <= _SETTLED * classified.estimate
        if settings.target_cv:
            enough = draws_for(variance, settings.target_cv) <= draws_for(0, settings.target_cv) + settings.batch
        else:  # the variance left to learn away is below the floor, which only draws lower
            enough = variance < 1 / problem.left
        if asked >= least and settled and enough and np.any(problem.margin(problem.y) < 0):
            break
        size = min(max(settings.batch, asked // 15), most - asked)
        explorers = int(size * (_EXPLORING_WHEN_SURE if enough else _EXPLORING) + rng.random())
        near = learning.reducing_uncertainty(state, classified, size - explorers, rng)
        problem.run(
            np.vstack([near, learning.filling_space(state, classified, size - len(near), near, rng)]), "learning"
        )
        asked += size
    state.update(search=True)
    return trace
