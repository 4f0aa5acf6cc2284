"""What an optimisation gives: the chosen design, and how safe the simulator has shown it to be."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...core import catalogue, plotting as plotting
from ...core.codec import stored_as
from ...core.numeric import Array
from ...core.results import Estimate, Result, in_words
from ...inputs.columns import in_words as point_in_words
from ...inputs.joint import Inputs
from ..failure.result import FailureResult

SAFE = "safe"
UNCONFIRMED = "unconfirmed"
UNCHECKED = "unchecked"
INFEASIBLE = "infeasible"


def is_exact(figure: Estimate) -> bool:
    """Return whether a figure's interval is no wider than rounding."""
    return bool(np.ptp(figure.interval) <= 1e-9 * abs(figure.estimate))


@stored_as("optimum")
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Optimum(Result):
    """This is the chosen ``design``, with an entry in ``targets``, ``failures`` and ``binding`` for each constraint.

    ``status`` is "safe" when the simulator has shown each probability's whole interval to be within its target.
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
    _goal: str  # the objective, in words
    _joint: dict[str, Any]  # ``inputs``, in their stored form
    with_data_uncertainty: list[float] | None = None  # how high each probability may be, if laws come from data

    @property
    def safe(self) -> bool:
        return self.status == SAFE

    @cached_property
    def inputs(self) -> Inputs:
        """These are the inputs' distributions at the chosen design."""
        return Inputs.from_dict(**self._joint)

    def sentence(self, name: str = "", unit: str = "") -> str:
        """Return the answer in plain words: the design and its status, and then each constraint."""
        design = point_in_words(self.design)
        if self._goal not in self.design:  # an objective that is one decision has been stated already
            design += f", where {self._goal} is {self._objective_in_words()}"
        opening = {
            SAFE: f"The best design is {design}.",
            UNCHECKED: f"By the surrogates alone, the best design is {design}.",
            UNCONFIRMED: f"The runs do not confirm that this design is safe enough: {design}.",
            INFEASIBLE: f"No design meets the constraints. The nearest is {design}.",
        }[self.status]
        constraints = [self._constraint_in_words(k) for k in range(len(self.failures))]
        return " ".join([opening, *constraints])

    def _objective_in_words(self) -> str:
        if is_exact(self.objective):
            return f"{self.objective.estimate:.5g}"
        return in_words(self.objective)

    def _constraint_in_words(self, k: int) -> str:
        """Return the sentences about constraint number ``k``."""
        failure = self.failures[k]
        low, high = failure.interval
        if low == 0:
            probability = f"at most {high:.2g}"
        else:
            probability = in_words(failure.figure)
        text = f"The probability that {self.constraints[k]} is {probability}; the target is {self.targets[k]:g}"
        if self.binding[k]:
            text += ", which decides the design"
        text += "."
        if self.with_data_uncertainty:
            highest = self.with_data_uncertainty[k]
            text += f" Allowing for how few the measurements are, it may be as high as {highest:.2g}."
        return text

    def given_few_measurements(self, highest: list[float]) -> "Optimum":
        """Return the result with the ``highest`` probabilities that the inputs' measurements leave plausible.

        The design stays safe only if those are within the targets too.
        """
        result = replace(self, with_data_uncertainty=highest)
        if not self.safe or all(np.less_equal(highest, self.targets)):
            return result
        return replace(result, status=UNCONFIRMED).warned(catalogue.SAFE_ONLY_IF_FITTED())

    def rows(self) -> dict[str, dict[str, Any]]:
        """Return the result as a table of the decisions, the objective and the constraints."""
        rows: dict[str, dict[str, Any]] = {name: {"estimate": value} for name, value in self.design.items()}
        if is_exact(self.objective):
            rows[self._goal] = {"estimate": self.objective.estimate}
        else:
            rows[self._goal] = {"estimate": self.objective}
        for label, failure, target, binds in zip(self.constraints, self.failures, self.targets, self.binding):
            rows[f"P({label})"] = {"estimate": failure.figure, "target": target, "binds": "yes" if binds else "no"}
        return rows

    def plots(self) -> dict[str, Any]:
        """Return, by name, a function that draws on an axis for the trade-off and for each decision."""
        plots: dict[str, Any] = {"trade_off": self.draw}
        if self.failures:
            for name in self.design:
                plots[f"decision:{name}"] = partial(self._draw_curves, name)
        return plots

    def draw(self, ax: Any) -> None:
        """Draw the best objective against the target, or against a factor on the targets if they differ."""
        if len(set(self.targets)) == 1:
            chosen = self.targets[0]
            label = "target probability"
        else:
            chosen = 1
            label = "factor on the targets"
        ax.semilogx(chosen * self.trade_off["factor"], self.trade_off["objective"], "o-", color=plotting.BLUE)
        ax.plot(chosen, self.objective.estimate, "D", color="black")
        ax.set(xlabel=label, ylabel="objective")

    def _draw_curves(self, name: str, ax: Any) -> None:
        """Draw each constraint's probability and target against the decision ``name``, and mark its chosen value."""
        law = self.inputs[name]
        marker = "o" if law.levels else ""
        bottom = min(self.targets) / 1e3
        below_axis = bottom / 10  # stands for 0 on the logarithmic scale
        for k, (label, curves) in enumerate(self.probability_curves.items()):
            colour = plotting.COLOURS[k % len(plotting.COLOURS)]
            curve = curves[name]
            probability = np.maximum(curve["probability"], below_axis)
            low = np.maximum(curve["low"], below_axis)
            high = np.maximum(curve["high"], below_axis)
            ax.fill_between(curve["value"], low, high, color=colour, alpha=0.2, linewidth=0)
            ax.semilogy(curve["value"], probability, color=colour, marker=marker, label=plotting.literal(label[:40]))
            ax.axhline(self.targets[k], color=colour, linestyle="--", linewidth=0.8)
        if law.levels:
            ax.set_xticks(range(len(law.levels)), plotting.level_labels(law.levels, 50))
        ax.axvline(law.median(), color=plotting.GREY, linewidth=0.8)
        ax.set(xlabel=plotting.literal(name), ylabel="probability", ylim=(bottom, 1.5))
        ax.legend(frameon=False, fontsize="small")
