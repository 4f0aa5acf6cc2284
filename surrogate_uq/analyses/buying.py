"""The one loop in which an analysis buys runs: fit, test for stopping, choose a batch, run it.

Every choice follows from the runs and a seeded generator. An analysis that is started again therefore asks for the same
points, and finds them in the run store.
"""

from collections.abc import Sized
from typing import Protocol, TypeVar

Batch = TypeVar("Batch", bound=Sized)  # its length is what it costs, in runs


class Buyer(Protocol[Batch]):
    """The steps that an analysis supplies to ``buy_runs``."""

    def refit(self, left: int) -> None:
        """Learn from all the runs so far. ``left`` more may be bought."""

    def is_done(self) -> bool:
        """Return whether the answer needs no more runs."""

    def choose(self, left: int) -> Batch:
        """Return the next batch, which has at least one point and at most ``left``."""

    def run(self, batch: Batch, /) -> None:
        """Make the batch's runs, and keep their results."""


def buy_runs(buyer: Buyer[Batch], budget: int) -> bool:
    """Buy batches of runs, and return whether the buyer was done before the ``budget`` was spent."""
    left = budget
    while left > 0:
        buyer.refit(left)
        if buyer.is_done():
            return True
        batch = buyer.choose(left)
        buyer.run(batch)
        left -= len(batch)
    return False
