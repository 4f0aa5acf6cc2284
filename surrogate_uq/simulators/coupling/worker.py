"""A process that calls the user's Python function on request, so that a crash or a hang cannot take the driver.

The *driver* is the process that runs the study. This file is run as a script, and uses only the standard library so
that it starts fast. Requests and replies are lines of JSON. Each reply is first written in the run's *receipt*, a
locked file where a later driver finds it if this one is killed.
"""

import atexit
import fcntl
import importlib.util
import inspect
import json
import math
import os
import re
import shutil
import socket
import sys
import tempfile
import time
import traceback
from collections.abc import Mapping
from contextlib import suppress
from typing import IO, Any

_OURS = "__loaded_for_a_study__"  # an attribute that marks the modules which ``load`` made
_ROUNDING = 1e-12  # an imaginary part this small beside the real one is left over from real arithmetic
_COMPLEX = "it is complex; return its magnitude abs(z), its real part z.real or its phase, each as an output of its own"
_LONGEST_ERROR = 300  # characters
_LONGEST_LOG = 1500  # of what the function printed, and again of its traceback
_RESULT = "result "  # starts the line of a receipt that holds the reply


def load(path: str, name: str) -> Any:
    """Return the function ``name`` of a file, in a module that joblib and spawned processes can import again."""
    if os.path.dirname(path) not in sys.path:
        sys.path.append(os.path.dirname(path))
    spec = importlib.util.spec_from_file_location(_own_name(path) or _alias(path), path)
    if spec is None:
        raise ImportError(f"{path} is not a Python file")
    module = importlib.util.module_from_spec(spec)
    sys.modules[spec.name] = module
    setattr(module, _OURS, True)
    with open(path, "rb") as file:  # from source: cached bytecode can miss an edit made within the second
        exec(compile(file.read(), path, "exec"), vars(module))
    function = getattr(module, name)
    if not callable(function):
        raise TypeError(f"'{name}' is not a function")
    return function


def _own_name(path: str) -> str | None:
    """Return the name under which another process would import this file, or None if that leads to something else."""
    name = os.path.basename(path).removesuffix(".py")
    is_taken = name in sys.modules and not hasattr(sys.modules[name], _OURS)
    if "." in name or is_taken:
        return None
    sys.modules.pop(name, None)
    importlib.invalidate_caches()
    found = importlib.util.find_spec(name)
    if found is None or found.origin != path:
        return None
    return name


def _alias(path: str) -> str:
    """Return a new name that other processes can import the file by, through a stub on the module path."""
    name = "user_" + re.sub(r"\W", "_", os.path.basename(path))
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    with open(os.path.join(folder, f"{name}.py"), "w", encoding="utf-8") as stub:
        stub.write(f"__file__ = {path!r}\nexec(compile(open(__file__, 'rb').read(), __file__, 'exec'))\n")
    sys.path.insert(0, folder)
    return name


class _ComplexError(Exception):
    """A value has an imaginary part that is more than rounding."""


def reading(value: Any) -> Any:
    """Convert what a user's function returned into data that JSON can hold.

    That is a finite float; or, for a curve, a dict of its "values" and their positions, "along", which may be None; or
    a text that says why it is neither.
    """
    try:
        return _as_curve(value) or _as_number(value)
    except _ComplexError:
        return _COMPLEX


def _as_curve(value: Any) -> dict[str, Any] | None:
    """Convert two or more numbers, or a pair (positions, values). Return None for anything else."""
    is_sequence = isinstance(value, tuple | list)
    if not (is_sequence or getattr(value, "size", 1) > 1):
        return None
    with suppress(TypeError, ValueError):
        if is_sequence and len(value) == 2 and hasattr(value[0], "__len__"):
            along, values = value
            if len(values) > 1:
                return {"values": list(map(_real, values)), "along": list(map(_real, along))}
        elif len(value) > 1:
            return {"values": list(map(_real, value)), "along": None}
    return None


def _as_number(value: Any) -> float | str:
    """Convert a number, or an array that holds one, to a finite float; or say that it is none."""
    with suppress(TypeError, ValueError, OverflowError):
        if getattr(value, "size", None) == 1:
            value = value.item()
        if not isinstance(value, str | bytes):  # ``float`` would read "1.5"
            number = _real(value)
            if math.isfinite(number):
                return number
    return f"{value!r:.80} is not a finite number"


