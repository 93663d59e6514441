"""Writing a mesh with its groups. The first rank takes one rank's share at a time."""

import json
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh, MeshTags

from ...errors import ExtractionError, collectively
from ...geometry.tags import as_mesh_data, remarks_of
from ...optional import optional
from ...ranks import persistent
from ..distribute import TAG_FIELDS, cell_numbers, entity_vertices, require_supported
from ..serial_mesh import label_rows
from .layout import (
    ABOUT,
    FORMAT,
    MARK,
    checksum,
    exchanged,
    holders,
    share,
    text_checksum,
    viewers_order,
)

_TOPOLOGIES = {
    (0, 1): "PolyVertex",
    (1, 2): "PolyLine",
    **{
        (2, 3): "Triangle",
        (2, 6): "Triangle_6",
        (2, 4): "Quadrilateral",
        (2, 9): "Quadrilateral_9",
    },
    **{
        (3, 4): "Tetrahedron",
        (3, 10): "Tetrahedron_10",
        (3, 8): "Hexahedron",
        (3, 27): "Hexahedron_27",
    },
}


def _in_order(comm: MPI.Comm, numbers: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, ...]:
    """This rank's share of some rows, sorted by their numbers: those, the rows, and its slice."""
    count = comm.allreduce(int(numbers.max(initial=-1)), MPI.MAX) + 1
    found = exchanged(comm, np.column_stack([numbers, rows]), holders(comm, count, numbers))
    found = found[np.argsort(found[:, 0], kind="stable")]
    return found[:, 0], found[:, 1:], np.r_[share(comm, count)]


def _tagged(comm: MPI.Comm, mesh: Mesh, tags: MeshTags) -> tuple[np.ndarray, np.ndarray]:
    """This rank's share of the tagged entities, each once for each tag; and those tags."""
    mesh.topology.create_connectivity(tags.dim, 0)
    if tags.dim == mesh.topology.dim:
        width = len(basix.topology(mesh.basix_cell())[0])
        rows = mesh.geometry.input_global_indices[mesh.geometry.dofmaps[0][tags.indices, :width]]
    else:
        rows = entity_vertices(mesh, tags.dim, tags.indices)
    if rows.shape[1] > tags.dim + 1:
        rows = rows[:, [0, 1, 3, 2, 4, 5, 7, 6][: rows.shape[1]]]
    if (
        tags.dim < mesh.topology.dim
    ):  # start at the lowest vertex, and go toward its lower neighbour
        rows = np.take_along_axis(
            rows, (rows.argmin(1)[:, None] + np.arange(rows.shape[1])) % rows.shape[1], 1
        )
        rows[:, 1:] = np.where(rows[:, 1:2] > rows[:, -1:], rows[:, :0:-1], rows[:, 1:])
    rows = _in_order(comm, rows[:, 0], np.column_stack([rows, tags.values]).astype(np.int64))[1]
    rows = rows[np.unique(label_rows(rows - rows.min(axis=0, initial=0)), return_index=True)[1]]
    return rows[:, :-1], rows[:, -1:]


def _arrays(comm: MPI.Comm, data: MeshData) -> Iterator[tuple[str, np.ndarray]]:
    """This rank's share of each array. Nodes and cells keep the order in which they were given."""
    mesh, geometry, dim = data.mesh, data.mesh.geometry, data.mesh.topology.dim
    ids, owned = geometry.input_global_indices, geometry.index_map().size_local
    words = np.ascontiguousarray(geometry.x[:owned, :dim]).view(np.int64)
    numbers, words, wanted = _in_order(comm, ids[:owned], words)
    x = np.zeros((len(wanted), dim))  # numbers that no cell uses stay unused
    x[np.searchsorted(wanted, numbers)] = np.ascontiguousarray(words).view(float)
    yield "geometry", x
    count = mesh.topology.index_map(dim).size_local
    cells = _in_order(comm, cell_numbers(mesh)[:count], ids[geometry.dofmaps[0][:count]])[1]
    order = geometry.cmaps[0].degree
    yield "topology", cells[:, viewers_order(mesh.topology.cell_name(), order, cells.shape[1])]
    if order > 2:
        yield "cells", cells
    for field in TAG_FIELDS:
        if (tags := getattr(data, field)) is not None:
            yield from zip(
                (f"{field}/topology", f"{field}/values"), _tagged(comm, mesh, tags), strict=True
            )


def _xml(source: str, name: str, dim: int, shapes: dict[str, tuple[int, int]]) -> Element:
    def item(parent: Element, key: str) -> None:
        kind = {"NumberType": "Float" if key == "geometry" else "Int", "Precision": "8"}
        size = " ".join(map(str, shapes[key]))
        SubElement(
            parent, "DataItem", kind, Dimensions=size, Format="HDF"
        ).text = f"{source}:/{key}"

    root = Element("Xdmf", Version="3.0")
    domain = SubElement(root, "Domain")
    grids = [(name, "", dim)] + [(f, f"{f}/", dim - i) for i, f in enumerate(TAG_FIELDS)]
    for title, folder, own in grids:
        count, width = shapes.get(folder + "topology", (0, 0))
        if not count:
            continue
        grid = SubElement(domain, "Grid", Name=title, GridType="Uniform")
        sizes = {"NumberOfElements": str(count), "NodesPerElement": str(width)}
        item(
            SubElement(grid, "Topology", sizes, TopologyType=_TOPOLOGIES[own, width]),
            folder + "topology",
        )
        item(SubElement(grid, "Geometry", GeometryType="XYZ"[:dim]), "geometry")
        if folder:
            kind = {"AttributeType": "Scalar", "Center": "Cell"}
            item(SubElement(grid, "Attribute", kind, Name=title), folder + "values")
    SubElement(domain, "Information", Name=MARK, Value=str(FORMAT)).text = source
    ElementTree.indent(root)
    return root


