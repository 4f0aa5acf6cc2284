"""Reading one output from a run's folder."""

import json
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ...core.errors import InputError, require, require_choice
from ...core.files import decode_text, read_bytes
from ...core.numbers import parse_number
from ...tables.reading import open_table
from ...tables.table import Dialect
from ..curves import Curve
from ..outcome import RunFailure, digest
from . import worker
from .command import STARTED, STDOUT
from .function import locate
from .meshes import read_field, require_meshio
from .sources import Sources

_LARGEST_OUTPUT = 2_000_000_000
_REDUCTIONS: dict[str, Callable[[Any], Any]] = {
    "max": np.max, "min": np.min, "mean": np.mean, "last": lambda v: v[-1], "first": lambda v: v[0],
    "max_abs": lambda v: np.abs(v).max(),
}  # fmt: skip


@dataclass(frozen=True)
class Reader:
    kind: str
    spec: dict[str, Any]
    signature: str  # readings are stored under it, so that only a changed reader goes back to the folders

    @classmethod
    def checked(cls, kind: str, spec: dict[str, Any], base: Path) -> "Reader":
        file = Path(spec.get("file", STDOUT))
        require(not file.is_absolute() and ".." not in file.parts, f"file '{file}' must be inside the run's folder.")
        require_choice("match", spec.get("match", "last"), ["first", "last"])
        decode_text(b" " * 4, "", spec.get("encoding"))  # to refuse an unknown one
        if kind == "field":
            require("file" in spec, "a field needs the file that holds it.")
            require_meshio()
        if kind == "column" and ("reduce" in spec or "along" not in spec):
            require(
                "reduce" in spec, f"a column needs reduce, one of: {', '.join(_REDUCTIONS)}; or along, to be a curve."
            )
            require(
                "along" not in spec,
                'give reduce or along. A number is derived from a curve v by { curve = "v", reduce = "max" }.',
            )
            require_choice("reduction", spec["reduce"], _REDUCTIONS)
        if kind == "regex":
            try:
                groups = re.compile(spec["regex"]).groups
            except re.error as error:
                raise InputError(f"the regex cannot be read: {error}. Write it in single quotes.") from None
            require(groups <= 1, "the regex must have one group (...), around the number. Write the others as (?:...).")
        if kind == "python":
            path, name = locate(spec["python"], base)
            reader = cls(kind, {"path": str(path), "name": name}, digest(name, Sources([path]).fingerprint))
            try:
                reader._function()
            except Exception as error:  # the user's module can raise anything
                raise InputError(f"cannot load {spec['python']}: {type(error).__name__}: {error}") from None
            return reader
        return cls(kind, spec, digest(spec))

    def read(self, folder: Path) -> Any:
        """The value, or why there is none."""
        try:
            return as_read(getattr(self, f"_{self.kind}")(folder))
        except (RunFailure, InputError) as error:
            return str(error)

    @property
    def _label(self) -> str:
        return self.spec.get("file", "the standard output")

    def _file(self, folder: Path) -> Path:
        path = folder / self.spec.get("file", STDOUT)
        if not path.is_file():
            raise RunFailure(f"{self._label} is missing: the solver did not write it")
        tolerance = 2 if path.resolve().is_relative_to(folder.resolve()) else 0
        if (folder / STARTED).exists() and path.stat().st_mtime < (folder / STARTED).stat().st_mtime - tolerance:
            raise RunFailure(f"{self._label} is stale: it is older than the run")
        return path

    def _text(self, folder: Path) -> str:
        data = read_bytes(self._file(folder), _LARGEST_OUTPUT)
        try:
            return decode_text(data, self._label, self.spec.get("encoding"))[0]
        except InputError:  # solvers' logs often hold stray bytes
            return data.decode(self.spec.get("encoding", "utf-8"), "replace").replace("\r\n", "\n")

    def matches(self, folder: Path) -> list[re.Match[str]]:
        return list(re.finditer(self.spec["regex"], self._text(folder), re.MULTILINE))

    def _regex(self, folder: Path) -> float:
        found = self.matches(folder)
        if not found:
            raise RunFailure(f"the pattern {self.spec['regex']} matches nothing in {self._label}")
        match = found[0 if self.spec.get("match") == "first" else -1]
        text, end = match[match.re.groups] or "", match.end(match.re.groups)
        value = parse_number(text)
        if value is None:
            raise RunFailure(f"the pattern found '{text.strip()[:40]}' in {self._label}, which is not a finite number")
        label = re.sub(r"\d+", r"\\d+", re.escape(match.string[match.start() : match.start(match.re.groups)].strip()))
        if label and self.spec.get("match") != "first":  # a pattern made of digits passes over a final NaN
            later = re.compile(rf"{label}\s*([+-]?(?i:nan|inf(?:inity)?)\b|\*{{3,}})").search(match.string, end)
            if later:
                raise RunFailure(f"the last value in {self._label} is '{later[1]}', which is not a finite number")
        rest = re.match(r"[eEdD][+-]?[0-9]+|\.[0-9]+|[+-][0-9]{3}(?![0-9.])", match.string[end : end + 12])
        if rest and parse_number(text + rest[0]) not in (None, value):
            raise RunFailure(
                f"the pattern cuts the number {text}{rest[0]} short in {self._label}; capture it with (\\S+)"
            )
        return value

    def _json(self, folder: Path) -> Any:
        try:
            document = json.loads(self._text(folder))
        except (json.JSONDecodeError, RecursionError) as error:
            raise RunFailure(f"{self._label} is not JSON: {error}") from None

        def found(key: str) -> Any:
            value = document
            try:
                for step in [key] if isinstance(value, dict) and key in value else re.findall(r"[^.\[\]]+", key):
                    value = value[int(step) if isinstance(value, list) else step]
            except (LookupError, TypeError, ValueError):
                raise RunFailure(f"{self._label} has no key '{key}'") from None
            return value

        value = found(self.spec["json"])
        return Curve.checked(value, found(self.spec["along"])) if "along" in self.spec else worker.reading(value)

    def _column(self, folder: Path) -> Any:
        names = [str(self.spec[key]) for key in ("column", "along") if key in self.spec]
        dialect = Dialect(self.spec.get("decimal"), self.spec.get("encoding"))
        values, *along = open_table(self._file(folder), names, dialect).numbers(names).T
        return Curve.checked(values, along[0]) if along else float(_REDUCTIONS[self.spec["reduce"]](values))

    def _field(self, folder: Path) -> Any:
        return read_field(self._file(folder), self.spec["field"], self.spec.get("component"))

    def _function(self) -> Any:
        return _loaded(self.spec["path"], self.spec["name"], self.signature)

    def _python(self, folder: Path) -> Any:
        try:
            return worker.reading(self._function()(folder))
        except (Exception, SystemExit) as error:
            return f"{self.spec['name']} raised {type(error).__name__}: {error}"


def as_read(value: Any) -> Any:
    """A worker sends a curve as a dict."""
    return Curve.checked(**value) if isinstance(value, dict) else value


@cache
def _loaded(path: str, name: str, signature: str) -> Any:
    return worker.load(path, name)
