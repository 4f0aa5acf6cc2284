"""Reading one output from a run's folder.

What is read is a number, a ``Curve``, or a text that says why there is no value.
"""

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

_LARGEST_OUTPUT = 2_000_000_000  # bytes
_TIMESTAMP_SLACK = 2  # seconds, for file systems that keep coarse times
# The formats from which releases before 1.3 could take the wrong time, component or node.
_ONCE_MISREAD = (".cgns", ".hdf", ".vtkhdf", ".xdmf", ".xmf", ".med", ".msh", ".e", ".exo", ".ex2", ".exii", ".exodus")
_REDUCTIONS: dict[str, Callable[[Any], Any]] = {
    "max": np.max,
    "min": np.min,
    "mean": np.mean,
    "last": lambda values: values[-1],
    "first": lambda values: values[0],
    "max_abs": lambda values: np.abs(values).max(),
}


@dataclass(frozen=True)
class Reader:
    """How one output is read from the files of a run.

    Attributes
    ----------
    kind : str
        One of "regex", "json", "column", "variable", "field" and "python".
    spec : dict
        The keys of the output's entry that bear on reading. For "python", the file's "path" and the function's "name".
    signature : str
        The key under which its readings are stored, so that only a changed reader goes back to the runs' folders.
    """

    kind: str
    spec: dict[str, Any]
    signature: str

    @classmethod
    def checked(cls, kind: str, spec: dict[str, Any], base: Path) -> "Reader":
        """Check an output's entry, and return its reader. A Python reader's file is looked for under ``base``."""
        file = Path(spec.get("file", STDOUT))
        require(not file.is_absolute() and ".." not in file.parts, f"file '{file}' must be inside the run's folder.")
        decode_text(b"    ", "", spec.get("encoding"))  # to refuse an unknown encoding
        if kind == "python":
            return cls._of_function(spec["python"], base)
        if kind == "field":
            _check_field(spec)
        elif kind == "column":
            _check_column(spec)
        elif kind == "variable":
            _check_variable(spec)
        elif kind == "regex":
            _check_regex(spec)
        return cls(kind, spec, digest(spec))

    @classmethod
    def _of_function(cls, reference: str, base: Path) -> "Reader":
        """Return the reader that calls the user's function at ``reference``, once that is seen to load."""
        path, name = locate(reference, base)
        signature = digest(name, Sources([path]).fingerprint)
        try:
            _loaded(str(path), name, signature)
        except Exception as error:  # the user's module can raise anything
            raise InputError(f"cannot load {reference}: {type(error).__name__}: {error}") from None
        return cls("python", {"path": str(path), "name": name}, signature)

    def read(self, folder: Path) -> Readings:
        """Return the output's value, or why there is none, under ``signature``.

        A column may add its first date and its ``remarks``, under keys of their own.
        """
        read_by_kind: dict[str, Callable[[Path], Any]] = {
            "regex": self._read_regex,
            "json": self._read_json,
            "column": self._read_column,
            "variable": self._read_variable,
            "field": self._read_field,
            "python": self._read_python,
        }
        try:
            found = read_by_kind[self.kind](folder)
        except (RunFailure, InputError) as error:
            return {self.signature: str(error)}
        if isinstance(found, Column):
            return self._readings_of(found)
        return {self.signature: as_read(found)}

    def _readings_of(self, column: Column) -> Readings:
        """Return the readings of a column: its reduction or its curve, its first date, and its remarks."""
        notes = list(column.notes)
        readings: Readings = {}
        if "reduce" in self.spec:
            readings[self.signature] = self._reduced(column.values, notes)
        elif column.along is None:
            readings[self.signature] = Curve.checked(column.values)
        else:
            readings[self.signature] = Curve.checked(column.values, column.along.values)
        if column.along is not None and column.along.origin is not None:
            readings[self.origin_key] = column.along.origin
        if column.unit or notes:
            coded_notes = [[note.code, note] for note in notes]
            readings[self._remarks_key] = json.dumps([column.unit, coded_notes])
        return readings

    @property
    def origin_key(self) -> str:
        """The key under which a dated curve's first instant is stored."""
        return f"{self.signature} origin"

    @property
    def _remarks_key(self) -> str:
        return f"{self.signature} remarks"

    def remarks(self, readings: Readings) -> tuple[str, list[Note]]:
        """Return the unit that a run's file states, and the warnings from reading it."""
        if self._remarks_key not in readings:
            return "", []
        unit, coded_notes = json.loads(readings[self._remarks_key])
        return unit, [Note(code, text) for code, text in coded_notes]

    @property
    def was_misread(self) -> bool:
        """Whether releases before 1.3 could take the wrong time, component or node from such a file."""
        return self.kind == "field" and Path(self.spec["file"]).suffix.lower() in _ONCE_MISREAD

    def can_read(self, folder: Path) -> bool:
        """Return whether its file is still in a run's folder."""
        try:
            path = self._file(folder)
        except RunFailure:
            return False
        return path.exists() or self.kind == "field"  # the file that stands for an OpenFOAM case need not exist

    @property
    def _label(self) -> str:
        """Its file, as messages name it."""
        return self.spec.get("file", "the standard output")

    def _file(self, folder: Path) -> Path:
        """Return its file, which this run must have written. Of several that match a ``*``, the last is taken."""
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
        """Return the text of its file."""
        data = read_bytes(self._file(folder), _LARGEST_OUTPUT)
        require_not_binary(data, self._label)
        try:
            return decode_text(data, self._label, self.spec.get("encoding"))[0]
        except InputError:  # solvers' logs often hold stray bytes
            return data.decode(self.spec.get("encoding", "utf-8"), "replace").replace("\r\n", "\n")

    def _reduced(self, values: Array, notes: list[Note]) -> float | str:
        """Reduce a column to one number. Any missing data are left out, with a warning that is added to ``notes``."""
        gaps = are_no_data(values, stated_codes(self.spec.get("no_data")))
        codes = codes_in_words(values[gaps])
        if gaps.all():
            return f"all its values mark missing data ({codes})"
        if gaps.any():
            notes.append(catalogue.NO_DATA_IN_COLUMN(count=gaps.sum(), codes=codes, how=self.spec["reduce"]))
        return float(_REDUCTIONS[self.spec["reduce"]](values[~gaps]))

    def matches(self, folder: Path) -> list[re.Match[str]]:
        """Return all the matches of its regex in a run's file."""
        return patterns.matches(self.spec["regex"], self._text(folder), self._label)

    def _read_regex(self, folder: Path) -> float | Column:
        """Return the number in one match of the regex, or a column of those in all its matches."""
        pattern = self.spec["regex"]
        match = self.spec.get("match")
        text = self._text(folder)
        if match != "all":
            return patterns.one_number(pattern, text, self._label, first=match == "first")
        values, along = patterns.every_number(pattern, self.spec.get("along"), text, self._label)
        if along is None:
            return Column(values, None, "", [])
        return Column(values, Positions(along), "", [])

    def _read_json(self, folder: Path) -> Any:
        """Return the number or the curve under a key of a JSON file."""
        try:
            document = json.loads(self._text(folder))
        except (json.JSONDecodeError, RecursionError) as error:
            raise RunFailure(f"{self._label} is not JSON: {error}") from None
        value = _look_up(document, self.spec["json"], self._label)
        if "along" in self.spec:
            return Curve.checked(value, _look_up(document, self.spec["along"], self._label))
        return worker.reading(value)

    def _read_column(self, folder: Path) -> Column:
        """Return a column of a table in a text file."""
        spec = self.spec
        along = None
        if "along" in spec:
            along = str(spec["along"])
        dialect = Dialect(spec.get("decimal"), spec.get("encoding"))
        wanted = Wanted(str(spec["column"]), along, spec.get("step"), spec.get("under"))
        return read_column(self._file(folder), wanted, dialect)

    def _read_variable(self, folder: Path) -> float | Column:
        """Return a variable of a NetCDF, HDF5 or MATLAB file."""
        spec = self.spec
        path = self._file(folder).absolute()
        request = ArrayRequest(path, spec["variable"], spec.get("along"), spec.get("component"), spec.get("reduce"))
        return call_apart(read_variable, request, "an array file")

    def _read_field(self, folder: Path) -> Curve | str:
        """Return a field of a mesh file, with its mesh."""
        path = self._file(folder).absolute()
        options = {key: self.spec[key] for key in ("component", "location", "step", "order") if key in self.spec}
        values, mesh, written = call_apart(read_field, Request(path, self.spec["field"], **options), "a mesh")
        for file in written:
            _require_fresh(file, folder, str(file.relative_to(folder.absolute())))
        return Curve.checked(values, None, mesh.topology, mesh.geometry)

    def _read_python(self, folder: Path) -> Any:
        """Return what the user's function makes of the run's folder."""
        try:
            function = _loaded(self.spec["path"], self.spec["name"], self.signature)
            return worker.reading(function(folder))
        except (Exception, SystemExit) as error:
            return f"{self.spec['name']} raised {type(error).__name__}: {error}"


