"""Universal kriging's linear algebra, and restricted maximum likelihood with its gradient."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import optimize, special
from scipy.linalg import blas, lapack

from ...core.codec import stored_as
from ...core.numeric import Array
from ..common.scales import bent
from .kernels import KERNELS

_BEND_PRIOR = 0.2  # standard deviation of a bend, per standard deviation of the input
_SHORTNESS = 0.2  # the weight of a prior against very short lengths, which would explain anything as noise
_DIRECTION_PRIOR = 0.14  # standard deviation of an input's part in a direction
_IDLE = 30  # times √d: a length beyond which its input hardly matters
_NUGGET_STEP, _BEND_STEP, _DIRECTION_STEP = 3.0, 0.3, 0.05  # the optimiser's units, which even out the curvature


@stored_as("hyperparameters")
@dataclass(frozen=True)
class Hyperparameters:
    kernel: str
    lengths: Array  # in standard deviations of each scaled input
    nugget: float  # noise variance over process variance
    share: float = 1.0  # the near-additive kernels' w
    bend: Array | None = None
    variance: float | None = None  # the process's; without known noise it is profiled out
    directions: Array | None = None  # (d, r): further coordinates, each a mix of inputs. Entries of 0 stay 0
    pooling: float = 0.0  # the precision of a prior that draws the log lengths towards their mean

    @property
    def freedom(self) -> float:
        """Roughly how many of these the runs had to determine. An idle input's length costs little."""
        d = len(self.lengths)
        active = np.sum(self.lengths < _IDLE * np.sqrt(d)) / (1 + self.pooling)
        return float(
            active * (1 if self.bend is None else 1.5)
            + (0 if self.directions is None else np.count_nonzero(self.directions))
        )

    def coordinates(self, T: Array) -> Array:
        scaled = (T if self.bend is None else bent(T, self.bend)[0]) / self.lengths
        scaled = scaled if self.directions is None else np.hstack([scaled, T @ self.directions])
        return np.ascontiguousarray(scaled) * KERNELS[self.kernel].rate


@dataclass(frozen=True)
class Observations:
    """On the process's own scales."""

    T: Array  # inputs
    t: Array  # output
    F: Array  # the trend's terms
    noise: Array | None = None  # known variance of each t


def smallest_nugget(n: int) -> float:
    return 1e-15 * max(n, 30)


class Solution:
    """The linear algebra of one set of hyperparameters."""

    def __init__(self, hyper: Hyperparameters, data: Observations) -> None:
        n, p = data.F.shape
        self.Z = hyper.coordinates(data.T)
        self.K = KERNELS[hyper.kernel].lower(self.Z, hyper.share)
        self.nugget = max(hyper.nugget, smallest_nugget(n))
        self.known = np.zeros(n) if data.noise is None else data.noise / (hyper.variance or 1.0)
        while True:  # rounding can make the matrix indefinite
            self.K.flat[:: n + 1] = 1 + self.nugget + self.known
            self.upper, failed = lapack.dpotrf(self.K.T, lower=0, clean=1)
            if not failed:
                break
            if self.nugget > 1e3:
                raise np.linalg.LinAlgError("the kriging matrix is not finite")
            self.nugget *= 10
        whitened = lapack.dtrtrs(self.upper, np.column_stack([data.F, data.t]), trans=1)[0]
        self.Q, self.R = _qr(whitened[:, :p])
        self.projection = self.Q.T @ whitened[:, p]
        residual = whitened[:, p] - self.Q @ self.projection
        self.freedom, self.squares = max(n - p, 1), residual @ residual
        self.variance = max(self.squares / self.freedom, 1e-32) if data.noise is None else hyper.variance or 1.0
        solved = lapack.dtrtrs(self.upper, np.column_stack([self.Q, residual]))[0]
        self.trend_part, self.weights = solved[:, :p], solved[:, p].copy()
        log_determinants = np.log(self.upper.diagonal()).sum() + np.log(np.abs(self.R.diagonal()) + 1e-300).sum()
        misfit = 0.0 if data.noise is None else self.squares / self.variance - self.freedom
        self.cost = (self.freedom * np.log(self.variance) + misfit) / 2 + log_determinants  # −log restricted likelihood

    @cached_property
    def precision(self) -> Array:
        """The lower triangle of P = K⁻¹ − K⁻¹F (FᵀK⁻¹F)⁻¹ FᵀK⁻¹."""
        return blas.dsyrk(-1.0, self.trend_part, 1.0, lapack.dpotri(self.upper)[0], overwrite_c=True).T

    def leave_one_out(self) -> tuple[Array, Array]:
        """Residuals and their standard deviations, with the trend estimated again each time."""
        diagonal = np.maximum(self.precision.diagonal(), 1e-300)
        return self.weights / diagonal, np.sqrt(self.variance / diagonal)


def _qr(A: Array) -> tuple[Array, Array]:
    if A.shape[1] > 1:
        return np.linalg.qr(A)
    norm = np.sqrt(A.T @ A)
    return A / norm, norm


