"""Reading a table of earlier runs for a study, and computing the outputs that the study derives from its columns."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from ...core import catalogue
from ...core.errors import InputError, require
from ...core.no_data import are_no_data, codes_in_words
from ...core.notes import Note
from ...core.numeric import Array
from ...inputs.joint import Inputs
from ...simulators.curves.reductions import reduced
from ...simulators.outputs.definitions import Outputs
from ...simulators.run_table import RunTable
from ...tables.reading import open_table
from ...tables.table import Dialect, Table
from .run_tables import grid_of, inputs_to_read, number_or_nan, runs_in, with_absent_inputs

_AGREEMENT = 0.01  # a cell within this share of a computed value, or within its own rounding, is taken to be the same


def read_runs(
    path: Path, inputs: Inputs, outputs: Outputs, units: dict[str, str], dialect: Dialect, coarse: bool = False
) -> tuple[RunTable, list[Note]]:
    """Return the runs in a file, with all the study's outputs, and the warnings about them.

    ``units`` are the outputs'. ``coarse`` says that the runs are a coarse level's. The positions of the table's curves
    are entered in ``outputs.grids``.
    """
    tabulated = [name for name in outputs.names if name not in (*outputs.formulas, *outputs.derived)]
    table = open_table(path, [*inputs.names, *tabulated], dialect, inputs.columns.levels)
    names = [*inputs.names, *outputs.names]
    present = _present_inputs(table, inputs, tabulated, coarse)
    own_ends = [name for name in tabulated if outputs.stated_own_end(name)]
    read = runs_in(table, present, tabulated, coarse, outputs.optional, own_ends)
    X = with_absent_inputs(read.X, present, inputs)

    _prepare_curves(table, read, outputs, tabulated)
    for name in outputs.derived:
        read.outputs[name] = _derived_output(table, read, name, outputs, names)
    stated_units = inputs.units | units
    table.compare_units({name: unit for name, unit in stated_units.items() if name in (*present, *tabulated)})
    notes = list(table.notes)

    computed = outputs.computed(inputs.columns.labelled(X) | read.outputs)
    ok = read.ok & ~outputs.failing_formulas(computed)
    # The transposes let one mask of runs serve both a number, (n,), and a curve, (n, positions).
    values = {name: np.where(read.ok, computed[name].T, np.nan).T for name in outputs.names}
    runs = RunTable(X, values, read.numbers, ok, seeded=read.seeded).with_censoring(outputs, inputs.columns)
    for name in outputs.gradients:
        runs.gradients[name] = _gradients(table, name, inputs, outputs)

    for name in outputs.formulas:
        if _column_differs(table, name, computed[name], names):
            notes.append(catalogue.COLUMN_OVERRIDDEN(source=table.source, name=name))
    require(runs.ok.any(), f"{table.source}: no row has all its outputs. Check the status column and the formulas.")
    return runs, notes + _impossible_value_notes(table, X, inputs)


def _present_inputs(table: Table, inputs: Inputs, tabulated: list[str], coarse: bool) -> list[str]:
    """Return the inputs to read. A coarse level's table may lack some, since a simpler model may have fewer."""
    wanted = inputs_to_read(table, inputs, tabulated)
    lacking = [name for name in wanted if table.find(name, [*inputs.names, *tabulated]) is None]
    if coarse and 0 < len(lacking) < len(inputs.random):
        table.notes.append(catalogue.COARSE_INPUTS_MISSING(source=table.source, listed=", ".join(lacking)))
        return [name for name in wanted if name not in lacking]
    return wanted


def _prepare_curves(table: Table, runs: RunTable, outputs: Outputs, tabulated: list[str]) -> None:
    """Enter the grid of each of the table's curves in ``outputs``, and fill in their missing values."""
    for name, y in runs.outputs.items():
        if y.ndim == 2:
            outputs.grids[name] = grid_of(table, runs, name)
    for name in filter(outputs.is_curve, tabulated):
        require(
            name in outputs.grids,
            f"{table.source}: the curve {name} needs a column for each position, such as {name}@0.5.",
        )
    for name in outputs.grids.keys() & runs.outputs.keys():
        table.notes += _interpolate_no_data(runs, name, outputs)


