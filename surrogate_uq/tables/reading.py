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
from .cells import Row, is_value, looks_numeric, name_key, padded, row_width
from .in_text.lines import COMMENT_MARKS, Line, is_comment, is_rule, vectors_in
from .in_text.restarts import separate_runs
from .in_text.search import Found, find_table
from .table import PLAIN, Dialect, Table
from .units import count_named, is_known_unit, unit_of_cell
from .whole_file.delimited import SEARCHED_ROWS, header_place, is_units_row, text_rows
from .whole_file.workbook import workbook_rows

LARGEST_FILE = 200_000_000
_ZIP = b"PK\x03\x04"  # how an xlsx file starts
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"


def _holds_rows(cell: Any, separator: str, width: int) -> bool:
    """Whether a cell's later lines look like rows of the table, as they do after a quote that is not closed."""
    later = [line.split(separator) for line in cell.split("\n")[1:]]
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
    file = Path(path)
    sheet = None
    if not file.exists() and ".xlsx#" in str(path):
        name, _, sheet = str(path).rpartition("#")
        file = Path(name)
    data = read_bytes(file, LARGEST_FILE)
    source = file.name
    require(
        not data.startswith(_OLD_OFFICE),
        f"{source} is an old xls or a protected workbook. Save it as xlsx or CSV.",
    )
    if data.startswith(_ZIP):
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
    """The table that stands under this heading in a solver's text."""
    found = find_table(text, source, wanted, heading)
    table = found and _inner_table(found, source, wanted, dialect, from_solver=True)
    if not table:
        raise InputError(f"{source} has no table with the column '{wanted[0]}' under '{heading}'.")
    return table


def _text_table(text: str, source: str, wanted: Sequence[str], dialect: Dialect, from_solver: bool) -> Table:
    """The whole text, if it is one table; otherwise the table that stands in it."""
    whole = _as_one_table(text, source, wanted, dialect)
    if isinstance(whole, InputError):
        inner = _among_other_text(text, source, wanted, dialect, from_solver)
        if inner is None:
            raise whole
        return inner
    names = [name for name in wanted if not name.isdecimal()]
    is_regular = _is_regular(whole, text, from_solver)
    if is_regular and count_named(whole.header, names) == len(names):
        return whole
    inner = _among_other_text(text, source, wanted, dialect, from_solver)
    if inner is None:
        return whole
    named_by_inner = count_named([alias for own in inner.aliases for alias in own], wanted)
    names_more = named_by_inner > count_named(whole.header, wanted)
    names_as_many = named_by_inner >= count_named(whole.header, names)
    if names_more or (names_as_many and not is_regular):
        return inner
    return whole


def _as_one_table(text: str, source: str, wanted: Sequence[str], dialect: Dialect) -> Table | InputError:
    """The whole text as one table, or why it is none."""
    try:
        return _whole_table(*text_rows(text, wanted), source, wanted, dialect)
    except csv.Error as error:
        return InputError(f"{source} cannot be read as a table ({error}). Look for an unclosed quote.")
    except InputError as error:
        return error


def _among_other_text(
    text: str, source: str, wanted: Sequence[str], dialect: Dialect, from_solver: bool
) -> Table | None:
    """The table that stands among other text, or None if no usable one is found."""
    has_an_open_quote = text.count('"') % 2 == 1
    if has_an_open_quote and not from_solver:
        return None
    try:
        found = find_table(text, source, wanted)
    except csv.Error:
        return None
    except InputError:
        if from_solver:
            raise
        return None
    if found is None:
        return None
    return _inner_table(found, source, wanted, dialect, from_solver)


