"""What Poisson and elasticity problems share: solving, checking and enriching."""

from copy import copy
from typing import Self

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..assembly.spaces import MOVED, make_space
from ..enrichment.basis import Enrichment, chosen_tips
from ..enrichment.solution import BorderedSystem, EnrichedSolution, Uh, read, unenriched
from ..errors import ExtractionError, warn
from ..geometry.locate import show
from ..geometry.marks import coordinates
from ..geometry.tags import remarks_of
from ..solvers.ksp import Options
from ..solvers.misfit import Misfit
from ..solvers.residual import Residual, check
from ..solvers.stiffness import energy_products
from ..solvers.systems import Systems
from .description import Carry, Description, kept


class Problem:
    """The base of `Poisson` and `Elasticity`. Every call is collective.

    The rest of the library works with its `_bvp`, its `_systems` and `_carried`.
    """

    def __init__(self, description: Description) -> None:
        self._description, self._bvp = description, description.formulate()
        self._systems, self._misfit = Systems(self._bvp), Misfit(self._bvp)
        if (kind := remarks_of(description.mesh).axisymmetric) and not description.revolved:
            warn(
                f"The mesh's file has axisymmetric elements ({kind}), but this problem is plane. "
                "For the body of revolution, give model='axisymmetric'."
            )

    def _carried(self, carry: Carry) -> Self:
        """The same problem on another mesh."""
        other = copy(self)
        Problem.__init__(other, self._description.carried(carry))
        return other

    def _coordinates(self, at: npt.ArrayLike, name: str = "at") -> npt.ArrayLike:
        """A copy of some points, which may be given as a point group."""
        return coordinates(self._bvp.mesh_data, self._bvp.boundary, kept(at), name)

    def _warn_of_feedback(self, uh: Uh) -> None:
        """Warn if the data is written with the very solution."""
        if any(leaf.holds(uh) for leaf in self._bvp.leaves(dirichlet=False)):
            cure = "robin=" if self._bvp.components == 1 else "spring="
            warn(
                "The problem's data holds the solution itself. It is taken as known, so its error "
                "is in no bar, and the value may converge slowly. State a flux that depends on u "
                f"with `{cure}`{', and a source that does with `reaction=`' * (cure == 'robin=')}."
            )

    @property
    def mesh(self) -> Mesh:
        """The DOLFINx mesh."""
        return self._bvp.cells.mesh

    def solve(
        self,
        degree: int = 2,
        *,
        petsc_options: Options | None = None,
        family: str = "Lagrange",
    ) -> fem.Function:
        """Solve with continuous finite elements.

        A body that can move freely is solved if its loads balance; the solution is then
        orthogonal in L² to the free motions. Solving again at the same degree, after changing a
        load, reuses the factorization. A material that is not linear is solved by Newton's method,
        with the load in as many steps as it needs.

        Args:
            degree: The polynomial degree.
            petsc_options: Options for the KSP, which override those of the default solver; and
                any for the SNES.
            family: "Lagrange", or "serendipity" for the smaller space on quadrilaterals and
                hexahedra.
        """
        bvp = self._bvp
        if bvp.comm.allreduce(bvp.cells.has_moved()):
            raise ExtractionError(MOVED)
        known = self._systems.last.space if self._systems.last else None
        space = make_space(bvp.cells, bvp.components, degree, family, known)
        system = self._systems.of(space, dict(petsc_options) if petsc_options else None)
        return system.function(system.solve(system.load(), system.constraints.values()[0]))

    def energy(self, uh: Uh) -> float:
        """a(u, u)/2: half of ∫ k|∇u|² + c u², or of ∫ σ(∇u) : ∇u, and of any boundary term.

        In a material that is not linear, ∫ W takes the place of the first.
        """
        bvp, solution = self._bvp, read(self._bvp, uh)
        if bvp.point_loads:
            raise ExtractionError(
                f"The point load at {show(bvp.point_loads.x[0])} makes the energy infinite. Spread "
                "it over a small patch."
            )
        if isinstance(uh, EnrichedSolution):
            return bvp.thickness * uh._energy
        if bvp.state:
            own = unenriched(bvp, uh)
            return bvp.thickness * self._systems.holding(own.space).energy(own.vector)
        bvp.moduli()
        u = solution.field(np.arange(bvp.cells.count))
        return bvp.thickness * float(
            bvp.comm.allreduce(energy_products(bvp, u, u, solution.degree).sum() / 2)
        )

    def check(self, uh: Uh) -> Residual:
        """Make sure that `uh` solves this problem, at the price of one solve in its space.

        Returns:
            An object with the relative `residual` and the `location` where it is largest.

        Raises:
            ExtractionError: With those figures, if the residual is above 10⁻³.
        """
        solution = unenriched(self._bvp, uh)
        self._warn_of_feedback(uh)
        system = self._systems.holding(solution.space)
        return check(system, system.load(solution.vector), solution.vector)

    def enrich(self, uh: Uh, at: npt.ArrayLike | None = None) -> EnrichedSolution:
        """Solve again with the singular corners' eigenfunctions added to the space of `uh`.

        Args:
            uh: A solution of this plane problem, from any solver.
            at: A corner, or several, or a point group. By default, all the singular ones.
        """
        self._bvp.require_linear("Enrichment", "Grade the mesh toward the tip instead.")
        self._warn_of_feedback(uh)
        at = None if at is None else self._coordinates(at)
        tips, solution = chosen_tips(self._bvp, at), unenriched(self._bvp, uh)
        system, u = self._systems.holding(solution.space), solution.vector
        load = system.load()
        check(system, load, u)
        # Another solver's answer is corrected first: the terms must not take up its residual.
        u = u + system.response(system.balanced(load) - system.times(u))
        added = Enrichment(self._bvp, tips, system.space.degree)
        return EnrichedSolution(BorderedSystem(added, system), load, u)
