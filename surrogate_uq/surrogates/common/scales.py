"""The scales on which a surrogate sees its inputs and its output."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...core.codec import stored_as
from ...core.numeric import Array, spread, varies

PLAIN, LOG, ASINH = 0, 1, 2
_BEND_REACH = 3.0  # standard deviations; beyond them a bent scale goes on straight
_LOG_REACH = 3.0  # standard deviations above the largest run


def bent(T: Array, bend: Array) -> tuple[Array, Array]:
    """(e^(a t) − 1) / a, a Box-Cox scale for each column, and its derivative in the bend a."""
    a = np.where(np.abs(bend) < 1e-6, 1e-6, bend)
    core = np.clip(T, -_BEND_REACH, _BEND_REACH)
    growth = np.expm1(a * core)
    beyond = (growth + 1) * (T - core)
    return growth / a + beyond, (core * (growth + 1) - growth / a) / a + core * beyond


@stored_as("input-scale")
@dataclass(frozen=True)
class InputScale:
    """Per input: t = (g(x) − centre) · factor, then an optional bend.

    g is x, log(x − origin) or asinh((x − origin) / width). Below ``width`` the logarithm goes on along its
    tangent, so that a later point of the other sign still has an image.
    """

    kind: Array
    origin: Array
    width: Array
    centre: Array
    factor: Array
    bend: Array | None = None

    @classmethod
    def standardising(cls, X: Array, logged: Array | None = None, floor: Array | None = None) -> "InputScale":
        d = X.shape[1]
        kind = np.zeros(d, int) if logged is None else np.where(logged, LOG, PLAIN)
        width = np.where(kind == LOG, log_floors(X) if floor is None else floor, 1.0)
        raw = cls(kind, np.zeros(d), width, np.zeros(d), np.ones(d))
        T = raw(X)
        return replace(raw, centre=T.mean(axis=0), factor=varies(X) / spread(T))

    def __call__(self, X: Array) -> Array:
        T = X.copy() if self.kind.any() else X
        for k in np.flatnonzero(self.kind):
            shifted, width = X[:, k] - self.origin[k], self.width[k]
            if self.kind[k] == LOG:
                T[:, k] = np.log(np.maximum(shifted, width)) + np.clip(shifted - width, -20 * width, 0) / width
            else:
                T[:, k] = np.arcsinh(shifted / width)
        T = T - self.centre
        T *= self.factor
        return T if self.bend is None else bent(T, self.bend)[0]

    @property
    def floors(self) -> Array:
        """The value of each input below which its logarithm has run out."""
        return np.where(self.kind == LOG, self.origin + self.width, -np.inf)


@stored_as("output-scale")
@dataclass(frozen=True)
class OutputScale:
    """t = (g(y) − centre) / size, where g is y, or log(sign · y) when ``log_sign`` is ±1.

    The runs lie between t = ``lowest`` and ``highest``. Far above them the exponential goes on along its tangent, so
    that an extrapolation cannot explode. Below them the output may change sign, which a logarithm cannot follow, so
    the error stops shrinking with the prediction.
    """

    log_sign: int
    centre: float
    size: float
    lowest: float = -100.0
    highest: float = 100.0

    @classmethod
    def standardising(cls, y: Array, log: bool = False) -> "OutputScale":
        values = np.log(np.abs(y)) if log else y
        centre, size = float(values.mean()), float(spread(values))
        t = (values - centre) / size
        return cls(int(np.sign(y[0])) if log else 0, centre, size, float(t.min()), float(t.max()))

    def __call__(self, y: Array) -> Array:
        return ((np.log(self.log_sign * y) if self.log_sign else y) - self.centre) / self.size

    def slope(self, y: Array) -> Array:
        """|dt / dy|."""
        return (1 / np.abs(y) if self.log_sign else np.ones(len(y))) / self.size

    def inverse(self, t: Array) -> Array:
        if not self.log_sign:
            return self.centre + self.size * t
        within = np.minimum(t, self.highest + _LOG_REACH)
        return self.log_sign * np.exp(self.centre + self.size * within) * (1 + self.size * (t - within))

    def inverse_std(self, t: Array, std: Array) -> Array:
        if not self.log_sign:
            return self.size * std
        level = np.abs(self.inverse(t)) + np.exp(self.centre) * np.clip(self.lowest - t, 0, 1)
        return level * np.sinh(np.minimum(self.size * std, 5))


def log_floors(X: Array) -> Array:
    """How far below the runs each positive column's logarithm is followed: two of its deviations, within limits."""
    widths = np.log(np.where(X > 0, X, 1.0)).std(axis=0)
    return X.min(axis=0) / np.exp(np.clip(2 * widths, np.log(2), np.log(10)))


def worth_a_log(values: Array) -> Any:
    """Whether each column is positive, and wide enough that its logarithm is not just a straight line."""
    low, high = values.min(axis=0), values.max(axis=0)
    return (low > 0) & (high > 1.001 * low)


def one_signed(y: Array) -> bool:
    return bool(worth_a_log(y) or worth_a_log(-y))
