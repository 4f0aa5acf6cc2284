"""Bayesian defensive importance sampling: learn the limit state, then let the true simulator correct the surrogate."""

from dataclasses import replace
from typing import Any

import numpy as np

from ....core.errors import StudyError
from ....core.numeric import Array
from ....design.plans import maximin_lhs
from ...buying import buy_runs
from ...posterior.number import Model
from ..limit_state.given import GivenLimitState
from ..limit_state.posterior import Form, LimitState
from ..limit_state.system import SystemState
from ..problem import MANY_INPUTS, Problem, System
from ..result import FailureResult
from . import learning
from .allocation import LOW_FLOOR, Settings, draws_for, instrumental, relative_variance
from .classification import AdaptiveSampler, Classification, SeriesSampler
from .crashes import near_crash
from .second_stage import second_stage

_MOST_LEARNING = 600
_LEARNING_SHARE = 0.75  # of the budget, at most: the second stage needs the rest to check the surrogate
_NOISY_SHARE = 0.35  # with noise, the draws' own scatter soon outweighs what more learning could remove
_BLOCKED_SHARE = 1 / 3  # of the learning runs, before crashes are taken to block the way to the limit state
_HIDDEN = 0.9  # of the failing mass, which must then lie among the crashes
_SETTLED = 0.25  # the surrogate's estimate moves by less than this share over three batches
_EXPLORING, _EXPLORING_WHEN_SURE = 0.25, 0.7  # shares of a batch that look for separate regions


def defensive(
    problem: Problem,
    settings: Settings,
    surrogate: Model | None,
    rng: np.random.Generator,
    coarse: Problem | None = None,
    informed: Model | None = None,
) -> FailureResult:
    """``coarse`` is the same problem on a cheaper code, which only teaches the surrogate.

    So does an ``informed`` surrogate of the earlier runs, which knows more than their values.
    """
    if surrogate is not None:
        given = GivenLimitState(problem, surrogate)
        return second_stage(problem, settings, given, AdaptiveSampler(given, problem.d, rng), [], rng)
    taught: Any = GivenLimitState(problem, informed) if informed else None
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
    learner = _Learner(problem, settings, state, sampler, rng, share)
    learner.start()
    buy_runs(learner, learner.most - learner.asked)
    state.update(search=True)
    return learner.trace


class _Learner:
    """Buys runs near the limit state, and some far from every run, where a separate region could hide."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        state: LimitState | SystemState,
        sampler: AdaptiveSampler,
        rng: np.random.Generator,
        share: float,
    ) -> None:
        self.problem, self.settings, self.state, self.sampler, self.rng = problem, settings, state, sampler, rng
        d, self.known = problem.d, int(np.isfinite(problem.y).sum())
        self.most = min(int(share * (problem.budget - problem.coarse_cost())), _MOST_LEARNING)
        self.asked = problem.n_runs  # any so far were chosen by a coarse code, which has explored too
        # However sure the surrogate is, it has to look for separate regions first.
        exploring = (30 + min(20 * d, 2 * d + 180)) // (3 if self.asked else 1)
        self.least = min(self.most, exploring - self.known // 2)
        self.trace: list[tuple[int, float, int]] = []
        self.classified: Classification
        self.in_reach = self.spent_out = False

    def start(self) -> None:
        if self.asked:
            return
        d = self.problem.d
        wanted = max(max(16, min(3 * d + 8, 2 * d + 30)) - self.known, self.settings.batch)
        allowed = max(self.most // 2 if d <= MANY_INPUTS else 3 * self.most // 4, 4)
        self.run(learning.initial_design(d, min(wanted, allowed), self.rng))

    def refit(self, left: int) -> None:
        problem, settings = self.problem, self.settings
        self.state.update()
        self.classified = classified = self.sampler.quick()
        self.trace.append((problem.n_runs, classified.estimate, 1))
        variance = relative_variance(classified, instrumental(classified, settings, 0.1))
        # Either the target is within a few draws, or the variance left to learn away is less than draws will remove.
        self.spent_out = variance < 1 / max(problem.left, 1)
        if settings.target_cv:
            fewest = draws_for(0, settings.target_cv, LOW_FLOOR)
            self.in_reach = draws_for(variance, settings.target_cv, LOW_FLOOR) <= min(
                fewest + settings.batch, problem.left
            )

    def is_done(self) -> bool:
        problem, q2 = self.problem, self.state.q2
        if problem.noisy:
            return self.asked >= _NOISY_SHARE * problem.budget - self.known / 2
        if self.asked >= _BLOCKED_SHARE * self.most and self._is_blocked_by_crashes():
            return True
        latest = [estimate for _, estimate, _ in self.trace[-3:]]
        settled = len(latest) == 3 and np.ptp(latest) <= _SETTLED * self.classified.estimate
        if not settled or not np.any(problem.margin(problem.y) < 0):
            return False
        if self.in_reach and self.asked >= self.least and not q2 < 0.9:
            return True
        return self.spent_out and self.asked >= 2 / 3 * self.most and not q2 < 0.8

    def _is_blocked_by_crashes(self) -> bool:
        """Whether the limit state lies where runs crash, so that only draws can add anything: the crashes' extent."""
        problem, population = self.problem, self.classified.population
        if not np.isnan(problem.y).any() or np.any(problem.margin(problem.y) < 0):
            return False
        hidden = near_crash(problem, population.U)
        failing = population.shares(self.classified.log_failing())
        return bool(failing @ hidden > _HIDDEN and population.weights @ hidden > self.classified.estimate)

    def choose(self, left: int) -> Array:
        state, classified, rng = self.state, self.classified, self.rng
        size = min(max(self.settings.batch, self.asked // (15 if self.problem.d <= MANY_INPUTS else 8)), left)
        share = _EXPLORING_WHEN_SURE if self.in_reach or self.spent_out else _EXPLORING
        explorers = int(size * share + rng.random())
        near = learning.reducing_uncertainty(state, classified, size - explorers, rng)
        return np.vstack([near, learning.filling_space(state, classified, size - len(near), near, rng)])

    def run(self, points: Array) -> None:
        """One run is repeated if the simulator takes a seed, or once the fit leaves something that may be noise."""
        problem = self.problem
        seeded = problem.model is not None and problem.model.stochastic
        enough_to_tell = len(self.trace) > 1 and len(problem.y) > 3 * problem.d
        doubtful = seeded or (enough_to_tell and self.state.looks_noisy)
        if problem.may_be_noisy and doubtful and (len(points) > 1 or np.isfinite(problem.y).any()):
            problem.run_with_a_repeat(points, "learning")
        else:
            problem.run(points, "learning")
        self.asked += len(points)
