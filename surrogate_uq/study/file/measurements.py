"""Reading the table of measurements that a study is calibrated on.

A row is an experiment. Its columns are measured outputs, the *conditions* (inputs that the experiment set), and perhaps
the noise. A curve is given either *wide*, in columns such as v@0.5, or *long*, down the rows beside a column for its
axis. With a long curve, the rows under the same conditions are one experiment, unless a column tells them apart.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...analyses.calibration.evidence import Evidence
from ...analyses.calibration.measurements import NoiseParts, percentage
from ...core import catalogue
from ...core.errors import InputError, located, require, require_choice, unknown
from ...core.notes import Note
from ...core.numeric import Array
from ...inputs.columns import Levels
from ...simulators.outputs.definitions import OWN_DATES
from ...tables.dates import SECONDS_A_DAY, Calendar, Positions, ambiguous_dates, compact_dates
from ...tables.reading import open_table
from ...tables.table import Dialect, Table
from .run_tables import free_name
from .study import Study

Noise = float | str | None  # a standard deviation, a percentage, the title of the column that holds one, or unknown
_SPREADSHEET_DAY_OF_1970 = 25569
_DATE_TITLE = re.compile("date|datum|fecha", re.IGNORECASE)
_DAYS_IN_TEN_YEARS = 3653


@dataclass(frozen=True)
class _Layout:
    """What the columns of a table of measurements hold."""

    names: list[str]  # of all the study's inputs and outputs, each of which keeps its own column
    measured: list[str]  # the outputs that have a column, or several
    conditions: list[str]  # the inputs that have one
    axes: dict[str, str]  # long curve -> the title of its axis
    noises: dict[str, Noise]  # for each measured output
    label_column: int | None  # the one that names the experiments


class _Experiment(NamedTuple):
    """What tells one experiment from another. Rows for which it is equal are the same experiment."""

    conditions: tuple[float, ...]
    label: Any


class _Site(NamedTuple):
    """Something that is measured: an output, at one position if it is a curve."""

    output: int  # an index among the measured outputs
    position: float | None


class _Reading(NamedTuple):
    """One measured value."""

    row: int  # an index among the table's rows
    site: _Site
    value: float
    side: int  # −1 if the value is only an upper limit, 1 if a lower one, and otherwise 0
    noise: NoiseParts


def read_evidence(
    path: Path,
    dialect: Dialect,
    study: Study,
    noise: Noise | Mapping[str, Noise],
    no_data: Sequence[float] | None,
    settled: bool,
) -> tuple[Evidence, list[Note]]:
    """Return the measurements in a file, and the warnings from reading it.

    ``no_data`` are the codes that mark a missing reading; with None, each output's own are used. Dates can be placed on
    a curve only once a run has shown the curve's own dates, and ``settled`` says that one has.
    """
    inputs = study.inputs
    outputs = study.outputs
    axis_titles = {outputs.axis_name(name) for name in outputs.names}
    table = open_table(path, [*inputs.names, *outputs.names, *axis_titles], dialect, inputs.columns.levels)
    layout = _find_layout(table, study, noise)
    _check_unused_columns(table, layout, inputs.columns.levels)
    _check_units(table, layout, study)
    row_experiments = _experiment_of_each_row(table, layout)

    readings = []
    for output, name in enumerate(layout.measured):
        columns = _value_columns(table, name, layout.names)
        table.without_no_data(columns, outputs.no_data[name] if no_data is None else no_data)
        row_positions = {}
        if name in layout.axes:
            axis_column = table.index(layout.axes[name], layout.names)
            row_positions = _row_positions(table, columns[0], axis_column, name, study, settled)
        readings += _readings(table, layout, output, row_positions)
    require(readings, f"{table.source} holds no measurement.")
    return _as_evidence(readings, row_experiments, layout), table.notes


def _find_layout(table: Table, study: Study, noise: Noise | Mapping[str, Noise]) -> _Layout:
    """Find which outputs, conditions, axes and noises the table holds."""
    outputs = study.outputs
    names = [*study.inputs.names, *outputs.names]

    def has_column(title: str) -> bool:
        return table.find(title, names) is not None

    measured = [name for name in outputs.names if _is_wide(table, name) or has_column(name)]
    require(measured, f"{table.source} has no column named as an output ({', '.join(outputs.names)}).")

    noises = _noise_by_output(noise, measured)
    for title in _noise_columns(noises).values():
        require(
            has_column(title),
            f'{table.source}: {unknown("column", title, table.header)} noise is a number, a column, or such as "5%".',
        )

    conditions = [name for name in study.inputs.names if has_column(name)]
    axes = {}
    for name in measured:
        if _is_wide(table, name):
            continue
        axis = outputs.axis_name(name)
        # Before any run it may not be known that an output is a curve. A column for its axis then says so.
        if outputs.is_curve(name) or (axis not in names and has_column(axis)):
            axes[name] = axis
    label_column = table.find(free_name("experiment", names), names)
    return _Layout(names, measured, conditions, axes, noises, label_column)


def _is_wide(table: Table, name: str) -> bool:
    """Return whether an output is a curve that has a column for each position."""
    columns, _ = table.curve_columns(name)
    return bool(columns)


def _value_columns(table: Table, name: str, names: list[str]) -> list[int]:
    """Return the columns that hold an output's readings: several for a wide curve, and otherwise one."""
    columns, _ = table.curve_columns(name)
    return columns or [table.index(name, names)]


