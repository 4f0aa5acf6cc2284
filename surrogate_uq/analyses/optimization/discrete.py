"""Searching integers, sizes and labels by sequential linear discrete programming (Loh and Papalambros, 1991).

A *design* is one value for each decision, and a *move* changes one discrete decision alone. That shows its effect on
the cost and on every *slack*, which must not be negative. An integer programme then finds the best combination of moves
if their effects add up. That design is tried, and never proposed again.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from ...core.numeric import Array
from .space import Space

# These constants are empirical. No benchmark has discrete decisions; test_discrete_designs.py checks known optima.
_STEP = 2e-3  # of a real decision's range, for its slopes
_REACH = 0.5  # of that range: how far those slopes are trusted
_PENALTY = 100.0  # on a slack's shortfall, against a cost whose spread is 1
_LEAST_GAIN = 1e-6
_MOST_NODES = 200  # of branch and bound: a proposal need not be the very best, and a limit in time would not repeat


@dataclass(frozen=True)
class AdditiveModel:
    """This model gives the cost and the slacks around one design, as the sum of each decision's effect.

    The unknowns of its integer programme are, in order: a flag for each move, a step for each real decision as a share
    of its range, and a shortfall for each slack.
    """

    space: Space
    design: Array
    slacks: Array  # at the design
    decisions: Array  # for each move, the number of the decision that it changes
    moves: Array  # shape (moves, decisions): the design after each
    cost_changes: Array  # for each flag, and then for each step
    slack_changes: Array  # likewise, with a row for each slack

    @classmethod
    def around(cls, design: Array, space: Space, values_at: Callable[[Array], Array]) -> "AdditiveModel":
        """Measure the effects. ``values_at`` maps n designs to a row of costs and a row for each slack."""
        decisions, moves = space.single_moves(design)
        real = ~space.discrete
        steps = space.inward_steps(design, _STEP)
        stepped = (design + np.diag(steps * space.width))[real]
        values = values_at(np.vstack([design, moves, stepped]))
        changes = values[:, 1:] - values[:, :1]
        changes[:, len(moves) :] /= steps[real]
        return cls(space, design, values[1:, 0], decisions, moves, changes[0], changes[1:])

    def proposal(self, tried: Sequence[Array], most_changes: int, must_gain: bool) -> Array | None:
        """Return the most promising design whose discrete decisions have not been ``tried``, or None.

        It makes at most ``most_changes`` moves. With ``must_gain`` it has to be cheaper than the present design.
        """
        space = self.space
        real = ~space.discrete
        n_moves = len(self.moves)
        costs = np.concatenate([self.cost_changes, np.full(len(self.slacks), _PENALTY)])
        solution = optimize.milp(
            costs,
            constraints=self._constraints(tried, most_changes, must_gain),
            integrality=np.arange(len(costs)) < n_moves,
            bounds=self._bounds(),
            options={"node_limit": _MOST_NODES},
        )
        if solution.x is None:
            return None

        flags, steps, _ = np.split(solution.x, [n_moves, len(self.cost_changes)])
        design = self.design + (self.moves - self.design)[flags > 0.5].sum(axis=0)
        design[real] += steps * space.width[real]
        return np.clip(design, space.low, space.high)

    def _bounds(self) -> optimize.Bounds:
        """Return the bounds on the flags, the steps and the shortfalls."""
        space = self.space
        n_moves = len(self.moves)
        n_slacks = len(self.slacks)
        place = ((self.design - space.low) / space.width)[~space.discrete]  # from 0 to 1
        lower = np.concatenate([np.zeros(n_moves), np.maximum(-place, -_REACH), np.zeros(n_slacks)])
        upper = np.concatenate([np.ones(n_moves), np.minimum(1 - place, _REACH), np.full(n_slacks, np.inf)])
        return optimize.Bounds(lower, upper)

    def _constraints(
        self, tried: Sequence[Array], most_changes: int, must_gain: bool
    ) -> list[optimize.LinearConstraint]:
        """Return the integer programme's constraints."""
        constraints = [self._at_most(np.ones(len(self.moves)), most_changes)]
        for k in np.unique(self.decisions):  # each decision takes one move at most
            constraints.append(self._at_most(self.decisions == k, 1))
        for design in tried:
            cut = self._cut(design)
            if cut is not None:
                constraints.append(cut)
        if len(self.slacks):  # slack + change + shortfall ≥ 0
            weights = np.hstack([self.slack_changes, np.eye(len(self.slacks))])
            constraints.append(optimize.LinearConstraint(weights, lb=-self.slacks))
        if must_gain:
            constraints.append(self._at_most(self.cost_changes, -_LEAST_GAIN))
        return constraints

    def _at_most(self, weights: Array, limit: float) -> optimize.LinearConstraint:
        """Return an upper limit on a weighted sum of the first unknowns, as many as there are weights."""
        row = np.zeros(len(self.cost_changes) + len(self.slacks))
        row[: len(weights)] = weights
        return optimize.LinearConstraint(row, ub=limit)

    def _cut(self, design: Array) -> optimize.LinearConstraint | None:
        """Return the no-good cut that only the moves to this design break, or None if no moves lead to it."""
        differs = (design != self.design) & self.space.discrete
        moved_values = self.moves[np.arange(len(self.moves)), self.decisions]
        leads_there = moved_values == design[self.decisions]
        if leads_there.sum() < differs.sum():
            return None
        return self._at_most(np.where(leads_there, 1.0, -1.0), differs.sum() - 1)
