"""Meshing a rectangular block with cracks in the plane y = 0, with Gmsh."""

import math
from dataclasses import dataclass, field

from mpi4py import MPI

import numpy as np
from dolfinx.io.gmsh import MeshData

from ..errors import ExtractionError
from ..meshing.cracks import open_cells
from ..meshing.distribute import distribute
from ..meshing.serial_mesh import SerialMesh
from ._checks import MOST_CELLS, cell_size, geometry_order, one_of, positive
from ._gmsh import SIZE_SLACK, Model, model_cells, rounded, scratch_model

PARTS = ("whole", "half", "quarter", "eighth")
SIDES = (("left", "right"), ("bottom", "top"), ("z_min", "z_max"))
_HIGHEST_ORDER = 4  # of a solid's cells; their nodes grow as the cube of it
_CELLS_ACROSS = 4  # the middle dimension, by default: coarse, as the grading does the work
_CELLS_PER_FEATURE = 10  # at the front, by default: leaves several rings of cells for the cut-off
_FRONT_CELLS = 25  # times length / (front_size × growth²): roughly the cells that grading makes
_CIRCLE_POINTS = 12  # keeps the cells of a curved front from folding, however large they may be
_ON_PLANE = 1e-7  # of the block's extent: above Gmsh's tolerance, and below any real offset
# Gmsh measures the distance from samples of a curve, so they must be far closer than the cells.
_LEAST_SAMPLES, _SAMPLES_PER_CELL = 20, 8


