"""A surrogate of one output as the analyses see it: its runs, its predictions, and how far they can be trusted."""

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
from .learning import TARGET_Q2, LearningCurve, measure_learning
from .response import Response
from .runs import Runs
from .validation import POOR_Q2, Validation, assign_all_folds

_CHUNK = 2048
NOTABLE_SHARE = 0.01  # of the output's variance
_FAR = 0.25  # of the design's range


class NoiseLaw(Protocol):
    @property
    def share(self) -> float: ...

    @property
    def certain(self) -> bool: ...

    def std(self, X: Array) -> Array: ...


@dataclass(eq=False)
class Trained:
    runs: Runs
    fit: Fit
    build: Callable[[Runs], Fit]  # makes every choice again, on other runs
    seed: int
    tempering: float = 1.0  # see Validation
    validated: Validation | None = None
    std_factor: float = 1.0  # on the fit's own deviation, where that is shown
    margin: float = 1.0  # on the intervals, for what the folds do not choose again
    noise: NoiseLaw | None = None
    suspects: Array = field(default_factory=lambda: np.empty(0, int))  # the rows that were left out of ``runs``
    discounted: Runs | None = None  # and their content
    unsettled: Array = field(default_factory=lambda: np.empty(0, int))  # the suspects that may yet be true
    notes: list[Note] = field(default_factory=list)  # on what it was given
    suspect_labels: list[str] = field(default_factory=list)  # and where the user finds them
    latent: "tuple[Response, Trained] | None" = None  # for an output that is learnt through a latent value

    def mean(self, X: Array) -> Array:
        return in_chunks(self.fit.mean, X, 8 * _CHUNK)

    def mean_std(self, X: Array) -> tuple[Array, Array]:
        """With the fit's own deviation, which the validation's scores are relative to."""
        mean, std = in_chunks(lambda part: np.stack(self.fit.mean_std(part)), X, _CHUNK)
        return mean, std

    @property
    def bounds(self) -> tuple[float, float]:
        return (self.latent[0].low, self.latent[0].high) if self.latent else (-np.inf, np.inf)

    @property
    def unexplained(self) -> float:
        """The share of the variance that is not predicted, and is no stochastic noise and no numerical error."""
        noise = self.noise.share if self.noise and self.noisy else 0.0
        left = np.nan_to_num(1 - self.validation.q2 - noise - self.numerical_share * self.numerical_allowance**2)
        return float(np.clip(left / (1 - self.numerical_share), 0, 1))

    @cached_property
    def numerical_error(self) -> float:
        """The RMS of the errors that are stated for the runs' values, which are no part of the output's scatter."""
        if self.runs.noise is None:
            return 0.0
        return float(np.sqrt(np.average(self.runs.noise**2, weights=self.runs.weights)))

    @property
    def numerical_allowance(self) -> float:
        """The factor by which residuals can exceed the numerical error by chance: the 95 % point of √(χ² / n)."""
        return float(np.sqrt(stats.chi2.ppf(0.95, len(self.runs)) / len(self.runs)))

    @cached_property
    def numerical_share(self) -> float:
        """The share of the runs' variance that is their numerical error."""
        ratio = self.numerical_error / float(spread(self.runs.y[self.runs.scored]))
        return min(ratio**2, 1 - NOTABLE_SHARE)

    @property
    def noisy(self) -> bool:
        return self.noise is not None and self.noise.certain

    def noise_std(self, X: Array) -> Array:
        """What more runs would not remove."""
        return self.noise.std(X) if self.noise and self.noisy else np.zeros(len(X))

    def correlation(self, X: Array) -> Array:
        with one_blas_thread():
            return error_correlation(self.fit, X)

    def interval(self, X: Array, level: float) -> tuple[Array, Array]:
        if self.latent:
            response, latent = self.latent
            low, high = latent.interval(X, level)
            return response.output(low), response.output(high)
        (mean, std), factor = self.mean_std(X), self.margin * self.validation.interval_factor(level)
        half = factor * std + 4 * np.spacing(np.abs(mean)) if np.isfinite(factor) else np.inf
        return mean - half, mean + half

    def far_outside(self, X: Array) -> Array:
        flags = np.zeros(len(X), bool)
        _flag_outside(X.ravel(), *trusted_box(self.runs.X), flags)
        return flags

    @property
    def validation(self) -> Validation:
        if self.validated is None:
            self.validated = self.cross_validate(assign_all_folds(self.runs, self.seed))
        return self.validated

    def cross_validate(self, folds: Array) -> Validation:
        runs = self.runs
        rows = np.flatnonzero(folds >= 0) if len(runs) >= 3 else np.arange(0)
        predicted, std = np.zeros((2, len(runs)))
        with one_blas_thread():
            for fold in np.unique(folds[rows]):
                held, kept = folds == fold, runs[folds != fold]
                fit = self.build(kept) if varies(kept.X).any() else Constant(float(kept.y.mean()))
                predicted[held], std[held] = fit.mean_std(runs.X[held])
        std = std if runs.noise is None else np.hypot(std, runs.noise)
        return replace(Validation.of(runs, rows, folds, predicted, std), tempering=self.tempering)

    def learning_curve(self, target_q2: float) -> LearningCurve:
        return self._usual_curve if target_q2 == TARGET_Q2 else self._measured_curve(target_q2)

    @cached_property
    def _usual_curve(self) -> LearningCurve:
        return self._measured_curve(TARGET_Q2)

    def _measured_curve(self, target_q2: float) -> LearningCurve:
        with one_blas_thread():
            return measure_learning(self.runs, self.build, self.validation.q2, self.seed, target_q2)

    @property
    def warnings(self) -> list[Note]:
        """What every result drawn from this surrogate should say about it."""
        notes, checked = [*self._adequacy(), *self.notes], self.validation
        if self.discounted is not None:
            labels = self.suspect_labels or [f"index {row}" for row in self.suspects]
            values = [f"{y:.6g} at {label}" for label, y in zip(labels, self.discounted.y)]
            notes += suspect_notes(values, np.isin(self.suspects, self.unsettled))
        if self.noise and self.noise.certain and self.noise.share > NOTABLE_SHARE:
            notes.append(noise_note(self.noise.share))
        if self.numerical_share > NOTABLE_SHARE:
            notes.append(catalogue.NUMERICAL_ERROR(percent=100 * self.numerical_share))
        if (
            (checked.dominant_runs or checked.rare_errors)
            and checked.q2_interval[0] < 1 - NOTABLE_SHARE
            and checked.q2 >= POOR_Q2
        ):
            low, high = checked.q2_interval
            cause = f"{checked.dominant_runs} run(s) carry most of the validation error"
            cause = (
                "The output jumps, and points near the jump may be put on its wrong side"
                if checked.rare_errors
                else cause
            )
            notes.append(catalogue.UNEVEN_ERROR(cause=cause, low=low, high=high))
        return notes

    def _adequacy(self) -> list[Note]:
        n, d = (
            int(self.runs.scored.sum()),
            max(int((varies(self.runs.X) & self.runs.real).sum()) + len(self.runs.blocks), 1),
        )
        few = catalogue.FEW_RUNS(n=n, advised=10 * d)
        if n < 3:
            return [few]
        if not varies(self.runs.y):
            return [catalogue.CONSTANT_OUTPUT(count=len(self.runs))]
        reachable = 1 - self.noise.share if self.noise and self.noise.certain else 1.0
        reachable -= self.numerical_share
        if not (q2 := self.validation.q2) >= POOR_Q2 * max(reachable, 0.1):
            advice = self._usual_curve.advice if n >= 10 and np.isfinite(q2) else f"Make about {10 * d} runs."
            advice = advice if reachable > 0.99 else f"Add runs, though the noise caps Q² near {reachable:.2f}."
            if self.noise and not self.noise.certain and self.noise.share > 5 * NOTABLE_SHARE:
                advice += " If the simulator may be noisy, repeat a few points, which tells noise from fine detail."
            return [catalogue.POOR_SURROGATE(q2=q2, advice=advice)]
        return [few] if n < 8 <= 2 * d + 4 or len(self.runs) < min(2 * d + 4, 40) else []


