"""Turning the cells of a user's table into runs: which rows failed, and the inputs and outputs of the others.

An output that is a number has one column. A curve has a column for each position, titled like v@0.5.
"""

from collections.abc import Collection, Sequence

import numpy as np

from ...core import catalogue
from ...core.errors import require
from ...core.numeric import Array
from ...inputs.joint import Inputs
from ...simulators.curves.grid import Grid
from ...simulators.outcome import SEED
from ...simulators.run_table import RunTable
from ...tables.cells import FAILED, Row, looks_numeric
from ...tables.table import Table

_SUCCEEDED = {"", "ok", "done", "success", "succeeded", "completed", "converged", "succès"}


def free_name(name: str, taken: Sequence[str]) -> str:
    """Return a title for one of our own columns: ``name``, with underscores added until it is none of the user's."""
    lowered = {title.lower() for title in taken}
    while name.lower() in lowered:
        name += "_"
    return name


def output_columns(table: Table, name: str, names: Sequence[str]) -> list[int]:
    """Return the columns of an output: a curve's many, or a number's one. ``names`` are all those being looked for."""
    curve, _ = table.curve_columns(name)
    return curve or [table.index(name, names)]


def number_or_nan(table: Table, row: Row, column: int) -> float:
    """Return the number in a cell, or NaN if the cell is empty or marks a missing value."""
    if table.is_missing(row, column):
        return np.nan
    return table.number(row, column)


def failed_rows(table: Table, inputs: Sequence[str], outputs: Sequence[str]) -> list[bool]:
    """Return whether each row says that its run failed, in a status column or in place of an output.

    The table gets a warning for an unknown status, and for a failed run that has outputs all the same.
    """
    names = [*inputs, *outputs]
    status = table.find(free_name("status", names), names)
    of_outputs = []
    for name in outputs:
        of_outputs += output_columns(table, name, names)
    searched = list(of_outputs)
    if status is not None:
        searched.append(status)
        statuses = {str(cells[status]).lower() for _, cells in table.rows}
        unknown = sorted(statuses - FAILED - _SUCCEEDED)
        if unknown:
            table.notes.append(catalogue.UNKNOWN_STATUS(source=table.source, listed=", ".join(unknown[:5])))

    failed = []
    with_outputs = []  # the numbers of the failed rows that hold a value
    for number, cells in table.rows:
        says_failed = any(str(cells[k]).lower() in FAILED for k in searched)
        failed.append(says_failed)
        if says_failed and any(looks_numeric(cells[k]) for k in of_outputs):
            with_outputs.append(number)
    if with_outputs:
        table.notes.append(
            catalogue.OUTPUTS_OF_FAILED_RUNS(source=table.source, count=len(with_outputs), row=with_outputs[0])
        )
    return failed


def runs_in(
    table: Table,
    inputs: Sequence[str],
    outputs: Sequence[str],
    coarse: bool = False,
    optional: Collection[str] = (),
    own_ends: Collection[str] = (),
) -> RunTable:
    """Return the table's runs, each numbered by minus its row. The outputs of a failed run are NaN.

    A run without one of its outputs has failed, unless that output is ``optional`` or a study's own runs.csv calls the
    run ok. The curves named in ``own_ends`` may stop early. Of a table that holds both fine and coarse runs, ``coarse``
    says which are read.
    """
    names = [*inputs, *outputs]
    _keep_one_level(table, names, coarse)
    columns = _columns_by_name(table, inputs, outputs)
    needed = []
    for name in outputs:
        if name in optional:
            continue
        if name in own_ends:
            needed += columns[name][:2]  # two positions make a curve
        else:
            needed += columns[name]
    failed = failed_rows(table, inputs, outputs)
    ok = ~np.logical_or(failed, _incomplete_rows(table, names, needed, failed))

    X, values = _read_values(table, inputs, outputs, columns, ok)
    numbers = -np.array([number for number, _ in table.rows], int)
    return RunTable(X, values, numbers, ok, seeded=_has_seeds(table, names))


def _keep_one_level(table: Table, names: Sequence[str], coarse: bool) -> None:
    """Keep only the table's coarse rows, or only its fine ones: a study's runs.csv holds the runs of every level."""
    column = table.find(free_name("level", names), names)
    if column is None:
        return
    labels = [str(cells[column]) for _, cells in table.rows]
    coarse_labels = {label for label in labels if label.startswith("coarse ")}
    if coarse:
        require(len(coarse_labels) < 2, f"{table.source} holds several coarse levels. Give a table of one.")
        kept = [row for row, label in zip(table.rows, labels) if label in coarse_labels]
        other = "the fine level"
    else:
        kept = [row for row, label in zip(table.rows, labels) if label not in coarse_labels]
        other = "a coarse level"
    if 0 < len(kept) < len(table.rows):
        count = len(table.rows) - len(kept)
        table.notes.append(catalogue.RUNS_OF_ANOTHER_KIND(source=table.source, count=count, other=other))
        table.rows = kept


