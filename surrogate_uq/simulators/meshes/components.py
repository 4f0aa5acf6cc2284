"""One number at each place, from a vector or a tensor. Components are found by their names."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from ...core.errors import require
from ...core.numeric import Array

_AXES = "xyz"
VTK_ORDER = ("xx", "yy", "zz", "xy", "yz", "xz")  # of a symmetric tensor
_BY_ROWS = tuple(row + column for row in _AXES for column in _AXES)  # of a full tensor
_PRINCIPAL = ("min_principal", "mid_principal", "max_principal")
INVARIANTS = ("mises", "tresca", *_PRINCIPAL)
COMPONENTS = ("magnitude", *_AXES, *VTK_ORDER, "yx", "zy", "zx", *INVARIANTS)
# The components that a solver of plane stress, or of plane strain, leaves out because they are 0.
_ZERO_IN_A_PLANE = ({"xz", "yz", "zz"}, {"xz", "yz"})
_TENSOR_NAME = re.compile(r"(?P<stem>.*?)(?P<axes>[xyz]{2}|[123]{2})", re.IGNORECASE)
_VECTOR_NAME = re.compile(r"(?P<stem>.*?)(?P<axes>[xyzr])", re.IGNORECASE)


def check_order(order: str) -> None:
    """Raise an ``InputError`` unless an entry's ``order`` names components of a vector or a tensor, each once."""
    labels = order.lower().split()
    distinct = set(labels)
    are_known = distinct <= set(_AXES) or distinct <= set(_BY_ROWS)
    require(
        labels and are_known and len(distinct) == len(labels),
        f'order must name each component once, as in "xx yy zz xy xz yz"; got {order!r}.',
    )


def compound_fields(names: Iterable[str]) -> dict[str, list[str]]:
    """Return the vectors and tensors that a file stores as one scalar for each component, as {"u": ["u_x", "u_y"]}.

    Tensors are taken first, so that s_xx, s_xy and s_xz are not mistaken for a vector s_x.
    """
    left = list(names)
    fields = {}
    for pattern in (_TENSOR_NAME, _VECTOR_NAME):
        by_stem = defaultdict(list)
        for name in left:
            match = pattern.fullmatch(name)
            if match:
                by_stem[match["stem"]].append(name)
        for stem, members in by_stem.items():
            if stem and len(members) > 1 and _is_compound(stem, members, as_tensor=pattern is _TENSOR_NAME):
                fields[stem.rstrip("_ .")] = members
                fields[stem] = members
                left = [name for name in left if name not in members]
    return fields


def _is_compound(stem: str, members: list[str], as_tensor: bool) -> bool:
    """Return whether the names make up a tensor (two terms on its diagonal), or a vector (x and y, or r and z)."""
    endings = {name.removeprefix(stem).lower() for name in members}
    if as_tensor:
        return sum(ending[0] == ending[1] for ending in endings) > 1
    return endings >= {"x", "y"} or endings >= {"r", "z"}


def component_of(values: Array, component: int | str | None, name: str, labels: Sequence[str], flat: bool) -> Array:
    """Return the wanted component, shape (n,), of the field ``name``, whose ``values`` have the shape (n, k).

    ``labels`` name the k columns, and are empty if nothing does. ``flat`` says that the mesh has no solid cells. With
    no ``component``, a scalar is given as it is, and a vector by its magnitude.
    """
    count = values.shape[1]
    if component is None:
        if count == 1:
            return values[:, 0]
        require(
            count <= len(_AXES) and not _tensor_columns(labels),
            f'{name} has {count} components, and is no vector. Say which with component = "mises", "max_principal", '
            f'"xx" or a number from 1 to {count}',
        )
        return _magnitude(values, labels)
    if isinstance(component, int):
        require(component <= count, f"{name} has only {count} component(s)")
        return values[:, component - 1]
    if component == "magnitude":
        return _magnitude(values, labels)
    if len(component) == 1:
        return _vector_component(values, component, name, labels)
    return _tensor_component(values, component, name, labels, flat)


