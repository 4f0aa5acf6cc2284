"""Checking that the derivatives which come with the runs agree with their values.

A wrong sign or a wrong unit multiplies an input's derivatives by a constant. So the check looks for *factors*: for an
input, the number by which its derivatives would have to be multiplied to agree with the values.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core import catalogue
from ...core.notes import Note
from ...core.numeric import Array, varies
from ...inputs.columns import Columns
from ..common.runs import Runs
from ..common.scales import InputScale
from .gradient_process import GradientProcess
from .gradients import gradient_processes
from .search import plain_process

# The thresholds were chosen by trial. benchmarks/fidelity.py would show true derivatives being refused, and
# tests/surrogates/test_cheaper.py wrong ones being kept.
_MOST_CHECKED_RUNS = 500
_NEIGHBOURS = 4  # each run is compared with this many
_LEAST_DEGREES_OF_FREEDOM = 4
_HARMLESS_FACTORS = (0.75, 1.4)  # the trapezoid rule's own error can give a factor in this range
_GROUP_PENALTY = 1.3  # on the misfit of one factor for many inputs
# A correction's gain is the misfit without it over the misfit with it. Each threshold is a + b / degrees of freedom.
_NOTABLE_GAIN = (1.15, 3)  # below this, a correction is dropped
_DECISIVE_GAIN = (8.0, 15)  # above this, it needs no confirmation by kriging
_FEW_DERIVATIVES = 200  # with no more, the trapezoid rule says little, and kriging is quick to ask
_CANDIDATES_WHEN_FEW = 3  # so this many corrections are then tried, and not only the best
_LEAST_LOG_LIKELIHOOD_RATIO = 3.0  # that confirms a correction
_HELPFUL_ERROR_RATIO = 0.7  # derivatives or their correction help if they leave less than this share of the error

# Whether derivatives help is judged on so many runs, if the values alone leave a 1 − Q² in this range.
_LEAST_JUDGED_RUNS = 8
_MOST_JUDGED_RUNS = 60
_JUDGED_ERRORS = (1e-6, 0.3)

_MOST_LISTED = 8  # inputs named in a warning


def sound_gradients(runs: Runs, columns: Columns) -> tuple[Runs, list[Note]]:
    """Return the runs without the derivatives that their values contradict, and any warning about the derivatives.

    Runs that need no change are returned themselves, so that the fits in their ``memo`` are kept.
    """
    if runs.gradients is None:
        return runs, []
    if not varies(runs.y) or len(runs) < 3:
        return replace(runs, gradients=None), []

    factors = contradicted_inputs(runs)
    if not factors:
        if _are_unhelpful(runs):
            return runs, [catalogue.GRADIENTS_UNHELPFUL()]
        return runs, []

    note = catalogue.GRADIENTS_CONTRADICTED(count=len(factors), listed=_listed(factors, columns))
    contradicted = np.isin(np.arange(runs.X.shape[1]), list(factors))
    gradients = np.where(contradicted, np.nan, runs.gradients)
    if not np.isfinite(gradients).any():
        return replace(runs, gradients=None), [note]
    return replace(runs, gradients=gradients), [note]


def _listed(factors: dict[int, float], columns: Columns) -> str:
    """Return the first few of these inputs with their factors, in words."""
    entries = []
    for k, factor in list(factors.items())[:_MOST_LISTED]:
        name = f"column {k}"
        if columns.names:
            name = np.repeat(columns.names, columns.widths)[k]
        entries.append(f"{name} (× {factor:.2g})")
    return ", ".join(entries)


def contradicted_inputs(runs: Runs) -> dict[int, float]:
    """Return the column of each input whose derivatives disagree with the values, and the factor that would mend it.

    Corrections are found one at a time, until no further one is confirmed.
    """
    assert runs.gradients is not None
    checked = runs[np.arange(min(len(runs), _MOST_CHECKED_RUNS))]  # unlike a slice, this keeps the memo if it can
    rule = _TrapezoidRule(checked.X, checked.y, runs.gradients[:_MOST_CHECKED_RUNS])
    found: dict[int, float] = {}
    while len(found) < len(rule.inputs):
        correction = _next_correction(checked, rule, found)
        if not correction:
            break
        found |= correction
    return found


class _Candidate(NamedTuple):
    """One factor for the derivatives of a group of inputs, and the misfit that is left with it."""

    inputs: list[int]
    factor: float
    misfit: float


class _TrapezoidRule:
    """The changes in the output between neighbouring runs, beside those that the derivatives g imply.

    By the trapezoid rule Δy ≈ Σ cₖ Δxₖ (gₖ + gₖ′) / 2, exactly so for a quadratic. Each factor cₖ should be 1.

    Attributes
    ----------
    inputs : array of int
        The columns of the inputs that have derivatives.
    """

    def __init__(self, X: Array, y: Array, gradients: Array) -> None:
        given = np.ma.masked_invalid(gradients)
        self.inputs = np.flatnonzero(given.count(axis=0))
        filled = np.where(given.mask, given.mean(axis=0).filled(0), given.data)  # an unknown one is the mean
        first, second = _neighbouring_pairs(X)
        steps = X[second] - X[first]
        changes = y[second] - y[first]
        # The arrays below have a row for each pair of runs.
        self._terms = (steps * (filled[first] + filled[second]) / 2)[:, self.inputs]
        self._other_steps = np.delete(steps, self.inputs, axis=1)
        self._unexplained = changes - self._terms.sum(axis=1)
        self._output_range = np.ptp(y)

    def fit(self, groups: list[list[int]]) -> tuple[float, Array]:
        """Fit a factor for each group of inputs by least squares. Return the misfit that is left, and the factors.

        The other inputs keep a factor of 1, and each input that has no derivatives gets a constant slope.
        """
        membership = np.zeros((len(groups), len(self.inputs)), bool)
        for row, group in zip(membership, groups):
            row[np.searchsorted(self.inputs, group)] = True
        A = np.hstack([self._terms @ membership.T, self._other_steps])
        norms = np.linalg.norm(A, axis=0) + 1e-300
        shifts = np.linalg.lstsq(A / norms, self._unexplained)[0] / norms
        residuals = (self._unexplained - A @ shifts) / self._output_range
        return float(np.sum(residuals**2)) + 1e-12, 1 + shifts[: len(groups)]


def _neighbouring_pairs(X: Array) -> tuple[Array, Array]:
    """Return the first and the second row of each pair of a run and one of its nearest neighbours."""
    T = InputScale.standardising(X)(X)
    by_distance = np.argsort(np.sum(T**2, axis=1) - 2 * T @ T.T, axis=1)  # |a − b|², less |a|² in the row of a
    nearest = by_distance[:, 1 : 1 + _NEIGHBOURS]
    return np.repeat(np.arange(len(T)), nearest.shape[1]), nearest.ravel()


def _next_correction(runs: Runs, rule: _TrapezoidRule, found: dict[int, float]) -> dict[int, float]:
    """Return the factors, by input, of one more correction beside those already ``found``; empty if there is none."""
    without_derivatives = runs.X.shape[1] - len(rule.inputs)
    degrees_of_freedom = len(runs) - without_derivatives - len(found) - 2
    if degrees_of_freedom < _LEAST_DEGREES_OF_FREEDOM:
        return {}
    notable_gain = _NOTABLE_GAIN[0] + _NOTABLE_GAIN[1] / degrees_of_freedom
    decisive_gain = _DECISIVE_GAIN[0] + _DECISIVE_GAIN[1] / degrees_of_freedom
    few = len(runs) * len(rule.inputs) <= _FEW_DERIVATIVES
    tried = _CANDIDATES_WHEN_FEW if few else 1

    found_groups = [[k] for k in found]
    misfit, _ = rule.fit(found_groups)
    remaining = [k for k in rule.inputs.tolist() if k not in found]
    for candidate in _ranked_candidates(rule, remaining, found_groups)[:tried]:
        if _HARMLESS_FACTORS[0] < candidate.factor < _HARMLESS_FACTORS[1]:
            continue
        gain = misfit / candidate.misfit
        correction = dict.fromkeys(candidate.inputs, candidate.factor)
        if gain > decisive_gain:
            return correction
        if (few or gain > notable_gain) and _kriging_confirms(_corrected(runs, found), correction):
            return correction
    return {}


def _ranked_candidates(rule: _TrapezoidRule, remaining: list[int], found_groups: list[list[int]]) -> list[_Candidate]:
    """Return the corrections of all the ``remaining`` inputs together and of each alone, the best first."""
    each_alone = [[k] for k in remaining]
    candidates = []
    for group in [remaining, *each_alone]:
        misfit, factors = rule.fit([group, *found_groups])
        candidates.append(_Candidate(group, float(factors[0]), misfit))

    def score(candidate: _Candidate) -> float:
        # One input that is far out also sets the factor of all, so the whole group must do clearly better.
        if len(candidate.inputs) > 1:
            return candidate.misfit * _GROUP_PENALTY
        return candidate.misfit

    return sorted(candidates, key=score)


def _corrected(runs: Runs, factors: dict[int, float]) -> Runs:
    """Return the runs with these inputs' derivatives multiplied by their factors."""
    if not factors:
        return runs  # with the fits in its memo
    by_column = np.array([factors.get(k, 1) for k in range(runs.X.shape[1])])
    return replace(runs, gradients=runs.gradients * by_column)


