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
    """The variable ``name`` of a file, with the keys of its output's entry."""

    path: Path
    name: str
    along: str | None = None  # the variable that holds the positions
    component: int | None = None  # from 1
    reduce: str | None = None


def read_variable(request: ArrayRequest) -> Column | float:
    """Return a variable's values as one column, with NaN for those that the file marks as missing; or its only value.

    A reduction is left to the caller.
    """
    source = f"{request.path.name}: {request.name}"
    with open_arrays(request.path) as file:
        variable = _named(file, request.name, request.path)
        positions = None
        if request.along:
            positions = _named(file, request.along, request.path)
        elif variable.along and request.reduce is None:
            positions = _named(file, variable.along, request.path)
    values = _by_position(variable, positions, request.component, source)
    _require_no_divergence(values, source)
    numbers = values.filled(np.nan)
    if numbers.size == 1 and not request.along and not request.reduce:
        require(not np.isnan(numbers).any(), f"{source} is marked as missing")
        return float(numbers.item())
    pools_all_values = request.reduce not in (None, "first", "last")
    require(
        numbers.shape[1] == 1 or pools_all_values,
        f"{source} has the shape {np.shape(variable.values)}, so it is no curve. Choose a column with component = 1 to "
        f'{numbers.shape[1]}, or take them all with reduce = "max", "min", "max_abs" or "mean"',
    )
    if positions is None:
        return Column(numbers.ravel(), None, variable.unit, [])
    written = np.flatnonzero(~np.ma.getmaskarray(values))
    length = written.max(initial=-1) + 1  # a file may have room for more steps
    return Column(numbers.ravel()[:length], _positions(positions, length), variable.unit, [])


def _named(file: ArrayFile, name: str, path: Path) -> Variable:
    """Return the variable of this name, which must hold real numbers. A struct's field may be written with a dot."""
    names = file.names()
    spellings = [own for own in (name, name.strip("/"), name.replace(".", "/")) if own in names]
    if not spellings:
        if len(names) > _MOST_LISTED:
            names = get_close_matches(name, names, _MOST_LISTED, cutoff=0)
        raise InputError(f"{path.name}: {unknown('variable', name, names)}")
    variable = file.variable(spellings[0])
    dtype = np.asarray(variable.values).dtype
    require(dtype.kind != "c" and dtype.names != ("real", "imag"), f"{path.name}: {name} is complex")
    if dtype.names:
        raise InputError(f"{path.name}: {name} is a table. Name a column, as in {name}/{dtype.names[0]}")
    require(dtype.kind in "biuf", f"{path.name}: {name} does not hold numbers")
    require(np.size(variable.values), f"{path.name}: {name} is empty")
    return variable


def _by_position(
    variable: Variable, positions: Variable | None, component: int | None, source: str
) -> np.ma.MaskedArray:
    """Return the values as a masked array of shape (positions, components), or (positions, 1) for one ``component``.

    The positions run along the axis that has as many entries as there are ``positions``, or that the file names, or
    else along the first axis with several entries.
    """
    values: Any = np.ma.atleast_1d(np.ma.array(variable.values, float))
    axis = variable.axis
    if positions is not None:
        count = np.size(positions.values)
        fitting = [k for k, length in enumerate(values.shape) if length == count]
        require(fitting, f"{source} has the shape {values.shape}, but there are {count} positions")
        if axis not in fitting:
            axis = fitting[0]
    if axis is None:
        axis = next((k for k, length in enumerate(values.shape) if length > 1), 0)
    table = np.moveaxis(values, axis, 0).reshape(values.shape[axis], -1)
    if component is None:
        return table
    require(np.squeeze(values).ndim <= 2, f"{source} has the shape {values.shape}, and component needs two axes")
    if (
        table.shape[1] == 1 and variable.axis is None and positions is None
    ):  # a plain vector, whose entries are the components
        table = table.T
    require(component <= table.shape[1], f"{source} has only {table.shape[1]} component(s)")
    return table[:, [component - 1]]


def _require_no_divergence(values: np.ma.MaskedArray, source: str) -> None:
    """Refuse infinite values, and NaN that lasts to the end after values. A NaN that values follow is only a gap."""
    numbers = values.filled(0.0)
    turned_to_nan = np.isnan(numbers[-1]) & ~np.isnan(numbers).all(axis=0)
    diverged = np.isinf(numbers).any() or turned_to_nan.any() or np.isnan(numbers).all()
    require(not diverged, f"{source} holds values that are not finite numbers")


def _positions(variable: Variable, length: int) -> Positions:
    """Return the first ``length`` values as positions. A unit such as "days since 2024-01-31" makes them dates."""
    values: Array = np.ma.array(variable.values, float).filled(np.nan).ravel()[:length]
    if " since " in variable.unit and length:
        with suppress(InputError):
            calendar = Calendar.parse(variable.unit)
            seconds = (values - values[0]) * calendar.unit
            return Positions(seconds, dated=True, origin=calendar.origin + values[0] * calendar.unit)
    return Positions(values)
