"""What the surrogate adds to a checked probability at no cost: other thresholds, other input laws, components' shares.

The *margin* is negative where the simulator fails, and a *law* is an input's distribution. All sums are over the
weighted population that the surrogate has classified. They are scaled to the estimate that the simulator checked.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....core.errors import InputError
from ....core.numeric import Z95, Array, tied_limits
from ....core.results import Estimate, around
from ....inputs.joint import Inputs
from ....inputs.laws.law import Law
from ....inputs.laws.registry import law_from_dict
from ..limit_state.state import State
from ..limit_state.system import SystemState
from ..problem import Problem
from ..result import FailureResult
from .classification import Classification
from .population import stratified_resample

_FACTORS = 10.0 ** np.linspace(-1.5, 2, 15)  # on the probability, at which the curve is given
_LARGEST_PROBABILITY = 0.9  # on the curve
_POINTS = 1000  # on the limit state, at which slopes are taken
_STEP = 1e-3  # of a difference, in standard deviations
_BY_MOMENTS = ("normal", "lognormal", "gumbel", "weibull", "gamma")  # families that a mean and a deviation fix

# These constants are empirical, and no benchmark covers them. The tests of thresholds and derivatives in
# tests/analyses/failure/test_structures.py check that the intervals hold.
_USUAL_MISS = 2.5  # deviations: a surrogate that misses a draw by more has its deviation inflated in proportion
_MOST_INFLATION = 5
_WIDEST_BAND = 1.5  # at most the points between the probability over and times this stand for the limit state
_HALVINGS = 7
_LEAST_POINTS = 10  # in a narrower band
_AGREEMENT = 3  # standard errors, within which the densities of two bands agree
_LEAST_SLOPE_ERROR = 0.06  # the relative half-width that even a perfect fit's derivatives get
_UNKNOWN_UNEXPLAINED = 0.01  # stands for 1 − Q² if the surrogate has no Q²


class _Band(NamedTuple):
    """A band of points about the limit state stands for it, and gives the margin's probability density at 0."""

    weights: Array  # the population's, but 0 outside the band
    density: float
    relative_error: float  # the half-width of the density's 95 % interval, over the density


def with_by_products(
    result: FailureResult,
    problem: Problem,
    state: State,
    classified: Classification,
    largest_miss: float,
    rng: np.random.Generator,
) -> FailureResult:
    """Return the result with its threshold curve and its derivatives, as far as the surrogate has them.

    ``largest_miss`` is the surrogate's worst error at the checked runs, in its own standard deviations.
    """
    inflation = float(np.clip(largest_miss / _USUAL_MISS, 1, _MOST_INFLATION))
    curve = None
    if isinstance(state, SystemState):
        margins = state.common_margin(classified.population.U)
        if margins is not None:
            in_common_units = replace(classified, mean=margins)
            curve = _threshold_curve(state, in_common_units, result.figure, inflation, (-np.inf, np.inf))
    else:
        curve = _threshold_curve(state, classified, result.figure, inflation, tied_limits(problem.X, problem.y))

    derivatives = _derivatives(state, classified, problem.inputs, result.figure, rng)
    stds = {name: problem.inputs[name].std() for name in derivatives}
    return replace(result, threshold_curve=curve, derivatives=derivatives or None, _stds=stds)


def component_shares(state: SystemState, classified: Classification) -> dict[str, float]:
    """Return the share of a system's failures in which each component fails or, for "all", is the last to fail."""
    failing = classified.z < 0
    weights = classified.population.weights[failing]
    margins = state.component_means(classified.population.U[failing])
    if state.problem.kind == "any":
        counted = margins < 0
    else:
        counted = margins == margins.max(axis=0)
    shares = counted @ weights / (weights.sum() or 1)
    labels = [event.label for event in state.problem.events]
    return dict(zip(labels, shares.tolist()))


def _margin_quantiles(classified: Classification, probabilities: Array) -> Array:
    """Return the levels that the predicted margin is below with these probabilities."""
    order = np.argsort(classified.mean)
    return np.interp(probabilities, np.cumsum(classified.population.weights[order]), classified.mean[order])


def _threshold_curve(
    state: State, classified: Classification, checked: Estimate, inflation: float, limits: tuple[float, float]
) -> dict[str, Array] | None:
    """Return the probability at other thresholds, with a band; or None if the margin cannot be read as an output.

    The curve ends where the output may, at its ``limits``. ``inflation`` multiplies the surrogate's deviation.
    """
    probabilities = _FACTORS * classified.estimate
    is_other_threshold = np.abs(_FACTORS - 1) > 0.01
    probabilities = probabilities[is_other_threshold & (probabilities < _LARGEST_PROBABILITY)]
    levels = np.unique([0.0, *_margin_quantiles(classified, probabilities)])  # 0 is the threshold that was checked
    thresholds = state.outputs_at(levels)
    if thresholds is None:
        return None

    floor, cap = limits
    kept = ((floor < thresholds) & (thresholds < cap)) | (levels == 0)
    levels = levels[kept]
    two_deviations = 2 * inflation * np.abs(classified.mean) / (np.abs(classified.z) + 1e-300)  # z is mean / deviation
    rows = [_probability_below(level, classified, checked, two_deviations) for level in levels]
    probability, low, high = np.transpose(rows)
    return {"threshold": thresholds[kept], "probability": probability, "low": low, "high": high, "checked": levels == 0}


