"""Carrying a field from one mesh to another.

A mesh's *sites* are where its values lie: its points, or the middles of its cells. The two meshes may be of one part
with other dimensions, so they are compared after being stretched to the same bounding box.
"""

import numpy as np
from scipy.spatial import KDTree

from ...core.numeric import Array
from .mesh import Mesh, arrays_of

_SAME_PLACE = 1e-5  # of the part's size: files hold about six digits
# Nodes that were shuffled lie 0.41 of the part's size from their namesakes, as the RMS along each axis. Nodes that
# move with a dimension stay well under half of that, once both parts are scaled to one box.
_MOVED_AT_MOST = 0.2


def _in_box_of(mesh: Mesh, points: Array, target: Mesh) -> Array:
    """Return ``points`` of ``mesh``, shape (n, 3), shifted and stretched so that it has the target's bounding box."""
    own = mesh.points
    other = target.points
    size = np.ptp(own, axis=0)
    wanted = np.ptp(other, axis=0)
    flat = size <= _SAME_PLACE * size.max()  # such an axis is only shifted
    stretch = np.where(flat, 1.0, wanted / np.where(flat, 1.0, size))
    return (points - own.min(axis=0)) * stretch + other.min(axis=0)


def matching_sites(source: Mesh, target: Mesh) -> Array | None:
    """Return the index in the source of each of the target's sites, or None if the meshes are truly different.

    They are not if they differ only in their numbering, or only in their shape.
    """
    source_sites = _in_box_of(source, source.sites, target)
    target_sites = target.sites
    if len(source_sites) != len(target_sites) or source.at_points != target.at_points:
        return None
    size = np.ptp(target.points, axis=0)
    tolerance = _SAME_PLACE * size.max()
    in_order = np.arange(len(target_sites))
    if np.abs(source_sites - target_sites).max() <= tolerance:
        return in_order

    # The same sites, numbered otherwise.
    distances, nearest = KDTree(source_sites).query(target_sites, distance_upper_bound=tolerance)
    if np.isfinite(distances).all() and len(np.unique(nearest)) == len(nearest):
        return nearest

    # The same cells, whose nodes have moved a little.
    moves = np.sqrt(np.mean((source_sites - target_sites) ** 2, axis=0))
    if source.topology == target.topology and np.all(moves <= _MOVED_AT_MOST * size + tolerance):
        return in_order
    return None


def interpolated(values: Array, source: Mesh, target: Mesh) -> tuple[Array, Array]:
    """Return a field at the target's sites, by the source's shape functions, and a mask of those outside the source.

    A site that is outside takes the nearest value.
    """
    import pyvista

    sites = _in_box_of(target, target.sites, source)
    grid = source.to_pyvista()
    if grid.n_cells:
        arrays_of(grid, source.at_points)["values"] = np.array(values)
        tolerance = _SAME_PLACE * np.ptp(source.points, axis=0).max()
        probed = pyvista.PolyData(sites).sample(grid, tolerance=tolerance, locator="static_cell")
        found = np.array(probed["values"], float)
        outside = np.asarray(probed["vtkValidPointMask"]) == 0
    else:  # nothing is inside a cloud of points
        found = np.zeros(len(sites))
        outside = np.ones(len(sites), bool)
    if outside.any():
        _, nearest = KDTree(source.sites).query(sites[outside])
        found[outside] = values[nearest]
    return found, outside
