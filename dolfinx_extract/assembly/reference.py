"""Reference cells: their entities, Gauss rules and orthonormal polynomials."""

from functools import cache, cached_property
from itertools import pairwise
from math import prod

import basix
import basix.ufl
import numpy as np
from basix.polynomials import tabulate_polynomial_set

_INSIDE = 1e-12  # a point at which a vertex's hat function is less is on a facet, to round-off


class Reference:
    """One type of reference cell. Get it from `reference`; it lives for ever, with its caches."""

    def __init__(self, cell_type: basix.CellType) -> None:
        self.cell_type = cell_type
        self.vertices: np.ndarray = basix.geometry(cell_type)
        self.topology: list[list[list[int]]] = basix.topology(cell_type)
        self.dim = len(self.topology) - 1
        self.simplex = len(self.vertices) == self.dim + 1
        self.centre = self.vertices.mean(axis=0)
        self.linear = basix.create_element(basix.ElementFamily.P, cell_type, 1)

    @cached_property
    def unit(self) -> float:
        """The value of the constant orthonormal polynomial."""
        return float(self.modes(0, self.centre[None]).item())

    @cached_property
    def facet(self) -> "Reference":
        """The reference cell of the facets."""
        return reference(basix.cell.sub_entity_type(self.cell_type, self.dim - 1, 0))

    @cached_property
    def facet_vertices(self) -> np.ndarray:
        """The local vertices of each facet."""
        return np.array(self.topology[-2])

    @cached_property
    def normals(self) -> np.ndarray:
        """The outward unit normal of each facet."""
        return basix.cell.facet_outward_normals(self.cell_type)

    @cache
    def chart(self, dim: int, index: int) -> tuple[np.ndarray, np.ndarray]:
        """Origin and axes (rows) of the affine map from an entity's own reference cell."""
        corners = self.vertices[self.topology[dim][index]]
        along = [1, 2, 4][:dim] if len(corners) == 2**dim else list(range(1, dim + 1))
        return corners[0], corners[along] - corners[0]

    def on_facet(self, index: int, points: np.ndarray) -> np.ndarray:
        """Points of the reference facet, as points of facet `index` of the cell."""
        origin, axes = self.chart(self.dim - 1, index)
        return origin + points @ axes

    @cached_property
    def children(self) -> dict[tuple[int, int], list[tuple[int, int]]]:
        """For each entity (dim, index), the entities of one dimension less that bound it."""
        return {
            (dim + 1, i): [(dim, j) for j, part in enumerate(lower) if set(part) <= set(entity)]
            for dim, (lower, upper) in enumerate(pairwise(self.topology))
            for i, entity in enumerate(upper)
        }

    @cached_property
    def flags(self) -> list[list[tuple[int, int]]]:
        """Every chain cell ⊃ facet ⊃ … ⊃ vertex."""
        chains = [[(self.dim, 0)]]
        for _ in range(self.dim):
            chains = [[*chain, child] for chain in chains for child in self.children[chain[-1]]]
        return chains

    @cache
    def rule(self, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """Points and weights of the rule that the form compiler uses for `degree`."""
        return basix.make_quadrature(self.cell_type, degree)

    @cache
    def positive_rule(self, degree: int) -> int:
        """The lowest degree from `degree` on whose rule has positive weights and inner points.

        Some rules for tetrahedra have neither, and data may jump on a cell's boundary.
        """
        points, weights = self.rule(degree)
        inner = tabulate(self.linear, points)[0].min() > _INSIDE
        return degree if inner and weights.min() > 0 else self.positive_rule(degree + 1)

    @cache
    def lagrange(self, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """Nodes of the Lagrange element, and the matrix from values to orthonormal coefficients."""
        element = basix.ufl.element("Lagrange", self.cell_type, degree).basix_element
        return element.points, element.coefficient_matrix

    def size(self, degree: int) -> int:
        """The number of orthonormal polynomials of `degree`."""
        return basix.polynomials.dim(basix.PolynomialType.legendre, self.cell_type, degree)

    def modes(self, degree: int, points: np.ndarray, derivatives: int = 0) -> np.ndarray:
        """Orthonormal polynomials at `points` (..., dim), with shape (derivative, ..., mode)."""
        flat = np.ascontiguousarray(points.reshape(-1, self.dim))
        table = tabulate_polynomial_set(
            self.cell_type, basix.PolysetType.standard, degree, derivatives, at_least_one(flat)
        )[..., : len(flat)]
        # (derivative, ..., mode) from (derivative, mode, point)
        return table.transpose(0, 2, 1).reshape(len(table), *points.shape[:-1], table.shape[1])

    @cache
    def projection(self, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """Gauss points, and the matrix that takes values there to orthonormal coefficients."""
        points, weights = self.rule(self.positive_rule(2 * degree))
        return points, weights[:, None] * self.modes(degree, points)[0]

    @cache
    def raising(self, degree: int, to: int) -> np.ndarray:
        """(value or derivative, mode, mode of `to`): the modes of `degree` in those of `to`."""
        points, project = self.projection(to)
        # (derivative, mode, mode of `to`) from (derivative, point, mode) and (point, mode of `to`)
        return np.swapaxes(self.modes(degree, points, 1), 1, 2) @ project


@cache
def reference(cell_type: basix.CellType) -> Reference:
    """The shared `Reference` of a cell type."""
    return Reference(cell_type)


def at_least_one(points: np.ndarray) -> np.ndarray:
    """The points, or a dummy: a Basix built with assertions, as Debian's is, aborts on none."""
    return points if len(points) else np.zeros((1, points.shape[1]))


def tabulate(element: basix.finite_element.FiniteElement, points: np.ndarray) -> np.ndarray:
    """A scalar element at `points` (..., dim): shape (value or derivative, ..., function)."""
    flat = np.ascontiguousarray(points.reshape(-1, points.shape[-1]))
    if element.dim == flat.shape[1] + 1:  # linear on a simplex: far cheaper written out
        table = np.zeros((element.dim, len(flat), element.dim))
        table[0, :, 0], table[0, :, 1:] = 1 - flat.sum(axis=1), flat
        table[1:, :, 0], table[1:, :, 1:] = -1, np.eye(flat.shape[1])[:, None]
    else:
        table = element.tabulate(1, at_least_one(flat))[:, : len(flat), :, 0]
    return table.reshape(len(table), *points.shape[:-1], element.dim)


def expand(coefficients: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Σ_j coefficients[..., c, j] table[(c), q, j]; the table may be shared by the cells c."""
    if table.ndim == 2:
        flat = coefficients.reshape(-1, table.shape[1]) @ table.T
        return flat.reshape(*coefficients.shape[:-1], len(table))
    rows = coefficients.reshape(prod(coefficients.shape[:-2]), *coefficients.shape[-2:])
    values = np.empty(
        (len(rows), *np.broadcast_shapes(rows.shape[1:2], table.shape[:1]), table.shape[1])
    )
    np.matmul(np.swapaxes(rows, 0, 1), np.swapaxes(table, 1, 2), out=np.swapaxes(values, 0, 1))
    return values.reshape(*coefficients.shape[:-2], *values.shape[1:])


def contract(values: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Σ_q values[..., c, q] table[(c), q, j], the transpose of `expand`."""
    return expand(values, np.swapaxes(table, -1, -2))
