"""Hooke's and Fourier's laws for any anisotropy."""

from itertools import combinations, combinations_with_replacement
from typing import Self

import numpy as np
from ufl import as_matrix, as_vector, atan2, cofac, det, dot, ln, pi, sqrt
from ufl.core.expr import Expr

from ..assembly.symbols import Symbols
from .conduction import Fourier
from .hooke import Elastic
from .laws import Modulus, turned
from .potentials import times
from .stroh import Stroh, mapped

VOIGT = (0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)
UPPER = tuple(combinations_with_replacement(range(6), 2))  # the entries of C that are its moduli
_POTENTIALS = 4  # the most that `Stroh` has in the plane


def voigt(i: int, j: int) -> int:
    """The place of an entry of a symmetric tensor."""
    return VOIGT.index((min(i, j), max(i, j)))


def _symmetric(entries: Modulus, dim: int) -> Expr:
    return as_matrix([[entries[voigt(i, j)] for j in range(dim)] for i in range(dim)])


class AnisotropicHooke(Elastic):
    """σ = C ε, in Voigt's order with engineering shears. In plane stress C is the reduced one."""

    names, isotropic = tuple(f"C{i + 1}{j + 1}" for i, j in UPPER), False
    thermal_shape = (6,)

    @classmethod
    def symbolic(cls, dim: int, symbols: Symbols) -> Self:
        law = super().symbolic(dim, symbols)
        law.source = symbols.constant("source", (_POTENTIALS, 5, 2))
        return law

    def _entry(self, i: int, j: int, k: int, m: int) -> Modulus:
        a, b = sorted((voigt(i, j), voigt(k, m)))
        return self.moduli[UPPER.index((a, b))]

    @property
    def stiffness(self) -> Modulus:
        """The shear modulus, averaged over all directions."""
        d, pairs = self.dim, np.ndindex(self.dim, self.dim)
        total = sum(self._entry(i, j, i, j) - self._entry(i, i, j, j) / d for i, j in pairs)
        return total / (d * d + d - 2)

    def greatest_stiffness(self, length: float) -> Modulus:
        return sum(self._entry(*index) ** 2 for index in np.ndindex(4 * (self.dim,))) ** 0.5

    def _stress(self, i: int, j: int, gradient: Modulus) -> Modulus:
        pairs = np.ndindex(self.dim, self.dim)
        return sum(self._entry(i, j, k, m) * gradient[k, m] for k, m in pairs)

    def flux(self, gradient: Expr) -> Expr:
        axes = range(self.dim)
        return as_matrix([[self._stress(i, j, gradient) for j in axes] for i in axes])

    def eigenstress(self, theta: Expr) -> Expr:
        """θ is C α T, in Voigt's order."""
        return _symmetric(theta, self.dim)

    def out_of_plane(self) -> tuple[np.ndarray, np.ndarray]:
        units = np.eye(4).reshape(2, 2, 4)
        compliance = np.linalg.pinv(self.tensor().reshape(4, 4), hermitian=True)
        return (self._stress(2, 2, units) @ compliance).reshape(2, 2), np.eye(6)[2]

    @property
    def stretch(self) -> float:
        """In a solid, by the planes of the axes."""
        tensor = self.tensor()
        frames = (np.eye(self.dim)[list(own)] for own in combinations(range(self.dim), 2))
        return max(Stroh(turned(tensor, own)).stretch for own in frames)

    @property
    def has_fundamental(self) -> bool:
        return self.dim == 2

    def source_constants(self) -> np.ndarray:
        """(potential, its root and then its amplitudes, Re or Im)."""
        if not self.has_fundamental:
            return super().source_constants()
        stroh, table = Stroh(self.tensor()), np.tile([1j, 0, 0, 0, 0], (_POTENTIALS, 1))
        amplitudes = stroh.parts[:, :2] @ np.linalg.inv(stroh.impedance.real)
        table[: len(stroh.roots)] = np.column_stack([stroh.roots, amplitudes.reshape(-1, 4)])
        return np.stack([table.real, table.imag], axis=2)

    def fundamental(self, x: Expr, length: Expr | float = 1.0) -> Expr:
        """−Re Σ ln(x + p y) W_p (Re M)⁻¹/2π (Stroh, 1958), in the terms of `Stroh`.

        The amplitudes add up to a real matrix, so each angle may be measured from that of x.
        """
        total = 0
        for k in range(_POTENTIALS):
            z = mapped(x, self.source[k, 0, :])
            angle = atan2(x[0] * z[1] - x[1] * z[0], dot(x, z))
            log = as_vector([ln(dot(z, z) / length**2) / 2, angle])
            entries = [times(self.source[k, i, :], log)[0] for i in range(1, 5)]
            total += as_matrix([entries[:2], entries[2:]])
        return total / (-2 * pi)


class AnisotropicConduction(Fourier):
    """σ = k ∇u. The moduli are the entries of k in Voigt's order, and the reaction coefficient."""

    names, isotropic = (*(f"k{i + 1}{j + 1}" for i, j in VOIGT), "reaction"), False

    @property
    def stiffness(self) -> Modulus:
        return sum(self.moduli[i] for i in range(self.dim)) / self.dim

    def greatest_stiffness(self, length: float) -> Modulus:
        squares = sum(self.moduli[voigt(*own)] ** 2 for own in np.ndindex(self.dim, self.dim))
        return squares**0.5 + self.reaction * length**2

    def flux(self, gradient: Expr) -> Expr:
        return _symmetric(self.moduli, self.dim) * gradient

    @property
    def stretch(self) -> float:
        return float(np.linalg.cond(self.tensor()[0, :, 0]) ** 0.5)

    def fundamental(self, x: Expr, length: Expr | float = 1.0) -> Expr:
        """That of Laplace's equation, in the coordinates k^−½ x."""
        k = _symmetric(self.moduli, self.dim)
        if self.dim == 3:
            return 1 / (4 * pi * sqrt(dot(x, cofac(k) * x)))
        root = sqrt(det(k))
        return -ln(dot(x, cofac(k) * x) / (root * length**2)) / (4 * pi * root)
