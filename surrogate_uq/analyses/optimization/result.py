"""What an optimisation gives, and what its surrogates say of the designs nearby."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...core import catalogue, plotting as plotting
from ...core.codec import stored_as
from ...core.numeric import Array
from ...core.results import UNDEFINED, Estimate, Result, in_words
from ...inputs.columns import in_words as point_in_words
from ...inputs.joint import Inputs
from ..failure.result import FailureResult
from . import checks
from .search import MET, Candidate, Search

SAFE, UNCONFIRMED, UNCHECKED, INFEASIBLE = "safe", "unconfirmed", "unchecked", "infeasible"
_FACTORS = (100, 10, 1, 0.1, 0.01)  # on the targets
_BINDING = 0.8  # of the probability that the search aimed at
_CURVE_VALUES, _CURVE_POINTS = 21, 2048
_RADII = (0.0, 0.35, 0.7, 1.0, 1.3)  # of the reliability index, so that one sample serves every probability


@stored_as("optimum")
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Optimum(Result):
    """``status`` is "safe" when the simulator has shown each probability's whole interval to be within its target.

    Otherwise it is "unconfirmed", "unchecked" or, if no design meets the constraints, "infeasible". ``trade_off`` has
    the objective when every target is multiplied by a ``factor``, and ``probability_curves[constraint][decision]`` each
    probability as one decision moves. Both rest on the surrogates.
    """

    design: dict[str, Any]
    objective: Estimate
    status: str
    constraints: list[str]
    targets: list[float]
    failures: list[FailureResult]
    binding: list[bool]
    n_runs: int
    trade_off: dict[str, Array]
    probability_curves: dict[str, dict[str, dict[str, Array]]]
    _goal: str
    _joint: dict[str, Any]
    with_data_uncertainty: list[float] | None = None  # how high each probability may be, if laws come from data

    @property
    def safe(self) -> bool:
        return self.status == SAFE

    @property
    def _exact(self) -> bool:
        return bool(np.ptp(self.objective.interval) <= 1e-9 * abs(self.objective.estimate))

    @cached_property
    def inputs(self) -> Inputs:
        """The input laws at the chosen design."""
        return Inputs.from_dict(**self._joint)

    def sentence(self, name: str = "", unit: str = "") -> str:
        value = f"{self.objective.estimate:.5g}" if self._exact else in_words(self.objective)
        design = point_in_words(self.design) + f", where {self._goal} is {value}" * (self._goal not in self.design)
        opening = {
            SAFE: f"The best design is {design}.",
            UNCHECKED: f"By the surrogates alone, the best design is {design}.",
            UNCONFIRMED: f"The runs do not confirm that this design is safe enough: {design}.",
            INFEASIBLE: f"No design meets the constraints. The nearest is {design}.",
        }[self.status]
        return " ".join([opening, *map(self._constraint_in_words, range(len(self.failures)))])

    def _constraint_in_words(self, k: int) -> str:
        failure = self.failures[k]
        found = f"at most {failure.interval[1]:.2g}" if failure.interval[0] == 0 else in_words(failure.figure)
        binds = ", which decides the design" * self.binding[k]
        text = f"The probability that {self.constraints[k]} is {found}; the target is {self.targets[k]:g}{binds}."
        if self.with_data_uncertainty:
            text += (
                f" Allowing for how few the measurements are, it may be as high as {self.with_data_uncertainty[k]:.2g}."
            )
        return text

    def given_few_measurements(self, highest: list[float]) -> "Optimum":
        """A design is safe only if it is so under the laws that the measurements leave plausible."""
        result = replace(self, with_data_uncertainty=highest)
        if not self.safe or all(np.less_equal(highest, self.targets)):
            return result
        return replace(result, status=UNCONFIRMED).warned(catalogue.SAFE_ONLY_IF_FITTED())

    def rows(self) -> dict[str, dict[str, Any]]:
        rows: dict[str, dict[str, Any]] = {name: {"estimate": value} for name, value in self.design.items()}
        rows[self._goal] = {"estimate": self.objective.estimate if self._exact else self.objective}
        for label, failure, target, binds in zip(self.constraints, self.failures, self.targets, self.binding):
            rows[f"P({label})"] = {"estimate": failure.figure, "target": target, "binds": "yes" if binds else "no"}
        return rows

    def plots(self) -> dict[str, Any]:
        curves = {f"decision:{name}": partial(self._draw_curves, name) for name in self.design if self.failures}
        return {"trade_off": self.draw} | curves

    def draw(self, ax: Any) -> None:
        scale = self.targets[0] if len(set(self.targets)) == 1 else 1
        ax.semilogx(scale * self.trade_off["factor"], self.trade_off["objective"], "o-", color=plotting.BLUE)
        ax.plot(scale, self.objective.estimate, "D", color="black")
        ax.set(xlabel="factor on the targets" if scale == 1 else "target probability", ylabel="objective")

    def _draw_curves(self, name: str, ax: Any) -> None:
        floor, levels = min(self.targets) / 1e3, self.inputs[name].levels
        for k, (label, curves) in enumerate(self.probability_curves.items()):
            colour, x = plotting.COLOURS[k % len(plotting.COLOURS)], curves[name]["value"]
            probability, low, high = (
                np.maximum(curves[name][key], floor / 10) for key in ("probability", "low", "high")
            )
            ax.fill_between(x, low, high, color=colour, alpha=0.2, linewidth=0)
            ax.semilogy(x, probability, color=colour, marker="o" * bool(levels), label=plotting.literal(label[:40]))
            ax.axhline(self.targets[k], color=colour, linestyle="--", linewidth=0.8)
        if levels:
            ax.set_xticks(range(len(levels)), plotting.level_labels(levels, 50))
        ax.axvline(self.inputs[name].median(), color=plotting.GREY, linewidth=0.8)
        ax.set(xlabel=plotting.literal(name), ylabel="probability", ylim=(floor, 1.5))
        ax.legend(frameon=False, fontsize="small")


def described(
    search: Search, best: Candidate, failures: list[FailureResult], n_runs: int, crashed: int, from_a_table: bool
) -> Optimum:
    space, goal, rng = search.space, search.objective.goal, search.rng
    requirements = [constraint.requirement for constraint in search.constraints]
    met = all(failure.interval[1] <= one.probability for failure, one in zip(failures, requirements))
    if from_a_table:
        status = UNCHECKED if best.feasible else INFEASIBLE
    else:
        allowed = all(limit(best.design[None])[0] >= -MET for limit in search.limits)
        # The surrogates' word alone does not rule every design out: the runs must show that the nearest one fails.
        missed = any(failure.interval[0] > one.probability for failure, one in zip(failures, requirements))
        if met and allowed:
            status = SAFE
        elif not best.feasible and (missed or not allowed):
            status = INFEASIBLE
        else:
            status = UNCONFIRMED
    notes = [note for failure in failures for note in failure.warnings if note.code != "imprecise_probability"]
    if status == INFEASIBLE:
        notes.append(catalogue.NO_SAFE_DESIGN())
    spreads = [np.ptp(failure.bracket) if failure.bracket else 0.0 for failure in failures]
    if status == UNCONFIRMED and any(spread > one.probability for spread, one in zip(spreads, requirements)):
        notes.append(catalogue.CRASHES_EXCEED_TARGET())
    elif status == UNCONFIRMED:
        notes.append(catalogue.DESIGN_UNCONFIRMED())
    if crashed:
        notes.append(catalogue.FAILED_RUNS_IN_SEARCH(crashed=crashed))
    statistic = "" if goal.of_decisions else f"the {goal.statistic_in_words} of "
    objective = search.objective.figure(best.design, rng)
    is_exact = np.ptp(objective.interval) <= 1e-9 * abs(objective.estimate)
    spare = [
        checks.spare_margin(c, best.design, checks.sample_at(c, best.design, rng), _BINDING) for c in search.constraints
    ]
    return Optimum(
        design=space.named(best.design),
        objective=objective,
        status=status,
        constraints=[one.label for one in requirements],
        targets=[one.probability for one in requirements],
        failures=failures,
        binding=[margin <= 0 for margin in spare],
        n_runs=n_runs,
        probability_curves=_probability_curves(search, best.design),
        trade_off=_trade_off(search, best),
        _goal=goal.label if is_exact and goal.statistic != "std" else statistic + goal.label,
        _joint=space.at(best.design).stored(),
        warnings=dict.fromkeys(notes),  # type: ignore[arg-type]
    )


def without_any_design(search: Search) -> Optimum:
    """The result when no design obeys the rules, so that no run is made."""
    design = search.rules.least_broken()
    goal = search.objective.goal
    requirements = [constraint.requirement for constraint in search.constraints]
    return Optimum(
        design=search.space.named(design),
        objective=search.objective.figure(design, search.rng) if goal.column is None else UNDEFINED,
        status=INFEASIBLE,
        constraints=[one.label for one in requirements],
        targets=[one.probability for one in requirements],
        failures=[],
        binding=[],
        n_runs=0,
        probability_curves={},
        trade_off={"factor": np.ones(1), "objective": np.full(1, np.nan)},
        _goal=goal.label,
        _joint=search.space.at(design).stored(),
        warnings=[catalogue.NO_SAFE_DESIGN()],
    )


def _trade_off(search: Search, best: Candidate) -> dict[str, Array]:
    """NaN where no design is safe enough."""
    aims, costs = [constraint.aim for constraint in search.constraints], []
    factors = [factor for factor in _FACTORS if factor == 1 or (aims and factor * max(aims) < 0.5)]
    for factor in factors:
        for constraint, aim in zip(search.constraints, aims):
            constraint.aim = factor * aim
        found = best if factor == 1 else search.best(search.scan(), best.design, 1, _CURVE_POINTS)
        costs.append(search.objective.goal.sign * found.cost if found.feasible else np.nan)
    for constraint, aim in zip(search.constraints, aims):
        constraint.aim = aim
    return {"factor": np.array(factors, float), "objective": np.array(costs)}


def _probability_curves(search: Search, design: Array) -> dict[str, dict[str, dict[str, Array]]]:
    space, curves = search.space, dict[str, dict[str, dict[str, Array]]]()
    for constraint in search.constraints:
        sample = constraint.sample(np.tile(design, (8, 1)), _CURVE_POINTS, search.rng, _RADII)
        own = curves[constraint.requirement.label] = {}
        for k, name in enumerate(space.names):
            values = np.linspace(space.low[k], space.high[k], _CURVE_VALUES)
            values = np.unique(np.append(values.round() if space.labelled[k] or space.whole[k] else values, design[k]))
            moved = (np.where(np.arange(len(design)) == k, value, design) for value in values)
            probability, low, high = np.transpose(
                [checks.surrogate_probability(constraint, one, sample) for one in moved]
            )
            own[name] = {"value": values, "probability": probability, "low": low, "high": high}
    return curves
