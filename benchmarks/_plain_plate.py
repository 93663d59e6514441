"""The baseline for benchmarks/shear_plate.py: DOLFINx and Gmsh alone, with a size field."""

from itertools import pairwise

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from dolfinx.io.gmsh import model_to_mesh

NU = 0.25
MU, LAMBDA, KAPPA = 1 / (2 + 2 * NU), NU / ((1 + NU) * (1 - 2 * NU)), 3 - 4 * NU


def plate():
    """The crack is a notch, too thin to matter, so that no node needs duplicating."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    geo = gmsh.model.geo
    outline = [(0, 0), (7, 0), (7, 16), (0, 16), (0, 8 + 1e-7), (3.5, 8), (0, 8 - 1e-7)]
    points = [geo.addPoint(x, y, 0) for x, y in outline]
    middle = [geo.addPoint(7, 8, 0)]
    ligament = geo.addLine(points[5], middle[0])
    for path in [5, 6, 0, 1], [5, 4, 3, 2]:
        chain = [points[i] for i in path] + middle
        lines = [geo.addLine(a, b) for a, b in pairwise(chain)]
        geo.addPlaneSurface([geo.addCurveLoop([*lines, -ligament])])
    geo.synchronize()
    gmsh.model.addPhysicalGroup(2, [1, 2], 1)
    size = gmsh.model.mesh.field.add("MathEval")
    foci = (3.5, 8, 1e-5), (0, 0, 2e-3), (7, 0, 2e-3)
    near = [f"{least} + 0.45 * Sqrt((x - {a})^2 + (y - {b})^2)" for a, b, least in foci]
    gmsh.model.mesh.field.setString(
        size, "F", f"Min(Min({near[0]}, 1.5), Min({near[1]}, {near[2]}))"
    )
    gmsh.model.mesh.field.setAsBackgroundMesh(size)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    gmsh.model.mesh.generate(2)
    body = model_to_mesh(gmsh.model, MPI.COMM_SELF, 0, gdim=2).mesh
    gmsh.finalize()
    return body


def hooke(gradient):
    return 2 * MU * ufl.sym(gradient) + LAMBDA * ufl.tr(gradient) * ufl.Identity(2)


def intensities():
    body = plate()
    V = fem.functionspace(body, ("Lagrange", 4, (2,)))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(body)
    base = mesh.locate_entities_boundary(body, 1, lambda x: np.isclose(x[1], 0))
    uh = LinearProblem(
        ufl.inner(hooke(ufl.grad(u)), ufl.grad(v)) * ufl.dx,
        ufl.conditional(x[1] > 16 - 1e-9, v[0], 0) * ufl.ds,
        bcs=[fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(V, 1, base), V)],
        petsc_options_prefix="plain_",
        petsc_options={
            "ksp_type": "preonly",
            "pc_type": "cholesky",
            "pc_factor_mat_solver_type": "mumps",
        },
    ).solve()

    q = fem.Function(fem.functionspace(body, ("Lagrange", 1)))
    q.interpolate(lambda x: np.clip(3.3 - np.hypot(x[0] - 3.5, x[1] - 8), 0, 1))
    offset = x - ufl.as_vector([3.5, 8])
    angle = ufl.atan2(offset[1], offset[0])
    size = ufl.dot(offset, offset) ** 0.25 / (2 * MU * np.sqrt(2 * np.pi))
    even, odd, cosine = size * ufl.cos(angle / 2), size * ufl.sin(angle / 2), ufl.cos(angle)
    found = []
    for mode in (
        (even * (KAPPA - cosine), odd * (KAPPA - cosine)),
        (odd * (KAPPA + 2 + cosine), -even * (KAPPA - 2 + cosine)),
    ):
        ours, other = ufl.grad(uh), ufl.grad(ufl.as_vector(mode))
        flow = hooke(ours) * other[:, 0] + hooke(other) * ours[:, 0]
        density = ufl.dot(flow, ufl.grad(q)) - ufl.inner(hooke(ours), other) * q.dx(0)
        found.append(fem.assemble_scalar(fem.form(density * ufl.dx(degree=12))) / (2 - 2 * NU**2))
    return found
