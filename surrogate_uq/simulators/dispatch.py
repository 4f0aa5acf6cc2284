"""Sending runs to the workers, and handing each result back as it arrives."""

import queue
import shutil
import time
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from .._numeric import Progress
from ..errors import StudyError
from .command import log_tail
from .outcome import Code, Interrupted, Outcome, Place, Point, RunFailure
from .outputs import Outputs
from .receipts import stop_all
from .store import Run

_LEAST_FREE_BYTES = 200_000


@dataclass(frozen=True)
class Policy:
    workers: int = 1
    executor: Executor | None = None
    retries: int = 0
    keep: str = "all"
    give_up_after: int = 5
    progress: Progress | None = None
    harmless: bool = False  # the simulator's last change does not alter its results
    trial: bool = False


def perform(code: Code, outputs: Outputs, point: Point, place: Place, retries: int) -> Outcome:
    """One run with its retries, on a worker."""
    for attempt in range(retries + 1):
        if attempt:
            place.receipt.unlink(missing_ok=True)
        try:
            outcome = code.execute(point, place)
        except RunFailure as failure:
            return Outcome(error=str(failure))
        if not outcome.error:
            outcome.readings = outputs.read(place.folder, outcome.readings)
            if outputs.all_read(outcome.readings):
                return Outcome(outcome.readings, seconds=outcome.seconds)
        outcome.log = outcome.log or log_tail(place.folder)
        if shutil.disk_usage(place.root).free < _LEAST_FREE_BYTES:  # the disk's fault, not the point's
            place.receipt.unlink(missing_ok=True)
            raise OSError(28, "No space left on device")
    return outcome


@dataclass(frozen=True)
class Dispatcher:
    policy: Policy
    root: Path
    job: Callable[[Run], Callable[[], Outcome]]  # what a worker is to call
    room: Callable[[], int]  # how many runs may be under way now
    commit: Callable[[list[tuple[Run, Outcome]]], None]

    def make(self, pending: list[Run], report: Callable[[int], None]) -> None:
        """``report`` is told how many of ``pending`` have finished."""
        executor, started = self.policy.executor or ThreadPoolExecutor(self.policy.workers), 0
        active: dict[Future[Outcome], Run] = {}
        arrived: queue.SimpleQueue[Future[Outcome]] = queue.SimpleQueue()
        try:
            while active or (started < len(pending) and self.room() > 0):
                for run in pending[started : started + max(self.room() - len(active), 0)]:
                    future = executor.submit(self.job(run))
                    active[future], started = run, started + 1
                    future.add_done_callback(arrived.put)
                report(started - len(active))
                done = [arrived.get()]
                done += [arrived.get() for _ in range(arrived.qsize())]
                errors = [future for future in done if not _has_outcome(future)]
                self.commit([(active.pop(future), future.result()) for future in done if future not in errors])
                if errors:
                    raise _stoppage(errors[0], active[errors[0]])
            report(started)
        except BaseException as error:
            self._wind_down(active, kill=not isinstance(error, Exception))
            raise
        finally:
            if self.policy.executor is None:
                executor.shutdown(wait=False)

    def _wind_down(self, active: dict[Future[Outcome], Run], kill: bool) -> None:
        """An interruption stops the solvers. After an error they may finish, and leave their receipts."""
        if kill:
            stop_all(self.root)
            if self.policy.executor:
                time.sleep(0.3)  # for workers elsewhere to see the request
        running = [future for future in active if not future.cancel()]
        wait(running, timeout=5 if kill else None)
        with suppress(StudyError):
            self.commit([(active[future], future.result()) for future in running if _has_outcome(future)])


def _has_outcome(future: Future[Outcome]) -> bool:
    return future.done() and not future.cancelled() and future.exception() is None


def _stoppage(future: Future[Outcome], run: Run) -> Exception:
    error = Interrupted("cancelled") if future.cancelled() else future.exception()
    if isinstance(error, StudyError):
        return error
    return StudyError(
        f"run {run.number} could not be made ({type(error).__name__}: {error}). It stays pending, and no finished run "
        "is lost: mend the cause and run again."
    )
