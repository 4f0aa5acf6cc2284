"""Splitting runs into two *regimes*, or sides, on each of which the output is smooth.

Mixtures of two polynomials propose splits, and a process on each side refines them. A split is a boolean array that
marks the runs of the second regime.
"""

from typing import NamedTuple

import numpy as np

from ...core.numeric import Array, varies
from ..common.polynomials import Basis
from ..common.runs import Runs
from ..common.scales import InputScale
from ..common.validation import log_losses
from .process import GaussianProcess
from .search import plain_process

# These were chosen by trial. The solver with a jump in benchmarks/accuracy.py would show a change.
_LEAST_SIDE = 6  # runs in a regime
_LEAST_RUNS = 3 * _LEAST_SIDE
_MOST_RUNS = 300  # on which the split is sought
_SMOOTH = 1e-6  # a 1 − Q² that no jump or kink allows
_EVEN = 0.62  # the residuals' median size over their RMS: 0.67 if they are normal, less if a boundary holds large ones
# Even residuals end the search if there are more inputs than this, or if 1 − Q² is below this.
_FEW_INPUTS = 6
_ACCURATE = 1e-3
_LEAST_GAIN = 2.5  # by which a split must divide the median residual, on each side
_RUNS_PER_INPUT = 12  # a mixture uses one of the most relevant inputs for so many runs
_RUNS_PER_TERM = 4  # and has the products of inputs only with so many runs for each term
_RANDOM_STARTS = 12
_MIXTURE_STEPS = 15
_MIXTURE_RIDGE = 1e-3
_MIXTURE_FREEDOM = 5  # of the Student law of a mixture's residuals
_REFINING_STEPS = 8


class Partition(NamedTuple):
    """Two regimes among n runs of d inputs."""

    second: Array  # (n,): marks the runs of the second regime
    relevance: Array  # (d,): how much each input seems to matter, as the inverse of its length scale


class _Split(NamedTuple):
    """A split, with how well the process of its own side predicts each run when that is left out."""

    second: Array
    loss: float  # −log of the density of those residuals
    residual_sizes: Array


class _Mixture(NamedTuple):
    """The split that a mixture of two regressions arrives at."""

    second: Array
    cost: float  # −log likelihood


def partition(runs: Runs) -> Partition | None:
    """Return the two regimes of the runs; None if one smooth fit does as well."""
    if "partition" not in runs.memo:
        runs.memo["partition"] = _partition(runs, np.random.default_rng(0))
    return runs.memo["partition"]


