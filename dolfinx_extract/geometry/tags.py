"""Turn a tag, a name, a tuple of those or a locator into mesh entities."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from weakref import WeakKeyDictionary

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as dmesh
from dolfinx.io.gmsh import MeshData

from ..errors import ExtractionError, collectively
from ..ranks import persistent

type Where = int | str | Callable[[np.ndarray], np.ndarray] | tuple[Where, ...]


# What a node set spans beside its entities of highest dimension has its name with one of these.
FURTHER_PARTS = "+points", "+edges", "+facets"


@dataclass(frozen=True)
class Remarks:
    """What a mesh's file says that matters only to some uses of it.

    Attributes:
        axisymmetric: The type of its elements, if they are for a body of revolution.
        groups: A warning for each of some names.
    """

    axisymmetric: str = ""
    groups: Mapping[str, str] = field(default_factory=dict)


_remarks: WeakKeyDictionary[dmesh.Mesh, Remarks] = WeakKeyDictionary()


def remarks_of(data: MeshData) -> Remarks:
    """Those of a mesh, if it is from a file. They stay with the bare `Mesh`."""
    return _remarks.get(data.mesh, Remarks())


def keep_remarks(data: MeshData, remarks: Remarks) -> None:
    """Give a mesh its remarks."""
    _remarks[data.mesh] = remarks


def as_mesh_data(
    mesh: dmesh.Mesh | MeshData,
    facet_tags: dmesh.MeshTags | None = None,
    cell_tags: dmesh.MeshTags | None = None,
) -> MeshData:
    """Return `mesh` as `MeshData`; tags given here replace those that it brings."""
    if isinstance(mesh, dmesh.Mesh):
        mesh = MeshData(mesh, None, None, None, None, {})
    if not isinstance(mesh, MeshData):
        raise ExtractionError(
            f"Expected a dolfinx.mesh.Mesh or a MeshData, not {type(mesh).__name__}. "
            "To use a file, pass read_mesh(path)."
        )
    topology = mesh.mesh.topology
    for name, tags, codim in ("facet_tags", facet_tags, 1), ("cell_tags", cell_tags, 0):
        if tags is None:
            continue
        if not isinstance(tags, dmesh.MeshTags) or tags.dim != topology.dim - codim:
            raise ExtractionError(f"{name} must be MeshTags of dimension {topology.dim - codim}.")
        if tags._cpp_object.topology is not topology._cpp_object:
            raise ExtractionError(f"{name} belong to another mesh. Pass this mesh's own tags.")
        mesh = mesh._replace(**{name: tags})
    return mesh


def tags_of(data: MeshData, dim: int) -> dmesh.MeshTags | None:
    """The `MeshTags` of dimension `dim`, or None."""
    by_codim = data.cell_tags, data.facet_tags, data.ridge_tags, data.peak_tags
    return by_codim[data.mesh.topology.dim - dim]


def listing(data: MeshData, dim: int) -> str:
    """The tags and names of dimension `dim`, as a sentence for a message."""
    tags = tags_of(data, dim)
    mine = [] if tags is None else np.unique(tags.values).tolist()
    values = sorted(set().union(*persistent(data.mesh.comm).allgather(mine)))
    names = sorted(name for name, group in data.physical_groups.items() if group[0] == dim)
    if not values:
        return "The mesh has no such tags: pass them with the mesh, or use a locator."
    return f"The tags that exist are {values}" + (f", and the names {names}." if names else ".")


def located(locator: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
    """Whether a locator marks each column of x."""
    marks = np.asarray(locator(x))
    if marks.dtype != bool or marks.shape not in ((), x.shape[1:]):
        raise ExtractionError(
            "A locator must return one bool for each column of x, not "
            f"{marks.dtype} values of shape {marks.shape}."
        )
    return np.broadcast_to(marks, x.shape[1:]).copy()


def find(data: MeshData, where: Where, dim: int, boundary: bool = False) -> np.ndarray:
    """Local entities of dimension `dim` that one tag, name or locator marks; maybe none."""
    mesh = data.mesh
    if callable(where):
        mesh.topology.create_connectivity(dim, mesh.topology.dim)
        mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
        locate = dmesh.locate_entities_boundary if boundary else dmesh.locate_entities
        with collectively(mesh.comm, "The locator failed"):
            return locate(mesh, dim, partial(located, where))
    if isinstance(where, str):
        group = data.physical_groups.get(where)
        if group is None or group[0] != dim:
            return np.empty(0, np.int32)
        where = group[1]
    if isinstance(where, bool) or not isinstance(where, int | np.integer):
        raise ExtractionError(
            f"{where!r} is not a tag, a physical name, a tuple of those, or a locator."
        )
    tags = tags_of(data, dim)
    return np.empty(0, np.int32) if tags is None else np.unique(tags.find(int(where)))


def items(where: Where) -> list[Where]:
    """The single tags, names and locators in `where`."""
    if isinstance(where, tuple | list):
        if not where:
            raise ExtractionError("An empty tuple marks nothing. Give a tag, a name or a locator.")
        return [item for part in where for item in items(part)]
    return [where]


def describe(where: Where) -> str:
    """`where`, for a message."""
    return ", ".join("a locator" if callable(item) else repr(item) for item in items(where))


def select(data: MeshData, where: Where, dim: int, boundary: bool = False) -> np.ndarray:
    """Sorted local entities of dimension `dim` that `where` marks, each part marking some.

    Args:
        data: The mesh with its tags.
        where: A tag, a physical name, a locator, or a tuple of those.
        dim: Dimension of the entities.
        boundary: Whether a locator looks at the boundary only.
    """
    found = []
    for item in items(where):
        found.append(find(data, item, dim, boundary))
        if not persistent(data.mesh.comm).allreduce(len(found[-1]), MPI.SUM):
            kind = {0: "vertex", 1: "edge", data.mesh.topology.dim - 1: "facet"}.get(dim, "cell")
            raise ExtractionError(f"No {kind} is marked by {describe(item)}. {listing(data, dim)}")
    return np.unique(np.concatenate(found)).astype(np.int32)
