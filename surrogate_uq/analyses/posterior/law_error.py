"""A posterior is known only approximately, and figures under its law inherit that.

A law with the error δ is treated as a normal one fitted to 1 / δ² draws: its mean is off by δ deviations, and its
deviation by a share δ / √2. The figure z deviations out is then off by δ √(1 + z² / 2) deviations.
"""

from collections.abc import Mapping

import numpy as np
from scipy import special

from ...core.numeric import Z95, Array
from ...inputs.joint import Inputs
from .protocol import Posterior

_POINTS = 512  # give a share of the variance within about a tenth of itself


def law_error(inputs: Inputs, importance: Mapping[str, float] | None = None) -> float:
    """δ, which is 0 unless some of the laws come from a calibration.

    With each input's ``importance`` to a figure, it is δ in the deviations of that figure's own margin.
    """
    error = max(law.spec.get("error") or 0.0 for law in inputs.laws.values())
    if not importance:
        return error
    return error * float(np.sqrt(sum(importance.get(name, 0.0) for name in _calibrated(inputs))))


def output_error(posterior: Posterior) -> Array:
    """δ in each output's deviations: only the calibrated inputs' share of its variance is in doubt.

    That share is Jansen's total index. A simulator's runs are not spent on it, so there it is taken as 1.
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
        shares.append(np.mean((after - before) ** 2, axis=0) / 2 / np.maximum(before.var(axis=0), 1e-300))
    return error * np.sqrt(np.minimum(np.concatenate(shares), 1))


def _calibrated(inputs: Inputs) -> list[str]:
    return [name for name, law in inputs.laws.items() if law.spec.get("error")]


def score_reach(error: float | Array, level: float) -> Array:
    """The 95 % half-width of this probability's normal score."""
    return np.asarray(Z95 * error * np.sqrt(1 + special.ndtri(level) ** 2 / 2))


def level_range(error: float | Array, level: float) -> Array:
    """The 95 % interval of this probability."""
    return special.ndtr(special.ndtri(level) + score_reach(error, level) * np.array([-1, 1]))
