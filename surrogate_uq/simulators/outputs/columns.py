"""One column of a table that a solver wrote.

A file may hold the column several times: in the tables of several steps or restarts, or under different headings.
Each of these is a *part*, and the keys ``step`` and ``under`` choose among them.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...core import catalogue
from ...core.errors import InputError, require, unknown
from ...core.files import read_bytes
from ...core.notes import Note
from ...core.numeric import Array
from ...tables.cells import Row, is_gap
from ...tables.dates import Positions
from ...tables.in_text.headings import Context, listed, places_under
from ...tables.in_text.nastran import Section, sections_of
from ...tables.in_text.restarts import is_clock_title, separate_runs
from ...tables.reading import LARGEST_FILE, open_table
from ...tables.table import Dialect, Table
from ...tables.units import same_unit, unit_in
from .padding import without_padding
from .remark_rows import leave_out_remarks
from .steps import Step, chosen_step

# The codes of the warnings that are passed on. The others are no news in a solver's file, such as text around a table.
_WORTH_TELLING = ("summary_rows", "odd_rows", "units_row_guessed", "cells_skipped", "table_chosen")


@dataclass(frozen=True)
class Column:
    """A series of numbers from a solver's file, before it is reduced or made a curve."""

    values: Array  # shape (m,), with NaN for a value that is missing
    along: Positions | None
    unit: str  # as the file states it; empty if it does not
    notes: list[Note]


@dataclass(frozen=True)
class Wanted:
    """A column, and where to look for it."""

    name: str
    along: str | None = None  # the column of its positions
    step: Step | None = None
    under: str | None = None  # some words of its table's heading

    @property
    def names(self) -> list[str]:
        """The column's name, then that of its positions if it has some."""
        if self.along is None:
            return [self.name]
        return [self.name, self.along]


def read_column(path: Path, wanted: Wanted, dialect: Dialect) -> Column:
    """Read a column from a file that is a table, or that has tables among other text."""
    from_nastran = _nastran_column(path, wanted)
    if from_nastran is not None:
        return from_nastran

    table = open_table(path, wanted.names, dialect, from_solver=True, under=wanted.under)
    indices = table.columns(wanted.names)
    column = indices[0]
    axis = None
    if wanted.along is not None:
        axis = indices[1]
    unit = _checked_unit(table, wanted)
    leave_out_remarks(table, first_is_axis=axis == 0)
    rows = _chosen_rows(table, axis, wanted)
    rows = without_padding(table, rows, column, path)
    require(rows, f"{table.source}: column '{table.header[column]}' is empty.")

    values = _values(table, rows, column)
    notes = [note for note in table.notes if note.code in _WORTH_TELLING]
    if axis is None:
        return Column(values, None, unit, notes)
    return Column(values, table.axis(axis, rows), unit, notes)


def _checked_unit(table: Table, wanted: Wanted) -> str:
    """Return the column's unit, from the file or else from the name that the user gave. The two must agree."""
    written = table.unit(wanted.name, wanted.names)
    asked = unit_in(wanted.name)
    if written and asked:
        require(
            same_unit(written, asked),
            f"{table.source}: the column is in {written}, not in {asked}. Name it as the file does; nothing is "
            "converted.",
        )
    return written or asked


def _values(table: Table, rows: list[Row], column: int) -> Array:
    """Return a column's numbers, with NaN in its gaps. If its last value is missing too, it diverged and is refused."""
    may_have_gaps = not table.is_missing(rows[-1], column)
    values = []
    for row in rows:
        _, cells = row
        if may_have_gaps and is_gap(cells[column]):
            values.append(np.nan)
        else:
            values.append(table.number(row, column))
    return np.array(values)


def _chosen_rows(table: Table, axis: int | None, wanted: Wanted) -> list[Row]:
    """Return the rows of the wanted part of a table. ``axis`` is the index of its column of positions."""
    parts = separate_runs(table, axis)
    first_rows = [rows[0] for rows in parts]
    contexts = [table.context_of(row) for row in first_rows]
    starts = [number for number, _ in first_rows]
    # A log's first column is a time, or has only its number for a title.
    is_log = is_clock_title(table.header[0]) or table.header[0].isdecimal()
    chosen = _chosen_parts(contexts, starts, wanted, table.source, table.notes, is_log=is_log)
    return [row for k in chosen for row in parts[k]]


