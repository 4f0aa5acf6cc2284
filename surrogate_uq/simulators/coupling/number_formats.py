"""Numbers as they are written in a solver's input file."""

import re
from typing import NamedTuple

from ..outcome import RunFailure

LONGEST_NUMBER = 20  # CalculiX and Abaqus read no further, so a longer number loses its exponent
_DIGITS = 13  # the most that always fit in those characters
_LARGEST_INTEGER = 1e18  # a 64-bit integer holds any smaller one
_NASTRAN_WIDTHS = {"nastran": 8, "nastran16": 16}
# Python's formats for numbers, and D, which is E with Fortran's letter for double precision.
_FORMAT = re.compile(r"[<>]?[+ ]?#?0?(?P<width>[1-9][0-9]?)?(?:\.[0-9]{1,2})?(?P<kind>[eEfgGdD])")


class Written(NamedTuple):
    """The text that a number is written as, and the number that this text spells."""

    text: str
    number: float


def is_format(spec: str) -> bool:
    """Return whether ``spec`` may follow the colon in a template's field."""
    if spec in _NASTRAN_WIDTHS:
        return True
    match = _FORMAT.fullmatch(spec)
    if match is None:
        return False
    return not (match["kind"] == "d" and "." in spec)  # an integer has no decimals


def written(value: float, spec: str, whole: bool = False) -> Written:
    """Write ``value`` in the format ``spec``, or in the default one if that is empty.

    With ``whole``, the default format writes a whole number without a point.
    """
    if spec in _NASTRAN_WIDTHS:
        return _nastran(value, _NASTRAN_WIDTHS[spec])
    match = _FORMAT.fullmatch(spec)
    if match is None:
        text = _default_text(value, whole)
        return Written(text, float(text))

    if match["kind"] == "d":
        if value != round(value):
            raise RunFailure(f"is {value}, but the format {spec} needs a whole number; use round()")
        text = format(int(value), spec)
    else:
        text = format(value, spec.replace("D", "E"))
    if match["width"] and len(text) > int(match["width"]):
        raise RunFailure(f"is {text}, which overflows its field of {match['width']} characters")
    number = float(text)
    if match["kind"] == "D":
        text = text.replace("E", "D")
    return Written(text, number)


def _default_text(value: float, whole: bool) -> str:
    """Write a number in the default format. A real has a point, or Fortran's formatted input would shift its digits."""
    if whole and value == round(value) and abs(value) < _LARGEST_INTEGER:
        return str(int(value))
    rounded = float(f"{value:.{_DIGITS}g}")
    mantissa, letter, exponent = repr(rounded).partition("e")
    if "." not in mantissa:
        mantissa += ".0"
    return mantissa + letter + exponent


def _nastran(value: float, width: int) -> Written:
    """Write the closest real that fits in ``width`` columns, in Nastran's manner: 123.4567, .0012346 or 1.2346-5."""
    options = []
    for digits in range(width):
        fixed = f"{value:#.{digits}f}"
        without_leading_zero = re.sub(r"^(-?)0(?=\.\d)", r"\1", fixed)
        options.append(Written(without_leading_zero, float(fixed)))
        mantissa, exponent = f"{value:#.{digits}e}".split("e")
        options.append(Written(f"{mantissa}{int(exponent):+d}", float(f"{mantissa}e{exponent}")))
    fitting = [option for option in options if len(option.text) <= width]
    best = min(fitting, key=lambda option: (abs(option.number - value), len(option.text)))
    return Written(best.text.rjust(width), best.number)


def misread_when_cut(text: str) -> bool:
    """Return whether a reader that stops at ``LONGEST_NUMBER`` characters loses the exponent or the point."""
    text = text.strip()
    if len(text) <= LONGEST_NUMBER:
        return False
    has_exponent = bool(re.search("[eED]", text))
    return has_exponent or "." not in text[:LONGEST_NUMBER]
