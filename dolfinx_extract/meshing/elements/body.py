"""The elements of highest dimension, of any shapes, with collapsed edges and ties joined."""

from functools import cached_property

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components

from ...errors import ExtractionError
from ..serial_mesh import EPS, join, label_rows, spell
from .blocks import Block, Contents, by_block
from .shapes import (
    FACETS,
    FILE_ORDER,
    are_alone,
    distinct,
    edges_of,
    label_sets,
    node_weights,
    order_of,
)

_PLANE = 1e-9  # of the body's extent: between round-off in z and a real tilt
_ROUND_OFF = 8 * EPS  # of a coordinate itself, for a body far from the origin
_COLLAPSED = 1e-8  # of a cell's longest edge: a shorter one is a point, not a thin layer's edge
_FARTHEST = 1e100  # a coordinate whose cube can still be held


def _checked(contents: Contents) -> tuple[list[Block], np.ndarray]:
    """The blocks of the body, and as many coordinates as it has dimensions."""
    x, dim = contents.x, contents.dim
    if dim < 2:
        raise ExtractionError(
            "it has no plane or solid cells. "
            + (
                "Gmsh saves only the elements of physical groups, if there are any: put the "
                "surface or volume in one."
                if contents.from_gmsh
                else "Beams, trusses and points make no body: mesh its area or its volume."
            )
        )
    for block in contents.blocks + contents.cell_groups:
        if len(block.nodes) and (block.nodes.min() < 0 or block.nodes.max() >= len(x)):
            raise ExtractionError("its elements refer to nodes that it does not have.")
        if len(block.nodes) and block.nodes.shape[1] < len(FILE_ORDER[block.shape]):
            raise ExtractionError(f"it has a {block.shape} of {block.nodes.shape[1]} nodes.")
    for name, tag, nodes in contents.node_sets:
        if ((nodes < 0) | (nodes >= len(x))).any():
            raise ExtractionError(f"the node set {name or tag!r} has nodes that don't exist.")
    if x.shape[1] < dim:
        raise ExtractionError(f"it has {dim}D cells but only {x.shape[1]} coordinates.")
    blocks = [block for block in contents.blocks if len(block.nodes) and block.dim == dim]
    used = np.zeros(len(x), bool)
    for block in blocks:
        used[block.nodes] = True
    if not (abs(x[used]) < _FARTHEST).all():
        raise ExtractionError("some of its coordinates are not finite numbers.")
    extent = np.ptp(x[used], axis=0)
    if len(extent) > dim and extent[2] > _PLANE * extent.max() + _ROUND_OFF * abs(x[used, 2]).max():
        raise ExtractionError(
            f"its surface cells do not lie in a plane z = constant (z spans {extent[2]:.3g}). "
            "Turn a plane body into the x-y plane; for a solid, mesh and save the volume."
        )
    return blocks, np.array(x[:, :dim], float)


