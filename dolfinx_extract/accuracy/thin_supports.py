"""Point and line supports that carry load.

A point has no stiffness of its own, nor has a line in a solid (it has no capacity). On a mesh it
acts as a patch of about a cell's size. So whatever depends on its give drifts with each refinement,
by about its force times the dual solution's, over the stiffness of its node.
"""

import numpy as np

from ..formulation.boundary_conditions import Part
from ..formulation.boundary_value_problem import BoundaryValueProblem
from ..geometry import tags
from ..geometry.marks import spelled
from ..solvers.dirichlet import pseudo_inverse, summed_projectors
from ..solvers.load_vector import load_vector
from ..solvers.solution import Solution
from ..solvers.system import System
from .error_identity import Auxiliary
from .p_hierarchy import PHierarchy

_LOADED = 1e-8  # of the body's energy in its give: a force of 10⁻⁴ of the load
# A drift counts from this share of the bar, plus this of the value.
_MATTERS, _ROUND_OFF = 0.01, 1e-9


def _thin(bvp: BoundaryValueProblem) -> list[Part]:
    top = bvp.cells.dim - 1
    return [part for part in bvp.conditions.dirichlet if min(part.entities, default=top) < top]


def _named(system: System, u: np.ndarray, adjoint: np.ndarray | None, least: float) -> str | None:
    """The warning, if the drift exceeds `least`; with no `adjoint` load, if one is loaded."""
    bvp, space, conditions = system.bvp, system.space, system.bvp.conditions
    top, m, thin = bvp.cells.dim - 1, bvp.components, _thin(bvp)
    # For each node: the directions that facets and cells hold; then those of each thin support.
    sums = np.zeros((space.nodes, 1 + len(thin), m, m))
    for part in conditions.dirichlet:
        sums[:, 0] += summed_projectors(part, conditions, space, (top, top + 1))
    for slot, part in enumerate(thin, 1):
        sums[:, slot] = summed_projectors(part, conditions, space, range(top))
    sums = space.summed(sums)[: space.owned]
    nodes = np.flatnonzero(sums[:, 1:].any(axis=(1, 2, 3)))
    fixed = pseudo_inverse(sums[nodes]) @ sums[nodes]
    own = fixed[:, 1:] @ (np.eye(m) - fixed[:, :1])

    residuals = 2 * [system.forces(u) - system.balanced(system.load(u))]
    if adjoint is not None:
        residuals[1] = system.times(system.response(adjoint)) - adjoint
    root = np.sqrt(system.diagonal.reshape(-1, m)[nodes].mean(axis=1))
    # (support, node, i) from (node, support, i, j) and (node, j)
    force, dual = (np.einsum("nsij,nj->sni", own, r[nodes] / root[:, None]) for r in residuals)
    gives, drifts = bvp.comm.allreduce(np.array([force**2, abs(force * dual)]).sum(axis=(2, 3)))
    loaded = gives > _LOADED * system.dot(u, system.times(u))
    if drifts[loaded].sum() <= least:
        return None
    part = thin[int((drifts * loaded).argmax())]
    entities = {dim: rows for dim, rows in part.entities.items() if dim < top}
    kind, patch = ("line", "a narrow strip") if 1 in entities else ("point", "a small patch")
    return (
        f"The {kind} support on {tags.describe(part.where)} ({spelled(bvp.boundary, entities)}) "
        f"carries load, and this value depends on how it gives. A {kind} has no stiffness of its "
        "own, so the value drifts with every refinement, and its error bar means little. Hold "
        f"{patch} of facets of the real support's size instead, or give its load at a point."
    )


def drift_warning(
    hierarchy: PHierarchy,
    system: System,
    u: np.ndarray,
    solution: Solution,
    rows: np.ndarray,
    errors: np.ndarray,
) -> str | None:
    """What to say if a point or line support keeps a quantity from converging. Collective.

    Args:
        hierarchy: The quantity's.
        system: The equations of the solution.
        u: Its vector, without any enrichment.
        solution: The same, as extractors read it.
        rows: What the quantity finds in it.
        errors: Their bars.
    """
    for field in (field for field in hierarchy.computed if _thin(field.bvp)):
        heat = field.system(solution.order)
        temperature = heat.solve(load_vector(field.bvp, heat.space), heat.constraints.values()[0])
        if message := _named(heat, temperature, None, 0):
            return f"In the temperature's problem: {message}"
    if not _thin(hierarchy.bvp):
        return None
    primary = hierarchy.quantity.primary.ravel()
    weights = np.bincount(primary, np.cos(1 + np.arange(len(primary))), len(rows))  # none cancel
    adjoint = system.balanced(Auxiliary(hierarchy, solution, weights).load(system))
    bar, size = errors[primary].max(), abs(rows[primary]).max()
    return _named(system, u, adjoint, _MATTERS * bar + _ROUND_OFF * size)
