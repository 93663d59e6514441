"""The equations of a body that is not linear, and their solution in steps of load."""

import logging
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.core.expr import Expr

from ..assembly.cellmaps import invert
from ..assembly.dg_field import DGField
from ..assembly.quadrature import gauss
from ..assembly.spaces import Space, make_space
from ..errors import ExtractionError
from ..formulation.boundary_value_problem import BoundaryValueProblem
from ..formulation.integrals import SOLUTION, Field, Integral, terms_of
from ..formulation.tangent_form import TangentForm
from .element_matrices import assembled, unit_jets
from .ksp import Options
from .load_vector import load_degree, vector_of
from .newton import Newton
from .stiffness import assemble_stiffness, integrals_of, stiffness_degree
from .system import System

_log = logging.getLogger("dolfinx_extract")
# The strain that a step may add anywhere. At a crack the smallest cells hold next to no energy, so
# nothing else keeps them from turning inside out.
_STRAIN = 0.6
_TRACES = "ii...", "ij...,ji...", "ij...,jk...,ki..."  # of a matrix's powers
_EASY, _ATTEMPTS = 5, 300  # iterations after which the next step is longer; and the most steps
_SHORTER = 4  # after a failure
_SHORTEST = 1e-3, 1e-9  # of the load so far, and of the whole: no shorter step is tried
_FIRST = 2  # the degree that takes the steps of load. Higher ones start from its solution


def _internal(form: TangentForm, v: Expr, uh: Expr) -> ufl.Form:
    return form.internal(uh, v)


def _stored(form: TangentForm, u: Expr, v: Expr) -> ufl.Form:
    return form.data("energy") * form.weight * form.dx + form.springs(v, v / 2)


def _pushing(form: TangentForm, u: Expr, v: Expr, share: Expr) -> ufl.Form:
    return -form.pushing(form.gradient(u), share * v)


