# %% [markdown]
# # A cracked pipe under pressure
#
# A closed pipe, with a bore of 200 mm and a wall of 20 mm, has a crack 8 mm deep all round inside.
# The pressure of 15 MPa pushes on the bore, pulls on the ends, and gets into the crack. The mesh is
# half of the section, above the crack's plane; lengths are in mm.
#
#     mpirun -n 2 python demos/cracked_pipe.py

# %%
from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from petsc4py import PETSc

import dolfinx_extract as dxe

dxe.abort_on_error()

show = PETSc.Sys.Print  # prints on rank 0 only
inner, tip, outer, length, p = 100, 108, 120, 400, 15
section = mesh.create_rectangle(MPI.COMM_WORLD, [[inner, 0], [outer, length]], [5, 40])
axial = p * inner**2 / (outer**2 - inner**2)


def at(axis, value, low=0, high=np.inf):
    return lambda x: np.isclose(x[axis], value) & (x[0] > low - 1e-6) & (x[0] < high + 1e-6)


ligament, face = at(1, 0, low=tip), at(1, 0, high=tip)
pipe = dxe.Elasticity(
    section,
    dxe.Isotropic(E=210e3, nu=0.3),
    model="axisymmetric",
    dirichlet={ligament: "sliding"},
    pressure={(at(0, inner), face): p},
    traction={at(1, length): (0, axial)},
)
K = dxe.converge(dxe.StressIntensity(pipe, (tip, 0)), rtol=1e-3, verbose=False)
show(K, f"\nKI/((σ + p)√(πa)) = {K.KI / (axial + p) / np.sqrt(np.pi * (tip - inner)):.3f}")

# %% [markdown]
# The ligament carries the pressure on all that lies within the crack's front. Far from the crack
# the hoop stress is Lamé's.

# %%
force = dxe.Reaction(K.problem, ligament)(K.solution)
stress = dxe.PointStress(K.problem, (inner, 0.8 * length))(K.solution)
show(force, f"\nhoop stress at the bore: {stress.out_of_plane:.2f} MPa")
assert np.isclose(force.value[1], -p * np.pi * tip**2)
assert np.isclose(stress.out_of_plane, 2 * axial + p, rtol=1e-3)
