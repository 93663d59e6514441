"""What a `where` marks, for each use of one. All that it marks is used, or a warning tells."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np
import numpy.typing as npt
from dolfinx.io.gmsh import MeshData
from scipy.spatial import cKDTree

from ..errors import ExtractionError, collectively, warn
from . import tags
from .boundary import Boundary
from .entities import from_local, gathered, positions, rows_in
from .locate import show


@dataclass
class Marks:
    """Some of a mesh's entities, the same on every rank.

    Attributes:
        facets: Those of the boundary, in its shared numbering.
        entities: Any others, by dimension, as in `entities`. No array is empty.
    """

    facets: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    entities: dict[int, np.ndarray] = field(default_factory=dict)

    @property
    def vertices(self) -> np.ndarray:
        """The numbers of the vertices of `entities`."""
        return np.unique(np.concatenate([np.empty(0, int), *map(np.ravel, self.entities.values())]))


type Marker = Callable[[MeshData, Boundary, tags.Where], Marks]


def united(parts: Iterable[Marks]) -> Marks:
    """All that any of some marks has."""
    total = Marks()
    for part in parts:
        total.facets = np.union1d(total.facets, part.facets)
        for dim, own in part.entities.items():
            total.entities[dim] = np.unique(np.vstack([total.entities.get(dim, own), own]), axis=0)
    return total


def spelled(boundary: Boundary, entities: dict[int, np.ndarray]) -> str:
    """Some entities, for a message. Collective."""
    top, first = boundary.cells.dim - 1, next(iter(entities.values()))[0]
    names = {0: "point(s)", 1: "edge(s)", top: "facet(s) inside the body", top + 1: "cell(s)"}
    counts = " and ".join(f"{len(own)} {names[dim]}" for dim, own in entities.items())
    return f"{counts}, one at {show(positions(boundary.cells, first).mean(axis=0))}"


class Locator:
    """A user's function of x, on a mesh. Making it is collective.

    Attributes:
        facets: The boundary facets with all their vertices there.
        everywhere: Whether it marks every vertex.
        region: Whether it marks whole cells, with their centres.
    """

    def __init__(self, boundary: Boundary, function: Callable[[np.ndarray], np.ndarray]) -> None:
        self.boundary, self.function, cells = boundary, function, boundary.cells
        marked = self._with_boundary(cells.x)
        self.facets = np.flatnonzero(marked[len(cells.x) :][boundary.vertices].all(axis=1))
        self._marked = marked[cells.vertices]
        whole = self._marked.all(axis=1)
        self.everywhere = all(cells.comm.allgather(bool(whole.all())))
        self.region = any(cells.comm.allgather(bool(self(cells.balls[0][whole]).any())))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Whether it marks each of this rank's points (n, dim). Collective."""
        return self._with_boundary(x)[: len(x)]

    def _with_boundary(self, x: np.ndarray) -> np.ndarray:
        # It is always shown the whole boundary, since it may look at the extent of its argument.
        both = np.zeros((3, len(x) + len(self.boundary.ids)))
        np.concatenate([x.T, self.boundary.vertex_x.T], axis=1, out=both[: x.shape[1]])
        with collectively(self.boundary.cells.comm, "The locator failed"):
            return tags.located(self.function, both)

    def _entities(self, dim: int) -> np.ndarray:
        cells, near = self.boundary.cells, np.flatnonzero(self._marked.any(axis=1))
        corners = np.array(cells.reference.topology[dim])
        rows = cells.vertex_ids(near)[:, corners]
        return gathered(cells, rows[self._marked[near][:, corners].all(axis=2)])

    @property
    def vertices(self) -> np.ndarray:
        """The vertices that it marks, as entities."""
        return self._entities(0)

    def besides(self, highest: int | None = None) -> dict[int, np.ndarray]:
        """What it marks away from `facets`: each vertex in entities of the highest dimension.

        Where it marks the middles of some entities too, the chords between those don't count.
        Nor does the copy, on a crack's other face, of a vertex at which the rest ends.
        """
        cells, boundary = self.boundary.cells, self.boundary
        covered = boundary.ids[boundary.vertices[self.facets]].ravel()
        own = np.asarray(cells.mesh.geometry.input_global_indices)[cells.vertices[self._marked]]
        if all(cells.comm.allgather(bool(np.isin(own, covered).all()))):
            return {}
        dims = range(cells.dim if highest is None else highest, -1, -1)
        found = {dim: self._entities(dim) for dim in dims}
        true = {dim: self(positions(cells, own).mean(axis=1)) for dim, own in found.items()}
        sure = np.concatenate([covered, *(found[dim][true[dim]].ravel() for dim in dims if dim)])
        for dim, own in found.items():
            own = own[true[dim] | ~np.isin(own, sure).any(axis=1)]
            known = np.isin(own, covered)
            if dim < cells.dim - 1 and len(own) and len(covered):
                twins = cKDTree(positions(cells, np.unique(covered)))
                known |= twins.query(positions(cells, own))[0] <= cells.resolution
            found[dim] = own[~known.all(axis=1)]
            covered = np.append(covered, found[dim])
        return {dim: own for dim, own in found.items() if len(own)}


