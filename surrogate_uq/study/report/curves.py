"""The pictures of curves, and of fields: outputs that have a value at each point or cell of a mesh."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection

from ...core import plotting as plotting
from ...core.numeric import Array
from ...simulators.meshes.mesh import Mesh
from ...surrogates.field.estimator import FieldSurrogate
from ..results.curves import Axis, maps
from .figures import SMALL, Image, image

_MOST_MAPPED_INPUTS = 4
_MOST_COMPARED_VALUES = 2000  # of a field, in a plot of predicted against observed
_MOST_DOTS = 20_000
_MOST_TRIANGLES = 400_000
_MOST_ELONGATION = 5  # a mesh that is longer for its width is stretched to fill the plot


def held_out_images(model: FieldSurrogate, axis: Axis, label: str) -> list[Image]:
    """Return plots of the held-out runs that the surrogate predicts best, typically and worst.

    ``label`` names the output.
    """

    def draw(observed: Array, predicted: Array, title: str, ax: Any) -> None:
        if axis.mesh:
            step = len(observed) // _MOST_COMPARED_VALUES + 1
            plotting.diagonal(ax, observed[::step], predicted[::step])
            ax.set(xlabel="observed", ylabel="predicted", title=title)
            return
        ax.plot(axis.values, observed, color=plotting.GREY, label="run")
        ax.plot(axis.values, predicted, "--", color=plotting.BLUE, label="predicted")
        ax.set(xlabel="position", ylabel="output", title=title)
        plotting.curve_axis(ax, axis.values)
        ax.legend(frameon=False)

    validation = model.validation_
    images = []
    for observed, predicted, rank in zip(validation.observed, validation.predicted, ("best", "median", "worst")):
        images.append(image(partial(draw, observed, predicted, rank), f"The {rank} held-out run", label, SMALL, axis))
    return images


def map_images(key: str, result: Any, axis: Axis) -> list[Image]:
    """Return maps of a field: its mean and standard deviation, or for the key "sobol" its largest total indices."""
    assert axis.mesh is not None
    view = _MeshView.of(axis.mesh)
    figures = maps({key: result})
    if key == "sobol":
        ranked = sorted(result.total_order, key=lambda name: -np.nan_to_num(result.total_order[name].estimate))
        names = [f"total order {name}" for name in ranked[:_MOST_MAPPED_INPUTS]]
    else:
        names = ["mean", "std"]

    images = []
    for name in names:
        values = figures[name]
        if key == "sobol":
            limits = (0, 1)
        else:
            limits = (values.min(), values.max())
        images.append(image(partial(view.draw, values, limits), f"Map: {name}"))
    return images


@dataclass(frozen=True)
class _MeshView:
    """A mesh seen along the coordinate axis on which it is thinnest."""

    sites: Array  # (m, 2): where each value of a field lies
    triangles: Array  # (t, 3, 2): the corners of the outer surface's triangles, from back to front
    at_corners: Array  # (t, 3): the index of the value at each corner
    is_elongated: bool

    @classmethod
    def of(cls, mesh: Mesh) -> "_MeshView":
        """Project a mesh. If it is equally thin along two axes, it is seen along the later one."""
        extents = np.ptp(mesh.points, axis=0)
        depth = 2 - int(np.argmin(extents[::-1]))
        plane = [k for k in range(3) if k != depth]
        width, height = extents[plane]
        is_compact = width < _MOST_ELONGATION * height < _MOST_ELONGATION**2 * width

        corners, at_corners = mesh.skin()
        back_to_front = np.argsort(corners[:, :, depth].mean(axis=1))  # the painter's algorithm
        return cls(mesh.sites[:, plane], corners[back_to_front][:, :, plane], at_corners[back_to_front], not is_compact)

    def draw(self, values: Array, limits: tuple[float, float], ax: Any) -> None:
        """Colour the mesh by ``values``, of shape (m,), on a scale between the two ``limits``.

        A mesh that has no surface, or too many triangles, is drawn as a sample of dots.
        """
        style: dict[str, Any] = {"cmap": "viridis", "rasterized": True}
        if 0 < len(self.triangles) <= _MOST_TRIANGLES:
            shades = values[self.at_corners].mean(axis=1)
            drawn = PolyCollection(list(self.triangles), array=shades, antialiased=False, **style)
            ax.add_collection(drawn)
            ax.autoscale_view()
        else:
            shown = np.random.default_rng(0).permutation(len(values))[:_MOST_DOTS]
            shown = shown[np.argsort(values[shown])]  # the highest values end on top
            x, y = self.sites[shown].T
            drawn = ax.scatter(x, y, c=values[shown], s=8, **style)
        drawn.set_clim(limits)
        ax.figure.colorbar(drawn, ax=ax, shrink=0.8)
        ax.set(aspect="auto" if self.is_elongated else "equal")
