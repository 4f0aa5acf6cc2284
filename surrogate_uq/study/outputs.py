"""A study's results, and the files that hold them."""

import json
import os
import platform
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from html import escape
from importlib.metadata import version
from pathlib import Path
from typing import Any

from .. import __version__
from .._files import read_bytes, require_format, write_atomically
from ..errors import InputError
from ..inputs.joint import Inputs
from ..results import Result, jsonable
from ..surrogates.auto import AutoSurrogate
from ..surrogates.comparison import q2_text
from ..surrogates.saving import save
from .diagnostics import DesignSummary

FORMAT = 1
UNFINISHED = ".unfinished"  # marks a folder whose last study has not yet written its results


def versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("numpy", "scipy", "scikit-learn", "numba")}
    return {"surrogate-uq": __version__, "python": platform.python_version(), **libraries}


@dataclass(frozen=True, repr=False, eq=False)
class StudyResult:
    """``outputs[name]`` maps the keys of results.json to result objects; ``to_dict()`` is that file's content."""

    title: str
    folder: Path
    runs: dict[str, Any]
    surrogates: dict[str, AutoSurrogate]
    outputs: dict[str, dict[str, Any]]
    _design: DesignSummary
    _input_names: list[str]
    _notes: list[str]
    _source: str  # the study file's text
    _seed: int = 0
    _inputs: Inputs | None = None
    _units: dict[str, str] = field(default_factory=dict)
    _fits: dict[str, dict[str, Result]] = field(default_factory=dict)
    _answers: dict[str, Any] = field(default_factory=dict)  # output -> surrogate -> its figures

    def _each(self, output: str) -> Iterator[tuple[str, Result]]:
        for key, value in self.outputs[output].items():
            yield from ((key, result) for result in (value if isinstance(value, list) else [value]))

    def _said(self, output: str) -> Iterator[tuple[str, str]]:
        """Each result's key and sentence, with intervals that allow for scarce measurements where there are some."""
        widening = self.outputs[output].get("data_uncertainty")
        for key, result in self._each(output):
            if key not in ("main_effects", "data_uncertainty"):
                shown = widening._applied(result) if widening else result
                yield key, shown._sentence(output, self._units.get(output, ""))

    def _warnings_of(self, output: str) -> list[str]:
        notes = [note for _, result in self._each(output) for note in result.warnings]
        notes += [] if self.outputs[output] else self.surrogates[output]._doubts()
        return [note for note in dict.fromkeys(notes) if note not in self._design.warnings]

    @property
    def _shared_warnings(self) -> list[str]:
        """Those that each of several outputs has, which are said once."""
        first, *others = map(self._warnings_of, self.outputs)
        return [note for note in first if others and all(note in notes for notes in others)]

    @property
    def _general_warnings(self) -> list[str]:
        fitted = [
            f"Input {name}: {note}"
            for name, fits in self._fits.items()
            for fit in fits.values()
            for note in fit.warnings
        ]
        return list(dict.fromkeys([*self._notes, *self._design.warnings, *fitted, *self._shared_warnings]))

    @property
    def warnings(self) -> tuple[str, ...]:
        general = self._general_warnings
        own = (f"{name}: {note}" for name in self.outputs for note in self._warnings_of(name) if note not in general)
        return (*general, *own)

    def _surrogate_sentence(self, output: str) -> str:
        model = self.surrogates[output]
        return (
            f"The surrogate of {output} is {model.description_}; "
            f"on runs that it had not seen, Q² = {q2_text(model.q2_)}."
        )

    def _sentences(self) -> list[str]:
        lines = [f"{self.title}: {self.runs['ok']} runs succeeded, {self.runs['failed']} failed."]
        for name in self.outputs:
            lines += [*(sentence for _, sentence in self._said(name)), self._surrogate_sentence(name)]
        return lines

    def __repr__(self) -> str:
        return "\n".join([*self._sentences(), *(f"Warning: {note}" for note in self.warnings)])

    def _repr_html_(self) -> str:
        return "".join(f"<p>{escape(line)}</p>" for line in repr(self).splitlines())

    def __getitem__(self, key: str) -> Any:
        return self.to_dict()[key]

    def _surrogate_file(self, output: str) -> str:
        """Numbered unless the name is safe on every file system."""
        plain = (
            re.fullmatch(r"[A-Za-z]\w{0,60}", output, re.ASCII)
            and [n.lower() for n in self.outputs].count(output.lower()) == 1
        )
        return f"surrogates/{output if plain else list(self.outputs).index(output) + 1}.zip"

    def to_dict(self) -> dict[str, Any]:
        outputs = {}
        for name, results in self.outputs.items():
            model = self.surrogates[name]
            # Times are left to the report, so that the same study gives the same file.
            scores = {
                k: {s: v for s, v in row.items() if s != "fit_seconds"} for k, row in model.comparison_.scores.items()
            }
            surrogates = {
                "chosen": model.chosen_, "weights": model.weights_, "description": model.description_, "q2": model.q2_,
                "scores": scores, "answers": self._answers.get(name, {}), "file": self._surrogate_file(name),
            }  # fmt: skip
            outputs[name] = {"unit": self._units.get(name, ""), "surrogates": surrogates, "failures": [], **results}
        laws = (
            self._inputs.to_dict()
            if self._inputs
            else {name: {"unit": self._units[name]} if self._units.get(name) else {} for name in self._input_names}
        )
        return jsonable(
            {
                "format": FORMAT,
                "title": self.title,
                "seed": self._seed,
                "versions": versions(),
                "runs": self.runs,
                "warnings": self.warnings,
                "inputs": {name: law | self._fits.get(name, {}) for name, law in laws.items()},
                "copulas": self._inputs._dependence.specs if self._inputs else [],
                "design": self._design,
                "outputs": outputs,
            }
        )


def write_results(result: StudyResult) -> None:
    from .report.page import render

    (result.folder / "surrogates").mkdir(parents=True, exist_ok=True)
    for name, model in result.surrogates.items():
        save(model, result.folder / result._surrogate_file(name))
    text = json.dumps(result.to_dict(), indent=1, ensure_ascii=False, allow_nan=False)
    write_atomically(result.folder / "results.json", text + "\n")
    write_atomically(result.folder / "report.html", render(result))
    (result.folder / UNFINISHED).unlink(missing_ok=True)


def stale_notes(folder: Path) -> list[str]:
    if not ((folder / UNFINISHED).exists() and (folder / "results.json").exists()):
        return []
    return [
        "This study has been started again, or told new runs, since it last finished. The report and the surrogates "
        "are from an earlier one: run it to the end."
    ]


def load_results(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The content of results.json, from this release or an earlier one. ``path`` may be its folder."""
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
