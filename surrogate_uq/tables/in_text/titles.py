"""The titles of a block of numbers, from the lines above it."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import combinations

from ..cells import is_value, row_width
from ..units import is_known_unit, is_title_of, is_unit, unit_in, unit_of_cell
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
    """A block's columns, which its titles must fit."""

    width: int
    groups: Sequence[int]  # how many columns share each title, as a vector's components do
    spans: Sequence[Piece]  # each column's extent; empty unless they stand in line
    dated: Sequence[bool]  # which columns hold dates


@dataclass
class Titles:
    """The titles of a block's columns, which may take several lines."""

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
        """The names by which each column may be called: any line of its title, or several in a row."""
        return [
            [" ".join(stack[first:last]) for first, last in combinations(range(len(stack) + 1), 2)]
            for stack in self.stacks
        ]

    def column_of(self, name: str) -> int | None:
        """The column that has this name, or None unless there is exactly one."""
        columns = [k for k, own in enumerate(self.aliases) if any(is_title_of(alias, name) for alias in own)]
        return columns[0] if len(columns) == 1 else None

    def unit_of(self, name: str) -> str:
        column = self.column_of(name)
        if column is None:
            return ""
        unit = unit_in(self.header[column])
        if not unit and self.units:
            return self.units[column]
        return unit


def find_titles(above: Sequence[Line], shape: Shape) -> Titles:
    """The titles of a block of this shape, from the lines ``above`` it. They may be empty."""
    legends = _legends(above, shape.width)
    if any(legends):
        return Titles([legends], numbers=[line.number for line in above], certain=True)
    declared = _declared_titles(above, shape.width)
    if declared is not None:
        return declared
    found = _stacked_titles(above, shape)
    _take_out_units(found)
    return found


def _declared_titles(above: Sequence[Line], width: int) -> Titles | None:
    """The titles in a comment such as "# Fields: t x y", or None if there is none that fits."""
    for line in reversed(above):
        declared = line.comment and _DECLARED.fullmatch(line.text.strip())
        if not declared or re.search(r'["(\[]', line.text):
            continue
        names = re.findall(r'[^\s,;"]+', declared[1])
        if len(names) == width > 1 and not any(map(is_value, names)):
            return Titles([names], numbers=[line.number], certain=True)
    return None


def _stacked_titles(above: Sequence[Line], shape: Shape) -> Titles:
    """The lines of titles, going up from the data for as long as they fit its columns."""
    found = Titles()
    is_under_a_rule = False
    tried = 0
    for line in reversed(above):
        if line.is_empty:
            is_a_rule = bool(line.text.strip())
            if found.lines and not is_a_rule:
                break
            found.certain |= is_a_rule
            is_under_a_rule = bool(found.lines) and not _are_units(found.lines[0])
            continue
        if is_under_a_rule and "|" not in line.text:
            break  # a caption, outside the rules that frame the titles
        tried += 1
        if tried > _MOST_LINES:
            break
        titles, is_laid_out = _fitted(line, shape)
        if titles is None:
            continue
        if found.lines and not is_laid_out and titles != found.lines[0] and not _are_units(found.lines[0]):
            break  # a sentence above the titles that happens to have as many words
        found.certain |= is_laid_out
        found.numbers.append(line.number)
        found.lines.insert(0, _without_bare_numbers(titles))
    return found


def _take_out_units(found: Titles) -> None:
    """Move the lowest line that holds only units, if there is one beside the names, to ``found.units``."""
    if len(found.lines) < 2:
        return
    for titles in reversed(found.lines):
        if _are_units(titles):
            found.units = list(map(unit_of_cell, titles))
            found.lines.remove(titles)
            return


def _are_units(titles: list[str]) -> bool:
    return all(is_known_unit(title) or is_unit(title) for title in titles)


def _without_bare_numbers(titles: list[str]) -> list[str]:
    """The titles, with the first put before any bare number, which would pass for a position: "Probe 1"."""
    return [f"{titles[0]} {title}" if title.isdecimal() else title for title in titles]


