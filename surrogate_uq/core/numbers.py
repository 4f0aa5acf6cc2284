"""Numbers as programs print them."""

import math
import re

# Fortran writes 1.5D+03, and drops the letter when the exponent has three digits: 2.5-120.
_NUMBER = re.compile(r"([+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+))(?:[eEdDqQ]([+-]?[0-9]{1,4})|([+-][0-9]{3}))?")


def parse_number(text: str) -> float | None:
    """The finite number that ``text`` spells, or None."""
    text = text.strip()
    match = _NUMBER.fullmatch(text) if len(text) <= 400 else None
    if match is None or (match[3] and "." not in match[1]):
        return None
    value = float(f"{match[1]}e{match[2] or match[3] or 0}")
    return value if math.isfinite(value) else None
