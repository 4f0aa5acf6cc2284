"""What the coarse levels cost, and what they gained."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core import plotting as plotting
from ...core.numeric import Array
from ...core.results import Result
from ...surrogates.multifidelity import MultiFidelity
from ..context import Context


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class FidelitySummary(Result):
    """``levels[name]`` holds ``runs`` and ``cost``. ``gain`` is by how much they divide the squared error."""

    levels: dict[str, dict[str, float]]
    gain: float
    _pairs: dict[str, Array]  # level -> rows of (coarse, fine) at the same points

    def sentence(self, name: str = "the output", unit: str = "") -> str:
        spent, count = (
            sum(f(level) for level in self.levels.values())
            for f in (lambda v: v["runs"] * v["cost"], lambda v: v["runs"])
        )
        text = f"The {count:.0f} runs of the design on all levels cost as much as {spent:.0f} full ones."
        text = (
            text
            if all(level["cost"] for level in self.levels.values())
            else f"The design has {count:.0f} runs on all levels."
        )
        if np.isnan(self.gain):
            return text
        effect = (
            f"divide the squared error of {name} by {'over ' * (self.gain > 1e3)}{min(self.gain, 1e3):,.0f}".replace(
                ",", " "
            )
            if self.gain > 1.5
            else f"add little for {name}"
        )
        return f"{text} The coarse ones {effect}."

    def rows(self) -> dict[str, dict[str, Any]]:
        return {name: dict(level) for name, level in self.levels.items()}

    def plots(self) -> dict[str, Callable[[Any], None]]:
        return {"agreement": self.draw} if any(map(len, self._pairs.values())) else {}

    def draw(self, ax: Any) -> None:
        for (name, pairs), colour, marker in zip(self._pairs.items(), plotting.COLOURS, plotting.MARKERS):
            ax.plot(*pairs.T, marker, color=colour, markersize=3.5, label=name, rasterized=len(pairs) > 500)
            if len(pairs):
                ax.axline((float(pairs[0, 1]),) * 2, slope=1, color=plotting.GREY, linewidth=0.8)
        ax.set(xlabel="coarse run", ylabel="fine run")
        ax.legend(frameon=False)


def summarise_levels(context: Context, output: str) -> FidelitySummary:
    fine, model, pairs = context.design, context.surrogates[output], {}
    for level in context.levels:
        same = np.isclose(
            level.table.X[:, None, context.inputs.random], fine.X[:200, context.inputs.random], rtol=1e-6, atol=0
        )
        rows, columns = np.nonzero(same.all(axis=2))
        found = np.column_stack([level.table.outputs[output][rows].ravel(), fine.outputs[output][columns].ravel()])
        pairs[level.name] = found[np.isfinite(found).all(axis=1)][:: len(found) // 2000 + 1]
    levels = {"fine": {"runs": len(fine), "cost": 1.0}} | {
        level.name: {"runs": len(level.table), "cost": level.cost} for level in context.levels
    }
    return FidelitySummary(
        levels=levels, gain=model.gain_ if isinstance(model, MultiFidelity) else np.nan, _pairs=pairs
    )
