"""How far K may be from that of the smooth crack that a mesh stands for."""

import numpy as np

from ..assembly.cellmaps import norm
from ..geometry.boundary import Boundary
from ..geometry.front_curve import Curve, dot
from ..geometry.front_edges import Front
from ..meshing.front_shape import true_curve

_PLACES = 4  # on each edge, at which two curves are compared
# A shift δ of wavelength 2h changes K by π δ/2h (Rice, 1985); and a tilt α, by α/2 (Cotterell and
# Rice, 1980). A facet's tilt is about half the angle at which it meets the next, and as much again.
_OF_SHIFT, _OF_KINK = np.pi / 2, 0.5
_OF_TILT = 1  # a curved facet is off its surface by about as much as it leans along its own edge
_FACE = 0.8  # |cos| to the crack's normal: above it a facet is a face, not a wall at an end
_OF_SAG = 1  # the waves of curved edges are as short as those, and K's spline averages most out
_OF_POLYGON = 1 / 8  # times the square of its turn: what fields on the edges of a polygon leave


def _places(curve: Curve) -> np.ndarray:
    count = len(curve.s) - 1
    return np.interp((np.arange(_PLACES * count) + 0.5) / _PLACES, range(count + 1), curve.s)


def _apart(curve: Curve, first: Curve, second: Curve) -> float:
    """The relative change of K from one curve to another, along the edges of a third."""
    s = _places(curve)
    own = first(first.locate(curve(s)[1] + curve.origin)[0])[1] + first.origin
    s_other = second.locate(own)[0]
    gaps = norm(second(s_other)[1] + second.origin - own).reshape(-1, _PLACES).max(axis=1)
    return float(_OF_SHIFT * (gaps / np.diff(curve.s)).max())


def _tilt(boundary: Boundary, front: Front) -> float:
    """The most by which curved facets lean out of the front's frame, at its vertices."""
    facets = front.facets[:, 0]
    edge, corner = np.nonzero(np.isin(boundary.vertices[facets], front.vertices))
    ahead = front.curve(front.curve.locate(boundary.x[facets[edge], corner])[0])[0][:, 0]
    tilts = abs(dot(boundary.normals[facets[edge], corner], ahead))
    return float((tilts * (boundary.bend[facets[edge]] > 0)).max())


def of_nodes(boundary: Boundary, front: Front) -> float:
    """The share of K that the nodes leave in doubt, and no refinement would settle.

    That is from the front, unless it is of lines, circles and ellipses; and from the kinks and the
    tilts of the facets of curved faces.
    """
    facet, other, _, turn = boundary.meetings_near(boundary.vertices[front.facets].ravel())
    near = turn < boundary.corner_angle
    at_front = np.isin(boundary.vertices, front.vertices).any(axis=1)
    up = front.curve(front.curve.locate(boundary.x[facet[near], -1])[0])[0][:, 1]
    level = abs(dot(boundary.normals[facet[near], -1], up))
    kinks = turn[near][at_front[facet[near]] & at_front[other[near]] & (level > _FACE)]
    doubt = _OF_KINK * float(np.sqrt(np.mean(kinks**2))) if len(kinks) else 0.0
    doubt += _OF_TILT * _tilt(boundary, front)
    if front.curve.straight:
        return doubt
    best, exact = true_curve(front.curve)
    return doubt + (0 if exact else _apart(front.curve, best, true_curve(front.curve, 3)[0]))


def of_edges(front: Front) -> float:
    """The share of K that is lost on the mesh's edges, against the best curve through its nodes."""
    curve = front.curve
    if curve.straight:
        return 0.0
    doubt = _apart(curve, curve, true_curve(curve)[0])
    if curve.on_mesh and curve.is_polygon:
        return (
            doubt + _OF_POLYGON * float(norm(np.diff(curve(curve.s)[0][:, 2], axis=0)).max()) ** 2
        )
    sags = norm(curve.sag(_places(curve)).T).reshape(-1, _PLACES).max(axis=1)
    return doubt + _OF_SAG * float((sags / np.diff(curve.s)).max()) * curve.on_mesh
