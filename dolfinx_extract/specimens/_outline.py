"""Meshing a plane body from its outline, with Gmsh."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import CellType

from ..meshing.cracks import open_cells
from ..meshing.distribute import distribute
from ..meshing.serial_mesh import SerialMesh, corners, lagrange, vertex_weights
from ._checks import cell_size, geometry_order, one_of
from ._gmsh import SIZE_SLACK, Model, model_cells, rounded, scratch_model

type Point = tuple[float, float]

CELLS_ACROSS = 8  # a specimen, by default: coarse, to be graded and solved at a high degree
GROWTH = 0.4  # of the cell size with distance from a fine point: faster would spoil their shape
CURVE_TAGS = 1000  # above the tag of any named group
_CIRCLE_POINTS = 9  # a cell spans about 45° of an arc at most, so that bending doesn't fold it
_CELLS_TO_NEIGHBOUR = 2  # from a tip to the nearest other side or tip, so that a cut-off fits
_NEARLY_FLAT = 0.05  # a cell's least Jacobian over its greatest: below, a corner is nearly 180°
_TINY = 1e-12  # avoids 0/0 at the nodes where an edge's weights vanish


class Side(NamedTuple):
    """A side that runs from `start` to the start of the next; an arc if it has a `centre`.

    `names` holds the groups that it belongs to, with spaces between them.
    """

    start: Point
    names: str
    centre: Point | None = None


@dataclass
class Outline:
    """A plane body.

    Attributes:
        loops: The outer boundary, counter-clockwise, and then any holes.
        cracks: Straight cracks. An end on the boundary must be the start of a side.
        tips: Crack and notch tips.
        points: Named points, each the start of a side or the end of a crack.
        fine: (point, size) where cells must be smaller than elsewhere.
    """

    loops: list[list[Side]]
    cracks: Sequence[tuple[Point, Point]] = ()
    tips: Sequence[Point] = ()
    points: dict[str, Point] = field(default_factory=dict)
    fine: list[tuple[Point, float]] = field(default_factory=list)

    def mesh(
        self,
        size: float | None,
        default: float,
        cell_type: str | CellType,
        order: int,
        comm: MPI.Comm,
    ) -> MeshData:
        """Mesh the body with cells of about `size`, or of `default` if that is None."""
        shape = one_of("cell_type", cell_type, "triangle", "quadrilateral")
        order = geometry_order(order)
        extent = np.ptp([side.start for side in self.loops[0]], axis=0)
        h = cell_size(size, default, float(extent.prod()))
        return distribute(comm, lambda: self._cells(h, shape, order), "Cannot mesh the specimen")

    def _cells(self, size: float, shape: str, order: int) -> SerialMesh:
        cells = self._closed(size, shape, order, recombine=shape == "quadrilateral")
        low, high = cells.jacobian_range()
        # Recombination can leave a corner of nearly 180°. Triangles cut in three have none.
        if shape == "quadrilateral" and (low < _NEARLY_FLAT * high).any():
            cells = self._closed(size, shape, order, recombine=False)
        cells.require_sound("Use a smaller size.")
        if self.cracks:
            cells = open_cells(cells, ["crack"])
        cells.tips = np.array(self.tips, dtype=float).reshape(-1, 2)
        return cells

    def _closed(self, size: float, shape: str, order: int, recombine: bool) -> SerialMesh:
        # Gmsh's tolerances are absolute, so it meshes a copy of unit size.
        scale = float(np.ptp([side.start for side in self.loops[0]], axis=0).max())
        quads = shape == "quadrilateral"
        # Cutting each cell of a mesh twice as coarse leaves nothing but quadrilaterals.
        options: dict[str, float] = {
            "Mesh.RecombineAll": recombine,
            "Mesh.SubdivisionAlgorithm": quads,
            "Mesh.RecombinationAlgorithm": 0,
            "Mesh.MeshSizeFactor": 2 if quads else 1,
            "Mesh.MeshSizeMax": rounded(size / scale) * (1 + SIZE_SLACK),
            "Mesh.MeshSizeFromPoints": 0,
            "Mesh.MeshSizeExtendFromBoundary": 0,
            "Mesh.MinimumCirclePoints": _CIRCLE_POINTS,
            "Mesh.MinimumCurvePoints": 2,
        }
        with scratch_model(options) as gmsh:
            point_tags = self._draw(gmsh.model, scale)
            self._size_fields(gmsh.model, scale, size)
            gmsh.model.mesh.generate(2)
            # The mesh is now fixed. Its points go from rounded places back to their exact ones.
            numbers = {p: gmsh.model.mesh.getNodes(0, tag)[0] for p, tag in point_tags.items()}
            row = np.sort(gmsh.model.mesh.getNodes()[0])
            exact = {int(np.searchsorted(row, n[0])): p for p, n in numbers.items() if len(n)}
            cells = model_cells(gmsh.model)
        return self._place(cells, scale, exact, order)

    def _curves(self) -> list[tuple[Point, Point, Point | None, str]]:
        """(start, end, centre, names) of every side and crack. The i-th gets the tag i + 1."""
        sides = [
            (side.start, after.start, side.centre, side.names)
            for loop in self.loops
            for side, after in zip(loop, [*loop[1:], loop[0]], strict=True)
        ]
        return sides + [(start, end, None, "crack") for start, end in self.cracks]

    def _draw(self, model: Model, scale: float) -> dict[Point, int]:
        geo, points = model.geo, {}

        def point(p: Point) -> int:
            if p not in points:
                points[p] = geo.addPoint(rounded(p[0] / scale), rounded(p[1] / scale), 0)
            return points[p]

        groups: dict[str, list[int]] = {}
        curves = self._curves()
        for tag, (start, end, centre, names) in enumerate(curves, 1):
            if centre is None:
                geo.addLine(point(start), point(end), tag)
            else:
                geo.addCircleArc(point(start), point(centre), point(end), tag)
            for name in names.split():
                groups.setdefault(name, []).append(tag)
        stops = np.cumsum([0, *map(len, self.loops)]) + 1
        loops = [geo.addCurveLoop(range(a, b)) for a, b in itertools.pairwise(stops)]
        surface = geo.addPlaneSurface(loops)
        geo.synchronize()
        if self.cracks:
            model.mesh.embed(1, groups["crack"], 2, surface)
        named = [(1, members, name) for name, members in groups.items()]
        named += [(0, [points[p]], name) for name, p in self.points.items()]
        for tag, (dim, members, name) in enumerate([*named, (2, [surface], "body")], 1):
            model.addPhysicalGroup(dim, members, tag, name)
        # Unnamed groups with high tags tell `_place` which curve a facet is on.
        for tag in range(1, len(curves) + 1):
            model.addPhysicalGroup(1, [tag], CURVE_TAGS + tag)
        return points

    def _size_fields(self, model: Model, scale: float, size: float) -> None:
        """Keep cells at a tip smaller than its distance from other sides and tips."""
        fine = list(self.fine)
        for tip in self.tips:
            reach = [math.dist(tip, other) for other in self.tips if other != tip]
            for start, end, centre, _ in self._curves():
                if tip in (start, end):
                    reach.append(math.dist(start, end))
                elif centre is None:
                    a, b = complex(*start) - complex(*tip), complex(*end) - complex(*start)
                    reach.append(abs(a + min(max(-(a / b).real, 0), 1) * b))
            fine.append((tip, min(reach) / _CELLS_TO_NEIGHBOUR))
        fields = []
        for (x, y), h in fine:
            if h < size * (1 - SIZE_SLACK):
                x, y, h = (rounded(value / scale) for value in (x, y, h))
                fields.append(model.mesh.field.add("MathEval"))
                distance = f"Sqrt((x - ({x:.12f}))^2 + (y - ({y:.12f}))^2)"
                model.mesh.field.setString(fields[-1], "F", f"{h:.12f} + {GROWTH} * {distance}")
        if fields:
            smallest = model.mesh.field.add("Min")
            model.mesh.field.setNumbers(smallest, "FieldsList", fields)
            model.mesh.field.setAsBackgroundMesh(smallest)

    def _place(
        self, cells: SerialMesh, scale: float, exact: dict[int, Point], order: int
    ) -> SerialMesh:
        """Scale the straight mesh back, put its vertices on the true curves, and bend its cells."""
        z = cells.points() @ np.array([scale, 1j * scale])
        marks = cells.marks[1]
        arcs = []
        for tag, (start, end, centre, _) in enumerate(self._curves(), CURVE_TAGS + 1):
            on = marks.where(marks.value == tag)
            vertices = cells.entities(1, on.cell, on.local)
            a, b = complex(*start), complex(*end)
            if centre is None:
                z[vertices] = a + ((z[vertices] - a) / (b - a)).real * (b - a)
            else:
                c = complex(*centre)
                z[vertices] = c + abs(a - c) * (z[vertices] - c) / np.abs(z[vertices] - c)
                arcs.append((on, c))
        for vertex in np.intersect1d(list(exact), cells.vertices):
            z[vertex] = complex(*exact[vertex])
        cells.marks[1] = marks.where(marks.value <= CURVE_TAGS)

        element = lagrange(cells.shape, order)
        weights = vertex_weights(cells.shape, element.points)
        ends = z[cells.vertices]
        nodes = ends[:, :1] + (ends - ends[:, :1]) @ weights.T
        for on, c in arcs:
            for cell, local in zip(on.cell, on.local, strict=True):
                i, j = corners(cells.shape, 1)[local]
                nodes[cell] += _bulge(
                    cells.shape, weights[:, i], weights[:, j], *ends[cell, [i, j]] - c
                )
        nodes[:, : ends.shape[1]] = ends
        return replace(cells, element=element, x=np.stack([nodes.real, nodes.imag], axis=2))


def box(
    left: float, right: float, bottom: float, top: float, stops: Sequence[Point] = ()
) -> Outline:
    """A rectangle with named sides and corners. Its sides are broken at `stops`."""
    points = {
        "bottom_left": (left, bottom),
        "bottom_right": (right, bottom),
        "top_right": (right, top),
        "top_left": (left, top),
    }
    loop = []
    for start, name in zip(points.values(), ("bottom", "right", "top", "left"), strict=True):
        fixed = 1 if name in ("bottom", "top") else 0
        on = [start, *(p for p in stops if p[fixed] == start[fixed])]
        loop += [Side(p, f"{name} outer") for p in sorted(on, reverse=name in ("top", "left"))]
    return Outline([loop], points=points)


def _bulge(shape: str, wa: np.ndarray, wb: np.ndarray, a: complex, b: complex) -> np.ndarray:
    """Offsets that bend the edge from a to b onto a circle about 0, at nodes with weights wa, wb.

    The offsets are smooth and vanish on the cell's other edges, and keep the convergence rate of
    high-order cells.
    """
    if shape == "triangle":
        t = (1 + wb - wa) / 2
        share = wa * wb / np.maximum(t * (1 - t), _TINY)
    else:
        share = wa + wb
        t = wb / np.maximum(share, _TINY)
    return share * (a * np.exp(1j * np.angle(b / a) * t) - (a + (b - a) * t))
