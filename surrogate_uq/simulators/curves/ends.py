"""Telling a curve that was cut short from curves that end on their own.

A solver that is given a final time ends there in every run, or one step beyond it: a run that stops well before has
gone wrong. A solver that stops at an event, such as a cut-off voltage, ends where each run takes it, and no run has
gone wrong. Curves of that second kind have their *own ends*. A curve that was not cut short is *complete*.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core.numeric import Array
from .curve import Curve

# The constants here are rules of thumb, which no benchmark measures. The cases that they must tell apart are in
# tests/simulators/curves/test_ends.py.

# Shares of the curves' range.
_PRINTED = 1e-4  # positions are often printed with five digits
_TOGETHER = 0.01  # ends that scatter less than this are one end
_WELL_BEFORE = 0.05  # a curve that ends this much before the others is clearly short
_LEAST_KEPT = 0.8  # when a final time is rounded down, so that a long last step does not cost the range

# Times the range of the other curves' ends. Among 8 uniform ends, the first is so far off once in 15 000.
_CLEAR_OF_SCATTER = 4
_MOST_CUT = 0.2  # of the runs: a solver that went wrong more often would hardly be in use
_BY_CHANCE = 0.01  # the significance level at which the shortest curves' being the latest runs shows an outage

# Numbers of curves.
_LEAST_FOR_SCATTER = 8  # before the scatter of their ends is trusted, counting the curve that is judged
_LEAST_FOR_PATTERN = 3  # that end on one value, step past one time, or are complete before an outage

_LEAST_ITERATIONS = 10  # fewer positions are more likely load steps or modes, whose number is given
_FLOAT_DIGITS = 15


@dataclass(frozen=True)
class Ends:
    """Where the curves of one output should start and end.

    A curve that starts after ``latest_start``, or ends before ``earliest_end``, was cut short.
    """

    own: bool = False  # each curve ends, or starts, where its run takes it
    latest_start: float = math.inf
    earliest_end: float = -math.inf
    usual_start: float = math.nan  # of the complete curves, for messages
    usual_end: float = math.nan
    final: float = math.inf  # the time that a solver was given, if its last step goes past it

    def fault(self, curve: Curve) -> str:
        """Return why the run that gave this curve went wrong. The text is empty if it did not."""
        first, last = curve.positions[[0, -1]]
        if first <= self.latest_start and last >= self.earliest_end:
            return ""
        if curve.along is None:
            return f"it has {len(curve.values)} values where the other runs have {self.usual_end + 1:.0f}"
        return (
            f"the curve stops early: it runs from {first:.6g} to {last:.6g}, not from {self.usual_start:.6g} to "
            f"{self.usual_end:.6g}"
        )


@dataclass(frozen=True)
class _LastSteps:
    """The last two positions of each of n curves, as two arrays of shape (n,)."""

    before_last: Array
    last: Array

    @classmethod
    def of(cls, curves: Sequence[Curve]) -> "_LastSteps":
        before_last, last = np.array([curve.positions[-2:] for curve in curves]).T
        return cls(before_last, last)

    @classmethod
    def of_mirrored(cls, curves: Sequence[Curve]) -> "_LastSteps":
        """Return the curves' first steps with the other sign, so that starts can be judged as ends are."""
        first, second = np.array([curve.positions[:2] for curve in curves]).T
        return cls(-second, -first)

    def __getitem__(self, rows: Array | slice) -> "_LastSteps":
        return _LastSteps(self.before_last[rows], self.last[rows])

    @property
    def share_a_position(self) -> bool:
        """Whether one position lies within every curve's last step."""
        return bool(self.before_last.max() < self.last.min())

    def are_together(self, length: float) -> bool:
        """Return whether these curves, of this usual ``length``, all end at what is in effect one position."""
        return bool(np.ptp(self.last) <= _TOGETHER * length) or self.share_a_position


class _CommonEnd(NamedTuple):
    """The end that the complete curves share."""

    usual: float  # where the first of them ends
    earliest: float  # a curve that ends before this is clearly short of them


