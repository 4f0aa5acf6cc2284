"""Runs made elsewhere: asking for them, and taking them in."""

import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from ..core import catalogue
from ..core.errors import InputError, require
from ..core.files import write_atomically
from ..core.notes import Note
from ..core.numeric import Array
from ..core.results import percent
from ..inputs.columns import Columns
from ..simulators.campaign import Campaign
from ..simulators.curves.curve import Curve, values_at
from ..simulators.outcome import Readings, file_digest
from ..simulators.store.database import Run, Store
from ..simulators.store.versions import current_version
from ..tables.cells import Row
from ..tables.reading import open_table
from ..tables.table import Dialect, Table
from ..tables.writing import csv_text
from .file.run_tables import curve_titles, failed_rows, free_name
from .file.study import Study
from .results.folder import UNFINISHED

WANTED = "wanted.csv"
_NOT_TOLD = "no value was told"
_LEEWAY = 0.05  # of an input's spread: how far a numbered run may be from the point that was asked for
_FIXED = 0.2  # of a constant, which stands for its spread
_COARSEST = 0.5  # likewise: the most that rounding can explain


def ask(study: Study, campaign: Campaign) -> str:
    """Write the points wanted, and say what to do with them."""
    store, inputs, outputs = campaign.store, study.inputs.names, study.outputs.direct
    spreads = [
        float(law.isf(0.01) - law.ppf(0.01)) or abs(law.median()) * _FIXED or 1e-300
        for law in study.inputs.laws.values()
    ]
    units = study.inputs.units | {name: study.units[name] for name in outputs}
    store.set_note(
        "manual",
        {
            "inputs": inputs,
            "outputs": outputs,
            "optional": sorted(study.outputs.optional),
            "spreads": spreads,
            "units": units,
            "levels": study.inputs.columns.levels,
        },
    )
    wanted, path, kept = set(store.note("wanted")), store.folder / WANTED, ""
    runs = [run for run in campaign.runs if run.number in wanted]
    if path.exists() and file_digest(path) != store.note("wanted file"):  # it may hold results not yet told
        backup = next(p for k in range(1, 10**6) if not (p := path.with_name(f"wanted-edited-{k}.csv")).exists())
        path.rename(backup)
        kept = f" Your edited copy was kept as {backup.name}."
    titles = {name: _titles(study, name) for name in outputs}
    rows = [
        [
            run.number,
            *map(run.point.get, inputs),
            *(cell for name in outputs for cell in _told(run, name, titles[name])),
        ]
        for run in runs
    ]
    header = [free_name("run", [*inputs, *outputs]), *inputs, *(title for own in titles.values() for title in own)]
    write_atomically(path, csv_text(header, rows))
    store.set_note("wanted file", file_digest(path))
    curves = "".join(
        f" For the curve {name}, add a column for each position, titled like {name}@0.5."
        for name in outputs
        if not titles[name]
    )
    return (
        f"{len(runs)} runs are wanted ({runs[0].stage}), listed in {path}.{kept}\nFill in {', '.join(outputs)} (write "
        f"'failed' for a crash), give the table to 'surrogate-uq tell', then run the study again.{curves}"
    )


def _titles(study: Study, output: str) -> dict[str, float | None]:
    """The columns to fill in, with their positions. A curve has none until its positions are known."""
    if not study.outputs.is_curve(output):
        return {output: None}
    grid = study.outputs.grids.get(output)
    positions = grid.positions if grid else study.outputs.specs[output].get("grid")
    if not isinstance(positions, list | np.ndarray):
        return {}
    return dict(zip(curve_titles(output, np.array(positions, float)), positions))


def _told(run: Run, output: str, titles: dict[str, float | None]) -> list[Any]:
    """What is already known, when a run is wanted only for a new output."""
    value = run.readings.get(output)
    if isinstance(value, Curve):
        return values_at(value, np.array(list(titles.values()), float)).tolist()
    return [value if isinstance(value, float) else None] * len(titles)


