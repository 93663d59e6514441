# %% [markdown]
# # A slit disc
#
# Babuška and Miller's (1982) example A: the unit disc slit along +x, with u = 0 on the upper face,
# the lower face free, and ∂u/∂n = y on the circle.
#
#     mpirun -n 2 python demos/slit_disc.py

# %%
from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

import dolfinx_extract as dxe

dxe.abort_on_error()

show = PETSc.Sys.Print  # prints on rank 0 only
SERIES = [-1.35812218, 0.97008727, 0.45270739]

disc = dxe.grade(dxe.specimens.slit_disc(size=0.4, order=4), (0, 0), layers=14)
problem = dxe.Poisson(disc, dirichlet={"crack_upper": 0}, neumann={"circle": lambda x: x[1]})
uh = problem.solve(degree=6)
corner = dxe.CornerCoefficients(problem, at=(0, 0))(uh)
show(corner, f"\nthe series gives {SERIES}")
assert np.allclose(corner.value, SERIES, rtol=0, atol=1e-6)

# %% [markdown]
# Close to the tip, the three terms give the solution and its gradient.

# %%
at = (-1e-4, 2e-4)
show(f"at {at}: u = {corner.evaluate(at):.7f}, grad u = {corner.gradient(at)}")
assert np.allclose(corner.gradient(at), dxe.PointGradient(problem, at)(uh).value, atol=0.01)