def _is_regular(table: Table, text: str, from_solver: bool) -> bool:
    """Whether the text holds nothing but this table's titles and rows."""
    without_values = [row for row in table.rows if not any(map(is_value, row[1]))]
    if any(is_rule(unit) for unit in table.units) or not _lack_only_numbers(without_values, table, text):
        return False
    if not from_solver:
        return True
    number = table.rows[0][0]
    first_row = text.split("\n", number)[number - 1]
    has_vectors = bool(vectors_in(first_row)) and '"' not in first_row
    # As in OpenFOAM's "# Probe 0 1", which is only the first of several lines of titles.
    numbers_its_columns = is_comment(text) and table.header[1:3] in (["0"], ["0", "1"])
    return not (has_vectors or numbers_its_columns or has_code(table.notes, "rows_skipped"))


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
    """What the search has ``found``, as a table.

    It is None if it has no titles to go by; or, in a user's file, if the text that would be skipped may be data.
    """
    width = len(found.rows[0][1])
    header = found.titles.header
    aliases = found.titles.aliases
    if dialect.names:
        if len(dialect.names) != width or count_named(header, dialect.names):
            return None
        header = list(dialect.names)
        aliases = [[name] for name in dialect.names]
    elif not header and not _are_positions(wanted):
        return None
    header = [title or str(k) for k, title in enumerate(header or [""] * width, 1)]
    table = Table(source, header, found.rows, found.separator, dialect.decimal, units=found.titles.units, wanted=wanted)
    table.aliases = aliases
    table.breaks = found.breaks
    table.contexts = found.contexts
    table.notes += _unclear_text_notes(found, source)
    if from_solver:
        return table
    row_numbers = {number for number, _ in found.rows}
    if found.has_remarks or any(_may_be_a_bad_row(line, row_numbers, width) for line in found.skipped):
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


def _are_positions(wanted: Sequence[str]) -> bool:
    """Whether columns are wanted, and all of them by number."""
    return bool(wanted) and all(map(str.isdecimal, wanted))


def _may_be_a_bad_row(line: Line, row_numbers: set[int], width: int) -> bool:
    """Whether a skipped line could be a row of the table with a slip in it, and not other text."""
    follows_a_row = line.number - 1 in row_numbers
    is_as_wide = len(line.cells) == width and not line.comment
    if is_as_wide and (follows_a_row or any(line.pattern)):
        return True
    has_values = line.separator != " " and any(line.pattern[1:])
    starts_like_a_row = line.pattern[0] and not line.comment and line.number + 1 in row_numbers
    return follows_a_row and (has_values or starts_like_a_row)


def _unclear_text_notes(found: Found, source: str) -> list[Note]:
    """Warnings of the first unclear text that was taken for a message, and of the first taken for other titles."""
    read = [unclear.row for unclear in found.unclear if unclear.is_read]
    unread = [unclear.row for unclear in found.unclear if not unclear.is_read]
    notes = []
    if read:
        notes.append(catalogue.MESSAGE_AMONG_ROWS(source=source, row=read[0]))
    if unread:
        notes.append(catalogue.ANOTHER_TABLE_SKIPPED(source=source, row=unread[0]))
    return notes


def _whole_table(
    rows: list[Row], separator: str, comments: list[int], source: str, wanted: Sequence[str], dialect: Dialect
) -> Table:
    """The table that a file's rows make up, perhaps under a title. ``comments`` are the skipped rows' numbers."""
    rows, place = _with_header(rows, wanted, dialect.names, source)
    header_number, titles = rows[place]
    header = [re.sub(r"^'(?=[=+\-@])", "", str(title)) for title in titles]  # without the guard of a spreadsheet
    table = Table(source, header, rows[place + 1 :], separator, dialect.decimal, wanted=wanted)
    table.notes += [Note("rows_skipped", f"{source}: {text}") for text in _skipped_in_words(rows, place, comments)]
    if header_number:  # the header is the file's own
        _take_units(table, rows[place - 1][1] if place else [])
    require(table.rows, f"{source} has column names but no rows under them.")
    for row in table.rows:
        if separator:
            _require_a_whole_row(row, len(header), separator, source)
        row[1].extend([""] * (len(header) - len(row[1])))
    return table


def _skipped_in_words(rows: list[Row], place: int, comments: list[int]) -> list[str]:
    """What is left out of a table whose header is at ``place``, and may have been meant as data."""
    header_number, header = rows[place]
    said = []
    inside = [number for number in comments if number > header_number]
    if inside:
        said.append(f"{len(inside)} comment line(s) inside the table were skipped, from row {inside[0]}.")
    least_numbers = max(row_width(header), 2)
    above = [number for number, cells in rows[:place] if sum(map(looks_numeric, cells)) >= least_numbers]
    if above:
        said.append(f"row {above[0]} holds numbers but lies above the header, so it was not read.")
    numbers = [number for number, _ in rows[place:]]
    gaps = [before + 1 for before, after in pairwise(numbers) if before and after > before + 1]
    if gaps and row_width(header) == 1:  # in a lone column, an empty cell looks like a blank row
        said.append(f"{len(gaps)} gap(s) in the column were skipped, from row {gaps[0]}.")
    return said


