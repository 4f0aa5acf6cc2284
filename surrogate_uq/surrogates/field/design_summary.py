"""What the design's curves say of the distribution by themselves, in a size that does not grow with their number."""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy import special

from ...core.codec import stored_as
from ...core.numeric import Array

_LEVELS = special.ndtr(np.linspace(-2.5, 2.5, 11))  # a quantile is nearly linear in the normal score between these


@stored_as("design-summary")
@dataclass(frozen=True)
class DesignSummary:
    """At each position, over the curves that have not ended; NaN where none is left."""

    count: int  # of the curves
    mean: Array
    std: Array
    table: Array  # the quantiles at _LEVELS

    @classmethod
    def of(cls, Y: Array) -> "DesignSummary":
        centre = np.nan_to_num(Y[0])
        unit = np.nanmax(np.abs(Y - centre)) or 1.0  # so that squares cannot overflow
        quantile = np.nanquantile if np.isnan(Y).any() else np.quantile  # the first is slow
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # of the positions beyond every end
            std = unit * np.nanstd((Y - centre) / unit, axis=0, ddof=1)
            return cls(len(Y), np.nanmean(Y, axis=0), std, quantile(Y, _LEVELS, axis=0, method="weibull"))

    def quantile(self, level: float) -> Array:
        """NaN for a level beyond the last curve, of which they say nothing."""
        if min(level, 1 - level) < max(0.5 / self.count, _LEVELS[0]):
            return np.full(len(self.mean), np.nan)
        place = np.interp(special.ndtri(level), special.ndtri(_LEVELS), np.arange(len(_LEVELS)))
        below = min(int(place), len(_LEVELS) - 2)
        return self.table[below] + (place - below) * (self.table[below + 1] - self.table[below])
