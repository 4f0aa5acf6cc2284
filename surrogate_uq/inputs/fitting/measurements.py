"""Measurements as intervals: exact, rounded, or censored as when a test is stopped before failure."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, stats

from ...core.errors import InputError, require
from ...core.numeric import Array, as_sample
from .families import COUNTS, FAMILIES, Family, Parameters, is_allowed_df

_LEAST_MEASUREMENTS = 5
_FIRST_SIMPLEX = 0.3  # the size of the search's first steps, in units of each parameter's scale

# Rounding adds step² / 12 to the variance (Sheppard's correction), so a step of this many standard deviations adds
# about a thousandth. A finer one is ignored.
_COARSE = 0.1
# Heuristics for telling that values lie on a grid. The tolerances are in steps of the grid.
_MOST_STEPS_IN_LEAST_SPACING = 10
_TIGHT_TOLERANCE = 1e-6
_LOOSE_TOLERANCE = 0.03


@dataclass(frozen=True)
class Measurements:
    """A sample in which each value lies between ``low`` and ``high``, which are equal if it is exact.

    The arrays have shape (n,). A censored value may have an infinite end.
    """

    values: Array  # as they were recorded; for a censored one, its finite end or its middle
    low: Array
    high: Array
    step: float = 0.0  # of the rounding

    @classmethod
    def of(cls, sample: Any, resolution: float | None = None) -> "Measurements":
        """Read numbers or ``scipy.stats.CensoredData``. ``resolution`` is as in ``between``."""
        if isinstance(sample, Measurements):
            return sample
        if not isinstance(sample, stats.CensoredData):
            x = as_sample(sample, _LEAST_MEASUREMENTS, "the measurements")
            return cls.between(x, x, resolution)
        parts = vars(sample)  # SciPy offers no other way to read them
        exact = parts["_uncensored"]
        at_most = parts["_left"]
        at_least = parts["_right"]
        starts, ends = parts["_interval"].T
        low = np.concatenate([exact, np.full(len(at_most), -np.inf), at_least, starts])
        high = np.concatenate([exact, at_most, np.full(len(at_least), np.inf), ends])
        return cls.between(low, high, resolution)

    @classmethod
    def between(cls, low: Array, high: Array, resolution: float | None = None) -> "Measurements":
        """Take the ends of each measurement. Those with equal ends are widened to one step of the rounding.

        That step is ``resolution`` or, by default, the one that the values show.
        """
        require(resolution is None or 0 <= resolution < np.inf, f"resolution cannot be negative; got {resolution}.")
        with np.errstate(invalid="ignore"):
            middles = low + (high - low) / 2
        values = np.select([np.isinf(low), np.isinf(high)], [high, low], default=middles)
        values = as_sample(values, _LEAST_MEASUREMENTS, "the measurements")
        require(
            np.ptp(values) > 0,
            f"all the measurements equal {values[0]:g}, so there is no law to learn. Make this input a constant.",
        )
        bounded = np.sum(np.isfinite(high - low))
        open_on_both_sides = np.isinf(low).any() and np.isinf(high).any()
        require(
            bounded >= 2 or open_on_both_sides,
            "nearly all the measurements are censored, which bounds a law but cannot place it. At least 2 must not be.",
        )
        uncensored = low == high
        step = resolution
        if step is None:
            step = _rounding_step(values[uncensored])
        half_steps = np.where(uncensored, step / 2, 0.0)
        return cls(values, low - half_steps, high + half_steps, step)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def exact(self) -> Array:
        """A mask of the values that are neither rounded nor censored."""
        return self.low == self.high

    @property
    def censored(self) -> Array:
        """A mask of the values whose intervals are wider than the rounding alone makes them."""
        return self.high - self.low > 1.001 * self.step

    def for_family(self, name: str) -> "Measurements":
        """Return the measurements as this family takes them, which for counts is without rounding.

        Raises ``InputError`` if the family cannot give every measurement.
        """
        family = FAMILIES[name]
        data = self
        if family.support == COUNTS:
            require(not self.censored.any(), "the poisson law cannot be fitted to censored counts.")
            data = Measurements(self.values, self.values, self.values)
        start, end = family.ends
        interval_is_outside = ~data.exact & ((data.high <= start) | (data.low >= end))
        outside = np.concatenate([family.outside(data.values[data.exact]), data.values[interval_is_outside]])
        if len(outside):
            raise InputError(
                f"the {name} law takes {family.support}, but {len(outside)} measurement(s) are not, such as "
                f"{outside[0]:g}. Choose another family."
            )
        return data

    def typical(self, family: Family) -> Array:
        """Return one value in each interval that lies inside the family's support, as a rounded 0 may not."""
        start, end = family.ends
        low = np.maximum(self.low, start)
        high = np.minimum(self.high, end)
        high = np.minimum(high, low + np.ptp(self.values))  # so that an open interval has a middle
        on_edge = ~self.exact & ((self.values <= start) | (self.values >= end))
        return np.where(on_edge, (low + high) / 2, self.values)

    def log_likelihood(self, family: Family, parameters: Any) -> Array:
        """Return the log-likelihood, from the density of each exact value and the probability of each interval.

        Parameters of shape (k, 1) give one for each of their k rows.
        """
        total = family.log_likelihood(self.values[self.exact], parameters)
        inexact = ~self.exact
        if not inexact.any():
            return total
        intervals = np.column_stack([self.low[inexact], self.high[inexact]])
        intervals, counts = np.unique(intervals, axis=0, return_counts=True)
        ends = intervals.T.ravel()  # the lower ends and then the upper ones, since each call of SciPy is slow
        arguments = family.arguments(*parameters)
        cdf_low, cdf_high = np.split(family.dist.cdf(ends, *arguments), 2, axis=-1)
        sf_low, sf_high = np.split(family.dist.sf(ends, *arguments), 2, axis=-1)
        # The nearer tail keeps the digits of a small probability.
        probabilities = np.where(cdf_low < 0.5, cdf_high - cdf_low, sf_low - sf_high)
        return total + np.log(probabilities) @ counts

    def most_likely(self, family: Family) -> Parameters:
        """Return the estimate by maximum likelihood, as an array of shape (1,) for each parameter."""
        start = family.mle(self.typical(family))
        if self.exact.all():
            return start
        if family.dist is not stats.uniform:
            return self._maximised_from(start, family)
        # The uniform law's likelihood peaks on an edge, so the search starts from well outside. As for exact values,
        # the bounds are then moved out by one mean spacing.
        low, high = start
        width = np.ptp(self.values)
        low, high = self._maximised_from((low - width, high + width), family)
        spacing = (high - low) / (len(self) - 1)
        return low - spacing, high + spacing

    def _maximised_from(self, start: Parameters, family: Family) -> Parameters:
        """Return the parameters at which the likelihood peaks, by Nelder and Mead's search from ``start``."""
        origin = family.free(start)[0]
        # A positive parameter moves in logarithm, and a location in units of the values' spread.
        if family.dist is stats.lognorm:
            location_scale = np.std(np.log(self.typical(family)))
        else:
            location_scale = np.std(self.values)
        scales = np.where(family.positive, 1.0, location_scale)

        def parameters_at(move: Array) -> Parameters:
            return tuple(family.natural((origin + scales * move)[None]))

        def cost(move: Array) -> float:
            parameters = parameters_at(move)
            if family.dist is stats.t and not is_allowed_df(parameters[0][0]):
                return np.inf
            log_likelihood = self.log_likelihood(family, parameters)
            return -float(np.nan_to_num(log_likelihood, nan=-np.inf, neginf=-np.inf))

        no_move = np.zeros(len(origin))
        simplex = np.vstack([no_move, -_FIRST_SIMPLEX * np.eye(len(origin))])
        options = {"initial_simplex": simplex, "xatol": 1e-6, "fatol": 1e-8}
        with np.errstate(all="ignore"):
            best = optimize.minimize(cost, no_move, method="Nelder-Mead", options=options)
        return parameters_at(best.x)

    def completed(self, family: Family, parameters: Any, rng: np.random.Generator) -> Array:
        """Return the values, with each inexact one drawn from this law within its interval.

        If the law is right, the result is distributed as an exact sample would be.
        """
        if self.exact.all():
            return self.values
        law = family.dist(*family.arguments(*np.ravel(parameters)))
        levels = rng.uniform(law.cdf(self.low), law.cdf(self.high))
        drawn = law.ppf(np.clip(levels, 1e-12, 1 - 1e-12))
        return np.where(self.exact, self.values, np.clip(drawn, self.low, self.high))


