"""The entry point for failure probabilities."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from ...core import catalogue
from ...core.errors import require, require_choice
from ...core.notes import Note
from ...core.numeric import Array, Seed, require_count, require_fraction
from ...core.threads import one_blas_thread
from ...inputs.joint import Inputs, require_decided, require_inputs
from ...simulators.simulator import Simulator
from ...surrogates.base import Surrogate
from ...surrogates.field.estimator import FieldSurrogate
from ..posterior.adapter import ModelLike
from ..posterior.law_error import law_error, level_range
from ..posterior.number import Model
from .classical import form, sampling
from .classical.subset import subset
from .defensive.allocation import Settings
from .defensive.first_stage import defensive, two_stage
from .defensive.instrumental import check_epsilon
from .defensive.surrogate_only import surrogate_only
from .problem import Event, Problem, System, checked_runs
from .result import FailureResult

_BAYESIAN = ("target_cv", "epsilon", "density", "control_variate", "batch", "surrogate", "runs")
_SEARCHING = ("form", "sorm", "form_importance")  # they follow the output's slope, which noise would swamp
_DEFAULT_CV = 0.02
_RESOLVED = 3.0  # times the mass that a posterior's law misplaces
_COARSE_SHARE, _MOST_COARSE = 0.25, 400  # of the budget, and in runs
# Method -> its function, and the options that it takes.
METHODS: dict[str, tuple[Callable[..., FailureResult], tuple[str, ...]]] = {
    "defensive": (defensive, (*_BAYESIAN, "cheaper")),
    "two_stage": (two_stage, _BAYESIAN),
    "monte_carlo": (sampling.monte_carlo, ("target_cv",)),
    "importance": (sampling.importance_sampling, ("proposal", "target_cv")),
    "form": (form.form, ()),
    "sorm": (form.sorm, ()),
    "form_importance": (form.form_importance, ("target_cv",)),
    "subset": (subset, ()),
}


def check_options(method: str, budget: int, inputs: Inputs, options: dict[str, Any]) -> None:
    """Refuse what is wrong with a request, before any run is paid for."""
    require_choice("method", method, METHODS)
    require_count("budget", budget, 0)
    for name, value in options.items():
        require(value is None or name in METHODS[method][1], f"method '{method}' does not take {name}.")
    if options.get("target_cv") not in (None, 0):
        require_fraction("target_cv", options["target_cv"])
    if options.get("batch") is not None:
        require_count("batch", options["batch"])
    if options.get("density") is not None:
        require_choice("density", options["density"], ["auto", "bayes", "dubourg"])
    check_epsilon(options.get("epsilon"))
    require(
        options.get("density") != "auto" or options.get("control_variate") is not False,
        "density='auto' needs the control variate.",
    )
    inputs = inputs.varying
    d = len(inputs)
    search, smooth = 4 * d + 4, not any(law.discrete for law in inputs.laws.values())
    require(smooth or method not in ("form", "sorm", "form_importance"), f"method '{method}' needs continuous inputs.")
    least = {"form": search, "sorm": search + d * (d - 1), "form_importance": 2 * search, "subset": 200}.get(method, 10)
    if options.get("surrogate") is not None or method in ("monte_carlo", "importance"):
        least = 2
    require(
        budget >= least or (budget == 0 and method == "defensive"),
        f"method '{method}' needs a budget of at least {least} runs; got {budget}.",
    )


def check_system(method: str) -> None:
    require(
        method not in ("two_stage", "form", "sorm", "form_importance"),
        f"method '{method}' takes one output, not a system, which has several failure regions or a corner. Use the "
        "default method.",
    )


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
        "target_cv": target_cv, "runs": runs, "batch": batch, "epsilon": epsilon, "density": density,
        "control_variate": control_variate, "surrogate": surrogate, "proposal": proposal, "cheaper": cheaper,
    }  # fmt: skip
    check_options(method, budget, inputs, options)
    require(simulator is not None or method == "defensive", f"method '{method}' needs a simulator.")
    generator, notes = np.random.default_rng(rng), list[Note]()
    thresholds = {"above": above, "below": below}
    informed, stochastic = None, False
    if isinstance(simulator, FieldSurrogate):  # its runs' peaks say more of the next peak than its modes do
        require(method == "defensive" and runs is None, "a FieldSurrogate takes the default method, and no runs.")
        runs, stochastic, simulator = _peaks(simulator, inputs), simulator.noise_ is not None, None
    elif isinstance(runs, Surrogate):
        require(not system, "a system's runs are a pair (X, y).")
        informed = Model(runs, inputs)
        informed.require_same_constants()
        runs, stochastic = (inputs.with_constants(informed.runs[0]), informed.runs[1]), informed.noisy
    named = simulator.output_names if isinstance(simulator, Simulator) else []
    require(
        system or len(named) < 2,
        f"the simulator returns {len(named)} outputs. Choose one with its argument output, or give system=.",
    )
    if system:
        check_system(method)
        require(surrogate is None, "a system cannot take a given surrogate.")

    def problem_on(code: ModelLike | None, budget: int) -> Problem:
        if isinstance(code, Simulator):
            code = code.deciding(above, below)
        model = None if code is None else Model(code, inputs)
        return _problem(model, inputs.varying, thresholds, system, names or named, budget)

    problem, given = problem_on(simulator, budget), None if surrogate is None else Model(surrogate, inputs)
    model = problem.model
    if stochastic or (given and given.noisy) or (model and model.noisy):
        problem.declare_noisy()
    if runs is not None:
        notes += problem.start_from(*checked_runs(runs, inputs), inputs)
    with one_blas_thread():
        if method == "defensive" and (model is None or model.direct or budget == 0):
            fitted = informed or (given if given and given.direct else None)
            if model and model.direct:
                model.require_same_constants()
                notes += problem.start_from(*model.runs, model.inputs)
                fitted = model if runs is None else None  # it has not seen the further runs
            if model and model.stochastic:
                problem.declare_noisy()
            result = surrogate_only(problem, fitted, generator)
            return _under_a_posterior(_labelled(result, problem).warned(*notes), inputs)
        settings = _settings(method, budget, options)
        if model and model.noisy and method not in _SEARCHING:
            problem.sampling_noise = partial(model.noise, rng=generator)
        if cheaper is not None and given is None:
            result = _with_coarse_code(problem, settings, cheaper, problem_on, generator)
        elif method == "defensive":
            result = defensive(problem, settings, given, generator, informed=informed)
        elif method == "two_stage":
            result = two_stage(problem, settings, given, generator)
        else:
            function, taken = METHODS[method]
            result = function(problem, *(options[name] or None for name in taken), generator)
    if cheaper is not None and given is not None:
        notes.append(catalogue.COARSE_CODE_NOT_RUN())
    notes += _model_notes(model, method) if model else []
    return _under_a_posterior(replace(_labelled(result, problem), warnings=(*notes, *result.warnings)), inputs)


def _peaks(field: FieldSurrogate, inputs: Inputs) -> tuple[Array, Array]:
    """Its runs, with each one's lowest and highest value. Those that it left out as suspect count too."""
    first = Model(field.estimators_[0], inputs)
    first.require_same_constants()
    X, extremes = field.discounted_
    X = np.vstack([first.runs[0], first.in_own_order(X)])
    return inputs.with_constants(X), np.vstack([field.validation_.extremes, extremes])


