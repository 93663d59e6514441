"""Measurements of a distributed mesh that use neither the library nor compiled forms."""

from mpi4py import MPI

import basix
import dolfinx.mesh
import numpy as np
import pytest
from dolfinx.io.gmsh import MeshData, PhysicalGroup

WORLD = MPI.COMM_WORLD
FIELDS = ("cell_tags", "facet_tags", "ridge_tags", "peak_tags")


def members(data, name):
    """The dimension and the local entities of a named group."""
    dim, tag = data.physical_groups[name]
    return dim, getattr(data, FIELDS[data.mesh.topology.dim - dim]).find(tag)


def count(mesh, dim, entities=None):
    mesh.topology.create_entities(dim)
    index_map = mesh.topology.index_map(dim)
    if entities is None:
        return index_map.size_global
    return mesh.comm.allreduce(int((entities < index_map.size_local).sum()))


def cell_nodes(mesh):
    """(owned cells, nodes, gdim) coordinates."""
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    return mesh.geometry.x[mesh.geometry.dofmaps[0][:owned], : mesh.geometry.dim]


def measure(mesh, dim, entities=None):
    """The total length, area or volume of entities; by default of all."""
    topology = mesh.topology
    if dim == 0:
        return count(mesh, 0, entities)
    topology.create_connectivity(dim, topology.dim)
    topology.create_entity_permutations()
    owned = np.arange(topology.index_map(dim).size_local, dtype=np.int32)
    entities = owned if entities is None else np.intersect1d(entities, owned)
    shape = basix.cell.subentity_types(mesh.basix_cell())[dim][0]
    order = mesh.geometry.cmaps[0].degree
    element = basix.create_element(
        basix.ElementFamily.P, shape, order, basix.LagrangeVariant.equispaced
    )
    points, weights = basix.make_quadrature(shape, 2 * order + 8)
    nodes = dolfinx.mesh.entities_to_geometry(mesh, dim, entities, order > 2 and dim < topology.dim)
    x = mesh.geometry.x[nodes.reshape(len(entities), element.dim)]
    jacobian = np.einsum("dqn,eng->eqdg", element.tabulate(1, points)[1:, ..., 0], x - x[:, :1])
    density = np.sqrt(np.abs(np.linalg.det(jacobian @ jacobian.swapaxes(2, 3))))
    return mesh.comm.allreduce((density @ weights).sum())


def boundary(mesh):
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    return dolfinx.mesh.exterior_facet_indices(mesh.topology)


def measures(data):
    """The measure of every named group, of the body, and of its boundary."""
    mesh, dim = data.mesh, data.mesh.topology.dim
    sizes = {name: measure(mesh, *members(data, name)) for name in data.physical_groups}
    return sizes | {"(all)": measure(mesh, dim), "(rim)": measure(mesh, dim - 1, boundary(mesh))}


def midpoints(data, name):
    """The midpoints of a group's entities, from all ranks."""
    mesh, (dim, entities) = data.mesh, members(data, name)
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    owned = entities[entities < mesh.topology.index_map(dim).size_local]
    return np.vstack(mesh.comm.allgather(dolfinx.mesh.compute_midpoints(mesh, dim, owned)))


def inner_points(data, name):
    """The midpoints of the cells at a group of boundary facets, from all ranks."""
    mesh, (dim, facets) = data.mesh, members(data, name)
    cells = dolfinx.mesh.compute_incident_entities(
        mesh.topology, np.intersect1d(facets, boundary(mesh)), dim, dim + 1
    )
    return np.vstack(mesh.comm.allgather(dolfinx.mesh.compute_midpoints(mesh, dim + 1, cells)))


def euler(mesh):
    """Vertices - edges + faces - …. Every hanging node changes it, however small its cell."""
    return sum((-1) ** dim * count(mesh, dim) for dim in range(mesh.topology.dim + 1))


