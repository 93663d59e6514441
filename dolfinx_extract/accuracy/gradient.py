"""The derivatives of a quantity with respect to all the values of a Function, by the adjoint."""

from collections.abc import Callable, Iterable, Iterator
from copy import copy
from dataclasses import replace
from functools import partial, reduce
from operator import add

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la

from ..assembly.compiler import patiently
from ..assembly.dg_field import DGField
from ..assembly.quadrature import Batch
from ..assembly.spaces import Space, is_polynomial_space
from ..errors import ExtractionError, collectively
from ..extraction.extractor import Extractor
from ..extraction.forms import moment_form
from ..extraction.functional import Functional, SolutionDegree
from ..extraction.reciprocity import by_solver_rules
from ..formulation.boundary_value_problem import BoundaryValueProblem
from ..formulation.coefficients import Expression, crc
from ..formulation.identity import residual
from ..formulation.integrals import MATERIAL, SOLUTION, Field, Integral, Part, Term
from ..formulation.live import LiveData
from ..solvers.solution import Discrete

_NUDGE = 1e-6  # of a Function's size: past round-off, and too little to make any data invalid


def _in_operator(
    parts: Iterable[Part], names: tuple[str, ...], known: dict[str, Field]
) -> Iterator[Term]:
    """The terms of the derivatives of some integrals with respect to the data of a.

    Those multiply the solution, and the Dirichlet data that stands for it: both are `known`.
    """
    for part in parts:
        if isinstance(part, Integral) and SOLUTION in part.names:
            own = replace(
                part, of=(), known={n: f for n, f in known.items() if n in part.names}, observers=()
            )
            for batch in own.filled() if own.kernel(names) else ():
                yield from own.terms_on(batch, names)


def _has_hidden_use(bvp: BoundaryValueProblem, to: fem.Function) -> bool:
    """Whether some data follows `to` in a way that UFL can't differentiate. Collective."""
    leaves = bvp.leaves()
    hidden = any(leaf.holds(to) and not isinstance(leaf, Expression) for leaf in leaves)
    for leaf in leaves:
        others = [f for f in getattr(leaf, "functions", ()) if f is not to]
        hidden |= any(np.may_share_memory(f.x.array, to.x.array) for f in others)

    def sampled() -> list[int]:
        centre, every = bvp.cells.reference.centre[None], np.arange(bvp.cells.count)
        with collectively(bvp.comm, "The data could not be evaluated"):
            return [crc(leaf.sampler(centre)(every)) for leaf in leaves if leaf.opaque]

    before, kept = sampled(), to.x.array.copy()
    size = bvp.comm.allreduce(abs(kept).max(initial=0), MPI.MAX) or 1
    to.x.array[:] += (
        _NUDGE * size * (2 + np.cos(np.arange(len(kept))))
    )  # so that differences change too
    try:
        hidden |= sampled() != before
    finally:
        to.x.array[:] = kept
    return bool(bvp.comm.allreduce(hidden, MPI.LOR))


