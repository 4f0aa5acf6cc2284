"""Drawing the conclusions of a calibration: its figures, its joint law, the data of its plots, and its warnings.

``U`` holds equally weighted draws of the posterior, in the sampler's coordinates. A *suspect* is a run that was left
out of the emulator because the other runs contradict it.
"""

import numpy as np
from scipy import special

from ...core import catalogue
from ...core.notes import Note
from ...core.numeric import Array
from ...core.results import Estimate
from ...inputs.columns import in_words
from ...surrogates.common.trained import trusted_box
from ..posterior.suspects import spanning
from .checks import law_notes, nuisance_notes, parameter_notes
from .evidence import LOGNORMAL, Evidence
from .inference import DRAWS, Inference
from .joint_law import joint_law
from .likelihood import Likelihood
from .residual_checks import MOST_LISTED, residual_notes
from .residuals import Residuals
from .result import OUTLIER, Calibration, FitTable
from .sampler import Sample, tempered_sample
from .unknowns import Unknowns

# These numbers of draws trade time against precision.
_RESIDUAL_DRAWS = 1000
_BAND_DRAWS = 400  # of the predictions, for the band in the plot of the fit
_EXACT_PARTICLES = 400  # of the posterior without the emulator's error
_LEAST_EFFECTIVE_SIZE = 200  # for reweighted draws to stand in for those
_TRUSTING_PARTICLES = 1000  # of the posterior in which the suspects are true

# These thresholds of warnings are matters of judgement.
_NOTABLE_EMULATOR_SHARE = 0.25  # of a parameter's standard deviation
_NOTABLE_MASS_OUTSIDE = 0.05  # of the posterior, beyond the range of the runs


def summarise(inference: Inference) -> Calibration:
    """Sample the posterior given the runs so far, and return all that a user gets of it."""
    likelihood, sample = inference.posterior()
    unknowns = likelihood.unknowns
    evidence = unknowns.evidence
    names = unknowns.parameters
    rng = inference.rng

    rows = sample.resample_rows(DRAWS, rng)
    U = sample.U[rows]
    values = unknowns.parameter_values(sample.U)
    emulator_shares = _emulator_shares(likelihood, sample, values, rows, rng)
    residuals = Residuals.of(likelihood, U[:_RESIDUAL_DRAWS], rng)
    fit_table = _fit_table(residuals, rng)
    law, misplaced = joint_law(likelihood, sample, float(emulator_shares.max()), rng)
    parameters, suspect_notes = _allow_for_suspects(
        inference, _estimates(names, values, sample.weights), unknowns.points_over_experiments(U)
    )
    notes = [
        *residual_notes(residuals),
        *parameter_notes(unknowns, unknowns.scores(sample.U)[rows, : len(names)]),
        *_run_notes(inference, emulator_shares, U),
        *nuisance_notes(likelihood, U[0], residuals.noise),
        *law_notes(misplaced),
        *suspect_notes,
    ]
    return Calibration(
        parameters=parameters,
        std=dict(zip(names, _weighted_std(values, sample.weights).tolist())),
        emulator_share=dict(zip(names, emulator_shares.tolist())),
        noise=residuals.noise_figures(),
        noise_form=residuals.noise_forms(),
        wild=residuals.outliers(),
        scatter=_estimates(list(unknowns.scatter), unknowns.scatter_stds(sample.U), sample.weights),
        left_out=residuals.leave_one_experiment_out(),
        n_runs=inference.spent,
        draws=values[rows],
        _joint=law.stored(),
        _priors=_prior_densities(unknowns),
        _fits=_by_output(evidence, np.column_stack(fit_table)),
        _kinds=_by_output(evidence, np.where(unknowns.revision.outliers, OUTLIER, evidence.side)),
        warnings=notes,
    )


def _emulator_shares(
    likelihood: Likelihood, sample: Sample, values: Array, rows: Array, rng: np.random.Generator
) -> Array:
    """Return the share of each parameter's standard deviation that would go if the emulator had no error.

    ``values`` are the parameters at the sample's points, and ``rows`` pick equally weighted draws among those. The
    draws are reweighted to that narrower posterior. If too few of them then count, it is sampled anew.
    """
    unknowns = likelihood.unknowns
    exact = Likelihood(unknowns, likelihood.emulator, exact=True)
    U = sample.U[rows]
    log_likelihoods = exact(U)
    reweighted = Sample(U, special.softmax(log_likelihoods - sample.log_likelihoods[rows]), log_likelihoods)
    if reweighted.effective_size > _LEAST_EFFECTIVE_SIZE:
        ratios = _weighted_std(values[rows], reweighted.weights) / values[rows].std(axis=0)
    else:
        particles = tempered_sample(exact, _EXACT_PARTICLES, rng)
        ratios = unknowns.parameter_values(particles.U).std(axis=0) / _weighted_std(values, sample.weights)
    return np.clip(1 - ratios, 0, 1)


