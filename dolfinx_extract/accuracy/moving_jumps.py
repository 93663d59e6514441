"""Jumps of the data that a change would move through the cells.

A small step takes no quadrature point across one, so a derivative would miss its term.
"""

from contextlib import suppress

import numpy as np
import ufl
from scipy.spatial import cKDTree
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from ..errors import ExtractionError, warn
from ..formulation.boundary_value_problem import BoundaryValueProblem
from ..formulation.coefficients import Coefficient, Expression, NumPyFunction
from ..formulation.projection import ProjectedCoefficient
from ..formulation.smoothness import Smoothness
from ..geometry.locate import show


def warn_if_in_condition(bvp: BoundaryValueProblem, to: object) -> None:
    """Warn if a Constant or a Function says where a UFL conditional switches."""
    given = [
        leaf.given for leaf in bvp.leaves() if isinstance(leaf, Expression) and not leaf.uniform
    ]
    for node in (node for own in given for node in unique_pre_traversal(own)):
        terminals = (
            traverse_unique_terminals(node) if isinstance(node, ufl.classes.Condition) else ()
        )
        if any(terminal is to for terminal in terminals):
            warn(
                "`to` says where a conditional in the data switches. If the data jumps there, the "
                "derivative leaves out the jump's motion. Smooth the step; or put it on a line of "
                "the mesh, by cell tags, and move the mesh."
            )
            return


def _of_x(leaf: Coefficient) -> bool:
    if isinstance(leaf, Expression):
        return leaf.degree is None and not leaf.functions
    return isinstance(leaf, NumPyFunction)


def warn_if_mesh_passes(bvp: BoundaryValueProblem, moving: np.ndarray) -> None:
    """Warn if a function of x jumps at one of this rank's nodes that move. Collective."""
    boundary, label = bvp.boundary, bvp.conditions.label
    facet, other, vertex, _ = boundary.meetings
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
