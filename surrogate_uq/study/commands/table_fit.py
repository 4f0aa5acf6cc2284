"""Surrogates from a table of runs alone, with no study file."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy import stats
from sklearn.base import clone

from ...analyses.posterior.number import unvaried_notes
from ...core import catalogue
from ...core.errors import InputError, require
from ...core.files import write_atomically
from ...core.notes import Note
from ...core.numeric import Array, varies
from ...inputs.columns import Columns
from ...simulators.store.database import FILE
from ...surrogates.chaos.estimator import PolynomialChaos
from ...surrogates.common.runs import Runs
from ...surrogates.selection.auto import AutoSurrogate
from ...tables.reading import open_table
from ...tables.table import Dialect, Table
from ..file.run_tables import grid_of, runs_csv, runs_in
from ..fitting import fitted_to
from ..opening import require_ours
from ..report import page
from ..results.curves import Axis
from ..results.diagnostics import absence_notes, apparent_weights, summarise_design
from ..results.folder import write_results
from ..results.result import StudyResult

_BOOKKEEPING = {"status", "stage", "reason", "interface", "level"}
_DETERMINED_Q2 = 0.97  # a design's inputs do not predict each other nearly so well


def fit(
    path: Path,
    outputs: Sequence[str],
    inputs: Sequence[str],
    candidates: Sequence[str],
    out: Path | None,
    dialect: Dialect,
) -> StudyResult:
    folder = out or Path("fit-results")
    require(
        not (folder / FILE).exists(), f"{folder} holds a study's results, which fit would overwrite. Use another --out."
    )
    require(
        path.resolve() != (folder / "runs.csv").resolve(), f"the results would overwrite {path}. Use another --out."
    )
    require_ours(folder)
    table, chosen = open_table(path, [*outputs, *inputs], dialect), bool(inputs)
    outputs, inputs = ([_title(table, name) for name in names] for names in (outputs, inputs))
    inputs = inputs or _other_columns(table, outputs)
    require(inputs, f"{table.source} has no column of numbers besides the output.")
    columns = Columns(
        inputs,
        {
            name: labels
            for name in inputs
            if (labels := table.text_columns().get(table.header[table.index(name, inputs)]))
        },
    )
    table.expect_levels(columns.levels, inputs)
    runs = runs_in(table, inputs, outputs)
    good, grids = (
        runs[runs.ok],
        {name: grid_of(table, runs, name) for name in outputs if runs.outputs[name].ndim == 2},
    )
    having = {name: runs[runs.has(name, grids.get(name))] for name in outputs}
    fewest = min(map(len, having.values()))
    require(fewest >= 3, f"{table.source} has {fewest} usable row(s); at least 3 are needed.")
    notes = [*table.notes, *unvaried_notes(inputs, good.X)]
    notes += [note.about(name) for name in outputs for note in absence_notes(runs, runs.has(name, grids.get(name)), {})]
    notes += [] if chosen else _output_like_notes(inputs, good.X, np.column_stack(list(good.outputs.values())))
    model = AutoSurrogate(candidates=list(candidates) or None)
    result = StudyResult(
        title=table.source,
        folder=folder.resolve(),
        runs={"ok": len(good), "failed": len(runs) - len(good), "by_stage": {"table": len(runs)}},
        surrogates={
            name: fitted_to(
                clone(model), Runs(own.X, own.outputs[name], stochastic=own.seeded), own, name, columns, grids.get(name)
            )
            for name, own in having.items()
        },
        outputs={name: {} for name in outputs},
        design=summarise_design(columns, runs.X, ~runs.ok, [], apparent_weights(runs).tolist()),
        input_names=list(inputs),
        notes=notes,
        units={name: table.unit(name, [*inputs, *outputs]) for name in [*inputs, *outputs]},
        axes={name: Axis("position", grid.positions) for name, grid in grids.items()},
    )
    try:
        result = write_results(result, page.render)
        write_atomically(folder / "runs.csv", runs_csv(columns, runs, [], grids))
    except OSError as error:
        raise InputError(f"cannot write in {folder}: {error.strerror}. Use another --out.") from None
    return result


def _title(table: Table, name: str) -> str:
    return (table.header[table.index(name)] or name) if name.isdecimal() else name


def _other_columns(table: Table, outputs: Sequence[str]) -> list[str]:
    """The columns of numbers, less the run counters. A lone column is the input, whatever it looks like."""
    taken = [table.header[k] for name in outputs for k in table.curve_columns(name)[0] or [table.index(name, outputs)]]
    stems = Counter(name.rpartition("@")[0] for name in table.header)
    curves = [name for name in table.header if "@" in name and stems[name.rpartition("@")[0]] > 1]
    curves = curves if set(curves) & set(taken) else []  # beside a curve, another is an output too
    numeric = [name for name in table.numeric_columns() if name not in (*taken, *curves)]
    if {"stage", "status"} <= set(table.header):  # a study's runs.csv, where only outputs are curves or are ever empty
        gaps = [
            name for k, name in enumerate(table.header) if "@" in name or any(cells[k] == "" for _, cells in table.rows)
        ]
        numeric, taken = [name for name in numeric if name not in (*gaps, "seed")], [*taken, *gaps, "seed"]
    inputs = [name for name in numeric if len(numeric) == 1 or not table.is_row_number(name)]
    table.notes += table.uncomputed_notes([*inputs, *taken])
    categories = [name for name, labels in table.text_columns().items() if len(labels) > 1 and name not in taken]
    categories = [name for name in categories if name.lower() not in _BOOKKEEPING]
    inputs = [name for name in table.header if name in (*inputs, *categories)]
    if categories:
        table.notes.append(catalogue.TAKEN_AS_CATEGORIES(listed=", ".join(categories)))
    if left_out := [name or "(unnamed)" for name in table.titles() if name not in (*inputs, *taken)]:
        table.notes.append(catalogue.COLUMNS_NOT_FITTED(listed=", ".join(left_out)))
    if {"stage", "status"} <= set(table.header):
        table.notes.append(catalogue.TABLE_FROM_A_STUDY(source=table.source, listed=", ".join(inputs)))
    return inputs


def _output_like_notes(names: Sequence[str], X: Array, Y: Array) -> list[Note]:
    """A warning for the columns that the other inputs determine.

    Such a relation can be read either way, so the suspects are tried in turn: those that move with an output, then
    the last columns.
    """
    X, Y = X[:300], Y[:300, varies(Y[:300])]
    left, found = np.flatnonzero(varies(X)).tolist(), list[str]()
    likeness = {k: max((abs(stats.spearmanr(X[:, k], y).statistic) for y in Y.T), default=0) for k in left}
    for k in dict.fromkeys([*(k for k in left[::-1] if likeness[k] > 0.99), *left[:-4:-1]]):
        others = [other for other in left if other != k]
        if others and len(X) >= 10 and PolynomialChaos(degree=5).fit(X[:, others], X[:, k]).q2_ > _DETERMINED_Q2:
            left, found = others, [*found, names[k]]
    return [catalogue.COLUMN_LIKE_AN_OUTPUT(name=name) for name in found]
