"""Whatever users give as data, behind one interface that can be sampled in any cell."""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from ..assembly.cellmaps import CellMaps
from ..assembly.compiler import patiently
from ..assembly.dg_field import DGField, flat
from ..assembly.pointwise import Pointwise
from ..assembly.quadrature import Batch
from ..assembly.quadrature_fit import QuadratureFit
from ..assembly.spaces import Space, is_polynomial_space
from ..errors import ExtractionError

type Data = Any  # whatever a user may give: see `as_coefficient`, which checks it
type Sampler = Callable[[np.ndarray], np.ndarray]
type Present = Callable[[Coefficient], Expr]

# FFCx rounds the entries of its tables that are near 0 or 1. By default that costs six digits, and
# puts a point that is just inside a cell back on its boundary.
EXACT_TABLES = {"table_atol": 1e-14, "table_rtol": 1e-14}


def crc(array: np.ndarray) -> int:
    """A number that changes when the array does."""
    return zlib.crc32(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)


class Coefficient(ABC):
    """A scalar or vector function on the mesh.

    Attributes:
        name: What it is called in a form.
        parts: Those that it is made of.
        size: The number of components.
        degree: Its polynomial degree in each cell, if it has one.
        uniform: Whether it is the same everywhere.
        opaque: Whether it holds a NumPy function, whose changes only sampling can show.
        continuous: Whether it is known to have no jumps, though its projection may.
        zero: Whether it is zero, and can't become anything else.
    """

    name = "data"
    parts: Sequence["Coefficient"] = ()
    size: int
    degree: int | None = None
    uniform = opaque = zero = continuous = False

    @abstractmethod
    def sampler(self, points: np.ndarray, facet: int | None = None) -> Sampler:
        """A local function from cells to values (component, cell, point). Collective."""

    @abstractmethod
    def at(self, batch: Batch) -> np.ndarray:
        """Its values at any points, if it is `pointwise`. The batch's origin must be 0."""

    @property
    def pointwise(self) -> bool:
        """Whether `at` can evaluate it."""
        return all(part.pointwise for part in self.parts)

    @property
    def is_formula(self) -> bool:
        """Whether it holds a formula in x or in Functions, which may vary in any way in a cell."""
        return self.opaque or any(part.is_formula for part in self.parts)

    def checksum(self) -> Hashable:
        """Changes when the values on this rank do. Collective."""
        return None

    def follow(self, order: int) -> None:  # noqa: B027
        """Learn the degree of u, which only data that is computed along with u needs."""

    def leaves(self) -> Iterator["Coefficient"]:
        """The data that it is made of, as they were given."""
        for part in self.parts:
            yield from part.leaves()
        if not self.parts:
            yield self

    def holds(self, terminal: object) -> bool:
        """Whether it is written with this Constant or Function."""
        return any(part.holds(terminal) for part in self.parts)

    def ufl(self, present: Present) -> list[Expr]:
        """Its components in UFL. `present` gives what stands for a part that has no UFL."""
        return list(flat(present(self)))


class Numbers(Coefficient):
    """Numbers, or a `fem.Constant`."""

    degree, uniform = 0, True

    def __init__(self, given: fem.Constant | npt.ArrayLike) -> None:
        self.given, self.live = given, isinstance(given, fem.Constant)
        self.size = len(self.values())
        self.zero = not self.live and not self.values().any()

    def values(self) -> np.ndarray:
        """The components."""
        return np.ravel(getattr(self.given, "value", self.given)).astype(float)

    def sampler(self, points: np.ndarray, facet: int | None = None) -> Sampler:
        values = self.values()[:, None, None]
        return lambda cells: np.broadcast_to(values, (self.size, len(cells), len(points)))

    def at(self, batch: Batch) -> np.ndarray:
        return np.broadcast_to(self.values()[:, None, None], (self.size, *batch.dx.shape))

    def checksum(self) -> Hashable:
        return self.values().tobytes()

    def holds(self, terminal: object) -> bool:
        return self.given is terminal

    def ufl(self, present: Present) -> list[Expr]:
        if self.zero:
            return [ufl.zero()] * self.size
        return list(flat(self.given if self.live else present(self)))


