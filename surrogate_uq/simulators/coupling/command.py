"""An external program as a simulator. Each run is made in a fresh folder, with its templates filled in.

The process that makes a run holds a lock on the run's *receipt*, a small file of ``key value`` lines, and writes the
exit status there. A study that is killed meanwhile finds the result in the receipt when it is started again.
"""

import os
import re
import select
import shutil
import signal
import subprocess
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from ...core.errors import InputError, require
from ...core.files import decode_text, read_bytes
from ...inputs.columns import NO_LEVELS, Levels
from ..outcome import SEED, SIGNAL_OFFSET, Interrupted, Outcome, Place, Point, RunFailure, digest
from ..store.receipts import POLL, Receipt, claimed, has_finished, kill_trees
from .sources import Sources
from .template import Template, as_given, overlong_fields

# Files in each run's folder.
STDOUT = "stdout.txt"
STDERR = "stderr.txt"
STARTED = ".started"  # made just before the solver starts, so an output file that is older is stale

_LARGEST_TEMPLATE = 200_000_000  # bytes
_SNIFFED_BYTES = 400  # a zero byte among a template's first ones suggests UTF-16 or UTF-32
_OWNER_READ_WRITE = 0o600
_BACKDATED_SECONDS = 60
_SCRIPT_SUFFIXES = {".py", ".sh", ".bash", ".r", ".jl", ".pl", ".rb", ".js", ".tcl", ".lua", ".jar", ".awk", ".m"}
# The shell script that runs the solver, and writes its own process id and the solver's exit status in the receipt.
# The user's arguments are passed as "$@", which the shell never interprets. Descriptor 0 is the locked receipt.
_SUPERVISOR = f'echo "pid $$" >&0; ( exec "$@" </dev/null >{STDOUT} 2>{STDERR} ); echo "exit $?" >&0'


@dataclass(frozen=True)
class Command:
    """An external solver, for ``Simulator``. The fields are the study file's keys; paths are relative to ``base``.

    Parameters
    ----------
    command : list of str
        Its words may hold ``{{ }}`` fields. No shell reads them.
    outputs : dict
        For each, an entry as in the study file.
    templates : list of str
        Files written in each run's folder, with their fields filled in.
    files : list of str
        Copied into it.
    links : list of str
        Linked into it.
    timeout : float, optional
        In seconds.
    base : str or path

    Examples
    --------
    >>> inputs = uq.Inputs({"a": uq.laws.uniform(0, 1), "b": uq.laws.uniform(0, 1)})
    >>> echo = uq.Command(["echo", "{{ a + b }}"], outputs={"total": {"regex": "(.+)"}})
    >>> uq.Simulator(echo, inputs)([[0.25, 0.5]]).tolist()
    [0.75]
    """

    command: Sequence[str]
    outputs: Mapping[str, Mapping[str, Any]] = field(kw_only=True)
    templates: Sequence[str] = field(default=(), kw_only=True)
    files: Sequence[str] = field(default=(), kw_only=True)
    links: Sequence[str] = field(default=(), kw_only=True)
    timeout: float | None = field(default=None, kw_only=True)
    base: str | os.PathLike[str] = field(default=".", kw_only=True)


class _Program(NamedTuple):
    """The first word of a command, once it has been looked for."""

    word: str  # what is run, from the run's folder
    source: str  # where it can be found before that folder exists
    is_watched: bool = False  # it lies beside the study, so an edit to it makes another simulator


