"""The command ``fit``: surrogates from a table of runs alone, with no study file."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy import stats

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
from ..file.run_tables import grid_of, output_columns, runs_in
from ..file.runs_csv import runs_csv
from ..fitting import LEAST_RUNS, fitted_to
from ..opening import require_ours
from ..report import page
from ..results.curves import Axis
from ..results.diagnostics import absence_notes, apparent_weights, summarise_design
from ..results.folder import write_results
from ..results.result import StudyResult

_BOOKKEEPING = {"status", "stage", "reason", "interface", "level"}  # titles of text columns that are no category

# The search for an output among the columns that were taken as inputs. These are rules of thumb.
_DETERMINED_Q2 = 0.97  # a design's inputs do not predict each other nearly so well
_DEGREE = 5  # of the polynomial that predicts one column from the others
_MOVES_WITH_OUTPUT = 0.99  # a rank correlation with an output, beyond which a column is tested
_LAST_COLUMNS = 3  # are tested in any case, since outputs usually come last
_LEAST_ROWS = 10
_MOST_ROWS = 300  # to keep the search quick


def fit(
    path: Path,
    outputs: Sequence[str],
    inputs: Sequence[str],
    candidates: Sequence[str],
    out: Path | None,
    dialect: Dialect,
) -> StudyResult:
    """Fit a surrogate to each of the table's ``outputs``, write the results in ``out``, and return them.

    With no ``inputs``, the table's other columns are taken. With no ``candidates``, the default families are compared.
    """
    folder = out or Path("fit-results")
    _check_folder(folder, path)
    table = open_table(path, [*outputs, *inputs], dialect)
    outputs = [_title(table, name) for name in outputs]
    stated_inputs = [_title(table, name) for name in inputs]
    inputs = stated_inputs or _guess_inputs(table, outputs)
    require(inputs, f"{table.source} has no column of numbers besides the output.")
    columns = Columns(inputs, _category_labels(table, inputs))
    table.expect_levels(columns.levels, inputs)

    runs = runs_in(table, inputs, outputs)
    good = runs[runs.ok]
    grids = {name: grid_of(table, runs, name) for name in outputs if runs.outputs[name].ndim == 2}
    usable = {name: runs.has(name, grids.get(name)) for name in outputs}  # masks of the runs
    fewest = min(int(mask.sum()) for mask in usable.values())
    require(fewest >= LEAST_RUNS, f"{table.source} has {fewest} usable row(s); at least {LEAST_RUNS} are needed.")

    notes = [*table.notes, *unvaried_notes(inputs, good.X)]
    for name in outputs:
        notes += [note.about(name) for note in absence_notes(runs, usable[name], {})]
    if not stated_inputs:
        notes += _output_like_notes(inputs, good.X, np.column_stack(list(good.outputs.values())))

    surrogates = {}
    for name, mask in usable.items():
        own = runs[mask]
        model = AutoSurrogate(candidates=list(candidates) or None)
        training = Runs(own.X, own.outputs[name], stochastic=own.seeded)
        surrogates[name] = fitted_to(model, training, own, name, columns, grids.get(name))

    names = [*inputs, *outputs]
    result = StudyResult(
        title=table.source,
        folder=folder.resolve(),
        runs={"ok": len(good), "failed": len(runs) - len(good), "by_stage": {"table": len(runs)}},
        surrogates=surrogates,
        outputs={name: {} for name in outputs},
        design=summarise_design(columns, runs.X, ~runs.ok, [], apparent_weights(runs).tolist()),
        input_names=list(inputs),
        notes=notes,
        units={name: table.unit(name, names) for name in names},
        axes={name: Axis("position", grid.positions) for name, grid in grids.items()},
    )
    try:
        result = write_results(result, page.render)
        write_atomically(folder / "runs.csv", runs_csv(columns, runs, [], grids))
    except OSError as error:
        raise InputError(f"cannot write in {folder}: {error.strerror}. Use another --out.") from None
    return result


def _check_folder(folder: Path, table_path: Path) -> None:
    """Refuse a folder where the results would overwrite a study's, the table itself, or other files of the user's."""
    require(
        not (folder / FILE).exists(), f"{folder} holds a study's results, which fit would overwrite. Use another --out."
    )
    require(
        table_path.resolve() != (folder / "runs.csv").resolve(),
        f"the results would overwrite {table_path}. Use another --out.",
    )
    require_ours(folder)


def _title(table: Table, name: str) -> str:
    """Return the title of a column that is named by its position, if it has one. Any other name is left as it is."""
    if not name.isdecimal():
        return name
    return table.header[table.index(name)] or name


def _category_labels(table: Table, inputs: Sequence[str]) -> dict[str, list[str]]:
    """Return the labels of each input whose column repeats a few words."""
    text_columns = table.text_columns()
    labels = {}
    for name in inputs:
        title = table.header[table.index(name, inputs)]
        if text_columns.get(title):
            labels[name] = text_columns[title]
    return labels


def _guess_inputs(table: Table, outputs: Sequence[str]) -> list[str]:
    """Return the titles of the columns that look like inputs, and have the table warn of the choices made.

    They are the columns of numbers and of repeated labels, less the outputs and the run counters.
    """
    not_inputs = []  # columns that are left out with no warning
    for name in outputs:
        not_inputs += [table.header[k] for k in output_columns(table, name, outputs)]
    curves = _curve_titles(table)
    if set(curves).isdisjoint(not_inputs):  # only beside a curve is another curve taken for an output
        curves = []
    from_a_study = {"stage", "status"} <= set(table.header)
    if from_a_study:
        not_inputs += [*_outputs_of_a_study(table), "seed"]

    numbers = [title for title in table.numeric_columns() if title not in (*not_inputs, *curves)]
    if len(numbers) != 1:  # a lone column is the input, whatever it looks like
        numbers = [title for title in numbers if not table.is_row_number(title)]
    table.notes += table.uncomputed_notes([*numbers, *not_inputs])
    categories = []
    for title, labels in table.text_columns().items():
        if len(labels) > 1 and title not in not_inputs and title.lower() not in _BOOKKEEPING:
            categories.append(title)
    inputs = [title for title in table.header if title in (*numbers, *categories)]

    if categories:
        table.notes.append(catalogue.TAKEN_AS_CATEGORIES(listed=", ".join(categories)))
    left_out = [title or "(unnamed)" for title in table.titles() if title not in (*inputs, *not_inputs)]
    if left_out:
        table.notes.append(catalogue.COLUMNS_NOT_FITTED(listed=", ".join(left_out)))
    if from_a_study:
        table.notes.append(catalogue.TABLE_FROM_A_STUDY(source=table.source, listed=", ".join(inputs)))
    return inputs


def _curve_titles(table: Table) -> list[str]:
    """Return the titles, such as v@0.5, that share the part before the @ with another."""
    stems = Counter(title.rpartition("@")[0] for title in table.header)
    return [title for title in table.header if "@" in title and stems[title.rpartition("@")[0]] > 1]


def _outputs_of_a_study(table: Table) -> list[str]:
    """Return the titles in a study's runs.csv that cannot be inputs: an input is never a curve, and never empty."""
    titles = []
    for k, title in enumerate(table.header):
        if "@" in title or any(cells[k] == "" for _, cells in table.rows):
            titles.append(title)
    return titles


