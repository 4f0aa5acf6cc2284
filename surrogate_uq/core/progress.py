"""Progress from deep inside a long computation, for whoever is listening. By default no one is."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")
_PATIENCE = 2.0  # seconds before a computation is worth showing
_listener: ContextVar[Callable[[str, int, int], None] | None] = ContextVar("progress", default=None)


@contextmanager
def reporting_to(listener: Callable[[str, int, int], None]) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def tracked(label: str, steps: Sequence[T]) -> Iterator[T]:
    started, listener = time.monotonic(), _listener.get()
    for done, step in enumerate(steps, 1):
        yield step
        if listener and time.monotonic() - started > _PATIENCE:
            listener(label, done, len(steps))
