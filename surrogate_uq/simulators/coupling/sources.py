"""The files that make up a simulator: what identifies them, and noticing an edit in the middle of a campaign."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from ...core.errors import StudyError
from ..outcome import digest, file_digest

_IMPORT = re.compile(r"^\s*(?:from\s+(\w+)|import\s+([\w., ]+))", re.MULTILINE)
_PARENT = re.compile(r"parent\.parent|parents\[1\]|dirname\(.*dirname\(")  # ways to name the folder above a file's
_QUOTED = re.compile(r"""["']([^"'\0]+)["']""")


class _Snapshot(NamedTuple):
    """A file as it was first seen."""

    stamp: tuple[int, int] | None  # its time and its size, which are quick to compare
    content: str  # its digest


class Sources:
    """The files at ``paths``, with those in the folders among them and the local modules that Python files import.

    The ``fingerprint`` is a digest of their contents. It keys stored runs.
    """

    def __init__(self, paths: Iterable[Path]) -> None:
        self._seen = {}
        for path in paths:
            for file in _files_of(path):
                self._seen[file] = _Snapshot(_stamp(file), file_digest(file))
        self.fingerprint = digest([snapshot.content for snapshot in self._seen.values()])

    def require_unchanged(self) -> None:
        """Raise a ``StudyError`` if a file has been edited or removed. One that was only touched is accepted."""
        for file, snapshot in self._seen.items():
            if _stamp(file) == snapshot.stamp:
                continue
            if not file.is_file() or file_digest(file) != snapshot.content:
                raise StudyError(
                    f"{file} changed while the study was running, so it stopped rather than mix two simulators. Undo "
                    "the edit and run again, or run again with --harmless-change if it cannot alter the results."
                )


def _stamp(file: Path) -> tuple[int, int] | None:
    if not file.is_file():
        return None
    status = file.stat()
    return status.st_mtime_ns, status.st_size


def _files_of(path: Path) -> list[Path]:
    """Return a folder's files; or a file and, for Python, the modules that it imports, directly or not.

    Modules are looked for in the file's own folder, and in those that the code adds to ``sys.path``.
    """
    if path.is_dir():
        return sorted(file for file in path.rglob("*") if file.is_file() and "__pycache__" not in file.parts)
    found = set()
    pending = [path]
    folders = [path.parent]
    while pending:
        file = pending.pop()
        if file in found:
            continue
        found.add(file)
        if file.suffix != ".py":
            continue
        text = file.read_text(errors="replace")
        folders += _added_to_path(text, file.parent)
        for name in _imported_names(text):
            for folder in folders:
                pending += folder.glob(f"{name}.py")
                pending += folder.glob(f"{name}/**/*.py")
    return sorted(found, key=lambda file: (file.name, file_digest(file)))  # not by path: the study may be moved


def _imported_names(text: str) -> list[str]:
    """Return the top-level modules that Python code imports: a and c for ``import a.b, c as d``."""
    names = []
    for after_from, after_import in _IMPORT.findall(text):
        if after_from:
            names.append(after_from)
        else:
            names += re.findall(r"(?:^|,)\s*(\w+)", after_import)
    return names


def _added_to_path(text: str, base: Path) -> list[Path]:
    """Guess the folders that Python code in the folder ``base`` adds to ``sys.path``, without running it.

    The quoted words of each such line are taken as a path, from ``base`` or from its parent.
    """
    folders = []
    for line in re.findall(r"^.*sys\.path\b.*$", text, re.MULTILINE):
        start = base
        if _PARENT.search(line):
            start = base.parent
        folders.append(start.joinpath(*_QUOTED.findall(line)))
    return [folder.resolve() for folder in folders if os.path.isdir(folder)]
