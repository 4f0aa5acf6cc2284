"""Fitting a form of process again on the runs of a fold, so that cross-validation can judge it.

An optimiser that starts from the optimum of all the runs stays near it, and so remembers the held-out ones. Unless the
runs determine that optimum well, it is therefore found again from the search's own first guess.
"""

from dataclasses import replace

import numpy as np

from ..common.runs import Runs
from .process import GaussianProcess
from .schedule import ACCURATE, RUNS_PER_HYPERPARAMETER, scaled_tolerance
from .search import Search, Trial, View, along_main_slope, with_level_coordinates
from .solution import Hyperparameters

# These trade time against accuracy, and were chosen by trial. benchmarks/scaling.py would show a change.
MOST_OPTIMISED_RUNS = 600  # on which hyperparameters are optimised
# With so many runs in all, and so many for each hyperparameter, a fold keeps the optimum of all the runs.
_LEAST_RUNS_TO_KEEP = 200
_RUNS_PER_KEPT_HYPERPARAMETER = 50


def refitted(trial: Trial, runs: Runs, fit_nugget: bool) -> GaussianProcess:
    """Return a process of the trial's form on a fold's ``runs``."""
    process = trial.process
    hyperparameters = process.hyper.effective_count
    if len(runs) >= max(_RUNS_PER_KEPT_HYPERPARAMETER * hyperparameters, _LEAST_RUNS_TO_KEEP):
        return process.conditioned_on(runs)

    some = runs
    if len(runs) > MOST_OPTIMISED_RUNS:
        design_first = np.argsort(~runs.scored, kind="stable")
        some = runs[design_first[:MOST_OPTIMISED_RUNS]]
    tolerance = scaled_tolerance(0.1, len(some), runs.X.shape[1])
    if trial.score > ACCURATE and len(runs) < RUNS_PER_HYPERPARAMETER * hyperparameters:
        process = replace(process, hyper=_fresh_start(trial, some, fit_nugget, tolerance))
    process = process.conditioned_on(some).refitted(fit_nugget=fit_nugget, tolerance=tolerance)
    return process.conditioned_on(runs)


def _fresh_start(trial: Trial, runs: Runs, fit_nugget: bool, tolerance: float) -> Hyperparameters:
    """Return a start for the trial's form, by repeating on these runs alone the steps that led the search to it."""
    if trial.parent is not None:
        return along_main_slope(refitted(trial.parent, runs, fit_nugget))

    hyper = trial.process.hyper
    view = replace(trial.view, runs=runs)
    fixed_nugget = None if fit_nugget else hyper.nugget
    search = Search(lambda view, process: 0.0, nugget=fixed_nugget, tolerance=tolerance)  # nothing is ranked
    start = search.guess(view, "matern52", nugget=1e-3)
    if not hyper.pooling:
        start = _first_optimum(search, view, start)
    start = search.in_kernel(start, hyper.kernel)

    if hyper.directions is not None:
        # These are the levels' coordinates, which only make sense beside their own length scales.
        without_coordinates = search.attempt(view, trial.trend, start).process
        count = hyper.directions.shape[1] // len(runs.blocks)
        start = with_level_coordinates(without_coordinates, runs, count)
    if hyper.bend is not None:
        start = replace(start, bend=np.zeros(len(hyper.lengths)))
    return replace(start, pooling=hyper.pooling)


def _first_optimum(search: Search, view: View, start: Hyperparameters) -> Hyperparameters:
    """Return the optimum with a constant trend. All the forms on the same scales share it, through the runs' memo."""
    memo = view.runs.memo
    key = ("first fit", view.scale.kind.tobytes(), view.scale.factor.tobytes(), view.output.log_sign, search.nugget)
    if key not in memo:
        memo[key] = search.attempt(view, "constant", start).process.hyper
    return memo[key]
