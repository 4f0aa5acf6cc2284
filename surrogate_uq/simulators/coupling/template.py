"""Input decks with ``{{ expression }}`` or ``{{ expression:format }}`` fields. Every other byte is left alone.

A *deck* is a solver's input file. Its text is held as UTF-8, with any other bytes as surrogate escapes.
"""

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ...core import catalogue
from ...core.errors import InputError, located, require
from ...core.notes import Note
from ...core.numeric import Array
from ...inputs.columns import NO_LEVELS, Levels
from ...inputs.formula import Formula
from ..outcome import Point, RunFailure
from .number_formats import LONGEST_NUMBER, Written, is_format, misread_when_cut, written

_FIELD = re.compile(
    r"""\{\{\s*(?:"\{\{"|'\{\{')\s*\}\}"""  # {{ "{{" }}, which stands for the two braces themselves
    r"|\{\{(?P<content>[^{}\n]*)\}\}"  # a field
    r"|\{\{(?!\{)"  # braces that are not closed
)
_ESCAPED_BYTE = re.compile("[\udc80-\udcff]")
_LEGACY_ENCODING = "cp1252"  # of a deck that is not in UTF-8, unless the user states another
_ABAQUS_KEYWORD = re.compile(r"^\*(NODE|STEP|MATERIAL|HEADING|ELASTIC)\b", re.MULTILINE | re.IGNORECASE)
# A format blurs a surrogate if its rounding passes this share of the field's standard deviation. A rule of thumb.
_COARSE = 0.02
_MACHINE_ROUNDING = 1e-15  # values that differ by less than this share are one constant


@dataclass(frozen=True)
class Field:
    """A field of a template that is filled with a number."""

    formula: Formula
    spec: str  # its format; empty for the default one
    place: str  # its file and its text, for messages

    def value(self, point: Point) -> float:
        return float(self.formula(point))

    def filled(self, point: Point) -> Written:
        """Return the field's text, and the number that this text spells.

        Integer inputs arrive as ``int``. A whole number that depends on those alone is written without a point.
        """
        value = self.value(point)
        if not math.isfinite(value):
            raise RunFailure(f"{self.place} is {value}")
        whole = all(isinstance(point[name], int) for name in self.formula.used)
        try:
            return written(value, self.spec, whole)
        except RunFailure as failure:
            raise RunFailure(f"{self.place} {failure}") from None

    def text(self, point: Point) -> str:
        return self.filled(point).text


@dataclass(frozen=True)
class LabelField:
    """A field of a template that is filled with the label of the category ``name``."""

    name: str
    encoding: str

    def text(self, point: Point) -> str:
        """Return the label in the deck's own encoding, whose bytes are held as escapes."""
        return point[self.name].encode(self.encoding).decode("utf-8", "surrogateescape")


class Template:
    """A deck or a command's word, cut into plain text and fields.

    ``names`` are the variables that its fields may use, and ``levels`` the labels of those that are categories.
    ``source`` names it in messages. ``encoding`` is that of its bytes, if they are not UTF-8.

    Attributes
    ----------
    parts : list
        The plain text and the fields, in order.
    fields : dict
        The fields that hold numbers, without repeats, by what stands between their braces.
    labels : set of str
        The categories whose labels it writes.
    used : set of str
        All the variables that it uses.
    keyword_deck : bool
        Whether it looks like a deck for Abaqus or CalculiX, which cut long numbers short.
    """

    def __init__(
        self, text: str, names: Iterable[str], source: str, encoding: str | None = None, levels: Levels = NO_LEVELS
    ) -> None:
        names = list(names)
        label_encoding = "utf-8"
        if _ESCAPED_BYTE.search(text):
            label_encoding = encoding or _LEGACY_ENCODING
        self.keyword_deck = bool(_ABAQUS_KEYWORD.search(text))
        self.parts: list[str | Field | LabelField] = []
        self.fields: dict[str, Field] = {}

        position = 0
        line = 1
        for match in _FIELD.finditer(text):
            self.parts.append(text[position : match.start()])
            line += text.count("\n", position, match.start())
            position = match.end()
            content = match["content"]
            with located(f"{source}, line {line}"):
                require(
                    match[0] != "{{", 'this {{ is not closed by }}. For the two braces themselves write {{ "{{" }}.'
                )
                if content is None:
                    self.parts.append("{{")
                elif _has_text_labels(content.strip(), levels):
                    self.parts.append(LabelField(content.strip(), label_encoding))
                else:
                    if content not in self.fields:
                        self.fields[content] = _parse_field(content, names, source, encoding, levels)
                    self.parts.append(self.fields[content])
        self.parts.append(text[position:])

        self.labels = {part.name for part in self.parts if isinstance(part, LabelField)}
        self.used = set(self.labels)
        for field in self.fields.values():
            self.used |= field.formula.used

    def render(self, point: Point) -> str:
        """Return the text with every field filled in."""
        return "".join(part if isinstance(part, str) else part.text(point) for part in self.parts)

    def notes(self, points: Sequence[Point]) -> list[Note]:
        """Return warnings for the first format that is too coarse at these points, and the first that is too long."""
        too_coarse = []
        too_long = []
        for field in self.fields.values():
            try:
                filled = [field.filled(point) for point in points]
            except RunFailure:  # a run will say so
                continue
            exact = np.array([field.value(point) for point in points])
            rounded = np.array([one.number for one in filled])
            if _is_coarse(rounded, exact):
                too_coarse.append(field.place)
            if self.keyword_deck and any(misread_when_cut(one.text) for one in filled):
                too_long.append(field.place)
        notes = []
        if too_coarse:
            notes.append(catalogue.COARSE_FORMAT(place=too_coarse[0]))
        if too_long:
            notes.append(catalogue.OVERLONG_FORMAT(place=too_long[0], longest=LONGEST_NUMBER))
        return notes