class NumPyFunction(Coefficient):
    """A function of the array x (3, n), as for `fem.Function.interpolate`."""

    opaque = True

    def __init__(self, cells: CellMaps, function: Callable[..., Data], size: int) -> None:
        self.cells, self.function, self.size = cells, function, size

    def sampler(self, points: np.ndarray, facet: int | None = None) -> Sampler:
        return lambda cells: self._of(self.cells.map(cells, points, np.zeros(self.cells.dim))[0])

    def at(self, batch: Batch) -> np.ndarray:
        return self._of(batch.x)

    def _of(self, places: np.ndarray) -> np.ndarray:
        x = np.zeros((3, *places.shape[1:]))
        x[: len(places)] = places
        return values_at(self.function, x.reshape(3, -1)).reshape(self.size, *x.shape[1:])


def _components(result: Data, points: tuple[int, ...]) -> list[Data]:
    """The scalar parts of a function's result, in the order of a flat array."""
    stacked = isinstance(result, np.ndarray) and result.shape != points and result.ndim > 0
    if (stacked and result.shape != (1,)) or isinstance(result, tuple | list):
        return [part for row in result for part in _components(row, points)]
    return [result]


def values_at(function: Callable[..., Data], x: np.ndarray) -> np.ndarray:
    """The function's values as real numbers (component, n)."""
    with np.errstate(all="ignore"):  # values that are not finite are refused later, by place
        result = function(x)
    parts = _components(result, x.shape[1:])
    if any(isinstance(part, Expr) for part in parts):
        raise TypeError("it returns UFL")
    values = np.array([np.broadcast_to(part, x.shape[1:]) for part in parts])
    return values.astype(float, casting="same_kind")


class Expression(Coefficient):
    """A UFL expression or a `fem.Function`."""

    def __init__(self, cells: CellMaps, given: Expr, name: str) -> None:
        self.cells, self.given, self.size = cells, given, int(np.prod(given.ufl_shape))
        terminals = list(traverse_unique_terminals(given))
        if any(isinstance(t, ufl.Argument) for t in terminals):
            raise ExtractionError(f"{name} holds a test or trial function. Give known values.")
        if set(ufl.domain.extract_domains(given)) != {cells.mesh.ufl_domain()}:
            raise ExtractionError(f"{name} is defined on another mesh. Define it on this one.")
        self.functions = [t for t in terminals if isinstance(t, fem.Function)]
        self.constants = [t for t in terminals if isinstance(t, fem.Constant)]
        if any(np.dtype(t.dtype) != np.float64 for t in self.functions + self.constants):
            raise ExtractionError(f"{name} must be real, in double precision.")
        self.uses_normal = any(isinstance(t, ufl.FacetNormal) for t in terminals)
        self._fits = [
            QuadratureFit(cells, f, name) for f in self.functions if f.ufl_element().is_quadrature
        ]
        if self._fits:
            self.given = given = ufl.replace(given, {fit.given: fit.function for fit in self._fits})
            terminals = list(traverse_unique_terminals(given))
        self.plain = isinstance(given, fem.Function) and is_polynomial_space(given.function_space)
        highest = max(
            (
                f.ufl_element().embedded_superdegree
                for f in terminals
                if isinstance(f, fem.Function)
            ),
            default=0,
        )
        if not any(isinstance(t, ufl.classes.GeometricQuantity) for t in terminals):
            self.uniform = not self.functions
            self.degree = highest if self.plain or highest == 0 else None
        self._compiled: dict[bytes, fem.Expression] = {}
        self._reference_normal = fem.Constant(cells.mesh, np.zeros(cells.dim))

    def sampler(self, points: np.ndarray, facet: int | None = None) -> Sampler:
        self._update_ghosts()
        shape = self.cells.reference
        if self.plain:
            space = Space(self.given.function_space)
            table = shape.modes(space.degree, points)[0].T
            return lambda cells: np.swapaxes(space.modal(self.given.x.array, cells), 0, 1) @ table
        if self.uses_normal and facet is None:
            raise ExtractionError("FacetNormal has no meaning in data that is not on a facet.")
        if not all(self.cells.comm.allgather(points.tobytes() in self._compiled)):
            given = self._in_cells(), points, self.cells.comm, dict(EXACT_TABLES)
            self._compiled[points.tobytes()] = patiently(
                self.cells.comm, lambda: fem.Expression(*given)
            )
        compiled = self._compiled[points.tobytes()]

        def sample(cells: np.ndarray) -> np.ndarray:
            self._reference_normal.value = shape.normals[facet or 0]
            values = compiled.eval(self.cells.mesh, cells.astype(np.int32))
            return values.reshape(len(cells), len(points), self.size).transpose(2, 0, 1)

        return sample

    @cached_property
    def _pointwise(self) -> Pointwise:
        return Pointwise(self.given)

    def at(self, batch: Batch) -> np.ndarray:
        return self._pointwise(batch)

    @property
    def pointwise(self) -> bool:
        return self._pointwise.possible

    @property
    def is_formula(self) -> bool:
        return self.degree is None

    def _in_cells(self) -> Expr:
        """The expression, with the facet normal written so that it can be sampled in a cell."""
        if not self.uses_normal:
            return self.given
        mesh = self.cells.mesh
        normal = ufl.dot(self._reference_normal, ufl.JacobianInverse(mesh))
        unit = normal / ufl.sqrt(ufl.dot(normal, normal))
        return ufl.replace(expand_derivatives(self.given), {ufl.FacetNormal(mesh): unit})

    def _update_ghosts(self) -> None:
        for function in sorted(self.functions, key=lambda f: f.count()):
            function.x.scatter_forward()
        for fit in self._fits:
            fit.update()

    def checksum(self) -> Hashable:
        self._update_ghosts()
        arrays = [f.x.array for f in self.functions] + [c.value for c in self.constants]
        return tuple(map(crc, arrays))

    def holds(self, terminal: object) -> bool:
        return any(own is terminal for own in self.functions + self.constants)

    def ufl(self, present: Present) -> list[Expr]:
        return list(flat(self.given))


