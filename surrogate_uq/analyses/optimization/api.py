"""The entry point for choosing a design."""

from collections.abc import Callable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from ...core.errors import require, require_choice
from ...core.numeric import Array, Seed, require_count, require_fraction
from ...inputs.joint import Inputs, require_inputs
from ...simulators.simulator import Simulator
from ..failure.problem import Event, checked_runs
from ..posterior.adapter import ModelLike
from ..posterior.number import Model
from .constraints import Requirement
from .objective import Goal, OfDecisions, checked_statistic
from .optimizer import LEAST_DRAWS, Optimizer
from .result import Optimum

_RAREST = 1e-9


def check_budget(budget: int, requirements: Sequence[Requirement]) -> None:
    least = 14 + (2 * LEAST_DRAWS + 2) * len(requirements)  # under half the budget is left for the checks
    require(budget == 0 or budget >= least, f"this needs a budget of at least {least} runs; got {budget}.")


def check_target(probability: Any) -> None:
    require_fraction("probability", probability)
    require(
        probability <= 0.5,
        f"probability is that of failure, not the reliability. For {probability:g}, write {1 - probability:.3g}.",
    )
    require(probability >= _RAREST, f"probability must be at least {_RAREST:g}; got {probability:g}.")


def optimize(
    simulator: ModelLike | None,
    inputs: Inputs,
    *,
    minimize: OfDecisions | str | int | None = None,
    maximize: OfDecisions | str | int | None = None,
    statistic: str | float = "mean",
    below: float | Sequence[float | None] | None = None,
    above: float | Sequence[float | None] | None = None,
    probability: float | Sequence[float | None] | None = None,
    system: str | None = None,
    subject_to: Sequence[OfDecisions] = (),
    budget: int = 200,
    runs: tuple[Any, Any] | None = None,
    batch: int | None = None,
    rng: Seed = None,
) -> Optimum:
    """The best design whose failure probabilities are within their targets, checked on the simulator.

    Parameters
    ----------
    simulator : a simulator, or a function (n, d) -> (n,) or (n, outputs), NaN for a crash
        With None, only ``runs`` are used, and the result is marked as unchecked.
    inputs : Inputs
        The decisions are those made by ``choose``.
    minimize, maximize : a function of the dict of decisions, or an output's name or index
    statistic : "mean", "std", "median", or a quantile's probability
        Of that output.
    below, above : float, or a list with a threshold, or None, for each output
        The simulator fails when an output is beyond its threshold. One number stands for all the columns as one
        curve, which fails if it does anywhere.
    probability : float, or a list with one for each output
        The most that each failure's may be.
    system : "any" or "all", optional
        Makes the failures one constraint, with one ``probability``.
    subject_to : list of functions of the dict of decisions
        A design is allowed where none is negative, and no run is made elsewhere. For an equality, give a function and
        its opposite.
    budget : int
        All the runs, the check's included.
    runs : (X, y), optional
        Runs made earlier. They do not count in the budget.
    batch : int, optional
        Runs asked for at once while learning; by default a twentieth of the budget, from 2 to 10.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    Optimum
        With ``design``, ``objective``, ``safe``, ``status``, ``failures``, ``binding``, ``trade_off``,
        ``probability_curves``, ``n_runs``, and ``inputs``: the laws at the chosen design.

    Examples
    --------
    >>> inputs = uq.Inputs({"strength": uq.choose(5, 20), "load": uq.laws.normal(7, 1)})
    >>> cost, margin = (lambda design: design["strength"]), (lambda X: X[:, 0] - X[:, 1])
    >>> best = uq.optimize(margin, inputs, minimize=cost, below=0, probability=1e-3, rng=0)
    >>> round(best.design["strength"], 1), best.safe
    (10.1, True)
    """
    require_inputs(inputs)
    require_count("budget", budget, 0)
    require_count("batch", 1 if batch is None else batch)
    require(
        runs is not None or (simulator is not None and budget), "without a simulator and a budget, give runs=(X, y)."
    )
    require(
        isinstance(subject_to, list | tuple) and all(map(callable, subject_to)),
        "subject_to must be a list of functions of the dict of decisions.",
    )
    names = simulator.output_names if isinstance(simulator, Simulator) else []
    thresholds: dict[str, Any] = {
        side: value for side, value in (("above", above), ("below", below)) if value is not None
    }
    as_curve = any(np.ndim(value) == 0 for value in thresholds.values())
    if as_curve:
        require(len(names) < 2, f"the simulator has the outputs {names}. Give a list with a threshold for each.")
        require(all(np.ndim(value) == 0 for value in thresholds.values()), "give above and below in the same form.")
    goal = _goal(minimize, maximize, statistic, names)
    requirements = _requirements(thresholds, probability, system, names, as_curve)
    check_budget(budget if simulator is not None else 0, requirements)
    size = max((len(np.atleast_1d(value)) for value in thresholds.values()), default=0)

    def columns(Y: Array) -> Array:
        """For a curve, its own columns are followed by its lowest and its highest value."""
        Y = Y.reshape(len(Y), -1)
        require(as_curve or size in (0, Y.shape[1]), f"there are thresholds for {size} outputs, but {Y.shape[1]} came.")
        require((goal.column or 0) < Y.shape[1], f"there is no output {goal.column}: the runs have {Y.shape[1]}.")
        if not as_curve:
            return Y
        if not isinstance(simulator, Simulator):  # only there does NaN stand for a curve's own end, and not a blow-up
            Y = np.where(np.isnan(Y).any(axis=1, keepdims=True), np.nan, Y)
        return np.column_stack([Y, np.fmin.reduce(Y, axis=1), np.fmax.reduce(Y, axis=1)])

    X, Y = (np.empty((0, len(inputs))), np.empty((0, 1))) if runs is None else checked_runs(runs, inputs)
    if isinstance(simulator, Simulator):
        simulator = simulator.deciding(above, below)
    model = None if simulator is None else Model(simulator, inputs, deciding=True)
    require(model is None or not model.uncertain, "give the simulator itself, or a surrogate's runs as runs=(X, y).")
    simulate: Callable[[Array], Array] | None = None
    if model is not None:
        simulate = lambda points: columns(model.table(points[:, inputs.random]))  # noqa: E731
    start, stochastic = (X, columns(Y) if len(Y) else Y), model.stochastic if model else False
    optimizer = Optimizer(
        inputs, goal, requirements, subject_to, simulate, start, stochastic, np.random.default_rng(rng)
    )
    return optimizer.solve(budget, batch)


