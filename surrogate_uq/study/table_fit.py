"""Surrogates from a table of runs alone, with no study file."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy import stats

from .._files import write_atomically
from .._numeric import Array, varies
from ..analyses.model import unvaried_notes
from ..errors import InputError, require
from ..simulators.store import FILE
from ..surrogates.auto import AutoSurrogate
from ..surrogates.chaos import PolynomialChaos
from ..tables import Dialect, Table, open_table
from .diagnostics import summarise_design
from .opening import require_ours
from .outputs import StudyResult, write_results
from .run_tables import runs_csv, runs_in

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
    X, Y = runs_in(table, inputs, outputs)
    good = np.isfinite(Y).all(axis=1)
    require(good.sum() >= 3, f"{table.source} has {good.sum()} usable row(s); at least 3 are needed.")
    notes = [*table.notes, *unvaried_notes(inputs, X[good])]
    notes += [] if chosen else _output_like_notes(inputs, X[good], Y[good])
    models = {}
    for name, y in zip(outputs, Y.T):
        models[name] = AutoSurrogate(candidates=list(candidates) or None).fit(X[good], y[good])
        models[name].feature_names_in_ = np.array(inputs, dtype=object)
    runs = {"ok": int(good.sum()), "failed": int((~good).sum()), "by_stage": {"table": len(X)}}
    design = summarise_design(list(inputs), X, ~good, [])
    units = {name: table.unit(name, [*inputs, *outputs]) for name in [*inputs, *outputs]}
    result = StudyResult(
        table.source,
        folder.resolve(),
        runs,
        models,
        {name: {} for name in outputs},
        design,
        list(inputs),
        notes,
        "",
        _units=units,
    )
    try:
        write_results(result)
        write_atomically(folder / "runs.csv", runs_csv(inputs, outputs, (X, Y), []))
    except OSError as error:
        raise InputError(f"cannot write in {folder}: {error.strerror}. Use another --out.") from None
    return result


def _title(table: Table, name: str) -> str:
    return (table.header[table.index(name)] or name) if name.isdecimal() else name


def _other_columns(table: Table, outputs: Sequence[str]) -> list[str]:
    """The columns of numbers, less the run counters. A lone column is the input, whatever it looks like."""
    taken = [table.header[k] for k in table.columns(outputs)]
    numeric = [name for name in table.numeric_columns() if name not in taken]
    inputs = [name for name in numeric if len(numeric) == 1 or not table.is_row_number(name)]
    table.notes += table.uncomputed_notes([*inputs, *taken])
    if left_out := [name or "(unnamed)" for name in table.titles() if name not in (*inputs, *taken)]:
        table.notes.append(
            f"These columns are text or row numbers, and are not used: {', '.join(left_out)}. "
            "--input chooses the inputs."
        )
    if {"stage", "status"} <= set(table.header):
        table.notes.append(
            f"{table.source} comes from a study: if some of {', '.join(inputs)} are outputs, use --input."
        )
    return inputs


def _output_like_notes(names: Sequence[str], X: Array, Y: Array) -> list[str]:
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
    return [
        f"Column {name} follows from the other inputs, so it looks like another output. If it is one, choose the "
        "inputs "
        "with --input, or add it with --output."
        for name in found
    ]
