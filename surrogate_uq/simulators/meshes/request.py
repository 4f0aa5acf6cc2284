"""What is asked of a mesh file, and what the readers of its formats share."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...core.errors import InputError
from ...core.numeric import Array
from ..outputs.steps import Step
from .mesh import arrays_of


@dataclass(frozen=True)
class Request:
    """The field ``name`` of a mesh file, with the keys of its output's entry."""

    path: Path
    name: str
    component: int | str | None = None  # a number from 1, or a name such as "x" or "mises"
    location: str | None = None  # "points" or "cells"
    step: Step = "last"
    order: str | None = None  # of the components, as the user states it


@contextmanager
def refusing_errors(source: str) -> Iterator[None]:
    """Turn the errors of VTK's readers into exceptions. They do not stop at one, and return what they have."""
    import pyvista

    with pyvista.VtkErrorCatcher() as caught:
        yield
    if caught.error_events:
        raise InputError(f"{source} cannot be read as a mesh: {caught.error_events[0].alert[:200]}")


def blocks_of(data: Any) -> Iterator[Any]:
    """Yield the meshes in a PyVista object or a list, however deeply they are nested. Empty ones are skipped."""
    import pyvista

    if isinstance(data, pyvista.DataSet):
        if data.n_points:
            yield data
    elif data is not None:
        for block in data:
            yield from blocks_of(block)


def name_components(arrays: Any, name: str, labels: Sequence[str]) -> None:
    """Label the components of a field in a mesh's point data or cell data."""
    for k, label in enumerate(labels):
        arrays.GetAbstractArray(name).SetComponentName(k, label)


def where_written(grid: Any, written: Array, at_points: bool) -> Any:
    """Return the part of a mesh that has values, given a flag for each of its points or for each of its cells.

    For points, that is the cells which they make up; or the bare points, if some of them are in no such cell.
    """
    import pyvista

    if written.all():
        return grid
    if not at_points:
        return grid.extract_cells(np.flatnonzero(written))
    cells = grid.extract_points(written, adjacent_cells=False)
    if cells.n_points == written.sum():
        return cells
    points = pyvista.PolyData(np.asarray(grid.points)[written])
    for name, values in grid.point_data.items():
        points.point_data[name] = values[written]
        source = grid.point_data.GetAbstractArray(name)
        points.point_data.GetAbstractArray(name).CopyComponentNames(source)
    return points


def with_field(shape: Any, name: str, rows: Array, values: Array, at_points: bool, labels: Sequence[str] = ()) -> Any:
    """Return the part of the mesh ``shape`` that a field covers, with the field on it.

    The field has the ``values``, shape (n, components), at the points or cells with the n indices ``rows``.
    """
    import pyvista

    grid = pyvista.UnstructuredGrid()
    grid.CopyStructure(shape)
    count = grid.n_points if at_points else grid.n_cells
    everywhere = np.zeros((count, values.shape[1]))
    everywhere[rows] = values
    arrays = arrays_of(grid, at_points)
    arrays[name] = everywhere
    name_components(arrays, name, labels)
    return where_written(grid, np.isin(np.arange(count), rows), at_points)