def as_given(point: Point, templates: Iterable[Template], levels: Levels = NO_LEVELS) -> Point:
    """Return the point as the solver gets it, with each real input rounded as in the finest of its fields."""
    given = dict(point)
    for name, specs in _formats_by_input(templates).items():
        exact = point[name]
        if isinstance(exact, int) or name in levels:
            continue
        with suppress(RunFailure):  # it is raised again, with its place, when the deck is written
            rounded = [written(exact, spec).number for spec in sorted(specs)]
            given[name] = min(rounded, key=lambda number: abs(number - exact))
    return given


def overlong_fields(point: Point, templates: Iterable[Template]) -> list[str]:
    """Return the fields with no format that release 1.0.0, which wrote every digit, made too long at this point.

    Each is given as its place and the text that was written.
    """
    found = []
    for field in _fields_of(templates):
        if field.spec:
            continue
        text = repr(field.value(point))
        if misread_when_cut(text):
            found.append(f"{field.place} = {text}")
    return found


def _fields_of(templates: Iterable[Template]) -> list[Field]:
    return [field for template in templates for field in template.fields.values()]


def _formats_by_input(templates: Iterable[Template]) -> dict[str, set[str]]:
    """Return the formats that each input is written in. A use in arithmetic counts as the default format, ""."""
    specs: dict[str, set[str]] = {}
    for field in _fields_of(templates):
        for name in field.formula.used:
            if field.formula.text == name:
                specs.setdefault(name, set()).add(field.spec)
            else:
                specs.setdefault(name, set()).add("")
    return specs


def _has_text_labels(name: str, levels: Levels) -> bool:
    return name in levels and isinstance(levels[name][0], str)


def _is_coarse(rounded: Array, exact: Array) -> bool:
    """Return whether rounding moves a field's values, shape (n,), by a notable share of their spread."""
    tolerated = _COARSE * np.std(exact)
    varies = tolerated > 0 and np.ptp(exact) > _MACHINE_ROUNDING * abs(exact[0])
    return bool(varies and np.std(rounded - exact) > tolerated)


def _parse_field(content: str, names: list[str], source: str, encoding: str | None, levels: Levels) -> Field:
    """Return the field that has ``content`` between its braces."""
    raw = content.encode("utf-8", "surrogateescape")
    try:
        content = raw.decode()
    except UnicodeDecodeError:
        content = raw.decode(encoding or _LEGACY_ENCODING, "replace")
    expression, colon, spec = content.replace("\u00a0", " ").partition(":")
    expression = expression.strip()
    spec = spec.strip()
    # Users of Jinja write filters, as in {{ F | round }}, or formats in quotes, as in {{ "%.3f" % F }}.
    looks_like_jinja = "|" in expression or ('"' in expression and not levels)
    if looks_like_jinja or (colon and not is_format(spec)):
        raise InputError(
            f"cannot read {{{{{content}}}}}. A field is written {{{{ F }}}}, {{{{ F / 2:12.5e }}}}, {{{{ n:5d }}}} "
            "or {{ F:nastran }}."
        )
    return Field(Formula(expression, names, levels), spec, f"{source}: {{{{ {expression}{colon}{spec} }}}}")
