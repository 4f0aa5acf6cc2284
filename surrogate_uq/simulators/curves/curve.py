"""One run's curve or field, and the common grid that all runs' curves are put on."""

import hashlib
import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...core.axes import log_unit, variation_quantiles
from ...core.codec import stored_as
from ...core.errors import InputError
from ...core.no_data import are_no_data, codes_in_words
from ...core.numeric import Array
from ...tables.dates import Calendar
from ..meshes.mesh import Mesh

_SLACK = 1e-6  # of the range, for rounding in the positions
_FINE_ENOUGH = 0.01  # the grid's error, over the deviation between runs
_MOST_POSITIONS = 4096
_USUAL_POSITIONS = 400  # where the surrogate follows each run's own steps, and the grid only shows the result
_STEEP = 5  # times a curve's height over its length
_MOST_CURVES = 500  # that choose the positions


@dataclass(frozen=True, eq=False)
class Curve:
    values: Array
    along: Array | None = None  # never decreasing
    mesh: bytes = b""  # a field's cells and its points, as a Mesh packs them
    geometry: bytes = b""

    @classmethod
    def checked(cls, values: Any, along: Any = None, mesh: bytes = b"", geometry: bytes = b"") -> "Curve | str":
        """The curve, or why there is none."""
        try:
            values, along = np.array(values, float), None if along is None else np.array(along, float)
        except (TypeError, ValueError):
            return "the curve must hold numbers only"
        if values.ndim != 1 or len(values) < (1 if mesh else 2) or (along is not None and along.shape != values.shape):
            given = f"{values.shape}" + (f" at {along.shape} positions" if along is not None else "")
            return f"a curve is a list of two or more numbers, with as many positions; got shape {given}"
        bad = ~np.isfinite(values if along is None else values + along)
        if not mesh and np.isfinite(values[-1]):  # a gap is followed by values, which a divergence never is
            bad &= ~np.isnan(values) if along is None else ~(np.isnan(values) & np.isfinite(along))
        if bad.any():
            return f"{bad.sum()} value(s) of the curve are not finite numbers, from point {bad.argmax() + 1}"
        if along is not None and along[0] > along[-1]:
            values, along = values[::-1], along[::-1]
        if along is not None and (np.any(np.diff(along) < 0) or along[0] == along[-1]):
            return (
                "the curve's positions must run one way; they turn back or stand still, as when a file holds "
                "several runs"
            )
        return cls(values, along, mesh, geometry)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Curve) and self.key == other.key

    def __repr__(self) -> str:
        return f"{len(self.values)} values from {np.nanmin(self.values):.6g} to {np.nanmax(self.values):.6g}"

    def without_gaps(self, codes: Sequence[float] | None) -> "Curve | str":
        """Without the values that mark missing data, or why too little is left. The user may state the ``codes``."""
        gaps = are_no_data(self.values, codes)
        if not gaps.any():
            return self
        if self.mesh or np.sum(~gaps) < 2:
            return f"{gaps.sum()} of its {len(gaps)} values mark missing data ({codes_in_words(self.values[gaps])})"
        if self.along is None:  # its places are counted, so it keeps their number
            return Curve(np.interp(self.positions, self.positions[~gaps], self.values[~gaps]))
        return Curve(self.values[~gaps], self.along[~gaps])

    @cached_property
    def key(self) -> tuple[str, ...]:
        return tuple(map(blob_key, self.blobs))

    @property
    def blobs(self) -> tuple[bytes, ...]:
        along = b"" if self.along is None else self.along.astype("<f8").tobytes()
        blobs = self.values.astype("<f8").tobytes(), along, self.mesh
        return (*blobs, self.geometry) if self.geometry else blobs

    @classmethod
    def from_blobs(cls, values: bytes, along: bytes, mesh: bytes, geometry: bytes = b"") -> "Curve":
        return cls(np.frombuffer(values, "<f8"), np.frombuffer(along, "<f8") if along else None, mesh, geometry)

    @property
    def on(self) -> Mesh:
        """A field's mesh."""
        return Mesh.stored(self.mesh, self.geometry)

    @property
    def positions(self) -> Array:
        return np.arange(len(self.values), dtype=float) if self.along is None else self.along


def blob_key(blob: bytes) -> str:
    return hashlib.sha256(blob).hexdigest()[:32] if blob else ""


REDUCTIONS: dict[str, Callable[[Array, Array], Any]] = {
    "max": lambda t, v: v.max(),
    "min": lambda t, v: v.min(),
    "max_abs": lambda t, v: np.abs(v).max(),
    "first": lambda t, v: v[0],
    "last": lambda t, v: v[-1],
    "mean": lambda t, v: np.trapezoid(v, t) / np.ptp(t),
    "integral": lambda t, v: np.trapezoid(v, t),
    "end": lambda t, v: t[-1],
    "argmax": lambda t, v: _summit(t, v),
    "argmin": lambda t, v: _summit(t, -v),
}


