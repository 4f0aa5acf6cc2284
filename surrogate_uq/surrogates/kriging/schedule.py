"""Which forms of process ``Kriging`` tries, in which order, and which of them it offers for blending.

A *form* is a choice of scales, kernel, trend and priors. A *view* is the runs with one choice of scales. A trial's
*score* is its leave-one-out 1 − Q², times penalties of at least 1.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..common.polynomials import Basis
from ..common.runs import Runs
from ..common.tails import TailPoints
from .kernels import KERNELS, Radial
from .process import GaussianProcess
from .search import Search, Trial, View, plain_process

# These were chosen by trial. benchmarks/accuracy.py would show a change, and benchmarks/ablation.py measures the first
# two.
_ADDITIVE_PENALTY = 1.25  # on the score of a near-additive kernel, which is slower and must earn its place
_OPTIMISM = 4.0  # leave-one-out understates the error by about exp(this × hyperparameters / runs), on real campaigns
ACCURATE = 1e-4  # below this score the runs determine the length scales well, and priors have nothing to add
RUNS_PER_HYPERPARAMETER = 20  # with as many, the optimum is clear, and where a search starts hardly matters
_HOPELESS = 10  # times the best score: a worse trial is dropped
_MANY_RUNS = 150  # with fewer, another start costs next to nothing
_FEW_INPUTS = 10  # with no more, every view gets a second start
_MANY_INPUTS = 100  # with more, only radial kernels, which one matrix product evaluates, are quick enough
_RUNS_PER_TREND_TERM = 3  # the least that a linear trend needs, for each of its terms
_RUNS_PER_BEND = 4  # the least that bends need, for each input and one more
_MOST_LEVELS_ON_A_LINE = 3  # a category with more is also tried with two coordinates
_TAIL_POINTS = 512

_EXACT = 1e-14  # a score that no further search can improve


@dataclass(frozen=True)
class Schedule:
    """The forms that may be tried. The first trend and the first two kernels are used to screen the views."""

    kernels: Sequence[str]
    trends: Sequence[str | Basis]
    nugget: float | None  # None if it is to be fitted
    bend: bool  # whether to try a learnt warping of each input
    diverse: bool  # whether to try the forms that only cross-validation can judge, too

    def run(self, views: list[View]) -> list[Trial]:
        """Try scales, then kernels, trends, categories' coordinates, bends and priors. Return the trials, best first.

        The ``views`` all hold the same runs.
        """
        runs = views[0].runs
        n, d = runs.X.shape
        search = Search(_scorer(runs), nugget=self.nugget, tolerance=scaled_tolerance(0.02, n, d))
        clear_optimum = self.nugget is None and _has_a_clear_optimum(runs)
        bases = self._screen_views(search, views, clear_optimum)
        if search.best.score < _EXACT:
            return search.ranked

        # A change of trend or a bend is tried on this many of the leading trials.
        if search.best.score > ACCURATE:
            trend_leaders = 1
            bend_leaders = 2
        else:
            trend_leaders = 2
            bend_leaders = 3

        self._try_kernels(search, bases, d)
        if n >= _RUNS_PER_TREND_TERM * (d + 1):
            self._try_trends(search, trend_leaders, clear_optimum)
        if runs.blocks:
            self._try_level_coordinates(search, runs)
        if self.bend and n >= _RUNS_PER_BEND * (runs.real.sum() + 1):
            for trial in search.ranked[:bend_leaders]:
                search.with_bend(trial)
        if search.best.score > ACCURATE and d > 2 and len(self.kernels) > 2:
            self._try_priors(search, bases, d)
        return search.ranked

    def _screen_views(self, search: Search, views: list[View], clear_optimum: bool) -> list[Trial]:
        """Try the first two kernels on each view. Return the first one's trial on each promising view, best first."""
        kernel = self.kernels[0]
        screened: list[tuple[float, Trial]] = []
        for k, view in enumerate(views):
            if clear_optimum and k == 0:
                # The check for outliers has nearly found the optimum already.
                starts = [replace(plain_process(view.runs).hyper, kernel=kernel, pooling=0.0)]
            else:
                starts = [search.guess(view, kernel, nugget=1e-3)]
            if not clear_optimum and (k == 0 or view.runs.X.shape[1] <= _FEW_INPUTS):
                starts.append(search.guess(view, kernel, stretch=0.4, nugget=1e-2))
            base = search.attempt(view, self.trends[0], *starts)
            score = base.score
            if len(self.kernels) > 1:
                score = min(score, search.with_kernel(base, self.kernels[1]).score)
            screened.append((score, base))
        screened.sort(key=lambda pair: pair[0])
        best_score, _ = screened[0]
        return [base for score, base in screened if score <= _HOPELESS * best_score]

    def _try_kernels(self, search: Search, bases: list[Trial], d: int) -> None:
        """Try the remaining kernels on the best view, and then those of the two leading trials on the second best."""
        for kernel in self.kernels[2:]:
            too_slow = d > _MANY_INPUTS and not isinstance(KERNELS[kernel], Radial)
            too_rough = kernel == "matern32_additive" and "matern32" not in search.best.process.hyper.kernel
            if not too_slow and not too_rough:
                search.with_kernel(bases[0], kernel)
        if len(bases) > 1:
            leading_kernels = dict.fromkeys(trial.process.hyper.kernel for trial in search.ranked[:2])
            for kernel in leading_kernels:
                if kernel not in self.kernels[:2]:
                    search.with_kernel(bases[1], kernel)

    def _try_trends(self, search: Search, leaders: int, clear_optimum: bool) -> None:
        """Try each further trend on so many of the leading trials."""
        for trend in self.trends[1:]:
            for trial in search.ranked[:leaders]:
                if clear_optimum:
                    search.attempt(trial.view, trend, trial.process.hyper)
                else:
                    search.with_trend(trial, trend)

    def _try_level_coordinates(self, search: Search, runs: Runs) -> None:
        """Try learnt coordinates for the levels of the categories.

        Their likelihood has many optima, so the best one found is also the start for the other kernels.
        """
        counts = [1]
        if max(map(len, runs.blocks)) > _MOST_LEVELS_ON_A_LINE:
            counts.append(2)
        found = []
        for trial in search.ranked[:2]:
            found += [search.with_levels(trial, count) for count in counts]
        best = min(found, key=lambda trial: trial.score)
        for kernel in self.kernels:
            if kernel != best.process.hyper.kernel and "matern32" not in kernel:
                search.with_kernel(best, kernel)

    def _try_priors(self, search: Search, bases: list[Trial], d: int) -> None:
        """Try what helps a fit that is still inaccurate: pooled length scales, and a learnt direction."""
        view_count = 2 if self.diverse else 1
        pooled = [search.with_pooling(base) for base in bases[:view_count]]
        if d <= _MANY_INPUTS:
            search.with_kernel(pooled[0], "matern52_additive")
        else:
            search.with_kernel(pooled[0], "gaussian")
        if self.diverse:
            for trial in pooled:
                search.with_direction(trial)


