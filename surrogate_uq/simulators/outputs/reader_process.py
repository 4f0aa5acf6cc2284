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
    @property
    def path(self) -> Path: ...


Request = TypeVar("Request", bound=FileRequest)
Reply = TypeVar("Reply")
_lock = threading.Lock()
_readers: dict[int, subprocess.Popen[bytes]] = {}  # by their parent, which a fork changes


def call_apart(read: Callable[[Request], Reply], request: Request, kind: str) -> Reply:
    """Call ``read`` in the other process. Any fault of the file, which is of this ``kind``, is an InputError."""
    with _lock:
        reader = _readers.get(os.getpid())
        if reader is None or reader.poll() is not None:
            reader = _readers[os.getpid()] = _started()
        assert reader.stdin is not None and reader.stdout is not None
        try:
            pickle.dump((read, request, kind), reader.stdin)
            reader.stdin.flush()
            reply = pickle.load(reader.stdout)
        except BaseException as error:  # its next reply would be this one's
            _stop(reader)
            if not isinstance(error, EOFError | OSError | pickle.UnpicklingError):
                raise
            reply = InputError(f"{request.path.name} cannot be read as {kind}: the reader crashed on it")
    if isinstance(reply, Exception):
        raise reply
    return reply


def _started() -> subprocess.Popen[bytes]:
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
    """No fault of the run's, so it must not fail the run."""
    return StudyError(f"a file's reader cannot be loaded ({why}). Mend its installation and run again; no run is lost.")


def _stop(reader: subprocess.Popen[bytes]) -> None:
    reader.kill()
    with suppress(OSError, ValueError):
        reader.communicate()


def _serve() -> None:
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