def _goal(minimize: Any, maximize: Any, statistic: Any, names: list[str]) -> Goal:
    require((minimize is None) != (maximize is None), "give exactly one of minimize and maximize.")
    target, sign = (minimize, 1) if maximize is None else (maximize, -1)
    statistic = checked_statistic(statistic)
    if callable(target):
        require(statistic == "mean", "statistic goes with an output, not with a function of the decisions.")
        return Goal(of_decisions=target, sign=sign)
    if isinstance(target, str):
        require(names, "only a Simulator's outputs have names. Give the output's index.")
        require_choice("output", target, names)
        target = names.index(target)
    require(
        isinstance(target, Integral) and int(target) >= 0, f"the objective {target!r} is no function and no output."
    )
    label = names[target] if target < len(names) else f"output {target}"
    return Goal(column=int(target), statistic=statistic, sign=sign, label=label)


def _requirements(
    thresholds: dict[str, Any], probability: Any, system: str | None, names: list[str], as_curve: bool
) -> list[Requirement]:
    require(bool(thresholds) == (probability is not None), "give thresholds (above or below) and probability together.")
    events = []
    for side, values in thresholds.items():
        for k, value in enumerate([values] if as_curve else values):
            if value is None:
                continue
            require(isinstance(value, Real) and np.isfinite(float(value)), f"{side} must hold numbers; got {value!r}.")
            name = names[k] if k < len(names) else "the output" if as_curve else f"output {k}"
            column = k if not as_curve else -1 if side == "above" else -2
            events.append(Event(column, side, float(value), f"{name} is {side} {value:.10g}"))
    events.sort(key=lambda event: event.column)
    if system is not None:
        require_choice("system", system, ["any", "all"])
        require(events, "a system needs thresholds.")
        check_target(probability)
        return [Requirement(events, system, float(probability))]
    if np.ndim(probability):
        sizes = {0 if as_curve else len(values) for values in thresholds.values()}
        require(sizes == {len(probability)}, "probability must be one number, or a list as long as the thresholds'.")
    targets = [probability[event.column] if np.ndim(probability) else probability for event in events]
    for target in targets:
        check_target(target)
    return [Requirement([event], "any", float(target)) for event, target in zip(events, targets)]
