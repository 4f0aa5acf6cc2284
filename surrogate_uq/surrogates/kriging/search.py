"""The search over scales, kernels and trends. Its clients say which to try, and how a process is scored."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..common.polynomials import Basis
from ..common.runs import Runs
from ..common.scales import InputScale, OutputScale
from .kernels import KERNELS
from .likelihood import Hyperparameters
from .process import GaussianProcess

TREND_DEGREES = {"constant": 0, "linear": 1, "quadratic": 2}
_WORST_CONDITION = 1e6  # of a trend's terms; beyond it the runs cannot tell them apart
_SMOOTH_SHRINK = 0.4  # of the lengths, from a Matérn kernel's optimum to a start for a smoother one


@dataclass(frozen=True)
class View:
    """The runs as a process is to see them. ``label`` is the client's own name for these scales."""

    runs: Runs
    scale: InputScale
    output: OutputScale
    label: tuple[Any, ...] = ()

    def process(self, hyper: Hyperparameters, trend: str | Basis) -> GaussianProcess:
        """A trend is dropped to a constant when the runs cannot determine it."""
        basis = Basis.monomials(self.scale, TREND_DEGREES[trend]) if isinstance(trend, str) else trend
        X, size = self.runs.X, len(basis.terms)
        if size > 1 and (size > len(X) - 2 or np.linalg.cond(basis.matrix(X)) > _WORST_CONDITION):
            return self.process(hyper, "constant")
        words = trend if isinstance(trend, str) else f"{size}-term chaos"
        return GaussianProcess(hyper, self.scale, self.output, basis, words, X, self.runs.y).conditioned_on(self.runs)


@dataclass(frozen=True)
class Trial:
    score: float
    view: View
    trend: str | Basis
    process: GaussianProcess


class Search:
    """Each attempt maximises the likelihood, and is then scored; lower is better."""

    def __init__(
        self, score: Callable[[View, GaussianProcess], float], *, nugget: float | None = None, tolerance: float = 0.02
    ) -> None:
        self.score, self.nugget, self.tolerance = score, nugget, tolerance
        self.ranked: list[Trial] = []

    @property
    def best(self) -> Trial:
        return self.ranked[0]

    def guess(self, view: View, kernel: str, stretch: float = 1.5, nugget: float = 1e-6) -> Hyperparameters:
        """Lengths that grow as √d, since distances do."""
        d = view.runs.X.shape[1]
        return Hyperparameters(
            kernel, np.full(d, stretch * np.sqrt(d)), nugget if self.nugget is None else self.nugget, 0.5
        )

    def attempt(self, view: View, trend: str | Basis, *starts: Hyperparameters) -> Trial:
        """From whichever start leads to the likeliest optimum."""
        options = (
            view.process(start, trend).refitted(fit_nugget=self.nugget is None, tolerance=self.tolerance)
            for start in starts
        )
        process = min(options, key=lambda pair: pair[1])[0]
        trial = Trial(self.score(view, process), view, trend, process)
        self.ranked = sorted([*self.ranked, trial], key=lambda trial: trial.score)
        return trial

    def with_kernel(self, trial: Trial, kernel: str) -> Trial:
        hyper = trial.process.hyper
        lengths = np.minimum(hyper.lengths, 300) * (_SMOOTH_SHRINK if KERNELS[kernel].smooth else 1.0)
        nugget = max(hyper.nugget, 1e-8) if self.nugget is None else self.nugget
        return self.attempt(
            trial.view, trial.trend, replace(hyper, kernel=kernel, lengths=lengths, nugget=nugget, share=0.5, bend=None)
        )

    def with_trend(self, trial: Trial, trend: str | Basis) -> Trial:
        return self.attempt(trial.view, trend, self.guess(trial.view, trial.process.hyper.kernel))

    def with_view(self, trial: Trial, view: View) -> Trial:
        return self.attempt(view, trial.trend, self.guess(view, trial.process.hyper.kernel))

    def with_bend(self, trial: Trial) -> Trial:
        hyper = trial.process.hyper
        return self.attempt(trial.view, trial.trend, replace(hyper, bend=np.zeros(len(hyper.lengths))))