def _kriging_confirms(runs: Runs, factors: dict[int, float]) -> bool:
    """Return whether a process is both likelier and more accurate with these factors than without them.

    This second opinion is needed because the trapezoid rule errs where the runs are far apart.
    """
    given = _likeliest_process(runs)
    corrected = _likeliest_process(_corrected(runs, factors))
    # The two likelihoods are densities of different data. The Jacobian of the correction makes them comparable.
    counts = np.isfinite(given.slopes).sum(axis=0)
    log_jacobian = sum(counts[k] * np.log(abs(factor) + 1e-300) for k, factor in factors.items())
    likelier = given.cost - corrected.cost + log_jacobian > _LEAST_LOG_LIKELIHOOD_RATIO
    return bool(likelier and corrected.leave_one_out_error() < _HELPFUL_ERROR_RATIO * given.leave_one_out_error())


def _likeliest_process(runs: Runs) -> GradientProcess:
    """Return the likeliest process on values and derivatives, among those that take no logarithm of the output."""
    processes = [process for process in gradient_processes(runs) if not process.output.log_sign]
    return min(processes, key=lambda process: process.cost)


def _are_unhelpful(runs: Runs) -> bool:
    """Return whether the derivatives fail to improve on values that show the output's shape, as true ones would."""
    some = runs[np.arange(min(len(runs), _MOST_JUDGED_RUNS))]
    if runs.noise is not None or runs.stochastic or len(some) < _LEAST_JUDGED_RUNS or not varies(some.y):
        return False
    assert some.gradients is not None
    differentiable = varies(some.X) & some.real
    known_share = np.isfinite(some.gradients[:, differentiable]).mean()
    if known_share < 0.5:
        return False
    error_without = plain_process(some).leave_one_out_error()
    error_with = gradient_processes(runs)[0].conditioned_on(some).leave_one_out_error()
    lowest, highest = _JUDGED_ERRORS
    return lowest < error_without < highest and error_with > _HELPFUL_ERROR_RATIO * error_without
