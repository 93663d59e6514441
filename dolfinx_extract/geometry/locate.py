"""Find points in a distributed mesh."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from ..assembly.cellmaps import CellMaps, invert, norm
from ..assembly.quadrature import Batch
from ..assembly.reference import tabulate
from ..errors import ExtractionError
from .boundary import Boundary, Facets

_NEAREST = 8  # boundary samples searched, so that facets beside the nearest one are seen too
_SAG_DIVISOR = 4  # a chord sags by curvature × size² / 8; twice that is allowed
_CURVED_GAIN = 20  # curved facets follow their curve far closer, and are allowed this much less
_JUST_OUTSIDE = 1e-8  # of the body's size: a point rounded to some eight digits is still on it
_IN_CELL = 1e-10  # of a cell's radius: between the inverse map's round-off and a real distance
_NO_WEIGHT = 1e-6  # a vertex's hat function below this is 0 but for the error in locating
_SAME_LABEL = 1e-3  # a relative jump below this is a projection's error, not an interface
_OPPOSITE = 0.99  # minus the cosine between the normals of the two sides of a sheet is more
_GRAZING = 1e-9  # a direction along a facet enters the cell, whichever way round-off tips it


def show(point: np.ndarray) -> str:
    """A point, for a message."""
    return "(" + ", ".join(f"{value + 0:.8g}" for value in point) + ")"


def as_points(value: object, dim: int, name: str = "at", many: bool = True) -> np.ndarray:
    """`value` as an array (dim,) or (n, dim). A plane point may carry z = 0, as in DOLFINx."""
    try:
        points = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise ExtractionError(f"`{name}` must hold coordinates, not {value!r}.") from None
    if dim == 2 and points.shape[-1:] == (3,) and not points[..., 2].any():
        points = points[..., :2]
    if points.shape[-1:] != (dim,) or points.ndim > 1 + many or not points.size:
        shapes = f"({dim},) or (n, {dim})" if many else f"({dim},)"
        raise ExtractionError(f"`{name}` must have the shape {shapes}, not {points.shape}.")
    if not np.isfinite(points).all():
        raise ExtractionError(f"`{name}` holds NaN or infinity. Give finite coordinates.")
    return points


def agreed(cells: CellMaps, points: np.ndarray) -> np.ndarray:
    """`points`, after making sure that every rank was given the same."""
    if len(set(cells.comm.allgather(hash(tuple(points.ravel().tolist()))))) > 1:
        raise ExtractionError("The ranks were given different points. Pass the same on each.")
    return points


@dataclass
class PointCells:
    """The cells that contain some points: one entry for each (point, cell), on every rank.

    Attributes:
        owner: Index of the point, ascending.
        rank: The rank that owns the cell.
        cell: The cell's number on that rank.
        points: Reference coordinates in the cell.
        vertices: The cell's vertices, numbered alike on all ranks.
        reach: Distance from the point to the cell's farthest vertex.
        centre: The cell's centre.
        radius: The cell's radius.
        inward: (entry, facet, dim) unit inward normals of the facets that the point lies on;
            zero for the other facets.
    """

    owner: np.ndarray
    rank: np.ndarray
    cell: np.ndarray
    points: np.ndarray
    vertices: np.ndarray
    reach: np.ndarray
    centre: np.ndarray
    radius: np.ndarray
    inward: np.ndarray

    def __getitem__(self, keep: np.ndarray) -> "PointCells":
        return PointCells(*(array[keep] for array in vars(self).values()))

    def largest(self, values: np.ndarray) -> np.ndarray:
        """For each point, the largest of its entries' `values`."""
        return np.maximum.reduceat(values, np.flatnonzero(np.diff(self.owner, prepend=-1)))

    def samples(self, cells: CellMaps, shift: np.ndarray | float = 0) -> Batch:
        """A batch of this rank's entries, weighted so that each point gets the mean of its own.

        `Batch.index` holds the entries. `shift` moves the points in the reference cell.
        """
        mine = np.flatnonzero(self.rank == cells.comm.rank)
        points = (self.points + shift)[mine, None]
        batch = Batch(cells, mine, self.cell[mine], points, None, cells.centre)
        batch.dx = batch.dx / np.bincount(self.owner)[self.owner[mine], None]
        return batch

    def carried_by(self, cells: CellMaps) -> np.ndarray:
        """(entry, vertex) whether the vertex belongs to the entity that the point lies in."""
        return tabulate(cells.reference.linear, self.points)[0] > _NO_WEIGHT


