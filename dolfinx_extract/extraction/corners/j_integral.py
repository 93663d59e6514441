"""The J-integral in domain form."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from ufl.core.expr import Expr

from ...assembly.cellmaps import norm
from ...assembly.dg_field import DGField
from ...assembly.quadrature import Batch, gauss
from ...enrichment.basis import singular_modes
from ...errors import ExtractionError, warn
from ...fields.laws import Law
from ...formulation.energy_momentum import j_integral
from ...formulation.integrals import SOLUTION, Field, Integral, whole_state
from ...formulation.live import Named, facet_values
from ...formulation.load_sizes import eigenstress_loads, significant
from ...geometry.corner_shape import cross, off_line
from ...geometry.cutoff import ROUND_OFF
from ...geometry.locate import show
from ...problems.elasticity import Elasticity
from ...problems.problem import Problem
from ...results import Result
from ...singularities.tip import Tip, all_tips, corner_vertex
from ...solvers.load_vector import each_load
from ...solvers.solution import Solution, linearize
from ..extractor import Extractor, require_method
from ..functional import Functional, SolutionDegree
from ..quantity import Quantity
from ..several import at_corners
from .classical import contour_j, free_wedge, require_default
from .overlap import faces_overlap

_BEYOND = {True: 2, False: 6}  # degrees of the rule for the loads, and for what is no polynomial
_FINER = 2  # degrees added for the projection of the loads, since J differentiates θ
# J squares the stress of a point force or support. So its support takes this share of the distance
# to one, and a cell is safe at this many of its radii from it.
_APART, _RESOLVED = 0.4, 2.5
_ROUND_OFF = 1e-11  # relative: J is a difference of squares, which are larger than itself


@dataclass(eq=False)
class EnergyReleaseRate(Quantity[Result]):
    """J, which is quadratic in u, so it has no stored rows."""

    at: npt.ArrayLike
    method: str
    radius: float | None

    def plan(self) -> None:
        self._tip = Tip(self.bvp, corner_vertex(self.bvp, self.at))
        self._wedge = free_wedge(self._tip, thin=True)
        tip, radius = self._tip, self.radius
        room = _APART * norm(self.bvp.conditions.points - tip.x).min(initial=np.inf)
        self._others = self._singular_neighbours()
        for other in self._others:
            gap = norm(other.x - tip.x)
            room = min(room, max(gap - other.reach, _APART * gap))
        self.cutoff = tip.cutoff(
            0, radius if radius is not None or room > tip.default_radius() else room
        )

    def _singular_neighbours(self) -> list[Tip]:
        """The other corners with an infinite stress, in whose cells W converges only like 1/p."""
        tip = self._tip
        near = all_tips(self.bvp, lambda x: 0 < norm(x - tip.x) < tip.clearance / _APART)
        return [own for own in near if any(m.exponent.real < 1 for m in singular_modes(own, 1))]

    def _close_loads(self) -> tuple[np.ndarray, np.ndarray]:
        """The point loads that are next to a cell of the support, and the largest such cell."""
        if not (points := self.bvp.point_loads):
            return super().cramped(0)
        centres, radii = (own[self.cutoff.cells, None] for own in self.bvp.cells.balls)
        sizes = (radii * (norm(centres - points.x) < _RESOLVED * radii)).max(axis=0, initial=0)
        self.bvp.comm.Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
        return points.x[sizes > 0], 2 * sizes[sizes > 0]

    def cramped(self, order: int) -> tuple[np.ndarray, np.ndarray]:
        loads, sizes = self._close_loads()
        # With no plateau, J holds the tip's own cells, where ∇u is no polynomial of any degree.
        tip = [self._tip] * (self.cutoff.flatness > 1)
        reach = self.cutoff.radius * (1 - ROUND_OFF)
        tip += [own for own in self._others if norm(own.x - self._tip.x) - own.reach < reach]
        points = np.vstack([loads, (loads + self._tip.x) / 2, *(own.x for own in tip)])
        return points, np.r_[sizes, sizes, [own.reach for own in tip]]

    def caution(self, solution: Solution, barred: bool) -> None:
        for point in self._close_loads()[0][:1]:
            warn(
                f"J's support holds cells next to the point load at {show(point)}, where the "
                "energy is infinite, so J may be far off. Refine the mesh between that and the "
                "tip, give a smaller `radius`, or use the G of StressIntensity."
            )

    def inspect(self, rows: np.ndarray, solution: Solution) -> None:
        if faces_overlap(self._tip, self.cutoff, solution):
            warn(
                f"The load closes the crack at {show(self._tip.x)}, and its faces overlap. J is "
                "that of faces which pass through each other."
            )

    def require_integral(self, purpose: str) -> None:
        require_default(self.method, purpose)

    def support(self, solution: Solution) -> np.ndarray:
        return self.cutoff.cells

    def for_jumps(self, loads: Sequence[str]) -> Self:
        for name in sorted(set(loads) & set(eigenstress_loads(self.bvp))):
            raise ExtractionError(
                f"{self.bvp.loads[name].name} may not jump in J's form, so J has no whole gradient "
                "in a discontinuous Function of it. Use a continuous one, or StressIntensity."
            )
        return self

    def straight_edges(self) -> list[np.ndarray]:
        return self._tip.straight_edges(self.cutoff.radius)

    def _loads(self, facets: np.ndarray, order: int) -> dict[str, Field]:
        bvp, known, stresses = self.bvp, {}, eigenstress_loads(self.bvp)
        for name, load in each_load(bvp):
            values = load.project(
                facets if load.on_facets else self.cutoff.cells, load.degree_for(order + _FINER)
            )
            known[name] = Field(
                load.shape, values.values if load.on_facets else values.with_gradient
            )
            if name not in stresses or not (smoothness := significant(bvp).get(name)):
                continue
            x, ahead = smoothness.jumps - self._tip.x, self._tip.corner.ray(self._wedge.axis)
            across = abs(cross(ahead, x)) > off_line(bvp.cells, self.cutoff.radius)
            near = norm(x) < self.cutoff.radius  # a jump along an interface ahead does no work
            if (near & across).any() or (near.any() and not self._tip.law.by_cell):
                raise ExtractionError(
                    f"{load.name} jumps near the tip, or the stress that it causes does, which J's "
                    "form can't take. Use the G of StressIntensity; or a smaller radius, if that "
                    "leaves the jump out."
                )
        return known

    def parts_at(self, solution: Solution) -> Iterator[Integral]:
        bvp, tip, cutoff, cells, boundary = (
            self.bvp,
            self._tip,
            self.cutoff,
            self.bvp.cells,
            self.bvp.boundary,
        )
        linearize(bvp, solution)
        facets = np.intersect1d(boundary.of_cells(cutoff.cells), boundary.mine(tip.facets))
        ahead = tip.corner.ray(self._wedge.axis) * (2 // len(self._wedge.families))
        flat = np.tile(tip.corner.ray(tip.corner.opening + np.pi / 2), (len(boundary), 1))
        flat[tip.own[0]], held = tip.corner.ray(-np.pi / 2), 1.0 * bvp.conditions.loaded

        def on_facet(values: np.ndarray) -> Field:
            def at(batch: Batch) -> np.ndarray:
                return (
                    values[boundary.shared(batch.facets)].reshape(len(batch.cells), -1).T[..., None]
                )

            return Field(values.shape[1:], at, constant=True)

        u, loads = solution.field(cutoff.cells), self._loads(facets, solution.order)
        trace = solution.on_facets(facets, solution.degree + cutoff.flatness)
        fields = {"ahead": Field.uniform(ahead), "flat": on_facet(flat), "held": on_facet(held)}
        for on_facets, entities in (False, cutoff.cells), (True, facets):
            own = trace if on_facets else None

            def at(batch: Batch, own: DGField | None = own) -> tuple[np.ndarray, np.ndarray]:
                value, gradient = u.at(batch)
                return value, own.values(batch).reshape(2, 2, *batch.dx.shape) if own else gradient

            def live(mix: np.ndarray, frozen: Law, own: DGField | None = own) -> dict[str, Expr]:
                found = {"ahead": Named(cells.mesh, ahead, "ahead"), "q": cutoff.ufl()}
                found |= {
                    "flat": facet_values(bvp, flat, "flat"),
                    "held": facet_values(bvp, held, "held"),
                }
                return found | ({"gradient": own.ufl(cells, "gradient", (2, 2))} if own else {})

            degree = 2 * solution.degree + cutoff.flatness + 2 * on_facets
            degree += _BEYOND[cells.affine and not (bvp.revolved or bvp.state)]
            yield Integral(
                bvp,
                j_integral,
                fields | {"q": Field((), cutoff)},
                partial(gauss, cells, entities, degree, facets=on_facets),
                on_facets,
                frozen=tip.law,
                of=(SOLUTION, *loads),
                known=loads | {SOLUTION: Field(u.shape, at)} | whole_state(bvp),
                live=live,
            )

    def rows(self, solution: Solution) -> np.ndarray:
        self.refresh()
        if self.method == "contour":
            return np.array([contour_j(self._tip, self.cutoff.radius, solution)])
        total = sum(integral.by_cell().sum() for integral in self.parts_at(solution))
        return np.array([self.bvp.comm.allreduce(total)])

    def linearized(self, solution: Solution) -> Functional:
        return Functional(self.bvp, self.parts_at(solution), 1, SolutionDegree.of(solution))

    def floor(self, solution: Solution, rows: np.ndarray) -> np.ndarray:
        return _ROUND_OFF * abs(rows)

    def result(self, rows: np.ndarray, errors: np.ndarray | None) -> Result:
        return Result(f"JIntegral at {show(self._tip.x)}", ["J"], *self.entries(rows, errors))


class JIntegral(Extractor[Result]):
    """Rice's (1968) J at a crack tip, in the domain form of Shih, Moran and Nakamura (1986):

        J = ∫ (σᵀ u,1 − W e1) · ∇q + q (θ,1 div u − b · u,1) dx − ∫ q (t · u,1 − W n1) ds,

    with W = C∇u : ∇u/2 − θ div u, where θ I is the thermal stress. In a material that is not
    linear, W is its own energy, and σ the nominal stress. A half model gives the whole body's J.
    It is not linear in u, so each call integrates anew.

    Args:
        problem: An `Elasticity` problem in the plane.
        at: The tip; or several, as for `StressIntensity`.
        method: "domain"; or for comparison the far less accurate "contour", on a circle.
        radius: The radius of the support, in place of the automatic one.
    """

    _linear = False

    def __init__(
        self,
        problem: Problem,
        at: npt.ArrayLike,
        method: str = "domain",
        *,
        radius: float | None = None,
    ) -> None:
        require_method(method, ("domain", "contour"))
        bvp = self._served(problem, Elasticity)
        if method == "contour":
            bvp.require_linear("method='contour'", "Use the default method.")
        make = partial(EnergyReleaseRate, bvp, method=method, radius=radius)
        super().__init__(problem, at_corners(bvp, problem._coordinates(at), make))
