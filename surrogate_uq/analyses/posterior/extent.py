"""How the input laws of an analysis compare with a surrogate's runs: how far beyond them, and how much narrower."""

import numpy as np
from scipy.spatial import KDTree

from ...core.numeric import Array, spread
from ...surrogates.common.trained import Trained

_SHUFFLED_POINTS = 128
_MOST_RUNS = 1000  # whose spacing is measured


def share_beyond(trained: Trained, sample: Array) -> float:
    """The share of the ``sample`` in which an input, or the predicted output, is outside the range of the runs."""
    X = trained.runs.X
    outside = np.any((sample < X.min(axis=0)) | (sample > X.max(axis=0)), axis=1, where=np.ptp(sample, axis=0) > 0)
    at_runs = trained.mean(X)
    predicted = trained.mean(sample)
    slack = 1e-3 * np.ptp(at_runs)  # a plateau is not beyond the runs that lie on it
    outside |= (predicted < at_runs.min() - slack) | (predicted > at_runs.max() + slack)
    return float(outside.mean())


def beyond_words(share: float | None) -> str:
    if share is None:
        return ""
    if share < 0.001:
        return " Under 0.1 % of the distribution lies beyond the runs."
    rounded = float(f"{100 * share:.2g}")
    return f" About {rounded:g} % of the distribution lies beyond the runs, where their trend is taken to go on."


def scatter_share(trained: Trained, sample: Array) -> float:
    """The share of the error's variance that varies over the ``sample``, from 0 for a point to 1 for the design's laws.

    The error is taken as a process whose length scale ℓ is the runs' spacing: what is smoother has been learnt. Between
    points a mean squared distance D apart, its variogram is 1 − exp(−D / 2ℓ²), which is set against the design's own.
    """
    design = np.unique(trained.runs.X[trained.runs.scored], axis=0)
    if len(design) < 3:
        return 1.0
    scale = _relevance(trained, design) / spread(design)
    points = design * scale
    distances = KDTree(points).query(points[:: len(points) // _MOST_RUNS + 1], k=2)[0][:, 1]
    length = np.median(distances)
    if not length > 0:
        return 1.0

    def variogram(T: Array) -> float:
        return float(-np.expm1(-T.var(axis=0).sum() / length**2))  # D is twice the total variance

    return min(variogram(sample * scale) / variogram(points), 1.0)


def _relevance(trained: Trained, design: Array) -> Array:
    """Each column's weight in a distance. The error depends on the inputs that matter, and more evenly than the output.

    So it is the square root of how much the prediction moves when that column is shuffled.
    """
    rng = np.random.default_rng(0)
    points = design[rng.integers(len(design), size=_SHUFFLED_POINTS)]
    shuffled = np.repeat(points[None], points.shape[1], axis=0)
    for column, block in enumerate(shuffled):
        block[:, column] = rng.permutation(points[:, column])
    moved = trained.mean(np.vstack(list(shuffled))).reshape(len(shuffled), -1)
    changes = np.abs(moved - trained.mean(points)).mean(axis=1)
    return np.sqrt(changes / changes.max()) if changes.max() > 0 else np.ones(len(changes))
