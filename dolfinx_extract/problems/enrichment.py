"""Conforming enrichment: the corners' intensities as further unknowns (after Sidhu, 1995, ch. 3).

Each eigenfunction s of a singular corner, times a cut-off η that follows the mesh, joins the
space. That borders the stiffness matrix A:

    A u + B c = l,    Bᵀ u + D c = l_s,    B = a(η s, v),    D = a(η s, η s).

By parts, a(η s, v) = ∫ σ(s ⊗ ∇η) : ∇v − σ(s)∇η · v lives on the ring where η varies and is
smooth there. The Schur complement D − Bᵀ A⁻¹ B costs one back-substitution a term.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import ExtractionError
from ..fields.laws import along, outer
from ..fields.wedge import Mode
from ..geometry.cells import norm
from ..geometry.corner import special_vertices
from ..geometry.cutoff import Cutoff
from ..geometry.locate import as_points
from ..geometry.quadrature import Batch, singular
from .corners import Tip, corner_vertex
from .loads import density, each_load
from .spaces import Space
from .statement import Statement


@dataclass
class _Corner:
    """The functions η s of one corner, which are the unknowns `place`."""

    tip: Tip
    modes: list[Mode]
    cutoff: Cutoff
    cells: np.ndarray
    place: slice


def singular_modes(tip: Tip, below: float) -> list[Mode]:
    """The corner's eigenfunctions that are not polynomials, with exponents under `below`."""
    count = int(tip.law.components * (below * tip.corner.opening / np.pi + 1))
    modes = [pair.field for pair in tip.wedge.terms(count)]
    return [
        m
        for m in modes
        if m.exponent.real < below and abs(m.exponent - round(m.exponent.real)) > 1e-3
    ]


def all_tips(statement: Statement) -> list[Tip]:
    """The corners of a plane problem whose eigenfunctions are known."""
    tips = []
    for vertex in special_vertices(statement.boundary, statement.conditions.kind):
        with suppress(ExtractionError):
            tips.append(Tip(statement, int(vertex)))
    return tips