def _look_up(document: Any, key: str, label: str) -> Any:
    """Return what a JSON document holds under a key, or else at the end of a path such as "modes[0].frequency"."""
    if isinstance(document, dict) and key in document:
        return document[key]
    value = document
    try:
        for part in re.findall(r"[^.\[\]]+", key):
            if isinstance(value, list):
                value = value[int(part)]
            else:
                value = value[part]
    except (LookupError, TypeError, ValueError):
        raise RunFailure(f"{label} has no key '{key}'") from None
    return value


def _check_field(spec: dict[str, Any]) -> None:
    """Check the entry of a field on a mesh, and that its libraries are installed."""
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
    """Check an entry's ``reduce``, if it has one."""
    if "reduce" in spec:
        require(
            "along" not in spec,
            'give reduce or along. A number is derived from a curve v by { curve = "v", reduce = "max" }.',
        )
        require_choice("reduction", spec["reduce"], _REDUCTIONS)


def _check_column(spec: dict[str, Any]) -> None:
    """Check the entry of a table's column."""
    require(
        spec.keys() & {"reduce", "along"},
        f"a column needs reduce, one of: {', '.join(_REDUCTIONS)}; or along, to be a curve.",
    )
    _check_reduction(spec)
    require(spec.get("under", "heading").strip(), "under must give some words of the table's heading.")
    check_step(spec.get("step", "last"), "all")
    if spec.get("step") == "all":
        require("reduce" in spec, "several runs are not one curve. Choose one step.")


