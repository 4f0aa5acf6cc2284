"""What the surrogate adds to a checked probability at no cost: other thresholds, and other input laws."""

from contextlib import suppress
from typing import Protocol

import numpy as np

from ....core.errors import InputError
from ....core.numeric import Z95, Array
from ....core.results import Estimate, around
from ....inputs.joint import Inputs
from ....inputs.laws.law import Law
from ....inputs.laws.registry import law_from_dict
from .classification import Classification
from .population import systematic_resample

_FACTORS = 10.0 ** np.linspace(-1.5, 2, 15)  # on the probability, at which the curve is given
_BAND = 1.5  # at most the points between the probability over and times this stand for the limit state
_HALVINGS, _LEAST_POINTS = 7, 10
_POINTS, _STEP = 1000, 1e-3
_BY_MOMENTS = ("normal", "lognormal", "gumbel", "weibull", "gamma")


class Surface(Protocol):
    def mean(self, U: Array) -> Array: ...

    def outputs_at(self, levels: Array) -> Array | None: ...


def _levels(classified: Classification, probabilities: Array) -> Array:
    order = np.argsort(classified.mean)
    return np.interp(probabilities, np.cumsum(classified.population.weights[order]), classified.mean[order])


def threshold_curve(
    state: Surface, classified: Classification, checked: Estimate, doubt: float, limits: tuple[float, float]
) -> dict[str, Array] | None:
    """Scaled to pass through the checked figure. The band shifts the surrogate by 2 · ``doubt`` deviations.

    It ends where the output may, at its ``limits``.
    """
    population, mean, p = classified.population, classified.mean, classified.estimate
    levels = np.unique([0.0, *_levels(classified, _FACTORS[(p * _FACTORS < 0.9) & (np.abs(_FACTORS - 1) > 0.01)] * p)])
    if (thresholds := state.outputs_at(levels)) is None:
        return None
    inside = ((limits[0] < thresholds) & (thresholds < limits[1])) | (levels == 0)
    levels, thresholds = levels[inside], thresholds[inside]
    shift, rows = 2 * doubt * np.abs(mean) / (np.abs(classified.z) + 1e-300), []
    for level in levels:
        low, middle, high = (max(population.weights @ (mean + move < level), 1e-300) for move in (shift, 0, -shift))
        sampling = Z95 * np.sqrt(population.variance_of_sum(1.0 * (mean < level))) / middle
        own = np.log([low / middle, high / middle]) * (level != 0)
        ends = np.hypot(
            np.log(np.maximum(checked.interval, 1e-300) / checked.estimate), np.hypot(own, sampling * (level != 0))
        )
        rows.append(np.minimum(middle * checked.estimate / p * np.exp([0, -ends[0], ends[1]]), 1))
    return {
        "threshold": thresholds,
        **dict(zip(("probability", "low", "high"), np.transpose(rows))),
        "checked": levels == 0,
    }


def _moves(law: Law, scores: Array) -> Array:
    """How the value at each score moves with the mean and with the deviation: within its family, or rigidly."""
    x, mean, std = law.at_normal(scores), law.mean(), law.std()
    if law.spec["law"] in _BY_MOMENTS and "truncate" not in law.spec:
        with suppress(InputError):
            others = (
                law_from_dict({"law": law.spec["law"], "mean": mean + a, "std": std + b})
                for a, b in _STEP * std * np.eye(2)
            )
            return np.array([other.at_normal(scores) - x for other in others]) / (_STEP * std)
    return np.array([np.ones(len(x)), (x - mean) / std])


def _limit_state(classified: Classification) -> tuple[Array, float, float]:
    """The weights of the points that stand for it, the margin's density there, and that density's relative error.

    A lumpy margin's density changes within a wide band, so the band is halved until narrower ones agree with it.
    """
    population, p = classified.population, classified.estimate
    ratio = min(_BAND, p**-0.25)
    widest = np.abs(_levels(classified, np.array([p / ratio, p * ratio]))).min()
    bands = [np.abs(classified.mean) < widest / 2**k for k in range(_HALVINGS)]
    bands = [band for k, band in enumerate(bands) if band.sum() >= (_LEAST_POINTS if k else 1)]
    if not bands:
        return np.zeros(1), 0.0, 0.0
    widths = 2 * widest / 2 ** np.arange(len(bands))
    densities = np.array([population.weights @ band for band in bands]) / widths
    errors = np.array([np.linalg.norm(population.weights[band]) for band in bands]) / widths
    gaps = np.abs(densities[:, None] - densities)
    k = next(k for k in range(len(bands)) if np.all(gaps[k, k:] <= 3 * errors[k:]))
    unsettled = gaps[k, k + 1] if k + 1 < len(bands) else gaps[k, k - 1] if k else densities[k]
    return population.weights * bands[k], densities[k], float(np.hypot(Z95 * errors[k], unsettled) / densities[k])


def derivatives(
    state: Surface,
    classified: Classification,
    inputs: Inputs,
    checked: Estimate,
    doubt: float,
    rng: np.random.Generator,
) -> dict[str, dict[str, Estimate]]:
    """dP = −(the margin's density at 0) × (its mean change on the limit state). ``doubt`` is the surrogate's 1 − Q²."""
    population = classified.population
    near, density, density_error = _limit_state(classified)
    if not near.any():
        return {}
    U = population.U[systematic_resample(near, _POINTS, rng, np.argsort(population.U[:, 0]))]
    density *= checked.estimate / classified.estimate
    scores, here, found = inputs.dependence.from_normal(U), state.mean(U), {}
    distinct = min(near.sum() ** 2 / (near @ near), _POINTS)
    relative = np.hypot(
        np.ptp(checked.interval) / 2 / checked.estimate, np.hypot(0.06 + 2 * np.sqrt(doubt), density_error)
    )
    for k, (name, law) in enumerate(inputs.laws.items()):
        if not law.discrete and np.isfinite(law.std()):
            moved = scores + _STEP * (np.arange(len(inputs)) == k)
            run = law.at_normal(moved[:, k]) - law.at_normal(scores[:, k])
            slopes = np.divide(
                state.mean(inputs.dependence.to_normal(moved)) - here, run, out=np.zeros(len(run)), where=run > 0
            )
            terms = -density * slopes * _moves(law, scores[:, k])
            halves = np.hypot(relative * np.abs(terms).mean(axis=1), Z95 * terms.std(axis=1) / np.sqrt(distinct))
            found[name] = dict(zip(("mean", "std"), map(around, terms.mean(axis=1), halves)))
    return found
