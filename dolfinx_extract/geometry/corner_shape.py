"""The shape of a plane body's boundary round one of its vertices."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..assembly.cellmaps import CellMaps, norm
from ..errors import ExtractionError
from .boundary import Boundary, angle_between
from .locate import show

_BENT = np.radians(30)  # how far an edge may turn and still count as the corner's own
KINK = 1e-3  # radians: a lone turn below this is taken for rounded coordinates, not a corner
_ANGLE_NOISE = 1e-8  # radians: between round-off and a real departure from right angles
_CLOSED = 1e-4  # radians: an opening below this is a crack's 2π that has wrapped round
# Distances, as shares of the body's size.
_EXACT = 1e-9  # a point is a vertex: between round-off and the smallest real distance
_TYPED = 1e-3  # a point typed with three or four digits still means the corner beside it
_ON_LINE = 1e-11  # a point is on an edge's line: the round-off of making and moving a mesh
_ROUNDED = 1e-7  # how far coordinates that a file has rounded may lie off a straight edge
# Factors on other lengths.
_CROWDED = 5  # times the distance to the second corner: caps the size that `_TYPED` is a share of
_STRAIGHT = 1e-6  # of an edge's length: caps `_ROUNDED`, or any short arc would pass as straight
_ON_EDGE = 2 * _STRAIGHT  # of the distance from the tip: no straight edge is inside its own wedge


def cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The cross product of plane vectors along the last axis."""
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def off_line(cells: CellMaps, length: np.ndarray | float) -> np.ndarray:
    """How far from a straight line of some length its points may lie."""
    rounding = np.minimum(_ROUNDED * cells.size, _STRAIGHT * length)
    return np.asarray(_ON_LINE * cells.size + cells.resolution + rounding)


def squared(angle: float, noise: float) -> float:
    """An angle; or the multiple of a right one that it is, but for some noise."""
    right = round(angle / (np.pi / 2)) * np.pi / 2
    return float(right if abs(angle - right) < _ANGLE_NOISE + noise else angle)


@dataclass
class Edge:
    """One of a corner's two edges.

    Attributes:
        facets: Its facets in order from the tip, in the shared numbering.
        straight: How many of them lie on the ray from the tip.
        direction: The unit tangent at the tip.
        radii: The distance from the tip to the far end of each facet.
        angles: The angle from `direction` to that end, seen from the tip.
    """

    facets: np.ndarray
    straight: int
    direction: np.ndarray
    radii: np.ndarray
    angles: np.ndarray


def special_vertices(boundary: Boundary, bc_mask: np.ndarray) -> np.ndarray:
    """The vertices at which the boundary has a corner, or `bc_mask` changes."""
    facet, other, vertex, turn = boundary.meetings
    # A kink between straight runs is a corner however slight; a polygon's vertices are not.
    turning = np.bincount(facet[turn > 0], minlength=len(bc_mask)) + (boundary.bend > 0)
    ends = np.bincount(facet[boundary.sharp[vertex]], minlength=len(bc_mask))
    alone = (turn > KINK) & ((turning - ends)[facet] == 1) & ((turning - ends)[other] == 1)
    return np.unique(vertex[boundary.sharp[vertex] | alone | (bc_mask[facet] != bc_mask[other])])


def nearest_vertex(
    boundary: Boundary, x: np.ndarray, corners: np.ndarray, point: np.ndarray
) -> int:
    """Among the vertices x, the corner that `point` evidently means, or the vertex that it is."""
    corners = corners[np.argsort(norm(x[corners] - point), kind="stable")]
    gaps = np.append(norm(x[corners] - point), [np.inf, np.inf])
    exact = _EXACT * boundary.cells.size + boundary.cells.resolution
    every = norm(x - point)
    if gaps[1] <= exact or (gaps[0] < _TYPED * boundary.cells.size and gaps[1] - gaps[0] <= exact):
        raise ExtractionError(
            f"Two corners lie at {show(point)}, as at the mouth of a crack. Give the tip instead."
        )
    if gaps[0] <= max(_TYPED * min(boundary.cells.size, _CROWDED * gaps[1]), exact):
        return int(corners[0])
    if every.min() <= exact and np.sort(every)[1] > every.min() + boundary.cells.resolution:
        return int(every.argmin())
    nearest = ", ".join(dict.fromkeys(map(show, x[corners[:4]])))
    raise ExtractionError(
        f"There is no corner at {show(point)}. "
        + (f"The nearest are at {nearest}. " if nearest else "The boundary has none. ")
        + "If a crack should end there, its nodes are not duplicated: open it with "
        "open_crack(mesh, along)."
    )