def trusted_box(X: Array) -> tuple[Array, Array]:
    """The bounds beyond which a point is far outside these runs."""
    low, high = X.min(axis=0), X.max(axis=0)
    margin = _FAR * (high - low) + 1e-9 * np.abs(X).max(axis=0) * (high == low) + 1e-12 * np.abs(high)
    return low - margin, high + margin


def noise_note(share: float) -> Note:
    return catalogue.NOISY_OUTPUT(percent=100 * share)


def suspect_notes(runs: list[str], unsettled: Array) -> list[Note]:
    """For the runs that were left out of a fit, of which those marked ``unsettled`` may yet be true."""
    notes = []
    if listed := list(compress(runs, unsettled)):
        notes.append(catalogue.SUSPECT_RUNS(count=len(listed), listed=", ".join(listed[:12])))
    if listed := list(compress(runs, ~unsettled)):
        notes.append(catalogue.GLITCHES(count=len(listed), listed=", ".join(listed[:12])))
    return notes


@compiled()
def _flag_outside(values: Array, low: Array, high: Array, flags: Array) -> None:
    """NumPy's comparisons along a short last axis would take longer than a chaos prediction."""
    d = len(low)
    for i in range(len(flags)):
        for k in range(d):
            flags[i] |= (values[i * d + k] < low[k]) | (values[i * d + k] > high[k])


def in_chunks(function: Callable[[Array], Array], X: Array, size: int) -> Array:
    """``function`` on slices of rows, joined along the last axis. The compiled loops release the GIL."""
    with one_blas_thread():
        first = function(X[:size])  # alone, so that cached factors are computed once
        if len(X) <= size:
            return first
        with ThreadPoolExecutor(min(core_count(), 8)) as pool:
            rest = list(pool.map(function, (X[start : start + size] for start in range(size, len(X), size))))
    return np.concatenate([first, *rest], axis=-1)
