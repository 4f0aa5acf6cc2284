"""The command ``tell``: taking into the store the results of runs that the user made by hand.

A result is *told* once it has been given in this way. A run's *readings* are its told outputs, by name.
"""

import os
from pathlib import Path
from typing import Any

import numpy as np

from ...core import catalogue
from ...core.errors import InputError, require
from ...core.notes import Note
from ...core.results import percent
from ...simulators.curves.curve import Curve
from ...simulators.outcome import Point, Readings
from ...simulators.store.database import Run, Store
from ...simulators.store.versions import current_version
from ...tables.cells import Row
from ...tables.reading import open_table
from ...tables.table import Dialect, Table
from ..file.run_tables import failed_rows, output_columns
from ..results.folder import UNFINISHED
from .layout import Layout
from .matching import LEEWAY, Matcher

_NOT_TOLD = "no value was told"  # the reading of an optional output that a row leaves out
_SAME_VALUE = 1e-6  # the relative difference within which a result counts as the one already told


def tell(
    folder: str | os.PathLike[str],
    path: str | os.PathLike[str],
    dialect: Dialect,
    replace: bool = False,
    replicate: bool = False,
) -> tuple[str, list[Note]]:
    """Store the results in the table at ``path``, all or nothing. Return a summary and the warnings.

    A new result for a finished run is refused, unless it is to ``replace`` the old one or is a ``replicate``.
    """
    with Store(Path(folder), create=False) as store:
        layout = Layout.load(store)
        if layout is None:
            raise InputError(
                f"{folder} has not asked for outside runs. Set manual = true under [simulator] and run the study."
            )
        require(not (replace and replicate), "give --replace or --replicate, not both.")
        table = open_table(path, layout.names, dialect, layout.levels)
        intake = _Intake(store, table, layout, replace=replace, replicate=replicate)
        intake.compare_units()
        for row, failed in zip(table.rows, failed_rows(table, layout.inputs, layout.outputs)):
            intake.take(row, failed)

        if intake.told:
            (store.folder / UNFINISHED).touch()
        store.save(intake.told)
        wanted = set(store.note("wanted"))
        n_left = sum(run.status == "pending" and run.number in wanted for run in intake.runs)
    return intake.summary(n_left), intake.notes()


