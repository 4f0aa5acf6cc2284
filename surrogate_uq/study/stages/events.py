"""What counts as failure in a study file: one output beyond a threshold, or a system of such components."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from ...core.numeric import Array
from ..file.schema import Section

ComponentList = Annotated[list[dict[str, Any]], Field(min_length=1)]  # the value of the key any or all, not yet parsed


class Component(Section):
    """One way to fail: an output that is above, or below, a threshold."""

    output: str
    above: float | None = None
    below: float | None = None

    @property
    def has_one_threshold(self) -> bool:
        return (self.above is None) != (self.below is None)

    @property
    def side(self) -> str:
        """The side of the threshold on which it fails: "above" or "below"."""
        return "above" if self.below is None else "below"

    @property
    def threshold(self) -> float:
        return getattr(self, self.side)


def worst_values(y: Array, side: str) -> Array:
    """Return each run's value that is farthest towards the failing ``side``, as (n,).

    ``y`` is (n, m) for a curve, which fails if any of its values does. A number, of shape (n,), is returned as it is.
    """
    if y.ndim == 1:
        return y
    if side == "above":
        return y.max(axis=1)
    return y.min(axis=1)


@dataclass(frozen=True)
class FailureEvent:
    """The event whose probability is wanted.

    ``system`` is "any" if one failing component is enough (in series), and "all" if they must all fail (in parallel).
    It is None for a plain threshold on one output, which is then the only component.
    """

    components: list[Component]
    system: str | None = None

    @property
    def outputs(self) -> list[str]:
        """The output of each component."""
        return [component.output for component in self.components]

    @property
    def thresholds(self) -> list[tuple[str, float]]:
        """Each component's output and threshold, with those that fail above it first."""
        ordered = sorted(self.components, key=lambda component: component.side == "below")
        return [(component.output, component.threshold) for component in ordered]

    def keywords(self) -> dict[str, Any]:
        """Return the arguments that state this event to ``failure_probability``."""
        if self.system is None:
            (only,) = self.components
            return {"above": only.above, "below": only.below}
        return {
            "above": [component.above for component in self.components],
            "below": [component.below for component in self.components],
            "system": self.system,
            "names": self.outputs,
        }

    def values(self, outputs: Mapping[str, Array]) -> Array:
        """Return what is compared with the thresholds, given the outputs of n runs by name.

        That is the one output as it is, or for a system an array with a column for each component.
        """
        if self.system is None:
            return outputs[self.components[0].output]
        return np.column_stack([worst_values(outputs[part.output], part.side) for part in self.components])
