"""From the thresholds that a user gives to the problem that the failure methods work on."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from ...core.errors import require, require_choice
from ...inputs.joint import Inputs
from ...simulators.simulator import Simulator
from ..posterior.adapter import ModelLike
from ..posterior.number import Model
from .problem import Event, Problem, System


@dataclass(frozen=True)
class Thresholds:
    """These arguments of ``failure_probability`` say what failure is. They are checked when a problem is made."""

    above: Any
    below: Any
    system: str | None
    names: Sequence[str]  # of a system's outputs; it may be empty

    def problem_on(self, code: ModelLike | None, inputs: Inputs, budget: int) -> Problem:
        """Return this failure event on ``code``, which is the simulator or a coarser one."""
        if isinstance(code, Simulator):
            code = code.deciding(self.above, self.below)
        model = None
        if code is not None:
            model = Model(code, inputs)
        if self.system is None:
            return self._single(model, inputs.varying, budget)
        return self._system(model, inputs.varying, self.system, budget)

    def _single(self, model: Model | None, inputs: Inputs, budget: int) -> Problem:
        """Return the problem of one output and one threshold."""
        given = by_side(self.above, self.below)
        require(len(given) == 1, "give exactly one threshold: below= or above=.")
        side, threshold = given.popitem()
        message = f"{side} must be a finite number; got {threshold!r}."
        if isinstance(threshold, list | tuple):
            message += ' For several outputs add system="any" or "all".'
        require(is_finite_number(threshold), message)
        return Problem(model, inputs, float(threshold), side, budget)

    def _system(self, model: Model | None, inputs: Inputs, kind: str, budget: int) -> System:
        """Return the problem of several outputs, with a component for each threshold that is not None."""
        require_choice("system", kind, ["any", "all"])
        given = by_side(self.above, self.below)
        names = self._output_names(list(given.values()))

        events = []
        for column, name in enumerate(names):
            for side, thresholds in given.items():
                threshold = thresholds[column]
                if threshold is None:
                    continue
                require(is_finite_number(threshold), f"{side} must hold finite numbers or None; got {threshold!r}.")
                events.append(Event(column, side, float(threshold), f"{name} is {side} {threshold:.10g}"))
        require(events, "give at least one threshold.")
        labels = {event.label for event in events}
        require(len(labels) == len(events), "two components have the same name and threshold.")
        return System(model, inputs, events, len(names), kind, budget)

    def _output_names(self, lists: list[Any]) -> Sequence[str]:
        """Return a name for each output of a system, after checking that its lists of thresholds are equally long."""
        message = "a system's above and below are lists with a threshold, or None, for each output."
        require(all(np.ndim(thresholds) == 1 for thresholds in lists), message)
        sizes = {len(thresholds) for thresholds in lists}
        require(len(sizes) == 1 and 0 not in sizes, message)
        size = sizes.pop()
        if not self.names:
            return [f"output {k + 1}" for k in range(size)]
        require(
            len(self.names) == size,
            f"there are thresholds for {size} outputs, but the outputs are named {list(self.names)}. Give one for "
            "each.",
        )
        return self.names


def by_side(above: Any, below: Any) -> dict[str, Any]:
    """Return the thresholds that were given, under the keys "above" and "below"."""
    both = {"above": above, "below": below}
    return {side: value for side, value in both.items() if value is not None}


def is_finite_number(value: Any) -> bool:
    return isinstance(value, Real) and bool(np.isfinite(float(value)))
