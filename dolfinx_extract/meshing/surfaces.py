"""Bend the cells of a solid onto the spheres, cylinders and other quadrics that it stands for."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..errors import ExtractionError
from ..geometry.boundary import SHARP, angle_between
from ..geometry.entities import rows_in
from .blending import inner_nodes, move, raised
from .curves import is_trapezium
from .edge_layers import without_chords
from .edge_lines import tangents, turns
from .quadrics import ROUNDED, Quadrics, families, through
from .serial_mesh import SerialMesh, corners, join, label_rows, spell

_NEWTON_STEPS = 5  # from a polygon's side, four reach round-off
_TANGENT = 1e-2  # radians: two surfaces that meet at less are one to a node that is on both


def _normals(cells: SerialMesh, cell: np.ndarray, side: np.ndarray) -> np.ndarray:
    """(facet, vertex, dim) the outward unit normals at the vertices of some facets."""
    ends, points = corners(cells.shape, 2), cells.element.points
    slopes = cells.element.tabulate(1, points[: cells.vertices.shape[1]])[1:, :, :, 0]
    # (facet, vertex, axis, dim) from (axis, facet, vertex, node) and (facet, node, dim)
    jacobian = np.einsum("afvn,fni->fvai", slopes[:, ends[side]], cells.x[cell] - cells.x[cell, :1])
    axes = (points[ends[:, 1:3]] - points[ends[:, :1]])[side]
    normals = np.cross(*np.moveaxis(axes[:, None] @ jacobian, 2, 0))
    outward = (points[ends].mean(axis=1) - points.mean(axis=0))[side, None, None] @ jacobian
    normals *= np.sign((normals * outward[:, :, 0]).sum(axis=2, keepdims=True))
    return np.asarray(normals / np.linalg.norm(normals, axis=2, keepdims=True))


def _components(a: np.ndarray, b: np.ndarray, count: int) -> np.ndarray:
    """A number for each of some things, equal for those that the pairs (a, b) join."""
    graph = coo_array((np.ones(len(a)), (a, b)), shape=(count, count))
    return np.asarray(connected_components(graph, directed=False)[1])


def border(cells: SerialMesh, some: np.ndarray) -> np.ndarray:
    """(facet, vertex) the facets round some cells, which are given by their vertices."""
    ends = corners(cells.shape, 2)
    facets = np.sort(cells.vertices[cells.find(3, some).cell][:, ends], axis=2)
    facets, counts = np.unique(facets.reshape(-1, ends.shape[1]), return_counts=True, axis=0)
    return np.asarray(facets[counts == 1])


class Surfaces:
    """The quadric of each facet that gives a body its shape.

    Those are the boundary's, the ones with a tag, and some `further` ones, given by their vertices.
    A rim, which bounds a tag or a crack within one surface, gets a quadric that crosses it there.

    Attributes:
        outlines: (edge, 2) the edges at which a surface, a tag or a load ends.
        unknown: A place on each rim that is neither straight nor of a known shape.
    """

    def __init__(self, cells: SerialMesh, further: np.ndarray, breaks: np.ndarray) -> None:
        """`breaks` are the vertices at which the boundary's data jumps; they make rims too."""
        self._cells, ends = cells, corners(cells.shape, 2)
        label = label_rows(np.sort(cells.vertices[:, ends].reshape(-1, ends.shape[1]), axis=1))
        outer = np.bincount(label) == 1
        chosen = outer.copy()
        for marks in filter(None, [cells.marks.get(2), cells.find(2, further)]):
            chosen[label[marks.cell * len(ends) + marks.local]] = True
        places = np.sort(np.unique(label, return_index=True)[1][chosen])
        (self._cell, self._side), self._inner = np.divmod(places, len(ends)), ~outer[label[places]]
        nodes = np.array(cells.element.entity_closure_dofs[2])[self._side]
        x, normals = cells.x[self._cell[:, None], nodes], _normals(cells, self._cell, self._side)
        self._sharp = SHARP["straight facets" if cells.element.degree == 1 else "curved facets"]
        self._noise = 64 * np.spacing(abs(x).max())
        self._tolerance = ROUNDED * np.ptp(cells.x[:, 0], axis=0).max() + self._noise
        forms = np.zeros((len(x), 4, 4))
        forms[:, 3, :3] = forms[:, :3, 3] = normals[:, 0]
        self._own = Quadrics(forms, x.mean(axis=1), np.ptp(x, axis=1).max(axis=1))
        self._curved = np.zeros(len(x), bool)
        patches = self._patches(x, normals)
        for patch in np.flatnonzero(
            np.bincount(patches, self._is_bent(x) | (cells.element.degree == 1))
        ):
            own = np.flatnonzero(patches == patch)
            if self._is_bent(x[own].reshape(1, -1, 3))[0]:
                self._fit(own, np.unique(x[own].reshape(-1, 3), axis=0), normals[own, 0])
        kinds = [patches]
        if tags := cells.marks.get(2):
            tagged = label[tags.cell * len(ends) + tags.local]
            kinds += [
                np.isin(label[places], tagged[tags.value == v]) for v in np.unique(tags.value)
            ]
        self.unknown: list[np.ndarray] = []
        self._find_rims(label_rows(np.column_stack(kinds)), breaks)

    @property
    def any(self) -> bool:
        """Whether any is curved."""
        return bool(self._curved.any())

    def _is_bent(self, x: np.ndarray) -> np.ndarray:
        """Whether each of some sets of points (set, point, dim) leaves a plane."""
        local = x - x.mean(axis=1, keepdims=True)
        across = np.linalg.svd(local, full_matrices=False)[2][:, 2, :, None]
        return np.asarray(abs(local @ across).max(axis=(1, 2)) > self._tolerance)

    def _edges(self) -> np.ndarray:
        """(edge, 2) a facet's edges, as places among its vertices."""
        return corners("triangle" if self._cells.is_simplex else "quadrilateral", 1)

    def _patches(self, x: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """A number for each facet, equal for those that are joined with no sharp edge."""
        cells, local = self._cells, self._edges()
        edges = cells.entities(2, self._cell, self._side)[:, local].reshape(-1, 2)
        i, j = join(*[label_rows(np.sort(edges, axis=1))] * 2)
        middles = normals[:, local].sum(axis=2).reshape(-1, 3)
        middles /= np.linalg.norm(middles, axis=1, keepdims=True)
        a, b, bent = i // len(local), j // len(local), self._is_bent(x)
        angles, inner = angle_between(middles[i], middles[j]), self._inner
        # An inner facet has no outside, so its normal has either sense, and it may fold back.
        away = self._own.centres.repeat(len(local), axis=0) - cells.points()[edges].mean(axis=1)
        along = np.diff(cells.points()[edges], axis=1)[:, 0]
        onward = (np.cross(along[i], away[i]) * np.cross(along[i], away[j])).sum(axis=1) < 0
        angles = np.where(inner[a], np.minimum(angles, np.pi - angles), angles)
        joined = (angles < self._sharp) & (bent[a] == bent[b]) & (inner[a] == inner[b])
        joined &= onward | ~inner[a]
        return _components(a[joined], b[joined], len(x))

    def _fit(self, facets: np.ndarray, x: np.ndarray, normals: np.ndarray) -> None:
        """Give some facets the quadric through their nodes."""
        found = through(x, families(np.eye(3))[2], self._noise)
        _, spread, axes = np.linalg.svd(normals.T @ normals)
        if not found and spread[2] < ROUNDED**2 * spread[0]:  # two rings, but a prism's
            found = through(x, families(axes[:2])[2], self._noise)
        if not found or (self._cells.element.degree == 1 and found.is_forced(x)):
            raise ExtractionError(
                f"the nodes of the curved surface through {spell(x[len(x) // 2])} don't fix one "
                "sphere, cylinder, cone or other quadric. If it is one, give it more cells, or "
                "cells of order 2. If it is another shape, or several that run into each other, "
                'use fine cells of order 2 and leave out geometry="smooth".'
            )
        for array, value in zip(self._own, found, strict=True):
            array[facets] = value
        self._curved[facets] = True

    def _find_rims(self, kinds: np.ndarray, breaks: np.ndarray) -> None:
        """List the surfaces at each edge. Facets of different `kinds` meet at outlines."""
        cells, local = self._cells, self._edges()
        edges = np.sort(cells.entities(2, self._cell, self._side)[:, local].reshape(-1, 2), axis=1)
        label = label_rows(edges)
        places, counts = np.argsort(label, kind="stable"), np.bincount(label)[:, None]
        # The last facet fills up a short row, and leaves room for a rim's own surface.
        back = np.maximum(counts - np.arange(counts.max() + 1), 1)
        meeting = places[counts.cumsum(axis=0) - back]
        self._lines, self._meeting = edges[meeting[:, 0]], meeting // len(local)
        ends = (counts[:, 0] != 2) | (np.ptp(kinds[self._meeting], axis=1) > 0)
        broken = without_chords(cells, self._lines[np.isin(self._lines, breaks).all(axis=1)])
        ends |= rows_in(self._lines, broken)
        self.outlines, rims = self._lines[ends], np.flatnonzero(ends)
        x = cells.points()[self.outlines]
        first, *others = (self._own.at(own, x)[1] for own in self._meeting[rims].T)
        rims = rims[np.linalg.norm(np.cross(first, others), axis=3).max(axis=(0, 2)) < _TANGENT]
        if len(rims):
            angles, following = turns(cells, self._lines[rims])
            edge, end = np.nonzero(angles < self._sharp)
            runs = _components(edge, following[edge, end], len(rims))
            for run in np.unique(runs):
                self._fit_rim(rims[runs == run])

    def _fit_rim(self, edges: np.ndarray) -> None:
        """Give a rim the circle or the conic through its nodes; on a curved surface, the plane."""
        cells, facets = self._cells, self._meeting[edges]
        cell, local, _ = cells.find(1, self._lines[edges])
        x = cells.x[cell[:, None], np.array(cells.element.entity_closure_dofs[1])[local]]
        x, tried = x.reshape(-1, 3), list(families(np.eye(3))[:1])
        offsets = x - x.mean(axis=0)
        across = np.linalg.svd(offsets, full_matrices=False)[2][1:]
        if abs(offsets @ across.T).max() < self._tolerance:
            return
        if flat := not self._curved[facets].any():
            _, *tried = families(np.linalg.svd(self._own.forms[facets[0, 0], 3:, :3])[2][1:])
        lengths = np.linalg.norm(np.diff(cells.points()[self._lines[edges]], axis=1)[:, 0], axis=1)
        nodes = len(np.unique(self._lines[edges])) + len(edges) * (cells.element.degree - 1)
        arc = flat and nodes == 4 and not is_trapezium(lengths)
        for family in tried:
            # Fewer nodes may lie on one of the family by force, or by symmetry.
            enough = nodes + arc > len(family)
            if enough and (found := through(x, family, self._noise)):
                self._meeting[edges, -1] = len(self._curved)
                self._own = Quadrics(*map(np.concatenate, zip(self._own, found, strict=True)))
                self._curved = np.append(self._curved, True)
                return
        self.unknown.append(np.unique(x, axis=0)[len(edges) // 2])

    def _projected(self, facets: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The nearest points that are on the surfaces of all of some facets (entity, facet)."""
        for _ in range(_NEWTON_STEPS):
            gaps, normals = (
                np.stack(own, axis=2)
                for own in zip(*(self._own.at(f, x) for f in facets.T), strict=True)
            )
            x = x - (np.linalg.pinv(normals, rcond=_TANGENT) @ gaps)[..., 0]
        return x

    def bent(self, order: int) -> tuple[SerialMesh, float]:
        """The mesh with cells of `order` on the surfaces, and the largest kink between those.

        On a shallow surface that is over its whole turn, as its own rise may be what counts.
        """
        cells, curved = raised(self._cells, order), self._curved[self._meeting].any(axis=1)
        lines, meeting = self._lines[curved], self._meeting[curved]
        cell, edge, row = cells.find(1, lines)
        x = cells.x[cell[:, None], inner_nodes(cells, 1)[edge]]
        move(cells, 1, cell, edge, self._projected(meeting[row], x))
        across = self._own.at(meeting[:, -1], cells.points()[lines])[1]
        off = abs((across * tangents(cells, lines)).sum(axis=2)) / self._own.turns[meeting[:, -1:]]

        own = np.flatnonzero(self._curved[: len(self._cell)])
        cell, side, row = cells.find(2, cells.entities(2, self._cell[own], self._side[own]))
        own, x = own[row], cells.x[cell[:, None], inner_nodes(cells, 2)[side]]
        move(cells, 2, cell, side, self._projected(own[:, None], x))
        true = self._own.at(own, cells.x[cell[:, None], corners(cells.shape, 2)[side]])[1]
        tilts = np.linalg.norm(np.cross(true, _normals(cells, cell, side)), axis=2)
        tilts /= self._own.turns[own, None]
        return cells, 2 * float(tilts.max(initial=off.max()))
