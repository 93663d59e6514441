"""The discrete equations of a problem in one space."""

from collections.abc import Hashable
from functools import cached_property, partial
from weakref import WeakKeyDictionary, ref

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ..assembly.dg_field import DGField
from ..assembly.quadrature import gauss
from ..assembly.spaces import Space
from ..errors import ExtractionError, warn
from ..formulation.boundary_value_problem import BoundaryValueProblem
from ..formulation.coefficients import crc
from .dirichlet import DirichletConstraints
from .ksp import Options, Solver
from .load_vector import load_vector
from .multigrid import MultigridLevels
from .pieces import loose_piece
from .stiffness import assemble_stiffness

# Loads given for a curve balance only nearly on the polygon that stands for it.
_UNBALANCED, _DOUBTFUL = 2e-3, 1e-4
# Loads are solved for together, up to so many entries on a rank, for there are several copies.
_ENTRIES, _FEWEST = 3_000_000, 6

_made: WeakKeyDictionary[fem.Function, Hashable] = WeakKeyDictionary()


def _stamp(bvp: BoundaryValueProblem, uh: fem.Function) -> Hashable:
    return ref(bvp), bvp.checksum(), crc(uh.x.array)


def is_own(bvp: BoundaryValueProblem, uh: fem.Function) -> bool:
    """Whether the library solved this problem for `uh`, and neither has changed. Collective."""
    return uh in _made and all(bvp.comm.allgather(_made[uh] == _stamp(bvp, uh)))


