"""Materials as users give them, and the moduli that they put in each cell."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Self

from mpi4py import MPI

import numpy as np
from ufl.core.expr import Expr

from ..assembly.dg_field import DGField
from ..assembly.quadrature import Batch
from ..errors import ExtractionError
from ..fields.laws import Law
from ..geometry.boundary import Boundary
from ..geometry.interfaces import Interfaces
from .coefficients import Data
from .projection import ProjectedCoefficient
from .smoothness import Smoothness

_ORDER = {2: 4, 3: 2}  # by dimension: the data of a is projected once, as for this degree of u
_VARIES, _DIFFERS = 1e-12, 1e-11  # relative changes within a cell, and between two, past round-off
# The identity holds across materials, but a − a₀ can magnify the error of u_h by their ratio. Up to
# about this one, the larger support makes up for that.
_CONTRAST = 5.5
_PROJECTED = 1e-4  # the same for data that is no polynomial, as for `Smoothness`
_ROUGH = 3e-3  # of the moduli, in their two last degrees: a smooth formula leaves far less
_INWARD = 1e-6  # of the way to a cell's centre: past round-off, and its square is below that
_SKEW = 1e-8  # of a matrix's size: a lack of symmetry, or a negative eigenvalue, past round-off
_INCOMPRESSIBLE = 0.5 - 1e-14  # a ν that is ½ but for round-off


@dataclass(frozen=True)
class Isotropic:
    """A linear isotropic solid. Each value may be any kind of data, or a dict by cell tag.

    Args:
        E: Young's modulus.
        nu: Poisson's ratio, in (−1, ½).
        alpha: The coefficient of thermal expansion.
    """

    E: Data
    nu: Data
    alpha: Data = 0

    @classmethod
    def from_lame(cls, lam: Data, mu: Data, alpha: Data = 0) -> Self:
        """The solid whose Lamé constants are λ and μ. In plane stress too, λ is the solid's own."""
        E = _combined(lambda lam, mu: mu * (3 * lam + 2 * mu) / (lam + mu), lam, mu)
        return cls(E, _combined(lambda lam, mu: lam / (2 * lam + 2 * mu), lam, mu), alpha)

    def __post_init__(self) -> None:
        E = float(self.E) if isinstance(self.E, Real) else 1.0
        nu = float(self.nu) if isinstance(self.nu, Real) else 0.0
        require_elastic(np.array([E, nu]), np.array([E, nu]))


def _combined(formula: Callable[[Data, Data], Data], lam: Data, mu: Data) -> Data:
    """A formula of two pieces of data, as data."""
    if keys := [list(own) for own in (lam, mu) if isinstance(own, Mapping)]:
        if set(keys[0]) != set(keys[-1]):
            raise ExtractionError("`lam` and `mu` must have the same regions as keys.")
        return {
            key: _combined(formula, *(o[key] if isinstance(o, Mapping) else o for o in (lam, mu)))
            for key in keys[0]
        }
    if any(functions := [callable(own) and not isinstance(own, Expr) for own in (lam, mu)]):
        return lambda x: formula(
            *(
                o(x) if is_function else o
                for o, is_function in zip((lam, mu), functions, strict=True)
            )
        )
    if (
        isinstance(lam, Real)
        and isinstance(mu, Real)
        and not (float(mu) > 0 and 3 * float(lam) + 2 * float(mu) > 0)
    ):
        raise ExtractionError(f"A stable solid has μ > 0 and 3λ + 2μ > 0, not λ = {lam}, μ = {mu}.")
    return formula(lam, mu)


def require_elastic(lowest: np.ndarray, highest: np.ndarray) -> None:
    """Refuse a range of (E, ν) that no stable, compressible solid has."""
    if not 0 < lowest[0] < np.inf:
        raise ExtractionError(f"E must be positive and finite, but is {lowest[0]:g}.")
    if not (lowest[1] > -1 and highest[1] < _INCOMPRESSIBLE):
        nu = lowest[1] if lowest[1] <= -1 else highest[1]
        raise ExtractionError(
            f"nu must be above -1 and below 0.5, but is {nu:g}. For a nearly incompressible solid "
            "take 0.499, with elements of degree 4 or more."
        )


def require_conducting(lowest: np.ndarray, highest: np.ndarray) -> None:
    """Refuse a range of (k, c), or of `anisotropic.conduction`, that is not positive definite."""
    if highest[2:].any():
        raise ExtractionError("The conductivity must be a symmetric matrix.")
    if not lowest[0] > 0:
        fault = " definite, but has the eigenvalue" if len(lowest) > 2 else ", but is"
        raise ExtractionError(f"The conductivity must be positive{fault} {lowest[0]:g}.")
    if lowest[1] < 0:
        raise ExtractionError(f"The reaction must not be negative, but is {lowest[1]:g}.")


def check_range(
    data: ProjectedCoefficient, require: Callable[[np.ndarray, np.ndarray], None]
) -> None:
    """Give `require` the lowest and highest cell means of each component, on every rank."""
    entities = data.entities[:1] if data.coefficient.uniform else data.entities
    mean = data.project(entities, 0).modal[..., 0] * data.cells.reference.unit
    ends = np.array([-mean.min(axis=0, initial=np.inf), mean.max(axis=0, initial=-np.inf)])
    data.cells.comm.Allreduce(MPI.IN_PLACE, ends, MPI.MAX)
    require(-ends[0], ends[1])


