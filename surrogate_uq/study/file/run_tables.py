"""Tables of runs: reading those made earlier, and writing runs.csv."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ...core import catalogue
from ...core.errors import InputError, require
from ...core.no_data import are_no_data, codes_in_words
from ...core.notes import Note
from ...core.numeric import Array
from ...inputs.columns import Columns
from ...inputs.joint import Inputs
from ...simulators.curves.curve import Curve
from ...simulators.curves.grid import Grid
from ...simulators.curves.reductions import reduced
from ...simulators.outcome import SEED
from ...simulators.outputs.definitions import Outputs
from ...simulators.run_table import RunTable
from ...simulators.store.database import Run
from ...tables.cells import FAILED, looks_numeric
from ...tables.reading import open_table
from ...tables.table import Dialect, Table
from ...tables.writing import csv_text

_MOST_COLUMNS = 5000
_SUCCEEDED = {"", "ok", "done", "success", "succeeded", "completed", "converged", "succès"}


def free_name(name: str, taken: Sequence[str]) -> str:
    """A name for one of our own columns that is none of the user's."""
    return free_name(f"{name}_", taken) if name.lower() in map(str.lower, taken) else name


def failed_rows(table: Table, inputs: Sequence[str], outputs: Sequence[str]) -> list[bool]:
    """Whether each row says that its run failed, in a status column or in place of an output."""
    names = [*inputs, *outputs]
    status = table.find(free_name("status", names), names)
    columns = [k for name in outputs for k in table.curve_columns(name)[0] or [table.index(name, names)]]
    marked = columns if status is None else [*columns, status]
    statuses = set() if status is None else {str(cells[status]).lower() for _, cells in table.rows}
    if others := sorted(statuses - FAILED - _SUCCEEDED):
        table.notes.append(catalogue.UNKNOWN_STATUS(source=table.source, listed=", ".join(others[:5])))
    failed = [any(str(cells[k]).lower() in FAILED for k in marked) for _, cells in table.rows]
    valued = [n for (n, cells), bad in zip(table.rows, failed) if bad and any(looks_numeric(cells[k]) for k in columns)]
    if valued:
        table.notes.append(catalogue.OUTPUTS_OF_FAILED_RUNS(source=table.source, count=len(valued), row=valued[0]))
    return failed


def keep_level(table: Table, names: Sequence[str], coarse: bool) -> None:
    """The runs.csv of a study with coarser codes holds their runs too."""
    column = table.find(free_name("level", names), names)
    labels = [str(row[1][column]) if column is not None else "" for row in table.rows]
    found = {label for label in labels if label.startswith("coarse ")}
    require(not coarse or len(found) < 2, f"{table.source} holds several coarse levels. Give a table of one.")
    kept = [row for row, label in zip(table.rows, labels) if (label in found) == coarse]
    if 0 < len(kept) < len(table.rows):
        other = "the fine level" if coarse else "a coarse level"
        table.notes.append(
            catalogue.RUNS_OF_ANOTHER_KIND(source=table.source, count=len(table.rows) - len(kept), other=other)
        )
        table.rows = kept


def runs_in(
    table: Table,
    inputs: Sequence[str],
    outputs: Sequence[str],
    coarse: bool = False,
    optional: Collection[str] = (),
    own_ends: Collection[str] = (),
) -> RunTable:
    """A run without one of its outputs has failed, unless that one is ``optional`` or the table calls the run ok."""
    keep_level(table, [*inputs, *outputs], coarse)
    curves = {name: table.curve_columns(name)[0] for name in outputs}
    numbers_only = [*inputs, *(name for name in outputs if not curves[name])]
    places = {name: [k] for name, k in zip(numbers_only, table.columns(numbers_only))}
    columns = [k for name in (*inputs, *outputs) for k in places.get(name) or curves[name]]
    values = np.full((len(table.rows), len(columns)), np.nan)
    marked = failed_rows(table, inputs, outputs)
    needed = [
        k
        for name in outputs
        if name not in optional
        for k in (places.get(name) or curves[name])[: 2 if name in own_ends else None]
    ]
    lacking = [
        not bad and not good and any(table.is_missing(row, k) for k in needed)
        for row, bad, good in zip(table.rows, marked, _judged_good(table, [*inputs, *outputs]))
    ]
    if any(lacking):
        numbers = [str(row[0]) for row, lacks in zip(table.rows, lacking) if lacks]
        table.notes.append(
            catalogue.MISSING_OUTPUTS(
                source=table.source, count=len(numbers), listed=", ".join(numbers[:8]), more="..." * (len(numbers) > 8)
            )
        )
    ok = ~np.logical_or(marked, lacking)
    for k, row in enumerate(table.rows):
        values[k, : len(inputs)] = [table.number(row, column) for column in columns[: len(inputs)]]
        if ok[k]:
            values[k, len(inputs) :] = [
                np.nan if table.is_missing(row, column) else table.number(row, column)
                for column in columns[len(inputs) :]
            ]
    X, *parts = np.split(values, np.cumsum([len(inputs), *(len(curves[name]) or 1 for name in outputs)])[:-1], axis=1)
    found = {name: part if curves[name] else part[:, 0] for name, part in zip(outputs, parts)}
    seeds = table.find(SEED, [*inputs, *outputs]) if SEED not in (*inputs, *outputs) else None
    seeded = seeds is not None and len({cells[seeds] for _, cells in table.rows} - {""}) > 1
    return RunTable(X, found, -np.array([row[0] for row in table.rows], int), ok, seeded=seeded)


