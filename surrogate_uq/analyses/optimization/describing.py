"""Making an optimisation's result: its status, its warnings, and what the surrogates say of the designs nearby.

A *design* is one value for each decision. Each constraint limits a failure probability to a *target*. The search aims
at a lower *working target*, so that the check on the simulator can confirm the real one.
"""

import numpy as np

from ...core import catalogue
from ...core.notes import Note
from ...core.numeric import Array
from ...core.results import UNDEFINED, Estimate
from ..failure.result import FailureResult
from . import checks
from .constraints import Constraint, Sample
from .local import TOLERANCE, Candidate
from .objective import Goal
from .result import INFEASIBLE, SAFE, UNCHECKED, UNCONFIRMED, Optimum, is_exact
from .search import Search
from .space import with_decision

_BINDING = 0.8  # a constraint is said to bind if its probability is at least this share of its working target
_TRADE_OFF_FACTORS = (100, 10, 1, 0.1, 0.01)  # on the targets
_CURVE_VALUES = 21  # of each decision
_CURVE_POINTS = 2048  # of the randomness
_CURVE_STARTS = 8  # of the search for the likeliest failures
_CURVE_RADII = (0.0, 0.35, 0.7, 1.0, 1.3)  # of the reliability index, so that one sample serves every probability


def described(
    search: Search, best: Candidate, failures: list[FailureResult], n_runs: int, crashed: int, from_a_table: bool
) -> Optimum:
    """Return the result for the design ``best``, where the constraints have the probabilities in ``failures``.

    ``crashed`` counts the runs that gave no output. With ``from_a_table``, no run has checked the design.
    """
    design = best.design
    targets = [constraint.requirement.probability for constraint in search.constraints]
    if not from_a_table:
        status = _checked_status(search, best, failures, targets)
    elif best.feasible:
        status = UNCHECKED
    else:
        status = INFEASIBLE

    objective = search.objective.figure(design, search.rng)
    binding = [_binds(constraint, design, search.rng) for constraint in search.constraints]
    probability_curves = _probability_curves(search, design)
    trade_off = _trade_off(search, best)
    return Optimum(
        design=search.space.named(design),
        objective=objective,
        status=status,
        constraints=[constraint.requirement.label for constraint in search.constraints],
        targets=targets,
        failures=failures,
        binding=binding,
        n_runs=n_runs,
        probability_curves=probability_curves,
        trade_off=trade_off,
        _goal=_goal_in_words(search.objective.goal, objective),
        _joint=search.space.at(design).stored(),
        warnings=_notes(status, failures, targets, crashed),
    )


def without_any_design(search: Search) -> Optimum:
    """Return the result when no design obeys the rules on the decisions, so that no run is made."""
    design = search.rules.least_broken()
    goal = search.objective.goal
    objective = UNDEFINED
    if goal.column is None:
        objective = search.objective.figure(design, search.rng)
    requirements = [constraint.requirement for constraint in search.constraints]
    return Optimum(
        design=search.space.named(design),
        objective=objective,
        status=INFEASIBLE,
        constraints=[requirement.label for requirement in requirements],
        targets=[requirement.probability for requirement in requirements],
        failures=[],
        binding=[],
        n_runs=0,
        probability_curves={},
        trade_off={"factor": np.ones(1), "objective": np.full(1, np.nan)},
        _goal=goal.label,
        _joint=search.space.at(design).stored(),
        warnings=[catalogue.NO_SAFE_DESIGN()],
    )


def _checked_status(search: Search, best: Candidate, failures: list[FailureResult], targets: list[float]) -> str:
    """Return the status of a design whose probabilities were checked on the simulator."""
    is_runnable = all(limit(best.design[None])[0] >= -TOLERANCE for limit in search.limits)
    all_are_met = all(failure.interval[1] <= target for failure, target in zip(failures, targets))
    if all_are_met and is_runnable:
        return SAFE
    # The surrogates' word alone does not rule every design out: the runs must show that the nearest one fails.
    one_is_missed = any(failure.interval[0] > target for failure, target in zip(failures, targets))
    if not best.feasible and (one_is_missed or not is_runnable):
        return INFEASIBLE
    return UNCONFIRMED


def _notes(status: str, failures: list[FailureResult], targets: list[float], crashed: int) -> list[Note]:
    """Return the warnings of the checks and of the search, each only once."""
    notes = []
    for failure in failures:
        # A check need not be precise, only within its target.
        notes += [note for note in failure.warnings if note.code != "imprecise_probability"]

    if status == INFEASIBLE:
        notes.append(catalogue.NO_SAFE_DESIGN())
    elif status == UNCONFIRMED:
        if any(failure.bracket and np.ptp(failure.bracket) > target for failure, target in zip(failures, targets)):
            notes.append(catalogue.CRASHES_EXCEED_TARGET())
        else:
            notes.append(catalogue.DESIGN_UNCONFIRMED())
    if crashed:
        notes.append(catalogue.FAILED_RUNS_IN_SEARCH(crashed=crashed))
    return list(dict.fromkeys(notes))


def _goal_in_words(goal: Goal, objective: Estimate) -> str:
    """Return the objective's name, with its statistic unless that makes no difference."""
    if goal.of_decisions or (is_exact(objective) and goal.statistic != "std"):
        return goal.label
    return f"the {goal.statistic_in_words} of {goal.label}"


def _binds(constraint: Constraint, design: Array, rng: np.random.Generator) -> bool:
    """Return whether this constraint is among those that decide the design."""
    sample = constraint.sample_at(design, checks.CHECK_POINTS, rng)
    return checks.spare_margin(constraint, design, sample, _BINDING) <= 0


def _trade_off(search: Search, best: Candidate) -> dict[str, Array]:
    """Return the best "objective" when every target is multiplied by each "factor": NaN if no design is safe enough."""
    constraints = search.constraints
    targets = [constraint.working_target for constraint in constraints]
    factors = []
    objectives = []
    for factor in _TRADE_OFF_FACTORS:
        if factor == 1:
            found = best
        elif targets and factor * max(targets) < 0.5:
            for constraint, target in zip(constraints, targets):
                constraint.working_target = factor * target
            found = search.best(search.scan(), best.design, starts=1, points=_CURVE_POINTS)
        else:
            continue
        factors.append(factor)
        objectives.append(search.objective.goal.sign * found.cost if found.feasible else np.nan)

    for constraint, target in zip(constraints, targets):
        constraint.working_target = target
    return {"factor": np.array(factors, float), "objective": np.array(objectives)}


def _probability_curves(search: Search, design: Array) -> dict[str, dict[str, dict[str, Array]]]:
    """Return, by constraint and then by decision, the probability as that decision alone moves from the design."""
    curves = {}
    for constraint in search.constraints:
        sample = constraint.sample(np.tile(design, (_CURVE_STARTS, 1)), _CURVE_POINTS, search.rng, _CURVE_RADII)
        curves[constraint.requirement.label] = {
            name: _probability_curve(constraint, design, k, sample) for k, name in enumerate(search.space.names)
        }
    return curves


def _probability_curve(constraint: Constraint, design: Array, k: int, sample: Sample) -> dict[str, Array]:
    """Return the surrogate's probability and its band over the range of decision ``k``, the chosen value included."""
    space = constraint.space
    values = np.linspace(space.low[k], space.high[k], _CURVE_VALUES)
    if space.discrete[k]:
        values = values.round()
    values = np.unique(np.append(values, design[k]))
    rows = [checks.surrogate_probability(constraint, with_decision(design, k, value), sample) for value in values]
    probability, low, high = np.transpose(rows)
    return {"value": values, "probability": probability, "low": low, "high": high}
