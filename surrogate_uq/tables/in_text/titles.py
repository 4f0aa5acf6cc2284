"""The titles of a block of numbers, from the lines above it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import combinations

from ..cells import is_value, row_width
from ..units import is_known_unit, is_title_of, is_unit, unit_in
from .lines import WORD, Line, Piece

_MOST_LINES = 6  # of titles
# One column to a line, as Grace and many scripts write them. The number is the column's, less the offset.
_LEGENDS = (
    (re.compile(r'@\s*xaxis\s+label()\s+"(.*)"'), 1),
    (re.compile(r'@\s*yaxis\s+label()\s+"(.*)"'), 2),
    (re.compile(r'@\s*s(\d+)\s+legend\s+"(.*)"'), 2),
    (re.compile(r"(?:col(?:umn|\.)?\s*)(\d+)\s*[-:=.)]?\s+(\S.*)", re.IGNORECASE), 0),
    (re.compile(r"\[?(\d+)\s*[:=)\]]\s+([^\d\s]\S*(?: \S+)*)"), 0),
)
_DECLARED = re.compile(r"(?:fields|columns|variables)\b[\s:=]++(.*)", re.IGNORECASE)


@dataclass(frozen=True)
class Shape:
    """What titles must fit."""

    width: int
    groups: Sequence[int]
    spans: Sequence[Piece]  # each column's extent; empty unless they stand in line
    dated: Sequence[bool]  # which columns hold dates


@dataclass
class Titles:
    lines: list[list[str]] = field(default_factory=list)  # from the top; each has a title or "" for every column
    units: list[str] = field(default_factory=list)
    numbers: list[int] = field(default_factory=list)  # of the lines in the file
    certain: bool = False  # more than a count of words says that they are titles

    @property
    def stacks(self) -> list[list[str]]:
        """Each column's titles from the top, each once."""
        return [list(dict.fromkeys(filter(None, column))) for column in zip(*self.lines)]

    @property
    def header(self) -> list[str]:
        return [" ".join(stack) for stack in self.stacks]

    @property
    def aliases(self) -> list[list[str]]:
        """A column may be called by any of its title's lines, or by several in a row."""
        return [
            [" ".join(stack[first:last]) for first, last in combinations(range(len(stack) + 1), 2)]
            for stack in self.stacks
        ]

    def column_of(self, name: str) -> int | None:
        """The only column that has this name."""
        columns = [k for k, own in enumerate(self.aliases) if any(is_title_of(alias, name) for alias in own)]
        return columns[0] if len(columns) == 1 else None

    def unit_of(self, name: str) -> str:
        column = self.column_of(name)
        if column is None:
            return ""
        return unit_in(self.header[column]) or (self.units[column] if self.units else "")


def find_titles(above: Sequence[Line], shape: Shape) -> Titles:
    """Going up from the data, as far as the lines fit its columns."""
    legends = _legends(above, shape.width)
    if any(legends):
        return Titles([legends], numbers=[line.number for line in above], certain=True)
    for line in reversed(above):
        declared = _DECLARED.fullmatch(line.text.strip()) if line.comment else None
        names = re.findall(r'[^\s,;"]+', declared[1]) if declared else []
        if len(names) == shape.width > 1 and not any(map(is_value, names)) and not re.search(r'["(\[]', line.text):
            return Titles([names], numbers=[line.number], certain=True)
    found = Titles()
    is_under_a_rule = False
    tried = 0
    for line in reversed(above):
        if line.is_empty:
            found.certain |= bool(line.text.strip())  # a rule
            if found.lines and not line.text.strip():
                break
            is_under_a_rule = bool(found.lines) and not _are_units(found.lines[0])
            continue
        if is_under_a_rule and "|" not in line.text:
            break  # a caption, outside the rules that frame the titles
        tried += 1
        if tried > _MOST_LINES:
            break
        titles, laid_out = _fitted(line, shape)
        if titles is None:
            continue
        if found.lines and not laid_out and titles != found.lines[0] and not _are_units(found.lines[0]):
            break  # a sentence above the titles that happens to have as many words
        found.certain |= laid_out
        found.numbers.append(line.number)
        found.lines.insert(0, _without_bare_numbers(titles))
    for titles in reversed(found.lines):
        if len(found.lines) > 1 and _are_units(titles):
            found.units = ["" if unit in ("-", "1") else unit for unit in (cell.strip("[]() ") for cell in titles)]
            found.lines.remove(titles)
            break
    return found


