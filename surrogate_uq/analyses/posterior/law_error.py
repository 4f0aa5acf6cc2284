"""The error that a figure inherits from an input law which a calibration gave only approximately.

A law with the error δ is treated as a normal one fitted to 1 / δ² draws. By the usual standard errors, its mean is off
by δ standard deviations, and its standard deviation by a share δ / √2. The quantile z standard deviations out is then
off by δ √(1 + z² / 2) standard deviations.
"""

from collections.abc import Mapping

import numpy as np
from scipy import special

from ...core.numeric import Z95, Array
from ...inputs.joint import Inputs
from .protocol import Posterior

_POINTS = 512  # give a share of the variance within about a tenth of itself


def law_error(inputs: Inputs, importance: Mapping[str, float] | None = None) -> float:
    """Return the largest δ among the laws, which is 0 unless some of them come from a calibration.

    ``importance`` holds each input's share of the variance of a margin, the distance to failure. With it, δ is in that
    margin's standard deviations.
    """
    error = max(law.spec.get("error") or 0.0 for law in inputs.laws.values())
    if not importance:
        return error
    calibrated_share = sum(importance.get(name, 0.0) for name in _calibrated(inputs))
    return error * float(np.sqrt(calibrated_share))


def output_error(posterior: Posterior) -> Array:
    """Return δ in the output's standard deviations, shape (positions,), or (1,) if it is the same everywhere.

    Only the calibrated inputs' share of the variance is affected. That share is their total index, by Jansen's
    estimator. A simulator's runs are not spent on it, so there it is taken as 1.
    """
    inputs = posterior.inputs
    error = law_error(inputs)
    if not error or not posterior.uncertain:
        return np.array([error])
    first, second = np.split(inputs.sample(2 * _POINTS, 0), 2)
    redrawn = np.where(np.isin(inputs.names, _calibrated(inputs)), second, first)
    coefficients = np.array([posterior.coefficients(first), posterior.coefficients(redrawn)])
    shares = []
    for before, after in posterior.expanded(coefficients):
        total_effect = np.mean((after - before) ** 2, axis=0) / 2
        shares.append(total_effect / np.maximum(before.var(axis=0), 1e-300))
    return error * np.sqrt(np.minimum(np.concatenate(shares), 1))


def _calibrated(inputs: Inputs) -> list[str]:
    """Return the names of the inputs whose laws have an error."""
    return [name for name, law in inputs.laws.items() if law.spec.get("error")]


def score_half_width(error: float | Array, level: float) -> Array:
    """Return the 95 % half-width of the normal score z of the probability ``level``, for δ = ``error``."""
    score = special.ndtri(level)
    return np.asarray(Z95 * error * np.sqrt(1 + score**2 / 2))


def level_range(error: float | Array, level: float) -> Array:
    """Return the two ends of the 95 % interval of the probability ``level``, for δ = ``error``."""
    offsets = score_half_width(error, level) * np.array([-1, 1])
    return special.ndtr(special.ndtri(level) + offsets)
