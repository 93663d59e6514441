"""What a point extractor returns, and its file for ParaView."""

from os import PathLike
from pathlib import Path

import numpy as np

from ...errors import ExtractionError, collectively
from ...optional import optional
from ...results import Result

_CELLS = {1: "vertex", 2: "line", 3: "triangle", 4: "quad"}  # by their number of vertices
_ROUND = [0, 1, 3, 2]  # a quadrilateral's vertices, in VTK's order


class AtPoints(Result):
    """The result of a point extractor.

    Attributes:
        points: Where the values are: (gdim,) or (n, gdim).
    """

    points: np.ndarray
    _name: str  # that of the value in a file
    _facets: np.ndarray | None = None

    def _in_space(self, values: np.ndarray) -> np.ndarray:
        """Values (point, component), with zeros for the third direction of a plane body."""
        dim = self.points.shape[-1]
        values = np.reshape(values, (-1, *np.shape(values)[self.points.ndim - 1 :]))
        values = np.pad(values, [(0, 0)] + [(0, 3 - dim)] * (values.ndim - 1))
        return values.reshape(len(values), -1)

    def _fields(self) -> dict[str, np.ndarray]:
        given = {self._name: self.value, f"{self._name}_error": self.error}
        return {name: self._in_space(own) for name, own in given.items() if own is not None}

    def to_vtu(self, path: str | PathLike[str]) -> None:
        """Write the points with their values and bars, for ParaView. Collective; rank 0 writes.

        The points of `on=` are joined by their facets.
        """
        if Path(path).suffix != ".vtu":
            raise ExtractionError(f"ParaView tells the format by the name: end {path} in .vtu.")
        with collectively(self._comm, f"Could not write {path}"):
            if self._comm.rank == 0:
                meshio, x = optional("meshio", "to_vtu"), self._in_space(self.points)
                facets = np.empty((0, 1), int) if self._facets is None else self._facets
                alone = np.setdiff1d(np.arange(len(x)), facets)[:, None]
                blocks = facets[:, _ROUND] if facets.shape[1] == 4 else facets, alone
                cells = [(_CELLS[own.shape[1]], own) for own in blocks if len(own)]
                meshio.write(path, meshio.Mesh(x, cells, point_data=self._fields()))
