"""The one mesh that all the runs' fields are put on."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...core.numeric import Array
from ..curves.curve import Curve
from ..curves.grid import Grid
from .mesh import Mesh
from .transfer import interpolated, matching_sites

_MOST_MEASURED = 30  # fields; each is carried there and back


@dataclass(frozen=True)
class TransferError:
    """What was lost when the runs' fields were interpolated to the common mesh."""

    count: int  # of the runs that were interpolated
    relative: float  # RMS over the volume, as a share of the standard deviation between runs
    outside: float  # the largest share of the reference's values that lay outside a run's mesh


class _Carried(NamedTuple):
    """A run's field on the common mesh."""

    values: Array
    was_interpolated: bool  # and not just renumbered


@dataclass(frozen=True, kw_only=True)
class FieldGrid(Grid):
    """The grid of a field: the mesh of one run, the ``reference``. A node that moves with a dimension is one node."""

    reference: Curve
    _carried: dict[tuple[str, ...], _Carried] = field(default_factory=dict, compare=False)  # a cache, by field's key

    @classmethod
    def on(cls, reference: Curve) -> "FieldGrid":
        """Return the grid that is this field's mesh."""
        return cls(reference.positions, indexed=True, mesh=reference.cells_key, reference=reference)

    @classmethod
    def among(cls, fields: Sequence[Curve]) -> "FieldGrid":
        """Choose the most typical mesh: of those with the commonest cells, the one whose size is nearest the median."""
        counts = Counter(curve.cells_key for curve in fields)
        most = max(counts.values())
        usual = [curve for curve in fields if counts[curve.cells_key] == most]
        sizes = np.array([_size_of(curve) for curve in usual])
        typical = np.median(sizes, axis=0)
        relative_differences = (sizes - typical) / np.where(typical > 0, typical, 1)
        distances = np.sum(relative_differences**2, axis=1)
        return cls.on(usual[int(distances.argmin())])

    @property
    def target(self) -> Mesh:
        """The mesh that the fields are put on."""
        return self.reference.unpacked_mesh

    @property
    def weights(self) -> Array:
        """The volume that each value stands for."""
        return self.target.volumes

    def misfit(self, curve: Curve) -> str:
        """Return why a run's output cannot go on this mesh. The text is empty for any field."""
        if curve.mesh:
            return ""
        return "it has no mesh, where the other runs have one"

    def sampled(self, curve: Curve) -> Array:
        """Return a field's values on this mesh."""
        return self._carry(curve).values

    def _carry(self, curve: Curve) -> _Carried:
        """Put a field on this mesh: as it is, renumbered, or failing that by interpolation."""
        if curve.is_on_mesh_of(self.reference):
            return _Carried(curve.values, was_interpolated=False)
        if curve.key not in self._carried:
            order = matching_sites(curve.unpacked_mesh, self.target)
            if order is None:
                values, _ = interpolated(curve.values, curve.unpacked_mesh, self.target)
            else:
                values = curve.values[order]
            self._carried[curve.key] = _Carried(values, was_interpolated=order is None)
        return self._carried[curve.key]

    def transfer_error(self, fields: Sequence[Curve]) -> TransferError | None:
        """Measure what is lost when fields are carried here and back. Return None if none had to be interpolated."""
        remeshed = [curve for curve in fields if self._carry(curve).was_interpolated]
        if not remeshed:
            return None
        stride = len(remeshed) // _MOST_MEASURED + 1
        mean_squared_errors = []
        shares_outside = []
        for curve in remeshed[::stride]:
            there, outside = interpolated(curve.values, curve.unpacked_mesh, self.target)
            back, _ = interpolated(there, self.target, curve.unpacked_mesh)
            mean_squared_errors.append(np.average((back - curve.values) ** 2, weights=curve.unpacked_mesh.volumes))
            shares_outside.append(outside.mean())
        variances = np.var([self.sampled(curve) for curve in fields], axis=0)
        variance_between = np.average(variances, weights=self.weights)
        relative = 0.0
        if variance_between:
            relative = float(np.sqrt(np.mean(mean_squared_errors) / variance_between))
        return TransferError(len(remeshed), relative, float(max(shares_outside)))


def _size_of(curve: Curve) -> list[float]:
    """Return five measures of a field's mesh: its extent along each axis, its volume, and its number of values."""
    mesh = curve.unpacked_mesh
    return [*np.ptp(mesh.points, axis=0), mesh.volumes.sum(), len(curve.values)]
