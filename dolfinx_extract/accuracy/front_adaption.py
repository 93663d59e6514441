"""Ever better solutions for a `CrackFront`: layers along it, higher degrees, and finer cells."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import accumulate
from operator import mul

import numpy as np

from ..errors import ExtractionError
from ..extraction.extractor import Extractor
from ..extraction.fronts.crack_front import FrontFactors
from ..meshing.distribute import cell_numbers, edit, gather_rows
from ..meshing.front_mesh import FrontMesh
from ..meshing.front_shape import true_curve
from ..meshing.serial_mesh import SerialMesh
from ..solvers.ksp import Options
from .adaption import LOWEST, Adaption, Step, bulk_of
from .bars import Bars
from .front_doubts import of_edges, of_nodes

# Each layer over the last. Its error goes as its size, so the inner ones may be steeper.
_RATIOS = 0.42, 0.3, 0.21, 0.15, 0.15, 0.15, 0.15
_INNERMOST = 16  # times the tolerance: its size over the front's, for an error well within that
_END_EDGE = 0.5  # at a free end, of the distance to the nearest station
_HIGHEST = 6  # the next degree would cost more than finer cells
_BULK = 0.7  # the share of the error that the split cells hold: each step costs all the degrees
_GAIN = 6  # what a degree is hoped to cut the bar by, where the layers leave no singularity
_LION = 0.35  # the share of the tolerance, or of the bar, at which one cause is dealt with


def _radii(count: int) -> np.ndarray:
    return np.array(list(accumulate(_RATIOS[:count], mul)))


class FrontAdaption(Adaption):
    """Makes the steps. Where no layers can be cut, it makes those of any solid."""

    def __init__(
        self, extractor: Extractor, enriched: bool, max_dofs: int, options: Options | None
    ) -> None:
        super().__init__(extractor, enriched, max_dofs, options)
        boundary = self.hierarchy.bvp.boundary
        self._of_nodes = [of_nodes(boundary, own) for own in self._quantity.fronts]
        self._layers, self._beneath = 0, list[FrontMesh]()  # rank 0 alone has the one

    @property
    def _quantity(self) -> FrontFactors:
        assert isinstance(self.hierarchy.quantity, FrontFactors)
        return self.hierarchy.quantity

    def _edit(self, change: Callable[[SerialMesh], None], layers: int) -> None:
        def made(cells: SerialMesh) -> SerialMesh:
            change(cells)
            return self._beneath[0].layered(_radii(layers))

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
        needed = _radii(len(_RATIOS) - 1) * min(coarseness, 1) > _INNERMOST * rtol

        def start(cells: SerialMesh) -> None:
            curved = [own.curve for own in fronts if not (own.curve.straight or transfer.must_nest)]
            self._beneath = [
                mesh := FrontMesh(cells, edges, [true_curve(own)[0] for own in curved])
            ]
            mesh.follow_turns()
            for place, gap in ends:
                mesh.grade_end(place, _END_EDGE * gap)
            mesh.prepare()

        for layers in range(int(needed.sum()) + 1, 0, -1) if transfer.possible else ():
            with suppress(ExtractionError):  # as where a cell is too strongly curved to split
                self._edit(start, layers)
            if self._take_fitted(f"{layers} layer(s) at the front"):
                self._layers = layers
                return

    def step(self, bars: Bars) -> Step:
        step, quantity = super().step(bars), self._quantity
        lasting = quantity.of_shape(step.level.rows, self._of_nodes)
        step.errors += lasting + quantity.of_shape(
            step.level.rows, list(map(of_edges, quantity.fronts))
        )
        step.noise = step.noise + lasting
        return step

    def _degrees_left(self, top: int) -> int:
        return sum(self.dofs(own) <= self.max_dofs for own in range(top + 1, _HIGHEST + 1))

    def _mend(self, bars: Bars, step: Step, top: int, pays: bool) -> bool:
        """Change the mesh, if higher degrees alone would not reach the goal."""
        hierarchy, comm, quantity = self.hierarchy, self.hierarchy.bvp.comm, self._quantity
        shares, left = bars.shares(), self._degrees_left(top) * pays
        lacking = quantity.unresolved(step.level.rows, top)[quantity.primary].max(axis=1)
        lacking *= step.scales[quantity.primary[:, 0]] < np.inf
        of_cells = (bars.errors - bars.noise - bars.unresolved)[step.entries].max()
        ids = np.concatenate([hierarchy.bvp.boundary.ids[own.vertices] for own in quantity.fronts])
        inner = np.isin(hierarchy.bvp.cells.vertex_ids(np.arange(len(shares))), ids).any(axis=1)
        share = comm.allreduce(shares[inner].sum())
        # No degree does much for the innermost cells. At the lowest, they show the others' error.
        deeper = share * of_cells > self.goal * (1 if left else _LION) and (
            top > LOWEST or not left
        )
        deeper = deeper and self._layers < len(_RATIOS)
        hope = self.goal * (_GAIN**left if left else _LION)
        marked, along = np.zeros(len(shares), bool), quantity.points[:0]
        if (1 - share) * of_cells > hope:
            marked = bulk_of(shares * ~inner / (1 - share), _BULK, comm) & ~inner
        if lacking.max() > hope:
            along = quantity.points[lacking > lacking.max() / 2]
        count = comm.allreduce(int(marked.sum()))
        if not (deeper or count or len(along)):
            return False
        numbers = gather_rows(comm, cell_numbers(hierarchy.bvp.cells.mesh)[: len(marked)][marked])
        self._layers += bool(deeper)

        def change(_: SerialMesh) -> None:
            if count or len(along):
                self._beneath[0].refine(numbers, along)

        self._edit(change, self._layers)
        actions = ["a layer at the front"] * bool(deeper) + [f"split {count} cell(s)"] * bool(count)
        self.action = ", ".join(actions + ["split the front"] * bool(len(along)))
        self._follow()
        return True

    def steps(self, top: int) -> Iterator[Step]:
        """Raise the degree while that may reach the goal, and else mend the mesh at that degree."""
        if not self._layers:
            yield from super().steps(top)
            return
        while self.dofs(top) <= self.max_dofs:
            hierarchy, before = self.hierarchy, np.inf
            levels = hierarchy.levels(top)
            while True:
                bars = Bars(hierarchy, levels)
                yield (step := self.step(bars))
                if self._mend(bars, step, top, pays=2 * step.bar < before):
                    break
                if not self._degrees_left(top):
                    return
                top, before, self.action = top + 1, step.bar, "raise the degree"
                levels = levels[-2:]
                levels.append(hierarchy.level(hierarchy.system(top)))
            del levels, bars, step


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
