"""A Gaussian process conditioned on values and derivatives: gradient-enhanced kriging. ``gradients.py`` fits it.

There are n runs and d inputs. An *observation* is one known value or derivative, and there are N of them. Points ``X``
are in physical units, and ``T`` are the same points scaled. A *latent* value is on the process's own output scale.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from ...core.codec import stored_as
from ...core.numeric import Array
from ..common.fits import OnScales, as_correlation
from ..common.runs import Runs
from ..common.scales import InputScale, OutputScale
from ..common.validation import relative_error
from .solution import LeaveOneOut

_MOST_OBSERVATIONS = 6000  # for time and memory: the derivatives of later runs are left out
_BLOCK_POINTS = 512  # predicted at once, for memory
_JITTER = 1e-13  # a relative variance that offsets rounding


class _KernelTerms(NamedTuple):
    """A radial kernel at the distances r between pairs of points, and the factors that its derivatives need."""

    k: Array  # k(r)
    phi: Array  # φ = −k′ / r
    psi: Array  # ψ = −φ′ / r


class _Solution(NamedTuple):
    """The solved kriging equations of the N observations. To *whiten* a vector is to multiply it by U⁻ᵀ."""

    upper: Array  # (N, N): the Cholesky factor U of their covariance over σ²
    trend: Array  # (N,): the whitened constant term, which is 1 at a value and 0 at a derivative
    constant: float  # its coefficient
    weights: Array  # (n, 1 + d): the kriging weights, laid out as ``observed``; 0 where nothing was observed
    variance: float  # the likeliest σ²
    cost: float  # −log likelihood, up to a constant


@stored_as("gradient-kriging")
@dataclass(frozen=True)
class GradientProcess(OnScales):
    """A process whose prior mean is an unknown constant plus a given plane, and whose kernel is radial in a metric."""

    scale: InputScale
    output: OutputScale
    smooth: bool  # True for the Gaussian kernel, and False for the Matérn 5/2
    metric: Array  # (d, d): two points that differ by Δ are at the distance r, with r² = Δᵀ metric Δ
    noises: Array  # (1 + d,): noise variances over the process's, of the values and then of each input's derivatives
    plane: Array  # (d,): the slopes of the prior mean
    T: Array  # (n, d): the runs' scaled inputs
    observed: Array  # (n, 1 + d): each run's latent value, then its derivatives in T; NaN where unknown

    @classmethod
    def unfitted(cls, scale: InputScale, output: OutputScale) -> "GradientProcess":
        """Return a process that has its scales, but as yet no hyperparameters and no runs."""
        empty = np.empty(0)
        return cls(scale, output, smooth=False, metric=empty, noises=empty, plane=empty, T=empty, observed=empty)

    def conditioned_on(self, runs: Runs) -> "GradientProcess":
        """Return the same prior, conditioned on these runs instead."""
        assert runs.gradients is not None
        # The chain rule, through the output's scale and then the inputs'.
        slopes = runs.gradients * self.output.slope(runs.y)[:, None]
        if self.output.log_sign < 0:
            slopes *= -1  # log(−y) falls as y rises
        slopes = slopes / np.where(self.scale.factor > 0, self.scale.factor, np.nan)
        slopes_so_far = np.cumsum(np.isfinite(slopes).sum(axis=1))
        slopes[slopes_so_far > _MOST_OBSERVATIONS - len(runs)] = np.nan
        return replace(self, T=self.scale(runs.X), observed=np.column_stack([self.output(runs.y), slopes]))

    @property
    def input_scale(self) -> InputScale:
        return self.scale

    @property
    def slopes(self) -> Array:
        """The observed derivatives on the process's scales, shape (n, d), with NaN where they are unknown."""
        return self.observed[:, 1:]

    @property
    def cost(self) -> float:
        """The negative log likelihood of the observations, up to a constant."""
        return float(self._solution.cost)

    def _kernel(self, A: Array, B: Array) -> _KernelTerms:
        """Return the kernel's terms between the scaled points ``A`` and ``B``, each of shape (len(A), len(B))."""
        metric_A = A @ self.metric
        squares = np.sum(metric_A * A, axis=1)[:, None] + np.sum(B @ self.metric * B, axis=1) - 2 * metric_A @ B.T
        if self.smooth:
            k = np.exp(-squares / 2)
            return _KernelTerms(k, phi=k, psi=k)
        h = np.sqrt(5 * np.maximum(squares, 0))
        decay = np.exp(-h)
        return _KernelTerms((1 + h + h**2 / 3) * decay, phi=5 / 3 * (1 + h) * decay, psi=25 / 3 * decay)

    @cached_property
    def _known(self) -> tuple[Array, Array]:
        """The row and the column in ``observed`` of each observation, as two arrays of shape (N,)."""
        rows, columns = np.nonzero(np.isfinite(self.observed))
        return rows, columns

    def _covariance(self) -> Array:
        """Return the prior covariance of the observations over σ², without noise, shape (N, N).

        Between two runs, with g = metric (tᵢ − tⱼ), it is k for the two values, φ g for the value of i and the
        gradient of j, and φ metric − ψ g gᵀ for the two gradients.
        """
        n, d = self.T.shape
        k, phi, psi = self._kernel(self.T, self.T)
        metric_T = self.T @ self.metric
        g = metric_T[:, None] - metric_T
        K = np.empty((n, d + 1, n, d + 1))
        K[:, 0, :, 0] = k
        K[:, 0, :, 1:] = phi[..., None] * g
        K[:, 1:, :, 0] = -K[:, 0, :, 1:].transpose(0, 2, 1)
        for a in range(d):
            K[:, a + 1, :, 1:] = phi[..., None] * self.metric[a] - (psi * g[..., a])[..., None] * g
        K = K.reshape(n * (d + 1), -1)

        rows, columns = self._known
        if len(rows) == len(K):
            return K
        kept = rows * (d + 1) + columns
        return K[np.ix_(kept, kept)]

    @cached_property
    def _solution(self) -> _Solution:
        """The solved kriging equations, computed on first use."""
        n, d = self.T.shape
        rows, columns = self._known
        upper = _cholesky_with_noise(self._covariance(), self.noises[columns])
        of_plane = np.column_stack([self.T @ self.plane, np.tile(self.plane, (n, 1))])
        t = (self.observed - of_plane)[rows, columns]

        # Generalised least squares for the constant: ordinary least squares, after whitening.
        is_value = columns == 0
        whitened, _ = lapack.dtrtrs(upper, np.column_stack([is_value, t]), trans=1)
        trend, whitened_t = whitened.T
        constant = trend @ whitened_t / (trend @ trend)
        residual = whitened_t - constant * trend

        weights = np.zeros((n, d + 1))
        weights[rows, columns], _ = lapack.dtrtrs(upper, residual)
        variance = max(residual @ residual / len(t), 1e-30)
        cost = len(t) / 2 * np.log(variance) + np.log(upper.diagonal()).sum()
        return _Solution(upper, trend, constant, weights, variance, cost)

    def latent_mean(self, X: Array) -> Array:
        """Return the latent posterior mean at m points, shape (m,)."""
        T = self.scale(X)
        solution = self._solution
        k, phi, _ = self._kernel(T, self.T)
        from_values = k @ solution.weights[:, 0]
        # Σⱼ φ (t − tⱼ)ᵀ metric wⱼ, where wⱼ are the weights of the derivatives of run j.
        metric_weights = solution.weights[:, 1:] @ self.metric
        from_slopes = np.sum(phi * (T @ metric_weights.T - np.sum(self.T * metric_weights, axis=1)), axis=1)
        return solution.constant + T @ self.plane + from_values + from_slopes

    def _covariance_factors(self, T: Array) -> tuple[Array, Array]:
        """Return V, shape (N, m), and u, shape (m,), such that the posterior covariance is σ² (k − VᵀV + u uᵀ)."""
        rows, columns = self._known
        solution = self._solution
        k, phi, _ = self._kernel(T, self.T)
        inputs = columns - 1  # of each derivative. The −1 of a value picks an entry that is not used
        g = (T @ self.metric)[:, inputs] - (self.T @ self.metric)[rows, inputs]
        with_observations = np.where(columns == 0, k[:, rows], phi[:, rows] * g)
        V = linalg.solve_triangular(solution.upper, with_observations.T, trans=1, check_finite=False)
        u = (1 - solution.trend @ V) / np.linalg.norm(solution.trend)
        return V, u

    def latent_mean_std(self, X: Array) -> tuple[Array, Array]:
        """Return the latent posterior mean and standard deviation, each of shape (m,). The noise is included."""
        blocks = []
        for start in range(0, len(X), _BLOCK_POINTS):
            V, u = self._covariance_factors(self.scale(X[start : start + _BLOCK_POINTS]))
            blocks.append(1 - np.einsum("ij,ij->j", V, V) + u**2)
        unexplained = np.maximum(np.concatenate(blocks), _JITTER)
        value_noise = self.noises[0]
        return self.latent_mean(X), np.sqrt(self._solution.variance * (unexplained + value_noise))

    def correlation(self, X: Array) -> Array:
        """Return the correlations of the prediction's errors at m points, shape (m, m)."""
        T = self.scale(X)
        V, u = self._covariance_factors(T)
        prior = self._kernel(T, T).k
        value_noise = self.noises[0] + _JITTER
        return as_correlation(prior - V.T @ V + np.outer(u, u) + value_noise * np.eye(len(T)))

    def leave_one_out(self) -> LeaveOneOut:
        """Return each run's latent residual and standard deviation when it is left out, with its derivatives.

        The covariance of a run's observations, given all the others, is the inverse of their block of K⁻¹. Their
        residuals are that covariance times their weights. Only the first of them, the value, is wanted.
        """
        solution = self._solution
        rows, columns = self._known
        inverse, _ = lapack.dtrtri(solution.upper)
        weights = solution.weights[rows, columns]
        residuals = np.empty(len(self.T))
        variances = np.empty(len(self.T))
        for run in range(len(self.T)):
            own = rows == run
            block_root = inverse[own]
            first_unit_vector = np.eye(len(block_root))[0]
            with_value = np.linalg.solve(block_root @ block_root.T, first_unit_vector)
            residuals[run] = with_value @ weights[own]
            variances[run] = with_value[0]
        return LeaveOneOut(residuals, np.sqrt(solution.variance * np.abs(variances)))

    def leave_one_out_error(self) -> float:
        """Return 1 − Q²: the mean square of the leave-one-out residuals over the variance, in the output's units."""
        t = self.observed[:, 0]
        y = self.output.inverse(t)
        predicted = self.output.inverse(t - self.leave_one_out().residuals)
        return relative_error(y - predicted, y)

    def describe(self) -> str:
        """Return the process in words, for a report."""
        kernel = "Gaussian" if self.smooth else "Matérn 5/2"
        words = f"kriging on values and gradients with a {kernel} kernel"
        if self.output.log_sign:
            words += ", on the logarithm of the output"
        return words


def _cholesky_with_noise(K: Array, noises: Array) -> Array:
    """Add ``noises`` to the diagonal of ``K``, in place, and return its upper Cholesky factor.

    The diagonal is raised further for as long as rounding makes the matrix indefinite.
    """
    diagonal = K.diagonal() + noises
    jitter = _JITTER
    while True:
        K.flat[:: len(K) + 1] = diagonal * (1 + jitter)
        upper, failed = lapack.dpotrf(K.T, lower=0, clean=1)
        if not failed or jitter > 1:
            return upper
        jitter *= 100
