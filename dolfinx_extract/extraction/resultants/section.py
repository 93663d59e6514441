"""The flux or the force through a cut inside the body."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import ExtractionError, collectively
from ...formulation.coefficients import Data, values_at
from ...formulation.integrals import Integral
from ...geometry.cut import Cut, cut_facets
from ...geometry.entities import positions
from ...geometry.locate import agreed, as_points, show
from ...geometry.marks import Marks
from ...problems.description import Carry
from ..functional import SolutionDegree
from .part import BoundaryPart
from .resultant import Resultant


@dataclass(eq=False)
class SectionResultant(Resultant):
    """∫ r · σn over a cut, as a(u, ψ) − L(ψ) for a ψ that is r just behind it and 0 in front.

    So it balances the loads on either side as the solver does, and has the doubled rate. ψ must be
    0 where the cut ends inside the body, and in the directions that a wall holds where it ends on
    one. What it misses on the facets there is read from u_h.
    """

    normal: Data
    _marks = None

    def carried_arguments(self, carry: Carry) -> dict[str, Any]:
        assert self._marks
        return {"on": carry.marks(self._marks)}

    def _side(self, x: np.ndarray) -> np.ndarray:
        cells = self.bvp.cells
        if not callable(self.normal):
            normal = agreed(cells, as_points(self.normal, cells.dim, "normal", many=False))
            return np.broadcast_to(normal, x.shape)
        with collectively(cells.comm, "`normal` must be a direction, or a NumPy function of x"):
            values = values_at(self.normal, np.pad(x.T, ((0, 3 - cells.dim), (0, 0))))
            return as_points(values.T, cells.dim, "normal")

    def plan(self) -> None:
        super().plan()
        bvp, cells = self.bvp, self.bvp.cells
        self._marks = self._marks or cut_facets(bvp.mesh_data, bvp.boundary, self.on)
        facets, conditions = self._marks.entities[cells.dim - 1], bvp.conditions
        for part in conditions.dirichlet + conditions.at_points:
            both = np.intersect1d(facets, Marks(entities=part.entities).vertices)
            if len(both):
                raise ExtractionError(
                    f"The cut meets a point or a line of `{part.argument}` at "
                    f"{show(positions(cells, both[0]))}, which may lie on either side of it. Move "
                    "the cut a cell away."
                )
        self._cut, walls = Cut(bvp.boundary, facets, self._side), BoundaryPart(bvp, Marks())
        keep = self._cut.behind.any(axis=1)
        keep |= np.isin(self._cut.cells, cells.of_facets(self._cut.facets))
        self.cells = self._cut.cells[keep]
        free = walls.at(walls.free, cells.vertex_ids(self.cells), np.eye(bvp.components))
        self._shares = np.moveaxis(free, (2, 3), (0, 1)) * self._cut.behind[keep]

    def parts(self, degrees: SolutionDegree) -> Iterator[Integral]:
        cells, facets, identity = self.bvp.cells, self._cut.facets, np.eye(self.bvp.components)
        lifting = self.lifting(degrees.order, self._shares)
        yield from self.residual(degrees, lifting)
        owner, local = np.divmod(facets, len(cells.reference.normals))
        whole = np.isclose(np.moveaxis(self._shares, (0, 1), (2, 3)), identity).all(axis=(2, 3))
        at = np.searchsorted(self.cells, owner[:, None]), cells.reference.facet_vertices[local]
        facets = facets[~whole[at].all(axis=1)]
        kept = np.tile(identity, (len(facets), 1, 1))
        yield self.read_off(degrees, lifting, facets, np.ones(len(facets)), kept)