def _with_coarse_code(
    problem: Problem,
    settings: Settings,
    cheaper: Any,
    problem_on: Callable[[ModelLike, int], Problem],
    rng: np.random.Generator,
) -> FailureResult:
    require(isinstance(cheaper, tuple | list) and len(cheaper) == 2, "cheaper must be a pair (simulator, cost).")
    code, cost = cheaper
    require_fraction("the cheaper code's cost", cost)
    count = min(int(_COARSE_SHARE * problem.budget / cost), _MOST_COARSE)
    coarse = problem_on(code, count)
    problem.coarse_cost = lambda: int(np.ceil(coarse.n_runs * cost))
    result = defensive(problem, settings, None, rng, coarse if count >= 10 else None)
    return replace(result, coarse_runs=coarse.n_runs)


def _model_notes(model: Model, method: str) -> list[Note]:
    """For a fitted model that stood in the simulator's place."""
    notes = [note for note in model.warnings() if note.code != "unvalidated_error"]
    if model.noisy and method in _SEARCHING:
        notes = [note for note in notes if note.code != "noisy_output"]
        notes.append(catalogue.NOISE_LEFT_OUT(method=method))
    if model.uncertain:
        notes.insert(0, catalogue.PROBABILITY_OF_SURROGATE())
    return notes


