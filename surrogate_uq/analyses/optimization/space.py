"""The decisions and the random inputs together. A design is a row of decisions, with a label as its index."""

from itertools import product
from typing import Any

import numpy as np

from ...core.errors import require
from ...core.numeric import Array
from ...inputs.joint import Inputs
from ...inputs.laws.choice import settled, tolerance
from ...inputs.laws.named import normal, uniform

_STRIDES = np.array([1, 2, 3, 5, 8])  # by which an integer is moved


class Space:
    def __init__(self, inputs: Inputs) -> None:
        require(inputs.decisions, "no input is a decision. Give at least one a choice, with choose.")
        self.inputs, self.names = inputs, inputs.decisions
        self.columns = list(map(inputs.names.index, self.names))
        self.laws = [inputs[name] for name in self.names]
        self.labelled = np.array([bool(law.levels) for law in self.laws])
        self.whole = np.array([bool(law.spec.get("integer")) for law in self.laws])
        self.discrete = self.labelled | self.whole
        bounds = [(0, len(law.levels) - 1) if law.levels else law.spec["choose"] for law in self.laws]
        self.low, self.high = np.array(bounds, float).T
        # Here a decision's column holds the normal score of its tolerance.
        scores = {name: normal(0, 1) if tolerance(law.spec, 1) else 0.0 for name, law in zip(self.names, self.laws)}
        self.scatter = Inputs(inputs.laws | scores, inputs.dependence.copulas)
        require(len(self.scatter.random), "nothing is uncertain. Give an input a law, or a decision a tolerance.")
        self._sizes = {
            column: np.array(law.levels, float)
            for column, law in zip(self.columns, self.laws)
            if law.levels and not isinstance(law.levels[0], str)
        }
        # The inputs as the surrogates take them. As numbers, the runs at one size tell of the sizes next to it.
        as_numbers = {inputs.names[k]: uniform(sizes.min(), sizes.max()) for k, sizes in self._sizes.items()}
        self.learnt = Inputs(inputs.laws | as_numbers, inputs.dependence.copulas) if as_numbers else inputs

    @property
    def dimension(self) -> int:
        """Of the randomness at one design."""
        return len(self.scatter.random)

    def designs(self, cube: Array) -> Array:
        """From points of the unit cube."""
        values = self.low + cube * (self.high - self.low + self.discrete)
        return np.clip(np.where(self.discrete, np.floor(values), values), self.low, self.high)

    def every_design(self, most: int) -> Array | None:
        """None unless all the decisions are discrete, and make no more than ``most`` designs."""
        if not self.discrete.all() or np.log(self.high - self.low + 1).sum() > np.log(most + 0.5):
            return None
        return np.array(list(product(*(np.arange(low, high + 1) for low, high in zip(self.low, self.high)))))

    def single_moves(self, design: Array) -> tuple[Array, Array]:
        """The designs that differ from this one in one discrete decision, after the number of that decision in each."""
        decisions = []
        moves = []
        for k in np.flatnonzero(self.discrete):
            if self.labelled[k]:
                options = np.arange(self.high[k] + 1)
            else:
                options = design[k] + np.concatenate([-_STRIDES, _STRIDES])
            for option in options[(options >= self.low[k]) & (options <= self.high[k]) & (options != design[k])]:
                decisions.append(k)
                moves.append(np.where(np.arange(len(design)) == k, option, design))
        return np.array(decisions), np.array(moves)

    def with_sizes(self, X: Array) -> Array:
        """Points of ``learnt``: each listed size is its value, in place of its index."""
        if not self._sizes:
            return X
        X = X.copy()
        for column, sizes in self._sizes.items():
            X[:, column] = sizes[X[:, column].astype(int)]
        return X

    def scattered(self, Z: Array) -> Array:
        """From independent normal scores: the random inputs, and the tolerances' scores."""
        return self.scatter.with_constants(self.scatter.varying.at_normal(Z))

    def points(self, designs: Array, scattered: Array) -> Array:
        """What the simulator is given, shape (n, d). The leading axes of the two are broadcast, then flattened."""
        shape = np.broadcast_shapes(designs.shape[:-1], scattered.shape[:-1])
        X = np.broadcast_to(scattered, (*shape, len(self.inputs))).copy()
        for k, (column, law) in enumerate(zip(self.columns, self.laws)):
            X[..., column] = designs[..., k] + tolerance(law.spec, designs[..., k]) * scattered[..., column]
        return X.reshape(-1, len(self.inputs))

    def named(self, design: Array) -> dict[str, Any]:
        """An integer that the search has relaxed stays a fraction."""
        return {
            name: law.levels[int(x)] if law.levels else int(x) if whole and x % 1 == 0 else x
            for name, law, whole, x in zip(self.names, self.laws, self.whole, design.tolist())
        }

    def at(self, design: Array, with_sizes: bool = False) -> Inputs:
        """The input laws once the design is chosen; on request, with its listed sizes as numbers."""
        chosen = {
            name: normal(x, std) if (std := tolerance(law.spec, x)) else settled(x, law.levels, law.integer)
            for name, law, x in zip(self.names, self.laws, design.tolist())
        }
        if with_sizes:
            named = self.named(design)
            sized = [self.inputs.names[column] for column in self._sizes]
            chosen |= {name: settled(named[name], [], False) for name in sized}
        return Inputs(self.inputs.laws | chosen, self.inputs.dependence.copulas, units=self.inputs.units)
