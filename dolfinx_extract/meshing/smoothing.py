"""Bend the cells of a plane mesh onto the curves that its edges stand for."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

import basix
import numpy as np

from ..geometry.boundary import SHARP
from .curves import Piece, first_joint, pieces
from .edge_lines import polygon
from .serial_mesh import SerialMesh, basis, corners, label_rows, lagrange, vertex_weights

_ROUNDED = 2e-7  # of the coordinates: what a mesh file's digits may leave of a node's place
_STEP = 1e-6  # of an edge: the chord from its end that gives the tangent there
_PROBES = np.linspace(0.1, 0.9, 9)  # the places on an edge at which its change is measured


@dataclass
class Smoothed:
    """What smoothing did to a mesh.

    Attributes:
        gap: The most that an edge has moved.
        slope: The most, over its length.
        place: Where that is.
        exact: Whether all the curves are lines, circles and ellipses.
        polygon: A place where the edges look like a curve, but turn too sharply for one.
    """

    place: np.ndarray
    gap: float = 0.0
    slope: float = 0.0
    exact: bool = True
    polygon: np.ndarray | None = None


class _Edges:
    """The edges that give a body its shape: on its boundary, between regions, or with a tag.

    Some `further` ones are given by their vertices.
    """

    def __init__(self, cells: SerialMesh, further: np.ndarray) -> None:
        self.cells, self.ends = cells, corners(cells.shape, 1)
        self.label = label_rows(np.sort(cells.vertices[:, self.ends].reshape(-1, 2), axis=1))
        counts = np.bincount(self.label)
        chosen = counts == 1
        for marks in filter(None, [cells.marks.get(1), cells.find(1, further)]):
            chosen[self.label[marks.cell * len(self.ends) + marks.local]] = True
        for value in np.unique(cells.marks[2].value) if 2 in cells.marks else ():
            has = np.isin(
                np.arange(len(cells.x)), cells.marks[2].cell[cells.marks[2].value == value]
            )
            chosen |= np.bincount(self.label, np.repeat(has, len(self.ends))) == 1
        # Each is named by one of its places: cell × edges per cell + local edge.
        self.places = np.unique(self.label, return_index=True)[1][chosen]
        self.vertices = cells.entities(1, *np.divmod(self.places, len(self.ends)))

    def at(self, places: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The points (edge, t) at shares of the way along some edges."""
        cell, local = np.divmod(places, len(self.ends))
        ends = basix.geometry(self.cells.element.cell_type)[self.ends[local]]
        points = ends[:, :1] + np.broadcast_to(t, (len(cell), t.shape[-1]))[..., None] * np.diff(
            ends, axis=1
        )
        x = self.cells.x[cell] @ [1, 1j]
        return np.asarray(
            x[:, :1] + (basis(self.cells.element, points) @ (x - x[:, :1])[..., None])[..., 0]
        )

    def chains(self, straight: np.ndarray) -> Iterator[list[tuple[int, int]]]:
        """Runs of (edge, the end that it is entered by) from corner to corner, and closed ones."""
        z = self.at(self.places, np.array([0, _STEP, 1, 1 - _STEP]))
        inward, at_vertex = z[:, 1::2] - z[:, ::2], defaultdict(list)
        for edge, end in np.ndindex(self.vertices.shape):
            at_vertex[self.vertices[edge, end]].append((edge, end))
        following: dict[tuple[int, int], list[tuple[int, int]]] = {}
        for a, b in ((a, b) for own in at_vertex.values() for a in own for b in own if a != b):
            limit = SHARP[
                "straight facets" if straight[a[0]] and straight[b[0]] else "curved facets"
            ]
            if abs(np.angle(-inward[a] / inward[b])) < limit:
                following.setdefault(a, []).append(b)
        # A line that only touches or crosses a curve leaves it whole; one that forks doesn't.
        after = {
            a: own[0] for a, own in following.items() if len(own) == len(following[own[0]]) == 1
        }
        left = set(range(len(self.places)))
        for edge, end in sorted(np.ndindex(self.vertices.shape), key=after.__contains__):
            chain = []
            while edge in left:
                left.remove(edge)
                chain.append((edge, end))
                edge, end = after.get((edge, 1 - end), (-1, 0))
            if chain:
                yield chain


