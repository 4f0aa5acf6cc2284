"""How each output is obtained: read from the run folder, returned by the code, or computed from the others."""

import math
from collections.abc import Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Any

import numpy as np

from ...core.errors import InputError, located, require, require_choice
from ...inputs.columns import NO_LEVELS, Levels
from ..curves import REDUCTIONS, Curve, Grid, reduced
from ..outcome import Point, Readings, RunFailure
from .formula import Formula
from .readers import Reader, as_read

# The key that selects a kind of output -> the other keys that go with it.
_KINDS = {
    "regex": {"file", "match", "encoding"},
    "json": {"file", "encoding", "along"},
    "column": {"file", "reduce", "decimal", "encoding", "along"},
    "field": {"file", "component"},
    "python": {"along"},
    "formula": set(),
    "curve": {"reduce", "at"},
}
KEYS = sorted({"unit", "grid", "gradients", *_KINDS, *(key for keys in _KINDS.values() for key in keys)})
_NOT_TEXT = {"column": str | int, "along": str | int, "component": int, "at": int | float}


class Outputs:
    """All the outputs of a simulator, from their entries in the study file's form."""

    def __init__(
        self, specs: Mapping[str, Mapping[str, Any]], input_names: Sequence[str], base: Path, levels: Levels = NO_LEVELS
    ) -> None:
        require(specs, "give at least one output.")
        self.names, self.specs = list(specs), dict(specs)
        self.readers: dict[str, Reader] = {}
        self.direct: list[str] = []  # returned by the function, told by the user, or found in a table
        self.derived: dict[str, tuple[str, str | float]] = {}  # the curve, and the reduction or the position
        self.grids: dict[str, Grid] = {}  # of the curves, once enough runs have shown them
        self.gradients: dict[str, dict[str, Reader | str]] = {}  # output -> input -> its reader, or the result's name
        formulas = {}
        for name, entry in specs.items():
            with located(f"outputs.{name}"):
                require(name not in input_names, "an input has this name too. Rename one of them.")
                spec = {key: value for key, value in entry.items() if key not in ("unit", "grid", "gradients")}
                kind = _kind(spec)
                _check_grid(entry.get("grid"))
                if "gradients" in entry:
                    require(
                        kind not in ("formula", "curve") and not self.is_curve(name),
                        "gradients go with a number that the simulator gives.",
                    )
                    self.gradients[name] = _gradient_sources(entry["gradients"], input_names, base, kind is not None)
                if kind == "formula":
                    formulas[name] = Formula(spec["formula"], [*input_names, *specs], levels)
                    for curve in filter(self.is_curve, formulas[name].used & set(specs)):
                        raise InputError(
                            f'{curve} is a curve. Derive a number first, as in {{ curve = "{curve}", reduce = "max" }}.'
                        )
                elif kind == "curve":
                    self.derived[name] = _derivation(spec, specs)
                elif kind:
                    self.readers[name] = Reader.checked(kind, spec, base)
                else:
                    self.direct.append(name)
        try:
            order = TopologicalSorter({name: sorted(f.used) for name, f in formulas.items()}).static_order()
            self.formulas = {name: formulas[name] for name in order if name in formulas}
        except CycleError as error:
            raise InputError(f"outputs: these formulas depend on each other: {' -> '.join(error.args[1])}.") from None

    def is_curve(self, name: str) -> bool:
        """By its entry; a function's or a JSON file's list shows only once it has been run."""
        named = any(spec.get("curve") == name for spec in self.specs.values())
        return name in self.grids or named or bool({"along", "field", "grid"} & self.specs[name].keys())

    def read(self, folder: Path, known: Readings) -> Readings:
        sources = [*self.readers.values(), *(source for each in self.gradients.values() for source in each.values())]
        missing = [reader for reader in sources if isinstance(reader, Reader) and reader.signature not in known]
        return {key: as_read(value) for key, value in known.items()} | {
            reader.signature: reader.read(folder) for reader in missing
        }

    def raw(self, readings: Readings) -> dict[str, Any]:
        """Each output that the simulator itself gives, or why it is missing."""
        values: dict[str, Any] = {name: readings[reader.signature] for name, reader in self.readers.items()}
        for name in self.direct:
            lone = readings.get("") if len(self.direct) == 1 else None
            given = ", ".join(key or "one number" for key in readings)
            values[name] = readings.get(name, lone if lone is not None else f"it is not among the results ({given})")
        return values

    def _measured(self, readings: Readings) -> dict[str, Any]:
        values = self.raw(readings)
        for name, value in values.items():
            if isinstance(value, float) and self.is_curve(name):
                values[name] = "it is one number, where a curve is expected"
            elif isinstance(value, Curve) and name in self.grids:
                values[name] = self.grids[name].misfit(value) or value
            elif isinstance(value, Curve) and any(name in formula.used for formula in self.formulas.values()):
                values[name] = "it is a curve, which a formula cannot use"
        for name, (source, how) in self.derived.items():
            values[name] = reduced(values[source], how) if isinstance(values[source], Curve) else values[source]
        return values

    def derivatives(self, name: str, readings: Readings) -> dict[str, Any]:
        """By input: a number, or why there is none. A run does not fail for that."""
        keys = {
            x: source if isinstance(source, str) else source.signature for x, source in self.gradients[name].items()
        }
        return {x: readings.get(key, "it is not among the results") for x, key in keys.items()}

    def all_read(self, readings: Readings) -> bool:
        return not any(isinstance(value, str) for value in self._measured(readings).values())

    def values(self, point: Point, readings: Readings) -> dict[str, Any]:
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

    def defined(self, point: Point, readings: Readings) -> dict[str, Any]:
        """Every output of a run whose readings are all there; NaN where a formula fails."""
        measured = self._measured(readings)
        columns = self.computed({name: np.array([value]) for name, value in (point | measured).items()})
        return measured | {name: float(columns[name][0]) for name in self.formulas}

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
        wanted = "a number" if key in ("at", "component") else "text in quotes"
        require(
            isinstance(value, _NOT_TEXT.get(key, str)) and not isinstance(value, bool),
            f"{key} must be {wanted}; got {value!r}.",
        )
    kinds = [kind for kind in _KINDS if kind in spec]
    if spec.keys() <= {"along"}:
        return None
    require(len(kinds) == 1, f"give exactly one of: {', '.join(_KINDS)}.")
    for key in spec:
        require(key == kinds[0] or key in _KINDS[kinds[0]], f"{key} does not go with {kinds[0]}. Remove it.")
    require(spec.get("component", 1) >= 1, "components count from 1.")
    return kinds[0]


