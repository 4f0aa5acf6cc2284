"""A study's results, and the files that hold them."""

import json
import os
import platform
import re
from collections.abc import Callable, Iterator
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
from ...core import catalogue
from ...core.errors import InputError
from ...core.files import read_bytes, require_format, write_atomically
from ...core.notes import Note, has_code
from ...core.results import Result, jsonable
from ...inputs.joint import Inputs
from ...surrogates.field.estimator import FieldSurrogate
from ...surrogates.saving import save
from ...surrogates.selection.comparison import q2_text
from ...surrogates.selection.families import in_brief
from ...tables.writing import csv_text
from ..fitting import Fitted
from .curves import Axis, maps
from .diagnostics import DesignSummary

FORMAT = 1
_FILLED_IN = " Some runs lack this output. These figures extrapolate it to them, and are not those of the others alone."
UNFINISHED = ".unfinished"  # marks a folder whose last study has not yet written its results


def versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("numpy", "scipy", "scikit-learn", "numba")}
    return {"surrogate-uq": __version__, "python": platform.python_version(), **libraries}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class StudyResult:
    """``outputs[name]`` maps the keys of results.json to result objects; ``to_dict()`` is that file's content."""

    title: str
    folder: Path
    runs: dict[str, Any]
    surrogates: dict[str, Fitted]
    outputs: dict[str, dict[str, Any]]
    design: DesignSummary
    input_names: list[str]
    notes: list[Note]
    source: str = ""  # the study file's text
    seed: int = 0
    inputs: Inputs | None = None
    units: dict[str, str] = field(default_factory=dict)
    fits: dict[str, dict[str, Result]] = field(default_factory=dict)
    answers: dict[str, Any] = field(default_factory=dict)  # output -> surrogate -> its figures
    output_notes: dict[str, list[Note]] = field(default_factory=dict)  # about an output's runs
    axes: dict[str, Axis] = field(default_factory=dict)  # of the curves and fields
    adaptive: Refinement | None = None
    optimum: Optimum | None = None
    calibration: Calibration | None = None
    priors: Inputs | None = None  # when ``inputs`` is the posterior, or the laws at the chosen design
    focused: dict[str, Fitted] = field(default_factory=dict)  # the surrogates that are of the posterior's region alone
    before: dict[str, dict[str, Any]] = field(default_factory=dict)  # as ``outputs``, under the priors

    def each(self, output: str) -> Iterator[tuple[str, Result]]:
        for key, value in self.outputs[output].items():
            yield from ((key, result) for result in (value if isinstance(value, list) else [value]))

    def said(self, output: str) -> Iterator[tuple[str, str]]:
        """Each result's key and sentence, with intervals that allow for scarce measurements where there are some."""
        widening = self.outputs[output].get("data_uncertainty")
        for key, result in self.each(output):
            if key not in ("main_effects", "data_uncertainty"):
                shown = widening.applied(result) if widening else result
                filled_in = key == "propagation" and has_code(self.output_notes.get(output, ()), "output_absent")
                yield key, self.worded(output, shown) + _FILLED_IN * filled_in

    def worded(self, output: str, result: Result) -> str:
        sentence, axis = result.sentence(output, self.units.get(output, "")), self.axes.get(output)
        if axis and isinstance(result, FailureResult):
            return sentence.replace(f"that {output} is", f"that {output} is somewhere", 1)
        return axis.worded(sentence) if axis else sentence

    def warnings_of(self, output: str) -> list[Note]:
        notes = [*self.output_notes.get(output, ())]
        said_of_the_runs = {note.code for note in notes}
        for key, result in self.each(output):
            notes += [note for note in result.warnings if key == "failures" or note.code not in said_of_the_runs]
        model = self.surrogates[output]
        notes += (
            [] if self.outputs[output] else (model if isinstance(model, FieldSurrogate) else model.trained_).warnings
        )
        return [note for note in dict.fromkeys(notes) if note not in self.design.warnings]

    @property
    def shared_warnings(self) -> list[Note]:
        """Those that each of several outputs has, which are said once."""
        first, *others = map(self.warnings_of, self.outputs)
        return [note for note in first if others and all(note in notes for notes in others)]

    @property
    def general_warnings(self) -> list[Note]:
        fitted = [
            note.about(f"Input {name}")
            for name, fits in self.fits.items()
            for fit in fits.values()
            for note in fit.warnings
        ]
        return list(
            dict.fromkeys(
                [
                    *self.notes,
                    *(self.calibration.warnings if self.calibration else ()),
                    *(self.adaptive.warnings if self.adaptive else ()),
                    *(self.optimum.warnings if self.optimum else ()),
                    *self.design.warnings,
                    *fitted,
                    *self.shared_warnings,
                ]
            )
        )

    @property
    def warnings(self) -> tuple[Note, ...]:
        general = self.general_warnings
        concerned: dict[Note, list[str]] = {}
        for name in self.outputs:
            for note in self.warnings_of(name):
                if note not in general:
                    concerned.setdefault(note, []).append(name)
        return (*general, *(note.about(", ".join(names)) for note, names in concerned.items()))

    def surrogate_sentence(self, output: str) -> str:
        """The details are in the report and in results.json."""
        model = self.surrogates[output]
        if isinstance(model, FieldSurrogate):
            words = f"made of {model.n_modes_} mode{'s' * (model.n_modes_ != 1)}"
        else:
            words = in_brief(model.weights_)
        text = f"The surrogate of {output} is {words}; on runs that it had not seen, Q² = {q2_text(model.q2_)}."
        return " ".join([text, *self.focus_sentences(output)])

    def focus_sentences(self, output: str) -> list[str]:
        if output not in self.focused:
            return []
        q2 = q2_text(self.focused[output].q2_)
        return [f"The figures come from a second surrogate, of the runs near the posterior, where its Q² = {q2}."]

    def sentences(self) -> list[str]:
        lines = [f"{self.title}: {self.runs['ok']} runs succeeded, {self.runs['failed']} failed."]
        lines += [self.adaptive.sentence()] if self.adaptive and not self.adaptive.warnings else []
        lines += [self.calibration.sentence()] if self.calibration else []
        lines += [self.optimum.sentence()] if self.optimum else []
        for name in self.outputs:
            lines += [*(sentence for _, sentence in self.said(name)), self.surrogate_sentence(name)]
        return lines

    def __repr__(self) -> str:
        return "\n".join([*self.sentences(), *(f"Warning: {note}" for note in self.warnings)])

    def _repr_html_(self) -> str:
        return "".join(f"<p>{escape(line)}</p>" for line in repr(self).splitlines())

    def __getitem__(self, key: str) -> Any:
        return self.to_dict()[key]

    def surrogate_file(self, output: str) -> str:
        """Numbered unless the name is safe on every file system."""
        plain = (
            re.fullmatch(r"[A-Za-z]\w{0,60}", output, re.ASCII)
            and [n.lower() for n in self.outputs].count(output.lower()) == 1
        )
        return f"surrogates/{output if plain else list(self.outputs).index(output) + 1}.zip"

    def field_file(self, output: str) -> str:
        return f"fields/{Path(self.surrogate_file(output)).stem}.{'vtu' if self.axes[output].mesh else 'csv'}"

    def _about_surrogate(self, name: str) -> dict[str, Any]:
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
        scores = {
            k: {s: v for s, v in row.items() if s != "fit_seconds"} for k, row in model.comparison_.scores.items()
        }
        return {
            "chosen": model.chosen_, "weights": model.weights_, **common, "q2_interval": model.q2_interval_,
            "noise_share": model.noise_share_, "suspect_runs": model.trained_.suspect_labels,
            "runs": len(model.trained_.runs), "scores": scores, "answers": self.answers.get(name, {}),
        }  # fmt: skip

    def to_dict(self) -> dict[str, Any]:
        outputs = {}
        for name, results in self.outputs.items():
            entry = {
                "unit": self.units.get(name, ""),
                "surrogates": self._about_surrogate(name),
                "failures": [],
                **results,
            }
            if axis := self.axes.get(name):
                entry |= {"along": axis} | ({"file": self.field_file(name)} if axis.mesh or axis.large else {})
            entry |= {"before_calibration": self.before[name]} if name in self.before else {}
            if axis and axis.large:
                entry = {
                    key: value
                    for key, value in entry.items()
                    if key not in ("along", "propagation", "before_calibration")
                }
                entry |= {key: replace(results[key], along=None) for key in ("sobol", "shapley") if key in results}
            outputs[name] = entry
        laws = (
            self.inputs.to_dict()
            if self.inputs
            else {name: {"unit": self.units[name]} if self.units.get(name) else {} for name in self.input_names}
        )
        return jsonable(
            {
                "format": FORMAT,
                "title": self.title,
                "seed": self.seed,
                "versions": versions(),
                "runs": self.runs,
                "warnings": self.warnings,
                "warning_codes": [note.code for note in self.warnings],
                "inputs": {name: law | self.fits.get(name, {}) for name, law in laws.items()},
                "copulas": self.inputs.dependence.specs if self.inputs else [],
                "design": self.design,
                "outputs": outputs,
            }
            | ({"adaptive": self.adaptive} if self.adaptive else {})
            | ({"optimum": self.optimum} if self.optimum else {})
            | ({"calibration": self.calibration, "priors": self.priors} if self.calibration else {})
        )


