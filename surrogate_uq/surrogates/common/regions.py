"""The part of the input space that a few odd runs may stand for.

An *odd* run is one that crashed, that gave only a bound on its output (it is *censored*), or that the others contradict
(it is a *suspect*). The other runs are *sound*. Sets of points have shape (n, d), encoded as the fits take them.
"""

from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.spatial import KDTree
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import pairwise_distances_argmin_min

from ...core.codec import stored_as
from ...core.numeric import Array, spread

# A point is near an odd run if its distance from it is under this many times its distance from the nearest sound one.
# The true boundary may lie anywhere between them. Halfway would be 1, so this errs on the wide side.
_REACH = 1.2
_SIGNIFICANCE = 0.01  # the p-value under which a pattern in the odd runs is not put down to chance
_WEAK_PENALTY = 100  # scikit-learn's C: the penalty only keeps the slopes finite when the runs can be separated


@stored_as("region")
@dataclass(frozen=True)
class Region:
    """The points near an odd run, and those beyond every sound run in a direction where an odd run is too.

    With many inputs, neighbourhoods alone would miss most of a region such as "this input is too low".
    """

    centre: Array  # (d,): a point x is standardised as (x − centre) / size
    size: Array  # (d,)
    sound: Array  # the sound runs, standardised
    odd: Array  # the odd runs, standardised
    directions: Array  # (d, k): those in which an odd run lies beyond all the sound ones
    edges: Array  # (k,): how far the sound runs go in each direction

    @classmethod
    def around(cls, odd: Array, sound: Array, slopes: Array | None = None) -> "Region":
        """Return the region of the points ``odd``.

        The directions tried are the axes and the columns of ``slopes``, shape (d, k), which are per unit of each input.
        """
        every = np.vstack([odd, sound])
        centre = every.mean(axis=0)
        size = spread(every)
        odd = (odd - centre) / size
        sound = (sound - centre) / size
        lines = np.eye(len(size))
        if slopes is not None:
            lines = np.column_stack([lines, slopes * size[:, None]])
        directions = np.hstack([lines, -lines])
        edges = (sound @ directions).max(axis=0)
        passed = (odd @ directions).max(axis=0) > edges
        return cls(centre, size, sound, odd, directions[:, passed], edges[passed])

    def holds(self, X: Array) -> Array:
        """Return whether each point lies in the region."""
        T = self._standardised(X)
        to_odd = pairwise_distances_argmin_min(T, self.odd)[1]
        to_sound = pairwise_distances_argmin_min(T, self.sound)[1]
        return (to_odd < _REACH * to_sound) | self.is_beyond(X)

    def is_beyond(self, X: Array) -> Array:
        """Return whether each point lies beyond all the sound runs, in a direction where an odd run does."""
        return np.any(self._standardised(X) @ self.directions > self.edges, axis=1)

    def nearest_odd(self, X: Array) -> Array:
        """Return the index of the odd run that is nearest to each point."""
        return KDTree(self.odd).query(self._standardised(X))[1]

    def _standardised(self, X: Array) -> Array:
        return (X - self.centre) / self.size


@stored_as("unsettled")
@dataclass(frozen=True)
class Unsettled:
    """The suspect runs that may yet be true, and the region in which the output may then be like theirs."""

    rows: Array  # among the runs that were given to the fit
    points: Array
    departures: Array  # their outputs, less what the sound runs predict; shape (n,), or (n, m) for curves
    region: Region
    widens: bool = True  # whether prediction intervals allow for them, as they did not before saved format 4

    @classmethod
    def beside(cls, rows: Array, points: Array, departures: Array, X: Array, y: Array) -> "Unsettled":
        """Find the suspects' region among the sound runs ``X``, whose outputs ``y`` have shape (n,)."""
        region = Region.around(points, X, _slopes(points, X, y))
        return cls(rows, points, departures, region)

    def departures_at(self, X: Array) -> Array:
        """Return the nearest suspect's departure at each point within the region, and 0 outside it."""
        inside = self.region.holds(X)
        departures = np.zeros((len(X), *self.departures.shape[1:]))
        departures[inside] = self.departures[self.region.nearest_odd(X[inside])]
        return departures

    def widened(self, X: Array, low: Array, high: Array) -> tuple[Array, Array]:
        """Return the prediction intervals at ``X``, each stretched to the side where the nearest suspect departs."""
        if not self.widens:
            return low, high
        departures = self.departures_at(X)
        return low + np.minimum(departures, 0), high + np.maximum(departures, 0)


@stored_as("gap")
@dataclass(frozen=True)
class Gap:
    """A region in which the runs gave no value or, if they were censored, only a bound on it."""

    region: Region
    side: int = 0  # 1 if the censored values are higher than their bounds, −1 if lower; 0 for crashes
    bound: float = 0.0  # the least extreme of those bounds


def gaps_left(crashed: Array, X: Array, y: Array, censored: Array | None) -> list[Gap]:
    """Return the gaps that the points ``crashed``, and any censored runs, leave in what is known of the output.

    ``X`` and ``y`` are the runs that gave a value. ``censored`` is 1 where the true value is higher than that, −1
    where it is lower, and 0 elsewhere.
    """
    gaps = [_crash_gap(crashed, X, y)]
    if censored is not None:
        gaps += [_censoring_gap(censored == side, side, X, y) for side in (1, -1)]
    return [gap for gap in gaps if gap is not None]


