"""Kriging of a latent value that some runs show only to lie beyond a bound: Tobit regression with a Gaussian process.

Expectation propagation replaces each such *censored* run by a noisy *pseudo-observation*, chosen so that the process
has the mean and the variance there that the inequality would give it. What is fitted is then an ordinary process with
known noises. See Groot and Lucas (2012), "Gaussian Process Regression with Censored Data Using Expectation
Propagation".

``bounds`` are the floor and the cap of the output. A run at either one is censored.
"""

from dataclasses import replace

import numpy as np
from scipy import special, stats

from ...core.numeric import Array, spread
from ..common.fits import Fit, Member
from ..common.runs import Runs
from ..common.scales import InputScale, OutputScale
from .process import GaussianProcess
from .search import View
from .solution import Hyperparameters

# These were chosen by trial. No benchmark is aimed at them, but the tests of floors and caps would show a change.
_ROUNDS = 4  # of sweeps, with the hyperparameters optimised between them
_ROUNDS_FROM_OPTIMUM = 2
_SWEEPS = 6  # updates of all the pseudo-observations, in a round
_DAMPING = 0.6  # the share of an update that is taken. They all move at once, so a whole one would overshoot
# Precisions are in units of the latent value's spread.
_START_PRECISION = 0.3
_LEAST_PRECISION = 1e-5  # that of a pseudo-observation which says nothing
_POOLING = 0.5  # the precision of a prior that draws the length scales together, since few runs may be uncensored
_TAIL_FREEDOM = 5  # of the Student law in a log score, so that one surprise does not decide it
_MOST_RUNS = 500


def censored_process(
    runs: Runs, bounds: tuple[float, float], kernel: str, trend: str, start: Hyperparameters | None = None
) -> GaussianProcess:
    """Return the process of the latent value. With ``start``, an earlier optimum, it takes fewer rounds."""
    floor, cap = bounds
    sides = np.select([runs.y <= floor, runs.y >= cap], [-1.0, 1.0], 0.0)
    censored = sides != 0
    view = _view(runs, censored)
    t = view.output(runs.y)  # for a censored run, this is its bound

    rounds = _ROUNDS_FROM_OPTIMUM
    if start is None:
        d = runs.X.shape[1]
        start = Hyperparameters(kernel, np.full(d, 2 * np.sqrt(d)), nugget=1e-4, variance=4.0, pooling=_POOLING)
        rounds = _ROUNDS
    process = view.process(start, trend)

    # The pseudo-observations' natural parameters: a precision, and a *shift*, which is the precision times the value.
    # Each starts one unit beyond its bound. Those of the uncensored runs are computed too, but never used.
    precisions = np.full(len(runs), _START_PRECISION)
    shifts = _START_PRECISION * (t + sides)

    def with_pseudo_observations(process: GaussianProcess) -> GaussianProcess:
        values = np.where(censored, shifts / precisions, t)
        return replace(process, t=values, known_noise=censored / precisions)

    for round_number in range(rounds):
        if round_number > 0:
            process = with_pseudo_observations(process).refitted(tolerance=0.1)
        for _ in range(_SWEEPS):
            process = with_pseudo_observations(process)
            mean, variance = _cavities(process)
            new_precisions, new_shifts = _match_moments(mean, variance, t, np.where(censored, sides, 1))
            precisions += _DAMPING * (new_precisions - precisions)
            shifts += _DAMPING * (new_shifts - shifts)
    return with_pseudo_observations(process)


def _view(runs: Runs, censored: Array) -> View:
    """Return the runs with their scales. The output's unit is the spread of the uncensored runs, given enough."""
    values = runs.y[~censored]
    if len(values) <= 2:
        values = runs.y
    output = OutputScale(0, float(runs.y.mean()), float(spread(values)))
    return View(runs, InputScale.standardising(runs.X), output)


def _cavities(process: GaussianProcess) -> tuple[Array, Array]:
    """Return the cavity distributions: the latent value's mean and variance at each run, given all the others."""
    residuals, stds = process.solution.leave_one_out()
    assert process.known_noise is not None
    least_variance = 1e-10 * stds**2 + 1e-14  # the difference may be all rounding
    return process.t - residuals, np.maximum(stds**2 - process.known_noise, least_variance)


def _match_moments(mean: Array, variance: Array, edges: Array, sides: Array) -> tuple[Array, Array]:
    """Return the precisions and shifts of the pseudo-observations that give these normal laws their truncated moments.

    Each law is truncated to above its edge where ``sides`` is 1, and to below it where ``sides`` is −1.
    """
    std = np.sqrt(variance)
    z = np.clip(sides * (mean - edges) / std, -30, 30)
    mills = np.exp(stats.norm.logpdf(z) - special.log_ndtr(z))  # the inverse Mills ratio, φ(z) / Φ(z)
    truncated_mean = mean + sides * std * mills
    shrinkage = np.clip(mills * (z + mills), 0, 0.999)  # the share of the variance that truncation removes
    precisions = np.maximum(shrinkage / (1 - shrinkage) / variance, _LEAST_PRECISION)
    return precisions, truncated_mean * (precisions + 1 / variance) - mean / variance


def log_score(process: GaussianProcess, runs: Runs, bounds: tuple[float, float]) -> float:
    """Return the leave-one-out log probability of the runs. That of a censored run is the mass beyond its bound."""
    floor, cap = bounds
    mean, variance = _cavities(process)
    z = (process.output(runs.y) - mean) / np.sqrt(variance)
    student = stats.t(_TAIL_FREEDOM)
    log_densities = student.logpdf(z) - np.log(np.sqrt(variance) * process.output.size)
    scores = np.select([runs.y <= floor, runs.y >= cap], [student.logcdf(z), student.logsf(z)], log_densities)
    return float(np.sum(scores))


def censored_members(runs: Runs, bounds: tuple[float, float]) -> list[Member]:
    """Return the censored processes that are offered for blending: two kernels, with each trend that the runs allow."""
    floor, cap = bounds
    uncensored_count = np.sum((floor < runs.y) & (runs.y < cap))
    trends = ["constant"]
    if uncensored_count > runs.X.shape[1] + 2:
        trends.append("linear")

    def member(kernel: str, trend: str) -> Member:
        process = censored_process(runs[:_MOST_RUNS], bounds, kernel, trend)

        def refit(part: Runs) -> Fit:
            return censored_process(part[:_MOST_RUNS], bounds, kernel, trend, process.hyper)

        return Member(process, refit)

    return [member(kernel, trend) for kernel in ("matern52", "gaussian") for trend in trends]
