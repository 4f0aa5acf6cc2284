"""The numbers that instruments and solvers write where they have no value, such as −9999 or 1e30."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from .errors import require
from .numeric import Array

_NINES = re.compile(r"-?(9{3,}(\.9*)?|9\.9{2,}e\+\d+)")
_HUGE = 1e20


def looks_like_code(value: float) -> bool:
    """All nines, or huge. A file in single precision holds −999.9 only to seven digits."""
    return abs(value) >= _HUGE or any(_NINES.fullmatch(f"{value:.{digits}g}") for digits in _digits_of(value))


def _digits_of(value: float) -> tuple[int, ...]:
    return (12, 7) if float(np.float32(value)) == value else (12,)


def stated_codes(given: Any) -> tuple[float, ...] | None:
    """From a study's ``no_data``: a number, or a list of them."""
    if given is None:
        return None
    codes = given if isinstance(given, list | tuple) else [given]
    valid = all(type(code) in (int, float) and np.isfinite(code) for code in codes)
    require(valid, f"no_data must be a number or a list of numbers, without quotes; got {given!r}.")
    return tuple(map(float, codes))


def are_no_data(values: Array, stated: Sequence[float] | None = None) -> Array:
    """Marks NaN and the ``stated`` codes. Unless some are stated, also the usual ones, if they stand apart."""
    gaps = np.isnan(values)
    if stated is not None:
        return gaps | np.isclose(values[:, None], stated, rtol=1e-7, atol=0).any(axis=1)
    while found := _outermost_code(values[~gaps]):
        gaps |= values == found
    return gaps


def _outermost_code(values: Array) -> float | None:
    """One at either end that is farther from the other values than they are from each other, or has another sign."""
    for value in (values.min(), values.max()) if len(values) else ():
        if not looks_like_code(value):
            continue
        others = values[values != value]
        others = others[[not looks_like_code(x) for x in others]] if len(others) and _has_code(others) else others
        if not len(others):
            continue
        distance = np.abs(others - value).min()
        if abs(value) >= _HUGE:
            stands_apart = np.abs(others).max() < 1e-3 * abs(value)
        else:
            stands_apart = distance > max(np.ptp(others), abs(value) / 2) or others.min() >= 0 > value
        if stands_apart:
            return float(value)
    return None


def _has_code(values: Array) -> bool:
    return looks_like_code(values.min()) or looks_like_code(values.max())


def codes_in_words(values: Array) -> str:
    return ", ".join(f"{code:g}" for code in np.unique(values)[:4])
