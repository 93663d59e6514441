"""The room that a moment fit has if it crosses the interface nearest its point."""

from collections.abc import Callable

import numpy as np

from ...assembly.cellmaps import norm
from ...formulation.boundary_value_problem import BoundaryValueProblem
from ...formulation.load_sizes import significant
from ...geometry.boundary import angle_between
from ...geometry.cutoff import ROUND_OFF
from ...geometry.locate import distance_to
from .patches import TURN, Crossing, MomentPatch


def _mirrors(
    bvp: BoundaryValueProblem, point: np.ndarray, radius: float, is_mirror: Callable[[int], bool]
) -> tuple[float, list[np.ndarray]]:
    """The room, up to `radius`, if a ball may cross planes of symmetry; and their facets."""
    boundary, label, walls = bvp.boundary, bvp.conditions.label, list[np.ndarray]()
    offsets, facet, _ = boundary.within(point, radius)
    distance = norm(offsets)
    while len(facet) and len(walls) < len(point) - 1 and is_mirror(first := int(facet[0])):
        normal, slack = boundary.normals[first, -1], boundary.noise[facet] + boundary.noise[first]
        if any(abs(boundary.normals[own[0], -1] @ normal) > ROUND_OFF for own in walls):
            break
        same = (label[facet] == label[first]) & (norm(boundary.normals[facet, -1] - normal) < slack)
        same &= abs((boundary.x[facet, -1] - boundary.x[first, -1]) @ normal) <= slack * radius
        walls.append(np.unique(facet[same]))
        facet, distance = facet[~same], distance[~same]
    return float(distance.min(initial=radius)), walls


def across(
    bvp: BoundaryValueProblem,
    point: np.ndarray,
    moduli: np.ndarray,
    limit: float,
    is_mirror: Callable[[int], bool],
) -> MomentPatch | None:
    """The ball, up to `limit`, in which the solution is smooth on each side of one interface.

    `moduli` are those at the point, on the side that is meant. Collective.
    """
    interfaces, boundary, loads = bvp.last_moduli.interfaces, bvp.boundary, significant(bvp)
    if not (facets := interfaces.facets) or not len((near := facets.within(point, limit))[0]):
        return None
    offsets, facet, place = near
    distance = norm(offsets)
    normal = facets.normals[facet[0], place[0]]
    # Beside a vertex, the plane of the nearest facet may have the point on its wrong side.
    behind = bool(norm(interfaces.values[[facet[0], facet[0] ^ 1]] - moduli).argmin())
    foot, normal = facet[0] ^ int(behind), normal * (1 - 2 * behind)
    # The same interface has about the same normal, and the same materials on the same sides.
    gaps = norm(
        interfaces.values[np.array([facet, facet ^ 1])[:, None]]
        - interfaces.values[[foot, foot ^ 1], None]
    )
    own = angle_between(facets.normals[facet, place], normal) < TURN
    own &= (gaps[0, 0] < gaps[0, 1]) & (gaps[1, 1] < gaps[1, 0])
    others = ~np.isin(facet // 2, facet[own] // 2) | (
        abs(facets.normals[facet, place] @ normal) < np.cos(TURN)
    )

    on_wall, part = np.isin(facets.ids, boundary.ids), np.unique(facets.vertices[facet[own]])
    jumps = np.vstack([interfaces.jumps, *(load.jumps for load in loads.values())])
    blocks = [
        bvp.conditions.points,
        interfaces.unclear,
        interfaces.junctions[1],
        jumps[distance_to(facets.vertex_x[part], jumps) > 0],
        facets.vertex_x[(interfaces.turns > facets.corner_angle) & ~on_wall],
    ]
    radius = min(
        distance[others].min(initial=limit), norm(np.vstack(blocks) - point).min(initial=limit)
    )
    radius, walls = _mirrors(bvp, point, radius, is_mirror)
    if bvp.revolved and not any(np.isin(wall, bvp.conditions.axis).any() for wall in walls):
        radius = min(radius, point[0])
    # An interface that meets its image at an angle has a kink there, or a corner.
    chosen, kinks = np.unique(facet[own]), np.where(on_wall, 0, interfaces.turns)
    for wall in walls:
        at = np.isin(facets.ids[facets.vertices[chosen]], boundary.ids[boundary.vertices[wall]])
        tilts = abs(facets.normals[chosen, : at.shape[1]][at] @ boundary.normals[wall[0], -1])
        np.maximum.at(kinks, facets.vertices[chosen][at], 2 * tilts * (tilts > facets.noise.max()))
    apart = norm(facets.vertex_x - point)
    radius = apart[kinks > facets.corner_angle].min(initial=radius)
    if not len(chosen := np.unique(facet[own & (distance < radius)])):
        return None
    gap = abs((facets.x[facet[0], place[0]] - point) @ normal)
    crossing = Crossing(chosen, normal, distance[0] / facets.sizes[chosen].max(), gap)
    walls = [wall for wall in walls if norm(boundary.x[wall] - point).min() < radius]
    normals = [boundary.normals[wall[0], -1] for wall in walls]
    return MomentPatch(
        radius, walls, normals, True, kinks[apart < radius].max(initial=0), interface=crossing
    )
