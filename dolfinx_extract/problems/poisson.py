"""The Poisson problem."""

from typing import Any

from ..assembly.cellmaps import CellMaps
from ..fields.laws import Conduction
from ..formulation.boundary_value_problem import BoundaryValueProblem
from ..formulation.coefficients import Stack, as_coefficient
from ..formulation.materials import require_conducting
from ..geometry.tags import as_mesh_data
from .problem import Problem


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
        conductivity: k, positive.
        reaction: c, not negative.
        dirichlet: {where: data}, where `where` is a facet tag, a physical name, a tuple of those,
            or a locator.
        neumann: {where: data}.
    """

    def __init__(
        self,
        mesh: Any,
        *,
        facet_tags: Any = None,
        cell_tags: Any = None,
        source: Any = 0,
        conductivity: Any = 1,
        reaction: Any = 0,
        dirichlet: dict[Any, Any] | None = None,
        neumann: dict[Any, Any] | None = None,
    ) -> None:
        data = as_mesh_data(mesh, facet_tags, cell_tags)
        cells = CellMaps(data.mesh)
        given = {"source": source, "conductivity": conductivity, "reaction": reaction}
        f, k, c = (
            as_coefficient(value, data, cells, 1, f"`{name}`") for name, value in given.items()
        )
        moduli = Stack(k, c)
        bvp = BoundaryValueProblem(
            data,
            cells,
            Conduction(cells.dim, None),
            moduli,
            (moduli, require_conducting),
            {"body": (f, "The source")},
            {"dirichlet": dirichlet, "neumann": neumann},
        )
        super().__init__(bvp, given)
