"""A Python function as a simulator, called in the caller's own process."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from ..outcome import SEED, Outcome, Place, Point, digest
from . import worker


def _identity(value: Any, depth: int = 0) -> Any:
    """What can be seen of a live function's behaviour: its source, defaults, and the numbers and helpers it names."""
    if isinstance(value, bool | int | float | str | None):
        return repr(value)
    if isinstance(value, partial):
        return _identity([value.func, value.args, value.keywords], depth)
    if isinstance(value, tuple | list | dict) and depth == 0:
        return [_identity(item) for item in (value.items() if isinstance(value, dict) else value)]
    if hasattr(value, "tolist") and not isinstance(value, type):
        return repr(value.tolist())
    if not inspect.isfunction(value) or depth > 3:
        return getattr(value, "__qualname__", type(value).__qualname__)
    try:
        source: Any = inspect.getsource(value)
    except OSError:
        source = [value.__code__.co_code.hex(), _identity(value.__code__.co_consts)]
    seen = inspect.getclosurevars(value)
    named = {name: _identity(item, depth + 1) for name, item in {**seen.globals, **seen.nonlocals}.items()}
    return [source, _identity(value.__defaults__), _identity(value.__kwdefaults__), named]


@dataclass(frozen=True)
class LiveFunction:
    function: Callable[..., Any]

    @property
    def fingerprint(self) -> str:
        return digest("live", _identity(self.function))

    @property
    def seeded(self) -> bool:
        with suppress(ValueError, KeyError):
            default = inspect.signature(self.function).parameters[SEED].default
            return default is None or default is inspect.Parameter.empty
        return False

    def execute(self, point: Point, place: Place) -> Outcome:
        return Outcome(**worker.call(self.function, point))
