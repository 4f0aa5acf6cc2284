"""Gmsh's MSH files, versions 2 and 4, as text or binary.

meshio reads the mesh. It would ignore the tags that tie each value to its node or element, and all times but the last,
so the data sections are read here. See "MSH file format" in Gmsh's reference manual.
"""

import re
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...core.errors import InputError, require, unknown
from ...core.numeric import Array
from ..outputs.steps import chosen_step
from .request import Request, with_field

_OPENING = re.compile(rb"\$(\w+)[ \t\r]*\n")
_DATA = ("NodeData", "ElementData", "ElementNodeData")
_INT = "<i4"
_DOUBLE = "<f8"


@dataclass(frozen=True)
class _Format:
    """What the section $MeshFormat says about the rest of the file."""

    version: float
    binary: bool
    size_type: str  # of counts and, from version 4.1, of tags


@dataclass(frozen=True)
class _Data:
    """One data section: a field at one time step, perhaps on one partition of the mesh."""

    kind: str  # one of _DATA
    name: str
    time_step: int
    width: int  # the number of components
    count: int  # of rows
    body: bytes  # those rows


class _Numbers:
    """The numbers of a section, taken in order."""

    def __init__(self, body: bytes, binary: bool) -> None:
        self.body = body
        self.parsed: Array | None = None  # all the numbers, if the file is text
        if not binary:
            self.parsed = np.array(body.split(), float)
        self.place = 0  # of the next number: in bytes if the file is binary, and else in numbers

    def take(self, count: int, kind: str) -> Array:
        """Return the next ``count`` numbers, which have the NumPy type ``kind``."""
        start = self.place
        if self.parsed is None:
            self.place += count * np.dtype(kind).itemsize
            return np.frombuffer(self.body, kind, count, start)
        self.place += count
        return self.parsed[start : self.place].astype(kind)

    def tagged_rows(self, count: int, width: int) -> tuple[Array, Array]:
        """Return the tags and the values of the next ``count`` rows, each a tag followed by ``width`` reals."""
        if self.parsed is None:
            layout = np.dtype([("tag", _INT), ("values", _DOUBLE, (width,))])
            rows = np.frombuffer(self.body, layout, count, self.place)
            self.place += rows.nbytes
            return rows["tag"], rows["values"]
        table = self.take(count * (width + 1), _DOUBLE).reshape(count, width + 1)
        return table[:, 0].astype(int), table[:, 1:]


def is_gmsh(path: Path) -> bool:
    """Return whether a file with the extension .msh is Gmsh's, and not ANSYS's."""
    with path.open("rb") as file:
        return file.read(100).lstrip().startswith(b"$")


def read_gmsh(request: Request) -> list[Any]:
    """Return the parts of the mesh that the field covers at the wanted step, with the field on them."""
    import pyvista

    source = request.path.name
    sections = list(_sections(request.path.read_bytes(), source))
    of_mesh = {kind: body for kind, body in sections if kind not in _DATA}
    require("Nodes" in of_mesh, f"{source} holds no mesh. Have the solver write the mesh in the same file as the field")
    version, binary, size = of_mesh["MeshFormat"].split()[:3]
    form = _Format(float(version), binary == b"1", f"<u{int(size)}")
    if version == b"4":  # meshio would take it for 4.1
        of_mesh["MeshFormat"] = of_mesh["MeshFormat"].replace(b"4", b"4.0", 1)
    mesh = _mesh(of_mesh)
    shape = pyvista.from_meshio(mesh)
    if request.name in shape.array_names:  # such as the physical groups' numbers
        return [shape]
    data_sections = [_data(kind, body) for kind, body in sections if kind in _DATA]
    chosen = _at_step(data_sections, request)
    parts = []
    for kind in dict.fromkeys(data.kind for data in chosen):
        tags, values = _joined_rows([data for data in chosen if data.kind == kind], form)
        at_points = kind == "NodeData"
        if at_points:
            known = _node_tags(of_mesh["Nodes"], form)
        else:
            known = _element_tags(of_mesh["Elements"], form, mesh)
        require(np.isin(tags, known).all(), f"{source}: {request.name} has values for tags that its mesh lacks")
        order = np.argsort(known)
        rows = order[np.searchsorted(known[order], tags)]
        parts.append(with_field(shape, request.name, rows, values, at_points))
    return parts


def _joined_rows(sections: list[_Data], form: _Format) -> tuple[Array, Array]:
    """Return the tags, shape (n,), and the values, shape (n, components), in some data sections together."""
    tags = []
    values = []
    for data in sections:
        own_tags, own_values = _Numbers(data.body, form.binary).tagged_rows(data.count, data.width)
        tags.append(own_tags)
        values.append(own_values)
    return np.concatenate(tags), np.concatenate(values)