def _summit(t: Array, v: Array) -> float:
    """Of the parabola through the three highest neighbours, so that it moves smoothly with the inputs."""
    k = int(v.argmax())
    if k in (0, len(v) - 1) or not t[k - 1] < t[k] < t[k + 1] or v[k] == v[k + 1]:
        return float(t[k])
    rise, fall = np.diff(v[k - 1 : k + 2]) / np.diff(t[k - 1 : k + 2])
    return float((t[k - 1] + t[k]) / 2 + (t[k + 1] - t[k - 1]) / 2 * rise / (rise - fall))


@dataclass(frozen=True)
class Crossing:
    """Where a curve first reaches ``level``. With a ``direction``, that is its start if it begins beyond the level."""

    level: float
    direction: int = 0  # 1 from below, −1 from above, 0 from the side on which it starts

    def of(self, curve: Curve) -> float | None:
        t = curve.positions
        offsets = curve.values - self.level
        direction = self.direction or -np.sign(offsets[0])
        reached = np.flatnonzero(offsets * direction >= 0)
        if not len(reached):
            return None
        k = reached[0]
        return float(t[k] - (t[k] - t[k - 1]) * offsets[k] / (offsets[k] - offsets[k - 1])) if k else float(t[0])


Derivation = str | float | Crossing  # a reduction's name, a position, or a crossing


def reduced(curve: Curve, how: Derivation) -> float | str:
    """Text says why there is no value. A curve that never crosses is censored at its end: it would be later still."""
    t, v = curve.positions, curve.values
    if isinstance(how, Crossing):
        found = how.of(curve)
        return float(t[-1]) if found is None else found
    if how == "mean" and curve.mesh:
        return float(np.average(v, weights=curve.on.volumes))
    if isinstance(how, str):
        return float(v.mean() if how == "mean" and curve.along is None else REDUCTIONS[how](t, v))
    return (
        float(np.interp(how, t, v))
        if t[0] <= how <= t[-1]
        else f"{how:g} is outside the curve, which runs from {t[0]:g} to {t[-1]:g}"
    )


def require_within(along: Array, positions: Array, name: str, calendar: Calendar | None = None) -> None:
    slack = _SLACK * np.ptp([*along[np.isfinite(along)], *positions])
    outside = positions[(positions < along[0] - slack) | (positions > along[-1] + slack)]
    if len(outside):
        stray, start, end = map(calendar.written if calendar else "{:g}".format, (outside[0], along[0], along[-1]))
        raise InputError(
            f"a measurement at {stray} is outside {name}, which runs from {start} to {end}. "
            "Remove it, or check its unit."
        )


def at_positions(Y: Array, along: Array, positions: Array, name: str = "the curve") -> Array:
    """Curves on the grid ``along``, read at other positions."""
    require_within(along, positions, name)
    return np.array([np.interp(positions, along, y) for y in Y]).reshape(len(Y), len(positions))


def values_at(curve: Curve, positions: Array) -> Array:
    """NaN beyond its ends: nothing is extrapolated. At a repeated position the later value counts."""
    first, last = curve.positions[[0, -1]]
    slack = _SLACK * (last - first)
    inside = (first - slack <= positions) & (positions <= last + slack)
    return np.where(inside, np.interp(positions, curve.positions, curve.values), np.nan)


def continued(curve: Curve, positions: Array) -> Array:
    """For comparison with measurements that go on beyond the curve's end, which must count against it.

    It is continued steeply, the way it was going, so that the misfit grows smoothly with how much too soon it ended.
    """
    t, v = curve.positions, curve.values
    slope = _STEEP * (np.ptp(v) or abs(v[-1]) or 1) / np.ptp(t) * (np.sign(v[-1] - v[-2]) or 1)
    return np.interp(positions, t, v) + slope * np.maximum(positions - t[-1], 0)


def up_to(curve: Curve, end: float) -> Curve:
    t = curve.positions
    if curve.along is None or t[-1] <= end or t[0] >= end:
        return curve
    return Curve(np.append(curve.values[t < end], np.interp(end, t, curve.values)), np.append(t[t < end], end))


def final_time(curves: Sequence[Curve]) -> float:
    """Where all the curves have got to.

    A solver that steps past its final time was given a round one, in its last step.
    """
    start = max(curve.positions[0] for curve in curves)
    before_last, last = np.array([curve.positions[-2:] for curve in curves]).T
    end, passed = float(last.min()), max(before_last.max(), start)
    if last.max() > end > passed:
        coarsest = math.floor(math.log10(max(abs(end), abs(passed)))) + 1
        for power in range(coarsest, coarsest - 15, -1):
            rounded = round(math.floor(end / 10.0**power) * 10.0**power, -power)
            if max(passed, start + 0.8 * (end - start)) < rounded <= end:  # a long last step must not cost the range
                return rounded
    return end


