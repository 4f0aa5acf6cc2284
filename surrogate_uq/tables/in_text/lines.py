"""The lines of a text, cut into cells that remember where they stand."""

import csv
import re
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from ..cells import is_value, looks_numeric
from ..dates import has_day, is_clock

COMMENT_MARKS = ("#", "//", "%", "!")
WORD = re.compile(r'"([^"]*)"|([^ \t]+(?:[ \t]+[(\[][^()\[\]]*[)\]])?)')  # a unit in brackets stays with its name
_RULE = re.compile(
    r"[\s|+:#%!,;]*+([-=*_~─═━]{3}[-=*_~─═━\s|+:#,;\u2500-\u257f]*+|(?<=###))"
    r"|\s*+[+\u2500-\u257f][-=+\u2500-\u257f]++\s*"
)
_BARS = str.maketrans("│┃║\f", "||| ")
_TOKEN = re.compile(r'"[^"]*"|[^ \t]+')
_PHRASE = re.compile(r"[^ \t]+(?: [^ \t]+)*")  # words with one space between them
_BRACKETED = re.compile(r"[(\[{]([^A-Za-z()\[\]{}]*(?:(?:[eEdD]|nan|inf|NaN)[^A-Za-z()\[\]{}]*)*)[)\]}]")
_DECIMAL = r"\d*\.\d+(?:[eEdD][+-]\d+)?"
_PLAIN_NUMBERS = re.compile(r"(?: *+[+-]?[0-9]++\.?[0-9]*+(?:[eE][+-]?[0-9]{1,2})?(?![^ ]))++ *")
_RUN_TOGETHER = re.compile(rf"[+-]?(?:{_DECIMAL}|\d+)(?:-{_DECIMAL})+")  # a minus fills Fortran's last free column


class Piece(NamedTuple):
    """Text, and the columns of its line that it covers."""

    text: str
    start: int = 0
    end: int = 0


def is_comment(line: str) -> bool:
    """Whether a line starts with a comment's mark. A spreadsheet's error, such as #N/A, is none."""
    text = line.lstrip().lstrip('"')
    return text.startswith(COMMENT_MARKS) and not re.match(r"#(N/A|DIV/0|VAL|REF|NUM|NOM|NAME|###|[A-Z]+[!?])", text)


def is_rule(line: str) -> bool:
    """Whether a line only underlines or frames a table."""
    return bool(_RULE.fullmatch(line))


def vectors_in(text: str) -> list[re.Match[str]]:
    """The brackets that hold several numbers."""
    found = []
    for bracket in _BRACKETED.finditer(text):
        components = re.findall(r"[^\s,;]+", bracket[1])
        if len(components) > 1 and all(map(is_value, components)):
            found.append(bracket)
    return found


def _name_as_one(pattern: tuple[bool, ...]) -> list[bool]:
    """Which cells are values, if words in a row are one cell."""
    return [value for before, value in zip((True, *pattern), pattern) if value or before]


def _blanked(match: re.Match[str]) -> str:
    return " " * len(match[0])


def _without_brackets(text: str, vectors: list[re.Match[str]]) -> str:
    """The text with spaces in place of its vectors' brackets and commas, so that every cell stays where it was."""
    for vector in vectors:
        inside = re.sub(r"[,;]", " ", vector[1])
        text = f"{text[: vector.start()]} {inside} {text[vector.end() :]}"
    return re.sub(r"(?<!\S)[()\[\]]+|[()\[\]]+(?!\S)", _blanked, text)  # those around a list of vectors


