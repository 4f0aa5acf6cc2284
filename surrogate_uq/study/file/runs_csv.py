"""Writing runs.csv: a row for each finished run, which a study can read back as a table of earlier runs."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...core.numeric import Array
from ...inputs.columns import Columns
from ...simulators.curves.curve import Curve
from ...simulators.curves.grid import Grid
from ...simulators.outcome import SEED
from ...simulators.run_table import RunTable
from ...simulators.store.database import Run
from ...tables.writing import csv_text
from .run_tables import free_name

_MOST_COLUMNS = 5000  # of one curve


class _Entry(NamedTuple):
    """What one row says, whether its run comes from the user's table or from the store."""

    point: Sequence[Any]
    outputs: Mapping[str, Any]
    number: int | None
    stage: str
    status: str
    reason: str
    seed: int | None


def curve_titles(name: str, positions: Array) -> list[str]:
    """Return the titles of a curve's columns, such as v@0.5 and v@1."""
    return [f"{name}@{position!r}".removesuffix(".0") for position in positions.tolist()]


def runs_csv(inputs: Columns, table: RunTable, runs: Sequence[Run], grids: Mapping[str, Grid]) -> str:
    """Return the CSV text of the user's ``table`` of earlier runs, followed by the finished ``runs`` of the store."""
    titles = _output_titles(table, grids)
    names = list(inputs.names)
    for own_titles in titles.values():
        names += own_titles
    entries = [*_table_entries(inputs, table), *_store_entries(inputs, runs)]
    has_seeds = SEED not in names and any(SEED in run.point for run in runs)
    has_levels = any(_level(entry.stage) != "fine" for entry in entries)

    header = [*names, *(free_name(title, names) for title in ("run", "stage", "status", "reason"))]
    if has_seeds:
        header.append(SEED)
    if has_levels:
        header.append(free_name("level", names))

    rows = []
    for entry in entries:
        row = list(entry.point)
        for name, own_titles in titles.items():
            row.extend(_output_cells(entry.outputs.get(name), grids.get(name), len(own_titles)))
        row += [entry.number, entry.stage, entry.status, entry.reason]
        if has_seeds:
            row.append(entry.seed)
        if has_levels:
            row.append(_level(entry.stage))
        rows.append(row)
    return csv_text(header, rows)


def _output_titles(table: RunTable, grids: Mapping[str, Grid]) -> dict[str, list[str]]:
    """Return the titles of each output's columns. A field on a mesh, or a very long curve, is left to the store."""
    titles = {}
    for name in table.outputs:
        if name not in grids:
            titles[name] = [name]
        elif len(grids[name].positions) <= _MOST_COLUMNS and not grids[name].mesh:
            titles[name] = curve_titles(name, grids[name].positions)
    return titles


def _table_entries(inputs: Columns, table: RunTable) -> list[_Entry]:
    """Return an entry for each run of the user's table."""
    points = zip(*inputs.labelled(table.X).values())
    entries = []
    for k, (point, ok) in enumerate(zip(points, table.ok)):
        if ok:
            outputs = {name: y[k] for name, y in table.outputs.items()}
            status = "ok"
        else:
            outputs = {}
            status = "failed"
        entries.append(_Entry(point, outputs, number=None, stage="table", status=status, reason="", seed=None))
    return entries


def _store_entries(inputs: Columns, runs: Sequence[Run]) -> list[_Entry]:
    """Return an entry for each finished run, at its inputs as the solver got them."""
    entries = []
    for run in runs:
        if run.status == "pending":
            continue
        given = run.actual or run.point
        point = [given.get(name) for name in inputs.names]
        entries.append(_Entry(point, run.outputs, run.number, run.stage, run.status, run.reason, run.point.get(SEED)))
    return entries


def _output_cells(value: Any, grid: Grid | None, width: int) -> Sequence[Any] | Array:
    """Return the cells of one output in one run. They are empty if it is absent, or is a curve with no grid yet."""
    if isinstance(value, Curve) and grid is not None:
        return np.ravel(grid.sampled(value))
    if value is None or isinstance(value, Curve):
        return [None] * width
    return np.ravel(value)


def _level(stage: str) -> str:
    """Return the level of a run from its stage: "coarse 1" for "coarse 1: adaptive", and otherwise "fine"."""
    if stage.startswith("coarse "):
        return stage.partition(":")[0]
    return "fine"