def _require_a_whole_row(row: Row, width: int, separator: str, source: str) -> None:
    """Refuse a row of text that has swallowed others, or whose cells do not fit the titles."""
    number, cells = row
    require(
        not any(_holds_rows(cell, separator, width) for cell in cells if "\n" in cell),
        f"{source}, row {number}: a quote is not closed, so the following rows would vanish. Close it.",
    )
    if separator == " ":  # which cannot leave a cell empty
        fits = len(cells) == width
    else:
        fits = row_width(cells) <= width
    require(
        fits,
        f"{source}, row {number}: {row_width(cells)} cells under {width} column names. "
        "Each row needs one cell per name; with decimal commas, separate the columns by semicolons.",
    )


def _take_units(table: Table, above: list[Any]) -> None:
    """Set the table's units from the row under its header, which then is no data; or from the row ``above`` that."""
    width = len(table.header)
    if table.rows and row_width(table.rows[0][1]) <= width and is_units_row(table.rows[0][1], table.rows[1:]):
        number, cells = table.rows.pop(0)
        if not all(map(is_known_unit, cells)):
            table.notes.append(catalogue.UNITS_ROW_GUESSED(source=table.source, number=number))
    elif row_width(above) == width > 1 and all(map(is_known_unit, above)):
        cells = above
    else:
        return
    table.units = [unit_of_cell(cell) for cell in padded(cells, width)]


def _without_false_comments(text: str, levels: Mapping[str, Sequence[Any]]) -> str:
    """The text, with an apostrophe before any level such as #4 that starts a row, which would pass for a comment."""
    for label in (str(label) for own in levels.values() for label in own):
        if label.startswith(COMMENT_MARKS):
            text = re.sub(rf'(?m)^( *"?)(?={re.escape(label)}"?([,;|\s]|$))', r"\1'", text)
    return text


def _with_header(
    rows: list[Row], wanted: Sequence[str], names: Sequence[str] | None, source: str
) -> tuple[list[Row], int]:
    """The rows, and which is the header. A table with none gets a row 0 of ``names``, or of positions."""
    place = header_place(rows, wanted)
    if place is not None and names and any(any(map(looks_numeric, cells)) for _, cells in rows[:place]):
        place = None  # a row of text among the numbers, such as a failed run
    needs_no_header = bool(names) or _are_positions(wanted)
    if place is not None and needs_no_header and row_width(rows[place][1]) < row_width(rows[-1][1]):
        rows = rows[place + 1 :]  # it was only a title
        place = None
    width = max((row_width(cells) for _, cells in rows[place or 0 :][:SEARCHED_ROWS]), default=0)
    if names:
        require(len(names) == width, f"{source} has {width} columns, but {len(names)} names were given for them.")
    if place is None:
        listed = f" with {list(wanted)}" if wanted else ""
        require(
            rows and needs_no_header,
            f"{source} has no row of column names above rows of numbers. Add a header{listed}, "
            'or name the columns in order with columns = ["a", "b"] (--columns a,b on the command line).',
        )
        return [(0, list(names or map(str, range(1, width + 1)))), *rows], 0
    number, titles = rows[place]
    if names:
        _require_same_order(names, titles, source)
    return [*rows[:place], (number, list(names or titles)), *rows[place + 1 :]], place


def _require_same_order(names: Sequence[str], titles: list[Any], source: str) -> None:
    """Refuse names for the columns that contradict the file's own header."""
    keys = [name_key(str(title)) for title in titles]
    for k, name in enumerate(names):
        require(
            name_key(name) not in keys or keys[k : k + 1] == [name_key(name)],
            f"{source}: its header has '{name}' in another place than the names given. Leave them out.",
        )


def _refuse_split_thousands(table: Table, wanted: Sequence[str]) -> None:
    """Refuse a number such as 210 000, which under the title "E MPa" would pass for two cells."""
    columns = {table.find(name, wanted) for name in wanted}
    for k in range(len(table.header) - 1):
        if k not in columns or k + 1 in columns:
            continue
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
    require(names, f"{table.source} has no column of numbers.")
    if not columns:
        table.notes += table.uncomputed_notes(names)
        left_out = [title or "(unnamed)" for title in table.titles() if title not in names]
        if left_out:
            table.notes.append(catalogue.COLUMNS_NOT_READ(source=table.source, left_out=left_out))
    for note in table.notes:
        warnings.warn(note, stacklevel=2)
    frame = pd.DataFrame(table.numbers(names), columns=names)
    units = {name: table.unit(name, names) for name in names}
    frame.attrs["units"] = {name: unit for name, unit in units.items() if unit}
    return frame
