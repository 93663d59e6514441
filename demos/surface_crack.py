# %% [markdown]
# # A semicircular surface crack in a plate
#
# The plate is pulled across a crack of depth a = 1. Its half-width and half-height are 5a, and its
# thickness t is 5a or 1.25a (Sidhu, 1995, §5.5.3). Raju and Newman (1979) give
# F = KI / (σ √(πa/Q)), with Q = π²/4, from their own finite elements.
#
#     mpirun -n 2 python demos/surface_crack.py

# %%
from mpi4py import MPI

import numpy as np

import dolfinx_extract as dxe

dxe.abort_on_error()

RAJU_NEWMAN = {0.2: 1.049, 0.8: 1.112}  # F at the deepest point, by a/t


def show(*things):
    if MPI.COMM_WORLD.rank == 0:
        print(*things, flush=True)


# %% [markdown]
# A quarter of the plate is enough. `CrackFront` finds both planes of symmetry from the supports.
# The stations are given as points, from the surface to the deepest point.

# %%
angles = np.radians(np.arange(0, 91, 15))
stations = np.column_stack([np.cos(angles), 0 * angles, np.sin(angles)])


def factors(ratio, front_size, degree):
    plate = dxe.specimens.surface_crack(
        thickness=1 / ratio, part="quarter", front_size=front_size, size=1.25
    )
    problem = dxe.Elasticity(
        plate,
        dxe.Isotropic(E=210e3, nu=0.3),
        dirichlet={("symmetry_x", "symmetry_y"): "sliding"},
        traction={"top": (0, 1, 0)},
    )
    result = dxe.CrackFront(problem, "front", stations=stations)(problem.solve(degree))
    assert result.at_surface.tolist() == [True] + [False] * 6
    return result.KI * np.sqrt(np.pi) / 2


# %% [markdown]
# The first station is flagged: at a free surface the singularity is not r^−½, and the value there
# only continues the trend of those inside.

# %%
for ratio, published in RAJU_NEWMAN.items():
    show(f"\na/t = {ratio}; F at", *(f"{angle:.0f}°" for angle in np.degrees(angles)))
    for front_size, degree in (0.1, 2), (0.05, 2), (0.05, 3):
        F = factors(ratio, front_size, degree)
        show(f"  cells of {front_size:4} at the front, degree {degree}:", *(f"{f:.4f}" for f in F))
    show(f"  the deepest point is {F[-1] / published - 1:+.1%} from Raju and Newman's {published}")
    assert abs(F[-1] / published - 1) < (0.02 if ratio == 0.2 else 0.04)
