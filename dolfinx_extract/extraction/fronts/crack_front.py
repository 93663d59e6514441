"""Stress intensity factors along the front of a crack in a solid."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import ufl
from scipy.linalg import block_diag

from ...assembly.cellmaps import norm
from ...errors import ExtractionError, warn
from ...geometry.front_edges import Front, find_fronts
from ...geometry.locate import agreed, as_points, show
from ...geometry.tags import Where, describe
from ...problems.elasticity import Elasticity
from ...problems.problem import Problem
from ...results import Result, supported
from ...singularities.front_domain import FrontDomain, dirichlet_kinds
from ...solvers.solution import Solution, variation
from ..extractor import Extractor
from ..forms import scalar_form
from ..functional import Functional, SolutionDegree, Term
from .interaction import FrontIntegral
from .splines import FrontSplines

_NAMES = "KI", "KII", "KIII"
_PROBES = 24  # places on a front at which the spline is examined
_STATIONS = {"open": 21, "closed": 32}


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
        bars = [f"{name} error" for name in _NAMES] if exact or self.error is not None else []
        table = [["front", "x", "y", "z", *_NAMES, "G", *bars, "at surface"]]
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
                row = [f"{x:.5g}" for x in np.where(abs(point) > 1e-12 * size, point, 0)]
                row += [
                    text if bars else f"{k + 0:.5g}"
                    for (text, _), k in zip(pairs, values, strict=True)
                ]
                row += [f"{rate:.5g}", *(bar for _, bar in pairs if bars)]
            table.append([str(self.front[i]), *row, "yes" if self.at_surface[i] else "no"])
        return table

    def _details(self) -> dict[str, Any]:
        names = *_NAMES, "G", "points", "frames", "arc_length", "front", "at_surface"
        return {name: getattr(self, name) for name in names}


def _is_count(value: Any) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool) and bool(value > 0)


class CrackFront(Extractor):
    """KI, KII, KIII and G along straight, curved and closed crack fronts in a solid.

    The interaction integral (Gosz and Moran, 2002) gives the moments ∫ K w ds for cubic splines w,
    and K is the spline that has those moments. Loads on the faces, body force and temperature
    count. Planes of symmetry are recognised by their supports, and the values are the whole body's.

    At a station x1 points into the ligament, x2 is normal to the crack, x3 = x1 × x2 is the
    tangent, and (KI, KII, KIII) = lim √(2πr) (σ22, σ12, σ23) on x1. Turning x2 and x3 round changes
    the sign of KII alone. On a front that turns by less than 45°, the largest component of x3 is
    positive, so a plane model extruded along z keeps its KII. On any other, that of x2 is.

    Args:
        problem: An `Elasticity` problem in a solid.
        on: The edges of one or more fronts: a tag, a physical name, a tuple of those, or a locator.
            Edges that a locator marks and that are on no front are passed over.
        stations: How many equally spaced stations each front gets, 21 by default or 32 if it is
            closed; or points (n, 3) on the fronts.
        normal: A direction on the side of the crack to which x2 is to point.
        radius: The radius of the tube of cells that is integrated over, in place of the automatic.
        spans: The number of the spline's spans on each front. More follow K more closely, and let
            more of the mesh's unevenness through.

    Attributes:
        points: The stations.
    """

    _serves = (Elasticity,)
    _on_codim = 2

    def __init__(
        self,
        problem: Problem,
        on: Where,
        *,
        stations: Any = None,
        normal: Any = None,
        radius: float | None = None,
        spans: int | None = None,
    ) -> None:
        if spans is not None and not _is_count(spans):
            raise ExtractionError(f"`spans` must be a whole number, 1 or more, not {spans!r}.")
        super().__init__(
            problem, on=on, stations=stations, normal=normal, radius=radius, spans=spans
        )

    def _plan(self) -> None:
        bvp, given = self._bvp, self._arguments
        if bvp.cells.dim != 3:
            raise ExtractionError(
                "A crack front is a curve in a solid. In 2D, use StressIntensity."
            )
        dirichlet, up = dirichlet_kinds(bvp), given["normal"]
        if up is not None:
            up = agreed(bvp.cells, as_points(up, 3, "normal", many=False)).ravel()
            if not up.any():
                raise ExtractionError("`normal` must be a direction, not zero.")
        fronts = find_fronts(
            bvp.mesh_data,
            bvp.boundary,
            dirichlet,
            bvp.conditions.loaded,
            given["on"],
            up,
        )
        self._front, self._s = self._stations(fronts, given["stations"])
        count = len(self._s)
        self.points, self._frames = np.empty((count, 3)), np.empty((count, 3, 3))
        self._compliances, self._at_surface = np.empty((count, 3)), np.zeros(count, bool)
        self._integrals: list[FrontIntegral] = []
        self._size, blocks, doubts = 0, [], []
        for number in np.unique(self._front):
            front, own = fronts[number], self._front == number
            domain, s = FrontDomain(bvp, front, dirichlet, given["radius"]), self._s[own]
            integral = FrontIntegral(domain, FrontSplines(domain, given["spans"]), self._size)
            self._integrals.append(integral)
            self._size += integral.size
            self._frames[own], points = front.curve(s)
            self.points[own] = points + front.curve.origin
            self._compliances[own] = (
                1 / np.r_[[domain.law.plane_modulus] * 2, 2 * domain.law.moduli[1]]
            )
            for end, gap in zip(front.ends, (s, front.curve.length - s), strict=False):
                self._at_surface[own] |= (end == "surface") & (gap < 0.02 * front.curve.length)
            probes = np.linspace(0, front.curve.length, _PROBES)
            both = integral.basis.recovery(np.r_[s, probes])[..., integral.modes]
            block = np.zeros((count, *both.shape[2:]))
            block[own] = both[0, : len(s)]
            blocks.append(block.reshape(3 * count, -1))
            doubts.append(both[1, len(s) :].reshape(3 * _PROBES, -1))
        # The rows that others see are K at the stations, then the doubt along each front.
        self._recovery = np.vstack([np.hstack(blocks), block_diag(*doubts)])
        self._primary = np.arange(3 * count).reshape(count, 3)

    def _stations(self, fronts: list[Front], given: Any) -> tuple[np.ndarray, np.ndarray]:
        """The front of each station, and its arc length."""
        curves = [front.curve for front in fronts]
        if given is None or _is_count(given):
            places = []
            for curve in curves:
                count = given or _STATIONS["closed" if curve.closed else "open"]
                share = np.linspace(0, 1, count, endpoint=not curve.closed)
                places.append(curve.length * (share + 0.5 * (count == 1 and not curve.closed)))
            return np.repeat(range(len(curves)), list(map(len, places))), np.concatenate(places)
        if np.ndim(given) == 0:
            raise ExtractionError(
                f"`stations` must be a whole number, 1 or more, or points (n, 3), not {given!r}."
            )
        points = agreed(self._bvp.cells, as_points(given, 3, "stations")).reshape(-1, 3)
        found = [curve.locate(points) for curve in curves]
        gaps = np.array([norm(local) for _, local in found])
        front = gaps.argmin(axis=0)
        s = np.array([s for s, _ in found])[front, range(len(points))]
        for point, gap, number, place in zip(points, gaps.min(axis=0), front, s, strict=True):
            curve = curves[number]
            if gap > 0.25 * np.interp(place, curve.s[1:], np.diff(curve.s)):
                raise ExtractionError(
                    f"The station {show(point)} is {gap:.3g} away from the front. The closest "
                    f"point on it is {show(curve(place)[1] + curve.origin)}."
                )
        return front, s

    def _rebuilt(self, problem: Problem, **changes: Any) -> Self:
        return super()._rebuilt(problem, **({"stations": self.points} | changes))

    def _terms(self, degrees: SolutionDegree) -> Iterator[Term]:
        for integral in self._integrals:
            yield from integral.terms(degrees)

    def _rows(self, solution: Solution) -> np.ndarray:
        moments = super()._rows(solution)
        return self._recovery @ moments

    def _floor(self, solution: Solution, rows: np.ndarray) -> np.ndarray:
        return abs(self._recovery) @ super()._floor(solution, np.zeros(self._size))

    def _doubts(self, rows: np.ndarray) -> np.ndarray:
        """For each entry, the largest that the waviest part of its spline gets."""
        largest = abs(rows[self._primary.size :]).reshape(-1, _PROBES, 3).max(axis=1)
        return largest[np.unique(self._front, return_inverse=True)[1]]

    def _unresolved(self, rows: np.ndarray) -> np.ndarray:
        """What the spline lacks is taken as a share of the last that it has."""
        errors = np.zeros(len(rows))
        errors[self._primary] = self._doubts(rows) * np.where(self._at_surface, 1.2, 0.3)[:, None]
        return errors

    def _sensitivity(
        self, solution: Solution, degrees: SolutionDegree, weights: np.ndarray
    ) -> tuple[Functional, np.ndarray]:
        return self._functional(degrees), weights @ self._recovery

    def forms(self, uh: Any) -> list[ufl.Form]:
        """One UFL scalar form for each entry of the value; see `Extractor.forms`."""
        solution = self.problem._read(uh)
        self._refresh()
        functional = self._functional(
            SolutionDegree(solution.order, solution.degree, separate=True)
        )
        return [scalar_form(functional, solution, self._recovery[i]) for i in self._primary.ravel()]

    def _inspect(self, rows: np.ndarray, solution: Solution) -> None:
        values = rows[self._primary]
        noise = 0.02 * abs(values).max() + self._doubts(rows)[:, 0]
        closing = np.flatnonzero((values[:, 0] < -noise) & ~self._at_surface)
        if len(closing) and -values[closing, 0].min() > 1e-4 * self._stress_scale(solution):
            worst = closing[values[closing, 0].argmin()]
            warn(
                f"KI is negative at {len(closing)} of {len(values)} stations, down to "
                f"{values[worst, 0]:.6g} at {show(self.points[worst])}: the load closes the crack "
                "there, and in this linear model its faces overlap. It is valid only for "
                "superposition."
            )

    def _stress_scale(self, solution: Solution) -> float:
        """The K that would account for the variation of u near the fronts, to tell noise."""
        return max(
            variation(solution, self._bvp.cells, integral.domain.cells)
            * integral.domain.law.plane_modulus
            / np.sqrt(integral.curve.length)
            for integral in self._integrals
        )

    def _result(self, rows: np.ndarray, errors: np.ndarray | None) -> Result:
        value, error = self._entries(rows, errors)
        title = f"CrackFront on {describe(self._arguments['on'])}"
        result = FrontIntensity(title, _NAMES, value, error)
        result.points, result.frames = self.points.copy(), self._frames.copy()
        result.arc_length, result.front = self._s.copy(), self._front.copy()
        result.at_surface, result._compliances = self._at_surface.copy(), self._compliances
        return result
