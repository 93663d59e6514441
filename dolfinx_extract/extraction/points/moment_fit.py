"""Generalized Green's functions whose weights are found by matching moments.

Near a curved or loaded wall, and where the coefficients vary, no singular solution is at hand.
The extraction expression Q(u) ≈ ∫ w·u + w_f·f dx + ∫ w_g·(boundary data) ds is then built
directly. Each weight is a smooth bump times a polynomial; together they make the expression exact
for every polynomial u up to a high degree, with the least ‖w‖. So the data does most of the work,
w is smooth, and the error in u_h is averaged away at the doubled rate (Miller, §2.2). What
remains is the error of approximating u by those polynomials, which falls exponentially with
their degree because the ball is kept clear of everything singular. Across an interface u is a
polynomial on each side, and the jumps of u and of the traction are two more equations.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce

from mpi4py import MPI

import numpy as np
from scipy.linalg import block_diag

from ...assembly.bases import BallBasis, between_planes, least_norm, whitening
from ...assembly.quadrature import Batch, gauss
from ...assembly.symbols import RADIUS
from ...fields.fundamental import derivative_labels
from ...fields.laws import Law
from ...formulation.boundary_value_problem import BoundaryValueProblem
from ...formulation.integrals import MATERIAL, SOLUTION, Field, Integral, Term
from ..functional import SolutionDegree
from .hoop_strain import of_polynomials
from .located import LocatedPoints
from .patches import MomentPatch
from .shared_fits import sharing
from .surface_patch import SurfacePatch, balance, continuity, equations

_TRUST = 30.0  # the weight of a residual in the data, against one in u_h, which is less exact
_KINK, _KINKED_DEGREE = 0.02, 8  # radians; past it, a higher degree would resolve the kinks
_ROUGH = 3e-6  # a roughness of the data from which full trust costs more digits than it gains
_GROUP = 32  # balls whose moment matrices are summed at one time, which bounds the memory
_BUMP = 2, 5  # its power beyond the solution's degree, for the rate; and at most, for its width
_BEYOND = 3  # degrees of a rule beyond the solution's, in a cell that is small against the ball
_SPARED = 2  # of those, for many points at a low degree: it changes their errors by under 1 %
_WAVES = 0.71  # Gauss points for each degree of the weights, in a cell as large as the ball
_THRIFT = 0.75  # the share of those that many points do without: their balls are small
# The highest rule, for its cost: a hexahedron's has the points of six tetrahedra's.
_HIGHEST_RULE = {"triangle": 40, "quadrilateral": 40, "tetrahedron": 15, "hexahedron": 21}
_ON_FACETS = 8  # further degrees, since facets are cheap
_ALONG = 0.7  # the cosine at which an axis of the basis still counts as a wall's normal
_TOWARD = 0.3  # of the way to its centre from its point nearest the ball's: settles a cell's side
# The factors of 1, 1/r and 1/r² in L follow from its values at these radii, by this matrix.
_RADII, _TO_POWERS = np.array([np.inf, 1, -1]), np.array([[2, 0, -2], [0, 1, 1], [0, -1, 1]]) / 2
_SHORT = 0.8  # of its radius: a ball stops at an interface this far off, for the cap is too thin
_PLAIN_DEGREE = 12  # up to here the box's own products serve many points, losing five digits
_NO_PART = 1e-14  # of the largest singular value: round-off
_SOFTER = 3  # a side that is softer than the point's by less than this is trusted as much
_LAST = 2  # degrees whose part shows what a fit lacks: that of one may vanish by symmetry
_CONDITION = 1e7  # of a Gram matrix: past it, the quadrature points don't resolve that degree


def _fit_degree(dim: int, order: int) -> int:
    """Well above the rate 2p; but round-off ends the gain near 20, and the cost in a solid."""
    return min(2 * order + 8, order + 12) if dim == 2 else order + 5


def _is_resolved(gram: np.ndarray) -> bool:
    values = np.linalg.eigvalsh(gram)
    return bool(values[-1] < _CONDITION * values[0])


class _Ball:
    """The moments and the weights of one point, at which the law is `law`.

    A ball that crosses an interface is two of these: the point's `side` 0, and side 1. The last two
    of their `walls` are the interface, and their equations there are added up.
    """

    def __init__(
        self,
        bvp: BoundaryValueProblem,
        point: np.ndarray,
        laws: list[Law],
        side: int,
        plan: MomentPatch,
        degrees: SolutionDegree,
        crowding: float,
    ) -> None:
        self.bvp, self.moduli, self.point, self.law = bvp, bvp.last_moduli, point, laws[side]
        cells, dim, order = bvp.cells, self.law.dim, degrees.order
        degree = _fit_degree(dim, order)
        # No smooth field meets the conditions on a wall with kinks, such as a polygon, better than
        # to their angle. Trusting those conditions further, or resolving the kinks, locks the fit.
        # Nor does one meet the equations of data with kinks, which lock it in the same way.
        self._trust = _TRUST if plan.roughness < _ROUGH else 1.0
        self._wall_trust = self._trust / (1 + self._trust * plan.kink / _KINK)
        degree = min(degree, _KINKED_DEGREE) if plan.kink > _KINK else degree
        self._hasty = crowding > 0 and degree <= _PLAIN_DEGREE
        self.radius, self._power = plan.radius, min(order + _BUMP[0], _BUMP[1])
        self._rule = (
            degrees.degree + _BEYOND - round(_SPARED * crowding) * self._hasty,
            _WAVES * (degree + 2 * self._power) * (1 - _THRIFT * crowding),
        )
        # These turn a traction into a displacement, so that all residuals have one unit.
        each = [plan.radius / (own.tensor().max() + own.reaction * plan.radius**2) for own in laws]
        self.compliance, ball = each[side], (plan.radius, degree)

        self.walls: list[SurfacePatch] = []
        self._axis: list[SurfacePatch] = []  # it bounds the ball, but has no equations
        for facets, normal in zip(plan.walls, plan.normals, strict=True):
            if len(facets):
                springs = self.moduli.on_facets[facets].max()
                condition = equations, self.compliance / (1 + self.compliance * springs)
                (self._axis if facets[0] in bvp.conditions.axis else self.walls).append(
                    SurfacePatch(bvp.boundary, facets, point, normal, ball, condition)
                )
        self.shared = 2 * bool(plan.interface)
        if (crossing := plan.interface) and (among := self.moduli.interfaces.facets):
            for condition in (continuity, 1.0 - 2 * side), (balance, min(each)):
                own = crossing.facets ^ side
                self.walls.append(SurfacePatch(among, own, point, crossing.normal, ball, condition))
        self.basis = self._basis(degree)
        self.cells = cells.near(point[None], np.array([plan.radius]))[1]
        if plan.hides:
            x = cells.map(self.cells, cells.reference.centre[None], point)[0][..., 0]
            if plan.interface:  # a large cell's centre may lie where the interface has turned
                nearest = cells.closest(self.cells, np.tile(point, (len(self.cells), 1)))[dim, 0][1]
                x = _TOWARD * x + (1 - _TOWARD) * nearest.T
            self.cells = self.cells[self._inside(x)]
        for wall in self.walls[: -self.shared] if self.shared else ():
            own = np.isin(cells.of_facets(wall.facets), self.cells)
            wall.facets, wall.sizes = wall.facets[own], wall.sizes[own]

    def _basis(self, degree: int) -> BallBasis:
        dim, walls = self.law.dim, self._axis + self.walls[: -1 if self.shared else None]
        axes = np.linalg.qr(np.array([*(wall.normal for wall in walls), *np.eye(dim)]).T)[0].T
        high = np.full(dim, self.radius)
        for k, wall in enumerate(walls):
            axes[k] *= np.sign(axes[k] @ wall.normal) or 1
            if axes[k] @ wall.normal > _ALONG:
                high[k] = wall.height(axes[k], self.radius)
        flat = all(wall.is_across(axis) for wall, axis in zip(walls, axes, strict=False))
        if flat and self._hasty and not (self.shared or self.bvp.revolved):
            return between_planes(axes, self.radius, high, degree, self._power)
        return BallBasis(axes, self.radius, high, degree, lambda x: self._bump(x) * self._inside(x))

    def _inside(self, x: np.ndarray) -> np.ndarray:
        """Whether points (dim, n) lie on the body's side of the walls."""
        return np.all(
            [np.ones(x.shape[1], bool), *(wall.in_front(x.T) for wall in self._axis + self.walls)],
            axis=0,
        )

    def _bump(self, x: np.ndarray) -> np.ndarray:
        """In a body of revolution it has the factor r of the measures."""
        bump = np.maximum(1 - np.einsum("i...,i...->...", x, x) / self.radius**2, 0)
        bump = reduce(np.multiply, [bump] * self._power)
        return bump * np.maximum(self.point[0] + x[0], 0) if self.bvp.revolved else bump

    def wanted(self, located: LocatedPoints, i: int) -> np.ndarray:
        """What the rows of a point are for each polynomial, (row, component, polynomial)."""
        unit, offset = np.eye(self.law.components), located.points[i] - self.point
        values = self.basis.at((), offset)
        each = [
            np.outer(unit[component], self.basis.differentiated(values, axes))
            for component, *axes in derivative_labels(self.law, located.order)
        ]
        if not located.hoop:
            return np.tensordot(located.mix(i), each, 1)
        strain = of_polynomials(self.basis, self.point[0], self.radius * bool(self._axis))
        return np.tensordot(located.hoop_mix(i), [*each, np.outer(unit[0], strain)], 1)

    def _batches(self, wall: SurfacePatch | None = None) -> Iterator[tuple[Batch, np.ndarray]]:
        """Batches with the bump. Moments and terms share them, so no rule needs to be exact."""
        cells, facets = self.bvp.cells, wall is not None
        entities = wall.facets if wall else self.cells
        least, wave = self._rule
        coarseness = (wall.sizes if wall else cells.balls[1][entities]) / self.radius
        degree = least + 2 * np.ceil(wave * coarseness).astype(int)
        highest = _HIGHEST_RULE[cells.reference.cell_type.name]
        degree = np.minimum(degree, max(least, highest)) + _ON_FACETS * facets
        degree = (
            np.vectorize(cells.reference.positive_rule, otypes=[int])(degree)
            if cells.dim == 3
            else degree
        )
        for batch in gauss(cells, entities, degree, self.point, facets):
            reached = np.flatnonzero((bump := self._bump(batch.x)).any(axis=1))
            if len(reached):
                yield batch.select(reached), bump[reached]

    def _volume_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """∫ bump φ φ, and ∫ bump φ L(φ e_c) as (equation, test, c, trial)."""
        moduli, basis, dim = self.moduli, self.basis, self.law.dim
        # The first times each power of 1/r in L; and those, times each modulus and its gradient.
        grams = np.zeros((3 if self.bvp.revolved else 1, basis.size, basis.size))
        weighted = np.zeros((len(grams), len(moduli.largest), 1 + dim, *grams.shape[1:]))
        for batch, bump in self._batches():
            rooted = basis(batch.x[:, bump > 0])
            rooted *= np.sqrt((bump * batch.dx)[bump > 0])
            if not moduli.uniform:
                value, slope = moduli.polynomials.with_gradient(batch)
                factors = np.concatenate([value[:, None], slope], axis=1)[..., bump > 0]
            for power, gram in enumerate(grams):
                rooted = rooted / np.sqrt(batch.radius[bump > 0]) if power else rooted
                gram += rooted @ rooted.T
                for index in () if moduli.uniform else np.argwhere(factors.any(axis=2)):
                    weighted[power, *index] += (rooted * factors[*index]) @ rooted.T
        if moduli.uniform:
            weighted[:, :, 0] = moduli.largest[:, None, None] * grams[:, None]
        return grams[0], self._operator(weighted.reshape(len(grams), -1, *grams.shape[1:]))

    def _residual(self, w: np.ndarray, wall: SurfacePatch | None = None) -> Integral:
        """The equations, or a wall's, for the weights w (row, component, cell, point)."""
        fields = {
            "factor": Field.uniform(wall.factor if wall else self.compliance),
            "w": Field(self.law.shape, lambda batch: w, constant=True),
        }
        return Integral(
            self.bvp, wall.condition if wall else equations, fields, on_facets=wall is not None
        )

    def _operator(self, weighted: np.ndarray) -> np.ndarray:
        """∫ bump φ L(φ e_c), from the `weighted` moments (power of 1/r, modulus or derivative)."""
        m, size, count = self.law.components, self.basis.size, len(self.law.names)
        # L is linear in those, so it is evaluated for a unit value of each, in place of cells.
        powers, each = weighted.shape[:2]
        units, weighted = np.eye(each).reshape(count, -1, each, 1), weighted.reshape(-1, size, size)
        kernel = self._residual(np.empty(0)).kernel((SOLUTION,), varying=True)
        given = {"w": np.eye(m)[..., None, None], RADIUS: _RADII[None, None, :powers]}
        factors = kernel({MATERIAL: (units[:, 0], units[:, 1:]), **given})
        operator, products = np.zeros((m, size, m, size)), {}
        for (_, component, axes), own in factors.items():
            own = np.broadcast_to(own, (m, each, powers)) @ _TO_POWERS[:powers, :powers]
            own = np.swapaxes(own, 1, 2).reshape(m, -1) * weighted.any(axis=(1, 2))
            for equation, unit in zip(*np.nonzero(own), strict=True):
                if (unit, axes) not in products:
                    products[unit, axes] = self.basis.differentiated(weighted[unit].T, axes).T
                operator[equation, :, component] -= own[equation, unit] * products[unit, axes]
        return operator

    def _wall_moments(self, wall: SurfacePatch) -> tuple[np.ndarray, np.ndarray]:
        """∫ bump τ τ for polynomials τ along the wall, and ∫ bump τ (the data of φ e_c)."""
        m = self.law.components
        slopes = np.array([np.eye(self.basis.size), *np.swapaxes(self.basis.derivative, 1, 2)])
        gram = np.zeros((wall.along.size, wall.along.size))
        data = np.zeros((m, m, wall.along.size, self.basis.size))
        integral = self._residual(np.eye(m)[..., None, None], wall)
        for batch, bump in self._batches(wall):
            tests, values = wall.along(batch.x), self.basis(batch.x)
            weighted = tests * (bump * batch.dx).ravel()
            gram += weighted @ tests.T
            (term,) = integral.terms_on(batch, (SOLUTION,))
            factors = np.zeros((m, m, len(slopes), bump.size))
            if term.weight is not None:
                factors[:, :, 0] = term.weight.reshape(m, m, -1)
            if term.gradient is not None:
                factors[:, :, 1:] = term.gradient.reshape(m, m, len(slopes) - 1, -1)
            # They are mixes of few functions: of one on a flat wall, or of the normal's parts.
            mixes, sizes, functions = np.linalg.svd(factors.reshape(-1, bump.size), False)
            for k in np.flatnonzero(sizes > _NO_PART * sizes[0]):
                moments = (weighted * (sizes[k] * functions[k])) @ values.T
                # (equation, c, test, trial) from (equation, c, derivative) and (…, test, trial)
                data -= np.tensordot(mixes[:, k].reshape(m, m, -1), moments @ slopes, 1)
        return gram, np.swapaxes(data, 1, 2)

    def moments(self) -> list[np.ndarray]:
        """This rank's share of all the moments."""
        return [
            *self._volume_moments(),
            *(a for wall in self.walls for a in self._wall_moments(wall)),
        ]

    def _count(self, degree: int) -> int:
        return int((self.basis.powers.sum(axis=1) <= max(degree, 0)).sum())

    def resolved(self, moments: list[np.ndarray]) -> int:
        """The degree that its points resolve: a lower one, where the cells are far larger."""
        for degree in range(self.basis.degree, 0, -1):
            if _is_resolved(moments[0][: (n := self._count(degree)), :n]):
                return degree
        return 0

    def tests(self, moments: list[np.ndarray], fewer: int) -> list[np.ndarray]:
        """The orthonormal polynomials, times their trust, that make up w, w_f and each w_g.

        They have `fewer` degrees than are `resolved`.
        """
        gram, _, *on_walls = moments
        used = self._count(self.resolved(moments) - fewer)
        white = whitening(gram[:used, :used]) @ np.eye(used, self.basis.size)
        tests = [white, white * self._trust * self.radius * self.compliance]
        tests += [
            whitening(wall_gram) * self._wall_trust * self.radius**0.5
            for wall_gram in on_walls[::2]
        ]
        return tests

    def matrix(self, moments: list[np.ndarray], tests: list[np.ndarray]) -> list[np.ndarray]:
        """What w_f and each w_g make of the orthonormal polynomials, (test, c and trial).

        For w that is the identity matrix.
        """
        (_, operator, *on_walls), m = moments, self.law.components
        tested = [operator, *on_walls[1::2]]
        # (equation, test, c, trial) from (test, j) and (equation, j, c, trial)
        blocks = (
            (test @ block.reshape(m, test.shape[1], -1)).reshape(-1, self.basis.size) @ tests[0].T
            for test, block in zip(tests[1:], tested, strict=True)
        )
        return [block.reshape(-1, m * len(tests[0])) for block in blocks]

    def terms(self, series: list[np.ndarray], runs: list[tuple[int, slice]]) -> Iterator[Term]:
        """The terms of w, w_f and each w_g, which are given as (row, component, polynomial).

        Each of the `runs` of those rows has its first place among the quantity's.
        """
        names = tuple(self.bvp.loads)
        loaded = bool(names and self._residual(np.empty(0)).kernel(names))
        inner = np.array(series[: 1 + loaded])
        inner = inner @ self.basis.mix if self._hasty else inner
        for batch, bump in self._batches():
            table = (self.basis.plain if self._hasty else self.basis)(batch.x)
            table *= bump.ravel()
            for row, run in runs:
                w = np.tensordot(inner[:, run], table, 1)
                w = w.reshape(*w.shape[:-1], *bump.shape)
                yield Term(SOLUTION, batch, row, w[0])
                if loaded:
                    yield from replace(self._residual(w[1]), row=row).terms_on(batch, names)
        for wall, outer in zip(self.walls, series[2:], strict=True):
            for batch, bump in self._batches(wall) if names else ():
                tests = wall.along(batch.x) * bump.ravel()
                for row, run in runs:
                    w_g = np.tensordot(outer[run], tests, 1).reshape(
                        -1, outer.shape[1], *bump.shape
                    )
                    yield from replace(self._residual(w_g, wall), row=row).terms_on(batch, names)


