"""A mesh as plain arrays, so that it can be stored, compared and sent between processes.

A field has one value at each *site* of its mesh: at each of its points, or in each of its cells.
"""

import io
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from ...core.errors import require
from ...core.numeric import Array


def require_mesh_extra() -> None:
    """Raise an ``InputError`` unless the libraries that read meshes are installed."""
    installed = all(map(find_spec, ("pyvista", "pyvista_frd", "meshio")))
    require(installed, 'a field needs PyVista and its readers. Install them with: pip install "surrogate-uq[mesh]"')


def arrays_of(grid: Any, at_points: bool) -> Any:
    """Return the named arrays that a PyVista mesh holds at its points, or else in its cells."""
    if at_points:
        return grid.point_data
    return grid.cell_data


def packed(**arrays: Any) -> bytes:
    """Return named arrays as bytes, their names first. Equal arrays give equal bytes, unlike in an npz file."""
    buffer = io.BytesIO()
    for array in (np.array(list(arrays)), *arrays.values()):
        np.save(buffer, array, allow_pickle=False)
    return buffer.getvalue()


def unpacked(blob: bytes) -> dict[str, Array]:
    """Return the named arrays that ``packed`` turned into these bytes."""
    buffer = io.BytesIO(blob)
    names = np.load(buffer)
    return {str(name): np.load(buffer) for name in names}


@dataclass(frozen=True)
class Mesh:
    """The mesh of a field. It is packed in two parts, so that runs whose nodes move share the larger one."""

    topology: bytes  # the cells, and whether the values lie at the points
    geometry: bytes  # the points, and the volume that each value stands for

    @classmethod
    def of(cls, grid: Any, at_points: bool) -> "Mesh":
        """Pack a PyVista unstructured grid, for a field that lies ``at_points`` or else in the cells."""
        lists = {"cells": grid.GetCells()}
        faces = grid.GetPolyhedronFaces()
        if faces is not None and faces.GetNumberOfCells():
            lists["faces"] = faces
            lists["faces of cells"] = grid.GetPolyhedronFaceLocations()
        arrays = {"at_points": np.array(at_points), "types": np.asarray(grid.celltypes, np.uint8)}
        for name, cells in lists.items():
            arrays[f"{name} offsets"], arrays[name] = _flattened(cells)
        volumes = _volumes(grid, arrays["cells offsets"], arrays["cells"], at_points)
        points = np.asarray(grid.points, float) + 0.0  # without negative zeros
        return cls(packed(**arrays), packed(points=points, volumes=volumes))

    @classmethod
    def stored(cls, topology: bytes, geometry: bytes) -> "Mesh":
        """Return a mesh from the run store. Version 2 of the store kept it in one part, with no ``geometry``."""
        if not geometry:
            return _from_version_2(topology)
        return cls(topology, geometry)

    @cached_property
    def _cells(self) -> dict[str, Array]:
        return unpacked(self.topology)

    @property
    def at_points(self) -> bool:
        """Whether the values lie at the points, and not in the cells."""
        return bool(self._cells["at_points"])

    @property
    def points(self) -> Array:
        """The coordinates of the points, shape (points, 3)."""
        return unpacked(self.geometry)["points"]

    @property
    def volumes(self) -> Array:
        """The volume that each value stands for, shape (sites,). It is an area on a surface, and a length on a line."""
        return unpacked(self.geometry)["volumes"]

    @property
    def sites(self) -> Array:
        """Where each value lies, shape (sites, 3): at a point, or at the mean of the points of a cell."""
        if self.at_points:
            return self.points
        offsets = self._cells["cells offsets"]
        sums = np.add.reduceat(self.points[self._cells["cells"]], offsets[:-1])
        return sums / np.diff(offsets)[:, None]

    def to_pyvista(self) -> Any:
        """Return the mesh as a PyVista unstructured grid, with no field on it."""
        import pyvista

        arrays = self._cells
        grid = pyvista.UnstructuredGrid()
        grid.points = self.points
        types = pyvista.convert_array(arrays["types"], deep=True)
        lists = {}
        for name in ("cells", "faces", "faces of cells"):
            if name in arrays:
                lists[name] = pyvista.CellArray.from_arrays(arrays[f"{name} offsets"], arrays[name], deep=True)
        if "faces" in lists:
            grid.SetPolyhedralCells(types, lists["cells"], lists["faces of cells"], lists["faces"])
        else:
            grid.SetCells(types, lists["cells"])
        return grid

    def skin(self) -> tuple[Array, Array]:
        """Return the outer surface as n triangles, for drawing.

        The first array, shape (n, 3, 3), has the coordinates of their corners. The second, shape (n, 3), has the index
        of the value at each corner.
        """
        grid = self.to_pyvista()
        arrays_of(grid, self.at_points)["value"] = np.arange(len(self.volumes))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about a change of the default algorithm; either will do
            surface = grid.extract_surface(nonlinear_subdivision=1).triangulate()
        triangles = surface.faces.reshape(-1, 4)[:, 1:]  # each is listed as 3, then its corners
        if self.at_points:
            values = np.asarray(surface.point_data["value"])[triangles]
        else:
            first_triangle = surface.n_cells - len(triangles)  # vertices and lines come first
            values = np.repeat(surface.cell_data["value"][first_triangle:, None], 3, axis=1)
        return np.asarray(surface.points)[triangles], np.asarray(values)

    def write(self, path: Path, fields: Mapping[str, Array]) -> None:
        """Write the mesh with these fields, each of shape (sites,), as a VTU file for ParaView."""
        grid = self.to_pyvista()
        for name, values in fields.items():
            safe = name.translate(str.maketrans('<>&"', "____"))  # VTK does not escape them
            arrays_of(grid, self.at_points)[safe] = values
        grid.save(path)