def _chosen_parts(
    contexts: list[Context], starts: list[int], wanted: Wanted, source: str, notes: list[Note], *, is_log: bool
) -> list[int]:
    """Return the indices of the parts to read, given what stands above each and the number of its first row.

    Parts under different headings may be different quantities. The user must then have chosen deliberately, and a
    warning that names the chosen one is added to ``notes``.
    """
    step = wanted.step
    headings_differ = len({context.kind for context in contexts if context.kind}) > 1
    if step == "all":
        is_deliberate = wanted.under is not None
    elif is_log:  # it announces its restarts in different words, so any step is taken as it is meant
        is_deliberate = step is not None
    else:
        is_deliberate = isinstance(step, int)
    if headings_differ and not is_deliberate:
        raise InputError(
            f"{source} has the column '{wanted.name}' under different headings: {listed(contexts)}. Say which with "
            'under = "..."'
        )
    if step == "all":
        return list(range(len(contexts)))
    if step is None and len(contexts) > 1:
        cure = 'Choose one with step = "last", "first" or its number'
        if wanted.along is None:
            cure += ', or take them together with step = "all"'
        raise InputError(
            f"{source} holds {len(contexts)} runs or tables with this column; the second starts at row {starts[1]}. "
            f"{cure}."
        )
    index = chosen_step(len(contexts), step or "last", source)
    if headings_differ:
        notes.append(catalogue.TABLE_CHOSEN(source=source, step=step, heading=contexts[index].heading))
    return [index]


def _nastran_column(path: Path, wanted: Wanted) -> Column | None:
    """Read a column of Nastran's printed output. Return None for another file, or if none of its tables has it."""
    source = path.name
    text = read_bytes(path, LARGEST_FILE).decode("latin-1").replace("\r", "")
    sections = sections_of(text)
    if wanted.under is not None:
        places = places_under([section.context for section in sections], wanted.under)
        sections = [sections[k] for k in places]
    parts = _nastran_parts(sections, wanted, source)
    if not parts:
        if wanted.under is not None and sections and not wanted.name.isdecimal():
            raise _no_such_nastran_column(sections, wanted, source)
        return None

    notes: list[Note] = []
    first_pages = [pages[0] for pages in parts]
    contexts = [page.context for page in first_pages]
    starts = [page.rows[0][0] for page in first_pages]
    chosen = _chosen_parts(contexts, starts, wanted, source, notes, is_log=False)
    pages = [page for k in chosen for page in parts[k]]

    def numbers(name: str) -> Array:
        return np.array([cell.value for page in pages for cell in page.cells(name, source)])

    if wanted.along is None:
        return Column(numbers(wanted.name), None, "", notes)
    return Column(numbers(wanted.name), Positions(numbers(wanted.along)), "", notes)


def _nastran_parts(sections: list[Section], wanted: Wanted, source: str) -> list[list[Section]]:
    """Return the tables that have the wanted columns, each as the list of its pages. A section is one page of one."""
    parts: list[list[Section]] = []
    for section in sections:
        if not all(section.cells(name, source) for name in wanted.names):
            continue
        if parts and section.continues(parts[-1][0]):
            parts[-1].append(section)
        else:
            parts.append([section])
    return parts


def _no_such_nastran_column(sections: list[Section], wanted: Wanted, source: str) -> InputError:
    """Return the error for a column that the tables under the wanted heading lack, with the titles that they have."""
    first = sections[0]
    whole_titles = [" ".join(lines) for section in sections for lines, _ in section.columns]
    last_lines = [lines[-1] for lines, _ in first.columns if lines]
    titles = dict.fromkeys([*whole_titles, *last_lines])
    absent = next(name for name in wanted.names if not first.cells(name, source))
    return InputError(f"{source}, under '{wanted.under}': {unknown('column', absent, titles)}")
