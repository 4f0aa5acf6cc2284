"""The scales on which a surrogate sees its inputs and its output: standardised, and perhaps in logarithm."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...core.codec import stored_as
from ...core.numeric import Array, spread, varies

# The kinds of an input's scale. These numbers are stored in saved surrogates.
PLAIN = 0
LOG = 1
ASINH = 2

# Limits that keep an extrapolation finite. They are round numbers, set to lie beyond the runs.
_BEND_REACH = 3.0  # standard deviations; beyond them a bent scale goes on straight
_LOG_REACH = 3.0  # standard deviations above the largest run; beyond them an output's exponential goes on straight
_TANGENT_REACH = 20  # widths below an input's floor; beyond them its scale stays level
_LARGEST_LOG_STD = 5  # the standard deviation of an output's logarithm counts up to this

_LEAST_BEND = 1e-6  # this stands in for 0, by which the formula would divide
_LEAST_RATIO = 1.001  # of the largest value to the least, for a logarithm to differ from a straight line


def bent(T: Array, bend: Array) -> tuple[Array, Array]:
    """Return (e^(a t) − 1) / a for each column t of ``T`` and its bend a, and the derivative of that in a.

    This is the Box-Cox transform of e^t. A bend of 0 leaves its column as it is.
    """
    a = np.where(np.abs(bend) < _LEAST_BEND, _LEAST_BEND, bend)
    core = np.clip(T, -_BEND_REACH, _BEND_REACH)
    growth = np.expm1(a * core)
    along_tangent = (growth + 1) * (T - core)
    values = growth / a + along_tangent
    derivative = (core * (growth + 1) - growth / a) / a + core * along_tangent
    return values, derivative


@stored_as("input-scale")
@dataclass(frozen=True)
class InputScale:
    """A map of each input x to t = (g(x) − centre) · factor, followed by an optional bend. Each field has shape (d,).

    By ``kind``, g is x, log(x − origin) or asinh((x − origin) / width). Below its *floor*, origin + width, the
    logarithm goes on along its tangent, so that a later point of the other sign still has an image.
    """

    kind: Array
    origin: Array
    width: Array
    centre: Array
    factor: Array  # 0 for an input that does not vary
    bend: Array | None = None  # see ``bent``

    @classmethod
    def standardising(cls, X: Array, logged: Array | None = None, floor: Array | None = None) -> "InputScale":
        """Return the scale on which each column of ``X`` has mean 0 and standard deviation 1.

        The columns that ``logged`` marks are taken in logarithm down to their ``floor``, by default ``log_floors(X)``.
        """
        d = X.shape[1]
        if logged is None:
            kind = np.full(d, PLAIN)
        else:
            kind = np.where(logged, LOG, PLAIN)
        if floor is None:
            floor = log_floors(X)
        width = np.where(kind == LOG, floor, 1.0)
        unstandardised = cls(kind, origin=np.zeros(d), width=width, centre=np.zeros(d), factor=np.ones(d))
        T = unstandardised(X)
        return replace(unstandardised, centre=T.mean(axis=0), factor=varies(X) / spread(T))

    def __call__(self, X: Array) -> Array:
        """Return the points ``X``, shape (n, d), on this scale."""
        T = X
        if self.kind.any():  # some input is not PLAIN, so its column is overwritten
            T = X.copy()
        for k in np.flatnonzero(self.kind):
            shifted = X[:, k] - self.origin[k]
            width = self.width[k]
            if self.kind[k] == LOG:
                along_tangent = np.clip(shifted - width, -_TANGENT_REACH * width, 0) / width
                T[:, k] = np.log(np.maximum(shifted, width)) + along_tangent
            else:
                T[:, k] = np.arcsinh(shifted / width)
        T = T - self.centre
        T *= self.factor
        if self.bend is None:
            return T
        return bent(T, self.bend)[0]

    @property
    def floors(self) -> Array:
        """The value of each input below which its logarithm is no longer followed; −∞ if it is not in logarithm."""
        return np.where(self.kind == LOG, self.origin + self.width, -np.inf)


@stored_as("output-scale")
@dataclass(frozen=True)
class OutputScale:
    """A map of the output y to t = (g(y) − centre) / size, where g is y, or log(log_sign · y) when that sign is ±1.

    The runs lie between t = ``lowest`` and ``highest``. Far above them the exponential goes on along its tangent, so
    that an extrapolation cannot explode. Below them the output may change sign, which a logarithm cannot follow, so
    the error stops shrinking with the prediction.
    """

    log_sign: int  # 0 for no logarithm
    centre: float
    size: float
    lowest: float = -100.0
    highest: float = 100.0

    @classmethod
    def standardising(cls, y: Array, log: bool = False) -> "OutputScale":
        """Return the scale on which ``y`` has mean 0 and standard deviation 1. With ``log``, it must have one sign."""
        if log:
            log_sign = int(np.sign(y[0]))
            values = np.log(np.abs(y))
        else:
            log_sign = 0
            values = y
        centre = float(values.mean())
        size = float(spread(values))
        t = (values - centre) / size
        return cls(log_sign, centre, size, float(t.min()), float(t.max()))

    def __call__(self, y: Array) -> Array:
        """Return the outputs ``y`` on this scale."""
        if self.log_sign:
            y = np.log(self.log_sign * y)
        return (y - self.centre) / self.size

    def slope(self, y: Array) -> Array:
        """Return |dt / dy| at each of the outputs ``y``."""
        if self.log_sign:
            return 1 / np.abs(y) / self.size
        return np.ones(len(y)) / self.size

    def inverse(self, t: Array) -> Array:
        """Return the outputs whose values on this scale are ``t``."""
        if not self.log_sign:
            return self.centre + self.size * t
        within = np.minimum(t, self.highest + _LOG_REACH)
        return self.log_sign * np.exp(self.centre + self.size * within) * (1 + self.size * (t - within))

    def inverse_std(self, t: Array, std: Array) -> Array:
        """Return the output's standard deviation, where its value on this scale is ``t`` ± ``std``."""
        if not self.log_sign:
            return self.size * std
        # Below the runs, up to the output's typical size is added to the prediction's.
        level = np.abs(self.inverse(t)) + np.exp(self.centre) * np.clip(self.lowest - t, 0, 1)
        # Half the distance from e^(m − s) to e^(m + s) is e^m sinh(s).
        return level * np.sinh(np.minimum(self.size * std, _LARGEST_LOG_STD))


def log_floors(X: Array) -> Array:
    """Return the value down to which each positive column's logarithm is followed, shape (d,).

    It lies two standard deviations of the logarithm below the least run, but between a half and a tenth of that run.
    """
    log_stds = np.log(np.where(X > 0, X, 1.0)).std(axis=0)
    return X.min(axis=0) / np.exp(np.clip(2 * log_stds, np.log(2), np.log(10)))


def worth_a_log(values: Array) -> Any:
    """Return whether each column is positive, and wide enough that its logarithm is not just a straight line."""
    low = values.min(axis=0)
    high = values.max(axis=0)
    return (low > 0) & (high > _LEAST_RATIO * low)


def one_signed(y: Array) -> bool:
    """Return whether the logarithm of ``y``, or of ``-y``, is worth trying."""
    return bool(worth_a_log(y) or worth_a_log(-y))
