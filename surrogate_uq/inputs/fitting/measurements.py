"""Measurements as intervals: exact, rounded, or censored as when a test is stopped before failure."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, stats

from ...core.errors import InputError, require
from ...core.numeric import Array, as_sample
from .families import FAMILIES, Family

_COARSE = 0.1  # a step of this many standard deviations adds a thousandth to the variance
_SUPPORTS = {"positive values": (0, np.inf), "values from 0 up": (0, np.inf), "values strictly between 0 and 1": (0, 1)}


@dataclass(frozen=True)
class Measurements:
    """Each lies between ``low`` and ``high``, which are equal if it is exact. ``values`` are as they were recorded."""

    values: Array
    low: Array
    high: Array
    step: float = 0.0  # of the rounding

    @classmethod
    def of(cls, sample: Any, resolution: float | None = None) -> "Measurements":
        """From numbers or ``scipy.stats.CensoredData``. By default the rounding is that which the values show."""
        if isinstance(sample, Measurements):
            return sample
        if not isinstance(sample, stats.CensoredData):
            x = as_sample(sample, 5, "the measurements")
            return cls.between(x, x, resolution)
        parts = vars(sample)  # SciPy offers no other way to read them
        exact, left, right, (start, end) = parts["_uncensored"], parts["_left"], parts["_right"], parts["_interval"].T
        low = np.concatenate([exact, np.full(len(left), -np.inf), right, start])
        return cls.between(low, np.concatenate([exact, left, np.full(len(right), np.inf), end]), resolution)

    @classmethod
    def between(cls, low: Array, high: Array, resolution: float | None = None) -> "Measurements":
        require(resolution is None or 0 <= resolution < np.inf, f"resolution cannot be negative; got {resolution}.")
        with np.errstate(invalid="ignore"):
            values = np.where(np.isinf(low), high, np.where(np.isinf(high), low, low + (high - low) / 2))
        values, exact = as_sample(values, 5, "the measurements"), low == high
        require(
            np.ptp(values) > 0,
            f"all the measurements equal {values[0]:g}, so there is no law to learn. Make this input a constant.",
        )
        require(
            np.sum(np.isfinite(high - low)) >= 2 or (np.isinf(low).any() and np.isinf(high).any()),
            "nearly all the measurements are censored, which bounds a law but cannot place it. At least 2 must not be.",
        )
        step = _rounding_step(values[exact]) if resolution is None else resolution
        return cls(values, low - exact * step / 2, high + exact * step / 2, step)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def exact(self) -> Array:
        return self.low == self.high

    @property
    def censored(self) -> Array:
        return self.high - self.low > 1.001 * self.step

    def for_family(self, name: str) -> "Measurements":
        """Counts are not rounded. Raises ``InputError`` if the family cannot give every measurement."""
        family, data = FAMILIES[name], self
        if family.support == "counts":
            require(not self.censored.any(), "the poisson law cannot be fitted to censored counts.")
            data = Measurements(self.values, self.values, self.values)
        start, end = _SUPPORTS.get(family.support, (-np.inf, np.inf))
        beyond = ~data.exact & ((data.high <= start) | (data.low >= end))
        outside = np.concatenate([family.outside(data.values[data.exact]), data.values[beyond]])
        if len(outside):
            raise InputError(
                f"the {name} law takes {family.support}, but {len(outside)} measurement(s) are not, such as "
                f"{outside[0]:g}. Choose another family."
            )
        return data

    def typical(self, family: Family) -> Array:
        """One value in each interval, inside the family's support."""
        start, end = _SUPPORTS.get(family.support, (-np.inf, np.inf))
        low, high = np.maximum(self.low, start), np.minimum(self.high, end)
        on_edge = ~self.exact & ((self.values <= start) | (self.values >= end))
        return np.where(on_edge, (low + np.minimum(high, low + np.ptp(self.values))) / 2, self.values)

    def log_likelihood(self, family: Family, parameters: Any) -> Array:
        """Densities for the exact values and probabilities for the others. Parameters may be columns of values."""
        total, vague = family.log_likelihood(self.values[self.exact], parameters), ~self.exact
        if not vague.any():
            return total
        ends, counts = np.unique(np.column_stack([self.low[vague], self.high[vague]]), axis=0, return_counts=True)
        arguments = family.arguments(*parameters)
        below, above = (
            np.split(method(ends.T.ravel(), *arguments), 2, axis=-1) for method in (family.dist.cdf, family.dist.sf)
        )
        return total + np.log(np.where(below[0] < 0.5, below[1] - below[0], above[0] - above[1])) @ counts

    def most_likely(self, family: Family) -> tuple[Array, ...]:
        start = family.mle(self.typical(family))
        if self.exact.all():
            return start
        if family.dist is stats.uniform:  # its likelihood peaks on an edge, so it starts from well outside
            start = (start[0] - np.ptp(self.values), start[1] + np.ptp(self.values))
        origin = family.free(start)[0]
        scales = np.where(
            family.positive, 1.0, np.std(np.log(self.typical(family)) if family.dist is stats.lognorm else self.values)
        )

        def cost(move: Array) -> float:
            parameters = family.natural((origin + scales * move)[None])
            if family.dist is stats.t and not 1 <= parameters[0][0] <= 201:
                return np.inf
            return -float(np.nan_to_num(self.log_likelihood(family, parameters), nan=-np.inf, neginf=-np.inf))

        simplex = np.vstack([0 * origin, -0.3 * np.eye(len(origin))])
        with np.errstate(all="ignore"):
            best = optimize.minimize(
                cost,
                0 * origin,
                method="Nelder-Mead",
                options={"initial_simplex": simplex, "xatol": 1e-6, "fatol": 1e-8},
            )
        found = family.natural((origin + scales * best.x)[None])
        gap = (found[-1] - found[0]) / (len(self) - 1)
        return (found[0] - gap, found[1] + gap) if family.dist is stats.uniform else tuple(found)

    def completed(self, family: Family, parameters: Any, rng: np.random.Generator) -> Array:
        """Each vague measurement drawn within its interval. If the law is right, this is like an exact sample."""
        if self.exact.all():
            return self.values
        law = family.dist(*family.arguments(*np.ravel(parameters)))
        drawn = law.ppf(np.clip(rng.uniform(law.cdf(self.low), law.cdf(self.high)), 1e-12, 1 - 1e-12))
        return np.where(self.exact, self.values, np.clip(drawn, self.low, self.high))


def _rounding_step(x: Array) -> float:
    """The step of the grid that the values lie on, if it is coarse or hides small values behind a 0; else 0."""
    distinct = np.unique(x)
    if len(distinct) < 3:
        return 0.0
    gaps, has_zero = np.diff(distinct), distinct[0] == 0
    if len(distinct) == len(x) and not has_zero:
        return 0.0
    for parts in range(1, 11 if has_zero else 2):  # few values may have no two in neighbouring cells
        multiples = np.round(gaps / gaps.min() * parts)
        step = gaps.sum() / multiples.sum()
        # Loosely, for values that were converted to another unit and printed again.
        if np.abs(gaps / step - multiples).max() < (0.03 if np.median(multiples) < 3 and len(gaps) > 3 else 1e-6):
            return float(f"{step:.10g}") if has_zero or step >= _COARSE * x.std() else 0.0
    return 0.0
