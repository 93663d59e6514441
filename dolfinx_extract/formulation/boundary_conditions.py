"""Boundary conditions: which facets and points they hold, and with what data."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from dolfinx.io.gmsh import MeshData

from ..assembly.cellmaps import norm
from ..errors import ExtractionError
from ..geometry import marks, tags
from ..geometry.axis import axis_facets
from ..geometry.boundary import Boundary
from ..geometry.entities import positions
from ..geometry.locate import show
from .coefficients import Coefficient, Data, Formula, Numbers
from .projection import FacetCoefficient, Piece
from .user_data import as_coefficient, as_matrix

SLIDING = "sliding"
AT_POINTS = "force", "point_source"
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
        entities: What a Dirichlet condition holds besides; or the points of a point load.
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


class BoundaryConditions:
    """All the boundary conditions of a problem. Arrays are over the shared boundary facets.

    Attributes:
        axis: In a `revolved` body, the facets on its axis. There only u_r is held, at 0.
        fixed: (facet, component, component) projector on the directions that are prescribed.
        bc_mask: Equal for facets that prescribe the same directions.
        label: Equal for facets of one kind that also have the same data.
        loaded: Whether a facet has data that is, or may become, other than zero.
        points: Samples of all that is held or loaded, other than boundary facets.
        pins: The single points among those.
        at_points: The loads at points.
        loads: "dirichlet" (prescribed values) and "traction", where there is such data.
        coefficients: The data that the conditions give to a(u, v).
    """

    def __init__(
        self,
        data: MeshData,
        boundary: Boundary,
        components: int,
        given: Mapping[str, ByPlace | None],
        revolved: bool = False,
        following: bool = False,
    ) -> None:
        """`given` maps the arguments' names to their dicts; all but "dirichlet" are loads.

        A pressure that is `following` the deformed surface is a load of its own.
        """
        self.boundary, self.components = boundary, components
        self.revolved, self.axis = revolved, axis_facets(boundary) if revolved else np.empty(0, int)
        self.parts: list[Part] = []
        if len(self.axis) and components > 1:
            radial = np.array([True, False])
            self.parts.append(Part("dirichlet", "axis", Numbers([0, 0]), self.axis, {}, radial))
        for argument, entries in given.items():
            if entries is not None and not isinstance(entries, Mapping):
                raise ExtractionError(f"`{argument}` must be a dict {{where: data}}.")
            for where, value in (entries or {}).items():
                self.parts += self._off_axis(self._part(data, argument, where, value))
        self.dirichlet = [part for part in self.parts if part.argument == "dirichlet"]
        self.fixed = np.zeros((len(boundary), components, components))
        self.bc_mask = np.zeros(len(boundary), int)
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
        self.label, self.loaded = self.bc_mask.copy(), np.zeros(len(boundary), bool)
        for part in active:
            self.label[part.facets] += self.label.max() + 1
            self.label = np.unique(self.label, return_inverse=True)[1]
            self.loaded[part.facets] = True
        self.loads: dict[str, FacetCoefficient] = {}
        self.coefficients: dict[str, FacetCoefficient] = {}
        pushing = [p for p in active if following and p.argument == "pressure"]
        if pieces := [Piece(boundary.mine(part.facets), part.coefficient) for part in pushing]:
            self.loads["pressure"] = FacetCoefficient(boundary, pieces, None, "The pressure")
        for name in "dirichlet", "traction":
            pieces = [
                Piece(boundary.mine(part.facets), part.coefficient, part.argument == "pressure")
                for part in active
                if (part.argument == "dirichlet") == (name == "dirichlet")
                and not (part.coefficient.zero or (following and part.argument == "pressure"))
            ]
            if pieces:
                keep = self.fixed if name == "dirichlet" else np.eye(components) - self.fixed
                title = "The Dirichlet data" if name == "dirichlet" else "The boundary load"
                self.loads[name] = FacetCoefficient(boundary, pieces, keep, title)
        if robin := [Piece(boundary.mine(p.facets), p.transfer) for p in self.parts if p.transfer]:
            title = "The Robin h" if components == 1 else "The spring's stiffness"
            self.coefficients["transfer"] = FacetCoefficient(boundary, robin, None, title)
        self.at_points = [
            p for p in self.parts if p.argument in AT_POINTS and not p.coefficient.zero
        ]
        besides = [own for p in self.dirichlet + self.at_points for own in p.entities.values()]
        corners, none = [positions(boundary.cells, own) for own in besides], boundary.vertex_x[:0]
        samples = [x.reshape(-1, x.shape[2]) for x in corners] + [x.mean(axis=1) for x in corners]
        self.points = np.unique(np.vstack([none, *samples]), axis=0)
        self.pins = np.vstack([none, *(x[:, 0] for x in corners if x.shape[1] == 1)])

    def _part(self, data: MeshData, argument: str, where: tags.Where, given: Data) -> Part:
        cells, m = self.boundary.cells, self.components
        name = f"The `{argument}` data on {tags.describe(where)}"
        if argument in AT_POINTS:
            own = marks.points(data, self.boundary, where)
            value = as_coefficient(given, data, cells, m, name)
            return Part(argument, where, value, own.facets, own.entities)
        marked = (marks.held if argument == "dirichlet" else marks.loaded)(
            data, self.boundary, where
        )
        facets, entities = marked.facets, marked.entities
        if argument == "robin":
            if not isinstance(given, tuple | list) or len(given) != 2:
                raise ExtractionError(f"{name} must be a pair (h, ambient), not {given!r}.")
            h, ambient = (as_coefficient(own, data, cells, 1, name) for own in given)
            return Part(argument, where, Formula(_product, 1, h, ambient), facets, {}, transfer=h)
        if argument == "spring":
            k = as_matrix(given, data, cells, name)
            return Part(argument, where, Numbers(np.zeros(m)), facets, {}, transfer=k)
        if argument != "dirichlet":
            coefficient = as_coefficient(
                given, data, cells, 1 if argument == "pressure" else m, name
            )
            return Part(argument, where, coefficient, facets, {})
        if m > 1 and isinstance(given, str) and given == SLIDING:
            if entities or self.boundary.bend[facets].any() or self._follows_curve(facets):
                raise ExtractionError(
                    f"{tags.describe(where)} is not made of straight edges or plane faces of the "
                    "boundary, so it can't slide. Prescribe components there instead."
                )
            return Part(argument, where, Numbers(np.zeros(m)), facets, {})
        held, values = np.ones(m, bool), given
        if isinstance(given, tuple | list) and len(given) == m > 1:
            held = np.array([value is not None for value in given])
            values = [0 if value is None else value for value in given]
        coefficient = as_coefficient(values, data, cells, m, name)
        return Part(argument, where, coefficient, facets, entities, held)

    def _off_axis(self, part: Part) -> list[Part]:
        """A condition without its facets on the axis, which are no surface of the body."""
        own = np.setdiff1d(part.facets, self.axis)
        if len(own) or part.entities or not len(part.facets):
            return [replace(part, facets=own) if len(self.axis) else part]
        radial = part.held is None or (self.components > 1 and not part.held[1])
        if not (part.coefficient.zero and radial and not part.transfer):
            raise ExtractionError(
                f"`{part.argument}` on {tags.describe(part.where)} contradicts the axis, which is "
                "a line inside the body: it can't move radially, and can take no load or support. "
                "The axis needs no condition. For a thin rod or wire, mesh its surface."
            )
        return []

    def _follows_curve(self, facets: np.ndarray) -> bool:
        """Whether the facets meet at gentle angles: sliding along those would lock."""
        facet, other, vertex, turn = self.boundary.creases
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
