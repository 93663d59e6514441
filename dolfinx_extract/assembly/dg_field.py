"""Functions that are a polynomial in each cell or on each facet."""

from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Self

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import ReferenceNormal
from ufl.core.expr import Expr

from .cellmaps import CellMaps
from .quadrature import Batch
from .reference import Reference, expand
from .symbols import Shape

_PARALLEL = 0.99  # the cosine between the normals of two facets of a reference cell is far less


@dataclass
class DGField:
    """Orthonormal coefficients (entity, component, mode) on some cells or facets, sorted."""

    entities: np.ndarray
    degree: int
    modal: np.ndarray
    on_facets: bool = False

    @classmethod
    def interpolant(
        cls, geometry: CellMaps, cells: np.ndarray, degree: int, values: np.ndarray
    ) -> Self:
        """From values (cell, component, node) at the Lagrange nodes. A constant stays exact."""
        modal = (values - values[..., :1]) @ geometry.reference.lagrange(degree)[1]
        modal[..., 0] += values[..., 0] / geometry.reference.unit
        return cls(cells, degree, modal)

    @classmethod
    def constants(
        cls, geometry: CellMaps, entities: np.ndarray, values: np.ndarray, on_facets: bool
    ) -> Self:
        """From one value (entity, component) for each cell or facet."""
        shape = geometry.reference.facet if on_facets else geometry.reference
        return cls(entities, 0, values[..., None] / shape.unit, on_facets)

    def __add__(self, other: "DGField") -> "DGField":
        """The sum with another of the same degree; each is zero outside its own entities."""
        entities = np.union1d(self.entities, other.entities)
        modal = np.zeros((len(entities), *self.modal.shape[1:]))
        for own in self, other:
            modal[np.searchsorted(entities, own.entities)] += own.modal
        return DGField(entities, self.degree, modal, self.on_facets)

    def _rows(self, batch: Batch) -> np.ndarray:
        wanted = batch.facets if self.on_facets else batch.cells
        every = not self.on_facets and len(self.entities) == batch.geometry.count
        places = wanted if every else np.searchsorted(self.entities, wanted)
        return np.swapaxes(self.modal.take(places, axis=0), 0, 1)

    def values(self, batch: Batch) -> np.ndarray:
        """Values (component, cell, point)."""
        shape = batch.geometry.reference
        shape, points = (shape.facet, batch.own_points) if self.on_facets else (shape, batch.points)
        return expand(self._rows(batch), shape.modes(self.degree, points)[0])

    def with_gradient(self, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        """Values and gradient, for polynomials on cells."""
        return batch.polynomial(self.degree, self._rows(batch))

    def function(self, cells: CellMaps, name: str, shape: Shape | None = None) -> fem.Function:
        """The polynomials on cells as a discontinuous `fem.Function`; zero on other cells."""
        shape = self.modal.shape[1:2] if shape is None else shape
        V = fem.functionspace(cells.mesh, cells.modal_element(self.degree, shape))
        function = fem.Function(V, name=name)
        values = function.x.array.reshape(-1, self.modal.shape[1])
        values[V.dofmap.list[self.entities]] = np.swapaxes(self.modal, 1, 2)
        function.x.scatter_forward()
        return function

    def by_local_facet(self, cells: CellMaps, name: str) -> fem.Function:
        """Polynomials on facets as a function on cells, to be read by `on_own_facet`.

        Each local facet has components of its own, since two that meet in one cell needn't agree.
        """
        shape, degree, size = cells.reference, self.degree, self.modal.shape[1]
        owner, side = np.divmod(self.entities, len(shape.normals))
        entities, place = np.unique(owner, return_inverse=True)
        points, project = shape.facet.projection(degree)
        modal = np.zeros((len(entities), len(shape.normals), size, shape.size(degree)))
        for facet in np.unique(side):
            trace = shape.modes(degree, shape.on_facet(facet, points))[0].T @ project
            modal[place[side == facet], facet] = self.modal[side == facet] @ np.linalg.pinv(trace)
        joined = modal.reshape(len(entities), len(shape.normals) * size, shape.size(degree))
        return DGField(entities, degree, joined).function(cells, name)

    def ufl(self, cells: CellMaps, name: str, shape: Shape) -> Expr:
        """The polynomials in UFL, for `dx` or for `ds`; zero on all other entities."""
        if self.on_facets:
            return on_own_facet(self.by_local_facet(cells, name), cells.reference, shape)
        return self.function(cells, name, shape)


def shaped(components: Expr | list[Expr], shape: Shape) -> Expr:
    """A flat sequence of UFL scalars as an expression of `shape`."""
    if not shape:
        return components[0]
    step = len(components) // shape[0]
    parts = [[components[i * step + j] for j in range(step)] for i in range(shape[0])]
    return ufl.as_tensor([shaped(part, shape[1:]) for part in parts])


def flat(expression: Expr) -> Expr:
    """Any UFL expression as a vector."""
    shape = expression.ufl_shape
    return ufl.as_vector([expression[i] for i in np.ndindex(shape)] if shape else [expression])


def on_own_facet(function: ufl.Coefficient, cell: Reference, shape: Shape) -> Expr:
    """The components of `DGField.by_local_facet` that belong to the facet of an integral."""
    normal = ReferenceNormal(function.ufl_function_space().ufl_domain())
    size = len(function) // len(cell.normals)
    parts = [
        ufl.conditional(ufl.gt(ufl.dot(normal, ufl.as_vector(outward.tolist())), _PARALLEL), 1, 0)
        * shaped([function[facet * size + i] for i in range(size)], shape)
        for facet, outward in enumerate(cell.normals)
    ]
    return reduce(add, parts)
