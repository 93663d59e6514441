"""What a file or a mesh generator gives: nodes, blocks of elements, and sets of them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist, pdist

from ...errors import ExtractionError
from .shapes import DIMENSIONS, FILE_ORDER, Sides, node_weights

_SAMPLED = 16  # elements, spread over a block so that one of them is likely to be nearly straight
_OF_WIDTH = {1: "point", 2: "interval", 4: "quadrilateral"}

type Name = tuple[str, int, int]


class Block(NamedTuple):
    """Elements of one type.

    Attributes:
        shape: A key of `DIMENSIONS`.
        nodes: (elements, nodes) rows of the coordinate array. Vertices come first, going round
            the cell; the other nodes follow in any order that is the same for all elements.
        groups: (tag, rows of `nodes`) for each group that has some of these elements.
        label: For elements below the cells' dimension that need not lie on the body, what to
            call them if they don't.
    """

    shape: str
    nodes: np.ndarray
    groups: Sequence[tuple[int, np.ndarray]] = ()
    label: str = ""

    @property
    def dim(self) -> int:
        return DIMENSIONS[self.shape]

    @property
    def vertices(self) -> np.ndarray:
        """The elements' vertices, in the file's order."""
        return self.nodes[:, : len(FILE_ORDER[self.shape])]

    def ordered(self, x: np.ndarray) -> np.ndarray:
        """The elements' nodes, in the order of `node_weights`.

        Formats, and writers of one format, differ in how they list the nodes after the vertices.
        So the order is read off the straightest of a sample of elements, not collapsed if any is.
        """
        vertices, weights = self.vertices, node_weights(self.shape, self.nodes.shape[1])
        if (width := vertices.shape[1]) == len(weights):
            return vertices
        places = np.sort(x[vertices] @ np.sqrt([1, 2, 3][: x.shape[1]]), axis=1)
        whole = np.flatnonzero(np.diff(places, axis=1).all(axis=1))
        rows, fits = whole if len(whole) else np.arange(len(vertices)), []
        for row in rows[np.unique(np.linspace(0, len(rows) - 1, _SAMPLED).astype(int))]:
            ends = x[vertices[row]]
            cost = cdist(weights[width:] @ ends, x[self.nodes[row, width:]], "sqeuclidean")
            i, j = linear_sum_assignment(cost)
            gaps = pdist(ends, "sqeuclidean")
            fits.append((cost[i, j].sum() / gaps[gaps > 0].min(initial=np.inf), j))
        return np.hstack([vertices, self.nodes[:, width + min(fits, key=lambda fit: fit[0])[1]]])

    def sides(self, rows: np.ndarray, numbers: np.ndarray, tables: Sides) -> np.ndarray:
        """The vertices of one side of each of some elements, counted from 1 as in `tables`."""
        table = tables.get(self.shape, np.empty((0, 2), int))
        if len(wrong := numbers[(numbers < 1) | (numbers > len(table))]):
            raise ExtractionError(f"it refers to side {wrong[0]} of a {self.shape}.")
        return np.asarray(self.nodes[rows[:, None], table[numbers - 1]])


def group_block(vertices: np.ndarray, tag: int, label: str = "") -> Block:
    """Points, edges or faces as in `FACETS`, that form one group."""
    return Block(_OF_WIDTH[vertices.shape[1]], vertices, [(tag, np.arange(len(vertices)))], label)


class NodeSet(NamedTuple):
    """Rows of the coordinate array, with a name or "", and the tag to give them if it is free."""

    name: str
    tag: int
    nodes: np.ndarray


class Tie(NamedTuple):
    """Two surfaces that are bonded. Each is (facet, vertex) as in `FACETS`, or a list of nodes."""

    name: str
    secondary: np.ndarray
    main: np.ndarray
    widest: float = np.inf  # the gap across which it holds


@dataclass
class Contents:
    """A mesh as it was given. The elements of highest dimension are the body.

    Attributes:
        x: (nodes, 2 or 3) coordinates.
        blocks: The elements of all dimensions.
        names: (name, dimension, tag) of the groups of elements that have names.
        cell_groups: Further blocks of the body's dimension, which only mark its cells.
        left_out: What would change the body, but is not read.
        notes: Other warnings, as sentences.
        axisymmetric: The type of the cells, if it is for a body of revolution.
        from_gmsh: Whether advice on Gmsh's groups fits.
        repeats: Whether the format lists a cell again for each further group that it is in.
    """

    x: np.ndarray
    blocks: list[Block]
    names: list[Name] = field(default_factory=list)
    node_sets: list[NodeSet] = field(default_factory=list)
    ties: list[Tie] = field(default_factory=list)
    cell_groups: list[Block] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    axisymmetric: str = ""
    from_gmsh: bool = False
    repeats: bool = False

    @property
    def dim(self) -> int:
        return max((block.dim for block in self.blocks if len(block.nodes)), default=0)


class Labels:
    """A file's own numbers for its nodes or its elements."""

    def __init__(self, numbers: np.ndarray, what: str) -> None:
        self.what, self._order = what, np.argsort(numbers, kind="stable")
        self._ranked = ranked = numbers[self._order]
        if len(twice := ranked[1:][ranked[1:] == ranked[:-1]]):
            raise ExtractionError(f"it defines {what} {twice[0]} twice.")

    def _places(self, wanted: np.ndarray) -> np.ndarray:
        return np.minimum(np.searchsorted(self._ranked, wanted), len(self._ranked) - 1)

    def has(self, wanted: np.ndarray) -> np.ndarray:
        """Whether each of some labels is defined."""
        if not len(self._ranked):
            return np.zeros(wanted.shape, bool)
        return np.asarray(self._ranked[self._places(wanted)] == wanted)

    def rows(self, wanted: np.ndarray) -> np.ndarray:
        """Where some labels stand in the file's list."""
        if len(lost := wanted[~self.has(wanted)]):
            raise ExtractionError(
                f"it refers to {self.what} {lost[0]}, which it does not define. Is the file "
                "complete?"
            )
        return np.asarray(self._order[self._places(wanted)])

    def between(self, first: int, last: int, step: int) -> np.ndarray:
        """Where those labels of a range stand that are defined."""
        span = slice(*np.searchsorted(self._ranked, [first, last + 1]))
        return np.asarray(self._order[span][(self._ranked[span] - first) % step == 0])


def by_value(values: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """One tag for each element, as the `groups` of a `Block`."""
    order = np.argsort(values, kind="stable")
    tags, starts = np.unique(values[order], return_index=True)
    return list(zip(map(int, tags), np.split(order, starts[1:]), strict=False))


def by_block(starts: np.ndarray, elements: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """For elements numbered through blocks that begin at `starts`: each block, and which it has."""
    return by_value(np.searchsorted(starts, elements, "right") - 1)