def _judged_good(table: Table, names: Sequence[str]) -> list[bool]:
    """In a study's own runs.csv, the runs that are good though they may lack an output."""
    stage, status, reason = (table.find(free_name(title, names), names) for title in ("stage", "status", "reason"))
    if stage is None or status is None or reason is None:
        return [False] * len(table.rows)
    return [cells[status] == "ok" for _, cells in table.rows]


def grid_of(table: Table, runs: RunTable, name: str) -> Grid:
    """Good runs whose rows stop short have their own ends."""
    Y = runs.outputs[name][runs.ok]
    return Grid(table.curve_columns(name)[1], own_end=bool(np.any(np.isnan(Y[:, -1]) & np.isfinite(Y[:, 0]))))


def _overridden(table: Table, name: str, computed: Array, names: Sequence[str]) -> bool:
    """Whether the table has a column for an output that is computed, with other values."""
    column = table.find(name, names)
    if column is None:
        return False
    for row, value in zip(table.rows, computed):
        with suppress(InputError):
            if abs(table.number(row, column) - value) > max(2 * table.rounding(row, column), 0.01 * abs(value)):
                return True
    return False


def columns_for(table: Table, inputs: Inputs, outputs: Sequence[str]) -> list[str]:
    """The inputs to read from a table, which may leave the constants out."""
    names = [*inputs.names, *outputs]
    return [name for name, law in inputs.laws.items() if not law.constant or table.find(name, names) is not None]


def completed(values: Array, present: Sequence[str], inputs: Inputs) -> Array:
    """The columns of ``columns_for``, with the missing constants."""
    columns = dict(zip(present, values.T))
    return np.column_stack([columns.get(name, np.full(len(values), law.median())) for name, law in inputs.laws.items()])


def read_runs(
    path: Path, inputs: Inputs, outputs: Outputs, units: dict[str, str], dialect: Dialect, coarse: bool = False
) -> tuple[RunTable, list[Note]]:
    measured = [name for name in outputs.names if name not in (*outputs.formulas, *outputs.derived)]
    table = open_table(path, [*inputs.names, *measured], dialect, inputs.columns.levels)
    present = columns_for(table, inputs, measured)
    lacking = [name for name in present if table.find(name, [*inputs.names, *measured]) is None]
    if coarse and 0 < len(lacking) < len(inputs.random):  # a simpler model may have fewer inputs
        present = [name for name in present if name not in lacking]
        table.notes.append(catalogue.COARSE_INPUTS_MISSING(source=table.source, listed=", ".join(lacking)))
    read = runs_in(table, present, measured, coarse, outputs.optional, list(filter(outputs.stated_own_end, measured)))
    X = completed(read.X, present, inputs)
    outputs.grids |= {name: grid_of(table, read, name) for name, y in read.outputs.items() if y.ndim == 2}
    for name in filter(outputs.is_curve, measured):
        require(
            name in outputs.grids,
            f"{table.source}: the curve {name} needs a column for each position, such as {name}@0.5.",
        )
    for name in outputs.grids.keys() & read.outputs.keys():
        table.notes += _bridge_gaps(read, name, outputs)
    for name, (source, how) in outputs.derived.items():
        found = [reduced(curve, how) if curve else np.nan for curve in read.curves(source, outputs.grids[source])]
        reasons = [value for value in found if isinstance(value, str)]
        require(not reasons or outputs.grids[source].own_end, f"outputs.{name}: {''.join(reasons[:1])}.")
        read.outputs[name] = np.array([np.nan if isinstance(value, str) else value for value in found])
        # A curve's columns may stop at the shortest run, where the number's own column is from each whole curve.
        if _overridden(table, name, read.outputs[name], [*inputs.names, *outputs.names]):
            table.notes.append(catalogue.COLUMN_KEPT(source=table.source, name=name, other=source))
            column = table.index(name, outputs.names)
            read.outputs[name] = np.array(
                [np.nan if table.is_missing(row, column) else table.number(row, column) for row in table.rows]
            )
    table.compare_units({name: unit for name, unit in (inputs.units | units).items() if name in {*present, *measured}})
    columns, notes = outputs.computed(inputs.columns.labelled(X) | read.outputs), list(table.notes)
    ok = read.ok & ~outputs.failing_formulas(columns)
    runs = RunTable(
        X,
        {name: np.where(read.ok, columns[name].T, np.nan).T for name in outputs.names},
        read.numbers,
        ok,
        seeded=read.seeded,
    ).with_censoring(outputs, inputs.columns)
    for name, sources in outputs.gradients.items():
        runs.gradients[name] = np.full(X.shape, np.nan)
        for x, title in sources.items():
            if isinstance(title, str):
                k = table.index(title, [*inputs.names, *outputs.names])
                runs.gradients[name][:, inputs.names.index(x)] = [
                    np.nan if table.is_missing(row, k) else table.number(row, k) for row in table.rows
                ]
    for name in outputs.formulas:
        if _overridden(table, name, columns[name], [*inputs.names, *outputs.names]):
            notes.append(catalogue.COLUMN_OVERRIDDEN(source=table.source, name=name))
    require(
        runs.ok.any(),
        f"{table.source}: no row has all its outputs. Check the status column and the formulas.",
    )
    for (name, law), x in zip(inputs.laws.items(), X.T):
        outside = np.flatnonzero((x < law.support()[0]) | (x > law.support()[1]))
        if len(outside) and not law.constant:
            notes.append(
                catalogue.IMPOSSIBLE_VALUES(
                    source=table.source, count=len(outside), name=name, row=table.rows[outside[0]][0]
                )
            )
    return runs, notes


