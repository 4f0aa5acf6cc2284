"""The distribution of a curve or a field, as ``propagate`` returns it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...core import plotting as plotting
from ...core.numeric import Array
from ...core.results import UNLISTED, Band, Estimate, Result, in_words, quantile_label
from ..posterior.extent import beyond_words

_TABLE_ROWS = 7


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class CurvePropagation(Result):
    """The mean, the standard deviation and the quantiles at every position. The bands hold position by position.

    ``envelope`` holds 95 % of the whole curves. If they have their own ends, ``still_going`` is the share that has not
    ended, and the other figures are of those; they are NaN where it is under 1 %. ``beyond_runs`` is the share of the
    distribution that lies beyond the surrogate's runs. If some runs are suspected of being glitches, the estimates
    leave them out, ``if_suspects_are_true`` has the figures with them, and the intervals span both.
    """

    mean: Band
    std: Band
    quantiles: dict[float, Band]
    envelope: dict[str, Array]  # low and high
    still_going: Band | None
    n: int
    along: Array = field(metadata=UNLISTED)
    _runs: Array  # a few of the runs' curves, to draw
    beyond_runs: float | None = None
    if_suspects_are_true: dict[str, Band] | None = None

    def at(self, band: Band, k: int) -> Estimate:
        """Return a band's figure at the position of index ``k``."""
        low, high = band.interval
        return Estimate(band.estimate[k], (low[k], high[k]))

    def sentence(self, name: str = "the output", unit: str = "") -> str:
        peak = int(np.nanargmax(np.abs(self.mean.estimate)))
        widest = int(np.nanargmax(self.std.estimate))
        mean = in_words(self.at(self.mean, peak), unit)
        std = in_words(self.at(self.std, widest), unit)
        text = f"The mean of {name} reaches {mean} at position {_position(self.along[peak])}."
        text += f" Its standard deviation is largest at position {_position(self.along[widest])}: {std}."
        text += self._other_reading_in_words(peak, widest, unit)
        return text + self._ends_in_words() + beyond_words(self.beyond_runs)

    def _other_reading_in_words(self, peak: int, widest: int, unit: str) -> str:
        """Describe the mean at ``peak`` and the deviation at ``widest`` if the suspect runs, if any, are true."""
        if not self.if_suspects_are_true:
            return ""
        mean = f"{self.if_suspects_are_true['mean'].estimate[peak]:.4g} {unit}".strip()
        std = f"{self.if_suspects_are_true['std'].estimate[widest]:.4g} {unit}".strip()
        return f" If the suspect runs are true, those two figures are {mean} and {std}."

    def _ends_in_words(self) -> str:
        """Describe where half of the curves have ended, if they have their own ends."""
        if self.still_going is None:
            return ""
        median_end = self.along[np.argmin(np.abs(self.still_going.estimate - 0.5))]
        return f" Half of the runs have ended at position {median_end:.4g}; the figures are of those still going."

    def rows(self) -> dict[str, dict[str, Any]]:
        """Return the figures at a few evenly spaced positions, up to the last one that has any."""
        bands = {"mean": self.mean, "std": self.std}
        bands |= {quantile_label(level): band for level, band in self.quantiles.items()}
        if self.still_going:
            bands["share still going"] = self.still_going
        last = np.flatnonzero(np.isfinite(self.mean.estimate))[-1]
        rows = {}
        for k in np.unique(np.linspace(0, last, _TABLE_ROWS).astype(int)):
            rows[f"at {_position(float(self.along[k]))}"] = {label: self.at(band, k) for label, band in bands.items()}
        return rows

    def plots(self) -> dict[str, Any]:
        plots = {"fan": self.draw, "deviation": self._draw_std}
        if self.still_going:
            plots["going"] = self._draw_going
        return plots

    def draw(self, ax: Any) -> None:
        """Draw a fan chart: some runs, a band between each pair of opposite quantiles, the mean and the envelope."""
        for k, y in enumerate(self._runs):
            ax.plot(self.along, y, color=plotting.GREY, linewidth=0.4, label=None if k else "runs")
        levels = sorted(self.quantiles)
        for low, high in zip(levels[: len(levels) // 2], reversed(levels)):
            ax.fill_between(
                self.along,
                self.quantiles[low].estimate,
                self.quantiles[high].estimate,
                color=plotting.SKY,
                alpha=0.35,
                linewidth=0,
                label=f"{100 * low:g} to {100 * high:g} %",
            )
        ax.plot(self.along, self.mean.estimate, color=plotting.BLUE, label="mean")
        ax.plot(self.along, self.envelope["low"], ":", color=plotting.BLUE, linewidth=1, label="95 % of whole curves")
        ax.plot(self.along, self.envelope["high"], ":", color=plotting.BLUE, linewidth=1)
        ax.set(xlabel="position", ylabel="output")
        plotting.curve_axis(ax, self.along)
        ax.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))

    def _draw_std(self, ax: Any) -> None:
        plotting.band(ax, self.along, self.std.estimate, *self.std.interval)
        ax.set(xlabel="position", ylabel="standard deviation")
        plotting.curve_axis(ax, self.along)

    def _draw_going(self, ax: Any) -> None:
        assert self.still_going is not None
        plotting.band(ax, self.along, self.still_going.estimate, *self.still_going.interval)
        ax.set(xlabel="position", ylabel="share of the runs still going")
        plotting.curve_axis(ax, self.along)


def _position(value: float) -> str:
    """Return a position as text. A whole number may count a mesh's values, and keeps all its digits."""
    if value % 1 == 0 and abs(value) < 1e9:
        return f"{value:.0f}"
    return f"{value:.5g}"