class Objective:
    """−log of the restricted likelihood times the priors, over a vector of the hyperparameters that are free."""

    def __init__(self, start: Hyperparameters, data: Observations, fit_nugget: bool = True) -> None:
        self.start, self.data, n = start, data, len(data.t)
        nugget, floor = np.log([max(start.nugget, smallest_nugget(n)), smallest_nugget(n)]) / _NUGGET_STEP
        # Name -> the first values, and their bounds.
        free: dict[str, tuple[Any, float, float]] = {"lengths": (np.log(start.lengths), -3.5, 16.0)}
        if fit_nugget:
            free["nugget"] = nugget, floor, 1.5
        if KERNELS[start.kernel].has_share:
            free["share"] = special.logit(np.clip(start.share, 1e-4, 0.9)), -12.0, 8.0
        if start.bend is not None:
            free["bend"] = start.bend / _BEND_STEP, -4.0, 4.0
        if start.directions is not None:
            free["directions"] = start.directions[start.directions != 0] / _DIRECTION_STEP, -200.0, 200.0
        if data.noise is not None:
            free["variance"] = np.log(start.variance or 1.0), -15.0, 25.0
        sizes = [np.size(values) for values, *_ in free.values()]
        self.places = {name: slice(end - size, end) for name, size, end in zip(free, sizes, np.cumsum(sizes))}
        self.bounds = np.repeat([bounds for _, *bounds in free.values()], sizes, axis=0)
        self.first = np.clip(np.concatenate([np.ravel(values) for values, *_ in free.values()]), *self.bounds.T)

    def unpack(self, x: Array) -> Hyperparameters:
        v = {name: x[place] for name, place in self.places.items()}
        directions = None
        if self.start.directions is not None:
            directions = np.zeros_like(self.start.directions)
            directions[self.start.directions != 0] = _DIRECTION_STEP * v["directions"]
        return replace(
            self.start,
            directions=directions,
            lengths=np.exp(v["lengths"]),
            nugget=float(np.exp(_NUGGET_STEP * v["nugget"][0])) if "nugget" in v else self.start.nugget,
            share=float(special.expit(v["share"][0])) if "share" in v else 1.0,
            bend=_BEND_STEP * v["bend"] if "bend" in v else None,
            variance=float(np.exp(v["variance"][0])) if "variance" in v else None,
        )

    def __call__(self, x: Array) -> tuple[float, Array]:
        hyper = self.unpack(x)
        solution, kernel = Solution(hyper, self.data), KERNELS[hyper.kernel]
        # d cost = ½ tr(W dK), with W = P − ααᵀ/σ²
        W = blas.dsyr(-1 / solution.variance, solution.weights, a=solution.precision.T, overwrite_a=True).T
        slopes: dict[str, Any] = {
            "nugget": _NUGGET_STEP / 2 * solution.nugget * W.trace(),
            "variance": (solution.freedom - solution.squares / solution.variance - W.diagonal() @ solution.known) / 2,
        }
        pull, in_share = kernel.pullback(solution.Z, hyper.share, solution.K, W)
        d, shortness, logs = len(hyper.lengths), _SHORTNESS / hyper.lengths, x[self.places["lengths"]]
        pull, along, spread = pull[:, :d], pull[:, d:], logs - logs.mean()
        value = solution.cost + shortness.sum() + hyper.pooling * spread @ spread / 2
        slopes["lengths"] = hyper.pooling * spread - np.einsum("nk,nk->k", pull, solution.Z[:, :d]) - shortness
        if hyper.directions is not None:
            in_directions = self.data.T.T @ along * kernel.rate + hyper.directions / _DIRECTION_PRIOR**2
            slopes["directions"] = _DIRECTION_STEP * in_directions[self.start.directions != 0]
            value += np.sum(hyper.directions**2) / (2 * _DIRECTION_PRIOR**2)
        slopes["share"] = in_share * hyper.share * (1 - hyper.share)
        if hyper.bend is not None:
            in_bend = np.einsum("nk,nk->k", pull, bent(self.data.T, hyper.bend)[1]) * kernel.rate / hyper.lengths
            slopes["bend"] = _BEND_STEP * (in_bend + hyper.bend / _BEND_PRIOR**2)
            value += hyper.bend @ hyper.bend / (2 * _BEND_PRIOR**2)
        gradient = np.empty(len(x))
        for name, place in self.places.items():
            gradient[place] = slopes[name]
        return value, gradient


def maximise_likelihood(
    start: Hyperparameters, data: Observations, *, fit_nugget: bool = True, tolerance: float = 0.02
) -> tuple[Hyperparameters, float]:
    """The nearest optimum of the restricted likelihood, and its cost with the priors."""
    objective, history = Objective(start, data, fit_nugget), list[float]()

    def stop_when_flat(intermediate_result: Any) -> None:
        history.append(intermediate_result.fun)
        if len(history) > 4 and history[-4] - history[-1] < 3 * tolerance:
            raise StopIteration

    # L-BFGS-B's first step is the whole gradient when all variables are bounded: keep that step near 1.
    damping = 1 / np.sqrt(len(data.t))

    def damped(v: Array) -> tuple[float, Array]:
        value, gradient = objective(v * damping)
        return value, gradient * damping

    best = optimize.minimize(
        damped, objective.first / damping, jac=True, method="L-BFGS-B", bounds=objective.bounds / damping,
        callback=stop_when_flat, options={"maxfun": 150, "maxls": 6, "maxcor": 25, "ftol": 1e-10, "gtol": 1e-4},
    )  # fmt: skip
    return objective.unpack(best.x * damping), float(best.fun)