def gradients(
    extractor: Extractor,
    uh: fem.Function,
    to: fem.Function,
    directional: Callable[[Extractor, np.ndarray], np.ndarray],
) -> list[fem.Function]:
    """For each entry, the gradient of Q(u) − a(u, ψ) + L(ψ) at fixed u and ψ.

    The identity holds the material only in a(u, q s); its frozen law, and so s, belong to the
    singular place. What they add follows from the `directional` derivative along a uniform change.
    """
    bvp, extractor = extractor._quantity.bvp, copy(extractor)
    data = bvp.data | {MATERIAL: bvp.material}
    names = [name for name, own in data.items() if own.holds(to)]
    if not bvp.holds(to):
        raise ExtractionError(
            "`to` is not among the problem's data. Pass the very Function that the problem was "
            "described with; or give a `direction`, if a NumPy function reads it."
        )
    if any(p.coefficient.holds(to) for p in bvp.conditions.dirichlet + bvp.conditions.at_points):
        raise ExtractionError(
            "For a Function in the Dirichlet data, or in a load at points, give a `direction`."
        )
    if _has_hidden_use(bvp, to):
        raise ExtractionError(
            "Some data depends on `to` through a part of it that was taken with `sub`, a NumPy "
            "function or another problem. Write the data in UFL with `to` itself, or give a "
            "`direction`."
        )
    if to.ufl_element().is_quadrature:
        raise ExtractionError("For a Function in a quadrature space, give a `direction`.")
    in_a = tuple(name for name in names if name not in bvp.loads)
    if in_a:
        extractor._quantity = extractor._quantity.as_formula()
    if to.ufl_element().sobolev_space != ufl.H1:
        extractor._quantity = extractor._quantity.for_jumps(names)
    quantity, solution = extractor._quantity, Discrete(uh, bvp.cells, bvp.components)
    quantity.finished(quantity.rows(solution), None, solution)
    system, every = extractor.problem._systems.holding(solution.space), np.arange(bvp.cells.count)
    degrees, u, space = SolutionDegree.of(solution), solution.field(every), solution.space
    known = {SOLUTION: u}
    if data_on_wall := bvp.loads.get("dirichlet"):
        given = data_on_wall.project(bvp.boundary.local, data_on_wall.degree_for(solution.order))
        known["dirichlet"] = Field(data_on_wall.shape, given.values)
    live = LiveData(bvp, solution.order)
    values = live.data | {MATERIAL: ufl.as_vector(live.law.moduli)}
    linearized = quantity.linearized(solution)
    explicit = (
        Functional(
            bvp,
            _in_operator(quantity.parts_at(solution), in_a, known),
            quantity.size,
            degrees,
            in_a,
        )
        if in_a
        else linearized
    )

    found, places = (
        [],
        [quantity.singular_place(i) for i in range(quantity.primary.size * bool(in_a))],
    )
    for entry, mix in enumerate(quantity.entry_mixes()):
        psi = system.centred(system.response(system.balanced(linearized.adjoint_load(space, mix))))
        fields = {"psi": Field.of(DGField(every, space.degree, -space.modal(psi, every)), u.shape)}
        parts = list(
            by_solver_rules(Integral(bvp, residual, fields), degrees, every, bvp.boundary.local)
        )
        loads = [part for part in parts if part.names[0] in names]
        implicit = Functional(
            bvp, [*loads, *(_in_operator(parts, in_a, known) if in_a else ())], 1, degrees, in_a
        )
        forms = []
        for name in names:
            own = (explicit if name in in_a else linearized).rows[name].weights(mix)
            if name == MATERIAL and not quantity.is_integrable(entry) and (place := places[entry]):
                own.modal[np.isin(own.entities, place.cells)] = 0
            own = own + implicit.rows[name].weights(np.ones(1))
            forms.append(moment_form(bvp.cells, own, name, values[name], ufl.dx(bvp.cells.mesh)))
        test = ufl.TestFunction(to.function_space)
        derivative = ufl.derivative(reduce(add, forms), to, test)
        form = patiently(bvp.comm, partial(fem.form, derivative, jit_comm=bvp.comm))
        found.append(gradient := fem.Function(to.function_space, name=f"d/d{to.name}"))
        fem.assemble_vector(gradient.x.array, form)
        gradient.x.scatter_reverse(la.InsertMode.add)
        gradient.x.scatter_forward()
    if MATERIAL in names and all(places):
        _add_frozen_law(extractor, found, places, directional)
    return found


def _add_frozen_law(
    extractor: Extractor,
    found: list[fem.Function],
    places: list[Batch | None],
    directional: Callable[[Extractor, np.ndarray], np.ndarray],
) -> None:
    """Add to each gradient the multiple of the value at its singular place that it lacks."""
    quantity, V = extractor._quantity, found[0].function_space
    if not is_polynomial_space(V) or V.value_size > 1:
        raise ExtractionError(
            "A gradient in the material needs a scalar Function in a Lagrange space, continuous or "
            "not. Describe the material with one, or give a `direction`."
        )
    space, one = Space(V), fem.Function(V)
    one.interpolate(lambda x: np.ones(x.shape[1]))
    uniform = directional(extractor, one.x.array).ravel()
    for total, gradient, batch in zip(uniform, found, places, strict=True):
        assert batch
        owned = gradient.x.array[: space.owned] @ one.x.array[: space.owned]
        lacking = total - quantity.bvp.comm.allreduce(owned)
        moments = batch.moments(space.degree, np.full((1, *batch.dx.shape), lacking))
        point = np.zeros((space.nodes, 1))
        space.add_moments(point.reshape(-1), batch.cells, np.swapaxes(moments, 0, 1))
        gradient.x.array[:] += space.summed(point).ravel()
