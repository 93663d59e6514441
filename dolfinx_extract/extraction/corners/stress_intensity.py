"""Stress intensity factors and the T-stress."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import numpy.typing as npt

from ...assembly.cellmaps import norm
from ...errors import ExtractionError, warn
from ...fields.elastic_wedge import ElasticWedge
from ...fields.kinks import hoop_angle
from ...fields.sector_wedge import SectorWedge
from ...formulation.coefficients import Data
from ...formulation.integrals import Part
from ...formulation.load_sizes import eigenstress_jumps
from ...geometry.locate import show
from ...problems.computed_field import computed_fields
from ...problems.elasticity import Elasticity
from ...problems.problem import Problem
from ...results import Entry, Result
from ...singularities.tip import require_length
from ...solvers.solution import Solution, variation
from ..blending import CutoffOptions
from ..extractor import Extractor, require_method
from ..functional import SolutionDegree
from ..several import at_corners
from .classical import (
    CLASSICAL,
    contour_j,
    extrapolation_terms,
    free_wedge,
    is_thin,
    require_default,
)
from .coefficients import AtCorner, require_translatable, uniform_stress_terms
from .dual_integral import METHODS, DualIntegral, logarithm_error

# A negative KI closes the crack if it is more than the error that KII and T leave in a zero one,
# and more than the noise in one from the variation of u.
_CLOSING, _NOISE = 1e-3, 1e-6
_OPEN = 0.01  # of the support: a larger zone of contact spoils an interface crack's K (Rice, 1988)


class Intensity(Result):
    """The result of `StressIntensity`.

    Attributes:
        KI: lim √(2π) r^(1−λ1) σ22 on x1.
        KII: lim √(2π) r^(1−λ2) σ12 on x1.
        exponents: λ1 and λ2.
        epsilon: At an interface, σ22 + iσ12 = (KI + i KII) (r/length)^iε/√(2πr) on x1; elsewhere 0.
    """

    exponents: np.ndarray
    epsilon: float
    _release: np.ndarray
    _interface: bool
    _isotropic: bool
    _t: tuple[float, float | None]
    _no_t: str | None
    _no_g: str | None

    @property
    def KI(self) -> float:
        return float(self.value[0])

    @property
    def KII(self) -> float:
        return float(self.value[1])

    @staticmethod
    def _unless(reason: str | None) -> None:
        if reason:
            raise ExtractionError(reason)

    @property
    def T(self) -> float:
        """The T-stress: the part of σ11 on x1 that stays finite at the tip."""
        self._unless(self._no_t)
        return self._t[0]

    @property
    def T_error(self) -> float | None:
        """The error bar of `T`, if `error` is known."""
        self._unless(self._no_t)
        return self._t[1]

    @property
    def G(self) -> float:
        """The energy release rate: (KI² + KII²)/E′ (Irwin, 1957), or K · M K in other materials."""
        self._unless(self._no_g)
        return float(self.value @ self._release @ self.value)

    @property
    def G_error(self) -> float | None:
        """The error bar of `G`, if `error` is known."""
        self._unless(self._no_g)
        if self.error is None:
            return None
        slopes = 2 * abs(self._release @ self.value) + abs(self._release) @ self.error
        return float(slopes @ self.error)

    @property
    def phase(self) -> float:
        """The angle of KI + i KII, in radians."""
        self._unless(self._no_g)
        return float(np.arctan2(self.KII, self.KI))

    @property
    def kink_angle(self) -> float:
        """The direction of the largest hoop stress, in radians counter-clockwise from x1.

        It is −2 arctan(2 KII/(KI + √(KI² + 8 KII²))) (Erdogan and Sih, 1963).
        """
        self._unless(self._no_g)
        if not self._isotropic:
            raise ExtractionError(
                "The kink angle is for one isotropic material. In others the toughness, too, "
                "depends on the direction."
            )
        return float(hoop_angle(self.value[0], self.value[1]))

    def _further(self) -> list[Entry]:
        entries: list[Entry] = [] if self._no_t else [("T", *self._t)]
        if not self._no_g:
            entries.append(("G", self.G, self.G_error))
        if self._interface:
            entries.append(("epsilon", self.epsilon, None))
        return entries

    def _details(self) -> dict[str, Any]:
        names = ["KI", "KII", "exponents"]
        names += ["T", "T_error"] * (not self._no_t) + ["G"] * (not self._no_g)
        names += ["kink_angle"] * (self._isotropic and not self._no_g)
        names += ["epsilon", "phase"] * self._interface
        return {name: getattr(self, name) for name in names}


@dataclass(eq=False)
class TipIntensity(AtCorner[Intensity]):
    """The rows of `StressIntensity`."""

    length: float

    def plan(self) -> None:
        method = self.method
        tip = self._find_tip()
        self._wedge = wedge = free_wedge(tip, thin=method not in METHODS)
        self._thin = is_thin(wedge)
        self._interface = isinstance(wedge, SectorWedge) and wedge.is_interface_crack
        self._epsilon = wedge.epsilon if isinstance(wedge, SectorWedge) and self._interface else 0.0
        if method == "energy_release" and not self._thin:
            require_translatable(tip)
        pairs = wedge.intensities(self.length)
        wedge.require_simple([pair for pair in pairs if pair.dual.weights.any()])
        if self._thin and not (tip.coupled or self._interface):
            pairs.append(wedge.t_stress())
        self._release = wedge.release_matrix()
        self.pairs = pairs
        self._exponents = np.array([pair.exponent.real for pair in pairs[:2]])
        names = ["KI", "KII", "T"][: len(pairs)]
        self.integral = DualIntegral(
            tip, [pair.dual for pair in pairs], names, method, self.options
        )
        self.size, self.primary = 3 * len(pairs), np.arange(2)

    def require_integral(self, purpose: str) -> None:
        require_default(self.method, purpose)

    def units(self, count: int) -> np.ndarray:
        units = super().units(count)
        units[2 : self.integral.count] = self.integral.radius**-0.5
        return units

    def parts(self, degrees: SolutionDegree) -> Iterator[Part]:
        if self.method not in METHODS:
            yield from extrapolation_terms(self.tip, self.integral.radius)
            return
        yield from self.integral.parts(degrees)
        if self.integral.count > 2:
            yield from uniform_stress_terms(self.integral, 2, 1.0)

    def rows(self, solution: Solution) -> np.ndarray:
        rows = super().rows(solution)
        if self.method == "contour":  # J gives the size, and the faces' gap the mix of the modes
            j = contour_j(self.tip, self.integral.radius, solution)
            rows[:2] *= np.sqrt(max(j, 0) / self._release[0, 0]) / (np.hypot(*rows[:2]) or 1)
        return rows

    def inspect(self, rows: np.ndarray, solution: Solution) -> None:
        self._undefined, doubtful = self.integral.undefined(rows, solution), self.integral.doubtful
        gaps = norm(eigenstress_jumps(self.bvp) - self.tip.x)
        self._two_sided = bool((gaps <= self.bvp.cells.resolution).any())
        # A computed temperature goes like √r at most tips. That is no cause to warn of K.
        self._rough_t = bool(computed_fields(self.bvp)) and "T" in doubtful
        if self._rough_t:
            doubtful.remove("T")
        for name in set(self._undefined) - {"T"}:
            raise logarithm_error(self.tip, name)
        root = np.sqrt(self.integral.radius)
        # At an interface the faces always overlap somewhere; it counts if that zone is large.
        K = complex(*rows[:2]) * (_OPEN * root**2 / self.length) ** (1j * self._epsilon)
        others = abs(K.imag) + abs(rows[2]) * root * (self.integral.count > 2)
        if not self._thin or K.real >= -_CLOSING * others:
            return
        change = variation(solution, self.tip.cells, self.integral.cutoff.cells)
        if -K.real > _NOISE * change / self._release[0, 0] / root:
            where = f" for length={_OPEN * root**2:.2g}" * bool(self._epsilon)
            warn(
                f"KI = {K.real:.6g} is negative{where}: the load closes the crack at "
                f"{show(self.tip.x)}, and its faces overlap. Use it only to superpose."
            )

    def result(self, rows: np.ndarray, errors: np.ndarray | None) -> Intensity:
        result = Intensity(
            f"StressIntensity at {show(self.tip.x)}", ["KI", "KII"], *self.entries(rows, errors)
        )
        result.exponents, result._release = self._exponents, self._release
        result.epsilon, result._interface = self._epsilon, self._interface
        result._isotropic = isinstance(self._wedge, ElasticWedge)
        result._t = float(rows[2]), None if errors is None else float(errors[2])
        result._no_g = result._no_t = None
        if not self._thin:
            result._no_g = result._no_t = (
                f"T, G and the kink angle belong to a crack, but {self.tip.name.lower()} is a "
                f"notch of {np.degrees(self._wedge.full_opening):.6g}°. Use KI and KII."
            )
        elif self.method not in METHODS:
            result._no_t = f"method={self.method!r} gives no T. Use the default method."
        elif self._interface:
            result._no_t = "T differs between the sides of an interface. Use CornerCoefficients."
        elif self._two_sided:
            result._no_t = (
                "T differs round the tip, since the thermal or initial stress jumps there. Use "
                "PointStress on each side."
            )
        elif self.tip.coupled:
            result._no_t = "T is not supported with springs on the faces at the tip."
        elif self._undefined:
            result._no_t = str(logarithm_error(self.tip, "T"))
        elif self._rough_t and errors is None:
            result._no_t = (
                "The mesh doesn't resolve the temperature at the tip well enough for T. Grade it "
                "toward the tip; or use estimate or converge, which give T a bar."
            )
        return result


class StressIntensity(Extractor[Intensity]):
    """(KI, KII) at a crack tip or a V-notch, by reciprocity with dual Williams fields.

    This is the influence function method of Babuška and Miller (1982) in plane elasticity. x1
    points along the bisector into the body, and x2 is x1 turned counter-clockwise. A half model is
    recognised by its supports and gives the whole body's values. Loads on the faces, body force and
    temperature count. The material may be anisotropic or graded, and a crack may lie along an
    interface.

    Args:
        problem: An `Elasticity` problem in the plane.
        at: The tip, or the name or tag of its point group. Several, such as `specimen.tips`, give
            the value and the other attributes a leading axis.
        method: "influence"; "energy_release", the interaction integral; or for comparison the far
            less accurate "contour" (J on a circle) and "extrapolation" (of the faces' gap).
        radius: The radius of the support, in place of the automatic one.
        cutoff: A function q of x that is 1 near the tip.
        blending: "auto", which costs a solve of the next degree; or displacement fields of x, for
            KI, KII and at a crack T in turn, as for `CornerCoefficients`.
        length: At a crack along an interface, the distance ahead at which σ12/σ22 is KII/KI
            (Rice, 1988).
    """

    def __init__(
        self,
        problem: Problem,
        at: npt.ArrayLike,
        method: str = "influence",
        *,
        radius: float | None = None,
        cutoff: Data = None,
        blending: Data = None,
        length: float = 1,
    ) -> None:
        require_method(method, METHODS + CLASSICAL)
        require_length(length)
        if method not in METHODS and not (cutoff is None and blending is None):
            raise ExtractionError(f"method={method!r} takes no `cutoff` or `blending`.")
        bvp, options = self._served(problem, Elasticity), CutoffOptions(radius, cutoff, blending)
        make = partial(TipIntensity, bvp, method=method, options=options, length=float(length))
        super().__init__(problem, at_corners(bvp, problem._coordinates(at), make))
