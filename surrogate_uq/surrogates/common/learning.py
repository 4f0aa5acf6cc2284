"""The learning curve: how the error falls with the number of runs, and how many more would help.

An *error* here is 1 − Q²: the mean squared error on held-out runs, over the output's variance.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core import plotting as plotting
from ...core.numeric import Array
from ...core.results import Result
from .fits import Fit
from .runs import Runs
from .validation import assign_folds

TARGET_Q2 = 0.95
LEAST_RUNS_FOR_CURVE = 10

# The error is extrapolated as runs^slope. These limits are rules of thumb, which affect only the advice.
_LEAST_ERROR = 1e-16  # so that it has a logarithm
_LARGEST_ERROR = 1.5  # so that a fit that explodes on few runs does not make the slope look steep
_USELESS_ERROR = 0.9  # from here up the fit has learnt next to nothing, and no trend is believed
_FLATTEST_SLOPE = -0.25
_STEEPEST_SLOPE = -3
_LEAST_GROWTH = 1.25  # the advice is never to add under a quarter more runs


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class LearningCurve(Result):
    """``errors`` are 1 − Q² at ``sizes`` runs. ``runs_needed`` is None when the error is not falling."""

    sizes: tuple[int, ...]
    errors: tuple[float, ...]
    runs_needed: int | None
    advice: str

    def sentence(self, name: str = "the output", unit: str = "") -> str:
        return self.advice

    def rows(self) -> dict[str, dict[str, Any]]:
        return {f"{size} runs": {"q2": 1 - error} for size, error in zip(self.sizes, self.errors)}

    def draw(self, ax: Any) -> None:
        ax.semilogy(self.sizes, self.errors, "o-", color=plotting.BLUE)
        ax.set(xlabel="runs", ylabel="1 − Q² on unseen runs")


def measure_learning(runs: Runs, build: Callable[[Runs], Fit], q2: float, seed: int, target_q2: float) -> LearningCurve:
    """Refit on a third and on two thirds of a fold's training runs, and extrapolate the error to ``target_q2``.

    The curve's last point is the validation's own ``q2``, which used the whole of each fold's training runs.
    """
    folds = assign_folds(runs, seed)
    rng = np.random.default_rng(seed)
    training_size = int(np.sum(folds != 0))
    sizes = [max(training_size // 3, 3), max(2 * training_size // 3, 4), training_size]
    errors = [_error_with(size, runs, folds, build, rng) for size in sizes[:-1]]
    errors.append(1 - q2)
    errors = [max(error, _LEAST_ERROR) for error in errors]
    needed = _runs_needed(sizes, errors, len(runs), target_q2)
    advice = _advice(needed, len(runs), target_q2)
    return LearningCurve(sizes=tuple(sizes), errors=tuple(errors), runs_needed=needed, advice=advice)


def _error_with(size: int, runs: Runs, folds: Array, build: Callable[[Runs], Fit], rng: np.random.Generator) -> float:
    """Return the error over all the folds, when each is predicted from only ``size`` of the other runs."""
    y = runs.y
    unit = np.ptp(y)  # so that squares cannot overflow
    squares = []
    for fold in np.unique(folds[folds >= 0]):
        held = folds == fold
        rows = rng.permutation(np.flatnonzero(~held))[:size]
        try:
            predicted = build(runs[rows]).mean(runs.X[held])
        except ValueError:  # too few runs for this model
            predicted = y[rows].mean()
        squares.append(((y[held] - predicted) / unit) ** 2)
    return float(np.concatenate(squares).mean() / np.var(y[runs.scored] / unit))


def _runs_needed(sizes: list[int], errors: list[float], n: int, target_q2: float) -> int | None:
    """Return how many runs in all should reach the target: ``n`` if these do, or None if the error is not falling."""
    slope = np.polyfit(np.log(sizes), np.log(np.minimum(errors, _LARGEST_ERROR)), 1)[0]
    target_error = 1 - target_q2
    if errors[-1] <= target_error:
        return n
    if not (slope < _FLATTEST_SLOPE and errors[-1] < _USELESS_ERROR):
        return None
    growth = (target_error / errors[-1]) ** (1 / max(slope, _STEEPEST_SLOPE))
    needed = max(sizes[-1] * growth, _LEAST_GROWTH * n)
    return int(float(f"{needed:.2g}"))  # to two significant digits


def _advice(needed: int | None, n: int, target_q2: float) -> str:
    """Say in words what to do, with ``n`` runs made and ``needed`` as ``_runs_needed`` gives it."""
    if needed is None:
        return (
            f"The learning curve is nearly flat: the output may be noisy or discontinuous, an input may be missing, or "
            f"this family may not suit it. Try {n} more runs ({2 * n} in all) and see whether Q² rises."
        )
    if needed == n:
        return f"These {n} runs already reach Q² = {target_q2}."
    return f"The learning curve suggests about {needed - n} more runs ({needed} in all) to reach Q² = {target_q2}."
