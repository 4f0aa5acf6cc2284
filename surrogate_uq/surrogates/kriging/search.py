"""The search over scales, kernels and trends. Its clients say which to try, and how a process is scored."""

from collections.abc import Callable, Sequence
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
_EXACT = 1e-12  # a relative squared error
_WORST_CONDITION = 1e6  # of a trend's terms; beyond it the runs cannot tell them apart
_POOLING = 1.5  # log lengths then stay within about 0.8 of their mean, unless the runs insist
_LEVEL_LENGTH = 50.0  # so that levels start out differing only by their coordinates
_SMOOTH_SHRINK = 0.4  # of the lengths, from a Matérn kernel's optimum to a start for a smoother one


def named_trend(name: str, scale: InputScale) -> Basis:
    """By its degree; "separable", a quadratic with no products; or "last", which is linear in the last input alone."""
    if name in TREND_DEGREES:
        return Basis.monomials(scale, TREND_DEGREES[name])
    linear = Basis.monomials(scale, 1)
    if name == "last":
        return linear.with_terms(linear.terms[[0, -1]])
    return Basis(scale, np.tile(linear.recurrence, (1, 2, 1)), np.vstack([linear.terms, 2 * linear.terms[1:]]))


@dataclass(frozen=True)
class View:
    """The runs as a process is to see them. ``label`` is the client's own name for these scales."""

    runs: Runs
    scale: InputScale
    output: OutputScale
    label: tuple[Any, ...] = ()

    def process(self, hyper: Hyperparameters, trend: str | Basis) -> GaussianProcess:
        """A trend is dropped to a constant when the runs cannot determine it."""
        basis = named_trend(trend, self.scale) if isinstance(trend, str) else trend
        X, size = self.runs.X, len(basis.terms)
        if size > 1 and (size > len(X) - 2 or np.linalg.cond(basis.matrix(X)) > _WORST_CONDITION):
            return self.process(hyper, "constant")
        words = trend if isinstance(trend, str) else f"{size}-term polynomial"
        return GaussianProcess(hyper, self.scale, self.output, basis, words, X, self.runs.y).conditioned_on(self.runs)


@dataclass(frozen=True)
class Trial:
    score: float
    view: View
    trend: str | Basis
    process: GaussianProcess
    parent: "Trial | None" = None  # where its direction was found


