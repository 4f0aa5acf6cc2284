"""Finding which of the runs that were asked for a row of the user's table is about."""

import numpy as np

from ...core.errors import InputError, require
from ...core.numeric import Array
from ...inputs.columns import Columns
from ...simulators.outcome import Point, Readings
from ...simulators.store.database import Run
from ...tables.cells import Row
from ...tables.table import Table
from ..file.run_tables import free_name
from .layout import WANTED, Layout

# Both are shares of an input's spread, and rules of thumb.
LEEWAY = 0.05  # how far a numbered run may be from the point that was asked for, whatever its digits
_COARSEST_ROUNDING = 0.5  # the most that rounding can explain


class Matcher:
    """Finds the run that a row is about: by its number, or else by its inputs, which may be rounded."""

    def __init__(self, table: Table, runs: list[Run], layout: Layout) -> None:
        self.table = table
        self.runs = runs
        self.inputs = layout.inputs
        self.encoding = Columns(layout.inputs, layout.levels)
        self.number_column = table.find(free_name("run", layout.names), layout.names)
        self.input_columns = self._find_input_columns(layout)
        self.far_rows: list[int] = []  # the numbers of the rows that were matched though they lie beyond the leeway

        self._spreads = np.array(layout.spreads)
        is_category = [name in self.encoding.levels for name in self.inputs]
        self._spreads[is_category] = 1.0  # a level is an index, and is never rounded
        # (runs, d). A level that the study no longer has becomes −1.
        self._points = np.nan_to_num([self.encoding.row(run.point) for run in runs], nan=-1)
        self._index_of_number: dict[float, int] = {run.number: k for k, run in enumerate(runs)}
        self._matched = np.zeros(len(runs), bool)

    def _find_input_columns(self, layout: Layout) -> list[int]:
        """Return each input's column; or none at all, if the table gives run numbers in their place."""
        has_inputs = (self.table.find(name, layout.names) is not None for name in layout.inputs)
        if self.number_column is not None and not any(has_inputs):
            return []
        return [self.table.index(name, layout.names) for name in layout.inputs]

    def match(self, row: Row, readings: Readings) -> tuple[Run, Point]:
        """Return the row's run, and the row's inputs if they differ from those that were asked for, or else {}."""
        if not self.input_columns:
            return self.runs[self._by_number(row)], {}

        given = np.array([self.table.number(row, column) for column in self.input_columns])
        tolerance = self._rounding_tolerance(row, given)
        if self.number_column is None:
            index = self._by_inputs(row, given, tolerance, readings)
        else:
            index = self._by_number(row)
            self._require_near(row, index, given, np.maximum(tolerance, LEEWAY * self._spreads))
        self._matched[index] = True

        asked = self._points[index]
        if np.any(np.abs(given - asked) > LEEWAY * self._spreads):
            self.far_rows.append(row[0])
        if np.all(given == asked):
            return self.runs[index], {}
        actual = {name: column.item() for name, column in self.encoding.labelled(given[None]).items()}
        return self.runs[index], actual

    def _rounding_tolerance(self, row: Row, given: Array) -> Array:
        """Return how far rounding may have moved each of a row's inputs: one unit of its last digit."""
        half_units = np.array([self.table.rounding(row, column) for column in self.input_columns])
        tolerance = 2 * half_units + 1e-9 * np.abs(given)
        return np.minimum(tolerance, _COARSEST_ROUNDING * self._spreads)

    def _by_number(self, row: Row) -> int:
        """Return the index of the run whose number the row gives."""
        assert self.number_column is not None
        number = self.table.number(row, self.number_column)
        require(
            number in self._index_of_number,
            f"{self.table.place(row, self.number_column)}: no run has this number. Copy it from {WANTED}.",
        )
        return self._index_of_number[number]

    def _require_near(self, row: Row, index: int, given: Array, tolerance: Array) -> None:
        """Refuse a numbered row whose inputs are not those of the run at ``index``."""
        too_far = np.abs(given - self._points[index]) > tolerance
        if not too_far.any():
            return
        k = int(too_far.argmax())
        asked = self._in_words(k, self._points[index, k])
        raise InputError(
            f"{self.table.place(row, self.input_columns[k])}: run {self.runs[index].number} was asked for at "
            f"{asked}, not {self._in_words(k, given[k])}. Check the run numbers. Nothing was stored."
        )

    def _in_words(self, k: int, value: float) -> str:
        """Return a value of input ``k`` as text, which for a category is its label."""
        levels = self.encoding.levels.get(self.inputs[k])
        if levels and value >= 0:
            return str(levels[int(value)])
        return f"{value:.8g}"

    def _by_inputs(self, row: Row, given: Array, tolerance: Array, readings: Readings) -> int:
        """Return the index of the run that a row without a number is most likely about."""
        offsets = np.abs(self._points - given)
        near = np.flatnonzero(np.all(offsets <= tolerance, axis=1))
        require(
            len(near),
            f"{self.table.source}, row {row[0]}: these inputs match no run that was asked for, even allowing for "
            f"rounding. Check them, or keep the run column of {WANTED}. Nothing was stored.",
        )

        def rank(k: int) -> tuple[bool, bool, bool, float]:
            """Prefer a run that no other row took, then one with these results, a pending one, and the nearest."""
            finished = self.runs[k].status != "pending"
            same_results = finished and self.runs[k].readings == readings
            distance = float(np.linalg.norm(offsets[k] / self._spreads))
            return bool(self._matched[k]), not same_results, finished, distance

        return int(min(near.tolist(), key=rank))
