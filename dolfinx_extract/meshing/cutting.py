"""Cut a crack along a polyline into a plane mesh that knows nothing of it."""

from dataclasses import replace
from functools import partial
from itertools import pairwise

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh
from scipy.optimize import brentq

from ..assembly.cellmaps import CellMaps, norm
from ..errors import ExtractionError, warn
from ..geometry.boundary import Boundary
from ..geometry.corner_shape import cross
from ..geometry.locate import agreed, as_points, slack_at
from ..geometry.tags import as_mesh_data
from .chords import curved_edges, on_chords, on_edges
from .cracks import open_cells
from .distribute import edit
from .mending import across_edges, areas, cut_along, fixed_vertices, mended, shifted, triangulated
from .serial_mesh import SerialMesh, corners, spell
from .splitting import bisect_edges, cut_edges, split

_SAG = 8, 32  # an arc's turn between facets times their length, over its gap: straight, and curved
_ALONG, _GAP = 0.55, 2e-3  # of a facet, from its middle; and of the crack, which moves K by 0.1 %
_SAME = 1e-10  # of the body's size: points this close are one
_SIZE = 1.5  # of the pieces that meet at a point of the polyline: the largest cell there
_NEAR = 0.35  # a vertex moves to a point whose weight for it is this close to 1
_TURN, _HALVINGS = 0.15, 6  # radians: curved edges beside the crack are halved until they turn less
_SAMPLES = 9  # on a curved edge, to find where the crack crosses it
_REACH = 3  # times what counts as on the boundary: an end that is this short of it goes on to it
_BUDGET = 4, 20_000  # times the first cells, plus these: mending stops there


def _edges(cells: SerialMesh) -> np.ndarray:
    """(n, 2) the vertices of each edge, once."""
    return np.unique(np.sort(cells.vertices[:, corners("triangle", 1)].reshape(-1, 2)), axis=0)


