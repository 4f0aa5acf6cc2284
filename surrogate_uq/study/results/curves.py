"""What a results folder holds of curves and fields beyond their figures: axes, and files for ParaView."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core.numeric import Array
from ...core.results import quantile_label
from ...simulators.meshes.mesh import Mesh
from ...tables.dates import Calendar

_MOST_LISTED = 10_000
_NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"


@dataclass(frozen=True)
class Axis:
    name: str
    values: Array
    mesh: Mesh | None = None
    calendar: Calendar | None = None

    @property
    def large(self) -> bool:
        """Whether its figures are too many for results.json, and go in a file of their own."""
        return len(self.values) > _MOST_LISTED

    def worded(self, sentence: str) -> str:
        """With "position 3" as this axis's name and 3, or as the coordinates of that value on the mesh."""
        if self.calendar:
            return re.sub(rf" at position ({_NUMBER})", lambda match: f" on {self.date_at(match[1])}", sentence)
        if self.mesh is None:
            return sentence.replace(" position ", " position " if self.name.isdecimal() else f" {self.name} ")
        sites = self.mesh.sites

        def coordinates(match: re.Match[str]) -> str:
            site = sites[int(float(match[1]))].round(12)
            return f" ({', '.join(f'{x:.4g}' for x in site)})"

        return re.sub(r" position (\d+(?:\.\d+)?(?:e\+?\d+)?)", coordinates, sentence)

    def date_at(self, rounded: str) -> str:
        """That of the position which was written so."""
        assert self.calendar is not None
        return self.calendar.written(self.values[np.abs(self.values - float(rounded)).argmin()])

    def labelled(self, rows: dict[str, Any]) -> dict[str, Any]:
        """A table's rows, with dates in labels such as "at 86400"."""
        if not self.calendar:
            return rows
        return {
            re.sub(rf"^at ({_NUMBER})$", lambda match: self.date_at(match[1]), key): row for key, row in rows.items()
        }

    def to_dict(self) -> dict[str, Any]:
        found = {"name": self.name, "values": self.values.tolist()}
        if self.calendar:
            found["dates"] = list(map(self.calendar.written, self.values))
        return found


def maps(results: Mapping[str, Any]) -> dict[str, Array]:
    """A field's figures, by the names that they have in its VTU file."""
    found = {}
    if spread := results.get("propagation"):
        bands = {"mean": spread.mean, "std": spread.std} | {quantile_label(p): q for p, q in spread.quantiles.items()}
        found = {name: band.estimate for name, band in bands.items()}
        found |= {f"{name} half-width": (band.interval[1] - band.interval[0]) / 2 for name, band in bands.items()}
        found |= {f"envelope {side}": edge for side, edge in spread.envelope.items()}
    if indices := results.get("sobol"):
        found |= {f"first order {name}": band.estimate for name, band in indices.along.first_order.items()}
        found |= {f"total order {name}": band.estimate for name, band in indices.along.total_order.items()}
    if effects := results.get("shapley"):
        found |= {f"Shapley effect {name}": band.estimate for name, band in effects.along.items()}
    return found
