"""Where, and by which rules, the identity and the residual are integrated."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ..assembly.kernels import Jet
from ..assembly.quadrature import Batch, gauss
from ..fields.laws import Law
from ..formulation.boundary_value_problem import BoundaryValueProblem
from ..formulation.identity import identity
from ..formulation.integrals import SOLUTION, Expression, Field, Integral, Live, Shortcut, plane
from ..formulation.point_loads import POINT
from ..geometry.cutoff import Cutoff
from ..solvers.load_vector import each_load, load_degree
from ..solvers.stiffness import stiffness_degree
from .functional import SolutionDegree

# Of (entities, their owners, the place): the cells of the "ring" or of the "plateau", or facets.
type Rule = Callable[[np.ndarray, np.ndarray, str], Iterable[Batch]]


@dataclass
class Reciprocity:
    """The identity for some singular fields; or, for a cut-off with several owners, for each.

    Attributes:
        law: The frozen law.
        singular: The fields s on a batch, whose cells have these owners.
        rows: The first row of each owner.
        width: The number of rows of each, if there are several owners.
        own_rule: As for `Integral`.
        further: The other arguments of an `expression` that has more than `identity`.
        shortcut: Of what `rule` takes: the `Integral.shortcut` where the material is frozen.
    """

    bvp: BoundaryValueProblem
    law: Law
    cutoff: Cutoff
    singular: Callable[[Batch, np.ndarray], Jet]
    rule: Rule
    live: Live | None = None
    rows: np.ndarray = field(default_factory=lambda: np.zeros(1, int))
    width: int | None = None
    own_rule: bool = False
    expression: Expression = identity
    further: Mapping[str, Field] = field(default_factory=dict)
    shortcut: Callable[[np.ndarray, np.ndarray, str], Shortcut | None] | None = None

    def _integral(self, entities: np.ndarray, owners: np.ndarray, place: str) -> Integral:
        q = Field((), lambda batch: self.cutoff(batch, owners[batch.index]), place == "plateau")
        s = Field(self.law.shape, lambda batch: self.singular(batch, owners[batch.index]))
        return Integral(
            self.bvp,
            self.expression,
            {"q": q, "s": s, **self.further},
            partial(self.rule, entities, owners, place) if len(entities) else tuple,
            on_facets=place not in ("ring", "plateau"),
            row=lambda batch: self.rows[owners[batch.index]],
            frozen=self.law,
            same=True,
            live=self.live,
            width=self.width,
            own_rule=self.own_rule,
        )

    def on_cells(self, chosen: np.ndarray | bool = True) -> Iterator[Integral]:
        """The integrals over the support, or over the `chosen` of the cut-off's cells.

        They are split so that each kernel knows what vanishes: ∇q, or the material's part of
        a − a₀.
        """
        cutoff, moduli = self.cutoff, self.bvp.last_moduli
        varies, same = cutoff.varies(), moduli.equals(cutoff.cells, self.law.in_cells(cutoff.cells))
        for place, alike in np.ndindex(2, 1 if moduli.uniform else 2):
            own = chosen & (varies != place) & (same != alike)
            where = cutoff.cells[own], cutoff.owners[own], ("ring", "plateau")[place]
            shortcut = self.shortcut(*where) if self.shortcut and not alike else None
            yield replace(self._integral(*where), same=not alike, shortcut=shortcut)

    def on_facets(self, facets: np.ndarray, exact: bool) -> Integral:
        """The integral over some facets; `exact` says that s meets their homogeneous conditions."""
        integral = self._integral(
            facets, np.zeros(len(facets), int), "exact" if exact else "crossed"
        )
        return replace(integral, with_trace=not exact)


def load_weight(bvp: BoundaryValueProblem, law: Law, name: str, s: Field) -> Integral:
    """The identity's term in one load, where q is 1; in a body of revolution, its leading part."""
    fields, on_facets = {"q": Field.uniform(1.0), "s": s}, bvp.loads[name].on_facets
    return Integral(
        bvp, plane(identity), fields, on_facets=on_facets, frozen=law, same=True, of=(name,)
    )


def derivatives_of_s(bvp: BoundaryValueProblem, name: str) -> int:
    """The order of the derivative of s that multiplies a load in the identity."""
    law = bvp.law.with_moduli(bvp.last_moduli.largest)
    return (
        load_weight(bvp, law, name, Field(law.shape, lambda batch: batch.x))
        .kernel((name,))
        .needs["s"]
    )


def by_solver_rules(
    integral: Integral, degrees: SolutionDegree, cells: np.ndarray, facets: np.ndarray
) -> Iterator[Integral]:
    """An integral over some cells and facets, with each term by the rule that the solver uses.

    The residual then vanishes, to the solver's precision, for any ψ among its test functions.
    """
    bvp = integral.bvp
    rules = [(SOLUTION, own, stiffness_degree(bvp, degrees.degree, own)) for own in (False, True)]
    rules += [
        (name, load.on_facets, load_degree(bvp, load, degrees.order))
        for name, load in each_load(bvp)
    ]
    for name, on_facets, degree in rules:
        batches = partial(
            gauss, bvp.cells, facets if on_facets else cells, degree, facets=on_facets
        )
        yield replace(integral, batches=batches, on_facets=on_facets, of=(name,), own_rule=True)
    if bvp.point_loads:
        batches = partial(bvp.point_loads.batches, cells)
        yield replace(integral, batches=batches, of=(POINT,), live=None, at_points=True)
