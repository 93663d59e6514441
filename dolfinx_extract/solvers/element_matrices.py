"""The matrix of a(u, v) for large elements, by matrix products.

FFCx's kernels visit each pair of functions at each point in turn. With hundreds of functions in a
cell, BLAS does that many times faster, and there is nothing to compile.
"""

from collections.abc import Iterator
from copy import copy

from mpi4py import MPI

import numpy as np
from dolfinx import cpp
from petsc4py import PETSc

from ..assembly.reference import tabulate
from ..assembly.spaces import Space
from ..formulation.integrals import Field, Term
from ..ranks import persistent

_ENTRIES = 2_000_000  # of the largest array: about what the processor's last cache holds


def unit_jets(components: int, dim: int, shape: tuple[int, ...]) -> Field:
    """The fields that have 1 for the value, or for one derivative, of one component."""
    units = np.eye(components * (1 + dim)).reshape(-1, components, 1 + dim, 1, 1)
    return Field(shape, lambda _: (units[:, :, 0], units[:, :, 1:]))


def _matrices(space: Space, term: Term) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Some cells at a time with their matrices, from a term of a(u, v) for v the `unit_jets`."""
    batch, m = term.batch, space.components
    jets = 1 + batch.geometry.dim
    # The tangent D, as (i, jet of v, k, jet of u, cell, point), in the reference cell's axes
    D = np.zeros((m * jets, m, jets, *batch.dx.shape))
    if term.weight is not None:
        D[:, :, 0] = term.weight
    if term.gradient is not None:
        D[:, :, 1:] = batch.pull_back(term.gradient)
    D = np.moveaxis(D.reshape(m, jets, *D.shape[1:]) * batch.dx, 1, 3)
    D[:, :, :, 1:] = batch.pull_back(D[:, :, :, 1:])
    used = np.flatnonzero(D.any(axis=(0, 1, 2, 4, 5)) | D.any(axis=(0, 1, 3, 4, 5)))
    # (point, jet of v, cell, i, k, jet of u), and the functions as (point, jet, function)
    D = D[:, :, used][:, :, :, used].transpose(5, 3, 4, 0, 1, 2)
    B = np.ascontiguousarray(np.swapaxes(tabulate(space.element, batch.points)[used], 0, 1))
    step, n = max(_ENTRIES // (m * m * max(B.size, 1)), 1), B.shape[2]
    for start in range(0, len(batch.cells) * bool(len(used)), step):
        flux = D[:, :, start : start + step].reshape(len(B), -1, len(used)) @ B
        # (a, cell, i, k, b) from (point and jet, a) and (point and jet, cell and i and k and b)
        own = (B.reshape(-1, n).T @ flux.reshape(len(B) * len(used), -1)).reshape(n, -1, m, m, n)
        yield batch.cells[start : start + step], own.transpose(1, 0, 2, 4, 3)


def empty_matrix(comm: MPI.Comm, pattern: cpp.la.SparsityPattern) -> PETSc.Mat:
    """A matrix that is freed when it is dropped. DOLFINx keeps a reference to its own for ever."""
    kept = cpp.la.petsc.create_matrix(comm, pattern)
    matrix = copy(kept)  # another handle, of the same matrix
    kept.destroy()
    return matrix


def assembled(space: Space, cells: int, terms: Iterator[Term]) -> PETSc.Mat:
    """The matrix over a rank's first `cells`, from the terms of a(u, v) for v the `unit_jets`."""
    comm, dofmap = persistent(space.V.mesh.comm), space.V.dofmap
    pattern = cpp.la.SparsityPattern(comm, [dofmap.index_map] * 2, [dofmap.index_map_bs] * 2)
    for dofs in space.dofs[:cells]:
        pattern.insert(dofs, dofs)
    pattern.finalize()
    matrix = empty_matrix(comm, pattern)
    for term in terms:
        for chosen, values in _matrices(space, term):
            dofs = space.dofs[chosen].astype(PETSc.IntType)
            matrix.setValuesBlockedLocalRCV(dofs, dofs, values.reshape(len(dofs), -1), addv=True)
    return matrix
