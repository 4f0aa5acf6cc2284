"""Sharing independent computations among the cores. The results are the same with any number of them.

Most of a fit is Python, which threads cannot share, so helper processes do part of the work. loky starts each as a new
interpreter, which inherits no lock and no thread pool. They exist only inside a study, never behind a library call.
"""

import os
import pickle
import signal
import tempfile
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, wait
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeVar

import cloudpickle

from .threads import CORES, core_count

T = TypeVar("T")
R = TypeVar("R")
_MOST_HELPERS = 7  # each may hold a fit's matrices
_IDLE_SECONDS = 120  # after which a helper gives its memory back, as while a slow solver runs
_POLL_SECONDS = 0.05
_CANNOT_BE_PICKLED = (pickle.PicklingError, AttributeError, TypeError)
# The environment of a helper, which has one core to itself.
_ONE_THREAD = dict.fromkeys([CORES, "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


@dataclass(frozen=True)
class _Pool:
    """The helper processes of a study."""

    executor: Executor
    size: int
    idle: threading.Semaphore  # counts the helpers that no call of ``mapped`` has claimed
    prepare: Callable[[], None]  # makes a helper ready for work; it may be called more than once


_in_a_study: ContextVar[bool] = ContextVar("in a study", default=False)
_pool: ContextVar[_Pool | None] = ContextVar("helpers", default=None)


@contextmanager
def using_all_cores(prepare: Callable[[], None] = lambda: None) -> Iterator[None]:
    """Let ``mapped`` use helpers within this context. Each calls ``prepare`` at once, to make its imports early."""
    pool = _started(min(core_count() - 1, _MOST_HELPERS), prepare)
    study_token = _in_a_study.set(True)
    pool_token = _pool.set(pool)
    try:
        yield
    finally:
        _in_a_study.reset(study_token)
        _pool.reset(pool_token)
        if pool is not None:
            pool.executor.shutdown(wait=True, kill_workers=True)  # type: ignore[call-arg]


def _started(size: int, prepare: Callable[[], None]) -> _Pool | None:
    """Start ``size`` helpers. Returns None if that is none, or if this process cannot start others."""
    import multiprocessing

    from loky import ProcessPoolExecutor

    if size < 1 or multiprocessing.current_process().daemon:
        return None
    try:
        executor = ProcessPoolExecutor(
            size, timeout=_IDLE_SECONDS, initializer=_become_a_helper, initargs=(os.getpid(),), env=_ONE_THREAD
        )
        for _ in range(size):
            executor.submit(prepare)
    except (OSError, NotImplementedError):  # short of memory, or without shared memory for its semaphores
        return None
    return _Pool(executor, size, threading.Semaphore(size), prepare)


def mapped(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Return the function's result for each item, in order. Within ``using_all_cores``, helpers share the items.

    The items are started in order, so put the longest first. ``function`` must change nothing outside itself.
    This process works too. Whatever a helper fails at, for any reason, is done again here, where its error is raised.
    """
    if not _in_a_study.get():
        return list(map(function, items))
    try:
        job = cloudpickle.dumps((function, list(items)))
    except _CANNOT_BE_PICKLED:
        return list(map(function, items))
    # Pickling can change an array's layout in memory, and that can move a last digit. So this process too works on
    # pickled copies, and the results do not depend on who computes them.
    function, items = pickle.loads(job)
    work = _Work(deque(range(len(items))))
    with _helped(work, job):
        for k in work.taken():
            work.done[k] = _as_if_sent(function(items[k]))
    results = []
    for k, item in enumerate(items):
        if k in work.done:
            results.append(work.done[k])
        else:  # a helper took it, and failed
            results.append(_as_if_sent(function(item)))
    return results


@dataclass
class _Work:
    """The state of one call of ``mapped``, which its threads share. The items are known by their indices."""

    waiting: deque[int]
    done: dict[int, Any] = field(default_factory=dict)

    def taken(self) -> Iterator[int]:
        """Yield waiting items until there are none. Each goes to one thread only, since ``popleft`` is atomic."""
        with suppress(IndexError):
            while True:
                yield self.waiting.popleft()


def _as_if_sent(result: R) -> R:
    """Return a result as it would arrive from a helper, or as it is if it cannot be pickled."""
    try:
        return pickle.loads(cloudpickle.dumps(result))
    except _CANNOT_BE_PICKLED:
        return result


@contextmanager
def _helped(work: _Work, job: bytes) -> Iterator[None]:
    """Have the helpers take waiting items during this context, and at its end wait for those that they have taken.

    ``job`` is the pickled function and items. It goes in a file, which each helper reads once. A call of ``mapped``
    inside an item shares the same helpers.
    """
    pool = _pool.get()
    if pool is None or len(work.waiting) < 2:
        yield
        return
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        path = Path(folder) / "job"
        with suppress(OSError):  # on a full disk the helpers fail, which costs only time
            path.write_bytes(job)
        count = min(pool.size, len(work.waiting) - 1)  # this process takes an item too
        feeders = [threading.Thread(target=_feed, args=(pool, work, path), daemon=True) for _ in range(count)]
        for feeder in feeders:
            feeder.start()
        try:
            yield
            for feeder in feeders:
                feeder.join()
        finally:
            work.waiting.clear()  # after an error, this stops the feeders


def _feed(pool: _Pool, work: _Work, path: Path) -> None:
    """Claim a helper, and pass it waiting items one at a time. This runs in a thread of its own.

    No item is given to a helper that is still starting or is busy, so the study never waits for one to be free.
    """
    while not pool.idle.acquire(timeout=_POLL_SECONDS):
        if not work.waiting:
            return
    try:
        ready = pool.executor.submit(pool.prepare)
        while not ready.done():
            if not work.waiting:
                return
            wait([ready], _POLL_SECONDS)
        ready.result()
        for k in work.taken():
            work.done[k] = pool.executor.submit(_carried_out, path, k).result()
    except Exception:  # the item is done again by the caller, and loky reports a helper that has died
        return
    finally:
        pool.idle.release()


def _carried_out(path: Path, k: int) -> Any:
    """In a helper, return the result for item ``k`` of the job in this file."""
    function, items = _job(path)
    return function(items[k])


@lru_cache(maxsize=1)
def _job(path: Path) -> tuple[Callable[[Any], Any], list[Any]]:
    """In a helper, return the function and the items that are pickled in this file."""
    return pickle.loads(path.read_bytes())


def _become_a_helper(study_pid: int) -> None:
    """Set up a new helper so that it leaves Ctrl-C to the study's process, and ends with it even if that is killed."""

    def watch() -> None:
        while os.getppid() == study_pid:  # an orphan gets another parent
            time.sleep(10 * _POLL_SECONDS)
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
