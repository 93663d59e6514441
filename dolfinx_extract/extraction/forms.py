"""The integrals of a quantity as UFL scalar forms, for the form compiler.

An integral's own expression is used wherever a plain Gauss rule serves. What is left needs a rule
for each cell, or has no formula. There, discontinuous functions with the moments of the weights
stand in, as densities on the reference cell; a Gauss rule integrates those exactly.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from functools import reduce
from operator import add

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.classes import FacetJacobianDeterminant
from ufl.core.expr import Expr

from ..assembly.cellmaps import CellMaps
from ..assembly.dg_field import DGField, flat
from ..assembly.subdomains import CellForm, measure_over
from ..assembly.symbols import RADIUS, integrand
from ..fields.laws import Law
from ..formulation.boundary_value_problem import BoundaryValueProblem
from ..formulation.integrals import SOLUTION, Integral, Part, Term
from ..formulation.live import LiveData, frozen_law, indicator
from ..formulation.point_loads import POINT
from ..solvers.solution import Solution
from .functional import Functional, SolutionDegree

type Rule = tuple[str, int]


class _Stated:
    """The entities on which one expression stands as it is, with their first rows, by rule."""

    def __init__(self, integral: Integral) -> None:
        self.integral = integral
        self.found: dict[Rule, list[np.ndarray]] = defaultdict(list)

    def groups(self) -> Iterator[tuple[Rule, np.ndarray, np.ndarray]]:
        """(rule, entities, rows), for the same rules on every rank.

        Each rule costs a compilation, so the highest serves all if only the integral matters.
        """
        rules = sorted(set().union(*self.integral.bvp.comm.allgather(set(self.found))))
        for group in (
            [[rule] for rule in rules] if self.integral.own_rule else [rules] * bool(rules)
        ):
            entities, rows = np.hstack(
                [np.empty((2, 0), int), *(a for r in group for a in self.found[r])]
            )
            yield max(group), entities, rows


def _left_over(parts: Iterable[Part], stated: dict[Hashable, _Stated]) -> Iterator[Term]:
    """The terms that moments must stand in for. The rest is recorded in `stated`."""
    for part in parts:
        if isinstance(part, Term):
            yield part
        elif not part.live:
            yield from part.terms()
        else:
            key = part.expression, part.live, part.of, part.with_trace, part.on_facets
            record = stated.setdefault(key, _Stated(part))
            for batch in part.filled():
                if batch.rule:
                    entities = batch.facets if part.on_facets else batch.cells
                    record.found[batch.rule].append(np.array([entities, part.rows(batch)]))
                if part.observers or not batch.rule:
                    terms = part.terms_on(batch)
                    yield from () if batch.rule else terms


def moment_form(
    cells: CellMaps, weights: DGField, name: str, value: Expr, dx: ufl.Measure | None
) -> ufl.Form:
    """∫ weights · value on the reference cells or facets, by the rule that projects the data."""
    shape, jacobian, measure = cells.reference, ufl.JacobianDeterminant, dx
    if weights.on_facets:
        shape, jacobian, measure = shape.facet, FacetJacobianDeterminant, ufl.ds(cells.mesh)
    weight = weights.ufl(cells, f"{name}_moments", weights.modal.shape[1:2])
    density = ufl.dot(weight, flat(value)) / abs(jacobian(cells.mesh))
    assert measure is not None
    return density * measure(degree=shape.positive_rule(2 * weights.degree))


class _Forms:
    """Makes the form of any mix of a quantity's rows. All is collective."""

    def __init__(
        self, bvp: BoundaryValueProblem, parts: Iterable[Part], size: int, solution: Solution
    ) -> None:
        self.bvp, self.mesh, self.live = bvp, bvp.cells.mesh, LiveData(bvp, solution.order)
        stated: dict[Hashable, _Stated] = {}
        self.moments = Functional(bvp, _left_over(parts, stated), size, SolutionDegree.of(solution))
        self.groups = [(own.integral, *group) for own in stated.values() for group in own.groups()]
        cells = [self.moments.rows[SOLUTION].entities]
        cells += [self.moments.rows["slope"].entities] if solution.separate else []
        for integral, _, entities, _ in self.groups:
            cells.append(bvp.cells.owners(entities, integral.on_facets))
        self._expanded: dict[int, Expr] = {}
        self.u, self.gradient = solution.ufl(np.unique(np.concatenate(cells)))

    def _density(self, integral: Integral, frozen: Law, fields: dict[str, Expr]) -> Expr:
        """An integral's expression."""
        bvp, live, u = self.bvp, self.live, self.u
        names = {*bvp.coefficients, *integral.names, RADIUS, *["free"] * integral.with_trace}
        data = {name: own for name, own in live.data.items() if name in names}
        form = bvp.form(live.law, frozen, data, ufl.dx(self.mesh), ufl.ds(self.mesh))
        gradient = fields.pop("gradient", self.gradient)
        density = integrand(integral.expression(form, u, **fields), integral.on_facets)
        if SOLUTION not in names:
            zeros = {own: ufl.zero(*own.ufl_shape) for own in (u, ufl.grad(u))}
            return ufl.replace(expand_derivatives(density), zeros)
        if gradient != ufl.grad(u):
            return ufl.replace(expand_derivatives(density), {ufl.grad(u): gradient})
        return density

    def _mixed(self, integral: Integral, mix: np.ndarray) -> Expr:
        """An integral's expression, for a mix of its rows."""
        assert integral.live
        frozen = frozen_law(self.bvp.cells, integral.frozen) if integral.frozen else self.live.law
        if (fields := integral.live(mix, frozen)) is None:
            return ufl.zero()
        if not (symbols := fields.pop("symbols", None)):
            return self._density(integral, frozen, fields)
        if id(integral) not in self._expanded:
            self._expanded[id(integral)] = self._density(integral, frozen, fields)
        return ufl.replace(self._expanded[id(integral)], symbols)

    def _stated(self, mix: np.ndarray) -> Iterator[ufl.Form]:
        densities: dict[int, Expr] = {}
        for integral, rule, entities, rows in self.groups:
            own = entities
            if integral.width:
                own = entities[mix[rows[:, None] + np.arange(integral.width)].any(axis=1)]
            if not self.bvp.comm.allreduce(len(own)):
                continue
            if id(integral) not in densities:
                densities[id(integral)] = self._mixed(integral, mix)
            if densities[id(integral)] != 0:
                here = ufl.gt(indicator(self.bvp, np.unique(own), integral.on_facets), 0.5)
                measure = (
                    ufl.ds(self.mesh) if integral.on_facets else measure_over(self.mesh, entities)
                )
                yield ufl.conditional(here, densities[id(integral)], 0) * measure(
                    degree=rule[1], scheme=rule[0]
                )

    def _standing_in(self, mix: np.ndarray) -> Iterator[ufl.Form]:
        bvp = self.bvp
        slopes = ufl.dot(self.gradient, ufl.Jacobian(self.mesh))
        values = self.live.data | {SOLUTION: self.u, "slope": slopes}
        for name, rows in self.moments.rows.items():
            weights = rows.weights(mix)
            if not bvp.comm.allreduce(int(weights.modal.any())):
                continue
            if name == POINT:
                yield from self._at_points(weights)
            else:
                dx = None if rows.on_facets else measure_over(self.mesh, rows.entities)
                yield moment_form(bvp.cells, weights, name, values[name], dx)

    def _at_points(self, weights: DGField) -> Iterator[ufl.Form]:
        """The point loads' terms, spread over their cells. Only a uniform load is left live."""
        points, cells = self.bvp.point_loads, self.bvp.cells
        assert points
        owners, place = np.unique(points.owners[weights.entities], return_inverse=True)
        for part in points.parts:
            factors, value = points.share(part)[:, None], ufl.as_vector([1.0] * points.size)
            if part.coefficient.uniform:
                value = ufl.as_vector(self.live.uniform(part.coefficient))
            else:
                factors = points.sampled(part)
            modal = np.zeros((len(owners), points.size, 1))
            np.add.at(modal, place, weights.modal * factors[weights.entities, :, None])
            dx = measure_over(self.mesh, owners)
            yield moment_form(cells, DGField(owners, 0, modal), POINT, value, dx)

    def __call__(self, mix: np.ndarray) -> ufl.Form:
        forms = [*self._stated(mix), *self._standing_in(mix)]
        if not forms:  # as for KII of a half model; the compiler refuses an empty form
            forms = [
                indicator(self.bvp, np.empty(0, int), False) * flat(self.u)[0] * ufl.ds(self.mesh)
            ]
        return CellForm(reduce(add, forms).integrals())


def scalar_forms(
    bvp: BoundaryValueProblem,
    parts: Iterable[Part],
    size: int,
    solution: Solution,
    mixes: Iterable[np.ndarray],
) -> list[ufl.Form]:
    """The form of each of some mixes of the `size` rows that the `parts` make."""
    return list(map(_Forms(bvp, parts, size, solution), mixes))
