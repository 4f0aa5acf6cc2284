"""The posterior as a joint law of the inputs: a Gaussian mixture on the priors' normal scores.

A parameter's *score* is its value on the scale where its prior is standard normal. On that scale the priors' bounds are
kept, and the tails go on beyond the draws. The mixture is checked against the posterior's true density, and mass is
*misplaced* wherever the two clearly differ.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from ...core.streams import normal_stream
from ...inputs.copulas.mixture import GaussianMixture, MixtureCopula
from ...inputs.copulas.rosenblatt import log_copula_density
from ...inputs.joint import Inputs
from ...inputs.laws.registry import law_from_dict
from .density_fit import LEAST_WEIGHT, TAIL_POWER, Density, regress, split
from .likelihood import Likelihood
from .sampler import Sample, best_mixture, quasi_random_draws
from .unknowns import LARGEST_SCORE, Unknowns

# All of these are tuning choices. The tests of a curved ridge, in tests/analyses/calibration, show a change.

# The fit of the mixture.
_CLOSE = 0.025  # the RMS error of the log density at which no more components are added
_MOST_COMPONENTS = 64  # a thin curved ridge takes many, each nearly straight
_MOST_COEFFICIENTS = 700  # of a regression, which then takes about two seconds
_WEIGHT_STEPS = 10  # of expectation-maximisation on the weights alone
_MERGED_MODES = 0.5  # a mixture that misplaces this much mass has merged separate modes
_RESTART_COMPONENTS = 32  # and starts again with so many components

# The points at which it is checked.
_POINTS = 2**13
_TAIL_SHARE = 0.6  # of those near the mixture, which come from a wider copy of it
_BROAD_SHARE = 0.1  # of them all, which are spread wider than the priors, to find modes that were missed
_BROAD_STD = 2.0
_MISPLACED_RATIO = 2.0  # where the two densities differ by this factor, mass is misplaced

# The mass that so many points can overlook, which is always counted as misplaced.
_UNCHECKED = 2e-8  # that beyond 5.5 standard deviations
_UNCHECKED_IN_FUNNEL = 1e-6  # when the size of a noise or a discrepancy is inferred, which gives the posterior a funnel

# The law of a new specimen, which is fitted to draws and not checked.
_SPECIMENS = 2**14
_SPECIMEN_WIDENING = 1.5
_BEYOND_SPECIMENS = 1e-4  # the mass in the tails that those draws do not resolve


def joint_law(
    likelihood: Likelihood, sample: Sample, emulator_share: float, rng: np.random.Generator
) -> tuple[Inputs, float]:
    """Return the inputs with the posterior in place of the priors, and the share of the mass that this law misplaces.

    Events rarer than that share are beyond the law. It also records its own error, in standard deviations, for later
    intervals to include. That comes from the finite sample, from the emulator, and from the mixture's misfit.
    """
    unknowns = likelihood.unknowns
    error = float(np.hypot(sample.effective_size**-0.5, emulator_share))
    if unknowns.scatter:
        mixture = _new_specimen_mixture(unknowns, sample, rng)
        return _as_inputs(unknowns, mixture, _BEYOND_SPECIMENS, error), _BEYOND_SPECIMENS

    mixture, density = _posterior_mixture(likelihood, sample, rng)
    error = float(np.hypot(error, _error_of_mean(mixture, density)))
    if unknowns.size == len(unknowns.parameters):
        unchecked = _UNCHECKED
    else:
        unchecked = _UNCHECKED_IN_FUNNEL
    misplaced = max(_misplaced_mass(mixture, density), unchecked)
    of_parameters = mixture.reordered(np.arange(len(unknowns.parameters)))  # which drops the other coordinates
    return _as_inputs(unknowns, of_parameters, misplaced, error), misplaced


def _posterior_mixture(
    likelihood: Likelihood, sample: Sample, rng: np.random.Generator
) -> tuple[GaussianMixture, Density]:
    """Return a mixture for the scores of all the unknowns, and the true density at the points that last checked it.

    It is first fitted to the sample. Then it is regressed on the true density, with twice the components each time,
    until it is close or too large.
    """
    unknowns = likelihood.unknowns
    scores = unknowns.scores(sample.U)
    best = best_mixture(scores, sample.weights, rng)
    density = _density_around(likelihood, best, rng)
    if _misplaced_mass(best, density) > _MERGED_MODES:
        best = GaussianMixture.fitted(scores, sample.weights, _RESTART_COMPONENTS, rng)
        density = _density_around(likelihood, best, rng)

    coefficients_each = (unknowns.size + 1) * (unknowns.size + 2) // 2
    most_components = min(_MOST_COMPONENTS, _MOST_COEFFICIENTS / coefficients_each)
    start = best
    while density.error(best) > _CLOSE and len(start.weights) <= most_components:
        regressed = regress(start, density)
        density = _density_around(likelihood, regressed, rng)  # new points, so that the comparison is fair
        best = min(best, regressed, key=density.error)
        start = split(regressed)
    if density.error(best) > _CLOSE:  # a regression that is not close may have got the tails at the cost of the bulk
        best = _with_true_weights(best, density)
    return best, density


def _with_true_weights(mixture: GaussianMixture, density: Density) -> GaussianMixture:
    """Return the mixture with its weights refitted to the density, by steps of expectation-maximisation."""
    log_components = mixture.log_parts(density.points) - np.log(mixture.weights)[:, None]
    weights = mixture.weights
    for _ in range(_WEIGHT_STEPS):
        memberships = special.softmax(log_components + np.log(weights)[:, None], axis=0)
        weights = np.maximum(memberships @ density.masses(), LEAST_WEIGHT)
    return replace(mixture, weights=weights)


def _error_of_mean(mixture: GaussianMixture, density: Density) -> float:
    """Return the largest error of the mixture's mean in any coordinate, in the posterior's standard deviations."""
    masses = density.masses()
    mean = masses @ density.points
    std = np.sqrt(masses @ (density.points - mean) ** 2)
    return float(np.max(np.abs(mixture.weights @ mixture.means - mean) / std))


def _misplaced_mass(mixture: GaussianMixture, density: Density) -> float:
    """Return the mass of the points where the mixture and the posterior clearly differ, by whichever gives more."""
    true = density.masses()
    fitted = special.softmax(mixture.log_density(density.points) - density.log_proposal)
    larger = np.maximum(true, fitted)
    differs = larger > _MISPLACED_RATIO * np.minimum(true, fitted)
    return min(float(larger[differs].sum()), 1.0)


def _density_around(likelihood: Likelihood, mixture: GaussianMixture, rng: np.random.Generator) -> Density:
    """Return the posterior's density at scores that are spread wider than the mixture."""
    unknowns = likelihood.unknowns
    near = mixture.widened(TAIL_POWER**-0.5, _TAIL_SHARE)
    proposal = GaussianMixture(
        np.append((1 - _BROAD_SHARE) * near.weights, _BROAD_SHARE),
        np.vstack([near.means, np.zeros(unknowns.size)]),
        np.concatenate([near.covariances, [_BROAD_STD**2 * np.eye(unknowns.size)]]),
    )
    scores = quasi_random_draws(proposal, _POINTS, rng)
    # The likelihood takes independent coordinates, which differ from the scores where a copula joins the priors.
    U = scores.copy()
    log_priors = -np.sum(scores**2, axis=1) / 2
    for places, copula in unknowns.parameter_copulas:
        U[:, places] = copula.to_normal(scores[:, places])
        log_priors += log_copula_density(copula, scores[:, places])
    return Density.normalised(scores, likelihood(U) + log_priors, proposal.log_density(scores))


