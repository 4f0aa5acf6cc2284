"""From the verdicts of the second stage's draws to a failure probability and its interval.

A *draw* is a run of the simulator at a point of the population, taken from the density ``q``. With I for failure on the
simulator and Î for failure on the surrogate, the estimate is E[Î] + mean of (I − Î) π / q, which is unbiased however
wrong the surrogate is. A draw at which I ≠ Î is a *contradiction*.
"""

from dataclasses import dataclass, replace

import numpy as np

from ....core import catalogue
from ....core.notes import Note
from ....core.numeric import Z95, Array
from .allocation import LEAST_UNSEEN
from .classification import Classification
from .instrumental import Instrumental

_SIGNIFICANCE = 0.05  # which goes with intervals of 95 %

# These constants are empirical. benchmarks/reliability.py shows what a change does to coverage and width.
_MOST_EXPECTED = 2  # the contradictions, of a typical draw's weight, that the posterior may add to the variance
_LEAST_INFLATION = 2.0  # of the surrogate's deviation, in counting the contradictions that may have gone unseen
_HOPELESS_MISS = 50.0  # deviations: a draw that is missed by more shows something that the surrogate knows nothing of
_LARGEST_SKEW = 2  # the relative half-width beyond which an interval grows no more lopsided


@dataclass(frozen=True)
class Conclusion:
    """A conclusion is the failure probability that some draws give, with its 95 % interval."""

    estimate: float
    interval: tuple[float, float]
    cv: float  # the coefficient of variation
    terms: Array  # each draw's own estimate
    notes: tuple[Note, ...] = ()


def conclude(
    classified: Classification, q: Instrumental, rows: Array, failing: Array, unseen: float = 1.0
) -> Conclusion:
    """Return the conclusion from draws at these ``rows`` of the population, of which ``failing`` marks the failures.

    The interval allows for ``unseen`` contradictions that the draws may have missed.
    """
    terms, summed = _terms(classified, q, rows, failing.astype(float))
    estimate = float(terms.mean())
    error = _standard_error(classified, q, rows, terms, summed, unseen)
    is_controlled = q.control.any()

    # Whatever the surrogate says, n draws that all miss a set bound its probability, since q ≥ share · π.
    missable_mass = min(zero_hits_bound(len(rows)) / max(q.share, 1e-300), 1.0)
    only_a_bound = Conclusion(0.0, (0.0, missable_mass), np.nan, terms)

    if classified.noisy and is_controlled and not failing.any() and classified.estimate > 0:
        # With noise, every draw may pass by chance. The surrogate's estimate stands unless it makes that unlikely.
        chance_that_all_pass = np.prod(1 - classified.p[rows])
        if chance_that_all_pass < _SIGNIFICANCE:
            return only_a_bound
        _, high = _skewed_interval(max(estimate, 0), error)
        interval = (0.0, max(high, classified.estimate))
        return Conclusion(classified.estimate, interval, error / classified.estimate, terms)

    if not failing.any() and (estimate <= 0 or not is_controlled):
        return only_a_bound
    if failing.all() and (classified.estimate == 1 or estimate >= 1):
        return Conclusion(1.0, (1 - missable_mass, 1.0), 0.0, terms)

    if is_controlled and not 0 < estimate < 1:  # plain importance sampling is at least never negative
        plain = conclude(classified, replace(q, control=np.zeros(len(q.control))), rows, failing)
        return replace(plain, notes=(catalogue.CONTROL_VARIATE_DROPPED(), *plain.notes))
    if estimate > 1:
        interval = (max(1 - Z95 * error, 0.0), 1.0)
        return Conclusion(1.0, interval, error, terms, (catalogue.LIKELY_EVENT_CAPPED(estimate=estimate),))
    return Conclusion(estimate, _skewed_interval(estimate, error), error / estimate, terms)


def unseen_contradictions(classified: Classification, largest_miss: float, n: int) -> float:
    """Return how many contradictions an interval should allow for, when ``n`` draws may have missed them: at most 1.

    The draws' values test the surrogate far harder than their signs do. ``largest_miss`` is the worst of its errors at
    the draws, in its own deviations. With the deviation inflated by that much, this counts the draws that would be
    misclassified, if each stood for an equal share of the probability.
    """
    if not largest_miss < _HOPELESS_MISS:
        return 1.0
    inflation = max(largest_miss, _LEAST_INFLATION)
    misclassified_mass = classified.population.weights @ np.exp(classified.log_misclassified(inflation))
    return float(np.clip(n * misclassified_mass / max(classified.rarer_mass, 1e-300), LEAST_UNSEEN, 1))


def zero_hits_bound(n: int) -> float:
    """Return the 95 % upper bound on a probability p when none of ``n`` trials hit it, from (1 − p)ⁿ = 0.05."""
    return 1 - _SIGNIFICANCE ** (1 / n)


def _terms(classified: Classification, q: Instrumental, rows: Array, failing: Array) -> tuple[Array, Array]:
    """Return each draw's own estimate, and the values whose sum over the population that estimate rests on."""
    if q.control.any() and classified.estimate > 0.5:
        # The rarer side is counted, so that a certain event gives exactly 1.
        of_safety = replace(q, control=1 - q.control)
        return 1 - of_safety.terms(rows, 1 - failing), of_safety.control
    return q.terms(rows, failing), classified.failing


def _standard_error(
    classified: Classification, q: Instrumental, rows: Array, terms: Array, summed: Array, unseen: float
) -> float:
    """Return the standard error of the mean of ``terms``.

    Their sample variance alone is zero when no draw contradicts the surrogate. So the error also counts the
    contradictions that the posterior expects, ``unseen`` further ones, and the error of the population's sum of
    ``summed``. An unseen one is valued at 1 / n of the rarer side's probability, as if all draws weighed the same.
    """
    n = len(rows)
    estimate = float(terms.mean())
    observed = terms.var(ddof=1) if n > 1 else estimate**2
    expected = q.expected_variance(classified.p, classified.p)
    if classified.noisy:  # both measure the same scatter
        per_draw = max(observed, expected)
    else:
        per_draw = observed + min(expected, _MOST_EXPECTED * np.median(q.ratios[rows]) ** 2 / n)

    from_unseen = unseen * min(abs(estimate), abs(1 - estimate)) / n
    return float(np.sqrt(per_draw / n + from_unseen**2 + classified.population.variance_of_sum(summed)))


def _skewed_interval(estimate: float, error: float) -> tuple[float, float]:
    """Return a 95 % interval that is wider towards the commoner side, as the weights are skewed.

    For a relative half-width r that side reaches r (1 + r / 2), which is a log-normal's eʳ − 1 to second order.
    """
    narrow = Z95 * error
    rarer_mass = min(estimate, 1 - estimate)
    relative = min(narrow / max(rarer_mass, 1e-300), _LARGEST_SKEW)
    wide = narrow * (1 + relative / 2)
    if estimate < 0.5:
        return max(estimate - narrow, 0.0), min(estimate + wide, 1.0)
    return max(estimate - wide, 0.0), min(estimate + narrow, 1.0)
