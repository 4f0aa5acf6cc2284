"""The warnings that the shape of a posterior gives. Those that come from the residuals are in ``residual_checks``.

A parameter's *score* is its value on the scale where its prior is standard normal.
"""

import numpy as np
from scipy import special, stats

from ...core import catalogue
from ...core.notes import Note
from ...core.numeric import Array
from ...core.streams import normal_stream
from ...surrogates.common.polynomials import Basis
from ...surrogates.common.scales import InputScale
from .likelihood import Likelihood
from .unknowns import Unknowns

# All of these thresholds are matters of judgement, with no derivation.

# A parameter is known only in combination with the others if it is still wide, and they explain nearly all of it.
_LEAST_TIED_STD = 0.3  # of its score
_EXPLAINED_SHARE = 0.95  # of its variance
_MOST_FOR_CUBIC = 4  # other parameters; with more, the regression on them is linear

# A parameter was not learnt if its score is still much like a standard normal.
_UNMOVED_STD = 0.85
_UNMOVED_MEAN = 0.3
_UNMOVED_MIDDLE = 0.7  # the width of the middle fifth, which is 0.51 for the prior, and wider between two modes

# A parameter presses on an end of its prior if its median score is far out, or if its draws pile up against a bound.
_FAR_SCORE = 3
_NEAR_BOUND_SCORE = 1
_INNER_EDGE = 0.05  # the quantile at which the posterior is taken to begin
_OUTER_SHARE = 0.1  # of the prior's mass beyond that edge, next to the bound
_PILED_UP = 0.13  # the share of the draws there, which is about 0.1 if the likelihood is flat

_NUISANCE_DRAWS = 1024
_MOST_SKEWNESS = 1.0  # of a scatter that passes for Gaussian
_MOST_KURTOSIS = 2.0  # in excess of a normal law's
_MOST_MISPLACED = 0.01  # of the posterior's mass, by its joint law


def parameter_notes(unknowns: Unknowns, scores: Array) -> list[Note]:
    """Warn of parameters that the readings say little of, or push to an end of their prior.

    ``scores`` are equally weighted draws of the posterior, shape (draws, parameters).
    """
    notes = []
    tied = []
    for k, name in enumerate(unknowns.parameters):
        own = scores[:, k]
        if _is_tied(own, np.delete(scores, k, axis=1)):
            tied.append(name)
        elif _is_like_its_prior(own):
            notes.append(catalogue.PARAMETER_NOT_LEARNT(name=name))
        for end, towards_end in zip(unknowns.inputs[name].support(), (-own, own)):
            is_far_out = np.median(towards_end) > _FAR_SCORE
            if np.isfinite(end) and (is_far_out or _piles_up(towards_end)):
                notes.append(catalogue.AT_PRIOR_BOUND(name=name, where=f"its prior's bound, {end:g}"))
            elif is_far_out:
                notes.append(catalogue.AT_PRIOR_BOUND(name=name, where="the far tail of its prior"))
    if tied:
        others = " and the others" if len(tied) == 1 else ""
        notes.append(catalogue.ONLY_A_COMBINATION(listed=", ".join(tied), others=others))
    return notes


def _is_tied(own: Array, others: Array) -> bool:
    """Return whether a parameter's scores are wide, yet nearly a polynomial of the ``others``, as along a ridge."""
    if not others.size or own.std() <= _LEAST_TIED_STD:
        return False
    degree = 3 if others.shape[1] <= _MOST_FOR_CUBIC else 1
    A = Basis.monomials(InputScale.standardising(others), degree).matrix(others)
    coefficients = np.linalg.lstsq(A, own)[0]
    return bool(np.var(own - A @ coefficients) < (1 - _EXPLAINED_SHARE) * own.var())


def _is_like_its_prior(scores: Array) -> bool:
    """Return whether one parameter's scores still have about the width, the centre and the single peak of the prior."""
    middle_width = np.ptp(np.quantile(scores, [0.4, 0.6]))
    return bool(scores.std() > _UNMOVED_STD and abs(scores.mean()) < _UNMOVED_MEAN and middle_width < _UNMOVED_MIDDLE)


def _piles_up(scores: Array) -> bool:
    """Return whether the posterior is near the prior's upper bound, and denser at the bound itself than before it."""
    prior_mass_beyond = special.ndtr(-scores)
    beyond_inner_edge = special.ndtr(-np.quantile(scores, _INNER_EDGE))
    share_at_bound = np.mean(prior_mass_beyond < _OUTER_SHARE * beyond_inner_edge)
    return bool(share_at_bound > _PILED_UP and np.median(scores) > _NEAR_BOUND_SCORE)


def nuisance_notes(likelihood: Likelihood, u: Array, noise: Array) -> list[Note]:
    """Warn if the inputs that take a new value in each experiment scatter the readings in a way that is not Gaussian.

    The likelihood takes that scatter for Gaussian. It is tested at one point ``u`` of the posterior, for the first
    experiment, in the direction in which it is largest. ``noise`` is each reading's standard deviation.
    """
    unknowns = likelihood.unknowns
    if not unknowns.nuisance_columns:
        return []
    Z = normal_stream(len(unknowns.nuisance_columns) + 1, np.random.default_rng(0))(_NUISANCE_DRAWS)
    unit_noise = Z[:, 0]
    experiment = unknowns.merged_experiment[0]
    X = unknowns.points(np.tile(u, (len(Z), 1)), experiment, nuisance_scores=Z[:, 1:])

    rows = unknowns.merged_experiment == experiment
    modes_over_noise = likelihood.emulator.modes[:, unknowns.evidence.site[rows]] / noise[rows]
    Y = likelihood.forward.mean_coefficients(X) @ modes_over_noise
    components, singular_values, _ = np.linalg.svd(Y - Y.mean(axis=0), full_matrices=False)
    as_measured = components[:, 0] * singular_values[0] + unit_noise
    if abs(stats.skew(as_measured)) < _MOST_SKEWNESS and stats.kurtosis(as_measured) < _MOST_KURTOSIS:
        return []
    names = ", ".join(unknowns.inputs.names[column] for column in unknowns.nuisance_columns)
    return [catalogue.SCATTER_NOT_GAUSSIAN(names=names)]


def law_notes(misplaced: float) -> list[Note]:
    """Warn if the joint law that stands for the posterior puts a notable share of the mass in the wrong place."""
    if misplaced > _MOST_MISPLACED:
        return [catalogue.ROUGH_POSTERIOR_LAW(percent=100 * misplaced)]
    return []
