"""The decisions and the random inputs together.

A *design* is a row with one value for each decision, in which a label is its index. The *randomness* is the random
inputs and the decisions' tolerances. A *point* is what the simulator is given: a design with one outcome of the
randomness. A *law* is an input's distribution.
"""

from itertools import product
from typing import Any

import numpy as np

from ...core.errors import require
from ...core.numeric import Array
from ...inputs.joint import Inputs
from ...inputs.laws.choice import settled, tolerance
from ...inputs.laws.law import Law
from ...inputs.laws.named import normal, uniform

_STRIDES = np.array([1, 2, 3, 5, 8])  # by which an integer is moved


class Space:
    """A space maps designs and outcomes of the randomness to the simulator's points.

    Attributes
    ----------
    names, columns, laws : lists with an entry for each decision
        ``columns`` are their places among all the inputs.
    low, high, width : arrays of shape (decisions,)
        The decisions' ranges.
    labelled, integer, discrete : boolean arrays of shape (decisions,)
        A labelled decision is chosen from a list, of words or of sizes. A discrete one is labelled or an integer.
    surrogate_inputs : Inputs
        The inputs as the surrogates take them, with listed sizes as numbers.
    """

    def __init__(self, inputs: Inputs) -> None:
        require(inputs.decisions, "no input is a decision. Give at least one a choice, with choose.")
        self.inputs = inputs
        self.names = inputs.decisions
        self.columns = [inputs.names.index(name) for name in self.names]
        self.laws = [inputs[name] for name in self.names]

        self.labelled = np.array([bool(law.levels) for law in self.laws])
        self.integer = np.array([bool(law.spec.get("integer")) for law in self.laws])
        self.discrete = self.labelled | self.integer
        self.low, self.high = np.array([_range_of(law) for law in self.laws], float).T
        self.width = self.high - self.low

        self._randomness = self._laws_of_randomness()
        require(len(self._randomness.random), "nothing is uncertain. Give an input a law, or a decision a tolerance.")

        # Taken as numbers, the runs at one listed size tell of the sizes next to it.
        self._sizes: dict[int, Array] = {}  # by column
        as_numbers = {}
        for name, column, law in zip(self.names, self.columns, self.laws):
            if law.levels and not isinstance(law.levels[0], str):
                sizes = np.array(law.levels, float)
                self._sizes[column] = sizes
                as_numbers[name] = uniform(sizes.min(), sizes.max())
        self.surrogate_inputs = inputs
        if as_numbers:
            self.surrogate_inputs = Inputs(inputs.laws | as_numbers, inputs.dependence.copulas)

    def _laws_of_randomness(self) -> Inputs:
        """Return the inputs with each decision replaced by its tolerance's normal score, or by 0 if it has none."""
        scores: dict[str, Law | float] = {}
        for name, law in zip(self.names, self.laws):
            has_tolerance = tolerance(law.spec, 1)
            scores[name] = normal(0, 1) if has_tolerance else 0.0
        return Inputs(self.inputs.laws | scores, self.inputs.dependence.copulas)

    @property
    def dimension(self) -> int:
        """The randomness at one design has this many dimensions."""
        return len(self._randomness.random)

    def designs(self, cube: Array) -> Array:
        """Return the design for each point of the unit cube, shape (n, decisions)."""
        # A discrete decision's range is one longer, so that after rounding down each value has an equal share.
        values = self.low + cube * np.where(self.discrete, self.width + 1, self.width)
        return np.clip(np.where(self.discrete, np.floor(values), values), self.low, self.high)

    def every_design(self, most: int) -> Array | None:
        """Return all the designs, or None unless all the decisions are discrete and make no more than ``most``."""
        if not self.discrete.all():
            return None
        log_count = np.log(self.width + 1).sum()  # the count itself could overflow
        if log_count > np.log(most + 0.5):
            return None
        options = [np.arange(low, high + 1) for low, high in zip(self.low, self.high)]
        return np.array(list(product(*options)))

    def single_moves(self, design: Array) -> tuple[Array, Array]:
        """Return the moves that change one discrete decision: each one's decision number, and the design after it."""
        decisions = []
        moves = []
        for k in np.flatnonzero(self.discrete):
            if self.labelled[k]:
                options = np.arange(self.high[k] + 1)
            else:
                options = design[k] + np.concatenate([-_STRIDES, _STRIDES])
            for option in options:
                if self.low[k] <= option <= self.high[k] and option != design[k]:
                    decisions.append(k)
                    moves.append(with_decision(design, k, option))
        return np.array(decisions), np.array(moves)

    def inward_steps(self, design: Array, size: float) -> Array:
        """Return ±``size`` for each decision, towards the middle of its range, so that a difference stays in bounds."""
        return np.where(design > (self.low + self.high) / 2, -size, size)

    def with_sizes(self, X: Array) -> Array:
        """Return these points as ``surrogate_inputs`` has them, with each listed size's value for its index."""
        if not self._sizes:
            return X
        X = X.copy()
        for column, sizes in self._sizes.items():
            X[:, column] = sizes[X[:, column].astype(int)]
        return X

    def scattered(self, Z: Array) -> Array:
        """Return outcomes of the randomness, shape (n, d), from independent normal scores, shape (n, dimension).

        A random input's column holds its value, and a decision's holds the normal score of its tolerance.
        """
        return self._randomness.with_constants(self._randomness.varying.at_normal(Z))

    def points(self, designs: Array, scattered: Array) -> Array:
        """Return what the simulator is given, shape (n, d). The leading axes are broadcast, then flattened."""
        shape = np.broadcast_shapes(designs.shape[:-1], scattered.shape[:-1])
        X = np.broadcast_to(scattered, (*shape, len(self.inputs))).copy()
        for k, (column, law) in enumerate(zip(self.columns, self.laws)):
            X[..., column] = designs[..., k] + tolerance(law.spec, designs[..., k]) * scattered[..., column]
        return X.reshape(-1, len(self.inputs))

    def named(self, design: Array) -> dict[str, Any]:
        """Return the design as the user sees it: a dict of labels, integers and real numbers."""
        values = {}
        for name, law, is_integer, x in zip(self.names, self.laws, self.integer, design.tolist()):
            if law.levels:
                values[name] = law.levels[int(x)]
            elif is_integer and x % 1 == 0:  # an integer that the search has relaxed stays a fraction
                values[name] = int(x)
            else:
                values[name] = x
        return values

    def at(self, design: Array, with_sizes: bool = False) -> Inputs:
        """Return the input laws once the design is chosen; on request, with its listed sizes as numbers."""
        chosen = {}
        for name, column, law, x in zip(self.names, self.columns, self.laws, design.tolist()):
            std = tolerance(law.spec, x)
            if with_sizes and column in self._sizes:
                size: Any = law.levels[int(x)]
                chosen[name] = settled(size, [], False)
            elif std:
                chosen[name] = normal(x, std)
            else:
                chosen[name] = settled(x, law.levels, law.integer)
        return Inputs(self.inputs.laws | chosen, self.inputs.dependence.copulas, units=self.inputs.units)


def with_decision(design: Array, k: int | np.integer, value: float) -> Array:
    """Return a copy of the design in which decision number ``k`` has this value."""
    changed = design.copy()
    changed[k] = value
    return changed


def _range_of(law: Law) -> tuple[float, float]:
    """Return a decision's least and greatest value in a design."""
    if law.levels:
        return 0, len(law.levels) - 1
    low, high = law.spec["choose"]
    return low, high
