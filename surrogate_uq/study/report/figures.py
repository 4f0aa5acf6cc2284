"""Plots as images held inside the page."""

import base64
import io
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib.dates import AutoDateLocator, num2date
from matplotlib.figure import Figure
from matplotlib.layout_engine import TightLayoutEngine
from matplotlib.ticker import AutoLocator, MaxNLocator

from ...core import plotting as plotting
from ...inputs.laws.law import Law
from ...tables.dates import SECONDS_A_DAY, Calendar
from ..results.curves import Axis

_STYLE = {
    "font.size": 9.5,
    "axes.formatter.useoffset": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "legend.fontsize": 8.5,
    "axes.formatter.limits": (-3, 5),
    "svg.hashsalt": "surrogate-uq",
    "text.usetex": False,
    "text.parse_math": True,
}
WIDE, SMALL = (4.6, 3.1), (2.5, 2.2)


@dataclass(frozen=True)
class Image:
    source: str
    caption: str
    small: bool


def image(
    draw: Callable[[Any], Any],
    caption: str,
    output: str = "",
    size: tuple[float, float] = WIDE,
    along: Axis | None = None,
) -> Image:
    """``output`` replaces that word on the axes, and the name of ``along`` the word "position"."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about missing glyphs, and axes with a single value
        figure = Figure(figsize=size)
        ax = figure.subplots()
        draw(ax)
        for drawn in (*ax.lines, *ax.collections) if along else ():
            drawn.set_rasterized(True)  # a long curve would make a heavy page
        for axis in (ax.xaxis, ax.yaxis):
            label = axis.get_label_text()
            if output and label in ("output", "mean output"):
                axis.set_label_text(label.replace("output", plotting.literal(output)))
        if along and ax.get_xlabel() == "position":
            ax.set_xlabel(plotting.literal(along.name))
            if along.calendar:
                _date_ticks(ax, along.calendar, 2 if size[0] < 3 else 4)
        if isinstance(ax.xaxis.get_major_locator(), AutoLocator):
            ax.xaxis.set_major_locator(MaxNLocator(3 if size[0] < 3 else 6))
        ax.tick_params(axis="x", which="minor", labelbottom=False)
        TightLayoutEngine(pad=0.4).execute(figure)  # not set on the figure, or saving would draw it all twice
        buffer = io.BytesIO()
        figure.savefig(buffer, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
    return Image("data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode(), caption, size[0] < 3)


def _date_ticks(ax: Any, calendar: Calendar, count: int) -> None:
    """At round dates. Matplotlib counts them in days since 1970."""
    ax.set_xscale("linear")
    limits = ax.get_xlim()
    days = (calendar.origin + np.array(limits) * calendar.unit) / SECONDS_A_DAY
    ticks = AutoDateLocator(minticks=2, maxticks=count + 1).tick_values(*num2date(days))
    positions = calendar.positions(np.array(ticks) * SECONDS_A_DAY)
    ax.set_xticks(positions, [calendar.written(x).replace(" ", "\n") for x in positions], fontsize="small")
    ax.set_xlim(limits)


def law_image(name: str, law: Law, unit: str) -> Image:
    def draw(ax: Any) -> None:
        low, high = law.ppf(0.002), law.isf(0.002)
        if law.levels:
            ax.bar(
                range(len(law.levels)),
                law.pdf(np.arange(len(law.levels))),
                color=plotting.SKY,
                tick_label=plotting.level_labels(law.levels, 26),
            )
        elif law.discrete:
            atoms = np.unique(law.ppf(np.linspace(0.002, 0.998, 200)))
            ax.vlines(atoms, 0, law.pdf(atoms), color=plotting.BLUE)
        else:
            x = np.linspace(low, high, 150)
            ax.fill_between(x, law.pdf(x), color=plotting.SKY, linewidth=0)
        ax.set(yticks=[], xlabel=plotting.literal(f"{name} ({unit})" if unit else name), ylim=(0, None))
        ax.spines["left"].set_visible(False)

    return image(draw, f"The law of {name}", size=(2.5, 1.4))
