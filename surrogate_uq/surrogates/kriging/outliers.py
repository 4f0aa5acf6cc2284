"""Finding outliers by kriging: runs that lie far from what all the others predict.

Several outliers can mask each other. So the runs that look *odd* are first peeled off one at a time, and each is then
tested against a process that has seen none of them. The test is lenient wherever a true feature of the output, such as
a steep tail or a second regime, could look the same.
"""

from math import ceil

import numpy as np

from ...core.numeric import Array, varies
from ..common.neighbours import is_flanked
from ..common.runs import Runs
from .process import GaussianProcess
from .search import plain_process

# The thresholds were chosen by trial. The solver with diverging runs in benchmarks/accuracy.py would show a change.
LEAST_ERROR = 0.2  # of the output's spread: a smaller one does too little harm to risk hiding a true feature
_HARMLESS = 0.002  # a 1 − Q², with every run left in, below which nothing is sought

# Peeling.
_ODD_SCORE = 3.2  # a standardised residual worth a second look. k equal outliers among n mask each other at √(n / k)
_SPIKE_WEIGHT = 0.3  # a residual's score is at least this times its ratio to a large one
_SPIKE_QUANTILE = 0.8  # of the residuals' sizes, which is that large one
_MOST_PEELED_SHARE = 0.1  # more contradictions than this are the model's fault, not the runs'
_PEELED_RANGE = (3, 12)  # whatever that share comes to, the limit is within this range

# The test.
_OUTLYING = 8.0  # an outlier's error is this many times both its own standard deviation and a usual error
_GROSSLY_OUTLYING = _OUTLYING**2
_USUAL_QUANTILE = 0.9  # of the sizes of the sound runs' errors, which is that usual error
_REMOTE = 1.25  # a run is remote from the others if its standard deviation is this many usual errors
_OUTLYING_WHEN_REMOTE = 24.0
_TAIL = 0.1  # the share of the outputs, at each end, where a run that goes further may be a true extreme
_LEAST_REGION = 3  # outliers on one side that may form a regime
_MOST_INTRUDERS = 0.02  # the share of the sound runs that may lie among them

# Limits for the sake of time.
MOST_EXAMINED = 400  # runs at once
_MOST_SHORTLISTED = 120
_SHORTLISTED_AT_ONCE = 10


def find_outliers(runs: Runs, rows: Array) -> Array:
    """Return those of the ``rows`` whose runs the others among them contradict. A row may be listed twice."""
    found = [batch[_outliers_among(runs[batch])] for batch in _batches(runs, rows)]
    return np.concatenate(found)


def robust_spread(values: Array) -> float:
    """Return half the width of the central 68 % of the values: a standard deviation that ignores outliers."""
    high, low = np.quantile(values, [0.84, 0.16])
    return float((high - low) / 2)


