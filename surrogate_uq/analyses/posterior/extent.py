"""How the input laws of an analysis compare with a surrogate's runs: how far beyond them, and how much narrower.

A ``sample`` holds points drawn from those laws, as the fit takes them, shape (n, p).
"""

import numpy as np
from scipy.spatial import KDTree

from ...core.numeric import Array, spread
from ...surrogates.common.trained import Trained

_SHUFFLED_POINTS = 128
_MOST_RUNS = 1000  # whose spacing is measured
_PLATEAU_SLACK = 1e-3  # of the predictions' range, so that a plateau is not beyond the runs that lie on it


def share_beyond(trained: Trained, sample: Array) -> float:
    """Return the share of the ``sample`` in which an input, or the prediction, is outside the range of the runs."""
    X = trained.runs.X
    input_is_outside = (sample < X.min(axis=0)) | (sample > X.max(axis=0))
    outside = np.any(input_is_outside, axis=1, where=np.ptp(sample, axis=0) > 0)
    at_runs = trained.mean(X)
    predicted = trained.mean(sample)
    slack = _PLATEAU_SLACK * np.ptp(at_runs)
    outside |= (predicted < at_runs.min() - slack) | (predicted > at_runs.max() + slack)
    return float(outside.mean())


def beyond_words(share: float | None) -> str:
    """Return a sentence, with a space before it, on the share of the distribution that lies beyond the runs."""
    if share is None:
        return ""
    if share < 0.001:
        return " Under 0.1 % of the distribution lies beyond the runs."
    rounded = float(f"{100 * share:.2g}")
    return f" About {rounded:g} % of the distribution lies beyond the runs, where their trend is taken to go on."


def scatter_share(trained: Trained, sample: Array) -> float:
    """Return the share of the error's variance that varies over the ``sample``. The rest is a bias.

    It goes from 0 for a single point to 1 for the design's own laws. The error is taken as a process whose length scale
    ℓ is the runs' spacing, since what is smoother has been learnt. Between points a mean squared distance D apart, its
    variogram is 1 − exp(−D / 2ℓ²). The share is the sample's variogram over the design's.
    """
    design = np.unique(trained.runs.X[trained.runs.scored], axis=0)
    if len(design) < 3:
        return 1.0
    scale = _relevance(trained, design) / spread(design)
    points = design * scale
    length = _median_spacing(points)
    if not length > 0:
        return 1.0

    def variogram(scaled: Array) -> float:
        total_variance = scaled.var(axis=0).sum()  # which is D / 2
        return float(-np.expm1(-total_variance / length**2))

    return min(variogram(sample * scale) / variogram(points), 1.0)


def _median_spacing(points: Array) -> float:
    """Return the median distance from a point to its nearest neighbour."""
    stride = len(points) // _MOST_RUNS + 1
    distances, _ = KDTree(points).query(points[::stride], k=2)
    return np.median(distances[:, 1])  # the nearest of all is the point itself


def _relevance(trained: Trained, design: Array) -> Array:
    """Return each column's weight in a distance, shape (p,). The largest is 1.

    The error depends on the inputs that matter, but more evenly than the output does. So the weight is the square root
    of the permutation importance, which is how much the prediction moves when that column is shuffled.
    """
    rng = np.random.default_rng(0)
    points = design[rng.integers(len(design), size=_SHUFFLED_POINTS)]
    columns = points.shape[1]
    shuffled = np.repeat(points[None], columns, axis=0)
    for column, block in enumerate(shuffled):
        block[:, column] = rng.permutation(points[:, column])
    moved = trained.mean(np.vstack(list(shuffled))).reshape(columns, -1)
    changes = np.abs(moved - trained.mean(points)).mean(axis=1)
    if changes.max() > 0:
        return np.sqrt(changes / changes.max())
    return np.ones(columns)
