"""The elasticity problem."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Self

import numpy as np
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh, MeshTags

from ..assembly.cellmaps import CellMaps
from ..errors import ExtractionError, collectively
from ..fields.anisotropy import AnisotropicHooke
from ..fields.hooke import Hooke
from ..fields.laws import Law
from ..formulation.anisotropic import SOLIDS, Solid, coefficients, require_stable
from ..formulation.boundary_conditions import BoundaryConditions, ByPlace
from ..formulation.boundary_value_problem import BoundaryValueProblem, Limits
from ..formulation.coefficients import ByRegion, Coefficient, Data, Formula, Numbers, Stack
from ..formulation.materials import Isotropic, require_elastic, require_symmetric
from ..formulation.nonlinear import NONLINEAR, Hyperelastic, RambergOsgood, State, response_of
from ..formulation.projection import ProjectedCoefficient
from ..formulation.symmetry import require_round_axis
from ..formulation.tangent_form import TangentForm
from ..formulation.user_data import as_coefficient, regions
from ..formulation.weak_forms import ElasticityForm
from ..geometry import marks
from ..geometry.axis import AXISYMMETRIC
from ..geometry.boundary import Boundary
from ..geometry.tags import Where, as_mesh_data
from .computed_field import ComputedField
from .description import Carry, Description, carried
from .problem import Problem

_DISTINCT = 0.1  # a relative step in a modulus that is surely seen as an interface

type AnySolid = Solid | Hyperelastic | RambergOsgood
type Material = AnySolid | Mapping[Where, AnySolid]
# The law, its moduli, the thermal stress of a unit rise, and the limits to check.
type Constitution = tuple[Law, Coefficient, Coefficient, Limits]


@dataclass(frozen=True)
class ElasticityDescription(Description):
    """The arguments of `Elasticity`."""

    material: Material
    body_force: Data
    temperature: Data
    initial_stress: Data
    dirichlet: ByPlace | None
    traction: ByPlace | None
    pressure: ByPlace | None
    spring: ByPlace | None
    force: ByPlace | None

    def _scalar(self, cells: CellMaps, value: Data, name: str) -> Coefficient:
        return as_coefficient(0 if value is None else value, self.mesh, cells, 1, f"`{name}`")

    def _isotropic(self, cells: CellMaps) -> Constitution:
        E, nu, alpha = (
            self._scalar(cells, _entry(self.material, n), n) for n in ("E", "nu", "alpha")
        )
        thin = self.model == "plane_stress"
        factor = Formula(lambda E, nu, a: [Hooke.thermal_stress(E, nu, a, thin)], 1, E, nu, alpha)
        factor.zero = alpha.zero
        moduli = Formula(partial(Hooke.lame, plane_stress=thin), 2, E, nu)
        return Hooke(cells.dim), moduli, factor, (Stack(E, nu), require_elastic)

    def _anisotropic(self, cells: CellMaps) -> Constitution:
        def of(material: Material) -> list[Coefficient]:
            if not isinstance(material, Mapping):
                assert isinstance(material, SOLIDS)
                return coefficients(material, partial(self._scalar, cells), self.model)
            region = regions(self.mesh, cells, list(material), "The material")
            each = zip(*map(of, material.values()), strict=True)
            return [ByRegion(cells, region, own) for own in each]

        moduli, factor, faults = of(self.material)
        limits = faults, partial(require_stable, plane=cells.dim == 2)
        return AnisotropicHooke(cells.dim), moduli, factor, limits

    def _state(self, cells: CellMaps) -> State | None:
        """That of the materials, if any is not linear."""
        given = self.material
        each = list(given.values()) if isinstance(given, Mapping) else [given]
        if not any(isinstance(own, NONLINEAR) for own in each):
            return None
        if self.temperature is not None or self.initial_stress is not None:
            raise ExtractionError(
                "`temperature` and `initial_stress` are not supported in a Hyperelastic or "
                "RambergOsgood material. Leave them out."
            )
        region = np.zeros(cells.count, int)
        if isinstance(given, Mapping):
            region = regions(self.mesh, cells, list(given), "The material")
        keys = [
            tuple(own if isinstance(own, Real) else id(own) for own in vars(m).values())
            for m in each
        ]
        distinct = dict(zip(keys, each, strict=True))
        laws = [response_of(own, cells.dim == 2) for own in distinct.values()]
        return State(
            laws, np.array([list(distinct).index(key) for key in keys])[region], self.model
        )

    def _initial(self, cells: CellMaps) -> Coefficient:
        given = 0 if self.initial_stress is None else self.initial_stress, self.mesh, cells
        dim, initial = cells.dim, None
        if self.revolved:
            with suppress(ExtractionError):
                dim, initial = 3, as_coefficient(*given, 9, "`initial_stress`")
        initial = initial or as_coefficient(*given, dim**2, "`initial_stress`")
        if not initial.zero:
            stress = ProjectedCoefficient(cells, initial, "The initial stress")
            means = stress.project(np.arange(cells.count), 0).modal.reshape(-1, dim, dim)
            with collectively(cells.comm, "The initial stress could not be read"):
                require_symmetric(means, "`initial_stress`")
                if dim > cells.dim and means[:, 2, :2].any():
                    raise ExtractionError(
                        "`initial_stress` has a shear along the hoop, which would twist the body. "
                        "Leave it out, or model the solid."
                    )
        return initial

    def formulate(self) -> BoundaryValueProblem:
        cells, model = CellMaps(self.mesh.mesh), self.model
        if cells.dim == 2 and model not in ("plane_strain", "plane_stress", AXISYMMETRIC):
            raise ExtractionError(
                "A plane mesh needs model='plane_strain' or model='plane_stress' or "
                f"model='axisymmetric', not {model!r}."
            )
        if cells.dim == 3 and model is not None:
            raise ExtractionError(f"model={model!r} is for plane bodies. Leave it out in 3D.")

        def coefficient(value: Data, size: int, name: str) -> Coefficient:
            return as_coefficient(
                0 if value is None else value, self.mesh, cells, size, f"`{name}`"
            )

        state = self._state(cells)
        isotropic = not state and _is_isotropic(self.material)
        law, moduli, factor, limits = (
            _marking(cells, state)
            if state
            else self._isotropic(cells)
            if isotropic
            else self._anisotropic(cells)
        )
        heat = self.temperature
        if isinstance(heat, Problem):
            heat = ComputedField(heat, cells, factor)
            if heat.bvp.revolved != self.revolved:
                raise ExtractionError(
                    "Only one of this problem and its temperature's is for a body of revolution. "
                    "Give model='axisymmetric' to both."
                )
        rise = coefficient(heat, 1, "temperature")
        if factor.zero and not rise.zero:
            raise ExtractionError(
                "A temperature is given, but the material's alpha is 0, so it would do nothing. "
                "Give the material its `alpha`."
            )
        thermal: Coefficient = Numbers(0)
        if not rise.zero:
            thermal = Formula(
                lambda *rows: [own * rows[-1] for own in rows[:-1]], factor.size, factor, rise
            )
            if factor.degree == 0:
                thermal.degree = rise.degree
        given = {
            "dirichlet": self.dirichlet,
            "traction": self.traction,
            "pressure": self.pressure,
            "spring": self.spring,
            "force": self.force,
        }
        bvp = BoundaryValueProblem(
            self.mesh,
            TangentForm if state else ElasticityForm,
            law,
            moduli,
            limits,
            {
                "body": (coefficient(self.body_force, cells.dim, "body_force"), "The body force"),
                "thermal": (thermal, "The temperature"),
                "initial": (self._initial(cells), "The initial stress"),
            },
            BoundaryConditions(
                self.mesh,
                Boundary(cells),
                cells.dim,
                given,
                self.revolved,
                bool(state and state.finite),
            ),
            self.thickness,
            state,
        )
        require_round_axis(bvp)
        return bvp

    def carried(self, carry: Carry) -> Self:
        return replace(
            self,
            mesh=carry.mesh,
            material=carry.data(self.material),
            body_force=carry.data(self.body_force),
            temperature=carry.data(self.temperature),
            dirichlet=carried(self.dirichlet, carry, marks.held),
            traction=carried(self.traction, carry),
            pressure=carried(self.pressure, carry),
            spring=carried(self.spring, carry),
            force=carried(self.force, carry, marks.points),
            initial_stress=carry.data(self.initial_stress),
        )


class Elasticity(Problem):
    """−div σ = b with σ = C(ε − αT) + σ₀, in a plane body, a body of revolution or a solid.

    Boundary that is not named is free. `where` and data take the same forms as in `Poisson`.

    Args:
        mesh: A `dolfinx.mesh.Mesh`, or a `MeshData`, which brings tags and names.
        material: An `Isotropic`, `Orthotropic` or `Anisotropic`; a `Hyperelastic` or a
            `RambergOsgood`, which are not linear; or a dict of them by cell tag.
        model: "plane_strain", "plane_stress" or "axisymmetric" in 2D; absent in 3D. In the last, x
            is r and y is z, and forces, reactions and the energy are totals round the ring.
        facet_tags: The facets' tags, if the mesh brings none.
        cell_tags: The cells' tags, likewise.
        dirichlet: {where: displacement}. A component that is None stays free, and "sliding" fixes
            the normal component of a straight edge or plane face at any angle. Here `where` may
            also mark points, and lines, surfaces or regions inside the body.
        traction: {where: σn}.
        pressure: {where: p}, positive when it pushes on the surface.
        body_force: b, a force per volume.
        temperature: T, the rise over the stress-free state; or a `Poisson` problem for it, on the
            same mesh, which is then solved along with this one.
        spring: {where: k} for σn = −k u: a number, a value for each component, or a matrix.
        force: {where: F}, at each vertex that a point group or a locator marks.
        initial_stress: σ₀, a symmetric gdim × gdim matrix, such as a residual stress. In a body of
            revolution it may be 3 × 3, with the hoop stress last.
        thickness: That of a plane body. Forces, reactions and the energy are for the whole of it.
    """

    _description: ElasticityDescription

    def __init__(
        self,
        mesh: Mesh | MeshData,
        material: Material,
        *,
        model: str | None = None,
        facet_tags: MeshTags | None = None,
        cell_tags: MeshTags | None = None,
        dirichlet: ByPlace | None = None,
        traction: ByPlace | None = None,
        pressure: ByPlace | None = None,
        body_force: Data = None,
        temperature: Data = None,
        spring: ByPlace | None = None,
        force: ByPlace | None = None,
        initial_stress: Data = None,
        thickness: float = 1,
    ) -> None:
        data = as_mesh_data(mesh, facet_tags, cell_tags)
        super().__init__(
            ElasticityDescription(
                data,
                thickness,
                model,
                material,
                body_force,
                temperature,
                initial_stress,
                dirichlet,
                traction,
                pressure,
                spring,
                force,
            )
        )


def _marking(cells: CellMaps, state: State) -> Constitution:
    """Linear moduli of about the right size, which differ wherever the laws do."""
    tangents, shears = [own.at_rest() for own in state.laws], list[float]()
    for own in tangents:
        mu = float(own[0, 1, 0, 1])
        while any(abs(mu / other - 1) < _DISTINCT for other in shears):
            mu *= 1 + _DISTINCT
        shears.append(mu)
    each = [
        Numbers([max(own[0, 0, 1, 1], 0), mu]) for own, mu in zip(tangents, shears, strict=True)
    ]
    moduli = ByRegion(cells, state.regions, each) if len(each) > 1 else each[0]
    return Hooke(cells.dim), moduli, Numbers(0), (Numbers(0), lambda low, high: None)


def _is_isotropic(material: Material) -> bool:
    """Whether all of a material is, after refusing what is none."""
    if isinstance(material, Mapping) and material:
        return all(list(map(_is_isotropic, material.values())))
    if not isinstance(material, SOLIDS):
        raise ExtractionError(
            "The material must be Isotropic(E, nu), Orthotropic, Anisotropic, Hyperelastic or "
            f"RambergOsgood, or a dict of those by cell tag, not {material!r}."
        )
    return isinstance(material, Isotropic)


def _entry(material: Material, name: str) -> Data:
    """One property of a material, or of a dict of materials."""
    if isinstance(material, Mapping):
        return {where: _entry(value, name) for where, value in material.items()}
    return getattr(material, name)
