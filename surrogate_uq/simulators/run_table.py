"""Runs as columns."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ..core.numeric import Array
from .curves import Curve, Grid, require_within


@dataclass(frozen=True)
class RunTable:
    """An output is NaN where it is not known. One formula that fails leaves the run's other outputs."""

    X: Array
    outputs: dict[str, Array]
    numbers: Array  # in the store; for a run in the user's own table, minus its row there
    # Of the outputs that have some: (n, d), NaN where unknown.
    gradients: dict[str, Array] = field(default_factory=dict)
    raw: dict[str, Array] = field(default_factory=dict)  # each run's Curve on its own steps, or None

    def __len__(self) -> int:
        return len(self.X)

    def __getitem__(self, rows: Array | slice) -> "RunTable":
        outputs, gradients, raw = (
            {name: y[rows] for name, y in part.items()} for part in (self.outputs, self.gradients, self.raw)
        )
        return RunTable(self.X[rows], outputs, self.numbers[rows], gradients, raw)

    def __add__(self, other: "RunTable") -> "RunTable":
        if not len(self):
            return other
        outputs = {name: np.concatenate([y, other.outputs[name]]) for name, y in self.outputs.items()}
        gradients = {
            name: np.vstack([part.gradients.get(name, part.X * np.nan) for part in (self, other)])
            for name in self.gradients | other.gradients
        }
        raw = {
            name: np.concatenate([part.raw.get(name, np.full(len(part), None)) for part in (self, other)])
            for name in self.raw | other.raw
        }
        numbers = np.concatenate([self.numbers, other.numbers])
        return RunTable(np.vstack([self.X, other.X]), outputs, numbers, gradients, raw)

    def read_at(self, name: str, grid: Grid, positions: Array) -> Array:
        """A curve at these positions, from each run's own steps, which no grid has smoothed."""
        require_within(grid.positions, positions, name)
        curves = zip(self.raw.get(name, [None] * len(self)), self.outputs[name])
        own = (curve or Curve(y, grid.positions) for curve, y in curves)
        return np.array([np.interp(positions, c.positions, c.values) for c in own]).reshape(len(self), len(positions))

    def with_peaks(self, grids: Mapping[str, Grid]) -> dict[str, Array]:
        """The outputs, a curve as its lowest and highest value over its grid's range. A peak may miss the grid."""
        outputs = dict(self.outputs)
        for name in grids.keys() & outputs.keys():
            start, end = grids[name].positions[[0, -1]]
            outputs[name] = peaks = np.column_stack([outputs[name].min(axis=1), outputs[name].max(axis=1)])
            for k, curve in enumerate(self.raw.get(name, ())):
                if curve is not None:
                    values = np.append(curve.values[(start <= curve.along) & (curve.along <= end)], peaks[k])
                    peaks[k] = values.min(), values.max()
        return outputs

    def label(self, row: int) -> str:
        """Where a user finds a run."""
        number = self.numbers[row]
        return f"run {number} (folder runs/{number:06d})" if number > 0 else f"row {-number} of the table"

    @property
    def ok(self) -> Array:
        return np.all(
            [np.ones(len(self), bool), *(np.isfinite(y if y.ndim == 1 else y[:, 0]) for y in self.outputs.values())],
            axis=0,
        )
