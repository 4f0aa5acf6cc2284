"""Bayesian defensive importance sampling: learn the limit state, then let the true simulator correct the surrogate.

This first stage buys *runs* of the simulator to fit a kriging of the *margin*, which is negative where it fails. The
second stage spends the rest of the budget on *draws*: runs at random points, which make the estimate unbiased.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ....core.errors import StudyError
from ....core.numeric import Array
from ....design.plans import maximin_lhs
from ...buying import buy_runs
from ...posterior.number import Model
from ..limit_state.given import GivenLimitState
from ..limit_state.kriged import Form, LimitState
from ..limit_state.state import LearntState, State
from ..limit_state.system import SystemState
from ..problem import MANY_INPUTS, Problem, System
from ..result import FailureResult, TracePoint
from . import learning
from .allocation import Settings, draws_for, instrumental, relative_variance
from .classification import AdaptiveSampler, Classification, SeriesSampler
from .crashes import near_crash
from .instrumental import DEFENSIVE_SHARES
from .second_stage import second_stage

_MOST_LEARNING = 600  # runs, for the sake of time

# These constants are empirical, and so are the counts of runs in _Learner. benchmarks/reliability.py shows what a
# change does. It has no noise, crashes or coarse code: only the tests cover those.
_LEARNING_SHARE = 0.75  # of the budget, at most: the second stage needs the rest to check the surrogate
_NOISY_SHARE = 0.35  # with noise, the draws' own scatter soon outweighs what more learning could remove
_COARSE_CV = 0.01  # the coefficient of variation to which a coarse code's own probability is learnt
# Stopping:
_SETTLED = 0.25  # the surrogate's estimate moves by less than this share ...
_SETTLING_BATCHES = 3  # ... over so many batches
_Q2_FOR_TARGET = 0.9  # the least Q² at which to stop because the target is in reach
_Q2_FOR_BUDGET = 0.8  # and because draws would now gain more
_SHARE_BEFORE_DRAWS_WIN = 2 / 3  # of the learning runs, which are made before stopping for that second reason
_SHARE_BEFORE_BLOCKED = 1 / 3  # of them, before crashes are taken to block the way to the limit state
_HIDDEN_SHARE = 0.9  # of the failing mass, which must then lie among the crashes
# The share of a batch that looks for separate regions:
_EXPLORING = 0.25
_EXPLORING_WHEN_SURE = 0.7


def defensive(
    problem: Problem,
    settings: Settings,
    surrogate: Model | None,
    rng: np.random.Generator,
    coarse: Problem | None = None,
    informed: Model | None = None,
) -> FailureResult:
    """Return the failure probability by both stages, or by the second alone if a ``surrogate`` is given.

    ``coarse`` is the same problem on a cheaper code. ``informed`` is a surrogate of the earlier runs, which knows more
    than their values. Either only supplies one more input to the kriging, so it cannot bias the result.
    """
    if surrogate is not None:
        given = GivenLimitState(problem, surrogate)
        return second_stage(problem, settings, given, AdaptiveSampler(given, problem.d, rng), [], rng)

    guide: State | None = None
    if coarse is not None:
        guide = _start_from_coarse_code(problem, coarse, settings, rng)
    elif informed:
        guide = GivenLimitState(problem, informed)
    state, sampler = new_state_and_sampler(problem, guide, rng)
    trace = _Learner(problem, settings, state, sampler, rng, _LEARNING_SHARE).learn()
    return second_stage(problem, settings, state, sampler, trace, rng)


def two_stage(problem: Problem, settings: Settings, surrogate: Model | None, rng: np.random.Generator) -> FailureResult:
    """Return the probability by the published form: a maximin design on a box, one Matérn 5/2 kriging, then draws."""
    if surrogate is None:
        X = maximin_lhs(problem.inputs, min(problem.budget // 2, _MOST_LEARNING), space="box", rng=rng)
        problem.remember(problem.inputs.to_normal(X), X, problem.evaluate(X, "design"))
        state = LimitState(problem, Form("physical", "plain", "matern52", "constant"))
        state.update()
        result = second_stage(problem, settings, state, AdaptiveSampler(state, problem.d, rng), [], rng)
    else:
        result = defensive(problem, settings, surrogate, rng)
    return replace(result, method="two_stage")


def new_state_and_sampler(
    problem: Problem, guide: Any, rng: np.random.Generator
) -> tuple[LearntState, AdaptiveSampler]:
    """Return an unfitted kriging of the problem's margin, and the sampler that will find its failure regions.

    ``guide`` is None, or another limit state whose prediction is to serve as an input. A system's is a system's too.
    """
    if not isinstance(problem, System):
        single = LimitState(problem, coarse=guide)
        return single, AdaptiveSampler(single, problem.d, rng)
    system = SystemState(problem, guide)
    if problem.kind == "any":
        return system, SeriesSampler(system, system.parts, problem.d, rng)
    return system, AdaptiveSampler(system, problem.d, rng)


def _start_from_coarse_code(
    problem: Problem, coarse: Problem, settings: Settings, rng: np.random.Generator
) -> LearntState:
    """Learn and return the coarse code's limit state, and make the first full runs near it."""
    state, sampler = new_state_and_sampler(coarse, None, rng)
    try:
        _Learner(coarse, replace(settings, target_cv=_COARSE_CV), state, sampler, rng, budget_share=1.0).learn()
    except StudyError as error:
        raise StudyError(f"the coarse code: {error} Mend it, or leave it out.") from None

    # As many runs again are spread over the space, less any earlier ones. All these take at most a third of the budget.
    count = problem.d + 4
    near = learning.reducing_uncertainty(state, sampler.quick(), count, rng)
    spread_out = learning.initial_design(problem.d, max(count - len(problem.y), 0) + 2, rng)
    problem.run(np.vstack([near, spread_out])[: problem.budget // 3], "learning")
    return state


class _Learner:
    """A learner buys runs near the limit state, and some far from every run, where a separate region could hide.

    It supplies the steps of ``buy_runs``, and takes at most ``budget_share`` of the budget.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        state: LearntState,
        sampler: AdaptiveSampler,
        rng: np.random.Generator,
        budget_share: float,
    ) -> None:
        self.problem = problem
        self.settings = settings
        self.state = state
        self.sampler = sampler
        self.rng = rng

        # Counts of runs:
        self.earlier = int(np.isfinite(problem.y).sum())  # with an output, before learning began
        self.asked = problem.n_runs  # any so far were chosen by a coarse code
        self.most = min(int(budget_share * (problem.budget - problem.coarse_cost())), _MOST_LEARNING)
        self.least = min(self.most, self._runs_to_explore())

        # What the latest fit says:
        self.classified: Classification
        self.trace: list[TracePoint] = []
        self.target_in_reach = False  # hardly more draws are needed than with a perfect surrogate
        self.draws_gain_more = False  # the variance left to learn away is less than draws will remove

    def _runs_to_explore(self) -> int:
        """Return how many runs look for separate regions, however sure the surrogate is. Earlier runs count half."""
        d = self.problem.d
        wanted = 30 + min(20 * d, 2 * d + 180)  # 20 for each of the first ten inputs, and 2 for each further one
        if self.asked:  # the coarse code has explored too
            wanted //= 3
        return wanted - self.earlier // 2

    def learn(self) -> list[TracePoint]:
        """Add batches until the runs left are better spent on draws. Return the surrogate's estimate at each step."""
        if not self.asked:
            self.run(learning.initial_design(self.problem.d, self._initial_size(), self.rng))
        buy_runs(self, self.most - self.asked)
        self.state.update(search=True)
        return self.trace

    def _initial_size(self) -> int:
        """Return the size of the first design: enough for a linear trend and a kernel, if the budget allows."""
        d = self.problem.d
        enough = max(16, min(3 * d + 8, 2 * d + 30))
        wanted = max(enough - self.earlier, self.settings.batch)
        if d <= MANY_INPUTS:
            allowed = self.most // 2
        else:
            allowed = 3 * self.most // 4
        return min(wanted, max(allowed, 4))

    def refit(self, left: int) -> None:
        """Refit the kriging, and work out what the second stage would achieve if it began now."""
        problem = self.problem
        self.state.update()
        self.classified = self.sampler.quick()
        self.trace.append(TracePoint(problem.n_runs, self.classified.estimate, from_surrogate=True))

        least_defended = instrumental(self.classified, self.settings, DEFENSIVE_SHARES[0])
        variance = relative_variance(self.classified, least_defended)
        self.draws_gain_more = variance < 1 / max(problem.left, 1)
        target_cv = self.settings.target_cv
        if target_cv:
            fewest_draws = draws_for(0, target_cv)
            affordable_draws = min(fewest_draws + self.settings.batch, problem.left)
            self.target_in_reach = draws_for(variance, target_cv) <= affordable_draws

    def is_done(self) -> bool:
        """Return whether the runs that are left are better spent on draws."""
        problem = self.problem
        if problem.probe_is_undecided:
            return False
        if problem.noisy:
            return self.asked >= _NOISY_SHARE * problem.budget - self.earlier / 2
        if self.asked >= _SHARE_BEFORE_BLOCKED * self.most and self._is_blocked_by_crashes():
            return True
        if not self._has_settled() or not problem.has_failing_run:
            return False

        q2 = self.state.q2  # a classifier's is NaN, which must not hold learning back
        if self.target_in_reach and self.asked >= self.least and not q2 < _Q2_FOR_TARGET:
            return True
        return self.draws_gain_more and self.asked >= _SHARE_BEFORE_DRAWS_WIN * self.most and not q2 < _Q2_FOR_BUDGET

    def _has_settled(self) -> bool:
        """Return whether the latest batches have hardly moved the surrogate's estimate."""
        if len(self.trace) < _SETTLING_BATCHES:
            return False
        latest = [point.estimate for point in self.trace[-_SETTLING_BATCHES:]]
        return bool(np.ptp(latest) <= _SETTLED * self.classified.estimate)

    def _is_blocked_by_crashes(self) -> bool:
        """Return whether the limit state lies where runs crash. All that draws can then add is the crashes' extent."""
        problem = self.problem
        if not np.isnan(problem.y).any() or problem.has_failing_run:
            return False
        population = self.classified.population
        crashing = near_crash(problem, population.U)
        hidden_share = population.shares(self.classified.log_failing()) @ crashing
        crashing_mass = population.weights @ crashing
        return bool(hidden_share > _HIDDEN_SHARE and crashing_mass > self.classified.estimate)

    def choose(self, left: int) -> Array:
        """Return the next batch in standard normal space, shape (n, d)."""
        # Batches grow with the runs, and faster with many inputs, because each refit takes longer.
        growth = 15 if self.problem.d <= MANY_INPUTS else 8
        size = min(max(self.settings.batch, self.asked // growth), left)

        exploring_share = _EXPLORING
        if self.target_in_reach or self.draws_gain_more:
            exploring_share = _EXPLORING_WHEN_SURE
        explorers = int(size * exploring_share + self.rng.random())  # rounded at random, so that it is right on average

        near = learning.reducing_uncertainty(self.state, self.classified, size - explorers, self.rng)
        far = learning.filling_space(self.state, self.classified, size - len(near), near, self.rng)
        return np.vstack([near, far])

    def run(self, points: Array) -> None:
        """Run a batch, one of whose runs may be given up to the probe for noise."""
        problem = self.problem
        has_run_to_repeat = len(points) > 1 or problem.repeatable.any()
        if problem.may_be_noisy and has_run_to_repeat and self._suspects_noise():
            problem.run_probing_noise(points, "learning")
        else:
            problem.run(points, "learning")
        self.asked += len(points)

    def _suspects_noise(self) -> bool:
        """Return whether the simulator takes a seed, or a fit to enough runs leaves something that may be noise."""
        problem = self.problem
        if problem.model is not None and problem.model.stochastic:
            return True
        if problem.probe_is_undecided:  # the suspicion stands until a probe tells
            return True
        has_enough_runs = len(self.trace) > 1 and len(problem.y) > 3 * problem.d
        return has_enough_runs and self.state.looks_noisy
