"""Checking a design's failure probabilities on the simulator, by defensive importance sampling.

A *design* is one value for each decision. A constraint's *margin* is negative where the simulator fails, and its
*working target* is the probability that the search aimed at. A *draw* is a run of the simulator at a random point.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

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

CHECK_POINTS = 8192  # of the randomness, in a sample on the surrogate
# A limit state is far off if its probability is under this share of the working target. The value is empirical: it
# leaves room for the wide interval of a check with few draws. benchmarks/optimization.py shows what a change does.
_FAR_OFF = 0.25


class SurrogateProbability(NamedTuple):
    """This is a failure probability by the surrogate, and the same with its margin two deviations up and down."""

    estimate: float
    low: float
    high: float


class _MarginAtDesign(GivenLimitState):
    """This is a constraint's surrogate at one design, lowered by ``shift``, in the form that a failure analysis takes.

    ``U`` holds points of the standard normal space of the randomness at that design.
    """

    def __init__(self, problem: Problem, model: Model, constraint: Constraint, shift: float) -> None:
        super().__init__(problem, model)
        self.constraint = constraint
        self.shift = shift

    @property
    def noisy(self) -> bool:
        return self.constraint.stochastic

    def _points(self, U: Array) -> Array:
        """Return the simulator's points, with the decisions filled in."""
        return self.model.all_inputs.with_constants(self.problem.inputs.at_normal(U))

    def mean(self, U: Array) -> Array:
        return self.constraint.margins(self._points(U)) - self.shift

    def mean_std(self, U: Array) -> tuple[Array, Array]:
        return self.constraint.with_noise(self._points(U), self.shift)

    def may_crash(self, U: Array) -> Array:
        return self.constraint.may_crash(self._points(U))

    def outputs_at(self, levels: Array) -> None:
        """Return None: the levels are on the surrogate's own scale, so there is no curve of other thresholds."""


def spare_margin(constraint: Constraint, design: Array, sample: Sample, share: float = _FAR_OFF) -> float:
    """Return the margin's quantile at this share of the working target. It is positive if the probability is lower."""
    margins = constraint.margins_at(design[None], sample)
    return float(sample.quantiles(margins, share * constraint.working_target)[0])


def surrogate_probability(constraint: Constraint, design: Array, sample: Sample) -> SurrogateProbability:
    """Return the design's failure probability by the surrogate alone."""
    mean = constraint.margins_at(design[None], sample)[0]
    _, std = constraint.mean_std(constraint.space.points(design, sample.scattered))

    def probability(margins: Array) -> float:
        return min(float(sample.weights @ (margins < 0)), 1.0)

    return SurrogateProbability(probability(mean), probability(mean + 2 * std), probability(mean - 2 * std))


def checked(
    constraint: Constraint, design: Array, simulate: Callable[[Array], Array], draws: int, rng: np.random.Generator
) -> FailureResult:
    """Return the design's failure probability, from at most ``draws`` runs of ``simulate``.

    A limit state that is far off would need runs beyond what a solver can take. A stricter threshold is checked in its
    place, and its probability bounds the one that was asked for.
    """
    sample = constraint.sample_at(design, CHECK_POINTS, rng)
    shift = max(spare_margin(constraint, design, sample), 0.0)
    shift, output_shifts = _stricter_thresholds(constraint, shift)

    def true_margin(X: Array) -> Array:
        Y = simulate(X)
        margins = []
        for problem, event, output_shift in zip(constraint.problems, constraint.requirement.events, output_shifts):
            margins.append(problem.margin(Y[:, event.column]) - output_shift)
        if constraint.requirement.kind == "any":
            return np.min(margins, axis=0)
        return np.max(margins, axis=0)

    model = Model(true_margin, constraint.space.at(design))
    problem = Problem(model, model.inputs, 0.0, "below", draws)
    if constraint.stochastic:
        problem.declare_noisy()
    state = _MarginAtDesign(problem, model, constraint, shift)
    problem.crashes_elsewhere = state.may_crash
    settings = Settings(target_cv=None, epsilon=None, density="auto", control_variate=True, batch=draws)
    result = second_stage(problem, settings, state, AdaptiveSampler(state, problem.d, rng), [], rng)
    result = _labelled(replace(result, _runs=None), constraint)
    if shift:
        return _as_upper_bound(result, surrogate_probability(constraint, design, sample).estimate)
    return result


def _stricter_thresholds(constraint: Constraint, shift: float) -> tuple[float, list[float]]:
    """Return the shift of the surrogate's margin that can be checked, and the same shift in each output's own units.

    That is ``shift`` itself, unless some part's scale cannot be turned back into an output: then it is 0.
    """
    no_shift = (0.0, [0.0] * len(constraint.parts))
    if not shift:
        return no_shift
    output_shifts = []
    for part in constraint.parts:
        threshold = part.outputs_at(np.array([shift]))
        if threshold is None or not np.isfinite(threshold).all():
            return no_shift
        output_shifts.append(max(float(part.problem.margin(threshold)[0]), 0.0))
    return shift, output_shifts


def _as_upper_bound(stricter: FailureResult, surrogate_estimate: float) -> FailureResult:
    """Return the result for the true threshold, from the check of a ``stricter`` one and the surrogate's estimate."""
    crashing = 0.0
    if stricter.bracket:
        crashing = float(np.ptp(stricter.bracket))  # crashes count as failures, whatever the threshold
    return replace(
        stricter,
        estimate=min(surrogate_estimate + crashing, stricter.estimate),
        interval=(0.0, stricter.interval[1]),
        surrogate_estimate=surrogate_estimate,
        cv=np.nan,
        stopped="a stricter threshold was checked, whose probability is the interval's upper end",
        derivatives=None,
        warnings=[note for note in stricter.warnings if note.code != "imprecise_probability"],
        _convergence=None,
    )


def spanning_refit(
    failure: FailureResult, constraint: Constraint, design: Array, rng: np.random.Generator
) -> FailureResult:
    """Return the check with its interval raised to what the surrogate gives, now that it has learnt from the draws.

    A check counts only on which side each draw fell. One that fails as expected, but by far more, has met another way
    to fail, which the draws were not aimed at.
    """
    if constraint.stochastic:
        return failure
    sample = constraint.sample_at(design, CHECK_POINTS, rng)
    refitted = surrogate_probability(constraint, design, sample).estimate
    low, high = failure.interval
    return replace(failure, interval=(low, max(high, refitted)))


def unchecked(constraint: Constraint, design: Array, rng: np.random.Generator) -> FailureResult:
    """Return the design's failure probability by the surrogate alone. The upper end counts the chance of a crash."""
    space = constraint.space
    sample = constraint.sample_at(design, CHECK_POINTS, rng)
    estimate, low, high = surrogate_probability(constraint, design, sample)

    unweighted = space.scattered(normal_stream(space.dimension, rng)(CHECK_POINTS))
    crashing = float(constraint.may_crash(space.points(design, unweighted)).mean())
    interval = (low, min(high + crashing, 1.0))
    result = constraint.problems[0].result("surrogate", estimate, interval, np.nan, "there is no simulator")
    return _labelled(result, constraint).warned(catalogue.UNCHECKED_DESIGN())


def _labelled(result: FailureResult, constraint: Constraint) -> FailureResult:
    """Return the result with the constraint's own event or events, in place of the margin that was sampled."""
    requirement = constraint.requirement
    if len(requirement.events) > 1:
        components = {event.label: np.nan for event in requirement.events}
        return replace(result, system=requirement.kind, components=components)
    event = requirement.events[0]
    return replace(result, side=event.side, threshold=event.threshold)
