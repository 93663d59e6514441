"""What a problem is, apart from how it is solved: a body, a law, loads and supports."""

from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx.io.gmsh import MeshData

from ..assembly.cellmaps import Cells
from ..fields.laws import Law
from ..geometry.boundary import Boundary
from .boundary_conditions import Conditions
from .coefficients import Datum
from .materials import Moduli, check_range
from .projection import Source, Watch
from .smoothness import Features


class Statement:
    """−div(σ(∇u) − θ I) + c u = f with its conditions, for Poisson and elasticity alike.

    Attributes:
        sources: Of "body" (f), "thermal" (θ), "traction" and "support", those that are not zero.
    """

    def __init__(
        self,
        data: MeshData,
        cells: Cells,
        kind: Law,
        moduli: Datum,
        limits: tuple[Datum, Callable[[np.ndarray, np.ndarray], None]],
        loads: dict[str, tuple[Datum, str]],
        conditions: dict[str, Any],
    ) -> None:
        """`limits` are the material's own parameters, and the check of their range."""
        self.data, self.cells, self.comm, self.kind = data, cells, cells.comm, kind
        self.components = kind.components
        self.boundary = Boundary(cells)
        cells.prepare_search()
        self.conditions = Conditions(data, self.boundary, self.components, conditions)
        self.sources: dict[str, Source] = {
            name: Source(cells, datum, title)
            for name, (datum, title) in loads.items()
            if not datum.zero
        }
        self.sources.update(self.conditions.sources)
        self._material = Source(cells, moduli, "The material")
        self._limits = Source(cells, limits[0], "The material"), limits[1]
        self._material_watch, self._load_watch = Watch(self.comm), Watch(self.comm)
        self._features: dict[str, Features] = {}
        self.moduli()

    def moduli(self) -> Moduli:
        """The material as it is now: the same object for as long as its values stay."""
        stamp = self._material.stamp()
        if self._material_watch.changed(stamp):
            check_range(*self._limits)
            self._moduli = Moduli(self._material, self.kind)
            self._material_watch.keep(stamp)
        return self._moduli

    def load_features(self) -> dict[str, Features]:
        """For each source, how it varies now."""
        stamp = tuple(source.stamp() for source in self.sources.values())
        if self._load_watch.changed(stamp):
            self._features = {name: Features(source) for name, source in self.sources.items()}
            self._load_watch.keep(stamp)
        return self._features
