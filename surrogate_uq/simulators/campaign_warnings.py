"""Warnings about how a campaign's runs were made and read."""

import re
from collections.abc import Collection

import numpy as np

from ..core import catalogue
from ..core.no_data import are_no_data, codes_in_words
from ..core.notes import Note
from ..core.numeric import Array
from ..core.results import percent
from ..tables.units import same_unit
from .campaign import Campaign
from .coupling.command import ExternalCode
from .curves.curve import Curve
from .curves.grid import Grid
from .meshes.reference import FieldGrid
from .outcome import RunFailure
from .outputs.definitions import Outputs
from .run_table import RunTable

_NOTABLE_CUT = 0.002  # of a grid's range: a curve that goes further beyond its end is worth a warning
# The reasons of runs that SIGKILL or SIGTERM ended.
_KILLED = re.compile(r"exit status (137|143)|the Python process died with status -(9|15)$")
_MOST_MEASURED = 200  # curves, the last ones


def _listed(numbers: list[int]) -> str:
    """Return the first few of some runs' numbers, as a message gives them."""
    text = "run " + ", ".join(map(str, numbers[:8]))
    if len(numbers) > 8:
        text += "..."
    return text


def grid_notes(campaign: Campaign, on_own_steps: Collection[str]) -> list[Note]:
    """Return warnings about what was lost when each curve or field was put on its grid.

    ``on_own_steps`` names the curves whose surrogates learnt them from each run's own steps, and not from the grid.
    """
    notes = []
    for name, grid in campaign.outputs.grids.items():
        by_run = _curves_by_run(campaign, name)
        curves = list(by_run.values())
        if isinstance(grid, FieldGrid):
            notes += interpolation_notes(name, grid, curves)
        elif curves:
            notes += _cut_short_notes(campaign.outputs, name, by_run)
            notes += _range_notes(campaign.outputs, name, curves)
            if not grid.indexed and name not in on_own_steps:
                notes += coarse_grid_notes(name, grid, curves)
    return notes


def _curves_by_run(campaign: Campaign, name: str) -> dict[int, Curve]:
    """Return an output's curves by the numbers of their runs, including those that were cut short."""
    curves = {}
    for run in campaign.runs:
        if run.executed:
            value = campaign.outputs.raw(run.readings)[name]
            if isinstance(value, Curve):
                curves[run.number] = value
    return curves


def _cut_short_notes(outputs: Outputs, name: str, by_run: dict[int, Curve]) -> list[Note]:
    """Return a warning if some runs failed because this curve of theirs stops early."""
    ends = outputs.ends[name]
    short = [number for number, curve in by_run.items() if ends.fault(curve)]
    if not short or name in outputs.optional:
        return []
    fault = ends.fault(by_run[short[0]])
    cure = ""
    if "own_end" not in outputs.specs[name]:
        cure = f" If such runs are good, as when the solver stops at an event, give {name} the key own_end = true."
    return [catalogue.CURVES_LEFT_OUT(count=len(short), listed=_listed(short), name=name, fault=fault, cure=cure)]


def _range_notes(outputs: Outputs, name: str, curves: list[Curve]) -> list[Note]:
    """Return warnings if the curves were found to have their own ends, or if some go on beyond their grid."""
    grid = outputs.grids[name]
    ends = outputs.ends[name]
    last_positions = [curve.positions[-1] for curve in curves]
    notes = []
    if ends.own and outputs.stated_own_end(name) is None:
        notes.append(catalogue.OWN_ENDS(name=name, first=min(last_positions), last=max(last_positions)))

    if "grid" in outputs.specs[name] or grid.indexed:  # the range is the user's choice, or is a count
        return notes
    # An overshoot is no part of the curve; and with own ends, the share still going at the grid's end is shown.
    if ends.final < np.inf or grid.own_end:
        return notes
    end = grid.positions[-1]
    if max(last_positions) > end + _NOTABLE_CUT * np.ptp(grid.positions):
        notes.append(catalogue.CURVES_CUT(name=name, end=end, last=max(last_positions)))
    return notes


def coarse_grid_notes(name: str, grid: Grid, curves: list[Curve]) -> list[Note]:
    """Return a warning if a grid loses detail of the curves.

    Its error is measured again on the latest of them, since the runs that chose it may have been few, or unlike these.
    """
    recent = curves[-_MOST_MEASURED:]
    if any(not np.array_equal(curve.positions, grid.positions) for curve in recent):
        measured = grid.measured(recent)
        if measured.error > grid.error:
            grid = measured
    if grid.fine:
        return []
    return [catalogue.COARSE_GRID(name=name, count=len(grid.positions), percent=100 * grid.error)]


def interpolation_notes(name: str, grid: FieldGrid, fields: list[Curve]) -> list[Note]:
    """Return a warning if some runs' fields had to be interpolated to the common mesh, with what that changed."""
    error = grid.transfer_error(fields)
    if error is None:
        return []
    outside = ""
    if error.outside:
        outside = f" Up to {percent(error.outside)} of the places lie outside a run's mesh, and take the nearest value."
    size = len(grid.positions)
    change = percent(error.relative)
    return [catalogue.MESH_INTERPOLATED(count=error.count, name=name, size=size, change=change, outside=outside)]


def censoring_notes(campaign: Campaign, name: str) -> list[Note]:
    """Return a warning if a curve never crosses in some runs, so that this output of theirs is only a lower bound."""
    outputs = campaign.outputs
    if name not in outputs.crossings:
        return []
    source, crossing = outputs.crossings[name]
    runs = [run for run in campaign.runs if source in run.outputs]
    never = []
    for run in runs:
        curve = outputs.without_overshoot(source, run.outputs[source])
        if crossing.of(curve) is None:
            never.append(run.number)
    if not never:
        return []
    listed = _listed(never)
    return [
        catalogue.CENSORED_OUTPUT(count=len(never), total=len(runs), source=source, level=crossing.level, listed=listed)
    ]


