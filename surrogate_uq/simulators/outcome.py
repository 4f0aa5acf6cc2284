"""What a run is given, and what comes back.

A *run* is one call of the simulator, at one point. The *driver* is the process that conducts the study, and a *worker*
is the thread or process that makes a run for it.
"""

import hashlib
import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

# The inputs of one run by name: numbers, a category's label, and the seed of a stochastic solver.
Point = dict[str, Any]
# What was read from one run: each value is a number, a Curve, or the text of why it could not be read. Its key is its
# reader's signature, or the name under which a function returned it.
Readings = dict[str, Any]

SEED = "seed"
SIGNAL_OFFSET = 128  # a shell reports a program that signal n killed by the exit status 128 + n


class RunFailure(Exception):
    """One run went wrong; the message is the reason that is recorded."""


class Interrupted(Exception):
    """The driver asked for the run to stop. It stays pending."""


@dataclass(frozen=True)
class Place:
    """A run's paths under the results folder, ``root``. Any run's place gives the same ``stop`` and ``hold``."""

    root: Path
    number: int
    tag: str = ""  # ties a receipt to its point, even if the store was deleted or restored since

    @property
    def folder(self) -> Path:
        """The folder that the solver works in."""
        return self.root / "runs" / f"{self.number:06d}"

    @property
    def receipt(self) -> Path:
        """The file that a worker locks while it makes the run, and leaves the result in until it is stored."""
        return self.root / ".receipts" / f"{self.number}-{self.tag}"

    @property
    def stop(self) -> Path:
        """The file whose existence tells every worker, on any machine, to stop its solver."""
        return self.root / ".receipts" / "stop"

    @property
    def hold(self) -> Path:
        """The file whose existence tells every worker to start no further run."""
        return self.root / ".receipts" / "hold"

    @property
    def starts(self) -> Path:
        """The file that grows by a byte each time that a worker elsewhere takes the run up."""
        return self.root / ".receipts" / f"starts-{self.number}"


@dataclass
class Outcome:
    """What a worker sends back from one run."""

    readings: Readings = field(default_factory=dict)
    error: str = ""  # why the code itself failed
    log: str = ""  # the end of what it printed
    seconds: float = 0.0
    given: Point = field(default_factory=dict)  # the inputs as the solver got them, if it got them as text
    cut_off: bool = False  # killed from outside, as for lack of memory or at the end of a job
    began: float = 0.0  # by the worker's clock; 0 if unknown
    ended: float = 0.0


class Code(Protocol):
    """Something that makes one run. It is sent to workers, so it must be picklable."""

    @property
    def fingerprint(self) -> str:
        """A text that changes whenever the results might. Runs are stored under it."""

    @property
    def seeded(self) -> bool:
        """Whether it is stochastic, and wants a seed with each point."""

    def execute(self, point: Point, place: Place) -> Outcome:
        """Make the run at ``point``, and wait for it."""


def digest(*parts: Any) -> str:
    """Return a short hash of data that JSON can hold. It keys stored runs and notes, so it must never change."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:24]


def file_digest(path: Path) -> str:
    """Return the SHA-256 hash of a file's content."""
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
