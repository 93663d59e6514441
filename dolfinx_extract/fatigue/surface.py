"""A semi-elliptical surface crack that grows in depth and in length (Newman and Raju, 1981)."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from inspect import signature
from itertools import count
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import make_interp_spline
from scipy.special import ellipe

from ..accuracy.converge import converge
from ..errors import ExtractionError
from ..extraction.fronts.extractor import CrackFront
from ..extraction.fronts.result import FrontIntensity
from ..specimens._checks import positive
from .life import Life, warn_of_few_blocks
from .loading import Blocks, Law, Loading
from .table import opening

type Pair = Callable[[float, float], Sequence[float] | np.ndarray]

_RTOL, _POINTS = 1e-10, 201  # of the growth's integration; and on its curve
_LONGEST = 1e3  # times the final depth: a crack that only lengthens is followed this far
_MOST_CALLS, _STEP = 20_000, 2e-4  # after so many, even steps in log(a + c) give about 4 digits
_RATIO = 1.35  # of the sizes a + c of two cracks that are solved for, at most
_NEAR = 1e-2  # relative: a crack this near another needs no solve of its own
_SPLINES = 2  # times the distance between two splines through them: the doubt in either


class _Chatter(Exception):
    """One point's ΔK stays on a threshold, where its rate jumps, and the steps shrink."""


def _grow(
    K: Pair, start: tuple[float, float], af: float, loading: Loading, most: float
) -> tuple[np.ndarray, str]:
    """Rows of a, N, ΔK and c, and the reason for their end. They go by a + c, up to `most`."""

    def rates(size: float, a: float) -> np.ndarray:
        pair = np.ravel(K(a, size - a))
        if len(pair) != 2:
            raise ExtractionError(
                "K must give two numbers: at the deepest point, and at the surface."
            )
        return np.array(
            [loading.rate(opening(k, a), d) for k, d in zip(pair, (a, size - a), strict=True)]
        )

    calls = count()

    def slopes(log: float, state: np.ndarray) -> list[float]:
        if next(calls) == _MOST_CALLS:
            raise _Chatter
        total = (own := rates(size := math.exp(log), min(state[0], af))).sum() / size
        return [own[0] / total, scale / total] if 0 < total < math.inf else [0.0, 0.0]

    def ended(log: float, state: np.ndarray) -> float:
        total = rates(math.exp(log), min(state[0], af)).sum()
        return float(af - state[0] if 0 < total < math.inf else -af)

    ended.terminal = True  # type: ignore[attr-defined]
    sizes, states = np.array([sum(start)]), np.array([[start[0]], [0.0]])
    scale = beyond = rates(sizes[0], start[0]).sum()
    if 0 < scale < math.inf:
        span = np.log([sizes[0], most])
        solve = partial(solve_ivp, slopes, span, states[:, 0], dense_output=True, events=ended)
        try:
            path = solve(rtol=_RTOL, atol=_RTOL * start[0])
        except _Chatter:
            path = solve(method="RK23", atol=math.inf, first_step=_STEP, max_step=_STEP)
        sizes = np.exp(logs := np.linspace(span[0], path.t[-1], _POINTS))
        states = path.sol(logs) / [[1], [scale]]
        beyond = rates(sizes[-1] * (1 + _RTOL**0.5), min(states[0, -1], af)).sum()
    reached = 0 < beyond < math.inf or states[0, -1] > af * (1 - _RTOL)
    a, c = states[0].clip(max=af), sizes - states[0]
    ranges = [loading.largest_range * K(*own)[0] for own in zip(a, c, strict=True)]
    reason = "final_depth" if reached else "toughness" if beyond else "threshold"
    return np.array([a, states[1], ranges, c]), reason


def _of_ellipse(a: float, c: float) -> np.ndarray:
    """K at the ends of the axes of a buried ellipse (Irwin, 1962), which holds most of c's part."""
    return np.sqrt(np.pi * a * np.array([1, a / c])) / ellipe(1 - (a / c) ** 2)


def _curve(x: np.ndarray, y: np.ndarray, degree: int) -> Callable[[float], np.ndarray]:
    return make_interp_spline(x, y, degree) if degree else lambda at: y[-1]  # type: ignore[no-any-return]