def _tagged(data: MeshData, boundary: Boundary, tag: tags.Where, dims: Iterable[int]) -> Marks:
    """The entities of the first of some dimensions that has the tag or the name.

    Those of a node set come with whatever else it spans.
    """
    cells = boundary.cells
    for dim in dims:
        if not cells.comm.allreduce(len(local := tags.find(data, tag, dim))):
            continue
        if dim == cells.dim and cells.comm.allreduce(int((local < cells.count).sum())) == (
            cells.mesh.topology.index_map(dim).size_global
        ):
            break  # nobody means the whole body; a facet's tag was mistaken
        outer = np.isin(boundary.local_entities, local) & (dim == cells.dim - 1)
        own, parts = from_local(cells, dim, np.setdiff1d(local, boundary.local_entities[outer])), []
        for name, group in data.physical_groups.items():
            if name == tag or group == (dim, tag):
                parts += [name + suffix for suffix in tags.FURTHER_PARTS]
                if remark := tags.remarks_of(data).groups.get(name):
                    warn(remark)
        rest = [
            _tagged(data, boundary, own, range(dim)) for own in parts if own in data.physical_groups
        ]
        if dim != cells.dim - 1:
            return united([Marks(entities={dim: own}), *rest])
        # What is left may still hold the boundary's facets, as ghosts.
        marked, near = boundary.share(outer), boundary.touching(own)
        rows = np.sort(boundary.ids[boundary.vertices[near]], axis=1)
        marked[near] |= rows_in(rows, own)
        inner = own[~rows_in(own, rows)]
        return united([Marks(np.flatnonzero(marked), {dim: inner} if len(inner) else {}), *rest])
    return Marks()


def anything(data: MeshData, boundary: Boundary, item: tags.Where) -> Marks:
    """All that one tag, name or locator marks; but of a region with a boundary, only that.

    A number is the tag of facets if there is one, else of edges, of points or of cells.
    """
    dim = boundary.cells.dim
    if callable(item):
        own = Locator(boundary, item)
        marks = Marks(own.facets, {} if own.region and len(own.facets) else own.besides())
    else:
        marks = _tagged(data, boundary, item, [*range(dim - 1, -1, -1), dim])
    if not (len(marks.facets) or marks.entities):
        whole = isinstance(item, str) and data.physical_groups.get(item, (0,))[0] == dim
        raise ExtractionError(
            f"No facet is marked by {tags.describe(item)}. "
            + "A group of all the cells, or of none, can't be held or loaded: name its faces. "
            * whole
            + tags.listing(data, dim - 1)
        )
    return marks


