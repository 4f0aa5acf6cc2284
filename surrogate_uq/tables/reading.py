"""Opening tables: users' CSV, TSV, whitespace-separated text and xlsx, and those in solvers' logs and reports."""

import csv
import os
import re
import warnings
from collections.abc import Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

from ..core import catalogue
from ..core.errors import InputError, require
from ..core.files import decode_text, guess_note, read_bytes
from ..core.notes import Note, has_code
from .cells import Row, is_value, looks_numeric, name_key, row_width
from .in_text.lines import COMMENT_MARKS, is_comment, is_rule, vectors_in
from .in_text.restarts import separate_runs
from .in_text.search import Found, find_table
from .table import PLAIN, Dialect, Table
from .units import count_named, is_known_unit
from .whole_file.delimited import header_place, is_units_row, text_rows
from .whole_file.workbook import workbook_rows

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
    *,
    from_solver: bool = False,
    under: str | None = None,
) -> Table:
    """Find the table in a file. ``wanted`` helps to tell the header from a title. 'book.xlsx#Sheet' names a sheet.

    ``levels`` are those of the columns that are categories. In a solver's file, text around and inside the table is to
    be expected. In a user's it is reported, and a line that could be a bad row is an error. ``under`` is the
    heading above the table, in a solver's text.
    """
    require(dialect.decimal in (None, ".", ","), f'decimal must be "." or ","; got {dialect.decimal!r}.')
    file, sheet = Path(path), None
    if not file.exists() and ".xlsx#" in str(path):
        name, _, sheet = str(path).rpartition("#")
        file = Path(name)
    data, source = read_bytes(file, LARGEST_FILE), file.name
    require(
        not data.startswith(b"\xd0\xcf\x11\xe0"),
        f"{source} is an old xls or a protected workbook. Save it as xlsx or CSV.",
    )
    if data.startswith(b"PK\x03\x04"):
        require(under is None, f"{source} is a workbook, whose sheet is named after a #. Remove under.")
        rows, comments = workbook_rows(data, source, wanted, sheet)
        table = _whole_table(rows, "", comments, source, wanted, dialect)
    else:
        text, guessed = decode_text(data, source, dialect.encoding)
        if under is None:
            table = _text_table(_without_false_comments(text, levels or {}), source, wanted, dialect, from_solver)
        else:
            table = _table_under(under, text, source, wanted, dialect)
        if guessed:
            table.encoding_note = guess_note(source, text)
            table.notes.insert(0, table.encoding_note)
    table.expect_levels(levels or {}, wanted)
    table.leave_out_summaries()
    if table.separator == " ":
        _refuse_split_thousands(table, wanted)
    return table


def _table_under(heading: str, text: str, source: str, wanted: Sequence[str], dialect: Dialect) -> Table:
    found = find_table(text, source, wanted, heading)
    table = found and _inner_table(found, source, wanted, dialect, from_solver=True)
    if not table:
        raise InputError(f"{source} has no table with the column '{wanted[0]}' under '{heading}'.")
    return table


def _text_table(text: str, source: str, wanted: Sequence[str], dialect: Dialect, from_solver: bool) -> Table:
    """The whole text, if it is one table; otherwise the table that stands in it."""
    whole, refusal = None, None
    try:
        whole = _whole_table(*text_rows(text, wanted), source, wanted, dialect)
    except csv.Error as error:
        refusal = InputError(f"{source} cannot be read as a table ({error}). Look for an unclosed quote.")
    except InputError as error:
        refusal = error
    named = count_named(whole.header, wanted) if whole else 0
    names = [name for name in wanted if not name.isdecimal()]
    regular = whole is not None and _is_regular(whole, text, from_solver)
    if whole and regular and count_named(whole.header, names) == len(names):
        return whole
    try:
        unclosed_quote = text.count('"') % 2 == 1 and not from_solver
        found = None if unclosed_quote else find_table(text, source, wanted)
    except csv.Error:
        found = None
    except InputError:
        if from_solver:
            raise
        found = None
    inner = found and _inner_table(found, source, wanted, dialect, from_solver)
    if inner:
        inner_named = count_named([alias for own in inner.aliases for alias in own], wanted)
        if whole is None or inner_named > named or (not regular and inner_named >= count_named(whole.header, names)):
            return inner
    if whole is None:
        assert refusal is not None
        raise refusal
    return whole


def _is_regular(table: Table, text: str, from_solver: bool) -> bool:
    """Whether the text holds nothing but this table's titles and rows."""
    wordy = [row for row in table.rows if not any(map(is_value, row[1]))]
    if any(is_rule(unit) for unit in table.units) or not _lack_only_numbers(wordy, table, text):
        return False
    if not from_solver:
        return True
    number = table.rows[0][0]
    first_row = text.split("\n", number)[number - 1]
    has_vectors = bool(vectors_in(first_row)) and '"' not in first_row
    numbered_comment = is_comment(text) and table.header[1:3] == ["0", "1"][: len(table.header) - 1] != []
    return not (has_vectors or numbered_comment or has_code(table.notes, "rows_skipped"))


def _lack_only_numbers(rows: list[Row], table: Table, text: str) -> bool:
    """Whether these rows come before any number, and have all their cells, with nothing in the columns of numbers."""
    if not rows:
        return True
    first_number = next((number for number, cells in table.rows if any(map(looks_numeric, cells))), 0)
    if rows[-1][0] > first_number or table.separator in ("", " "):
        return False
    lines = text.split("\n", rows[-1][0])
    numeric = [table.header.index(title) for title in table.numeric_columns()]
    are_whole = all(lines[number - 1].count(table.separator) == len(table.header) - 1 for number, _ in rows)
    return are_whole and bool(numeric) and all(cells[k] == "" for _, cells in rows for k in numeric)


