"""One column of a table that a solver wrote."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...core import catalogue
from ...core.errors import InputError, require, unknown
from ...core.files import read_bytes
from ...core.notes import Note, has_code
from ...core.numeric import Array
from ...tables.cells import Row, is_gap, is_value, looks_numeric
from ...tables.dates import Positions
from ...tables.in_text.headings import Context, listed, places_under
from ...tables.in_text.nastran import Section, sections_of
from ...tables.in_text.restarts import is_clock_title, separate_runs
from ...tables.reading import LARGEST_FILE, open_table
from ...tables.table import Dialect, Table
from ...tables.units import same_unit, unit_in
from .steps import Step, chosen_step

# In a solver's file, text around the table is no news.
_WORTH_TELLING = ("summary_rows", "odd_rows", "units_row_guessed", "cells_skipped", "table_chosen")


@dataclass(frozen=True)
class Column:
    values: Array
    along: Positions | None
    unit: str
    notes: list[Note]


@dataclass(frozen=True)
class Wanted:
    """A column, and where to look for it."""

    name: str
    along: str | None = None
    step: Step | None = None
    under: str | None = None

    @property
    def names(self) -> list[str]:
        return [self.name] if self.along is None else [self.name, self.along]


def read_column(path: Path, wanted: Wanted, dialect: Dialect) -> Column:
    printed = _nastran_column(path, wanted)
    if printed is not None:
        return printed
    name = wanted.name
    names = wanted.names
    table = open_table(path, names, dialect, from_solver=True, under=wanted.under)
    column, *axis = table.columns(names)
    unit = _checked_unit(table, name, names)
    _leave_out_remarks(table, is_axis=axis == [0])
    rows = _of_one_run(table, axis[0] if axis else None, wanted)
    rows = _without_padding(table, rows, column, path)
    require(rows, f"{table.source}: column '{table.header[column]}' is empty.")
    # A missing value that the last row has too is a divergence, and is refused.
    may_have_gaps = not table.is_missing(rows[-1], column)
    values = np.array(
        [np.nan if may_have_gaps and is_gap(row[1][column]) else table.number(row, column) for row in rows]
    )
    notes = [note for note in table.notes if note.code in _WORTH_TELLING]
    return Column(values, table.axis(axis[0], rows) if axis else None, unit, notes)


def _checked_unit(table: Table, name: str, names: list[str]) -> str:
    written, asked = table.unit(name, names), unit_in(name)
    require(
        not written or not asked or same_unit(written, asked),
        f"{table.source}: the column is in {written}, not in {asked}. Name it as the file does; nothing is converted.",
    )
    return written or asked


def _leave_out_remarks(table: Table, is_axis: bool) -> None:
    """Lines such as "Elapsed 12.5" or "page 2", which have a word where the rows have a number.

    Among whole numbers that may be names, such as those of nodes, a word is a name too, unless it stands apart.
    """
    worded = [k for k, (_, cells) in enumerate(table.rows) if str(cells[0])[:1].isalpha() and not is_value(cells[0])]
    if not worded:
        return
    numbered = [k for k, (_, cells) in enumerate(table.rows) if looks_numeric(cells[0])]
    if not numbered or sum(k < numbered[-1] for k in worded) >= len(numbered):
        return
    is_spaced = table.separator == " "
    is_timed = is_axis or is_clock_title(table.header[0])
    are_names = not is_timed and all(str(table.rows[k][1][0]).isdecimal() for k in numbered)
    ends_apart = worded[0] > numbered[-1] and table.rows[worded[0]][0] > table.rows[numbered[-1]][0] + 1

    def is_remark(k: int) -> bool:
        if is_spaced and is_timed:
            return k > numbered[0]
        if k > numbered[-1]:
            return is_axis or ends_apart or (is_spaced and not are_names and worded[0] > numbered[-1])
        return is_spaced and table.rows[k + 1][0] in table.breaks

    remarks = [table.rows[k] for k in worded if is_remark(k)]
    number, cells = remarks[0] if remarks else table.rows[worded[0]]
    if remarks:
        table.notes.append(
            catalogue.ROWS_THAT_START_WITH_A_WORD(
                source=table.source, count=len(remarks), number=number, label=cells[0]
            )
        )
        table.leave_out({number for number, _ in remarks})
        table.notes = [note for note in table.notes if note.code != "odd_rows" or f"row {number} (" not in note]
    elif is_spaced and not has_code(table.notes, "odd_rows"):
        table.notes.append(catalogue.ROW_READ_AS_DATA(source=table.source, number=number, label=cells[0]))


def _of_one_run(table: Table, axis: int | None, wanted: Wanted) -> list[Row]:
    parts = separate_runs(table, axis)
    found = [table.context_of(rows[0]) for rows in parts]
    # A log announces its runs in different words, and has tables with no titles. There a step is taken as it is meant.
    is_log = is_clock_title(table.header[0]) or table.header[0].isdecimal()
    places = _chosen(found, [rows[0][0] for rows in parts], wanted, is_log, table.source, table.notes)
    return [row for place in places for row in parts[place]]


def _chosen(
    found: list[Context], starts: list[int], wanted: Wanted, is_log: bool, source: str, notes: list[Note]
) -> list[int]:
    """Which of a file's runs or tables to read, given what stands above each and the row where it ``starts``."""
    step = wanted.step
    are_mixed = len({context.kind for context in found} - {""}) > 1
    if step == "all":
        is_deliberate = wanted.under is not None
    else:
        is_deliberate = isinstance(step, int) or (is_log and step is not None)
    require(
        is_deliberate or not are_mixed,
        f"{source} has the column '{wanted.name}' under different headings: {listed(found)}. Say which with "
        'under = "..."',
    )
    if step == "all":
        return list(range(len(found)))
    if step is None and len(found) > 1:
        raise InputError(
            f"{source} holds {len(found)} runs or tables with this column; the second starts at row "
            f'{starts[1]}. Choose one with step = "last", "first" or its number'
            + (', or take them together with step = "all".' if wanted.along is None else ".")
        )
    place = chosen_step(len(found), step or "last", source)
    if are_mixed:
        notes.append(catalogue.TABLE_CHOSEN(source=source, step=step, heading=found[place].heading))
    return [place]