def tell(
    folder: str | os.PathLike[str],
    path: str | os.PathLike[str],
    dialect: Dialect,
    replace: bool = False,
    replicate: bool = False,
) -> tuple[str, list[Note]]:
    """Store a table's results, all or nothing. Returns a summary and notes."""
    with Store(Path(folder), create=False) as store:
        layout, version = store.note("manual"), current_version(store)
        require(
            layout, f"{folder} has not asked for outside runs. Set manual = true under [simulator] and run the study."
        )
        require(not (replace and replicate), "give --replace or --replicate, not both.")
        inputs, outputs = layout["inputs"], layout["outputs"]
        names = [*inputs, *outputs]
        table = open_table(path, names, dialect, layout.get("levels"))
        matcher = _Matcher(table, [run for run in store.runs() if run.version == version], layout)
        columns = {name: table.curve_columns(name)[0] or [table.index(name, names)] for name in outputs}
        told, blank, known, replicates = list[Run](), [], 0, 0
        table.compare_units(
            {name: unit for name, unit in layout["units"].items() if name in outputs or matcher.columns}
        )
        for row, failed in zip(table.rows, failed_rows(table, inputs, outputs)):
            if not failed and all(row[1][k] == "" for own in columns.values() for k in own):
                blank.append(row)
                continue
            readings = {} if failed else _readings(table, row, columns, layout.get("optional", ()))
            crashed = not readings
            run, actual = matcher.match(row, readings)
            # A point that comes twice in one table was run twice; told on another day, it may be a slip.
            again = any(run is other for other in told) or (replicate and run.status != "pending")
            twins = [other for other in (*matcher.runs, *told) if other.point == run.point and other.executed]
            if any(_are_same(twin.readings, readings) for twin in twins) and not replace and run.status != "pending":
                known += 1
                continue
            if again and readings and not replace:
                replicates += 1
                number = store.next_number() + replicates - 1
                run = Run(number, version, run.point, "replicate")
            elif run.status != "pending" and not replace and (run.executed or crashed):
                require(
                    crashed and not run.executed,
                    f"{table.source}, row {row[0]}: run {run.number} was already told with another result, "
                    f"{run.readings}. Remove the row, add --replace to correct it, or add --replicate if the point was "
                    "run again. Nothing was stored.",
                )
                known += 1
                continue
            if replace or not run.readings:  # else only a new output is being told, for the run as it was made
                run.readings, run.actual = {}, actual
            run.readings, run.outputs, run.executed = {**run.readings, **readings}, readings, not crashed
            run.status, run.reason = ("failed", "told as failed") if crashed else ("ok", "")
            told.append(run)
        if told:
            (store.folder / UNFINISHED).touch()
        store.save(told)
        wanted = set(store.note("wanted"))
        left = sum(run.status == "pending" and run.number in wanted for run in matcher.runs)
    notes = list(table.notes)
    if matcher.far:
        notes.append(
            catalogue.ROUNDED_INPUTS(
                source=table.source, count=len(matcher.far), row=matcher.far[0], leeway=percent(_LEEWAY)
            )
        )
    if blank:
        notes.append(
            catalogue.RESULTS_STILL_WANTED(place=table.place(blank[0], columns[outputs[0]][0]), count=len(blank))
        )
    others = f", {replicates} of them as replicates" * bool(replicates) + f", {known} already known" * bool(known)
    return (
        f"{len(told)} runs taken in{others}; {left} still wanted.{'' if left else ' Run the study again to go on.'}",
        notes,
    )


def _readings(table: Table, row: Row, columns: dict[str, list[int]], optional: Collection[str]) -> Readings:
    """None at all if the run crashed. A curve's empty cells are positions that the run does not have."""
    readings: Readings = {}
    for name, own in columns.items():
        filled = [k for k, column in enumerate(own) if row[1][column] != ""]
        missing = any(table.is_missing(row, own[k]) for k in filled)
        if name in optional and (missing or not filled):
            readings[name] = _NOT_TOLD
        elif missing:
            return {}
        elif len(own) == 1:
            readings[name] = table.number(row, own[0])
        else:
            curve = Curve.checked([table.number(row, own[k]) for k in filled], table.curve_columns(name)[1][filled])
            require(isinstance(curve, Curve), f"{table.place(row, own[0])}: {curve}. Nothing was stored.")
            readings[name] = curve
    return readings


