"""The runs that the user has looked at, and declared under [design] to be failed or true."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

from ...core import catalogue
from ...core.errors import InputError
from ...core.notes import Note

_ENTRY = re.compile(r"\s*(?P<word>run|row)\s*0*(?P<number>[1-9]\d*)\s*", re.IGNORECASE)


@dataclass(frozen=True)
class Marks:
    """The numbers of the marked runs.

    They are as in a ``RunTable``: positive for a run in the store, and minus its row for one in the user's table.
    """

    failed: frozenset[int] = frozenset()  # these are left out of the data
    trusted: frozenset[int] = frozenset()  # these are never taken for glitches

    @classmethod
    def read(cls, failed: Sequence[Any], trusted: Sequence[Any]) -> "Marks":
        """Return the marks of the study file's two lists, whose entries are like 12, "run 12" or "row 7"."""
        marks = cls(frozenset(map(_number, failed)), frozenset(map(_number, trusted)))
        in_both = list(marks.failed & marks.trusted)
        if in_both:
            raise InputError(f"{_name(in_both[0])} is listed in both failed and trusted. Remove one.")
        return marks

    def require_among(self, numbers: Collection[int]) -> None:
        """Raise ``InputError`` if a marked run is not among those with these numbers."""
        missing = (self.failed | self.trusted) - set(numbers)
        if not missing:
            return
        number = min(missing)
        if number < 0:
            raise InputError(f"design: the table has no run in {_name(number)}. Correct it in failed or trusted.")
        raise InputError(
            f"design: run {number} is listed in failed or trusted, but these results have no such run. Remove it; "
            f'or for a row of the table, write "row {number}".'
        )

    @property
    def notes(self) -> list[Note]:
        """A warning that lists the runs marked as failed, if there are any."""
        if not self.failed:
            return []
        listed = ", ".join(map(_name, sorted(self.failed, key=abs)))
        return [catalogue.MARKED_RUNS(count=len(self.failed), listed=listed)]


def _number(entry: Any) -> int:
    """Return the signed number of an entry: 12 for 12 or "run 12", and −7 for "row 7"."""
    if type(entry) is int and entry > 0:
        return entry
    found = isinstance(entry, str) and _ENTRY.fullmatch(entry)
    if not found:
        raise InputError(
            f'failed and trusted list run numbers, or rows of the table, as in [12, "row 7"]; got {entry!r:.40}.'
        )
    if found["word"].lower() == "run":
        return int(found["number"])
    return -int(found["number"])


def _name(number: int) -> str:
    """Return a signed number as the user writes it: "run 12" or "row 7"."""
    if number > 0:
        return f"run {number}"
    return f"row {-number}"
