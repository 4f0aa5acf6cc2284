"""Warnings about how a campaign's runs were made and read."""

import re
from collections.abc import Collection
from contextlib import suppress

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

_NOTABLE_CUT = 0.002  # of a curve's range
_KILLED = re.compile(r"exit status (137|143)|the Python process died with status -(9|15)$")
_MOST_MEASURED = 200  # curves, the last ones


def coarse_grid_notes(name: str, grid: Grid, curves: list[Curve]) -> list[Note]:
    """Measured again, since the runs that chose the grid may have been few, or unlike the later ones."""
    recent = curves[-_MOST_MEASURED:]
    if any(not np.array_equal(curve.positions, grid.positions) for curve in recent):
        grid = max(grid, grid.measured(recent), key=lambda grid: grid.error)
    return [] if grid.fine else [catalogue.COARSE_GRID(name=name, count=len(grid.positions), percent=100 * grid.error)]


def _listed(numbers: list[int]) -> str:
    return f"run {', '.join(map(str, numbers[:8]))}{'...' * (len(numbers) > 8)}"


def grid_notes(campaign: Campaign, on_own_steps: Collection[str]) -> list[Note]:
    """``on_own_steps`` are the curves whose surrogates did not learn them from the grid."""
    notes = []
    for name, grid in campaign.outputs.grids.items():
        curves = {run.number: campaign.outputs.raw(run.readings)[name] for run in campaign.runs if run.executed}
        curves = {number: curve for number, curve in curves.items() if isinstance(curve, Curve)}
        if isinstance(grid, FieldGrid):
            notes += interpolation_notes(name, grid, list(curves.values()))
        elif curves:
            notes += ends_notes(campaign, name, curves)
            notes += (
                [] if grid.indexed or name in on_own_steps else coarse_grid_notes(name, grid, list(curves.values()))
            )
    return notes


def ends_notes(campaign: Campaign, name: str, curves: dict[int, Curve]) -> list[Note]:
    """``curves`` are by their runs' numbers."""
    outputs, notes = campaign.outputs, []
    spec, grid, ends = outputs.specs[name], outputs.grids[name], outputs.ends[name]
    short = [number for number, curve in curves.items() if ends.fault(curve)]
    if short and name not in outputs.optional:
        cure = f" If such runs are good, as when the solver stops at an event, give {name} the key own_end = true."
        fault, cure = ends.fault(curves[short[0]]), "" if "own_end" in spec else cure
        notes.append(
            catalogue.CURVES_LEFT_OUT(count=len(short), listed=_listed(short), name=name, fault=fault, cure=cure)
        )
    last = [curve.positions[-1] for curve in curves.values()]
    end = grid.positions[-1]
    if ends.own and outputs.stated_own_end(name) is None:
        notes.append(catalogue.OWN_ENDS(name=name, first=min(last), last=max(last)))
    # An overshoot is no part of the curve; and with own ends, the share still going at the grid's end is shown.
    ignored = ends.final < np.inf or grid.own_end
    if (
        "grid" not in spec
        and not grid.indexed
        and not ignored
        and max(last) > end + _NOTABLE_CUT * np.ptp(grid.positions)
    ):
        notes.append(catalogue.CURVES_CUT(name=name, end=end, last=max(last)))
    return notes


def interpolation_notes(name: str, grid: FieldGrid, fields: list[Curve]) -> list[Note]:
    error = grid.transfer_error(fields)
    if error is None:
        return []
    outside = ""
    if error.outside:
        outside = f" Up to {percent(error.outside)} of the places lie outside a run's mesh, and take the nearest value."
    size, change = len(grid.positions), percent(error.relative)
    return [catalogue.MESH_INTERPOLATED(count=error.count, name=name, size=size, change=change, outside=outside)]


def censoring_notes(campaign: Campaign, name: str) -> list[Note]:
    """A warning if a curve never crosses in some runs, so that this output of theirs is only a lower bound."""
    outputs = campaign.outputs
    if name not in outputs.crossings:
        return []
    source, how = outputs.crossings[name]
    curves = {run.number: run.outputs[source] for run in campaign.runs if source in run.outputs}
    never = [number for number, curve in curves.items() if how.of(outputs.without_overshoot(source, curve)) is None]
    if not never:
        return []
    listed = _listed(never)
    return [
        catalogue.CENSORED_OUTPUT(count=len(never), total=len(curves), source=source, level=how.level, listed=listed)
    ]


