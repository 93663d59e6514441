# %% [markdown]
# # A slit square, from a mesh file
#
# Babuška and Miller's (1982) example B: (−1, 1)² slit along +x, with u = 0 on the upper face, the
# lower face free, and u = y on the outer sides. At the tip u = Σ k_m r^λ sin λθ, λ = (2m − 1)/4.
#
#     mpirun -n 2 python demos/slit_square.py

# %%
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, geometry
from petsc4py import PETSc

import dolfinx_extract as dxe

dxe.abort_on_error()

show = PETSc.Sys.Print  # prints on rank 0 only
PAPER = [-0.353768, 0.735947, 0.5608491]

# %% [markdown]
# The file has the slit as an embedded line. Open it, and put layers of cells round its tip.

# %%
plain = dxe.open_crack(dxe.read_mesh(Path(__file__).with_name("slit_square.msh")), "crack")
body = dxe.grade(plain, (0, 0), layers=14)
problem = dxe.Poisson(body, dirichlet={"crack_upper": 0, "outer": lambda x: x[1]})
uh = problem.solve(degree=6)

show(f"{'':16}{'k_1':>12}{'k_2':>12}{'k_3':>12}")
show(f"{'paper':16}" + "".join(f"{k:12}" for k in PAPER))
for method in "influence", "energy_release":
    corner = dxe.CornerCoefficients(problem, at=(0, 0), terms=3, method=method)(uh)
    show(f"{method:16}" + "".join(f"{k:12.8f}" for k in corner.value))
    assert np.allclose(corner.value, PAPER, rtol=0, atol=1e-6)

# %% [markdown]
# Now a gradient, from a cheaper solution: extracted, and read from the cell that holds the point.

# %%
at = (-0.45, 0.3)
gradient, coarse = dxe.PointGradient(problem, at), problem.solve(degree=3)
best, extracted = gradient(uh).value, gradient(coarse).value

slope = fem.Function(fem.functionspace(body.mesh, ("DG", 2, (2,))))
points = slope.function_space.element.interpolation_points
slope.interpolate(fem.Expression(ufl.grad(coarse), points))
x = np.array([[*at, 0]])
near = geometry.compute_collisions_points(geometry.bb_tree(body.mesh, 2), x)
cells = geometry.compute_colliding_cells(body.mesh, near, x).links(0)
mine = [slope.eval(x, cells[:1])] if len(cells) else []
direct = MPI.COMM_WORLD.allreduce(mine)[0]

show(f"\ngrad u at {at}, degree 3")
for name, value in ("extracted", extracted), ("read directly", direct):
    show(f"{name:16}{value[0]:12.8f}{value[1]:12.8f}   error {abs(value - best).max():.1e}")
assert abs(extracted - best).max() < abs(direct - best).max() / 5
