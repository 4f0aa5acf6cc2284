"""Where the first stage puts its runs of the simulator.

All points are in standard normal space, with shape (n, d). A set's *mass* is its probability, and a point is
*misclassified* if the surrogate has it on the wrong side of the limit state.
"""

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist

from ....core.numeric import Array
from ....design.plans import maximin_lhs
from ....inputs import laws
from ....inputs.joint import Inputs
from ..limit_state.state import LearntState
from .classification import STD_INFLATION, Classification
from .crashes import near_crash
from .population import stratified_resample

_KNOWN = 1e-6  # a point whose variance has fallen to this share has nothing more to tell
_FARTHEST_SCORE = 8  # of an exploring run, in any one input
_MOST_RUNS_TO_AVOID = 3000  # for the sake of time

# These constants are empirical. benchmarks/reliability.py shows what a change does.
_DESIGN_WIDENING = 12  # about what the first design adds to the mean of |u|², if there are many inputs
_CANDIDATES = 500  # near the limit state
_SCEPTICAL_SHARE = 0.3  # of the misclassified mass, which is found with the surrogate's deviation inflated
_EXPLORING_CANDIDATES = 1500
_NEGLECTED_SHARE = 0.03  # of the probability: the mass outside the ball that is explored
_NEGLECTED_RANGE = (1e-12, 1e-3)  # the limits of that mass
_RARE_SIDE_DISCOUNT = 0.4  # on a candidate's distance from the runs, in a region that is already known
_CRASH_DISCOUNT = 0.3  # and where it may crash


def initial_design(d: int, n: int, rng: np.random.Generator) -> Array:
    """Return a maximin Latin hypercube of ``n`` points, widened to see the tails."""
    wide = laws.normal(mean=0, std=np.sqrt(1 + _DESIGN_WIDENING / (d + 2)))
    return maximin_lhs(Inputs({str(k): wide for k in range(d)}), n, rng=rng)


def reducing_uncertainty(state: LearntState, classified: Classification, n: int, rng: np.random.Generator) -> Array:
    """Return up to ``n`` points whose runs would remove the most misclassified mass, and are unlikely to crash."""
    population = classified.population
    believed = population.shares(classified.log_misclassified())
    sceptical = population.shares(classified.log_misclassified(STD_INFLATION))
    shares = (1 - _SCEPTICAL_SHARE) * believed + _SCEPTICAL_SHARE * sceptical

    # The candidates are drawn more evenly than the mass lies, and importance weights say how much each stands for.
    proposal = np.sqrt(shares) / np.sqrt(shares).sum() + shares + 1e-300
    rows, counts = np.unique(stratified_resample(proposal, _CANDIDATES, rng), return_counts=True)
    masses = counts * shares[rows] / proposal[rows] + 1e-12
    U = population.U[rows]
    allowed = ~near_crash(state.problem, U)
    return U[most_reducing(state.covariance(U), masses, allowed, n)]


def most_reducing(covariance: Array, masses: Array, allowed: Array, n: int) -> list[int]:
    """Return the numbers of up to ``n`` of the ``allowed`` candidates, by greedy stepwise uncertainty reduction.

    Each of the m candidates stands for a misclassified mass, which is taken to shrink as its standard deviation does.
    ``covariance`` is their posterior's, shape (m, m). Each pick allows for the runs at those before it.
    """
    allowed = allowed.copy()
    stds = np.sqrt(np.maximum(covariance.diagonal(), 1e-18))
    covariance = np.clip(covariance / np.outer(stds, stds), -1, 1)  # so that every deviation starts at 1
    picks = []
    for _ in range(min(n, allowed.sum())):
        # A run at j leaves the variance Cᵢᵢ − Cᵢⱼ² / Cⱼⱼ at i, whatever its output.
        variances = np.maximum(covariance.diagonal(), _KNOWN)
        stds_after = np.sqrt(np.maximum(variances[:, None] - covariance**2 / variances, 0))
        gains = masses @ (np.sqrt(variances)[:, None] - stds_after)

        gains = np.where(variances > _KNOWN, gains, -1.0)  # a known point is the last resort
        pick = int(np.argmax(np.where(allowed, gains, -np.inf)))
        covariance = np.clip(covariance - np.outer(covariance[pick], covariance[pick]) / variances[pick], -1, 1)
        allowed[pick] = False
        picks.append(pick)
    return picks


def filling_space(
    state: LearntState, classified: Classification, n: int, taken: Array, rng: np.random.Generator
) -> Array:
    """Return the ``n`` points farthest from every run and from ``taken``, in the ball that holds the mass that matters.

    They ignore the surrogate's confidence, which says nothing about a separate region that no run has touched.
    """
    problem = state.problem
    neglected_mass = np.clip(_NEGLECTED_SHARE * classified.estimate, *_NEGLECTED_RANGE)
    U = _candidates_in_ball(problem.d, stats.chi.isf(neglected_mass, problem.d), rng)

    on_common_side = (state.mean(U) > 0) == (classified.estimate < 0.5)
    discounts = np.where(on_common_side, 1.0, _RARE_SIDE_DISCOUNT)
    discounts *= np.where(near_crash(problem, U), _CRASH_DISCOUNT, 1)

    runs = np.vstack([problem.U, taken])[-_MOST_RUNS_TO_AVOID:]
    distances = cdist(U, runs).min(axis=1)
    picks = []
    for _ in range(n):
        pick = int(np.argmax(distances * discounts))
        distances = np.minimum(distances, np.linalg.norm(U - U[pick], axis=1))
        picks.append(pick)
    return U[picks]


def _candidates_in_ball(d: int, radius: float, rng: np.random.Generator) -> Array:
    """Return points drawn uniformly in a ball, and one on each half of each axis."""
    directions = np.vstack([rng.standard_normal((_EXPLORING_CANDIDATES, d)), np.eye(d), -np.eye(d)])
    lengths = radius * rng.random(len(directions)) ** (1 / d)
    U = directions * (lengths / np.linalg.norm(directions, axis=1))[:, None]
    return np.clip(U, -_FARTHEST_SCORE, _FARTHEST_SCORE)