class Equilibrium(System):
    """Its `matrix` is the tangent at the last u that it was given, or that it found.

    Attributes:
        share: That of the load which is applied.
    """

    def __init__(self, bvp: BoundaryValueProblem, space: Space, options: Options | None) -> None:
        assert bvp.state
        self.state, self.share = bvp.state, 1.0
        super().__init__(bvp, space, options)
        self._tangent_at = np.zeros((space.nodes, space.components))

    @property
    def _turns(self) -> bool:
        return not self.state.finite

    @property
    def _solver_options(self) -> Options | None:
        own = {key: value for key, value in (self.options or {}).items() if "snes_" not in key}
        return ({"pc_type": "lu"} if "pressure" in self.bvp.loads else {}) | own or None

    def _move(self, u: np.ndarray) -> Field:
        every = np.arange(self.cells.count)
        self.state.u = DGField(every, self.space.degree, self.space.modal(u, every))
        return Field.of(self.state.u, self.bvp.law.shape)

    def _assembled(self) -> PETSc.Mat:
        bvp, space, u = self.bvp, self.space, self._move(self._tangent_at)
        if not (load := bvp.loads.get("pressure")):
            return assemble_stiffness(bvp, space)
        v, values = (
            unit_jets(bvp.components, bvp.cells.dim, u.shape),
            load.project(load.entities, load.degree_for(space.degree)),
        )
        rule = partial(
            gauss, bvp.cells, load.entities, load_degree(bvp, load, space.degree), facets=True
        )
        fields, known = (
            {"v": v, "share": Field.uniform(self.share)},
            {SOLUTION: u, "pressure": Field((), values.values)},
        )
        pushing = Integral(bvp, _pushing, fields, rule, True, of=(SOLUTION,), known=known)
        integrals = chain(integrals_of(bvp, v, space.degree, (SOLUTION,)), [pushing])
        matrix = assembled(space, bvp.cells.count, terms_of(integrals))
        matrix.assemble()
        return matrix

    def linearize(self, u: np.ndarray) -> None:
        """Make `matrix` the tangent at u."""
        self.release()
        self._tangent_at = u.copy()

    def load(self, u: np.ndarray | None = None) -> np.ndarray:
        self._move(0 * self._tangent_at if u is None else u)
        return super().load()

    def internal(self, u: np.ndarray) -> np.ndarray:
        """The vector of the internal forces; not finite if u is out of the material's range."""
        uh = self._move(u)
        integrals = integrals_of(self.bvp, uh, self.space.degree, (SOLUTION,))
        own = (replace(own, expression=_internal, fields={"uh": uh}) for own in integrals)
        return vector_of(self.space, terms_of(own))

    def forces(self, u: np.ndarray) -> np.ndarray:
        self.share = 1.0
        self.linearize(u)
        return self.internal(u)

    def energy(self, u: np.ndarray) -> float:
        integrals = integrals_of(self.bvp, self._move(u), self.space.degree, ())
        total = sum(replace(own, expression=_stored).by_cell().sum() for own in integrals)
        return float(self.cells.comm.allreduce(total))

    def straining(self, u: np.ndarray, change: np.ndarray) -> float:
        """About the largest eigenvalue of ∇change F⁻¹; or 0, for a law of small strains."""
        if not self.state.finite:
            return 0.0
        fields, largest = (self._move(change), self._move(u)), 0.0
        rule, eye = stiffness_degree(self.bvp, self.space.degree), np.eye(self.cells.dim)
        for batch in gauss(self.cells, np.arange(self.cells.count), rule):
            step, gradient = (own.at(batch)[1][0] for own in fields)
            own = np.einsum("ij...,jk...->ik...", step, invert(gradient + eye[..., None, None])[0])
            for n, way in enumerate(_TRACES, 1):
                largest = max(largest, float(abs(np.einsum(way, *[own] * n)).max()) ** (1 / n))
        return float(self.cells.comm.allreduce(largest, MPI.MAX))

    def solve(self, load: np.ndarray, prescribed: np.ndarray) -> np.ndarray:
        """From the last equilibrium under this data, if that converges; else from no load."""
        self.doubts, state, u = [], self.state, None
        self.require_balance(load)
        start, newton = self._start(), Newton(self, load)
        with np.errstate(all="ignore"), state.strictly():
            if start is not None:
                u = newton.solve(self.constraints.free(start) + prescribed, 1)
            u = self.centred(self._stepped(newton, load, prescribed) if u is None else u)
        state.settled = self.bvp.checksum(), self.function(u)
        return u

    def _start(self) -> np.ndarray | None:
        """An equilibrium of another degree, in this space."""
        bvp, state, m = self.bvp, self.state, self.bvp.components
        checksum, opaque = bvp.checksum(), any(own.opaque for own in bvp.leaves())
        if not all(bvp.comm.allgather(bool(state.settled and state.settled[0] == checksum))):
            state.settled = None
        if self.space.degree > _FIRST and (opaque or not state.settled):
            state.settled, lower = (
                None,
                Equilibrium(bvp, make_space(bvp.cells, m, _FIRST, "Lagrange"), None),
            )
            with suppress(ExtractionError):
                lower.solve(lower.load(), lower.constraints.values()[0])
            lower.release()
        elif opaque:
            return None
        if not state.settled:
            return None
        (start := fem.Function(self.space.V)).interpolate(state.settled[1])
        start.x.scatter_forward()
        return np.asarray(start.x.array.reshape(-1, m))

    def _stepped(self, newton: Newton, load: np.ndarray, prescribed: np.ndarray) -> np.ndarray:
        """Each step starts along the tangent of the path."""
        self._move(u := 0 * prescribed)
        linear = System(self.bvp, self.space, self._solver_options)
        rate, done, step = linear.solve(load, prescribed), 0.0, 1.0
        linear.release()
        for _ in range(_ATTEMPTS):
            step = min(step, _STRAIN / (self.straining(u, rate) or np.finfo(float).tiny))
            if step < max(_SHORTEST[0] * done, _SHORTEST[1]):
                break
            share = min(done + step, 1)
            found = newton.solve(u + (share - done) * rate, share)
            _log.info(f"load {share:.4g}: {newton.outcome} after {newton.iterations} iterations")
            if found is None:
                step = (share - done) / _SHORTER
                continue
            if share == 1:
                return found
            u, done, step = found, share, step * (2 if newton.iterations <= _EASY else 1)
            rate = prescribed + self.response(
                self.balanced(newton.load(u)) - self.times(prescribed)
            )
        raise ExtractionError(
            f"The solve found no stable equilibrium beyond {100 * done:.3g} % of the load. The "
            "body may buckle, snap through or reach its limit load there. If not, the strains in "
            "the smallest cells may be too large for the material: use fewer layers, or a lower "
            "degree."
        )