def _new_specimen_mixture(unknowns: Unknowns, sample: Sample, rng: np.random.Generator) -> GaussianMixture:
    """Return a mixture for the scores of a new specimen, which is normal about the specimens' mean, within the bounds.

    Its departures from that mean are drawn too wide, to reach the tails, and importance weights undo this.
    """
    U = sample.resampled(_SPECIMENS, rng).U
    Z = _SPECIMEN_WIDENING * normal_stream(len(unknowns.scatter), rng)(_SPECIMENS)
    values = unknowns.parameter_values(U)
    values[:, unknowns.scattered_places] += unknowns.scatter_stds(U) * Z
    scores = np.column_stack([unknowns.inputs[name].normal_score(x) for name, x in zip(unknowns.parameters, values.T)])
    within_bounds = np.all(np.abs(scores) < LARGEST_SCORE, axis=1)
    log_weights = -np.sum(Z[within_bounds] ** 2, axis=1) * (1 - _SPECIMEN_WIDENING**-2) / 2
    return best_mixture(scores[within_bounds], special.softmax(log_weights), rng)


def _as_inputs(unknowns: Unknowns, mixture: GaussianMixture, misplaced: float, error: float) -> Inputs:
    """Return the inputs with the mixture, as tabulated marginal laws and a copula, in place of the priors."""
    inputs = unknowns.inputs
    names = unknowns.parameters
    laws = dict(inputs.laws)
    for name, (prior_scores, posterior_scores) in zip(names, mixture.margins):
        quantiles, first = np.unique(inputs[name].at_normal(prior_scores), return_index=True)
        laws[name] = law_from_dict(
            {
                "law": "tabulated",
                "quantiles": quantiles,
                "scores": posterior_scores[first],
                "misplaced": misplaced,
                "error": error,
            }
        )
    copulas = []
    for copula in inputs.dependence.copulas:
        members = set(copula.inputs or inputs.names)
        if members.isdisjoint(names):
            copulas.append(copula)
    if len(names) > 1:
        copulas.append(MixtureCopula(mixture.weights, mixture.means, mixture.covariances, names))
    return Inputs(laws, copulas, units=inputs.units)
