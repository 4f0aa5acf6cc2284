"""Reading mesh files in a process apart, since VTK's readers can crash on a damaged file and are not safe in threads.

Requests and replies are pickled, over the pipes of a child that this process started.
"""

import atexit
import os
import pickle
import subprocess
import sys
import threading
import warnings
from contextlib import suppress
from pathlib import Path

from ...core.errors import InputError, StudyError
from ...core.numeric import Array
from .field import read_field
from .mesh import Mesh
from .request import Request

_READY = "ready"
_lock = threading.Lock()
_readers: dict[int, subprocess.Popen[bytes]] = {}  # by their parent, which a fork changes


def read_apart(request: Request) -> tuple[Array, Mesh, list[Path]]:
    """As ``read_field``. Whatever is wrong with the file is an ``InputError``."""
    with _lock:
        reader = _readers.get(os.getpid())
        if reader is None or reader.poll() is not None:
            reader = _readers[os.getpid()] = _started()
        assert reader.stdin is not None and reader.stdout is not None
        try:
            pickle.dump(request, reader.stdin)
            reader.stdin.flush()
            reply = pickle.load(reader.stdout)
        except BaseException as error:  # its next reply would be this one's
            _stop(reader)
            if not isinstance(error, EOFError | OSError | pickle.UnpicklingError):
                raise
            reply = f"{request.path.name} cannot be read as a mesh: the reader crashed on it"
    if isinstance(reply, str):
        raise InputError(reply)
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
        greeting = pickle.load(reader.stdout)
    except EOFError:
        greeting = f"it ended with status {reader.wait()}"
    if greeting != _READY:
        raise StudyError(f"PyVista cannot be loaded ({greeting}). Mend its installation and run again; no run is lost.")
    return reader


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

    try:
        import pyvista
    except ImportError as error:
        return send(str(error))
    send(_READY)
    warnings.simplefilter("error", pyvista.InvalidMeshWarning)  # it comes when cells are left out
    while True:
        request = pickle.load(sys.stdin.buffer)
        try:
            send(read_field(request))
        except InputError as error:
            send(str(error))
        except (Exception, SystemExit) as error:  # each format's reader fails in its own way
            send(f"{request.path.name} cannot be read as a mesh: {str(error)[:200] or type(error).__name__}")


if __name__ == "__main__":
    with suppress(EOFError, BrokenPipeError):
        _serve()
