"""What the design's curves say of the distribution by themselves, in a size that does not grow with their number.

The *design* is the runs that are a sample of the inputs' distributions.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy import special

from ...core.codec import stored_as
from ...core.numeric import Array

# A quantile is nearly linear in the normal score between these levels. Saved surrogates rely on them.
_LEVELS = special.ndtr(np.linspace(-2.5, 2.5, 11))


@stored_as("design-summary")
@dataclass(frozen=True)
class DesignSummary:
    """Sample statistics at each of m positions, over the curves that have not ended there; NaN where none is left."""

    count: int  # of the curves
    mean: Array  # (m,)
    std: Array  # (m,)
    table: Array  # (levels, m): the quantiles at _LEVELS

    @classmethod
    def of(cls, Y: Array) -> "DesignSummary":
        """Summarise the curves ``Y``, shape (n, m), which are NaN beyond their own ends."""
        centre = np.nan_to_num(Y[0])
        unit = np.nanmax(np.abs(Y - centre)) or 1.0  # so that squares cannot overflow
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # about the positions beyond every end
            mean = np.nanmean(Y, axis=0)
            std = unit * np.nanstd((Y - centre) / unit, axis=0, ddof=1)
            if np.isnan(Y).any():
                table = np.nanquantile(Y, _LEVELS, axis=0, method="weibull")
            else:  # the same, but much faster
                table = np.quantile(Y, _LEVELS, axis=0, method="weibull")
        return cls(len(Y), mean, std, table)

    def quantile(self, level: float) -> Array:
        """Return the quantile at each position, or NaN for a level beyond the outermost curve or beyond the table."""
        if min(level, 1 - level) < max(0.5 / self.count, _LEVELS[0]):
            return np.full(len(self.mean), np.nan)
        row = np.interp(special.ndtri(level), special.ndtri(_LEVELS), np.arange(len(_LEVELS)))  # fractional
        below = min(int(row), len(_LEVELS) - 2)
        return self.table[below] + (row - below) * (self.table[below + 1] - self.table[below])
