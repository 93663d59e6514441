"""Solutions as extractors read them."""

from abc import ABC, abstractmethod

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from ..assembly.cellmaps import CellMaps
from ..assembly.dg_field import DGField
from ..assembly.kernels import Jet
from ..assembly.quadrature import Batch
from ..assembly.reference import Reference
from ..assembly.spaces import Space, solution_space
from ..assembly.symbols import Shape
from ..fields.hooke import Hooke
from ..formulation.boundary_value_problem import BoundaryValueProblem
from ..formulation.integrals import Field

OFFSET = 1e-4  # the share of u itself that counts as variation


def jets(
    shape: Reference, space: Space, u: np.ndarray, cells: np.ndarray, degree: int
) -> np.ndarray:
    """Orthonormal coefficients (cell, component, value or reference derivative, mode) of u."""
    # from (cell, component, own mode) and (derivative, own mode, mode)
    return np.tensordot(space.modal(u, cells), shape.raising(space.degree, degree), (2, 1))


def separate_field(values: DGField, slopes: DGField, shape: Shape) -> Field:
    """A function whose gradient in reference coordinates, flattened, has polynomials of its own."""

    def at(batch: Batch) -> Jet:
        own = slopes.values(batch).reshape(-1, batch.geometry.dim, 1, *batch.dx.shape)
        return values.values(batch), (own * batch.inverse).sum(axis=1)

    return Field(shape, at)


class Solution(ABC):
    """A function that is a polynomial in each cell, or is read through one.

    Attributes:
        shape: Its UFL shape.
        order: The degree of the finite elements.
        degree: The degree of the polynomials.
        separate: Whether the gradient is not theirs, but has polynomials of its own.
    """

    shape: Shape
    order: int
    degree: int
    separate = False

    @abstractmethod
    def values(self, cells: np.ndarray) -> DGField:
        """The function on some cells."""

    def slopes(self, cells: np.ndarray) -> DGField:
        """If `separate`, its gradient in reference coordinates, flattened."""
        raise NotImplementedError

    def on_facets(self, facets: np.ndarray, degree: int) -> DGField | None:
        """∇u projected on boundary facets, if the trace of `field` misses a singularity."""
        return None

    def field(self, cells: np.ndarray) -> Field:
        """The function and its gradient on some cells."""
        values = self.values(cells)
        if not self.separate:
            return Field.of(values, self.shape)
        return separate_field(values, self.slopes(cells), self.shape)

    def jets(self, geometry: CellMaps, degree: int) -> np.ndarray:
        """Its `jets` in all the cells, in polynomials of `degree`."""
        every, shape = np.arange(geometry.count), geometry.reference
        values, common = self.values(every).modal, max(degree, self.degree)
        raising = shape.raising(self.degree, common) @ shape.raising(degree, common)[0].T
        if not self.separate:
            return np.tensordot(values, raising, (2, 1))
        slopes = self.slopes(every).modal.reshape(*values.shape[:2], shape.dim, values.shape[2])
        return np.concatenate([values[:, :, None], slopes], axis=2) @ raising[0]

    @abstractmethod
    def ufl(self, cells: np.ndarray) -> tuple[Expr, Expr]:
        """The function and its gradient in UFL, on these cells at least."""


class Discrete(Solution):
    """A finite element function."""

    def __init__(self, uh: fem.Function, cells: CellMaps, components: int) -> None:
        self.space, self.function = solution_space(uh, cells, components), uh
        self.shape = uh.ufl_shape
        self.order = self.degree = self.space.degree

    @property
    def vector(self) -> np.ndarray:
        """The values (node, component)."""
        return self.function.x.array.reshape(-1, self.space.components)

    def values(self, cells: np.ndarray) -> DGField:
        return DGField(cells, self.degree, self.space.modal(self.function.x.array, cells))

    def ufl(self, cells: np.ndarray) -> tuple[Expr, Expr]:
        return self.function, ufl.grad(self.function)


def linearize(bvp: BoundaryValueProblem, solution: Solution) -> None:
    """Make the forms of a body that is not linear tangent to it at a solution."""
    if bvp.state:
        bvp.state.checksum()
        bvp.state.u = solution.values(np.arange(bvp.cells.count))


def variation(solution: Solution, geometry: CellMaps, cells: np.ndarray) -> float:
    """How much u varies over all ranks' `cells`: the scale that tells a result from noise.

    A rigid rotation doesn't count. It is never far below u itself, since a constant leaves noise.
    """
    means = solution.values(cells).modal[..., 0] * geometry.reference.unit
    largest = geometry.comm.allreduce(abs(means).max(initial=0), MPI.MAX)
    if means.shape[1] > 1:
        x = geometry.balls[0][cells]
        sums = geometry.comm.allreduce(np.r_[len(x), x.sum(axis=0)])
        modes = Hooke(geometry.dim).rigid_modes((x - sums[1:] / (sums[0] or 1)).T)
        modes = np.swapaxes(modes, 1, 2).reshape(len(modes), -1)
        products = geometry.comm.allreduce(modes @ np.vstack([modes, means.ravel()]).T)
        amounts = np.linalg.pinv(products[:, :-1], hermitian=True) @ products[:, -1]
        means = means - (amounts @ modes).reshape(means.shape)
    ends = np.array([means.max(axis=0, initial=-np.inf), -means.min(axis=0, initial=np.inf)])
    geometry.comm.Allreduce(MPI.IN_PLACE, ends, MPI.MAX)
    return float(ends.sum(axis=0).max() + OFFSET * largest)
