"""Polynomials for a Function in a quadrature space, which has no values between its points."""

import numpy as np
from dolfinx import fem

from ..errors import ExtractionError
from .cellmaps import CellMaps

_CONDITION = 1e3  # of the fit's matrix: past it, the points don't determine that degree


class QuadratureFit:
    """In each cell, the weighted least-squares fit of the highest degree that the points determine.

    Attributes:
        function: The fit, as of the last `update`.
    """

    def __init__(self, cells: CellMaps, given: fem.Function, name: str) -> None:
        element, shape = given.ufl_element(), cells.reference
        if given.function_space.dofmap.bs != given.function_space.value_size:
            raise ExtractionError(
                f"{name} is in a symmetric or mixed quadrature space. Interpolate it into a "
                "discontinuous Lagrange space."
            )
        points, weights = element.custom_quadrature()
        root, degree = np.sqrt(abs(weights))[:, None], 0
        while shape.size(degree + 1) <= len(points):
            if np.linalg.cond(root * shape.modes(degree + 1, points)[0]) > _CONDITION:
                break
            degree += 1
        self._matrix = np.linalg.pinv(root * shape.modes(degree, points)[0]) * root.T
        V = fem.functionspace(cells.mesh, cells.modal_element(degree, given.ufl_shape))
        self.given, self.function = given, fem.Function(V, name=given.name)
        self.update()

    def update(self) -> None:
        """Fit the present values."""
        old, new = (f.function_space.dofmap for f in (self.given, self.function))
        values = self.given.x.array.reshape(-1, old.bs)[old.list]
        self.function.x.array.reshape(-1, new.bs)[new.list] = self._matrix @ values
