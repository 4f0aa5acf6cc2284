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
    """How an adaptive design went: why it stopped, and how precise its answers were after each batch.

    ``stopped`` is "precise", "budget" or "no gain". ``reached`` is the precision of the least precise figure.
    ``further`` holds a ``precision`` and about how many ``runs`` it would take in all.
    """

    stopped: str
    n_runs: int
    precision: float
    reached: float
    further: dict[str, float]
    history: list[dict[str, Any]]  # each ``Round``, as it is stored

    @property
    def _rounds(self) -> list[Round]:
        return list(map(Round.from_stored, self.history))

    def sentence(self, name: str = "", unit: str = "") -> str:
        cost = self._further_cost_in_words()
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
        shortfall = f"The {worst.label} is only known to {worst.error:.2g}, where {self.precision:g} was asked."
        if self.stopped == SPENT and self.further["runs"] > _HOPELESS:
            return f"The budget of {self.n_runs} runs is spent. {shortfall} That would take {cost}: ask for less."
        if self.stopped == SPENT:
            return f"The budget of {self.n_runs} runs is spent. {shortfall} Raise the budget: it would take {cost}."
        return (
            f"The study stopped adding runs at {self.n_runs}, since more runs have stopped helping. {shortfall} "
            f"Even a plain sample would take {cost}; to make them, set runs in place of budget."
        )

    def _further_cost_in_words(self) -> str:
        runs = self.further["runs"]
        if runs > _HOPELESS:
            return "over 100 000 runs"
        two_digits = round(runs, 1 - int(np.log10(runs)))
        return f"about {two_digits:.0f} runs in all"

    def rows(self) -> dict[str, dict[str, Any]]:
        return {
            f"{one.runs:.0f} runs": {"precision": float(f"{one.worst.error:.2g}"), "set by": one.worst.label}
            for one in self._rounds
        }

    def plots(self) -> dict[str, Any]:
        labels = (answer.label for answer in self._rounds[-1].answers)
        return {"precision": self.draw} | {label: partial(self._draw_answer, label) for label in labels}

    def draw(self, ax: Any) -> None:
        """Draw the least precise figure's error against the runs."""
        runs, errors = np.array([(one.runs, one.worst.error) for one in self._rounds]).T
        ax.semilogy(runs, np.maximum(errors, 1e-12), "o-", color=plotting.BLUE, label="least precise figure")
        ax.axhline(self.precision, color=plotting.GREY, linestyle="--", label="asked")
        ax.set(xlabel="runs", ylabel="precision")
        ax.legend(frameon=False)

    def _draw_answer(self, label: str, ax: Any) -> None:
        """Draw one answer and its interval against the runs."""
        rows = []
        for one in self._rounds:
            for answer in one.answers:
                if answer.label == label:
                    rows.append((one.runs, answer.value, answer.low, answer.high))
        plotting.band(ax, *np.transpose(rows))
        ax.set(xlabel="runs", ylabel=plotting.literal(label.replace(INDICES, "largest index", 1)))


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class AdaptiveDesign(Refinement):
    """A ``Refinement`` with its runs, the surrogate that was fitted to them, and that surrogate's results.

    With several outputs, ``surrogate``, ``propagation``, ``sobol`` and ``shapley`` are dicts by output.
    """

    X: Array = field(metadata=UNLISTED)
    y: Array = field(metadata=UNLISTED)
    aimed: Array = field(metadata=UNLISTED)  # marks the runs that are no sample of the input laws
    coarse: tuple[Array, Array] = field(metadata=UNLISTED)  # the coarse code's X and y
    surrogate: Any = field(metadata=UNLISTED)
    propagation: Any
    sobol: Any
    shapley: Any  # in place of ``sobol``, for dependent inputs