def _are_same(earlier: Readings, told: Readings) -> bool:
    def same(before: Any, now: Any) -> bool:
        if isinstance(before, float) and isinstance(now, float):
            return bool(np.isclose(before, now, rtol=1e-6, atol=0))
        return bool(before == now)

    return bool(told) and all(same(earlier.get(name), value) for name, value in told.items())


class _Matcher:
    """Finds the run that a row is about: by its number, or else by its inputs, which may be rounded."""

    def __init__(self, table: Table, runs: list[Run], layout: dict[str, Any]) -> None:
        self.table, self.runs, self.inputs = table, runs, layout["inputs"]
        names = [*self.inputs, *layout["outputs"]]
        self.number = table.find(free_name("run", names), names)
        self.spreads, self.taken = np.array(layout["spreads"]), np.zeros(len(runs), bool)
        self.encoding = Columns(self.inputs, layout.get("levels", {}))
        self.spreads[[name in self.encoding.levels for name in self.inputs]] = 1.0  # a level is never rounded
        self.points = np.nan_to_num([self.encoding.row(run.point) for run in runs], nan=-1)
        self.far: list[int] = []
        self.places = {run.number: k for k, run in enumerate(runs)}
        bare = self.number is not None and all(table.find(name, names) is None for name in self.inputs)
        self.columns = [] if bare else [table.index(name, names) for name in self.inputs]

    def match(self, row: Row, readings: dict[str, float]) -> tuple[Run, dict[str, float]]:
        """The run, and the inputs as told if they differ from its own."""
        table, place = self.table, f"{self.table.source}, row {row[0]}"
        given = np.array([table.number(row, k) for k in self.columns])
        slack = 2 * np.array([table.rounding(row, k) for k in self.columns]) + 1e-9 * np.abs(given)
        slack = np.minimum(slack, _COARSEST * self.spreads) if self.columns else slack
        if self.number is None:
            found = self._nearest(given, slack, readings, place)
        else:
            found = self.places.get(table.number(row, self.number), -1)  # type: ignore[call-overload]
            require(found >= 0, f"{table.place(row, self.number)}: no run has this number. Copy it from {WANTED}.")
            off = (
                np.abs(given - self.points[found]) > np.maximum(slack, _LEEWAY * self.spreads)
                if self.columns
                else np.zeros(1, bool)
            )
            if off.any():
                k = int(off.argmax())
                asked, told_as = (self._in_words(k, x) for x in (self.points[found, k], given[k]))
                raise InputError(
                    f"{table.place(row, self.columns[k])}: run {self.runs[found].number} was asked for at "
                    f"{asked}, not {told_as}. Check the run numbers. Nothing was stored."
                )
        self.taken[found] = True
        if self.columns and np.any(np.abs(given - self.points[found]) > _LEEWAY * self.spreads):
            self.far.append(row[0])
        moved = self.columns and np.any(given != self.points[found])
        told = self.encoding.labelled(given[None]) if moved else {}
        return self.runs[found], {name: column.item() for name, column in told.items()}

    def _in_words(self, column: int, value: float) -> str:
        levels = self.encoding.levels.get(self.inputs[column])
        return str(levels[int(value)]) if levels and value >= 0 else f"{value:.8g}"

    def _nearest(self, given: Array, slack: Array, readings: dict[str, float], place: str) -> int:
        gaps = np.abs(self.points - given)
        near = np.flatnonzero(np.all(gaps <= slack, axis=1))
        require(
            len(near),
            f"{place}: these inputs match no run that was asked for, even allowing for rounding. "
            f"Check them, or keep the run column of {WANTED}. Nothing was stored.",
        )

        def preference(k: int) -> tuple[bool, bool, bool, float]:
            run = self.runs[k]
            retold = run.status != "pending" and run.readings == readings
            return (
                bool(self.taken[k]),
                not retold,
                run.status != "pending",
                float(np.linalg.norm(gaps[k] / self.spreads)),
            )

        return int(min(near.tolist(), key=preference))
