"""The residuals once the posterior is known, and the figures that they give of the noise and of each experiment.

A *noise model* is a form of noise for each output whose noise is estimated. An *innovation* is the part of a residual
that the one before it on its curve does not predict, scaled by the noise.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from ...core.numeric import Array
from ...core.results import Estimate
from .evidence import LOGNORMAL, STUDENT
from .likelihood import Likelihood
from .noise import NoiseModel, Series
from .revision import fit_and_directions
from .unknowns import Unknowns

# These are for predicting each experiment from the others.
_LEAVE_OUT_DRAWS = 400
_MOST_READINGS = 1500  # of one experiment, whose cost grows with the cube of that number
_MOST_LEVERAGE = 0.99  # at 1, the other experiments would say nothing of this one


@dataclass(frozen=True)
class Residuals:
    """The fit of the model to the readings, and the noise that is left."""

    likelihood: Likelihood
    U: Array  # equally weighted draws of the posterior, in the sampler's coordinates
    fitted: Array  # (readings,): the model's values; if specimens differ, at each one's own parameters
    directions: Array  # (readings, k): those in which the model can move the fitted values
    noise_draws: Array  # (draws, readings): the standard deviation of the noise
    noise_model_probabilities: Array

    @classmethod
    def of(cls, likelihood: Likelihood, U: Array, rng: np.random.Generator) -> "Residuals":
        """Fit the readings by the draws ``U``, and give each draw one of the noise models, by their probabilities."""
        unknowns = likelihood.unknowns
        fitted, directions = fit_and_directions(likelihood, U)
        if unknowns.scatter:
            fitted = unknowns.revision.fitted
        probabilities = likelihood.at(U).noise_model_probabilities()  # (noise models, draws)
        if len(probabilities) > 1:
            picks = np.sum(rng.random(len(U)) > np.cumsum(probabilities, axis=0)[:-1], axis=0)
        else:
            picks = np.zeros(len(U), int)
        under_each = [likelihood.noise_stds(U, k) for k in range(len(probabilities))]
        noise_draws = np.choose(picks[:, None], under_each)
        return cls(likelihood, U, fitted, directions, noise_draws, probabilities.mean(axis=1))

    @property
    def unknowns(self) -> Unknowns:
        return self.likelihood.unknowns

    @cached_property
    def values(self) -> Array:
        """Each reading less its fitted value."""
        return self.unknowns.evidence.values - self.fitted

    @cached_property
    def noise(self) -> Array:
        """The posterior median of each reading's standard deviation."""
        return np.median(self.noise_draws, axis=0)

    @property
    def noise_model(self) -> NoiseModel:
        """The likeliest noise model."""
        return self.unknowns.revision.noise_models[self.noise_model_probabilities.argmax()]

    def whitened(self, A: Array, rows: Array) -> Array:
        """Return the innovations of the columns of ``A``, which has a row for each of the readings ``rows``."""
        whitened = np.empty(A.shape)
        stated = self.likelihood.stated_group[rows]
        whitened[stated] = self.likelihood.whitened_as_stated(A[stated], rows[stated])
        for form, group in zip(self.noise_model, self.likelihood.estimated_groups):
            own = group[rows]
            series = Series.of(self.unknowns.evidence, rows[own])
            whitened[own], _ = series.whitened(A[own], self.noise[rows[own]], form.correlation)
        return whitened

    def innovations(self) -> Array:
        """Return each residual's innovation, or NaN for a reading that is an outlier or censored."""
        innovations = np.full(len(self.fitted), np.nan)
        rows = np.flatnonzero(self.unknowns.ordinary)
        innovations[rows] = self.whitened(self.values[rows, None], rows)[:, 0]
        return innovations

    def noise_figures(self) -> dict[str, Estimate]:
        """Return the root mean square of the noise over the readings, for each output whose noise was estimated."""
        evidence = self.unknowns.evidence
        figures = {}
        for output, group in zip(evidence.estimated, self.likelihood.estimated_groups):
            draws = np.sqrt(np.mean(self.noise_draws[:, group] ** 2, axis=1))
            low, high = np.quantile(draws, [0.025, 0.975])
            figures[evidence.names[output]] = Estimate(draws.mean(), (low, high))
        return figures

    def noise_forms(self) -> dict[str, dict[str, float | str]]:
        """Return the form of each estimated noise, in words and in figures, as ``Calibration.noise_form`` holds it."""
        forms = {}
        for index, (name, figure) in enumerate(self.noise_figures().items()):
            forms[name] = self._noise_form(index, figure.estimate)
        return forms

    def _noise_form(self, index: int, std: float) -> dict[str, float | str]:
        """Describe the estimated noise that has this index in a noise model, and this typical standard deviation."""
        evidence = self.unknowns.evidence
        form = self.noise_model[index]
        if evidence.noise_law == LOGNORMAL:
            constant = 0.0
            proportional = float(np.sqrt(np.expm1(std**2)))  # the log-normal law's coefficient of variation
            description = "log-normal, " + replace(form, constant_share=0.0).describe(proportional, np.ones(1))
        else:
            fitted = self.fitted[evidence.output == evidence.estimated[index]]
            level = float(np.sqrt(np.mean(fitted**2))) or 1.0
            constant = std * form.constant_share**0.5
            proportional = std * (1 - form.constant_share) ** 0.5 / level
            description = form.describe(std, fitted)
        if evidence.noise_law == STUDENT:
            description = f"heavy-tailed, {description}"
        correlations = [model[index].correlation for model in self.unknowns.revision.noise_models]
        return {
            "description": description,
            "constant": constant,
            "proportional": proportional,
            "correlation": float(self.noise_model_probabilities @ correlations),
            "law": evidence.noise_law,
        }

    def outliers(self) -> list[dict[str, Any]]:
        """Return the readings that were left out, as ``Calibration.wild`` lists them."""
        evidence = self.unknowns.evidence
        outliers = []
        for row in np.flatnonzero(self.unknowns.revision.outliers):
            position = float(evidence.position[row])
            outliers.append(
                {
                    "output": evidence.names[evidence.output[row]],
                    "experiment": evidence.label(evidence.experiment[row]),
                    "position": None if np.isnan(position) else position,
                    "value": float(evidence.to_measured_scale(evidence.values[row])),
                }
            )
        return outliers

    def leave_one_experiment_out(self) -> dict[str, Any]:
        """Return each experiment's error when the others predict it, as ``Calibration.left_out`` holds it.

        The error is a root mean square, over what the noise and the posterior allow. The result is empty where it
        cannot be had: for one experiment, for very long ones, and with a discrepancy, which they all share.
        """
        evidence = self.unknowns.evidence
        experiments = np.unique(evidence.experiment[self.unknowns.ordinary])
        longest = np.bincount(evidence.experiment).max()
        if len(experiments) < 2 or self.unknowns.discrepancy or longest > _MOST_READINGS:
            return {}
        means, roots = self.likelihood.forward.moments(self.U[:_LEAVE_OUT_DRAWS])
        fitted = means.mean(axis=0)
        residuals = evidence.values - fitted
        posterior_root = (means - fitted).T / np.sqrt(len(means))
        errors = []
        for experiment in experiments:
            rows = np.flatnonzero((evidence.experiment == experiment) & self.unknowns.ordinary)
            # The forward model has one root for all the experiments that it cannot tell apart.
            merged = self.unknowns.merged_experiment[rows[0]]
            merged_rows = np.flatnonzero(self.unknowns.merged_experiment == merged)
            own_root = roots[merged][np.isin(merged_rows, rows)]
            chi_square = self._left_out_chi_square(rows, residuals[rows], own_root, posterior_root[rows])
            errors.append(np.sqrt(chi_square / len(rows)))
        return {"experiment": [evidence.label(experiment) for experiment in experiments], "error": np.array(errors)}

    def _left_out_chi_square(self, rows: Array, residuals: Array, own_root: Array, posterior_root: Array) -> float:
        """Return the χ² of one experiment's readings ``rows`` under a posterior that has not seen them.

        For a model that is linear over the posterior, it is rᵀ (N − C)⁻¹ r. Here r are the ``residuals``, N is the
        noise's covariance plus that of ``own_root``, and C is the fit's covariance, that of ``posterior_root``.
        """
        whitened = self.whitened(np.column_stack([own_root, posterior_root, residuals]), rows)
        own, others = np.split(whitened, [own_root.shape[1]], axis=1)
        root = np.linalg.cholesky(np.eye(len(rows)) + own @ own.T)
        whitened = linalg.solve_triangular(root, others, lower=True)  # N is now the identity
        r = whitened[:, -1]
        axes, singular_values, _ = np.linalg.svd(whitened[:, :-1], full_matrices=False)
        leverages = np.minimum(singular_values**2, _MOST_LEVERAGE)
        return r @ r + (axes.T @ r) ** 2 @ (leverages / (1 - leverages))
