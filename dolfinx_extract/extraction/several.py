"""One kind of quantity at several corners, as one quantity."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import numpy.typing as npt
import ufl

from ..errors import ExtractionError
from ..formulation.boundary_value_problem import BoundaryValueProblem
from ..formulation.integrals import Part
from ..geometry.locate import as_points, show
from ..problems.description import Carry
from ..results import Entry, Result
from ..solvers.solution import Solution
from .functional import Functional
from .quantity import Quantity


class Results(Result):
    """The results at several corners. Each of their attributes, such as `KI`, is an array here.

    `results[i]` is the result at one of them.

    Attributes:
        points: The corners, as they were given.
    """

    def __init__(self, points: np.ndarray, members: list[Result], bars: bool) -> None:
        self.points, self._members = points.copy(), members
        labels = [f"{n} at {show(x)}" for x, own in self._pairs() for n in own._labels]
        super().__init__(
            f"{members[0]._title().split()[0]} at {len(members)} corners",
            labels,
            np.array([own.value for own in members]),
            np.array([own.error for own in members]) if bars else None,
        )

    def _pairs(self) -> Iterator[tuple[np.ndarray, Result]]:
        return zip(self.points, self._members, strict=True)

    def __len__(self) -> int:
        return len(self._members)

    def __getitem__(self, index: int) -> Result:
        return self._members[index]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        values = [getattr(own, name) for own in self._members]
        if callable(values[0]):
            raise AttributeError(f"`{name}` belongs to one corner: use result[i].{name}.")
        return None if values[0] is None else np.array(values)

    def _further(self) -> list[Entry]:
        return [
            (f"{name} at {show(x)}", value, error)
            for x, own in self._pairs()
            for name, value, error in own._further()
        ]

    def _details(self) -> dict[str, Any]:
        return {"points": self.points, "results": [own.to_dict() for own in self._members]}


@dataclass(eq=False)
class Several(Quantity[Any]):
    """Its rows are those of its members, one after another."""

    points: np.ndarray
    each: list[Quantity]

    @property
    def members(self) -> list[Quantity]:
        return self.each

    def plan(self) -> None:
        for own in self.each:
            own.refresh()
        if len({own.primary.shape for own in self.each}) > 1:
            raise ExtractionError(
                "A crack and another corner have values of different shapes. Make an extractor "
                "for each."
            )
        self._starts = np.cumsum([0, *(own.size for own in self.each)])
        self.size = self._starts[-1]
        self.primary = np.array([o.primary + n for o, n in self._split(np.arange(self.size), 0)])

    def _split(
        self, rows: np.ndarray, part: int | slice = slice(None)
    ) -> Iterator[tuple[Quantity, Any]]:
        """Each member, with its own of some rows or a part of those."""
        for own, values in zip(self.each, np.split(rows, self._starts[1:-1]), strict=True):
            yield own, values[part]

    def rows(self, solution: Solution) -> np.ndarray:
        self.refresh()
        return np.concatenate([own.rows(solution) for own in self.each])

    def derivatives(
        self, solution: Solution, weights: np.ndarray
    ) -> list[tuple[Functional, np.ndarray]]:
        return [
            pair for own, part in self._split(weights) for pair in own.derivatives(solution, part)
        ]

    def linearized(self, solution: Solution) -> Functional:
        raise TypeError("Each of the members has its own functional.")

    def parts_at(self, solution: Solution) -> Iterator[Part]:
        raise TypeError("Each of the members has its own integrals.")

    def forms(self, solution: Solution) -> list[ufl.Form]:
        return [form for own in self.each for form in own.forms(solution)]

    def floor(self, solution: Solution, rows: np.ndarray) -> np.ndarray:
        return np.concatenate([own.floor(solution, part) for own, part in self._split(rows)])

    def unresolved(self, rows: np.ndarray, order: int) -> np.ndarray:
        return np.concatenate([own.unresolved(part, order) for own, part in self._split(rows)])

    def units(self, count: int) -> np.ndarray:
        return np.concatenate([own.units(own.size) for own in self.each])

    def cramped(self, order: int) -> tuple[np.ndarray, np.ndarray]:
        points, sizes = zip(*(own.cramped(order) for own in self.each), strict=True)
        return np.vstack(points), np.concatenate(sizes)

    def caution(self, solution: Solution, barred: bool) -> None:
        for own in self.each:
            own.caution(solution, barred)

    def require_integral(self, purpose: str) -> None:
        self.each[0].require_integral(purpose)

    def straight_edges(self) -> list[np.ndarray]:
        return [edge for own in self.each for edge in own.straight_edges()]

    def inspect(self, rows: np.ndarray, solution: Solution) -> None:
        for own, part in self._split(rows):
            own.inspect(part, solution)

    def result(self, rows: np.ndarray, errors: np.ndarray | None) -> Results:
        bars = [None] * len(self.each) if errors is None else [e for _, e in self._split(errors)]
        pairs = zip(self._split(rows), bars, strict=True)
        members = [own.result(part, bar) for (own, part), bar in pairs]
        for member in members:
            member._comm = self.bvp.comm
        return Results(self.points, members, errors is not None)

    def carried_arguments(self, carry: Carry) -> dict[str, Any]:
        return self.each[0].carried_arguments(carry)

    def carried(self, bvp: BoundaryValueProblem, carry: Carry) -> Self:
        return replace(self, bvp=bvp, each=[own.carried(bvp, carry) for own in self.each])


def at_corners[Found: Result](
    bvp: BoundaryValueProblem, at: npt.ArrayLike, make: Callable[[np.ndarray], Quantity[Found]]
) -> Quantity[Found]:
    """A quantity at one corner; or, for an array (n, 2), at each."""
    if bvp.cells.dim != 2:
        raise ExtractionError("A corner is a point of a plane body. In a solid, use CrackFront.")
    points = as_points(at, 2)
    return make(points) if points.ndim == 1 else Several(bvp, points, list(map(make, points)))
