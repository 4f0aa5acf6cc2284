"""The runs that the user has looked at, and declared to be failed or true."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

from ...core import catalogue
from ...core.errors import InputError, require
from ...core.notes import Note


@dataclass(frozen=True)
class Marks:
    """Each holds numbers as a ``RunTable`` has them: a run's in the store, or minus its row in the user's table."""

    failed: frozenset[int] = frozenset()
    trusted: frozenset[int] = frozenset()

    @classmethod
    def read(cls, failed: Sequence[Any], trusted: Sequence[Any]) -> "Marks":
        marks = cls(frozenset(map(_number, failed)), frozenset(map(_number, trusted)))
        for number in marks.failed & marks.trusted:
            raise InputError(f"{_name(number)} is listed in both failed and trusted. Remove one.")
        return marks

    def require_among(self, numbers: Collection[int]) -> None:
        for number in sorted((self.failed | self.trusted) - set(numbers)):
            require(
                number < 0,
                f"design: run {number} is listed in failed or trusted, but these results have no such run. Remove it; "
                f'or for a row of the table, write "row {number}".',
            )
            raise InputError(f"design: the table has no run in {_name(number)}. Correct it in failed or trusted.")

    @property
    def notes(self) -> list[Note]:
        if not self.failed:
            return []
        listed = ", ".join(map(_name, sorted(self.failed, key=abs)))
        return [catalogue.MARKED_RUNS(count=len(self.failed), listed=listed)]


def _number(entry: Any) -> int:
    if type(entry) is int and entry > 0:
        return entry
    found = re.fullmatch(r"\s*(run|row)\s*0*([1-9]\d*)\s*", entry, re.IGNORECASE) if isinstance(entry, str) else None
    if found is None:
        raise InputError(
            f'failed and trusted list run numbers, or rows of the table, as in [12, "row 7"]; got {entry!r:.40}.'
        )
    return int(found[2]) if found[1].lower() == "run" else -int(found[2])


def _name(number: int) -> str:
    return f"run {number}" if number > 0 else f"row {-number}"
