"""Sending runs to the workers, and handing each result back as it arrives."""

import queue
import shutil
import time
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor, as_completed, wait
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from ...core.errors import StudyError
from ...core.numeric import Progress
from ..coupling.command import log_tail
from ..outcome import Code, Interrupted, Outcome, Place, Point, RunFailure
from ..outputs.definitions import Outputs
from ..store.database import Run
from ..store.receipts import stop_all

_LEAST_FREE_BYTES = 200_000
_MOMENT_SECONDS = 0.5
_MOST_STARTS = 3  # a run may meet the end of an old job once or twice; after that it is too long for any
_JOB_ENDING_SECONDS = 10  # a job whose solver was killed may be about to lose its worker too
_KILLED_CURE = (
    "That is no failure of the inputs, so it stays pending. Give it more memory or a longer walltime, or use fewer "
    "workers, then run again. If the solver itself ends so when it fails, call it from a script that exits with 1."
)


@dataclass(frozen=True)
class Policy:
    workers: int = 1
    executor: Executor | None = None
    retries: int = 0
    keep: str = "all"
    give_up_after: int = 5
    progress: Progress | None = None
    notify: Callable[[str], None] = lambda note: None  # for what cannot wait for the results
    harmless: bool = False  # the simulator's last change does not alter its results
    trial: bool = False


def perform(code: Code, outputs: Outputs, point: Point, place: Place, retries: int) -> Outcome:
    """One run with its retries, on a worker."""
    began = time.time()
    outcome = _attempts(code, outputs, point, place, retries)
    ended = time.time()
    inherited = outcome.seconds > ended - began  # from a receipt: an earlier driver began it
    return replace(outcome, began=0.0 if inherited else began, ended=ended)


def _attempts(code: Code, outputs: Outputs, point: Point, place: Place, retries: int) -> Outcome:
    for attempt in range(retries + 1):
        if attempt:
            place.receipt.unlink(missing_ok=True)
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
        if shutil.disk_usage(place.root).free < _LEAST_FREE_BYTES:  # the disk's fault, not the point's
            place.receipt.unlink(missing_ok=True)
            raise OSError(28, "No space left on device")
    return outcome


def perform_here(job: Callable[[], Outcome], place: Place, notify: Callable[[str], None]) -> Outcome:
    """A solver that is killed from outside says nothing about its inputs, so it is started again."""
    for start in range(1, _MOST_STARTS + 1):
        outcome = job()
        if not outcome.cut_off:
            return outcome
        if start < _MOST_STARTS:
            notify(f"Run {place.number} was killed from outside ({outcome.error}), and is started again.")
    raise _killed_too_often(place, outcome)


def _killed_too_often(place: Place, outcome: Outcome) -> StudyError:
    tail = outcome.log or log_tail(place.folder)
    log = f" Its log ends:\n{tail}" if tail else ""
    return StudyError(
        f"run {place.number} was started {_MOST_STARTS} times, and was killed from outside ({outcome.error}). "
        f"{_KILLED_CURE}{log}"
    )


def perform_elsewhere(job: Callable[[], Outcome], place: Place) -> Outcome:
    """On a worker that may be lost. Starts are counted here, since an executor repeats a lost task in silence."""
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


@dataclass(frozen=True)
class Dispatcher:
    policy: Policy
    root: Path
    job: Callable[[Run], Callable[[], Outcome]]  # what a worker is to call
    room: Callable[[], int]  # how many runs may be under way now; with none, those not yet started are withdrawn
    commit: Callable[[list[tuple[Run, Outcome]]], None]

    def make(self, pending: list[Run], report: Callable[[int], None] = lambda count: None) -> None:
        """``report`` is told how many of ``pending`` have finished."""
        executor, started = self.policy.executor or ThreadPoolExecutor(self.policy.workers), 0
        active: dict[Future[Outcome], Run] = {}
        arrived: queue.SimpleQueue[Future[Outcome]] = queue.SimpleQueue()
        Place(self.root, 0).hold.unlink(missing_ok=True)
        try:
            try:
                while (active or started < len(pending)) and self.room() > 0:
                    for run in pending[started : started + max(self.room() - len(active), 0)]:
                        future = self._submit(executor, run)
                        active[future], started = run, started + 1
                        future.add_done_callback(arrived.put)
                    report(started - len(active))
                    done = [arrived.get()]
                    done += [arrived.get() for _ in range(arrived.qsize())]
                    errors = [future for future in done if not _has_outcome(future)]
                    self._take([future for future in done if future not in errors], active)
                    if errors:
                        raise _stoppage(errors[0], active[errors[0]])
                report(started - len(active))
            except Exception as error:
                self._withdraw(active)
                # A run that a worker has just taken up meets the same error at once, and is not worth announcing.
                if waiting := len(wait(active, _MOMENT_SECONDS).not_done):
                    self.policy.notify(f"The study stops once the {waiting} run(s) under way have finished: {error}")
                with suppress(StudyError):  # their receipts keep what the store cannot
                    self._await(active)
                raise
            self._withdraw(active)
            self._await(active)
        except BaseException as error:
            if not isinstance(error, Exception):
                self._interrupt(active)
            raise
        finally:
            if self.policy.executor is None:
                executor.shutdown(wait=False)

    def _submit(self, executor: Executor, run: Run) -> Future[Outcome]:
        place = Place(self.root, run.number)
        if self.policy.executor is None:
            return executor.submit(perform_here, self.job(run), place, self.policy.notify)
        place.starts.unlink(missing_ok=True)
        return executor.submit(perform_elsewhere, self.job(run), place)

    def _starts(self, run: Run) -> int:
        with suppress(FileNotFoundError), open(Place(self.root, run.number).starts, "rb") as starts:
            return len(starts.read())
        return 0

    def _take(self, finished: list[Future[Outcome]], active: dict[Future[Outcome], Run]) -> None:
        results = [(active.pop(future), future.result()) for future in finished]
        self.commit(results)
        for run, _ in results if self.policy.executor else ():
            if self._starts(run) > 1:
                self.policy.notify(f"Run {run.number} was killed, or lost its job or worker, and was taken up again.")
            Place(self.root, run.number).starts.unlink(missing_ok=True)

    def _withdraw(self, active: dict[Future[Outcome], Run]) -> None:
        """Cancel the runs that have not started.

        An executor cannot be asked: Dask's futures never say that they are running, and let themselves be cancelled.
        """
        if active and self.policy.executor:
            with suppress(OSError):
                Place(self.root, 0).hold.touch()
        for future, run in list(active.items()):
            if not (self.policy.executor and self._starts(run)) and future.cancel():
                del active[future]

    def _await(self, active: dict[Future[Outcome], Run], seconds: float | None = None) -> None:
        """Commit the runs under way as they finish. Those that end in an error stay pending."""
        try:
            for future in as_completed([future for future in active if not future.cancelled()], seconds):
                self._take([future] if _has_outcome(future) else [], active)
        except StudyError:
            wait([future for future in active if not future.cancelled()], seconds)
            raise

    def _interrupt(self, active: dict[Future[Outcome], Run]) -> None:
        """Ctrl-C stops the solvers too."""
        stop_all(self.root)
        self._withdraw(active)
        with suppress(StudyError, TimeoutError):
            self._await(active, seconds=10)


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
