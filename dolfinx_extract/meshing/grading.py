"""Layers of ever smaller cells at the singular vertices of a plane mesh, or a solid's edges."""

import math
import numbers
from typing import cast

import numpy as np
import numpy.typing as npt
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh

from ..errors import ExtractionError, warn
from ..geometry.tags import Where, as_mesh_data, find, items, select
from ..ranks import persistent
from .distribute import edit, entity_vertices, gather_rows
from .edge_layers import layered, prepared, without_chords
from .quarter_points import ROUNDED, without_quarter_points
from .serial_mesh import EPS, SerialMesh, corners, spell
from .splitting import bisect_edges, lattice, lattice_weights, split, split_evenly

# A polynomial of degree p misses r^λ on a cell by about ρ^-p, where ρ grows with the cell's
# distance from the vertex over its size. These bounds keep ρ above 4, along and around r.
WIDEST_ANGLE = math.radians(50)
STEEPEST_RATIO = 0.35
_HALVINGS = 3  # of a wide triangle: two would do if each halved the angle, but they halve an edge
_WHOLE = 1e-9  # a whole number of parts must not be rounded up for its round-off
_ROUND_OFF = 64 * EPS  # of a coordinate: what computing a position in another way may leave
_NEAR_TIP = 1e-4  # of the body's size: a position typed with four or five digits means the tip
_NEAR_VERTEX = 0.02  # of a cell's size: a rounded position, too close to mean any other vertex
_SAME_VERTEX = 1e-8  # of a cell's size: copies on a crack's faces, which differ by round-off
_SHORTER = 1e-6  # relative: edges that are equal but for round-off must be cut alike
_FEWEST_STEPS = 32  # of the coordinates' spacing across a cell: with fewer, rounding may fold it
_FEWEST_DIGITS = 3  # of a cell's size: with fewer, rounding distorts it enough to warn of

# For each corner of a cell, the cell's vertices turned so that this corner comes first.
TURNS = {
    "triangle": np.array([[0, 1, 2], [1, 2, 0], [2, 0, 1]]),
    "quadrilateral": np.array([[0, 1, 2, 3], [1, 3, 0, 2], [2, 0, 3, 1], [3, 2, 1, 0]]),
}


