"""Values, derivatives and stresses at points (Miller, §2.1–2.3, §2.6–2.7 and §3.2)."""

from collections.abc import Hashable, Iterator
from typing import Any

from mpi4py import MPI

import numpy as np

from ..errors import ExtractionError, warn
from ..fields.fundamental import derivative_labels
from ..geometry.cells import norm
from ..geometry.locate import Hits, agreed, as_points, locate, one_side, show
from ..problems.elasticity import Elasticity
from ..problems.poisson import Poisson
from ..problems.problem import Problem
from ..problems.solutions import Solution
from ..problems.sources import Polynomials
from .blending import Construction, is_given
from .extractor import Extractor
from .fits import fit_terms
from .functional import Resolution, Term
from .results import Entry, Result, subscripts
from .rings import Rings
from .singularities import require_regular
from .supports import Fit, Planner, Ring


class _PointExtractor(Extractor):
    """The derivatives of u of one `_order`, at points."""

    _order: int
    _names: tuple[str, str]  # patterns for the entries, for a scalar and for a vector u

    def __init__(
        self,
        problem: Problem,
        at: Any,
        *,
        side: Any = None,
        radius: float | None = None,
        cutoff: Any = None,
        blending: Any = None,
    ) -> None:
        """Find the points and choose a construction for each.

        Args:
            problem: The problem.
            at: A point, or an (n, gdim) array, which gives the value a leading axis.
            side: For points on a crack face or an interface, a direction into the side meant.
            radius: The radius of the support, in place of the automatic one.
            cutoff: For one point, a function q of x that is 1 near it.
            blending: For one point, functions b of x, one for each entry, that make q (s − b)
                vanish on the Dirichlet boundary; or "auto", which costs a solve of the next degree.
        """
        self._watches_loads = False
        super().__init__(problem, at=at, side=side, radius=radius, cutoff=cutoff, blending=blending)

    def _depends_on(self) -> Hashable:
        breaks = self._statement.load_breaks().values() if self._watches_loads else ()
        return super()._depends_on(), *(places.tobytes() for places in breaks)

    def _find(self) -> tuple[np.ndarray, np.ndarray]:
        """Set `_points`, `_hits` and `_moduli`; return which are on an interface, and constant."""
        statement, cells, given = self._statement, self._statement.cells, self._arguments
        at = agreed(cells, as_points(given["at"], cells.dim))
        points, hits = locate(statement.boundary, at.reshape(-1, cells.dim))
        self._leading, side = at.shape[:-1], given["side"]
        if side is not None:
            side = as_points(side, cells.dim, "side")
            if side.shape not in (at.shape, at.shape[-1:]) or not norm(side).all():
                raise ExtractionError("`side` must be one direction, or one for each point.")
            side = np.broadcast_to(side / norm(side)[..., None], points.shape)
        moduli = statement.moduli()
        material, size = self._at_hits(hits, moduli.polynomials)
        labels = [material / size if self._order else material[:, :0]]
        load = statement.sources.get({1: "thermal", 2: "body"}.get(self._order, ""))
        if load:  # the derivative jumps with this load
            mine = np.unique(hits.cell[hits.rank == cells.comm.rank])
            value, size = self._at_hits(hits, load.project(mine, load.degree_for(4)))
            labels.append(value / size)
        self._watches_loads = load is not None
        self._points, (self._hits, split) = (
            points,
            one_side(cells, points, hits, np.hstack(labels), side),
        )
        self._moduli = self._hits.largest(self._at_hits(self._hits, moduli.polynomials)[0])
        mine = self._hits[self._hits.rank == cells.comm.rank]
        varies = np.bincount(mine.owner, moduli.varies(mine.cell), len(points))
        cells.comm.Allreduce(MPI.IN_PLACE, varies, MPI.SUM)
        return split, varies == 0

    def _at_hits(self, hits: Hits, polynomials: Polynomials) -> tuple[np.ndarray, np.ndarray]:
        """Values (entry, component) on every rank, and their size in the cells round each point."""
        batch = hits.samples(self._statement.cells)
        table = np.zeros((len(hits.owner), polynomials.modal.shape[1] + 1))
        table[batch.index, 1:] = polynomials.values(batch)[..., 0].T
        own = polynomials.modal[np.searchsorted(polynomials.entities, batch.cells)]
        table[batch.index, 0] = abs(own).max(axis=(1, 2), initial=0)
        self._statement.comm.Allreduce(MPI.IN_PLACE, table, MPI.SUM)
        return table[:, 1:], np.maximum(hits.largest(table[:, :1])[hits.owner], 1e-300)

    def _plan(self) -> None:
        statement, dim, m = self._statement, self._statement.cells.dim, self._statement.components
        split, constant = self._find()
        points, radius = self._points, self._arguments["radius"]
        self._width = len(derivative_labels(statement.kind, self._order))
        self._size = len(points) * self._width
        shape = (*self._leading, *[m] * (m > 1), *[dim] * self._order)
        self._primary = np.arange(self._size).reshape(shape)
        if self._order:
            require_regular(statement, points, self._hits, self._moduli, self._order)
        # Between two walls, a source gives second derivatives a logarithm.
        walls = 1 if self._order == 2 and "body" in statement.sources else dim
        planner = Planner(statement, points, self._hits, walls)
        self._reach, self._given = planner.reach, None
        if is_given(self._arguments):
            self._given, self._plans = (
                Construction(statement, self._arguments),
                [self._own_ring(planner)],
            )
            return
        constant &= np.array([not statement.kind.with_moduli(own).reaction for own in self._moduli])
        self._plans = [
            None if split[i] else planner.choose(i, radius, constant[i]) for i in range(len(points))
        ]
        for i in self._reaching_variation():
            self._plans[i] = planner.choose(i, radius, False)
        self._watches_loads |= any(isinstance(plan, Fit) for plan in self._plans)

    def _own_ring(self, planner: Planner) -> Ring | Fit | None:
        """For a user's construction: the free-space field, or a half-space one on a wall."""
        if len(self._points) > 1:
            raise ExtractionError(
                "`cutoff` and `blending` serve one point. Make an extractor for each."
            )
        boundary, cells = self._statement.boundary, self._statement.cells
        ids = self._hits.vertices[0, self._hits.carried_by(cells)[0]]
        on = np.flatnonzero(np.isin(boundary.ids[boundary.vertices], ids).sum(axis=1) == len(ids))
        for ring in planner.rings(0, cells.size):
            within = np.concatenate([[], *(wall.facets for wall in ring.walls)])
            if np.isin(on, within).all() and not self._mirrors_body(ring):
                return Ring(1.0, ring.walls)  # so that the logarithm is ln r, as users write it
        raise ExtractionError(
            "On the boundary, `cutoff` and `blending` need a straight wall with zero data, for which "
            "the singular field is known. Leave them out, or use blending='auto'."
        )

    def _mirrors_body(self, ring: Ring) -> bool:
        """Whether the point is off one of the walls, so that an image might lie in the body."""
        return any(abs(wall.depth) > 1e-9 * self._reach[0] for wall in ring.walls)

    def _of_kind[T](self, kind: type[T]) -> dict[int, T]:
        return {i: plan for i, plan in enumerate(self._plans) if isinstance(plan, kind)}

    def _reaching_variation(self) -> np.ndarray:
        """The points in a constant material whose ring reaches cells where it varies."""
        cells, moduli, rings = self._statement.cells, self._statement.moduli(), self._of_kind(Ring)
        if moduli.degree == 0 or not rings:
            return np.empty(0, int)
        index, radii = np.array(list(rings)), np.array([ring.radius for ring in rings.values()])
        owner, cell = cells.near(self._points[index], radii)
        count = cells.comm.allreduce(np.bincount(owner, moduli.varies(cell), len(index)))
        return index[count > 0]

    def _terms(self, resolution: Resolution) -> Iterator[Term]:
        statement, points, order = self._statement, self._points, self._order
        rings = Rings(statement, points, self._hits, self._moduli, order, self._of_kind(Ring))
        if self._given:
            yield from rings.calibrated(rings.given_terms(resolution, self._given))
            return
        yield from rings.calibrated(rings.terms(resolution, self._reach))
        yield from fit_terms(statement, points, self._moduli, order, self._of_kind(Fit), resolution)
        yield from self._direct_terms()

    def _direct_terms(self) -> Iterator[Term]:
        """The solution's own derivatives, at the points where nothing has room."""
        cells, m = self._statement.cells, self._statement.components
        hits = self._hits[np.isin(self._hits.owner, list(self._of_kind(type(None))))]
        batch, dim = hits.samples(cells), cells.dim
        row, ones = hits.owner[batch.index] * self._width, np.ones(batch.dx.shape)
        if self._order == 0:
            yield Term("solution", batch, row, np.multiply.outer(np.eye(m), ones))
        elif self._order == 1:
            yield Term(
                "solution",
                batch,
                row,
                None,
                np.multiply.outer(np.eye(m * dim).reshape(-1, m, dim), ones),
            )
        else:  # the symmetric part of a central difference of the gradient
            for axis, step in ((axis, step) for axis in range(dim) for step in (-1e-4, 1e-4)):
                half = np.multiply.outer(np.eye(dim), batch.inverse[axis] / (4 * step))
                weight = np.moveaxis(half, 1, 2) + np.moveaxis(half, 2, 0)
                shifted = hits.samples(cells, step * np.eye(dim)[axis])
                yield Term(
                    "solution", shifted, row, None, weight.reshape(dim * dim, 1, dim, *ones.shape)
                )

    def _caution(self, solution: Solution) -> None:
        if self._given:
            return
        radii = np.array([plan.radius if plan else 0 for plan in self._plans])
        poor = np.flatnonzero(radii * solution.order < 1.1 * self._reach)
        if not len(poor):
            return
        where = show(self._points[poor[0]]) + (
            f" and {len(poor) - 1} more" if len(poor) > 1 else ""
        )
        if solution.order < self._order:
            raise ExtractionError(
                f"The mesh leaves no room to extract at {where}, and elements of degree 1 have no "
                "second derivatives of their own. Refine the mesh there, or raise the degree."
            )
        warn(
            f"The mesh leaves no room for a useful support at {where}, because a corner, an "
            "interface or a change of load is too close. The value is only about as accurate as "
            "one read from the solution directly. Refine the mesh there, or raise the degree."
        )

    def _labels(self) -> list[str]:
        vector = self._statement.components > 1
        names = subscripts(self._names[vector], self._statement.cells.dim, self._order + vector)
        if not self._leading:
            return names
        return [f"{name} at {show(point)}" for point in self._points for name in names]

    def _title(self) -> str:
        where = f"{len(self._points)} points" if self._leading else show(self._points[0])
        return f"{type(self).__name__} at {where}"

    def _result(self, rows: np.ndarray, errors: np.ndarray | None) -> Result:
        return Result(self._title(), self._labels(), *self._entries(rows, errors))


