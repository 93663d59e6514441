"""A cut along the facets inside a body, and the cells behind it."""

from collections.abc import Callable

import numpy as np
from dolfinx.io.gmsh import MeshData
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..assembly.cellmaps import norm
from ..assembly.quadrature import Batch
from ..errors import ExtractionError, warn
from . import marks, tags
from .boundary import Boundary
from .entities import places, positions
from .locate import show
from .marks import Locator, Marks

_GRAZING = 1e-6  # a cosine that leaves the side to the round-off in a facet's normal
_BEYOND = 0.5  # of the way from a facet's centre to its vertex: how far past a rim to look


def cut_facets(data: MeshData, boundary: Boundary, where: tags.Where) -> Marks:
    """The facets inside the body that `where` marks."""
    parts, cells, top = [], boundary.cells, boundary.cells.dim - 1
    for item in tags.items(where):
        name = tags.describe(item)
        if not callable(item):
            own = marks.anything(data, boundary, item)
        elif (locator := Locator(boundary, item)).region:
            raise ExtractionError(
                "A locator for a cut marks whole cells. Mark a line or a surface."
            )
        else:
            own = Marks(locator.facets, locator.besides(top))
        if stray := {dim: rows for dim, rows in own.entities.items() if dim != top}:
            raise ExtractionError(
                f"A cut must follow the facets inside the body, but {name} marks "
                f"{marks.spelled(boundary, stray)}, on no such facet. Put a line or a surface of "
                "the mesh on the cut."
            )
        if not own.entities:
            raise ExtractionError(
                f"No facet inside the body is marked by {name}. Put a line or a surface of the "
                "mesh on the cut; on the boundary, use BoundaryFlux or Reaction."
            )
        if len(own.facets):
            warn(
                f"For a cut, {name} also marks {len(own.facets)} facets of the boundary, which are "
                "left out. BoundaryFlux or Reaction gives what crosses those."
            )
        if callable(item):
            _inspect(boundary, locator, own.entities[top])
        parts.append(Marks(entities=own.entities))
    cut = marks.united(parts)
    sides = np.bincount(places(cells, top, cut.entities[top])[0], minlength=1).max()
    if len(cells.reference.normals) in cells.comm.allgather(sides):
        raise ExtractionError(f"{tags.describe(where)} marks all the facets of a cell. Use a tag.")
    return cut


def _inspect(boundary: Boundary, locator: Locator, facets: np.ndarray) -> None:
    """Warn if what a locator marks goes on through the cells, where the facets end."""
    cells = boundary.cells
    owner, local, which = places(cells, cells.dim - 1, facets)
    rows = np.take_along_axis(cells.vertex_ids(owner), cells.reference.facet_vertices[local], 1)
    which, rows = map(np.concatenate, zip(*cells.comm.allgather((which, rows)), strict=True))
    ridges = np.array(cells.reference.facet.topology[-2])
    ridges = np.sort(rows[np.unique(which, return_index=True)[1]][:, ridges], axis=2)
    each = ridges.reshape(-1, ridges.shape[2])
    own, first, counts = np.unique(each, axis=0, return_index=True, return_counts=True)
    rim = (counts == 1) & ~np.isin(own, boundary.ids).all(axis=1)
    ends = positions(cells, own[rim]).mean(axis=1)
    centres = positions(cells, facets[first[rim] // ridges.shape[1]]).mean(axis=1)
    for end in ends[locator(ends + _BEYOND * (ends - centres))][:1]:
        warn(
            f"The cut ends at {show(end)}, where the mesh has no more facets on it, but its "
            "locator goes on. The rest is left out. Let the mesh follow all of the cut."
        )


class Cut:
    """A cut with a side. Making it is collective.

    Attributes:
        facets: The cut's facets as this rank's cells behind it have them: cell × facets per cell +
            local facet. Their outward normals are on the side that was asked for.
        cells: This rank's cells that have a vertex on the cut.
        behind: (cell, vertex) whether that is on the cut, and the cut parts the cell from all
            those in front there. It doesn't at a rim inside the body.
    """

    def __init__(
        self, boundary: Boundary, cut: np.ndarray, side: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        """`side` gives a direction for each of some points (n, dim)."""
        cells, shape = boundary.cells, boundary.cells.reference
        owner, local, which = places(cells, cells.dim - 1, cut)
        centres = positions(cells, cut).mean(axis=1)
        directions, cosines = side(centres)[which], np.zeros(len(owner))
        for facet in np.unique(local):
            own = np.flatnonzero(local == facet)
            at = Batch(cells, own, owner[own], shape.facet.centre[None], None, cells.centre, facet)
            cosines[own] = (at.normal[..., 0].T * directions[own]).sum(axis=1)
        grazing = which[~(abs(cosines) > _GRAZING * norm(directions))]
        for facet in np.sort(np.concatenate(cells.comm.allgather(grazing))):
            raise ExtractionError(
                f"`normal` picks no side of the cut at {show(centres[facet])}. Give a direction "
                "that crosses it everywhere, or a function of x."
            )
        self.facets = np.sort((owner * len(shape.normals) + local)[cosines > 0])

        self.cells = np.flatnonzero(np.isin(cells.vertex_ids(np.arange(cells.count)), cut).any(1))
        signs = np.zeros((len(self.cells), len(shape.normals)))
        signs[np.searchsorted(self.cells, owner), local] = np.sign(cosines)
        parts = cells.comm.allgather((cells.vertex_ids(self.cells), signs))
        ids, signs = map(np.concatenate, zip(*parts, strict=True))
        start = sum(len(part[0]) for part in parts[: cells.comm.rank])
        self.behind = _behind(ids, signs, shape.facet_vertices)[start : start + len(self.cells)]


def _behind(ids: np.ndarray, signs: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """`Cut.behind` for all ranks' cells, from the side (cell, facet) that each has of the cut."""
    rows = np.sort(ids[:, corners], axis=2).reshape(-1, corners.shape[1])
    facet = np.unique(rows, axis=0, return_inverse=True)[1].reshape(signs.shape)
    # Round each vertex, cells are joined through the facets that are not cut.
    nodes = np.arange(ids.size).reshape(ids.shape)[:, corners]
    pairs = np.stack(np.broadcast_arrays(facet[..., None], ids[:, corners]), axis=-1)[signs == 0]
    joint = ids.size + np.unique(pairs.reshape(-1, 2), axis=0, return_inverse=True)[1]
    size = joint.max(initial=ids.size) + 1
    links = sparse.coo_array(
        (np.ones(len(joint)), (nodes[signs == 0].ravel(), joint)), (size, size)
    )
    sector = connected_components(links, directed=False)[1]
    behind = np.setdiff1d(sector[nodes[signs > 0]], sector[nodes[signs < 0]])
    return np.isin(sector[: ids.size], behind).reshape(ids.shape)
