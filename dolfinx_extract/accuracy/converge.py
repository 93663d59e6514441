"""Raise the degree and refine until a quantity meets a tolerance."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.io.gmsh import MeshData

from ..errors import AccuracyWarning, ExtractionError, warn
from ..extraction.extractor import Extractor
from ..formulation.boundary_value_problem import Statement
from ..geometry.corner_shape import special_vertices
from ..meshing.grading import grade
from ..meshing.refine import refine
from .estimate import bounded
from .p_hierarchy import Ladder, Rung
from .tables import Table
from .transfer import Carrier

_HIGHEST = {2: 8, 3: 4}  # degrees beyond these cost more than refining
_BULK = 0.5  # the share of the error that the refined cells hold (Dörfler, 1996)
_GUILT = 0.06  # the share in a corner's own cells that earns it a layer
_PATIENCE = 8  # steps without progress, after which round-off is taken to have won


@dataclass
class _Step:
    """A solution with its error bars, and the tolerance's view of them."""

    ladder: Ladder
    rung: Rung
    errors: np.ndarray
    action: str

    @property
    def bar(self) -> float:
        return float(self.errors[self.ladder.extractor._primary].max())

    @property
    def noise(self) -> float:
        return float(self.rung.noise[self.ladder.extractor._primary].max())

    @property
    def size(self) -> float:
        return float(abs(self.rung.rows[self.ladder.extractor._primary]).max())


class _Adaption:
    """The sequence of ever better solutions."""

    def __init__(
        self, extractor: Extractor, enriched: bool, max_dofs: int, options: dict[str, Any] | None
    ) -> None:
        self.ladder = Ladder(extractor, enriched, options)
        self.enriched, self.max_dofs, self.options = enriched, max_dofs, options
        self.carrier: Carrier | None = None
        self.action = "start"

    def _dofs(self, degree: int) -> int:
        """The size of the Lagrange space of `degree` on the present mesh, from its entities."""
        cells = self.ladder.statement.cells
        shape, total = cells.reference, 0
        for dim in range(cells.dim + 1):
            inner = np.prod(
                [(degree - 1 - i * shape.simplex) / (1 + i * shape.simplex) for i in range(dim)]
            )
            if inner > 0:
                cells.mesh.topology.create_entities(dim)
                total += round(inner) * cells.mesh.topology.index_map(dim).size_global
        return total * self.ladder.statement.components

    def _refine(self, shares: np.ndarray, bulk: float = _BULK) -> None:
        """Add a layer at the corners that hold the error, and split the other cells that do."""
        self.carrier = self.carrier or Carrier(self.ladder.extractor)
        first = self.ladder.extractor is self.carrier.extractor
        data: MeshData = self.carrier.data if first else self.ladder.statement.data
        marked, comm = _bulk(shares, bulk, self.ladder.statement.comm), self.ladder.statement.comm
        corners, theirs = _guilty_corners(self.ladder.statement, shares, marked)
        actions = []
        if count := comm.allreduce(int((marked & ~theirs).sum())):
            data = refine(data, np.flatnonzero(marked & ~theirs))
            actions.append(f"split {count} cell(s)")
        if len(corners):
            data = grade(data, corners, layers=1)
            actions.append(f"a layer at {len(corners)} corner(s)")
        self.action = ", ".join(actions)
        self.ladder = Ladder(self.carrier.to(data), self.enriched, self.options)

    def at_degree(self, degree: int) -> Iterator[_Step]:
        """Refine, at one degree."""
        system = self.ladder.system(degree)
        while True:
            ladder = self.ladder
            rung = ladder.rung(system)
            reference = ladder if self.enriched else Ladder(ladder.extractor, True, self.options)
            errors, shares = bounded(reference, rung.solution, system, rung.rows)
            yield _Step(ladder, rung, errors, self.action)
            for bulk in _BULK, _BULK / 2, _BULK / 5:  # smaller steps use what is left of the budget
                self.ladder = ladder
                self._refine(shares, bulk)
                system = self.ladder.system(degree)
                if system.unknowns <= self.max_dofs:
                    break
            else:
                return

    def at_any_degree(self, start: int) -> Iterator[_Step]:
        """Raise the degree while that pays, and refine when it doesn't (Szabó, 1984, §5)."""
        highest, top = _HIGHEST[self.ladder.statement.cells.dim], start
        while True:
            while top > 2 and self._dofs(top) > self.max_dofs:
                top -= 1
            if self._dofs(top) > self.max_dofs and self.action != "start":
                return
            ladder, before = self.ladder, np.inf
            ladder.prepare(top + 1)
            rungs = [
                ladder.rung(ladder.system(degree)) for degree in range(max(top - 2, 1), top + 1)
            ]
            while True:
                step = _Step(ladder, rungs[-1], ladder.bars(rungs), self.action)
                yield step
                # A singularity shows as a gain from each degree that is small and shrinking.
                if step.bar > 0.4 * before or top == highest or self._dofs(top + 1) > self.max_dofs:
                    break
                top, before, self.action = top + 1, step.bar, "raise the degree"
                rungs = [*rungs[-2:], ladder.rung(ladder.system(top))]
            coarse, fine = rungs[-2:]
            systems, change = (coarse.system, fine.system), fine.rows - coarse.rows
            self._refine(ladder.shares(coarse.solution, systems, fine.solution, change))
            top = max(top - 1, 3)