def _nastran_column(path: Path, wanted: Wanted) -> Column | None:
    """None if the file is not Nastran's, or if the column is in none of its usual tables."""
    source = path.name
    sections = sections_of(read_bytes(path, LARGEST_FILE).decode("latin-1").replace("\r", ""))
    if wanted.under is not None:
        sections = [sections[k] for k in places_under([section.context for section in sections], wanted.under)]
    tables: list[list[Section]] = []
    for section in sections:
        if not all(section.cells(name, source) for name in wanted.names):
            continue
        if not tables or not section.continues(tables[-1][0]):
            tables.append([])
        tables[-1].append(section)
    if not tables:
        if wanted.under is not None and sections and not wanted.name.isdecimal():
            titles = dict.fromkeys(" ".join(stack) for section in sections for stack, _ in section.columns)
            titles |= dict.fromkeys(stack[-1] for stack, _ in sections[0].columns if stack)
            absent = next((name for name in wanted.names if not sections[0].cells(name, source)), wanted.name)
            raise InputError(f"{source}, under '{wanted.under}': {unknown('column', absent, titles)}")
        return None
    notes: list[Note] = []
    found = [table[0].context for table in tables]
    places = _chosen(found, [table[0].rows[0][0] for table in tables], wanted, False, source, notes)
    values, *along = (
        np.array([cell.value for place in places for section in tables[place] for cell in section.cells(name, source)])
        for name in wanted.names
    )
    return Column(values, Positions(along[0]) if along else None, "", notes)


def _without_padding(table: Table, rows: list[Row], column: int, path: Path) -> list[Row]:
    """A column that is written less often, or is shorter than its neighbours, has empty cells or ends in NaN."""
    written = [row for row in rows if row[1][column] != ""]
    if rows[-1][1][column] == "" and table.separator and _is_cut_off(path, table.separator, len(table.header)):
        raise InputError(f"{table.source} is cut short in row {rows[-1][0]}: the solver did not finish it.")
    length = next((k for k, row in enumerate(written) if table.is_missing(row, column)), len(written))
    ends_in_nan = length < len(written) and all(table.is_missing(row, column) for row in written[length:])
    if ends_in_nan and _has_shorter_axis(table, written, column, length):
        written = written[:length]
    if len(written) < len(rows):
        table.notes.append(
            catalogue.PADDED_COLUMN(
                source=table.source, title=table.header[column], count=len(written), total=len(rows)
            )
        )
    return written


def _is_cut_off(path: Path, separator: str, width: int) -> bool:
    """Whether the file ends in the middle of a row."""
    with open(path, "rb") as file:
        file.seek(max(path.stat().st_size - 100_000, 0))
        last_line = file.read().replace(b"\0", b"").replace(b"\r", b"\n").rpartition(b"\n")[2]
    return 0 < len(last_line.split(None if separator == " " else separator.encode())) < width and bool(
        last_line.strip()
    )


def _has_shorter_axis(table: Table, rows: list[Row], column: int, length: int) -> bool:
    """Whether the NaN only pads a second table, which stands beside the first with an axis of its own.

    When a solver diverges, its values turn to NaN but its axis goes on. Here an axis ends with the column, while the
    first one goes on with values beside it.
    """

    def count(other: int) -> int:
        return sum(looks_numeric(cells[other]) for _, cells in rows)

    if length < 2 or sum(count(other) > length for other in range(len(table.header))) < 2:
        return False
    for other in range(column + 1):
        if count(other) != length or not all(looks_numeric(cells[other]) for _, cells in rows[:length]):
            continue
        steps = np.diff([table.number(row, other) for row in rows[:length]])
        units = table.units or [unit_in(title) for title in table.header]
        is_even = length > 2 and np.allclose(steps, steps[0], rtol=1e-2, atol=0)
        like_another = any(
            count(longer) > length and (units[longer] == units[other] != "" or _alike(table, longer, other))
            for longer in range(len(table.header))
        )
        if (
            (np.all(steps > 0) or np.all(steps < 0))
            and other != column
            and (like_another or (is_even and not units[other]))
        ):
            return True
    return False


def _alike(table: Table, first: int, second: int) -> bool:
    """Titles such as Room_z and Door_z, or t1 and t2."""
    endings = [table.header[k].rstrip("0123456789").replace("-", "_").rpartition("_")[2] for k in (first, second)]
    return endings[0] == endings[1] != ""
