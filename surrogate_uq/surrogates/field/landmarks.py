"""Landmark registration: each curve is stretched, piece by piece, so that its features fall on the same places.

A curve's own end is one more landmark. The landmarks are then learnt as outputs, beside the modes of the registered
curves.
"""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import signal

from ...core.axes import log_unit, variation_quantiles
from ...core.codec import stored_as
from ...core.compiling import compiled
from ...core.numeric import Array

_POINTS, _LEAST_PER_PIECE = 480, 40  # of a registered curve
_LEAST_GAP = 1e-9
_PROMINENT = 0.03  # of a curve's height: a lower peak is no feature
_MOST_PEAKS = 4


class Trace(NamedTuple):
    """One run's curve, on its own steps."""

    positions: Array
    values: Array


@stored_as("registration")
@dataclass(frozen=True)
class Registration:
    """A position t becomes s = (t − start) / (end − start), then u on an even or logarithmic axis from 0 to 1.

    A curve's ``moves`` are the logarithm of its length, if it has its own; then the u of its middle landmark, and the
    logarithms of the gaps between its landmarks.
    """

    along: Array
    own_end: bool
    unit: float  # of s, on a logarithmic axis; else 0
    landmarks: int

    @property
    def size(self) -> int:
        """How many moves a curve has."""
        return self.own_end + self.landmarks

    @property
    def grid(self) -> Array:
        """Of the registered curves. Each piece between two landmarks has an equal part of it."""
        pieces = self.landmarks + 1
        return np.linspace(0, 1, pieces * max(_POINTS // pieces, _LEAST_PER_PIECE) + 1)

    def ends(self, moves: Array) -> Array:
        if not self.own_end:
            return np.full(len(moves), self.along[-1])
        return self.along[0] + np.exp(np.minimum(moves[:, 0], 700))

    def on_axis(self, positions: Array, ends: Array | float) -> Array:
        s = np.clip((positions - self.along[0]) / (ends - self.along[0]), 0, 1)
        return np.log1p(s / self.unit) / np.log1p(1 / self.unit) if self.unit else s

    def _off_axis(self, u: Array, end: float) -> Array:
        s = self.unit * np.expm1(u * np.log1p(1 / self.unit)) if self.unit else u
        return self.along[0] + s * (end - self.along[0])

    def moves(self, traces: Sequence[Trace], landmarks: Array) -> Array:
        """From the landmarks' positions, shape (n, landmarks)."""
        ends = np.array([trace.positions[-1] if self.own_end else self.along[-1] for trace in traces])
        u = self.on_axis(landmarks, ends[:, None])
        gaps = np.log(np.maximum(np.diff(u, axis=1), _LEAST_GAP))
        middle = u[:, self.landmarks // 2 :][:, :1]
        return np.column_stack([np.log(ends - self.along[0])[:, None][:, : int(self.own_end)], middle, gaps])

    def _knots(self, moves: Array) -> Array:
        """Each curve's landmarks in u, between a 0 and a 1."""
        inner = moves[:, int(self.own_end) :]
        if self.landmarks:
            offsets = np.cumsum(np.pad(np.exp(np.minimum(inner[:, 1:], 0)), [(0, 0), (1, 0)]), axis=1)
            inner = np.clip(inner[:, :1] + offsets - offsets[:, [self.landmarks // 2]], 0, 1)
        return np.column_stack([np.zeros(len(moves)), inner, np.ones(len(moves))])

    def aligned(self, traces: Sequence[Trace], moves: Array) -> Array:
        places = np.linspace(0, 1, self.landmarks + 2)
        rows = []
        for trace, knots, end in zip(traces, self._knots(moves), self.ends(moves)):
            rows.append(np.interp(self._off_axis(np.interp(self.grid, places, knots), end), *trace))
        return np.array(rows)

    def weights(self, moves: Array) -> Array:
        """The length that each point of the registered curves usually stands for, with a mean of 1."""
        lengths = np.diff(self._knots(moves)).mean(axis=0)
        weights = lengths[np.minimum((self.grid * len(lengths)).astype(int), len(lengths) - 1)]
        return weights / weights.mean()

    def restored(self, Z: Array, moves: Array, columns: slice) -> Array:
        """Beyond its own end a curve keeps its last value."""
        u, knots = self.on_axis(self.along[columns], self.ends(moves)[:, None]), self._knots(moves)
        places = np.zeros(u.shape)
        for left, right in zip(knots.T[:-1, :, None], knots.T[1:, :, None]):
            places += np.clip((u - left) / np.maximum(right - left, _LEAST_GAP), 0, 1)
        return read_between(Z, places * ((Z.shape[1] - 1) / (self.landmarks + 1)))


def read_between(Z: Array, places: Array) -> Array:
    """Each row of Z at its own fractional column numbers."""
    return _read_between(np.ascontiguousarray(Z), np.ascontiguousarray(places), np.empty(places.shape))


@compiled()
def _read_between(Z: Array, places: Array, found: Array) -> Array:
    for i in range(places.shape[0]):
        for j in range(places.shape[1]):
            place = min(places[i, j], Z.shape[1] - 1.000001) if places[i, j] > 0 else 0.0
            left = int(place)
            found[i, j] = Z[i, left] + (place - left) * (Z[i, left + 1] - Z[i, left])
    return found


def likely_registrations(along: Array, traces: Sequence[Trace], own_end: bool) -> Iterator[tuple[Registration, Array]]:
    """Each with its curves' moves: by the end alone, by the stages of a rise, and by every peak or every front."""
    if not own_end:
        traces = [_within(trace, along) for trace in traces]
    stages = np.array([variation_quantiles(*trace, np.array([0.02, 0.15, 0.5, 0.85])) for trace in traces])
    lengths = np.array([trace.positions[-1] for trace in traces]) - along[0]
    relative = (stages - along[0]) / lengths[:, None]
    unit = log_unit(relative[:, 2], 1.0) and float(np.quantile(relative[:, 0], 0.02)) / 10
    options = [stages[:, 2:3], stages[:, 1:], stages, _peaks(traces, False), _peaks(traces, True)]
    for landmarks in [*[stages[:, :0]] * own_end, *options]:
        if landmarks is not None:
            registration = Registration(along, own_end, unit, landmarks.shape[1])
            yield registration, registration.moves(traces, landmarks)


def _within(trace: Trace, along: Array) -> Trace:
    inside = (along[0] < trace.positions) & (trace.positions < along[-1])
    positions = np.concatenate([along[:1], trace.positions[inside], along[-1:]])
    first, last = np.interp(along[[0, -1]], *trace)
    return Trace(positions, np.concatenate([[first], trace.values[inside], [last]]))


def _peaks(traces: Sequence[Trace], of_slope: bool) -> Array | None:
    """Where each peak rises through half its height, and where it falls back. None unless all have two or more."""
    found = []
    for positions, values in traces:
        if of_slope:
            steps = np.diff(positions)
            positions, values = (
                (positions[1:] - steps / 2)[steps > 0],
                np.abs(np.diff(values)[steps > 0] / steps[steps > 0]),
            )
        tops, facts = signal.find_peaks(values, prominence=_PROMINENT * np.ptp(values) + 1e-300)
        if len(tops) < 2:
            return None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # about a peak of no width, as rounding can make
            sides = signal.peak_widths(values, tops)[2:]
        found.append((facts["prominences"], np.interp(np.transpose(sides), np.arange(len(values)), positions)))
    count = min(len(prominences) for prominences, _ in found)
    if count > _MOST_PEAKS:  # an oscillation, which is followed by its phase
        return None
    return np.array([np.sort(sides[np.argsort(-prominences)[:count]].ravel()) for prominences, sides in found])