class _Intake:
    """Enters a table's rows in their runs, in memory. Nothing is stored until every row has been accepted."""

    def __init__(self, store: Store, table: Table, layout: Layout, *, replace: bool, replicate: bool) -> None:
        self.store = store
        self.table = table
        self.layout = layout
        self.replace = replace
        self.replicate = replicate
        self.version = current_version(store)
        self.runs = [run for run in store.runs() if run.version == self.version]
        self.matcher = Matcher(table, self.runs, layout)
        self.columns = {name: output_columns(table, name, layout.names) for name in layout.outputs}

        self.told: list[Run] = []  # the runs that this table changes or adds
        self.blank_rows: list[Row] = []  # those with no result yet
        self.n_known = 0  # rows that repeat what the store has
        self.n_replicates = 0

    def compare_units(self) -> None:
        """Have the table warn of any column that it reads whose unit is not the study's."""
        units = self.layout.units
        if not self.matcher.input_columns:
            units = {name: unit for name, unit in units.items() if name in self.layout.outputs}
        self.table.compare_units(units)

    def take(self, row: Row, failed: bool) -> None:
        """Enter one row: as its run's result, as a replicate, or not at all. ``failed`` is what its status says."""
        if not failed and self._is_blank(row):
            self.blank_rows.append(row)
            return
        readings = {} if failed else self._readings(row)
        run, actual = self.matcher.match(row, readings)
        finished = run.status != "pending"
        # A point that comes twice in one table was run twice. In a later table it may be a slip, so it needs the flag.
        run_again = any(run is other for other in self.told) or (self.replicate and finished)

        if self.replace:
            self._enter(run, readings, actual)
        elif finished and self._is_known(run, readings):
            self.n_known += 1
        elif run_again and readings:
            self._enter(self._new_replicate(run), readings, actual)
        elif finished and run.executed:
            raise InputError(
                f"{self.table.source}, row {row[0]}: run {run.number} was already told with another result, "
                f"{run.readings}. Remove the row, add --replace to correct it, or add --replicate if the point was "
                "run again. Nothing was stored."
            )
        elif finished and not readings:  # a crash that was already told
            self.n_known += 1
        else:  # the run is pending, or it crashed before and now has a result
            self._enter(run, readings, actual)

    def _is_blank(self, row: Row) -> bool:
        """Return whether all of a row's cells for outputs are empty."""
        _, cells = row
        return all(cells[column] == "" for columns in self.columns.values() for column in columns)

    def _readings(self, row: Row) -> Readings:
        """Return a row's outputs by name; or {} if a required one is marked as missing, which means a crash."""
        table = self.table
        _, cells = row
        readings: Readings = {}
        for name, columns in self.columns.items():
            filled = [column for column in columns if cells[column] != ""]
            missing = any(table.is_missing(row, column) for column in filled)
            if name in self.layout.optional and (missing or not filled):
                readings[name] = _NOT_TOLD
            elif missing:
                return {}
            elif len(columns) == 1:
                readings[name] = table.number(row, columns[0])
            else:
                readings[name] = self._curve(row, name)
        return readings

    def _curve(self, row: Row, name: str) -> Curve:
        """Return one of a row's curves. An empty cell is a position that the run does not have."""
        _, cells = row
        columns, positions = self.table.curve_columns(name)
        filled = [k for k, column in enumerate(columns) if cells[column] != ""]
        values = [self.table.number(row, columns[k]) for k in filled]
        curve = Curve.checked(values, positions[filled])
        if not isinstance(curve, Curve):  # it is the reason why these values make no curve
            raise InputError(f"{self.table.place(row, columns[0])}: {curve}. Nothing was stored.")
        return curve

    def _is_known(self, run: Run, readings: Readings) -> bool:
        """Return whether this run, or a replicate of it, already has these results."""
        if not readings:
            return False
        for other in (*self.runs, *self.told):
            if other.point != run.point or not other.executed:
                continue
            if all(_is_same(other.readings.get(name), value) for name, value in readings.items()):
                return True
        return False

    def _new_replicate(self, run: Run) -> Run:
        """Return a further run at the same point, with the next free number."""
        number = self.store.next_number() + self.n_replicates
        self.n_replicates += 1
        return Run(number, self.version, run.point, "replicate")

    def _enter(self, run: Run, readings: Readings, actual: Point) -> None:
        """Set a run's results. No ``readings`` means a crash, and ``actual`` holds its inputs if they were changed."""
        if self.replace or not run.readings:  # else only a new output is being told, for the run as it was made
            run.readings = {}
            run.actual = actual
        run.readings = {**run.readings, **readings}
        run.outputs = readings
        run.executed = bool(readings)
        if readings:
            run.status = "ok"
            run.reason = ""
        else:
            run.status = "failed"
            run.reason = "told as failed"
        self.told.append(run)

    def summary(self, n_left: int) -> str:
        """Return a sentence on what was taken in. ``n_left`` runs are still wanted."""
        text = f"{len(self.told)} runs taken in"
        if self.n_replicates:
            text += f", {self.n_replicates} of them as replicates"
        if self.n_known:
            text += f", {self.n_known} already known"
        text += f"; {n_left} still wanted."
        if not n_left:
            text += " Run the study again to go on."
        return text

    def notes(self) -> list[Note]:
        """Return the table's own warnings, and those about rows that are far from their points or blank."""
        table = self.table
        notes = list(table.notes)
        far = self.matcher.far_rows
        if far:
            notes.append(
                catalogue.ROUNDED_INPUTS(source=table.source, count=len(far), row=far[0], leeway=percent(LEEWAY))
            )
        if self.blank_rows:
            first_column = self.columns[self.layout.outputs[0]][0]
            place = table.place(self.blank_rows[0], first_column)
            notes.append(catalogue.RESULTS_STILL_WANTED(place=place, count=len(self.blank_rows)))
        return notes


def _is_same(earlier: Any, told: Any) -> bool:
    """Return whether two readings are equal; for numbers, apart from the digits that a table may drop."""
    if isinstance(earlier, float) and isinstance(told, float):
        return bool(np.isclose(earlier, told, rtol=_SAME_VALUE, atol=0))
    return bool(earlier == told)
