"""The linear elasticity problem."""

from typing import Any

from ..assembly.cellmaps import CellMaps
from ..errors import ExtractionError
from ..fields.laws import Hooke
from ..formulation.boundary_value_problem import BoundaryValueProblem
from ..formulation.coefficients import Coefficient, Formula, Numbers, Stack, as_coefficient
from ..formulation.materials import Isotropic, require_elastic
from ..geometry.tags import as_mesh_data
from .problem import Problem


class Elasticity(Problem):
    """−div σ = b with σ = C(ε − αT I), in plane strain, plane stress or three dimensions.

    Boundary that is not named is free. `where` and data take the same forms as in `Poisson`.

    Args:
        mesh: A `dolfinx.mesh.Mesh`, or a `MeshData`, which brings tags and names.
        material: An `Isotropic`, or a dict of them by cell tag.
        model: "plane_strain" or "plane_stress" in 2D; absent in 3D.
        facet_tags: The facets' tags, if the mesh brings none.
        cell_tags: The cells' tags, likewise.
        dirichlet: {where: displacement}. A component that is None stays free, and "sliding" fixes
            the normal component of a straight edge or plane face at any angle. Here `where` may
            also mark points.
        traction: {where: σn}.
        pressure: {where: p}, positive when it pushes on the surface.
        body_force: b, a force per volume.
        temperature: T, the rise over the stress-free state.
    """

    def __init__(
        self,
        mesh: Any,
        material: Isotropic | dict[Any, Isotropic],
        *,
        model: str | None = None,
        facet_tags: Any = None,
        cell_tags: Any = None,
        dirichlet: dict[Any, Any] | None = None,
        traction: dict[Any, Any] | None = None,
        pressure: dict[Any, Any] | None = None,
        body_force: Any = None,
        temperature: Any = None,
    ) -> None:
        data = as_mesh_data(mesh, facet_tags, cell_tags)
        cells = CellMaps(data.mesh)
        if cells.dim == 2 and model not in ("plane_strain", "plane_stress"):
            raise ExtractionError(
                f"A plane body needs model='plane_strain' or model='plane_stress', not {model!r}."
            )
        if cells.dim == 3 and model is not None:
            raise ExtractionError(f"model={model!r} is for plane bodies. Leave it out in 3D.")

        def coefficient(value: Any, size: int, name: str) -> Coefficient:
            return as_coefficient(0 if value is None else value, data, cells, size, f"`{name}`")

        E, nu, alpha = (
            coefficient(_entry(material, name), 1, name) for name in ("E", "nu", "alpha")
        )
        rise = coefficient(temperature, 1, "temperature")
        if alpha.zero and not rise.zero:
            raise ExtractionError(
                "A temperature is given, but the material's alpha is 0, so it would do nothing. "
                "Give Isotropic(E, nu, alpha)."
            )
        # In plane stress the thickness is free to change, which turns 1 − 2ν into 1 − ν.
        twice = 1 if model == "plane_stress" else 2
        moduli = Formula(
            lambda E, nu: (E * nu / ((1 + nu) * (1 - twice * nu)), E / (2 + 2 * nu)), 2, E, nu
        )
        thermal: Coefficient = Numbers(0)
        if not rise.zero:
            thermal = Formula(
                lambda E, nu, a, T: (E * a * T / (1 - twice * nu),), 1, E, nu, alpha, rise
            )
            if all(part.degree == 0 for part in (E, nu, alpha)):
                thermal.degree = rise.degree
        bvp = BoundaryValueProblem(
            data,
            cells,
            Hooke(cells.dim, None),
            moduli,
            (Stack(E, nu), require_elastic),
            {
                "body": (coefficient(body_force, cells.dim, "body_force"), "The body force"),
                "thermal": (thermal, "The temperature"),
            },
            {"dirichlet": dirichlet, "traction": traction, "pressure": pressure},
        )
        self._model = model
        given = {"body_force": body_force, "temperature": temperature}
        super().__init__(bvp, {"material": material, "model": model, **given})


def _entry(material: Any, name: str) -> Any:
    """One property of a material, or of a dict of materials."""
    if isinstance(material, dict) and material:
        return {where: _entry(value, name) for where, value in material.items()}
    if not isinstance(material, Isotropic):
        raise ExtractionError(
            f"The material must be Isotropic(E, nu), or a dict of those by cell tag, not "
            f"{material!r}. Anisotropic materials are not supported."
        )
    return getattr(material, name)
