"""The search for a process's *form*: its scales, its kernel, its trend and its priors.

Each attempt at a form maximises the likelihood of its hyperparameters. The client says which forms to try, and how a
fitted process is scored.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..common.polynomials import Basis
from ..common.runs import Runs
from ..common.scales import InputScale, OutputScale
from .kernels import KERNELS
from .likelihood import maximise_likelihood
from .process import GaussianProcess
from .solution import Hyperparameters

TREND_DEGREES = {"constant": 0, "linear": 1, "quadratic": 2}
_EXACT = 1e-12  # a 1 − Q² that a learnt direction cannot improve
_WORST_CONDITION = 1e6  # the condition number of a trend's terms beyond which the runs cannot tell them apart

# The priors and the starting values below were chosen by trial. benchmarks/accuracy.py would show a change.
_POOLING = 1.5  # a precision: log length scales then stay within about 0.8 of their mean, unless the runs insist
_PLAIN_POOLING = 0.1  # the weak one of ``plain_process``
_START_LENGTH = 1.5  # times √d, since distances grow as √d
_START_SHARE = 0.5
_SHORTER_START = 0.4  # times a Matérn kernel's length scales, for a kernel that wants short ones
# The likelihood is flat at long length scales, so a start that is taken from an earlier optimum is cut to these.
_LONGEST_FOR_NEW_KERNEL = 300
_LONGEST_FOR_NEW_COORDINATES = 100
_DIRECTION_START = 0.3  # the norm of a new direction
_LENGTHENING = 1.5  # of the inputs' own length scales, when a direction takes over part of their effect
_LEVEL_START = 0.1  # the size of the coordinates of a category's levels
_LEVEL_LENGTH = 50.0  # of the levels' own columns, so that they start out differing only by those coordinates
_MOST_RUNS_FOR_LEVELS = 100  # at which the levels' effects are predicted


def named_trend(name: str, scale: InputScale) -> Basis:
    """Return the terms of the trend with this name.

    The name is a key of ``TREND_DEGREES``; or "last", which is linear in the last input alone; or "separable", which is
    quadratic with no products of inputs.
    """
    if name in TREND_DEGREES:
        return Basis.monomials(scale, TREND_DEGREES[name])
    linear = Basis.monomials(scale, 1)
    if name == "last":
        return linear.with_terms(linear.terms[[0, -1]])
    up_to_squares = np.tile(linear.recurrence, (1, 2, 1))
    squares = 2 * linear.terms[1:]
    return Basis(scale, up_to_squares, np.vstack([linear.terms, squares]))


@dataclass(frozen=True)
class View:
    """The runs, with the scales on which a process is to see them."""

    runs: Runs
    scale: InputScale
    output: OutputScale
    label: tuple[Any, ...] = ()  # the client's own name for these scales

    def process(self, hyper: Hyperparameters, trend: str | Basis) -> GaussianProcess:
        """Return the process on these runs. A trend that they cannot determine is replaced by a constant."""
        if isinstance(trend, str):
            basis = named_trend(trend, self.scale)
            words = trend
        else:
            basis = trend
            words = f"{len(basis.terms)}-term polynomial"
        X = self.runs.X
        size = len(basis.terms)
        if size > 1 and (size > len(X) - 2 or np.linalg.cond(basis.matrix(X)) > _WORST_CONDITION):
            return self.process(hyper, "constant")
        prior = GaussianProcess(hyper, self.scale, self.output, basis, words, X, self.runs.y)
        return prior.conditioned_on(self.runs)  # which puts the outputs and their noise on the process's scale


@dataclass(frozen=True)
class Trial:
    """One form that a search has tried, with its fitted process and its score, of which lower is better."""

    score: float
    view: View
    trend: str | Basis
    process: GaussianProcess
    parent: "Trial | None" = None  # for a form with a learnt direction, the trial whose slopes gave it


@dataclass(frozen=True)
class Choices:
    """The forms that ``Search.descend`` may try."""

    trends: Sequence[str | Basis] = ()
    pooling: bool = False  # whether to try a prior that draws the length scales together
    views: Sequence[Callable[[View], Sequence[View]]] = ()  # each gives a view's alternatives in one respect
    kernels: Sequence[str] = ()
    direction: bool = False  # whether to try a learnt direction as a further coordinate
    exact: float = 0.0  # a 1 − Q² below which nothing is tried after the trends


class Search:
    """The forms tried so far, and the moves that lead from one of them to another.

    Every move fits a process, adds its trial to ``ranked``, and returns that trial.

    Parameters
    ----------
    score : function of a view and a process
        Lower is better.
    nugget : float, optional
        A fixed nugget. By default it is fitted.
    tolerance : float
        The gain in log likelihood per iteration at which an optimisation stops.
    """

    def __init__(
        self, score: Callable[[View, GaussianProcess], float], *, nugget: float | None = None, tolerance: float = 0.02
    ) -> None:
        self.score = score
        self.nugget = nugget
        self.tolerance = tolerance
        self.ranked: list[Trial] = []  # the best first

    @property
    def best(self) -> Trial:
        return self.ranked[0]

    def guess(self, view: View, kernel: str, stretch: float = _START_LENGTH, nugget: float = 1e-6) -> Hyperparameters:
        """Return a start that knows nothing of the output: every length scale is ``stretch`` times √d."""
        d = view.runs.X.shape[1]
        if self.nugget is not None:
            nugget = self.nugget
        return Hyperparameters(kernel, np.full(d, stretch * np.sqrt(d)), nugget, _START_SHARE)

    def in_kernel(self, hyper: Hyperparameters, kernel: str) -> Hyperparameters:
        """Return a start for this kernel, from the optimum ``hyper`` of another."""
        lengths = np.minimum(hyper.lengths, _LONGEST_FOR_NEW_KERNEL)
        if KERNELS[kernel].wants_short_lengths:
            lengths = lengths * _SHORTER_START
        nugget = self.nugget
        if nugget is None:
            nugget = max(hyper.nugget, 1e-8)  # the likelihood is flat at a smaller one
        return replace(hyper, kernel=kernel, lengths=lengths, nugget=nugget, share=_START_SHARE, bend=None)

    def attempt(self, view: View, trend: str | Basis, *starts: Hyperparameters, parent: Trial | None = None) -> Trial:
        """Optimise the hyperparameters from each start, and keep the likeliest optimum as a trial."""
        optima = [self._optimum(view.process(start, trend)) for start in starts]
        process, _ = min(optima, key=lambda optimum: optimum[1])
        trial = Trial(self.score(view, process), view, trend, process, parent)
        self.ranked = sorted([*self.ranked, trial], key=lambda trial: trial.score)
        return trial

    def _optimum(self, process: GaussianProcess) -> tuple[GaussianProcess, float]:
        """Return the process with its hyperparameters optimised, and their cost."""
        hyper, cost = maximise_likelihood(
            process.hyper, process.observations, fit_nugget=self.nugget is None, tolerance=self.tolerance
        )
        return replace(process, hyper=hyper), cost

    def descend(self, choices: Choices) -> Trial:
        """Make one pass of coordinate descent, changing one aspect of the best form at a time, and return the best."""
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
            base = self.best
            if base.process.hyper.directions is None:
                # A direction comes from the kernel's part of the slopes, so no trend may take any of them.
                base = self.with_trend(base, "constant")
            self.with_direction(base)
        return self.best

    def with_kernel(self, trial: Trial, kernel: str) -> Trial:
        """Try another kernel, starting from the trial's optimum."""
        return self.attempt(trial.view, trial.trend, self.in_kernel(trial.process.hyper, kernel))

    def with_trend(self, trial: Trial, trend: str | Basis) -> Trial:
        """Try another trend, starting afresh."""
        return self.attempt(trial.view, trend, self.guess(trial.view, trial.process.hyper.kernel))

    def with_view(self, trial: Trial, view: View) -> Trial:
        """Try other scales, starting afresh."""
        return self.attempt(view, trial.trend, self.guess(view, trial.process.hyper.kernel))

    def with_bend(self, trial: Trial) -> Trial:
        """Try a learnt warping of each input, starting from the trial's optimum with none."""
        hyper = trial.process.hyper
        return self.attempt(trial.view, trial.trend, replace(hyper, bend=np.zeros(len(hyper.lengths))))

    def with_pooling(self, trial: Trial) -> Trial:
        """Try a prior that draws the length scales together. With many inputs and few runs, free ones overfit."""
        hyper = trial.process.hyper
        start = self.guess(trial.view, hyper.kernel, nugget=max(hyper.nugget, 1e-4))
        return self.attempt(trial.view, trial.trend, replace(start, pooling=_POOLING))

    def with_direction(self, trial: Trial) -> Trial:
        """Try the direction in which the output varies most as a further coordinate."""
        return self.attempt(trial.view, trial.trend, along_main_slope(trial.process), parent=trial)

    def with_levels(self, trial: Trial, count: int) -> Trial:
        """Try placing the levels of each category in ``count`` learnt coordinates."""
        start = with_level_coordinates(trial.process, trial.view.runs, count)
        return self.attempt(trial.view, trial.trend, start)


