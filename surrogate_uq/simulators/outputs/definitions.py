"""How each output is obtained: read from the run folder, returned by the code, or computed from the others."""

import math
from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Any

import numpy as np

from ...core.errors import InputError, located, require, require_choice
from ...core.no_data import stated_codes
from ...inputs.columns import NO_LEVELS, Levels
from ...tables.dates import Calendar
from ..coupling.formula import Formula
from ..curves.curve import Curve, up_to
from ..curves.ends import Ends
from ..curves.grid import Grid
from ..curves.reductions import REDUCTIONS, Crossing, Derivation, reduced
from ..outcome import Point, Readings
from .readers import Reader, as_read

_CROSSINGS = {"crosses": 0, "rises_above": 1, "falls_below": -1}  # each key's direction
OWN_DATES = "own"  # each run's positions count from its own first date
_NEVER = 1e9  # times a curve's length: how late an event is put, to see what depends on its not having come
_SMALL_STEP = 1e-3  # of a numerical error, for a formula's slope
# The key that selects a kind of output -> the other keys that go with it.
_KINDS = {
    "regex": {"file", "match", "encoding", "reduce", "along"},
    "json": {"file", "encoding", "along"},
    "column": {"file", "reduce", "decimal", "encoding", "along", "step", "under"},
    "variable": {"file", "reduce", "along", "component"},
    "field": {"file", "component", "location", "step", "order"},
    "python": {"along"},
    "formula": set(),
    "curve": {"reduce", "at", *_CROSSINGS},
}
_OF_ANY_KIND = (
    "unit",
    "grid",
    "gradients",
    "optional",
    "own_end",
    "bounds",
    "no_data",
    "dates",
    "numerical_error",
)  # they change nothing in how a file is read
KEYS = sorted({*_OF_ANY_KIND, *_KINDS, *(key for keys in _KINDS.values() for key in keys)})
_NOT_TEXT = {
    "column": str | int,
    "along": str | int,
    "component": str | int,
    "step": str | int,
    "at": int | float,
    **dict.fromkeys(_CROSSINGS, int | float),
}


class Absent(str):
    """Why a good run has no value for an output. Plain text is why a run went wrong."""


@dataclass(frozen=True)
class Verdict:
    values: dict[str, Any]  # the outputs that the run has
    absent: dict[str, str]  # those that it lacks through no fault of its own, and why
    failure: str  # why it is a failed run, if it is one
    solver_failed: bool  # and not just a formula of its results

    @property
    def reason(self) -> str:
        return self.failure or "; ".join(f"no output {name}: {why}" for name, why in self.absent.items())


