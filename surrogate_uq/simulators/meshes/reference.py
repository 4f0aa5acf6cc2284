"""The one mesh that all the runs' fields are put on."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ...core.numeric import Array
from ..curves.curve import Curve
from ..curves.grid import Grid
from .mesh import Mesh
from .transfer import interpolated, matching_sites

_MOST_MEASURED = 30  # fields; each is carried there and back


@dataclass(frozen=True)
class TransferError:
    count: int  # of the runs that were interpolated
    relative: float  # RMS over the volume, as a share of the deviation between runs
    outside: float  # the largest share of the reference's values that lay outside a run's mesh


@dataclass(frozen=True, kw_only=True)
class FieldGrid(Grid):
    """The mesh of one of the runs. A node that moves with a dimension is the same node."""

    reference: Curve
    _carried: dict[tuple[str, ...], tuple[Array, bool]] = field(default_factory=dict, compare=False)

    @classmethod
    def on(cls, reference: Curve) -> "FieldGrid":
        return cls(reference.positions, True, reference.cells_key, reference=reference)

    @classmethod
    def among(cls, fields: Sequence[Curve]) -> "FieldGrid":
        """Of the runs with the usual cells, the one whose size is nearest the median."""
        counts = Counter(curve.cells_key for curve in fields)
        usual = [curve for curve in fields if counts[curve.cells_key] == max(counts.values())]
        sizes = np.array(
            [[*np.ptp(curve.on.points, axis=0), curve.on.volumes.sum(), len(curve.values)] for curve in usual]
        )
        typical = np.median(sizes, axis=0)
        distances = np.sum(((sizes - typical) / np.where(typical > 0, typical, 1)) ** 2, axis=1)
        return cls.on(usual[int(distances.argmin())])

    @property
    def target(self) -> Mesh:
        return self.reference.on

    @property
    def weights(self) -> Array:
        return self.target.volumes

    def misfit(self, curve: Curve) -> str:
        return "" if curve.mesh else "it has no mesh, where the other runs have one"

    def sampled(self, curve: Curve) -> Array:
        return self._carry(curve)[0]

    def _carry(self, curve: Curve) -> tuple[Array, bool]:
        """The values on this mesh, and whether they had to be interpolated."""
        if curve.is_on_mesh_of(self.reference):
            return curve.values, False
        if curve.key not in self._carried:
            order = matching_sites(curve.on, self.target)
            if order is None:
                self._carried[curve.key] = interpolated(curve.values, curve.on, self.target)[0], True
            else:
                self._carried[curve.key] = curve.values[order], False
        return self._carried[curve.key]

    def transfer_error(self, fields: Sequence[Curve]) -> TransferError | None:
        """What is lost when a field is carried here and back to its own mesh. None if none had to be interpolated."""
        remeshed = [curve for curve in fields if self._carry(curve)[1]]
        if not remeshed:
            return None
        squares, outside = [], []
        for curve in remeshed[:: len(remeshed) // _MOST_MEASURED + 1]:
            there, missed = interpolated(curve.values, curve.on, self.target)
            back, _ = interpolated(there, self.target, curve.on)
            squares.append(np.average((back - curve.values) ** 2, weights=curve.on.volumes))
            outside.append(missed.mean())
        between = np.average(np.var(list(map(self.sampled, fields)), axis=0), weights=self.weights)
        relative = np.sqrt(np.mean(squares) / between) if between else 0.0
        return TransferError(len(remeshed), float(relative), float(max(outside)))
