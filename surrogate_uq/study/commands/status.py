"""The command ``status``: how many of a folder's runs are done, failed and pending, and why those failed."""

from collections import Counter
from pathlib import Path

from ...core.errors import require
from ...core.text_tables import text_table
from ...simulators.store.database import Run, Store
from ...simulators.store.versions import current_version
from ..adaptive import STATUS
from ..results.folder import stale_notes

_STATUSES = {"done": "ok", "failed": "failed", "pending": "pending"}  # the word shown -> the word in the store
_MOST_REASONS = 20
_MOST_NUMBERS = 8  # of the runs that failed for one reason


def status(folder: Path) -> str:
    """Return the state of a results folder as text. It only reads, so a study may be running there."""
    require(
        not folder.is_file(),
        f"{folder} is a file. Give the study's results folder, such as 'results' or '{folder.stem}-results'.",
    )
    with Store(folder, writing=False, create=False) as store:
        every_run = store.runs()
        versions = {current_version(store), *(store.note("current levels") or [])}
        adaptive_status = store.note(STATUS)
    runs = [run for run in every_run if run.version in versions]

    lines = [*_count_lines(runs), *_failure_lines(runs)]
    n_others = sum(run.version not in versions and run.status != "pending" for run in every_run)
    if n_others:
        lines.append(f"{n_others} runs of other versions of the simulator are kept.")
    if adaptive_status:
        lines.append(adaptive_status)
    return "\n".join([*lines, *stale_notes(folder)])


def _count_lines(runs: list[Run]) -> list[str]:
    """Return a line with the totals, and a table of the same counts by stage."""
    totals = Counter(run.status for run in runs)
    first_line = ", ".join(f"{totals[stored]} {shown}" for shown, stored in _STATUSES.items()) + "."
    if not runs:
        return [first_line, ""]
    counts = Counter((run.stage, run.status) for run in runs)
    rows = {}
    for stage in dict.fromkeys(run.stage for run in runs):
        rows[stage] = {shown: counts[stage, stored] for shown, stored in _STATUSES.items()}
    return [first_line, text_table(rows)]


def _failure_lines(runs: list[Run]) -> list[str]:
    """Return a line for each reason for which runs failed, the commonest first."""
    by_reason: dict[str, list[str]] = {}
    for run in runs:
        if run.status == "failed":
            by_reason.setdefault(run.reason, []).append(str(run.number))
    reasons = sorted(by_reason, key=lambda reason: -len(by_reason[reason]))
    lines = []
    for reason in reasons[:_MOST_REASONS]:
        numbers = by_reason[reason]
        listed = ", ".join(numbers[:_MOST_NUMBERS])
        if len(numbers) > _MOST_NUMBERS:
            listed += f" and {len(numbers) - _MOST_NUMBERS} more"
        lines.append(f"Failed: {reason} (run {listed})")
    if len(reasons) > _MOST_REASONS:
        lines.append(f"{len(reasons) - _MOST_REASONS} more reasons are in runs.csv.")
    return lines
