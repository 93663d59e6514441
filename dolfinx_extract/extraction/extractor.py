"""What all extractors share."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator
from typing import Any, Self

import numpy as np
import ufl

from ..errors import ExtractionError
from ..problems.elasticity import Elasticity
from ..problems.poisson import Poisson
from ..problems.problem import Problem
from ..results import Result
from ..solvers.solution import Solution
from .blending import auto_blended
from .forms import scalar_form
from .functional import Functional, SolutionDegree, Term

_KEPT = 3  # functionals kept by one extractor, for solutions of different degrees


class Extractor(ABC):
    """Built once for a problem, then applied to any number of its solutions. Collective.

    A subclass finds its support in `_plan` and gives its integrals in `_terms`. They make
    `_size` rows, of which `_primary` says which are the result's `value`, and in what shape.

    Attributes:
        problem: The problem that it was built for.
    """

    _serves: tuple[type[Problem], ...] = (Poisson, Elasticity)
    _on_codim = 1  # that of the entities which an argument `on` marks
    _size: int
    _primary: np.ndarray

    def __init__(self, problem: Problem, **arguments: Any) -> None:
        """`arguments` are those of the subclass, kept to build it again on another mesh."""
        if not isinstance(problem, self._serves):
            kinds = " or ".join(kind.__name__ for kind in self._serves)
            raise ExtractionError(
                f"{type(self).__name__} needs a {kinds} problem, not {type(problem).__name__}."
            )
        self.problem, self._bvp, self._arguments = problem, problem._bvp, arguments
        self._planned_for: Hashable = None
        self._functionals: dict[SolutionDegree, Functional] = {}
        self._refresh()

    @abstractmethod
    def _plan(self) -> None:
        """Find the support, or refuse."""

    @abstractmethod
    def _terms(self, degrees: SolutionDegree) -> Iterator[Term]:
        """The integrals that make the rows."""

    @abstractmethod
    def _result(self, rows: np.ndarray, errors: np.ndarray | None) -> Result:
        """The result for the rows' values, and their error bars if there are any."""

    def _inspect(self, rows: np.ndarray, solution: Solution) -> None:  # noqa: B027
        """Refuse, or warn of, what only the values can show."""

    def _caution(self, solution: Solution) -> None:  # noqa: B027
        """Warn of poor accuracy that a better solution would not show. Only for a final result."""

    def _depends_on(self) -> Hashable:
        """What the plan rests on, the same on all ranks. The weights hold the moduli."""
        return self._bvp.moduli()

    def _refresh(self) -> None:
        if self._planned_for is None or self._depends_on() != self._planned_for:
            self._planned_for = None
            self._functionals.clear()
            self._plan()
            self._planned_for = self._depends_on()

    def _functional(self, degrees: SolutionDegree) -> Functional:
        if degrees not in self._functionals:
            terms = self._terms(degrees)
            if isinstance(self._arguments.get("blending"), str):
                terms = auto_blended(self._bvp, self._terms, self._size, self._bounded, degrees)
            if len(self._functionals) == _KEPT:
                del self._functionals[next(iter(self._functionals))]
            self._functionals[degrees] = Functional(self._bvp, terms, self._size, degrees)
        return self._functionals[degrees]

    @property
    def _bounded(self) -> np.ndarray:
        """The rows that are results, as opposed to checks."""
        return self._primary.ravel()

    def _rows(self, solution: Solution) -> np.ndarray:
        self._refresh()
        return self._functional(SolutionDegree(solution.order, solution.degree, solution.separate))(
            solution
        )

    def _sensitivity(
        self, solution: Solution, degrees: SolutionDegree, weights: np.ndarray
    ) -> tuple[Functional, np.ndarray]:
        """A functional, and the mix of its rows that changes with u as this mix of ours does."""
        return self._functional(degrees), weights

    def _floor(self, solution: Solution, rows: np.ndarray) -> np.ndarray:
        """The error in the rows that no refinement removes: here, round-off."""
        degrees = SolutionDegree(solution.order, solution.degree, solution.separate)
        return 1e-14 * self._functional(degrees).magnitude(solution) + 1e-12 * abs(rows)

    def _unresolved(self, rows: np.ndarray) -> np.ndarray:
        """The error of the rows that no higher degree on the same mesh would show."""
        return np.zeros(len(rows))

    def _finish(self, rows: np.ndarray, errors: np.ndarray | None, solution: Solution) -> Result:
        self._inspect(rows, solution)
        self._caution(solution)
        result = self._result(rows, errors)
        result._comm = self._bvp.comm
        return result

    def _entries(self, rows: np.ndarray, errors: np.ndarray | None) -> tuple[np.ndarray, Any]:
        """The result's value and error."""
        return np.array(rows[self._primary]), None if errors is None else np.array(
            errors[self._primary]
        )

    def _rebuilt(self, problem: Problem, **changes: Any) -> Self:
        """The same extractor for another problem."""
        return type(self)(problem, **(self._arguments | changes))

    def __call__(self, uh: Any) -> Any:
        """Extract from `uh`, a `fem.Function` or the result of `problem.enrich`."""
        solution = self.problem._read(uh)
        return self._finish(self._rows(solution), None, solution)

    def forms(self, uh: Any) -> list[ufl.Form]:
        """One UFL scalar form for each entry of the value, in the order of a flat array.

        Each is ∫ ξ · u + λ : ∇u dx plus the load terms (Babuška and Miller, 1982, eq. 1.1), and
        assembles to its entry once summed over the ranks. The weights are made for the degree of
        `uh` and the present material.
        """
        solution = self.problem._read(uh)
        self._refresh()
        functional = self._functional(
            SolutionDegree(solution.order, solution.degree, separate=True)
        )
        return [scalar_form(functional, solution, row) for row in self._primary.ravel()]
