"""Fitting a Gaussian mixture to a known density, by least squares on the logarithms.

Expectation-maximisation sees only where the mass is, so its tails are a by-product, and are often wrong by a factor of
two. A posterior's density can be computed anywhere. Regression on its logarithm gets the tails right too.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ...core.numeric import Array
from ...inputs.copulas.mixture import GaussianMixture

LEAST_WEIGHT = 1e-30  # of a component, so that its logarithm stays finite

# The rest are tuning choices. The tests of a curved ridge, in tests/analyses/calibration, show a change.
TAIL_POWER = 0.3  # errors are also weighted by the density to this power, so 4 standard deviations out count as 2.2 do
_TRUNCATION_QUANTILE = 0.995  # of the importance weights, at which they are cut off
_CAUCHY_SCALE = 0.5  # in log density: beyond it, Cauchy's loss counts a residual for less than its square
_LOWEST_RESIDUAL = -1e3  # which stands for a point where the true density is 0
_SPLIT_OFFSET = 0.5  # in standard deviations: two halves this far from the middle still sum to nearly the same bell

# These are of Levenberg and Marquardt's method.
_MOST_STEPS = 12
_MOST_RETRIES = 6  # of one step, each with more damping
_FIRST_DAMPING = 1e-2
_DAMPING_UP = 6  # the factor after a step that fails
_DAMPING_DOWN = 4  # the divisor after one that succeeds
_LEAST_DAMPING = 1e-5  # single precision allows no less
_LIGHT_DAMPING = 1e-3  # under it, a step that gains little shows that the fit has converged
_LITTLE_GAIN = 0.99  # the ratio of the errors after and before such a step
_NEGLIGIBLE_ERROR = 0.01  # of the log density
_DIAGONAL_FLOOR = 0.01  # of the normal matrix's mean diagonal, which damps coefficients that hardly matter too


@dataclass(frozen=True)
class Density:
    """A density that is known at n points, which were drawn from a proposal law."""

    points: Array  # (n, d)
    log_true: Array  # (n,): the logarithm of the density
    log_proposal: Array  # (n,): that of the proposal's

    @classmethod
    def normalised(cls, points: Array, log_true: Array, log_proposal: Array) -> "Density":
        """Return the density whose logarithm is ``log_true`` up to a constant, which importance sampling finds."""
        log_true = log_true - special.logsumexp(log_true - log_proposal) + np.log(len(points))
        return cls(points, log_true, log_proposal)

    def masses(self) -> Array:
        """Return the probability that each point stands for. These importance weights add up to 1."""
        return special.softmax(self.log_true - self.log_proposal)

    def weights(self, log_fitted: Array) -> Array:
        """Return what each point counts for, when a density with the logarithms ``log_fitted`` is compared with this.

        Half of the weight goes to the bulk, and half to the tails. A point counts if either density is high there.
        """
        log_larger = np.maximum(self.log_true, log_fitted)
        weights = np.zeros(len(log_fitted))
        for power in (1, TAIL_POWER):
            log_weights = power * log_larger - self.log_proposal
            # Without the truncation, one point that the proposal barely reaches would decide alone.
            log_weights = np.minimum(log_weights, np.quantile(log_weights, _TRUNCATION_QUANTILE))
            weights += special.softmax(log_weights) / 2
        return weights

    def residuals(self, log_fitted: Array) -> Array:
        """Return the true log density less the fitted one."""
        return np.maximum(self.log_true - log_fitted, _LOWEST_RESIDUAL)

    def error(self, mixture: GaussianMixture, weights: Array | None = None) -> float:
        """Return the robust RMS error of the mixture's log density, over the bulk and the tails."""
        log_fitted = mixture.log_density(self.points)
        if weights is None:
            weights = self.weights(log_fitted)
        return _robust_rms(self.residuals(log_fitted), weights)


def _robust_rms(residuals: Array, weights: Array) -> float:
    """Return the root of the weighted mean of Cauchy's loss, which is the plain RMS while the residuals are small."""
    return float(_CAUCHY_SCALE * np.sqrt(weights @ np.log1p((residuals / _CAUCHY_SCALE) ** 2)))


