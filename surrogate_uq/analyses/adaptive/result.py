"""What an adaptive design gives."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ...core import plotting as plotting
from ...core.numeric import Array
from ...core.results import UNLISTED, Result
from .precision import INDICES, PRECISE, SPENT, Round

_HOPELESS = 100_000  # runs


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Refinement(Result):
    """``stopped`` is "precise", "budget" or "no gain". ``reached`` is the precision of the least precise figure.

    ``further`` holds a ``precision`` and about how many ``runs`` it would take in all.
    """

    stopped: str
    n_runs: int
    precision: float
    reached: float
    further: dict[str, float]
    history: list[dict[str, Any]]

    @property
    def _rounds(self) -> list[Round]:
        return list(map(Round.from_stored, self.history))

    def sentence(self, name: str = "", unit: str = "") -> str:
        runs = self.further["runs"]
        cost = (
            "over 100 000 runs" if runs > _HOPELESS else f"about {round(runs, 1 - int(np.log10(runs))):.0f} runs in all"
        )
        if self.stopped == PRECISE:
            return (
                f"The study stopped adding runs at {self.n_runs}, with a precision of {self.reached:.2g} where "
                f"{self.precision:g} was asked. Halving that would take {cost}."
            )
        worst = self._rounds[-1].worst
        if worst.error <= self.precision:
            return (
                f"The study stopped adding runs at {self.n_runs}. Where the runs give a value, the figures are as "
                "precise as was asked. But runs crash or are censored in part of the distribution, which leaves the "
                "intervals wider. Mend that: more runs of the same kind would hardly help."
            )
        short = f"The {worst.label} is only known to {worst.error:.2g}, where {self.precision:g} was asked."
        if self.stopped == SPENT and runs > _HOPELESS:
            return f"The budget of {self.n_runs} runs is spent. {short} That would take {cost}: ask for less."
        if self.stopped == SPENT:
            return f"The budget of {self.n_runs} runs is spent. {short} Raise the budget: it would take {cost}."
        return (
            f"The study stopped adding runs at {self.n_runs}, since more runs have stopped helping. {short} Even "
            "a plain "
            f"sample would take {cost}; to make them, set runs in place of budget."
        )

    def rows(self) -> dict[str, dict[str, Any]]:
        return {
            f"{one.runs:.0f} runs": {"precision": float(f"{one.worst.error:.2g}"), "set by": one.worst.label}
            for one in self._rounds
        }

    def plots(self) -> dict[str, Any]:
        labels = (answer.label for answer in self._rounds[-1].answers)
        return {"precision": self.draw} | {label: partial(self._draw_answer, label) for label in labels}

    def draw(self, ax: Any) -> None:
        runs, errors = np.array([(one.runs, one.worst.error) for one in self._rounds]).T
        ax.semilogy(runs, np.maximum(errors, 1e-12), "o-", color=plotting.BLUE, label="least precise figure")
        ax.axhline(self.precision, color=plotting.GREY, linestyle="--", label="asked")
        ax.set(xlabel="runs", ylabel="precision")
        ax.legend(frameon=False)

    def _draw_answer(self, label: str, ax: Any) -> None:
        rows = [(one.runs, a.value, a.low, a.high) for one in self._rounds for a in one.answers if a.label == label]
        plotting.band(ax, *np.transpose(rows))
        ax.set(xlabel="runs", ylabel=plotting.literal(label.replace(INDICES, "largest index", 1)))


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class AdaptiveDesign(Refinement):
    """With several outputs, ``surrogate``, ``propagation``, ``sobol`` and ``shapley`` are dicts by output."""

    X: Array = field(metadata=UNLISTED)
    y: Array = field(metadata=UNLISTED)
    aimed: Array = field(metadata=UNLISTED)  # the runs that are no sample of the input laws
    coarse: tuple[Array, Array] = field(metadata=UNLISTED)  # the coarse code's X and y
    surrogate: Any = field(metadata=UNLISTED)
    propagation: Any
    sobol: Any
    shapley: Any  # in place of ``sobol``, for dependent inputs