def mixed_start_notes(outputs: Outputs, runs: RunTable, name: str) -> list[Note]:
    """A warning if ``crosses`` times a fall in some runs and a rise in others."""
    source, how = outputs.crossings.get(name, ("", None))
    if how is None or how.direction or source not in outputs.grids:
        return []
    starts = np.array([curve.values[0] for curve in runs.curves(source, outputs.grids[source]) if curve])
    above = int(np.sum(starts > how.level))
    below = int(np.sum(starts < how.level))
    if not (above and below):
        return []
    return [catalogue.MIXED_STARTS(source=source, level=how.level, above=above, below=below)]


def reading_notes(campaign: Campaign) -> list[Note]:
    """What was left out of the solver's tables, in the first run where it happened; and units that differ."""
    notes: dict[tuple[str, str], Note] = {}
    for name, reader in campaign.outputs.readers.items():
        expected = campaign.outputs.specs[name].get("unit", "")
        for run in campaign.runs:
            unit, found = reader.remarks(run.readings)
            if unit and expected and not same_unit(unit, expected):
                found.append(catalogue.UNIT_DIFFERS_IN_FILE(unit=unit, expected=expected))
            for note in found:
                notes.setdefault((name, note.code), note.about(f"Output {name}, as in run {run.number}"))
    found = [*notes.values(), *no_data_notes(campaign)]
    if numbers := campaign.not_read_again:
        found.append(catalogue.NOT_READ_AGAIN(count=len(numbers), listed=_listed(numbers)))
    return found


def no_data_notes(campaign: Campaign) -> list[Note]:
    """For the curves of good runs that had gaps."""
    outputs = campaign.outputs
    found: dict[str, dict[int, Array]] = {}
    for run in campaign.runs:
        given = outputs.as_given(run.readings) if run.status == "ok" else {}
        for name, curve in given.items():
            if isinstance(curve, Curve) and (gaps := are_no_data(curve.values, outputs.no_data[name])).any():
                found.setdefault(name, {})[run.number] = curve.values[gaps]
    notes = []
    for name, by_run in found.items():
        codes = codes_in_words(np.concatenate(list(by_run.values())))
        notes.append(
            catalogue.NO_DATA_IN_CURVES(count=len(by_run), name=name, codes=codes, listed=_listed(list(by_run)))
        )
    return notes


def killed_notes(campaign: Campaign) -> list[Note]:
    """Earlier releases stored a solver that was killed from outside as a failed run."""
    killed = [run.number for run in campaign.runs if run.status == "failed" and _KILLED.match(run.reason)]
    return [catalogue.KILLED_RUNS(count=len(killed), listed=_listed(killed))] if killed else []


def doubtful_patterns(campaign: Campaign) -> list[Note]:
    """Warnings for the patterns that find several numbers in the first good run, with no word on which is meant."""
    folder = next((campaign.place(run).folder for run in campaign.runs if run.status == "ok"), None)
    notes = []
    for name, reader in campaign.outputs.readers.items():
        if folder is not None and reader.kind == "regex" and "match" not in reader.spec:
            with suppress(RunFailure):
                if (count := len({match[match.re.groups] for match in reader.matches(folder)})) > 1:
                    notes.append(catalogue.AMBIGUOUS_PATTERN(name=name, count=count))
    return notes


def overlong_notes(campaign: Campaign) -> list[Note]:
    """A warning if runs made by release 1.0.0 were given numbers that a Fortran-era solver would misread."""
    if not isinstance(campaign.code, ExternalCode):
        return []
    old = (run for run in campaign.runs if run.status != "pending" and not run.actual and run.seconds)
    found = [(run.number, fields[0]) for run in old if (fields := campaign.code.overlong_fields(run.point))]
    return [
        catalogue.OVERLONG_NUMBERS_IN_OLD_RUNS(count=len(found), number=number, field=field)
        for number, field in found[:1]
    ]


def gradient_notes(campaign: Campaign) -> list[Note]:
    notes = []
    for name in campaign.outputs.gradients:
        found = (
            (run, *item)
            for run in campaign.runs
            if run.status == "ok"
            for item in campaign.outputs.derivatives(name, run.readings).items()
        )
        if missing := [(run, x, why) for run, x, why in found if not isinstance(why, float)]:
            run, x, why = missing[0]
            notes.append(catalogue.GRADIENTS_MISSING(count=len(missing), name=name, number=run.number, x=x, why=why))
    return notes
