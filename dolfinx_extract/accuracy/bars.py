"""The error that is left in the last of some solutions of consecutive degrees."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

from mpi4py import MPI

import numpy as np

from ..assembly.cellmaps import norm
from ..enrichment.solution import unenriched
from ..formulation.boundary_value_problem import BoundaryValueProblem
from ..problems.computed_field import with_computed
from ..solvers.solution import linearize
from .error_identity import Auxiliary, CellProducts, solve_all
from .extrapolation import power_tail
from .oscillation import Oscillation, oscillations
from .p_hierarchy import Level, PHierarchy

# Rows with an auxiliary problem each: in the plane; and in a solid, without factors and with them.
_MOST_DUALS = 12, 3, 200
_SLOWEST = 0.4  # the lowest power of the degree at which an error is taken to fall
# What is left of the error, in units of the last step. With no singularity the steps fall by over
# half each; with r^λ it is p/4λ, with a fifth to spare; and an extrapolated tail gets half again.
_SMOOTH_TAIL, _SINGULAR_TAIL, _TAIL_SAFETY = 0.6, 0.3, 1.5
_UNSIGNED_TAIL = 0.3  # a sum without signs is several times the step, so less of it will do
# Layers along a front can't afford that margin, nor need it: they gain a factor of 8 or more from
# each degree, which leaves a seventh. If their steps show less, that counts, down to a least gain.
_LAYERED_TAIL, _STALLED = 1 / 7, 0.9
_SCATTER = 2  # times the root of the sum of their squares: what parts of random signs add up to
_ALIKE = 0.6  # of the largest bar in a solid: the least for an entry with no auxiliary problem
_SETTLED = 1e-13  # a relative change of the energy that is round-off, and shows no rate
_NO_RATE = 2, 0.1  # then: the multiple of the last step, and the share of the one before
_FURTHER = 10  # T and moments are wanted to a digit less than the value
_DATA_SAFETY = 2  # the dense samples place a jump only to within their gap
_ROUGH = 10  # the error of a result, in units of the relative error of data whose weight is unknown
_LOW = 2  # the degree of the moments that count in a cell then, as the weights are smooth
_EXACT = 1e-13  # data that is projected as well as this needs no weight
_ROUND_OFF = 20 * np.finfo(float).eps  # of each term ψ_i A_ii u_i, for the others in its row too


def _tail(degrees: Sequence[int], ratio: float) -> float:
    """What Szabó's (1984) extrapolation leaves, in units of the last of two steps of this ratio."""
    slowest = 1 / ((degrees[-1] / degrees[-2]) ** _SLOWEST - 1)
    return _TAIL_SAFETY * min(power_tail(degrees, ratio)[1], slowest)


def _strongest(bvp: BoundaryValueProblem) -> float:
    """The lowest exponent λ to allow for: a crack's, or one where materials meet at a point.

    For a contrast κ that is (4/π) arctan κ^−½ (Piccinini and Spagnolo, 1972).
    """
    moduli = bvp.moduli()
    if not len(moduli.smoothness.jumps):
        return 0.5
    own, most = (bvp.law.with_moduli(m).stiffness for m in (moduli.means.T, moduli.largest))
    least = bvp.comm.allreduce(own.min(initial=np.inf), MPI.MIN)
    return min(0.5, 4 / np.pi * float(np.arctan(np.sqrt(least / most))))


def _relative(found: Oscillation) -> np.ndarray:
    """Each owned cell's part of the error in the data's low moments, over its L¹ norm."""
    cells = found.data.cells
    shape = cells.reference.facet if found.data.on_facets else cells.reference
    low = found.moments @ shape.raising(found.degree if shape.dim == 1 else _LOW, found.degree)[0].T
    parts = norm(low).max(axis=1) * shape.unit * found.measures
    return np.bincount(found.owners, parts, cells.count) / (found.total(found.size) or 1)