def _output_like_notes(names: Sequence[str], X: Array, Y: Array) -> list[Note]:
    """Return a warning for each column of ``X``, (n, d), that the others determine, and so may be a further output.

    Such a relation can be read either way, so the likeliest columns are tested first, and one that is found is no
    longer used to predict the rest. ``Y``, (n, m), holds the stated outputs.
    """
    X = X[:_MOST_ROWS]
    Y = Y[:_MOST_ROWS]
    if len(X) < _LEAST_ROWS:
        return []
    Y = Y[:, varies(Y)]
    remaining = np.flatnonzero(varies(X)).tolist()
    from_the_last = remaining[::-1]
    like_an_output = [k for k in from_the_last if _closest_rank_correlation(X[:, k], Y) > _MOVES_WITH_OUTPUT]

    notes = []
    for k in dict.fromkeys([*like_an_output, *from_the_last[:_LAST_COLUMNS]]):
        others = [other for other in remaining if other != k]
        if not others:
            continue
        q2 = PolynomialChaos(degree=_DEGREE).fit(X[:, others], X[:, k]).q2_
        if q2 > _DETERMINED_Q2:
            remaining = others
            notes.append(catalogue.COLUMN_LIKE_AN_OUTPUT(name=names[k]))
    return notes


def _closest_rank_correlation(x: Array, Y: Array) -> float:
    """Return the largest absolute Spearman correlation between ``x`` and a column of ``Y``, or 0 if there is none."""
    return max((abs(stats.spearmanr(x, y).statistic) for y in Y.T), default=0)
