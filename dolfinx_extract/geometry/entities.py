"""Vertices, edges, facets and cells by their vertices' numbers, which all ranks share.

A few entities are an array (entity, vertex) with sorted rows, the same on every rank.
"""

import numpy as np
from dolfinx.mesh import entities_to_geometry

from ..assembly.cellmaps import CellMaps


def rows_in(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Whether each row is among `others`."""
    labels = np.unique(np.vstack([rows, others]), axis=0, return_inverse=True)[1]
    return np.isin(labels[: len(rows)], labels[len(rows) :])


def gathered(cells: CellMaps, rows: np.ndarray) -> np.ndarray:
    """The entities that any rank has."""
    own = np.unique(np.sort(rows, axis=1), axis=0)
    return np.unique(np.concatenate(cells.comm.allgather(own)), axis=0)


def from_local(cells: CellMaps, dim: int, local: np.ndarray) -> np.ndarray:
    """The entities that DOLFINx numbers `local` on any rank."""
    mesh, width = cells.mesh, len(cells.reference.topology[dim][0])
    mesh.topology.create_connectivity(dim, cells.dim)
    mesh.topology.create_connectivity(cells.dim, dim)
    nodes = entities_to_geometry(mesh, dim, local.astype(np.int32))[:, :width]
    return gathered(cells, np.asarray(mesh.geometry.input_global_indices)[nodes])


def places(cells: CellMaps, dim: int, entities: np.ndarray) -> tuple[np.ndarray, ...]:
    """Where some entities are in this rank's cells: (cell, index in the cell, which entity)."""
    corners = np.array(cells.reference.topology[dim])
    inside = np.isin(np.asarray(cells.mesh.geometry.input_global_indices), entities)[cells.vertices]
    near = np.flatnonzero(inside.any(axis=1))
    owner, local = np.nonzero(inside[near][:, corners].all(axis=2))
    rows = np.sort(np.take_along_axis(cells.vertex_ids(near[owner]), corners[local], 1), axis=1)
    labels = np.unique(np.vstack([entities, rows]), axis=0, return_inverse=True)[1]
    which = np.full(len(labels), -1)
    which[labels[: len(entities)]] = np.arange(len(entities))
    which = which[labels[len(entities) :]]
    return near[owner][which >= 0], local[which >= 0], which[which >= 0]


def to_local(cells: CellMaps, dim: int, entities: np.ndarray) -> np.ndarray:
    """DOLFINx's numbers for those of some entities that this rank's cells have."""
    owner, local, _ = places(cells, dim, entities)
    cells.mesh.topology.create_entities(dim)
    cells.mesh.topology.create_connectivity(cells.dim, dim)
    table = cells.mesh.topology.connectivity(cells.dim, dim)
    return np.unique(table.array[table.offsets[owner] + local])


def positions(cells: CellMaps, ids: np.ndarray) -> np.ndarray:
    """The coordinates (..., dim) of some vertices, on every rank."""
    own = np.asarray(cells.mesh.geometry.input_global_indices)
    nodes = np.flatnonzero(np.isin(own, ids))
    parts = cells.comm.allgather((own[nodes], cells.x[nodes]))
    known, x = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(known)
    return np.asarray(x[order[np.searchsorted(known[order], ids)]])
