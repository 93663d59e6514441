"""Carry a problem and its extractor over to a refinement of their mesh."""

from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import meshtags
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import traverse_unique_terminals

from ..assembly.cellmaps import CellMaps
from ..assembly.dg_field import DGField
from ..assembly.spaces import Space, is_polynomial_space
from ..errors import ExtractionError
from ..extraction.extractor import Extractor
from ..formulation.boundary_conditions import dirichlet_entities
from ..formulation.coefficients import NumPyFunction, as_coefficient
from ..formulation.materials import Isotropic
from ..geometry import tags
from ..geometry.locate import locate


class MeshTransfer:
    """Rebuilds one extractor on meshes that are refined from its own.

    A locator may not find its facets on a finer mesh, as where it tests for a circle that the
    mesh only follows. So each `where` is first turned into tags, which refinement keeps.

    Attributes:
        data: The mesh with those tags, from which refinements must start.
    """

    def __init__(self, extractor: Extractor) -> None:
        self.extractor, self.bvp = extractor, extractor._bvp
        self.data = self.bvp.mesh_data
        used = [tags.tags_of(self.data, dim) for dim in range(self.bvp.cells.dim + 1)]
        highest = max([0, *(int(t.values.max(initial=0)) for t in used if t is not None)])
        names = [group[1] for group in self.data.physical_groups.values()]
        self._next = max([*self.bvp.comm.allgather(highest), *names]) + 1
        self._parts = [
            (part, self._tagged(part.where, holds=part.argument == "dirichlet"))
            for part in self.bvp.conditions.parts
        ]
        self._on = {}
        if "on" in extractor._arguments:
            self._on["on"] = self._tagged(extractor._arguments["on"], extractor._on_codim)

    def _tagged(self, where: tags.Where, codim: int = 1, holds: bool = True) -> tags.Where:
        """`where` with a new tag in place of each locator; a load, unlike a hold, is on facets."""
        boundary, top = self.bvp.boundary, self.bvp.cells.dim
        items: list[tags.Where] = []
        for item in tags.items(where):
            if not callable(item):
                items.append(item)
            elif codim > 1:
                items.append(
                    self._tag(top - codim, tags.select(self.data, item, top - codim, True))
                )
            else:
                facets, lone = dirichlet_entities(self.data, boundary, item)
                lone = lone if holds else {}
                if len(facets):
                    lone[top - 1] = boundary.local_entities[np.isin(boundary.place, facets)]
                items += [self._tag(dim, entities) for dim, entities in lone.items()]
        return tuple(items)

    def _tag(self, dim: int, entities: np.ndarray) -> int:
        old, value = tags.tags_of(self.data, dim), self._next
        indices = np.concatenate([entities, entities[:0] if old is None else old.indices])
        values = np.concatenate([np.full(len(entities), value), [] if old is None else old.values])
        order = np.argsort(indices, kind="stable")
        new = meshtags(self.data.mesh, dim, indices[order], values[order].astype(np.int32))
        name = MeshData._fields[1 + self.bvp.cells.dim - dim]
        self.data, self._next = self.data._replace(**{name: new}), value + 1
        return value

    def to(self, data: MeshData) -> Extractor:
        """The extractor, with its problem, on a refinement of `self.data`."""
        problem, arguments = self.extractor.problem, self.extractor._arguments
        conditions: dict[str, dict[Any, Any]] = {}
        for part, where in self._parts:
            conditions.setdefault(part.argument, {})[where] = self._moved(part.given, data)
        moved = type(problem)(data, **self._moved(problem._arguments, data), **conditions)
        own = {
            name: self._moved(arguments[name], data)
            for name in ("cutoff", "blending")
            if name in arguments
        }
        return self.extractor._rebuilt(moved, **own, **self._on)

    def _moved(self, given: Any, data: MeshData) -> Any:
        """Any form of data, on the new mesh."""
        if isinstance(given, dict):
            return {key: self._moved(value, data) for key, value in given.items()}
        if isinstance(given, tuple | list):
            return [self._moved(value, data) for value in given]
        if isinstance(given, Isotropic):
            return replace(
                given, **{f.name: self._moved(getattr(given, f.name), data) for f in fields(given)}
            )
        if isinstance(given, ufl.core.expr.Expr):
            return _mapped(given, lambda terminal: self._terminal(terminal, data))
        if callable(given):
            old = self.bvp
            if not isinstance(
                as_coefficient(given, old.mesh_data, old.cells, None, "The data"), NumPyFunction
            ):
                return self._moved(given(ufl.SpatialCoordinate(old.cells.mesh)), data)
        return given

    def _terminal(self, terminal: Any, data: MeshData) -> Any:
        if isinstance(terminal, fem.Constant):
            return fem.Constant(data.mesh, terminal.value.copy())
        if isinstance(terminal, ufl.classes.GeometricQuantity):
            return type(terminal)(data.mesh.ufl_domain())
        return self._function(terminal, data) if isinstance(terminal, fem.Function) else terminal

    def _function(self, function: fem.Function, data: MeshData) -> fem.Function:
        """The same piecewise polynomial on the new cells, which nest in the old."""
        if not is_polynomial_space(function.function_space):
            raise ExtractionError(
                f"Data in the space {function.ufl_element()} can't be carried to a finer mesh. "
                "Interpolate it into a Lagrange or discontinuous Lagrange space."
            )
        old, new, space = self.bvp.cells, CellMaps(data.mesh), Space(function.function_space)
        points, matrix = new.reference.projection(space.degree)
        every, cells = np.arange(new.count), np.arange(old.count)
        source = DGField(cells, space.degree, space.modal(function.x.array, cells))
        x = new.map(every, points, np.zeros(new.dim))[0].reshape(new.dim, -1).T
        for rank in range(old.comm.size):  # in turn, so that no rank holds all the values
            asked = old.comm.bcast(x, root=rank)
            values = np.zeros((len(asked), space.components))
            if len(asked):
                hits = locate(self.bvp.boundary, asked)[1]
                batch = hits.samples(old)
                np.add.at(
                    values, hits.owner[batch.index], (source.values(batch) * batch.dx)[..., 0].T
                )
            summed = old.comm.reduce(values, root=rank)
            if summed is not None:
                samples = summed.reshape(new.count, len(points), space.components)
        modal = np.swapaxes(samples, 1, 2) @ matrix
        return DGField(every, space.degree, modal).function(new, function.name, function.ufl_shape)


def _mapped(expression: Any, new: Callable[[Any], Any]) -> Any:
    """A UFL expression with each terminal replaced."""
    if expression._ufl_is_terminal_:
        return new(expression)
    expression = expand_derivatives(expression)
    return ufl.replace(
        expression,
        {t: new(t) for t in traverse_unique_terminals(expression) if ufl.domain.extract_domains(t)},
    )
