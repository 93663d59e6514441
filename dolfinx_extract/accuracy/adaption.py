"""A sequence of ever better solutions: higher degrees, and meshes refined where the error lies."""

import ctypes
import gc
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Self

from mpi4py import MPI

import numpy as np
from scipy.spatial import cKDTree

from ..enrichment.solution import unenriched
from ..errors import ExtractionError
from ..extraction.extractor import Extractor
from ..meshing.grading import grade
from ..meshing.refine import refine
from ..solvers.ksp import Options
from .bars import Bars
from .mesh_fitting import MeshFitting
from .oscillation import Oscillation
from .p_hierarchy import Level, PHierarchy
from .thin_supports import drift_warning

HIGHEST = {2: 8, 3: 4}  # degrees beyond these cost more than refining
LOWEST = 3  # a bar needs three degrees
BULK = 0.5  # the share of the error that the refined cells hold (Dörfler, 1996)
_MOST_BULK = 0.9  # the same in the plane: there a step costs far more than its further cells do
_CORNER_SHARE = 0.03  # the share in a corner's own cells that earns it a layer
_PAYS = 0.4  # a degree costs about twice the last, so it must at least halve the bar
_HOPEFUL = 2  # an estimate is generous, so a step this far outside the tolerance may prove within
# A moment fit's error goes like its radius to a power of 15 or more. It is narrowed by a factor,
# down to a least one, to confirm a result or if it may make this share of the bar.
_NARROW, _NARROWEST, _REST = 0.7, 0.02, 0.3
_SAFETY = 1.15, 2  # on the measured distance to a better solution; and on that one's estimate
# A cut misses its jump by round-off, which a thin layer magnifies: this share of a row is allowed
# for, and this multiple of the coordinates' own relative round-off.
_PLACED, _THINNEST = 1e-9, 100
_LARGE = 100_000  # unknowns: from here on, the dead steps' memory is worth a garbage collection
_THRESHOLDS = 0.83 ** np.arange(1, 200)  # over 16 decades, by a ratio that no symmetry gives


@dataclass
class Step:
    """A solution with its error bars.

    Attributes:
        scales: As in `Bars`.
        noise: As in `Bars`.
        oscillations: As in `Bars`.
        confirmed: Whether the bars rest on a better solution on another mesh.
    """

    hierarchy: PHierarchy
    level: Level
    errors: np.ndarray
    scales: np.ndarray
    noise: np.ndarray
    oscillations: list[tuple[str, Oscillation]]
    action: str
    confirmed: bool = False

    @classmethod
    def of(cls, bars: Bars, action: str) -> Self:
        """The last of the levels that some bars were made from."""
        return cls(
            bars.hierarchy,
            bars.last,
            bars.errors.copy(),
            bars.scales,
            bars.noise,
            bars.oscillations,
            action,
        )

    @property
    def entries(self) -> np.ndarray:
        """The rows of the value that are to meet the tolerance."""
        primary = self.hierarchy.quantity.primary.ravel()
        return primary[self.scales[primary] < np.inf]

    @property
    def bar(self) -> float:
        """The largest bar of the value."""
        return float(self.errors[self.entries].max())

    @property
    def size(self) -> float:
        """Its largest entry."""
        return float(abs(self.level.rows[self.entries]).max())

    @property
    def worst(self) -> float:
        """The largest bar of all that is shown, in the units of the value."""
        return float((self.errors / self.scales).max() * self.scales[self.entries].max())

    def bounds(self, rows: np.ndarray) -> np.ndarray:
        """The bars of the rows of a poorer solution."""
        return np.asarray(_SAFETY[0] * abs(rows - self.level.rows) + _SAFETY[1] * self.errors)

    def drifting(self) -> str | None:
        """The warning, if a point or line support keeps the value from converging."""
        level = self.level
        u = unenriched(self.hierarchy.bvp, level.uh).vector
        return drift_warning(
            self.hierarchy, level.system, u, level.solution, level.rows, self.errors
        )


