"""A new analysis needs only its own code and a line in the registry to be shown everywhere."""

import re
from dataclasses import dataclass

import numpy as np
import pytest
from support import TWO_INPUTS, write

import surrogate_uq as uq
from surrogate_uq.core.errors import InputError
from surrogate_uq.core.results import Result
from surrogate_uq.study.report.sections.calibration import _before_and_after
from surrogate_uq.study.results.presentation import WHAT_IT_DOES, Presentation
from surrogate_uq.study.stages.base import Stage
from surrogate_uq.study.stages.registry import STAGES

STUDY = f"""
sensitivity = false
{TWO_INPUTS}
[outputs]
y = {{ formula = "a + b" }}
[surrogates]
candidates = ["linear"]
[propagation]
n = 1024
[span]
"""
SENTENCE = "The runs of y span"


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Span(Result):
    width: float

    def sentence(self, name="the output", unit=""):
        return f"The runs of {name} span {self.width:.3g}."

    def rows(self):
        return {"width": {"estimate": self.width}}


class SpanStage(Stage):
    label = "span"

    def run(self, context, output):
        return {"span_of_runs": Span(width=np.ptp(context.design.outputs[output]))}


def run_with(stage, folder, monkeypatch):
    """The study's result, the answers on the report's first screen by their questions, and the rest of the report."""
    monkeypatch.setitem(STAGES, "span", stage)
    result = uq.run_study(write(folder, STUDY))
    first_screen, _, details = (result.folder / "report.html").read_text().partition("<nav")
    return result, dict(re.findall(r"<dt>(.*)</dt>\n<dd>(.*)</dd>", first_screen)), details


def test_a_stage_that_says_nothing_of_its_presentation_is_shown_everywhere(tmp_path, monkeypatch):
    result, answers, details = run_with(SpanStage, tmp_path, monkeypatch)
    span = result.outputs["y"]["span_of_runs"]
    assert span.sentence("y") in result.sentences()
    assert uq.load_results(result.folder)["outputs"]["y"]["span_of_runs"]["width"] == span.width
    assert list(answers) == ["What it does", "Span of runs", "How far to trust this", "What to do next"]
    assert answers["Span of runs"] == span.sentence("y")
    assert f"<h3>Span of runs</h3>\n<p>{SENTENCE}" in details
    with pytest.raises(InputError, match="no plot"):
        span.plot()

    result.before["y"] = {"span_of_runs": Span(width=99)}  # as after a calibration
    assert f"<th>Span of runs</th><td>{SENTENCE} 99.</td>" in _before_and_after(result, "y").tables[0]


def test_a_stage_chooses_its_title_its_question_and_what_stays_out_of_the_summary(tmp_path, monkeypatch):
    class TitledStage(SpanStage):
        presentation = {
            "span_of_runs": Presentation(title="Reach", question=WHAT_IT_DOES),
            "aside": Presentation(on_first_screen=False),
            "detail": Presentation(in_summary=False),
        }

        def run(self, context, output):
            return super().run(context, output) | {"aside": Span(width=77), "detail": Span(width=88)}

    result, answers, details = run_with(TitledStage, tmp_path, monkeypatch)
    assert list(answers) == ["What it does", "How far to trust this", "What to do next"]
    assert answers["What it does"].count(SENTENCE) == 1
    assert f"{SENTENCE} 77." in result.sentences() and f"{SENTENCE} 88." not in result.sentences()
    assert all(f"<h3>{title}</h3>" in details for title in ("Reach", "Aside", "Detail"))
