"""A surrogate of one output as the analyses see it: its runs, its predictions, and how far they can be trusted.

Two kinds of scatter are kept apart. *Noise* is a stochastic simulator's own, and is part of the output. A *numerical
error* is one that the user states for a run's value (``runs.noise``), and is no part of it. A *suspect* is a run that
was left out because the others contradict it. Points ``X`` have shape (n, d), encoded as the fits take them.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Protocol

import numpy as np
from scipy import stats

from ...core import catalogue
from ...core.compiling import compiled
from ...core.notes import Note
from ...core.numeric import Array, spread, varies
from ...core.threads import core_count, one_blas_thread
from .fits import Constant, Fit, error_correlation
from .learning import LEAST_RUNS_FOR_CURVE, TARGET_Q2, LearningCurve, measure_learning
from .response import Response
from .runs import Runs
from .validation import LEAST_RUNS_TO_VALIDATE, POOR_Q2, Validation, assign_all_folds

# Points that one thread predicts at a time. A standard deviation takes more memory than a mean.
_STD_CHUNK = 2048
_MEAN_CHUNK = 8 * _STD_CHUNK
_MOST_THREADS = 8

# Rules of thumb for the warnings.
NOTABLE_SHARE = 0.01  # of the output's variance
_FAR = 0.25  # of the design's range: a point that much beyond it is far outside
_RUNS_PER_INPUT = 10  # the usual advice for a computer experiment (Loeppky, Sacks and Welch, 2009)
_VERY_FEW_RUNS = 8
_NEVER_TOO_FEW_RUNS = 40
_LEAST_REACHABLE_Q2 = 0.1  # however noisy the output, a surrogate is expected to explain about this much
_MOST_LISTED = 12


class NoiseLaw(Protocol):
    """The noise of an output, as it was learnt from the runs."""

    @property
    def share(self) -> float:
        """The noise's share of the output's variance."""

    @property
    def certain(self) -> bool:
        """Whether it is known to be noise. If not, it may be detail that the runs are too few to resolve."""

    def std(self, X: Array) -> Array:
        """Return the noise's standard deviation at each point."""