class Formula(Coefficient):
    """Arithmetic on the components of other data; it must work on arrays and in UFL."""

    def __init__(
        self, formula: Callable[..., Sequence[Data]], size: int, *parts: Coefficient
    ) -> None:
        self.formula, self.size, self.parts = formula, size, parts
        self.uniform = all(part.uniform for part in parts)
        self.opaque = any(part.opaque for part in parts)
        self.continuous = all(part.continuous or part.uniform for part in parts)
        self.degree = 0 if all(part.degree == 0 for part in parts) else None

    def sampler(self, points: np.ndarray, facet: int | None = None) -> Sampler:
        samplers = [part.sampler(points, facet) for part in self.parts]
        return lambda cells: np.array(self.formula(*(row for s in samplers for row in s(cells))))

    def at(self, batch: Batch) -> np.ndarray:
        return np.array(self.formula(*(row for part in self.parts for row in part.at(batch))))

    def checksum(self) -> Hashable:
        return tuple(part.checksum() for part in self.parts)

    def ufl(self, present: Present) -> list[Expr]:
        return list(self.formula(*(own for part in self.parts for own in part.ufl(present))))


class Stack(Formula):
    """The components of several data, one after another."""

    def __init__(self, *parts: Coefficient) -> None:
        super().__init__(lambda *rows: rows, sum(part.size for part in parts), *parts)
        self.zero = all(part.zero for part in parts)
        self.degree = highest_degree(parts)


def highest_degree(parts: Sequence[Coefficient]) -> int | None:
    """The highest of the data's degrees, if each has one."""
    degrees = [part.degree for part in parts if part.degree is not None]
    return max(degrees, default=0) if len(degrees) == len(parts) else None


class ByRegion(Coefficient):
    """One coefficient for each region of cells."""

    def __init__(self, cells: CellMaps, region: np.ndarray, parts: Sequence[Coefficient]) -> None:
        self.cells = cells
        self.region, self.parts, self.size = region, parts, parts[0].size
        self.degree = highest_degree(parts)
        self.opaque = any(part.opaque for part in parts)
        self.zero = all(part.zero for part in parts)

    def sampler(self, points: np.ndarray, facet: int | None = None) -> Sampler:
        samplers = [part.sampler(points, facet) for part in self.parts]

        def sample(cells: np.ndarray) -> np.ndarray:
            values = np.empty((self.size, len(cells), len(points)))
            for index in np.unique(self.region[cells]):
                own = self.region[cells] == index
                values[:, own] = samplers[index](cells[own])
            return values

        return sample

    def at(self, batch: Batch) -> np.ndarray:
        values, region = np.empty((self.size, *batch.dx.shape)), self.region[batch.cells]
        for index in np.unique(region):
            own = np.flatnonzero(region == index)
            values[:, own] = self.parts[index].at(batch.select(own))
        return values

    def checksum(self) -> Hashable:
        return tuple(part.checksum() for part in self.parts)

    def ufl(self, present: Present) -> list[Expr]:
        every = np.arange(self.cells.count)
        region = DGField.constants(self.cells, every, self.region[:, None], on_facets=False)
        number, (total, *others) = (
            region.ufl(self.cells, "region", ()),
            (p.ufl(present) for p in self.parts),
        )
        for index, part in enumerate(others):
            later = ufl.gt(number, index + 0.5)
            total = [ufl.conditional(later, new, old) for new, old in zip(part, total, strict=True)]
        return total
