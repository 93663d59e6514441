"""The interaction integral along a crack's front (Gosz and Moran, 2002), for cubic splines.

Let H be the plane field ∇v of one mode, carried along the front by its frame; Σ = C H; and
σ = C ∇u. For an advance θ = w e1 of the front, and P = Hᵀσ + ∇uᵀ Σ − (σ : H) I,

    ∫ K w ds = ∫ P : ∇θ + θ · div P dx − ∫ θ · P n ds,

where equilibrium turns the part of div P in div σ into the loads. What remains of div P comes from
the change of H along a curved front. The arc length s(x) that places H need only be continuous,
so like w it is of degree 1 in each cell. With the fields r^3/2 in place of r^½, the same integral
vanishes for the exact solution, and measures the K δ of `FrontSplines.recovery` for any other.
"""

from collections.abc import Iterator
from functools import cache, cached_property
from itertools import chain, product

import basix
import numpy as np

from ...assembly.quadrature import Batch, unit_gauss
from ...assembly.reference import Reference
from ...fields.crack_3d import Shapes, gradient_mixes
from ...fields.laws import along, outer
from ...singularities.front_domain import FrontDomain
from ..functional import SolutionDegree, Term
from ..identity import fixed_part
from .splines import FrontSplines

_CHUNK = 1500  # points in a batch; each has a few hundred numbers
_FEW = 5000  # cells in a tube, up to which better rules cost next to nothing
_MODES = {None: [0, 1, 2], "sliding": [0], "guided": [1, 2]}

type Rule = tuple[np.ndarray, np.ndarray]


@cache
def _inner(shape: Reference, degree: int) -> Rule:
    """A Gauss rule with no point on the cell's boundary, where the front may be."""
    kind = (
        basix.QuadratureType.xiao_gimbutas
        if shape.simplex and degree <= 15
        else basix.QuadratureType.gauss_jacobi
    )
    return basix.make_quadrature(shape.cell_type, degree, kind)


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
    return points.T.copy(), weights * shape.rule(0)[1].sum() / weights.sum()


def _points_last(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.moveaxis(array, (0, 1), (-2, -1)))


def _product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The matrix product over the two axes before (cell, point)."""
    return np.einsum("...ijcq,...jkcq->...ikcq", a, b)


class _Field:
    """The auxiliary fields in a batch. Arrays are (field, ..., cell, point), along the axes.

    Attributes:
        e1: The direction of advance; it has no axis for the field.
        h: H e1, which the loads work on.
    """

    def __init__(
        self, domain: FrontDomain, mixes: np.ndarray, batch: Batch, on_mesh: bool = False
    ) -> None:
        """`on_mesh` moves the singular line from the smooth curve to the mesh's own edges."""
        self._curve, self._law, self._mixes = domain.front.curve, domain.law, mixes
        s, self._ds = batch.linear(domain.s[batch.index])
        self._s = s[:1, :1] if self._curve.straight else s
        self._frames, foot = (_points_last(a) for a in self._curve(self._s))
        self._back, self.e1 = np.swapaxes(self._frames, 0, 1), self._frames[0]
        self._x = along(self._frames, batch.x - foot)
        z = self._x[0] + 1j * self._x[1] - (self._curve.sag(self._s) if on_mesh else 0)
        if batch.facet is not None:  # a point that misses its side of the front is put back
            facets = domain.bvp.boundary.shared(batch.facets)[:, None]
            side = 1 * np.isin(facets, domain.ligament) - np.isin(facets, domain.faces)
            z = np.where(z.real * side < 0, -z.conj(), z)
        self._shapes = Shapes(z, domain.branch[batch.index, None])
        self._local = np.tensordot(mixes, self._shapes.values, 1)
        self.h = _product(self._back, self._local[:, :, :1])[:, :, 0]

    def _on_axes(self, tensor: np.ndarray) -> np.ndarray:
        return _product(self._back, _product(tensor, self._frames))

    @cached_property
    def stress(self) -> np.ndarray:
        """Σ."""
        if not self._curve.straight:
            return self._law.flux(self._on_axes(self._local))
        mixes = self._law.flux(self._on_axes(self._mixes[..., None]))[..., 0]
        return np.tensordot(mixes, self._shapes.values, 1)

    @cached_property
    def _rates(self) -> tuple[np.ndarray, ...]:
        """∂e1/∂s, ∂H/∂s, ∂h/∂s and ∇s, all in the frame."""
        spin = _product(_points_last(self._curve(self._s, 1)[0]), self._back)
        drift = along(spin[:2], self._x)
        rate = np.tensordot(self._mixes, self._shapes.along(drift[0] + 1j * drift[1]), 1)
        rate += _product(self._local, spin) - _product(spin, self._local)
        return (
            spin[0],
            rate,
            along(self._local, spin[0]) + rate[:, :, 0],
            along(self._frames, self._ds),
        )

    def divergence(self) -> np.ndarray:
        """div h."""
        slopes = self._shapes.along(1), self._shapes.along(1j)
        plane = np.tensordot(self._mixes[:, :2, 0], slopes, 2)
        return plane if self._curve.straight else plane + along(*self._rates[2:])

    def bending(self) -> np.ndarray:
        """What multiplies w ∇u on a curved front."""
        (turn, rate, h_rate, g), stress = self._rates, self._law.flux(self._local)
        weight = self._law.flux(outer(h_rate, g) - rate * g[0]) - stress * (turn * g).sum(axis=0)
        weight += outer(along(stress, g), turn)
        weight[:, :, 0] += along(self._law.flux(rate), g)
        return self._on_axes(weight)

    def across(self, n: np.ndarray, h: np.ndarray) -> np.ndarray:
        """What multiplies ∇u in e1 · P n, if σn works on `h`."""
        weight = self._law.flux(outer(h, n)) - self.stress * (self.e1 * n).sum(axis=0)
        return weight + outer(along(self.stress, n), self.e1)