def _local(points: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Points as complex numbers: the distance along the piece from a to b, and across it."""
    return np.asarray((points - a) @ [1, 1j] * np.conj((b - a) @ [1, 1j]) / norm(b - a))


def _crossings(
    cells: SerialMesh, edges: np.ndarray, a: np.ndarray, b: np.ndarray, same: float
) -> tuple[np.ndarray, np.ndarray]:
    """Those of some edges 3 × cell + local that a piece crosses or touches, and at what share."""
    t = np.linspace(0, 1, _SAMPLES)
    heights = _local(on_edges(cells, edges, np.tile(t, (len(edges), 1))), a, b).imag
    found = []
    for i, k in np.argwhere(
        (heights[:, 1:] * heights[:, :-1] <= 0) & (abs(np.diff(heights)) > same)
    ):

        def at(share: float, edge: np.ndarray = edges[[i]]) -> complex:
            return complex(_local(on_edges(cells, edge, np.array([[share]])), a, b).item())

        ends = [at(own).imag for own in t[k : k + 2]]
        share = t[k + np.abs(ends).argmin()]
        if ends[0] * ends[1] < 0:
            share = brentq(lambda own: at(own).imag, *t[k : k + 2], xtol=np.finfo(float).eps)
        found += [(edges[i], share)] * bool(-same < at(share).real < norm(b - a) + same)
    own, shares = np.reshape(found, (-1, 2)).T
    return own.astype(int), shares


class Cutter:
    """Puts polylines on the edges of a mesh.

    Attributes:
        cells: The mesh, as it is now.
    """

    def __init__(self, cells: SerialMesh, still: np.ndarray | None) -> None:
        """`still` are vertices that may not move, nor the edges between them flip; None for all."""
        self.cells, self._still = cells if cells.is_simplex else triangulated(cells), still
        self._same = _SAME * np.ptp(cells.x[:, 0], axis=0).max()
        self._budget = _BUDGET[0] * len(self.cells.x) + _BUDGET[1]

    def reaching(self, points: np.ndarray, slacks: np.ndarray) -> np.ndarray:
        """A polyline, whose ends go on through the boundary if they are within `slacks` of it."""
        cells, points = self.cells, points.copy()
        walls = np.flatnonzero(across_edges(cells) < 0)
        for (end, before), slack in zip(((0, 1), (-1, -2)), _REACH * slacks, strict=True):
            way = (points[end] - points[before]) / norm(points[end] - points[before])
            if slack and norm(cells.x[:, :3] - points[end]).min() > self._same:
                near = walls[
                    norm(cells.x[walls // 3, 0] - points[end]) < 2 * cells.diameters()[walls // 3]
                ]
                beyond = points[end] + slack * way
                if len(_crossings(cells, near, points[end], beyond, self._same)[0]):
                    points[end] = beyond
        return points

    def _cut_curves(self, points: np.ndarray) -> None:
        """Put vertices where a polyline crosses curved edges, and make those beside it flat."""
        for _ in range(_HALVINGS * (self.cells.element.degree > 1)):
            edges = curved_edges(self.cells)
            x = on_edges(self.cells, edges, np.tile([0, 0.5, 1], (len(edges), 1)))
            sizes, gaps = norm(x[:, 2] - x[:, 0]), np.full(len(edges), np.inf)
            for a, b in pairwise(points):
                z = _local(x[:, 1], a, b)
                gaps = np.minimum(gaps, abs(z - z.real.clip(0, norm(b - a))))
            turns = 8 * abs(cross(x[:, 1] - x[:, 0], x[:, 2] - x[:, 0])) / sizes**2
            if not len(own := edges[(gaps < sizes) & (turns > _TURN)]):
                break
            self.cells = bisect_edges(self.cells, self.cells.entities(1, *np.divmod(own, 3)))
        for a, b in pairwise(points) if self.cells.element.degree > 1 else ():
            edges, shares = _crossings(self.cells, curved_edges(self.cells), a, b, self._same)
            ends = self.cells.entities(1, *np.divmod(edges, 3))
            apart = (
                np.minimum(shares, 1 - shares)
                * norm(np.diff(self.cells.points()[ends], axis=1))[:, 0]
                > self._same
            )
            if apart.any():
                self.cells = cut_edges(self.cells, ends[apart], shares[apart])

    def _with_vertex(
        self, cells: SerialMesh, point: np.ndarray, still: np.ndarray | None
    ) -> SerialMesh:
        """The cells with a vertex at a point, if that is in the body."""
        x = cells.x - point
        weights = cross(np.roll(x, -1, axis=1), np.roll(x, 1, axis=1)) / areas(cells.x)[:, None]
        sides = norm(np.roll(x, -1, axis=1) - np.roll(x, 1, axis=1))
        depths = weights * abs(areas(cells.x))[:, None] / sides
        inside = np.flatnonzero(depths.min(axis=1) > -self._same)
        if not len(inside) or norm(x[inside]).min() <= self._same:
            return cells
        cell, points = inside[0], cells.points()
        nearest = cells.vertices[cell, weights[cell].argmax()]
        free = still is not None and not fixed_vertices(cells, still)[nearest]
        if free and weights[cell].max() > 1 - _NEAR and shifted(cells, points, nearest, point):
            return replace(cells, x=points[cells.vertices])
        if depths[cell].min() <= self._same:
            edges = cells.entities(1, inside, depths[inside].argmin(axis=1))
            shares = norm(points[edges[:, 0]] - point) / norm(np.diff(points[edges], axis=1))[:, 0]
            return cut_edges(cells, edges, shares)
        children = np.where(np.eye(3, dtype=bool)[..., None], weights[cell], np.eye(3))
        cells = split(cells, np.full(3, cell), children)
        cells.x[cells.vertices == cells.vertices.max()] = point
        return cells

    def _laid(self, cells: SerialMesh, points: np.ndarray, tag: int) -> SerialMesh:
        lengths = np.pad(norm(np.diff(points, axis=0)), 1, constant_values=np.inf)
        sizes, jumps = _SIZE * np.minimum(lengths[1:], lengths[:-1]), self._still
        cells, still = mended(cells, points, sizes, jumps, self._budget), jumps
        for point in points:
            cells = self._with_vertex(cells, point, still)
            still = still if still is None else np.vstack([still, point])
        for a, b in pairwise(points):
            edges = _edges(cells)
            z = _local(cells.points()[edges], a, b)
            across = (z.imag.min(axis=1) < -self._same) & (z.imag.max(axis=1) > self._same)
            edges, z = edges[across], z[across]
            shares = z.imag[:, 0] / (z.imag[:, 0] - z.imag[:, 1])
            along = z.real[:, 0] + shares * np.diff(z.real)[:, 0]
            if (own := (along > 0) & (along < norm(b - a))).any():
                cells = cut_along(cells, edges[own], shares[own], still, points[:0])[0]
            edges = _edges(cells)
            z = _local(cells.points()[edges], a, b)
            found = cells.find(
                1, edges[(abs(z - z.real.clip(0, norm(b - a))) <= 2 * self._same).all(axis=1)]
            )
            inner = found.where(np.bincount(found.value)[found.value] == 2)
            cells = replace(cells, marks=dict(cells.marks))
            cells.mark(1, inner.cell, inner.local, tag)
        on = cells.marks[1].where(cells.marks[1].value == tag)
        if not len(on.cell):
            raise ExtractionError(
                f"No part of the crack from {spell(points[0])} to {spell(points[-1])} lies inside "
                "the body. Give points in the mesh's own units."
            )
        features = cells.points()[np.unique(cells.entities(1, on.cell, on.local))]
        return mended(cells, features, np.full(len(features), np.inf), jumps, self._budget)

    def cut(self, points: np.ndarray, name: str) -> None:
        """Cut and open the part of a polyline that lies in the body."""
        if name in self.cells.names:
            raise ExtractionError(f"The mesh has a group {name!r} already. Give another `name`.")
        tag = self.cells.new_group(name, 1)
        self._cut_curves(points)
        self.cells = on_chords(self.cells, partial(self._laid, points=points, tag=tag))
        self.cells.require_sound("They are too strongly curved to cut: start from a finer mesh.")
        self.cells = open_cells(self.cells, [name])


def _polyline(points: npt.ArrayLike, cells: CellMaps) -> np.ndarray:
    line = agreed(cells, as_points(points, 2, "points")).reshape(-1, 2)
    pieces = np.diff(line, axis=0)
    if not len(pieces) or norm(pieces).min() <= _SAME * cells.size * _SAMPLES:
        raise ExtractionError("`points` must be two points or more, each apart from the next.")
    return line


def _warn_of_gap(boundary: Boundary, line: np.ndarray, length: float) -> None:
    """Warn if the mesh is so far off its curve, where a crack starts, that this changes K."""
    gaps = boundary.least_turn * boundary.sizes / _SAG[boundary.cells.order > 1]
    crossed = np.zeros(len(gaps), bool)
    for a, b in pairwise(line):
        z = _local(boundary.x[:, -1], a, b)
        crossed |= abs(z - z.real.clip(0, norm(b - a))) < _ALONG * boundary.sizes
    if (gap := gaps[crossed].max(initial=0)) > _GAP * length:
        warn(
            f"Beside the crack the mesh is up to {gap:.2g} off the curve that it seems to stand "
            f"for, which may change K by {50 * gap / length:.2g} %. No bar holds that, and "
            'geometry="smooth" keeps the cut. Use finer cells, or a higher order.'
        )


def cut_crack(mesh: Mesh | MeshData, points: npt.ArrayLike, name: str = "crack") -> MeshData:
    """Cut a crack along a polyline into a plane mesh, and open it.

    Cells near it are split, flipped and mended, and quadrilaterals become triangles. The boundary
    keeps its vertices and its curves, and so do all groups and the borders of tagged regions.

    Args:
        mesh: A plane `Mesh` or `MeshData`, straight or curved.
        points: (n, 2) the polyline. What lies outside the body is left out, so an edge crack may
            start on the boundary or beyond it.
        name: That of the crack's group. Its faces get "_upper" and "_lower", as in `open_crack`.

    Returns:
        A new mesh with all tags and names. Its `tips` lists the crack's tips, after any that the
        mesh had.
    """
    data = as_mesh_data(mesh)
    if data.mesh.topology.dim != 2:
        raise ExtractionError(
            "cut_crack is for plane meshes. In a solid, mesh the crack, and use open_crack."
        )
    if not isinstance(name, str) or not name:
        raise ExtractionError(f"`name` must be a string, not {name!r}.")
    line = _polyline(points, geometry := CellMaps(data.mesh))
    slacks, length = slack_at(boundary := Boundary(geometry), line[[0, -1]]), [0.0]

    def change(cells: SerialMesh) -> SerialMesh:
        cutter = Cutter(cells, line[:0])
        cutter.cut(cutter.reaching(line, slacks), name)
        cells = cutter.cells
        faces = cells.marks[1].where(cells.marks[1].value == cells.names[name][1])
        ends = cells.points()[cells.entities(1, faces.cell, faces.local)]
        length[0] = norm(ends[:, 1] - ends[:, 0]).sum() / 2
        return cells

    cut = edit(data, change, "Cannot cut the crack")
    _warn_of_gap(boundary, line, boundary.cells.comm.allreduce(length[0], MPI.MAX))
    return cut