def _rounding_step(x: Array) -> float:
    """Return the step of the grid that the values were rounded to, or 0 if there is none that matters.

    A grid matters if it is coarse, or if the least value is 0, which then hides small values.
    """
    distinct = np.unique(x)
    if len(distinct) < 3:
        return 0.0
    spacings = np.diff(distinct)
    if distinct[0] == 0:
        # Among few values no two may lie in neighbouring cells, so the least spacing may be several steps.
        return _grid_step(spacings, _MOST_STEPS_IN_LEAST_SPACING, least=0.0)
    if len(distinct) == len(x):  # no ties, so no sign of rounding
        return 0.0
    return _grid_step(spacings, 1, least=_COARSE * x.std())


def _grid_step(spacings: Array, most_steps: int, least: float) -> float:
    """Return the largest step of which all the ``spacings`` are multiples, or 0 if none is, or it is under ``least``.

    The least spacing is taken to be from 1 to ``most_steps`` steps.
    """
    for steps_in_least in range(1, most_steps + 1):
        multiples = np.round(spacings / spacings.min() * steps_in_least)
        step = spacings.sum() / multiples.sum()
        # Values that were converted to another unit and printed again lie only near their grid. That is allowed for
        # when the grid is well filled, so that a loose match is unlikely to be chance.
        well_filled = np.median(multiples) < 3 and len(spacings) > 3
        tolerance = _LOOSE_TOLERANCE if well_filled else _TIGHT_TOLERANCE
        if np.abs(spacings / step - multiples).max() < tolerance:
            if step >= least:
                return float(f"{step:.10g}")  # without the subtractions' rounding errors
            return 0.0
    return 0.0
