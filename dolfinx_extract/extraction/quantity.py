"""The interface between the extractors and what uses them: error bars, adaption, sensitivities."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import ufl

from ..assembly.quadrature import Batch
from ..errors import ExtractionError
from ..formulation.boundary_value_problem import BoundaryValueProblem
from ..formulation.integrals import SOLUTION, Field, Integral, Part, whole_state
from ..problems.description import Carry
from ..results import Result
from ..solvers.solution import Solution, linearize
from ..solvers.strain_range import warn_if_inverted
from .blending import auto_blended
from .forms import scalar_forms
from .functional import Functional, SolutionDegree

_KEPT = 3  # functionals of one quantity: an error bar needs solutions of three degrees
_ROUND_OFF = 1e-14  # of the sizes of a row's terms: a few dozen ε, for their sum and the solve
_QUADRATURE = 1e-12  # of a row itself: what the singular rules leave at best


@dataclass(eq=False)
class Quantity[Found: Result](ABC):
    """Some rows of numbers that are found in a solution. A subclass's fields are its arguments.

    Every method is collective.

    Attributes:
        size: The number of rows of `linearized`.
        primary: Which of `rows` are the result's `value`, and in what shape.
    """

    bvp: BoundaryValueProblem

    def __post_init__(self) -> None:
        self.size, self.primary = 1, np.array(0)
        self._planned_for: Hashable = None
        self._functionals: dict[SolutionDegree, Functional] = {}
        self.refresh()

    @abstractmethod
    def plan(self) -> None:
        """Find the support, and set `size` and `primary`; or refuse."""

    @abstractmethod
    def rows(self, solution: Solution) -> np.ndarray:
        """The rows' values, the same on every rank."""

    @abstractmethod
    def linearized(self, solution: Solution) -> Functional:
        """A functional whose terms are, through `mix`, the derivatives of the rows."""

    @abstractmethod
    def floor(self, solution: Solution, rows: np.ndarray) -> np.ndarray:
        """The error in the rows that no refinement removes."""

    @abstractmethod
    def parts_at(self, solution: Solution) -> Iterator[Part]:
        """The integrals that make the rows of `linearized`."""

    @abstractmethod
    def result(self, rows: np.ndarray, errors: np.ndarray | None) -> Found:
        """The result for the rows' values, and their error bars if there are any."""

    # What a subclass may say otherwise.

    def depends_on(self) -> Hashable:
        """What the plan rests on, the same on all ranks. The weights hold the moduli."""
        return self.bvp.moduli()

    def carried_arguments(self, carry: Carry) -> dict[str, Any]:
        """Those of its arguments that belong to a mesh, on another."""
        return {}

    def require_integral(self, purpose: str) -> None:  # noqa: B027
        """Refuse `purpose` if the quantity is read off a solution, for comparison only."""

    def mix(self, rows: np.ndarray, weights: np.ndarray | float = 1.0) -> np.ndarray:
        """The mix of the rows of `linearized` that stands for a weighted sum of some `rows`."""
        return np.bincount(rows, np.broadcast_to(weights, rows.shape), self.size)

    def unresolved(self, rows: np.ndarray, order: int) -> np.ndarray:
        """The error of the rows at a degree that no comparison of degrees would show."""
        return np.zeros(len(rows))

    def truncation(self, solution: Solution, rows: np.ndarray) -> np.ndarray:
        """The error of weights that stay behind the degree, in the cells at a `singular_place`."""
        return np.zeros(len(rows))

    def units(self, count: int) -> np.ndarray:
        """For each of `count` rows that is shown with a bar, its unit over the value's; else 0."""
        return (np.bincount(self.primary.ravel(), minlength=count) > 0) * 1.0

    def binding(self, count: int) -> np.ndarray:
        """Whether each of `count` rows is to meet a tolerance."""
        return self.units(count) > 0

    def steps(self, solutions: Sequence[Solution], rows: Sequence[np.ndarray]) -> np.ndarray:
        """The changes between the rows of some solutions. `mix` is then for the last."""
        return np.diff(rows, axis=0)

    def cramped(self, order: int) -> tuple[np.ndarray, np.ndarray]:
        """The places whose cells are too large for a support at a degree, and their extent."""
        return np.empty((0, self.bvp.cells.dim)), np.empty(0)

    def inspect(self, rows: np.ndarray, solution: Solution) -> None:  # noqa: B027
        """Refuse, or warn of, what only the values can show."""

    def caution(self, solution: Solution, barred: bool) -> None:  # noqa: B027
        """Warn of poor accuracy in a final result; if it is `barred`, of what no bar shows."""

    # What a sensitivity needs besides.

    def straight_edges(self) -> list[np.ndarray]:
        """The runs of shared facets in the support that the singular fields take to be straight."""
        return []

    def as_formula(self) -> Self:
        """The quantity with integrals that hold the material only in a, and as a frozen law."""
        raise ExtractionError(
            "This quantity has no whole gradient in the material. Give a `direction`."
        )

    def for_jumps(self, loads: Sequence[str]) -> Self:
        """The quantity with integrals that hold however these loads jump between cells."""
        return self

    def singular_place(self, entry: int) -> Batch | None:
        """Samples whose sum gives the place whose law is frozen for an entry, if it has one."""
        return None

    def is_integrable(self, entry: int) -> bool:
        """Whether ∇u · ∇s is integrable at that place, if only as a principal value."""
        return True

    # What follows from those.

    def refresh(self) -> None:
        """Plan again if what the plan rests on has changed."""
        if self.depends_on() != self._planned_for:
            self._planned_for = None
            self._functionals.clear()
            self.plan()
            self._planned_for = self.depends_on()

    @property
    def members(self) -> "list[Quantity]":
        """The quantities that it is made of, whose entries follow one another."""
        return [self]

    def support(self, solution: Solution) -> np.ndarray:
        """This rank's cells in which the solution counts."""
        return self.linearized(solution).rows[SOLUTION].entities

    def derivatives(
        self, solution: Solution, weights: np.ndarray
    ) -> list[tuple[Functional, np.ndarray]]:
        """The derivative of a weighted sum of the `rows`, as mixes of functionals."""
        used = np.flatnonzero(weights)
        return [(self.linearized(solution), self.mix(used, weights[used]))] if len(used) else []

    def forms(self, solution: Solution) -> list[ufl.Form]:
        """The UFL scalar form of each entry of the value."""
        self.require_integral("forms")
        self.bvp.require_linear("`forms`")
        self.refresh()
        parts = self.parts_at(solution)
        return scalar_forms(self.bvp, parts, self.size, solution, self.entry_mixes())

    def entry_mixes(self) -> Iterator[np.ndarray]:
        """The `mix` of each entry of the value."""
        return map(self.mix, self.primary.reshape(-1, 1))

    def entries(
        self, rows: np.ndarray, errors: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The result's value and error."""
        return np.array(rows[self.primary]), None if errors is None else np.array(
            errors[self.primary]
        )

    def finished(self, rows: np.ndarray, errors: np.ndarray | None, solution: Solution) -> Found:
        """The result that a user gets. What gave it `errors` must see to `caution` itself."""
        self.inspect(rows, solution)
        for own in self.members if self.bvp.state else ():
            warn_if_inverted(self.bvp, solution, own.support(solution))
        if errors is None:
            self.caution(solution, barred=False)
        result = self.result(rows, errors)
        result._comm = self.bvp.comm
        return result

    def carried(self, bvp: BoundaryValueProblem, carry: Carry) -> Self:
        """The same quantity of a problem that was carried to another mesh."""
        return replace(self, bvp=bvp, **self.carried_arguments(carry))


class LinearQuantity[Found: Result](Quantity[Found]):
    """A quantity that is linear in the solution and the loads, and is kept as sparse rows.

    A subclass defines `plan`, `parts` and `result`.
    """

    _tangent_at: Solution | None = None

    @abstractmethod
    def parts(self, degrees: SolutionDegree) -> Iterator[Part]:
        """The integrals that make the rows."""

    @property
    def blended_rows(self) -> np.ndarray | None:
        """The rows that are to get the automatic blending, if any are."""
        return None

    def all_parts(self, degrees: SolutionDegree) -> Iterator[Part]:
        """`parts`, with the automatic blending if that was asked for."""
        if self.blended_rows is None:
            return self.parts(degrees)
        return auto_blended(self.bvp, self.parts, self.size, self.blended_rows, degrees)

    def functional(self, degrees: SolutionDegree) -> Functional:
        """The stored rows for solutions of some degrees."""
        if degrees not in self._functionals:
            if len(self._functionals) == _KEPT:
                del self._functionals[next(iter(self._functionals))]
            parts = self.all_parts(degrees)
            self._functionals[degrees] = Functional(self.bvp, parts, self.size, degrees)
        return self._functionals[degrees]

    def linearized(self, solution: Solution) -> Functional:
        if self.bvp.state and solution is not self._tangent_at:
            linearize(self.bvp, solution)
            self._functionals.clear()
            self._tangent_at = solution
        return self.functional(SolutionDegree.of(solution))

    def rows(self, solution: Solution) -> np.ndarray:
        self.refresh()
        rows = self.linearized(solution)(solution)
        return rows + self._of_state(solution) if self.bvp.state else rows

    def _of_state(self, solution: Solution) -> np.ndarray:
        """What a body that is not linear adds to the rows of its tangent."""
        linearize(self.bvp, solution)
        known = whole_state(self.bvp) | {SOLUTION: Field.uniform(np.zeros(solution.shape))}
        parts = [
            p for p in self.parts_at(solution) if isinstance(p, Integral) and SOLUTION in p.names
        ]
        each = (replace(own, of=(), known=known).by_row(self.size) for own in parts)
        return np.asarray(self.bvp.comm.allreduce(sum(each, np.zeros(self.size))))

    def floor(self, solution: Solution, rows: np.ndarray) -> np.ndarray:
        return _ROUND_OFF * self.linearized(solution).magnitude(solution) + _QUADRATURE * abs(rows)

    def parts_at(self, solution: Solution) -> Iterator[Part]:
        return self.all_parts(SolutionDegree.of(solution))
