"""Polygons with cracks and other lines, meshed by Gmsh with no care for their features."""

from dataclasses import dataclass, field
from itertools import pairwise

import gmsh
import numpy as np
from dolfinx.io.gmsh import model_to_mesh

import dolfinx_extract as dxe

FAR = 9.0  # a line of this length leaves any body


def oval(rng):
    """A convex polygon round the origin, counter-clockwise, clear of the unit circle."""
    count = rng.integers(5, 9)
    angles = 2 * np.pi * (np.arange(count) + rng.uniform(-0.25, 0.25, count)) / count
    a, b = rng.uniform(1.9, 2.8, 2)
    return (a * np.cos(angles) + 1j * b * np.sin(angles)) * np.exp(2j * np.pi * rng.random())


def clipped(polygon, point, outward):
    """What lies behind a line, of a convex polygon."""
    heights, kept = ((polygon - point) * np.conj(outward)).real, []
    for (a, low), (b, high) in pairwise(
        zip([*polygon, polygon[0]], [*heights, heights[0]], strict=True)
    ):
        kept += [a] * int(low < 0) + [a + (b - a) * low / (low - high)] * int(low * high < 0)
    return np.array(kept)


def crossing(a, b, c, d):
    """Where the segment from a to b crosses that from c to d; or None."""
    low, high = (((z - c) * np.conj(d - c)).imag for z in (a, b))
    if low * high >= 0:
        return None
    z = a + (b - a) * low / (low - high)
    return z if 0 < ((z - c) / (d - c)).real < 1 else None


@dataclass
class Body:
    """A polygon whose i-th side is named "side{i}".

    Attributes:
        cracks: The ends of each straight piece of crack, by name. They may lie outside.
        lines: The same for other lines that the mesh must follow.
        nodes: Points that it must have, which make slivers if they are close to a line.
    """

    polygon: np.ndarray
    cracks: dict = field(default_factory=dict)
    lines: dict = field(default_factory=dict)
    nodes: list = field(default_factory=list)

    @property
    def sides(self):
        return dict(
            zip(
                map("side{}".format, range(99)),
                pairwise([*self.polygon, self.polygon[0]]),
                strict=False,
            )
        )

    def distances(self, z):
        """From a point to each side, crack and line."""
        ends = np.array([*self.sides.values(), *self.cracks.values(), *self.lines.values()]).T
        t = np.clip(((z - ends[0]) / (ends[1] - ends[0])).real, 0, 1)
        return abs(ends[0] + t * (ends[1] - ends[0]) - z)

    def contains(self, z):
        return abs(np.angle((np.roll(self.polygon, -1) - z) / (self.polygon - z)).sum()) > np.pi

    def mesh(self, comm, size, quadrilaterals):
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        try:
            if comm.rank == 0:
                gmsh.option.setNumber("General.Terminal", 0)
                gmsh.option.setNumber("Mesh.MeshSizeMax", size * (1 + quadrilaterals))
                gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
                gmsh.option.setNumber("Mesh.SubdivisionAlgorithm", quadrilaterals)
                self._draw(gmsh.model, gmsh.model.occ)
                gmsh.model.mesh.generate(2)
            data = model_to_mesh(gmsh.model, comm, 0, gdim=2)
        finally:
            gmsh.finalize()
        return dxe.open_crack(data, "crack") if self.cracks else data

    def _draw(self, model, occ):
        def point(z):
            return occ.addPoint(z.real, z.imag, 0)

        corners = list(map(point, self.polygon))
        sides = [occ.addLine(*ends) for ends in pairwise([*corners, corners[0]])]
        surface = occ.addPlaneSurface([occ.addCurveLoop(sides)])
        inner = [occ.addLine(*map(point, ends)) for ends in (self.cracks | self.lines).values()]
        occ.fragment(
            [(2, surface)], [(1, line) for line in inner] + [(0, point(z)) for z in self.nodes]
        )
        occ.synchronize()
        surfaces = model.getEntities(2)
        used = {own for _, tag in surfaces for own in model.mesh.getEmbedded(2, tag)}
        used |= set(model.getBoundary(surfaces, combined=False, oriented=False))
        groups, names = {}, [*self.sides, *["crack"] * len(self.cracks), *self.lines]
        for tag in sorted(tag for dim, tag in used if dim == 1):
            middle = complex(*occ.getCenterOfMass(1, tag)[:2])
            groups.setdefault(names[self.distances(middle).argmin()], []).append(tag)
        for name, tags in groups.items():
            model.addPhysicalGroup(1, tags, name=name)
        model.addPhysicalGroup(2, [tag for _, tag in surfaces], name="body")
