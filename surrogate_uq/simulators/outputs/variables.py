"""One variable of a NetCDF, HDF5 or MATLAB file, as a number or as a curve."""

from contextlib import suppress
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np

from ...core.errors import InputError, require, unknown
from ...core.numeric import Array
from ...tables.dates import Calendar, Positions
from .array_files import ArrayFile, Variable, open_arrays
from .columns import Column

NEEDS_THE_EXTRA = 'this file needs h5py and netCDF4. Install them with: pip install "surrogate-uq[mesh]"'
_MOST_LISTED = 20  # names, in a message


@dataclass(frozen=True)
class ArrayRequest:
    path: Path
    name: str
    along: str | None = None
    component: int | None = None  # from 1
    reduce: str | None = None


def read_variable(request: ArrayRequest) -> Column | float:
    """Its values in a row, with NaN for those that the file marks as missing; or its only value."""
    source = f"{request.path.name}: {request.name}"
    with open_arrays(request.path) as file:
        variable = _named(file, request.name, request.path)
        along = request.along or (variable.along if request.reduce is None else None)
        positions = _named(file, along, request.path) if along else None
    values = _by_position(variable, positions, request.component, source)
    _require_no_divergence(values, source)
    numbers = values.filled(np.nan)
    if numbers.size == 1 and not request.along and not request.reduce:
        require(not np.isnan(numbers).any(), f"{source} is marked as missing")
        return float(numbers.item())
    require(
        numbers.shape[1] == 1 or request.reduce not in (None, "first", "last"),
        f"{source} has the shape {np.shape(variable.values)}, so it is no curve. Choose a column with component = 1 to "
        f'{numbers.shape[1]}, or take them all with reduce = "max", "min", "max_abs" or "mean"',
    )
    if positions is None:
        return Column(numbers.ravel(), None, variable.unit, [])
    length = np.flatnonzero(~np.ma.getmaskarray(values)).max(initial=-1) + 1  # a file may have room for more steps
    return Column(numbers.ravel()[:length], _positions(positions, length), variable.unit, [])


def _named(file: ArrayFile, name: str, path: Path) -> Variable:
    """A struct's field may be written with a dot."""
    names = file.names()
    spellings = [own for own in (name, name.strip("/"), name.replace(".", "/")) if own in names]
    if not spellings:
        nearest = names if len(names) <= _MOST_LISTED else get_close_matches(name, names, _MOST_LISTED, 0)
        raise InputError(f"{path.name}: {unknown('variable', name, nearest)}")
    variable = file.variable(spellings[0])
    kind = np.asarray(variable.values).dtype
    require(kind.kind != "c" and kind.names != ("real", "imag"), f"{path.name}: {name} is complex")
    require(not kind.names, f"{path.name}: {name} is a table. Name a column, as in {name}/{(kind.names or ' ')[0]}")
    require(kind.kind in "biuf", f"{path.name}: {name} does not hold numbers")
    require(np.size(variable.values), f"{path.name}: {name} is empty")
    return variable


def _by_position(
    variable: Variable, positions: Variable | None, component: int | None, source: str
) -> np.ma.MaskedArray:
    """The values as a masked array with a row for each position. Those are along the first long axis, by default."""
    values: Any = np.ma.atleast_1d(np.ma.array(variable.values, float))
    axis = variable.axis
    if positions is not None:
        count = np.size(positions.values)
        fitting = [k for k, length in enumerate(values.shape) if length == count]
        require(fitting, f"{source} has the shape {values.shape}, but there are {count} positions")
        axis = axis if axis in fitting else fitting[0]
    if axis is None:
        axis = next((k for k, length in enumerate(values.shape) if length > 1), 0)
    table = np.moveaxis(values, axis, 0).reshape(values.shape[axis], -1)
    if component is None:
        return table
    require(np.squeeze(values).ndim <= 2, f"{source} has the shape {values.shape}, and component needs two axes")
    if table.shape[1] == 1 and variable.axis is None and positions is None:  # a plain vector
        table = table.T
    require(component <= table.shape[1], f"{source} has only {table.shape[1]} component(s)")
    return table[:, [component - 1]]


def _require_no_divergence(values: np.ma.MaskedArray, source: str) -> None:
    """A NaN that is followed by values is a gap. One that lasts to the end, after values, is a divergence."""
    numbers = values.filled(0.0)
    turned_to_nan = np.isnan(numbers[-1]) & ~np.isnan(numbers).all(axis=0)
    diverged = np.isinf(numbers).any() or turned_to_nan.any() or np.isnan(numbers).all()
    require(not diverged, f"{source} holds values that are not finite numbers")


def _positions(variable: Variable, length: int) -> Positions:
    """A unit such as "days since 2024-01-31" makes them dates."""
    values: Array = np.ma.array(variable.values, float).filled(np.nan).ravel()[:length]
    if " since " in variable.unit and length:
        with suppress(InputError):
            calendar = Calendar.parse(variable.unit)
            return Positions((values - values[0]) * calendar.unit, True, calendar.origin + values[0] * calendar.unit)
    return Positions(values)
