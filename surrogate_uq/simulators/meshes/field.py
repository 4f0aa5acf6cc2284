"""Reading one field from a mesh file, over all its pieces, zones and blocks."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ...core.errors import InputError, require, unknown
from ...core.numeric import Array
from .components import VTK_ORDER, component_of, compound_fields
from .formats import read_dataset
from .mesh import Mesh, arrays_of
from .openfoam import is_openfoam_case, read_openfoam
from .request import Request, blocks_of

_GHOSTS = "vtkGhostType"  # marks the cells that a piece borrows from its neighbours
# VTK's own formats, and those whose readers put a symmetric tensor in VTK's order.
_IN_VTK_ORDER = (".frd", ".vt", ".pv", ".hdf", ".series", ".case", ".encas")


def read_field(request: Request) -> tuple[Array, Mesh, list[Path]]:
    """Return the values, shape (sites,), their mesh, and the files that the solver must have written for them.

    It changes the warning filters and may crash, so it is meant for a process of its own.
    """
    import pyvista

    warnings.simplefilter("error", pyvista.InvalidMeshWarning)  # it comes when cells are left out
    if is_openfoam_case(request.path):
        data, written = read_openfoam(request)
    else:
        data = read_dataset(request)
        written = [request.path]
    blocks = list(blocks_of(data))
    require(blocks, f"{request.path.name} holds no mesh. Is it complete?")
    at_points = _lies_at_points(blocks, request)
    flat = max(block.GetMaxSpatialDimension() for block in blocks) < 3
    holding = [block for block in blocks if request.name in _field_names(arrays_of(block, at_points))]
    parts = [_part(block, request, at_points, flat) for block in holding]
    if len(parts) == 1:
        whole = parts[0]
    else:
        whole = pyvista.MultiBlock(parts).combine(merge_points=False)
    return np.array(arrays_of(whole, at_points)["values"]), Mesh.of(whole, at_points), written


def _field_names(arrays: Any) -> list[str]:
    """Return the names of a mesh's point or cell arrays, and of the vectors and tensors that they make up."""
    return [*arrays, *_compounds(arrays)]


def _compounds(arrays: Any) -> dict[str, list[str]]:
    """Return the vectors and tensors that are stored as one array for each component, with those arrays' names."""
    scalars = [name for name in arrays if arrays.GetAbstractArray(name).GetNumberOfComponents() == 1]
    return compound_fields(scalars)


def _part(block: Any, request: Request, at_points: bool, flat: bool) -> Any:
    """Return a block without its ghost cells, and with nothing on it but the wanted component, called "values".

    ``flat`` says that the whole mesh has no solid cells.
    """
    import pyvista

    values, labels = _labelled_values(arrays_of(block, at_points), request)
    if request.order:
        labels = request.order.split()
        require(len(labels) == values.shape[1], f"order names {len(labels)} components, of {values.shape[1]}")
    part = pyvista.UnstructuredGrid()
    part.CopyStructure(block.cast_to_unstructured_grid())
    arrays_of(part, at_points)["values"] = component_of(values, request.component, request.name, labels, flat)
    if _GHOSTS in block.cell_data and block.cell_data[_GHOSTS].any():
        return part.extract_cells(np.flatnonzero(block.cell_data[_GHOSTS] == 0))
    return part


def _labelled_values(arrays: Any, request: Request) -> tuple[Array, list[str]]:
    """Return a field's values, shape (sites, components), and the components' names, or none if they are not known."""
    if request.name not in arrays:
        members = _compounds(arrays)[request.name]
        return np.column_stack([arrays[name] for name in members]).astype(float), members
    source = arrays.GetAbstractArray(request.name)
    labels = [source.GetComponentName(k) for k in range(source.GetNumberOfComponents())]
    values = np.asarray(arrays[request.name], float).reshape(-1, len(labels))
    if all(label and not label.isdigit() for label in labels):
        return values, labels
    path = request.path
    in_vtk_order = is_openfoam_case(path) or path.suffix.lower().startswith(_IN_VTK_ORDER)
    if in_vtk_order and len(labels) == len(VTK_ORDER):
        return values, list(VTK_ORDER)
    return values, []


def _lies_at_points(blocks: list[Any], request: Request) -> bool:
    """Return whether the wanted field lies at the points, and not in the cells. If both, the user must say which."""
    names = {
        "points": [name for block in blocks for name in _field_names(block.point_data)],
        "cells": [name for block in blocks for name in _field_names(block.cell_data)],
    }
    places = [place for place, held in names.items() if request.name in held]
    if not places:
        known = dict.fromkeys([*names["points"], *names["cells"]])
        raise InputError(f"{request.path.name}: {unknown('field', request.name, known)}")
    require(
        request.location or len(places) == 1,
        f'{request.path.name} has {request.name} both on points and on cells. Say which with location = "points" or '
        '"cells"',
    )
    require(
        request.location in (None, *places),
        f"{request.path.name} has {request.name} on its {places[0]} only. Remove location",
    )
    return (request.location or places[0]) == "points"
