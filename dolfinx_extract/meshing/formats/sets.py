"""Sets of nodes and of element sides, as Abaqus and Exodus have them, turned into groups."""

import numpy as np

from ...errors import ExtractionError
from ..blocks import FILE_ORDER, Block, body_of
from ..serial_mesh import corners, label_rows

SHAPE_OF_WIDTH = {1: "point", 2: "interval", 3: "triangle", 4: "quadrilateral"}
PLANE_SIDES = {
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quadrilateral": [[0, 1], [1, 2], [2, 3], [3, 0]],
}


def group_block(vertices: np.ndarray, tag: int) -> Block:
    """Points, edges or faces, given by their vertices in file order, that form one group."""
    return Block(SHAPE_OF_WIDTH[vertices.shape[1]], vertices, [(tag, np.arange(len(vertices)))])


def side_block(
    block: Block, rows: np.ndarray, sides: np.ndarray, solid: dict[str, list[list[int]]], tag: int
) -> Block:
    """The sides of elements, counted from 1. `solid` lists the format's faces of solid cells."""
    table = np.array((PLANE_SIDES | solid).get(block.shape, []))
    if len(wrong := sides[(sides < 1) | (sides > len(table))]):
        raise ExtractionError(f"it refers to side {wrong[0]} of a {block.shape}.")
    return group_block(block.nodes[rows[:, None], table[sides - 1]], tag)


class NodeSets:
    """Finds the facets, edges or points that a set of nodes stands for."""

    def __init__(self, x: np.ndarray, blocks: list[Block]) -> None:
        body = body_of(x, blocks)
        self.shape, self.dim, self.element = body[0].shape, body[0].dim, body[0].element()
        self.nodes = np.vstack([block.ordered(x) for block in body])
        self.vertices = self.nodes[:, : len(FILE_ORDER[self.shape])]

    def block(self, members: np.ndarray, tag: int) -> Block:
        """The group of highest dimension that accounts for every vertex of the set.

        In turn: boundary facets; those and an interior line or surface; in a solid, edges; and
        else the vertices themselves.
        """
        members = np.intersect1d(members, self.nodes)
        vertices = np.intersect1d(members, self.vertices)
        # Where a set lists mid-side nodes, they tell its edges from chords between its vertices.
        nodes = self.nodes if len(vertices) < len(members) else self.vertices
        inside = np.isin(nodes, members)
        near = inside.any(axis=1)
        nodes, inside = nodes[near], inside[near]

        facets, cell, count = self._spanned(nodes, inside, self.dim - 1)
        loose = np.setdiff1d(vertices, facets[count == 1])
        chosen = (count == 1) | np.isin(facets, loose).any(axis=1)
        # A cell with all its nodes in the set leaves open which way an interior line runs.
        clear = not inside.all(axis=1)[cell[chosen & (count == 2)]].any()
        if len(facets) and clear and np.isin(vertices, facets[chosen]).all():
            order = FILE_ORDER[SHAPE_OF_WIDTH[facets.shape[1]]]
            return group_block(facets[chosen][:, order], tag)
        if self.dim == 3 and not len(facets):
            edges = self._spanned(nodes, inside, 1)[0]
            if len(edges) and np.isin(vertices, edges).all():
                return group_block(edges, tag)
        return group_block(vertices[:, None], tag)

    def _spanned(
        self, nodes: np.ndarray, inside: np.ndarray, dim: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Entities whose nodes are all in the set, once per cell: vertices, cell, cell count."""
        closure = np.array(self.element.entity_closure_dofs[dim])
        closure = closure[:, closure[0] < nodes.shape[1]]
        cell, local = np.nonzero(inside[:, closure].all(axis=2))
        entities = nodes[cell[:, None], corners(self.shape, dim)[local]]
        label = label_rows(np.sort(entities, axis=1))
        return entities, cell, np.bincount(label)[label]
