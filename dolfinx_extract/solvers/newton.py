"""Newton's method in PETSc's SNES, with the library's own linear solver for its corrections."""

from itertools import count
from typing import TYPE_CHECKING

import numpy as np
from petsc4py import PETSc

from ..errors import ExtractionError
from .ksp import Options

if TYPE_CHECKING:
    from .equilibrium import Equilibrium

_prefixes = count()
# The last correction, in the energy norm over that of u: on the way, and at the whole load. What
# is left after it is about its square. And the strain that it may bring anywhere.
_LOOSE, _TIGHT, _SETTLED = 3e-2, 1e-7, 0.1
_MOST = 25  # iterations: a shorter step of load is cheaper than more
_OVERSHOOT, _HALVINGS = 0.7, 8  # a correction is cut until the slope at its end is within this
_ROUND_OFF = 1e-14  # of u, and of a unit strain: no correction is asked to be smaller


class Newton:
    """Finds the equilibrium at a share of the load.

    Attributes:
        outcome: What came of the last try, after its `iterations`.
    """

    def __init__(self, system: "Equilibrium", load: np.ndarray) -> None:
        self.system, self._load, self.iterations, self.outcome = system, load, 0, ""
        self._last: tuple[np.ndarray, np.ndarray, float] | None = None
        self._done = False

    def load(self, u: np.ndarray) -> np.ndarray:
        """The vector of the whole load, in which a pressure follows u."""
        return self.system.load(u) if "pressure" in self.system.bvp.loads else self._load

    def _array(self, vector: PETSc.Vec) -> np.ndarray:
        return self.system.array_of(vector.copy())

    def _owned(self, values: np.ndarray) -> np.ndarray:
        return values[: self.system.space.owned].ravel()

    def _residual(self, u: np.ndarray) -> tuple[np.ndarray, float]:
        """The forces that are out of balance, and the work of the internal ones."""
        system, last = self.system, self._last
        if not (last and all(system.cells.comm.allgather(np.array_equal(last[0], u)))):
            forces = system.internal(u)
            rest = system.constraints.free(forces - system.share * system.balanced(self.load(u)))
            self._last = last = u, rest, float(abs(system.dot(u, forces)))
        return last[1:]

    def _function(self, snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        f.array[:] = self._owned(self._residual(self._array(x))[0])

    def _jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        self.system.linearize(self._array(x))

    def apply(self, pc: PETSc.PC, f: PETSc.Vec, y: PETSc.Vec) -> None:
        """Solve with the tangent. PETSc calls this as its preconditioner."""
        try:
            y.array[:] = self._owned(self.system.response(self._array(f)))
        except ExtractionError:
            y.array[:] = np.nan

    def _shorten(self, x: PETSc.Vec, y: PETSc.Vec) -> bool:
        """Cut a correction that goes far past the least energy along it."""
        system, u, step = self.system, self._array(x), self._array(y)
        rest, work = self._residual(u)
        slope, length = float(system.dot(step, rest)), 1.0
        stiffness = system.matrix.getDiagonal().sum() / system.matrix.getSize()[0]
        noise = stiffness * (system.dot(u, u) + system.cells.size**2) * _ROUND_OFF**2
        tolerance = _TIGHT if system.share == 1 else _LOOSE
        self._done = (
            abs(slope) <= tolerance**2 * work + noise and system.straining(u, step) < _SETTLED
        )
        for _ in range(0 if self._done else _HALVINGS):
            if system.dot(step, self._residual(u - length * step)[0]) / slope > -_OVERSHOOT:
                break
            length /= 2
        y.scale(length)
        return length < 1

    def _converged(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, ...]) -> int:
        reasons = PETSc.SNES.ConvergedReason
        done = iteration and self._done
        return int(reasons.CONVERGED_SNORM_RELATIVE if done else reasons.CONVERGED_ITERATING)

    def _snes(self, x: PETSc.Vec) -> PETSc.SNES:
        snes, prefix = PETSc.SNES().create(x.comm), f"dxe_newton{next(_prefixes)}_"
        unused = PETSc.Mat().createConstantDiagonal((x.getSizes(),) * 2, 1, x.comm)
        snes.setFunction(self._function, x.duplicate())
        snes.setJacobian(self._jacobian, unused)
        snes.setConvergenceTest(self._converged)
        snes.setOptionsPrefix(prefix)
        options: Options = {"snes_linesearch_type": "basic", "snes_max_it": _MOST}
        given = self.system.options or {}
        options |= {key.lstrip("-"): own for key, own in given.items() if "snes_" in key}
        database = PETSc.Options(prefix)
        for key, value in options.items():
            database[key] = value
        snes.setFromOptions()
        for key in options:
            del database[key]
        snes.setLineSearchPreCheck(self._shorten)
        snes.ksp.setType("preonly")
        snes.ksp.pc.setType("python")
        snes.ksp.pc.setPythonContext(self)
        return snes

    def solve(self, u: np.ndarray, share: float) -> np.ndarray | None:
        """A stable equilibrium near u, which has that share of the Dirichlet data; or None."""
        system, self._last, self._done = self.system, None, False
        system.share = share
        x = PETSc.Vec().createMPI((self._owned(u).size, None), comm=system.cells.comm)
        x.array[:] = self._owned(u)
        snes = self._snes(x)
        snes.solve(None, x)
        converged, self.iterations = snes.getConvergedReason() > 0, snes.getIterationNumber()
        snes.destroy()
        stable = converged and not system.solver.negative_pivots
        self.outcome = "converged" if stable else "unstable" if converged else "failed"
        return system.array_of(x) if stable else None
