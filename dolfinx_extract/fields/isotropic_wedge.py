"""A wedge of one isotropic material, whose fields come from complex potentials A z^λ."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cache, partial

import numpy as np
import ufl
from ufl.core.expr import Expr

from ..assembly.kernels import Jet
from ..assembly.separated import Separated
from ..assembly.symbols import Symbols
from .laws import Law
from .potentials import conjugate, polar_angle
from .wedge import Mode, Naming, Wedge, real_potentials


class IsotropicWedge(Wedge):
    """One law, with a formula for its fields.

    Attributes:
        potentials: The number of potentials in a field.
    """

    potentials: int

    @staticmethod
    @abstractmethod
    def field(law: Law, x: Expr, theta: Expr, exponent: Expr, amplitudes: Sequence[Expr]) -> Expr:
        """The field of potentials with these complex amplitudes; θ is the angle of x."""

    @abstractmethod
    def _amplitudes(self, exponent: np.ndarray, weights: np.ndarray, start: float) -> np.ndarray:
        """The amplitudes (mode, potential) of some modes, with the first edge at angle `start`.

        They are linear in the weights. For real weights and exponents, they give the modes.
        """

    def fields(self, modes: Sequence[Mode], start: float = 0.0) -> "WedgeFields":
        return WedgeFields(self, modes, start)


def wedge_field(
    kind: type[IsotropicWedge], law: Law, x: Expr, branch: Expr, exponent: Expr, amplitudes: Expr
) -> Expr:
    """The real part of r^λ U(θ) at x from the tip, where the angle of x is within π of `branch`.

    `amplitudes` is (potential, Re or Im). A complex λ, given as a pair, brings a second set of
    potentials, with the exponent λ̄.
    """
    theta, count = polar_angle(x, branch), kind.potentials
    each = [amplitudes[i, :] for i in range(amplitudes.ufl_shape[0])]
    if not exponent.ufl_shape:
        return kind.field(law, x, theta, ufl.as_vector([exponent, 0]), each)
    first = kind.field(law, x, theta, exponent, each[:count])
    return first + kind.field(law, x, theta, conjugate(exponent), each[count:])


@cache
def _separated(kind: type[IsotropicWedge], law: type[Law], is_complex: bool) -> Separated:
    symbols = Symbols(2)
    frozen, exponent = law.symbolic(2, symbols), symbols.constant("exponent", (2,) * is_complex)
    amplitudes = symbols.constant("amplitudes", (kind.potentials * (1 + is_complex), 2))
    branch = symbols.constant("branch")
    field = wedge_field(kind, frozen, symbols.x, branch, exponent, amplitudes)
    return Separated(symbols, field, ("moduli", "exponent", "amplitudes"))


class WedgeFields:
    """The real parts of some modes of a wedge whose first edge is at the angle `start`.

    Attributes:
        exponents: For each mode, the `exponent` of `wedge_field`.
        amplitudes: For each mode, its `amplitudes`.
    """

    def __init__(self, wedge: IsotropicWedge, modes: Sequence[Mode], start: float = 0.0) -> None:
        self.wedge, self.start = wedge, start
        self.exponents, self.amplitudes = real_potentials(
            modes, partial(wedge._amplitudes, start=start)
        )
        self._formula = _separated(type(wedge), type(wedge.law), self.exponents.ndim > 1)
        exponents = self.exponents.reshape(len(modes), -1, 1, 1)
        self._factors = self._formula.factors(
            {
                "moduli": np.asarray(wedge.law.moduli, float),
                "exponent": exponents,
                "amplitudes": self.amplitudes.reshape(len(modes), -1, 1, 1),
            }
        )
        # Modes with one exponent, as at a crack or in a complex pair, share their functions.
        self._distinct, self._which = np.unique(exponents, return_inverse=True, axis=0)

    def __call__(self, x: np.ndarray, theta: np.ndarray) -> Jet:
        """Values and gradients at x (2, cell, point); `theta` is within π of the wedge's θ."""
        given = {"x": x, "branch": self.start + theta[None], "exponent": self._distinct}
        functions = self._formula.functions(given)
        jet = np.empty((*self._factors.shape[:-1], *functions.shape[-2:]))
        for own, factors, i in zip(jet, self._factors, self._which.flat, strict=True):
            rows = factors.reshape(-1, factors.shape[-1])
            np.matmul(rows, functions[i].reshape(rows.shape[1], -1), out=own.reshape(len(rows), -1))
        return jet[:, :, 0], jet[:, :, 1:]

    def ufl(self, index: int, law: Law, x: Expr, branch: Expr, named: Naming) -> Expr:
        """As for `Fields`."""
        given = (
            named(self.exponents[index], "exponent"),
            named(self.amplitudes[index], "amplitudes"),
        )
        return wedge_field(type(self.wedge), law, x, branch, *given)
