"""Asking the user for runs: writing the table of wanted points, with empty columns for their results."""

from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from ...core.files import write_atomically
from ...simulators.campaign import Campaign
from ...simulators.curves.curve import Curve, values_at
from ...simulators.outcome import file_digest
from ...simulators.store.database import Run
from ...tables.writing import csv_text
from ..file.run_tables import free_name
from ..file.runs_csv import curve_titles
from ..file.study import Study
from .layout import WANTED, Layout

_WRITTEN = "wanted file"  # the store's note of the digest of the table as it was written
Titles = dict[str, float | None]  # an output's columns, each with its position if the output is a curve


def ask(study: Study, campaign: Campaign) -> str:
    """Write the table of the runs that the campaign is waiting for, and return a message on what to do with it."""
    store = campaign.store
    layout = Layout.of(study)
    layout.save(store)
    wanted = set(store.note("wanted"))
    runs = [run for run in campaign.runs if run.number in wanted]

    path = store.folder / WANTED
    message = f"{len(runs)} runs are wanted ({runs[0].stage}), listed in {path}."
    if path.exists() and file_digest(path) != store.note(_WRITTEN):  # it may hold results that are not taken in yet
        backup = _move_aside(path)
        message += f" Your edited copy was kept as {backup.name}."
    titles = {name: _titles(study, name) for name in layout.outputs}
    write_atomically(path, _wanted_csv(runs, layout, titles))
    store.set_note(_WRITTEN, file_digest(path))

    message += (
        f"\nFill in {', '.join(layout.outputs)} (write 'failed' for a crash), give the table to 'surrogate-uq tell', "
        "then run the study again."
    )
    for name in layout.outputs:
        if not titles[name]:
            message += f" For the curve {name}, add a column for each position, titled like {name}@0.5."
    return message


def _move_aside(path: Path) -> Path:
    """Rename the user's edited table to the first free name of a numbered series, and return its new path."""
    candidates = (path.with_name(f"wanted-edited-{k}.csv") for k in count(1))
    backup = next(candidate for candidate in candidates if not candidate.exists())
    path.rename(backup)
    return backup


def _titles(study: Study, output: str) -> Titles:
    """Return the columns to fill in for an output. A curve has none until its positions are known."""
    outputs = study.outputs
    if not outputs.is_curve(output):
        return {output: None}
    if output in outputs.grids:
        positions = outputs.grids[output].positions
    elif isinstance(outputs.specs[output].get("grid"), list):
        positions = outputs.specs[output]["grid"]
    else:
        return {}
    return dict(zip(curve_titles(output, np.array(positions, float)), positions))


def _wanted_csv(runs: list[Run], layout: Layout, titles: dict[str, Titles]) -> str:
    """Return the CSV text of the wanted runs: each one's number, its inputs, and cells for its outputs."""
    header = [free_name("run", layout.names), *layout.inputs]
    for name in layout.outputs:
        header.extend(titles[name])
    rows = []
    for run in runs:
        row = [run.number, *map(run.point.get, layout.inputs)]
        for name in layout.outputs:
            row += _known_cells(run, name, titles[name])
        rows.append(row)
    return csv_text(header, rows)


def _known_cells(run: Run, output: str, titles: Titles) -> list[Any]:
    """Return a run's cells for an output. They are empty unless the run is wanted only for another, new output."""
    value = run.readings.get(output)
    if isinstance(value, Curve):
        return values_at(value, np.array(list(titles.values()), float)).tolist()
    if isinstance(value, float):
        return [value] * len(titles)
    return [None] * len(titles)
