"""What `CrackFront` returns."""

from typing import Any

import numpy as np

from ...fields.kinks import hoop_angle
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
        T: The part of σ11 on x1 that stays finite at the front. It is NaN where the faces carry a
            net shear along x1, which makes it infinite; and on an interface.
        epsilon: As for `StressIntensity`.
        mean: (front, 3) the mean of each K over the length of each front that has a station.
        maximum: (front, 3) the value of each K that is largest in size, anywhere on each of those
            fronts but at a surface.
        T_error: The error bars of `T`, if `error` is known; likewise `mean_error` and
            `maximum_error`.
    """

    points: np.ndarray
    frames: np.ndarray
    arc_length: np.ndarray
    front: np.ndarray
    at_surface: np.ndarray
    T: np.ndarray
    epsilon: np.ndarray
    mean: np.ndarray
    maximum: np.ndarray
    T_error: np.ndarray | None = None
    mean_error: np.ndarray | None = None
    maximum_error: np.ndarray | None = None
    _compliances: np.ndarray
    _nu: np.ndarray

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
        """The energy release rate (1 − ν²)(KI² + KII²)/E + KIII²/(2μ) (Irwin, 1957).

        In other materials it is K · M K (Wu, 1990).
        """
        return np.einsum("ni,nij,nj->n", self.value, self._compliances, self.value)

    @property
    def G_error(self) -> np.ndarray | None:
        """The error bars of `G`, if `error` is known."""
        if self.error is None:
            return None
        sizes = abs(self._compliances) @ self.error[..., None]
        slopes = 2 * abs(self._compliances @ self.value[..., None]) + sizes
        return np.asarray((slopes[..., 0] * self.error).sum(axis=1))

    @property
    def phase(self) -> np.ndarray:
        """The angle of KI + i KII, in radians."""
        return np.asarray(np.arctan2(self.KII, self.KI))

    @property
    def kink_angle(self) -> np.ndarray:
        """The direction of the largest hoop stress, in radians about x3 from x1.

        It is −2 arctan(2 KII/(KI + √(KI² + 8 KII²))) (Erdogan and Sih, 1963), in one isotropic
        material; else NaN.
        """
        return np.asarray(hoop_angle(self.KI, self.KII) + 0 * self._nu)

    @property
    def twist_angle(self) -> np.ndarray:
        """The turn about x1, in radians, from x2 to the largest principal stress in x2 and x3.

        It is ½ arctan(2 KIII/((1 − 2ν) KI)) (Pook, 1985), in one isotropic material; else NaN.
        """
        return np.asarray(np.arctan2(2 * self.KIII, (1 - 2 * self._nu) * self.KI) / 2)

    def _table(self, exact: bool) -> list[list[str]]:
        bars = [f"{name} error" for name in NAMES] if exact or self.error is not None else []
        table = [["front", "x", "y", "z", *NAMES, "G", *bars, "at surface", "T"]]
        table[0] += ["T error"] * bool(bars)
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
            t = float(self.T[i]), None if self.T_error is None else float(self.T_error[i])
            last = supported(*t) if bars and not np.isnan(t[0]) else (f"{t[0] + 0:.3g}", "")
            last = (repr(t[0]), "" if t[1] is None else repr(t[1])) if exact else last
            flag = "yes" if self.at_surface[i] else "no"
            table.append([str(self.front[i]), *row, flag, *last[: 1 + bool(bars)]])
        return table

    def _details(self) -> dict[str, Any]:
        names = *NAMES, "G", "points", "frames", "arc_length", "front", "at_surface"
        further = [own + end for own in ("T", "mean", "maximum") for end in ("", "_error")]
        further += ["kink_angle", "twist_angle", *["epsilon", "phase"] * bool(self.epsilon.any())]
        return {own: getattr(self, own) for own in (*names, *further)}
