"""Units in the titles of columns. A bracket is a unit only when it holds one: v(out) is a name, v (mV) is not."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

from .cells import name_key

_METRIC = "[fpnuμmcdhkMGT]?(?:m|g|s|A|K|N|Pa|J|W|V|VA|Hz|T|F|H|C|S|L|l|Ω|ohm|mol|rad|bar|eV|Wh|Ah|t|Bq|Gy|Sv|cal)|daN"
_OTHERS = "h|min|deg|°[CF]?|rpm|psi|ksi|in|ft|lbf?|ppm|dB|%|-|1"
# Spelt out, or with no prefix to confuse, so that their case says nothing.
_WORDS = (
    "deg(?:rees?)? ?[CFK]?|celsius|kelvin|sec(?:ond)?s?|minutes?|hrs?|hours?|d|j|days?|weeks?|months?|yrs?|years?|"
    "(?:milli|centi|kilo)?met(?:er|re)s?|microns?|inch(?:es)?|feet|miles?|acres?|ha|gal(?:lons?)?|lit(?:er|re)s?|"
    "lbs|lbm|kips?|kgf|tons?|tonnes?|newtons?|volts?|amps?|watts?|joules?|ohms?|radians?|atm|torr|mmHg|psi[ag]|btu|hp|"
    "cfs|cfm|cms|lps|gpm|mgd|mph|knots?|cP|cSt|ppb|pu|percent|cycles?|rev|Å|‰|eur|usd|[$€£]"
)
_SYMBOL = f"(?:{_METRIC}|{_OTHERS})"
_POWER = r"(?:(?:\^|\*\*)?-?\d)?"
_STRICT = re.compile(rf"{_SYMBOL}{_POWER}(?:[/.·* ]?{_SYMBOL}{_POWER}){{0,3}}")
_FACTOR = re.compile(rf"(?:{_SYMBOL}|{_WORDS}){_POWER}", re.IGNORECASE)
_BRACKET = re.compile(r"(?<!\s)(?P<gap>\s*+)(?:\((?P<round>(?:[^()]|\([^()]*\))*)\)|\[(?P<square>[^\[\]]*)\])$")
_WIDE_BRACKETS = str.maketrans("\uff08\uff09\uff3b\uff3d", "()[]")
_LONGEST_TITLE = 1000
_LONGEST = 40  # characters in a unit; the patterns need not try longer text


def _normal(unit: str) -> str:
    """The unit with one spelling of μ, Ω and the powers."""
    return unicodedata.normalize("NFKC", unit).replace("\u2212", "-").strip()


def is_unit(text: str) -> bool:
    """Whether the text is a unit, or a product or a quotient of units, in symbols or in words."""
    text = _normal(text)
    if not text or len(text) > _LONGEST:
        return False
    factors = re.split(r"[/.·*() ]+(?=[^\d)])|\)$", text)
    return bool(_STRICT.fullmatch(text)) or all(_FACTOR.fullmatch(factor) for factor in factors if factor)


def is_known_unit(cell: Any) -> bool:
    """Whether a cell may stand in a row of units: empty, in brackets, or made of the usual symbols."""
    text = _normal(str(cell))
    if not text or re.fullmatch(r"[(\[].*[)\]]", text):
        return True
    return len(text) <= _LONGEST and bool(_STRICT.fullmatch(text))


def unit_of_cell(cell: Any) -> str:
    """The unit that a cell in a row of units gives, without its brackets; "" for a pure number."""
    unit = str(cell).strip("[]() ")
    if unit in ("-", "1"):
        return ""
    return unit


def split_title(title: str) -> tuple[str, str]:
    """A title's name, and its unit or "".

    Brackets at its end are taken off one at a time. One that holds a unit gives it. Any other is a remark, and is
    dropped, if a space sets it apart; otherwise it belongs to the name, as in v(out).
    """
    name = title.translate(_WIDE_BRACKETS)
    unit = ""
    while len(name) <= _LONGEST_TITLE:
        bracket = _BRACKET.search(name)
        if not bracket or not bracket.start():
            break
        inside = (bracket["round"] or bracket["square"] or "").strip()
        before = name[: bracket.start()]
        is_set_apart = bool(bracket["gap"]) or before.endswith(("]", ")"))
        holds_a_unit = is_unit(inside) or bracket["square"] is not None
        if is_set_apart:
            holds_a_unit = holds_a_unit or bool(re.search("[/^°]", inside))
        elif inside.isdecimal() or not holds_a_unit:  # u(1) and u[2] are components
            break
        name = before
        if holds_a_unit:
            unit = inside
    return name, unit


def unit_in(title: str) -> str:
    return split_title(title)[1]


def is_title_of(title: str, name: str) -> bool:
    """Whether a column's title is the wanted name, but for letter case and a unit or a remark that one of them adds."""
    title_key = name_key(title)
    wanted_key = name_key(name)
    if title_key == wanted_key:
        return True
    stem = name_key(split_title(title)[0])
    wanted_stem, wanted_unit = split_title(name)
    if stem != name_key(wanted_stem):
        return False
    if title_key.startswith(wanted_key) or wanted_key.startswith(title_key):
        return True
    # Each has its own bracket. "F (N)" and "F [kN]" are one quantity; v(in) and v(m) are two.
    attached = any(text[len(stem) :].startswith("(") for text in (title_key, wanted_key))
    unit = unit_in(title)
    return bool(wanted_unit and unit) and (not attached or same_unit(unit, wanted_unit))


def count_named(cells: Sequence[Any], wanted: Sequence[str]) -> int:
    """How many of the wanted columns a row names."""
    by_stem: dict[str, list[str]] = {}
    for title in map(str, cells):
        by_stem.setdefault(name_key(split_title(title)[0]), []).append(title)
    count = 0
    for name in wanted:
        candidates = by_stem.get(name_key(split_title(name)[0]), ())
        count += any(is_title_of(title, name) for title in candidates)
    return count


def same_unit(first: str, second: str) -> bool:
    """Whether two spellings are one unit. Case counts between real units, as mPa and MPa; Mpa is only misspelt."""
    first = _normal(first)
    second = _normal(second)
    if first.casefold() != second.casefold():
        return False
    for ours, theirs in zip(*(re.findall(r"[^\W\d]+", unit) for unit in (first, second))):
        both_real = all(re.fullmatch(_METRIC, symbol) for symbol in (ours, theirs))
        if both_real and ours.replace("l", "L") != theirs.replace("l", "L"):  # the litre has both symbols
            return False
    return True
