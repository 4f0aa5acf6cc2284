"""Plausible errors of a surrogate, as random functions, so that any figure's interval can include them.

The input space is cut into cells around the runs. In each cell the error is the surrogate's local standard deviation
times one out-of-fold score, drawn with a random sign. Averages over the field then vary as they would if only the
runs' residuals were known, which is the case. Two parts common to all cells stand for bias: a shift, and a
tilt that grows with the prediction, since a fit tends to flatten the extremes. Half of the fields respect
any floor or cap that the runs suggest.
"""

import numpy as np
from scipy.spatial.distance import cdist

from .._numeric import Array, spread
from .model import Model

DRAWS = 64
_MOST_CELLS = 400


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
        common = np.hypot(scores.mean(), 0.5 * self.factor / np.sqrt(len(self.cells))) * rng.standard_normal(DRAWS)
        self.scores = rng.choice(scores, shape) * rng.choice([-1.0, 1.0], shape) + common
        y = model.runs[1]
        self.level, self.swing = y.mean(), spread(y)
        leaning = (
            scores * (checked.predicted[checked.std > 0] - self.level) / self.swing if len(checked.scores) else scores
        )
        self.tilts = np.hypot(leaning.mean(), 1.5 * self.factor / np.sqrt(len(self.cells))) * rng.standard_normal(DRAWS)

    def std(self, X: Array) -> tuple[Array, Array]:
        assert self.model.surrogate is not None
        return self.model.surrogate._mean_std(self.model.arranged(X))

    def truths(self, X: Array) -> Array:
        """Shape (n, 1 + DRAWS): the prediction, then plausible true outputs."""
        mean, std = self.std(X)
        T = (X - self.centre) / self.size
        nearest = np.concatenate(
            [cdist(T[i : i + 4096], self.cells, "sqeuclidean").argmin(axis=1) for i in range(0, len(T), 4096)]
        )
        scores = self.scores[nearest] + np.outer(np.clip((mean - self.level) / self.swing, -3, 3), self.tilts)
        plausible = mean[:, None] + std[:, None] * scores
        plausible[:, ::2] = np.clip(plausible[:, ::2], *self.model.limits)
        return np.column_stack([mean, plausible])


def half_widths(figures: Array) -> Array:
    """95 % half-widths from figures computed on ``truths``, along the last axis. Their bias counts too."""
    return 2.1 * np.sqrt(np.mean((figures[..., 1:] - figures[..., :1]) ** 2, axis=-1))
