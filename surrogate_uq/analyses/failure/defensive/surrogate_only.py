"""The failure probability from a surrogate or a table of runs, when no further run can be made."""

import numpy as np
from scipy import special

from ....core import catalogue
from ....core.errors import require
from ....core.numeric import Array
from ....surrogates.common.runs import Runs
from ....surrogates.selection.auto import AutoSurrogate
from ...posterior.gaps import in_gaps
from ...posterior.number import Model, unvaried_notes
from ...posterior.suspects import GROWTH
from ..classical.sampling import binomial_interval
from ..limit_state.given import GivenLimitState
from ..limit_state.system import SystemState
from ..problem import Problem, System
from ..result import FailureResult, crash_warning
from .classification import STD_INFLATION, AdaptiveSampler, Classification
from .crashes import may_crash
from .first_stage import posterior_of
from .population import Population, systematic_resample
from .second_stage import State, component_shares

_POINTS = 1200
_POOR_Q2 = 0.9


def surrogate_only(problem: Problem, surrogate: Model | None, rng: np.random.Generator) -> FailureResult:
    """The interval spans the probabilities of plausible simulators.

    With no ``surrogate``, one is fitted to the runs.
    """
    good = np.isfinite(problem.y)
    require(
        good.sum() >= 5,
        "an estimate without a simulator needs at least 5 earlier runs that the laws allow. An input that is now a "
        "constant rules out the runs made at other values: give it a narrow law instead.",
    )
    if surrogate is None and problem.noisy and not isinstance(problem, System):
        runs = Runs(problem.X[good], problem.y[good], stochastic=True)
        surrogate = Model(AutoSurrogate(problem.inputs).fit_runs(runs), problem.inputs)
    state, classified = _classified(problem, surrogate, rng)
    population, estimate = classified.population, classified.estimate
    plausible = _plausible_probabilities(state, classified, rng)
    low, high = np.clip(np.quantile(plausible, [0.025, 0.975]), 0, 1)
    notes = [catalogue.UNCHECKED_PROBABILITY()]
    notes += surrogate.warnings() if surrogate else unvaried_notes(problem.inputs.names, problem.X[good])
    notes = [note for note in notes if note.code != "extrapolation"]  # the search for failure goes everywhere
    unseen = 1 - 0.05 ** (1 / good.sum())
    if not np.any(problem.margin(problem.y[good]) < 0):
        notes.append(catalogue.NO_FAILING_RUN())
    if estimate == 0:
        high = max(high, unseen)
        notes.append(catalogue.SURROGATE_SEES_NO_FAILURE())
    elif estimate == 1:
        low = min(low, 1 - unseen)
    numerical = surrogate.surrogate.numerical_share if surrogate and surrogate.surrogate else 0.0
    if not problem.noisy and state.q2 < _POOR_Q2 * (1 - numerical):
        notes.append(catalogue.POOR_UNCHECKED_SURROGATE(q2=state.q2))
    if surrogate is not None and surrogate.unsettled is not None:
        fewer, more = _changes_by_suspects(problem, surrogate, population)
        low, high = max(low - fewer, 0), min(high + more, 1)
    crashed, bracket = int((~good).sum()), None
    near = may_crash(problem, population.U)
    if surrogate is not None and surrogate.gaps:
        near |= _undecided(problem, surrogate, population.U)
    if near.any():
        gained = float(population.weights @ (near * (1 - classified.failing)))
        lost = float(population.weights @ (near * classified.failing))
        bracket = (max(estimate - lost, 0.0), min(estimate + gained, 1.0))
        low, high, estimate = max(low - lost, 0), min(high + gained, 1), bracket[1]
    if bracket and crashed:
        notes.append(crash_warning(crashed, len(good), *bracket))
    elif bracket:
        notes.append(catalogue.UNDECIDED_RUNS(safe=bracket[0], failing=bracket[1]))
    importance = problem.importance(population.U, population.weights * classified.p) if 0 < estimate < 1 else {}
    return problem.result(
        "surrogate",
        estimate,
        (float(min(low, estimate)), float(max(high, estimate))),
        float(plausible.std() / estimate) if estimate else np.nan,
        "no further run could be made",
        importance=importance,
        surrogate_estimate=classified.estimate,
        components=component_shares(state, classified) if isinstance(state, SystemState) else None,
        n_crashed=crashed,
        bracket=bracket,
        _runs=problem.runs_for_plot(importance),
        warnings=notes,
    )


def _undecided(problem: Problem, surrogate: Model, U: Array) -> Array:
    """Whether a run at each point may crash, or be censored short of the threshold."""
    X = problem.inputs.at_normal(U)
    crashed, sides = in_gaps(surrogate, X)
    return crashed | (sides * (problem.threshold - surrogate.attempt(X)) > 0)


def _classified(problem: Problem, surrogate: Model | None, rng: np.random.Generator) -> tuple[State, Classification]:
    if surrogate is not None:
        given = GivenLimitState(problem, surrogate, calibrated=True)
        return given, AdaptiveSampler(given, problem.d, rng).thorough()
    state, sampler = posterior_of(problem, None, rng)
    state.update()
    state.update(search=True)
    return state, sampler.thorough()


def _plausible_probabilities(state: State, classified: Classification, rng: np.random.Generator) -> Array:
    """Each plausible simulator is compared with the prediction on points near the limit state."""
    population = classified.population
    believed, doubted = (population.shares(classified.log_misclassified(k)) for k in (1.0, STD_INFLATION))
    shares = (believed + doubted) / 2
    rows = systematic_resample(shares, _POINTS, rng)
    weights = population.weights[rows] / (_POINTS * shares[rows])
    margins, noise = state.plausible_margins(population.U[rows], rng)
    failing = special.ndtr(-margins / np.maximum(noise, 1e-300)) if np.any(noise) else 1.0 * (margins < 0)
    changes = weights @ (failing[:, 1:] - failing[:, :1])
    rarer_side = classified.failing if classified.estimate < 0.5 else 1 - classified.failing
    sampling = np.sqrt(population.variance_of_sum(rarer_side)) * rng.standard_normal(len(changes))
    return classified.estimate + changes + sampling


def _changes_by_suspects(problem: Problem, surrogate: Model, population: Population) -> tuple[float, float]:
    """How much probability the unsettled suspects would take away, and add, if they were true."""
    unsettled = surrogate.unsettled
    assert unsettled is not None and surrogate.surrogate is not None
    X = problem.inputs.at_normal(population.U)
    predicted = surrogate.attempt(X)
    departures = unsettled.departures_at(surrogate.features(X))
    fails = problem.margin(predicted) < 0
    would_fail = problem.margin(predicted + GROWTH * departures) < 0
    fewer = float(population.weights @ (fails & ~would_fail))
    more = float(population.weights @ (~fails & would_fail))
    # A failing spike may also recur elsewhere, about as often as it turned up.
    values = surrogate.surrogate.mean(unsettled.points) + unsettled.departures
    if spikes := int(np.sum(problem.margin(values) < 0)):
        more = max(more, binomial_interval(spikes, len(problem.y))[1])
    return fewer, more
