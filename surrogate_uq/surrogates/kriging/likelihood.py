"""Choosing a process's hyperparameters by restricted maximum likelihood (REML), with weak priors.

``data.T`` holds the scaled inputs, shape (n, d), and ``data.t`` the scaled output. Besides the length scales, nugget
and variance, there may be a *share*, from 0 for an additive kernel to 1 for free interaction; a *bend*, which warps
each input; and *directions*, which are further coordinates that mix the inputs. ``pooling`` is the precision of a
normal prior that draws the log length scales towards their mean.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special
from scipy.linalg import blas

from ...core.numeric import Array
from ..common.scales import bent
from .kernels import KERNELS
from .optimiser import Parameter, ParameterVector, minimise
from .solution import Hyperparameters, Observations, Solution, smallest_nugget

# The priors were chosen by trial. benchmarks/accuracy.py would show a change, and benchmarks/ablation.py measures the
# first one.
_SHORT_LENGTH_PRIOR = 0.2  # each length scale ℓ costs this / ℓ, since very short ones would explain anything as noise
_BEND_PRIOR_STD = 0.2  # of the normal prior on a bend, per standard deviation of the input
_DIRECTION_PRIOR_STD = 0.14  # of the normal prior on an input's part in a direction

# The optimiser's vector holds three hyperparameters in these units, which even out the cost's curvature. They and its
# options were chosen by trial. benchmarks/speed.py would show a change.
_LOG_NUGGET_UNIT = 3.0
_BEND_UNIT = 0.3
_DIRECTION_UNIT = 0.05
_OPTIONS = {"maxfun": 150, "maxls": 6, "maxcor": 25, "ftol": 1e-10, "gtol": 1e-4}


def maximise_likelihood(
    start: Hyperparameters, data: Observations, *, fit_nugget: bool = True, tolerance: float = 0.02
) -> tuple[Hyperparameters, float]:
    """Return the optimum of the restricted likelihood that is reached from ``start``, and its cost with the priors.

    The search stops once its iterations gain less than ``tolerance`` each in log likelihood.
    """
    objective = Objective(start, data, fit_nugget)
    # When all variables are bounded, the first step of L-BFGS-B is the whole gradient. These units keep it near 1.
    units = np.full(len(objective.vector.start), 1 / np.sqrt(len(data.t)))
    x, cost = minimise(objective, objective.vector, units, _OPTIONS, has_gradient=True, tolerance=tolerance)
    return objective.unpack(x), cost


class Objective:
    """The cost to minimise, −log of the restricted likelihood times the priors, as a function of one vector.

    The vector holds the hyperparameters that are free. ``start`` gives their first values, and all the others.
    """

    def __init__(self, start: Hyperparameters, data: Observations, fit_nugget: bool = True) -> None:
        self.start = start
        self.data = data
        self.vector = ParameterVector(_free_parameters(start, data, fit_nugget))

    def unpack(self, x: Array) -> Hyperparameters:
        """Return the hyperparameters that the vector ``x`` stands for. This undoes ``_free_parameters``."""
        free = self.vector.split(x)
        nugget = self.start.nugget
        share = 1.0
        bend = directions = variance = None
        if "nugget" in free:
            nugget = float(np.exp(_LOG_NUGGET_UNIT * free["nugget"][0]))
        if "share" in free:
            share = float(special.expit(free["share"][0]))
        if "bend" in free:
            bend = _BEND_UNIT * free["bend"]
        if "directions" in free:
            directions = np.zeros_like(self.start.directions)
            directions[self.start.directions != 0] = _DIRECTION_UNIT * free["directions"]
        if "variance" in free:
            variance = float(np.exp(free["variance"][0]))
        lengths = np.exp(free["lengths"])
        return replace(
            self.start, lengths=lengths, nugget=nugget, share=share, bend=bend, directions=directions, variance=variance
        )

    def __call__(self, x: Array) -> tuple[float, Array]:
        """Return the cost at the vector ``x``, and its gradient, which has the shape of ``x``."""
        hyper = self.unpack(x)
        kernel = KERNELS[hyper.kernel]
        solution = Solution(hyper, self.data)
        d = len(hyper.lengths)
        gradient: dict[str, Any] = {}

        # A change dK in the correlations changes the cost by ½ tr(W dK), with W = P − ααᵀ/σ². Compare Rasmussen and
        # Williams (2006), equation 5.9. The diagonal of W is read first, since the kernel may overwrite it.
        # P is the precision K⁻¹ with the trend projected out, and α holds the solution's weights.
        W = blas.dsyr(-1 / solution.variance, solution.weights, a=solution.precision.T, overwrite_a=True).T
        gradient["nugget"] = _LOG_NUGGET_UNIT / 2 * solution.nugget * W.trace()
        misfit = solution.sum_of_squares / solution.variance
        gradient["variance"] = (solution.degrees_of_freedom - misfit - W.diagonal() @ solution.known_noise) / 2

        # The other hyperparameters act through the kernel's coordinates Z, so the chain rule goes through those.
        by_coordinates, by_share = kernel.pullback(solution.Z, hyper.share, solution.K, W)
        by_inputs = by_coordinates[:, :d]
        by_directions = by_coordinates[:, d:]
        gradient["share"] = by_share * hyper.share * (1 - hyper.share)

        log_lengths = self.vector.split(x)["lengths"]
        from_mean = log_lengths - log_lengths.mean()
        short_length_costs = _SHORT_LENGTH_PRIOR / hyper.lengths
        cost = solution.cost + short_length_costs.sum() + hyper.pooling * from_mean @ from_mean / 2
        by_shrinking = np.einsum("nk,nk->k", by_inputs, solution.Z[:, :d])  # ∂Z / ∂log ℓ = −Z
        gradient["lengths"] = hyper.pooling * from_mean - by_shrinking - short_length_costs

        if hyper.directions is not None:
            cost += np.sum(hyper.directions**2) / (2 * _DIRECTION_PRIOR_STD**2)
            # ``kernel.rate`` is the constant by which the kernel scales its coordinates.
            by_entries = self.data.T.T @ by_directions * kernel.rate + hyper.directions / _DIRECTION_PRIOR_STD**2
            gradient["directions"] = _DIRECTION_UNIT * by_entries[self.start.directions != 0]

        if hyper.bend is not None:
            cost += hyper.bend @ hyper.bend / (2 * _BEND_PRIOR_STD**2)
            _, inputs_by_bend = bent(self.data.T, hyper.bend)
            by_bend = np.einsum("nk,nk->k", by_inputs, inputs_by_bend) * kernel.rate / hyper.lengths
            gradient["bend"] = _BEND_UNIT * (by_bend + hyper.bend / _BEND_PRIOR_STD**2)

        return cost, self.vector.join(gradient)


def _free_parameters(start: Hyperparameters, data: Observations, fit_nugget: bool) -> dict[str, Parameter]:
    """Return the hyperparameters to optimise, by name, on the scales on which the vector holds them."""
    free = {"lengths": Parameter(np.log(start.lengths), low=-3.5, high=16.0)}
    if fit_nugget:
        least = smallest_nugget(len(data.t))
        first, low = np.log([max(start.nugget, least), least]) / _LOG_NUGGET_UNIT
        free["nugget"] = Parameter(first, low=low, high=1.5)
    if KERNELS[start.kernel].has_share:
        # Near 0 and 1 the share hardly changes with its logit, so it starts away from them.
        free["share"] = Parameter(special.logit(np.clip(start.share, 1e-4, 0.9)), low=-12.0, high=8.0)
    if start.bend is not None:
        free["bend"] = Parameter(start.bend / _BEND_UNIT, low=-4.0, high=4.0)
    if start.directions is not None:
        entries = start.directions[start.directions != 0]
        free["directions"] = Parameter(entries / _DIRECTION_UNIT, low=-200.0, high=200.0)
    if data.noise is not None:  # otherwise the variance has a closed form, and is profiled out
        free["variance"] = Parameter(np.log(start.variance or 1.0), low=-15.0, high=25.0)
    return free