def find_ends(curves: Sequence[Curve], own: bool | None, shuffled: bool) -> Ends:
    """Judge from the curves of one output, in the order of their runs, where they should start and end.

    ``own`` is the user's word on whether they have their own ends, or None. ``shuffled`` says that the runs' order has
    nothing to do with their inputs.
    """
    if own or len(curves) < 2:
        return Ends(own=bool(own))
    last_steps = _LastSteps.of(curves)
    first_steps = _LastSteps.of_mirrored(curves)
    length = float(np.median(last_steps.last + first_steps.last))

    end = _common_end(last_steps, length, shuffled, insist=own is False)
    final = math.inf
    if end is not None:
        complete = [curve for curve in curves if curve.positions[-1] >= end.earliest]
        if _step_past_one_time(complete, length):
            final = final_time(complete)
        elif own is None and curves[0].along is not None and _are_stretched(complete, length):
            end = None
    if end is None:
        earliest_end = -math.inf
        usual_end = last_steps.last.max()
    else:
        earliest_end = end.earliest
        usual_end = end.usual

    mirrored_start = _common_end(first_steps, length, shuffled, insist=False)
    if mirrored_start is None:
        latest_start = math.inf
        usual_start = 0.0 - first_steps.last.max()  # subtracted, so that a message never shows −0
    else:
        latest_start = -mirrored_start.earliest
        usual_start = 0.0 - mirrored_start.usual
        # Starts that differ come from a solver that first writes after one step. That step may be much longer in a
        # later run, so a later start is allowed.
        if np.ptp(first_steps.last) > 0:
            latest_start = max(latest_start, usual_start + _WELL_BEFORE * length)

    return Ends(
        own=end is None or mirrored_start is None,
        latest_start=latest_start,
        earliest_end=earliest_end,
        usual_start=usual_start,
        usual_end=usual_end,
        final=final,
    )


def final_time(curves: Sequence[Curve]) -> float:
    """Return the position that all the curves have got to.

    If they all step past one time, the solver was probably given a round one: the roundest within all their last steps.
    """
    start = max(curve.positions[0] for curve in curves)
    steps = _LastSteps.of(curves)
    end = float(steps.last.min())
    passed = max(steps.before_last.max(), start)  # by every curve, before its last step
    if not steps.last.max() > end > passed:
        return end
    lowest = max(passed, start + _LEAST_KEPT * (end - start))
    coarsest = math.floor(math.log10(max(abs(end), abs(passed)))) + 1
    for power in range(coarsest, coarsest - _FLOAT_DIGITS, -1):
        unit = 10.0**power
        rounded = round(math.floor(end / unit) * unit, -power)
        if lowest < rounded <= end:
            return rounded
    return end


def _have_equally_many_steps(curves: Sequence[Curve]) -> bool:
    return len({len(curve.values) for curve in curves}) == 1


def _step_past_one_time(curves: Sequence[Curve], length: float) -> bool:
    """Return whether the curves' ends differ only because each one's last step overshoots the same final time."""
    if len(curves) < _LEAST_FOR_PATTERN or _have_equally_many_steps(curves):
        return False
    steps = _LastSteps.of(curves)
    ends_differ = np.ptp(steps.last) > _PRINTED * length
    return bool(ends_differ) and steps.share_a_position


def _are_stretched(curves: Sequence[Curve], length: float) -> bool:
    """Return whether the curves have equally many steps, which each spreads over a length of its own."""
    scatter = np.ptp([curve.positions[-1] for curve in curves])
    return bool(scatter > _TOGETHER * length > 0) and _have_equally_many_steps(curves)


