"""Features that move defeat linear modes, so curves are first shifted and stretched on to one another.

Curves ``Y`` have shape (n, m), with a column for each of the positions ``along``. Their *moves* have shape (n, 2): each
curve's shift, and the logarithm of its stretch.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ...core.codec import stored_as
from ...core.numeric import Array
from .landmarks import read_between

# These are heuristics. benchmarks/curves.py would show a change.
_MOST_POSITIONS = 6000  # of an aligned curve
_FINE_STEP_LEVEL = 0.2  # the quantile of the curves' steps that the aligned curves must resolve
_LEAST_CROSSINGS = 4  # of its median, for a curve to oscillate
_SWING = 0.05  # of its height: a smaller swing past the median is noise
_FILLING_RANK = 4
_FILLING_STEPS = 30


@stored_as("alignment")
@dataclass(frozen=True)
class Alignment:
    """The map between curves and their aligned forms: a curve at t is its aligned form at (t − shift) / stretch."""

    along: Array  # the positions of the curves
    grid: Array  # the evenly spaced points of the aligned curves

    size = 2  # the number of moves that a curve has
    own_end = False

    @classmethod
    def covering(cls, along: Array, moves: Array) -> "Alignment":
        """Return an alignment whose grid spans every curve, with two points in a fine step of the most stretched."""
        ends = (along[[0, -1]] - moves[:, :1]) / np.exp(moves[:, 1:])
        step = np.quantile(np.diff(along), _FINE_STEP_LEVEL) / np.exp(moves[:, 1].max()) / 2
        points = int(min(np.ptp(ends) / step + 2, _MOST_POSITIONS))
        return cls(along, np.linspace(ends.min(), ends.max(), points))

    def aligned(self, Y: Array, moves: Array, oscillating: bool) -> Array:
        """Return the aligned curves, with a column for each point of ``grid``.

        Beyond its first and last positions a curve stays level, unless it is ``oscillating``: it then goes on as the
        others do.
        """
        shifts = moves[:, :1]
        stretches = np.exp(moves[:, 1])[:, None]
        positions = shifts + stretches * self.grid  # at which each curve is read
        Z = np.array([np.interp(own, self.along, y) for own, y in zip(positions, Y)])
        if not oscillating:
            return Z
        unseen = (positions < self.along[0]) | (positions > self.along[-1])
        return _filled(Z, unseen)

    def restored(self, Z: Array, moves: Array, columns: slice) -> Array:
        """Return the aligned curves ``Z`` moved back into place, at the positions ``along[columns]``."""
        on_grid = (self.along[columns] - moves[:, :1]) * np.exp(-moves[:, 1:])
        step = self.grid[1] - self.grid[0]
        return read_between(Z, (on_grid - self.grid[0]) / step)


def _filled(Z: Array, unseen: Array) -> Array:
    """Return ``Z`` with its ``unseen`` entries filled in from the other rows.

    They start as the means of their columns. Principal components of rising rank are then fitted again and again, as
    in the EM algorithm for PCA with missing values.
    """
    seen_counts = np.maximum((~unseen).sum(axis=0), 1)
    Z = np.where(unseen, np.sum(Z * ~unseen, axis=0) / seen_counts, Z)
    for step in range(_FILLING_STEPS):
        rank = 1 + _FILLING_RANK * step // _FILLING_STEPS
        mean = Z.mean(axis=0)
        _, vectors = np.linalg.eigh((Z - mean) @ (Z - mean).T)
        leading = vectors[:, ::-1][:, :rank]
        Z = np.where(unseen, mean + leading @ (leading.T @ (Z - mean)), Z)
    return Z


def phase_moves(along: Array, Y: Array) -> Array | None:
    """Return the moves that bring oscillating curves into phase, or None unless every curve oscillates.

    A curve's shift is the time of a maximum near its start, and its stretch is its period over the usual one.
    """
    maxima = []
    periods = []
    for y in Y:
        oscillation = _maximum_and_period(along, y)
        if oscillation is None:
            return None
        maxima.append(oscillation[0])
        periods.append(oscillation[1])
    return _in_phase(along[0], np.array(maxima), np.array(periods))


def _in_phase(start: float, maxima: Array, periods: Array) -> Array:
    """Return the moves of curves with these periods, and maxima at these times.

    Any whole number of periods could be added to a shift. Each phase is taken within half a turn of the circular mean,
    so that the shift does not jump between similar curves.
    """
    phases = 2 * np.pi * (maxima - start) / periods
    usual = np.angle(np.exp(1j * phases).mean())
    unwrapped = usual + (phases - usual + np.pi) % (2 * np.pi) - np.pi
    shifts = start + unwrapped * periods / (2 * np.pi)
    return np.column_stack([shifts, np.log(periods) - np.log(periods).mean()])


def _maximum_and_period(along: Array, y: Array) -> tuple[float, float] | None:
    """Return the time of an early maximum of one curve, and its period; or None if it does not oscillate.

    Both come from a straight line through the times of its extremes. Those do not depend on the level that it swings
    about, as the times of its crossings would.
    """
    offsets = y - np.median(y)
    heights = np.abs(offsets)
    clear = np.flatnonzero(heights > _SWING * heights.max())  # the positions that are clearly on one side
    crossings = np.flatnonzero(np.diff(np.sign(offsets[clear])))  # each lies between clear[k] and clear[k + 1]
    if len(crossings) < _LEAST_CROSSINGS:
        return None
    extremes = []
    for before, after in pairwise(crossings):
        first = clear[before + 1]
        last = clear[after]
        extremes.append(first + heights[first : last + 1].argmax())
    times = np.array([_summit(along, heights, top) for top in extremes])
    half_period, first_time = np.polyfit(np.arange(len(times)), times, 1)
    if offsets[extremes[0]] < 0:  # the first extreme is a minimum
        first_time -= half_period
    return first_time, 2 * half_period


def _summit(along: Array, heights: Array, top: int) -> float:
    """Return the position of the top of the parabola through the point at index ``top`` and its two neighbours."""
    around = slice(top - 1, top + 2)
    curvature, slope, _ = np.polyfit(along[around] - along[top], heights[around], 2)
    if curvature < 0:
        return float(along[top] - slope / (2 * curvature))
    return float(along[top])


def likely_moves(along: Array, Y: Array) -> list[Array]:
    """Return the sets of moves that are worth trying for curves with one front or one pulse.

    A front is where a curve is steep, and a pulse where it is far from its median. The centre of either gives a shift,
    and its width a stretch. Each shift is offered without the stretch, and with it.
    """
    steps = np.diff(along)
    middles = (along[1:] + along[:-1]) / 2
    heights = (Y[:, 1:] + Y[:, :-1]) / 2 - np.median(Y, axis=1, keepdims=True)
    front_energy = np.diff(Y, axis=1) ** 2 / steps  # the integral of the squared slope, over each step
    pulse_energy = heights**2 * steps
    options = []
    for energy in (front_energy, pulse_energy):
        if not np.all(energy.any(axis=1)):  # a flat curve has no centre
            continue
        weights = energy / energy.sum(axis=1, keepdims=True)
        centres = weights @ middles
        variances = np.sum(weights * (middles - centres[:, None]) ** 2, axis=1)
        log_widths = np.log(variances + steps.min() ** 2) / 2
        log_stretches = log_widths - log_widths.mean()
        options.append(np.column_stack([centres, 0 * log_stretches]))
        options.append(np.column_stack([centres, log_stretches]))
    return options
