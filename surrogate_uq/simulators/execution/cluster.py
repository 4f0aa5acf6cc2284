"""Executors on Dask distributed: an existing scheduler, or jobs on a batch queue."""

import logging
import tempfile
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, InvalidStateError
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from shutil import which
from typing import Any

from ...core.errors import InputError, StudyError, require
from .jobs import JobPool
from .queues import QUEUES, Queue

_WATCH_SECONDS = 0.25  # between adjustments of the number of jobs
_CONNECT_SECONDS = 30


def require_dask(queue: bool) -> None:
    """Refuse to go on without the packages that a scheduler needs or, with ``queue``, that a batch queue needs."""
    packages = ["distributed"]
    if queue:
        packages += ["dask_jobqueue", "cryptography"]
    installed = all(find_spec(package) for package in packages)
    require(installed, "clusters need Dask. Install it with: pip install 'surrogate-uq[cluster]'")


class DaskExecutor(Executor):
    """An executor that submits a task again when Dask gives it up for the loss of its workers.

    Losing its worker is how every job ends. The runs count their own starts, so that their limit holds whatever the
    scheduler's settings. Each *future* that is handed out is served by one Dask *task* after another.
    """

    def __init__(self, client: Any) -> None:
        self._executor = client.get_executor(pure=False)
        self._unfinished: set[Future[Any]] = set()
        self._error: Exception | None = None

    @property
    def unfinished(self) -> int:
        """The number of futures that are not yet done."""
        return len(self._unfinished)

    def submit(self, function: Callable[..., Any], /, *args: Any, **options: Any) -> Future[Any]:
        if self._error:
            raise self._error
        future: Future[Any] = Future()
        self._unfinished.add(future)
        future.add_done_callback(self._unfinished.discard)
        self._attempt(partial(self._executor.submit, function, *args, **options), future)
        return future

    def _attempt(self, submit: Callable[[], Future[Any]], future: Future[Any]) -> None:
        """Submit a task, whose result will settle ``future``. Cancelling the future cancels the task."""
        from distributed import KilledWorker

        def relay(task: Future[Any]) -> None:
            error: BaseException | None
            if task.cancelled():
                error = StudyError("the Dask scheduler was lost. Run again.")
            else:
                error = task.exception()
            with suppress(InvalidStateError):  # the future was cancelled meanwhile
                if isinstance(error, KilledWorker) and not future.done():
                    self._attempt(submit, future)
                elif error:
                    future.set_exception(error)
                else:
                    future.set_result(task.result())

        task = submit()
        future.add_done_callback(lambda _: task.cancel())
        task.add_done_callback(relay)

    def fail(self, error: Exception) -> None:
        """End every unfinished future with this error, and raise it at any later submission."""
        self._error = error
        for future in list(self._unfinished):
            with suppress(InvalidStateError):
                future.set_exception(error)


@contextmanager
def on_scheduler(address: str, notify: Callable[[str], None]) -> Iterator[Executor]:
    """Yield an executor on the Dask scheduler that is already running at this address."""
    from distributed import Client

    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise StudyError(f"cannot reach the Dask scheduler {address}: {error}. Is it running?") from None
    with client:
        if not client.nthreads():
            notify(f"The scheduler {address} has no workers yet. The study waits for some.")
        yield DaskExecutor(client)


@contextmanager
def on_queue(queue: Queue, jobs: int, folder: Path, notify: Callable[[str], None]) -> Iterator[Executor]:
    """Start a Dask scheduler here, and yield an executor whose workers are at most ``jobs`` jobs on a batch queue.

    ``folder`` is the results folder, which the nodes must see too.
    """
    from distributed import Client

    submit = QUEUES[queue.kind].submit
    require(which(submit), f"cluster: '{submit}' was not found. Start the study where {queue.kind} jobs are submitted.")
    require("\n" not in str(folder), "a job script cannot name a results folder with a line break. Use another.")
    logs = folder / "cluster-logs"
    logs.mkdir(exist_ok=True)
    with ExitStack() as stack:
        try:
            security = stack.enter_context(_security(queue, folder))
            options = {"silence_logs": logging.CRITICAL, **queue.cluster_options(security, logs)}
            cluster = stack.enter_context(queue.cluster_class(**options))
        except (TypeError, ValueError, RuntimeError, OSError) as error:
            raise InputError(f"cluster: Dask's scheduler cannot start ({error}). Check the options.") from None
        client = stack.enter_context(Client(cluster, timeout=_CONNECT_SECONDS, set_as_default=False))
        executor = DaskExecutor(client)
        pool = JobPool(cluster, client, queue.kind, jobs, logs, notify)
        done = threading.Event()
        watcher = threading.Thread(target=_watch, args=(pool, executor, done), daemon=True)
        watcher.start()
        # These are called in reverse order, so the jobs are cancelled only once the watcher has stopped.
        stack.callback(pool.close)
        stack.callback(watcher.join)
        stack.callback(done.set)
        yield executor


def _watch(pool: JobPool, executor: DaskExecutor, done: threading.Event) -> None:
    """Keep the number of jobs in step with the executor's unfinished runs, until ``done`` is set."""
    try:
        while not done.wait(_WATCH_SECONDS):
            pool.adjust(executor.unfinished)
    except Exception as error:  # whatever it is, the study must hear of it, or it would wait for ever
        executor.fail(error)


@contextmanager
def _security(queue: Queue, folder: Path) -> Iterator[Any]:
    """Yield Dask's security settings; None if the user has turned encryption off.

    They hold the user's own certificates, or else a throwaway one that only this user can read. Without a certificate,
    anybody could send code to run.
    """
    from distributed import Security

    given = queue.options.get("security")
    if isinstance(given, dict):
        yield Security(require_encryption=True, **given)
        return
    if not queue.encrypted:
        yield None
        return

    # The workers need the key and the certificate as files, which go in the results folder since the nodes see that.
    throwaway = Security.temporary()
    with tempfile.TemporaryDirectory(prefix=".tls-", dir=folder) as private:
        key = _write_private(Path(private) / "key.pem", throwaway.tls_worker_key)
        certificate = _write_private(Path(private) / "certificate.pem", throwaway.tls_ca_file)
        files = {"tls_ca_file": certificate}
        for role in ("client", "scheduler", "worker"):
            files[f"tls_{role}_key"] = key
            files[f"tls_{role}_cert"] = certificate
        yield Security(require_encryption=True, **files)


def _write_private(path: Path, text: str) -> str:
    """Write a file that only this user can read, and return its path."""
    path.touch(0o600)
    path.write_text(text)
    return str(path)
