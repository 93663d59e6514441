"""Constitutive laws: the flux σ(∇u) in −div σ + c u = f. Each is linear in its moduli."""

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
import ufl


class Law(ABC):
    """A law with its moduli, which are numbers, arrays over points, or UFL expressions."""

    def __init__(self, dim: int, moduli: Any) -> None:
        self.dim, self.moduli = dim, moduli

    def with_moduli(self, moduli: Any) -> Self:
        """The same kind of law with other moduli."""
        return type(self)(self.dim, moduli)

    @property
    @abstractmethod
    def components(self) -> int:
        """The number of components of u."""

    @property
    def reaction(self) -> Any:
        """The coefficient c."""
        return 0.0

    @abstractmethod
    def flux(self, gradient: np.ndarray) -> np.ndarray:
        """σ(∇u)."""

    @abstractmethod
    def density(self, u: Any, v: Any) -> Any:
        """The integrand of a(u, v), in UFL."""

    @abstractmethod
    def rigid_modes(self, x: np.ndarray) -> np.ndarray:
        """The fields without flux, (mode, component, ...), at the points x (dim, ...)."""

    def tensor(self) -> np.ndarray:
        """C in σ_ij = C_ijkl ∂u_k/∂x_l, for moduli that are numbers."""
        m, d = self.components, self.dim
        unit = np.eye(m * d).reshape(m, d, m, d)
        return self.flux(unit)


class Conduction(Law):
    """σ = k ∇u, with moduli (k, c)."""

    components = 1

    @property
    def reaction(self) -> Any:
        return self.moduli[1]

    def flux(self, gradient: np.ndarray) -> np.ndarray:
        return self.moduli[0] * gradient

    def density(self, u: Any, v: Any) -> Any:
        return self.moduli[0] * ufl.inner(ufl.grad(u), ufl.grad(v)) + self.reaction * u * v

    def rigid_modes(self, x: np.ndarray) -> np.ndarray:
        return np.ones((1, 1, *x.shape[1:]))


class Hooke(Law):
    """σ = λ div u I + μ (∇u + ∇uᵀ), with moduli (λ, μ). In plane stress λ is the reduced one."""

    @property
    def components(self) -> int:
        return self.dim

    @property
    def kolosov(self) -> Any:
        """κ: 3 − 4ν in plane strain, (3 − ν)/(1 + ν) in plane stress."""
        lam, mu = self.moduli
        return (lam + 3 * mu) / (lam + mu)

    @property
    def plane_modulus(self) -> Any:
        """E′: E/(1 − ν²) in plane strain and in 3D, E in plane stress."""
        return 8 * self.moduli[1] / (1 + self.kolosov)

    def flux(self, gradient: np.ndarray) -> np.ndarray:
        lam, mu = self.moduli
        stress = mu * (gradient + np.swapaxes(gradient, -3, -4))
        pressure = lam * np.trace(gradient, axis1=-4, axis2=-3)
        for i in range(self.dim):
            stress[..., i, i, :, :] += pressure
        return stress

    def ufl_flux(self, gradient: Any) -> Any:
        """σ(∇u) in UFL."""
        lam, mu = self.moduli[0], self.moduli[1]
        return lam * ufl.tr(gradient) * ufl.Identity(self.dim) + 2 * mu * ufl.sym(gradient)

    def density(self, u: Any, v: Any) -> Any:
        return ufl.inner(self.ufl_flux(ufl.grad(u)), ufl.grad(v))

    def rigid_modes(self, x: np.ndarray) -> np.ndarray:
        """Unit translations, then unit rotations about z, or about x, y and z."""
        planes = [(0, 1)] if self.dim == 2 else [(1, 2), (2, 0), (0, 1)]
        modes = np.zeros((self.dim + len(planes), *x.shape))
        for i in range(self.dim):
            modes[i, i] = 1
        for mode, (i, j) in zip(modes[self.dim :], planes, strict=True):
            mode[i], mode[j] = -x[j], x[i]
        return modes


def along(tensor: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """tensor · vector, over the direction axis of both."""
    total = tensor[..., 0, :, :] * vector[0]
    for i in range(1, len(vector)):
        total += tensor[..., i, :, :] * vector[i]
    return total


def outer(field: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """field ⊗ vector, with the shape of a gradient."""
    return field[..., None, :, :] * vector