def _real(value: Any) -> float:
    """Convert a number to a float. A complex one is refused, where NumPy would drop its imaginary part."""
    if getattr(value, "size", None) == 1 and hasattr(value, "item"):
        value = value.item()
    if not isinstance(value, complex):
        return float(value)
    if abs(value.imag) > _ROUNDING * abs(value.real):
        raise _ComplexError
    return value.real


def call(function: Any, point: dict[str, float]) -> dict[str, Any]:
    """Call the function at a point, and return the fields of an ``Outcome``.

    A result that is no dict is filed under the empty name.
    """
    started = time.perf_counter()
    outcome: dict[str, Any] = {}
    try:
        result = function(**point)
        if not isinstance(result, Mapping):
            result = {"": result}
        outcome["readings"] = {str(name): reading(value) for name, value in result.items()}
    except (Exception, SystemExit) as error:
        outcome["error"] = f"{type(error).__name__}: {error}"[:_LONGEST_ERROR]
        outcome["log"] = traceback.format_exc(limit=-4)[-_LONGEST_LOG:]
    outcome["seconds"] = time.perf_counter() - started
    return outcome


def serve(path: str, name: str, names: list[str]) -> None:
    """Load a function that takes the keywords ``names``, and answer requests until the standard input closes.

    The first reply is a greeting: empty, or with the error that loading raised. Each request is a point and the path
    of its receipt.
    """
    # The pipes move to new descriptors, so that the function cannot read the requests or print among the replies.
    requests = os.fdopen(os.dup(0))
    replies = os.fdopen(os.dup(1), "w", buffering=1)
    driver = os.getppid()
    sys.path.insert(0, os.path.dirname(path))
    with tempfile.TemporaryFile(buffering=0) as printed, open(os.devnull) as nothing:
        os.dup2(nothing.fileno(), 0)
        os.dup2(printed.fileno(), 1)
        os.dup2(printed.fileno(), 2)
        try:
            function = load(path, name)
            with suppress(ValueError):  # some compiled functions have no signature
                inspect.signature(function).bind(**dict.fromkeys(names))
        except (Exception, SystemExit) as error:
            print(json.dumps({"error": f"{type(error).__name__}: {error}"}), file=replies)
            return
        print("{}", file=replies)
        for line in requests:
            point, receipt_path = json.loads(line)
            reply = _answer(function, point, receipt_path, printed, driver)
            if reply is None:
                return
            replies.write(reply)


def _answer(function: Any, point: dict[str, float], receipt_path: str, printed: IO[bytes], driver: int) -> str | None:
    """Return the reply for one run: that in its receipt, or else a new one. None if the ``driver`` process has died."""
    with open(receipt_path, "a+", buffering=1) as receipt:
        with suppress(OSError):  # some file systems have no locks
            fcntl.flock(receipt, fcntl.LOCK_EX)
        reply = _stored_reply(receipt)
        if reply is None:
            if os.getppid() != driver:
                return None
            receipt.truncate(0)
            receipt.write(f"host {socket.gethostname()}\nstart {time.time()}\npid {os.getpid()}\n")
            reply = json.dumps(_call_with_log(function, point, printed)) + "\n"
            receipt.write(_RESULT + reply)
        with suppress(OSError):  # a process that the function forked would otherwise keep the lock
            fcntl.flock(receipt, fcntl.LOCK_UN)
    return reply


def _stored_reply(receipt: IO[str]) -> str | None:
    """Return the reply that another worker left in a receipt, if it finished writing one."""
    receipt.seek(0)
    for line in receipt.readlines():
        if line.startswith(_RESULT) and line.endswith("\n"):
            return line.removeprefix(_RESULT)
    return None


def _call_with_log(function: Any, point: dict[str, float], printed: IO[bytes]) -> dict[str, Any]:
    """Call the function, and start the outcome's log with the end of what it wrote to the file ``printed``."""
    printed.seek(0)
    printed.truncate(0)
    outcome = call(function, point)
    length = printed.seek(0, os.SEEK_END)
    printed.seek(max(length - _LONGEST_LOG, 0))
    outcome["log"] = printed.read().decode(errors="replace") + outcome.get("log", "")
    return outcome


if __name__ == "__main__":
    with suppress(BrokenPipeError):
        serve(sys.argv[1], sys.argv[2], sys.argv[3:])
