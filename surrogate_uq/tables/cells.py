"""What a single cell holds: a number, the mark of a missing one, a date, or words."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

from ..core.numbers import parse_number
from .dates import looks_like_date

Row = tuple[int, list[Any]]  # its number in the file, and its cells
FAILED = {"failed", "fail", "failure", "crash", "crashed", "error", "timeout", "diverged", "échec", "echec"}
_SPACES = re.compile(r"(?<=[0-9])[ \u00a0\u202f\u2009'’](?=[0-9]{3}(?![0-9]))")
_DOTTED_DATE = re.compile(r"\d{1,4}\.\d\d?\.\d{1,4}")
# What stands in place of a number that could not be computed.
_MISSING = re.compile(
    r"[+-]?(nan(\(.*\))?|inf(inity)?|1\.#[a-z]+\d*)|n/?a|null|none|#[a-z/0 ]+[!?]?|\*{3,}", re.IGNORECASE
)


class Uncomputed(str):
    """A workbook's formula whose value was not saved."""


def is_missing(cell: Any) -> bool:
    """Whether a cell is empty, or holds what stands in place of a number, such as NaN or #DIV/0!."""
    return isinstance(cell, str) and not isinstance(cell, Uncomputed) and (not cell or bool(_MISSING.fullmatch(cell)))


def is_gap(cell: Any) -> bool:
    """Whether it says that there is no value; an infinity or a row of stars says that the value was too large."""
    return is_missing(cell) and not re.search(r"inf|\*", cell, re.IGNORECASE)


def name_key(name: str) -> str:
    """A name in the form in which names are compared: without case, outer spaces or variants of a character."""
    return unicodedata.normalize("NFKC", name).casefold().strip()


def plain_number(text: str) -> str:
    """A number's text without the spaces, typographic minus and text guard that spreadsheets put in numbers."""
    text = unicodedata.normalize("NFKC", _SPACES.sub("", text.strip().removeprefix("'")))
    return text.replace("\u2212", "-").replace("\u2013", "-")


def looks_numeric(cell: Any) -> bool:
    """Whether a cell is a finite number, with either decimal mark and any grouping of its thousands."""
    if not isinstance(cell, str):
        return isinstance(cell, int | float)
    if parse_number(cell) is not None:
        return True
    if cell[:1].isascii() and cell[:1].isalpha():
        return False
    digits = plain_number(cell).replace(",", "").replace(".", "")
    return not _DOTTED_DATE.fullmatch(cell) and parse_number(digits) is not None


def is_value(cell: Any) -> bool:
    """Whether a cell is data rather than words: a number, one that could not be computed, or a date."""
    if cell == "":
        return False
    return looks_numeric(cell) or is_missing(cell) or isinstance(cell, Uncomputed) or looks_like_date(cell)


def row_width(cells: list[Any]) -> int:
    """The number of cells up to the last one that is not empty."""
    return max((k + 1 for k, cell in enumerate(cells) if cell != ""), default=0)


def padded(cells: Sequence[Any], width: int) -> list[Any]:
    """Exactly ``width`` cells: cut short, or filled up with empty ones."""
    return [*cells, *[""] * width][:width]
