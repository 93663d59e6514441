"""Cut-offs and blending functions that users give, and automatic blending (Miller, §2.1)."""

from collections.abc import Callable, Iterator
from typing import Any

from mpi4py import MPI

import numpy as np

from ..assembly.dg_field import DGField
from ..assembly.quadrature import Batch, gauss
from ..assembly.spaces import Space, make_space
from ..errors import ExtractionError, collectively
from ..fields.laws import Law, outer
from ..formulation.boundary_value_problem import BoundaryValueProblem
from ..formulation.coefficients import as_coefficient
from ..formulation.projection import require_finite, sampled
from ..geometry.locate import show
from ..solvers.system import System
from .functional import Functional, SolutionDegree, Term
from .identity import Pair, Rule, fixed_part, residual_terms


def is_given(arguments: dict[str, Any]) -> bool:
    """Whether the user brings a construction of their own, after checking the options."""
    cutoff, blending = arguments["cutoff"], arguments["blending"]
    if isinstance(blending, str) and blending != "auto":
        raise ExtractionError(f"`blending` must be 'auto' or a function of x, not {blending!r}.")
    given = cutoff is not None or not (blending is None or isinstance(blending, str))
    if given and arguments["radius"] is not None:
        raise ExtractionError("`radius` sizes the automatic cut-off. Leave it out with your own.")
    return given


def _interpolant(bvp: BoundaryValueProblem, given: Any, name: str) -> DGField:
    """A continuous interpolant of high degree.

    The identity is exact for it, so a kink inside a cell causes no error of quadrature.
    """
    cells, degree = bvp.cells, 8 if bvp.cells.dim == 2 else 4
    coefficient, every = (
        as_coefficient(given, bvp.mesh_data, cells, None, name),
        np.arange(cells.count),
    )
    points, matrix = cells.lagrange(degree)
    sampler = coefficient.sampler(points)
    with collectively(cells.comm, f"{name} could not be evaluated"):
        modal = sampled(sampler, every, matrix, coefficient.size)
        require_finite(modal, cells, every, name)
    return DGField(every, degree, modal)


class UserCutoff:
    """φ = q (s − b), with a user's cut-off q (by default 1) and blending functions b (or none).

    It serves as the cut-off of the identity; `terms` adds what b contributes.
    """

    def __init__(self, bvp: BoundaryValueProblem, arguments: dict[str, Any]) -> None:
        self.bvp, cutoff, blending = bvp, arguments["cutoff"], arguments["blending"]
        self._q = _interpolant(bvp, 1 if cutoff is None else cutoff, "`cutoff`")
        if self._q.modal.shape[1] != 1:
            raise ExtractionError("`cutoff` must be a scalar function.")
        self.degree, self.blending = self._q.degree, None
        if not (blending is None or isinstance(blending, str)):
            self.blending = _interpolant(bvp, blending, "`blending`")

    def support(self) -> np.ndarray:
        """This rank's cells in which q is not 0."""
        return np.flatnonzero(abs(self._q.modal).max(axis=(1, 2), initial=0) > 1e-13)

    def varies(self, cells: np.ndarray) -> np.ndarray:
        """Whether q is not constant in each cell."""
        return abs(self._q.modal[cells, 0, 1:]).max(axis=1, initial=0) > 1e-13

    def __call__(self, batch: Batch) -> Pair:
        """q and its gradient; exactly 1 and 0 where it is flat, for singular fields to multiply."""
        (q,), (slope,) = self._q.with_gradient(batch)
        varies = self.varies(batch.cells)[:, None]
        return np.where(varies, q, q.round(11)), slope * varies

    def require_one(self, departure: np.ndarray, where: np.ndarray) -> None:
        """Refuse a cut-off whose `departure` from 1, as the caller measures it, is not tiny."""
        if self.bvp.comm.allreduce(abs(departure).max(initial=0), MPI.MAX) > 1e-6:
            raise ExtractionError(
                f"`cutoff` must be 1 on the cells round {show(where)}. Widen its plateau, or "
                "refine the mesh there."
            )

    def require_plain_body(self, law: Law) -> None:
        """Refuse a support that holds another material or a point support."""
        bvp, cells = self.bvp, self.support()
        held = [bvp.cells.near(x[None], np.zeros(1))[1] for x in bvp.conditions.points]
        faults = ~bvp.moduli().equals(cells, law.moduli) | np.isin(
            cells, np.concatenate([[], *held])
        )
        if bvp.comm.allreduce(faults.any(), MPI.LOR):
            raise ExtractionError(
                "With `cutoff` or `blending` the material must be constant, and free of point "
                "supports, wherever the cut-off is not 0. Give a narrower cutoff, or neither."
            )

    def terms(
        self,
        degrees: SolutionDegree,
        law: Law,
        field: Callable[[Batch], Pair],
        spread: np.ndarray,
        crossed: np.ndarray,
        rule: Rule,
    ) -> Iterator[Term]:
        """a(u, q b) − l(q b), after making sure that φ vanishes where u is data.

        Args:
            resolution: That of the functional.
            law: The law round the singular point. For conduction, b is given for k = 1.
            field: The singular fields s.
            spread: The matrix from the given functions to the fields that they blend.
            crossed: This rank's facets in the support, other than those that s is made for.
            rule: Batches whose origin is the singular point.
        """
        bvp, m = self.bvp, law.components

        def blend(batch: Batch) -> Pair:
            if self.blending is None:
                return np.zeros((len(spread), m, 1, 1)), np.zeros(0)
            scale = spread / (law.moduli[0] if m == 1 else 1)
            (q, dq), parts = self(batch), self.blending.with_gradient(batch)
            b, db = (np.tensordot(scale, p.reshape(-1, m, *p.shape[1:]), 1) for p in parts)
            return q * b, q * db + outer(b, dq)

        offences, size = [(0.0, "")], 0.0
        for batch in rule(bvp.boundary.of_cells(self.support()), True):
            s, b = field(batch)[0].real * np.isin(batch.facets, crossed)[:, None], blend(batch)[0]
            left = abs(fixed_part(bvp, batch, self(batch)[0] * s - b)).max(axis=(0, 1, 3))
            place = show(bvp.cells.balls[0][batch.cells[left.argmax()]])
            offences.append((float(left.max()), place))
            size = float(max(size, abs(s).max(), abs(b).max()))
        worst, place = max(bvp.comm.allgather(max(offences)))
        if worst > 1e-5 * max(bvp.comm.allgather(size)):
            raise ExtractionError(
                f"cutoff × (singular field − blending) must vanish on the Dirichlet boundary, but "
                f"is {worst:.3g} near {place}. Mend it, or use blending='auto'."
            )
        if self.blending is not None:
            degree = degrees.degree + 2 * self.degree

            def smooth(entities: np.ndarray, facets: bool) -> Iterator[Batch]:
                return gauss(bvp.cells, entities, degree, facets=facets)

            yield from residual_terms(bvp, degrees, self.support(), 0, blend, smooth)

    def spread(self, count: int, only: np.ndarray | None = None) -> np.ndarray:
        """The `spread` for `count` fields: one function each, or one for the mix `only`."""
        m = self.bvp.components
        given = count * m if self.blending is None else self.blending.modal.shape[1]
        if given == count * m:
            return np.eye(count)
        if given == m and only is not None:
            return only[:, None]
        raise ExtractionError(
            f"`blending` has {given} component(s), but there are {count} singular fields of {m}. "
            "Give one blending function for each entry of the value."
        )


