"""The margin by a surrogate that is already fitted, with all that it knows of noise, jumps and coarse runs."""

import numpy as np
from scipy.spatial import KDTree

from ....core.numeric import Array, spread
from ....surrogates.common.trained import Trained
from ...posterior.number import Model
from ..problem import Problem

_MOST_RUNS = 700  # points at once; more are a population, not runs
_SAME_POINT = 1e-7
_SETS_OF_DRAWS = 6  # for the ends of an interval, which one set shows only roughly


class GivenLimitState:
    """``calibrated`` scales a surrogate's deviation by its folds, and lets its Q² be known."""

    surprises = 0

    def __init__(self, problem: Problem, model: Model, calibrated: bool = False) -> None:
        self.problem, self.model, self.calibrated = problem, model, calibrated and model.surrogate is not None

    @property
    def q2(self) -> float:
        return self.model.surrogate.validation.q2 if self.calibrated and self.model.surrogate else np.nan

    @property
    def noisy(self) -> bool:
        return self.model.noisy

    def mean(self, U: Array) -> Array:
        if self._latent:
            return self.mean_std(U)[0]
        return self.problem.margin(self.model.attempt(self.problem.inputs.at_normal(U)))

    @property
    def _latent(self) -> Trained | None:
        """A bounded output is flat on its bound, where only the latent value shows the way to failure."""
        trained, threshold = self.model.surrogate, self.problem.threshold
        if trained is None or trained.latent is None or self.noisy or not self.calibrated:
            return None
        low, high = trained.bounds
        inside = low <= threshold < high if self.problem.side == "above" else low < threshold <= high
        return trained.latent[1] if inside and np.isfinite(trained.latent[0].latent(np.array(threshold))) else None

    def unseen_mean(self, U: Array) -> Array:
        """At its own runs, what it predicted when they were held out.

        A fit on top of it would be flattered otherwise.
        """
        margins, trained = self.mean(U), self.model.surrogate
        if trained is not None and len(U) <= _MOST_RUNS:
            checked = trained.validation
            features = self.model.features(self.problem.inputs.at_normal(U))
            size = spread(trained.runs.X)
            distances, nearest = KDTree(trained.runs.X[checked.rows] / size).query(features / size)
            own = distances < _SAME_POINT
            margins[own] = self.problem.margin(checked.predicted[nearest[own]])
        return margins

    def mean_std(self, U: Array) -> tuple[Array, Array]:
        """With noise, the deviation is the noise's, so that their ratio gives the chance that a run fails."""
        X = self.problem.inputs.at_normal(U)
        if self.noisy:
            return self.mean(U), self.model.noise_std(X) + 1e-300
        if latent := self._latent:
            mean, std = latent.mean_std(self.model.features(X))
            margin = self.model.response.latent(np.array(self.problem.threshold)) - mean
            return margin * (1 if self.problem.side == "above" else -1), std * latent.std_factor + 1e-300
        mean, std = self.model.mean_std(X)
        if self.calibrated and self.model.surrogate and not self.model.surrogate.latent:
            std = std * (self.model.surrogate.validation.std_factor / (self.model.surrogate.std_factor or 1))
        margin = self.problem.margin(mean)
        return margin, np.maximum(std, 1e-9 * np.abs(margin) + 1e-300)

    def plausible_margins(self, U: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """The prediction's margins and then each draw's, (n, 1 + draws); and the noise's deviation under each."""
        X = self.problem.inputs.at_normal(U)
        sets = [self.model.draws(rng)(X)[..., 0] for _ in range(_SETS_OF_DRAWS)]
        outputs = np.column_stack([sets[0][:, :1], *(drawn[:, 1:] for drawn in sets)])
        sizes = self.model.noise_sizes(outputs.shape[1], rng)
        return self.problem.margin(outputs), np.outer(self.model.noise_std(X), sizes)

    def surprise(self, U: Array, y: Array) -> float:
        return np.inf

    def outputs_at(self, levels: Array) -> Array | None:
        return self.problem.output(levels)
