"""Fourier's law, and the wedge of Laplace's equation."""

from collections.abc import Sequence

import numpy as np
from ufl.core.expr import Expr

from .isotropic_wedge import IsotropicWedge
from .laws import Law, Modulus
from .potentials import green, power, times
from .wedge import Eigenpair, Mode


class Fourier(Law):
    """A law for a scalar, whose last modulus is the reaction coefficient c."""

    shape = ()

    @property
    def reaction(self) -> Modulus:
        return self.moduli[len(self.names) - 1]

    def rigid_modes(self, x: np.ndarray) -> np.ndarray:
        return np.ones((1, 1, *x.shape[1:]))


class Conduction(Fourier):
    """σ = k ∇u."""

    names = "conductivity", "reaction"

    @property
    def stiffness(self) -> Modulus:
        return self.moduli[0]

    def greatest_stiffness(self, length: float) -> Modulus:
        return self.stiffness + self.reaction * length**2

    def flux(self, gradient: Expr) -> Expr:
        return self.stiffness * gradient

    def fundamental(self, x: Expr, length: Expr | float = 1.0) -> Expr:
        """G/k (Miller, eq. 2.1.7)."""
        return green(x, length) / self.stiffness

    def wedge(self, opening: float, edges: tuple[str, str]) -> "ScalarWedge":
        return ScalarWedge(Conduction(2, self.moduli), opening, edges)


class ScalarWedge(IsotropicWedge):
    """r^λ F(λθ), with F = sin if the edge θ = 0 is fixed and cos if it is free.

    A mode's weights are those of cos λθ and sin λθ. The dual of a term is r^−λ F(λθ)/(kλω)
    (Babuška and Miller, 1982, §2.2).
    """

    potentials = 1

    @staticmethod
    def field(law: Law, x: Expr, theta: Expr, exponent: Expr, amplitudes: Sequence[Expr]) -> Expr:
        """Re(A z^λ)."""
        return times(amplitudes[0], power(x, theta, exponent))[0]

    def _amplitudes(self, exponent: np.ndarray, weights: np.ndarray, start: float) -> np.ndarray:
        return (weights[:, :1] - 1j * weights[:, 1:]) * np.exp(-1j * start * exponent[:, None])

    def terms(self, count: int) -> list[Eigenpair]:
        shift = 0 if self.edges[0] == self.edges[1] else 0.5
        cos, sin = (1.0, 0.0) if self.edges[0] == "free" else (0.0, 1.0)
        scale = self.law.stiffness * self.opening
        return [
            Eigenpair(
                Mode(complex(lam), np.array([cos, sin])),
                Mode(complex(-lam), np.array([cos, -sin]) / (scale * lam)),
            )
            for lam in (np.arange(1, count + 1) - shift) * (np.pi / self.opening)
        ]

    def coefficient_scale(self, dual: Mode) -> float:
        return float(abs(dual.weights).max() * abs(dual.exponent) * self.law.stiffness)
