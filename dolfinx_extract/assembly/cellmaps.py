"""The cells that this rank owns: their maps, and a search for those near a point."""

from functools import cached_property
from itertools import chain, product

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
from dolfinx import mesh as dmesh
from scipy.spatial import cKDTree

from ..errors import ExtractionError
from ..ranks import persistent
from .reference import Reference, expand, reference, tabulate

_CELL_TYPES = "triangle", "quadrilateral", "tetrahedron", "hexahedron"
_ROUND_OFF = 16  # times ε of the largest coordinate: what a few operations on it may leave
_FEW_CELLS = 2000  # up to here one tree serves cells of all sizes: more would cost, not save
_OCTAVES = 2  # of cell size in one tree: wider ranges find too many cells, narrower add trees
_LEAF_SIZE = 32  # large leaves, in an unbalanced tree, are quick to build
_STRAIGHT_BULGE = 1 + 1e-6  # on a cell's radius: round-off must not lose a point at a vertex
_CURVED_BULGE = 1.2  # the same for curved cells, which bulge past their nodes
_MOST_STEPS = 30  # toward a closest point; outside a curved cell they converge only linearly
_SETTLED = 1e-8  # a Newton step this small leaves its square, which is round-off
_SETTLED_OUTSIDE = 1e-2  # of the gap, in cell radii: the distance is stationary, so this will do


def norm(vectors: np.ndarray) -> np.ndarray:
    """Euclidean length along the last axis."""
    return np.sqrt(np.einsum("...i,...i", vectors, vectors))


