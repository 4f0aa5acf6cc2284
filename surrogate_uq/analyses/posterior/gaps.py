"""Manski's worst-case bounds on a figure, for a surrogate with gaps.

A *gap* is a region in which the runs leave the output unknown, since they crashed or were censored there. The unknown
part is given the lowest value that it may have, and then the highest (Manski 1989, "Anatomy of the selection problem").
Where runs crash, the output is taken to keep within the range that is predicted for it. A censored value has no limit
on its open side.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core import catalogue
from ...core.notes import Note
from ...core.numeric import Array
from .bounding import MEAN, QUANTILES, STD, Widening, figure_table, fixed_sample, order_statistics
from .protocol import Posterior

_CENSORING_LEVEL = 0.95  # a point may be censored if the prediction interval of this level reaches the bound


class GapMarks(NamedTuple):
    """Which of n points lie in a gap."""

    crashed: Array  # (n,): whether a run there may crash
    censored: Array  # (n,): 1 where the output may be higher than predicted, −1 where lower, else 0


class Fills(NamedTuple):
    """The coefficients (k,) of three outputs that are tried in the gaps."""

    lowest: Array
    mean: Array
    highest: Array


def in_gaps(posterior: Posterior, X: Array) -> GapMarks:
    """Return whether a run at each point may crash, and the side on which it may be censored."""
    features = posterior.features(X)
    crashed = np.zeros(len(X), bool)
    censored = np.zeros(len(X), int)
    for gap in posterior.gaps:
        inside = gap.region.holds(features)
        if gap.side:
            ends = np.array(posterior.first_mode_interval(features, _CENSORING_LEVEL))
            reaches_bound = np.max(gap.side * ends, axis=0) >= gap.side * gap.bound
            censored[inside & reaches_bound] = gap.side
        else:
            crashed |= inside
    return GapMarks(crashed, censored)


@dataclass(frozen=True)
class GapSample:
    """A sample of the input laws, in which the points that lie in a gap are marked as in ``GapMarks``."""

    posterior: Posterior
    coefficients: Array  # (n, k): the prediction's
    crashed: Array
    censored: Array

    @classmethod
    def of(cls, posterior: Posterior) -> "GapSample | None":
        """Return the sample, or None if none of its points lies in a gap."""
        if not posterior.gaps:
            return None
        X = fixed_sample(posterior.inputs)
        crashed, censored = in_gaps(posterior, X)
        if not (crashed.any() or censored.any()):
            return None
        return cls(posterior, posterior.coefficients(X), crashed, censored)

    @property
    def notes(self) -> list[Note]:
        """The warnings that say how much of the distribution lies in each kind of gap."""
        notes = []
        if self.crashed.any():
            notes.append(catalogue.CRASH_GAP(percent=100 * self.crashed.mean()))
        if self.censored.any():
            notes.append(catalogue.CENSORING_GAP(percent=100 * np.mean(self.censored != 0)))
        return notes

    def fills(self) -> Fills:
        """Return the lowest, the mean and the highest prediction. Curves are ranked by the sum of their values."""
        totals = sum(np.nan_to_num(Y).sum(axis=1) for Y in self.posterior.expanded(self.coefficients))
        return Fills(
            lowest=self.coefficients[np.argmin(totals)],
            mean=self.coefficients.mean(axis=0),
            highest=self.coefficients[np.argmax(totals)],
        )

    def filled(self, X: Array, fills: Fills) -> Array:
        """Return coefficients (n, 4, k): the prediction at ``X``, then the same with each of the fills in the gaps.

        A censored value can only be farther out, so it takes the fill on that side alone.
        """
        predicted = self.posterior.coefficients(X)
        crashed, censored = in_gaps(self.posterior, X)
        cases = np.repeat(predicted[:, None], 1 + len(fills), axis=1)
        cases[crashed, 1:] = np.array(fills)
        cases[censored < 0, 1] = fills.lowest
        cases[censored > 0, -1] = fills.highest
        return cases

    def manski_bounds(self, levels: list[float]) -> Widening:
        """Return how far below and above its estimate each figure may lie, each of shape (figures, positions).

        The figures are the mean, the standard deviation and the quantiles of these ``levels``.
        """
        blocks = [self._bounds_of_block(Y, levels) for Y in self.posterior.expanded(self.coefficients)]
        below = np.hstack([block.below for block in blocks])
        above = np.hstack([block.above for block in blocks])
        return Widening(below, above)

    def _bounds_of_block(self, Y: Array, levels: list[float]) -> Widening:
        """Return ``manski_bounds`` for the sample's outputs at some positions, shape (n, positions)."""
        crashed = self.crashed[:, None]
        filled_low = np.where(crashed, Y.min(axis=0), Y)
        filled_mean = np.where(crashed, Y.mean(axis=0), Y)  # which gives about the least standard deviation
        filled_high = np.where(crashed, Y.max(axis=0), Y)
        tables = np.array([figure_table(case, levels) for case in (Y, filled_low, filled_mean, filled_high)])
        estimates = tables[0]
        lowest = tables.min(axis=0)
        highest = tables.max(axis=0)

        censored = self.censored[:, None]
        if censored.any():
            highest[STD] = np.inf
        if np.any(censored < 0):
            lowest[MEAN] = -np.inf
            lowest[QUANTILES] = order_statistics(np.where(censored < 0, -np.inf, filled_low), levels)
        if np.any(censored > 0):
            highest[MEAN] = np.inf
            highest[QUANTILES] = order_statistics(np.where(censored > 0, np.inf, filled_high), levels)
        return Widening(estimates - lowest, highest - estimates)
