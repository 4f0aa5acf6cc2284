"""Fitting gradient-enhanced kriging, a process on values and derivatives together.

The gradients' own second moment says which directions matter, as in the method of active subspaces. So the kernel's
metric needs only a few hyperparameters, however many inputs there are. They are fitted on some of the runs.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ...core.numeric import Array, varies
from ..common.runs import Runs
from ..common.scales import InputScale, OutputScale, one_signed
from .gradient_process import GradientProcess
from .optimiser import Parameter, ParameterVector, minimise

# All of these were chosen by trial. benchmarks/fidelity.py would show a change.
_MOST_FITTED_OBSERVATIONS = 700  # values and derivatives on which the hyperparameters are fitted
_LEAST_FITTED_RUNS = 10
_RANKED_PER_FITTED_RUN = 3  # the fitted processes are then ranked on this many times the runs
_GAUSSIAN_PENALTY = 1.4  # on that kernel's error, which is larger beyond the runs than among them
_LEAST_INPUTS_FOR_PLANE = 4  # with fewer, the prior mean is a constant
_EVEN_NOISE_SHARE = 0.1  # noise that all inputs' derivatives share equally, over that which goes by their sizes

# The six hyperparameters are explained in _Likelihood.
_START: dict[str, Any] = {
    "log_weights": np.array([-2.5, -2.5, -3.5]),
    "power": 0.8,
    "log_value_noise": -12,
    "log_slope_noise": -6,
}
_UNITS = {"log_weights": 1, "power": 0.2, "log_value_noise": 4, "log_slope_noise": 3}  # of the optimiser's steps
_OPTIONS = {"eps": 1e-2, "maxfun": 110, "ftol": 3e-4, "maxls": 5}
_COST_SCALE = 5  # the optimiser sees the cost per observation times this, which sets the length of its first step


def gradient_processes(runs: Runs) -> list[GradientProcess]:
    """Return a fitted process for each kernel and output scale, the best first.

    They are conditioned on only some of the runs: call ``conditioned_on`` before predicting.
    """
    if "gradients" not in runs.memo:
        runs.memo["gradients"] = _ranked_processes(runs)
    return runs.memo["gradients"]


def _ranked_processes(runs: Runs) -> list[GradientProcess]:
    """Fit the processes on as many runs as is affordable, and sort them by their leave-one-out error on more."""
    assert runs.gradients is not None
    known = np.isfinite(runs.gradients)
    observations_so_far = np.cumsum(1 + known.sum(axis=1))
    count = max(int(np.searchsorted(observations_so_far, _MOST_FITTED_OBSERVATIONS)), _LEAST_FITTED_RUNS)
    with_gradients_first = np.argsort(~known.any(axis=1), kind="stable")
    fitted_runs = runs[with_gradients_first[:count]]

    processes = _fit_both_kernels(runs, fitted_runs, log=False)
    if one_signed(runs.y):
        processes += _fit_both_kernels(runs, fitted_runs, log=True)

    ranking_runs = runs[: _RANKED_PER_FITTED_RUN * count]
    if not varies(ranking_runs.y):
        ranking_runs = fitted_runs

    def score(process: GradientProcess) -> float:
        error = process.conditioned_on(ranking_runs).leave_one_out_error()
        if process.smooth:
            return error * _GAUSSIAN_PENALTY
        return error

    return sorted(processes, key=score)


def _fit_both_kernels(runs: Runs, fitted_runs: Runs, log: bool) -> list[GradientProcess]:
    """Return the Matérn and the Gaussian process for the output or, with ``log``, for its logarithm.

    All the ``runs`` give the scales and the gradients' moments. The likelihood is that of the ``fitted_runs``.
    """
    d = runs.X.shape[1]
    unfitted = GradientProcess.unfitted(InputScale.standardising(runs.X), OutputScale.standardising(runs.y, log))
    slopes = np.ma.masked_invalid(unfitted.conditioned_on(runs).slopes)
    plane = slopes.mean(axis=0).filled(0)
    if d < _LEAST_INPUTS_FOR_PLANE:
        plane *= 0

    processes = []
    start = _START
    for smooth in (False, True):
        process = replace(unfitted, smooth=smooth, plane=plane).conditioned_on(fitted_runs)
        likelihood = _Likelihood(process, slopes - plane, start)
        units = likelihood.vector.join(_UNITS)
        best, _ = minimise(likelihood.cost, likelihood.vector, units, _OPTIONS, has_gradient=False)
        processes.append(likelihood.process_at(best))
        start = likelihood.vector.split(best)  # the second kernel starts from the first one's optimum
    return processes


class _Likelihood:
    """The likelihood of a process's values and derivatives, as a function of a vector of six hyperparameters.

    The metric is a weighted sum of three matrices of trace 1, with the three ``log_weights``:

    1. the gradients' second moment to a ``power``, which follows their main directions;
    2. its diagonal, which gives each input a length scale;
    3. the identity, which gives all inputs the same one.

    ``log_value_noise`` and ``log_slope_noise`` set the noise variances of the values and of the derivatives.
    ``slopes``, shape (n, d), are the scaled gradients less those of the prior mean, masked where they are unknown.
    """

    def __init__(self, process: GradientProcess, slopes: np.ma.MaskedArray, start: dict[str, Any]) -> None:
        n, d = slopes.shape
        self._process = process
        self._observation_count = np.isfinite(process.observed).sum()

        # An input with no derivatives counts as an average one, and none counts for nothing.
        mean_squares = (slopes**2).mean(axis=0)
        sizes = mean_squares.filled(mean_squares.mean()) + 1e-9 * mean_squares.mean() + 1e-30
        self._input_shares = sizes / sizes.sum()

        filled = slopes.filled(0)
        eigenvalues, self._eigenvectors = np.linalg.eigh(filled.T @ filled / n)
        self._eigenvalues = np.maximum(eigenvalues, 0) + 1e-30

        # A second moment from few gradients exaggerates how directions differ, and their likelihood would believe it.
        highest_power = max(n / (n + d), 0.5)
        self.vector = ParameterVector(
            {
                "log_weights": Parameter(start["log_weights"], low=-14, high=4),
                "power": Parameter(start["power"], low=0.3, high=highest_power),
                "log_value_noise": Parameter(start["log_value_noise"], low=-26, high=0),
                "log_slope_noise": Parameter(start["log_slope_noise"], low=-22, high=3),
            }
        )

    def process_at(self, x: Array) -> GradientProcess:
        """Return the process with the metric and the noises that the vector ``x`` stands for."""
        hyper = self.vector.split(x)
        d = len(self._input_shares)
        powers = self._eigenvalues ** hyper["power"][0]
        along_gradients = self._eigenvectors * (powers / powers.sum()) @ self._eigenvectors.T
        matrices = [along_gradients, np.diag(self._input_shares), np.eye(d) / d]
        metric = np.tensordot(np.exp(hyper["log_weights"]), matrices, 1)

        value_noise = np.exp(hyper["log_value_noise"][0])
        noise_shares = self._input_shares + _EVEN_NOISE_SHARE / d
        slope_noises = np.exp(hyper["log_slope_noise"][0]) * noise_shares * metric.trace()
        return replace(self._process, metric=metric, noises=np.append(value_noise, slope_noises))

    def cost(self, x: Array) -> float:
        """Return −log of the likelihood at the vector ``x``, scaled for the optimiser."""
        return self.process_at(x).cost / self._observation_count * _COST_SCALE
