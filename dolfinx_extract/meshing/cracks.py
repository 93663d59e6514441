"""Opening a crack: giving each side of an interior line or surface vertices of its own."""

import numbers
from dataclasses import replace

import numpy as np
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..errors import ExtractionError
from ..geometry.tags import Where, as_mesh_data, items, select
from ..ranks import persistent
from .distribute import edit, entity_vertices, gather_rows
from .serial_mesh import Marks, SerialMesh, corners, label_rows, spell
from .splitting import bisect_edges, split_evenly

_STRIDE = 8  # more than any cell has facets, so that cell × stride + facet is unique
_TIE = 1e-6  # between two faces' mean normals: a smaller gap is round-off; the next axis decides


def open_crack(mesh: Mesh | MeshData, along: Where) -> MeshData:
    """Cut a mesh open along interior facets.

    A vertex gets one copy for each set of its cells that remain joined. Tips and fronts thus
    stay closed, and mouths, crossings and branches open. No node moves.

    A crack named "crack" then covers both faces, and these groups are added:

    - "crack_upper": the face of the material that lies toward +y in a plane, or toward +z in a
      solid. If the crack is parallel to that axis, the axis before it decides.
    - "crack_lower": the other face.
    - "crack_front", in a solid: the edges at which the faces meet.

    A crack that has no name is called "crack", or "crack2" and so on if that is taken.

    Args:
        mesh: A `Mesh` or `MeshData`, plane or solid, straight or curved.
        along: A facet tag, a physical name, a locator `x -> bool array`, or a tuple of those for
            several cracks.

    Returns:
        A new mesh with all tags and names. Its `tips` lists the crack tips, after any that
        the mesh had; in a solid, the vertices of the fronts.
    """
    data = as_mesh_data(mesh)
    comm, dim = persistent(data.mesh.comm), data.mesh.topology.dim
    wheres = items(along)
    data.mesh.topology.create_connectivity(dim - 1, 0)
    located = []
    for where in wheres:
        facets = select(data, where, dim - 1)
        located.append(gather_rows(comm, entity_vertices(data.mesh, dim - 1, facets)))

    def change(cells: SerialMesh) -> SerialMesh:
        names = [_name(cells, *pair) for pair in zip(wheres, located, strict=True)]
        return open_cells(cells, list(dict.fromkeys(names)))

    return edit(data, change, "Cannot open the crack")


def _name(cells: SerialMesh, where: Where, facets: np.ndarray) -> str:
    """The name of the group that `where` means, after making one if there is none."""
    dim = cells.dim - 1
    if isinstance(where, str):
        return where
    if isinstance(where, numbers.Integral):
        for name, group in cells.names.items():
            if group == (dim, where):
                return name
    name, count = "crack", 1
    while name in cells.names:
        count += 1
        name = f"crack{count}"
    if isinstance(where, numbers.Integral):
        cells.names[name] = (dim, int(where))
    else:
        found = cells.find(dim, np.unique(np.sort(facets, axis=1), axis=0))
        inner = found.where(np.bincount(found.value)[found.value] == 2)
        cells.mark(dim, inner.cell, inner.local, cells.new_group(name, dim))
    return name


