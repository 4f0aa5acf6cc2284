"""Kriging of the margin, on whichever scales predict best near the limit state."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist

from ..._numeric import Array, spread, varies
from ...errors import StudyError
from ...surrogates.gaussian_process import GaussianProcess, Hyperparameters
from ...surrogates.kriging_search import first_guess, with_kernel
from ...surrogates.polynomials import Basis
from ...surrogates.scales import InputScale, OutputScale
from .classifier import Classifier
from .problem import Problem
from .warps import Warp, Warps

_MOST_RUNS = 700
_CHUNK = 2048


@dataclass(frozen=True)
class Form:
    space: str  # "normal", "physical" or "log"
    warp: Warp
    kernel: str
    trend: int


@dataclass(frozen=True, order=True)
class _Candidate:
    loss: float  # leave-one-out log loss on the margin's own scale, weighted towards the limit state
    form: Form = field(compare=False)
    process: GaussianProcess = field(compare=False)
    overconfidence: float = field(compare=False)


class LimitState:
    """The posterior of a monotone image of the margin that keeps its sign."""

    def __init__(self, problem: Problem, fixed: Form | None = None, any_law: bool = False) -> None:
        self.problem, self.fixed = problem, fixed
        laws = problem.inputs.laws.values()
        self.positive = np.array([law.support()[0] >= 0 and not law.discrete for law in laws])
        gaussian = problem.inputs.independent and all(law._family == "norm" for law in laws)
        self.spaces = ["normal"] if gaussian else ["physical", *["normal"] * (not any(law.discrete for law in laws))]
        self.spaces = ["physical"] if any_law else self.spaces  # for use under other laws, through mean_at
        self.spaces += ["log"] * bool(self.positive.any())
        self.form = fixed or Form(self.spaces[0], "plain", "matern52", 0)
        self.process: GaussianProcess | Classifier | None = None
        self.warps, self.surprises = Warps(problem, 0.0), 0
        self.searched_at, self.level, self.overconfidence = 0, 0.0, 1.0

    def update(self, *, search: bool = False) -> None:
        """Refit on the runs so far; look for a better form whenever they have grown by a quarter."""
        rows = self._rows()
        margin = self.problem.margin(self.problem.y[rows])
        self.level = float(np.sign(margin[0]) or 1)
        if not varies(margin):
            self.process = None
            return
        if self.fixed is None and len(np.unique(margin)) == 2 and margin.min() < 0 <= margin.max():
            self._classify(rows, np.where(margin < 0, -1.0, 1.0), search)
            return
        typical = self.warps.typical or float(np.median(np.abs(margin[margin != 0])))
        self.warps = Warps.of(self.problem, self.problem.y[rows], typical)
        if isinstance(self.process, Classifier):  # a third value has turned up
            self.form, self.searched_at = replace(self.form, space=self.spaces[0]), 0
        if self.form.warp not in self.warps.possible(self.problem.y[rows]):
            self.form, self.process = replace(self.form, warp="plain"), None
        start = first_guess(self.form.kernel, self.problem.d)
        start = self.process.hyper if isinstance(self.process, GaussianProcess) else start
        best = self._fitted(self.form, rows, start)
        if search or len(rows) >= 1.25 * self.searched_at:
            self.searched_at = len(rows)
            best = self._search(best, rows)
        self.form, self.process, self.overconfidence = best.form, best.process, best.overconfidence
        residuals, stds = self.process.solution.leave_one_out()
        self._sites, self._scores = self.problem.U[rows], np.abs(residuals) / np.maximum(stds, 1e-9)
        # Failing runs that the others would have called safe, with confidence: a jump, or a region barely touched.
        self.surprises = int(np.sum((margin < 0) & (self.process.t - residuals > 2.5 * stds)))

    def _classify(self, rows: Array, signs: Array, search: bool) -> None:
        """For runs that only say pass or fail."""
        U, self.form = self.problem.U[rows], replace(self.form, space="normal")
        if isinstance(self.process, Classifier) and not search and len(rows) < 1.25 * self.searched_at:
            self.process = Classifier.fitted(self.process.kernel, U, signs)
        else:
            self.process, self.searched_at = Classifier.best(U, signs), len(rows)
        self.surprises = self.process.contradicted

    def _search(self, best: _Candidate, rows: Array) -> _Candidate:
        """One pass over the aspects of the form, changing one at a time."""
        d = self.problem.d
        best = min(best, self._fitted(self.form, rows, first_guess(self.form.kernel, d, stretch=0.7)))
        aspects: dict[str, list[Any]] = {
            "trend": [0, 1] if len(rows) >= 2 * d + 6 else [0],
            "warp": self.warps.possible(self.problem.y[rows]),
            "space": self.spaces,
            "kernel": ["matern52", "gaussian", "matern32"],
        }
        for aspect, values in () if self.fixed else aspects.items():
            form, hyper = best.form, best.process.hyper
            for value in values:
                if value != getattr(form, aspect):
                    other = replace(form, **{aspect: value})
                    start = with_kernel(hyper, other.kernel) if aspect == "kernel" else first_guess(other.kernel, d)
                    best = min(best, self._fitted(other, rows, start))
        return best

    def _rows(self) -> Array:
        y = self.problem.y
        rows = np.flatnonzero(np.isfinite(y))
        if len(rows) < 2:
            raise StudyError(f"{len(y) - len(rows)} of {len(y)} runs crashed, which leaves too few to learn from.")
        rows = rows[np.sort(np.unique(self.problem.X[rows], axis=0, return_index=True)[1])]
        if len(rows) > _MOST_RUNS:  # the newest, the nearest to the limit state, and an even spread of the rest
            ranked, third = rows[np.argsort(np.abs(self.problem.margin(y[rows])))], _MOST_RUNS // 3
            spaced = ranked[np.linspace(0, len(ranked) - 1, third).astype(int)]
            rows = np.unique(np.concatenate([rows[-third:], ranked[:third], spaced]))
        return rows

    def _features(self, space: str, U: Array, X: Array | None = None) -> Array:
        if space == "normal":
            return U
        X = self.problem.inputs._from_normal(U) if X is None else X
        return np.where(self.positive, np.log(np.maximum(X, 1e-300)), X) if space == "log" else X

    def _fitted(self, form: Form, rows: Array, start: Hyperparameters) -> _Candidate:
        problem = self.problem
        features = self._features(form.space, problem.U[rows], problem.X[rows])
        image, log_slope = self.warps.apply(form.warp, problem.y[rows])
        scale, output = InputScale.standardising(features), OutputScale(0, 0.0, float(spread(image)))
        trend = Basis.monomials(scale, form.trend)
        if form.trend and np.linalg.cond(trend.matrix(features)) > 1e7:
            trend = Basis.monomials(scale, 0)
        start = replace(start, lengths=np.minimum(start.lengths, 1e3))
        process = GaussianProcess(start, scale, output, trend, "", features, output(image)).refitted(tolerance=0.1)[0]
        residuals, stds = process.solution.leave_one_out()
        stds = np.maximum(stds, 1e-9)
        loss = np.log(stds * output.size) + 3 * np.log1p((residuals / stds) ** 2 / 5) - log_slope  # Student, 5 df
        nearness = 1.1 - stats.rankdata(np.abs(problem.margin(problem.y[rows]))) / len(rows)
        overconfidence = np.sqrt(np.average((residuals / stds) ** 2, weights=nearness))
        return _Candidate(float(nearness @ loss), form, process, float(np.clip(overconfidence, 1, 3)))

    def mean(self, U: Array) -> Array:
        if self.process is None:
            return np.full(len(U), self.level)
        return self.process.latent_mean(self._features(self.form.space, U))

    def mean_at(self, X: Array) -> Array:
        """At points in physical units, which other laws may have drawn."""
        if self.process is None or self.form.space == "normal":
            return self.mean(np.clip(self.problem.inputs.to_normal(X), -9, 9))
        return self.process.latent_mean(self._features(self.form.space, X, X))

    def mean_std(self, U: Array) -> tuple[Array, Array]:
        if self.process is None:
            return self.mean(U), np.full(len(U), 1e-3)
        features = self._features(self.form.space, U)
        parts = [self.process.latent_mean_std(features[start : start + _CHUNK]) for start in range(0, len(U), _CHUNK)]
        mean, std = np.concatenate(parts, axis=1)
        if isinstance(self.process, GaussianProcess):
            std = self._without_rounding(self.process, std) * self._local_factor(U)
        return mean, np.maximum(std, 1e-9)

    def _without_rounding(self, process: GaussianProcess, std: Array) -> Array:
        """Rounding looks like noise to the fit, but it never changes on which side a run falls."""
        cell = self.warps.cell(self.form.warp) / process.output.size
        rounding = min(process.noise**2, cell**2 / 4)  # three times a uniform's variance
        return np.sqrt(np.maximum(std**2 - 0.95 * rounding, 0))

    def _local_factor(self, U: Array) -> Array | float:
        """A stationary process spreads the error of a kink or a jump everywhere. Nearby residuals put it back."""
        if np.median(self._scores) > 0.3 * np.sqrt(np.mean(self._scores**2)):
            return 1.0
        factors = []
        for start in range(0, len(U), _CHUNK):
            squares = cdist(U[start : start + _CHUNK], self._sites, "sqeuclidean") + 1e-12
            weights = np.square(np.square(squares.min(axis=1, keepdims=True) / squares))
            factors.append(np.sqrt(weights @ self._scores**2 / weights.sum(axis=1)))
        return np.clip(np.concatenate(factors), 0.3, 3)

    def covariance(self, U: Array) -> Array:
        if self.process is None:
            return 1e-6 * np.eye(len(U))
        return self.process.latent_mean_covariance(self._features(self.form.space, U))[1] + 1e-18 * np.eye(len(U))

    @property
    def q2(self) -> float:
        """By leave-one-out, on the scale of the fit."""
        return 1 - self.process.leave_one_out_error() if isinstance(self.process, GaussianProcess) else np.nan


class GivenLimitState:
    """The user's own fitted model, which must predict with a standard deviation."""

    q2, surprises = np.nan, 0

    def __init__(self, problem: Problem, model: Any) -> None:
        self.problem, self.model = problem, model

    def mean(self, U: Array) -> Array:
        return self.mean_std(U)[0]

    def mean_std(self, U: Array) -> tuple[Array, Array]:
        mean, std = self.model.mean_std(self.problem.inputs._from_normal(U))
        margin = self.problem.margin(mean)
        return margin, np.maximum(std, 1e-9 * np.abs(margin) + 1e-300)
