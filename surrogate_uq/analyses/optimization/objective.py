"""What is minimised: a function of the decisions, or a statistic of an output.

A *design* is one value for each decision. An output's statistic is taken over the randomness at that design.
"""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ...core.errors import InputError, StudyError, require
from ...core.numeric import Array, as_real
from ...core.results import Estimate
from ...core.streams import normal_stream
from ...surrogates.common.runs import Runs
from ...surrogates.kriging.estimator import Kriging
from ..propagation.monte_carlo import propagate
from .space import Space

OfDecisions = Callable[[dict[str, Any]], float]

_STATISTICS: dict[str | float, str] = {"mean": "mean", "std": "standard deviation", 0.5: "median"}
_LEAST_RUNS = 3  # that a kriging can be fitted to
# Points of the randomness. They trade precision for time:
_LEAST_POINTS = 256  # for a statistic
_MOST_POINTS = 4096
_TAIL_POINTS = 20  # should lie beyond a quantile
_ERROR_POINTS = 16  # for the surrogate's error


@dataclass(frozen=True)
class Goal:
    """A goal says what is to be optimised. Exactly one of its first three fields is given."""

    of_decisions: OfDecisions | None = None
    of_inputs: Callable[[Array], Array] | None = None  # an output that is a formula, and costs no run
    column: int | None = None  # an output of the simulator
    statistic: str | float = "mean"  # of that output: "mean", "std", or a quantile's probability
    sign: int = 1  # −1 to maximise
    label: str = "the objective"

    @property
    def level(self) -> float:
        """This is the quantile's probability, or a half if the statistic is no quantile."""
        if isinstance(self.statistic, str):
            return 0.5
        return self.statistic

    @property
    def statistic_in_words(self) -> str:
        return _STATISTICS.get(self.statistic, f"{self.level:g} quantile")

    def of_samples(self, Y: Array) -> Array:
        """Return the statistic of each row."""
        if self.statistic == "mean":
            return Y.mean(axis=1)
        if self.statistic == "std":
            return Y.std(axis=1)
        return np.quantile(Y, self.level, axis=1)


class ObjectiveErrors(NamedTuple):
    """This is how well the objective's surrogate knows the output at each of n designs."""

    typical: Array  # shape (n,): the RMS of its deviation over the randomness
    worst_points: Array  # shape (n, d): where that deviation is greatest


def checked_statistic(statistic: Any) -> str | float:
    """Return a user's statistic as "mean", "std", or a quantile's probability."""
    if statistic == "median":
        return 0.5
    is_level = isinstance(statistic, Real) and 0 < float(statistic) < 1
    require(
        is_level or statistic in ("mean", "std"),
        'statistic must be "mean", "std", "median", or the probability of a quantile, between 0 and 1; '
        f"got {statistic!r}.",
    )
    return statistic


def at_each_design(function: OfDecisions, space: Space, designs: Array, what: str) -> Array:
    """Return a user's function at each design, shape (n,). ``what`` names it if a value is not one finite number."""
    values = as_real([function(space.named(design)) for design in designs], what)
    require(values.shape == (len(designs),), f"{what} must give one number for a dict of the decisions.")
    undefined = designs[~np.isfinite(values)]
    if len(undefined):
        raise InputError(f"{what} has no finite value at {space.named(undefined[0])}. Mend it, or narrow the choices.")
    return values


class Objective:
    """An objective gives the cost of any design, from a kriging of the output if the goal needs the simulator.

    Every design is given the same outcomes of the randomness (common random numbers), so that the cost is smooth.
    """

    def __init__(self, goal: Goal, space: Space, rng: np.random.Generator) -> None:
        self.goal = goal
        self.space = space
        self.model: Kriging | None = None

        tail = min(goal.level, 1 - goal.level)
        power_of_two = 2 ** np.ceil(np.log2(_TAIL_POINTS / tail))  # at which a Sobol' sequence is balanced
        count = int(np.clip(power_of_two, _LEAST_POINTS, _MOST_POINTS))
        self._scattered = space.scattered(normal_stream(space.dimension, rng)(count))
        self._noise_scores = rng.standard_normal(count)

    def learn(self, X: Array, Y: Array, stochastic: bool) -> None:
        """Refit the kriging on all the runs so far, if the goal is an output of the simulator."""
        if self.goal.column is None:
            return
        y = Y[:, self.goal.column]
        good = np.isfinite(y)
        if good.sum() < _LEAST_RUNS:
            raise StudyError(f"only {good.sum()} of {len(y)} runs gave {self.goal.label}, too few to learn from.")
        self.model = Kriging(inputs=self.space.surrogate_inputs)
        self.model.fit_runs(Runs(self.space.with_sizes(X[good]), y[good], stochastic=stochastic))

    def __call__(self, designs: Array) -> Array:
        """Return each design's cost, shape (n,): the objective, signed so that less is better."""
        goal = self.goal
        if goal.of_decisions:
            return goal.sign * at_each_design(goal.of_decisions, self.space, designs, goal.label)

        X = self.space.points(designs[:, None], self._scattered)
        if goal.of_inputs:
            y = goal.of_inputs(X)
            require(np.isfinite(y).all(), f"{goal.label} has no finite value for some designs. Narrow the choices.")
        else:
            assert self.model is not None
            trained = self.model.trained_
            features = self._features(X)
            y = trained.mean(features) + trained.noise_std(features) * np.tile(self._noise_scores, len(designs))
        return goal.sign * goal.of_samples(y.reshape(len(designs), -1))

    def _features(self, X: Array) -> Array:
        """Return the simulator's points as the kriging takes them."""
        return self.space.surrogate_inputs.columns.one_hot(self.space.with_sizes(X))

    def errors(self, designs: Array) -> ObjectiveErrors:
        """Return the kriging's error at each design. An objective that needs no kriging has none."""
        n = len(designs)
        X = self.space.points(designs[:, None], self._scattered[:_ERROR_POINTS])
        stds: Array = np.zeros(len(X))
        if self.model:
            _, stds = self.model.trained_.mean_std(self._features(X))
        stds = stds.reshape(n, _ERROR_POINTS)
        worst_points = X.reshape(n, _ERROR_POINTS, -1)[np.arange(n), stds.argmax(axis=1)]
        return ObjectiveErrors(np.sqrt(np.mean(stds**2, axis=1)), worst_points)

    def figure(self, design: Array, rng: np.random.Generator) -> Estimate:
        """Return the objective at one design, with its own sign and an interval that includes the kriging's error."""
        goal = self.goal
        model = self.model or goal.of_inputs
        if model is None:
            value = goal.sign * float(self(design[None])[0])
            return Estimate(value, (value, value))

        inputs = self.space.at(design, with_sizes=self.model is not None)
        propagation: Any = propagate(model, inputs, quantiles=[goal.level], rng=rng)
        if goal.statistic == "mean":
            return propagation.mean
        if goal.statistic == "std":
            return propagation.std
        return propagation.quantiles[goal.level]
