"""Sending a solver's decks to workers elsewhere once, through the results folder, instead of with every run."""

import hashlib
import pickle
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from ...core.errors import StudyError
from ...core.files import write_atomically
from ..outcome import Code, Outcome, Place, Point


@dataclass(frozen=True)
class Shipped:
    """Stands for a code in a task. The checksum travels with the task, so a file that was altered is never loaded."""

    fingerprint: str
    path: Path
    checksum: str

    @classmethod
    def of(cls, code: Code, root: Path) -> "Shipped":
        data, path = pickle.dumps(code), Place(root, 0).stop.with_name("code")
        write_atomically(path, data)
        return cls(code.fingerprint, path, hashlib.sha256(data).hexdigest())

    @property
    def seeded(self) -> bool:
        return False  # its points arrive with their seeds

    def execute(self, point: Point, place: Place) -> Outcome:
        return _unpacked(self).execute(point, place)


@lru_cache(maxsize=1)
def _unpacked(shipped: Shipped) -> Code:
    data = shipped.path.read_bytes()
    if hashlib.sha256(data).hexdigest() != shipped.checksum:
        raise StudyError(f"{shipped.path} was altered while the study was running. Run it again.")
    return pickle.loads(data)
