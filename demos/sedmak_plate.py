# %% [markdown]
# # Sedmak's plate, by every method
#
# A quarter of a square with two edge cracks, in tension. With 108 linear triangles Sedmak found KI
# = 1.62 from a contour J and 1.52 by extrapolating displacements. The computed value is 1.670550.
#
#     mpirun -n 2 python demos/sedmak_plate.py

# %%
from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

import dolfinx_extract as dxe

dxe.abort_on_error()

show = PETSc.Sys.Print  # prints on rank 0 only
TIP, COMPUTED = (0.5, 0), 1.670550
METHODS = "extrapolation", "contour", "energy_release", "influence"

coarse = dxe.specimens.double_edge_crack(part="quarter", size=0.3)
loads = {
    "dirichlet": {"symmetry_x": (0, None), "symmetry_y": (None, 0)},
    "traction": {"top": (0, 1)},
}

# %% [markdown]
# Linear elements get Sedmak's algebraic grading, and higher ones geometric layers.

# %%
show("degree" + "".join(f"{name:>16}" for name in (*METHODS, "domain J")))
for degree, grading in (1, {"layers": 4, "degree": 1}), (3, {"layers": 4}), (5, {"layers": 7}):
    body = dxe.grade(coarse, TIP, **grading)
    problem = dxe.Elasticity(body, dxe.Isotropic(1, 0.3), model="plane_strain", **loads)
    uh = problem.solve(degree)
    found = [dxe.StressIntensity(problem, TIP, method)(uh).KI for method in METHODS]
    found.append(np.sqrt(dxe.JIntegral(problem, TIP)(uh).value / (1 - 0.3**2)))
    show(f"{degree:6}" + "".join(f"{k:16.6f}" for k in found))
assert np.allclose(found[2:], COMPUTED, rtol=1e-5)
