"""The entry point for failure probabilities.

It turns a request into a ``Problem``, hands that to one of the methods, and adds the warnings that concern the request.
A *run* is one call of the simulator, and a *law* is an input's distribution.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...core import catalogue
from ...core.errors import require
from ...core.notes import Note
from ...core.numeric import Seed, require_fraction
from ...core.threads import one_blas_thread
from ...inputs.joint import Inputs, require_decided, require_inputs
from ...simulators.simulator import Simulator
from ...surrogates.base import Surrogate
from ...surrogates.field.estimator import FieldSurrogate
from ..posterior.adapter import ModelLike
from ..posterior.law_error import law_error, level_range
from ..posterior.number import Model
from .defensive.allocation import Settings
from .defensive.first_stage import defensive, two_stage
from .defensive.surrogate_only import surrogate_only
from .methods import DESIGN_POINT_METHODS, METHODS, check_options, check_system, settings_from
from .problem import Problem, System, checked_runs
from .result import FailureResult
from .thresholds import Thresholds

# A rule of thumb: a calibrated law resolves a probability that is this many times the mass which that law misplaces.
_LEAST_RESOLVED = 3.0

# Empirical limits on the use of a coarse code. No benchmark covers them; test_a_wrong_coarse_code_costs_no_bias does.
_COARSE_SHARE = 0.25  # of the budget
_MOST_COARSE_RUNS = 400
_LEAST_COARSE_RUNS = 10  # with fewer it is not run at all


@dataclass(frozen=True)
class _EarlierRuns:
    """This is what was known before the analysis began."""

    runs: Any  # a pair (X, y) that is yet to be checked, or None
    noisy: bool = False
    surrogate: Model | None = None  # fitted to those runs; it may also know of gradients, coarse runs and replicates


def failure_probability(
    simulator: ModelLike | None,
    inputs: Inputs,
    *,
    below: float | Sequence[float | None] | None = None,
    above: float | Sequence[float | None] | None = None,
    system: str | None = None,
    names: Sequence[str] | None = None,
    budget: int = 300,
    method: str = "defensive",
    target_cv: float | None = None,
    runs: tuple[Any, Any] | Surrogate | None = None,
    batch: int | None = None,
    epsilon: float | None = None,
    density: str | None = None,
    control_variate: bool | None = None,
    surrogate: ModelLike | None = None,
    proposal: Inputs | None = None,
    cheaper: tuple[ModelLike, float] | None = None,
    rng: Seed = None,
) -> FailureResult:
    """The probability that the output is strictly ``below`` or ``above`` a threshold, in at most ``budget`` runs.

    Parameters
    ----------
    simulator : a simulator or a function (n, d) -> (n,), NaN for a crash
        With None and ``runs``, a budget of 0, or a fitted surrogate, the default method makes no run and gives the
        surrogate's estimate, labelled so. A curve, shape (n, m), fails if it does at any position. A stochastic
        simulator's probability is that of one run failing.
    inputs : Inputs
    below, above : float, or for a system a list with one for each output, None where there is none
    system : "any" or "all", optional
        Whether one component failing is enough. Each gets a surrogate of its own.
    names : list of str, optional
        Of a system's outputs.
    budget : int
    method : "defensive", "two_stage", "monte_carlo", "importance", "form", "sorm", "form_importance" or "subset"
    target_cv : float, optional
        Stop once the coefficient of variation is this small. The default method stops at 0.02; 0 spends the whole
        budget.
    runs : (X, y) or a fitted surrogate, optional
        Runs made earlier, to start from. They do not count in the budget. A surrogate brings its runs and all that it
        has learnt from gradients, coarse runs and replicates.
    batch : int, optional
        Runs asked for at once while learning; by default a tenth of the budget, from 2 to 10. Make it a multiple of the
        number of workers.
    epsilon : float, optional
        The defence in q ∝ (g + ε) π. By default it is chosen.
    density : "auto", "bayes" (g = √p) or "dubourg" (g = p)
        "auto" aims at the uncertain band. The default is "bayes" with ``epsilon``, ``surrogate`` or "two_stage".
    control_variate : bool, optional
        By default on with the "auto" density, and off otherwise.
    surrogate : a fitted model with ``predict(X, return_std=True)``, optional
        Used instead of a first stage, so that the whole budget goes to draws.
    proposal : Inputs
        The density that ``method="importance"`` draws from.
    cheaper : (simulator, cost), optional
        A coarser code to learn on, and the share of a full run that one of its runs takes from the budget.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    FailureResult
        With ``estimate``, ``interval``, ``cv``, ``n_runs`` and ``importance``; from the surrogate, also
        ``threshold_curve``, ``derivatives`` and a system's ``components``.

    References
    ----------
    Bect, Sueur, Gérossier, Mongellaz, Petit et al., *Échantillonnage préférentiel et méta-modèles : méthodes
    bayésiennes optimale et défensive*, 47èmes Journées de Statistique, 2015. hal-01163632.

    Examples
    --------
    >>> inputs = uq.Inputs({"strength": uq.laws.normal(10, 0.6), "load": uq.laws.normal(7, 0.8)})
    >>> result = uq.failure_probability(lambda X: X[:, 0] - X[:, 1], inputs, below=0, budget=50, rng=0)
    >>> round(result.estimate, 5)
    0.00135
    """
    require_inputs(inputs)
    require_decided(inputs)
    options = {
        "target_cv": target_cv,
        "runs": runs,
        "batch": batch,
        "epsilon": epsilon,
        "density": density,
        "control_variate": control_variate,
        "surrogate": surrogate,
        "proposal": proposal,
        "cheaper": cheaper,
    }
    check_options(method, budget, inputs, options)
    require(simulator is not None or method == "defensive", f"method '{method}' needs a simulator.")
    generator = np.random.default_rng(rng)

    if isinstance(simulator, FieldSurrogate):  # its runs' peaks say more of the next peak than its modes do
        require(method == "defensive" and runs is None, "a FieldSurrogate takes the default method, and no runs.")
        earlier = _peaks_of_field(simulator, inputs)
        simulator = None
    elif isinstance(runs, Surrogate):
        require(not system, "a system's runs are a pair (X, y).")
        earlier = _runs_of_surrogate(runs, inputs)
    else:
        earlier = _EarlierRuns(runs)

    output_names = _output_names(simulator, system)
    if system:
        check_system(method)
        require(surrogate is None, "a system cannot take a given surrogate.")
    thresholds = Thresholds(above, below, system, names or output_names)
    problem = thresholds.problem_on(simulator, inputs, budget)
    model = problem.model
    given = None
    if surrogate is not None:
        given = Model(surrogate, inputs)

    if earlier.noisy or (given and given.noisy) or (model and model.noisy):
        problem.declare_noisy()
    notes: list[Note] = []
    if earlier.runs is not None:
        X, y = checked_runs(earlier.runs, inputs)
        notes += problem.start_from(X, y, inputs)

    # A "direct" model is one of this package's surrogates, standing in the simulator's place.
    if method == "defensive" and (model is None or model.direct or budget == 0):
        with one_blas_thread():
            result = _without_new_runs(problem, earlier, given, notes, generator)
        return _with_error_of_laws(_with_system_labels(result, problem), inputs)

    if model and model.noisy and method not in DESIGN_POINT_METHODS:
        problem.sampling_noise = partial(model.noise, rng=generator)
    settings = settings_from(method, budget, options)
    with one_blas_thread():
        if cheaper is not None and given is None:
            result = _with_coarse_code(problem, settings, cheaper, thresholds, inputs, generator)
        elif method == "defensive":
            result = defensive(problem, settings, given, generator, informed=earlier.surrogate)
        elif method == "two_stage":
            result = two_stage(problem, settings, given, generator)
        else:
            function, option_names = METHODS[method]
            arguments = [options[name] or None for name in option_names]  # a target_cv of 0 is no target
            result = function(problem, *arguments, generator)

    if cheaper is not None and given is not None:
        notes.append(catalogue.COARSE_CODE_NOT_RUN())
    if model:
        notes += _model_notes(model, method)
    result = replace(result, warnings=(*notes, *result.warnings))
    return _with_error_of_laws(_with_system_labels(result, problem), inputs)


def _peaks_of_field(field: FieldSurrogate, inputs: Inputs) -> _EarlierRuns:
    """Return the runs behind a surrogate of curves, with each curve's lowest and highest value as its outputs.

    The runs that the surrogate left out as suspected glitches count too.
    """
    first_mode = Model(field.estimators_[0], inputs)
    first_mode.require_same_constants()
    suspect_X, suspect_extremes = field.discounted_
    X = np.vstack([first_mode.runs[0], first_mode.in_own_order(suspect_X)])
    extremes = np.vstack([field.validation_.extremes, suspect_extremes])
    return _EarlierRuns((inputs.with_constants(X), extremes), noisy=field.noise_ is not None)


def _runs_of_surrogate(surrogate: Surrogate, inputs: Inputs) -> _EarlierRuns:
    """Return the runs that a surrogate was fitted to, together with that surrogate."""
    model = Model(surrogate, inputs)
    model.require_same_constants()
    X, y = model.runs
    return _EarlierRuns((inputs.with_constants(X), y), model.noisy, model)


def _output_names(simulator: ModelLike | None, system: str | None) -> list[str]:
    """Return the names of a ``Simulator``'s outputs, and refuse several unless they make a system."""
    if not isinstance(simulator, Simulator):
        return []
    names = simulator.output_names
    require(
        system or len(names) < 2,
        f"the simulator returns {len(names)} outputs. Choose one with its argument output, or give system=.",
    )
    return names