def _magnitude(values: Array, labels: Sequence[str]) -> Array:
    """Return the length of each row. Where the labels show which columns are x, y and z, only those count."""
    columns = _vector_columns(labels)
    if columns:
        values = values[:, list(columns.values())]
    return np.linalg.norm(values, axis=1)


def _vector_component(values: Array, axis: str, name: str, labels: Sequence[str]) -> Array:
    """Return the column "x", "y" or "z" of a vector: by its label, or else by its place."""
    count = values.shape[1]
    columns = _vector_columns(labels)
    if not columns and count <= len(_AXES):
        columns = dict(zip(_AXES, range(count)))
    require(axis in columns, f"{name} has {count} component(s), and none is {axis}")
    return values[:, columns[axis]]


def _tensor_component(values: Array, component: str, name: str, labels: Sequence[str], flat: bool) -> Array:
    """Return a term of a tensor, such as "xy", or one of its ``INVARIANTS``."""
    count = values.shape[1]
    if not labels and count == len(_BY_ROWS):
        labels = _BY_ROWS
    columns = _tensor_columns(labels)
    require(count >= 3 or columns, f"{name} has {count} component(s), so it is no tensor")
    require(
        columns,
        f"the file does not say which of the {count} components of {name} is which. State their order, as in "
        'order = "xx yy zz xy xz yz", or give the component as a number',
    )
    if component in columns:
        return values[:, columns[component]]
    tensors = _tensors(values, columns, name, flat)
    if component in INVARIANTS:
        return _invariant(tensors, component, name)
    return tensors[:, _AXES.index(component[0]), _AXES.index(component[1])]  # one that is 0 in a plane


def _vector_columns(labels: Sequence[str]) -> dict[str, int]:
    """Return the column of each axis, from labels such as DX or u_x. It is empty unless they are a vector's."""
    endings = [label[-1:].lower() for label in labels]
    if not set(endings) <= set(_AXES) or _tensor_columns(labels):
        return {}
    return {axis: endings.index(axis) for axis in endings}  # the first of each, since rotations follow translations


def _tensor_columns(labels: Sequence[str]) -> dict[str, int]:
    """Return the column of each term, such as "xy", from labels such as SXY or S12. Empty unless a tensor's."""
    columns: dict[str, int] = {}
    for column, label in enumerate(labels):
        match = _TENSOR_NAME.fullmatch(label)
        if match is None:
            return {}
        axes = match["axes"].lower().translate(str.maketrans("123", _AXES))
        columns[axes] = column
        columns.setdefault(axes[::-1], column)  # by symmetry, unless it has a column of its own
    n_on_diagonal = sum(term in columns for term in ("xx", "yy", "zz"))
    if n_on_diagonal < 2:
        return {}
    return columns


def _tensors(values: Array, columns: dict[str, int], name: str, flat: bool) -> Array:
    """Return the full tensors, shape (n, 3, 3). Terms may be missing only where a ``flat`` mesh makes them 0."""
    lacking = set(VTK_ORDER) - set(columns)
    require(
        not lacking or (flat and lacking in _ZERO_IN_A_PLANE),
        f"{name} lacks its component(s) {', '.join(sorted(lacking))}. Have the solver write them",
    )
    tensors = np.zeros((len(values), 3, 3))
    for axes, column in columns.items():
        tensors[:, _AXES.index(axes[0]), _AXES.index(axes[1])] = values[:, column]
    return tensors


def _invariant(tensors: Array, component: str, name: str) -> Array:
    """Return the von Mises or Tresca equivalent, or a principal value, of the symmetric part of each tensor."""
    require(np.isfinite(tensors).all(), f"{name} holds values that are not finite numbers")
    symmetric = (tensors + tensors.transpose(0, 2, 1)) / 2
    if component == "mises":
        deviator = symmetric - np.trace(symmetric, axis1=1, axis2=2)[:, None, None] / 3 * np.eye(3)
        return np.sqrt(1.5 * np.sum(deviator**2, axis=(1, 2)))  # √(3 J₂)
    principal = np.linalg.eigvalsh(symmetric)  # rising
    if component == "tresca":
        return principal[:, 2] - principal[:, 0]
    return principal[:, _PRINCIPAL.index(component)]
