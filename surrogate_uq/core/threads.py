"""How many cores may be used, and how many threads BLAS, the library behind NumPy's linear algebra, may start."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

from .errors import require

CORES = "SURROGATE_UQ_CORES"  # the environment variable in which a user may state the number of cores

# The number of BLAS threads outside the outermost ``one_blas_thread``; None when there is no such limit.
_callers_threads: ContextVar[int | None] = ContextVar("blas threads", default=None)


def core_count() -> int:
    """Return the number of cores that the user states, or else that this process may use within any container."""
    stated = os.environ.get(CORES, "").strip()
    if not stated:
        return _available_cores()
    require(
        stated.isdecimal() and int(stated) > 0,
        f"the environment variable {CORES} must be a number of cores, from 1; got {stated!r}.",
    )
    return int(stated)


@cache
def _available_cores() -> int:
    from loky import cpu_count

    return int(cpu_count())


@cache
def _blas_controller() -> Any:
    """Return the object that sets the threads of every BLAS. It is slow to make, so it is made once."""
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the controller looks for it)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread within this context.

    NumPy and SciPy each bring a BLAS, and on small matrices their idle threads spin against each other.
    """
    with _blas_controller().limit(limits=1, user_api="blas") as limiter:
        callers_threads = _callers_threads.get() or limiter.get_original_num_threads()["blas"]
        token = _callers_threads.set(callers_threads)
        try:
            yield
        finally:
            _callers_threads.reset(token)


@contextmanager
def callers_blas_threads() -> Iterator[None]:
    """Lift ``one_blas_thread`` while the user's own code runs."""
    with _blas_controller().limit(limits=_callers_threads.get(), user_api="blas"):
        yield
