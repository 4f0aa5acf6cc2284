"""How each output is obtained: read from the run folder, returned by the code, or computed from the others.

A run's *readings* are what was read from its files or returned by its function. Its outputs follow from them. Wherever
a value is expected, text in its place says why there is none.
"""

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
from ...inputs.formula import Formula
from ...tables.dates import Calendar
from ..curves.curve import Curve, up_to
from ..curves.ends import Ends
from ..curves.grid import Grid
from ..curves.reductions import Crossing, Derivation, reduced
from ..outcome import Point, Readings
from .entries import OF_ANY_KIND, Entry, check_grid, derivation_of, gradient_sources, is_number, kind_of
from .readers import Reader, as_read

OWN_DATES = "own"  # as ``dates``, it makes each run's positions count from its own first date
_CURVE_KEYS = ("along", "field", "grid", "own_end", "dates")  # only the entry of a curve or a field has one of these
_NEVER = 1e9  # times a curve's length: how late an event is put, to see what depends on its not having come
_SMALL_STEP = 1e-3  # of a numerical error: the step of the finite difference that gives a formula's slope


class Absent(str):
    """The reason why a good run has no value for an output. A plain ``str`` is the reason why a run went wrong."""


def _is_fault(value: Any) -> bool:
    return isinstance(value, str) and not isinstance(value, Absent)


@dataclass(frozen=True)
class Verdict:
    """What one run's readings amount to."""

    values: dict[str, Any]  # the outputs that the run has
    absent: dict[str, str]  # those that it lacks through no fault of its own, and why
    failure: str  # why it is a failed run, if it is one
    solver_failed: bool  # and not just a formula of its results

    @property
    def reason(self) -> str:
        """The text that is stored with the run: why it failed, or else why it lacks some outputs."""
        return self.failure or "; ".join(f"no output {name}: {why}" for name, why in self.absent.items())


