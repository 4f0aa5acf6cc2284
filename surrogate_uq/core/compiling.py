"""Compiling the hot loops, with a disk cache that can never stop a study."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core.caching import FunctionCache


class _ForgivingCache(FunctionCache):
    """Numba's disk cache, except that a file that is damaged, or cannot be written, costs only a compilation."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # a file that is cut short fails in pickle or in LLVM, in many ways
            with suppress(OSError):
                self.flush()  # empties the index, so that the next save starts afresh
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


def compiled(*, inner: bool = False, **options: Any) -> Callable[[Any], Any]:
    """Return a decorator like ``numba.njit(**options)``, which uses the disk cache if some folder is writable.

    An ``inner`` function is called only by compiled ones. Leaving out the wrappers that nobody calls shortens the
    compilation. So does allocating arrays outside the loops, or with ``np.empty`` alone.
    """

    def decorate(function: Any) -> Any:
        settings = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
        if inner:
            return numba.njit(no_cpython_wrapper=True, **settings)(function)
        dispatcher = numba.njit(**settings)(function)
        with suppress(RuntimeError, OSError):
            vars(dispatcher)["_cache"] = _ForgivingCache(function)  # numba has no public way to choose the class
        return dispatcher

    return decorate
