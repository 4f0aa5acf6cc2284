"""Running the draws on the true simulator, and turning them into an estimate with its interval and warnings."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....core import catalogue
from ....core.notes import Note
from ....core.numeric import Z95, Array, tied_limits
from ..classical.sampling import binomial_interval
from ..limit_state.given import GivenLimitState
from ..limit_state.posterior import LimitState
from ..limit_state.system import SystemState
from ..problem import Problem
from ..result import FailureResult, crash_warning
from .allocation import LOW_FLOOR, Settings, defended, draws_for, epsilon_curve, relative_variance
from .by_products import derivatives, threshold_curve
from .classification import AdaptiveSampler, Classification
from .crashes import counting_crashes, may_crash
from .instrumental import Instrumental, effective_size

State = LimitState | GivenLimitState | SystemState
_WIDE = 0.3  # of the outputs' deviation: a draw that contradicts the surrogate by so much has met a jump
_HOPELESS = 50.0  # deviations: a draw that is missed by more shows something that the surrogate knows nothing of
_RUNS_PER_INPUT = 7  # with fewer before the draws, exploration is thin


class _Conclusion(NamedTuple):
    estimate: float
    interval: tuple[float, float]
    cv: float
    terms: Array  # each draw's own estimate


def _estimate(
    classified: Classification, q: Instrumental, rows: Array, failing: Array, unseen: float
) -> tuple[float, float, Array]:
    """The estimate, its standard error, and each draw's term.

    The sample variance alone is zero when no draw contradicts the surrogate. So the error also counts the
    population's, the contradictions that the posterior expects, and ``unseen`` contradictions among equal draws.
    """
    n = len(rows)
    if q.control.any() and classified.estimate > 0.5:  # count the rarer side, so that a certain event gives exactly 1
        terms, counted = 1 - replace(q, control=1 - q.control).terms(rows, 1 - failing), 1 - q.control
    else:
        terms, counted = q.terms(rows, failing), classified.failing
    estimate = float(terms.mean())
    expected = min(q.expected_variance(classified.p, classified.p), 2 * np.median(q.ratios[rows]) ** 2 / n)
    observed = terms.var(ddof=1) if n > 1 else estimate**2
    per_draw = observed + expected
    if classified.noisy:  # both measure the same scatter
        per_draw = max(observed, q.expected_variance(classified.p, classified.p))
    floor = unseen * min(abs(estimate), abs(1 - estimate)) / n
    return estimate, float(np.sqrt(per_draw / n + floor**2 + classified.population.variance_of_sum(counted))), terms


def _interval(estimate: float, error: float) -> tuple[float, float]:
    """Wider towards the commoner side, as the weights are skewed."""
    rare = min(estimate, 1 - estimate)
    inward, outward = Z95 * error, Z95 * error * (1 + min(Z95 * error / max(rare, 1e-300), 2) / 2)
    below, above = (inward, outward) if estimate < 0.5 else (outward, inward)
    return max(estimate - below, 0.0), min(estimate + above, 1.0)


def _conclusion(
    classified: Classification, q: Instrumental, rows: Array, failing: Array, notes: list[Note], floor: float = 1.0
) -> _Conclusion:
    """Estimate, interval, coefficient of variation and terms, including the cases that have no usual interval."""
    estimate, error, terms = _estimate(classified, q, rows, failing, floor)
    # Whatever the surrogate says, n draws that all miss a set bound its probability, since q ≥ share · π.
    unseen = min((1 - 0.05 ** (1 / len(rows))) / max(q.share, 1e-300), 1.0)
    if classified.noisy and q.control.any() and not failing.any() and classified.estimate > 0:
        # Each draw had only a small chance to fail, so that none did is no news, and the surrogate's estimate stands.
        high = max(_interval(max(estimate, 0), error)[1], classified.estimate)
        return _Conclusion(classified.estimate, (0.0, high), error / classified.estimate, terms)
    if not failing.any() and (estimate <= 0 or not q.control.any()):
        return _Conclusion(0.0, (0.0, unseen), np.nan, terms)
    if failing.all() and (classified.estimate == 1 or estimate >= 1):
        return _Conclusion(1.0, (1 - unseen, 1.0), 0.0, terms)
    if q.control.any() and not 0 < estimate < 1:
        notes.append(catalogue.CONTROL_VARIATE_DROPPED())
        return _conclusion(classified, replace(q, control=0 * q.control), rows, failing, notes)
    if estimate > 1:
        notes.append(catalogue.LIKELY_EVENT_CAPPED(estimate=estimate))
        return _Conclusion(1.0, (max(min(estimate, 1) - Z95 * error, 0.0), 1.0), error, terms)
    return _Conclusion(estimate, _interval(estimate, error), error / estimate, terms)


def _floor(classified: Classification, surprise: float, n: int) -> float:
    """The contradictions to allow for. The draws' values test the surrogate far harder than their signs do."""
    doubted = (
        classified.population.weights @ np.exp(classified.log_misclassified(max(surprise, 2.0)))
        if surprise < np.inf
        else np.inf
    )
    return float(np.clip(n * doubted / max(classified.rarity, 1e-300), LOW_FLOOR, 1)) if surprise < _HOPELESS else 1.0


