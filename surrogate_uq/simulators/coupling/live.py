"""A Python function as a simulator, called in the caller's own process."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from ..outcome import SEED, Outcome, Place, Point, digest
from . import worker

_DEEPEST_HELPER = 3  # a function that is more calls away from the user's is known by its name alone


@dataclass(frozen=True)
class LiveFunction:
    """A code that calls a function object with the inputs as keywords.

    ``variant`` numbers the state of the lists, dicts and other data that the function reads; see ``live_data``.
    """

    function: Callable[..., Any]
    variant: int = 0

    @property
    def fingerprint(self) -> str:
        if self.variant:
            return digest("live", _identity(self.function), self.variant)
        return digest("live", _identity(self.function))

    @property
    def seeded(self) -> bool:
        """Whether the function has a parameter ``seed`` with no default, or with None."""
        try:
            default = inspect.signature(self.function).parameters[SEED].default
        except (ValueError, KeyError):  # it has no signature, or no such parameter
            return False
        return default is None or default is inspect.Parameter.empty

    def execute(self, point: Point, place: Place) -> Outcome:
        return Outcome(**worker.call(self.function, point))


def _identity(value: Any, depth: int = 0) -> Any:
    """Describe a function, or a value that it refers to, in data that JSON can hold.

    The description keys stored runs, so any change to it makes users pay for them again. ``depth`` is 0 for the
    user's function and its defaults, 1 for the globals and closure variables that it names, and so on. Containers are
    looked into at depth 0 only. The others count through the variant, which can tell a log of calls from data.
    """
    if isinstance(value, bool | int | float | str | None):
        return repr(value)
    if isinstance(value, partial):
        return _identity([value.func, value.args, value.keywords], depth)
    if isinstance(value, dict) and depth == 0:
        return [_identity(item) for item in value.items()]
    if isinstance(value, tuple | list) and depth == 0:
        return [_identity(item) for item in value]
    if hasattr(value, "tolist") and not isinstance(value, type):  # an array
        return repr(value.tolist())
    if inspect.isfunction(value) and depth <= _DEEPEST_HELPER:
        return _function_identity(value, depth)
    return getattr(value, "__qualname__", type(value).__qualname__)


def _function_identity(function: Any, depth: int) -> list[Any]:
    """Describe a function by its source, its defaults, and the numbers and helpers that it names."""
    try:
        source: Any = inspect.getsource(function)
    except OSError:  # it was typed at a prompt, so its bytecode must do
        source = [function.__code__.co_code.hex(), _identity(function.__code__.co_consts)]
    closure = inspect.getclosurevars(function)
    variables = {**closure.globals, **closure.nonlocals}
    named = {name: _identity(value, depth + 1) for name, value in variables.items()}
    return [source, _identity(function.__defaults__), _identity(function.__kwdefaults__), named]
