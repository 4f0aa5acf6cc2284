"""Opening users' tables: CSV, TSV, whitespace-separated text and xlsx."""

import csv
import os
import re
import warnings
from collections.abc import Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

from ..core.errors import InputError, require
from ..core.files import decode_text, guess_note, read_bytes
from ..core.notes import Note
from .layout import (
    COMMENT_MARKS,
    Row,
    header_place,
    is_known_unit,
    is_units_row,
    looks_numeric,
    name_key,
    row_width,
    text_rows,
    workbook_rows,
)
from .table import PLAIN, Dialect, Table

LARGEST_FILE = 200_000_000


def _holds_rows(cell: Any, separator: str, width: int) -> bool:
    """Whether a cell's later lines look like rows of the table, as they do after a quote that is not closed."""
    later = [line.split(separator) for line in cell.split("\n")[1:]] if separator else []
    return any(len(cells) >= min(width, 2) and any(map(looks_numeric, cells)) for cells in later)


def open_table(
    path: str | os.PathLike[str],
    wanted: Sequence[str] = (),
    dialect: Dialect = PLAIN,
    levels: Mapping[str, Sequence[Any]] | None = None,
) -> Table:
    """Find the table in a file. ``wanted`` helps to tell the header from a title. 'book.xlsx#Sheet' names a sheet.

    ``levels`` are those of the columns that are categories.
    """
    decimal, guesses = dialect.decimal, []
    require(decimal in (None, ".", ","), f'decimal must be "." or ","; got {decimal!r}.')
    file, sheet = Path(path), None
    if not file.exists() and ".xlsx#" in str(path):
        name, _, sheet = str(path).rpartition("#")
        file = Path(name)
    data, source, notes = read_bytes(file, LARGEST_FILE), file.name, []
    require(
        not data.startswith(b"\xd0\xcf\x11\xe0"),
        f"{source} is an old xls or a protected workbook. Save it as xlsx or CSV.",
    )
    if data.startswith(b"PK\x03\x04"):
        (rows, comments), separator = workbook_rows(data, source, wanted, sheet), ""
    else:
        try:
            text, guessed = decode_text(data, source, dialect.encoding)
            rows, separator, comments = text_rows(_without_false_comments(text, levels or {}), wanted)
            guesses = [guess_note(source, text)] * guessed
            notes += guesses
        except csv.Error as error:
            raise InputError(f"{source} cannot be read as a table ({error}). Look for an unclosed quote.") from None
    rows, place = _with_header(rows, wanted, dialect.names, source)
    if inside := [number for number in comments if number > rows[place][0]]:
        notes.append(
            Note(
                "rows_skipped",
                f"{source}: {len(inside)} comment line(s) inside the table were skipped, from row {inside[0]}.",
            )
        )
    header = [re.sub(r"^'(?=[=+\-@])", "", str(cell)) for cell in rows[place][1]]
    above = [number for number, cells in rows[:place] if sum(map(looks_numeric, cells)) >= max(row_width(header), 2)]
    if above:
        notes.append(
            Note(
                "rows_skipped", f"{source}: row {above[0]} holds numbers but lies above the header, so it was not read."
            )
        )
    body, units = rows[place + 1 :], list[str]()
    if body and rows[place][0] and row_width(body[0][1]) <= len(header) and is_units_row(body[0][1], body[1:]):
        (number, cells), *body = body
        units = [str(cell).strip("[]() ") for cell in [*cells, *[""] * len(header)][: len(header)]]
        units = ["" if unit in ("-", "1") else unit for unit in units]
        if not all(map(is_known_unit, cells)):
            notes.append(
                Note(
                    "units_row_guessed",
                    f"{source}: row {number} holds no numbers, and was taken for the columns' units.",
                )
            )
    require(body, f"{source} has column names but no rows under them.")
    gaps = [before[0] + 1 for before, after in pairwise(rows[place:]) if before[0] and after[0] > before[0] + 1]
    if gaps and row_width(header) == 1:  # in a lone column, an empty cell looks like a blank row
        notes.append(
            Note("rows_skipped", f"{source}: {len(gaps)} gap(s) in the column were skipped, from row {gaps[0]}.")
        )
    for number, cells in body:
        require(
            not any(_holds_rows(cell, separator, len(header)) for cell in cells),
            f"{source}, row {number}: a quote is not closed, so the following rows would vanish. Close it.",
        )
        require(
            (row_width(cells) <= len(header) if separator != " " else len(cells) == len(header)) or not separator,
            f"{source}, row {number}: {row_width(cells)} cells under {len(header)} column names. "
            "Each row needs one cell per name; with decimal commas, separate the columns by semicolons.",
        )
        cells.extend([""] * (len(header) - len(cells)))
    table = Table(source, header, body, separator, decimal, notes, units, "".join(guesses), wanted)
    table.expect_levels(levels or {}, wanted)
    if separator == " ":
        _refuse_split_thousands(table, wanted)
    return table