def _without_new_runs(
    problem: Problem, earlier: _EarlierRuns, given: Model | None, notes: list[Note], rng: np.random.Generator
) -> FailureResult:
    """Return the estimate of a surrogate alone, with ``notes`` after its own warnings.

    A fitted surrogate is used if there is one. Otherwise a new one is fitted to the problem's runs.
    """
    model = problem.model
    fitted = None
    if model and model.direct:
        model.require_same_constants()
        X, y = model.runs
        notes = notes + problem.start_from(X, y, model.inputs)
        if earlier.runs is None:  # otherwise there are further runs, which it has not seen
            fitted = model
    elif earlier.surrogate:
        fitted = earlier.surrogate
    elif given and given.direct:
        fitted = given

    if model and model.stochastic:
        problem.declare_noisy()
    return surrogate_only(problem, fitted, rng).warned(*notes)


def _with_coarse_code(
    problem: Problem, settings: Settings, cheaper: Any, thresholds: Thresholds, inputs: Inputs, rng: np.random.Generator
) -> FailureResult:
    """Run the default method, which first learns on the coarse code in ``cheaper``, a pair (simulator, cost)."""
    require(isinstance(cheaper, tuple | list) and len(cheaper) == 2, "cheaper must be a pair (simulator, cost).")
    code, cost = cheaper
    require_fraction("the cheaper code's cost", cost)
    coarse_budget = min(int(_COARSE_SHARE * problem.budget / cost), _MOST_COARSE_RUNS)
    coarse = thresholds.problem_on(code, inputs, coarse_budget)
    problem.coarse_cost = lambda: int(np.ceil(coarse.n_runs * cost))
    if coarse_budget >= _LEAST_COARSE_RUNS:
        result = defensive(problem, settings, None, rng, coarse=coarse)
    else:
        result = defensive(problem, settings, None, rng)
    return replace(result, coarse_runs=coarse.n_runs)


