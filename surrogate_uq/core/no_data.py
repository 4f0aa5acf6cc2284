"""Recognising the *codes* that instruments and solvers write where they have no value, such as −9999 or 1e30."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from .errors import require
from .numeric import Array

_NINES = re.compile(r"-?(9{3,}(\.9*)?|9\.9{2,}e\+\d+)")  # as in 999, -9999.9 and 9.99e+30
_HUGE = 1e20
_FAR_BELOW_HUGE = 1e-3  # a huge value is a code if all the true values are smaller than this share of it
_SINGLE_PRECISION = 1e-7  # the relative error of a code that has been stored in 32 bits
_MOST_NAMED = 4


def looks_like_code(value: float) -> bool:
    """Whether a value is huge, or is written with nines alone."""
    if abs(value) >= _HUGE:
        return True
    fits_single_precision = float(np.float32(value)) == value
    if _NINES.fullmatch(f"{value:.12g}"):
        return True
    # A file in single precision holds −999.9 only to seven digits.
    return fits_single_precision and bool(_NINES.fullmatch(f"{value:.7g}"))


def stated_codes(given: Any) -> tuple[float, ...] | None:
    """Return the codes in a study's key ``no_data``, which is a number or a list, or None if it is not given."""
    if given is None:
        return None
    codes = given if isinstance(given, list | tuple) else [given]
    valid = all(type(code) in (int, float) and np.isfinite(code) for code in codes)
    require(valid, f"no_data must be a number or a list of numbers, without quotes; got {given!r}.")
    return tuple(map(float, codes))


def are_no_data(values: Array, stated: Sequence[float] | None = None) -> Array:
    """Return which of ``values``, of shape (n,), are NaN or one of the ``stated`` codes.

    If ``stated`` is None, the codes are those values that look like one, and stand apart from the others.
    """
    missing = np.isnan(values)
    if stated is not None:
        return missing | np.isclose(values[:, None], stated, rtol=_SINGLE_PRECISION, atol=0).any(axis=1)
    while (code := _outermost_code(values[~missing])) is not None:
        missing |= values == code
    return missing


def _outermost_code(values: Array) -> float | None:
    """Return the least or the greatest value if it looks like a code and stands apart, and otherwise None."""
    if not len(values):
        return None
    for end in (values.min(), values.max()):
        if not looks_like_code(end):
            continue
        others = _without_likely_codes(values[values != end])
        if len(others) and _stands_apart(end, others):
            return float(end)
    return None


def _without_likely_codes(values: Array) -> Array:
    """Return the values less all that look like codes, if the least or the greatest does. Otherwise they all stay."""
    if len(values) and (looks_like_code(values.min()) or looks_like_code(values.max())):
        return values[[not looks_like_code(value) for value in values]]
    return values


def _stands_apart(value: float, others: Array) -> bool:
    """Whether a value is too unlike the ``others`` to be a true one of them.

    A huge one must dwarf them. Any other must be the only negative one, or else be farther from them than their own
    range, and than half of its own size.
    """
    if abs(value) >= _HUGE:
        return np.abs(others).max() < _FAR_BELOW_HUGE * abs(value)
    distance = np.abs(others - value).min()
    is_far = distance > max(np.ptp(others), abs(value) / 2)
    is_only_negative = value < 0 <= others.min()
    return is_far or is_only_negative


def codes_in_words(values: Array) -> str:
    """Return the first few distinct codes, listed for a message."""
    return ", ".join(f"{code:g}" for code in np.unique(values)[:_MOST_NAMED])
