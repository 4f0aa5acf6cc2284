"""The best design by the surrogates: a scan of the whole space, then sequential quadratic programming from its best."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import optimize

from ...core.numeric import Array, spread
from .constraints import Constraint, Sample
from .discrete import AdditiveModel
from .objective import Objective
from .rules import Rules
from .space import Space

_SCANNED, _SCAN_POINTS = 256, 512  # designs, and points of the randomness at each
_SPHERE_STARTS = 12
_APART = 0.25  # of the decisions' ranges: nearer starts would lead to the same optimum
_STEP = 2e-3  # of a range, for slopes
_PATIENCE = 3  # discrete proposals in a row that may fail, for each start of a search
MET = 1e-4  # a violation that is only the solver's tolerance
Limit = Callable[[Array], Array]  # of designs; not negative where they are allowed


@dataclass(frozen=True)
class Candidate:
    design: Array
    cost: float
    violation: float
    breaks_a_rule: bool = False

    @property
    def feasible(self) -> bool:
        return self.violation <= MET

    @property
    def rank(self) -> tuple[bool, bool, float]:
        return self.breaks_a_rule, not self.feasible, self.cost if self.feasible else self.violation


@dataclass(frozen=True)
class Scan:
    designs: Array
    costs: Array
    slacks: Array  # (constraints and then limits, designs)
    critical: Array  # (constraints, designs, inputs): the point at which each quantile falls


class Search:
    def __init__(
        self,
        space: Space,
        objective: Objective,
        constraints: Sequence[Constraint],
        rules: Rules,
        rng: np.random.Generator,
    ) -> None:
        self.space, self.objective, self.constraints, self.rng = space, objective, constraints, rng
        self.rules = rules
        self.limits: list[Limit] = []
        self.unit = 1.0  # of the cost

    def scan(self) -> Scan:
        designs = self.rules.some(_SCANNED, self.rng)
        slacks, critical = [], []
        for constraint in self.constraints:
            starts = np.resize(designs, (2 * _SPHERE_STARTS, designs.shape[1]))
            sample = constraint.sample(starts, _SCAN_POINTS, self.rng)
            margins = constraint.margins_at(designs, sample)
            slacks.append(sample.quantiles(margins, constraint.aim))
            rows = np.abs(margins - slacks[-1][:, None]).argmin(axis=1)
            critical.append(self.space.points(designs, sample.scattered[rows]))
        costs = self.objective(designs)
        self.unit = float(spread(costs))
        slacks += [limit(designs) for limit in self.limits]
        return Scan(designs, costs, np.reshape(slacks, (-1, len(designs))), np.array(critical))

    def best(self, scan: Scan, earlier: Array | None, starts: int, points: int) -> Candidate:
        space, violations = self.space, np.maximum(-scan.slacks, 0).sum(axis=0)
        feasible_first = np.lexsort([scan.costs, violations])[0]
        chosen = [] if earlier is None else [earlier]
        wanted = starts + len(chosen)
        for design in scan.designs[[feasible_first, *np.argsort(scan.costs / self.unit + 5 * violations)]]:
            gaps = np.abs(np.reshape(chosen, (-1, len(design))) - design)
            apart = np.any(np.where(space.labelled, gaps > 0, gaps > _APART * (space.high - space.low)), axis=1)
            if apart.all() and len(chosen) < wanted:
                chosen.append(design)
        found = min((self.local(design, _SCAN_POINTS, 1) for design in chosen), key=lambda one: one.rank)
        if space.discrete.any():
            found = self.local(found.design, _SCAN_POINTS, starts * _PATIENCE)
        return self.local(found.design, points)  # with samples that are made for it

    def samples(self, design: Array, points: int) -> list[Sample]:
        starts = np.tile(design, (max(_SPHERE_STARTS, points // 128), 1))  # failure may lie all around
        return [constraint.sample(starts, points, self.rng) for constraint in self.constraints]

    def local(self, design: Array, points: int, patience: int = _PATIENCE) -> Candidate:
        """The best design near an allowed one. The search of discrete decisions ends after ``patience`` failures."""
        samples = self.samples(design, points)
        found = self._polished(design, ~self.space.discrete, samples)
        if self.space.whole.any():
            found = min(found, self._relaxed_and_rounded(design, samples), key=lambda one: one.rank)
        if self.space.discrete.any():
            found = self._with_better_choices(found, samples, patience)
        exact = self.rules.projected(found.design)  # the solver meets an equality only to its tolerance
        if self.rules.allows(exact[None])[0]:
            return replace(found, design=exact)
        return self._polished(design, np.zeros(len(design), bool), samples)

    def _relaxed_and_rounded(self, design: Array, samples: Sequence[Sample]) -> Candidate:
        """Integers are first taken as real, then rounded one at a time to their better side."""
        free = ~self.space.labelled
        found = self._polished(design, free, samples)
        for k in np.flatnonzero(self.space.whole):
            free[k] = False
            sides = {np.floor(found.design[k] + 1e-9), np.ceil(found.design[k] - 1e-9)}
            rounded = (np.where(np.arange(len(free)) == k, side, found.design) for side in sorted(sides))
            found = min((self._polished(one, free, samples) for one in rounded), key=lambda one: one.rank)
        return found

    def _with_better_choices(self, best: Candidate, samples: Sequence[Sample], patience: int) -> Candidate:
        def values_at(designs: Array) -> Array:
            values, gaps = self._values(designs, samples)
            return np.vstack([values, gaps, -gaps])

        tried = [best.design]
        model = AdditiveModel.around(best.design, self.space, values_at)
        failures = 0
        while failures < patience:
            # Effects add up best when there are few, so every other proposal changes only two decisions.
            most_changes = 2 if failures % 2 else len(best.design)
            proposal = model.proposal(tried, most_changes, must_gain=best.feasible)
            if proposal is None:
                break
            tried.append(proposal)
            found = self._polished(proposal, ~self.space.discrete, samples)
            failures += 1
            if found.rank < best.rank:
                best = found
                model = AdditiveModel.around(best.design, self.space, values_at)
                failures = 0
        return best

    def _values(self, designs: Array, samples: Sequence[Sample]) -> tuple[Array, Array]:
        """Rows of the cost and then of each slack, the rules' last; and a row for each equality's gap."""
        slacks = [constraint.slack(designs, sample) for constraint, sample in zip(self.constraints, samples)]
        slacks += [limit(designs) for limit in self.limits]
        of_rules, gaps = self.rules.slacks_and_gaps(designs)
        return np.vstack([self.objective(designs) / self.unit, *slacks, of_rules]), gaps

    def _polished(self, start: Array, free: Array, samples: Sequence[Sample]) -> Candidate:
        """By sequential quadratic programming on the ``free`` decisions, each scaled to run from 0 to 1."""
        low, width = self.space.low[free], (self.space.high - self.space.low)[free]
        first_rule = 1 + len(self.constraints) + len(self.limits)
        first_gap = first_rule + len(self.rules.inequalities)
        known: dict[bytes, Array] = {}
        slopes: dict[bytes, Array] = {}

        def designs(T: Array) -> Array:
            full = np.tile(start, (len(T), 1))
            full[:, free] = low + width * np.clip(T, 0, 1)
            return full

        def values(t: Array) -> Array:
            if bytes(t) not in known:
                known[bytes(t)] = np.vstack(self._values(designs(t[None]), samples))[:, 0]
            return known[bytes(t)]

        def jacobian(t: Array) -> Array:
            if bytes(t) not in slopes:
                steps = np.where(t > 0.5, -_STEP, _STEP)
                moved = np.vstack(self._values(designs(t + np.diag(steps)), samples))
                slopes[bytes(t)] = (moved - values(t)[:, None]) / steps
            return slopes[bytes(t)]

        def shortfalls(v: Array) -> Array:
            return np.concatenate([[0], np.minimum(v[1:first_gap], 0), v[first_gap:]])

        def candidate(key: bytes) -> Candidate:
            short = np.abs(shortfalls(known[key]))
            # Without a free decision, nothing can take up what is left of a rule.
            tolerance = MET if free.any() else 1e-9
            breaks_a_rule = bool(np.any(short[first_rule:] > tolerance))
            design = designs(np.frombuffer(key)[None])[0]
            return Candidate(design, known[key][0] * self.unit, float(short.max()), breaks_a_rule)

        def best_seen() -> Candidate:
            return min(map(candidate, known), key=lambda one: one.rank)

        first = (start[free] - low) / width
        values(first)
        if not free.any():
            return best_seen()
        # A rule that the free decisions do not move would make the solver's matrices singular.
        rows = np.arange(len(values(first)))
        is_movable_rule = (rows >= first_rule) & jacobian(first).any(axis=1)

        def held(kind: str, chosen: Array, margin: float) -> list[dict[str, Any]]:
            if not chosen.any():
                return []
            return [{"type": kind, "fun": lambda t: values(t)[chosen] - margin, "jac": lambda t: jacobian(t)[chosen]}]

        rules = held("ineq", is_movable_rule & (rows < first_gap), MET / 10)
        rules += held("eq", is_movable_rule & (rows >= first_gap), 0)
        constraints = held("ineq", (rows > 0) & (rows < first_rule), MET / 10) + rules
        options = {"method": "SLSQP", "bounds": [(0, 1)] * len(first), "options": {"maxiter": 25, "ftol": 1e-6}}
        optimize.minimize(
            lambda t: values(t)[0], first, jac=lambda t: jacobian(t)[0], constraints=constraints, **options
        )
        if not best_seen().feasible:  # then the nearest to being so, within the rules

            def excess(t: Array) -> tuple[float, Array]:
                short = np.minimum(values(t)[1:first_rule] - MET, 0)
                return float(short @ short), 2 * short @ jacobian(t)[1:first_rule]

            nearest = (best_seen().design[free] - low) / width
            optimize.minimize(excess, nearest, jac=True, constraints=rules, **options)
        return best_seen()
