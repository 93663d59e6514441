"""A solid's mesh with layers along crack fronts, which can be refined beneath them."""

from contextlib import suppress
from dataclasses import replace
from itertools import product

import numpy as np

from ..errors import ExtractionError
from ..geometry.boundary import angle_between
from ..geometry.front_curve import Curve
from .edge_layers import halved, layered, prepared
from .front_shape import along_curve, bent
from .serial_mesh import SerialMesh, corners
from .splitting import bisect_edges, split_sheets

_FRONT = -(2**31) + 1  # the tag of the fronts' edges, which no user's is
_END_RATIO = 0.4  # of a layer round a front's end to the last: K varies there as a power
_MOST_END_LAYERS = 8  # only bounds the cost, for a station that is all but at the end
# An edge's turn, and its change along the edge, in radians: a parabola then follows it to 3 × 10⁻⁴
# of its length, and a few splines follow K.
_MOST_TURN, _MOST_CHANGE, _HALVINGS = 0.55, 0.05, 4
_AT_RTOL = 1e-3  # below this tolerance they must turn less: K is off by the cube of that
_SAME = 1e-6  # of an edge: a vertex this near a point is that point


class FrontMesh:
    """The mesh beneath the layers, on one rank.

    Attributes:
        parents: For each cell of the last `layered` mesh, the one beneath it.
    """

    def __init__(self, cells: SerialMesh, edges: np.ndarray, curves: list[Curve]) -> None:
        """`edges` are the fronts' (n, 2), and `curves` the true shapes of those to be bent."""
        self._cells, self._curves = cells, curves
        self._had_tags, self.parents = 1 in cells.marks, np.empty(0, int)
        cells.mark_entities(1, edges, _FRONT)
        self._bend()
        self._first = self._lengths

    @property
    def _lengths(self) -> np.ndarray:
        return np.linalg.norm(np.diff(self._cells.points()[self._edges], axis=1)[:, 0], axis=1)

    @property
    def halvings(self) -> int:
        """About how often the fronts' edges were halved, by the mean over their length."""
        means = [own @ own / own.sum() for own in (self._first, self._lengths)]
        return round(np.log2(means[0] / means[1]))

    @property
    def _edges(self) -> np.ndarray:
        marks = self._cells.marks[1]
        own = marks.where(marks.value == _FRONT)
        return np.unique(np.sort(self._cells.entities(1, own.cell, own.local), axis=1), axis=0)

    def _bend(self) -> None:
        for curve in self._curves:
            cells = bent(self._cells, self._edges, curve)
            if (cells.orientations() == self._cells.orientations()).all():
                self._cells = cells

    def _halve(self, edges: np.ndarray) -> None:
        self._cells = (bisect_edges if self._cells.is_simplex else split_sheets)(self._cells, edges)
        self._bend()

    def follow_turns(self, rtol: float) -> None:
        """Halve the fronts' edges that turn too much for a tolerance, or too unevenly."""
        most = _MOST_TURN * min(rtol / _AT_RTOL, 1) ** (1 / 3)
        change = _MOST_CHANGE * rtol / _AT_RTOL
        for curve, _ in product(self._curves, range(_HALVINGS)):
            edges, s = along_curve(self._cells, self._edges, curve)
            tangents = curve(s @ np.array([[1, 0.5, 0], [0, 0.5, 1]]))[0][:, :, 2]
            first, second = angle_between(tangents[:, 1:], tangents[:, :-1]).T
            if (wide := (first + second > most) | (4 * abs(first - second) > change)).any():
                self._halve(edges[wide])

    def grade_end(self, end: np.ndarray, size: float) -> None:
        """Cut layers round the end of a front, until its last edge has this size."""
        for _ in range(_MOST_END_LAYERS):
            edges = self._edges
            x = self._cells.points()[edges]
            lengths = np.linalg.norm(x[:, 1] - x[:, 0], axis=1)
            edge, side = np.nonzero(np.linalg.norm(x - end, axis=2) < _SAME * lengths[:, None])
            if lengths[edge].max(initial=0) <= size:
                return
            with suppress(ExtractionError):  # a cell there is too strongly curved
                cells = replace(self._cells, marks=dict(self._cells.marks))
                vertex = edges[edge[:1], side[:1]][:, None]
                self._cells = layered(prepared(cells, vertex), np.array([_END_RATIO]))[0]
                self._bend()

    def prepare(self) -> None:
        """Make the cells at the fronts ready for layers."""
        self._cells = prepared(self._cells, self._edges)

    def divide(self, curve: Curve, longest: float) -> None:
        """Halve the edges of one front, until none spans more of it than this."""
        for _ in range(_HALVINGS):
            edges, s = along_curve(self._cells, self._edges, curve)
            if (long := np.ptp(s, axis=1) > longest).any():
                self._halve(edges[long])

    def refine(self, marked: np.ndarray, along: np.ndarray) -> None:
        """Split the cells beneath some of the `layered` ones, and the fronts at some points."""
        if len(marked):
            cells, beneath = self._cells, np.unique(self.parents[marked])
            if cells.is_simplex:
                self._cells = halved(cells, beneath)
            else:
                self._halve(cells.vertices[beneath][:, corners(cells.shape, 1)].reshape(-1, 2))
        if len(along):
            edges = self._edges
            x = self._cells.points()[edges]
            # The sum of the distances to an edge's ends exceeds its length least on the edge.
            detours = np.linalg.norm(x - along[:, None, None], axis=3).sum(axis=2)
            self._halve(edges[(detours / self._lengths).round(6).argmin(axis=1)])

    def layered(self, radii: np.ndarray) -> SerialMesh:
        """The mesh with layers at falling shares of the cells at the fronts."""
        cells, self.parents = layered(self._cells, radii)
        cells.marks[1] = cells.marks[1].where(cells.marks[1].value != _FRONT)
        if not self._had_tags:
            del cells.marks[1]
        return cells
