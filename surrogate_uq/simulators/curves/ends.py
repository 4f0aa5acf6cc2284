"""Telling a curve that was cut short from curves that end on their own.

A solver that is given a final time ends there in every run, or one step beyond it: a run that stops well before has
gone wrong. A solver that stops at an event, such as a cut-off voltage, ends where each run takes it, and none has.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...core.numeric import Array
from .curve import Curve, final_time

# Shares of the curves' range.
_PRINTED = 1e-4  # positions are often printed with five digits
_TOGETHER = 0.01  # ends that scatter less than this are one end
_WELL_BEFORE = 0.05
_CLEAR_OF_SCATTER = 4  # times the others' whole scatter; among 8 even ends, the first is so far off once in 15 000
_LEAST_FOR_SCATTER = 8  # curves
_MOST_CUT = 0.2  # of the runs: a solver that went wrong more often would hardly be in use
_LEAST_FOR_EVENT = 3  # curves that end on one value
_LEAST_ITERATIONS = 10  # fewer are more likely load steps or modes, whose number is given
_BY_CHANCE = 0.01


@dataclass(frozen=True)
class Ends:
    """A curve that starts after ``latest_start``, or ends before ``earliest_end``, was cut short."""

    own: bool = False
    latest_start: float = math.inf
    earliest_end: float = -math.inf
    usual: tuple[float, float] = (math.nan, math.nan)  # where the complete curves run, for messages
    final: float = math.inf  # the time that a solver was given, if its last step goes past it

    def fault(self, curve: Curve) -> str:
        """Why the run that gave this curve went wrong; empty if it did not."""
        first, last = curve.positions[[0, -1]]
        if first <= self.latest_start and last >= self.earliest_end:
            return ""
        if curve.along is None:
            return f"it has {len(curve.values)} values where the other runs have {self.usual[1] + 1:.0f}"
        return (
            f"the curve stops early: it runs from {first:.6g} to {last:.6g}, not from {self.usual[0]:.6g} to "
            f"{self.usual[1]:.6g}"
        )


def find_ends(curves: Sequence[Curve], own: bool | None, shuffled: bool) -> Ends:
    """``own`` is the user's word, if any.

    ``shuffled`` says that the runs' order has nothing to do with their inputs.
    """
    if own or len(curves) < 2:
        return Ends(own=bool(own))
    starts = -np.array([curve.positions[[1, 0]] for curve in curves])  # mirrored, to be treated as ends
    ends = np.array([curve.positions[[-2, -1]] for curve in curves])
    length = float(np.median(ends[:, 1] + starts[:, 1]))
    end = _limits(ends, length, shuffled, insist=own is False)
    start = _limits(starts, length, shuffled, insist=False)
    if start and np.ptp(starts[:, 1]) > 0:  # the first step's length varies without bound
        start = min(start[0], start[1] - _WELL_BEFORE * length), start[1]
    complete = [curve for curve in curves if end and curve.positions[-1] >= end[0]]
    overshoots = bool(complete) and _overshoot(complete, length)
    if end and not overshoots and np.ptp([curve.positions[-1] for curve in complete]) > _TOGETHER * length > 0:
        end = end if curves[0].along is None or len({len(curve.values) for curve in complete}) > 1 else None
    return Ends(
        final=final_time(complete) if overshoots else math.inf,
        own=end is None or start is None,
        latest_start=math.inf if start is None else -start[0],
        earliest_end=-math.inf if end is None else end[0],
        usual=(0.0 - (start[1] if start else starts[:, 1].max()), end[1] if end else ends[:, 1].max()),
    )


def _overshoot(curves: Sequence[Curve], length: float) -> bool:
    """Whether they step past one time. Curves with equally many steps were rather spread over their own lengths."""
    before_last, last = np.array([curve.positions[-2:] for curve in curves]).T
    differ = np.ptp(last) > _PRINTED * length and len({len(curve.values) for curve in curves}) > 1
    return bool(differ and len(curves) >= _LEAST_FOR_EVENT and before_last.max() < last.min())


def _limits(steps: Array, length: float, shuffled: bool, insist: bool) -> tuple[float, float] | None:
    complete = _complete(steps, length, shuffled, insist)
    return None if complete is None else _limit(steps[complete], length)


def _are_together(steps: Array, length: float) -> bool:
    """``steps`` holds each curve's last two positions. Either they end alike, or one time lies in every last step."""
    return bool(np.ptp(steps[:, 1]) <= _TOGETHER * length or steps[:, 0].max() < steps[:, 1].min())


