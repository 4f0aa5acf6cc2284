"""Blocks: the stretches of a text whose lines are mostly values, each with the other lines that stand above it."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from ...core.errors import InputError
from ...core.numbers import parse_number
from ...core.numeric import Array
from ..cells import Row, padded, row_width
from ..dates import looks_like_date
from .headings import Context
from .lines import Line, Piece
from .titles import Shape, Titles, find_titles, is_flush, overlapped


@dataclass(frozen=True)
class UnclearText:
    """Text that could be a message inside a table or another table's titles, above rows that would continue it."""

    row: int  # the number of the first row under it
    is_read: bool  # whether it was taken for a message, so that those rows are read


@dataclass
class Block:
    """Lines of data with no other text between them."""

    above: list[Line]  # the other lines since the block before
    lines: list[Line] = field(default_factory=list)
    unclear: UnclearText | None = None  # between it and the block after it
    has_remarks: bool = False  # words after some rows were cut off
    context: Context = Context("", "")

    @property
    def spaced(self) -> bool:
        """Whether spaces separate its columns."""
        return self.lines[0].separator == " "

    @cached_property
    def label_words(self) -> int:
        """How many words start a usual row, before its first value."""
        if self.lines[0].pattern[0]:
            return 0
        return Counter(line.leading_words for line in self.lines).most_common(1)[0][0]

    @cached_property
    def usual(self) -> list[Line]:
        """The lines that start with the usual number of words."""
        return [line for line in self.lines if not self.spaced or line.leading_words == self.label_words]

    @cached_property
    def shape(self) -> Shape:
        """Its columns, as its fullest usual lines show them."""
        fullest = max(self.usual, key=lambda line: row_width(line.cells))
        width = row_width(fullest.cells)
        full = [line.pieces for line in self.usual if len(line.pieces) == width]
        spans = []
        for column in zip(*full):
            spans.append(Piece("", min(piece.start for piece in column), max(piece.end for piece in column)))
        stand_in_line = self.spaced and all(left.end <= right.start for left, right in pairwise(spans))
        if not stand_in_line:
            spans = []
        return Shape(width, fullest.groups_within(width), spans, list(map(looks_like_date, fullest.cells)))

    @cached_property
    def titles(self) -> Titles:
        return find_titles(self.above, self.shape)

    @property
    def width(self) -> int:
        return len(self.titles.header) or self.shape.width

    def rows(self, source: str, width: int) -> Iterator[Row]:
        """Its rows, each with ``width`` cells. Lines of prose among them are left out."""
        for line in self.lines:
            cells = self._cells(line, source, width)
            if cells is not None:
                yield line.number, cells

    def _cells(self, line: Line, source: str, width: int) -> list[str] | None:
        """A line's cell for each column, or None if it is prose."""
        cells = line.cells
        if not self.spaced:
            return padded(cells, width)
        if not self.label_words and len(cells) == width + 1 and _is_flag(cells[0]):
            return cells[1:]
        if line.leading_words != self.label_words:
            return self._with_an_unusual_label(line, source, width)
        if len(cells) == width:
            return cells
        return self._in_columns(line, source)

    def _with_an_unusual_label(self, line: Line, source: str, width: int) -> list[str] | None:
        """The cells of a line that starts with more or fewer words than the others, or None if it is prose."""
        if line.leading_words:  # its words are one name
            name = " ".join(line.cells[: line.leading_words])
            cells = [name, *[""] * (self.label_words - 1), *line.cells[line.leading_words :]]
        else:  # its name is a number
            cells = line.cells
        if len(cells) == width:
            return cells
        if line.is_damaged or self._is_among_rows(line):
            return self._in_columns(line, source)
        return None

    def _is_among_rows(self, line: Line) -> bool:
        """Whether a line with another kind of label and with holes is a row all the same."""
        if line.number > self.usual[-1].number:
            return False
        return bool(self.label_words) or all(is_flush(piece, self.shape.spans) for piece in line.pieces)

    def _in_columns(self, line: Line, source: str) -> list[str]:
        """A short row's cell for each column, going by where they stand. If that is not clear, the row is refused."""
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
        """Whether long and short lines in turn may be one row on several lines.

        They are not if the lines only ever widen, have labels, or count on in their first column.
        """
        widths = [len(line.cells) for line in self.usual]
        widens = any(before < after for before, after in pairwise(widths))
        only_widens = len(widths) > 3 and widths == sorted(widths)
        counts_on = np.all(np.diff(first_numbers(self.usual)) >= 0)
        return widens and not (only_widens or self.label_words or counts_on)


def _is_flag(cell: str) -> bool:
    """Whether a cell is only a mark before a row, such as * or >."""
    return bool(re.fullmatch(r"[*>@^&?]{1,2}|[^\W\d]", cell))


def first_numbers(lines: Sequence[Line]) -> Array:
    """The number in each line's first cell, or NaN."""
    return np.array([parse_number(line.cells[0].replace(",", ".")) for line in lines], float)


def blocks_in(lines: list[Line]) -> list[Block]:
    """The text's blocks, in order."""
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


def _starts_block(line: Line, between: list[Line], earlier: list[Line]) -> bool:
    """Whether a line of data starts a block, given the lines ``between`` it and the ``earlier`` block's lines."""
    if not all(other.is_empty for other in between):
        return True
    if not between or line.separator != " ":
        return False
    # After a blank line or a rule come more rows, their totals, or else another table.
    is_footer = earlier[0].pattern[0] and not line.pattern[0]
    return not is_footer and len(line.cells) != len(earlier[-1].cells)


def _lift_leading_prose(block: Block) -> None:
    """Move lines such as "run 100", or titles with numbers in them, from the top of a block to the text above it."""
    starts_with_a_value = [line.pattern[0] for line in block.lines]
    if starts_with_a_value[0] or 2 * sum(starts_with_a_value) < len(block.lines):
        return
    first_row = starts_with_a_value.index(True)
    if all(block.lines[first_row].pattern):
        block.above = [*block.above, *block.lines[:first_row]]
        block.lines = block.lines[first_row:]


def _without_remarks(block: Block) -> Block:
    """The block without the words after some of its rows, such as "not converged", unless those have a title."""
    if not block.spaced:
        return block
    width = max((len(line.cells) for line in block.usual if line.pattern[-1]), default=0)
    remarked = {line.number for line in block.usual if len(line.cells) > width and line.pattern[width - 1]}
    if not width or not remarked or any(block.titles.header[width:]):
        return block
    lines = []
    for line in block.lines:
        if line.number in remarked:
            line = replace(line, pieces=line.pieces[:width], groups=line.groups_within(width))
        lines.append(line)
    return Block(block.above, lines, has_remarks=True)
