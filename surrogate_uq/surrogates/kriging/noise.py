"""A simulator's noise, as replicates show it or as it varies with the inputs (heteroscedastic kriging).

A varying noise is modelled by a second process, of the logarithm of its variance. *Replicates* are runs at the same
point. Variances here are relative: they are divided by that of the output.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...core.codec import stored_as
from ...core.numeric import Array, spread, varies
from ..common.fits import Constant, Fit, Plausible, error_correlation, plausible
from ..common.runs import Runs
from ..common.scales import InputScale, OutputScale
from .process import GaussianProcess
from .search import View, plain_process
from .solution import Hyperparameters

# These were chosen by trial. The noisy solver in benchmarks/accuracy.py would show a change.
_LEAST_VARIANCE = 1e-5  # less is taken for rounding
_LOG_VARIANCE_RANGE = (-40, 3)  # a prediction is held within it
_LEAST_REPEATS = 3  # runs that repeat an earlier point, for their disagreement to count
_LEAST_POINTS = 8  # distinct ones, for a process
_MOST_POINTS = 300
_LEAST_FREEDOM_TO_VARY = 30  # the degrees of freedom in all that a varying noise needs
_LEAST_GAIN_TO_VARY = 4.0  # in leave-one-out log likelihood, that it must gain over a constant one
_ROUNDS = 3  # of fitting the mean and the noise in turn
_SCORING_STEPS = 6  # of Fisher scoring
_REFITTING_STEPS = (1, 3)  # those at which its hyperparameters are optimised
# These two keep a step of Fisher scoring short.
_LARGEST_RESIDUAL = 10
_LARGEST_DILUTION = 4


@stored_as("noise")
@dataclass(frozen=True)
class Noise:
    """The scatter of an output about its mean, as a function of the inputs."""

    log_variance: Fit  # predicts the logarithm of the noise's variance over size²
    size: float  # the output's standard deviation
    share: float  # the noise's mean variance over the output's
    certain: bool  # replicates disagree, or the runs take a seed. Otherwise it may be detail that the runs miss

    @property
    def modelled(self) -> bool:
        """Whether this says more than a process's nugget would."""
        return self.certain or not isinstance(self.log_variance, Constant)

    def std(self, X: Array) -> Array:
        """Return the noise's standard deviation at each point, in the output's units."""
        lowest, highest = _LOG_VARIANCE_RANGE
        return self.size * np.exp(np.clip(self.log_variance.mean(X), lowest, highest) / 2)


@stored_as("noisy")
@dataclass(frozen=True)
class Noisy:
    """A fit whose standard deviation follows the noise from point to point."""

    fit: Fit
    noise: Noise
    typical: float  # the noise's standard deviation that the fit's own already includes; 0 if it includes none

    def mean(self, X: Array) -> Array:
        return self.fit.mean(X)

    def mean_std(self, X: Array) -> tuple[Array, Array]:
        mean, std = self.fit.mean_std(X)
        return mean, self._with_noise(std, self.noise.std(X))

    def _with_noise(self, std: Array, noise: Array) -> Array:
        """Return the fit's standard deviation, rescaled to the local noise if it includes one, or else plus it."""
        if self.typical:
            # The two parts are not known apart, so the fit's own error is rescaled with the noise.
            return std * noise / self.typical
        return np.hypot(std, noise)

    @property
    def inner(self) -> Sequence[Fit]:
        return [self.fit]

    def plausible(self, count: int, rng: np.random.Generator) -> Plausible:
        """Return the inner fit's ``count`` draws of any jump's place, with the noise in their standard deviations."""
        inner_draws = plausible(self.fit, count, rng)

        def at(X: Array) -> tuple[Array, Array]:
            mean, std = inner_draws(X)
            return mean, self._with_noise(std, self.noise.std(X)[:, None])

        return at

    def correlation(self, X: Array) -> Array:
        """Return the correlations of the errors at m points, shape (m, m). Noise that was added is independent."""
        if self.typical:
            fit_part = np.ones(len(X))
        else:
            _, fit_std = self.fit.mean_std(X)
            _, total_std = self.mean_std(X)
            fit_part = fit_std / total_std
        return error_correlation(self.fit, X) * np.outer(fit_part, fit_part) + np.diag(1 - fit_part**2)

    def describe(self) -> str:
        return self.fit.describe()


def known_noise(runs: Runs) -> Noise | None:
    """Return the noise of a simulator that is known to be stochastic, by its seed or by replicates that disagree."""
    if not runs.stochastic:
        first_rows, _, _ = runs.replicates()
        if len(first_rows) == len(runs):
            return None
    noise = learn_noise(runs)
    if noise and noise.certain:
        return noise
    return None


def learn_noise(runs: Runs) -> Noise | None:
    """Return the noise that the runs show; None if they show none, or if it was given with them.

    Replicates give a variance directly. A lone run gives its leave-one-out residual, less the model's own error.
    """
    if "noise" not in runs.memo:
        runs.memo["noise"] = _learn_noise(runs)
    return runs.memo["noise"]


@dataclass(frozen=True)
class _Points:
    """The distinct points of some runs, with the scatter of the replicates at each."""

    means: Runs  # one run at each point, with the mean of its replicates as output
    counts: Array  # the number of runs at each point
    scatter: Array  # the sum of their squared deviations from that mean, over size²
    size: float  # the output's standard deviation

    @classmethod
    def of(cls, runs: Runs) -> "_Points":
        first_rows, point_of_run, counts = runs.replicates()
        size = float(spread(runs.y[runs.scored]))  # of the design's runs, without those placed by an adaptive step
        means = np.bincount(point_of_run, runs.y) / counts
        scatter = np.bincount(point_of_run, ((runs.y - means[point_of_run]) / size) ** 2)
        if len(first_rows) == len(runs):
            return cls(runs, counts, scatter, size)  # with the fits in their memo
        return cls(replace(runs[first_rows], y=means), counts, scatter, size)

    def __getitem__(self, rows: Array) -> "_Points":
        return _Points(self.means[rows], self.counts[rows], self.scatter[rows], self.size)

    @property
    def repeats(self) -> int:
        """The number of runs that repeat an earlier point."""
        return int(np.sum(self.counts - 1))

    @property
    def pooled_variance(self) -> float:
        """The variance of replicates about their means. There must be some."""
        return float(self.scatter.sum() / self.repeats)


