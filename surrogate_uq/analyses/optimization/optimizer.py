"""Choosing a design within a budget: learn the surrogates, search them, and check the best design on the simulator.

A *design* is one value for each decision, and a *run* is one call of the simulator. Each constraint limits a failure
probability to a *target*. Its check makes runs at random points, the *draws*, which give an interval for it.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ...core.numeric import Array
from ...core.threads import one_blas_thread
from ...inputs.joint import Inputs
from ..failure.result import FailureResult
from . import checks
from .constraints import Constraint, Requirement
from .describing import described, without_any_design
from .headroom import headroom_factor
from .learner import UNSURE_SHARE, Learner
from .local import Candidate
from .objective import Goal, Objective, OfDecisions
from .result import Optimum
from .rules import Rules
from .run_log import RunLog
from .search import Search
from .space import Space

_TRIED_DESIGNS = 64  # on which a formula is tried before any run

# These constants are empirical. benchmarks/optimization.py shows what a change does.
_LEARNING_SHARE = 0.55  # of the budget, when there are probabilities to check with the rest
_OVERTIME_SHARE = 0.72  # learning goes on to this share while the surrogates are unsure
_FINAL_POINTS = 8192  # of the randomness, in the last searches
_FINAL_STARTS = 5
_LESS_SURE = 2  # a new optimum is refused if its misclassified share is this many times that of the old one
# Draws in one constraint's check:
LEAST_DRAWS = 6
_MOST_DRAWS = 60  # unless the simulator is stochastic
_BINDING_WEIGHT = 4  # the further draws of a constraint that binds, over those of one that is far off
_SPLIT_CHECK = 9  # a second check is planned for if this many times the least draws are left
# After a check that missed its target, the search aims lower by the factor of that miss, up to this, and a little more:
_MOST_TIGHTENING = 1.5
_EXTRA_TIGHTENING = 1.02
# Other laws move the likeliest failures, so they are sampled at these multiples of the reliability index:
_OTHER_LAWS_RADII = (0.7, 1.0, 1.3, 1.6)


class Optimizer:
    """An optimiser solves one problem of design, once.

    Parameters
    ----------
    inputs : Inputs
        The decisions and the random inputs.
    goal : Goal
    requirements : list of Requirement
        The limits on failure probabilities.
    limits : list of functions of the dict of decisions
        A design is allowed where none is negative.
    simulate : a function (n, d) -> (n, outputs), NaN for a crash
        It is None when there is only a table of runs.
    runs : (X, Y)
        Runs made earlier, which may be empty.
    stochastic : bool or None
        Whether runs at one point scatter; None if only a repeated run can tell.
    rng : numpy.random.Generator
    """

    def __init__(
        self,
        inputs: Inputs,
        goal: Goal,
        requirements: Sequence[Requirement],
        limits: Sequence[OfDecisions],
        simulate: Callable[[Array], Array] | None,
        runs: tuple[Array, Array],
        stochastic: bool | None,
        rng: np.random.Generator,
    ) -> None:
        self.rng = rng
        self.space = Space(inputs)
        self.objective = Objective(goal, self.space, rng)
        self.constraints = [Constraint(requirement, self.space, bool(stochastic)) for requirement in requirements]
        self.rules = Rules(self.space, limits)
        self.search = Search(self.space, self.objective, self.constraints, self.rules, rng)
        self.log = RunLog(inputs, simulate, runs, stochastic)
        self.learner = Learner(self.search, self.log, rng)
        self.chosen: Array  # the design, once ``solve`` has found one

        if goal.column is None and len(self.rules.pool):  # a fault in the objective's formula then costs no run
            designs = self.space.designs(rng.random((_TRIED_DESIGNS, len(self.space.names))))
            self.objective(self.rules.instead_of(designs))

    def solve(self, budget: int, batch: int | None) -> Optimum:
        """Return the best design that ``budget`` runs can find and check. ``batch`` runs are asked for at once."""
        if not len(self.rules.pool):
            return without_any_design(self.search)

        needs_runs = bool(self.constraints) or self.objective.goal.column is not None
        with one_blas_thread():
            if needs_runs and budget and self.log.simulate is not None:
                self._learn(budget, batch)
                best, failures = self._choose_and_check(budget)
            else:
                best = self._choose()
                failures = [checks.unchecked(constraint, best.design, self.rng) for constraint in self.constraints]
            self.chosen = best.design
            crashed = int(np.isnan(self.log.Y).all(axis=1).sum())
            from_a_table = needs_runs and not self.log.spent
            return described(self.search, best, failures, self.log.spent, crashed, from_a_table)

    def under_other_laws(self, result: Optimum, laws: Sequence[Inputs]) -> list[float]:
        """Return how high each constraint's probability at the chosen design may be, under other input distributions.

        That is the 97.5 % quantile over ``laws``, by reweighting the surrogate's failing points. It is never below the
        upper end of the check's own interval.
        """
        design = self.chosen
        inputs = self.space.inputs
        highest = []
        for constraint, failure in zip(self.constraints, result.failures):
            sample = constraint.sample_at(design, _FINAL_POINTS, self.rng, _OTHER_LAWS_RADII)
            failing = constraint.margins_at(design[None], sample)[0] < 0
            X = self.space.points(design, sample.scattered)[failing][:, inputs.random]
            own_log_density = inputs.varying.log_density(X)
            probabilities = []
            with np.errstate(invalid="ignore"):  # a point outside both laws gives −∞ + ∞, and keeps its weight
                for other in laws:
                    ratios = np.exp(other.varying.log_density(X) - own_log_density)
                    probabilities.append(sample.weights[failing] @ np.nan_to_num(ratios, nan=1))
                quantile = float(np.quantile(probabilities, 0.975))
            highest.append(min(max(quantile, failure.interval[1]), 1.0))
        return highest

    @property
    def _least_check_runs(self) -> int:
        return LEAST_DRAWS * len(self.constraints)

    def _learn(self, budget: int, batch: int | None) -> None:
        """Buy runs for the surrogates, and leave enough of the budget to check any constraints."""
        batch_size = batch or int(np.clip(budget // 20, 2, 10))
        if not self.constraints:
            self.learner.learn(budget, batch_size)
            return
        settled = self.learner.learn(int(budget * _LEARNING_SHARE), batch_size)
        if not settled and not self.log.stochastic:
            self.learner.learn_in_overtime(min(int(_OVERTIME_SHARE * budget), budget - self._least_check_runs))

    def _choose(self) -> Candidate:
        """Return the best design by a thorough search of the surrogates.

        No learning will follow, so a design far from the last one is taken only if the surrogates are as sure of it.
        """
        self.learner.fit_surrogates()
        earlier = self.learner.optimum
        best = self.search.best(self.search.scan(), earlier, _FINAL_STARTS, _FINAL_POINTS)
        if earlier is not None and self.constraints:
            near_earlier = self.search.local(earlier, _FINAL_POINTS)
            share = self._largest_misclassified_share(best.design)
            share_near_earlier = self._largest_misclassified_share(near_earlier.design)
            if near_earlier.feasible and share > max(_LESS_SURE * share_near_earlier, UNSURE_SHARE):
                best = near_earlier
        self.learner.optima.append(best.design)
        return best

    def _largest_misclassified_share(self, design: Array) -> float:
        """Return the largest share of any constraint's probability that its surrogate may have wrong at this design."""
        return max(self.learner.misclassified_share(design, constraint) for constraint in self.constraints)

    def _choose_and_check(self, budget: int) -> tuple[Candidate, list[FailureResult]]:
        """Return the best design, and each constraint's check there.

        If a check misses its target, its draws teach the surrogates, and the design is chosen again with more to spare.
        """
        best = self._choose()
        if not self.constraints:
            return best, []

        targets = np.array([constraint.requirement.probability for constraint in self.constraints])
        tightening = np.ones(len(targets))
        while True:
            is_retry = tightening.max() > 1
            draws = self._share_draws(best.design, budget - self.log.spent, is_retry)
            for constraint, target, count in zip(self.constraints, targets / tightening, draws):
                constraint.working_target = target / headroom_factor(constraint, best.design, count, self.rng)
            best = self.search.local(best.design, _FINAL_POINTS)
            failures = self._check(best.design, draws)

            excess = np.array([failure.interval[1] for failure in failures]) / targets
            is_confirmed = excess.max() <= 1
            is_out_of_runs = budget - self.log.spent < self._least_check_runs
            is_hopeless = is_retry and not best.feasible
            if is_confirmed or is_out_of_runs or is_hopeless:
                return best, failures
            tightening *= np.where(excess > 1, np.minimum(excess, _MOST_TIGHTENING) * _EXTRA_TIGHTENING, 1)
            best = self._choose()

    def _share_draws(self, design: Array, left: int, is_retry: bool) -> Array:
        """Return the number of draws for each constraint's check, out of the ``left`` runs."""
        weights = np.ones(len(self.constraints), int)
        for k, constraint in enumerate(self.constraints):
            sample = constraint.sample_at(design, checks.CHECK_POINTS, self.rng)
            is_far_off = checks.spare_margin(constraint, design, sample) > 0
            if not is_far_off:
                weights[k] = _BINDING_WEIGHT

        usable = left
        if not is_retry and left >= _SPLIT_CHECK * self._least_check_runs:
            usable = 2 * left // 3  # the rest is kept for a second check
        per_weight = (usable - self._least_check_runs) / weights.sum()
        if not self.log.stochastic:
            per_weight = min(per_weight, (_MOST_DRAWS - LEAST_DRAWS) / _BINDING_WEIGHT)
        return LEAST_DRAWS + np.maximum(per_weight * weights, 0).astype(int)

    def _check(self, design: Array, draws: Array) -> list[FailureResult]:
        """Check each constraint at this design with so many draws, which the surrogates then learn from."""
        failures = [
            checks.checked(constraint, design, self.log.run, int(count), self.rng)
            for constraint, count in zip(self.constraints, draws)
        ]
        self.learner.fit_surrogates()
        return [
            checks.spanning_refit(failure, constraint, design, self.rng)
            for failure, constraint in zip(failures, self.constraints)
        ]
