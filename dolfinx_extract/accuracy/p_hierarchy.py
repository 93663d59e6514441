"""Solutions of rising degree on one mesh, and what their differences say of the error."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from ..assembly.dg_field import DGField
from ..assembly.quadrature import gauss
from ..assembly.spaces import make_space
from ..enrichment.basis import Enrichment, all_tips
from ..enrichment.solution import EnrichedSolution
from ..errors import ExtractionError
from ..extraction.blending import adjoint_load
from ..extraction.corners.classical import CLASSICAL
from ..extraction.extractor import Extractor
from ..extraction.functional import SolutionDegree
from ..geometry.corner_shape import special_vertices
from ..solvers.load_vector import load_vector
from ..solvers.solution import Solution
from ..solvers.system import System
from .extrapolation import power_tail
from .oscillation import oscillation

_SLOWEST = 0.4  # the lowest power of the degree at which an error is taken to fall
_ROUGH = 10  # the error of a result, in units of the relative quadrature error of the data


@dataclass
class Level:
    """One solution, with what an extractor finds in it.

    Attributes:
        uh: The solution, as users get it.
        solution: The same, as extractors read it.
        system: Its equations.
        rows: The extractor's rows.
        noise: The error in them that no refinement removes.
        potential: The potential energy a(u, u)/2 − l(u).
    """

    uh: Any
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
        self, extractor: Extractor, enriched: bool = True, options: dict[str, Any] | None = None
    ) -> None:
        if not isinstance(extractor, Extractor):
            raise ExtractionError(f"Expected an extractor, not {type(extractor).__name__}.")
        if (method := extractor._arguments.get("method")) in CLASSICAL:
            raise ExtractionError(
                f"method={method!r} is for comparison, and has no error bar. Use the default."
            )
        self.extractor, self.bvp, self.options = extractor, extractor._bvp, options
        bvp, plane = self.bvp, self.bvp.cells.dim == 2
        boundary, tips = bvp.boundary, all_tips(bvp) if plane and enriched else []
        # On curved faces the terms are read only to about four digits; layers do better there.
        self.tips = [tip for tip in tips if all(edge.straight for edge in tip.corner.edges)]
        self._added = Enrichment(bvp, [], 0)
        self._rough, self._rough_share = np.zeros(bvp.cells.count), 0.0
        _, _, vertex, turn = boundary.meetings
        self.complete = (
            len(self.tips) == len(special_vertices(boundary, bvp.conditions.bc_mask))
            and not (turn[~boundary.sharp[vertex]] > 1e-2).any()
            and not len(bvp.moduli().smoothness.jumps)
            and not len(bvp.conditions.points)
        )

    def system(self, degree: int) -> System:
        """The equations with Lagrange elements of `degree`."""
        bvp = self.bvp
        space = make_space(bvp.cells, bvp.components, degree, "Lagrange")
        return System(bvp.conditions, bvp.moduli(), space, self.options)

    def prepare(self, degree: int) -> None:
        """Integrate the corners' terms once, for all degrees up to this."""
        if degree > self._added.order:
            self._added = Enrichment(self.bvp, self.tips, degree)

    def level(self, system: System) -> Level:
        """Solve, and extract."""
        load = load_vector(self.bvp.loads, system.space)
        u = system.solve(load, system.constraints.values()[0])
        self.prepare(system.space.degree)
        enriched = EnrichedSolution(self._added, system, load, u)
        uh = enriched if len(enriched.corners) else enriched._plain
        solution = self.extractor.problem._read(uh)
        rows = self.extractor._rows(solution)
        return Level(
            uh,
            solution,
            system,
            rows,
            self.extractor._floor(solution, rows),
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
        factor = 0.6 if self.complete else 0.3 * degrees[-1] / self._strongest()
        step = steps[-1]
        if len(levels) > 2 and energies[-1] > 1e-13 * abs(levels[-1].potential):
            ratio = energies[-1] / max(energies[-2], energies[-1] / 2)
            slowest = 1 / ((degrees[-1] / degrees[-2]) ** _SLOWEST - 1)
            factor = max(factor, 1.5 * min(power_tail(degrees[-3:], ratio)[1], slowest))
            step = np.maximum(step, min(ratio, 1) * steps[-2])
        elif len(levels) > 2:
            factor, step = max(factor, 2), np.maximum(step, 0.1 * steps[-2])
        rows, primary = levels[-1].rows, self.extractor._primary
        self._rough = oscillation(self.bvp, degrees[-1])
        rough = _ROUGH * self.bvp.comm.allreduce(self._rough.sum()) * abs(rows[primary]).max()
        bars = factor * step + rough + levels[-1].noise + self.extractor._unresolved(rows)
        self._rough_share = rough / (bars[primary].max() or 1)
        return bars

    def _strongest(self) -> float:
        """The lowest exponent λ to allow for: a crack's, or one where materials meet at a point.

        For a contrast κ that is (4/π) arctan κ^−½ (Piccinini and Spagnolo, 1972).
        """
        moduli = self.bvp.moduli()
        if not len(moduli.smoothness.jumps):
            return 0.5
        column = int(self.bvp.components > 1)  # k, or μ
        least = self.bvp.comm.allreduce(moduli.means[:, column].min(initial=np.inf), MPI.MIN)
        return min(0.5, 4 / np.pi * float(np.arctan(np.sqrt(least / moduli.largest[column]))))

    def indicators(
        self, coarse: Solution, systems: Sequence[System], fine: Solution, errors: np.ndarray
    ) -> np.ndarray:
        """Each owned cell's share of the error of `coarse`; they add up to 1 over all ranks.

        By the error identity Q(u) − Q(u_h) = a(u − u_h, ψ − ψ_h) (Babuška and Miller, 1982,
        eq. 4.1), it is the size of the cell's part of that product. `fine` stands for u. The
        auxiliary solutions are found in the two `systems`, for the rows mixed by their `errors`.
        Cells with rough data get the share that it had in the last `bars`.
        """
        cells, moduli = self.bvp.cells, self.bvp.moduli()
        every, weights = np.arange(cells.count), np.zeros(len(errors))
        primary = self.extractor._primary.ravel()
        weights[primary] = errors[primary] / (abs(errors[primary]).max() or 1)
        degrees = SolutionDegree(fine.order, fine.degree, fine.separate)
        functional, mix = self.extractor._sensitivity(fine, degrees, weights)
        duals = []
        for system in systems:
            psi = system.response(system.balanced(adjoint_load(functional, system.space, mix)))
            duals.append(DGField(every, system.space.degree, system.space.modal(psi, every)))
        gradients = [solution.gradient(every) for solution in (coarse, fine)]
        indicators = np.zeros(cells.count)
        for batch in gauss(cells, every, 2 * fine.order):
            primal = gradients[1](batch) - gradients[0](batch)
            dual = duals[1].with_gradient(batch)[1] - duals[0].with_gradient(batch)[1]
            density = (moduli.at(batch).flux(primal) * dual).sum(axis=(0, 1))
            indicators[batch.cells] = abs((density * batch.dx).sum(axis=1))
        totals = cells.comm.allreduce(np.array([indicators.sum(), self._rough.sum()]))
        mix = np.array([1 - self._rough_share, self._rough_share]) / np.where(totals, totals, 1)
        return np.asarray(mix @ [indicators, self._rough])