def scaled_tolerance(tolerance: float, n: int, d: int) -> float:
    """Return the optimiser's tolerance for ``n`` runs of ``d`` inputs. It loosens as iterations grow costly."""
    return tolerance * max(1, n / 100) * max(1, d / 50)


def _scorer(runs: Runs) -> Callable[[View, GaussianProcess], float]:
    """Return the function that scores a process on these runs.

    Its penalties are for a slow kernel, for many hyperparameters, and for large errors in the tails of the input laws.
    """
    tails = None
    if runs.inputs:
        tails = TailPoints.of(runs.inputs, _TAIL_POINTS)

    def score(view: View, process: GaussianProcess) -> float:
        penalty = np.exp(_OPTIMISM * min(process.hyper.effective_count / len(runs), 1))
        if KERNELS[process.hyper.kernel].has_share:
            penalty *= _ADDITIVE_PENALTY
        if tails:
            penalty *= tails.penalty(process, process.leave_one_out_std()[runs.scored])
        return penalty * process.leave_one_out_error(runs.weights)

    return score


def _has_a_clear_optimum(runs: Runs) -> bool:
    """Return whether the likelihood's optimum will be found from any start.

    Many runs are not enough: a wavy output has a second optimum, which takes its waves for noise.
    """
    many = len(runs) >= max(RUNS_PER_HYPERPARAMETER * runs.X.shape[1], _MANY_RUNS)
    return many and plain_process(runs).leave_one_out_error() < ACCURATE


def best_of_each_kind(ranked: list[Trial]) -> list[Trial]:
    """Return the best trial of each kind of form, best first. A blend gains most from members that err differently."""
    best = next(trial for trial in ranked if trial.parent is None)
    by_kind: dict[tuple[object, ...], Trial] = {}
    for trial in ranked:
        if trial.score <= _HOPELESS * best.score:
            by_kind.setdefault(_kind(trial, best.view), trial)
    return list(by_kind.values())


def _kind(trial: Trial, best_view: View) -> tuple[object, ...]:
    """Return a key that is the same for trials which are likely to err alike."""
    hyper = trial.process.hyper
    same_scales = trial.view is best_view
    if hyper.directions is not None:
        count = hyper.directions.shape[1]
        if trial.parent is None:  # the directions are coordinates of levels, on which the kernels disagree most
            return ("levels", count, same_scales, hyper.kernel)
        return ("direction", count, same_scales)
    if not same_scales:
        return ("other scales",)
    if hyper.bend is not None:
        return ("bent",)
    return ("plain", isinstance(KERNELS[hyper.kernel], Radial), hyper.pooling > 0)
