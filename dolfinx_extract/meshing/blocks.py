"""From the node lists and element blocks of a mesh generator or file to `SerialMesh`."""

from collections.abc import Sequence
from typing import NamedTuple

import basix
import numpy as np
from basix.finite_element import FiniteElement
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist, pdist

from ..errors import ExtractionError
from .distribute import SHAPES
from .serial_mesh import EPS, SerialMesh, basis, label_rows, lagrange, spell, vertex_weights

DIMENSIONS = {
    "point": 0,
    "interval": 1,
    "triangle": 2,
    "quadrilateral": 2,
    "tetrahedron": 3,
    "hexahedron": 3,
    "prism": 3,
    "pyramid": 3,
}


# For each Basix vertex, its place in the order round the cell that all file formats use.
FILE_ORDER = {
    "point": [0],
    "interval": [0, 1],
    "triangle": [0, 1, 2],
    "quadrilateral": [0, 1, 3, 2],
    "tetrahedron": [0, 1, 2, 3],
    "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6],
}
SERENDIPITY = (("quadrilateral", 8), ("hexahedron", 20))
HIGHEST_ORDER = 10  # of a cell's map: Gmsh goes no further
_SAMPLED = 16  # elements, spread over a block so that one of them is likely to be nearly straight
_PLANE = 1e-9  # of the body's extent: between round-off in z and a real tilt
_ROUND_OFF = 8 * EPS  # of z itself, for a plane far from the origin


class Block(NamedTuple):
    """Elements of one type.

    Attributes:
        shape: A key of `DIMENSIONS`.
        nodes: (elements, nodes) rows of the coordinate array. Vertices come first, going round
            the cell; the other nodes follow in any order that is the same for all elements.
        groups: (tag, rows of `nodes`) for each group that has some of these elements.
    """

    shape: str
    nodes: np.ndarray
    groups: Sequence[tuple[int, np.ndarray]] = ()

    @property
    def dim(self) -> int:
        return DIMENSIONS[self.shape]

    def vertices(self) -> np.ndarray:
        """The elements' vertices, in Basix order."""
        return self.nodes[:, FILE_ORDER[self.shape]].astype(np.int64)

    def element(self) -> FiniteElement:
        """The Lagrange element that holds the elements' maps."""
        count = self.nodes.shape[1]
        if (self.shape, count) in SERENDIPITY:
            return lagrange(self.shape, 2)
        for order in range(1, HIGHEST_ORDER + 1):
            if lagrange(self.shape, order).dim == count:
                return lagrange(self.shape, order)
        raise ExtractionError(
            f"it has {self.shape} cells of {count} nodes. Save them with all the nodes of their "
            "order (in Gmsh, Mesh.SecondOrderIncomplete = 0)."
        )

    def ordered(self, x: np.ndarray) -> np.ndarray:
        """The elements' nodes in Basix order.

        Formats, and writers of one format, differ in how they list the nodes after the vertices.
        So the order is read off the straightest of a sample of elements.
        """
        vertices = self.vertices()
        width, count = vertices.shape[1], self.nodes.shape[1]
        if count == width:
            return vertices
        weights = vertex_weights(self.shape, self.element().points[width:count])
        fits = []
        for row in np.unique(np.linspace(0, len(vertices) - 1, _SAMPLED).astype(int)):
            ends = x[vertices[row]]
            cost = cdist(weights @ ends, x[self.nodes[row, width:]], "sqeuclidean")
            i, j = linear_sum_assignment(cost)
            fits.append((cost[i, j].sum() / (pdist(ends, "sqeuclidean").min() or np.inf), j))
        return np.hstack([vertices, self.nodes[:, width + min(fits, key=lambda fit: fit[0])[1]]])


def rows_of(numbers: np.ndarray, wanted: np.ndarray, what: str) -> np.ndarray:
    """Where the labels `wanted` are in `numbers`, a file's own numbering of `what`."""
    order = np.argsort(numbers, kind="stable")
    ranked = numbers[order]
    if len(twice := ranked[1:][ranked[1:] == ranked[:-1]]):
        raise ExtractionError(f"it defines {what} {twice[0]} twice.")
    if len(lost := wanted[~np.isin(wanted, ranked)]):
        raise ExtractionError(
            f"it refers to {what} {lost[0]}, which it does not define. Is the file complete?"
        )
    return order[np.searchsorted(ranked, wanted)]


