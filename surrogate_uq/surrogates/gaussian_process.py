"""Universal kriging: restricted maximum likelihood with its gradient, and the posterior."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, optimize, special
from scipy.linalg import blas, lapack

from .._codec import stored_as
from .._numeric import Array
from . import kernels
from .fits import OnScales
from .kernels import ADDITIVE, KERNELS
from .polynomials import Basis
from .scales import LOG, InputScale, OutputScale, bent

_BEND_PRIOR = 0.2  # standard deviation of a bend, per standard deviation of the input


@stored_as("hyperparameters")
@dataclass(frozen=True)
class Hyperparameters:
    kernel: str
    lengths: Array  # in standard deviations of each scaled input
    nugget: float  # noise variance over process variance
    share: float = 1.0  # the additive kernels' w
    bend: Array | None = None

    @property
    def arguments(self) -> tuple[int, int, float]:
        return KERNELS[self.kernel].shape, KERNELS[self.kernel].form, float(self.share)

    def coordinates(self, T: Array) -> Array:
        scaled = (T if self.bend is None else bent(T, self.bend)[0]) * (KERNELS[self.kernel].rate / self.lengths)
        return np.ascontiguousarray(scaled)


def smallest_nugget(n: int) -> float:
    return 1e-15 * max(n, 30)


class Solution:
    """The linear algebra of one set of hyperparameters, on standardised inputs T, output t and trend matrix F."""

    def __init__(self, hyper: Hyperparameters, T: Array, t: Array, F: Array) -> None:
        n, p = F.shape
        Z = hyper.coordinates(T)
        self.columns = np.ascontiguousarray(Z.T)
        self.K = kernels.correlations(*hyper.arguments, Z, self.columns, True)
        self.nugget = max(hyper.nugget, smallest_nugget(n))
        while True:  # rounding can make the matrix indefinite
            np.fill_diagonal(self.K, 1 + self.nugget)
            self.upper, failed = lapack.dpotrf(self.K.T, lower=0, clean=1)
            if not failed:
                break
            if self.nugget > 1e3:
                raise np.linalg.LinAlgError("the kriging matrix is not finite")
            self.nugget *= 10
        whitened = lapack.dtrtrs(self.upper, np.column_stack([F, t]), trans=1)[0]
        self.Q, self.R = np.linalg.qr(whitened[:, :p])
        self.projection = self.Q.T @ whitened[:, p]
        residual = whitened[:, p] - self.Q @ self.projection
        self.variance = max(residual @ residual / max(n - p, 1), 1e-32)
        solved = lapack.dtrtrs(self.upper, np.column_stack([self.Q, residual]))[0]
        self.trend_part, self.weights = solved[:, :p], solved[:, p].copy()
        log_determinants = np.log(self.upper.diagonal()).sum() + np.log(np.abs(self.R.diagonal()) + 1e-300).sum()
        self.cost = (n - p) / 2 * np.log(self.variance) + log_determinants  # −log restricted likelihood

    @cached_property
    def precision(self) -> Array:
        """The lower triangle of P = K⁻¹ − K⁻¹F (FᵀK⁻¹F)⁻¹ FᵀK⁻¹."""
        return blas.dsyrk(-1.0, self.trend_part, 1.0, lapack.dpotri(self.upper)[0], overwrite_c=True).T

    def leave_one_out(self) -> tuple[Array, Array]:
        """Residuals and their standard deviations, with the trend estimated again each time."""
        diagonal = np.maximum(self.precision.diagonal(), 1e-300)
        return self.weights / diagonal, np.sqrt(self.variance / diagonal)


def maximise_likelihood(
    start: Hyperparameters, T: Array, t: Array, F: Array, *, fit_nugget: bool = True, tolerance: float = 0.02
) -> tuple[Hyperparameters, float]:
    """The nearest optimum of the restricted likelihood, and its cost with the priors."""
    n, d = T.shape
    additive, bending = KERNELS[start.kernel].form == ADDITIVE, start.bend is not None
    # The vector: log lengths (d), log nugget / 3, logit share, bends / 0.3 (d). The divisors even out the curvature.
    floor = np.log(smallest_nugget(n))
    nugget = np.log(max(start.nugget, smallest_nugget(n)))
    x0 = np.concatenate([
        np.log(start.lengths), [nugget / 3, special.logit(np.clip(start.share, 1e-4, 0.9))],
        [] if start.bend is None else start.bend / 0.3,
    ])  # fmt: skip
    bounds = [(-3.5, 16.0)] * d + [(floor / 3, 1.5) if fit_nugget else (nugget / 3, nugget / 3), (-12.0, 8.0)]
    bounds += [(-4.0, 4.0)] * (d * bending)

    def unpack(x: Array) -> Hyperparameters:
        share = special.expit(x[d + 1]) if additive else 1.0
        return Hyperparameters(
            start.kernel, np.exp(x[:d]), np.exp(3 * x[d]), share, 0.3 * x[d + 2 :] if bending else None
        )

    def cost(x: Array) -> tuple[float, Array]:
        hyper = unpack(x)
        solution = Solution(hyper, T, t, F)
        # d cost = ½ tr(W dK), with W = P − ααᵀ/σ²
        W = blas.dsyr(-1 / solution.variance, solution.weights, a=solution.precision.T, overwrite_a=True).T
        gradient = np.zeros_like(x)
        gradient[d] = 1.5 * solution.nugget * np.trace(W)
        W *= solution.K
        pull, in_share = kernels.pullback(*hyper.arguments, solution.columns, W)
        gradient[d + 1] = in_share * hyper.share * (1 - hyper.share)
        # A weak prior against very short lengths, which would explain anything as noise.
        shortness = 0.2 / hyper.lengths
        gradient[:d] = -np.einsum("kn,kn->k", pull, solution.columns) - shortness
        value = solution.cost + shortness.sum()
        if hyper.bend is not None:
            slopes = np.einsum("kn,nk->k", pull, bent(T, hyper.bend)[1]) * KERNELS[start.kernel].rate / hyper.lengths
            gradient[d + 2 :] = 0.3 * (slopes + hyper.bend / _BEND_PRIOR**2)
            value += hyper.bend @ hyper.bend / (2 * _BEND_PRIOR**2)
        return value, gradient

    history: list[float] = []

    def stop_when_flat(intermediate_result: Any) -> None:
        history.append(intermediate_result.fun)
        if len(history) > 4 and history[-4] - history[-1] < 3 * tolerance:
            raise StopIteration

    # L-BFGS-B's first step is the whole gradient when all variables are bounded: keep that step near 1.
    damping = 1 / np.sqrt(n)

    def damped(v: Array) -> tuple[float, Array]:
        value, gradient = cost(v * damping)
        return value, gradient * damping

    limits = np.array(bounds) / damping
    best = optimize.minimize(
        damped, np.clip(x0 / damping, *limits.T), jac=True, method="L-BFGS-B", bounds=limits, callback=stop_when_flat,
        options={"maxfun": 150, "maxls": 6, "maxcor": 25, "ftol": 1e-10, "gtol": 1e-4},
    )  # fmt: skip
    return unpack(best.x * damping), float(best.fun)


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

    @property
    def input_scale(self) -> InputScale:
        return self.scale

    @cached_property
    def solution(self) -> Solution:
        return Solution(self.hyper, self.scale(self.X), self.t, self.trend.matrix(self.X))

    @cached_property
    def _trend_coefficients(self) -> Array:
        return linalg.solve_triangular(self.solution.R, self.solution.projection)

    @cached_property
    def _inverse_factors(self) -> tuple[Array, Array]:
        return lapack.dtrtri(self.solution.upper)[0], np.linalg.inv(self.solution.R)

    def refitted(self, **options: Any) -> tuple["GaussianProcess", float]:
        hyper, cost = maximise_likelihood(self.hyper, self.scale(self.X), self.t, self.trend.matrix(self.X), **options)
        return replace(self, hyper=hyper), cost

    def latent_mean(self, X: Array) -> Array:
        Z, solution = self.hyper.coordinates(self.scale(X)), self.solution
        sums = kernels.weighted_sums(*self.hyper.arguments, Z, solution.columns, solution.weights)
        return sums + self.trend.combine(X, self._trend_coefficients)

    def _conditioned(self, X: Array) -> tuple[Array, Array, Array, Array]:
        """Coordinates, mean, and V (m, n), U (m, p) such that the covariance is σ² (K − VVᵀ + UUᵀ)."""
        Z, F, solution = self.hyper.coordinates(self.scale(X)), self.trend.matrix(X), self.solution
        K = kernels.correlations(*self.hyper.arguments, Z, solution.columns, False)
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
        K = kernels.correlations(*self.hyper.arguments, Z, np.ascontiguousarray(Z.T), False)
        return mean, self.solution.variance * (K - V @ V.T + U @ U.T + self.solution.nugget * np.eye(len(X)))

    def leave_one_out_std(self) -> Array:
        return self.output.inverse_std(self.t, self.solution.leave_one_out()[1])

    def leave_one_out_error(self) -> float:
        """Mean squared residual in the output's own units, over its variance."""
        y = self.output.inverse(self.t)
        residuals = y - self.output.inverse(self.t - self.solution.leave_one_out()[0])
        return float(np.mean((residuals / np.ptp(y)) ** 2) / np.var(y / np.ptp(y)))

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
        words += "" if self.hyper.bend is None else ", with stretched inputs"
        return words + (
            f", treating {100 * self.noise:.0f} % of the output's spread as noise" if self.noise > 0.02 else ""
        )
