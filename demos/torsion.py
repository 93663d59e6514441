# %% [markdown]
# # Miller's torsion table
#
# −Δu = 1 on (−1, 1)² with u = 0 on the boundary, on bilinear squares (Miller, §3.1). The table
# gives the relative errors in u(0, 0) and in ∂u/∂x(1, 0), read directly and extracted in several
# ways.
#
#     mpirun -n 2 python demos/torsion.py

# %%
from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

import dolfinx_extract as dxe

dxe.abort_on_error()

show = PETSc.Sys.Print  # prints on rank 0 only
CENTRE, SLOPE = 0.294685413126, -0.675314483314  # by series
SIZES = 4, 8, 16


def plateau(t):
    return 1 - 8 * ufl.max_value(abs(t) - 0.5, 0) ** 3


# The extraction function is cutoff × (singular field − blending).
FOR_VALUE = {
    "case I": {"cutoff": lambda x: plateau(x[0]) * plateau(x[1])},
    "case II": {"blending": lambda x: -ufl.ln((1 + x[0] ** 2) * (1 + x[1] ** 2) / 2) / 4 / np.pi},
    "default": {},
    "auto": {"blending": "auto"},
}
FOR_SLOPE = {
    "case B": {
        "cutoff": lambda x: 1 - ufl.max_value(-x[0], 0) ** 3,
        "blending": lambda x: (x[0] - 1) / ((x[0] - 1) ** 2 + 1) / np.pi,
    },
    "default": {},
    "auto": {"blending": "auto"},
}


def nodal(uh, x):
    """The solution at the node (x, 0)."""
    dofs = fem.locate_dofs_geometrical(uh.function_space, lambda p: np.hypot(p[0] - x, p[1]) < 1e-9)
    return MPI.COMM_WORLD.allreduce(uh.x.array[dofs].max(initial=0), MPI.MAX)


# %%
table = {}
for n in SIZES:
    square = mesh.create_rectangle(
        MPI.COMM_WORLD, [[-1, -1], [1, 1]], [n, n], mesh.CellType.quadrilateral
    )
    problem = dxe.Poisson(square, source=1, dirichlet={lambda x: np.full(x.shape[1], True): 0})
    uh = problem.solve(degree=1)
    ratios = {"u, direct": nodal(uh, 0) / CENTRE}
    for name, options in FOR_VALUE.items():
        ratios[f"u, {name}"] = dxe.PointValue(problem, (0, 0), **options)(uh).value / CENTRE
    ratios["du/dx, direct"] = -nodal(uh, 1 - 2 / n) * n / 2 / SLOPE
    for name, options in FOR_SLOPE.items():
        ratios[f"du/dx, {name}"] = (
            dxe.PointGradient(problem, (1, 0), **options)(uh).value[0] / SLOPE
        )
    for name, ratio in ratios.items():
        table.setdefault(name, []).append(100 * abs(ratio - 1))

show(f"{'error in %':16}" + "".join(f"{f'{n} x {n}':>11}" for n in SIZES))
for name, errors in table.items():
    show(f"{name:16}" + "".join(f"{error:11.3g}" for error in errors))
assert np.allclose(table["u, case II"], [2.5, 0.63, 0.16], rtol=0.02)  # as Miller prints them
assert table["du/dx, auto"][-1] < 0.038  # his best
