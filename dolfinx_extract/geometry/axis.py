"""The axis of a body of revolution, whose section is meshed with x for r and y for z."""

import numpy as np

from ..assembly.cellmaps import CellMaps
from ..errors import ExtractionError
from .boundary import Boundary
from .locate import show

AXISYMMETRIC = "axisymmetric"
_ON_AXIS = 1e-8  # of the body's size: what the digits of a mesh file leave of r = 0
_EVEN = 1e-6  # of a bore's radius


def on_axis(cells: CellMaps, radii: np.ndarray) -> np.ndarray:
    """Whether each of some radii is zero."""
    return np.asarray(abs(radii) <= _ON_AXIS * cells.size + cells.resolution)


def axis_facets(boundary: Boundary) -> np.ndarray:
    """The shared facets that lie on the axis, after refusing a mesh that is no section."""
    cells, x = boundary.cells, boundary.x.reshape(-1, boundary.cells.dim)
    if cells.dim == 3:
        raise ExtractionError(f"model={AXISYMMETRIC!r} is for a plane section. Leave it out in 3D.")
    if (least := x[x[:, 0].argmin()])[0] < 0 and not on_axis(cells, least[0]):
        raise ExtractionError(
            f"In a body of revolution x is the radius, but the mesh reaches {show(least)}. Mesh "
            "only the half of the section with x ≥ 0, with y along the axis."
        )
    # The tiny facets of a graded wall lie as close, but face another way.
    facing = boundary.normals[:, -1, 0] < -abs(boundary.normals[:, -1, 1])
    facets = np.flatnonzero(on_axis(cells, boundary.x[..., 0]).all(axis=1) & facing)
    # Noise is uneven. A wall at one radius is a bore, however narrow.
    radii = boundary.x[facets, :, 0]
    bore = (radii.min(axis=1) > cells.resolution) & (np.ptp(radii, axis=1) < _EVEN * radii[:, 0])
    return facets[~bore]
