"""A distributed mesh as plain arrays on each rank, which hold none of MPI's communicators."""

from dataclasses import dataclass
from weakref import ref

import dolfinx.cpp
import numpy as np
import ufl
from dolfinx import fem, graph
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh, MeshTags

from ..formulation.coefficients import crc
from ..geometry.tags import keep_remarks, remarks_of
from ..ranks import persistent
from .distribute import TAG_FIELDS, mesh_tags
from .serial_mesh import Marks

_MESSAGE = 1717  # any tag that DOLFINx doesn't use for its own


def _global_cells(mesh: Mesh) -> np.ndarray:
    index_map = mesh.topology.index_map(mesh.topology.dim)
    count = index_map.size_local + index_map.num_ghosts
    return np.asarray(index_map.local_to_global(np.arange(count, dtype=np.int32)))


class PackedMesh:
    """What makes a mesh again, with each cell on the same ranks. Packing is collective.

    Attributes:
        domain: An abstract one with the same cells.
    """

    def __init__(self, mesh: Mesh) -> None:
        cells, nodes = mesh.topology.index_map(mesh.topology.dim), mesh.geometry.index_map()
        self.comm, self._alive, self._checksum = (
            persistent(mesh.comm),
            ref(mesh),
            crc(mesh.geometry.x),
        )
        self.domain, self._name = ufl.Mesh(mesh.ufl_domain().ufl_coordinate_element()), mesh.name
        self._numbers = _global_cells(mesh)
        self._nodes = nodes.local_to_global(mesh.geometry.dofmaps[0][: cells.size_local].ravel())
        self._x = mesh.geometry.x[: nodes.size_local, : mesh.geometry.dim].copy()
        # Each owned cell goes to this rank first, and then to those that have it as a ghost.
        ghosting = cells.index_to_dest_ranks(_MESSAGE)
        offsets = ghosting.offsets[: cells.size_local + 1]
        ranks = np.insert(ghosting.array[: offsets[-1]], offsets[:-1], self.comm.rank)
        self._destinations = ranks, offsets + np.arange(len(offsets), dtype=np.int32)

    def unpack(self) -> tuple[Mesh, np.ndarray]:
        """The mesh itself, if it still lives, or a copy; and the new number of each local cell."""
        mesh = self._alive()
        if all(self.comm.allgather(bool(mesh and crc(mesh.geometry.x) == self._checksum))):
            assert mesh
            return mesh, np.arange(len(self._numbers), dtype=np.int32)
        element = self.domain.ufl_coordinate_element()
        cmap = fem.coordinate_element(element.basix_element)._cpp_object
        destinations = graph.adjacencylist(*self._destinations)._cpp_object
        built = dolfinx.cpp.mesh.create_mesh(
            self.comm, [self._nodes], [cmap], self._x, lambda *_: destinations, 2
        )
        mesh = Mesh(built, ufl.Mesh(element))
        mesh.name, numbers = self._name, mesh.topology.original_cell_index
        order = np.argsort(numbers)
        return mesh, order[np.searchsorted(numbers, self._numbers, sorter=order)].astype(np.int32)


def _marks(mesh: Mesh, tags: MeshTags) -> Marks:
    """Each tagged entity by one of its cells."""
    topology, top, entities = mesh.topology, mesh.topology.dim, tags.indices
    if tags.dim == top:
        return Marks(entities.copy(), 0 * entities, tags.values.copy())
    topology.create_connectivity(tags.dim, top), topology.create_connectivity(top, tags.dim)
    up, down = topology.connectivity(tags.dim, top), topology.connectivity(top, tags.dim)
    cells = up.array[up.offsets[entities]]
    places = down.offsets[cells, None] + np.arange(np.diff(down.offsets).max(initial=1))
    return Marks(cells, (down.array[places] == entities[:, None]).argmax(1), tags.values.copy())


class PackedTags:
    """All of a `MeshData` but its mesh."""

    def __init__(self, data: MeshData) -> None:
        tags = {name: own for name in TAG_FIELDS if (own := getattr(data, name)) is not None}
        self._tags = {
            name: (own.dim, own.name, _marks(data.mesh, own)) for name, own in tags.items()
        }
        self._rest = data._replace(**dict.fromkeys(["mesh", *tags]))
        self._remarks = remarks_of(data)

    def unpack(self, mesh: Mesh, cells: np.ndarray) -> MeshData:
        """The data, for what `PackedMesh.unpack` gave."""
        tags = {}
        for field, (dim, name, marks) in self._tags.items():
            tags[field] = mesh_tags(mesh, dim, marks._replace(cell=cells[marks.cell]))
            tags[field].name = name
        data = self._rest._replace(mesh=mesh, **tags)
        keep_remarks(data, self._remarks)
        return data


@dataclass
class PackedFunction:
    """A Function, by its values (cell, dof, component) in the owned cells."""

    element: ufl.AbstractFiniteElement
    name: str
    values: np.ndarray

    @staticmethod
    def takes(function: fem.Function) -> bool:
        """Whether its values in a cell don't depend on the numbers of the vertices."""
        V = function.function_space
        return not (V.element.needs_dof_transformations or len(V.component()))

    @classmethod
    def of(cls, function: fem.Function) -> "PackedFunction":
        """A copy of a Function's values."""
        V, topology = function.function_space, function.function_space.mesh.topology
        dofs = V.dofmap.list[: topology.index_map(topology.dim).size_local]
        return cls(V.ufl_element(), function.name, function.x.array.reshape(-1, V.dofmap.bs)[dofs])

    def unpack(self, mesh: Mesh, cells: np.ndarray) -> fem.Function:
        """The Function, for what `PackedMesh.unpack` gave."""
        function = fem.Function(V := fem.functionspace(mesh, self.element), name=self.name)
        dofs = V.dofmap.list[cells[: len(self.values)]]
        function.x.array.reshape(-1, V.dofmap.bs)[dofs] = self.values
        function.x.scatter_forward()
        return function
