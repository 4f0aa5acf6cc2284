"""Array types, checks of arguments, and small numerical routines that all the layers share."""

from collections.abc import Callable, Sequence
from numbers import Integral, Real
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from .errors import InputError, require

Array = NDArray[Any]
Seed = int | np.random.Generator | np.random.SeedSequence | None
Progress = Callable[[str, int, int], None]  # it is called with a label, the steps done, and their total
Z95 = 1.959963984540054  # the standard normal's 97.5 % quantile: a 95 % interval spans so many deviations each way

_NEGLIGIBLE_IMAGINARY = 1e-12  # of the real part
_ROUNDING = 4 * np.finfo(float).eps  # the relative difference that a few floating-point operations can leave
_MOST_PRINTED_DIGITS = 10  # values that need more are taken to have all their digits


def require_count(name: str, value: Any, least: int = 1) -> None:
    """Refuse an argument that is not a whole number, or is below ``least``."""
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    require(whole and value >= least, f"{name} must be a whole number, at least {least}; got {value!r}.")


def require_fraction(name: str, value: Any) -> None:
    """Refuse an argument that is not a number strictly between 0 and 1."""
    require(
        isinstance(value, Real) and 0 < float(value) < 1,
        f"{name} must lie strictly between 0 and 1 (write 95 % as 0.95); got {value!r}.",
    )


def as_real(values: Any, name: str) -> Array:
    """Return ``values`` as a float array. An imaginary part is refused, unless it is only rounding."""
    array = np.asarray(values)
    if array.dtype.kind == "c":
        require(
            not np.any(np.abs(array.imag) > _NEGLIGIBLE_IMAGINARY * np.abs(array.real)),
            f"{name} is complex. Give its magnitude abs(z), its real part z.real or its phase instead.",
        )
        return array.real.astype(float)
    return np.asarray(values, dtype=float)


def as_floats(values: Any, name: str) -> Array:
    """Return ``values`` as a float array, and refuse text, missing values and infinities."""
    try:
        array = as_real(values, name)
    except InputError:  # it is a ValueError too, but has a better message than the one below
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers only, in rows of one length ({str(error)[:60]}).") from None
    bad = np.argwhere(~np.isfinite(np.atleast_1d(array)))
    if len(bad):
        raise InputError(
            f"{name} has {len(bad)} missing or infinite value(s), the first at index {bad[0].tolist()}. "
            "Correct or remove them."
        )
    return array


def as_sample(values: Any, least: int, name: str = "the sample") -> Array:
    """Return one column of at least ``least`` finite numbers as an array of shape (n,), and refuse anything else."""
    sample = as_floats(values, name)
    if sample.ndim == 2 and sample.shape[1] == 1:
        sample = sample[:, 0]
    require(sample.ndim == 1, f"{name} must be one column of numbers; got shape {sample.shape}.")
    require(len(sample) >= least, f"{name} has {len(sample)} value(s); at least {least} are needed.")
    return sample


@runtime_checkable
class Frame(Protocol):
    """A table with named columns, such as pandas' DataFrame."""

    @property
    def columns(self) -> Any: ...

    def __getitem__(self, key: Any) -> Any: ...


def column_names(X: object) -> list[str] | None:
    """Return the names of a DataFrame's columns, or None if ``X`` is no such table or its columns have no names."""
    if isinstance(X, Frame) and all(isinstance(column, str) for column in X.columns):
        return list(X.columns)
    return None


def columns_by_name(X: Any, names: Sequence[str]) -> Any:
    """Return a DataFrame's columns in the order of ``names``. Anything else is returned as it is."""
    if column_names(X) is None:
        return X
    missing = [name for name in names if name not in X.columns]
    require(not missing, f"the table lacks the column(s) {missing}; it has {list(X.columns)}.")
    return X[list(names)]


def varies(values: Array) -> Any:
    """Whether values of shape (n,) differ by more than rounding. For (n, d) there is an answer for each column."""
    return np.ptp(values, axis=0) > _ROUNDING * np.abs(values).max(axis=0)


def first_occurrences(values: Array) -> Array:
    """Return the indices of the rows that repeat no earlier one, in their order."""
    _, indices = np.unique(values, axis=0, return_index=True)
    return np.sort(indices)


def tied_limits(X: Array, y: Array) -> tuple[float, float]:
    """Return the floor and the cap that an output seems to have, with an infinity where it has none.

    The lowest value is taken for a floor if two different points give it, and likewise the highest for a cap. The
    points ``X`` are (n, d), and their outputs ``y`` are (n,).
    """
    finite = np.isfinite(y)
    y = np.sort(y[finite][first_occurrences(X[finite])])
    floor = -np.inf
    cap = np.inf
    if len(y) >= 2 and varies(y):
        if y[0] == y[1]:
            floor = y[0]
        if y[-1] == y[-2]:
            cap = y[-1]
    return floor, cap


def spread(values: Array) -> Any:
    """Return the standard deviation of (n,) values, or of each column of (n, d). It is 1 where they do not vary.

    The values are scaled by their range first, so that their squares neither overflow nor underflow.
    """
    is_varying = varies(values)
    size = np.where(is_varying, np.ptp(values, axis=0), 1.0)
    std = np.std((values - values[0]) / size, axis=0) * size
    return np.where(is_varying, std, 1.0)


def rounding_step(values: Array) -> float:
    """Return the unit of the last digit that the largest value was printed with, or 0 if they have all their digits.

    The values, of shape (n,), are taken to be printed with one number of significant digits: the fewest that suit all.
    """
    size = np.abs(values).max()
    if not size > 0:
        return 0.0
    for digits in range(1, _MOST_PRINTED_DIGITS + 1):
        if all(float(f"{value:.{digits}g}") == value for value in values):
            return float(10.0 ** (np.floor(np.log10(size)) + 1 - digits))
    return 0.0


def solve_increasing(function: Callable[[Array], Array], target: Array, low: Any, high: Any, steps: int = 56) -> Array:
    """Solve ``function(x) = target`` for each element by bisection, where the function rises from ``low`` to ``high``.

    Each step halves the bracket, so the default leaves less of it than a float's 53 bits can tell apart.
    """
    low = np.zeros_like(target) + low
    high = np.zeros_like(target) + high
    for _ in range(steps):
        middle = (low + high) / 2
        is_short = function(middle) < target
        low = np.where(is_short, middle, low)
        high = np.where(is_short, high, middle)
    return (low + high) / 2


def square_root(covariance: Array) -> Array:
    """Return R such that R Rᵀ = ``covariance``. Negative eigenvalues, which rounding can leave, are taken as 0."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0))