@dataclass
class CrackedBlock:
    """A block whose cracks are an ellipse about the origin, or strips through its thickness.

    Attributes:
        bounds: (low, high) along x, y and z.
        planes: The axes normal to its planes of symmetry, in the order in which parts are cut.
        feature: The smallest of the crack's size and its ligaments.
        ellipse: The semi-axes along x and z.
        strips: (start, end) along x.
    """

    bounds: list[tuple[float, float]]
    planes: str
    feature: float
    ellipse: tuple[float, float] | None = None
    strips: list[tuple[float, float]] = field(default_factory=list)

    def mesh(
        self,
        part: str,
        size: float | None,
        front_size: float | None,
        growth: float,
        order: int,
        comm: MPI.Comm,
    ) -> MeshData:
        """Tetrahedra of size min(size, front_size + growth × distance from the front)."""
        cuts = self.planes[: PARTS.index(one_of("part", part, *PARTS[: len(self.planes) + 1]))]
        order = geometry_order(order, _HIGHEST_ORDER)
        extent = np.ptp(self.bounds, axis=1)
        h = cell_size(size, float(np.median(extent)) / _CELLS_ACROSS, float(extent.prod()), 3)
        fine = min(self.feature / _CELLS_PER_FEATURE, h) if front_size is None else front_size
        positive(front_size=fine, growth=growth)
        length = math.pi * sum(self.ellipse) if self.ellipse else extent[2]
        if _FRONT_CELLS * length / (fine * growth**2) > MOST_CELLS:
            raise ExtractionError(
                f"front_size={fine:g} and growth={growth:g} would give over {MOST_CELLS:.0e} cells "
                f"along a front of length {length:.3g}. Raise them."
            )

        def make() -> SerialMesh:
            # Gmsh's tolerances are absolute, so it meshes a copy in which the feature has size 1.
            options: dict[str, float] = {
                "Mesh.MeshSizeMax": rounded(h / self.feature) * (1 + SIZE_SLACK),
                "Mesh.MeshSizeFromPoints": 0,
                "Mesh.MeshSizeExtendFromBoundary": 0,
                "Mesh.MinimumCirclePoints": _CIRCLE_POINTS,
            }
            with scratch_model(options) as gmsh:
                front = self._draw(gmsh.model, cuts)
                _grade(gmsh.model, front, rounded(fine / self.feature), growth)
                gmsh.model.mesh.generate(3)
                gmsh.model.mesh.setOrder(order)
                cells = model_cells(gmsh.model)
            cells.x *= self.feature
            cells.require_sound("Use a smaller front_size.")
            if cuts:
                cells.tips = cells.points()[np.unique(cells.entities(1, *cells.marks[1][:2]))]
            else:
                cells = open_cells(cells, ["crack"])
                cells.names["front"] = cells.names.pop("crack_front")
            return cells

        return distribute(comm, make, "Cannot mesh the specimen")

    def _draw(self, model: Model, cuts: str) -> list[int]:
        """Draw and name the part, and return the curves of the front."""
        occ = model.occ
        low, high = (
            np.array([rounded(v / self.feature) for v in ends])
            for ends in zip(*self.bounds, strict=True)
        )
        low[["xyz".index(axis) for axis in cuts]] = 0
        width, _, depth = high - low
        halves = [(0.0, high[1])] + ([] if cuts else [(low[1], -low[1])])
        volumes = [(3, occ.addBox(low[0], y, low[2], width, dy, depth)) for y, dy in halves]

        def rectangle(a: float, b: float) -> tuple[int, int]:
            at = [(a, low[2]), (b, low[2]), (b, high[2]), (a, high[2])]
            points = [occ.addPoint(x, 0, z) for x, z in at]
            lines = [occ.addLine(points[i - 1], points[i]) for i in range(4)]
            return 2, occ.addPlaneSurface([occ.addCurveLoop(lines)])

        strips = [(rounded(a / self.feature), rounded(b / self.feature)) for a, b in self.strips]
        cracks = [rectangle(max(a, low[0]), b) for a, b in strips if b > low[0]]
        if self.ellipse:
            axes = [rounded(axis / self.feature) for axis in self.ellipse]
            major = [1, 0, 0] if axes[0] >= axes[1] else [0, 0, 1]
            disk = occ.addDisk(0, 0, 0, max(axes), min(axes), zAxis=[0, 1, 0], xAxis=major)
            cracks = occ.intersect([(2, disk)], [rectangle(low[0], high[0])])[0]
        pieces = occ.fragment(volumes, cracks)[1][len(volumes) :]
        occ.synchronize()

        groups = {"crack": [tag for piece in pieces for _, tag in piece]}
        ligament = []
        for _, tag in model.getEntities(2):
            centre = np.array(occ.getCenterOfMass(2, tag))
            on = np.abs(centre - [low, high]) < _ON_PLANE * (high - low)
            if tag in groups["crack"]:
                continue
            if abs(centre[1]) < _ON_PLANE * high[1]:
                ligament.append(tag)
            for end, axis in zip(*np.nonzero(on), strict=True):
                names = [SIDES[axis][end], "outer"]
                if end == 0 and "xyz"[axis] in cuts:
                    names = [f"symmetry_{'xyz'[axis]}"]
                elif names[0] == "left" and "x" not in self.planes:
                    names.append("left_upper" if centre[1] > 0 else "left_lower")
                for name in names:
                    groups.setdefault(name, []).append(tag)

        def curves(surfaces: list[int]) -> set[int]:
            return {int(c) for tag in surfaces for c in model.getAdjacencies(2, tag)[1]}

        front = sorted(curves(groups["crack"]) & curves(ligament))
        named = [(2, members, name) for name, members in sorted(groups.items())]
        named.append((3, [tag for _, tag in model.getEntities(3)], "body"))
        named += [(1, front, "front")] if cuts else []
        for tag, (dim, members, name) in enumerate(named, 1):
            model.addPhysicalGroup(dim, members, tag, name)
        return front


def _grade(model: Model, front: list[int], fine: float, growth: float) -> None:
    fields = model.mesh.field
    distance, size = fields.add("Distance"), fields.add("MathEval")
    longest = max(model.occ.getMass(1, curve) for curve in front)
    fields.setNumbers(distance, "CurvesList", front)
    samples = _LEAST_SAMPLES + math.ceil(_SAMPLES_PER_CELL * longest / fine)
    fields.setNumber(distance, "Sampling", samples)
    fields.setString(size, "F", f"{fine:.12f} + {growth:.12f} * F{distance}")
    fields.setAsBackgroundMesh(size)
