"""The J-integral in domain form."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ...assembly.cellmaps import norm
from ...assembly.dg_field import DGField
from ...errors import ExtractionError
from ...geometry.locate import show
from ...problems.elasticity import Elasticity
from ...problems.problem import Problem
from ...results import Result
from ...singularities.tip import Tip, corner_vertex
from ...solvers.solution import Solution
from ..extractor import Extractor
from ..forms import on_facets
from ..functional import Functional, SolutionDegree, Term
from .classical import contour_j, free_wedge
from .coefficients import require_method
from .stress_intensity import StressIntensity


class JIntegral(Extractor):
    """Rice's (1968) J at a crack tip, in the domain form of Shih, Moran and Nakamura (1986):

        J = ∫ (σᵀ u,1 − W e1) · ∇q + q (θ,1 div u − b · u,1) dx − ∫ q (t · u,1 − W n1) ds,

    with W = C∇u : ∇u/2 − θ div u, where θ I is the thermal stress. A half model gives the whole
    body's J. It is quadratic in u, so each call assembles its form.

    Args:
        problem: An `Elasticity` problem in the plane.
        at: The tip.
        method: "domain"; or for comparison the far less accurate "contour", on a circle.
        radius: The radius of the support, in place of the automatic one.
    """

    _serves = (Elasticity,)

    def __init__(
        self, problem: Problem, at: Any, method: str = "domain", *, radius: float | None = None
    ) -> None:
        require_method(method, ("domain", "contour"))
        super().__init__(problem, at=at, method=method, radius=radius)

    def _plan(self) -> None:
        self._tip = Tip(self._bvp, corner_vertex(self._bvp, self._arguments["at"]))
        self._wedge = free_wedge(self._tip, thin=True)
        self._cutoff = self._tip.cutoff(0, self._arguments["radius"])
        self._size, self._primary = 1, np.array(0)

    def _terms(self, degrees: SolutionDegree) -> Iterator[Term]:
        raise NotImplementedError("J is not linear in the solution.")

    def _sensitivity(
        self, solution: Solution, degrees: SolutionDegree, weights: np.ndarray
    ) -> tuple[Functional, np.ndarray]:
        """J changes as 2 (KI δKI + KII δKII)/E′."""
        factors = StressIntensity(self.problem, self._tip.x, radius=self._arguments["radius"])
        mix = (
            factors._rows(solution)
            * (np.arange(factors._size) < 2)
            * 2
            / self._wedge.law.plane_modulus
        )
        return factors._functional(degrees), weights[0] * mix

    def _floor(self, solution: Solution, rows: np.ndarray) -> np.ndarray:
        return 1e-11 * abs(rows)

    def _form(self, solution: Solution) -> ufl.Form:
        tip, bvp, cells, cutoff = self._tip, self._bvp, self._tip.cells, self._cutoff
        support, mesh, boundary = cutoff.support(), cells.mesh, bvp.boundary
        values = cutoff.vertex_values(support)
        t = DGField(support, 1, (values @ cells.lagrange(1)[1])[:, None]).function(cells, "q", ())
        q = t if cutoff.flatness == 1 else 1 - (1 - t) ** cutoff.flatness
        ahead = fem.Constant(mesh, tip.corner.ray(self._wedge.axis))
        law = self._wedge.law.with_moduli(fem.Constant(mesh, np.array(tip.law.moduli)))

        def data(name: str, entities: np.ndarray) -> DGField:
            source = bvp.loads[name]
            return source.project(entities, source.degree_for(solution.order))

        gradient = solution.ufl(support)[1]
        theta = inside = 0
        if "thermal" in bvp.loads:
            if len(self._jumps_within()):
                raise ExtractionError(
                    "The temperature jumps near the tip, which J's form can't take. Use the G of "
                    "StressIntensity, or a smaller radius."
                )
            theta = data("thermal", support).function(cells, "thermal", ())
            inside += ufl.dot(ufl.grad(theta), ahead) * ufl.tr(gradient)

        def state(gradient: Any) -> tuple[Any, Any, Any]:
            """σ, u,1 and W."""
            stress = law.ufl_flux(gradient)
            energy = ufl.inner(stress, gradient) / 2 - theta * ufl.tr(gradient)
            return stress - theta * ufl.Identity(2), ufl.dot(gradient, ahead), energy

        stress, advance, energy = state(gradient)
        if "body" in bvp.loads:
            inside -= ufl.dot(data("body", support).function(cells, "body"), advance)
        flow = ufl.dot(advance, stress) - energy * ahead
        degree = 2 * solution.degree + cutoff.flatness + (2 if cells.affine else 6)
        form = (ufl.dot(flow, ufl.grad(q)) + q * inside) * ufl.dx(mesh, degree=degree)

        facets = np.intersect1d(boundary.of_cells(support), boundary.mine(tip.facets))
        shared = boundary.shared(facets)
        n = ufl.FacetNormal(mesh)
        ds = ufl.ds(mesh, degree=degree + 2)
        if trace := solution.facet_gradient(facets, solution.degree + cutoff.flatness):
            g = on_facets(cells, trace, "gradient")
            stress, advance, energy = state(ufl.as_matrix([[g[0], g[1]], [g[2], g[3]]]))
        if "traction" in bvp.loads:
            form -= (
                q * ufl.dot(on_facets(cells, data("traction", facets), "traction"), advance) * ds
            )
        if "dirichlet" in bvp.loads or len(tip.bent):
            # On a straight free face W n1 is zero, or as good as zero in a thin notch.
            first = np.isin(shared, tip.own[0])[:, None]
            straight = np.where(
                first, tip.corner.ray(-np.pi / 2), tip.corner.ray(tip.corner.opening + np.pi / 2)
            )
            fixed = (
                bvp.conditions.fixed[shared].reshape(-1, 4) * bvp.conditions.loaded[shared, None]
            )
            known = on_facets(
                cells, DGField(facets, 0, np.hstack([straight, fixed])[..., None]), "faces"
            )
            held = ufl.as_matrix([[known[2], known[3]], [known[4], known[5]]]) * stress * n
            turn = ufl.dot(n - ufl.as_vector([known[0], known[1]]), ahead)
            form += q * (energy * turn - ufl.dot(held, advance)) * ds
        return (2 // len(self._wedge.families)) * form

    def _jumps_within(self) -> np.ndarray:
        breaks = self._bvp.load_smoothness()["thermal"].jumps
        return breaks[norm(breaks - self._tip.x) < self._cutoff.outer]

    def _rows(self, solution: Solution) -> np.ndarray:
        self._refresh()
        if self._arguments["method"] == "contour":
            return np.array([contour_j(self._tip, 0.7 * self._cutoff.outer, solution)])
        return np.array(
            [
                self._bvp.comm.allreduce(
                    fem.assemble_scalar(fem.form(self._form(solution), jit_comm=self._bvp.comm))
                )
            ]
        )

    def forms(self, uh: Any) -> list[ufl.Form]:
        """The one UFL scalar form of J, with the loads as they are now."""
        if self._arguments["method"] == "contour":
            raise ExtractionError("The contour method has no forms. Use the default method.")
        solution = self.problem._read(uh)
        self._refresh()
        return [self._form(solution)]

    def _result(self, rows: np.ndarray, errors: np.ndarray | None) -> Result:
        return Result(f"JIntegral at {show(self._tip.x)}", ["J"], *self._entries(rows, errors))
