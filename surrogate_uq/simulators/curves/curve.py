"""One run's curve or field, and reading it at other positions."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...core.errors import InputError
from ...core.no_data import are_no_data, codes_in_words
from ...core.numeric import Array
from ...tables.dates import Calendar
from ..meshes.mesh import Mesh

SLACK = 1e-6  # of a curve's range: a position may lie this far beyond an end, through rounding
# The slope at which a curve is continued, in units of its height over its length. It is a penalty, not an estimate.
_STEEP = 5


@dataclass(frozen=True, eq=False)
class Curve:
    """An output of one run that is many numbers: a curve along some axis, or a field on a mesh.

    Attributes
    ----------
    values : array of shape (m,)
    along : array of shape (m,), or None
        The positions of the values, never decreasing. Without them, the values are counted from 0.
    mesh, geometry : bytes
        A field's cells and its points, as a ``Mesh`` packs them. They are empty for a curve.
    """

    values: Array
    along: Array | None = None
    mesh: bytes = b""
    geometry: bytes = b""

    @classmethod
    def checked(cls, values: Any, along: Any = None, mesh: bytes = b"", geometry: bytes = b"") -> "Curve | str":
        """Return the curve of these values, reversed if its positions fall; or a text that says why there is none."""
        try:
            values = np.array(values, float)
            if along is not None:
                along = np.array(along, float)
        except (TypeError, ValueError):
            return "the curve must hold numbers only"
        is_field = bool(mesh)
        fault = _shape_fault(values, along, is_field) or _value_fault(values, along, is_field)
        if fault:
            return fault
        if along is not None:
            if along[0] > along[-1]:
                values = values[::-1]
                along = along[::-1]
            if np.any(np.diff(along) < 0) or along[0] == along[-1]:
                return (
                    "the curve's positions must run one way; they turn back or stand still, as when a file holds "
                    "several runs"
                )
        return cls(values, along, mesh, geometry)

    @classmethod
    def from_blobs(cls, values: bytes, along: bytes, mesh: bytes, geometry: bytes = b"") -> "Curve":
        """Return the curve whose ``blobs`` these are."""
        positions = None
        if along:
            positions = np.frombuffer(along, "<f8")
        return cls(np.frombuffer(values, "<f8"), positions, mesh, geometry)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Curve) and self.key == other.key

    def __repr__(self) -> str:
        return f"{len(self.values)} values from {np.nanmin(self.values):.6g} to {np.nanmax(self.values):.6g}"

    @property
    def positions(self) -> Array:
        """The positions, shape (m,): ``along``, or else 0, 1, 2 and so on."""
        if self.along is None:
            return np.arange(len(self.values), dtype=float)
        return self.along

    @property
    def unpacked_mesh(self) -> Mesh:
        """The mesh that a field lies on."""
        return Mesh.stored(self.mesh, self.geometry)

    @property
    def blobs(self) -> tuple[bytes, ...]:
        """The bytes that the run store keeps: the values, the positions, the cells and, if it has any, the points."""
        values = self.values.astype("<f8").tobytes()
        along = b""
        if self.along is not None:
            along = self.along.astype("<f8").tobytes()
        if self.geometry:
            return values, along, self.mesh, self.geometry
        return values, along, self.mesh

    @cached_property
    def key(self) -> tuple[str, ...]:
        """The hash of each of the ``blobs``."""
        return tuple(map(blob_key, self.blobs))

    @property
    def cells_key(self) -> str:
        """The hash of a field's cells, which runs share even if their nodes move."""
        return self.key[2]

    def is_on_mesh_of(self, other: "Curve") -> bool:
        """Return whether two fields have the same cells and the same points."""
        return self.key[2:] == other.key[2:]

    def without_gaps(self, codes: Sequence[float] | None) -> "Curve | str":
        """Return the curve without its gaps, or a text that says why too little is left.

        A *gap* is a NaN or a code for missing data: one of the ``codes`` if the user states some, or else a usual one
        such as −9999. A field may have none.
        """
        gaps = are_no_data(self.values, codes)
        if not gaps.any():
            return self
        if self.mesh or np.sum(~gaps) < 2:
            return f"{gaps.sum()} of its {len(gaps)} values mark missing data ({codes_in_words(self.values[gaps])})"
        if self.along is None:  # its values are counted, so the gaps are filled to keep the count
            return Curve(np.interp(self.positions, self.positions[~gaps], self.values[~gaps]))
        return Curve(self.values[~gaps], self.along[~gaps])


