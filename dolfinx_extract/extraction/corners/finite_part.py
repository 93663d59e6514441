"""Load integrals at a corner that exist only as Hadamard finite parts.

A dual field r^−λ is too singular to integrate against the data once λ is large. Near the tip the
data is then replaced by its least-squares polynomial. Each monomial times the field is homogeneous,
say of degree d − n in n dimensions, and by Euler's theorem its finite part is a regular integral:

    f.p. ∫ χ g = −(1/d) ∫ g x·∇χ,   or, where d = 0,   −∫ g ln r x·∇χ.

Where d = 0, −∫ g x·∇χ is the coefficient of a term r^λ ln r in the solution, and unless those of
all the data cancel, the coefficient of r^λ is not defined. All this is linear in the data, so it
amounts to a polynomial weight on the patch.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import ufl
from scipy.linalg import solve_triangular
from ufl.core.expr import Expr

from ...assembly.bases import BoxBasis, monomials, powers
from ...assembly.cellmaps import norm
from ...assembly.kernels import Jet
from ...assembly.quadrature import Batch, gauss, singular
from ...fields.wedge import Mode, as_complex, with_imaginary_parts
from ...formulation.integrals import Field, Integral, Term
from ...formulation.weak_forms import WeakForm
from ...geometry.cutoff import Cutoff
from ...singularities.tip import Tip, TipFields
from ..reciprocity import derivatives_of_s, load_weight

_TAME = 0.95  # after t = τ⁴, r^(margin − 1) is smooth enough from about 1 on, and exactly so at ½
_EQUAL, RESONANT = 1e-12, 1e-7  # margins that are ½, or 0, but for the error of an exponent
_DIGITS = 13  # of the rule for a finite part, which is what is left after much has cancelled
MAGNIFICATION = 100  # how much larger than a result the integrals that cancel in it may be
_LEAST_EXCESS, _WIDEST = 0.3, 0.5  # keep a patch from being tiny, or over half of the support
_LEAST_CELLS = 2.3  # a patch's radius, in extents of the tip's cells: a plateau, and a ring
_BEYOND, _DOUBT = (5, 8), 2  # a fit's degree beyond the solution's, and at most; the poorer's less


def _of_radius(form: WeakForm, u: Expr, q: Expr, s: Expr) -> ufl.Form:
    """What a body of revolution adds to the load's term, which is a power less singular."""
    return form.L(q * s) - form.plane().L(q * s)