def regress(mixture: GaussianMixture, density: Density) -> GaussianMixture:
    """Return a mixture with as many components, brought closer to the density by Levenberg and Marquardt's method.

    A component's logarithm is a quadratic in its own whitened coordinates, and each step changes the coefficients.
    """
    damping = _FIRST_DAMPING
    for _ in range(_MOST_STEPS):
        log_parts = mixture.log_parts(density.points)
        log_fitted = special.logsumexp(log_parts, axis=0)
        residuals = density.residuals(log_fitted)
        weights = density.weights(log_fitted)
        error = _robust_rms(residuals, weights)

        # Cauchy's loss enters as a reweighting of least squares. The large products are in single precision, for speed.
        root_weights = np.sqrt(weights / (1 + (residuals / _CAUCHY_SCALE) ** 2))
        jacobian = _jacobian(mixture, density.points, np.exp(log_parts - log_fitted) * root_weights)
        normal_matrix = (jacobian @ jacobian.T).astype(float)
        right_side = jacobian @ (root_weights * residuals).astype(np.float32)
        scaling = np.diag(normal_matrix.diagonal() + _DIAGONAL_FLOOR * normal_matrix.diagonal().mean())

        for _ in range(_MOST_RETRIES):
            step = np.linalg.solve(normal_matrix + damping * scaling, right_side)
            trial = _add_quadratics(mixture, step.reshape(len(mixture.weights), -1))
            trial_error = density.error(trial, weights)
            if trial_error < error:
                break
            damping *= _DAMPING_UP
        else:  # no step lowers the error
            return mixture

        mixture = trial
        damping = max(damping / _DAMPING_DOWN, _LEAST_DAMPING)
        has_converged = trial_error > _LITTLE_GAIN * error and damping < _LIGHT_DAMPING
        if has_converged or trial_error < _NEGLIGIBLE_ERROR:
            break
    return mixture


def split(mixture: GaussianMixture) -> GaussianMixture:
    """Return the mixture with each component cut in two along its longest axis, keeping its mean and covariance."""
    variances, axes = np.linalg.eigh(mixture.covariances)
    offsets = _SPLIT_OFFSET * np.sqrt(variances[:, -1:]) * axes[:, :, -1]
    covariances = mixture.covariances - offsets[:, :, None] * offsets[:, None]
    means = np.vstack([mixture.means - offsets, mixture.means + offsets])
    return GaussianMixture(np.tile(mixture.weights, 2) / 2, means, np.tile(covariances, (2, 1, 1)))


def _jacobian(mixture: GaussianMixture, points: Array, shares: Array) -> Array:
    """Return the derivatives of the mixture's log density by the coefficients, shape (coefficients, points).

    Each is a component's share of the density, times one of the monomials of degree 2 at most in its whitened
    coordinates. ``shares`` has shape (components, points), and may carry the weights of the regression.
    """
    whitened = (points - mixture.means[:, None]) @ np.linalg.inv(mixture.roots).transpose(0, 2, 1)
    ones = np.ones((*whitened.shape[:2], 1))
    # The products of pairs among 1, z₁, …, z_d are those monomials.
    factors = np.concatenate([ones, whitened], axis=2).transpose(0, 2, 1).astype(np.float32)
    i, j = np.triu_indices(points.shape[1] + 1)
    shares = np.where(shares > 1e-12, shares, 0).astype(np.float32)  # smaller ones would be slow subnormal numbers
    return (shares[:, None] * factors[:, i] * factors[:, j]).reshape(-1, len(points))


def _add_quadratics(mixture: GaussianMixture, coefficients: Array) -> GaussianMixture:
    """Return the mixture with a quadratic added to each component's logarithm, in its whitened coordinates z.

    ``coefficients`` has a row for each component, in the order of ``_jacobian``. The new logarithm is
    −zᵀz / 2 + constant + slopes · z + zᵀ curvature z / 2, and completing the square makes it a Gaussian's again.
    """
    d = mixture.means.shape[1]
    i, j = np.triu_indices(d + 1)
    quadratics = np.zeros((len(coefficients), d + 1, d + 1))
    quadratics[:, i, j] = coefficients
    constants = quadratics[:, 0, 0]
    slopes = quadratics[:, 0, 1:]
    curvatures = quadratics[:, 1:, 1:] + quadratics[:, 1:, 1:].transpose(0, 2, 1)

    precisions, axes = np.linalg.eigh(np.eye(d) - curvatures)
    precisions = np.maximum(precisions, 0.5)  # so that no variance more than doubles
    covariances = axes / precisions[:, None] @ axes.transpose(0, 2, 1)
    shifts = np.einsum("kij,kj->ki", covariances, slopes)
    log_mass_ratios = constants + (np.sum(slopes * shifts, axis=1) - np.log(precisions).sum(axis=1)) / 2
    return GaussianMixture(
        np.maximum(special.softmax(np.log(mixture.weights) + log_mass_ratios), LEAST_WEIGHT),
        mixture.means + np.einsum("kij,kj->ki", mixture.roots, shifts),
        mixture.roots @ covariances @ mixture.roots.transpose(0, 2, 1),
    )
