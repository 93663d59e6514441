"""The Poisson problem."""

from dataclasses import dataclass, replace
from typing import Self

from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh, MeshTags

from ..assembly.cellmaps import CellMaps
from ..errors import ExtractionError
from ..fields.anisotropy import AnisotropicConduction
from ..fields.conduction import Conduction
from ..formulation.anisotropic import conduction
from ..formulation.boundary_conditions import BoundaryConditions, ByPlace
from ..formulation.boundary_value_problem import BoundaryValueProblem
from ..formulation.coefficients import Data, Stack
from ..formulation.materials import require_conducting
from ..formulation.user_data import as_coefficient, as_conductivity
from ..formulation.weak_forms import PoissonForm
from ..geometry import marks
from ..geometry.boundary import Boundary
from ..geometry.tags import as_mesh_data
from .description import Carry, Description, carried
from .problem import Problem


@dataclass(frozen=True)
class PoissonDescription(Description):
    """The arguments of `Poisson`."""

    source: Data
    conductivity: Data
    reaction: Data
    dirichlet: ByPlace | None
    neumann: ByPlace | None
    robin: ByPlace | None
    point_source: ByPlace | None

    def formulate(self) -> BoundaryValueProblem:
        if not (self.model is None or self.revolved):
            raise ExtractionError(f"`model` must be None or 'axisymmetric', not {self.model!r}.")
        cells = CellMaps(self.mesh.mesh)
        f = as_coefficient(self.source, self.mesh, cells, 1, "`source`")
        k = as_conductivity(self.conductivity, self.mesh, cells)
        c = as_coefficient(self.reaction, self.mesh, cells, 1, "`reaction`")
        moduli, limits = (Stack(k, c),) * 2 if k.size == 1 else conduction(k, c, cells.dim)
        given = {
            "dirichlet": self.dirichlet,
            "neumann": self.neumann,
            "robin": self.robin,
            "point_source": self.point_source,
        }
        return BoundaryValueProblem(
            self.mesh,
            PoissonForm,
            (Conduction if k.size == 1 else AnisotropicConduction)(cells.dim),
            moduli,
            (limits, require_conducting),
            {"body": (f, "The source")},
            BoundaryConditions(self.mesh, Boundary(cells), 1, given, self.revolved),
            self.thickness,
        )

    def carried(self, carry: Carry) -> Self:
        return replace(
            self,
            mesh=carry.mesh,
            source=carry.data(self.source),
            conductivity=carry.data(self.conductivity),
            reaction=carry.data(self.reaction),
            dirichlet=carried(self.dirichlet, carry, marks.held),
            neumann=carried(self.neumann, carry),
            robin=carried(self.robin, carry),
            point_source=carried(self.point_source, carry, marks.points),
        )


class Poisson(Problem):
    """−div(k ∇u) + c u = f, with u given on `dirichlet` parts and k ∇u · n on `neumann` parts.

    Boundary that is not named has no flux. Data is a number, a `fem.Constant`, a `fem.Function`,
    a UFL expression, or a function of x written with UFL or NumPy; over cells it may also be a
    dict by cell tag. Constants and Functions are read anew at each use.

    Args:
        mesh: A `dolfinx.mesh.Mesh`, or a `MeshData`, which brings tags and names.
        facet_tags: The facets' tags, if the mesh brings none.
        cell_tags: The cells' tags, likewise.
        source: f.
        conductivity: k, positive; or a positive definite matrix, or its diagonal.
        reaction: c, not negative.
        dirichlet: {where: data}, where `where` is a facet tag, a physical name, a tuple of those,
            or a locator. It may also mark points, lines, surfaces or regions inside the body.
        neumann: {where: data}.
        robin: {where: (h, ambient)} for k ∇u · n = −h (u − ambient), with h not negative.
        point_source: {where: q}, at each vertex that a point group or a locator marks.
        thickness: That of a plane body. Point sources, fluxes and the energy are for the whole
            of it.
        model: "axisymmetric" for a body of revolution, with x for r and y for z. Point sources,
            fluxes and the energy are then totals round the ring.
    """

    def __init__(
        self,
        mesh: Mesh | MeshData,
        *,
        facet_tags: MeshTags | None = None,
        cell_tags: MeshTags | None = None,
        source: Data = 0,
        conductivity: Data = 1,
        reaction: Data = 0,
        dirichlet: ByPlace | None = None,
        neumann: ByPlace | None = None,
        robin: ByPlace | None = None,
        point_source: ByPlace | None = None,
        thickness: float = 1,
        model: str | None = None,
    ) -> None:
        data = as_mesh_data(mesh, facet_tags, cell_tags)
        super().__init__(
            PoissonDescription(
                data,
                thickness,
                model,
                source,
                conductivity,
                reaction,
                dirichlet,
                neumann,
                robin,
                point_source,
            )
        )
