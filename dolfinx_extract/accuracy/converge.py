"""Raise the degree and refine until a quantity meets a tolerance."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.io.gmsh import MeshData

from ..enrichment.solution import unenriched
from ..errors import AccuracyWarning, ExtractionError, warn
from ..extraction.extractor import Extractor
from ..formulation.boundary_value_problem import BoundaryValueProblem
from ..geometry.corner_shape import special_vertices
from ..geometry.locate import show
from ..meshing.grading import grade
from ..meshing.refine import refine
from ..results import Result
from ..solvers.ksp import Options
from .estimate import bounded
from .p_hierarchy import Level, PHierarchy
from .progress import report
from .tables import Table
from .thin_supports import drift_warning
from .transfer import MeshTransfer

_HIGHEST = {2: 8, 3: 4}  # degrees beyond these cost more than refining
_BULK = 0.5  # the share of the error that the refined cells hold (Dörfler, 1996)
_CORNER_SHARE = 0.06  # the share in a corner's own cells that earns it a layer
_PATIENCE = 8  # steps without progress, after which round-off is taken to have won
_PROGRESS, _NOISY = 0.9, 2  # a bar must fall to this share to count; at twice the noise it can't
_SMALLER = _BULK / 2, _BULK / 5  # shares that are tried if the first would exceed `max_dofs`
_PAYS = 0.4  # a degree costs about twice the last, so it must at least halve the bar
_THRESHOLDS = 0.83 ** np.arange(1, 200)  # over 16 decades, by a ratio that no symmetry gives
_START = 3, 6  # the first degree: a bar needs three of them; more would often overshoot
_SLIVER = 50  # an aspect ratio that no mesh generator gives on purpose
_RTOL, _SMALL = 1e-4, 10_000  # the digits assumed if only `atol` is given; a first solve's size


@dataclass
class _Step:
    """A solution with its error bars, and the tolerance's view of them."""

    hierarchy: PHierarchy
    level: Level
    errors: np.ndarray
    action: str

    @property
    def bar(self) -> float:
        return float(self.errors[self.hierarchy.quantity.primary].max())

    @property
    def noise(self) -> float:
        return float(self.level.noise[self.hierarchy.quantity.primary].max())

    @property
    def size(self) -> float:
        return float(abs(self.level.rows[self.hierarchy.quantity.primary]).max())

    def drifting(self) -> str | None:
        """The warning, if a point or line support keeps the value from converging."""
        level = self.level
        u = unenriched(self.hierarchy.bvp, level.uh).vector
        return drift_warning(self.hierarchy, level.system, u, level.solution, self.bar, self.size)


