"""Which processes ``Kriging`` tries, and which of them it offers for blending."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..common.polynomials import Basis
from ..common.runs import Runs
from ..common.tails import TailPoints
from .kernels import KERNELS, Radial
from .likelihood import Hyperparameters
from .process import GaussianProcess
from .search import Search, Trial, View, along_main_slope, plain_process, with_level_coordinates

_ADDITIVE_PENALTY = 1.25  # a slower form must earn its place
_OPTIMISM = 4.0  # leave-one-out flatters by about exp(this × hyperparameters / runs), as measured on campaigns
_EXACT = 1e-14  # a relative squared error that no further search can improve
_ACCURATE = 1e-4  # below this one the runs determine the lengths well, and priors have nothing to add
_MANY_INPUTS = 100  # beyond them only radial kernels, which one matrix product evaluates, are quick enough
_HOPELESS = 10  # times the best score
_RUNS_PER_HYPERPARAMETER = 20  # with as many, the optimum is clear, and where a search starts hardly matters
_MANY_RUNS = 150  # with fewer, another start costs next to nothing
_RUNS_TO_FREEZE = 50  # and with as many, that optimum can be kept as it is
MOST_REFITTED = 600  # runs on which hyperparameters are optimised


@dataclass(frozen=True)
class Schedule:
    kernels: Sequence[str]
    trends: Sequence[str | Basis]
    nugget: float | None
    bend: bool
    diverse: bool  # also the forms that only folds can judge

    def run(self, views: list[View]) -> list[Trial]:
        """Scales first, then kernels, trends, bends and priors, ranked by leave-one-out error in the output's units."""
        runs = views[0].runs
        (n, d), tails = runs.X.shape, runs.inputs and TailPoints.of(runs.inputs, 512)

        def score(view: View, process: GaussianProcess) -> float:
            penalty = _ADDITIVE_PENALTY if KERNELS[process.hyper.kernel].has_share else 1.0
            penalty *= np.exp(_OPTIMISM * min(process.hyper.freedom / n, 1))
            penalty *= tails.penalty(process, process.leave_one_out_std()[runs.scored]) if tails else 1.0
            return penalty * process.leave_one_out_error(runs.weights)

        search = Search(score, nugget=self.nugget, tolerance=0.02 * max(1, n / 100) * max(1, d / 50))
        clear = self.nugget is None and _has_a_clear_optimum(runs)
        bases = self._screened(search, views, clear)
        if search.best.score < _EXACT:
            return search.ranked
        rough = search.best.score > _ACCURATE
        self._other_kernels(search, bases, d)
        if n >= 3 * (d + 1):
            for trend in self.trends[1:]:
                for trial in search.ranked[: 1 if rough else 2]:
                    if clear:
                        search.attempt(trial.view, trend, trial.process.hyper)
                    else:
                        search.with_trend(trial, trend)
        if runs.blocks:
            self._level_coordinates(search, most=2 if max(map(len, runs.blocks)) > 3 else 1)
        if self.bend and n >= 4 * runs.real.sum() + 4:
            for trial in search.ranked[: 2 if rough else 3]:
                search.with_bend(trial)
        if search.best.score > _ACCURATE and d > 2 and len(self.kernels) > 2:
            self._priors(search, bases, d)
        return search.ranked

    def _other_kernels(self, search: Search, bases: list[Trial], d: int) -> None:
        """All of them on the best scales; then the two that lead, on the second best."""
        for kernel in self.kernels[2:]:
            too_slow = d > _MANY_INPUTS and not isinstance(KERNELS[kernel], Radial)
            too_rough = kernel == "matern32_additive" and "matern32" not in search.best.process.hyper.kernel
            if not too_slow and not too_rough:
                search.with_kernel(bases[0], kernel)
        if len(bases) > 1:
            for kernel in dict.fromkeys(trial.process.hyper.kernel for trial in search.ranked[:2]):
                if kernel not in self.kernels[:2]:
                    search.with_kernel(bases[1], kernel)

    def _level_coordinates(self, search: Search, most: int) -> None:
        """Their likelihood has many optima. So the best one found is also the start for the other kernels."""
        found = [search.with_levels(trial, count) for trial in search.ranked[:2] for count in range(1, most + 1)]
        best = min(found, key=lambda trial: trial.score)
        for kernel in self.kernels:
            if kernel != best.process.hyper.kernel and "matern32" not in kernel:
                search.with_kernel(best, kernel)

    def _priors(self, search: Search, bases: list[Trial], d: int) -> None:
        """For a fit that is still rough: lengths that are drawn together, and a learnt direction."""
        pooled = [search.with_pooling(base) for base in bases[: 2 if self.diverse else 1]]
        search.with_kernel(pooled[0], "matern52_additive" if d <= _MANY_INPUTS else "gaussian")
        if self.diverse:
            for trial in pooled:
                search.with_direction(trial)

    def _screened(self, search: Search, views: list[View], clear: bool) -> list[Trial]:
        """The first kernel's fit on each pair of scales that shows promise, best first."""
        screened: list[tuple[float, Trial]] = []
        for view in views:
            starts = [search.guess(view, self.kernels[0], nugget=1e-3)]
            if clear and not screened:  # the check for outliers has nearly found it already
                starts = [replace(plain_process(view.runs).hyper, kernel=self.kernels[0], pooling=0.0)]
            if not clear and (not screened or view.runs.X.shape[1] <= 10):
                starts.append(search.guess(view, self.kernels[0], 0.4, 1e-2))
            base = search.attempt(view, self.trends[0], *starts)
            second = search.with_kernel(base, self.kernels[1]) if len(self.kernels) > 1 else base
            screened.append((min(base.score, second.score), base))
        screened.sort(key=lambda pair: pair[0])
        return [base for score, base in screened if score <= _HOPELESS * screened[0][0]]


