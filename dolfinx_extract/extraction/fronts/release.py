"""G along a front in a material that is not linear, from J's integral weighted along it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ...assembly.kernels import Jet
from ...assembly.quadrature import Batch
from ...errors import ExtractionError
from ...formulation.energy_momentum import j_integral
from ...formulation.integrals import SOLUTION, Field, Integral, Part, whole_state
from ...results import Result, supported
from ...singularities.front_domain import FrontDomain
from ...solvers.load_vector import each_load
from ...solvers.solution import Solution, linearize
from ...solvers.stiffness import stiffness_degree
from ..functional import SolutionDegree
from .crack_front import FrontFactors
from .interaction import FrontIntegral
from .weights import Rule

# The cells at a front act as if it lay this share of their size further back, over the square of
# the degree. That is what K shows in a linear solid, and it sets the noise that the splines expect.
_SHIFT = 0.4


class FrontRelease(Result):
    """The result of `CrackFront` in a material that is not linear.

    `value` is G at each station. `points`, `frames`, `arc_length`, `front` and `at_surface` are as
    in a linear one; `mean` and `maximum` have G's for each front.
    """

    points: np.ndarray
    frames: np.ndarray
    arc_length: np.ndarray
    front: np.ndarray
    at_surface: np.ndarray
    mean: np.ndarray
    maximum: np.ndarray
    mean_error: np.ndarray | None = None
    maximum_error: np.ndarray | None = None

    @property
    def G(self) -> np.ndarray:
        """The energy release rate, which is J."""
        return np.asarray(self.value)

    def _refused(self) -> np.ndarray:
        raise ExtractionError(
            "K and T rest on linearity, so they are refused for a Hyperelastic or RambergOsgood "
            "material. Use G."
        )

    KI = KII = KIII = T = property(_refused)

    def _table(self, exact: bool) -> list[list[str]]:
        table = [["front", "x", "y", "z", "G", "G error", "at surface"]]
        for i, (point, G) in enumerate(zip(self.points.tolist(), self.G.tolist(), strict=True)):
            bar = None if self.error is None else float(self.error[i])
            pair = (repr(G), "" if bar is None else repr(bar)) if exact else supported(G, bar)
            place = (repr(x) if exact else f"{x + 0:.5g}" for x in point)
            table.append([str(self.front[i]), *place, *pair, "yes" if self.at_surface[i] else "no"])
        return table

    def _details(self) -> dict[str, Any]:
        names = "G", "points", "frames", "arc_length", "front", "at_surface", "mean", "maximum"
        return {own: getattr(self, own) for own in (*names, "mean_error", "maximum_error")}


class _WeightedJ(FrontIntegral):
    """The moments ∫ G w ds (Shih, Moran and Nakamura, 1986), in the place of those of KI."""

    def _kinds(self) -> list[int]:
        return [0]

    def of(self, solution: Solution) -> Iterator[Integral]:
        """The integrals at a solution."""
        bvp, domain, weights, shape = self.bvp, self.domain, self.weights, self.bvp.cells.reference
        ahead, times = self.auxiliary.fields(False)["ahead"], 2 if domain.front.ligament else 1
        facets, held = weights.facets()[0], 1.0 * bvp.conditions.loaded
        known = whole_state(bvp) | {SOLUTION: solution.field(self.cutoff.cells)}
        for name, load in each_load(bvp):
            own = facets if load.on_facets else self.cutoff.cells
            known[name] = Field(
                load.shape, load.project(own, load.degree_for(solution.order)).values
            )

        def q(batch: Batch) -> Jet:
            value, slope = weights(batch)
            return times * value, times * slope

        fields = {
            "ahead": ahead,
            "flat": Field.uniform(np.zeros(3)),
            "held": Field(
                (), lambda batch: held[None, bvp.boundary.shared(batch.facets), None], True
            ),
            "q": Field((), q),
        }
        degree = stiffness_degree(bvp, solution.order)
        for on_facets, entities in (False, np.arange(len(self.cutoff.cells))), (True, facets):
            rule = Rule(*(shape.facet if on_facets else shape).rule(degree))
            batches = partial(weights.batches, entities, rule, on_facets)
            yield Integral(
                bvp,
                j_integral,
                fields,
                batches,
                on_facets,
                weights.rows,
                of=(SOLUTION,),
                known=known,
            )


@dataclass(eq=False)
class FrontReleases(FrontFactors):
    """The rows of `FrontFactors`, with G for KI and nothing else."""

    def _integral(self, domain: FrontDomain) -> FrontIntegral:
        return _WeightedJ(domain, self.size, self.length)

    def plan(self) -> None:
        super().plan()
        self.primary = self.primary[:, :1]

    def _each(self, solution: Solution) -> Iterator[Integral]:
        linearize(self.bvp, solution)
        for integral in self._integrals:
            assert isinstance(integral, _WeightedJ)
            yield from integral.of(solution)

    def parts(self, degrees: SolutionDegree) -> Iterator[Part]:
        assert self._tangent_at
        return self._each(self._tangent_at)

    def _moments(self, solution: Solution) -> np.ndarray:
        self.refresh()
        self._order = solution.order
        return np.asarray(
            self.bvp.comm.allreduce(sum(own.by_row(self.size) for own in self._each(solution)))
        )

    def _shift(self, domain: FrontDomain) -> float | None:
        return _SHIFT * domain.thickness / self._order**2

    def support(self, solution: Solution) -> np.ndarray:
        return np.unique(np.concatenate([own.cutoff.cells for own in self._integrals]))

    def units(self, count: int) -> np.ndarray:
        return np.isin(np.arange(count), self._table[:, 0]) * 1.0

    def of_shape(self, rows: np.ndarray, shares: list[float]) -> np.ndarray:
        """G goes as the square of K."""
        return 2 * super().of_shape(rows, shares)

    def inspect(self, rows: np.ndarray, solution: Solution) -> None:
        """G has no sign to tell a crack that closes."""

    def _stress_scale(self, solution: Solution) -> float:
        return super()._stress_scale(solution) ** 2 / self._integrals[0].domain.material.modulus

    def result(self, rows: np.ndarray, errors: np.ndarray | None) -> FrontRelease:
        own = super().result(rows, errors)
        error = None if own.error is None else own.error[:, 0]
        result = FrontRelease(own._title(), ["G"] * len(own.value), own.value[:, 0], error)
        for name in "points", "frames", "arc_length", "front", "at_surface":
            setattr(result, name, getattr(own, name))
        for name in "mean", "maximum", *["mean_error", "maximum_error"] * (errors is not None):
            setattr(result, name, getattr(own, name)[:, 0])
        return result
