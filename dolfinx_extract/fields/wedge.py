"""Eigenfunctions of a wedge, and the dual fields that extract their coefficients."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import ufl
from ufl.core.expr import Expr

from ..assembly.kernels import Evaluator, Jet
from ..assembly.quadrature import unit_gauss
from ..assembly.symbols import Symbols
from .laws import Law, along
from .potentials import conjugate, polar_angle


@dataclass(frozen=True)
class Mode:
    """The field r^exponent U(θ). Its real part is meant; `weights` say what U is made of."""

    exponent: complex
    weights: np.ndarray
    family: str = ""

    def times(self, factor: complex) -> "Mode":
        """The field times a number."""
        return replace(self, weights=self.weights * factor)


@dataclass(frozen=True)
class Eigenpair:
    """A term of the expansion, and the dual field whose reciprocity integral is its coefficient."""

    field: Mode
    dual: Mode
    conjugate: bool = False

    @property
    def exponent(self) -> complex:
        """λ. Of a complex pair, the second term, which is the imaginary part, has λ̄."""
        return self.field.exponent.conjugate() if self.conjugate else self.field.exponent

    def times(self, factor: float) -> "Eigenpair":
        """The same term, with a coefficient that is `factor` times as large."""
        return replace(self, field=self.field.times(1 / factor), dual=self.dual.times(factor))


def combined(modes: Sequence[Mode], amounts: np.ndarray) -> list[Mode]:
    """Σ amounts × modes, as one mode for each exponent."""
    weights: dict[complex, np.ndarray] = {}
    for mode, amount in zip(modes, amounts, strict=True):
        weights[mode.exponent] = weights.get(mode.exponent, 0) + amount * mode.weights
    return [Mode(*item) for item in weights.items()]


class Wedge(ABC):
    """The wedge 0 < θ < opening, with a law and a kind of condition on each edge.

    Attributes:
        potentials: The number of complex potentials A z^λ in a field.
    """

    potentials: int

    def __init__(self, law: Law, opening: float, edges: tuple[str, str]) -> None:
        self.law, self.opening, self.edges = law, opening, edges

    @staticmethod
    @abstractmethod
    def field(law: Law, x: Expr, theta: Expr, exponent: Expr, amplitudes: Sequence[Expr]) -> Expr:
        """The field of potentials with these complex amplitudes; θ is the angle of x."""

    @abstractmethod
    def _amplitudes(self, exponent: np.ndarray, weights: np.ndarray, start: float) -> np.ndarray:
        """The amplitudes (mode, potential) of some modes, with the first edge at angle `start`.

        They are linear in the weights. For real weights and exponents, they give the modes.
        """

    @abstractmethod
    def terms(self, count: int) -> list[Eigenpair]:
        """The first terms that have a flux, by the real part of their exponent."""

    @abstractmethod
    def coefficient_scale(self, dual: Mode) -> float:
        """About the coefficient that a dual field finds in a term of size 1 at r = 1."""

    def condition(self, pair: Eigenpair) -> float:
        """A term's field times its dual. It is large only near an opening at which two merge."""
        return 1.0

    def evaluate(self, modes: Sequence[Mode], theta: np.ndarray) -> Jet:
        """The modes and their gradients at r = 1 and angles (1, n). Complex if an exponent is."""
        fields = WedgeFields(self, with_imaginary_parts(modes))
        value, gradient = fields(np.array([np.cos(theta), np.sin(theta)]), theta)
        return as_complex(value, len(modes)), as_complex(gradient, len(modes))

    def pairing(self, fields: Sequence[Mode], duals: Sequence[Mode]) -> np.ndarray:
        """∫ σ(u)e_r · s − σ(s)e_r · u dθ on r = 1, for each (dual s, field u)."""
        waves = (max(abs(mode.exponent) for mode in fields) + 2) * self.opening
        t, weights = unit_gauss(8 * int(waves / 8 + 3))  # a point a radian, in few sizes of rule
        theta, n = t[None] * self.opening, len(fields)
        value, gradient = self.evaluate([*fields, *duals], theta)
        traction = along(self.law.flux_at(gradient), np.array([np.cos(theta), np.sin(theta)]))
        # (mode, mode) from two of (mode, component, 1, point)
        work = np.einsum("imcq,jmcq,q->ij", value, traction, weights * self.opening)
        return work[n:, :n] - work[:n, n:].T


def with_imaginary_parts(modes: Sequence[Mode]) -> list[Mode]:
    """The modes, and then, if an exponent is complex, those whose real part is their imaginary."""
    if not any(mode.exponent.imag for mode in modes):
        return list(modes)
    return [*modes, *(mode.times(-1j) for mode in modes)]


def as_complex(values: np.ndarray, count: int) -> np.ndarray:
    """What is linear in `count` modes, from its values (mode, ...) for `with_imaginary_parts`."""
    return values if len(values) == count else values[:count] + 1j * values[count:]


def wedge_field(
    kind: type[Wedge], law: Law, x: Expr, branch: Expr, exponent: Expr, amplitudes: Expr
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
def _evaluator(kind: type[Wedge], law: type[Law], is_complex: bool) -> Evaluator:
    symbols = Symbols(2)
    frozen, exponent = law.symbolic(2, symbols), symbols.constant("exponent", (2,) * is_complex)
    amplitudes = symbols.constant("amplitudes", (kind.potentials * (1 + is_complex), 2))
    branch = symbols.constant("branch")
    return Evaluator(symbols, wedge_field(kind, frozen, symbols.x, branch, exponent, amplitudes))


class WedgeFields:
    """The real parts of some modes of a wedge whose first edge is at the angle `start`.

    Attributes:
        exponents: For each mode, the `exponent` of `wedge_field`.
        amplitudes: For each mode, its `amplitudes`.
    """

    def __init__(self, wedge: Wedge, modes: Sequence[Mode], start: float = 0.0) -> None:
        self.wedge, self.start = wedge, start
        lam = np.array([mode.exponent for mode in modes], complex)
        weights = np.array([mode.weights for mode in modes])
        if is_complex := bool(lam.imag.any()):  # Re U is the mean of U and its conjugate
            both = (lam, weights), (lam.conj(), weights.conj())
            amplitudes = np.hstack([wedge._amplitudes(*own, start) for own in both]) / 2
            self.exponents = np.column_stack([lam.real, lam.imag])
        else:
            amplitudes, self.exponents = wedge._amplitudes(lam, weights.real, start), lam.real
        self.amplitudes = np.stack([amplitudes.real, amplitudes.imag], axis=2)
        self._evaluate = _evaluator(type(wedge), type(wedge.law), is_complex).given(
            moduli=np.asarray(wedge.law.moduli, float),
            exponent=self.exponents.reshape(len(modes), -1, 1, 1),
            amplitudes=self.amplitudes.reshape(len(modes), -1, 1, 1),
        )

    def __call__(self, x: np.ndarray, theta: np.ndarray) -> Jet:
        """Values and gradients at x (2, cell, point); `theta` is within π of the wedge's θ."""
        return self._evaluate(x=x, branch=self.start + theta[None])