def _flattened(cells: Any) -> tuple[Array, Array]:
    """Return where each cell of a VTK cell array starts in the list of all their points, and that list."""
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkCommonDataModel import vtkCellArray

    if cells is None or not cells.GetNumberOfCells():
        return np.zeros(1, np.int32), np.zeros(0, np.int32)
    explicit = vtkCellArray()
    explicit.DeepCopy(cells)
    explicit.ConvertTo64BitStorage()  # cells of one size may be held with no list of offsets
    offsets = vtk_to_numpy(explicit.GetOffsetsArray())
    members = vtk_to_numpy(explicit.GetConnectivityArray())
    return offsets.astype(np.int32), members.astype(np.int32)


def _volumes(grid: Any, offsets: Array, members: Array, at_points: bool) -> Array:
    """Return the volume that each value stands for. ``offsets`` and ``members`` are the flattened cells.

    Only the cells of the highest dimension count: the others are mostly boundaries. Nodes share a cell equally.
    """
    count = grid.n_points if at_points else grid.n_cells
    if not grid.n_cells:
        return np.ones(count)
    measured = grid.compute_cell_sizes().cell_data
    for kind in ("Volume", "Area", "Length"):
        sizes = np.abs(np.asarray(measured[kind], float))
        if not sizes.any():
            continue
        if not at_points:
            return sizes
        n_nodes = np.diff(offsets)
        shares = np.repeat(sizes / np.maximum(n_nodes, 1), n_nodes)
        return np.bincount(members, weights=shares, minlength=count)
    return np.ones(count)


@lru_cache(maxsize=4)
def _from_version_2(blob: bytes) -> Mesh:
    """Convert a mesh that version 2 of the run store kept, as the points and blocks of cells that meshio gives."""
    import meshio
    import pyvista

    arrays = unpacked(blob)
    points = arrays.pop("points")
    at_points = bool(arrays.pop("at_points"))
    blocks = [(name.split()[1], cells) for name, cells in arrays.items()]  # the second word is the type of cell
    points = np.pad(points.astype(float), [(0, 0), (0, 3 - points.shape[1])])
    return Mesh.of(pyvista.from_meshio(meshio.Mesh(points, blocks)), at_points)