class Enrichment:
    """The added functions of all corners."""

    def __init__(self, statement: Statement, tips: Sequence[Tip], order: int) -> None:
        self.statement, self.order, self.size = statement, order, 0
        self.corners: list[_Corner] = []
        for tip in tips:
            # Polynomials of degree p take r^λ at their full rate once λ > p.
            if modes := singular_modes(tip, min(order, 3) + 0.6):
                cutoff, place = tip.cutoff(0, share=0.21), slice(self.size, self.size + len(modes))
                self.corners.append(_Corner(tip, modes, cutoff, cutoff.support(), place))
                self.size += len(modes)

    def batches(
        self, entities: np.ndarray, degree: int, digits: float, facets: bool = False
    ) -> Iterator[tuple[Batch, np.ndarray]]:
        """Rules adapted to each cell's nearest corner, with that corner's position (dim, cell, 1)."""
        cells, tips = self.statement.cells, np.array([corner.tip.x for corner in self.corners])
        centres = cells.balls[0][cells.of_facets(entities) if facets else entities]
        foci = tips[norm(centres[:, None] - tips).argmin(axis=1)]
        for batch in singular(cells, entities, foci, degree, digits, facets):
            yield batch, foci[batch.index].T[..., None]

    def parts(
        self, batch: Batch, origin: np.ndarray
    ) -> Iterator[tuple[_Corner, np.ndarray, tuple[np.ndarray, ...]]]:
        """For each corner that reaches the batch: which cells, and there s, ∇s, η and ∇η."""
        for corner in self.corners:
            own = np.flatnonzero(np.isin(batch.cells, corner.cells))
            if len(own):
                x = batch.x[:, own] + (origin[:, own] - corner.tip.x[:, None, None])
                s, ds = corner.tip.wedge.evaluate(
                    corner.modes, x, corner.tip.angle(batch.cells[own], x)
                )
                eta, slope = corner.cutoff(batch)
                yield corner, own, (s.real, ds.real, eta[own], slope[:, own])

    def total(
        self, batch: Batch, origin: np.ndarray, amounts: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Σ amounts η s and its gradient."""
        m = self.statement.components
        value, gradient = np.zeros((m, *batch.dx.shape)), np.zeros((m, 2, *batch.dx.shape))
        for corner, own, (s, ds, eta, slope) in self.parts(batch, origin):
            s, ds = (np.tensordot(amounts[corner.place], part, 1) for part in (s, ds))
            value[:, own] += eta * s
            gradient[:, :, own] += eta * ds + outer(s, slope)
        return value, gradient

    def cells(self, varying: bool = False) -> np.ndarray:
        """This rank's cells in any support, or only those on which a(η s, v) has an integrand."""
        return np.unique(
            np.concatenate(
                [
                    c.cells[c.cutoff.varies(c.cells)]
                    if varying and not c.tip.law.reaction
                    else c.cells
                    for c in self.corners
                ]
            )
        )

    def borders(self, space: Space) -> tuple[np.ndarray, np.ndarray]:
        """B, as vectors (function, node, component), and D."""
        statement, m = self.statement, self.statement.components
        border, block = np.zeros((self.size, space.nodes, m)), np.zeros((self.size, self.size))
        bent = statement.boundary.mine(np.concatenate([corner.tip.bent for corner in self.corners]))
        degree = space.degree + max(corner.cutoff.degree for corner in self.corners)
        digits = min(space.degree + 7, 10)
        for batch, origin in (
            *self.batches(self.cells(True), degree, digits),
            *self.batches(bent, degree, digits, True),
        ):
            parts = list(self.parts(batch, origin))
            if not parts:
                continue
            index = np.concatenate([np.arange(self.size)[corner.place] for corner, *_ in parts])
            # Axis 2 holds the value and then the gradient: of η s, and of its weights in a(η s, v).
            functions, weights = np.zeros((2, len(index), m, 3, *batch.dx.shape))
            start = 0
            for corner, own, (s, ds, eta, slope) in parts:
                law, rows = corner.tip.law, slice(start, start := start + len(s))
                spread, flux = outer(s, slope), law.flux(ds)
                functions[rows, :, 0][..., own, :] = eta * s
                functions[rows, :, 1:][..., own, :] = eta * ds + spread
                if batch.facet is None:
                    weights[rows, :, 0][..., own, :] = law.reaction * eta * s - along(flux, slope)
                    weights[rows, :, 1:][..., own, :] = law.flux(spread)
                else:
                    weights[rows, :, 0][..., own, :] = eta * along(flux, batch.normal[:, own])
            flat = len(index), -1
            block[np.ix_(index, index)] += (weights * batch.dx).reshape(flat) @ functions.reshape(
                flat
            ).T
            moments = batch.moments(space.degree, weights[:, :, 0], weights[:, :, 1:])
            for i, own_moments in zip(index, np.swapaxes(moments, 1, 2), strict=True):
                space.add_moments(border[i].reshape(-1), batch.cells, own_moments)
        summed = np.moveaxis(space.summed(np.moveaxis(border, 0, 1)), 1, 0)
        return summed, statement.comm.allreduce(block)

    def loads(self, mixes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """l(η s), and ∫ r · η s for the floating modes r, which are `mixes` of the rigid ones."""
        statement, cells = self.statement, self.cells()
        sums = np.zeros((1 + len(mixes), self.size))
        for on_facets, entities in (False, cells), (True, statement.boundary.of_cells(cells)):
            loads = {
                name: source.project(entities, source.degree_for(self.order))
                for name, source in each_load(statement.sources)
                if source.on_facets == on_facets
            }
            floats = len(mixes) and not on_facets
            if on_facets:
                entities = entities[
                    statement.conditions.loaded[statement.boundary.shared(entities)]
                ]
            degree = self.order + 2 + 8 * on_facets
            for batch, origin in (
                self.batches(entities, degree, 8, on_facets) if loads or floats else ()
            ):
                densities = [density(name, load, batch) for name, load in loads.items()]
                x = (
                    batch.x + origin - statement.cells.centre[:, None, None]
                ) / statement.cells.size
                rigid = np.tensordot(mixes, statement.kind.rigid_modes(x), 1) * batch.dx
                for corner, own, (s, ds, eta, slope) in self.parts(batch, origin):
                    for pair in densities:
                        for weight, function in zip(
                            pair, (eta * s, eta * ds + outer(s, slope)), strict=True
                        ):
                            if weight is not None:
                                weight = (weight * batch.dx)[..., own, :]
                                sums[0, corner.place] += np.tensordot(function, weight, weight.ndim)
                    if floats:
                        sums[1:, corner.place] += np.tensordot(
                            rigid[:, :, own], eta * s, ((1, 2, 3), (1, 2, 3))
                        )
        sums = statement.comm.allreduce(sums)
        return sums[0], sums[1:]


def chosen_tips(statement: Statement, at: Any) -> list[Tip]:
    """The corners that a user's `at` names; all, if it is None."""
    if statement.cells.dim != 2:
        raise ExtractionError(
            "Enrichment is for plane bodies. In 3D, grade the mesh toward the front."
        )
    if at is None:
        return all_tips(statement)
    vertices = {corner_vertex(statement, point) for point in as_points(at, 2).reshape(-1, 2)}
    return [Tip(statement, vertex) for vertex in sorted(vertices)]
