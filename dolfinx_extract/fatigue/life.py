"""Fatigue crack growth: K against depth, and the life that the Paris law gives for it."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from scipy.integrate import quad
from scipy.interpolate import PchipInterpolator, make_interp_spline
from scipy.optimize import brentq

from .accuracy.converge import converge
from .errors import ExtractionError, warn
from .extraction.corners.stress_intensity import Intensity, StressIntensity
from .results import Result, Tabular, plain, supported
from .specimens._checks import positive

__all__ = ["Life", "Sweep", "paris_life", "sweep"]

_POINTS = 201  # on the growth curve, besides the rows of a table
_MIXED = 0.3  # the KII/KI at which √(KI² + KII²) is 4 % above KI
_LINE_MARGIN = 3  # on the cubic's distance from the chord: a safety factor, as both may be off
_SPLINE_MARGIN = 2  # the same on the distance between the splines of degree 3 and 5
_RTOL = 1e-11  # of the life's integral: near the best that the quadrature can reach
_RTOL_BOUNDS = 1e-5  # of those for its bounds, whose K has kinks, and which need few digits
_MOST_INTERVALS = 200  # of the quadrature between two depths, so that it can close in on a kink
_SHORTFALL = 1e3  # times the tolerance: an error beyond this is a failure, not a cautious estimate
_DEPTH_TOLERANCE = 1e-14  # relative: the depth at which a life ends is found to round-off
_SAME_DEPTH = 1e-12  # relative: a table that is short by only round-off still covers the growth
_ENDINGS = {
    "final_depth": "the crack reaches its final depth",
    "toughness": "K reaches the fracture toughness",
    "threshold": "the crack stops at the threshold",
}


class Sweep(Tabular):
    """The result of `sweep`, which `paris_life` takes as its K.

    Attributes:
        depths: The crack depths.
        value: (KI, KII) at each.
        error: Their error bars.
    """

    def __init__(
        self, depths: np.ndarray, value: np.ndarray, error: np.ndarray, comm: MPI.Comm
    ) -> None:
        self.depths, self.value, self.error, self._comm = depths, value, error, comm

    @property
    def KI(self) -> np.ndarray:
        """KI at each depth."""
        return self.value[:, 0]

    @property
    def KII(self) -> np.ndarray:
        """KII at each depth."""
        return self.value[:, 1]

    def _title(self) -> str:
        return "Stress intensity against crack depth"

    def _table(self, exact: bool) -> list[list[str]]:
        table = [["depth", "KI", "KI error", "KII", "KII error"]]
        pairs = np.stack([self.value, self.error], axis=-1).tolist()
        for depth, modes in zip(self.depths.tolist(), pairs, strict=True):
            cells = [
                text for pair in modes for text in (map(repr, pair) if exact else supported(*pair))
            ]
            table.append([repr(depth) if exact else f"{depth:.6g}", *cells])
        return table

    def to_dict(self) -> dict[str, Any]:
        """The contents as plain Python values, ready for `json.dump`."""
        contents = {name: getattr(self, name) for name in ("depths", "value", "error")}
        return dict(plain({"format": 1, "quantity": self._title(), **contents}))


class Life(Tabular):
    """The result of `paris_life`. It prints as a summary; its CSV file holds the growth curve.

    Attributes:
        cycles: The life. It is infinite if the crack stops at the threshold.
        reason: What ended it: "final_depth", "toughness" or "threshold".
        a: Depths, from the first to the one at which the life ended.
        N: The cycles that it takes to reach each.
        delta_K: The range of K at each.
        bounds: The shortest and the longest life that the error bars of a table allow; or None.
        error: The larger distance from `cycles` to those; or None.
    """

    def __init__(self, curve: np.ndarray, reason: str, comm: MPI.Comm) -> None:
        self.a, self.N, self.delta_K = curve
        self.cycles = math.inf if reason == "threshold" else float(self.N[-1])
        self.reason, self._comm = reason, comm
        self.bounds: tuple[float, float] | None = None

    @property
    def error(self) -> float | None:
        if self.bounds is None:
            return None
        return max((abs(end - self.cycles) for end in self.bounds if end != self.cycles), default=0)

    def _title(self) -> str:
        return f"Fatigue life: {_ENDINGS[self.reason]}"

    def _table(self, exact: bool) -> list[list[str]]:
        if exact:
            rows = np.column_stack([self.a, self.N, self.delta_K]).tolist()
            return [["a", "N", "delta_K"], *([*map(repr, row)] for row in rows)]
        table = [
            ["quantity", "value", "error"],
            ["cycles", *supported(self.cycles, self.error)],
            ["first depth", f"{self.a[0]:.6g}", ""],
            ["last depth", f"{self.a[-1]:.4g}", ""],
        ]
        return [row[: 2 if self.error is None else 3] for row in table]

    def to_dict(self) -> dict[str, Any]:
        """The contents as plain Python values, ready for `json.dump`. Infinity becomes None."""
        names = "cycles", "error", "bounds", "reason", "a", "N", "delta_K"
        contents = {name: getattr(self, name) for name in names}
        return dict(plain({"format": 1, "quantity": "Fatigue life", **contents}))


def _column(values: npt.ArrayLike, name: str) -> np.ndarray:
    try:
        column = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ExtractionError(f"The {name} must be numbers: {error}.") from error
    if column.ndim != 1 or not len(column) or not np.isfinite(column).all():
        raise ExtractionError(f"The {name} must be a flat list of finite numbers, not {values!r}.")
    return column


def _depths(values: npt.ArrayLike) -> np.ndarray:
    depths = _column(values, "depths")
    if (np.diff(depths, prepend=0) <= 0).any():
        raise ExtractionError(f"The depths must be positive and increase, but are {depths}.")
    return depths


def _opening(K: npt.ArrayLike, a: float) -> float:
    """K as a number, if it opens the crack."""
    K = np.asarray(K)
    if K.size != 1 or K.dtype.kind not in "fiu" or not 0 < K.item() < math.inf:
        raise ExtractionError(
            f"K is {K} at the depth {a:.6g}, but the Paris law needs one positive, finite number. "
            "Give KI for the load that opens the crack, at depths where it does."
        )
    return float(K.item())


class _Table:
    """K between the rows of a table: a monotone cubic (Fritsch and Butland, 1984) in log–log."""

    def __init__(
        self, depths: npt.ArrayLike, values: npt.ArrayLike, errors: npt.ArrayLike | None = None
    ) -> None:
        self.depths, values = _depths(depths), _column(values, "values of K")
        errors = 0 * values if errors is None else _column(errors, "error bars of K")
        if not len(self.depths) == len(values) == len(errors) > 1:
            raise ExtractionError(
                f"A table needs two or more rows, each whole, but this has {len(self.depths)} "
                f"depths, {len(values)} values and {len(errors)} error bars."
            )
        for a, value, error in zip(self.depths, values, errors, strict=True):
            if not 0 <= error < _opening(value, a):
                raise ExtractionError(
                    f"K is {value:.6g} with an error bar of {error:.2g} at the depth {a:.6g}. The "
                    "bar must be at least 0, and less than K."
                )
        self._x, y, self._bars = np.log(self.depths), np.log(values), errors / values
        self._cubic = PchipInterpolator(self._x, y)
        degrees = (1, 3, 5) if len(y) > 5 else (1,)  # through few rows, curves agree by accident
        self._splines = [make_interp_spline(self._x, y, degree) for degree in degrees]

    def __call__(self, a: float) -> float:
        return math.exp(self._cubic(math.log(a)))

    def shifted(self, sign: int) -> Callable[[float], float]:
        """K moved up or down by its error bar, and by the doubt between the rows."""

        def K(a: float) -> float:
            x = math.log(a)
            cubic, line, *smooth = (float(curve(x)) for curve in (self._cubic, *self._splines))
            doubt = _LINE_MARGIN * abs(cubic - line)
            if smooth:  # the sharper measure, except where uneven rows make the splines swing
                swing = _SPLINE_MARGIN * abs(smooth[1] - smooth[0])
                doubt = min(doubt, abs(cubic - smooth[1]) + swing)
            return math.exp(cubic + sign * doubt) * (1 + sign * np.interp(x, self._x, self._bars))

        return K


def _grow(
    K: Callable[[float], float],
    depths: np.ndarray,
    m: float,
    stops: float,
    breaks: float,
    rtol: float,
) -> tuple[np.ndarray, str]:
    """Rows of a, ∫ (K/K(a0))^−m da and K, up to where K leaves (stops, breaks); and the reason."""
    first = _opening(K(float(depths[0])), depths[0])
    curve, outside = [(depths[0], 0.0, first)], []

    def watched(a: float) -> float:
        value = _opening(K(a), a)
        if not stops < value < breaks:
            outside.append((a, stops if value <= stops else breaks))
        return value

    def integral(start: float, end: float) -> tuple[float, float]:
        options = {"epsabs": 0, "epsrel": rtol, "limit": _MOST_INTERVALS, "full_output": 1}
        return quad(lambda a: (first / watched(a)) ** m, start, end, **options)[:2]

    watched(float(depths[0]))
    for start, end in pairwise(depths.tolist()):
        if outside:
            break
        # Every point that the quadrature visits is watched, so a narrow dip or peak is seen too.
        last, (step, error) = watched(end), integral(start, end)
        if outside:
            end, last = min(outside)
            xtol = _DEPTH_TOLERANCE * start
            end = brentq(lambda a, K0: watched(a) - K0, start, end, (last,), xtol=xtol)
            outside.append((start, last))
            step, error = integral(start, end)
        if not error <= _SHORTFALL * rtol * (curve[-1][1] + step):
            raise ExtractionError(
                f"The life can't be integrated between the depths {start:.6g} and {end:.6g}: K "
                "comes close to 0 there, or is rough. Give a threshold, or K as a table."
            )
        curve.append((end, curve[-1][1] + step, last))
    if not outside:
        return np.array(curve).T, "final_depth"
    return np.array(curve).T, "threshold" if min(outside)[1] == stops else "toughness"


def paris_life(
    K: Callable[[float], float] | Sequence[npt.ArrayLike] | Sweep,
    a0: float,
    af: float,
    *,
    C: float,
    m: float,
    stress_range: float = 1,
    threshold: float = 0,
    toughness: float | None = None,
    stress_ratio: float = 0,
    comm: MPI.Comm | None = None,
) -> Life:
    """The cycles that a crack takes to grow, by the law of Paris and Erdogan (1963).

    With ΔK = stress_range × K(a), the law is da/dN = C ΔK^m, so N = ∫ da/(C ΔK^m) from `a0` to `af`
    (Sidhu, 1995, eq. 5.3). All arguments must be in one system of units.

    A table is interpolated in log K against log a, by a cubic that keeps its shape and is exact for
    a power law. With three rows or more the life has an error bar: it is found again with K raised
    and lowered by its own bars, and by its distance from splines through the same rows.

    Args:
        K: KI under a unit stress: a cheap function of one depth, a table (depths, values) or
            (depths, values, errors), or the result of `sweep`.
        a0: The first depth.
        af: The final depth.
        C: The law's coefficient.
        m: The law's exponent.
        stress_range: The largest stress of a cycle less the smallest.
        threshold: The crack stops for good where ΔK is no more than this.
        toughness: The part breaks where the largest K of a cycle, ΔK/(1 − R), reaches this.
        stress_ratio: R, the smallest stress over the largest. It counts only for `toughness`.
        comm: The ranks that write the result's files together. By default those of the sweep, or
            else all.

    Raises:
        ExtractionError: If K is not positive, or a table doesn't cover `a0` to `af`.
    """
    positive(a0=a0, af=af, C=C, m=m, stress_range=stress_range)
    if threshold != 0:
        positive(threshold=threshold)
    if toughness is not None:
        positive(toughness=toughness)
    if not a0 < af:
        raise ExtractionError(f"af ({af:g}) must be greater than a0 ({a0:g}).")
    if not -math.inf < stress_ratio < 1:
        raise ExtractionError(f"stress_ratio must be less than 1, not {stress_ratio!r}.")
    stops = threshold / stress_range
    breaks = (toughness or math.inf) * (1 - stress_ratio) / stress_range
    if breaks <= stops:
        raise ExtractionError(
            f"threshold ({threshold:g}) must be less than toughness × (1 − stress_ratio), which is "
            f"{breaks * stress_range:g}."
        )
    if isinstance(K, Sweep):
        comm, K = comm or K._comm, (K.depths, K.KI, K.error[:, 0])
    depths = np.geomspace(a0, af, _POINTS)
    if not callable(K):
        if not isinstance(K, tuple | list | np.ndarray) or np.size(K[:1]) < 2 or len(K) > 3:
            raise ExtractionError(
                "K must be a function of the depth, a table (depths, values) or (depths, values, "
                "errors), or the result of `sweep`."
            )
        K = _Table(*K)
        if a0 < K.depths[0] * (1 - _SAME_DEPTH) or af > K.depths[-1] * (1 + _SAME_DEPTH):
            raise ExtractionError(
                f"The table covers the depths {K.depths[0]:g} to {K.depths[-1]:g}, but the crack "
                f"grows from {a0:g} to {af:g}. Add rows, or see that the units agree."
            )
        # K is monotone between rows, so with these among the depths no limit is passed unseen.
        depths = np.union1d(depths, np.clip(K.depths, a0, af))

    def life(K: Callable[[float], float], rtol: float) -> Life:
        (a, integral, values), reason = _grow(K, depths, m, stops, breaks, rtol)
        ranges = stress_range * values
        curve = np.array([a, integral / (C * ranges[0] ** m), ranges])
        return Life(curve, reason, comm or MPI.COMM_WORLD)

    result = life(K, _RTOL)
    if isinstance(K, _Table) and len(K.depths) > 2:
        shortest, longest = (life(K.shifted(sign), _RTOL_BOUNDS).cycles for sign in (1, -1))
        result.bounds = shortest * (1 - _RTOL), longest * (1 + _RTOL)
    return result


def sweep(
    cracked: Callable[[float], StressIntensity | Intensity],
    depths: Sequence[float] | np.ndarray,
    *,
    rtol: float = 1e-3,
    **options: Any,
) -> Sweep:
    """Converge K at each of several crack depths. Collective.

    Args:
        cracked: For a depth, returns the `StressIntensity` extractor of the body with that crack,
            under a unit stress; or its result from `estimate` or `converge`, to be used as it is.
        depths: The depths, increasing. Equal ratios, as from `numpy.geomspace`, serve best.
        rtol: The tolerance for K. The life's relative error is about m times K's.
        **options: Further arguments of `converge`.

    Warns:
        AccuracyWarning: If |KII| is over 0.3 KI, as such a crack would not keep to its path.
    """
    depths, rows = _depths(depths), []
    options.setdefault("verbose", False)
    for a in depths.tolist():
        found: Result | StressIntensity = cracked(a)
        if isinstance(found, StressIntensity):
            found = converge(found, rtol=rtol, **options)
        if not isinstance(found, Intensity) or found.error is None:
            raise ExtractionError(
                "The function must return a StressIntensity extractor, or its result with an error "
                f"bar from `estimate` or `converge`; but for the depth {a:g} it gave {found!r}."
            )
        if found._no_g:
            raise ExtractionError(
                f"At the depth {a:g} the tip is a notch, where K has other units than in the Paris "
                "law. See that `at` is the tip of the crack."
            )
        rows.append((found.value, found.error))
        comm = found._comm
    value, error = np.swapaxes(rows, 0, 1)
    if (mixed := abs(value[:, 1]) > _MIXED * abs(value[:, 0])).any():
        warn(
            f"KII is over {_MIXED} KI at the depths {depths[mixed]}, so the crack would turn, and "
            "a life from KI alone may be too long. Lay the crack along its `kink_angle`."
        )
    return Sweep(depths, value, error, comm)
