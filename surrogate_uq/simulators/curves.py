"""One run's curve or field, and the common grid that all runs' curves are put on."""

import hashlib
import io
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..core.codec import stored_as
from ..core.errors import InputError
from ..core.numeric import Array

# A run has stopped early if it falls short of the usual one by this many times the scatter of the ends, held between
# these shares of the range.
_EARLY, _SHORTFALLS = 4.0, (1e-4, 0.05)
_NOMINAL = 3  # runs that share the widest range show it to be the one asked of the solver, however few they are
_LEAST_COMPARED = 8  # curves, for their ends to show a scatter
_FINE_ENOUGH = 0.01  # the grid's error, over the deviation between runs
_MOST_POSITIONS = 4096


@dataclass(frozen=True, eq=False)
class Curve:
    values: Array
    along: Array | None = None  # never decreasing
    mesh: bytes = b""  # a field's, packed

    @classmethod
    def checked(cls, values: Any, along: Any = None, mesh: bytes = b"") -> "Curve | str":
        """The curve, or why there is none."""
        try:
            values, along = np.array(values, float), None if along is None else np.array(along, float)
        except (TypeError, ValueError):
            return "the curve must hold numbers only"
        if values.ndim != 1 or len(values) < 2 or (along is not None and along.shape != values.shape):
            given = f"{values.shape}" + (f" at {along.shape} positions" if along is not None else "")
            return f"a curve is a list of two or more numbers, with as many positions; got shape {given}"
        bad = ~np.isfinite(values if along is None else values + along)
        if bad.any():
            return f"{bad.sum()} value(s) of the curve are not finite numbers, from point {bad.argmax() + 1}"
        if along is not None and along[0] > along[-1]:
            values, along = values[::-1], along[::-1]
        if along is not None and (np.any(np.diff(along) < 0) or along[0] == along[-1]):
            return "the curve's positions must run one way; they turn back or stand still"
        return cls(values, along, mesh)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Curve) and self.key == other.key

    def __repr__(self) -> str:
        return f"{len(self.values)} values from {self.values.min():.6g} to {self.values.max():.6g}"

    @cached_property
    def key(self) -> tuple[str, ...]:
        return tuple(map(blob_key, self.blobs))

    @property
    def blobs(self) -> tuple[bytes, bytes, bytes]:
        along = b"" if self.along is None else self.along.astype("<f8").tobytes()
        return self.values.astype("<f8").tobytes(), along, self.mesh

    @classmethod
    def from_blobs(cls, values: bytes, along: bytes, mesh: bytes) -> "Curve":
        return cls(np.frombuffer(values, "<f8"), np.frombuffer(along, "<f8") if along else None, mesh)

    @property
    def positions(self) -> Array:
        return np.arange(len(self.values), dtype=float) if self.along is None else self.along


def blob_key(blob: bytes) -> str:
    return hashlib.sha256(blob).hexdigest()[:32] if blob else ""


def packed(**arrays: Any) -> bytes:
    """Equal arrays give equal bytes, unlike in an npz file."""
    buffer = io.BytesIO()
    for array in (np.array(list(arrays)), *arrays.values()):
        np.save(buffer, array, allow_pickle=False)
    return buffer.getvalue()


def unpacked(blob: bytes) -> dict[str, Array]:
    buffer = io.BytesIO(blob)
    return {str(name): np.load(buffer) for name in np.load(buffer)}


