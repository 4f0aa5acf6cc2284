"""Runs as columns of numbers, which is how the surrogates and the analyses take them.

An output is *censored* in a run if it depends on an event, such as a curve's reaching a level, that had not come when
the curve ended. Its value is then only a bound: the one that it would have if the event came at the curve's end.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..core.numeric import Array
from ..inputs.columns import Columns
from .curves.curve import Curve, continued, require_within, values_at
from .curves.grid import Grid
from .outputs.definitions import Outputs
from .store.database import Run

_BEYOND = 1e-9  # of a threshold: more than rounding, and less than any digit that a solver prints


@dataclass(frozen=True)
class RunTable:
    """A table of n runs of d inputs. The dicts are by output's name.

    Attributes
    ----------
    X : array of shape (n, d)
    outputs : dict of arrays of shape (n,), or (n, m) for a curve on its grid
        NaN where a value is not known. A good run may lack one, and a run that a formula fails keeps the others.
    numbers : array of shape (n,)
        Each run's number in the store; or, for a run in the user's own table, minus its row there.
    ok : array of shape (n,)
        Whether each is a good run.
    gradients : dict of arrays of shape (n, d)
        For the outputs that have derivatives; NaN where one is not known.
    raw : dict of arrays of shape (n,)
        Each run's ``Curve`` on its own steps or mesh, or None.
    seeded : bool
        Whether the user's table has a column of seeds, so that its simulator is stochastic.
    far_bounds : dict of arrays of shape (n,)
        For the outputs that are censored in some runs, their values if the awaited events come far later.
    """

    X: Array
    outputs: dict[str, Array]
    numbers: Array
    ok: Array
    gradients: dict[str, Array] = field(default_factory=dict)
    raw: dict[str, Array] = field(default_factory=dict)
    seeded: bool = False
    far_bounds: dict[str, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.X)

    def __getitem__(self, rows: Array | slice) -> "RunTable":
        """Return the table of some of the runs."""

        def select(columns: dict[str, Array]) -> dict[str, Array]:
            return {name: column[rows] for name, column in columns.items()}

        return RunTable(
            X=self.X[rows],
            outputs=select(self.outputs),
            numbers=self.numbers[rows],
            ok=self.ok[rows],
            gradients=select(self.gradients),
            raw=select(self.raw),
            seeded=self.seeded,
            far_bounds=select(self.far_bounds),
        )

    def __add__(self, other: "RunTable") -> "RunTable":
        """Return these runs, followed by the other table's."""
        if not len(self):
            return other
        tables = (self, other)
        outputs = {name: np.concatenate([y, other.outputs[name]]) for name, y in self.outputs.items()}
        gradients = {}
        for name in self.gradients | other.gradients:
            gradients[name] = np.vstack([table.gradients.get(name, table.X * np.nan) for table in tables])
        raw = {}
        for name in self.raw | other.raw:
            raw[name] = np.concatenate([table.raw.get(name, np.full(len(table), None)) for table in tables])
        far_bounds = {}
        for name in self.far_bounds | other.far_bounds:
            far_bounds[name] = np.concatenate([table.far_bounds.get(name, table.outputs[name]) for table in tables])
        return RunTable(
            X=np.vstack([self.X, other.X]),
            outputs=outputs,
            numbers=np.concatenate([self.numbers, other.numbers]),
            ok=np.concatenate([self.ok, other.ok]),
            gradients=gradients,
            raw=raw,
            seeded=self.seeded,
            far_bounds=far_bounds,
        )

    def without(self, numbers: Collection[int]) -> "RunTable":
        """Return the table without the runs that have these numbers."""
        if not numbers:
            return self
        return self[~np.isin(self.numbers, list(numbers))]

    def with_censoring(self, outputs: Outputs, inputs: Columns) -> "RunTable":
        """Return the table with ``far_bounds`` filled in, if the curves that events depend on have their grids."""
        sources = {source for source, _ in outputs.crossings.values()}
        if not sources or not sources <= outputs.grids.keys():
            return self
        curves = {source: self.curves(source, outputs.grids[source]) for source in sources}
        columns = inputs.labelled(self.X) | self.outputs
        return replace(self, far_bounds=outputs.if_events_never_come(columns, curves))

    def censored(self, name: str) -> Array:
        """Return, for each run, 1 if the output's true value is higher than the one given, −1 if lower, and else 0."""
        if name not in self.far_bounds:
            return np.zeros(len(self), int)
        return np.sign(np.nan_to_num(self.far_bounds[name] - self.outputs[name])).astype(int)

    def numerical_error(self, name: str, outputs: Outputs, inputs: Columns) -> Array | None:
        """Return the standard deviation of each run's error in an output, or None if the simulator states none."""
        return outputs.numerical_error(name, inputs.labelled(self.X) | self.outputs)

    def deciding(self, thresholds: Iterable[tuple[str, float]]) -> "RunTable":
        """Return the table with NaN for each censored value that may lie on either side of a threshold.

        ``thresholds`` are pairs of an output's name and a value.
        """
        outputs = dict(self.outputs)
        for name, threshold in thresholds:
            if name not in self.far_bounds:
                continue
            sides = self.censored(name)
            y = outputs[name]
            # A censored value lies strictly beyond its bound, so a bound on the threshold is moved off it.
            y = np.where(y == threshold, y + sides * _BEYOND * (abs(threshold) or 1), y)
            straddles = np.sign(y - threshold) != np.sign(self.far_bounds[name] - threshold)
            outputs[name] = np.where((sides != 0) & straddles, np.nan, y)
        return replace(self, outputs=outputs)

    def has(self, name: str, grid: Grid | None = None) -> Array:
        """Return a mask of the good runs that have an output. A curve must be whole, unless it has its own end."""
        known = np.isfinite(self.outputs[name])
        if known.ndim == 1:
            return self.ok & known
        if grid and grid.own_end:  # two positions make a curve
            known = known[:, :2]
        return self.ok & known.all(axis=1)

    def curves(self, name: str, grid: Grid) -> list[Curve | None]:
        """Return each run's curve, or None if it has none.

        That is the curve on its own steps if it was kept, which no grid has smoothed; or else its values on the grid.
        """
        raw: Iterable[Curve | None] = [None] * len(self)
        if name in self.raw and not grid.indexed:
            raw = self.raw[name]
        curves = []
        for curve, y in zip(raw, self.outputs[name]):
            if curve is None:
                known = np.isfinite(y)
                if known.sum() > 1:
                    curve = Curve(y[known], grid.positions[known])
            curves.append(curve)
        return curves

    def read_at(self, name: str, grid: Grid, positions: Array, measured: bool = False) -> Array:
        """Return each run's curve at k ``positions``, shape (n, k), with NaN beyond its end.

        If the positions were ``measured``, a curve that has its own end is instead continued steeply beyond it, so
        that ending too soon counts as a misfit.
        """
        start, end = grid.positions[[0, -1]]
        if grid.own_end:
            end = np.inf
        require_within(np.array([start, end]), positions, name)
        values = np.full((len(self), len(positions)), np.nan)
        for k, curve in enumerate(self.curves(name, grid)):
            if curve is None:
                continue
            if measured and grid.own_end:
                values[k] = continued(curve, positions)
            else:
                values[k] = values_at(curve, positions)
        return values

    def with_peaks(self, grids: Mapping[str, Grid]) -> dict[str, Array]:
        """Return the outputs, with each curve replaced by its lowest and its highest value: shape (n, 2).

        A peak may fall between the grid's positions, so the raw curve counts too. It counts within the grid's range
        only, unless it has its own end or is a field.
        """
        outputs = dict(self.outputs)
        for name, grid in grids.items():
            if name not in outputs:
                continue
            start, end = grid.positions[[0, -1]]
            on_grid = outputs[name]
            peaks = np.column_stack([np.fmin.reduce(on_grid, axis=1), np.fmax.reduce(on_grid, axis=1)])
            for k, curve in enumerate(self.raw.get(name, ())):
                if curve is None:
                    continue
                values = curve.values
                if curve.along is not None and not grid.own_end:
                    within = (start <= curve.along) & (curve.along <= end)
                    values = np.append(values[within], peaks[k])
                peaks[k] = [values.min(), values.max()]
            outputs[name] = peaks
        return outputs

    def label(self, row: int) -> str:
        """Return the words that tell a user where to find the run in this row."""
        number = self.numbers[row]
        if number > 0:
            return f"run {number} (folder runs/{number:06d})"
        return f"row {-number} of the table"


