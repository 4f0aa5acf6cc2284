"""Buying runs of the simulator near the limit states that bind at the present optimum.

A *design* is one value for each decision, and a *point* is what the simulator is given: a design with one outcome of
the randomness. A constraint's *margin* is negative where a point fails, and its limit state is where the margin is 0.
Its *misclassified share* is the part of its probability that its surrogate may have on the wrong side.
"""

from functools import partial

import numpy as np
from scipy import special, stats
from scipy.spatial.distance import cdist

from ...core.numeric import Array, spread
from ...design.plans import maximin_lhs
from ...inputs.joint import Inputs
from ...inputs.laws.named import uniform
from ..buying import buy_runs
from ..failure.defensive.learning import most_reducing
from ..failure.defensive.population import stratified_resample
from .constraints import Constraint, Misclassified
from .local import Candidate
from .run_log import RunLog
from .runnable import runnable_limits
from .search import Scan, Search

# These constants are empirical, and so are the counts of runs in ``Learner``. benchmarks/optimization.py shows what a
# change does to the cost of the designs and to the runs.
_SAMPLE_POINTS = 1024  # of the randomness, at one design
_SEARCH_STARTS = 2
_CANDIDATES = 300  # points, from which runs are picked
_UNCONSTRAINED_TAIL = 0.1  # the probability that sets how far out runs go, when there is no constraint to do so
_BEYOND = 0.5  # deviations past the target's reliability index, where a half-space holds a sixth of it at 1e-3
# Misclassified shares:
UNSURE_SHARE = 0.08  # above this, learning goes on into overtime
_SURE_SHARE = 0.03  # under this, more runs would hardly move the design
_IDLE_SHARE = _SURE_SHARE / 10  # under this, a constraint gets no runs
_LARGEST_SHARE = 10  # a greater one earns no more runs
# The optimum has settled when these are small:
_SETTLED_COST = 0.002  # its error, and any other design's promise, as shares of the cost's spread over the designs
_SETTLED_MOVE = 0.03  # of a decision's range: the search's own samples move the design by about as much
# Runs at other designs:
_LEAST_GAIN = _SETTLED_COST / 10  # that earns a run
_LIKELY_FEASIBLE = 0.9  # a constraint that is less likely to be met decides where that run goes
_REPULSION = 4  # the greater, the nearer to each other those runs may lie


