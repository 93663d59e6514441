"""Finite element functions as orthonormal coefficients in each cell, and back."""

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
from dolfinx import fem, la

from ..errors import ExtractionError
from .cellmaps import CellMaps
from .reference import expand


def is_polynomial_space(V: fem.FunctionSpace) -> bool:
    """Whether each component is one polynomial in each reference cell."""
    element = V.ufl_element()
    if element.is_mixed or element.is_quadrature or element.is_symmetric or len(V.component()):
        return False
    base = element.basix_element
    return bool(base.value_size == 1 and base.polyset_type == basix.PolysetType.standard)


class Space:
    """A function space for which `is_polynomial_space` holds."""

    def __init__(self, V: fem.FunctionSpace) -> None:
        self.V, self.element = V, V.ufl_element().basix_element
        self.degree: int = self.element.embedded_superdegree
        self.components: int = V.dofmap.bs
        self.dofs: np.ndarray = V.dofmap.list
        self.owned: int = V.dofmap.index_map.size_local
        self.nodes: int = self.owned + V.dofmap.index_map.num_ghosts
        self._modes: np.ndarray = self.element.coefficient_matrix
        if len(ordering := self.element.dof_ordering):  # the matrix alone doesn't follow it
            self._modes = self._modes[np.argsort(ordering)]
        if V.element.needs_dof_transformations:
            V.mesh.topology.create_entity_permutations()

    def transform(self, how: str, values: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Apply a dof transformation of the element to values (cell, dof, component)."""
        if self.V.element.needs_dof_transformations and len(cells):
            values = np.array(values, order="C")
            orientation = self.V.mesh.topology.get_cell_permutation_info()[cells]
            getattr(self.V.element, how)(values.reshape(-1), orientation, values.shape[2])
        return values

    def modal(self, array: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Orthonormal coefficients (cell, component, mode) of a function's values."""
        local = array.reshape(-1, self.components).take(self.dofs.take(cells, axis=0), axis=0)
        # (cell, component, dof) from (cell, dof, component)
        local = np.swapaxes(self.transform("Tt_apply", local, cells), 1, 2)
        flat = local.reshape(-1, self.element.dim) @ self._modes
        return flat.reshape(len(cells), self.components, flat.shape[1])

    def add_moments(self, array: np.ndarray, cells: np.ndarray, moments: np.ndarray) -> None:
        """Add to a load vector the functional with these moments: the transpose of `modal`."""
        # (cell, dof, component) from (cell, component, mode) and (dof, mode)
        local = self.transform("T_apply", np.swapaxes(expand(moments, self._modes), 1, 2), cells)
        places = self.dofs[cells][..., None] * self.components + np.arange(self.components)
        np.add.at(array, places.ravel(), local.ravel())

    def summed(self, local: np.ndarray) -> np.ndarray:
        """Values (node, ...) with each rank's share added up, ghosts included."""
        if self.V.mesh.comm.size == 1:
            return local
        vector = la.vector(self.V.dofmap.index_map, int(np.prod(local.shape[1:])))
        vector.array[:] = local.ravel()
        vector.scatter_reverse(la.InsertMode.add)
        vector.scatter_forward()
        return vector.array.reshape(local.shape).copy()


def make_space(
    cells: CellMaps, components: int, degree: int, family: str, known: Space | None = None
) -> Space:
    """A continuous Lagrange or serendipity space; `known` itself, if that is the one."""
    if isinstance(degree, bool) or not isinstance(degree, int | np.integer) or degree < 1:
        raise ExtractionError(f"The degree must be a whole number, 1 or more, not {degree!r}.")
    kind, shape = cells.reference.cell_type, (components,) if components > 1 else None
    if family not in ("Lagrange", "serendipity"):
        raise ExtractionError(f"The family must be 'Lagrange' or 'serendipity', not {family!r}.")
    if family == "Lagrange" or cells.reference.simplex:  # on simplices the two are one space
        element = basix.ufl.element("Lagrange", kind, int(degree), shape=shape)
    else:
        element = basix.ufl.element(
            basix.ElementFamily.serendipity,
            kind,
            int(degree),
            lagrange_variant=basix.LagrangeVariant.legendre,
            dpc_variant=basix.DPCVariant.legendre,
            shape=shape,
        )
    if known and known.V.ufl_element() == element:
        return known
    return Space(fem.functionspace(cells.mesh, element))


def solution_space(uh: fem.Function, cells: CellMaps, components: int) -> Space:
    """The space of `uh`, after refusing what can't be a solution and updating its ghosts."""
    if not isinstance(uh, fem.Function):
        raise ExtractionError(f"The solution must be a fem.Function, not {type(uh).__name__}.")
    V = uh.function_space
    if V.mesh._cpp_object is not cells.mesh._cpp_object:
        raise ExtractionError(
            "The solution is on another mesh than the problem. Describe the problem on "
            "uh.function_space.mesh."
        )
    shape = (components,) if components > 1 else ()
    if uh.ufl_shape != shape:
        raise ExtractionError(
            f"The solution has the shape {uh.ufl_shape}, but this problem's has {shape}."
        )
    if uh.x.array.dtype != np.float64:
        raise ExtractionError(f"The solution holds {uh.x.array.dtype} values. It must be float64.")
    if not is_polynomial_space(V) or V.ufl_element().sobolev_space != _H1:
        raise ExtractionError(
            f"The solution must be continuous (Lagrange or serendipity) and in a space of its own, "
            f"not in {V.ufl_element()}. Collapse a subspace; solve with a continuous element."
        )
    uh.x.scatter_forward()
    faults = np.array([not np.isfinite(uh.x.array.sum()), cells.has_moved()], np.int8)
    cells.comm.Allreduce(MPI.IN_PLACE, faults, MPI.MAX)
    if faults[0]:
        raise ExtractionError("The solution holds NaN or infinity. See that its solver converged.")
    if faults[1]:
        raise ExtractionError(MOVED)
    return Space(V)


_H1 = basix.ufl.element("Lagrange", "interval", 1).sobolev_space
MOVED = "The mesh was moved after the problem was described. Describe the problem again."