def _noise_by_output(noise: Noise | Mapping[str, Noise], measured: list[str]) -> dict[str, Noise]:
    """Return the noise of each measured output, given either one for all or a mapping that may leave some out."""
    if not isinstance(noise, Mapping):
        return dict.fromkeys(measured, noise)
    for name in noise:
        require_choice("measured output", name, measured)
    return {name: noise.get(name) for name in measured}


def _noise_column(noise: Noise) -> str | None:
    """Return the title of the column that holds this noise, or None if it is not given by a column."""
    if isinstance(noise, str) and percentage(noise) is None:
        return noise
    return None


def _noise_columns(noises: dict[str, Noise]) -> dict[str, str]:
    """Return the title of the column of noise, for each output that has one."""
    titles = {name: _noise_column(noise) for name, noise in noises.items()}
    return {name: title for name, title in titles.items() if title}


def _used_columns(table: Table, layout: _Layout) -> set[int]:
    """Return the columns that have a role, raising an ``InputError`` if one that is needed is missing."""
    titles = [*layout.conditions, *layout.axes.values(), *_noise_columns(layout.noises).values()]
    used = {table.index(title, layout.names) for title in titles}
    for name in layout.measured:
        used.update(_value_columns(table, name, layout.names))
    if layout.label_column is not None:
        used.add(layout.label_column)
    return used


def _check_unused_columns(table: Table, layout: _Layout, levels: Levels) -> None:
    """Refuse numbers, or a category's levels, under an unknown title: it is mistyped. Other text is only a remark."""
    used = _used_columns(table, layout)
    unclaimed_levels: set[str] = set()  # those of the categories that have no column
    for name, own_levels in levels.items():
        if name not in layout.conditions:
            unclaimed_levels.update(map(str, own_levels))
    numeric_titles = table.numeric_columns()

    remarks = []
    for column, title in enumerate(table.header):
        texts = {str(cells[column]) for _, cells in table.rows} - {""}
        if column in used or not texts:
            continue
        is_numeric = title in numeric_titles
        if is_numeric and table.is_row_number(title):
            continue
        if is_numeric or texts & unclaimed_levels:
            raise InputError(f"{table.source}: {unknown('column', title, layout.names)} Rename it, or remove it.")
        remarks.append(title or f"column {column + 1}")
    if remarks:
        table.notes.append(catalogue.REMARKS_LEFT_OUT(source=table.source, listed=", ".join(remarks)))


def _check_units(table: Table, layout: _Layout, study: Study) -> None:
    """Refuse a column whose title gives another unit than the study's. A noise must be in its output's unit."""
    units = study.inputs.units | study.units
    table.compare_units({name: units.get(name, "") for name in [*layout.conditions, *layout.measured]})
    for name, title in _noise_columns(layout.noises).items():
        unit = units.get(name) or table.unit(name, layout.names)
        table.compare_units({title: unit})
        require(
            table.unit(title, layout.names) != "%" or unit == "%",
            f"{table.source}: column {title} is in %, but noise is a deviation in the unit of {name}. Convert it.",
        )
    for note in table.notes:
        if note.code == "unit_differs":
            raise InputError(note.replace("Nothing was converted", "Convert it"))


def _experiment_of_each_row(table: Table, layout: _Layout) -> list[_Experiment]:
    """Return the experiment to which each row of the table belongs."""
    if layout.conditions:
        conditions = table.numbers(layout.conditions)
    else:
        conditions = np.zeros((len(table.rows), 0))
    experiments = []
    for values, (number, cells) in zip(conditions.tolist(), table.rows):
        if layout.label_column is not None:
            label = cells[layout.label_column]
        elif layout.axes:  # the rows under the same conditions are one curve
            label = None
        else:  # each row is an experiment of its own
            label = number
        experiments.append(_Experiment(tuple(values), label))
    return experiments


def _row_positions(
    table: Table, value_column: int, axis_column: int, name: str, study: Study, settled: bool
) -> dict[int, float]:
    """Return the position on the long curve ``name`` of each row that has a value, by the row's number in the file."""
    rows = [(number, cells) for number, cells in table.rows if cells[value_column] != ""]
    if not rows:
        return {}
    axis = table.axis(axis_column, rows)
    title = table.header[axis_column]
    spec = study.outputs.specs[name]
    calendar = study.outputs.calendars.get(name)  # which dates the curve's positions stand for, if that is known
    with located(f"{table.source}, column '{title}'"):
        if calendar and not axis.dated:
            axis = _numbers_as_dates(axis, title, calendar, dates_are_stated="dates" in spec)
        positions = axis.values
        if axis.dated and calendar:
            if axis.origin is None:
                written = [cells[axis_column] for _, cells in rows]
                raise ambiguous_dates(written[0], written[-1])
            positions = calendar.positions(axis.origin + axis.values)
        elif axis.dated and settled and spec.get("dates") != OWN_DATES:
            raise InputError(
                f"the measurements have dates, but it is not known which dates the positions of {name} stand for. Say "
                'so in its entry under [outputs], as with dates = "days since 2024-01-31".'
            )
    return {number: position for (number, _), position in zip(rows, positions.tolist())}


