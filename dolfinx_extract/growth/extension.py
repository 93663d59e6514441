"""A problem with its cracks made longer."""

from collections.abc import Sequence

import numpy as np

from ..accuracy.mesh_fitting import MeshFitting
from ..assembly.cellmaps import norm
from ..errors import ExtractionError
from ..extraction.extractor import Extractor
from ..geometry.boundary import Facets
from ..geometry.corner_shape import cross
from ..meshing.cutting import Cutter
from ..meshing.distribute import edit
from ..meshing.grading import grade
from ..meshing.mending import across_edges
from ..meshing.serial_mesh import Marks, SerialMesh
from ..problems.problem import Problem
from ..singularities.tip import Tip

_NAME = "+growth"  # of the group that is cut, until its faces take those of the crack
_SAME_FACE = 1e-6  # of a facet's size: vertices further apart are not on the faces of a slit
_AT_TIP = 1e-6  # of a facet's size: a nearer crossing is that of the tip's own faces


def crack_depth(tip: Tip) -> float:
    """The length of a crack from a tip to its mouth or a branch; or half of that to another tip."""
    boundary = tip.bvp.boundary
    facets, vertices, depth = [own.facets[0] for own in tip.corner.edges], [tip.vertex] * 2, 0.0
    while True:
        ends = [boundary.vertices[own].sum() - at for own, at in zip(facets, vertices, strict=True)]
        size = float(boundary.sizes[facets[0]])
        if ends[0] == ends[1]:
            return (depth + size) / 2
        if norm(np.subtract(*boundary.vertex_x[ends])) > _SAME_FACE * size:
            return depth or float(max(own.radii.max() for own in tip.corner.edges))
        facets = [
            np.setdiff1d(np.flatnonzero((boundary.vertices == at).any(axis=1)), own)[0]
            for own, at in zip(facets, ends, strict=True)
        ]
        vertices, depth = ends, depth + size


def _continue_groups(cells: SerialMesh, start: np.ndarray) -> None:
    """Give each new face the tags of the face that it continues, in place of its own."""
    tags = [cells.names.pop(_NAME + end)[1] for end in ("", "_upper", "_lower")]
    marks, walls = cells.marks[1], across_edges(cells) < 0
    ends = cells.entities(1, marks.cell, marks.local)
    edges, at_start = 3 * marks.cell + marks.local, norm(cells.points() - start)
    old = ~np.isin(edges, edges[np.isin(marks.value, tags)]) & walls[edges]
    cells.marks[1] = marks.where(~np.isin(marks.value, tags))
    for tag in tags[1:]:
        face: Marks = marks.where(marks.value == tag)
        own = np.unique(ends[marks.value == tag])
        for value in np.unique(
            marks.value[old & (ends == own[at_start[own].argmin()]).any(axis=1)]
        ):
            cells.mark(1, face.cell, face.local, value)


class Extension:
    """Cuts paths into the mesh of an extractor's problem. It starts from that mesh each time."""

    def __init__(self, extractor: Extractor) -> None:
        self._fitting = fitting = MeshFitting(extractor)
        if not (fitting.transfer.possible and fitting.can_triangulate):
            raise ExtractionError(
                "The problem's data holds a Function that can't be carried to a mesh with a longer "
                "crack. Use Lagrange Functions on triangles, or formulas."
            )
        self._still = None if fitting.transfer.must_nest else fitting.jumps(hidden=True)

    def __call__(self, lines: Sequence[np.ndarray], layers: int) -> Problem:
        """The problem with some polylines (n, 2) from its tips, and layers at their ends."""

        def change(cells: SerialMesh) -> SerialMesh:
            cutter = Cutter(cells, self._still)
            for line in (own for own in lines if len(own) > 1):
                cutter.cut(line, _NAME)
                _continue_groups(cutter.cells, line[0])
            return cutter.cells

        mesh = edit(self._fitting.mesh, change, "Cannot grow the crack")
        return self._fitting.transfer.problem_on(
            grade(mesh, [own[-1] for own in lines], layers=layers)
        )


def distance_ahead(facets: Facets | None, tip: np.ndarray, direction: np.ndarray) -> float:
    """How far a ray from a tip runs before it meets some facets."""
    if facets is None:
        return np.inf
    x = facets.x[:, np.argsort(facets.points[:, 0])] - tip
    along, heights = x @ direction, cross(direction, x)
    low, high = heights[:, :-1], heights[:, 1:]
    crosses = (low * high <= 0) & (low != high)
    gaps = along[:, :-1] + np.diff(along) * low / np.where(crosses, low - high, 1)
    return float(gaps[crosses & (gaps > _AT_TIP * facets.sizes[:, None])].min(initial=np.inf))
