# %% [markdown]
# # KI through the thickness of a compact specimen
#
# The specimen is that of Sidhu (1995, §5.5.2): a square of side 2 and thickness 1, cracked to its
# centre, and opened by a unit force for each unit of thickness. In plane strain its computed KI is
# 7.20142.
#
#     mpirun -n 2 python demos/compact_through_thickness.py

# %%
from mpi4py import MPI

import dolfinx_extract as dxe

dxe.abort_on_error()

PLANE_STRAIN = 7.20142


def show(*things):
    if MPI.COMM_WORLD.rank == 0:
        print(*things, flush=True)


# A quarter: above the crack, and from the middle of the thickness to one face.
plate = dxe.specimens.through_crack("edge", part="quarter", front_size=0.015, size=0.3)


def intensity(*sliding):
    problem = dxe.Elasticity(
        plate,
        dxe.Isotropic(E=210e3, nu=0.3),
        dirichlet={("symmetry_y", "symmetry_z", *sliding): "sliding"},
        traction={"left_upper": (0, 1, 0)},
    )
    return dxe.CrackFront(problem, "front", stations=11)(problem.solve(degree=3))


# %% [markdown]
# If the face slides, the plate is in plane strain, and KI is the same at every station. What is
# missing from it is in proportion to the size of the cells at the front.

# %%
held = intensity("z_max").KI / PLANE_STRAIN
show(f"With a sliding face, KI is {held.min():.4f} to {held.max():.4f} of the plane value.")
assert abs(held - 1).max() < 0.005

# %% [markdown]
# If the face is free, KI is above the plane value in the middle and falls toward the face.

# %%
result = intensity()
show(result)
free = result.KI / PLANE_STRAIN
show(f"With a free face, KI in the middle is {free[0]:.3f} of the plane value.")
assert 1.07 < free[0] < 1.10 and free[-2] < 1 and result.at_surface[-1]
