"""Boundary conditions: which facets and points they hold, and with what data."""

from collections.abc import Mapping
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import entities_to_geometry

from ..assembly.cellmaps import norm
from ..errors import ExtractionError
from ..geometry import tags
from ..geometry.boundary import Boundary
from ..geometry.locate import show
from .coefficients import Coefficient, Data, Formula, Numbers, as_coefficient, as_matrix
from .projection import FacetCoefficient, Piece

SLIDING = "sliding"
_COPLANAR = 1e-6  # an angle between facets that a mesh file's few digits may leave in a plane

type ByPlace = Mapping[tags.Where, Data]


@dataclass
class Part:
    """One entry of a dict of conditions.

    Attributes:
        argument: The name of the dict.
        where: Its key.
        coefficient: Its value, with zeros for free components.
        facets: Its facets, in the shared numbering of `Boundary`.
        entities: For a Dirichlet condition, the local edges and vertices that it holds besides.
        held: For a Dirichlet condition, which components it fixes; None for the normal one.
        transfer: A spring's matrix; or a Robin h, with h times the ambient value as `coefficient`.
    """

    argument: str
    where: tags.Where
    coefficient: Coefficient
    facets: np.ndarray
    entities: dict[int, np.ndarray]
    held: np.ndarray | None = None
    transfer: Coefficient | None = None


def _product(a: Data, b: Data) -> list[Data]:
    return [a * b]


def boundary_facets(data: MeshData, boundary: Boundary, where: tags.Where) -> np.ndarray:
    """The facets that `where` marks, in the shared numbering; interior ones are refused."""
    return _on_boundary(
        data, boundary, where, tags.select(data, where, boundary.cells.dim - 1, True)
    )


def _on_boundary(
    data: MeshData, boundary: Boundary, where: tags.Where, marked: np.ndarray
) -> np.ndarray:
    owned = data.mesh.topology.index_map(boundary.cells.dim - 1).size_local
    inside = np.setdiff1d(marked[marked < owned], boundary.local_entities)
    if count := boundary.cells.comm.allreduce(len(inside), MPI.SUM):
        raise ExtractionError(
            f"{tags.describe(where)} marks {count} facets inside the body. If they are a crack, "
            "its nodes are not duplicated: open it with open_crack(mesh, along) first."
        )
    return np.flatnonzero(boundary.share(np.isin(boundary.local_entities, marked)))


def dirichlet_entities(
    data: MeshData, boundary: Boundary, where: tags.Where
) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    """A Dirichlet condition's facets, and the edges and vertices that it marks away from those."""
    topology, top = data.mesh.topology, boundary.cells.dim - 1
    found: dict[int, list[np.ndarray]] = {dim: [np.empty(0, np.int32)] for dim in range(top + 1)}
    for item in tags.items(where):
        for dim in range(top, -1, -1):
            marked = tags.find(data, item, dim, boundary=dim > 0)
            if boundary.cells.comm.allreduce(len(marked), MPI.SUM):
                found[dim].append(marked)
                break
        else:
            tags.select(data, item, top, boundary=True)  # refuses, with the tags that exist
        if callable(item) and dim > 0:  # it may mark lone points as well
            found[0].append(tags.find(data, item, 0, boundary=True))
    entities = {dim: np.unique(np.concatenate(parts)) for dim, parts in found.items()}
    facets = _on_boundary(data, boundary, where, entities.pop(top))
    topology.create_connectivity(0, top + 1)
    vertices = entity_nodes(boundary, entities[0])
    ids = np.asarray(data.mesh.geometry.input_global_indices)[vertices]
    entities[0] = entities[0][~np.isin(ids, boundary.ids[boundary.vertices[facets]])]
    anywhere = {dim: boundary.cells.comm.allreduce(len(e), MPI.SUM) for dim, e in entities.items()}
    return facets, {dim: e for dim, e in entities.items() if anywhere[dim]}


def entity_nodes(boundary: Boundary, entities: np.ndarray, dim: int = 0) -> np.ndarray:
    """The geometry nodes of some vertices or edges."""
    mesh = boundary.cells.mesh
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    return entities_to_geometry(mesh, dim, entities.astype(np.int32)).ravel()


