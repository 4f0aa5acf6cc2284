"""Input decks with ``{{ expression }}`` or ``{{ expression:format }}`` fields. Every other byte is left alone."""

import math
import re
from collections.abc import Iterable, Mapping

from .._numbers import format_number
from ..errors import InputError, located, require
from .formula import Formula
from .outcome import RunFailure

_FIELD = re.compile(r"""\{\{\s*(?:"\{\{"|'\{\{')\s*\}\}|\{\{([^{}\n]*)\}\}|\{\{(?!\{)""")
_FORMAT = re.compile(r"[<>]?[+ ]?#?0?(?P<width>[1-9][0-9]?)?(?:\.[0-9]{1,2})?(?P<kind>[eEfgGdD])")


class Template:
    def __init__(self, text: str, names: Iterable[str], source: str) -> None:
        self.source, names = source, list(names)
        self.parts: list[str | tuple[Formula, str]] = []
        position, line = 0, 1
        for match in _FIELD.finditer(text):
            self.parts.append(text[position : match.start()])
            line, position = line + text.count("\n", position, match.start()), match.end()
            with located(f"{source}, line {line}"):
                require(
                    match[0] != "{{", 'this {{ is not closed by }}. For the two braces themselves write {{ "{{" }}.'
                )
                self.parts.append("{{" if match[1] is None else _field(match[1], names))
        self.parts.append(text[position:])
        self.used = {name for part in self.parts if isinstance(part, tuple) for name in part[0].used}

    def render(self, point: Mapping[str, float]) -> str:
        """Integer inputs arrive as ``int`` and are written without a point."""
        return "".join(part if isinstance(part, str) else self._filled(*part, point) for part in self.parts)

    def _filled(self, formula: Formula, spec: str, point: Mapping[str, float]) -> str:
        value, place = float(formula(point)), f"{self.source}: {{{{ {formula.text.strip()} }}}}"
        if not math.isfinite(value):
            raise RunFailure(f"{place} is {value}")
        match = _FORMAT.fullmatch(spec)
        if match is None:
            return format_number(value, all(isinstance(point[name], int) for name in formula.used))
        if match["kind"] == "d" and value != round(value):
            raise RunFailure(f"{place} is {value}, but the format {spec} needs a whole number; use round()")
        text = format(int(value) if match["kind"] == "d" else value, spec.replace("D", "E"))
        if match["width"] and len(text) > int(match["width"]):
            raise RunFailure(f"{place} is {text}, which overflows its field of {match['width']} characters")
        return text.replace("E", "D") if match["kind"] == "D" else text


def _field(content: str, names: list[str]) -> tuple[Formula, str]:
    raw = content.encode("utf-8", "surrogateescape")
    try:
        content = raw.decode()
    except UnicodeDecodeError:
        content = raw.decode("cp1252", "replace")
    expression, colon, spec = content.replace("\u00a0", " ").partition(":")
    match = _FORMAT.fullmatch(spec.strip())
    if "|" in expression or '"' in expression or (colon and (match is None or (match["kind"] == "d" and "." in spec))):
        raise InputError(
            f"cannot read {{{{{content}}}}}. A field is written {{{{ F }}}}, {{{{ F / 2:12.5e }}}} or {{{{ n:5d }}}}."
        )
    return Formula(expression.strip(), names), spec.strip()
