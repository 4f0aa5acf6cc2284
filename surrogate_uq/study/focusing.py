"""Fitting a second surrogate where the posterior lies.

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

# These are rules of thumb, not derived values.
_BULK = 0.99  # the share of the posterior that is taken as its extent
_REACH = 5.0  # times the radius that holds the bulk; runs are bought for a law 1.7 times as wide, or more
_RUNS_PER_INPUT = 4  # the fewest that are worth a fit of their own
_COVERED = 0.99  # the share of the posterior that must not lie far outside those runs
_INTERVAL_LEVEL = 0.8  # at which the two surrogates are compared: a level that a dozen held-out runs can calibrate
_TEST_POINTS = 256  # draws from the posterior, on which they are compared
_MOMENT_POINTS = 1024  # draws from the posterior, for its mean and covariance


def focused_surrogates(context: Context) -> dict[str, Fitted]:
    """Return surrogates fitted only to the runs near the posterior, for the outputs whose intervals that narrows."""
    if context.calibration is None or context.levels:
        return {}
    runs = context.runs()
    near = runs[_is_near(runs.X, context)]
    sample = context.inputs.sample(_TEST_POINTS, 0)
    least_runs = _RUNS_PER_INPUT * (len(context.inputs.random) + 1)
    better = {}
    for name, whole in context.surrogates.items():
        good = near[context.has(near, name)]
        if len(good) < least_runs or not _covers(good, sample):
            continue
        try:
            focused = fitted_surrogate(replace(context, design=near), name, near)
        except (InputError, StudyError):  # the first fit stands
            continue
        if _interval_width(focused, sample) < _interval_width(whole, sample):
            better[name] = focused
    return better


def _is_near(X: Array, context: Context) -> Array:
    """Return a mask of the points near the posterior, by the Mahalanobis distance of the calibrated parameters."""
    assert context.calibration is not None
    columns = [context.inputs.names.index(name) for name in context.calibration.parameters]
    posterior = context.inputs.sample(_MOMENT_POINTS, 0)[:, columns]
    scales = spread(posterior)
    offsets = (X[:, columns] - posterior.mean(axis=0)) / scales
    covariance = np.atleast_2d(np.cov(posterior / scales, rowvar=False))
    precision = np.linalg.pinv(covariance)
    distances = np.sqrt(np.einsum("ni,ij,nj->n", offsets, precision, offsets))
    radius = stats.chi.ppf(_BULK, len(columns))  # under a normal law, this distance follows the chi law
    return distances < _REACH * radius


def _covers(runs: RunTable, sample: Array) -> bool:
    """Return whether nearly all the sample lies where a surrogate of these runs would not extrapolate far."""
    low, high = trusted_box(runs.X)
    inside = np.all((low <= sample) & (sample <= high), axis=1)
    return bool(inside.mean() >= _COVERED)


def _interval_width(model: Fitted, X: Array) -> float:
    """Return the root mean square of the widths of the model's prediction intervals at the points."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SurrogateWarning)  # the analyses say it, if the points lie far out
        low, high = model.predict_interval(X, _INTERVAL_LEVEL)
    return float(np.sqrt(np.nanmean((high - low) ** 2)))
