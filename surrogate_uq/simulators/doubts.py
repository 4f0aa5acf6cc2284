"""Warnings about how a campaign's runs were made and read."""

from contextlib import suppress

import numpy as np

from ..core.notes import Note
from .campaign import Campaign
from .coupling.command import ExternalCode
from .curves import Curve, Grid
from .outcome import RunFailure

_NOTABLE_CUT = 0.002  # of a curve's range
_MOST_MEASURED = 200  # curves, the last ones


def coarse_grid_notes(name: str, grid: Grid, curves: list[Curve]) -> list[Note]:
    """Measured again, since the runs that chose the grid may have been few, or unlike the later ones."""
    recent = curves[-_MOST_MEASURED:]
    if any(not np.array_equal(curve.positions, grid.positions) for curve in recent):
        grid = max(grid, grid.measured(recent), key=lambda grid: grid.error)
    text = (
        f"Putting {name} on {len(grid.positions)} common positions changes it by {100 * grid.error:.0f} % of the "
        "spread between runs. Give it a finer grid."
    )
    return [] if grid.fine else [Note("coarse_grid", text)]


def grid_notes(campaign: Campaign) -> list[Note]:
    notes = []
    for name, grid in campaign.outputs.grids.items():
        curves = {run.number: campaign.outputs.raw(run.readings)[name] for run in campaign.runs if run.executed}
        curves = {number: curve for number, curve in curves.items() if isinstance(curve, Curve)}
        if odd := [number for number, curve in curves.items() if grid.misfit(curve)]:
            notes.append(
                Note(
                    "curves_left_out",
                    f"{len(odd)} run(s) count as failed (run {', '.join(map(str, odd[:8]))}). In the first, for "
                    f"{name}, {grid.misfit(curves[odd[0]])}. Nothing is extrapolated.",
                )
            )
        notes += coarse_grid_notes(name, grid, list(curves.values()))
        ends = [curve.positions[-1] for curve in curves.values()]
        if (
            "grid" not in campaign.outputs.specs[name]
            and not grid.indexed
            and max(ends, default=-np.inf) > grid.positions[-1] + _NOTABLE_CUT * np.ptp(grid.positions)
        ):
            notes.append(
                Note(
                    "curves_cut",
                    f"{name} is analysed up to {grid.positions[-1]:.6g}, which the complete runs all reach; some "
                    f"go on to {max(ends):.6g}. Numbers derived from it use each whole curve.",
                )
            )
    return notes


def doubtful_patterns(campaign: Campaign) -> list[Note]:
    """Warnings for the patterns that find several numbers in the first good run, with no word on which is meant."""
    folder = next((campaign.place(run).folder for run in campaign.runs if run.status == "ok"), None)
    notes = []
    for name, reader in campaign.outputs.readers.items():
        if folder is not None and reader.kind == "regex" and "match" not in reader.spec:
            with suppress(RunFailure):
                if (count := len({match[match.re.groups] for match in reader.matches(folder)})) > 1:
                    notes.append(
                        Note(
                            "ambiguous_pattern",
                            f"The pattern of {name} finds {count} different values; the last is used. "
                            'Confirm with match = "last" or "first".',
                        )
                    )
    return notes


def overlong_notes(campaign: Campaign) -> list[Note]:
    """A warning if runs made by release 1.0.0 were given numbers that a Fortran-era solver would misread."""
    if not isinstance(campaign.code, ExternalCode):
        return []
    old = (run for run in campaign.runs if run.status != "pending" and not run.actual and run.seconds)
    found = [(run.number, fields[0]) for run in old if (fields := campaign.code.overlong_fields(run.point))]
    return [
        Note(
            "overlong_numbers",
            f"{len(found)} run(s) made by release 1.0.0 were given numbers of over 20 characters, such as run "
            f"{number} ({field}). CalculiX, Abaqus and others read only 20 and lose the exponent. If your solver "
            "does, those runs and every figure here are wrong: run the study in another results folder.",
        )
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
            notes.append(
                Note(
                    "gradients_missing",
                    f"{len(missing)} derivative(s) of {name} could not be read, and are done without. In run "
                    f"{run.number}, for {x}: {why}.",
                )
            )
    return notes