def _probability_below(level: float, classified: Classification, checked: Estimate, shift: Array) -> Array:
    """Return the probability that the margin is below ``level``, and the two ends of its band.

    Three errors add in quadrature, on the logarithmic scale: that of the ``checked`` figure, that of moving each
    point's margin by its ``shift``, and that of the population. At level 0 the first already holds the other two.
    """
    population = classified.population

    def mass_below(margins: Array) -> float:
        return max(float(population.weights @ (margins < level)), 1e-300)

    mass = mass_below(classified.mean)
    unchecked_error = np.zeros(2)
    if level != 0:
        least = mass_below(classified.mean + shift)
        most = mass_below(classified.mean - shift)
        surrogate_error = np.log([least / mass, most / mass])
        variance = population.variance_of_sum((classified.mean < level).astype(float))
        unchecked_error = np.hypot(surrogate_error, Z95 * np.sqrt(variance) / mass)

    checked_error = np.log(np.maximum(checked.interval, 1e-300) / checked.estimate)
    down, up = np.hypot(checked_error, unchecked_error)
    probability = mass * checked.estimate / classified.estimate
    return np.minimum(probability * np.exp([0, -down, up]), 1)


def _derivatives(
    state: State, classified: Classification, inputs: Inputs, checked: Estimate, rng: np.random.Generator
) -> dict[str, dict[str, Estimate]]:
    """Return the probability's derivatives to each continuous input's "mean" and "std".

    A small change of the margin changes the probability by dP = −(the margin's density at 0) × (the mean of that change
    on the limit state).
    """
    population = classified.population
    band = _band_about_limit_state(classified)
    if band is None:
        return {}
    rows = stratified_resample(band.weights, _POINTS, rng, np.argsort(population.U[:, 0]))
    U = population.U[rows]
    effective_points = min(band.weights.sum() ** 2 / (band.weights @ band.weights), _POINTS)
    density = band.density * (checked.estimate / classified.estimate)

    # The relative errors that all the derivatives share: of the slopes, of the density, and of the checked figure.
    unexplained = min(np.nan_to_num(1 - state.q2, nan=_UNKNOWN_UNEXPLAINED), 1)
    slope_error = _LEAST_SLOPE_ERROR + 2 * np.sqrt(unexplained)
    checked_error = np.ptp(checked.interval) / 2 / checked.estimate
    relative_error = np.hypot(checked_error, np.hypot(slope_error, band.relative_error))

    scores = inputs.dependence.from_normal(U)  # each input's own normal score
    margins = state.mean(U)
    derivatives = {}
    for k, (name, law) in enumerate(inputs.laws.items()):
        if law.discrete or not np.isfinite(law.std()):
            continue
        moved = scores + _STEP * np.eye(1, len(inputs), k)
        margin_change = state.mean(inputs.dependence.to_normal(moved)) - margins
        input_change = law.at_normal(moved[:, k]) - law.at_normal(scores[:, k])
        slopes = np.divide(margin_change, input_change, out=np.zeros(len(U)), where=input_change > 0)

        terms = -density * slopes * _value_derivatives(law, scores[:, k])  # shape (2, points)
        sampling_errors = Z95 * terms.std(axis=1) / np.sqrt(effective_points)
        half_widths = np.hypot(relative_error * np.abs(terms).mean(axis=1), sampling_errors)
        to_mean, to_std = map(around, terms.mean(axis=1), half_widths)
        derivatives[name] = {"mean": to_mean, "std": to_std}
    return derivatives


def _value_derivatives(law: Law, scores: Array) -> Array:
    """Return how the input's value at each normal score moves with its mean and with its deviation, shape (2, n).

    A law stays within its family if those two fix it. Any other is shifted, or stretched about its mean.
    """
    x = law.at_normal(scores)
    mean = law.mean()
    std = law.std()
    family = law.spec["law"]
    if family in _BY_MOMENTS and "truncate" not in law.spec:
        step = _STEP * std
        with suppress(InputError):  # the family may have no member with these moments
            shifted = law_from_dict({"law": family, "mean": mean + step, "std": std})
            stretched = law_from_dict({"law": family, "mean": mean, "std": std + step})
            return np.array([shifted.at_normal(scores) - x, stretched.at_normal(scores) - x]) / step
    return np.array([np.ones(len(x)), (x - mean) / std])


def _band_about_limit_state(classified: Classification) -> _Band | None:
    """Return the band of points that stands for the limit state, or None if no point is near it.

    A lumpy margin's density changes within a wide band, so the band is halved until all the narrower ones agree with
    it. This is Lepski's method of choosing a bandwidth.
    """
    weights = classified.population.weights
    p = classified.estimate
    ratio = min(_WIDEST_BAND, p**-0.25)  # so that p · ratio stays below 1
    widest = np.abs(_margin_quantiles(classified, np.array([p / ratio, p * ratio]))).min()
    bands = [np.abs(classified.mean) < widest / 2**k for k in range(_HALVINGS)]
    if not bands[0].any():
        return None
    bands = [bands[0], *(band for band in bands[1:] if band.sum() >= _LEAST_POINTS)]

    widths = 2 * widest / 2 ** np.arange(len(bands))
    densities = np.array([weights @ band for band in bands]) / widths
    errors = np.array([np.linalg.norm(weights[band]) for band in bands]) / widths
    differences = np.abs(densities[:, None] - densities)
    k = 0
    while np.any(differences[k, k:] > _AGREEMENT * errors[k:]):  # the narrowest band agrees with itself
        k += 1

    # The difference from the next band is taken for the bias. A lone band's density is not known at all.
    if k + 1 < len(bands):
        bias = differences[k, k + 1]
    elif k > 0:
        bias = differences[k, k - 1]
    else:
        bias = densities[k]
    relative_error = float(np.hypot(Z95 * errors[k], bias) / densities[k])
    return _Band(weights * bands[k], densities[k], relative_error)
