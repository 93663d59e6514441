# %% [markdown]
# # A welded T-joint, from the stress at its toe to its fatigue life
#
# The joint is that of Sidhu (1995, §5.4): two plates 78 mm thick, and fillet welds at 45° whose
# toes have a radius of 0.5 mm. The leg length of 39 mm and the span of 780 mm are our own choice.
# Half of it is modelled, in plane strain. The units are mm and MPa.
#
#     mpirun -n 2 python demos/weld.py

# %%
from mpi4py import MPI

import numpy as np

import dolfinx_extract as dxe

dxe.abort_on_error()

THICKNESS, LEG, SPAN, RADIUS = 78.0, 39.0, 780.0, 0.5
STEEL = dxe.Isotropic(E=207e3, nu=0.3)


def show(*things):
    if MPI.COMM_WORLD.rank == 0:
        print(*things, flush=True)


def joint(load, crack_depth=0.0, size=THICKNESS / 2):
    """The mesh and the problem, loaded so that the nominal stress at the toe is 1."""
    # An error bar is for the meshed shape, and cells of order 4 follow the toe's arc closely.
    body = dxe.specimens.t_plate(
        THICKNESS,
        leg=LEG,
        span=SPAN,
        toe_radius=RADIUS,
        crack_depth=crack_depth,
        part="half",
        size=size,
        order=4,
    )
    force = THICKNESS**2 / 6 / (SPAN / 2 - body.points["toe"][0])  # at each support
    traction = {
        "tension": {"right": (1, 0)},
        "bending": {
            "load": (0, force / (THICKNESS / 2)),
            "support_right": (0, -force / (THICKNESS / 10)),
        },
    }[load]
    return body, dxe.Elasticity(
        body, STEEL, model="plane_strain", dirichlet={"symmetry_x": (0, None)}, traction=traction
    )


# %% [markdown]
# ## The stress concentration at the toe, and the stress below it
#
# The stress peaks about half-way round the toe's arc. It is converged at three points there, and a
# parabola through them gives the peak. The same solution serves for the section below the toe.

# %%
angles = np.radians([19, 22, 25])
below = np.array([0.5, 1, 2, 5, 10, 20, 39, 60])
Kt, section = {}, {}
for load in "tension", "bending":
    body, problem = joint(load)
    toe = body.points["toe"]
    arc = toe + RADIUS * np.column_stack([-np.sin(angles), 1 - np.cos(angles)])
    stress = dxe.converge(dxe.PointStress(problem, arc), rtol=5e-4, verbose=False)

    parabola = np.polynomial.Polynomial.fit(angles, stress.principal[:, 0], 2)
    (peak,) = parabola.deriv().roots()
    Kt[load] = parabola(peak)
    bar = np.linalg.norm(stress.error, 2, axis=(1, 2)).max()  # bounds that of a principal stress
    show(f"Kt in {load}: {Kt[load]:.3f} +- {bar:.1e}, {np.degrees(peak):.1f} degrees round the arc")
    assert angles[0] < peak < angles[-1]
    assert bar < 1e-3 * Kt[load]

    line = dxe.PointStress(stress.problem, toe - np.outer(below, (0, 1)))
    section[load] = line(stress.solution).value[:, 0, 0]

show("\nStress along the plate, below the toe\n  depth  tension  bending")
for depth, tension, bending in zip(below, *section.values(), strict=True):
    show(f"  {depth:5.1f}  {tension:7.3f}  {bending:7.3f}")

# %% [markdown]
# ## K against the depth of a crack at the toe, in bending

# %%


def cracked(depth):
    body, problem = joint("bending", depth, size=THICKNESS)
    return dxe.StressIntensity(problem, at=body.tips[0])


table = dxe.fatigue.sweep(cracked, [0.5, 1, 2.2, 5, 10, 20, 30, 39], rtol=1e-3)
show(f"\n{table}")
assert (table.error[:, 0] < 1e-3 * table.KI).all()

# %% [markdown]
# ## The life
#
# C = 5.36e-12 is for metres a cycle with K in MPa √m, so it is converted to millimetres.

# %%
m = 3
C = 5.36e-12 * 1000 ** (1 - m / 2)
life = dxe.fatigue.paris_life(table, 0.5, 39, C=C, m=m, stress_range=100)
show(f"\n{life}")

dxe.plot.convergence(stress, "weld_toe_stress.png")
dxe.plot.support(cracked(5), "weld_support.png", zoom=True)
dxe.plot.growth(life, "weld_growth.png")

# %% [markdown]
# A crack half-way through hardly feels the weld, so its K is close to the handbooks' 1.50 √(πa) for
# a plain strip in bending. The other references were computed on finer meshes.

# %%
assert np.isclose(table.KI[-1], 1.50 * np.sqrt(np.pi * 39), rtol=5e-3, atol=0)
assert np.allclose([Kt["tension"], Kt["bending"]], [4.6488, 5.5604], rtol=1e-3, atol=0)
assert np.allclose(table.KI[[0, 3, 5]], [3.36794, 5.45203, 8.9308], rtol=1e-3, atol=0)
assert abs(life.cycles - 6.292e5) < life.error < 0.01 * life.cycles
