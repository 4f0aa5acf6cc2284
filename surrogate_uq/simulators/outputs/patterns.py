"""Numbers that a regular expression finds in a solver's text.

The number is the pattern's one group, or its whole match if it has no group. ``source`` names the file in messages.
"""

import re

import numpy as np

from ...core.errors import InputError, require
from ...core.numbers import parse_number
from ...core.numeric import Array
from ..outcome import RunFailure

_NOT_FINITE = r"\s*([+-]?(?i:nan|inf(?:inity)?)\b|\*{3,})"  # Fortran fills a field with stars when it overflows
# What would be the rest of a number: an exponent, decimals, or Fortran's exponent with no letter, as in 2.5-120.
_REST_OF_NUMBER = re.compile(r"[eEdD][+-]?[0-9]+|\.[0-9]+|[+-][0-9]{3}(?![0-9.])")
_LOOK_AHEAD = 12  # characters


def check_pattern(pattern: str) -> None:
    """Raise an ``InputError`` unless the pattern compiles, and has at most one group."""
    try:
        groups = re.compile(pattern).groups
    except re.error as error:
        raise InputError(f"the regex cannot be read: {error}. Write it in single quotes.") from None
    require(groups <= 1, "the regex must have one group (...), around the number. Write the others as (?:...).")


def matches(pattern: str, text: str, source: str) -> list[re.Match[str]]:
    """Return all the matches of a pattern. A run whose text has none fails."""
    found = list(re.finditer(pattern, text, re.MULTILINE))
    if not found:
        raise RunFailure(f"the pattern {pattern} matches nothing in {source}")
    return found


def number_in(match: re.Match[str], source: str) -> float:
    """Return the number that a match captures. The run fails if that is no finite number, or only the start of one."""
    group = match.re.groups
    text = match[group] or ""
    value = parse_number(text)
    if value is None:
        raise RunFailure(f"the pattern found '{text.strip()[:40]}' in {source}, which is not a finite number")
    end = match.end(group)
    rest = _REST_OF_NUMBER.match(match.string[end : end + _LOOK_AHEAD])
    if rest and parse_number(text + rest[0]) not in (None, value):
        raise RunFailure(f"the pattern cuts the number {text}{rest[0]} short in {source}; capture it with (\\S+)")
    return value


def _passed_over(match: re.Match[str], start: int) -> str | None:
    """Return a NaN or an infinity that stands after the index ``start``, under the same label as ``match``.

    A pattern made of digits passes over such a value, and would hide that the solver diverged.
    """
    label = match.string[match.start() : match.start(match.re.groups)].strip()
    if not label:
        return None
    with_any_digits = re.sub(r"\d+", r"\\d+", re.escape(label))  # a label may hold the number of its step
    later = re.compile(with_any_digits + _NOT_FINITE).search(match.string, start)
    if later is None:
        return None
    return later[1]


def one_number(pattern: str, text: str, source: str, first: bool) -> float:
    """Return the number in the pattern's last match, or in its ``first``."""
    found = matches(pattern, text, source)
    if first:
        return number_in(found[0], source)
    last = found[-1]
    value = number_in(last, source)
    bad = _passed_over(last, last.end(last.re.groups))
    if bad:
        raise RunFailure(f"the last value in {source} is '{bad}', which is not a finite number")
    return value


def every_number(pattern: str, along: str | None, text: str, source: str) -> tuple[Array, Array | None]:
    """Return the numbers in all the pattern's matches, and the positions that the pattern ``along`` finds for them.

    If the positions are not as many as the values, each value has the last position before it.
    """
    found = matches(pattern, text, source)
    values = np.array([number_in(match, source) for match in found])
    bad = _passed_over(found[-1], found[0].start())
    if bad:
        raise RunFailure(f"a value in {source} is '{bad}', which is not a finite number")
    if along is None:
        return values, None
    marks = matches(along, text, source)
    positions = np.array([number_in(mark, source) for mark in marks])
    if len(marks) == len(found):
        return values, positions
    mark_starts = [mark.start() for mark in marks]
    value_starts = [match.start() for match in found]
    preceding = np.searchsorted(mark_starts, value_starts, "right") - 1
    if preceding[0] < 0:
        raise RunFailure(
            f"the patterns find {len(found)} values and {len(marks)} positions in {source}, and the first value comes "
            "before any position; make one of them stricter"
        )
    return values, positions[preceding]
