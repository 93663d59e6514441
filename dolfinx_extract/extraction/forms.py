"""A functional's rows as UFL scalar forms, Φ = ∫ ξ · u + λ : ∇u dx + the load terms.

This is eq. 1.1 of Babuška and Miller (1982). The weights are discontinuous functions that have, in
each cell, the moments of the singular weights, so that a plain Gauss rule integrates them exactly.
They are densities on the reference cell, which is why a Jacobian divides them.
"""

from functools import reduce
from operator import add
from typing import Any

import numpy as np
import ufl
from ufl.classes import FacetJacobianDeterminant, ReferenceNormal

from ..assembly.cellmaps import CellMaps
from ..assembly.dg_field import DGField
from ..formulation.projection import FacetCoefficient, ProjectedCoefficient
from ..solvers.solution import Solution
from .functional import Functional, Rows


def on_facets(cells: CellMaps, polynomials: DGField, name: str) -> Any:
    """Polynomials on facets as a UFL vector for `ds`; zero on all other facets.

    Each local facet has a function of its own, since two that meet in one cell needn't agree.
    """
    shape, degree, size = cells.reference, polynomials.degree, polynomials.modal.shape[1]
    owner, side = np.divmod(polynomials.entities, len(shape.normals))
    entities, place = np.unique(owner, return_inverse=True)
    points, project = shape.facet.projection(degree)
    modal = np.zeros((len(entities), len(shape.normals), size, shape.size(degree)))
    for facet in np.unique(side):
        trace = shape.modes(degree, shape.on_facet(facet, points))[0].T @ project
        modal[place[side == facet], facet] = polynomials.modal[side == facet] @ np.linalg.pinv(
            trace
        )
    joined = modal.reshape(len(entities), len(shape.normals) * size, shape.size(degree))
    function = DGField(entities, degree, joined).function(cells, name)
    normal = ReferenceNormal(cells.mesh)
    parts = [
        ufl.conditional(ufl.gt(ufl.dot(normal, ufl.as_vector(outward.tolist())), 0.99), 1.0, 0.0)
        * ufl.as_vector([function[facet * size + i] for i in range(size)])
        for facet, outward in enumerate(shape.normals)
    ]
    return reduce(add, parts)


def flat(expression: Any) -> Any:
    """Any UFL expression as a vector."""
    shape = expression.ufl_shape
    return ufl.as_vector([expression[i] for i in np.ndindex(shape)] if shape else [expression])


def _cell_integral(cells: CellMaps, rows: Rows, mix: np.ndarray, name: str, value: Any) -> ufl.Form:
    weight = DGField(rows.entities, rows.degree, rows.mixed(mix)).function(cells, name)
    density = ufl.dot(weight, flat(value)) / abs(ufl.JacobianDeterminant(cells.mesh))
    return density * ufl.dx(cells.mesh, degree=cells.reference.positive_rule(2 * rows.degree))


def _facet_integrals(source: FacetCoefficient, rows: Rows, mix: np.ndarray, name: str) -> ufl.Form:
    cells, moments, densities = source.cells, rows.mixed(mix), []
    kept = source.keep[source.boundary.shared(rows.entities)] @ moments
    live = [piece.coefficient.ufl() for piece in source.pieces]
    if any(value is None for value in live):
        data = on_facets(cells, source.project(rows.entities, rows.degree), name)
        weight = on_facets(cells, DGField(rows.entities, rows.degree, moments), f"{name}_weight")
        densities.append(ufl.dot(weight, data))
    else:
        for piece, value in zip(source.pieces, live, strict=True):
            own = np.isin(rows.entities, piece.facets)
            weight = on_facets(
                cells, DGField(rows.entities[own], rows.degree, kept[own]), f"{name}_weight"
            )
            densities.append(
                ufl.dot(weight, -value[0] * ufl.FacetNormal(cells.mesh) if piece.pushes else value)
            )
    density = reduce(add, densities) / abs(FacetJacobianDeterminant(cells.mesh))
    return density * ufl.ds(cells.mesh, degree=2 * rows.degree)


def cell_data(source: ProjectedCoefficient, entities: np.ndarray, degree: int, name: str) -> Any:
    """A source in UFL: the user's own expression if there is one, or else its present values."""
    live = source.coefficient.ufl()
    return source.project(entities, degree).function(source.cells, name) if live is None else live


def scalar_form(functional: Functional, solution: Solution, row: int | np.ndarray) -> ufl.Form:
    """One row, or a mix of the rows, of a functional whose resolution is `separate`."""
    cells, rows = functional.bvp.cells, functional.rows
    mix = row if isinstance(row, np.ndarray) else np.arange(functional.size) == row
    u, gradient = solution.ufl(np.union1d(rows["solution"].entities, rows["slope"].entities))
    form = _cell_integral(cells, rows["solution"], mix, "xi", u)
    form += _cell_integral(
        cells, rows["slope"], mix, "lambda", ufl.dot(gradient, ufl.Jacobian(cells.mesh))
    )
    for name, source in functional.bvp.loads.items():
        if isinstance(source, FacetCoefficient):
            form += _facet_integrals(source, rows[name], mix, name)
        else:
            data = cell_data(source, rows[name].entities, rows[name].degree, name)
            form += _cell_integral(cells, rows[name], mix, f"{name}_weight", data)
    return form
