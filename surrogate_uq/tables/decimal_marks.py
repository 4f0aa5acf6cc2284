"""Numbers written with a decimal point or a decimal comma, and perhaps with the other mark between thousands."""

import re
from typing import Any, NamedTuple

from .cells import looks_numeric, plain_number

_THOUSANDS = {mark: re.compile(rf"[+-]?[1-9][0-9]{{0,2}}(\{mark}[0-9]{{3}})+") for mark in ",."}
_OTHER = {",": ".", ".": ","}
_LARGEST_EXPONENT = 300


class Mark(NamedTuple):
    """What a cell's text shows of its decimal mark."""

    decimal: str | None  # None if it shows none
    is_ambiguous: bool = False  # it could instead separate thousands, as in 1,234


def could_be_thousands(text: str, mark: str) -> bool:
    """Whether the text is a whole number whose groups of three digits this mark separates."""
    return bool(_THOUSANDS[mark].fullmatch(text))


def mark_in(text: str) -> Mark:
    """The decimal mark that a number's text implies."""
    present = [mark for mark in ",." if mark in text]
    if not present:
        return Mark(None)
    if len(present) == 2:
        return Mark(max(present, key=text.rfind))  # the later one
    (mark,) = present
    if text.count(mark) > 1:
        return Mark(None)
    return Mark(mark, could_be_thousands(text, mark))


def certain_mark(cell: Any) -> str | None:
    """The decimal mark that a cell shows beyond doubt, if it shows one."""
    if not isinstance(cell, str) or not ("," in cell or "." in cell):
        return None
    text = plain_number(cell.lstrip("<>=≤≥"))
    for grouping in ".,":
        if text.count(grouping) > 1 and could_be_thousands(text, grouping):
            return _OTHER[grouping]
    mark = mark_in(text)
    if mark.is_ambiguous or not looks_numeric(text):
        return None
    return mark.decimal


def with_a_point(text: str, stated: str | None) -> str:
    """The number as Python spells it, or "" if its thousands are not grouped in threes.

    The decimal mark is the ``stated`` one, or else the one that the text implies.
    """
    decimal = stated or mark_in(text).decimal
    if decimal is None:  # any mark that it has comes several times, and so separates thousands
        decimal = "," if "." in text else "."
    grouping = _OTHER[decimal]
    whole, *fraction = text.split(decimal, 1)
    if grouping in whole:
        if not could_be_thousands(whole, grouping):
            return ""
        whole = whole.replace(grouping, "")
    return ".".join([whole, *fraction])


def half_of_last_digit(text: str) -> float:
    """The largest rounding error of a number written with a point: 0.005 for 1.25, and 50 for 1200."""
    text = re.sub(r"(?<=[\d.])(?=[+-]\d{3}$)", "e", text)  # Fortran's 2.5-120
    mantissa, _, exponent = text.lower().replace("d", "e").replace("q", "e").partition("e")
    if "." in mantissa:
        last_place = -len(mantissa.partition(".")[2])
    else:
        last_place = len(mantissa) - len(mantissa.rstrip("0") or "0")
    return 0.5 * 10.0 ** min(last_place + int(exponent or 0), _LARGEST_EXPONENT)
