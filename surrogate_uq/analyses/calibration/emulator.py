"""The emulator: a kriging of the simulator's outputs at the measured sites. ``emulator_fit`` makes one.

A *site* is an output, at one position if the output is a curve. The outputs at all the sites are written as a sum of a
few *modes* (principal components), and each mode's *coefficient* is a Gaussian process over the inputs. The outputs are
divided by the measurements' noise first, so an error of 1 in a coefficient is as large as that noise.
"""

from dataclasses import dataclass

import numpy as np

from ...core.numeric import Array, spread
from ...surrogates.common.fits import Fit, error_correlation

# These are tuning choices, with no derivation. benchmarks/calibration.py shows the effect of a change.
_REGION_REACH = 2.0  # how far a trust region extends beyond its typical run, in the runs' standard deviations
_NEGLIGIBLE_GAIN = 0.01  # of the best candidate's gain, below which the first candidate loses its precedence


@dataclass(frozen=True)
class TrustRegion:
    """An ellipsoid around some runs. In its coordinates they have zero mean and unit covariance."""

    centre: Array  # (d,)
    axes: Array  # (d, coordinates)

    @classmethod
    def around(cls, X: Array) -> "TrustRegion":
        """Return the region of the points ``X`` (n, d), without the directions in which they do not vary."""
        centre = X.mean(axis=0)
        stds = spread(X)
        _, lengths, directions = np.linalg.svd((X - centre) / stds / np.sqrt(len(X)), full_matrices=False)
        kept = lengths > 1e-9 * lengths[0]
        return cls(centre, directions[kept].T / lengths[kept] / stds[:, None])

    def coordinates(self, X: Array) -> Array:
        return (X - self.centre) @ self.axes

    def excess(self, X: Array) -> Array:
        """Return how far outside the region each point is, in the runs' standard deviations; 0 for one inside."""
        typical_radius = np.sqrt(self.axes.shape[1])
        radii = np.linalg.norm(self.coordinates(X), axis=1)
        return np.maximum(radii - typical_radius - _REGION_REACH, 0)


@dataclass(frozen=True)
class Emulator:
    """The outputs at the sites are ``centre + coefficients @ modes``, give or take ``truncation_stds``.

    The methods take points ``X`` of shape (n, d), in which each level of a category has a column of its own.
    """

    centre: Array  # (sites,)
    modes: Array  # (modes, sites)
    truncation_stds: Array  # (sites,): the size of what the modes leave out
    processes: list[Fit]  # one for each mode's coefficient
    std_factors: Array  # (modes,): these scale the processes' standard deviations to their leave-one-out errors
    inherited_stds: Array  # (modes,): the coefficients' further error, if the runs are a surrogate's predictions
    region: TrustRegion | None = None  # outside it, nothing is known and nothing is sought

    def mean(self, X: Array) -> Array:
        """Return the means of the coefficients, shape (n, modes)."""
        features = self._features(X)
        return np.column_stack([process.mean(features) for process in self.processes])

    def mean_std(self, X: Array) -> tuple[Array, Array]:
        """Return the means and the standard deviations of the coefficients, each of shape (n, modes)."""
        features = self._features(X)
        means, stds = np.transpose([process.mean_std(features) for process in self.processes], (1, 2, 0))
        return means, stds * self.std_factors

    def most_informative(self, X: Array, count: int) -> Array:
        """Return the indices of ``count`` rows of ``X`` at which to make the next runs.

        Each in turn is the one whose run would most lower the variance summed over all the rows (Cohn's criterion, also
        known as ALC). Row 0 is the caller's favourite, and comes first unless a run there would tell next to nothing.
        """
        covariances = self._error_covariances(X)
        # With each point's total variance brought under 1, no single very uncertain point decides the whole batch.
        scale = np.sqrt(1 + np.einsum("kii->i", covariances))
        covariances /= np.outer(scale, scale)
        picks: list[int] = []
        for _ in range(min(count, len(X))):
            variances = np.maximum(np.einsum("kii->ki", covariances), 1e-30)
            # A run at point i lowers the variance at point j by covariance(i, j)² / variance(i).
            gains = np.sum(np.einsum("kij,kij->ki", covariances, covariances) / variances, axis=0)
            gains[picks] = -np.inf
            if picks or gains[0] < _NEGLIGIBLE_GAIN * gains.max():
                pick = int(gains.argmax())
            else:
                pick = 0
            picks.append(pick)
            _condition_in_place(covariances, variances, pick)
        return np.array(picks)

    def _error_covariances(self, X: Array) -> Array:
        """Return the covariance of each coefficient's error between the points, shape (modes, n, n)."""
        _, stds = self.mean_std(X)
        features = self._features(X)
        covariances = []
        for process, std in zip(self.processes, stds.T):
            covariances.append(error_correlation(process, features) * np.outer(std, std))
        return np.array(covariances)

    def _features(self, X: Array) -> Array:
        """Return the points in the coordinates in which the processes were fitted."""
        if self.region is None:
            return X
        return self.region.coordinates(X)


def _condition_in_place(covariances: Array, variances: Array, point: int) -> None:
    """Update ``covariances`` (modes, n, n), whose diagonals are ``variances``, for a run at one of the points.

    This is one step of Cholesky's factorisation. The floor and the clip stop rounding from making a variance negative.
    """
    pivots = np.maximum(variances[:, [point]], 1e-9 * variances.max(axis=1, keepdims=True))
    column = covariances[:, point] / np.sqrt(pivots)
    column = np.clip(column, -np.sqrt(variances), np.sqrt(variances))
    covariances -= column[:, :, None] * column[:, None, :]
