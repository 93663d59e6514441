"""Raise the degree and refine until a quantity meets a tolerance."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import AccuracyWarning, ExtractionError, warn
from ..extraction.extractor import Extractor, require_extractor
from ..formulation.boundary_value_problem import BoundaryValueProblem
from ..geometry.locate import show
from ..results import Result
from ..solvers.ksp import Options
from .adaption import BULK, LOWEST, Adaption, Step
from .doubts import warn_of_doubts
from .estimate import Reference
from .p_hierarchy import PHierarchy
from .progress import report
from .smooth_geometry import SmoothGeometry
from .tables import Table

_PATIENCE = 6  # steps without progress, after which round-off is taken to have won
_PROGRESS, _NOISY = 0.9, 2  # a bar must fall to this share to count; at twice the noise it can't
# Once the value is within the tolerance, T and moments get some steps, if this near to theirs.
_FURTHER_STEPS, _IN_REACH = 2, 30
_SMALLER = BULK / 2, BULK / 5  # shares that are tried if the first would exceed `max_dofs`
_FIRST = 6  # the highest degree to start from: more would often overshoot
_SLIVER = 50  # an aspect ratio that no mesh generator gives on purpose
_OF_DATA = 0.1  # data is to blame if its relative error is this share of the relative bar
_KINK = 1e-7  # radians: more than the digits of a mesh file leave of a straight line
_INCOMPRESSIBLE = 1e3  # λ/μ, whose square multiplies the round-off in an extracted value
_RTOL, _SMALL = 1e-4, 10_000  # the digits assumed if only `atol` is given; a first solve's size
_FEW_NODES = (
    "the mesh's nodes don't fix its curves well enough, where those are not circles or ellipses. "
    "Use more cells there, or cells of a higher order"
)


def _at_degree(adaption: Adaption, degree: int) -> Iterator[Step]:
    """Refine, at one degree. The bars rest on a reference of higher degrees."""
    system = adaption.hierarchy.system(degree)
    reference = Reference(adaption.hierarchy.extractor, adaption.options)
    while True:
        hierarchy, fitting = adaption.hierarchy, adaption.fitting
        level, mesh = hierarchy.level(system), fitting.mesh
        enriched = (
            hierarchy
            if adaption.enriched
            else PHierarchy(hierarchy.extractor, True, adaption.options)
        )
        errors, shares = reference.bounded(enriched, level.solution, system, level.rows)
        assert reference.best
        step = replace(reference.best, hierarchy=hierarchy, level=level, noise=level.noise)
        yield replace(step, errors=errors, action=adaption.action, confirmed=True)
        for bulk in BULK, *_SMALLER:  # smaller steps use what is left of the budget
            adaption.hierarchy, fitting.mesh = hierarchy, mesh
            adaption.refine(shares, bulk, triangles=False)
            system = adaption.hierarchy.system(degree)
            if system.unknowns <= adaption.max_dofs:
                break
        else:
            return


def _at_any_degree(adaption: Adaption, rtol: float) -> Iterator[Step]:
    """Each degree gives about a digit, and a fine mesh needs fewer."""
    start = (
        int(np.clip(round(-np.log10(rtol or _RTOL)), LOWEST, _FIRST)) if adaption.plane else LOWEST
    )
    while start > LOWEST and adaption.dofs(start) > _SMALL:
        start -= 1
    adaption.fit()
    return adaption.steps(start)


def _on_geometry(extractor: Extractor, geometry: str) -> tuple[Extractor, np.ndarray | float]:
    """The extractor to start from, and the error that its curves leave in its rows."""
    require_extractor(extractor)
    if geometry not in ("meshed", "smooth"):
        raise ExtractionError(f"`geometry` must be 'meshed' or 'smooth', not {geometry!r}.")
    if geometry == "meshed":
        return extractor, 0.0
    if extractor._quantity.bvp.cells.dim != 2:
        raise ExtractionError(
            "geometry='smooth' is for plane bodies. Mesh a curved solid with cells of order 2 or 3."
        )
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        return SmoothGeometry(extractor).rebuilt()


class _Judge:
    """Decides which step is the result, and when to stop.

    Attributes:
        best: The step to return, so far.
        reason: Why that is not within the tolerance; empty if it is.
        drifting: The warning, if a support keeps the value from converging.
    """

    def __init__(
        self, adaption: Adaption, rtol: float, atol: float, of_curves: np.ndarray | float
    ) -> None:
        """`of_curves` is added to each row's bar, for what the geometry leaves."""
        self.of_curves = of_curves
        self.adaption, self.rtol, self.atol = adaption, rtol, atol
        self.original = adaption.hierarchy.bvp
        self.best: Step | None = None
        self.reason = f"max_dofs={adaption.max_dofs} allows no further step"
        self.drifting = ""
        self._last: Step | None = None
        self._candidate: Step | None = None
        self._lowest, self._idle, self._further = np.inf, 0, 0

    def _tolerance(self, step: Step) -> float:
        return max(self.rtol * step.size, self.atol)

    def _is_met(self, step: Step) -> bool:
        return step.bar <= self._tolerance(step) and (step.confirmed or not self.adaption.plane)

    def _confirm(self, step: Step) -> Step | None:
        """The last step on the mesh before, with the bars that this one gives it."""
        if self._last and self._last.hierarchy is not step.hierarchy and not self._last.confirmed:
            self._candidate = self._last
        self._last = step
        if not (self.adaption.plane and (own := self._candidate)):
            return None
        # An estimate that has just proved too small is not to be trusted further.
        distances = abs(own.level.rows - step.level.rows)
        step.errors = step.errors * np.maximum(
            distances / np.maximum(own.errors, np.finfo(float).tiny ** 0.5), 1
        )
        return replace(own, errors=step.bounds(own.level.rows), confirmed=True)

    def is_done(self, step: Step) -> bool:
        """Take the next step into account."""
        step.errors, step.noise = step.errors + self.of_curves, step.noise + self.of_curves
        self.adaption.goal = self._tolerance(step)
        self._idle = 0 if step.bar < _PROGRESS * self._lowest else self._idle + 1
        self._lowest = min(self._lowest, step.bar)
        if self.best:  # finer solutions that stray from the best show its bar to be too small
            least = abs(step.level.rows - self.best.level.rows) - step.errors
            self.best.errors = np.maximum(self.best.errors, least)
        offered = [own for own in (self.best, self._confirm(step), step) if own]
        best = min(offered, key=lambda own: (0, own.worst) if self._is_met(own) else (1, own.bar))
        self.best = best
        if drifting := step.drifting():
            self.best, self.reason, self.drifting = step, "", drifting
            return True
        if self._is_met(best):
            self.reason, self._further = "", self._further + 1
            in_reach = 1 < best.worst / (self._tolerance(best) or 1) < _IN_REACH
            return not in_reach or self._further > _FURTHER_STEPS
        noisy = step.bar < _NOISY * step.noise[step.hierarchy.quantity.primary].max()
        if stuck := self._idle == _PATIENCE or (noisy and step.bar > self._tolerance(step)):
            curves = np.broadcast_to(self.of_curves, step.noise.shape)[
                step.hierarchy.quantity.primary
            ]
            self.reason = (
                _FEW_NODES
                if curves.max() > self._tolerance(step) / _NOISY
                else _obstacle(self.original, step)
            )
        return stuck


