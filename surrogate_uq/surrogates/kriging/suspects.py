"""Finding *suspects*: runs whose values the other runs contradict, as when a solver diverges or writes −9999.

``outliers.py`` finds the candidates. Here they are cleared if there is another explanation for them. A *sound* run is
one that is not suspected.
"""

from dataclasses import replace

import numpy as np

from ...core.no_data import looks_like_code
from ...core.numeric import Array, varies
from ..common.neighbours import is_flanked, neighbours
from ..common.runs import Runs
from .outliers import LEAST_ERROR, MOST_EXAMINED, find_outliers, robust_spread
from .partition import partition
from .search import plain_process

# These were chosen by trial. The solver with diverging runs in benchmarks/accuracy.py would show a change.
_LEAST_RUNS = 15  # fewer cannot tell an outlier from the shape of the output
_LEAST_PEERS = 3  # sound runs with the same level of a two-valued input
_ALIKE = 3.0  # two departures are alike if they have one sign, and differ by less than this factor
_CODE_DISTANCE = 5  # an error code is further from the other values than this many times their range

# Limits for the sake of time.
_MOST_PARTITIONED = 2000  # runs in which two regimes are sought
_MOST_POSITIONS = 2000  # of a curve

_ERROR_CODE = 1e30  # one that ``error_codes`` recognises


def suspect_rows(runs: Runs) -> Array:
    """Return the rows to leave out of a fit: error codes, and values that the other runs contradict.

    A run that extends the trend of the others is kept, unless its near neighbours contradict it too.
    ``find_outliers`` names the suspects. Each later step may clear some, and the last clears any run that the user has
    declared true.
    """
    suspect = error_codes(runs.y)
    rest = np.flatnonzero(~suspect)
    enough = len(rest) >= max(_LEAST_RUNS, 2 * runs.X.shape[1])
    if enough and len(np.unique(runs.y)) > 2 and varies(runs.X).any():
        suspect[find_outliers(runs, rest)] = True

    if suspect[rest].any():
        suspect[rest] &= _has_peers(runs[rest], sound=~suspect[rest])
    if suspect[rest].any():
        suspect[rest] &= ~_is_borne_out(runs[rest], suspect[rest])
    if suspect[rest].any() and len(rest) <= _MOST_PARTITIONED:
        suspect[rest] &= ~_is_in_a_regime(runs[rest], suspect[rest])
    if runs.trusted is not None:
        suspect &= ~runs.trusted
    return np.flatnonzero(suspect)


def unsettled_rows(runs: Runs, suspects: Array) -> Array:
    """Return the rows among ``suspects`` that may yet be true.

    These are no error codes, and no sound runs close by on either side show them to be glitches. Such neighbours prove
    nothing of a stochastic simulator's run, which may be a rare draw of its noise.
    """
    sound = ~np.isin(np.arange(len(runs)), suspects)
    coded = error_codes(runs.y)
    rows = []
    for row in suspects:
        if coded[row]:
            continue
        if runs.stochastic or not is_flanked(runs, row, sound):
            rows.append(row)
    return np.array(rows, int)


def failed_points(runs: Runs, suspects: Array) -> Array:
    """Return the points, shape (m, d), of the error codes among the rows ``suspects`` and of the runs with no value."""
    coded = error_codes(runs.y)
    points = runs.X[suspects[coded[suspects]]]
    if runs.failed is None:
        return points
    return np.vstack([points, runs.failed.X])


def error_codes(y: Array) -> Array:
    """Mark the values such as −9999 or 1e30 that look like error codes, and lie far from all the others."""
    candidates = [value for value in {y.min(), y.max()} if looks_like_code(value)]
    others = y[~np.isin(y, candidates)]
    if len(np.unique(others)) < 3 or len(others) < len(y) / 2:
        return np.zeros(len(y), bool)
    codes = [value for value in candidates if np.abs(value - others).min() > _CODE_DISTANCE * np.ptp(others)]
    return np.isin(y, codes)


def as_numbers(runs: Runs) -> Runs:
    """Return runs whose outputs, shape (n, outputs), are reduced to one number each, in which to look for suspects.

    The number is the score on the first principal component, which an outlier takes for itself. A run that holds an
    error code gets one as its number.
    """
    Y = runs.y
    if Y.shape[1] == 1 or len(Y) < 2:
        return replace(runs, y=Y[:, 0], cheaper=(), gradients=None)
    coded = error_codes(Y.min(axis=1)) | error_codes(Y.max(axis=1))
    stride = Y.shape[1] // _MOST_POSITIONS + 1
    thinned = Y[~coded, ::stride]
    centred = thinned - thinned.mean(axis=0)
    components, _, _ = np.linalg.svd(centred / (np.abs(centred).max() or 1), full_matrices=False)
    scores = np.full(len(Y), _ERROR_CODE)
    scores[~coded] = components[:, 0]
    return replace(runs, y=scores, cheaper=(), gradients=None)


def _has_peers(runs: Runs, sound: Array) -> Array:
    """Mark the runs that share their level of every two-valued input with enough ``sound`` runs.

    No other run can contradict the few that have a rare level.
    """
    has_peers = np.ones(len(runs), bool)
    for column in runs.X.T:
        levels, level_of_run = np.unique(column, return_inverse=True)
        if len(levels) == 2:
            sound_counts = np.bincount(level_of_run[sound], minlength=2)
            has_peers &= sound_counts[level_of_run] >= _LEAST_PEERS
    return has_peers


def _is_borne_out(runs: Runs, suspect: Array) -> Array:
    """Mark the ``suspect`` runs that have a near neighbour which departs from the sound runs in the same way."""
    neighbours_of = {row: neighbours(runs, runs.X[row], runs.X) for row in np.flatnonzero(suspect)}
    borne_out = np.zeros(len(runs), bool)
    if all(len(near) == 0 for near in neighbours_of.values()):
        return borne_out
    process = plain_process(runs[~suspect][:MOST_EXAMINED])
    departures = runs.y - process.mean(runs.X)
    for row, near in neighbours_of.items():
        ratios = departures[near] / departures[row]
        borne_out[row] = np.any((ratios > 1 / _ALIKE) & (ratios < _ALIKE))
    return borne_out


def _is_in_a_regime(runs: Runs, suspect: Array) -> Array:
    """Mark the ``suspect`` runs that one of the output's two regimes predicts, as it does a run just across a jump."""
    sound = runs[~suspect]
    explained = np.zeros(len(runs), bool)
    regimes = partition(sound)
    if regimes is None:
        return explained
    for side in (sound[regimes.second], sound[~regimes.second]):
        predicted = side.y[0]
        if varies(side.y):
            predicted = plain_process(side[:MOST_EXAMINED]).mean(runs.X[suspect])
        # LEAST_ERROR is the smallest error that makes an outlier, so a run within it is explained.
        explained[suspect] |= np.abs(runs.y[suspect] - predicted) <= LEAST_ERROR * robust_spread(sound.y)
    return explained
