"""Files of named arrays: NetCDF, HDF5, MATLAB, and the MATLAB files that Modelica tools write."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from ...core.errors import InputError
from ...core.numeric import Array

_HDF5 = b"\x89HDF"
_MAT_HEADER = 128  # bytes of text, with which versions 5 and 7.3 begin
_USUAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")


@dataclass(frozen=True)
class Variable:
    """One array of a file, with what the file says about it."""

    values: Any  # a masked array, if the file marks some values as missing
    unit: str = ""
    along: str | None = None  # the variable that the file itself gives as its positions
    axis: int | None = None  # the one that those run along


class ArrayFile(Protocol):
    """An open file of named arrays, whatever its format."""

    def names(self) -> list[str]:
        """Return the names of its arrays. One inside a group or a struct is named as group/array."""

    def variable(self, name: str) -> Variable:
        """Return the array that has one of those names."""


@contextmanager
def open_arrays(path: Path) -> Iterator[ArrayFile]:
    """Open a file in the format that its first bytes show, whatever its extension."""
    with path.open("rb") as file:
        start = file.read(_MAT_HEADER)
    if start.startswith(b"CDF") or (start.startswith(_HDF5) and _is_netcdf(path)):
        import netCDF4

        with netCDF4.Dataset(path) as dataset:
            yield _NetCDF(dataset)
    elif start.startswith((_HDF5, b"MATLAB 7.3")):
        import h5py

        with h5py.File(path, "r") as root:
            yield _HDF(root, from_matlab=start.startswith(b"MATLAB"))
    elif start.startswith(b"MATLAB") or 0 in start[:4]:  # version 4 begins with a small integer
        yield _matlab(path)
    else:
        raise InputError(f"{path.name} is no NetCDF, HDF5 or MATLAB file. Read text with column, regex or json")


def _is_netcdf(path: Path) -> bool:
    """Return whether an HDF5 file is a NetCDF 4 file, which is a kind of HDF5."""
    import h5py

    with h5py.File(path, "r") as root:
        return "_NCProperties" in root.attrs or path.suffix.lower() in (".nc", ".nc4")


class _NetCDF:
    """A NetCDF file. The library applies ``scale_factor`` and ``add_offset``, and masks fill and invalid values."""

    def __init__(self, dataset: Any) -> None:
        self._variables = dict(self._walk(dataset))

    def _walk(self, group: Any) -> Iterator[tuple[str, Any]]:
        """Yield the path and the variable of everything in a group, and in the groups inside it."""
        for name, variable in group.variables.items():
            yield f"{group.path}/{name}".lstrip("/"), variable
        for inner in group.groups.values():
            yield from self._walk(inner)

    def names(self) -> list[str]:
        return list(self._variables)

    def variable(self, name: str) -> Variable:
        variable = self._variables[name]
        unit = str(getattr(variable, "units", ""))
        if getattr(variable, "calendar", "standard").lower() not in _USUAL_CALENDARS:
            unit = unit.partition(" since ")[0]  # a model's own calendar has no true dates
        dimensions = variable.get_dims()
        dimension = _dimension_of_positions(dimensions)
        if dimension is None:
            return Variable(variable[...], unit)
        # By convention, a dimension's positions are in the variable that has its name.
        coordinate = f"{dimension.group().path}/{dimension.name}".lstrip("/")
        along = coordinate if coordinate in self._variables else None
        return Variable(variable[...], unit, along, dimensions.index(dimension))


def _dimension_of_positions(dimensions: Sequence[Any]) -> Any:
    """Return the only NetCDF dimension with several entries; or else the first that is a time; or else None."""
    long = [dimension for dimension in dimensions if len(dimension) > 1]
    if len(long) == 1:
        return long[0]
    for dimension in dimensions:
        if dimension.isunlimited() or "time" in dimension.name.lower():
            return dimension
    return None


class _HDF:
    """An HDF5 file, or a MATLAB file of version 7.3, which is one too."""

    def __init__(self, root: Any, from_matlab: bool) -> None:
        self._root = root
        self._from_matlab = from_matlab

    def names(self) -> list[str]:
        paths: list[str] = []
        self._root.visit_links(paths.append)
        found = []
        for path in paths:
            dtype = getattr(self._root.get(path), "dtype", None)
            if dtype is None or path.startswith("#"):  # a group, or one of MATLAB's own tables
                continue
            found += [f"{path}/{member}" for member in dtype.names or ()]
            found.append(path)
        return found

    def variable(self, name: str) -> Variable:
        if name in self._root:
            dataset = self._root[name]
            values = np.asarray(dataset[()])
        else:  # a column of a compound dataset
            path, _, member = name.rpartition("/")
            dataset = self._root[path]
            values = np.asarray(dataset[member])
        attributes = dataset.attrs
        if self._from_matlab:
            if "MATLAB_empty" in attributes:  # then it holds the shape
                values = np.empty(0)
            if attributes.get("MATLAB_class") == b"char":  # text is stored as integers, and must not pass for numbers
                return Variable(values.astype(str))
            return Variable(values.T)  # MATLAB stores by columns
        if values.dtype.kind in "iuf":
            values = _unpacked(values, dataset)
        unit = np.ravel(attributes.get("units", attributes.get("unit", "")))[0]
        if isinstance(unit, bytes):
            unit = unit.decode(errors="replace")
        return Variable(values, str(unit))


def _unpacked(values: Array, dataset: Any) -> Array:
    """Return a dataset's values scaled and masked by the CF conventions' attributes, which many HDF5 files use."""
    attributes = dataset.attrs
    fills = [*np.ravel(attributes.get("_FillValue", [])), *np.ravel(attributes.get("missing_value", []))]
    if dataset.dtype.names is None and dataset.fillvalue:  # 0 unless the writer chose one
        fills.append(dataset.fillvalue)
    missing = np.isin(values, np.array(fills).astype(values.dtype))
    scaled = values * attributes.get("scale_factor", 1.0) + attributes.get("add_offset", 0.0)
    return np.ma.array(scaled, mask=missing)


def _matlab(path: Path) -> ArrayFile:
    """Load a MATLAB file from before version 7.3, which may hold a Modelica tool's results."""
    from scipy.io import loadmat

    content = loadmat(path, chars_as_strings=False)
    if {"Aclass", "name", "dataInfo"} <= content.keys():
        return _Modelica(content)
    return _Matlab(content)


