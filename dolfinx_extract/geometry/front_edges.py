"""Find crack fronts among marked edges: their order, their frames and their planes of symmetry.

It is work on the shared boundary, so it can't depend on the partition.
"""

from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import entities_to_geometry

from ..assembly.cellmaps import norm
from ..errors import ExtractionError
from ..ranks import persistent
from . import tags
from .boundary import Boundary, angle_between
from .front_curve import Curve, dot, unit
from .locate import show

_THIN = np.radians(15)  # faces that open by less than this make a crack
_CURVED = np.radians(45)  # a front that turns by more takes its sense from the crack's normal
_SHARP = np.radians(62)  # always a corner; a hexagon's 60° may stand for a circle, without a tie
_KINK = np.radians(12)  # a smaller turn of a front is never a corner
_STANDS_OUT = 5  # times its neighbours' turns makes a kink a corner; a polygon's turns are alike
_SQUARE = np.radians(3)  # a front this close to a mirror's normal runs smoothly into its image
_WALL = 0.9  # |cos| to the crack's normal: above, a facet at an end is a face or the ligament
_COPLANAR = 1e-6  # radians: between rounded coordinates and a real kink in a plane of symmetry
_IN_PLANE = 0.05  # |cos| to the crack's normal: below, the mesh's unevenness could pick the side
_CANCELLED = 0.1  # a mean of unit normals that is shorter than this has no direction to trust
# Unequal weights on x, y and z, which break the ties of symmetric bodies. Don't round them.
_START_WEIGHTS = [1, 1e-3, 1e-6]  # for a chain's first vertex
_SENSE_WEIGHTS = [1, 1.001, 1.002]  # for a direction's largest component
_ORDER_WEIGHTS = [1, 0.03, 0.001]  # for the order of several fronts


@dataclass
class Front:
    """One smooth piece of a crack's front.

    Attributes:
        curve: Its shape and frames.
        vertices: Its vertices in order, as the boundary numbers them.
        facets: (edge, 2) the facets at each edge: a face, then the other face or the ligament.
        ligament: None for a whole crack; for a half, the kind of condition on its plane.
        ends: For each end of an open front, "mirror" on a plane of symmetry, "surface" on any
            other boundary or at a corner, and "cut" where the front goes on unmarked.
        mirrors: The facets of those planes of symmetry.
    """

    curve: Curve
    vertices: np.ndarray
    facets: np.ndarray
    ligament: str | None
    ends: list[str]
    mirrors: np.ndarray

    @property
    def name(self) -> str:
        """The front, for a message."""
        return f"the front through {show(self.curve.origin)}"


def _marked_edges(data: MeshData, where: tags.Where) -> tuple[np.ndarray, np.ndarray]:
    """The edges' vertices by input number, (edge, 2), and their coordinates, from all ranks."""
    mesh = data.mesh
    mesh.topology.create_connectivity(1, 3)
    nodes = entities_to_geometry(mesh, 1, tags.select(data, where, 1))[:, :2]
    ids = np.sort(np.asarray(mesh.geometry.input_global_indices)[nodes], axis=1)
    parts = persistent(mesh.comm).allgather((ids, mesh.geometry.x[nodes].mean(axis=1)))
    ids, first = np.unique(np.concatenate([p[0] for p in parts]), axis=0, return_index=True)
    return ids, np.concatenate([p[1] for p in parts])[first]


