"""Fundamental solutions of the Laplace and Lamé operators, their derivatives and images."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import product

import numpy as np

from .laws import Hooke, Law

type Field = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def derivative_labels(law: Law, order: int) -> list[tuple[int, ...]]:
    """(component, direction, …) of each derivative of `order`, in the order of a flat array."""
    return list(product(range(law.components), *[range(law.dim)] * order))


class _Radial:
    """Partial derivatives of F(r), from those of F with respect to r²/2."""

    def __init__(self, x: np.ndarray, start: Callable[[int], np.ndarray]) -> None:
        self.x, self.start = x, start
        self.known: dict[tuple[tuple[int, ...], int], np.ndarray] = {}

    def __call__(self, axes: Sequence[int], n: int = 0) -> np.ndarray:
        axes = tuple(sorted(axes))
        if (axes, n) not in self.known:
            if not axes:
                value = self.start(n)
            else:
                first, rest = axes[0], axes[1:]
                value = self.x[first] * self(rest, n + 1)
                if first in rest:
                    value += rest.count(first) * self(rest[1:], n + 1)
            self.known[axes, n] = value
        return self.known[axes, n]


def _potentials(x: np.ndarray, length: np.ndarray | float) -> tuple[_Radial, _Radial]:
    """G with −ΔG = δ, and B with ΔB = G. In the plane G vanishes at r = `length`."""
    dim, inverse = len(x), 1 / np.einsum("i...,i...", x, x)

    def laplace(n: int) -> np.ndarray:
        if n == 0 and dim == 2:
            return np.log(inverse * length**2) / (4 * np.pi)
        value = inverse / (-2 * np.pi) if dim == 2 else np.sqrt(inverse) / (4 * np.pi)
        for k in range(4 - dim, n + 1):
            value = (4 - dim - 2 * k) * inverse * value
        return value

    def biharmonic(n: int) -> np.ndarray:
        return laplace(n - 1) / 2 + (1 / (8 * np.pi) if dim == 2 and n == 1 else 0)

    return _Radial(x, laplace), _Radial(x, biharmonic)


def fundamental(
    law: Law, order: int, length: np.ndarray | float, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The fields s, and their gradients, with ∫ (L s) · u = each derivative of u at x = 0.

    They are the derivatives, with respect to the source point, of G/k for conduction (Miller,
    eqs. 2.1.7 and 2.1.14) and of Kelvin's solution [G δ_ij − (λ + μ)/(λ + 2μ) ∂_i ∂_j B]/μ for a
    solid. Here −ΔG = δ and ΔB = G.
    """
    laplace, biharmonic = _potentials(x, length)
    labels, sign = derivative_labels(law, order), (-1) ** order
    table = np.empty((len(labels), law.components, 1 + law.dim, *x.shape[1:]))
    for k, (load, *axes) in enumerate(labels):
        for i, j in np.ndindex(table.shape[1:3]):
            by = [*axes, j - 1] if j else axes
            if isinstance(law, Hooke):
                lam, mu = law.moduli
                table[k, i, j] = biharmonic([*by, i, load]) * (
                    -sign * (lam + mu) / (lam + 2 * mu) / mu
                )
                if i == load:
                    table[k, i, j] += laplace(by) * (sign / mu)
            else:
                np.multiply(laplace(by), sign / law.moduli[0], out=table[k, i, j])
    return table[:, :, 0], table[:, :, 1:]


def _with_image(
    field: Field, normal: np.ndarray, depth: np.ndarray, sign: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    def mirrored(vectors: np.ndarray) -> np.ndarray:
        return vectors - 2 * normal * (vectors * normal).sum(axis=-3, keepdims=True)

    value, gradient = field(x)
    image, slope = field(mirrored(x) + 2 * depth * normal)
    slope = mirrored(slope)
    if value.shape[1] > 1:
        image, slope = mirrored(image), np.swapaxes(mirrored(np.swapaxes(slope, 1, 2)), 1, 2)
    return value + sign * image, gradient + sign * slope


def with_image(field: Field, normal: np.ndarray, depth: np.ndarray, sign: np.ndarray) -> Field:
    """Add `sign` times the field's mirror image in the plane x · normal = depth (Miller, §3.2).

    With sign = 1 the sum has no flux through the plane, or slides on it; with −1 it vanishes
    there, or moves only along the normal.
    """
    return partial(_with_image, field, normal, depth, sign)
