"""Conforming enrichment: the corners' intensities as further unknowns (after Sidhu, 1995, ch. 3).

Each eigenfunction s of a singular corner, times a cut-off η that follows the mesh, joins the
space. That borders the stiffness matrix A:

    A u + B c = L(v),    Bᵀ u + D c = L(η s),    B = a(η s, v),    D = a(η s, η s).

The identity holds for s too, and picks nothing out of a smooth v. So it gives a(η s, v) as an
integral over the ring where η varies, which is smooth, and over edges that are curved or have data.
The Schur complement D − Bᵀ A⁻¹ B costs one back-substitution a term.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import numpy.typing as npt

from ..assembly.cellmaps import norm
from ..assembly.kernels import Jet
from ..assembly.quadrature import Batch, singular
from ..assembly.spaces import Space
from ..errors import ExtractionError
from ..fields.wedge import Mode, combined
from ..formulation.boundary_value_problem import BoundaryValueProblem
from ..formulation.identity import identity
from ..formulation.integrals import SOLUTION, Expression, Field, Integral, principal
from ..formulation.projection import ChangeTracker
from ..geometry.cutoff import Cutoff, cut_off
from ..geometry.locate import as_points
from ..singularities.tip import Tip, TipFields, all_tips, corner_vertex
from ..solvers.load_vector import each_load, load_integral

_WHOLE = 1e-3  # an exponent this near a whole number gives all but a polynomial, which is no use
_HIGHEST, _BEYOND = 3, 0.6  # exponents up to the degree, but at most 3, plus enough for the half
_PLATEAU = 0.37  # the share of the radius with η = 1: the elements must follow (1 − η) s
# Digits to ask of `singular`: for a(η s, v) beyond the degree, and at most; for L; for the mass.
_RING_DIGITS, _LOAD_DIGITS, _MASS_DIGITS = (6, 9), 8, 7
FACET_DEGREES = 8  # added to a rule on facets, where points are cheap and the data is of degree 10


@dataclass
class _Corner:
    """The functions η s of one corner, which are the unknowns `place`."""

    tip: Tip
    modes: list[Mode]
    cutoff: Cutoff
    covers: np.ndarray  # whether η is not 0, for each owned cell
    place: slice

    @cached_property
    def fields(self) -> TipFields:
        return TipFields(self.tip, self.modes)

    @property
    def differs(self) -> bool:
        """Whether a − a₀ has a term in the cells at the tip."""
        return self.tip.varies or any(own.reaction for own in self.tip.material.laws)


@dataclass
class _Part:
    """A corner's s and η on `batch`: those cells of a larger one, `own`, that it reaches."""

    corner: _Corner
    own: np.ndarray
    batch: Batch
    s: Jet
    eta: Jet

    @cached_property
    def function(self) -> Jet:
        """η s and its gradient."""
        return cut_off(self.eta, self.s)

    def weights(self, expression: Expression = identity) -> Jet:
        """The weights of v and of ∇v in a(η s, v): minus the identity's, for any trace of v."""
        tip, batch = self.corner.tip, self.batch
        fields = {"q": Field((), lambda _: self.eta), "s": Field(tip.law.shape, lambda _: self.s)}
        integral = Integral(
            tip.bvp,
            expression,
            fields,
            on_facets=batch.facet is not None,
            frozen=tip.law,
            same=not tip.material.graded,
            of=(SOLUTION,),
            known={"free": Field.uniform(np.eye(tip.law.components))},
        )
        (term,) = integral.terms_on(batch)
        assert term.weight is not None
        gradient = np.zeros(self.s[1].shape) if term.gradient is None else term.gradient
        return -tip.law.radius * term.weight, -tip.law.radius * gradient

    def against(self, weights: Jet, other: "_Part") -> np.ndarray:
        """The sum of weights on these cells times the functions of another part of the batch."""
        same = slice(None), slice(None)
        ours, theirs = same if other is self else np.nonzero(self.own[:, None] == other.own)
        pairs = zip(weights, other.function, strict=True)
        return np.add(*(_product(w[..., ours, :], f[..., theirs, :]) for w, f in pairs))


