"""The distribution of a curve or a field at each position."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...core import plotting as plotting
from ...core.numeric import Z95, Array
from ...core.results import UNLISTED, Band, Estimate, Result, in_words, quantile_label
from ...core.streams import normal_stream
from ...surrogates.field.design_summary import DesignSummary
from ..posterior.curve import FieldModel, naming
from ..posterior.extent import beyond_words
from ..posterior.protocol import half_widths
from .figures import drawn_figures, figures_of, sampled_figures
from .plain import design_follows_laws

_LEAST_GOING = 0.01
_ALL_RANKED, _LONGEST_STRIDE = 10_000, 4  # positions; a larger field is thinned, but not so as to miss a local peak
_ENVELOPE_LEVEL, _ENVELOPE_CURVES = 0.95, 2048


def _position(value: float) -> str:
    """A whole number may count a mesh's values, and keeps all its digits."""
    return f"{value:.0f}" if value % 1 == 0 and abs(value) < 1e9 else f"{value:.5g}"


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class CurvePropagation(Result):
    """Each figure has a value at every position. The bands hold position by position.

    ``envelope`` holds 95 % of the whole curves. If they have their own ends, ``still_going`` is the share that has not
    ended, and the other figures are of those; they are NaN where it is under 1 %. ``beyond_runs`` and
    ``if_suspects_are_true`` are as for a number.
    """

    mean: Band
    std: Band
    quantiles: dict[float, Band]
    envelope: dict[str, Array]  # low and high
    still_going: Band | None
    n: int
    along: Array = field(metadata=UNLISTED)
    _runs: Array
    beyond_runs: float | None = None
    if_suspects_are_true: dict[str, Band] | None = None

    def at(self, band: Band, k: int) -> Estimate:
        return Estimate(band.estimate[k], (band.interval[0][k], band.interval[1][k]))

    def sentence(self, name: str = "the output", unit: str = "") -> str:
        peak, widest = int(np.nanargmax(np.abs(self.mean.estimate))), int(np.nanargmax(self.std.estimate))
        return (
            f"The mean of {name} reaches {in_words(self.at(self.mean, peak), unit)} at position "
            f"{_position(self.along[peak])}. Its standard deviation is largest at position "
            f"{_position(self.along[widest])}: "
            f"{in_words(self.at(self.std, widest), unit)}.{self._other_reading_in_words(peak, widest, unit)}"
            f"{self._ends_in_words()}{beyond_words(self.beyond_runs)}"
        )

    def _other_reading_in_words(self, peak: int, widest: int, unit: str) -> str:
        if not self.if_suspects_are_true:
            return ""
        mean = f"{self.if_suspects_are_true['mean'].estimate[peak]:.4g} {unit}".strip()
        std = f"{self.if_suspects_are_true['std'].estimate[widest]:.4g} {unit}".strip()
        return f" If the suspect runs are true, those two figures are {mean} and {std}."

    def _ends_in_words(self) -> str:
        if self.still_going is None:
            return ""
        half = self.along[np.argmin(np.abs(self.still_going.estimate - 0.5))]
        return f" Half of the runs have ended at position {half:.4g}; the figures are of those still going."

    def rows(self) -> dict[str, dict[str, Any]]:
        bands = {"mean": self.mean, "std": self.std} | {quantile_label(p): band for p, band in self.quantiles.items()}
        if self.still_going:
            bands["share still going"] = self.still_going
        picks = np.unique(np.linspace(0, np.flatnonzero(np.isfinite(self.mean.estimate))[-1], 7).astype(int))
        return {
            f"at {_position(float(self.along[k]))}": {label: self.at(band, k) for label, band in bands.items()}
            for k in picks
        }

    def plots(self) -> dict[str, Any]:
        return {"fan": self.draw, "deviation": self._draw_std} | (
            {"going": self._draw_going} if self.still_going else {}
        )

    def draw(self, ax: Any) -> None:
        levels = sorted(self.quantiles)
        for k, y in enumerate(self._runs):
            ax.plot(self.along, y, color=plotting.GREY, linewidth=0.4, label=None if k else "runs")
        for low, high in zip(levels[: len(levels) // 2], levels[::-1]):
            ends = self.quantiles[low].estimate, self.quantiles[high].estimate
            ax.fill_between(
                self.along,
                *ends,
                color=plotting.SKY,
                alpha=0.35,
                linewidth=0,
                label=f"{100 * low:g} to {100 * high:g} %",
            )
        ax.plot(self.along, self.mean.estimate, color=plotting.BLUE, label="mean")
        for label, edge in zip(("95 % of whole curves", None), self.envelope.values()):
            ax.plot(self.along, edge, ":", color=plotting.BLUE, linewidth=1, label=label)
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


def curve_propagation(
    model: FieldModel, levels: list[float], n: int, method: str, rng: np.random.Generator
) -> CurvePropagation:
    levels = sorted(levels)
    design = model.field.validation_.design
    runs = design.count if design else len(model.field.validation_.extremes)
    # The ranks between which the runs alone would put each quantile.
    reach = Z95 * np.sqrt(np.multiply(levels, np.subtract(1, levels)) / runs)
    around = [*np.clip(levels - reach, 0, 1), *np.clip(levels + reach, 0, 1)]
    figures, sampling = sampled_figures(model, levels, n, method, rng)
    drawn = drawn_figures(model, [*levels, *around], int(np.clip(n // 8, 128, 1024)), rng)
    wanted = [*range(3 + len(levels)), -1]
    with np.errstate(all="ignore"):
        own = half_widths(_with_ends_filled(drawn[wanted]))
        if design_follows_laws(naming(model)):
            alone = _of_the_runs_alone(drawn, len(levels), runs)
            if design:
                figures, own = _with_the_runs_alone(figures, own, alone, design, levels)
            else:  # saved before 1.3
                own = np.fmin(own, alone)
    halves = np.hypot(np.nan_to_num(sampling), own) + 1e-9 * np.nanmax(figures[1]) + 1e-14 * np.abs(figures)
    figures[:-1, figures[-1] < _LEAST_GOING] = np.nan
    mean, std, _, *quantiles, going = zip(figures, halves)
    low, high = np.where(np.isnan(figures[0]), np.nan, _envelope(model, model.affordable(_ENVELOPE_CURVES, 8), rng))
    return CurvePropagation(
        mean=Band.around(*mean, *model.field.bounds_),
        std=Band.around(*std, 0),
        quantiles={p: Band.around(*quantile, *model.field.bounds_) for p, quantile in zip(levels, quantiles)},
        envelope={"low": low, "high": high},
        still_going=Band.around(*going, 0, 1) if model.field.modes_.own_end else None,
        n=n,
        along=model.field.along_,
        _runs=model.field.validation_.shown,
        beyond_runs=model.beyond_runs,
        warnings=model.warnings(),
    )


def _with_ends_filled(drawn: Array) -> Array:
    """A plausible simulator whose curves have all ended says nothing there, and takes the others' mean."""
    known = np.isfinite(drawn)
    return np.where(
        known, drawn, np.where(known, drawn, 0).sum(axis=-1, keepdims=True) / known.sum(axis=-1, keepdims=True)
    )


def _of_the_runs_alone(drawn: Array, quantiles: int, runs: int) -> Array:
    """The half-widths that so many runs would give with no surrogate, which is fitted to them and can only add to that.

    They are worked out on the plausible simulators' distributions. Rows are as for ``figures_of``.
    """
    drawn = _with_ends_filled(drawn)
    std, skewness, going = np.sqrt(np.mean(drawn[1] ** 2, axis=-1)), np.mean(drawn[2], axis=-1), drawn[-1].mean(axis=-1)
    mean = Z95 * std / np.sqrt(runs * going)
    kurtosis = 3 + 1.5 * skewness**2  # as for a gamma law
    centre, lower, upper = np.split(drawn[3:-1].mean(axis=-1), 3) if quantiles else np.zeros((3, 0, len(std)))
    # A quantile that rests on a plateau in the prediction may not in truth, so the draws' own scatter stays.
    by_ranks = np.maximum(upper - centre, centre - lower) / np.sqrt(going) + drawn[3 : 3 + quantiles].std(axis=-1)
    return np.array([mean, mean * np.sqrt(kurtosis - 1) / 2, np.inf + mean, *by_ranks, np.inf + mean])


def _with_the_runs_alone(
    figures: Array, own: Array, alone: Array, design: DesignSummary, levels: list[float]
) -> tuple[Array, Array]:
    """The figures and their half-widths. Where the runs ``alone`` are surer than the surrogate, they count the more.

    As for a number, an interval that takes their width must also move towards their value.
    """
    unknown = np.full(len(design.mean), np.nan)
    plain = np.array([design.mean, design.std, unknown, *map(design.quantile, levels), unknown])
    halves = np.where(np.isfinite(plain), np.fmin(own, alone), own)
    weights = np.nan_to_num(1 - (halves / own) ** 2)
    return figures + weights * np.nan_to_num(plain - figures), halves


def _envelope(model: FieldModel, n: int, rng: np.random.Generator) -> Array:
    """The global rank envelope: the pointwise ranks within which most curves stay everywhere. Shape (2, positions).

    Each curve comes from one of the plausible simulators, so it allows for the surrogate's error.
    """
    X = model.inputs.at_normal(normal_stream(len(model.inputs), rng)(n))
    drawn = model.draws(rng)(X)
    coefficients = drawn[np.arange(n), rng.integers(1, drawn.shape[1], n)] + model.noise(X, rng)
    depths = np.full(n, 0.5)  # each curve's least share of the others beyond it, at any position
    for Y in model.expanded(coefficients, np.nan):
        some = Y.T[:: min(model.size // _ALL_RANKED + 1, _LONGEST_STRIDE)]
        for y, ordered in zip(some, np.sort(some)):
            count, going = max(int(np.isfinite(y).sum()), 1), np.isfinite(y)
            beyond = np.minimum(np.searchsorted(ordered, y, "right"), count - np.searchsorted(ordered, y, "left"))
            depths = np.where(going, np.minimum(depths, beyond / count), depths)
    share = float(np.quantile(depths, 1 - _ENVELOPE_LEVEL, method="lower")) - 1 / n
    blocks = [figures_of(Y[:, None], [share, 1 - share])[3:5, :, 0] for Y in model.expanded(coefficients, np.nan)]
    return np.hstack(blocks)