class Adaption:
    """Makes the steps.

    Attributes:
        goal: The bar at which a step is worth confirming. Whoever takes the steps may change it.
    """

    def __init__(
        self, extractor: Extractor, enriched: bool, max_dofs: int, options: Options | None
    ) -> None:
        self.hierarchy = PHierarchy(extractor, enriched, options)
        self.enriched, self.max_dofs, self.options = enriched, max_dofs, options
        self.action, self.goal, self.plane = "start", 0.0, self.hierarchy.bvp.cells.dim == 2

    @cached_property
    def fitting(self) -> MeshFitting:
        """What changes the mesh."""
        return MeshFitting(self.hierarchy.extractor)

    def dofs(self, degree: int) -> int:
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

    def _follow(self) -> None:
        fitting = self.fitting
        self.hierarchy = PHierarchy(fitting.extractor, self.enriched, self.options, fitting.breaks)

    def fit(self, rtol: float = 1) -> None:
        """Fit the mesh to the geometry and the data, if `max_dofs` allows it."""
        with suppress(ExtractionError):  # as where a cell is too strongly curved to split
            self.fitting.fit()
        self._take_fitted("fit the mesh")

    def _take_fitted(self, action: str) -> bool:
        """Go on from the fitted mesh; or forget it, if it is too large."""
        first = self.hierarchy
        if self.fitting.changed:
            self._follow()
            if self.dofs(LOWEST) <= self.max_dofs:
                self.action = action
                return True
        self.hierarchy = first
        del self.fitting
        return False

    def narrow(self) -> None:
        """Make the moment fits on the next mesh smaller. No mesh would change their own error."""
        transfer = self.fitting.transfer
        transfer.narrowing = max(_NARROW * transfer.narrowing, _NARROWEST)

    def refine(self, shares: np.ndarray, bulk: float, triangles: bool = True) -> None:
        """Add a layer at the corners that hold the error, and split the other cells that do."""
        fitting, comm = self.fitting, self.hierarchy.bvp.comm
        data, marked, actions = fitting.mesh, bulk_of(shares, bulk, comm), []
        corners, theirs = _marked_corners(self.hierarchy, shares, marked)
        if count := comm.allreduce(int((marked & ~theirs).sum())):
            triangles = triangles and fitting.can_triangulate
            data = refine(data, np.flatnonzero(marked & ~theirs), triangles=triangles)
            actions.append(f"split {count} cell(s)")
        if len(corners):
            data = grade(data, corners, layers=1)
            actions.append(f"a layer at {len(corners)} corner(s)")
        fitting.move_to(data)
        fitting.cut_cells()
        self.action = ", ".join(actions)
        self._follow()

    def step(self, bars: Bars) -> Step:
        """The last of the levels of some bars, on the present mesh."""
        step = Step.of(bars, self.action)
        if self.plane and self.fitting.was_cut:
            cells = self.hierarchy.bvp.cells
            share = _PLACED + _THINNEST * cells.resolution / cells.size
            placing = share * np.where(step.scales < np.inf, step.scales, 0)
            step.errors, step.noise = step.errors + placing, step.noise + placing
        return step

    def steps(self, top: int) -> Iterator[Step]:
        """Raise the degree while that pays, and refine when it doesn't (Szabó, 1984, §5).

        In the plane, a step that nears the `goal` is followed by a higher degree on another mesh.
        """
        highest, first = HIGHEST[self.hierarchy.bvp.cells.dim], True
        least = np.inf
        while True:
            wanted = top
            # In a solid, a finer mesh at a lower degree is worse than the step before.
            while top > 2 and self.dofs(top) > self.max_dofs and (first or self.plane):
                top -= 1
            if not first and self.dofs(top) > self.max_dofs:
                return
            hierarchy, before, first = self.hierarchy, np.inf, False
            levels = hierarchy.levels(top)
            while True:
                bars = Bars(hierarchy, levels)
                step = self.step(bars)
                worst, bar = step.worst, step.bar
                yield step
                if top < wanted and bar > least:  # what `max_dofs` allows is getting worse
                    return
                least = min(least, bar)
                hopeful = self.plane and bar <= _HOPEFUL * self.goal
                # A singularity shows as a gain from each degree that is small and shrinking.
                pays = bars.rate < _PAYS if self.plane else worst <= _PAYS * before
                if hopeful or not pays or top >= highest or self.dofs(top + 1) > self.max_dofs:
                    break
                top, before, self.action = top + 1, worst, "raise the degree"
                for level in levels[:-2]:
                    level.system.release()
                levels = hierarchy.raised(levels)
            if hopeful or bars.rest > _REST:
                self.narrow()
            higher = hopeful and top < highest
            shares = bars.shares()
            while levels:
                levels.pop().system.release()
            del bars
            self.refine(shares, _MOST_BULK if self.plane and not higher else BULK)
            top = min(top + hopeful, highest)
            if self.dofs(top) > _LARGE:
                free_memory()


def free_memory() -> None:
    """Free the dead steps. glibc would keep their small blocks, which a large one can't use."""
    gc.collect()
    with suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


def bulk_of(indicators: np.ndarray, bulk: float, comm: MPI.Comm) -> np.ndarray:
    """The cells with the largest shares, which hold `bulk` of the error.

    The threshold is taken from a fixed series, so that round-off can't split equal cells.
    """
    thresholds = comm.allreduce(indicators.max(initial=0), MPI.MAX) * _THRESHOLDS
    ordered = np.sort(indicators)
    held = np.append(np.cumsum(ordered[::-1])[::-1], 0)[np.searchsorted(ordered, thresholds)]
    return indicators >= thresholds[(comm.allreduce(held) >= bulk).argmax()]


def _marked_corners(
    hierarchy: PHierarchy, shares: np.ndarray, marked: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The corners whose own cells are marked and hold much of the error, and a mask of those."""
    cells = hierarchy.bvp.cells
    if cells.dim == 3 or not len(corners := hierarchy.corners):
        return cells.x[:0], np.zeros(cells.count, bool)
    gaps, corner = cKDTree(corners).query(cells.x[cells.vertices])
    cell, corner = np.nonzero(gaps == 0)[0], corner[gaps == 0]
    sums = [np.bincount(corner, own[cell], len(corners)) for own in (shares, marked * 1.0)]
    held, touched = cells.comm.allreduce(np.array(sums, float))
    chosen = (held > _CORNER_SHARE) & (touched > 0)
    return corners[chosen], np.bincount(cell[chosen[corner]], minlength=cells.count) > 0