def open_cells(cells: SerialMesh, names: list[str]) -> SerialMesh:
    """Open the named facet groups, and name their faces and fronts."""
    dim = cells.dim
    for name in names:
        if not len(_sides(cells, [name]).cell):
            raise ExtractionError(
                f"{name!r} has no facet with a cell on each side: it lies on the boundary, or is "
                "open already. A crack to be opened is a line or surface embedded in the mesh."
            )
    sides = _sides(cells, names)
    vertices = _duplicate(cells, sides)
    # DOLFINx knows an edge by its ends, so one that spans the crack from front to front would
    # hold the faces together. It needs a vertex in the middle.
    if len(pinched := _pinched(cells, vertices, sides)):
        cells = bisect_edges(cells, pinched) if cells.is_simplex else split_evenly(cells, 2)
        sides = _sides(cells, names)
        vertices = _duplicate(cells, sides)

    opened = replace(cells, vertices=vertices, marks=dict(cells.marks), names=dict(cells.names))
    points = opened.points()
    tips = [cells.tips]
    for name in names:
        sides = _sides(cells, [name])
        ridges, is_front = _ridges(opened, sides)
        upper = _is_upper(opened, sides, ridges, is_front)
        for face, keep in (("upper", upper), ("lower", ~upper)):
            tag = _group(opened, f"{name}_{face}", dim - 1, points[ridges[0, 0, 0]])
            opened.mark(dim - 1, sides.cell[keep], sides.local[keep], tag)
        front = np.unique(np.sort(ridges[is_front], axis=1), axis=0)
        if dim == 3 and len(front):
            opened.mark_entities(1, front, _group(opened, f"{name}_front", 1, points[front[0, 0]]))
        found = points[np.unique(front)]
        tips.append(found[np.lexsort(found.T[::-1])])
    every = np.vstack(tips)
    # A tip from which a new crack runs on is a tip no longer.
    copied = points[cells.vertices.max() + 1 :]
    label = np.unique(np.vstack([every, copied]) + 0.0, axis=0, return_inverse=True)[1].ravel()
    first = np.sort(np.unique(label[: len(every)], return_index=True)[1])
    opened.tips = every[first[~np.isin(label[first], label[len(every) :])]]
    return opened


def _group(cells: SerialMesh, name: str, dim: int, near: np.ndarray) -> int:
    if name in cells.names:
        raise ExtractionError(
            f"The name {name!r} is needed for the crack near {spell(near)}, but the mesh has a "
            "group of that name. Rename that group or the crack."
        )
    return cells.new_group(name, dim)


def _sides(cells: SerialMesh, names: list[str]) -> Marks:
    """The two sides of each interior facet of the groups, in consecutive rows."""
    dim = cells.dim - 1
    marks = cells.marks[dim]
    marks = marks.where(np.isin(marks.value, [cells.names[name][1] for name in names]))
    keys = marks.cell * np.int64(_STRIDE) + marks.local
    marks = marks.where(np.unique(keys, return_index=True)[1])
    facet = label_rows(np.sort(cells.entities(dim, marks.cell, marks.local), axis=1))
    order = np.argsort(facet, kind="stable")
    return marks.where(order[np.bincount(facet)[facet[order]] == 2])


