"""Landmark registration: each curve is stretched, piece by piece, so that its features fall on the same places.

A curve's own end is one more landmark. The numbers that place a curve's landmarks are its *moves*. They are learnt as
outputs, beside the modes of the registered curves. The method is reviewed in Marron, Ramsay, Sangalli and Srivastava
(2015), "Functional Data Analysis of Amplitude and Phase Variation".
"""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import signal

from ...core.axes import log_unit, variation_quantiles
from ...core.codec import stored_as
from ...core.compiling import compiled
from ...core.numeric import Array

# The steps of a registered curve: in all, and at least between two landmarks. Saved surrogates rely on them.
_GRID_STEPS = 480
_LEAST_STEPS_PER_PIECE = 40
_LEAST_GAP = 1e-9  # between two landmarks, on an axis from 0 to 1
_LARGEST_EXPONENT = 700  # a larger one would overflow

# These are heuristics. benchmarks/curves.py would show a change.
_STAGES = (0.02, 0.15, 0.5, 0.85)  # the shares of a curve's total variation that mark the stages of a rise
_PROMINENT = 0.03  # of a curve's height: a lower peak is no feature
_MOST_PEAKS = 4  # more are an oscillation, which is aligned by its phase


class Trace(NamedTuple):
    """One run's curve, on its own steps."""

    positions: Array
    values: Array


