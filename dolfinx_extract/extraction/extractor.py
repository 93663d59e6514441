"""What users hold: a problem, and a quantity to extract from its solutions."""

from copy import copy
from typing import TYPE_CHECKING, Self

import ufl

from ..enrichment.solution import EnrichedSolution, Uh, read, unenriched
from ..errors import ExtractionError
from ..problems.description import Carry
from ..problems.problem import Problem
from ..solvers.system import is_own
from .quantity import Quantity

if TYPE_CHECKING:
    from ..formulation.boundary_value_problem import BoundaryValueProblem
    from ..results import Result


class Extractor[Found: "Result"]:
    """Built once for a problem, then applied to any number of its solutions. Collective.

    The work is done by its `_quantity`, which is all that the rest of the library looks at.

    Attributes:
        problem: The problem that it was built for.
    """

    _linear = True  # whether it rests on the problem's linearity

    def __init__(self, problem: Problem, quantity: Quantity[Found]) -> None:
        self.problem, self._quantity = problem, quantity

    def _served(self, problem: Problem, *kinds: type[Problem]) -> "BoundaryValueProblem":
        """The formulation of a problem, which must be of one of these kinds."""
        if not isinstance(problem, kinds):
            names = " or ".join(kind.__name__ for kind in kinds)
            raise ExtractionError(
                f"{type(self).__name__} needs a {names} problem, not {type(problem).__name__}."
            )
        if self._linear:
            problem._bvp.require_linear(type(self).__name__)
        return problem._bvp

    def _carried(self, carry: Carry) -> Self:
        """The same extractor, with its problem, on another mesh."""
        other = copy(self)
        other.problem = self.problem._carried(carry)
        other._quantity = self._quantity.carried(other.problem._bvp, carry)
        return other

    def __call__(self, uh: Uh, *, check: bool = True) -> Found:
        """Extract from `uh`, a `fem.Function` or the result of `problem.enrich`.

        Args:
            uh: A solution of the problem.
            check: Whether to test a solution that the library didn't make against the problem's
                description, with no solve, and to warn if the misfit could move the value.
        """
        quantity, problem = self._quantity, self.problem
        solution = read(quantity.bvp, uh)
        rows = quantity.rows(solution)
        if check:
            problem._warn_of_feedback(uh)
            given = uh._plain if isinstance(uh, EnrichedSolution) else uh
            if not is_own(quantity.bvp, given):
                supports = [own.support(solution) for own in quantity.members]
                problem._misfit.inspect(unenriched(quantity.bvp, uh), supports)
        return quantity.finished(rows, None, solution)

    def forms(self, uh: Uh) -> list[ufl.Form]:
        """One UFL scalar form for each entry of the value, in the order of a flat array.

        Each is the extraction's own integral, such as a₀(q u, s) − a(u, q s) + L(q s), with `uh`,
        the loads and the material in it as they were given. It assembles to its entry once summed
        over the ranks. In the cells at the singularity, for finite parts and for moment fits, the
        moments of the weights stand in for the formula; they are made for the degree of `uh`.
        """
        return self._quantity.forms(read(self._quantity.bvp, uh))


def require_extractor(extractor: object) -> None:
    """Refuse what is not an extractor."""
    if not isinstance(extractor, Extractor):
        raise ExtractionError(f"Expected an extractor, not {type(extractor).__name__}.")


def require_method(method: object, allowed: tuple[str, ...]) -> None:
    """Refuse a `method` that is not one of `allowed`."""
    if method not in allowed:
        raise ExtractionError(f"`method` must be one of {allowed}, not {method!r}.")