def _numbers_as_dates(axis: Positions, title: str, calendar: Calendar, dates_are_stated: bool) -> Positions:
    """Return a numeric axis as dates if it holds some, as 20240131 or as a spreadsheet's days; or else unchanged.

    Numbers that look like a spreadsheet's days, under a title that does not say "date", are refused as unclear. They
    pass for plain positions if the study states what the curve's positions are.
    """
    axis = compact_dates(axis.values) or axis
    if axis.dated or not _are_day_numbers(axis.values, calendar):
        return axis
    if _DATE_TITLE.match(title):
        seconds = np.round((axis.values - _SPREADSHEET_DAY_OF_1970) * SECONDS_A_DAY)
        return Positions(seconds - seconds[0], dated=True, origin=seconds[0])
    require(
        dates_are_stated,
        f"{axis.values[0]:g} looks like a spreadsheet's number for a day. Format the column as dates, and "
        "save it again.",
    )
    return axis


def _are_day_numbers(positions: Array, calendar: Calendar) -> bool:
    """Return whether the positions are within ten years of the curve's start, if read as a spreadsheet's days.

    A spreadsheet that loses a date's format writes its count of days, which could pass for seconds.
    """
    first_day = calendar.origin / SECONDS_A_DAY + _SPREADSHEET_DAY_OF_1970
    return first_day > _DAYS_IN_TEN_YEARS and bool(np.all(np.abs(positions - first_day) < _DAYS_IN_TEN_YEARS))


def _readings(table: Table, layout: _Layout, output: int, row_positions: dict[int, float]) -> list[_Reading]:
    """Return the readings of one measured output. ``row_positions`` is empty unless it is a long curve."""
    name = layout.measured[output]
    if _is_wide(table, name):
        columns, positions = table.curve_columns(name)
        column_positions = dict(zip(columns, positions.tolist()))
    else:
        column_positions = {table.index(name, layout.names): None}
    noise = _stated_noise(layout.noises[name])
    noise_title = _noise_column(layout.noises[name])
    noise_column = None
    if noise_title is not None:
        noise_column = table.index(noise_title, layout.names)

    readings = []
    for index, row in enumerate(table.rows):
        number, cells = row
        for column, position in column_positions.items():
            if cells[column] == "":  # it was not measured
                continue
            value, side = table.censored(row, column)
            if noise_column is not None:
                noise = NoiseParts(table.number(row, noise_column), relative=0.0)
            site = _Site(output, row_positions.get(number, position))
            readings.append(_Reading(index, site, value, side, noise))
    return readings


def _stated_noise(noise: Noise) -> NoiseParts:
    """Return the parts of a noise that is a number or a percentage. Any other has NaN as its constant part."""
    if isinstance(noise, str):
        return percentage(noise) or NoiseParts(np.nan, relative=0.0)
    return NoiseParts(noise or np.nan, relative=0.0)


def _as_evidence(readings: list[_Reading], row_experiments: list[_Experiment], layout: _Layout) -> Evidence:
    """Number the experiments as they first appear, and the sites by output and position; and sort the readings so.

    With that one order, sorting a curve's rows in the file gives the same evidence, and costs no new calibration.
    """
    experiments = list(dict.fromkeys(row_experiments))
    experiment_index = {experiment: k for k, experiment in enumerate(experiments)}
    experiment_of_row = [experiment_index[experiment] for experiment in row_experiments]

    sites = list(dict.fromkeys(reading.site for reading in readings))
    sites.sort(key=lambda site: (site.output, site.position or 0.0))
    site_index = {site: k for k, site in enumerate(sites)}

    readings = sorted(readings, key=lambda reading: (experiment_of_row[reading.row], site_index[reading.site]))
    conditions = {}
    for k, name in enumerate(layout.conditions):
        conditions[name] = np.array([experiment.conditions[k] for experiment in experiments])
    labels = []
    if layout.label_column is not None:
        labels = [str(experiment.label).removesuffix(".0") for experiment in experiments]
    return Evidence(
        values=np.array([reading.value for reading in readings]),
        experiment=np.array([experiment_of_row[reading.row] for reading in readings]),
        site=np.array([site_index[reading.site] for reading in readings]),
        side=np.array([reading.side for reading in readings]),
        noise=np.array([reading.noise.constant for reading in readings]),
        relative=np.array([reading.noise.relative for reading in readings]),
        site_output=np.array([site.output for site in sites]),
        site_position=np.array([site.position for site in sites], float),  # None becomes NaN
        names=layout.measured,
        conditions=conditions,
        labels=labels,
    )