def held(data: MeshData, boundary: Boundary, where: tags.Where) -> Marks:
    """What a Dirichlet condition holds. A locator that marks boundary facets means the boundary."""
    parts = []
    for item in tags.items(where):
        parts.append(marks := anything(data, boundary, item))
        if not callable(item) or not len(marks.facets):
            continue
        left = {dim: own for dim, own in marks.entities.items() if dim}
        if boundary.cells.dim == 3 and 1 in left:
            outer = rows_in(left[1], boundary_edges(boundary))
            marks.entities[1], left[1] = left[1][outer], left[1][~outer]
        kept = range(boundary.cells.dim - 1)
        marks.entities = {d: own for d, own in marks.entities.items() if d in kept and len(own)}
        left, locator = {d: own for d, own in left.items() if len(own)}, Locator(boundary, item)
        if left or (locator.region and not locator.everywhere):
            warn(
                f"A locator in `dirichlet` marks {len(marks.facets)} facets of the boundary, and "
                f"also {spelled(boundary, left) if left else 'cells inside the body'}. Only the "
                "boundary is held. To hold the rest too, give it a tag or a locator of its own; "
                "if it isn't meant, narrow the locator."
            )
    marks = united(parts)
    on_facets = boundary.ids[boundary.vertices[marks.facets]]
    if 0 in marks.entities:
        marks.entities[0] = marks.entities[0][~np.isin(marks.entities[0][:, 0], on_facets)]
    return Marks(marks.facets, {dim: own for dim, own in marks.entities.items() if len(own)})


def boundary_edges(boundary: Boundary) -> np.ndarray:
    """The edges of a solid's boundary facets."""
    ends = np.array(boundary.cells.reference.facet.topology[1])
    return np.sort(boundary.ids[boundary.vertices[:, ends]].reshape(-1, 2), axis=1)


def loaded(data: MeshData, boundary: Boundary, where: tags.Where) -> Marks:
    """The boundary facets that take a load or a spring."""
    parts, top = [], boundary.cells.dim - 1
    for item in tags.items(where):
        marks, name = anything(data, boundary, item), tags.describe(item)
        parts.append(Marks(marks.facets))
        if not marks.entities:
            continue
        what = spelled(boundary, marks.entities)
        if callable(item) and len(marks.facets):
            warn(
                f"A locator for a load marks {len(marks.facets)} facets of the boundary, and also "
                f"{what}, which take no load. Narrow the locator; a point takes `force=` or "
                "`point_source=`."
            )
        elif top in marks.entities:
            raise ExtractionError(
                f"{name} marks {len(marks.entities[top])} facets inside the body. If they are a "
                "crack, its nodes are not duplicated: open it with open_crack(mesh, along) first."
            )
        elif len(marks.facets):
            warn(
                f"{name} marks {len(marks.facets)} facets of the boundary, and also {what}, which "
                "take no load. Give the facets a set of their own; a point takes `force=` or "
                "`point_source=`."
            )
        else:
            raise ExtractionError(
                f"No facet is marked by {name}, only {what}. This load is per area of the "
                f"boundary; at a point, give `force=` or `point_source=`. {tags.listing(data, top)}"
            )
    return united(parts)


def points(data: MeshData, boundary: Boundary, where: tags.Where) -> Marks:
    """The vertices that a locator or a point group marks."""
    parts = []
    for item in tags.items(where):
        if callable(item):
            own = Locator(boundary, item).vertices
        else:
            own = _tagged(data, boundary, item, [0]).entities.get(0, np.empty(0))
        if not len(own):
            raise ExtractionError(
                f"No point is marked by {tags.describe(item)}. A point must be a vertex of the "
                "mesh, in a point group or found by a locator; a node set that spans edges is no "
                f"point group. {tags.listing(data, 0)}"
            )
        parts.append(Marks(entities={0: own}))
    return united(parts)


def coordinates(data: MeshData, boundary: Boundary, at: npt.ArrayLike, name: str) -> npt.ArrayLike:
    """`at`, with coordinates in place of the name or the tag of a point group. Collective.

    A group of several points gives them in the order of x, then y and z.
    """
    if isinstance(at, tuple | list) and any(isinstance(item, str) for item in at):
        parts = [np.atleast_2d(coordinates(data, boundary, item, name)) for item in at]
        if len({part.shape[1:] for part in parts}) > 1:
            raise ExtractionError(f"{at!r} must hold names of points, or their coordinates.")
        return np.vstack(parts)
    if not isinstance(at, str | int | np.integer) or isinstance(at, bool):
        return at
    group = at if isinstance(at, str) else int(at)
    if not (found := _tagged(data, boundary, group, [0])).entities:
        raise ExtractionError(
            f"`{name}` must be coordinates, or the name or the tag of a point group, not {at!r}. "
            + tags.listing(data, 0)
        )
    x = np.unique(positions(boundary.cells, found.vertices), axis=0)
    return x[0] if len(x) == 1 else x