def grade(
    mesh: Mesh | MeshData,
    at: npt.ArrayLike | str,
    *,
    layers: int,
    ratio: float = 0.15,
    sublayers: int | None = None,
    degree: int | None = None,
    exponent: float = 0.5,
) -> MeshData:
    """Refine a mesh toward one or more vertices, or a solid toward edges, by splitting its cells.

    Geometric grading (Szabó 1984) cuts the cells at each vertex at the fractions ratio,
    ratio², …, ratio^layers of their size. The error then falls exponentially as layers and
    degree rise together. Triangles wider than 50° at the vertex are halved first. In a solid the
    layers keep their length along the edges, and tetrahedra that are wide round those are halved.

    Algebraic grading (Sedmak, eq. 1, after Fried and Yang 1972) is chosen by giving `degree`.
    The cells at the vertex are cut into layers of which the i-th is thicker than the first by

        i^γ,   γ = (degree - exponent + 1/2) / exponent.

    The rest of the mesh is refined to match the last layer: its edges are cut into
    layers / (γ + 1) parts, rounded up. As `layers` grows, elements of that degree then converge
    as they do for a smooth solution.

    Args:
        mesh: A `Mesh` or `MeshData`, straight or curved.
        at: A vertex, an (n, 2) array of them such as `specimen.tips`, or the name or tag of a
            point group. In a solid, also edges: a name such as "front", a tag or a locator.
        layers: The number of layers.
        ratio: Size of a geometric layer over that of the next one out.
        sublayers: Rings of cells in each geometric layer. By default, the fewest that shrink by
            no more than 0.35 from ring to ring: two at ratio 0.15.
        degree: The degree of the elements that algebraic grading is for.
        exponent: The power of r in the singularity that algebraic grading is for.

    Returns:
        A new mesh of the same body, with the same tags, names and tips.

    Warns:
        AccuracyWarning: If round-off may swamp the solution: ε N h_max / h_min ≥ 1 for N cells
            and machine precision ε (Sedmak, eqs. 2–4), or if the coordinates hold fewer than
            three digits of the smallest cell.
    """
    data = as_mesh_data(mesh)
    if (solid := data.mesh.topology.dim == 3) and degree is not None:
        raise ExtractionError(
            "Algebraic grading is for plane meshes. In a solid, leave out degree."
        )
    _require_count("layers", layers, 0 if degree is None else 1)
    if degree is None:
        if not (isinstance(ratio, numbers.Real) and 0 < ratio < 1):
            raise ExtractionError(f"ratio must lie between 0 and 1, not {ratio!r}.")
        if exponent != 0.5:
            raise ExtractionError("exponent is for algebraic grading: give degree as well.")
        if sublayers is None:
            sublayers = math.ceil(math.log(ratio) / math.log(STEEPEST_RATIO))
        _require_count("sublayers", sublayers, 1)
        radii = float(ratio) ** (np.arange(layers * sublayers, -1, -1) / sublayers)
        parts = np.ones(len(radii), dtype=int)
    else:
        _require_count("degree", degree, 1)
        if ratio != 0.15 or sublayers is not None:  # not the defaults
            raise ExtractionError(
                "ratio and sublayers are for geometric grading, and degree is for algebraic "
                "grading: give one or the other."
            )
        if not (isinstance(exponent, numbers.Real) and 0 < exponent < math.inf):
            raise ExtractionError(f"exponent must be a positive number, not {exponent!r}.")
        power = max((degree - exponent + 0.5) / exponent, 0)
        radii = np.cumsum((np.arange(1, layers + 1) / layers) ** power)
        radii /= radii[-1]
        # Layer i lies i / (power + 1) of its own thicknesses from the vertex.
        parts = np.ceil(np.arange(1, layers + 1) / (power + 1) - _WHOLE).astype(int)

    doubts: list[str] = []

    entities = _singular_entities(data, at) if solid else None

    def in_solid(cells: SerialMesh) -> SerialMesh:
        found = entities
        if found is None:
            on = cells.touching(found := _vertices_at(cells, at))[:, corners(cells.shape, 1)]
            edges = cells.entities(1, *np.nonzero(on.all(axis=2)))
            found = edges if len(edges) else found[:, None]
        if layers == 0:
            return cells
        cells = prepared(cells, without_chords(cells, found) if found.shape[1] == 2 else found)
        digits = _digits(cells, *np.nonzero(cells.touching(found)), radii[0])
        graded = layered(cells, radii[-2::-1])[0]
        doubts.extend(_round_off(graded, digits))
        return graded

    def change(cells: SerialMesh) -> SerialMesh:
        targets = _vertices_at(cells, at)
        if layers == 0:
            return cells
        cells = _separate(without_quarter_points(cells, ROUNDED), targets)
        if degree is None and cells.is_simplex:
            cells = _narrow(cells, targets)
        cell, corner = np.nonzero(cells.touching(targets))
        digits = _digits(cells, cell, corner, radii[0])
        graded = _layered(cells, cell, corner, radii, parts)
        if cells.x.shape[1] > 3:
            graded.require_sound("Grading needs sound, gently curved cells: use a finer mesh.")
        doubts.extend(_round_off(graded, digits))
        return graded

    result = edit(data, in_solid if solid else change, "Cannot grade the mesh")
    for doubt in persistent(data.mesh.comm).bcast(doubts):
        warn(doubt)
    return result


def _singular_entities(data: MeshData, at: object) -> np.ndarray | None:
    """On rank 0, the vertices of the edges that `at` marks in a solid; None if it gives points."""
    comm, first = persistent(data.mesh.comm), at[0] if isinstance(at, tuple | list) and at else at
    is_tag = isinstance(at, int | np.integer) or isinstance(first, str) or callable(first)
    if not is_tag:
        return None
    where = cast(Where, at)
    has = [comm.allreduce(len(find(data, items(where)[0], dim))) for dim in (0, 1)]
    if has[0] and not has[1] and not callable(first):
        return None
    data.mesh.topology.create_connectivity(1, 0)
    return gather_rows(comm, entity_vertices(data.mesh, 1, select(data, where, 1)))


