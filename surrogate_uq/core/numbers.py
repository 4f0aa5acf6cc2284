"""Numbers as programs print them."""

import math
import re

# Fortran writes 1.5D+03, and drops the letter when the exponent has three digits: 2.5-120.
_NUMBER = re.compile(
    r"(?P<mantissa>[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+))"
    r"(?:[eEdDqQ](?P<exponent>[+-]?[0-9]{1,4})|(?P<bare_exponent>[+-][0-9]{3}))?"
)
_LONGEST = 400  # characters; the largest float has 309 digits before its point


def parse_number(text: str) -> float | None:
    """Return the finite number that ``text`` spells, or None."""
    text = text.strip()
    if len(text) > _LONGEST:
        return None
    match = _NUMBER.fullmatch(text)
    if match is None:
        return None
    mantissa, exponent, bare_exponent = match.groups()
    if bare_exponent and "." not in mantissa:  # 12-345 is more likely a label or a range
        return None
    value = float(f"{mantissa}e{exponent or bare_exponent or 0}")
    if not math.isfinite(value):
        return None
    return value