@dataclass(eq=False)
class Trained:
    """One output's runs, its fit, its noise and its validation, which is computed on first use."""

    runs: Runs
    fit: Fit
    build: Callable[[Runs], Fit]  # makes every choice again, on other runs
    seed: int
    tempering: float = 1.0  # see Validation.interval_factor
    validated: Validation | None = None  # read it through ``validation``
    std_factor: float = 1.0  # multiplies the fit's own standard deviation, where a user is shown that
    margin: float = 1.0  # widens the prediction intervals, for choices that the folds do not make again
    noise: NoiseLaw | None = None
    suspects: Array = field(default_factory=lambda: np.empty(0, int))  # the rows that were left out of ``runs``
    discounted: Runs | None = None  # the runs in those rows
    unsettled: Array = field(default_factory=lambda: np.empty(0, int))  # the suspects that may yet be true
    notes: list[Note] = field(default_factory=list)  # warnings about the data that were given
    suspect_labels: list[str] = field(default_factory=list)  # where the user finds each suspect
    latent: "tuple[Response, Trained] | None" = None  # for an output that is learnt on another scale, or has bounds

    # Predictions.

    def mean(self, X: Array) -> Array:
        """Return the prediction, shape (n,)."""
        return in_chunks(self.fit.mean, X, _MEAN_CHUNK)

    def mean_std(self, X: Array) -> tuple[Array, Array]:
        """Return the prediction and the fit's own standard deviation, which the validation's scores are relative to."""
        mean, std = in_chunks(lambda part: np.stack(self.fit.mean_std(part)), X, _STD_CHUNK)
        return mean, std

    def correlation(self, X: Array) -> Array:
        """Return the correlation matrix of the errors at these points, shape (n, n)."""
        with one_blas_thread():
            return error_correlation(self.fit, X)

    def interval(self, X: Array, level: float) -> tuple[Array, Array]:
        """Return the bounds that hold a new run's output with probability ``level``."""
        if self.latent:
            response, latent = self.latent
            low, high = latent.interval(X, level)
            return response.output(low), response.output(high)
        mean, std = self.mean_std(X)
        factor = self.margin * self.validation.interval_factor(level)
        half_width: Array | float = np.inf  # if too few runs were held out to calibrate it
        if np.isfinite(factor):
            half_width = factor * std + rounding_error(mean)
        return mean - half_width, mean + half_width

    def far_outside(self, X: Array) -> Array:
        """Return whether each point lies far outside the runs in some input."""
        low, high = trusted_box(self.runs.X)
        flags = np.zeros(len(X), bool)
        _flag_outside(X.ravel(), low, high, flags)
        return flags

    @property
    def bounds(self) -> tuple[float, float]:
        """The output's floor and cap, which are infinite if it has none."""
        if self.latent is None:
            return -np.inf, np.inf
        response, _ = self.latent
        return response.low, response.high

    # Noise and numerical error.

    @property
    def noisy(self) -> bool:
        """Whether the simulator is known to be stochastic."""
        return self.noise is not None and self.noise.certain

    @property
    def _noise_share(self) -> float:
        """The share of the output's variance that is known to be noise."""
        if self.noise and self.noisy:
            return self.noise.share
        return 0.0

    def noise_std(self, X: Array) -> Array:
        """Return the standard deviation of the noise at each point, which more runs would not remove."""
        if self.noise and self.noisy:
            return self.noise.std(X)
        return np.zeros(len(X))

    @cached_property
    def numerical_error(self) -> float:
        """The RMS of the errors that are stated for the runs' values."""
        if self.runs.noise is None:
            return 0.0
        return float(np.sqrt(np.average(self.runs.noise**2, weights=self.runs.weights)))

    @property
    def numerical_allowance(self) -> float:
        """The factor by which residuals can exceed the numerical error by chance: the 95 % point of √(χ² / n)."""
        n = len(self.runs)
        return float(np.sqrt(stats.chi2.ppf(0.95, n) / n))

    @cached_property
    def numerical_share(self) -> float:
        """The share of the runs' variance that is their numerical error. It is always under 1."""
        ratio = self.numerical_error / float(spread(self.runs.y[self.runs.scored]))
        return min(ratio**2, 1 - NOTABLE_SHARE)

    @property
    def unexplained(self) -> float:
        """The share of the output's variance that is not predicted, and is neither noise nor numerical error."""
        numerical = self.numerical_share * self.numerical_allowance**2
        left = np.nan_to_num(1 - self.validation.q2 - self._noise_share - numerical)
        return float(np.clip(left / (1 - self.numerical_share), 0, 1))

    # Validation.

    @property
    def validation(self) -> Validation:
        """The predictions for held-out runs."""
        if self.validated is None:
            self.validated = self.cross_validate(assign_all_folds(self.runs, self.seed))
        return self.validated

    def cross_validate(self, folds: Array) -> Validation:
        """Predict each fold from a new fit to the other runs. A run whose fold is −1 is never held out."""
        runs = self.runs
        rows = np.arange(0)
        if len(runs) >= LEAST_RUNS_TO_VALIDATE:
            rows = np.flatnonzero(folds >= 0)
        predicted = np.zeros(len(runs))
        std = np.zeros(len(runs))
        with one_blas_thread():
            for fold in np.unique(folds[rows]):
                held = folds == fold
                training = runs[~held]
                if varies(training.X).any():
                    fit = self.build(training)
                else:
                    fit = Constant(float(training.y.mean()))
                predicted[held], std[held] = fit.mean_std(runs.X[held])
        if runs.noise is not None:
            std = np.hypot(std, runs.noise)
        return replace(Validation.of(runs, rows, folds, predicted, std), tempering=self.tempering)

    def learning_curve(self, target_q2: float) -> LearningCurve:
        """Return how the error falls with the number of runs. The curve for the default target is kept."""
        if target_q2 == TARGET_Q2:
            return self._usual_curve
        return self._measured_curve(target_q2)

    @cached_property
    def _usual_curve(self) -> LearningCurve:
        return self._measured_curve(TARGET_Q2)

    def _measured_curve(self, target_q2: float) -> LearningCurve:
        with one_blas_thread():
            return measure_learning(self.runs, self.build, self.validation.q2, self.seed, target_q2)

    # Warnings.

    @property
    def warnings(self) -> list[Note]:
        """The warnings that every result drawn from this surrogate should carry."""
        notes = [*self._adequacy_notes(), *self.notes]
        if self.discounted is not None:
            labels = self.suspect_labels or [f"index {row}" for row in self.suspects]
            values = [f"{y:.6g} at {label}" for label, y in zip(labels, self.discounted.y)]
            notes += suspect_notes(values, np.isin(self.suspects, self.unsettled))
        if self._noise_share > NOTABLE_SHARE:
            notes.append(noise_note(self._noise_share))
        if self.numerical_share > NOTABLE_SHARE:
            notes.append(catalogue.NUMERICAL_ERROR(percent=100 * self.numerical_share))
        return notes + _uneven_error_notes(self.validation)

    def _adequacy_notes(self) -> list[Note]:
        """Return at most one warning: that the runs are too few, the output is constant, or the surrogate is poor."""
        runs = self.runs
        design_size = int(runs.scored.sum())
        varying_numbers = int((varies(runs.X) & runs.real).sum())
        d = max(varying_numbers + len(runs.blocks), 1)  # a category counts as one input
        advised = _RUNS_PER_INPUT * d
        too_few = catalogue.FEW_RUNS(n=design_size, advised=advised)
        if design_size < LEAST_RUNS_TO_VALIDATE:
            return [too_few]
        if not varies(runs.y):
            return [catalogue.CONSTANT_OUTPUT(count=len(runs))]

        q2 = self.validation.q2
        reachable = 1 - self._noise_share - self.numerical_share
        if not q2 >= least_good_q2(reachable):  # an undefined Q² is poor too
            return [catalogue.POOR_SURROGATE(q2=q2, advice=self._advice(design_size, advised, reachable))]

        # Even a good Q² says little unless there are about two runs for each coefficient of a plane.
        least_runs = 2 * d + 4
        if design_size < _VERY_FEW_RUNS <= least_runs or len(runs) < min(least_runs, _NEVER_TOO_FEW_RUNS):
            return [too_few]
        return []

    def _advice(self, design_size: int, advised: int, reachable: float) -> str:
        """Say how to improve a poor surrogate, whose Q² could at best be ``reachable``."""
        if not reachable > 1 - NOTABLE_SHARE:
            advice = f"Add runs, though the noise caps Q² near {reachable:.2f}."
        elif design_size >= LEAST_RUNS_FOR_CURVE and np.isfinite(self.validation.q2):
            advice = self._usual_curve.advice
        else:
            advice = f"Make about {advised} runs."
        if self.noise and not self.noise.certain and self.noise.share > 5 * NOTABLE_SHARE:
            advice += " If the simulator may be noisy, repeat a few points, which tells noise from fine detail."
        return advice


