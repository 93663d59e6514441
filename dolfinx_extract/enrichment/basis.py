"""Conforming enrichment: the corners' intensities as further unknowns (after Sidhu, 1995, ch. 3).

Each eigenfunction s of a singular corner, times a cut-off η that follows the mesh, joins the
space. That borders the stiffness matrix A:

    A u + B c = l,    Bᵀ u + D c = l_s,    B = a(η s, v),    D = a(η s, η s).

By parts, a(η s, v) = ∫ σ(s ⊗ ∇η) : ∇v − σ(s)∇η · v lives on the ring where η varies and is
smooth there; curved edges, and edges with Dirichlet data, add ∫ η σ(s)n · v ds.
The Schur complement D − Bᵀ A⁻¹ B costs one back-substitution a term.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..assembly.cellmaps import norm
from ..assembly.quadrature import Batch, singular
from ..assembly.spaces import Space
from ..errors import ExtractionError
from ..fields.laws import along, outer
from ..fields.wedge import Mode, combined
from ..formulation.boundary_value_problem import BoundaryValueProblem
from ..geometry.corner_shape import special_vertices
from ..geometry.cutoff import Cutoff
from ..geometry.locate import as_points
from ..singularities.tip import Tip, corner_vertex
from ..solvers.load_vector import density, each_load


@dataclass
class _Corner:
    """The functions η s of one corner, which are the unknowns `place`."""

    tip: Tip
    modes: list[Mode]
    cutoff: Cutoff
    covers: np.ndarray  # whether η is not 0, for each owned cell
    place: slice


@dataclass
class _Part:
    """A corner's s and η on those cells of a batch, `own`, that it reaches."""

    corner: _Corner
    own: np.ndarray
    s: np.ndarray
    ds: np.ndarray
    eta: np.ndarray
    slope: np.ndarray

    @cached_property
    def function(self) -> tuple[np.ndarray, np.ndarray]:
        """η s and its gradient."""
        return self.eta * self.s, self.eta * self.ds + outer(self.s, self.slope)

    def weights(self, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        """The weights of v and of ∇v in a(η s, v), after integration by parts."""
        law = self.corner.tip.law
        flux = law.flux(self.ds)
        if batch.facet is not None:
            return self.eta * along(flux, batch.normal[:, self.own]), np.zeros(flux.shape)
        value = -along(flux, self.slope)
        if law.reaction:
            value += law.reaction * self.eta * self.s
        return value, law.flux(outer(self.s, self.slope))

    def against(self, weights: tuple[np.ndarray, np.ndarray], other: "_Part") -> np.ndarray:
        """The sum of weights on these cells times the functions of another part of the batch."""
        same = slice(None), slice(None)
        ours, theirs = same if other is self else np.nonzero(self.own[:, None] == other.own)
        pairs = zip(weights, other.function, strict=True)
        return np.add(*(_product(w[..., ours, :], f[..., theirs, :]) for w, f in pairs))


def _product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The sum over all axes but the first of each."""
    return a.reshape(len(a), -1) @ b.reshape(len(b), -1).T


def singular_modes(tip: Tip, below: float) -> list[Mode]:
    """The corner's eigenfunctions that are not polynomials, with exponents under `below`."""
    count = int(tip.law.components * (below * tip.corner.opening / np.pi + 1))
    modes = [pair.field for pair in tip.wedge.terms(count)]
    return [
        m
        for m in modes
        if m.exponent.real < below and abs(m.exponent - round(m.exponent.real)) > 1e-3
    ]


def all_tips(bvp: BoundaryValueProblem) -> list[Tip]:
    """The corners of a plane problem whose eigenfunctions are known."""
    tips = []
    for vertex in special_vertices(bvp.boundary, bvp.conditions.bc_mask):
        with suppress(ExtractionError):
            tips.append(Tip(bvp, int(vertex)))
    return tips


class Enrichment:
    """The added functions of all corners, for spaces up to the degree `order`.

    Its integrals are kept, so it holds for the loads and the material of one moment.
    """

    def __init__(self, bvp: BoundaryValueProblem, tips: Sequence[Tip], order: int) -> None:
        self.bvp, self.order, self.size = bvp, order, 0
        self.corners: list[_Corner] = []
        for tip in tips:
            # Polynomials of degree p take r^λ at their full rate once λ > p.
            if modes := singular_modes(tip, min(order, 3) + 0.6):
                cutoff, place = tip.cutoff(0, share=0.37), slice(self.size, self.size + len(modes))
                covers = np.bincount(cutoff.support(), minlength=bvp.cells.count) > 0
                self.corners.append(_Corner(tip, modes, cutoff, covers, place))
                self.size += len(modes)

    def cells(self) -> np.ndarray:
        """This rank's cells in any support."""
        return np.flatnonzero(np.any([corner.covers for corner in self.corners], axis=0))

    def batches(
        self, entities: np.ndarray, degree: int, digits: float, facets: bool = False
    ) -> Iterator[tuple[Batch, np.ndarray]]:
        """Rules adapted to each cell's nearest corner, with its position (dim, cell, 1)."""
        cells, tips = self.bvp.cells, np.array([corner.tip.x for corner in self.corners])
        centres = cells.balls[0][cells.of_facets(entities) if facets else entities]
        foci = tips[norm(centres[:, None] - tips).argmin(axis=1)]
        for batch in singular(cells, entities, foci, degree, digits, facets):
            yield batch, foci[batch.index].T[..., None]

    def _parts(
        self, batch: Batch, origin: np.ndarray, amounts: np.ndarray | None = None
    ) -> Iterator[_Part]:
        """The corners that reach a batch; with `amounts`, that mix of each one's fields."""
        for corner in self.corners:
            own = np.flatnonzero(corner.covers[batch.cells])
            if not len(own):
                continue
            tip, modes = corner.tip, corner.modes
            if amounts is not None:
                modes = combined(modes, amounts[corner.place])
            x = batch.x[:, own] + (origin[:, own] - tip.x[:, None, None])
            fields = tip.wedge.evaluate(modes, x, tip.angle(batch.cells[own], x), real=True)
            s, ds = fields if amounts is None else (f.sum(axis=0, keepdims=True) for f in fields)
            eta, slope = corner.cutoff(batch)
            yield _Part(corner, own, s, ds, eta[own], slope[:, own])

    def total(
        self, batch: Batch, origin: np.ndarray, amounts: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Σ amounts η s and its gradient."""
        m = self.bvp.components
        sums = np.zeros((m, *batch.dx.shape)), np.zeros((m, 2, *batch.dx.shape))
        for part in self._parts(batch, origin, amounts):
            for total, (own,) in zip(sums, part.function, strict=True):
                total[..., part.own, :] += own
        return sums

    def _rings(self, degree: int) -> Iterator[tuple[Batch, np.ndarray]]:
        """Batches on the cells and facets where some a(η s, v) has an integrand."""
        cells, digits = self.cells(), min(degree + 6, 9)
        needed = [
            c.covers[cells] & (c.cutoff.varies(cells) | bool(c.tip.law.reaction))
            for c in self.corners
        ]
        degree += max(corner.cutoff.degree for corner in self.corners)
        yield from self.batches(cells[np.any(needed, axis=0)], degree, digits)
        bvp, tips = self.bvp, [corner.tip for corner in self.corners]
        moved = "dirichlet" in bvp.loads
        edges = [tip.facets if moved else tip.bent for tip in tips]
        facets = bvp.boundary.mine(np.concatenate(edges))
        facets = facets[np.isin(bvp.cells.of_facets(facets), cells)]
        yield from self.batches(facets, degree, digits, facets=True)

    @cached_property
    def _energies(self) -> tuple[np.ndarray, np.ndarray]:
        """a(η s, ·) of the orthonormal polynomials, (function, cell, component, mode), and D."""
        bvp, cells = self.bvp, self.cells()
        modes = bvp.cells.reference.size(self.order)
        moments = np.zeros((len(cells), self.size, bvp.components, modes))
        block = np.zeros((self.size, self.size))
        resultants = np.zeros((self.size, bvp.components))
        for batch, origin in self._rings(self.order):
            parts = list(self._parts(batch, origin))
            for part in parts:
                weights, rows, own = part.weights(batch), part.corner.place, batch.select(part.own)
                found = np.moveaxis(own.moments(self.order, *weights), 2, 0)
                np.add.at(moments[:, rows], np.searchsorted(cells, own.cells), found)
                weights = weights[0] * own.dx, weights[1] * own.dx
                resultants[rows] += weights[0].sum(axis=(2, 3))
                if batch.facet is None and (reaction := part.corner.tip.law.reaction):
                    resultants[rows] -= reaction * (part.function[0] * own.dx).sum(axis=(2, 3))
                for other in parts:
                    block[rows, other.corner.place] += part.against(weights, other)
        self._balance(moments, bvp.comm.allreduce(resultants))
        return np.swapaxes(moments, 0, 1), bvp.comm.allreduce(block)

    def _balance(self, moments: np.ndarray, resultants: np.ndarray) -> None:
        """Cancel the forces that quadrature leaves, so that a constant v takes no work.

        They come from σ(s)n ~ r^(λ−1) on a fixed edge, so they are taken off at the tip. What
        is then integrated is σ(s)n · (v − v(tip)), which is bounded.
        """
        bvp, cells, shape = self.bvp, self.cells(), self.bvp.cells.reference
        table, ids = shape.modes(self.order, shape.vertices)[0], bvp.cells.vertex_ids(cells)
        for corner in self.corners:
            own, vertex = np.nonzero(ids == bvp.boundary.ids[corner.tip.vertex])
            share = resultants[corner.place] / bvp.comm.allreduce(len(own))
            moments[own, corner.place] -= share[..., None] * table[vertex, None, None]

    def borders(self, space: Space) -> tuple[np.ndarray, np.ndarray]:
        """B, as vectors (function, node, component), and D."""
        bvp, (moments, block) = self.bvp, self._energies
        raising = bvp.cells.reference.raising(space.degree, self.order)[0]
        cells = self.cells()
        border = np.zeros((self.size, space.nodes, bvp.components))
        for vector, own in zip(border, moments, strict=True):
            space.add_moments(vector.reshape(-1), cells, own @ raising.T)
        return np.moveaxis(space.summed(np.moveaxis(border, 0, 1)), 1, 0), block

    @cached_property
    def work(self) -> np.ndarray:
        """l(η s)."""
        bvp, cells, total = self.bvp, self.cells(), np.zeros((1, self.size))
        for name, source in each_load(bvp.loads):
            entities = bvp.boundary.of_cells(cells) if source.on_facets else cells
            entities = entities[np.isin(entities, source.entities)]
            load = source.project(entities, source.degree_for(self.order))
            degree = self.order + 2 + 8 * source.on_facets
            for batch, origin in self.batches(entities, degree, 8, source.on_facets):
                value, slope = density(name, load, batch)
                weight = (slope if value is None else value)[None] * batch.dx
                for part in self._parts(batch, origin):
                    function = part.function[value is None]
                    total[:, part.corner.place] += _product(weight[..., part.own, :], function)
        return np.asarray(bvp.comm.allreduce(total[0]))

    @cached_property
    def inertia(self) -> np.ndarray:
        """∫ r · η s for the rigid modes r of `DirichletConstraints`."""
        bvp, cells = self.bvp, self.bvp.cells
        total = np.zeros((len(bvp.law.rigid_modes(cells.centre)), self.size))
        for batch, origin in self.batches(self.cells(), 2, 7):
            x = (batch.x + origin - cells.centre[:, None, None]) / cells.size
            rigid = bvp.law.rigid_modes(x) * batch.dx
            for part in self._parts(batch, origin):
                total[:, part.corner.place] += _product(rigid[:, :, part.own], part.eta * part.s)
        return np.asarray(bvp.comm.allreduce(total))


def chosen_tips(bvp: BoundaryValueProblem, at: Any) -> list[Tip]:
    """The corners that a user's `at` names; all, if it is None."""
    if bvp.cells.dim != 2:
        raise ExtractionError(
            "Enrichment is for plane bodies. In 3D, grade the mesh toward the front."
        )
    if at is None:
        return all_tips(bvp)
    vertices = {corner_vertex(bvp, point) for point in as_points(at, 2).reshape(-1, 2)}
    return [Tip(bvp, vertex) for vertex in sorted(vertices)]
