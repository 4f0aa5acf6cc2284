"""The exceptions and warnings that users meet, and the wording that they share."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class InputError(ValueError):
    """Something the user gave is wrong. The message names the place and the cure."""


class StudyError(RuntimeError):
    """The study cannot go on. Finished runs are safe in the store."""


class WaitingForRuns(Exception):
    """A manual simulator has been asked for runs; the study resumes once their results are given."""


class SurrogateWarning(UserWarning):
    """A surrogate is used where it should not be trusted."""


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """Return the error for a name that is not among ``known``. It lists them, and suggests the nearest spelling."""
    choices = list(known)
    by_lower_case = {choice.lower(): choice for choice in choices}
    nearest = get_close_matches(str(name).lower(), by_lower_case, n=1)
    hint = ""
    if nearest:
        hint = f" Did you mean '{by_lower_case[nearest[0]]}'?"
    return InputError(f"unknown {kind} '{name}'.{hint} Choose from: {', '.join(choices) or '(none)'}.")


def require(condition: object, message: str) -> None:
    """Raise ``InputError`` with the message unless the condition is true."""
    if not condition:
        raise InputError(message)


def require_choice(kind: str, name: object, known: Iterable[str]) -> None:
    """Raise ``InputError`` unless the name is among ``known``. ``kind`` says what it names, such as "output"."""
    choices = list(known)
    if name not in choices:
        raise unknown(kind, name, choices)


@contextmanager
def located(place: str) -> Iterator[None]:
    """Prefix any ``InputError`` raised inside with the place that it concerns."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