def with_level_coordinates(process: GaussianProcess, runs: Runs, count: int) -> Hyperparameters:
    """Return a start with ``count`` coordinates for the levels of each category.

    They are the principal components of the levels' effects on the prediction, so levels that act alike start close.
    """
    X = runs.X[:_MOST_RUNS_FOR_LEVELS]
    lengths = np.minimum(process.hyper.lengths, _LONGEST_FOR_NEW_COORDINATES)
    directions = np.zeros((len(lengths), count * len(runs.blocks)))
    for k, block in enumerate(runs.blocks):
        levels = len(block)
        at_each_level = np.repeat(X[None], levels, axis=0)
        at_each_level[:, :, block] = np.eye(levels)[:, None, :]
        effects = process.latent_mean(at_each_level.reshape(-1, X.shape[1])).reshape(levels, -1)
        axes, sizes, _ = np.linalg.svd(effects - effects.mean(axis=0), full_matrices=False)
        used = min(count, levels - 1, len(sizes))
        coordinates = axes[:, :used] * np.sqrt(sizes[:used] / (sizes[0] or 1))
        # The offset keeps every entry free: one of exactly 0 would stay 0.
        directions[block, k * count : k * count + used] = _LEVEL_START * coordinates + 1e-4
        lengths[block] = _LEVEL_LENGTH
    return replace(process.hyper, lengths=lengths, directions=directions, pooling=0.0)


