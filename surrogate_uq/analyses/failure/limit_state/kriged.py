"""Kriging of the margin, on whichever scales predict best near the limit state.

A *run* is one call of the simulator. Its *margin* is negative if it fails, and the limit state is where the margin is
0. Kriging is fitted to a *warp* of the margin: a monotone image of it that keeps its sign. ``U`` holds points of
standard normal space, shape (n, d).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist

from ....core.errors import StudyError
from ....core.numeric import Array, first_occurrences, spread, varies
from ....surrogates.common.runs import Runs
from ....surrogates.common.scales import InputScale, OutputScale
from ....surrogates.common.validation import log_losses
from ....surrogates.kriging.classifier import Classifier
from ....surrogates.kriging.process import GaussianProcess
from ....surrogates.kriging.search import Choices, Search, View
from ....surrogates.kriging.suspects import suspect_rows
from ..problem import MANY_INPUTS, Problem, finite_scores
from .given import GivenLimitState
from .paths import PlausibleMargins, sample_paths
from .spaces import InputSpaces
from .warps import Warp, Warps

_MOST_RUNS = 700  # in one fit, for the sake of time
_CHUNK = 2048  # points predicted at once, for the sake of memory
_LEAST_STD = 1e-9  # keeps a mean over its deviation finite
_FLAT_STD = 1e-3  # is claimed about a margin of ±1 while all the runs have the same output

# The rest are empirical. benchmarks/reliability.py shows what a change does to errors, coverage and time.
# Fitting:
_REGROWTH = 1.25  # the runs must grow by this factor before the form is searched again
_TOLERANCE = 0.1  # of the likelihood's optimiser; beyond 10 inputs it grows in proportion
_LONGEST_START = 1e3  # a length scale starts no longer than this, so that an idle input can come back
_SHORT_START = 0.7  # a search also starts from length scales of this many √d
_FARTHEST_WEIGHT = 0.1  # in the loss, of the run farthest from the limit state; the nearest weighs about 1 more
_EXACT = 1e-12  # with many inputs, the search ends at this relative squared error
_COARSE_ROUNDING = 0.01  # of the typical margin
_SCREENED_BELOW_Q2 = 0.95  # a better fit has no glitch among its runs
# Judging the fit:
_MOST_OVERCONFIDENCE = 3
_CONFIDENT_STDS = 2.5
_NOTABLE_NOISE = 0.02  # of the output's deviation
_ROUGH_Q2 = 0.9
_EVEN_ERRORS = 0.3  # errors are even if their median is this share of their RMS; normal errors give 0.67
_LOCAL_FACTOR_RANGE = (0.3, 3)
_ROUNDING_REMOVED = 0.95  # the share of the rounding's variance that is taken out of the posterior's


@dataclass(frozen=True)
class Form:
    """A form is the set of choices that a search makes for a kriging."""

    space: str  # "normal", "physical" or "log"
    warp: Warp
    kernel: str
    trend: str


class LimitState:
    """This is the posterior of a problem's warped margin, which ``update`` refits as runs come in.

    ``process`` is a Gaussian process as a rule. It is a classifier if the runs only say pass or fail, and None if they
    all have the same output.

    Parameters
    ----------
    problem : Problem
    fixed : Form, optional
        The form to use, in place of a search.
    any_law : bool
        Whether it must also serve under other input distributions, through ``mean_at``.
    coarse : a limit state, optional
        That of a cheaper code or of a better-informed surrogate. Its prediction serves as one more input.
    """

    def __init__(
        self,
        problem: Problem,
        fixed: Form | None = None,
        any_law: bool = False,
        coarse: "LimitState | GivenLimitState | None" = None,
    ) -> None:
        self.problem = problem
        self.fixed = fixed
        self.coarse = coarse
        self.spaces = InputSpaces(problem, any_law)
        trend = "last" if coarse else "constant"  # "last" is linear in the last input, the coarse prediction
        self.form = fixed or Form(self.spaces.names[0], "plain", "matern52", trend)

        # Refitting rebinds these and never changes them in place, so a shallow copy keeps an earlier fit.
        self.process: GaussianProcess | Classifier | None = None
        self.warps = Warps(problem, 0.0)
        self.flat_margin = 0.0  # ±1, the prediction while there is no process
        self.searched_at = 0  # the number of runs at the last search for a form
        self.suspects = np.empty(0, int)  # the problem's runs that look like glitches, and are left out
        self.overconfidence = 1.0  # how many times larger the leave-one-out errors are than the process claims
        self.surprising_failures = 0  # failing runs that the others would have called safe, with confidence

    def update(self, *, search: bool = False) -> None:
        """Refit on the runs so far. A better form is sought on request, and whenever they have grown by a quarter."""
        rows = self._rows_to_fit(screen=search or self._has_regrown(len(self.problem.y)))
        margins = self.problem.margin(self.problem.y[rows])
        search = search or self._has_regrown(len(rows))
        self.flat_margin = float(np.sign(margins[0]) or 1)
        is_pass_or_fail = len(np.unique(margins)) == 2 and margins.min() < 0 <= margins.max()
        if not varies(margins):
            self.process = None
        elif is_pass_or_fail and self.fixed is None:
            self._fit_classifier(rows, margins, search)
        else:
            self._fit_process(rows, margins, search)

    def _has_regrown(self, n_runs: int) -> bool:
        return n_runs >= _REGROWTH * self.searched_at

    def _rows_to_fit(self, screen: bool) -> Array:
        """Return the numbers of the runs to learn from. With ``screen``, the suspects are first sought anew."""
        problem = self.problem
        total = len(problem.y)
        rows = np.flatnonzero(np.isfinite(problem.y))
        if len(rows) < 2:
            raise StudyError(f"{total - len(rows)} of {total} runs crashed, which leaves too few to learn from.")
        if not self.noisy:
            rows = rows[first_occurrences(problem.X[rows])]
            # Rounding finds the nudged repeat that probed for noise. Adding 0.0 turns −0.0 into 0.0.
            rows = rows[first_occurrences(problem.U[rows].round(6) + 0.0)]

        if screen and self.q2 < _SCREENED_BELOW_Q2 and len(rows) <= _MOST_RUNS and not self.coarse:
            runs = Runs(problem.inputs.columns.one_hot(problem.X[rows]), problem.y[rows])
            outliers = rows[suspect_rows(runs)]
            # A failing outlier may be the first sign of a second failure mode, so it stays.
            self.suspects = outliers[problem.margin(problem.y[outliers]) >= 0]
        rows = rows[~np.isin(rows, self.suspects)]

        if len(rows) > _MOST_RUNS:
            return _thinned(rows, problem.margin(problem.y[rows]))
        return rows

    def _fit_classifier(self, rows: Array, margins: Array, search: bool) -> None:
        """Fit runs that only say pass or fail."""
        U = self.problem.U[rows]
        signs = np.where(margins < 0, -1.0, 1.0)
        self.form = replace(self.form, space="normal")
        if isinstance(self.process, Classifier) and not search:
            self.process = Classifier.fitted(self.process.kernel, U, signs)
        else:
            self.process = Classifier.best(U, signs)
            self.searched_at = len(rows)
        self.surprising_failures = self.process.contradicted

    def _fit_process(self, rows: Array, margins: Array, search: bool) -> None:
        """Refit the present form, starting from the last fit, and then try other forms if ``search`` is set."""
        y = self.problem.y[rows]
        typical = self.warps.typical or float(np.median(np.abs(margins[margins != 0])))
        self.warps = Warps.of(self.problem, y, typical)
        if isinstance(self.process, Classifier):  # a third value has turned up
            self.form = replace(self.form, space=self.spaces.names[0])
            search = True
        if self.form.warp not in self.warps.possible(y):
            self.form = replace(self.form, warp="plain")
            self.process = None

        self._y = y
        self._nearness = 1 + _FARTHEST_WEIGHT - stats.rankdata(np.abs(margins)) / len(rows)
        searcher = Search(self._loss, tolerance=_TOLERANCE * max(1, self.problem.d / 10))
        view = self._view(self.form.space, self.form.warp, rows)
        if isinstance(self.process, GaussianProcess):
            start = self.process.hyper
        else:
            start = searcher.guess(view, self.form.kernel)
        searcher.attempt(view, self.form.trend, replace(start, lengths=np.minimum(start.lengths, _LONGEST_START)))
        if search:
            self.searched_at = len(rows)
            self._search_forms(searcher, rows)

        best = searcher.best
        space, warp = best.view.label
        self.form = Form(space, warp, best.process.hyper.kernel, str(best.trend))
        self.process = best.process
        self._cross_validate(best.process, rows, margins)

    def _search_forms(self, searcher: Search, rows: Array) -> None:
        """Try shorter length scales, and then make one pass over the aspects of the form, changing one at a time."""
        view = searcher.best.view
        searcher.attempt(view, self.form.trend, searcher.guess(view, self.form.kernel, stretch=_SHORT_START))
        if not self.fixed:
            searcher.descend(self._choices(rows))

    def _choices(self, rows: Array) -> Choices:
        """Return the other forms that these runs could determine."""
        d = self.problem.d
        # A trend needs a run for each of its terms, and some to spare for the kernel.
        least_runs = {"constant": 0, "linear": d + min(d, 10) + 6, "separable": 2 * d + 12}
        if self.coarse:
            least_runs["last"] = 0
        trends = [trend for trend, least in least_runs.items() if trend != self.form.trend and len(rows) >= least]

        warps = self.warps.possible(self._y)
        has_many_inputs = d > MANY_INPUTS
        if has_many_inputs:
            warps = [warp for warp in warps if warp in ("plain", "log")]
            kernels = ["matern52", "gaussian", "matern52_additive"]
            exact = _EXACT
        else:
            kernels = ["matern52", "gaussian", "matern32"]
            exact = 0.0

        def other_warps(view: View) -> list[View]:
            space, present = view.label
            return [self._view(space, warp, rows) for warp in warps if warp != present]

        def other_spaces(view: View) -> list[View]:
            present, warp = view.label
            return [self._view(space, warp, rows) for space in self.spaces.names if space != present]

        # A margin often bends along one direction, which takes three runs for each input to learn.
        is_coarsely_rounded = self.warps.rounding_cell("plain") > _COARSE_ROUNDING * self.warps.typical
        learn_direction = 3 < d < len(rows) / 3 and not is_coarsely_rounded
        return Choices(
            trends=trends,
            pooling=has_many_inputs,
            views=[other_warps, other_spaces],
            kernels=kernels,
            direction=learn_direction,
            exact=exact,
        )

    def _view(self, space: str, warp: Warp, rows: Array) -> View:
        """Return the runs as a process sees them in this space and under this warp."""
        features = self._features(space, self.problem.U[rows], self.problem.X[rows])
        image, _ = self.warps.apply(warp, self.problem.y[rows])
        output = OutputScale(0, 0.0, float(spread(image)))  # not centred, so that the sign is kept
        return View(Runs(features, image), InputScale.standardising(features), output, (space, warp))

    def _features(self, space: str, U: Array, X: Array | None = None) -> Array:
        """Return the points in this space, with any coarse prediction as a last column."""
        features = self.spaces.features(space, U, X)
        if self.coarse is None:
            return features
        return np.column_stack([features, self.coarse.held_out_mean(U)])

    def _loss(self, view: View, process: GaussianProcess) -> float:
        """Return the leave-one-out log loss, weighted towards the limit state.

        The warp's Jacobian puts it on the margin's own scale, so that warps can be compared.
        """
        residuals, stds = process.solution.leave_one_out()
        _, warp = view.label
        _, log_slope = self.warps.apply(warp, self._y)
        losses = log_losses(residuals, np.maximum(stds, _LEAST_STD)) + np.log(view.output.size) - log_slope
        loss = float(self._nearness @ losses)
        if process.hyper.directions is not None:
            # A direction was learnt on these same runs, which makes the loss optimistic: each entry is charged for.
            loss += 2 * process.hyper.directions.size
        return loss

    def _cross_validate(self, process: GaussianProcess, rows: Array, margins: Array) -> None:
        """Compare the leave-one-out errors with the deviations that the process claims for them."""
        residuals, stds = process.solution.leave_one_out()
        self._sites = self.problem.U[rows]
        self._standardised_errors = np.abs(residuals) / np.maximum(stds, _LEAST_STD)
        rms = np.sqrt(np.average(self._standardised_errors**2, weights=self._nearness))
        self.overconfidence = float(np.clip(rms, 1, _MOST_OVERCONFIDENCE))

        # A surprising failure is the sign of a jump, or of a region that the runs have barely touched.
        predicted_by_others = process.t - residuals
        self.surprising_failures = int(np.sum((margins < 0) & (predicted_by_others > _CONFIDENT_STDS * stds)))

    @property
    def noisy(self) -> bool:
        return self.problem.noisy

    @property
    def looks_noisy(self) -> bool:
        """This is true if the fit leaves something that may be noise, or else a kink or fine detail."""
        if not isinstance(self.process, GaussianProcess):
            return False
        return self.process.noise > _NOTABLE_NOISE or self.q2 < _ROUGH_Q2

    @property
    def q2(self) -> float:
        """Q² is found by leave-one-out, on the warped margin. It is NaN without a Gaussian process."""
        if not isinstance(self.process, GaussianProcess):
            return np.nan
        return 1 - self.process.leave_one_out_error()

    def mean(self, U: Array) -> Array:
        """Return the posterior mean of the warped margin, shape (n,), in units of its spread over the runs."""
        if self.process is None:
            return np.full(len(U), self.flat_margin)
        return self.process.latent_mean(self._features(self.form.space, U))

    def held_out_mean(self, U: Array) -> Array:
        """Return the mean for a finer code's surrogate to build on. This one has seen none of that code's runs."""
        return self.mean(U)

    def mean_at(self, X: Array) -> Array:
        """Return the mean at points in physical units, which other distributions may have drawn."""
        if self.process is None or self.form.space == "normal":
            return self.mean(finite_scores(self.problem.inputs, X))
        return self.process.latent_mean(self._features(self.form.space, X, X))

    def mean_std(self, U: Array) -> tuple[Array, Array]:
        """Return the posterior mean and standard deviation of the warped margin, each of shape (n,)."""
        if self.process is None:
            return self.mean(U), np.full(len(U), _FLAT_STD)
        features = self._features(self.form.space, U)
        parts = [self.process.latent_mean_std(features[start : start + _CHUNK]) for start in range(0, len(U), _CHUNK)]
        mean, std = np.concatenate(parts, axis=1)
        if isinstance(self.process, GaussianProcess) and not self.noisy:
            std = self._without_rounding(self.process, std) * self._local_factor(U)
        return mean, np.maximum(std, _LEAST_STD)

    def _without_rounding(self, process: GaussianProcess, std: Array) -> Array:
        """Return ``std`` less the output's rounding, which looks like noise but never moves a run to the other side."""
        cell = self.warps.rounding_cell(self.form.warp) / process.output.size
        rounding = min(process.noise**2, cell**2 / 4)  # three times a uniform's variance
        return np.sqrt(np.maximum(std**2 - _ROUNDING_REMOVED * rounding, 0))

    def _local_factor(self, U: Array) -> Array | float:
        """Return the factor on the deviation at each point: the RMS of the standardised errors of the runs near it.

        A stationary process spreads the error of a kink or a jump everywhere, and this puts it back where it belongs.
        The runs are weighted by distance⁻⁸ (Shepard's interpolation).
        """
        errors = self._standardised_errors
        if np.median(errors) > _EVEN_ERRORS * np.sqrt(np.mean(errors**2)):
            return 1.0
        factors = []
        for start in range(0, len(U), _CHUNK):
            squares = cdist(U[start : start + _CHUNK], self._sites, "sqeuclidean") + 1e-12
            weights = np.square(np.square(squares.min(axis=1, keepdims=True) / squares))
            factors.append(np.sqrt(weights @ errors**2 / weights.sum(axis=1)))
        return np.clip(np.concatenate(factors), *_LOCAL_FACTOR_RANGE)

    def covariance(self, U: Array) -> Array:
        """Return the posterior covariance of the warped margin, shape (n, n)."""
        if self.process is None:
            return 1e-6 * np.eye(len(U))  # the square of _FLAT_STD
        _, covariance = self.process.latent_mean_covariance(self._features(self.form.space, U))
        return covariance + 1e-18 * np.eye(len(U))  # the square of _LEAST_STD

    def plausible_margins(self, U: Array, rng: np.random.Generator) -> PlausibleMargins:
        """Return the mean at these points, and sample paths of the posterior."""
        return PlausibleMargins(sample_paths(self.mean(U), self.covariance(U), self.overconfidence, rng))

    def largest_miss(self, U: Array, y: Array) -> float:
        """Return by how many deviations the worst of the new runs (U, y) was missed, or ∞ if that cannot be told."""
        if not isinstance(self.process, GaussianProcess):
            return np.inf
        if self.form.warp not in self.warps.possible(y) or np.isnan(y).any():
            return np.inf
        mean, std = self.mean_std(U)
        image, _ = self.warps.apply(self.form.warp, y)
        return float(np.max(np.abs(self.process.output(image) - mean) / (std + 1e-6)))

    def outputs_at(self, levels: Array) -> Array | None:
        """Return the outputs for which ``mean`` would have these values, or None without a Gaussian process."""
        if not isinstance(self.process, GaussianProcess):
            return None
        return self.warps.output(self.form.warp, self.process.output.inverse(levels))


def _thinned(rows: Array, margins: Array) -> Array:
    """Return as many of the runs as one fit takes: the newest, the nearest to the limit state, and an even spread."""
    third = _MOST_RUNS // 3
    by_nearness = rows[np.argsort(np.abs(margins))]
    evenly_spread = by_nearness[np.linspace(0, len(rows) - 1, third).astype(int)]
    return np.unique(np.concatenate([rows[-third:], by_nearness[:third], evenly_spread]))
