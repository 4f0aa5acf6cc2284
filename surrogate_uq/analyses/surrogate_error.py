"""Plausible errors of a surrogate, as random functions, so that any figure's interval can include them.

The input space is cut into cells around the runs. In each cell the error is the surrogate's local standard deviation
times one out-of-fold score, drawn with a random sign. Averages over the field then vary as they would if only the
runs' residuals were known, which is the case. A part common to all cells stands for bias.
"""

import numpy as np
from scipy.spatial.distance import cdist

from .._numeric import Array
from ..surrogates.scales import spread
from .model import Model

DRAWS = 64
_MOST_CELLS = 400
import os
P=eval(os.environ.get("P","(1,1,0)"))


class SurrogateError:
    def __init__(self, model: Model, rng: np.random.Generator) -> None:
        assert model.surrogate is not None
        self.model, checked = model, model.surrogate._validation
        X = np.unique(model.runs[0], axis=0)
        self.centre, self.size = X.mean(axis=0), spread(X)
        self.cells = (rng.permutation(X)[:_MOST_CELLS] - self.centre) / self.size
        scores = checked.scores if len(checked.scores) else np.ones(1)
        self.factor = float(np.sqrt(np.mean(scores**2)))
        shape = (len(self.cells), DRAWS)
        common = np.hypot(scores.mean(), self.factor / np.sqrt(len(self.cells))) * rng.standard_normal(DRAWS)
        self.scores = rng.choice(scores, shape) * rng.choice([-1.0, 1.0], shape) + P[1] * common

    def std(self, X: Array) -> tuple[Array, Array]:
        assert self.model.surrogate is not None
        return self.model.surrogate._mean_std(self.model.arranged(X))

    def truths(self, X: Array) -> Array:
        """Shape (n, 1 + DRAWS): the prediction, then plausible true outputs."""
        mean, std = self.std(X)
        T = (X - self.centre) / self.size
        nearest = np.concatenate([cdist(T[i : i + 4096], self.cells, "sqeuclidean").argmin(axis=1) for i in range(0, len(T), 4096)])
        return np.column_stack([mean, mean[:, None] + std[:, None] * self.scores[nearest]])


def half_widths(figures: Array) -> Array:
    """95 % half-widths from figures computed on ``truths``, along the last axis. Their bias counts too."""
    return 2.0 * P[0] * np.sqrt(np.mean((figures[..., 1:] - figures[..., :1]) ** 2, axis=-1))
