"""The coefficients of the expansion at a corner (Babuška and Miller, 1982; Williams, 1952)."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...errors import ExtractionError
from ...fields.wedge import Eigenpair, ElasticWedge, Mode
from ...geometry.locate import show
from ...problems.problem import Problem
from ...results import Result
from ...singularities.tip import Tip, corner_vertex
from ...solvers.solution import Solution
from ..extractor import Extractor
from ..functional import SolutionDegree, Term
from .dual_integral import METHODS, DualIntegral, logarithm_error
from .expansion import Expansion, ParticularSolution


def require_method(method: Any, allowed: tuple[str, ...]) -> None:
    """Refuse a `method` that is not one of `allowed`."""
    if method not in allowed:
        raise ExtractionError(f"`method` must be one of {allowed}, not {method!r}.")


def require_translatable(tip: Tip) -> None:
    """Refuse the energy release method where moving the tip along an edge changes the wedge."""
    turns = tip.corner.opening / np.pi
    if min(abs(turns - 1), abs(turns - 2)) > 1e-6:
        raise ExtractionError(
            f"The energy release method needs an opening of 180° or 360°, but {tip.name.lower()} "
            f"has {180 * turns:.6g}°. Use method='influence'."
        )


def family_terms(wedge: ElasticWedge, family: str, count: int) -> list[Eigenpair]:
    """The first terms of a family. In a half model the other family's are zero."""
    if family in wedge.families:
        return wedge.family(family, count)[:count]
    whole = ElasticWedge(wedge.law, wedge.full_opening, (min(wedge.faces), min(wedge.faces)))
    pairs = whole.family(family, count)[:count]
    return [Eigenpair(pair.field, Mode(pair.dual.exponent, np.zeros(4))) for pair in pairs]


def face_stress_terms(integral: DualIntegral, row: int, factor: float) -> Iterator[Term]:
    """`factor` times σ22 at the tip, from the loads on the faces.

    The dual of Williams' second term picks σ11 − σ22 out of a uniform stress; this makes it σ11.
    """
    wedge = integral.tip.wedge
    faces = [i for i in (0, 1) if wedge.edges[i] == "free"]
    if isinstance(wedge, ElasticWedge) and "symmetric" in wedge.families:
        for batch in (batch for i in faces for batch in integral.at_tip(i)):
            yield Term("traction", batch, row, factor / len(faces) * batch.normal[None])


class Coefficients(Result):
    """The result of `CornerCoefficients`.

    Attributes:
        exponents: The exponent of each term; complex if any is.
    """

    exponents: np.ndarray
    _expansion: Expansion | None = None

    def _details(self) -> dict[str, Any]:
        return {"exponents": self.exponents}

    def _expanded(self, points: Any, gradient: bool) -> Any:
        if self._expansion is None:
            raise ExtractionError(
                "The expansion is offered for Poisson problems. Use PointValue or PointStress."
            )
        return self._expansion(points, gradient)

    def evaluate(self, points: Any) -> Any:
        """u at a point, or at (n, 2) points, near the corner of a Poisson problem.

        Besides the terms k_m, it holds the polynomial that the data at the corner brings, up to
        the order of the last term.
        """
        return self._expanded(points, False)

    def gradient(self, points: Any) -> Any:
        """The gradient of `evaluate`."""
        return self._expanded(points, True)


class CornerCoefficients(Extractor):
    """The coefficients k_m in u = Σ k_m r^λm U_m(θ) + … at a corner of a plane body.

    k_m is the reciprocity integral of u with the dual field r^−λm (Babuška and Miller, 1982, §2).
    For Poisson U_m is sin λθ if the edge θ = 0 is Dirichlet and cos λθ if not. At an elastic crack
    row n − 1 of the value is Williams' (a_n, b_n); at any other elastic corner the terms are
    ordered by exponent, each with a traction of r^(λ−1) on x1.

    Args:
        problem: The problem.
        at: The corner. Its angle and its edges' conditions are found from the problem.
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
        at: Any,
        terms: int = 3,
        method: str = "influence",
        *,
        radius: float | None = None,
        cutoff: Any = None,
        blending: Any = None,
    ) -> None:
        require_method(method, METHODS)
        if isinstance(terms, bool) or not isinstance(terms, int | np.integer) or terms < 1:
            raise ExtractionError(f"`terms` must be a whole number, 1 or more, not {terms!r}.")
        super().__init__(
            problem,
            at=at,
            terms=terms,
            method=method,
            radius=radius,
            cutoff=cutoff,
            blending=blending,
        )

    def _plan(self) -> None:
        count, method = self._arguments["terms"], self._arguments["method"]
        self._tip = tip = Tip(self._bvp, corner_vertex(self._bvp, self._arguments["at"]))
        if method == "energy_release":
            require_translatable(tip)
        wedge = tip.wedge
        if isinstance(wedge, ElasticWedge) and wedge.is_crack:
            families = [
                family_terms(wedge, family, count) for family in ("symmetric", "antisymmetric")
            ]
            self._pairs = [pair for both in zip(*families, strict=True) for pair in both]
            names = [f"{letter}_{n}" for n in range(1, count + 1) for letter in "ab"]
            self._primary = np.arange(2 * count).reshape(count, 2)
        else:
            self._pairs, self._primary = wedge.terms(count), np.arange(count)
            names = [f"k_{n}" for n in range(1, count + 1)]
            if isinstance(wedge, ElasticWedge):
                wedge.require_simple(self._pairs)
        self._integral = DualIntegral(
            tip, [pair.dual for pair in self._pairs], names, method, self._arguments
        )
        self._size = 3 * len(names)
        self._particular = (
            ParticularSolution(self._integral, self._size) if tip.law.components == 1 else None
        )
        self._size += self._particular.size if self._particular else 0

    @property
    def exponents(self) -> np.ndarray:
        """The exponent of each term; complex if any is."""
        exponents = np.array([pair.exponent for pair in self._pairs])[:: self._primary.ndim]
        return exponents if exponents.imag.any() else exponents.real

    def _terms(self, degrees: SolutionDegree) -> Iterator[Term]:
        yield from self._integral.terms(degrees)
        if self._particular:
            yield from self._particular.terms(degrees)
        elif self._primary.ndim == 2 and len(self._primary) > 1:
            yield from face_stress_terms(self._integral, 2, 1 / 4)

    def _inspect(self, rows: np.ndarray, solution: Solution) -> None:
        for name in self._integral.undefined(rows, solution):
            raise logarithm_error(self._tip, name)

    def _result(self, rows: np.ndarray, errors: np.ndarray | None) -> Result:
        degrees = np.degrees(self._tip.corner.opening)
        title = f"CornerCoefficients at {show(self._tip.x)}, opening {degrees:.6g} deg"
        result = Coefficients(title, self._integral.names, *self._entries(rows, errors))
        result.exponents = self.exponents
        if self._particular:
            result._expansion = self._particular.expansion(
                rows, [pair.field for pair in self._pairs], result.value
            )
        return result
