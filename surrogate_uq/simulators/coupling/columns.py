"""One column of a table that a solver wrote."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...core import catalogue
from ...core.errors import InputError, require
from ...core.notes import Note, has_code
from ...core.numeric import Array
from ...tables.cells import Row, is_gap, is_value, looks_numeric
from ...tables.dates import Positions
from ...tables.parts import is_clock_title, separate_runs
from ...tables.reading import open_table
from ...tables.table import Dialect, Table
from ...tables.units import same_unit, unit_in
from ..steps import Step, chosen_step

_WORTH_TELLING = ("summary_rows", "odd_rows", "units_row_guessed", "cells_skipped")  # other text is no news here


@dataclass(frozen=True)
class Column:
    values: Array
    along: Positions | None
    unit: str
    notes: list[Note]


def read_column(path: Path, name: str, along: str | None, step: Step | None, dialect: Dialect) -> Column:
    names = [name] if along is None else [name, along]
    table = open_table(path, names, dialect, from_solver=True)
    column, *axis = table.columns(names)
    unit = _checked_unit(table, name, names)
    _leave_out_remarks(table, is_axis=axis == [0])
    rows = _of_one_run(table, axis[0] if axis else None, step)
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


def _of_one_run(table: Table, axis: int | None, step: Step | None) -> list[Row]:
    if step == "all":
        return table.rows
    parts = separate_runs(table, axis)
    if step is None and len(parts) > 1:
        raise InputError(
            f"{table.source} holds {len(parts)} runs or tables with this column; the second starts at row "
            f'{parts[1][0][0]}. Choose one with step = "last", "first" or its number'
            + (', or take them together with step = "all".' if axis is None else ".")
        )
    return parts[chosen_step(len(parts), step or "last", table.source)]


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