@stored_as("registration")
@dataclass(frozen=True)
class Registration:
    """The map between curves and their registered forms, in which the landmarks are evenly spaced from 0 to 1.

    A position t becomes s = (t − start) / (end − start), then u on an even or logarithmic axis from 0 to 1. The
    registered curve is linear in u between landmarks.

    ``moves`` has a row for each curve. It holds the logarithm of the curve's length, if it has its own end. If there
    are landmarks, it goes on with the u of the middle one, and the logarithms of the gaps in u between them, so that
    any prediction keeps them in order.
    """

    along: Array  # the positions of the curves
    own_end: bool
    unit: float  # the s below which a logarithmic axis turns even; 0 for an even axis
    landmarks: int  # how many each curve has, without its start and its end

    @property
    def size(self) -> int:
        """The number of moves that a curve has."""
        return int(self.own_end) + self.landmarks

    @property
    def grid(self) -> Array:
        """The points of the registered curves, from 0 to 1. Each piece between two landmarks has as many."""
        pieces = self.landmarks + 1
        steps_per_piece = max(_GRID_STEPS // pieces, _LEAST_STEPS_PER_PIECE)
        return np.linspace(0, 1, pieces * steps_per_piece + 1)

    def ends(self, moves: Array) -> Array:
        """Return the position at which each curve ends, shape (n,)."""
        if not self.own_end:
            return np.full(len(moves), self.along[-1])
        return self.along[0] + np.exp(np.minimum(moves[:, 0], _LARGEST_EXPONENT))

    def on_axis(self, positions: Array, ends: Array | float) -> Array:
        """Return the u of these positions, on curves that have these ends."""
        s = np.clip((positions - self.along[0]) / (ends - self.along[0]), 0, 1)
        if not self.unit:
            return s
        return np.log1p(s / self.unit) / np.log1p(1 / self.unit)

    def _off_axis(self, u: Array, end: float) -> Array:
        """Return the positions that have these u, on a curve with this end."""
        s = u
        if self.unit:
            s = self.unit * np.expm1(u * np.log1p(1 / self.unit))
        return self.along[0] + s * (end - self.along[0])

    def moves(self, traces: Sequence[Trace], landmarks: Array) -> Array:
        """Return the curves' moves, shape (n, size), from the positions of their landmarks, shape (n, landmarks)."""
        columns = []
        if self.own_end:
            ends = np.array([trace.positions[-1] for trace in traces])
            columns.append(np.log(ends - self.along[0]))
        else:
            ends = np.full(len(traces), self.along[-1])
        if self.landmarks:
            u = self.on_axis(landmarks, ends[:, None])
            columns.append(u[:, self.landmarks // 2])
            columns.append(np.log(np.maximum(np.diff(u, axis=1), _LEAST_GAP)))
        return np.column_stack(columns)

    def _knots(self, moves: Array) -> Array:
        """Return the u of each curve's start, landmarks and end, shape (n, landmarks + 2)."""
        starts = np.zeros(len(moves))
        ends = np.ones(len(moves))
        if not self.landmarks:
            return np.column_stack([starts, ends])
        if self.own_end:
            moves = moves[:, 1:]
        middle = moves[:, :1]
        gaps = np.exp(np.minimum(moves[:, 1:], 0))
        from_first = np.cumsum(np.pad(gaps, [(0, 0), (1, 0)]), axis=1)
        landmarks = np.clip(middle + from_first - from_first[:, [self.landmarks // 2]], 0, 1)
        return np.column_stack([starts, landmarks, ends])

    def aligned(self, traces: Sequence[Trace], moves: Array) -> Array:
        """Return the registered curves, with a column for each point of ``grid``."""
        grid = self.grid
        even_knots = np.linspace(0, 1, self.landmarks + 2)
        rows = []
        for trace, knots, end in zip(traces, self._knots(moves), self.ends(moves)):
            u = np.interp(grid, even_knots, knots)
            rows.append(np.interp(self._off_axis(u, end), trace.positions, trace.values))
        return np.array(rows)

    def weights(self, moves: Array) -> Array:
        """Return the length that each point of ``grid`` stands for on an average curve, with a mean of 1."""
        lengths = np.diff(self._knots(moves)).mean(axis=0)  # of the pieces
        piece_of_point = np.minimum((self.grid * len(lengths)).astype(int), len(lengths) - 1)
        weights = lengths[piece_of_point]
        return weights / weights.mean()

    def restored(self, Z: Array, moves: Array, columns: slice) -> Array:
        """Return the registered curves ``Z`` at ``along[columns]``. Beyond its own end a curve keeps its last value."""
        u = self.on_axis(self.along[columns], self.ends(moves)[:, None])
        knots = self._knots(moves)
        pieces = self.landmarks + 1
        pieces_passed = np.zeros(u.shape)  # whole ones, and a fraction of the piece that u lies in
        for k in range(pieces):
            left = knots[:, k, None]
            right = knots[:, k + 1, None]
            pieces_passed += np.clip((u - left) / np.maximum(right - left, _LEAST_GAP), 0, 1)
        steps_per_piece = (Z.shape[1] - 1) / pieces
        return read_between(Z, pieces_passed * steps_per_piece)


def read_between(Z: Array, places: Array) -> Array:
    """Interpolate each row of ``Z`` linearly at the fractional column numbers in the same row of ``places``."""
    return _read_between(np.ascontiguousarray(Z), np.ascontiguousarray(places), np.empty(places.shape))


@compiled()
def _read_between(Z: Array, places: Array, found: Array) -> Array:
    """Fill and return ``found``. A place is held just short of the last column, so that it has one on its right."""
    for i in range(places.shape[0]):
        for j in range(places.shape[1]):
            place = min(places[i, j], Z.shape[1] - 1.000001) if places[i, j] > 0 else 0.0  # NaN too becomes 0
            left = int(place)
            found[i, j] = Z[i, left] + (place - left) * (Z[i, left + 1] - Z[i, left])
    return found


def likely_registrations(along: Array, traces: Sequence[Trace], own_end: bool) -> Iterator[tuple[Registration, Array]]:
    """Yield the registrations that are worth trying, each with its curves' moves.

    With ``own_end``, the first is by the end alone. The others are by the stages of a rise, by every peak, and by every
    front.
    """
    if not own_end:
        traces = [_within(trace, along) for trace in traces]
    stages = np.array([variation_quantiles(trace.positions, trace.values, np.array(_STAGES)) for trace in traces])
    unit = _axis_unit(along, traces, stages)
    options = []
    if own_end:
        options.append(np.empty((len(traces), 0)))
    options += [stages[:, 2:3], stages[:, 1:], stages]  # the middle of the rise, then more of its stages
    for peaks in (_peak_sides(traces), _peak_sides(map(_steepness, traces))):
        if peaks is not None:
            options.append(peaks)
    for landmarks in options:
        registration = Registration(along, own_end, unit, landmarks.shape[1])
        yield registration, registration.moves(traces, landmarks)


def _axis_unit(along: Array, traces: Sequence[Trace], stages: Array) -> float:
    """Return the ``unit`` of a registration: 0, unless the curves' rises crowd towards the start of the axis.

    A logarithmic axis then reaches down to a tenth of where the earliest rises begin. ``stages`` has shape (n, 4).
    """
    lengths = np.array([trace.positions[-1] for trace in traces]) - along[0]
    onsets, _, middles, _ = ((stages - along[0]) / lengths[:, None]).T
    if not log_unit(middles, 1.0):
        return 0.0
    return float(np.quantile(onsets, 0.02)) / 10


def _within(trace: Trace, along: Array) -> Trace:
    """Return the curve cut, or extended level, so that it starts and ends where ``along`` does."""
    inside = (along[0] < trace.positions) & (trace.positions < along[-1])
    positions = np.concatenate([along[:1], trace.positions[inside], along[-1:]])
    first, last = np.interp(along[[0, -1]], trace.positions, trace.values)
    return Trace(positions, np.concatenate([[first], trace.values[inside], [last]]))


def _steepness(trace: Trace) -> Trace:
    """Return the size of the curve's slope, at the middles of its steps. Its peaks are the curve's fronts."""
    steps = np.diff(trace.positions)
    advances = steps > 0
    middles = trace.positions[1:] - steps / 2
    return Trace(middles[advances], np.abs(np.diff(trace.values)[advances] / steps[advances]))


def _peak_sides(traces: Iterable[Trace]) -> Array | None:
    """Return where each curve's peaks rise through half their height and fall back, in order; shape (n, 2 · peaks).

    Every curve keeps as many of its most prominent peaks as the curve with the fewest has. The result is None if that
    is under two, or over ``_MOST_PEAKS``.
    """
    ranked_sides = []  # for each curve, an array (peaks, 2) from the most prominent
    for positions, values in traces:
        tops, properties = signal.find_peaks(values, prominence=_PROMINENT * np.ptp(values) + 1e-300)
        if len(tops) < 2:
            return None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # about a peak of no width, as rounding can make
            _, _, lefts, rights = signal.peak_widths(values, tops)  # as fractional indices
        sides = np.interp(np.transpose([lefts, rights]), np.arange(len(values)), positions)
        ranked_sides.append(sides[np.argsort(-properties["prominences"])])
    count = min(map(len, ranked_sides))
    if count > _MOST_PEAKS:
        return None
    return np.array([np.sort(sides[:count].ravel()) for sides in ranked_sides])
