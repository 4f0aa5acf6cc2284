"""A Python function in a file, as a simulator. It is called in worker processes, which are kept between runs."""

import ast
import json
import os
import select
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from ...core.errors import InputError, StudyError, require
from ..outcome import SEED, SIGNAL_OFFSET, Interrupted, Outcome, Place, Point, digest
from ..store.receipts import KILLED, POLL, claimed, kill_trees
from . import worker
from .sources import Sources

_MOST_IMPORTS_FOLLOWED = 5
_EXIT_SECONDS = 2  # that a worker has to end by itself, before it is killed

# The worker processes that are waiting for a run, by the function that they have loaded.
_idle: dict[tuple[str, ...], list[subprocess.Popen[str]]] = defaultdict(list)


def locate(reference: str, base: Path) -> tuple[Path, str]:
    """Return the file and the function's name in a reference such as "model.py:solve", relative to ``base``."""
    file, _, name = reference.rpartition(":")
    require(file and name.isidentifier(), f"'{reference}' must be written file.py:function.")
    require((base / file).is_file(), f"'{file}' was not found in {base}. Paths are relative to the study file.")
    return (base / file).resolve(), name


class FileFunction:
    """A code that calls the function at ``reference``, such as "model.py:solve", with the inputs ``names``."""

    def __init__(self, reference: str, base: Path, names: Sequence[str], timeout: float | None) -> None:
        path, name = locate(reference, base)
        self.reference = reference
        self.base = base.resolve()
        self.timeout = timeout
        self.used = set(names)
        self._sources = Sources([path])
        self.fingerprint = digest("function", name, self._sources.fingerprint)
        self.seeded = SEED not in names and _takes_seed(path, name)
        self._keywords = list(names)
        if self.seeded:
            self._keywords.append(SEED)
        self._worker_arguments = (str(path), name, *self._keywords)

    def require_program(self) -> None:
        """Raise an ``InputError`` unless a worker can load the function. That worker is kept for the first run."""
        try:
            _idle[self._key].append(self._start_worker(None))
        except StudyError as error:
            raise InputError(str(error)) from None

    def execute(self, point: Point, place: Place) -> Outcome:
        """Make one run, unless its receipt shows that a worker of an earlier session has made it."""
        with claimed(place, self.timeout) as receipt:
            entries = receipt.read()
        if "result" in entries:
            return Outcome(**json.loads(entries["result"]))
        if "timeout" in entries:
            return Outcome(error=f"timed out after {self.timeout:g} s")
        process = self._take_worker(place)
        print(json.dumps([point, str(place.receipt)]), file=process.stdin, flush=True)
        outcome = _await_reply(process, place, self.timeout)
        if process.returncode is None:  # it is still alive
            _idle[self._key].append(process)
        return outcome

    @property
    def _key(self) -> tuple[str, ...]:
        """The key of its idle workers. It holds the process id, since a fork must not use its parent's workers."""
        return (self.fingerprint, str(os.getpid()), *self._worker_arguments)

    def _take_worker(self, place: Place) -> subprocess.Popen[str]:
        """Return an idle worker that is still alive, or else a new one."""
        try:
            process = _idle[self._key].pop()  # with no test first, since other threads take from this list too
        except IndexError:
            process = None
        if process is None or process.poll() is not None:
            return self._start_worker(place)
        return process

    def _start_worker(self, place: Place | None) -> subprocess.Popen[str]:
        """Start a worker, and wait until it has loaded the function."""
        self._sources.require_unchanged()
        process = subprocess.Popen(
            # -P keeps the script's folder off the module path, -u unbuffers its output, and -B writes no bytecode.
            [sys.executable, "-P", "-u", "-B", worker.__file__, *self._worker_arguments],
            cwd=self.base,
            text=True,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        greeting = _await_reply(process, place, None)
        if greeting.error:
            _dismiss(process)
            raise StudyError(
                f"cannot call {self.reference} with the keywords {', '.join(self._keywords)}: {greeting.error}."
            )
        return process


def dismiss_idle_workers() -> None:
    """End all the worker processes that are waiting for a run."""
    while _idle:
        _, processes = _idle.popitem()
        for process in processes:
            _dismiss(process)


def _await_reply(process: subprocess.Popen[str], place: Place | None, timeout: float | None) -> Outcome:
    """Wait for a worker's next line. The worker is killed if its time runs out, or if the study is stopped."""
    assert process.stdout is not None
    started = time.monotonic()
    watcher = select.poll()
    watcher.register(process.stdout, select.POLLIN)
    while not watcher.poll(1000 * POLL):
        late = timeout is not None and time.monotonic() - started > timeout
        if late or _is_stopping(place):
            kill_trees([process.pid])
            _dismiss(process)
            if not late:
                raise Interrupted
            return Outcome(error=f"timed out after {timeout:g} s", seconds=time.monotonic() - started)
    line = process.stdout.readline()
    if line.endswith("\n"):
        return Outcome(**json.loads(line))

    # The pipe closed before the line ended, so the worker has died.
    _dismiss(process)
    if _is_stopping(place):
        raise Interrupted
    shell_status = SIGNAL_OFFSET - process.returncode  # Python gives minus the number of the signal
    return Outcome(error=f"the Python process died with status {process.returncode}", cut_off=shell_status in KILLED)


def _is_stopping(place: Place | None) -> bool:
    return place is not None and place.stop.exists()


def _dismiss(process: subprocess.Popen[str]) -> None:
    """End a worker by closing its input, or by force if that is not enough."""
    try:
        process.communicate(timeout=_EXIT_SECONDS)
    except (subprocess.TimeoutExpired, OSError):
        kill_trees([process.pid])
        process.wait()


def _takes_seed(path: Path, name: str, imports_left: int = _MOST_IMPORTS_FOLLOWED) -> bool:
    """Return whether the function ``name`` in a file wants a seed.

    This is read from the source, since on a cluster the file may load only on the nodes. A function that the file
    imports from a module beside it is followed there.
    """
    with suppress(SyntaxError, ValueError):  # loading it will say so
        for node in reversed(ast.parse(path.read_bytes()).body):  # the last binding of the name counts
            if isinstance(node, ast.FunctionDef) and node.name == name:
                return _has_open_seed(node.args)
            if isinstance(node, ast.Assign) and name in map(ast.unparse, node.targets):
                return False
            if isinstance(node, ast.ImportFrom) and node.module and imports_left:
                source = _module_file(path.parent, node.module)
                original_names = [alias.name for alias in node.names if (alias.asname or alias.name) == name]
                if source is not None and original_names:
                    return _takes_seed(source, original_names[0], imports_left - 1)
    return False


def _module_file(folder: Path, module: str) -> Path | None:
    """Return the file of a module or a package under ``folder``, if it is there."""
    stem = folder.joinpath(*module.split("."))
    for file in (stem.with_suffix(".py"), stem / "__init__.py"):
        if file.is_file():
            return file
    return None


def _has_open_seed(signature: ast.arguments) -> bool:
    """Return whether a signature has ``seed`` with no default, or with None. A default number is left alone."""
    without_default = [None] * (len(signature.args) - len(signature.defaults))
    defaults = [*without_default, *signature.defaults, *signature.kw_defaults]
    for parameter, default in zip([*signature.args, *signature.kwonlyargs], defaults):
        if parameter.arg == SEED:
            return default is None or ast.unparse(default) == "None"
    return False