class _Adaption:
    """The sequence of ever better solutions."""

    def __init__(
        self, extractor: Extractor, enriched: bool, max_dofs: int, options: Options | None
    ) -> None:
        self.hierarchy = PHierarchy(extractor, enriched, options)
        self.enriched, self.max_dofs, self.options = enriched, max_dofs, options
        self.transfer: MeshTransfer | None = None
        self.action = "start"

    def _dofs(self, degree: int) -> int:
        """The size of the Lagrange space of `degree` on the present mesh, from its entities."""
        cells = self.hierarchy.bvp.cells
        shape, total = cells.reference, 0
        for dim in range(cells.dim + 1):
            inner = np.prod(
                [(degree - 1 - i * shape.simplex) / (1 + i * shape.simplex) for i in range(dim)]
            )
            if inner > 0:
                cells.mesh.topology.create_entities(dim)
                total += round(inner) * cells.mesh.topology.index_map(dim).size_global
        return total * self.hierarchy.bvp.components

    def _refine(self, indicators: np.ndarray, bulk: float = _BULK) -> None:
        """Add a layer at the corners that hold the error, and split the other cells that do."""
        self.transfer = self.transfer or MeshTransfer(self.hierarchy.extractor)
        first = self.hierarchy.extractor is self.transfer.extractor
        data: MeshData = self.transfer.mesh if first else self.hierarchy.bvp.mesh_data
        marked, comm = _bulk(indicators, bulk, self.hierarchy.bvp.comm), self.hierarchy.bvp.comm
        corners, theirs = _marked_corners(self.hierarchy.bvp, indicators, marked)
        actions = []
        if count := comm.allreduce(int((marked & ~theirs).sum())):
            data = refine(data, np.flatnonzero(marked & ~theirs))
            actions.append(f"split {count} cell(s)")
        if len(corners):
            data = grade(data, corners, layers=1)
            actions.append(f"a layer at {len(corners)} corner(s)")
        self.action = ", ".join(actions)
        self.hierarchy = PHierarchy(self.transfer.to(data), self.enriched, self.options)

    def at_degree(self, degree: int) -> Iterator[_Step]:
        """Refine, at one degree."""
        system = self.hierarchy.system(degree)
        while True:
            hierarchy = self.hierarchy
            level = hierarchy.level(system)
            reference = (
                hierarchy if self.enriched else PHierarchy(hierarchy.extractor, True, self.options)
            )
            errors, indicators = bounded(reference, level.solution, system, level.rows)
            yield _Step(hierarchy, level, errors, self.action)
            for bulk in _BULK, *_SMALLER:  # smaller steps use what is left of the budget
                self.hierarchy = hierarchy
                self._refine(indicators, bulk)
                system = self.hierarchy.system(degree)
                if system.unknowns <= self.max_dofs:
                    break
            else:
                return

    def at_any_degree(self, start: int) -> Iterator[_Step]:
        """Raise the degree while that pays, and refine when it doesn't (Szabó, 1984, §5)."""
        highest, top = _HIGHEST[self.hierarchy.bvp.cells.dim], start
        while True:
            while top > 2 and self._dofs(top) > self.max_dofs:
                top -= 1
            if self._dofs(top) > self.max_dofs and self.action != "start":
                return
            hierarchy, before = self.hierarchy, np.inf
            hierarchy.prepare(top + 1)
            levels = [
                hierarchy.level(hierarchy.system(degree))
                for degree in range(max(top - 2, 1), top + 1)
            ]
            while True:
                step = _Step(hierarchy, levels[-1], hierarchy.bars(levels), self.action)
                yield step
                # A singularity shows as a gain from each degree that is small and shrinking.
                if (
                    step.bar > _PAYS * before
                    or top == highest
                    or self._dofs(top + 1) > self.max_dofs
                ):
                    break
                top, before, self.action = top + 1, step.bar, "raise the degree"
                levels = [*levels[-2:], hierarchy.level(hierarchy.system(top))]
            coarse, fine = levels[-2:]
            systems, change = (coarse.system, fine.system), fine.rows - coarse.rows
            self._refine(hierarchy.indicators(coarse.solution, systems, fine.solution, change))
            top = max(top - 1, _START[0])


def _bulk(indicators: np.ndarray, bulk: float, comm: MPI.Comm) -> np.ndarray:
    """The cells with the largest shares, which hold `bulk` of the error.

    The threshold is taken from a fixed series, so that round-off can't split equal cells.
    """
    thresholds = comm.allreduce(indicators.max(initial=0), MPI.MAX) * _THRESHOLDS
    ordered = np.sort(indicators)
    held = np.append(np.cumsum(ordered[::-1])[::-1], 0)[np.searchsorted(ordered, thresholds)]
    return indicators >= thresholds[(comm.allreduce(held) >= bulk).argmax()]


