"""Colours and small drawing routines shared by the results' plots. ``ax`` is always a matplotlib axes."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .axes import is_logarithmic
from .results import Estimate

# Okabe and Ito's palette, which colour-blind readers can tell apart. Series also differ by marker or hatching.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
RED = "#D55E00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
COLOURS = (BLUE, ORANGE, GREEN, RED, PURPLE, SKY)
GREY = "#666666"
MARKERS = "os^Dvx"
MOST_BARS = 15


def literal(text: str) -> str:
    """Return a user's text in a form that matplotlib shows as it was written."""
    escaped = text.replace("$", r"\$")  # or $...$ would be read as mathematics
    if text.startswith("_"):  # a legend hides such labels
        return " " + escaped
    return escaped


def bars(ax: Any, series: Mapping[str, Mapping[str, Estimate | float]], label: str) -> None:
    """Draw horizontal bars, with the interval of any figure that has one. ``label`` is that of their axis.

    ``series[title][name]`` is a figure. Each name has a group of bars, with one for each title. The names that are
    largest in the last series come on top, and only ``MOST_BARS`` of them are drawn.
    """
    last = list(series.values())[-1]
    names = sorted(last, key=lambda name: -abs(np.nan_to_num(float(last[name]))))[:MOST_BARS]
    height = 0.8 / len(series)
    for k, (title, figures) in enumerate(series.items()):
        offset = (k - (len(series) - 1) / 2) * height  # from the middle of the group
        places = np.arange(len(names)) + offset
        values = np.nan_to_num([float(figures[name]) for name in names])
        ax.barh(places, values, height, color=COLOURS[k], hatch="///" * k, edgecolor="white", label=title)
        for place, name in zip(places, names):
            figure = figures[name]
            if isinstance(figure, Estimate):
                ax.plot(figure.interval, [place, place], color="black", linewidth=1, marker="|", markersize=4)

    ax.set_yticks(range(len(names)), [literal(name) for name in names])
    ax.set_ylim(len(names) - 0.4, -0.6)  # downwards
    if len(names) < len(last):
        label = f"{label} (largest {len(names)} of {len(last)})"
    ax.set_xlabel(label)
    if len(series) > 1:
        ax.legend(frameon=False, ncols=len(series), loc="lower center", bbox_to_anchor=(0.5, 1))


def band(ax: Any, x: Any, value: Any, low: Any, high: Any, label: str | None = None) -> None:
    """Draw a line within a shaded interval."""
    ax.fill_between(x, low, high, color=SKY, alpha=0.35, linewidth=0)
    ax.plot(x, value, color=BLUE, label=label)


def diagonal(ax: Any, x: Any, y: Any) -> None:
    """Draw a scatter plot with the line y = x."""
    ax.plot(x, y, "o", color=BLUE, markersize=3.5, alpha=0.7, rasterized=len(x) > 500)
    middle = float(np.median(x))
    ax.axline((middle, middle), slope=1, color=GREY, linewidth=0.8)


def level_labels(levels: Sequence[object], room: int) -> list[str]:
    """Return the labels of a category's levels, wrapped so that they fit side by side in ``room`` characters."""
    width = max(room // len(levels), 4)
    labels = []
    for level in levels:
        lines = textwrap.wrap(str(level), width, max_lines=3, placeholder="…")
        labels.append(literal("\n".join(lines)))
    return labels


def curve_axis(ax: Any, along: Any) -> None:
    """Make the horizontal axis logarithmic if a curve's positions call for that, and none is negative."""
    if is_logarithmic(along) and along[0] >= 0:
        ax.set_xscale("log")
        ax.set_xlim(along[along > 0][0], along[-1])
