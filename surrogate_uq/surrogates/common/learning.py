"""How the error falls with the number of runs, and how many more would help."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core import plotting as plotting
from ...core.results import Result
from .fits import Fit
from .runs import Runs
from .validation import assign_folds

TARGET_Q2 = 0.95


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
    """Refit on parts of the runs, and extrapolate the error as a power of their number."""
    folds, rng, y = assign_folds(runs, seed), np.random.default_rng(seed), runs.y
    n, full = len(runs), int(np.sum(folds != 0))
    sizes, errors = [max(full // 3, 3), max(2 * full // 3, 4), full], []
    for size in sizes[:-1]:
        squares = []
        for fold in np.unique(folds[folds >= 0]):
            rows = rng.permutation(np.flatnonzero(folds != fold))[:size]
            try:
                predicted = build(runs[rows]).mean(runs.X[folds == fold])
            except ValueError:  # too few runs for this model
                predicted = y[rows].mean()
            squares.append(((y[folds == fold] - predicted) / np.ptp(y)) ** 2)
        errors.append(float(np.concatenate(squares).mean() / np.var(y[runs.scored] / np.ptp(y))))
    errors = [max(error, 1e-16) for error in [*errors, 1 - q2]]
    slope = np.polyfit(np.log(sizes), np.log(np.minimum(errors, 1.5)), 1)[0]
    needed: int | None = None
    if errors[-1] <= 1 - target_q2:
        needed, advice = n, f"These {n} runs already reach Q² = {target_q2}."
    elif slope < -0.25 and errors[-1] < 0.9:
        guess = max(full * ((1 - target_q2) / errors[-1]) ** (1 / max(slope, -3)), 1.25 * n)
        needed = int(float(f"{guess:.2g}"))
        advice = (
            f"The learning curve suggests about {needed - n} more runs ({needed} in all) to reach Q² = {target_q2}."
        )
    else:
        advice = (
            f"The learning curve is nearly flat: the output may be noisy or discontinuous, an input may be missing, or "
            f"this family may not suit it. Try {n} more runs ({2 * n} in all) and see whether Q² rises."
        )
    return LearningCurve(sizes=tuple(sizes), errors=tuple(errors), runs_needed=needed, advice=advice)
