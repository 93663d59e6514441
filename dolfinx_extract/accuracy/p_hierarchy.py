"""Solutions of rising degree on one mesh, and what their differences say of the error."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from mpi4py import MPI

import numpy as np

from ..assembly.dg_field import DGField
from ..assembly.kernels import Jet
from ..assembly.quadrature import Batch, gauss
from ..assembly.spaces import make_space
from ..enrichment.basis import Enrichment, all_tips
from ..enrichment.solution import EnrichedSolution, Uh, read
from ..extraction.extractor import Extractor, require_extractor
from ..extraction.functional import Functional, SolutionDegree
from ..formulation.boundary_value_problem import BoundaryValueProblem
from ..formulation.identity import residual
from ..formulation.integrals import Field, Integral
from ..formulation.projection import ProjectedCoefficient
from ..geometry.corner_shape import special_vertices
from ..problems.computed_field import ComputedField, computed_fields
from ..solvers.ksp import Options
from ..solvers.load_vector import load_vector
from ..solvers.solution import Solution
from ..solvers.stiffness import energy_products
from ..solvers.system import System
from .extrapolation import power_tail
from .oscillation import oscillation
from .progress import report

_SLOWEST = 0.4  # the lowest power of the degree at which an error is taken to fall
_ROUGH = 10  # the error of a result, in units of the relative quadrature error of the data
_KINKED = 1e-2  # radians: a polygon's vertex that turns by more is a singularity that counts
# What is left of the error, in units of the last step. With no singularity the steps fall by over
# half each; with r^λ it is p/4λ, with a fifth to spare; and the energy's tail gets half again.
_SMOOTH_TAIL, _SINGULAR_TAIL, _TAIL_SAFETY = 0.6, 0.3, 1.5
_SETTLED = 1e-13  # a relative change of the energy that is round-off, and shows no rate
_NO_RATE = 2, 0.1  # then: the multiple of the last step, and the share of the one before

type Derivatives = list[tuple[Functional, np.ndarray]]


@dataclass
class Level:
    """One solution, with what an extractor finds in it.

    Attributes:
        uh: The solution, as users get it.
        solution: The same, as extractors read it.
        system: Its equations.
        rows: The extractor's rows.
        noise: The error in them that no refinement removes.
        potential: The potential energy a(u, u)/2 − L(u).
    """

    uh: Uh
    solution: Solution
    system: System
    rows: np.ndarray
    noise: np.ndarray
    potential: float


class PHierarchy:
    """Solves an extractor's problem at any degree, enriched at all corners that allow it.

    Attributes:
        complete: Whether that leaves no strong singularity, so that errors fall fast with p.
    """

    def __init__(
        self, extractor: Extractor, enriched: bool = True, options: Options | None = None
    ) -> None:
        require_extractor(extractor)
        self.extractor, self.quantity, self.options = extractor, extractor._quantity, options
        self.bvp = self.quantity.bvp
        self.quantity.require_integral("error bar")
        bvp, plane = self.bvp, self.bvp.cells.dim == 2
        boundary, tips = bvp.boundary, all_tips(bvp) if plane and enriched else []
        self.tips = [tip for tip in tips if tip.is_plain]
        self.computed = computed_fields(bvp)
        self._added = Enrichment(bvp, [], 0)
        self._rough, self._rough_share = np.zeros(bvp.cells.count), 0.0
        _, _, vertex, turn = boundary.meetings
        self.complete = (
            len(self.tips) == len(special_vertices(boundary, bvp.conditions.bc_mask))
            and not (turn[~boundary.sharp[vertex]] > _KINKED).any()
            and not len(bvp.moduli().smoothness.jumps)
            and not len(bvp.conditions.points)
            and not (bvp.coefficients or self.computed)
        )

    def system(self, degree: int) -> System:
        """The equations with Lagrange elements of `degree`."""
        bvp = self.bvp
        space = make_space(bvp.cells, bvp.components, degree, "Lagrange")
        return System(bvp, space, self.options)

    def prepare(self, degree: int) -> None:
        """Integrate the corners' terms once, for all degrees up to this."""
        if degree > self._added.order:
            self._added = Enrichment(self.bvp, self.tips, degree)

    def level(self, system: System) -> Level:
        """Solve, and extract."""
        report(
            self.bvp.comm, f"solving at degree {system.space.degree}, {system.unknowns} unknowns"
        )
        load = load_vector(self.bvp, system.space)
        u = system.solve(load, system.constraints.values()[0])
        self.prepare(system.space.degree)
        enriched = EnrichedSolution(self._added, system, load, u)
        uh = enriched if len(enriched.corners) else enriched._plain
        solution = read(self.bvp, uh)
        rows = self.quantity.rows(solution)
        return Level(
            uh,
            solution,
            system,
            rows,
            self.quantity.floor(solution, rows),
            enriched._potential,
        )

    def bars(self, levels: Sequence[Level]) -> np.ndarray:
        """A bound on the error of each row at the last of two or three consecutive degrees.

        What remains of the error is a multiple of the last step. The multiple is that of Szabó's
        (1984) extrapolation in p, taken from the energy, which converges steadily where a quantity
        may turn; the step before also counts, in case the last is small by accident.
        """
        degrees = [level.solution.order for level in levels]
        steps = abs(np.diff([level.rows for level in levels], axis=0))
        energies = abs(np.diff([level.potential for level in levels]))
        # With a singularity r^λ left, errors fall as p^−4λ, even if the steps seem faster.
        factor = _SMOOTH_TAIL if self.complete else _SINGULAR_TAIL * degrees[-1] / self._strongest()
        # A computed field that is singular is read through a projection of a higher degree.
        factor *= max(
            [own.solution(degrees[-1]).degree / degrees[-1] for own in self.computed] or [1]
        )
        step = steps[-1]
        if len(levels) > 2 and energies[-1] > _SETTLED * abs(levels[-1].potential):
            ratio = energies[-1] / max(energies[-2], energies[-1] / 2)
            slowest = 1 / ((degrees[-1] / degrees[-2]) ** _SLOWEST - 1)
            factor = max(factor, _TAIL_SAFETY * min(power_tail(degrees[-3:], ratio)[1], slowest))
            step = np.maximum(step, min(ratio, 1) * steps[-2])
        elif len(levels) > 2:
            factor, step = max(factor, _NO_RATE[0]), np.maximum(step, _NO_RATE[1] * steps[-2])
        rows, primary = levels[-1].rows, self.quantity.primary
        problems = [self.bvp, *(own.bvp for own in self.computed)]
        self._rough = np.sum([oscillation(own, degrees[-1]) for own in problems], axis=0)
        rough = _ROUGH * self.bvp.comm.allreduce(self._rough.sum()) * abs(rows[primary]).max()
        bars = (
            factor * step + rough + levels[-1].noise + self.quantity.unresolved(rows, degrees[-1])
        )
        self._rough_share = rough / (bars[primary].max() or 1)
        return bars

    def _strongest(self) -> float:
        """The lowest exponent λ to allow for: a crack's, or one where materials meet at a point.

        For a contrast κ that is (4/π) arctan κ^−½ (Piccinini and Spagnolo, 1972).
        """
        moduli = self.bvp.moduli()
        if not len(moduli.smoothness.jumps):
            return 0.5
        own, most = (
            self.bvp.law.with_moduli(m).stiffness for m in (moduli.means.T, moduli.largest)
        )
        least = self.bvp.comm.allreduce(own.min(initial=np.inf), MPI.MIN)
        return min(0.5, 4 / np.pi * float(np.arctan(np.sqrt(least / most))))

    def adjoint_load(self, solution: Solution, weights: np.ndarray, system: System) -> np.ndarray:
        """The load of the auxiliary problem, for a weighted sum of the value's entries."""
        return _adjoint_load(self.quantity.derivatives(solution, weights), system)

    def _of_computed(
        self, field: ComputedField, coarse: int, fine: int, derivatives: Derivatives, psi: DGField
    ) -> np.ndarray:
        """Each cell's part of the error that a computed temperature brings, by the same identity.

        Its auxiliary problem is loaded by the weight that θ has in Q(u) + L(ψ).
        """
        bvp, every, shape = self.bvp, psi.entities, self.bvp.cells.reference
        fields = {"psi": Field.of(replace(psi, modal=-psi.modal), bvp.law.shape)}
        rule = partial(gauss, bvp.cells, every, 2 * fine)
        work = Integral(bvp, residual, fields, rule, of=("thermal",))
        implicit = Functional(bvp, [work], 1, SolutionDegree(fine, fine))
        weight = implicit.rows["thermal"].weights(np.ones(1))
        for functional, mix in derivatives:
            weight = weight + functional.rows["thermal"].weights(mix)
        # θ is a multiple of the temperature, which is taken as constant in each cell.
        factors = ProjectedCoefficient(bvp.cells, field.factor, "The material").project(every, 0)
        moments = weight.modal * factors.modal[weight.entities] * shape.unit
        duals = []
        for system in map(field.system, (coarse, fine)):
            space, load = system.space, np.zeros((system.space.nodes, 1))
            raising = shape.raising(space.degree, weight.degree)[0]
            space.add_moments(load.reshape(-1), weight.entities, moments @ raising.T)
            z = system.response(space.summed(load))
            duals.append(DGField(every, space.degree, space.modal(z, every)))
        return _products(field.bvp, field.solution(coarse), field.solution(fine), duals)

    def indicators(
        self, coarse: Solution, systems: Sequence[System], fine: Solution, errors: np.ndarray
    ) -> np.ndarray:
        """Each owned cell's share of the error of `coarse`; they add up to 1 over all ranks.

        By the error identity Q(u) − Q(u_h) = a(u − u_h, ψ − ψ_h) (Babuška and Miller, 1982,
        eq. 4.1), it is the size of the cell's part of that product. `fine` stands for u. The
        auxiliary solutions are found in the two `systems`, for the rows mixed by their `errors`.
        Cells with rough data get the share that it had in the last `bars`.
        """
        cells = self.bvp.cells
        every, primary = np.arange(cells.count), self.quantity.primary.ravel()
        weights, duals = errors[primary] / (abs(errors[primary]).max() or 1), []
        derivatives = self.quantity.derivatives(fine, weights)
        for system in systems:
            psi = system.response(system.balanced(_adjoint_load(derivatives, system)))
            duals.append(DGField(every, system.space.degree, system.space.modal(psi, every)))
        indicators = _products(self.bvp, coarse, fine, duals)
        for field in self.computed:
            indicators += self._of_computed(field, coarse.order, fine.order, derivatives, duals[1])
        totals = cells.comm.allreduce(np.array([indicators.sum(), self._rough.sum()]))
        mix = np.array([1 - self._rough_share, self._rough_share]) / np.where(totals, totals, 1)
        return np.asarray(mix @ [indicators, self._rough])


def _adjoint_load(derivatives: Derivatives, system: System) -> np.ndarray:
    return np.sum([own.adjoint_load(system.space, mix) for own, mix in derivatives], axis=0)


def _products(
    bvp: BoundaryValueProblem, coarse: Solution, fine: Solution, duals: Sequence[DGField]
) -> np.ndarray:
    """The size of each owned cell's part of a(fine − coarse, the second dual − the first)."""
    every = np.arange(bvp.cells.count)
    primal = _difference(fine.field(every), coarse.field(every))
    dual = _difference(*(Field.of(own, fine.shape) for own in duals[::-1]))
    return abs(energy_products(bvp, primal, dual, fine.order, 2 * fine.order))


def _difference(a: Field, b: Field) -> Field:
    def at(batch: Batch) -> Jet:
        (u, du), (v, dv) = a.at(batch), b.at(batch)
        return u - v, du - dv

    return Field(a.shape, at)
