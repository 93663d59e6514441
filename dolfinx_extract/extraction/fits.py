"""Generalized Green's functions whose weights are found by matching moments.

Near a curved or loaded wall, and where the coefficients vary, no singular solution is at hand.
The extraction expression Q(u) ≈ ∫ w·u + w_f·f dx + ∫ w_g·(boundary data) ds is then built
directly. Each weight is a smooth bump times a polynomial; together they make the expression exact
for every polynomial u up to a high degree, with the least ‖w‖. So the data does most of the work,
w is smooth, and the error in u_h is averaged away at the doubled rate (Miller, §2.2). What
remains is the error of approximating u by those polynomials, which falls exponentially with
their degree because the ball is kept clear of everything singular.
"""

from collections.abc import Iterator
from itertools import batched

import numpy as np
from scipy.spatial import cKDTree

from ..fields.fundamental import derivative_labels
from ..fields.polynomials import Box, whitening
from ..geometry.cells import norm
from ..geometry.quadrature import Batch, gauss
from ..problems.materials import Moduli
from ..problems.statement import Statement
from .functional import Resolution, Term
from .supports import Fit

_TRUST = 30.0  # the weight of a residual in the data, against one in u_h
_GROUP = 256  # points whose moment matrices are summed at one time


class _Ball:
    """The moments and the weights of one point."""

    def __init__(
        self,
        statement: Statement,
        everywhere: Moduli,
        point: np.ndarray,
        moduli: np.ndarray,
        plan: Fit,
        resolution: Resolution,
    ) -> None:
        self.statement, self.point, self.radius = statement, point, plan.radius
        self.moduli, cells, boundary = everywhere, statement.cells, statement.boundary
        law = statement.kind.with_moduli(moduli)
        # Turns a traction into a displacement, so that all residuals have one unit.
        self._per_traction = plan.radius / (law.tensor().max() + law.reaction * plan.radius**2)
        dim, order = cells.dim, resolution.order
        degree = min(2 * order + 8, order + 12) if dim == 2 else order + 4
        self.power = min(order + 2, 6)
        wall = (boundary.x[plan.facets] - point).reshape(-1, dim)
        wall_normals = boundary.normals[plan.facets].reshape(-1, dim)
        axes = np.linalg.svd(plan.normal[None])[2]
        axes[0] = plan.normal
        high = np.full(dim, plan.radius)
        crossed = norm(wall) < plan.radius
        if crossed.any():
            high[0] = np.clip((wall[crossed] @ plan.normal).max(), 0, plan.radius)
        self.basis = Box(axes, np.full(dim, -plan.radius), high, degree)
        self.along = Box(axes[1:], -high[1:], high[1:], degree)

        self.cells = cells.near(point[None], np.array([plan.radius]))[1]
        if plan.hides and len(self.cells):
            centres = cells.map(self.cells, cells.reference.centre[None], point)[0][..., 0].T
            nearest = cKDTree(wall).query(centres)[1]
            self.cells = self.cells[
                ((centres - wall[nearest]) * wall_normals[nearest]).sum(axis=1) < 0
            ]
        self.facets = boundary.mine(plan.facets)
        self.fixed = statement.conditions.fixed[plan.facets[0] if len(plan.facets) else 0]
        self._rule = resolution.degree + 3, degree + 2 * self.power, 40 if dim == 2 else 15

    def _batches(self, facets: bool) -> Iterator[tuple[Batch, np.ndarray]]:
        """Batches with the bump. Moments and terms share them, so no rule needs to be exact."""
        cells, entities = self.statement.cells, self.facets if facets else self.cells
        least, wave, most = self._rule
        coarseness = cells.balls[1][cells.of_facets(entities) if facets else entities] / self.radius
        degree = np.minimum(least + 2 * np.ceil(0.71 * wave * coarseness), max(most, least)).astype(
            int
        )
        degree[np.isin(degree, (7, 8)) & (cells.dim == 3)] = 9  # those have negative weights
        for batch in gauss(cells, entities, degree + 8 * facets, self.point, facets):
            yield batch, np.maximum(1 - (batch.x**2).sum(axis=0) / self.radius**2, 0) ** self.power

    def moments(self) -> dict[str, np.ndarray]:
        """This rank's share of the Gram matrices, and of the moments of L v and of v's data."""
        kind, moduli, basis = self.statement.kind, self.moduli, self.basis
        m, size, D = kind.components, basis.size, basis.derivative
        count = len(moduli.largest)
        # ∫ bump φ φ, times 1; and unless they are uniform, times each modulus and its gradient.
        grams = np.zeros((1 if moduli.uniform else 1 + count * (1 + kind.dim), size, size))
        for batch, bump in self._batches(False):
            values, weight = basis(batch.x[:, bump > 0]), (bump * batch.dx)[bump > 0]
            rooted = values * np.sqrt(weight)
            grams[0] += rooted @ rooted.T
            if not moduli.uniform:
                value, slope = moduli.polynomials.with_gradient(batch)
                factors = np.concatenate([value[:, None], slope], axis=1)[..., bump > 0]
                for gram, factor in zip(
                    grams[1:], factors.reshape(len(grams) - 1, -1), strict=True
                ):
                    if factor.any():
                        gram += (rooted * factor) @ rooted.T
        operator = np.zeros((m, size, m, size))
        for a, unit in enumerate(np.eye(count)):
            law = kind.with_moduli(unit)
            own = (
                grams[1:].reshape(count, -1, size, size)[a]
                if len(grams) > 1
                else grams * moduli.largest[a]
            )
            flux = own[0] @ np.swapaxes(D, 1, 2) + (own[1:] if len(own) > 1 else 0)
            operator -= np.einsum(
                "ikcl,klmn->imcn", law.tensor(), flux[:, None] @ np.swapaxes(D, 1, 2)
            )
            operator += np.einsum("ic,mn->imcn", np.eye(m) * law.reaction, own[0])

        wall_gram = np.zeros((self.along.size, self.along.size))
        data = np.zeros((m, self.along.size, m, size))
        for batch, bump in self._batches(True):
            tests, values = self.along(batch.x), basis(batch.x)
            weighted = tests * (bump * batch.dx).ravel()
            wall_gram += weighted @ tests.T
            data += np.einsum("ic,mn->imcn", self.fixed, weighted @ values.T)
            units = np.eye(m * kind.dim).reshape(m, kind.dim, m, kind.dim, 1, 1)
            traction = (moduli.at(batch).flux(units * np.ones(bump.shape)) * batch.normal).sum(
                axis=3
            )
            traction = (
                np.einsum("ij,cljeq->icleq", np.eye(m) - self.fixed, traction) * self._per_traction
            )
            moments = (weighted * traction.reshape(m, m, kind.dim, 1, -1)) @ values.T
            data += (moments @ np.swapaxes(D, 1, 2)).sum(axis=2).transpose(0, 2, 1, 3)
        return {"gram": grams[0], "operator": operator, "wall_gram": wall_gram, "data": data}

    def terms(self, sums: dict[str, np.ndarray], order: int, row: int) -> Iterator[Term]:
        """The terms whose weights solve the moment conditions, given all ranks' `sums`."""
        kind, basis = self.statement.kind, self.basis
        m, labels = kind.components, derivative_labels(kind, order)
        white = whitening(sums["gram"])
        blocks = {
            "solution": (white, np.einsum("ic,mn->imcn", np.eye(m), sums["gram"])),
            "body": (white * (_TRUST * self.radius * self._per_traction), sums["operator"]),
        }
        if sums["wall_gram"].any():
            blocks["wall"] = (
                whitening(sums["wall_gram"]) * _TRUST * np.sqrt(self.radius),
                sums["data"],
            )
        rows = [
            (tests @ moments.reshape(m, tests.shape[1], -1)).reshape(-1, m, basis.size)
            for tests, moments in blocks.values()
        ]
        matrix = (np.concatenate(rows) @ white.T).reshape(-1, m * len(white))
        wanted = np.array(
            [
                np.outer(np.eye(m)[c], white @ basis.at_origin(tuple(axes))).ravel()
                for c, *axes in labels
            ]
        )
        amounts = np.linalg.lstsq(matrix.T, wanted.T, rcond=1e-14)[0].T
        parts = np.split(amounts, np.cumsum([len(block) for block in rows])[:-1], axis=1)
        series = {
            name: part.reshape(len(labels), m, -1) @ blocks[name][0]
            for name, part in zip(blocks, parts, strict=True)
        }

        for batch, bump in self._batches(False):
            values = basis(batch.x) * bump.ravel()
            w, w_f = (
                (series[name] @ values).reshape(-1, m, *bump.shape) for name in ("solution", "body")
            )
            yield Term("solution", batch, row, w)
            yield Term("body", batch, row, w_f)
            if m > 1:  # L u = f − ∇θ
                yield Term("thermal", batch, row, gradient=-w_f[:, None])
        for batch, bump in self._batches(True) if "wall" in series else ():
            w_g = (series["wall"] @ self.along(batch.x)).reshape(-1, m, *bump.shape) * bump
            yield Term("support", batch, row, w_g)
            w_t = np.einsum("ij,kjcq->kicq", np.eye(m) - self.fixed, w_g) * self._per_traction
            yield Term("traction", batch, row, w_t)
            if m > 1:  # σ(∇u) n = t + θ n
                yield Term("thermal", batch, row, (w_t * batch.normal).sum(axis=1, keepdims=True))


def fit_terms(
    statement: Statement,
    points: np.ndarray,
    moduli: np.ndarray,
    order: int,
    plans: dict[int, Fit],
    resolution: Resolution,
) -> Iterator[Term]:
    """The terms of the derivatives of `order` at the points that have a `Fit`."""
    width, comm = len(derivative_labels(statement.kind, order)), statement.comm
    everywhere = statement.moduli()
    for group in batched(plans, _GROUP):
        balls = [
            _Ball(statement, everywhere, points[i], moduli[i], plans[i], resolution) for i in group
        ]
        mine = [ball.moments() for ball in balls]
        total = comm.allreduce(np.concatenate([a.ravel() for own in mine for a in own.values()]))
        for i, ball, sums in zip(group, balls, mine, strict=True):
            for name, array in sums.items():
                sums[name], total = total[: array.size].reshape(array.shape), total[array.size :]
            if len(ball.cells):
                yield from ball.terms(sums, order, i * width)