def _partition(runs: Runs, rng: np.random.Generator) -> Partition | None:
    """Find the best split of some of the runs, test it against one process, and extend it to all the runs."""
    design_first = np.argsort(~runs.scored, kind="stable")
    some = runs[np.sort(design_first[:_MOST_RUNS])]
    if len(some) < _LEAST_RUNS or len(np.unique(some.y)) < 2:
        return None
    unsplit = plain_process(some)
    unsplit_sizes = np.abs(unsplit.leave_one_out_residuals())
    if _looks_smooth(unsplit, unsplit_sizes):
        return None

    relevance = 1 / unsplit.hyper.lengths
    leading = np.argsort(-relevance)[: max(2, len(some) // _RUNS_PER_INPUT)]
    X = some.X[:, leading]
    T = InputScale.standardising(X)(X)
    splits = []
    for proposal in _proposed_splits(T, unsplit.t, rng):
        split = _refine(some, proposal, np.median(unsplit_sizes))
        if split is not None:
            splits.append(split)
    if not splits:
        return None

    best = min(splits, key=lambda split: split.loss)
    for side in (best.second, ~best.second):
        if _LEAST_GAIN * np.median(best.residual_sizes[side]) > np.median(unsplit_sizes[side]):
            return None
    if len(some) == len(runs):
        return Partition(best.second, relevance)
    first_errors = _error_sizes(some[~best.second], runs)
    second_errors = _error_sizes(some[best.second], runs)
    return Partition(second_errors < first_errors, relevance)


def _looks_smooth(process: GaussianProcess, residual_sizes: Array) -> bool:
    """Return whether the leave-one-out residuals of one process are too small, or too even, to hide a boundary."""
    error = process.leave_one_out_error()
    if error < _SMOOTH:
        return True
    even = np.median(residual_sizes) > _EVEN * np.sqrt(np.mean(residual_sizes**2))
    return bool(even and (process.X.shape[1] > _FEW_INPUTS or error < _ACCURATE))


def _error_sizes(side: Runs, runs: Runs) -> Array:
    """Return how far each of the ``runs`` lies from a fit to one ``side``."""
    if varies(side.y):
        return np.abs(runs.y - plain_process(side).mean(runs.X))
    return np.abs(runs.y - side.y[0])


def _proposed_splits(T: Array, t: Array, rng: np.random.Generator) -> list[Array]:
    """Return distinct splits to refine: those that the output shows by itself, and those of the two likeliest mixtures.

    ``T``, shape (n, d), and ``t``, shape (n,), are the standardised inputs and output.
    """
    n, d = T.shape
    linear = np.column_stack([np.ones(n), T])
    quadratic = Basis.monomials(InputScale.standardising(T), 2).matrix(T)
    if quadratic.shape[1] > n / _RUNS_PER_TERM:
        quadratic = np.column_stack([linear, T**2])

    by_output = _splits_by_output(t)
    above_plane = t > linear @ np.linalg.lstsq(linear, t)[0]
    starts = [*by_output, above_plane]
    for projection in rng.standard_normal((_RANDOM_STARTS, d)) @ T.T:
        starts.append(projection > np.quantile(projection, rng.uniform(0.2, 0.8)))

    mixtures = []
    for start in starts:
        mixtures.append(_fit_mixture(quadratic, t, start))
        after_linear = _fit_mixture(linear, t, start).second
        mixtures.append(_fit_mixture(quadratic, t, after_linear))
    mixtures.sort(key=lambda mixture: mixture.cost)

    distinct = {}
    for second in [*by_output, mixtures[0].second, mixtures[1].second]:
        distinct[bytes(second ^ second[0])] = second  # a split and its complement have the same key
    return list(distinct.values())


def _splits_by_output(t: Array) -> list[Array]:
    """Return a split for each plateau at an end of the output or, if it has none, one at its widest step."""
    ordered = np.sort(t)
    plateaus = [t == end for end in (ordered[0], ordered[-1]) if np.sum(t == end) >= _LEAST_SIDE]
    if plateaus:
        return plateaus
    inner = ordered[_LEAST_SIDE - 1 : len(t) - _LEAST_SIDE + 1]  # a step among these leaves enough runs on each side
    return [t > inner[np.diff(inner).argmax()]]


def _fit_mixture(A: Array, t: Array, second: Array) -> _Mixture:
    """Fit two ridge regressions of ``t`` on the terms ``A``, shape (n, p), by expectation-maximisation from a split."""
    p = A.shape[1]
    ridge = _MIXTURE_RIDGE * np.eye(p)
    # The probability that each run belongs to each side, shape (2, n). It starts at 0.99 or 0.01.
    memberships = np.array([~second, second]) * 0.98 + 0.01
    for _ in range(_MIXTURE_STEPS):
        weighted = memberships[:, None, :] * A.T
        coefficients = np.linalg.solve(weighted @ A + ridge, (weighted @ t)[..., None])[..., 0]
        squares = (t - coefficients @ A.T) ** 2
        sizes = memberships.sum(axis=1, keepdims=True)
        sums_of_squares = np.sum(memberships * squares, axis=1, keepdims=True) + 1e-4  # an exact fit stays finite
        variances = sums_of_squares / np.maximum(sizes - p, 0.5)

        student = (1 + squares / variances / _MIXTURE_FREEDOM) ** (-(_MIXTURE_FREEDOM + 1) / 2)
        densities = sizes / np.sqrt(variances) * student
        memberships = densities / densities.sum(axis=0)
    return _Mixture(memberships[1] > 0.5, float(-np.log(densities.sum(axis=0)).sum()))


def _refine(runs: Runs, second: Array, unsplit_median: float) -> _Split | None:
    """Move each run to the side whose process predicts it better, while that pays. Return the best split on the way.

    It is None if a side is too small from the start. A split is given up early if its median residual is above
    ``unsplit_median``, that of one process.
    """
    best = None
    least_std = 1e-6 * np.std(runs.y)
    for step in range(_REFINING_STEPS):
        if not _LEAST_SIDE <= second.sum() <= len(runs) - _LEAST_SIDE:
            break
        first_residuals, first_stds = _residuals_from_side(runs, ~second)
        second_residuals, second_stds = _residuals_from_side(runs, second)
        first_losses = log_losses(first_residuals, first_stds + least_std)
        second_losses = log_losses(second_residuals, second_stds + least_std)
        loss = float(np.where(second, second_losses, first_losses).sum())
        if best is not None and loss >= best.loss:
            break
        best = _Split(second, loss, np.abs(np.where(second, second_residuals, first_residuals)))

        hopeless = step >= 1 and np.median(best.residual_sizes) > unsplit_median
        preferred = second_losses < first_losses
        if hopeless or np.array_equal(second, preferred):
            break
        second = preferred
    return best


def _residuals_from_side(runs: Runs, side: Array) -> tuple[Array, Array]:
    """Return every run's residual and standard deviation under a fit to the runs that ``side`` marks.

    Those of the marked runs themselves are by leave-one-out.
    """
    if not varies(runs.y[side]):
        return runs.y - runs.y[side][0], np.zeros(len(runs))
    process = plain_process(runs[side])
    mean, stds = process.mean_std(runs.X)
    residuals = runs.y - mean
    residuals[side] = process.leave_one_out_residuals()
    stds[side] = process.leave_one_out_std()
    return residuals, stds
