"""Laying out a study's results as one self-contained page. The template is page.html, and its style page.css."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from importlib.resources import files
from typing import NamedTuple

import jinja2
from markupsafe import Markup

from ...core.parallel import mapped
from ..results.result import StudyResult, versions
from ..stages.registry import presentation_of
from .answers import answers, own_warnings
from .blocks import Block
from .sections.calibration import calibration_blocks
from .sections.design import design_blocks
from .sections.inputs import input_blocks
from .sections.optimum import optimum_blocks
from .sections.outputs import result_blocks
from .sections.surrogates import surrogate_blocks

# The numbers inside which a browser might break a line: 1.2e-05, 95 % and 12 000.
_NUMBER = re.compile(r"\b(\d[\d.]{0,20}(?:e-\d{1,3}| %)|\d{1,3}(?: \d{3}){1,5})")


class _Part(NamedTuple):
    """A part of a section that is laid out on its own, so that the plots can be shared among the cores."""

    section: str  # the section's title
    lay_out: Callable[[], list[Block]]


def render(study: StudyResult) -> str:
    """Return the report as HTML."""
    parts = list(_parts(study))
    laid_out = mapped(lambda part: part.lay_out(), parts)
    sections: dict[str, list[Block]] = {}
    for part, blocks in zip(parts, laid_out):
        sections.setdefault(part.section, []).extend(blocks)

    folder = files(__package__)
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["unbroken"] = _unbroken
    template = environment.from_string((folder / "page.html").read_text("utf-8"))
    return template.render(
        study=study,
        style=Markup((folder / "page.css").read_text("utf-8")),
        answers={name: (answers(study, name), own_warnings(study, name)) for name in study.outputs},
        sections=sections,
        versions=versions(),
    )


def _parts(study: StudyResult) -> Iterator[_Part]:
    """Yield the parts of the report below its first screen, in order."""
    if inputs := study.priors or study.inputs:
        yield _Part("Inputs", partial(input_blocks, study, inputs))
    if study.calibration:
        yield _Part("Calibration", partial(calibration_blocks, study, study.calibration))
    if study.optimum:
        yield _Part("The chosen design", partial(optimum_blocks, study.optimum))
    yield _Part("Design and runs", partial(design_blocks, study))
    for name in study.outputs:
        section = f"Output {name}"
        yield _Part(section, partial(surrogate_blocks, study, name))
        for key, result in study.each(name):
            yield _Part(section, partial(result_blocks, study, name, result, key, presentation_of(key)))


def _unbroken(text: str) -> Markup:
    """Return the text, escaped for HTML, with no line break allowed inside a number."""
    pieces = _NUMBER.split(text)  # the numbers are at the odd places
    pieces[1::2] = [Markup('<span class="number">{}</span>').format(number) for number in pieces[1::2]]
    return Markup().join(pieces)
