# %% [markdown]
# # A derivative beside a slit
#
# Miller's §3.2: a slit unit disc with free faces, loaded so that u = r^½ cos θ/2 + r^(3/2) cos
# 3θ/2. The point (0.5, 0.05) lies close to a face, where a plain dipole gets even the sign wrong.
# The library adds the dipole's image by itself.
#
#     mpirun -n 2 python demos/neumann_slit.py

# %%
from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, geometry
from petsc4py import PETSc

import dolfinx_extract as dxe

dxe.abort_on_error()

show = PETSc.Sys.Print  # prints on rank 0 only
AT, EXACT = (0.5, 0.05), 1.76645618


def flux(x):
    theta = np.arctan2(x[1], x[0]) % (2 * np.pi)
    return 0.5 * np.cos(theta / 2) + 1.5 * np.cos(3 * theta / 2)


def read_directly(uh):
    body, x = uh.function_space.mesh, np.array([[*AT, 0]])
    near = geometry.compute_collisions_points(geometry.bb_tree(body, 2), x)
    cells = geometry.compute_colliding_cells(body, near, x).links(0)
    slope = fem.Function(fem.functionspace(body, ("DG", uh.ufl_element().degree)))
    points = slope.function_space.element.interpolation_points
    slope.interpolate(fem.Expression(ufl.grad(uh)[0], points))
    return MPI.COMM_WORLD.allreduce([slope.eval(x, cells[:1])[0]] if len(cells) else [])[0]


# %%
disc = dxe.grade(dxe.specimens.slit_disc(size=0.2, order=4), (0, 0), layers=6)
problem = dxe.Poisson(disc, neumann={"circle": flux})
gradient = dxe.PointGradient(problem, AT)
show("degree  error, direct  error, extracted")
for degree in 2, 3, 4:
    uh = problem.solve(degree)
    error = abs(gradient(uh).value[0] - EXACT)
    show(f"{degree:6} {abs(read_directly(uh) - EXACT):14.1e} {error:17.1e}")
assert error < 1e-6