def _are_units(titles: list[str]) -> bool:
    return all(is_known_unit(title) or is_unit(title) for title in titles)


def _without_bare_numbers(titles: list[str]) -> list[str]:
    """A number would be taken for a position: under "Probe 0 1", the last column is "Probe 1"."""
    return [f"{titles[0]} {title}" if title.isdecimal() else title for title in titles]


def _legends(above: Sequence[Line], width: int) -> list[str]:
    titles = [""] * width
    for pattern, offset in _LEGENDS:
        for line in above:
            legend = pattern.fullmatch(line.text.strip()) if line.comment else None
            if legend and 1 <= (column := int(legend[1] or 0) + offset) <= width:
                titles[column - 1] = legend[2].strip()
    return titles if sum(map(bool, titles)) > 1 else []


def _fitted(line: Line, shape: Shape) -> tuple[list[str] | None, bool]:
    """The line's title for each column, and whether its layout shows them to be titles."""
    if line.separator != " ":
        cells = line.cells[: max(row_width(line.cells), shape.width)]
        if len(cells) > shape.width > 1 and row_width(cells) > 1:
            return cells, True  # the last columns are empty
        return _spread(cells, shape), True
    quoted = re.findall(r'"([^"]*)"', line.text)
    if titles := _spread(quoted, shape):
        return titles, True
    phrases = line.phrases
    if len(phrases) > 1 and (titles := _spread([phrase.text for phrase in phrases], shape)):
        return titles, True
    aligned = _aligned(phrases, shape.spans)
    if aligned and len(phrases) > 1 and all(is_flush(phrase, shape.spans) for phrase in phrases):
        return aligned, True
    unlabelled = re.sub(r"^[^:=]*[:=]\s", "", line.text)  # "Columns: t v"
    for words in (
        [quoted or bare for quoted, bare in WORD.findall(line.text)],
        re.findall(r"[^\s()]+", line.text),  # "Time (Fx Fy Fz)"
        [quoted or bare for quoted, bare in WORD.findall(unlabelled)],
        [title.strip() for title in unlabelled.split(",")] if shape.width > 1 else [],
    ):
        if titles := _spread(words, shape):
            return titles, line.comment and len(phrases) > 1
    if aligned and (len(phrases) > 1 or sum(map(bool, aligned)) == 1 and is_flush(phrases[0], shape.spans)):
        return aligned, True
    return None, False


def _spread(titles: list[str], shape: Shape) -> list[str] | None:
    """One title for each column, or one for each vector and for each date with its time."""
    if not titles or all(map(is_value, titles)):
        return None
    if len(titles) == shape.width:
        return titles
    if len(titles) != len(shape.groups):
        return None
    spread: list[str] = []
    for title, size in zip(titles, shape.groups):
        if size == 1 or shape.dated[len(spread)]:
            spread += [title, ""][:size]
        elif len(own := title.strip("()[]").split()) == size and title[0] in "([":  # (Fx Fy Fz)
            spread += own
        else:
            components = "xyz"[:size] if size <= 3 else range(1, size + 1)
            spread += [f"{title}_{component}" for component in components]
    return spread


def overlapped(piece: Piece, spans: Sequence[Piece]) -> list[int]:
    return [k for k, span in enumerate(spans) if piece.start < span.end and span.start < piece.end]


def is_flush(phrase: Piece, spans: Sequence[Piece]) -> bool:
    columns = overlapped(phrase, spans)
    return len(columns) == 1 and (phrase.start == spans[columns[0]].start or phrase.end == spans[columns[0]].end)


def _aligned(phrases: list[Piece], spans: Sequence[Piece]) -> list[str] | None:
    """Each phrase goes to the columns under it, or else to the nearest. None if two would go to one column."""
    if not spans:
        return None
    titles = [""] * len(spans)
    for phrase in phrases:
        columns = overlapped(phrase, spans)
        if not columns:
            gaps = [max(span.start - phrase.end, phrase.start - span.end) for span in spans]
            columns = [gaps.index(min(gaps))]
        words = phrase.text.split()
        if len(words) != len(columns):
            words = [phrase.text] * len(columns)
        for column, word in zip(columns, words):
            if titles[column]:
                return None
            titles[column] = word
    return titles