class BoundaryConditions:
    """All the boundary conditions of a problem. Arrays are over the shared boundary facets.

    Attributes:
        fixed: (facet, component, component) projector on the directions that are prescribed.
        bc_mask: Equal for facets that prescribe the same directions.
        label: Equal for facets of one kind that also have the same data.
        loaded: Whether a facet has data that is, or may become, other than zero.
        points: The places of Dirichlet conditions on points or edges.
        loads: "dirichlet" (prescribed values) and "traction", where there is such data.
        coefficients: The data that the conditions give to a(u, v).
    """

    def __init__(
        self,
        data: MeshData,
        boundary: Boundary,
        components: int,
        given: Mapping[str, ByPlace | None],
    ) -> None:
        """`given` maps the arguments' names to their dicts; all but "dirichlet" are loads."""
        self.boundary, self.components = boundary, components
        self.parts: list[Part] = []
        for argument, entries in given.items():
            if entries is not None and not isinstance(entries, Mapping):
                raise ExtractionError(f"`{argument}` must be a dict {{where: data}}.")
            for where, value in (entries or {}).items():
                self.parts.append(self._part(data, argument, where, value))
        self.dirichlet = [part for part in self.parts if part.argument == "dirichlet"]
        self.fixed = np.zeros((len(boundary.x), components, components))
        self.bc_mask = np.zeros(len(boundary.x), int)
        for part in self.dirichlet:
            self.fixed[part.facets] += self.projector(part, part.facets)
            bits = 2**components if part.held is None else part.held @ 2 ** np.arange(components)
            self.bc_mask[part.facets] += bits
        self._refuse_conflicts()

        active = [
            part
            for part in self.parts
            if (part.transfer or not part.coefficient.zero) and len(part.facets)
        ]
        self.label, self.loaded = self.bc_mask.copy(), np.zeros(len(boundary.x), bool)
        for part in active:
            self.label[part.facets] += self.label.max() + 1
            self.label = np.unique(self.label, return_inverse=True)[1]
            self.loaded[part.facets] = True
        self.loads: dict[str, FacetCoefficient] = {}
        self.coefficients: dict[str, FacetCoefficient] = {}
        for name, keep in ("dirichlet", self.fixed), ("traction", np.eye(components) - self.fixed):
            pieces = [
                Piece(boundary.mine(part.facets), part.coefficient, part.argument == "pressure")
                for part in active
                if (part.argument == "dirichlet") == (name == "dirichlet")
                and not part.coefficient.zero
            ]
            if pieces:
                title = "The Dirichlet data" if name == "dirichlet" else "The boundary load"
                self.loads[name] = FacetCoefficient(boundary, pieces, keep, title)
        if robin := [Piece(boundary.mine(p.facets), p.transfer) for p in self.parts if p.transfer]:
            title = "The Robin h" if components == 1 else "The spring's stiffness"
            self.coefficients["transfer"] = FacetCoefficient(boundary, robin, None, title)
        nodes = [
            entity_nodes(boundary, e, d) for p in self.dirichlet for d, e in p.entities.items()
        ]
        mine = boundary.cells.x[np.concatenate([np.empty(0, int), *nodes])]
        self.points = np.unique(np.concatenate(boundary.cells.comm.allgather(mine)), axis=0)

    def _part(self, data: MeshData, argument: str, where: tags.Where, given: Data) -> Part:
        cells, m = self.boundary.cells, self.components
        name = f"The `{argument}` data on {tags.describe(where)}"
        if argument == "robin":
            if not isinstance(given, tuple | list) or len(given) != 2:
                raise ExtractionError(f"{name} must be a pair (h, ambient), not {given!r}.")
            h, ambient = (as_coefficient(own, data, cells, 1, name) for own in given)
            facets, load = (
                boundary_facets(data, self.boundary, where),
                Formula(_product, 1, h, ambient),
            )
            return Part(argument, where, load, facets, {}, transfer=h)
        if argument == "spring":
            facets, k = (
                boundary_facets(data, self.boundary, where),
                as_matrix(given, data, cells, name),
            )
            return Part(argument, where, Numbers(np.zeros(m)), facets, {}, transfer=k)
        if argument != "dirichlet":
            facets = boundary_facets(data, self.boundary, where)
            coefficient = as_coefficient(
                given, data, cells, 1 if argument == "pressure" else m, name
            )
            return Part(argument, where, coefficient, facets, {})
        facets, entities = dirichlet_entities(data, self.boundary, where)
        if m > 1 and isinstance(given, str) and given == SLIDING:
            if entities or self.boundary.bend[facets].any() or self._follows_curve(facets):
                raise ExtractionError(
                    f"{tags.describe(where)} is not made of straight edges or plane faces, so it "
                    "can't slide. Prescribe components there instead."
                )
            return Part(argument, where, Numbers(np.zeros(m)), facets, {})
        held, values = np.ones(m, bool), given
        if isinstance(given, tuple | list) and len(given) == m > 1:
            held = np.array([value is not None for value in given])
            values = [0 if value is None else value for value in given]
        coefficient = as_coefficient(values, data, cells, m, name)
        return Part(argument, where, coefficient, facets, entities, held)

    def _follows_curve(self, facets: np.ndarray) -> bool:
        """Whether the facets meet at gentle angles: sliding along those would lock."""
        facet, other, vertex, turn = self.boundary.meetings
        within = np.isin(facet, facets) & np.isin(other, facets) & ~self.boundary.sharp[vertex]
        return bool((turn[within] > _COPLANAR).any())

    def projector(self, part: Part, facets: np.ndarray) -> np.ndarray:
        """For each facet, the projector on the directions that a Dirichlet condition fixes."""
        if part.held is not None:
            return np.broadcast_to(np.diag(part.held * 1.0), (len(facets), *self.fixed.shape[1:]))
        # Each facet takes the normal of the largest in its plane: tiny ones have few good digits.
        boundary, normals = self.boundary, self.boundary.normals[facets, -1]
        todo = np.ones(len(facets), bool)
        for other in part.facets[np.argsort(-boundary.sizes[part.facets], kind="stable")]:
            if not todo.any():
                break
            normal = boundary.normals[other, -1]
            same = todo & (norm(normals - normal) <= _COPLANAR + boundary.noise[facets])
            normals[same], todo = normal, todo & ~same
        return normals[:, :, None] * normals[:, None]

    def _refuse_conflicts(self) -> None:
        clamped = np.trace(self.fixed, axis1=1, axis2=2) > self.components - 0.5
        for i, second in enumerate(self.parts):
            for first in self.parts[:i]:
                both = np.intersect1d(first.facets, second.facets)
                if first.argument != second.argument:
                    both = both[clamped[both] & (first.argument == "dirichlet")]
                elif first.held is not None and second.held is not None:
                    both = both if (first.held & second.held).any() else both[:0]
                if len(both):
                    raise ExtractionError(
                        f"{len(both)} facets, one at {show(self.boundary.x[both[0], -1])}, are "
                        f"under two conflicting conditions: `{first.argument}` on "
                        f"{tags.describe(first.where)} and `{second.argument}` on "
                        f"{tags.describe(second.where)}. Give each facet one of them."
                    )
