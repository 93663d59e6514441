"""Tell whether a function solves the problem that was described."""

from dataclasses import dataclass

import numpy as np

from ..assembly.cellmaps import norm
from ..errors import ExtractionError
from ..geometry.locate import show
from .system import System

# Another solver integrates and interpolates the data in its own way, which leaves a little.
TOLERANCE = 1e-3
_ROUND_OFF = 1e-14  # of the matrix's trace × u²: all the energy that a constant u is left with


@dataclass(frozen=True)
class Residual:
    """How well a function solves a problem's discrete equations.

    Attributes:
        residual: The energy norm of the correction that it needs, over that of the solution; or
            its relative departure from the Dirichlet data, if that is larger.
        location: Where the equations are met worst.
    """

    residual: float
    location: np.ndarray

    def __str__(self) -> str:
        return f"relative residual {self.residual:.2g}, largest near {show(self.location)}"


def check(system: System, load: np.ndarray, u: np.ndarray) -> Residual:
    """Measure the residual of the vector `u`, and refuse one above `TOLERANCE`."""
    constraints = system.constraints
    prescribed, disputed = constraints.values()
    gap = constraints.in_frames(u - prescribed) * constraints.fixed * ~disputed[:, None]
    size = max(_worst(system, u)[0], _worst(system, prescribed)[0])
    miss, place = _worst(system, gap)
    on_dirichlet = Residual(miss / (size or 1), place)

    system.require_balance(load)
    forces = system.balanced(load) - system.forces(u)
    change = system.response(forces)
    energies = [abs(system.dot(v, system.times(v))) for v in (change, u, u + change)]
    noise = _ROUND_OFF * system.matrix.getDiagonal().sum() * size**2
    ratio = float(np.sqrt(energies[0] / (max(*energies[1:], noise) or 1)))
    inside = Residual(ratio, _worst(system, constraints.in_frames(forces) * ~constraints.fixed)[1])

    for found, cure in (
        (on_dirichlet, "It doesn't take the Dirichlet data there"),
        (inside, "A load, a term or a support may be missing from the description"),
    ):
        if found.residual > TOLERANCE:
            raise ExtractionError(
                f"The solution doesn't solve this problem: {found}. {cure}. Describe the problem "
                "that was solved, and see that its solver converged."
            )
    return max(on_dirichlet, inside, key=lambda found: found.residual)


def _worst(system: System, vector: np.ndarray) -> tuple[float, np.ndarray]:
    """The largest value of a vector at any node, and the centre of a cell that has that node."""
    cells, space = system.cells, system.space
    by_cell = norm(vector)[space.dofs[: cells.count]].max(axis=1)
    mine = (by_cell.max(), tuple(cells.balls[0][by_cell.argmax()])) if cells.count else (-1, ())
    value, place = max(cells.comm.allgather(mine))
    return float(value), np.array(place)
