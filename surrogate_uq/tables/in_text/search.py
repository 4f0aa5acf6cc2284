"""Finding a table among other text, as in a solver's log or report.

The lines that are mostly values form blocks. Each block takes its titles from the lines above it. Blocks with the same
titles, or with none and the same columns as the one before, are parts of one table.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from ...core.errors import InputError
from ...core.numbers import parse_number
from ..cells import Row, name_key, row_width
from ..dates import looks_like_date
from ..units import count_named, same_unit, split_title
from .headings import Context, contexts, listed, places_under
from .lines import Line, Piece
from .restarts import is_clock_title
from .titles import Shape, Titles, find_titles, is_flush, overlapped

_SEPARATORS = ("\t", ";", ",", "|", " ")
_NUMBERS_ONLY = re.compile(r"[-+\d\s.,;:|eEdD()]+")
_MESSAGE = re.compile(r"[:=!*]|[.,](\s|$)|\s\d|warning|error", re.IGNORECASE)  # seldom among titles
_ALARM = re.compile(r"\*\*|\.\.\.|\w!|\b(warning|error|note|info) ?:", re.IGNORECASE)  # never among titles
_SAMPLED = 30  # lines in a row of numbers alone, for choosing the separator
_MOST_SAMPLED = 5000
_LONGEST_STEP = 10  # times the longest so far: an axis that leaps further is another table's


@dataclass(frozen=True)
class Doubt:
    """Rows that would continue a table, under text that could be a message or the titles of another table."""

    row: int
    is_read: bool


@dataclass
class Block:
    above: list[Line]  # the other lines since the block before
    lines: list[Line] = field(default_factory=list)
    doubt: Doubt | None = None  # about the block after it
    has_remarks: bool = False  # words after some rows were cut off
    context: Context = Context("", "")

    @property
    def spaced(self) -> bool:
        return self.lines[0].separator == " "

    @cached_property
    def label_words(self) -> int:
        """How many words start a usual row."""
        if self.lines[0].pattern[0]:
            return 0
        return Counter(line.leading_words for line in self.lines).most_common(1)[0][0]

    @cached_property
    def usual(self) -> list[Line]:
        return [line for line in self.lines if not self.spaced or line.leading_words == self.label_words]

    @cached_property
    def shape(self) -> Shape:
        fullest = max(self.usual, key=lambda line: len(line.cells) if line.cells[-1] else row_width(line.cells))
        width = row_width(fullest.cells)
        full = [line.pieces for line in self.usual if len(line.pieces) == width]
        spans = [Piece("", min(p.start for p in column), max(p.end for p in column)) for column in zip(*full)]
        in_line = self.spaced and all(left.end <= right.start for left, right in pairwise(spans))
        groups = fullest.groups[: len(fullest.groups) - (len(fullest.cells) - width)]
        return Shape(width, groups, spans if in_line else [], list(map(looks_like_date, fullest.cells)))

    @cached_property
    def titles(self) -> Titles:
        return find_titles(self.above, self.shape)

    @property
    def width(self) -> int:
        return len(self.titles.header) or self.shape.width

    def rows(self, source: str, width: int) -> Iterator[Row]:
        """Each with ``width`` cells. A line with another kind of label and another width is prose."""
        for line in self.lines:
            cells = line.cells
            if not self.spaced:
                yield line.number, [*cells, *[""] * width][:width]
            elif not self.label_words and len(cells) == width + 1 and _is_flag(cells[0]):
                yield line.number, cells[1:]
            elif line.leading_words != self.label_words:
                label = [" ".join(cells[: line.leading_words]), *[""] * (self.label_words - 1)]
                cells = [*label, *cells[line.leading_words :]]
                if len(cells) == width and line.leading_words:
                    yield line.number, cells
                elif not line.leading_words and len(line.cells) == width:  # a name that is a number
                    yield line.number, line.cells
                elif line.is_damaged or self._is_among_rows(line):
                    yield line.number, self._in_columns(line, source)
            elif len(cells) == width:
                yield line.number, cells
            else:
                yield line.number, self._in_columns(line, source)

    def _is_among_rows(self, line: Line) -> bool:
        """Whether a line with another kind of label and with holes is a row all the same."""
        if line.number > self.usual[-1].number:
            return False
        return bool(self.label_words) or all(is_flush(piece, self.shape.spans) for piece in line.pieces)

    def _in_columns(self, line: Line, source: str) -> list[str]:
        """A short row's cells, by where they stand."""
        places = [overlapped(piece, self.shape.spans) for piece in line.pieces]
        clear = all(len(columns) == 1 for columns in places) and all(a != b for a, b in pairwise(places))
        if not clear or self._may_be_wrapped:
            raise InputError(
                f"{source}, row {line.number}: {len(line.cells)} cells, where other rows have {self.shape.width}, and "
                "it is not clear which columns they belong to. Have each row written whole, on one line."
            )
        cells = [""] * self.shape.width
        for (column,), piece in zip(places, line.pieces):
            cells[column] = piece.text
        return cells

    @cached_property
    def _may_be_wrapped(self) -> bool:
        """Long and short lines in turn are one row on several lines, unless the first column counts on through them."""
        widths = [len(line.cells) for line in self.usual]
        widens = any(before < after for before, after in pairwise(widths))
        only_widens = len(widths) > 3 and widths == sorted(widths)
        keys = _numbers([line.cells[0] for line in self.usual])
        return widens and not only_widens and not self.label_words and not np.all(np.diff(keys) >= 0)


