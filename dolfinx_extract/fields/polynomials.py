"""Polynomials of a total degree in physical coordinates, well conditioned on a given box."""

from functools import cache, cached_property
from itertools import product
from math import factorial, prod

import numpy as np
from numpy.polynomial import legendre


@cache
def powers(dim: int, degree: int) -> np.ndarray:
    """The exponents (monomial, dim) up to a total degree, in order of degree."""
    every = product(range(degree + 1), repeat=dim)
    return np.array(sorted((alpha for alpha in every if sum(alpha) <= degree), key=sum))


def monomials(x: np.ndarray, degree: int) -> np.ndarray:
    """x^α for each α of `powers`, at the points x (dim, ...)."""
    each = x[:, None] ** np.arange(degree + 1).reshape(-1, *[1] * (x.ndim - 1))
    return prod(table[alpha] for table, alpha in zip(each, powers(len(x), degree).T, strict=True))


@cache
def _differentiation(dim: int, degree: int) -> np.ndarray:
    """D with ∂φ/∂t_i = D[i] φ, for products φ of Legendre polynomials in t."""
    one = np.zeros((degree + 1, degree + 1))
    one[:, : max(degree, 1)] = legendre.legder(np.eye(degree + 1)).T
    alpha = powers(dim, degree)
    same = alpha[:, None] == alpha
    return np.array(
        [
            one[np.ix_(alpha[:, i], alpha[:, i])] * np.delete(same, i, axis=2).all(axis=2)
            for i in range(dim)
        ]
    )


class Box:
    """Products of Legendre polynomials on low ≤ axes · x ≤ high; `axes` has orthonormal rows."""

    def __init__(self, axes: np.ndarray, low: np.ndarray, high: np.ndarray, degree: int) -> None:
        self.degree, self.powers = degree, powers(len(axes), degree)
        self.size = len(self.powers)
        self._scale = axes * (2 / (high - low))[:, None]
        self._shift = (high + low) / (high - low)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Values (polynomial, point) at the points x (dim, ...), flattened."""
        t = self._scale @ x.reshape(len(x), -1) - self._shift[:, None]
        tables = np.moveaxis(legendre.legvander(t, self.degree), 2, 1)
        return prod(table[alpha] for table, alpha in zip(tables, self.powers.T, strict=True))

    @cached_property
    def derivative(self) -> np.ndarray:
        """D with ∂φ/∂x_i = D[i] φ."""
        return np.tensordot(self._scale.T, _differentiation(len(self._scale), self.degree), 1)

    def at_origin(self, axes: tuple[int, ...] | np.ndarray) -> np.ndarray:
        """Each polynomial's derivative along `axes`, at x = 0."""
        values = self(np.zeros(self._scale.shape[1]))[:, 0]
        for axis in axes:
            values = self.derivative[axis] @ values
        return values

    def taylor(self) -> np.ndarray:
        """T with φ = T `monomials`(x)."""
        dim = self._scale.shape[1]
        columns = [
            self.at_origin(np.repeat(range(dim), alpha)) / prod(map(factorial, alpha))
            for alpha in powers(dim, self.degree)
        ]
        return np.array(columns).T


def whitening(gram: np.ndarray) -> np.ndarray:
    """W with W gram Wᵀ = I, less the directions that round-off has taken."""
    values, vectors = np.linalg.eigh(gram)
    keep = values > 1e-14 * values.max()
    return (vectors[:, keep] / np.sqrt(values[keep])).T
