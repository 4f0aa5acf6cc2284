"""Splitting runs into two sets that are each smooth: a mixture of polynomials finds them, and processes refine them."""

import numpy as np

from ...core.numeric import Array, varies
from ..common.polynomials import Basis
from ..common.runs import Runs
from ..common.scales import InputScale
from ..common.validation import log_losses
from .search import plain_process

_LEAST_SIDE = 6
_MOST_ROWS = 300
_SMOOTH = 1e-6  # a relative squared error that no jump or kink allows
_EVEN = 0.62  # median over RMS of the residuals; 0.67 if they are Gaussian, less if a boundary holds the large ones
_GAIN = 2.5  # by which the split must divide the median residual
_RANDOM_STARTS = 12


def partition(runs: Runs) -> tuple[Array, Array] | None:
    """Whether each run is in the second regime, and each input's relevance; None if one smooth fit does as well."""
    if "partition" not in runs.memo:
        runs.memo["partition"] = _partition(runs, np.random.default_rng(0))
    return runs.memo["partition"]


def _partition(runs: Runs, rng: np.random.Generator) -> tuple[Array, Array] | None:
    some = runs[np.sort(np.argsort(~runs.scored, kind="stable")[:_MOST_ROWS])]  # the design's runs first
    if len(some) < 3 * _LEAST_SIDE or len(np.unique(some.y)) < 2:
        return None
    whole = plain_process(some)
    residuals, relevance = np.abs(whole.leave_one_out_residuals()), 1 / whole.hyper.lengths
    even = np.median(residuals) > _EVEN * np.sqrt(np.mean(residuals**2))
    if whole.leave_one_out_error() < _SMOOTH or (even and (len(relevance) > 6 or whole.leave_one_out_error() < 1e-3)):
        return None
    leading = np.argsort(-relevance)[: max(2, len(some) // 12)]
    T = InputScale.standardising(some.X[:, leading])(some.X[:, leading])
    refined = [
        found for labels in _rough_splits(T, whole.t, rng) if (found := _refined(some, labels, np.median(residuals)))
    ]
    if not refined:
        return None
    _, second, errors = min(refined, key=lambda found: found[0])
    if any(_GAIN * np.median(errors[side]) > np.median(residuals[side]) for side in (second, ~second)):
        return None
    if len(some) < len(runs):
        sides = [some[~second], some[second]]
        means = [plain_process(side).mean(runs.X) if varies(side.y) else side.y[0] for side in sides]
        second = np.abs(runs.y - means[1]) < np.abs(runs.y - means[0])
    return second, relevance


def _rough_splits(T: Array, t: Array, rng: np.random.Generator) -> list[Array]:
    """The output's widest gap or its plateau, and the likeliest mixtures of two linear or quadratic fits."""
    n, ordered = len(t), np.sort(t)
    inner = ordered[_LEAST_SIDE - 1 : n - _LEAST_SIDE + 1]
    plain = [t == end for end in ordered[[0, -1]] if np.sum(t == end) >= _LEAST_SIDE] or [
        t > inner[np.diff(inner).argmax()]
    ]
    linear = np.column_stack([np.ones(n), T])
    starts = [*plain, t > linear @ np.linalg.lstsq(linear, t)[0]]
    starts += [
        along > np.quantile(along, rng.uniform(0.2, 0.8))
        for along in rng.standard_normal((_RANDOM_STARTS, T.shape[1])) @ T.T
    ]
    quadratic = Basis.monomials(InputScale.standardising(T), 2).matrix(T)
    A = quadratic if quadratic.shape[1] <= n / 4 else np.column_stack([linear, T**2])
    mixtures = [_mixture(A, t, begin) for start in starts for begin in (start, _mixture(linear, t, start)[1])]
    best = [labels for _, labels in sorted(mixtures, key=lambda mixture: mixture[0])[:2]]
    return list({bytes(labels ^ labels[0]): labels for labels in [*plain, *best]}.values())


def _mixture(A: Array, t: Array, labels: Array) -> tuple[float, Array]:
    """Expectation-maximisation for two ridge regressions. Returns −log likelihood and the classes."""
    shares, ridge = np.array([~labels, labels]) * 0.98 + 0.01, 1e-3 * np.eye(A.shape[1])
    for _ in range(15):
        weighted = shares[:, None, :] * A.T
        squares = (t - np.linalg.solve(weighted @ A + ridge, (weighted @ t)[..., None])[..., 0] @ A.T) ** 2
        sizes = shares.sum(axis=1, keepdims=True)
        variances = (np.sum(shares * squares, axis=1, keepdims=True) + 1e-4) / np.maximum(sizes - A.shape[1], 0.5)
        densities = sizes / np.sqrt(variances) * (1 + squares / variances / 5) ** -3
        shares = densities / densities.sum(axis=0)
    return float(-np.log(densities.sum(axis=0)).sum()), shares[1] > 0.5


def _refined(runs: Runs, second: Array, unsplit: float) -> tuple[float, Array, Array] | None:
    """Move each run to the side whose process predicts it better. Returns the loss, the classes and the residuals.

    A split that soon does no better than ``unsplit``, the median residual of one process, is given up.
    """
    best, floor = None, 1e-6 * np.std(runs.y)
    for step in range(8):
        if not _LEAST_SIDE <= second.sum() <= len(runs) - _LEAST_SIDE:
            break
        errors, stds = np.zeros((2, 2, len(runs)))
        for k, own in enumerate((~second, second)):
            if varies(runs.y[own]):
                process = plain_process(runs[own])
                mean, stds[k] = process.mean_std(runs.X)
                errors[k] = runs.y - mean
                errors[k, own], stds[k, own] = process.leave_one_out_residuals(), process.leave_one_out_std()
            else:
                errors[k] = runs.y - runs.y[own][0]
        losses = log_losses(errors, stds + floor)
        loss = float(np.where(second, losses[1], losses[0]).sum())
        if best is not None and loss >= best[0]:
            break
        best = loss, second, np.abs(np.where(second, errors[1], errors[0]))
        hopeless = step >= 1 and np.median(best[2]) > unsplit
        preferred = losses[1] < losses[0]
        if hopeless or np.array_equal(second, preferred):
            break
        second = preferred
    return best