def _columns_by_name(table: Table, inputs: Sequence[str], outputs: Sequence[str]) -> dict[str, list[int]]:
    """Return the columns of each input and output: one for a number, and at least two for a curve."""
    columns = {name: table.curve_columns(name)[0] for name in outputs}
    numbers = [*inputs, *(name for name in outputs if not columns[name])]
    for name, column in zip(numbers, table.columns(numbers)):
        columns[name] = [column]
    return columns


def _incomplete_rows(table: Table, names: Sequence[str], needed: list[int], failed: list[bool]) -> list[bool]:
    """Return whether each row lacks a ``needed`` column with nothing to explain it, and warn of those that do."""
    incomplete = []
    numbers = []
    for row, says_failed, says_ok in zip(table.rows, failed, _judged_ok(table, names)):
        lacks_one = not says_failed and not says_ok and any(table.is_missing(row, k) for k in needed)
        incomplete.append(lacks_one)
        if lacks_one:
            numbers.append(str(row[0]))
    if numbers:
        listed = ", ".join(numbers[:8])
        more = "..." if len(numbers) > 8 else ""
        table.notes.append(catalogue.MISSING_OUTPUTS(source=table.source, count=len(numbers), listed=listed, more=more))
    return incomplete


def _judged_ok(table: Table, names: Sequence[str]) -> list[bool]:
    """Return whether a study judged each row's run good. All are False unless the table is a study's own runs.csv."""
    stage, status, reason = (table.find(free_name(title, names), names) for title in ("stage", "status", "reason"))
    if stage is None or status is None or reason is None:
        return [False] * len(table.rows)
    return [cells[status] == "ok" for _, cells in table.rows]


def _read_values(
    table: Table, inputs: Sequence[str], outputs: Sequence[str], columns: dict[str, list[int]], ok: Array
) -> tuple[Array, dict[str, Array]]:
    """Return the points, of shape (n, d), and each output: (n,) for a number, and (n, positions) for a curve."""
    of_inputs = [columns[name][0] for name in inputs]
    of_outputs = [k for name in outputs for k in columns[name]]
    d = len(inputs)
    values = np.full((len(table.rows), d + len(of_outputs)), np.nan)
    for k, row in enumerate(table.rows):
        values[k, :d] = [table.number(row, column) for column in of_inputs]
        if ok[k]:
            values[k, d:] = [number_or_nan(table, row, column) for column in of_outputs]

    by_output = {}
    start = d
    for name in outputs:
        width = len(columns[name])
        if width == 1:
            by_output[name] = values[:, start]
        else:
            by_output[name] = values[:, start : start + width]
        start += width
    return values[:, :d], by_output


def _has_seeds(table: Table, names: Sequence[str]) -> bool:
    """Return whether the table has a column of differing seeds, which shows that its simulator is stochastic."""
    if SEED in names:
        return False
    column = table.find(SEED, names)
    if column is None:
        return False
    seeds = {cells[column] for _, cells in table.rows} - {""}
    return len(seeds) > 1


def grid_of(table: Table, runs: RunTable, name: str) -> Grid:
    """Return the positions of a curve in the table. If a good run's row stops short, each run has its own end."""
    Y = runs.outputs[name][runs.ok]
    stops_short = np.isnan(Y[:, -1]) & np.isfinite(Y[:, 0])
    _, positions = table.curve_columns(name)
    return Grid(positions, own_end=bool(np.any(stops_short)))


def inputs_to_read(table: Table, inputs: Inputs, outputs: Sequence[str]) -> list[str]:
    """Return the names of the inputs to read from a table: all but the constants that it leaves out."""
    names = [*inputs.names, *outputs]
    return [name for name, law in inputs.laws.items() if not law.constant or table.find(name, names) is not None]


def with_absent_inputs(values: Array, present: Sequence[str], inputs: Inputs) -> Array:
    """Return points of shape (n, d) from the columns of the ``present`` inputs. Each other input is at its median."""
    given = dict(zip(present, values.T))
    columns = []
    for name, law in inputs.laws.items():
        if name in given:
            columns.append(given[name])
        else:
            columns.append(np.full(len(values), law.median()))
    return np.column_stack(columns)