def _sections(content: bytes, source: str) -> Iterator[tuple[str, bytes]]:
    """Yield the name and the body of each section, which runs from $Name to $EndName."""
    end = 0
    while opening := _OPENING.search(content, end):
        closing = b"$End" + opening[1]
        end = content.find(closing, opening.end())
        require(end >= 0, f"{source} is cut short: the solver did not finish it")
        yield opening[1].decode(), content[opening.end() : end]
        end += len(closing)


def _mesh(sections: dict[str, bytes]) -> Any:
    """Return the mesh that meshio reads from a file of just these sections."""
    import meshio

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "shape.msh"
        named = [(kind.encode(), body) for kind, body in sections.items()]
        path.write_bytes(b"".join(b"$%b\n%b$End%b\n" % (kind, body, kind) for kind, body in named))
        return meshio.gmsh.read(path)


def _data(kind: str, body: bytes) -> _Data:
    """Parse the header of a data section. It has three lists, each led by its length: strings, reals, integers."""
    lists = []
    for _ in range(3):
        length, _, body = body.partition(b"\n")
        *items, body = body.split(b"\n", int(length))
        lists.append(items)
    strings, _, integers = lists
    time_step, width, count = map(int, integers[:3])
    name = strings[0].decode(errors="replace").strip().strip('"')
    return _Data(kind, name, time_step, width, count, body)


def _at_step(sections: list[_Data], request: Request) -> list[_Data]:
    """Return the data sections of the wanted field at the wanted step."""
    source = request.path.name
    named = [data for data in sections if data.name == request.name]
    if not named:
        raise InputError(f"{source}: {unknown('field', request.name, dict.fromkeys(data.name for data in sections))}")
    require(
        all(data.kind != "ElementNodeData" for data in named),
        f"{source} has {request.name} at each element's own nodes, which cannot be read. Write it as $NodeData or "
        "$ElementData",
    )
    steps = sorted({data.time_step for data in named})
    step = steps[chosen_step(len(steps), request.step, source)]
    return [data for data in named if data.time_step == step]


def _node_tags(body: bytes, form: _Format) -> Array:
    """Return the tags in the section $Nodes, in the file's order, which meshio keeps."""
    if form.version < 4:
        total, _, body = body.partition(b"\n")
        return _Numbers(body, form.binary).tagged_rows(int(total), 3)[0]
    numbers = _Numbers(body, form.binary)
    tags = []
    for _, count in _entity_blocks(numbers, form):
        if form.version == 4:
            tags.append(numbers.tagged_rows(count, 3)[0])
        else:  # from version 4.1, all the tags come before all the coordinates
            tags.append(numbers.take(count, form.size_type))
            numbers.take(3 * count, _DOUBLE)
    return np.concatenate(tags).astype(int)


def _element_tags(body: bytes, form: _Format, mesh: Any) -> Array:
    """Return the tags in the section $Elements, in the file's order, which meshio keeps."""
    import meshio

    nodes_of = {meshio.gmsh.meshio_to_gmsh_type[block.type]: block.data.shape[1] for block in mesh.cells}
    if form.version < 4:
        return _element_tags_of_version_2(body, form.binary, nodes_of)
    numbers = _Numbers(body, form.binary)
    tag_type = _INT if form.version == 4 else form.size_type
    tags = []
    for element_type, count in _entity_blocks(numbers, form):
        width = 1 + nodes_of[element_type]  # a row is an element's tag, then those of its nodes
        tags.append(numbers.take(count * width, tag_type)[::width])
    return np.concatenate(tags).astype(int)


def _entity_blocks(numbers: _Numbers, form: _Format) -> Iterator[tuple[int, int]]:
    """Yield each block's element type and its length. The caller must take its rows before asking for the next."""
    # The header counts the blocks and the rows. From version 4.1 it adds the least and the greatest tag.
    header_length = 2 if form.version == 4 else 4
    n_blocks = numbers.take(header_length, form.size_type)[0]
    for _ in range(n_blocks):
        element_type = numbers.take(3, _INT)[2]  # after the dimension and the tag of the block's entity
        count = numbers.take(1, form.size_type)[0]
        yield int(element_type), int(count)


def _element_tags_of_version_2(body: bytes, binary: bool, nodes_of: dict[int, int]) -> Array:
    """Return the elements' tags in a file of version 2. ``nodes_of`` gives each type of element's number of nodes."""
    total, _, body = body.partition(b"\n")
    if not binary:
        return np.array([line.split()[0] for line in body.splitlines() if line.strip()], int)
    numbers = _Numbers(body, binary)
    tags: list[int] = []
    while len(tags) < int(total):
        element_type, count, extras = numbers.take(3, _INT).tolist()
        width = 1 + extras + nodes_of[element_type]
        tags += numbers.take(count * width, _INT)[::width].tolist()
    return np.array(tags)
