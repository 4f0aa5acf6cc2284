"""What a surrogate is fitted to."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...core.numeric import Array
from ...inputs.columns import Columns
from ...inputs.joint import Inputs
from ...inputs.laws.law import Law
from ...inputs.laws.named import empirical


@dataclass(frozen=True)
class Runs:
    """One output at the points ``X``, shape (n, d), where each level of a category has a column of 0 or 1."""

    X: Array
    y: Array
    noise: Array | None = None  # the standard deviation of each y, where it is known
    aimed: Array | None = None  # runs that do not follow the input law: they are fitted, but never scored
    gradients: Array | None = None  # shape (n, d), NaN where unknown
    inputs: Inputs | None = None
    blocks: tuple[range, ...] = ()  # the columns of each category
    stochastic: bool = False  # the simulator is known to be, replicates or not
    cheaper: tuple["Runs", ...] = ()  # those of coarser codes, the cheapest last
    memo: dict[Any, Any] = field(default_factory=dict, init=False)  # work on these very runs, for families to share

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: Array | slice) -> "Runs":
        if isinstance(rows, np.ndarray) and rows.dtype != bool and np.array_equal(rows, np.arange(len(self))):
            return self  # with its memo
        columns: dict[str, Any] = {
            name: values[rows] for name, values in vars(self).items() if isinstance(values, np.ndarray)
        }
        return replace(self, **columns)

    def encoded(self, columns: Columns, inputs: Inputs | None) -> "Runs":
        """From runs whose categories are still indices."""
        gradients = self.gradients if self.gradients is not None and np.isfinite(self.gradients).any() else None
        if gradients is not None and columns.levels:
            gradients = np.repeat(gradients, columns.widths, axis=1)
            gradients[:, [k for block in columns.blocks for k in block]] = np.nan
        cheaper = tuple(level.encoded(columns, inputs) for level in self.cheaper)
        return replace(
            self, X=columns.one_hot(self.X), gradients=gradients, inputs=inputs, blocks=columns.blocks, cheaper=cheaper
        )

    @property
    def scored(self) -> Array:
        return np.ones(len(self), bool) if self.aimed is None else ~self.aimed

    @property
    def laws(self) -> list[Law] | None:
        """Of each column."""
        if self.inputs is None:
            return None
        indicator = [empirical([0, 1])] if self.blocks else []
        return [each for law in self.inputs.laws.values() for each in indicator * len(law.levels) or [law]]

    @property
    def real(self) -> Array:
        """Whether each column is an input of its own."""
        return ~np.isin(np.arange(self.X.shape[1]), [k for block in self.blocks for k in block])

    def replicates(self) -> tuple[Array, Array, Array]:
        """The first row at each distinct point, each row's point, and the rows at each."""
        first, group, counts = np.unique(self.X, axis=0, return_index=True, return_inverse=True, return_counts=True)[1:]
        order = np.argsort(first)
        return first[order], np.argsort(order)[group.ravel()], counts[order]

    def averaged(self) -> "Runs":
        """With a known noise, replicates say no more than their weighted mean."""
        first, group, _ = self.replicates()
        if self.noise is None or len(first) == len(self):
            return self
        precisions = 1 / np.maximum(self.noise, 1e-9 * self.noise.max()) ** 2
        totals = np.bincount(group, precisions)
        return replace(self[first], y=np.bincount(group, precisions * self.y) / totals, noise=totals**-0.5)
