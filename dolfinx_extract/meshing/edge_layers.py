"""Layers of ever thinner cells along the singular edges of a solid, such as a crack's front.

The cells keep their length along the edge, where the solution is smooth (Babuška and Guo, 1996).
"""

import itertools
from functools import cache

import numpy as np
from scipy.spatial import cKDTree

from ..errors import ExtractionError
from .serial_mesh import SerialMesh, basis, corners, join, label_rows, spell
from .splitting import bisect_edges, split, split_evenly

# A cell is as good as its size in (ln r, θ) about the edge is small. Layers alone mend only ln r.
_WIDEST = 1.0
_HALVINGS = 2  # of the edges that are wider: a third round costs more than it gains
_LONGEST = 0.77  # edges this near a cell's longest are halved with it; no grid has that ratio
_SAMPLES = 16  # on each singular edge, to find the nearest point
_MARGIN = 1e-6  # relative: edges that are equal but for round-off must be cut alike
_TAG = -(2**31)  # of the singular edges and vertices, which no user's is

type Node = tuple[int, int, int]  # a ring, a singular vertex and another: the point between them


def _marked(cells: SerialMesh, dim: int) -> np.ndarray:
    """(entity, vertex) the singular edges or vertices."""
    if dim not in cells.marks:
        return np.empty((0, dim + 1), np.int64)
    own = cells.marks[dim].where(cells.marks[dim].value == _TAG)
    return np.unique(np.sort(cells.entities(dim, own.cell, own.local), axis=1), axis=0)


def _singular(cells: SerialMesh) -> np.ndarray:
    """(cell, corner) whether each is on a singular edge, or is such a vertex."""
    return cells.touching(np.append(_marked(cells, 1), _marked(cells, 0)))


def without_chords(cells: SerialMesh, edges: np.ndarray) -> np.ndarray:
    """Some (n, 2) edges, less each that is the longest of a triangle of them."""
    edges = np.unique(np.sort(edges, axis=1), axis=0)
    both = np.vstack([edges, edges[:, ::-1]])
    first, second = join(both[:, 1], both[:, 0])
    paths, x = np.column_stack([both[first], both[second, 1]]), cells.points()
    steps = np.linalg.norm(x[paths] - x[np.roll(paths, 1, axis=1)], axis=2)
    chords = np.sort(paths[steps[:, 0] > steps[:, 1:].max(axis=1) * (1 + _MARGIN)][:, ::2], axis=1)
    label = label_rows(np.vstack([edges, chords]))
    return np.asarray(edges[~np.isin(label[: len(edges)], label[len(edges) :])])


def _separated(cells: SerialMesh) -> SerialMesh:
    """Split until a cell has only one singular vertex, or the two of one singular edge."""
    for last in False, True:
        among, own = _singular(cells), cells.find(1, _marked(cells, 1))
        along = np.zeros((len(among), len(corners(cells.shape, 1))), bool)
        along[own.cell, own.local] = True
        if not len(bad := np.flatnonzero(among.sum(axis=1) > 1 + along.any(axis=1))):
            return cells
        chords = among[:, corners(cells.shape, 1)].all(axis=2) & ~along
        if last or (cells.is_simplex and not chords.any()):
            break
        if cells.is_simplex:
            cells = bisect_edges(cells, cells.entities(1, *np.nonzero(chords)))
        else:
            cells = split_evenly(cells, 2)
    raise ExtractionError(
        f"The cell near {spell(cells.x[bad[0]].mean(axis=0))} has several of the edges to grade "
        "toward. Use tetrahedra, mark only edges and no whole face, or grade toward one at a time."
    )


def _offsets(cells: SerialMesh, x: np.ndarray) -> np.ndarray:
    """The vectors to some points from the nearest singular edge, at right angles to it."""
    own = cells.find(1, _marked(cells, 1))
    own = own.where(np.unique(own.value, return_index=True)[1])
    ends = cells.element.points[corners(cells.shape, 1)[own.local]]
    t = np.linspace(0, 1, _SAMPLES + 1)[:, None]
    curve = basis(cells.element, ends[:, :1] * (1 - t) + ends[:, 1:] * t) @ cells.x[own.cell]
    middles, steps = (curve[:, 1:] + curve[:, :-1]).reshape(-1, 3) / 2, np.diff(curve, axis=1)
    nearest = cKDTree(middles).query(x)[1]
    along, offsets = steps.reshape(-1, 3)[nearest], x - middles[nearest]
    shares = (offsets * along).sum(axis=1) / (along**2).sum(axis=1)
    return np.asarray(offsets - shares[:, None] * along)


def _widths(cells: SerialMesh, edges: np.ndarray) -> np.ndarray:
    """The lengths in (ln r, θ) of (n, 2) edges that end on no singular one."""
    a, b = (_offsets(cells, cells.points()[own]) for own in edges.T)
    turn = np.arctan2(np.linalg.norm(np.cross(a, b), axis=1), (a * b).sum(axis=1))
    with np.errstate(divide="ignore", invalid="ignore"):  # in line with an edge, past its end
        width = np.hypot(np.log((a**2).sum(axis=1) / (b**2).sum(axis=1)) / 2, turn)
    return np.where(np.isfinite(width), width, 0)


