"""What a surrogate is fitted to."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from sklearn.metrics import pairwise_distances_argmin

from ...core.numeric import Array, spread
from ...core.streams import normal_stream
from ...inputs.columns import Columns
from ...inputs.joint import Inputs
from ...inputs.laws.law import Law
from ...inputs.laws.named import empirical

_WEIGHING_POINTS = 4096


@dataclass(frozen=True)
class Runs:
    """One output at the points ``X``, shape (n, d), where each level of a category has a column of 0 or 1."""

    X: Array
    y: Array
    noise: Array | None = None  # the standard deviation of each y, where it is known
    aimed: Array | None = None  # marks the runs that are no sample of the input laws
    gradients: Array | None = None  # shape (n, d), NaN where unknown
    inputs: Inputs | None = None
    blocks: tuple[range, ...] = ()  # the columns of each category
    stochastic: bool = False  # the simulator is known to be, replicates or not
    cheaper: tuple["Runs", ...] = ()  # those of coarser codes, the cheapest last
    trusted: Array | None = None  # marks the runs that the user has declared true, however odd they look
    censored: Array | None = None  # 1 where the true y is higher than the one given, −1 where lower, else 0
    failed: "Runs | None" = None  # the runs that gave no y
    masses: Array | None = None  # see ``weighed``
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

    def without(self, rows: Array) -> "Runs":
        return self[np.delete(np.arange(len(self)), rows)]

    def extended(self, more: "Runs") -> "Runs":
        """With further runs of the design, of which only ``X`` and ``y`` are known."""
        count = len(more)
        longer: dict[str, Any] = {
            "X": np.vstack([self.X, more.X]),
            "y": np.concatenate([self.y, more.y]),
            "masses": None,
        }
        if self.noise is not None:
            longer["noise"] = np.pad(self.noise, (0, count), "median")
        if self.aimed is not None:
            longer["aimed"] = np.pad(self.aimed, (0, count))
        if self.gradients is not None:
            longer["gradients"] = np.vstack([self.gradients, np.full(more.X.shape, np.nan)])
        return replace(self, **longer)

    def encoded(self, columns: Columns, inputs: Inputs | None) -> "Runs":
        """From runs whose categories are still indices."""
        gradients = self.gradients if self.gradients is not None and np.isfinite(self.gradients).any() else None
        if gradients is not None and columns.levels:
            gradients = np.repeat(gradients, columns.widths, axis=1)
            gradients[:, [k for block in columns.blocks for k in block]] = np.nan
        cheaper = tuple(level.encoded(columns, inputs) for level in self.cheaper)
        failed = self.failed.encoded(columns, inputs) if self.failed else None
        X = columns.one_hot(self.X)
        return replace(
            self, X=X, gradients=gradients, inputs=inputs, blocks=columns.blocks, cheaper=cheaper, failed=failed
        )

    @property
    def scored(self) -> Array:
        return np.ones(len(self), bool) if self.aimed is None else ~self.aimed

    def weighed(self) -> "Runs":
        """With ``masses``: how much of the input laws each encoded run stands for, a run of a plain sample being 1.

        An aimed run stands for its Voronoi cell, the points nearer to it than to any other run. The plain runs share
        the rest equally.
        """
        if self.aimed is None or self.inputs is None:
            return self
        sample = self.inputs.at_normal(normal_stream(len(self.inputs), 0)(_WEIGHING_POINTS))
        unit = spread(self.X[self.scored])
        nearest = pairwise_distances_argmin(self.inputs.columns.one_hot(sample) / unit, self.X / unit)
        cells = np.bincount(nearest, minlength=len(self)) / len(sample)
        plain = max(cells[self.scored].sum(), 1 / len(sample))
        return replace(self, masses=np.where(self.aimed, cells * self.scored.sum(), plain))

    @property
    def weights(self) -> Array:
        """Each run's weight in an error that is averaged over the input laws."""
        return 1.0 * self.scored if self.masses is None else self.masses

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
