"""What fluxes and forces share: the residual of a lifting of the rigid motions (Miller, §2.5)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import numpy.typing as npt
import ufl
from ufl import dot, inner
from ufl.core.expr import Expr

from ...assembly.dg_field import DGField
from ...assembly.quadrature import Batch, gauss
from ...fields.laws import Law
from ...formulation.identity import residual
from ...formulation.integrals import SOLUTION, Field, Integral
from ...formulation.weak_forms import WeakForm
from ...geometry.locate import agreed, as_points
from ...geometry.tags import Where
from ...results import Entry, Result, subscripts
from ...solvers.solution import Solution
from ..functional import SolutionDegree
from ..quantity import LinearQuantity
from ..reciprocity import by_solver_rules


def _read_off(form: WeakForm, u: Expr, kept: Expr, share: Expr, r: Expr, psi: Expr) -> ufl.Form:
    """∫ (share r − ψ) · σn ds in the `kept` directions, on one side of facets inside the body."""
    return inner(share * r - psi, kept * dot(form.stress(u), form.n)) * form.weight * form.ds


@dataclass(eq=False)
class Resultant(LinearQuantity[Result]):
    """∫ r · σn over a surface, for each rigid motion r, as a(u, ψ) − L(ψ) for a ψ that is r there.

    Attributes:
        cells: This rank's cells in which ψ is not 0, or on whose facets σn is read. `plan` sets it.
    """

    on: Where
    about: npt.ArrayLike | None
    title: str
    where: str

    def plan(self) -> None:
        cells, m = self.bvp.cells, self.bvp.components
        about = np.zeros(cells.dim) if self.about is None else np.ravel(self.about)
        self._about = agreed(cells, as_points(about, cells.dim, "about", False))
        self.size = len(self.bvp.law.rigid_modes(self._about))
        self.primary, self.cells = np.arange(m).reshape((m,) * (m > 1)), np.empty(0, int)

    def as_formula(self) -> Self:
        return self

    def _rigid(self, batch: Batch) -> np.ndarray:
        x = self.bvp.cells.map(batch.cells, batch.points, self._about)[0]
        if (state := self.bvp.state) and state.finite and state.u:  # moments are of the moved body
            x = x + state.u.values(batch)
        return self.bvp.law.rigid_modes(x)

    @property
    def r(self) -> Field:
        """The rigid motions."""
        return Field(self.bvp.law.shape, self._rigid, constant=True)

    def lifting(self, order: int, shares: np.ndarray) -> DGField:
        """ψ, which is a matrix (i, j, cell, vertex) times r at each vertex of `cells`."""
        cells = self.bvp.cells
        degree = min(order, cells.order)  # enough to hold a rotation, if the solution's space does
        degree = order if self.bvp.state and self.bvp.state.finite else degree
        points, matrix = cells.reference.lagrange(degree)
        nodes = Batch(cells, self.cells, self.cells, points, None, self._about)
        # (cell, mode, i, node) from (i, j, cell, node) and (mode, j, cell, node)
        values = np.einsum("ijcq,kjcq->ckiq", nodes.linear(shares)[0], self._rigid(nodes))
        width = self.size * self.bvp.components
        return DGField(self.cells, degree, values.reshape(len(values), width, len(points)) @ matrix)

    def live(self, lifting: DGField, mix: np.ndarray, frozen: Law) -> dict[str, Expr]:
        """ψ in UFL, for a mix of the rows."""
        modal = np.kron(mix, np.eye(self.bvp.components)) @ lifting.modal
        return {"psi": replace(lifting, modal=modal).ufl(self.bvp.cells, "psi", self.bvp.law.shape)}

    def residual(self, degrees: SolutionDegree, lifting: DGField) -> Iterator[Integral]:
        """a(u, ψ) − L(ψ)."""
        psi, facets = Field.of(lifting, self.bvp.law.shape), self.bvp.boundary.of_cells(self.cells)
        integral = Integral(self.bvp, residual, {"psi": psi}, live=partial(self.live, lifting))
        return by_solver_rules(integral, degrees, self.cells, facets)

    def facet_rule(self, degrees: SolutionDegree, facets: np.ndarray) -> Iterator[Batch]:
        """For σn, read from the solution, times ψ."""
        cells = self.bvp.cells
        return gauss(
            cells,
            facets,
            degrees.degree + cells.dim * cells.order + 2 + self.bvp.revolved,
            facets=True,
        )

    def read_off(
        self,
        degrees: SolutionDegree,
        lifting: DGField,
        facets: np.ndarray,
        shares: np.ndarray,
        kept: np.ndarray,
    ) -> Integral:
        """What ψ misses of `shares` × r on facets of `cells`, in the directions of projectors."""
        bvp, flat = self.bvp, kept.reshape(len(facets), self.bvp.components**2).T
        fields = {
            "kept": Field(2 * bvp.law.shape, lambda batch: flat[:, batch.index, None], True),
            "share": Field((), lambda batch: shares[None, batch.index, None], True),
            "r": self.r,
            "psi": Field.of(lifting, bvp.law.shape),
        }
        names = SOLUTION, *(name for name, load in bvp.loads.items() if not load.on_facets)
        batches = partial(self.facet_rule, degrees, facets)
        return Integral(bvp, _read_off, fields, batches, True, of=names, with_trace=False)

    def mix(self, rows: np.ndarray, weights: np.ndarray | float = 1.0) -> np.ndarray:
        return super().mix(rows, self.bvp.thickness * weights)

    def rows(self, solution: Solution) -> np.ndarray:
        return self.bvp.thickness * super().rows(solution)

    def floor(self, solution: Solution, rows: np.ndarray) -> np.ndarray:
        return self.bvp.thickness * super().floor(solution, rows / self.bvp.thickness)

    def units(self, count: int) -> np.ndarray:
        return np.where(np.arange(count) < self.bvp.components, 1, self.bvp.cells.size)

    def result(self, rows: np.ndarray, errors: np.ndarray | None) -> Result:
        dim, title = self.bvp.cells.dim, f"{self.title} on {self.where}"
        if self.bvp.components == 1:
            return Result(title, ["flux"], *self.entries(rows, errors))
        result = Force(title, subscripts("F_{}", dim, 1), *self.entries(rows, errors))
        result.moment = rows[dim:] if dim == 3 else float(rows[dim])
        result.moment_error = (
            None if errors is None else errors[dim:] if dim == 3 else float(errors[dim])
        )
        return result


class Force(Result):
    """The result of `Reaction` and of `SectionForce`.

    Attributes:
        moment: ∫ (x − about) × σn: a float in 2D, counter-clockwise; a vector in 3D.
        moment_error: Its error bar, if `error` is known.
    """

    moment: float | np.ndarray
    moment_error: float | np.ndarray | None

    def _further(self) -> list[Entry]:
        moments = np.ravel(self.moment)
        errors = (
            [None] * len(moments)
            if self.moment_error is None
            else np.ravel(self.moment_error).tolist()
        )
        return list(zip(["M_x", "M_y", "M_z"][-len(moments) :], moments, errors, strict=True))

    def _details(self) -> dict[str, Any]:
        return {"moment": self.moment, "moment_error": self.moment_error}
