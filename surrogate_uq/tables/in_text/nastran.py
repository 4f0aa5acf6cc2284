"""The tables in Nastran's printed output (.f06).

Their rows take several lines, or stand side by side, or leave cells out, so they cannot be split at spaces. But Fortran
puts all the decimal points of a column one above the other, and that is what defines a column here.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from ...core.errors import require
from ...core.numbers import parse_number
from .headings import Context, closed_up

_PAGE = re.compile(r"1.*\bPAGE\s+\d+\s*")
_HEADING = re.compile(r"(?<!\S)(?:[A-Z] ){3}(?:\S(?: +|$))+")  # S P A C E D   O U T
_CASE = re.compile(
    r"\b(SUBCASE|SUPERELEMENT|STEP) +\d+|\b(TIME|FREQUENCY|EIGENVALUE|LOAD STEP|POINT-ID|ELEMENT-ID) *= *\S+"
)
_REAL = re.compile(
    r"(?<![A-Z\d])-?\d*(?P<point>\.)\d+(?:E[-+]\d\d|[-+]\d{3}(?![\d.]))?|-\d*(?P<next>\.)\d+(?:E[-+]\d\d)?"
)
_LABEL = re.compile(r"(?<!\S)([XYZABC]{1,2}) +$")  # before each of a solid's stresses
_PHRASE = re.compile(r"\S+(?: \S+)*")
_NOT_FINITE = re.compile(r"\b(NaN|Inf(inity)?)\b|\*{5}", re.IGNORECASE)
_COMPLEX = re.compile(r"REAL/IMAGINARY|MAGNITUDE/PHASE")
_ZERO_WIDTH = 12  # 0.0 is written at the left of a field that others fill, as in 1.234567E+01


class Cell(NamedTuple):
    """A number, and where it stands in the file."""

    line: int
    start: int
    end: int
    value: float
    label: str  # which of the quantities that share the column it is, if several do


@dataclass
class Section:
    """One table on one page."""

    heading: str
    case: str  # such as "SUBCASE 1 TIME = 0.5"
    titles: list[str] = field(default_factory=list)
    rows: list[tuple[int, str]] = field(default_factory=list)  # with their numbers in the file

    @property
    def context(self) -> Context:
        return Context(self.heading, f"{self.heading}\n{self.case}")

    @cached_property
    def columns(self) -> list[tuple[list[str], list[Cell]]]:
        """Each column's titles from the top, and its cells."""
        by_point = defaultdict(list)
        for number, line in self.rows:
            for real in _REAL.finditer(line):
                point = real.start("point" if real["point"] else "next")
                end = real.end()
                if real[0] == "0.0":
                    end = real.start() + _ZERO_WIDTH
                label = _LABEL.search(line[: real.start()])
                value = parse_number(real[0])
                assert value is not None
                by_point[point].append(Cell(number, real.start(), end, value, label[1] if label else ""))
        return [column for _, cells in sorted(by_point.items()) for column in self._titled(cells)]

    def _titled(self, cells: list[Cell]) -> Iterator[tuple[list[str], list[Cell]]]:
        """The titles and the cells of each quantity among cells that stand one above the other."""
        widest = max(cells, key=lambda cell: (cell.value != 0, cell.end - cell.start))
        stack = [title for line in self.titles if (title := _title_over(line, widest.start, widest.end))]
        if len(stack) == 2 and re.match(r"SA|M\.S\.-T", stack[0]):  # a bar's two ends, each on a line of its own
            with_id = {number for number, line in self.rows if _first_id(line)}
            yield stack[:1], [cell for cell in cells if cell.line in with_id]
            yield stack[1:], [cell for cell in cells if cell.line not in with_id]
            return
        for label in dict.fromkeys(cell.label for cell in cells):
            yield [*stack, label] if label else stack, [cell for cell in cells if cell.label == label]

    def cells(self, name: str, source: str) -> list[Cell]:
        """The cells of the column that has this name, in the order of reading. Tables side by side are one."""
        found = [(stack, cells) for stack, cells in self.columns if _key(name) in _aliases(stack)]
        titles = list(dict.fromkeys(" ".join(stack) for stack, _ in found))
        require(len(titles) < 2, f"{source}: '{name}' could be any of the columns {titles}. Give one of these names.")
        if found:
            require(
                not _COMPLEX.search("\n".join(self.titles)),
                f"{source}: the values under '{self.heading}' are complex, and cannot be read. Use a Python reader.",
            )
            for number, line in self.rows:
                require(not _NOT_FINITE.search(line), f"{source}, row {number}: a value is not a finite number.")
        return sorted(cell for _, cells in found for cell in cells)

    def continues(self, earlier: "Section") -> bool:
        """Whether it is a later page of the table that begins with ``earlier``."""
        first_id = _first_id(self.rows[0][1])
        starts_again = first_id is not None and first_id == _first_id(earlier.rows[0][1])
        return (self.heading, self.case) == (earlier.heading, earlier.case) and not starts_again


def sections_of(text: str) -> list[Section]:
    """The tables on all the pages. There are none unless the text has Nastran's pages and headings."""
    if not re.search(r"(?m)^1.*\bPAGE +\d", text):
        return []
    sections: list[Section] = []
    section = None
    case: dict[str, str] = {}
    for number, whole in enumerate(text.split("\n"), 1):
        line = " " + whole[1:]  # the first character tells the printer how far to move the paper
        if _PAGE.fullmatch(whole):
            section = None
            case = {}
            continue
        marks = {mark[1] or mark[2]: " ".join(mark[0].split()) for mark in _CASE.finditer(line)}
        case |= marks
        if heading := _HEADING.search(line):
            # An eigenvector's number is a step.
            name, _, serial = closed_up(heading[0]).partition(" NO.")
            section = Section(name, " ".join([*case.values(), serial, line[heading.end() :].strip()]).strip())
            sections.append(section)
        elif line.lstrip().startswith(("*** ", "^^^")) or (marks and section and section.rows):
            section = None
        elif section and not marks and line.strip():
            _add(section, number, line)
    return [section for section in sections if section.rows]


def _add(section: Section, number: int, line: str) -> None:
    """Add a line to the section's rows or to its titles. A line of identifiers alone is neither."""
    if _REAL.search(line) or _NOT_FINITE.search(line):
        section.rows.append((number, line))
    elif not section.rows and not _first_id(line):
        section.titles.append(line)


def _first_id(line: str) -> tuple[int, str] | None:
    """Where the whole number that starts a line ends, and that number; None if no such number starts it."""
    found = re.match(r" *(\d+)(?!\S)", line)
    return (found.end(), found[1]) if found else None


def _title_over(line: str, start: int, end: int) -> str:
    """The phrase of a line of titles that covers most of this stretch."""
    overlaps = {min(end, phrase.end()) - max(start, phrase.start()): phrase[0] for phrase in _PHRASE.finditer(line)}
    most = max(overlaps, default=0)
    return overlaps[most].strip("- ") if most > 0 else ""


def _key(title: str) -> str:
    return re.sub(r"[\W_]", "", title).upper()


def _aliases(stack: list[str]) -> set[str]:
    """The names by which a column may be called: any line of its title, or several in a row."""
    return {_key("".join(stack[first:last])) for last in range(len(stack) + 1) for first in range(last)}
