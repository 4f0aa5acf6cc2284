"""The hyperparameters of universal kriging, and its linear algebra once they are given.

The model is t = F β + a Gaussian process of variance σ², where the trend's coefficients β are unknown. There are n
runs, d inputs and p terms in the trend.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from ...core.codec import stored_as
from ...core.numeric import Array
from ..common.scales import bent
from .kernels import KERNELS

# These two were chosen by trial. benchmarks/accuracy.py would show a change.
_IDLE_LENGTH = 30  # times √d: an input with a longer length scale hardly matters
_COUNT_WITH_BEND = 1.5  # an input's length scale and its bend count as this many hyperparameters

_LARGEST_NUGGET = 1e3  # a matrix that has no Cholesky factor with this on its diagonal holds NaN or infinity


@stored_as("hyperparameters")
@dataclass(frozen=True)
class Hyperparameters:
    """The kernel of a process, and the numbers that say how it correlates two points."""

    kernel: str  # a key of KERNELS
    lengths: Array  # (d,): the length scales, in standard deviations of each scaled input
    nugget: float  # the noise's variance over the process's
    share: float = 1.0  # the w of the near-additive kernels: 1 lets inputs interact freely, and 0 not at all
    bend: Array | None = None  # (d,): the parameter a of each input's warping, (e^(a t) − 1) / a
    variance: float | None = None  # σ². Without known noise it is None, and is profiled out of the likelihood
    directions: Array | None = None  # (d, r): r further coordinates, each a mix of inputs. Entries of 0 stay 0
    pooling: float = 0.0  # the precision of a prior that draws the log length scales towards their mean

    @property
    def effective_count(self) -> float:
        """Roughly how many hyperparameters the runs had to determine. Those of an idle input are not counted."""
        d = len(self.lengths)
        count = np.sum(self.lengths < _IDLE_LENGTH * np.sqrt(d)) / (1 + self.pooling)
        if self.bend is not None:
            count *= _COUNT_WITH_BEND
        if self.directions is not None:
            count += np.count_nonzero(self.directions)
        return float(count)

    def coordinates(self, T: Array) -> Array:
        """Return the kernel's coordinates, shape (n, d + r), of the scaled inputs ``T``, shape (n, d)."""
        warped = T
        if self.bend is not None:
            warped, _ = bent(T, self.bend)
        Z = warped / self.lengths
        if self.directions is not None:
            Z = np.hstack([Z, T @ self.directions])
        return np.ascontiguousarray(Z) * KERNELS[self.kernel].rate


@dataclass(frozen=True)
class Observations:
    """The runs, on the scales on which a process sees them."""

    T: Array  # (n, d): the inputs
    t: Array  # (n,): the output
    F: Array  # (n, p): the trend's terms
    noise: Array | None = None  # (n,): the variance of each t, where it is known


class LeaveOneOut(NamedTuple):
    """How well each run is predicted from all the others, on the process's scale. Both arrays have shape (n,)."""

    residuals: Array
    stds: Array


def smallest_nugget(n: int) -> float:
    """Return the nugget that offsets rounding in the correlation matrix of ``n`` runs."""
    return 1e-15 * max(n, 30)


