"""Well-shaped triangles round the features of a plane mesh.

Longest edges are halved, and then edges are flipped toward a Delaunay mesh (Rivara, 1997). Once no
triangle near a vertex is thin, the cells there are about as small as its distance to anything else.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from .serial_mesh import EPS, SerialMesh, basis, join, label_rows, lagrange, vertex_weights
from .splitting import bisect, bisect_edges, cut_edges, priorities

_THIN = np.radians(14)  # below any angle that a mesh generator, or `grade`, gives on purpose
_FLAT = np.radians(150)  # past this largest angle, a triangle approximates slopes poorly
_WORTH_FLIPPING = np.radians(25)  # better triangles are left as the user made them
_MARGIN = 1e-6  # radians: four points on a circle, or on a line, must not flip for round-off
_STRAIGHT = 1e4 * EPS  # of the coordinates: a bulge that is round-off
_ROUNDS = 300  # a few of them halve a size, so this is beyond what the coordinates could hold
_DECIMALS = 7  # of an angle: those that differ by round-off are equal
_LEAST = 1e-8  # of the body's size: no shape is worth a smaller cell
# A vertex moves up to this share of an edge, if its cells keep this share of their area.
_CLOSE, _SHRINK = 0.25, 0.4
_SLIVER = 2e-3  # of an edge: a closer cut leaves a cell that costs digits
FROZEN = -(2**31)  # the tag of edges that may not be flipped, which no user's is
_TURN = np.array([[1, 2], [2, 0], [0, 1]])  # the vertices of a triangle after each one


def _remade(cells: SerialMesh, parent: np.ndarray, **changes: object) -> SerialMesh:
    """Other cells on the same vertices, with the tags of the same edges and of their `parent`."""
    new = replace(cells, marks={}, names=dict(cells.names), **changes)  # type: ignore[arg-type]
    for dim, old in cells.marks.items():
        if dim < cells.dim:
            rows = np.column_stack([np.sort(cells.entities(dim, *old[:2]), axis=1), old.value])
            rows = np.unique(rows, axis=0)
            new.mark_entities(dim, rows[:, :-1], rows[:, -1])
        else:
            row, child = join(old.cell, parent)
            new.mark(dim, child, 0, old.value[row])
    return new


def triangulated(cells: SerialMesh) -> SerialMesh:
    """Quadrilaterals cut in two at their widest angles. Their edges keep their shape."""
    z = cells.x[:, [0, 1, 3, 2]] @ [1, 1j]
    angles = abs(np.angle((np.roll(z, 1, axis=1) - z) / (np.roll(z, -1, axis=1) - z)))
    other = angles[:, 1::2].sum(axis=1) > angles[:, ::2].sum(axis=1) + _MARGIN
    halves = np.array([[[0, 1, 3], [0, 3, 2]], [[0, 1, 2], [1, 3, 2]]])[1 * other].reshape(-1, 3)
    element, parent = lagrange("triangle", cells.element.degree), np.arange(len(halves)) // 2
    # (half, node, dim) from (node, vertex) and (half, vertex, dim)
    points = vertex_weights("triangle", element.points) @ cells.element.points[halves]
    x = cells.x[parent]
    x = x[:, :1] + basis(cells.element, points) @ (x - x[:, :1])
    x[:, :3] = cells.x[parent[:, None], halves]
    return _remade(
        cells, parent, element=element, vertices=cells.vertices[parent[:, None], halves], x=x
    )


def angles(cells: SerialMesh) -> np.ndarray:
    """(cell, vertex) those between the chords of each triangle."""
    z = cells.x[:, :3] @ [1, 1j]
    return abs(np.angle((z[:, _TURN[:, 0]] - z) / (z[:, _TURN[:, 1]] - z)))


def across_edges(cells: SerialMesh) -> np.ndarray:
    """For each of the edges 3 × cell + local, the same edge in the next cell; or −1."""
    label = label_rows(np.sort(cells.vertices[:, _TURN].reshape(-1, 2), axis=1))
    order, across = np.argsort(label, kind="stable"), np.full(len(label), -1)
    first = np.flatnonzero(np.diff(label[order]) == 0)
    across[order[first]], across[order[first + 1]] = order[first + 1], order[first]
    return across


def frozen_edges(cells: SerialMesh) -> np.ndarray:
    """Whether each of those edges is on the boundary, or has a tag."""
    frozen = across_edges(cells) < 0
    if marks := cells.marks.get(1):
        frozen[3 * marks.cell + marks.local] = True
    return frozen


def freeze(cells: SerialMesh, jumps: np.ndarray) -> SerialMesh:
    """Tag the edges between cells of different tags, and between two of the `jumps`."""
    cells, across = replace(cells, marks=dict(cells.marks)), across_edges(cells)
    at_jump = cKDTree(jumps).query(cells.x[:, :3])[0] == 0
    frozen, marks = at_jump[:, _TURN].all(axis=2).ravel(), cells.marks.get(2)
    for value in np.unique(marks.value) if marks else ():
        has = np.repeat(
            np.bincount(cells.marks[2].cell[cells.marks[2].value == value], minlength=len(cells.x))
            > 0,
            3,
        )
        frozen |= has != has[across]
    cells.mark(1, *np.divmod(np.flatnonzero(frozen), 3), FROZEN)
    return cells


def _straight(cells: SerialMesh, corners: np.ndarray) -> np.ndarray:
    """The nodes of straight triangles, from their (n, 3, 2) corners."""
    x = corners[:, :1] + vertex_weights("triangle", cells.element.points) @ (
        corners - corners[:, :1]
    )
    x[:, :3] = corners
    return np.asarray(x)


def _is_straight(cells: SerialMesh) -> np.ndarray:
    bulge = abs(cells.x - _straight(cells, cells.x[:, :3])).max(axis=(1, 2))
    return np.asarray(bulge <= _STRAIGHT * abs(cells.x).max(axis=(1, 2)))


def areas(corners: np.ndarray) -> np.ndarray:
    """Twice those of triangles (n, 3, 2), with their sign."""
    return np.asarray(np.linalg.det(corners[:, 1:] - corners[:, :1]))


def _flipped(cells: SerialMesh) -> SerialMesh:
    """Lawson's (1977) flips, between straight triangles of which one is poor."""
    for _ in range(_ROUNDS):
        own, across = angles(cells), across_edges(cells)
        straight = np.repeat(_is_straight(cells), 3)
        poor = np.repeat(own.min(axis=1) < _WORTH_FLIPPING, 3)
        gain = own.ravel() + own.ravel()[across] - np.pi
        may = ~frozen_edges(cells) & straight & straight[across] & (poor | poor[across])
        edges = np.flatnonzero(may & (gain > _MARGIN) & (across > np.arange(len(across))))
        if not len(edges):
            break
        # Each cell takes part in one flip at a time: the first of its own.
        pairs, first = np.array([edges, across[edges]]), np.full(len(own), len(across))
        np.minimum.at(first, pairs // 3, np.array([edges, edges]))
        cell, apex = np.divmod(pairs[:, (first[pairs // 3] == edges).all(axis=0)], 3)
        vertices, x = cells.vertices.copy(), cells.x.copy()
        apexes = vertices[cell, apex]
        for k in 0, 1:
            vertices[cell[k]] = np.column_stack(
                [*apexes, cells.vertices[cell[0], _TURN[apex[0], k]]]
            )
            x[cell[k]] = _straight(cells, cells.points()[vertices[cell[k]]])
        cells = _remade(cells, np.arange(len(x)), vertices=vertices, x=x)
    return cells


def fixed_vertices(cells: SerialMesh, still: np.ndarray) -> np.ndarray:
    """Whether each vertex must stay: it is tagged, on an edge that must, or among `still`."""
    frozen = freeze(cells, still[:0])
    fixed = cKDTree(still).query(np.nan_to_num(cells.points()))[0] == 0
    fixed[cells.entities(1, *np.divmod(np.flatnonzero(frozen_edges(frozen)), 3))] = True
    fixed[cells.vertices[~_is_straight(cells)]] = True
    if marks := cells.marks.get(0):
        fixed[cells.entities(0, marks.cell, marks.local)] = True
    return np.asarray(fixed)


def shifted(cells: SerialMesh, points: np.ndarray, vertex: int, goal: np.ndarray) -> bool:
    """Move a vertex in `points`, unless that would squash one of its cells."""
    around = cells.vertices[(cells.vertices == vertex).any(axis=1)]
    before, kept = areas(points[around]), points[vertex].copy()
    points[vertex] = goal
    sound = bool((areas(points[around]) / before > _SHRINK).all())
    points[vertex] = goal if sound else kept
    return sound


def cut_along(
    cells: SerialMesh,
    edges: np.ndarray,
    shares: np.ndarray,
    still: np.ndarray | None,
    placed: np.ndarray,
) -> tuple[SerialMesh, np.ndarray]:
    """`cut_edges`; but a free vertex that is close to a cut goes there, which leaves no sliver.

    Args:
        cells: The mesh.
        edges: (n, 2) their vertices.
        shares: Where to cut each.
        still: Positions of vertices that may not move. None if none may.
        placed: Those on a break already. A curve through one needs no cut right beside it.

    Returns:
        The mesh, and the positions of the vertices that were made or moved.
    """
    points, moved = cells.points(), np.zeros(cells.vertices.max() + 1, bool)
    if still is not None:
        fixed = fixed_vertices(cells, still)
        gaps, near = np.minimum(shares, 1 - shares), edges[range(len(edges)), 1 * (shares > 0.5)]
        goals = points[edges[:, 0]] + shares[:, None] * np.diff(points[edges], axis=1)[:, 0]
        for i in np.lexsort((near, gaps.round(_DECIMALS))):
            if gaps[i] < _CLOSE and not (fixed[near[i]] or moved[edges[i]].any()):
                moved[near[i]] = shifted(cells, points, near[i], goals[i])
        touched, x = moved[cells.vertices].any(axis=1), cells.x.copy()
        x[touched] = _straight(cells, points[cells.vertices[touched]])
        cells, others = replace(cells, x=x), ~moved[edges].any(axis=1)
        edges, shares = edges[others], shares[others]
    beside = cKDTree(placed).query(points[edges[np.arange(len(edges)), 1 * (shares > 0.5)]])[0] == 0
    apart = ~beside | (np.minimum(shares, 1 - shares) > _SLIVER)
    edges, shares = edges[apart], shares[apart]
    cells = cut_edges(cells, edges, shares) if len(edges) else cells
    return cells, np.vstack([points[moved], cells.points()[len(moved) :]])


def _poor(cells: SerialMesh, features: np.ndarray, sizes: np.ndarray, least: float) -> np.ndarray:
    """The triangles that are flat; or thin or too large, for one that is near a feature."""
    own, diameters = angles(cells), cells.diameters()
    # An angle between two edges that must stay can't be helped.
    forced = frozen_edges(cells).reshape(-1, 3)[:, _TURN].all(axis=2)
    shaped = ~(forced & (own < _THIN)).any(axis=1) & (diameters > least)
    # Nor can a sliver in or beside a curved cell, whose edges are not flipped.
    straight, across = _is_straight(cells), across_edges(cells).reshape(-1, 3)
    shaped &= straight & (straight[across // 3] | (across < 0)).all(axis=1)
    centres = cells.x[:, :3].mean(axis=1)
    near = cKDTree(features).query(centres)[0] < diameters
    poor = shaped & ((own.max(axis=1) > _FLAT) | near & (own.min(axis=1) < _THIN))
    for point, size in zip(features[sizes < np.inf], sizes[sizes < np.inf], strict=True):
        poor |= (diameters > size) & (np.linalg.norm(centres - point, axis=1) < 0.7 * diameters)
    return poor


def _terminal_edges(cells: SerialMesh, poor: np.ndarray) -> np.ndarray:
    """The (n, 2) edges at which the paths from some cells across ever longer edges end.

    A new vertex close to an edge that must stay would make a new sliver, so that is halved instead.
    """
    own, across, frozen = angles(cells), across_edges(cells), frozen_edges(cells)
    every = np.arange(len(own))
    _, second, longest = 3 * every + np.argsort(own.round(_DECIMALS), axis=1, kind="stable").T
    mate = np.where(frozen[longest], every, across[longest] // 3)
    ends = np.flatnonzero(poor)
    for _ in range(_ROUNDS):
        if not (going := mate[mate[ends]] != ends).any():
            break
        ends = np.unique(np.where(going, mate[ends], ends))
    close = frozen[second] & ~frozen[longest] & (own.min(axis=1) < _WORTH_FLIPPING)
    ends = np.where(close[mate[ends]], mate[ends], ends)
    return cells.entities(1, *np.divmod(np.where(close, second, longest)[ends], 3))


def mended(
    cells: SerialMesh,
    features: np.ndarray,
    sizes: np.ndarray,
    jumps: np.ndarray | None,
    budget: int,
) -> SerialMesh:
    """Triangles with no sliver, and with cells of at most some `sizes` at some points.

    Args:
        cells: The mesh.
        features: (n, 2) the points.
        sizes: For each; infinite where only the cells' shape counts.
        jumps: Vertices between which the data jumps. None if no edge may be flipped, so that the
            new cells nest in the old.
        budget: The number of cells at which to stop: a thin layer would take them without end.
    """
    if jumps is not None:
        cells = freeze(cells, jumps)
    least = (cells.diameters() * np.sin(angles(cells).min(axis=1))).min() / 2
    least = max(least, _LEAST * np.ptp(cells.x[:, 0], axis=0).max())
    for _ in range(_ROUNDS):
        # Without flips, a sliver's children are slivers.
        poor = _poor(cells, features, sizes, np.inf if jumps is None else least)
        if not poor.any() or len(cells.x) > budget:
            break
        if jumps is not None:
            cells = _flipped(cells)
            poor = _poor(cells, features, sizes, least)
        if jumps is None:
            cells = bisect(cells, priorities(cells, poor, whole=False))
        elif poor.any():
            cells = bisect_edges(cells, _terminal_edges(cells, poor))
    if jumps is not None:
        cells.marks[1] = cells.marks[1].where(cells.marks[1].value != FROZEN)
    return cells