class FrontIntegral:
    """The moments of K and K δ on one front, as rows (spline, term, mode) from `row` on.

    Attributes:
        modes: The modes that the model's symmetry allows, of 0, 1 and 2.
        size: The number of rows.
    """

    def __init__(self, domain: FrontDomain, basis: FrontSplines, row: int) -> None:
        self.domain, self.basis, self.row, self.bvp = domain, basis, row, domain.bvp
        self.curve, self.law, ligament = domain.front.curve, domain.law, domain.front.ligament
        self.modes = _MODES[ligament]
        mixes = gradient_mixes(self.law)[:, self.modes] * (2 if ligament else 1)
        self._mixes = mixes.reshape(-1, *mixes.shape[2:])
        self.size = basis.count * len(self._mixes)
        first, self._splines = basis.local(domain.s)
        self._first = np.where(domain.q > 0, first, basis.count).min(axis=1)
        self._shift = np.where(domain.q > 0, first - self._first[:, None], 0)
        self._width = self._shift.max(axis=1) + 4

    def _batches(self, cells: np.ndarray, rule: Rule, facet: int | None = None) -> Iterator[Batch]:
        """Batches whose cells have equally many splines; their `index` is into the tube's cells."""
        step, geometry = max(1, _CHUNK // len(rule[0])), self.bvp.cells
        for width in np.unique(self._width[cells]):
            alike = cells[self._width[cells] == width]
            for start in range(0, len(alike), step):
                at = alike[start : start + step]
                yield Batch(geometry, at, self.domain.cells[at], *rule, self.curve.origin, facet)

    def _on_facets(self, facets: np.ndarray, rule: Rule) -> Iterator[Batch]:
        cells, sides = np.divmod(facets, len(self.bvp.cells.reference.normals))
        for side in np.unique(sides):
            yield from self._batches(
                np.searchsorted(self.domain.cells, cells[sides == side]), rule, int(side)
            )

    def _weights(self, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        """w (spline, 1, cell, point) and ∇w (spline, 1, direction, cell, point) of the cells."""
        at = batch.index
        nodal = np.zeros((*self.domain.q[at].shape, self._width[at[0]]))
        values = self._splines[at] * self.domain.q[at, :, None]
        np.put_along_axis(nodal, self._shift[at, :, None] + np.arange(4), values, axis=2)
        w, dw = batch.linear(np.moveaxis(nodal, 2, 0))
        return w[:, None], dw[:, None]

    def _term(self, source: str, batch: Batch, weight: np.ndarray, gradient: bool = False) -> Term:
        """A term from weights (spline, mode, ...)."""
        row = self.row + self._first[batch.index] * len(self._mixes)
        flat = weight.reshape(-1, *weight.shape[2:])
        return Term(source, batch, row, None if gradient else flat, flat if gradient else None)

    def _solution_term(self, batch: Batch) -> Term:
        field, (w, dw) = _Field(self.domain, self._mixes, batch), self._weights(batch)
        # The weights of the derivatives of w, and of w itself; each spline mixes those.
        parts = [field.across(axis, field.h) for axis in np.eye(3)[:, :, None, None]]
        factors = np.broadcast_to(dw[:, 0], (len(w), 3, *w.shape[2:]))
        if not self.curve.straight:
            parts, factors = [*parts, field.bending()], np.concatenate([factors, w], axis=1)
        weight = np.einsum("sacq,akijcq->skijcq", factors, parts)
        return self._term("solution", batch, weight, gradient=True)

    def _cell_terms(self, degrees: SolutionDegree) -> Iterator[Term]:
        domain, loads = self.domain, self.bvp.loads
        shape, touching = self.bvp.cells.reference, domain.touching.any(axis=1)
        # Among many cells the errors of a low rule average out.
        few = self.bvp.comm.allreduce(len(domain.cells)) < _FEW
        lowest = degrees.degree + 2 * few + (0 if shape.simplex else 2)
        singular = np.array([0, 3, 7])[np.minimum(domain.touching.sum(axis=1), 2)]
        rules = lowest + (np.ptp(domain.q, axis=1) > 0) + singular
        for degree in np.unique(rules):
            for batch in self._batches(np.flatnonzero(rules == degree), _inner(shape, int(degree))):
                yield self._solution_term(batch)
        if not {"body", "thermal"} & set(loads):
            return
        plain = _inner(shape, degrees.order + 4 + 2 * few)
        graded = _graded(shape, max(degrees.order, 2) + 3 + few)
        for cells, rule, close in (~touching, plain, False), (touching, graded, True):
            for batch in self._batches(np.flatnonzero(cells), rule):
                field, (w, dw) = _Field(domain, self._mixes, batch, close), self._weights(batch)
                if "body" in loads:
                    yield self._term("body", batch, -w[:, :, None] * field.h)
                if "thermal" in loads:
                    weight = w * field.divergence() + (dw * field.h).sum(axis=2)
                    yield self._term("thermal", batch, -weight[:, :, None])

    def _facets(self) -> tuple[np.ndarray, np.ndarray]:
        """This rank's facets on which q is not 0, and whether each touches the front."""
        shape, domain = self.bvp.cells.reference, self.domain
        facets = self.bvp.boundary.of_cells(domain.cells)
        cells, sides = np.divmod(facets, len(shape.normals))
        corners = np.searchsorted(domain.cells, cells)[:, None], shape.facet_vertices[sides]
        live = domain.q[corners].any(axis=1)
        return facets[live], domain.touching[corners].any(axis=1)[live]

    def _facet_terms(self, degrees: SolutionDegree) -> Iterator[Term]:
        """−∫ θ · P n. Where a component is fixed, its traction is taken from u."""
        bvp, domain, (facets, touching) = self.bvp, self.domain, self._facets()
        shape, boundary = bvp.cells.reference.facet, bvp.boundary
        plain, graded = _inner(shape, degrees.degree + 6), _graded(shape, degrees.degree + 4)
        # On a flat crack the terms in u vanish on the faces, and all on a ligament without data.
        shared = boundary.shared(facets)
        quiet = domain.flat & np.isin(shared, domain.faces)
        needed = ~(domain.flat & np.isin(shared, domain.ligament)) | bvp.conditions.loaded[shared]
        for close, idle in product([False, True], repeat=2):
            chosen = facets[(touching == close) & (quiet == idle) & needed]
            for batch in self._on_facets(chosen, graded if close else plain):
                field, w = _Field(domain, self._mixes, batch, close), self._weights(batch)[0]
                held = fixed_part(bvp, batch, field.h)
                yield self._term("traction", batch, w[:, :, None] * (held - field.h))
                if not idle:
                    weight = -w[:, :, None, None] * field.across(batch.normal, held)
                    yield self._term("solution", batch, weight, gradient=True)
                    yield self._term("thermal", batch, (w * along(held, batch.normal))[:, :, None])

    def terms(self, degrees: SolutionDegree) -> Iterator[Term]:
        """All the terms, with one more that makes them vanish for every uniform state.

        Quadrature would else leave a little of any rigid rotation, T-stress or free expansion, each
        of which may be far larger than the singular part.
        """
        defects = np.zeros((self.size, 10))  # the rows for unit ∇u, and for unit thermal stress
        for term in chain(self._cell_terms(degrees), self._facet_terms(degrees)):
            yield term
            batch = term.batch
            if term.source == "body":
                continue
            own = term.weight if term.gradient is None else term.gradient
            assert own is not None
            found = np.zeros((len(own), 10, len(batch.cells)))
            if term.source == "solution":
                found[:, :9] = np.einsum("kijcq,cq->kijc", own, batch.dx).reshape(len(own), 9, -1)
            elif term.source == "thermal":
                found[:, 9] = (own[:, 0] * batch.dx).sum(axis=-1)
            else:
                moment = np.einsum("kicq,jcq->kijc", own, batch.normal * batch.dx)[..., None]
                found[:, :9] = self.law.flux(moment).reshape(len(own), 9, -1)
                found[:, 9] = -np.trace(moment, axis1=1, axis2=2)[..., 0]
            rows = term.row - self.row + np.arange(len(own))[:, None]
            np.add.at(defects, rows, np.swapaxes(found, 1, 2))
        yield from self._corrections(self.bvp.comm.allreduce(defects))

    def _corrections(self, defects: np.ndarray) -> Iterator[Term]:
        """Take off the defects times the regular state at the front.

        That is the mean over both faces of the traction, the thermal stress and the tangential
        part of ∇u, in which the singular terms cancel. Those three give the whole of ∇u.
        """
        bvp, law, fold = self.bvp, self.law, self.basis.fold
        facets, touching = self._facets()
        facets = np.intersect1d(facets[touching], bvp.boundary.mine(self.domain.faces))
        batches = list(self._on_facets(facets, bvp.cells.reference.facet.rule(1)))
        areas = np.zeros(self.basis.count)
        for batch in batches:
            w = self._weights(batch)[0][:, 0]
            splines = self._first[batch.index] + np.arange(len(w))[:, None]
            np.add.at(areas, splines, (w * batch.dx).sum(axis=-1))
        areas = fold.T @ fold @ bvp.comm.allreduce(areas)
        defects = np.tensordot(fold.T @ fold, defects.reshape(len(areas), -1, 10), 1)
        defects /= np.where(areas > 1e-9 * areas.max(), areas, np.inf)[:, None, None]
        lam, mu = law.moduli
        for batch in batches:
            w, n = self._weights(batch)[0], batch.normal
            splines = self._first[batch.index] + np.arange(len(w))[:, None]
            own = -np.moveaxis(defects[splines], 1, -1)[..., None] * w[:, :, None]
            strain, heat = own[:, :, :9].reshape(len(w), -1, 3, 3, *n.shape[1:]), own[:, :, 9]
            across = np.eye(3)[:, :, None, None] - outer(n, n)
            if ligament := self.domain.front.ligament:  # the other face is the mirror image
                sign, mirror = 1 if ligament == "sliding" else -1, across - outer(n, n)
                strain = (strain + sign * _product(mirror, _product(strain, mirror))) / 2
            pull = along(strain, n)
            normal = along(pull, n)[:, :, None] * n
            pull = (pull - normal) / mu + normal / (lam + 2 * mu)
            tangential = _product(strain - law.flux(outer(pull, n)), across)
            yield self._term("solution", batch, tangential, gradient=True)
            yield self._term("traction", batch, pull)
            yield self._term("thermal", batch, along(pull, n)[:, :, None])
            yield from self._at_front(batch, (heat * batch.dx).sum(axis=-1))

    def _at_front(self, batch: Batch, weight: np.ndarray) -> Iterator[Term]:
        """Weights (spline, mode, facet) of the thermal stress where the facets touch the front.

        The defect of div h ~ r^−3/2 arises there, and is too large to take θ from further back.
        """
        geometry = self.bvp.cells
        vertices = geometry.reference.facet_vertices[batch.facet]
        touching = self.domain.touching[batch.index][:, vertices]
        points = geometry.reference.vertices[vertices]
        samples = Batch(geometry, batch.index, batch.cells, points, None, self.curve.origin)
        shares = touching / touching.sum(axis=1, keepdims=True)
        yield self._term("thermal", samples, weight[:, :, None, :, None] * shares)
