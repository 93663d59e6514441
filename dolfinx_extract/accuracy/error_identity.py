"""The error identity, cell by cell: Q(u) − Q(u_h) = a(u − u_h, ψ − ψ_h).

It is eq. 4.1 of Babuška and Miller (1982). ψ solves the auxiliary problem a(v, ψ) = Q′(v), and a
better solution stands in for u and for ψ. Without their signs the cells' parts can't cancel, as the
values of two degrees may by accident.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import batched

import numpy as np

from ..assembly.dg_field import DGField
from ..assembly.quadrature import gauss
from ..enrichment.solution import BorderedSystem
from ..extraction.functional import Functional, SolutionDegree
from ..formulation.boundary_value_problem import BoundaryValueProblem
from ..formulation.identity import residual
from ..formulation.integrals import SOLUTION, Field, Integral
from ..formulation.projection import ProjectedCoefficient
from ..problems.computed_field import ComputedField
from ..solvers.solution import Solution, jets, linearize, separate_field
from ..solvers.stiffness import product
from ..solvers.system import System
from .p_hierarchy import PHierarchy

_TOGETHER = 36  # right-hand sides that are solved for at once; more would only take memory


def _moments(functional: Functional, mix: np.ndarray) -> np.ndarray:
    """What a mix of a functional's rows does to the `jets` of a solution in all the cells."""
    cells, values = functional.bvp.cells, functional.rows[SOLUTION]
    moments = np.zeros((cells.count, values.shape[0], 1 + cells.dim, values.shape[1]))
    moments[values.entities, :, 0] = values.mixed(mix)
    if slopes := functional.rows.get("slope"):
        own = moments[slopes.entities, :, 1:]
        moments[slopes.entities, :, 1:] = slopes.mixed(mix).reshape(own.shape)
    return moments


class CellProducts:
    """Each owned cell's part of a(u, v), for one u and any v, given by their `jets`."""

    def __init__(self, bvp: BoundaryValueProblem, u: np.ndarray, degree: int) -> None:
        every, (count, m, width, modes) = np.arange(bvp.cells.count), u.shape
        slopes = DGField(every, degree, u[:, :, 1:].reshape(count, m * (width - 1), modes))
        fields = {"v": separate_field(DGField(every, degree, u[:, :, 0]), slopes, bvp.law.shape)}
        parts = [
            Integral(
                bvp,
                product,
                fields,
                partial(gauss, bvp.cells, own, 2 * degree, facets=facets),
                facets,
                of=(SOLUTION,),
            )
            for facets, own in ((False, every), (True, bvp.boundary.local))
        ]
        self._moments = _moments(
            Functional(bvp, parts, 1, SolutionDegree(1, degree, True)), np.ones(1)
        )

        # (cell, component, mode) from (cell, component, derivative, k) and (derivative, mode, k)
        raising = bvp.cells.reference.raising(degree, degree)
        self._of_values = np.tensordot(self._moments, raising, ((2, 3), (0, 2)))

    def __call__(self, v: np.ndarray) -> np.ndarray:
        """The `jets` of a polynomial v may be its values alone."""
        if v.shape[2] == 1:
            return np.asarray(np.einsum("cim,cim->c", self._of_values, v[:, :, 0]))
        return np.asarray((self._moments * v).sum(axis=(1, 2, 3)))


