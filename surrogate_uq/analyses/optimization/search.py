"""The best design by the surrogates: a scan of the whole space, then a local search from the best of its designs.

A *design* is one value for each decision. A constraint's *slack* is not negative where its failure probability is
within its target. It is found on a *sample* of the randomness, which stays the same during a local search, so that the
slack is smooth. No run of the simulator is made here.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...core.numeric import Array, spread
from .constraints import SPHERE_STARTS, Constraint, Sample
from .discrete import AdditiveModel
from .local import Candidate, Evaluation, LocalProblem, best_of
from .objective import Objective
from .rules import Rules
from .space import Space, with_decision

Limit = Callable[[Array], Array]  # of designs; not negative where they are allowed

# These constants are empirical. benchmarks/optimization.py shows what a change does.
_SCANNED = 256  # designs
_SCAN_POINTS = 512  # of the randomness, at each of them
_POINTS_PER_CENTRE = 128  # a large sample is drawn about more of the worst points
_VIOLATION_PENALTY = 5  # against a cost whose spread is 1, in ranking the starts
_APART = 0.25  # of the decisions' ranges: nearer starts would lead to the same optimum
_PATIENCE = 3  # discrete proposals in a row that may fail, for each start of a search


@dataclass(frozen=True)
class Scan:
    """A scan is what the surrogates say of n designs that are spread over the space."""

    designs: Array  # shape (n, decisions)
    costs: Array  # shape (n,)
    slacks: Array  # shape (constraints, n)
    limit_slacks: Array  # shape (limits, n)
    critical_points: Array  # shape (constraints, n, inputs): the point at which each slack's quantile falls

    @property
    def violations(self) -> Array:
        """Each design's violation is the sum by which its slacks are negative."""
        return np.maximum(-np.vstack([self.slacks, self.limit_slacks]), 0).sum(axis=0)


