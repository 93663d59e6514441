"""Stress intensity factors along the front of a crack in a solid."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt

from ...assembly.cellmaps import norm
from ...errors import ExtractionError, warn
from ...formulation.integrals import Part
from ...geometry.front_edges import Front, find_fronts
from ...geometry.locate import agreed, as_points, show
from ...geometry.tags import Where
from ...problems.description import Carry
from ...singularities.front_domain import FrontDomain, dirichlet_kinds
from ...singularities.front_material import FrontMaterial, asymmetric
from ...solvers.solution import Solution, variation
from ..functional import SolutionDegree
from ..quantity import LinearQuantity
from .interaction import FrontIntegral
from .profile import FrontProfile
from .result import NAMES, FrontIntensity

_STATIONS = {"open": 21, "closed": 32}  # steps of a twentieth; and of a multiple of four quadrants
_AT_SURFACE = 0.02  # of a front's length: about the depth of the boundary layer at a free surface
_OFF_FRONT = 0.25  # of an edge: a station that was typed for the true curve is nearer than this
# On a front of radius R, T reads the solution in the innermost cells, of thickness h. That leaves
# 0.04 to 0.08 times K √h/R in it, which no step of the degree shows.
_OF_BEND = 0.07
_LACKING = 1.5  # times the distance to the next spline: that one is taken to be three times as good
_UNRESOLVED = 0.1  # of the largest K: the next spline's noise is less, on any fair mesh
_SHEARED = 1e-4  # of T's scale: a smaller net shear on the faces leaves no logarithm to speak of
_OPEN = 1e-3  # of a front's length: a larger zone of contact spoils K at an interface (Rice, 1988)
_CLOSING, _NOISE = 0.02, 1e-4  # a negative KI counts past these shares of K, and of u's variation


def _at_surface(front: Front) -> float:
    """The share of a front in a boundary layer. A plane of symmetry stands for as much again."""
    return _AT_SURFACE * (1 + ("mirror" in front.ends))


def is_count(value: object) -> bool:
    """Whether it is a whole number, 1 or more."""
    return isinstance(value, int | np.integer) and not isinstance(value, bool) and bool(value > 0)


@dataclass(eq=False)
class FrontFactors(LinearQuantity[Any]):
    """The rows of `CrackFront`. Its `parts` give moments, from which `rows` recovers K."""

    on: Where
    stations: npt.ArrayLike | None
    normal: npt.ArrayLike | None
    radius: float | None
    spans: int | None
    length: float
    where: str

    def plan(self) -> None:
        bvp = self.bvp
        if bvp.cells.dim != 3:
            raise ExtractionError(
                "A crack front is a curve in a solid. In 2D, use StressIntensity."
            )
        dirichlet, up = dirichlet_kinds(bvp), self.normal
        if up is not None:
            up = agreed(bvp.cells, as_points(up, 3, "normal", many=False)).ravel()
            if not up.any():
                raise ExtractionError("`normal` must be a direction, not zero.")
        fronts = find_fronts(
            bvp.mesh_data,
            bvp.boundary,
            dirichlet,
            bvp.conditions.loaded | asymmetric(bvp, dirichlet == "sliding"),
            self.on,
            up,
        )
        self._front, self._s = self._stations(fronts, self.stations)
        count = len(self._s)
        self.points, self._frames = np.empty((count, 3)), np.empty((count, 3, 3))
        self._compliances, self._at_surface = np.empty((count, 3, 3)), np.zeros(count, bool)
        self._integrals: list[FrontIntegral] = []
        self._profiles: list[FrontProfile] = []
        self.size, self._numbers = 0, np.unique(self._front)
        for number in self._numbers:
            front, own = fronts[number], self._front == number
            domain, s = FrontDomain(bvp, front, dirichlet, self.radius), self._s[own]
            integral = self._integral(domain)
            self.size += integral.size
            self._frames[own], points = front.curve(s)
            self.points[own] = points + front.curve.origin
            self._compliances[own] = domain.material.along("release", s)
            ends = [_at_surface(front) * (end == "surface") for end in front.ends] or [0, 0]
            inner = ends[0] * front.curve.length, (1 - ends[1]) * front.curve.length
            self._at_surface[own] = s != s.clip(*inner)
            self._integrals.append(integral)
            self._profiles.append(FrontProfile(integral.basis, self.spans, inner))
        # The rows: K and T at each station, then as each front's mean and at its peaks; what the
        # splines leave in doubt of each of those; and the faces' net shear at each station.
        self._table = np.arange(4 * (count + 2 * len(self._numbers))).reshape(-1, 4)
        self.primary = self._table[:count, :3]

    def _integral(self, domain: FrontDomain) -> FrontIntegral:
        return FrontIntegral(domain, self.size, self.length)

    def _moments(self, solution: Solution) -> np.ndarray:
        return super().rows(solution)

    def _shift(self, domain: FrontDomain) -> float | None:
        """The δ of `FrontProfile`, if the moments don't measure it."""
        return None

    def _stations(
        self, fronts: list[Front], given: npt.ArrayLike | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The front of each station, and its arc length."""
        curves = [front.curve for front in fronts]
        if given is None or is_count(given):
            places = []
            for curve in curves:
                count = (
                    int(np.asarray(given or 0)) or _STATIONS["closed" if curve.closed else "open"]
                )
                share = np.linspace(0, 1, count, endpoint=not curve.closed)
                places.append(curve.length * (share + 0.5 * (count == 1 and not curve.closed)))
            return np.repeat(range(len(curves)), list(map(len, places))), np.concatenate(places)
        if np.ndim(given) == 0:
            raise ExtractionError(
                f"`stations` must be a whole number, 1 or more, or points (n, 3), not {given!r}."
            )
        points = agreed(self.bvp.cells, as_points(given, 3, "stations")).reshape(-1, 3)
        found = [curve.locate(points) for curve in curves]
        gaps = np.array([norm(local) for _, local in found])
        front = gaps.argmin(axis=0)
        s = np.array([s for s, _ in found])[front, range(len(points))]
        for point, gap, number, place in zip(points, gaps.min(axis=0), front, s, strict=True):
            curve = curves[number]
            if gap > _OFF_FRONT * np.interp(place, curve.s[1:], np.diff(curve.s)):
                raise ExtractionError(
                    f"The station {show(point)} is {gap:.3g} away from the front. The closest "
                    f"point on it is {show(curve(place)[1] + curve.origin)}."
                )
        return front, s

    @property
    def fronts(self) -> list[Front]:
        """Those that have a station."""
        return [own.domain.front for own in self._integrals]

    def free_ends(self) -> list[tuple[np.ndarray, float]]:
        """The ends at which K has a boundary layer, and their distances from `binding` stations."""
        found, counts = [], self.binding(self._table.size)[self.primary[:, 0]]
        for number, integral in zip(self._numbers, self._integrals, strict=True):
            front, s = integral.domain.front, self._s[(self._front == number) & counts]
            for end, i in zip(front.ends, (0, -1), strict=False):
                gap = max(
                    abs(s - front.curve.s[i]).min(initial=np.inf),
                    _at_surface(front) * front.curve.length,
                )
                material = integral.domain.material
                layered = material.poisson_ratio or not material.plain
                if end == "surface" and layered and not integral.domain.cut_out:
                    found.append((self.bvp.boundary.vertex_x[front.vertices[i]], gap))
        return found

    def _times_k(self, rows: np.ndarray, shares: list[float]) -> np.ndarray:
        """For each line of the table, a share of the size of K on its front."""
        own = np.r_[np.searchsorted(self._numbers, self._front), np.tile(range(len(shares)), 2)]
        sizes = np.zeros(len(shares))
        np.maximum.at(sizes, own, norm(rows[self._table[:, :3]]))
        return np.asarray((sizes * shares)[own])

    def of_shape(self, rows: np.ndarray, shares: list[float]) -> np.ndarray:
        """The errors of the rows, if K is in doubt by a share of its size on each front."""
        errors = np.repeat(self._times_k(rows, shares), 4)
        return np.pad(errors, (0, len(rows) - len(errors))) * self.units(len(rows))

    def carried_arguments(self, carry: Carry) -> dict[str, Any]:
        stations = self.points if carry.same_shape else self.stations  # those by count move along
        return {"on": carry.entities(self.on, codim=2), "stations": stations}

    def parts(self, degrees: SolutionDegree) -> Iterator[Part]:
        for integral in self._integrals:
            yield from integral.parts(degrees)

    def _follow(self, moments: np.ndarray) -> np.ndarray:
        """Choose the splines for the integrals' rows. Returns the doubts and the net shears."""
        count, fronts = len(self._s), len(self._numbers)
        recovery = np.zeros((*self._table.shape, self.size))
        doubts, shears = np.zeros(self._table.shape), np.zeros(count)
        for i, (integral, profile) in enumerate(zip(self._integrals, self._profiles, strict=True)):
            own, (found, shear) = self._front == self._numbers[i], integral.moments(moments)
            profile.follow(found, self._shift(integral.domain))
            (points, ds), peaks = integral.basis.rule, profile.peaks()
            places = np.r_[np.flatnonzero(own), count + i, count + fronts + i]
            weights = np.concatenate(
                [
                    profile.weights(self._s[own]),
                    profile.weights(points, ds / ds.sum()),
                    profile.weights(peaks)[None, [0, 1, 2, 0], range(4)],
                ]
            )
            mixes = integral.mixes(weights.reshape(-1, *found.shape)).reshape(len(places), 4, -1)
            recovery[places, :, integral.row : integral.row + integral.size] = mixes
            doubts[places] = np.vstack(
                [
                    profile.doubts(self._s[own]),
                    ds @ profile.doubts(points) / ds.sum(),
                    profile.doubts(peaks)[[0, 1, 2, 0], range(4)],
                ]
            )
            inner = self._s[own].clip(*profile.inner)  # a wall's vertex has no weight
            shears[own] = np.interp(inner, integral.basis.nodes, shear) * found[6].any()
        self._recovery = recovery.reshape(self._table.size, -1)
        return np.r_[doubts.ravel(), shears]

    def rows(self, solution: Solution) -> np.ndarray:
        moments = self._moments(solution)
        rest = self._follow(moments)
        return np.r_[self._recovery @ moments, rest]

    def steps(self, solutions: Sequence[Solution], rows: Sequence[np.ndarray]) -> np.ndarray:
        """All with the splines of the last, since a change of those is no error of a solution."""
        moments = [self._moments(own) for own in solutions]
        rest = len(self._follow(moments[-1]))
        return np.pad(np.diff(moments, axis=0) @ self._recovery.T, ((0, 0), (0, rest)))

    def parts_at(self, solution: Solution) -> Iterator[Part]:
        self.rows(solution)  # chooses the splines, for `mix`
        return super().parts_at(solution)

    def floor(self, solution: Solution, rows: np.ndarray) -> np.ndarray:
        own = abs(self._recovery) @ super().floor(solution, np.zeros(self.size))
        return np.pad(own, (0, len(rows) - len(own)))

    def unresolved(self, rows: np.ndarray, order: int) -> np.ndarray:
        size, doubts = self._table.size, np.zeros(len(rows))
        doubts[:size] = _LACKING * rows[size : 2 * size]
        bends = [np.sqrt(own.domain.thickness) / own.curve.reach().min() for own in self._integrals]
        doubts[self._table[:, 3]] += _OF_BEND * self._times_k(rows, bends)
        return doubts

    def units(self, count: int) -> np.ndarray:
        units, length = np.zeros(count), min(own.curve.length for own in self._integrals)
        units[self._table[:, :3]], units[self._table[: len(self._s), 3]] = 1, length**-0.5
        return units

    def binding(self, count: int) -> np.ndarray:
        """K away from surfaces; or at them, if it is asked for nowhere else."""
        wanted = self.primary[~self._at_surface | self._at_surface.all()]
        return np.isin(np.arange(count), wanted)

    def mix(self, rows: np.ndarray, weights: np.ndarray | float = 1.0) -> np.ndarray:
        """With the splines that were last chosen."""
        return np.broadcast_to(weights, rows.shape) @ self._recovery[rows]

    def _by_station(self, of: Callable[[FrontMaterial], float]) -> np.ndarray:
        values = np.array([of(own.domain.material) for own in self._integrals])
        return values[np.searchsorted(self._numbers, self._front)]

    def inspect(self, rows: np.ndarray, solution: Solution) -> None:
        values = rows[self.primary]
        # At an interface the faces always overlap somewhere; it counts if that zone is large.
        zones = _OPEN * self._by_station(lambda own: own.front.curve.length) / self.length
        turns = zones ** (1j * self._by_station(lambda own: own.epsilon))
        values[:, 0] = (values[:, :2] @ [1, 1j] * turns).real
        noise = _CLOSING * abs(values).max() + rows[self._table.size + self.primary[:, 0]]
        closing = np.flatnonzero((values[:, 0] < -noise) & ~self._at_surface)
        if len(closing) and -values[closing, 0].min() > _NOISE * self._stress_scale(solution):
            worst = closing[values[closing, 0].argmin()]
            warn(
                f"KI is negative at {len(closing)} of {len(values)} stations, down to "
                f"{values[worst, 0]:.6g} at {show(self.points[worst])}: the load closes the crack "
                "there, and in this linear model its faces overlap. It is valid only for "
                "superposition."
            )

    def caution(self, solution: Solution, barred: bool) -> None:
        if barred:
            return
        rows, inside = self.rows(solution), self.primary[~self._at_surface]
        doubts, size = rows[self._table.size + inside], abs(rows[self.primary]).max()
        if (doubts > _UNRESOLVED * size).any() and size > _NOISE * self._stress_scale(solution):
            cause = f"spans={self.spans} is too few" if self.spans else "The mesh is too coarse"
            warn(
                f"{cause} to follow K along the front: near "
                f"{show(self.points[~self._at_surface][doubts.max(axis=1).argmax()])} another "
                f"spline differs by {doubts.max():.2g}, on values of up to {size:.3g}. Use "
                "converge, or finer cells at the front, or a higher degree."
            )

    def _stress_scale(self, solution: Solution) -> float:
        """The K that would account for the variation of u near the fronts, to tell noise."""
        return max(
            variation(solution, self.bvp.cells, integral.cutoff.cells)
            * integral.domain.material.modulus
            / np.sqrt(integral.curve.length)
            for integral in self._integrals
        )

    def result(self, rows: np.ndarray, errors: np.ndarray | None) -> Any:
        value, error = self.entries(rows, errors)
        title = f"CrackFront on {self.where}"
        result = FrontIntensity(title, NAMES, value, error)
        result.points, result.frames = self.points.copy(), self._frames.copy()
        result.arc_length, result.front = self._s.copy(), self._front.copy()
        result.at_surface, result._compliances = self._at_surface.copy(), self._compliances
        result._nu = self._by_station(lambda own: own.poisson_ratio if own.plain else np.nan)
        result.epsilon = self._by_station(lambda own: own.epsilon)
        count, fronts, table = len(self._s), len(self._numbers), rows[self._table]
        scale = abs(table[:count, 3]).max() + abs(value).max() * self.units(len(rows))[3]
        finite = np.where(abs(rows[-count:]) > _SHEARED * scale, np.nan, 1)
        finite *= self._by_station(lambda own: np.nan if own.interface else 1)
        jumps = np.array([own.eigenstress_jumps() for own in self._integrals])
        finite[jumps[np.searchsorted(self._numbers, self._front)]] = np.nan  # T has two sides
        result.T, result.mean, result.maximum = (
            table[:count, 3] * finite,
            *np.split(table[count:, :3], 2),
        )
        if errors is not None:
            bars = errors[self._table]
            result.T_error = bars[:count, 3] * finite
            # The true peak may be elsewhere, where the bar is another.
            inner = [(self._front == own) & ~self._at_surface for own in self._numbers]
            others = [bars[:count, :3][own].max(axis=0, initial=0) for own in inner]
            # The stations' errors may all have one sign, though the mean's steps are small.
            least = [
                bars[:count, :3][own].min(axis=0) if own.any() else 0 * bars[0, :3] for own in inner
            ]
            result.mean_error = np.maximum(bars[count:-fronts, :3], least)
            result.maximum_error = np.maximum(bars[-fronts:, :3], others)
        return result
