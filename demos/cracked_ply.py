# %% [markdown]
# # A ply with a crack across its fibres
#
# A wide sheet of carbon and epoxy is pulled across a crack of length 2. In an infinite sheet K is
# √π whichever way the fibres run (Sih, Paris and Irwin, 1965), but G and T are far from the same:
# across the fibres the crack releases the least energy.
#
#     mpirun -n 2 python demos/cracked_ply.py

# %%
from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

import dolfinx_extract as dxe

dxe.abort_on_error()

show = PETSc.Sys.Print  # prints on rank 0 only
sheet = dxe.specimens.centre_crack(width=200, height=200, half_length=1, part="quarter", size=50)
E1, E2, G12, nu12 = 140e3, 10e3, 5e3, 0.3

found = {}
for name, angle in ("across", 90), ("along", 0):
    problem = dxe.Elasticity(
        sheet,
        dxe.Orthotropic(E=(E1, E2), G=G12, nu=nu12, angle=angle),
        model="plane_stress",
        dirichlet={("symmetry_x", "symmetry_y"): "sliding"},
        traction={"top": (0, 1)},
    )
    found[name] = dxe.converge(dxe.StressIntensity(problem, (1, 0)), rtol=1e-3, verbose=False)
    show(f"A crack {name} the fibres:", found[name], sep="\n")
    assert np.isclose(found[name].KI, np.sqrt(np.pi), rtol=2e-3)

assert np.isclose(found["along"].G / found["across"].G, np.sqrt(E1 / E2), rtol=4e-3)
assert np.isclose(found["across"].T, -np.sqrt(E2 / E1), rtol=1e-2)
