"""What a worker does to make one run: its retries after a failure, and its restarts after a kill.

A run *fails* when the solver ends badly or its outputs cannot be read, which says something about its inputs. It is
*cut off* when it is killed from outside, as for lack of memory or at the end of a job, which says nothing about them.
"""

import errno
import shutil
import time
from collections.abc import Callable
from dataclasses import replace

from ...core.errors import StudyError
from ..coupling.command import log_tail
from ..outcome import Code, Interrupted, Outcome, Place, Point, RunFailure
from ..outputs.definitions import Outputs

_LEAST_FREE_BYTES = 200_000  # with less on the disk, a failure is blamed on the disk and not on the inputs
_MOST_STARTS = 3  # a run may meet the end of an old job once or twice; after that it is too long for any
_JOB_ENDING_SECONDS = 10  # a job whose solver was killed may be about to lose its worker too
_KILLED_CURE = (
    "That is no failure of the inputs, so it stays pending. Give it more memory or a longer walltime, or use fewer "
    "workers, then run again. If the solver itself ends so when it fails, call it from a script that exits with 1."
)


def perform(code: Code, outputs: Outputs, point: Point, place: Place, retries: int) -> Outcome:
    """Make one run, with its retries, and return its outcome with the times at which it began and ended."""
    began = time.time()
    outcome = _attempts(code, outputs, point, place, retries)
    ended = time.time()
    if outcome.seconds > ended - began:
        began = 0.0  # unknown: an earlier driver began the run, and its result came from the receipt
    return replace(outcome, began=began, ended=ended)


def _attempts(code: Code, outputs: Outputs, point: Point, place: Place, retries: int) -> Outcome:
    """Run the code and read its outputs until an attempt succeeds or is cut off. Return the last outcome."""
    for attempt in range(retries + 1):
        if attempt > 0:
            place.receipt.unlink(missing_ok=True)  # or the code would find the failed attempt's result in it
        try:
            outcome = code.execute(point, place)
        except RunFailure as failure:
            return Outcome(error=str(failure))
        if outcome.cut_off:
            return outcome
        if not outcome.error:
            outcome.readings = outputs.read(place.folder, outcome.readings)
            if outputs.all_read(outcome.readings):
                return replace(outcome, log="")
        outcome.log = outcome.log or log_tail(place.folder)
        if shutil.disk_usage(place.root).free < _LEAST_FREE_BYTES:
            place.receipt.unlink(missing_ok=True)
            raise OSError(errno.ENOSPC, "No space left on device")
    return outcome


def perform_here(job: Callable[[], Outcome], place: Place, notify: Callable[[str], None]) -> Outcome:
    """Make a run in one of the driver's own threads, and start it again if it is cut off."""
    for start in range(1, _MOST_STARTS + 1):
        outcome = job()
        if not outcome.cut_off:
            return outcome
        if start < _MOST_STARTS:
            notify(f"Run {place.number} was killed from outside ({outcome.error}), and is started again.")
    raise _killed_too_often(place, outcome)


def perform_elsewhere(job: Callable[[], Outcome], place: Place) -> Outcome:
    """Make a run on a worker that may itself be lost, and start it again if it is cut off.

    An executor repeats a lost task in silence. So the starts are counted in a file, which grows by a byte for each.
    """
    while True:
        with open(place.starts, "ab") as starts:
            starts.write(b".")
            count = starts.tell()
        if place.hold.exists():
            raise Interrupted
        if count > _MOST_STARTS:
            raise StudyError(
                f"run {place.number} was started {_MOST_STARTS} times, and each time its job or worker ended before "
                "it did. Give the jobs a longer walltime or more memory, then run again; it stays pending."
            )
        outcome = job()
        if not outcome.cut_off:
            return outcome
        if count == _MOST_STARTS:
            raise _killed_too_often(place, outcome)
        time.sleep(_JOB_ENDING_SECONDS)


def start_count(place: Place) -> int:
    """Return how many times a worker elsewhere has taken the run up."""
    try:
        return len(place.starts.read_bytes())
    except FileNotFoundError:
        return 0


def _killed_too_often(place: Place, outcome: Outcome) -> StudyError:
    """Return the error that stops the study when a run's last allowed start is cut off too."""
    message = (
        f"run {place.number} was started {_MOST_STARTS} times, and was killed from outside ({outcome.error}). "
        f"{_KILLED_CURE}"
    )
    tail = outcome.log or log_tail(place.folder)
    if tail:
        message += f" Its log ends:\n{tail}"
    return StudyError(message)
