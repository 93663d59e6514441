# %% [markdown]
# # J against load for a ductile plate
#
# A steel plate, 100 mm wide, has a crack of 50 mm across its middle, and is pulled in plane strain.
# At first J is the elastic G. Once the ligament yields it grows far faster: in the end as the
# power n + 1 of the load (Shih and Hutchinson, 1976).
#
#     mpirun -n 2 python demos/ductile_plate.py

# %%
from mpi4py import MPI  # noqa: F401

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

import dolfinx_extract as dxe

dxe.abort_on_error()

show = PETSc.Sys.Print  # prints on rank 0 only
tip, n = (25, 0), 5
plate = dxe.specimens.centre_crack(width=100, height=200, half_length=25, part="quarter", size=15)
plate = dxe.grade(plate, tip, layers=3)
stress = fem.Constant(plate.mesh, 1.0)
given = {
    "model": "plane_strain",
    "dirichlet": {("symmetry_x", "symmetry_y"): "sliding"},
    "traction": {"top": (0, stress)},
}
elastic = dxe.Elasticity(plate, dxe.Isotropic(E=200e3, nu=0.3), **given)
unit_G = dxe.JIntegral(elastic, tip)(elastic.solve(4)).value
ductile = dxe.Elasticity(plate, dxe.RambergOsgood(200e3, 0.3, sigma0=400, alpha=1, n=n), **given)
extractor = dxe.JIntegral(ductile, tip)

show("stress, MPa   J, N/mm   J/G")
J = {}
for load in 10, 100, 200, 300, 600, 700:
    stress.value = load
    J[load] = extractor(ductile.solve(4)).value
    show(f"{load:11} {J[load]:9.4g} {J[load] / (unit_G * load**2):5.3g}")

assert np.isclose(J[10], 100 * unit_G, rtol=2e-3)
assert np.isclose(np.log(J[700] / J[600]) / np.log(7 / 6), n + 1, rtol=2e-2)
