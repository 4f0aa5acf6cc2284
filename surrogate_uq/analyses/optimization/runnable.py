"""Keeping the search away from the designs at which the solver crashes.

A *design* is one value for each decision. A classifier of the runs gives each point a standard score, which is positive
where a run is likely to give an output.
"""

import numpy as np

from ...core.numeric import Array, spread
from ...core.streams import normal_stream, uniform_stream
from ...surrogates.kriging.classifier import Classifier
from .search import Limit
from .space import Space

_DIRECTIONS = 64  # of the randomness
_TRIED_DESIGNS = 64
_SURE_SCORE = 1  # a point with a higher score counts as sure to run


def runnable_limits(space: Space, X: Array, crashed: Array, radius: float) -> list[Limit]:
    """Return functions of designs that are negative where the runs ``X``, of which some ``crashed``, suggest a crash.

    A design must surely run at its nominal point, or it could not be checked. A crash counts as a failure, so the
    design must not be likely to crash within the reliability index ``radius`` either. That second limit is left out if
    no design escapes such crashes: the search then goes by the outputs, and the check tells.
    """
    one_hot = space.inputs.columns.one_hot
    sites = one_hot(X)
    centre = sites.mean(axis=0)
    size = spread(sites)
    classifier = Classifier.best((sites - centre) / size, np.where(crashed, -1.0, 1.0))

    def least_score(designs: Array, Z: Array) -> Array:
        """Return each design's least score, over the outcomes of the randomness whose normal scores are ``Z``."""
        points = space.points(designs[:, None], space.scattered(Z))
        mean, std = classifier.latent_mean_std((one_hot(points) - centre) / size)
        return (mean / (std + 1e-9)).reshape(len(designs), -1).min(axis=1)

    sphere = normal_stream(space.dimension, 0)(_DIRECTIONS)
    sphere *= radius / np.linalg.norm(sphere, axis=1, keepdims=True)

    def runs_at_nominal(designs: Array) -> Array:
        return least_score(designs, np.zeros((1, space.dimension))) - _SURE_SCORE

    def runs_all_around(designs: Array) -> Array:
        return least_score(designs, sphere)

    tried = space.designs(uniform_stream(len(space.names), 0)(_TRIED_DESIGNS))
    if radius and np.any(runs_all_around(tried) > _SURE_SCORE):
        return [runs_at_nominal, runs_all_around]
    return [runs_at_nominal]
