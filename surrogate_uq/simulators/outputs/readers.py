"""Reading one output from a run's folder."""

import json
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from ...core import catalogue
from ...core.errors import InputError, require, require_choice
from ...core.files import decode_text, read_bytes, require_not_binary
from ...core.no_data import are_no_data, codes_in_words, stated_codes
from ...core.notes import Note
from ...core.numeric import Array
from ...tables.dates import Positions
from ...tables.table import Dialect
from ..coupling import worker
from ..coupling.command import STARTED, STDOUT
from ..coupling.function import locate
from ..coupling.sources import Sources
from ..curves.curve import Curve
from ..meshes.components import COMPONENTS, check_order
from ..meshes.field import read_field
from ..meshes.mesh import require_mesh_extra
from ..meshes.openfoam import is_openfoam_case
from ..meshes.request import Request
from ..outcome import Readings, RunFailure, digest
from . import patterns
from .columns import Column, Wanted, read_column
from .reader_process import call_apart
from .steps import check_step
from .variables import NEEDS_THE_EXTRA, ArrayRequest, read_variable

_LARGEST_OUTPUT = 2_000_000_000
_ONCE_MISREAD = (".cgns", ".hdf", ".vtkhdf", ".xdmf", ".xmf", ".med", ".msh", ".e", ".exo", ".ex2", ".exii", ".exodus")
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
        decode_text(b" " * 4, "", spec.get("encoding"))  # to refuse an unknown one
        if kind == "field":
            _check_field(spec)
        elif kind == "column":
            _check_column(spec)
        elif kind == "variable":
            _check_variable(spec)
        elif kind == "regex":
            _check_regex(spec)
        elif kind == "python":
            path, name = locate(spec["python"], base)
            reader = cls(kind, {"path": str(path), "name": name}, digest(name, Sources([path]).fingerprint))
            try:
                reader._function()
            except Exception as error:  # the user's module can raise anything
                raise InputError(f"cannot load {spec['python']}: {type(error).__name__}: {error}") from None
            return reader
        return cls(kind, spec, digest(spec))

    def read(self, folder: Path) -> Readings:
        """The value, or why there is none; and of a column, its unit and what was left out of it."""
        try:
            found = getattr(self, f"_{self.kind}")(folder)
        except (RunFailure, InputError) as error:
            return {self.signature: str(error)}
        if not isinstance(found, Column):
            return {self.signature: as_read(found)}
        notes = list(found.notes)
        readings: Readings = {}
        if "reduce" in self.spec:
            readings[self.signature] = self._reduced(found.values, notes)
        else:
            readings[self.signature] = Curve.checked(found.values, found.along.values if found.along else None)
        if found.along and found.along.origin is not None:
            readings[self.origin_key] = found.along.origin
        if found.unit or notes:
            readings[self._remarks_key] = json.dumps([found.unit, [[note.code, note] for note in notes]])
        return readings

    @property
    def origin_key(self) -> str:
        """Under which a dated curve's first instant is stored."""
        return f"{self.signature} origin"

    @property
    def _remarks_key(self) -> str:
        return f"{self.signature} remarks"

    def remarks(self, readings: Readings) -> tuple[str, list[Note]]:
        """The unit that the file states, and the warnings from reading it."""
        unit, notes = json.loads(readings.get(self._remarks_key, '["", []]'))
        return unit, [Note(*note) for note in notes]

    @property
    def was_misread(self) -> bool:
        """Whether releases before 1.3 could take the wrong time, component or node from such a file."""
        return self.kind == "field" and Path(self.spec["file"]).suffix.lower() in _ONCE_MISREAD

    def can_read(self, folder: Path) -> bool:
        """Whether its file is still there."""
        try:
            return self._file(folder).exists() or self.kind == "field"
        except RunFailure:
            return False

    @property
    def _label(self) -> str:
        return self.spec.get("file", "the standard output")

    def _file(self, folder: Path) -> Path:
        name = self.spec.get("file", STDOUT)
        path = folder / name
        if "*" in name and not path.exists():
            path = max(folder.glob(name), key=_in_numeric_order, default=path)
        if self.kind == "field" and is_openfoam_case(path):
            return path
        if not path.is_file():
            raise RunFailure(f"{self._label} is missing: the solver did not write it")
        _require_fresh(path, folder, self._label)
        return path

    def _text(self, folder: Path) -> str:
        data = read_bytes(self._file(folder), _LARGEST_OUTPUT)
        require_not_binary(data, self._label)
        try:
            return decode_text(data, self._label, self.spec.get("encoding"))[0]
        except InputError:  # solvers' logs often hold stray bytes
            return data.decode(self.spec.get("encoding", "utf-8"), "replace").replace("\r\n", "\n")

    def _reduced(self, values: Array, notes: list[Note]) -> float | str:
        """Any missing data are left out, and added to the ``notes``."""
        gaps = are_no_data(values, stated_codes(self.spec.get("no_data")))
        codes = codes_in_words(values[gaps])
        if gaps.all():
            return f"all its values mark missing data ({codes})"
        if gaps.any():
            notes.append(catalogue.NO_DATA_IN_COLUMN(count=gaps.sum(), codes=codes, how=self.spec["reduce"]))
        return float(_REDUCTIONS[self.spec["reduce"]](values[~gaps]))

    def matches(self, folder: Path) -> list[re.Match[str]]:
        return patterns.matches(self.spec["regex"], self._text(folder), self._label)

    def _regex(self, folder: Path) -> Any:
        pattern, text, match = self.spec["regex"], self._text(folder), self.spec.get("match")
        if match == "all":
            values, along = patterns.every_number(pattern, self.spec.get("along"), text, self._label)
            return Column(np.array(values), None if along is None else Positions(np.array(along)), "", [])
        return patterns.one_number(pattern, text, self._label, first=match == "first")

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

    def _column(self, folder: Path) -> Column:
        spec = self.spec
        along = str(spec["along"]) if "along" in spec else None
        dialect = Dialect(spec.get("decimal"), spec.get("encoding"))
        wanted = Wanted(str(spec["column"]), along, spec.get("step"), spec.get("under"))
        return read_column(self._file(folder), wanted, dialect)

    def _variable(self, folder: Path) -> Any:
        spec = self.spec
        request = ArrayRequest(
            self._file(folder).absolute(),
            spec["variable"],
            spec.get("along"),
            spec.get("component"),
            spec.get("reduce"),
        )
        return call_apart(read_variable, request, "an array file")

    def _field(self, folder: Path) -> Any:
        spec, path = self.spec, self._file(folder).absolute()
        options = {key: spec[key] for key in spec.keys() & {"component", "location", "step", "order"}}
        values, mesh, written = call_apart(read_field, Request(path, spec["field"], **options), "a mesh")
        for file in written:
            _require_fresh(file, folder, str(file.relative_to(folder.absolute())))
        return Curve.checked(values, None, mesh.topology, mesh.geometry)

    def _function(self) -> Any:
        return _loaded(self.spec["path"], self.spec["name"], self.signature)

    def _python(self, folder: Path) -> Any:
        try:
            return worker.reading(self._function()(folder))
        except (Exception, SystemExit) as error:
            return f"{self.spec['name']} raised {type(error).__name__}: {error}"


