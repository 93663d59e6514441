# %% [markdown]
# # p-extension at a crack, plain and graded
#
# Half of a panel that carries the tractions of the mode I field with KI = 1 (Szabó, 1984, §4.2). On
# the plain mesh the rate β stays under 1, the sign that the tip needs layers.
#
#     mpirun -n 2 python demos/cracked_panel.py

# %%
from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

import dolfinx_extract as dxe

dxe.abort_on_error()


def traction(normal):
    def on_side(x):
        r, half = np.hypot(x[0], x[1]), np.arctan2(x[1], x[0]) / 2
        size, sin = np.cos(half) / np.sqrt(2 * np.pi * r), np.sin(half)
        along, shear = sin * np.sin(3 * half), sin * np.cos(3 * half)
        return size * np.tensordot(normal, [[1 - along, shear], [shear, 1 + along]], 1)

    return on_side


# %%
NORMALS = {"left": (-1, 0), "right": (1, 0), "top": (0, 1)}
for layers in 0, 3:
    problem = dxe.Elasticity(
        dxe.grade(dxe.specimens.cracked_panel(size=1), (0, 0), layers=layers),
        dxe.Isotropic(E=1, nu=0.3),
        model="plane_strain",
        dirichlet={"symmetry_y": (None, 0)},
        traction={side: traction(normal) for side, normal in NORMALS.items()},
    )
    table = dxe.p_extension(problem, range(1, 9), [dxe.StressIntensity(problem, (0, 0))])
    PETSc.Sys.Print(f"{layers} layers; the values are KI and KII\n{table}")
assert abs(table["energy"][-1] - 0.2370646876) < 1e-5
assert abs(table["values"][-1][0][0] - 1) < 1e-4
