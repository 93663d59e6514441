# %% [markdown]
# # The free edge of a bonded joint
#
# Two bars of aluminium are bonded end to end by a layer of epoxy, and pulled. Where an interface
# meets the free surface the stress is infinite, as k r^(λ−1), so no mesh gives "the" peak stress.
# The coefficient k is finite, and joints of the same materials fail at about the same k.
#
# A thin layer has no length but its thickness h, so k is in proportion to h^(1−λ): a thinner
# layer is stronger.
#
#     mpirun -n 2 python demos/bonded_joint.py

# %%
from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from petsc4py import PETSc

import dolfinx_extract as dxe

dxe.abort_on_error()

show = PETSc.Sys.Print  # prints on rank 0 only
aluminium, epoxy = dxe.Isotropic(E=70e3, nu=0.33), dxe.Isotropic(E=3e3, nu=0.35)


def free_edge(h):
    """A quarter of a joint that is 20 mm wide, under 1 MPa."""
    quarter = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [10, 5]], [4, 5])
    y = quarter.geometry.x[:, 1]
    y[:] = np.interp(y, range(6), [0, h / 2, 2, 5, 10, 20])
    problem = dxe.Elasticity(
        quarter,
        {(lambda x: x[1] < h / 2 + 1e-9): epoxy, (lambda x: x[1] > h / 2 - 1e-9): aluminium},
        model="plane_strain",
        dirichlet={(lambda x: np.isclose(x[0], 0), lambda x: np.isclose(x[1], 0)): "sliding"},
        traction={lambda x: np.isclose(x[1], 20): (0, 1)},
    )
    corner = dxe.CornerCoefficients(problem, at=(10, h / 2), terms=1)
    return dxe.converge(corner, rtol=1e-3, verbose=False)


thick, thin = free_edge(0.4), free_edge(0.2)
show(thick, thin, f"λ = {thin.exponents[0]:.6f}", sep="\n")
assert np.isclose(thick.value / thin.value, 2 ** (1 - thin.exponents), rtol=0.03)
