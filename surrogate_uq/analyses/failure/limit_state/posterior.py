"""Kriging of the margin, on whichever scales predict best near the limit state."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist

from ....core.errors import StudyError
from ....core.numeric import Array, first_occurrences, spread, square_root, varies
from ....surrogates.common.runs import Runs
from ....surrogates.common.scales import InputScale, OutputScale
from ....surrogates.common.validation import log_losses
from ....surrogates.kriging.classifier import Classifier
from ....surrogates.kriging.process import GaussianProcess
from ....surrogates.kriging.search import Choices, Search, View
from ....surrogates.kriging.suspects import suspect_rows
from ..problem import MANY_INPUTS, Problem
from .given import GivenLimitState
from .warps import Warp, Warps

_MOST_RUNS = 700
_CHUNK = 2048
_EXACT = 1e-12  # with many inputs, the search ends at this relative error
_PATHS = 2000
_PATH_FREEDOM, _PATH_MARGIN = 4, 1.3  # Student tails for the unknown variance, widened to hold 95 % on tables
_NOTABLE_NOISE = 0.02  # of the output's deviation
_DOUBTFUL_Q2 = 0.95  # a better fit has no wild run in it
_REGROWTH = 1.25  # the runs must grow by this factor before the form is searched again


@dataclass(frozen=True)
class Form:
    space: str  # "normal", "physical" or "log"
    warp: Warp
    kernel: str
    trend: str


class LimitState:
    """The posterior of a monotone image of the margin that keeps its sign."""

    def __init__(
        self,
        problem: Problem,
        fixed: Form | None = None,
        any_law: bool = False,
        coarse: "LimitState | GivenLimitState | None" = None,
    ) -> None:
        """``coarse`` is that of a cheaper code or of a better-informed surrogate, and serves as one more input."""
        self.problem, self.fixed, self.coarse = problem, fixed, coarse
        laws = problem.inputs.laws.values()
        self.positive = np.array([law.support()[0] >= 0 and not law.discrete for law in laws])
        # A search may choose the very bound of a decision, and 0 has no logarithm.
        self.positive &= np.array([law.spec["law"] != "choice" or law.support()[0] > 0 for law in laws])
        gaussian = problem.inputs.independent and all(law.scipy_name == "norm" for law in laws)
        self.spaces = ["normal"] if gaussian else ["physical", *["normal"] * (not any(law.discrete for law in laws))]
        # For use under other laws, through mean_at; or with runs too far out to have normal scores.
        self.spaces = ["physical"] if any_law or (not gaussian and np.any(np.abs(problem.U) > 8.4)) else self.spaces
        self.positive &= np.all(problem.X > 0, axis=0)
        self.spaces += ["log"] * bool(self.positive.any())
        self.form = fixed or Form(self.spaces[0], "plain", "matern52", "last" if coarse else "constant")
        self.process: GaussianProcess | Classifier | None = None
        self.warps, self.surprises = Warps(problem, 0.0), 0
        self.suspects = np.empty(0, int)  # among the problem's runs
        self.searched_at, self.level, self.overconfidence = 0, 0.0, 1.0

    def update(self, *, search: bool = False) -> None:
        """Refit on the runs so far; look for a better form whenever they have grown by a quarter."""
        rows = self._rows(screen=search or len(self.problem.y) >= _REGROWTH * self.searched_at)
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
        searcher, view = (
            Search(self._loss, tolerance=0.1 * max(1, self.problem.d / 10)),
            self._view(self.form.space, self.form.warp, rows),
        )
        start = (
            self.process.hyper if isinstance(self.process, GaussianProcess) else searcher.guess(view, self.form.kernel)
        )
        self._y = self.problem.y[rows]
        self._nearness = 1.1 - stats.rankdata(np.abs(margin)) / len(rows)
        searcher.attempt(view, self.form.trend, replace(start, lengths=np.minimum(start.lengths, 1e3)))
        if search or len(rows) >= _REGROWTH * self.searched_at:
            self.searched_at = len(rows)
            self._search(searcher, rows)
        best = searcher.best
        space, warp = best.view.label
        self.form, self.process = Form(space, warp, best.process.hyper.kernel, str(best.trend)), best.process
        residuals, stds = self.process.solution.leave_one_out()
        self._sites, self._scores = self.problem.U[rows], np.abs(residuals) / np.maximum(stds, 1e-9)
        self.overconfidence = float(np.clip(np.sqrt(np.average(self._scores**2, weights=self._nearness)), 1, 3))
        # Failing runs that the others would have called safe, with confidence: a jump, or a region barely touched.
        self.surprises = int(np.sum((margin < 0) & (self.process.t - residuals > 2.5 * stds)))

    def _classify(self, rows: Array, signs: Array, search: bool) -> None:
        """For runs that only say pass or fail."""
        U, self.form = self.problem.U[rows], replace(self.form, space="normal")
        if isinstance(self.process, Classifier) and not search and len(rows) < _REGROWTH * self.searched_at:
            self.process = Classifier.fitted(self.process.kernel, U, signs)
        else:
            self.process, self.searched_at = Classifier.best(U, signs), len(rows)
        self.surprises = self.process.contradicted

    def _search(self, search: Search, rows: Array) -> None:
        """One pass over the aspects of the form, changing one at a time."""
        form = self.form
        search.attempt(search.best.view, form.trend, search.guess(search.best.view, form.kernel, stretch=0.7))
        if self.fixed:
            return
        d, many = self.problem.d, self.problem.d > MANY_INPUTS
        least_runs = {"constant": 0, "linear": d + min(d, 10) + 6, "separable": 2 * d + 12}
        if self.coarse:
            least_runs["last"] = 0
        warps = [warp for warp in self.warps.possible(self._y) if not many or warp in ("plain", "log")]

        def other_warps(view: View) -> list[View]:
            return [self._view(view.label[0], warp, rows) for warp in warps if warp != view.label[1]]

        def other_spaces(view: View) -> list[View]:
            return [self._view(space, view.label[1], rows) for space in self.spaces if space != view.label[0]]

        coarsely_rounded = self.warps.cell("plain") > 0.01 * self.warps.typical
        choices = Choices(
            trends=[trend for trend, least in least_runs.items() if trend != form.trend and len(rows) >= least],
            pooling=many,
            views=[other_warps, other_spaces],
            kernels=["matern52", "gaussian", "matern52_additive" if many else "matern32"],
            direction=3 < d < len(rows) / 3 and not coarsely_rounded,  # a margin often bends along one
            exact=_EXACT * many,
        )
        search.descend(choices)

    def _rows(self, screen: bool) -> Array:
        """The runs to learn from. A wild run on the safe side is left out; a failing one may be the first sign of a
        second failure mode, and stays.
        """
        y = self.problem.y
        rows = np.flatnonzero(np.isfinite(y))
        if len(rows) < 2:
            raise StudyError(f"{len(y) - len(rows)} of {len(y)} runs crashed, which leaves too few to learn from.")
        if not self.noisy:
            rows = rows[first_occurrences(self.problem.X[rows])]
            rows = rows[first_occurrences(self.problem.U[rows].round(6) + 0.0)]  # a run that was repeated
        if screen and self.q2 < _DOUBTFUL_Q2 and len(rows) <= _MOST_RUNS and not self.coarse:
            wild = rows[suspect_rows(Runs(self.problem.inputs.columns.one_hot(self.problem.X[rows]), y[rows]))]
            self.suspects = wild[self.problem.margin(y[wild]) >= 0]
        rows = rows[~np.isin(rows, self.suspects)]
        if len(rows) > _MOST_RUNS:  # the newest, the nearest to the limit state, and an even spread of the rest
            ranked, third = rows[np.argsort(np.abs(self.problem.margin(y[rows])))], _MOST_RUNS // 3
            spaced = ranked[np.linspace(0, len(ranked) - 1, third).astype(int)]
            rows = np.unique(np.concatenate([rows[-third:], ranked[:third], spaced]))
        return rows

    def _features(self, space: str, U: Array, X: Array | None = None) -> Array:
        own = self._own_features(space, U, X)
        if self.coarse is None:
            return own
        return np.column_stack([own, self.coarse.unseen_mean(U)])

    def _own_features(self, space: str, U: Array, X: Array | None) -> Array:
        if space == "normal":
            return U
        X = self.problem.inputs.at_normal(U) if X is None else X
        X = np.where(self.positive, np.log(np.maximum(X, 1e-300)), X) if space == "log" else X
        return self.problem.inputs.columns.one_hot(X)

    def _view(self, space: str, warp: Warp, rows: Array) -> View:
        features = self._features(space, self.problem.U[rows], self.problem.X[rows])
        image = self.warps.apply(warp, self.problem.y[rows])[0]
        output = OutputScale(0, 0.0, float(spread(image)))
        return View(Runs(features, image), InputScale.standardising(features), output, (space, warp))

    def _loss(self, view: View, process: GaussianProcess) -> float:
        """Leave-one-out log loss on the margin's own scale, weighted towards the limit state."""
        residuals, stds = process.solution.leave_one_out()
        stds, log_slope = np.maximum(stds, 1e-9), self.warps.apply(view.label[1], self._y)[1]
        losses = log_losses(residuals, stds) + np.log(view.output.size) - log_slope
        learnt = 0 if process.hyper.directions is None else process.hyper.directions.size  # which flatter it
        return float(self._nearness @ losses) + 2 * learnt

    def mean(self, U: Array) -> Array:
        if self.process is None:
            return np.full(len(U), self.level)
        return self.process.latent_mean(self._features(self.form.space, U))

    def unseen_mean(self, U: Array) -> Array:
        """For a finer code's surrogate to build on. This one has seen none of that code's runs."""
        return self.mean(U)

    @property
    def noisy(self) -> bool:
        return self.problem.noisy

    @property
    def looks_noisy(self) -> bool:
        """Whether the fit leaves something that may be noise, or else a kink or fine detail."""
        return isinstance(self.process, GaussianProcess) and (self.process.noise > _NOTABLE_NOISE or self.q2 < 0.9)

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
        if isinstance(self.process, GaussianProcess) and not self.noisy:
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

    def surprise(self, U: Array, y: Array) -> float:
        """By how many deviations the worst of these new runs was missed; infinite if that cannot be told."""
        if (
            not isinstance(self.process, GaussianProcess)
            or self.form.warp not in self.warps.possible(y)
            or np.isnan(y).any()
        ):
            return np.inf
        (mean, std), image = self.mean_std(U), self.process.output(self.warps.apply(self.form.warp, y)[0])
        return float(np.max(np.abs(image - mean) / (std + 1e-6)))

    def outputs_at(self, levels: Array) -> Array | None:
        """The outputs for which ``mean`` would have these values."""
        if not isinstance(self.process, GaussianProcess):
            return None
        return self.warps.output(self.form.warp, self.process.output.inverse(levels))

    def covariance(self, U: Array) -> Array:
        if self.process is None:
            return 1e-6 * np.eye(len(U))
        return self.process.latent_mean_covariance(self._features(self.form.space, U))[1] + 1e-18 * np.eye(len(U))

    def plausible_margins(self, U: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        return sample_paths(self.mean(U), self.covariance(U), self.overconfidence, rng), np.zeros(1)

    @property
    def q2(self) -> float:
        """By leave-one-out, on the scale of the fit."""
        return 1 - self.process.leave_one_out_error() if isinstance(self.process, GaussianProcess) else np.nan


def sample_paths(mean: Array, covariance: Array, overconfidence: float, rng: np.random.Generator) -> Array:
    """Shape (n, 1 + paths): the mean, then paths of the posterior."""
    scales = _PATH_MARGIN * overconfidence * np.sqrt(_PATH_FREEDOM / rng.chisquare(_PATH_FREEDOM, _PATHS))
    errors = square_root(covariance) @ rng.standard_normal((len(mean), _PATHS)) * scales
    return np.column_stack([mean, mean[:, None] + errors])
