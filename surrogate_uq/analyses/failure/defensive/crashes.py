"""Where the simulator may crash, going by the runs that did. ``U`` holds points of standard normal space, (n, d)."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from sklearn.metrics import pairwise_distances_argmin

from ....core.numeric import Array
from ....surrogates.common.regions import crash_region
from ....surrogates.kriging.classifier import Classifier
from ..problem import Problem
from .classification import Classification

_MOST_RUNS = 500  # that the classifier learns from, for the sake of time


class CrashReadings(NamedTuple):
    """A crash says nothing about failure, so a population is classified with the likely crashes on either side."""

    as_failures: Classification
    as_safe: Classification


def near_crash(problem: Problem, U: Array) -> Array:
    """Return whether the run that is nearest to each point crashed."""
    crashed = np.isnan(problem.y)
    if not crashed.any():
        return np.zeros(len(U), bool)
    return crashed[pairwise_distances_argmin(U, problem.U)]


def may_crash(problem: Problem, U: Array) -> Array:
    """Return a generous guess of whether each point may crash, which also draws on crashes outside this problem."""
    crash_prone = np.zeros(len(U), bool)
    if problem.crashes_elsewhere is not None:
        crash_prone |= problem.crashes_elsewhere(U)
    crashed = np.isnan(problem.y)
    if crashed.any():
        to_scores = problem.inputs.dependence.from_normal  # on which an axis is one input, even under a copula
        crash_prone |= crash_region(to_scores(problem.U), crashed).holds(to_scores(U))
    return crash_prone


def crash_readings(problem: Problem, classified: Classification, crash_prone: Array) -> CrashReadings:
    """Return both readings of ``classified``. A classifier of the runs tells which ``crash_prone`` points crash."""
    crashed = np.isnan(problem.y[-_MOST_RUNS:])
    if not crash_prone.any() or not crashed.any() or crashed.all():
        return CrashReadings(classified, classified)

    classifier = Classifier.best(problem.U[-_MOST_RUNS:], np.where(crashed, -1.0, 1.0))
    mean, std = classifier.latent_mean_std(classified.population.U[crash_prone])
    z_of_running = np.full(len(crash_prone), np.inf)  # a point crashes with probability Φ(−z)
    z_of_running[crash_prone] = mean / std
    return CrashReadings(
        as_failures=replace(classified, z=np.minimum(classified.z, z_of_running)),
        as_safe=replace(classified, z=np.maximum(classified.z, -z_of_running)),
    )