class System:
    """The stiffness matrix with its Dirichlet conditions, and its solver, made when first needed.

    Vectors are arrays (node, component) that include the ghosts.
    """

    def __init__(
        self,
        bvp: BoundaryValueProblem,
        space: Space,
        options: Options | None = None,
    ) -> None:
        self.cells, self.space = bvp.cells, space
        self.bvp, self.moduli, self.options = bvp, bvp.moduli(), options
        given = bvp.conditions, space, bvp.law, self.moduli
        self.constraints = DirichletConstraints(*given, self._turns)
        self._matrix: PETSc.Mat | None = None if bvp.state else self._assembled()
        self._diagonal: np.ndarray | None = None
        self._held = (self.constraints.fixed | self.constraints.pins)[: space.owned].ravel()
        self._turn = self._frame_matrix()
        self.doubts: list[str] = []  # the warnings that the last solve deserved

    @property
    def _turns(self) -> bool:
        return True

    @property
    def _solver_options(self) -> Options | None:
        return self.options

    def _assembled(self) -> PETSc.Mat:
        return assemble_stiffness(self.bvp, self.space)

    @property
    def matrix(self) -> PETSc.Mat:
        """That of a(u, v), with no conditions applied."""
        if self._matrix is None:
            self._matrix = self._assembled()
        return self._matrix

    @property
    def diagonal(self) -> np.ndarray:
        """This rank's part of the matrix's. It outlasts `release`."""
        if self._matrix is None and self._diagonal is not None:
            return self._diagonal
        return np.array(self.matrix.getDiagonal().array_r)

    def release(self, solver_too: bool = True) -> None:
        """Free the matrices and the factors, which are made again if need be. Collective."""
        if solver_too and (solver := vars(self).pop("solver", None)):
            solver.ksp.destroy(), solver.matrix.destroy()
        if self._matrix is not None:
            self._diagonal = self.diagonal
            self._matrix.destroy()
            self._matrix = None

    @cached_property
    def unknowns(self) -> int:
        """The dimension of the space, less what is prescribed and less free rigid motions."""
        return int(self.cells.comm.allreduce(int((~self._held).sum())))

    def _frame_matrix(self) -> PETSc.Mat | None:
        """The block-diagonal matrix from the nodes' frames to the axes, if any frame is turned."""
        constraints, owned, m = self.constraints, self.space.owned, self.space.components
        if not self.cells.comm.allreduce(len(constraints.turned)):
            return None
        blocks = np.tile(np.eye(m), (self.space.nodes, 1, 1))
        blocks[constraints.turned] = constraints.frames
        first = self.matrix.getOwnershipRange()[0]
        columns = first + np.arange(owned * m).reshape(owned, 1, m).repeat(m, axis=1)
        starts = np.arange(owned * m + 1, dtype=PETSc.IntType) * m
        csr = starts, columns.ravel().astype(PETSc.IntType), blocks[:owned].ravel()
        return PETSc.Mat().createAIJ(((owned * m, None),) * 2, m, csr=csr, comm=self.cells.comm)

    @cached_property
    def solver(self) -> Solver:
        """The solver for the free unknowns."""
        matrix = self.matrix.copy() if self._turn is None else self.matrix.ptap(self._turn)
        diagonal = matrix.getDiagonal()
        rows = np.flatnonzero(self._held) + matrix.getOwnershipRange()[0]
        matrix.zeroRowsColumns(rows.astype(PETSc.IntType), 1.0)
        matrix.setDiagonal(diagonal)  # keeps the held rows on the scale of their neighbours
        levels = MultigridLevels(self.constraints, self.bvp.law)
        return Solver(matrix, self._solver_options, levels, partial(loose_piece, self.bvp))

    def _vector(self, values: np.ndarray) -> PETSc.Vec:
        size = self.space.owned * self.space.components, None
        vector = PETSc.Vec().createMPI(size, self.space.components, self.cells.comm)
        vector.array[:] = values[: self.space.owned].ravel()
        return vector

    def array_of(self, vector: PETSc.Vec) -> np.ndarray:
        """The values of a PETSc vector, which is then destroyed."""
        values = np.zeros((self.space.nodes, self.space.components))
        values[: self.space.owned] = vector.array_r.reshape(-1, self.space.components)
        vector.destroy()
        return self.space.summed(values)

    def times(self, u: np.ndarray) -> np.ndarray:
        """The vector of a(u, v)."""
        x, y = self._vector(u), self.matrix.createVecLeft()
        self.matrix.mult(x, y)
        x.destroy()
        return self.array_of(y)

    def load(self, u: np.ndarray | None = None) -> np.ndarray:
        """The vector of L(v), which may depend on a u."""
        return load_vector(self.bvp, self.space)

    def forces(self, u: np.ndarray) -> np.ndarray:
        """The vector of the internal forces."""
        return self.times(u)

    def energy(self, u: np.ndarray) -> float:
        """What is stored in the body and its springs."""
        return float(self.dot(u, self.times(u)) / 2)

    def dot(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The products of vectors, or stacks of them, over all ranks."""
        owned = self.space.owned
        local = np.tensordot(a[..., :owned, :], b[..., :owned, :], ((-2, -1), (-2, -1)))
        return np.asarray(self.cells.comm.allreduce(local))

    def response(self, load: np.ndarray, rough: bool = False) -> np.ndarray:
        """The solution for a load vector, with all prescribed values zero; see `Solver.solve`."""
        b = self._vector(load if self._turn is None else self.constraints.in_frames(load))
        b.array[self._held] = 0
        x = b.duplicate()
        self.solver.solve(b, x, rough)
        x.array[self._held] = 0  # an iteration leaves them only nearly so
        if self._turn is not None:
            self._turn.mult(x, b)
            x, b = b, x
        b.destroy()
        return self.array_of(x)

    def responses(self, loads: np.ndarray, rough: bool = False) -> np.ndarray:
        """`response` for a stack of load vectors, once a solve has shown the solver to work."""
        space, constraints = self.space, self.constraints
        if len(loads) > (
            most := max(_ENTRIES * self.cells.comm.size // (self.unknowns or 1), _FEWEST)
        ):
            solved = np.empty(loads.shape)
            for i in range(0, len(loads), most):
                solved[i : i + most] = self.responses(loads[i : i + most], rough)
            return solved
        columns = constraints.in_frames(loads)[:, : space.owned].reshape(len(loads), -1)
        found = self.solver.solve_many((columns * ~self._held).T) if len(loads) > 1 else None
        if found is None:
            return np.array([self.response(load, rough) for load in loads])
        values = np.zeros((space.nodes, space.components, len(loads)))
        values[: space.owned] = found.reshape(space.owned, space.components, len(loads))
        values = space.summed(values)
        values[constraints.turned] = constraints.frames @ values[constraints.turned]
        return np.ascontiguousarray(np.moveaxis(values, 2, 0))

    @cached_property
    def _inertia(self) -> np.ndarray:
        """The vector of ∫ r · v for each floating mode r."""
        space, every = self.space, np.arange(self.cells.count)
        loads = np.zeros(self.constraints.floating.shape)
        modes = [
            DGField(every, space.degree, space.modal(mode, every))
            for mode in self.constraints.floating
        ]
        rule = space.degree + self.cells.dim * self.cells.order + self.bvp.revolved
        for batch in gauss(self.cells, every, rule):
            for load, mode in zip(loads, modes, strict=True):
                moments = batch.moments(space.degree, mode.values(batch) * self.bvp.weight(batch))
                space.add_moments(load.reshape(-1), batch.cells, np.swapaxes(moments, 0, 1))
        return np.array([space.summed(load) for load in loads])

    def _amounts(self, resultants: np.ndarray) -> np.ndarray:
        """The mix of floating modes whose L² products with the modes are `resultants`."""
        return np.linalg.solve(self.dot(self.constraints.floating, self._inertia), resultants)

    def acceleration(self, load: np.ndarray) -> np.ndarray:
        """How much of each floating mode the load's resultant would accelerate."""
        modes = self.constraints.floating
        return self._amounts(self.dot(modes, load)) if len(modes) else np.zeros(0)

    def balanced(self, load: np.ndarray) -> np.ndarray:
        """The load, less the uniform acceleration that its resultant would give a floating body."""
        rates = self.acceleration(load)
        return load - np.tensordot(rates, self._inertia, 1) if len(rates) else load

    def centred(self, u: np.ndarray, besides: np.ndarray | float = 0) -> np.ndarray:
        """u less the floating motion that is closest in L² to it and a part `besides` it.

        That part is given by its L² products with the floating modes.
        """
        modes = self.constraints.floating
        if not len(modes):
            return u
        return u - np.tensordot(self._amounts(self.dot(self._inertia, u) + besides), modes, 1)

    def require_balance(self, load: np.ndarray) -> None:
        """Refuse a load that would set a floating body in motion."""
        modes = self.constraints.floating
        if not len(modes):
            return
        load = self.bvp.thickness * load
        resultant = np.linalg.norm(self.dot(modes, load))
        total = self.cells.comm.allreduce(abs(load[: self.space.owned]).sum())
        figure = (
            f"The body has too few supports, and its loads don't balance: their resultant is "
            f"{resultant:.3g}, against {total:.3g} in all"
        )
        if resultant > _UNBALANCED * total:
            raise ExtractionError(
                f"{figure}. Add a support, or the load that is missing. If a load jumps inside "
                "cells, put a mesh line on the jump."
            )
        if resultant > _DOUBTFUL * total:
            self._doubt(
                f"{figure}. It was spread over the body. A finer or curved boundary may cure it."
            )

    def _doubt(self, message: str) -> None:
        self.doubts.append(message)
        warn(message)

    def solve(self, load: np.ndarray, prescribed: np.ndarray) -> np.ndarray:
        """The solution for a load vector that takes the values of `prescribed` where u is data."""
        self.doubts = []
        self.require_balance(load)
        u = prescribed + self.response(self.balanced(load) - self.times(prescribed))
        for message in self.solver.doubts():
            self._doubt(message)
        return self.centred(u)

    def function(self, u: np.ndarray) -> fem.Function:
        """A vector as a `fem.Function`."""
        uh = fem.Function(self.space.V, name="u")
        uh.x.array[:] = u.ravel()
        if self.options is None:  # a user's options may ask for little
            _made[uh] = _stamp(self.bvp, uh)
        return uh
