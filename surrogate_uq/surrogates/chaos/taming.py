"""Holding an expansion's tails. At a kink, high degrees cancel among the runs and explode beyond them."""

from dataclasses import replace

import numpy as np
from scipy import special

from ...core.streams import normal_stream
from ..common.fits import Expansion
from ..common.runs import Runs
from ..common.scales import one_signed
from ..kriging.process import GaussianProcess
from ..kriging.search import plain_process

_NEARLY_EXACT = 1e-5  # a relative squared error that no kink allows
_EXCESS = 0.005  # of the variance: what the coefficients may imply beyond that which the runs show
_FLATTERY = 10  # how far selecting the terms can lower their leave-one-out error
_WIDTHS = np.array([1.0, 1.6, 2.6])  # of the normal laws that the guide points are drawn from
_GUIDE_POINTS = 512  # of each


def tamed(fit: Expansion, runs: Runs, error: float) -> Expansion:
    """The same terms, refitted to follow kriging where the runs say nothing, unless kriging is clearly the worse."""
    A, inputs = fit.basis.matrix(runs.X), runs.inputs
    excess = np.sum(fit.coefficients[1:] ** 2) - np.var(A[runs.scored] @ fit.coefficients)
    if inputs is None or runs.blocks or error < _NEARLY_EXACT or excess < _EXCESS or fit.basis.terms.max() < 3:
        return fit
    if np.isfinite([law.support() for law in inputs.laws.values()]).all():
        return fit
    some, logs = runs[np.argsort(~runs.scored, kind="stable")[:300]], {bool(fit.output.log_sign), one_signed(runs.y)}
    guide = min(
        (plain_process(some, log, "linear", fit.basis.scale) for log in sorted(logs)),
        key=GaussianProcess.leave_one_out_error,
    )
    if guide.leave_one_out_error() > _FLATTERY * error:
        return fit
    d = len(inputs)
    Z = normal_stream(d, 0)(len(_WIDTHS) * _GUIDE_POINTS)
    widths = _WIDTHS ** min(1, np.sqrt(3 / d))
    Z *= np.repeat(widths, _GUIDE_POINTS)[:, None]
    squares = np.sum(Z**2, axis=1)
    drawn = special.logsumexp(-squares[:, None] / 2 / widths**2 - d * np.log(widths), axis=1)
    X, weights = inputs.at_normal(Z), len(runs) * special.softmax(-squares / 2 - drawn)
    B = fit.basis.matrix(X)
    leverages = np.sum((B @ fit.leverage_root) ** 2, axis=1)
    roots = np.sqrt(weights * leverages / (1 + leverages))
    guessed = guide.latent_mean(X) * guide.output.size + guide.output.centre
    guessed = (guessed - fit.output.centre) / fit.output.size if fit.output.log_sign else fit.output(guide.mean(X))
    targets = [fit.output(runs.y), roots * guessed]
    system, prior = np.vstack([A, roots[:, None] * B]), np.sqrt(len(runs) * error) * np.eye(A.shape[1])
    solution = np.linalg.lstsq(np.vstack([system, prior]), np.concatenate([*targets, np.zeros(len(prior))]))[0]
    return replace(fit, coefficients=solution, sigma=max(fit.sigma, float(np.std(targets[0] - A @ solution))))
