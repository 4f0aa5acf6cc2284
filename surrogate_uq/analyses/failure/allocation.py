"""How the draws are spread, how many there are, and how much defence they get."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..._numeric import Array
from .instrumental import SHARES, Instrumental
from .problem import Problem
from .survey import DOUBT, Survey

_LEAST_DRAWS = 30


@dataclass(frozen=True)
class Settings:
    target_cv: float | None
    epsilon: float | None
    density: str
    control_variate: bool
    batch: int


def instrumental(survey: Survey, settings: Settings, share: float) -> Instrumental:
    """The density g minimises the expected variance: √p alone, or √P(misclassified) with the control variate."""
    weights, p = survey.population.weights, survey.p
    if settings.density == "auto":
        g = np.exp(survey.log_misclassified() / 2)
        scale = max(float(weights @ g), 0.1 * survey.rarity)
        # Some draws go where a sceptic sees doubt, some check the failure region for holes, and some check the
        # safe points that are about as unlikely as failure, where a missed region would lie.
        doubted, remote = np.exp(survey.log_misclassified(DOUBT) / 2), (1 - p) / (weights + 10 * scale / len(p))
        g = g + doubted * min(0.25 * scale / (weights @ doubted + 1e-300), 1)
        g += sum(
            0.12 * scale * part / (weights @ part + 1e-300) for part in (p, remote * (weights * len(p) < 100 * scale))
        )
    else:
        g = p if settings.density == "dubourg" else np.exp(survey.log_failing() / 2)
    control = (survey.z < 0).astype(float) if settings.control_variate else np.zeros(len(p))
    return Instrumental(survey.population, g, control, share)


def relative_variance(survey: Survey, q: Instrumental, doubt: float = 1.0) -> float:
    p = special.ndtr(-survey.z / doubt)
    return q.expected_variance(p, p) / max(survey.rarity, 1e-100) ** 2


def draws_for(variance: float, target_cv: float) -> int:
    """The n at which variance / n + 1 / n² meets the target, with a margin."""
    goal = (0.85 * target_cv) ** 2
    variance = min(variance, 1e12)
    return max(int(np.ceil((variance + np.sqrt(variance**2 + 4 * goal)) / (2 * goal))), _LEAST_DRAWS)


def defended(problem: Problem, survey: Survey, settings: Settings, suspect: Array) -> Instrumental:
    """Unless ε is given, the defensive share that is best if the surrogate is less sure than it claims."""
    q = instrumental(survey, settings, 1.0)
    # The surrogate knows nothing of crashes, so a third of the aimed draws go to measure the ``suspect`` region.
    if suspect.any():
        q = replace(q, g=q.g + suspect * (q.constant or 1e-200) / (2 * survey.population.weights @ suspect))
    if settings.epsilon is not None:
        return q.with_epsilon(settings.epsilon)
    margins = problem.margin(problem.y[np.isfinite(problem.y)])
    one_sided = len(margins) > 0 and (np.all(margins >= 0) or np.all(margins < 0))
    if survey.rarity < 1e-100 or (one_sided and survey.estimate in (0, 1)):
        return replace(q, share=0.9)  # nothing to aim at: only draws from the input law can bound the probability
    # The published forms rest on a surrogate that no run near the limit state has tested, so they defend more.
    shares = SHARES if settings.density == "auto" else SHARES[-2:]
    return min((replace(q, share=share) for share in shares), key=lambda q: relative_variance(survey, q, DOUBT))


def epsilon_curve(survey: Survey, q: Instrumental, n: int) -> Array:
    others = [replace(q, share=share) for share in special.expit(np.linspace(-7, 4, 12))]
    variances = np.array([[relative_variance(survey, other, doubt) for doubt in (1, DOUBT)] for other in others])
    return np.column_stack([[other.epsilon for other in others], np.sqrt(variances / n + 1 / n**2)])