class _Solved:
    """K over that of a buried ellipse, against a + c, from solves along the crack's own way."""

    def __init__(self, cracked: Callable[[float, float], Any], options: dict[str, Any]) -> None:
        self._cracked, self._options = cracked, options
        self.comm: MPI.Comm = MPI.COMM_WORLD
        self.shapes, self._rows = list[tuple[float, float]](), list[np.ndarray]()

    def add(self, a: float, c: float, found: object = None) -> None:
        """Solve for one more crack."""
        found = self._cracked(a, c) if found is None else found
        found = converge(found, **self._options) if isinstance(found, CrackFront) else found
        if not isinstance(found, FrontIntensity) or found.error is None:
            raise ExtractionError(
                "K must give two numbers, a CrackFront, or its result with an error bar; but for "
                f"a = {a:g} it gave {found!r}."
            )
        depths = np.where(found.at_surface, np.nan, found.points[:, 2])
        if not abs(np.nanmax(depths) / a - 1) < _NEAR:
            raise ExtractionError(
                f"The crack of depth {a:g} has no station at z = {a:g}. As in "
                "specimens.surface_crack, z must be the depth, with a station at the deepest point."
            )
        own = [np.nanargmax(depths), np.nanargmin(depths)]
        self.shapes.append((a, c))
        self._rows.append(np.array([found.KI[own], found.error[own, 0]]) / _of_ellipse(a, c))
        self.comm = found._comm

    def K(self, sign: int = 0, misses: np.ndarray | None = None) -> Pair:
        """Moved up or down by its bars, its doubt between the rows, and the `misses` in shape."""
        x, rows = np.log(np.sum(self.shapes, axis=1)), np.array(self._rows)
        degree = min(len(x) - 1, 3)
        curves = [_curve(x, rows[:, 0], k) for k in (degree, max(degree - 1, 0))]
        bars = rows[:, 1] + rows[:, 0] * (0 if misses is None else misses[:, None])

        def K(a: float, c: float) -> np.ndarray:
            at = math.log(a + c)
            best, other = (own(at) for own in curves)
            doubt = _SPLINES * abs(best - other) + [np.interp(at, x, own) for own in bars.T]
            return np.asarray((best + sign * doubt) * _of_ellipse(a, c))

        return K


def surface_life(
    K: Callable[[float, float], Any],
    a0: float,
    c0: float,
    af: float,
    *,
    law: Law,
    stress_range: float = 1,
    stress_ratio: float = 0,
    blocks: Blocks | None = None,
    threshold: float = 0,
    toughness: float | None = None,
    rtol: float = 1e-2,
    **options: Any,
) -> Life:
    """The life of a surface crack whose depth a and half-length c each grow by their own K.

    Args:
        K: For (a, c) and a unit stress: KI at the deepest point and at the surface. Or the
            `CrackFront` of such a crack, with its depth along z, as on `specimens.surface_crack`;
            or the result of that, with a bar. Then a few cracks along the way are solved for, the
            surface's K is that of the first station that is not `at_surface`, and the life has a
            bar.
        a0: The first depth.
        c0: The first half-length.
        af: The final depth.
        law: As for `life`, like the five arguments after it.
        stress_range: The largest stress of a cycle less the smallest.
        stress_ratio: The smallest over the largest.
        blocks: Rows (cycles, stress_range, stress_ratio), in place of those.
        threshold: Where ΔK is no more than this, that point of the front waits.
        toughness: The part breaks where either K reaches this.
        rtol: The tolerance for a `CrackFront`.
        **options: Further arguments of `converge`.

    Returns:
        The life, with `c`. Its `delta_K` is that of the deepest point.
    """
    positive(a0=a0, c0=c0, af=af)
    if not (a0 < af and callable(K)):
        raise ExtractionError(
            f"K must be a function of (a, c), and af ({af:g}) more than a0 ({a0:g})."
        )
    loading, start = (
        Loading(law, stress_range, stress_ratio, blocks, threshold, toughness),
        (a0, c0),
    )
    first, solved, most = K(a0, c0), None, c0 + _LONGEST * af
    known = signature(converge).parameters if isinstance(first, CrackFront) else ()
    if unknown := [name for name in options if name not in known]:
        raise ExtractionError(
            f"surface_life takes no `{unknown[0]}`. Further arguments are those of converge, for a "
            "K that gives a CrackFront."
        )
    if isinstance(first, CrackFront | FrontIntensity):
        solved = _Solved(K, {"rtol": rtol, "verbose": False} | options)
        solved.add(a0, c0, first)
        while True:
            size = sum(solved.shapes[-1]) * _RATIO
            (a, _, _, c), reason = _grow(solved.K(), start, af, loading, size)
            if (a[-1] + c[-1]) * _RATIO < size * (1 + _NEAR):
                break
            solved.add(a[-1], c[-1])
        K = solved.K()
    rows, reason = _grow(K, start, af, loading, most)
    if reason == "final_depth" and rows[0, -1] < af * (1 - _RTOL**0.5):
        raise ExtractionError(
            f"The crack stays at the depth {rows[0, -1]:.6g}, and grows in length without end."
        )
    result = Life(rows[:3], reason, solved.comm if solved else MPI.COMM_WORLD)
    result.c = rows[3]
    if solved:
        # The cracks that were solved for lie a little off the way, which moves K by half as much.
        depths, lengths = np.transpose(solved.shapes)
        misses = abs(
            np.interp(depths + lengths, rows[0] + rows[3], rows[0] / rows[3]) * lengths / depths - 1
        )
        ends = [_grow(solved.K(sign, misses / 2), start, af, loading, most) for sign in (1, -1)]
        shortest, longest = (Life(own[:3], why, solved.comm).cycles for own, why in ends)
        result.bounds = shortest, longest
    warn_of_few_blocks(result, loading)
    return result