def _gradient_sources(entries: Any, inputs: Sequence[str], base: Path, from_files: bool) -> dict[str, Reader | str]:
    example = "{ regex = 'dF = (\\S+)' }" if from_files else '"dy_dF"'
    require(
        isinstance(entries, Mapping) and entries, f"gradients must be a table by input, such as {{ F = {example} }}."
    )
    sources: dict[str, Reader | str] = {}
    for name, entry in entries.items():
        require_choice("input", name, inputs)
        with located(f"gradients.{name}"):
            kind = _kind(dict(entry)) if isinstance(entry, Mapping) else None
            valid = kind in ("regex", "json", "column", "python") if from_files else isinstance(entry, str)
            require(valid, f"say where this derivative is found, as in {example}.")
            sources[name] = Reader.checked(kind, dict(entry), base) if kind else entry
    return sources


def _derivation(spec: dict[str, Any], specs: Mapping[str, Mapping[str, Any]]) -> tuple[str, str | float]:
    require_choice(
        "curve",
        spec["curve"],
        [n for n, other in specs.items() if not {"formula", "curve", "regex", "reduce"} & other.keys()],
    )
    require(("at" in spec) != ("reduce" in spec), f"give at, a position, or reduce, one of: {', '.join(REDUCTIONS)}.")
    require_choice("reduction", spec.get("reduce", "max"), REDUCTIONS)
    on_mesh = "field" in specs[spec["curve"]] and spec.get("reduce") not in ("max", "min", "max_abs", "mean")
    require(not on_mesh, "a field is reduced by max, min, max_abs or mean.")
    return spec["curve"], spec["reduce" if "reduce" in spec else "at"]


def _check_grid(grid: Any) -> None:
    listed = isinstance(grid, list) and len(grid) > 1 and all(type(x) in (int, float) for x in grid)
    require(
        grid is None or (type(grid) is int and 2 <= grid <= 10**6) or (listed and np.all(np.diff(grid) > 0)),
        "grid must be a number of positions, or a list of increasing positions.",
    )