def _series(
    sides: list[_Ball], moments: list[list[np.ndarray]], rows: np.ndarray, fewer: int = 0
) -> list[list[np.ndarray]]:
    """For each side, the least weights that give the `_Ball.wanted` of every polynomial."""
    first, m = sides[0], sides[0].law.components
    tests = [side.tests(own, fewer) for side, own in zip(sides, moments, strict=True)]
    count = len(tests[0]) - first.shared
    tests = [own[:count] + tests[0][count:] for own in tests]
    blocks = [side.matrix(*own) for side, *own in zip(sides, moments, tests, strict=True)]
    # Under the same stress a softer side has a larger u, and larger errors: it has its own unit.
    trusts = [min(1, _SOFTER * first.compliance / side.compliance) for side in sides]
    shared = (
        [block / t for block in own[count - 1 :]] for own, t in zip(blocks, trusts, strict=True)
    )
    matrix = block_diag(*(np.vstack(own[: count - 1]) for own in blocks))
    matrix = np.vstack([matrix, *map(np.hstack, zip(*shared, strict=True))])
    wanted = (rows @ tests[0][0].T).reshape(len(rows), -1)
    amounts = least_norm(matrix, np.pad(wanted, ((0, 0), (0, matrix.shape[1] - wanted.shape[1]))))
    apart = [[t * test for test in own[:count]] for own, t in zip(tests, trusts, strict=True)]
    every = [own[0] for own in apart] + [t for own in apart for t in own[1:]] + tests[0][count:]
    parts = np.split(amounts, np.cumsum([m * len(test) for test in every])[:-1], axis=1)
    found = [own.reshape(len(rows), m, len(t)) @ t for own, t in zip(parts, every, strict=True)]
    each, found = found[: len(sides)], found[len(sides) :]
    return [
        [own, *found[i * (count - 1) : (i + 1) * (count - 1)], *found[len(sides) * (count - 1) :]]
        for i, own in enumerate(each)
    ]