class Outputs:
    """All the outputs of a simulator, from their entries in the study file's form."""

    def __init__(
        self, specs: Mapping[str, Mapping[str, Any]], input_names: Sequence[str], base: Path, levels: Levels = NO_LEVELS
    ) -> None:
        require(specs, "give at least one output.")
        self.names, self.specs = list(specs), dict(specs)
        self.readers: dict[str, Reader] = {}
        self.direct: list[str] = []  # returned by the function, told by the user, or found in a table
        self.derived: dict[str, tuple[str, Derivation]] = {}  # the curve, and how
        self.grids: dict[str, Grid] = {}  # of the curves, once enough runs have shown them
        self.ends: dict[str, Ends] = {}  # likewise
        self.calendars: dict[str, Calendar] = {}  # of the dated curves: as stated, or else from the first run
        self.no_data: dict[str, tuple[float, ...] | None] = {}  # the codes that are stated
        self.optional = {name for name, entry in specs.items() if entry.get("optional")}
        self.gradients: dict[str, dict[str, Reader | str]] = {}  # output -> input -> its reader, or the result's name
        formulas = {}
        for name, entry in specs.items():
            with located(f"outputs.{name}"):
                require(name not in input_names, "an input has this name too. Rename one of them.")
                spec = {key: value for key, value in entry.items() if key not in _OF_ANY_KIND}
                kind = _kind(spec)
                _check_grid(entry.get("grid"))
                self.no_data[name] = stated_codes(entry.get("no_data"))
                if "no_data" in entry and "reduce" in spec and kind != "curve":  # then it acts as the file is read
                    spec["no_data"] = entry["no_data"]
                if "dates" in entry:
                    require(not _is_number(spec) and kind != "field", "dates goes with a curve.")
                    require(isinstance(entry["dates"], str), 'dates must be text, such as "days since 2024-01-31".')
                if entry.get("dates", OWN_DATES) != OWN_DATES:
                    with located("dates"):
                        self.calendars[name] = Calendar.parse(entry["dates"])
                for key in entry.keys() & {"optional", "own_end"}:
                    require(isinstance(entry[key], bool), f"{key} must be true or false, without quotes.")
                require(
                    "own_end" not in entry or not (_is_number(spec) or kind == "field"), "own_end goes with a curve."
                )
                if "numerical_error" in entry:
                    self._check_numerical_error(name)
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

    def _check_numerical_error(self, name: str) -> None:
        stated = self.specs[name]["numerical_error"]
        require(not self.is_curve(name), "numerical_error goes with an output that is one number.")
        if isinstance(stated, str):
            usable = [other for other in self.specs if other != name and not self.is_curve(other)]
            require_choice("output", stated, usable)
            require(
                stated not in self.optional, f"every run needs its numerical error, so {stated} cannot be optional."
            )
        else:
            require(
                type(stated) in (int, float) and 0 <= stated < math.inf,
                f"numerical_error must be a standard deviation, or the output that holds one; got {stated!r}.",
            )

    def numerical_error(self, name: str, columns: Mapping[str, Any]) -> Any:
        """The standard deviation of an output's numerical error in each of many runs, or None if it has none.

        ``columns`` holds the inputs and the outputs. A formula inherits the errors of its terms, to first order.
        """
        stated = self.specs[name].get("numerical_error")
        if stated is not None:
            errors = np.abs(columns[stated]) if isinstance(stated, str) else np.full(len(columns[name]), float(stated))
            return errors if np.any(errors > 0) else None
        if name not in self.formulas:
            return None
        effects = []
        for term in sorted(self.formulas[name].used & set(self.specs)):
            if (error := self.numerical_error(term, columns)) is not None:
                moved = self.formulas[name]({**columns, term: columns[term] + _SMALL_STEP * error})
                effects.append(np.nan_to_num((moved - columns[name]) / _SMALL_STEP))
        return np.linalg.norm(effects, axis=0) if np.any(effects) else None

    def is_curve(self, name: str) -> bool:
        """By its entry; a function's or a JSON file's list shows only once it has been run."""
        spec = self.specs[name]
        named = any(other.get("curve") == name for other in self.specs.values())
        every_match = "regex" in spec and not _is_number(spec)
        return (
            name in self.grids
            or named
            or every_match
            or bool({"along", "field", "grid", "own_end", "dates"} & spec.keys())
        )

    def without_overshoot(self, name: str, curve: Curve) -> Curve:
        return up_to(curve, self.ends[name].final) if name in self.ends else curve

    def stated_own_end(self, name: str) -> bool | None:
        """By its entry; or because another output is its end."""
        return self.specs[name].get("own_end", True if (name, "end") in self.derived.values() else None)

    def axis_name(self, name: str) -> str:
        spec = self.specs[name]
        along = spec.get("along", "position")
        return "position" if "regex" in spec else str(along)  # a pattern is no name

    @property
    def own_ends(self) -> set[str]:
        """The curves that end where each run takes them."""
        return {name for name, ends in self.ends.items() if ends.own}

    @property
    def all_readers(self) -> list[Reader]:
        sources = [*self.readers.values(), *(source for each in self.gradients.values() for source in each.values())]
        return [source for source in sources if isinstance(source, Reader)]

    def for_workers(self, check_ends: bool) -> "Outputs":
        """Without the grids, which may hold a whole mesh and would travel with every run."""
        light = copy(self)
        light.grids = {}
        light.ends = self.ends if check_ends else {}
        return light

    def read(self, folder: Path, known: Readings) -> Readings:
        readings = {key: as_read(value) for key, value in known.items()}
        for reader in self.all_readers:
            if reader.signature not in readings:
                readings |= reader.read(folder)
        return readings

    def settle_calendars(self, runs: Iterable[Readings]) -> None:
        """A dated curve's positions are seconds since the first date of the first of these runs that has one."""
        unstated = {name: reader for name, reader in self.readers.items() if "dates" not in self.specs[name]}
        for readings in runs:
            for name in [name for name, reader in unstated.items() if reader.origin_key in readings]:
                self.calendars[name] = Calendar(readings[unstated.pop(name).origin_key])

    def raw(self, readings: Readings) -> dict[str, Any]:
        """Each output that the simulator itself gives, or why it is missing. A curve is on the common calendar."""
        values = self.as_given(readings)
        for name, value in values.items():
            if isinstance(value, Curve):
                values[name] = self._on_calendar(name, value, readings).without_gaps(self.no_data[name])
            elif isinstance(value, float) and value in (self.no_data[name] or ()):
                values[name] = f"it is {value:g}, which marks missing data"
        return values

    def _on_calendar(self, name: str, curve: Curve, readings: Readings) -> Curve:
        origin = readings.get(self.readers[name].origin_key) if name in self.readers else None
        if origin is None or name not in self.calendars or self.calendars[name] == Calendar(origin):
            return curve
        return Curve(curve.values, self.calendars[name].positions(origin + curve.positions))

    def as_given(self, readings: Readings) -> dict[str, Any]:
        values: dict[str, Any] = {name: readings[reader.signature] for name, reader in self.readers.items()}
        for name in self.direct:
            lone = readings.get("") if len(self.direct) == 1 else None
            given = ", ".join(key or "one number" for key in readings)
            values[name] = readings.get(name, lone if lone is not None else f"it is not among the results ({given})")
        return values

    def _measured(self, readings: Readings, check_ends: bool) -> dict[str, Any]:
        """The outputs that are not formulas: each one's value, or why it has none."""
        values = self.raw(readings)
        for name, value in values.items():
            if isinstance(value, float) and self.is_curve(name):
                value = "it is one number, where a curve is expected"
            elif isinstance(value, Curve) and any(name in formula.used for formula in self.formulas.values()):
                value = "it is a curve, which a formula cannot use"
            elif isinstance(value, Curve) and check_ends and name in self.ends:
                value = self.ends[name].fault(value) or value
            values[name] = Absent(value) if isinstance(value, str) and name in self.optional else value
        for name, (source, how) in self.derived.items():
            values[name] = values[source]
            if isinstance(values[source], Curve):
                value = reduced(self.without_overshoot(source, values[source]), how)
                values[name] = Absent(value) if isinstance(value, str) else value  # the curve ends before ``at``
        return values

    def derivatives(self, name: str, readings: Readings) -> dict[str, Any]:
        """By input: a number, or why there is none. A run does not fail for that."""
        keys = {
            x: source if isinstance(source, str) else source.signature for x, source in self.gradients[name].items()
        }
        return {x: readings.get(key, "it is not among the results") for x, key in keys.items()}

    def all_read(self, readings: Readings) -> bool:
        """Whether the solver gave all that it must."""
        return not any(type(value) is str for value in self._measured(readings, check_ends=True).values())

    def verdict(self, point: Point, readings: Readings, check_ends: bool = True) -> Verdict:
        values = self._measured(readings, check_ends)
        for name, value in values.items():
            if type(value) is str:
                return Verdict({}, {}, f"output {name}: {value}", solver_failed=True)
        failures = []
        for name, formula in self.formulas.items():
            if lacking := [used for used in sorted(formula.used) if isinstance(values.get(used), str)]:
                values[name] = Absent(f"its formula needs {lacking[0]}")
                continue
            values[name] = float(formula(point | values))
            if not math.isfinite(values[name]):
                values[name] = Absent(f"the formula gives {values[name]}")
                if name not in self.optional:
                    failures.append(f"output {name}: {values[name]}")
        absent = {name: values[name] for name in self.names if isinstance(values[name], str)}
        present = {name: values[name] for name in self.names if name not in absent}
        return Verdict(present, absent, failures[0] if failures else "", solver_failed=False)

    def failing_formulas(self, columns: Mapping[str, Any]) -> Any:
        """Of many runs at once, those that a formula fails though it has all that it needs."""
        failing = np.zeros(len(next(iter(columns.values()))), bool)
        for name, formula in self.formulas.items():
            needed = [np.isfinite(columns[used]) for used in formula.used if used in self.specs]
            if name not in self.optional:
                failing |= np.isnan(columns[name]) & np.all(needed, axis=0)
        return failing

    @property
    def crossings(self) -> dict[str, tuple[str, Crossing]]:
        """The outputs that are the time of an event, each with its curve."""
        return {name: (source, how) for name, (source, how) in self.derived.items() if isinstance(how, Crossing)}

    def if_events_never_come(
        self, columns: Mapping[str, Any], curves: Mapping[str, Sequence[Curve | None]]
    ) -> dict[str, Any]:
        """For many runs, the outputs that change if each event that a curve ended before is put far later.

        ``columns`` holds the inputs and the outputs, in which such an event is at the curve's end.
        """
        late = dict(columns)
        for name, (source, how) in self.crossings.items():
            late[name] = np.array(columns[name])
            for row, curve in enumerate(curves[source]):
                if curve is not None and how.of(self.without_overshoot(source, curve)) is None:
                    late[name][row] += _NEVER * np.ptp(curve.positions)
        late = self.computed(late)
        numbers = [*self.crossings, *self.formulas]
        return {name: late[name] for name in numbers if np.any(np.abs(late[name] - columns[name]) > 0)}

    def computed(self, columns: dict[str, Any]) -> dict[str, Any]:
        """``columns`` with the formulas added, for many points at once; NaN where one fails."""
        columns, size = dict(columns), len(next(iter(columns.values())))
        for name, formula in self.formulas.items():
            values = np.broadcast_to(formula(columns), size)
            columns[name] = np.where(np.isfinite(values), values, np.nan)
        return columns


