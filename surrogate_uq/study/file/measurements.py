"""Reading the measurements that a study is calibrated on."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...analyses.calibration.evidence import Evidence
from ...analyses.calibration.measurements import percentage
from ...core import catalogue
from ...core.errors import InputError, located, require, require_choice, unknown
from ...core.notes import Note, has_code
from ...core.numeric import Array
from ...inputs.columns import Levels
from ...simulators.outputs.definitions import OWN_DATES
from ...tables.dates import SECONDS_A_DAY, Calendar, Positions, ambiguous_dates, compact_dates
from ...tables.reading import open_table
from ...tables.table import Dialect, Table
from .run_tables import free_name
from .study import Study

Noise = float | str | None  # a deviation, a percentage, the column that holds one, or unknown
_SPREADSHEET_DAY_OF_1970 = 25569
_DATE_TITLE = re.compile("date|datum|fecha", re.IGNORECASE)
_DAYS_IN_TEN_YEARS = 3653


class _Reading(NamedTuple):
    row: int
    position: float | None
    value: float
    side: int
    noise: float
    relative: float


def _column_of(noise: Noise) -> str | None:
    return noise if isinstance(noise, str) and not percentage(noise) else None


def read_evidence(
    path: Path,
    dialect: Dialect,
    study: Study,
    noise: Noise | Mapping[str, Noise],
    no_data: Sequence[float] | None,
    settled: bool,
) -> tuple[Evidence, list[Note]]:
    """A row is an experiment. With a curve's axis among the columns, the rows under the same conditions are one.

    Dates can be placed on a curve only once a run has shown its own; ``settled`` says that one has.
    """
    inputs, outputs = study.inputs, study.outputs
    names, axes = (
        [*inputs.names, *outputs.names],
        {name: outputs.axis_name(name) for name in outputs.names},
    )
    table = open_table(path, [*names, *set(axes.values())], dialect, inputs.columns.levels)
    measured = [name for name in outputs.names if table.curve_columns(name)[0] or table.find(name, names) is not None]
    require(
        measured,
        f"{table.source} has no column named as an output ({', '.join(outputs.names)}).",
    )
    for name in noise if isinstance(noise, Mapping) else ():
        require_choice("measured output", name, measured)
    noises = {name: noise.get(name) if isinstance(noise, Mapping) else noise for name in measured}
    for title in filter(None, map(_column_of, noises.values())):
        require(
            table.find(title, names) is not None,
            f'{table.source}: {unknown("column", title, table.header)} noise is a number, a column, or such as "5%".',
        )
    settings = [name for name in inputs.names if table.find(name, names) is not None]
    long = [
        name
        for name in measured
        if not table.curve_columns(name)[0]
        and (outputs.is_curve(name) or (axes[name] not in names and table.find(axes[name], names) is not None))
    ]
    label = table.find(free_name("experiment", names), names)
    used = {
        label,
        *(
            table.index(name, names)
            for name in (*settings, *(axes[name] for name in long), *filter(None, map(_column_of, noises.values())))
        ),
    }
    used |= {k for name in measured for k in table.curve_columns(name)[0] or [table.index(name, names)]}
    _check_unused(table, used, names, {n: own for n, own in inputs.columns.levels.items() if n not in settings})
    units = inputs.units | study.units
    table.compare_units({name: units.get(name, "") for name in (*settings, *measured)})
    for name in measured:
        if column := _column_of(noises[name]):
            unit = units.get(name) or table.unit(name, names)
            table.compare_units({column: unit})
            require(
                table.unit(column, names) != "%" or unit == "%",
                f"{table.source}: column {column} is in %, but noise is a deviation in the unit of {name}. Convert it.",
            )
    if has_code(table.notes, "unit_differs"):
        raise InputError(
            next(note for note in table.notes if note.code == "unit_differs").replace(
                "Nothing was converted", "Convert it"
            )
        )
    conditions = table.numbers(settings) if settings else np.zeros((len(table.rows), 0))
    keys = [
        (*x, row[1][label] if label is not None else None if long else row[0])
        for x, row in zip(conditions.tolist(), table.rows)
    ]
    numbered = {key: k for k, key in enumerate(dict.fromkeys(keys))}
    sites: dict[tuple[int, float | None], int] = {}
    found: list[tuple[Any, ...]] = []
    for output, name in enumerate(measured):
        columns = table.curve_columns(name)[0] or [table.index(name, names)]
        table.without_no_data(columns, outputs.no_data[name] if no_data is None else no_data)
        on_axis = {}
        if name in long:
            on_axis = _positions(table, columns[0], table.index(axes[name], names), name, study, settled)
        for one in _observations(table, name, names, on_axis, noises[name]):
            where = sites.setdefault((output, one.position), len(sites))
            found.append((one.value, numbered[keys[one.row]], where, one.noise, one.side, one.relative))
    # In one order, so that sorting a curve's rows is no new evidence.
    places = sorted(sites, key=lambda site: (site[0], site[1] or 0.0))
    renumbered = np.argsort([sites[place] for place in places])
    found = sorted(((y, e, renumbered[site], *rest) for y, e, site, *rest in found), key=lambda row: row[1:3])
    require(found, f"{table.source} holds no measurement.")
    values, experiment, site, stds, sides, relatives = map(np.array, zip(*found))
    output_of, positions = np.array(places, float).T
    by_experiment = {name: np.array([key[k] for key in numbered]) for k, name in enumerate(settings)}
    labels = [] if label is None else [str(key[-1]).removesuffix(".0") for key in numbered]
    return Evidence(
        values,
        experiment,
        site,
        stds,
        output_of.astype(int),
        positions,
        measured,
        by_experiment,
        sides,
        relatives,
        labels=labels,
    ), table.notes


def _check_unused(table: Table, used: set[int | None], names: list[str], levels: Levels) -> None:
    """Numbers, or a category's levels, under an unknown title are a mistyped name. Other text is a remark."""
    remarks, numeric_titles = [], table.numeric_columns()
    for k, title in enumerate(table.header):
        cells = {str(row[1][k]) for row in table.rows} - {""}
        numeric = title in numeric_titles
        if k in used or not cells or (numeric and table.is_row_number(title)):
            continue
        if numeric or any(cells & set(map(str, own)) for own in levels.values()):
            raise InputError(f"{table.source}: {unknown('column', title, names)} Rename it, or remove it.")
        remarks.append(title or f"column {k + 1}")
    if remarks:
        table.notes.append(catalogue.REMARKS_LEFT_OUT(source=table.source, listed=", ".join(remarks)))


