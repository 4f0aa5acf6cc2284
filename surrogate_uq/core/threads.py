"""Control of threads."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

from .errors import require

CORES = "SURROGATE_UQ_CORES"
_callers_threads: ContextVar[int | None] = ContextVar("blas threads", default=None)


def core_count() -> int:
    """The cores that this process may use, within any container's limit, unless the user states a number."""
    stated = os.environ.get(CORES, "").strip()
    require(
        not stated or (stated.isdecimal() and int(stated) > 0),
        f"the environment variable {CORES} must be a number of cores, from 1; got {stated!r}.",
    )
    return int(stated) if stated else _available_cores()


@cache
def _available_cores() -> int:
    from loky import cpu_count

    return int(cpu_count())


@cache
def _blas_controller() -> Any:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the controller looks for it)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """NumPy and SciPy each bring a BLAS; their idle threads spin against each other on small matrices."""
    with _blas_controller().limit(limits=1, user_api="blas") as limiter:
        token = _callers_threads.set(_callers_threads.get() or limiter.get_original_num_threads()["blas"])
        try:
            yield
        finally:
            _callers_threads.reset(token)


@contextmanager
def callers_blas_threads() -> Iterator[None]:
    """Lift ``one_blas_thread`` while the user's own code runs."""
    with _blas_controller().limit(limits=_callers_threads.get(), user_api="blas"):
        yield
