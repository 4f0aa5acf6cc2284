"""The entry point for choosing a design: it checks a request, and puts it in the form that ``Optimizer`` takes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from ...core.errors import require, require_choice
from ...core.numeric import Array, Seed, require_count, require_fraction
from ...inputs.joint import Inputs, require_inputs
from ...simulators.simulator import Simulator
from ..failure.problem import Event, checked_runs
from ..failure.thresholds import by_side, is_finite_number
from ..posterior.adapter import ModelLike
from ..posterior.number import Model
from .constraints import Requirement
from .objective import Goal, OfDecisions, checked_statistic
from .optimizer import LEAST_DRAWS, Optimizer
from .result import Optimum

_RAREST = 1e-9  # the least target
_LEAST_BUDGET = 14  # runs, with no constraint
_RUNS_PER_CONSTRAINT = 2 * LEAST_DRAWS + 2  # since under half the budget is left for the checks
_EXTREME_COLUMNS = {"below": -2, "above": -1}  # where a curve's lowest and highest values are put, after its own


def check_budget(budget: int, requirements: Sequence[Requirement]) -> None:
    """Refuse a budget that is too small to learn and to check. With 0, only earlier runs are used."""
    least = _LEAST_BUDGET + _RUNS_PER_CONSTRAINT * len(requirements)
    require(budget == 0 or budget >= least, f"this needs a budget of at least {least} runs; got {budget}.")


def check_target(probability: Any) -> None:
    """Refuse a target for a failure probability that is too rare, or looks like a reliability."""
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
    if batch is not None:
        require_count("batch", batch)
    can_run = simulator is not None and budget > 0
    require(can_run or runs is not None, "without a simulator and a budget, give runs=(X, y).")
    require(
        isinstance(subject_to, list | tuple) and all(map(callable, subject_to)),
        "subject_to must be a list of functions of the dict of decisions.",
    )

    names = simulator.output_names if isinstance(simulator, Simulator) else []
    thresholds = by_side(above, below)
    as_curve = _is_one_curve(thresholds, names)
    goal = _goal(minimize, maximize, statistic, names)
    requirements = _requirements(thresholds, probability, system, names, as_curve)
    if can_run:
        check_budget(budget, requirements)
    layout = _OutputLayout(thresholds, as_curve, goal, curves_may_end=isinstance(simulator, Simulator))

    X = np.empty((0, len(inputs)))
    Y = np.empty((0, 1))
    if runs is not None:
        X, Y = checked_runs(runs, inputs)

    simulate = None
    stochastic: bool | None = False
    if isinstance(simulator, Simulator):
        simulator = simulator.deciding(above, below)
    if simulator is not None:
        model = Model(simulator, inputs, deciding=True)
        require(not model.uncertain, "give the simulator itself, or a surrogate's runs as runs=(X, y).")
        simulate = layout.outputs_of(model)
        stochastic = model.stochastic

    if len(Y):
        Y = layout.arranged(Y)
    generator = np.random.default_rng(rng)
    optimizer = Optimizer(inputs, goal, requirements, subject_to, simulate, (X, Y), stochastic, generator)
    return optimizer.solve(budget, batch)


@dataclass(frozen=True)
class _OutputLayout:
    """A layout puts a simulator's outputs in the columns that the goal and the events refer to."""

    thresholds: dict[str, Any]  # by side
    as_curve: bool  # all the outputs are one curve, with a single threshold on each side
    goal: Goal
    curves_may_end: bool  # NaN then stands for a curve's own end, as it does from a Simulator, and not for a blow-up

    def arranged(self, Y: Array) -> Array:
        """Return the outputs with shape (n, columns). A curve is followed by its lowest and its highest value."""
        Y = Y.reshape(len(Y), -1)
        count = Y.shape[1]
        if not self.as_curve:
            expected = max((len(values) for values in self.thresholds.values()), default=0)
            require(expected in (0, count), f"there are thresholds for {expected} outputs, but {count} came.")
        column = self.goal.column
        require((column or 0) < count, f"there is no output {column}: the runs have {count}.")
        if not self.as_curve:
            return Y

        if not self.curves_may_end:  # one NaN then makes the whole run a crash
            Y = np.where(np.isnan(Y).any(axis=1, keepdims=True), np.nan, Y)
        return np.column_stack([Y, np.fmin.reduce(Y, axis=1), np.fmax.reduce(Y, axis=1)])

    def outputs_of(self, model: Model) -> Callable[[Array], Array]:
        """Return a function that runs the model at points with all the inputs, and arranges its outputs."""
        random = model.all_inputs.random
        return lambda points: self.arranged(model.table(points[:, random]))


