"""Warnings: sentences for people, each with a code for programs."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any


class Note(str):
    """A warning's text, with a ``code``. The words may change between releases, but the code does not."""

    code: str

    def __new__(cls, code: str, text: str) -> "Note":
        note = super().__new__(cls, text)
        note.code = code
        return note

    def __reduce__(self) -> tuple[Any, ...]:
        """Tell pickle to pass the code too, which it would not do for a string."""
        return Note, (self.code, str(self))

    def about(self, subject: str) -> "Note":
        """Return the same warning, led by the name of what it concerns."""
        return Note(self.code, f"{subject}: {self}")


@dataclass(frozen=True)
class Wording:
    """A warning's code, and its text with {fields} to fill in. Calling it with those fields gives a ``Note``."""

    code: str
    text: str

    def __call__(self, **fields: object) -> Note:
        return Note(self.code, self.text.format(**fields))


def as_note(text: str) -> Note:
    """Return a warning as a ``Note``. Release 1.0.0 stored plain text, which gets the code "uncoded"."""
    if isinstance(text, Note):
        return text
    return Note("uncoded", text)


def has_code(notes: Iterable[Note], *codes: str) -> bool:
    """Whether any of the warnings has any of the codes."""
    return any(note.code in codes for note in notes)
