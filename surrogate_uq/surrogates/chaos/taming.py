"""Taming an expansion's tails. At a kink, high degrees cancel among the runs and explode beyond them.

The cure is to fit the same terms again, to the runs and also to a kriging *guide* at points in the tails of the input
laws. benchmarks/ablation.py measures what it adds.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from ...core.numeric import Array
from ...core.streams import normal_stream
from ...inputs.joint import Inputs
from ..common.fits import Expansion
from ..common.runs import Runs
from ..common.scales import one_signed
from ..kriging.process import GaussianProcess
from ..kriging.search import plain_process

# These were chosen by trial. benchmarks/accuracy.py would show a change.
_NEARLY_EXACT = 1e-5  # a 1 − Q² that no kink allows
_LEAST_DEGREE = 3  # in one input: lower ones do not explode
_TOLERATED_EXCESS = 0.005  # of the output's variance: what the coefficients may imply beyond that which the runs show
_SELECTION_BIAS = 10  # the factor by which choosing the terms can lower their leave-one-out error
_MOST_GUIDE_RUNS = 300
_WIDTHS = np.array([1.0, 1.6, 2.6])  # the standard deviations of the normal scores of the guide points
_FULL_WIDTH_INPUTS = 3  # with more inputs the widths shrink towards 1, or the points' weights would be too uneven
_POINTS_PER_WIDTH = 512


def tamed(fit: Expansion, runs: Runs, error: float) -> Expansion:
    """Return the expansion refitted to follow kriging where the runs say nothing, or unchanged if there is no need.

    ``error`` is its leave-one-out 1 − Q². It is also left unchanged if kriging is clearly the worse of the two.
    """
    A = fit.basis.matrix(runs.X)
    if runs.inputs is None or not _may_explode(fit, runs, runs.inputs, A, error):
        return fit
    guide = _guide(fit, runs)
    if guide.leave_one_out_error() > _SELECTION_BIAS * error:
        return fit

    # Together the guide points weigh at most as much as the runs. Each counts only as far as its leverage is high,
    # that is, as far as the runs leave the expansion undetermined there.
    X, probabilities = _guide_points(runs.inputs)
    B = fit.basis.matrix(X)
    leverages = np.sum((B @ fit.leverage_root) ** 2, axis=1)
    root_weights = np.sqrt(len(runs) * probabilities * leverages / (1 + leverages))

    # Least squares on the runs, the guide points and a ridge penalty.
    t = fit.output(runs.y)
    ridge = np.sqrt(len(runs) * error) * np.eye(A.shape[1])
    system = np.vstack([A, root_weights[:, None] * B, ridge])
    targets = np.concatenate([t, root_weights * _guide_values(guide, fit, X), np.zeros(len(ridge))])
    coefficients = np.linalg.lstsq(system, targets)[0]
    sigma = max(fit.sigma, float(np.std(t - A @ coefficients)))
    return replace(fit, coefficients=coefficients, sigma=sigma)


def _may_explode(fit: Expansion, runs: Runs, inputs: Inputs, A: Array, error: float) -> bool:
    """Return whether the expansion seems to vary far more in the laws' tails than among the runs.

    ``A``, shape (n, terms), holds its terms at the runs.
    """
    if runs.blocks or error < _NEARLY_EXACT or fit.basis.terms.max() < _LEAST_DEGREE:
        return False
    variance_under_laws = np.sum(fit.coefficients[1:] ** 2)  # since the terms are orthonormal
    variance_at_runs = np.var(A[runs.scored] @ fit.coefficients)
    if variance_under_laws - variance_at_runs < _TOLERATED_EXCESS:
        return False
    bounded = np.isfinite([law.support() for law in inputs.laws.values()]).all()
    return not bounded


def _guide(fit: Expansion, runs: Runs) -> GaussianProcess:
    """Return kriging with a linear trend on the expansion's input scale, of the output or of its logarithm.

    If the expansion is of the logarithm, so is the guide.
    """
    design_first = np.argsort(~runs.scored, kind="stable")
    some = runs[design_first[:_MOST_GUIDE_RUNS]]
    log_options = sorted({bool(fit.output.log_sign), one_signed(runs.y)})
    processes = [plain_process(some, log, "linear", fit.basis.scale) for log in log_options]
    return min(processes, key=GaussianProcess.leave_one_out_error)


def _guide_points(inputs: Inputs) -> tuple[Array, Array]:
    """Return points that reach into the tails of the input laws, and their importance weights, which sum to 1.

    Their normal scores come from an equal mixture of centred normal laws of several widths.
    """
    d = len(inputs)
    widths = _WIDTHS ** min(1, np.sqrt(_FULL_WIDTH_INPUTS / d))
    Z = normal_stream(d, 0)(len(widths) * _POINTS_PER_WIDTH)
    Z *= np.repeat(widths, _POINTS_PER_WIDTH)[:, None]
    squares = np.sum(Z**2, axis=1)
    log_mixture_density = special.logsumexp(-squares[:, None] / 2 / widths**2 - d * np.log(widths), axis=1)
    return inputs.at_normal(Z), special.softmax(-squares / 2 - log_mixture_density)


def _guide_values(guide: GaussianProcess, fit: Expansion, X: Array) -> Array:
    """Return the guide's predictions at ``X``, on the output scale of the expansion."""
    if not fit.output.log_sign:
        return fit.output(guide.mean(X))
    logarithms = guide.latent_mean(X) * guide.output.size + guide.output.centre
    return (logarithms - fit.output.centre) / fit.output.size