def _require_count(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ExtractionError(f"{name} must be a whole number, {least} or more, not {value!r}.")


def _positions(cells: SerialMesh, at: npt.ArrayLike | str) -> np.ndarray:
    if isinstance(at, tuple | list) and any(isinstance(item, str) for item in at):
        return np.vstack([_positions(cells, item) for item in at])
    if isinstance(at, str | int | np.integer):
        named = {name: tag for name, (dim, tag) in cells.names.items() if dim == 0}
        tag = named.get(at) if isinstance(at, str) else at
        if 0 not in cells.marks or not (cells.marks[0].value == tag).any():
            raise ExtractionError(
                f"No point is named {at!r}. The named points are {sorted(named)}."
            )
        group = cells.marks[0].where(cells.marks[0].value == tag)
        at = np.unique(cells.x[group.cell, group.local], axis=0)
    try:
        x = np.atleast_2d(np.asarray(at, dtype=float))
    except (TypeError, ValueError):
        x = np.full((1, 1), np.nan)
    if x.ndim == 2 and x.shape[1] == 3 and not x[:, cells.dim :].any():
        x = x[:, : cells.dim]
    if x.ndim != 2 or x.shape[1] != cells.dim or not len(x) or not np.isfinite(x).all():
        point = "(x, y) or an (n, 2)" if cells.dim == 2 else "(x, y, z) or an (n, 3)"
        raise ExtractionError(f"at must be a point {point} array of them, not {at!r}.")
    return x


def _vertices_at(cells: SerialMesh, at: npt.ArrayLike | str) -> np.ndarray:
    """The vertices that `at` means, with all their copies on the faces of a crack."""
    used = np.unique(cells.vertices)
    points = cells.points()[used]
    body = np.ptp(points, axis=0).max()
    diameters = cells.diameters()
    chosen = []
    for x in _positions(cells, at):
        distance = np.linalg.norm(points - x, axis=1)
        noise = _ROUND_OFF * np.abs(x).max()
        # Near a tip that is graded already, a rounded position is closer to other vertices.
        to_tips = np.linalg.norm(cells.tips - x, axis=1)
        if distance.min() > noise and np.count_nonzero(to_tips < _NEAR_TIP * body) == 1:
            distance = np.linalg.norm(points - cells.tips[to_tips.argmin()], axis=1)
        nearest = distance.argmin()
        size = diameters[cells.touching(used[[nearest]]).any(axis=1)].min()
        if distance[nearest] > _NEAR_VERTEX * size + noise:
            listed = ", ".join(spell(p) for p in points[np.argsort(distance)[:3]])
            raise ExtractionError(
                f"The mesh has no vertex at {spell(x)} to grade toward. The nearest are {listed}. "
                "Choose one, or put a point there in the mesh generator."
            )
        chosen.append(used[np.linalg.norm(points - points[nearest], axis=1) <= _SAME_VERTEX * size])
    return np.unique(np.concatenate(chosen))


def _separate(cells: SerialMesh, targets: np.ndarray) -> SerialMesh:
    """Split until no cell has two of the vertices."""
    among = cells.touching(targets)
    if among.sum(axis=1).max() < 2:
        return cells
    if not cells.is_simplex:
        return split_evenly(cells, 2)
    both = among[:, corners(cells.shape, 1)].all(axis=2)
    return bisect_edges(cells, cells.entities(1, *np.nonzero(both)))


def _narrow(cells: SerialMesh, targets: np.ndarray) -> SerialMesh:
    """Halve the triangles that are wide at the vertices, and their neighbours with them."""
    for _ in range(_HALVINGS):
        cell, corner = np.nonzero(cells.touching(targets))
        x = cells.x[cell[:, None], TURNS["triangle"][corner]]
        a, b = ((x[:, i] - x[:, 0]) @ np.array([1, 1j]) for i in (1, 2))
        wide = np.abs(np.angle(a / b)) > WIDEST_ANGLE
        if not wide.any():
            break
        # Edge i of a triangle faces its vertex i.
        cells = bisect_edges(cells, cells.entities(1, cell[wide], corner[wide]))
    return cells


def _rings(shape: str, radii: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """Children of a cell that is cut at the rising fractions `radii` of the way from vertex 0.

    At each radius, the copy of a far edge of the cell is cut into `parts`. That number starts at
    1, and grows by no more than 1 from ring to ring.
    """
    children: list[tuple[np.ndarray, ...]] = []
    inner, before = np.eye(len(TURNS[shape]))[:1], 0
    for radius, n in zip(radii, parts, strict=True):
        # The points of the ring's outer rim, from the first edge at vertex 0 round to the other.
        j = np.arange(n + 1 if shape == "triangle" else 2 * n + 1)
        first = n - j if shape == "triangle" else np.minimum(2 * n - j, n)
        outer = lattice_weights(shape, radius * np.column_stack([first, np.minimum(j, n)]), n)
        if shape == "triangle":
            children += [(inner[i], outer[i], outer[i + 1]) for i in range(n)]
            children += [(inner[i], outer[i + 1], inner[i + 1]) for i in range(before)]
        else:
            for i in range(before):
                children.append((inner[i], outer[i], inner[i + 1], outer[i + 1]))
                children.append((inner[-1 - i], inner[-2 - i], outer[-1 - i], outer[-2 - i]))
            if n > before:
                children.append((inner[before], outer[n - 1], outer[n + 1], outer[n]))
        inner, before = outer, n
    return np.array(children)


def _turned(
    cells: SerialMesh, cell: np.ndarray, corner: np.ndarray, pattern: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Parents and weights that lay a pattern made for vertex 0 on the given corners."""
    turns = TURNS[cells.shape][corner]
    weights = np.stack([pattern[:, :, back] for back in np.argsort(turns, axis=1)])
    if cells.is_simplex:
        # Cut the rings along the shorter diagonal, which avoids obtuse triangles.
        x = cells.x[cell[:, None], turns]
        first, second = np.linalg.norm(x[:, 1:] - x[:, :1], axis=2).T
        for i in np.flatnonzero(first < second * (1 - _SHORTER)):
            weights[i] = pattern[:, [0, 2, 1]][:, :, np.argsort(turns[i, [0, 2, 1]])]
    return np.repeat(cell, len(pattern)), weights.reshape(-1, *pattern.shape[1:])


def _layered(
    cells: SerialMesh, cell: np.ndarray, corner: np.ndarray, radii: np.ndarray, parts: np.ndarray
) -> SerialMesh:
    """Cut rings at the given corners, and the other cells evenly to match the outermost ring."""
    parent, weights = _turned(cells, cell, corner, _rings(cells.shape, radii, parts))
    if (n := parts[-1]) > 1:
        even = lattice_weights(cells.shape, lattice(cells.shape, n), n)
        others = np.setdiff1d(np.arange(len(cells.x)), cell)
        parent = np.concatenate([parent, np.repeat(others, len(even))])
        weights = np.concatenate([weights, np.tile(even, (len(others), 1, 1))])
    return split(cells, parent, weights)


def _digits(cells: SerialMesh, cell: np.ndarray, corner: np.ndarray, fraction: float) -> float:
    """How many digits of the smallest cell the coordinates will hold. Refuses under 1.5."""
    ends = cells.x[cell][:, corners(cells.shape, 1)]
    size = np.linalg.norm(ends[:, :, 1] - ends[:, :, 0], axis=2).min(axis=1)
    spacing = EPS * np.maximum(np.abs(cells.x[cell, corner]).max(axis=1), size)
    worst = (size / spacing).argmin()
    steps = fraction * size[worst] / spacing[worst]
    if steps < _FEWEST_STEPS:
        raise ExtractionError(
            f"The smallest cells at {spell(cells.x[cell[worst], corner[worst]])} would measure "
            f"{fraction * size[worst]:.1e}, and round-off in the coordinates there is "
            f"{spacing[worst]:.1e}. Use fewer layers, or move the vertex closer to the origin."
        )
    return math.log10(steps)


def _round_off(cells: SerialMesh, digits: float) -> list[str]:
    sizes = cells.diameters()
    bound = EPS * len(sizes) * sizes.max() / sizes.min()
    if bound >= 1:
        return [
            f"Round-off may swamp the solution: the {len(sizes)} cells range in size from "
            f"{sizes.min():.1e} to {sizes.max():.1e}, so ε N h_max / h_min is {bound:.2g}, and it "
            "should be under 1. Use fewer layers."
        ]
    if digits < _FEWEST_DIGITS:
        return [
            f"Round-off distorts the smallest cells: the coordinates hold {digits:.1f} digits of "
            "their size. Use fewer layers, or move the vertex closer to the origin."
        ]
    return []
