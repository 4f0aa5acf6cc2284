"""The axes of curves and fields as the results name them, and the figures that go in a field's own file."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core.numeric import Array
from ...core.results import quantile_label
from ...simulators.meshes.mesh import Mesh
from ...tables.dates import Calendar

_MOST_LISTED = 10_000  # positions of one output in results.json
_NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
_INDEX = r"\d+(?:\.\d+)?(?:e\+?\d+)?"  # a whole number as a sentence writes it, such as 12 or 1.2e+06


@dataclass(frozen=True)
class Axis:
    """The positions of an output that is a curve or a field.

    The analyses speak only of "position 3". An axis puts that in the user's terms: a name, a date or coordinates.
    """

    name: str
    values: Array  # (m,). On a mesh they are the indices of its points or cells
    mesh: Mesh | None = None  # for a field
    calendar: Calendar | None = None  # for positions that stand for dates

    @property
    def large(self) -> bool:
        """Whether it has too many positions for results.json to list a figure at each."""
        return len(self.values) > _MOST_LISTED

    @property
    def has_own_file(self) -> bool:
        """Whether the figures at its positions are written in a file of their own."""
        return bool(self.mesh) or self.large

    def worded(self, sentence: str) -> str:
        """Return the sentence with each "position 3" as a date, as coordinates, or with the name of this axis."""
        if self.calendar:
            return re.sub(rf" at position ({_NUMBER})", lambda match: f" on {self.date_at(match[1])}", sentence)
        if self.mesh is not None:
            sites = self.mesh.sites
            return re.sub(rf" position ({_INDEX})", lambda match: f" {_coordinates(sites, match[1])}", sentence)
        if self.name.isdecimal():  # it is only the number of a column
            return sentence
        return sentence.replace(" position ", f" {self.name} ")

    def date_at(self, rounded: str) -> str:
        """Return the date of the position that is nearest to a number, which a sentence or a label has rounded."""
        assert self.calendar is not None
        nearest = np.abs(self.values - float(rounded)).argmin()
        return self.calendar.written(self.values[nearest])

    def labelled(self, rows: dict[str, Any]) -> dict[str, Any]:
        """Return a table's rows with dates in place of labels such as "at 86400", if the positions are dates."""
        if not self.calendar:
            return rows
        dated = {}
        for label, row in rows.items():
            label = re.sub(rf"^at ({_NUMBER})$", lambda match: self.date_at(match[1]), label)
            dated[label] = row
        return dated

    def to_dict(self) -> dict[str, Any]:
        """Return the axis as results.json holds it."""
        entry = {"name": self.name, "values": self.values.tolist()}
        if self.calendar:
            entry["dates"] = list(map(self.calendar.written, self.values))
        return entry


def _coordinates(sites: Array, index: str) -> str:
    """Return as "(x, y, z)" the row of ``sites``, of shape (m, 3), whose index a sentence has written."""
    site = sites[int(float(index))].round(12)  # so that 1e-17 is shown as 0
    return "(" + ", ".join(f"{x:.4g}" for x in site) + ")"


def maps(results: Mapping[str, Any]) -> dict[str, Array]:
    """Return each figure of an output that has a value at every position, by its name in the output's own file.

    ``results`` are the output's, by their keys in results.json. Each array has the shape (m,).
    """
    figures = {}
    if distribution := results.get("propagation"):
        bands = {"mean": distribution.mean, "std": distribution.std}
        for p, band in distribution.quantiles.items():
            bands[quantile_label(p)] = band
        for name, band in bands.items():
            figures[name] = band.estimate
        for name, band in bands.items():
            low, high = band.interval
            figures[f"{name} half-width"] = (high - low) / 2
        for side, edge in distribution.envelope.items():
            figures[f"envelope {side}"] = edge
    if indices := results.get("sobol"):
        for name, band in indices.along.first_order.items():
            figures[f"first order {name}"] = band.estimate
        for name, band in indices.along.total_order.items():
            figures[f"total order {name}"] = band.estimate
    if effects := results.get("shapley"):
        for name, band in effects.along.items():
            figures[f"Shapley effect {name}"] = band.estimate
    return figures
