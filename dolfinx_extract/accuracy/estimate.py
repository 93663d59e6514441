"""An error bar for what an extractor finds in a given solution."""

import warnings
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from dolfinx import fem

from ..enrichment.basis import Enrichment
from ..enrichment.solution import BorderedSystem, Uh, read, unenriched
from ..errors import AccuracyWarning, ExtractionError, warn
from ..extraction.extractor import Extractor
from ..results import Result
from ..solvers.ksp import Options
from ..solvers.solution import Solution
from ..solvers.system import System
from .adaption import BULK, HIGHEST, LOWEST, Step
from .bars import Bars
from .doubts import warn_of_doubts
from .error_identity import shares
from .front_adaption import FrontAdaption, adaption_of
from .p_hierarchy import Level, PHierarchy
from .packed_results import keep, make_room
from .progress import report
from .thin_supports import drift_warning

# Above this many unknowns, a reference stops one degree above the solution instead of two.
_AFFORDABLE = {2: 400_000, 3: 60_000}
_CHEAP = 150_000  # unknowns in a reference up to which it is worth changing its mesh
# The same with layers along a front; and the error that they are cut for, which degree 3 reaches.
_LAYERED, _LAYERED_RTOL = 160_000, 2e-3
_SHARP = 0.3  # a reference will do once its own bar is this share of the distance to it
_MOST_STEPS = 5  # of the reference: after those a generous bar is better than a long wait


def _cell_shares(
    hierarchy: PHierarchy, solution: Solution, system: System, rows: np.ndarray, better: Level
) -> np.ndarray:
    """Each owned cell's share of the error of a solution; they add up to 1 over all ranks."""
    primary, weights = hierarchy.quantity.primary, np.zeros(len(rows))
    weights[primary] = (better.rows - rows)[primary]
    added = better.bordered.added if solution.separate else Enrichment(hierarchy.bvp, [], 0)
    systems = [BorderedSystem(added, system), better.bordered]
    found = shares(
        hierarchy, solution, better.solution, systems, weights / (abs(weights).max() or 1)
    )
    return found / (hierarchy.bvp.comm.allreduce(found.sum()) or 1)


class Reference:
    """A solution far better than some given ones, which is improved as they need it."""

    def __init__(self, extractor: Extractor, options: Options | None) -> None:
        plane = extractor._quantity.bvp.cells.dim == 2
        self._adaption = adaption_of(
            extractor, True, _AFFORDABLE[2] if plane else _LAYERED, options
        )
        self._steps: Iterator[Step] | None = None
        self.best: Step | None = None

    def bounded(
        self, hierarchy: PHierarchy, solution: Solution, system: System, rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The bars of the rows of a solution, which lies in `system`, and the cells' shares."""
        order, cells, adaption = solution.order, system.cells, self._adaption
        unknowns = system.unknowns * ((order + 2) / order) ** cells.dim
        layers = isinstance(adaption, FrontAdaption) and (self._steps or self._lay(adaption, order))
        if layers or self._steps or (adaption.plane and unknowns <= _CHEAP):
            better = hierarchy.level(hierarchy.system(order + 1))
            found = _cell_shares(hierarchy, solution, system, rows, better)
            # The data may not carry over to another mesh, and round-off may end the refinement.
            with suppress(ExtractionError):
                self._improve(order, rows, found)
            if self._steps and self.best:
                return self.best.bounds(rows), found
        levels = hierarchy.levels(order + (2 if unknowns <= _AFFORDABLE[cells.dim] else 1))
        bars = Bars(hierarchy, levels)
        self.best = Step.of(bars, "") if adaption.plane else adaption.step(bars)
        return self.best.bounds(rows), _cell_shares(hierarchy, solution, system, rows, levels[-1])

    def _lay(self, adaption: FrontAdaption, order: int) -> bool:
        """Start on a mesh with layers along the fronts, if one can be afforded."""
        degree = max(order, LOWEST)
        if self.best is None and adaption.dofs(degree) < _LAYERED:
            adaption.fit(_LAYERED_RTOL)
            if adaption.fitting.changed and adaption.dofs(degree) <= _LAYERED:
                adaption.goal, adaption.highest = np.inf, order + 2  # only the degree is raised
                self._steps = adaption.steps(degree)
                self.best = next(self._steps)
        return bool(self._steps)

    def _improve(self, order: int, rows: np.ndarray, cell_shares: np.ndarray) -> None:
        """Take steps on changed meshes, until the best will do for these rows."""
        adaption = self._adaption
        if self.best is None:
            adaption.narrow()
            adaption.fit()
            if not adaption.fitting.changed:
                adaption.refine(cell_shares, BULK)
            steps = adaption.steps(max(min(order + 2, HIGHEST[2]), order + 1, LOWEST))
            self.best, self._steps = next(steps), steps
        for _ in range(_MOST_STEPS):
            if (
                not self._steps
                or self._will_do(self.best, rows)
                or not (step := next(self._steps, None))
            ):
                break
            self.best = min(self.best, step, key=lambda own: own.worst)

    @staticmethod
    def _will_do(step: Step, rows: np.ndarray) -> bool:
        distances = abs(step.level.rows - rows) + 2 * step.noise / _SHARP
        return bool(
            (step.errors / step.scales).max() <= _SHARP * (distances / step.scales).max()
        ) or bool(step.drifting())


def estimate[Found: Result](extractor: Extractor[Found], uh: Uh) -> Found:
    """Extract from `uh`, with a bound on the error of each entry.

    The problem is solved again at higher degrees, enriched at its singular corners. In the plane
    that is on a mesh which is fitted to the data, and refined until the result is far better; for a
    `CrackFront`, on one with layers. The bar is the distance to that reference, plus what the error
    identity says is left in it. But for a front's own shape, it is for the meshed geometry, not
    for a curve that the mesh stands for.

    Args:
        extractor: Any extractor.
        uh: A solution of its problem, from any solver, or an enriched one. It is checked.

    Returns:
        The extractor's result with `error` set, and with `cell_errors`, a degree-0 function that
        holds each cell's share of the error.
    """
    hierarchy, problem = PHierarchy(extractor), extractor.problem
    quantity, bvp = hierarchy.quantity, hierarchy.bvp
    make_room(bvp.comm)
    solution = read(bvp, uh)
    report(bvp.comm, "checking the solution")
    problem.check(uh)
    rows = quantity.rows(solution)
    plain = unenriched(bvp, uh)
    system, reference = problem._systems.holding(plain.space), Reference(extractor, None)
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):  # they are given below
        errors, cell_shares = reference.bounded(hierarchy, solution, system, rows)
    assert reference.best
    if message := drift_warning(hierarchy, system, plain.vector, solution, rows, errors):
        warn(message)
    result = quantity.finished(rows, errors, solution)
    warn_of_doubts(extractor, reference.best, errors, curves=True)
    V = fem.functionspace(problem.mesh, ("DG", 0))
    result.cell_errors = fem.Function(V, name="error_share")
    result.cell_errors.x.array[V.dofmap.list[: len(cell_shares), 0]] = cell_shares
    result.cell_errors.x.scatter_forward()
    keep(result)
    return result
