"""A Gaussian process conditioned on runs: its posterior mean, deviation and covariance."""

from dataclasses import dataclass, replace
from functools import cached_property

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
from .likelihood import Hyperparameters, Observations, Solution, maximise_likelihood


@stored_as("kriging")
@dataclass(frozen=True)
class GaussianProcess(OnScales):
    """A conditioned process. Only its data and hyperparameters are stored; the rest follows from them."""

    hyper: Hyperparameters
    scale: InputScale
    output: OutputScale
    trend: Basis
    trend_words: str
    X: Array
    t: Array
    known_noise: Array | None = None  # the variance of each t

    def conditioned_on(self, runs: Runs) -> "GaussianProcess":
        """The same prior, given these runs instead."""
        noise = None if runs.noise is None else (runs.noise * self.output.slope(runs.y)) ** 2
        return replace(self, X=runs.X, t=self.output(runs.y), known_noise=noise)

    @property
    def observations(self) -> Observations:
        return Observations(self.scale(self.X), self.t, self.trend.matrix(self.X), self.known_noise)

    @property
    def input_scale(self) -> InputScale:
        return self.scale

    @cached_property
    def solution(self) -> Solution:
        return Solution(self.hyper, self.observations)

    @cached_property
    def _trend_coefficients(self) -> Array:
        return linalg.solve_triangular(self.solution.R, self.solution.projection)

    @cached_property
    def _inverse_factors(self) -> tuple[Array, Array]:
        return lapack.dtrtri(self.solution.upper)[0], np.linalg.inv(self.solution.R)

    def refitted(self, *, fit_nugget: bool = True, tolerance: float = 0.02) -> tuple["GaussianProcess", float]:
        hyper, cost = maximise_likelihood(self.hyper, self.observations, fit_nugget=fit_nugget, tolerance=tolerance)
        return replace(self, hyper=hyper), cost

    def latent_mean(self, X: Array) -> Array:
        Z, solution = self.hyper.coordinates(self.scale(X)), self.solution
        sums = KERNELS[self.hyper.kernel].sums(Z, solution.Z, self.hyper.share, solution.weights)
        return sums + self.trend.combine(X, self._trend_coefficients)

    def slopes(self) -> Array:
        """The gradient of the process's part of the mean at each run, in the scaled inputs."""
        T, solution, step = self.scale(self.X), self.solution, 1e-3
        moved = (self.hyper.coordinates(T + move) for move in step * np.eye(T.shape[1] + 1)[:, 1:])
        values = np.array(
            [KERNELS[self.hyper.kernel].sums(Z, solution.Z, self.hyper.share, solution.weights) for Z in moved]
        )
        return (values[1:] - values[0]).T / step

    def _conditioned(self, X: Array) -> tuple[Array, Array, Array, Array]:
        """Coordinates, mean, and V (m, n), U (m, p) such that the covariance is σ² (K − VVᵀ + UUᵀ)."""
        Z, F, solution = self.hyper.coordinates(self.scale(X)), self.trend.matrix(X), self.solution
        K = KERNELS[self.hyper.kernel].matrix(Z, solution.Z, self.hyper.share)
        mean = K @ solution.weights + F @ self._trend_coefficients
        inverse, trend_inverse = self._inverse_factors
        # A triangular product, in place and by blocks: SciPy's dtrmm would hold the GIL.
        edges = np.linspace(0, len(inverse), min(len(inverse) // 48, 8) + 2).astype(int)
        for start, end in zip(edges[-2::-1], edges[:0:-1]):
            K[:, start:end] = K[:, :end] @ inverse[:end, start:end]
        return Z, mean, K, F @ trend_inverse - K @ solution.Q

    def latent_mean_std(self, X: Array) -> tuple[Array, Array]:
        _, mean, V, U = self._conditioned(X)
        unexplained = np.maximum(1 - np.einsum("ij,ij->i", V, V) + np.einsum("ij,ij->i", U, U), 0)
        return mean, np.sqrt(self.solution.variance * (unexplained + self.solution.nugget))

    def latent_mean_covariance(self, X: Array) -> tuple[Array, Array]:
        Z, mean, V, U = self._conditioned(X)
        K = KERNELS[self.hyper.kernel].matrix(Z, Z, self.hyper.share)
        return mean, self.solution.variance * (K - V @ V.T + U @ U.T + self.solution.nugget * np.eye(len(X)))

    def correlation(self, X: Array) -> Array:
        return as_correlation(self.latent_mean_covariance(self.floored(X))[1])

    def leave_one_out_std(self) -> Array:
        return self.output.inverse_std(self.t, self.solution.leave_one_out()[1])

    def leave_one_out_residuals(self) -> Array:
        """In the output's own units."""
        return self.output.inverse(self.t) - self.output.inverse(self.t - self.solution.leave_one_out()[0])

    def leave_one_out_error(self, weights: Array | None = None) -> float:
        """Mean squared residual in the output's own units, over its variance."""
        return relative_error(self.leave_one_out_residuals(), self.output.inverse(self.t), weights)

    @property
    def noise(self) -> float:
        """The noise's standard deviation over the output's, on the latent scale."""
        return float(np.sqrt(self.solution.nugget * self.solution.variance))

    def describe(self) -> str:
        count = np.sum(self.scale.kind == LOG)
        logged = [f"{count} input{'s' if count > 1 else ''}"] if count else []
        logged += ["the output"] if self.output.log_sign else []
        words = f"kriging with a {KERNELS[self.hyper.kernel].words} kernel and a {self.trend_words} trend"
        words += f", on the logarithm of {' and of '.join(logged)}" if logged else ""
        words += "" if self.hyper.directions is None else ", on learnt directions"
        words += "" if self.hyper.bend is None else ", with stretched inputs"
        return words + (
            f", treating {100 * self.noise:.0f} % of the output's spread as noise" if self.noise > 0.02 else ""
        )
