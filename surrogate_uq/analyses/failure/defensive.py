"""Bayesian defensive importance sampling: learn the limit state, then let the true simulator correct the surrogate."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from ..._numeric import Z95, Array
from ...design.plans import maximin_lhs
from . import learning
from .instrumental import SHARES, Instrumental, effective_size
from .limit_state import Form, GivenLimitState, LimitState
from .problem import Problem
from .result import FailureResult, crash_warning
from .survey import DOUBT, Survey, Surveyor

MOST_INPUTS = 25
_MOST_LEARNING = 600
_LEAST_DRAWS = 30


@dataclass(frozen=True)
class Settings:
    target_cv: float | None
    epsilon: float | None
    density: str
    control_variate: bool
    batch: int


def defensive(problem: Problem, settings: Settings, surrogate: Any, rng: np.random.Generator) -> FailureResult:
    if surrogate is not None:
        given = GivenLimitState(problem, surrogate)
        return _second_stage(problem, settings, given, Surveyor(given, problem.d, rng), [], rng)
    state = LimitState(problem)
    surveyor = Surveyor(state, problem.d, rng)
    trace = _learn(problem, settings, state, surveyor, rng)
    return _second_stage(problem, settings, state, surveyor, trace, rng)


def two_stage(problem: Problem, settings: Settings, surrogate: Any, rng: np.random.Generator) -> FailureResult:
    """The published form: a maximin design on a box, one Matérn 5/2 kriging, then the draws."""
    if surrogate is None:
        X = maximin_lhs(problem.inputs, min(problem.budget // 2, _MOST_LEARNING), space="box", rng=rng)
        problem.remember(problem.inputs.to_normal(X), X, problem.evaluate(X, "design"))
        state = LimitState(problem, Form("physical", "plain", "matern52", 0))
        state.update()
        result = _second_stage(problem, settings, state, Surveyor(state, problem.d, rng), [], rng)
    else:
        result = defensive(problem, settings, surrogate, rng)
    return replace(result, method="two_stage")


def _learn(
    problem: Problem, settings: Settings, state: LimitState, surveyor: Surveyor, rng: np.random.Generator
) -> list[tuple[int, float, int]]:
    """Add batches until the runs left are better spent on draws. Returns the surrogate's estimate at each step."""
    d, most = problem.d, min(int(0.75 * problem.budget), _MOST_LEARNING)
    known = int(np.isfinite(problem.y).sum())
    first = min(max(max(16, 3 * d + 8) - known, settings.batch), max(most // 2, 4))
    problem.run(learning.opening(d, first, rng), "learning")
    # However sure the surrogate is, it has to look for separate regions first.
    least = min(most, 30 + 15 * d - known // 2) if settings.target_cv else int(2 / 3 * most)
    trace, asked = [], first
    while asked < most:
        state.update()
        survey = surveyor.quick()
        trace.append((problem.n_runs, survey.estimate, 1))
        variance = _relative_variance(survey, _instrumental(survey, settings, 0.1))
        settled = len(trace) > 2 and np.ptp([row[1] for row in trace[-3:]]) <= 0.25 * survey.estimate
        if settings.target_cv:
            enough = _draws_for(variance, settings.target_cv) <= _draws_for(0, settings.target_cv) + settings.batch
        else:  # the variance left to learn away is below the floor, which only draws lower
            enough = variance < 1 / problem.left
        if asked >= least and settled and enough and np.any(problem.margin(problem.y) < 0):
            break
        size = min(max(settings.batch, asked // 15), most - asked)
        explorers = int(size * (0.7 if enough else 0.25) + rng.random())
        near = learning.refining(state, survey, size - explorers, rng)
        problem.run(np.vstack([near, learning.exploring(state, survey, size - len(near), near, rng)]), "learning")
        asked += size
    state.update(search=True)
    return trace


def _instrumental(survey: Survey, settings: Settings, share: float) -> Instrumental:
    """The density g minimises the expected variance: √p alone, or √P(misclassified) with the control variate."""
    weights, p = survey.population.weights, survey.p
    if settings.density == "auto":
        g = np.exp(survey.log_misclassified() / 2)
        scale = max(weights @ g, 0.1 * survey.rarity)
        # Some draws go where a sceptic sees doubt, some check the failure region for holes, and some check the
        # safe points that are about as unlikely as failure, where a missed region would lie.
        doubted, remote = np.exp(survey.log_misclassified(DOUBT) / 2), (1 - p) / (weights + 10 * scale / len(p))
        g = g + doubted * min(0.25 * scale / (weights @ doubted + 1e-300), 1)
        g += sum(
            0.12 * scale * part / (weights @ part + 1e-300) for part in (p, remote * (weights * len(p) < 100 * scale))
        )
    else:
        g = p if settings.density == "dubourg" else np.exp(survey.log_failing() / 2)
    control = (survey.z < 0).astype(float) if settings.control_variate else np.zeros(len(p))
    return Instrumental(survey.population, g, control, share)


def _relative_variance(survey: Survey, q: Instrumental, doubt: float = 1.0) -> float:
    p = special.ndtr(-survey.z / doubt)
    return q.expected_variance(p, p) / max(survey.rarity, 1e-100) ** 2


def _draws_for(variance: float, target_cv: float) -> int:
    """The n at which variance / n + 1 / n² meets the target, with a margin."""
    goal = (0.85 * target_cv) ** 2
    variance = min(variance, 1e12)
    return max(int(np.ceil((variance + np.sqrt(variance**2 + 4 * goal)) / (2 * goal))), _LEAST_DRAWS)


def _defended(problem: Problem, survey: Survey, settings: Settings) -> Instrumental:
    """Unless ε is given, the defensive share that is best if the surrogate is less sure than it claims."""
    q = _instrumental(survey, settings, 1.0)
    if settings.epsilon is not None:
        return replace(q, share=settings.epsilon / (q.constant + settings.epsilon) if q.constant > 0 else 1.0)
    margins = problem.margin(problem.y[np.isfinite(problem.y)])
    one_sided = len(margins) > 0 and (np.all(margins >= 0) or np.all(margins < 0))
    if survey.rarity < 1e-100 or (one_sided and survey.estimate in (0, 1)):
        return replace(q, share=0.9)  # nothing to aim at: only draws from the input law can bound the probability
    # The published forms rest on a surrogate that no run near the limit state has tested, so they defend more.
    shares = SHARES if settings.density == "auto" else SHARES[-2:]
    return min((replace(q, share=share) for share in shares), key=lambda q: _relative_variance(survey, q, DOUBT))


def _estimate(survey: Survey, q: Instrumental, rows: Array, failing: Array) -> tuple[float, float, Array]:
    """The estimate, its standard error, and each draw's term.

    The sample variance alone is zero when no draw contradicts the surrogate. So the error also counts the
    population's, the contradictions that the posterior expects, and one contradiction among equal draws.
    """
    n = len(rows)
    if q.control.any() and survey.estimate > 0.5:  # count the rarer side, so that a certain event gives exactly 1
        terms, counted = 1 - replace(q, control=1 - q.control).terms(rows, 1 - failing), 1 - q.control
    else:
        terms, counted = q.terms(rows, failing), (survey.z < 0).astype(float)
    estimate = float(terms.mean())
    expected = min(q.expected_variance(survey.p, survey.p), 2 * np.median(q.ratios[rows]) ** 2 / n)
    per_draw = (terms.var(ddof=1) if n > 1 else estimate**2) + expected
    floor = min(abs(estimate), abs(1 - estimate)) / n
    return estimate, float(np.sqrt(per_draw / n + floor**2 + survey.population.variance_of_sum(counted))), terms


def _interval(estimate: float, error: float) -> tuple[float, float]:
    """Wider towards the commoner side, as the weights are skewed."""
    rare = min(estimate, 1 - estimate)
    inward, outward = Z95 * error, Z95 * error * (1 + min(Z95 * error / max(rare, 1e-300), 2) / 2)
    below, above = (inward, outward) if estimate < 0.5 else (outward, inward)
    return max(estimate - below, 0.0), min(estimate + above, 1.0)


def _conclusion(
    survey: Survey, q: Instrumental, rows: Array, failing: Array, notes: list[str]
) -> tuple[float, tuple[float, float], float, Array]:
    """Estimate, interval, coefficient of variation and terms, including the cases that have no usual interval."""
    estimate, error, terms = _estimate(survey, q, rows, failing)
    # Whatever the surrogate says, n draws that all miss a set bound its probability, since q ≥ share · π.
    unseen = min((1 - 0.05 ** (1 / len(rows))) / max(q.share, 1e-300), 1.0)
    if not failing.any() and (estimate <= 0 or not q.control.any()):
        return 0.0, (0.0, unseen), np.nan, terms
    if failing.all() and (survey.estimate == 1 or estimate >= 1):
        return 1.0, (1 - unseen, 1.0), 0.0, terms
    if q.control.any() and not 0 < estimate < 1:
        notes.append("The surrogate misjudged so many draws that it was not used as a control variate.")
        return _conclusion(survey, replace(q, control=0 * q.control), rows, failing, notes)
    if estimate > 1:
        notes.append(
            f"The weighted draws gave {estimate:.3g}, reported as 1. Use method='monte_carlo' for so likely an event."
        )
        return 1.0, (max(min(estimate, 1) - Z95 * error, 0.0), 1.0), error, terms
    return estimate, _interval(estimate, error), error / estimate, terms


def _second_stage(
    problem: Problem,
    settings: Settings,
    state: LimitState | GivenLimitState,
    surveyor: Surveyor,
    trace: list[tuple[int, float, int]],
    rng: np.random.Generator,
) -> FailureResult:
    survey, learnt = surveyor.thorough(), problem.n_runs
    q, population = _defended(problem, survey, settings), survey.population
    trace.append((learnt, survey.estimate, 1))
    order, most = np.argsort(survey.z, kind="stable"), problem.left
    size = min(most, _draws_for(_relative_variance(survey, q), settings.target_cv)) if settings.target_cv else most
    rows, margins = np.empty(0, int), np.empty(0)
    while True:
        drawn = q.draw(size, order, rng)
        rows = np.concatenate([rows, drawn])
        margins = np.concatenate([margins, problem.margin(problem.run(population.U[drawn], "sampling"))])
        notes: list[str] = []
        estimate, interval, cv, terms = _conclusion(survey, q, rows, 1.0 * ~(margins >= 0), notes)
        met = settings.target_cv is not None and cv <= settings.target_cv and 0 < estimate < 1
        size = min(most - len(rows), len(rows))
        if met or size == 0:
            break
    crashed, bracket = int(np.isnan(problem.y).sum()), None
    if crashed:
        safe, (low, _), _, _ = _conclusion(survey, q, rows, 1.0 * (margins < 0), [])
        # Crashes met while learning may cover a region that no draw reached.
        around_crashes = float(population.weights @ (learning.near_crash(problem, population.U) & (survey.z >= 0)))
        high = min(max(interval[1], safe + around_crashes), 1.0)
        bracket, interval = (safe, estimate), (min(low, interval[0]), high)
        notes.append(crash_warning(crashed, len(problem.y), *bracket))
    running = np.cumsum(terms) / np.arange(1, len(terms) + 1)
    steps = np.unique(np.linspace(min(4, len(terms) - 1), len(terms) - 1, 200).astype(int))
    importance = problem.importance(population.U, population.weights * survey.p) if 0 < estimate < 1 else {}
    result = FailureResult(
        estimate, interval, cv, "defensive", problem.side, problem.threshold, dict(problem.spent),
        "target_cv was reached" if met else "the budget was spent",
        importance=importance,
        surrogate_estimate=survey.estimate,
        effective_sample_size=effective_size(q.ratios[rows] * (margins < 0)),
        contradictions=int(np.sum(np.isfinite(margins) & ((margins < 0) != (survey.z[rows] < 0)))),
        epsilon=q.epsilon, defensive_share=float(q.share), n_crashed=crashed, bracket=bracket,
        _convergence=np.array([*trace, *((learnt + k + 1, running[k], 0) for k in steps)], dtype=float),
        _runs=runs_for_plot(problem, importance),
        _epsilon_curve=_epsilon_curve(survey, q, len(rows)) if 0 < estimate < 1 and survey.rarity > 1e-100 else None,
    )  # fmt: skip
    return replace(result, warnings=(*notes, *_doubts(problem, settings, result, state.q2)))


def _epsilon_curve(survey: Survey, q: Instrumental, n: int) -> Array:
    others = [replace(q, share=share) for share in special.expit(np.linspace(-7, 4, 12))]
    variances = np.array([[_relative_variance(survey, other, doubt) for doubt in (1, DOUBT)] for other in others])
    return np.column_stack([[other.epsilon for other in others], np.sqrt(variances / n + 1 / n**2)])


def runs_for_plot(problem: Problem, importance: dict[str, float]) -> dict[str, Array]:
    names = problem.inputs.names
    leading = sorted(names, key=lambda name: -importance.get(name, 0))[:2]
    rows = slice(-2000, None)
    columns = {name: problem.X[rows, names.index(name)] for name in leading}
    if len(columns) == 1:
        columns["the output "] = problem.y[rows]
    return {**columns, " margin": problem.margin(problem.y[rows])}


def _doubts(problem: Problem, settings: Settings, result: FailureResult, q2: float) -> list[str]:
    notes, estimate, guess = [], result.estimate, result.surrogate_estimate or 0.0
    subset = "Check it with subset simulation (method='subset'), which needs thousands of runs but no surrogate."
    if problem.d > MOST_INPUTS:
        notes.append(
            f"{problem.d} inputs are beyond this method, which is made for up to {MOST_INPUTS}: the estimate and its "
            f"interval may both be wrong. {subset}"
        )
    elif q2 < 0.8 and 0 < estimate < 1:
        notes.append(f"The surrogate of the limit state is poor (Q² = {q2:.2f}) and may have missed a region. {subset}")
    if estimate == 0:
        seen = int(np.sum(problem.margin(problem.y) < 0))
        notes.append(
            f"No draw failed, so the result is only an upper bound, which holds whatever the surrogate says. "
            f"{f'{seen} earlier runs did fail, so the probability is not zero. ' if seen else ''}"
            f"The surrogate alone gives {guess:.2g}."
        )
    elif estimate == 1:
        notes.append("Failure looks certain. Check the threshold, and whether it should be above or below.")
    elif result.bracket is None and not 0.5 < guess / estimate < 2:
        notes.append(
            f"The draws contradict the surrogate, which alone gives {guess:.2g}: it has missed or misplaced a failure "
            "region. Run again, starting from these runs, so that it can learn."
        )
    if 0 < estimate < 1 and result.cv > (settings.target_cv or 0.2):
        notes.append(f"The coefficient of variation is still {result.cv:.0%}. Raise the budget.")
    return notes
