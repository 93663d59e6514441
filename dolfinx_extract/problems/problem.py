"""What Poisson and elasticity problems share: solving, checking and enriching."""

from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..assembly.quadrature import gauss
from ..assembly.spaces import MOVED, Space, make_space
from ..enrichment.basis import Enrichment, chosen_tips
from ..enrichment.solution import EnrichedSolution
from ..errors import ExtractionError
from ..formulation.boundary_value_problem import BoundaryValueProblem
from ..solvers.load_vector import load_vector
from ..solvers.residual import Residual, check
from ..solvers.solution import Discrete, Solution
from ..solvers.stiffness import stiffness_degree
from ..solvers.system import System


class Problem:
    """The base of `Poisson` and `Elasticity`. Every call is collective."""

    def __init__(self, bvp: BoundaryValueProblem, arguments: dict[str, Any]) -> None:
        self._bvp, self._arguments = bvp, arguments
        self._last: System | None = None

    @property
    def mesh(self) -> Mesh:
        """The DOLFINx mesh."""
        return self._bvp.cells.mesh

    def _discrete(self, uh: Any) -> Discrete:
        return Discrete(uh, self._bvp.cells, self._bvp.components)

    @staticmethod
    def _unenriched(uh: Any) -> Any:
        return uh._plain if isinstance(uh, EnrichedSolution) else uh

    def _read(self, uh: Any) -> Solution:
        """A user's solution, checked."""
        regular, whole = (
            (uh._regular, uh._projected) if isinstance(uh, EnrichedSolution) else (uh, None)
        )
        checked = self._discrete(regular)
        return whole or checked

    def _system(self, space: Space, options: dict[str, Any] | None = None) -> System:
        """The equations in `space`. The last are kept, with their factorization."""
        moduli, last = self._bvp.moduli(), self._last
        if not (
            last and last.space.V is space.V and last.moduli is moduli and last.options == options
        ):
            self._last = last = None
            self._last = last = System(self._bvp.conditions, moduli, space, options)
        return last

    def _system_of(self, solution: Discrete) -> System:
        """The equations in a solution's space, with the solver that made it if that was ours."""
        ours = self._last and self._last.space.V is solution.space.V
        return self._system(solution.space, self._last.options if self._last and ours else None)

    def solve(
        self,
        degree: int = 2,
        *,
        petsc_options: dict[str, Any] | None = None,
        family: str = "Lagrange",
    ) -> fem.Function:
        """Solve with continuous finite elements.

        A body that can move freely is solved if its loads balance; the solution is then
        orthogonal in L² to the free motions. Solving again at the same degree, after changing a
        load, reuses the factorization.

        Args:
            degree: The polynomial degree.
            petsc_options: Options for the KSP, which override those of the default solver.
            family: "Lagrange", or "serendipity" for the smaller space on quadrilaterals and
                hexahedra.
        """
        bvp = self._bvp
        if bvp.comm.allreduce(bvp.cells.has_moved()):
            raise ExtractionError(MOVED)
        known = self._last.space if self._last else None
        space = make_space(bvp.cells, bvp.components, degree, family, known)
        system = self._system(space, dict(petsc_options) if petsc_options else None)
        load = load_vector(bvp.loads, space)
        return system.function(system.solve(load, system.constraints.values()[0]))

    def energy(self, uh: Any) -> float:
        """a(u, u)/2: half of ∫ k|∇u|² + c u², or of ∫ σ(∇u) : ∇u."""
        solution, cells = self._read(uh), self._bvp.cells
        if isinstance(uh, EnrichedSolution):
            return uh._energy
        moduli, every, total = self._bvp.moduli(), np.arange(cells.count), 0.0
        values = solution.values(every)
        for batch in gauss(cells, every, stiffness_degree(cells, solution.degree, moduli)):
            law, (u, gradient) = moduli.at(batch), values.with_gradient(batch)
            density = (law.flux(gradient) * gradient).sum(axis=(0, 1)) + law.reaction * (u**2).sum(
                0
            )
            total += (density * batch.dx).sum() / 2
        return float(cells.comm.allreduce(total))

    def _checked(self, uh: Any) -> tuple[Residual, System, np.ndarray]:
        """The residual of a finite element function, with the equations and the load used."""
        solution = self._discrete(self._unenriched(uh))
        system = self._system_of(solution)
        load = load_vector(self._bvp.loads, solution.space)
        return check(system, load, solution.vector), system, load

    def check(self, uh: Any) -> Residual:
        """Make sure that `uh` solves this problem, at the price of one solve in its space.

        Returns:
            An object with the relative `residual` and the `location` where it is largest.

        Raises:
            ExtractionError: With those figures, if the residual is above 10⁻³.
        """
        return self._checked(uh)[0]

    def enrich(self, uh: Any, at: Any = None) -> EnrichedSolution:
        """Solve again with the singular corners' eigenfunctions added to the space of `uh`.

        Args:
            uh: A solution of this plane problem, from any solver.
            at: A corner, or several. By default, all the singular ones.
        """
        uh = self._unenriched(uh)
        tips = chosen_tips(self._bvp, at)
        _, system, load = self._checked(uh)
        # Another solver's answer is corrected first: the terms must not take up its residual.
        u = self._discrete(uh).vector
        u = u + system.response(system.balanced(load) - system.times(u))
        return EnrichedSolution(Enrichment(self._bvp, tips, system.space.degree), system, load, u)
