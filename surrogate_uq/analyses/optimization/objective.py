"""What is minimised: a function of the decisions, or a statistic of an output."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from ...core.errors import StudyError, require
from ...core.numeric import Array, as_real
from ...core.results import Estimate
from ...core.streams import normal_stream
from ...surrogates.common.runs import Runs
from ...surrogates.kriging.estimator import Kriging
from ..propagation.monte_carlo import propagate
from .space import Space

OfDecisions = Callable[[dict[str, Any]], float]
_POINTS, _DOUBTED_POINTS = 256, 16  # of the randomness, for a statistic and for its error
_STATISTICS: dict[str | float, str] = {"mean": "mean", "std": "standard deviation", 0.5: "median"}


@dataclass(frozen=True)
class Goal:
    """One of the first three is given. ``statistic`` is "mean", "std", or a quantile's probability."""

    of_decisions: OfDecisions | None = None
    of_inputs: Callable[[Array], Array] | None = None  # a formula, which costs no run
    column: int | None = None
    statistic: str | float = "mean"
    sign: int = 1  # −1 to maximise
    label: str = "the objective"

    @property
    def level(self) -> float:
        """The quantile's probability, or else a half."""
        return 0.5 if isinstance(self.statistic, str) else self.statistic

    @property
    def statistic_in_words(self) -> str:
        return _STATISTICS.get(self.statistic, f"{self.level:g} quantile")

    def of_samples(self, Y: Array) -> Array:
        """The statistic of each row."""
        if self.statistic == "mean":
            return Y.mean(axis=1)
        if self.statistic == "std":
            return Y.std(axis=1)
        return np.quantile(Y, self.level, axis=1)


def checked_statistic(statistic: Any) -> str | float:
    if statistic == "median":
        return 0.5
    is_level = isinstance(statistic, Real) and 0 < float(statistic) < 1
    require(
        is_level or statistic in ("mean", "std"),
        'statistic must be "mean", "std", "median", or the probability of a quantile, between 0 and 1; '
        f"got {statistic!r}.",
    )
    return statistic


def of_each(function: OfDecisions, space: Space, designs: Array, what: str) -> Array:
    values = as_real([function(space.named(design)) for design in designs], what)
    require(values.shape == (len(designs),), f"{what} must give one number for a dict of the decisions.")
    for design in designs[~np.isfinite(values)][:1]:
        require(False, f"{what} has no finite value at {space.named(design)}. Mend it, or narrow the choices.")
    return values


class Objective:
    def __init__(self, goal: Goal, space: Space, rng: np.random.Generator) -> None:
        self.goal, self.space = goal, space
        rarity = min(goal.level, 1 - goal.level)
        count = int(np.clip(2 ** np.ceil(np.log2(20 / rarity)), _POINTS, 16 * _POINTS))
        self.scattered = space.scattered(normal_stream(space.dimension, rng)(count))
        self.noise = rng.standard_normal(count)
        self.model: Kriging | None = None

    def learn(self, X: Array, Y: Array, stochastic: bool) -> None:
        if self.goal.column is None:
            return
        y = Y[:, self.goal.column]
        good = np.isfinite(y)
        if good.sum() < 3:
            raise StudyError(f"only {good.sum()} of {len(y)} runs gave {self.goal.label}, too few to learn from.")
        self.model = Kriging(inputs=self.space.learnt)
        self.model.fit_runs(Runs(self.space.with_sizes(X[good]), y[good], stochastic=stochastic))

    def __call__(self, designs: Array) -> Array:
        """Signed, so that less is better."""
        goal = self.goal
        if goal.of_decisions:
            return goal.sign * of_each(goal.of_decisions, self.space, designs, goal.label)
        X = self.space.points(designs[:, None], self.scattered)
        if goal.of_inputs:
            y = goal.of_inputs(X)
            require(np.isfinite(y).all(), f"{goal.label} has no finite value for some designs. Narrow the choices.")
        else:
            assert self.model is not None
            trained, features = self.model.trained_, self._features(X)
            y = trained.mean(features) + trained.noise_std(features) * np.tile(self.noise, len(designs))
        return goal.sign * goal.of_samples(y.reshape(len(designs), -1))

    def _features(self, X: Array) -> Array:
        return self.space.learnt.columns.one_hot(self.space.with_sizes(X))

    def doubts(self, designs: Array) -> tuple[Array, Array]:
        """The surrogate's typical error at each design, and the point where it is greatest."""
        X = self.space.points(designs[:, None], self.scattered[:_DOUBTED_POINTS])
        stds = self.model.trained_.mean_std(self._features(X))[1] if self.model else np.zeros(len(X))
        stds, X = stds.reshape(len(designs), -1), X.reshape(len(designs), _DOUBTED_POINTS, -1)
        return np.sqrt(np.mean(stds**2, axis=1)), X[np.arange(len(designs)), stds.argmax(axis=1)]

    def figure(self, design: Array, rng: np.random.Generator) -> Estimate:
        goal, model = self.goal, self.model or self.goal.of_inputs
        if model is None:
            value = goal.sign * float(self(design[None])[0])
            return Estimate(value, (value, value))
        inputs = self.space.at(design, with_sizes=self.model is not None)
        found: Any = propagate(model, inputs, quantiles=[goal.level], rng=rng)
        return getattr(found, goal.statistic) if isinstance(goal.statistic, str) else found.quantiles[goal.level]
