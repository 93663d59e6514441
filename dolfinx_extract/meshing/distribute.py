"""Between a distributed DOLFINx mesh and `SerialMesh` on rank 0.

Editing on one rank, with cells and vertices in their input order, makes the result independent
of the partition.
"""

from collections.abc import Callable, Mapping

from mpi4py import MPI

import basix.ufl
import dolfinx.cpp
import dolfinx.fem
import dolfinx.mesh
import numpy as np
import ufl
from dolfinx.io.gmsh import MeshData, PhysicalGroup

from ..errors import ExtractionError, collectively
from ..geometry.tags import keep_remarks, remarks_of
from ..ranks import persistent
from .serial_mesh import Marks, SerialMesh, corners

TAG_FIELDS = ("cell_tags", "facet_tags", "ridge_tags", "peak_tags")
SHAPES = ("triangle", "quadrilateral", "tetrahedron", "hexahedron")


class TippedMeshData(MeshData):
    """A `MeshData` that also knows its tips and named points, on every rank.

    Attributes:
        tips: (n, gdim) crack and notch tips; in a solid, the vertices of the crack fronts.
        points: The position of each named group that is a single point.
    """

    tips: np.ndarray
    points: dict[str, np.ndarray]

    def _replace(self, /, **fields: object) -> "TippedMeshData":
        copy = TippedMeshData(**(self._asdict() | fields))
        copy.tips, copy.points = self.tips, self.points
        return copy