def _without_false_comments(text: str, levels: Mapping[str, Sequence[Any]]) -> str:
    """A row may start with a level such as #4, which then gets the guard that marks a cell as text."""
    for label in (str(label) for own in levels.values() for label in own):
        if label.startswith(COMMENT_MARKS):
            text = re.sub(rf'(?m)^( *"?)(?={re.escape(label)}"?([,;|\s]|$))', r"\1'", text)
    return text


def _with_header(
    rows: list[Row], wanted: Sequence[str], names: Sequence[str] | None, source: str
) -> tuple[list[Row], int]:
    """The rows, and which is the header. A table with none gets a row 0 of ``names``, or of positions."""
    place = header_place(rows, wanted)
    if place is not None and any(any(map(looks_numeric, cells)) for _, cells in rows[:place]) and names:
        place = None  # a row of text among the numbers, such as a failed run
    if (
        place is not None
        and rows
        and row_width(rows[place][1]) < row_width(rows[-1][1])
        and (names or all(map(str.isdecimal, wanted or "x")))
    ):
        rows, place = rows[place + 1 :], None  # only a title
    width = max((row_width(cells) for _, cells in rows[place or 0 :][:200]), default=0)
    if names:
        require(len(names) == width, f"{source} has {width} columns, but {len(names)} names were given for them.")
        titles = [] if place is None else [name_key(str(cell)) for cell in rows[place][1]]
        for k, name in enumerate(map(name_key, names)):
            require(
                name not in titles or titles[k : k + 1] == [name],
                f"{source}: its header has '{names[k]}' in another place than the names given. Leave them out.",
            )
    if place is None:
        require(
            rows and (names or (wanted and all(map(str.isdecimal, wanted)))),
            f"{source} has no row of column names above rows of numbers. Add a "
            f"header{f' with {list(wanted)}' if wanted else ''}, "
            'or name the columns in order with columns = ["a", "b"] (--columns a,b on the command line).',
        )
        return [(0, list(names or map(str, range(1, width + 1)))), *rows], 0
    return [*rows[:place], (rows[place][0], list(names or rows[place][1])), *rows[place + 1 :]], place


def _refuse_split_thousands(table: Table, wanted: Sequence[str]) -> None:
    """Under the title "E MPa", 210 000 would be two cells."""
    columns = {table.find(name, wanted) for name in wanted}
    for k in (k for k in range(len(table.header) - 1) if k in columns and k + 1 not in columns):
        for row in table.rows:
            require(
                not re.fullmatch(r"-?\d{1,3} 0\d\d([.,]\d*)?", " ".join(row[1][k : k + 2])),
                f"{table.place(row, k)}: spaces seem to separate both columns and thousands. Use tabs or semicolons.",
            )


def read_table(
    path: str | os.PathLike[str],
    columns: Sequence[str] | None = None,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    names: Sequence[str] | None = None,
) -> Any:
    """The named columns, or all the numeric ones, as a pandas DataFrame.

    ``decimal`` settles numbers like ``1,234``, ``encoding`` is the file's, and ``names`` names its columns in order.
    The frame's ``attrs["units"]`` holds the units that the table gives.

    Parameters
    ----------
    path : str or path
    columns : list of str, optional
    decimal : "." or ",", optional
    encoding : str, optional
    names : list of str, optional

    Returns
    -------
    pandas.DataFrame

    Examples
    --------
    >>> np.savetxt("tests.csv", [["1,5", "2"], ["2,5", "3"]], "%s", ";", header="load;width", comments="")
    >>> uq.read_table("tests.csv")["load"].tolist()
    [1.5, 2.5]
    """
    import pandas as pd

    table = open_table(path, columns or (), Dialect(decimal, encoding, names))
    names = list(columns or table.numeric_columns())
    table.notes += [] if columns else table.uncomputed_notes(names)
    require(names, f"{table.source} has no column of numbers.")
    if not columns and (left_out := [title or "(unnamed)" for title in table.titles() if title not in names]):
        table.notes.append(
            Note(
                "columns_left_out",
                f"{table.source}: these columns are text or have no name, and were not read: {left_out}.",
            )
        )
    for note in table.notes:
        warnings.warn(note, stacklevel=2)
    frame = pd.DataFrame(table.numbers(names), columns=names)
    frame.attrs["units"] = {name: unit for name in names if (unit := table.unit(name, names))}
    return frame
