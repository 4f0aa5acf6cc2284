"""Receipts let a run outlive its driver.

The process that does the work holds a lock on the run's receipt, and writes the result there before it ends. A driver
that was killed meanwhile finds the result on its next start, or waits on the lock, and never pays for the run twice.

A receipt is a file with one ``key value`` pair a line, and is deleted once the store has the run. Its main keys are:

- ``host``, ``pid`` and ``start``: where the work is being done, by which process, and since when;
- ``exit``, a command's exit status, or ``result``, a function's answer;
- ``timeout`` or ``stopped``: the solver was killed for taking too long, or at the user's wish.
"""

import fcntl
import os
import signal
import socket
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from ..outcome import Interrupted, Place

POLL = 0.1  # seconds between looks at a solver
# The exit statuses that a shell gives to a solver which SIGHUP, SIGINT, SIGKILL or SIGTERM ended. Those come from
# outside: a lack of memory, the end of a job, a shutdown. Signals of its own faults, such as SIGSEGV, are not included.
KILLED = {128 + number for number in (signal.SIGHUP, signal.SIGINT, signal.SIGKILL, signal.SIGTERM)}
_GRACE_SECONDS = 5  # between SIGTERM and SIGKILL
_MOST_READ_BYTES = 4 * 2**20  # of a receipt


class Receipt:
    """An open receipt, which is created if need be. Closing ``descriptor`` gives up this process's hold on its lock."""

    def __init__(self, path: Path) -> None:
        self.descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_APPEND, 0o644)

    def try_lock(self) -> bool:
        """Take the lock if it is free, and return False if someone else holds it."""
        try:
            fcntl.flock(self.descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        except OSError:  # a file system without locks: a finished run is still found, a running one is not
            pass
        return True

    def read(self) -> dict[str, str]:
        """Return the last value of each key. A line that is not yet ended is left out."""
        text = os.pread(self.descriptor, _MOST_READ_BYTES, 0).decode(errors="replace")
        entries = {}
        for line in text.split("\n")[:-1]:
            key, _, value = line.partition(" ")
            entries[key] = value
        return entries

    def write(self, key: str, value: object) -> None:
        """Append one entry."""
        os.write(self.descriptor, f"{key} {value}\n".encode())

    def restart(self) -> None:
        """Empty the receipt, and record that the run starts now, on this machine."""
        os.ftruncate(self.descriptor, 0)
        self.write("host", socket.gethostname())
        self.write("start", time.time())

    def local_holder(self) -> int | None:
        """Return the id of the process that does the work, if it is on this machine."""
        entries = self.read()
        if entries.get("host") == socket.gethostname() and "pid" in entries:
            return int(entries["pid"])
        return None


@contextmanager
def claimed(place: Place, timeout: float | None) -> Iterator[Receipt]:
    """Yield the run's receipt, locked, after waiting for any solver that an earlier driver left working on it.

    Such a solver is still held to ``timeout``, in seconds from its own start.
    """
    receipt = Receipt(place.receipt)
    try:
        while not receipt.try_lock():
            if place.stop.exists():
                raise Interrupted
            if timeout:
                _kill_if_late(receipt, timeout)
            time.sleep(POLL / 2)
        if place.stop.exists():
            raise Interrupted
        yield receipt
    finally:
        os.close(receipt.descriptor)


def _kill_if_late(receipt: Receipt, timeout: float) -> None:
    """Kill the solver that holds the receipt, if it is on this machine and has run for longer than ``timeout``."""
    entries = receipt.read()
    if "start" not in entries or "timeout" in entries:
        return
    if time.time() - float(entries["start"]) <= timeout:
        return
    holder = receipt.local_holder()
    if holder:
        receipt.write("timeout", timeout)
        kill_trees([holder])


def has_finished(entries: dict[str, str]) -> bool:
    """Return whether a receipt's entries hold the run's end. A kill from outside, as at a shutdown, is no end."""
    if "timeout" in entries or "result" in entries:
        return True
    return "exit" in entries and int(entries["exit"]) not in KILLED


def is_paid_for(place: Place) -> bool:
    """Return whether a solver is still at work on the run, or has left its result."""
    if not place.receipt.exists():
        return False
    receipt = Receipt(place.receipt)
    try:
        working = not receipt.try_lock()
        entries = receipt.read()
    finally:
        os.close(receipt.descriptor)
    return working or has_finished(entries)


def stop_all(root: Path) -> None:
    """Tell all the workers of the results folder ``root`` to stop, and kill its solvers on this machine.

    Those include any that an earlier driver left, which no worker is watching.
    """
    stop = Place(root, 0).stop
    with suppress(OSError):
        stop.touch()
    holders = []
    for path in stop.parent.glob("[0-9]*"):  # a receipt's name starts with its run's number
        with suppress(OSError):
            receipt = Receipt(path)
            if not receipt.try_lock():
                receipt.write("stopped", 1)
                holders.append(receipt.local_holder())
            os.close(receipt.descriptor)
    kill_trees([holder for holder in holders if holder])


def kill_trees(leaders: Iterable[int]) -> None:
    """Kill the session leaders with these process ids, and all that they have started.

    SIGTERM comes first, since srun and mpirun pass it on to their ranks on other nodes, which SIGKILL would leave
    running. Whatever is left after a short grace gets SIGKILL.
    """
    leaders = list(leaders)
    family: set[psutil.Process] = set()
    for pid in leaders:
        family |= _family(pid)
    # The leaders go first, so that a supervisor cannot record a solver's hasty exit as a success.
    leaders_first = sorted(family, key=lambda process: process.pid not in leaders)
    for process in leaders_first:
        with suppress(psutil.Error):
            process.terminate()

    deadline = time.monotonic() + _GRACE_SECONDS
    while time.monotonic() < deadline and any(map(_is_alive, family)):
        time.sleep(POLL / 5)

    for pid in leaders:
        family |= _family(pid)  # more may have started meanwhile
        with suppress(OSError):
            os.killpg(pid, signal.SIGKILL)
    for process in family:
        with suppress(psutil.Error):
            process.kill()


def _family(pid: int) -> set[psutil.Process]:
    """Return a session leader, its descendants, and whatever was orphaned in its session."""
    found = set()
    with suppress(psutil.Error):
        found |= set(psutil.Process(pid).children(recursive=True))
    for other in psutil.pids():
        with suppress(OSError, psutil.Error):
            if os.getsid(other) == pid:
                found.add(psutil.Process(other))
    return found


def _is_alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False