class Learner:
    """A learner fits the surrogates of a search to the runs, and buys the runs that would most improve its optimum.

    It supplies the steps of ``buy_runs``.
    """

    def __init__(self, search: Search, log: RunLog, rng: np.random.Generator) -> None:
        self.search = search
        self.space = search.space
        self.objective = search.objective
        self.constraints = search.constraints
        self.log = log
        self.rng = rng

        self.optima: list[Array] = []  # the best design after each fit
        self._fitted_runs = 0  # how many the surrogates have seen
        self._batch_size = 1
        self._least_runs = 0  # to be bought, however sure the surrogates are
        self._in_overtime = False
        self._axis_points: Array | None = None  # to be run once, before learning stops

        # What the latest fit says:
        self._misclassified: list[Misclassified]  # for each constraint, at the optimum
        self._gains: Array  # for each scanned design, by how much it may be better
        self._telling_points: Array  # and the point whose run would say most about that

    def learn(self, most: int, batch_size: int) -> bool:
        """Buy up to ``most`` runs, and return whether the optimum settled before they were spent."""
        self._batch_size = batch_size
        wanted = max(2 * len(self.space.inputs.random) + 4, 12)
        self._least_runs = min(wanted + max(wanted, 3 * batch_size), most)
        count = min(wanted - len(self.log.X), 2 * most // 3)
        if count > 0:
            self.run(self._initial_points(count))
        return buy_runs(self, most - self.log.spent)

    def learn_in_overtime(self, most: int) -> None:
        """Go on until ``most`` runs are spent in all, but only while some constraint is unsure at the optimum."""
        self._in_overtime = True
        buy_runs(self, most - self.log.spent)

    def fit_surrogates(self) -> None:
        """Bring the surrogates up to date with the runs, and keep the search away from any crashes."""
        X = self.log.X
        Y = self.log.Y
        if self._fitted_runs == len(X):
            return
        self._fitted_runs = len(X)

        share_at_optimum = None
        if self.optima:
            share_at_optimum = partial(self.misclassified_share, self.optima[-1])
        for constraint in self.constraints:
            constraint.learn(X, Y, share_at_optimum)
        self.objective.learn(X, Y, bool(self.log.stochastic))

        crashed = np.isfinite(Y).sum(axis=1) == 0  # no output at all
        if crashed.any():
            radius = self._reliability_index if self.constraints else 0.0
            self.search.limits = runnable_limits(self.space, X, crashed, radius)

    def misclassified_share(self, design: Array, constraint: Constraint) -> float:
        """Return the share of a constraint's probability at this design that may be misclassified."""
        sample = constraint.sample_at(design, _SAMPLE_POINTS, self.rng)
        return constraint.misclassified(design, sample).total

    @property
    def optimum(self) -> Array | None:
        """This is the latest best design, if there has been a search."""
        return self.optima[-1] if self.optima else None

    @property
    def _reliability_index(self) -> float:
        """The strictest target lies this many standard deviations out."""
        targets = [constraint.working_target for constraint in self.constraints]
        return float(-special.ndtri(min(targets, default=_UNCONSTRAINED_TAIL)))

    def _initial_points(self, count: int) -> Array:
        """Return a maximin Latin hypercube over the decisions and the randomness, widened towards the failures."""
        space = self.space
        n_decisions = len(space.names)
        unit_cube = Inputs({str(j): uniform(0, 1) for j in range(n_decisions + space.dimension)})
        cube = maximin_lhs(unit_cube, count, rng=self.rng)
        designs = self.search.rules.instead_of(space.designs(cube[:, :n_decisions]))
        widening = np.sqrt(1 + self._reliability_index**2 / (space.dimension + 2))
        Z = special.ndtri(cube[:, n_decisions:]) * widening
        return space.points(designs, space.scattered(Z))

    def refit(self, left: int) -> None:
        """Refit the surrogates, find their optimum, and work out what is still uncertain about it."""
        self.fit_surrogates()
        scan = self.search.scan()
        best = self.search.best(scan, self.optimum, _SEARCH_STARTS, _SAMPLE_POINTS)
        self.optima.append(best.design)
        samples = self.search.samples(best.design, _SAMPLE_POINTS)
        self._misclassified = [
            constraint.misclassified(best.design, sample) for constraint, sample in zip(self.constraints, samples)
        ]
        self._gains, self._telling_points = self._expected_gains(scan, best)

    def _expected_gains(self, scan: Scan, best: Candidate) -> tuple[Array, Array]:
        """Return each scanned design's expected feasible improvement, and the point whose run would say most about it.

        That is the expected improvement of Jones, Schonlau and Welch (1998), times the chance that each constraint is
        met. While no design is feasible, that chance alone counts.
        """
        errors = self.objective.errors(scan.designs)
        if best.feasible:
            improvement = (best.cost - scan.costs) / self.search.unit
            std = errors.typical / self.search.unit + 1e-12
            gains = improvement * special.ndtr(improvement / std) + std * stats.norm.pdf(improvement / std)
        else:
            gains = np.ones(len(scan.designs))
        gains[~np.all(scan.limit_slacks >= 0, axis=0)] = 0

        # The run goes where the objective is least known, unless a constraint is in question: then to the least likely.
        points = errors.worst_points
        least_chances = np.full(len(gains), _LIKELY_FEASIBLE)
        for constraint, slacks, critical_points in zip(self.constraints, scan.slacks, scan.critical_points):
            _, stds = constraint.mean_std(critical_points)
            chances = special.ndtr(slacks / stds)
            gains *= chances
            points = np.where((chances < least_chances)[:, None], critical_points, points)
            least_chances = np.minimum(chances, least_chances)
        return gains, points

    def is_done(self) -> bool:
        """Return whether more runs would hardly change the optimum."""
        if self.log.probe_is_undecided:
            return False
        shares = [misclassified.total for misclassified in self._misclassified]
        if self._in_overtime:
            return all(share < UNSURE_SHARE for share in shares)
        if self.log.stochastic and self.constraints:  # the check's own scatter soon outweighs the surrogate's error
            return self.log.spent >= 2 * self._least_runs
        if self.log.spent < self._least_runs or any(share >= _SURE_SHARE for share in shares):
            return False
        if not self._has_settled():
            return False
        if self._axis_points is None:
            self._axis_points = self._along_each_axis(self.optima[-1])
        return not len(self._axis_points)

    def _has_settled(self) -> bool:
        """Return whether the optimum has stopped moving, its cost is known, and no other design promises much."""
        if len(self.optima) < 2:
            return False
        previous, design = self.optima[-2:]
        moves = np.abs(design - previous) / self.space.width
        cost_error = self.objective.errors(design[None]).typical[0] / self.search.unit
        return moves.max() < _SETTLED_MOVE and max(self._gains.max(), cost_error) < _SETTLED_COST

    def _along_each_axis(self, design: Array) -> Array:
        """Return points at this design that are far out in each random input alone, on both sides.

        A surrogate is sure that an input which has not mattered never will, and only such runs can correct it.
        """
        if not self.constraints:
            return self._no_points
        axes = np.eye(self.space.dimension)
        Z = (self._reliability_index + _BEYOND) * np.vstack([-axes, axes])
        return self.space.points(design, self.space.scattered(Z))

    @property
    def _no_points(self) -> Array:
        return np.empty((0, len(self.space.inputs)))

    def choose(self, left: int) -> Array:
        """Return the next batch of points, shape (n, d).

        It is filled in turn with runs at promising designs, at the optimum for the objective, near the limit states
        there, and far from every run.
        """
        if self._axis_points is not None and len(self._axis_points):
            points = self._axis_points[:left]
            self._axis_points = self._no_points
            return points

        size = min(self._batch_size, left)
        design = self.optima[-1]
        points = self._no_points
        if size > 1:
            points = np.vstack([points, self._at_promising_designs(self._promising_count(size))])
        if self.objective.model and len(points) < size:
            points = np.vstack([points, self.objective.errors(design[None]).worst_points])
        room = size - len(points)
        if size > 4:
            room -= 1  # a batch this large always explores a little
        if room > 0:
            points = np.vstack([points, *self._near_limit_states(room)])
        return np.vstack([points, self._exploring(design, points, size - len(points))])

    def _promising_count(self, size: int) -> int:
        """Return how many runs of a batch may go to designs other than the best one."""
        if self.constraints:
            return max(size // 3, 1)  # the limit states that bind need the rest
        return (size + 1) // 2

    def _at_promising_designs(self, count: int) -> Array:
        """Return the telling points of up to ``count`` designs with the largest gains, kept apart from each other."""
        gains = self._gains.copy()
        scaled = self._telling_points / spread(self._telling_points)
        picks: list[int] = []
        while len(picks) < count and gains.max() > _LEAST_GAIN:
            pick = int(gains.argmax())
            squared_distances = np.mean((scaled - scaled[pick]) ** 2, axis=1)
            gains *= 1 - np.exp(-squared_distances * _REPULSION)
            picks.append(pick)
        return self._telling_points[picks]

    def _near_limit_states(self, count: int) -> list[Array]:
        """Return up to ``count`` points, which the constraints share as the roots of their misclassified shares."""
        shares = np.array([misclassified.total for misclassified in self._misclassified])
        needs = np.sqrt(np.where(shares > _IDLE_SHARE, np.minimum(shares, _LARGEST_SHARE), 0.0))
        if not needs.any():
            return []
        counts = np.bincount(stratified_resample(needs, count, self.rng), minlength=len(needs))
        batches = []
        for constraint, misclassified, own_count in zip(self.constraints, self._misclassified, counts):
            if own_count:
                batches.append(self._near_limit_state(constraint, misclassified, own_count))
        return batches

    def _near_limit_state(self, constraint: Constraint, misclassified: Misclassified, count: int) -> Array:
        """Return up to ``count`` points whose runs would remove the most of this constraint's misclassified share."""
        drawn = stratified_resample(misclassified.shares + 1e-300, _CANDIDATES, self.rng)
        rows, repeats = np.unique(drawn, return_counts=True)
        candidates = misclassified.points[rows]
        all_allowed = np.ones(len(rows), bool)
        return candidates[most_reducing(constraint.covariance(candidates), repeats.astype(float), all_allowed, count)]

    def _exploring(self, design: Array, taken: Array, count: int) -> Array:
        """Return the points at this design that are farthest from every run, where another way to fail could hide."""
        Z = self.rng.standard_normal((_CANDIDATES, self.space.dimension))
        lengths = (self._reliability_index + _BEYOND) * np.sqrt(self.rng.random((_CANDIDATES, 1)))
        Z *= lengths / np.linalg.norm(Z, axis=1, keepdims=True)
        X = self.space.points(design, self.space.scattered(Z))

        scale = spread(self.log.X)
        distances = cdist(X / scale, np.vstack([self.log.X, taken]) / scale).min(axis=1)
        picks = []
        for _ in range(count):
            pick = int(distances.argmax())
            distances = np.minimum(distances, np.linalg.norm((X - X[pick]) / scale, axis=1))
            picks.append(pick)
        return X[picks]

    def run(self, points: Array) -> None:
        """Run a batch. Once a fit leaves something that may be noise, one run is given up to the probe for noise."""
        looks_noisy = any(constraint.looks_noisy for constraint in self.constraints)
        is_suspected = self.log.stochastic is None and looks_noisy and len(self.optima) >= 2
        if is_suspected or self.log.probe_is_undecided:
            self.log.run_probing_noise(points)
            for constraint in self.constraints:
                constraint.stochastic = bool(self.log.stochastic)
        else:
            self.log.run(points)
