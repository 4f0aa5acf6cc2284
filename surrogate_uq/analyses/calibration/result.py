"""The result of a calibration, with its sentence, its table and its plots."""

from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ...core import plotting as plotting
from ...core.codec import stored_as
from ...core.numeric import Array
from ...core.results import UNLISTED, Estimate, Result, in_words
from ...inputs.joint import Inputs
from .measurements import LOWER_LIMIT, UNCENSORED, UPPER_LIMIT

OUTLIER = 2  # the kind of a reading that was left out, beside the three that say whether it is censored

_MARKERS = ((UPPER_LIMIT, "v", "upper limit"), (LOWER_LIMIT, "^", "lower limit"), (OUTLIER, "x", "left out"))


class FitTable(NamedTuple):
    """The readings beside the model's values for them. Each field is a column, and they are stored in this order."""

    place: Array  # the position on a curve; for an output that is one number, the experiment's number from 1
    experiment: Array
    measured: Array
    noise: Array  # the standard deviation
    low: Array  # with ``high``, the 95 % interval of the model's value
    predicted: Array
    high: Array

    @property
    def place_label(self) -> str:
        """The word for ``place`` on an axis."""
        if len(np.unique(self.experiment)) == len(self.experiment):
            return "experiment"
        return "position"


@stored_as("calibration")
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Calibration(Result):
    """The posterior of a calibration, and what was found of the measurements' noise.

    Attributes
    ----------
    parameters : dict of Estimate
        The posterior mean and the 95 % interval of each parameter.
    std : dict of float
        The posterior standard deviation of each parameter.
    emulator_share : dict of float
        The part of each ``std`` that more runs would remove.
    noise : dict of Estimate
        The noise's standard deviation, for each output for which it was estimated.
    n_runs : int
        The runs that the calibration made.
    draws : array (draws, parameters)
        Equally weighted draws of the posterior.
    noise_form : dict
        For each estimated noise, its ``description``, its ``constant`` and ``proportional`` parts, its ``correlation``
        and its ``law``.
    wild : list of dict
        The outliers that were left out, each with its ``output``, ``experiment``, ``position`` and ``value``.
    scatter : dict of Estimate
        The standard deviation between specimens, of each parameter that differs between them.
    left_out : dict
        Each ``experiment``, and its ``error`` when the others predict it. An error of 1 is what the noise allows.
    """

    parameters: dict[str, Estimate]
    std: dict[str, float]
    emulator_share: dict[str, float]
    noise: dict[str, Estimate]
    n_runs: int
    draws: Array = field(metadata=UNLISTED)
    _joint: dict[str, Any]  # the stored form of ``inputs``
    _priors: Array  # (2, points, parameters): values, and the prior's density there
    _fits: dict[str, Array]  # output -> a row for each reading, with the columns of ``FitTable``
    noise_form: dict[str, dict[str, Any]] = field(default_factory=dict)
    wild: list[dict[str, Any]] = field(default_factory=list)
    scatter: dict[str, Estimate] = field(default_factory=dict)
    left_out: dict[str, Any] = field(default_factory=dict)
    _kinds: dict[str, Array] = field(default_factory=dict)  # output -> whether each reading is censored or an outlier

    @cached_property
    def inputs(self) -> Inputs:
        """The joint law of the inputs, with the posterior in place of the priors."""
        return Inputs.from_dict(**self._joint)

    @property
    def samples(self) -> Any:
        """The equally weighted draws of the posterior, as a pandas DataFrame."""
        import pandas as pd

        return pd.DataFrame(self.draws, columns=list(self.parameters))

    def sentence(self, name: str = "", unit: str = "") -> str:
        units = {key: law.get("unit", "") for key, law in self._joint["spec"].items()}
        values = "; ".join(f"{key} = {in_words(value, units[key])}" for key, value in self.parameters.items())
        percent = 100 * max(self.emulator_share.values())
        if percent >= 1:
            share = f"Up to {percent:.0f} %"
        else:
            share = "Under 1 %"
        text = f"The measurements give {values}. {share} of these widths is the emulator's error."
        for key, spread in self.scatter.items():
            text += f" From one specimen to the next, {key} has a standard deviation of {in_words(spread, units[key])}."
        for key, form in self.noise_form.items():
            text += f" The noise of {key} is {form['description']}."
        return text

    def rows(self) -> dict[str, dict[str, Any]]:
        rows: dict[str, dict[str, Any]] = {}
        for name, value in self.parameters.items():
            share = round(self.emulator_share[name], 2)
            rows[name] = {"estimate": value, "std": self.std[name], "emulator's share": share}
        for name, value in self.scatter.items():
            rows[f"scatter of {name}"] = {"estimate": value}
        for name, value in self.noise.items():
            rows[f"noise of {name}"] = {"estimate": value}
        return rows

    def plots(self) -> dict[str, Any]:
        plots: dict[str, Any] = {"pairs": self.draw}
        for k, name in enumerate(self.parameters):
            plots[f"prior:{name}"] = partial(self._draw_prior, k)
        for name in self._fits:
            plots[f"fit:{name}"] = partial(self._draw_fit, name)
            plots[f"residuals:{name}"] = partial(self._draw_residuals, name)
        if self.left_out:
            plots["left_out"] = self._draw_left_out
        return plots

    def draw(self, ax: Any) -> None:
        """Draw each pair among the first six parameters as a cloud of points, or a lone parameter beside its prior."""
        names = [plotting.literal(name) for name in self.parameters][:6]
        if len(names) == 1:
            self._draw_prior(0, ax)
            return
        ax.set_axis_off()
        last_row = len(names) - 1
        size = 1 / last_row
        for row in range(1, len(names)):
            for column in range(row):
                cell = ax.inset_axes([column * size, 1 - row * size, 0.92 * size, 0.92 * size])
                x, y = self.draws[:1500, [column, row]].T
                cell.plot(x, y, ".", color=plotting.BLUE, markersize=1.5, alpha=0.4, rasterized=True)
                cell.locator_params(nbins=2)
                cell.tick_params(labelbottom=row == last_row, labelleft=column == 0, labelsize="x-small")
                if row == last_row:
                    cell.set_xlabel(names[column])
                if column == 0:
                    cell.set_ylabel(names[row])

    def _draw_prior(self, k: int, ax: Any) -> None:
        """Draw the histogram of parameter ``k`` and its prior's density, each on a scale of its own."""
        counts, edges = np.histogram(self.draws[:, k], 30)
        ax.stairs(counts / counts.max(), edges, fill=True, color=plotting.BLUE, label="posterior")
        x, prior = self._priors[:, :, k]
        ax.plot(x, 0.6 * prior / prior.max(), "--", color=plotting.ORANGE, label="prior")
        ax.set(xlabel=plotting.literal(list(self.parameters)[k]), yticks=[], ylim=(0, 1.3))
        ax.legend(frameon=False, ncols=2, loc="upper center", columnspacing=0.8, handlelength=1)

    def _draw_fit(self, name: str, ax: Any) -> None:
        """Draw one output's readings, with the model's value and its interval for each experiment."""
        stored = self._fits[name]
        table = FitTable(*stored.T)
        for experiment in np.unique(table.experiment):
            rows = np.flatnonzero(table.experiment == experiment)
            rows = rows[np.argsort(table.place[rows])]
            own = FitTable(*stored[rows].T)
            if len(rows) > 1:
                plotting.band(ax, own.place, own.predicted, own.low, own.high)
            else:
                ax.plot([own.place[0]] * 3, [own.low[0], own.predicted[0], own.high[0]], "_-", color=plotting.BLUE)
            ax.plot(own.place, own.measured, "o", color="black", markersize=2.5)
        ax.set(xlabel=table.place_label, ylabel=plotting.literal(name))

    def _draw_residuals(self, name: str, ax: Any) -> None:
        """Draw one output's residuals over their noise, marking the censored readings and the outliers."""
        table = FitTable(*self._fits[name].T)
        scores = (table.measured - table.predicted) / table.noise
        kinds = self._kinds.get(name, np.full(len(scores), UNCENSORED))  # a result of an older format has none
        ax.axhspan(-2, 2, color=plotting.SKY, alpha=0.25, linewidth=0)
        plain = kinds == UNCENSORED
        ax.plot(table.place[plain], scores[plain], "o", color="black", markersize=2.5)
        for kind, marker, label in _MARKERS:
            marked = kinds == kind
            if marked.any():
                ax.plot(table.place[marked], scores[marked], marker, color=plotting.RED, label=label)
                ax.legend(frameon=False)
        ax.set(xlabel=table.place_label, ylabel="residual over the noise")

    def _draw_left_out(self, ax: Any) -> None:
        """Draw a bar for each experiment's error when the others predict it."""
        labels = self.left_out["experiment"]
        ax.bar(range(len(labels)), self.left_out["error"], color=plotting.BLUE)
        ax.axhline(1, color=plotting.GREY, linestyle="--")
        step = len(labels) // 12 + 1
        ax.set_xticks(range(0, len(labels), step), plotting.level_labels(labels[::step], 60))
        ax.set(xlabel="experiment left out", ylabel="error over what is allowed for")
