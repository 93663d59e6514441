"""Warn of a solution that a material which is not linear can't have."""

import numpy as np

from ..assembly.quadrature import gauss
from ..errors import warn
from ..formulation.boundary_value_problem import BoundaryValueProblem
from .solution import Solution, linearize
from .stiffness import stiffness_degree

_LOST = 1e-3  # of some cells' volume: more than the innermost cells at a tip make up


def warn_if_inverted(bvp: BoundaryValueProblem, solution: Solution, cells: np.ndarray) -> None:
    """Look in some cells for material that is inside out, or has no energy. Collective."""
    if not (state := bvp.state):
        return
    linearize(bvp, solution)
    volumes = np.zeros(2)
    for batch in gauss(bvp.cells, cells, stiffness_degree(bvp, solution.order)):
        H = state.at("strain", batch).reshape(state.dim, state.dim, *batch.dx.shape)
        inverted = state.finite & (np.linalg.det(H.T + np.eye(state.dim)).T <= 0)
        volumes += (batch.dx * (inverted | state.at("lost", batch)[0])).sum(), batch.dx.sum()
    lost, whole = bvp.comm.allreduce(volumes)
    if lost > _LOST * whole:
        warn(
            f"In {lost / whole:.1%} of the cells that this value is taken from, the solution turns "
            "the material inside out, or leaves the range of its energy. The value means little. "
            "Lower the load, or use an energy that resists any loss of volume."
        )
