"""Data that is the solution of another problem, as a temperature is for a thermal stress."""

from collections.abc import Hashable

import numpy as np

from ..assembly.cellmaps import CellMaps
from ..assembly.quadrature import Batch
from ..assembly.spaces import make_space
from ..enrichment.basis import Enrichment
from ..enrichment.solution import BorderedSystem, EnrichedSolution, read
from ..errors import ExtractionError
from ..formulation.boundary_value_problem import BoundaryValueProblem
from ..formulation.coefficients import Coefficient, Sampler
from ..formulation.projection import ChangeTracker
from ..singularities.tip import Tip, all_tips
from ..solvers.load_vector import load_vector
from ..solvers.solution import Solution
from ..solvers.system import System
from .poisson import Poisson
from .problem import Problem

_FIRST = 2  # the degree until a solution is seen, which only serves to lay out the supports


class ComputedField(Coefficient):
    """The solution of a Poisson problem, enriched at its corners, at the degree of u.

    So two degrees of u differ by the error of this field too, and an error bar holds it.

    Attributes:
        bvp: That problem.
        factor: What a unit of it adds to the load that it makes.
    """

    size, continuous = 1, True

    def __init__(self, problem: Problem, cells: CellMaps, factor: Coefficient) -> None:
        if not isinstance(problem, Poisson):
            raise ExtractionError("A problem that gives the temperature must be a Poisson problem.")
        if problem.mesh._cpp_object is not cells.mesh._cpp_object:
            raise ExtractionError(
                "The temperature's problem is on another mesh. Describe both on the same one."
            )
        self.bvp, self.order, self.factor = problem._bvp, _FIRST, factor
        self._tracker, self._solved = ChangeTracker(cells.comm), dict[int, Solution]()
        self._only: list[int] | None = None

    def follow(self, order: int) -> None:
        self.order = order

    def holds(self, terminal: object) -> bool:
        return self.bvp.holds(terminal)

    def _state(self) -> Hashable:
        """Changes when the other problem's data does."""
        bvp = self.bvp
        opaque = [own.checksum() for own in (bvp.material, *bvp.data.values()) if own.opaque]
        return bvp.checksum(), *opaque, bvp.point_loads and bvp.point_loads.checksum()

    def checksum(self) -> Hashable:
        return self.order, self._only is None, self._state()

    def system(self, order: int) -> System:
        """The other problem's equations."""
        return System(self.bvp, make_space(self.bvp.cells, 1, order, "Lagrange"))

    def _tips(self) -> list[Tip]:
        tips = all_tips(self.bvp) if self.bvp.cells.dim == 2 else []
        return [
            tip for tip in tips if tip.is_plain and (self._only is None or tip.vertex in self._only)
        ]

    def fix_corners(self) -> None:
        """From now on, enrich no corner that the present data doesn't allow. Collective."""
        self._only = [tip.vertex for tip in self._tips()]
        self._solved.clear()

    def solution(self, order: int) -> Solution:
        """The field at a degree. Collective."""
        bvp, state = self.bvp, self._state()
        if self._tracker.changed(state):
            self._solved.clear()
            self._tracker.keep(state)
        if order not in self._solved:
            system = self.system(order)
            if len(system.constraints.floating):
                raise ExtractionError(
                    "The temperature's problem fixes no level for it, and a thermal stress needs "
                    "one. Give it a `dirichlet` or a `robin` condition."
                )
            load = load_vector(bvp, system.space)
            u = system.solve(load, system.constraints.values()[0])
            added = Enrichment(bvp, self._tips(), order)
            uh = EnrichedSolution(BorderedSystem(added, system), load, u)
            self._solved[order] = read(bvp, uh)
        return self._solved[order]

    def sampler(self, points: np.ndarray, facet: int | None = None) -> Sampler:
        cells, solution = self.bvp.cells, self.solution(self.order)
        modal = solution.values(np.arange(cells.count)).modal
        table = cells.reference.modes(solution.degree, points)[0].T
        return lambda own: np.swapaxes(modal[own], 0, 1) @ table

    def at(self, batch: Batch) -> np.ndarray:
        return self._solved[self.order].values(np.unique(batch.cells)).values(batch)


def computed_fields(bvp: BoundaryValueProblem) -> list[ComputedField]:
    """Those among a problem's data."""
    return [leaf for leaf in bvp.leaves() if isinstance(leaf, ComputedField)]


def with_computed(bvp: BoundaryValueProblem) -> list[BoundaryValueProblem]:
    """A problem, and those whose solutions are among its data."""
    return [bvp, *(own.bvp for own in computed_fields(bvp))]
