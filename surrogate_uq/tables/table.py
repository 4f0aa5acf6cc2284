"""A table's cells as numbers, whatever their decimal mark."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any

import numpy as np

from ..core import catalogue
from ..core.errors import InputError, located, require, unknown
from ..core.no_data import are_no_data
from ..core.notes import Note
from ..core.numbers import parse_number
from ..core.numeric import Array
from .cells import Row, Uncomputed, is_missing, looks_numeric, name_key, plain_number
from .dates import Positions, has_day, is_clock, looks_like_date, read_dates
from .in_text.headings import Context
from .total_rows import find_summaries
from .units import is_title_of, same_unit, split_title, unit_in
from .writing import guarded

_RECALCULATE = "Open the workbook in a spreadsheet program, recalculate it and save it again."
_COUNTER = re.compile(
    r"(run|eval|sample|case|job|row|sim)([ _]?(id|no|number))?|id|index|no|n°|#|numéro|essai|unnamed: 0"
)
_POSITION = r"[-+]?[0-9]*[.,]?[0-9]+\.?(?:[eE][-+]?[0-9]+)?"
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


def _are_grades(cells: list[Any]) -> bool:
    """Labels such as 304, 316 and 316L. A slip in a column of numbers does not recur."""
    counts = Counter(cells)
    words = [cell for cell in counts if not looks_numeric(cell)]
    named = all(str(word).isalnum() and not is_missing(word) and counts[word] > 2 for word in words)
    return bool(words) and named and len(counts) <= len(cells) / 3


def _label_key(label: object) -> str:
    return unicodedata.normalize("NFC", str(label)).strip()


@lru_cache(maxsize=1024)
def _spellings(label: str) -> frozenset[str]:
    """As it is, or guarded against a spreadsheet."""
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
    """Cells are converted only when their column is asked for, so other columns may hold anything."""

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
        """By exact name, then ignoring case, then ignoring a unit, then by part of a title, then by position from 1.

        ``others`` keep their own columns.
        """
        for hits in self._matches(name):
            hits = [k for k in hits if self.header[k] == name or self.header[k] not in others]
            require(
                len(hits) < 2, f"{self.source}: columns {[k + 1 for k in hits]} all match '{name}'. Rename all but one."
            )
            if hits:
                return hits[0]
        return int(name) - 1 if name.isdecimal() and 1 <= int(name) <= len(self.header) else None

    def context_of(self, row: Row) -> Context:
        """What stands above the part of the table that this row is in."""
        above = [start for start in self.contexts if start <= row[0]]
        return self.contexts[max(above)] if above else Context("", "")

    def _matches(self, name: str) -> Iterator[list[int]]:
        """The columns that a name could mean, from the strictest reading to the loosest."""
        for names in ([[title] for title in self.header], self.aliases):
            yield [k for k, own in enumerate(names) if name in own]
            yield [k for k, own in enumerate(names) if name_key(name) in map(name_key, own)]
            hits = [k for k, own in enumerate(names) if any(is_title_of(title, name) for title in own)]
            # "in" is a unit, but beside v(out), v(in) is no better a match for v.
            rivals = [k for k, title in enumerate(self.header) if name_key(title).startswith(f"{name_key(name)}(")]
            yield sorted({*hits, *rivals}) if set(hits) & set(rivals) else hits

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
        """A curve's is the first that one of its columns states."""
        curve = self.curve_columns(name)[0]
        for k in curve or [self.index(name, others)]:
            title = self.header[k].partition("@")[2] if curve else self.header[k]
            stated = "" if title == name else unit_in(title)
            if unit := stated or (self.units[k] if self.units else ""):
                return unit
        return ""

    def compare_units(self, units: Mapping[str, str]) -> None:
        """Note the columns whose title gives another unit than the study's. Nothing is converted."""
        for name, unit in units.items():
            written, expected = self.unit(name, list(units)), unit or unit_in(name)
            if written and expected and not same_unit(written, expected):
                self.notes.append(
                    catalogue.UNIT_DIFFERS(source=self.source, name=name, written=written, expected=expected)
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

    def uncomputed_notes(self, used: Sequence[str]) -> list[Note]:
        lost = [
            t
            for k, t in enumerate(self.header)
            if t not in used and any(isinstance(c[k], Uncomputed) for _, c in self.rows)
        ]
        return [catalogue.UNCOMPUTED_FORMULAS(source=self.source, title=title, cure=_RECALCULATE) for title in lost]

    def numeric_columns(self) -> list[str]:
        """The named columns in which most cells are numbers."""
        filled = [[cells[k] for _, cells in self.rows[:500] if cells[k] != ""] for k in range(len(self.header))]
        return [t for t, cells in zip(self.header, filled) if t and 2 * sum(map(looks_numeric, cells)) > len(cells)]

    def curve_columns(self, name: str) -> tuple[list[int], Array]:
        """The columns of a curve, titled like v@0.5, v_0.5 or v1, and their positions. None if ``name`` is a column."""
        if name not in self._curves:
            self._curves[name] = self._curve_columns(name)
        return self._curves[name]

    def _curve_columns(self, name: str) -> tuple[list[int], Array]:
        numbered, places = re.compile(rf"{re.escape(name)}[@_ \[(]?({_POSITION})[\])]?"), dict[int, str]()
        others = {name_key(other) for other in self.wanted if other != name}
        for k, title in enumerate(self.header):
            stem, marked, rest = title.rpartition("@")
            if marked and name_key(stem) == name_key(name) and (stem == name or stem not in self.wanted):
                places[k] = split_title(rest)[0].strip()
            elif (match := numbered.fullmatch(title)) and name_key(title) not in others:
                places[k] = match[1]
        own = [
            title
            for k, title in enumerate(self.header)
            if k not in places and (title == name or title not in self.wanted)
        ]
        alike = any(is_title_of(title, name) for title in own)
        positions = {k: parse_number(text.replace(",", ".")) for k, text in places.items()}
        if len(set(positions.values()) - {None}) < 2 or name in self.header or alike:
            return [], np.empty(0)
        found: dict[float, int] = {}
        for k, position in positions.items():
            if position is None or position in found:
                fault = "is not followed by a position" if position is None else "repeats a position"
                raise InputError(
                    f"{self.source}: in the title '{self.header[k]}', {name} {fault}. Write it like {name}@0.5."
                )
            found[position] = k
        return [found[position] for position in sorted(found)], np.array(sorted(found))

    def text_columns(self) -> dict[str, list[str]]:
        """The named columns that repeat a few labels, with those labels."""
        numeric = self.numeric_columns()
        found = {
            t: sorted({str(cells[k]) for _, cells in self.rows})
            for k, t in enumerate(self.header)
            if t and (t not in numeric or _are_grades([cells[k] for _, cells in self.rows]))
        }
        return {
            title: labels for title, labels in found.items() if "" not in labels and len(labels) <= len(self.rows) / 2
        }

    def expect_levels(self, levels: Mapping[str, Sequence[Any]], others: Sequence[str] = ()) -> None:
        self.levels |= {k: ours for name, ours in levels.items() if (k := self.find(name, others)) is not None}

    def _level(self, row: Row, column: int) -> int:
        cell, levels = row[1][column], self.levels[column]
        key = _label_key(cell)
        for k, label in enumerate(levels):
            if isinstance(label, str) and key in _spellings(label):
                return k
            if not isinstance(label, str) and parse_number(str(cell).replace(",", ".")) == label:
                return k
        refusal = unknown("level", str(cell), map(str, levels))
        raise InputError(f"{self.place(row, column)}: {refusal} {self.encoding_note}".strip())

    def numbers(self, names: Sequence[str]) -> Array:
        """Shape (rows, names). An empty or unreadable cell is an error."""
        columns = self.columns(names)
        return np.array([[self.number(row, k) for k in columns] for row in self.rows]).reshape(-1, len(names))

    def axis(self, column: int, rows: Sequence[Row]) -> Positions:
        """Dates become seconds since the table's first; a day and its time may stand apart."""
        first = rows[0][1]
        if looks_numeric(first[column]) or not looks_like_date(first[column]):
            return Positions(np.array([self.number(row, column) for row in rows]))
        columns = [column]
        if ":" not in first[column] and column + 1 < len(first) and is_clock(first[column + 1]):
            columns = [column, column + 1]
        elif is_clock(first[column]) and column and has_day(first[column - 1]):
            columns = [column - 1, column]
        origin = next(row for row in self.rows if row[1][column] != "")
        with located(f"{self.source}, column '{self.header[column]}'"):
            found = read_dates([" ".join(str(cells[k]) for k in columns) for _, cells in (origin, *rows)])
        return replace(found, values=found.values[1:])

    def without_no_data(self, columns: Sequence[int], stated: Sequence[float] | None) -> None:
        """Empty the cells of these columns, which hold one quantity, that mark a value as missing; and say so."""
        places = [(row, k) for row in self.rows for k in columns if row[1][k] != ""]
        values = np.array([np.nan if self.is_missing(*place) else self.censored(*place)[0] for place in places])
        gaps = [place for place, is_gap in zip(places, are_no_data(values, stated)) if is_gap]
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
        """Rows of totals, means and the like are no measurements or runs."""

        def value(row: Row, column: int) -> float:
            if column not in self.levels and looks_numeric(row[1][column]):
                with suppress(InputError):
                    return self.number(row, column)
            return np.nan

        def rounding(row: Row, column: int) -> float:
            return min(self.rounding(row, column), 0.5) if np.isfinite(value(row, column)) else 0.0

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
        if not isinstance(cell, str) or not (sign := re.match(r"[<>]=?|[≤≥]", cell)):
            return self.number(row, column), 0
        return self.number((number, [cell[sign.end() :].strip()] * len(cells)), column), 1 if cell[0] in ">≥" else -1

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
        if column in self.levels:
            return self._level(row, column)
        if isinstance(cell, int | float):
            return float(cell)
        quick = None if self.decimal == "," else parse_number(cell)
        if quick is not None and (self.separator == "," or not _THOUSANDS["."].fullmatch(cell.strip())):
            return quick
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
        if column in self.levels:
            return 0.0
        cell = row[1][column]
        text = self._with_point(plain_number(cell), column) if isinstance(cell, str) else repr(cell).removesuffix(".0")
        text = re.sub(r"(?<=[\d.])(?=[+-]\d{3}$)", "e", text)  # Fortran's 2.5-120
        mantissa, _, exponent = text.lower().replace("d", "e").replace("q", "e").partition("e")
        digits = (
            -len(mantissa.partition(".")[2]) if "." in mantissa else len(mantissa) - len(mantissa.rstrip("0") or "0")
        )
        return 0.5 * 10.0 ** min(digits + int(exponent or 0), 300)