class _Edges:
    """The edges of the boundary, each with its two facets and what they make of it."""

    def __init__(self, boundary: Boundary, dirichlet: np.ndarray) -> None:
        shape, count = boundary.cells.reference.facet, len(boundary.ids)
        sides = np.array(shape.topology[1])
        pairs = np.sort(boundary.vertices[:, sides], axis=2).reshape(-1, 2).astype(np.int64)
        keys = pairs @ [count, 1]
        order = np.argsort(keys, kind="stable")
        self.keys, first, times = np.unique(keys[order], return_index=True, return_counts=True)
        both = order[np.stack([first, first + times - 1], axis=1)]
        both = np.where((dirichlet[both[:, :1] // len(sides)] == "free"), both, both[:, ::-1])
        self.vertices, (self.facets, side) = pairs[both[:, 0]], np.divmod(both, len(sides))
        centres = shape.vertices[sides].mean(axis=1)
        sample = (centres[:, None] == boundary.points).all(axis=2).argmax(axis=1)[side]
        self.middles = boundary.x[self.facets[:, 0], sample[:, 0]]
        self.normals = boundary.normals[self.facets, sample]
        self.turn = angle_between(self.normals[:, 0], self.normals[:, 1])
        self.dirichlet = dirichlet[self.facets]
        free, other = self.dirichlet[:, 0] == "free", self.dirichlet[:, 1]
        whole = (other == "free") & (self.turn > np.pi - _THIN)
        half = np.isin(other, ["sliding", "guided"]) & (self.turn < _THIN / 2)
        self.is_front = free & (whole | half) & (times == 2)
        self._boundary = boundary

    def find(self, ids: np.ndarray) -> np.ndarray:
        """The edges between vertices with these input numbers, or −1 inside the body."""
        known = self._boundary.ids
        vertices = np.searchsorted(known, ids).clip(max=len(known) - 1)
        keys = vertices @ [len(known), 1]
        found = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
        return np.where(
            (known[vertices] == ids).all(axis=1) & (self.keys[found] == keys), found, -1
        )

    def fault(self, edge: int) -> str:
        """Why an edge is no front, and the cure."""
        if edge < 0:
            return (
                "lies inside the body, so the crack's nodes are not duplicated. Open it with "
                "open_crack(mesh, along) first."
            )
        first, second = self.dirichlet[edge]
        if first == second == "free":
            return (
                f"lies between free faces whose normals are {np.degrees(self.turn[edge]):.3g}° "
                "apart, not 180°. Mark the edges where the crack's faces meet; in a half model, "
                "support the ligament."
            )
        return (
            f"lies between a {first} and a {second} face. A crack's faces must be free, and the "
            "ligament of a half model must be in their plane, with only its normal component fixed "
            "(or, for antisymmetry, only the other two)."
        )


def _chains(pairs: np.ndarray, x: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Edges in order, with their vertices. A closed chain starts at its furthest along x."""
    at = defaultdict(list)
    for edge, pair in enumerate(pairs.tolist()):
        for vertex in pair:
            at[vertex].append(edge)
    for vertex, edges in at.items():
        if len(edges) > 2:
            raise ExtractionError(
                f"The front branches at {show(x[vertex])}. Give each branch its own CrackFront."
            )
    chains, left = [], np.ones(len(pairs), bool)
    for start in sorted(at, key=lambda v: (len(at[v]), -x[v] @ _START_WEIGHTS)):
        vertices, edges = [start], []
        while onward := [edge for edge in at[vertices[-1]] if left[edge]]:
            left[onward[0]] = False
            edges.append(onward[0])
            vertices.append(pairs[onward[0]].sum() - vertices[-1])
        if edges:
            chains.append((np.array(edges), np.array(vertices)))
    return chains


def _smooth_pieces(
    edges: np.ndarray, vertices: np.ndarray, x: np.ndarray, middles: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """A chain, cut at its corners: turns that are large, or far larger than their neighbours."""
    a, b, m = x[vertices[:-1]], x[vertices[1:]], middles[edges]
    leaving, arriving = unit(4 * m - 3 * a - b), unit(3 * b + a - 4 * m)
    turn = angle_between(leaving, np.roll(arriving, 1, axis=0))
    closed = vertices[0] == vertices[-1]
    turn[0] *= closed
    beside = np.maximum(np.roll(turn, 1), np.roll(turn, -1))
    sharp = (turn > _SHARP) | (turn > _KINK) & (turn > _STANDS_OUT * beside)
    corners = np.flatnonzero(sharp)
    if closed and len(corners):
        edges, vertices = np.roll(edges, -corners[0]), np.roll(vertices[:-1], -corners[0])
        vertices, corners = np.append(vertices, vertices[0]), corners[1:] - corners[0]
    cuts = [0, *corners, len(edges)]
    return [(edges[i:j], vertices[i : j + 1]) for i, j in pairwise(cuts)]


def _is_positive(vector: np.ndarray) -> bool:
    """Whether the largest component is positive; of nearly equal ones, the last."""
    return bool(vector[(abs(vector) * _SENSE_WEIGHTS).argmax()] > 0)


def _end(
    boundary: Boundary, table: _Edges, mirrors: np.ndarray, edge: int, inner: int, vertex: int
) -> tuple[str, np.ndarray | None, np.ndarray]:
    """The kind of a front's end; and for a plane of symmetry, its outward normal and facets."""
    x, none = boundary.vertex_x, np.empty(0, int)
    outward = unit(x[vertex] - x[inner])
    onward = np.flatnonzero(table.is_front & (table.vertices == vertex).any(axis=1))
    for other in onward[onward != edge]:
        ahead = unit(x[table.vertices[other].sum() - vertex] - x[vertex])
        return "cut" if angle_between(ahead, outward) < _KINK else "surface", None, none
    here = np.flatnonzero((boundary.vertices == vertex).any(axis=1))
    normals = boundary.normals[:, -1]
    walls = here[abs(normals[here] @ table.normals[edge, 0]) < _WALL]
    if not len(walls) or not mirrors[walls].all():
        return "surface", None, none
    normal = normals[walls[boundary.sizes[walls].argmax()]]
    slack = _COPLANAR + boundary.noise + boundary.noise[walls].max()
    plane = mirrors & (norm(normals - normal) < slack)
    offsets = boundary.x[:, -1] - x[vertex]
    plane &= abs(offsets @ normal) < slack * norm(offsets)
    if not plane[walls].all():
        return "surface", None, none
    return "mirror", normal, np.flatnonzero(plane)


def _in_cells(
    boundary: Boundary, vertices: np.ndarray, faces: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The edges of a chain whose facet this rank owns, those facets, and their reference ends."""
    cells, order = boundary.cells, np.argsort(boundary.place)
    edge = np.flatnonzero(np.isin(faces, boundary.place))
    own = boundary.local[order[np.searchsorted(boundary.place[order], faces[edge])]]
    a, b = (
        cells.reference.vertices[
            (cells.vertex_ids(cells.of_facets(own)) == ids[:, None]).argmax(axis=1)
        ]
        for ids in boundary.ids[vertices[np.array([edge, edge + 1])]]
    )
    return edge, own, a, b


def _upward(boundary: Boundary, vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """Along x2 for each edge of a chain: the way into its face, times its tangent. Collective.

    Both come from the cell's Jacobian, since a thin face may curve by far more than its width.
    """
    cells, shape, found = boundary.cells, boundary.cells.reference, np.zeros((len(faces), 3))
    edge, own, a, b = _in_cells(boundary, vertices, faces)
    centres = shape.vertices[shape.facet_vertices].mean(axis=1)[own % len(shape.normals)]
    jacobian = cells.map(cells.of_facets(own), (a + b)[:, None] / 2, np.zeros(3))[1][..., 0]
    # (way, edge, dim) from (dim, axis, edge) and (way, edge, axis)
    ways = np.einsum("iae,wea->wei", jacobian, np.array([centres - (a + b) / 2, b - a]))
    found[edge] = np.cross(*ways)
    return np.asarray(cells.comm.allreduce(found))


def _follow_mesh(boundary: Boundary, curve: Curve, vertices: np.ndarray, faces: np.ndarray) -> None:
    """Measure from the mesh's own edges, if they are curved or their cells are thin. Collective.

    The fields of a polygon's smooth curve suit it better, but only while it lies within the cells.
    """
    ends, cells = boundary.vertex_x[vertices], boundary.cells
    chords, offsets = unit(np.diff(ends, axis=0)), boundary.x[faces, -1] - ends[:-1]
    sags = norm(curve.sag((curve.s[1:] + curve.s[:-1]) / 2).T)
    if curve.straight or (curve.is_polygon and (norm(np.cross(offsets, chords)) > sags).all()):
        return
    nodes, t = np.zeros((cells.order + 1, len(faces), 3)), np.linspace(0, 1, cells.order + 1)
    edge, own, a, b = _in_cells(boundary, vertices, faces)
    points = a[:, None] + t[:, None] * (b - a)[:, None]
    nodes[:, edge] = cells.map(cells.of_facets(own), points, np.zeros(3))[0].T
    curve.follow(cells.comm.allreduce(nodes))


def _front(
    boundary: Boundary,
    table: _Edges,
    mirrors: np.ndarray,
    edges: np.ndarray,
    vertices: np.ndarray,
    up: np.ndarray | None,
) -> Front:
    x, kinds = boundary.vertex_x[vertices], set(table.dirichlet[edges, 1])
    if len(kinds) > 1:
        raise ExtractionError(
            f"The support of the ligament changes along the front through {show(x[0])}. Give the "
            "whole ligament one condition."
        )
    kind, tangents = str(kinds.pop()), unit(np.diff(x, axis=0))
    first, second = np.moveaxis(table.normals[edges], 1, 0)
    normals = unit(first - second) if kind == "free" else second
    upward = _upward(boundary, vertices, table.facets[edges, 0])
    normals = normals * np.sign(dot(normals, upward))[:, None]
    mean = norm(np.diff(x, axis=0)) @ normals
    if up is not None:
        if abs(unit(mean) @ unit(up)) < _IN_PLANE:
            raise ExtractionError(
                f"`normal` lies in the plane of the crack at {show(x[0])}, so it picks no side."
            )
        forward = mean @ up > 0
    elif angle_between(tangents, tangents[0]).max() < _CURVED:
        forward = _is_positive(x[-1] - x[0])
    else:  # the normals of a cylindrical crack cancel, and the front's axis stands in for them
        axis = np.cross(x[:-1] - x[0], x[1:] - x[0]).sum(axis=0)
        flat = norm(mean) > _CANCELLED * norm(np.diff(x, axis=0)).sum()
        forward = _is_positive(mean if flat else axis)
    if not forward:
        edges, vertices, x, normals = edges[::-1], vertices[::-1], x[::-1], -normals[::-1]
    middles, closed = table.middles[edges], vertices[0] == vertices[-1]
    curve = Curve(x, middles, normals, None if closed else [None, None])
    ends, fixed, planes = [], [], [np.empty(0, int)]
    for i, inner, sense in () if closed else ((0, 1, -1), (-1, -2, 1)):
        end, normal, facets = _end(boundary, table, mirrors, edges[i], vertices[inner], vertices[i])
        tangent, chord = sense * curve(curve.s[i])[0][2], unit(x[i] - x[inner])
        # A front that meets its mirror image at an angle has a corner there.
        allowed = _SQUARE + angle_between(tangent, chord) / 2
        if normal is not None and angle_between(tangent, normal) > allowed:
            end, normal, facets = "surface", None, facets[:0]
        ends.append(end)
        fixed.append(None if normal is None else sense * normal)
        planes.append(facets)
    if "mirror" in ends:
        curve = Curve(x, middles, normals, fixed)
    _follow_mesh(boundary, curve, vertices, table.facets[edges, 0])
    ligament = None if kind == "free" else kind
    return Front(curve, vertices, table.facets[edges], ligament, ends, np.concatenate(planes))


def find_fronts(
    data: MeshData,
    boundary: Boundary,
    dirichlet: np.ndarray,
    loaded: np.ndarray,
    on: tags.Where,
    up: np.ndarray | None,
) -> list[Front]:
    """The fronts that `on` marks, ordered by their centres. Collective.

    Args:
        data: The mesh with its tags.
        boundary: Its boundary.
        dirichlet: For each facet "free", "sliding", "guided", "clamped" or "partly fixed".
        loaded: Whether each facet has data other than zero, or else can be no plane of symmetry.
        on: The edges. Of those that a locator marks, only the ones on a front count.
        up: A direction on the side to which e2 is to point.
    """
    table, chosen = _Edges(boundary, dirichlet), []
    for item in tags.items(on):
        ids, places = _marked_edges(data, item)
        found = table.find(ids)
        good = (found >= 0) & table.is_front[found]
        if not (good.any() if callable(item) else good.all()):
            bad = np.flatnonzero(~good)
            bad = bad[(found[bad] < 0).argmax()]
            raise ExtractionError(
                f"{tags.describe(item).capitalize() if callable(item) else repr(item)} marks no "
                f"crack front at {show(places[bad])}: the edge there {table.fault(found[bad])}"
            )
        chosen.append(found[good])
    edges, x = np.unique(np.concatenate(chosen)), boundary.vertex_x
    mirrors = (dirichlet == "sliding") & ~loaded
    fronts = [
        _front(boundary, table, mirrors, *piece, up)
        for chain, vertices in _chains(table.vertices[edges], x)
        for piece in _smooth_pieces(edges[chain], vertices, x, table.middles)
    ]
    return sorted(fronts, key=lambda front: x[front.vertices].mean(axis=0) @ _ORDER_WEIGHTS)
