"""Polynomials of a total degree in physical coordinates, well conditioned on a given box."""

from collections.abc import Callable, Iterable
from copy import copy
from functools import cache, cached_property, lru_cache, reduce
from itertools import product
from math import factorial, prod
from operator import mul

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import solve_triangular
from scipy.linalg.blas import dtrmm
from scipy.linalg.lapack import dgeqrt, dtpmqrt, dtpqrt

from .quadrature import unit_gauss

# Gauss points along each axis of a ball. The rule is not exact, and need only condition the basis.
_SPARE_IN_PLANE = 4  # beyond twice the degree: the rim and the weight are no polynomials
_SPARE_IN_SOLID = 5  # beyond the degree alone, as the cost is the cube of their number
_LONG = 500  # points, from which on a loop over the rows is quicker than gathering copies of them
_PANEL = 32  # columns that a QR factorization takes at a time
_STEPS, _KEPT = 32, 64  # balls whose walls are alike to 1/32 of the radius share a basis; how many
_LOST = 1e-14  # of a Gram matrix's largest eigenvalue: those below are round-off


@cache
def powers(dim: int, degree: int) -> np.ndarray:
    """The exponents (monomial, dim) up to a total degree, in order of degree."""
    every = product(range(degree + 1), repeat=dim)
    return np.array(sorted((alpha for alpha in every if sum(alpha) <= degree), key=sum))


def monomials(x: np.ndarray, degree: int) -> np.ndarray:
    """x^α for each α of `powers`, at the points x (dim, ...)."""
    each = x[:, None] ** np.arange(degree + 1).reshape(-1, *[1] * (x.ndim - 1))
    return _products(each, powers(len(x), degree))


def _products(tables: np.ndarray, exponents: np.ndarray) -> np.ndarray:
    """For each row α of `exponents`, the product over i of tables[i, α_i]."""
    if tables[0, 0].size < _LONG or len(tables) == 1:
        return reduce(mul, (table[alpha] for table, alpha in zip(tables, exponents.T, strict=True)))
    heads, head = np.unique(exponents[:, :-1], axis=0, return_inverse=True)
    first, products = _products(tables[:-1], heads), np.empty((len(head), *tables.shape[2:]))
    for row, i, j in zip(products, head.tolist(), exponents[:, -1].tolist(), strict=True):
        np.multiply(first[i], tables[-1, j], out=row)
    return products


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


class BoxBasis:
    """Products of Legendre polynomials on low ≤ axes · x ≤ high; `axes` has orthonormal rows."""

    def __init__(self, axes: np.ndarray, low: np.ndarray, high: np.ndarray, degree: int) -> None:
        self.degree, self.powers = degree, powers(len(axes), degree)
        self.size = len(self.powers)
        self._scale = axes * (2 / (high - low))[:, None]
        self._shift = (high + low) / (high - low)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Values (polynomial, point) at the points x (dim, ...), flattened."""
        t = self._scale @ x.reshape(len(x), -1) - self._shift[:, None]
        tables = np.ones((len(t), self.degree + 1, t.shape[1]))
        for n in range(self.degree):  # Bonnet's recursion
            np.multiply(t, tables[:, n], out=(new := tables[:, n + 1]))
            new += (new - tables[:, n - 1]) * (n / (n + 1))
        return _products(tables, self.powers)

    @cached_property
    def derivative(self) -> np.ndarray:
        """D with ∂φ/∂x_i = D[i] φ."""
        # (dim, polynomial, polynomial) from (dim, axis) and (axis, polynomial, polynomial)
        return np.tensordot(self._scale.T, _differentiation(len(self._scale), self.degree), 1)

    def at(self, axes: tuple[int, ...] | np.ndarray, x: np.ndarray | float = 0) -> np.ndarray:
        """Each polynomial's derivative along `axes`, at one point."""
        return self.differentiated(self(x + np.zeros(self._scale.shape[1]))[:, 0], axes)

    def differentiated(self, values: np.ndarray, axes: Iterable[int]) -> np.ndarray:
        """From values or moments (polynomial, ...), those of the derivatives along `axes`."""
        for axis in axes:
            values = self.derivative[axis] @ values
        return values

    def taylor(self) -> np.ndarray:
        """T with φ = T `monomials`(x)."""
        dim = self._scale.shape[1]
        columns = [
            self.at(np.repeat(range(dim), alpha)) / prod(map(factorial, alpha))
            for alpha in powers(dim, self.degree)
        ]
        return np.array(columns).T


