"""Where the simulator may crash, going by the runs that did."""

import numpy as np
from scipy.spatial.distance import cdist
from sklearn.linear_model import LogisticRegression

from ....core.numeric import Array
from ..problem import Problem


def near_crash(problem: Problem, U: Array, reach: float = 1.0) -> Array:
    """Whether each point is nearer to a crashed run than ``reach`` times its distance to any other."""
    crashed = np.isnan(problem.y)
    if not crashed.any() or crashed.all():
        return np.full(len(U), crashed.any())
    step, parts = max(2_000_000 // len(problem.U), 1), []
    for start in range(0, len(U), step):
        squares = cdist(U[start : start + step], problem.U, "sqeuclidean")
        parts.append(squares[:, crashed].min(axis=1) < reach**2 * squares[:, ~crashed].min(axis=1))
    return np.concatenate(parts)


def may_crash(problem: Problem, U: Array) -> Array:
    """A generous guess: near a crashed run, or beyond every good run in a direction where a crashed one is too.

    With many inputs, neighbourhoods alone miss most of a region such as "this input is too low".
    """
    crashed, suspect = np.isnan(problem.y), near_crash(problem, U, reach=1.2)
    if not crashed.any() or crashed.all():
        return suspect
    slope = LogisticRegression(C=100, solver="newton-cholesky").fit(problem.U, crashed).coef_[0]
    # On the inputs' own normal scores, where an axis is one input even under a copula.
    to_scores = problem.inputs.dependence.from_normal
    runs, points = to_scores(problem.U), to_scores(U)
    views = [(problem.U @ slope, U @ slope)]
    views += [(sign * runs[:, k], sign * points[:, k]) for k in range(problem.d) for sign in (1, -1)]
    for along_runs, along_points in views:
        edge = along_runs[~crashed].max()
        if along_runs[crashed].max() > edge:
            suspect |= along_points > edge
    return suspect
