"""What a surrogate keeps of the evidence that its predictions leave out."""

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
        for name in ("unsettled_", "runs_if_true_", "if_true_", "gaps_"):
            vars(self).pop(name, None)

    def if_suspects_are_true(self) -> Self | None:
        """The surrogate that takes the unsettled suspects as true; None if there are none."""
        if self.if_true_ is None:
            return None
        other = copy(self.if_true_)
        other.gaps_ = self.gaps_
        return other

    def without_gaps(self) -> Self:
        """For the figures that further runs can still make more precise."""
        other = copy(self)
        other.gaps_ = ()
        return other

    def spanning_suspects(self, X: Array, low: Array, high: Array) -> tuple[Array, Array]:
        """Prediction intervals at encoded points, widened near the unsettled suspects."""
        if self.unsettled_ is None:
            return low, high
        return self.unsettled_.widened(X, low, high)