class BallBasis(BoxBasis):
    """The polynomials of a `BoxBasis`, made nearly orthonormal for a weight on part of a ball.

    There the plain products have a Gram matrix that loses all digits by degree 16. The
    polynomials stay in order of degree.

    Args:
        axes: Orthonormal rows.
        radius: The ball's radius.
        high: The weight is zero where a coordinate along `axes` is above its entry.
        degree: The total degree.
        weight: The weight, as a function of points (dim, n).
    """

    def __init__(
        self,
        axes: np.ndarray,
        radius: float,
        high: np.ndarray,
        degree: int,
        weight: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        dim = len(axes)
        super().__init__(axes, np.full(dim, -radius), high, degree)
        count = 2 * degree + _SPARE_IN_PLANE if dim == 2 else degree + _SPARE_IN_SOLID
        t, weights = unit_gauss(count)
        places = np.indices([len(t)] * dim).reshape(dim, -1)
        local, measure, left = t[places], weights[places].prod(axis=0), np.ones(places.shape[1])
        # Each coordinate spans what those before it leave of the ball.
        for row, top in zip(local, high / radius, strict=True):
            span = np.sqrt(left) + np.minimum(np.sqrt(left), top)
            row[:] = row * span - np.sqrt(left)
            measure *= 2 * span
            left -= row**2
        x = radius * axes.T @ local
        rooted = (super().__call__(x) * np.sqrt(measure * weight(x))).T
        self._plain = np.triu(dgeqrt(min(_PANEL, *rooted.shape), rooted)[0][: self.size]).T
        self.mix = solve_triangular(self._plain, np.eye(self.size), lower=True)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(dtrmm(1, self.mix.T, super().__call__(x).T, side=1, overwrite_b=True).T)

    def plain(self, x: np.ndarray) -> np.ndarray:
        """The products of the `BoxBasis`, which the matrix `mix` makes these polynomials of."""
        return super().__call__(x)

    @cached_property
    def derivative(self) -> np.ndarray:
        return self.mix @ super().derivative @ self._plain


@lru_cache(_KEPT)
def _unit_ball(high: tuple[float, ...], degree: int, power: int) -> BallBasis:
    return BallBasis(
        np.eye(len(high)), 1, np.array(high), degree, lambda x: abs(1 - (x**2).sum(axis=0)) ** power
    )


def between_planes(
    axes: np.ndarray, radius: float, high: np.ndarray, degree: int, power: int
) -> BallBasis:
    """About the `BallBasis` of the weight (1 − |x|²/radius²)^power, from one made before."""
    unit = _unit_ball(tuple(np.round(_STEPS * high / radius) / _STEPS), degree, power)
    own = copy(unit)
    own._scale = unit._scale @ axes / radius
    own.derivative = np.tensordot(axes.T / radius, unit.derivative, 1)
    return own


def least_norm(matrix: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The shortest rows x with x [I; `matrix`] = `wanted`, by QR factors that keep the zeros."""
    size = matrix.shape[1]
    r, vectors, blocks, _ = dtpqrt(0, min(_PANEL, size), np.eye(size), matrix)
    x = solve_triangular(r, wanted.T, trans="T")
    return np.vstack(dtpmqrt(0, vectors, blocks, x, np.zeros((len(matrix), len(wanted))))[:2]).T


def whitening(gram: np.ndarray) -> np.ndarray:
    """W with W gram Wᵀ = I, less the directions that round-off has taken."""
    values, vectors = np.linalg.eigh(gram)
    keep = values > _LOST * values.max()
    return (vectors[:, keep] / np.sqrt(values[keep])).T
