"""The log likelihood at n points, from Gram matrices that have been computed once, for any tempering of the noise.

After whitening by the noise, an experiment's residual is r = L a + B b + ε, where a, b and ε are standard normal. The
columns of L are errors of the model that belong to this experiment, one for each mode of the emulator. Those of B are
the discrepancy, which all the experiments share. By Woodbury's identity and the matrix determinant lemma, the
likelihood needs only the Gram matrix of [L, B, r], however many readings there are.

To temper with a ``power`` is to divide the noise's variance by it. The errors of the model stay as they are.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ...core.numeric import Array

ROUNDING = 1e-13  # the share that is added to a Gram matrix's diagonal, to keep it positive definite
_FULL_PENALTY_FROM = 1e-6  # below this power, the penalty is tempered too, so that the sampler can start from the prior


class NormalTerms(NamedTuple):
    """The two terms, each of shape (n,), whose sum is −2 × a normal log density, up to a constant."""

    chi_square: Array
    log_determinant: Array  # of the covariance


class CensoredTerms(NamedTuple):
    """What the model says of the censored readings. Each array has shape (n, censored readings)."""

    clearances: Array  # how far the prediction is on the stated side of the limit; negative on the wrong side
    model_variances: Array


@dataclass(frozen=True)
class NoiseModelMisfit:
    """The terms of the likelihood under one model of the noise."""

    grams: list[Array]  # for each experiment, the Gram matrix of [L, B, r], shape (n, columns, columns)
    mode_count: int  # the columns of L
    noise_log_determinant: Array  # (n,)
    censored: CensoredTerms
    censored_noise_variances: Array  # (n, censored readings)

    def log_likelihood(self, power: float) -> Array:
        """Return the tempered log likelihood, shape (n,). Each censored reading is taken as independent of the rest."""
        stds = np.sqrt(self.censored_noise_variances / power + self.censored.model_variances)
        of_censored = special.log_ndtr(self.censored.clearances / stds).sum(axis=1)
        chi_square, log_determinant = self.normal_terms(power)
        return of_censored - (chi_square + log_determinant) / 2

    def normal_terms(self, power: float = 1.0) -> NormalTerms:
        """Return χ² and the log determinant for the uncensored readings, with a and b integrated out.

        Cholesky's factorisation of I + Gram eliminates the columns in turn. The leading pivots give the determinant,
        and the last one is √(1 + χ²).
        """
        own = self.mode_count
        identity = np.eye(self.grams[0].shape[1] - own)
        log_determinant = power * self.noise_log_determinant
        # First each experiment's own columns L go, which leaves their Schur complement: a Gram matrix of [B, r].
        shared = np.zeros(1)
        for gram in self.grams:
            root = np.linalg.cholesky(power * gram + np.eye(gram.shape[1]))
            log_determinant = log_determinant + 2 * np.log(diagonals(root)[:, :own]).sum(axis=1)
            trailing = root[:, own:, own:]
            shared = shared + trailing @ trailing.transpose(0, 2, 1) - identity
        # Then the columns B go, from the sum over the experiments.
        pivots = diagonals(np.linalg.cholesky(shared * (1 + ROUNDING * identity) + identity))
        return NormalTerms(
            chi_square=pivots[:, -1] ** 2 - 1,
            log_determinant=log_determinant + 2 * np.log(pivots[:, :-1]).sum(axis=1),
        )


@dataclass(frozen=True)
class Misfit:
    """The terms of the likelihood under each of the models of the noise that it averages over."""

    by_noise_model: list[NoiseModelMisfit]
    log_priors: Array  # of those models
    penalties: Array | float  # in log likelihood, for being outside the emulator's trust region

    def log_likelihood(self, power: float) -> Array:
        """Return the tempered log likelihood, averaged over the noise models. The shape is (n,)."""
        averaged = np.logaddexp.reduce(self._log_joint(power), axis=0)
        return averaged - self.penalties * min((1 / _FULL_PENALTY_FROM) * power, 1)

    def noise_model_probabilities(self) -> Array:
        """Return the posterior probability of each noise model at each point, shape (noise models, n)."""
        return special.softmax(self._log_joint(1.0), axis=0)

    def least_chi_square(self) -> float:
        """Return the χ² of the best fit, among all the points and noise models."""
        return min(misfit.normal_terms().chi_square.min() for misfit in self.by_noise_model)

    def _log_joint(self, power: float) -> Array:
        """Return the log likelihood plus the log prior of each noise model, shape (noise models, n)."""
        log_likelihoods = np.array([misfit.log_likelihood(power) for misfit in self.by_noise_model])
        return log_likelihoods + power * self.log_priors[:, None]


def diagonals(matrices: Array) -> Array:
    """Return a writable view, of shape (n, k), of the diagonals of ``matrices`` (n, k, k)."""
    return np.einsum("nii->ni", matrices)