class PointValue(_PointExtractor):
    """u at points, by reciprocity with the fundamental solution s = −ln r/2πk or its kin.

    Near a plane wall with zero data, s is joined by its images (Miller, §3.2). Near any other
    wall, and in a material that varies, the weights are found by matching moments. The error
    falls as h^2p either way.
    """

    _order, _names = 0, ("u", "u_{}")


class PointGradient(_PointExtractor):
    """∇u at points, from the dipole s = (x − P)/2πk r² or its kin (Miller, eq. 2.1.14).

    For a displacement, entry (i, j) is ∂u_i/∂x_j. The constructions are those of `PointValue`.
    """

    _order, _names = 1, ("du/d{}", "du_{}/d{}")


class PointHessian(_PointExtractor):
    """The second derivatives of a Poisson solution at points, from quadrupoles; see `PointValue`."""

    _serves = (Poisson,)
    _order, _names = 2, ("d2u/d{}d{}", "")


class Stress(Result):
    """The result of `PointStress`.

    Attributes:
        principal: The gdim principal stresses of `value`, largest first.
        von_mises: The equivalent stress. In plane strain it counts the stress out of the plane.
    """

    def __init__(
        self,
        title: str,
        labels: list[str],
        value: np.ndarray,
        error: np.ndarray | None,
        normal: Any,
    ) -> None:
        super().__init__(title, labels, value, error)
        self.principal = np.linalg.eigvalsh(value)[..., ::-1]
        three = (
            self.principal
            if normal is None
            else np.concatenate([self.principal, normal[..., None]], -1)
        )
        mises = np.sqrt(((three - np.roll(three, 1, axis=-1)) ** 2).sum(axis=-1) / 2)
        self.von_mises = mises if mises.ndim else float(mises)

    def _further(self) -> list[Entry]:
        if np.ndim(self.von_mises):
            return []
        # Von Mises' stress is a seminorm, at most √(3/2) × the tensor's norm, whose entry out of
        # the plane is at most half the trace.
        bar = None if self.error is None else 1.5 * float(np.linalg.norm(self.error))
        return [("von Mises", float(self.von_mises), bar)]

    def _details(self) -> dict[str, Any]:
        return {"principal": self.principal, "von_mises": self.von_mises}