def _has_a_clear_optimum(runs: Runs) -> bool:
    """Many runs are not enough: a wavy output has a second optimum, which takes its waves for noise."""
    many = len(runs) >= max(_RUNS_PER_HYPERPARAMETER * runs.X.shape[1], _MANY_RUNS)
    return many and plain_process(runs).leave_one_out_error() < _ACCURATE


def unlike(ranked: list[Trial]) -> list[Trial]:
    """The best of each form. Averaging pays when the members err differently, not when each is best."""
    best = next(trial for trial in ranked if trial.parent is None)
    forms: dict[tuple[object, ...], Trial] = {}
    for trial in ranked:
        hyper, same_scales = trial.process.hyper, trial.view is best.view
        form: tuple[object, ...] = (isinstance(KERNELS[hyper.kernel], Radial), hyper.pooling > 0)
        if hyper.directions is not None:
            form = ("directions", hyper.directions.shape[1], same_scales)
            if trial.parent is None:  # coordinates of levels, on which the kernels disagree most
                form += (hyper.kernel,)
        elif hyper.bend is not None or not same_scales:
            form = ("bent",) if same_scales else ("other scales",)
        if trial.score <= _HOPELESS * best.score:
            forms.setdefault(form, trial)
    return list(forms.values())


def refitted(trial: Trial, runs: Runs, fit_nugget: bool) -> GaussianProcess:
    """The trial's form on a fold's runs.

    An optimiser that starts from the optimum of all the runs stays near it, and so remembers the held-out ones. Unless
    the runs determine that optimum well, it is therefore found again from the search's own first guess.
    """
    process, freedom = trial.process, trial.process.hyper.freedom
    if len(runs) >= max(_RUNS_TO_FREEZE * freedom, 200):
        return process.conditioned_on(runs)
    some = runs[np.argsort(~runs.scored, kind="stable")[:MOST_REFITTED]] if len(runs) > MOST_REFITTED else runs
    tolerance = 0.1 * max(1, len(some) / 100) * max(1, runs.X.shape[1] / 50)
    if trial.score > _ACCURATE and len(runs) < _RUNS_PER_HYPERPARAMETER * freedom:
        process = replace(process, hyper=_fresh_start(trial, some, fit_nugget, tolerance))
    return process.conditioned_on(some).refitted(fit_nugget=fit_nugget, tolerance=tolerance)[0].conditioned_on(runs)


def _fresh_start(trial: Trial, runs: Runs, fit_nugget: bool, tolerance: float) -> Hyperparameters:
    """The steps by which the search reached this form, on these runs alone."""
    hyper, view = trial.process.hyper, replace(trial.view, runs=runs)
    if trial.parent is not None:
        return along_main_slope(refitted(trial.parent, runs, fit_nugget))
    search = Search(lambda *_: 0.0, nugget=None if fit_nugget else hyper.nugget, tolerance=tolerance)
    start = search.guess(view, "matern52", nugget=1e-3)
    if not hyper.pooling:
        key = "first fit", view.scale.kind.tobytes(), view.scale.factor.tobytes(), view.output.log_sign, search.nugget
        if key not in runs.memo:
            runs.memo[key] = search.attempt(view, "constant", start).process.hyper
        start = runs.memo[key]
    bend = None if hyper.bend is None else np.zeros(len(hyper.lengths))
    start = search.in_kernel(start, hyper.kernel)
    if hyper.directions is not None:  # the levels' coordinates, which only make sense beside their own lengths
        plain = search.attempt(view, trial.trend, start).process
        start = with_level_coordinates(plain, runs, hyper.directions.shape[1] // len(runs.blocks))
    return replace(start, bend=bend, pooling=hyper.pooling)
