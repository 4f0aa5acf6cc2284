"""Reading binary files in a process apart. VTK and HDF5 can crash on a damaged file, and are not safe in threads.

Requests and replies are pickled, over the pipes of a child that this process started.
"""

import atexit
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Protocol, TypeVar

from ...core.errors import InputError, StudyError


class FileRequest(Protocol):
    """What is asked of one file. Its ``path`` names it in messages."""

    @property
    def path(self) -> Path: ...


Request = TypeVar("Request", bound=FileRequest)
Reply = TypeVar("Reply")
_lock = threading.Lock()
_readers: dict[int, subprocess.Popen[bytes]] = {}  # by their parent's process id, so that a fork starts its own


def call_apart(read: Callable[[Request], Reply], request: Request, kind: str) -> Reply:
    """Return ``read(request)``, as called in the reading process.

    Any fault of the file raises an ``InputError``, in which ``kind`` says what the file was taken for.
    """
    with _lock:
        reader = _readers.get(os.getpid())
        if reader is None or reader.poll() is not None:
            reader = _start()
            _readers[os.getpid()] = reader
        assert reader.stdin is not None and reader.stdout is not None
        try:
            pickle.dump((read, request, kind), reader.stdin)
            reader.stdin.flush()
            reply = pickle.load(reader.stdout)
        except BaseException as error:
            _stop(reader)  # or its late reply would be taken for that to the next request
            if not isinstance(error, EOFError | OSError | pickle.UnpicklingError):
                raise
            reply = InputError(f"{request.path.name} cannot be read as {kind}: the reader crashed on it")
    if isinstance(reply, Exception):
        raise reply
    return reply


def _start() -> subprocess.Popen[bytes]:
    """Start the reading process, with the same module path as this one, and wait until it is ready."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    reader = subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=environment,
        start_new_session=True,  # it ends with its pipe, and not with the terminal
    )
    atexit.register(_stop, reader)
    assert reader.stdout is not None
    try:
        pickle.load(reader.stdout)  # its greeting
    except EOFError:
        raise _not_installed(f"it ended with status {reader.wait()}") from None
    return reader


def _not_installed(why: object) -> StudyError:
    """Return the error for a reader that cannot be loaded. That is no fault of the run's, so it stops the study."""
    return StudyError(f"a file's reader cannot be loaded ({why}). Mend its installation and run again; no run is lost.")


def _stop(reader: subprocess.Popen[bytes]) -> None:
    reader.kill()
    with suppress(OSError, ValueError):
        reader.communicate()


def _serve() -> None:
    """Answer requests in the reading process until its input closes. An error is sent back as the reply."""
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what the readers print must not mix with the replies

    def send(reply: object) -> None:
        pickle.dump(reply, replies)
        replies.flush()

    send("ready")
    while True:
        read, request, kind = pickle.load(sys.stdin.buffer)
        try:
            send(read(request))
        except InputError as error:
            send(error)
        except ImportError as error:
            send(_not_installed(error))
        except (Exception, SystemExit) as error:  # each format's reader fails in its own way
            why = str(error)[:200] or type(error).__name__
            send(InputError(f"{request.path.name} cannot be read as {kind}: {why}"))


if __name__ == "__main__":
    with suppress(EOFError, BrokenPipeError):
        _serve()
