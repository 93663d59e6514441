"""Tell whether a derivative exists at a point of the boundary."""

import numpy as np

from ..assembly.cellmaps import norm
from ..errors import ExtractionError
from ..fields.conduction import Conduction
from ..fields.laws import Law
from ..fields.sector_wedge import wedge_of
from ..fields.wedge import Mode
from ..formulation.boundary_value_problem import BoundaryValueProblem
from ..geometry.axis import on_axis
from ..geometry.boundary import Boundary, picked
from ..geometry.locate import PointCells, show
from .tip import ALIGNED, all_tips, edge_kind

_KINKED = 1e-2  # radians: facets that meet at more make a singularity that counts
_HIGHEST = 2.01  # of the exponents that could make a second derivative infinite
_WHOLE = 1e-6  # an exponent this close to a whole number is a polynomial's, at an angle as meshed


def _lowest_exponent(law: Law, opening: float, kinds: tuple[str, str], frame: np.ndarray) -> float:
    """The lowest exponent that is not whole, at an edge whose `frame` is as for `wedge_of`."""
    if not law.isotropic:
        wedges = [wedge_of([law], np.array([0, opening]), kinds, frame)]
    else:  # across the edge, and in a solid along it
        wedges = [law.wedge(opening, kinds)]
        held = ["free" if kind in ("free", "sliding") else "clamped" for kind in kinds]
        wedges += [Conduction(2, (1, 0)).wedge(opening, (held[0], held[1]))] * (law.components == 3)
    return _not_whole([mode for wedge in wedges for mode in wedge.modes_below(_HIGHEST)])


def _not_whole(modes: list[Mode]) -> float:
    exponents = np.array([own.exponent for own in modes], complex)
    return float(
        exponents.real[abs(exponents - exponents.real.round()) > _WHOLE].min(initial=np.inf)
    )


def _frame(boundary: Boundary, facet: int, edge: np.ndarray) -> np.ndarray:
    """Along a facet from one of its edges (vertex, dim), into the body, and along that edge."""
    axes = [*np.diff(edge, axis=0), -boundary.normals[facet, -1], boundary.x[facet, -1] - edge[0]]
    q, r = np.linalg.qr(np.transpose(axes))
    return np.asarray((q * np.sign(np.diag(r))).T[::-1])


def _refuse(point: np.ndarray, lowest: float, order: int) -> None:
    if lowest < order:
        cure = "CornerCoefficients or StressIntensity" if len(point) == 2 else "CrackFront"
        raise ExtractionError(
            f"The point {show(point)} is a singular corner, where u behaves like "
            f"r^{lowest:.4g} and this derivative is unbounded. Use {cure} for the strength "
            "of the singularity, or move the point."
        )


def singular_vertices(bvp: BoundaryValueProblem, least: float = _KINKED) -> np.ndarray:
    """The places of the boundary's vertices at which a solid's flux may be unbounded.

    They are on concave edges that turn by some `least` angle, and wherever the condition or its
    data changes. Excepted are convex edges between two free or two held faces, and right angles at
    a plane of symmetry.
    """
    boundary, conditions = bvp.boundary, bvp.conditions
    a, b, vertex, turn = meetings = boundary.changes(conditions.label)
    changes = conditions.label[a] != conditions.label[b]
    a, b, vertex, turn = picked(meetings, changes | (turn > least))
    opening, fixed = boundary.opening(a, b, turn), conditions.fixed[[a, b]]
    count = np.trace(fixed, axis1=2, axis2=3).round()
    normals = boundary.normals[[a, b], -1]
    slides = (count == 1) & (np.einsum("sfi,sfij,sfj->sf", normals, fixed, normals) > ALIGNED)
    alike = (count[0] == count[1]) & np.isin(count[0], [0, bvp.components])
    mild = alike & (opening < np.pi) | slides.any(axis=0) & (opening <= np.pi / 2)
    return boundary.vertex_x[np.unique(vertex[~mild])]


def require_regular(
    bvp: BoundaryValueProblem, points: np.ndarray, hits: PointCells, moduli: np.ndarray, order: int
) -> None:
    """Refuse a point on a corner or an edge at which the derivatives of `order` are unbounded."""
    boundary, conditions, cells = bvp.boundary, bvp.conditions, bvp.cells
    met = np.zeros(len(points), bool)  # the corners of several materials
    if cells.dim == 2 and bvp.moduli().interfaces.facets:
        for tip in all_tips(bvp, lambda x: norm(points - x).min() <= cells.resolution):
            if tip.law.by_cell:
                met |= norm(points - tip.x) <= cells.resolution
                _refuse(tip.x, _not_whole(tip.wedge.modes_below(_HIGHEST)), order)
    facet, other, vertex, turn = meetings = boundary.changes(conditions.bc_mask)
    special = (turn > boundary.corner_angle) | (
        conditions.bc_mask[facet] != conditions.bc_mask[other]
    )
    facet, other, vertex, turn = picked(meetings, special & (facet < other))
    a, b = boundary.ids[boundary.vertices[facet]], boundary.ids[boundary.vertices[other]]
    common = (a[:, :, None] == b[:, None]).any(axis=2)
    carried = hits.carried_by(cells)
    on_special = np.isin(hits.vertices, boundary.ids[vertex]) | ~carried
    entries = np.flatnonzero(
        on_special.all(axis=1) & (carried.sum(axis=1) < cells.dim) & ~met[hits.owner]
    )
    for entry in entries[np.unique(hits.owner[entries], return_index=True)[1]]:
        ids, i = hits.vertices[entry, carried[entry]], hits.owner[entry]
        here = (np.isin(a, ids) & common).sum(axis=1) == len(ids)
        here &= common.sum(axis=1) == cells.dim - 1
        openings = boundary.opening(facet[here], other[here], turn[here])
        for *pair, ends, opening in zip(
            facet[here], other[here], common[here], openings.tolist(), strict=True
        ):
            first, second = (edge_kind(conditions.fixed[k], boundary.normals[k, -1]) for k in pair)
            law = bvp.law.with_moduli(moduli[i])
            frame = _frame(boundary, pair[0], boundary.vertex_x[boundary.vertices[pair[0], ends]])
            kinds = first or "clamped", second or "clamped"
            lowest = _lowest_exponent(law, opening, kinds, frame)
            if bvp.revolved and on_axis(cells, points[i, 0]) and lowest < order:
                raise ExtractionError(
                    f"The point {show(points[i])} is the tip of a cone that enters the body, where "
                    "this derivative is unbounded. Move the point."
                )
            _refuse(points[i], lowest, order)
