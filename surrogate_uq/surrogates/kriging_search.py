"""The search over kernels, scales and trends, ranked by leave-one-out error in the output's own units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._numeric import Array
from .gaussian_process import GaussianProcess, Hyperparameters
from .kernels import ADDITIVE, GAUSSIAN, KERNELS
from .polynomials import Basis
from .scales import InputScale, OutputScale
from .tails import Probes

TREND_DEGREES = {"constant": 0, "linear": 1, "quadratic": 2}
_SEARCH_ROWS = 300  # with more runs, the search looks at this many
_REFINE_ROWS = 1200  # and the winner's hyperparameters are refined on up to this many


@dataclass(frozen=True)
class Options:
    kernels: Sequence[str]
    scales: Sequence[tuple[InputScale, OutputScale]]
    trends: Sequence[str | Basis]
    bend: bool
    nugget: float | None
    probes: Probes | None


@dataclass(frozen=True)
class Trial:
    error: float
    process: GaussianProcess


def first_guess(kernel: str, d: int, nugget: float | None = None, stretch: float = 1.5) -> Hyperparameters:
    return Hyperparameters(kernel, np.full(d, stretch * np.sqrt(d)), 1e-6 if nugget is None else nugget, 0.5)


def with_kernel(hyper: Hyperparameters, kernel: str, nugget: float | None = None) -> Hyperparameters:
    """A start for ``kernel`` from another kernel's optimum. Smoother and additive kernels want shorter lengths."""
    shrink = 0.4 if KERNELS[kernel].shape == GAUSSIAN or KERNELS[kernel].form == ADDITIVE else 1.0
    start = max(hyper.nugget, 1e-8) if nugget is None else nugget
    return Hyperparameters(kernel, np.minimum(hyper.lengths, 300) * shrink, start, 0.5)


def _with_trend(process: GaussianProcess, trend: str | Basis) -> GaussianProcess:
    """A trend is dropped to a constant when the runs cannot determine it."""
    basis = Basis.monomials(process.scale, TREND_DEGREES[trend]) if isinstance(trend, str) else trend
    size = len(basis.terms)
    if size > 1 and (size > len(process.X) - 2 or np.linalg.cond(basis.matrix(process.X)) > 1e6):
        return _with_trend(process, "constant")
    return replace(process, trend=basis, trend_words=trend if isinstance(trend, str) else f"{size}-term chaos")


def search(X: Array, y: Array, options: Options, rng: np.random.Generator, keep: int) -> list[Trial]:
    """The best ``keep`` processes, best first."""
    if len(X) <= _SEARCH_ROWS:
        return _search(X, y, options)[:keep]
    order = rng.permutation(len(X))

    def on_rows(process: GaussianProcess, rows: Array) -> GaussianProcess:
        return replace(process, X=X[rows], t=process.output(y[rows]))

    finalists = []
    for trial in _search(X[order[:_SEARCH_ROWS]], y[order[:_SEARCH_ROWS]], options)[: 2 if keep > 1 else 1]:
        refined = on_rows(trial.process, order[:_REFINE_ROWS]).refitted(
            fit_nugget=options.nugget is None, tolerance=0.5
        )
        process = on_rows(refined[0], np.arange(len(X)))
        finalists.append(Trial(process.leave_one_out_error() if keep > 1 else trial.error, process))
    return sorted(finalists, key=lambda trial: trial.error)


def _search(X: Array, y: Array, options: Options) -> list[Trial]:
    (n, d), trials = X.shape, []
    guess = partial(first_guess, d=d, nugget=options.nugget)

    def attempt(*starts: GaussianProcess) -> Trial:
        process = min((s.refitted(fit_nugget=options.nugget is None) for s in starts), key=lambda pair: pair[1])[0]
        # Slower or more flexible forms must earn their place.
        handicap = 1.25 if KERNELS[process.hyper.kernel].form == ADDITIVE else 1.0
        handicap *= 1.0 if process.hyper.bend is None else 1 + d / n
        if options.probes is not None:
            handicap *= options.probes.handicap(process, process.leave_one_out_std())
        trials.append(Trial(handicap * process.leave_one_out_error(), process))
        return trials[-1]

    def ranked(among: list[Trial]) -> list[Trial]:
        return sorted(among, key=lambda trial: trial.error)

    def restarted(process: GaussianProcess, kernel: str) -> GaussianProcess:
        return replace(process, hyper=with_kernel(process.hyper, kernel, options.nugget))

    lead, *others = options.kernels
    screened = []
    for scale, output in options.scales:
        process = GaussianProcess(guess(lead), scale, output, Basis.monomials(scale, 0), "", X, output(y))
        process = _with_trend(process, options.trends[0])
        short = guess(lead, stretch=0.4, nugget=1e-2 if options.nugget is None else options.nugget)
        base = attempt(process, replace(process, hyper=short))
        second = attempt(restarted(base.process, others[0])) if others else base
        screened.append((min(base.error, second.error), base.process))
    screened.sort(key=lambda pair: pair[0])
    if ranked(trials)[0].error < 1e-14:
        return ranked(trials)
    for error, process in screened[:2]:
        if error < 10 * screened[0][0]:
            for kernel in others[1:]:
                attempt(restarted(process, kernel))
    for trend in options.trends[1:]:
        for trial in ranked(trials)[:2] if n >= 3 * (d + 1) else []:
            attempt(_with_trend(replace(trial.process, hyper=guess(trial.process.hyper.kernel)), trend))
    for trial in ranked(trials)[:4] if options.bend and n >= 4 * d + 4 else []:
        attempt(replace(trial.process, hyper=replace(trial.process.hyper, bend=np.zeros(d))))
    return ranked(trials)