class ExternalCode:
    """A ``Command`` that has been checked against the inputs and the disk, and can make runs.

    ``names`` are the inputs', and ``levels`` the labels of those that are categories. ``encoding`` is that of any
    template which is not in UTF-8.

    Attributes
    ----------
    templates, modes : dict
        Each template and its file's permissions, by its path in a run's folder.
    copies, links : dict
        The source of each file that is copied or linked, by its path in a run's folder.
    arguments : list of Template
        The command's words after the first.
    unlisted : list of str
        The arguments that name a file beside the study, which a run's folder will lack.
    used : set of str
        The names that the templates and the arguments use.
    """

    def __init__(
        self, spec: Command, names: Sequence[str], encoding: str | None = None, levels: Levels = NO_LEVELS
    ) -> None:
        require(
            not isinstance(spec.command, str) and len(spec.command),
            'command must be a list of words, such as ["ccx", "beam"]. For shell syntax use ["sh", "-c", "..."].',
        )
        base = Path(spec.base).resolve()
        variables = [*names, SEED]
        listed = _listed_files(spec, base)
        self.timeout = spec.timeout
        self._levels = dict(levels)

        self.templates = {}
        self.modes = {}
        for name in spec.templates:
            text = _template_text(base, name)
            self.templates[_name_in_run(name)] = Template(text, variables, name, encoding, levels)
            self.modes[_name_in_run(name)] = (base / name).stat().st_mode | _OWNER_READ_WRITE
        self.copies = {_name_in_run(name): base / name for name in spec.files}
        self.links = {_name_in_run(name): base / name for name in spec.links}

        program, *arguments = spec.command
        produced = [_name_in_run(output["file"]) for output in spec.outputs.values() if output.get("file")]
        scripts, self.unlisted = _files_among(arguments, base, in_run=[*listed, *produced])
        self._program = _find_program(program, base, listed)
        self.arguments = []
        for position, word in enumerate(arguments, start=2):
            if word in scripts:  # a script runs where it is
                word = os.path.abspath(base / word)
            self.arguments.append(Template(word, variables, f"word {position} of the command", None, levels))
        for previous, argument in zip(arguments, self.arguments[1:]):
            _require_no_label_in_program(previous, argument, levels)

        self.all_templates = [*self.templates.values(), *self.arguments]
        self.used = {name for template in self.all_templates for name in template.used}
        self.seeded = SEED in self.used and SEED not in names

        watched = [*spec.files, *spec.links, *scripts]
        if self._program.is_watched:
            watched.append(program)
        self._sources = Sources(base / name for name in watched)
        decks = Sources(base / name for name in spec.templates)  # held in memory from here on, so not watched
        self.fingerprint = digest("command", list(spec.command), listed, decks.fingerprint, self._sources.fingerprint)

    def require_program(self) -> None:
        """Raise an ``InputError`` unless the program can be run on this machine."""
        program = self._program
        if shutil.which(program.source) is not None:
            return
        if os.path.isfile(program.source):
            cure = f"Run: chmod +x '{program.source}'"
        else:
            cure = "Install it, or give its full path."
        if " " in program.word:
            cure += " Each word of the command is an item of its own."
        raise InputError(f"the program '{program.word}' was not found, or cannot be run. {cure}")

    def execute(self, point: Point, place: Place) -> Outcome:
        """Make one run, unless its receipt shows that it has been made. Its output files are not read here."""
        given = as_given(point, self.all_templates, self._levels)
        with claimed(place, self.timeout) as receipt:
            entries = receipt.read()
            if not has_finished(entries):
                self._sources.require_unchanged()
                receipt.restart()
                receipt.write("rounded", 1)
                self._prepare(given, place.folder)
                arguments = [argument.render(given) for argument in self.arguments]
                self._launch([self._program.word, *arguments], place, receipt)
                entries = receipt.read()
            seconds = os.fstat(receipt.descriptor).st_mtime - float(entries["start"])
        if "stopped" in entries and entries.get("exit") != "0":
            raise Interrupted
        if "rounded" not in entries:  # a receipt of release 1.0.0, which gave the solver every digit
            given = {}
        return Outcome(
            error=_error_in(entries), seconds=max(seconds, 0.0), given=given, cut_off=not has_finished(entries)
        )

    def overlong_fields(self, point: Point) -> list[str]:
        """Return the fields, with their text, that release 1.0.0 wrote too long for some solvers at this point."""
        return overlong_fields(point, self.all_templates)

    def _prepare(self, point: Point, folder: Path) -> None:
        """Make a run's folder afresh, with its copies, its filled templates and its links."""
        if folder.exists():
            shutil.rmtree(folder)
        folder.mkdir(parents=True)
        for name in (*self.copies, *self.links, *self.templates):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
        earlier = time.time() - _BACKDATED_SECONDS  # so that a file which the solver leaves untouched shows as stale

        def copy(source: Any, target: Any) -> None:
            shutil.copy(source, target)
            os.chmod(target, os.stat(target).st_mode | _OWNER_READ_WRITE)
            os.utime(target, (earlier, earlier))

        for name, source in self.copies.items():
            if source.is_dir():
                shutil.copytree(source, folder / name, copy_function=copy, dirs_exist_ok=True)
            else:
                copy(source, folder / name)
        for name, template in self.templates.items():
            (folder / name).write_bytes(template.render(point).encode("utf-8", "surrogateescape"))
            os.chmod(folder / name, self.modes[name])
            os.utime(folder / name, (earlier, earlier))
        for name, source in self.links.items():
            if os.path.lexists(folder / name):
                raise RunFailure(f"the link '{name}' would hide a template or file of the same name")
            (folder / name).symlink_to(source)
        (folder / STARTED).touch()

    def _launch(self, words: list[str], place: Place, receipt: Receipt) -> None:
        """Run the solver and wait for it. It is killed if the study is stopped, or if its time runs out."""
        deadline = time.monotonic() + (self.timeout or float("inf"))
        with subprocess.Popen(
            ["/bin/sh", "-c", _SUPERVISOR, "run", *words],
            cwd=place.folder,
            stdin=receipt.descriptor,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        ) as supervisor:
            assert supervisor.stdout is not None
            watcher = select.poll()
            watcher.register(supervisor.stdout, select.POLLHUP)
            while not watcher.poll(1000 * POLL):  # the pipe closes when the supervisor ends
                if place.stop.exists():
                    receipt.write("stopped", 1)
                    kill_trees([supervisor.pid])
                    break
                if time.monotonic() > deadline:
                    receipt.write("timeout", self.timeout)
                    kill_trees([supervisor.pid])
                    break