def _is_number(spec: Mapping[str, Any]) -> bool:
    """Whether an entry cannot be a curve."""
    one_match = "regex" in spec and spec.get("match") != "all"
    return one_match or bool({"formula", "curve", "reduce"} & spec.keys())


def _kind(spec: dict[str, Any]) -> str | None:
    for key, value in spec.items():
        require_choice("key", key, KEYS)
        wanted = (
            "a number"
            if key in ("at", *_CROSSINGS)
            else "a whole number or a word"
            if key in ("step", "component")
            else "text in quotes"
        )
        require(
            isinstance(value, _NOT_TEXT.get(key, str)) and not isinstance(value, bool),
            f"{key} must be {wanted}; got {value!r}.",
        )
        require(not isinstance(value, float) or math.isfinite(value), f"{key} must be a finite number; got {value}.")
    kinds = [kind for kind in _KINDS if kind in spec]
    if spec.keys() <= {"along"}:
        return None
    require(len(kinds) == 1, f"give exactly one of: {', '.join(_KINDS)}.")
    for key in spec:
        require(key == kinds[0] or key in _KINDS[kinds[0]], f"{key} does not go with {kinds[0]}. Remove it.")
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
            valid = kind in ("regex", "json", "column", "variable", "python") if from_files else isinstance(entry, str)
            require(valid, f"say where this derivative is found, as in {example}.")
            sources[name] = Reader.checked(kind, dict(entry), base) if kind else entry
    return sources


