"""Hooke's law for an isotropic solid, with Kelvin's solution and the fields at a crack's front."""

from abc import abstractmethod
from typing import Self

import numpy as np
from ufl import Identity, as_vector, dot, ln, outer, pi, sqrt, sym, tr
from ufl.core.expr import Expr

from .elastic_wedge import ElasticWedge
from .laws import Law, Modulus
from .potentials import conjugate, green, kolosov, power, times


class Elastic(Law):
    """A law for a displacement.

    Attributes:
        thermal_shape: That of the thermal stress θ.
    """

    thermal_shape: tuple[int, ...] = ()

    @property
    def shape(self) -> tuple[int]:
        return (self.dim,)

    def in_space(self) -> Self:
        """The law of the solid whose plane strain this is."""
        return type(self)(3, self.moduli)

    @abstractmethod
    def eigenstress(self, theta: Expr) -> Expr:
        """The stress that a thermal stress θ takes off the flux."""

    @abstractmethod
    def out_of_plane(self) -> tuple[np.ndarray, np.ndarray]:
        """(a, b) with σzz = a : flux − b · θ in plane strain, for moduli that are numbers."""

    def rigid_modes(self, x: np.ndarray) -> np.ndarray:
        """Unit translations, then unit rotations about z, or about x, y and z."""
        planes = [(0, 1)] if self.dim == 2 else [(1, 2), (2, 0), (0, 1)]
        modes = np.zeros((self.dim + len(planes), *x.shape))
        for i in range(self.dim):
            modes[i, i] = 1
        for mode, (i, j) in zip(modes[self.dim :], planes, strict=True):
            mode[i], mode[j] = -x[j], x[i]
        return modes


class Hooke(Elastic):
    """σ = λ tr(ε) I + 2μ ε, with moduli (λ, μ). In plane stress λ is the reduced one."""

    names = "lambda", "mu"

    @staticmethod
    def lame(E: Modulus, nu: Modulus, plane_stress: bool) -> tuple[Modulus, Modulus]:
        """(λ, μ). In plane stress the thickness is free to change, so 1 − 2ν becomes 1 − ν."""
        return E * nu / ((1 + nu) * (1 - (2 - plane_stress) * nu)), E / (2 + 2 * nu)

    @staticmethod
    def thermal_stress(E: Modulus, nu: Modulus, strain: Modulus, plane_stress: bool) -> Modulus:
        """θ, the pressure that would prevent a free `strain` in every direction."""
        return E * strain / (1 - (2 - plane_stress) * nu)

    @property
    def stiffness(self) -> Modulus:
        return self.moduli[1]

    @property
    def kolosov(self) -> Modulus:
        """κ: 3 − 4ν in plane strain and in a solid, (3 − ν)/(1 + ν) in plane stress."""
        lam, mu = self.moduli
        return (lam + 3 * mu) / (lam + mu)

    @property
    def poisson_ratio(self) -> Modulus:
        """ν in plane strain and in a solid."""
        lam, mu = self.moduli
        return lam / (2 * lam + 2 * mu)

    @property
    def plane_modulus(self) -> Modulus:
        """E′: E/(1 − ν²) in plane strain and in a solid, E in plane stress."""
        return 8 * self.stiffness / (1 + self.kolosov)

    def energy_release_matrix(self) -> np.ndarray:
        """M in G = K · M K, for K = (KI, KII, KIII) (Irwin, 1957)."""
        return np.diag(1 / np.array([self.plane_modulus] * 2 + [2 * self.stiffness]))

    def greatest_stiffness(self, length: float) -> Modulus:
        lam, mu = self.moduli
        return lam + 2 * mu

    def flux(self, gradient: Expr) -> Expr:
        lam, mu = self.moduli
        return lam * tr(gradient) * Identity(self.dim) + 2 * mu * sym(gradient)

    def eigenstress(self, theta: Expr) -> Expr:
        return theta * Identity(self.dim)

    def out_of_plane(self) -> tuple[np.ndarray, np.ndarray]:
        return self.poisson_ratio * np.eye(2), np.ones(1)

    def fundamental(self, x: Expr, length: Expr | float = 1.0) -> Expr:
        """Kelvin's solution; column j is the displacement under a unit force along axis j."""
        G, eye, radial = green(x, length), Identity(self.dim), outer(x, x) / dot(x, x)
        radial = (radial - eye / 2) / (2 * pi) if self.dim == 2 else G * radial
        return (self.kolosov * G * eye + radial) / (self.stiffness * (1 + self.kolosov))

    def crack_field(self, z: Expr, theta: Expr, exponent: Expr, K: Expr) -> Expr:
        """Williams' (1957) term r^λ across a front, for λ = ½ or 3/2, in the front's frame.

        φ = A z^λ, ψ = (Ā − λA) z^λ and μ u3 = 2 KIII Im z^λ/√(2π), with A = (KI − i KII)/√(2π).
        For λ = ½ its stress intensity factors are K.
        """
        A, lam = as_vector([K[0], -K[1]]), as_vector([exponent, 0])
        plane = kolosov(self.kolosov, z, theta, lam, A, conjugate(A) - exponent * A) / 2
        lower = power(z, theta, as_vector([exponent - 1, 0]))  # as in `kolosov`, so made once
        along = 2 * K[2] * (lower[0] * z[1] + lower[1] * z[0])
        return as_vector([*plane, along]) / (self.stiffness * sqrt(2 * pi))

    def line_force_field(self, z: Expr, theta: Expr) -> Expr:
        """Michell's (1900) field of a unit force along x1 on a front, in the front's frame.

        φ = −ψ = −ln z/4π.
        """
        kappa, square = self.kolosov, dot(z, z)
        plane = as_vector([(kappa + 1) * ln(square) / 2, (kappa - 1) * theta])
        plane -= times(z, z) / square
        return as_vector([*plane, 0]) / (-8 * pi * self.stiffness)

    def wedge(self, opening: float, edges: tuple[str, str]) -> ElasticWedge:
        return ElasticWedge(Hooke(2, self.moduli), opening, edges)
