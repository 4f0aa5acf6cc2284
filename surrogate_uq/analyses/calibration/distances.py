"""How far each run of the simulator is from the readings, judged without an emulator.

The emulator needs this before it can be fitted: it works in units of the noise, and favours the runs that fit well. A
*site* is an output, at one position if the output is a curve. A *reading* is one experiment's value at one site.
"""

from typing import NamedTuple

import numpy as np

from ...core.numeric import Array
from .unknowns import Unknowns

# These floors on an estimated noise are tuning choices. benchmarks/measurements.py shows the effect of a change.
_LEAST_RELATIVE_STD = 0.03  # of a typical reading's noise, so that no single site takes up the whole emulator
_LEAST_NOISE = 1e-4  # of the readings' scale, in case a run matches them exactly


class Comparison(NamedTuple):
    """The runs, set beside the readings."""

    site_noise: Array  # (sites,): the standard deviation of all the readings at a site together
    distances: Array  # (runs,): √(χ² − the best run's χ²), which is in units of the noise


def compare_runs(unknowns: Unknowns, X: Array, Y: Array) -> Comparison:
    """Compare each of the runs ``X`` (n, d) and ``Y`` (n, sites) with the experiment whose conditions are nearest."""
    evidence = unknowns.evidence
    run_experiment = _nearest_experiments(unknowns, X)

    # These have shape (runs, readings).
    is_compared = unknowns.merged_experiment == run_experiment[:, None]
    predicted = Y[:, evidence.site]
    squares = (predicted - evidence.values) ** 2
    satisfies_limit = evidence.side * (predicted - evidence.values) > 0
    squares[satisfies_limit | unknowns.revision.outliers] = 0
    noise = _provisional_noise(unknowns, predicted, squares, is_compared)

    deviances = np.sum(is_compared * (squares / noise**2 + 2 * np.log(noise)), axis=1)  # −2 log likelihood
    best_run = {}
    for experiment in np.unique(run_experiment):
        own_runs = np.flatnonzero(run_experiment == experiment)
        best_run[experiment] = own_runs[deviances[own_runs].argmin()]

    if unknowns.nuisance_columns or unknowns.scatter or unknowns.discrepancy:
        # The experiments differ by more than noise, so a run that misses one may well suit another.
        distances = np.zeros(len(X))
    else:
        rivals = [best_run[experiment] for experiment in run_experiment]
        distances = np.sqrt(deviances - deviances[rivals])

    # A reading's noise is that at its experiment's best run. If that has no run, it is that at the first best one.
    fallback = min(best_run.values())
    runs = [best_run.get(experiment, fallback) for experiment in unknowns.merged_experiment]
    reading_noise = noise[runs, np.arange(len(runs))]
    precisions = np.bincount(evidence.site, weights=reading_noise**-2, minlength=Y.shape[1])
    return Comparison((precisions + 1e-300) ** -0.5, distances)  # a site with no reading gets an enormous noise


def _nearest_experiments(unknowns: Unknowns, X: Array) -> Array:
    """Return, for each run, the experiment whose conditions are nearest to it, with each scaled by its range."""
    experiments = unknowns.distinct_experiments
    separations = np.zeros((len(X), len(experiments)))
    for name, values in unknowns.evidence.conditions.items():
        column = unknowns.inputs.names.index(name)
        separations += np.abs(X[:, [column]] - values[experiments]) / (np.ptp(values) or 1)
    return experiments[separations.argmin(axis=1)]


def _provisional_noise(unknowns: Unknowns, predicted: Array, squares: Array, is_compared: Array) -> Array:
    """Return the noise of each reading if each run were the truth. It and the arguments have shape (runs, readings).

    A noise that is not stated has the likeliest form so far, and the size of the closest run's RMS residual.
    """
    evidence = unknowns.evidence
    noise = unknowns.stated_noise_at(predicted)
    for output, form in zip(evidence.estimated, unknowns.revision.noise_models[0]):
        own = evidence.has_estimated_noise(output)
        constant, relative = form.variance_terms(unknowns.revision.fitted[own])
        relative_stds = np.maximum(np.sqrt(constant + relative * predicted[:, own] ** 2), _LEAST_RELATIVE_STD)

        counts = is_compared[:, own].sum(axis=1)
        has_readings = counts > 0
        scaled_squares = (squares * is_compared)[:, own] / relative_stds**2
        mean_squares = np.sum(scaled_squares[has_readings], axis=1) / counts[has_readings]

        scale = evidence.scales[output]
        closest = np.sqrt(np.min(mean_squares, initial=scale**2))
        noise[:, own] = relative_stds * max(closest, _LEAST_NOISE * scale)
    return noise