def along_main_slope(process: GaussianProcess) -> Hyperparameters:
    """Return a start with one more coordinate: the active subspace's first, in which the output varies most."""
    _, _, axes = np.linalg.svd(process.slopes(), full_matrices=False)
    directions = _DIRECTION_START * axes[:1].T + 1e-9  # an entry of exactly 0 would stay 0
    lengths = _LENGTHENING * np.minimum(process.hyper.lengths, _LONGEST_FOR_NEW_COORDINATES)
    return replace(process.hyper, directions=directions, lengths=lengths)


def plain_process(
    runs: Runs, log: bool = False, trend: str = "constant", scale: InputScale | None = None
) -> GaussianProcess:
    """Return one Matérn 5/2 fit with no search, for the steps that only need a first look at the runs.

    With ``log`` it fits the output's logarithm. Unless a ``scale`` is given for the inputs, the fit is kept in the
    runs' memo.
    """
    if scale is not None:
        return _plain_fit(runs, log, trend, scale)
    key = ("plain", log, trend)
    if key not in runs.memo:
        runs.memo[key] = _plain_fit(runs, log, trend, InputScale.standardising(runs.X))
    return runs.memo[key]


def _plain_fit(runs: Runs, log: bool, trend: str, scale: InputScale) -> GaussianProcess:
    d = runs.X.shape[1]
    view = View(runs, scale, OutputScale.standardising(runs.y, log))
    start = Hyperparameters("matern52", np.full(d, _START_LENGTH * np.sqrt(d)), nugget=1e-2, pooling=_PLAIN_POOLING)
    return view.process(start, trend).refitted(tolerance=0.1 * max(1, d / 10))
