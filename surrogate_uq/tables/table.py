"""A table that has been found in a file: its columns by name, and its cells as numbers."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import compress, pairwise
from typing import Any

import numpy as np

from ..core import catalogue
from ..core.errors import InputError, located, require, unknown
from ..core.no_data import are_no_data
from ..core.notes import Note
from ..core.numbers import parse_number
from ..core.numeric import Array
from .cells import Row, Uncomputed, is_missing, looks_numeric, name_key, plain_number
from .curve_titles import columns_of_curve
from .dates import Positions, has_day, is_clock, looks_like_date, read_dates
from .decimal_marks import certain_mark, could_be_thousands, half_of_last_digit, mark_in, with_a_point
from .in_text.headings import Context
from .total_rows import find_summaries
from .units import is_title_of, same_unit, unit_in
from .writing import guarded

_RECALCULATE = "Open the workbook in a spreadsheet program, recalculate it and save it again."
_COUNTER = re.compile(
    r"(run|eval|sample|case|job|row|sim)([ _]?(id|no|number))?|id|index|no|n°|#|numéro|essai|unnamed: 0"
)
_SAMPLED_ROWS = 500  # that decide whether a column holds numbers
_LEAST_SHUFFLED_ROWS = 8  # fewer whole numbers fill 1 to n by chance too often


def _are_grades(cells: list[Any]) -> bool:
    """Whether a column that is mostly numbers holds labels such as 304, 316 and 316L. A slip would not recur."""
    counts = Counter(cells)
    words = [cell for cell in counts if not looks_numeric(cell)]
    are_names = all(str(word).isalnum() and not is_missing(word) and counts[word] > 2 for word in words)
    return bool(words) and are_names and len(counts) <= len(cells) / 3


def _label_key(label: object) -> str:
    return unicodedata.normalize("NFC", str(label)).strip()


@lru_cache(maxsize=1024)
def _spellings(label: str) -> frozenset[str]:
    """The ways in which a cell may hold this label: as it is, or with the apostrophe that marks text."""
    return frozenset(map(_label_key, (label, f"'{label}", guarded(label))))


@dataclass(frozen=True)
class Dialect:
    """What a user may state about a table. ``names`` are its columns' names, in order."""

    decimal: str | None = None
    encoding: str | None = None
    names: Sequence[str] | None = None


PLAIN = Dialect()