def _marked_corners(
    bvp: BoundaryValueProblem, indicators: np.ndarray, marked: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The corners whose own cells are marked and hold much of the error, and a mask of those."""
    cells, boundary = bvp.cells, bvp.boundary
    if cells.dim == 3:
        return np.empty((0, 3)), np.zeros(cells.count, bool)
    corners = boundary.vertex_x[special_vertices(boundary, bvp.conditions.label)]
    corners = np.unique(np.vstack([corners, bvp.conditions.pins]), axis=0)
    vertices = cells.x[cells.vertices]
    touches = (vertices == corners[:, None, None]).all(axis=3).any(axis=2)
    held, chosen = cells.comm.allreduce(np.array([touches @ indicators, touches @ (marked * 1.0)]))
    chosen_corners = (held > _CORNER_SHARE) & (chosen > 0)
    return corners[chosen_corners], touches[chosen_corners].any(axis=0)


def _obstacle(bvp: BoundaryValueProblem) -> str:
    """The likeliest reason that the bar stops falling, with its cure."""
    cells, boundary = bvp.cells, bvp.boundary
    jacobian = cells.map(np.arange(cells.count), cells.reference.centre[None], cells.centre)[1]
    axes = np.linalg.svd(np.moveaxis(jacobian[..., 0], 2, 0), compute_uv=False)
    aspects = axes[:, 0] / axes[:, -1]
    mine = (aspects.max(), tuple(cells.balls[0][aspects.argmax()])) if cells.count else (0, ())
    aspect, place = max(cells.comm.allgather(mine))
    if aspect > _SLIVER:
        return (
            f"the cells' shape stops the progress; one at {show(np.array(place))} is {aspect:.0f} "
            "times as long as it is wide. Let the mesh's size grow more gently"
        )
    _, _, vertex, turn = boundary.meetings
    if (turn[~boundary.sharp[vertex]] > 0).any():
        return (
            "round-off, or the kinks between a curved wall's cells, stops the progress. A finer "
            "mesh of a higher order has smaller kinks"
        )
    return "round-off stops the progress"


def converge[Found: Result](
    extractor: Extractor[Found],
    *,
    rtol: float = 1e-4,
    atol: float = 0,
    max_dofs: int = 500_000,
    degree: int | None = None,
    enrich: bool = True,
    verbose: bool = True,
    petsc_options: Options | None = None,
) -> Found:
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
        verbose: Whether rank 0 prints a line for each step. The logger "dolfinx_extract" gets
            those lines in any case.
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
    comm = adaption.hierarchy.bvp.comm
    plane = adaption.hierarchy.bvp.cells.dim == 2
    # Each degree gives about a digit, and a fine mesh needs fewer.
    start = int(np.clip(round(-np.log10(rtol or _RTOL)), *_START)) if plane else _START[0]
    while start > _START[0] and adaption._dofs(start) > _SMALL:
        start -= 1
    steps = adaption.at_any_degree(start) if degree is None else adaption.at_degree(degree)
    history: list[dict[str, Any]] = []
    best, lowest, idle, reason = None, np.inf, 0, f"max_dofs={max_dofs} allows no further step"
    # Only the result that is returned deserves warnings, and it gets them below.
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        for step in steps:
            history.append(_record(step, len(history) + 1, verbose))
            idle, lowest = 0 if step.bar < _PROGRESS * lowest else idle + 1, min(lowest, step.bar)
            met = step.bar <= max(rtol * step.size, atol)
            if best is None or met or step.bar < best.bar:
                best = step
                best.hierarchy.quantity.inspect(best.level.rows, best.level.solution)
            else:  # finer solutions that stray from the best show its bar to be too small
                best.errors = np.maximum(best.errors, abs(step.level.rows - best.level.rows))
            if drifting := step.drifting():
                best, reason = step, ""
            elif met:
                reason = ""
            elif idle == _PATIENCE or step.bar < _NOISY * step.noise:
                reason = _obstacle(extractor._quantity.bvp)
            else:
                continue
            break
    assert best is not None
    for message in filter(None, [*best.level.system.doubts, drifting]):
        warn(message)
    if reason:
        warn(
            f"converge did not reach its tolerance: {reason}. The best result has an error bar of "
            f"{best.bar:.2g}, on a value of {best.size:.6g}. See its `history`."
        )
    result = best.hierarchy.quantity.finished(best.level.rows, best.errors, best.level.solution)
    result.history = Table("Steps of converge", history, comm)
    result.solution, result.problem = best.level.uh, best.hierarchy.extractor.problem
    return result


def _record(step: _Step, number: int, show: bool) -> dict[str, Any]:
    """The step's row of the history."""
    extractor = step.hierarchy.extractor
    degree = step.level.solution.order
    dofs = step.level.system.unknowns
    topology = extractor.problem.mesh.topology
    cells = topology.index_map(topology.dim).size_global
    report(
        step.hierarchy.bvp.comm,
        f"step {number:2d}: {cells:7d} cells, degree {degree}, {dofs:7d} unknowns, "
        f"largest entry {step.size:.9g} +- {step.bar:.1e} ({step.action})",
        show,
    )
    primary = step.hierarchy.quantity.primary
    value, error = np.array(step.level.rows[primary]), np.array(step.errors[primary])
    row = {"step": number, "action": step.action, "cells": cells, "degree": degree, "dofs": dofs}
    return row | {
        "value": value if value.ndim else float(value),
        "error": error if error.ndim else float(error),
    }
