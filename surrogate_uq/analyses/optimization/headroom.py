"""How far below its target a design's failure probability must lie, for the check on the simulator to confirm it.

A design is safe only if the whole 95 % interval of its check is within the target. The search therefore works to
target / factor, where the factor forecasts the interval's upper end, relative to the surrogate's probability:

    factor = base + unseen / n + m (bias + scatter / √n) + noise · cv / √n

Here n is the number of draws in the check, and m is the share of the probability that the surrogate may have
misclassified. The last term is for a stochastic simulator only, where cv is that of one draw's verdict.

Each term follows one source of error in ``failure/defensive/estimator.py``. They are added, not combined in quadrature,
and their coefficients are empirical: no derivation fixes them. ``benchmarks/optimization.py`` shows what a change does.
Too little headroom lowers its column "Confirmed" and raises "Runs", and too much raises "Excess cost". It has no
stochastic simulator, so only test_noise_a_system_a_curve_and_crashes covers the last term.
"""

import numpy as np
from scipy import special

from ...core.numeric import Array
from .checks import CHECK_POINTS
from .constraints import Constraint, Sample

# The error of integrating the surrogate, which no number of draws removes. The search and the check each find its
# probability from a finite sample of their own.
_BASE = 1.03

# The interval allows for one contradiction of the surrogate that the draws missed. That is a relative error of 1 / n,
# for which the skewed interval reaches 1.96 (1 + 0.98 / n) / n. At the fewest draws, 6, that is 2.3 / n.
_UNSEEN_CONTRADICTION = 2.3

# The true probability, and so the check's estimate, may lie above the surrogate's by a multiple of m.
_MISCLASSIFICATION_BIAS = 2

# The contradictions that the draws do meet give the estimate a Monte Carlo error, which goes as m / √n.
_MISCLASSIFICATION_SCATTER = 6

# The standard errors of a noisy check that must fit under the target. The interval takes about two, and the estimate
# itself may fall about two above the truth.
_NOISE_STANDARD_ERRORS = 4

# Beyond this factor the budget is too small, and a heavier design would only hide that.
_LARGEST_FACTOR = 4.0


def headroom_factor(constraint: Constraint, design: Array, draws: int, rng: np.random.Generator) -> float:
    """Return the factor by which a check of ``draws`` runs is likely to reach above the surrogate's probability."""
    sample = constraint.sample_at(design, CHECK_POINTS, rng)
    misclassified = constraint.misclassified(design, sample)

    factor = _BASE + _UNSEEN_CONTRADICTION / draws
    factor += min(misclassified.total, 1) * (_MISCLASSIFICATION_BIAS + _MISCLASSIFICATION_SCATTER / np.sqrt(draws))
    if constraint.stochastic:
        factor += _NOISE_STANDARD_ERRORS * _verdict_cv(constraint, misclassified.points, sample) / np.sqrt(draws)
    return min(float(factor), _LARGEST_FACTOR)


def _verdict_cv(constraint: Constraint, points: Array, sample: Sample) -> float:
    """Return the coefficient of variation that noise gives one draw, at best: E[√(p (1 − p))] / E[p].

    Here p is the chance that a run at a point fails. That least value is reached when the draws' density is in
    proportion to the verdict's deviation √(p (1 − p)), which is what the check aims at (Neyman allocation).
    """
    mean, std = constraint.with_noise(points)
    p = special.ndtr(-(mean / std))
    return (sample.weights @ np.sqrt(p * (1 - p))) / (sample.weights @ p + 1e-300)