class Bars:
    """The bars of the rows of the last of two or three levels. Making them is collective.

    Attributes:
        scales: For each row that is to meet a tolerance, what a relative one is a share of; for the
            others, infinity.
        errors: The bars.
        noise: The part of them that no refinement removes.
        unresolved: The part that the quantity itself gives.
        oscillations: Those of the data, by name, with a temperature's problem's.
        rest: In the plane, the share of the largest that lies in no cell, as that of a moment fit.
        rate: In the plane, the factor by which the last degree cut the largest of them.
    """

    def __init__(
        self,
        hierarchy: PHierarchy,
        levels: Sequence[Level],
        goal: float = np.inf,
        layered: bool = False,
    ) -> None:
        """If a solid's bars are far from a `goal`, most are only scaled from the worst few.

        A mesh that is `layered` at its fronts gives a steady gain from each degree.
        """
        bvp = hierarchy.bvp
        plain = bvp.law.isotropic and bvp.last_moduli.uniform and not bvp.coefficients
        # In other bodies the step from degree 1 promises a gain that the next ones don't keep.
        self._layered = layered and bool(plain or levels[0].solution.order > 1)
        self.hierarchy, self.bvp, self.levels = hierarchy, hierarchy.bvp, levels
        quantity, rows, self.last = hierarchy.quantity, levels[-1].rows, levels[-1]
        self.degrees = [level.solution.order for level in levels]
        self.steps = quantity.steps(
            *zip(*((own.solution, own.rows) for own in levels), strict=True)
        )
        units, size = quantity.units(len(rows)), abs(rows[quantity.primary]).max()
        self._sizes = np.maximum(units * size, abs(rows) * (units > 0))
        shown = np.where(
            units > 0, _FURTHER * np.maximum(self._sizes, np.finfo(float).tiny), np.inf
        )
        shown[quantity.primary] /= _FURTHER
        self.scales = np.where(quantity.binding(len(rows)), shown, np.inf)
        # With a singularity r^λ left, errors fall as p^−4λ, even if the steps seem faster.
        self._singular_tail = _SINGULAR_TAIL * self.degrees[-1] / _strongest(self.bvp)
        own, *others = (oscillations(bvp, self.degrees[-1]) for bvp in with_computed(self.bvp))
        self.oscillations = [item for found in (own, *others) for item in found.items()]
        self._loads = {
            name: found
            for name, found in own.items()
            if name in self.bvp.loads and name != "dirichlet"
        }
        # Each cell's part of the data's relative error: of all, and of what has no known weight.
        self._rough, self._unweighted = np.zeros((2, self.bvp.cells.count))
        for name, found in self.oscillations:
            parts = _relative(found)
            self._rough += parts
            self._unweighted += parts * (self._loads.get(name) is not found)
        self.noise = self.last.noise.copy()
        self._truncation = quantity.truncation(self.last.solution, rows)
        self.unresolved = quantity.unresolved(rows, self.degrees[-1]) + self._truncation

        errors = (
            self._by_steps() + _ROUGH * self.bvp.comm.allreduce(self._rough.sum()) * self._sizes
        )
        worst = np.argsort(-np.round(np.log2(errors / self.scales + _EXACT)), kind="stable")
        solid = self.bvp.cells.dim == 3
        near = _LAYERED_TAIL * abs(self.steps[-1][self.scales < np.inf]).max(initial=0) < goal
        most = _MOST_DUALS[solid * (1 + (self.last.system.solver.is_direct and near))]
        idle = solid & ~self.steps.any(axis=0)  # as KII of a half model
        chosen = worst[(units[worst] > 0) & ~idle[worst]][:most]
        self._ratios: dict[int, tuple[float, float]] = {}
        unit = np.arange(len(rows))
        problems = [Auxiliary(hierarchy, self.last.solution, 1.0 * (unit == row)) for row in chosen]
        solved = (solve_all(problems, own.bordered) for own in levels)
        self._parts = {
            row: self._by_identity(row, own, *zip(*found, strict=True))
            for row, own, *found in zip(chosen.tolist(), problems, *solved, strict=True)
        }
        if self._parts:
            sums = self.bvp.comm.allreduce(np.sum(list(self._parts.values()), axis=1))
            errors = self._scaled(errors, chosen, sums)
            errors[chosen] = sums
        errors *= _TAIL_SAFETY if layered != self._layered else 1
        self.errors = errors + self.noise + self.unresolved
        self.rate, self.rest = self._ratios.get(
            int((self.errors / self.scales).argmax()), (1.0, 0.0)
        )

    def _scaled(self, errors: np.ndarray, chosen: np.ndarray, sums: np.ndarray) -> np.ndarray:
        """The bars of the rows with no auxiliary problem, from the `sums` of those that have one.

        In a solid those may be few, and the steps of the others small by accident.
        """
        ratios = sums / np.maximum(errors[chosen], self.noise[chosen] + np.finfo(float).tiny)
        if self.bvp.cells.dim == 2:
            return np.asarray(errors * max(1, np.median(ratios)))
        least = _ALIKE * (sums / self.scales[chosen]).max() * np.nan_to_num(self.scales, posinf=0)
        binding = self.scales < np.inf
        scaled = np.maximum(errors * np.median(ratios), least * self.steps.any(axis=0))
        margin = _TAIL_SAFETY if self._layered else 1
        return np.where(binding, scaled, np.maximum(margin * errors, scaled))

    def _by_steps(self) -> np.ndarray:
        """A multiple of each row's last step, or of the one before if that is small by accident.

        The multiple is taken from the energy, which converges steadily where a row may turn.
        """
        hierarchy, degrees, steps = self.hierarchy, self.degrees, abs(self.steps)
        energies = abs(np.diff([level.potential for level in self.levels]))
        singular = self.bvp.comm.allreduce(hierarchy.singular_cells.any(), MPI.LOR)
        factor, step = self._singular_tail if singular else _SMOOTH_TAIL, steps[-1]
        # A computed field that is singular is read through a projection of a higher degree.
        factor *= max(
            [own.solution(degrees[-1]).degree / degrees[-1] for own in hierarchy.computed] or [1]
        )
        if len(degrees) > 2 and energies[-1] > _SETTLED * abs(self.last.potential):
            ratio = energies[-1] / max(energies[-2], energies[-1] / 2)
            factor = max(factor, _tail(degrees, ratio))
            step = np.maximum(step, min(ratio, 1) * steps[-2])
        elif len(degrees) > 2:
            factor, step = max(factor, _NO_RATE[0]), np.maximum(step, _NO_RATE[1] * steps[-2])
        return np.asarray(factor * step)

    @cached_property
    def _changes(self) -> tuple[list[CellProducts], np.ndarray]:
        """The products with each step of u; and each cell's share of what the identity leaves.

        That goes by the last step's energy, in the supports and along Dirichlet data.
        """
        degree, comm = self.last.solution.degree, self.bvp.comm
        steps = np.diff([self.hierarchy.jets(own, degree) for own in self.levels], axis=0)
        linearize(self.bvp, self.last.solution)
        products = [CellProducts(self.bvp, step, degree) for step in steps]
        near = [own.support(self.last.solution) for own in self.hierarchy.quantity.members]
        near += [
            self.bvp.cells.of_facets(own.entities)
            for name, own in self.bvp.loads.items()
            if name == "dirichlet"
        ]
        counts = np.isin(np.arange(self.bvp.cells.count), np.concatenate(near)) | bool(
            self.hierarchy.computed
        )
        energies = abs(products[-1](steps[-1])) * counts + np.finfo(float).tiny
        return products, energies / comm.allreduce(energies.sum())

    def _by_identity(
        self,
        row: int,
        auxiliary: Auxiliary,
        vectors: Sequence[np.ndarray],
        duals: Sequence[np.ndarray],
    ) -> np.ndarray:
        """Each owned cell's part of a row's bar, from `Auxiliary.solve` at each level."""
        hierarchy, comm, (products, energies) = self.hierarchy, self.bvp.comm, self._changes
        parts = np.array(
            [own(high - low) for own, (low, high) in zip(products, pairwise(duals), strict=True)]
        )
        sums, sizes = comm.allreduce(np.array([parts.sum(axis=1), abs(parts).sum(axis=1)]))
        # The rest of a step comes from Dirichlet data, moment fits and computed temperatures.
        rests = abs(self.steps[:, row] - sums)
        ratio = (sizes + rests)[-1] / max(
            (sizes + rests)[0], (sizes + rests)[-1] / 2, np.finfo(float).tiny
        )
        tail = max(_UNSIGNED_TAIL, _tail(self.degrees, ratio)) if len(parts) > 1 else _NO_RATE[0]
        singular = max(tail, self._singular_tail)
        if self._layered and len(parts) > 1:
            tail = min(tail, max(_LAYERED_TAIL, _TAIL_SAFETY * ratio / (1 - min(ratio, _STALLED))))
        slow = singular * (self._uncancelled(parts[-1]) if self._layered else 1)
        found = abs(parts[-1]) * np.where(hierarchy.singular_cells, max(slow, tail), tail)
        rest = max(tail, _SMOOTH_TAIL) * max(rests[-1], min(ratio, 1) * rests[0])
        if self._layered and self.scales[row] == np.inf:  # T reads u in the singular cells
            rest = max(rest, _TAIL_SAFETY * singular * rests[-1])
        found += energies * rest
        for field in hierarchy.computed:
            heat = abs(auxiliary.of_computed(field, self.degrees[-2], duals[-1]))
            found += heat / (comm.allreduce(heat.sum()) or 1) * singular * rests[-1]

        system, u = self.last.system, unenriched(self.bvp, self.last.uh).vector
        terms = system.diagonal * (vectors[-1] * u)[: system.space.owned].ravel()
        self.noise[row] += _ROUND_OFF * np.sqrt(comm.allreduce(terms @ terms))
        data = self._of_data(auxiliary, duals[-1], self._sizes[row])
        falls, stays = comm.allreduce(np.array([found.sum(), data.sum()]))
        stays += self.unresolved[row]
        if self.bvp.cells.dim == 2:  # there a smaller ball is the cure
            rest += self._truncation[row]
        self._ratios[row] = (
            (ratio * falls + stays) / (falls + stays or 1),
            rest / (falls + stays or 1),
        )
        return np.asarray(found + data)

    def _uncancelled(self, parts: np.ndarray) -> float:
        """The share of the singular cells' parts that may last.

        Along an edge those fall at one rate, so what cancels at one degree does at the next, but
        for the scatter from cell to cell.
        """
        own = parts[self.hierarchy.singular_cells]
        net, size, square = self.bvp.comm.allreduce(
            np.array([own.sum(), abs(own).sum(), own @ own])
        )
        return float(min((abs(net) + _SCATTER * np.sqrt(square)) / (size or 1), 1))

    def _of_data(self, auxiliary: Auxiliary, psi: np.ndarray, size: float) -> np.ndarray:
        """Each owned cell's part of ∫ (f − Πf) G, for each load f with its influence G."""
        cells = self.bvp.cells
        total = _ROUGH * size * self._unweighted
        for name, own in self._loads.items():
            if own.total(own.mean) > _EXACT * own.total(own.size):
                weight, moments = auxiliary.influence(name, psi), np.zeros(own.moments.shape)
                loaded = np.isin(weight.entities, own.data.entities)
                moments[np.searchsorted(own.data.entities, weight.entities[loaded])] = weight.modal[
                    loaded
                ]
                # Where G is singular, as its last modes show, the higher moments count too.
                shape = cells.reference.facet if weight.on_facets else cells.reference
                lower = shape.raising(own.degree - 2, own.degree)[0]
                beyond = (
                    norm(moments - moments @ lower.T @ lower).sum(axis=1) * own.mean / shape.unit
                )
                parts = abs((moments * own.moments).sum(axis=(1, 2))) + beyond
                total += _DATA_SAFETY * np.bincount(own.owners, parts, cells.count)
        return np.asarray(total)

    def shares(self) -> np.ndarray:
        """Each owned cell's share of the bars, over their scales; they add up to 1."""
        quantity, comm, cells = self.hierarchy.quantity, self.bvp.comm, self.bvp.cells
        total = np.zeros(cells.count)
        for row, parts in self._parts.items():
            total += parts / self.scales[row]
        # What the fit of the data at a corner leaves falls with the size of the cells there.
        doubt = ((self.unresolved - self._truncation) / self.scales).max()
        members = quantity.members if doubt and cells.dim == 2 else []
        places = [(own.singular_place(0), doubt / len(members)) for own in members]
        # And what a moment fit lacks, with those at its point.
        each = (self._truncation / self.scales)[quantity.primary.ravel()]
        places += [(quantity.singular_place(i), each[i]) for i in np.flatnonzero(each).tolist()]
        for place, share in places:
            if place:
                np.add.at(total, place.cells, share * place.dx[:, 0])
        return total / (comm.allreduce(total.sum()) or 1)
