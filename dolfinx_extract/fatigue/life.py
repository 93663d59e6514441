"""The cycles that a crack takes to grow."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from numbers import Real
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from scipy.integrate import quad

from ..errors import ExtractionError, warn
from ..growth.path import CrackPath
from ..results import Tabular, plain, supported
from ..specimens._checks import positive
from .along_path import AlongPath
from .laws import Paris
from .loading import Blocks, Law, Loading
from .sweep import Sweep
from .table import Table, as_column, opening

type Intensities = Callable[[float], float] | Sequence[npt.ArrayLike] | Sweep | CrackPath
type Residual = float | Callable[[float], float] | Sequence[npt.ArrayLike]

_POINTS = 201  # on the growth curve, besides the rows of a table
_RTOL = 1e-11  # of the life's integral: near the best that the quadrature can reach
_RTOL_BOUNDS = 1e-5  # of those for its bounds, whose K has kinks, and which need few digits
_MOST_INTERVALS = 200  # of the quadrature between two depths, so that it can close in on a kink
_SHORTFALL = 1e3  # times the tolerance: an error beyond this is a failure, not a cautious estimate
_DEPTH_TOLERANCE = 1e-14  # relative: the depth at which a life ends is found to round-off
_SAME_DEPTH = 1e-12  # relative: a table that is short by only round-off still covers the growth
_FEW_BLOCKS = 20  # in a shorter life, the order of a block's steps moves it by over 5 %
_ENDINGS = {
    "final_depth": "the crack reaches its final depth",
    "toughness": "K reaches the fracture toughness",
    "threshold": "the crack stops at the threshold",
}


class Life(Tabular):
    """The result of `life`. It prints as a summary; its CSV file holds the growth curve.

    Attributes:
        cycles: The life. It is infinite if the crack stops at the threshold.
        reason: What ended it: "final_depth", "toughness" or "threshold".
        a: Depths, from the first to the one at which the life ended.
        N: The cycles that it takes to reach each.
        delta_K: The range of K at each; with `blocks`, the largest.
        c: For a surface crack, its half-length at each; else None.
        bounds: The shortest and the longest life that the error bars of a table allow; or None.
        error: The larger distance from `cycles` to those; or None.
    """

    def __init__(self, curve: np.ndarray, reason: str, comm: MPI.Comm) -> None:
        self.a, self.N, self.delta_K = curve
        self.cycles = math.inf if reason == "threshold" else float(self.N[-1])
        self.reason, self._comm = reason, comm
        self.c: np.ndarray | None = None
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
            names = ["a", "N", "delta_K", *["c"] * (self.c is not None)]
            rows = np.column_stack([getattr(self, own) for own in names]).tolist()
            return [names, *([*map(repr, row)] for row in rows)]
        table = [
            ["quantity", "value", "error"],
            ["cycles", *supported(self.cycles, self.error)],
            ["first depth", f"{self.a[0]:.6g}", ""],
            ["last depth", f"{self.a[-1]:.4g}", ""],
        ]
        table += [] if self.c is None else [["last half-length", f"{self.c[-1]:.4g}", ""]]
        return [row[: 2 if self.error is None else 3] for row in table]

    def to_dict(self) -> dict[str, Any]:
        """The contents as plain Python values, ready for `json.dump`. Infinity becomes None."""
        names = (
            "cycles",
            "error",
            "bounds",
            "reason",
            "a",
            "N",
            "delta_K",
            *["c"] * (self.c is not None),
        )
        contents = {name: getattr(self, name) for name in names}
        return dict(plain({"format": 1, "quantity": "Fatigue life", **contents}))


def _grow(
    rate: Callable[[float], float], depths: np.ndarray, rtol: float
) -> tuple[np.ndarray, str]:
    """Rows of a and ∫ da/rate, up to where the rate becomes 0 or infinite; and the reason."""
    curve, outside = [(depths[0], 0.0)], list[tuple[float, float]]()

    def cost(a: float) -> float:
        if not 0 < (value := rate(a)) < math.inf:
            outside.append((a, value))
        return 1 / value if value else 0.0

    def integral(start: float, end: float) -> tuple[float, float]:
        options = {"epsabs": 0, "epsrel": rtol, "limit": _MOST_INTERVALS, "full_output": 1}
        return quad(cost, start, end, **options)[:2]

    cost(float(depths[0]))
    for start, end in pairwise(depths.tolist()):
        if outside:
            break
        # Every point that the quadrature visits is watched, so a narrow dip or peak is seen too.
        cost(end)
        step, error = integral(start, end)
        if outside:
            end = start
            while min(outside)[0] - end > _DEPTH_TOLERANCE * start:
                end = middle if cost(middle := (end + min(outside)[0]) / 2) else end
            step, error = integral(start, end)
        stops = bool(outside) and not min(outside)[1]  # the cycles to get there may be endless
        if not (stops or error <= _SHORTFALL * rtol * (curve[-1][1] + step)):
            raise ExtractionError(
                f"The life can't be integrated between the depths {start:.6g} and {end:.6g}: K "
                "comes close to 0 there, or is rough. Give a threshold, or K as a table."
            )
        curve.append((end, curve[-1][1] + step))
    if not outside:
        return np.array(curve).T, "final_depth"
    return np.array(curve).T, "toughness" if min(outside)[1] else "threshold"


def _residual(given: Residual, a0: float, af: float) -> Callable[[float], float]:
    if callable(given):
        return given
    if isinstance(given, Real):
        return lambda a: float(given)
    if not isinstance(given, Sequence | np.ndarray) or len(given) != 2:
        raise ExtractionError("`residual` must be a number, a function, or (depths, values).")
    depths, values = as_column(given[0], "depths"), as_column(given[1], "values of `residual`")
    if len(depths) != len(values) or (np.diff(depths) <= 0).any():
        raise ExtractionError("`residual` needs depths that increase, and a value for each.")
    _require_cover(depths, a0, af)
    return lambda a: float(np.interp(a, depths, values))


def _require_cover(depths: np.ndarray, a0: float, af: float) -> None:
    slack = _SAME_DEPTH * depths[-1]
    if a0 < depths[0] - slack or af > depths[-1] + slack:
        raise ExtractionError(
            f"The table covers the depths {depths[0]:g} to {depths[-1]:g}, but the crack "
            f"grows from {a0:g} to {af:g}. Add rows, or see that the units agree."
        )


def warn_of_few_blocks(result: Life, loading: Loading) -> None:
    """The mean rate of a block is good to about one block."""
    if len(loading.steps) > 1 and 0 < result.cycles < _FEW_BLOCKS * loading.cycles:
        warn(
            f"The life is only {result.cycles / loading.cycles:.2g} blocks, and may be off by one, "
            "since their steps are taken as evenly mixed. Find the life of each step in turn."
        )


def life(
    K: Intensities,
    a0: float | None = None,
    af: float | None = None,
    *,
    law: Law,
    stress_range: float = 1,
    stress_ratio: float = 0,
    blocks: Blocks | None = None,
    residual: Residual = 0,
    threshold: float = 0,
    toughness: float | None = None,
    comm: MPI.Comm | None = None,
) -> Life:
    """The cycles that a crack takes to grow: N = ∫ da/law(ΔK, R) from `a0` to `af`.

    ΔK = stress_range × K(a). All arguments must be in one system of units.

    A table is interpolated in log K against log a, by a cubic that keeps its shape and is exact for
    a power law. With three rows or more the life has an error bar: it is found again with K raised
    and lowered by its own bars, and by its distance from splines through the same rows.

    Args:
        K: KI under a unit stress: a cheap function of one depth, a table (depths, values) or
            (depths, values, errors), or the result of `sweep` or of `grow`. Along a path, depths
            are its `length`, from 0, and K is the equivalent one of the largest hoop stress.
        a0: The first depth. By default, that of a table or a path.
        af: The final depth, likewise.
        law: `Paris`, `Walker`, `Forman`, `Nasgro` or `Tabulated`; or any function of ΔK, of (ΔK, R)
            or of (ΔK, R, a). A rate of 0 stops the crack, and an infinite one breaks the part.
        stress_range: The largest stress of a cycle less the smallest.
        stress_ratio: R, the smallest stress over the largest.
        blocks: In place of those two, rows (cycles, stress_range, stress_ratio) that repeat. Their
            rates add up, with no retardation.
        residual: A K that is added to both ends of each cycle, and so changes R: a number, a
            function of the depth, or a table (depths, values), which is taken as a broken line.
        threshold: A cycle does nothing where ΔK is no more than this.
        toughness: The part breaks where the largest K of a cycle reaches this. By default, that
            of a path, if the cycles peak at its problem's load.
        comm: The ranks that write the result's files together. By default those of the sweep or
            the path, or else all.

    Raises:
        ExtractionError: If K is not positive, or a table doesn't cover `a0` to `af`.
    """
    closes = isinstance(K, CrackPath) and K.reason == "closed"
    inherited = K._toughness if isinstance(K, CrackPath) and toughness is None else None
    toughness, zero = inherited or toughness, 0.0
    loading = Loading(law, stress_range, stress_ratio, blocks, threshold, toughness)
    if inherited and not math.isclose(loading.largest_peak, 1):
        raise ExtractionError(
            f"The path was grown to toughness={inherited:g} under its problem's load, but these "
            f"cycles peak at {loading.largest_peak:.6g} times that load. Give `life` the "
            "material's own `toughness`."
        )
    comm = comm or getattr(K, "_comm", MPI.COMM_WORLD)
    if path := AlongPath(K) if isinstance(K, CrackPath) else None:
        K, zero = path.table, path.zero
        closes &= af is None or af + zero > K.depths[-1]
        af = None if closes else af
    if isinstance(K, Sweep):
        K = K.depths, K.KI, K.error[:, 0]
    if not callable(K):
        if not isinstance(K, tuple | list | np.ndarray) or np.size(K[:1]) < 2 or len(K) > 3:
            raise ExtractionError(
                "K must be a function of the depth, a table (depths, values) or (depths, values, "
                "errors), or the result of `sweep` or of `grow`."
            )
        K = Table(*K)
    rows = K.depths - zero if isinstance(K, Table) else np.empty(0)
    first, last = (rows[i] if own is None and len(rows) else own for i, own in ((0, a0), (-1, af)))
    positive(a0=first if first or not zero else 1, af=last)
    assert first is not None and last is not None
    if not first < last:
        raise ExtractionError(f"af ({last:g}) must be greater than a0 ({first:g}).")
    if len(rows):
        _require_cover(rows, first, last)
    # K is monotone between rows, so with these among the depths no limit is passed unseen.
    depths = np.geomspace(first + zero, last + zero, _POINTS)
    depths, added = (
        np.union1d(depths, rows.clip(first, last) + zero),
        _residual(residual, first, last),
    )

    def found(K: Callable[[float], float], rtol: float) -> Life:
        def rate(a: float) -> float:
            if not math.isfinite(own := added(a - zero)):
                raise ExtractionError(f"`residual` is {own} at the depth {a - zero:.6g}.")
            if path and loading.breaks(K(a) * path.largest_share(a), own):
                return math.inf
            return loading.rate(opening(K(a), a), a, own)

        (a, N), reason = _grow(rate, depths, rtol)
        reason = "threshold" if closes and reason == "final_depth" else reason
        ranges = [loading.largest_range * opening(K(own), own) for own in a.tolist()]
        return Life(np.array([a - zero, N, ranges]), reason, comm)

    result = found(K, _RTOL)
    if isinstance(K, Table) and len(K.depths) > 2:
        shortest, longest = (found(K.shifted(sign), _RTOL_BOUNDS).cycles for sign in (1, -1))
        result.bounds = shortest * (1 - _RTOL), longest * (1 + _RTOL)
    if closes and result.reason == "threshold" and result.a[-1] >= last * (1 - _SAME_DEPTH):
        warn(
            f"The crack stops within the step after the length {last:.6g}, which is the last that "
            "the life lists. For the place, give grow a shorter `step`."
        )
    if path:
        path.warn_if_out_of_step(loading, result.a + zero, lambda a: added(a - zero))
    warn_of_few_blocks(result, loading)
    return result


def paris_life(
    K: Intensities,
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
    """`life` by the law da/dN = C ΔK^m (Paris and Erdogan, 1963; Sidhu, 1995, eq. 5.3).

    In this law `stress_ratio` counts only for `toughness`.
    """
    positive(a0=a0, af=af)
    return life(
        K,
        a0,
        af,
        law=Paris(C, m),
        stress_range=stress_range,
        stress_ratio=stress_ratio,
        threshold=threshold,
        toughness=toughness,
        comm=comm,
    )