def invert(jacobian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Inverse and absolute determinant of matrices stored as (row, column, ...)."""
    if len(jacobian) == 2:
        (a, b), (c, d) = jacobian
        adjugate, det = np.array([[d, -b], [-c, a]]), a * d - b * c
    else:
        adjugate = np.empty(jacobian.shape)
        for i, j in product(range(3), repeat=2):  # `np.cross` takes several times as long
            (a, b), (c, d) = (
                (row[i - 2], row[i - 1]) for row in (jacobian[j - 2], jacobian[j - 1])
            )
            adjugate[i, j] = a * d - b * c
        det = (adjugate[0] * jacobian[:, 0]).sum(axis=0)
    # A collapsed vertex has no inverse. NaN says so, and raises no warning where it isn't used.
    return adjugate / np.where(det == 0, np.nan, det), abs(det)


class CellMaps:
    """Geometry of the owned cells of a mesh, as arrays.

    Attributes:
        size: The diagonal of the whole body's bounding box.
        resolution: The smallest distance that the coordinates can tell from zero.
    """

    def __init__(self, mesh: dmesh.Mesh) -> None:
        topology, geometry = mesh.topology, mesh.geometry
        if len(geometry.cmaps) > 1 or topology.cell_name() not in _CELL_TYPES:
            raise ExtractionError(f"The cells must be of one type out of {_CELL_TYPES}.")
        if geometry.dim != topology.dim:
            raise ExtractionError(
                f"The mesh has {topology.dim}D cells in {geometry.dim}D space. Read a plane mesh "
                "with read_mesh, or with gdim=2."
            )
        if geometry.x.dtype != np.float64:
            raise ExtractionError("The mesh is in single precision. Make it with dtype=float64.")
        self.mesh, self.comm, self.dim = mesh, persistent(mesh.comm), geometry.dim
        self.reference: Reference = reference(mesh.basix_cell())
        self.element = mesh.ufl_domain().ufl_coordinate_element().basix_element
        self.order: int = self.element.degree
        self.affine = self.order == 1 and self.reference.simplex
        self.count: int = topology.index_map(self.dim).size_local
        self.x: np.ndarray = np.array(geometry.x[:, : self.dim])
        self.nodes: np.ndarray = geometry.dofmaps[0][: self.count]
        self.vertices = self.nodes[:, : len(self.reference.vertices)]
        ends = np.array([[c.max(initial=-np.inf), -c.min(initial=np.inf)] for c in self.x.T])
        self.comm.Allreduce(MPI.IN_PLACE, ends, MPI.MAX)
        self.centre = (ends[:, 0] - ends[:, 1]) / 2
        self.size = float(norm(ends.sum(axis=1)))
        self.resolution = float(_ROUND_OFF * np.finfo(float).eps * abs(ends).max())

    def has_moved(self) -> bool:
        """Whether this rank's coordinates have changed since they were copied."""
        return not np.array_equal(self.x, self.mesh.geometry.x[:, : self.dim])

    def relative(self, cells: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """Nodes less `origin` (one point, or one for each cell): shape (dim, cell, node)."""
        nodes = self.x.take(self.nodes[cells], axis=0) - origin[..., None, :]
        return np.ascontiguousarray(nodes.transpose(2, 0, 1))

    def map(
        self, cells: np.ndarray, points: np.ndarray, origin: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """x − origin, (dim, cell, point), and ∂x/∂X, (dim, dim, cell, point or 1)."""
        nodes = self.relative(cells, origin)
        local = nodes - nodes[..., :1]  # keeps the digits of a tiny cell far from the origin
        if self.affine:
            hats = np.empty((*points.shape[:-1], self.dim + 1))
            hats[..., 0], hats[..., 1:] = 1 - points @ np.ones(self.dim), points
            return expand(nodes, hats), np.moveaxis(local[..., 1:], 2, 1)[..., None].copy()
        values, *slopes = tabulate(self.element, points)
        return expand(nodes, values), np.stack([expand(local, s) for s in slopes], axis=1)

    @cached_property
    def balls(self) -> tuple[np.ndarray, np.ndarray]:
        """The centre and the radius of a ball round each cell's nodes."""
        nodes = [self.x.take(column, axis=0) for column in self.nodes.T]
        centres = np.add.reduce(nodes[: self.vertices.shape[1]]) / self.vertices.shape[1]
        return centres, np.maximum.reduce([norm(node - centres) for node in nodes])

    @cached_property
    def _trees(self) -> list[tuple[np.ndarray, float, cKDTree]]:
        """One tree for each range of cell sizes, so that graded meshes search quickly."""
        centres, radii = self.balls
        ranges = np.floor(np.log2(radii.max(initial=0) / radii) / _OCTAVES).astype(int)
        ranges *= self.count > _FEW_CELLS
        groups = [np.flatnonzero(ranges == k) for k in np.flatnonzero(np.bincount(ranges))]
        return [
            (group, radii[group].max(), cKDTree(centres[group], _LEAF_SIZE, False, False, False))
            for group in groups
        ]

    def prepare_search(self) -> None:
        """Do now the only work of searching that grows with the whole mesh."""
        _ = self._trees

    def near(self, points: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pairs (index of point, cell), sorted, with every cell within `reach` of a point."""
        bulge = _STRAIGHT_BULGE if self.order == 1 else _CURVED_BULGE
        pairs = [np.empty(0, int)]
        for group, largest, tree in self._trees:
            lists = tree.query_ball_point(points, reach + bulge * largest, return_sorted=False)
            owner = np.repeat(np.arange(len(points)), [len(hits) for hits in lists])
            pairs.append(
                owner * self.count + group[np.fromiter(chain.from_iterable(lists), int, len(owner))]
            )
        owner, cell = np.divmod(np.sort(np.concatenate(pairs)), max(self.count, 1))
        centres, radii = (array.take(cell, axis=0) for array in self.balls)
        keep = norm(centres - points.take(owner, axis=0)) <= reach[owner] + bulge * radii
        return owner[keep], cell[keep]

    def count_within(self, point: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """How many of this rank's cells have their centre within each of some radii."""
        probe = cKDTree(point[None])
        return sum((probe.count_neighbors(tree, radii) for *_, tree in self._trees), radii * 0)

    def closest(
        self, cells: np.ndarray, points: np.ndarray, facet: int | None = None
    ) -> dict[tuple[int, int], tuple[np.ndarray, np.ndarray]]:
        """The point of each cell, and of each of its entities, that is closest to a point.

        Args:
            cells: The cells.
            points: One point for each.
            facet: Work on this facet of the cells, in the facet's own coordinates.

        Returns:
            For each entity (dim, index), reference coordinates and the vector from the point to
            them, for the cell's map linearised at the closest point of all.
        """
        shape = self.reference if facet is None else self.reference.facet
        start, axes = self.reference.chart(shape.dim, facet or 0)

        def linearised(
            own: np.ndarray | slice,
        ) -> dict[tuple[int, int], tuple[np.ndarray, np.ndarray]]:
            x, jacobian = self.map(cells[own], (start + here[own] @ axes)[:, None], points[own])
            # (cell, dim, axis) from (dim, j, cell) and (axis, j)
            slope = np.einsum("ijc,tj->cit", jacobian[..., 0], axes)
            return _closest_on_entities(shape, here[own], x[..., 0].T, slope)

        here, moving = np.tile(shape.centre, (len(cells), 1)), np.arange(len(cells))
        for _ in range(0 if self.affine else _MOST_STEPS):
            where, gap = linearised(moving)[shape.dim, 0]
            # Inside the cell this is Newton's method; outside, less precision will do.
            enough = _SETTLED + _SETTLED_OUTSIDE * norm(gap) / self.balls[1][cells[moving]]
            still = norm(where - here[moving]) > enough
            here[moving], moving = where, moving[still]
            if not len(moving):
                break
        return linearised(slice(None))

    def of_facets(self, facets: np.ndarray) -> np.ndarray:
        """The cells of facets that are numbered cell × facets per cell + local facet."""
        return facets // len(self.reference.normals)

    def owners(self, entities: np.ndarray, facets: bool) -> np.ndarray:
        """The cells of entities, which are such facets, or else cells."""
        return self.of_facets(entities) if facets else entities

    def vertex_ids(self, cells: np.ndarray) -> np.ndarray:
        """Numbers for the cells' vertices that don't depend on the partition."""
        return np.asarray(self.mesh.geometry.input_global_indices)[self.vertices[cells]]

    def modal_element(self, degree: int, shape: tuple[int, ...]) -> basix.ufl._ElementBase:
        """The discontinuous element whose basis is `Reference.modes`."""
        return basix.ufl.element(
            "DG",
            self.reference.cell_type,
            degree,
            lagrange_variant=basix.LagrangeVariant.legendre,
            shape=shape or None,
        )


def _closest_on_entities(
    shape: Reference, here: np.ndarray, offset: np.ndarray, slope: np.ndarray
) -> dict[tuple[int, int], tuple[np.ndarray, np.ndarray]]:
    """Minimise |offset + slope (X − here)| on each entity, from the vertices upward."""
    found: dict[tuple[int, int], tuple[np.ndarray, np.ndarray]] = {}
    rows = np.arange(len(here))
    for dim, entities in enumerate(shape.topology):
        for index, vertices in enumerate(entities):
            start, axes = shape.chart(dim, index)
            # (cell, dim) from (cell, dim, j) and (cell, j)
            gap = offset + np.einsum("cit,ct->ci", slope, start - here)
            if dim == 0:
                found[dim, index] = np.broadcast_to(start, here.shape), gap
                continue
            along = slope @ axes.T
            metric = np.swapaxes(along, 1, 2) @ along
            # (cell, axis) from (cell, dim, axis) and (cell, dim)
            pull = np.einsum("cit,ci->ct", along, gap)[..., None]
            try:
                t = -np.linalg.solve(metric, pull)[..., 0]
            except np.linalg.LinAlgError:  # the map is singular at a tip with quarter points
                t = -(np.linalg.pinv(metric) @ pull)[..., 0]
            extent = t.sum(axis=1) if len(vertices) == dim + 1 else t.max(axis=1)
            inside = ((t.min(axis=1) >= 0) & (extent <= 1))[:, None]
            where, gaps = map(
                np.array, zip(*(found[child] for child in shape.children[dim, index]), strict=True)
            )
            best = norm(gaps).argmin(axis=0)
            found[dim, index] = (
                np.where(inside, start + t @ axes, where[best, rows]),
                # (cell, dim) from (cell, dim, axis) and (cell, axis)
                np.where(inside, gap + np.einsum("cit,ct->ci", along, t), gaps[best, rows]),
            )
    return found