def entity_vertices(mesh: dolfinx.mesh.Mesh, dim: int, entities: np.ndarray) -> np.ndarray:
    """The vertices of local entities, numbered as in the `SerialMesh` that `edit` hands over."""
    topology, geometry = mesh.topology, mesh.geometry
    if len(entities) == 0:
        return np.empty((0, corners(topology.cell_name(), dim).shape[1]), dtype=np.int64)
    width = len(corners(topology.cell_name(), 0))
    index_map = topology.index_map(0)
    node = np.empty(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    node[topology.connectivity(topology.dim, 0).array] = geometry.dofmaps[0][:, :width].ravel()
    if dim == 0:
        return geometry.input_global_indices[node[entities, None]]
    width = corners(topology.cell_name(), dim).shape[1]
    vertices = topology.connectivity(dim, 0).array.reshape(-1, width)[entities]
    return geometry.input_global_indices[node[vertices]]


def cell_numbers(mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    """A number for each local cell, ghosts included: its place in the input, if it has one."""
    try:
        return mesh.topology.original_cell_index
    except RuntimeError:
        # Sub-meshes have no input order.
        index_map = mesh.topology.index_map(mesh.topology.dim)
        local = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
        return index_map.local_to_global(local)


def gather_rows(comm: MPI.Comm, rows: np.ndarray) -> np.ndarray:
    """Every rank's rows on rank 0, and no rows elsewhere."""
    if comm.size == 1:
        return rows
    parts = comm.gather(rows)
    return np.concatenate(parts) if parts else rows[:0]


def require_supported(mesh: dolfinx.mesh.Mesh, doing: str) -> None:
    """Refuse a mesh that can be neither edited nor written."""
    shape, dim = mesh.topology.cell_name(), mesh.topology.dim
    if shape not in SHAPES:
        raise ExtractionError(
            f"{doing}: the cells must be one of {', '.join(SHAPES)}; not {shape}."
        )
    if mesh.geometry.dim != dim:
        raise ExtractionError(
            f"{doing}: the mesh has {dim}D cells in {mesh.geometry.dim}D space. For a plane mesh "
            "pass gdim=2 to DOLFINx, or use read_mesh."
        )
    if mesh.geometry.x.dtype != np.float64:
        raise ExtractionError(f"{doing}: create the mesh with dtype=numpy.float64.")


def edit(data: MeshData, change: Callable[[SerialMesh], SerialMesh], doing: str) -> TippedMeshData:
    """Gather a mesh on rank 0, apply `change` to it there, and distribute the result."""
    mesh, comm = data.mesh, persistent(data.mesh.comm)
    shape, dim = mesh.topology.cell_name(), mesh.topology.dim
    require_supported(mesh, doing)

    owned = mesh.topology.index_map(dim).size_local
    local_numbers = cell_numbers(mesh)
    nodes = mesh.geometry.dofmaps[0][:owned]
    numbers = gather_rows(comm, local_numbers[:owned])
    width = len(corners(shape, 0))
    vertices = gather_rows(comm, mesh.geometry.input_global_indices[nodes[:, :width]])
    x = gather_rows(comm, np.take(np.ascontiguousarray(mesh.geometry.x[:, :dim]), nodes, axis=0))
    tagged = []
    for tags in (getattr(data, name) for name in TAG_FIELDS):
        if tags is not None:
            if tags.dim == dim:
                rows = local_numbers[tags.indices]
            else:
                mesh.topology.create_connectivity(tags.dim, 0)
                rows = entity_vertices(mesh, tags.dim, tags.indices)
            tagged.append((tags.dim, gather_rows(comm, rows), gather_rows(comm, tags.values)))

    def gathered() -> SerialMesh:
        order = np.argsort(numbers)
        cells = SerialMesh(
            mesh.ufl_domain().ufl_coordinate_element().basix_element,
            np.take(vertices, order, axis=0),
            np.take(x, order, axis=0),
            names={name: (group[0], group[1]) for name, group in data.physical_groups.items()},
            tips=getattr(data, "tips", np.empty(0)),
        )
        for d, rows, values in tagged:
            if not np.array_equal(values, values.astype(np.int32)):
                raise ExtractionError(f"{doing}: tags must be 32-bit integers.")
            if d == dim:
                cells.mark(d, np.searchsorted(numbers[order], rows), 0, values)
            else:
                cells.mark_entities(d, rows, values)
        return cells

    result = distribute(comm, lambda: change(gathered()), doing)
    result.mesh.name = mesh.name
    keep_remarks(result, remarks_of(data))
    return result


def create(
    comm: MPI.Comm, nodes: np.ndarray, x: np.ndarray, element: ufl.AbstractFiniteElement
) -> dolfinx.mesh.Mesh:
    """The mesh, with a layer of ghost cells, of which each rank brings some cells and nodes."""
    partitioner = None
    if comm.size > 1:
        partitioner = dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.shared_facet, 2)
    # Given a 2D array, the bindings first try it as a list of blocks, row by row, which takes
    # twice as long as building the mesh. So the cells go in as a list of one block.
    cmap = dolfinx.fem.coordinate_element(element.basix_element)._cpp_object
    built = dolfinx.cpp.mesh.create_mesh(comm, [nodes.ravel()], [cmap], x, partitioner, 2)
    return dolfinx.mesh.Mesh(built, ufl.Mesh(element))


def distribute(comm: MPI.Comm, make: Callable[[], SerialMesh], doing: str) -> TippedMeshData:
    """Call `make` on rank 0, and spread its mesh over `comm` with a layer of ghost cells."""
    header, comm = None, persistent(comm)
    with collectively(comm, doing):
        if comm.rank == 0:
            cells = make()
            nodes, x = cells.nodes()
            element = cells.element
            if element.family != basix.ElementFamily.P:
                raise ExtractionError(
                    f"{doing}: the mesh's geometry must be of Lagrange type. read_mesh converts "
                    "8-node quadrilaterals and 20-node hexahedra."
                )
            kind = (cells.shape, element.degree, element.lagrange_variant.name, cells.dim)
            header = (kind, len(nodes), cells.marks, cells.names, cells.tips, _points(cells))
            del cells
    if comm.size > 1:
        header = comm.bcast(header)
    assert header is not None
    (shape, order, variant, dim), count, marks, names, tips, points = header
    element = basix.ufl.element(
        "Lagrange", shape, order, basix.LagrangeVariant[variant], shape=(dim,)
    )
    if comm.rank != 0:
        nodes, x = np.empty((0, element.basix_element.dim), dtype=np.int64), np.empty((0, dim))
    mesh = create(comm, nodes, x, element)

    local_cell = np.full(count, -1, dtype=np.int32)
    numbers = mesh.topology.original_cell_index
    local_cell[numbers] = np.arange(len(numbers))
    tags: dict[str, dolfinx.mesh.MeshTags | None] = dict.fromkeys(TAG_FIELDS)
    for d in sorted(marks):
        name = TAG_FIELDS[dim - d]
        found = mesh_tags(mesh, d, marks[d]._replace(cell=local_cell[marks[d].cell]))
        tags[name], found.name = found, name
    groups = {name: PhysicalGroup(*group) for name, group in names.items()}
    data = TippedMeshData(mesh, physical_groups=groups, **tags)
    data.tips, data.points = tips, points
    return data


def _points(cells: SerialMesh) -> dict[str, np.ndarray]:
    if 0 not in cells.marks:
        return {}
    marks = cells.marks[0]
    return single_points(cells.names, marks.value, cells.x[marks.cell, marks.local])


def single_points(
    names: Mapping[str, tuple[int, int]], tags: np.ndarray, x: np.ndarray
) -> dict[str, np.ndarray]:
    """The position of each named group that is one point, from all tagged points."""
    rows = np.unique(np.column_stack([tags, x + 0.0]), axis=0)
    values, first, counts = np.unique(rows[:, 0], return_index=True, return_counts=True)
    single = dict(zip(values[counts == 1].tolist(), rows[first[counts == 1], 1:], strict=True))
    return {name: single[tag] for name, (dim, tag) in names.items() if dim == 0 and tag in single}


def mesh_tags(mesh: dolfinx.mesh.Mesh, dim: int, marks: Marks) -> dolfinx.mesh.MeshTags:
    """An entity in several groups is listed once for each, so that `find` serves them all."""
    topology = mesh.topology
    entities, local, values = marks.where(marks.cell >= 0)
    if dim < topology.dim:
        topology.create_entities(dim)
        topology.create_connectivity(dim, topology.dim)
        width = len(corners(topology.cell_name(), dim))
        entities = topology.connectivity(topology.dim, dim).array.reshape(-1, width)[
            entities, local
        ]
    order = np.lexsort((values, entities))
    entities, values = entities[order], values[order]
    first = np.ones(len(order), dtype=bool)
    first[1:] = (np.diff(entities) != 0) | (np.diff(values) != 0)
    return dolfinx.mesh.meshtags(mesh, dim, entities[first], values[first].astype(np.int32))