def adjoint_load(functional: Functional, space: Space, mix: np.ndarray) -> np.ndarray:
    """The load vector of the auxiliary problem (Miller, eq. 2.2.1) for a mix of rows."""
    rows, load = functional.rows["solution"], np.zeros((space.nodes, space.components))
    raising = functional.bvp.cells.reference.raising(space.degree, rows.degree)
    space.add_moments(load.reshape(-1), rows.entities, rows.mixed(mix) @ raising[0].T)
    if slopes := functional.rows.get("slope"):
        moments = slopes.mixed(mix).reshape(-1, space.components, *raising[1:].shape[::2])
        moments = np.tensordot(moments, raising[1:], ((2, 3), (0, 2)))
        space.add_moments(load.reshape(-1), slopes.entities, moments)
    return space.summed(load)


def auto_blended(
    bvp: BoundaryValueProblem,
    terms: Callable[[SolutionDegree], Iterator[Term]],
    size: int,
    rows: np.ndarray,
    degrees: SolutionDegree,
) -> Iterator[Term]:
    """The terms of φ + z, where z solves the auxiliary problem of φ at the next degree.

    That makes φ + z the true Green's function but for the error of z, so the blending function
    −z leaves the error of a solution of that degree.
    """
    cells, richer = bvp.cells, SolutionDegree(degrees.order + 1, degrees.order + 1)
    space = make_space(cells, bvp.components, richer.order, "Lagrange")
    system = System(bvp.conditions, bvp.moduli(), space)
    functional, every = Functional(bvp, terms(richer), size, richer), np.arange(cells.count)
    yield from terms(SolutionDegree(richer.order, degrees.degree, degrees.separate))
    exact = SolutionDegree(richer.order, max(richer.order, degrees.degree))
    for row in rows:
        z = system.response(
            system.balanced(adjoint_load(functional, space, np.arange(size) == row))
        )
        blend = DGField(every, space.degree, -space.modal(z, every))

        def field(batch: Batch, blend: DGField = blend) -> Pair:
            value, gradient = blend.with_gradient(batch)
            return value[None], gradient[None]

        yield from residual_terms(bvp, exact, every, int(row), field)
