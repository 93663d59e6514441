"""PETSc solvers for the constrained matrix. They raise when they fail."""

from collections.abc import Callable
from contextlib import suppress
from itertools import count

import numpy as np
from petsc4py import PETSc

from ..errors import ExtractionError
from .multigrid import MultigridLevels, Options, attach_modes

_prefixes = count()
# By dimension: the most unknowns that are factorized by choice, and when iterating has failed.
# The factors of a solid grow far faster than its unknowns do.
_DIRECT = {2: 8_000_000, 3: 20_000}
_LAST_RESORT = {2: 12_000_000, 3: 600_000}
_RTOL = 1e-11  # in the energy norm: far below the error of discretization, and above round-off
_ROUGH = 1e-7  # for an auxiliary problem, of which an error bar needs a few digits
_RTOL_OTHER = 1e-12  # for a preconditioner of the user's, whose norm says less about the error
_ITERATIVE: Options = {"ksp_type": "cg", "ksp_rtol": _RTOL, "ksp_norm_type": "natural"}
# With no tolerance MUMPS's block low-rank factors are exact. But they are made by dgemm, not by
# dgemmt, which in OpenBLAS is several times slower.
_BY_BLOCKS: Options = {"mat_mumps_icntl_35": 2}
# Up to this many unknowns in the plane, a nested dissection takes longer to find than it saves.
_MODEST = 100_000
_LEAST_FILL: Options = {"mat_mumps_icntl_7": 2}
_PATIENCE = 400  # iterations, after which a factorization would have been cheaper
_UNSOLVED = 1e-3  # a true relative residual above this is a failure, not ill conditioning
_OUT_OF_WORKSPACE = -8, -9, -17, -20  # MUMPS's codes for it
_OUT_OF_MEMORY = *_OUT_OF_WORKSPACE, -5, -7, -11, -12, -13, -14, -15, -19
_NOISY = 1e-5  # a factorization that leaves this much has lost digits that a result would show
_BACKWARD = 1e-10  # of |A| |x|: a residual below this is all that double precision can do
_MORE_WORKSPACE = 60  # per cent, added after doubling, so that a small allowance grows quickly too
_MOST_WORKSPACE = 5000  # per cent: ends the retries, where workspace can't be what is wrong
_ROUND_OFF = (
    "The cause is round-off: the equations are too ill-conditioned for double precision, as in a "
    "very slender body, or with a huge contrast of stiffness. Use fewer cells along it or a lower "
    "degree, or model a shorter part."
)


def direct_options(matrix: PETSc.Mat) -> Options:
    """Options for the best factorization that this PETSc has."""
    for package, kind in ("mumps", "cholesky"), ("superlu_dist", "lu"):
        if PETSc.Sys.hasExternalPackage(package):
            return {"ksp_type": "preonly", "pc_type": kind, "pc_factor_mat_solver_type": package}
    return {"ksp_type": "preonly", "pc_type": "lu" if matrix.comm.size == 1 else "redundant"}


def _asks_for_factors(options: Options) -> bool:
    return (
        options.get("pc_type") in ("lu", "cholesky")
        or options.get("ksp_type") == "preonly"
        or "pc_factor_mat_solver_type" in options
    )