class Solution:
    """The factors of the kriging equations for one set of hyperparameters, and their likelihood.

    Attributes
    ----------
    Z : array (n, d + r)
        The runs in the kernel's coordinates.
    K : array (n, n)
        Their correlations, with the noise on the diagonal. Only the lower triangle is sure to be filled.
    nugget : float
        The hyperparameters' nugget, raised as far as rounding required.
    known_noise : array (n,)
        Each run's known noise variance, over σ².
    upper : array (n, n)
        The Cholesky factor U, with K = UᵀU. To *whiten* a vector is to multiply it by U⁻ᵀ.
    Q, R : arrays (n, p) and (p, p)
        The QR factors of the whitened F.
    projection : array (p,)
        Qᵀ times the whitened t, so that β = R⁻¹ projection.
    weights : array (n,)
        α = K⁻¹ (t − F β). The mean at a point is the trend, plus its correlations with the runs times α.
    sum_of_squares : float
        That of the whitened residuals, (t − F β)ᵀ K⁻¹ (t − F β).
    degrees_of_freedom : int
        n − p, and at least 1.
    variance : float
        σ².
    cost : float
        −log of the restricted likelihood (REML), up to a constant.
    """

    def __init__(self, hyper: Hyperparameters, data: Observations) -> None:
        n, p = data.F.shape
        given_variance = hyper.variance or 1.0
        self.Z = hyper.coordinates(data.T)
        self.K = KERNELS[hyper.kernel].lower(self.Z, hyper.share)
        self.nugget = max(hyper.nugget, smallest_nugget(n))
        if data.noise is None:
            self.known_noise = np.zeros(n)
        else:
            self.known_noise = data.noise / given_variance
        self.upper = self._factorise()

        # Generalised least squares for the trend: ordinary least squares, after whitening.
        whitened, _ = lapack.dtrtrs(self.upper, np.column_stack([data.F, data.t]), trans=1)
        self.Q, self.R = _qr(whitened[:, :p])
        self.projection = self.Q.T @ whitened[:, p]
        residual = whitened[:, p] - self.Q @ self.projection
        solved, _ = lapack.dtrtrs(self.upper, np.column_stack([self.Q, residual]))
        self._trend_root = solved[:, :p]  # U⁻¹Q, whose outer square is K⁻¹F (FᵀK⁻¹F)⁻¹ FᵀK⁻¹
        self.weights = solved[:, p].copy()

        self.degrees_of_freedom = max(n - p, 1)
        self.sum_of_squares = residual @ residual
        if data.noise is None:
            self.variance = max(self.sum_of_squares / self.degrees_of_freedom, 1e-32)  # the likeliest σ²
            misfit = 0.0
        else:
            self.variance = given_variance
            misfit = self.sum_of_squares / self.variance - self.degrees_of_freedom
        # ½ log |K| + ½ log |FᵀK⁻¹F|
        log_determinants = np.log(self.upper.diagonal()).sum() + np.log(np.abs(self.R.diagonal()) + 1e-300).sum()
        self.cost = (self.degrees_of_freedom * np.log(self.variance) + misfit) / 2 + log_determinants

    def _factorise(self) -> Array:
        """Fill K's diagonal and return its Cholesky factor. The nugget is raised while rounding makes K indefinite."""
        n = len(self.K)
        while True:
            self.K.flat[:: n + 1] = 1 + self.nugget + self.known_noise
            upper, failed = lapack.dpotrf(self.K.T, lower=0, clean=1)
            if not failed:
                return upper
            if self.nugget > _LARGEST_NUGGET:
                raise np.linalg.LinAlgError("the kriging matrix is not finite")
            self.nugget *= 10

    @cached_property
    def precision(self) -> Array:
        """The lower triangle of P = K⁻¹ − K⁻¹F (FᵀK⁻¹F)⁻¹ FᵀK⁻¹, shape (n, n)."""
        inverse, _ = lapack.dpotri(self.upper)
        return blas.dsyrk(-1.0, self._trend_root, 1.0, inverse, overwrite_c=True).T

    def leave_one_out(self) -> LeaveOneOut:
        """Return each run's residual and standard deviation when it is left out, also of the trend's estimate.

        They are αᵢ / Pᵢᵢ and √(σ² / Pᵢᵢ), by Dubrule's (1983) formulas.
        """
        diagonal = np.maximum(self.precision.diagonal(), 1e-300)
        return LeaveOneOut(self.weights / diagonal, np.sqrt(self.variance / diagonal))


def _qr(A: Array) -> tuple[Array, Array]:
    """Return the thin QR factors of ``A``. A single column, as of a constant trend, is quicker without LAPACK."""
    if A.shape[1] > 1:
        return np.linalg.qr(A)
    norm = np.sqrt(A.T @ A)
    return A / norm, norm
