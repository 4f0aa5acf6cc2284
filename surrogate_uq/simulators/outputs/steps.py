"""Choosing among the times of a mesh file, or among the runs in one text file."""

from ...core.errors import require

Step = int | str  # "first", "last", a number from 1, or a negative one from the end


def check_step(step: Step, *others: str) -> None:
    words = ("first", "last", *others)
    valid = step in words if isinstance(step, str) else step != 0
    require(valid, f"step must be a number from 1 (or from -1, counting back), or one of: {', '.join(words)}.")


def chosen_step(count: int, step: Step, source: str) -> int:
    """Its place from 0."""
    number = {"first": 1, "last": -1}[step] if isinstance(step, str) else step
    require(abs(number) <= count, f"{source} holds {count} step(s), so there is no step {step}")
    return number - 1 if number > 0 else count + number
