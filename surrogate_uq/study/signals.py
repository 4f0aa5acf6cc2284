"""What the process that runs a study does when it is told to end, and when its terminal is lost."""

import os
import signal
import stat
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any


@contextmanager
def _handling(number: signal.Signals, handler: Callable[[int, Any], Any]) -> Iterator[None]:
    """Handle a signal inside the block, unless the caller already handles or ignores it, or this is no main thread."""
    ours = threading.current_thread() is threading.main_thread() and signal.getsignal(number) == signal.SIG_DFL
    if ours:
        signal.signal(number, handler)
    try:
        yield
    finally:
        if ours:
            signal.signal(number, signal.SIG_DFL)


def terminating_gently() -> AbstractContextManager[None]:
    """Return a block in which SIGTERM acts as Ctrl-C does, so that the solvers are stopped too."""
    return _handling(signal.SIGTERM, signal.default_int_handler)


def outliving_the_terminal(log: Path) -> AbstractContextManager[None]:
    """Return a block in which the study goes on after SIGHUP, and sends to ``log`` what the terminal would show."""

    def redirect(number: int, frame: Any) -> None:
        with suppress(OSError), open(log, "ab") as file:
            for descriptor in (1, 2):  # standard output and standard error
                if not stat.S_ISREG(os.fstat(descriptor).st_mode):  # one that goes to a file needs no terminal
                    os.dup2(file.fileno(), descriptor)

    return _handling(signal.SIGHUP, redirect)