def _under_a_posterior(result: FailureResult, inputs: Inputs) -> FailureResult:
    """With the error of any calibrated law in the interval, and a warning if the event is too rare for that law."""
    error = law_error(inputs, result.importance)
    if error and 0 < result.estimate < 1:
        of_law = level_range(error, result.estimate) - result.estimate
        below, above = np.hypot(np.subtract(result.interval, result.estimate), of_law)
        result = replace(result, interval=(max(result.estimate - below, 0.0), min(result.estimate + above, 1.0)))
    misplaced = max(law.spec.get("misplaced", 0.0) for law in inputs.laws.values())
    if result.estimate < _RESOLVED * misplaced:
        return result.warned(catalogue.ROUGH_POSTERIOR_TAIL(misplaced=misplaced))
    return result


def _problem(
    model: Model | None,
    inputs: Inputs,
    thresholds: dict[str, Any],
    system: str | None,
    names: Sequence[str],
    budget: int,
) -> Problem:
    given = {side: value for side, value in thresholds.items() if value is not None}
    if system is None:
        require(len(given) == 1, "give exactly one threshold: below= or above=.")
        ((side, threshold),) = given.items()
        cure = ' For several outputs add system="any" or "all".' * isinstance(threshold, list | tuple)
        require(_is_finite(threshold), f"{side} must be a finite number; got {threshold!r}.{cure}")
        return Problem(model, inputs, float(threshold), side, budget)
    require_choice("system", system, ["any", "all"])
    sizes = {len(value) if np.ndim(value) == 1 else 0 for value in given.values()}
    require(
        len(sizes) == 1 and 0 not in sizes,
        "a system's above and below are lists with a threshold, or None, for each output.",
    )
    (size,), events = sizes, []
    require(
        not names or len(names) == size,
        f"there are thresholds for {size} outputs, but the outputs are named {list(names)}. Give one for each.",
    )
    names = names or [f"output {k + 1}" for k in range(size)]
    for column in range(size):
        for side, threshold in ((side, values[column]) for side, values in given.items() if values[column] is not None):
            require(_is_finite(threshold), f"{side} must hold finite numbers or None; got {threshold!r}.")
            events.append(Event(column, side, float(threshold), f"{names[column]} is {side} {threshold:.10g}"))
    require(events, "give at least one threshold.")
    require(len({event.label for event in events}) == len(events), "two components have the same name and threshold.")
    return System(model, inputs, events, size, system, budget)


def _is_finite(value: Any) -> bool:
    return isinstance(value, Real) and bool(np.isfinite(float(value)))


def _labelled(result: FailureResult, problem: Problem) -> FailureResult:
    if not isinstance(problem, System):
        return result
    return replace(
        result, system=problem.kind, components=result.components or {event.label: np.nan for event in problem.events}
    )


def _settings(method: str, budget: int, options: dict[str, Any]) -> Settings:
    """Any option of the published form selects that form's density, unless the user says otherwise."""
    controlled, epsilon = options["control_variate"], options["epsilon"]
    published = method == "two_stage" or controlled is False or epsilon is not None or options["surrogate"] is not None
    density = options["density"] or ("bayes" if published else "auto")
    controlled = density == "auto" if controlled is None else controlled
    batch = options["batch"] or int(np.clip(budget // 10, 2, 10))
    asked = options["target_cv"] is not None or density != "auto"
    return Settings(
        asked_for_cv=asked,
        target_cv=options["target_cv"] or None if asked else _DEFAULT_CV,
        epsilon=epsilon,
        density=density,
        control_variate=controlled,
        batch=batch,
    )
