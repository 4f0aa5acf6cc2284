"""Checking a design's failure probabilities on the simulator, by defensive importance sampling."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...core import catalogue
from ...core.numeric import Array
from ...core.streams import normal_stream
from ..failure.defensive.allocation import Settings
from ..failure.defensive.classification import AdaptiveSampler
from ..failure.defensive.second_stage import second_stage
from ..failure.limit_state.given import GivenLimitState
from ..failure.problem import Problem
from ..failure.result import FailureResult
from ..posterior.number import Model
from .constraints import Constraint, Sample

_STRICTER = 0.25  # of the aim: the probability at the threshold that stands in for one that is far off
_POINTS = 8192


class _MarginAtDesign(GivenLimitState):
    """A constraint's surrogate at one design, lowered by ``shift``."""

    def __init__(self, problem: Problem, model: Model, constraint: Constraint, shift: float) -> None:
        super().__init__(problem, model)
        self.constraint, self.shift = constraint, shift

    @property
    def noisy(self) -> bool:
        return self.constraint.stochastic

    def _points(self, U: Array) -> Array:
        return self.model.all_inputs.with_constants(self.problem.inputs.at_normal(U))

    def mean(self, U: Array) -> Array:
        return self.constraint.margins(self._points(U)) - self.shift

    def mean_std(self, U: Array) -> tuple[Array, Array]:
        return self.constraint.with_noise(self._points(U), self.shift)

    def may_crash(self, U: Array) -> Array:
        return self.constraint.may_crash(self._points(U))

    def outputs_at(self, levels: Array) -> None:
        """Its levels are on the surrogate's own scale, so there is no curve of other thresholds."""


def sample_at(constraint: Constraint, design: Array, rng: np.random.Generator) -> Sample:
    return constraint.sample(np.tile(design, (12, 1)), _POINTS, rng)


def spare_margin(constraint: Constraint, design: Array, sample: Sample, share: float = _STRICTER) -> float:
    """Positive if the design's probability is under this share of the aim."""
    margins = constraint.margins_at(design[None], sample)
    return float(sample.quantiles(margins, share * constraint.aim)[0])


def surrogate_probability(constraint: Constraint, design: Array, sample: Sample) -> tuple[float, float, float]:
    """With the probabilities at two deviations either way."""
    mean = constraint.margins_at(design[None], sample)[0]
    std = constraint.mean_std(constraint.space.points(design, sample.scattered))[1]
    estimate, low, high = (min(float(sample.weights @ (mean + k * std < 0)), 1.0) for k in (0, 2, -2))
    return estimate, low, high


def checked(
    constraint: Constraint, design: Array, simulate: Callable[[Array], Array], draws: int, rng: np.random.Generator
) -> FailureResult:
    """A limit state that is far off would need runs beyond what a solver can take. A stricter threshold is checked in
    its place, and its probability bounds the one that was asked for.
    """
    sample, events = sample_at(constraint, design, rng), constraint.requirement.events
    shift = max(spare_margin(constraint, design, sample), 0.0)
    thresholds = [part.outputs_at(np.array([shift])) for part in constraint.parts]
    if any(value is None or not np.isfinite(value).all() for value in thresholds):
        shift = 0.0
    # How much stricter each threshold is, as a margin.
    moves = [
        max(float(problem.margin(value)[0]), 0.0) if shift and value is not None else 0.0
        for problem, value in zip(constraint.problems, thresholds)
    ]

    def true_margin(X: Array) -> Array:
        Y = simulate(X)
        margins = np.array([p.margin(Y[:, e.column]) - move for p, e, move in zip(constraint.problems, events, moves)])
        return margins.min(axis=0) if constraint.requirement.kind == "any" else margins.max(axis=0)

    model = Model(true_margin, constraint.space.at(design))
    problem = Problem(model, model.inputs, 0.0, "below", draws)
    if constraint.stochastic:
        problem.declare_noisy()
    state = _MarginAtDesign(problem, model, constraint, shift)
    problem.crashes_elsewhere = state.may_crash
    settings = Settings(target_cv=None, epsilon=None, density="auto", control_variate=True, batch=draws)
    found = second_stage(problem, settings, state, AdaptiveSampler(state, problem.d, rng), [], rng)
    found = _labelled(replace(found, _runs=None), constraint)
    if not shift:
        return found
    guess = surrogate_probability(constraint, design, sample)[0]
    crashing = np.ptp(found.bracket) if found.bracket else 0.0
    return replace(
        found,
        estimate=min(guess + float(crashing), found.estimate),
        interval=(0.0, found.interval[1]),
        surrogate_estimate=guess,
        cv=np.nan,
        stopped="a stricter threshold was checked, whose probability is the interval's upper end",
        derivatives=None,
        warnings=[note for note in found.warnings if note.code != "imprecise_probability"],
        _convergence=None,
    )


def spanning_refit(
    failure: FailureResult, constraint: Constraint, design: Array, rng: np.random.Generator
) -> FailureResult:
    """The check's interval, raised to what the surrogate gives once it has learnt from the check's draws.

    A check counts only on which side each draw fell. One that fails as expected, but by far more, has met another way
    to fail, which the draws were not aimed at.
    """
    if constraint.stochastic:
        return failure
    refitted = surrogate_probability(constraint, design, sample_at(constraint, design, rng))[0]
    return replace(failure, interval=(failure.interval[0], max(failure.interval[1], refitted)))


def unchecked(constraint: Constraint, design: Array, rng: np.random.Generator) -> FailureResult:
    estimate, low, high = surrogate_probability(constraint, design, sample_at(constraint, design, rng))
    plain = constraint.space.scattered(normal_stream(constraint.space.dimension, rng)(_POINTS))
    high = min(high + float(constraint.may_crash(constraint.space.points(design, plain)).mean()), 1.0)
    found = constraint.problems[0].result("surrogate", estimate, (low, high), np.nan, "there is no simulator")
    return _labelled(found, constraint).warned(catalogue.UNCHECKED_DESIGN())


def _labelled(found: FailureResult, constraint: Constraint) -> FailureResult:
    requirement = constraint.requirement
    first, *others = requirement.events
    if others:
        return replace(found, system=requirement.kind, components={event.label: np.nan for event in requirement.events})
    return replace(found, side=first.side, threshold=first.threshold)
