"""Which supports a `where` means, and its share of the reaction at each of their vertices."""

from typing import NamedTuple

import numpy as np

from ...errors import ExtractionError, warn
from ...formulation.boundary_value_problem import BoundaryValueProblem
from ...geometry import marks, tags
from ...geometry.entities import positions, rows_in
from ...geometry.marks import Locator, Marks
from ...solvers.dirichlet import SAME_DIRECTION, pseudo_inverse


class HeldEntities(NamedTuple):
    """Entities of one Dirichlet condition, other than boundary facets; and which are meant."""

    dim: int
    entities: np.ndarray
    projector: np.ndarray
    meant: np.ndarray


class BoundaryPart:
    """Some of the boundary's facets, with the points and lines that are held within them; and any
    other supports that are marked.

    Attributes:
        marks: Those.
        on: Whether it has each of the shared facets.
        held: All that the problem holds, other than boundary facets.
        on_rim: The points and lines that are held on the facets' rim, and so are left out.
        within: The numbers of the facets' vertices that are not on their rim.
        rim: The others, as the boundary numbers them.
        ids: The numbers of the vertices that may have a share. The shares hold at those of this
            rank's cells, and where a support or a load is not on facets.
        shares: (vertex, i, j) the part's share of the reaction there, direction by direction.
        free: (vertex, i, j) the projector on the directions that nothing holds there.
    """

    def __init__(self, bvp: BoundaryValueProblem, where: tags.Where | Marks) -> None:
        self.bvp, boundary = bvp, bvp.boundary
        items = [] if isinstance(where, Marks) else tags.items(where)
        found = [marks.anything(bvp.mesh_data, boundary, item) for item in items]
        # A locator that marks boundary facets may well mark more than was meant.
        wide = [callable(item) and len(own.facets) for item, own in zip(items, found, strict=True)]
        named = marks.united(
            Marks(own.facets) if loose else own for own, loose in zip(found, wide, strict=True)
        )
        named = where if isinstance(where, Marks) else named
        self.on = np.isin(np.arange(len(boundary)), named.facets)
        inner, outer = np.zeros((2, len(boundary.ids)), bool)
        inner[boundary.vertices[self.on]] = outer[boundary.vertices[~self.on]] = True
        ours, self.within = boundary.ids[inner], boundary.ids[inner & ~outer]
        self.rim = np.flatnonzero(inner & outer)
        rim = np.setdiff1d(boundary.ids[self.rim], named.vertices)
        locators = [
            Locator(boundary, o) for o, w in zip(items, wide, strict=True) if w and callable(o)
        ]

        self.held, left = [], []
        for part in bvp.conditions.dirichlet:
            for dim, own in part.entities.items():
                x = positions(bvp.cells, own).reshape(-1, bvp.cells.dim)
                there = np.isin(own, named.vertices) | np.isin(own, ours) & (dim < x.shape[1] - 1)
                for locator in locators:
                    there |= locator(x).reshape(own.shape)
                outer = np.isin(own, rim).all(axis=1)
                assert part.held is not None
                self.held.append(
                    HeldEntities(dim, own, np.diag(part.held * 1.0), there.all(1) & ~outer)
                )
                left += [Marks(entities={dim: own[outer]})] * bool(outer.any())
        self.on_rim = marks.united(left)
        meant = [Marks(entities={h.dim: h.entities[h.meant]}) for h in self.held if h.meant.any()]
        self.marks = marks.united([Marks(named.facets), *meant])
        for item, marked, loose in zip(items, found, wide, strict=True):
            self._require_supports(item, marked, np.union1d(ours, self.marks.vertices), bool(loose))
        self._share_out()

    def _require_supports(self, item: tags.Where, own: Marks, used: np.ndarray, wide: bool) -> None:
        """Refuse, or warn of, what is marked but is neither boundary nor held."""
        top = self.bvp.cells.dim - 1
        unused = {dim: ~np.isin(rows, used).all(axis=1) for dim, rows in own.entities.items()}
        if top in unused and self.bvp.cells.dim not in self.marks.entities:
            inner = own.entities[top]
            unused[top] = ~rows_in(inner, self.marks.entities.get(top, inner[:0]))
        if not (left := {dim: own.entities[dim][u] for dim, u in unused.items() if u.any()}):
            return
        name, what = tags.describe(item), marks.spelled(self.bvp.boundary, left)
        section = "SectionFlux" if self.bvp.components == 1 else "SectionForce"
        message = (
            f"{name[0].upper()}{name[1:]} marks {what}, which no condition of their own holds"
            f"{', so they are left out' * wide}. For what crosses a cut, use {section}. If they "
            "are a crack, its nodes are not duplicated: open it with open_crack(mesh, along)."
        )
        if not wide:
            raise ExtractionError(message)
        warn(message)

    def _share_out(self) -> None:
        """A direction that several kinds of support hold at a vertex goes to the thickest."""
        boundary, fixed, m = self.bvp.boundary, self.bvp.conditions.fixed, self.bvp.components
        besides = [h.entities.ravel() for h in self.held]
        besides += [self.bvp.point_loads.ids] if self.bvp.point_loads else []
        local = self.bvp.cells.mesh.geometry.input_global_indices
        near = boundary.touching(np.concatenate([local, *besides]))
        corners = boundary.ids[boundary.vertices[near]]
        self.ids = np.unique(np.concatenate([boundary.ids[:1], corners.ravel(), *besides]))
        tiers = [[(corners, fixed[near, None], self.on[near])]]
        for dim in sorted({own.dim for own in self.held}, reverse=True):
            tiers.append([(h.entities, h.projector, h.meant) for h in self.held if h.dim == dim])
        total, taken = np.zeros((2, len(self.ids), m, m)), np.zeros((len(self.ids), m, m))
        for tier in tiers:
            sums = np.zeros(total.shape)
            for entities, projector, meant in tier:
                factors = np.array([np.ones(len(meant)), meant])[..., None, None, None]
                for own, factor in zip(sums, factors, strict=True):
                    np.add.at(own, np.searchsorted(self.ids, entities), factor * projector)
            # The directions that both hold are those with the eigenvalue 2.
            values, vectors = np.linalg.eigh(taken + pseudo_inverse(sums[0]) @ sums[0])
            kept = (vectors * (values < 2 - SAME_DIRECTION)[:, None]) @ np.swapaxes(vectors, 1, 2)
            total += kept @ sums @ kept
            taken = pseudo_inverse(total[0]) @ total[0]
        self.shares, self.free = pseudo_inverse(total[0]) @ total[1], np.eye(m) - taken

    def at(
        self, table: np.ndarray, ids: np.ndarray, elsewhere: np.ndarray | float = 0
    ) -> np.ndarray:
        """`shares` or `free` at any vertices."""
        place = np.minimum(np.searchsorted(self.ids, ids), len(self.ids) - 1)
        return np.where((self.ids[place] == ids)[..., None, None], table[place], elsewhere)
