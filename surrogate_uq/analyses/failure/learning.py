"""Where the first stage puts its runs."""

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist

from ..._numeric import Array
from ...design.plans import maximin_lhs
from ...inputs import laws
from ...inputs.joint import Inputs
from .crashes import near_crash
from .limit_state import LimitState
from .population import systematic
from .survey import DOUBT, Survey

_CANDIDATES = 500


def opening(d: int, n: int, rng: np.random.Generator) -> Array:
    """A maximin design in standard normal space, widened to see the tails."""
    wide = laws.normal(mean=0, std=np.sqrt(1 + 12 / (d + 2)))
    return maximin_lhs(Inputs({str(k): wide for k in range(d)}), n, rng=rng)


def refining(state: LimitState, survey: Survey, n: int, rng: np.random.Generator) -> Array:
    """Greedily, the points whose runs would remove the most misclassified mass, each allowing for those before."""
    population = survey.population
    believed, doubted = (population.shares(survey.log_misclassified(doubt)) for doubt in (1.0, DOUBT))
    shares = 0.7 * believed + 0.3 * doubted
    offered = np.sqrt(shares) / np.sqrt(shares).sum() + shares + 1e-300
    rows, counts = np.unique(systematic(offered, _CANDIDATES, rng), return_counts=True)
    U, stakes = population.U[rows], counts * shares[rows] / offered[rows] + 1e-12
    allowed = ~near_crash(state.problem, U)
    covariance = state.covariance(U)
    prior = np.sqrt(np.maximum(covariance.diagonal(), 1e-18))
    covariance = np.clip(covariance / np.outer(prior, prior), -1, 1)
    picks = []
    for _ in range(min(n, allowed.sum())):
        # The misclassified mass near a point goes as its standard deviation.
        variances = np.maximum(covariance.diagonal(), 1e-6)
        after = np.sqrt(np.maximum(variances[:, None] - covariance**2 / variances, 0))
        gains = stakes @ (np.sqrt(variances)[:, None] - after)
        pick = int(np.argmax(np.where(allowed & (variances > 1e-6), gains, -1.0 - ~allowed)))
        covariance = np.clip(covariance - np.outer(covariance[pick], covariance[pick]) / variances[pick], -1, 1)
        allowed[pick] = False
        picks.append(pick)
    return U[picks]


def exploring(state: LimitState, survey: Survey, n: int, taken: Array, rng: np.random.Generator) -> Array:
    """The points farthest from every run, within the ball that holds all the mass that could matter.

    They ignore the surrogate's confidence, which says nothing about a separate region that no run has touched.
    """
    d = state.problem.d
    radius = stats.chi.isf(np.clip(0.03 * survey.estimate, 1e-12, 1e-3), d)
    directions = np.vstack([rng.standard_normal((1500, d)), np.eye(d), -np.eye(d)])
    lengths = radius * rng.random(len(directions)) ** (1 / d)
    U = np.clip(directions * (lengths / np.linalg.norm(directions, axis=1))[:, None], -8, 8)
    runs = np.vstack([state.problem.U, taken])
    on_common_side = (state.mean(U) > 0) == (survey.estimate < 0.5)
    appeal = np.where(on_common_side, 1.0, 0.4) * np.where(near_crash(state.problem, U), 0.3, 1)
    gaps, picks = cdist(U, runs[-3000:]).min(axis=1), []
    for _ in range(n):
        picks.append(int(np.argmax(gaps * appeal)))
        gaps = np.minimum(gaps, np.linalg.norm(U - U[picks[-1]], axis=1))
    return U[picks]
