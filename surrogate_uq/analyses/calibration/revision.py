"""Revising what the likelihood holds fixed: the form of the noise, the outliers, and each specimen's own values.

These follow from the fit, and the fit from them, so they are revised in turn with the posterior until neither moves. A
*noise model* is a form of noise for each output whose noise is estimated. A *scattered* parameter has its own value in
each experiment, which is then a *specimen*. ``U`` always holds equally weighted draws of the present posterior.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from ...core.numeric import Array
from .diagnosis import Diagnosis, diagnose
from .likelihood import Likelihood
from .measurements import UNCENSORED
from .noise import LEAST_ODDS, MOST_NOISE_MODELS, NoiseForm, NoiseModel, adjacent_noise_models, likely_noise_models
from .unknowns import Revision, Unknowns

# These are tuning choices, with no derivation.
_DRAWS = 200  # of the posterior, over which the fit is averaged
_NOTABLE_MOVE = 0.05  # of the specimens' values, over their standard deviation

# So are these, of the random search for a specimen's values. It works on the priors' normal scores.
_ROUNDS = 5
_TRIALS = 128  # in each round
_FIRST_WIDTH = 1.5  # the standard deviation of the first round's trials
_NARROWING = 0.25  # the factor on it from one round to the next
_FARTHEST_SCORE = 4.5
_SCATTER_WIDENING = 2  # of the specimens' law, as the search's prior, so that it pulls only lightly


def needs_revising(unknowns: Unknowns) -> bool:
    """Return whether anything in the likelihood depends on the fit."""
    evidence = unknowns.evidence
    return bool(len(evidence.estimated) or evidence.relative.any() or unknowns.scatter)


def revise(likelihood: Likelihood, U: Array, rng: np.random.Generator) -> tuple[Unknowns, bool]:
    """Return the unknowns with a new revision, and whether it differs enough to move the posterior."""
    unknowns = likelihood.unknowns
    evidence = unknowns.evidence
    earlier = unknowns.revision
    fitted, directions = fit_and_directions(likelihood, U)

    specimen_values = earlier.specimen_values
    specimens_moved = False
    if unknowns.scatter:
        centre = U[:_DRAWS].mean(axis=0)
        specimen_values = _likeliest_specimen_values(likelihood, centre, rng)
        fitted = likelihood.forward.specimen_fits(centre, specimen_values)  # the noise is about each one's own curve
        moves = np.std(specimen_values - earlier.specimen_values, axis=0)
        specimens_moved = bool(np.any(moves > _NOTABLE_MOVE * unknowns.scatter_stds(U).mean(axis=0)))

    outliers = np.zeros(len(fitted), bool)
    form_probabilities = []
    for group in likelihood.estimated_groups:
        diagnosis = diagnose_readings(unknowns, group, fitted, directions)
        if diagnosis is None:
            constant_noise = NoiseForm(constant_share=1.0, correlation=evidence.correlation or 0.0)
            form_probabilities.append({constant_noise: 1.0})
        else:
            form_probabilities.append(diagnosis.probabilities)
            outliers[diagnosis.outliers] = True
    proposed = likely_noise_models(form_probabilities)

    if np.array_equal(outliers, earlier.outliers):
        noise_models, changed = _next_noise_models(likelihood, U, proposed)
        rejected = earlier.rejected.union(earlier.noise_models).difference(noise_models)
    else:  # what was learnt of the noise with other outliers no longer holds
        noise_models = proposed
        changed = True
        rejected = frozenset()
    revision = Revision(fitted, noise_models, outliers, specimen_values, rejected)
    return replace(unknowns, revised=revision), changed or specimens_moved


def fit_and_directions(likelihood: Likelihood, U: Array) -> tuple[Array, Array]:
    """Return the fitted values (readings,), and the directions (readings, k) in which the model can move them.

    The parameters and the discrepancy move all the readings. The inputs that take a new value in each experiment move
    only that experiment's.
    """
    unknowns = likelihood.unknowns
    means, roots = likelihood.forward.moments(U[:_DRAWS])
    fitted = means.mean(axis=0)
    _, _, principal_axes = linalg.svd(means - fitted, full_matrices=False)
    blocks = [principal_axes[: len(unknowns.parameters)].T, likelihood.discrepancy_basis]
    own_inputs = len(unknowns.nuisance_columns) + len(unknowns.scatter)
    if own_inputs:
        for experiment, root in roots.items():
            axes, _, _ = linalg.svd(root, full_matrices=False)
            axes = axes[:, :own_inputs]
            block = np.zeros((len(fitted), axes.shape[1]))
            block[unknowns.merged_experiment == experiment] = axes
            blocks.append(block)
    return fitted, np.hstack(blocks)


def diagnose_readings(unknowns: Unknowns, mask: Array, fitted: Array, directions: Array) -> Diagnosis | None:
    """Diagnose the noise of the uncensored readings in ``mask``. Return None if they say too little."""
    evidence = unknowns.evidence
    rows = np.flatnonzero(mask & (evidence.side == UNCENSORED))
    if not len(rows):
        return None
    correlation = evidence.correlation
    if correlation is None and unknowns.discrepancy:  # the discrepancy already stands for errors that go together
        correlation = 0.0
    return diagnose(evidence, rows, fitted, directions, correlation)


def _next_noise_models(likelihood: Likelihood, U: Array, proposed: list[NoiseModel]) -> tuple[list[NoiseModel], bool]:
    """Return the noise models to go on with, given those ``proposed`` by the residuals; and whether that is news."""
    earlier = likelihood.unknowns.revision
    best_is_proportional = any(form.constant_share < 1 for form in proposed[0])
    if best_is_proportional and len(proposed) < MOST_NOISE_MODELS:
        models = _by_the_full_likelihood(likelihood, U, proposed)
        return models, not all(_was_tried(model, earlier) for model in models)
    best_is_new = proposed[0] not in earlier.noise_models
    earlier_best_is_gone = earlier.noise_models[0] not in proposed
    has_grown = len(proposed) > len(earlier.noise_models) + 1
    return proposed, best_is_new or earlier_best_is_gone or has_grown


def _by_the_full_likelihood(likelihood: Likelihood, U: Array, proposed: list[NoiseModel]) -> list[NoiseModel]:
    """Return the noise models to go on with, where the residuals single out a few with proportional noise.

    Those were judged with each reading's noise held at the present fit, though it moves with the fit. So the models
    that the full likelihood favours stay, and the best one's neighbours get their turn beside the ``proposed``.
    """
    earlier = likelihood.unknowns.revision
    probabilities = likelihood.at(U[:_DRAWS]).noise_model_probabilities().mean(axis=1)
    least = LEAST_ODDS * probabilities.max()
    favoured = [earlier.noise_models[k] for k in np.argsort(-probabilities) if probabilities[k] >= least]
    best = favoured[0]
    offered = proposed + adjacent_noise_models(best)
    untried = [model for model in offered if not _was_tried(model, earlier)]
    ranked = [best, *untried[: MOST_NOISE_MODELS - 2], *favoured]  # which leaves room for the runner-up
    return list(dict.fromkeys(ranked))[:MOST_NOISE_MODELS]


def _was_tried(model: NoiseModel, revision: Revision) -> bool:
    return model in revision.noise_models or model in revision.rejected


def _likeliest_specimen_values(likelihood: Likelihood, u: Array, rng: np.random.Generator) -> Array:
    """Return each specimen's likeliest values of the scattered parameters, with the other unknowns at the point ``u``.

    The shape is (experiments, scattered parameters). Each comes from random searches of shrinking width: the first
    over the priors, and the others around the best values so far.
    """
    unknowns = likelihood.unknowns
    evidence = unknowns.evidence
    laws = [unknowns.inputs[name] for name in unknowns.scatter]
    population_means = unknowns.parameter_values(u[None])[0, unknowns.scattered_places]
    population_stds = _SCATTER_WIDENING * unknowns.scatter_stds(u[None])[0]
    noise = likelihood.noise_stds(u[None])[0]
    specimen_values = unknowns.revision.specimen_values.copy()
    for experiment in unknowns.distinct_experiments:
        rows = (unknowns.merged_experiment == experiment) & unknowns.ordinary
        best_scores = np.array([law.normal_score(x) for law, x in zip(laws, specimen_values[experiment])])
        for narrowings in range(_ROUNDS):
            scores = rng.standard_normal((_TRIALS, len(laws))) * _FIRST_WIDTH * _NARROWING**narrowings
            if narrowings > 0:
                scores += best_scores
            scores = np.clip(np.vstack([best_scores, scores]), -_FARTHEST_SCORE, _FARTHEST_SCORE)
            values = np.column_stack([law.at_normal(z) for law, z in zip(laws, scores.T)])

            outputs = likelihood.forward.specimen_outputs(u, experiment, values)
            residuals = outputs[:, evidence.site[rows]] - evidence.values[rows]
            misfit = np.sum((residuals / noise[rows]) ** 2, axis=1)
            prior_penalty = np.sum(((values - population_means) / population_stds) ** 2, axis=1)
            best = np.argmin(misfit + prior_penalty)
            best_scores = scores[best]
            specimen_values[experiment] = values[best]
    return specimen_values
