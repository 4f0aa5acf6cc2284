"""The law of a stochastic simulator's noise about a margin's surrogate. A rare failure lies in that law's tail.

The *margin* is negative where a run fails. The noise's size may follow it, and it may be skewed. The shape is a
three-parameter log-normal, fitted by L-moments (Hosking and Wallis 1997), which one far residual does not carry away.
"""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from ...core.numeric import Array
from ...surrogates.kriging.process import GaussianProcess

_LEAST_RUNS = 20  # with fewer, the noise is taken to be normal and of one size
_SHAPE_PER_SKEW = 2.05  # the log-normal's σ over its L-skewness, to first order
_SKEW_ERROR = 0.43  # √n times the standard error of a normal sample's L-skewness
_LARGEST_SHAPE = 1.2  # up to which that first order holds within 5 %
_BY_CHANCE = 0.05  # the p-value under which the size is taken to follow the margin
_LOG_OFFSET = 0.1  # of the mean size: it keeps a residual near 0 from dominating a regression of logarithms
_LEAST_RATIO = 1e-3  # below this, the logarithm in ``score_of`` is continued by a line


@dataclass(frozen=True)
class NoiseLaw:
    """This is a noise of mean 0 whose deviation is std · exp(growth · margin), with a shifted log-normal shape."""

    std: float = 0.0  # at a margin of 0
    growth: float = 0.0  # of its logarithm with the margin
    margins: tuple[float, float] = (0.0, 0.0)  # the range in which that was seen
    shape: float = 1e-6  # the log-normal's σ: positive if the long tail is on the safe side; near 0 the law is normal

    @classmethod
    def of(cls, process: GaussianProcess) -> "NoiseLaw":
        """Return the law that fits a process's leave-one-out residuals."""
        residuals, stds = process.solution.leave_one_out()
        if len(residuals) < _LEAST_RUNS or not process.noise > 0:
            return cls(process.noise)
        margins = process.t - residuals
        scores = residuals / stds

        # The size follows the margin only if a regression of the residuals' log sizes shows that it does.
        log_sizes = np.log(np.abs(scores) + _LOG_OFFSET * np.abs(scores).mean())
        trend = stats.linregress(margins, log_sizes)
        growth = trend.slope if trend.pvalue < _BY_CHANCE else 0.0
        low, high = np.quantile(margins, [0.05, 0.95])
        sizes = np.exp(growth * np.clip(margins, low, high))
        scaled = scores / sizes
        std = process.noise * np.sqrt(np.mean(scaled**2) / np.mean(scores**2))

        # One standard error is taken off, on the side that makes failure likelier.
        skew = _l_skewness(scaled) - _SKEW_ERROR / np.sqrt(len(scaled))
        shape = np.clip(_SHAPE_PER_SKEW * skew, -_LARGEST_SHAPE, _LARGEST_SHAPE)
        return cls(float(std), float(growth), (low, high), float(shape) or cls.shape)  # the formulas divide by it

    def std_at(self, margins: Array) -> Array:
        """Return the noise's deviation at these margins. It stays level beyond the range in which it was seen."""
        return self.std * np.exp(self.growth * np.clip(margins, *self.margins))

    def at_score(self, z: Array | float) -> Array:
        """Return the value, in standard deviations, that has this normal score."""
        return np.expm1(self.shape * z - self.shape**2 / 2) / self._signed_cv

    def score_of(self, values: Array) -> Array:
        """Return the inverse of ``at_score``. Beyond the law's one bound it goes on in a straight line."""
        ratios = 1 + values * self._signed_cv  # of the log-normal variable to its mean
        logs = np.log(np.maximum(ratios, _LEAST_RATIO)) + np.minimum(ratios - _LEAST_RATIO, 0)
        return (logs + self.shape**2 / 2) / self.shape

    @property
    def _signed_cv(self) -> float:
        """This is the log-normal's coefficient of variation, with the sign of the shape."""
        return float(np.sign(self.shape) * np.sqrt(np.expm1(self.shape**2)))


def _l_skewness(values: Array) -> float:
    """Return the sample's L-skewness λ₃ / λ₂, from the unbiased probability-weighted moments b₀, b₁ and b₂."""
    n = len(values)
    ranks = np.arange(n)
    ordered = np.sort(values)
    b0 = ordered.mean()
    b1 = np.mean(ordered * ranks / (n - 1))
    b2 = np.mean(ordered * ranks * (ranks - 1) / ((n - 1) * (n - 2)))
    return float((6 * b2 - 6 * b1 + b0) / (2 * b1 - b0))
