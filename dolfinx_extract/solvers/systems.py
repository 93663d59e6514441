"""Make the equations that suit a problem, and keep the last."""

from ..assembly.spaces import Space
from ..formulation.boundary_value_problem import BoundaryValueProblem
from .equilibrium import Equilibrium
from .ksp import Options
from .system import System


def system_of(bvp: BoundaryValueProblem, space: Space, options: Options | None = None) -> System:
    """The equations in a space, linear or not."""
    return (Equilibrium if bvp.state else System)(bvp, space, options)


class Systems:
    """Makes a problem's equations, and keeps the last ones with their factorization."""

    def __init__(self, bvp: BoundaryValueProblem) -> None:
        self.bvp = bvp
        self.last: System | None = None

    def of(self, space: Space, options: Options | None = None) -> System:
        """The equations in `space`."""
        moduli, last = self.bvp.moduli(), self.last
        if not (
            last and last.space.V is space.V and last.moduli is moduli and last.options == options
        ):
            self.last = last = None  # frees the old factorization first
            self.last = last = system_of(self.bvp, space, options)
        return last

    def holding(self, space: Space) -> System:
        """The equations in a solution's space, with the solver that made it if that was ours."""
        ours = self.last and self.last.space.V is space.V
        return self.of(space, self.last.options if self.last and ours else None)
