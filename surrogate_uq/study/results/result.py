"""A study's results: its summary, its warnings, and the content of results.json."""

import platform
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from html import escape
from importlib.metadata import version
from pathlib import Path
from typing import Any

from ... import __version__
from ...analyses.adaptive.result import Refinement
from ...analyses.calibration.result import Calibration
from ...analyses.failure.result import FailureResult
from ...analyses.optimization.result import Optimum
from ...core.notes import Note, has_code
from ...core.results import Result, jsonable
from ...inputs.joint import Inputs
from ...surrogates.field.estimator import FieldSurrogate
from ...surrogates.selection.comparison import q2_text
from ...surrogates.selection.families import in_brief
from ..fitting import Fitted
from ..stages.registry import presentation_of
from .curves import Axis
from .diagnostics import DesignSummary

FORMAT = 1  # the version of the layout of results.json
_FILLED_IN = " Some runs lack this output. These figures extrapolate it to them, and are not those of the others alone."


def versions() -> dict[str, str]:
    """Return the versions of this package, of Python, and of the libraries that can change a figure."""
    libraries = {name: version(name) for name in ("numpy", "scipy", "scikit-learn", "numba")}
    return {"surrogate-uq": __version__, "python": platform.python_version(), **libraries}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class StudyResult:
    """All that a study has found. ``to_dict()`` is the content of results.json.

    ``outputs[name]`` maps the keys of results.json to result objects. Where a section of the study file may be
    repeated, as for "failures", its key holds a list of them.
    """

    title: str
    folder: Path
    runs: dict[str, Any]  # how many are "ok" and "failed", and how many were made "by_stage"
    surrogates: dict[str, Fitted]
    outputs: dict[str, dict[str, Any]]
    design: DesignSummary
    input_names: list[str]
    notes: list[Note]  # the warnings about the study as a whole
    source: str = ""  # the study file's text
    seed: int = 0
    inputs: Inputs | None = None  # None for surrogates of a table alone, whose inputs have no laws
    units: dict[str, str] = field(default_factory=dict)
    fits: dict[str, dict[str, Result]] = field(default_factory=dict)  # input -> how its law was learnt from data
    answers: dict[str, Any] = field(default_factory=dict)  # output -> candidate surrogate -> its figures
    output_notes: dict[str, list[Note]] = field(default_factory=dict)  # output -> the warnings about its runs
    axes: dict[str, Axis] = field(default_factory=dict)  # only the outputs that are curves or fields have one
    adaptive: Refinement | None = None
    optimum: Optimum | None = None
    calibration: Calibration | None = None
    priors: Inputs | None = None  # the laws as written, when ``inputs`` is the posterior or is at the chosen design
    focused: dict[str, Fitted] = field(default_factory=dict)  # second surrogates, of the runs near the posterior
    before: dict[str, dict[str, Any]] = field(default_factory=dict)  # as ``outputs``, under the priors

    def each(self, output: str) -> Iterator[tuple[str, Result]]:
        """Yield each result of an output with its key. The results in a list share their key."""
        for key, value in self.outputs[output].items():
            if isinstance(value, list):
                for result in value:
                    yield key, result
            else:
                yield key, value

    # The summary

    def said(self, output: str) -> Iterator[tuple[str, str]]:
        """Yield the key and the sentence of each result of an output that belongs in the summary.

        If input laws were learnt from few measurements, the sentences have the wider intervals that allow for that.
        """
        widening = self.outputs[output].get("data_uncertainty")
        some_runs_lack_it = has_code(self.output_notes.get(output, ()), "output_absent")
        for key, result in self.each(output):
            if not presentation_of(key).in_summary:
                continue
            if widening:
                result = widening.applied(result)
            sentence = self.worded(output, result)
            if key == "propagation" and some_runs_lack_it:
                sentence += _FILLED_IN
            yield key, sentence

    def worded(self, output: str, result: Result) -> str:
        """Return a result's sentence with the output's name and unit, and for a curve in the terms of its axis."""
        sentence = result.sentence(output, self.units.get(output, ""))
        axis = self.axes.get(output)
        if axis is None:
            return sentence
        if isinstance(result, FailureResult):  # a curve fails if it passes the threshold at any position
            return sentence.replace(f"that {output} is", f"that {output} is somewhere", 1)
        return axis.worded(sentence)

    def surrogate_sentence(self, output: str) -> str:
        """Return in brief what an output's surrogate is, and how well it predicts."""
        model = self.surrogates[output]
        if not isinstance(model, FieldSurrogate):
            words = in_brief(model.weights_)
        elif model.n_modes_ == 1:
            words = "made of 1 mode"
        else:
            words = f"made of {model.n_modes_} modes"
        text = f"The surrogate of {output} is {words}; on runs that it had not seen, Q² = {q2_text(model.q2_)}."
        return " ".join([text, *self.focus_sentences(output)])

    def focus_sentences(self, output: str) -> list[str]:
        """Return a sentence on the second surrogate that answers under a posterior, if the output has one."""
        if output not in self.focused:
            return []
        q2 = q2_text(self.focused[output].q2_)
        return [f"The figures come from a second surrogate, of the runs near the posterior, where its Q² = {q2}."]

    def sentences(self) -> list[str]:
        """Return the lines of the summary, without the warnings."""
        lines = [f"{self.title}: {self.runs['ok']} runs succeeded, {self.runs['failed']} failed."]
        if self.adaptive and not self.adaptive.warnings:
            lines.append(self.adaptive.sentence())
        if self.calibration:
            lines.append(self.calibration.sentence())
        if self.optimum:
            lines.append(self.optimum.sentence())
        for name in self.outputs:
            lines += [sentence for _, sentence in self.said(name)]
            lines.append(self.surrogate_sentence(name))
        return lines

    def __repr__(self) -> str:
        return "\n".join([*self.sentences(), *(f"Warning: {note}" for note in self.warnings)])

    def _repr_html_(self) -> str:
        return "".join(f"<p>{escape(line)}</p>" for line in repr(self).splitlines())

    # The warnings

    def warnings_of(self, output: str) -> list[Note]:
        """Return the warnings about an output's runs and results, each once, less those of the design."""
        notes = list(self.output_notes.get(output, ()))
        codes_of_the_runs = {note.code for note in notes}
        for key, result in self.each(output):
            for note in result.warnings:
                # A failure analysis does not merely repeat such a warning: it says what follows for its probability.
                if key == "failures" or note.code not in codes_of_the_runs:
                    notes.append(note)
        if not self.outputs[output]:  # no result passes the surrogate's warnings on
            model = self.surrogates[output]
            if isinstance(model, FieldSurrogate):
                notes += model.warnings
            else:
                notes += model.trained_.warnings
        return [note for note in dict.fromkeys(notes) if note not in self.design.warnings]

    @property
    def shared_warnings(self) -> list[Note]:
        """The warnings that all the outputs have, if there are several outputs. They are said only once."""
        first, *others = map(self.warnings_of, self.outputs)
        if not others:
            return []
        return [note for note in first if all(note in notes for notes in others)]

    @property
    def general_warnings(self) -> list[Note]:
        """The warnings that belong to no one output, each once."""
        notes = list(self.notes)
        for result in (self.calibration, self.adaptive, self.optimum):
            if result:
                notes += result.warnings
        notes += self.design.warnings
        for name, fits in self.fits.items():
            for fit in fits.values():
                notes += [note.about(f"Input {name}") for note in fit.warnings]
        notes += self.shared_warnings
        return list(dict.fromkeys(notes))

    @property
    def warnings(self) -> tuple[Note, ...]:
        """All the warnings: the general ones, then the others, each led by the names of the outputs that have it."""
        general = self.general_warnings
        outputs_concerned: dict[Note, list[str]] = {}
        for name in self.outputs:
            for note in self.warnings_of(name):
                if note not in general:
                    outputs_concerned.setdefault(note, []).append(name)
        particular = [note.about(", ".join(names)) for note, names in outputs_concerned.items()]
        return (*general, *particular)

    # The names of files in the results folder

    def surrogate_file(self, output: str) -> str:
        """Return the path of an output's saved surrogate, within the results folder.

        The file has the output's name if that is safe on every file system, and otherwise the output's number.
        """
        is_plain = re.fullmatch(r"[A-Za-z]\w{0,60}", output, re.ASCII)
        is_unique = [name.lower() for name in self.outputs].count(output.lower()) == 1  # some systems ignore case
        if is_plain and is_unique:
            return f"surrogates/{output}.zip"
        return f"surrogates/{list(self.outputs).index(output) + 1}.zip"

    def field_file(self, output: str) -> str:
        """Return the path, within the results folder, of the file with the figures of a field or of a long curve."""
        stem = Path(self.surrogate_file(output)).stem
        if self.axes[output].mesh:
            return f"fields/{stem}.vtu"
        return f"fields/{stem}.csv"

    # The content of results.json

    def __getitem__(self, key: str) -> Any:
        return self.to_dict()[key]

    def to_dict(self) -> dict[str, Any]:
        """Return the content of results.json, in strict JSON's types."""
        content = {
            "format": FORMAT,
            "title": self.title,
            "seed": self.seed,
            "versions": versions(),
            "runs": self.runs,
            "warnings": self.warnings,
            "warning_codes": [note.code for note in self.warnings],
            "inputs": self._input_entries(),
            "copulas": self.inputs.dependence.specs if self.inputs else [],
            "design": self.design,
            "outputs": {name: self._output_entry(name) for name in self.outputs},
        }
        if self.adaptive:
            content["adaptive"] = self.adaptive
        if self.optimum:
            content["optimum"] = self.optimum
        if self.calibration:
            content["calibration"] = self.calibration
            content["priors"] = self.priors
        return jsonable(content)

    def _input_entries(self) -> dict[str, dict[str, Any]]:
        """Return each input's law and how it was learnt. An input that has no law has at most its unit."""
        if self.inputs:
            entries = self.inputs.to_dict()
        else:
            entries = {name: {} for name in self.input_names}
            for name, entry in entries.items():
                if self.units.get(name):
                    entry["unit"] = self.units[name]
        return {name: entry | self.fits.get(name, {}) for name, entry in entries.items()}

    def _output_entry(self, name: str) -> dict[str, Any]:
        """Return what results.json holds of one output: its unit, its surrogate, and all its results."""
        results = self.outputs[name]
        entry = {
            "unit": self.units.get(name, ""),
            "surrogates": self._surrogate_entry(name),
            "failures": [],  # the format promises this key, even where no failure was analysed
            **results,
        }
        axis = self.axes.get(name)
        if axis:
            entry["along"] = axis
            if axis.has_own_file:
                entry["file"] = self.field_file(name)
        if name in self.before:
            entry["before_calibration"] = self.before[name]
        if axis and axis.large:  # whatever has a figure for each position is left to the file
            for key in ("along", "propagation", "before_calibration"):
                entry.pop(key, None)
            for key in ("sobol", "shapley"):
                if key in results:
                    entry[key] = replace(results[key], along=None)
        return entry

    def _surrogate_entry(self, name: str) -> dict[str, Any]:
        """Return what results.json holds of one output's surrogate."""
        model = self.surrogates[name]
        common = {"description": model.description_, "q2": model.q2_, "file": self.surrogate_file(name)}
        if name in self.focused:
            common["q2_near_posterior"] = self.focused[name].q2_
        if isinstance(model, FieldSurrogate):
            return {
                "chosen": "field",
                "modes": model.n_modes_,
                "suspect_runs": model.suspect_labels_,
                "noise_share": model.noise_share_,
                **common,
            }
        # Times are left to the report, so that the same study gives the same file.
        scores = {}
        for candidate, row in model.comparison_.scores.items():
            scores[candidate] = {score: value for score, value in row.items() if score != "fit_seconds"}
        return {
            "chosen": model.chosen_,
            "weights": model.weights_,
            **common,
            "q2_interval": model.q2_interval_,
            "noise_share": model.noise_share_,
            "suspect_runs": model.trained_.suspect_labels,
            "runs": len(model.trained_.runs),
            "scores": scores,
            "answers": self.answers.get(name, {}),
        }
