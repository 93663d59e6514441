# %% [markdown]
# # K to six digits from a coarse mesh
#
# An edge crack at 45° in a plate under tension (Sidhu, 1995, §5.3.2). The mesh has about a hundred
# triangles and is not graded; the plate has no supports.
#
#     mpirun -n 2 python demos/six_digits.py

# %%
from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

import dolfinx_extract as dxe

dxe.abort_on_error()

plate = dxe.specimens.slant_edge_crack(size=0.6)
tension = {"top": (0, 1), "bottom": (0, -1)}
problem = dxe.Elasticity(plate, dxe.Isotropic(1, 0.3), model="plane_strain", traction=tension)
found = dxe.converge(dxe.StressIntensity(problem, at=plate.tips[0]), rtol=1e-6)
PETSc.Sys.Print(found)
assert np.allclose(found.value, [1.838502, 0.889864], rtol=0, atol=2e-6)  # computed values