def _bridge_gaps(runs: RunTable, name: str, outputs: Outputs) -> list[Note]:
    """Draw each of the table's curves straight across its no-data codes, and say so."""
    positions = outputs.grids[name].positions
    codes = {}
    for number, y in zip(runs.numbers, runs.outputs[name]):
        gaps = are_no_data(y, outputs.no_data[name]) & ~np.isnan(y)
        known = np.isfinite(y) & ~gaps
        if gaps.any() and known.any():
            codes[-number] = y[gaps]
            y[gaps] = np.interp(positions[gaps], positions[known], y[known])
    if not codes:
        return []
    listed = f"row {', '.join(map(str, list(codes)[:8]))}"
    found = codes_in_words(np.concatenate(list(codes.values())))
    return [catalogue.NO_DATA_IN_CURVES(count=len(codes), name=name, codes=found, listed=listed)]


def curve_titles(name: str, positions: Array) -> list[str]:
    return [f"{name}@{position!r}".removesuffix(".0") for position in positions.tolist()]


def runs_csv(inputs: Columns, table: RunTable, runs: Sequence[Run], grids: Mapping[str, Grid]) -> str:
    """A field, or a very long curve, is left to the store."""
    shown = [
        name
        for name in table.outputs
        if name not in grids or (len(grids[name].positions) <= _MOST_COLUMNS and not grids[name].mesh)
    ]
    titles = {name: curve_titles(name, grids[name].positions) if name in grids else [name] for name in shown}
    names = [*inputs.names, *(title for name in shown for title in titles[name])]
    seeds = [SEED] * (SEED not in names and any(SEED in run.point for run in runs))

    def cells(values: Mapping[str, Any]) -> Iterator[Any]:
        for name in shown:
            value = values.get(name)
            value = (grids[name].sampled(value) if name in grids else None) if isinstance(value, Curve) else value
            yield from [None] * len(titles[name]) if value is None else np.ravel(value)

    rows: list[list[Any]] = []
    for k, (x, ok) in enumerate(zip(zip(*inputs.labelled(table.X).values()), table.ok)):
        values = {name: y[k] for name, y in table.outputs.items() if ok}
        rows.append([*x, *cells(values), None, "table", "ok" if ok else "failed", "", *[None] * len(seeds)])
    for run in runs:
        if run.status != "pending":
            point = map((run.actual or run.point).get, inputs.names)
            rows.append(
                [*point, *cells(run.outputs), run.number, run.stage, run.status, run.reason, *map(run.point.get, seeds)]
            )
    header = [*names, *(free_name(name, names) for name in ("run", "stage", "status", "reason")), *seeds]
    levels = [
        stage.partition(":")[0] if stage.startswith("coarse ") else "fine"
        for stage in (row[len(names) + 1] for row in rows)
    ]
    if set(levels) - {"fine"}:
        header, rows = [*header, free_name("level", names)], [[*row, level] for row, level in zip(rows, levels)]
    return csv_text(header, rows)
