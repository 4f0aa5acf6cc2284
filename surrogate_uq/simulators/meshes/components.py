"""One number at each place, from a vector or a tensor. Components are found by their names."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from ...core.errors import InputError, require
from ...core.numeric import Array

_AXES = "xyz"
VTK_ORDER = ("xx", "yy", "zz", "xy", "yz", "xz")  # of a symmetric tensor
_BY_ROWS = tuple(row + column for row in _AXES for column in _AXES)
_PRINCIPAL = ("min_principal", "mid_principal", "max_principal")
INVARIANTS = ("mises", "tresca", *_PRINCIPAL)
COMPONENTS = ("magnitude", *_AXES, *VTK_ORDER, "yx", "zy", "zx", *INVARIANTS)
# The components that a solver of plane stress, or of plane strain, leaves out because they are 0.
_ZERO_IN_A_PLANE = ({"xz", "yz", "zz"}, {"xz", "yz"})
_TENSOR_NAME = re.compile(r"(?P<stem>.*?)(?P<axes>[xyz]{2}|[123]{2})", re.IGNORECASE)
_VECTOR_NAME = re.compile(r"(?P<stem>.*?)(?P<axes>[xyzr])", re.IGNORECASE)


def check_order(order: str) -> None:
    labels = order.lower().split()
    require(
        len(set(labels)) == len(labels) and (set(labels) <= set(_AXES) or set(labels) <= set(_BY_ROWS)) and labels,
        f'order must name each component once, as in "xx yy zz xy xz yz"; got {order!r}.',
    )


def compound_fields(names: Iterable[str]) -> dict[str, list[str]]:
    """The vectors and tensors that a file stores as one scalar for each component: "u" for u_x and u_y.

    Tensors are taken first, so that s_xx, s_xy and s_xz are not mistaken for a vector s_x.
    """
    left = list(names)
    fields = {}
    for pattern in (_TENSOR_NAME, _VECTOR_NAME):
        by_stem = defaultdict(list)
        for name in left:
            if match := pattern.fullmatch(name):
                by_stem[match["stem"]].append(name)
        for stem, members in by_stem.items():
            if stem and len(members) > 1 and _is_compound(stem, members, pattern is _TENSOR_NAME):
                fields[stem.rstrip("_ .")] = fields[stem] = members
                left = [name for name in left if name not in members]
    return fields


def _is_compound(stem: str, members: list[str], as_tensor: bool) -> bool:
    """A tensor has two terms on its diagonal. A vector has x and y, or r and z."""
    endings = {name.removeprefix(stem).lower() for name in members}
    if as_tensor:
        return sum(ending[0] == ending[1] for ending in endings) > 1
    return endings >= {"x", "y"} or endings >= {"r", "z"}


def component_of(values: Array, component: int | str | None, name: str, labels: Sequence[str], flat: bool) -> Array:
    """One number for each row of ``values``.

    ``labels`` name its columns, and are empty if nothing does. ``flat`` says that the mesh has no solid cells.
    """
    count = values.shape[1]
    if isinstance(component, int):
        require(component <= count, f"{name} has only {count} component(s)")
        return values[:, component - 1]
    if component is None and count == 1:
        return values[:, 0]
    if component is None and (count > 3 or _tensor_columns(labels)):
        raise InputError(
            f'{name} has {count} components, and is no vector. Say which with component = "mises", "max_principal", '
            f'"xx" or a number from 1 to {count}'
        )
    if component is None or component == "magnitude":
        return np.linalg.norm(values[:, list(_vector_columns(labels).values()) or slice(None)], axis=1)
    if len(component) == 1:
        columns = _vector_columns(labels) or _by_position(count)
        require(component in columns, f"{name} has {count} component(s), and none is {component}")
        return values[:, columns[component]]
    columns = _tensor_columns(labels or (_BY_ROWS if count == 9 else ()))
    require(count >= 3 or columns, f"{name} has {count} component(s), so it is no tensor")
    require(
        columns,
        f"the file does not say which of the {count} components of {name} is which. State their order, as in "
        'order = "xx yy zz xy xz yz", or give the component as a number',
    )
    if component in columns:
        return values[:, columns[component]]
    return _of_tensors(_tensors(values, columns, name, flat), component, name)


def _vector_columns(labels: Sequence[str]) -> dict[str, int]:
    """The column of "x", for a label such as DX or u_x. Empty unless the labels are a vector's."""
    endings = [label[-1:].lower() for label in labels]
    if not set(endings) <= set(_AXES) or _tensor_columns(labels):
        return {}
    return {axis: endings.index(axis) for axis in endings}  # the first of each, since rotations follow translations


def _by_position(count: int) -> dict[str, int]:
    return dict(zip(_AXES, range(count))) if count <= 3 else {}


def _tensor_columns(labels: Sequence[str]) -> dict[str, int]:
    """The column of "xy", and of "yx", for a label such as SXY or S12. Empty unless the labels are a tensor's."""
    columns: dict[str, int] = {}
    for column, label in enumerate(labels):
        match = _TENSOR_NAME.fullmatch(label)
        if match is None:
            return {}
        axes = match["axes"].lower().translate(str.maketrans("123", _AXES))
        columns[axes] = column
        columns.setdefault(axes[::-1], column)  # by symmetry, unless it has a column of its own
    return columns if sum(2 * axis in columns for axis in _AXES) > 1 else {}


def _tensors(values: Array, columns: dict[str, int], name: str, flat: bool) -> Array:
    """Shape (n, 3, 3)."""
    lacking = set(VTK_ORDER) - set(columns)
    require(
        not lacking or (flat and lacking in _ZERO_IN_A_PLANE),
        f"{name} lacks its component(s) {', '.join(sorted(lacking))}. Have the solver write them",
    )
    tensors = np.zeros((len(values), 3, 3))
    for axes, column in columns.items():
        tensors[:, _AXES.index(axes[0]), _AXES.index(axes[1])] = values[:, column]
    return tensors


def _of_tensors(tensors: Array, component: str, name: str) -> Array:
    if component not in INVARIANTS:
        return tensors[:, _AXES.index(component[0]), _AXES.index(component[1])]
    require(np.isfinite(tensors).all(), f"{name} holds values that are not finite numbers")
    symmetric = (tensors + tensors.transpose(0, 2, 1)) / 2
    if component == "mises":
        deviator = symmetric - np.trace(symmetric, axis1=1, axis2=2)[:, None, None] / 3 * np.eye(3)
        return np.sqrt(1.5 * np.sum(deviator**2, axis=(1, 2)))  # √(3 J₂)
    principal = np.linalg.eigvalsh(symmetric)  # rising
    if component == "tresca":
        return principal[:, 2] - principal[:, 0]
    return principal[:, _PRINCIPAL.index(component)]
