"""Functions that are a polynomial in each cell or on each facet."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem

from .cellmaps import CellMaps
from .quadrature import Batch
from .reference import expand


@dataclass
class DGField:
    """Orthonormal coefficients (entity, component, mode) on some cells or facets, sorted."""

    entities: np.ndarray
    degree: int
    modal: np.ndarray
    on_facets: bool = False

    def _rows(self, batch: Batch) -> np.ndarray:
        wanted = batch.facets if self.on_facets else batch.cells
        return np.swapaxes(self.modal[np.searchsorted(self.entities, wanted)], 0, 1)

    def values(self, batch: Batch) -> np.ndarray:
        """Values (component, cell, point)."""
        shape = batch.geometry.reference
        shape, points = (shape.facet, batch.own_points) if self.on_facets else (shape, batch.points)
        return expand(self._rows(batch), shape.modes(self.degree, points)[0])

    def with_gradient(self, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        """Values and gradient, for polynomials on cells."""
        return batch.polynomial(self.degree, self._rows(batch))

    def function(self, cells: CellMaps, name: str, shape: tuple[int, ...] | None = None) -> Any:
        """The polynomials on cells as a discontinuous `fem.Function`; zero on other cells."""
        shape = self.modal.shape[1:2] if shape is None else shape
        V = fem.functionspace(cells.mesh, cells.modal_element(self.degree, shape))
        function = fem.Function(V, name=name)
        values = function.x.array.reshape(-1, self.modal.shape[1])
        values[V.dofmap.list[self.entities]] = np.swapaxes(self.modal, 1, 2)
        function.x.scatter_forward()
        return function
