"""What a problem is, apart from how it is solved: a body, a weak form, data and conditions."""

from collections.abc import Callable, Hashable

import numpy as np
from dolfinx.io.gmsh import MeshData

from ..assembly.quadrature import Batch
from ..errors import ExtractionError
from ..fields.laws import Law
from .boundary_conditions import BoundaryConditions
from .coefficients import Coefficient
from .materials import Moduli, check_range
from .nonlinear import State
from .point_loads import PointLoads
from .projection import ChangeTracker, ProjectedCoefficient
from .smoothness import Smoothness
from .weak_forms import WeakForm

# The material's own parameters, and the check of their lowest and highest values.
type Limits = tuple[Coefficient, Callable[[np.ndarray, np.ndarray], None]]


class BoundaryValueProblem:
    """A weak form with its data on a mesh, for Poisson and elasticity alike.

    Attributes:
        law: A law of the problem's kind, to put moduli in.
        revolved: Whether the mesh is the section of a body of revolution.
        thickness: That of a plane body, or the angle 2π of a revolved one. The forms are for a
            unit of it.
        state: That of a body that is not linear. Its `material` then only marks the regions.
        material: The moduli.
        coefficients: The further data of a, by the names that `form` asks for.
        loads: Those of L, and the "dirichlet" data; as far as they are not zero.
        data: Both together.
        point_loads: The loads at points, if there are any.
        last_moduli: What `moduli` gave last. Unlike that, reading it is not collective.
    """

    def __init__(
        self,
        mesh_data: MeshData,
        form: type[WeakForm],
        law: Law,
        moduli: Coefficient,
        limits: Limits,
        loads: dict[str, tuple[Coefficient, str]],
        conditions: BoundaryConditions,
        thickness: float,
        state: State | None = None,
    ) -> None:
        self.mesh_data, self.form, self.law, self.conditions = mesh_data, form, law, conditions
        self.state = state
        self.boundary, self.components = conditions.boundary, law.components
        self.cells = cells = self.boundary.cells
        self.comm = cells.comm
        if type(thickness) is bool or not (
            np.isscalar(thickness) and np.isreal(thickness) and 0 < thickness < np.inf
        ):
            raise ExtractionError(f"`thickness` must be a positive number, not {thickness!r}.")
        self.revolved = conditions.revolved
        if (cells.dim == 3 or self.revolved) and thickness != 1:
            body = "a body of revolution" if self.revolved else "3D"
            raise ExtractionError(f"`thickness` is for plane bodies. Leave it out in {body}.")
        self.thickness = 2 * np.pi if self.revolved else float(thickness)
        cells.prepare_search()
        self.loads: dict[str, ProjectedCoefficient] = {
            name: ProjectedCoefficient(cells, coefficient, title)
            for name, (coefficient, title) in loads.items()
            if not coefficient.zero
        }
        self.loads.update(conditions.loads)
        self.coefficients: dict[str, ProjectedCoefficient] = dict(conditions.coefficients)
        self.data = self.coefficients | self.loads
        self.point_loads: PointLoads | None = None
        if conditions.at_points:
            self.point_loads = PointLoads(cells, conditions.at_points, self.thickness)
        self.material = ProjectedCoefficient(cells, moduli, "The material")
        self._limits = ProjectedCoefficient(cells, limits[0], "The material"), limits[1]
        self._material_tracker = ChangeTracker(self.comm)
        self._data_tracker = ChangeTracker(self.comm)
        self._smoothness: dict[str, Smoothness] = {}
        self.moduli()

    def moduli(self) -> Moduli:
        """The data of a as it is now: the same object for as long as its values stay."""
        checksum = tuple(own.checksum() for own in (self.material, *self.coefficients.values()))
        if self._material_tracker.changed(checksum):
            check_range(*self._limits)
            self.last_moduli = Moduli(self.material, self.law, self.boundary, self.coefficients)
            self._material_tracker.keep(checksum)
        return self.last_moduli

    @property
    def has_fundamental(self) -> bool:
        """Whether the law's fundamental solution is known, and is that of the body."""
        return self.law.has_fundamental and not self.revolved

    def require_linear(self, what: str, cure: str = "") -> None:
        """Refuse something that rests on linearity."""
        if self.state:
            cure = cure or "Those have JIntegral, the G of CrackFront, Reaction and SectionForce."
            raise ExtractionError(
                f"{what} rests on linearity, so it is refused for a Hyperelastic or RambergOsgood "
                f"material. {cure}"
            )

    def weight(self, batch: Batch) -> np.ndarray | float:
        """That of the measures."""
        return batch.radius if self.revolved else 1.0

    def leaves(self, dirichlet: bool = True) -> list[Coefficient]:
        """All the data as it was given; or all but the Dirichlet data."""
        data = [own for name, own in self.data.items() if name != "dirichlet"]
        found = [leaf for own in (self.material, *data) for leaf in own.leaves()]
        parts = self.conditions.at_points + self.conditions.dirichlet * dirichlet
        return found + [leaf for part in parts for leaf in part.coefficient.leaves()]

    def holds(self, terminal: object) -> bool:
        """Whether any of the data is written with this Constant or Function."""
        return any(leaf.holds(terminal) for leaf in self.leaves())

    def checksum(self) -> Hashable:
        """Changes when any Constant or Function in the data does, on this rank. Collective."""
        return *(leaf.checksum() for leaf in self.leaves()), self.state and self.state.checksum()

    def follow(self, order: int) -> None:
        """Tell the data that is computed along with u the degree of u."""
        for leaf in self.leaves():
            leaf.follow(order)

    def smoothness(self) -> dict[str, Smoothness]:
        """How each of `data` varies now."""
        checksum = tuple(own.checksum() for own in self.data.values())
        if self._data_tracker.changed(checksum):
            self._smoothness = {name: Smoothness(own) for name, own in self.data.items()}
            self._data_tracker.keep(checksum)
        return self._smoothness