def _nearest(among: Facets, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each point: the distances to some samples; their normals; how far off it counts as on."""
    gap, facets, places = among.nearest(points, _NEAREST)
    sag = among.curvature[facets] * among.sizes[facets] ** 2 / _SAG_DIVISOR
    sag = sag if among.cells.order == 1 else sag / _CURVED_GAIN
    slack = sag.max(axis=1) + _JUST_OUTSIDE * among.cells.size
    beside = gap[:, 0] < among.sizes[facets].max(axis=1) + slack
    return gap, among.normals[facets, places], np.where(beside, slack, 0)


def slack_at(among: Facets, points: np.ndarray) -> np.ndarray:
    """How far off some facets each point may be, and still be on the curve that they stand for."""
    return _nearest(among, points)[2]


def onto_sheet(among: Facets, points: np.ndarray, side: np.ndarray | None) -> np.ndarray:
    """Points, moved onto a crack or an interface that has them just on the wrong `side`.

    So a point of the curve that the facets stand for is on them. With no `side`, a point is moved
    from either, but not across the wide sag of a polygon. Collective.
    """
    cells, (gap, normals, slack) = among.cells, _nearest(among, points)
    facing = (normals * normals[:, :1]).sum(axis=2) < -_OPPOSITE
    slack *= (facing & (gap <= gap[:, :1] + cells.resolution)).any(axis=1)
    slack *= side is not None or cells.order > 1
    if not len(chosen := np.flatnonzero(slack)):
        return points
    owner, cell = cells.near(points[chosen], slack[chosen])
    owner, count, found = chosen[owner], len(cells.reference.normals), []
    for facet in range(count):
        own = np.isin(cell * count + facet, among.local)
        offsets = cells.closest(cell[own], points[owner[own]], facet)[cells.dim - 1, 0][1]
        found.append((owner[own], offsets))
    everyone = (own for part in cells.comm.allgather(found) for own in part)
    owners, offsets = map(np.concatenate, zip(*everyone, strict=True))
    order = np.lexsort((norm(offsets), owners))
    owners, first = np.unique(owners[order], return_index=True)
    move, points = offsets[order[first]], points.copy()
    wrong = (norm(move) <= slack[owners]) & (norm(move) > cells.resolution)
    wrong &= side is None or (move * side[owners]).sum(axis=1) > 0
    points[owners[wrong]] += move[wrong]
    return points


def locate(boundary: Boundary, points: np.ndarray) -> tuple[np.ndarray, PointCells]:
    """Find the cells that contain `points`, after moving those just outside onto the boundary.

    A point is moved if it is within the sag of a facet that stands for a curve, or within
    round-off of a flat one. Any other point outside is refused.
    """
    cells = boundary.cells
    gap, _, slack = _nearest(boundary, points)
    owner, cell = cells.near(points, slack + cells.resolution)
    offset = cells.closest(cell, points[owner])[cells.dim, 0][1]
    close = norm(offset) <= slack[owner] + _tolerance(cells, cell)
    everyone = cells.comm.allgather((owner[close], offset[close]))
    owners, offsets = map(np.concatenate, zip(*everyone, strict=True))
    lost = np.setdiff1d(np.arange(len(points)), owners)
    if len(lost):
        raise ExtractionError(
            f"The point {show(points[lost[0]])} is outside the body, at a distance of "
            f"{_distance(cells, points[lost[0]], gap[lost[0], 0]):.3g}. Give a point in the body "
            "or on its boundary."
        )
    order = np.lexsort((norm(offsets), owners))
    move = offsets[order[np.searchsorted(owners[order], np.arange(len(points)))]]
    points = points + np.where(norm(move)[:, None] > cells.resolution, move, 0)

    owner, cell = owner[close], cell[close]
    where, offset = cells.closest(cell, points[owner])[cells.dim, 0]
    inside = norm(offset) <= _tolerance(cells, cell)
    mine = _describe(cells, points, owner[inside], cell[inside], where[inside])
    hits = PointCells(*map(np.concatenate, zip(*cells.comm.allgather(mine), strict=True)))
    return points, hits[np.lexsort((*np.sort(hits.vertices, axis=1).T, hits.owner))]


def _tolerance(cells: CellMaps, cell: np.ndarray) -> np.ndarray:
    return _IN_CELL * cells.balls[1][cell] + 2 * cells.resolution


def distance_to(places: np.ndarray, points: np.ndarray) -> np.ndarray:
    """From each of some points to the nearest of some places; infinite if there are none."""
    return cKDTree(places).query(points)[0] if len(places) else np.full(len(points), np.inf)


def _distance(cells: CellMaps, point: np.ndarray, at_most: float) -> float:
    cell = cells.near(point[None], np.array([at_most]))[1]
    offset = cells.closest(cell, np.tile(point, (len(cell), 1)))[cells.dim, 0][1]
    return min(cells.comm.allgather(float(norm(offset).min(initial=at_most))))


def _describe(
    cells: CellMaps, points: np.ndarray, owner: np.ndarray, cell: np.ndarray, where: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The fields of `PointCells` for this rank's cells."""
    shape = cells.reference
    inverse = invert(cells.map(cell, where[:, None], points[owner])[1])[0][..., 0]
    # (cell, facet, dim) from (facet, j) and (j, dim, cell)
    inward = -np.einsum("fj,jic->cfi", shape.normals, inverse)
    on_facet = shape.vertices[shape.facet_vertices[:, 0]]
    # (cell, facet) from (cell, facet, j) and (facet, j)
    depth = np.einsum("cfi,fi->cf", on_facet - where[:, None], shape.normals) / norm(inward)
    inward *= ((depth <= 2 * _tolerance(cells, cell)[:, None]) / norm(inward))[..., None]
    reach = norm(cells.x[cells.vertices[cell]] - points[owner, None]).max(axis=1)
    rank = np.full(len(cell), cells.comm.rank)
    centres, radii = cells.balls
    return (
        owner,
        rank,
        cell,
        where,
        cells.vertex_ids(cell),
        reach,
        centres[cell],
        radii[cell],
        inward,
    )


def one_side(
    cells: CellMaps,
    points: np.ndarray,
    hits: PointCells,
    labels: np.ndarray,
    side: np.ndarray | None,
) -> tuple[PointCells, np.ndarray]:
    """Keep the cells on one side of a crack or an interface that a point lies on.

    Args:
        cells: The mesh.
        points: The points.
        hits: Their cells.
        labels: (entry, n) numbers that differ across an interface, relative to their size.
        side: For each point, a direction into the side that is meant.

    Returns:
        The entries kept, and whether each point lies on an interface.
    """
    keep, on_interface = np.ones(len(hits.owner), bool), np.zeros(len(points), bool)
    starts = np.searchsorted(hits.owner, np.arange(len(points) + 1))
    carries = hits.carried_by(cells)
    for i in np.flatnonzero(np.diff(starts) > 1):
        own = slice(starts[i], starts[i + 1])
        vertices = hits.vertices[own]
        # Cells that meet at the point all have the vertices of the entity that it lies on.
        shared = (vertices[:, None, :, None] == vertices[None, :, None, :]).any(axis=3)
        joined = (shared | ~carries[own, None]).all(axis=2)
        alike = (abs(labels[own, None] - labels[own]) <= _SAME_LABEL).all(axis=2)
        if joined.all() and alike.all():
            continue
        together = joined & alike
        if side is not None:
            on = hits.inward[own].any(axis=2)
            entering = np.where(on, hits.inward[own] @ side[i], 1).min(axis=1) >= -_GRAZING
            if entering.any() and together[entering][:, entering].all():
                best = entering.argmax()
                keep[own], on_interface[i] = together[best], (joined & ~alike)[best].any()
                continue
        what = "an interface between materials or loads" if joined.all() else "a crack face"
        cure = "Pass" if side is None else f"side={show(side[i])} picks neither side. Pass"
        raise ExtractionError(
            f"The point {show(points[i])} lies on {what}, so the result is ambiguous. "
            f"{cure} side=, a direction that points into the side that you mean."
        )
    return hits[keep], on_interface
