"""Fit a plane mesh to what the degrees of a solution would not show.

A feature far smaller than its cell is missed at every degree alike, so the solutions agree and are
wrong. Such features are found from the geometry and the data, before anything is solved.
"""

from collections.abc import Callable

import numpy as np
from dolfinx.io.gmsh import MeshData

from ..assembly.cellmaps import norm
from ..enrichment.basis import singular_modes
from ..extraction.extractor import Extractor
from ..formulation.boundary_value_problem import BoundaryValueProblem
from ..formulation.smoothness import Smoothness
from ..geometry.cutoff import ROUND_OFF
from ..meshing.distribute import edit
from ..meshing.mending import cut_along, mended, triangulated
from ..meshing.quarter_points import without_quarter_points
from ..meshing.refine import refine
from ..meshing.serial_mesh import SerialMesh
from ..problems.computed_field import with_computed
from ..singularities.tip import all_tips
from .breaks import breaks
from .oscillation import Oscillation, oscillations
from .p_hierarchy import PHierarchy
from .transfer import MeshTransfer

_ORDER = 4  # data is judged as for elements of this degree
_ROOM_ORDER = 1  # and a point's room as for this, so that it has a support at any degree
_ROUNDS = 8  # of each kind of change: what is left after those is counted in the bar
_SUSPECT = 1e-7  # of the data's mean size: a larger misfit at any sample may be a break
_STEEP = 1e-2, 1e-3  # a cell is split if its misfit is this share of its own data, and of the whole
_TIP_SIZE, _POINT_SIZE = 0.5, 0.3  # cells become these shares of the clearance, and of their size
_BUDGET = 3, 2000  # times the first cells, plus these: mending stops there
_SMALLEST = 1e-5  # of the body's size: a point with less room is on the corner or the interface


