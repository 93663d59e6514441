"""What a user said of a problem, kept so that it can be said again of another mesh."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Protocol, Self

import numpy as np
from dolfinx.io.gmsh import MeshData

from ..formulation.anisotropic import SOLIDS
from ..formulation.boundary_conditions import ByPlace
from ..formulation.boundary_value_problem import BoundaryValueProblem
from ..formulation.coefficients import Data
from ..geometry.axis import AXISYMMETRIC
from ..geometry.marks import Marker, Marks, loaded
from ..geometry.tags import Where


class Carry(Protocol):
    """Takes the parts of a description to another mesh.

    Attributes:
        mesh: That mesh.
        same_shape: Whether it fills the very same body.
        narrowing: A factor on the supports whose size brings an error of its own.
    """

    mesh: MeshData
    same_shape: bool
    narrowing: float

    def data(self, given: Data) -> Data:
        """Any form of data."""

    def where(self, where: Where, marker: Marker) -> Where:
        """What a marker finds."""

    def marks(self, marks: Marks) -> Where:
        """Entities that were found already."""

    def entities(self, where: Where, codim: int) -> Where:
        """The entities of one codimension: cells, or edges on the boundary."""


def kept(given: Data) -> Data:
    """Data that no later change to a user's dict, list or array can reach."""
    if isinstance(given, Mapping):
        return MappingProxyType({key: kept(value) for key, value in given.items()})
    if isinstance(given, SOLIDS):
        return type(given)(*map(kept, vars(given).values()))
    if isinstance(given, np.ndarray):
        return given.copy()
    return tuple(map(kept, given)) if isinstance(given, tuple | list) else given


def carried(conditions: ByPlace | None, carry: Carry, marker: Marker = loaded) -> ByPlace | None:
    """A dict of conditions, on another mesh."""
    if not conditions:
        return None
    return {carry.where(at, marker): carry.data(value) for at, value in conditions.items()}


@dataclass(frozen=True)
class Description(ABC):
    """The arguments of a problem."""

    mesh: MeshData
    thickness: float
    model: str | None

    def __post_init__(self) -> None:
        for name, given in vars(self).items():
            object.__setattr__(self, name, given if name == "mesh" else kept(given))

    @property
    def revolved(self) -> bool:
        """Whether the mesh is the section of a body of revolution."""
        return self.model == AXISYMMETRIC

    @abstractmethod
    def formulate(self) -> BoundaryValueProblem:
        """Check the arguments, and put them into a weak form. Collective."""

    @abstractmethod
    def carried(self, carry: Carry) -> Self:
        """The same description of another mesh."""
