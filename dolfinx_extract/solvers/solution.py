"""Solutions as extractors read them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl

from ..assembly.cellmaps import CellMaps
from ..assembly.dg_field import DGField
from ..assembly.quadrature import Batch
from ..assembly.spaces import solution_space


class Solution(ABC):
    """A function that is a polynomial in each cell, or is read through one.

    Attributes:
        order: The degree of the finite elements.
        degree: The degree of the polynomials.
        separate: Whether the gradient is not theirs, but has polynomials of its own.
    """

    order: int
    degree: int
    separate = False

    @abstractmethod
    def values(self, cells: np.ndarray) -> DGField:
        """The function on some cells."""

    def slopes(self, cells: np.ndarray) -> DGField:
        """If `separate`, its gradient in reference coordinates, flattened."""
        raise NotImplementedError

    def facet_gradient(self, facets: np.ndarray, degree: int) -> DGField | None:
        """∇u projected on boundary facets, if the trace from `ufl` misses a singularity."""
        return None

    def gradient(self, cells: np.ndarray) -> Callable[[Batch], np.ndarray]:
        """A function that gives the gradient in batches of these cells."""
        polynomials = self.slopes(cells) if self.separate else self.values(cells)

        def at(batch: Batch) -> np.ndarray:
            if not self.separate:
                return polynomials.with_gradient(batch)[1]
            slopes = polynomials.values(batch).reshape(-1, batch.geometry.dim, 1, *batch.dx.shape)
            return (slopes * batch.inverse).sum(axis=1)

        return at

    @abstractmethod
    def ufl(self, cells: np.ndarray) -> tuple[Any, Any]:
        """The function and its gradient in UFL, on these cells at least."""


class Discrete(Solution):
    """A finite element function."""

    def __init__(self, uh: Any, cells: CellMaps, components: int) -> None:
        self.space, self.function = solution_space(uh, cells, components), uh
        self.order = self.degree = self.space.degree

    @property
    def vector(self) -> np.ndarray:
        """The values (node, component)."""
        return self.function.x.array.reshape(-1, self.space.components)

    def values(self, cells: np.ndarray) -> DGField:
        return DGField(cells, self.degree, self.space.modal(self.function.x.array, cells))

    def ufl(self, cells: np.ndarray) -> tuple[Any, Any]:
        return self.function, ufl.grad(self.function)


def variation(solution: Solution, geometry: CellMaps, cells: np.ndarray) -> float:
    """How much u varies over all ranks' `cells`: the scale that tells a result from noise.

    It is never far below u itself, since a constant leaves noise too.
    """
    means = solution.values(cells).modal[..., 0] * geometry.reference.unit
    ends = np.array([means.max(axis=0, initial=-np.inf), -means.min(axis=0, initial=np.inf)])
    geometry.comm.Allreduce(MPI.IN_PLACE, ends, MPI.MAX)
    return float(ends.sum(axis=0).max() + 1e-4 * abs(ends).max())
