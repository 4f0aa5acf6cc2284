"""Measurements and their noise, read from the containers and texts in which a caller gives them."""

import re
from collections.abc import Callable, Mapping, Sized
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ...core.errors import InputError, located, require, require_choice
from ...core.numeric import Array, as_floats

# The "side" of a reading says on which side of it the true value lies. "<0.5" is an upper limit, and ">9" a lower one.
UPPER_LIMIT = -1
UNCENSORED = 0
LOWER_LIMIT = 1

_LIMIT = re.compile(r"\s*([<>≤≥])=?(.*)")
_NUMBER = r"(\d+\.?\d*(?:[eE][+-]?\d+)?|\.\d+)"
_PERCENTAGE = re.compile(rf"\s*(?:{_NUMBER}\s*\+\s*)?{_NUMBER}\s*%\s*")


class NoiseParts(NamedTuple):
    """A noise whose standard deviation is √(constant² + (relative × value)²)."""

    constant: Any
    relative: float


@dataclass(frozen=True)
class Measurements:
    """The readings and their stated noise, as four arrays of one shape."""

    values: Array  # NaN where nothing was measured
    sides: Array  # UPPER_LIMIT, UNCENSORED or LOWER_LIMIT
    noises: Array  # the constant part of the standard deviation; NaN where it is unknown
    relatives: Array  # the part that is a share of the value

    @classmethod
    def of(cls, observed: Any, noise: Any, outputs: list[str]) -> "Measurements":
        """Read the arguments ``observed`` and ``noise`` of ``calibrate``, for a model with these output names."""
        try:
            values = np.array(by_output(_map_entries(_value, observed), outputs, "observed"), float)
            sides = np.array(by_output(_map_entries(_side, observed), outputs, "observed"), float)
            noises = _noise_per_reading(_map_entries(_constant_part, noise), observed, values.shape, outputs)
            relatives = _noise_per_reading(_map_entries(_relative_part, noise), observed, values.shape, outputs)
        except InputError:
            raise
        except (TypeError, ValueError):
            raise InputError("observed must hold numbers, and noise one number or one for each of them.") from None
        require(
            values.ndim <= 2 and not np.isinf(values).any(), "observed must be a list or a table of finite numbers."
        )
        require(values.size, "there is no measurement.")
        return cls(values, np.nan_to_num(sides), noises, np.nan_to_num(relatives))

    def in_columns(self, count: int) -> "Measurements":
        """Return the same measurements as tables of ``count`` columns."""
        return Measurements(
            values=self.values.reshape(-1, count),
            sides=self.sides.reshape(-1, count),
            noises=self.noises.reshape(-1, count),
            relatives=self.relatives.reshape(-1, count),
        )


def percentage(text: str) -> NoiseParts | None:
    """Return the parts of a noise such as "5%" or "0.1 + 5%", or None if the text is not of that kind."""
    match = _PERCENTAGE.fullmatch(text)
    if match is None:
        return None
    return NoiseParts(constant=float(match[1] or 0), relative=float(match[2]) / 100)


def checked_correlation(correlation: Any) -> float | None:
    """Return a stated correlation as a float, refusing any outside [0, 1). None stays None."""
    if correlation is None:
        return None
    require(
        isinstance(correlation, Real) and 0 <= float(correlation) < 1,
        f"correlation must be at least 0 and below 1; got {correlation!r}.",
    )
    return float(correlation)


def checked_covariance(covariance: Any, sites: int) -> Array:
    """Return a stated covariance as an array (sites, sites), refusing any that is not positive definite."""
    matrix = as_floats(covariance, "covariance")
    require(matrix.shape == (sites, sites), f"covariance must have shape {(sites, sites)}; got {matrix.shape}.")
    symmetric = np.allclose(matrix, matrix.T, atol=1e-9 * np.abs(matrix).max())
    require(symmetric and np.linalg.eigvalsh(matrix)[0] > 0, "covariance must be symmetric and positive definite.")
    return matrix