def _fit_table(residuals: Residuals, rng: np.random.Generator) -> FitTable:
    """Return each reading beside the model's value for it, in the units in which it was measured."""
    evidence = residuals.unknowns.evidence
    predictions = residuals.likelihood.forward.draw(residuals.U[:_BAND_DRAWS], rng)
    low, high = evidence.to_measured_scale(np.quantile(predictions, [0.025, 0.975], axis=0))
    predicted = evidence.to_measured_scale(residuals.fitted)
    noise = residuals.noise
    if evidence.noise_law == LOGNORMAL:  # the noise of a logarithm is a share of the value
        noise = noise * predicted
    return FitTable(
        place=np.where(np.isnan(evidence.position), evidence.experiment + 1, evidence.position),
        experiment=evidence.experiment,
        measured=evidence.to_measured_scale(evidence.values),
        noise=noise,
        low=low,
        predicted=predicted,
        high=high,
    )


def _prior_densities(unknowns: Unknowns) -> Array:
    """Return values of each parameter, and its prior density at them, for the plots: shape (2, points, parameters)."""
    laws = [unknowns.inputs[name] for name in unknowns.parameters]
    values = np.array([law.at_normal(np.linspace(-2.9, 2.9, 100)) for law in laws])
    densities = [law.pdf(x) for law, x in zip(laws, values)]
    return np.transpose([values, densities], (0, 2, 1))


def _allow_for_suspects(
    inference: Inference, parameters: dict[str, Estimate], visited: Array
) -> tuple[dict[str, Estimate], list[Note]]:
    """Return the parameters with intervals that hold whether or not the suspects are true, and the warnings of them.

    ``visited`` are the simulator's inputs at draws of the posterior.
    """
    notes = []
    influential = inference.influential_suspects(visited)
    if len(influential):
        unknowns = inference.unknowns
        likelihood = inference.trusting(influential).refit()
        sample = tempered_sample(likelihood, _TRUSTING_PARTICLES, inference.rng)
        if_true = _estimates(unknowns.parameters, unknowns.parameter_values(sample.U), sample.weights)
        parameters = spanning(parameters, if_true)
        means = in_words({name: figure.estimate for name, figure in if_true.items()})
        listed = _list_runs(inference, influential)
        notes.append(catalogue.SUSPECTS_IN_CALIBRATION(count=len(influential), listed=listed, other=means))
    harmless = np.setdiff1d(inference.suspects, influential)
    if len(harmless):
        notes.append(catalogue.SUSPECTS_AFAR(count=len(harmless), listed=_list_runs(inference, harmless)))
    return parameters, notes


def _list_runs(inference: Inference, rows: Array) -> str:
    """Return the first few of these runs in words."""
    inputs = inference.unknowns.inputs
    points = inference.X[rows[:MOST_LISTED]].tolist()
    return "; ".join(f"the run at {in_words(inputs.point(x))}" for x in points)


def _run_notes(inference: Inference, emulator_shares: Array, U: Array) -> list[Note]:
    """Return the warnings that the runs do not cover the posterior, are too few, are only local, or crashed."""
    unknowns = inference.unknowns
    notes = []
    low, high = trusted_box(inference.X)
    X = unknowns.points_over_experiments(U)
    is_extrapolated = np.mean((low > X) | (high < X), axis=0) > _NOTABLE_MASS_OUTSIDE
    if is_extrapolated.any():
        listed = ", ".join(np.array(unknowns.inputs.names)[is_extrapolated])
        notes.append(catalogue.POSTERIOR_BEYOND_RUNS(listed=listed))
    if emulator_shares.max() > _NOTABLE_EMULATOR_SHARE:
        notes.append(catalogue.EMULATOR_ERROR(percent=100 * emulator_shares.max()))
    if inference.local:
        notes.append(catalogue.LOCAL_POSTERIOR())
    crashed = int(np.isnan(inference.Y).any(axis=1).sum())
    if crashed:
        notes.append(catalogue.CRASHES_IN_CALIBRATION(crashed=crashed, total=len(inference.Y)))
    return notes


def _by_output(evidence: Evidence, table: Array) -> dict[str, Array]:
    """Split an array that has a row for each reading among the names of the outputs."""
    return {evidence.names[k]: table[evidence.output == k] for k in np.unique(evidence.output)}


def _weighted_std(values: Array, weights: Array) -> Array:
    """Return the standard deviation of each column, under weights that add up to 1."""
    return np.sqrt(weights @ (values - weights @ values) ** 2)


def _estimates(names: list[str], values: Array, weights: Array) -> dict[str, Estimate]:
    """Return the weighted mean and the central 95 % interval of each column of ``values``, under its name."""
    estimates = {}
    for name, column in zip(names, values.T):
        low, high = np.quantile(column, [0.025, 0.975], weights=weights, method="inverted_cdf")
        estimates[name] = Estimate(weights @ column, (low, high))
    return estimates
