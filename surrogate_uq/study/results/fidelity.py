"""What the coarse levels cost, and what they gained.

A *level* is one version of the simulator. The fine level is the simulator itself, and the coarse ones are cheaper.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core import plotting as plotting
from ...core.numeric import Array
from ...core.results import Result
from ...surrogates.multifidelity import MultiFidelity
from ..context import Context, Level
from .presentation import Presentation

FIDELITY_PRESENTATION = Presentation(
    title="Coarse runs",
    question="What the coarse runs saved",
    captions={"agreement": "Coarse against fine, at the same points"},
)

_NOTABLE_GAIN = 1.5  # up to this, the sentence says that the coarse runs add little
_LARGEST_GAIN_SHOWN = 1e3
_MOST_FINE_RUNS_PAIRED = 200
_MOST_PAIRS = 2000  # of values in the plot, for each level


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class FidelitySummary(Result):
    """The runs of the design on each level, and what the coarse ones did for one output's surrogate.

    ``levels[name]`` holds the number of ``runs``, and the ``cost`` of one as a share of a fine run's, or 0 if that is
    unknown. ``gain`` is the factor by which the coarse runs divide the squared error, or NaN if it was not measured.
    """

    levels: dict[str, dict[str, float]]
    gain: float
    _pairs: dict[str, Array]  # level -> (n, 2): a coarse value and the fine one at the same point

    def sentence(self, name: str = "the output", unit: str = "") -> str:
        if np.isnan(self.gain):
            return self._cost_sentence()
        return f"{self._cost_sentence()} {self._gain_sentence(name)}"

    def _cost_sentence(self) -> str:
        """Say how many runs the design has, and what they cost if every level's cost is known."""
        levels = self.levels.values()
        count = sum(level["runs"] for level in levels)
        if not all(level["cost"] for level in levels):
            return f"The design has {count:.0f} runs on all levels."
        spent = sum(level["runs"] * level["cost"] for level in levels)
        return f"The {count:.0f} runs of the design on all levels cost as much as {spent:.0f} full ones."

    def _gain_sentence(self, name: str) -> str:
        """Say what the coarse runs did for the output of this name."""
        if self.gain <= _NOTABLE_GAIN:
            return f"The coarse ones add little for {name}."
        factor = f"{min(self.gain, _LARGEST_GAIN_SHOWN):,.0f}".replace(",", " ")  # a space sets the thousands apart
        if self.gain > _LARGEST_GAIN_SHOWN:
            factor = f"over {factor}"
        return f"The coarse ones divide the squared error of {name} by {factor}."

    def rows(self) -> dict[str, dict[str, Any]]:
        return {name: dict(level) for name, level in self.levels.items()}

    def plots(self) -> dict[str, Callable[[Any], None]]:
        if any(len(pairs) for pairs in self._pairs.values()):
            return {"agreement": self.draw}
        return {}

    def draw(self, ax: Any) -> None:
        """Plot the fine values against the coarse ones, with the line on which they would be equal."""
        for (name, pairs), colour, marker in zip(self._pairs.items(), plotting.COLOURS, plotting.MARKERS):
            coarse, fine = pairs.T
            ax.plot(coarse, fine, marker, color=colour, markersize=3.5, label=name, rasterized=len(pairs) > 500)
            if len(pairs):
                anchor = float(fine[0])
                ax.axline((anchor, anchor), slope=1, color=plotting.GREY, linewidth=0.8)
        ax.set(xlabel="coarse run", ylabel="fine run")
        ax.legend(frameon=False)


def summarise_levels(context: Context, output: str) -> FidelitySummary:
    """Return the summary of the levels for one output, whose surrogate has been fitted."""
    levels = {"fine": {"runs": len(context.design), "cost": 1.0}}
    pairs = {}
    for level in context.levels:
        levels[level.name] = {"runs": len(level.table), "cost": level.cost}
        pairs[level.name] = _paired_values(context, level, output)
    model = context.surrogates[output]
    gain = np.nan
    if isinstance(model, MultiFidelity):
        gain = model.gain_
    return FidelitySummary(levels=levels, gain=gain, _pairs=pairs)


def _paired_values(context: Context, level: Level, output: str) -> Array:
    """Return the coarse and the fine values at points that both levels have run, as (n, 2), thinned for a plot."""
    coarse = level.table
    fine = context.design
    random = context.inputs.random  # the levels may differ in their constants
    is_close = np.isclose(coarse.X[:, None, random], fine.X[:_MOST_FINE_RUNS_PAIRED, random], rtol=1e-6, atol=0)
    coarse_rows, fine_rows = np.nonzero(is_close.all(axis=2))
    pairs = np.column_stack([coarse.outputs[output][coarse_rows].ravel(), fine.outputs[output][fine_rows].ravel()])
    step = len(pairs) // _MOST_PAIRS + 1
    return pairs[np.isfinite(pairs).all(axis=1)][::step]
