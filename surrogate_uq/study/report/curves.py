"""The pictures of curves and fields."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection

from ...core import plotting as plotting
from ...core.numeric import Array
from ...surrogates.field.estimator import FieldSurrogate
from ..results.curves import Axis, maps
from .figures import SMALL, Image, image

_MOST_MAPPED_INPUTS = 4
_MOST_DOTS, _MOST_TRIANGLES = 20_000, 400_000


def held_out_images(model: FieldSurrogate, axis: Axis, label: str) -> list[Image]:
    def draw(observed: Array, predicted: Array, title: str, ax: Any) -> None:
        if axis.mesh:
            step = len(observed) // 2000 + 1
            plotting.diagonal(ax, observed[::step], predicted[::step])
            ax.set(xlabel="observed", ylabel="predicted", title=title)
            return
        ax.plot(axis.values, observed, color=plotting.GREY, label="run")
        ax.plot(axis.values, predicted, "--", color=plotting.BLUE, label="predicted")
        ax.set(xlabel="position", ylabel="output", title=title)
        plotting.curve_axis(ax, axis.values)
        ax.legend(frameon=False)

    cases = zip(model.validation_.observed, model.validation_.predicted, ("best", "median", "worst"))
    return [image(partial(draw, *case), f"The {case[2]} held-out run", label, SMALL, axis) for case in cases]


def map_images(key: str, result: Any, axis: Axis) -> list[Image]:
    """Seen along the mesh's thinnest direction."""
    assert axis.mesh is not None
    places, figures = axis.mesh.sites, maps({key: result})
    depth = 2 - int(np.argmin(np.ptp(axis.mesh.points, axis=0)[::-1]))
    plane = [k for k in range(3) if k != depth]
    x, y = axis.mesh.points[:, plane].T
    corners, at_corners = axis.mesh.skin()
    back_to_front = np.argsort(corners[:, :, depth].mean(axis=1))

    def draw(name: str, ax: Any) -> None:
        colours: dict[str, Any] = {"cmap": "viridis", "rasterized": True}
        values = figures[name]
        if 0 < len(corners) <= _MOST_TRIANGLES:
            shades = values[at_corners[back_to_front]].mean(axis=1)
            drawn = PolyCollection(
                list(corners[back_to_front][:, :, plane]), array=shades, antialiased=False, **colours
            )
            ax.add_collection(drawn)
            ax.autoscale_view()
        else:
            shown = np.random.default_rng(0).permutation(len(values))[:_MOST_DOTS]
            shown = shown[np.argsort(values[shown])]
            drawn = ax.scatter(*places[shown][:, plane].T, c=values[shown], s=8, **colours)
        drawn.set_clim((0, 1) if key == "sobol" else (values.min(), values.max()))
        ax.figure.colorbar(drawn, ax=ax, shrink=0.8)
        ax.set(aspect="equal" if np.ptp(x) < 5 * np.ptp(y) < 25 * np.ptp(x) else "auto")

    names = ["mean", "std"]
    if key == "sobol":
        ranked = sorted(result.total_order, key=lambda name: -np.nan_to_num(result.total_order[name].estimate))
        names = [f"total order {name}" for name in ranked[:_MOST_MAPPED_INPUTS]]
    return [image(partial(draw, name), f"Map: {name}") for name in names]