def by_value(values: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """One tag for each element, as the `groups` of a `Block`."""
    order = np.argsort(values, kind="stable")
    tags, starts = np.unique(values[order], return_index=True)
    return list(zip(map(int, tags), np.split(order, starts[1:]), strict=False))


def _lagrange_nodes(block: Block, x: np.ndarray) -> np.ndarray:
    """(elements, nodes, dim) coordinates, with the nodes added that serendipity cells lack."""
    element, nodes = block.element(), x[block.ordered(x)]
    known = nodes.shape[1]
    if known == element.dim:
        return nodes
    space = basix.create_element(
        basix.ElementFamily.serendipity,
        element.cell_type,
        2,
        basix.LagrangeVariant.legendre,
        basix.DPCVariant.legendre,
    )
    values = basis(space, element.points)
    spread = values[known:] @ np.linalg.inv(values[:known])
    # (element, added node, dim) from (added node, known node) and (element, known node, dim)
    return np.hstack([nodes, nodes[:, :1] + spread @ (nodes - nodes[:, :1])])


def body_of(x: np.ndarray, blocks: list[Block]) -> list[Block]:
    """The blocks of highest dimension, if they make a mesh of one kind of cell."""
    blocks = [block for block in blocks if len(block.nodes)]
    dim = max((block.dim for block in blocks), default=0)
    if dim < 2:
        raise ExtractionError(
            "it has no plane or solid cells. Gmsh saves only the elements of physical groups, "
            "if there are any: put the surface or volume in one."
        )
    body = [block for block in blocks if block.dim == dim]
    kinds = sorted({f"{block.shape} ({block.nodes.shape[1]} nodes)" for block in body})
    if len(kinds) > 1 or body[0].shape not in SHAPES:
        raise ExtractionError(
            f"it has {'mixed ' if len(kinds) > 1 else ''}cells of type {' and '.join(kinds)}. Mesh "
            f"the body with just one of: {', '.join(SHAPES)}."
        )
    if any(block.nodes.min() < 0 or block.nodes.max() >= len(x) for block in blocks):
        raise ExtractionError("its elements refer to nodes that it does not have.")
    if not all(np.isfinite(x).all(axis=1)[block.nodes].all() for block in body):
        raise ExtractionError("some of its coordinates are not finite numbers.")
    return body


def _unique_names(names: Sequence[tuple[str, int, int]], dim: int) -> dict[str, tuple[int, int]]:
    """Where dimensions share a name, facets keep it, because conditions are put on them."""
    unique: dict[str, tuple[int, int]] = {}
    for name, d, tag in sorted(names, key=lambda group: group[1] != dim - 1):
        if name:
            key = f"{name}_{d}d" if name in unique and unique[name][0] != d else name
            if unique.setdefault(key, (d, tag)) != (d, tag):
                raise ExtractionError(
                    f"the groups {unique[key][1]} and {tag} are both named {name!r}. Merge them, "
                    "or rename one."
                )
    return unique


def assemble(
    x: np.ndarray, blocks: list[Block], names: Sequence[tuple[str, int, int]]
) -> SerialMesh:
    """Make the elements of highest dimension the cells, and the groups of all blocks tags.

    Args:
        x: (nodes, 2 or 3) coordinates.
        blocks: The elements of all dimensions.
        names: (name, dimension, tag) of the groups that have names.
    """
    body = body_of(x, blocks)
    dim = body[0].dim
    nodes = np.concatenate([_lagrange_nodes(block, x) for block in body])
    if nodes.shape[2] < dim:
        raise ExtractionError(f"it has solid cells but only {nodes.shape[2]} coordinates.")
    if nodes.shape[2] > dim:
        extent = np.ptp(nodes, axis=(0, 1))
        if extent[2] > _PLANE * extent.max() + _ROUND_OFF * np.abs(nodes[..., 2]).max():
            raise ExtractionError(
                f"its surface cells do not lie in a plane z = constant (z spans {extent[2]:.3g}). "
                "Turn a plane body into the x-y plane; for a solid, mesh and save the volume."
            )

    # Some formats repeat a cell for each group that it is in.
    vertices = np.vstack([block.vertices() for block in body])
    label = label_rows(np.sort(vertices, axis=1))
    first = np.sort(np.unique(label, return_index=True)[1])
    cell = np.argsort(label[first])[label]
    cells = SerialMesh(body[0].element(), vertices[first], nodes[first][:, :, :dim])
    cells.names = _unique_names(names, dim)
    # Every name can be looked up in the tags of its dimension, even if it marks nothing.
    cells.names = {name: group for name, group in cells.names.items() if group[0] <= dim}
    for d, tag in cells.names.values():
        cells.mark(d, np.empty(0), 0, tag)
    start = 0
    for block in body:
        for tag, rows in block.groups:
            cells.mark(dim, cell[start + rows], 0, tag)
        start += len(block.nodes)

    lower: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {}
    for block in blocks:
        if block.dim < dim and len(block.nodes) and block.groups:
            ends = block.vertices()
            parts = [(ends[rows], np.full(len(rows), tag)) for tag, rows in block.groups]
            lower.setdefault(block.shape, []).extend(parts)
    for shape, parts in lower.items():
        entities, tags = (np.concatenate(column) for column in zip(*parts, strict=True))
        _mark_lower(cells, x, shape, entities, tags)
    return cells


def _mark_lower(
    cells: SerialMesh, x: np.ndarray, shape: str, entities: np.ndarray, tags: np.ndarray
) -> None:
    dim = DIMENSIONS[shape]
    if dim == 2 and (shape == "triangle") != cells.is_simplex:
        found = np.zeros(len(entities), dtype=bool)
    else:
        found = cells.mark_entities(dim, entities, tags)
    # Points off the mesh are common and harmless: centres of arcs, reference nodes.
    if dim > 0 and not found.all():
        lost = np.flatnonzero(~found)[0]
        name = next((n for n, group in cells.names.items() if group == (dim, tags[lost])), None)
        raise ExtractionError(
            f"the group {name or int(tags[lost])!r} has an element near "
            f"{spell(x[entities[lost]].mean(axis=0)[: cells.dim])} that is not a side or edge of "
            "any cell. Embed its curve or surface in the body before meshing (in Gmsh, "
            "mesh.embed or occ.fragment), and put the whole body in physical groups."
        )
