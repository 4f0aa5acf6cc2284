"""The part of the input space that a few odd runs may stand for: runs that crashed, or that the others contradict."""

from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.spatial import KDTree
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import pairwise_distances_argmin_min

from ...core.codec import stored_as
from ...core.numeric import Array, spread

# A boundary may lie anywhere between an odd run and a sound one. Halfway would be 1, so this errs on the wide side.
_REACH = 1.2
_BY_CHANCE = 0.01  # the p-value under which odd runs are taken to lie together


@stored_as("region")
@dataclass(frozen=True)
class Region:
    """The points near an odd run, and those beyond every sound run in a direction where an odd run is too.

    With many inputs, neighbourhoods alone would miss most of a region such as "this input is too low".
    """

    centre: Array
    size: Array
    sound: Array  # standardised, as ``odd`` is
    odd: Array
    directions: Array  # shape (d, k)
    edges: Array  # how far the sound runs go in each direction

    @classmethod
    def around(cls, odd: Array, sound: Array, slopes: Array | None = None) -> "Region":
        """The directions tried are the axes, and the columns of ``slopes``, which are per unit of each input."""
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
        T = (X - self.centre) / self.size
        to_odd = pairwise_distances_argmin_min(T, self.odd)[1]
        to_sound = pairwise_distances_argmin_min(T, self.sound)[1]
        return (to_odd < _REACH * to_sound) | self.is_beyond(X)

    def is_beyond(self, X: Array) -> Array:
        """Whether each point lies beyond all the sound runs, in a direction where an odd run does."""
        return np.any((X - self.centre) / self.size @ self.directions > self.edges, axis=1)

    def nearest_odd(self, X: Array) -> Array:
        return KDTree(self.odd).query((X - self.centre) / self.size)[1]


@stored_as("unsettled")
@dataclass(frozen=True)
class Unsettled:
    """Suspect runs that may yet be true. ``departures`` are their outputs, less what the other runs predict."""

    rows: Array  # among the runs that were given to the fit
    points: Array
    departures: Array
    region: Region
    widens: bool = True  # the predictions' intervals, which it must not do for a surrogate that was saved without it

    @classmethod
    def beside(cls, rows: Array, points: Array, departures: Array, X: Array, y: Array) -> "Unsettled":
        """``X`` and ``y`` are the sound runs, with one number for each."""
        return cls(rows, points, departures, Region.around(points, X, _slopes(points, X, y)))

    def departures_at(self, X: Array) -> Array:
        """The nearest suspect's within the region, and 0 outside it."""
        inside = self.region.holds(X)
        departures = np.zeros((len(X), *self.departures.shape[1:]))
        departures[inside] = self.departures[self.region.nearest_odd(X[inside])]
        return departures

    def widened(self, X: Array, low: Array, high: Array) -> tuple[Array, Array]:
        """Intervals that also allow for those departures."""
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
    """``X`` and ``y`` are the sound runs, of which some may be ``censored``, as in ``Runs``. All points are encoded."""
    gaps = [_crash_gap(crashed, X, y)]
    if censored is not None:
        gaps += [_censoring_gap(censored == side, side, X, y) for side in (1, -1)]
    return [gap for gap in gaps if gap]


def _crash_gap(crashed: Array, X: Array, y: Array) -> Gap | None:
    """Where the points ``crashed`` leave the output unknown.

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
    """Where the output may lie beyond the values that the runs marked as ``censored`` were given."""
    if not censored.any():
        return None
    bound = float(side * np.min(side * y[censored]))
    if censored.all():
        return Gap(_everywhere(X), side, bound)
    slopes = _slopes(X[censored], X[~censored], y[~censored])
    return Gap(Region.around(X[censored], X[~censored], slopes), side, bound)


def crash_region(X: Array, crashed: Array) -> Region:
    """Around every run that is marked as ``crashed``, since even a lone crash may outweigh a rare event."""
    if crashed.all():
        return _everywhere(X)
    return Region.around(X[crashed], X[~crashed], _towards(X[crashed], X[~crashed])[:, None])


def _everywhere(X: Array) -> Region:
    d = X.shape[1]
    return Region(np.zeros(d), np.ones(d), X, X, np.zeros((d, 1)), np.array([-1.0]))


def _never_succeeded(crashed: Array, X: Array) -> Array:
    """The distinct points among ``crashed`` at which no replicate gave a value."""
    good = set(map(bytes, np.ascontiguousarray(X)))
    points = np.unique(crashed, axis=0)
    return points[[bytes(x) not in good for x in points]]


def _slopes(odd: Array, X: Array, y: Array) -> Array:
    """As columns: the way in which the output grows and, if the odd runs lie together, the way towards them."""
    size = spread(X)
    slopes = [np.linalg.lstsq((X - X.mean(axis=0)) / size, (y - y.mean()) / spread(y))[0] / size]
    if _lie_together(odd, X):
        slopes.append(_towards(odd, X))
    return np.transpose(slopes)


def _towards(odd: Array, sound: Array) -> Array:
    """The direction that best separates the odd runs from the others, by logistic regression."""
    every = np.vstack([odd, sound])
    size = spread(every)
    is_odd = np.arange(len(every)) < len(odd)
    separator = LogisticRegression(C=100, solver="newton-cholesky").fit((every - every.mean(axis=0)) / size, is_odd)
    return separator.coef_[0] / size


def _lie_together(odd: Array, sound: Array) -> bool:
    """Whether the odd runs' centroid is farther from that of all the runs than a random subset's would be.

    For a random subset, n times the R² of the labels on the inputs follows a χ² law.
    """
    if len(odd) < 2:
        return False
    every = np.vstack([odd, sound])
    T = (every - every.mean(axis=0)) / spread(every)
    labels = 1.0 * (np.arange(len(T)) < len(odd))
    labels -= labels.mean()
    coefficients, _, rank, _ = np.linalg.lstsq(T, labels)
    explained = np.sum((T @ coefficients) ** 2) / (labels @ labels)
    return bool(stats.chi2.sf(len(T) * explained, rank) < _BY_CHANCE)


def _are_at_the_edge(odd: Array, sound: Array, slopes: Array) -> Array:
    """Whether each odd run lies beyond the sound ones.

    Odd runs among the sound ones show a solver that fails at random. The edge must then have more than its share.
    """
    beyond = Region.around(odd, sound, slopes).is_beyond(odd)
    if beyond.all():
        return beyond
    every = np.vstack([odd, sound])
    heights = np.hstack([every, every @ slopes])
    edges = len({*heights.argmin(axis=0), *heights.argmax(axis=0)})
    if stats.hypergeom.sf(beyond.sum() - 1, len(every), edges, len(odd)) < _BY_CHANCE:
        return beyond
    return np.zeros(len(odd), bool)


def _are_neighbours(odd: Array, sound: Array) -> Array:
    """Whether each odd run's nearest neighbour is odd too, if more of them are than chance would give."""
    every = np.vstack([odd, sound])
    T = every / spread(every)
    paired = KDTree(T).query(T[: len(odd)], k=2)[1][:, 1] < len(odd)
    by_chance = (len(odd) - 1) / (len(every) - 1)
    if stats.binom.sf(paired.sum() - 1, len(odd), by_chance) < _BY_CHANCE:
        return paired
    return np.zeros(len(odd), bool)
