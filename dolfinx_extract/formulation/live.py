"""A problem's data in UFL, with the user's own Constants, Functions and expressions in it."""

from functools import reduce
from operator import add

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import has_type
from ufl.core.expr import Expr

from ..assembly.cellmaps import CellMaps
from ..assembly.dg_field import DGField, flat, shaped
from ..assembly.symbols import RADIUS
from ..fields.laws import Law
from .boundary_value_problem import BoundaryValueProblem
from .coefficients import Coefficient, Expression, Numbers
from .projection import FacetCoefficient, Piece, ProjectedCoefficient

_INSIDE = 1e-11  # of the body's size: past the round-off in a face's place, and below any error


class Named(fem.Constant):
    """A Constant that prints as its name. Unlike a number, it may change with no new kernel."""

    def __init__(self, mesh: Mesh, value: np.ndarray | float, name: str) -> None:
        super().__init__(mesh, np.array(value, float))
        self.name = name

    def __str__(self) -> str:
        return self.name


def frozen_law[Kind: Law](cells: CellMaps, law: Kind) -> Kind:
    """A law whose moduli are numbers, with Constants in their place; or a Function, by sector."""
    if law.by_cell:
        every = np.arange(cells.count)
        values = DGField.constants(cells, every, law.by_cell(every), on_facets=False)
        frozen = law.with_moduli(values.function(cells, "moduli_0"))
    else:
        named = zip(law.moduli, law.names, strict=True)
        frozen = law.with_moduli([Named(cells.mesh, value, f"{name}_0") for value, name in named])
        if (constants := law.source_constants()).size:
            frozen.source = Named(cells.mesh, constants, "potentials")
    frozen.radius = Named(cells.mesh, law.radius, "radius_0")
    return frozen


def indicator(bvp: BoundaryValueProblem, entities: np.ndarray, on_facets: bool) -> Expr:
    """1 on some cells or boundary facets, and 0 on the others."""
    ones = DGField.constants(bvp.cells, entities, np.ones((len(entities), 1)), on_facets)
    return ones.ufl(bvp.cells, "chosen", ())


def unchanged(expression: Expression) -> list[Expr]:
    """Conditions that hold where its Constants and Functions still have their present values."""
    mesh = expression.cells.mesh
    changes = [own - Named(mesh, own.value, "first_value") for own in expression.constants]
    for own in expression.functions:
        first = own.copy()
        first.name = f"first_{own.name}"
        changes += [own - first, ufl.grad(own - first)]
    return [ufl.eq(ufl.inner(change, change), 0) for change in changes]


def facet_values(bvp: BoundaryValueProblem, values: np.ndarray, name: str) -> Expr:
    """One value (facet, ...) for each of the shared facets, for `ds`."""
    boundary, own = bvp.boundary, values[bvp.boundary.place].reshape(-1, values[0].size)
    constants = DGField.constants(bvp.cells, boundary.local, own, on_facets=True)
    return constants.ufl(bvp.cells, name, values.shape[1:])


class LiveData:
    """The data for solutions of degree `order`. Making it is collective.

    A NumPy function has no UFL, so its present projection stands for it.

    Attributes:
        law: The law, with the material as it was given.
        data: The loads and the further coefficients of a, by name; "free"; and any radius.
    """

    def __init__(self, bvp: BoundaryValueProblem, order: int) -> None:
        self.bvp, free = bvp, np.eye(bvp.components) - bvp.conditions.fixed
        self.law = bvp.law.with_moduli(self._on_cells(bvp.material, bvp.moduli().degree))
        self.data = {"free": self._projector(free, "free")}
        if bvp.revolved:
            self.data[RADIUS] = ufl.SpatialCoordinate(bvp.cells.mesh)[0]
        for name, own in bvp.data.items():
            further = bvp.last_moduli.further.get(name)
            degree = further.degree if further else own.degree_for(order)
            if isinstance(own, FacetCoefficient):
                self.data[name] = self._on_facets(own, degree)
            else:
                self.data[name] = shaped(self._on_cells(own, degree), own.shape)

    def _projector(self, matrices: np.ndarray, name: str) -> Expr:
        return facet_values(
            self.bvp, matrices if matrices.shape[1] > 1 else matrices[:, 0, 0], name
        )

    def _present(self, leaf: Coefficient, data: ProjectedCoefficient, degree: int) -> Expr:
        if isinstance(leaf, Numbers):
            values = leaf.values()
            return Named(self.bvp.cells.mesh, values if leaf.size > 1 else values[0], leaf.name)
        return data.project(data.entities, degree).ufl(self.bvp.cells, leaf.name, data.shape)

    def _on_cells(self, data: ProjectedCoefficient, degree: int) -> list[Expr]:
        def present(leaf: Coefficient) -> Expr:
            return self._present(leaf, ProjectedCoefficient(data.cells, leaf, data.name), degree)

        return data.coefficient.ufl(present)

    def uniform(self, coefficient: Coefficient) -> list[Expr]:
        """The components of data that is the same everywhere."""
        return self._on_cells(ProjectedCoefficient(self.bvp.cells, coefficient, "The data"), 0)

    def _on_facets(self, data: FacetCoefficient, degree: int) -> Expr:
        parts = []
        for piece in data.pieces:

            def present(leaf: Coefficient, piece: Piece = piece) -> Expr:
                own = FacetCoefficient(data.boundary, [Piece(piece.facets, leaf)], None, data.name)
                return self._present(leaf, own, degree)

            value = self._from_inside(ufl.as_vector(piece.coefficient.ufl(present)))
            value = -value[0] * ufl.FacetNormal(data.cells.mesh) if piece.pushes else value
            here = ufl.gt(indicator(self.bvp, piece.facets, on_facets=True), 0.5)
            parts.append(ufl.conditional(here, value, ufl.zero(data.size)))
        total = shaped(flat(reduce(add, parts)), data.shape)
        return total if data.keep is None else self._projector(data.keep, "kept") * total

    def _from_inside(self, value: Expr) -> Expr:
        """A function of x that may jump across a crack, as its limit from each face's own side."""
        if not any(has_type(value, kind) for kind in (ufl.classes.Condition, ufl.classes.Atan2)):
            return value
        mesh = self.bvp.cells.mesh
        x, step = (
            ufl.SpatialCoordinate(mesh),
            _INSIDE * self.bvp.cells.size + self.bvp.cells.resolution,
        )
        inside = x - Named(mesh, step, "inside") * ufl.FacetNormal(mesh)
        return ufl.replace(expand_derivatives(value), {x: inside})
