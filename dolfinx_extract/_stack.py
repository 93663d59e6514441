"""Load MPI and DOLFINx in the order that works, or say how to get them."""

_CURE = (
    "dolfinx_extract needs DOLFINx 0.11 with real double-precision scalars and petsc4py. On Linux "
    "x86-64, `pip install 'dolfinx-extract[wheels]'` (from a checkout: `pip install '.[wheels]'`) "
    "brings it. Elsewhere use `conda install -c conda-forge fenics-dolfinx=0.11 petsc4py`, Spack, "
    "Debian's python3-dolfinx-real or the dolfinx/dolfinx image."
)

try:
    # The DOLFINx wheel finds libmpi only after mpi4py has loaded it.
    from mpi4py import MPI  # noqa: F401

    import dolfinx
    import numpy as np
    from petsc4py import PETSc
except (ImportError, RuntimeError) as error:
    raise ImportError(f"{error}. {_CURE}") from error

if not dolfinx.__version__.startswith("0.11."):
    raise ImportError(f"Found DOLFINx {dolfinx.__version__}. {_CURE}")
if np.dtype(PETSc.ScalarType) != np.float64:
    raise ImportError(f"Found PETSc with {np.dtype(PETSc.ScalarType)} scalars. {_CURE}")
