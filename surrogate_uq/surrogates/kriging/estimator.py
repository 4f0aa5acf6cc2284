"""Kriging estimators."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import psutil

from ...core.errors import require, require_choice
from ...core.numeric import Array, require_count, square_root
from ...core.threads import one_blas_thread
from ...inputs.joint import Inputs
from ..base import Surrogate, TransformParameter, seed_from
from ..chaos.estimator import PolynomialChaos, loggable
from ..common.fits import Blend, Fit
from ..common.polynomials import Basis
from ..common.runs import Runs
from ..common.scales import InputScale, OutputScale, log_floors, one_signed
from ..common.tails import TailPoints
from .kernels import KERNELS
from .process import GaussianProcess
from .search import TREND_DEGREES, Search, Trial, View

_MATRICES = 5  # n × n arrays alive at the peak of a fit
_SEARCH_ROWS = 300  # with more runs, the search looks at this many
_REFINE_ROWS = 1200  # and the winner's hyperparameters are refined on up to this many
_ADDITIVE_PENALTY = 1.25  # slower or more flexible forms must earn their place
_EXACT = 1e-14  # a relative squared error that no further search can improve


class Kriging(TransformParameter, Surrogate):
    """An anisotropic Gaussian process fitted by restricted maximum likelihood.

    Parameters
    ----------
    kernel : str
        "auto", "matern32", "matern52" or "gaussian"; a Matérn with "_product"; or any of the three with "_additive".
    transform : "auto", None or "log"
        "auto" tries logarithms of the positive inputs and of a one-signed output, and stretched input scales.
        "log" takes the logarithm of the output.
    trend : "auto", "constant", "linear", "quadratic" or "chaos"
        "auto" tries the first two.
    nugget : "auto" or float
        The noise's variance over the process's. 0 interpolates as closely as rounding allows.
    inputs : Inputs, optional
        Tells which inputs stay positive, and gives a chaos trend its laws.

    Attributes
    ----------
    kernel_ : str
    length_scales_ : array (d,)
        In each input's units, or those of its logarithm where one was taken.
    noise_std_ : float
        In the output's units, or those of its logarithm.
    """

    extras = ("noise",)
    tempering = 0.7  # hyperparameters overfit a fold's runs more than they do all the runs

    def __init__(
        self,
        kernel: str = "auto",
        *,
        transform: str | None = "auto",
        trend: str = "auto",
        nugget: float | str = "auto",
        inputs: Inputs | None = None,
        random_state: Any = 0,
    ) -> None:
        self.kernel, self.transform, self.trend, self.nugget = kernel, transform, trend, nugget
        self.inputs, self.random_state = inputs, random_state

    def _check(self, X: Array, y: Array) -> None:
        require_choice("kernel", self.kernel, ["auto", *KERNELS])
        require_choice("trend", self.trend, ["auto", *TREND_DEGREES, "chaos"])
        if self._transform is not None:
            require_choice("transform", self._transform, ["auto", "log"])
        require(
            self._transform != "log" or np.all(y > 0) or np.all(y < 0), "the output changes sign: it has no logarithm."
        )
        valid = self.nugget == "auto" or (isinstance(self.nugget, Real) and float(self.nugget) >= 0)
        require(valid, f"nugget must be 'auto' or a number that is not negative; got {self.nugget!r}.")
        needed, free = _MATRICES * 8 * len(X) ** 2, psutil.virtual_memory().available
        require(
            needed < 0.8 * free and len(X) <= 15_000,
            f"kriging {len(X)} runs needs {needed / 1e9:.0f} GB of memory ({free / 1e9:.0f} GB are free) "
            "and is limited to 15000 runs. Use NeuralNet, PolynomialChaos or AutoSurrogate.",
        )

    def _views(self, runs: Runs, rows: Array) -> list[View]:
        X, y = runs.X, runs.y
        input_scales, logs = [InputScale.standardising(X)], [self._transform == "log"]
        if self._transform == "auto":
            logged = loggable(X, self.inputs)
            input_scales += [InputScale.standardising(X, logged, self._floors(X))] if logged.any() else []
            logs += [True] if one_signed(y) and self.trend != "chaos" else []
        return [View(runs[rows], scale, OutputScale.standardising(y, log)) for scale in input_scales for log in logs]

    def _floors(self, X: Array) -> Array:
        """Where each logarithm gives way to a straight line: below anything that a positive law will draw."""
        floors = log_floors(X)
        for k, law in enumerate(self.inputs.laws.values() if self.inputs else []):
            if law.scipy_name == "lognorm" and law.support()[0] >= 0:
                floors[k] = min(floors[k], law.ppf(1e-12))
        return floors

    def _chaos_trend(self, runs: Runs) -> Basis:
        X = runs.X
        chaos = PolynomialChaos(self.inputs, transform="log" if self._transform == "log" else None)
        fit = chaos.build(runs, np.random.default_rng(self.seed_))
        strongest = 1 + np.argsort(-np.abs(fit.coefficients[1:]))[: min(len(X) // 3, 80)]
        # Polynomials explode in a long tail. They are left free only up to a bound that is close to the runs.
        box = np.array([X.min(axis=0), X.max(axis=0)])
        if self.inputs is not None:
            support = np.array([law.support() for law in self.inputs.laws.values()]).T
            gaps = np.array([box[0] - support[0], support[1] - box[1]])
            box = np.where((gaps > 0) & (gaps < 0.15 * np.ptp(X, axis=0)), support, box)
        return replace(fit.basis, terms=fit.basis.terms[[0, *np.sort(strongest)]], box=box)

    def _search(self, views: list[View], trends: Sequence[str | Basis]) -> list[Trial]:
        """Scales first, then kernels, trends and bends, ranked by leave-one-out error in the output's own units."""
        (n, d), tails = views[0].runs.X.shape, None if self.inputs is None else TailPoints.of(self.inputs, 512)

        def score(view: View, process: GaussianProcess) -> float:
            penalty = _ADDITIVE_PENALTY if KERNELS[process.hyper.kernel].has_share else 1.0
            penalty *= 1.0 if process.hyper.bend is None else 1 + d / n
            penalty *= tails.penalty(process, process.leave_one_out_std()[view.runs.scored]) if tails else 1.0
            return penalty * process.leave_one_out_error(view.runs.scored)

        search, screened = Search(score, nugget=None if self.nugget == "auto" else float(self.nugget)), []
        lead, *others = (
            [self.kernel] if self.kernel != "auto" else list(KERNELS)[: 2 if self.trend == "chaos" else None]
        )
        for view in views:
            base = search.attempt(view, trends[0], search.guess(view, lead), search.guess(view, lead, 0.4, 1e-2))
            screened.append((min(base.score, search.with_kernel(base, others[0]).score if others else np.inf), base))
        screened.sort(key=lambda pair: pair[0])
        if search.best.score < _EXACT:
            return search.ranked
        for error, base in screened[:2]:
            for kernel in others[1:] if error < 10 * screened[0][0] else ():
                search.with_kernel(base, kernel)
        for trend in trends[1:] if n >= 3 * (d + 1) else ():
            for trial in search.ranked[:2]:
                search.with_trend(trial, trend)
        for trial in (
            search.ranked[:4] if self._transform == "auto" and self.trend != "chaos" and n >= 4 * d + 4 else ()
        ):
            search.with_bend(trial)
        return search.ranked

    def _trials(self, runs: Runs, rng: np.random.Generator, keep: int) -> list[Trial]:
        """The best ``keep`` processes, best first."""
        # Copies of one run say nothing new, yet would predict each other in leave-one-out.
        X, y = runs.X, runs.y
        rounded = np.round(np.column_stack([InputScale.standardising(X)(X), OutputScale.standardising(y)(y)]), 7)
        runs = runs[np.sort(np.unique(rounded + 0.0, axis=0, return_index=True)[1])]
        named: list[str | Basis] = ["constant", "linear"] if self.trend == "auto" else [self.trend]
        trends = [self._chaos_trend(runs)] if self.trend == "chaos" else named
        if len(runs) <= _SEARCH_ROWS:
            return self._search(self._views(runs, np.arange(len(runs))), trends)[:keep]
        order, finalists = np.argsort(rng.random(len(runs)) - runs.scored), []
        for trial in self._search(self._views(runs, order[:_SEARCH_ROWS]), trends)[: min(keep, 2)]:
            refined = trial.process.conditioned_on(runs[order[:_REFINE_ROWS]])
            process = refined.refitted(fit_nugget=self.nugget == "auto", tolerance=0.5)[0].conditioned_on(runs)
            score = process.leave_one_out_error(runs.scored) if keep > 1 else trial.score
            finalists.append(replace(trial, score=score, process=process))
        return sorted(finalists, key=lambda trial: trial.score)

    def build(self, runs: Runs, rng: np.random.Generator) -> Fit:
        return replace(self._trials(runs, rng, 1)[0].process)  # a copy without the search's cached matrices

    def sample_y(self, X: Any, n_samples: int = 1, random_state: Any = 0) -> Array:
        """Joint draws from the posterior, shape (n, n_samples); with several outputs (n, outputs, n_samples)."""
        require_count("n_samples", n_samples)
        X, rng = self._points(X), np.random.default_rng(seed_from(random_state))
        require(len(X) <= 10_000, f"joint samples are limited to 10000 points; got {len(X)}.")
        if self.several:
            return np.stack([model.sample_y(X, n_samples, rng) for model in self.estimators_], axis=1)
        trained, fit = self.trained_, self.trained_.fit
        if not isinstance(fit, GaussianProcess):
            return np.tile(trained.mean(X)[:, None], n_samples)
        floored = fit.floored(X)
        with one_blas_thread():
            mean, covariance = fit.latent_mean_covariance(floored)
            noise = square_root(covariance) @ rng.standard_normal((len(X), n_samples))
        return fit.output.inverse(mean[:, None] + noise) + (trained.mean(X) - trained.mean(floored))[:, None]

    @property
    def _process(self) -> GaussianProcess:
        if not isinstance(fit := self.trained_.fit, GaussianProcess):
            raise AttributeError("the output is constant, so no process was fitted")
        return fit

    @property
    def kernel_(self) -> str:
        return self._process.hyper.kernel

    @property
    def length_scales_(self) -> Array:
        with np.errstate(divide="ignore"):
            return self._process.hyper.lengths / self._process.scale.factor

    @property
    def noise_std_(self) -> float:
        return self._process.noise * self._process.output.size


class KrigingCommittee(Kriging):
    """The average of the search's best processes. When several validate alike, averaging beats choosing."""

    def build(self, runs: Runs, rng: np.random.Generator) -> Fit:
        trials = self._trials(runs, rng, keep=4)
        errors = np.array([trial.score for trial in trials]) + 1e-30
        weights = (errors[0] / errors) ** 3
        weights = weights[weights > 0.1]
        parts: list[Fit] = [replace(trial.process) for trial in trials[: len(weights)]]
        if len(parts) == 1:
            return parts[0]
        words = f"{parts[0].describe()}, averaged with {len(parts) - 1} more"
        return Blend(parts, weights / weights.sum(), np.ones(len(parts)), words)
