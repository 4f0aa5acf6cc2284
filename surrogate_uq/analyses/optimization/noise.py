"""The law of a stochastic simulator's noise about a margin's surrogate. A rare failure lies in that law's tail.

Its size may follow the margin, and it may be skewed. The shape is a three-parameter log-normal, fitted by L-moments
(Hosking and Wallis 1997), which one far residual does not carry away.
"""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from ...core.numeric import Array
from ...surrogates.kriging.process import GaussianProcess

_LEAST_RUNS = 20
_SHAPE_PER_SKEW = 2.05  # the log-normal's σ over its L-skewness, to first order
_SKEW_ERROR = 0.43  # √n times the standard error of a normal sample's L-skewness
_LARGEST_SHAPE = 1.2  # up to which that first order holds within 5 %
_BY_CHANCE = 0.05  # the p-value under which the size is taken to follow the margin


@dataclass(frozen=True)
class NoiseLaw:
    std: float = 0.0  # at a margin of 0
    growth: float = 0.0  # of its logarithm with the margin
    margins: tuple[float, float] = (0.0, 0.0)  # the range in which that was seen
    shape: float = 1e-6  # positive if the long tail is on the safe side; near 0 the law is normal

    @classmethod
    def of(cls, process: GaussianProcess) -> "NoiseLaw":
        """From the leave-one-out residuals."""
        residuals, stds = process.solution.leave_one_out()
        if len(residuals) < _LEAST_RUNS or not process.noise > 0:
            return cls(process.noise)
        margins = process.t - residuals
        scores = residuals / stds
        trend = stats.linregress(margins, np.log(np.abs(scores) + 0.1 * np.abs(scores).mean()))
        growth = trend.slope if trend.pvalue < _BY_CHANCE else 0.0
        low, high = np.quantile(margins, [0.05, 0.95])
        sizes = np.exp(growth * np.clip(margins, low, high))
        scaled = scores / sizes
        std = process.noise * np.sqrt(np.mean(scaled**2) / np.mean(scores**2))
        # One standard error is taken off, on the side that makes failure likelier.
        skew = _l_skewness(scaled) - _SKEW_ERROR / np.sqrt(len(scaled))
        shape = np.clip(_SHAPE_PER_SKEW * skew, -_LARGEST_SHAPE, _LARGEST_SHAPE)
        return cls(float(std), float(growth), (low, high), float(shape) or cls.shape)

    def std_at(self, margins: Array) -> Array:
        return self.std * np.exp(self.growth * np.clip(margins, *self.margins))

    def at_score(self, z: Array | float) -> Array:
        """The value, in standard deviations, that has this normal score."""
        return np.expm1(self.shape * z - self.shape**2 / 2) / self._spread

    def score_of(self, values: Array) -> Array:
        """The inverse of ``at_score``. Beyond the law's one bound it goes on in a straight line."""
        ratios = 1 + values * self._spread
        least = 1e-3
        logs = np.log(np.maximum(ratios, least)) + np.minimum(ratios - least, 0)
        return (logs + self.shape**2 / 2) / self.shape

    @property
    def _spread(self) -> float:
        """The log-normal's coefficient of variation, with the sign of the shape."""
        return float(np.sign(self.shape) * np.sqrt(np.expm1(self.shape**2)))


def _l_skewness(values: Array) -> float:
    n = len(values)
    ranks = np.arange(n)
    ordered = np.sort(values)
    b0 = ordered.mean()
    b1 = np.mean(ordered * ranks / (n - 1))
    b2 = np.mean(ordered * ranks * (ranks - 1) / ((n - 1) * (n - 2)))
    return float((6 * b2 - 6 * b1 + b0) / (2 * b1 - b0))
