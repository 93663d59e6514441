"""Fluxes and reactions through parts of the boundary (Miller, §2.5)."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from ..assembly.cellmaps import norm
from ..assembly.dg_field import DGField
from ..assembly.quadrature import Batch, gauss, singular
from ..errors import ExtractionError
from ..fields.laws import along, outer
from ..formulation.boundary_conditions import dirichlet_entities, entity_nodes
from ..formulation.smoothness import Smoothness
from ..geometry.cutoff import Cutoff
from ..geometry.locate import as_points, show
from ..geometry.tags import Where, describe
from ..problems.elasticity import Elasticity
from ..problems.poisson import Poisson
from ..problems.problem import Problem
from ..results import Entry, Result, subscripts
from ..singularities.tip import Tip
from ..solvers.load_vector import load_degree
from ..solvers.solution import Solution
from .extractor import Extractor
from .functional import SolutionDegree, Term
from .identity import Pair, fixed_part, residual_terms


class _Resultant(Extractor):
    """∫ r · σn over a part of the boundary, for each rigid motion r.

    Where σn is data it is integrated. Where u is data, it is a(u, ψ) − l(ψ) for a ψ that equals r
    on the part and vanishes on the other supports. No continuous ψ does that where the part
    touches another support. For a plane Poisson problem ψ then takes the angle round the junction,
    which keeps the doubled rate. Otherwise what ψ misses on the facets next to the junction is
    read from u_h, at the rate p + 1. The ψ of parts that cover the supports add up to one of the
    solver's test functions, so their resultants balance the load to its precision.
    """

    def _plan(self) -> None:
        bvp, m = self._bvp, self._bvp.components
        boundary, fixed, cells = bvp.boundary, bvp.conditions.fixed, bvp.cells
        self._facets, lone = dirichlet_entities(bvp.mesh_data, boundary, self._arguments["on"])
        self._on = np.isin(np.arange(len(fixed)), self._facets)
        self._about = as_points(
            self._arguments.get("about") or np.zeros(cells.dim), cells.dim, "about", False
        )
        # The part's share of each vertex's reaction, direction by direction.
        everyone, own = np.zeros((2, len(boundary.ids), m, m))
        np.add.at(everyone, boundary.vertices, fixed[:, None])
        np.add.at(own, boundary.vertices[self._on], fixed[self._on, None])
        inverse = np.linalg.pinv(everyone, rcond=1e-9, hermitian=True)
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
            self._cells = np.union1d(self._cells, cutoff.support())
        self._size = len(bvp.law.rigid_modes(self._about))
        self._primary = np.arange(m).reshape((m,) * (m > 1))

    def _add_points(self, lone: dict[int, np.ndarray], on_facets: np.ndarray) -> None:
        """Give point supports all of their vertices' reactions that no facet takes."""
        bvp, m = self._bvp, self._bvp.components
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
        places = self._bvp.boundary.vertex_x
        others = norm(places[self._junctions[self._junctions != junction]] - places[junction])
        with suppress(ExtractionError):
            tip = Tip(self._bvp, junction)
            cutoff = tip.cutoff(0, min(tip.cutoff(0).outer, 0.95 * others.min(initial=np.inf)))
            if cutoff.flatness == 1:
                self._fans.append((tip, cutoff))

    @property
    def _bounded(self) -> np.ndarray:
        return np.arange(self._size)

    def _rigid(self, batch: Batch) -> np.ndarray:
        x = self._bvp.cells.map(batch.cells, batch.points, self._about)[0]
        return self._bvp.law.rigid_modes(x)

    def _lifting(self, order: int) -> DGField:
        """The part of ψ that is a finite element function."""
        cells, ids = self._bvp.cells, self._bvp.cells.vertex_ids(self._cells)
        place = np.minimum(np.searchsorted(self._ids, ids), len(self._ids) - 1)
        shares = np.moveaxis(self._shares[place], (2, 3), (0, 1)) * (self._ids[place] == ids)
        change = np.zeros(shares.shape)
        for _, cutoff in self._fans:
            change += cutoff.vertex_values(self._cells) * (0.5 - shares)
        degree = min(order, cells.order)  # enough to hold a rotation, if the solution's space does
        points, matrix = cells.lagrange(degree)
        nodes = Batch(cells, self._cells, self._cells, points, None, self._about)
        values = np.einsum("ijcq,kjcq->ckiq", nodes.linear(shares + change)[0], self._rigid(nodes))
        width = self._size * self._bvp.components
        return DGField(
            self._cells, degree, values.reshape(len(values), width, len(points)) @ matrix
        )

    def _fan(self, tip: Tip, batch: Batch) -> Pair:
        """θ/ω − ½, with the sign that makes it ½ on the part."""
        sign = (1 if self._on[tip.own[1][0]] else -1) / tip.corner.opening
        value = sign * (tip.angle(batch.cells, batch.x) - tip.corner.opening / 2)
        slope = sign * np.array([-batch.x[1], batch.x[0]]) / (batch.x**2).sum(axis=0)
        return value[None, None], slope[None, None]

    def _terms(self, degrees: SolutionDegree) -> Iterator[Term]:
        bvp, cells, m = self._bvp, self._bvp.cells, self._bvp.components
        boundary = bvp.boundary
        lifting = self._lifting(degrees.order)
        moduli = bvp.moduli()

        def psi(batch: Batch) -> Pair:
            value, gradient = lifting.with_gradient(batch)
            return value.reshape(-1, m, *value.shape[1:]), gradient.reshape(
                -1, m, *gradient.shape[1:]
            )

        yield from residual_terms(bvp, degrees, self._cells, 0, psi)
        if traction := bvp.loads.get("traction"):
            for batch in gauss(
                cells,
                boundary.mine(self._facets),
                load_degree(traction, degrees.order),
                facets=True,
            ):
                yield Term("traction", batch, 0, self._rigid(batch))
        held = boundary.of_cells(self._cells)
        held = held[bvp.conditions.bc_mask[boundary.shared(held)] > 0]
        for batch in gauss(cells, held, degrees.degree + cells.dim * cells.order + 2, facets=True):
            shared = boundary.shared(batch.facets)
            missed = self._rigid(batch) * self._on[shared, None] - psi(batch)[0]
            for tip, cutoff in self._fans:
                missed -= (
                    cutoff(batch)[0]
                    * ((self._on[shared] - 0.5) * np.isin(shared, tip.facets))[:, None]
                )
            missed = fixed_part(bvp, batch, missed)
            yield Term(
                "solution", batch, 0, None, moduli.at(batch).flux(outer(missed, batch.normal))
            )
            if m > 1:
                yield Term("thermal", batch, 0, -(missed * batch.normal).sum(axis=1, keepdims=True))
        for tip, cutoff in self._fans:
            yield from self._fan_terms(degrees, tip, cutoff)

    def _fan_terms(self, degrees: SolutionDegree, tip: Tip, cutoff: Cutoff) -> Iterator[Term]:
        """The residual of q times the fan, and ∫ q σ(fan)n (g − u_h) ds for the error of g."""
        rule = partial(self._near, tip, degrees.degree + 4)

        def field(batch: Batch) -> Pair:
            (s, ds), (q, dq) = self._fan(tip, batch), cutoff(batch)
            return q * s, q * ds + outer(s, dq)

        cells, boundary = cutoff.support(), self._bvp.boundary
        yield from residual_terms(self._bvp, degrees, cells, 0, field, rule)
        for batch in rule(
            np.intersect1d(boundary.of_cells(cells), boundary.mine(tip.facets)), True
        ):
            weight = cutoff(batch)[0] * along(tip.law.flux(self._fan(tip, batch)[1]), batch.normal)
            yield Term("dirichlet", batch, 0, weight)
            yield Term("solution", batch, 0, -weight)

    def _near(self, tip: Tip, degree: int, entities: np.ndarray, facets: bool) -> Iterator[Batch]:
        return singular(tip.cells, entities, tip.x, degree + 8 * facets, 10, facets, power=1)

    def _inspect(self, rows: np.ndarray, solution: Solution) -> None:
        support = self._bvp.loads.get("dirichlet")
        if support and len(self._junctions):
            places = self._bvp.boundary.vertex_x[self._junctions]
            breaks = Smoothness(support).jumps
            for place in places[(places[:, None] == breaks).all(axis=2).any(axis=1)]:
                raise ExtractionError(
                    f"The Dirichlet data jumps at {show(place)}, where this part meets another, so "
                    "the flux through each is infinite. Leave a gap between them, or take both."
                )

    def _title(self) -> str:
        return f"{type(self).__name__} on {describe(self._arguments['on'])}"


