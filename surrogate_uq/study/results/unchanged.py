"""Knowing that a folder's results are those of the study as it stands, so that they need not be computed again.

The run store keeps the last summary, with a digest of all that it followed from and of each file that was written.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...core.codec import encode
from ...core.results import jsonable
from ...simulators.outcome import digest, file_digest
from ...simulators.run_table import RunTable
from ..context import Context
from .result import StudyResult, versions

_NOTE = "summary"  # its key among the store's notes


class Unchanged(Exception):
    """Ends a study whose results are already in its folder, and carries the summary that was given for them."""

    def __init__(self, sentences: list[str], warnings: list[str], folder: Path) -> None:
        self.sentences = sentences
        self.warnings = warnings
        self.folder = folder


def evidence_of(context: Context, notes: Sequence[str], paid: Any) -> str:
    """Return a digest of all that the results follow from. ``paid`` holds the results of analyses that bought runs."""
    study = context.study
    tables = [context.runs(), *(level.table for level in context.levels)]
    arrays = [_array_digests(table) for table in tables]
    positions = [digest(encode(grid.positions)) for grid in study.outputs.grids.values()]
    measured = [values for _, _, values in study.learnt.sources.values()]
    reasons = [(run.number, run.stage, run.reason) for run in context.all_runs]
    laws = [study.inputs.stored(), measured, context.calibration, context.optimum]
    return digest(jsonable([versions(), study.text, study.title, laws, arrays, positions, reasons, notes, paid]))


def _array_digests(table: RunTable) -> list[str]:
    """Return a digest of each array in a table of runs."""
    arrays = [table.X, table.ok, *table.outputs.values(), *table.gradients.values()]
    return [digest(encode(np.ascontiguousarray(array))) for array in arrays]


def _file_digests(folder: Path) -> dict[str, str]:
    """Return a digest of each file of results, by its path within the folder."""
    written = [folder / "results.json", folder / "report.html"]
    for pattern in ("surrogates/*", "fields/*", "posterior.csv"):
        written += folder.glob(pattern)
    return {str(path.relative_to(folder)): file_digest(path) for path in written if path.is_file()}


def remember(context: Context, evidence: str, result: StudyResult) -> None:
    """Keep the summary of results that have just been written. ``evidence`` comes from ``evidence_of``."""
    summary = {
        "evidence": evidence,
        "sentences": result.sentences(),
        "warnings": list(map(str, result.warnings)),
        "files": _file_digests(result.folder),
    }
    context.campaign.store.set_note(_NOTE, summary)


def earlier_summary(context: Context, evidence: str) -> Unchanged | None:
    """Return the summary that was kept, or None if the evidence or a file of results has changed since."""
    store = context.campaign.store
    kept = store.note(_NOTE)
    if kept and kept["evidence"] == evidence and kept["files"] == _file_digests(store.folder):
        return Unchanged(kept["sentences"], kept["warnings"], store.folder)
    return None
