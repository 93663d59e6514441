"""Two classical readings of a crack tip, for comparison (Sedmak, eqs. 5–11).

Both read u_h along a line, so they converge no faster than u_h and its gradient do.
"""

from collections.abc import Iterator

import numpy as np
import ufl
from ufl.core.expr import Expr

from ...assembly.quadrature import unit_gauss
from ...errors import ExtractionError
from ...fields.elastic_wedge import ElasticWedge
from ...fields.notch import Notch
from ...fields.sector_wedge import SectorWedge
from ...formulation.energy_momentum import energy_momentum
from ...formulation.integrals import SOLUTION, Field, Integral, Term
from ...formulation.symmetry import require_mirror
from ...formulation.weak_forms import WeakForm
from ...geometry.locate import PointCells, locate, one_side
from ...singularities.tip import Tip
from ...solvers.solution import Solution

CLASSICAL = "contour", "extrapolation"
THIN = np.radians(15)  # a notch that is open by less than this counts as a crack for T, G and J
_STRAIGHT = 1e-3  # radians: a slighter notch is a straight edge, as for `special_vertices`
_GAPS = np.linspace(
    0.15, 0.6, 10
)  # of the radius: past the tip's poor cells, short of higher terms
_CIRCLE, _POINTS = 0.7, 240  # of the radius, in the cut-off's ring; several points in each cell


def require_default(method: str, purpose: str) -> None:
    """Refuse `purpose` for a classical method."""
    if method == "contour" or (method in CLASSICAL and purpose != "forms"):
        raise ExtractionError(
            f"method={method!r} is for comparison, and has no {purpose}. Use the default method."
        )


def is_thin(wedge: Notch) -> bool:
    """Whether a free wedge counts as a crack, for G and J."""
    return wedge.full_opening >= 2 * np.pi - THIN * isinstance(wedge, ElasticWedge)


def free_wedge(tip: Tip, thin: bool) -> Notch:
    """The wedge of a crack or a notch with free faces; with `thin`, of a crack only."""
    wedge = tip.wedge
    assert isinstance(wedge, Notch)
    if wedge.faces != {"free"} or wedge.full_opening < np.pi + _STRAIGHT:
        raise ExtractionError(
            f"{tip.name} has {wedge.edges[0]} and {wedge.edges[1]} edges at "
            f"{np.degrees(wedge.opening):.6g}°, so it is not a crack or a notch with free faces. "
            "Use CornerCoefficients."
        )
    if isinstance(wedge, SectorWedge) and not (wedge.is_one_material or wedge.is_interface_crack):
        if len(wedge.sectors.tensors) == 1:
            raise ExtractionError(
                f"{tip.name} is that of a half model, but the material is not symmetric about its "
                "ligament. Model the whole body."
            )
        raise ExtractionError(
            f"{tip.name} is where {len(wedge.sectors.tensors)} sectors of material meet, and not a "
            f"crack along an interface. u goes as r^{wedge.terms(1)[0].exponent.real:.6g} there, "
            "so K and J are not defined. Use CornerCoefficients. If the material is graded, give "
            "its formula, and not a value for each cell."
        )
    if len(wedge.families) == 1:
        require_mirror(tip.bvp, tip.own[wedge.edges[0] == "free"], tip.name)
    if thin and not is_thin(wedge):
        raise ExtractionError(
            f"{tip.name} is a notch of {np.degrees(wedge.full_opening):.6g}°, where J is zero and "
            "this method doesn't apply. Use StressIntensity for its generalized intensities."
        )
    return wedge


def _plain_wedge(tip: Tip) -> ElasticWedge:
    wedge = free_wedge(tip, thin=True)
    if not isinstance(wedge, ElasticWedge) or tip.material.graded:
        raise ExtractionError(
            "This method is for comparison, in one constant, isotropic material. Use the default."
        )
    return wedge


def _hits(tip: Tip, offsets: np.ndarray, side: np.ndarray) -> PointCells:
    points, hits = locate(tip.bvp.boundary, tip.x + offsets)
    sides = np.broadcast_to(side, points.shape)
    return one_side(tip.cells, points, hits, np.zeros((len(hits.owner), 0)), sides)[0]


def extrapolation_terms(tip: Tip, radius: float) -> Iterator[Term]:
    """KI and KII as the value at r = 0 of a line fitted to μ/(κ + 1) √(2π/r) × the faces' gap."""
    wedge = _plain_wedge(tip)
    if len(tip.bent):
        raise ExtractionError("Extrapolation needs straight crack faces. Use method='influence'.")
    r = radius * _GAPS
    weights = (
        np.linalg.pinv(np.vander(r, 2))[1] * np.sqrt(2 * np.pi / r) * wedge.law.plane_modulus / 8
    )
    modes = np.array([tip.corner.ray(wedge.axis + np.pi / 2), tip.corner.ray(wedge.axis)])
    modes *= np.isin(["symmetric", "antisymmetric"], wedge.families)[:, None]
    half = len(wedge.families) == 1
    for edge, sign in (0, -1), (1, 1):
        if wedge.edges[edge] == "free":
            direction = tip.corner.edges[edge].direction
            inward = tip.corner.ray(edge * wedge.opening - sign * np.pi / 2)
            hits = _hits(tip, np.append(r, 0)[:, None] * direction, inward)
            batch = hits.samples(tip.cells)
            each = sign * (1 + half) * np.append(weights, -weights.sum())[hits.owner[batch.index]]
            yield Term(SOLUTION, batch, 0, modes[:, :, None, None] * each[:, None])


def _on_contour(form: WeakForm, u: Expr, ahead: Expr, normal: Expr) -> ufl.Form:
    return ufl.dot(ahead, energy_momentum(form.law.energy, ufl.grad(u)) * normal) * form.dx


def contour_j(tip: Tip, radius: float, solution: Solution) -> float:
    """J = ∫ (W n_1 − σn · ∂u/∂x1) ds on a circle within `radius` (Rice, 1968)."""
    radius *= _CIRCLE
    wedge, bvp = _plain_wedge(tip), tip.bvp
    within = [edge.facets[: np.searchsorted(edge.radii, radius) + 1] for edge in tip.corner.edges]
    on_faces = bvp.conditions.loaded[np.concatenate(within)].any()
    if (
        on_faces
        or bvp.revolved
        or len(tip.bent)
        or any(not load.on_facets for load in bvp.loads.values())
        or solution.separate
    ):
        raise ExtractionError(
            "The contour integral needs a plane body, straight unloaded faces, no body force or "
            "temperature, and a solution that is not enriched. Use the default method."
        )
    t, weights = unit_gauss(_POINTS)
    normals = np.array([tip.corner.ray(theta) for theta in t * wedge.opening])
    hits = _hits(tip, radius * normals, normals)
    batch, ahead = hits.samples(tip.cells), tip.corner.ray(wedge.axis)
    owner = hits.owner[batch.index]
    n, u = normals[owner].T[..., None], solution.field(np.unique(batch.cells))
    batch.dx = batch.dx * weights[owner, None] * radius * wedge.full_opening
    fields = {"ahead": Field.uniform(ahead), "normal": Field((2,), lambda batch: n)}
    integral = Integral(bvp, _on_contour, fields, lambda: [batch], of=(), known={SOLUTION: u})
    return float(bvp.comm.allreduce(integral.by_cell().sum()))
