"""The interaction integral along a crack's front, weighted by each of its cubic splines.

With the fields r^3/2 in place of r^½ the same integral vanishes for the exact solution, and
measures the K δ of `FrontSplines.recovery` for any other.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, cached_property, partial
from itertools import chain, product
from typing import NamedTuple

import basix
import numpy as np
from ufl.core.expr import Expr

from ...assembly.kernels import Jet
from ...assembly.quadrature import Batch, unit_gauss
from ...assembly.reference import Reference
from ...fields.laws import Law, along
from ...formulation.energy_momentum import interaction
from ...formulation.identity import natural_work
from ...formulation.integrals import SOLUTION, Field, Integral, Part, Term, observed
from ...formulation.load_sizes import eigenstress_loads
from ...singularities.front_domain import FrontDomain
from ..functional import SolutionDegree
from .auxiliary import AuxiliaryFields
from .splines import FrontSplines

_CHUNK = 1500  # points in a batch; each has a few hundred numbers
_FEW = 5000  # cells in a support, up to which better rules cost next to nothing
_TABULATED = 15  # the highest degree of Basix's compact rules for tetrahedra
# Degrees added to a rule for the r^−½ of the fields: in a cell with 0, 1, or more vertices on the
# front; for the loads, which are of a higher degree than ∇u; and on facets, which are few.
_AT_FRONT, _LOADS, _FACETS = np.array([0, 3, 7]), 4, 6
_GRADED = 3  # points along each direction of a graded rule, beyond the solution's degree
_NO_AREA = 1e-9  # of the largest: a spline with less of the faces has none but for round-off
_STRAIGHT = partial(interaction, curved=False)


class Rule(NamedTuple):
    """Points and weights, with their `Batch.rule`."""

    points: np.ndarray
    weights: np.ndarray
    name: tuple[str, int] | None = None


@cache
def _inner(shape: Reference, degree: int) -> Rule:
    """A Gauss rule with no point on the cell's boundary, where the front may be."""
    name = "xiao_gimbutas" if shape.simplex and degree <= _TABULATED else "gauss_jacobi"
    kind = basix.quadrature.string_to_type(name)
    points, weights = basix.make_quadrature(shape.cell_type, degree, kind)
    return Rule(points, weights, (name, degree))


@cache
def _graded(shape: Reference, count: int) -> Rule:
    """A rule whose points crowd to all sides, for half powers of the distance from any of them."""
    tau, weight = unit_gauss(count)
    t, dt = np.sin(np.pi * tau / 2) ** 2, weight * np.pi / 2 * np.sin(np.pi * tau)
    index = np.indices((count,) * shape.dim).reshape(shape.dim, -1)
    points, weights = t[index], dt[index].prod(axis=0)
    for axis in range(1, shape.dim) if shape.simplex else ():
        left = 1 - points[:axis].sum(axis=0)
        points[axis], weights = points[axis] * left, weights * left
    return Rule(points.T.copy(), weights * shape.rule(0)[1].sum() / weights.sum())