@dataclass
class Line:
    """One line of a text, and its cells. ``separator`` is " " for columns that any spaces divide."""

    number: int
    text: str
    separator: str
    pieces: list[Piece] = field(default_factory=list)
    groups: list[int] = field(default_factory=list)  # cells to a title: a vector's components share one
    comment: bool = False

    @classmethod
    def of(cls, number: int, text: str, separator: str) -> "Line":
        """The line with this number, cut into cells. A rule has none, and a comment loses its mark."""
        line = cls(number, text, separator)
        if not text.isascii() or "\f" in text:
            line.text = text.translate(_BARS)
        line.comment = is_comment(text) or text.lstrip().startswith("@ ") or text.startswith("@TYPE")
        if line.comment:
            line.text = re.sub(r"^[\s#%!/]+", _blanked, line.text)
        if is_rule(text):
            return line
        if separator == " ":
            line._split_at_spaces()
        else:
            line._split_at_separator()
        return line

    def _split_at_spaces(self) -> None:
        text = self.text.expandtabs()
        if _PLAIN_NUMBERS.fullmatch(text):  # the bulk of a long file
            self.pieces = [Piece(token[0], *token.span()) for token in _TOKEN.finditer(text)]
            self.groups = [1] * len(self.pieces)
            self.pattern = (True,) * len(self.pieces)
            return
        vectors = vectors_in(text)
        if vectors:
            text = _without_brackets(text, vectors)
        for token in _TOKEN.finditer(text):
            if _RUN_TOGETHER.fullmatch(token[0]):
                for number in re.finditer(rf"[+-]?(?:{_DECIMAL}|\d+)", token[0]):
                    self.pieces.append(Piece(number[0], token.start() + number.start(), token.start() + number.end()))
            else:
                self.pieces.append(Piece(token[0].strip('"'), *token.span()))
        self._group_pieces(vectors)

    def _group_pieces(self, vectors: list[re.Match[str]]) -> None:
        """Fill in ``groups``. A vector's components share a title, and so do a day and the time after it."""
        vector_at = {place: vector for vector in vectors for place in range(*vector.span())}
        previous_vector = None
        for k, piece in enumerate(self.pieces):
            vector = vector_at.get(piece.start)
            ends_a_date = k > 0 and ":" in piece.text and is_clock(piece.text) and has_day(self.pieces[k - 1].text)
            if ends_a_date or (vector is not None and vector is previous_vector):
                self.groups[-1] += 1
            else:
                self.groups.append(1)
            previous_vector = vector

    def groups_within(self, width: int) -> list[int]:
        """The groups of its first ``width`` cells, given that each later cell is a group of its own."""
        return self.groups[: len(self.groups) - (len(self.cells) - width)]

    def _split_at_separator(self) -> None:
        text = self.text.strip(" ")
        if self.separator == "|" and text.startswith("|"):  # a frame
            text = text[1:].removesuffix("|")
        if '"' not in text:
            for vector in vectors_in(text):
                text = text.replace(vector[0], vector[0].replace(self.separator, " "))
        for cell in next(csv.reader([text], delimiter=self.separator, skipinitialspace=True), []):
            cell = cell.strip()
            is_vector = cell[:1] in ("(", "[", "{") and vectors_in(cell) and not re.search("[a-cf-z]{2}", cell)
            parts = [cell]
            if is_vector:
                parts = re.findall(r"[^\s,;()\[\]{}]+", cell)
            self.pieces += map(Piece, parts)
            self.groups.append(len(parts))

    @cached_property
    def cells(self) -> list[str]:
        return [piece.text for piece in self.pieces]

    @cached_property
    def pattern(self) -> tuple[bool, ...]:
        """Which cells are values."""
        return tuple(map(is_value, self.cells))

    @property
    def is_empty(self) -> bool:
        """Whether it is blank, or a rule."""
        return not any(self.cells)

    @property
    def leading_words(self) -> int:
        """How many cells come before its first value."""
        if not any(self.pattern):
            return len(self.pattern)
        return self.pattern.index(True)

    @cached_property
    def phrases(self) -> list[Piece]:
        """The parts that tabs or several spaces set apart."""
        text = self.text
        if "\t" in text:
            text = text.replace("\t", " \t").expandtabs()  # so that a tab is never a single space
        return [Piece(match[0], *match.span()) for match in _PHRASE.finditer(text.replace("|", " "))]

    @property
    def is_damaged(self) -> bool:
        """Whether it starts like a row and has no words, so that it must not pass for prose: "12*******  3.5"."""
        return self.cells[0][:1].isdecimal() and not re.search(r"[^\W\d]{2}", self.text)

    @property
    def words(self) -> int:
        """How many of its cells are not values."""
        return self.pattern.count(False)

    def adds_a_remark_to(self, row: "Line") -> bool:
        """Whether it is like the row, with words after it: "2  99.5  not converged"."""
        width = len(row.pattern)
        if self.pattern[: width + 1] != (*row.pattern, False) or row.comment or row.pattern[-1:] != (True,):
            return False
        values = width - row.words
        if width < 2 or values < row.words:
            return False
        return values > 2 or self._ends_like(row, width - 1)  # with so few values, only their layout tells

    def _has_longer_name_than(self, row: "Line") -> bool:
        """Whether it is like the row, but for a name of more words."""
        if not 0 < row.words < self.words or len(self.phrases) < 2:
            return False
        same_values = _name_as_one(self.pattern) == _name_as_one(row.pattern)
        is_laid_out = self._ends_like(row, -1) or len(self.phrases) == len(row.phrases) > 2
        return same_values and 2 * row.words <= len(row.pattern) and is_laid_out

    def _ends_like(self, row: "Line", place: int) -> bool:
        """Whether the cell at this place stands in line with the row's last."""
        ours = self.pieces[place]
        theirs = row.pieces[-1]
        return ours.start < theirs.end and theirs.start < ours.end

    def _is_prose_under(self, row: "Line") -> bool:
        """Whether it has far more words than the row above, as has a page's head: "1  JOB  MAY 5, 2020  PAGE 2"."""
        if row.comment or not row.pattern or not (row.pattern[0] and self.pattern[0]):
            return False
        return self.words >= row.words + 3 and self.pattern[:2] != (True, True)

    def is_data(self, before: "Line | None", after: "Line | None") -> bool:
        """Whether it is mostly values, or has them in the same places as a neighbour."""
        if self.comment or self.is_empty:
            return False
        if all(self.pattern) or self.is_damaged:
            return True
        if not any(looks_numeric(cell) for cell in self.cells) and not self.pattern[0]:
            return False
        if self.separator != " ":
            return True
        neighbours = [line for line in (before, after) if line is not None and not line.comment]
        if any(self.adds_a_remark_to(line) or self._has_longer_name_than(line) for line in neighbours):
            return True
        is_like_another = any(line.pattern == self.pattern for line in neighbours)
        if before is not None and self._is_prose_under(before) and not is_like_another:
            return False
        if len(self.phrases) > 1 and not any(all(map(is_value, phrase.text.split())) for phrase in self.phrases):
            return False  # titles such as "Probe 1   Probe 2"
        if 2 * sum(self.pattern) >= len(self.pattern):
            return True
        under_a_rule = before is not None and is_rule(before.text) and len(self.phrases) > 2
        return under_a_rule or is_like_another