class BoundaryFlux(_Resultant):
    """∫ k ∇u · n ds over a part of the boundary, as a(u, ψ) − l(ψ) (Miller, eq. 2.5.3).

    Args:
        problem: A `Poisson` problem.
        on: A facet tag, a physical name, a tuple of those, or a locator. n points outward.
    """

    _serves = (Poisson,)

    def __init__(self, problem: Problem, on: Where) -> None:
        super().__init__(problem, on=on)

    def _result(self, rows: np.ndarray, errors: np.ndarray | None) -> Result:
        return Result(self._title(), ["flux"], *self._entries(rows, errors))


class Force(Result):
    """The result of `Reaction`.

    Attributes:
        moment: ∫ (x − about) × σn: a float in 2D, counter-clockwise; a vector in 3D.
        moment_error: Its error bar, if `error` is known.
    """

    moment: Any
    moment_error: Any

    def _further(self) -> list[Entry]:
        moments = np.ravel(self.moment)
        errors = (
            [None] * len(moments) if self.error is None else np.ravel(self.moment_error).tolist()
        )
        return list(zip(["M_x", "M_y", "M_z"][-len(moments) :], moments, errors, strict=True))

    def _details(self) -> dict[str, Any]:
        return {"moment": self.moment, "moment_error": self.moment_error}


class Reaction(_Resultant):
    """∫ σn ds over a part of the boundary: the force on the body there (Miller, §2.5 and §2.7).

    Args:
        problem: An `Elasticity` problem.
        on: A facet tag, a physical name, a tuple of those, or a locator; or a point support.
        about: The point about which the moment is taken. By default, the origin.
    """

    _serves = (Elasticity,)

    def __init__(self, problem: Problem, on: Where, *, about: Any = None) -> None:
        super().__init__(problem, on=on, about=None if about is None else list(np.ravel(about)))

    def _result(self, rows: np.ndarray, errors: np.ndarray | None) -> Result:
        dim = self._bvp.cells.dim
        result = Force(self._title(), subscripts("F_{}", dim, 1), *self._entries(rows, errors))
        result.moment, result.moment_error = (
            None if own is None else own[dim:] if dim == 3 else float(own[dim])
            for own in (rows, errors)
        )
        return result