def _shape_fault(values: Array, along: Array | None, is_field: bool) -> str:
    """Return why arrays of these shapes are no curve. The text is empty if they are one."""
    fewest = 1 if is_field else 2
    has_enough = values.ndim == 1 and len(values) >= fewest
    if has_enough and (along is None or along.shape == values.shape):
        return ""
    given = f"{values.shape}"
    if along is not None:
        given += f" at {along.shape} positions"
    return f"a curve is a list of two or more numbers, with as many positions; got shape {given}"


def _value_fault(values: Array, along: Array | None, is_field: bool) -> str:
    """Return a complaint about any numbers that are not finite. A NaN in the middle of a curve is only a gap."""
    if along is None:
        bad = ~np.isfinite(values)
        gaps = np.isnan(values)
    else:
        bad = ~np.isfinite(values + along)
        gaps = np.isnan(values) & np.isfinite(along)
    if not is_field and np.isfinite(values[-1]):  # a gap is followed by values, which a divergence never is
        bad &= ~gaps
    if bad.any():
        return f"{bad.sum()} value(s) of the curve are not finite numbers, from point {bad.argmax() + 1}"
    return ""


def blob_key(blob: bytes) -> str:
    """Return the hash under which the run store keeps these bytes. It is empty for no bytes."""
    if not blob:
        return ""
    return hashlib.sha256(blob).hexdigest()[:32]


def require_within(along: Array, positions: Array, name: str, calendar: Calendar | None = None) -> None:
    """Raise an ``InputError`` unless the measured ``positions`` lie between the ends of ``along``.

    Those ends may be infinite. With a ``calendar``, the message gives dates.
    """
    slack = SLACK * np.ptp([*along[np.isfinite(along)], *positions])
    outside = positions[(positions < along[0] - slack) | (positions > along[-1] + slack)]
    if not len(outside):
        return
    shown: Callable[[float], str] = "{:g}".format
    if calendar:
        shown = calendar.written
    raise InputError(
        f"a measurement at {shown(outside[0])} is outside {name}, which runs from {shown(along[0])} to "
        f"{shown(along[-1])}. Remove it, or check its unit."
    )


def at_positions(Y: Array, along: Array, positions: Array, name: str = "the curve") -> Array:
    """Interpolate the curves ``Y``, shape (n, m), from the grid ``along`` to k other positions: shape (n, k)."""
    require_within(along, positions, name)
    rows = [np.interp(positions, along, y) for y in Y]
    return np.array(rows).reshape(len(Y), len(positions))


def values_at(curve: Curve, positions: Array) -> Array:
    """Interpolate a curve at ``positions``, with NaN beyond its ends.

    Where the curve repeats a position, the later value counts.
    """
    first, last = curve.positions[[0, -1]]
    slack = SLACK * (last - first)
    inside = (first - slack <= positions) & (positions <= last + slack)
    return np.where(inside, np.interp(positions, curve.positions, curve.values), np.nan)


def continued(curve: Curve, positions: Array) -> Array:
    """Interpolate a curve at ``positions``, and beyond its end continue it steeply, the way that it was going.

    This is for comparison with measurements that go on after the curve has ended. Its misfit then grows smoothly with
    how much too soon it ended.
    """
    own = curve.positions
    values = curve.values
    height = np.ptp(values) or abs(values[-1]) or 1  # a flat curve needs a slope too
    direction = np.sign(values[-1] - values[-2]) or 1
    slope = _STEEP * height / np.ptp(own) * direction
    return np.interp(positions, own, values) + slope * np.maximum(positions - own[-1], 0)


def up_to(curve: Curve, end: float) -> Curve:
    """Return a curve cut at the position ``end``, or whole if it does not pass through that position."""
    along = curve.along
    if along is None or along[-1] <= end or along[0] >= end:
        return curve
    before = along < end
    value_at_end = np.interp(end, along, curve.values)
    return Curve(np.append(curve.values[before], value_at_end), np.append(along[before], end))