def _components(count: int, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    graph = coo_array((np.ones(len(a), dtype=bool), (a, b)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def _equal_pairs(label: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Index pairs that chain together the entries with the same label."""
    order = np.argsort(label, kind="stable")
    same = np.flatnonzero(np.diff(label[order]) == 0)
    return order[same], order[same + 1]


def _fans(cells: SerialMesh, sides: Marks, dim: int) -> tuple[Marks, np.ndarray]:
    """Sort the cells round each vertex (dim 0) or edge (dim 1) of the crack into joined sets.

    Returns:
        Each place where a cell has such an entity, with a number for the entity as its value;
        and the number of the set that the place belongs to.
    """
    facets, ends = corners(cells.shape, cells.dim - 1), corners(cells.shape, dim)
    holds = np.array([np.isin(ends, facet).all(axis=1) for facet in facets])
    side, local = np.nonzero(holds[sides.local])
    entities = np.unique(np.sort(cells.entities(dim, sides.cell[side], local), axis=1), axis=0)
    places = cells.find(dim, entities)
    place, facet = np.nonzero(holds.T[places.local])
    cell = places.cell[place]
    whole = ~np.isin(cell * _STRIDE + facet, sides.cell * np.int64(_STRIDE) + sides.local)
    place, cell, facet = place[whole], cell[whole], facet[whole]
    rows = np.sort(cells.entities(cells.dim - 1, cell, facet), axis=1)
    a, b = _equal_pairs(label_rows(np.column_stack([places.value[place], rows])))
    return places, _components(len(places.cell), place[a], place[b])


def _duplicate(cells: SerialMesh, sides: Marks) -> np.ndarray:
    """The cells' vertices, with a new one for every joined set but the first round a vertex."""
    places, fan = _fans(cells, sides, 0)
    keeper = fan[np.unique(places.value, return_index=True)[1]]
    moved = fan != keeper[places.value]
    vertices = cells.vertices.copy()
    copy = np.unique(fan[moved], return_inverse=True)[1]
    vertices[places.cell[moved], places.local[moved]] = vertices.max() + 1 + copy
    return vertices


def _pinched(cells: SerialMesh, vertices: np.ndarray, sides: Marks) -> np.ndarray:
    """Edges that should open but whose ends don't, and edges of facets that stay shut."""
    opened = replace(cells, vertices=vertices)
    places, fan = _fans(cells, sides, 1)
    edge = label_rows(np.sort(opened.entities(1, places.cell, places.local), axis=1))
    a, b = _equal_pairs(edge)
    stuck = places.where(a[fan[a] != fan[b]])
    edges = cells.entities(1, stuck.cell, stuck.local)
    facets = np.sort(opened.entities(cells.dim - 1, sides.cell, sides.local), axis=1)
    shut = sides.where(2 * np.flatnonzero((facets[::2] == facets[1::2]).all(axis=1)))
    rows = cells.entities(cells.dim - 1, shut.cell, shut.local)
    if cells.shape == "tetrahedron":
        lone = np.isin(rows, edges).sum(axis=1) < 2
        if lone.any():
            raise ExtractionError(
                f"The crack near {spell(cells.points()[rows[lone][0]].mean(axis=0))} is a single "
                "facet, which cannot open. Mesh it more finely."
            )
        return edges
    return np.vstack([edges, rows[:, :2]])


def _ridges(opened: SerialMesh, sides: Marks) -> tuple[np.ndarray, np.ndarray]:
    """The (sides, ridges, vertices) that bound each side, and which are shared with its twin."""
    facet = corners(opened.shape, opened.dim - 1)[sides.local]
    kind = {2: "interval", 3: "triangle", 4: "quadrilateral"}[facet.shape[1]]
    at = facet[:, corners(kind, opened.dim - 2)]
    ridges = opened.vertices[sides.cell[:, None, None], at]
    pair = np.repeat(np.arange(len(at)) // 2, at.shape[1])
    label = label_rows(np.column_stack([pair, np.sort(ridges.reshape(len(pair), -1), axis=1)]))
    return ridges, (np.bincount(label)[label] == 2).reshape(at.shape[:2])


def _is_upper(
    cells: SerialMesh, sides: Marks, ridges: np.ndarray, is_front: np.ndarray
) -> np.ndarray:
    """Tell the faces apart by their mean normals, so that a curved face has one name."""
    side, _ = np.nonzero(~is_front)
    a, b = _equal_pairs(label_rows(np.sort(ridges[~is_front], axis=1)))
    face = _components(len(sides.cell), side[a], side[b])

    x = cells.x[sides.cell[:, None], corners(cells.shape, cells.dim - 1)[sides.local]]
    along = x[:, 1] - x[:, 0]
    if cells.dim == 2:
        normal = along[:, ::-1] * [-1, 1]
    else:
        normal = np.cross(along, x[:, 2] - x[:, 0])
        if x.shape[1] == 4:
            normal += np.cross(x[:, 2] - x[:, 3], x[:, 1] - x[:, 3])
    centre = cells.x[sides.cell, : cells.vertices.shape[1]].mean(axis=1)
    normal *= np.sign(((centre - x[:, 0]) * normal).sum(axis=1))[:, None]

    # The normals of a closed face cancel. Its outside is then the upper one.
    arm = (x[:, 0] - x[0, 0]) / np.ptp(x, axis=(0, 1)).max()
    scores = [*normal.T[::-1], (arm * normal).sum(axis=1)]
    area = np.bincount(face, np.linalg.norm(normal, axis=1))
    lead = np.zeros(len(face) // 2)
    for score in scores:
        mean = (np.bincount(face, score) / area)[face]
        gap = mean[::2] - mean[1::2]
        lead = np.where(np.abs(lead) > _TIE, lead, gap)
    return np.column_stack([lead >= 0, lead < 0]).ravel()
