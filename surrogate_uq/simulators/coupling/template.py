"""Input decks with ``{{ expression }}`` or ``{{ expression:format }}`` fields. Every other byte is left alone."""

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ...core import catalogue
from ...core.errors import InputError, located, require
from ...core.notes import Note
from ...inputs.columns import NO_LEVELS, Levels
from ..outcome import Point, RunFailure
from .formula import Formula
from .number_formats import LONGEST_NUMBER, is_format, misread_when_cut, written

_FIELD = re.compile(r"""\{\{\s*(?:"\{\{"|'\{\{')\s*\}\}|\{\{([^{}\n]*)\}\}|\{\{(?!\{)""")
_COARSE = 0.02  # rounding, over the field's own spread, from which it blurs a surrogate


@dataclass(frozen=True)
class Field:
    formula: Formula
    spec: str
    place: str

    def value(self, point: Point) -> float:
        return float(self.formula(point))

    def filled(self, point: Point) -> tuple[str, float]:
        """The text, and the number that it spells. Integer inputs arrive as ``int`` and are written without a point."""
        value = self.value(point)
        if not math.isfinite(value):
            raise RunFailure(f"{self.place} is {value}")
        try:
            return written(value, self.spec, all(isinstance(point[name], int) for name in self.formula.used))
        except RunFailure as failure:
            raise RunFailure(f"{self.place} {failure}") from None


@dataclass(frozen=True)
class LabelField:
    name: str
    encoding: str

    def filled(self, point: Point) -> tuple[str]:
        """In the deck's own encoding, whose bytes are held as escapes."""
        return (point[self.name].encode(self.encoding).decode("utf-8", "surrogateescape"),)


class Template:
    def __init__(
        self, text: str, names: Iterable[str], source: str, encoding: str | None = None, levels: Levels = NO_LEVELS
    ) -> None:
        names, legacy = list(names), re.search("[\udc80-\udcff]", text)
        self.parts: list[str | Field | LabelField] = []
        self.fields: dict[str, Field] = {}  # without repeats
        self.keyword_deck = bool(re.search(r"^\*(NODE|STEP|MATERIAL|HEADING|ELASTIC)\b", text, re.MULTILINE | re.I))
        position, line = 0, 1
        for match in _FIELD.finditer(text):
            self.parts.append(text[position : match.start()])
            line, position = line + text.count("\n", position, match.start()), match.end()
            with located(f"{source}, line {line}"):
                require(
                    match[0] != "{{", 'this {{ is not closed by }}. For the two braces themselves write {{ "{{" }}.'
                )
                if isinstance(levels.get(name := (match[1] or "").strip(), [0])[0], str):
                    self.parts.append(LabelField(name, (encoding or "cp1252") if legacy else "utf-8"))
                    continue
                if match[1] is not None and match[1] not in self.fields:
                    self.fields[match[1]] = _field(match[1], names, source, encoding, levels)
                self.parts.append("{{" if match[1] is None else self.fields[match[1]])
        self.parts.append(text[position:])
        self.labels = {part.name for part in self.parts if isinstance(part, LabelField)}
        self.used = self.labels.union(*(field.formula.used for field in self.fields.values()))

    def render(self, point: Point) -> str:
        return "".join(part if isinstance(part, str) else part.filled(point)[0] for part in self.parts)

    def notes(self, points: Sequence[Point]) -> list[Note]:
        """Warnings for the formats that would spoil these points."""
        coarse, long = [], []
        for field in self.fields.values():
            with suppress(RunFailure):  # a run will say so
                texts, numbers = zip(*map(field.filled, points))
                values = np.array([field.value(point) for point in points])
                if np.std(numbers - values) > _COARSE * np.std(values) > 0 and np.ptp(values) > 1e-15 * abs(values[0]):
                    coarse.append(field.place)
                if self.keyword_deck and any(map(misread_when_cut, texts)):
                    long.append(field.place)
        return [
            *(catalogue.COARSE_FORMAT(place=place) for place in coarse[:1]),
            *(catalogue.OVERLONG_FORMAT(place=place, longest=LONGEST_NUMBER) for place in long[:1]),
        ]


def as_given(point: Point, templates: Iterable[Template], levels: Levels = NO_LEVELS) -> Point:
    """Each input as the solver gets it: rounded as in the finest of its fields. Arithmetic takes the default's."""
    specs: dict[str, set[str]] = {}
    for field in (field for template in templates for field in template.fields.values()):
        for name in field.formula.used:
            specs.setdefault(name, set()).add(field.spec if field.formula.text == name else "")
    given = dict(point)
    for name, formats in specs.items():
        if not isinstance(point[name], int) and name not in levels:
            with suppress(RunFailure):  # it is raised again, with its place, when the deck is written
                numbers = (written(point[name], spec)[1] for spec in sorted(formats))
                given[name] = min(numbers, key=lambda number: abs(number - point[name]))
    return given


def overlong_fields(point: Point, templates: Iterable[Template]) -> list[str]:
    """The plain fields that release 1.0.0, which wrote every digit, made too long at this point, with their text."""
    plain = (field for template in templates for field in template.fields.values() if not field.spec)
    texts = ((field.place, repr(field.value(point))) for field in plain)
    return [f"{place} = {text}" for place, text in texts if misread_when_cut(text)]


def _field(content: str, names: list[str], source: str, encoding: str | None, levels: Levels) -> Field:
    raw = content.encode("utf-8", "surrogateescape")
    try:
        content = raw.decode()
    except UnicodeDecodeError:
        content = raw.decode(encoding or "cp1252", "replace")
    expression, colon, spec = (part.strip() for part in content.replace("\u00a0", " ").partition(":"))
    if "|" in expression or ('"' in expression and not levels) or (colon and not is_format(spec)):
        raise InputError(
            f"cannot read {{{{{content}}}}}. A field is written {{{{ F }}}}, {{{{ F / 2:12.5e }}}}, {{{{ n:5d }}}} "
            "or {{ F:nastran }}."
        )
    return Field(Formula(expression, names, levels), spec, f"{source}: {{{{ {expression}{colon}{spec} }}}}")
