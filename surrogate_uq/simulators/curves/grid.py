"""The common positions that all the runs' curves are put on, though each run may have taken its own steps."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...core.axes import log_unit, variation_quantiles
from ...core.codec import stored_as
from ...core.numeric import Array
from .curve import SLACK, Curve, values_at
from .ends import final_time

# A grid is fine if its ``error`` is at most this, so that it loses 1e-4 of the variance between the runs.
_FINE_ENOUGH = 0.01
# These sizes are round numbers that bound the cost.
_FEWEST_POSITIONS = 50
_MOST_POSITIONS = 4096  # a grid that has this many is not doubled again
_USUAL_POSITIONS = 400  # where the surrogate follows each run's own steps, and the grid only shows the result
_MOST_CURVES = 500  # that choose the positions
# A logarithmic grid's first step is a third of the way to where any curve has made 2 % of its total variation, and no
# shorter than 1e-12 of the range. These are rules of thumb.
_ONSET_SHARE = 0.02
_ONSET_DIVISOR = 3
_SHORTEST_STEP = 1e-12


@stored_as("grid")
@dataclass(frozen=True)
class Grid:
    """The positions at which an output that is a curve is analysed.

    Attributes
    ----------
    positions : array of shape (m,)
    indexed : bool
        The runs give values without positions, so each must give m of them.
    mesh : str
        For a field, the hash of its cells.
    error : float
        The RMS error of the runs' curves once they are on the grid, over the standard deviation between the runs.
    own_end : bool
        Each curve ends where its run takes it. The grid reaches as far as the longest, and the others are NaN beyond
        their ends.
    """

    positions: Array
    indexed: bool = False
    mesh: str = ""
    error: float = 0.0
    own_end: bool = False

    @classmethod
    def common(
        cls, curves: Sequence[Curve], wanted: int | Sequence[float] | None = None, own_end: bool = False
    ) -> "Grid":
        """Choose a grid for these curves. ``wanted`` is the user's number of positions, or the positions themselves.

        The grid has the curves' own positions if they mostly share them. Otherwise it is logarithmic if the curves
        call for that, even if they have their own ends, and else as dense as their steps are together.
        """
        count = _usual_count(curves)
        if count:
            return cls(np.arange(count, dtype=float), indexed=True)
        curves = [curve for curve in curves if curve.along is not None]
        start = max(curve.positions[0] for curve in curves)
        if own_end:
            end = max(curve.positions[-1] for curve in curves)
        else:
            end = final_time(curves)
        curves = curves[:_MOST_CURVES]
        if isinstance(wanted, Sequence):
            return cls(np.array(wanted, float), own_end=own_end).measured(curves)
        if start >= end:  # no position is in every curve, so there is no grid that suits them all
            return cls(curves[0].positions[[0, -1]])

        pooled = np.unique(np.clip(np.concatenate([curve.positions for curve in curves]), start, end))
        median_size = int(np.median([len(curve.values) for curve in curves]))
        size = wanted or max(median_size, _FEWEST_POSITIONS)
        if wanted is None and len(pooled) <= 2 * size:
            return cls(pooled, own_end=own_end).measured(curves)

        positions = _logarithmic_positions(curves, start, end, wanted or _USUAL_POSITIONS)
        if positions is not None:
            return cls(positions, own_end=own_end).measured(curves)
        if own_end:
            return cls(np.linspace(start, end, wanted or _USUAL_POSITIONS), own_end=True)
        return cls._at_quantiles(curves, pooled, size, refine=not wanted)

    @classmethod
    def _at_quantiles(cls, curves: Sequence[Curve], pooled: Array, size: int, refine: bool) -> "Grid":
        """Return a grid at ``size`` quantiles of the curves' ``pooled`` positions. ``refine`` doubles it until fine."""
        added = np.zeros(0)
        while True:
            quantiles = np.quantile(pooled, np.linspace(0, 1, size))
            grid = cls(np.union1d(quantiles, added)).measured(curves)
            if not refine or grid.fine or size >= min(_MOST_POSITIONS, len(pooled)):
                return grid
            # A sharp feature of a few curves has few of the pooled positions, so a denser grid alone would miss it.
            added = np.union1d(added, grid._worst_missed(curves, size // 4))
            size *= 2

    @property
    def weights(self) -> Array | None:
        """The volume that each value of a field stands for. It is None for a curve, whose spacing tells that."""
        return None

    @property
    def fine(self) -> bool:
        """Whether what the grid loses is negligible beside the differences between the runs."""
        return self.error <= _FINE_ENOUGH

    def measured(self, curves: Sequence[Curve]) -> "Grid":
        """Return the grid with its ``error``, as measured on those of the curves that fit it."""
        if self.own_end:  # its curves are never put on it to be learnt
            return self
        fitting = [curve for curve in curves if not self.misfit(curve)]
        if not fitting:
            return Grid(self.positions)
        mean_squared_errors = [self._losses(curve)[1].sum() for curve in fitting]
        variance_between = np.var([self.sampled(curve) for curve in fitting], axis=0).mean()
        if not variance_between:
            return Grid(self.positions)
        return Grid(self.positions, error=float(np.sqrt(np.mean(mean_squared_errors) / variance_between)))

    def misfit(self, curve: Curve) -> str:
        """Return why a curve cannot go on this grid. The text is empty if it can."""
        start, end = self.positions[[0, -1]]
        first, last = curve.positions[[0, -1]]
        curve_is_indexed = curve.along is None
        if self.indexed != curve_is_indexed or (self.indexed and last != end):
            return (
                f"it has {len(curve.values)} values where the other runs have {len(self.positions)}; give each its "
                "position"
            )
        if self.own_end:  # it need only cover the first step
            end = self.positions[1]
        if max(first - start, end - last) > SLACK * (last - first):
            return f"it runs from {first:.6g} to {last:.6g}, and is analysed from {start:.6g} to {end:.6g}"
        return ""

    def sampled(self, curve: Curve) -> Array:
        """Return a curve's values on the grid, shape (m,), with NaN where it has none."""
        if not self.indexed and curve.along is not None:
            return values_at(curve, self.positions)
        if self.misfit(curve):
            return np.full(len(self.positions), np.nan)
        return curve.values

    def _losses(self, curve: Curve) -> tuple[Array, Array]:
        """Return a curve's own positions within the grid, and what each adds to its mean squared error.

        The error is that of putting the curve on the grid and interpolating it back.
        """
        own = curve.positions
        is_last_at_its_position = np.diff(own, append=np.inf) > 0
        inside = (own >= self.positions[0]) & (own <= self.positions[-1]) & is_last_at_its_position
        errors = np.interp(own[inside], self.positions, self.sampled(curve)) - curve.values[inside]
        return own[inside], errors**2 / max(inside.sum(), 1)

    def _worst_missed(self, curves: Sequence[Curve], count: int) -> Array:
        """Return the ``count`` positions, among all the curves' own, at which the grid loses most."""
        positions, losses = zip(*map(self._losses, curves))
        worst_first = np.argsort(-np.concatenate(losses), kind="stable")
        return np.concatenate(positions)[worst_first[:count]]


def _usual_count(curves: Sequence[Curve]) -> int:
    """Return the commonest number of values among curves without positions, or 0 if more curves have positions."""
    counts = Counter(len(curve.values) if curve.along is None else 0 for curve in curves)
    count, _ = counts.most_common(1)[0]
    return count


def _logarithmic_positions(curves: Sequence[Curve], start: float, end: float, size: int) -> Array | None:
    """Return ``size`` positions in geometric steps if the curves vary mostly near their start, and otherwise None."""
    shares = np.array([_ONSET_SHARE, 0.5])
    offsets = np.array([variation_quantiles(curve.positions, curve.values, shares) for curve in curves]) - start
    onsets, halfways = offsets.T
    length = end - start
    if not log_unit(halfways, length):
        return None
    first_step = max(onsets.min() / _ONSET_DIVISOR, _SHORTEST_STEP * length)
    inner = start + np.geomspace(first_step, length, size - 1)[:-1]
    return np.concatenate([[start], inner, [end]])
