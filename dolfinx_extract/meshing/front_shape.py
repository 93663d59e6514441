"""Bend the edges of a crack's front onto the curve that they stand for."""

import numpy as np
from scipy.interpolate import make_interp_spline

from ..geometry.front_curve import Curve
from .blending import move, raised
from .curves import pieces
from .serial_mesh import SerialMesh, vertex_weights

_ROUNDED = 2e-7  # of the front's extent: what a mesh file's digits may leave of a node's place
_SAMPLES = 24  # between two nodes: a cubic through so many adds no error of its own
_NEAR = 0.1  # of an edge: one with an end further from a curve is another front's


def true_curve(curve: Curve, degree: int = 5) -> tuple[Curve, bool]:
    """A front's lines, circles and ellipses, with splines of `degree` where none fits.

    Returns:
        That curve, and whether it needed no spline.
    """
    centre, t = curve.nodes.mean(axis=0), np.arange(_SAMPLES) / _SAMPLES
    x = curve.nodes - centre
    axes = np.linalg.svd(x, full_matrices=False)[2]
    tolerance = _ROUNDED * np.ptp(x, axis=0).max() + 64 * np.spacing(abs(curve.nodes).max())

    def between(marks: np.ndarray) -> np.ndarray:
        return (marks[:-1, None] + np.diff(marks)[:, None] * t).ravel()

    if abs(x - x @ axes[:2].T @ axes[:2]).max() <= tolerance:
        z = x @ axes[:2].T @ [1, 1j]
        z[-1] = z[0] if curve.closed else z[-1]
        found = pieces(z, 2 - curve.is_polygon, tolerance, degree)
        z = np.concatenate([own.curve(between(own.t)) for own in found])
        dense, exact = np.column_stack([z.real, z.imag]) @ axes[:2], all(own.exact for own in found)
    else:
        marks = np.r_[0, np.linalg.norm(np.diff(x, axis=0), axis=1).cumsum()]
        ends = "periodic" if curve.closed else None
        dense = make_interp_spline(marks, x, min(degree, len(x) - 1), bc_type=ends)(between(marks))
        exact = False
    dense = np.vstack([dense, dense[0] if curve.closed else x[-1]]) + centre
    middles = (dense[1:] + dense[:-1]) / 2
    normals = curve(curve.locate(middles)[0])[0][:, 1]
    return Curve(dense, middles, normals, None if curve.closed else [None, None]), exact


def along_curve(
    cells: SerialMesh, edges: np.ndarray, curve: Curve
) -> tuple[np.ndarray, np.ndarray]:
    """Those of some (n, 2) edges that follow a curve, and the arc lengths of their ends."""
    x = cells.points()[edges]
    s, local = curve.locate(x.reshape(-1, 3))
    gaps = np.linalg.norm(local, axis=1).reshape(-1, 2).max(axis=1)
    s, own = s.reshape(-1, 2), gaps < _NEAR * np.linalg.norm(x[:, 1] - x[:, 0], axis=1)
    s[:, 1] -= curve.closed * curve.length * np.round((s[:, 1] - s[:, 0]) / curve.length)
    return edges[own], s[own]


def bent(cells: SerialMesh, edges: np.ndarray, curve: Curve) -> SerialMesh:
    """The mesh, of order 2 or more, with those of some (n, 2) edges that follow a curve put on it.

    Their nodes are evenly spaced along it.
    """
    points, (edges, s) = cells.points(), along_curve(cells, edges, curve)
    moves, inner = np.zeros(points.shape), np.bincount(edges.ravel())[edges] > 1
    moves[edges[inner]] = curve(s[inner])[1] + curve.origin - points[edges[inner]]
    cells = raised(cells, 2)
    weights, (cell, local, edge) = (
        vertex_weights(cells.shape, cells.element.points),
        cells.find(1, edges),
    )
    cells.x += weights @ moves[cells.vertices]
    forward = cells.entities(1, cell, local)[:, :1] == edges[edge, :1]
    first, last = np.where(forward, s[edge], s[edge, ::-1]).T[..., None]
    t = np.arange(1, cells.element.degree) / cells.element.degree
    move(cells, 1, cell, local, curve(first + t * (last - first))[1] + curve.origin)
    return cells