def _interpolate_no_data(runs: RunTable, name: str, outputs: Outputs) -> list[Note]:
    """Draw each run's curve straight across its no-data codes, in place, and return a warning if there were any."""
    positions = outputs.grids[name].positions
    codes_by_row = {}
    for number, y in zip(runs.numbers, runs.outputs[name]):
        coded = are_no_data(y, outputs.no_data[name]) & ~np.isnan(y)
        known = np.isfinite(y) & ~coded
        if coded.any() and known.any():
            codes_by_row[-number] = y[coded]
            y[coded] = np.interp(positions[coded], positions[known], y[known])
    if not codes_by_row:
        return []
    rows = [str(row) for row in codes_by_row]
    codes = codes_in_words(np.concatenate(list(codes_by_row.values())))
    return [catalogue.NO_DATA_IN_CURVES(count=len(rows), name=name, codes=codes, listed=f"row {', '.join(rows[:8])}")]


def _derived_output(table: Table, runs: RunTable, name: str, outputs: Outputs, names: Sequence[str]) -> Array:
    """Return a number that is derived from a curve, such as its maximum, for each run. It is NaN where it has none."""
    source, derivation = outputs.derived[name]
    grid = outputs.grids[source]
    values = np.full(len(runs), np.nan)
    for k, curve in enumerate(runs.curves(source, grid)):
        if not curve:
            continue
        value = reduced(curve, derivation)
        if isinstance(value, str):  # why there is no value, which is no fault if the run may have ended too soon
            require(grid.own_end, f"outputs.{name}: {value}.")
        else:
            values[k] = value
    if not _column_differs(table, name, values, names):
        return values
    # A curve's columns may stop at the shortest run, where the number's own column is from each whole curve.
    table.notes.append(catalogue.COLUMN_KEPT(source=table.source, name=name, other=source))
    column = table.index(name, outputs.names)
    return np.array([number_or_nan(table, row, column) for row in table.rows])


def _column_differs(table: Table, name: str, computed: Array, names: Sequence[str]) -> bool:
    """Return whether the table has a column for an output that the study computes, with other values in it."""
    column = table.find(name, names)
    if column is None:
        return False
    for row, value in zip(table.rows, computed):
        with suppress(InputError):  # a cell that holds no number contradicts nothing
            difference = abs(table.number(row, column) - value)
            if difference > max(2 * table.rounding(row, column), _AGREEMENT * abs(value)):
                return True
    return False


def _gradients(table: Table, output: str, inputs: Inputs, outputs: Outputs) -> Array:
    """Return an output's derivatives in each row, of shape (n, d). They are NaN where the table does not give them."""
    gradients = np.full((len(table.rows), len(inputs)), np.nan)
    for name, title in outputs.gradients[output].items():
        if isinstance(title, str):  # and not a reader of a run's files
            column = table.index(title, [*inputs.names, *outputs.names])
            gradients[:, inputs.names.index(name)] = [number_or_nan(table, row, column) for row in table.rows]
    return gradients


def _impossible_value_notes(table: Table, X: Array, inputs: Inputs) -> list[Note]:
    """Return a warning for each random input that has values outside the support of its law."""
    notes = []
    for (name, law), x in zip(inputs.laws.items(), X.T):
        low, high = law.support()
        outside = np.flatnonzero((x < low) | (x > high))
        if len(outside) and not law.constant:
            first_row, _ = table.rows[outside[0]]
            notes.append(catalogue.IMPOSSIBLE_VALUES(source=table.source, count=len(outside), name=name, row=first_row))
    return notes