class MeshFitting:
    """A copy of an extractor, on a mesh that changes. Every method is collective.

    Attributes:
        extractor: The copy; the original, until the mesh has changed.
        breaks: Where the data on the boundary jumps or is kinked.
    """

    def __init__(self, extractor: Extractor) -> None:
        self.transfer, self.extractor = MeshTransfer(extractor), extractor
        self.mesh, self.breaks = self.transfer.mesh, self.bvp.cells.x[:0]
        self._placed = self.breaks  # the vertices that were put on a break in data over the cells

    @property
    def bvp(self) -> BoundaryValueProblem:
        """The copy's problem."""
        return self.extractor._quantity.bvp

    @property
    def changed(self) -> bool:
        """Whether the mesh is another than at first."""
        return self.extractor is not self.transfer.extractor

    @property
    def was_cut(self) -> bool:
        """Whether a vertex was put on a break in the data."""
        return bool(len(self.breaks) + len(self._placed))

    @property
    def can_triangulate(self) -> bool:
        """Whether the cells are triangles, or may be cut into them."""
        cells = self.bvp.cells
        return cells.dim == 2 and (cells.reference.simplex or not self.transfer.must_nest)

    def move_to(self, mesh: MeshData) -> None:
        """Take a mesh that was made from the present one."""
        self.extractor, self.mesh = self.transfer.to(mesh), mesh

    def _edit(self, change: Callable[[SerialMesh], SerialMesh]) -> bool:
        """Change the mesh as one of triangles; and tell whether that did anything."""
        same = []

        def on_triangles(cells: SerialMesh) -> SerialMesh:
            cells = cells if cells.is_simplex else triangulated(cells)
            new = change(cells)
            same.append(np.array_equal(new.x, cells.x))
            if new.element.degree > 1:
                new.require_sound(
                    "A cell is too strongly curved to split: start from a finer mesh."
                )
            return new

        mesh = edit(self.mesh, on_triangles, "Cannot refine the mesh")
        if changed := not self.bvp.comm.bcast(same)[0]:
            self.move_to(mesh)
        return changed

    def _survey(self) -> list[Oscillation]:
        return [
            own for bvp in with_computed(self.bvp) for own in oscillations(bvp, _ORDER).values()
        ]

    def _cut(self, survey: list[Oscillation], on_facets: bool) -> bool:
        """Put vertices where the data breaks along edges."""
        found = [
            breaks(
                own,
                own.largest > _SUSPECT * own.total(own.size) / own.total(np.ones(len(own.size))),
            )
            for own in survey
            if own.data.on_facets == on_facets
        ]
        if not any(len(shares) for _, shares in found):
            return False
        points, still = [], None
        if not (on_facets or self.transfer.must_nest):
            still = np.vstack([self._placed, self.jumps(hidden=False)])

        def cut(cells: SerialMesh) -> SerialMesh:
            edges, shares = map(np.concatenate, zip(*found, strict=True))
            cells, new = cut_along(
                cells, edges, shares, still, self._placed[: 0 if on_facets else None]
            )
            points.append(new)
            return cells

        changed = self._edit(cut)
        if on_facets:
            self.breaks = np.vstack([self.breaks, self.bvp.comm.bcast(points)[0]])
        else:
            self._placed = np.vstack([self._placed, self.bvp.comm.bcast(points)[0]])
        return changed

    def jumps(self, hidden: bool) -> np.ndarray:
        """The vertices at which data over the cells jumps along the mesh.

        A load that may jump anywhere is left out, since cuts find that again; and so is such a
        material, unless `hidden`.
        """
        found = [
            Smoothness(data).jumps
            for own in with_computed(self.bvp)
            for data in (own.material, *own.data.values())
            if not data.on_facets
            and (not data.can_hide or self.transfer.functions or (hidden and data is own.material))
        ]
        return np.vstack([self.breaks[:0], *found])

    def cut_cells(self) -> None:
        """Follow a curved break with the new cells too."""
        for _ in range(2 if len(self._placed) else 0):  # a vertex that moves takes its cuts along
            if not self._cut(self._survey(), on_facets=False):
                break

    def _split_steep(self, survey: list[Oscillation]) -> bool:
        steep = [self.bvp.cells.nodes[:0, 0]]
        for own in survey:
            counts = own.mean * own.measures > _STEEP[1] * own.total(own.size)
            steep.append(own.owners[counts & (own.mean > _STEEP[0] * own.size)])
        if any_ := bool(self.bvp.comm.allreduce(sum(map(len, steep)))):
            self.move_to(refine(self.mesh, np.concatenate(steep), triangles=True))
        return any_

    def _mend(self, flips: bool) -> bool:
        """Make room at the corners and the points, and mend slivers."""
        bvp, corners = self.bvp, PHierarchy(self.extractor, False, None, self.breaks).corners
        points, reaches = self.extractor._quantity.cramped(_ROOM_ORDER)
        wanted = [(x, np.inf) for x in corners]
        wanted += [
            (x, _POINT_SIZE * r)
            for x, r in zip(points, reaches, strict=True)
            if r > _SMALLEST * bvp.cells.size
        ]
        tips = [(tip, own) for tip in all_tips(bvp) if (own := singular_modes(tip, _ORDER))]
        for tip, modes in tips:
            # A cell's quadrature rule is made for one corner, so it must not touch two.
            gaps = norm(np.array([own.x for own, _ in tips]) - tip.x)
            gap = gaps[gaps > bvp.cells.resolution].min(initial=np.inf)  # a mouth has two at once
            strong = any(mode.exponent.real < 1 for mode in modes)
            if tip.reach > gap * (1 - ROUND_OFF) or (strong and tip.reach > tip.clearance):
                wanted.append((tip.x, _TIP_SIZE * min(tip.clearance if strong else gap, gap)))
        budget = _BUDGET[0] * bvp.comm.allreduce(self.transfer.bvp.cells.count) + _BUDGET[1]
        features, sizes = (
            np.reshape([x for x, _ in wanted], (-1, 2)),
            np.array([size for _, size in wanted]),
        )
        frozen = self.jumps(hidden=True) if flips and not self.transfer.must_nest else None
        return self._edit(lambda cells: mended(cells, features, sizes, frozen, budget))

    def fit(self) -> None:
        """Cut the mesh where the data breaks, split it where that is steep, and mend it."""
        if not (self.transfer.possible and self.can_triangulate):
            return
        if self.bvp.cells.mesh.geometry.cmaps[0].degree == 2 and not self.transfer.must_nest:
            self._edit(without_quarter_points)
        survey = self._survey()
        for _ in range(_ROUNDS):
            if not self._cut(survey, on_facets=True):
                break
            survey = self._survey()
        surveyed = self.extractor
        for _ in range(_ROUNDS):
            if not self._mend(flips=True):
                break
        for _ in range(_ROUNDS):
            survey = survey if self.extractor is surveyed else self._survey()
            if not (self._cut(survey, on_facets=False) or self._split_steep(survey)):
                break
        for _ in range(_ROUNDS if len(self._placed) else 0):  # a break leaves a point less room
            if not self._mend(flips=False):
                break