def _crash_gap(crashed: Array, X: Array, y: Array) -> Gap | None:
    """Return the region where the points ``crashed`` leave the output unknown, or None if there is none.

    A lone crash among good runs leaves no gap, since the surrogate interpolates there as it does between any runs.
    Crashes that lie together, or beyond the good runs, may be where the output does something else.
    """
    crashed = _never_succeeded(crashed, X)
    if not len(crashed):
        return None
    slopes = _slopes(crashed, X, y)
    if not _lie_together(crashed, X):
        crashed = crashed[_are_at_the_edge(crashed, X, slopes) | _are_neighbours(crashed, X)]
    if not len(crashed):
        return None
    return Gap(Region.around(crashed, X, slopes))


def _censoring_gap(censored: Array, side: int, X: Array, y: Array) -> Gap | None:
    """Return the region of the runs that ``censored`` marks, whose true values lie on ``side`` of their ``y``."""
    if not censored.any():
        return None
    bound = float(side * np.min(side * y[censored]))
    if censored.all():
        return Gap(_everywhere(X), side, bound)
    slopes = _slopes(X[censored], X[~censored], y[~censored])
    return Gap(Region.around(X[censored], X[~censored], slopes), side, bound)


def crash_region(X: Array, crashed: Array) -> Region:
    """Return the region around every run that ``crashed`` marks, since even a lone crash may outweigh a rare event."""
    if crashed.all():
        return _everywhere(X)
    direction = _towards(X[crashed], X[~crashed])
    return Region.around(X[crashed], X[~crashed], direction[:, None])


def _everywhere(X: Array) -> Region:
    """Return a region that holds every point: its one direction is 0, along which all lie beyond an edge of −1."""
    d = X.shape[1]
    return Region(np.zeros(d), np.ones(d), sound=X, odd=X, directions=np.zeros((d, 1)), edges=np.array([-1.0]))


def _never_succeeded(crashed: Array, X: Array) -> Array:
    """Return the distinct points among ``crashed`` that are not also among the good runs ``X``."""
    good = set(map(bytes, np.ascontiguousarray(X)))
    points = np.unique(crashed, axis=0)
    return points[[bytes(x) not in good for x in points]]


def _slopes(odd: Array, X: Array, y: Array) -> Array:
    """Return the directions, other than the axes, along which a region may extend; shape (d, 1) or (d, 2).

    The first is that in which the output ``y`` of the sound runs ``X`` grows, by least squares. If the odd runs lie
    together, the second points towards them.
    """
    size = spread(X)
    T = (X - X.mean(axis=0)) / size
    t = (y - y.mean()) / spread(y)
    slopes = [np.linalg.lstsq(T, t)[0] / size]
    if _lie_together(odd, X):
        slopes.append(_towards(odd, X))
    return np.transpose(slopes)


def _towards(odd: Array, sound: Array) -> Array:
    """Return the direction, shape (d,), that best separates the odd runs from the others, by logistic regression."""
    every = np.vstack([odd, sound])
    size = spread(every)
    T = (every - every.mean(axis=0)) / size
    is_odd = np.arange(len(every)) < len(odd)
    separator = LogisticRegression(C=_WEAK_PENALTY, solver="newton-cholesky").fit(T, is_odd)
    return separator.coef_[0] / size


def _lie_together(odd: Array, sound: Array) -> bool:
    """Return whether the odd runs' centroid is farther from that of all the runs than a random subset's would be.

    This is a score test: for a random subset, n times the R² of the labels on the inputs follows a χ² law.
    """
    if len(odd) < 2:
        return False
    every = np.vstack([odd, sound])
    T = (every - every.mean(axis=0)) / spread(every)
    labels = (np.arange(len(T)) < len(odd)).astype(float)
    labels -= labels.mean()
    coefficients, _, rank, _ = np.linalg.lstsq(T, labels)
    r_squared = np.sum((T @ coefficients) ** 2) / (labels @ labels)
    return bool(stats.chi2.sf(len(T) * r_squared, rank) < _SIGNIFICANCE)


def _are_at_the_edge(odd: Array, sound: Array, slopes: Array) -> Array:
    """Return whether each odd run lies beyond the sound ones, or False for all if that may be chance.

    Odd runs among the sound ones show a solver that fails at random. The runs that are outermost in some direction must
    then hold more than their share of the odd ones, by a hypergeometric test.
    """
    beyond = Region.around(odd, sound, slopes).is_beyond(odd)
    if beyond.all():
        return beyond
    every = np.vstack([odd, sound])
    projections = np.hstack([every, every @ slopes])
    outermost = {*projections.argmin(axis=0), *projections.argmax(axis=0)}
    p_value = stats.hypergeom.sf(beyond.sum() - 1, len(every), len(outermost), len(odd))
    if p_value < _SIGNIFICANCE:
        return beyond
    return np.zeros(len(odd), bool)


def _are_neighbours(odd: Array, sound: Array) -> Array:
    """Return whether each odd run's nearest neighbour is odd too, or False for all if a binomial test allows chance."""
    every = np.vstack([odd, sound])
    T = every / spread(every)
    _, nearest_two = KDTree(T).query(T[: len(odd)], k=2)  # the first is the run itself
    paired = nearest_two[:, 1] < len(odd)
    by_chance = (len(odd) - 1) / (len(every) - 1)
    p_value = stats.binom.sf(paired.sum() - 1, len(odd), by_chance)
    if p_value < _SIGNIFICANCE:
        return paired
    return np.zeros(len(odd), bool)
