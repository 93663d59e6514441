"""From the node lists and element blocks of a mesh generator or file to `Cells`."""

from collections.abc import Sequence
from typing import NamedTuple

import basix
import numpy as np

from ..errors import ExtractionError
from .cells import EPS, Cells, basis, label_rows, lagrange, spell
from .transfer import SHAPES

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


class Block(NamedTuple):
    """Elements of one type.

    Attributes:
        shape: A key of `DIMENSIONS`.
        order: The degree of the elements' maps.
        reference: (nodes, dim) positions of an element's nodes on the Basix reference cell.
        nodes: (elements, nodes) rows of the coordinate array.
        groups: (tag, rows of `nodes`) for each group that has some of these elements.
    """

    shape: str
    order: int
    reference: np.ndarray
    nodes: np.ndarray
    groups: Sequence[tuple[int, np.ndarray]] = ()

    def vertices(self) -> np.ndarray:
        """The elements' vertices, in Basix order."""
        if self.shape == "point":
            return self.nodes
        return self.nodes[:, _nearest(basix.geometry(basix.CellType[self.shape]), self.reference)]


def _nearest(points: np.ndarray, among: np.ndarray) -> np.ndarray:
    return np.linalg.norm(points[:, None] - among, axis=2).argmin(axis=1)


def _lagrange_nodes(block: Block, x: np.ndarray) -> np.ndarray:
    """(elements, nodes, dim) coordinates, with the nodes added that serendipity cells lack."""
    element = lagrange(block.shape, block.order)
    nodes = x[block.nodes[:, _nearest(element.points, block.reference)]]
    if len(block.reference) == element.dim:
        return nodes
    if block.order != 2:
        raise ExtractionError(
            f"it has incomplete cells of order {block.order}. Save complete ones (in Gmsh, "
            "Mesh.SecondOrderIncomplete = 0)."
        )
    space = basix.create_element(
        basix.ElementFamily.serendipity,
        element.cell_type,
        2,
        basix.LagrangeVariant.legendre,
        basix.DPCVariant.legendre,
    )
    known = len(block.reference)
    spread = basis(space, element.points[known:]) @ np.linalg.inv(basis(space, block.reference))
    nodes[:, known:] = nodes[:, :1] + spread @ (x[block.nodes] - nodes[:, :1])
    return nodes


def assemble(x: np.ndarray, blocks: list[Block], names: dict[str, tuple[int, int]]) -> Cells:
    """Make the elements of highest dimension the cells, and the groups of all blocks tags."""
    blocks = [block for block in blocks if len(block.nodes)]
    dim = max((DIMENSIONS[block.shape] for block in blocks), default=0)
    if dim < 2:
        raise ExtractionError(
            "it has no plane or solid cells. Gmsh saves only the elements of physical groups, "
            "if there are any: put the surface or volume in one."
        )
    body = [block for block in blocks if DIMENSIONS[block.shape] == dim]
    kinds = sorted({f"{block.shape} ({block.nodes.shape[1]} nodes)" for block in body})
    if len(kinds) > 1 or body[0].shape not in SHAPES:
        raise ExtractionError(
            f"it has {'mixed ' if len(kinds) > 1 else ''}cells of type {' and '.join(kinds)}. Mesh "
            f"the body with just one of: {', '.join(SHAPES)}."
        )
    if any(block.nodes.min() < 0 or block.nodes.max() >= len(x) for block in blocks):
        raise ExtractionError("its elements refer to nodes that it does not have.")
    nodes = np.concatenate([_lagrange_nodes(block, x) for block in body])
    if not np.isfinite(nodes).all():
        raise ExtractionError("some of its coordinates are not finite numbers.")
    if nodes.shape[2] < dim:
        raise ExtractionError(f"it has solid cells but only {nodes.shape[2]} coordinates.")
    if nodes.shape[2] > dim:
        extent = np.ptp(nodes, axis=(0, 1))
        if extent[2] > 1e-9 * extent.max() + 8 * EPS * np.abs(nodes[..., 2]).max():
            raise ExtractionError(
                f"its surface cells do not lie in a plane z = constant (z spans {extent[2]:.3g}). "
                "Turn a plane body into the x-y plane; for a solid, mesh and save the volume."
            )

    # Some formats repeat a cell for each group that it is in.
    vertices = np.vstack([block.vertices() for block in body]).astype(np.int64)
    label = label_rows(np.sort(vertices, axis=1))
    first = np.sort(np.unique(label, return_index=True)[1])
    cell = np.argsort(label[first])[label]
    element = lagrange(body[0].shape, body[0].order)
    cells = Cells(element, vertices[first], nodes[first][:, :, :dim], names=dict(names))
    start = 0
    for block in body:
        for tag, rows in block.groups:
            cells.mark(dim, cell[start + rows], 0, tag)
        start += len(block.nodes)

    lower: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {}
    for block in blocks:
        if DIMENSIONS[block.shape] < dim and block.groups:
            ends = block.vertices()
            parts = [(ends[rows], np.full(len(rows), tag)) for tag, rows in block.groups]
            lower.setdefault(block.shape, []).extend(parts)
    for shape, parts in lower.items():
        entities, tags = (np.concatenate(column) for column in zip(*parts, strict=True))
        _mark_lower(cells, x, shape, entities.astype(np.int64), tags)
    return cells


def _mark_lower(
    cells: Cells, x: np.ndarray, shape: str, entities: np.ndarray, tags: np.ndarray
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
