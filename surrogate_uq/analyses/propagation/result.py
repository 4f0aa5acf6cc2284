"""The distribution of an output that is one number, as ``propagate`` returns it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ...core import plotting as plotting
from ...core.numeric import Array
from ...core.results import Estimate, Result, in_words, justified_digits, percent, quantile_label
from ..posterior.extent import beyond_words

CDF_LEVELS = special.ndtr(np.linspace(-4.5, 4.5, 361))  # at which the quantile function is kept


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Propagation(Result):
    """The moments, the quantiles and the histogram of an output.

    ``histogram`` holds ``edges`` and ``density``, over the central 99.8 % of the distribution.
    ``at_bounds`` has the probability of resting on each of the output's bounds, by the bound's value. ``plain`` has
    the same figures from a surrogate's runs alone, if those are a sample of the input laws.
    ``beyond_runs`` is the share of the distribution that lies beyond those runs. If some of them are suspected of being
    glitches, the estimates leave them out, ``if_suspects_are_true`` has the figures with them, and the intervals span
    both.
    """

    mean: Estimate
    std: Estimate
    skewness: Estimate
    quantiles: dict[float, Estimate]
    at_bounds: dict[float, Estimate]
    n: int
    histogram: dict[str, Array]
    plain: dict[str, Estimate]
    _plain_runs: int  # how many runs ``plain`` rests on
    _values: Array  # the quantiles at CDF_LEVELS
    _convergence: Array  # one row for each round of sampling: the points so far, the mean, and its half-width
    beyond_runs: float | None = None
    if_suspects_are_true: dict[str, Estimate] | None = None

    def cdf(self, y: Any) -> Any:
        """Return P(output ≤ y). This is for drawing; use ``failure_probability`` in the tails."""
        return np.interp(y, self._values, CDF_LEVELS, left=0, right=1)

    def value_at(self, level: Any) -> Any:
        """Return the inverse of ``cdf``. This is for drawing; ``quantiles`` has the figures with their intervals."""
        return np.interp(level, CDF_LEVELS, self._values)

    def saving(self) -> str:
        """Return a sentence on how many runs a plain sample would need for the figure that the surrogate helps least.

        It is empty if no figure can be compared.
        """
        rows = self.rows()
        plain_widths = np.array([np.ptp(figure.interval) for figure in self.plain.values()])
        our_widths = np.array([np.ptp(rows[label]["estimate"].interval) for label in self.plain])
        with np.errstate(all="ignore"):
            ratios = plain_widths / our_widths
        ratios = ratios[np.isfinite(ratios)]
        if not len(ratios):
            return ""
        runs = self._plain_runs
        needed = runs * ratios.min() ** 2  # an error falls as 1 / √n
        if needed < 1.5 * runs:
            return f"For at least one of these figures, the surrogate adds little to the {runs} runs alone."
        if needed > 1e6:
            count = "over a million"
        else:
            two_digits = round(needed, 1 - int(np.log10(needed)))
            count = f"about {two_digits:,.0f}".replace(",", " ")
        return f"With no surrogate, intervals as narrow would take {count} random runs, in place of {runs}."

    def sentence(self, name: str = "the output", unit: str = "") -> str:
        if np.isnan(self.mean.estimate):
            figures = self._without_moments_in_words(name, unit)
        elif not np.isfinite(self.mean.interval).all():
            figures = self._open_mean_in_words(name, unit)
        else:
            figures = self._figures_in_words(name, unit)
        return figures + self._other_reading_in_words(unit) + beyond_words(self.beyond_runs)

    def _figures_in_words(self, name: str, unit: str) -> str:
        """Describe the mean, the standard deviation, any mass on a bound, and the highest quantile."""
        std = self._brief(self.std, unit)
        text = f"The mean of {name} is {in_words(self.mean, unit)}, and its standard deviation {std}."
        for bound, probability in self.at_bounds.items():
            value = f"{bound:g} {unit}".strip()
            text += f" It rests at {value} with probability {in_words(probability)}."
        if self.quantiles:
            top = max(self.quantiles)
            text += f" It stays below {self._brief(self.quantiles[top], unit)} with probability {percent(top)}."
        return text

    def _without_moments_in_words(self, name: str, unit: str) -> str:
        """Describe a distribution whose tails are too heavy for a mean."""
        listed = "; ".join(f"{percent(p)}: {self._brief(quantile, unit)}" for p, quantile in self.quantiles.items())
        return f"The mean and variance of {name} do not settle. Its quantiles are {listed}."

    def _open_mean_in_words(self, name: str, unit: str) -> str:
        """Describe a distribution whose mean has an infinite interval, as when runs are censored."""
        mean = _bound_in_words(self.mean, unit) or "unknown"
        text = f"The mean of {name} is {mean}."
        listed = []
        for level, quantile in self.quantiles.items():
            value = _bound_in_words(quantile, unit) or self._brief(quantile, unit)
            listed.append(f"{percent(level)}: {value}")
        if listed:
            text += f" Its quantiles are {'; '.join(listed)}."
        return text

    def _other_reading_in_words(self, unit: str) -> str:
        """Describe the figures that hold if the suspect runs are true, if there are any."""
        if not self.if_suspects_are_true:
            return ""
        other = {label: f"{figure.estimate:.4g} {unit}".strip() for label, figure in self.if_suspects_are_true.items()}
        text = f" If the suspect runs are true, the mean is {other['mean']} and the standard deviation {other['std']}"
        if self.quantiles:
            top = max(self.quantiles)
            text += f", and it stays below {other[quantile_label(top)]} with probability {percent(top)}"
        return f"{text}."

    def _brief(self, figure: Estimate, unit: str) -> str:
        """Return a figure as text, with its interval only where that is wide beside the distribution."""
        if np.ptp(figure.interval) > 0.5 * self.std.estimate:
            return in_words(figure, unit)
        return f"{justified_digits(figure)[0]} {unit}".strip()

    def rows(self) -> dict[str, dict[str, Any]]:
        figures = {"mean": self.mean, "std": self.std, "skewness": self.skewness}
        figures |= {quantile_label(p): value for p, value in self.quantiles.items()}
        figures |= {f"probability of {bound:g}": value for bound, value in self.at_bounds.items()}
        rows = {label: {"estimate": value} for label, value in figures.items()}
        for label, value in (self.if_suspects_are_true or {}).items():
            rows[label]["if the suspects are true"] = value
        return rows

    def plots(self) -> dict[str, Any]:
        return {"density": self.draw, "cdf": self._draw_cdf, "convergence": self._draw_convergence}

    def draw(self, ax: Any) -> None:
        """Draw the histogram, with a line at each quantile."""
        edges = self.histogram["edges"]
        ax.stairs(self.histogram["density"], edges, fill=True, color=plotting.SKY)
        for k, (p, value) in enumerate(self.quantiles.items()):
            if edges[0] <= value.estimate <= edges[-1]:
                ax.axvline(value.estimate, color=plotting.GREY, linewidth=0.8, linestyle="--")
                place = (value.estimate, 0.97 - 0.08 * (k % 4))  # staggered, so that close labels do not overlap
                ax.annotate(f" {percent(p)}", place, xycoords=("data", "axes fraction"), va="top", fontsize="small")
        ax.set(xlabel="output", ylabel="probability density")

    def _draw_cdf(self, ax: Any) -> None:
        central = (CDF_LEVELS > 1e-3) & (CDF_LEVELS < 1 - 1e-3)
        ax.plot(self._values[central], CDF_LEVELS[central], color=plotting.BLUE)
        ax.set(xlabel="output", ylabel="probability of being below")

    def _draw_convergence(self, ax: Any) -> None:
        n, mean, half = self._convergence.T
        plotting.band(ax, n, mean, mean - half, mean + half)
        ax.set(xscale="log", xlabel="points", ylabel="mean, with its sampling error")


def _bound_in_words(figure: Estimate, unit: str) -> str:
    """Return "at least ..." or "at most ..." for an interval that is open on one side only; otherwise nothing."""
    low, high = figure.interval
    if np.isfinite(low) == np.isfinite(high):
        return ""
    if np.isfinite(low):
        return f"at least {low:.4g} {unit}".strip()
    return f"at most {high:.4g} {unit}".strip()
