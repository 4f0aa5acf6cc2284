"""Where the simulator may crash, going by the runs that did."""

from dataclasses import replace

import numpy as np
from sklearn.metrics import pairwise_distances_argmin

from ....core.numeric import Array
from ....surrogates.common.regions import crash_region
from ....surrogates.kriging.classifier import Classifier
from ..problem import Problem
from .classification import Classification

_MOST_RUNS = 500  # that the classifier learns from, for the sake of time


def near_crash(problem: Problem, U: Array) -> Array:
    """Whether the run that is nearest to each point crashed."""
    crashed = np.isnan(problem.y)
    if not crashed.any():
        return np.zeros(len(U), bool)
    return crashed[pairwise_distances_argmin(U, problem.U)]


def may_crash(problem: Problem, U: Array) -> Array:
    """A generous guess, which also draws on any crashes that were met outside this problem."""
    suspect = np.zeros(len(U), bool)
    if problem.crashes_elsewhere is not None:
        suspect |= problem.crashes_elsewhere(U)
    crashed = np.isnan(problem.y)
    if crashed.any():
        to_scores = problem.inputs.dependence.from_normal  # on which an axis is one input, even under a copula
        suspect |= crash_region(to_scores(problem.U), crashed).holds(to_scores(U))
    return suspect


def counting_crashes(problem: Problem, classified: Classification, suspect: Array) -> tuple[Classification, ...]:
    """The classification with the likely crashes among the ``suspect`` points as failures, and then as safe."""
    crashed = np.isnan(problem.y[-_MOST_RUNS:])
    if not (crashed.any() and suspect.any()) or crashed.all():
        return classified, classified
    classifier = Classifier.best(problem.U[-_MOST_RUNS:], np.where(crashed, -1.0, 1.0))
    mean, std = classifier.latent_mean_std(classified.population.U[suspect])
    running = np.full(len(suspect), np.inf)  # the standard score of its giving a value
    running[suspect] = mean / std
    as_failures = replace(classified, z=np.minimum(classified.z, running))
    as_safe = replace(classified, z=np.maximum(classified.z, -running))
    return as_failures, as_safe
