"""Rules on the decisions alone. They cost no run, and no run is made at a design that breaks one."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist

from ...core.numeric import Array
from ...core.streams import uniform_stream
from .objective import OfDecisions, of_each
from .space import Space

_PROBES = 64  # designs, on which each rule's size is measured
_CANDIDATES = 4096  # designs that are tried against the rules; a discrete space of this size is listed whole
_ENOUGH = 256  # allowed designs, as many as one scan takes
_MOST_WALKS = 16
_ROUNDING = 1e-9  # of a rule's size
_NEWTON_STEPS = 12
_DIFFERENCE = 1e-6  # of a decision's range


class Rules:
    """A design is allowed where none of the functions is negative. Two that are opposites make an equality."""

    def __init__(self, space: Space, functions: Sequence[OfDecisions]) -> None:
        self.space = space
        self.functions = functions
        self.sizes = np.ones(len(functions))
        cube = uniform_stream(len(space.names), 0)(_CANDIDATES)
        probed = self._values(space.designs(cube[:_PROBES]))
        self.sizes = np.array([_size_near_boundary(values) for values in probed])
        self.equalities, self.inequalities = _paired(probed)
        listed = space.every_design(_CANDIDATES)
        if listed is not None:
            self.pool = listed[self.allows(listed)]
        elif functions:
            self.pool = self._allowed_designs(space.designs(cube))
        else:
            self.pool = space.designs(cube)
        self.is_listed = listed is not None  # the pool then holds every allowed design

    def _values(self, designs: Array) -> Array:
        """Shape (functions, designs), each over its own size."""
        rows = [
            of_each(function, self.space, designs, f"constraint {number} on the decisions")
            for number, function in enumerate(self.functions, 1)
        ]
        return np.reshape(rows, (len(rows), len(designs))) / self.sizes[:, None]

    def slacks_and_gaps(self, designs: Array) -> tuple[Array, Array]:
        """A row for each inequality, which must not be negative, and a row for each equality, which must be 0."""
        values = self._values(designs)
        return values[self.inequalities], values[self.equalities]

    def _misses(self, designs: Array) -> Array:
        """Signed, and 0 for a rule that holds."""
        slacks, gaps = self.slacks_and_gaps(designs)
        return np.vstack([np.minimum(slacks, 0), gaps])

    def violations(self, designs: Array) -> Array:
        return np.abs(self._misses(designs)).sum(axis=0)

    def allows(self, designs: Array) -> Array:
        return self.violations(designs) <= _ROUNDING

    def _allowed_designs(self, candidates: Array) -> Array:
        """Those of the candidates that are allowed; and, if they are few, others moved until they are."""
        violations = self.violations(candidates)
        allowed = list(candidates[violations <= _ROUNDING])
        broken = candidates[violations > _ROUNDING]
        if len(allowed) < _ENOUGH and not self.space.discrete.all():
            allowed += map(self.projected, broken[:_ENOUGH])
            allowed = [design for design in allowed if self.allows(design[None])[0]]
        if len(allowed) < _MOST_WALKS and self.space.discrete.any():
            nearest = np.argsort(violations[violations > _ROUNDING])[:_MOST_WALKS]
            allowed += [self.projected(self._walked(design)) for design in broken[nearest]]
        pool = np.reshape(allowed, (-1, len(self.space.names)))
        return np.unique(pool[self.allows(pool)], axis=0)

    def projected(self, design: Array) -> Array:
        """The design with its real decisions moved on to the rules, by Gauss-Newton steps of least length."""
        space = self.space
        design = design.copy()
        width = space.high - space.low
        for _ in range(_NEWTON_STEPS):
            misses = self._misses(design[None])[:, 0]
            if np.abs(misses).sum() <= _ROUNDING / 100 or space.discrete.all():
                break
            # Rules that are just met stay in the system, or each step would break what the last one mended.
            slacks, gaps = self.slacks_and_gaps(design[None])
            active = np.concatenate([slacks[:, 0] < _ROUNDING, np.ones(len(gaps), bool)])
            slopes = self._slopes(design)[active]
            downhill = -misses[active] @ slopes
            is_held = ((design <= space.low) & (downhill < 0)) | ((design >= space.high) & (downhill > 0))
            step = np.linalg.lstsq(slopes * ~is_held, -misses[active], rcond=None)[0]
            design = np.clip(design + np.where(space.discrete, 0, step) * width, space.low, space.high)
        return design

    def _slopes(self, design: Array) -> Array:
        """Of the inequalities and then the equalities, to each real decision as a share of its range."""
        space = self.space
        steps = np.where(design > (space.low + space.high) / 2, -_DIFFERENCE, _DIFFERENCE)
        moved = design + np.diag(steps * (space.high - space.low) * ~space.discrete)
        values = np.vstack(self.slacks_and_gaps(np.vstack([design, moved])))
        return (values[:, 1:] - values[:, :1]) / steps

    def _walked(self, design: Array) -> Array:
        """The design after changes of one discrete decision at a time, for as long as they break the rules less."""
        while True:
            moves = np.vstack([design, self.space.single_moves(design)[1]])
            best = int(self.violations(moves).argmin())
            if best == 0:
                return design
            design = moves[best]

    def some(self, count: int, rng: np.random.Generator) -> Array:
        """Allowed designs that are spread over the space; all of them, if they are not many more than ``count``."""
        if not self.functions and not self.is_listed:
            return self.space.designs(uniform_stream(len(self.space.names), rng)(count))
        if len(self.pool) <= 2 * count:
            return rng.permutation(self.pool)
        return rng.choice(self.pool, count, replace=False)

    def instead_of(self, designs: Array) -> Array:
        """The designs, with each that breaks a rule replaced by the nearest allowed one that is least used so far."""
        designs = designs.copy()
        width = self.space.high - self.space.low
        uses = np.zeros(len(self.pool))
        for row in np.flatnonzero(~self.allows(designs)):
            distances = cdist(designs[[row]] / width, self.pool / width)[0]
            nearest = np.lexsort([distances, uses])[0]
            designs[row] = self.pool[nearest]
            uses[nearest] += 1
        return designs

    def least_broken(self) -> Array:
        """A design to show when none is allowed."""
        designs = self.space.designs(uniform_stream(len(self.space.names), 0)(_ENOUGH))
        return designs[self.violations(designs).argmin()]


def _size_near_boundary(values: Array) -> float:
    """It may be far less than over all the designs."""
    sizes = np.abs(values[values != 0])
    return float(np.quantile(sizes, 0.1)) if len(sizes) else 1.0


def _paired(probed: Array) -> tuple[list[int], list[int]]:
    """The numbers of one function from each pair of opposites, and of all the functions that are in no pair."""
    directions = probed / np.maximum(np.linalg.norm(probed, axis=1, keepdims=True), 1e-300)
    are_opposite = cdist(directions, -directions) < _ROUNDING
    equalities = [k for k in range(len(probed)) if are_opposite[k, k + 1 :].any()]
    inequalities = [k for k in range(len(probed)) if not are_opposite[k].any()]
    return equalities, inequalities