class _Matlab:
    """A MATLAB file from before version 7.3. A struct's field is named as struct/field."""

    def __init__(self, content: Mapping[str, Any]) -> None:
        own = {name: value for name, value in content.items() if not name.startswith("__")}
        self._arrays = dict(self._walk("", own))

    def _walk(self, prefix: str, members: Mapping[str, Any]) -> Iterator[tuple[str, Array]]:
        """Yield the path and the array of each member, and of the fields of each member that is one struct."""
        for name, value in members.items():
            if value.dtype.names and value.size == 1:
                yield from self._walk(f"{prefix}{name}/", {key: value[key].item() for key in value.dtype.names})
            else:
                yield prefix + name, value

    def names(self) -> list[str]:
        return list(self._arrays)

    def variable(self, name: str) -> Variable:
        return Variable(self._arrays[name])


class _Modelica:
    """A MATLAB file of results in Dymola's layout, which OpenModelica writes too.

    ``dataInfo`` gives each variable's table and column, from 1. Table 1 holds the parameters and table 2 the series,
    each with the time in its first column. A negative column is an alias with the other sign.
    """

    def __init__(self, content: Mapping[str, Any]) -> None:
        is_transposed = "binTrans" in _lines(content["Aclass"])
        self._tables = {}
        for key, table in content.items():
            if key in ("name", "description", "dataInfo") or key.startswith("data_"):
                self._tables[key] = table.T if is_transposed else table
        self._names = _lines(self._tables["name"])

    def names(self) -> list[str]:
        return self._names

    def variable(self, name: str) -> Variable:
        row = self._names.index(name)
        table, column = self._tables["dataInfo"][row, :2].astype(int)
        data = self._tables[f"data_{table or 2}"]  # the time itself is listed under table 0
        values = np.sign(column) * data[:, abs(column) - 1]
        if table == 1:
            return Variable(values[0], self._unit(row))
        return Variable(values, self._unit(row), along=self._names[0], axis=0)

    def _unit(self, row: int) -> str:
        """Return the unit that ends a variable's description: "K" for "Temperature [K|degC]"."""
        if "description" not in self._tables:
            return ""
        description = _lines(self._tables["description"][[row]])[0]
        unit = re.search(r"\[([^\[\]|:]*)[^\[\]]*\]$", description)
        if unit is None:
            return ""
        return unit[1]


def _lines(characters: Array) -> list[str]:
    """Return the rows of a matrix of characters, or of their codes, as text."""
    if characters.dtype.kind != "U":
        characters = characters.astype("u1").view("S1").astype(str)
    return ["".join(row).strip() for row in characters]
