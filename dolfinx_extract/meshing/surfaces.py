"""Bend the cells of a solid onto the spheres, cylinders and other quadrics that it stands for."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..errors import ExtractionError
from ..geometry.boundary import SHARP, angle_between
from .blending import inner_nodes, move, raised
from .serial_mesh import SerialMesh, corners, join, label_rows, spell

_ROUNDED = 2e-7  # of a surface's extent: what a mesh file's digits may leave of a node's place
_NEWTON_STEPS = 5  # from a polygon's side, four reach round-off
_TANGENT = 1e-2  # radians: two surfaces that meet at less are one to a node that is on both
_DISTINCT = 100  # times the tolerance: a second quadric must fit worse, or the first means nothing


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


def _terms(x: np.ndarray) -> np.ndarray:
    """(..., 4) the homogeneous coordinates of points."""
    return np.concatenate([x, np.ones((*x.shape[:-1], 1))], axis=-1)


class Surfaces:
    """The quadric y · Q y = 0 of each facet that gives a shape, for y = ((x − centre)/scale, 1).

    Those are the boundary's, the ones with a tag, and some `further` ones, given by their vertices.
    """

    def __init__(self, cells: SerialMesh, further: np.ndarray) -> None:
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
        self._centres, self._scales = x.mean(axis=1), np.ptp(x, axis=1).max(axis=1)
        self._noise = 64 * np.spacing(abs(x).max())
        self._forms = np.zeros((len(x), 4, 4))
        self._forms[:, 3, :3] = self._forms[:, :3, 3] = normals[:, 0]
        self._curved = np.zeros(len(x), bool)
        patches = self._patches(x, normals)
        for patch in np.flatnonzero(
            np.bincount(patches, self._is_bent(x) | (cells.element.degree == 1))
        ):
            own = np.flatnonzero(patches == patch)
            if self._is_bent(x[own].reshape(1, -1, 3))[0]:
                self._fit(own, np.unique(x[own].reshape(-1, 3), axis=0))

    @property
    def any(self) -> bool:
        """Whether any is curved."""
        return bool(self._curved.any())

    def _is_bent(self, x: np.ndarray) -> np.ndarray:
        """Whether each of some sets of points (set, point, dim) leaves a plane."""
        local = x - x.mean(axis=1, keepdims=True)
        across = np.linalg.svd(local, full_matrices=False)[2][:, 2, :, None]
        tolerance = _ROUNDED * np.ptp(self._cells.x[:, 0], axis=0).max() + self._noise
        return np.asarray(abs(local @ across).max(axis=(1, 2)) > tolerance)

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
        limit = SHARP["straight facets" if cells.element.degree == 1 else "curved facets"]
        a, b, bent = i // len(local), j // len(local), self._is_bent(x)
        turns, inner = angle_between(middles[i], middles[j]), self._inner
        # An inner facet has no outside, so its normal has either sense, and it may fold back.
        away = self._centres.repeat(len(local), axis=0) - cells.points()[edges].mean(axis=1)
        along = np.diff(cells.points()[edges], axis=1)[:, 0]
        onward = (np.cross(along[i], away[i]) * np.cross(along[i], away[j])).sum(axis=1) < 0
        turns = np.where(inner[a], np.minimum(turns, np.pi - turns), turns)
        joined = (turns < limit) & (bent[a] == bent[b]) & (inner[a] == inner[b])
        joined &= onward | ~inner[a]
        graph = coo_array((np.ones(joined.sum()), (a[joined], b[joined])), shape=(len(x), len(x)))
        return np.asarray(connected_components(graph, directed=False)[1])

    def _fit(self, facets: np.ndarray, x: np.ndarray) -> None:
        """Give some facets the quadric through their nodes."""
        centre, scale = x.mean(axis=0), np.ptp(x, axis=0).max()
        y, (i, j) = _terms((x - centre) / scale), np.triu_indices(4)
        table = np.vstack([y[:, i] * y[:, j], np.zeros((len(i), len(i)))])
        _, misfits, forms = np.linalg.svd(table, full_matrices=False)
        form = np.zeros((4, 4))
        form[i, j] = forms[-1]
        form += form.T
        gaps = abs(((y @ form) * y).sum(axis=1)) / np.linalg.norm(2 * y @ form[:, :3], axis=1)
        tolerance = _ROUNDED + self._noise / scale
        if not (gaps.max() < tolerance and misfits[-2] > _DISTINCT * tolerance):
            raise ExtractionError(
                f"the nodes of the curved surface through {spell(x[len(x) // 2])} don't fix one "
                "sphere, cylinder, cone or other quadric. If it is one, give it more cells, or "
                'cells of order 2. If not, use fine cells of order 2 and no geometry="smooth".'
            )
        self._forms[facets], self._centres[facets], self._scales[facets] = form, centre, scale
        self._curved[facets] = True

    def _at(self, facets: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """About how far points (facet, point, dim) are off their surfaces, and the normals."""
        scales = self._scales[facets, None, None]
        y = _terms((x - self._centres[facets, None]) / scales)
        half = y @ self._forms[facets]
        slopes = np.linalg.norm(half[..., :3], axis=2, keepdims=True)
        return (half * y).sum(axis=2, keepdims=True) * scales / (2 * slopes), half[..., :3] / slopes

    def _projected(self, facets: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The nearest points that are on the surfaces of all of some facets (entity, facet)."""
        for _ in range(_NEWTON_STEPS):
            gaps, normals = (
                np.stack(own, axis=2)
                for own in zip(*(self._at(f, x) for f in facets.T), strict=True)
            )
            x = x - (np.linalg.pinv(normals, rcond=_TANGENT) @ gaps)[..., 0]
        return x

    def bent(self, order: int) -> tuple[SerialMesh, float]:
        """The mesh with cells of `order` on the surfaces, and the largest kink between those."""
        cells, local = raised(self._cells, order), self._edges()
        edges = np.sort(cells.entities(2, self._cell, self._side)[:, local].reshape(-1, 2), axis=1)
        label = label_rows(edges)
        places = np.argsort(label, kind="stable")
        counts = np.bincount(label)[:, None]
        # (edge, facet) where it lies in each of its facets; the last one fills up a short row.
        meeting = places[counts.cumsum(axis=0) - np.maximum(counts - np.arange(counts.max()), 1)]
        meeting = meeting[self._curved[meeting // len(local)].any(axis=1)]
        cell, edge, row = cells.find(1, edges[meeting[:, 0]])
        x = cells.x[cell[:, None], inner_nodes(cells, 1)[edge]]
        move(cells, 1, cell, edge, self._projected(meeting[row] // len(local), x))

        own = np.flatnonzero(self._curved)
        cell, side, row = cells.find(2, cells.entities(2, self._cell[own], self._side[own]))
        own, x = own[row], cells.x[cell[:, None], inner_nodes(cells, 2)[side]]
        move(cells, 2, cell, side, self._projected(own[:, None], x))
        true = self._at(own, cells.x[cell[:, None], corners(cells.shape, 2)[side]])[1]
        tilts = np.linalg.norm(np.cross(true, _normals(cells, cell, side)), axis=2)
        return cells, 2 * float(tilts.max())
