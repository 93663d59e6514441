# %% [markdown]
# # p-extension of a smooth problem
#
# A 45° sector of a thick cylinder under pressure, in one serendipity cell: Table II of Szabó
# (1984). The rate β keeps rising, which marks exponential convergence.
#
#     mpirun -n 2 python demos/thick_cylinder.py

# %%
from mpi4py import MPI  # noqa: F401

from petsc4py import PETSc

import dolfinx_extract as dxe

dxe.abort_on_error()

problem = dxe.Elasticity(
    dxe.specimens.thick_cylinder(size=2, cell_type="quadrilateral", order=10),
    dxe.Isotropic(E=1, nu=0.3),
    model="plane_strain",
    dirichlet={("start", "end"): "sliding"},
    pressure={"inner": 1},
)
table = dxe.p_extension(problem, range(1, 9), family="serendipity")
PETSc.Sys.Print(table)
assert abs(table["energy"][-1] - 0.7487462491) < 1e-10