@dataclass
class Table:
    """Titles and rows of cells. Each row is a pair: its number in the file, and its cells.

    Cells are converted only when their column is asked for, so other columns may hold anything.
    """

    source: str
    header: list[str]
    rows: list[Row]
    separator: str
    decimal: str | None = None
    notes: list[Note] = field(default_factory=list)
    units: list[str] = field(default_factory=list)  # from a row under the header
    encoding_note: str = ""
    wanted: Sequence[str] = ()  # the names that were looked for, whose columns are no part of a curve
    levels: dict[int, Sequence[Any]] = field(default_factory=dict)  # of the columns that are read as indices
    aliases: list[list[str]] = field(default_factory=list)  # each column's other names, when titles take several lines
    # The numbers of the rows that follow other text, each with whether it surely starts another table.
    breaks: dict[int, bool] = field(default_factory=dict)
    contexts: dict[int, Context] = field(default_factory=dict)  # what stands above the parts that start at these rows
    _curves: dict[str, tuple[list[int], Array]] = field(default_factory=dict)

    def find(self, name: str, others: Sequence[str] = ()) -> int | None:
        """The column that a name means, from 0, or None. The ``others`` are names that keep their own columns.

        It goes by exact name, then ignoring case, then ignoring a unit, then by part of a title. Last, a number is
        taken as a position from 1.
        """
        for matches in self._matches(name):
            free = [k for k in matches if self.header[k] == name or self.header[k] not in others]
            require(
                len(free) < 2, f"{self.source}: columns {[k + 1 for k in free]} all match '{name}'. Rename all but one."
            )
            if free:
                return free[0]
        if name.isdecimal() and 1 <= int(name) <= len(self.header):
            return int(name) - 1
        return None

    def context_of(self, row: Row) -> Context:
        """What stands above the part of the table that this row is in."""
        starts_above = [start for start in self.contexts if start <= row[0]]
        if not starts_above:
            return Context("", "")
        return self.contexts[max(starts_above)]

    def _matches(self, name: str) -> Iterator[list[int]]:
        """The columns that a name could mean, from the strictest reading to the loosest."""
        whole_titles = [[title] for title in self.header]
        for names in (whole_titles, self.aliases):
            yield [k for k, own in enumerate(names) if name in own]
            yield [k for k, own in enumerate(names) if name_key(name) in map(name_key, own)]
            with_units = {k for k, own in enumerate(names) if any(is_title_of(title, name) for title in own)}
            # "in" is a unit, but beside v(out), v(in) is no better a match for v.
            rivals = {k for k, title in enumerate(self.header) if name_key(title).startswith(f"{name_key(name)}(")}
            if with_units & rivals:
                with_units |= rivals
            yield sorted(with_units)

    def index(self, name: str, others: Sequence[str] = ()) -> int:
        """The column that a name means, as in ``find``. A name that means none is refused."""
        found = self.find(name, others)
        if found is None:
            refusal = unknown("column", name, filter(None, self.header))
            raise InputError(f"{self.source}: {refusal} {self.encoding_note}".strip())
        return found

    def columns(self, names: Sequence[str]) -> list[int]:
        """A different column for each name."""
        columns = [self.index(name, names) for name in names]
        require(len(set(columns)) == len(columns), f"{self.source}: two of {list(names)} match the same column.")
        return columns

    def unit(self, name: str, others: Sequence[str] = ()) -> str:
        """The unit that the table gives for a column, or "". A curve's is the first that one of its columns states."""
        of_curve = self.curve_columns(name)[0]
        for column in of_curve or [self.index(name, others)]:
            title = self.header[column]
            if of_curve:
                title = title.partition("@")[2]
            if title != name and unit_in(title):
                return unit_in(title)
            if self.units and self.units[column]:
                return self.units[column]
        return ""

    def compare_units(self, units: Mapping[str, str]) -> None:
        """Note the columns whose title gives another unit than the study's. Nothing is converted."""
        for name, unit in units.items():
            written = self.unit(name, list(units))
            expected = unit or unit_in(name)
            if written and expected and not same_unit(written, expected):
                self.notes.append(
                    catalogue.UNIT_DIFFERS(source=self.source, name=name, written=written, expected=expected)
                )

    def _cells(self, column: int) -> list[Any]:
        return [cells[column] for _, cells in self.rows]

    def titles(self) -> list[str]:
        """The titles of the columns that hold any value."""
        titles = []
        for column, title in enumerate(self.header):
            if any(cell != "" and not isinstance(cell, Uncomputed) for cell in self._cells(column)):
                titles.append(title)
        return titles

    def is_row_number(self, name: str) -> bool:
        """Whether a column only counts the rows.

        Its title may say so. Otherwise its values are whole, and either rise mostly by one or are 1 to n in any order.
        """
        if _COUNTER.fullmatch(name_key(name)):
            return True
        values = np.array([parse_number(str(cell)) for cell in self._cells(self.index(name))], dtype=float)
        if len(values) < 3 or not np.all(values % 1 == 0):
            return False
        steps = np.diff(values)
        rises = np.all(steps > 0) and np.mean(steps == 1) >= 0.5
        fills_a_range = values.min() in (0, 1) and np.all(np.diff(np.sort(values)) == 1)
        return bool(rises or (fills_a_range and len(values) >= _LEAST_SHUFFLED_ROWS))

    def uncomputed_notes(self, used: Sequence[str]) -> list[Note]:
        """A warning for each column that is not ``used``, and holds formulas with no saved value."""
        notes = []
        for column, title in enumerate(self.header):
            if title not in used and any(isinstance(cell, Uncomputed) for cell in self._cells(column)):
                notes.append(catalogue.UNCOMPUTED_FORMULAS(source=self.source, title=title, cure=_RECALCULATE))
        return notes

    def numeric_columns(self) -> list[str]:
        """The titles of the columns in which most of the filled cells are numbers."""
        titles = []
        for column, title in enumerate(self.header):
            filled = [cells[column] for _, cells in self.rows[:_SAMPLED_ROWS] if cells[column] != ""]
            if title and 2 * sum(map(looks_numeric, filled)) > len(filled):
                titles.append(title)
        return titles

    def curve_columns(self, name: str) -> tuple[list[int], Array]:
        """The columns of a curve, titled like v@0.5, and their positions. Both are empty if ``name`` is one column."""
        if name not in self._curves:
            self._curves[name] = columns_of_curve(name, self.header, self.wanted, self.source)
        return self._curves[name]

    def text_columns(self) -> dict[str, list[str]]:
        """The titles of the columns that repeat a few labels, each with those labels."""
        numeric = self.numeric_columns()
        labels_of = {}
        for column, title in enumerate(self.header):
            cells = self._cells(column)
            if title and (title not in numeric or _are_grades(cells)):
                labels_of[title] = sorted(set(map(str, cells)))
        most = len(self.rows) / 2
        return {title: labels for title, labels in labels_of.items() if "" not in labels and len(labels) <= most}

    def expect_levels(self, levels: Mapping[str, Sequence[Any]], others: Sequence[str] = ()) -> None:
        """From now on, read the columns of these categories as the indices of their levels."""
        for name, own in levels.items():
            column = self.find(name, others)
            if column is not None:
                self.levels[column] = own

    def _level(self, row: Row, column: int) -> int:
        """The index of the level that a cell holds."""
        cell = row[1][column]
        levels = self.levels[column]
        key = _label_key(cell)
        for k, label in enumerate(levels):
            if isinstance(label, str) and key in _spellings(label):
                return k
            if not isinstance(label, str) and parse_number(str(cell).replace(",", ".")) == label:
                return k
        refusal = unknown("level", str(cell), map(str, levels))
        raise InputError(f"{self.place(row, column)}: {refusal} {self.encoding_note}".strip())

    def numbers(self, names: Sequence[str]) -> Array:
        """The named columns' values, shape (rows, names). An empty or unreadable cell is an error."""
        columns = self.columns(names)
        return np.array([[self.number(row, k) for k in columns] for row in self.rows]).reshape(-1, len(names))

    def axis(self, column: int, rows: Sequence[Row]) -> Positions:
        """The positions that a column gives these rows. Dates become seconds since the table's first.

        A day and its time may stand in two columns side by side.
        """
        first = rows[0][1]
        if looks_numeric(first[column]) or not looks_like_date(first[column]):
            return Positions(np.array([self.number(row, column) for row in rows]))
        columns = [column]
        if ":" not in first[column] and column + 1 < len(first) and is_clock(first[column + 1]):
            columns = [column, column + 1]
        elif is_clock(first[column]) and column and has_day(first[column - 1]):
            columns = [column - 1, column]
        origin = next(row for row in self.rows if row[1][column] != "")
        stamps = [" ".join(str(cells[k]) for k in columns) for _, cells in (origin, *rows)]
        with located(f"{self.source}, column '{self.header[column]}'"):
            found = read_dates(stamps)
        return replace(found, values=found.values[1:])

    def without_no_data(self, columns: Sequence[int], stated: Sequence[float] | None) -> None:
        """Empty the cells that mark a value as missing, and note it. The ``columns`` all hold one quantity.

        ``stated`` are the user's codes for no data. With None, the usual ones are recognised.
        """
        places = [(row, k) for row in self.rows for k in columns if row[1][k] != ""]
        values = np.full(len(places), np.nan)
        for number, place in enumerate(places):
            if not self.is_missing(*place):
                values[number] = self.censored(*place)[0]
        gaps = list(compress(places, are_no_data(values, stated)))
        if not gaps:
            return
        (number, _), column = gaps[0]
        marks = ", ".join(list(dict.fromkeys(str(row[1][k]) for row, k in gaps))[:4])
        self.notes.append(
            catalogue.NO_DATA_IN_TABLE(
                source=self.source, count=len(gaps), title=self.header[column], marks=marks, row=number
            )
        )
        for row, k in gaps:
            row[1][k] = ""

    def leave_out_summaries(self) -> None:
        """Remove the rows of totals, means and the like, which are no measurements or runs, and note them."""

        def value(row: Row, column: int) -> float:
            if column not in self.levels and looks_numeric(row[1][column]):
                with suppress(InputError):
                    return self.number(row, column)
            return np.nan

        def rounding(row: Row, column: int) -> float:
            if not np.isfinite(value(row, column)):
                return 0.0
            return min(self.rounding(row, column), 0.5)  # a total of 1200 is exact, and not rounded to hundreds

        def has_level(row: Row) -> bool:
            first = next(k for k, cell in enumerate(row[1]) if cell != "")
            return first in self.levels and _label_key(row[1][first]) in map(_label_key, self.levels[first])

        def listed(places: list[int]) -> str:
            labels = (next(str(cell) for cell in self.rows[k][1] if cell != "") for k in places[:6])
            return ", ".join(f"{self.rows[k][0]} ('{label[:20]}')" for k, label in zip(places, labels))

        found = find_summaries(self.rows, value, rounding, has_level)
        if found.doubtful:
            self.notes.append(catalogue.ODD_ROWS(source=self.source, listed=listed(found.doubtful)))
        if found.left_out:
            self.notes.append(
                catalogue.SUMMARY_ROWS(source=self.source, count=len(found.left_out), listed=listed(found.left_out))
            )
            self.leave_out({self.rows[k][0] for k in found.left_out})

    def leave_out(self, numbers: set[int]) -> None:
        """Remove the rows with these numbers. A break before one of them passes to the next row."""
        for (number, _), (following, _) in pairwise(self.rows):
            if number in numbers and number in self.breaks:
                self.breaks[following] = self.breaks[number] or self.breaks.get(following, False)
        self.rows = [row for row in self.rows if row[0] not in numbers]

    def bounds(self, name: str) -> tuple[Array, Array]:
        """A column of measurements as lower and upper bounds, which differ for a censored one such as >9 or <0.5."""
        column = self.index(name)
        values, sides = np.array([self.censored(row, column) for row in self.rows]).T
        return np.where(sides < 0, -np.inf, values), np.where(sides > 0, np.inf, values)

    def censored(self, row: Row, column: int) -> tuple[float, int]:
        """A cell's number, with 1 if it is written like >9, −1 if like <0.5, and otherwise 0."""
        number, cells = row
        cell = cells[column]
        sign = isinstance(cell, str) and re.match(r"[<>]=?|[≤≥]", cell)
        if not sign:
            return self.number(row, column), 0
        without_sign = list(cells)
        without_sign[column] = cell[sign.end() :].strip()
        side = 1 if cell[0] in ">≥" else -1
        return self.number((number, without_sign), column), side

    def is_missing(self, row: Row, column: int) -> bool:
        return is_missing(row[1][column])

    @cached_property
    def _decimal_marks(self) -> list[set[str]]:
        """For each column, the marks that one of its cells shows beyond doubt to be decimal."""
        return [set(filter(None, map(certain_mark, set(self._cells(k))))) for k in range(len(self.header))]

    def _marks_shown(self, column: int) -> set[str]:
        """The decimal marks that the column's own cells show; or, if they show none, those of the whole table."""
        own = self._decimal_marks[column]
        if own or self.separator == ",":  # between commas, a comma in another column is more likely a list's
            return own
        return set().union(*self._decimal_marks)

    def place(self, row: Row, column: int) -> str:
        """Where a cell is, for a message."""
        return f"{self.source}, row {row[0]}, column '{self.header[column]}'"

    def number(self, row: Row, column: int) -> float:
        """A cell's value; for a category, the index of its level. A cell that holds neither is refused."""
        cell = row[1][column]
        if column in self.levels:
            return self._level(row, column)
        if isinstance(cell, int | float):
            return float(cell)
        if self.decimal != ",":  # nearly every cell is a plain number, and needs no more thought
            plain = parse_number(cell)
            if plain is not None and (self.separator == "," or not could_be_thousands(cell.strip(), ".")):
                return plain
        with located(self.place(row, column)):
            require(not isinstance(cell, Uncomputed), f"its formula has no saved value. {_RECALCULATE}")
            require(
                cell != "",
                "the cell is empty. Fill it in or remove the row; give measurements of unequal number a file each.",
            )
            value = parse_number(self._with_point(plain_number(cell), column))
            require(value is not None, f"'{cell[:60]}' is not a finite number. Correct it, or remove the row.")
        return value  # type: ignore[return-value]

    def _with_point(self, text: str, column: int) -> str:
        """A number's text as Python spells it. One that could mean two things is refused, unless the table tells."""
        mark, is_ambiguous = mark_in(text)
        if is_ambiguous and self.decimal is None:
            # Alone, 1.234 is plain text's usual number, but 1,234 is one or a thousand.
            shown = self._marks_shown(column)
            is_settled = shown == {mark} or (mark == "." and "," not in shown)
            require(
                is_settled,
                f"'{text}' is ambiguous: '{mark}' could be the decimal mark or separate thousands. State the decimal "
                'mark with decimal = "," or "." (--decimal on the command line).',
            )
        return with_a_point(text, self.decimal)

    def rounding(self, row: Row, column: int) -> float:
        """Half a unit of the last digit written in a cell."""
        if column in self.levels:
            return 0.0
        cell = row[1][column]
        if isinstance(cell, str):
            return half_of_last_digit(self._with_point(plain_number(cell), column))
        return half_of_last_digit(repr(cell).removesuffix(".0"))
