"""Ever better solutions for a `CrackFront`: layers along it, higher degrees, and finer cells."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from ..errors import ExtractionError
from ..extraction.extractor import Extractor
from ..extraction.fronts.crack_front import FrontFactors
from ..meshing.distribute import cell_numbers, edit, gather_rows
from ..meshing.front_mesh import FrontMesh
from ..meshing.front_shape import true_curve
from ..meshing.serial_mesh import SerialMesh
from ..solvers.ksp import Options
from .adaption import LOWEST, Adaption, Step, bulk_of, free_memory
from .bars import Bars
from .front_doubts import of_edges, of_nodes

# A layer's error goes as its size, so each may be steeper than the one outside it. These are the
# first one's ratio at least and at most, the factor from one ratio to the next, and the least.
_FIRST_RATIO, _STEEPER, _STEEPEST = (0.33, 0.45), 0.66, 0.12
# Times the tolerance: the innermost's size over the front's, for an error well within that; and on
# a front that ends on a wall, where its error goes as one over the distance.
_INNERMOST = 5, 1
_THINNEST = 1e-6  # of the cells at the front: thinner layers would only bring round-off
_DEEPER = 0.6, 0.2  # of the goal: the innermost cells' error that asks for more, and then its aim
_ENTRIES = 450  # of the cells' matrices, for each of `max_dofs`: high degrees take far more memory
_END_EDGE = 0.5  # at a free end, of the distance to the nearest station
_BETWEEN_WALLS = 0.19  # the longest edge of a front that ends on a wall: K needs six or more
_HIGHEST = 6  # the next degree would cost more than finer cells
_PLAINLY = 0.1  # of the bar at the lowest degree: less in the innermost cells is not their own
_BULK = 0.6  # the share of the error in the cells that are split
_SPREAD, _GROWTH = 16, 2.5  # the cells that each of those adds, with its layers; the most growth
_GAIN = 8  # what a degree is hoped to cut the bar by, where the layers leave no singularity
_LION = 0.35  # the share of the tolerance, or of the bar, at which one cause is dealt with


def _radii(innermost: float, halvings: int = 0) -> np.ndarray:
    """Those of the fewest layers that reach this share of the cells at the front.

    For each time that the front's edges were halved there is a gentle one first, since the cut-off
    then falls nearer the front, and does least harm in those.
    """

    def radii(first: float, count: int) -> np.ndarray:
        steps = np.maximum(np.arange(count) - halvings, 0)
        return np.cumprod(np.maximum(first * _STEEPER**steps, _STEEPEST))

    layers = next(n for n in itertools.count(1) if radii(_FIRST_RATIO[0], n)[-1] <= innermost)
    firsts = np.linspace(*_FIRST_RATIO, 13)[::-1]
    return next(own for first in firsts if (own := radii(first, layers))[-1] <= innermost)


class FrontAdaption(Adaption):
    """Makes the steps. Where no layers can be cut, it makes those of any solid.

    Attributes:
        highest: The highest degree on layers.
    """

    def __init__(
        self, extractor: Extractor, enriched: bool, max_dofs: int, options: Options | None
    ) -> None:
        super().__init__(extractor, enriched, max_dofs, options)
        boundary = self.hierarchy.bvp.boundary
        self._of_nodes = [of_nodes(boundary, own) for own in self._quantity.fronts]
        self.highest = _HIGHEST
        self._lasting = self._lacking = np.inf
        self._innermost, self._beneath = 0.0, list[FrontMesh]()  # rank 0 alone has the one

    @property
    def _quantity(self) -> FrontFactors:
        assert isinstance(self.hierarchy.quantity, FrontFactors)
        return self.hierarchy.quantity

    def _edit(self, change: Callable[[SerialMesh], None], innermost: float) -> None:
        def made(cells: SerialMesh) -> SerialMesh:
            change(cells)
            return self._beneath[0].layered(_radii(innermost, self._beneath[0].halvings))

        self.fitting.move_to(edit(self.fitting.mesh, made, "Cannot grade the mesh"))

    def fit(self, rtol: float = 1) -> None:
        """Bend the fronts onto their curves, and cut as many layers as the tolerance asks for."""
        fronts, ends = self._quantity.fronts, self._quantity.free_ends()
        transfer, ids = self.fitting.transfer, self.hierarchy.bvp.boundary.ids
        edges = np.vstack([ids[np.column_stack([f.vertices[:-1], f.vertices[1:]])] for f in fronts])
        coarseness = max(
            np.diff(own.curve.s).max() / min(own.curve.reach().min(), own.curve.length)
            for own in fronts
        )
        walls = any(set(own.ends) - {"mirror"} for own in fronts)
        wanted = max(_INNERMOST[walls] * rtol / min(coarseness, 1), _THINNEST)

        def start(cells: SerialMesh) -> None:
            curved = [own.curve for own in fronts if not (own.curve.straight or transfer.must_nest)]
            self._beneath = [
                mesh := FrontMesh(cells, edges, [true_curve(own)[0] for own in curved])
            ]
            mesh.follow_turns(rtol)
            for place, gap in ends:
                mesh.grade_end(place, _END_EDGE * gap)
            mesh.prepare()
            for own in fronts:
                if set(own.ends) - {"mirror"}:
                    mesh.divide(own.curve, _BETWEEN_WALLS * own.curve.length)

        radii, possible = _radii(wanted), transfer.possible and self.dofs(LOWEST) < self.max_dofs
        for innermost in [wanted, *radii[-2::-1]] if possible else ():
            with suppress(ExtractionError):  # as where a cell is too strongly curved to split
                self._edit(start, innermost)
            if self._take_fitted("layers at the front"):
                self._innermost = _radii(innermost)[-1]
                return

    def step(self, bars: Bars) -> Step:
        step, quantity = super().step(bars), bars.hierarchy.quantity
        assert isinstance(quantity, FrontFactors)
        lasting = quantity.of_shape(step.level.rows, self._of_nodes)
        step.errors += lasting + quantity.of_shape(
            step.level.rows, list(map(of_edges, quantity.fronts))
        )
        step.noise = step.noise + lasting
        return step

    def _affords(self, degree: int, growth: float = 1) -> bool:
        cells = self.hierarchy.bvp.cells
        entries = cells.comm.allreduce(cells.count) * (3 * cells.reference.size(degree)) ** 2
        return growth * max(self.dofs(degree), entries / _ENTRIES) <= self.max_dofs

    def _degrees_left(self, top: int) -> int:
        return sum(map(self._affords, range(top + 1, self.highest + 1)))

    def _thinner(self, share: float, of_cells: float, top: int, left: int) -> float:
        """The innermost layer's new size, if its `share` of the bar would outlast the degrees."""
        lasting = share * of_cells * (top / (top + left)) ** 2  # it falls only as their square
        wanted = lasting > self.goal * (_DEEPER[0] if left else _LION)
        # At the lowest degree the innermost cells show much of the others' error too.
        wanted &= top > LOWEST or share > _PLAINLY
        if not (wanted and self._innermost > _THINNEST and lasting < self._lasting / 2):
            return 0.0  # in the last case, those before did no good
        self._lasting = lasting
        factor = max(_DEEPER[1] * self.goal / lasting, _STEEPEST * (top == LOWEST))
        return float(_radii(max(self._innermost * factor, _THINNEST))[-1])

    def _unfollowed(self, step: Step, hope: float) -> np.ndarray:
        """The stations at which the splines lack too much."""
        quantity, order = self._quantity, step.level.solution.order
        lacking = quantity.unresolved(step.level.rows, order)[quantity.primary].max(axis=1)
        lacking *= step.scales[quantity.primary[:, 0]] < np.inf
        # Noise in the splines falls with the degree, and what they lack doesn't.
        stays = lacking.max() > max(self._lacking / 2, self.goal, step.bar / 2)
        self._lacking = lacking.max()
        return quantity.points[(lacking > lacking.max() / 2) & (lacking.max() > hope or stays)]

    def _mend(self, bars: Bars, step: Step, top: int, pays: bool) -> bool:
        """Change the mesh, if higher degrees alone would not reach the goal."""
        bvp, comm = self.hierarchy.bvp, self.hierarchy.bvp.comm
        shares, left = bars.shares(), self._degrees_left(top) * pays
        of_cells = (bars.errors - bars.noise - bars.unresolved)[step.entries].max()
        ids = np.concatenate([bvp.boundary.ids[own.vertices] for own in self._quantity.fronts])
        inner = np.isin(bvp.cells.vertex_ids(np.arange(len(shares))), ids).any(axis=1)
        share = comm.allreduce(shares[inner].sum())
        thinner = self._thinner(share, of_cells, top, left)
        marked = bulk_of(shares * ~inner / (1 - share or 1), _BULK, comm) & ~inner
        count, total = comm.allreduce(np.array([marked.sum(), len(marked)]))
        # Finer cells must not use up the room for a degree, or for layers that gain more.
        hope = self.goal * (_GAIN**left if left else _LION)
        roomy = self._affords(top + left, min(1 + _SPREAD * count / total, _GROWTH))
        if not roomy and (left or (thinner and share > 1 / 2)):
            hope = np.inf
        count *= (1 - share) * of_cells > hope
        along = self._unfollowed(step, hope)
        if not (thinner or count or len(along)):
            return False
        numbers = cell_numbers(bvp.cells.mesh)[: len(marked)][marked & bool(count)]
        numbers = gather_rows(comm, numbers)
        self._lacking, self._innermost = np.inf, thinner or self._innermost
        self._edit(lambda _: self._beneath[0].refine(numbers, along), self._innermost)
        actions = ["thinner layers"] * bool(thinner) + [f"split {count} cell(s)"] * bool(count)
        self.action = ", ".join(actions + ["split the front"] * bool(len(along)))
        self._follow()
        return True

    def steps(self, top: int) -> Iterator[Step]:
        """Raise the degree while that may reach the goal, and else mend the mesh at that degree."""
        if not self._innermost:
            yield from super().steps(top)
            return
        first = True
        while first or self._affords(top):
            hierarchy, before, first = self.hierarchy, np.inf, False
            levels = hierarchy.levels(top)
            while True:
                bars = Bars(
                    hierarchy, levels, self.goal if self._degrees_left(top) else np.inf, True
                )
                yield (step := self.step(bars))
                mended = self._mend(bars, step, top, pays=2 * step.bar < before)
                for level in levels if mended else levels[:-2]:
                    level.system.release()
                free_memory()  # the old rows are in cycles, and take gigabytes
                if mended:
                    break
                if not self._degrees_left(top):
                    return
                top, before, self.action = top + 1, step.bar, "raise the degree"
                levels = hierarchy.raised(levels)


def adaption_of(
    extractor: Extractor, enriched: bool, max_dofs: int, options: Options | None
) -> Adaption:
    """The kind that suits an extractor."""
    kind = (
        FrontAdaption
        if isinstance(getattr(extractor, "_quantity", None), FrontFactors)
        else Adaption
    )
    return kind(extractor, enriched, max_dofs, options)
