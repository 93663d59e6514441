"""Raise the degree and refine until a quantity meets a tolerance."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import AccuracyWarning, ExtractionError, warn
from ..extraction.extractor import Extractor, require_extractor
from ..results import Result
from ..solvers.ksp import Options
from .adaption import BULK, LOWEST, Adaption, Step
from .doubts import warn_of_doubts
from .estimate import Reference
from .front_adaption import adaption_of
from .p_hierarchy import PHierarchy
from .packed_results import keep, make_room
from .progress import report
from .smooth_geometry import Rebuilt, SmoothGeometry
from .stopping import Judge
from .tables import Table

_SMALLER = BULK / 2, BULK / 5  # shares that are tried if the first would exceed `max_dofs`
_FIRST = 6  # the highest degree to start from: more would often overshoot
_RTOL, _SMALL = 1e-4, 10_000  # the digits assumed if only `atol` is given; a first solve's size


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
    adaption.fit(rtol or _RTOL)
    return adaption.steps(start)


def _on_geometry(extractor: Extractor, geometry: str, rtol: float) -> Rebuilt:
    """The extractor to start from."""
    if geometry not in ("meshed", "smooth"):
        raise ExtractionError(f"`geometry` must be 'meshed' or 'smooth', not {geometry!r}.")
    if geometry == "meshed":
        return Rebuilt(extractor)
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        return SmoothGeometry(extractor).rebuilt(rtol)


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

    A plane mesh is first fitted to the geometry and the data, and a solid gets layers along the
    extractor's crack fronts. Each step then raises the degree if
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
            A solid's curved surfaces must be quadrics, such as spheres and cylinders.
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
    require_extractor(extractor)
    make_room(extractor._quantity.bvp.comm)
    shape = _on_geometry(extractor, geometry, rtol or _RTOL)
    adaption = adaption_of(shape.extractor, enrich, max_dofs, petsc_options)
    judge, comm = Judge(adaption, rtol, atol, shape), adaption.hierarchy.bvp.comm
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
    shape.warn_of_the_rest()
    if judge.drifting:
        warn(judge.drifting)
    if judge.reason:
        warn(
            f"converge did not reach its tolerance: {judge.reason}. The best result has an error "
            f"bar of {best.bar:.2g}, on a value of {best.size:.6g}. See its `history`."
        )
    result.history = Table("Steps of converge", history, comm)
    result.solution, result.problem = best.level.uh, best.hierarchy.extractor.problem
    keep(result)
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
