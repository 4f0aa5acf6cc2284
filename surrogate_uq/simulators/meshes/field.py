"""Reading one field from a mesh file, over all its pieces, zones and blocks."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ...core.errors import InputError, require, unknown
from ...core.numeric import Array
from .components import VTK_ORDER, component_of, compound_fields
from .formats import read_dataset
from .mesh import Mesh
from .openfoam import is_openfoam_case, read_openfoam
from .request import Request, blocks_of

_GHOSTS = "vtkGhostType"  # marks the cells that a piece borrows from its neighbours
# VTK's own formats, and those whose readers put a symmetric tensor in VTK's order.
_IN_VTK_ORDER = (".vt", ".pv", ".hdf", ".series", ".case", ".encas")


def read_field(request: Request) -> tuple[Array, Mesh, list[Path]]:
    """The values, their mesh, and the files that the solver must have written for them.

    It is meant for a process of its own.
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
    parts = [
        _part(block, request, at_points, flat) for block in blocks if request.name in _fields(_data(block, at_points))
    ]
    whole = parts[0] if len(parts) == 1 else pyvista.MultiBlock(parts).combine(merge_points=False)
    return np.array(_data(whole, at_points)["values"]), Mesh.of(whole, at_points), written


def _data(block: Any, at_points: bool) -> Any:
    return block.point_data if at_points else block.cell_data


def _fields(arrays: Any) -> list[str]:
    return [*arrays, *_compounds(arrays)]


def _compounds(arrays: Any) -> dict[str, list[str]]:
    return compound_fields(name for name in arrays if arrays.GetAbstractArray(name).GetNumberOfComponents() == 1)


def _part(block: Any, request: Request, at_points: bool, flat: bool) -> Any:
    """The block, with nothing on it but the wanted component, called "values"."""
    import pyvista

    values, labels = _labelled_values(_data(block, at_points), request)
    if request.order:
        labels = request.order.split()
        require(len(labels) == values.shape[1], f"order names {len(labels)} components, of {values.shape[1]}")
    part = pyvista.UnstructuredGrid()
    part.CopyStructure(block.cast_to_unstructured_grid())
    _data(part, at_points)["values"] = component_of(values, request.component, request.name, labels, flat)
    if _GHOSTS in block.cell_data and block.cell_data[_GHOSTS].any():
        return part.extract_cells(np.flatnonzero(block.cell_data[_GHOSTS] == 0))
    return part


def _labelled_values(arrays: Any, request: Request) -> tuple[Array, list[str]]:
    """A column for each component, and the components' names if the file or its format gives them."""
    if request.name not in arrays:
        members = _compounds(arrays)[request.name]
        return np.column_stack([arrays[name] for name in members]).astype(float), members
    source = arrays.GetAbstractArray(request.name)
    labels = [source.GetComponentName(k) for k in range(source.GetNumberOfComponents())]
    values = np.asarray(arrays[request.name], float).reshape(-1, len(labels))
    if all(label and not label.isdigit() for label in labels):
        return values, labels
    path = request.path
    if len(labels) == 6 and (is_openfoam_case(path) or path.suffix.lower().startswith(_IN_VTK_ORDER)):
        return values, list(VTK_ORDER)
    return values, []


def _lies_at_points(blocks: list[Any], request: Request) -> bool:
    names = {
        "points": [name for block in blocks for name in _fields(block.point_data)],
        "cells": [name for block in blocks for name in _fields(block.cell_data)],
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
