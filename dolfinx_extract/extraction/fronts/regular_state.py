"""Terms on the front itself, which make its integrals exact for every uniform state.

Quadrature would else leave in K a little of any rigid rotation, T-stress or free expansion, each of
which may be far larger than the singular part. And a line force picks out only E′ ε11, of

    T = E′ (ε11 + ν ε33) + terms in the faces' traction and the eigenstress.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np

from ...assembly.quadrature import Batch, unit_gauss
from ...fields.laws import along
from ...formulation.identity import natural_work
from ...formulation.integrals import SOLUTION, Field, Integral, Term
from ...formulation.load_sizes import eigenstress_loads
from .weights import FrontWeights, Rule


def _product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The matrix product over the two axes before (cell, point)."""
    return np.einsum("...ijcq,...jkcq->...ikcq", a, b)


class RegularState:
    """Finds what the terms that it observes give for each state, and takes off what is amiss.

    The states are each unit ∇u, and each unit component of the loads that are eigenstresses.
    """

    def __init__(self, weights: FrontWeights, with_t: bool) -> None:
        self.weights, self.domain, self.bvp = weights, weights.domain, weights.domain.bvp
        self.with_t, self.law, self.basis = with_t, self.domain.law, weights.basis
        self._units, self._states = eigenstress_loads(self.bvp), {SOLUTION: slice(0, 9)}
        self._stresses = np.concatenate(
            [self.law.tensor().reshape(9, 3, 3), *(-own for own in self._units.values())]
        )
        for name, own in self._units.items():
            start = max(other.stop for other in self._states.values())
            self._states[name] = slice(start, start + len(own))
        self._defects = np.zeros((self.basis.count * weights.fields, len(self._stresses)))
        facets, touching = weights.facets()
        faces = np.isin(facets, self.bvp.boundary.mine(self.domain.faces))
        self._faces, self._touching = facets[faces], facets[faces & touching]

    def observe(self, term: Term) -> None:
        """Add a term's part of the integrals."""
        batch, own = term.batch, term.gradient if term.name == SOLUTION else term.weight
        if own is None or term.name not in (*self._states, "traction"):
            return
        found = np.zeros((len(own), len(self._stresses), len(batch.cells)))
        if term.name in self._states:
            sums = (own * batch.dx).sum(axis=-1)
            found[:, self._states[term.name]] = sums.reshape(len(own), -1, len(batch.cells))
        else:
            free = np.eye(3) - self.bvp.conditions.fixed[self.bvp.boundary.shared(batch.facets)]
            # (row, i, j, cell) from (cell, i, m), (row, m, cell, point) and (j, cell, point)
            moment = np.einsum("cim,kmcq,jcq->kijc", free, own, batch.normal * batch.dx)
            found = np.einsum("aij,kijc->kac", self._stresses, moment)  # (row, state, cell)
        rows = term.row - self.weights.row + np.arange(len(own))[:, None]
        np.add.at(self._defects, rows, np.swapaxes(found, 1, 2))

    def _term(self, name: str, batch: Batch, weight: np.ndarray, gradient: bool = False) -> Term:
        """A term from weights (function, field, ...)."""
        flat, rows = weight.reshape(-1, *weight.shape[2:]), self.weights.rows(batch)
        return Term(name, batch, rows, None if gradient else flat, flat if gradient else None)

    def _on_edges(self, degree: int) -> Iterator[tuple[Batch, np.ndarray, np.ndarray]]:
        """Samples along the front's edges in each face, with the tangents and w ds there."""
        shape, domain, weights = self.bvp.cells.reference, self.domain, self.weights
        (cells, sides), (t, dt) = weights.places(self._touching), unit_gauss(degree + 1)
        for side, ends in product(np.unique(sides), shape.facet.topology[1]):
            corners = cells[:, None], shape.facet_vertices[side, ends]
            apart = np.ptp(self.basis.place(domain.s[corners]), axis=1).round()
            chosen = (sides == side) & domain.touching[corners].all(axis=1) & (apart == 1)
            a, b = shape.facet.vertices[ends]
            rule, step = Rule(a + t[:, None] * (b - a), None), (b - a) @ shape.chart(2, side)[1]
            for batch in weights.batches(self._touching[chosen], rule, True):
                # (dim, cell, point) from (dim, axis, cell, point) and (axis)
                tangent = np.einsum("ijcq,j->icq", batch.jacobian, step)
                speed = np.linalg.norm(tangent, axis=0)
                yield batch, tangent / speed, weights(batch)[0][:, 0, 0] * speed * dt

    def _axes(self, batch: Batch, tangent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(axis, dim, facet, point) the frame of the mesh's own edges; and the arc length there."""
        s = batch.linear(self.domain.s[batch.index])[0]
        frames = np.moveaxis(self.domain.front.curve(s)[0], (2, 3), (0, 1))
        normal, tangent = np.broadcast_arrays(batch.normal, tangent)
        axes = np.array([np.cross(normal, tangent, axis=0), normal, tangent])
        return axes * np.sign((axes * frames).sum(axis=1, keepdims=True)), s

    def stretch(self, degree: int) -> Iterator[Term]:
        """∫ E′ ν ε33 w ds; in any material, ∫ g · ∂u/∂x3 w ds with the g of `CrackFields`."""
        faces = 1 if self.domain.front.ligament else 2
        for batch, tangent, w in self._on_edges(degree) if self.with_t else ():
            gradient = np.zeros((len(w), self.weights.fields, 3, 3, *batch.dx.shape))
            axes, s = self._axes(batch, tangent)
            g = np.einsum("cqa,aicq->icq", self.domain.material.along("stretch", s), axes)
            gradient[:, -1] = w[:, None, None] / faces * g[:, None] * axes[2]
            yield self._term(SOLUTION, batch, gradient, gradient=True)

    def _amiss(self) -> np.ndarray:
        """(distinct function, field, state) the integrals less their exact values."""
        basis, total = self.basis, self.bvp.comm.allreduce(self._defects)
        defects = basis.folded(total.reshape(basis.count, self.weights.fields, -1))
        if self.domain.material.interface:  # of the uniform states only a rotation is a solution
            gradient = defects[..., :9].reshape(*defects.shape[:2], 3, 3)
            defects = np.zeros(defects.shape)
            defects[..., :9] = (gradient - gradient.swapaxes(2, 3)).reshape(len(defects), -1, 9) / 2
        if self.with_t:
            ahead = self.domain.front.curve(basis.rule[0])[0][:, 0]
            defects[:, -1] -= basis.moments(
                np.einsum("aij,pi,pj->pa", self._stresses, ahead, ahead)
            )
        return defects

    def corrections(self, degree: int) -> Iterator[Term]:
        """Take off the defects times the regular state at the front.

        That is the mean over both faces of the traction, the eigenstress and the tangential
        part of ∇u, in which the singular terms cancel. Those three give the whole of ∇u. The loads
        are taken on the front itself. ∇u is averaged over its weight, since in the cells
        at the front it has an error that grows as they shrink.
        """
        weights, shape = self.weights, self.bvp.cells.reference.facet
        defects, middle = self._amiss()[self.basis.distinct], Rule(*shape.rule(1))
        batches = list(weights.batches(self._faces, middle, True))
        shares = self._shares(batches, [weights(own)[0][:, 0, 0] ** 2 * own.dx for own in batches])
        for batch, own in zip(batches, shares, strict=True):
            tangential = self._split(batch, defects)[2] * (own / batch.dx)[:, None, None, None]
            yield self._term(SOLUTION, batch, tangential, gradient=True)

        edges = list(self._on_edges(degree))
        shares = self._shares([own[0] for own in edges], [own[2] for own in edges])
        for (batch, tangent, _), own in zip(edges, shares, strict=True):
            (amiss, pull, _), n = self._split(batch, defects), batch.normal
            pulls = pull * own[:, None, None]
            yield from self._work(batch, pulls.reshape(-1, *pulls.shape[2:]), weights.rows(batch))
            for name, each in self._units.items():
                # (function, field, unit, cell, point) from (unit, i, j), (function, field, i, …), n
                total = (
                    np.einsum("aij,sficq,jcq->sfacq", each, pull, n)
                    + amiss[:, :, self._states[name]]
                )
                yield self._term(name, batch, total * own[:, None, None])
            axes, s = self._axes(batch, tangent)
            ahead = np.einsum("cqa,aicq->icq", self.domain.material.along("logarithm", s), axes)
            rows = weights.row + len(self._defects) + weights.first[batch.index]
            yield from self._work(batch, ahead * own[:, None], rows)

    def _shares(self, batches: list[Batch], amounts: list[np.ndarray]) -> list[np.ndarray]:
        """Amounts (function, facet, point) on some batches, over each function's sum of them."""
        totals, numbers = np.zeros(self.basis.count), list(map(self.weights.functions, batches))
        for functions, own in zip(numbers, amounts, strict=True):
            np.add.at(totals, functions, own.sum(axis=-1))
        totals = self.basis.folded(self.bvp.comm.allreduce(totals))[self.basis.distinct]
        totals[totals == 0] = np.inf
        return [own / totals[i, None] for i, own in zip(numbers, amounts, strict=True)]

    def _split(
        self, batch: Batch, defects: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What to add for each state, (function, field, state, facet, 1).

        And its part in ∇u, as weights of the traction and of the tangential gradient.
        """
        law, n = self.law, batch.normal
        amiss = -np.moveaxis(defects[self.weights.functions(batch)], 1, -1)[..., None]
        strain = amiss[:, :, :9].reshape(len(amiss), -1, 3, 3, len(batch.cells), 1)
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
        return amiss, pull, _product(strain - law.flux_at(pull[..., None, :, :] * n), across)

    def _work(self, nodes: Batch, v: np.ndarray, rows: np.ndarray) -> list[Term]:
        """The terms of v · σn, for v (row, component, facet, node)."""
        fields = {"v": Field((3,), lambda _: v, constant=True)}
        work = Integral(self.bvp, natural_work, fields, on_facets=True, row=lambda _: rows)
        return work.terms_on(nodes)
