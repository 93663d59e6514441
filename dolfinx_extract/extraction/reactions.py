"""Fluxes and reactions through parts of the boundary (Miller, §2.5)."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, Self

import numpy as np
import numpy.typing as npt
import ufl
from ufl import dot, grad, inner
from ufl.core.expr import Expr

from ..assembly.cellmaps import norm
from ..assembly.dg_field import DGField
from ..assembly.kernels import Evaluator
from ..assembly.quadrature import Batch, gauss, singular
from ..assembly.symbols import Symbols
from ..enrichment.basis import FACET_DEGREES
from ..errors import ExtractionError
from ..fields.laws import Law
from ..fields.potentials import polar_angle
from ..formulation.boundary_conditions import dirichlet_entities, entity_nodes
from ..formulation.identity import cut_off_residual, natural_work, residual
from ..formulation.integrals import Field, Integral
from ..formulation.live import Named, facet_values
from ..formulation.load_sizes import significant
from ..formulation.weak_forms import WeakForm
from ..geometry.cutoff import Cutoff
from ..geometry.locate import as_points, show
from ..geometry.tags import Where, describe
from ..problems.description import Carry
from ..problems.elasticity import Elasticity
from ..problems.poisson import Poisson
from ..problems.problem import Problem
from ..results import Entry, Result, subscripts
from ..singularities.tip import Tip
from ..solvers.dirichlet import SAME_DIRECTION
from ..solvers.solution import Solution
from .extractor import Extractor
from .functional import SolutionDegree
from .quantity import LinearQuantity
from .reciprocity import by_solver_rules

_APART = 0.95  # of the distance to the next junction, so that no fan reaches another's centre
_FAN_DEGREES, _FAN_DIGITS = 4, 10  # of a fan's rule: the parts must balance as the solver does


def _missed(form: WeakForm, u: Expr, share: Expr, r: Expr, psi: Expr) -> ufl.Form:
    """∫ (share r − ψ) · σn ds where u is data, read from u itself."""
    return inner(share * r - psi, form.reaction(u)) * form.ds


def _fan(x: Expr, branch: Expr, line: Expr) -> Expr:
    """A harmonic function that is linear in the angle, with the (offset, slope) `line`."""
    return line[0] + line[1] * polar_angle(x, branch)


@cache
def _fan_evaluator() -> Evaluator:
    symbols = Symbols(2)
    return Evaluator(
        symbols, _fan(symbols.x, symbols.constant("branch"), symbols.constant("line", (2,)))
    )


def _fan_residual(form: WeakForm, u: Expr, q: Expr, s: Expr) -> ufl.Form:
    """The residual of q times a fan, and ∫ q σ(s)n (g − u) ds for the error of interpolating g."""
    flux = dot(form.law.flux(grad(s)), form.n)
    return cut_off_residual(form, u, q, s) + q * flux * (form.trace(u) - u) * form.ds


@dataclass(eq=False)
class Resultant(LinearQuantity[Result]):
    """∫ r · σn over a part of the boundary, for each rigid motion r.

    Where σn is data it is integrated. Where u is data, it is a(u, ψ) − L(ψ) for a ψ that equals r
    on the part and vanishes on the other Dirichlet parts. No continuous ψ does that where the part
    touches another. For a plane Poisson problem ψ then takes the angle round the junction,
    which keeps the doubled rate. Otherwise what ψ misses on the facets next to the junction is
    read from u_h, at the rate p + 1. The ψ of parts that cover them all add up to one of the
    solver's test functions, so their resultants balance the load to its precision.
    """

    on: Where
    about: np.ndarray | None
    title: str
    where: str

    def carried_arguments(self, carry: Carry) -> dict[str, Any]:
        return {"on": carry.where(self.on)}

    def as_formula(self) -> Self:
        return self

    def plan(self) -> None:
        bvp, m = self.bvp, self.bvp.components
        boundary, fixed, cells = bvp.boundary, bvp.conditions.fixed, bvp.cells
        self._facets, lone = dirichlet_entities(bvp.mesh_data, boundary, self.on)
        self._on = np.isin(np.arange(len(fixed)), self._facets)
        self._about = as_points(
            np.zeros(cells.dim) if self.about is None else self.about, cells.dim, "about", False
        )
        # The part's share of each vertex's reaction, direction by direction.
        everyone, own = np.zeros((2, len(boundary.ids), m, m))
        np.add.at(everyone, boundary.vertices, fixed[:, None])
        np.add.at(own, boundary.vertices[self._on], fixed[self._on, None])
        inverse = np.linalg.pinv(everyone, rcond=SAME_DIRECTION, hermitian=True)
        self._ids, self._shares = boundary.ids, inverse @ own
        if lone:
            self._add_points(lone, inverse @ everyone)
        carrying = self._ids[self._shares.any(axis=(1, 2))]
        self._cells = np.flatnonzero(
            np.isin(cells.vertex_ids(np.arange(cells.count)), carrying).any(axis=1)
        )

        facet, other, vertex, _ = boundary.meetings
        kind = bvp.conditions.bc_mask
        meets = (
            self._on[facet] & ~self._on[other] & (kind[facet] > 0) & (kind[facet] == kind[other])
        )
        self._junctions = np.unique(vertex[meets])
        self._fans: list[tuple[Tip, Cutoff]] = []
        for junction in self._junctions if cells.dim == 2 and m == 1 else ():
            self._add_fan(int(junction))
        for _, cutoff in self._fans:
            self._cells = np.union1d(self._cells, cutoff.cells)
        self.size = len(bvp.law.rigid_modes(self._about))
        self.primary = np.arange(m).reshape((m,) * (m > 1))

    def _add_points(self, lone: dict[int, np.ndarray], on_facets: np.ndarray) -> None:
        """Give held points all of their reactions that no facet takes."""
        bvp, m = self.bvp, self.bvp.components
        nodes = np.concatenate([entity_nodes(bvp.boundary, e, dim) for dim, e in lone.items()])
        mine = np.asarray(bvp.cells.mesh.geometry.input_global_indices)[nodes]
        points = np.concatenate(bvp.comm.allgather(mine))
        ids = np.union1d(self._ids, points)
        shares, taken = np.zeros((2, len(ids), m, m))
        shares[np.isin(ids, self._ids)], taken[np.isin(ids, self._ids)] = self._shares, on_facets
        shares[np.isin(ids, points)] += np.eye(m) - taken[np.isin(ids, points)]
        self._ids, self._shares = ids, shares

    def _add_fan(self, junction: int) -> None:
        """Use the angle round a junction, if its edges are straight and there is room."""
        places = self.bvp.boundary.vertex_x
        others = norm(places[self._junctions[self._junctions != junction]] - places[junction])
        with suppress(ExtractionError):
            tip = Tip(self.bvp, junction)
            cutoff = tip.cutoff(
                0,
                min(tip.default_radius(crossing=True), _APART * others.min(initial=np.inf)),
                crossing=True,
            )
            if cutoff.flatness == 1:
                self._fans.append((tip, cutoff))

    def _rigid(self, batch: Batch) -> np.ndarray:
        x = self.bvp.cells.map(batch.cells, batch.points, self._about)[0]
        return self.bvp.law.rigid_modes(x)

    def _lifting(self, order: int) -> DGField:
        """The part of ψ that is a finite element function."""
        cells, ids = self.bvp.cells, self.bvp.cells.vertex_ids(self._cells)
        place = np.minimum(np.searchsorted(self._ids, ids), len(self._ids) - 1)
        shares = np.moveaxis(self._shares[place], (2, 3), (0, 1)) * (self._ids[place] == ids)
        change = np.zeros(shares.shape)
        for _, cutoff in self._fans:
            change += cutoff.nodal(self._cells) * (0.5 - shares)
        degree = min(order, cells.order)  # enough to hold a rotation, if the solution's space does
        points, matrix = cells.reference.lagrange(degree)
        nodes = Batch(cells, self._cells, self._cells, points, None, self._about)
        # (cell, mode, i, node) from (i, j, cell, node) and (mode, j, cell, node)
        values = np.einsum("ijcq,kjcq->ckiq", nodes.linear(shares + change)[0], self._rigid(nodes))
        width = self.size * self.bvp.components
        return DGField(
            self._cells, degree, values.reshape(len(values), width, len(points)) @ matrix
        )

    def parts(self, degrees: SolutionDegree) -> Iterator[Integral]:
        bvp, cells, boundary, shape = (
            self.bvp,
            self.bvp.cells,
            self.bvp.boundary,
            self.bvp.law.shape,
        )
        lifting, facets = self._lifting(degrees.order), boundary.of_cells(self._cells)
        psi, r = Field.of(lifting, shape), Field(shape, self._rigid, constant=True)

        def psi_live(mix: np.ndarray, frozen: Law) -> dict[str, Expr]:
            modal = np.kron(mix, np.eye(bvp.components)) @ lifting.modal
            return {"psi": replace(lifting, modal=modal).ufl(cells, "psi", shape)}

        def direction(mix: np.ndarray) -> Expr:
            return Named(cells.mesh, mix[: bvp.components].reshape(shape), "direction")

        integral = Integral(bvp, residual, {"psi": psi}, live=psi_live)
        yield from by_solver_rules(integral, degrees, self._cells, facets)
        integral = Integral(bvp, natural_work, {"v": r}, live=lambda mix, _: {"v": direction(mix)})
        yield from by_solver_rules(integral, degrees, facets[:0], boundary.mine(self._facets))

        # The part's share of a facet, less what the fans take: their value there is ±½.
        fans = [
            (q, (self._on - 0.5) * np.isin(range(len(self._on)), t.facets)) for t, q in self._fans
        ]

        def share(batch: Batch) -> np.ndarray:
            at = boundary.shared(batch.facets)[:, None]
            return self._on[at][None] - sum(q(batch)[0] * own[at] for q, own in fans)

        def missed_live(mix: np.ndarray, frozen: Law) -> dict[str, Expr]:
            share = facet_values(bvp, self._on, "on")
            share -= sum(q.ufl() * facet_values(bvp, own, "fan") for q, own in fans)
            return {"share": share, "r": direction(mix)} | psi_live(mix, frozen)

        held = facets[bvp.conditions.bc_mask[boundary.shared(facets)] > 0]
        batches = partial(
            gauss, cells, held, degrees.degree + cells.dim * cells.order + 2, facets=True
        )
        fields = {"share": Field((), share), "r": r, "psi": psi}
        yield Integral(
            bvp, _missed, fields, batches, on_facets=True, live=missed_live, own_rule=True
        )
        for tip, cutoff in self._fans:
            yield from self._fan_parts(degrees, tip, cutoff)

    def _fan_parts(self, degrees: SolutionDegree, tip: Tip, cutoff: Cutoff) -> Iterator[Integral]:
        """The integrals of the fan θ/ω − ½, with the sign that makes it ½ on the part."""
        cells, opening = self.bvp.cells, tip.corner.opening
        line = (
            np.array([-tip.start - opening / 2, 1])
            * (1 if self._on[tip.own[1][0]] else -1)
            / opening
        )

        def fan(batch: Batch) -> tuple[np.ndarray, np.ndarray]:
            return _fan_evaluator()(
                x=batch.x, branch=tip.start + tip.angle(batch.cells)[None], line=line
            )

        def live(mix: np.ndarray, frozen: Law) -> dict[str, Expr]:
            s = _fan(*tip.position(cutoff.cells), Named(cells.mesh, line, "fan"))
            return {"q": cutoff.ufl(), "s": Named(cells.mesh, mix[0], "thickness") * s}

        fields = {"q": Field((), cutoff), "s": Field((), fan)}
        for on_facets, entities in (
            (False, cutoff.cells),
            (True, self.bvp.boundary.of_cells(cutoff.cells)),
        ):
            degree = degrees.degree + _FAN_DEGREES + FACET_DEGREES * on_facets
            batches = partial(
                singular, cells, entities, tip.x, degree, _FAN_DIGITS, on_facets, power=1
            )
            yield Integral(self.bvp, _fan_residual, fields, batches, on_facets, live=live)

    def mix(self, rows: np.ndarray, weights: np.ndarray | float = 1.0) -> np.ndarray:
        return super().mix(rows, self.bvp.thickness * weights)

    def rows(self, solution: Solution) -> np.ndarray:
        return self.bvp.thickness * super().rows(solution)

    def floor(self, solution: Solution, rows: np.ndarray) -> np.ndarray:
        return self.bvp.thickness * super().floor(solution, rows / self.bvp.thickness)

    def inspect(self, rows: np.ndarray, solution: Solution) -> None:
        if len(self._junctions) and (data := significant(self.bvp).get("dirichlet")):
            places = self.bvp.boundary.vertex_x[self._junctions]
            for place in places[(places[:, None] == data.jumps).all(axis=2).any(axis=1)]:
                raise ExtractionError(
                    f"The Dirichlet data jumps at {show(place)}, where this part meets another, so "
                    "the flux through each is infinite. Leave a gap between them, or take both."
                )

    def result(self, rows: np.ndarray, errors: np.ndarray | None) -> Result:
        dim, title = self.bvp.cells.dim, f"{self.title} on {self.where}"
        if self.bvp.components == 1:
            return Result(title, ["flux"], *self.entries(rows, errors))
        result = Force(title, subscripts("F_{}", dim, 1), *self.entries(rows, errors))
        result.moment = rows[dim:] if dim == 3 else float(rows[dim])
        result.moment_error = (
            None if errors is None else errors[dim:] if dim == 3 else float(errors[dim])
        )
        return result


class Force(Result):
    """The result of `Reaction`.

    Attributes:
        moment: ∫ (x − about) × σn: a float in 2D, counter-clockwise; a vector in 3D.
        moment_error: Its error bar, if `error` is known.
    """

    moment: float | np.ndarray
    moment_error: float | np.ndarray | None

    def _further(self) -> list[Entry]:
        moments = np.ravel(self.moment)
        errors = (
            [None] * len(moments)
            if self.moment_error is None
            else np.ravel(self.moment_error).tolist()
        )
        return list(zip(["M_x", "M_y", "M_z"][-len(moments) :], moments, errors, strict=True))

    def _details(self) -> dict[str, Any]:
        return {"moment": self.moment, "moment_error": self.moment_error}


class BoundaryFlux(Extractor[Result]):
    """∫ k ∇u · n ds over a part of the boundary, as a(u, ψ) − L(ψ) (Miller, eq. 2.5.3).

    Args:
        problem: A `Poisson` problem.
        on: A facet tag, a physical name, a tuple of those, or a locator. n points outward.
    """

    def __init__(self, problem: Problem, on: Where) -> None:
        bvp = self._served(problem, Poisson)
        super().__init__(problem, Resultant(bvp, on, None, "BoundaryFlux", describe(on)))


class Reaction(Extractor[Result]):
    """∫ σn ds over a part of the boundary: the force on the body there (Miller, §2.5 and §2.7).

    Args:
        problem: An `Elasticity` problem.
        on: A facet tag, a physical name, a tuple of those, or a locator; or a held point.
        about: The point about which the moment is taken. By default, the origin.
    """

    def __init__(self, problem: Problem, on: Where, *, about: npt.ArrayLike | None = None) -> None:
        bvp, about = (
            self._served(problem, Elasticity),
            None if about is None else np.ravel(about).copy(),
        )
        super().__init__(problem, Resultant(bvp, on, about, "Reaction", describe(on)))