def tabulate(runs: Sequence[Run], outputs: Outputs, inputs: Columns) -> RunTable:
    """Return stored runs as a table. A curve that has no grid yet is given as NaN."""
    rows = [inputs.row(run.actual or run.point) for run in runs]
    X = np.array(rows, dtype=float).reshape(-1, len(inputs.names))
    known = [_known_outputs(run, outputs) for run in runs]
    columns = {}
    raw = {}
    for name in outputs.names:
        values = [of_run.get(name) for of_run in known]
        grid = outputs.grids.get(name)
        if grid is None:
            columns[name] = _number_column(values)
            continue
        columns[name] = _curve_column(values, grid)
        if any(isinstance(value, Curve) for value in values):
            raw[name] = np.array([value if isinstance(value, Curve) else None for value in values], dtype=object)
    gradients = {name: _gradient_column(name, runs, outputs, inputs) for name in outputs.gradients}
    numbers = np.array([run.number for run in runs], dtype=int)
    ok = np.array([run.status == "ok" for run in runs], dtype=bool)
    return RunTable(X, columns, numbers, ok, gradients, raw).with_censoring(outputs, inputs)


def _known_outputs(run: Run, outputs: Outputs) -> dict[str, Any]:
    """Return the outputs that a run has. A failed run stores none, but if only a formula failed, the others stand."""
    if run.status == "failed" and run.executed:
        return outputs.verdict(run.actual or run.point, run.readings).values
    return run.outputs


def _number_column(values: list[Any]) -> Array:
    """Return the runs' values of one output, shape (n,), with NaN for any that is None or a curve."""
    column = np.full(len(values), np.nan)
    for k, value in enumerate(values):
        if value is not None and not isinstance(value, Curve):
            column[k] = value
    return column


def _curve_column(curves: list[Any], grid: Grid) -> Array:
    """Return the runs' curves on their grid, shape (n, m), with NaN for any that is None."""
    column = np.full((len(curves), len(grid.positions)), np.nan)
    for k, curve in enumerate(curves):
        if curve is not None:
            column[k] = grid.sampled(curve)
    return column


def _gradient_column(name: str, runs: Sequence[Run], outputs: Outputs, inputs: Columns) -> Array:
    """Return an output's derivatives by the inputs, shape (n, d), with NaN for those that a run did not give."""
    column = np.full((len(runs), len(inputs.names)), np.nan)
    for k, run in enumerate(runs):
        for input_name, value in outputs.derivatives(name, run.readings).items():
            if isinstance(value, float):
                column[k, inputs.names.index(input_name)] = value
    return column