class DataPatch:
    """The polynomial fit of one load in one sector round a tip, or on one of its edges.

    Attributes:
        degree: The degree of the polynomial.
    """

    def __init__(self, tip: Tip, name: str, part: int, chi: Cutoff, degree: int, rule: int) -> None:
        """`part` is the number of the edge, or of the sector."""
        edge = part if tip.bvp.loads[name].on_facets else None
        self.tip, self.name, self.chi, self.degree = tip, name, chi, degree
        self.edge, self.on_facets, self.entities = edge, edge is not None, chi.cells
        # The box must be tight: the weights are large, and its slack would cost their digits.
        if edge is None:
            half = tip.material.angles[part : part + 2].mean()
            self.entities = chi.cells[tip.material.sector(chi.cells) == part]
            axes = np.array([tip.corner.ray(half), tip.corner.ray(half + np.pi / 2)])
            x = tip.cells.x[tip.cells.vertices[self.entities].ravel()]
        else:
            boundary, axes = tip.bvp.boundary, tip.corner.edges[edge].direction[None]
            self.entities = np.intersect1d(
                boundary.of_cells(self.entities), boundary.mine(tip.own[edge])
            )
            ends = boundary.x[boundary.shared(self.entities), :2]
            x = ends[norm(ends - tip.x).min(axis=1) < chi.radius].reshape(-1, 2)
        local = (x - tip.x) @ axes.T
        low, high = np.swapaxes(
            tip.cells.comm.allgather([local.min(0, initial=0), local.max(0, initial=0)]), 0, 1
        )
        self.basis = BoxBasis(axes, low.min(axis=0), high.max(axis=0), degree)
        self._rule = degree + max(degree, rule) + chi.degree
        # The triangular factor of the Gram matrix, from the samples: that keeps twice the digits.
        factor = np.zeros((self.basis.size, self.basis.size))
        for batch, values, weight in self._samples():
            factor = np.linalg.qr(
                np.vstack([factor, (values * np.sqrt(weight * batch.dx).ravel()).T]), "r"
            )
        self._factor = np.linalg.qr(np.vstack(tip.cells.comm.allgather(factor)), "r")

    def _samples(self) -> Iterator[tuple[Batch, np.ndarray, np.ndarray]]:
        """Batches, with the basis and χ there."""
        for batch in gauss(self.tip.cells, self.entities, self._rule, self.tip.x, self.on_facets):
            yield batch, self.basis(batch.x), abs(self.chi(batch)[0][0])

    def finite_parts(
        self, kernel: Callable[[Batch], np.ndarray], margin: np.ndarray, length: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """f.p. ∫ χ kernel x^α, and the coefficient of the logarithm, each (field, component, α)."""
        cells, size = self.tip.cells, self.tip.bvp.loads[self.name].size
        excess = margin[:, None, None] + powers(2, self.degree).sum(axis=1)
        sums = np.zeros((2, len(margin), size, excess.shape[2]), complex)
        ring = self.entities[self.chi.varies(cells.owners(self.entities, self.on_facets))]
        rule = self.degree + self.chi.degree, _DIGITS, self.on_facets
        for batch in singular(cells, ring, self.tip.x, *rule, stretch=self.tip.wedge.stretch):
            weight = -kernel(batch) * (batch.x * self.chi(batch)[1][0]).sum(axis=0) * batch.dx
            both = np.array([weight, weight * np.log(np.hypot(*batch.x) / length)])
            # (log, field, c, α) from (log, field, c, cell, point) and (α, cell, point)
            sums += np.tensordot(both, monomials(batch.x, self.degree), ((3, 4), (1, 2)))
        plain, logarithmic = cells.comm.allreduce(sums)
        resonant = abs(excess) < RESONANT
        return np.where(
            resonant, logarithmic, plain / np.where(resonant, 1, excess)
        ), plain * resonant

    def series(self, on_monomials: np.ndarray, degree: int | None = None) -> np.ndarray:
        """The weight of the functional with these values, in the patch's orthonormal polynomials.

        With `degree`, it uses the fit of that lower degree.
        """
        on_basis = on_monomials.real @ self.basis.taylor().T
        series = self._orthonormal(on_basis.reshape(-1, self.basis.size).T).T.reshape(
            on_basis.shape
        )
        return series * (
            self.basis.powers.sum(axis=1) <= (self.degree if degree is None else degree)
        )

    def _orthonormal(self, on_basis: np.ndarray) -> np.ndarray:
        return solve_triangular(self._factor, on_basis, trans="T")

    def terms(self, row: int, series: np.ndarray) -> Iterator[Term]:
        """The terms whose weights are χ times `series` (row, component, polynomial)."""
        for batch, values, chi in self._samples():
            weight = (series @ self._orthonormal(values)).reshape(*series.shape[:2], *chi.shape)
            yield Term(self.name, batch, row, weight * chi)


def patches(tip: Tip, name: str, chi: Cutoff, degree: int, order: int) -> list[DataPatch]:
    """The patches of a load in each sector, or of a boundary load on the edges that have it."""
    bvp, load = tip.bvp, tip.bvp.loads[name]
    parts = list(range(len(tip.material.moduli)))
    if load.on_facets:
        parts = [i for i, own in enumerate(tip.own) if bvp.conditions.loaded[own[0]]]
    return [DataPatch(tip, name, part, chi, degree, load.degree_for(order)) for part in parts]


def patch_cutoff(tip: Tip, wanted: float, outer: float, exponent: float) -> Cutoff:
    """χ of about the `wanted` radius, within `outer` and the edges' straight and smooth parts."""
    label = tip.bvp.conditions.label
    for edge in tip.corner.edges:
        same = int(np.append(label[edge.facets] == label[edge.facets[0]], False).argmin())
        outer = min(outer, edge.radii[max(min(same, edge.straight), 1) - 1])
    return tip.cutoff(exponent, min(max(wanted, _LEAST_CELLS * tip.reach), outer, tip.clearance))


class FiniteParts:
    """The integrals of some dual fields against the loads for which a cone rule won't do.

    Attributes:
        rough: For each such load, which fields are too singular.
        cells: Those of χ, if there are any such loads.
    """

    def __init__(self, tip: Tip, duals: Sequence[Mode], radius: float, order: int) -> None:
        self.tip, self.duals, self.radius, self.order, bvp = tip, duals, radius, order, tip.bvp
        exponents = np.array([dual.exponent for dual in duals])
        # The integral against smooth data behaves like r^margin.
        self._margins = {
            name: 2 - load.on_facets - derivatives_of_s(bvp, name) + exponents
            for name, load in bvp.loads.items()
        }
        tame = {n: (m.real > _TAME) | (abs(m - 0.5) < _EQUAL) for n, m in self._margins.items()}
        self.rough, self.cells = (
            {n: ~own for n, own in tame.items() if not own.all()},
            np.empty(0, int),
        )
        if self.rough:
            # The finite part is what is left of integrals (radius/patch)^excess times as large.
            excess = max(_LEAST_EXCESS, *(-margin.real.min() for margin in self._margins.values()))
            wanted = radius * min(MAGNIFICATION ** (-1 / excess), _WIDEST)
            self._chi = patch_cutoff(tip, wanted, radius, -exponents.real.min())
            self.cells = self._chi.cells

    def apart(self, integral: Integral) -> Iterator[Integral]:
        """An integral of the identity, less what `terms` stands for: there q − χ is put for q."""
        yield replace(integral, of=tuple(name for name in integral.names if name not in self.rough))
        for name, rough in self.rough.items():

            def rest(batch: Batch, rough: np.ndarray = rough) -> Jet:
                q, slope = integral.fields["q"].at(batch)
                return q - self._chi(batch)[0] * rough[:, None, None, None], slope

            q = integral.fields["q"]._replace(at=rest)
            yield replace(integral, fields={**integral.fields, "q": q}, of=(name,), live=None)
            if self.tip.bvp.revolved:

                def chi(batch: Batch, rough: np.ndarray = rough) -> np.ndarray:
                    return self._chi(batch)[0] * rough[:, None, None, None]

                fields = {"q": Field((), chi, constant=True), "s": integral.fields["s"]}
                yield replace(integral, expression=_of_radius, fields=fields, of=(name,), live=None)

    def _weights(self, name: str, fields: TipFields, batch: Batch) -> np.ndarray:
        """What multiplies χ times a load, for the fields that are too singular. It is complex."""
        tip = self.tip
        (term,) = load_weight(tip.bvp, tip.law, name, Field(tip.law.shape, fields)).terms_on(batch)
        assert term.weight is not None
        return as_complex(term.weight, len(self.duals)) * self.rough[name][:, None, None, None]

    def terms(self) -> Iterator[Term]:
        """The finite parts; in the next rows, their doubts; and then the logarithms."""
        for name in self.rough:
            margin, fields = (
                self._margins[name],
                TipFields(self.tip, with_imaginary_parts(self.duals)),
            )
            degree = max(int(-margin.real.min()), 0) + min(self.order + _BEYOND[0], _BEYOND[1])
            for patch in patches(self.tip, name, self._chi, degree, self.order):
                parts, logarithms = patch.finite_parts(
                    partial(self._weights, name, fields), margin, self.radius
                )
                weights = patch.series(parts)
                doubt = weights - patch.series(parts, degree - _DOUBT)
                yield from patch.terms(
                    0, np.concatenate([weights, doubt, patch.series(logarithms)])
                )
