# %% [markdown]
# # A short cantilever
#
# A unit square, clamped on the left and pressed on top (Szabó, 1984, §4.1). Both clamped corners
# are singular with λ = 0.711, so on a plain mesh β tends to about 2λ. Layers put that limit off.
#
#     mpirun -n 2 python demos/short_cantilever.py

# %%
from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from petsc4py import PETSc

import dolfinx_extract as dxe

dxe.abort_on_error()

square, fits = mesh.create_unit_square(MPI.COMM_WORLD, 2, 2), []
for layers in 0, 3:
    problem = dxe.Elasticity(
        dxe.grade(square, [(0, 0), (0, 1)], layers=layers),
        dxe.Isotropic(E=1, nu=0.3),
        model="plane_strain",
        dirichlet={lambda x: np.isclose(x[0], 0): (0, 0)},
        pressure={lambda x: np.isclose(x[1], 1): 1},
    )
    table = dxe.p_extension(problem, range(1, 9))
    PETSc.Sys.Print(f"{layers} layers\n{table}")
    fits.append(dxe.extrapolate(table["dofs"], table["energy"]))

# %% [markdown]
# Extrapolating the plain mesh's energies foretells what the graded mesh finds.

# %%
plain, graded = fits
PETSc.Sys.Print(f"energy: {plain.limit:.6f} by extrapolation, {graded.limit:.6f} with layers")
assert abs(plain.limit - graded.limit) < 0.2 * plain.error
assert abs(plain.rate - 2 * 0.711) < 0.15