def _obstacle(bvp: BoundaryValueProblem, step: Step) -> str:
    """The likeliest reason that the bar of a step stops falling, with its cure."""
    for _, own in step.oscillations:
        if own.total(own.mean) * step.size > _OF_DATA * step.bar * own.total(own.size):
            return (
                f"{own.data.name.lower()} is too singular or too noisy to integrate, so the bar "
                "may be too small. Give smoother data"
            )
    cells, boundary, law = bvp.cells, bvp.boundary, bvp.law.with_moduli(bvp.moduli().largest)
    if law.tensor().max() > _INCOMPRESSIBLE * law.stiffness:
        return (
            "round-off stops the progress, as ν is so close to ½. With ν = 0.499 stresses are "
            "nearly the same, and keep far more digits"
        )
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
    if (turn[~boundary.sharp[vertex]] > _KINK).any():
        return (
            "round-off, or the kinks between a curved wall's cells, stops the progress. In "
            'the plane geometry="smooth" removes them; cells of a higher order have smaller ones'
        )
    return "round-off stops the progress"


def converge[Found: Result](
    extractor: Extractor[Found],
    *,
    rtol: float = 1e-4,
    atol: float = 0,
    max_dofs: int = 500_000,
    geometry: str = "meshed",
    degree: int | None = None,
    enrich: bool = True,
    verbose: bool = True,
    petsc_options: Options | None = None,
) -> Found:
    """Solve ever more finely, until the error bar of every entry is within the tolerance.

    A plane mesh is first fitted to the geometry and the data. Each step then raises the degree if
    that pays (Szabó, 1984). If not, it adds a layer at the corners, or splits the cells, where the
    quantity's own error lies. In the plane a result is returned only once a better solution, on
    another mesh, has confirmed it. The problem and its mesh are left as they are.

    Args:
        extractor: Any extractor.
        rtol: The tolerance, relative to the largest entry of the value.
        atol: An absolute tolerance; the larger of the two counts.
        max_dofs: The most unknowns in a solution. If this or round-off ends the work first, the
            best result so far is returned with its bar and an `AccuracyWarning`.
        geometry: "meshed", for the mesh's own shape; or "smooth", for the curves that its nodes lie
            on. Circles and ellipses are then exact, and the doubt in other curves is in the bar.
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
    start, of_curves = _on_geometry(extractor, geometry)
    adaption = Adaption(start, enrich, max_dofs, petsc_options)
    judge, comm = _Judge(adaption, rtol, atol, of_curves), adaption.hierarchy.bvp.comm
    history: list[dict[str, Any]] = []
    # Only the result that is returned deserves warnings, and it gets them below.
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        try:
            for step in (
                _at_any_degree(adaption, rtol) if degree is None else _at_degree(adaption, degree)
            ):
                history.append(_record(step, len(history) + 1, verbose))
                if judge.is_done(step):
                    break
        except ExtractionError as error:
            if not judge.best:
                raise
            judge.reason = judge.reason and f"its next step failed. {str(error).rstrip('.')}"
    best = judge.best
    assert best is not None
    if best.confirmed and degree is None:  # the last row is the result's
        history.append(_record(replace(best, action="confirmed"), len(history) + 1, verbose))
    result = best.hierarchy.quantity.finished(best.level.rows, best.errors, best.level.solution)
    warn_of_doubts(extractor, best, best.errors, curves=geometry == "meshed")
    if judge.drifting:
        warn(judge.drifting)
    if judge.reason:
        warn(
            f"converge did not reach its tolerance: {judge.reason}. The best result has an error "
            f"bar of {best.bar:.2g}, on a value of {best.size:.6g}. See its `history`."
        )
    result.history = Table("Steps of converge", history, comm)
    result.solution, result.problem = best.level.uh, best.hierarchy.extractor.problem
    return result


def _record(step: Step, number: int, show: bool) -> dict[str, Any]:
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