def _is_flag(cell: str) -> bool:
    """A mark before a row, such as * or >."""
    return bool(re.fullmatch(r"[*>@^&?]{1,2}|[^\W\d]", cell))


@dataclass
class Found:
    """A table. Its ``breaks`` are the rows that follow other text, each with whether it surely starts another table."""

    titles: Titles
    separator: str
    rows: list[Row] = field(default_factory=list)
    breaks: dict[int, bool] = field(default_factory=dict)
    skipped: list[Line] = field(default_factory=list)  # inside the table and after it, but for repeated titles
    doubts: list[Doubt] = field(default_factory=list)
    has_remarks: bool = False
    contexts: dict[int, Context] = field(default_factory=dict)  # by the row at which each part starts


def find_table(text: str, source: str, wanted: Sequence[str], under: str | None = None) -> Found | None:
    """The table whose titles name the most ``wanted`` columns. By position, every table that is wide enough.

    With ``under``, only its parts that have this heading.
    """
    names = [name for name in wanted if not name.isdecimal()]
    least_width = max((int(name) for name in wanted if name.isdecimal()), default=1)
    texts = list(enumerate(text.split("\n"), 1))
    sample = _sample(texts, names)

    def chosen(lines: list[Line]) -> list[list[Block]]:
        tables = [table for table in _tables(_blocks(lines), names) if table[0].width >= least_width]
        hits = [_hits(table[0], names) for table in tables]
        if any(hits):
            return [table for table, count in zip(tables, hits) if count == max(hits)]
        # With no name to go by, a stray line with a number in it must not count as a table.
        tables = [table for table in tables if _is_substantial(table)] or tables
        if wanted and not names:
            return tables
        return sorted(tables, key=_size)[-1:]

    def merit(separator: str) -> tuple[int, int]:
        tables = chosen([Line.of(number, line, separator) for number, line in sample])
        return (_hits(tables[0][0], names), sum(map(_size, tables))) if tables else (0, 0)

    separator = max(_SEPARATORS, key=merit)
    lines = [Line.of(number, line, separator) for number, line in texts]
    tables = chosen(lines)
    if not tables:
        return None
    tables = _with_headings(tables, [line for _, line in texts], under, source)
    found = _joined(tables, source, names)
    used = {number for number, _ in found.rows}
    used |= {number for table in tables for block in table if block.titles.lines for number in _own(block, table)}
    first = found.rows[0][0]
    found.skipped = [line for line in lines if line.number > first and line.number not in used and not line.is_empty]
    return found


def _with_headings(tables: list[list[Block]], texts: list[str], under: str | None, source: str) -> list[list[Block]]:
    """Give each block its context, and keep those that are ``under`` the heading."""
    blocks = sorted((block for table in tables for block in table), key=lambda block: block.lines[0].number)
    gaps = []
    start = 0
    for block in blocks:
        # A lone phrase may have been taken for the title of the column under it.
        titles = [line for line in block.above if line.number in block.titles.numbers]
        lowest = [line.number for line in titles if len(line.phrases) > 1 or line is titles[-1] or not block.spaced]
        gaps.append(texts[start : min([block.lines[0].number, *lowest]) - 1])
        start = block.usual[-1].number
    found = contexts(gaps)
    for block, context in zip(blocks, found):
        block.context = context
    if under is None:
        return tables
    kept = {id(blocks[k]) for k in places_under(found, under)}
    if not kept:
        raise InputError(f"{source} has no such column under '{under}'. Its headings there are: {listed(found)}.")
    tables = [[block for block in table if id(block) in kept] for table in tables]
    return [table for table in tables if table]


def _own(block: Block, table: list[Block]) -> list[int]:
    """The lines of a block's titles, if they are the table's."""
    return block.titles.numbers if block.titles.header == table[0].titles.header else []


