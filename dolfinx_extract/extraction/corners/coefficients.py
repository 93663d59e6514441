"""The coefficients of the expansion at a corner (Babuška and Miller, 1982; Williams, 1952)."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self

import numpy as np
import numpy.typing as npt

from ...assembly.quadrature import SPOILT, Batch, stalled
from ...errors import ExtractionError, warn
from ...fields.conduction import ScalarWedge
from ...fields.notch import Notch
from ...fields.wedge import Eigenpair
from ...formulation.coefficients import Data
from ...formulation.integrals import SOLUTION, Part, Term
from ...formulation.load_sizes import eigenstress_loads
from ...geometry.locate import show
from ...problems.description import Carry
from ...problems.elasticity import Elasticity
from ...problems.poisson import Poisson
from ...problems.problem import Problem
from ...results import Result
from ...singularities.tip import Tip, corner_vertex
from ...solvers.solution import Solution
from ..blending import CutoffOptions
from ..extractor import Extractor, require_method
from ..functional import SolutionDegree
from ..quantity import LinearQuantity
from ..several import at_corners
from .dual_integral import METHODS, DualIntegral, logarithm_error
from .expansion import Expansion, ParticularSolution
from .hoop_term import hoop_stress

_POOR_FIT = 15  # times what a poorer fit changes: data like √r leaves an error of ten times that
_STRAIGHT = 1e-6  # in half turns: what the digits of a mesh file may leave of a straight line


def require_translatable(tip: Tip) -> None:
    """Refuse the energy release method where moving the tip along an edge changes the wedge."""
    turns = tip.corner.opening / np.pi
    if min(abs(turns - 1), abs(turns - 2)) > _STRAIGHT:
        raise ExtractionError(
            f"The energy release method needs an opening of 180° or 360°, but {tip.name.lower()} "
            f"has {180 * turns:.6g}°. Use method='influence'."
        )


def uniform_stress_terms(integral: DualIntegral, row: int, factor: float) -> Iterator[Term]:
    """What makes a row `factor` times σ11 at the tip, if it has the dual of Williams' second term.

    Out of a uniform flux that dual picks σ11, and some of σ22 and σ12, which are the load on the
    faces. Of a uniform eigenstress E it takes −∮ s · E n on a small circle besides. A hoop strain
    acts as one.
    """
    tip, wedge, bvp = integral.tip, integral.tip.wedge, integral.bvp
    if not isinstance(wedge, Notch) or "symmetric" not in wedge.families:
        return
    picked, taken = factor * np.diag([1, -1]), None  # a thin isotropic notch is nearly a crack
    if wedge.is_crack:
        picked, taken = wedge.of_uniform_stress(integral.duals[row])
    faces = [i for i in (0, 1) if wedge.edges[i] == "free"]
    for batch in (batch for i in faces for batch in tip.samples(i)):
        n = batch.normal
        weight = picked[1, 1] * n + 2 * picked[0, 1] * np.array([n[1], -n[0]])
        yield Term("traction", batch, row, -weight[None] / len(faces))
    loads = eigenstress_loads(bvp)
    if bvp.revolved:
        loads[SOLUTION] = -np.array([hoop_stress(tip.law) / tip.x[0], np.zeros((2, 2))])
    if taken is not None and loads:
        frame = np.array([tip.corner.ray(wedge.axis), tip.corner.ray(wedge.axis + np.pi / 2)])
        missing, batch = frame.T @ (taken - picked) @ frame, tip.place()
        for name, units in loads.items():
            weight = np.tensordot(units, missing, 2)[None, :, None, None]
            yield Term(name, batch, row, weight * np.ones(batch.dx.shape))


class Coefficients(Result):
    """The result of `CornerCoefficients`.

    Attributes:
        exponents: The exponent of each term; complex if any is.
    """

    exponents: np.ndarray
    _expansion: Expansion | None = None

    def _details(self) -> dict[str, Any]:
        return {"exponents": self.exponents}

    def _expanded(self, points: npt.ArrayLike, gradient: bool) -> np.ndarray | float:
        if self._expansion is None:
            raise ExtractionError(
                "The expansion is offered for plane Poisson problems with one constant, scalar "
                "conductivity at the corner. Use PointValue or PointStress."
            )
        return self._expansion(points, gradient)

    def evaluate(self, points: npt.ArrayLike) -> np.ndarray | float:
        """u at a point, or at (n, 2) points, near the corner of a Poisson problem.

        Besides the terms k_m, it holds the polynomial that the data at the corner brings, up to
        the order of the last term.
        """
        return self._expanded(points, False)

    def gradient(self, points: npt.ArrayLike) -> np.ndarray | float:
        """The gradient of `evaluate`."""
        return self._expanded(points, True)


@dataclass(eq=False)
class AtCorner[Found: Result](LinearQuantity[Found]):
    """A quantity that is made of a `DualIntegral`, its `integral`."""

    at: npt.ArrayLike
    method: str
    options: CutoffOptions
    integral: DualIntegral = field(init=False)
    pairs: list[Eigenpair] = field(init=False)

    def _find_tip(self) -> Tip:
        self.tip = Tip(self.bvp, corner_vertex(self.bvp, self.at))
        return self.tip

    def carried_arguments(self, carry: Carry) -> dict[str, Any]:
        return {"options": self.options.carried(carry)}

    def straight_edges(self) -> list[np.ndarray]:
        return self.tip.straight_edges(self.integral.cutoff.radius)

    def unresolved(self, rows: np.ndarray, order: int) -> np.ndarray:
        """The higher terms rest on a polynomial fit of the data, which no degree of u improves."""
        errors, count = np.zeros(len(rows)), self.integral.count
        errors[:count] = _POOR_FIT * abs(rows[count : 2 * count])
        return errors

    def floor(self, solution: Solution, rows: np.ndarray) -> np.ndarray:
        """Of two exponents δ apart, round-off moves each by ε/δ, and its term by ε/δ²."""
        floor, count = super().floor(solution, rows), self.integral.count
        conditions = np.array([self.tip.wedge.condition(pair) for pair in self.pairs])
        floor[:count] += self.tip.wedge.round_off * conditions**2 * abs(rows[:count])
        shown = self.units(len(rows)) * abs(rows[self.primary]).max()
        return np.asarray(floor + stalled(2, self.tip.wedge.stretch) * shown)

    def caution(self, solution: Solution, barred: bool) -> None:
        if not barred and (lost := stalled(2, self.tip.wedge.stretch)) > SPOILT:
            warn(
                f"The material at {self.tip.name.lower()} is too anisotropic for its fields to be "
                f"integrated well, and the result may be off by a share of {lost:.1g} on any mesh. "
                "For a crack, JIntegral needs no such fields."
            )
        for name in () if barred else self.integral.doubtful:
            warn(
                f"The data is not smooth near {self.tip.name.lower()}, or the cells there are too "
                f"large for it, and {name} depends on its derivatives, so it may be inaccurate. "
                "Grade the mesh; or use estimate or converge, whose bars allow for that."
            )

    def as_formula(self) -> Self:
        self.refresh()
        return super().as_formula() if self.tip.law.by_cell else self

    def singular_place(self, entry: int) -> Batch:
        return self.tip.place()

    def is_integrable(self, entry: int) -> bool:
        return bool(self.integral.exponents[entry].real < 1)

    @property
    def blended_rows(self) -> np.ndarray | None:
        return np.arange(self.integral.count) if self.options.auto else None


@dataclass(eq=False)
class CornerTerms(AtCorner[Coefficients]):
    """The rows of `CornerCoefficients`."""

    terms: int

    def plan(self) -> None:
        count, method = self.terms, self.method
        tip = self._find_tip()
        if method == "energy_release":
            require_translatable(tip)
        wedge = tip.wedge
        if isinstance(wedge, Notch) and wedge.is_crack:
            families = [wedge.of_family(family, count) for family in ("symmetric", "antisymmetric")]
            self.pairs = [pair for both in zip(*families, strict=True) for pair in both]
            names = [f"{letter}_{n}" for n in range(1, count + 1) for letter in "ab"]
            self.primary = np.arange(2 * count).reshape(count, 2)
        else:
            self.pairs, self.primary = wedge.terms(count), np.arange(count)
            names = [f"k_{n}" for n in range(1, count + 1)]
            wedge.require_simple(self.pairs)
        self.integral = DualIntegral(
            tip, [pair.dual for pair in self.pairs], names, method, self.options
        )
        self.size = 3 * len(names)
        plain = isinstance(wedge, ScalarWedge) and not tip.varies
        self._particular = ParticularSolution(self.integral, self.size) if plain else None
        self.size += self._particular.size if self._particular else 0

    @property
    def exponents(self) -> np.ndarray:
        """The exponent of each term; complex if any is."""
        exponents = np.array([pair.exponent for pair in self.pairs])[:: self.primary.ndim]
        return exponents if exponents.imag.any() else exponents.real

    def parts(self, degrees: SolutionDegree) -> Iterator[Part]:
        yield from self.integral.parts(degrees)
        if self._particular:
            yield from self._particular.parts(degrees)
        elif self.primary.ndim == 2 and len(self.primary) > 1:
            yield from uniform_stress_terms(self.integral, 2, 1 / 4)

    def inspect(self, rows: np.ndarray, solution: Solution) -> None:
        for name in self.integral.undefined(rows, solution):
            raise logarithm_error(self.tip, name)

    def result(self, rows: np.ndarray, errors: np.ndarray | None) -> Coefficients:
        degrees = np.degrees(self.tip.corner.opening)
        title = f"CornerCoefficients at {show(self.tip.x)}, opening {degrees:.6g} deg"
        result = Coefficients(title, self.integral.names, *self.entries(rows, errors))
        result.exponents = self.exponents
        if self._particular:
            result._expansion = self._particular.expansion(
                rows, [pair.field for pair in self.pairs], result.value
            )
        return result


class CornerCoefficients(Extractor[Coefficients]):
    """The coefficients k_m in u = Σ k_m r^λm U_m(θ) + … at a corner of a plane body.

    k_m is the reciprocity integral of u with the dual field r^−λm (Babuška and Miller, 1982, §2).
    For Poisson U_m is sin λθ if the edge θ = 0 is Dirichlet and cos λθ if not. At an elastic crack
    row n − 1 of the value is Williams' (a_n, b_n); at any other elastic corner the terms are
    ordered by exponent, each with a traction of r^(λ−1) on x1. The corner may be anisotropic, or
    of several materials, on the boundary or inside the body (Ting, 1997).

    Args:
        problem: The problem.
        at: The corner; or several, as for `StressIntensity`. Its angle and its edges' conditions
            are found from the problem.
        terms: How many terms.
        method: "influence", or at an opening of π or 2π "energy_release" (§3).
        radius: The radius of the support, in place of the automatic one.
        cutoff: A function q of x that is 1 near the corner.
        blending: Functions b of x, one for each entry, that make q (s − b) vanish on the
            Dirichlet boundary; or "auto", which costs a solve of the next degree.
    """

    def __init__(
        self,
        problem: Problem,
        at: npt.ArrayLike,
        terms: int = 3,
        method: str = "influence",
        *,
        radius: float | None = None,
        cutoff: Data = None,
        blending: Data = None,
    ) -> None:
        require_method(method, METHODS)
        if isinstance(terms, bool) or not isinstance(terms, int | np.integer) or terms < 1:
            raise ExtractionError(f"`terms` must be a whole number, 1 or more, not {terms!r}.")
        bvp, options = (
            self._served(problem, Poisson, Elasticity),
            CutoffOptions(radius, cutoff, blending),
        )
        make = partial(CornerTerms, bvp, method=method, options=options, terms=terms)
        super().__init__(problem, at_corners(bvp, problem._coordinates(at), make))

    @property
    def exponents(self) -> np.ndarray:
        """The exponent of each term; complex if any is."""
        each = [own.exponents for own in self._quantity.members if isinstance(own, CornerTerms)]
        return each[0] if isinstance(self._quantity, CornerTerms) else np.array(each)
