"""The warnings of defensive importance sampling.

Its first stage fits a surrogate to *runs* of the simulator, and its second checks that with *draws*: runs at random
points. The estimate is unbiased, but a failure region that no run came near can still be missing from its interval.
"""

import numpy as np

from ....core import catalogue
from ....core.notes import Note
from ....core.numeric import Z95
from ..limit_state.given import GivenLimitState
from ..limit_state.state import State
from ..problem import Problem
from ..result import FailureResult
from .allocation import Settings

_MOST_LISTED = 12  # outputs in one warning

# These thresholds are empirical. The column "Warned" of benchmarks/reliability.py shows what a change does.
_POOR_Q2 = 0.8
_RUNS_PER_INPUT = 7  # with fewer before the draws, exploration is thin
_ADVISED_BUDGET_PER_INPUT = 15
_EXACT_Q2 = 0.999  # a fit this good is excused thin exploration ...
_EXCUSED_ABOVE_INPUTS = 12  # ... if it has more inputs than this
_PRECISE_CV = 0.03  # draws that are this precise outweigh surprises among the first stage's runs
_IMPRECISE_CV = 0.2  # earns a warning, unless the user has set a target


def agrees_roughly(surrogate_estimate: float, estimate: float) -> bool:
    """Return whether the surrogate's probability is within a factor of 2 of the checked one, which must not be 0."""
    return 0.5 < surrogate_estimate / estimate < 2


def warnings_about(result: FailureResult, problem: Problem, settings: Settings, state: State, jumps: int) -> list[Note]:
    """Return the warnings about a result. ``jumps`` counts the draws that fell far on the unexpected side."""
    notes = []
    if not isinstance(state, GivenLimitState) and len(state.suspects):  # safe runs that were left out as glitches
        values = ", ".join(f"{y:.6g}" for y in problem.y[state.suspects[:_MOST_LISTED]])
        notes.append(catalogue.SAFE_OUTLIERS(count=len(state.suspects), values=values))

    is_proper = 0 < result.estimate < 1
    if problem.noisy:
        notes.append(catalogue.NOISY_FAILURE())
    elif is_proper:
        notes += _about_missed_regions(result, problem, state, jumps)

    notes += _about_estimate(result, problem)
    if is_proper and _is_imprecise(result, settings):
        notes.append(catalogue.IMPRECISE_PROBABILITY(percent=100 * result.cv))
    return notes


def _about_missed_regions(result: FailureResult, problem: Problem, state: State, jumps: int) -> list[Note]:
    """Return the strongest sign, if there is any, that a failure region may have been missed."""
    is_learnt = not isinstance(state, GivenLimitState)
    if is_learnt:  # a given surrogate may be far off without any jump
        if result.cv > _PRECISE_CV:
            jumps = max(jumps, state.surprising_failures)
        if jumps:
            return [catalogue.SECOND_FAILURE_MODE(jumps=jumps)]

    if state.q2 < _POOR_Q2:
        return [catalogue.POOR_LIMIT_STATE(q2=state.q2)]

    d = problem.d
    explored = len(problem.y) - problem.spent["sampling"]
    is_excused = state.q2 > _EXACT_Q2 and d > _EXCUSED_ABOVE_INPUTS
    if is_learnt and explored < _RUNS_PER_INPUT * d and not is_excused:
        return [catalogue.THIN_EXPLORATION(explored=explored, d=d, budget=_ADVISED_BUDGET_PER_INPUT * d)]
    return []


def _about_estimate(result: FailureResult, problem: Problem) -> list[Note]:
    """Return a warning if the estimate is 0 or 1, or far from the surrogate's own."""
    guess = result.surrogate_estimate or 0.0
    if result.estimate == 0:
        seen = int(np.sum(problem.margin(problem.y) < 0))
        earlier = ""
        if seen:
            earlier = f"{seen} earlier runs did fail, so the probability is not zero. "
        return [catalogue.NO_DRAW_FAILED(earlier=earlier, guess=guess)]
    if result.bracket is not None:  # the estimate counts crashes, which the surrogate's does not
        return []
    if result.estimate == 1:
        return [catalogue.CERTAIN_FAILURE()]

    low, high = result.interval
    noise_explains_it = problem.noisy and low <= guess <= high
    if agrees_roughly(guess, result.estimate) or noise_explains_it:
        return []
    return [catalogue.SURROGATE_CONTRADICTED(guess=guess)]


def _is_imprecise(result: FailureResult, settings: Settings) -> bool:
    """Return whether the estimate is less precise than the user wants, and more draws would cure that."""
    sampling_width = 2 * Z95 * result.cv * result.estimate
    if result.bracket is not None and np.ptp(result.bracket) > sampling_width:  # crashes have made it wider still
        return False
    if settings.target_cv and not settings.target_is_default:
        return result.cv > settings.target_cv
    return result.cv > _IMPRECISE_CV
