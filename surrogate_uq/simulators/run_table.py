"""Runs as columns."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ..core.numeric import Array
from ..inputs.columns import Columns
from .curves.curve import Curve, continued, require_within, values_at
from .curves.grid import Grid
from .outputs.definitions import Outputs

_BEYOND = 1e-9  # of a threshold: more than rounding, and less than any digit that a solver prints


@dataclass(frozen=True)
class RunTable:
    """An output is NaN where it is not known.

    A good run may lack one, and a run that a formula fails keeps the others.
    """

    X: Array
    outputs: dict[str, Array]
    numbers: Array  # in the store; for a run in the user's own table, minus its row there
    ok: Array  # whether each is a good run
    # Of the outputs that have some: (n, d), NaN where unknown.
    gradients: dict[str, Array] = field(default_factory=dict)
    raw: dict[str, Array] = field(default_factory=dict)  # each run's Curve on its own steps or mesh, or None
    seeded: bool = False  # the user's table has a column of seeds, so its simulator is stochastic
    # Of the outputs that are censored in some runs: their values if the awaited event comes far later.
    latest: dict[str, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.X)

    def __getitem__(self, rows: Array | slice) -> "RunTable":
        outputs, gradients, raw, latest = (
            {name: y[rows] for name, y in part.items()}
            for part in (self.outputs, self.gradients, self.raw, self.latest)
        )
        return RunTable(self.X[rows], outputs, self.numbers[rows], self.ok[rows], gradients, raw, self.seeded, latest)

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
        numbers, ok = np.concatenate([self.numbers, other.numbers]), np.concatenate([self.ok, other.ok])
        latest = {
            name: np.concatenate([part.latest.get(name, part.outputs[name]) for part in (self, other)])
            for name in self.latest | other.latest
        }
        return RunTable(np.vstack([self.X, other.X]), outputs, numbers, ok, gradients, raw, self.seeded, latest)

    def without(self, numbers: Collection[int]) -> "RunTable":
        return self[~np.isin(self.numbers, list(numbers))] if numbers else self

    def with_censoring(self, outputs: Outputs, inputs: Columns) -> "RunTable":
        """With ``latest`` filled in."""
        sources = {source for source, _ in outputs.crossings.values()}
        if not sources or not sources <= outputs.grids.keys():
            return self
        curves = {source: self.curves(source, outputs.grids[source]) for source in sources}
        return replace(self, latest=outputs.if_events_never_come(inputs.labelled(self.X) | self.outputs, curves))

    def censored(self, name: str) -> Array:
        """1 where the true value is higher than the one given, −1 where it is lower, and 0 otherwise."""
        if name not in self.latest:
            return np.zeros(len(self), int)
        return np.sign(np.nan_to_num(self.latest[name] - self.outputs[name])).astype(int)

    def numerical_error(self, name: str, outputs: Outputs, inputs: Columns) -> Array | None:
        """The standard deviation of each run's error in this output, if the simulator states one."""
        return outputs.numerical_error(name, inputs.labelled(self.X) | self.outputs)

    def deciding(self, thresholds: Iterable[tuple[str, float]]) -> "RunTable":
        """With NaN for each censored value that may lie on either side of one of its output's thresholds."""
        outputs = dict(self.outputs)
        for name, threshold in thresholds:
            if name not in self.latest:
                continue
            sides = self.censored(name)
            y = outputs[name]
            # A censored value lies strictly beyond its bound.
            y = np.where(y == threshold, y + sides * _BEYOND * (abs(threshold) or 1), y)
            undecided = (sides != 0) & (np.sign(y - threshold) != np.sign(self.latest[name] - threshold))
            outputs[name] = np.where(undecided, np.nan, y)
        return replace(self, outputs=outputs)

    def has(self, name: str, grid: Grid | None = None) -> Array:
        """Which runs are good and have this output: a curve whole, or up to its own end if its grid allows one."""
        known = np.isfinite(self.outputs[name])
        return self.ok & (known if known.ndim == 1 else known[:, : 2 if grid and grid.own_end else None].all(axis=1))

    def curves(self, name: str, grid: Grid) -> list[Curve | None]:
        """Each run's on its own steps, which no grid has smoothed; or else as far as its row goes."""
        raw = [None] * len(self) if grid.indexed else self.raw.get(name, [None] * len(self))
        rows = ((y[np.isfinite(y)], grid.positions[np.isfinite(y)]) for y in self.outputs[name])
        return [curve or (Curve(*row) if len(row[0]) > 1 else None) for curve, row in zip(raw, rows)]

    def read_at(self, name: str, grid: Grid, positions: Array, measured: bool = False) -> Array:
        """A curve at these positions, NaN beyond its end. If they were ``measured``, an own end counts against it."""
        curves = self.curves(name, grid)
        require_within(np.array([grid.positions[0], np.inf if grid.own_end else grid.positions[-1]]), positions, name)
        read = continued if measured and grid.own_end else values_at
        rows = [read(curve, positions) if curve else np.full(len(positions), np.nan) for curve in curves]
        return np.reshape(rows, (len(self), len(positions)))

    def with_peaks(self, grids: Mapping[str, Grid]) -> dict[str, Array]:
        """The outputs, a curve as its lowest and highest value. A peak may miss the grid, so the raw curve counts.

        That is within the grid's range, unless the curve has its own end or mesh.
        """
        outputs = dict(self.outputs)
        for name in grids.keys() & outputs.keys():
            start, end = grids[name].positions[[0, -1]]
            on_grid = outputs[name]
            outputs[name] = peaks = np.column_stack([np.fmin.reduce(on_grid, axis=1), np.fmax.reduce(on_grid, axis=1)])
            for k, curve in enumerate(self.raw.get(name, ())):
                if curve is None:
                    continue
                values = curve.values
                if curve.along is not None and not grids[name].own_end:
                    values = np.append(values[(start <= curve.along) & (curve.along <= end)], peaks[k])
                peaks[k] = values.min(), values.max()
        return outputs

    def label(self, row: int) -> str:
        """Where a user finds a run."""
        number = self.numbers[row]
        return f"run {number} (folder runs/{number:06d})" if number > 0 else f"row {-number} of the table"
