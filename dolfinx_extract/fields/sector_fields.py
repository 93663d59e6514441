"""The fields r^λ U(θ) of some `Sectors`, in UFL."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from ufl import as_matrix, as_vector, conditional, cos, gt, sin
from ufl.core.expr import Expr

from ..assembly.kernels import Evaluator, Jet
from ..assembly.symbols import Symbols
from .laws import Law
from .potentials import conjugate, polar_angle, power, times
from .sectors import Sectors, rotation
from .stroh import mapped
from .wedge import Mode, Naming, real_potentials


def sector_field(
    x: Expr, branch: Expr, axis: Expr, roots: Expr, exponent: Expr, amplitudes: Expr
) -> Expr:
    """Re Σ A (x + p y)^λ, with x and y along an `axis`, where the angle of x is near `branch`.

    `amplitudes` is (potential, component, Re or Im), as `real_potentials` gives them.
    """
    local = as_matrix([[cos(axis), sin(axis)], [-sin(axis), cos(axis)]]) * x
    inside, count = as_vector([cos(branch - axis), sin(branch - axis)]), roots.ufl_shape[0]
    both = [exponent, conjugate(exponent)] if exponent.ufl_shape else [as_vector([exponent, 0])]
    total, components = 0, range(amplitudes.ufl_shape[1])
    for k in range(count):
        z = mapped(local, roots[k, :])
        angle = polar_angle(z, polar_angle(mapped(inside, roots[k, :]), branch - axis))
        for i, own in enumerate(both):
            potential = power(z, angle, own)
            total += as_vector(
                [times(amplitudes[i * count + k, j, :], potential)[0] for j in components]
            )
    return total


@cache
def _evaluator(components: int, count: int, is_complex: bool) -> Evaluator:
    symbols = Symbols(2)
    shapes = {
        "branch": (),
        "axis": (),
        "roots": (count, 2),
        "exponent": (2,) * is_complex,
        "amplitudes": (count * (1 + is_complex), components, 2),
    }
    constants = [symbols.constant(*item) for item in shapes.items()]
    return Evaluator(symbols, sector_field(symbols.x, *constants))


class SectorFields:
    """The `Fields` of some modes, with the first edge at the angle `start`.

    Attributes:
        roots: (sector, potential, Re or Im), filled up to as many in each sector.
        exponents: For each mode, the `exponent` of `sector_field`.
        amplitudes: (mode, sector, ...) its `amplitudes`.
    """

    def __init__(self, sectors: Sectors, modes: Sequence[Mode], start: float = 0.0) -> None:
        self.sectors, self.start, m = sectors, start, sectors.m
        count = max(len(own.roots) for own in sectors.strohs)
        roots = np.full((len(sectors.strohs), count), 1j)
        parts = np.zeros((*roots.shape, m, m), complex)
        for i, own in enumerate(sectors.strohs):
            roots[i, : len(own.roots)] = own.roots
            parts[i, : len(own.roots)] = rotation(-start, m) @ own.parts[:, :m]

        def amplitudes(exponents: np.ndarray, weights: np.ndarray) -> np.ndarray:
            a, b = np.moveaxis(weights.reshape(len(weights), -1, 2, m), 2, 0)
            # (mode, potential, sector, i) from (sector, potential, i, j) and (mode, sector, j)
            return np.einsum("skij,nsj->nksi", parts, a - 1j * b)

        self.exponents, found = real_potentials(modes, amplitudes)
        self.roots, self.amplitudes = np.stack([roots.real, roots.imag], 2), found.swapaxes(1, 2)

    def __call__(self, x: np.ndarray, theta: np.ndarray) -> Jet:
        """As for `Fields`."""
        sector, count = self.sectors.at(theta), len(self.exponents)
        evaluate = _evaluator(self.sectors.m, self.roots.shape[1], self.exponents.ndim > 1)
        amplitudes = self.amplitudes.reshape(count, len(self.roots), -1).swapaxes(1, 2)
        return evaluate(
            x=x,
            branch=self.start + theta[None],
            axis=self.start + self.sectors.middles[sector][None],
            roots=self.roots.reshape(len(self.roots), -1).T[:, sector],
            exponent=self.exponents.reshape(count, -1, 1, 1),
            amplitudes=amplitudes[..., sector],
        )

    def ufl(self, index: int, law: Law, x: Expr, branch: Expr, named: Naming) -> Expr:
        """As for `Fields`."""

        def by_sector(values: np.ndarray, name: str) -> Expr:
            chosen = named(values[0], name)
            for angle, own in zip(self.sectors.angles[1:-1], values[1:], strict=True):
                later = gt(branch, named(self.start + angle, "interface"))
                chosen = conditional(later, named(own, name), chosen)
            return chosen

        u = sector_field(
            x,
            branch,
            by_sector(self.start + self.sectors.middles, "axis"),
            by_sector(self.roots, "roots"),
            named(self.exponents[index], "exponent"),
            by_sector(self.amplitudes[index], "amplitudes"),
        )
        return u if law.shape else u[0]