def _product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The sum over all axes but the first of each."""
    return a.reshape(len(a), -1) @ b.reshape(len(b), -1).T


def singular_modes(tip: Tip, order: int) -> list[Mode]:
    """The corner's eigenfunctions that are not polynomials, and that a degree is too low for."""
    below = min(order, _HIGHEST) + _BEYOND  # degree p takes r^λ at its full rate once λ > p
    modes = tip.wedge.modes_below(below)
    return [own for own in modes if abs(own.exponent - round(own.exponent.real)) > _WHOLE]


class Enrichment:
    """The added functions of all corners, for spaces up to the degree `order`.

    Its integrals are kept, so it holds for the loads and the material of one moment.
    """

    def __init__(self, bvp: BoundaryValueProblem, tips: Sequence[Tip], order: int) -> None:
        self.bvp, self.order, self.size = bvp, order, 0
        self.corners: list[_Corner] = []
        self._tracker, self._work = ChangeTracker(bvp.comm), np.zeros(0)
        for tip in tips:
            if modes := singular_modes(tip, order):
                cutoff, place = (
                    tip.cutoff(0, share=_PLATEAU),
                    slice(self.size, self.size + len(modes)),
                )
                covers = np.bincount(cutoff.cells, minlength=bvp.cells.count) > 0
                self.corners.append(_Corner(tip, modes, cutoff, covers, place))
                self.size += len(modes)

    @property
    def places(self) -> np.ndarray:
        """The corners' positions."""
        return np.array([corner.tip.x for corner in self.corners]).reshape(-1, 2)

    def cells(self) -> np.ndarray:
        """This rank's cells in any support."""
        return np.flatnonzero(np.any([corner.covers for corner in self.corners], axis=0))

    def batches(
        self, entities: np.ndarray, degree: int, digits: float, facets: bool = False
    ) -> Iterator[tuple[Batch, np.ndarray]]:
        """Rules adapted to each cell's nearest corner, with its position (dim, cell, 1)."""
        cells, tips = self.bvp.cells, self.places
        centres = cells.balls[0][cells.owners(entities, facets)]
        stretch = max(corner.tip.wedge.stretch for corner in self.corners)
        foci = tips[norm(centres[:, None] - tips).argmin(axis=1)]
        for batch in singular(cells, entities, foci, degree, digits, facets, stretch=stretch):
            yield batch, foci[batch.index].T[..., None]

    def mixed(self, amounts: np.ndarray) -> list[TipFields]:
        """For each corner, the fields whose sum is its part of Σ amounts s."""
        return [TipFields(c.tip, combined(c.modes, amounts[c.place])) for c in self.corners]

    def parts(
        self, batch: Batch, origin: np.ndarray, mixed: list[TipFields] | None = None
    ) -> Iterator[_Part]:
        """The corners that reach a batch; with `mixed`, the sum of each one's fields there."""
        for i, corner in enumerate(self.corners):
            if len(own := np.flatnonzero(corner.covers[batch.cells])):
                part = batch.select(own)
                x = part.x + (origin[:, own] - corner.tip.x[:, None, None])
                s, ds = (mixed[i] if mixed else corner.fields)(part, x)
                if mixed:
                    s, ds = s.sum(axis=0, keepdims=True), ds.sum(axis=0, keepdims=True)
                yield _Part(corner, own, part, (s, ds), corner.cutoff(part))

    def total(self, batch: Batch, origin: np.ndarray, mixed: list[TipFields]) -> Jet:
        """Σ amounts η s and its gradient, for the amounts of `mixed`."""
        m = self.bvp.components
        sums = np.zeros((m, *batch.dx.shape)), np.zeros((m, 2, *batch.dx.shape))
        for part in self.parts(batch, origin, mixed):
            for total, (own,) in zip(sums, part.function, strict=True):
                total[..., part.own, :] += own
        return sums

    def _rings(self, degree: int) -> Iterator[tuple[Batch, np.ndarray]]:
        """Batches on the cells and facets where some a(η s, v) has an integrand."""
        bvp, cells, digits = self.bvp, self.cells(), min(degree + _RING_DIGITS[0], _RING_DIGITS[1])
        needed = [c.covers[cells] & (c.cutoff.varies(cells) | c.differs) for c in self.corners]
        degree += max(corner.cutoff.degree for corner in self.corners)
        yield from self.batches(cells[np.any(needed, axis=0)], degree, digits)
        whole = "dirichlet" in bvp.loads or bvp.coefficients
        edges = [c.tip.facets if whole else c.tip.bent for c in self.corners]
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
        lower_order = bvp.coefficients or any(corner.differs for corner in self.corners)
        for batch, origin in self._rings(self.order):
            parts = list(self.parts(batch, origin))
            for part in parts:
                weights, rows, own = part.weights(), part.corner.place, part.batch
                found = np.moveaxis(own.moments(self.order, *weights), 2, 0)
                np.add.at(moments[:, rows], np.searchsorted(cells, own.cells), found)
                forces = part.weights(principal(identity)) if lower_order else weights
                resultants[rows] += (forces[0] * own.dx).sum(axis=(2, 3))
                weights = weights[0] * own.dx, weights[1] * own.dx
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
            own, vertex = np.nonzero(ids == corner.tip.number)
            share = resultants[corner.place] / bvp.comm.allreduce(len(own))
            moments[own, corner.place] -= share[..., None] * table[vertex, None, None]

    def borders(self, space: Space) -> tuple[np.ndarray, np.ndarray]:
        """B, as vectors (function, node, component), and D."""
        bvp, (moments, block) = self.bvp, self._energies
        raising = bvp.cells.reference.raising(space.degree, self.order)[0]
        cells = self.cells()
        border = np.zeros((self.size, space.nodes, bvp.components))
        for corner in self.corners:
            covered = corner.covers[cells]
            each = np.tensordot(moments[corner.place, covered], raising, (3, 1))
            for vector, own in zip(border[corner.place], each, strict=True):
                space.add_moments(vector.reshape(-1), cells[covered], own)
        return np.moveaxis(space.summed(np.moveaxis(border, 0, 1)), 1, 0), block

    def work(self) -> np.ndarray:
        """L(η s). A load that is computed along with u changes from one degree to the next."""
        if self._tracker.changed(checksum := self.bvp.checksum()):
            self._work = self._integrated_work()
            self._tracker.keep(checksum)
        return self._work

    def _integrated_work(self) -> np.ndarray:
        bvp, cells, total = self.bvp, self.cells(), np.zeros(self.size)
        for name, load in each_load(bvp):
            entities = bvp.boundary.of_cells(cells) if load.on_facets else cells
            entities = entities[np.isin(entities, load.entities)]
            integral = load_integral(bvp, name, load.project(entities, load.degree_for(self.order)))
            degree = self.order + 2 + FACET_DEGREES * load.on_facets
            for batch, origin in self.batches(entities, degree, _LOAD_DIGITS, load.on_facets):
                for part in self.parts(batch, origin):
                    for term in integral.terms_on(part.batch):
                        total[part.corner.place] += term.on(*part.function).sum(axis=0)
        return np.asarray(bvp.comm.allreduce(total))

    @cached_property
    def inertia(self) -> np.ndarray:
        """∫ r · η s for the rigid modes r of `DirichletConstraints`."""
        bvp, cells = self.bvp, self.bvp.cells
        total = np.zeros((len(bvp.law.rigid_modes(cells.centre)), self.size))
        for batch, origin in self.batches(self.cells(), 2, _MASS_DIGITS):
            x = (batch.x + origin - cells.centre[:, None, None]) / cells.size
            rigid = bvp.law.rigid_modes(x) * batch.dx * bvp.weight(batch)
            for part in self.parts(batch, origin):
                total[:, part.corner.place] += _product(rigid[:, :, part.own], part.function[0])
        return np.asarray(bvp.comm.allreduce(total))


def chosen_tips(bvp: BoundaryValueProblem, at: npt.ArrayLike | None) -> list[Tip]:
    """The corners that a user's `at` names; all, if it is None."""
    if bvp.cells.dim != 2:
        raise ExtractionError(
            "Enrichment is for plane bodies. In 3D, grade the mesh toward the front."
        )
    if at is None:
        return all_tips(bvp)
    vertices = {corner_vertex(bvp, point) for point in as_points(at, 2).reshape(-1, 2)}
    return [Tip(bvp, vertex) for vertex in sorted(vertices)]
