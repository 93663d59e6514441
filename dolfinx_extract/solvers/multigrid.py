"""Multigrid over the polynomial degree, with algebraic multigrid below degree 1.

The spaces of degree p, p/2, …, 1 on one mesh are nested (Sidhu, 1995, §4.2), so each level's matrix
is Pᵀ A P of the one above. No coarser mesh is needed, and grading doesn't affect the transfers.
Smoothing node by node fails in flat or long cells, so their unknowns are solved for together.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..assembly.cellmaps import invert
from ..assembly.spaces import Space, make_space
from ..fields.laws import Law
from ..ranks import persistent
from .dirichlet import DirichletConstraints

type Options = dict[str, str | float | None]  # PETSc's, without the leading dash

_SWEEPS = 2  # each costs a product with the matrix; one alone would be only damped Jacobi
_SMOOTHER: Options = {"ksp_type": "chebyshev", "ksp_max_it": _SWEEPS, "pc_type": "pbjacobi"}
_STRONG_COUPLING = 0.5  # hypre's default of ¼ is for planes, and makes dense levels in solids
_COARSEST = 3000  # unknowns that are cheap to factorize; further levels would weaken the cycle
_SPARE_WORKSPACE = 400  # per cent, for MUMPS: generous, as the coarsest level is not tried again
_NO_ENTRY = 1e-12  # a transfer's smaller entries are round-off, and would fill the coarse matrices
# Ratios of a cell's length to its thickness.
_VERY_FLAT = 15  # cells beyond this stall the smoother, and call for solving flat cells together
_FLAT = 5  # cells beyond this are then included
# Shares of all cells.
_FEW_SLIVERS = 0.002  # so few very flat cells are a mesh generator's strays, which CG copes with
_MOSTLY_FLAT = 0.6  # with more flat cells, factorizing them costs about as much as the whole
_FEW_LEFT = 600_000, 250_000  # and so it does with fewer unknowns in all, and in the other cells


def prefixed(prefix: str, options: Options) -> Options:
    """The same options for an inner solver."""
    return {prefix + key: value for key, value in options.items()}


def algebraic_options(components: int, direct: Options) -> Options:
    """Options for one cycle of algebraic multigrid; `direct` are those of a factorization."""
    if components == 1 and PETSc.Sys.hasExternalPackage("hypre"):
        return {"pc_type": "hypre", "pc_hypre_boomeramg_strong_threshold": _STRONG_COUPLING}
    return {
        "pc_type": "gamg",
        "pc_gamg_threshold": 0.0,
        "pc_gamg_coarse_eq_limit": _COARSEST,
        **prefixed("mg_levels_", _SMOOTHER | {"pc_type": "jacobi"}),
        **prefixed("mg_coarse_", direct),
        "mg_coarse_mat_mumps_icntl_14": _SPARE_WORKSPACE,
        "mg_coarse_mat_mumps_icntl_24": 1,  # an aggregate of two nodes has only five motions
    }


def interpolation(coarse: Space, fine: Space, frames: sparse.csr_array | None) -> PETSc.Mat:
    """The matrix that writes a function of a Lagrange space in a finer one, along its `frames`."""
    element, m = fine.element, fine.components
    table = element.interpolation_matrix @ coarse.element.tabulate(0, element.points)[0, :, :, 0]
    place = np.empty(fine.nodes, int)  # any one cell of each node gives its whole row
    place[fine.dofs.ravel()] = np.arange(fine.dofs.size)
    cells, local = np.divmod(place[: fine.owned], element.dim)
    if fine.V.element.needs_dof_transformations:
        every = np.arange(len(fine.dofs))
        tables = np.broadcast_to(table, (len(every), *table.shape))
        values = fine.transform("Tt_inv_apply", tables, every)[cells, local]
    else:
        values = table[local]
    rows, columns = np.nonzero(abs(values) > _NO_ENTRY)
    index_map = coarse.V.dofmap.index_map
    numbers = index_map.local_to_global(np.arange(coarse.nodes, dtype=np.int32))
    scalar = sparse.csr_array(
        (values[rows, columns], (rows, numbers[coarse.dofs[cells[rows], columns]])),
        shape=(fine.owned, index_map.size_global),
    )
    local_rows = sparse.kron(scalar, sparse.eye_array(m), format="csr")
    if frames is not None:
        local_rows = (frames @ local_rows).sorted_indices()
    csr = (
        local_rows.indptr.astype(PETSc.IntType),
        local_rows.indices.astype(PETSc.IntType),
        local_rows.data,
    )
    sizes = (fine.owned * m, None), (coarse.owned * m, None)
    return PETSc.Mat().createAIJ(sizes, m, csr=csr, comm=persistent(fine.V.mesh.comm))


def attach_modes(matrix: PETSc.Mat, modes: np.ndarray) -> None:
    """Tell algebraic multigrid of the motions (mode, owned node, component) that cost no energy."""
    basis: list[PETSc.Vec] = []
    for mode in modes:
        vector = matrix.createVecRight()
        vector.array[:] = mode.ravel()
        for other in basis * 2:  # twice, since PETSc checks that they are orthonormal
            vector.axpy(-vector.dot(other), other)
        vector.normalize()
        basis.append(vector)
    matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=basis, comm=matrix.comm))


@dataclass
class MultigridLevels:
    """The nested spaces below that of a constrained matrix.

    Coarse levels are along the axes and have no constraints of their own: they feel the diagonal
    entries of the held unknowns as a penalty, which keeps them positive definite.
    """

    constraints: DirichletConstraints
    law: Law

    @property
    def degrees(self) -> list[int]:
        """The degrees of the coarser spaces, falling."""
        space = self.constraints.space
        degrees = [min(space.degree // 2, space.element.embedded_subdegree)]
        while degrees[-1] > 1:
            degrees.append(degrees[-1] // 2)
        return degrees if degrees[0] else []

    @cached_property
    def flat_cells(self) -> np.ndarray | None:
        """This rank's flat cells; None if the mesh has no more than a few slivers. Collective."""
        cells = self.constraints.cells
        jacobian = cells.map(np.arange(cells.count), cells.reference.centre[None], cells.centre)[1]
        sizes = [np.sqrt((part**2).sum(axis=(0, 1, 3))) for part in (jacobian, invert(jacobian)[0])]
        ratio = sizes[0] * sizes[1] / np.sqrt(cells.dim)
        very, every = cells.comm.allreduce(np.array([(ratio > _VERY_FLAT).sum(), cells.count]))
        return np.flatnonzero(ratio > _FLAT) if very > _FEW_SLIVERS * every else None

    @property
    def pays(self) -> bool:
        """Whether flat cells leave enough to iterate on. Collective."""
        if self.flat_cells is None:
            return True
        cells = self.constraints.cells
        flat, every = cells.comm.allreduce(np.array([len(self.flat_cells), cells.count]))
        size = self.constraints.space.V.dofmap.index_map.size_global * self.law.components
        few = size < _FEW_LEFT[0] and size * (1 - flat / every) < _FEW_LEFT[1]
        return bool(self.degrees) and bool(flat < _MOSTLY_FLAT * every) and not few

    def _split(self, pc: PETSc.PC, space: Space, matrix: PETSc.Mat) -> None:
        """Part a level's unknowns into those of the flat cells and the rest."""
        marks = np.zeros((space.nodes, 1))
        marks[space.dofs[self.flat_cells]] = 1
        flat, m = space.summed(marks)[: space.owned, 0] > 0, space.components
        first = matrix.getOwnershipRange()[0] // m
        pc.setType("fieldsplit")
        for name, own in ("flat", flat), ("rest", ~flat):
            nodes = (first + np.flatnonzero(own)).astype(PETSc.IntType)
            pc.setFieldSplitIS((name, PETSc.IS().createBlock(m, nodes, comm=matrix.comm)))

    def rigid_modes(self) -> np.ndarray:
        """The rigid motions in the unknowns of the finest level."""
        constraints = self.constraints
        return constraints.in_frames(constraints.rigid)[:, : constraints.space.owned]

    def options(self, direct: Options) -> Options:
        """The preconditioner's options; `direct` are those of a factorization."""
        bottom = algebraic_options(self.law.components, direct)
        if not self.degrees:
            return bottom
        smoother = _SMOOTHER
        if self.flat_cells is not None:
            bottom = direct
            smoother = smoother | {
                "pc_type": "fieldsplit",
                "pc_fieldsplit_type": "additive",
                **prefixed("fieldsplit_flat_", direct),
                **prefixed("fieldsplit_rest_", {"ksp_type": "preonly", "pc_type": "pbjacobi"}),
            }
        return {
            "pc_type": "mg",
            **prefixed("mg_levels_", smoother),
            **prefixed("mg_coarse_", bottom | {"ksp_type": "preonly"}),
        }

    def _frames(self) -> sparse.csr_array | None:
        """The matrix from the axes to the frames of the owned nodes, if any is turned."""
        constraints, space = self.constraints, self.constraints.space
        if not (constraints.turned < space.owned).any():
            return None
        blocks = np.tile(np.eye(space.components), (space.nodes, 1, 1))
        blocks[constraints.turned] = np.swapaxes(constraints.frames, 1, 2)
        nodes = np.arange(space.owned + 1)
        frames = sparse.bsr_array((blocks[: space.owned], nodes[:-1], nodes)).tocsr()
        frames.eliminate_zeros()
        return frames

    def install(self, pc: PETSc.PC, matrix: PETSc.Mat) -> None:
        """Give a preconditioner its levels, transfers and coarse matrices."""
        cells, fine, frames = self.constraints.cells, self.constraints.space, self._frames()
        pc.setType("mg")
        pc.setMGLevels(len(self.degrees) + 1)
        for level, degree in zip(range(len(self.degrees), 0, -1), self.degrees, strict=True):
            coarse = make_space(cells, fine.components, degree, "Lagrange")
            transfer = interpolation(coarse, fine, frames)
            pc.setMGInterpolation(level, transfer)
            pc.getMGSmoother(level).setOperators(matrix)
            if self.flat_cells is not None:
                self._split(pc.getMGSmoother(level).getPC(), fine, matrix)
            matrix, fine, frames = matrix.ptap(transfer), coarse, None
            matrix.setOption(PETSc.Mat.Option.SPD, True)
        x = np.empty((fine.nodes, cells.dim))
        corners = cells.mesh.geometry.dofmaps[0][:, : fine.dofs.shape[1]]
        x[fine.dofs] = (cells.x[corners] - cells.centre) / cells.size
        attach_modes(matrix, np.swapaxes(self.law.rigid_modes(x[: fine.owned].T), 1, 2))
        pc.getMGCoarseSolve().setOperators(matrix)
