"""Finding wild runs: values that the other runs contradict, as when a solver diverges or writes −9999."""

from dataclasses import replace

import numpy as np

from ...core.no_data import looks_like_code
from ...core.numeric import Array, varies
from ..common.neighbours import is_flanked, neighbours
from ..common.runs import Runs
from .partition import partition
from .process import GaussianProcess
from .search import plain_process

_MOST_SHARE = 0.1  # more contradictions than this are the model's fault, not the runs'
_ODD = 3.2  # a leave-one-out score worth a second look; k equal wild runs among n hide each other at √(n / k)
_WILD = 8.0  # times both its own deviation and the other runs' large residuals
_REMOTE, _WILD_WHEN_REMOTE = 1.25, 24.0
_LEAST_ERROR = 0.2  # of the output's spread: a smaller slip does too little harm to risk hiding a true feature
_HARMLESS = 0.002  # 1 − Q² with every run left in
_TAIL = 0.1  # the share of the predictions, at each end, where a run that goes further may be a true extreme
_LEAST_PEERS = 3
_LEAST_RUNS = 15  # fewer cannot tell a wild run from the shape of the output
_MOST_ROWS = 400  # examined at once
_MOST_PARTITIONED = 2000  # runs, for the sake of time
_MOST_POSITIONS = 2000  # of a curve, likewise
_ALIKE = 3.0  # two departures are alike if they have one sign, and differ by less than this factor
_CODE = 1e30


def suspect_rows(runs: Runs) -> Array:
    """The rows to leave out of a fit: error codes, and values that the other runs contradict.

    A run that extends the trend of the others is kept, unless its near neighbours contradict it too.
    """
    out = error_codes(runs.y)
    rest = np.flatnonzero(~out)
    enough = len(rest) >= max(_LEAST_RUNS, 2 * runs.X.shape[1])
    if enough and len(np.unique(runs.y)) > 2 and varies(runs.X).any():
        for part in _parts(runs, rest):
            out[part[_contradicted(runs[part])]] = True
    if out[rest].any():
        out[rest] &= _has_peers(runs[rest], ~out[rest])
    if out[rest].any():
        out[rest] &= ~_is_shared(runs[rest], out[rest])
    if out[rest].any() and len(rest) <= _MOST_PARTITIONED:
        out[rest] &= ~_is_in_a_regime(runs[rest], out[rest])
    if runs.trusted is not None:
        out &= ~runs.trusted
    return np.flatnonzero(out)


def unsettled_rows(runs: Runs, suspects: Array) -> Array:
    """Those of the ``suspects`` that may yet be true: they are no error codes, and no near runs have shown them up.

    Neighbours cannot clear a stochastic simulator's run, which may be a rare draw of its noise.
    """
    sound = ~np.isin(np.arange(len(runs)), suspects)
    coded = error_codes(runs.y)
    rows = [row for row in suspects if not coded[row] and (runs.stochastic or not is_flanked(runs, row, sound))]
    return np.array(rows, int)


def failed_points(runs: Runs, suspects: Array) -> Array:
    """Where the runs gave no value, or an error code that is among the ``suspects``."""
    coded = runs.X[suspects[error_codes(runs.y)[suspects]]]
    return coded if runs.failed is None else np.vstack([coded, runs.failed.X])


