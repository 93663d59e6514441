"""Find a piece of the body that nothing holds, to explain a solve that failed."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..formulation.boundary_value_problem import BoundaryValueProblem
from ..geometry.locate import show
from .dirichlet import held_places, hoop_held

_UNRESTRAINED = 1e-12  # of the best held rigid motion: one that is held less is free


def _components(cells: np.ndarray, joints: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The piece of each of `count` cells that meet in some joints; and which joints are lone."""
    _, joint, uses = np.unique(joints, axis=0, return_inverse=True, return_counts=True)
    size = count + len(uses)
    links = sparse.coo_array((np.ones(len(cells)), (cells, count + joint)), (size, size))
    pieces = connected_components(links, directed=False)[1][:count]
    return np.unique(pieces, return_inverse=True)[1], uses[joint] == 1


def _pieces(bvp: BoundaryValueProblem) -> tuple[np.ndarray, int]:
    """The piece of each owned cell, and the number of pieces. Cells are joined by facets."""
    cells, corners = bvp.cells, bvp.cells.reference.facet_vertices
    every = np.arange(cells.count)
    facets = np.sort(cells.vertex_ids(every)[:, corners], axis=2).reshape(-1, corners.shape[1])
    own, lone = _components(every.repeat(len(corners)), facets, cells.count)
    counts = cells.comm.allgather(int(own.max(initial=-1)) + 1)
    own += sum(counts[: cells.comm.rank])
    parts = cells.comm.allgather((own.repeat(len(corners))[lone], facets[lone]))
    owners, joints = map(np.concatenate, zip(*parts, strict=True))
    joined = _components(owners, joints, sum(counts))[0]
    return joined[own], int(joined.max()) + 1


def loose_piece(bvp: BoundaryValueProblem) -> str | None:
    """Where a separate piece can move freely, if one can. Collective."""
    cells, boundary, conditions = bvp.cells, bvp.boundary, bvp.conditions
    piece, count = _pieces(bvp)
    if count == 1:
        return None
    modes = len(bvp.law.rigid_modes(cells.centre))
    grams = np.zeros((count, modes, modes))

    def add(owners: np.ndarray, corners: np.ndarray, projectors: np.ndarray) -> None:
        x = cells.x[np.take_along_axis(cells.vertices[owners], corners, 1)] - cells.centre
        r = bvp.law.rigid_modes(np.moveaxis(x, 2, 0) / cells.size)
        # (entity, mode, mode) from (mode, i, entity, vertex), (entity, i, j) and the first again
        np.add.at(grams, piece[owners], np.einsum("aiev,eij,bjev->eab", r, projectors, r))

    springs = (
        bvp.last_moduli.springs
        / np.maximum(bvp.last_moduli.on_facets, np.finfo(float).tiny)[:, None, None]
    )
    owners, side = np.divmod(boundary.local, len(cells.reference.normals))
    add(owners, cells.reference.facet_vertices[side], (conditions.fixed + springs)[boundary.place])
    for part in (part for part in conditions.dirichlet if part.entities):
        for dim, owners, local in held_places(part, conditions):
            corners = np.array(cells.reference.topology[dim])[local]
            add(owners, corners, conditions.projector(part, owners))
    reacts = np.broadcast_to(bvp.law.with_moduli(bvp.last_moduli.means.T).reaction, piece.shape)
    grams[piece[reacts > 0]] += np.eye(modes)
    stiffness = np.linalg.eigvalsh(cells.comm.allreduce(grams) + hoop_held(conditions))
    loose = np.flatnonzero(stiffness[:, 0] <= _UNRESTRAINED * stiffness[:, -1])
    centres = [tuple(x) for x in cells.balls[0][np.isin(piece, loose)]]
    first = [own for own in cells.comm.allgather(max(centres, default=())) if own]
    if not first:
        return None
    return (
        f"The body is in {count} separate pieces, and the one at {show(np.array(max(first)))} is "
        "loose, or hangs by a point or an edge. Support every piece, or merge the nodes that "
        "should join them."
    )
