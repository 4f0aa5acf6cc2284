"""The margin by a surrogate that is already fitted, with all that it knows of noise, jumps and coarse runs.

The *margin* is negative where the simulator fails. ``U`` holds points of standard normal space, shape (n, d).
"""

import numpy as np
from scipy.spatial import KDTree

from ....core.numeric import Array, spread
from ....surrogates.common.trained import Trained
from ...posterior.number import Model
from ..problem import Problem
from .paths import PlausibleMargins

_MOST_RUNS = 700  # points at once; more are a population, not runs
_SAME_POINT = 1e-7  # a distance, in standard deviations of the runs
_SETS_OF_DRAWS = 6  # for the ends of an interval, which one set shows only roughly
_LEAST_RELATIVE_STD = 1e-9  # keeps a margin over its deviation finite


class GivenLimitState:
    """This puts a fitted ``model`` in the place of a kriging of the margin. It is never refitted.

    Set ``calibrated`` when no run will check the answer. The deviation of one of this package's surrogates is then
    scaled by its cross-validation, and its Q² is made known.
    """

    surprising_failures = 0  # only a kriging of the problem's own runs counts them

    def __init__(self, problem: Problem, model: Model, calibrated: bool = False) -> None:
        self.problem = problem
        self.model = model
        self.calibrated = calibrated and model.surrogate is not None

    @property
    def q2(self) -> float:
        """Q² is that of the surrogate's cross-validation, or NaN unless it is ``calibrated``."""
        if self.calibrated and self.model.surrogate:
            return self.model.surrogate.validation.q2
        return np.nan

    @property
    def noisy(self) -> bool:
        return self.model.noisy

    @property
    def _latent_fit(self) -> Trained | None:
        """This is the fit of a bounded output's latent value, if it is to be used in the output's place.

        A bounded output is flat on its bound, where only the latent value shows the way to failure.
        """
        trained = self.model.surrogate
        if trained is None or trained.latent is None or self.noisy or not self.calibrated:
            return None
        response, latent_fit = trained.latent
        threshold = self.problem.threshold
        low, high = trained.bounds
        if self.problem.side == "above":
            can_go_either_way = low <= threshold < high
        else:
            can_go_either_way = low < threshold <= high
        if can_go_either_way and np.isfinite(response.latent(np.array(threshold))):
            return latent_fit
        return None

    def mean(self, U: Array) -> Array:
        """Return the predicted margins, shape (n,)."""
        if self._latent_fit:
            return self.mean_std(U)[0]
        return self.problem.margin(self.model.attempt(self.problem.inputs.at_normal(U)))

    def held_out_mean(self, U: Array) -> Array:
        """Return the predicted margins, but at the surrogate's own runs what it predicted when they were held out.

        A second fit that takes these as an input would otherwise find them exact, and trust them too much elsewhere.
        """
        margins = self.mean(U)
        trained = self.model.surrogate
        if trained is None or len(U) > _MOST_RUNS:
            return margins
        validation = trained.validation
        features = self.model.features(self.problem.inputs.at_normal(U))
        size = spread(trained.runs.X)
        distances, nearest = KDTree(trained.runs.X[validation.rows] / size).query(features / size)
        is_own_run = distances < _SAME_POINT
        margins[is_own_run] = self.problem.margin(validation.predicted[nearest[is_own_run]])
        return margins

    def mean_std(self, U: Array) -> tuple[Array, Array]:
        """Return the predicted margins and their standard deviations, each of shape (n,).

        With noise, the deviation is the noise's, so that Φ(−margin / deviation) is the chance that a run fails.
        """
        X = self.problem.inputs.at_normal(U)
        if self.noisy:
            return self.mean(U), self.model.noise_std(X) + 1e-300
        latent_fit = self._latent_fit
        if latent_fit:
            return self._latent_mean_std(latent_fit, X)

        mean, std = self.model.mean_std(X)
        trained = self.model.surrogate
        if self.calibrated and trained and not trained.latent:
            # The factor that the model has applied is replaced by that of the cross-validation.
            std = std * (trained.validation.std_factor / (trained.std_factor or 1))
        margin = self.problem.margin(mean)
        return margin, np.maximum(std, _LEAST_RELATIVE_STD * np.abs(margin) + 1e-300)

    def _latent_mean_std(self, latent_fit: Trained, X: Array) -> tuple[Array, Array]:
        """Return the margins and their deviations on a bounded output's latent scale."""
        mean, std = latent_fit.mean_std(self.model.features(X))
        margin = self.model.response.latent(np.array(self.problem.threshold)) - mean
        if self.problem.side == "below":
            margin = -margin
        return margin, std * latent_fit.std_factor + 1e-300

    def plausible_margins(self, U: Array, rng: np.random.Generator) -> PlausibleMargins:
        """Return the margins of the prediction and of the model's draws, with the noise's deviation under each."""
        X = self.problem.inputs.at_normal(U)
        sets = [self.model.draws(rng)(X)[..., 0] for _ in range(_SETS_OF_DRAWS)]
        prediction = sets[0][:, :1]  # every set begins with it
        draws = [outputs[:, 1:] for outputs in sets]
        outputs = np.column_stack([prediction, *draws])
        noise_factors = self.model.noise_sizes(outputs.shape[1], rng)
        return PlausibleMargins(self.problem.margin(outputs), np.outer(self.model.noise_std(X), noise_factors))

    def largest_miss(self, U: Array, y: Array) -> float:
        """Return ∞, which says that new runs' values are not used to vouch for a given surrogate."""
        return np.inf

    def outputs_at(self, levels: Array) -> Array | None:
        """Return the outputs for which ``mean`` would have these values."""
        return self.problem.output(levels)
