"""The singular fields and the cut-off in UFL, to write extraction forms of one's own.

With a cut-off q and a singular field s, an unloaded problem gives the quantity that s picks out as
∫ u · σ(s)∇q − s · σ(u)∇q dx, if q is 0 on all the boundary but a corner's own edges. Every
function is collective, and takes the material as it is now.
"""

from typing import NamedTuple

import numpy as np
import numpy.typing as npt
import ufl
from ufl.core.expr import Expr

from .errors import ExtractionError
from .extraction.corners.coefficients import CornerCoefficients, CornerTerms
from .extraction.points.located import LocatedPoints
from .formulation.boundary_value_problem import BoundaryValueProblem
from .formulation.live import Named, frozen_law
from .geometry.cutoff import radial
from .geometry.locate import agreed, as_points, show
from .problems.problem import Problem
from .singularities.tip import TipFields

__all__ = ["corner_terms", "cutoff", "fundamental"]


def _formulation(problem: Problem) -> BoundaryValueProblem:
    if not isinstance(problem, Problem):
        raise ExtractionError(
            f"Expected a Poisson or Elasticity problem, not {type(problem).__name__}."
        )
    problem._bvp.require_linear("`blocks`")
    return problem._bvp


def cutoff(problem: Problem, at: npt.ArrayLike, inner: float, outer: float) -> Expr:
    """q of degree 1, which falls from 1 at the vertices within `inner` of a point to 0 at `outer`.

    Its kinks lie between cells, so they cost neither the quadrature nor the rate anything.
    """
    cells = _formulation(problem).cells
    centre = agreed(cells, as_points(problem._coordinates(at), cells.dim, many=False))
    if not 0 < inner < outer < np.inf:
        raise ExtractionError(f"A cut-off needs 0 < inner < outer, not {inner!r} and {outer!r}.")
    q = radial(cells, centre[None], np.array([inner]), np.array([outer]))
    own = cells.near(centre[None], np.zeros(1))[1]
    gaps = np.linalg.norm(
        cells.closest(own, np.tile(centre, (len(own), 1)))[cells.dim, 0][1], axis=1
    )
    if cells.comm.allreduce(int((q.nodal(own[gaps <= 2 * cells.resolution]) < 1).sum())):
        raise ExtractionError(
            f"inner={inner:g} doesn't cover the cells at {show(centre)}, so q is not 1 there. "
            "Widen it, or refine the mesh."
        )
    return q.ufl()


def fundamental(problem: Problem, at: npt.ArrayLike) -> Expr:
    """The field of a unit source at a point, in the material there (Miller, eq. 2.1.7).

    For Poisson it is −ln r/2πk or 1/4πkr, and picks out u at the point; `-grad` of it picks out ∇u.
    For elasticity it is Kelvin's matrix, whose column i picks out u_i.
    """
    bvp = _formulation(problem)
    at = problem._coordinates(at)
    located = LocatedPoints(bvp, as_points(at, bvp.cells.dim, many=False), None, 0, False)
    if not located.constant[0] or bvp.comm.allreduce(int(not _uniform_at(bvp, located))):
        raise ExtractionError(
            f"The material varies at {show(located.points[0])}, has a reaction term, or is an "
            "anisotropic solid, so it has no fundamental solution there. Use PointValue or "
            "PointGradient."
        )
    mesh = bvp.cells.mesh
    x = ufl.SpatialCoordinate(mesh) - Named(mesh, located.points[0], "point")
    return frozen_law(bvp.cells, bvp.law.with_moduli(located.moduli[0])).fundamental(x)


def _uniform_at(bvp: BoundaryValueProblem, located: LocatedPoints) -> bool:
    cells = located.hits.cell[located.hits.rank == bvp.comm.rank]
    return bool(bvp.last_moduli.equals(cells, located.moduli[0]).all())


class CornerTerm(NamedTuple):
    """A term of the expansion at a corner.

    Attributes:
        exponent: λ.
        field: r^λ U(θ).
        dual: r^−λ V(θ), which picks out the coefficient of `field`.
    """

    exponent: float | complex
    field: Expr
    dual: Expr


def corner_terms(problem: Problem, at: npt.ArrayLike, terms: int = 3) -> list[CornerTerm]:
    """The terms of `CornerCoefficients`, in the order of its flat value (Babuška and Miller, 1982).

    They hold as far from the corner as its edges are straight and its material is the same.
    """
    quantity = CornerCoefficients(problem, at, terms)._quantity
    if not isinstance(quantity, CornerTerms):
        raise ExtractionError("corner_terms takes one corner. Call it for each.")
    tip, pairs = quantity.tip, quantity.pairs
    given = frozen_law(tip.cells, tip.law), *tip.position(np.arange(tip.cells.count))
    return [
        CornerTerm(
            pair.exponent if pair.exponent.imag else pair.exponent.real,
            *(TipFields(tip, [mode]).ufl(0, *given) for mode in (pair.field, pair.dual)),
        )
        for pair in pairs
    ]