@dataclass(frozen=True)
class Choices:
    """The other forms that a search may try. Each of ``views`` gives a trial's alternatives in one respect."""

    trends: Sequence[str | Basis] = ()
    pooling: bool = False
    views: Sequence[Callable[[View], Sequence[View]]] = ()
    kernels: Sequence[str] = ()
    direction: bool = False
    exact: float = 0.0  # a relative squared error at which nothing more is tried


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

    def attempt(self, view: View, trend: str | Basis, *starts: Hyperparameters, parent: Trial | None = None) -> Trial:
        """From whichever start leads to the likeliest optimum."""
        options = (
            view.process(start, trend).refitted(fit_nugget=self.nugget is None, tolerance=self.tolerance)
            for start in starts
        )
        process = min(options, key=lambda pair: pair[1])[0]
        trial = Trial(self.score(view, process), view, trend, process, parent)
        self.ranked = sorted([*self.ranked, trial], key=lambda trial: trial.score)
        return trial

    def descend(self, choices: Choices) -> Trial:
        """From the best trial so far, one pass that changes one aspect of the form at a time."""
        for trend in choices.trends:
            self.with_trend(self.best, trend)
        if choices.exact and self.best.process.leave_one_out_error() < choices.exact:
            return self.best
        if choices.pooling:
            self.with_pooling(self.best)
        for alternatives in choices.views:
            base = self.best
            for view in alternatives(base.view):
                self.with_view(base, view)
        base = self.best
        for kernel in choices.kernels:
            if kernel != base.process.hyper.kernel:
                self.with_kernel(base, kernel)
        if choices.direction and self.best.process.leave_one_out_error() > _EXACT:
            has_one = self.best.process.hyper.directions is not None
            self.with_direction(self.best if has_one else self.with_trend(self.best, "constant"))
        return self.best

    def in_kernel(self, hyper: Hyperparameters, kernel: str) -> Hyperparameters:
        """A start for this kernel, from another's optimum."""
        lengths = np.minimum(hyper.lengths, 300) * (_SMOOTH_SHRINK if KERNELS[kernel].smooth else 1.0)
        nugget = max(hyper.nugget, 1e-8) if self.nugget is None else self.nugget
        return replace(hyper, kernel=kernel, lengths=lengths, nugget=nugget, share=0.5, bend=None)

    def with_kernel(self, trial: Trial, kernel: str) -> Trial:
        return self.attempt(trial.view, trial.trend, self.in_kernel(trial.process.hyper, kernel))

    def with_trend(self, trial: Trial, trend: str | Basis) -> Trial:
        return self.attempt(trial.view, trend, self.guess(trial.view, trial.process.hyper.kernel))

    def with_view(self, trial: Trial, view: View) -> Trial:
        return self.attempt(view, trial.trend, self.guess(view, trial.process.hyper.kernel))

    def with_bend(self, trial: Trial) -> Trial:
        hyper = trial.process.hyper
        return self.attempt(trial.view, trial.trend, replace(hyper, bend=np.zeros(len(hyper.lengths))))

    def with_pooling(self, trial: Trial) -> Trial:
        """With many inputs and few runs, free lengths chase chance."""
        start = self.guess(trial.view, trial.process.hyper.kernel, nugget=max(trial.process.hyper.nugget, 1e-4))
        return self.attempt(trial.view, trial.trend, replace(start, pooling=_POOLING))

    def with_direction(self, trial: Trial) -> Trial:
        return self.attempt(trial.view, trial.trend, along_main_slope(trial.process), parent=trial)

    def with_levels(self, trial: Trial, count: int) -> Trial:
        start = with_level_coordinates(trial.process, trial.view.runs, count)
        return self.attempt(trial.view, trial.trend, start)


def with_level_coordinates(process: GaussianProcess, runs: Runs, count: int) -> Hyperparameters:
    """A start with ``count`` coordinates for the levels of each category, from their effects on the prediction."""
    X = runs.X[:100]
    lengths = np.minimum(process.hyper.lengths, 100)
    directions = np.zeros((len(lengths), count * len(runs.blocks)))
    for k, block in enumerate(runs.blocks):
        cases = np.repeat(X[None], len(block), axis=0)
        cases[:, :, block] = np.eye(len(block))[:, None, :]
        effects = process.latent_mean(cases.reshape(-1, X.shape[1])).reshape(len(block), -1)
        axes, sizes, _ = np.linalg.svd(effects - effects.mean(axis=0), full_matrices=False)
        used = min(count, len(block) - 1, len(sizes))
        coordinates = axes[:, :used] * np.sqrt(sizes[:used] / (sizes[0] or 1))
        directions[block, k * count : k * count + used] = 0.1 * coordinates + 1e-4
        lengths[block] = _LEVEL_LENGTH
    return replace(process.hyper, lengths=lengths, directions=directions, pooling=0.0)


def along_main_slope(process: GaussianProcess) -> Hyperparameters:
    """A start with one more coordinate: the active subspace's first, in which the output varies most."""
    direction = np.linalg.svd(process.slopes(), full_matrices=False)[2][:1].T
    return replace(
        process.hyper, directions=0.3 * direction + 1e-9, lengths=1.5 * np.minimum(process.hyper.lengths, 100)
    )


def plain_process(
    runs: Runs, log: bool = False, trend: str = "constant", scale: InputScale | None = None
) -> GaussianProcess:
    """One Matérn 5/2 fit with no search, for the steps that only need a first look at the runs."""
    view = View(runs, scale or InputScale.standardising(runs.X), OutputScale.standardising(runs.y, log))
    d = runs.X.shape[1]
    start = Hyperparameters("matern52", np.full(d, 1.5 * np.sqrt(d)), 1e-2, pooling=0.1)
    key = "plain", log, trend, scale is None
    if key not in runs.memo or scale is not None:
        runs.memo[key] = view.process(start, trend).refitted(tolerance=0.1 * max(1, d / 10))[0]
    return runs.memo[key]
