"""Uncracked bodies for cracks to be cut into."""

import numpy as np
from exact import COMM
from scipy.spatial import Delaunay

import dolfinx_extract as dxe
from dolfinx_extract.meshing.distribute import distribute
from dolfinx_extract.meshing.serial_mesh import SerialMesh, lagrange
from dolfinx_extract.specimens._gmsh import model_cells, scratch_model

HOLES = [(-4, y) for y in (2.75, 4.75, 6.75)]
# Where the computed path of the beam passes y = 2, 3 and 4, to 0.003.
PASSES = [-5.687, -5.182, -4.597]


def holed(outline, holes, radius, size, order=3, comm=COMM):
    """A polygon with round holes, each of which has a dozen edges."""

    def make():
        with scratch_model({"Mesh.MeshSizeMax": size, "Mesh.MeshSizeFromCurvature": 12}) as gmsh:
            occ = gmsh.model.occ
            points = [occ.addPoint(x, y, 0) for x, y in outline]
            lines = [occ.addLine(a, b) for a, b in zip(points, np.roll(points, -1), strict=True)]
            loops = [lines, *([occ.addCircle(x, y, 0, radius)] for x, y in holes)]
            occ.addPlaneSurface([occ.addCurveLoop(own) for own in loops])
            occ.synchronize()
            gmsh.model.mesh.generate(2)
            gmsh.model.mesh.setOrder(order)
            return model_cells(gmsh.model)

    return distribute(comm, make, "Cannot mesh the body")


def at(*point):
    return lambda x: np.hypot(x[0] - point[0], x[1] - point[1]) < 1e-9


def three_holes(comm=COMM):
    """Bittencourt's beam, with its notch."""
    outline = [(-10, 0), (-9, 0), (9, 0), (10, 0), (10, 8), (0, 8), (-10, 8)]
    beam = dxe.cut_crack(holed(outline, HOLES, 0.25, 2, comm=comm), [(-6, 0), (-6, 1)])
    forces = {at(0, 8): (0, -1), at(-9, 0): (0, 0.5), at(9, 0): (0, 0.5)}
    return dxe.Elasticity(beam, dxe.Isotropic(1, 0.3), model="plane_strain", force=forces)


def passes(path):
    return np.interp([2, 3, 4], path.points[:, 1], path.points[:, 0])


def scattered(seed, comm=COMM):
    """The plate of the slant crack, as the Delaunay triangles of some random points."""
    rng = np.random.default_rng(seed)
    count = rng.integers(3, 9)
    grid = np.stack(np.meshgrid(np.arange(count + 1.0), np.arange(2 * count + 1.0)), axis=2)
    inner = (grid > 0) & (grid < grid[-1, -1])
    x = (grid + rng.uniform(-0.4, 0.4, grid.shape) * inner).reshape(-1, 2) * 2.5 / count - [0, 2.5]
    cells = Delaunay(x).simplices.astype(np.int64)
    return distribute(
        comm, lambda: SerialMesh(lagrange("triangle", 1), cells, x[cells]), "Cannot mesh"
    )
