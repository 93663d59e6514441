# %% [markdown]
# # Extraction by hand
#
# Miller's gradient at a point, and Babuška and Miller's k_1, written as UFL forms of one's own.
# The problem is Laplace's equation on a slit square. Both quantities are one integral,
# ∫ u ∇s · ∇q − s ∇u · ∇q dx, for a cut-off q and a singular field s. Only s differs.
#
#     mpirun -n 2 python demos/by_hand.py

# %%
from mpi4py import MPI

import numpy as np
from dolfinx import fem
from ufl import dx, grad, inner

import dolfinx_extract as dxe
from dolfinx_extract import blocks

dxe.abort_on_error()

comm, tip, point = MPI.COMM_WORLD, (0, 0), (-0.5, 0.4)
body = dxe.grade(dxe.specimens.slit_square(size=0.1), [tip], layers=12)
problem = dxe.Poisson(body, dirichlet={"crack_upper": 0, "outer": lambda x: x[1]})
u = problem.solve(degree=3)


def extracted(s, q):
    form = (u * inner(grad(s), grad(q)) - s * inner(grad(u), grad(q))) * dx(degree=12)
    return comm.allreduce(fem.assemble_scalar(fem.form(form)))


# %% [markdown]
# For a derivative, s is a dipole: the fundamental solution, differentiated with respect to its
# source. For k_1 it is the dual r^−λ sin λθ of the first term.

# %%
dipoles = -grad(blocks.fundamental(problem, point))
slope = [extracted(s, blocks.cutoff(problem, point, inner=0.25, outer=0.45)) for s in dipoles]

(first,) = blocks.corner_terms(problem, tip, terms=1)
k_1 = extracted(first.dual, blocks.cutoff(problem, tip, inner=0.5, outer=0.9))

if comm.rank == 0:
    print(f"grad u = ({slope[0]:.6f}, {slope[1]:.6f}) at {point}")
    print(f"k_1 = {k_1:.6f}, with the exponent {first.exponent}")
assert np.allclose(slope, dxe.PointGradient(problem, point)(u).value, rtol=0, atol=1e-6)
assert abs(k_1 + 0.35376757) < 2e-4
