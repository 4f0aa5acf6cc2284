"""Plausible errors of a surrogate, as random functions, so that any figure's interval can include them.

The input space is cut into cells around the runs. In each cell the error is the surrogate's local standard deviation
times one out-of-fold score, drawn with a random sign. Two parts common to all cells stand for bias: a shift,
sized by how the fit's errors go together, and a tilt that grows with the prediction, since a fit tends to flatten the
extremes. Half of the fields respect any floor or cap that the runs suggest. At a jump, each field also has a boundary
of its own.
"""

import numpy as np
from scipy import stats

from ..core.numeric import Array, spread, square_root
from ..core.streams import normal_stream
from ..surrogates.common.fits import as_correlation
from ..surrogates.common.trained import Trained
from ..surrogates.kriging.regimes import TwoRegimes
from ..surrogates.selection.auto import Selection
from .model import Model

DRAWS = 64
_MOST_CELLS = 400
_WEIGHED_POINTS, _CORRELATED_POINTS = 2048, 512
_SAMPLE_PART = 0.15  # of a random sample's variance, added for a smooth fit
_ROUGH = 0.1  # 1 − Q² from which all of it is added
_NORMAL_SCORES = stats.norm.ppf((np.arange(DRAWS) + 0.5) / DRAWS)
_SIZES = np.exp(0.35 * _NORMAL_SCORES)  # the folds tell the error's size only roughly
_CLAIM_FREEDOM = 4  # an error that no fold has checked has an uncertain size, as in Student's law


class SurrogateError:
    def __init__(self, model: Model, rng: np.random.Generator) -> None:
        self.model, trained = model, model.surrogate
        X = np.unique(trained.runs.X, axis=0) if trained else model.inputs.sample(_MOST_CELLS, rng)
        self.centre, self.size, sites = X.mean(axis=0), spread(X), rng.permutation(X)[:_MOST_CELLS]
        self.cells = (sites - self.centre) / self.size
        self.factor, self.level, self.swing, self.tilts = 1.0, 0.0, 1.0, np.zeros(DRAWS)
        self.scores = self._from_folds(trained, rng) if trained else self._as_claimed(sites, rng)
        fit = trained and (trained.fit.winner if isinstance(trained.fit, Selection) else trained.fit)
        self.sides = fit.plausible(DRAWS, rng) if isinstance(fit, TwoRegimes) and fit.boundary else None

    def _from_folds(self, trained: Trained, rng: np.random.Generator) -> Array:
        checked, shape = trained.validation, (len(self.cells), DRAWS)
        scores = checked.scores if len(checked.scores) else np.ones(1)
        rms = float(np.sqrt(np.mean(scores**2)))
        drawn = rng.choice(scores, shape) * rng.choice([-1.0, 1.0], shape)
        # Cells alone would make the mean's error that of a random sample. A smooth fit's errors cancel better.
        X = self.model.inputs.at_normal(normal_stream(len(self.model.inputs), rng)(_WEIGHED_POINTS))
        features = self.model.features(X)
        std = trained.mean_std(features)[1] + 1e-300
        weights, some = std / std.sum(), std[:_CORRELATED_POINTS] / std[:_CORRELATED_POINTS].sum()
        cancelled = some @ trained.correlation(features[:_CORRELATED_POINTS]) @ some
        as_sample = len(X) * weights @ weights / min(len(scores), _MOST_CELLS)
        rough = float(np.fmin((1 - checked.q2) / _ROUGH, 1))
        common = rms * np.sqrt(max(cancelled, 0) + (_SAMPLE_PART + rough) * as_sample)
        drawn += common * _NORMAL_SCORES[rng.permutation(DRAWS)] - weights @ drawn[self._cell_of(features)]
        self.level, self.swing = trained.runs.y.mean(), spread(trained.runs.y)
        leaning = (
            scores * (checked.predicted[checked.std > 0] - self.level) / self.swing if len(checked.scores) else scores
        )
        unit = trained.std_factor or 1.0  # which the model's deviation already holds
        self.tilts = (
            np.hypot(leaning.mean(), (1.5 + 3 * rough) * rms / np.sqrt(len(self.cells)))
            * rng.standard_normal(DRAWS)
            / unit
        )
        self.factor = rms / unit
        return drawn * _SIZES / unit

    def _as_claimed(self, sites: Array, rng: np.random.Generator) -> Array:
        """For an outside regressor. Unless it says how its errors go together, half their variance is common to all."""
        correlation = (1 + np.eye(len(sites))) / 2
        if self.model.offers("return_cov"):
            correlation = as_correlation(np.reshape(self.model.predicted(sites, return_cov=True)[1], correlation.shape))
        scales = np.sqrt(_CLAIM_FREEDOM / stats.chi2.ppf((np.arange(DRAWS) + 0.5) / DRAWS, _CLAIM_FREEDOM))
        return square_root(correlation) @ rng.standard_normal((len(sites), DRAWS)) * scales

    def _cell_of(self, features: Array) -> Array:
        """The nearest site's, as the largest t·c − |c|²/2."""
        T, cells = ((features - self.centre) / self.size).astype(np.float32), self.cells.astype(np.float32)
        halves = np.sum(cells**2, axis=1) / 2
        return np.concatenate([(T[i : i + 2048] @ cells.T - halves).argmax(axis=1) for i in range(0, len(T), 2048)])

    def truths(self, X: Array) -> Array:
        """Shape (n, 1 + DRAWS): the prediction, then plausible true outputs."""
        mean, std = self.model.mean_std(X)
        nearest = self._cell_of(self.model.features(X) if self.model.surrogate else X)
        scores = self.scores[nearest] + np.outer(np.clip((mean - self.level) / self.swing, -3, 3), self.tilts)
        centres, stds = self.sides(self.model.features(X)) if self.sides else (mean[:, None], std[:, None])
        plausible = centres + stds * scores
        plausible[:, ::2] = np.clip(plausible[:, ::2], *self.model.limits)
        return np.column_stack([mean, plausible])


def half_widths(figures: Array) -> Array:
    """95 % half-widths from figures computed on ``truths``, along the last axis. Their bias counts too."""
    return 2.1 * np.sqrt(np.mean((figures[..., 1:] - figures[..., :1]) ** 2, axis=-1))
