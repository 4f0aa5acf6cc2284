"""Numbers that a regular expression finds in a solver's text."""

import re

import numpy as np

from ...core.errors import InputError, require
from ...core.numbers import parse_number
from ...core.numeric import Array
from ..outcome import RunFailure

_NOT_FINITE = r"\s*([+-]?(?i:nan|inf(?:inity)?)\b|\*{3,})"


def check_pattern(pattern: str) -> None:
    try:
        groups = re.compile(pattern).groups
    except re.error as error:
        raise InputError(f"the regex cannot be read: {error}. Write it in single quotes.") from None
    require(groups <= 1, "the regex must have one group (...), around the number. Write the others as (?:...).")


def matches(pattern: str, text: str, source: str) -> list[re.Match[str]]:
    found = list(re.finditer(pattern, text, re.MULTILINE))
    if not found:
        raise RunFailure(f"the pattern {pattern} matches nothing in {source}")
    return found


def number_in(match: re.Match[str], source: str) -> float:
    text, end = match[match.re.groups] or "", match.end(match.re.groups)
    value = parse_number(text)
    if value is None:
        raise RunFailure(f"the pattern found '{text.strip()[:40]}' in {source}, which is not a finite number")
    rest = re.match(r"[eEdD][+-]?[0-9]+|\.[0-9]+|[+-][0-9]{3}(?![0-9.])", match.string[end : end + 12])
    if rest and parse_number(text + rest[0]) not in (None, value):
        raise RunFailure(f"the pattern cuts the number {text}{rest[0]} short in {source}; capture it with (\\S+)")
    return value


def _passed_over(match: re.Match[str], start: int) -> str | None:
    """A pattern made of digits passes over a NaN. This finds one after ``start``, under the same label as ``match``."""
    label = re.sub(r"\d+", r"\\d+", re.escape(match.string[match.start() : match.start(match.re.groups)].strip()))
    later = re.compile(label + _NOT_FINITE).search(match.string, start) if label else None
    return later and later[1]


def one_number(pattern: str, text: str, source: str, first: bool) -> float:
    match = matches(pattern, text, source)[0 if first else -1]
    value = number_in(match, source)
    if not first and (bad := _passed_over(match, match.end(match.re.groups))):
        raise RunFailure(f"the last value in {source} is '{bad}', which is not a finite number")
    return value


def every_number(pattern: str, along: str | None, text: str, source: str) -> tuple[Array, Array | None]:
    """The values, and their positions. If those are not as many, each value has the last position before it."""
    found = matches(pattern, text, source)
    values = np.array([number_in(match, source) for match in found])
    if bad := _passed_over(found[-1], found[0].start()):
        raise RunFailure(f"a value in {source} is '{bad}', which is not a finite number")
    if along is None:
        return values, None
    marks = matches(along, text, source)
    positions = np.array([number_in(mark, source) for mark in marks])
    if len(marks) == len(found):
        return values, positions
    preceding = np.searchsorted([mark.start() for mark in marks], [match.start() for match in found], "right") - 1
    if preceding[0] < 0:
        raise RunFailure(
            f"the patterns find {len(found)} values and {len(marks)} positions in {source}, and the first value comes "
            "before any position; make one of them stricter"
        )
    return values, positions[preceding]
