"""Files of named arrays: NetCDF, HDF5, MATLAB, and the MATLAB files that Modelica tools write."""

import re
from collections.abc import Iterator, Mapping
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
    values: Any  # a masked array, if the file marks some values as missing
    unit: str = ""
    along: str | None = None  # the variable that the file itself gives as its positions
    axis: int | None = None  # the one that those run along


class ArrayFile(Protocol):
    def names(self) -> list[str]: ...

    def variable(self, name: str) -> Variable: ...


@contextmanager
def open_arrays(path: Path) -> Iterator[ArrayFile]:
    """By what the file holds, whatever its extension."""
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
    """NetCDF 4 is a kind of HDF5."""
    import h5py

    with h5py.File(path, "r") as root:
        return "_NCProperties" in root.attrs or path.suffix.lower() in (".nc", ".nc4")


class _NetCDF:
    """The library applies ``scale_factor`` and ``add_offset``, and masks fill values and those out of range."""

    def __init__(self, dataset: Any) -> None:
        self._variables = dict(self._walk(dataset))

    def _walk(self, group: Any) -> Iterator[tuple[str, Any]]:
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
        long = [dimension for dimension in dimensions if len(dimension) > 1]
        timed = [dimension for dimension in dimensions if dimension.isunlimited() or "time" in dimension.name.lower()]
        for dimension in long if len(long) == 1 else timed[:1]:
            coordinate = f"{dimension.group().path}/{dimension.name}".lstrip("/")
            along = coordinate if coordinate in self._variables else None
            return Variable(variable[...], unit, along, dimensions.index(dimension))
        return Variable(variable[...], unit)


class _HDF:
    def __init__(self, root: Any, from_matlab: bool) -> None:
        self._root = root
        self._from_matlab = from_matlab

    def names(self) -> list[str]:
        paths: list[str] = []
        self._root.visit_links(paths.append)
        found = []
        for path in paths:
            kind = getattr(self._root.get(path), "dtype", None)
            if kind is not None and not path.startswith("#"):  # MATLAB's own tables
                found += [f"{path}/{member}" for member in kind.names or ()]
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
            is_text = attributes.get("MATLAB_class") == b"char"
            if "MATLAB_empty" in attributes:  # then it holds the shape
                values = np.empty(0)
            return Variable(values.astype(str) if is_text else values.T)  # MATLAB stores by columns
        if values.dtype.kind in "iuf":
            values = _unpacked(values, dataset)
        unit = np.ravel(attributes.get("units", attributes.get("unit", "")))[0]
        return Variable(values, unit.decode(errors="replace") if isinstance(unit, bytes) else str(unit))


def _unpacked(values: Array, dataset: Any) -> Array:
    """By the attributes of the CF conventions, which many HDF5 files follow too."""
    attributes = dataset.attrs
    fills = [fill for key in ("_FillValue", "missing_value") for fill in np.ravel(attributes.get(key, []))]
    if dataset.dtype.names is None and dataset.fillvalue:  # 0 unless the writer chose one
        fills.append(dataset.fillvalue)
    missing = np.isin(values, np.array(fills).astype(values.dtype))
    return np.ma.array(values * attributes.get("scale_factor", 1.0) + attributes.get("add_offset", 0.0), mask=missing)


def _matlab(path: Path) -> ArrayFile:
    from scipy.io import loadmat

    content = loadmat(path, chars_as_strings=False)
    if {"Aclass", "name", "dataInfo"} <= content.keys():
        return _Modelica(content)
    return _Matlab(content)


class _Matlab:
    """A struct's field is named as struct/field."""

    def __init__(self, content: Mapping[str, Any]) -> None:
        own = {name: value for name, value in content.items() if not name.startswith("__")}
        self._arrays = dict(self._walk("", own))

    def _walk(self, prefix: str, members: Mapping[str, Any]) -> Iterator[tuple[str, Array]]:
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
    """Dymola's layout, which OpenModelica writes too.

    ``dataInfo`` gives each variable's table and column, from 1. Table 1 holds the parameters and table 2 the series,
    each with the time in its first column. A negative column is an alias with the other sign.
    """

    def __init__(self, content: Mapping[str, Any]) -> None:
        is_transposed = "binTrans" in _lines(content["Aclass"])
        tables = [key for key in content if key in ("name", "description", "dataInfo") or key.startswith("data_")]
        self._tables = {key: content[key].T if is_transposed else content[key] for key in tables}
        self._names = _lines(self._tables["name"])

    def names(self) -> list[str]:
        return self._names

    def variable(self, name: str) -> Variable:
        row = self._names.index(name)
        table, column = self._tables["dataInfo"][row, :2].astype(int)
        values = np.sign(column) * self._tables[f"data_{table or 2}"][:, abs(column) - 1]  # the time's table is 0
        description = _lines(self._tables["description"][[row]])[0] if "description" in self._tables else ""
        unit = re.search(r"\[([^\[\]|:]*)[^\[\]]*\]$", description)
        if table == 1:
            return Variable(values[0], unit[1] if unit else "")
        return Variable(values, unit[1] if unit else "", self._names[0], 0)


def _lines(characters: Array) -> list[str]:
    """The rows of a matrix of characters."""
    if characters.dtype.kind != "U":
        characters = characters.astype("u1").view("S1").astype(str)
    return ["".join(row).strip() for row in characters]
