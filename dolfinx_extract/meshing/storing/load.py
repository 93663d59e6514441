"""Reading a file of `write_mesh`. Each rank reads its share of each array."""

import json
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx.mesh
import numpy as np
from dolfinx.io.gmsh import PhysicalGroup

from ...errors import ExtractionError, collectively
from ...geometry.tags import Remarks, keep_remarks
from ...optional import optional
from ..distribute import TAG_FIELDS, TippedMeshData, create, mesh_tags, single_points
from ..serial_mesh import SerialMesh, join
from .layout import ABOUT, checksum, exchanged, holders, share, text_checksum, viewers_order


class _Source:
    """The data file. Every method is collective."""

    def __init__(self, path: Path, comm: MPI.Comm) -> None:
        self.path, self.comm = path, comm
        self.fault = f"its data file {str(path)!r} is truncated, damaged or still open"
        with collectively(comm, self.fault), self._opened() as file:
            text = file[ABOUT][()].tobytes()
            if text_checksum(text) != file[ABOUT].attrs["checksum"]:
                raise ExtractionError(f"{self.fault}: its description has changed.")
            self.about = json.loads(text)

    def _opened(self) -> Any:
        # Locks fail on many parallel file systems, and the checksums guard against a writer.
        return optional("h5py", "Reading XDMF files").File(self.path, "r", locking=False)

    def rows(self, key: str) -> np.ndarray:
        """This rank's share of an array."""
        with collectively(self.comm, self.fault), self._opened() as file:
            own = share(self.comm, len(file[key]))
            rows = np.asarray(file[key][own])
            mine = checksum(rows, own.start)
        if self.comm.allreduce(mine) % 2**64 != self.about["checksums"][key]:
            raise ExtractionError(f"{self.fault}: its array {key!r} has changed.")
        return rows


def _tags(
    source: _Source, mesh: dolfinx.mesh.Mesh, field: str, dim: int, book: np.ndarray, count: int
) -> dolfinx.mesh.MeshTags:
    """The tags of one dimension, on ghosts too.

    An entity goes to the rank whose share its first vertex is, and from there to all that have it.

    Args:
        source: The file.
        mesh: Its mesh.
        field: The name of the tags.
        dim: Their dimension.
        book: (vertex, rank) for each vertex of this rank's share, and each rank that has it.
        count: The number of nodes.
    """
    comm, rows = (
        source.comm,
        np.hstack([source.rows(f"{field}/{k}") for k in ("topology", "values")]),
    )
    if comm.size > 1:
        rows = exchanged(comm, rows, holders(comm, count, rows[:, 0]))
        row, entry = join(rows[:, 0], book[:, 0])
        rows = exchanged(comm, rows[row], book[entry, 1])
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    vertices = _vertices(mesh)
    found = SerialMesh(element, vertices, np.empty((0, 0, mesh.topology.dim))).find(
        dim, rows[:, :-1]
    )
    tags = mesh_tags(mesh, dim, found._replace(value=rows[found.value, -1]))
    tags.name = field
    return tags


def _vertices(mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    """(cell, vertex) the file's numbers, for ghosts too."""
    width = len(basix.topology(mesh.basix_cell())[0])
    return np.asarray(mesh.geometry.input_global_indices[mesh.geometry.dofmaps[0][:, :width]])


def load(path: Path, comm: MPI.Comm) -> TippedMeshData:
    """The mesh of a data file."""
    source = _Source(path, comm)
    about, x = source.about, source.rows("geometry")
    (shape, order, variant), dim, count = about["cell"], x.shape[1], comm.allreduce(len(x))
    element = basix.ufl.element(
        "Lagrange", shape, order, basix.LagrangeVariant[variant], shape=(dim,)
    )
    nodes = source.rows("cells" if order > 2 else "topology")
    if order <= 2:
        nodes = np.ascontiguousarray(
            nodes[:, np.argsort(viewers_order(shape, order, nodes.shape[1]))]
        )
    mesh = create(comm, nodes, x, element)
    mesh.name = about["name"]
    del nodes, x

    own = np.unique(_vertices(mesh))
    book = exchanged(comm, np.column_stack([own, 0 * own + comm.rank]), holders(comm, count, own))
    tags: dict[str, dolfinx.mesh.MeshTags | None] = dict.fromkeys(TAG_FIELDS)
    for i, field in enumerate(TAG_FIELDS):
        if f"{field}/values" in about["checksums"]:
            tags[field] = _tags(source, mesh, field, dim - i, book, count)
    groups = {name: PhysicalGroup(*group) for name, group in about["groups"].items()}
    data = TippedMeshData(mesh, physical_groups=groups, **tags)
    data.tips, data.points = np.reshape(about["tips"], (-1, dim)), {}
    keep_remarks(data, Remarks(**about["remarks"]))
    if (peaks := tags[TAG_FIELDS[dim]]) is not None:
        mesh.topology.create_connectivity(dim, 0)
        at = dolfinx.mesh.entities_to_geometry(mesh, 0, peaks.indices)[:, 0]
        rows = np.unique(np.column_stack([peaks.values, mesh.geometry.x[at, :dim]]), axis=0)
        # Two points of each group show whether it is one.
        early = np.arange(len(rows)) < np.searchsorted(rows[:, 0], rows[:, 0]) + 2
        rows = np.vstack(comm.allgather(rows[early]))
        data.points = single_points(groups, rows[:, 0], rows[:, 1:])
    return data