class Corner:
    """A boundary vertex with its two edges. θ runs counter-clockwise from the first to the second.

    Attributes:
        tip: The position of the vertex.
        edges: The two edges, as far as each keeps its `bc_mask` and roughly its direction.
        first: The direction θ = 0.
        opening: The angle ω between the edges, through the body.
    """

    def __init__(self, boundary: Boundary, bc_mask: np.ndarray, vertex: int) -> None:
        self.boundary, self.tip = boundary, boundary.vertex_x[vertex]
        if np.count_nonzero(boundary.vertices == vertex) != 2:
            raise ExtractionError(
                f"More than two boundary edges meet at {show(self.tip)}. Duplicate the node, so "
                "that each wedge has its own."
            )
        # With the body on its left, each facet runs from ends[0] to ends[1].
        forward = cross(boundary.x[:, 1] - boundary.x[:, 0], boundary.normals[:, -1]) < 0
        ends = np.where(forward, boundary.vertices.T, boundary.vertices.T[::-1])
        self.edges = [self._edge(bc_mask, vertex, *run) for run in (ends, ends[::-1])]
        first, second = (edge.direction for edge in self.edges)
        self.first = first
        opening = np.arctan2(cross(first, second), first @ second) % (2 * np.pi)
        noise = sum(
            (boundary.cells.resolution + _ON_LINE * boundary.cells.size * (edge.straight > 0))
            / edge.radii[max(edge.straight - 1, 0)]
            for edge in self.edges
        )
        self.opening = squared(opening * (opening >= _CLOSED), noise) or 2 * np.pi

    def _edge(self, bc_mask: np.ndarray, vertex: int, start: np.ndarray, end: np.ndarray) -> Edge:
        boundary = self.boundary
        leaving = np.zeros(len(boundary.ids), int)
        leaving[start] = np.arange(len(start))
        following = leaving[end].tolist()
        stop = (boundary.sharp[end] | (bc_mask[leaving[end]] != bc_mask) | (end == vertex)).tolist()
        chain = [int(leaving[vertex])]
        while not stop[chain[-1]]:
            chain.append(following[chain[-1]])
        normal = boundary.normals[chain[0], int(boundary.vertices[chain[0], 1] == vertex)]
        turned = (angle_between(boundary.normals[chain], normal).max(axis=1) > _BENT).tolist()
        facets = np.array(chain[: max([*turned, True].index(True), 1)])
        far = boundary.vertex_x[end[facets]] - self.tip
        radii, samples = norm(far), boundary.x[facets] - self.tip

        def is_straight(count: int) -> bool:
            off = abs(cross(samples[:count], far[count - 1] / radii[count - 1])).max()
            return bool(off <= off_line(boundary.cells, radii[count - 1]))

        straight, beyond = 0, len(facets) + 1
        while beyond - straight > 1:
            middle = beyond - 1 if beyond > len(facets) else (straight + beyond) // 2
            straight, beyond = (middle, beyond) if is_straight(middle) else (straight, middle)
        direction = far[straight - 1] / radii[straight - 1]
        if not straight:
            direction = np.array([-normal[1], normal[0]]) * np.sign(cross(normal, far[0]))
        return Edge(
            facets, straight, direction, radii, np.arctan2(cross(direction, far), far @ direction)
        )

    def depth(self, x: np.ndarray) -> np.ndarray:
        """How far inside the wedge offsets x (..., dim) from the tip are; 0 within round-off."""
        sides = cross(self.edges[0].direction, x), cross(x, self.edges[1].direction)
        depth = np.minimum(*sides) if self.opening <= np.pi else np.maximum(*sides)
        cells = self.boundary.cells
        return depth * (abs(depth) > _ON_EDGE * norm(x) + _ON_LINE * cells.size + cells.resolution)

    def clearance(self, own: Sequence[np.ndarray]) -> tuple[float, bool]:
        """The distance from the tip to the nearest boundary other than each edge's facets `own`.

        Returns:
            That, and whether it overlooks a part of the body that lies behind the edges, as the
            other side of a crack does at its mouth.
        """
        others = np.delete(self.boundary.x, np.concatenate(own), axis=0) - self.tip
        pairs = list(zip(own, self.edges, strict=True))
        clear = min(edge.radii[len(facets) - 1] for facets, edge in pairs)
        nearest = norm(others).min(initial=clear)
        if self.opening > np.pi or any(len(facets) > edge.straight for facets, edge in pairs):
            return float(nearest), False
        clear = norm(others[self.depth(others) > 0]).min(initial=clear)
        return float(clear), bool(nearest < clear)

    def ray(self, theta: float) -> np.ndarray:
        """The unit vector at the angle θ."""
        first = self.first
        return np.cos(theta) * first + np.sin(theta) * np.array([-first[1], first[0]])

    def angle(self, x: np.ndarray, inside: np.ndarray) -> np.ndarray:
        """θ at the points x (dim, cell, point) from the tip, given a point `inside` each cell.

        The inner point settles which face of a crack is meant, even a curved one.
        """
        first, r = self.first, norm(inside)
        bends = [np.interp(r, e.radii, e.angles) for e in self.edges]
        cut = (sum(bends) + self.opening - 2 * np.pi) / 2
        middle = (np.arctan2(cross(first, inside), inside @ first) - cut) % (2 * np.pi) + cut
        a, b = inside.T[:, :, None]
        return middle[:, None] + np.arctan2(a * x[1] - b * x[0], a * x[0] + b * x[1])


class Junction(Corner):
    """A corner of the materials inside the body. It has no edges."""

    def __init__(self, boundary: Boundary, tip: np.ndarray, first: np.ndarray) -> None:
        self.boundary, self.tip, self.first = boundary, tip, first
        self.edges, self.opening = [], 2 * np.pi

    def clearance(self, own: Sequence[np.ndarray]) -> tuple[float, bool]:
        return float(norm(self.boundary.x - self.tip).min()), False
