# %% [markdown]
# # A mixed-mode crack, with your own solver
#
# A 7 × 16 plate with an edge crack is clamped below and sheared on top. DOLFINx solves it in the
# usual way. The library is told what was solved, and never solves it unless asked.
#
#     mpirun -n 2 python demos/own_solver.py

# %%
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from petsc4py import PETSc

import dolfinx_extract as dxe

dxe.abort_on_error()

show = PETSc.Sys.Print  # prints on rank 0 only
E, NU, TIP = 1.0, 0.25, (3.5, 8)
COMPUTED = [34.04254, 4.53694]

plate = dxe.open_crack(dxe.read_mesh(Path(__file__).with_name("plate.msh")), "crack")
bottom, top = (plate.physical_groups[name].tag for name in ("bottom", "top"))

V = fem.functionspace(plate.mesh, ("Lagrange", 4, (2,)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
strain = ufl.sym(ufl.grad(u))
stress = E / (1 + NU) * (strain + NU / (1 - 2 * NU) * ufl.tr(strain) * ufl.Identity(2))
held = fem.locate_dofs_topological(V, 1, plate.facet_tags.find(bottom))
uh = LinearProblem(
    ufl.inner(stress, ufl.grad(v)) * ufl.dx,
    v[0] * ufl.ds(top, subdomain_data=plate.facet_tags),
    bcs=[fem.dirichletbc(np.zeros(2), held, V)],
    petsc_options_prefix="plate_",
    petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
).solve()

# %% [markdown]
# Describe the problem. `check` would refuse a description that the solution doesn't fit.

# %%
loads = {"dirichlet": {"bottom": (0, 0)}, "traction": {"top": (1, 0)}}
problem = dxe.Elasticity(plate, dxe.Isotropic(E, NU), model="plane_strain", **loads)
show(problem.check(uh))
sif = dxe.StressIntensity(problem, at=TIP)
show(dxe.estimate(sif, uh))

# %% [markdown]
# The mesh is coarse and not graded, so that was some per cent off. Enrichment mends it.

# %%
found = dxe.estimate(sif, problem.enrich(uh))
show(found, f"\nthe crack would turn by {np.degrees(found.kink_angle):.2f} degrees")
assert np.allclose(found.value, COMPUTED, rtol=0, atol=1e-3)
