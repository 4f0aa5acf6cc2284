"""The one reader and writer of users' tables: CSV, TSV, whitespace-separated text and xlsx."""

import csv
import io
import os
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from ._files import decode_text, guess_note, read_bytes
from ._numbers import parse_number
from ._numeric import Array
from ._table_layout import (
    UNIT,
    Row,
    Uncomputed,
    header_place,
    is_known_unit,
    is_missing,
    is_units_row,
    looks_numeric,
    name_key,
    plain_number,
    row_width,
    text_rows,
    unit_in,
    workbook_rows,
)
from .errors import InputError, located, require, unknown

LARGEST_FILE = 200_000_000
_RECALCULATE = "Open the workbook in a spreadsheet program and save it again, or export it as CSV."
_COUNTER = re.compile(
    r"(run|eval|sample|case|job|row|sim)([ _]?(id|no|number))?|id|index|no|n°|#|numéro|essai|unnamed: 0"
)
_THOUSANDS = {mark: re.compile(rf"[+-]?[1-9][0-9]{{0,2}}(\{mark}[0-9]{{3}})+") for mark in ",."}


def _marks(text: str) -> tuple[str | None, bool]:
    """The decimal mark that a cell implies, and whether that mark could instead separate thousands."""
    present = [mark for mark in ",." if mark in text]
    if len(present) != 1:
        return (max(present, key=text.rfind) if present else None), False
    if text.count(present[0]) > 1:
        return None, False
    return present[0], bool(_THOUSANDS[present[0]].fullmatch(text))


def _certain_mark(cell: Any) -> str | None:
    if not isinstance(cell, str) or not ("," in cell or "." in cell):
        return None
    text = plain_number(cell.lstrip("<>=≤≥"))
    for grouping, decimal in (".,", ",."):
        if text.count(grouping) > 1 and _THOUSANDS[grouping].fullmatch(text):
            return decimal
    mark, doubtful = _marks(text)
    return mark if mark and not doubtful and looks_numeric(text) else None


@dataclass(frozen=True)
class Dialect:
    """What a user may state about a table. ``names`` are its columns' names, in order."""

    decimal: str | None = None
    encoding: str | None = None
    names: Sequence[str] | None = None


PLAIN = Dialect()


