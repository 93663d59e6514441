"""Cut-offs and blending functions that users give, and automatic blending (Miller, §2.1)."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Self

from mpi4py import MPI

import numpy as np
import ufl
from ufl.core.expr import Expr

from ..assembly.dg_field import DGField, shaped
from ..assembly.kernels import Jet
from ..assembly.quadrature import Batch, gauss
from ..assembly.spaces import make_space
from ..errors import ExtractionError, collectively
from ..fields.laws import Law
from ..formulation.boundary_value_problem import BoundaryValueProblem
from ..formulation.coefficients import Coefficient, Data, Expression, NumPyFunction
from ..formulation.identity import cut_off_residual, residual
from ..formulation.integrals import Field, Integral, Part
from ..formulation.live import Named, indicator, unchanged
from ..formulation.projection import require_finite, sampled
from ..formulation.user_data import as_coefficient
from ..geometry.cutoff import Cutoff
from ..geometry.locate import show
from ..problems.description import Carry
from ..solvers.system import System
from .functional import Functional, SolutionDegree
from .reciprocity import by_solver_rules

_DEGREE = {2: 8, 3: 4}  # of the interpolants, by dimension: as high as the rules can afford
_FLAT, _FLAT_DIGITS = 1e-13, 11  # a cut-off that varies less in a cell is a rounded constant there
_ONE = 1e-6  # how far a cut-off may be from 1, as from digits that a user typed
_VANISHES = 1e-5  # of the field's size: what interpolation may leave of it on a Dirichlet boundary
_RESOLVED = 1e-9  # of a function's size: an interpolant this close gives the same form to 1e-8


@dataclass(frozen=True)
class CutoffOptions:
    """The arguments `radius`, `cutoff` and `blending` of an extractor."""

    radius: float | None = None
    cutoff: Data = None
    blending: Data = None

    def __post_init__(self) -> None:
        if self.auto and self.blending != "auto":
            raise ExtractionError(
                f"`blending` must be 'auto' or a function of x, not {self.blending!r}."
            )
        if self.given and self.radius is not None:
            raise ExtractionError(
                "`radius` sizes the automatic cut-off. Leave it out with your own."
            )

    @property
    def auto(self) -> bool:
        """Whether the blending is to be solved for."""
        return isinstance(self.blending, str)

    @property
    def given(self) -> bool:
        """Whether the user brings functions of their own."""
        return self.cutoff is not None or not (self.blending is None or self.auto)

    def carried(self, carry: Carry) -> Self:
        """The same on another mesh."""
        return replace(self, cutoff=carry.data(self.cutoff), blending=carry.data(self.blending))


class _Interpolant:
    """A user's function as a continuous interpolant of high degree.

    The identity is exact for it, so a kink inside a cell causes no error of quadrature.

    Attributes:
        nodal: (cell, component, node) its values. With `plateau`, those that are nearly 1 are 1.
    """

    def __init__(
        self, bvp: BoundaryValueProblem, given: Data, name: str, plateau: bool = False
    ) -> None:
        self.bvp, self.degree, cells = bvp, _DEGREE[bvp.cells.dim], bvp.cells
        self.coefficient = as_coefficient(given, bvp.mesh_data, cells, None, name)
        points, every = cells.reference.lagrange(self.degree)[0], np.arange(cells.count)
        sampler = self.coefficient.sampler(points)
        with collectively(cells.comm, f"{name} could not be evaluated"):
            self.nodal = sampled(sampler, every, np.eye(len(points)), self.coefficient.size)
            require_finite(self.nodal, cells, every, name)
        raised = plateau & (abs(self.nodal - 1) <= _ONE) & (self.nodal != 1)
        self.nodal, self._raised = np.where(raised, 1, self.nodal), raised.any(axis=(1, 2))
        self.polynomials = DGField.interpolant(cells, every, self.degree, self.nodal)

    def _leaf(self, leaf: Coefficient) -> Expr:
        if not isinstance(leaf, NumPyFunction):
            return ufl.as_vector(leaf.sampler(np.zeros((1, 1)))(np.zeros(1)).ravel().tolist())
        found = leaf.function(ufl.SpatialCoordinate(self.bvp.cells.mesh))
        return found if isinstance(found, Expr) else ufl.as_vector(list(np.ravel(found)))

    @cached_property
    def _as_given(self) -> tuple[Expr, list[Expr]] | None:
        """The function in UFL, if it can be; and the conditions for it to equal the interpolant."""
        cells = self.bvp.cells
        try:
            given = ufl.as_vector(self.coefficient.ufl(self._leaf))
        except Exception:  # a function that only NumPy can evaluate may fail in any way
            return None
        if len(given) != self.coefficient.size or not ufl.domain.extract_domains(given):
            return None
        points, every = cells.reference.projection(self.degree)[0], np.arange(cells.count)
        expression = Expression(cells, given, self.coefficient.name)
        sampler = expression.sampler(points)
        own = self.polynomials.modal @ cells.reference.modes(self.degree, points)[0].T
        gaps = abs(sampled(sampler, every, np.eye(len(points)), len(given)) - own).max(axis=(1, 2))
        size = cells.comm.allreduce(abs(self.nodal).max(initial=0), MPI.MAX)
        conditions, resolved = (
            unchanged(expression),
            np.flatnonzero((gaps <= _RESOLVED * size) & ~self._raised),
        )
        if cells.comm.allreduce(len(resolved) < cells.count, MPI.LOR):
            conditions.append(ufl.gt(indicator(self.bvp, resolved, on_facets=False), 0.5))
        return given, conditions

    def as_given(self, interpolant: Expr) -> Expr:
        """The user's own expression; but `interpolant` where and when the two differ.

        The moments at the singularity are those of the interpolant, and can't follow a change.
        """
        if self._as_given is None:
            return interpolant
        given, conditions = shaped(self._as_given[0], interpolant.ufl_shape), self._as_given[1]
        if not conditions:
            return given
        return ufl.conditional(reduce(ufl.And, conditions), given, interpolant)


class UserFunctions:
    """φ = q (s − b), with a user's cut-off q (by default 1) and blending functions b (or none)."""

    def __init__(
        self, bvp: BoundaryValueProblem, options: CutoffOptions, plateau: bool = False
    ) -> None:
        """A `plateau` makes q exactly 1 where it nearly is, for fields that magnify round-off."""
        q = _Interpolant(bvp, 1 if options.cutoff is None else options.cutoff, "`cutoff`", plateau)
        if q.coefficient.size != 1:
            raise ExtractionError("`cutoff` must be a scalar function.")
        # Where it is flat it must be exactly so, for singular fields to multiply.
        nodal = q.nodal[:, 0]
        nodal = np.where(
            np.ptp(nodal, axis=1)[:, None] > _FLAT, nodal, nodal[:, :1].round(_FLAT_DIGITS)
        )
        cells = np.flatnonzero(nodal.any(axis=1))
        self.cutoff = Cutoff(bvp.cells, cells, nodal[cells], 0 * cells, q.degree, given=q.as_given)
        self.bvp, self.blending = bvp, None
        if not (options.blending is None or options.auto):
            self.blending = _Interpolant(bvp, options.blending, "`blending`")

    def require_one(self, departure: np.ndarray, where: np.ndarray) -> None:
        """Refuse a cut-off whose `departure` from 1, as the caller measures it, is not tiny."""
        if self.bvp.comm.allreduce(abs(departure).max(initial=0), MPI.MAX) > _ONE:
            raise ExtractionError(
                f"`cutoff` must be 1 on the cells round {show(where)}. Widen its plateau, or "
                "refine the mesh there."
            )

    def require_plain_body(self, law: Law) -> None:
        """Refuse a support that holds another material, or a point with a Dirichlet condition."""
        bvp, cells = self.bvp, self.cutoff.cells
        held = [bvp.cells.near(x[None], np.zeros(1))[1] for x in bvp.conditions.points]
        faults = ~bvp.moduli().equals(cells, np.asarray(law.moduli))
        faults |= np.isin(cells, np.concatenate([[], *held]))
        if bvp.comm.allreduce(faults.any(), MPI.LOR):
            raise ExtractionError(
                "With `cutoff` or `blending` the material must be constant, and free of point "
                "supports and point loads, wherever the cut-off is not 0. Give a narrower cutoff, "
                "or neither."
            )

    def spread(self, count: int, only: np.ndarray | None = None) -> np.ndarray:
        """The matrix from the functions to `count` fields: one each, or one for the mix `only`."""
        m = self.bvp.components
        given = count * m if self.blending is None else self.blending.coefficient.size
        if given == count * m:
            return np.eye(count)
        if given == m and only is not None:
            return only[:, None]
        raise ExtractionError(
            f"`blending` has {given} component(s), but there are {count} singular fields of {m}. "
            "Give one blending function for each entry of the value."
        )

    def parts(
        self,
        degrees: SolutionDegree,
        law: Law,
        singular: Callable[[Batch], Jet],
        spread: np.ndarray,
        crossed: np.ndarray,
        on_boundary: Callable[[np.ndarray], Iterable[Batch]],
    ) -> Iterator[Integral]:
        """a(u, q b) − L(q b), after making sure that φ vanishes where u is data.

        Args:
            degrees: Those of the functional.
            law: The law round the singular point. For isotropic conduction, b is given for k = 1.
            singular: The fields s.
            spread: From `spread`.
            crossed: This rank's facets in the support, other than those that s is made for.
            on_boundary: Batches on some facets, whose origin is the singular point.
        """
        bvp, cutoff, given, m = self.bvp, self.cutoff, self.blending, law.components
        facets, b = bvp.boundary.of_cells(cutoff.cells), Field.uniform(np.zeros(law.shape))
        mixing = np.kron(spread / (law.stiffness if m == 1 and law.isotropic else 1), np.eye(m))
        if given:
            b = Field.of(
                replace(given.polynomials, modal=mixing @ given.polynomials.modal), law.shape
            )
        offences, size = [(0.0, "")], 0.0
        for batch in on_boundary(facets):
            s = singular(batch)[0] * np.isin(batch.facets, crossed)[:, None]
            q, blend = cutoff(batch)[0], b.at(batch)[0] if given else np.zeros(1)
            fixed = bvp.conditions.fixed[bvp.boundary.shared(batch.facets)]
            # (field, i, cell, point) from (cell, i, j) and (field, j, cell, point)
            left = abs(np.einsum("cij,kjcq->kicq", fixed, q * (s - blend))).max(axis=(0, 1, 3))
            offences.append(
                (float(left.max()), show(bvp.cells.balls[0][batch.cells[left.argmax()]]))
            )
            size = float(max(size, abs(s).max(), abs(q * blend).max()))
        worst, place = max(bvp.comm.allgather(max(offences)))
        if worst > _VANISHES * max(bvp.comm.allgather(size)):
            raise ExtractionError(
                f"cutoff × (singular field − blending) must vanish on the Dirichlet boundary, but "
                f"is {worst:.3g} near {place}. Mend it, or use blending='auto'."
            )
        if not given:
            return

        def live(mix: np.ndarray, frozen: Law) -> dict[str, Expr]:
            own = given.as_given(given.polynomials.ufl(bvp.cells, "blending", (mixing.shape[1],)))
            amounts = np.kron(mix[: len(spread)], np.eye(m)) @ mixing
            blend = Named(bvp.cells.mesh, amounts, "amounts") * own
            return {"q": cutoff.ufl(), "b": shaped(blend, law.shape)}

        fields, degree = {"q": Field((), cutoff), "b": b}, degrees.degree + 2 * cutoff.degree
        for on_facets, entities in (False, cutoff.cells), (True, facets):
            batches = partial(gauss, bvp.cells, entities, degree, facets=on_facets)
            yield Integral(bvp, cut_off_residual, fields, batches, on_facets, frozen=law, live=live)


