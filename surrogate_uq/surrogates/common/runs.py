"""The runs that a surrogate is fitted to.

A *run* is one call of the simulator. The runs of the *design* are a sample of the inputs' *laws* (their distributions).
An *aimed* run was placed by an adaptive step, so it is no such sample.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.metrics import pairwise_distances_argmin

from ...core.numeric import Array, spread
from ...core.streams import normal_stream
from ...inputs.columns import Columns
from ...inputs.joint import Inputs
from ...inputs.laws.law import Law
from ...inputs.laws.named import empirical

_WEIGHING_POINTS = 4096  # the size of the sample that measures each run's share of the input laws
_LEAST_NOISE = 1e-9  # of the largest one, so that an exact run has a finite precision


class Replicates(NamedTuple):
    """The runs grouped by their point. The distinct points are numbered in the order in which they first appear."""

    first: Array  # (points,): the first row at each point
    group: Array  # (n,): the number of each row's point
    counts: Array  # (points,): how many rows each point has


@dataclass(frozen=True)
class Runs:
    """One output at the points ``X``, shape (n, d), where each level of a category has a column of 0 or 1.

    Every array has one row for each run. Before ``encoded``, a category is a single column of indices.
    """

    X: Array
    y: Array
    noise: Array | None = None  # the standard deviation of each y, where it is known
    aimed: Array | None = None  # marks the runs that are no sample of the input laws
    gradients: Array | None = None  # shape (n, d), NaN where unknown
    inputs: Inputs | None = None
    blocks: tuple[range, ...] = ()  # the columns of each category
    stochastic: bool = False  # whether the simulator is known to be random, even if no replicates show it
    cheaper: tuple["Runs", ...] = ()  # the runs of coarser codes, the cheapest last
    trusted: Array | None = None  # marks the runs that the user has declared true, however odd they look
    censored: Array | None = None  # 1 where the true y is higher than the one given, −1 where lower, else 0
    failed: "Runs | None" = None  # the runs that gave no y
    masses: Array | None = None  # see ``weighed``
    memo: dict[Any, Any] = field(default_factory=dict, init=False)  # a cache of work on these very runs

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: Array | slice) -> "Runs":
        """Return the runs that a slice, a mask or an array of indices picks."""
        if isinstance(rows, np.ndarray) and rows.dtype != bool and np.array_equal(rows, np.arange(len(self))):
            return self  # all of them, so the memo still holds
        picked: dict[str, Any] = {}
        for name, values in vars(self).items():
            if isinstance(values, np.ndarray):
                picked[name] = values[rows]
        return replace(self, **picked)

    def without(self, rows: Array) -> "Runs":
        """Return all the runs but those in ``rows``."""
        return self[np.delete(np.arange(len(self)), rows)]

    def extended(self, more: "Runs") -> "Runs":
        """Return these runs followed by further runs of the design, of which only ``X`` and ``y`` are known."""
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
        """Return the runs with each category's column of indices turned into a column of 0 or 1 for each level."""
        gradients = self.gradients
        if gradients is not None and not np.isfinite(gradients).any():
            gradients = None
        if gradients is not None and columns.levels:
            gradients = np.repeat(gradients, columns.widths, axis=1)
            gradients[:, _columns_in(columns.blocks)] = np.nan
        cheaper = tuple(level.encoded(columns, inputs) for level in self.cheaper)
        failed = None
        if self.failed:
            failed = self.failed.encoded(columns, inputs)
        X = columns.one_hot(self.X)
        return replace(
            self, X=X, gradients=gradients, inputs=inputs, blocks=columns.blocks, cheaper=cheaper, failed=failed
        )

    @property
    def scored(self) -> Array:
        """A mask of the design's runs, which sample the input laws and so can score a fit as they are."""
        if self.aimed is None:
            return np.ones(len(self), bool)
        return ~self.aimed

    def weighed(self) -> "Runs":
        """Return these encoded runs with ``masses``: how much of the input laws each stands for.

        An aimed run stands for its Voronoi cell, the points nearer to it than to any other run. The design's runs share
        the rest equally, and would each have a mass of 1 if no run were aimed.
        """
        if self.aimed is None or self.inputs is None:
            return self
        sample = self.inputs.at_normal(normal_stream(len(self.inputs), 0)(_WEIGHING_POINTS))
        unit = spread(self.X[self.scored])
        nearest = pairwise_distances_argmin(self.inputs.columns.one_hot(sample) / unit, self.X / unit)
        cell_shares = np.bincount(nearest, minlength=len(self)) / len(sample)
        design_share = max(cell_shares[self.scored].sum(), 1 / len(sample))
        # The masses add up to the size of the design.
        return replace(self, masses=np.where(self.aimed, cell_shares * self.scored.sum(), design_share))

    @property
    def weights(self) -> Array:
        """Each run's weight in an error that is averaged over the input laws. Before ``weighed``, aimed runs get 0."""
        if self.masses is None:
            return self.scored.astype(float)
        return self.masses

    @property
    def laws(self) -> list[Law] | None:
        """The law of each column of ``X``, or None if they are unknown. A level's column is taken as evenly 0 or 1."""
        if self.inputs is None:
            return None
        laws = []
        for law in self.inputs.laws.values():
            if self.blocks and law.levels:
                laws += [empirical([0, 1])] * len(law.levels)
            else:
                laws.append(law)
        return laws

    @property
    def real(self) -> Array:
        """A mask of the columns that are inputs of their own, and not levels of a category."""
        return ~np.isin(np.arange(self.X.shape[1]), _columns_in(self.blocks))

    def replicates(self) -> Replicates:
        """Group the runs that were made at the same point."""
        _, first, group, counts = np.unique(self.X, axis=0, return_index=True, return_inverse=True, return_counts=True)
        order = np.argsort(first)  # NumPy has numbered the points in sorted order
        new_numbers = np.argsort(order)
        return Replicates(first[order], new_numbers[group.ravel()], counts[order])

    def averaged(self) -> "Runs":
        """Return one run for each point if the noise is known, since replicates then say no more than their mean."""
        first, group, _ = self.replicates()
        if self.noise is None or len(first) == len(self):
            return self
        precisions = 1 / np.maximum(self.noise, _LEAST_NOISE * self.noise.max()) ** 2
        totals = np.bincount(group, precisions)
        means = np.bincount(group, precisions * self.y) / totals
        return replace(self[first], y=means, noise=totals**-0.5)


def _columns_in(blocks: tuple[range, ...]) -> list[int]:
    return [k for block in blocks for k in block]
