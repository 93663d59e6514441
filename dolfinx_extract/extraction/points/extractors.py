"""Values, derivatives and stresses at points (Miller, §2.1–2.3, §2.6–2.7 and §3.2)."""

from collections.abc import Hashable, Iterator
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from ...errors import ExtractionError, warn
from ...fields.fundamental import derivative_labels
from ...geometry.locate import show
from ...problems.elasticity import Elasticity
from ...problems.poisson import Poisson
from ...problems.problem import Problem
from ...results import Entry, Result, subscripts
from ...solvers.solution import Solution
from ..blending import UserCutoff, is_given
from ..extractor import Extractor
from ..functional import SolutionDegree, Term
from .green import GreenTerms
from .located import LocatedPoints
from .moment_fit import fit_terms
from .patch_choice import GreenPatch, MomentPatch, PatchChooser, of_kind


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
        loads = self._bvp.load_smoothness().values() if self._watches_loads else ()
        return super()._depends_on(), *(smoothness.summary for smoothness in loads)

    def _plan(self) -> None:
        bvp, given = self._bvp, self._arguments
        dim, m = bvp.cells.dim, bvp.components
        self._located = located = LocatedPoints(bvp, given["at"], given["side"], self._order)
        self._width = len(derivative_labels(bvp.law, self._order))
        self._size = len(located.points) * self._width
        shape = (*located.leading, *[m] * (m > 1), *[dim] * self._order)
        self._primary = np.arange(self._size).reshape(shape)
        chooser = PatchChooser(located)
        self._reach = chooser.reach
        self._given = UserCutoff(bvp, given) if is_given(given) else None
        self._plans = [chooser.for_given()] if self._given else chooser.choose_all(given["radius"])
        self._watches_loads = bool(located.critical or of_kind(self._plans, MomentPatch))

    def _terms(self, degrees: SolutionDegree) -> Iterator[Term]:
        rings = GreenTerms(self._located, of_kind(self._plans, GreenPatch))
        if self._given:
            yield from rings.calibrated(rings.given_terms(degrees, self._given))
            return
        yield from rings.calibrated(rings.terms(degrees, self._reach))
        yield from fit_terms(self._located, of_kind(self._plans, MomentPatch), degrees)
        yield from self._direct_terms()

    def _direct_terms(self) -> Iterator[Term]:
        """The solution's own derivatives, at the points where nothing has room."""
        cells, m, hits = self._bvp.cells, self._bvp.components, self._located.hits
        hits = hits[np.isin(hits.owner, list(of_kind(self._plans, type(None))))]
        batch, dim = hits.samples(cells), cells.dim
        row, ones = hits.owner[batch.index] * self._width, np.ones(batch.dx.shape)
        if self._order == 0:
            yield Term("solution", batch, row, np.multiply.outer(np.eye(m), ones))
        elif self._order == 1:
            units = np.eye(m * dim).reshape(-1, m, dim)
            yield Term("solution", batch, row, None, np.multiply.outer(units, ones))
        else:  # the symmetric part of a central difference of the gradient
            for axis, step in product(range(dim), (-1e-4, 1e-4)):
                half = np.multiply.outer(np.eye(dim), batch.inverse[axis] / (4 * step))
                weight = np.moveaxis(half, 1, 2) + np.moveaxis(half, 2, 0)
                weight = weight.reshape(dim * dim, 1, dim, *ones.shape)
                yield Term(
                    "solution", hits.samples(cells, step * np.eye(dim)[axis]), row, None, weight
                )

    def _floor(self, solution: Solution, rows: np.ndarray) -> np.ndarray:
        """Kinks in a curved wall disturb the derivatives by their angle, to a cell's depth."""
        floor, boundary = super()._floor(solution, rows), self._bvp.boundary
        entries = self._primary.reshape(len(self._plans), -1)
        for i, fit in of_kind(self._plans, MomentPatch).items():
            if fit.kink > 1e-12 and self._order:
                depth = boundary.tree.query(self._located.points[i])[0]
                reach = np.exp(-3 * depth / boundary.sizes[np.concatenate(fit.walls)].max())
                floor[entries[i]] += fit.kink * reach * abs(rows[entries[i]]).max()
        return floor

    def _caution(self, solution: Solution) -> None:
        if self._given:
            return
        radii = np.array([plan.radius if plan else 0 for plan in self._plans])
        poor = np.flatnonzero(radii * solution.order < 1.1 * self._reach)
        if not len(poor):
            return
        where = show(self._located.points[poor[0]]) + f" and {len(poor) - 1} more" * (len(poor) > 1)
        if solution.order < self._order:
            raise ExtractionError(
                f"The mesh leaves no room to extract at {where}, and elements of degree 1 have no "
                "second derivatives of their own. Refine the mesh there, or raise the degree."
            )
        warn(
            f"The mesh leaves no room for a useful support at {where}: its cells are coarse, or a "
            "corner, an interface or a change of load is too close. The value is only about as "
            "accurate as one read from the solution directly, and an error bar may be too small. "
            "Refine the mesh there, or raise the degree. A derivative right at a corner or at a "
            "change of load may be infinite."
        )

    def _labels(self) -> list[str]:
        vector = self._bvp.components > 1
        names = subscripts(self._names[vector], self._bvp.cells.dim, self._order + vector)
        if not self._located.leading:
            return names
        return [f"{name} at {place}" for place in self._places for name in names]

    @cached_property
    def _places(self) -> list[str]:
        return [show(point) for point in self._located.points]

    def _title(self) -> str:
        where = (
            f"{len(self._located.points)} points"
            if self._located.leading
            else show(self._located.points[0])
        )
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
    """∇∇u of a Poisson solution at points, from quadrupoles; see `PointValue`."""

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
        self._size += len(self._located.points)  # θ at each point, for the stress out of the plane

    def _terms(self, degrees: SolutionDegree) -> Iterator[Term]:
        kind, width = self._bvp.law, self._width
        tensors = np.array(
            [kind.with_moduli(own).tensor().reshape(width, -1) for own in self._located.moduli]
        )
        for term in super()._terms(degrees):
            if term.source == "solution" or term.source in self._bvp.loads:
                mix = tensors[term.row // width]
                parts = (term.weight, term.gradient)
                mixed = [
                    None if p is None else np.einsum("cij,j...cq->i...cq", mix, p) for p in parts
                ]
                yield Term(term.source, term.batch, term.row, *mixed)
        batch = self._located.hits.samples(self._bvp.cells)
        owner, ones = self._located.hits.owner[batch.index], np.ones((1, *batch.dx.shape))
        yield Term(
            "thermal", batch, owner * width, np.multiply.outer(-np.eye(kind.dim).ravel(), ones)
        )
        yield Term("thermal", batch, self._primary.size + owner, ones[None])

    def _result(self, rows: np.ndarray, errors: np.ndarray | None) -> Result:
        value, error = self._entries(rows, errors)
        normal = None
        if self._bvp.cells.dim == 2:
            (lam, mu), thermal = self._located.moduli.T, rows[self._primary.size :]
            trace = np.trace(value, axis1=-2, axis2=-1).ravel()
            normal = (lam * (trace + 2 * thermal) / (2 * lam + 2 * mu) - thermal).reshape(
                self._located.leading
            )
            normal *= self.problem._arguments["model"] == "plane_strain"
        return Stress(self._title(), self._labels(), value, error, normal)
