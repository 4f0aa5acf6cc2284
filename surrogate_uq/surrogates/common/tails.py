"""A penalty for what validation cannot see: a fit that is good at the runs and explodes in the tails of the inputs."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ...core.numeric import Array
from ...core.streams import normal_stream
from ...inputs.joint import Inputs
from .fits import Fit

# These are heuristics. "penalty on wild tails" in benchmarks/ablation.py measures what the whole penalty adds.
_DAMPING = 0.7  # a power under 1, since a fit's own standard deviation is only a rough guide to its error
_TOTAL_WIDENING = 4  # the variance that is added to the normal scores, shared among the inputs, and at most 1 each
_LARGEST_RATIO = 1e12


@dataclass(frozen=True)
class TailPoints:
    """An importance sample: points spread wider than the inputs' laws, with weights that correct for that."""

    X: Array  # (n, columns), encoded as the fits take them
    weights: Array  # (n,), summing to 1

    @classmethod
    def of(cls, inputs: Inputs, size: int) -> "TailPoints":
        """Return ``size`` points, which are the same at every call."""
        d = len(inputs)
        Z = normal_stream(d, 0)(size)
        variance = 1 + min(_TOTAL_WIDENING / d, 1.0)
        X = inputs.columns.one_hot(inputs.at_normal(Z * np.sqrt(variance)))
        # The density of N(0, 1) over that of N(0, variance), at the point Z √variance, up to a constant.
        log_weights = (1 - variance) * np.sum(Z**2, 1) / 2
        return cls(X, special.softmax(log_weights))

    def penalty(self, fit: Fit, held_out_std: Array, gain: float = 0.0) -> float:
        """Return a factor of at least 1 on the fit's validation error, for the error that it has in the tails.

        The RMS of the fit's standard deviation, over its median, shows how uneven the error is. The factor grows with
        the ratio of this measure under the input laws to the same measure on the held-out runs.

        ``gain`` is the factor by which the fit's error is expected to shrink from a fold's runs to all of them. A
        median that is even smaller than that is not held against the fit.
        """
        std = fit.mean_std(self.X)[1]
        held_out_median = np.median(held_out_std)
        median = np.quantile(std, 0.5, weights=self.weights, method="inverted_cdf")
        median = max(median, gain * held_out_median)
        if not (median > 0 and held_out_median > 0):
            return 1.0
        with np.errstate(over="ignore"):
            under_laws = self.weights @ (std / median) ** 2
            held_out = np.mean((held_out_std / held_out_median) ** 2)
            ratio = under_laws / held_out
        ratio = np.clip(np.nan_to_num(ratio, nan=np.inf), 1, _LARGEST_RATIO)
        return float(np.sqrt(ratio)) ** _DAMPING
