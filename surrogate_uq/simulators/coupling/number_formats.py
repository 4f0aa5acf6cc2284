"""Numbers as they are written in a solver's deck."""

import re

from ..outcome import RunFailure

LONGEST_NUMBER = 20  # CalculiX and Abaqus read no further, so a longer number loses its exponent
_DIGITS = 13  # the most that always fit in those characters
_NASTRAN = {"nastran": 8, "nastran16": 16}
_FORMAT = re.compile(r"[<>]?[+ ]?#?0?(?P<width>[1-9][0-9]?)?(?:\.[0-9]{1,2})?(?P<kind>[eEfgGdD])")


def is_format(spec: str) -> bool:
    match = _FORMAT.fullmatch(spec)
    return spec in _NASTRAN or (match is not None and not (match["kind"] == "d" and "." in spec))


def written(value: float, spec: str, whole: bool = False) -> tuple[str, float]:
    """The text of ``value`` in a format, or in the default one for "", and the number that this text spells."""
    if spec in _NASTRAN:
        return _nastran(value, _NASTRAN[spec])
    match = _FORMAT.fullmatch(spec)
    if match is None:
        text = str(int(value)) if whole and value == round(value) and abs(value) < 1e18 else _real(value)
        return text, float(text)
    if match["kind"] == "d" and value != round(value):
        raise RunFailure(f"is {value}, but the format {spec} needs a whole number; use round()")
    text = format(int(value) if match["kind"] == "d" else value, spec.replace("D", "E"))
    if match["width"] and len(text) > int(match["width"]):
        raise RunFailure(f"is {text}, which overflows its field of {match['width']} characters")
    return text.replace("E", "D") if match["kind"] == "D" else text, float(text)


def _real(value: float) -> str:
    """Always with a point: without one, Fortran's formatted input shifts the digits."""
    mantissa, e, exponent = repr(float(f"{value:.{_DIGITS}g}")).partition("e")
    return mantissa + ".0" * ("." not in mantissa) + e + exponent


def _nastran(value: float, width: int) -> tuple[str, float]:
    """The closest real that fills ``width`` columns: 123.4567, .0012346 or 1.2346-5."""
    options = []
    for digits in range(width):
        fixed = f"{value:#.{digits}f}"
        mantissa, exponent = f"{value:#.{digits}e}".split("e")
        options.append((re.sub(r"^(-?)0(?=\.\d)", r"\1", fixed), float(fixed)))
        options.append((f"{mantissa}{int(exponent):+d}", float(f"{mantissa}e{exponent}")))
    fitting = (option for option in options if len(option[0]) <= width)
    text, number = min(fitting, key=lambda option: (abs(option[1] - value), len(option[0])))
    return text.rjust(width), number


def misread_when_cut(text: str) -> bool:
    """Whether a reader that stops at ``LONGEST_NUMBER`` characters gets another number, and not just fewer digits."""
    text = text.strip()
    return len(text) > LONGEST_NUMBER and (bool(re.search("[eED]", text)) or "." not in text[:LONGEST_NUMBER])
