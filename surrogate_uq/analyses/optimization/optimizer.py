"""Buying runs near the limit states that bind at the present optimum, then checking that design on the simulator."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import special, stats
from scipy.spatial.distance import cdist

from ...core.numeric import Array, spread
from ...core.threads import one_blas_thread
from ...design.plans import maximin_lhs
from ...inputs.joint import Inputs
from ...inputs.laws.named import uniform
from ..buying import buy_runs
from ..failure.defensive.learning import most_reducing
from ..failure.defensive.population import stratified_resample
from ..failure.result import FailureResult
from . import checks
from .constraints import Constraint, Requirement, Sample
from .objective import Goal, Objective, OfDecisions
from .result import Optimum, described, without_any_design
from .rules import Rules
from .runnable import runnable_limits
from .search import Candidate, Scan, Search
from .space import Space

_LEARNING_SHARE = 0.55  # of the budget, when there are probabilities to check with the rest
_UTMOST_SHARE, _UNSURE = 0.72, 0.08  # learning goes on to this share while more than that may be misclassified
_LEARNING_POINTS, _FINAL_POINTS = 1024, 8192
_SURE = 0.03  # the misclassified share of a probability, under which more runs would hardly move the design
_SETTLED = 0.002  # of the cost's spread over the designs
_STILL = 0.03  # of a decision's range: the search's own samples move the design by about as much
_CANDIDATES = 300
_BEYOND = 0.5  # deviations past the target's reliability index, where a half-space holds a sixth of it at 1e-3
_MOST_ALLOWANCE = 4.0  # beyond it the budget is too small, and a heavier design would only hide that
_NUDGE = 1e-9  # no output moves with it, but a run store takes the point for a new one
_SCATTER = 1e-4  # of an output's spread: runs at one point that differ by more are noisy
_MOST_DRAWS, LEAST_DRAWS = 60, 6  # for a constraint that binds, and for any
_BINDING_WEIGHT = 4  # its draws, over those of a constraint that is far off


class Optimizer:
    """``simulate`` gives the outputs, shape (n, outputs), NaN for a crash. It is None when there is only a table."""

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
        self.space, self.simulate, self.rng = Space(inputs), simulate, rng
        self.stochastic = stochastic  # None until a repeated run tells
        self.X, self.Y = runs
        self.earlier = len(self.X)
        self.objective = Objective(goal, self.space, rng)
        self.constraints = [Constraint(requirement, self.space, bool(stochastic)) for requirement in requirements]
        self.rules = Rules(self.space, limits)
        self.search = Search(self.space, self.objective, self.constraints, self.rules, rng)
        self.history: list[Candidate] = []
        self.size, self.least, self.hurried = 1, 0, False
        self.far_points: Array | None = None  # to be run once, before learning stops
        self.learnt = -1  # the runs that the surrogates have seen
        if goal.column is None and len(self.rules.pool):
            tried = self.space.designs(rng.random((64, len(self.space.names))))
            self.objective(self.rules.instead_of(tried))  # a fault then costs no run

    @property
    def spent(self) -> int:
        return len(self.X) - self.earlier

    def solve(self, budget: int, batch: int | None) -> Optimum:
        if not len(self.rules.pool):
            return without_any_design(self.search)
        with one_blas_thread():
            needs_runs = self.constraints or self.objective.goal.column is not None
            if self.simulate is None or not budget or not needs_runs:
                best = self._final()
                failures = [checks.unchecked(constraint, best.design, self.rng) for constraint in self.constraints]
            else:
                most = int(budget * (_LEARNING_SHARE if self.constraints else 1))
                self.size = batch or int(np.clip(budget // 20, 2, 10))
                self._start(most)
                if not buy_runs(self, most - self.spent) and self.constraints and not self.stochastic:
                    self.hurried = True
                    buy_runs(
                        self,
                        min(int(_UTMOST_SHARE * budget), budget - LEAST_DRAWS * len(self.constraints)) - self.spent,
                    )
                best, failures = self._checked(budget)
            self.chosen = best.design
            crashed, from_a_table = int(np.isnan(self.Y).all(axis=1).sum()), bool(needs_runs) and not self.spent
            return described(self.search, best, failures, self.spent, crashed, from_a_table)

    def under_other_laws(self, result: Optimum, laws: Sequence[Inputs]) -> list[float]:
        """For each constraint, the probability that all but 2.5 % of these laws stay under, by the surrogates."""
        design, highest = self.chosen, []
        for constraint, failure in zip(self.constraints, result.failures):
            sample = constraint.sample(np.tile(design, (12, 1)), _FINAL_POINTS, self.rng, (0.7, 1.0, 1.3, 1.6))
            failing = constraint.margins_at(design[None], sample)[0] < 0
            X, inputs = self.space.points(design, sample.scattered)[failing], self.space.inputs
            X, base = X[:, inputs.random], inputs.varying.log_density(X[:, inputs.random])
            with np.errstate(invalid="ignore"):
                ratios = (np.nan_to_num(np.exp(one.varying.log_density(X) - base), nan=1) for one in laws)
                found = np.quantile([sample.weights[failing] @ ratio for ratio in ratios], 0.975)
            highest.append(min(max(float(found), failure.interval[1]), 1.0))
        return highest

    def _start(self, most: int) -> None:
        """A maximin design over the decisions, with the randomness widened towards the failures."""
        k, r = len(self.space.names), self.space.dimension
        wanted = max(2 * len(self.space.inputs.random) + 4, 12)
        self.least = min(wanted + max(wanted, 3 * self.size), most)
        if (count := min(wanted - len(self.X), 2 * most // 3)) > 0:
            cube = maximin_lhs(Inputs({str(j): uniform(0, 1) for j in range(k + r)}), count, rng=self.rng)
            Z = special.ndtri(cube[:, k:]) * np.sqrt(1 + self._radius**2 / (r + 2))
            designs = self.rules.instead_of(self.space.designs(cube[:, :k]))
            self.run(self.space.points(designs, self.space.scattered(Z)))

    @property
    def _radius(self) -> float:
        return float(-special.ndtri(min((constraint.aim for constraint in self.constraints), default=0.1)))

    def run(self, points: Array) -> None:
        """Once a fit leaves something that may be noise, a run is repeated in place of the batch's last."""
        doubtful = any(part.looks_noisy for constraint in self.constraints for part in constraint.parts)
        if self.stochastic is not None or not doubtful or len(self.history) < 2:
            self._outputs(points)
            return
        row, inputs = int(np.isfinite(self.Y).sum(axis=1).argmax()), self.space.inputs
        towards = [0 if law.discrete else law.median() - x for law, x in zip(inputs.laws.values(), self.X[row])]
        Y = self._outputs(np.vstack([points[:-1], self.X[row] + _NUDGE * np.array(towards)]))
        self.stochastic = bool(np.any(np.abs(Y[-1] - self.Y[row]) > _SCATTER * np.nanstd(self.Y, axis=0)))
        for constraint in self.constraints:
            constraint.stochastic = self.stochastic

    def _outputs(self, points: Array) -> Array:
        assert self.simulate is not None
        Y = self.simulate(points)
        self.X, self.Y = np.vstack([self.X, points]), np.vstack([self.Y, Y]) if len(self.Y) else Y
        return Y

    def _learn(self) -> None:
        if self.learnt == len(self.X):
            return
        self.learnt = len(self.X)
        if not len(self.X):
            return
        for constraint in self.constraints:
            constraint.learn(self.X, self.Y, partial(self._doubt, self.history[-1].design) if self.history else None)
        self.objective.learn(self.X, self.Y, bool(self.stochastic))
        if (crashed := np.isfinite(self.Y).sum(axis=1) == 0).any():
            self.search.limits = runnable_limits(self.space, self.X, crashed, self._radius * bool(self.constraints))

    def refit(self, left: int) -> None:
        self._learn()
        scan = self.search.scan()
        best = self.search.best(scan, self.history[-1].design if self.history else None, 2, _LEARNING_POINTS)
        self.history.append(best)
        samples = self.search.samples(best.design, _LEARNING_POINTS)
        self.stakes = [self._stakes(c, best.design, sample) for c, sample in zip(self.constraints, samples)]
        self.gains, self.probes = self._promise(scan, best)

    def _stakes(self, constraint: Constraint, design: Array, sample: Sample) -> tuple[Array, Array]:
        """Points, and the share of the aim that each may have on the wrong side of the limit state."""
        X, margins = self.space.points(design, sample.scattered), constraint.margins_at(design[None], sample)
        level = min(float(sample.quantiles(margins, constraint.aim)[0]), 0.0)  # under 0 while no design is safe
        wrong = special.ndtr(-np.abs(margins[0] - level) / constraint.mean_std(X)[1])
        return X, sample.weights * wrong / constraint.aim

    def _doubt(self, design: Array, constraint: Constraint) -> float:
        """The share of its probability at this design that may be misclassified."""
        sample = constraint.sample(np.tile(design, (12, 1)), _LEARNING_POINTS, self.rng)
        return float(self._stakes(constraint, design, sample)[1].sum())

    def _promise(self, scan: Scan, best: Candidate) -> tuple[Array, Array]:
        """For each design, its expected feasible improvement, and the run that would say most about it."""
        errors, probes = self.objective.doubts(scan.designs)
        gap, errors = (best.cost - scan.costs) / self.search.unit, errors / self.search.unit + 1e-12
        gains = (
            gap * special.ndtr(gap / errors) + errors * stats.norm.pdf(gap / errors) if best.feasible else 0 * gap + 1
        )
        gains *= np.all(scan.slacks[len(self.constraints) :] >= 0, axis=0)
        least = np.full(len(gains), 0.9)
        for constraint, slack, critical in zip(self.constraints, scan.slacks, scan.critical):
            chances = special.ndtr(slack / constraint.mean_std(critical)[1])
            gains *= chances
            probes, least = np.where((chances < least)[:, None], critical, probes), np.minimum(chances, least)
        return gains, probes

    def is_done(self) -> bool:
        if self.hurried:
            return all(stakes.sum() < _UNSURE for _, stakes in self.stakes)
        moves = np.ptp([one.design for one in self.history[-2:]], axis=0) / (self.space.high - self.space.low)
        doubt = self.objective.doubts(self.history[-1].design[None])[0][0] / self.search.unit
        settled = len(self.history) > 1 and moves.max() < _STILL and max(self.gains.max(), doubt) < _SETTLED
        if self.stochastic and self.constraints:  # the draws' own scatter soon outweighs the surrogate's error
            return self.spent >= 2 * self.least
        if not settled or self.spent < self.least or any(stakes.sum() >= _SURE for _, stakes in self.stakes):
            return False
        if self.far_points is None:
            self.far_points = self._along_each_axis(self.history[-1].design)
        return not len(self.far_points)

    def _along_each_axis(self, design: Array) -> Array:
        """Points far out in each random input alone. A surrogate is sure that one which has not mattered never will."""
        if not self.constraints:
            return self.X[:0]
        axes = np.eye(self.space.dimension)
        reach = self._radius + _BEYOND
        return self.space.points(design, self.space.scattered(reach * np.vstack([-axes, axes])))

    def choose(self, left: int) -> Array:
        if self.far_points is not None and len(self.far_points):
            far = self.far_points[:left]
            self.far_points = self.far_points[:0]
            return far
        size, design = min(self.size, left), self.history[-1].design
        points = [self._probes(max(size // 3, 1) if self.constraints else (size + 1) // 2)][: size > 1]
        if self.objective.model and sum(map(len, points)) < size:
            points.append(self.objective.doubts(design[None])[1])
        doubts = np.sqrt([min(stakes.sum(), 10) * (stakes.sum() > _SURE / 10) for _, stakes in self.stakes])
        if doubts.any() and (room := size - sum(map(len, points)) - (size > 4)) > 0:
            counts = np.bincount(stratified_resample(doubts, room, self.rng), minlength=len(doubts))
            for constraint, (X, stakes), count in zip(self.constraints, self.stakes, counts):
                points += [self._near_limit_state(constraint, X, stakes, count)] if count else []
        X = np.vstack([self.X[:0], *points])
        return np.vstack([X, self._exploring(design, X, size - len(X))])

    def _probes(self, count: int) -> Array:
        """Those of the most promising designs, which are kept apart from each other."""
        gains, picks = self.gains.copy(), list[int]()
        T = self.probes / spread(self.probes)
        while len(picks) < count and gains.max() > _SETTLED / 10:
            picks.append(int(gains.argmax()))
            gains *= 1 - np.exp(-np.mean((T - T[picks[-1]]) ** 2, axis=1) * 4)
        return self.probes[picks]

    def _near_limit_state(self, constraint: Constraint, X: Array, stakes: Array, count: int) -> Array:
        rows, repeats = np.unique(stratified_resample(stakes + 1e-300, _CANDIDATES, self.rng), return_counts=True)
        return X[rows[most_reducing(constraint.covariance(X[rows]), 1.0 * repeats, np.ones(len(rows), bool), count)]]

    def _exploring(self, design: Array, taken: Array, count: int) -> Array:
        """At this design, the points farthest from every run, where a separate way to fail could hide."""
        Z = self.rng.standard_normal((_CANDIDATES, self.space.dimension))
        Z *= (self._radius + _BEYOND) * np.sqrt(self.rng.random((len(Z), 1))) / np.linalg.norm(Z, axis=1, keepdims=True)
        X, picks = self.space.points(design, self.space.scattered(Z)), []
        size = spread(self.X)
        gaps = cdist(X / size, np.vstack([self.X, taken]) / size).min(axis=1)
        for _ in range(count):
            picks.append(int(gaps.argmax()))
            gaps = np.minimum(gaps, np.linalg.norm((X - X[picks[-1]]) / size, axis=1))
        return X[picks]

    def _final(self) -> Candidate:
        """No run will follow, so a design far from the last one is taken only if the surrogates are as sure of it."""
        self._learn()
        earlier = self.history[-1].design if self.history else None
        found = self.search.best(self.search.scan(), earlier, 5, _FINAL_POINTS)
        if earlier is not None and self.constraints:
            near = self.search.local(earlier, _FINAL_POINTS)
            far, close = (max(self._doubt(one.design, c) for c in self.constraints) for one in (found, near))
            found = near if near.feasible and far > max(2 * close, _UNSURE) else found
        self.history.append(found)
        return found

    def _checked(self, budget: int) -> tuple[Candidate, list[FailureResult]]:
        """If the check misses, its draws teach the surrogates, and the design is chosen again with more to spare."""
        best, caution = self._final(), np.ones(len(self.constraints))
        least = LEAST_DRAWS * len(self.constraints)
        while self.constraints:
            draws = self._draws(best, budget - self.spent, last=caution.max() > 1)
            for constraint, count, factor in zip(self.constraints, draws, caution):
                constraint.aim = constraint.requirement.probability / factor / self._allowance(constraint, best, count)
            best = self.search.local(best.design, _FINAL_POINTS)
            failures = [
                checks.checked(constraint, best.design, self._outputs, int(count), self.rng)
                for constraint, count in zip(self.constraints, draws)
            ]
            self._learn()
            failures = [
                checks.spanning_refit(failure, constraint, best.design, self.rng)
                for failure, constraint in zip(failures, self.constraints)
            ]
            excess = np.array([f.interval[1] / c.requirement.probability for f, c in zip(failures, self.constraints)])
            if excess.max() <= 1 or budget - self.spent < least or (not best.feasible and caution.max() > 1):
                return best, failures
            caution *= np.where(excess > 1, np.minimum(excess, 1.5) * 1.02, 1)
            best = self._final()
        return best, []

    def _draws(self, best: Candidate, left: int, last: bool) -> Array:
        """A third of the runs is kept for a second check, if both would still be of use."""
        spare = [
            checks.spare_margin(c, best.design, checks.sample_at(c, best.design, self.rng)) for c in self.constraints
        ]
        weights = np.where(np.array(spare) > 0, 1, _BINDING_WEIGHT)
        least = LEAST_DRAWS * len(weights)
        usable = 2 * left // 3 if left >= 9 * least and not last else left
        enough = np.inf if self.stochastic else (_MOST_DRAWS - LEAST_DRAWS) / _BINDING_WEIGHT
        extra = min((usable - least) / weights.sum(), enough) * weights
        return LEAST_DRAWS + np.maximum(extra, 0).astype(int)

    def _allowance(self, constraint: Constraint, best: Candidate, draws: int) -> float:
        """The factor by which a check's interval is likely to reach above the surrogate's probability.

        The interval allows for one contradiction among the draws, and for those that the surrogate expects.
        """
        sample = checks.sample_at(constraint, best.design, self.rng)
        X, stakes = self._stakes(constraint, best.design, sample)
        allowance = 1.03 + 2.3 / draws + min(float(stakes.sum()), 1) * (2 + 6 / np.sqrt(draws))
        if self.stochastic:  # each draw's verdict then scatters too
            p = special.ndtr(-np.divide(*constraint.with_noise(X)))
            allowance += 4 * (sample.weights @ np.sqrt(p * (1 - p))) / (sample.weights @ p + 1e-300) / np.sqrt(draws)
        return min(float(allowance), _MOST_ALLOWANCE)
