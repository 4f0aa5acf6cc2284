"""Bounds on a figure when the runs leave the output unknown in a region, since they crashed or were censored there.

The bounds are Manski's: the unknown part is given the lowest value that it may have, and then the highest. A censored
value has no highest. Where runs crash, the output is taken to keep within the range that is predicted for it.
"""

from dataclasses import dataclass

import numpy as np

from ...core import catalogue
from ...core.notes import Note
from ...core.numeric import Array
from ...core.streams import normal_stream
from .curve import FieldModel, naming
from .number import Model

_POINTS = 4096


@dataclass(frozen=True)
class Unknown:
    """A sample of the input laws, with the points at which the output is not known."""

    posterior: Model | FieldModel
    coefficients: Array  # of the prediction
    crashed: Array
    censored: Array  # 1 where the output may be higher than predicted, −1 where lower, else 0

    @classmethod
    def of(cls, posterior: Model | FieldModel) -> "Unknown | None":
        """None if the gaps hold next to no probability."""
        if not posterior.gaps:
            return None
        X = posterior.inputs.at_normal(normal_stream(len(posterior.inputs), 0)(_POINTS))
        crashed, censored = in_gaps(posterior, X)
        if not (crashed.any() or censored.any()):
            return None
        return cls(posterior, posterior.coefficients(X), crashed, censored)

    @property
    def notes(self) -> list[Note]:
        notes = []
        if self.crashed.any():
            notes.append(catalogue.CRASH_GAP(percent=100 * self.crashed.mean()))
        if self.censored.any():
            notes.append(catalogue.CENSORING_GAP(percent=100 * np.mean(self.censored != 0)))
        return notes

    def fills(self) -> Array:
        """Shape (3, k): the coefficients of the lowest, the mean and the highest prediction."""
        totals = sum(np.nan_to_num(Y).sum(axis=1) for Y in self.posterior.expanded(self.coefficients))
        lowest = self.coefficients[np.argmin(totals)]
        highest = self.coefficients[np.argmax(totals)]
        return np.array([lowest, self.coefficients.mean(axis=0), highest])

    def filled(self, X: Array, coefficients: Array, fills: Array) -> Array:
        """Shape (n, 1 + fills, k): the prediction at ``X``, then the same with each fill in the gaps.

        A censored value can only be farther out, so it takes the fill on that side alone.
        """
        crashed, censored = in_gaps(self.posterior, X)
        cases = np.repeat(coefficients[:, None], 1 + len(fills), axis=1)
        cases[crashed, 1:] = fills
        cases[censored < 0, 1] = fills[0]
        cases[censored > 0, -1] = fills[-1]
        return cases

    def reaches(self, levels: list[float]) -> tuple[Array, Array]:
        """How far below and above its estimate each figure may lie, shape (rows, outputs).

        The rows are the mean, the standard deviation and each quantile.
        """
        below, above = zip(*(self._reaches(Y, levels) for Y in self.posterior.expanded(self.coefficients)))
        return np.hstack(below), np.hstack(above)

    def _reaches(self, Y: Array, levels: list[float]) -> tuple[Array, Array]:
        crashed = self.crashed[:, None]
        cases = [Y] + [np.where(crashed, fill, Y) for fill in (Y.min(axis=0), Y.mean(axis=0), Y.max(axis=0))]
        figures = np.array([distribution_figures(case, levels) for case in cases])
        lowest = figures.min(axis=0)
        highest = figures.max(axis=0)
        if self.censored.any():
            highest[1] = np.inf
        if np.any(self.censored < 0):
            lowest[0] = -np.inf
            lowest[2:] = _quantiles(np.where(self.censored[:, None] < 0, -np.inf, cases[1]), levels)
        if np.any(self.censored > 0):
            highest[0] = np.inf
            highest[2:] = _quantiles(np.where(self.censored[:, None] > 0, np.inf, cases[-1]), levels)
        return figures[0] - lowest, highest - figures[0]


def distribution_figures(Y: Array, levels: list[float]) -> Array:
    """Rows of the mean, the standard deviation and each quantile of the columns."""
    return np.vstack([Y.mean(axis=0), Y.std(axis=0), _quantiles(Y, levels)])


def _quantiles(Y: Array, levels: list[float]) -> Array:
    """Of each column, without the interpolation that an infinite value would spoil."""
    return np.sort(Y, axis=0)[(np.array(levels) * len(Y)).astype(int)]


def in_gaps(posterior: Model | FieldModel, X: Array) -> tuple[Array, Array]:
    """Whether a run at each point may crash, and the side on which it may be censored."""
    model = naming(posterior)
    features = model.features(X)
    crashed = np.zeros(len(X), bool)
    censored = np.zeros(len(X), int)
    for gap in posterior.gaps:
        inside = gap.region.holds(features)
        if not gap.side:
            crashed |= inside
            continue
        assert model.surrogate is not None
        farthest = np.max(gap.side * np.array(model.surrogate.interval(features, 0.95)), axis=0)
        censored[inside & (farthest >= gap.side * gap.bound)] = gap.side
    return crashed, censored