def _curves(edges: _Edges, degree: int) -> Iterator[tuple[int, Piece, np.ndarray]]:
    """Each edge, with its curve and that curve's parameter at its two ends."""
    cells, order = edges.cells, edges.cells.element.degree
    tolerance = _ROUNDED * np.ptp(cells.x[:, 0], axis=0).max() + 64 * np.spacing(abs(cells.x).max())
    nodes = edges.at(
        edges.places, np.sort(cells.element.points[np.isclose(cells.element.points[:, 1], 0), 0])
    )
    chords = np.exp(1j * np.angle(nodes[:, -1:] - nodes[:, :1]))
    straight = abs(((nodes - nodes[:, :1]) / chords).imag).max(axis=1) <= tolerance
    nodes[:, [0, -1]] = cells.points()[edges.vertices] @ [1, 1j]

    def along(chain: list[tuple[int, int]], step: int) -> np.ndarray:
        rows = np.array([nodes[edge, :: 1 - 2 * end][::step] for edge, end in chain])
        return np.append(rows[:, :-1], rows[-1, -1])

    for chain in edges.chains(straight):
        # Both faces of a crack must get the same curve, so each chain is read in one direction.
        if np.greater(*along(chain, order)[[0, -1]]):
            chain = [(edge, 1 - end) for edge, end in reversed(chain)]
        step = order if straight[[edge for edge, _ in chain]].all() else 1
        count, z = order // step, along(chain, step)
        if z[0] == z[-1]:
            joint = first_joint(z, count, tolerance)
            z = along(chain := chain[joint:] + chain[:joint], step)
        found = pieces(z, count, tolerance, degree)
        spans = (
            (own, own.t[i : i + count + 1 : count])
            for own in found
            for i in range(0, len(own.t) - 1, count)
        )
        for (edge, end), (piece, t) in zip(chain, spans, strict=True):
            middle = piece.curve(np.array([t.mean()]))[0] - piece.curve(t).mean()
            if not straight[edge] or abs(middle) > tolerance:
                yield edge, piece, t[:: 1 - 2 * end]


def smoothed(
    cells: SerialMesh, further: np.ndarray, order: int, degree: int = 5
) -> tuple[SerialMesh, Smoothed]:
    """The mesh with cells of `order`, on the curves through its nodes; splines have `degree`.

    The change of an edge is blended into its cells (Gordon and Hall, 1973). Corners stay.
    `further` is as for `_Edges`.
    """
    edges, element = _Edges(cells, further), lagrange(cells.shape, max(order, cells.element.degree))
    z = cells.x @ [1, 1j]
    z = z[:, :1] + (z - z[:, :1]) @ basis(cells.element, element.points).T
    weights, found = vertex_weights(cells.shape, element.points), Smoothed(np.zeros(2))

    def change(edge: int, piece: Piece, ends: np.ndarray, t: np.ndarray) -> np.ndarray:
        t = np.append([0, 1], t)
        moves = (
            piece.curve(ends[0] + t * (ends[1] - ends[0])) - edges.at(edges.places[[edge]], t)[0]
        )
        return np.asarray(moves - (1 - t) * moves[0] - t * moves[1])[2:]

    by_label = np.argsort(edges.label, kind="stable")
    for edge, piece, ends in _curves(edges, degree):
        own, chord = edges.label[edges.places[edge]], np.diff(piece.curve(ends))[0]
        slope = abs((change(edge, piece, ends, _PROBES) / chord).imag).max()
        found.gap, found.exact = max(found.gap, slope * abs(chord)), found.exact and piece.exact
        if slope > found.slope * (1 + _STEP):
            found.slope, found.place = slope, piece.curve(ends).mean(keepdims=True).view(float)
        for place in by_label[
            slice(*np.searchsorted(edges.label, [own, own + 1], sorter=by_label))
        ]:
            cell, local = divmod(place, len(edges.ends))
            pair = edges.ends[local][
                :: 1
                if cells.vertices[cell, edges.ends[local, 0]] == edges.vertices[edge, 0]
                else -1
            ]
            a, b = weights[:, pair].T
            moved = a * b > 0 if cells.is_simplex else a + b > 0
            a, b = a[moved], b[moved]
            t = (1 + b - a) / 2 if cells.is_simplex else b / (a + b)
            share = a * b / (t * (1 - t)) if cells.is_simplex else a + b
            z[cell, moved] += share * change(edge, piece, ends, t)
    x = np.stack([z.real, z.imag], axis=2)
    x[:, : cells.vertices.shape[1]] = cells.x[:, : cells.vertices.shape[1]]
    cells = replace(cells, element=element, x=x)
    found.polygon = polygon(cells, edges.vertices, SHARP["straight facets"])
    return cells, found
