"""The bilinear form in UFL, compiled once for each kind of cell, element and law."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import ufl
from dolfinx import cpp, fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from ..assembly.cellmaps import CellMaps
from ..assembly.spaces import Space
from ..fields.laws import Law
from ..formulation.materials import Moduli

_kernels: dict[Hashable, tuple[Any, ufl.Coefficient]] = {}


def stiffness_degree(cells: CellMaps, degree: int, moduli: Moduli) -> int:
    """The degree of the Gauss rule for a(u, v). Reactions use the same, so that they balance."""
    reacts = moduli.law.with_moduli(moduli.largest).reaction > 0
    exact = 2 * degree - (0 if reacts or not cells.reference.simplex else 2)
    exact += min(moduli.degree, degree + 2)
    if cells.affine:
        return max(exact, 1)
    return exact + 2 * (cells.order - 1) + (4 if cells.dim == 2 else 0)


def assemble_stiffness(cells: CellMaps, space: Space, law: Law, moduli: Moduli) -> PETSc.Mat:
    """The matrix of a(u, v), with no Dirichlet conditions applied."""
    function = moduli.polynomials.function(cells, "moduli")
    geometry, element = cells.mesh.ufl_domain().ufl_coordinate_element(), space.V.ufl_element()
    rule = stiffness_degree(cells, space.degree, moduli)
    key = geometry, element, function.ufl_element(), type(law), rule
    # Compiling is collective, and a rank may have a kernel from another communicator.
    if not all(cells.comm.allgather(key in _kernels)):
        domain = ufl.Mesh(geometry)
        V = ufl.FunctionSpace(domain, element)
        symbol = ufl.Coefficient(ufl.FunctionSpace(domain, function.ufl_element()))
        density = law.with_moduli(symbol).density(ufl.TrialFunction(V), ufl.TestFunction(V))
        options = {"scalar_type": np.float64, "table_atol": 1e-14, "table_rtol": 1e-14}
        _kernels[key] = fem.compile_form(cells.comm, density * ufl.dx(degree=rule), options), symbol
    kernel, symbol = _kernels[key]
    form = fem.create_form(kernel, [space.V, space.V], cells.mesh, {}, {symbol: function}, {})
    # In parallel PETSc frees a dead object only when its communicator is cleaned up. One on the
    # mesh's would stay for ever, with its factors and with communicators, of which MPI has few.
    PETSc.garbage_cleanup(cells.comm)
    pattern = fem.create_sparsity_pattern(form)
    pattern.finalize()
    matrix = petsc.assemble_matrix(cpp.la.petsc.create_matrix(cells.comm, pattern), form)
    matrix.assemble()
    return matrix