def by_output(given: Any, outputs: list[str], what: str) -> Any:
    """Return values that are labelled by output as an array, whose last axis follows ``outputs``.

    An output that is missing gets NaN. Values without such labels are returned as they are. ``what`` names the argument
    in an error.
    """
    if not _is_labelled_by_output(given, outputs):
        return given
    with located(what):
        for label in given.keys():  # noqa: SIM118  (a Series would give its values)
            require_choice("output", label, outputs)
    columns = [np.array(given.get(name, np.nan), float) for name in outputs]
    return np.stack(np.broadcast_arrays(*columns), axis=-1)


def _is_labelled_by_output(given: Any, outputs: list[str]) -> bool:
    """Return whether ``given`` is a dict, Series or DataFrame whose labels are meant as the names of outputs."""
    import pandas as pd

    if not isinstance(given, Mapping | pd.Series | pd.DataFrame):
        return False
    labels = list(given.keys())
    if not labels or not all(isinstance(label, str) for label in labels):
        return False
    # With one output, any other labels are the positions of a curve, or the names of experiments.
    return len(outputs) > 1 or labels == outputs


def _noise_per_reading(noise: Any, observed: Any, shape: tuple[int, ...], outputs: list[str]) -> Array:
    """Return the noise of each reading, as an array of the readings' ``shape``. None gives NaN."""
    if noise is None:
        return np.broadcast_to(np.nan, shape)
    if _is_labelled_by_output(noise, outputs):
        return np.broadcast_to(by_output(noise, outputs, "noise"), shape)
    stds = as_floats(noise, "noise")
    if stds.ndim and _is_labelled_by_output(observed, outputs):
        # A plain list follows the labels of the readings, which may come in another order than the outputs.
        labels = observed.keys()
        table = np.broadcast_to(stds, (*shape[:-1], len(labels)))
        by_label = dict(zip(labels, np.moveaxis(table, -1, 0)))
        stds = by_output(by_label, outputs, "noise")
    return np.broadcast_to(stds, shape)


def _map_entries(function: Callable[[Any], Any], given: Any) -> Any:
    """Apply ``function`` to each entry of a nested container. Labels are kept, and arrays become lists."""
    import pandas as pd

    if isinstance(given, Mapping):
        return {key: _map_entries(function, value) for key, value in given.items()}
    if isinstance(given, pd.Series | pd.DataFrame):
        return given.map(function)
    if isinstance(given, Sized) and not isinstance(given, str | list | tuple):
        given = np.asarray(given, object).tolist()
    if isinstance(given, list | tuple):
        return [_map_entries(function, item) for item in given]
    return function(given)


def _as_limit(reading: Any) -> re.Match[str] | None:
    """Return the sign and the number of a text such as "<0.5", as groups 1 and 2; or None for any other reading."""
    if not isinstance(reading, str):
        return None
    return _LIMIT.fullmatch(reading)


def _value(reading: Any) -> Any:
    """Return a reading without its "<" or ">"."""
    limit = _as_limit(reading)
    if limit is None:
        return reading
    return float(limit[2])


def _side(reading: Any) -> int:
    """Return whether a reading is an upper limit, a lower limit or uncensored."""
    limit = _as_limit(reading)
    if limit is None:
        return UNCENSORED
    if limit[1] in "<≤":
        return UPPER_LIMIT
    return LOWER_LIMIT


def _noise_parts(noise: Any) -> NoiseParts:
    """Return the parts of one noise, which is a number, a number as text, or a percentage."""
    if not isinstance(noise, str):
        return NoiseParts(noise, 0.0)
    if re.fullmatch(_NUMBER, noise.strip()):
        return NoiseParts(float(noise), 0.0)
    parts = percentage(noise)
    if parts is None:
        raise InputError(f'noise must be a number or a percentage such as "5%"; got {noise!r}.')
    return parts


def _constant_part(noise: Any) -> Any:
    return _noise_parts(noise).constant


def _relative_part(noise: Any) -> float | None:
    if noise is None:
        return None
    return _noise_parts(noise).relative
