"""Sending runs to the workers, and handing each result back as it arrives. This is the driver's side.

The workers are the driver's own threads, unless the policy gives an executor, whose workers may be elsewhere.
"""

import queue
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor, as_completed, wait
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ...core.errors import StudyError
from ...core.numeric import Progress
from ..outcome import Interrupted, Outcome, Place
from ..store.database import Run
from ..store.receipts import stop_all
from .performing import perform_elsewhere, perform_here, start_count

_MOMENT_SECONDS = 0.5  # after an error, runs that end within this time are not announced as under way
_INTERRUPT_SECONDS = 10  # after Ctrl-C, results are awaited for this long

# The runs that have been submitted, and not yet committed or withdrawn.
_Active = dict[Future[Outcome], Run]


@dataclass(frozen=True)
class Policy:
    """How a campaign's runs are made and recorded, as distinct from what they compute."""

    workers: int = 1  # runs at once
    executor: Executor | None = None  # without one, the workers are threads
    retries: int = 0  # further attempts at a run that fails
    keep: str = "all"  # which runs' folders are kept: "all" or "failed"
    give_up_after: int = 5  # failures in a row that cast suspicion on the solver itself
    progress: Progress | None = None
    notify: Callable[[str], None] = lambda note: None  # tells the user what cannot wait for the results
    harmless: bool = False  # the simulator's last change does not alter its results
    trial: bool = False  # this is only a test of the simulator, so its version does not become the current one


@dataclass(frozen=True)
class Dispatcher:
    """Keeps the workers busy, and sees that every run which finishes is committed, whatever goes wrong."""

    policy: Policy
    root: Path  # the results folder
    job: Callable[[Run], Callable[[], Outcome]]  # gives what a worker is to call for a run
    room: Callable[[], int]  # how many runs may be under way now; with none, those not yet started are withdrawn
    commit: Callable[[list[tuple[Run, Outcome]]], None]  # stores finished runs

    def make(self, pending: list[Run], report: Callable[[int], None] = lambda count: None) -> None:
        """Make the ``pending`` runs, for as long as there is room. ``report`` is told how many have finished."""
        executor = self.policy.executor or ThreadPoolExecutor(self.policy.workers)
        active: _Active = {}
        self._hold_file.unlink(missing_ok=True)
        try:
            try:
                self._keep_busy(executor, pending, active, report)
            except Exception as error:
                self._wind_down(active, error)
                raise
            self._withdraw(active)
            self._await(active)
        except BaseException as error:
            if not isinstance(error, Exception):  # Ctrl-C or an exit, which may also come while winding down
                self._interrupt(active)
            raise
        finally:
            if self.policy.executor is None:
                executor.shutdown(wait=False)

    @property
    def _hold_file(self) -> Path:
        """The file whose existence tells every worker to start no further run."""
        return Place(self.root, 0).hold

    def _keep_busy(
        self, executor: Executor, pending: list[Run], active: _Active, report: Callable[[int], None]
    ) -> None:
        """Submit runs and commit their results, until all are done or there is no room. Raise a worker's error."""
        arrived: queue.SimpleQueue[Future[Outcome]] = queue.SimpleQueue()
        submitted = 0
        while (active or submitted < len(pending)) and self.room() > 0:
            vacancies = max(self.room() - len(active), 0)
            for run in pending[submitted : submitted + vacancies]:
                future = self._submit(executor, run)
                active[future] = run
                submitted += 1
                future.add_done_callback(arrived.put)
            report(submitted - len(active))

            # Wait for one result, and take with it all that have arrived, so that they share a transaction.
            done = [arrived.get()]
            done += [arrived.get() for _ in range(arrived.qsize())]
            broken = [future for future in done if not _has_outcome(future)]
            self._collect([future for future in done if future not in broken], active)
            if broken:
                raise _stopping_error(broken[0], active[broken[0]])
        report(submitted - len(active))

    def _submit(self, executor: Executor, run: Run) -> Future[Outcome]:
        place = Place(self.root, run.number)
        if self.policy.executor is None:
            return executor.submit(perform_here, self.job(run), place, self.policy.notify)
        place.starts.unlink(missing_ok=True)
        return executor.submit(perform_elsewhere, self.job(run), place)

    def _collect(self, finished: list[Future[Outcome]], active: _Active) -> None:
        """Take the ``finished`` runs out of ``active`` and commit them. Tell the user of any that was restarted."""
        results = [(active.pop(future), future.result()) for future in finished]
        self.commit(results)
        if not self.policy.executor:
            return
        for run, _ in results:
            place = Place(self.root, run.number)
            if start_count(place) > 1:
                self.policy.notify(f"Run {run.number} was killed, or lost its job or worker, and was taken up again.")
            place.starts.unlink(missing_ok=True)

    def _withdraw(self, active: _Active) -> None:
        """Cancel the runs that have not started, and take them out of ``active``.

        An executor cannot be asked which have: Dask's futures never say that they are running, and let themselves be
        cancelled. So its workers are first told to hold, and their own count of starts decides.
        """
        if active and self.policy.executor:
            with suppress(OSError):
                self._hold_file.touch()
        for future, run in list(active.items()):
            if self.policy.executor and start_count(Place(self.root, run.number)) > 0:
                continue
            if future.cancel():
                del active[future]

    def _await(self, active: _Active, seconds: float | None = None) -> None:
        """Commit the runs under way as they finish. Those that end in an error stay pending."""
        try:
            for future in as_completed(_not_cancelled(active), seconds):
                finished = [future] if _has_outcome(future) else []
                self._collect(finished, active)
        except StudyError:  # nothing more can be committed, but the solvers may still finish and leave their receipts
            wait(_not_cancelled(active), seconds)
            raise

    def _wind_down(self, active: _Active, error: Exception) -> None:
        """After an error, start no more runs, but let those under way finish."""
        self._withdraw(active)
        # A run that a worker has just taken up meets the same error at once, and is not worth announcing.
        under_way = len(wait(active, _MOMENT_SECONDS).not_done)
        if under_way:
            self.policy.notify(f"The study stops once the {under_way} run(s) under way have finished: {error}")
        with suppress(StudyError):  # their receipts keep what the store cannot
            self._await(active)

    def _interrupt(self, active: _Active) -> None:
        """After Ctrl-C, stop the solvers too, and commit only what arrives within ``_INTERRUPT_SECONDS``."""
        stop_all(self.root)
        self._withdraw(active)
        with suppress(StudyError, TimeoutError):
            self._await(active, _INTERRUPT_SECONDS)


def _not_cancelled(active: _Active) -> list[Future[Outcome]]:
    return [future for future in active if not future.cancelled()]


def _has_outcome(future: Future[Outcome]) -> bool:
    """Return whether the worker has sent back an outcome, good or bad, and not an exception."""
    return future.done() and not future.cancelled() and future.exception() is None


def _stopping_error(future: Future[Outcome], run: Run) -> StudyError:
    """Return the error that stops the study when a run ends without an outcome."""
    error: BaseException | None
    if future.cancelled():
        error = Interrupted("cancelled")
    else:
        error = future.exception()
    if isinstance(error, StudyError):
        return error
    return StudyError(
        f"run {run.number} could not be made ({type(error).__name__}: {error}). It stays pending, and no finished run "
        "is lost: mend the cause and run again."
    )