def require_symmetric(matrices: np.ndarray, name: str) -> None:
    """Refuse matrices (..., dim, dim) that are not symmetric."""
    if abs(matrices - np.swapaxes(matrices, -1, -2)).max(initial=0) > _SKEW * abs(matrices).max(
        initial=0
    ):
        raise ExtractionError(f"{name} must be a symmetric matrix.")


def _passive(matrices: np.ndarray, name: str) -> np.ndarray:
    """Matrices from u to a flux, after refusing those that could give out energy."""
    require_symmetric(matrices, name)
    values = np.linalg.eigvalsh(matrices)
    if (values[:, 0] < -_SKEW * values[:, -1]).any():
        raise ExtractionError(f"{name} must not be negative, but is {values.min():g}.")
    return matrices


class Moduli:
    """The present values of the data of a(u, v). A new one is made when they change.

    Attributes:
        polynomials: The law's moduli.
        uniform: The law, if it is the same everywhere; else None.
        largest: The largest mean of each modulus in any cell.
        used: Whether each modulus is anywhere other than zero.
        reacts: Whether a has a term in u itself over the cells.
        mild: Whether the material varies so little over the body that a support may cross it.
        further: The data of a on the boundary, by name.
        springs: Their mean on each of the shared facets: the matrix from u to a flux.
        on_facets: Its trace.
    """

    def __init__(
        self,
        data: ProjectedCoefficient,
        law: Law,
        boundary: Boundary,
        further: Mapping[str, ProjectedCoefficient],
    ) -> None:
        self.data, self._boundary, cells = data, boundary, data.cells
        self.degree = data.degree_for(_ORDER[cells.dim])
        entities = data.entities[:1] if data.coefficient.uniform else data.entities
        modal = data.project(entities, self.degree).modal
        means = modal[..., 0] * cells.reference.unit
        ends = np.array([means.max(axis=0, initial=-np.inf), abs(means).max(axis=0, initial=0)])
        cells.comm.Allreduce(MPI.IN_PLACE, ends, MPI.MAX)
        self.largest, self.used = ends[0], tuple(map(bool, ends[1]))
        modal = np.broadcast_to(modal, (cells.count, *modal.shape[1:]))
        self.polynomials = DGField(data.entities, self.degree, modal)
        self.means = np.broadcast_to(means, modal.shape[:2])
        self.uniform = law.with_moduli(self.largest) if data.coefficient.uniform else None
        self.reacts = bool(law.with_moduli(self.largest).reaction > 0)
        laws = law.with_moduli(means.T)
        sizes = np.array([laws.stiffness, laws.greatest_stiffness(cells.size)])
        ends = np.array([sizes.max(axis=1, initial=0), (1 / sizes).max(axis=1, initial=0)])
        cells.comm.Allreduce(MPI.IN_PLACE, ends, MPI.MAX)
        self.mild = bool(ends.prod(axis=0).max() < _CONTRAST)
        self.further: dict[str, DGField] = {}
        self.springs = np.zeros((len(boundary), law.components, law.components))
        for name, own in further.items():
            self.further[name] = own.project(boundary.local, own.degree_for(_ORDER[cells.dim]))
            means = boundary.share(self.further[name].modal[..., 0]) * cells.reference.facet.unit
            self.springs += _passive(means.reshape(self.springs.shape), own.name)
        self.on_facets = np.trace(self.springs, axis1=1, axis2=2)

    def varies(self, cells: np.ndarray) -> np.ndarray:
        """Whether the moduli vary within each cell."""
        modal = abs(self.polynomials.modal[cells])
        return modal[..., 1:].max(axis=(1, 2), initial=0) > _VARIES * modal[..., 0].max(axis=1)

    def is_rough(self, cells: np.ndarray) -> np.ndarray:
        """Whether their polynomials fail to follow them in each cell, as across a hidden jump."""
        if self.data.degree is not None or self.uniform:
            return np.zeros(len(cells), bool)
        modal = self.polynomials.modal[cells]
        lower = self.data.cells.reference.raising(self.degree - 2, self.degree)[0]
        beyond = abs(modal - modal @ lower.T @ lower).max(axis=(1, 2), initial=0)
        return np.asarray(beyond > _ROUGH * abs(modal[..., 0]).max(axis=1, initial=0))

    def at(self, batch: Batch) -> np.ndarray:
        """(modulus, cell, point) their limits from inside the cells; from the data, if it can."""
        cells = self.data.cells
        if self.data.degree is not None or not (
            self.data.coefficient.pointwise and len(batch.cells)
        ):
            return self.polynomials.values(batch)
        step, origin = _INWARD * (cells.reference.centre - batch.points), np.zeros(cells.dim)
        near, further = (
            self.data.at(Batch(cells, batch.index, batch.cells, points, None, origin))
            for points in (batch.points + step, batch.points + 2 * step)
        )
        return 2 * near - further

    def equals(self, cells: np.ndarray, moduli: np.ndarray) -> np.ndarray:
        """Whether each cell has these constant moduli (one set, or one for each cell)."""
        if self.uniform:
            return np.ones(len(cells), bool)
        tolerance = _DIFFERS * abs(moduli).max(axis=-1, keepdims=True, initial=0)
        return (abs(self.means[cells] - moduli) <= tolerance).all(axis=1) & ~self.varies(cells)

    @cached_property
    def smoothness(self) -> Smoothness:
        """How the moduli vary; their jumps are the interfaces. Collective when first read."""
        return Smoothness(self.data)

    @cached_property
    def interfaces(self) -> Interfaces:
        """Where they jump along the mesh. Collective when first read."""
        same = _DIFFERS if self.data.degree is not None else _PROJECTED
        return Interfaces(self._boundary, self.smoothness.jumps, self.at, self.is_rough, same)
