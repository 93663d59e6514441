"""a(u, v): its matrix, compiled once for each kind of cell, element and problem; and its values."""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc
from ufl.core.expr import Expr

from ..assembly.compiler import patiently
from ..assembly.dg_field import on_own_facet
from ..assembly.quadrature import gauss
from ..assembly.spaces import Space
from ..assembly.symbols import RADIUS
from ..formulation.boundary_value_problem import BoundaryValueProblem
from ..formulation.coefficients import EXACT_TABLES
from ..formulation.integrals import SOLUTION, Field, Integral, terms_of
from ..formulation.weak_forms import WeakForm
from .element_matrices import assembled, empty_matrix, unit_jets

_CURVED = {2: 4, 3: 0}  # by dimension, degrees added for 1/det J; in a solid they cost too much
_MODULI = 2  # degrees of the moduli beyond the solution's that count; more don't change the rate
_RATIONAL = 3  # degrees added for a hoop term u v/r, or for a law that is not linear
_LARGE = 15  # nodes of a cell, from which on matrix products are faster than a compiled kernel

_kernels: dict[Hashable, tuple[fem.forms.CompiledForm, dict[str, ufl.Coefficient]]] = {}


def stiffness_degree(bvp: BoundaryValueProblem, degree: int, on_facets: bool = False) -> int:
    """The degree of the Gauss rule for a(u, v). Reactions use the same, so that they balance."""
    cells, moduli = bvp.cells, bvp.last_moduli
    data = (
        max((own.degree for own in moduli.further.values()), default=0)
        if on_facets
        else moduli.degree
    )
    slopes_only = cells.reference.simplex and not (on_facets or moduli.reacts)
    rational = _RATIONAL * bool(bvp.revolved or bvp.state)
    exact = 2 * degree - 2 * slopes_only + min(data, degree + _MODULI) + rational
    return max(exact, 1) if cells.affine else exact + 2 * (cells.order - 1) + _CURVED[cells.dim]


def _compiled(
    bvp: BoundaryValueProblem, space: Space, functions: dict[str, fem.Function]
) -> tuple[fem.forms.CompiledForm, dict[str, ufl.Coefficient]]:
    cells, element = bvp.cells, space.V.ufl_element()
    geometry = cells.mesh.ufl_domain().ufl_coordinate_element()
    rules = [stiffness_degree(bvp, space.degree, on_facets) for on_facets in (False, True)]
    elements = {name: function.ufl_element() for name, function in functions.items()}
    key = geometry, element, *elements.items(), bvp.form, type(bvp.law), bvp.revolved, *rules
    # Compiling is collective, and a rank may have a kernel from another communicator.
    if not all(cells.comm.allgather(key in _kernels)):
        domain = ufl.Mesh(geometry)
        V = ufl.FunctionSpace(domain, element)
        symbols = {n: ufl.Coefficient(ufl.FunctionSpace(domain, e)) for n, e in elements.items()}
        data = {
            name: on_own_facet(symbols[name], cells.reference, coefficient.shape)
            for name, coefficient in bvp.coefficients.items()
        }
        data |= {RADIUS: ufl.SpatialCoordinate(domain)[0]} if bvp.revolved else {}
        law = bvp.law.with_moduli(symbols["moduli"])
        dx, ds = ufl.dx(domain, degree=rules[0]), ufl.ds(domain, degree=rules[1])
        a = bvp.form(law, law, data, dx, ds).a(ufl.TrialFunction(V), ufl.TestFunction(V))
        a = ufl.algorithms.expand_derivatives(a)  # drops the integrals of absent terms
        options = EXACT_TABLES | {"scalar_type": np.float64}
        compiled = patiently(cells.comm, partial(fem.compile_form, cells.comm, a, options))
        _kernels[key] = compiled, symbols
    return _kernels[key]


def _by_kernel(bvp: BoundaryValueProblem, space: Space) -> PETSc.Mat:
    cells, moduli = bvp.cells, bvp.last_moduli
    functions = {"moduli": moduli.polynomials.function(cells, "moduli")}
    functions |= {name: own.by_local_facet(cells, name) for name, own in moduli.further.items()}
    kernel, symbols = _compiled(bvp, space, functions)
    given = {symbols[name]: function for name, function in functions.items()}
    form = fem.create_form(kernel, [space.V, space.V], cells.mesh, {}, given, {})
    pattern = fem.create_sparsity_pattern(form)
    pattern.finalize()
    return petsc.assemble_matrix(empty_matrix(cells.comm, pattern), form)


def _by_products(bvp: BoundaryValueProblem, space: Space) -> PETSc.Mat:
    v = unit_jets(bvp.components, bvp.cells.dim, bvp.law.shape)
    integrals = integrals_of(bvp, v, space.degree, of=(SOLUTION,))
    return assembled(space, bvp.cells.count, terms_of(integrals))


def assemble_stiffness(bvp: BoundaryValueProblem, space: Space) -> PETSc.Mat:
    """The matrix of a(u, v), with no Dirichlet conditions applied."""
    # In parallel PETSc frees a dead object only when its communicator is cleaned up. One on the
    # mesh's would stay for ever, with its factors and with communicators, of which MPI has few.
    PETSc.garbage_cleanup(bvp.comm)
    large = space.element.dim >= _LARGE
    plain = not space.V.element.needs_dof_transformations
    if not plain:
        bvp.require_linear("This element", "Use Lagrange elements.")
    matrix = (_by_products if bvp.state or (large and plain) else _by_kernel)(bvp, space)
    matrix.assemble()
    return matrix


def product(form: WeakForm, u: Expr, v: Expr) -> ufl.Form:
    """a(u, v)."""
    return form.a(u, v)


def integrals_of(
    bvp: BoundaryValueProblem, v: Field, degree: int, of: tuple[str, ...], rule: int | None = None
) -> Iterator[Integral]:
    """a(u, v) over the cells and the boundary, by the solver's rules for `degree`, or by `rule`."""
    for on_facets, entities in (False, np.arange(bvp.cells.count)), (True, bvp.boundary.local):
        own = rule or stiffness_degree(bvp, degree, on_facets)
        batches = partial(gauss, bvp.cells, entities, own, facets=on_facets)
        yield Integral(bvp, product, {"v": v}, batches, on_facets, of=of)


def energy_products(
    bvp: BoundaryValueProblem, u: Field, v: Field, degree: int, rule: int | None = None
) -> np.ndarray:
    """Each owned cell's part of a(u, v), by the solver's rules for `degree`, or by `rule`."""
    integrals = integrals_of(bvp, v, degree, (), rule)
    return np.sum([replace(own, known={SOLUTION: u}).by_cell() for own in integrals], axis=0)