def _check_variable(spec: dict[str, Any]) -> None:
    """Check the entry of a variable in an array file, and that its libraries are installed."""
    require("file" in spec, "a variable needs the file that holds it.")
    require(isinstance(spec.get("along", ""), str), "along must be the name of the variable that holds the positions.")
    component = spec.get("component", 1)
    require(isinstance(component, int) and component >= 1, "component must be the number of a column, from 1.")
    _check_reduction(spec)
    if not spec["file"].lower().endswith(".mat"):
        require(all(map(find_spec, ("h5py", "netCDF4"))), NEEDS_THE_EXTRA)


def _check_regex(spec: dict[str, Any]) -> None:
    """Check the entry of a regular expression."""
    require_choice("match", spec.get("match", "last"), ["first", "last", "all"])
    patterns.check_pattern(spec["regex"])
    for key in ("reduce", "along"):
        if key in spec:
            require(spec.get("match") == "all", f'with a regex, {key} needs match = "all".')
    _check_reduction(spec)
    if "along" in spec:
        require(isinstance(spec["along"], str), "along must be the pattern that finds the positions.")
        patterns.check_pattern(spec["along"])


def _require_fresh(path: Path, folder: Path, label: str) -> None:
    """Fail the run if a file is older than the run's start, so that the solver cannot have written it."""
    started = folder / STARTED
    if not started.exists():
        return
    oldest = started.stat().st_mtime
    # A file that is reached through a link may have been written by the run just before, so it gets no slack.
    if path.resolve().is_relative_to(folder.resolve()):
        oldest -= _TIMESTAMP_SLACK
    if path.stat().st_mtime < oldest:
        raise RunFailure(f"{label} is stale: it is older than the run")


def _in_numeric_order(path: Path) -> list[Any]:
    """Return a key that sorts paths by the numbers in them, so that 1000 comes after 900, and 0.5 after 1e-05."""
    parts: list[Any] = re.split(r"(\d+(?:\.\d+)?(?:e[-+]\d+)?)", str(path))
    parts[1::2] = map(float, parts[1::2])  # text and numbers alternate
    return parts


def as_read(value: Any) -> Any:
    """Return a reading as it is stored. A worker sends a curve as a dict, which becomes a ``Curve`` here."""
    if isinstance(value, dict):
        return Curve.checked(**value)
    return value


@cache
def _loaded(path: str, name: str, signature: str) -> Any:
    """Load a Python reader once. ``signature`` is only part of the cache's key, so that an edit loads it again."""
    return worker.load(path, name)
