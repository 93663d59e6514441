"""Carry a problem and its extractor over to their mesh as refined or moved."""

import warnings
from collections.abc import Callable, Hashable, Mapping
from copy import copy
from typing import Self

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import meshtags
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from ..assembly.cellmaps import CellMaps
from ..assembly.dg_field import DGField
from ..assembly.quadrature_fit import QuadratureFit
from ..assembly.spaces import Space, is_polynomial_space
from ..errors import AccuracyWarning, ExtractionError
from ..extraction.extractor import Extractor
from ..formulation.anisotropic import SOLIDS
from ..formulation.boundary_value_problem import BoundaryValueProblem
from ..formulation.coefficients import Data, NumPyFunction
from ..formulation.nonlinear import NONLINEAR
from ..formulation.user_data import as_coefficient
from ..geometry import tags
from ..geometry.entities import to_local
from ..geometry.locate import locate
from ..geometry.marks import Marker, Marks
from ..problems.problem import Problem


class Tagging:
    """Carries an extractor to its own mesh, with tags in place of its locators.

    A locator may not find its entities on a mesh that is refined or moved, as where it tests for a
    circle that the mesh only follows. Tags stay with them.

    Attributes:
        mesh: The mesh with those tags.
    """

    same_shape, narrowing = False, 1.0

    def __init__(self, extractor: Extractor) -> None:
        self.extractor, self.bvp = extractor, extractor._quantity.bvp
        self.mesh = self.bvp.mesh_data
        used = [tags.tags_of(self.mesh, dim) for dim in range(self.bvp.cells.dim + 1)]
        highest = max([0, *(int(t.values.max(initial=0)) for t in used if t is not None)])
        names = [group[1] for group in self.mesh.physical_groups.values()]
        self._next = max([*self.bvp.comm.allgather(highest), *names]) + 1
        self._tagged: dict[Hashable, tuple[int, ...]] = {}
        self._source, self._building = self.bvp, False
        # The mesh must have all its tags before anything is built on it.
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):  # given already
            extractor.problem._description.carried(self)
            extractor._quantity.carried_arguments(self)
        self._building = True

    def _each(
        self, where: tags.Where, use: Hashable, tag: Callable[[tags.Where], tuple[int, ...]]
    ) -> tags.Where:
        """`where` with new tags in place of each locator, and of another problem's own tags."""
        items: list[tags.Where] = []
        for item in tags.items(where):
            if not callable(item) and self._source is self.bvp:
                items.append(item)
                continue
            key = id(item) if callable(item) else item, use, id(self._source)
            if key not in self._tagged:
                self._tagged[key] = tag(item)
            items += self._tagged[key]
        return tuple(items)

    def where(self, where: tags.Where, marker: Marker) -> tags.Where:
        """What a marker finds."""
        data, boundary = self._source.mesh_data, self._source.boundary
        return self._each(where, marker, lambda item: self.marks(marker(data, boundary, item)))

    def entities(self, where: tags.Where, codim: int) -> tags.Where:
        """The entities of one codimension: cells, or edges on the boundary."""
        data, dim = self._source.mesh_data, self.bvp.cells.dim - codim
        return self._each(
            where, dim, lambda item: (self._tag(dim, tags.select(data, item, dim, codim > 0)),)
        )

    def marks(self, marks: Marks) -> tuple[int, ...]:
        """Tags for entities that were found already."""
        boundary, cells = self.bvp.boundary, self.bvp.cells
        key = marks.facets.tobytes(), *((d, own.tobytes()) for d, own in marks.entities.items())
        if key not in self._tagged:
            found = [(dim, to_local(cells, dim, own)) for dim, own in marks.entities.items()]
            if len(marks.facets):
                own = boundary.local_entities[np.isin(boundary.place, marks.facets)]
                found.append((cells.dim - 1, own))
            self._tagged[key] = tuple(self._tag(*own) for own in found)
        return self._tagged[key]

    def _tag(self, dim: int, entities: np.ndarray) -> int:
        old, value = tags.tags_of(self.mesh, dim), self._next
        indices = np.concatenate([entities, entities[:0] if old is None else old.indices])
        values = np.concatenate([np.full(len(entities), value), [] if old is None else old.values])
        order = np.argsort(indices, kind="stable")
        new = meshtags(self.mesh.mesh, dim, indices[order], values[order].astype(np.int32))
        name = MeshData._fields[1 + self.bvp.cells.dim - dim]
        self.mesh, self._next = self.mesh._replace(**{name: new}), value + 1
        return value

    def data(self, given: Data) -> Data:
        """Any form of data."""
        if isinstance(given, Mapping):
            return {self.entities(key, codim=0): self.data(value) for key, value in given.items()}
        if isinstance(given, tuple | list):
            return [self.data(value) for value in given]
        if isinstance(given, Problem):
            other = copy(self) if self._building else self
            other._source = given._bvp
            carried = given._carried(other) if self._building else given._description.carried(self)
            other._source = self.bvp
            return carried
        if isinstance(given, NONLINEAR):  # their Constants are only read
            return given
        if isinstance(given, SOLIDS):
            return type(given)(*map(self.data, vars(given).values()))
        return self._leaf(given)

    def _leaf(self, given: Data) -> Data:
        return given


