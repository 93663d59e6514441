"""An error bar for what an extractor finds in a given solution."""

from typing import Any

import numpy as np
from dolfinx import fem

from ..extraction.extractor import Extractor
from ..solvers.solution import Solution
from ..solvers.system import System
from .p_hierarchy import Ladder, Rung

# Above this many unknowns, the reference stops one degree above the solution instead of two.
_AFFORDABLE = {2: 400_000, 3: 60_000}


def bounded(
    ladder: Ladder, solution: Solution, system: System, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The error bars of the rows of `solution`, which lies in `system`, and the cells' shares."""
    order, cells = solution.order, system.cells
    growth = ((order + 2) / order) ** cells.dim
    top = order + (2 if system.unknowns * growth <= _AFFORDABLE[cells.dim] else 1)
    # The given space may be a serendipity one, which is not a step of the same sequence.
    lagrange = system.space.element.dim == cells.reference.size(order)
    rungs: list[Rung] = []
    ladder.prepare(top)
    for degree in range(max(top - 2, 1), top + 1):
        if rungs:
            rungs[-1].system = system  # frees the factorization of the degree before
        rungs.append(ladder.rung(system if degree == order and lagrange else ladder.system(degree)))
    best = rungs[-1]
    errors = 1.1 * abs(best.rows - rows) + 1.5 * ladder.bars(rungs)
    return errors, ladder.shares(solution, (system, best.system), best.solution, best.rows - rows)


def estimate(extractor: Extractor, uh: Any) -> Any:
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
    ladder, problem = Ladder(extractor), extractor.problem
    solution = problem._read(uh)
    system = problem._checked(uh)[1]
    rows = extractor._rows(solution)
    errors, shares = bounded(ladder, solution, system, rows)
    result = extractor._finish(rows, errors, solution)
    V = fem.functionspace(problem.mesh, ("DG", 0))
    result.cell_errors = fem.Function(V, name="error_share")
    result.cell_errors.x.array[V.dofmap.list[: len(shares), 0]] = shares
    result.cell_errors.x.scatter_forward()
    return result
