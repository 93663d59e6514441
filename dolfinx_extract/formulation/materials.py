"""Materials as users give them, and the moduli that they put in each cell."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

from mpi4py import MPI

import numpy as np

from ..assembly.dg_field import DGField
from ..assembly.quadrature import Batch
from ..errors import ExtractionError
from ..fields.laws import Law
from .projection import ProjectedCoefficient
from .smoothness import Smoothness


@dataclass(frozen=True)
class Isotropic:
    """A linear isotropic solid. Each value may be any kind of data, or a dict by cell tag.

    Args:
        E: Young's modulus.
        nu: Poisson's ratio, in (−1, ½).
        alpha: The coefficient of thermal expansion.
    """

    E: Any
    nu: Any
    alpha: Any = 0

    def __post_init__(self) -> None:
        E = float(self.E) if isinstance(self.E, Real) else 1.0
        nu = float(self.nu) if isinstance(self.nu, Real) else 0.0
        require_elastic(np.array([E, nu]), np.array([E, nu]))


def require_elastic(lowest: np.ndarray, highest: np.ndarray) -> None:
    """Refuse a range of (E, ν) that no stable, compressible solid has."""
    if not 0 < lowest[0] < np.inf:
        raise ExtractionError(f"E must be positive and finite, but is {lowest[0]:g}.")
    if not (lowest[1] > -1 and highest[1] < 0.5 - 1e-14):
        nu = lowest[1] if lowest[1] <= -1 else highest[1]
        raise ExtractionError(
            f"nu must be above -1 and below 0.5, but is {nu:g}. For a nearly incompressible solid "
            "take 0.499, with elements of degree 4 or more."
        )


def require_conducting(lowest: np.ndarray, highest: np.ndarray) -> None:
    """Refuse a range of (k, c) for which the problem is not positive definite."""
    if not lowest[0] > 0:
        raise ExtractionError(f"The conductivity must be positive, but is {lowest[0]:g}.")
    if lowest[1] < 0:
        raise ExtractionError(f"The reaction must not be negative, but is {lowest[1]:g}.")


def check_range(
    data: ProjectedCoefficient, require: Callable[[np.ndarray, np.ndarray], None]
) -> None:
    """Give `require` the lowest and highest cell means of each component, on every rank."""
    entities = data.entities[:1] if data.coefficient.uniform else data.entities
    mean = data.project(entities, 0).modal[..., 0] * data.cells.reference.unit
    ends = np.array([-mean.min(axis=0, initial=np.inf), mean.max(axis=0, initial=-np.inf)])
    data.cells.comm.Allreduce(MPI.IN_PLACE, ends, MPI.MAX)
    require(-ends[0], ends[1])


class Moduli:
    """The present values of a problem's moduli. A new one is made when they change.

    Attributes:
        law: A law of the problem's kind, to put moduli in.
        uniform: The law, if it is the same everywhere; else None.
        largest: The largest mean of each modulus in any cell.
    """

    def __init__(self, data: ProjectedCoefficient, law: Law) -> None:
        self.data, self.law, cells = data, law, data.cells
        self.degree = data.degree_for(4 if cells.dim == 2 else 2)
        entities = data.entities[:1] if data.coefficient.uniform else data.entities
        modal = data.project(entities, self.degree).modal
        modal = np.broadcast_to(modal, (cells.count, *modal.shape[1:]))
        self.polynomials = DGField(data.entities, self.degree, modal)
        self.means = np.broadcast_to(
            modal[: len(entities), :, 0] * data.cells.reference.unit, modal.shape[:2]
        )
        self.largest = self.means[: len(entities)].max(axis=0, initial=-np.inf)
        cells.comm.Allreduce(MPI.IN_PLACE, self.largest, MPI.MAX)
        self.uniform = law.with_moduli(self.largest) if data.coefficient.uniform else None

    def at(self, batch: Batch) -> Law:
        """The law at the points of a batch."""
        return self.uniform or self.law.with_moduli(self.polynomials.values(batch))

    def varies(self, cells: np.ndarray) -> np.ndarray:
        """Whether the moduli vary within each cell."""
        modal = abs(self.polynomials.modal[cells])
        return modal[..., 1:].max(axis=(1, 2), initial=0) > 1e-12 * modal[..., 0].max(axis=1)

    def equals(self, cells: np.ndarray, moduli: np.ndarray) -> np.ndarray:
        """Whether each cell has these constant moduli (one set, or one for each cell)."""
        if self.uniform:
            return np.ones(len(cells), bool)
        tolerance = 1e-11 * abs(moduli).max(axis=-1, keepdims=True, initial=0)
        return (abs(self.means[cells] - moduli) <= tolerance).all(axis=1) & ~self.varies(cells)

    @cached_property
    def smoothness(self) -> Smoothness:
        """How the moduli vary; their breaks are the interfaces. Collective when first read."""
        return Smoothness(self.data)
