"""Forces and sources at vertices."""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from ..assembly.cellmaps import CellMaps
from ..assembly.dg_field import DGField
from ..assembly.quadrature import Batch
from ..errors import collectively
from ..geometry.entities import places, positions
from .boundary_conditions import Part
from .coefficients import Coefficient, crc
from .projection import from_inside, require_finite

POINT = "point"


class PointLoads:
    """The load F of the term F · v dP, for a unit thickness.

    Each point has a sample in each of its cells, and the samples' weights add up to 1.

    Attributes:
        ids: The vertices' numbers, on every rank.
        x: Their positions.
        owners: The cell of each of this rank's samples.
        which: Its point.
    """

    def __init__(self, cells: CellMaps, parts: Sequence[Part], thickness: float) -> None:
        self.cells, self.parts, self.thickness = cells, parts, thickness
        self.ids = np.unique(np.concatenate([part.entities[0] for part in parts]))
        self.x, self.size = positions(cells, self.ids), parts[0].coefficient.size
        self.owners, self._vertices, self.which = places(cells, 0, self.ids[:, None])
        self._counts = cells.comm.allreduce(np.bincount(self.which, minlength=len(self.ids)))

    def batches(self, cells: np.ndarray | None = None) -> Iterator[Batch]:
        """The samples in some cells, or in all. `Batch.index` holds their numbers."""
        own = np.flatnonzero(np.isin(self.owners, self.owners if cells is None else cells))
        if len(own):
            points = self.cells.reference.vertices[self._vertices[own], None]
            batch = Batch(self.cells, own, self.owners[own], points, None, self.cells.centre)
            batch.dx = batch.dx / self._counts[self.which[own], None]
            yield batch

    def share(self, part: Part) -> np.ndarray:
        """The factor of a part's data in F, at each sample."""
        return np.isin(self.ids[self.which], part.entities[0]) / self.thickness

    def sampled(self, part: Part) -> np.ndarray:
        """A part's F at each sample, (sample, component). Collective."""
        sampler = from_inside(part.coefficient, self.cells, self.cells.reference.vertices, None)
        values, share = np.zeros((len(self.owners), self.size)), self.share(part)
        with collectively(self.cells.comm, f"`{part.argument}` could not be evaluated"):
            if len(own := np.flatnonzero(share)):
                values[own] = sampler(self.owners[own])[:, range(len(own)), self._vertices[own]].T
                require_finite(values, self.cells, self.owners, f"`{part.argument}`")
        return values * share[:, None]

    def values(self) -> np.ndarray:
        """F at each sample, (sample, component). Collective."""
        return np.sum([self.sampled(part) for part in self.parts], axis=0)

    def leaves(self) -> list[Coefficient]:
        """The data that it is made of, as they were given."""
        return [leaf for part in self.parts for leaf in part.coefficient.leaves()]

    def project(self, samples: np.ndarray, degree: int) -> DGField:
        """F at some samples, as a constant in the cell of each."""
        return DGField.constants(self.cells, samples, self.values()[samples], on_facets=False)

    def checksum(self, samples: np.ndarray | None = None) -> Hashable:
        """Changes when this rank's values do. Collective."""
        return crc(self.values())