def second_stage(
    problem: Problem,
    settings: Settings,
    state: State,
    sampler: AdaptiveSampler,
    trace: list[tuple[int, float, int]],
    rng: np.random.Generator,
) -> FailureResult:
    of_outputs = sampler.thorough()
    learnt = problem.n_runs
    population = of_outputs.population
    near_crashes = may_crash(problem, population.U)
    classified, if_crashes_are_safe = counting_crashes(problem, of_outputs, near_crashes)
    suspect = near_crashes & (of_outputs.z >= 0)
    q = defended(problem, classified, settings, suspect)
    trace.append((learnt, classified.estimate, 1))
    order, most = np.argsort(classified.z, kind="stable"), problem.left
    planned = draws_for(relative_variance(classified, q), settings.target_cv, LOW_FLOOR) if settings.target_cv else most
    size, rows, y = min(most, planned), np.empty(0, int), np.empty(0)
    while True:
        drawn = q.draw(size, order, rng)
        rows = np.concatenate([rows, drawn])
        y = np.concatenate([y, problem.run(population.U[drawn], "sampling")])
        margins = problem.margin(y)
        surprise = np.inf if problem.noisy else state.surprise(population.U[rows], y)
        wrong = np.isfinite(margins) & ((margins < 0) != (of_outputs.z[rows] < 0))
        jumps = (
            int(np.sum(np.abs(margins[wrong]) > _WIDE * np.nanstd(problem.y))) if len(np.unique(problem.y)) > 2 else 0
        )
        jumps *= not problem.noisy  # a run on the other side is then no surprise
        floor = _floor(classified, surprise, len(rows)) + jumps if settings.density == "auto" else 1.0
        notes: list[Note] = []
        estimate, interval, cv, terms = _conclusion(classified, q, rows, 1.0 * ~(margins >= 0), notes, floor)
        met = settings.target_cv is not None and cv <= settings.target_cv and 0 < estimate < 1
        size = min(most - len(rows), len(rows))
        if met or size == 0:
            break
    crashed, bracket = int(np.isnan(problem.y).sum()), None
    if crashed or suspect.any():
        control = if_crashes_are_safe.failing * settings.control_variate
        hopeful = _conclusion(if_crashes_are_safe, replace(q, control=control), rows, 1.0 * (margins < 0), [])
        safe, low = hopeful.estimate, hopeful.interval[0]
        # The draws may have missed the crashes met while learning: they only bound their share of the region.
        tried = np.isnan(margins[suspect[rows]])
        share = binomial_interval(int(tried.sum()), len(tried))[1] if len(tried) else 1.0
        high = min(max(interval[1], safe + share * float(population.weights @ suspect)), 1.0)
        bracket, interval = (safe, estimate), (min(low, safe, estimate), high)
        if crashed:
            notes.append(crash_warning(crashed, len(problem.y), *bracket, high))
    stopped = "the draws were all made; repeated points cost no run" if problem.left else "the budget was spent"
    stopped = "target_cv was reached" if met else stopped
    running = np.cumsum(terms) / np.arange(1, len(terms) + 1)
    steps = np.unique(np.linspace(min(4, len(terms) - 1), len(terms) - 1, 200).astype(int))
    importance = problem.importance(population.U, population.weights * classified.p) if 0 < estimate < 1 else {}
    aimed = 0 < estimate < 1 and classified.rarity > 1e-100
    result = problem.result(
        "defensive", estimate, interval, cv, stopped,
        importance=importance,
        surrogate_estimate=of_outputs.estimate,
        effective_sample_size=effective_size(q.ratios[rows] * (margins < 0)),
        contradictions=int(wrong.sum()),
        epsilon=q.epsilon, defensive_share=float(q.share), n_crashed=crashed, bracket=bracket,
        _convergence=np.array([*trace, *((learnt + k + 1, running[k], 0) for k in steps)], dtype=float),
        _runs=problem.runs_for_plot(importance),
        _epsilon_curve=epsilon_curve(classified, q, len(rows)) if aimed else None,
    )  # fmt: skip
    if (
        aimed
        and 0 < classified.estimate < 1
        and not crashed
        and not problem.noisy
        and 0.5 < classified.estimate / estimate < 2
    ):
        doubt = float(np.clip(surprise / 2.5, 1, 5))
        limits = (-np.inf, np.inf) if isinstance(state, SystemState) else tied_limits(problem.X, problem.y)
        margin = state.common_margin(classified.population.U) if isinstance(state, SystemState) else classified.mean
        curve = (
            None
            if margin is None
            else threshold_curve(state, replace(classified, mean=margin), result.figure, doubt, limits)
        )
        slopes = derivatives(
            state, classified, problem.inputs, result.figure, min(np.nan_to_num(1 - state.q2, nan=0.01), 1), rng
        )
        result = replace(
            result,
            threshold_curve=curve,
            derivatives=slopes or None,
            _stds={name: problem.inputs[name].std() for name in slopes},
        )
    if isinstance(state, SystemState):
        result = replace(result, components=component_shares(state, of_outputs))
    return replace(result, warnings=(*notes, *_warnings(problem, settings, result, state, jumps)))