def _product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The matrix product over the two axes before (cell, point)."""
    return np.einsum("...ijcq,...jkcq->...ikcq", a, b)


class FrontIntegral:
    """The moments of K and K δ on one front, as rows (spline, term, mode) from `row` on.

    Attributes:
        size: The number of rows.
    """

    def __init__(self, domain: FrontDomain, basis: FrontSplines, row: int) -> None:
        self.domain, self.basis, self.row, self.bvp = domain, basis, row, domain.bvp
        self.curve, self.law, self.cutoff = domain.front.curve, domain.law, domain.cutoff
        self.auxiliary = AuxiliaryFields(domain)
        self.size = basis.count * self.auxiliary.count
        first, self._splines = basis.local(domain.s)
        self._first = np.where(self.cutoff.values > 0, first, basis.count).min(axis=1)
        self._shift = np.where(self.cutoff.values > 0, first - self._first[:, None], 0)
        self._width = self._shift.max(axis=1) + 4

    def _batches(self, cells: np.ndarray, rule: Rule, facet: int | None = None) -> Iterator[Batch]:
        """Batches whose cells have equally many splines; `index` is into the cut-off's cells."""
        step, geometry = max(1, _CHUNK // len(rule.points)), self.bvp.cells
        for width in np.unique(self._width[cells]):
            alike = cells[self._width[cells] == width]
            for start in range(0, len(alike), step):
                at = alike[start : start + step]
                batch = Batch(
                    geometry, at, self.cutoff.cells[at], *rule[:2], self.curve.origin, facet
                )
                batch.rule = rule.name
                yield batch

    def _on_facets(self, facets: np.ndarray, rule: Rule) -> Iterator[Batch]:
        cells, sides = np.divmod(facets, len(self.bvp.cells.reference.normals))
        for side in np.unique(sides):
            yield from self._batches(
                np.searchsorted(self.cutoff.cells, cells[sides == side]), rule, int(side)
            )

    def _weights(self, batch: Batch) -> Jet:
        """w, which is q times each spline at the vertices, as (spline, 1, 1, 1, …)."""
        at = batch.index
        nodal = np.zeros((*self.cutoff.values[at].shape, self._width[at[0]]))
        values = self._splines[at] * self.cutoff.values[at, :, None]
        np.put_along_axis(nodal, self._shift[at, :, None] + np.arange(4), values, axis=2)
        return batch.linear(np.moveaxis(nodal, 2, 0)[:, None, None, None])

    def _rows(self, batch: Batch) -> np.ndarray:
        return np.asarray(self.row + self._first[batch.index] * self.auxiliary.count)

    @cached_property
    def _in_ufl(self) -> tuple[list[Expr], dict[str, Expr]]:
        """Symbols for each field's w, and the fields of the sum of their integrals.

        The integral is linear in w H, so one with w = 1 serves, if H has amplitudes that vary.
        """
        weights = [self.cutoff.ufl() for _ in range(self.auxiliary.count)]
        return weights, self.auxiliary.ufl(weights) | {"w": 1, "curved": True}

    def _live(self, mix: np.ndarray, frozen: Law) -> dict[str, Expr] | None:
        amounts = mix[self.row : self.row + self.size].reshape(self.basis.count, -1)
        if not amounts.any():
            return None
        splines = (self._first[:, None] + self._shift)[..., None] + np.arange(4)
        # (field, cell, vertex) from (cell, vertex, spline) and (cell, vertex, spline, field)
        nodal = np.einsum("cvs,cvsf->fcv", self._splines, amounts[splines]) * self.cutoff.values
        weights = (replace(self.cutoff, values=w).ufl() for w in nodal)
        return self._in_ufl[1] | {"symbols": dict(zip(self._in_ufl[0], weights, strict=True))}

    def _integral(
        self,
        of: tuple[str, ...],
        entities: np.ndarray,
        rule: Rule,
        on_facets: bool = False,
        on_mesh: bool = False,
    ) -> Integral:
        return Integral(
            self.bvp,
            _STRAIGHT if self.curve.straight else interaction,
            self.auxiliary.fields(on_mesh) | {"w": Field((), self._weights)},
            partial(self._on_facets if on_facets else self._batches, entities, rule),
            on_facets,
            self._rows,
            frozen=self.law,
            same=True,
            of=of,
            live=self._live,
            own_rule=True,
        )

    def _cell_integrals(self, degrees: SolutionDegree) -> Iterator[Integral]:
        bvp, at_front = self.bvp, np.minimum(self.domain.touching.sum(axis=1), 2)
        # Among many cells the errors of a low rule average out.
        shape, few = bvp.cells.reference, bvp.comm.allreduce(len(at_front)) < _FEW
        lowest, varies = (
            degrees.degree + 2 * few + (0 if shape.simplex else 2),
            self.cutoff.varies(),
        )
        for ring, vertices in np.ndindex(2, 3):
            rule = _inner(shape, int(lowest + ring + _AT_FRONT[vertices]))
            cells = np.flatnonzero((varies == ring) & (at_front == vertices))
            yield self._integral((SOLUTION,), cells, rule._replace(name=None) if vertices else rule)
        if loads := tuple(name for name, load in bvp.loads.items() if not load.on_facets):
            plain = _inner(shape, degrees.order + _LOADS + 2 * few)
            graded = _graded(shape, max(degrees.order, 2) + _GRADED + few)
            yield self._integral(loads, np.flatnonzero(at_front == 0), plain)
            yield self._integral(loads, np.flatnonzero(at_front), graded, on_mesh=True)

    def _facets(self) -> tuple[np.ndarray, np.ndarray]:
        """This rank's facets on which q is not 0, and whether each touches the front."""
        shape, domain = self.bvp.cells.reference, self.domain
        facets = self.bvp.boundary.of_cells(self.cutoff.cells)
        cells, sides = np.divmod(facets, len(shape.normals))
        corners = np.searchsorted(self.cutoff.cells, cells)[:, None], shape.facet_vertices[sides]
        live = self.cutoff.values[corners].any(axis=1)
        return facets[live], domain.touching[corners].any(axis=1)[live]

    def _facet_integrals(self, degrees: SolutionDegree) -> Iterator[Integral]:
        bvp, domain, (facets, touching) = self.bvp, self.domain, self._facets()
        shape, shared = bvp.cells.reference.facet, bvp.boundary.shared(facets)
        plain = _inner(shape, degrees.degree + _FACETS)
        graded = _graded(shape, degrees.degree + _GRADED + 1)
        # On a flat crack the terms in u vanish on the faces, and all on a ligament without data.
        quiet = domain.flat & np.isin(shared, domain.faces) & (not bvp.coefficients)
        needed = ~(domain.flat & np.isin(shared, domain.ligament)) | bvp.conditions.loaded[shared]
        for close, idle in product([False, True], repeat=2):
            # A uniform state has a traction, whether or not the problem does.
            of = {"traction"} | {
                name for name, load in bvp.loads.items() if load.on_facets or not idle
            }
            names = (*[SOLUTION] * (not idle), *sorted(of))
            chosen = facets[(touching == close) & (quiet == idle) & needed]
            integral = self._integral(names, chosen, graded if close else plain, True, close)
            yield replace(integral, unloaded={"traction": (3,)})

    def parts(self, degrees: SolutionDegree) -> Iterator[Part]:
        """All the integrals, with terms that make them vanish for every uniform state.

        Quadrature would else leave a little of any rigid rotation, T-stress or free expansion, each
        of which may be far larger than the singular part.
        """
        # The states: each unit ∇u, and each unit component of the loads that are eigenstresses.
        units, states = eigenstress_loads(self.bvp), {SOLUTION: slice(0, 9)}
        stresses = np.concatenate(
            [self.law.tensor().reshape(9, 3, 3), *(-own for own in units.values())]
        )
        for name, own in units.items():
            start = max(other.stop for other in states.values())
            states[name] = slice(start, start + len(own))
        defects = np.zeros((self.size, len(stresses)))

        def observe(term: Term) -> None:
            batch, own = term.batch, term.gradient if term.name == SOLUTION else term.weight
            if own is None or term.name not in (*states, "traction"):
                return
            found = np.zeros((len(own), len(stresses), len(batch.cells)))
            if term.name in states:
                found[:, states[term.name]] = (
                    (own * batch.dx).sum(axis=-1).reshape(len(own), -1, len(batch.cells))
                )
            else:
                free = np.eye(3) - self.bvp.conditions.fixed[self.bvp.boundary.shared(batch.facets)]
                # (row, i, j, cell) from (cell, i, m), (row, m, cell, point) and (j, cell, point)
                moment = np.einsum("cim,kmcq,jcq->kijc", free, own, batch.normal * batch.dx)
                found = np.einsum("aij,kijc->kac", stresses, moment)  # (row, state, cell)
            rows = term.row - self.row + np.arange(len(own))[:, None]
            np.add.at(defects, rows, np.swapaxes(found, 1, 2))

        yield from observed(
            chain(self._cell_integrals(degrees), self._facet_integrals(degrees)), observe
        )
        yield from self._corrections(self.bvp.comm.allreduce(defects), units, states)

    def _term(self, name: str, batch: Batch, weight: np.ndarray, gradient: bool = False) -> Term:
        """A term from weights (spline, field, ...)."""
        flat = weight.reshape(-1, *weight.shape[2:])
        return Term(
            name, batch, self._rows(batch), None if gradient else flat, flat if gradient else None
        )

    def _corrections(
        self, defects: np.ndarray, units: dict[str, np.ndarray], states: dict[str, slice]
    ) -> Iterator[Term]:
        """Take off the defects times the regular state at the front.

        That is the mean over both faces of the traction, the eigenstress and the tangential
        part of ∇u, in which the singular terms cancel. Those three give the whole of ∇u.
        """
        bvp, law, fold = self.bvp, self.law, self.basis.fold
        facets, touching = self._facets()
        facets = np.intersect1d(facets[touching], bvp.boundary.mine(self.domain.faces))
        batches = list(self._on_facets(facets, Rule(*bvp.cells.reference.facet.rule(1))))
        areas = np.zeros(self.basis.count)
        for batch in batches:
            w = self._weights(batch)[0][:, 0, 0, 0]
            splines = self._first[batch.index] + np.arange(len(w))[:, None]
            np.add.at(areas, splines, (w * batch.dx).sum(axis=-1))
        areas = fold.T @ fold @ bvp.comm.allreduce(areas)
        # (spline, field, state) from (spline, spline) and (spline, field, state)
        defects = np.tensordot(fold.T @ fold, defects.reshape(len(areas), -1, defects.shape[1]), 1)
        defects /= np.where(areas > _NO_AREA * areas.max(), areas, np.inf)[:, None, None]
        for batch in batches:
            w, n = self._weights(batch)[0][:, 0, 0], batch.normal
            splines = self._first[batch.index] + np.arange(len(w))[:, None]
            own = -np.moveaxis(defects[splines], 1, -1)[..., None] * w[:, :, None]
            strain = own[:, :, :9].reshape(len(w), -1, 3, 3, *n.shape[1:])
            normal = n[:, None] * n
            across = np.eye(3)[:, :, None, None] - normal
            if ligament := self.domain.front.ligament:  # the other face is the mirror image
                sign, mirror = 1 if ligament == "sliding" else -1, across - normal
                strain = (strain + sign * _product(mirror, _product(strain, mirror))) / 2
            # The traction gives ∂u/∂n through n · C n: (cell, point, i, k) from (i, j, k, l) and n.
            acoustic = np.einsum("ijkl,jcq,lcq->cqik", law.tensor(), n, n)
            pull = along(
                np.moveaxis(np.linalg.inv(acoustic), (0, 1), (2, 3)), along(strain, n)[:, :, None]
            )
            tangential = _product(strain - law.flux_at(pull[..., None, :, :] * n), across)
            yield self._term(SOLUTION, batch, tangential, gradient=True)
            pulls = pull.reshape(-1, *pull.shape[2:])
            fields = {"v": Field((3,), lambda _, pulls=pulls: pulls, constant=True)}  # type: ignore[misc]
            yield from Integral(bvp, natural_work, fields, on_facets=True, row=self._rows).terms_on(
                batch
            )
            for name, each in units.items():
                # (spline, field, unit, cell, point) from (unit, i, j), (spline, field, i, …) and n
                yield self._term(name, batch, np.einsum("aij,sficq,jcq->sfacq", each, pull, n))
                yield from self._at_front(
                    name, batch, (own[:, :, states[name]] * batch.dx).sum(axis=-1)
                )

    def _at_front(self, name: str, batch: Batch, weight: np.ndarray) -> Iterator[Term]:
        """Weights (spline, field, unit, facet) of an eigenstress where the facets touch the front.

        The defect of div h ~ r^−3/2 arises there, and is too large to take it from further back.
        """
        geometry = self.bvp.cells
        vertices = geometry.reference.facet_vertices[batch.facet]
        touching = self.domain.touching[batch.index][:, vertices]
        points = geometry.reference.vertices[vertices]
        samples = Batch(geometry, batch.index, batch.cells, points, None, self.curve.origin)
        shares = touching / touching.sum(axis=1, keepdims=True)
        yield self._term(name, samples, weight[..., None] * shares)
