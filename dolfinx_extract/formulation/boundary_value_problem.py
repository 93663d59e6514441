"""What a problem is, apart from how it is solved: a body, a law, loads and conditions."""

from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx.io.gmsh import MeshData

from ..assembly.cellmaps import CellMaps
from ..fields.laws import Law
from ..geometry.boundary import Boundary
from .boundary_conditions import BoundaryConditions
from .coefficients import Coefficient
from .materials import Moduli, check_range
from .projection import ChangeTracker, ProjectedCoefficient
from .smoothness import Smoothness


class BoundaryValueProblem:
    """−div(σ(∇u) − θ I) + c u = f with its conditions, for Poisson and elasticity alike.

    Attributes:
        loads: Of "body" (f), "thermal" (θ), "traction" and "dirichlet", those that are not zero.
    """

    def __init__(
        self,
        data: MeshData,
        cells: CellMaps,
        law: Law,
        moduli: Coefficient,
        limits: tuple[Coefficient, Callable[[np.ndarray, np.ndarray], None]],
        loads: dict[str, tuple[Coefficient, str]],
        conditions: dict[str, Any],
    ) -> None:
        """`limits` are the material's own parameters, and the check of their range."""
        self.mesh_data, self.cells, self.comm, self.law = data, cells, cells.comm, law
        self.components = law.components
        self.boundary = Boundary(cells)
        cells.prepare_search()
        self.conditions = BoundaryConditions(data, self.boundary, self.components, conditions)
        self.loads: dict[str, ProjectedCoefficient] = {
            name: ProjectedCoefficient(cells, coefficient, title)
            for name, (coefficient, title) in loads.items()
            if not coefficient.zero
        }
        self.loads.update(self.conditions.loads)
        self._material = ProjectedCoefficient(cells, moduli, "The material")
        self._limits = ProjectedCoefficient(cells, limits[0], "The material"), limits[1]
        self._material_tracker, self._load_tracker = (
            ChangeTracker(self.comm),
            ChangeTracker(self.comm),
        )
        self._smoothness: dict[str, Smoothness] = {}
        self.moduli()

    def moduli(self) -> Moduli:
        """The material as it is now: the same object for as long as its values stay."""
        checksum = self._material.checksum()
        if self._material_tracker.changed(checksum):
            check_range(*self._limits)
            self._moduli = Moduli(self._material, self.law)
            self._material_tracker.keep(checksum)
        return self._moduli

    def load_smoothness(self) -> dict[str, Smoothness]:
        """For each load, how it varies now."""
        checksum = tuple(data.checksum() for data in self.loads.values())
        if self._load_tracker.changed(checksum):
            self._smoothness = {name: Smoothness(data) for name, data in self.loads.items()}
            self._load_tracker.keep(checksum)
        return self._smoothness
