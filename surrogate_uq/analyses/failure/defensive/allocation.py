"""How the second stage's draws are spread, how many there are, and how much defence they get.

A *draw* is a run of the simulator at a point taken from q ∝ (g + ε) π, where π is the density of the inputs. The
*defensive share* of the draws follows π itself. The surrogate gives each point a probability p of failing, and a draw
that falls on the other side is a *contradiction*. The *sceptical* view inflates the surrogate's standard deviation.

The draws are picked from the *population*, a sample that is enriched in the tails. Its importance weights make it stand
for π, so a point far out has a small weight.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ....core.numeric import Array
from ..problem import Problem
from .classification import STD_INFLATION, Classification
from .instrumental import DEFENSIVE_SHARES, Instrumental

NEGLIGIBLE_MASS = 1e-100  # a probability that the surrogate has in effect not found
_LARGEST_VARIANCE = 1e12  # far beyond any budget, and safe to square

# These constants are empirical. benchmarks/reliability.py shows what a change does to errors, coverage and runs.
LEAST_UNSEEN = 0.3  # the contradictions that an interval allows for when the surrogate has foretold every draw's value
_LEAST_DRAWS = 30
_PLANNED_CV_SHARE = 0.85  # draws are planned for this share of the target, so that it is seldom missed
_BLIND_SHARE = 0.9  # the defensive share when there is nothing to aim at
_LEAST_PUBLISHED_SHARE = 0.4  # the least defensive share of the published forms
# The parts of the default g, as shares of the mass of its main part:
_SCEPTICAL_SHARE = 0.25
_CHECKING_SHARE = 0.12  # for each of two kinds of check
_LEAST_MAIN_MASS = 0.1  # of the probability: the main part counts as this heavy even if the surrogate is sure
# A point is the more remote, the smaller its weight. These two weights are in units of the main part's mass over n:
_FULLY_REMOTE = 10  # lighter points gain little further preference
_BARELY_REMOTE = 100  # heavier points are not checked


@dataclass(frozen=True)
class Settings:
    """These are the options of defensive importance sampling, with the defaults filled in."""

    target_cv: float | None  # the coefficient of variation at which to stop; None spends the whole budget
    epsilon: float | None  # None lets the defence be chosen
    density: str  # "auto", "bayes" or "dubourg"
    control_variate: bool
    batch: int  # runs at once, while learning
    target_is_default: bool = False  # missing a target that nobody asked for is no news


def instrumental(classified: Classification, settings: Settings, share: float) -> Instrumental:
    """Return the density that the settings ask for, with this defensive share.

    The expected variance is least when g is the posterior RMS of what a draw measures. That is √p for the indicator of
    failure, and √P(misclassified) once the surrogate's own verdict is subtracted as a control variate.
    """
    if settings.density == "bayes":
        g = np.exp(classified.log_failing() / 2)
    elif settings.density == "dubourg":
        g = classified.p
    elif classified.noisy:
        g = np.sqrt(classified.sceptical_p * (1 - classified.sceptical_p))  # the deviation of one run's verdict
    else:
        g = _uncertain_band_with_checks(classified)
    return Instrumental(classified.population, g, control_variate(classified, settings), share)


def control_variate(classified: Classification, settings: Settings) -> Array:
    """Return the surrogate's verdict on each point, or zeros if no control variate is wanted."""
    if settings.control_variate:
        return classified.failing
    return np.zeros(len(classified.z))


def _uncertain_band_with_checks(classified: Classification) -> Array:
    """Return the default g: √P(misclassified), plus three smaller parts in case the surrogate is wrong."""
    weights = classified.population.weights
    p = classified.p
    n = len(p)
    band = np.exp(classified.log_misclassified() / 2)
    main_mass = max(float(weights @ band), _LEAST_MAIN_MASS * classified.rarer_mass)

    # The wider band of the sceptical view catches a limit state that is slightly misplaced.
    wide_band = np.exp(classified.log_misclassified(STD_INFLATION) / 2)
    sceptical = wide_band * min(_SCEPTICAL_SHARE * main_mass / (weights @ wide_band + 1e-300), 1)

    # The failure region is checked for holes.
    holes = _CHECKING_SHARE * main_mass * p / (weights @ p + 1e-300)

    # A missed region would lie among the safe points that are about as unlikely as failure, which have small weights.
    # Dividing by the weight gives each of them much the same chance.
    is_remote = weights * n < _BARELY_REMOTE * main_mass
    remote = np.where(is_remote, (1 - p) / (weights + _FULLY_REMOTE * main_mass / n), 0.0)
    missed_regions = _CHECKING_SHARE * main_mass * remote / (weights @ remote + 1e-300)

    return band + sceptical + (holes + missed_regions)