def _spaced(curves: Sequence[Curve], start: float, end: float, size: int, evenly: bool) -> Array | None:
    """Logarithmic positions, if the curves' features call for them; otherwise even ones, or None."""
    features = np.array([variation_quantiles(c.positions, c.values, np.array([0.02, 0.5])) for c in curves]) - start
    if not log_unit(features[:, 1], end - start):
        return np.linspace(start, end, size) if evenly else None
    first = max(features[:, 0].min() / 3, 1e-12 * (end - start))
    return np.concatenate([[start], start + np.geomspace(first, end - start, size - 1)[:-1], [end]])


@stored_as("grid")
@dataclass(frozen=True)
class Grid:
    positions: Array
    indexed: bool = False  # the runs give values alone, so their number must be this
    mesh: str = ""  # its key
    error: float = 0.0  # of the runs' curves once they are on it, over the deviation between them
    own_end: bool = False  # it reaches as far as the longest curve, and the others are NaN beyond their ends

    @classmethod
    def common(
        cls, curves: Sequence[Curve], wanted: int | Sequence[float] | None = None, own_end: bool = False
    ) -> "Grid":
        """What most of the curves share or, failing that, positions as dense as theirs are together."""
        length = Counter(len(c.values) if c.along is None else 0 for c in curves).most_common(1)[0][0]
        if length:
            return cls(np.arange(length, dtype=float), True)
        curves = [curve for curve in curves if curve.along is not None]
        start = max(curve.positions[0] for curve in curves)
        end = max(curve.positions[-1] for curve in curves) if own_end else final_time(curves)
        curves = curves[:_MOST_CURVES]
        if isinstance(wanted, Sequence):
            return cls(np.array(wanted, float), own_end=own_end).measured(curves)
        if start >= end:  # no position is in every curve, so each is one that cannot be used
            return cls(curves[0].positions[[0, -1]])
        pooled = np.unique(np.clip(np.concatenate([curve.positions for curve in curves]), start, end))
        size = wanted or max(int(np.median([len(curve.values) for curve in curves])), 50)
        if wanted is None and len(pooled) <= 2 * size:
            return cls(pooled, own_end=own_end).measured(curves)
        positions = _spaced(curves, start, end, wanted or _USUAL_POSITIONS, evenly=own_end)
        if positions is not None:
            return cls(positions, own_end=own_end).measured(curves)
        added = np.zeros(0)
        while True:
            grid = cls(np.union1d(np.quantile(pooled, np.linspace(0, 1, size)), added)).measured(curves)
            if wanted or grid.fine or size >= min(_MOST_POSITIONS, len(pooled)):
                return grid
            # A sharp feature of a few curves has few of the pooled positions, so a denser grid alone would miss it.
            added = np.union1d(added, grid._worst_missed(curves, size // 4))
            size *= 2

    @property
    def weights(self) -> Array | None:
        """What each position stands for, where the positions' spacing does not say."""
        return None

    @property
    def fine(self) -> bool:
        return self.error <= _FINE_ENOUGH

    def _losses(self, curve: Curve) -> tuple[Array, Array]:
        """The curve's own positions within the grid, and what each adds to its mean squared error there."""
        own, t = curve.positions, self.positions
        inside = (own >= t[0]) & (own <= t[-1]) & (np.diff(own, append=np.inf) > 0)
        errors = np.interp(own[inside], t, self.sampled(curve)) - curve.values[inside]
        return own[inside], errors**2 / max(inside.sum(), 1)

    def _worst_missed(self, curves: Sequence[Curve], count: int) -> Array:
        """Of all the curves' own positions, those where the grid loses most."""
        positions, losses = map(np.concatenate, zip(*map(self._losses, curves)))
        return positions[np.argsort(-losses, kind="stable")[:count]]

    def measured(self, curves: Sequence[Curve]) -> "Grid":
        if self.own_end:  # its curves are never put on it to be learnt
            return self
        fitting = [curve for curve in curves if not self.misfit(curve)]
        squares = [self._losses(curve)[1].sum() for curve in fitting]
        between = np.var(list(map(self.sampled, fitting)), axis=0).mean() if fitting else 0
        return Grid(self.positions, error=float(np.sqrt(np.mean(squares) / between)) if between else 0.0)

    def misfit(self, curve: Curve) -> str:
        """Why a curve cannot go on this grid; empty if it can."""
        (start, end), (first, last) = self.positions[[0, -1]], curve.positions[[0, -1]]
        if self.indexed != (curve.along is None) or (self.indexed and last != end):
            return (
                f"it has {len(curve.values)} values where the other runs have {len(self.positions)}; give each its "
                "position"
            )
        if self.own_end:
            end = self.positions[1]
        if max(first - start, end - last) > _SLACK * (last - first):
            return f"it runs from {first:.6g} to {last:.6g}, and is analysed from {start:.6g} to {end:.6g}"
        return ""

    def sampled(self, curve: Curve) -> Array:
        """NaN where the curve has no value."""
        if not self.indexed and curve.along is not None:
            return values_at(curve, self.positions)
        return np.full(len(self.positions), np.nan) if self.misfit(curve) else curve.values