def all_cells(mesh):
    """Every cell's nodes in their own order, with the cells in their input order."""
    x = cell_nodes(mesh)
    numbers = np.concatenate(mesh.comm.allgather(mesh.topology.original_cell_index[: len(x)]))
    return np.concatenate(mesh.comm.allgather(x))[np.argsort(numbers)]


def jacobians(mesh):
    """(cells, nodes) determinants of the cells' maps at their nodes, from all ranks."""
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    x = all_cells(mesh)
    slopes = element.tabulate(1, element.points)[1:, ..., 0]
    return np.linalg.det(np.einsum("dqn,eng->eqdg", slopes, x - x[:, :1]))


def assert_same_body(before, after, rel=1e-12):
    """Same measures and names, no hanging node, and no folded or overlapping cell."""
    assert measures(after) == pytest.approx(measures(before), rel=rel, abs=0)
    assert after.physical_groups == before.physical_groups
    assert euler(after.mesh) == euler(before.mesh)
    signs = np.sign(jacobians(after.mesh))
    assert (signs == signs[:, :1]).all() and signs.all()


def assert_as_on_one_rank(make):
    """`make(comm)` gives the same cells and groups, ghosts included, as on a single rank."""
    spread, alone = make(WORLD), make(MPI.COMM_SELF)
    assert np.array_equal(all_cells(spread.mesh), all_cells(alone.mesh))
    assert np.array_equal(spread.tips, alone.tips)
    assert spread.physical_groups == alone.physical_groups
    numbers, top = spread.mesh.topology.original_cell_index, spread.mesh.topology.dim
    twins = np.argsort(alone.mesh.topology.original_cell_index)[numbers]
    for name in spread.physical_groups:
        marked = []
        for data in spread, alone:
            dim, entities = members(data, name)
            data.mesh.topology.create_connectivity(top, dim)
            width = len(basix.topology(data.mesh.basix_cell())[dim])
            links = data.mesh.topology.connectivity(top, dim).array.reshape(-1, width)
            marked.append(np.isin(links, entities))
        assert WORLD.allreduce(np.array_equal(marked[0], marked[1][twins]), MPI.LAND), name


def tagged(mesh, **locators):
    """`MeshData` with a group for each `name=(dim, locator)`."""
    top = mesh.topology.dim
    groups, rows = {}, {}
    for tag, (name, (dim, locator)) in enumerate(locators.items(), 1):
        groups[name] = PhysicalGroup(dim, tag)
        mesh.topology.create_connectivity(dim, top)
        entities = dolfinx.mesh.locate_entities(mesh, dim, locator)
        rows.setdefault(dim, []).extend((entity, tag) for entity in entities)
    tags = dict.fromkeys(FIELDS)
    for dim, pairs in rows.items():
        entities, values = np.array(sorted(pairs), dtype=np.int32).reshape(-1, 2).T.copy()
        tags[FIELDS[top - dim]] = dolfinx.mesh.meshtags(mesh, dim, entities, values)
    return MeshData(mesh, physical_groups=groups, **tags)


def square(n=8, shape="triangle", comm=WORLD):
    """A plain DOLFINx mesh of (-1, 1)²."""
    kind = dolfinx.mesh.CellType[shape]
    return dolfinx.mesh.create_rectangle(comm, [[-1, -1], [1, 1]], [n, n], kind)


def cube(n=4, shape="tetrahedron", comm=WORLD):
    """A plain DOLFINx mesh of (-1, 1)³."""
    return dolfinx.mesh.create_box(comm, [[-1] * 3, [1] * 3], [n] * 3, dolfinx.mesh.CellType[shape])


def segment(start, end):
    """A locator for the straight line between two points of the plane."""
    a, b = complex(*start), complex(*end)

    def locator(x):
        t = (x[0] + 1j * x[1] - a) / (b - a)
        return np.abs(t - np.clip(t.real, 0, 1)) < 1e-9

    return locator