def _check_field(spec: dict[str, Any]) -> None:
    require("file" in spec, "a field needs the file that holds it.")
    component = spec.get("component", 1)
    if isinstance(component, str):
        require_choice("component", component, COMPONENTS)
    else:
        require(component >= 1, "components count from 1.")
    if "order" in spec:
        check_order(spec["order"])
    require_choice("location", spec.get("location", "points"), ["points", "cells"])
    check_step(spec.get("step", "last"))
    require_mesh_extra()


def _check_reduction(spec: dict[str, Any]) -> None:
    if "reduce" in spec:
        require(
            "along" not in spec,
            'give reduce or along. A number is derived from a curve v by { curve = "v", reduce = "max" }.',
        )
        require_choice("reduction", spec["reduce"], _REDUCTIONS)


def _check_column(spec: dict[str, Any]) -> None:
    require(
        spec.keys() & {"reduce", "along"},
        f"a column needs reduce, one of: {', '.join(_REDUCTIONS)}; or along, to be a curve.",
    )
    _check_reduction(spec)
    require(spec.get("under", "heading").strip(), "under must give some words of the table's heading.")
    check_step(spec.get("step", "last"), "all")
    require(spec.get("step") != "all" or "reduce" in spec, "several runs are not one curve. Choose one step.")


def _check_variable(spec: dict[str, Any]) -> None:
    require("file" in spec, "a variable needs the file that holds it.")
    require(isinstance(spec.get("along", ""), str), "along must be the name of the variable that holds the positions.")
    component = spec.get("component", 1)
    require(isinstance(component, int) and component >= 1, "component must be the number of a column, from 1.")
    _check_reduction(spec)
    if not spec["file"].lower().endswith(".mat"):
        require(all(map(find_spec, ("h5py", "netCDF4"))), NEEDS_THE_EXTRA)


def _check_regex(spec: dict[str, Any]) -> None:
    require_choice("match", spec.get("match", "last"), ["first", "last", "all"])
    patterns.check_pattern(spec["regex"])
    for key in spec.keys() & {"reduce", "along"}:
        require(spec.get("match") == "all", f'with a regex, {key} needs match = "all".')
    _check_reduction(spec)
    if "along" in spec:
        require(isinstance(spec["along"], str), "along must be the pattern that finds the positions.")
        patterns.check_pattern(spec["along"])


def _require_fresh(path: Path, folder: Path, label: str) -> None:
    tolerance = 2 if path.resolve().is_relative_to(folder.resolve()) else 0
    if (folder / STARTED).exists() and path.stat().st_mtime < (folder / STARTED).stat().st_mtime - tolerance:
        raise RunFailure(f"{label} is stale: it is older than the run")


def _in_numeric_order(path: Path) -> list[Any]:
    """So that 1000 comes after 900, and 0.5 after 1e-05."""
    parts = re.split(r"(\d+(?:\.\d+)?(?:e[-+]\d+)?)", str(path))
    return [float(part) if k % 2 else part for k, part in enumerate(parts)]


def as_read(value: Any) -> Any:
    """A worker sends a curve as a dict."""
    return Curve.checked(**value) if isinstance(value, dict) else value


@cache
def _loaded(path: str, name: str, signature: str) -> Any:
    return worker.load(path, name)