def _common_end(steps: _LastSteps, length: float, shuffled: bool, insist: bool) -> _CommonEnd | None:
    """Return the end that the curves share, apart from a few that are clearly shorter. None if each has its own.

    With ``insist`` there is always one, however many curves must then count as cut short.
    """
    order = np.argsort(steps.last, kind="stable")
    by_end = steps[order]
    n = len(order)
    # A cut k takes the k shortest curves for cut short. It never parts curves that end alike.
    cuts = [cut for cut in range(1, n) if by_end.last[cut] > by_end.last[cut - 1]]

    most_cut = 0
    if n > 2:  # of two curves, either may be the odd one
        most_cut = max(int(_MOST_CUT * n), 1)
    small_cuts = [cut for cut in reversed(cuts) if cut <= most_cut]
    outages = [cut for cut in cuts if _is_outage(steps, order[:cut], length, shuffled)]
    for cut in [*outages, *small_cuts]:
        longer = by_end[cut:]
        if longer.are_together(length):
            end = _end_of_complete(longer, length)
            if by_end.last[cut - 1] < end.earliest:
                return end

    if steps.are_together(length):
        return _end_of_complete(steps, length)
    if insist:
        cut = next(cut for cut in cuts if by_end[cut:].are_together(length))
        return _end_of_complete(by_end[cut:], length)
    return None


def _is_outage(steps: _LastSteps, short: Array, length: float, shuffled: bool) -> bool:
    """Return whether an outage, such as a full disk, explains the curves with the indices ``short``.

    Those may then be many, but they must be the latest runs. By chance, k given curves of n are so once in C(n, k).
    """
    n = len(steps.last)
    n_complete = n - len(short)
    if n_complete < _LEAST_FOR_PATTERN or short.min() != n_complete:
        return False
    if math.comb(n, len(short)) <= 1 / _BY_CHANCE:  # the count may be too large to be made a float
        return False
    # Runs in the order of their inputs may well get shorter, but would not all end alike.
    return shuffled or steps[short].are_together(length)


def _end_of_complete(steps: _LastSteps, length: float) -> _CommonEnd:
    """Return the end of some curves that end together.

    Another curve is clearly short of them if it ends far outside the scatter of their ends, or if it ends both well
    before them and before the last step of one of them.
    """
    usual = steps.last.min()
    scatter = np.ptp(steps.last)
    well_before = usual - _WELL_BEFORE * length
    outside_scatter = usual - _CLEAR_OF_SCATTER * scatter - _PRINTED * length
    if len(steps.last) + 1 < _LEAST_FOR_SCATTER and scatter > _PRINTED * length:
        outside_scatter = min(outside_scatter, well_before)
    earliest = max(outside_scatter, min(well_before, steps.before_last.max()))
    return _CommonEnd(float(usual), float(earliest))


def converge_in_turn(short: Sequence[Curve], complete: Sequence[Curve]) -> bool:
    """Return whether the positions count iterations, and a ``short`` curve has just one fewer than the ``complete``.

    These are then a steady solver's runs, each of which stops when it has converged. Many need the same number of
    iterations by chance, so one that needs fewer was not cut short.
    """
    if not short or not complete or not all(map(_counts_iterations, complete)):
        return False
    usual = min(curve.positions[-1] for curve in complete)
    return any(curve.positions[-1] == usual - 1 for curve in short)


def _counts_iterations(curve: Curve) -> bool:
    """Return whether a curve's positions are the whole numbers from 0 or 1."""
    counts = np.unique(curve.positions)
    if curve.along is None or len(counts) < _LEAST_ITERATIONS:
        return False
    return bool(counts[0] in (0, 1) and np.all(np.diff(counts) == 1))


def stop_at_an_event(short: Sequence[Curve], complete: Sequence[Curve]) -> bool:
    """Return whether the ``short`` curves end at different positions, but all on one value.

    At least half of the ``complete`` ones must end on some other value, as they do if they ran out of time first.
    """
    if len({curve.positions[-1] for curve in short}) < _LEAST_FOR_PATTERN:
        return False
    before_last, last = np.array([curve.values[-2:] for curve in short]).T
    height = np.median([np.ptp(curve.values) for curve in short])
    step = np.median(np.abs(last - before_last))
    tolerance = np.clip(step, _PRINTED * height, _WELL_BEFORE * height)  # a solver may pass the value by a step
    end_on_one_value = step > 0 and np.ptp(last) <= tolerance
    level = np.median(last)
    n_reached = sum(abs(curve.values[-1] - level) <= tolerance for curve in complete)
    return bool(end_on_one_value and 2 * n_reached <= len(complete))