def _is_one_curve(thresholds: dict[str, Any], names: list[str]) -> bool:
    """Return whether the thresholds are single numbers, which stand for all the outputs as one curve."""
    are_numbers = [np.ndim(value) == 0 for value in thresholds.values()]
    if not any(are_numbers):
        return False
    require(len(names) < 2, f"the simulator has the outputs {names}. Give a list with a threshold for each.")
    require(all(are_numbers), "give above and below in the same form.")
    return True


def _goal(minimize: Any, maximize: Any, statistic: Any, names: list[str]) -> Goal:
    """Return the goal that these arguments of ``optimize`` describe. ``names`` are the outputs', if they have any."""
    require((minimize is None) != (maximize is None), "give exactly one of minimize and maximize.")
    if maximize is None:
        objective = minimize
        sign = 1
    else:
        objective = maximize
        sign = -1
    statistic = checked_statistic(statistic)
    if callable(objective):
        require(statistic == "mean", "statistic goes with an output, not with a function of the decisions.")
        return Goal(of_decisions=objective, sign=sign)

    if isinstance(objective, str):
        require(names, "only a Simulator's outputs have names. Give the output's index.")
        require_choice("output", objective, names)
        objective = names.index(objective)
    is_index = isinstance(objective, Integral) and int(objective) >= 0
    require(is_index, f"the objective {objective!r} is no function and no output.")
    return Goal(column=int(objective), statistic=statistic, sign=sign, label=_output_name(objective, names))


def _output_name(column: int, names: list[str]) -> str:
    if column < len(names):
        return names[column]
    return f"output {column}"


def _requirements(
    thresholds: dict[str, Any], probability: Any, system: str | None, names: list[str], as_curve: bool
) -> list[Requirement]:
    """Return one requirement for a system, and otherwise one for each threshold."""
    require(bool(thresholds) == (probability is not None), "give thresholds (above or below) and probability together.")
    events = _events(thresholds, names, as_curve)
    if system is not None:
        require_choice("system", system, ["any", "all"])
        require(events, "a system needs thresholds.")
        check_target(probability)
        return [Requirement(events, system, float(probability))]

    if np.ndim(probability):
        matches = not as_curve and all(len(values) == len(probability) for values in thresholds.values())
        require(matches, "probability must be one number, or a list as long as the thresholds'.")
        targets = [probability[event.column] for event in events]
    else:
        targets = [probability] * len(events)
    for target in targets:
        check_target(target)
    return [Requirement([event], "any", float(target)) for event, target in zip(events, targets)]


def _events(thresholds: dict[str, Any], names: list[str], as_curve: bool) -> list[Event]:
    """Return an event for each threshold that is not None, in the order of their columns."""
    events = []
    for side, given in thresholds.items():
        if as_curve:
            name = names[0] if names else "the output"
            events.append(_event(_EXTREME_COLUMNS[side], name, side, given))
            continue
        for column, threshold in enumerate(given):
            if threshold is not None:
                events.append(_event(column, _output_name(column, names), side, threshold))
    return sorted(events, key=lambda event: event.column)


def _event(column: int, name: str, side: str, threshold: Any) -> Event:
    """Return the event that this output is beyond the threshold, which must be a finite number."""
    require(is_finite_number(threshold), f"{side} must hold numbers; got {threshold!r}.")
    return Event(column, side, float(threshold), f"{name} is {side} {threshold:.10g}")
