"""What `CrackFront` returns."""

from typing import Any

import numpy as np

from ...results import Result, supported

NAMES = "KI", "KII", "KIII"
_ZERO = 1e-12  # a relative coordinate that is printed as 0


class FrontIntensity(Result):
    """The result of `CrackFront`. Each array has one entry for each station.

    Attributes:
        value: (n, 3) KI, KII and KIII.
        points: (n, 3) the stations, in the direction of x3 along each front.
        frames: (n, 3, 3) the unit vectors of x1, x2 and x3 at each.
        arc_length: The distance along its front from that front's start.
        front: The number of that front, from 0.
        at_surface: Whether the station is where the front ends on a surface that is no plane of
            symmetry, or turns a corner, to within 2 % of its length. The singularity there is of
            another kind, and the value only continues the trend of those inside.
    """

    points: np.ndarray
    frames: np.ndarray
    arc_length: np.ndarray
    front: np.ndarray
    at_surface: np.ndarray
    _compliances: np.ndarray

    @property
    def KI(self) -> np.ndarray:
        """lim √(2πr) σ22 on x1."""
        return self.value[:, 0]

    @property
    def KII(self) -> np.ndarray:
        """lim √(2πr) σ12 on x1."""
        return self.value[:, 1]

    @property
    def KIII(self) -> np.ndarray:
        """lim √(2πr) σ23 on x1."""
        return self.value[:, 2]

    @property
    def G(self) -> np.ndarray:
        """The energy release rate (1 − ν²)(KI² + KII²)/E + KIII²/(2μ) (Irwin, 1957)."""
        return (self._compliances * self.value**2).sum(axis=1)

    def _table(self, exact: bool) -> list[list[str]]:
        bars = [f"{name} error" for name in NAMES] if exact or self.error is not None else []
        table = [["front", "x", "y", "z", *NAMES, "G", *bars, "at surface"]]
        size = abs(self.points).max()
        for i, (point, values, rate) in enumerate(
            zip(self.points, self.value, self.G, strict=True)
        ):
            errors = [None] * 3 if self.error is None else self.error[i].tolist()
            if exact:
                numbers = [*point.tolist(), *values.tolist(), float(rate), *errors]
                row = ["" if number is None else repr(number) for number in numbers]
            else:
                pairs = [supported(*pair) for pair in zip(values, errors, strict=True)]
                row = [f"{x:.5g}" for x in np.where(abs(point) > _ZERO * size, point, 0)]
                row += [
                    text if bars else f"{k + 0:.5g}"
                    for (text, _), k in zip(pairs, values, strict=True)
                ]
                row += [f"{rate:.5g}", *(bar for _, bar in pairs if bars)]
            table.append([str(self.front[i]), *row, "yes" if self.at_surface[i] else "no"])
        return table

    def _details(self) -> dict[str, Any]:
        names = *NAMES, "G", "points", "frames", "arc_length", "front", "at_surface"
        return {name: getattr(self, name) for name in names}
