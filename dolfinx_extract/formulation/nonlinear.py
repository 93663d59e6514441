"""Materials that are not linear, as users give them; and their state in a solution."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Real

import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from ..assembly.dg_field import DGField
from ..assembly.quadrature import Batch
from ..errors import ExtractionError
from ..fields.responses import PowerLaw, Response, StoredEnergy
from .materials import Isotropic


@dataclass(frozen=True)
class Hyperelastic:
    """A solid with a stored energy, for large strains and rotations.

    Args:
        energy: W(F), for a unit of the undeformed volume, in UFL. F = I + ∇u is 3 × 3 in any
            model. It may hold Constants, and must give no stress at F = I.
    """

    energy: Callable[[Expr], Expr]


@dataclass(frozen=True)
class RambergOsgood:
    """A ductile metal under a load that only grows, at small strains (deformation theory).

    In tension E ε = σ + α (σ/σ0)^(n − 1) σ (Ramberg and Osgood, 1943). Each value is a number or a
    Constant.

    Args:
        E: Young's modulus.
        nu: Poisson's ratio of the elastic strains. The plastic ones keep the volume.
        sigma0: σ0, the yield stress.
        alpha: α, the plastic strain at σ0 over the elastic one.
        n: The exponent, 1 or more.
    """

    E: float | fem.Constant
    nu: float | fem.Constant
    sigma0: float | fem.Constant
    alpha: float | fem.Constant
    n: float | fem.Constant

    def __post_init__(self) -> None:
        response_of(self, False)


NONLINEAR = Hyperelastic, RambergOsgood


def response_of(material: object, plane: bool) -> Response:
    """The law of one material of a body that is not linear."""
    if isinstance(material, Hyperelastic):
        return StoredEnergy(material.energy, plane)
    values = list(vars(material).values()) if isinstance(material, RambergOsgood) else [None]
    values = [material.E, material.nu, 1, 0, 1] if isinstance(material, Isotropic) else values
    if not all(
        isinstance(own, Real) or (isinstance(own, fem.Constant) and not own.ufl_shape)
        for own in values
    ):
        raise ExtractionError(
            "In a body that is not linear, each region must be Hyperelastic, RambergOsgood or "
            f"Isotropic, with numbers or Constants for its values, not {material!r}."
        )
    (law := PowerLaw(values)).checksum()
    return law


class State:
    """The laws of a body's regions, at the displacement about which they are now linearized.

    Attributes:
        finite: Whether they are for large rotations.
        u: That displacement, in all of this rank's cells.
        settled: The last equilibrium that was found, and the checksum of its data.
    """

    def __init__(self, laws: Sequence[Response], regions: np.ndarray, model: str | None) -> None:
        self.laws, self.regions, self.model, self.finite = laws, regions, model, laws[0].finite
        if any(own.finite != self.finite for own in laws):
            raise ExtractionError(
                "Some regions are for large rotations, and others only for small ones. Make all of "
                "them Hyperelastic."
            )
        self.dim = 2 if model in ("plane_strain", "plane_stress") else 3
        self.u: DGField | None = None
        self._strict = False
        self.settled: tuple[Hashable, fem.Function] | None = None
        self._last: tuple[Batch, DGField, dict[str, np.ndarray]] | None = None

    def checksum(self) -> Hashable:
        """Changes when the laws' Constants do."""
        return tuple(own.checksum() for own in self.laws)

    @contextmanager
    def strictly(self) -> Iterator[None]:
        """Give values that are not finite where the strain is out of a law's range.

        Otherwise such a point counts as unstrained. Between a solver's own points that happens in
        the smallest cells at a tip, where it matters to nothing.
        """
        self._strict, self._last = True, None
        try:
            yield
        finally:
            self._strict, self._last = False, None

    def at(self, name: str, batch: Batch) -> np.ndarray:
        """One of the inputs of `TangentForm`, (component, cell, point); or where it is "lost"."""
        assert self.u
        last = self._last
        if not (last and last[0] is batch and last[1] is self.u and name in last[2]):
            with np.errstate(all="ignore"):
                H, tangent = self._strains(batch, self.u), name in ("tangent", "energy")
                found = self._on(batch, H, tangent)
                lost = ~np.isfinite(found["stress"].sum(axis=(0, 1)))
                if lost.any() and not self._strict:
                    found = self._on(batch, np.where(lost, 0, H), tangent)
                found["lost"] = lost
            self._last = last = batch, self.u, found
        return last[2][name].reshape(-1, *batch.dx.shape)

    def _strains(self, batch: Batch, u: DGField) -> np.ndarray:
        (value, gradient), dim = u.with_gradient(batch), batch.geometry.dim
        H = np.zeros((3, 3, *batch.dx.shape))
        H[:dim, :dim] = gradient
        if self.dim > dim:
            H[2, 2] = value[0] / batch.radius
        return H.reshape(3, 3, -1)

    def _on(self, batch: Batch, H: np.ndarray, tangent: bool) -> dict[str, np.ndarray]:
        d, regions = self.dim, self.regions[batch.cells].repeat(batch.dx.shape[1])
        found = {"strain": H[:d, :d], "stress": np.empty((d, d, len(regions)))}
        found["stretch"] = np.ones(len(regions))
        if tangent:
            found |= {
                "energy": np.empty(len(regions)),
                "tangent": np.empty((d, d, d, d, len(regions))),
            }
        for i in np.unique(regions):
            own, law = slice(None) if len(self.laws) == 1 else regions == i, self.laws[i]
            if self.model == "plane_stress":
                (W, P, A), thinning = law.thinned(H[..., own])
                found["stretch"][own] += thinning
            else:
                W, P, A = law(H[..., own], tangent)
            found["stress"][..., own] = P[:d, :d]
            if tangent and A is not None:
                found["energy"][own], found["tangent"][..., own] = W, A[:d, :d, :d, :d]
        return found