def mixed_start_notes(outputs: Outputs, runs: RunTable, name: str) -> list[Note]:
    """Return a warning if an output with the key ``crosses`` times a fall in some runs and a rise in others."""
    if name not in outputs.crossings:
        return []
    source, crossing = outputs.crossings[name]
    if crossing.direction or source not in outputs.grids:
        return []
    starts = np.array([curve.values[0] for curve in runs.curves(source, outputs.grids[source]) if curve])
    above = int(np.sum(starts > crossing.level))
    below = int(np.sum(starts < crossing.level))
    if not (above and below):
        return []
    return [catalogue.MIXED_STARTS(source=source, level=crossing.level, above=above, below=below)]


def reading_notes(campaign: Campaign) -> list[Note]:
    """Return warnings from reading the runs' files: rows left out, units that differ, missing data, old readings."""
    notes = []
    for name in campaign.outputs.readers:
        notes += _remark_notes(campaign, name)
    notes += _no_data_notes(campaign)
    numbers = campaign.not_read_again
    if numbers:
        notes.append(catalogue.NOT_READ_AGAIN(count=len(numbers), listed=_listed(numbers)))
    return notes


def _remark_notes(campaign: Campaign, name: str) -> list[Note]:
    """Return one warning of each kind that an output's reader gave, from the first run in which it gave one."""
    reader = campaign.outputs.readers[name]
    expected = campaign.outputs.specs[name].get("unit", "")
    by_code: dict[str, Note] = {}
    for run in campaign.runs:
        unit, notes = reader.remarks(run.readings)
        if unit and expected and not same_unit(unit, expected):
            notes.append(catalogue.UNIT_DIFFERS_IN_FILE(unit=unit, expected=expected))
        for note in notes:
            by_code.setdefault(note.code, note.about(f"Output {name}, as in run {run.number}"))
    return list(by_code.values())


def _no_data_notes(campaign: Campaign) -> list[Note]:
    """Return a warning for each curve that has gaps, that is, values that mark missing data, in some good runs."""
    outputs = campaign.outputs
    marks: dict[str, dict[int, Array]] = {}  # the values in the gaps, by output and by run
    for run in campaign.runs:
        if run.status != "ok":
            continue
        for name, curve in outputs.as_given(run.readings).items():
            if not isinstance(curve, Curve):
                continue
            gaps = are_no_data(curve.values, outputs.no_data[name])
            if gaps.any():
                marks.setdefault(name, {})[run.number] = curve.values[gaps]
    notes = []
    for name, by_run in marks.items():
        codes = codes_in_words(np.concatenate(list(by_run.values())))
        listed = _listed(list(by_run))
        notes.append(catalogue.NO_DATA_IN_CURVES(count=len(by_run), name=name, codes=codes, listed=listed))
    return notes


def killed_notes(campaign: Campaign) -> list[Note]:
    """Return a warning if runs are stored as failed though they were killed from outside, as earlier releases did."""
    killed = [run.number for run in campaign.runs if run.status == "failed" and _KILLED.match(run.reason)]
    if not killed:
        return []
    return [catalogue.KILLED_RUNS(count=len(killed), listed=_listed(killed))]


def ambiguous_pattern_notes(campaign: Campaign) -> list[Note]:
    """Return a warning for each regex that finds several numbers in the first good run, with no word on which."""
    first_good = next((run for run in campaign.runs if run.status == "ok"), None)
    if first_good is None:
        return []
    folder = campaign.place(first_good).folder
    notes = []
    for name, reader in campaign.outputs.readers.items():
        if reader.kind != "regex" or "match" in reader.spec:
            continue
        try:
            matches = reader.matches(folder)
        except RunFailure:  # its file is gone, or the output is optional
            continue
        distinct = {match[match.re.groups] for match in matches}
        if len(distinct) > 1:
            notes.append(catalogue.AMBIGUOUS_PATTERN(name=name, count=len(distinct)))
    return notes


def overlong_notes(campaign: Campaign) -> list[Note]:
    """Return a warning if runs made by release 1.0.0 were given numbers that a Fortran-era solver would misread."""
    if not isinstance(campaign.code, ExternalCode):
        return []
    first_fields = {}  # by run
    for run in campaign.runs:
        is_old = run.status != "pending" and run.seconds and not run.actual  # later releases record what was written
        if is_old:
            fields = campaign.code.overlong_fields(run.point)
            if fields:
                first_fields[run.number] = fields[0]
    if not first_fields:
        return []
    number = min(first_fields)
    return [catalogue.OVERLONG_NUMBERS_IN_OLD_RUNS(count=len(first_fields), number=number, field=first_fields[number])]


def gradient_notes(campaign: Campaign) -> list[Note]:
    """Return a warning for each output whose derivatives are missing from some good runs."""
    good = [run for run in campaign.runs if run.status == "ok"]
    notes = []
    for name in campaign.outputs.gradients:
        missing = []
        for run in good:
            for input_name, value in campaign.outputs.derivatives(name, run.readings).items():
                if not isinstance(value, float):  # then it is the reason why there is none
                    missing.append((run.number, input_name, value))
        if missing:
            number, input_name, why = missing[0]
            notes.append(
                catalogue.GRADIENTS_MISSING(count=len(missing), name=name, number=number, x=input_name, why=why)
            )
    return notes
