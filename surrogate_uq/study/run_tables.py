"""Tables of runs: reading those made earlier, and writing runs.csv."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._numeric import Array
from ..errors import require
from ..inputs.joint import Inputs
from ..simulators.outputs import Outputs
from ..simulators.store import Run
from ..tables import Table, csv_text, open_table


def free_name(name: str, taken: Sequence[str]) -> str:
    """A name for one of our own columns that is none of the user's."""
    return free_name(f"{name}_", taken) if name in map(str.lower, taken) else name


def runs_in(table: Table, inputs: Sequence[str], outputs: Sequence[str]) -> tuple[Array, Array]:
    """Inputs and outputs. A row whose status column says "failed" is a failed run, with NaN outputs."""
    names = [*inputs, *outputs]
    status, columns = table.find(free_name("status", names), names), table.columns(names)
    values = np.full((len(table.rows), len(names)), np.nan)
    for k, row in enumerate(table.rows):
        failed = status is not None and str(row[1][status]).lower() == "failed"
        read = columns[: len(inputs)] if failed else columns
        values[k, : len(read)] = [table.number(row, column) for column in read]
    return values[:, : len(inputs)], values[:, len(inputs) :]


def read_runs(
    path: Path, inputs: Inputs, outputs: Outputs, decimal: str | None
) -> tuple[tuple[Array, Array], list[str]]:
    measured = [name for name in outputs.names if name not in outputs.formulas]
    table = open_table(path, [*inputs.names, *measured], decimal)
    X, values = runs_in(table, inputs.names, measured)
    table.compare_units(inputs.units)
    columns = outputs.computed(dict(zip([*inputs.names, *measured], np.column_stack([X, values]).T)))
    Y, notes = np.column_stack([columns[name] for name in outputs.names]), list(table.notes)
    Y[np.isnan(Y).any(axis=1)] = np.nan
    require(
        np.isfinite(Y).any(), f"{table.source}: no row has all its outputs. Check the status column and the formulas."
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
        [*x, *y, None, "table", "ok" if np.isfinite(y).all() else "failed", ""] for x, y in zip(*table)
    ]
    for run in runs:
        if run.status != "pending":
            values = (run.actual or run.point) | run.outputs
            rows.append([*map(values.get, names), run.number, run.stage, run.status, run.reason])
    return csv_text([*names, *(free_name(name, names) for name in ("run", "stage", "status", "reason"))], rows)
