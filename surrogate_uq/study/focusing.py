"""Fitting again where the final law lies.

A surrogate of the whole of the priors spends its detail everywhere. After a calibration the answers need it only around
the posterior, which is where the calibration bought its runs.
"""

import warnings
from dataclasses import replace

import numpy as np
from scipy import stats

from ..core.errors import InputError, StudyError, SurrogateWarning
from ..core.numeric import Array, spread
from ..simulators.run_table import RunTable
from ..surrogates.common.trained import trusted_box
from .context import Context
from .fitting import Fitted
from .steps import fitted_surrogate

_REACH = 5.0  # times the radius that holds 99 % of the posterior; runs are bought for a law 1.7 times as wide, or more
_RUNS_PER_INPUT = 4  # the fewest that are worth a fit of their own
_COVERED = 0.99  # of the final law, which must not lie far outside those runs
_POINTS = 256


def focused_surrogates(context: Context) -> dict[str, Fitted]:
    """For the outputs that the runs near the posterior, by themselves, predict more surely there."""
    if context.calibration is None or context.levels:
        return {}
    runs = context.runs()
    near = runs[_is_near(runs.X, context)]
    inputs = context.inputs
    sample = inputs.sample(_POINTS, 0)
    found = {}
    for name, whole in context.surrogates.items():
        good = near[context.has(near, name)]
        if len(good) < _RUNS_PER_INPUT * (len(inputs.random) + 1) or not _covers(good, sample):
            continue
        try:
            focused = fitted_surrogate(replace(context, design=near), name, near)
        except (InputError, StudyError):  # the first fit stands
            continue
        if _interval_width(focused, sample) < _interval_width(whole, sample):
            found[name] = focused
    return found


def _is_near(X: Array, context: Context) -> Array:
    """By the Mahalanobis distance of the calibrated parameters."""
    assert context.calibration is not None
    columns = [context.inputs.names.index(name) for name in context.calibration.parameters]
    posterior = context.inputs.sample(4 * _POINTS, 0)[:, columns]
    size = spread(posterior)
    offsets = (X[:, columns] - posterior.mean(axis=0)) / size
    precision = np.linalg.pinv(np.atleast_2d(np.cov(posterior / size, rowvar=False)))
    distances = np.sqrt(np.einsum("ni,ij,nj->n", offsets, precision, offsets))
    return distances < _REACH * stats.chi.ppf(0.99, len(columns))


def _covers(runs: RunTable, sample: Array) -> bool:
    low, high = trusted_box(runs.X)
    return bool(np.all((low <= sample) & (sample <= high), axis=1).mean() >= _COVERED)


def _interval_width(model: Fitted, X: Array) -> float:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SurrogateWarning)  # the analyses say it, if the points lie far out
        low, high = model.predict_interval(X, 0.8)  # a level that a dozen held-out runs can calibrate
    return float(np.sqrt(np.nanmean((high - low) ** 2)))
