"""The files that make up a simulator: what identifies them, and noticing an edit in the middle of a campaign."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

from ...core.errors import StudyError
from ..outcome import digest, file_digest

_IMPORT = re.compile(r"^\s*(?:from\s+(\w+)|import\s+([\w., ]+))", re.MULTILINE)
_PARENT = re.compile(r"parent\.parent|parents\[1\]|dirname\(.*dirname\(")


def _files_of(path: Path) -> list[Path]:
    """A folder's files; or a file and, for Python, the modules that it imports from its own or a named folder."""
    if path.is_dir():
        return sorted(file for file in path.rglob("*") if file.is_file() and "__pycache__" not in file.parts)
    found, pending, folders = set(), [path], [path.parent]
    while pending:
        file = pending.pop()
        if file not in found:
            found.add(file)
            text = file.read_text(errors="replace") if file.suffix == ".py" else ""
            folders += _added_to_path(text, file.parent)
            for origin, listed in _IMPORT.findall(text):
                for name in [origin] if origin else re.findall(r"(?:^|,)\s*(\w+)", listed):
                    for folder in folders:
                        pending += [*folder.glob(f"{name}.py"), *folder.glob(f"{name}/**/*.py")]
    return sorted(found, key=lambda file: (file.name, file_digest(file)))  # not by path: the study may be moved


def _added_to_path(text: str, base: Path) -> list[Path]:
    """The folders that ``sys.path`` lines name, from the file's own folder or its parent."""
    folders = []
    for line in re.findall(r"^.*sys\.path\b.*$", text, re.MULTILINE):
        start = base.parent if _PARENT.search(line) else base
        folders.append(start.joinpath(*re.findall(r"""["']([^"'\0]+)["']""", line)))
    return [folder.resolve() for folder in folders if os.path.isdir(folder)]


class Sources:
    def __init__(self, paths: Iterable[Path]) -> None:
        self._seen = {file: (_stamp(file), file_digest(file)) for path in paths for file in _files_of(path)}
        self.fingerprint = digest([content for _, content in self._seen.values()])

    def require_unchanged(self) -> None:
        for file, (stamp, content) in self._seen.items():
            if _stamp(file) != stamp and not (file.is_file() and file_digest(file) == content):
                raise StudyError(
                    f"{file} changed while the study was running, so it stopped rather than mix two simulators. Undo "
                    "the edit and run again, or run again with --harmless-change if it cannot alter the results."
                )


def _stamp(file: Path) -> tuple[int, int] | None:
    return (file.stat().st_mtime_ns, file.stat().st_size) if file.is_file() else None
