"""What a surrogate keeps of the evidence that its predictions leave out.

A *suspect* is a run that the *sound* ones contradict, and is *unsettled* while it may yet be true. A *gap* is a region
where runs crashed, or gave only a bound on the output.
"""

from collections.abc import Sequence
from copy import copy
from typing import Self

from ...core.numeric import Array
from .regions import Gap, Unsettled
from .runs import Runs


class Screened:
    """A surrogate predicts from the sound runs. The analyses widen their intervals for the rest, which is kept here."""

    unsettled_: Unsettled | None = None  # suspect runs that may yet be true
    runs_if_true_: Runs | None = None  # the sound runs together with those
    if_true_: Self | None = None  # the same surrogate, fitted to all of these
    gaps_: Sequence[Gap] = ()  # where runs crashed or were censored

    def forget_screening(self) -> None:
        """Drop what an earlier fit recorded, so that the defaults above apply again."""
        for name in ("unsettled_", "runs_if_true_", "if_true_", "gaps_"):
            vars(self).pop(name, None)

    def if_suspects_are_true(self) -> Self | None:
        """Return the surrogate that takes the unsettled suspects as true, or None if there are none."""
        if self.if_true_ is None:
            return None
        other = copy(self.if_true_)
        other.gaps_ = self.gaps_
        return other

    def without_gaps(self) -> Self:
        """Return a copy with no gaps, whose intervals show only what further runs can still make more precise."""
        other = copy(self)
        other.gaps_ = ()
        return other

    def spanning_suspects(self, X: Array, low: Array, high: Array) -> tuple[Array, Array]:
        """Return the prediction intervals at the encoded points ``X``, widened near the unsettled suspects."""
        if self.unsettled_ is None:
            return low, high
        return self.unsettled_.widened(X, low, high)
