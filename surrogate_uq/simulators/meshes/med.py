"""MED files, from Salome and code_aster.

meshio reads the mesh. It would drop the names of a field's components, and fails on a field that covers only some kinds
of cell, so the fields are read here. They are under "CHA" (champs): name / time step / support / profile.
A *support* is the nodes, or the cells of one type. A *profile* lists those among them that have values.
"""

import io
from typing import Any

import numpy as np

from ...core.errors import InputError, require, unknown
from ...core.numeric import Array
from ..outputs.steps import chosen_step
from .request import Request, with_field

_NAME_WIDTH = 16  # characters, for each component
_NODES = "NOE"
_EVERYWHERE = "MED_NO_PROFILE_INTERNAL"


def read_med(request: Request) -> list[Any]:
    """Return the parts of the mesh that the field covers at the wanted step, with the field on them."""
    import h5py
    import meshio
    import pyvista

    with h5py.File(request.path, "r") as file:
        mesh = meshio.med.read(_without_fields(file))
        shape = pyvista.from_meshio(mesh)
        if request.name in shape.array_names:  # the groups' numbers
            return [shape]
        field, supports = _at_step(file.get("CHA", {}), request)
        names = field.attrs.get("NOM", b"").decode(errors="replace")
        labels = [names[start : start + _NAME_WIDTH].strip() for start in range(0, len(names), _NAME_WIDTH)]
        parts = []
        if _NODES in supports:
            rows, values = _values(file, supports[_NODES], request)
            parts.append(with_field(shape, request.name, rows, values, at_points=True, labels=labels))
        # The cells of each type follow those of the types before it.
        first_rows = dict(zip(_cell_types(file), np.cumsum([0, *map(len, mesh.cells)])))
        for key in supports:
            if key == _NODES:
                continue
            _, _, cell_type = key.partition(".")  # as in "MAI.TE4", for tetrahedra
            rows, values = _values(file, supports[key], request)
            rows += first_rows[cell_type]
            parts.append(with_field(shape, request.name, rows, values, at_points=False, labels=labels))
        return parts


def _without_fields(file: Any) -> io.BytesIO:
    """Return a copy in memory of a MED file, with its mesh alone."""
    import h5py

    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as copy:
        for key in file.keys() & {"ENS_MAA", "FAS"}:  # the meshes, and their groups
            file.copy(key, copy)
    return buffer


def _cell_types(file: Any) -> list[str]:
    """Return MED's names for the types of cell that the mesh has, in the order of its cells."""
    (mesh,) = file["ENS_MAA"].values()
    if "MAI" not in mesh:
        (mesh,) = mesh.values()  # its one time step
    return list(mesh["MAI"])


def _at_step(fields: Any, request: Request) -> tuple[Any, Any]:
    """Return the HDF5 group of the wanted field, and that of its wanted time step."""
    name, _, index = request.name.partition("[")  # meshio's name for a step, "s[2] - 0.5", is accepted too
    if name not in fields:
        raise InputError(f"{request.path.name}: {unknown('field', request.name, list(fields))}")
    steps = sorted(fields[name].values(), key=lambda step: (step.attrs["NDT"], step.attrs["NOR"]))  # then by iteration
    step = request.step
    if index:
        step = int(index.partition("]")[0]) + 1
    return fields[name], steps[chosen_step(len(steps), step, request.path.name)]


def _values(file: Any, support: Any, request: Request) -> tuple[Array, Array]:
    """Return the indices of the n nodes or cells of a support that have values, and those, shape (n, components)."""
    rows = []
    values = []
    for name, profile in support.items():
        require(
            profile.attrs.get("NGA", 1) == 1,
            f"{request.path.name} has {request.name} at several points in each cell, which cannot be read. Have the "
            "solver write it at the nodes, as in SIGM_NOEU",
        )
        if name == _EVERYWHERE:
            rows.append(np.arange(profile.attrs["NBR"]))
        else:
            rows.append(file["PROFILS"][name]["PFL"][()] - 1)
        values.append(profile["CO"][()].reshape(len(rows[-1]), -1, order="F"))
    return np.concatenate(rows), np.concatenate(values)