def _write_fields(result: StudyResult) -> list[Note]:
    """The figures of fields and of long curves. Returns why any could not be written, which costs nothing else."""
    problems = []
    for name, axis in result.axes.items():
        figures = maps(result.outputs[name]) if axis.mesh or axis.large else {}
        if not figures:
            continue
        path = result.folder / result.field_file(name)
        try:
            path.parent.mkdir(exist_ok=True)
            path.unlink(missing_ok=True)  # an older one must not pass for this study's
            if axis.mesh:
                axis.mesh.write(path, figures)
            else:
                write_atomically(path, csv_text([axis.name, *figures], zip(axis.values, *figures.values())))
        except Exception as error:  # VTK fails in its own ways
            problems.append(catalogue.FIELD_NOT_WRITTEN(file=result.field_file(name), error=error))
    return problems


def write_results(result: StudyResult, render: Callable[[StudyResult], str]) -> StudyResult:
    """``render`` makes the report. Returns the result with any warning that writing it gave."""
    (result.folder / "surrogates").mkdir(parents=True, exist_ok=True)
    result = replace(result, notes=[*result.notes, *_write_fields(result)])
    report = render(result)
    for name, model in result.surrogates.items():
        save(model, result.folder / result.surrogate_file(name))
    if result.calibration:
        write_atomically(
            result.folder / "posterior.csv", csv_text(list(result.calibration.parameters), result.calibration.draws)
        )
    text = json.dumps(result.to_dict(), indent=1, ensure_ascii=False, allow_nan=False)
    write_atomically(result.folder / "results.json", text + "\n")
    write_atomically(result.folder / "report.html", report)
    (result.folder / UNFINISHED).unlink(missing_ok=True)
    return result


def stale_notes(folder: Path) -> list[Note]:
    if not ((folder / UNFINISHED).exists() and (folder / "results.json").exists()):
        return []
    return [catalogue.STALE_RESULTS()]


def load_results(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The content of results.json, from this release or an earlier one. ``path`` may be its folder.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    dict

    Examples
    --------
    >>> with open("study.toml", "w") as file:
    ...     print('inputs.x = { law = "uniform", low = 0, high = 2 }', file=file)
    ...     print('outputs.y = { formula = "x" }', file=file)
    >>> folder = uq.run_study("study.toml").folder
    >>> uq.load_results(folder)["runs"]["ok"]
    20
    """
    file = Path(path) / "results.json" if Path(path).is_dir() else Path(path)
    data = read_bytes(file, 1_000_000_000)
    try:
        content = json.loads(data)
        require_format(file, content["format"], FORMAT)
        for output in content["outputs"].values():
            output["surrogates"]["file"]
        list(content["inputs"])
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError):
        raise InputError(f"{file} is damaged. Run the study again to rewrite it; no run is repeated.") from None
    return content
