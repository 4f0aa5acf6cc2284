"""Exodus II files. VTK reads the mesh, and the values come straight from the file's netCDF variables.

VTK would join variables by their suffixes whatever their order, and misreads the layout that meshio writes.
"""

from typing import Any

import numpy as np

from ...core.errors import InputError, unknown
from ...core.numeric import Array
from ..outputs.steps import chosen_step
from .components import compound_fields
from .request import Request, blocks_of, refusing_errors


def read_exodus(request: Request) -> list[Any]:
    """Return the element blocks, with the variables that make up the field at the wanted step."""
    import netCDF4

    blocks = _shape(request)
    with netCDF4.Dataset(request.path) as file:
        file.set_auto_mask(False)
        nodal = _names(file, "name_nod_var")
        elemental = _names(file, "name_elem_var")
        wanted = _variables_of(request, [*nodal, *elemental])
        step = chosen_step(len(file.dimensions["time_step"]), request.step, request.path.name)
        for name in wanted:
            if name in nodal:
                values = _nodal_values(file, nodal.index(name), step)
                for block in blocks:
                    block.point_data[name] = values[block.point_data["ImplicitNodeId"] - 1]
            if name in elemental:
                for block in blocks:
                    variable = f"vals_elem_var{elemental.index(name) + 1}eb{_block_number(file, block)}"
                    if variable in file.variables:  # a variable need not exist on every block
                        block.cell_data[name] = file[variable][step]
    return blocks


def _shape(request: Request) -> list[Any]:
    """Return the element blocks as meshes, without their variables."""
    import pyvista
    from vtkmodules.vtkIOExodus import vtkExodusIIReader

    reader = vtkExodusIIReader()
    reader.SetFileName(str(request.path))
    reader.SetApplyDisplacements(False)  # they would move the nodes
    reader.SetGenerateImplicitNodeIdArray(True)  # each node's place in the file
    reader.SetGenerateObjectIdCellArray(True)  # each element's block
    with refusing_errors(request.path.name):
        reader.Update()
    return list(blocks_of(pyvista.wrap(reader.GetOutput())))


def _block_number(file: Any, block: Any) -> int:
    """Return an element block's place in the file, from 1, which need not be its id."""
    ids = list(file["eb_prop1"][:])
    return ids.index(block.cell_data["ObjectId"][0]) + 1


def _names(file: Any, variable: str) -> list[str]:
    """Return the names that a netCDF variable lists as rows of characters, or none if the file lacks it."""
    if variable not in file.variables:
        return []
    file[variable].set_auto_chartostring(False)
    return [row.tobytes().partition(b"\0")[0].decode(errors="replace").strip() for row in file[variable][:]]


def _variables_of(request: Request, names: list[str]) -> list[str]:
    """Return those of the file's variables ``names`` that make up the wanted field: itself, or its components."""
    if request.name in names:
        return [request.name]
    compounds = compound_fields(names)
    if request.name not in compounds:
        raise InputError(f"{request.path.name}: {unknown('field', request.name, [*names, *compounds])}")
    return compounds[request.name]


def _nodal_values(file: Any, index: int, step: int) -> Array:
    """Return the values of a nodal variable at one step, shape (nodes,). Both indices count from 0."""
    if "vals_nod_var" in file.variables:  # older files keep all the variables in one array
        return np.asarray(file["vals_nod_var"][step, index])
    return np.asarray(file[f"vals_nod_var{index + 1}"][step])
