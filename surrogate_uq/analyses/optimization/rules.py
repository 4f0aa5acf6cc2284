"""Rules on the decisions alone. They cost no run of the simulator, and no run is made at a design that breaks one.

A *design* is one value for each decision. An inequality's *slack* must not be negative, and an equality's *residual*
must be 0. Each is in units of its own size near its boundary.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist

from ...core.numeric import Array
from ...core.streams import uniform_stream
from .objective import OfDecisions, at_each_design
from .space import Space

_PROBES = 64  # designs, on which each rule's size is measured
_CANDIDATES = 4096  # designs that are tried against the rules; a discrete space of this size is listed whole
_ENOUGH = 256  # allowed designs, as many as one scan takes
_MOST_WALKS = 16
_ROUNDING = 1e-9  # of a rule's size
_NEWTON_STEPS = 12
_DIFFERENCE = 1e-6  # of a decision's range
_NEAR_BOUNDARY = 0.1  # the share of the designs that counts as near a rule's boundary


class Rules:
    """A design is allowed where none of the functions is negative. Two that are opposites make an equality.

    ``pool`` holds allowed designs from all over the space, shape (n, decisions). It is empty if none was found.
    """

    def __init__(self, space: Space, functions: Sequence[OfDecisions]) -> None:
        self.space = space
        self.functions = functions
        candidates = self._fixed_designs(_CANDIDATES)
        probed = self._unscaled_values(candidates[:_PROBES])
        self._sizes = np.array([_size_near_boundary(values) for values in probed])
        self._equalities, self._inequalities = _equalities_and_inequalities(probed)

        listed = space.every_design(_CANDIDATES)
        self._pool_is_complete = listed is not None
        if listed is not None:
            self.pool = listed[self.allows(listed)]
        elif functions:
            self.pool = self._allowed_designs(candidates)
        else:
            self.pool = candidates

    def _fixed_designs(self, count: int) -> Array:
        """Return designs that are spread over the space, and are the same at every call."""
        return self.space.designs(uniform_stream(len(self.space.names), 0)(count))

    def _unscaled_values(self, designs: Array) -> Array:
        """Return each function at each design, shape (functions, n)."""
        rows = [
            at_each_design(function, self.space, designs, f"constraint {number} on the decisions")
            for number, function in enumerate(self.functions, 1)
        ]
        return np.reshape(rows, (len(rows), len(designs)))

    def slacks_and_residuals(self, designs: Array) -> tuple[Array, Array]:
        """Return the slacks, shape (inequalities, n), and the residuals, shape (equalities, n)."""
        values = self._unscaled_values(designs) / self._sizes[:, None]
        return values[self._inequalities], values[self._equalities]

    def _misses(self, designs: Array) -> Array:
        """Return the signed amount by which each design misses each rule, shape (rules, n): 0 where the rule holds."""
        slacks, residuals = self.slacks_and_residuals(designs)
        return np.vstack([np.minimum(slacks, 0), residuals])

    def violations(self, designs: Array) -> Array:
        """Return the sum by which each design misses the rules, shape (n,)."""
        return np.abs(self._misses(designs)).sum(axis=0)

    def allows(self, designs: Array) -> Array:
        """Return whether each design obeys all the rules, but for rounding."""
        return self.violations(designs) <= _ROUNDING

    def _allowed_designs(self, candidates: Array) -> Array:
        """Return the candidates that are allowed and, if they are few, others that have been moved until they are."""
        violations = self.violations(candidates)
        is_allowed = violations <= _ROUNDING
        allowed = list(candidates[is_allowed])
        broken = candidates[~is_allowed]

        if len(allowed) < _ENOUGH and not self.space.discrete.all():
            allowed += [self.projected(design) for design in broken[:_ENOUGH]]
            allowed = [design for design in allowed if self.allows(design[None])[0]]
        if len(allowed) < _MOST_WALKS and self.space.discrete.any():
            nearest = np.argsort(violations[~is_allowed])[:_MOST_WALKS]
            allowed += [self.projected(self._walked(design)) for design in broken[nearest]]

        pool = np.reshape(allowed, (-1, len(self.space.names)))
        return np.unique(pool[self.allows(pool)], axis=0)

    def projected(self, design: Array) -> Array:
        """Return the design with its real decisions moved on to the rules, by Gauss-Newton steps of least length."""
        space = self.space
        design = design.copy()
        for _ in range(_NEWTON_STEPS):
            misses = self._misses(design[None])[:, 0]
            if np.abs(misses).sum() <= _ROUNDING / 100 or space.discrete.all():
                break
            # Rules that are just met stay in the system, or each step would break what the last one mended.
            slacks, residuals = self.slacks_and_residuals(design[None])
            active = np.concatenate([slacks[:, 0] < _ROUNDING, np.ones(len(residuals), bool)])
            slopes = self._slopes(design)[active]

            # A decision that would be pushed through its bound is held on it.
            downhill = -misses[active] @ slopes
            is_held = ((design <= space.low) & (downhill < 0)) | ((design >= space.high) & (downhill > 0))
            step = np.linalg.lstsq(slopes * ~is_held, -misses[active], rcond=None)[0]
            design = np.clip(design + np.where(space.discrete, 0, step) * space.width, space.low, space.high)
        return design

    def _slopes(self, design: Array) -> Array:
        """Return the slopes of the slacks and then of the residuals, shape (rules, decisions).

        Each is to a decision as a share of its range, and is 0 for a discrete one.
        """
        space = self.space
        steps = space.inward_steps(design, _DIFFERENCE)
        moved = design + np.diag(np.where(space.discrete, 0, steps * space.width))
        values = np.vstack(self.slacks_and_residuals(np.vstack([design, moved])))
        return (values[:, 1:] - values[:, :1]) / steps

    def _walked(self, design: Array) -> Array:
        """Return the design after changing one discrete decision at a time, while that breaks the rules less."""
        while True:
            _, moves = self.space.single_moves(design)
            options = np.vstack([design, moves])
            best = int(self.violations(options).argmin())
            if best == 0:
                return design
            design = options[best]

    def some(self, count: int, rng: np.random.Generator) -> Array:
        """Return ``count`` allowed designs that are spread over the space, or the whole pool if it is not much more."""
        if not self.functions and not self._pool_is_complete:
            return self.space.designs(uniform_stream(len(self.space.names), rng)(count))
        if len(self.pool) <= 2 * count:
            return rng.permutation(self.pool)
        return rng.choice(self.pool, count, replace=False)

    def instead_of(self, designs: Array) -> Array:
        """Return the designs, with each that breaks a rule replaced by the nearest of the pool's least used ones."""
        designs = designs.copy()
        width = self.space.width
        uses = np.zeros(len(self.pool))
        for row in np.flatnonzero(~self.allows(designs)):
            distances = cdist(designs[[row]] / width, self.pool / width)[0]
            nearest = np.lexsort([distances, uses])[0]
            designs[row] = self.pool[nearest]
            uses[nearest] += 1
        return designs

    def least_broken(self) -> Array:
        """Return a design to show when none is allowed."""
        designs = self._fixed_designs(_ENOUGH)
        return designs[self.violations(designs).argmin()]


def _size_near_boundary(values: Array) -> float:
    """Return the size of a rule's values near its boundary, which may be far less than over all the designs."""
    sizes = np.abs(values[values != 0])
    if not len(sizes):
        return 1.0
    return float(np.quantile(sizes, _NEAR_BOUNDARY))


def _equalities_and_inequalities(probed: Array) -> tuple[list[int], list[int]]:
    """Return the numbers of one function from each pair of opposites, and of all the functions that are in no pair.

    ``probed`` holds their values at some designs, shape (functions, n).
    """
    directions = probed / np.maximum(np.linalg.norm(probed, axis=1, keepdims=True), 1e-300)
    are_opposite = cdist(directions, -directions) < _ROUNDING
    equalities = [k for k in range(len(probed)) if are_opposite[k, k + 1 :].any()]
    inequalities = [k for k in range(len(probed)) if not are_opposite[k].any()]
    return equalities, inequalities
