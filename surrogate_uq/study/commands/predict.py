"""The command ``predict``: a finished study's surrogates at the points of a table, with intervals."""

import warnings
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...core import catalogue
from ...core.errors import SurrogateWarning, require
from ...core.notes import Note
from ...core.numbers import parse_number
from ...core.numeric import Array, require_fraction
from ...inputs.columns import Columns
from ...surrogates.field.estimator import FieldSurrogate
from ...surrogates.saving import load
from ...tables.reading import open_table
from ...tables.table import Dialect, Table
from ...tables.writing import csv_text
from ..file.run_tables import free_name, inputs_to_read, with_absent_inputs
from ..file.runs_csv import curve_titles
from ..results.folder import load_results, stale_notes

Column = tuple[str, Array]  # a title, and a value for each point


class _Points(NamedTuple):
    """The points of the user's table, completed with the inputs that it leaves out."""

    present: list[str]  # the inputs that the table gives
    cases: list[Array]  # each (n, d): the points, once for each combination of the levels of the absent categories


def predict(folder: Path, points: Path, level: float, dialect: Dialect) -> tuple[str, list[Note]]:
    """Return CSV text with the predictions at each row of the table ``points``, and the warnings.

    ``level`` is the probability that an interval holds the output.
    """
    require_fraction("level", level)
    require(
        (folder / "results.json").is_file(),
        f"{folder} holds no results.json. Give the results folder of a finished study.",
    )
    results = load_results(folder)
    input_names = list(results["inputs"])
    models = {name: load(folder / output["surrogates"]["file"]) for name, output in results["outputs"].items()}
    first = _scalar_part(next(iter(models.values())))  # all the surrogates have the same inputs

    table = open_table(points, input_names, dialect, first.columns_.levels)
    given = _read_points(table, first, input_names)
    table.compare_units({name: results["inputs"][name].get("unit", "") for name in given.present})
    notes = [*stale_notes(folder), *table.notes]

    X = given.cases[0]
    columns = _input_columns(given, first, input_names)
    extrapolated = np.zeros(len(X), bool)
    for name, model in models.items():
        columns += _output_columns(name, model, given.cases, level, [*input_names, *models])
        extrapolated |= _scalar_part(model).trained_.far_outside(first.columns_.one_hot(X))
        notes += [note.about(name) for note in _warnings_of(model)]
    if extrapolated.any():
        first_row, _ = table.rows[int(extrapolated.argmax())]
        notes.append(catalogue.POINTS_FAR_OUTSIDE(count=extrapolated.sum(), row=first_row))

    header = [title for title, _ in columns]
    values = [cells for _, cells in columns]
    for title, cells in [("extrapolated", extrapolated.astype(int)), *_other_columns(table, given.present)]:
        header.append(free_name(title, header))
        values.append(cells)
    return csv_text(header, zip(*values)), notes


def _scalar_part(model: Any) -> Any:
    """Return a number's surrogate itself, or a curve's surrogate of its first mode, which has the same runs."""
    if isinstance(model, FieldSurrogate):
        return model.estimators_[0]
    return model


def _warnings_of(model: Any) -> list[Note]:
    """Return the warnings that a surrogate got when it was fitted."""
    if isinstance(model, FieldSurrogate):
        return list(model.warnings)
    return list(model.trained_.warnings)


def _read_points(table: Table, model: Any, names: list[str]) -> _Points:
    """Return the table's points. It may leave out a study's constants, or the categories that ``fit`` found."""
    if model.inputs:  # the surrogate is a study's, and knows the laws
        present = inputs_to_read(table, model.inputs, [])
        return _Points(present, [with_absent_inputs(table.numbers(present), present, model.inputs)])
    present = [name for name in names if name not in model.columns_.levels or table.find(name, names) is not None]
    return _Points(present, _at_every_level(table, present, model.columns_, names))


def _at_every_level(table: Table, present: list[str], columns: Columns, names: list[str]) -> list[Array]:
    """Return the points once for each combination of the levels of the categories that the table leaves out.

    ``fit`` takes any column of repeated text as a category, which the user may never have meant as an input.
    """
    given = dict(zip(present, table.numbers(present).T))
    absent = [name for name in names if name not in present]
    if absent:
        table.notes.append(catalogue.LEVELS_AVERAGED(source=table.source, listed=", ".join(absent)))
    indices = [range(len(columns.levels[name])) for name in absent]
    cases = []
    for combination in product(*indices):
        values = given | dict(zip(absent, combination))
        in_order = [values[name] for name in names]
        cases.append(np.column_stack(np.broadcast_arrays(*in_order)))
    return cases


def _input_columns(given: _Points, model: Any, names: list[str]) -> list[Column]:
    """Return the inputs' columns, with categories as their labels, and without those that are averaged over."""
    X = given.cases[0]
    if model.names:
        by_name = dict(zip(names, model.columns_.labelled(X).values()))
    else:
        by_name = dict(zip(names, X.T))
    if len(given.cases) > 1:
        return [(name, by_name[name]) for name in given.present]
    return list(by_name.items())


def _output_columns(name: str, model: Any, cases: list[Array], level: float, taken: list[str]) -> list[Column]:
    """Return the columns of one output: its mean over the cases, and an interval that spans those of them all.

    A curve has these at each position, and also for its end if that varies. The titles avoid those in ``taken``.
    """
    means = []
    lows = []
    highs = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SurrogateWarning)  # the caller warns once, and names a row
        for X in cases:
            means.append(model.predict(X))
            low, high = model.predict_interval(X, level)
            lows.append(low)
            highs.append(high)
    figures = [
        (name, np.mean(means, axis=0)),
        (free_name(f"{name}_low", taken), np.min(lows, axis=0)),
        (free_name(f"{name}_high", taken), np.max(highs, axis=0)),
    ]
    if not isinstance(model, FieldSurrogate):
        return figures

    columns: list[Column] = []
    for title, values in figures:
        columns += zip(curve_titles(title, model.along_), values.T)
    if model.modes_.own_end:
        titles = [free_name(f"{name}_end{side}", taken) for side in ("", "_low", "_high")]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SurrogateWarning)
            columns += zip(titles, model.predict_end(cases[0], level))
    return columns


def _other_columns(table: Table, inputs: list[str]) -> list[Column]:
    """Return the table's columns that are no input, such as a case's name, as they were written."""
    used = table.columns(inputs)
    columns = []
    for k, title in enumerate(table.header):
        cells = [row[k] for _, row in table.rows]
        if k not in used and any(cell != "" for cell in cells):
            columns.append((title or f"column {k + 1}", np.array(list(map(_as_written, cells)), object)))
    return columns


def _as_written(cell: Any) -> Any:
    """Return a cell to copy. A number with a sign becomes a float, since as text it would be guarded like a formula."""
    if isinstance(cell, str) and cell.startswith(("-", "+")):
        number = parse_number(cell)
        if number is not None:
            return number
    return cell
