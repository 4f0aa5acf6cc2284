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
    "svg.hashsalt": "surrogate-uq",  # so that the same plot gives the same file
    "text.usetex": False,
    "text.parse_math": True,
}

# Widths and heights, in inches.
WIDE = (4.6, 3.1)
SMALL = (2.5, 2.2)
_SMALL_BELOW = 3  # a narrower image has fewer ticks, and goes in a grid with no visible caption

_TAIL_LEFT_OUT = 0.002  # the probability at each end of a law that its plot does not show


@dataclass(frozen=True)
class Image:
    """A finished plot. ``source`` is a data URI that holds it as SVG."""

    source: str
    caption: str
    small: bool


def label_with_unit(name: str, unit: str) -> str:
    """Return the label of an axis, such as "load (kN)"."""
    if unit:
        return f"{name} ({unit})"
    return name


def image(
    draw: Callable[[Any], Any],
    caption: str,
    output: str = "",
    size: tuple[float, float] = WIDE,
    along: Axis | None = None,
) -> Image:
    """Return the image of what ``draw`` plots on a matplotlib axes.

    Results label their axes "output" and "position", since they do not know the user's names. The label ``output``
    replaces the first word, and the name of the curve's axis ``along`` replaces the second.
    """
    small = size[0] < _SMALL_BELOW
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about missing glyphs, and axes with a single value
        figure = Figure(figsize=size)
        ax = figure.subplots()
        draw(ax)
        if output:
            _name_output(ax, output)
        if along:
            _adapt_to_curve(ax, along, small)
        if isinstance(ax.xaxis.get_major_locator(), AutoLocator):  # the plot has not chosen its own ticks
            ax.xaxis.set_major_locator(MaxNLocator(3 if small else 6))
        ax.tick_params(axis="x", which="minor", labelbottom=False)
        TightLayoutEngine(pad=0.4).execute(figure)  # not set on the figure, or saving would draw it all twice
        buffer = io.BytesIO()
        figure.savefig(buffer, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
    return Image(source, caption, small)


def _name_output(ax: Any, output: str) -> None:
    """Put the output's label in place of the word "output", on either axis."""
    for axis in (ax.xaxis, ax.yaxis):
        label = axis.get_label_text()
        if label in ("output", "mean output"):
            axis.set_label_text(label.replace("output", plotting.literal(output)))


def _adapt_to_curve(ax: Any, along: Axis, small: bool) -> None:
    """Keep the plot of a curve light, and give its positions their name and any dates."""
    for artist in (*ax.lines, *ax.collections):
        artist.set_rasterized(True)  # a long curve would make a heavy page
    if ax.get_xlabel() == "position":
        ax.set_xlabel(plotting.literal(along.name))
        if along.calendar:
            _date_ticks(ax, along.calendar, most=3 if small else 5)


def _date_ticks(ax: Any, calendar: Calendar, most: int) -> None:
    """Put the ticks of the horizontal axis at round dates, of which there are about ``most`` at most."""
    ax.set_xscale("linear")
    limits = ax.get_xlim()
    days = (calendar.origin + np.array(limits) * calendar.unit) / SECONDS_A_DAY  # matplotlib counts days since 1970
    ticks = AutoDateLocator(minticks=2, maxticks=most).tick_values(*num2date(days))
    positions = calendar.positions(np.array(ticks) * SECONDS_A_DAY)
    labels = [calendar.written(x).replace(" ", "\n") for x in positions]
    ax.set_xticks(positions, labels, fontsize="small")
    ax.set_xlim(limits)  # a tick beyond the data would have widened them


def law_image(name: str, law: Law, unit: str) -> Image:
    """Return a small plot of an input's law: bars for a category, stems for a discrete law, or else its density."""

    def draw(ax: Any) -> None:
        if law.levels:
            codes = np.arange(len(law.levels))
            labels = plotting.level_labels(law.levels, room=26)
            ax.bar(codes, law.pdf(codes), color=plotting.SKY, tick_label=labels)
        elif law.discrete:
            values = np.unique(law.ppf(np.linspace(_TAIL_LEFT_OUT, 1 - _TAIL_LEFT_OUT, 200)))
            ax.vlines(values, 0, law.pdf(values), color=plotting.BLUE)
        else:
            x = np.linspace(law.ppf(_TAIL_LEFT_OUT), law.isf(_TAIL_LEFT_OUT), 150)
            ax.fill_between(x, law.pdf(x), color=plotting.SKY, linewidth=0)
        ax.set(yticks=[], xlabel=plotting.literal(label_with_unit(name, unit)), ylim=(0, None))
        ax.spines["left"].set_visible(False)

    return image(draw, f"The law of {name}", size=(2.5, 1.4))