class MeshTransfer(Tagging):
    """Rebuilds one extractor on meshes that are refined from its own `mesh`.

    Attributes:
        functions: The Functions among its data.
    """

    same_shape = True
    _target: MeshData | None = None

    def __init__(self, extractor: Extractor) -> None:
        self.functions: list[fem.Function] = []
        super().__init__(extractor)

    @property
    def possible(self) -> bool:
        """Whether all the data can be carried."""
        return all(
            own.ufl_element().is_quadrature or is_polynomial_space(own.function_space)
            for own in self.functions
        )

    @property
    def must_nest(self) -> bool:
        """Whether the data can be carried only to cells that lie within the old ones."""
        elements = (own.ufl_element() for own in self.functions)
        return any(own.is_quadrature or own.embedded_superdegree for own in elements)

    def to(self, mesh: MeshData) -> Extractor:
        """The extractor, with its problem, on a refinement."""
        return self.extractor._carried(self._toward(mesh))

    def problem_on(self, mesh: MeshData) -> Problem:
        """The problem alone, on a mesh of the same body."""
        return self.extractor.problem._carried(self._toward(mesh))

    def _toward(self, mesh: MeshData) -> Self:
        other = copy(self)
        other.mesh = other._target = mesh
        return other

    def _leaf(self, given: Data) -> Data:
        if isinstance(given, Expr):
            if (data := self._target) is not None:
                return _mapped(given, lambda terminal: self._terminal(terminal, data))
            self.functions += [
                t for t in traverse_unique_terminals(given) if isinstance(t, fem.Function)
            ]
            return given
        return self.data(_called(given, self._source)) if _is_ufl(given, self._source) else given

    def _terminal(self, terminal: Expr, data: MeshData) -> Expr:
        if isinstance(terminal, fem.Constant):
            return fem.Constant(data.mesh, terminal.value.copy())
        if isinstance(terminal, ufl.classes.GeometricQuantity):
            return type(terminal)(data.mesh.ufl_domain())
        return self._function(terminal, data) if isinstance(terminal, fem.Function) else terminal

    def _function(self, function: fem.Function, data: MeshData) -> fem.Function:
        """The same piecewise polynomial on the new cells, which nest in the old."""
        if function.ufl_element().is_quadrature:
            function = QuadratureFit(self.bvp.cells, function, "The data").function
        if not is_polynomial_space(function.function_space):
            raise ExtractionError(
                f"Data in the space {function.ufl_element()} can't be carried to a finer mesh. "
                "Interpolate it into a Lagrange or discontinuous Lagrange space."
            )
        old, new, space = self.bvp.cells, CellMaps(data.mesh), Space(function.function_space)
        points, matrix = new.reference.projection(space.degree)
        every, cells = np.arange(new.count), np.arange(old.count)
        given = DGField(cells, space.degree, space.modal(function.x.array, cells))
        x = new.map(every, points, np.zeros(new.dim))[0].reshape(new.dim, -1).T
        for rank in range(old.comm.size):  # in turn, so that no rank holds all the values
            asked = old.comm.bcast(x, root=rank)
            values = np.zeros((len(asked), space.components))
            if len(asked):
                hits = locate(self.bvp.boundary, asked)[1]
                batch = hits.samples(old)
                np.add.at(
                    values, hits.owner[batch.index], (given.values(batch) * batch.dx)[..., 0].T
                )
            summed = old.comm.reduce(values, root=rank)
            if summed is not None:
                samples = summed.reshape(new.count, len(points), space.components)
        modal = np.swapaxes(samples, 1, 2) @ matrix
        return DGField(every, space.degree, modal).function(new, function.name, function.ufl_shape)


class SameMesh(Tagging):
    """Carries a description to a copy of its mesh, or to a stand-in, where its places still hold.

    Its UFL gets new terminals, and each other leaf of its data may be changed too.
    """

    same_shape = True

    def __init__(
        self,
        mesh: MeshData,
        terminal: Callable[[Expr], Expr],
        other: Callable[[Data], Data],
        source: BoundaryValueProblem | None = None,
    ) -> None:
        """Functions of x that give UFL are called, on the mesh of `source`."""
        self.mesh, self._terminal, self._other, self._from = mesh, terminal, other, source

    def where(self, where: tags.Where, marker: Marker) -> tags.Where:
        return where

    def entities(self, where: tags.Where, codim: int) -> tags.Where:
        return where

    def data(self, given: Data) -> Data:
        if (changed := self._other(given)) is not given:
            return changed
        if self._from and _is_ufl(given, self._from):
            return self.data(_called(given, self._from))
        return _mapped(given, self._terminal) if isinstance(given, Expr) else super().data(given)


def _is_ufl(given: Data, bvp: BoundaryValueProblem) -> bool:
    """Whether it is a function of x that gives UFL."""
    return (
        callable(given)
        and not isinstance(given, Expr)
        and not isinstance(
            as_coefficient(given, bvp.mesh_data, bvp.cells, None, "The data"), NumPyFunction
        )
    )


def _called(given: Data, bvp: BoundaryValueProblem) -> Data:
    return given(ufl.SpatialCoordinate(bvp.cells.mesh))


def _mapped(expression: Expr, new: Callable[[Expr], Expr]) -> Expr:
    """A UFL expression with each terminal replaced."""
    if expression._ufl_is_terminal_:
        return new(expression)
    expression = expand_derivatives(expression)
    return ufl.replace(
        expression,
        {t: new(t) for t in traverse_unique_terminals(expression) if ufl.domain.extract_domains(t)},
    )