def _learn_noise(runs: Runs) -> Noise | None:
    """Estimate a constant noise, and then a varying one if there are enough runs to tell."""
    if runs.noise is not None or not varies(runs.y) or len(np.unique(runs.y)) <= 2:
        return None
    points = _Points.of(runs)
    size = points.size
    replicates_disagree = points.repeats >= _LEAST_REPEATS and points.scatter.sum() > _LEAST_VARIANCE * points.repeats
    if len(points.means) < _LEAST_POINTS:
        if replicates_disagree:
            return _constant_noise(points.pooled_variance, size, certain=True)
        return None

    # Aimed runs, which an adaptive step has placed, are left out: they are no sample of the input laws.
    points = points[np.flatnonzero(points.means.scored)[:_MOST_POINTS]]
    if not varies(points.means.y):
        return None
    process = plain_process(points.means)
    use_replicates = bool(replicates_disagree and points.repeats > 0)
    if use_replicates:
        variance = points.pooled_variance
    else:
        variance = (process.noise * process.output.size / size) ** 2
    if variance < _LEAST_VARIANCE:
        return None

    constant = _constant_noise(variance, size, certain=use_replicates or runs.stochastic)
    if not use_replicates:
        points = replace(points, counts=np.ones_like(points.counts))
    return _varying_noise(points, process, constant) or constant


def _constant_noise(variance: float, size: float, certain: bool) -> Noise:
    return Noise(Constant(float(np.log(variance))), size, float(variance), certain)


def _varying_noise(points: _Points, process: GaussianProcess, constant: Noise) -> Noise | None:
    """Return a noise that varies with the inputs; None unless the runs clearly prefer it to the ``constant`` one.

    The ``process`` of the mean and the model of the noise are fitted in turn, each given the other.
    """
    degrees_of_freedom = np.maximum(points.counts - 1, 1)
    if np.sum(degrees_of_freedom) < _LEAST_FREEDOM_TO_VARY:
        return None
    X = points.means.X
    replicated = points.counts > 1
    noise = constant
    for _ in range(_ROUNDS):
        standard_errors = noise.std(X) / np.sqrt(points.counts)
        process = process.conditioned_on(replace(points.means, noise=standard_errors))
        start = replace(process.hyper, nugget=1e-8, variance=process.hyper.variance or 1.0)
        process = replace(process, hyper=start).refitted(fit_nugget=False, tolerance=0.1)

        # A lone run's squared residual holds the process's own error as well as the noise.
        squared_residuals = (process.leave_one_out_residuals() / points.size) ** 2
        model_variances = np.maximum(process.leave_one_out_std() ** 2 - standard_errors**2, 0) / points.size**2
        squares = np.where(replicated, points.scatter / degrees_of_freedom, squared_residuals)
        offsets = np.where(replicated, 0, model_variances)

        log_variance, gain = _fit_log_variance(X, squares, offsets, degrees_of_freedom, constant.share)
        if gain < _LEAST_GAIN_TO_VARY:
            return None
        share = float(np.mean(np.exp(log_variance.mean(X))))
        noise = Noise(log_variance, points.size, share, constant.certain)
    return noise


def _fit_log_variance(
    X: Array, squares: Array, offsets: Array, degrees_of_freedom: Array, start: float
) -> tuple[Fit, float]:
    """Return a process for the log variance g, and its leave-one-out gain in log likelihood over a constant g.

    The model is squares ~ (e^g + offsets) χ²_ν / ν, with ν the degrees of freedom. It is fitted by Fisher scoring from
    the variance ``start``: each step is kriging of a *working response*, whose noise is known.
    """
    n, d = X.shape
    hyper = Hyperparameters("matern52", np.full(d, 2 * np.sqrt(d)), nugget=1e-8, variance=2.0, pooling=0.5)
    scale = InputScale.standardising(X)
    unscaled = OutputScale(0, 0.0, 1.0)
    g = np.full(n, np.log(start))
    for step in range(_SCORING_STEPS):
        expected = np.exp(g) + offsets
        dilution = np.minimum(expected / np.exp(g), _LARGEST_DILUTION)  # dg / d log(expected)
        working = g + np.minimum(squares / expected - 1, _LARGEST_RESIDUAL) * dilution
        working_std = np.sqrt(2 / degrees_of_freedom) * dilution
        process = View(Runs(X, working, working_std), scale, unscaled).process(hyper, "constant")
        if step in _REFITTING_STEPS:
            process = process.refitted(fit_nugget=False, tolerance=0.1)
        hyper = process.hyper
        g = process.latent_mean(X)

    def loss(log_variance: Array | float) -> float:
        """Return −log of the likelihood of the squares, up to a constant."""
        expected = np.exp(log_variance) + offsets
        return float(degrees_of_freedom @ (np.log(expected) + squares / expected) / 2)

    constant_loss = min(loss(np.log(start) + shift) for shift in np.linspace(-2, 2, 21))
    varying_loss = loss(working - process.solution.leave_one_out().residuals)
    return replace(process), constant_loss - varying_loss  # the copy drops the cached matrices
