"""A Gaussian process conditioned on runs: its posterior mean, standard deviation and covariance.

Points ``X`` are in physical units, with shape (m, d). A *latent* value is on the process's own output scale, which is
standardised and may be a logarithm. ``OnScales`` turns latent predictions into ``mean`` and ``mean_std``.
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
from ..common.polynomials import Basis
from ..common.runs import Runs
from ..common.scales import LOG, InputScale, OutputScale
from ..common.validation import relative_error
from .kernels import KERNELS
from .likelihood import maximise_likelihood
from .solution import Hyperparameters, Observations, Solution

_DIFFERENCE_STEP = 1e-3  # of a finite difference, in standard deviations of an input
_NOTABLE_NOISE = 0.02  # of the output's standard deviation: a description mentions more than this

# A triangular product is cut once for so many runs, up to so many times. benchmarks/speed.py would show a change.
_RUNS_PER_CUT = 48
_MOST_CUTS = 8


class _Prediction(NamedTuple):
    """The posterior at m points. Its covariance is σ² (K − VVᵀ + UUᵀ), where K holds their prior correlations."""

    Z: Array  # the points in the kernel's coordinates
    mean: Array  # (m,), latent
    V: Array  # (m, n): the part of the variance that the n runs remove
    U: Array  # (m, p): the part that estimating the p terms of the trend adds


@stored_as("kriging")
@dataclass(frozen=True)
class GaussianProcess(OnScales):
    """A process conditioned on n runs. Only its data and hyperparameters are stored; the rest follows from them."""

    hyper: Hyperparameters
    scale: InputScale
    output: OutputScale
    trend: Basis
    trend_words: str  # the trend's name in a description
    X: Array  # (n, d): the runs' inputs, in physical units
    t: Array  # (n,): their latent outputs
    known_noise: Array | None = None  # (n,): the variance of each t

    def conditioned_on(self, runs: Runs) -> "GaussianProcess":
        """Return the same prior, conditioned on these runs instead."""
        known_noise = None
        if runs.noise is not None:
            known_noise = (runs.noise * self.output.slope(runs.y)) ** 2
        return replace(self, X=runs.X, t=self.output(runs.y), known_noise=known_noise)

    def refitted(self, *, fit_nugget: bool = True, tolerance: float = 0.02) -> "GaussianProcess":
        """Return the process with its hyperparameters optimised on its runs, starting from the present ones."""
        hyper, _ = maximise_likelihood(self.hyper, self.observations, fit_nugget=fit_nugget, tolerance=tolerance)
        return replace(self, hyper=hyper)

    @property
    def observations(self) -> Observations:
        """The runs on the process's own scales, with the trend's terms at each."""
        return Observations(self.scale(self.X), self.t, self.trend.matrix(self.X), self.known_noise)

    @property
    def input_scale(self) -> InputScale:
        return self.scale

    @cached_property
    def solution(self) -> Solution:
        """The factors of the kriging equations, computed on first use."""
        return Solution(self.hyper, self.observations)

    @cached_property
    def _trend_coefficients(self) -> Array:
        return linalg.solve_triangular(self.solution.R, self.solution.projection)

    @cached_property
    def _inverse_factors(self) -> tuple[Array, Array]:
        """The inverses of the runs' Cholesky factor, shape (n, n), and of the trend's factor R, shape (p, p)."""
        inverse, _ = lapack.dtrtri(self.solution.upper)
        return inverse, np.linalg.inv(self.solution.R)

    def latent_mean(self, X: Array) -> Array:
        """Return the latent posterior mean, shape (m,)."""
        return self._mean_without_trend(self.scale(X)) + self.trend.combine(X, self._trend_coefficients)

    def _mean_without_trend(self, T: Array) -> Array:
        """Return the kernel's part of the latent mean at the scaled inputs ``T``, shape (m,)."""
        Z = self.hyper.coordinates(T)
        return KERNELS[self.hyper.kernel].sums(Z, self.solution.Z, self.hyper.share, self.solution.weights)

    def slopes(self) -> Array:
        """Return the gradient of the kernel's part of the mean at each run, in the scaled inputs, shape (n, d)."""
        T = self.scale(self.X)
        at_runs = self._mean_without_trend(T)
        moves = _DIFFERENCE_STEP * np.eye(T.shape[1])
        moved = np.array([self._mean_without_trend(T + move) for move in moves])
        return (moved - at_runs).T / _DIFFERENCE_STEP

    def _prediction(self, X: Array) -> _Prediction:
        """Return the posterior mean at these points, and the factors of their covariance."""
        solution = self.solution
        Z = self.hyper.coordinates(self.scale(X))
        F = self.trend.matrix(X)
        K = KERNELS[self.hyper.kernel].matrix(Z, solution.Z, self.hyper.share)
        mean = K @ solution.weights + F @ self._trend_coefficients
        inverse, trend_inverse = self._inverse_factors
        V = _times_upper_triangle(K, inverse)
        U = F @ trend_inverse - V @ solution.Q
        return _Prediction(Z, mean, V, U)

    def latent_mean_std(self, X: Array) -> tuple[Array, Array]:
        """Return the latent posterior mean and standard deviation, each of shape (m,). The nugget is included."""
        _, mean, V, U = self._prediction(X)
        unexplained = np.maximum(1 - np.einsum("ij,ij->i", V, V) + np.einsum("ij,ij->i", U, U), 0)
        return mean, np.sqrt(self.solution.variance * (unexplained + self.solution.nugget))

    def latent_mean_covariance(self, X: Array) -> tuple[Array, Array]:
        """Return the latent posterior mean, shape (m,), and covariance, shape (m, m). The nugget is included."""
        Z, mean, V, U = self._prediction(X)
        K = KERNELS[self.hyper.kernel].matrix(Z, Z, self.hyper.share)
        return mean, self.solution.variance * (K - V @ V.T + U @ U.T + self.solution.nugget * np.eye(len(X)))

    def correlation(self, X: Array) -> Array:
        """Return the correlations of the prediction's errors at these points, shape (m, m)."""
        _, covariance = self.latent_mean_covariance(self.floored(X))
        return as_correlation(covariance)

    def leave_one_out_std(self) -> Array:
        """Return the standard deviation of each run's prediction from the others, in the output's own units."""
        return self.output.inverse_std(self.t, self.solution.leave_one_out().stds)

    def leave_one_out_residuals(self) -> Array:
        """Return each run's output less its prediction from the others, in the output's own units."""
        predicted = self.t - self.solution.leave_one_out().residuals
        return self.output.inverse(self.t) - self.output.inverse(predicted)

    def leave_one_out_error(self, weights: Array | None = None) -> float:
        """Return 1 − Q²: the mean square of the leave-one-out residuals, over the variance of the output."""
        return relative_error(self.leave_one_out_residuals(), self.output.inverse(self.t), weights)

    @property
    def noise(self) -> float:
        """The standard deviation of the nugget's noise, on the latent scale, where that of the output is 1."""
        return float(np.sqrt(self.solution.nugget * self.solution.variance))

    def describe(self) -> str:
        """Return the process in words, for a report."""
        logged = []
        logged_inputs = np.sum(self.scale.kind == LOG)
        if logged_inputs == 1:
            logged.append("1 input")
        elif logged_inputs > 1:
            logged.append(f"{logged_inputs} inputs")
        if self.output.log_sign:
            logged.append("the output")

        words = f"kriging with a {KERNELS[self.hyper.kernel].words} kernel and a {self.trend_words} trend"
        if logged:
            words += f", on the logarithm of {' and of '.join(logged)}"
        if self.hyper.directions is not None:
            words += ", on learnt directions"
        if self.hyper.bend is not None:
            words += ", with stretched inputs"
        if self.noise > _NOTABLE_NOISE:
            words += f", treating {100 * self.noise:.0f} % of the output's spread as noise"
        return words


def _times_upper_triangle(A: Array, upper: Array) -> Array:
    """Overwrite ``A``, shape (m, n), with its product with the upper triangular ``upper``, and return it.

    Blocks of columns skip most of the zeros. The last block is done first, since each needs only the columns up to its
    own. SciPy's ``dtrmm`` does the same, but would hold the GIL.
    """
    cuts = min(len(upper) // _RUNS_PER_CUT, _MOST_CUTS)
    edges = np.linspace(0, len(upper), cuts + 2).astype(int)
    blocks = list(zip(edges[:-1], edges[1:]))
    for start, end in reversed(blocks):
        A[:, start:end] = A[:, :end] @ upper[:end, start:end]
    return A
