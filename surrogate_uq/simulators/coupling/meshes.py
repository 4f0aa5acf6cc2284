"""Fields on a mesh, in and out, through meshio."""

from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from ...core.errors import require, unknown
from ...core.numeric import Array
from ..curves import Curve, packed, unpacked


def require_meshio() -> None:
    require(find_spec("meshio"), 'a field needs meshio. Install it with: pip install "surrogate-uq[mesh]"')


def read_field(path: Path, name: str, component: int | None) -> Curve | str:
    """Of a vector, the length or the ``component``, from 1."""
    import meshio

    try:
        mesh = meshio.read(path)
    except (Exception, SystemExit) as error:  # each format's reader fails in its own way
        return f"{path.name} cannot be read as a mesh: {error}"
    if name not in {*mesh.point_data, *mesh.cell_data}:
        return f"{path.name}: {unknown('field', name, [*mesh.point_data, *mesh.cell_data])}"
    values = mesh.point_data[name] if name in mesh.point_data else np.concatenate(mesh.cell_data[name])
    values = np.reshape(values, (len(values), -1))
    if (component or 1) > values.shape[1]:
        return f"{name} has only {values.shape[1]} component(s)"
    values = values[:, (component or 1) - 1] if component or values.shape[1] == 1 else np.linalg.norm(values, axis=1)
    cells = {f"{k} {block.type}": np.asarray(block.data, np.int64) for k, block in enumerate(mesh.cells)}
    return Curve.checked(
        values, None, packed(points=np.asarray(mesh.points, np.float32) + 0, at_points=name in mesh.point_data, **cells)
    )


def _parts(mesh: bytes) -> tuple[Array, bool, list[tuple[str, Array]]]:
    arrays = unpacked(mesh)
    points, at_points = arrays.pop("points"), bool(arrays.pop("at_points"))
    return points, at_points, [(name.split()[1], cells) for name, cells in arrays.items()]


def sites(mesh: bytes) -> Array:
    """Where each value lies: at a point, or in the middle of a cell."""
    points, at_points, blocks = _parts(mesh)
    return points if at_points else np.vstack([points[cells].mean(axis=1) for _, cells in blocks])


def write_vtu(path: Path, mesh: bytes, fields: Mapping[str, Array]) -> None:
    import meshio

    points, at_points, blocks = _parts(mesh)
    ends = np.cumsum([len(cells) for _, cells in blocks])[:-1]
    named = {
        name.translate(str.maketrans('<>&"', "____")): values for name, values in fields.items()
    }  # it escapes none
    data = {"point_data": named} if at_points else {"cell_data": {k: np.split(v, ends) for k, v in named.items()}}
    meshio.write(path, meshio.Mesh(np.pad(points, [(0, 0), (0, 3 - points.shape[1])]), blocks, **data), "vtu")
