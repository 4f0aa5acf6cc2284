"""Whether a run is good or failed, and how that is told to the user.

A run is *executed* if its code ended well. It may still fail: if an output cannot be read, if a curve was cut short, or
if a formula of its results has no value.
"""

from pathlib import Path

from .outputs.definitions import Outputs
from .store.database import Run


def judge(run: Run, outputs: Outputs, check_ends: bool = True) -> bool:
    """Set an executed run's status, outputs and reason from its readings. Return whether any of them changed."""
    before = (run.status, run.outputs, run.reason)
    verdict = outputs.verdict(run.actual or run.point, run.readings, check_ends)
    run.reason = storable(verdict.reason)
    if verdict.failure:
        run.status = "failed"
        run.outputs = {}
    else:
        run.status = "ok"
        run.outputs = verdict.values
        run.log = ""
    return before != (run.status, run.outputs, run.reason)


def solver_failed(run: Run, outputs: Outputs) -> bool:
    """Return whether a run failed through the solver itself, and not just through a formula of its results."""
    if run.status != "failed":
        return False
    return not run.executed or not outputs.all_read(run.readings)


def explanation(run: Run, folder: Path) -> str:
    """Return some lines on why a run failed, with its ``folder`` if that was kept, and the end of its log."""
    lines = [f"Run {run.number}: {run.reason}."]
    if folder.is_dir():
        lines.append(f"Its folder is {folder}.")
    if run.log:
        lines.append(f"Its log ends:\n{run.log}")
    return "\n".join(lines)


def storable(text: str) -> str:
    """Return a text without the escapes for stray bytes, which the store cannot hold."""
    return text.encode(errors="replace").decode()
