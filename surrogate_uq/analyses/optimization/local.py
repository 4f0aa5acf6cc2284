"""Improving one design by sequential quadratic programming (SciPy's SLSQP) on the surrogates.

A *design* is one value for each decision. A *slack* must not be negative, and an equality's *residual* must be 0. The
*rules* are the conditions on the decisions alone, and they come before all the others.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from ...core.numeric import Array
from .space import Space

TOLERANCE = 1e-4  # a violation this small is only the solver's
_ROUNDING = 1e-9  # takes its place for the rules when no decision is free
_STEP = 2e-3  # of a decision's range, for slopes
_SOLVER_OPTIONS = {"maxiter": 25, "ftol": 1e-6}


@dataclass(frozen=True)
class Candidate:
    """A candidate is a design with its cost, and the most by which it misses any condition."""

    design: Array
    cost: float
    violation: float
    breaks_a_rule: bool = False

    @property
    def feasible(self) -> bool:
        return self.violation <= TOLERANCE

    @property
    def rank(self) -> tuple[bool, bool, float]:
        """The lower rank is better: obeying the rules comes first, then being feasible, then the cost or violation."""
        if self.feasible:
            return self.breaks_a_rule, False, self.cost
        return self.breaks_a_rule, True, self.violation


def best_of(candidates: Iterable[Candidate]) -> Candidate:
    """Return the candidate of the lowest rank, and the first of any that tie."""
    return min(candidates, key=lambda candidate: candidate.rank)


class Evaluation(NamedTuple):
    """This is what the surrogates and the rules say of n designs."""

    costs: Array  # shape (n,), in units of the cost's spread
    slacks: Array  # shape (constraints and limits, n)
    rule_slacks: Array  # shape (inequalities, n)
    rule_residuals: Array  # shape (equalities, n)


class LocalProblem:
    """This is the problem of moving the ``free`` decisions of ``start`` to their best values.

    The solver's variable ``t`` holds those decisions, each scaled to run from 0 to 1. It sees an ``Evaluation`` as one
    vector, whose first entry is the cost. ``unit`` turns that back into the objective's own units.
    """

    def __init__(
        self, evaluate: Callable[[Array], Evaluation], space: Space, start: Array, free: Array, unit: float
    ) -> None:
        self._evaluate = evaluate
        self._start = start
        self._free = free
        self._unit = unit
        self._low = space.low[free]
        self._width = space.width[free]

        self._first = self._scaled(start)
        first = evaluate(self._designs(self._first[None]))
        self._seen = {bytes(self._first): np.vstack(first)[:, 0]}  # the vector at each t that has been tried
        self._jacobians: dict[bytes, Array] = {}

        # These mark the entries of that vector.
        counts = [1, len(first.slacks), len(first.rule_slacks), len(first.rule_residuals)]
        kinds = np.repeat(["cost", "slack", "inequality", "equality"], counts)
        self._is_slack = kinds == "slack"
        self._is_inequality = kinds == "inequality"
        self._is_equality = kinds == "equality"

    def solve(self) -> Candidate:
        """Return the best of all the designs that the solver tries. If none is feasible, it is the nearest to that."""
        if not self._free.any():
            return self._best_seen()

        # A rule that the free decisions do not move would make the solver's matrices singular.
        moves = self._jacobian(self._first).any(axis=1)
        rules = self._constraints("ineq", self._is_inequality & moves)
        rules += self._constraints("eq", self._is_equality & moves)
        options = {"method": "SLSQP", "bounds": [(0, 1)] * len(self._first), "options": _SOLVER_OPTIONS}
        optimize.minimize(
            lambda t: self._values(t)[0],
            self._first,
            jac=lambda t: self._jacobian(t)[0],
            constraints=self._constraints("ineq", self._is_slack) + rules,
            **options,
        )

        best = self._best_seen()
        if best.feasible:
            return best
        optimize.minimize(self._squared_shortfall, self._scaled(best.design), jac=True, constraints=rules, **options)
        return self._best_seen()

    def _constraints(self, kind: str, entries: Array) -> list[dict[str, Any]]:
        """Return these entries of the vector as SciPy's constraints, of the kind "ineq" or "eq"."""
        if not entries.any():
            return []
        spare = TOLERANCE / 10 if kind == "ineq" else 0  # so that the solver ends on the allowed side
        return [
            {
                "type": kind,
                "fun": lambda t: self._values(t)[entries] - spare,
                "jac": lambda t: self._jacobian(t)[entries],
            }
        ]

    def _squared_shortfall(self, t: Array) -> tuple[float, Array]:
        """Return the sum of squares by which the slacks fall short, and its gradient."""
        shortfalls = np.minimum(self._values(t)[self._is_slack] - TOLERANCE, 0)
        return float(shortfalls @ shortfalls), 2 * shortfalls @ self._jacobian(t)[self._is_slack]

    def _scaled(self, design: Array) -> Array:
        """Return a design's ``t``."""
        return (design[self._free] - self._low) / self._width

    def _designs(self, T: Array) -> Array:
        """Return the whole design for each row of ``T``."""
        designs = np.tile(self._start, (len(T), 1))
        designs[:, self._free] = self._low + self._width * np.clip(T, 0, 1)
        return designs

    def _values(self, t: Array) -> Array:
        """Return the vector of the cost, the slacks and the residuals at ``t``."""
        key = bytes(t)
        if key not in self._seen:
            self._seen[key] = np.vstack(self._evaluate(self._designs(t[None])))[:, 0]
        return self._seen[key]

    def _jacobian(self, t: Array) -> Array:
        """Return that vector's slopes, shape (entries, free decisions), by differences towards the middle."""
        key = bytes(t)
        if key not in self._jacobians:
            steps = np.where(t > 0.5, -_STEP, _STEP)
            moved = np.vstack(self._evaluate(self._designs(t + np.diag(steps))))
            self._jacobians[key] = (moved - self._values(t)[:, None]) / steps
        return self._jacobians[key]

    def _best_seen(self) -> Candidate:
        return best_of(self._candidate(np.frombuffer(key), values) for key, values in self._seen.items())

    def _candidate(self, t: Array, values: Array) -> Candidate:
        """Return the candidate at ``t``, whose vector is ``values``."""
        violations = np.abs(np.where(self._is_equality, values, np.minimum(values, 0)))
        violations[0] = 0  # that entry is the cost
        # Without a free decision, nothing can take up what is left of a rule.
        tolerance = TOLERANCE if self._free.any() else _ROUNDING
        breaks_a_rule = bool(np.any(violations[self._is_inequality | self._is_equality] > tolerance))
        design = self._designs(t[None])[0]
        return Candidate(design, values[0] * self._unit, float(violations.max()), breaks_a_rule)
