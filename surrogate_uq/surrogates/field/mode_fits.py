"""Fitting a surrogate to each number of the curves' codes, until further ones would add nothing.

A curve's *code* is its alignment's moves, if it has any, followed by the coefficients of its principal modes. Each
number of the code is called a *mode* here. Every mode gets a quick fit. Those that carry much of the error are then
fitted again with the user's surrogate, whose search takes longer.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from sklearn.base import clone

from ...core.numeric import Array
from ...core.parallel import mapped
from ...inputs.columns import Columns
from ..base import Surrogate
from ..common.runs import Runs
from ..kriging.estimator import PlainKriging
from ..selection.auto import AutoSurrogate
from .curves import held_beyond_ends
from .modes import Modes

# These are heuristics that trade time for accuracy. benchmarks/curves.py would show a change.
_NEGLIGIBLE = 0.05  # of the error so far: modes that hold less variance than this, together, are not worth a fit
_ROUNDING = 1e-10  # of the curves' variance: nor are those
_UNPREDICTABLE = 0.9  # 1 − Q² of a mode
_UNPREDICTABLE_IN_A_ROW = 3  # after so many such modes, no more are tried
_WORTH_A_SEARCH = 0.1  # of the whole error: a mode that carries more is fitted again
_MOST_SEARCHED = 5  # modes that get the user's surrogate
_SEARCHED_AT_ONCE = 2  # side by side. It does not follow the number of cores, so neither do the results
_SHRINK_BELOW_Q2 = 0.5

# The variance that a mode accounts for is measured by central differences, at the first few curves.
_PROBED_CURVES = 8
_PROBE_STEP = 0.1  # of the mode's standard deviation
_PROBE_TO_VARIANCE = 25  # 1 / (2 · _PROBE_STEP)²


class ModeFits(NamedTuple):
    """The surrogates of the leading modes. The arrays have an entry for each of them."""

    surrogates: list[Surrogate]
    error_shares: Array  # of the curves' squared error that the surrogates make together
    gains: Array  # factors of at most 1 on the predictions, which shrink a mode that can hardly be predicted


@dataclass(frozen=True)
class _CodedRuns:
    """The runs with their curves' coefficients, ``codes``: a row for each run, then for each of a coarser simulator."""

    runs: Runs
    codes: Array
    columns: Columns

    def fit_mode(self, template: Surrogate, k: int) -> Surrogate:
        """Return a copy of ``template`` that is fitted to mode ``k``."""
        level_sizes = [len(self.runs), *map(len, self.runs.cheaper)]
        y, *coarse_ys = np.split(self.codes[:, k].copy(), np.cumsum(level_sizes)[:-1])
        cheaper = tuple(replace(level, y=values) for level, values in zip(self.runs.cheaper, coarse_ys))
        model = clone(template)
        if isinstance(model, AutoSurrogate):
            model = model.for_a_mode()
        return model.fit_runs(replace(self.runs, y=y, cheaper=cheaper), self.columns)


def fit_modes(
    modes: Modes, codes: Array, runs: Runs, columns: Columns, template: Surrogate, weights: Array
) -> ModeFits:
    """Fit as many of the leading modes as are worth it. ``weights``, shape (m,), are those of the curves' positions."""
    thorough = _for_modes(template)
    quick = _quick_version(thorough, has_coarse_runs=bool(runs.cheaper))
    coded = _CodedRuns(runs, codes, columns)
    variances = _variances(modes, codes, runs.y, weights)
    surrogates: list[Surrogate] = []
    searched: set[int] = set()  # the modes that have had the thorough fit
    while True:
        errors = [_error(surrogate, variance) for surrogate, variance in zip(surrogates, variances)]
        if _needs_another_mode(errors, variances, modes.offset):
            k = len(surrogates)
            if k == 0 and modes.own_end:  # the curve's end is an answer in its own right
                surrogates.append(coded.fit_mode(thorough, k))
                searched.add(k)
            else:
                surrogates.append(coded.fit_mode(quick, k))
            continue
        worst = _worth_a_search(errors, variances, searched)
        if quick is thorough or not worst:
            break
        searched.update(worst)
        for k, surrogate in zip(worst, mapped(partial(coded.fit_mode, thorough), worst)):
            surrogates[k] = surrogate

    gains = np.ones(len(surrogates))  # the moves are never shrunk
    for k in range(modes.offset, len(surrogates)):
        gains[k] = _shrinkage(surrogates[k])
    return ModeFits(surrogates, np.array(errors) / (sum(errors) or 1), gains)