def _bulk(shares: np.ndarray, bulk: float, comm: MPI.Comm) -> np.ndarray:
    """The cells with the largest shares, which hold `bulk` of the error.

    The threshold is taken from a fixed series, so that round-off can't split equal cells.
    """
    thresholds = comm.allreduce(shares.max(initial=0), MPI.MAX) * 0.83 ** np.arange(1, 200)
    ordered = np.sort(shares)
    held = np.append(np.cumsum(ordered[::-1])[::-1], 0)[np.searchsorted(ordered, thresholds)]
    return shares >= thresholds[(comm.allreduce(held) >= bulk).argmax()]


def _guilty_corners(
    statement: Statement, shares: np.ndarray, marked: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The corners whose own cells are marked and hold much of the error, and a mask of those."""
    cells, boundary = statement.cells, statement.boundary
    if cells.dim == 3:
        return np.empty((0, 3)), np.zeros(cells.count, bool)
    corners = boundary.vertex_x[special_vertices(boundary, statement.conditions.label)]
    corners = np.unique(np.vstack([corners, statement.conditions.points]), axis=0)
    vertices = cells.x[cells.vertices]
    touches = (vertices == corners[:, None, None]).all(axis=3).any(axis=2)
    held, chosen = cells.comm.allreduce(np.array([touches @ shares, touches @ (marked * 1.0)]))
    guilty = (held > _GUILT) & (chosen > 0)
    return corners[guilty], touches[guilty].any(axis=0)


def converge(
    extractor: Extractor,
    *,
    rtol: float = 1e-4,
    atol: float = 0,
    max_dofs: int = 500_000,
    degree: int | None = None,
    enrich: bool = True,
    verbose: bool = True,
    petsc_options: dict[str, Any] | None = None,
) -> Any:
    """Solve ever more finely, until the error bar of every entry is within the tolerance.

    Each step raises the degree if the last such step paid (Szabó, 1984). If not, it adds a layer at
    the corners, or splits the cells, where the quantity's own error lies. The problem and its mesh
    are left as they are. The bar is for the meshed geometry, which refinement keeps.

    Args:
        extractor: Any extractor.
        rtol: The tolerance, relative to the largest entry of the value.
        atol: An absolute tolerance; the larger of the two counts.
        max_dofs: The most unknowns in a solution. If this or round-off ends the work first, the
            best result so far is returned with its bar and an `AccuracyWarning`.
        degree: Keep to this degree, and only refine. The bars then need solves of higher degree.
        enrich: Whether to add the singular corners' terms to the solutions, in the plane.
        verbose: Whether rank 0 prints a line for each step.
        petsc_options: As for `problem.solve`.

    Returns:
        The extractor's result with `error`; `history`, a table of the steps; `solution`; and
        `problem`, the problem on that solution's mesh, to build other extractors on.
    """
    if not (rtol >= 0 and atol >= 0 and rtol + atol > 0 and max_dofs > 0):
        raise ExtractionError(
            f"converge needs a positive rtol or atol, and a positive max_dofs, not rtol={rtol}, "
            f"atol={atol} and max_dofs={max_dofs}."
        )
    adaption = _Adaption(extractor, enrich, max_dofs, petsc_options)
    comm = extractor._statement.comm
    plane = extractor._statement.cells.dim == 2
    # Each degree gives about a digit, and a fine mesh needs fewer.
    start = int(np.clip(round(-np.log10(rtol or 1e-4)), 3, 6)) if plane else 3
    while start > 3 and adaption._dofs(start) > 10_000:
        start -= 1
    steps = adaption.at_any_degree(start) if degree is None else adaption.at_degree(degree)
    history: list[dict[str, Any]] = []
    best, lowest, idle, reason = None, np.inf, 0, f"max_dofs={max_dofs} allows no further step"
    # Only the result that is returned deserves warnings, and it gets them below.
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        for step in steps:
            history.append(_record(step, len(history) + 1, verbose and comm.rank == 0))
            idle, lowest = 0 if step.bar < 0.9 * lowest else idle + 1, min(lowest, step.bar)
            met = step.bar <= max(rtol * step.size, atol)
            if best is None or met or step.bar < best.bar:
                best = step
                best.ladder.extractor._inspect(best.rung.rows, best.rung.solution)
            else:  # finer solutions that stray from the best show its bar to be too small
                best.errors = np.maximum(best.errors, abs(step.rung.rows - best.rung.rows))
            if met:
                reason = ""
            elif idle == _PATIENCE or step.bar < 2 * step.noise:
                reason = "round-off, or the kinks between a curved wall's cells, stops the progress"
            else:
                continue
            break
    assert best is not None
    if best.rung.system.imbalance:
        warn(best.rung.system.imbalance)
    if reason:
        warn(
            f"converge did not reach its tolerance: {reason}. The best result has an error bar of "
            f"{best.bar:.2g}, on a value of {best.size:.6g}. See its `history`."
        )
    result = best.ladder.extractor._finish(best.rung.rows, best.errors, best.rung.solution)
    result.history = Table("Steps of converge", history, comm)
    result.solution, result.problem = best.rung.uh, best.ladder.extractor.problem
    return result


def _record(step: _Step, number: int, show: bool) -> dict[str, Any]:
    """The step's row of the history."""
    extractor = step.ladder.extractor
    degree = step.rung.solution.order
    dofs = step.rung.system.unknowns
    topology = extractor.problem.mesh.topology
    cells = topology.index_map(topology.dim).size_global
    if show:
        print(
            f"step {number:2d}: {cells:7d} cells, degree {degree}, {dofs:7d} unknowns, "
            f"largest entry {step.size:.9g} +- {step.bar:.1e} ({step.action})",
            flush=True,
        )
    value, error = extractor._entries(step.rung.rows, step.errors)
    row = {"step": number, "action": step.action, "cells": cells, "degree": degree, "dofs": dofs}
    return row | {
        "value": value if value.ndim else float(value),
        "error": error if error.ndim else float(error),
    }
