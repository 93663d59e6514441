"""The peer for benchmarks/shear_plate.py: the same plate in NGSolve, tuned by hand.

Quadrilateral layers of ratio 0.2 at the tip and the corners, degree 6, static condensation, and
the interaction integral on the ring where its weight varies. For each line on its input it runs
once, and prints the seconds, KI and KII.
"""

import sys
import time

import netgen.meshing as meshing
import ngsolve as ng
import numpy as np

NU, TIP, DEGREE = 0.25, (3.5, 8.0), 6
MU, LAMBDA, KAPPA = 1 / (2 + 2 * NU), NU / ((1 + NU) * (1 - 2 * NU)), 3 - 4 * NU
LAYERS = {TIP: 7, (0.0, 0.0): 4, (7.0, 0.0): 4, (0.0, 16.0): 1, (7.0, 16.0): 1}


def triangles():
    """A 4 × 8 grid. A node is (x, y, side), and the side tells the crack's faces apart."""
    for x, y in ((1.75 * i, 2.0 * j) for i in range(4) for j in range(8)):
        square = [(x, y), (x + 1.75, y), (x + 1.75, y + 2), (x, y + 2)]
        nodes = [(a, b, b == 8 and a < 3.5 and y < 8) for a, b in square]
        if (x < 3.5) != (y < 8):
            nodes = nodes[1:] + nodes[:1]
        yield from (nodes[:3], [*nodes[2:], nodes[0]])


def layered(triangle):
    """The triangle, or its layers if it has a vertex in LAYERS."""
    for _ in range(3):
        apex, *base = triangle = triangle[1:] + triangle[:1]
        if apex[:2] in LAYERS:
            for _ in range(LAYERS[apex[:2]]):
                inner = [(0.8 * apex[0] + 0.2 * x, 0.8 * apex[1] + 0.2 * y, s) for x, y, s in base]
                yield [inner[0], *base, inner[1]]
                base = inner
            triangle = [apex, *base]
            break
    yield triangle


def plate():
    mesh, numbers = meshing.Mesh(dim=2), {}
    body = mesh.AddRegion("body", dim=2)
    sides = {y: mesh.AddRegion(name, dim=1) for y, name in ((0, "base"), (16, "top"))}
    for cell in (cell for triangle in triangles() for cell in layered(triangle)):
        for node in cell:
            if node not in numbers:
                numbers[node] = mesh.Add(meshing.MeshPoint(meshing.Pnt(*node[:2], 0)))
        mesh.Add(meshing.Element2D(body, [numbers[node] for node in cell]))
        for a, b in zip(cell, cell[1:] + cell[:1], strict=True):
            if abs(a[1] - b[1]) < 1e-12 and round(a[1], 12) in sides:
                mesh.Add(meshing.Element1D([numbers[a], numbers[b]], index=sides[round(a[1])]))
    return ng.Mesh(mesh)


def hooke(gradient):
    return 2 * MU * ng.Sym(gradient) + LAMBDA * ng.Trace(gradient) * ng.Id(2)


def displacement(mesh):
    space = ng.VectorH1(mesh, order=DEGREE, dirichlet="base")
    u, v = space.TnT()
    density = ng.InnerProduct(hooke(ng.Grad(u)), ng.Grad(v))
    a = ng.BilinearForm(density * ng.dx, symmetric=True, condense=True).Assemble()
    load = ng.LinearForm(v[0] * ng.ds("top")).Assemble()  # on the boundary: nothing to condense
    uh = ng.GridFunction(space)
    uh.vec.data = a.mat.Inverse(space.FreeDofs(True), inverse="sparsecholesky") * load.vec
    uh.vec.data += a.harmonic_extension * uh.vec
    return uh


def intensities():
    mesh = plate()
    gradient = ng.Grad(displacement(mesh))
    q, ring = ng.GridFunction(ng.H1(mesh)), ng.BitArray(mesh.ne)
    inside = np.hypot(*(mesh.ngmesh.Coordinates() - TIP).T) < 2.7
    q.vec.FV().NumPy()[:] = inside
    for element in mesh.Elements():
        ring[element.nr] = len({inside[vertex.nr] for vertex in element.vertices}) > 1
    x, y = ng.x - TIP[0], ng.y - TIP[1]
    angle, size = ng.atan2(y, x), (x * x + y * y) ** 0.25 / (2 * MU * np.sqrt(2 * np.pi))
    even, odd, cosine = size * ng.cos(angle / 2), size * ng.sin(angle / 2), ng.cos(angle)
    modes = (
        (even * (KAPPA - cosine), odd * (KAPPA - cosine)),
        (odd * (KAPPA + 2 + cosine), -even * (KAPPA - 2 + cosine)),
    )
    found = []
    for mode in modes:
        other = ng.CF(tuple(w.Diff(axis) for w in mode for axis in (ng.x, ng.y)), dims=(2, 2))
        flow = hooke(gradient) * other[:, 0] + hooke(other) * gradient[:, 0]
        density = flow * ng.Grad(q) - ng.InnerProduct(hooke(gradient), other) * ng.Grad(q)[0]
        measure = ng.dx(definedonelements=ring, bonus_intorder=12)
        found.append(ng.Integrate(density.Compile() * measure, mesh) / (2 - 2 * NU**2))
    return found


if __name__ == "__main__":
    ng.SetNumThreads(1)
    for _ in sys.stdin:
        start = time.perf_counter()
        found = intensities()
        print(time.perf_counter() - start, *found, flush=True)