class Solver:
    """A factorization or, for a large matrix, CG with multigrid, kept for many right-hand sides.

    Attributes:
        ksp: The PETSc solver.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        options: Options | None,
        levels: MultigridLevels,
        loose_piece: Callable[[], str | None],
    ) -> None:
        """`loose_piece` is asked for the cause of a failure."""
        self.matrix, given = matrix, options or {}
        self._given, self._loose_piece, self._ratio = given, loose_piece, 0.0
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        size, dim = matrix.getSize()[0], levels.constraints.cells.dim
        direct, kind = direct_options(matrix), given.get("pc_type")
        if direct.get("pc_factor_mat_solver_type") == "mumps":
            direct |= _BY_BLOCKS if dim == 3 and size > _DIRECT[dim] else {}
            direct |= _LEAST_FILL if dim == 2 and size < _MODEST else {}
        self._may_factorize = False
        if kind in (None, "lu", "cholesky") and (
            _asks_for_factors(given) or size <= _DIRECT[dim] or not levels.pays
        ):
            if size > _MODEST and not given and direct["pc_type"] == "cholesky":
                matrix.convert("sbaij")  # its upper half, in blocks, takes a third of the memory
            self._configure(direct | given)
            return
        attach_modes(matrix, levels.rigid_modes())
        if kind not in (None, "mg"):
            self._configure({"ksp_type": "cg", "ksp_rtol": _RTOL_OTHER, **given})
            return
        chosen = _ITERATIVE | levels.options(direct)
        if given.get("ksp_type", "cg") != "cg":
            del chosen["ksp_norm_type"]
        if not given and size <= _LAST_RESORT[dim]:
            self._may_factorize, chosen["ksp_max_it"] = True, _PATIENCE
        chosen |= given | {"pc_type": chosen["pc_type"]}
        self._configure(chosen, levels if levels.degrees else None)

    def _configure(self, options: Options, levels: MultigridLevels | None = None) -> None:
        prefix = f"dxe{next(_prefixes)}_"
        self.ksp = PETSc.KSP().create(self.matrix.comm)
        self.ksp.setOperators(self.matrix)
        self.ksp.setOptionsPrefix(prefix)
        database = PETSc.Options(prefix)
        for key, value in options.items():
            database[key] = value
        try:
            if levels:
                levels.install(self.ksp.getPC(), self.matrix)
            self.ksp.setFromOptions()
            self.ksp.setUp()
            self.ksp.setUpOnBlocks()  # inner solvers read their options only now
            used = [key for key in self._given if database.used(prefix + key.lstrip("-"))]
        except PETSc.Error as error:
            raise ExtractionError(
                self._memory()
                or f"PETSc could not set up the solver with the options {options}: {error}"
            ) from error
        finally:
            for key in options:
                del database[key]
        used = self.matrix.comm.tompi4py().allreduce(used)
        self._unused = [key for key in self._given if key not in used]
        if spare := self._workspace_needed():
            self.ksp.destroy()
            self._configure(options | {"mat_mumps_icntl_14": spare})

    def _mumps(self) -> PETSc.Mat | None:
        """The factors, if MUMPS was asked for them."""
        pc = self.ksp.getPC()
        if pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps":
            with suppress(PETSc.Error):
                return pc.getFactorMatrix()
        return None

    def _workspace_needed(self) -> int:
        """More workspace for MUMPS, in per cent, if it ran out. In parallel that is by chance."""
        if not (factors := self._mumps()) or factors.getMumpsInfog(1) not in _OUT_OF_WORKSPACE:
            return 0
        spare = 2 * factors.getMumpsIcntl(14) + _MORE_WORKSPACE
        return int(spare) if spare < _MOST_WORKSPACE else 0

    def _memory(self) -> str | None:
        """The message for a factorization that ran out of memory, if it did."""
        if not (factors := self._mumps()) or factors.getMumpsInfog(1) not in _OUT_OF_MEMORY:
            return None
        return (
            f"MUMPS ran out of memory (INFOG(1) = {factors.getMumpsInfog(1)}, INFOG(2) = "
            f"{factors.getMumpsInfog(2)}) for {self.matrix.getSize()[0]} unknowns. Give it more "
            "memory or more nodes, lower the degree, or iterate: petsc_options={'pc_type': 'mg'}."
        )

    def doubts(self) -> list[str]:
        """The warnings that the last solve deserves."""
        found = []
        if self._unused:
            found.append(
                f"PETSc did not use the option(s) {self._unused}. See that they are spelt right, "
                f"and belong to the solver that is chosen, which is {self.ksp.getType()!r} with "
                f"{self.ksp.getPC().getType()!r}."
            )
        if self._ratio > _NOISY and self.ksp.getType() == "preonly":
            figure = f"The solve leaves a relative residual of {self._ratio:.1g}"
            found.append(
                f"{figure}, and results may be off by more. {self._loose_piece() or _ROUND_OFF}"
            )
        return found

    @property
    def is_direct(self) -> bool:
        """Whether it has factors, with which a further solve costs little."""
        return self.ksp.getType() == "preonly" and bool(self._mumps())

    @property
    def negative_pivots(self) -> int:
        """The number of negative eigenvalues, if it has symmetric factors; else 0."""
        factors = self._mumps() if self.ksp.getPC().getType() == "cholesky" else None
        return int(factors.getMumpsInfog(12)) if factors else 0

    def solve_many(self, columns: np.ndarray) -> np.ndarray | None:
        """The solutions for this rank's rows of some right-hand sides; None if it has no factors.

        The factors must have passed a `solve`. They take all columns in little more time than one.
        """
        if not self.is_direct:
            return None
        sizes = self.matrix.getSizes()[0], (PETSc.DECIDE, columns.shape[1])
        b = PETSc.Mat().createDense(sizes, comm=self.matrix.comm)
        b.setUp()
        b.getDenseArray()[:] = columns
        b.assemble()
        x = b.duplicate()
        self.ksp.matSolve(b, x)
        solutions = x.getDenseArray().copy()
        b.destroy(), x.destroy()
        return solutions

    def solve(self, b: PETSc.Vec, x: PETSc.Vec, rough: bool = False) -> None:
        """Solve, to fewer digits if `rough`, and make sure from the true residual that it did."""
        rtol = self.ksp.rtol
        try:
            self.ksp.rtol = max(rtol, _ROUGH * rough)
            self.ksp.solve(b, x)
            self.ksp.rtol = rtol
        except PETSc.Error as error:
            raise ExtractionError(f"The PETSc solver failed: {error}") from error
        reason = self.ksp.getConvergedReason()
        residual = b.duplicate()
        self.matrix.mult(x, residual)
        residual.axpy(-1, b)
        ratio = residual.norm() / (b.norm() or 1)
        residual.destroy()
        self._ratio = ratio
        failed = reason < 0 or not ratio < _UNSOLVED
        if failed and self._may_factorize:  # as for ν very close to ½
            self._may_factorize = False
            self.ksp.destroy()
            self._configure(direct_options(self.matrix))
            self.solve(b, x)
        elif failed:
            names = {
                value: name
                for name, value in vars(PETSc.KSP.ConvergedReason).items()
                if name.isupper()
            }
            size = self.matrix.norm(PETSc.NormType.INFINITY) * x.norm()
            rounded = np.isfinite(size) and ratio * b.norm() < _BACKWARD * size
            cause = self._memory() or self._loose_piece()
            loose = "Its tolerance is too loose. " * (
                reason > 0 and self.ksp.getType() != "preonly"
            )
            cause = cause or (
                _ROUND_OFF if rounded else f"{loose}Try other petsc_options, or none."
            )
            raise ExtractionError(
                f"The solver failed ({names.get(reason, reason)} after "
                f"{self.ksp.getIterationNumber()} iterations, relative residual {ratio:.2g}). "
                + cause
            )
