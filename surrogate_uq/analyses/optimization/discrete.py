"""Searching integers, sizes and labels by sequential linear discrete programming (Loh and Papalambros, 1991).

Each decision is changed alone, which shows its effect on the cost and on every constraint. An integer programme then
finds the best combination of changes if their effects add up. That design is tried, and never proposed again.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from ...core.numeric import Array
from .space import Space

_STEP = 2e-3  # of a real decision's range, for its slopes
_REACH = 0.5  # of that range: how far those slopes are trusted
_PENALTY = 100.0  # on a constraint's shortfall, against a cost whose spread is 1
_LEAST_GAIN = 1e-6
_MOST_NODES = 200  # of branch and bound: a proposal need not be the very best, and a limit in time would not repeat


@dataclass(frozen=True)
class AdditiveModel:
    """The cost and the slacks around one design, as the sum of each decision's effect."""

    space: Space
    design: Array
    values: Array  # at the design: the cost, then the slacks
    decisions: Array  # for each move, the discrete decision that it changes
    moves: Array  # the designs after each
    effects: Array  # shape (values, moves)
    slopes: Array  # shape (values, real decisions), to each as a share of its range

    @classmethod
    def around(cls, design: Array, space: Space, values_at: Callable[[Array], Array]) -> "AdditiveModel":
        decisions, moves = space.single_moves(design)
        real = ~space.discrete
        steps = np.where(design > (space.low + space.high) / 2, -_STEP, _STEP)
        nudged = (design + np.diag(steps * (space.high - space.low)))[real]
        values = values_at(np.vstack([design, moves, nudged]))
        effects, rises = np.hsplit(values[:, 1:] - values[:, :1], [len(moves)])
        return cls(space, design, values[:, 0], decisions, moves, effects, rises / steps[real])

    def proposal(self, tried: Sequence[Array], most_changes: int, must_gain: bool) -> Array | None:
        """The most promising design whose discrete decisions have not been ``tried``; None if there is none.

        The unknowns are a flag for each move, a step for each real decision, and a shortfall for each slack.
        """
        space = self.space
        real = ~space.discrete
        count = len(self.moves)
        slacks = len(self.values) - 1
        changes = np.hstack([self.effects, self.slopes])
        width = changes.shape[1] + slacks

        def at_most(weights: Array, limit: float) -> optimize.LinearConstraint:
            return optimize.LinearConstraint(np.pad(1.0 * weights, (0, width - len(weights))), ub=limit)

        constraints = [at_most(np.ones(count), most_changes)]
        constraints += [at_most(self.decisions == k, 1) for k in np.unique(self.decisions)]
        constraints += [at_most(*cut) for design in tried if (cut := self._cut(design))]
        if slacks:
            constraints.append(optimize.LinearConstraint(np.hstack([changes[1:], np.eye(slacks)]), -self.values[1:]))
        if must_gain:
            constraints.append(at_most(changes[0], -_LEAST_GAIN))
        place = ((self.design - space.low) / (space.high - space.low))[real]
        lower = np.concatenate([np.zeros(count), np.maximum(-place, -_REACH), np.zeros(slacks)])
        upper = np.concatenate([np.ones(count), np.minimum(1 - place, _REACH), np.full(slacks, np.inf)])
        solved = optimize.milp(
            np.concatenate([changes[0], np.full(slacks, _PENALTY)]),
            constraints=constraints,
            integrality=np.arange(width) < count,
            bounds=optimize.Bounds(lower, upper),
            options={"node_limit": _MOST_NODES},
        )
        if solved.x is None:
            return None
        design = self.design + (self.moves - self.design)[solved.x[:count] > 0.5].sum(axis=0)
        design[real] += solved.x[count : width - slacks] * (space.high - space.low)[real]
        return np.clip(design, space.low, space.high)

    def _cut(self, design: Array) -> tuple[Array, float] | None:
        """Weights on the flags, and a limit on their sum that this design alone exceeds. None if it is out of reach."""
        differs = (design != self.design) & self.space.discrete
        leads_there = self.moves[np.arange(len(self.moves)), self.decisions] == design[self.decisions]
        if leads_there.sum() < differs.sum():
            return None
        return np.where(leads_there, 1.0, -1.0), differs.sum() - 1
