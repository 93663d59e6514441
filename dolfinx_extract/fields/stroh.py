"""Stroh's (1958) formalism: the plane fields of any linear law.

With the stress function φ, for which σ e₂ = ∂φ/∂x and σ e₁ = −∂φ/∂y, the state w = (u, φ) obeys
∂w/∂y = N ∂w/∂x. So w = Re f(x + N y) c is a solution, for any analytic f, and any c in the
subspace of N's eigenvalues p with Im p > 0. That is a sum of potentials, Re Σ f(x + p y) W_p u₀.
"""

from functools import reduce

import numpy as np
from scipy.linalg import schur
from ufl import as_vector
from ufl.core.expr import Expr

# Roots merge in an isotropic law, and their eigenvectors with them. Those that are closer than the
# first figure, as a share of Im p, give way to twice as many points on a circle of the second:
# f(N) is interpolated there. Either way about twelve digits are left.
_MERGED, _CIRCLE = 1e-4, 1e-3
_WITHIN = 3  # radii: a further root this near the circle joins those inside


def _nodes(roots: np.ndarray) -> np.ndarray:
    gaps = abs(roots[:, None] - roots) / roots.imag + np.diag(np.full(len(roots), np.inf))
    if gaps.min() > _MERGED:
        return roots
    first = gaps.min(axis=0).argmin()
    inside = (gaps[:, first] < _WITHIN * _CIRCLE) | (np.arange(len(roots)) == first)
    centre, count = roots[inside].mean(), 2 * inside.sum()
    circle = _CIRCLE * centre.imag * np.exp(2j * np.pi * np.arange(count) / count)
    return np.r_[centre + circle, roots[~inside]]


class Stroh:
    """The potentials of a tensor C (component, 2, component, 2).

    Attributes:
        N: The matrix.
        roots: The p.
        parts: (root, state, component) the W_p.
        impedance: M, with φ = Re i M f u₀ on y = 0. It is Hermitian and positive.
        stretch: As for `Law`.
    """

    def __init__(self, tensor: np.ndarray) -> None:
        m, scale = len(tensor), tensor.max()
        Q, R, T = (tensor[:, i, :, j] / scale for i, j in ((0, 0), (0, 1), (1, 1)))
        inverse = np.linalg.inv(T)
        N = np.block([[-inverse @ R.T, inverse], [R @ inverse @ R.T - Q, -R @ inverse]])
        triangle, vectors, _ = schur(N, output="complex", sort=lambda p: p.imag > 0)
        triangle, units = triangle[:m, :m], np.repeat([1, scale], m)[:, None]
        states, to_amounts = units * vectors[:, :m], np.linalg.inv(vectors[:m, :m])
        self.N, self.roots = units * N / units.T, _nodes(np.diag(triangle))
        self.impedance = -1j * states[m:] @ to_amounts

        def lagrange(p: complex) -> np.ndarray:
            factors = [(triangle - q * np.eye(m)) / (p - q) for q in self.roots if q != p]
            return reduce(np.matmul, factors, np.eye(m))

        self.parts = np.array([states @ lagrange(p) @ to_amounts for p in self.roots])
        eccentric = abs((np.diag(triangle) - 1j) / (np.diag(triangle) + 1j)).max()
        self.stretch = float((1 + eccentric) / (1 - eccentric))

    def logarithms(self, theta: np.ndarray) -> np.ndarray:
        """(angle, root) ln(cos θ + p sin θ), continuous in θ."""
        theta = theta[:, None]
        return 1j * theta + np.log(
            (np.cos(theta) + self.roots * np.sin(theta)) / np.exp(1j * theta)
        )

    def turning(self, theta: np.ndarray) -> np.ndarray:
        """(angle, state, state) N(θ), with dw/dθ = λ N(θ) w for a state r^λ w(θ)."""
        c, s, eye = np.cos(theta)[:, None, None], np.sin(theta)[:, None, None], np.eye(len(self.N))
        return np.linalg.solve(c * eye + s * self.N, c * self.N - s * eye)


def mapped(x: Expr, root: Expr) -> Expr:
    """x + p y, as a pair."""
    return as_vector([x[0] + root[0] * x[1], root[1] * x[1]])