def _narrowed(cells: SerialMesh) -> SerialMesh:
    """Halve the edges, in and beside the cells there, that a singular edge sees as wide."""
    for _ in range(_HALVINGS if len(_marked(cells, 1)) else 0):
        on = np.unique(cells.vertices[_singular(cells)])
        near = np.setdiff1d(cells.vertices[_singular(cells).any(axis=1)], on)
        edges = cells.vertices[cells.touching(near).any(axis=1)][:, corners(cells.shape, 1)]
        edges = np.unique(np.sort(edges.reshape(-1, 2), axis=1), axis=0)
        edges = edges[np.isin(edges, near).any(axis=1) & ~np.isin(edges, on).any(axis=1)]
        if not len(wide := edges[_widths(cells, edges) > _WIDEST * (1 + _MARGIN)]):
            break
        cells = bisect_edges(cells, wide)
    return cells


def halved(cells: SerialMesh, marked: np.ndarray) -> SerialMesh:
    """Halve the longest edges of some tetrahedra of a `prepared` mesh.

    In those that get layers, that is in (ln r, θ), and of the edges that leave the layers whole.
    """
    ends, among = corners(cells.shape, 1), _singular(cells)[marked]
    edges, free = cells.vertices[marked][:, ends], ~among[:, ends].any(axis=2)
    lengths = np.linalg.norm(np.diff(cells.points()[edges], axis=2)[:, :, 0], axis=2) * free
    if (seen := free & among.any(axis=1)[:, None]).any() and len(_marked(cells, 1)):
        lengths[seen] = _widths(cells, edges[seen])
    return bisect_edges(cells, edges[lengths > _LONGEST * lengths.max(axis=1, keepdims=True)])


def _cone(faces: list[list[Node]]) -> list[tuple[Node, ...]]:
    """A polyhedron's tetrahedra: from its first vertex, over faces that are cut from theirs."""
    apex, found = min(map(min, faces)), list[tuple[Node, ...]]()
    for face in (list(dict.fromkeys(own)) for own in faces):
        face = face[face.index(min(face)) :] + face[: face.index(min(face))]
        if apex not in face:
            found += [(apex, face[0], *pair) for pair in itertools.pairwise(face[1:])]
    return found


@cache
def _of_tetrahedron(count: int, radii: tuple[float, ...]) -> np.ndarray:
    """The children of one whose first `count` vertices are singular, for falling radii from 1 to 0.

    Its vertices of each kind are in the mesh's order, so neighbours cut their faces alike.
    """
    rays, last = (
        [(0, 1), (0, 2), (0, 3)] if count == 1 else [(0, 2), (1, 2), (1, 3), (0, 3)],
        len(radii) - 1,
    )
    rings = [
        [(k, b if k == 0 else a, a if k == last else b) for a, b in rays] for k in range(last + 1)
    ]
    children = []
    for outer, inner in itertools.pairwise(rings):
        sides = [[outer[i - 1], outer[i], inner[i], inner[i - 1]] for i in range(len(rays))]
        children += _cone([outer, inner, *sides])
    unit = np.eye(4)
    return np.array(
        [
            [
                unit[a] if a == b else (1 - radii[k]) * unit[a] + radii[k] * unit[b]
                for k, a, b in own
            ]
            for own in children
        ]
    )


@cache
def _of_hexahedron(corner: int, along: int, radii: tuple[float, ...]) -> np.ndarray:
    """The children of one with a singular corner, and an edge on the axis `along` (3: none)."""
    unit = np.array([[i & 1, i >> 1 & 1, i >> 2] for i in range(8)], float)
    across = np.arange(3) != along
    children = [np.where(across, radii[-2] * unit, unit)]
    for outer, inner in itertools.pairwise(radii[:-1]):
        for axis in np.flatnonzero(across):
            radius = np.where(unit[:, [axis]], outer, inner)
            children.append(
                np.where(across, radius * np.where(np.arange(3) == axis, 1, unit), unit)
            )
    points = np.array(children)[:, :, None]
    return np.asarray(np.where(unit, points, 1 - points).prod(axis=3)[:, :, np.arange(8) ^ corner])


def prepared(cells: SerialMesh, entities: np.ndarray) -> SerialMesh:
    """A mesh that is ready for `layered`, toward some (n, 2) edges or (n, 1) vertices."""
    cells.mark_entities(entities.shape[1] - 1, entities, _TAG)
    cells = _separated(cells)
    return _narrowed(cells) if cells.is_simplex else cells


def layered(cells: SerialMesh, radii: np.ndarray) -> tuple[SerialMesh, np.ndarray]:
    """Cut the cells of a `prepared` mesh at falling fractions of the way from its marked edges.

    Returns:
        The new mesh, and the cell of the old one that each of its own lies in.
    """
    among, levels = _singular(cells), (1.0, *radii.tolist(), 0.0)
    touching = np.flatnonzero(among.any(axis=1))
    weights = []
    for own, ids in zip(among[touching], cells.vertices[touching], strict=True):
        if cells.is_simplex:
            place = np.argsort(np.lexsort((ids, ~own)))
            weights.append(_of_tetrahedron(int(own.sum()), levels)[:, :, place])
        else:
            first, last = np.flatnonzero(own)[[0, -1]].tolist()
            weights.append(_of_hexahedron(first, {1: 0, 2: 1, 4: 2, 0: 3}[first ^ last], levels))
    parent = np.repeat(touching, list(map(len, weights)))
    new = split(cells, parent, np.concatenate(weights))
    for dim, marks in list(new.marks.items()):
        new.marks[dim] = marks.where(marks.value != _TAG)
        if (
            len(marks.value)
            and not len(new.marks[dim].value)
            and dim not in {d for d, _ in new.names.values()}
        ):
            del new.marks[dim]
    if new.element.degree > 1:
        new.require_sound(
            "Grading needs sound, gently curved cells: use a finer mesh, or fewer layers."
        )
    return new, np.append(np.flatnonzero(~among.any(axis=1)), parent)
