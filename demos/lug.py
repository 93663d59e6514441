# %% [markdown]
# # From an uncracked lug to a crack's path and life
#
# A tapered aluminium lug, 10 mm thick, is pulled by a pin of radius 10 mm with 20 kN. Its mesh has
# no crack. We cut one of 1 mm into the bore, grow it, and count the cycles. Units are N and mm, and
# the law's constants are examples.
#
#     mpirun -n 2 python demos/lug.py

# %%
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

import dolfinx_extract as dxe

dxe.abort_on_error()

lug = dxe.cut_crack(dxe.read_mesh(Path(__file__).with_name("lug.msh")), [(0, 9), (0, 11)])
peak = 2 * 20e3 / (np.pi * 10 * 10)  # of a pressure that falls as the cosine
problem = dxe.Elasticity(
    lug,
    dxe.Isotropic(E=72e3, nu=0.33),
    model="plane_stress",
    dirichlet={"base": (0, 0)},
    pressure={"pin": lambda x: peak * x[0] / 10},
)

# %% [markdown]
# The load is the largest of a cycle, so a cycle down to a tenth of it has the range 0.9.

# %%
path = dxe.grow(problem, lug.tips[0], step=2, length=14, toughness=1100, rtol=1e-2)
law = dxe.fatigue.Walker(C=2e-12, m=3, gamma=0.5)
life = dxe.fatigue.life(path, law=law, stress_range=0.9, stress_ratio=0.1, toughness=1100)
PETSc.Sys.Print(path, life, sep="\n")
dxe.plot.path(path, "lug_path.png")
assert path.reason == life.reason == "toughness" and life.error < 0.05 * life.cycles