def relative_variance(classified: Classification, q: Instrumental, sceptical: bool = False) -> float:
    """Return one draw's expected variance, over the square of the rarer side's probability."""
    p = classified.sceptical_p if sceptical else classified.p
    variance = q.expected_variance(p, p)  # an indicator is its own square
    return variance / max(classified.rarer_mass, NEGLIGIBLE_MASS) ** 2


def draws_for(variance: float, target_cv: float) -> int:
    """Return how many draws of this relative variance reach the target, with a little to spare.

    That is the root n of the quadratic variance / n + (unseen / n)² = cv², for the least number of unseen
    contradictions that an interval allows for. Each of those counts as 1 / n of the probability that is estimated.
    """
    squared_cv = (_PLANNED_CV_SHARE * target_cv) ** 2
    variance = min(variance, _LARGEST_VARIANCE)
    n = (variance + np.sqrt(variance**2 + 4 * squared_cv * LEAST_UNSEEN**2)) / (2 * squared_cv)
    return max(int(np.ceil(n)), _LEAST_DRAWS)


def defended(problem: Problem, classified: Classification, settings: Settings, crash_prone: Array) -> Instrumental:
    """Return the density for the draws. Unless ε is given, its defensive share is the best in the sceptical view."""
    q = instrumental(classified, settings, 1.0)
    if crash_prone.any():
        # The surrogate knows nothing of crashes. Adding half of g's mass there sends a third of the draws that follow g
        # to measure that region.
        crash_prone_mass = classified.population.weights @ crash_prone
        height = (q.constant or 1e-200) / (2 * crash_prone_mass)
        q = replace(q, g=q.g + np.where(crash_prone, height, 0.0))

    if settings.epsilon is not None:
        return q.with_epsilon(settings.epsilon)
    if _has_nothing_to_aim_at(problem, classified):
        return replace(q, share=_BLIND_SHARE)  # only draws from π can bound the probability

    shares = DEFENSIVE_SHARES
    if settings.density != "auto":
        # The published forms rest on a surrogate that no run near the limit state has tested, so they defend more.
        shares = shares[shares >= _LEAST_PUBLISHED_SHARE]
    candidates = (replace(q, share=share) for share in shares)
    return min(candidates, key=lambda candidate: relative_variance(classified, candidate, sceptical=True))


def _has_nothing_to_aim_at(problem: Problem, classified: Classification) -> bool:
    """Return whether the surrogate has found no limit state, so that all points seem safe or all seem to fail."""
    if classified.rarer_mass < NEGLIGIBLE_MASS:
        return True
    failing = problem.margin(problem.y[np.isfinite(problem.y)]) < 0
    runs_are_one_sided = len(failing) > 0 and (failing.all() or not failing.any())
    return runs_are_one_sided and classified.estimate in (0, 1)


def epsilon_curve(classified: Classification, q: Instrumental, n: int) -> Array:
    """Return what other defences would give with ``n`` draws: rows of (ε, cv expected, cv in the sceptical view)."""
    shares = special.expit(np.linspace(-7, 4, 12))  # from 0.001 to 0.98
    others = [replace(q, share=share) for share in shares]
    epsilons = [other.epsilon for other in others]
    believed = [relative_variance(classified, other) for other in others]
    sceptical = [relative_variance(classified, other, sceptical=True) for other in others]
    cvs = np.sqrt(np.column_stack([believed, sceptical]) / n + 1 / n**2)  # with one unseen contradiction
    return np.column_stack([epsilons, cvs])
