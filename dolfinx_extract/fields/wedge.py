"""Eigenfunctions of a wedge, and the dual fields that extract their coefficients."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from ufl.core.expr import Expr

from ..assembly.kernels import Jet
from ..assembly.quadrature import unit_gauss
from ..errors import ExtractionError
from .laws import Law, along

MIRRORS = {"sliding": "symmetric", "guided": "antisymmetric"}
_MERGED = 1e-5  # the round-off in a term is this large only where two roots meet

type Naming = Callable[[np.ndarray, str], Expr]  # makes a Constant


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


class Fields(Protocol):
    """The real parts of some modes of a wedge that lies in the plane at some angle."""

    def __call__(self, x: np.ndarray, theta: np.ndarray) -> Jet:
        """Values and gradients at x (2, cell, point); `theta` is the wedge's θ in each cell."""

    def ufl(self, index: int, law: Law, x: Expr, branch: Expr, named: Naming) -> Expr:
        """One of them in UFL, where `branch` is the angle of x at a point of each cell."""


class Wedge(ABC):
    """The wedge 0 < θ < opening, with a kind of condition on each edge.

    Attributes:
        axis: The angle from the first edge to x1, which is the bisector, or the line of symmetry
            of a half model.
        full_opening: The opening of the whole body's wedge: twice `opening` in a half model.
        faces: The kinds of the edges that are not lines of symmetry.
        families: Which of "symmetric", "antisymmetric" and "mixed" fields there are.
        round_off: That in an exponent which is well apart from the others.
        stretch: As for `Law`.
    """

    round_off, stretch = 1e-15, 1.0

    def __init__(self, law: Law, opening: float, edges: tuple[str, str]) -> None:
        self.law, self.opening, self.edges = law, opening, edges
        mirrors = [i for i in (0, 1) if edges[i] in MIRRORS]
        self.axis, self.full_opening, self.faces = opening / 2, opening, set(edges)
        if edges[0] == edges[1]:
            self.families = ["symmetric", "antisymmetric"]
        elif mirrors:
            self.axis, self.full_opening = mirrors[0] * opening, 2 * opening
            self.faces, self.families = {edges[1 - mirrors[0]]}, [MIRRORS[edges[mirrors[0]]]]
        else:
            self.families = ["mixed"]

    @abstractmethod
    def fields(self, modes: Sequence[Mode], start: float = 0.0) -> Fields:
        """Some modes, with the first edge at the angle `start`."""

    @abstractmethod
    def terms(self, count: int) -> list[Eigenpair]:
        """The first terms that have a flux, by the real part of their exponent."""

    def modes_below(self, exponent: float) -> list[Mode]:
        """The fields of the `terms` up to some Re λ."""
        count = int(self.law.components * (exponent * self.opening / np.pi + 1))
        return [pair.field for pair in self.terms(count) if pair.exponent.real < exponent]

    @abstractmethod
    def coefficient_scale(self, dual: Mode) -> float:
        """About the coefficient that a dual field finds in a term of size 1 at r = 1."""

    def condition(self, pair: Eigenpair) -> float:
        """A term's field times its dual. It is large only near an opening at which two merge."""
        return 1.0

    def require_simple(self, pairs: Sequence[Eigenpair]) -> None:
        """Refuse terms at an exponent where two roots merge, which brings a logarithm."""
        for pair in pairs:
            if not 0 < self.round_off * self.condition(pair) ** 2 < _MERGED:
                raise ExtractionError(
                    f"At this opening ({np.degrees(self.opening):.6g}°) two exponents meet at "
                    f"{pair.exponent.real:.6g}, so their terms merge into a logarithmic one and "
                    "have no coefficients. Ask for fewer terms, or change the angle slightly."
                )

    def evaluate(self, modes: Sequence[Mode], theta: np.ndarray) -> Jet:
        """The modes and their gradients at r = 1 and angles (1, n). Complex if an exponent is."""
        fields = self.fields(with_imaginary_parts(modes))
        value, gradient = fields(np.array([np.cos(theta), np.sin(theta)]), theta)
        return as_complex(value, len(modes)), as_complex(gradient, len(modes))

    def flux(self, gradient: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """That of the gradients which `evaluate` gives."""
        return self.law.flux_at(gradient)

    def arc(self, exponent: float) -> tuple[np.ndarray, np.ndarray]:
        """Angles (1, n) and weights that integrate the product of two modes of up to this |λ|."""
        waves = (exponent + 2) * self.opening
        t, weights = unit_gauss(8 * int(waves / 8 + 3))  # a point a radian, in few sizes of rule
        return t[None] * self.opening, weights * self.opening

    def on_arc(
        self, modes: Sequence[Mode]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The modes' real u and σ e_r, (mode, component, point) on an `arc`; e_r; the weights."""
        theta, weights = self.arc(max(abs(mode.exponent) for mode in modes))
        radial = np.array([np.cos(theta), np.sin(theta)])
        value, gradient = self.fields(modes)(radial, theta)
        traction = along(self.flux(gradient, theta)[..., :2, :, :], radial)
        return value[:, :, 0], traction[:, :, 0], radial[:, 0], weights

    def pairing(self, fields: Sequence[Mode], duals: Sequence[Mode]) -> np.ndarray:
        """∫ σ(u)e_r · s − σ(s)e_r · u dθ on r = 1, for each (dual s, field u)."""
        (value, traction, _, weights), n = self.on_arc([*fields, *duals]), len(fields)
        # (mode, mode) from two of (mode, component, point)
        work = np.einsum("imq,jmq,q->ij", value, traction, weights)
        return work[n:, :n] - work[:n, n:].T

    def paired(self, fields: Sequence[Mode], duals: Sequence[Mode]) -> list[Eigenpair]:
        """The terms of all the fields of one exponent λ, from as many fields of −λ."""
        parts = [1, -1j] if fields[0].exponent.imag else [1]
        fields, duals = ([m.times(p) for m in own for p in parts] for own in (fields, duals))
        weights = np.linalg.pinv(self.pairing(fields, duals)) @ [own.weights for own in duals]
        return [
            Eigenpair(field, Mode(-field.exponent, own, field.family), bool(i % len(parts)))
            for i, (field, own) in enumerate(zip(fields, weights, strict=True))
        ]


def with_imaginary_parts(modes: Sequence[Mode]) -> list[Mode]:
    """The modes, and then, if an exponent is complex, those whose real part is their imaginary."""
    if not any(mode.exponent.imag for mode in modes):
        return list(modes)
    return [*modes, *(mode.times(-1j) for mode in modes)]


def as_complex(values: np.ndarray, count: int) -> np.ndarray:
    """What is linear in `count` modes, from its values (mode, ...) for `with_imaginary_parts`."""
    return values if len(values) == count else values[:count] + 1j * values[count:]


def real_potentials(
    modes: Sequence[Mode], amplitudes: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The exponents and the amplitudes (mode, potential, ..., Re or Im) of the modes' real parts.

    `amplitudes`, of exponents and weights, is linear in those, and gives the modes if both are
    real. Otherwise Re U is the mean of U and its conjugate: each exponent is then a pair, and a
    second set of potentials has λ̄.
    """
    lam = np.array([mode.exponent for mode in modes], complex)
    weights = np.array([mode.weights for mode in modes])
    if lam.imag.any():
        found = np.hstack([amplitudes(lam, weights), amplitudes(lam.conj(), weights.conj())]) / 2
        exponents = np.column_stack([lam.real, lam.imag])
    else:
        found, exponents = amplitudes(lam, weights.real), lam.real
    return exponents, np.stack([found.real, found.imag], axis=-1)