REDUCTIONS: dict[str, Callable[[Array, Array], Any]] = {
    "max": lambda t, v: v.max(),
    "min": lambda t, v: v.min(),
    "max_abs": lambda t, v: np.abs(v).max(),
    "first": lambda t, v: v[0],
    "last": lambda t, v: v[-1],
    "mean": lambda t, v: np.trapezoid(v, t) / np.ptp(t),
    "integral": lambda t, v: np.trapezoid(v, t),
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


def reduced(curve: Curve, how: str | float) -> float | str:
    """By a reduction's name, or at a position. Text says why there is no value."""
    t, v = curve.positions, curve.values
    if isinstance(how, str):
        return float(v.mean() if how == "mean" and curve.along is None else REDUCTIONS[how](t, v))
    return (
        float(np.interp(how, t, v))
        if t[0] <= how <= t[-1]
        else f"{how:g} is outside the curve, which runs from {t[0]:g} to {t[-1]:g}"
    )


def require_within(along: Array, positions: Array, name: str) -> None:
    slack = 1e-6 * np.ptp(along)
    outside = positions[(positions < along[0] - slack) | (positions > along[-1] + slack)]
    if len(outside):
        raise InputError(
            f"a measurement at {outside[0]:g} is outside {name}, which runs from {along[0]:g} to {along[-1]:g}. "
            "Remove it, or check its unit."
        )


def at_positions(Y: Array, along: Array, positions: Array, name: str = "the curve") -> Array:
    """Curves on the grid ``along``, read at other positions."""
    require_within(along, positions, name)
    return np.array([np.interp(positions, along, y) for y in Y]).reshape(len(Y), len(positions))


def _common_range(ends: Array) -> Array:
    """What all the curves with these ends, shape (n, 2), reach, but for those that stopped early."""
    least, most = _SHORTFALLS
    usual = np.array([np.quantile(ends[:, 0], 0.5, method="lower"), np.quantile(ends[:, 1], 0.5, method="higher")])
    widest = np.array([ends[:, 0].min(), ends[:, 1].max()])
    sharing = np.all(np.abs(ends - widest) <= least * np.ptp(widest), axis=1).sum()
    if sharing >= _NOMINAL and np.ptp(usual) < (1 - most) * np.ptp(widest):
        usual = widest
    shortfalls = (ends - usual) * [1, -1] / np.ptp(usual)
    longest, upper, lower = np.quantile(shortfalls, [0.1, 0.25, 0.75], axis=0)
    scatter = np.maximum(-longest, lower - upper) if len(ends) >= _LEAST_COMPARED else most
    complete = np.all(shortfalls <= np.clip(_EARLY * scatter, least, most), axis=1)
    return np.array([ends[complete, 0].max(), ends[complete, 1].min()]) if complete.any() else usual


@stored_as("grid")
@dataclass(frozen=True)
class Grid:
    positions: Array
    indexed: bool = False  # the runs give values alone, so their number must be this
    mesh: str = ""  # its key
    error: float = 0.0  # of the runs' curves once they are on it, over the deviation between them

    @classmethod
    def common(cls, curves: Sequence[Curve], wanted: int | Sequence[float] | None = None) -> "Grid":
        """What most of the curves share or, failing that, positions as dense as theirs are together."""
        kinds = [(c.key[2], len(c.values) if c.along is None else 0) for c in curves]
        mesh, length = Counter(kinds).most_common(1)[0][0]
        if length:
            return cls(np.arange(length, dtype=float), True, mesh)
        curves = [curve for curve in curves if curve.along is not None][:500]
        if isinstance(wanted, Sequence):
            return cls(np.array(wanted, float)).measured(curves)
        start, end = _common_range(np.array([curve.positions[[0, -1]] for curve in curves]))
        pooled = np.unique(np.clip(np.concatenate([curve.positions for curve in curves]), start, end))
        size = wanted or max(int(np.median([len(curve.values) for curve in curves])), 50)
        if wanted is None and len(pooled) <= 2 * size:
            return cls(pooled).measured(curves)
        while True:
            grid = cls(np.unique(np.quantile(pooled, np.linspace(0, 1, size)))).measured(curves)
            if wanted or grid.fine or size >= min(_MOST_POSITIONS, len(pooled)):
                return grid
            size *= 2

    @property
    def fine(self) -> bool:
        return self.error <= _FINE_ENOUGH

    def measured(self, curves: Sequence[Curve]) -> "Grid":
        fitting, t, squares = [curve for curve in curves if not self.misfit(curve)], self.positions, []
        for curve in fitting:
            own = curve.positions
            inside = (own >= t[0]) & (own <= t[-1]) & (np.diff(own, append=np.inf) > 0)
            squares.append(
                np.sum((np.interp(own[inside], t, self.sampled(curve)) - curve.values[inside]) ** 2)
                / max(inside.sum(), 1)
            )
        between = np.var(list(map(self.sampled, fitting)), axis=0).mean() if fitting else 0
        return Grid(t, error=float(np.sqrt(np.mean(squares) / between)) if between else 0.0)

    def misfit(self, curve: Curve) -> str:
        """Why a curve cannot go on this grid; empty if it can."""
        (start, end), (first, last) = self.positions[[0, -1]], curve.positions[[0, -1]]
        if curve.key[2] != self.mesh:
            return (
                f"it is on another mesh than the other runs ({len(curve.values)} values against {len(self.positions)})"
            )
        if self.indexed != (curve.along is None) or (self.indexed and last != end):
            return (
                f"it has {len(curve.values)} values where the other runs have {len(self.positions)}; give each its "
                "position"
            )
        if max(first - start, end - last) > 1e-6 * (end - start):
            return f"the curve stops early: it runs from {first:.6g} to {last:.6g}, not from {start:.6g} to {end:.6g}"
        return ""

    def sampled(self, curve: Curve) -> Array:
        """At a repeated position the later value counts."""
        return curve.values if self.indexed else np.interp(self.positions, curve.positions, curve.values)
