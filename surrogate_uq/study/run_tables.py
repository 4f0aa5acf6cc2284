"""Tables of runs: reading those made earlier, and writing runs.csv."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from .._numeric import Array
from .._table_layout import FAILED, looks_numeric
from ..errors import InputError, require
from ..inputs.joint import Inputs
from ..simulators.outputs import Outputs
from ..simulators.store import Run
from ..tables import Dialect, Table, csv_text, open_table

_SUCCEEDED = {"", "ok", "done", "success", "succeeded", "completed", "converged", "succès"}


def free_name(name: str, taken: Sequence[str]) -> str:
    """A name for one of our own columns that is none of the user's."""
    return free_name(f"{name}_", taken) if name.lower() in map(str.lower, taken) else name


def failed_rows(table: Table, inputs: Sequence[str], outputs: Sequence[str]) -> list[bool]:
    """Whether each row says that its run failed, in a status column or in place of an output."""
    names = [*inputs, *outputs]
    status, columns = table.find(free_name("status", names), names), [table.index(name, names) for name in outputs]
    marked = columns if status is None else [*columns, status]
    statuses = set() if status is None else {str(cells[status]).lower() for _, cells in table.rows}
    if others := sorted(statuses - FAILED - _SUCCEEDED):
        table.notes.append(
            f"{table.source}: runs with the status {', '.join(others[:5])} are taken to have succeeded. "
            "Write failed for those that did not."
        )
    failed = [any(str(cells[k]).lower() in FAILED for k in marked) for _, cells in table.rows]
    valued = [n for (n, cells), bad in zip(table.rows, failed) if bad and any(looks_numeric(cells[k]) for k in columns)]
    if valued:
        table.notes.append(
            f"{table.source}: {len(valued)} failed run(s), from row {valued[0]}, have outputs, which are not used. "
            "If the status is a verdict on the part and not a crash, rename that column."
        )
    return failed


def runs_in(table: Table, inputs: Sequence[str], outputs: Sequence[str]) -> tuple[Array, Array]:
    """Inputs and outputs, which are NaN for a failed run."""
    columns = table.columns([*inputs, *outputs])
    values = np.full((len(table.rows), len(columns)), np.nan)
    marked = failed_rows(table, inputs, outputs)
    lacking = [
        not bad and any(table.is_missing(row, k) for k in columns[len(inputs) :])
        for row, bad in zip(table.rows, marked)
    ]
    if any(lacking):
        numbers = [str(row[0]) for row, lacks in zip(table.rows, lacking) if lacks]
        table.notes.append(
            f"{table.source}: {len(numbers)} run(s) have an empty output or one that is not a number, and count as "
            f"failed (row {', '.join(numbers[:8])}{'...' * (len(numbers) > 8)})."
        )
    for k, (row, failed) in enumerate(zip(table.rows, np.logical_or(marked, lacking))):
        read = columns[: len(inputs)] if failed else columns
        values[k, : len(read)] = [table.number(row, column) for column in read]
    return values[:, : len(inputs)], values[:, len(inputs) :]


def _overridden(table: Table, name: str, computed: Array, names: Sequence[str]) -> bool:
    """Whether the table has a column for an output that is a formula, with other values."""
    column = table.find(name, names)
    if column is None:
        return False
    for row, value in zip(table.rows, computed):
        with suppress(InputError):
            if abs(table.number(row, column) - value) > max(2 * table.rounding(row, column), 0.01 * abs(value)):
                return True
    return False


def read_runs(
    path: Path, inputs: Inputs, outputs: Outputs, units: dict[str, str], dialect: Dialect
) -> tuple[tuple[Array, Array], list[str]]:
    measured = [name for name in outputs.names if name not in outputs.formulas]
    table = open_table(path, [*inputs.names, *measured], dialect)
    X, values = runs_in(table, inputs.names, measured)
    table.compare_units(inputs.units | {name: units[name] for name in measured})
    columns = outputs.computed(dict(zip([*inputs.names, *measured], np.column_stack([X, values]).T)))
    Y, notes = np.column_stack([columns[name] for name in outputs.names]), list(table.notes)
    for name in outputs.formulas:
        if _overridden(table, name, columns[name], [*inputs.names, *outputs.names]):
            notes.append(f"{table.source}: column {name} disagrees with that output's formula, which is used instead.")
    Y[np.isnan(values).any(axis=1)] = np.nan
    require(
        np.isfinite(Y).all(axis=1).any(),
        f"{table.source}: no row has all its outputs. Check the status column and the formulas.",
    )
    for (name, law), x in zip(inputs.laws.items(), X.T):
        outside = np.flatnonzero((x < law.support()[0]) | (x > law.support()[1]))
        if len(outside):
            notes.append(
                f"{table.source}: "
                f"{len(outside)} value(s) of {name}, from row {table.rows[outside[0]][0]}, are impossible "
                "under its law. Check the units."
            )
    return (X, Y), notes


def runs_csv(inputs: Sequence[str], outputs: Sequence[str], table: tuple[Array, Array], runs: Sequence[Run]) -> str:
    names = [*inputs, *outputs]
    rows: list[list[Any]] = [
        [*x, *y, None, "table", "ok", ""] if np.isfinite(y).all() else [*x, *y * np.nan, None, "table", "failed", ""]
        for x, y in zip(*table)
    ]
    for run in runs:
        if run.status != "pending":
            values = (run.actual or run.point) | run.outputs
            rows.append([*map(values.get, names), run.number, run.stage, run.status, run.reason])
    return csv_text([*names, *(free_name(name, names) for name in ("run", "stage", "status", "reason"))], rows)
