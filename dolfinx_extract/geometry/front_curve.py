"""A smooth curve with a moving frame, through the vertices of a crack's front."""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial import cKDTree

from ..assembly.cellmaps import norm

_SAMPLES = 4  # for each edge, in the spline of the frames, so that it adds little to the error
_BOWED = 1e-5  # of its chord: an edge whose middle is further off is curved, not just rounded
_NOISE = 1e-9  # of a unit vector, or of the length: between round-off and a real difference
_ASKEW = np.array([1, 0.62, 0.35])  # in no plane of symmetry of a regular mesh, so it breaks ties
_NEWTON_STEPS = 3  # few will do, since they start from the nearest sample
_LEAST_SLOPE = 0.2  # bounds Newton's step near a centre of curvature, where the slope is 0
_SEARCH_SLACK = 0.1  # the tree may overstate a distance by this share, which makes it faster
_REACH_VERTICES = 400  # `reach` thins the others to about this many, or its cost is quadratic


def unit(vectors: np.ndarray) -> np.ndarray:
    """The vectors along the last axis, scaled to length 1."""
    return vectors / norm(vectors)[..., None]


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Scalar products along the last axis."""
    return np.einsum("...i,...i", a, b)


class Curve:
    """X(s) by arc length, with the frame e1 (ahead), e2 (across the crack), e3 (tangent).

    Positions are measured from `origin`, which keeps their digits far from the body's own.

    Attributes:
        s: The arc length at each vertex. A closed curve repeats its first vertex.
        length: The last of those.
        is_polygon: Whether the mesh's edges are straight.
        nodes: The points that it passes through: the vertices, and the middles of curved edges.
        on_mesh: Whether offsets are measured from the mesh's own edges.
    """

    def __init__(
        self,
        vertices: np.ndarray,
        middles: np.ndarray,
        normals: np.ndarray,
        tangents: list[np.ndarray | None] | None,
    ) -> None:
        """`middles` and `normals` are the edges'. `tangents` may fix the ends; None closes them."""
        self.origin, self.closed = vertices[0], tangents is None
        vertices, middles = vertices - self.origin, middles - self.origin
        chords = norm(np.diff(vertices, axis=0))
        points, step = vertices, 1
        # The middles of straight edges are not on the curve that a polygon stands for.
        if (norm(middles - (vertices[1:] + vertices[:-1]) / 2) > _BOWED * chords).mean() > 0.5:
            points, step = np.insert(vertices, range(1, len(vertices)), middles, axis=0), 2
        t = np.r_[0, norm(np.diff(points, axis=0)).cumsum()]
        ends = [(1, end) if end is not None else "not-a-knot" for end in tangents or []]
        path, t = CubicSpline(t, points, bc_type=tuple(ends) or "periodic"), t[::step]
        fine = np.interp(np.arange(len(chords) * _SAMPLES + 1) / _SAMPLES, range(len(t)), t)
        s = CubicSpline(fine, norm(path(fine, 1))).antiderivative()(fine)
        self.s, self.length = s[::_SAMPLES], float(s[-1])

        if self.closed:
            at_vertices = normals + np.roll(normals, 1, axis=0)
            at_vertices = np.vstack([at_vertices, at_vertices[:1]])
        else:
            at_vertices = np.vstack([2 * normals[:1], normals[1:] + normals[:-1], 2 * normals[-1:]])
        kind = "periodic" if self.closed else "not-a-knot"
        e3 = unit(path(fine, 1))
        # Means damp the noise of flat facets, but tilt the normal by the square of an edge's turn.
        up, places = CubicSpline(t, at_vertices, bc_type=kind), (t[1:] + t[:-1]) / 2
        if step == 2 and len(normals) > 2:
            count = len(normals) + self.closed
            places, normals = np.r_[places, places[0] + t[-1]], np.vstack([normals, normals[0]])
            up = CubicSpline(places[:count], normals[:count], bc_type=kind)
        e1 = unit(np.cross(up(fine), e3))
        table = np.stack([e1, np.cross(e3, e1), e3, path(fine)], axis=1)
        if self.closed:
            table[-1] = table[0]
        self._spline = CubicSpline(s, table, bc_type=kind)
        self._fine, self._tree = s, cKDTree(table[:, 3])
        self.straight = bool(abs(table[:, :3] - table[0, :3]).max() < _NOISE)
        self.is_polygon, self.nodes, self.on_mesh = step == 1, points + self.origin, False
        self._edges = np.array([vertices[:-1], middles, vertices[1:]])

    def __call__(self, s: np.ndarray | float, derivative: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The frames (..., axis, 3) and the points (..., 3), or their derivatives."""
        table = self._spline(s, derivative)
        return table[..., :3, :], table[..., 3, :]

    def follow(self, edges: np.ndarray) -> None:
        """Measure offsets from the mesh's edges, given as (evenly spaced node, edge, dim)."""
        self._edges, self.on_mesh = edges - self.origin, True

    def sag(self, s: np.ndarray) -> np.ndarray:
        """(2, ...) x1 and x2 of the mesh's own edges, which leave the curve between their nodes."""
        s = s % self.length if self.closed else s.clip(0, self.length)
        edge = np.clip(np.searchsorted(self.s, s) - 1, 0, len(self.s) - 2)
        t = (s - self.s[edge]) / np.diff(self.s)[edge]
        frames, foot = self(s)
        shapes = np.linalg.inv(np.vander(np.linspace(0, 1, len(self._edges))))
        x = np.einsum(
            "...k,k...i->...i",
            t[..., None] ** np.arange(len(shapes))[::-1] @ shapes,
            self._edges[:, edge],
        )
        return np.asarray(np.einsum("...ai,...i->a...", frames[..., :2, :], x - foot))

    def locate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """s of the closest point to each of x (n, 3), and the offset from it in its frame."""
        x = x - self.origin
        # A slight bias sends a point that is equally far from two places to the same one always.
        s = self._fine[self._tree.query(x + _NOISE * self.length * _ASKEW)[1]]
        for _ in range(_NEWTON_STEPS):
            (frames, foot), turning = self(s), self(s, 1)[0]
            slope = np.maximum(1 - dot(x - foot, turning[:, 2]), _LEAST_SLOPE)
            s = s + dot(x - foot, frames[:, 2]) / slope
            s = s % self.length if self.closed else np.clip(s, 0, self.length)
        frames, foot = self(s)
        # (point, axis) from (point, axis, dim) and (point, dim)
        local = np.einsum("nij,nj->ni", frames, x - foot)
        local[:, :2] -= self.sag(s).T if self.on_mesh else 0
        return s, local

    def near(self, x: np.ndarray, distance: np.ndarray | float) -> np.ndarray:
        """The indices of the points x (n, 3), among them all within `distance` of the curve."""
        reach = distance + np.diff(self._fine).max()
        gap = np.maximum(self._tree.mins + self.origin - x, x - self.origin - self._tree.maxes)
        found = np.flatnonzero(gap.max(axis=1) < reach)
        reach = np.broadcast_to(reach, len(x))[found]
        apart = self._tree.query(x[found] - self.origin, eps=_SEARCH_SLACK)[0]
        return found[apart < (1 + _SEARCH_SLACK) * reach]

    def reach(self) -> np.ndarray:
        """At each vertex, the radius of the smallest tangent ball that meets the curve again."""
        frames, x = self(self.s)
        others = x[:: max(1, len(x) // _REACH_VERTICES)]
        offsets = others - x[:, None]
        across = norm(np.cross(offsets, frames[:, None, 2]))
        squares = np.where(across > _NOISE * self.length, dot(offsets, offsets), np.inf)
        return (squares / np.maximum(2 * across, _NOISE * self.length)).min(axis=1)