def as_numbers(runs: Runs) -> Runs:
    """Runs with many outputs, reduced to their first principal mode, which a wild run takes for itself.

    A run that holds an error code gets one as its number.
    """
    Y = runs.y
    if Y.shape[1] == 1 or len(Y) < 2:
        return replace(runs, y=Y[:, 0], cheaper=(), gradients=None)
    coded = error_codes(Y.min(axis=1)) | error_codes(Y.max(axis=1))
    thinned = Y[~coded, :: Y.shape[1] // _MOST_POSITIONS + 1]
    centred = thinned - thinned.mean(axis=0)
    scores = np.full(len(Y), _CODE)
    scores[~coded] = np.linalg.svd(centred / (np.abs(centred).max() or 1), full_matrices=False)[0][:, 0]
    return replace(runs, y=scores, cheaper=(), gradients=None)


def _parts(runs: Runs, rows: Array) -> list[Array]:
    """The rows, in sets that are small enough to be examined one at a time."""
    count = -(-len(rows) // _MOST_ROWS)
    if count < 3:
        return [rows[k::count] for k in range(count)]
    return _with_odd_runs(runs, rows)


def _has_peers(runs: Runs, sound: Array) -> Array:
    """Whether enough sound runs share each run's levels. No other run can contradict the few that have a level."""
    enough = np.ones(len(runs), bool)
    for column in runs.X.T:
        levels, places = np.unique(column, return_inverse=True)
        if len(levels) == 2:
            enough &= np.bincount(places[sound], minlength=2)[places] >= _LEAST_PEERS
    return enough


def _is_shared(runs: Runs, odd: Array) -> Array:
    """Marks the ``odd`` runs that a near neighbour bears out, by leaving the others' trend in the same way."""
    near = {row: neighbours(runs, runs.X[row], runs.X) for row in np.flatnonzero(odd)}
    shared = np.zeros(len(runs), bool)
    if not any(map(len, near.values())):
        return shared
    departures = runs.y - plain_process(runs[~odd][:_MOST_ROWS]).mean(runs.X)
    for row, others in near.items():
        ratios = departures[others] / departures[row]
        shared[row] = np.any((ratios > 1 / _ALIKE) & (ratios < _ALIKE))
    return shared


def _is_in_a_regime(runs: Runs, odd: Array) -> Array:
    """Marks the ``odd`` runs that one of two regimes predicts, as it does a run just across a jump."""
    sound = runs[~odd]
    explained = np.zeros(len(runs), bool)
    found = partition(sound)
    if found is None:
        return explained
    for side in (sound[found[0]], sound[~found[0]]):
        predicted = side.y[0]
        if varies(side.y):
            predicted = plain_process(side[:_MOST_ROWS]).mean(runs.X[odd])
        explained[odd] |= np.abs(runs.y[odd] - predicted) <= _LEAST_ERROR * _spread(sound.y)
    return explained


def _with_odd_runs(runs: Runs, rows: Array) -> list[Array]:
    """Among many runs, a fit to some of them picks out the few that are worth a closer look."""
    some, others = rows[: _MOST_ROWS // 2], rows[_MOST_ROWS // 2 :]
    process = _peeled(runs[some], np.zeros(len(some), bool), False)[0]
    errors = np.abs(runs.y[others] - process.mean(runs.X[others]))
    odd = others[errors > max(_WILD * np.quantile(errors, 0.9), _LEAST_ERROR * _spread(runs.y))][:120]
    return [np.concatenate([some, odd[k : k + 10]]) for k in range(0, len(odd) or 1, 10)]


def error_codes(y: Array) -> Array:
    """Values such as −9999 or 1e30 that lie far from all the others."""
    odd = [value for value in {y.min(), y.max()} if looks_like_code(value)]
    rest = y[~np.isin(y, odd)]
    if len(np.unique(rest)) < 3 or len(rest) < len(y) / 2:
        return np.zeros(len(y), bool)
    return np.isin(y, [v for v in odd if np.abs(v - rest).min() > 5 * np.ptp(rest)])


def _contradicted(runs: Runs) -> Array:
    """On the output's own scale or its logarithm, whichever suits the bulk of the runs."""
    if plain_process(runs).leave_one_out_error() < _HARMLESS:
        return np.zeros(len(runs), bool)
    process, out = _peeled(runs, np.zeros(len(runs), bool), False)
    if not out.any():
        return out
    other_sign = runs.y * np.median(runs.y) <= 0
    if not other_sign[~out].any():
        logged = _peeled(runs, other_sign, True)
        process, out = min(
            (process, out), logged, key=lambda pair: np.median(np.abs(pair[0].leave_one_out_residuals()))
        )
    while out.any():
        flanked = np.array([is_flanked(runs, row, ~out) for row in np.flatnonzero(out).tolist()])
        wild = _are_wild(process, runs[out], flanked)
        if wild.all():
            break
        out[out] = wild
        process = plain_process(runs[~out], bool(process.output.log_sign) and not other_sign[~out].any())
    return out


def _peeled(runs: Runs, out: Array, log: bool) -> tuple[GaussianProcess, Array]:
    """Set the oddest run aside and fit again, until none is odd."""
    out = out.copy()
    while True:
        kept = np.flatnonzero(~out)
        process = plain_process(runs[kept], log)
        residuals, stds = process.solution.leave_one_out()
        # A process can also explain a wild run as a narrow spike, which leaves a large residual and a small score.
        scores = np.abs(residuals) * np.maximum(1 / stds, 0.3 / (np.quantile(np.abs(residuals), 0.8) + 1e-9))
        worst = kept[scores.argmax()]
        large = np.abs(residuals[scores.argmax()]) > _LEAST_ERROR / 2 * _spread(process.t)
        if (
            scores.max() < _ODD
            or not large
            or out.sum() >= min(max(_MOST_SHARE * len(runs), 3), 12)
            or not varies(runs.y[kept[kept != worst]])
        ):
            return process, out
        out[worst] = True


def _spread(values: Array) -> float:
    return float(np.subtract(*np.quantile(values, [0.84, 0.16])) / 2)


def _are_wild(process: GaussianProcess, runs: Runs, flanked: Array) -> Array:
    """``process`` has not seen these runs. One that is ``flanked`` by sound runs gets no benefit of the doubt."""
    mean, std = process.latent_mean_std(runs.X)
    with np.errstate(all="ignore"):
        errors = np.nan_to_num(process.output(runs.y), nan=-np.inf) - mean
        std = std if runs.noise is None else np.hypot(std, np.nan_to_num(runs.noise * process.output.slope(runs.y)))
    usual = np.quantile(np.abs(process.solution.leave_one_out()[0]), 0.9)
    wild = np.abs(errors) > np.maximum(_WILD * np.maximum(std, usual), _LEAST_ERROR * _spread(process.t))
    remote = std > _REMOTE * usual  # in a corner of the design, where the output may rise steeply unseen
    wild &= ~remote | (np.abs(errors) > np.minimum(_WILD_WHEN_REMOTE * std, _spread(process.t)))
    low, high = np.quantile(process.t, [_TAIL, 1 - _TAIL])
    outward = np.where(errors > 0, mean > high, mean < low) & (np.abs(errors) < _WILD**2 * np.ptp(process.t))
    if np.any(wild & ~outward):  # a solver that gave one wild value gets less benefit of the doubt
        outward &= np.abs(errors) < _WILD**2 * np.maximum(std, usual)
    outward |= np.where(errors > 0, mean + errors < low, mean + errors > high)  # held back by a floor or a cap
    wild &= ~outward & ~_form_a_region(process, runs, np.where(wild, np.sign(errors), 0))
    wild |= flanked & (np.abs(errors) > np.maximum(_WILD * std, _LEAST_ERROR * _spread(process.t)))
    return wild & (_spread(process.t) > 0)


def _form_a_region(process: GaussianProcess, runs: Runs, sides: Array) -> Array:
    """Runs that err alike, and that a plane parts from the rest, are another regime."""
    region = np.zeros(len(runs), bool)
    others, T = process.scale(process.X), process.scale(runs.X)
    for side in (-1, 1):
        if np.sum(sides == side) >= 3:
            direction = T[sides == side].mean(axis=0) - others.mean(axis=0)
            region[sides == side] = np.mean(others @ direction > np.min(T[sides == side] @ direction)) < 0.02
    return region