def _positions(table: Table, column: int, along: int, name: str, study: Study, settled: bool) -> dict[int, float]:
    """Where each row that has a value was measured, by the row's number, on the axis of the curve ``name``."""
    rows = [row for row in table.rows if row[1][column] != ""]
    if not rows:
        return {}
    found = table.axis(along, rows)
    calendar = study.outputs.calendars.get(name)
    with located(f"{table.source}, column '{table.header[along]}'"):
        if calendar and not found.dated:
            found = compact_dates(found.values) or found
        if calendar and not found.dated and _are_day_numbers(found.values, calendar):
            if _DATE_TITLE.match(table.header[along]):
                seconds = np.round((found.values - _SPREADSHEET_DAY_OF_1970) * SECONDS_A_DAY)
                found = Positions(seconds - seconds[0], dated=True, origin=seconds[0])
            else:
                require(
                    "dates" in study.outputs.specs[name],
                    f"{found.values[0]:g} looks like a spreadsheet's number for a day. Format the column as dates, and "
                    "save it again.",
                )
        positions = found.values
        if found.dated and calendar:
            if found.origin is None:
                raise ambiguous_dates(rows[0][1][along], rows[-1][1][along])
            positions = calendar.positions(found.origin + found.values)
        elif found.dated and settled and study.outputs.specs[name].get("dates") != OWN_DATES:
            raise InputError(
                f"the measurements have dates, but it is not known which dates the positions of {name} stand for. Say "
                'so in its entry under [outputs], as with dates = "days since 2024-01-31".'
            )
    return dict(zip((row[0] for row in rows), positions.tolist()))


def _are_day_numbers(positions: Array, calendar: Calendar) -> bool:
    """A spreadsheet that loses a date's format writes its count of days, which could pass for seconds."""
    first_day = calendar.origin / SECONDS_A_DAY + _SPREADSHEET_DAY_OF_1970
    return first_day > _DAYS_IN_TEN_YEARS and bool(np.all(np.abs(positions - first_day) < _DAYS_IN_TEN_YEARS))


def _observations(table: Table, name: str, names: list[str], on_axis: dict[int, float], noise: Noise) -> list[_Reading]:
    """An empty cell is a value that was not measured. ``on_axis`` has each row's position, if a column gives it."""
    columns, positions = table.curve_columns(name)
    places = list(zip(columns, positions.tolist())) or [(table.index(name, names), None)]
    title = _column_of(noise)
    own = None if title is None else table.index(title, names)
    stated, relative = (percentage(noise) or (np.nan, 0.0)) if isinstance(noise, str) else (noise or np.nan, 0.0)
    return [
        _Reading(
            k,
            on_axis.get(row[0], position),
            *table.censored(row, column),
            stated if own is None else table.number(row, own),
            relative,
        )
        for k, row in enumerate(table.rows)
        for column, position in places
        if row[1][column] != ""
    ]