def _sample(texts: list[tuple[int, str]], names: Sequence[str]) -> list[tuple[int, str]]:
    """The text without the bulk of its numbers; if it is still long, from a little before a wanted name."""
    kept = []
    in_a_row = 0
    for number, line in texts:
        in_a_row = in_a_row + 1 if _NUMBERS_ONLY.fullmatch(line) else 0
        if in_a_row <= _SAMPLED:
            kept.append((number, line))
    if len(kept) <= _MOST_SAMPLED:
        return kept
    words = [split_title(name)[0].casefold().rpartition(" ")[2] for name in names]
    telling = [k for k, (_, line) in enumerate(kept) if any(word in line.casefold() for word in words)]
    telling = telling or [k for k, (_, line) in enumerate(kept) if _NUMBERS_ONLY.fullmatch(line) and line.strip()]
    spread = telling[:: len(telling) * 2 * _SAMPLED // _MOST_SAMPLED + 1]
    near = {k for centre in [0, *spread] for k in range(max(centre - _SAMPLED, 0), min(centre + _SAMPLED, len(kept)))}
    return [kept[k] for k in sorted(near)]


def _blocks(lines: list[Line]) -> list[Block]:
    blocks: list[Block] = []
    text: list[Line] = []
    for before, line, after in zip([None, *lines], lines, [*lines[1:], None]):
        if not line.is_data(before, after):
            text.append(line)
            continue
        if not blocks or _starts_block(line, text, blocks[-1].lines):
            blocks.append(Block(text))
        blocks[-1].lines.append(line)
        text = []
    for block in blocks:
        _lift_leading_prose(block)
    return [_without_remarks(block) for block in blocks]


def _without_remarks(block: Block) -> Block:
    """Words after some of the rows, such as "Tank" or "not converged", are no column unless they have a title."""
    if not block.spaced:
        return block
    width = max((len(line.cells) for line in block.usual if line.pattern[-1]), default=0)
    remarked = {line.number for line in block.usual if len(line.cells) > width and line.pattern[width - 1]}
    if not width or not remarked or any(block.titles.header[width:]):
        return block
    lines = [
        replace(line, pieces=line.pieces[:width], groups=line.groups[: len(line.groups) - len(line.cells) + width])
        if line.number in remarked
        else line
        for line in block.lines
    ]
    return Block(block.above, lines, has_remarks=True)


def _starts_block(line: Line, between: list[Line], earlier: list[Line]) -> bool:
    if not all(other.is_empty for other in between):
        return True
    if not between or line.separator != " ":
        return False
    # After a blank line or a rule come more rows, their totals, or else another table.
    is_footer = earlier[0].pattern[0] and not line.pattern[0]
    return not is_footer and len(line.cells) != len(earlier[-1].cells)


def _lift_leading_prose(block: Block) -> None:
    """A line such as "run 100", or titles with numbers in them, just above rows that start with a value."""
    starts = [line.pattern[0] for line in block.lines]
    if not starts[0] and 2 * sum(starts) >= len(starts) and all(block.lines[starts.index(True)].pattern):
        count = starts.index(True)
        block.above, block.lines = [*block.above, *block.lines[:count]], block.lines[count:]


def _tables(blocks: list[Block], names: Sequence[str]) -> list[list[Block]]:
    tables: list[list[Block]] = []
    by_header: dict[tuple[str, ...], list[Block]] = {}
    current: list[Block] = []
    for block in blocks:
        header = tuple(block.titles.header)
        if current and _could_go_on(current[0], block, names):
            if _follows_a_message(current, block):
                current.append(block)
                continue
            if _axis_goes_on(current[-1], block, strictly=True):
                doubt = Doubt(block.lines[0].number, is_read=_interrupts_a_history(current[0], block))
                current[-1].doubt = doubt
                if doubt.is_read:
                    current.append(block)
                    continue
        if header in by_header:
            table = by_header[header]
            table.append(block)
        else:
            table = [block]
            tables.append(table)
            if header:
                by_header[header] = table
        is_remark = len(block.lines) == 1 and block.label_words and not block.titles.certain
        if not is_remark:
            current = table
    return tables


def _could_go_on(first: Block, block: Block, names: Sequence[str]) -> bool:
    """Whether a block has the columns of a table before it, and no titles that are surely its own."""
    fits = block.shape.width == first.shape.width if block.spaced else 1 < block.shape.width <= first.width
    if not fits or block.label_words != first.label_words:
        return False
    shares_a_title = bool({*map(name_key, block.titles.header)} & {*map(name_key, first.titles.header)})
    return not shares_a_title and _hits(block, names) <= _hits(first, names)


def _follows_a_message(table: list[Block], block: Block) -> bool:
    """Whether the text above such a block is a message, even if it has a word for each column."""
    titles = block.titles
    if not titles.lines:
        return True
    texts = [line.text for line in block.above if line.number in titles.numbers]
    if all(map(_ALARM.search, texts)):
        return True
    return any(map(_MESSAGE.search, texts)) and not titles.certain and _axis_goes_on(table[-1], block)


def _interrupts_a_history(first: Block, block: Block) -> bool:
    """Whether the text above a block stands directly between the rows of a table over time, and names no time."""
    header = first.titles.header
    is_timed = bool(header) and is_clock_title(header[0]) and not is_clock_title(block.titles.header[0])
    return is_timed and not any(line.is_empty for line in block.above)


def _numbers(cells: Sequence[str]) -> np.ndarray:
    return np.array([parse_number(cell.replace(",", ".")) for cell in cells], float)


def _axis_goes_on(before: Block, after: Block, strictly: bool = False) -> bool:
    if before.shape.dated[0] and after.shape.dated[0]:
        return True  # the dates' own order is checked when they are read
    keys = _numbers([line.cells[0] for line in [*before.usual, after.usual[0]]])
    *steps, step = np.diff(keys)
    if not steps or (strictly and not step):
        return bool(step > 0)
    return bool(np.min(steps) >= 0 and 0 <= step <= _LONGEST_STEP * np.max(steps))


def _hits(block: Block, names: Sequence[str]) -> int:
    return count_named([alias for aliases in block.titles.aliases for alias in aliases], names)


def _size(table: list[Block]) -> int:
    return sum(line.pattern.count(True) for block in table for line in block.usual)


def _is_substantial(table: list[Block]) -> bool:
    rows = [line for block in table for line in block.usual]
    mostly_values = 2 * _size(table) > sum(len(line.cells) for line in rows)
    if table[0].titles.certain:
        return mostly_values
    return all(rows[0].pattern) or (mostly_values and len(table[0].usual) > 1)


def _joined(tables: list[list[Block]], source: str, names: Sequence[str]) -> Found:
    """In the file's order, under the first table's titles. Other tables give the columns that have those titles."""
    head = tables[0][0]
    width = head.width if names else max(table[0].width for table in tables)
    titles = head.titles if width == head.width else Titles()
    found = Found(titles, head.lines[0].separator)
    blocks = sorted(((block, table) for table in tables for block in table), key=lambda pair: pair[0].lines[0].number)
    previous = None
    for block, table in blocks:
        own = table[0].titles.header
        rows = list(block.rows(source, table[0].width))
        _require_same_units(titles, block, names, source)
        is_retitled = False
        if names and table is not tables[0]:
            places = _same_columns(titles, table[0].titles)
            for name in names:
                ours = titles.column_of(name)
                if ours is not None and places[ours] is None:
                    places[ours] = table[0].titles.column_of(name)
                    is_retitled = True
            rows = [(number, ["" if k is None else cells[k] for k in places]) for number, cells in rows]
        else:
            rows = [(number, [*cells, *[""] * (width - len(cells))]) for number, cells in rows]
        if previous is not None:
            other_table = table is not previous[1] and (is_retitled or not (names and own[:1] == titles.header[:1]))
            untitled = block.titles.header != own or not own
            other_table |= _has_another_heading(previous[0], block)
            found.breaks[rows[0][0]] = other_table or (untitled and not _axis_goes_on(previous[0], block))
        found.contexts[block.lines[0].number] = block.context
        found.rows += rows
        previous = block, table
    found.has_remarks = any(block.has_remarks for block, _ in blocks)
    starts = {block.lines[0].number for block, _ in blocks}
    doubts = [block.doubt for block, _ in blocks if block.doubt]
    found.doubts = [doubt for doubt in doubts if doubt.is_read or doubt.row not in starts]
    return found


def _has_another_heading(before: Block, block: Block) -> bool:
    """A history whose time goes on is one table, whatever is printed inside it."""
    kinds = {before.context.kind, block.context.kind}
    is_timed = any(map(is_clock_title, block.titles.header[:1]))
    return len(kinds - {""}) > 1 and block.titles.lines != [] and not is_timed


def _require_same_units(titles: Titles, block: Block, names: Sequence[str], source: str) -> None:
    if (block.titles.lines, block.titles.units) == (titles.lines, titles.units):
        return
    for name in names:
        ours, theirs = titles.unit_of(name), block.titles.unit_of(name)
        if ours and theirs and not same_unit(ours, theirs):
            raise InputError(
                f"{source}: column '{name}' is in {ours}, but in {theirs} from row {block.lines[0].number}. "
                "Nothing is converted; have it written in one unit."
            )


def _same_columns(ours: Titles, theirs: Titles) -> list[int | None]:
    """For each of our columns, theirs with the same title; or the only one that shares a line of it."""
    places: list[int | None] = []
    for title, stack in zip(ours.header, ours.stacks):
        same = [k for k, other in enumerate(theirs.header) if other == title]
        same = same or [k for k, other in enumerate(theirs.stacks) if other[:1] == stack[:1]]
        places.append(same[0] if len(same) == 1 else None)
    return places
