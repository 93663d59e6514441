"""Extraction expressions (Miller, eq. 2.1.11), assembled into rows that are kept.

Every linear extractor is a sum of integrals of known weights times the solution, its gradient, or
a load. Each of those is a polynomial in each cell, so the integrals are taken once, against
orthonormal polynomials. Another solution or load case then costs a sparse product.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from typing import Self

from mpi4py import MPI

import numpy as np
from scipy import sparse

from ..assembly.dg_field import DGField
from ..assembly.reference import contract
from ..assembly.spaces import Space
from ..formulation.boundary_value_problem import BoundaryValueProblem
from ..formulation.integrals import MATERIAL, SOLUTION, Part, Term, terms_of
from ..formulation.point_loads import POINT, PointLoads
from ..formulation.projection import ChangeTracker, ProjectedCoefficient
from ..solvers.solution import Solution

_BUNDLE = 10_000  # entries of one matrix, from which on the call of its product costs nothing


@dataclass(frozen=True)
class SolutionDegree:
    """What a functional must know of the solutions that it is for; see `Solution`."""

    order: int
    degree: int
    separate: bool = False

    @classmethod
    def of(cls, solution: Solution) -> Self:
        """Those of a solution."""
        return cls(solution.order, solution.degree, solution.separate)


type Block = tuple[np.ndarray, np.ndarray, np.ndarray]  # first rows, entities, moments


def _bundles(blocks: list[Block]) -> Iterator[Block]:
    """The blocks, with the small ones of each width joined. To join all would double the memory."""
    waiting, sizes = defaultdict[int, list[Block]](list), Counter[int]()
    for block in blocks:
        if block[2].size > _BUNDLE:
            yield block
            continue
        waiting[width := block[2].shape[1]].append(block)
        sizes[width] += block[2].size
        if sizes[width] > _BUNDLE:
            yield _joined(waiting.pop(width))
            del sizes[width]
    yield from map(_joined, waiting.values())


def _joined(blocks: list[Block]) -> Block:
    rows, entities, moments = map(np.concatenate, zip(*blocks, strict=True))
    return rows, entities, moments


class Rows:
    """The weights of one load: a sparse matrix from its polynomials to the rows."""

    def __init__(
        self, blocks: list[Block], degree: int, components: int, modes: int, on_facets: bool
    ) -> None:
        self.degree, self.shape, self.on_facets = degree, (components, modes), on_facets
        every = np.concatenate([np.empty(0, int), *(block[1] for block in blocks)])
        lowest = every.min() if len(every) else 0
        used = np.bincount(every - lowest) > 0
        self.entities, column = lowest + np.flatnonzero(used), used.cumsum(dtype=np.int32) - 1
        self._matrices: list[tuple[np.ndarray, sparse.bsr_array]] = []
        for rows, entities, moments in _bundles(blocks):
            width = moments.shape[1]
            # A row may come up in several runs. They are kept apart, and summed in the product.
            starts = np.flatnonzero(np.diff(rows, prepend=-1))
            pattern = column[entities - lowest], np.append(starts, len(rows))
            size = len(starts) * width, len(self.entities) * components * modes
            matrix = sparse.bsr_array((np.ascontiguousarray(moments), *pattern), shape=size)
            self._matrices.append(((rows[starts, None] + np.arange(width)).ravel(), matrix))

    def times(self, polynomials: DGField, size: int, absolute: bool = False) -> np.ndarray:
        """This rank's share of each of `size` rows; or the sum of the sizes of its terms."""
        total, flat = np.zeros(size), polynomials.modal.ravel()
        flat = abs(flat) if absolute else flat
        for rows, matrix in self._matrices:
            if absolute:  # abs(matrix) would sort and merge the stored blocks in place
                parts = abs(matrix.data), matrix.indices, matrix.indptr
                matrix = sparse.bsr_array(parts, shape=matrix.shape)
            total += np.bincount(rows, matrix @ flat, size)
        return total

    def mixed(self, mix: np.ndarray) -> np.ndarray:
        """The moments (entity, component, mode) of the sum of the rows times `mix`."""
        total = np.zeros((len(self.entities), self.shape[0] * self.shape[1]))
        for rows, matrix in self._matrices:
            factors = mix[rows].reshape(-1, matrix.blocksize[0])
            factors = factors.repeat(np.diff(matrix.indptr), axis=0)
            used = np.flatnonzero(factors.any(axis=1))
            own = slice(None) if len(used) == len(factors) else used  # a view, if it can be
            places = matrix.indices[own, None] * np.int64(total.shape[1]) + np.arange(
                total.shape[1]
            )
            np.add.at(
                total.ravel(), places.ravel(), (factors[own, None] @ matrix.data[own]).ravel()
            )
        return total.reshape(len(total), *self.shape)

    def weights(self, mix: np.ndarray) -> DGField:
        """The weight that has those moments, as a density on the reference cell or facet."""
        return DGField(self.entities, self.degree, self.mixed(mix), self.on_facets)