def log_tail(folder: Path, size: int = 1500) -> str:
    """Return the last ``size`` bytes of a run's standard output, and as many of its standard error."""
    tails = []
    for name in (STDOUT, STDERR):
        if (folder / name).is_file():
            with open(folder / name, "rb") as file:
                length = file.seek(0, os.SEEK_END)
                file.seek(max(length - size, 0))
                tails.append(file.read().decode(errors="replace").strip())
    return "\n".join(tail for tail in tails if tail)


def _name_in_run(name: str) -> str:
    """Return a file's path in a run's folder: that under the study's folder, or its bare name if it lies outside."""
    path = Path(os.path.normpath(name))
    if path.is_absolute() or ".." in path.parts:
        return path.name
    return path.as_posix()


def _listed_files(spec: Command, base: Path) -> list[str]:
    """Return the paths in a run's folder of the templates, files and links. Each must exist, and be listed once."""
    names = [*spec.templates, *spec.files, *spec.links]
    listed = [_name_in_run(name) for name in names]
    for name, inside in zip(names, listed):
        require((base / name).exists(), f"'{name}' was not found in {base}. Paths are relative to the study file.")
        require(listed.count(inside) == 1 and inside != ".", f"'{name}' is listed twice, or is the study's own folder.")
    return listed


def _template_text(base: Path, name: str) -> str:
    """Read a template. Bytes that are not UTF-8 are kept as escapes, so that they are written back unchanged."""
    data = read_bytes(base / name, _LARGEST_TEMPLATE)
    if b"\0" in data[:_SNIFFED_BYTES]:
        return decode_text(data, name)[0]
    return data.decode("utf-8", "surrogateescape")


def _files_among(arguments: Sequence[str], base: Path, in_run: Sequence[str]) -> tuple[list[str], list[str]]:
    """Return the arguments that are scripts, and those that are other files in ``base``.

    Arguments that name one of the paths ``in_run``, or something under one, are in neither list.
    """
    scripts = []
    others = []
    for word in arguments:
        inside = _name_in_run(word)
        if any(inside == name or inside.startswith(f"{name}/") for name in in_run):
            continue
        path = base / word
        if _looks_like_script(word, path):
            require(
                path.is_file(), f"the script '{word}' was not found in {base}. Paths are relative to the study file."
            )
            scripts.append(word)
        elif os.path.isfile(path) and not os.path.isabs(word):
            others.append(word)
    return scripts, others


def _looks_like_script(word: str, path: Path) -> bool:
    """Return whether an argument, which would lie at ``path`` if it were a file, is meant as a script's name."""
    if path.suffix.lower() not in _SCRIPT_SUFFIXES:
        return False
    if re.search("[=;{]", word):  # an option, some inline code, or a field
        return False
    return os.path.isfile(path) or " " not in word  # "python solve.py" is a line for a shell


def _find_program(program: str, base: Path, listed: Sequence[str]) -> _Program:
    """Look for a program among the files ``listed`` for a run's folder, then beside the study, then on the PATH.

    A bare name that is both beside the study and on the PATH means the one on the PATH.
    """
    if _name_in_run(program) in listed:
        return _Program(f"./{_name_in_run(program)}", str(base / program))
    if os.path.isfile(base / program) and ("/" in program or not shutil.which(program)):
        path = os.path.abspath(base / program)
        is_installed_elsewhere = os.path.isabs(program) and not Path(program).is_relative_to(base)
        return _Program(path, path, is_watched=not is_installed_elsewhere)
    return _Program(program, program)


def _require_no_label_in_program(flag: str, argument: Template, levels: Levels) -> None:
    """Refuse a label with special characters in the argument after a flag such as -c, where it would run as code."""
    if not re.fullmatch("-[a-z]*[ce]", flag):
        return
    for name in argument.labels:
        for label in levels[name]:
            if re.search(r"[^\w.+-]", str(label)):
                raise InputError(
                    f"the level '{label}' would be read as part of the program after {flag}. Pass it as a word of its "
                    'own, as in ["sh", "-c", \'solve "$1"\', "sh", "{{ metal }}"].'
                )


def _error_in(entries: dict[str, str]) -> str:
    """Return why a run failed, from the entries of its receipt. The text is empty if the solver ended well."""
    # With no status, the supervisor itself was killed.
    status = int(entries.get("exit", SIGNAL_OFFSET + signal.SIGKILL))
    if "timeout" in entries:
        return f"timed out after {float(entries['timeout']):g} s"
    if status - SIGNAL_OFFSET in set(signal.Signals):
        return f"exit status {status} (killed by {signal.Signals(status - SIGNAL_OFFSET).name})"
    if status:
        return f"exit status {status}"
    return ""