@dataclass
class Table:
    """Cells are converted only when their column is asked for, so other columns may hold anything."""

    source: str
    header: list[str]
    rows: list[Row]
    separator: str
    decimal: str | None = None
    notes: list[str] = field(default_factory=list)
    units: list[str] = field(default_factory=list)  # from a row under the header
    encoding_note: str = ""

    def find(self, name: str, others: Sequence[str] = ()) -> int | None:
        """By exact name, then ignoring case, then ignoring a unit in brackets, then by position from 1.

        ``others`` keep their own columns.
        """
        for simplify in (str, name_key, lambda title: name_key(UNIT.sub("", title))):
            hits = [k for k, title in enumerate(self.header) if simplify(title) == simplify(name)]
            hits = [k for k in hits if self.header[k] == name or self.header[k] not in others]
            require(
                len(hits) < 2, f"{self.source}: columns {[k + 1 for k in hits]} all match '{name}'. Rename all but one."
            )
            if hits:
                return hits[0]
        return int(name) - 1 if name.isdecimal() and 1 <= int(name) <= len(self.header) else None

    def index(self, name: str, others: Sequence[str] = ()) -> int:
        found = self.find(name, others)
        if found is None:
            raise InputError(
                f"{self.source}: {unknown('column', name, filter(None, self.header))} {self.encoding_note}".strip()
            )
        return found

    def columns(self, names: Sequence[str]) -> list[int]:
        columns = [self.index(name, names) for name in names]
        require(len(set(columns)) == len(columns), f"{self.source}: two of {list(names)} match the same column.")
        return columns

    def unit(self, name: str, others: Sequence[str] = ()) -> str:
        column = self.index(name, others)
        return unit_in(self.header[column].removeprefix(name)) or (self.units[column] if self.units else "")

    def compare_units(self, units: Mapping[str, str]) -> None:
        """Note the columns whose title gives another unit than the study's. Nothing is converted."""
        for name, unit in units.items():
            written, expected = self.unit(name, list(units)), unit or unit_in(name)
            if written and expected and name_key(written) != name_key(expected):
                self.notes.append(
                    f"{self.source}: column {name} is in {written}, but the study's unit is {expected}. "
                    "Nothing was converted."
                )

    def titles(self) -> list[str]:
        """The titles of the columns that hold any value."""
        return [
            t
            for k, t in enumerate(self.header)
            if any(c[k] != "" and not isinstance(c[k], Uncomputed) for _, c in self.rows)
        ]

    def is_row_number(self, name: str) -> bool:
        """By its title, or by its values: whole, never repeated, and rising mostly by one or filling 1 to n."""
        if _COUNTER.fullmatch(name_key(name)):
            return True
        column = self.index(name)
        counts = np.array([parse_number(str(cells[column])) for _, cells in self.rows], dtype=float)
        if len(counts) < 3 or not np.all(counts % 1 == 0):
            return False
        steps = np.diff(counts)
        rising = np.all(steps > 0) and np.mean(steps == 1) >= 0.5
        return bool(rising or (len(counts) >= 8 and counts.min() in (0, 1) and np.all(np.diff(np.sort(counts)) == 1)))

    def uncomputed_notes(self, used: Sequence[str]) -> list[str]:
        lost = [
            t
            for k, t in enumerate(self.header)
            if t not in used and any(isinstance(c[k], Uncomputed) for _, c in self.rows)
        ]
        return [
            f"{self.source}: column '{title}' holds formulas with no saved value, and is not used. {_RECALCULATE}"
            for title in lost
        ]

    def numeric_columns(self) -> list[str]:
        """The named columns in which most cells are numbers."""
        filled = [[cells[k] for _, cells in self.rows[:500] if cells[k] != ""] for k in range(len(self.header))]
        return [t for t, cells in zip(self.header, filled) if t and 2 * sum(map(looks_numeric, cells)) > len(cells)]

    def numbers(self, names: Sequence[str]) -> Array:
        """Shape (rows, names). An empty or unreadable cell is an error."""
        columns = self.columns(names)
        return np.array([[self.number(row, k) for k in columns] for row in self.rows]).reshape(-1, len(names))

    def bounds(self, name: str) -> tuple[Array, Array]:
        """A column of measurements as lower and upper bounds, which differ for a censored one such as >9 or <0.5."""
        column, pairs = self.index(name), []
        for number, cells in self.rows:
            cell = cells[column]
            sign = re.match(r"[<>]=?|[≤≥]", cell) if isinstance(cell, str) else None
            value = self.number((number, [cell[sign.end() :].strip() if sign else cell] * len(cells)), column)
            pairs.append((value, value) if not sign else (value, np.inf) if cell[0] in ">≥" else (-np.inf, value))
        low, high = np.array(pairs).T
        return low, high

    def is_missing(self, row: Row, column: int) -> bool:
        return is_missing(row[1][column])

    @cached_property
    def _decimal_marks(self) -> list[set[str]]:
        """For each column, the marks that one of its cells shows beyond doubt to be decimal."""
        columns = ({cells[k] for _, cells in self.rows} for k in range(len(self.header)))
        return [{mark for cell in column if (mark := _certain_mark(cell))} for column in columns]

    def _marks_shown(self, column: int) -> set[str]:
        """A column's own cells come first. Between commas, a comma in another column is more likely a list's."""
        own = self._decimal_marks[column]
        return own if own or self.separator == "," else set().union(*self._decimal_marks)

    def place(self, row: Row, column: int) -> str:
        return f"{self.source}, row {row[0]}, column '{self.header[column]}'"

    def number(self, row: Row, column: int) -> float:
        cell = row[1][column]
        if isinstance(cell, int | float):
            return float(cell)
        if self.separator == "," and not self.decimal and (quick := parse_number(cell)) is not None:
            return quick
        with located(self.place(row, column)):
            require(not isinstance(cell, Uncomputed), f"its formula has no saved value. {_RECALCULATE}")
            require(
                cell != "",
                "the cell is empty. Fill it in or remove the row; give columns of unequal length a file each.",
            )
            value = parse_number(self._with_point(plain_number(cell), column))
            require(value is not None, f"'{cell[:60]}' is not a finite number. Correct it, or remove the row.")
        return value  # type: ignore[return-value]

    def _with_point(self, text: str, column: int) -> str:
        mark, doubtful = _marks(text)
        if doubtful and self.decimal is None:
            # Alone, 1.234 is plain text's usual number, but 1,234 is one or a thousand.
            shown = self._marks_shown(column)
            settled = shown == {mark} or (mark == "." and "," not in shown)
            require(
                settled,
                f"'{text}' is ambiguous: '{mark}' could be the decimal mark or separate thousands. State the decimal "
                'mark with decimal = "," or "." (--decimal on the command line).',
            )
        decimal = self.decimal or mark or ("," if "." in text else ".")
        whole, *fraction = text.split(decimal, 1)
        grouping = "." if decimal == "," else ","
        if grouping in whole:
            if not _THOUSANDS[grouping].fullmatch(whole):
                return ""
            whole = whole.replace(grouping, "")
        return ".".join([whole, *fraction])

    def rounding(self, row: Row, column: int) -> float:
        """Half a unit of the last digit written in a cell."""
        cell = row[1][column]
        text = self._with_point(plain_number(cell), column) if isinstance(cell, str) else repr(cell).removesuffix(".0")
        mantissa, _, exponent = text.lower().replace("d", "e").partition("e")
        digits = (
            -len(mantissa.partition(".")[2]) if "." in mantissa else len(mantissa) - len(mantissa.rstrip("0") or "0")
        )
        return 0.5 * 10.0 ** min(digits + int(exponent or 0), 300)