def _inner_table(found: Found, source: str, wanted: Sequence[str], dialect: Dialect, from_solver: bool) -> Table | None:
    """None if it has no titles to go by; or, in a user's table, if what would be skipped may be data."""
    width = len(found.rows[0][1])
    header, aliases = found.titles.header, found.titles.aliases
    if dialect.names and len(dialect.names) == width and not count_named(header, dialect.names):
        header, aliases = list(dialect.names), [[name] for name in dialect.names]
    elif dialect.names or not (header or (wanted and all(map(str.isdecimal, wanted)))):
        return None
    header = [title or str(k) for k, title in enumerate(header or [""] * width, 1)]
    table = Table(source, header, found.rows, found.separator, dialect.decimal, units=found.titles.units, wanted=wanted)
    table.aliases, table.breaks = aliases, found.breaks
    table.contexts = found.contexts
    table.notes += _doubt_notes(found, source)
    if from_solver:
        return table
    if found.has_remarks:
        return None
    numbers = {number for number, _ in found.rows}
    for line in found.skipped:
        as_wide = len(line.cells) == width and not line.comment
        in_the_flow = line.number - 1 in numbers
        has_values = line.separator != " " and any(line.pattern[1:])
        starts_like_a_row = line.pattern[0] and not line.comment and line.number + 1 in numbers
        if (as_wide and (in_the_flow or any(line.pattern))) or (in_the_flow and (has_values or starts_like_a_row)):
            return None
    parts = separate_runs(table)
    if len(parts) > 1:
        raise InputError(
            f"{source} holds {len(parts)} tables or runs; the second starts at row {parts[1][0][0]}. Give each a file "
            "of its own, or remove the text between them if they are one table."
        )
    if found.skipped:
        table.notes.append(
            catalogue.TEXT_SKIPPED(source=source, count=len(found.skipped), number=found.skipped[0].number)
        )
    return table


def _doubt_notes(found: Found, source: str) -> list[Note]:
    """The first of each kind."""
    read = [doubt.row for doubt in found.doubts if doubt.is_read]
    unread = [doubt.row for doubt in found.doubts if not doubt.is_read]
    notes = []
    if read:
        notes.append(catalogue.MESSAGE_AMONG_ROWS(source=source, row=read[0]))
    if unread:
        notes.append(catalogue.ANOTHER_TABLE_SKIPPED(source=source, row=unread[0]))
    return notes


def _whole_table(
    rows: list[Row], separator: str, comments: list[int], source: str, wanted: Sequence[str], dialect: Dialect
) -> Table:
    """From the rows of a file that is one table, under a title perhaps. ``comments`` are the skipped rows' numbers."""
    rows, place = _with_header(rows, wanted, dialect.names, source)
    header = [re.sub(r"^'(?=[=+\-@])", "", str(cell)) for cell in rows[place][1]]
    table = Table(source, header, rows[place + 1 :], separator, dialect.decimal, wanted=wanted)
    skipped = []
    if inside := [number for number in comments if number > rows[place][0]]:
        skipped.append(f"{len(inside)} comment line(s) inside the table were skipped, from row {inside[0]}.")
    above = [number for number, cells in rows[:place] if sum(map(looks_numeric, cells)) >= max(row_width(header), 2)]
    if above:
        skipped.append(f"row {above[0]} holds numbers but lies above the header, so it was not read.")
    gaps = [before[0] + 1 for before, after in pairwise(rows[place:]) if before[0] and after[0] > before[0] + 1]
    if gaps and row_width(header) == 1:  # in a lone column, an empty cell looks like a blank row
        skipped.append(f"{len(gaps)} gap(s) in the column were skipped, from row {gaps[0]}.")
    table.notes += [Note("rows_skipped", f"{source}: {text}") for text in skipped]
    if rows[place][0]:
        _take_units(table, rows[place - 1][1] if place else [])
    require(table.rows, f"{source} has column names but no rows under them.")
    for number, cells in table.rows:
        require(
            not separator or not any(_holds_rows(cell, separator, len(header)) for cell in cells if "\n" in cell),
            f"{source}, row {number}: a quote is not closed, so the following rows would vanish. Close it.",
        )
        require(
            (row_width(cells) <= len(header) if separator != " " else len(cells) == len(header)) or not separator,
            f"{source}, row {number}: {row_width(cells)} cells under {len(header)} column names. "
            "Each row needs one cell per name; with decimal commas, separate the columns by semicolons.",
        )
        cells.extend([""] * (len(header) - len(cells)))
    return table


def _take_units(table: Table, above: list[Any]) -> None:
    """From the row under the header, which then is no data; or from the row ``above`` it."""
    width, cells = len(table.header), list[Any]()
    if table.rows and row_width(table.rows[0][1]) <= width and is_units_row(table.rows[0][1], table.rows[1:]):
        (number, cells), *table.rows = table.rows
        if not all(map(is_known_unit, cells)):
            table.notes.append(catalogue.UNITS_ROW_GUESSED(source=table.source, number=number))
    elif row_width(above) == width > 1 and all(map(is_known_unit, above)):
        cells = above
    if cells:
        units = [str(cell).strip("[]() ") for cell in [*cells, *[""] * width][:width]]
        table.units = ["" if unit in ("-", "1") else unit for unit in units]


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
        table.notes.append(catalogue.COLUMNS_NOT_READ(source=table.source, left_out=left_out))
    for note in table.notes:
        warnings.warn(note, stacklevel=2)
    frame = pd.DataFrame(table.numbers(names), columns=names)
    frame.attrs["units"] = {name: unit for name in names if (unit := table.unit(name, names))}
    return frame
