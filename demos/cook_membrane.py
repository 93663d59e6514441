# %% [markdown]
# # Cook's membrane
#
# A tapered panel, clamped on the left and sheared on the right (Sidhu, 1995, §5.2.2). Its upper
# left corner is singular, which slows every quantity down until it is enriched.
#
#     mpirun -n 2 python demos/cook_membrane.py

# %%
from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

import dolfinx_extract as dxe

dxe.abort_on_error()

show = PETSc.Sys.Print  # prints on rank 0 only
COMPUTED = [23.96774, 0.236870, -0.203521]

problem = dxe.Elasticity(
    dxe.specimens.cook_membrane(size=4),
    dxe.Isotropic(E=1, nu=1 / 3),
    model="plane_stress",
    dirichlet={"left": (0, 0)},
    traction={"right": (0, 1 / 16)},
)
deflection = dxe.PointValue(problem, at=(48, 52))
stresses = dxe.PointStress(problem, at=[(24, 22), (24, 52)])
uh = problem.solve(degree=4)

show(f"{'':10}{'v(48, 52)':>12}{'max (24, 22)':>14}{'min (24, 52)':>14}")
for name, u in ("plain", uh), ("enriched", problem.enrich(uh)):
    found = [deflection(u).value[1], *np.diag(stresses(u).principal)]
    show(f"{name:10}{found[0]:12.5f}{found[1]:14.6f}{found[2]:14.6f}")
show(dxe.Reaction(problem, on="left")(uh))
assert np.allclose(found, COMPUTED, rtol=1e-5)