class Search:
    """A search finds the cheapest design that meets the constraints, the rules and any further ``limits``."""

    def __init__(
        self,
        space: Space,
        objective: Objective,
        constraints: Sequence[Constraint],
        rules: Rules,
        rng: np.random.Generator,
    ) -> None:
        self.space = space
        self.objective = objective
        self.constraints = constraints
        self.rules = rules
        self.rng = rng
        self.limits: list[Limit] = []  # they keep it away from designs at which the solver crashes
        self.unit = 1.0  # of the cost: its spread in the latest scan

    def scan(self) -> Scan:
        """Evaluate designs from all over the space, with one small sample for each constraint."""
        designs = self.rules.some(_SCANNED, self.rng)
        slacks = np.empty((len(self.constraints), len(designs)))
        critical_points = []
        for k, constraint in enumerate(self.constraints):
            # One sample serves all the designs. It is centred on a worst point of each of the first few.
            first_designs = np.resize(designs, (2 * SPHERE_STARTS, designs.shape[1]))  # repeated if they are too few
            sample = constraint.sample(first_designs, _SCAN_POINTS, self.rng)
            margins = constraint.margins_at(designs, sample)
            # A slack is the margin's quantile at the failure probability that the search works to.
            slacks[k] = sample.quantiles(margins, constraint.working_target)
            nearest = np.abs(margins - slacks[k][:, None]).argmin(axis=1)
            # ``scattered`` holds the sample's outcomes of the random inputs and of the tolerances.
            critical_points.append(self.space.points(designs, sample.scattered[nearest]))

        costs = self.objective(designs)
        self.unit = float(spread(costs))
        limit_slacks = np.reshape([limit(designs) for limit in self.limits], (-1, len(designs)))
        return Scan(designs, costs, slacks, limit_slacks, np.array(critical_points))

    def best(self, scan: Scan, earlier: Array | None, starts: int, points: int) -> Candidate:
        """Return the best design, by quick local searches from any ``earlier`` one and from ``starts`` scanned ones.

        The winner is then refined with samples of this many ``points``, which are made for it.
        """
        found = best_of(self.local(design, _SCAN_POINTS, patience=1) for design in self._starts(scan, earlier, starts))
        if self.space.discrete.any():
            found = self.local(found.design, _SCAN_POINTS, patience=starts * _PATIENCE)
        return self.local(found.design, points)

    def _starts(self, scan: Scan, earlier: Array | None, count: int) -> list[Array]:
        """Return any ``earlier`` design, and then up to ``count`` of the best scanned ones, all well apart."""
        violations = scan.violations
        least_violating = np.lexsort([scan.costs, violations])[0]  # the cheapest, if several are feasible
        by_penalised_cost = np.argsort(scan.costs / self.unit + _VIOLATION_PENALTY * violations)

        starts = [] if earlier is None else [earlier]
        wanted = len(starts) + count
        for design in scan.designs[[least_violating, *by_penalised_cost]]:
            if len(starts) == wanted:
                break
            if all(self._are_apart(design, start) for start in starts):
                starts.append(design)
        return starts

    def _are_apart(self, first: Array, second: Array) -> bool:
        """Return whether two designs differ in a label, or by much in any other decision."""
        least = np.where(self.space.labelled, 0, _APART * self.space.width)
        return bool(np.any(np.abs(first - second) > least))

    def samples(self, design: Array, points: int) -> list[Sample]:
        """Return a sample for each constraint, about its likeliest failures at this design, in any direction."""
        # Each copy starts its own search for a worst point, which becomes one centre of the sample.
        copies = np.tile(design, (max(SPHERE_STARTS, points // _POINTS_PER_CENTRE), 1))
        return [constraint.sample(copies, points, self.rng) for constraint in self.constraints]

    def local(self, design: Array, points: int, patience: int = _PATIENCE) -> Candidate:
        """Return the best design near one that obeys the rules, with samples of this many ``points``.

        The search of discrete decisions ends after ``patience`` proposals in a row have failed.
        """
        samples = self.samples(design, points)
        found = self._optimised(design, ~self.space.discrete, samples)
        if self.space.integer.any():
            found = best_of([found, self._relaxed_and_rounded(design, samples)])
        if self.space.discrete.any():
            found = self._with_better_choices(found, samples, patience)

        exact = self.rules.projected(found.design)  # the solver meets an equality only to its tolerance
        if self.rules.allows(exact[None])[0]:
            return replace(found, design=exact)
        nothing_free = np.zeros(len(design), bool)
        return self._optimised(design, nothing_free, samples)  # which only evaluates the start

    def _relaxed_and_rounded(self, design: Array, samples: Sequence[Sample]) -> Candidate:
        """Optimise with the integers taken as real, and then round them one at a time to their better side."""
        free = ~self.space.labelled
        found = self._optimised(design, free, samples)
        for k in np.flatnonzero(self.space.integer):
            free[k] = False
            # These are one value if it is already whole, but for rounding.
            sides = {np.floor(found.design[k] + 1e-9), np.ceil(found.design[k] - 1e-9)}
            rounded = [with_decision(found.design, k, side) for side in sorted(sides)]
            found = best_of(self._optimised(start, free, samples) for start in rounded)
        return found

    def _with_better_choices(self, best: Candidate, samples: Sequence[Sample], patience: int) -> Candidate:
        """Try the discrete choices that an additive model proposes, until ``patience`` in a row have been no better."""

        def cost_and_slacks(designs: Array) -> Array:
            found = self._evaluate(designs, samples)
            # An equality is two inequalities.
            return np.vstack([*found, -found.rule_residuals])

        tried = [best.design]
        model = AdditiveModel.around(best.design, self.space, cost_and_slacks)
        misses = 0
        while misses < patience:
            # Effects add up best when there are few, so every other proposal changes only two decisions.
            most_changes = 2 if misses % 2 else len(best.design)
            proposal = model.proposal(tried, most_changes, must_gain=best.feasible)
            if proposal is None:
                break
            tried.append(proposal)
            found = self._optimised(proposal, ~self.space.discrete, samples)
            if found.rank < best.rank:
                best = found
                model = AdditiveModel.around(best.design, self.space, cost_and_slacks)
                misses = 0
            else:
                misses += 1
        return best

    def _optimised(self, start: Array, free: Array, samples: Sequence[Sample]) -> Candidate:
        """Return the best design that differs from ``start`` only in the decisions that ``free`` marks."""
        evaluate = partial(self._evaluate, samples=samples)
        return LocalProblem(evaluate, self.space, start, free, self.unit).solve()

    def _evaluate(self, designs: Array, samples: Sequence[Sample]) -> Evaluation:
        """Return the cost and every condition at each design."""
        slacks = [constraint.slack(designs, sample) for constraint, sample in zip(self.constraints, samples)]
        slacks += [limit(designs) for limit in self.limits]
        rule_slacks, rule_residuals = self.rules.slacks_and_residuals(designs)
        costs = self.objective(designs) / self.unit
        return Evaluation(costs, np.reshape(slacks, (-1, len(designs))), rule_slacks, rule_residuals)