class Outputs:
    """All the outputs of a simulator, from their entries ``specs`` in the study file's form.

    Each output is in one of ``readers``, ``direct``, ``derived`` and ``formulas``. The dicts are by output's name.

    Attributes
    ----------
    readers : dict
        The outputs that are read from a run's folder.
    direct : list of str
        Those that a function returns, a table holds, or the user reports.
    derived : dict
        The numbers that come from a curve, each with that curve's name and how it is derived.
    formulas : dict
        Those that are computed from inputs and other outputs, in an order in which they can be evaluated.
    optional : set of str
        Those that a good run may lack.
    gradients : dict
        For each input, the reader of an output's derivative, or its name among a function's results.
    no_data : dict
        The codes for missing data that the user states, or None.
    grids, ends : dict
        Each curve's common positions, and where it should end. They are filled in once runs have shown them.
    calendars : dict
        What the positions of each dated curve mean: as stated, or else from the first run.
    """

    def __init__(
        self, specs: Mapping[str, Entry], input_names: Sequence[str], base: Path, levels: Levels = NO_LEVELS
    ) -> None:
        require(specs, "give at least one output.")
        self.names = list(specs)
        self.specs = dict(specs)
        self.readers: dict[str, Reader] = {}
        self.direct: list[str] = []
        self.derived: dict[str, tuple[str, Derivation]] = {}
        self.formulas: dict[str, Formula] = {}
        self.optional = {name for name, entry in specs.items() if entry.get("optional")}
        self.gradients: dict[str, dict[str, Reader | str]] = {}
        self.no_data: dict[str, tuple[float, ...] | None] = {}
        self.grids: dict[str, Grid] = {}
        self.ends: dict[str, Ends] = {}
        self.calendars: dict[str, Calendar] = {}
        for name in specs:
            with located(f"outputs.{name}"):
                self._define(name, input_names, base, levels)
        self.formulas = _in_order_of_evaluation(self.formulas)

    def _define(self, name: str, input_names: Sequence[str], base: Path, levels: Levels) -> None:
        """Check one output's entry, and file it under its kind."""
        require(name not in input_names, "an input has this name too. Rename one of them.")
        entry = self.specs[name]
        spec = {key: value for key, value in entry.items() if key not in OF_ANY_KIND}
        kind = kind_of(spec)
        self._take_options(name, kind)
        if "gradients" in entry:
            require(
                kind not in ("formula", "curve") and not self.is_curve(name),
                "gradients go with a number that the simulator gives.",
            )
            self.gradients[name] = gradient_sources(entry["gradients"], input_names, base, from_files=kind is not None)

        if kind is None:
            self.direct.append(name)
        elif kind == "formula":
            self.formulas[name] = Formula(spec["formula"], [*input_names, *self.names], levels)
            self._require_no_curve_in(self.formulas[name])
        elif kind == "curve":
            self.derived[name] = derivation_of(spec, self.specs)
        else:
            if "no_data" in entry and "reduce" in spec:  # then the codes act as the file is read
                spec["no_data"] = entry["no_data"]
            self.readers[name] = Reader.checked(kind, spec, base)

    def _take_options(self, name: str, kind: str | None) -> None:
        """Check the keys that go with any kind of output, and keep its codes for missing data and its calendar."""
        entry = self.specs[name]
        may_be_curve = not is_number(entry) and kind != "field"
        check_grid(entry.get("grid"))
        self.no_data[name] = stated_codes(entry.get("no_data"))
        if "dates" in entry:
            require(may_be_curve, "dates goes with a curve.")
            require(isinstance(entry["dates"], str), 'dates must be text, such as "days since 2024-01-31".')
            if entry["dates"] != OWN_DATES:
                with located("dates"):
                    self.calendars[name] = Calendar.parse(entry["dates"])
        for key in ("optional", "own_end"):
            if key in entry:
                require(isinstance(entry[key], bool), f"{key} must be true or false, without quotes.")
        if "own_end" in entry:
            require(may_be_curve, "own_end goes with a curve.")
        if "numerical_error" in entry:
            self._check_numerical_error(name)

    def _check_numerical_error(self, name: str) -> None:
        """Raise an ``InputError`` unless an output's ``numerical_error`` is a number, or an output that gives one."""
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

    def _require_no_curve_in(self, formula: Formula) -> None:
        for term in self._outputs_in(formula):
            if self.is_curve(term):
                raise InputError(
                    f'{term} is a curve. Derive a number first, as in {{ curve = "{term}", reduce = "max" }}.'
                )

    def _outputs_in(self, formula: Formula) -> list[str]:
        return sorted(name for name in formula.used if name in self.specs)

    # What the entries say

    def is_curve(self, name: str) -> bool:
        """Return whether an output is known to be a curve. A function's or a JSON file's list is, once it has run."""
        entry = self.specs[name]
        if name in self.grids or any(key in entry for key in _CURVE_KEYS):
            return True
        if "regex" in entry and not is_number(entry):  # it takes every match
            return True
        return any(other.get("curve") == name for other in self.specs.values())

    def stated_own_end(self, name: str) -> bool | None:
        """Return the user's word on whether a curve ends where each run takes it, or None if there is none."""
        if "own_end" in self.specs[name]:
            return self.specs[name]["own_end"]
        if (name, "end") in self.derived.values():  # another output is its end, so that must vary
            return True
        return None

    def axis_name(self, name: str) -> str:
        """Return the label of a curve's positions."""
        entry = self.specs[name]
        if "regex" in entry:  # its ``along`` is a pattern, and no name
            return "position"
        return str(entry.get("along", "position"))

    @property
    def own_ends(self) -> set[str]:
        """The curves that end where each run takes them."""
        return {name for name, ends in self.ends.items() if ends.own}

    @property
    def crossings(self) -> dict[str, tuple[str, Crossing]]:
        """The outputs that are the time of an event, each with its curve's name and the event."""
        return {name: (source, how) for name, (source, how) in self.derived.items() if isinstance(how, Crossing)}

    @property
    def all_readers(self) -> list[Reader]:
        """The readers of the outputs, and those of their derivatives."""
        readers = list(self.readers.values())
        for by_input in self.gradients.values():
            readers += [source for source in by_input.values() if isinstance(source, Reader)]
        return readers

    def for_workers(self, check_ends: bool) -> "Outputs":
        """Return a copy to send with a run. It lacks the grids, which may hold a whole mesh."""
        light = copy(self)
        light.grids = {}
        if not check_ends:
            light.ends = {}
        return light

    # One run, from its folder to its verdict

    def read(self, folder: Path, known: Readings) -> Readings:
        """Return the ``known`` readings, with those that they lack read from the run's folder."""
        readings = {key: as_read(value) for key, value in known.items()}
        for reader in self.all_readers:
            if reader.signature not in readings:
                readings |= reader.read(folder)
        return readings

    def settle_calendars(self, runs: Iterable[Readings]) -> None:
        """Give each dated curve with no stated ``dates`` a calendar: seconds since the first run's first date."""
        unsettled = {name: reader for name, reader in self.readers.items() if "dates" not in self.specs[name]}
        for readings in runs:
            for name, reader in list(unsettled.items()):
                if reader.origin_key in readings:
                    self.calendars[name] = Calendar(readings[reader.origin_key])
                    del unsettled[name]

    def as_given(self, readings: Readings) -> dict[str, Any]:
        """Return each output that the simulator itself gives, just as it was read, or why it is missing."""
        values: dict[str, Any] = {name: readings[reader.signature] for name, reader in self.readers.items()}
        for name in self.direct:
            if name in readings:
                values[name] = readings[name]
            elif len(self.direct) == 1 and readings.get("") is not None:  # a function's only result has no name
                values[name] = readings[""]
            else:
                given = ", ".join(key or "one number" for key in readings)
                values[name] = f"it is not among the results ({given})"
        return values

    def raw(self, readings: Readings) -> dict[str, Any]:
        """Return the outputs of ``as_given`` without their missing data, and each curve on the common calendar."""
        values = self.as_given(readings)
        for name, value in values.items():
            codes = self.no_data[name]
            if isinstance(value, Curve):
                values[name] = self._on_calendar(name, value, readings).without_gaps(codes)
            elif isinstance(value, float) and codes and value in codes:
                values[name] = f"it is {value:g}, which marks missing data"
        return values

    def _on_calendar(self, name: str, curve: Curve, readings: Readings) -> Curve:
        """Return a dated curve with its positions counted from the common origin, and not from its own first date."""
        if name not in self.readers or name not in self.calendars:
            return curve
        origin = readings.get(self.readers[name].origin_key)
        if origin is None or self.calendars[name] == Calendar(origin):
            return curve
        return Curve(curve.values, self.calendars[name].positions(origin + curve.positions))

    def without_overshoot(self, name: str, curve: Curve) -> Curve:
        """Return a curve cut at the solver's final time, if its last step went past that."""
        if name not in self.ends:
            return curve
        return up_to(curve, self.ends[name].final)

    def _measured(self, readings: Readings, check_ends: bool) -> dict[str, Any]:
        """Return the value of each output that is not a formula, or why it has none."""
        values = self.raw(readings)
        for name, value in values.items():
            value = self._why_unusable(name, value, check_ends) or value
            if isinstance(value, str) and name in self.optional:
                value = Absent(value)
            values[name] = value
        for name, (source, how) in self.derived.items():
            value = values[source]
            if isinstance(value, Curve):
                value = reduced(self.without_overshoot(source, value), how)
                if isinstance(value, str):  # the curve does not reach the position ``at``
                    value = Absent(value)
            values[name] = value
        return values

    def _why_unusable(self, name: str, value: Any, check_ends: bool) -> str:
        """Return why a value that was read cannot serve as this output. The text is empty if it can."""
        if isinstance(value, float) and self.is_curve(name):
            return "it is one number, where a curve is expected"
        if isinstance(value, Curve):
            if any(name in formula.used for formula in self.formulas.values()):
                return "it is a curve, which a formula cannot use"
            if check_ends and name in self.ends:
                return self.ends[name].fault(value)
        return ""

    def derivatives(self, name: str, readings: Readings) -> dict[str, Any]:
        """Return an output's derivative by each input, or why there is none. A run does not fail for lack of one."""
        found = {}
        for input_name, source in self.gradients[name].items():
            key = source if isinstance(source, str) else source.signature
            found[input_name] = readings.get(key, "it is not among the results")
        return found

    def all_read(self, readings: Readings) -> bool:
        """Return whether the solver gave all that it must."""
        return not any(map(_is_fault, self._measured(readings, check_ends=True).values()))

    def verdict(self, point: Point, readings: Readings, check_ends: bool = True) -> Verdict:
        """Work out one run's outputs, and whether it failed. With ``check_ends``, a curve cut short fails it."""
        values = self._measured(readings, check_ends)
        for name, value in values.items():
            if _is_fault(value):
                return Verdict({}, {}, f"output {name}: {value}", solver_failed=True)
        failure = ""
        for name, formula in self.formulas.items():
            lacking = [term for term in sorted(formula.used) if isinstance(values.get(term), str)]
            if lacking:
                values[name] = Absent(f"its formula needs {lacking[0]}")
                continue
            values[name] = float(formula(point | values))
            if not math.isfinite(values[name]):
                values[name] = Absent(f"the formula gives {values[name]}")
                if name not in self.optional and not failure:
                    failure = f"output {name}: {values[name]}"
        absent = {name: values[name] for name in self.names if isinstance(values[name], str)}
        present = {name: values[name] for name in self.names if name not in absent}
        return Verdict(present, absent, failure, solver_failed=False)

    # Many runs at once. ``columns`` holds the inputs and the outputs by name, each number as an array of shape (n,).

    def computed(self, columns: dict[str, Any]) -> dict[str, Any]:
        """Return ``columns`` with the formulas' values added, and NaN where one fails."""
        columns = dict(columns)
        size = _run_count(columns)
        for name, formula in self.formulas.items():
            values = np.broadcast_to(formula(columns), size)
            columns[name] = np.where(np.isfinite(values), values, np.nan)
        return columns

    def failing_formulas(self, columns: Mapping[str, Any]) -> Any:
        """Return a mask, shape (n,), of the runs in which a formula fails though it has all that it needs."""
        failing = np.zeros(_run_count(columns), bool)
        for name, formula in self.formulas.items():
            if name not in self.optional:
                are_known = [np.isfinite(columns[term]) for term in self._outputs_in(formula)]
                failing |= np.isnan(columns[name]) & np.all(are_known, axis=0)
        return failing

    def numerical_error(self, name: str, columns: Mapping[str, Any]) -> Any:
        """Return the standard deviation of an output's numerical error in each run, shape (n,), or None if it has none.

        A formula inherits the errors of its terms, taken as independent, to first order (the delta method).
        """
        stated = self.specs[name].get("numerical_error")
        if stated is not None:
            if isinstance(stated, str):
                errors = np.abs(columns[stated])
            else:
                errors = np.full(len(columns[name]), float(stated))
            return errors if np.any(errors > 0) else None
        if name not in self.formulas:
            return None
        formula = self.formulas[name]
        effects = []
        for term in self._outputs_in(formula):
            error = self.numerical_error(term, columns)
            if error is not None:
                moved = formula({**columns, term: columns[term] + _SMALL_STEP * error})
                effects.append(np.nan_to_num((moved - columns[name]) / _SMALL_STEP))
        if not np.any(effects):
            return None
        return np.linalg.norm(effects, axis=0)

    def if_events_never_come(
        self, columns: Mapping[str, Any], curves: Mapping[str, Sequence[Curve | None]]
    ) -> dict[str, Any]:
        """Return the outputs that change if each censored event is put far later, with the values that they then take.

        An event is censored if its run's curve ended before it. In ``columns`` it is at the curve's end.
        """
        late = dict(columns)
        for name, (source, crossing) in self.crossings.items():
            late[name] = np.array(columns[name])
            for row, curve in enumerate(curves[source]):
                if curve is not None and crossing.of(self.without_overshoot(source, curve)) is None:
                    late[name][row] += _NEVER * np.ptp(curve.positions)
        late = self.computed(late)
        candidates = [*self.crossings, *self.formulas]
        return {name: late[name] for name in candidates if np.any(np.abs(late[name] - columns[name]) > 0)}


def _run_count(columns: Mapping[str, Any]) -> int:
    return len(next(iter(columns.values())))


def _in_order_of_evaluation(formulas: dict[str, Formula]) -> dict[str, Formula]:
    """Return the formulas with each after those that it uses."""
    needs = {name: sorted(formula.used) for name, formula in formulas.items()}
    try:
        order = list(TopologicalSorter(needs).static_order())
    except CycleError as error:
        raise InputError(f"outputs: these formulas depend on each other: {' -> '.join(error.args[1])}.") from None
    return {name: formulas[name] for name in order if name in formulas}