def _checked(path: object, data: MeshData, doing: str) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ExtractionError(
            f"write_mesh needs a path and then a mesh, not {type(path).__name__}."
        )
    if (file := Path(path).expanduser()).suffix.lower() not in (
        ".xdmf",
        ".xmf",
    ) or ":" in file.name:
        raise ExtractionError(f"{doing}: its name must end in .xdmf, and hold no colon.")
    require_supported(data.mesh, doing)
    if (
        data.mesh.ufl_domain().ufl_coordinate_element().basix_element.family
        != basix.ElementFamily.P
    ):
        raise ExtractionError(f"{doing}: the mesh's geometry must be of Lagrange type.")
    for field in TAG_FIELDS:
        tags = getattr(data, field)
        if tags is not None and not np.array_equal(tags.values, tags.values.astype(np.int32)):
            raise ExtractionError(f"{doing}: tags must be 32-bit integers.")
    return file


def write_mesh(path: str | os.PathLike, mesh: Mesh | MeshData) -> None:
    """Write a mesh as XDMF, which `read_mesh` reads back in parallel.

    It keeps every group, also those that overlap, with the names, the tips, the points, and cells
    of any order. The arrays go into a second file, with the suffix .h5. Neither file depends on
    the number of ranks, and no rank holds the whole mesh.

    Args:
        path: The file, whose name ends in .xdmf. It is replaced if it exists.
        mesh: A `Mesh` or `MeshData`.
    """
    if isinstance(path, Mesh | MeshData):
        raise ExtractionError("write_mesh takes the path first, and then the mesh.")
    data, doing = as_mesh_data(mesh), f"Cannot write the mesh file {str(path)!r}"
    comm, file = persistent(data.mesh.comm), None
    with collectively(comm, doing):
        target = _checked(path, data, doing)
        source, draft = target.with_suffix(".h5"), target.with_suffix(".h5.part")
        if comm.rank == 0:
            target.parent.mkdir(parents=True, exist_ok=True)
            # From this version on, HDF5 has checksums on its own structures.
            file = optional("h5py", "write_mesh").File(draft, "w", libver=("v110", "v110"))
    shapes, sums = {}, {}
    try:
        for key, rows in _arrays(comm, data):
            starts = np.cumsum([0, *comm.allgather(len(rows))]).tolist()
            shapes[key] = starts[-1], rows.shape[1]
            sums[key] = comm.allreduce(checksum(rows, starts[comm.rank])) % 2**64
            _write(comm, file, key, rows, starts, doing)
        element = data.mesh.ufl_domain().ufl_coordinate_element().basix_element
        about = {
            "format": FORMAT,
            "name": data.mesh.name,
            "cell": [element.cell_type.name, element.degree, element.lagrange_variant.name],
            "groups": {name: list(map(int, own)) for name, own in data.physical_groups.items()},
            "tips": np.asarray(getattr(data, "tips", [])).tolist(),
            "remarks": asdict(remarks_of(data)),
            "checksums": sums,
        }
        with collectively(comm, doing):
            if file is not None:
                text = json.dumps(about).encode()
                file[ABOUT] = np.frombuffer(text, np.uint8)
                file[ABOUT].attrs["checksum"] = text_checksum(text)
                file.close()
                draft.replace(source)
                root = _xml(source.name, data.mesh.name, data.mesh.topology.dim, shapes)
                ElementTree.ElementTree(root).write(target, "utf-8", xml_declaration=True)
    finally:
        if file is not None:
            with suppress(Exception):
                file.close()
            draft.unlink(missing_ok=True)


def _write(
    comm: MPI.Comm, file: Any, key: str, rows: np.ndarray, starts: list[int], doing: str
) -> None:
    """Write an array from each rank's share in turn. The first rank's `file` is open."""
    rows = np.ascontiguousarray(rows)
    with collectively(comm, doing):
        if file is not None:
            file.create_dataset(key, (starts[-1], rows.shape[1]), rows.dtype)
    failure = None
    if comm.rank:
        comm.Send(rows, 0)
    for rank in range(comm.size) if comm.rank == 0 else ():
        if rank:
            rows = np.empty((starts[rank + 1] - starts[rank], rows.shape[1]), rows.dtype)
            comm.Recv(rows, rank)
        try:
            file[key][starts[rank] : starts[rank + 1]] = rows
        except Exception as error:  # the other ranks are still sending
            failure = error
    with collectively(comm, doing):
        if failure:
            raise failure