def _derivation(spec: dict[str, Any], specs: Mapping[str, Mapping[str, Any]]) -> tuple[str, Derivation]:
    require_choice("curve", spec["curve"], [name for name, other in specs.items() if not _is_number(other)])
    require(
        len(spec.keys() & {"at", "reduce", *_CROSSINGS}) == 1,
        "give at, a position; falls_below, rises_above or crosses, a value; or reduce, one of: "
        f"{', '.join(REDUCTIONS)}.",
    )
    require_choice("reduction", spec.get("reduce", "max"), REDUCTIONS)
    on_mesh = "field" in specs[spec["curve"]] and spec.get("reduce") not in ("max", "min", "max_abs", "mean")
    require(not on_mesh, "a field is reduced by max, min, max_abs or mean.")
    for key, direction in _CROSSINGS.items():
        if key in spec:
            return spec["curve"], Crossing(spec[key], direction)
    return spec["curve"], spec["reduce" if "reduce" in spec else "at"]


def _check_grid(grid: Any) -> None:
    listed = (
        isinstance(grid, list) and len(grid) > 1 and all(type(x) in (int, float) and math.isfinite(x) for x in grid)
    )
    require(
        grid is None or (type(grid) is int and 2 <= grid <= 10**6) or (listed and np.all(np.diff(grid) > 0)),
        "grid must be a number of positions, or a list of increasing positions.",
    )