def auto_blended(
    bvp: BoundaryValueProblem,
    parts: Callable[[SolutionDegree], Iterator[Part]],
    size: int,
    rows: np.ndarray,
    degrees: SolutionDegree,
) -> Iterator[Part]:
    """The parts of φ + z, where z solves the auxiliary problem of φ at the next degree.

    That makes φ + z the true Green's function but for the error of z, so the blending function
    −z leaves the error of a solution of that degree.
    """
    cells, richer = bvp.cells, SolutionDegree(degrees.order + 1, degrees.order + 1)
    space, every = (
        make_space(cells, bvp.components, richer.order, "Lagrange"),
        np.arange(cells.count),
    )
    system, functional = System(bvp, space), Functional(bvp, parts(richer), size, richer)
    yield from parts(replace(degrees, order=richer.order))
    exact = SolutionDegree(richer.order, max(richer.order, degrees.degree))
    for row in map(int, rows):
        z = system.response(system.balanced(functional.adjoint_load(space, np.arange(size) == row)))
        blend = DGField(every, space.degree, -space.modal(z, every))

        def live(mix: np.ndarray, frozen: Law, blend: DGField = blend) -> dict[str, Expr]:
            return {"psi": blend.ufl(cells, "blending", bvp.law.shape)}

        fields = {"psi": Field.of(blend, bvp.law.shape)}
        integral = Integral(bvp, residual, fields, row=row, live=live, width=1)
        yield from by_solver_rules(integral, exact, every, bvp.boundary.local)