def component_shares(state: SystemState, classified: Classification) -> dict[str, float]:
    """In how much of the system's failing mass each one fails; for "all", is the last to fail."""
    failing = classified.z < 0
    U, weights = classified.population.U[failing], classified.population.weights[failing]
    margins = np.array([part.mean(U) for part in state.parts]) / state.scales
    counted = margins < 0 if state.problem.kind == "any" else margins == margins.max(axis=0)
    return dict(
        zip((event.label for event in state.problem.events), (counted @ weights / (weights.sum() or 1)).tolist())
    )


def _warnings(problem: Problem, settings: Settings, result: FailureResult, state: State, jumps: int) -> list[Note]:
    notes, estimate, guess = [], result.estimate, result.surrogate_estimate or 0.0
    low, high = result.interval
    explored = len(problem.y) - problem.spent["sampling"]
    jumps = max(jumps * (not isinstance(state, GivenLimitState)), state.surprises * (result.cv > 0.03))
    if not isinstance(state, GivenLimitState) and len(state.suspects):
        values = ", ".join(f"{y:.6g}" for y in problem.y[state.suspects[:12]])
        notes.append(catalogue.SAFE_OUTLIERS(count=len(state.suspects), values=values))
    if problem.noisy:
        notes.append(catalogue.NOISY_FAILURE())
    elif jumps and 0 < estimate < 1:
        notes.append(catalogue.SECOND_FAILURE_MODE(jumps=jumps))
    elif state.q2 < 0.8 and 0 < estimate < 1:
        notes.append(catalogue.POOR_LIMIT_STATE(q2=state.q2))
    elif (
        not isinstance(state, GivenLimitState)
        and not (state.q2 > 0.999 and problem.d > 12)
        and explored < _RUNS_PER_INPUT * problem.d
        and 0 < estimate < 1
    ):
        notes.append(catalogue.THIN_EXPLORATION(explored=explored, d=problem.d, budget=15 * problem.d))
    if estimate == 0:
        seen = int(np.sum(problem.margin(problem.y) < 0))
        earlier = f"{seen} earlier runs did fail, so the probability is not zero. " if seen else ""
        notes.append(catalogue.NO_DRAW_FAILED(earlier=earlier, guess=guess))
    elif estimate == 1 and result.bracket is None:
        notes.append(catalogue.CERTAIN_FAILURE())
    elif result.bracket is None and not 0.5 < guess / estimate < 2 and not (problem.noisy and low <= guess <= high):
        notes.append(catalogue.SURROGATE_CONTRADICTED(guess=guess))
    # More draws are no cure for an interval that crashes have made wider still.
    bracketed = result.bracket is not None and np.ptp(result.bracket) > 2 * Z95 * result.cv * estimate
    if 0 < estimate < 1 and not bracketed and result.cv > (settings.asked_for_cv and settings.target_cv or 0.2):
        notes.append(catalogue.IMPRECISE_PROBABILITY(percent=100 * result.cv))
    return notes
