"""Telling the padding of a short column from the signs of a run that went wrong.

A column that is written less often than its neighbours has empty cells, and one that is shorter may end in NaN. But a
file that was cut short ends in empty cells too, and a solver that diverges writes NaN.
"""

from pathlib import Path

import numpy as np

from ...core import catalogue
from ...core.errors import InputError
from ...tables.cells import Row, looks_numeric
from ...tables.table import Table
from ...tables.units import unit_in

_TAIL_BYTES = 100_000  # of a file, in which its last line is looked for
_EVEN_STEPS = 1e-2  # the share by which the steps of an even axis may differ, since it is printed with few digits


def without_padding(table: Table, rows: list[Row], column: int, path: Path) -> list[Row]:
    """Return the rows in which a column is not mere padding. ``path`` is the table's file."""
    last_number, last_cells = rows[-1]
    if last_cells[column] == "" and table.separator and _is_cut_off(path, table.separator, len(table.header)):
        raise InputError(f"{table.source} is cut short in row {last_number}: the solver did not finish it.")
    written = [row for row in rows if row[1][column] != ""]
    missing = [table.is_missing(row, column) for row in written]
    if any(missing):
        length = missing.index(True)
        if all(missing[length:]) and _has_shorter_axis(table, written, column, length):
            written = written[:length]
    if len(written) < len(rows):
        title = table.header[column]
        table.notes.append(
            catalogue.PADDED_COLUMN(source=table.source, title=title, count=len(written), total=len(rows))
        )
    return written


def _is_cut_off(path: Path, separator: str, width: int) -> bool:
    """Return whether a file ends in the middle of a row, which should have ``width`` cells."""
    with open(path, "rb") as file:
        file.seek(max(path.stat().st_size - _TAIL_BYTES, 0))
        tail = file.read()
    tail = tail.replace(b"\0", b"")  # so that UTF-16 reads as ASCII
    _, _, last_line = tail.replace(b"\r", b"\n").rpartition(b"\n")
    if not last_line.strip():
        return False
    if separator == " ":
        cells = last_line.split()
    else:
        cells = last_line.split(separator.encode())
    return len(cells) < width


def _has_shorter_axis(table: Table, rows: list[Row], column: int, length: int) -> bool:
    """Return whether a column that turns to NaN after ``length`` rows has an axis to its left that ends there too.

    The NaN then only pads a second table, which stands beside a longer one. When a solver diverges, its values turn to
    NaN but its axis goes on.
    """
    if length < 2:
        return False
    counts = [_count_numbers(rows, k) for k in range(len(table.header))]
    longer = [k for k, count in enumerate(counts) if count > length]
    if len(longer) < 2:  # a longer table would have an axis and some values
        return False
    head = rows[:length]
    for other in range(column):
        ends_there_too = counts[other] == length and _count_numbers(head, other) == length
        if ends_there_too and _looks_like_axis(table, head, other, longer):
            return True
    return False


def _count_numbers(rows: list[Row], column: int) -> int:
    return sum(looks_numeric(cells[column]) for _, cells in rows)


def _looks_like_axis(table: Table, rows: list[Row], column: int, longer: list[int]) -> bool:
    """Return whether a column runs one way, and either resembles one of the ``longer`` columns or is a plain count."""
    steps = np.diff([table.number(row, column) for row in rows])
    if not (np.all(steps > 0) or np.all(steps < 0)):
        return False
    units = table.units or [unit_in(title) for title in table.header]
    unit = units[column]
    if unit and any(units[k] == unit for k in longer):
        return True
    ending = _ending(table.header[column])
    if ending and any(_ending(table.header[k]) == ending for k in longer):
        return True
    is_even = len(rows) > 2 and np.allclose(steps, steps[0], rtol=_EVEN_STEPS, atol=0)
    return is_even and not unit


def _ending(title: str) -> str:
    """Return the last word of a title without its number, which Room_z and Door_z share, as do t1 and t2."""
    return title.rstrip("0123456789").replace("-", "_").rpartition("_")[2]
