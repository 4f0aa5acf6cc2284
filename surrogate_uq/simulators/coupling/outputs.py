"""How each output is obtained: read from the run folder, returned by the code, or computed from the others."""

import json
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Any

import numpy as np

from ...core.errors import InputError, located, require, require_choice
from ...core.files import decode_text, read_bytes
from ...core.numbers import parse_number
from ...inputs.columns import NO_LEVELS, Levels
from ...tables.reading import open_table
from ...tables.table import Dialect
from ..outcome import Point, Readings, RunFailure, digest
from . import worker
from .command import STARTED, STDOUT
from .formula import Formula
from .function import locate
from .sources import Sources

_LARGEST_OUTPUT = 2_000_000_000
_REDUCTIONS: dict[str, Callable[[Any], Any]] = {
    "max": np.max, "min": np.min, "mean": np.mean, "last": lambda v: v[-1], "first": lambda v: v[0],
    "max_abs": lambda v: np.abs(v).max(),
}  # fmt: skip
# The key that selects a kind of output -> the other keys that go with it.
_KINDS = {
    "regex": {"file", "match", "encoding"},
    "json": {"file", "encoding"},
    "column": {"file", "reduce", "decimal", "encoding"},
    "python": set(),
    "formula": set(),
}
KEYS = sorted({"unit", *_KINDS, *(key for keys in _KINDS.values() for key in keys)})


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
        if kind == "column":
            require("reduce" in spec, f"a column needs reduce, one of: {', '.join(_REDUCTIONS)}.")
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

    def read(self, folder: Path) -> float | str:
        """The value, or why there is none."""
        try:
            return getattr(self, f"_{self.kind}")(folder)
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

    def _json(self, folder: Path) -> float | str:
        key = self.spec["json"]
        try:
            value = json.loads(self._text(folder))
            for step in [key] if isinstance(value, dict) and key in value else re.findall(r"[^.\[\]]+", key):
                value = value[int(step) if isinstance(value, list) else step]
        except (json.JSONDecodeError, RecursionError) as error:
            raise RunFailure(f"{self._label} is not JSON: {error}") from None
        except (LookupError, TypeError, ValueError):
            raise RunFailure(f"{self._label} has no key '{key}'") from None
        return worker.reading(value)

    def _column(self, folder: Path) -> float:
        name, dialect = str(self.spec["column"]), Dialect(self.spec.get("decimal"), self.spec.get("encoding"))
        values = open_table(self._file(folder), [name], dialect).numbers([name])[:, 0]
        return float(_REDUCTIONS[self.spec["reduce"]](values))

    def _function(self) -> Any:
        return _loaded(self.spec["path"], self.spec["name"], self.signature)

    def _python(self, folder: Path) -> float | str:
        try:
            return worker.reading(self._function()(folder))
        except (Exception, SystemExit) as error:
            return f"{self.spec['name']} raised {type(error).__name__}: {error}"


@cache
def _loaded(path: str, name: str, signature: str) -> Any:
    return worker.load(path, name)


class Outputs:
    """All the outputs of a simulator, from their entries in the study file's form."""

    def __init__(
        self, specs: Mapping[str, Mapping[str, Any]], input_names: Sequence[str], base: Path, levels: Levels = NO_LEVELS
    ) -> None:
        require(specs, "give at least one output.")
        self.names = list(specs)
        self.readers: dict[str, Reader] = {}
        self.direct: list[str] = []  # returned by the function, told by the user, or found in a table
        formulas = {}
        for name, entry in specs.items():
            with located(f"outputs.{name}"):
                require(name not in input_names, "an input has this name too. Rename one of them.")
                spec = {key: value for key, value in entry.items() if key != "unit"}
                kind = _kind(spec)
                if kind == "formula":
                    formulas[name] = Formula(spec["formula"], [*input_names, *specs], levels)
                elif kind:
                    self.readers[name] = Reader.checked(kind, spec, base)
                else:
                    self.direct.append(name)
        try:
            order = TopologicalSorter({name: sorted(f.used) for name, f in formulas.items()}).static_order()
            self.formulas = {name: formulas[name] for name in order if name in formulas}
        except CycleError as error:
            raise InputError(f"outputs: these formulas depend on each other: {' -> '.join(error.args[1])}.") from None

    def read(self, folder: Path, known: Readings) -> Readings:
        missing = [reader for reader in self.readers.values() if reader.signature not in known]
        return known | {reader.signature: reader.read(folder) for reader in missing}

    def _measured(self, readings: Readings) -> dict[str, Any]:
        """Each output that is not a formula, or why it is missing."""
        values: dict[str, Any] = {name: readings[reader.signature] for name, reader in self.readers.items()}
        for name in self.direct:
            lone = readings.get("") if len(self.direct) == 1 else None
            given = ", ".join(key or "one number" for key in readings)
            values[name] = readings.get(name, lone if lone is not None else f"it is not among the results ({given})")
        return values

    def all_read(self, readings: Readings) -> bool:
        return not any(isinstance(value, str) for value in self._measured(readings).values())

    def values(self, point: Point, readings: Readings) -> dict[str, float]:
        """Every output of one run, or ``RunFailure`` with the first reason."""
        values = self._measured(readings)
        for name, value in values.items():
            if isinstance(value, str):
                raise RunFailure(f"output {name}: {value}")
        for name, formula in self.formulas.items():
            values[name] = float(formula(point | values))
            if not math.isfinite(values[name]):
                raise RunFailure(f"output {name}: the formula gives {values[name]}")
        return {name: values[name] for name in self.names}

    def defined(self, point: Point, readings: Readings) -> dict[str, float]:
        """Every output of a run whose readings are all there; NaN where a formula fails."""
        columns = {name: np.array([value]) for name, value in (point | self._measured(readings)).items()}
        return {name: float(column[0]) for name, column in self.computed(columns).items() if name in self.names}

    def computed(self, columns: dict[str, Any]) -> dict[str, Any]:
        """``columns`` with the formulas added, for many points at once; NaN where one fails."""
        columns, size = dict(columns), len(next(iter(columns.values())))
        for name, formula in self.formulas.items():
            values = np.broadcast_to(formula(columns), size)
            columns[name] = np.where(np.isfinite(values), values, np.nan)
        return columns


def _kind(spec: dict[str, Any]) -> str | None:
    for key, value in spec.items():
        require_choice("key", key, KEYS)
        require(
            isinstance(value, str) or (key == "column" and type(value) is int),
            f"{key} must be text in quotes; got {value!r}.",
        )
    kinds = [kind for kind in _KINDS if kind in spec]
    require(len(kinds) == 1 or not spec, f"give exactly one of: {', '.join(_KINDS)}.")
    for key in spec:
        require(key == kinds[0] or key in _KINDS[kinds[0]], f"{key} does not go with {kinds[0]}. Remove it.")
    return kinds[0] if kinds else None
