"""Jumps of the data that a change would move through the cells.

A small step takes no quadrature point across one, so a derivative would miss its term.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, suppress

import numpy as np
import ufl
from scipy.spatial import cKDTree
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from ..assembly.cellmaps import norm
from ..errors import ExtractionError, warn
from ..formulation.boundary_value_problem import BoundaryValueProblem
from ..formulation.coefficients import Coefficient, Expression, NumPyFunction
from ..formulation.projection import ProjectedCoefficient
from ..formulation.smoothness import Smoothness
from ..geometry.locate import show
from ..problems.computed_field import with_computed

_ORDER, _LOW = 3, 2  # data is integrated as for elements of one degree, against those of the other
# Steps are tried from one that a derivative takes, to one that moves a jump past many points. They
# end sooner once the data has changed by a share at which a resolved peak is still in its cells.
_LEAST, _MOST, _GROWTH, _ENOUGH = 1e-4, 0.25, 4.0, 0.05
_UNRESOLVED, _NOISE = 1e-3, 1e-9  # of the change of the data; and of the data, for round-off
_CURE = "Smooth the step over a few cells; or put it on a line of the mesh, and move the mesh."


def _by_two_rules(data: ProjectedCoefficient) -> np.ndarray:
    """The data's low moments, times each entity's measure: (rule, entity, moment)."""
    cells, entities, degree = data.cells, data.entities, data.degree_for(_ORDER)
    shape = cells.reference.facet if data.on_facets else cells.reference
    both = [
        data.project(entities, d).modal @ shape.raising(_LOW, d)[0].T for d in (degree, degree - 1)
    ]
    measures = cells.balls[1][cells.owners(entities, data.on_facets)] ** shape.dim
    return np.reshape(both, (2, len(entities), data.size * shape.size(_LOW))) * measures[:, None]


def _all_data(bvp: BoundaryValueProblem) -> list[ProjectedCoefficient]:
    return [own for each in with_computed(bvp) for own in (each.material, *each.data.values())]


def unresolved_change(
    bvp: BoundaryValueProblem,
    applied: Callable[[float], AbstractContextManager[None]],
    units: list[float],
) -> str | None:
    """What to say if a change of a Constant or a Function moves a jump, or a steep front.

    Two rules agree on data that the mesh resolves. If a jump stays where it is, their gap in each
    cell only changes its size.
    """
    count = int(np.log(_MOST * max(units) / (_LEAST * min(units))) / np.log(_GROWTH)) + 1
    for data in (own for own in _all_data(bvp) if own.degree is None):
        first, second = _by_two_rules(data)
        gap = (first - second) / np.maximum(norm(first - second), np.finfo(float).tiny)[:, None]
        for sign in 1, -1:
            for step in sign * _MOST * max(units) / _GROWTH ** np.arange(count)[::-1]:
                try:
                    with applied(step):
                        moved, other = _by_two_rules(data)
                except ExtractionError:  # the step has left the range of the data
                    break
                new = moved - other - gap * ((moved - other) * gap).sum(axis=1, keepdims=True)
                sums = [norm(own).sum() for own in (new, moved - first, first)]
                unresolved, change, size = bvp.comm.allreduce(np.array(sums))
                if unresolved > _UNRESOLVED * change + _NOISE * size:
                    return (
                        f"{data.name} has a jump, a kink or a front too steep for the mesh, that "
                        f"`to` moves. A derivative can't follow that, and may be far off. {_CURE}"
                    )
                if change > _ENOUGH * size:
                    break
    return None


def warn_if_in_condition(bvp: BoundaryValueProblem, to: object) -> None:
    """Warn if a Constant or a Function says where a UFL conditional switches."""
    leaves = (leaf for own in with_computed(bvp) for leaf in own.leaves())
    given = [leaf.given for leaf in leaves if isinstance(leaf, Expression) and not leaf.uniform]
    for node in (node for own in given for node in unique_pre_traversal(own)):
        terminals = (
            traverse_unique_terminals(node) if isinstance(node, ufl.classes.Condition) else ()
        )
        if any(terminal is to for terminal in terminals):
            warn(
                "`to` says where a conditional in the data switches. If the data jumps there, the "
                "derivative leaves out the jump's motion. " + _CURE
            )
            return


def _of_x(leaf: Coefficient) -> bool:
    if isinstance(leaf, Expression):
        return leaf.degree is None and not leaf.functions
    return isinstance(leaf, NumPyFunction)


def warn_if_mesh_passes(bvp: BoundaryValueProblem, moving: np.ndarray) -> None:
    """Warn if a function of x jumps at one of this rank's nodes that move. Collective."""
    boundary, label = bvp.boundary, bvp.conditions.label
    facet, other, vertex, _ = boundary.changes(label)
    ends = boundary.vertex_x[vertex[(label[facet] != label[other]) | boundary.sharp[vertex]]]
    jumps = [boundary.vertex_x[:0]]
    for data in bvp.material, *bvp.data.values():
        leaves = list(filter(_of_x, data.leaves()))
        if leaves and data.on_facets:
            own = Smoothness(data).jumps
            jumps.append(own[~(own[:, None] == ends).all(axis=2).any(axis=1)])
        for leaf in () if data.on_facets else leaves:
            with suppress(ExtractionError):  # it may be undefined outside its own region
                jumps.append(Smoothness(ProjectedCoefficient(bvp.cells, leaf, data.name)).jumps)
    places = np.vstack(jumps)
    passed = cKDTree(bvp.cells.x[moving]).query(places)[0] <= bvp.cells.resolution
    for place in places[bvp.comm.allreduce(1 * passed) > 0][:1]:
        warn(
            f"A function of x in the data jumps near {show(place)}, where the mesh moves. The "
            "derivative takes the jump along with the mesh, and not as fixed. Keep the mesh still "
            "there; or give the data by cell tags, if the jump is meant to move."
        )
