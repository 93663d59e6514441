"""PETSc solvers for the constrained matrix. They raise when they fail."""

from itertools import count
from typing import Any

from petsc4py import PETSc

from ..errors import ExtractionError

_prefixes = count()


def direct_options(matrix: PETSc.Mat) -> dict[str, Any]:
    """Options for the best factorization that this PETSc has."""
    for package, kind in ("mumps", "cholesky"), ("superlu_dist", "lu"):
        if PETSc.Sys.hasExternalPackage(package):
            return {"ksp_type": "preonly", "pc_type": kind, "pc_factor_mat_solver_type": package}
    return {"ksp_type": "preonly", "pc_type": "lu" if matrix.comm.size == 1 else "redundant"}


class Solver:
    """A Krylov solver or a factorization, kept for many right-hand sides."""

    def __init__(self, matrix: PETSc.Mat, options: dict[str, Any] | None) -> None:
        self.matrix = matrix
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self.ksp = PETSc.KSP().create(matrix.comm)
        self.ksp.setOperators(matrix)
        chosen = direct_options(matrix)
        given = options or {}
        if given.get("pc_type", "lu") not in ("lu", "cholesky"):
            chosen = {"ksp_type": "cg", "ksp_rtol": 1e-12}
        self._configure(chosen | given)

    def _configure(self, options: dict[str, Any]) -> None:
        prefix = f"dxe{next(_prefixes)}_"
        self.ksp.setOptionsPrefix(prefix)
        database = PETSc.Options(prefix)
        for key, value in options.items():
            database[key] = value
        try:
            self.ksp.setFromOptions()
            self.ksp.setUp()
        except PETSc.Error as error:
            raise ExtractionError(
                f"PETSc could not set up the solver with the options {options}: {error}"
            ) from error
        finally:
            for key in options:
                del database[key]

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve, and make sure from the true residual that it worked."""
        try:
            self.ksp.solve(b, x)
        except PETSc.Error as error:
            raise ExtractionError(f"The PETSc solver failed: {error}") from error
        reason = self.ksp.getConvergedReason()
        residual = b.duplicate()
        self.matrix.mult(x, residual)
        residual.axpy(-1, b)
        ratio = residual.norm() / (b.norm() or 1)
        residual.destroy()
        if reason < 0 or not ratio < 1e-3:
            names = {
                value: name
                for name, value in vars(PETSc.KSP.ConvergedReason).items()
                if name.isupper()
            }
            raise ExtractionError(
                f"The solver failed ({names.get(reason, reason)} after "
                f"{self.ksp.getIterationNumber()} iterations, relative residual {ratio:.2g}). "
                "See that every separate piece of the body is supported, and try other "
                "petsc_options, or none."
            )
