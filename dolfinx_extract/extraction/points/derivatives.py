"""The rows of the derivatives of one order at some points, by the patch that suits each."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any, Self

import numpy as np
import numpy.typing as npt

from ...assembly.quadrature import Batch, stalled
from ...errors import ExtractionError, warn
from ...formulation.integrals import SOLUTION, Part, Term
from ...formulation.load_sizes import significant
from ...geometry.locate import show
from ...problems.description import Carry
from ...results import subscripts
from ...solvers.solution import Solution
from ..blending import CutoffOptions, UserFunctions
from ..functional import Functional, SolutionDegree
from ..quantity import LinearQuantity
from .green import calibrated, given_parts, green_parts
from .hoop_strain import direct_hoop_terms
from .linear_fields import exact_if_linear
from .located import LocatedPoints
from .moment_fit import fit_terms
from .patch_choice import PatchChooser
from .patches import GreenPatch, MomentPatch, of_kind
from .result import AtPoints

_STEP = 1e-4  # of a central difference in the reference cell: its square is below any error of u_h
_KINKED = 1e-12  # an angle between facets that is more than round-off
_POLYGON = 1e-2  # and one that shows a polygon, not cells that follow a curve
_DECAY = 3  # a kink's disturbance dies away like exp(−π depth/size), as that of any wave does
# Polynomials can't follow the kinks of data, so a fit is off by about their height at any degree.
# From degree 3 on the solution itself is read, once that is the more exact: it gains about a digit
# and a half with each degree.
_READABLE, _DIGITS_EACH = 3, 1.5
# What a fit lacks, over what its last two degrees gave: the square of its share of the room.
_BEYOND_LAST = 0.33
_USEFUL = 1.1  # radius × degree, over the cells' extent: below it nothing is averaged out


@dataclass(eq=False)
class PointDerivatives(LinearQuantity[AtPoints]):
    """The derivatives of u of one `order` at points.

    Attributes:
        title: What the result is called.
        names: Patterns for the entries' labels, for a scalar and for a vector u.
        facets: (facet, vertex) those that join the points, if they are a surface's vertices.
        only_green: Whether to take the fundamental solution in any material, or else nothing.
        smooth: Whether a moment fit may take the loads to stay as smooth as they are.
        narrowing: A factor on the radii of moment fits.
    """

    at: npt.ArrayLike
    side: npt.ArrayLike | None
    options: CutoffOptions
    order: int
    title: str
    names: tuple[str, str]
    facets: np.ndarray | None = field(default=None, kw_only=True)
    only_green: bool = field(default=False, kw_only=True)
    smooth: bool = field(default=True, kw_only=True)
    narrowing: float = field(default=1.0, kw_only=True)

    stress = False  # whether the rows are the flux of the gradient
    _watches_data = False

    def depends_on(self) -> Hashable:
        data = significant(self.bvp).values() if self._watches_data else ()
        return super().depends_on(), *(smoothness.summary for smoothness in data)

    def carried_arguments(self, carry: Carry) -> dict[str, Any]:
        # A point that was moved onto a polygon must stay on it as the sides are split.
        at = self.located.points.reshape(*self.located.leading, -1) if carry.same_shape else self.at
        return {"options": self.options.carried(carry), "at": at, "narrowing": carry.narrowing}

    @property
    def blended_rows(self) -> np.ndarray | None:
        return self.located.entries.ravel() if self.options.auto else None

    def as_formula(self) -> Self:
        self.refresh()
        other = self
        if len(of_kind(self._plans, GreenPatch)) < len(self._plans):
            other = replace(self, only_green=True)
        lacking = [i for i, plan in enumerate(other._plans) if not isinstance(plan, GreenPatch)]
        if lacking or self.order > 1:
            cause = (
                f"{show(self.located.points[lacking[0]])} is too near a wall or an interface"
                if lacking
                else "second derivatives are too singular"
            )
            cause = "a body of revolution has no formula" if self.bvp.revolved else cause
            raise ExtractionError(
                "A whole gradient in the material needs the fundamental solution, for which "
                f"{cause}. Give a `direction`."
            )
        self.located.require_integrable(
            "A whole gradient in the material needs", "Give a `direction`."
        )
        return other

    def for_jumps(self, loads: Sequence[str]) -> Self:
        return replace(self, smooth=False)

    def singular_place(self, entry: int) -> Batch:
        hits = self.located.hits
        return hits[hits.owner == entry // len(self.located.row_of)].samples(self.bvp.cells)

    def plan(self) -> None:
        bvp, options = self.bvp, self.options
        self.located = located = LocatedPoints(bvp, self.at, self.side, self.order, self.stress)
        self.size = located.entries.size
        shape = (*located.leading, *bvp.law.shape, *[bvp.cells.dim] * self.order)
        self.primary = located.entries[:, located.row_of].reshape(shape)
        chooser = PatchChooser(located, self.only_green)
        self._reach = chooser.reach
        self._given = UserFunctions(bvp, options) if options.given else None
        self._plans = [chooser.for_given()] if self._given else chooser.choose_all(options.radius)
        self._radii = np.array([plan.radius if plan else 0 for plan in self._plans])
        for fit in of_kind(self._plans, MomentPatch).values():
            fit.radius *= self.narrowing
        self._watches_data = bool(located.critical or of_kind(self._plans, MomentPatch))

    def parts(self, degrees: SolutionDegree) -> Iterator[Part]:
        located, green = self.located, of_kind(self._plans, GreenPatch)
        if self._given:
            yield from calibrated(
                located, green, given_parts(located, green[0], degrees, self._given)
            )
            return
        rings = exact_if_linear(located, green, green_parts(located, green, degrees, self._reach))
        yield from calibrated(located, green, rings)
        fits = self._fits(degrees.order)
        yield from fit_terms(located, fits, degrees)
        direct = np.setdiff1d(range(len(self._plans)), [*green, *fits])
        yield from self._direct_terms(direct)
        yield from direct_hoop_terms(located, direct) if located.hoop else ()

    def _fits(self, order: int) -> dict[int, MomentPatch]:
        """The moment fits that serve a solution of some degree."""
        most = np.inf if order < _READABLE else 10 ** -(1 + _DIGITS_EACH * order)
        fits = of_kind(self._plans, MomentPatch)
        return {i: fit for i, fit in fits.items() if self.smooth and fit.roughness < most}

    def unresolved(self, rows: np.ndarray, order: int) -> np.ndarray:
        errors, entries = np.zeros(len(rows)), self.located.entries
        for i, fit in self._fits(order).items():
            errors[entries[i]] = fit.roughness * abs(rows[entries[i]]).max()
        return errors

    def truncation(self, solution: Solution, rows: np.ndarray) -> np.ndarray:
        """In cells that are large against its ball, a fit's degree stays behind."""
        errors, entries = np.zeros(len(rows)), self.located.entries
        if fits := self._fits(solution.order):
            degrees = SolutionDegree.of(solution)
            terms = fit_terms(self.located, fits, degrees, last=True)
            last = Functional(self.bvp, terms, self.size, degrees)(solution)
            errors[entries] = _BEYOND_LAST * abs(last[entries]).max(axis=1, keepdims=True)
        return errors

    def _direct_terms(self, points: np.ndarray) -> Iterator[Term]:
        """The solution's own derivatives at some of the points."""
        cells, located, m = self.bvp.cells, self.located, self.bvp.components
        hits = located.hits[np.isin(located.hits.owner, points)]
        batch, dim = hits.samples(cells), cells.dim
        if not len(owner := hits.owner[batch.index]):
            return
        # (row, derivative, cell, 1) from (cell, row, derivative)
        row, mixes = (
            owner * located.width,
            np.stack([located.mix(i) for i in owner], axis=2)[..., None],
        )
        if self.order == 0:
            yield Term(SOLUTION, batch, row, mixes)
        elif self.order == 1:
            yield Term(SOLUTION, batch, row, None, mixes.reshape(-1, m, dim, len(owner), 1))
        else:  # the symmetric part of a central difference of the gradient
            for axis, step in product(range(dim), (-_STEP, _STEP)):
                half = np.multiply.outer(np.eye(dim), batch.inverse[axis] / (4 * step))
                weight = np.moveaxis(half, 1, 2) + np.moveaxis(half, 2, 0)
                shifted = hits.samples(cells, step * np.eye(dim)[axis])
                yield Term(SOLUTION, shifted, row, None, weight.reshape(-1, 1, dim, len(owner), 1))

    def floor(self, solution: Solution, rows: np.ndarray) -> np.ndarray:
        """Kinks in a wall or an interface disturb derivatives by their angle, a cell deep."""
        floor, boundary = super().floor(solution, rows), self.bvp.boundary
        entries, dim = self.located.entries, self.bvp.cells.dim
        for i in of_kind(self._plans, GreenPatch):
            floor[entries[i]] += stalled(dim, self.located.stretch[i]) * abs(rows[entries[i]]).max()
        for i, fit in of_kind(self._plans, MomentPatch).items():
            if fit.kink > _KINKED and self.order:
                if fit.interface:
                    depth = fit.interface.depth
                else:
                    depth = boundary.nearest(self.located.points[i, None])[0].item()
                    depth /= boundary.sizes[np.concatenate(fit.walls)].max()
                floor[entries[i]] += (
                    fit.kink * np.exp(-_DECAY * depth) * abs(rows[entries[i]]).max()
                )
        return floor

    def _poor(self, order: int) -> np.ndarray:
        """The points that have no room for a useful support."""
        return np.flatnonzero((self._radii * order < _USEFUL * self._reach) & (not self._given))

    def cramped(self, order: int) -> tuple[np.ndarray, np.ndarray]:
        # Smaller cells would only bring out the singularities at a polygon's vertices.
        fits = of_kind(self._plans, MomentPatch)
        poor = [i for i in self._poor(order).tolist() if i not in fits or fits[i].kink < _POLYGON]
        return self.located.points[poor], self._reach[poor]

    def caution(self, solution: Solution, barred: bool) -> None:
        if not len(poor := self._poor(solution.order)):
            return
        where = show(self.located.points[poor[0]]) + f" and {len(poor) - 1} more" * (len(poor) > 1)
        if solution.order < self.order:
            raise ExtractionError(
                f"The mesh leaves no room to extract at {where}, and elements of degree 1 have no "
                "second derivatives of their own. Refine the mesh there, or raise the degree."
            )
        warn(
            f"The mesh leaves no room for a useful support at {where}: its cells are coarse, or a "
            "corner, an interface or a change of load is too close; a strong anisotropy needs more "
            "room. The value is only about as accurate as one read from the solution directly, and "
            "an error bar may be too small. Refine the mesh there, or raise the degree. A "
            "derivative right at a corner or at a change of load may be infinite."
        )

    def _labels(self) -> list[str]:
        vector = self.bvp.components > 1
        names = subscripts(self.names[vector], self.bvp.cells.dim, self.order + vector)
        if not self.located.leading:
            return names
        return [f"{name} at {place}" for place in self._places for name in names]

    @cached_property
    def _places(self) -> list[str]:
        return [show(point) for point in self.located.points]

    def _title(self) -> str:
        where = (
            f"{len(self.located.points)} points"
            if self.located.leading
            else show(self.located.points[0])
        )
        return f"{self.title} at {where}"

    def _placed[Found: AtPoints](self, result: Found) -> Found:
        result.points = self.located.points.reshape(*self.located.leading, -1).copy()
        result._name = "stress" if self.stress else ("u", "gradient", "hessian")[self.order]
        result._facets = self.facets
        return result

    def result(self, rows: np.ndarray, errors: np.ndarray | None) -> AtPoints:
        return self._placed(AtPoints(self._title(), self._labels(), *self.entries(rows, errors)))