def _model_notes(model: Model, method: str) -> list[Note]:
    """Return the warnings about a fitted model that stood in the simulator's place. A simulator has none."""
    notes = [note for note in model.warnings() if note.code != "unvalidated_error"]
    if model.noisy and method in DESIGN_POINT_METHODS:
        notes = [note for note in notes if note.code != "noisy_output"]
        notes.append(catalogue.NOISE_LEFT_OUT(method=method))
    if model.uncertain:
        notes.insert(0, catalogue.PROBABILITY_OF_SURROGATE())
    return notes


def _with_system_labels(result: FailureResult, problem: Problem) -> FailureResult:
    """Return the result with a system's kind and components. A method that finds no shares leaves them NaN."""
    if not isinstance(problem, System):
        return result
    components = result.components or {event.label: np.nan for event in problem.events}
    return replace(result, system=problem.kind, components=components)


def _with_error_of_laws(result: FailureResult, inputs: Inputs) -> FailureResult:
    """Return the result with its interval widened by the error of any law that a calibration gave.

    It also gets a warning if the event is too rare for that law to resolve.
    """
    estimate = result.estimate
    # This is the error of the laws' location, in standard deviations of the margin. ``level_range`` turns it into a 95
    # % interval of the probability.
    error = law_error(inputs, result.importance)
    if error and 0 < estimate < 1:
        # The two errors are independent, so on each side they add in quadrature.
        from_method = np.subtract(result.interval, estimate)
        from_laws = level_range(error, estimate) - estimate
        below, above = np.hypot(from_method, from_laws)
        result = replace(result, interval=(max(estimate - below, 0.0), min(estimate + above, 1.0)))

    # This is the mass that a calibrated law puts where its density clearly differs from the posterior.
    misplaced = max(law.spec.get("misplaced", 0.0) for law in inputs.laws.values())
    if estimate < _LEAST_RESOLVED * misplaced:
        return result.warned(catalogue.ROUGH_POSTERIOR_TAIL(misplaced=misplaced))
    return result