class Body:
    """Each cell once, in one block for each kind. Cells are numbered through the blocks.

    Attributes:
        x: (node, dim) coordinates.
        kinds: The blocks, with their nodes in the order of `node_weights`.
        cell: The cell of each pair of a cell and its tag.
        tag: And that tag.
        alias: For each node of the file, the one that stands for it here.
        collapsed: Whether any cell has a vertex twice.
    """

    def __init__(self, contents: Contents) -> None:
        blocks, self.x = _checked(contents)
        self.dim, self.alias = contents.dim, np.arange(len(self.x))
        self._joined = np.zeros(len(self.x), bool)
        alike: dict[tuple[str, int], list[Block]] = {}
        for block in blocks:
            alike.setdefault((block.shape, block.nodes.shape[1]), []).append(block)
        self.kinds: list[Block] = []
        marks = [np.empty((2, 0), np.int64)]
        for (shape, _), parts in alike.items():
            nodes = np.vstack([own.ordered(self.x) for own in parts], dtype=np.int64)
            label = label_sets(Block(shape, nodes).vertices)
            first = np.sort(np.unique(label, return_index=True)[1])
            if len(first) < len(nodes) and not contents.repeats:
                twice = Block(shape, np.delete(nodes, first, axis=0)).vertices
                contents.notes.append(
                    f"{len(twice)} of its elements lie on the nodes of others, as near "
                    f"{spell(self.x[twice[0]].mean(axis=0))}, and each pair is read as one cell. "
                    "If they are layers, give that cell the sum of their stiffnesses."
                )
            cell, start = self.starts[-1] + np.argsort(label[first])[label], 0
            for own in parts:
                marks += [np.stack([cell[start + i], 0 * i + tag]) for tag, i in own.groups]
                start += len(own.nodes)
            self.kinds.append(Block(shape, nodes[first]))
        marks += [self._marked(block) for block in contents.cell_groups]
        self.cell, self.tag = np.hstack(marks)
        self.collapsed = False
        self._collapse()

    @property
    def starts(self) -> np.ndarray:
        """The number of each block's first cell, and that of all cells."""
        return np.cumsum([0, *(len(kind.nodes) for kind in self.kinds)])

    @property
    def order(self) -> int:
        """The highest degree of a cell's map."""
        return max(order_of(kind.shape, kind.nodes.shape[1]) for kind in self.kinds)

    def _marked(self, block: Block) -> np.ndarray:
        """(2, n) the cells that are elements of a block, and their tags."""
        cell = np.full(len(block.nodes), -1)
        for kind, start in zip(self.kinds, self.starts, strict=False):
            if kind.shape == block.shape:
                label = label_sets(np.vstack([block.vertices, kind.vertices]))
                row, own = join(label[: len(cell)], label[len(cell) :])
                cell[row] = start + own
        if (cell < 0).any():
            raise ExtractionError("the file of tags has cells that the mesh doesn't have.")
        return np.hstack([np.stack([cell[i], 0 * i + tag]) for tag, i in block.groups])

    def _collapse(self) -> None:
        """Join the ends of edges that have no length, as at the tip of a crack."""
        pairs = [np.empty((0, 2), np.int64)]
        for kind in self.kinds:
            if kind.vertices.shape[1] > self.dim + 1:
                x, ends = self.x[kind.vertices], edges_of(kind.shape)
                lengths = np.column_stack([abs(x[:, i] - x[:, j]).max(axis=1) for i, j in ends])
                least = _COLLAPSED * lengths.max(axis=1) + _ROUND_OFF * abs(x).max(axis=(1, 2))
                cell, edge = np.nonzero(lengths <= least[:, None])
                pairs.append(kind.vertices[cell[:, None], ends[edge]])
        if len(found := np.vstack(pairs)):
            self.collapsed = True
            self.join(found[:, 0], found[:, 1])

    def _middles(self) -> tuple[np.ndarray, np.ndarray]:
        """The ends and the middle node of each edge of each quadratic cell."""
        ends, middles = [np.empty((0, 2), np.int64)], [np.empty(0, np.int64)]
        for kind in self.kinds:
            if order_of(kind.shape, kind.nodes.shape[1]) == 2:
                used = node_weights(kind.shape, kind.nodes.shape[1]) > 0
                own = np.flatnonzero(used.sum(axis=1) == 2)
                ends.append(kind.nodes[:, np.nonzero(used[own])[1]].reshape(-1, 2))
                middles.append(kind.nodes[:, own].ravel())
        return np.sort(np.vstack(ends), axis=1), np.concatenate(middles)

    def _merge(self, kept: np.ndarray, gone: np.ndarray) -> None:
        count = len(self.x)
        graph = coo_array((np.ones(len(kept), bool), (kept, gone)), shape=(count, count))
        label = connected_components(graph, directed=False)[1]
        leader = np.empty(count, np.int64)
        leader[label], leader[label[kept]] = np.arange(count), kept
        new = leader[label]
        self.alias, self._joined[new[kept]] = new[self.alias], True
        self.kinds = [Block(kind.shape, new[kind.nodes]) for kind in self.kinds]
        for name in "outer", "cells_at":
            vars(self).pop(name, None)

    def join(self, kept: np.ndarray, gone: np.ndarray, along: np.ndarray | None = None) -> None:
        """Make pairs of vertices one, and the middles of the edges between them, or `along`."""
        self._merge(kept, gone)
        ends, middles = self._middles()
        near = self._joined[ends].all(axis=1)
        if along is not None:
            label = label_rows(np.vstack([ends, np.sort(self.alias[along], axis=1)]))
            near &= np.isin(label[: len(ends)], label[len(ends) :])
        ends, middles = ends[near], middles[near]
        first, label = np.unique(label_rows(ends), return_index=True, return_inverse=True)[1:]
        self._merge(np.where(ends[:, 0] == ends[:, 1], ends[:, 0], middles[first][label]), middles)

    def pinch_warning(self) -> list[str]:
        """The warning, if only their middle nodes keep two edges apart."""
        ends, middles = self._middles()
        label = label_rows(ends)
        one = np.empty(len(label), np.int64)
        one[label] = middles
        if not len(bad := middles[one[label] != middles]):
            return []
        return [
            f"At {spell(self.x[bad[0]])} two edges have the same ends but different middle nodes. "
            "They are read as one, so a crack is held shut there. Give it a vertex in between."
        ]

    @cached_property
    def outer(self) -> list[np.ndarray]:
        """For each block, (cell, side) whether the side has an area and no cell beyond it."""
        sides = [kind.nodes[:, FACETS[kind.shape]] for kind in self.kinds]
        return [
            alone & (distinct(own) >= self.dim)
            for alone, own in zip(are_alone(sides), sides, strict=True)
        ]

    def boundary(self) -> np.ndarray:
        """(facet, vertex) the `outer` sides."""
        places = zip(self.kinds, map(np.nonzero, self.outer), strict=True)
        return np.vstack([kind.sides(cell, side + 1, FACETS) for kind, (cell, side) in places])

    def boundary_at(self, vertices: np.ndarray) -> np.ndarray:
        """The same, of the cells that have some vertices."""
        cells, found = np.unique(self.cells_at[np.unique(vertices)].indices), []
        for i, which in by_block(self.starts, cells):
            rows = cells[which] - self.starts[i]
            cell, side = np.nonzero(self.outer[i][rows])
            found.append(self.kinds[i].sides(rows[cell], side + 1, FACETS))
        return np.vstack(found)

    @cached_property
    def cells_at(self) -> csr_array:
        """(node, cell) which cells have each node."""
        nodes = np.concatenate([kind.nodes.ravel() for kind in self.kinds])
        counts = np.repeat([kind.nodes.shape[1] for kind in self.kinds], np.diff(self.starts))
        cells = np.repeat(np.arange(len(counts)), counts)
        return csr_array((np.ones(len(nodes), bool), (nodes, cells)), (len(self.x), len(counts)))
