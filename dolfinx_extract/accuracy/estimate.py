"""An error bar for what an extractor finds in a given solution."""

import numpy as np
from dolfinx import fem

from ..enrichment.solution import Uh, read, unenriched
from ..errors import warn
from ..extraction.extractor import Extractor
from ..results import Result
from ..solvers.solution import Solution
from ..solvers.system import System
from .p_hierarchy import Level, PHierarchy
from .progress import report
from .thin_supports import drift_warning

# Above this many unknowns, the reference stops one degree above the solution instead of two.
_AFFORDABLE = {2: 400_000, 3: 60_000}
_SAFETY = 1.1, 1.5  # on the distance to the reference, which is measured; on its own bar, a guess


def bounded(
    hierarchy: PHierarchy, solution: Solution, system: System, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The error bars of the rows of `solution`, which lies in `system`, and the cells' shares."""
    order, cells = solution.order, system.cells
    growth = ((order + 2) / order) ** cells.dim
    top = order + (2 if system.unknowns * growth <= _AFFORDABLE[cells.dim] else 1)
    # The given space may be a serendipity one, which is not a step of the same sequence.
    lagrange = system.space.element.dim == cells.reference.size(order)
    levels: list[Level] = []
    hierarchy.prepare(top)
    for degree in range(max(top - 2, 1), top + 1):
        if levels:
            levels[-1].system = system  # frees the factorization of the degree before
        levels.append(
            hierarchy.level(system if degree == order and lagrange else hierarchy.system(degree))
        )
    best = levels[-1]
    errors = _SAFETY[0] * abs(best.rows - rows) + _SAFETY[1] * hierarchy.bars(levels)
    return errors, hierarchy.indicators(
        solution, (system, best.system), best.solution, best.rows - rows
    )


def estimate[Found: Result](extractor: Extractor[Found], uh: Uh) -> Found:
    """Extract from `uh`, with a bound on the error of each entry.

    The problem is solved again on the same mesh at the next two degrees (the next one, if it is
    large), enriched at its singular corners, and with finer quadrature each time. The bar is the
    distance to the best of those, plus the error that extrapolation finds in that one. It is for
    the meshed geometry, not for a curve that the mesh stands for.

    Args:
        extractor: Any extractor.
        uh: A solution of its problem, from any solver, or an enriched one. It is checked.

    Returns:
        The extractor's result with `error` set, and with `cell_errors`, a degree-0 function that
        holds each cell's share of the error.
    """
    hierarchy, problem = PHierarchy(extractor), extractor.problem
    quantity, bvp = hierarchy.quantity, hierarchy.bvp
    solution = read(bvp, uh)
    report(bvp.comm, "checking the solution")
    problem.check(uh)
    rows = quantity.rows(solution)
    plain = unenriched(bvp, uh)
    system = problem._systems.holding(plain.space)
    errors, indicators = bounded(hierarchy, solution, system, rows)
    sizes = errors[quantity.primary].max(), abs(rows[quantity.primary]).max()
    if message := drift_warning(hierarchy, system, plain.vector, solution, *sizes):
        warn(message)
    result = quantity.finished(rows, errors, solution)
    V = fem.functionspace(problem.mesh, ("DG", 0))
    result.cell_errors = fem.Function(V, name="error_share")
    result.cell_errors.x.array[V.dofmap.list[: len(indicators), 0]] = indicators
    result.cell_errors.x.scatter_forward()
    return result