def _legends(above: Sequence[Line], width: int) -> list[str]:
    """Each column's title from comments that name one column each. The list is empty unless two or more do."""
    titles = [""] * width
    comments = [line.text.strip() for line in above if line.comment]
    for pattern, offset in _LEGENDS:
        for legend in filter(None, map(pattern.fullmatch, comments)):
            column = int(legend[1] or 0) + offset
            if 1 <= column <= width:
                titles[column - 1] = legend[2].strip()
    if sum(map(bool, titles)) < 2:
        return []
    return titles


def _fitted(line: Line, shape: Shape) -> tuple[list[str] | None, bool]:
    """The line's title for each column, or None; and whether its layout, not just a count, shows them to be titles."""
    if line.separator == " ":
        return _fitted_by_spaces(line, shape)
    cells = line.cells[: max(row_width(line.cells), shape.width)]
    if len(cells) > shape.width > 1 and row_width(cells) > 1:
        return cells, True  # the last columns are empty
    return _spread(cells, shape), True


def _fitted_by_spaces(line: Line, shape: Shape) -> tuple[list[str] | None, bool]:
    """As ``_fitted``, where spaces may separate titles or lie inside one. The surest way that fits is taken."""
    if titles := _spread(re.findall(r'"([^"]*)"', line.text), shape):
        return titles, True
    phrases = line.phrases
    aligned = _aligned(phrases, shape.spans)
    if len(phrases) > 1:
        if titles := _spread([phrase.text for phrase in phrases], shape):
            return titles, True
        if aligned and all(is_flush(phrase, shape.spans) for phrase in phrases):
            return aligned, True
    for words in _ways_to_split(line.text, shape.width):
        if titles := _spread(words, shape):
            return titles, line.comment and len(phrases) > 1
    if not aligned:
        return None, False
    heads_one_column = sum(map(bool, aligned)) == 1 and is_flush(phrases[0], shape.spans)
    if len(phrases) > 1 or heads_one_column:
        return aligned, True
    return None, False


def _ways_to_split(text: str, width: int) -> Iterator[list[str]]:
    """The ways in which a line may be cut into words, the likeliest first."""
    yield [quoted or bare for quoted, bare in WORD.findall(text)]
    yield re.findall(r"[^\s()]+", text)  # "Time (Fx Fy Fz)"
    unlabelled = re.sub(r"^[^:=]*[:=]\s", "", text)  # "Columns: t v"
    yield [quoted or bare for quoted, bare in WORD.findall(unlabelled)]
    if width > 1:
        yield [title.strip() for title in unlabelled.split(",")]


def _spread(titles: list[str], shape: Shape) -> list[str] | None:
    """A title for each column, from as many titles or from one for each group of columns; else None."""
    if not titles or all(map(is_value, titles)):
        return None
    if len(titles) == shape.width:
        return titles
    if len(titles) != len(shape.groups):
        return None
    spread: list[str] = []
    for title, size in zip(titles, shape.groups):
        listed = title.strip("()[]").split()
        if size == 1:
            spread.append(title)
        elif shape.dated[len(spread)]:  # a day and its time
            spread += [title, ""]
        elif len(listed) == size and title[0] in "([":  # (Fx Fy Fz)
            spread += listed
        elif size <= 3:
            spread += [f"{title}_{axis}" for axis in "xyz"[:size]]
        else:
            spread += [f"{title}_{number}" for number in range(1, size + 1)]
    return spread


def overlapped(piece: Piece, spans: Sequence[Piece]) -> list[int]:
    """The columns that a piece of text stands in, wholly or partly."""
    return [k for k, span in enumerate(spans) if piece.start < span.end and span.start < piece.end]


def is_flush(phrase: Piece, spans: Sequence[Piece]) -> bool:
    """Whether a phrase stands in one column, and starts or ends where that does."""
    columns = overlapped(phrase, spans)
    return len(columns) == 1 and (phrase.start == spans[columns[0]].start or phrase.end == spans[columns[0]].end)


def _aligned(phrases: list[Piece], spans: Sequence[Piece]) -> list[str] | None:
    """Each column's title, when a phrase goes to the columns under it or to the nearest. None if two share one."""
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
