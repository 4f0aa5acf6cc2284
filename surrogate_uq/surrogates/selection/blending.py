"""Blending the candidates that were validated on the same folds. On few runs a soft average beats any choice of one.

The weights come from the out-of-fold residuals, as in Breiman (1996), "Stacked Regressions". An *entrant* is one
candidate fit with its out-of-fold predictions, and a family may have several.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from ...core.numeric import Array
from ..common.fits import Blend, Fit
from ..common.tails import TailPoints
from ..common.validation import Validation
from .families import FAMILIES
from .race import Entrant, Race

# These are heuristics. benchmarks/ablation.py takes out the prior, and the rule for regimes, to measure what they add.
_LEAST_WEIGHT = 0.04  # a member below it costs more time than it gives accuracy
_PRIOR_RUNS = 300  # the pull towards the prior weights is as strong as this many runs
_SHARPNESS = 1.5  # a prior weight goes as the inverse of the squared error, to this power
_OUTCLASSED = 3.0  # times the best candidate's RMS error
_TYPICAL_LEVEL = 0.7  # the quantile of the absolute residuals that stands for the error away from a jump
_CLEARER = 3.0  # regimes that divide that error by this stand alone: any blend would blur their boundary

_CONSTRAINT_WEIGHT = 1e3  # of the equation that makes the weights sum to 1, which is then all but exact


class Blended(NamedTuple):
    """A blend, or the one fit that was left in it, with its evidence."""

    fit: Fit
    weights: dict[str, float]  # by family, from the largest
    validation: Validation


def contenders(race: Race) -> list[Entrant]:
    """Return the entrants to blend: all that finished the race, unless one of them should stand alone."""
    validations = {entrant: race.validation(entrant) for entrant in race.finishers}
    exact = [entrant for entrant, validation in validations.items() if validation.q2 == 1]
    if exact:
        # Between fits that are exact only rounding would choose, so one is taken: chaos, for its exact Sobol' indices.
        chaos = [entrant for entrant in exact if entrant.family in ("chaos", "log_chaos")]
        return (chaos or exact)[:1]
    if not (race.folds >= 0).any():  # no run was held out, so nothing speaks against the simplest
        return [min(validations, key=_place_in_registry)]
    regimes = _clearly_better_regimes(validations)
    if regimes is not None:
        return [regimes]
    return list(validations)


def _place_in_registry(entrant: Entrant) -> int:
    """Return where the entrant's family is listed in ``FAMILIES``. One that is not listed comes last."""
    if entrant.family in FAMILIES:
        return list(FAMILIES).index(entrant.family)
    return len(FAMILIES)


def _clearly_better_regimes(validations: dict[Entrant, Validation]) -> Entrant | None:
    """Return the fit in two regimes, if it predicts most runs far better than any smooth fit; else None.

    A few runs on the wrong side of its boundary may still give it a larger RMS error, but not a far larger one.
    """

    def typical_error(validation: Validation) -> float:
        return np.quantile(np.abs(validation.residuals), _TYPICAL_LEVEL)

    smooth = [validation for entrant, validation in validations.items() if entrant.family != "regimes"]
    if not smooth:
        return None
    for entrant, validation in validations.items():
        if entrant.family != "regimes":
            continue
        is_clearer = _CLEARER * typical_error(validation) < min(map(typical_error, smooth))
        if is_clearer and validation.rmse < _OUTCLASSED * min(other.rmse for other in smooth):
            return entrant
    return None


def blended(race: Race, entrants: list[Entrant], tails: TailPoints | None) -> Blended:
    """Blend these entrants. With ``tails``, one whose error grows in the tails of the input laws loses weight."""
    validations = [race.validation(entrant) for entrant in entrants]
    penalties = _penalties(entrants, validations, tails)
    residuals = np.column_stack([validation.weighted_residuals for validation in validations])
    weights = blend_weights(residuals * penalties)
    used = [k for k in np.argsort(-weights) if weights[k] > 0]
    leader = used[0]

    std_factors = np.array([validation.std_factor for validation in validations])
    std_factors = std_factors / (std_factors[leader] or 1)  # the leader keeps its own standard deviation
    validation = _cross_fitted(validations, penalties, std_factors, is_blend=len(used) > 1)
    validation = replace(validation, rare_errors=validations[leader].rare_errors)

    members = [entrants[k] for k in used]
    family_weights = _weights_by_family(members, weights[used])
    if len(members) == 1:
        return Blended(members[0].member.fit, family_weights, validation)
    fits = [entrant.member.fit for entrant in members]
    blend = Blend(fits, weights[used], std_factors[used], _description(members, family_weights))
    return Blended(blend, family_weights, validation)


