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
    """A stand-in for a code, which is sent with each task while the code itself lies pickled in a file.

    The checksum travels with the task, so a file that was altered is never loaded.
    """

    fingerprint: str  # the code's own
    path: Path
    checksum: str  # of the file

    @classmethod
    def of(cls, code: Code, root: Path) -> "Shipped":
        """Write the code beside the receipts in the results folder ``root``, and return its stand-in."""
        data = pickle.dumps(code)
        path = Place(root, 0).receipt.with_name("code")
        write_atomically(path, data)
        return cls(code.fingerprint, path, hashlib.sha256(data).hexdigest())

    @property
    def seeded(self) -> bool:
        return False  # its points arrive with their seeds

    def execute(self, point: Point, place: Place) -> Outcome:
        return _unpacked(self).execute(point, place)


@lru_cache(maxsize=1)
def _unpacked(shipped: Shipped) -> Code:
    """Return the code that a stand-in stands for. Each worker reads it only once."""
    data = shipped.path.read_bytes()
    if hashlib.sha256(data).hexdigest() != shipped.checksum:
        raise StudyError(f"{shipped.path} was altered while the study was running. Run it again.")
    return pickle.loads(data)
