"""Solutions of rising degree on one mesh, and of the auxiliary problem that goes with each."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..assembly.spaces import make_space
from ..enrichment.basis import Enrichment
from ..enrichment.solution import BorderedSystem, EnrichedSolution, ProjectedBasis, Uh, read
from ..extraction.extractor import Extractor, require_extractor
from ..geometry.corner_shape import special_vertices
from ..geometry.locate import distance_to
from ..problems.computed_field import computed_fields, with_computed
from ..singularities.regularity import singular_vertices
from ..singularities.tip import all_tips
from ..solvers.ksp import Options
from ..solvers.solution import Solution
from ..solvers.system import System
from ..solvers.systems import system_of
from .progress import report

_LARGE = 20_000  # unknowns: a matrix of more is worth freeing, though it may be needed again
_KINKED = 1e-2  # radians: a polygon's vertex that turns by more is a singularity that counts


@dataclass
class Level:
    """One solution, with what an extractor finds in it.

    Attributes:
        uh: The solution, as users get it.
        solution: The same, as extractors read it.
        bordered: Its equations.
        rows: The extractor's rows.
        noise: The error in them that no refinement removes.
        potential: The potential energy a(u, u)/2 − L(u).
    """

    uh: Uh
    solution: Solution
    bordered: BorderedSystem
    rows: np.ndarray
    noise: np.ndarray
    potential: float

    @property
    def system(self) -> System:
        """Its equations without the corners' terms."""
        return self.bordered.system


class PHierarchy:
    """Solves an extractor's problem at any degree, enriched at all corners that allow it.

    Attributes:
        breaks: Points of the boundary at which the data is known not to be smooth.
        basis: The corners' terms, for the degrees that were prepared.
    """

    def __init__(
        self,
        extractor: Extractor,
        enriched: bool = True,
        options: Options | None = None,
        breaks: np.ndarray | None = None,
    ) -> None:
        require_extractor(extractor)
        self.extractor, self.quantity, self.options = extractor, extractor._quantity, options
        self.bvp = bvp = self.quantity.bvp
        self.quantity.require_integral("error bar")
        tips = all_tips(bvp) if bvp.cells.dim == 2 and enriched and not bvp.state else []
        self.tips = [tip for tip in tips if tip.is_plain]
        self.computed = computed_fields(bvp)
        self.breaks = bvp.cells.x[:0] if breaks is None else breaks
        self.basis = ProjectedBasis(Enrichment(bvp, [], 0))

    @cached_property
    def corners(self) -> np.ndarray:
        """The vertices at which the solution may be singular, and layers may help."""
        found, boundary = [self.breaks], self.bvp.boundary
        _, _, vertex, turn = boundary.creases
        found.append(boundary.vertex_x[vertex[turn > _KINKED]])
        for bvp in with_computed(self.bvp):
            found += [
                bvp.conditions.pins,
                boundary.vertex_x[special_vertices(boundary, bvp.conditions.label)],
            ]
            found.append(
                boundary.vertex_x[
                    distance_to(bvp.moduli().smoothness.jumps, boundary.vertex_x) == 0
                ]
            )
            interfaces = bvp.moduli().interfaces
            found += [interfaces.junctions[1]] * interfaces.are_few
        return np.unique(np.vstack(found), axis=0)

    @cached_property
    def singular_cells(self) -> np.ndarray:
        """Whether each cell touches a singularity that the corners' terms leave."""
        bvp, cells, kinks = self.bvp, self.bvp.cells, self.bvp.moduli().interfaces.kinked
        if cells.dim == 3:
            left = np.vstack([kinks, *map(singular_vertices, with_computed(bvp))])
        else:
            enriched = np.array([tip.x for tip in self.tips if not self.computed])
            left = np.vstack([kinks, self.corners])
            left = left[distance_to(enriched, left) > 0]
        places = np.vstack([left, bvp.conditions.points])
        return np.asarray((distance_to(places, cells.x) == 0)[cells.vertices].any(axis=1))

    def system(self, degree: int) -> System:
        """The equations with Lagrange elements of `degree`."""
        bvp = self.bvp
        space = make_space(bvp.cells, bvp.components, degree, "Lagrange")
        return system_of(bvp, space, self.options)

    def prepare(self, degree: int) -> None:
        """Integrate the corners' terms once, for all degrees up to this."""
        if degree > self.basis.added.order:
            self.basis = ProjectedBasis(Enrichment(self.bvp, self.tips, degree))

    def level(self, system: System) -> Level:
        """Solve, and extract."""
        report(
            self.bvp.comm, f"solving at degree {system.space.degree}, {system.unknowns} unknowns"
        )
        load = system.load()
        u = system.solve(load, system.constraints.values()[0])
        self.prepare(system.space.degree)
        bordered = BorderedSystem(self.basis.added, system)
        enriched = EnrichedSolution(bordered, load, u, self.basis)
        uh = enriched if len(enriched.corners) else enriched._plain
        solution = read(self.bvp, uh)
        rows = self.quantity.rows(solution)
        noise = self.quantity.floor(solution, rows)
        return Level(uh, solution, bordered, rows, noise, enriched._potential)

    def jets(self, level: Level, degree: int) -> np.ndarray:
        """Those of a level. Its own projection of the corners' terms may be of a lower degree."""
        if isinstance(level.uh, EnrichedSolution) and (own := level.uh._projected):
            return self.basis.jets(own.space, own.u, own.amounts, degree)
        return level.solution.jets(self.bvp.cells, degree)

    def _for_bars(self, degree: int) -> Level:
        level = self.level(self.system(degree))
        if level.system.unknowns > _LARGE and not self.bvp.state:  # bars need only the solver
            level.system.release(solver_too=False)
        return level

    def levels(self, top: int) -> list[Level]:
        """Those of three degrees up to `top`, or of as many as there are."""
        self.prepare(top)
        return [self._for_bars(degree) for degree in range(max(top - 2, 1), top + 1)]

    def raised(self, levels: list[Level]) -> list[Level]:
        """The last two of some `levels`, and that of the next degree."""
        return [*levels[-2:], self._for_bars(levels[-1].solution.order + 1)]
