"""The failure probability from a surrogate or a table of runs, when no further run of the simulator can be made.

The *margin* is negative where the simulator fails. A *suspect* is a run that the surrogate left out as a possible
glitch, and a *gap* is a region where runs crashed or were censored. The interval spans both readings of each.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from ....core import catalogue
from ....core.errors import require
from ....core.notes import Note
from ....core.numeric import Array
from ....surrogates.common.runs import Runs
from ....surrogates.selection.auto import AutoSurrogate
from ...posterior.gaps import in_gaps
from ...posterior.number import Model, unvaried_notes
from ...posterior.suspects import GROWTH
from ..classical.sampling import binomial_interval
from ..limit_state.given import GivenLimitState
from ..limit_state.state import State
from ..limit_state.system import SystemState
from ..problem import Problem, System
from ..result import FailureResult, crash_warning
from .by_products import component_shares
from .classification import STD_INFLATION, AdaptiveSampler, Classification
from .crashes import may_crash
from .estimator import zero_hits_bound
from .first_stage import new_state_and_sampler
from .population import Population, stratified_resample

_LEAST_RUNS = 5
_POINTS = 1200  # near the limit state, at which the plausible simulators are compared
_POOR_Q2 = 0.9  # a rule of thumb, under which there is a warning


def surrogate_only(problem: Problem, surrogate: Model | None, rng: np.random.Generator) -> FailureResult:
    """Return the surrogate's probability, with an interval that spans the probabilities of plausible simulators.

    With no ``surrogate``, one is fitted to the problem's runs.
    """
    good = np.isfinite(problem.y)
    require(
        good.sum() >= _LEAST_RUNS,
        f"an estimate without a simulator needs at least {_LEAST_RUNS} earlier runs that the laws allow. An input that "
        "is now a constant rules out the runs made at other values: give it a narrow law instead.",
    )
    if surrogate is None and problem.noisy and not isinstance(problem, System):
        runs = Runs(problem.X[good], problem.y[good], stochastic=True)
        surrogate = Model(AutoSurrogate(problem.inputs).fit_runs(runs), problem.inputs)
    state, classified = _classify(problem, surrogate, rng)
    population = classified.population
    estimate = classified.estimate

    plausible = _plausible_probabilities(state, classified, rng)
    notes = _notes(problem, surrogate, state, estimate)
    low, high = np.clip(np.quantile(plausible, [0.025, 0.975]), 0, 1)
    # A surrogate that sees only one side claims no more than the runs alone would show.
    if estimate == 0:
        high = max(high, zero_hits_bound(good.sum()))
    elif estimate == 1:
        low = min(low, 1 - zero_hits_bound(good.sum()))

    if surrogate is not None and surrogate.unsettled is not None:
        lost, gained = _changes_if_suspects_are_true(problem, surrogate, population)
        low = max(low - lost, 0)
        high = min(high + gained, 1)

    crashed = int((~good).sum())
    bracket = None
    undecided = _undecided(problem, surrogate, population.U)
    if undecided.any():
        lost = float(population.weights @ (undecided * classified.failing))
        gained = float(population.weights @ (undecided * (1 - classified.failing)))
        low = max(low - lost, 0)
        high = min(high + gained, 1)
        if_safe = max(estimate - lost, 0.0)
        estimate = min(estimate + gained, 1.0)  # the undecided points count as failures
        bracket = (if_safe, estimate)
        if crashed:
            notes.append(crash_warning(crashed, len(good), if_safe, estimate))
        else:
            notes.append(catalogue.UNDECIDED_RUNS(safe=if_safe, failing=estimate))

    importance = {}
    if 0 < estimate < 1:
        importance = problem.importance(population.U, population.weights * classified.p)
    result = problem.result(
        "surrogate",
        estimate,
        (float(min(low, estimate)), float(max(high, estimate))),
        float(plausible.std() / estimate) if estimate else np.nan,
        "no further run could be made",
        importance=importance,
        surrogate_estimate=classified.estimate,
        n_crashed=crashed,
        bracket=bracket,
        _runs=problem.runs_for_plot(importance),
        warnings=notes,
    )
    if isinstance(state, SystemState):
        return replace(result, components=component_shares(state, classified))
    return result


def _classify(problem: Problem, surrogate: Model | None, rng: np.random.Generator) -> tuple[State, Classification]:
    """Return the surrogate of the margin, kriged if none is given, and its verdict on a large population."""
    if surrogate is not None:
        given = GivenLimitState(problem, surrogate, calibrated=True)
        return given, AdaptiveSampler(given, problem.d, rng).thorough()
    state, sampler = new_state_and_sampler(problem, None, rng)
    state.update()
    state.update(search=True)  # only a second fit screens the runs for suspects, as that needs the first one's Q²
    return state, sampler.thorough()


def _plausible_probabilities(state: State, classified: Classification, rng: np.random.Generator) -> Array:
    """Return the failure probability of each plausible simulator.

    Each differs from the prediction only near the limit state, so that difference is found by importance sampling of
    the points that may be misclassified.
    """
    population = classified.population
    believed = population.shares(classified.log_misclassified())
    sceptical = population.shares(classified.log_misclassified(STD_INFLATION))
    shares = (believed + sceptical) / 2
    rows = stratified_resample(shares, _POINTS, rng)
    weights = population.weights[rows] / (_POINTS * shares[rows])

    margins, noise_stds = state.plausible_margins(population.U[rows], rng)
    if np.any(noise_stds):
        failing = special.ndtr(-margins / np.maximum(noise_stds, 1e-300))
    else:
        failing = (margins < 0).astype(float)
    changes = weights @ (failing[:, 1:] - failing[:, :1])  # the first column is the prediction's

    # The population's sum has an error of its own.
    rarer_side = classified.failing if classified.estimate < 0.5 else 1 - classified.failing
    sampling_errors = np.sqrt(population.variance_of_sum(rarer_side)) * rng.standard_normal(len(changes))
    return classified.estimate + changes + sampling_errors


def _notes(problem: Problem, surrogate: Model | None, state: State, estimate: float) -> list[Note]:
    """Return the warnings about the surrogate, and about what its runs have not shown."""
    if surrogate:
        about_fit = surrogate.warnings()
    else:
        about_fit = unvaried_notes(problem.inputs.names, problem.X[np.isfinite(problem.y)])
    notes = [catalogue.UNCHECKED_PROBABILITY()]
    notes += [note for note in about_fit if note.code != "extrapolation"]  # the search for failure goes everywhere

    if not problem.has_failing_run:
        notes.append(catalogue.NO_FAILING_RUN())
    if estimate == 0:
        notes.append(catalogue.SURROGATE_SEES_NO_FAILURE())

    attainable_q2 = 1.0
    if surrogate and surrogate.surrogate:
        attainable_q2 -= surrogate.surrogate.numerical_share  # no fit explains the solver's numerical error
    if not problem.noisy and state.q2 < _POOR_Q2 * attainable_q2:
        notes.append(catalogue.POOR_UNCHECKED_SURROGATE(q2=state.q2))
    return notes


def _undecided(problem: Problem, surrogate: Model | None, U: Array) -> Array:
    """Return whether a run at each point may give no verdict: it may crash, or be censored short of the threshold."""
    undecided = may_crash(problem, U)
    if surrogate is not None and surrogate.gaps:
        X = problem.inputs.at_normal(U)
        crashes, censored_side = in_gaps(surrogate, X)  # the side is ±1 where the output is censored, and 0 elsewhere
        threshold_is_beyond = censored_side * (problem.threshold - surrogate.attempt(X)) > 0
        undecided |= crashes | threshold_is_beyond
    return undecided


def _changes_if_suspects_are_true(problem: Problem, surrogate: Model, population: Population) -> tuple[float, float]:
    """Return how much probability the unsettled suspects would take away, and how much they would add."""
    unsettled = surrogate.unsettled
    assert unsettled is not None and surrogate.surrogate is not None
    X = problem.inputs.at_normal(population.U)
    predicted = surrogate.attempt(X)
    departures = unsettled.departures_at(surrogate.features(X))
    fails = problem.margin(predicted) < 0
    would_fail = problem.margin(predicted + GROWTH * departures) < 0
    lost = float(population.weights @ (fails & ~would_fail))
    gained = float(population.weights @ (~fails & would_fail))

    # A failing spike may also recur elsewhere, about as often as it turned up.
    suspect_outputs = surrogate.surrogate.mean(unsettled.points) + unsettled.departures
    spikes = int(np.sum(problem.margin(suspect_outputs) < 0))
    if spikes:
        _, highest_rate = binomial_interval(spikes, len(problem.y))
        gained = max(gained, highest_rate)
    return lost, gained