def _holds_rows(cell: Any, separator: str, width: int) -> bool:
    """Whether a cell's later lines look like rows of the table, as they do after a quote that is not closed."""
    later = [line.split(separator) for line in cell.split("\n")[1:]] if separator else []
    return any(len(cells) >= min(width, 2) and any(map(looks_numeric, cells)) for cells in later)


def open_table(path: str | os.PathLike[str], wanted: Sequence[str] = (), dialect: Dialect = PLAIN) -> Table:
    """Find the table in a file. ``wanted`` helps to tell the header from a title. 'book.xlsx#Sheet' names a sheet."""
    decimal, guess = dialect.decimal, ""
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
            rows, separator, comments = text_rows(text, wanted)
            guess = guess_note(source, text) if guessed else ""
            notes += [guess] * guessed
        except csv.Error as error:
            raise InputError(f"{source} cannot be read as a table ({error}). Look for an unclosed quote.") from None
    rows, place = _with_header(rows, wanted, dialect.names, source)
    if inside := [number for number in comments if number > rows[place][0]]:
        notes.append(f"{source}: {len(inside)} comment line(s) inside the table were skipped, from row {inside[0]}.")
    header = [re.sub(r"^'(?=[=+\-@])", "", str(cell)) for cell in rows[place][1]]
    above = [number for number, cells in rows[:place] if sum(map(looks_numeric, cells)) >= max(row_width(header), 2)]
    if above:
        notes.append(f"{source}: row {above[0]} holds numbers but lies above the header, so it was not read.")
    body, units = rows[place + 1 :], list[str]()
    if body and rows[place][0] and row_width(body[0][1]) <= len(header) and is_units_row(body[0][1], body[1:]):
        (number, cells), *body = body
        units = [str(cell).strip("[]() ") for cell in [*cells, *[""] * len(header)][: len(header)]]
        units = ["" if unit in ("-", "1") else unit for unit in units]
        if not all(map(is_known_unit, cells)):
            notes.append(f"{source}: row {number} holds no numbers, and was taken for the columns' units.")
    require(body, f"{source} has column names but no rows under them.")
    gaps = [before[0] + 1 for before, after in pairwise(rows[place:]) if before[0] and after[0] > before[0] + 1]
    if gaps and row_width(header) == 1:  # in a lone column, an empty cell looks like a blank row
        notes.append(f"{source}: {len(gaps)} gap(s) in the column were skipped, from row {gaps[0]}.")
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
    table = Table(source, header, body, separator, decimal, notes, units, guess)
    if separator == " ":
        _refuse_split_thousands(table, wanted)
    return table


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
    """
    import pandas as pd

    table = open_table(path, columns or (), Dialect(decimal, encoding, names))
    names = list(columns or table.numeric_columns())
    table.notes += [] if columns else table.uncomputed_notes(names)
    require(names, f"{table.source} has no column of numbers.")
    if not columns and (left_out := [title or "(unnamed)" for title in table.titles() if title not in names]):
        table.notes.append(f"{table.source}: these columns are text or have no name, and were not read: {left_out}.")
    for note in table.notes:
        warnings.warn(note, stacklevel=2)
    frame = pd.DataFrame(table.numbers(names), columns=names)
    frame.attrs["units"] = {name: unit for name in names if (unit := table.unit(name, names))}
    return frame


def csv_text(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Numbers at full precision, NaN as an empty cell, and text that no spreadsheet will take for a formula."""

    def cell(value: Any) -> str:
        if isinstance(value, str):
            # Also after a semicolon, where a spreadsheet set to French splits the line.
            return re.sub(r"(^|[;\t\r\n])(?=\s*\"?[=+\-@])", r"\1'", value)
        if isinstance(value, int | np.integer):
            return str(value)
        return "" if value is None or np.isnan(value) else repr(float(value))

    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow(map(cell, header))
    writer.writerows(map(cell, row) for row in rows)
    return buffer.getvalue()
