"""Telling several runs in one file from one table that other text interrupts."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from ...core.errors import InputError
from ..cells import Row, is_value, name_key
from ..table import Table
from ..units import split_title

_CLOCK_TITLE = re.compile(r"t|time|temps|zeit|(time ?)?step|iter(ation)?s?|freq(uency)?|date.*")


def is_clock_title(title: str) -> bool:
    """Whether it names something that only runs forward, such as a time or a step."""
    name, unit = split_title(title)
    if name == "T":  # more often a temperature
        return unit.endswith("s")
    return bool(_CLOCK_TITLE.fullmatch(name_key(name)))


def separate_runs(table: Table, axis: int | None = None) -> list[list[Row]]:
    """The table's rows, divided wherever a run starts afresh. ``axis`` is the column of positions, if it is known.

    After other text, a run starts if the axis turns back, or else the first column does or repeats its labels. With no
    text between them, a run starts only if the axis is back at its first value, or a time is back before its second.
    """
    column = axis or 0
    rows = table.rows
    is_clock = is_clock_title(table.header[column])
    timed = axis is not None or is_clock
    if not timed and not table.breaks:
        return [rows]
    runs = [_Run()]
    for row, key in zip(rows, _keys(table, column).tolist()):
        run = runs[-1]
        label = row[1][column]
        if row[0] in table.breaks:
            is_new = table.breaks[row[0]] or run.turns_back(key) or run.repeats(key, label)
        else:
            is_new = timed and run.turns_back(key) and run.is_at_start(key, is_clock)
        if is_new and run.rows:
            runs.append(_Run())
        runs[-1].add(row, key, label)
    return [run.rows for run in runs]


@dataclass
class _Run:
    """The rows of one run of the solver so far, and how its first column has gone."""

    rows: list[Row] = field(default_factory=list)
    keys: list[float] = field(default_factory=list)  # its positions, without immediate repeats
    directions: set[bool] = field(default_factory=set)  # of its steps: whether they rise
    labels: set[str] = field(default_factory=set)  # of the rows with no position

    def add(self, row: Row, key: float, label: str) -> None:
        self.rows.append(row)
        if math.isnan(key):
            self.labels.add(label)
        elif not self.keys:
            self.keys.append(key)
        elif key != self.keys[-1]:
            self.directions.add(key > self.keys[-1])
            self.keys.append(key)

    def turns_back(self, key: float) -> bool:
        """Whether the step to ``key`` goes against all those before it."""
        if len(self.directions) != 1:
            return False
        return key < self.keys[-1] if True in self.directions else key > self.keys[-1]

    def is_at_start(self, key: float, is_clock: bool) -> bool:
        """Whether ``key`` is back at the run's beginning.

        A time may step back when a step is tried again, but not from the third value to before the second.
        """
        return key == self.keys[0] or (is_clock and len(self.keys) > 2 and key < self.keys[1] < self.keys[-1])

    def repeats(self, key: float, label: str) -> bool:
        """Whether a name comes again, or the first of some numbers that are in no order."""
        if math.isnan(key):
            return label != "" and not is_value(label) and label in self.labels
        return len(self.keys) > 1 and key == self.keys[0] != self.keys[-1]


def _keys(table: Table, column: int) -> np.ndarray:
    """Each row's position in this column, or NaN if it has none."""
    keys = np.full(len(table.rows), np.nan)
    placed = [k for k, row in enumerate(table.rows) if is_value(row[1][column]) and not table.is_missing(row, column)]
    if placed:
        with suppress(InputError):  # whoever reads the column will say what is wrong with it
            keys[placed] = table.axis(column, [table.rows[k] for k in placed]).values
    return keys