class Auxiliary:
    """The auxiliary problem of a weighted sum of the rows, linearized at a solution."""

    def __init__(self, hierarchy: PHierarchy, solution: Solution, weights: np.ndarray) -> None:
        self.hierarchy, self.bvp, self.solution = hierarchy, hierarchy.bvp, solution
        self.parts = hierarchy.quantity.derivatives(solution, weights)
        self._work: np.ndarray | None = None

    def load(self, system: System) -> np.ndarray:
        """The vector of Q′(v)."""
        total = np.zeros((system.space.nodes, system.space.components))
        return sum((own.adjoint_load(system.space, mix) for own, mix in self.parts), total)

    def solve(self, bordered: BorderedSystem) -> tuple[np.ndarray, np.ndarray]:
        """ψ_h: the vector of its plain solution, and its `jets`."""
        return next(solve_all([self], bordered))

    def completed(self, bordered: BorderedSystem, load: np.ndarray, psi: np.ndarray) -> np.ndarray:
        """The `jets` of ψ_h, from its plain solution. With no corners' terms, only the values."""
        system, basis, degree = bordered.system, self.hierarchy.basis, self.solution.degree
        if not self.hierarchy.tips:
            space, cells = system.space, self.bvp.cells
            modal = space.modal(psi, np.arange(cells.count))
            return np.tensordot(modal, cells.reference.raising(space.degree, degree)[:1], (2, 1))
        if not bordered.added.size:
            cells = self.bvp.cells
            return jets(cells.reference, system.space, psi, np.arange(cells.count), degree)
        return basis.jets(system.space, *self._with_terms(bordered, load, psi), degree)

    def _with_terms(
        self, bordered: BorderedSystem, load: np.ndarray, psi: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        basis, degree = self.hierarchy.basis, self.solution.degree
        if self._work is None:
            works = (basis.work(_moments(*part), degree) for part in self.parts)
            self._work = sum(works, np.zeros(basis.added.size))
        return bordered.solve(psi, bordered.balanced(load, self._work))

    def enriched(self, bordered: BorderedSystem) -> tuple[np.ndarray, np.ndarray]:
        """ψ_h, to all the solver's digits: its vector, and the amounts of the corners' terms."""
        system, load = bordered.system, self.load(bordered.system)
        psi = system.centred(system.response(system.balanced(load)))
        return self._with_terms(bordered, load, psi) if bordered.added.size else (psi, np.zeros(0))

    def influence(self, name: str, psi: np.ndarray) -> DGField:
        """The moments of the whole weight that a load has in Q(u) + L(ψ), for the `jets` of ψ."""
        bvp, load, solution = self.bvp, self.bvp.loads[name], self.solution
        values = DGField(np.arange(len(psi)), solution.degree, -psi[:, :, 0])
        degree = solution.degree + load.degree_for(solution.order)
        rule = partial(gauss, bvp.cells, load.entities, degree, facets=load.on_facets)
        work = Integral(
            bvp,
            residual,
            {"psi": Field.of(values, bvp.law.shape)},
            rule,
            load.on_facets,
            of=(name,),
        )
        weight = (
            Functional(bvp, [work], 1, SolutionDegree.of(solution)).rows[name].weights(np.ones(1))
        )
        for functional, mix in self.parts:
            weight = weight + functional.rows[name].weights(mix)
        return weight

    def of_computed(self, field: ComputedField, coarse: int, psi: np.ndarray) -> np.ndarray:
        """Each cell's part of the error that a computed temperature of a degree brings.

        Its own auxiliary problem is loaded by the `influence` of θ.
        """
        cells, fine, weight = self.bvp.cells, self.solution.order, self.influence("thermal", psi)
        every, shape, degree = np.arange(cells.count), cells.reference, field.solution(fine).degree
        # θ is a multiple of the temperature, which is taken as constant in each cell.
        factors = ProjectedCoefficient(cells, field.factor, "The material").project(every, 0)
        modal = (weight.modal * factors.modal[weight.entities]).sum(axis=1, keepdims=True)
        weight = replace(weight, modal=modal * shape.unit)
        duals = []
        for system in map(field.system, (coarse, fine)):
            space, load = system.space, np.zeros((system.space.nodes, 1))
            raising = shape.raising(space.degree, weight.degree)[0]
            space.add_moments(load.reshape(-1), weight.entities, weight.modal @ raising.T)
            duals.append(jets(shape, space, system.response(space.summed(load)), every, degree))
        low, high = (field.solution(order).jets(cells, degree) for order in (coarse, fine))
        return CellProducts(field.bvp, high - low, degree)(duals[1] - duals[0])


def solve_all(
    problems: Sequence[Auxiliary], bordered: BorderedSystem
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """`Auxiliary.solve` for each in turn. A factorization takes many in the time of a few."""
    system = bordered.system
    for group in batched(problems, _TOGETHER):
        loads = [own.load(system) for own in group]
        found = system.responses(np.array([system.balanced(own) for own in loads]), rough=True)
        for own, load, psi in zip(group, loads, map(system.centred, found), strict=True):
            yield psi, own.completed(bordered, load, psi)


def shares(
    hierarchy: PHierarchy,
    coarse: Solution,
    fine: Solution,
    systems: list[BorderedSystem],
    weights: np.ndarray,
) -> np.ndarray:
    """The size of each owned cell's part of the error of `coarse`, in a weighted sum of rows."""
    bvp, auxiliary = hierarchy.bvp, Auxiliary(hierarchy, fine, weights)
    low, high = (auxiliary.solve(own)[1] for own in systems)
    change = fine.jets(bvp.cells, fine.degree) - coarse.jets(bvp.cells, fine.degree)
    linearize(bvp, fine)
    parts = [CellProducts(bvp, change, fine.degree)(high - low)]
    parts += [auxiliary.of_computed(field, coarse.order, high) for field in hierarchy.computed]
    return np.asarray(np.abs(parts).sum(axis=0))