def least_good_q2(reachable: float) -> float:
    """Return the Q² under which a surrogate is poor, for an output whose noise allows no more than ``reachable``."""
    return POOR_Q2 * max(reachable, _LEAST_REACHABLE_Q2)


def _uneven_error_notes(validation: Validation) -> list[Note]:
    """Return a warning if Q² is good, but may be notably worse since the error lies at a jump or in a few runs."""
    if validation.rare_errors:
        cause = "The output jumps, and points near the jump may be put on its wrong side"
    elif validation.dominant_runs:
        cause = f"{validation.dominant_runs} run(s) carry most of the validation error"
    else:
        return []
    low, high = validation.q2_interval
    if low < 1 - NOTABLE_SHARE and validation.q2 >= POOR_Q2:
        return [catalogue.UNEVEN_ERROR(cause=cause, low=low, high=high)]
    return []


def noise_note(share: float) -> Note:
    """Return the warning that this share of the output's variance is noise."""
    return catalogue.NOISY_OUTPUT(percent=100 * share)


def suspect_notes(runs: list[str], unsettled: Array) -> list[Note]:
    """Return warnings that list the ``runs`` left out of a fit. Those that ``unsettled`` marks may yet be true."""
    notes = []
    suspects = list(compress(runs, unsettled))
    if suspects:
        notes.append(catalogue.SUSPECT_RUNS(count=len(suspects), listed=", ".join(suspects[:_MOST_LISTED])))
    glitches = list(compress(runs, ~unsettled))
    if glitches:
        notes.append(catalogue.GLITCHES(count=len(glitches), listed=", ".join(glitches[:_MOST_LISTED])))
    return notes


def rounding_error(mean: Array) -> Array:
    """Return a few units in the last place of each prediction, without which an exact fit's interval would miss."""
    return 4 * np.spacing(np.abs(mean))


def trusted_box(X: Array) -> tuple[Array, Array]:
    """Return the bounds, each of shape (d,), beyond which a point is far outside the runs ``X``."""
    low = X.min(axis=0)
    high = X.max(axis=0)
    # The last two terms allow for rounding, above all in an input that never varied.
    if_constant = np.where(high == low, 1e-9 * np.abs(X).max(axis=0), 0.0)
    slack = _FAR * (high - low) + if_constant + 1e-12 * np.abs(high)
    return low - slack, high + slack


@compiled()
def _flag_outside(values: Array, low: Array, high: Array, flags: Array) -> None:
    """Set the flag of each point that lies outside the box. ``values`` holds the points' coordinates, row by row.

    NumPy's comparisons along a short last axis would take longer than a polynomial's prediction.
    """
    d = len(low)
    for i in range(len(flags)):
        for k in range(d):
            flags[i] |= (values[i * d + k] < low[k]) | (values[i * d + k] > high[k])


def in_chunks(function: Callable[[Array], Array], X: Array, size: int) -> Array:
    """Apply ``function`` to ``size`` rows of ``X`` at a time, and join the results along their last axis.

    Threads share the work, since the compiled loops release the GIL.
    """
    with one_blas_thread():
        first = function(X[:size])  # alone, so that cached factors are computed once
        if len(X) <= size:
            return first
        chunks = [X[start : start + size] for start in range(size, len(X), size)]
        with ThreadPoolExecutor(min(core_count(), _MOST_THREADS)) as pool:
            rest = list(pool.map(function, chunks))
    return np.concatenate([first, *rest], axis=-1)