def _for_modes(template: Surrogate) -> Surrogate:
    """Return a copy of the user's surrogate without the settings that concern whole curves, and not their modes."""
    parameters = template.get_params(deep=False)
    switched_off = {"discount_suspects": False, "bounds": None}
    return clone(template).set_params(**{name: value for name, value in switched_off.items() if name in parameters})


def _quick_version(thorough: Surrogate, has_coarse_runs: bool) -> Surrogate:
    """Return the surrogate for a mode's first fit. It is ``thorough`` itself if the user has chosen the families."""
    # Only a surrogate like MultiFidelity is given coarse runs, and that has ``candidates``.
    if has_coarse_runs and not thorough.get_params()["candidates"]:
        return clone(thorough).set_params(candidates=["kriging"])
    if type(thorough) is AutoSurrogate and not thorough.candidates:
        return PlainKriging(thorough.inputs, thorough.random_state)
    return thorough


def _variances(modes: Modes, codes: Array, Y: Array, weights: Array) -> Array:
    """Return the variance of the curves ``Y`` that each mode accounts for, in units of their range."""
    probed = codes[:_PROBED_CURVES]
    unit = np.ptp(held_beyond_ends(Y)) or 1.0
    variances = []
    for step in _PROBE_STEP * np.diag(codes.std(axis=0)):
        change = (modes.decoded(probed + step) - modes.decoded(probed - step)) / unit
        variances.append(float(np.mean(change**2 @ weights)) * _PROBE_TO_VARIANCE)
    return np.array(variances)


def _error(surrogate: Surrogate, variance: float) -> float:
    """Return the part of a mode's ``variance`` that its surrogate does not predict."""
    unexplained = np.fmin(np.nan_to_num(1 - surrogate.q2_), 1)
    return variance * float(unexplained)


def _needs_another_mode(errors: list[float], variances: Array, moves: int) -> bool:
    """Return whether to fit one more mode, given the ``errors`` of those so far. The first ones are the ``moves``."""
    count = len(errors)
    if count <= moves:  # all the moves are needed, and one principal mode
        return True
    if count >= moves + _UNPREDICTABLE_IN_A_ROW:
        latest = range(count - _UNPREDICTABLE_IN_A_ROW, count)
        if all(errors[k] > _UNPREDICTABLE * variances[k] for k in latest):
            return False
    left_out = variances[count:].sum()
    return left_out > _NEGLIGIBLE * sum(errors) + _ROUNDING * variances.sum()


def _worth_a_search(errors: list[float], variances: Array, searched: set[int]) -> list[int]:
    """Return the modes to fit again next, from the one with the largest error. There may be none."""
    whole_error = sum(errors) + variances[len(errors) :].sum()
    large = [k for k, error in enumerate(errors) if k not in searched and error > _WORTH_A_SEARCH * whole_error]
    large.sort(key=lambda k: errors[k], reverse=True)
    return large[: min(_SEARCHED_AT_ONCE, _MOST_SEARCHED - len(searched))]


def _shrinkage(surrogate: Surrogate) -> float:
    """Return 1 for a well predicted mode, and else the slope of its held-out values on their predictions."""
    validation = surrogate.trained_.validation
    predicted = validation.predicted
    if not validation.q2 < _SHRINK_BELOW_Q2 or not predicted.any():
        return 1.0
    slope = validation.observed @ predicted / (predicted @ predicted)
    return float(np.clip(slope, 0, 1))
