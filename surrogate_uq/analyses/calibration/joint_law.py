"""The posterior as a joint law: a Gaussian mixture on the priors' normal scores, checked against the likelihood.

The priors' bounds are thus kept, and the tails go on beyond the draws.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from ...core.numeric import Array
from ...core.streams import normal_stream
from ...inputs.copulas.mixture import GaussianMixture, MixtureCopula
from ...inputs.copulas.rosenblatt import log_copula_density
from ...inputs.joint import Inputs
from ...inputs.laws.registry import law_from_dict
from .density_fit import TAIL_POWER, Density, regressed, split
from .likelihood import Likelihood
from .sampler import Sample, best_mixture, quasi_random_draws
from .unknowns import Unknowns

_WRONG = 2.0  # where the two densities differ by this factor, mass is misplaced
_CLOSE = 0.025  # the RMS error of the log density at which no more components are added
_MOST_COMPONENTS = 64  # a thin curved ridge takes many, each nearly straight
_MOST_UNKNOWNS = 700  # of a regression, which then takes about two seconds
_POINTS = 2**13
_WEIGHT_STEPS = 10
# The mass that so many points can overlook: beyond 5.5 deviations, or in the funnel that an inferred noise makes.
_UNCHECKED, _UNCHECKED_FUNNEL = 2e-8, 1e-6
_SCOUTS, _SCOUTS_STD = 0.1, 2.0  # a share of them is spread wider than the priors, to find modes that were missed
_LOST, _RESTART = 0.5, 32  # a mixture that misplaces so much has merged separate modes, and starts again from so many
_SPECIMENS, _WIDENING = 2**14, 1.5
_BEYOND_DRAWS = 1e-4  # the mass in the tails of a new specimen's law that those do not resolve


def joint_law(
    likelihood: Likelihood, sample: Sample, emulator_share: float, rng: np.random.Generator
) -> tuple[Inputs, float]:
    """Also the share of the mass that the law misplaces. Rarer events than that are beyond it.

    The law records its own error, in deviations, for later intervals to include. That comes from the finite sample,
    from the emulator, and from the mixture's misfit.
    """
    unknowns = likelihood.unknowns
    error = float(np.hypot(sample.effective_size**-0.5, emulator_share))
    if unknowns.scatter:
        return _as_inputs(unknowns, _of_a_new_specimen(unknowns, sample, rng), _BEYOND_DRAWS, error), _BEYOND_DRAWS
    mixture = best_mixture(unknowns.scores(sample.U), sample.masses, rng)
    density = _around(likelihood, mixture, rng)
    if _misplaced(mixture, density) > _LOST:
        mixture = GaussianMixture.fitted(unknowns.scores(sample.U), sample.masses, _RESTART, rng)
        density = _around(likelihood, mixture, rng)
    start = mixture
    terms = (unknowns.size + 1) * (unknowns.size + 2) // 2
    while density.error(mixture) > _CLOSE and len(start.weights) <= min(_MOST_COMPONENTS, _MOST_UNKNOWNS / terms):
        fitted = regressed(start, density)
        density = _around(likelihood, fitted, rng)  # new points, on which the two are compared
        mixture, start = min(mixture, fitted, key=density.error), split(fitted)
    if density.error(mixture) > _CLOSE:
        mixture = _with_true_weights(mixture, density)
    error = float(np.hypot(error, _offset(mixture, density)))
    unchecked = _UNCHECKED if unknowns.size == len(unknowns.parameters) else _UNCHECKED_FUNNEL
    misplaced = max(_misplaced(mixture, density), unchecked)
    of_parameters = mixture.reordered(np.arange(len(unknowns.parameters)))
    return _as_inputs(unknowns, of_parameters, misplaced, error), misplaced


def _with_true_weights(mixture: GaussianMixture, density: Density) -> GaussianMixture:
    """Steps of expectation-maximisation on the weights alone: a regression that is not close can upset the bulk."""
    shapes = mixture.log_parts(density.points) - np.log(mixture.weights)[:, None]
    weights = mixture.weights
    for _ in range(_WEIGHT_STEPS):
        memberships = special.softmax(shapes + np.log(weights)[:, None], axis=0)
        weights = np.maximum(memberships @ density.masses(), 1e-30)
    return replace(mixture, weights=weights)


def _offset(mixture: GaussianMixture, density: Density) -> float:
    """The largest gap between the two means, in deviations."""
    masses = density.masses()
    mean = masses @ density.points
    std = np.sqrt(masses @ (density.points - mean) ** 2)
    return float(np.max(np.abs(mixture.weights @ mixture.means - mean) / std))


def _of_a_new_specimen(unknowns: Unknowns, sample: Sample, rng: np.random.Generator) -> GaussianMixture:
    """Normal about the specimens' mean, within the prior's bounds. The draws are widened, then weighed back."""
    U = sample.U[sample.rows(_SPECIMENS, rng)]
    Z = _WIDENING * normal_stream(len(unknowns.scatter), rng)(_SPECIMENS)
    values = unknowns.values(U)
    values[:, unknowns.scattered] += unknowns.spreads(U) * Z
    scores = np.column_stack([unknowns.inputs[name].normal_score(x) for name, x in zip(unknowns.parameters, values.T)])
    inside = np.all(np.abs(scores) < 8, axis=1)
    masses = special.softmax(-np.sum(Z[inside] ** 2, axis=1) * (1 - _WIDENING**-2) / 2)
    return best_mixture(scores[inside], masses, rng)


def _around(likelihood: Likelihood, mixture: GaussianMixture, rng: np.random.Generator) -> Density:
    """The posterior's density at scores that are spread wider than the mixture."""
    unknowns, near = likelihood.unknowns, mixture.widened(TAIL_POWER**-0.5, 0.6)
    guide = GaussianMixture(
        np.append((1 - _SCOUTS) * near.weights, _SCOUTS),
        np.vstack([near.means, np.zeros(unknowns.size)]),
        np.concatenate([near.covariances, [_SCOUTS_STD**2 * np.eye(unknowns.size)]]),
    )
    scores = quasi_random_draws(guide, _POINTS, rng)
    U, prior = scores.copy(), -np.sum(scores**2, axis=1) / 2
    for columns, transform in unknowns.joined_parameters:
        U[:, columns] = transform.to_normal(scores[:, columns])
        prior += log_copula_density(transform, scores[:, columns])
    return Density.at(scores, likelihood(U) + prior, guide.log_density(scores))


def _misplaced(mixture: GaussianMixture, density: Density) -> float:
    true, own = density.masses(), special.softmax(mixture.log_density(density.points) - density.drawn)
    larger = np.maximum(true, own)
    return min(float(larger[larger > _WRONG * np.minimum(true, own)].sum()), 1.0)


def _as_inputs(unknowns: Unknowns, mixture: GaussianMixture, misplaced: float, error: float) -> Inputs:
    inputs, names = unknowns.inputs, unknowns.parameters
    laws = dict(inputs.laws)
    for name, (nodes, scores) in zip(names, mixture.margins):
        quantiles, first = np.unique(inputs[name].at_normal(nodes), return_index=True)
        table: dict[str, Array] = {"quantiles": quantiles, "scores": scores[first]}
        laws[name] = law_from_dict({"law": "tabulated", **table, "misplaced": misplaced, "error": error})
    copulas = [copula for copula in inputs.dependence.copulas if not set(copula.inputs or inputs.names) & set(names)]
    copulas += [MixtureCopula(mixture.weights, mixture.means, mixture.covariances, names)] * (len(names) > 1)
    return Inputs(laws, copulas, units=inputs.units)