def _limit(steps: Array, length: float) -> tuple[float, float]:
    """For complete curves: before what position another is clearly short of them, and where the first of them ends."""
    before_last, last = steps.T
    well_before = last.min() - _WELL_BEFORE * length
    beyond_scatter = last.min() - _CLEAR_OF_SCATTER * np.ptp(last) - _PRINTED * length
    if len(steps) < _LEAST_FOR_SCATTER - 1 and np.ptp(last) > _PRINTED * length:
        beyond_scatter = min(beyond_scatter, well_before)
    return float(max(beyond_scatter, min(well_before, before_last.max()))), float(last.min())


def _complete(steps: Array, length: float, shuffled: bool, insist: bool) -> Array | None:
    """Which curves end together, if all the others are few and clearly shorter. None if each has its own end."""
    n, last = len(steps), steps[:, 1]
    order = np.argsort(last, kind="stable")
    few = max(int(_MOST_CUT * n), 1) if n > 2 else 0
    rising_gaps = [cut for cut in range(1, n) if last[order[cut]] > last[order[cut - 1]]]
    # In an outage the short curves are many, but they are also the latest.
    outage = [cut for cut in rising_gaps if cut <= n - 3 and order[:cut].min() == n - cut]
    outage = [cut for cut in outage if math.comb(n, cut) * _BY_CHANCE > 1]
    outage = [cut for cut in outage if shuffled or _are_together(steps[order[:cut]], length)]
    for cut in [*outage, *(cut for cut in reversed(rising_gaps) if cut <= few)]:
        rest = steps[order[cut:]]
        if _are_together(rest, length) and last[order[cut - 1]] < _limit(rest, length)[0]:
            return order[cut:]
    if _are_together(steps, length):
        return order
    if insist:
        return next(order[cut:] for cut in rising_gaps if _are_together(steps[order[cut:]], length))
    return None


def converge_in_turn(short: Sequence[Curve], complete: Sequence[Curve]) -> bool:
    """Whether the positions count iterations, and a short curve has just one fewer than the complete ones.

    A steady solver's runs then end together only because a count is a whole number.
    """
    if not short or not complete or not all(map(_counts_iterations, complete)):
        return False
    usual = min(curve.positions[-1] for curve in complete)
    return any(curve.positions[-1] == usual - 1 for curve in short)


def _counts_iterations(curve: Curve) -> bool:
    counts = np.unique(curve.positions)
    if curve.along is None or len(counts) < _LEAST_ITERATIONS:
        return False
    return bool(counts[0] in (0, 1) and np.all(np.diff(counts) == 1))


def stop_at_an_event(short: Sequence[Curve], complete: Sequence[Curve]) -> bool:
    """Whether the short curves end at different positions on one value, which the complete ones have not reached."""
    if len(short) < _LEAST_FOR_EVENT or len({curve.positions[-1] for curve in short}) < _LEAST_FOR_EVENT:
        return False
    before_last, last = np.array([curve.values[-2:] for curve in short]).T
    height = np.median([np.ptp(curve.values) for curve in short])
    step = np.median(np.abs(last - before_last))
    tolerance = np.clip(step, _PRINTED * height, _WELL_BEFORE * height)  # a solver may pass the value by a step
    reached = [abs(curve.values[-1] - np.median(last)) <= tolerance for curve in complete]
    return bool(step > 0 and np.ptp(last) <= tolerance and 2 * sum(reached) <= len(reached))