class Functional:
    """`size` numbers that are linear in the solution and in the loads.

    Attributes:
        rows: The weights of `SOLUTION`, of its reference gradient "slope" if the resolution keeps
            that separate, and of each load.
    """

    def __init__(
        self,
        bvp: BoundaryValueProblem,
        parts: Iterable[Part],
        size: int,
        degrees: SolutionDegree,
        in_a: tuple[str, ...] = (),
    ) -> None:
        """`in_a` names data of a whose terms are to be kept too, though they are not summed."""
        self.bvp, self.size = bvp, size
        shape, m, degree = bvp.cells.reference, bvp.components, degrees.degree
        layout = {SOLUTION: (degree, m, shape.size(degree), False)}
        if degrees.separate:
            layout["slope"] = degree, m * shape.dim, shape.size(degree), False
        moduli = bvp.last_moduli
        for name in (*bvp.loads, *in_a):
            data = bvp.material if name == MATERIAL else bvp.data[name]
            own = (
                moduli.further.get(name, moduli).degree
                if name in in_a
                else data.degree_for(degrees.order)
            )
            modes = (shape.facet if data.on_facets else shape).size(own)
            layout[name] = own, data.size, modes, data.on_facets
        if bvp.point_loads:
            layout[POINT] = 0, m, 1, False

        blocks: dict[str, list[Block]] = defaultdict(list)

        def keep(name: str, term: Term, entities: np.ndarray, moments: np.ndarray) -> None:
            # (entity, row, component × mode) from (row, component…, entity, mode)
            moments = np.moveaxis(moments, -2, 0).reshape(len(entities), len(moments), -1)
            blocks[name].append((np.asarray(term.row), entities, moments))

        for term in terms_of(parts):
            name, batch, gradient = term.name, term.batch, term.gradient
            if name not in layout or not len(batch.cells):
                continue
            if name == SOLUTION and degrees.separate and gradient is not None:
                table = shape.modes(degree, batch.points)[0]
                keep(
                    "slope",
                    term,
                    batch.cells,
                    contract(batch.pull_back(gradient, batch.dx), table),
                )
                gradient = None
            if term.weight is not None or gradient is not None:
                on_facets = layout[name][-1]
                moments = batch.moments(layout[name][0], term.weight, gradient, on_facets)
                entities = batch.facets if on_facets else batch.cells
                keep(name, term, batch.index if name == POINT else entities, moments)
        self.rows = {name: Rows(blocks.pop(name, []), *layout[name]) for name in layout}
        self._tracker, self._loads = ChangeTracker(bvp.comm), np.zeros(size)

    def of_loads(self) -> np.ndarray:
        """This rank's share of the terms in the data, worked out again if the data has changed."""
        loads: list[tuple[Rows, ProjectedCoefficient | PointLoads]] = [
            (self.rows[name], load) for name, load in self.bvp.loads.items()
        ]
        loads += [(self.rows[POINT], self.bvp.point_loads)] if self.bvp.point_loads else []
        checksum: Hashable = tuple(load.checksum(rows.entities) for rows, load in loads)
        if loads and self._tracker.changed(checksum):
            parts = [r.times(load.project(r.entities, r.degree), self.size) for r, load in loads]
            self._loads = np.sum(parts, axis=0)
            self._tracker.keep(checksum)
        return self._loads

    def adjoint_load(self, space: Space, mix: np.ndarray) -> np.ndarray:
        """The load vector of the auxiliary problem (Miller, eq. 2.2.1) for a mix of the rows."""
        rows, load = self.rows[SOLUTION], np.zeros((space.nodes, space.components))
        raising = self.bvp.cells.reference.raising(space.degree, rows.degree)
        space.add_moments(load.reshape(-1), rows.entities, rows.mixed(mix) @ raising[0].T)
        if slopes := self.rows.get("slope"):
            moments = slopes.mixed(mix).reshape(-1, space.components, *raising[1:].shape[::2])
            # (cell, component, mode) from (cell, component, axis, high) and (axis, mode, high)
            moments = np.tensordot(moments, raising[1:], ((2, 3), (0, 2)))
            space.add_moments(load.reshape(-1), slopes.entities, moments)
        return space.summed(load)

    def magnitude(self, solution: Solution) -> np.ndarray:
        """The size of the terms in u that add up to each row, which sets its round-off."""
        rows = self.rows[SOLUTION]
        total = rows.times(solution.values(rows.entities), self.size, absolute=True)
        return np.asarray(self.bvp.comm.allreduce(total))

    def __call__(self, solution: Solution) -> np.ndarray:
        """The rows' values, the same on every rank."""
        rows = self.rows[SOLUTION]
        total = self.of_loads() + rows.times(solution.values(rows.entities), self.size)
        if slopes := self.rows.get("slope"):
            total += slopes.times(solution.slopes(slopes.entities), self.size)
        self.bvp.comm.Allreduce(MPI.IN_PLACE, total, MPI.SUM)
        return total