def _last_degrees(
    sides: list[_Ball], moments: list[list[np.ndarray]], rows: np.ndarray
) -> list[list[np.ndarray]]:
    """What its last degrees add to the `_series` of a ball that falls short of its own."""
    pairs = zip(sides, moments, strict=True)
    if all(side.resolved(own) == side.basis.degree for side, own in pairs):
        return []
    both = (_series(sides, moments, rows, fewer) for fewer in (0, _LAST))
    return [list(map(np.subtract, high, low)) for high, low in zip(*both, strict=True)]


def _sides(
    located: LocatedPoints, i: int, plan: MomentPatch, degrees: SolutionDegree
) -> list[_Ball]:
    bvp, laws = located.bvp, [located.law(i)]
    if plan.interface and plan.interface.gap > _SHORT * plan.radius:
        plan = replace(plan, interface=None, radius=min(plan.radius, plan.interface.gap))
    if plan.interface:
        laws.append(
            bvp.law.with_moduli(bvp.last_moduli.interfaces.values[plan.interface.facets[0] ^ 1])
        )
    return [
        _Ball(bvp, located.points[i], laws, side, plan, degrees, located.crowding)
        for side in range(len(laws))
    ]


def fit_terms(
    located: LocatedPoints,
    plans: dict[int, MomentPatch],
    degrees: SolutionDegree,
    last: bool = False,
) -> Iterator[Term]:
    """The terms for the points that have a `MomentPatch`; or those of their `_last_degrees`."""
    served, each = sharing(located, plans), located.entries.shape[1]
    leaders, count = list(served), -(-len(served) // _GROUP)
    # Neighbours are in different groups, so that each group has work for many ranks.
    for group in (leaders[i::count] for i in range(count)):
        balls = [_sides(located, i, plans[i], degrees) for i in group]
        shares = [[side.moments() for side in sides] for sides in balls]
        arrays = [array for every in shares for own in every for array in own]
        total = np.concatenate([array.ravel() for array in arrays])
        located.bvp.comm.Allreduce(MPI.IN_PLACE, total, MPI.SUM)
        summed = iter(np.split(total, np.cumsum([array.size for array in arrays])))
        for leader, sides, every in zip(group, balls, shares, strict=True):
            moments = [[next(summed).reshape(array.shape) for array in own] for own in every]
            if not any(len(side.cells) for side in sides):
                continue
            runs = []
            for k, rows in enumerate(located.entries[served[leader]].tolist()):
                runs.append((rows[0], slice(k * each, k * each + located.width)))
                runs += [(rows[-1], slice((k + 1) * each - 1, (k + 1) * each))] * located.hoop
            wanted = np.vstack([sides[0].wanted(located, i) for i in served[leader]])
            series = (_last_degrees if last else _series)(sides, moments, wanted)
            for side, own in zip(sides, series, strict=bool(series)):
                yield from side.terms(own, runs)
