"""Choosing among the times of a mesh file, or among the runs in one text file."""

from ...core.errors import require

Step = int | str  # "first", "last", a number from 1, or a negative one from the end


def check_step(step: Step, *others: str) -> None:
    """Raise an ``InputError`` unless ``step`` is a valid ``Step``, or one of the words ``others``."""
    words = ("first", "last", *others)
    if isinstance(step, str):
        valid = step in words
    else:
        valid = step != 0
    require(valid, f"step must be a number from 1 (or from -1, counting back), or one of: {', '.join(words)}.")


def chosen_step(count: int, step: Step, source: str) -> int:
    """Return the index, from 0, of ``step`` among the ``count`` steps of the file ``source``."""
    if isinstance(step, str):
        number = {"first": 1, "last": -1}[step]
    else:
        number = step
    require(abs(number) <= count, f"{source} holds {count} step(s), so there is no step {step}")
    if number > 0:
        return number - 1
    return count + number