def _penalties(entrants: list[Entrant], validations: list[Validation], tails: TailPoints | None) -> Array:
    """Return the factor on each entrant's validation error, for what the folds cannot see."""
    penalties = np.array([entrant.gain * entrant.penalty for entrant in entrants])
    if tails is None or len(entrants) < 2:
        return penalties
    errors = np.array([validation.rmse for validation in validations])
    # A look at the tails is costly, so the best go first, and those that are still far behind are skipped.
    for k in np.argsort(errors * penalties):
        if errors[k] * penalties[k] <= _OUTCLASSED**2 * np.min(errors * penalties):
            entrant = entrants[k]
            penalties[k] *= tails.penalty(entrant.member.fit, validations[k].of_design.std, entrant.gain)
    return penalties


def _weights_by_family(members: list[Entrant], weights: Array) -> dict[str, float]:
    """Return the total weight of each family in a blend, from the largest."""
    totals: dict[str, float] = {}
    for entrant, weight in zip(members, weights):
        totals[entrant.family] = totals.get(entrant.family, 0.0) + float(weight)
    if len(totals) == 1:
        return dict.fromkeys(totals, 1.0)  # exactly, whatever the rounding of the sum
    return dict(sorted(totals.items(), key=lambda item: -item[1]))


def _description(members: list[Entrant], family_weights: dict[str, float]) -> str:
    """Describe a blend by the leading fit of each family. The ``members`` come in order of falling weight."""
    words = {}
    for family in family_weights:
        first, *others = [entrant.member.fit for entrant in members if entrant.family == family]
        words[family] = first.describe()
        if others:
            words[family] += f", averaged with {len(others)} more"
    if len(words) == 1:
        return words[members[0].family]
    parts = [f"{words[family]} ({100 * weight:.0f} %)" for family, weight in family_weights.items()]
    return "a blend of " + "; and ".join(parts)


def _cross_fitted(validations: list[Validation], penalties: Array, std_factors: Array, is_blend: bool) -> Validation:
    """Return the validation of the blend, in which each fold is predicted with the weights that the others choose.

    Weights that were fitted to the same residuals would make the score optimistic.
    """
    common = validations[0]  # all have the same rows, folds and observed values
    folds = common.folds
    if len(np.unique(folds)) < 2:  # a single held-out set is split in two
        folds = np.arange(len(common.rows)) % 2
    residuals = np.column_stack([validation.residuals for validation in validations])
    stds = np.column_stack([validation.std for validation in validations]) * std_factors

    # A candidate that explodes on one fold has lost already, and must not win that fold on its record in the others.
    errors = np.array([validation.rmse for validation in validations]) * penalties
    kept = errors <= _OUTCLASSED * errors.min()
    residuals = residuals[:, kept]
    stds = stds[:, kept]
    penalties = penalties[kept]

    predicted = np.zeros(len(folds))
    std = np.zeros(len(folds))
    for fold in np.unique(folds):
        held = folds == fold
        weights = blend_weights(residuals[~held] * np.sqrt(common.weights[~held, None]) * penalties)
        residual = residuals[held] @ weights
        predicted[held] = common.observed[held] - residual
        disagreement = 0.0
        if is_blend:  # as in ``Blend.mean_std``
            disagreement = np.abs(residuals[held] - residual[:, None]) @ weights
        std[held] = np.hypot(stds[held] @ weights, disagreement)
    return replace(common, predicted=predicted, std=std)


def blend_weights(residuals: Array) -> Array:
    """Return a weight for each column of ``residuals``, shape (n, candidates). They are not negative, and sum to 1.

    They make the blend's squared residuals least, but are pulled towards prior weights that favour small errors. The
    lightest member is dropped until none is under ``_LEAST_WEIGHT``.
    """
    count = residuals.shape[1]
    largest = np.abs(residuals).max(axis=0, initial=0)
    if largest.min() == 0:  # an exact candidate takes all the weight
        return np.eye(count)[largest.argmin()]
    norms = largest * np.linalg.norm(residuals / largest, axis=0)  # scaled, so that squares cannot overflow
    prior = (norms.min() / norms) ** (2 * _SHARPNESS)
    members = np.flatnonzero(prior > _LEAST_WEIGHT / 4)  # the others could hardly reach the least weight
    while True:
        found = _least_squares_near(prior[members] / prior[members].sum(), residuals[:, members] / norms.min())
        if found.min() >= _LEAST_WEIGHT * found.sum():
            break
        members = np.delete(members, found.argmin())
    weights = np.zeros(count)
    weights[members] = found / found.sum()
    return weights


def _least_squares_near(prior: Array, residuals: Array) -> Array:
    """Return the weights w ≥ 0 that minimise |residuals · w|² + Σ pull² (w − prior)², with a sum of nearly 1."""
    n, count = residuals.shape
    pull = np.sqrt(_PRIOR_RUNS / n / count / prior)
    equations = np.vstack([residuals, np.diag(pull), np.full(count, _CONSTRAINT_WEIGHT)])
    targets = np.concatenate([np.zeros(n), pull * prior, [_CONSTRAINT_WEIGHT]])
    return nnls(equations, targets)[0]
