"""Progress from deep inside a long computation, for whoever is listening. By default no one is."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")
_QUIET_SECONDS = 2.0  # a shorter computation is not worth showing
_listener: ContextVar[Callable[[str, int, int], None] | None] = ContextVar("progress", default=None)


@contextmanager
def reporting_to(listener: Callable[[str, int, int], None]) -> Iterator[None]:
    """Within this context, have ``tracked`` call the listener with a label, the steps done, and their total."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def tracked(label: str, steps: Sequence[T]) -> Iterator[T]:
    """Yield the steps, and tell any listener as each is finished, once they have taken a noticeable time."""
    listener = _listener.get()
    started = time.monotonic()
    for done, step in enumerate(steps, 1):
        yield step
        if listener and time.monotonic() - started > _QUIET_SECONDS:
            listener(label, done, len(steps))
