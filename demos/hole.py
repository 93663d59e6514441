# %% [markdown]
# # The stress concentration at a hole
#
# A strip in tension, with a hole half as wide as itself (Szabó, 1984, §3.2). The series gives
# Kt = 4.3476 on the gross section; handbooks quote 4.32. The point lies on the curved, free edge.
#
#     mpirun -n 2 python demos/hole.py

# %%
from mpi4py import MPI  # noqa: F401

from petsc4py import PETSc

import dolfinx_extract as dxe

dxe.abort_on_error()

show = PETSc.Sys.Print  # prints on rank 0 only

problem = dxe.Elasticity(
    dxe.specimens.strip_with_hole(part="quarter", size=0.15, order=4),
    dxe.Isotropic(E=1, nu=0.3),
    model="plane_stress",
    dirichlet={"symmetry_x": (0, None), "symmetry_y": (None, 0)},
    traction={"top": (0, 1)},
)
found = dxe.estimate(dxe.PointStress(problem, at=(0.5, 0)), problem.solve(degree=4))
show(found)
assert abs(found.value[1, 1] - 4.3476) < 1e-4
