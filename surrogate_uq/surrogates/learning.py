"""How the error falls with the number of runs, and how many more would help."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone

from .. import _plotting as plotting
from .._numeric import require_fraction
from ..errors import SurrogateWarning, require
from ..results import Result
from .base import Surrogate
from .validation import assign_folds


@dataclass(frozen=True, repr=False, eq=False)
class LearningCurve(Result):
    """``errors`` are 1 − Q² at ``sizes`` runs. ``runs_needed`` is None when the error is not falling."""

    sizes: tuple[int, ...]
    errors: tuple[float, ...]
    runs_needed: int | None
    advice: str

    def _sentence(self, name: str = "the output", unit: str = "") -> str:
        return self.advice

    def _rows(self) -> dict[str, dict[str, Any]]:
        return {f"{size} runs": {"q2": 1 - error} for size, error in zip(self.sizes, self.errors)}

    def _draw(self, ax: Any) -> None:
        ax.semilogy(self.sizes, self.errors, "o-", color=plotting.BLUE)
        ax.set(xlabel="runs", ylabel="1 − Q² on unseen runs")


def learning_curve(model: Surrogate, *, target_q2: float = 0.95) -> LearningCurve:
    """Refit a fitted surrogate on parts of its runs, and extrapolate its error as a power of their number."""
    require(isinstance(model, Surrogate) and hasattr(model, "_fit"), "give a surrogate fitted to one output.")
    require_fraction("target_q2", target_q2)
    require(len(model._X) >= 10, f"a learning curve needs at least 10 runs; got {len(model._X)}.")
    require(np.isfinite(model.q2_), "the output is constant, so there is no error to follow.")
    if ("curve", target_q2) not in model._lazy:
        model._lazy["curve", target_q2] = _measure(model._leading(), model.q2_, target_q2)
    return model._lazy["curve", target_q2]


def _measure(model: Surrogate, q2: float, target_q2: float) -> LearningCurve:
    X, y, checked = model._X, model._y, model._validation
    n, folds, rng = len(X), assign_folds(X, model._seed), np.random.default_rng(model._seed)
    full = int(np.sum(folds != 0))
    sizes, errors = [max(full // 3, 3), max(2 * full // 3, 4), full], []
    for size in sizes[:-1]:
        squares = []
        for fold in np.unique(checked.folds):
            rows = rng.permutation(np.flatnonzero(folds != fold))[:size]
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", SurrogateWarning)
                try:
                    predicted = clone(model).fit(X[rows], y[rows]).predict(X[folds == fold])
                except ValueError:  # too few runs for this model
                    predicted = y[rows].mean()
            squares.append(((y[folds == fold] - predicted) / np.ptp(y)) ** 2)
        errors.append(float(np.concatenate(squares).mean() / np.var(y / np.ptp(y))))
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
    return LearningCurve(tuple(sizes), tuple(errors), needed, advice)
