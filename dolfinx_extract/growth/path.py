"""What `grow` returns."""

from typing import Any

import numpy as np

from ..errors import ExtractionError
from ..problems.problem import Problem
from ..results import Tabular, plain, supported

REASONS = {
    "length": "it reached its length",
    "boundary": "it reached a boundary or a hole",
    "interface": "it reached another material",
    "toughness": "K reached the toughness",
    "closed": "the load closes it",
    "failed": "a step failed",
}


class CrackPath(Tabular):
    """The places that a tip passed, with K at each.

    For several tips each array has a leading axis, and `path[i]` is the path of one.

    Attributes:
        points: (n, 2) the places, from the first tip on.
        length: How far it had grown at each, from 0.
        value: (n, 2) KI and KII there.
        error: Their bars, for the polyline as it was cut.
        reason: Why it ended: "length", "boundary", "interface", "toughness", "closed" or "failed".
        problem: The problem, on the mesh with the whole path.
    """

    def __init__(
        self,
        table: np.ndarray,
        before: np.ndarray,
        reason: str,
        problem: Problem,
        toughness: float | None,
    ) -> None:
        """`table` ends in the axes (step, column); `before` is each tip's first depth."""
        self._rows, self._before, self.reason, self.problem = table, before, reason, problem
        self._toughness, self._whole = toughness, self
        self.length, self._comm = table[..., 0], problem._bvp.comm
        self.points, self.value, self.error = table[..., 1:3], table[..., 3:5], table[..., 5:7]

    @property
    def KI(self) -> np.ndarray:
        """KI at each place."""
        return self.value[..., 0]

    @property
    def KII(self) -> np.ndarray:
        """KII at each place."""
        return self.value[..., 1]

    def __getitem__(self, tip: int) -> "CrackPath":
        if self.length.ndim == 1:
            raise ExtractionError("This is the path of one tip. Index its `points` instead.")
        own = CrackPath(
            self._rows[tip], self._before[tip], self.reason, self.problem, self._toughness
        )
        own._whole = self
        return own

    def _title(self) -> str:
        return f"Crack path: {REASONS[self.reason]}"

    def _table(self, exact: bool) -> list[list[str]]:
        table = [["tip", "length", "x", "y", "KI", "KI error", "KII", "KII error"]]
        for tip, rows in enumerate(self._rows.reshape(-1, *self._rows.shape[-2:]).tolist()):
            for row in rows:
                place = [repr(own) if exact else f"{own + 0:.6g}" for own in row[:3]]
                pairs = [
                    map(repr, own) if exact else supported(*own) for own in (row[3::2], row[4::2])
                ]
                table.append([str(tip), *place, *pairs[0], *pairs[1]])
        return table

    def to_dict(self) -> dict[str, Any]:
        """The contents as plain Python values, ready for `json.dump`."""
        contents = {
            own: getattr(self, own) for own in ("reason", "length", "points", "value", "error")
        }
        return dict(plain({"format": 1, "quantity": "Crack path", **contents}))