def _batches(runs: Runs, rows: Array) -> list[Array]:
    """Return sets of the ``rows`` that are small enough to be examined one at a time.

    Among very many runs, a fit to some of them shortlists those of the others that are worth a closer look. Each batch
    then holds the fitted runs and a few from the shortlist.
    """
    count = ceil(len(rows) / MOST_EXAMINED)
    if count <= 2:
        return [rows[k::count] for k in range(count)]

    fitted = rows[: MOST_EXAMINED // 2]
    others = rows[MOST_EXAMINED // 2 :]
    process, _ = _peel(runs[fitted], np.zeros(len(fitted), bool), log=False)
    errors = np.abs(runs.y[others] - process.mean(runs.X[others]))
    threshold = max(_OUTLYING * np.quantile(errors, _USUAL_QUANTILE), LEAST_ERROR * robust_spread(runs.y))
    shortlist = others[errors > threshold][:_MOST_SHORTLISTED]
    starts = range(0, max(len(shortlist), 1), _SHORTLISTED_AT_ONCE)
    return [np.concatenate([fitted, shortlist[start : start + _SHORTLISTED_AT_ONCE]]) for start in starts]


def _outliers_among(runs: Runs) -> Array:
    """Mark the outliers, on the output's own scale or its logarithm, whichever suits the bulk of the runs."""
    none = np.zeros(len(runs), bool)
    if plain_process(runs).leave_one_out_error() < _HARMLESS:
        return none
    process, odd = _peel(runs, none, log=False)
    if not odd.any():
        return odd

    other_sign = runs.y * np.median(runs.y) <= 0  # these runs have no logarithm
    if not other_sign[~odd].any():
        log_process, log_odd = _peel(runs, other_sign, log=True)
        if _median_error(log_process) < _median_error(process):
            process = log_process
            odd = log_odd

    # The runs that pass the test rejoin the others, and the rest are tested again.
    while odd.any():
        flanked = np.array([is_flanked(runs, row, ~odd) for row in np.flatnonzero(odd).tolist()])
        confirmed = _are_outliers(process, runs[odd], flanked)
        if confirmed.all():
            break
        odd[odd] = confirmed
        log = bool(process.output.log_sign) and not other_sign[~odd].any()
        process = plain_process(runs[~odd], log)
    return odd


def _median_error(process: GaussianProcess) -> float:
    return float(np.median(np.abs(process.leave_one_out_residuals())))


def _peel(runs: Runs, odd: Array, log: bool) -> tuple[GaussianProcess, Array]:
    """Set the oddest run aside and fit again, until none is odd. Return the last process and the odd runs' marks.

    ``odd`` marks those that are set aside from the start. With ``log``, the output's logarithm is fitted.
    """
    odd = odd.copy()
    most_peeled = np.clip(_MOST_PEELED_SHARE * len(runs), *_PEELED_RANGE)
    while True:
        kept = np.flatnonzero(~odd)
        process = plain_process(runs[kept], log)
        residuals, stds = process.solution.leave_one_out()
        sizes = np.abs(residuals)
        # A process can also explain an outlier as a narrow spike, with a large residual and a large deviation to match.
        spike_weight = _SPIKE_WEIGHT / (np.quantile(sizes, _SPIKE_QUANTILE) + 1e-9)
        scores = sizes * np.maximum(1 / stds, spike_weight)
        worst = scores.argmax()

        harmful = sizes[worst] > LEAST_ERROR / 2 * robust_spread(process.t)
        if scores[worst] < _ODD_SCORE or not harmful:
            return process, odd
        if odd.sum() >= most_peeled or not varies(runs.y[np.delete(kept, worst)]):
            return process, odd
        odd[kept[worst]] = True


def _are_outliers(process: GaussianProcess, runs: Runs, flanked: Array) -> Array:
    """Mark the outliers among ``runs``, which ``process`` has not seen. Errors are taken on the process's own scale.

    A run that is ``flanked``, with sound runs close by on either side, is allowed no excuse for a large error.
    """
    mean, std = process.latent_mean_std(runs.X)
    with np.errstate(all="ignore"):  # a value of the wrong sign has no logarithm
        errors = np.nan_to_num(process.output(runs.y), nan=-np.inf) - mean
        if runs.noise is not None:
            std = np.hypot(std, np.nan_to_num(runs.noise * process.output.slope(runs.y)))
    sizes = np.abs(errors)
    spread = robust_spread(process.t)
    usual_error = np.quantile(np.abs(process.solution.leave_one_out().residuals), _USUAL_QUANTILE)
    expected_error = np.maximum(std, usual_error)
    outlying = sizes > np.maximum(_OUTLYING * expected_error, LEAST_ERROR * spread)

    # First excuse: the run is in a corner of the design, where the output may rise steeply unseen.
    remote = std > _REMOTE * usual_error
    outlying &= ~remote | (sizes > np.minimum(_OUTLYING_WHEN_REMOTE * std, spread))

    # Second: it is predicted to be extreme, and goes further the same way.
    low, high = np.quantile(process.t, [_TAIL, 1 - _TAIL])
    extreme = np.where(errors > 0, mean > high, mean < low) & (sizes < _GROSSLY_OUTLYING * np.ptp(process.t))
    if np.any(outlying & ~extreme):  # a solver that gave one outlier is trusted less
        extreme &= sizes < _GROSSLY_OUTLYING * expected_error

    # Third: it is extreme, but less so than predicted, as if held back by a floor or a cap.
    held_back = np.where(errors > 0, mean + errors < low, mean + errors > high)

    # Fourth: it lies in a region of runs that all err the same way.
    in_region = _form_a_region(process, runs, np.where(outlying, np.sign(errors), 0))

    outlying &= ~(extreme | held_back | in_region)
    outlying |= flanked & (sizes > np.maximum(_OUTLYING * std, LEAST_ERROR * spread))
    return outlying & (spread > 0)


def _form_a_region(process: GaussianProcess, runs: Runs, sides: Array) -> Array:
    """Mark the runs that err to the same side, if a plane parts them from the process's own: they are another regime.

    ``sides`` is 1 for a run that is far too high, −1 for one that is far too low, and 0 for the others.
    """
    in_region = np.zeros(len(runs), bool)
    sound = process.scale(process.X)
    T = process.scale(runs.X)
    for side in (-1, 1):
        group = sides == side
        if group.sum() >= _LEAST_REGION:
            direction = T[group].mean(axis=0) - sound.mean(axis=0)
            edge = np.min(T[group] @ direction)
            in_region[group] = np.mean(sound @ direction > edge) < _MOST_INTRUDERS
    return in_region