class PointStress(_PointExtractor):
    """σ = C(∇u) − θ I at points, from Kelvin's solution (Miller, §2.7); see `PointValue`."""

    _serves = (Elasticity,)
    _order, _names = 1, ("", "sigma_{}{}")

    def _plan(self) -> None:
        super()._plan()
        self._size += len(self._points)  # θ at each point, for the stress out of the plane

    def _terms(self, resolution: Resolution) -> Iterator[Term]:
        kind, width = self._statement.kind, self._width
        tensors = np.array(
            [kind.with_moduli(own).tensor().reshape(width, -1) for own in self._moduli]
        )
        for term in super()._terms(resolution):
            if term.source == "solution" or term.source in self._statement.sources:
                mix = tensors[term.row // width]
                parts = (term.weight, term.gradient)
                mixed = [
                    None if p is None else np.einsum("cij,j...cq->i...cq", mix, p) for p in parts
                ]
                yield Term(term.source, term.batch, term.row, *mixed)
        batch = self._hits.samples(self._statement.cells)
        owner, ones = self._hits.owner[batch.index], np.ones((1, *batch.dx.shape))
        yield Term(
            "thermal", batch, owner * width, np.multiply.outer(-np.eye(kind.dim).ravel(), ones)
        )
        yield Term("thermal", batch, self._primary.size + owner, ones[None])

    def _result(self, rows: np.ndarray, errors: np.ndarray | None) -> Result:
        value, error = self._entries(rows, errors)
        normal = None
        if self._statement.cells.dim == 2:
            (lam, mu), thermal = self._moduli.T, rows[self._primary.size :]
            trace = np.trace(value, axis1=-2, axis2=-1).ravel()
            normal = (lam * (trace + 2 * thermal) / (2 * lam + 2 * mu) - thermal).reshape(
                self._leading
            )
            normal *= self.problem._arguments["model"] == "plane_strain"
        return Stress(self._title(), self._labels(), value, error, normal)
